import ast
from pathlib import Path

import altjax

LAYERS = [
    ["_numerics"],
    ["_results"],
    ["_sweep"],
    ["_experiment"],
    ["_models"],
    ["_inference"],
    ["_design"],
    ["_io", "plot", "datasets", "templates"],
    ["__init__"],
]


def test_imports_run_one_way_and_avoid_jax_s_private_modules():
    rank = {name: row for row, names in enumerate(LAYERS) for name in names}
    root = Path(altjax.__file__).parent
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        source = path.read_text(encoding="utf-8")
        assert "jax._src" not in source, path
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("altjax."):
                other = node.module.split(".")[1]
                assert other == own or rank[other] < rank[own], f"{path} imports {node.module}"


def test_every_public_name_is_documented():
    assert all(getattr(altjax, name).__doc__ for name in altjax.__all__)

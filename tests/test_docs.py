import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import altjax as aj

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run(page):
    try:
        exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {})
    finally:
        plt.close("all")


def test_the_readme_prints_what_it_shows(capsys):
    run(ROOT / "README.md")
    assert capsys.readouterr().out == blocks(ROOT / "README.md", "text")[0]


@pytest.mark.parametrize(
    "page",
    [page for page in sorted(ROOT.glob("docs/*.md")) if blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_a_page_s_examples_run_and_give_numbers(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)
    assert not re.search(r"\bnan\b", printed := capsys.readouterr().out, re.I)
    assert re.search(r"\d", printed)


def test_the_index_of_names_holds_every_released_one():
    released = json.loads((ROOT / "tests/released_interface.json").read_text())
    names = {name.removeprefix("plot.") for name in released}
    listed = re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    assert names & {*aj.__all__, *aj.plot.__all__} <= set(listed)

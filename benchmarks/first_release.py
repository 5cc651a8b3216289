"""Sweeps of seven kinds of plan, against altjax's first release, which git supplies."""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from timing import compare, judged, new_process, skipped

RELEASE = "6f9e73c"
SWEEPS = """
import json, altjax as aj, plan_kinds, timing
values, found = plan_kinds.guesses({count}), {{}}
for kind, plan in list(plan_kinds.KINDS.items())[1:]:
    solve = lambda p: plan(p).value  # the first release knows a function by its identity
    first, later, best = timing.timed(lambda: aj.sweep(solve, values), {repeats})
    found[kind] = first, later / {count}, best.tolist()
print(json.dumps(found))
"""


def _sweeps(source: Path | str, repeats: int = 5, count: int = 128) -> dict[str, list]:
    with mock.patch.dict(os.environ, PYTHONPATH=str(source)):
        return json.loads(new_process(SWEEPS.format(count=count, repeats=repeats))[1])


def main() -> None:
    root = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", RELEASE, "altjax"], cwd=root, capture_output=True)
    if archive.returncode:
        skipped("seven kinds of plan", "the first release")
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        old, new = _sweeps(folder), _sweeps(root)
    for kind, (first, ours, found) in new.items():
        gap = np.abs(np.divide(found, old[kind][2]) - 1).max()
        compare(kind, first, ours, "the first release", old[kind][1], 1, gap)
    mean = np.exp(np.mean([np.log(old[kind][1] / new[kind][1]) for kind in new]))
    print(f"their geometric mean: {mean:.3g}, goal 3: {judged('seven kinds', mean >= 3)}")

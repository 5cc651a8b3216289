"""Sweeps of seven kinds of plan, against altjax's first release, which git supplies."""

import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from plan_kinds import KINDS
from timing import by_turns, compare, judged, skipped

RELEASE, COUNT = "6f9e73c", 128
HERE = Path(__file__).parent
# The first release knows a function by its identity, so each is made once.
SWEEPER = f"""
import sys, altjax as aj, plan_kinds
values = plan_kinds.guesses({COUNT})
solve = {{kind: lambda p, own=own: own(p).value for kind, own in plan_kinds.KINDS.items()}}
print(flush=True)
for kind in sys.stdin:
    print(aj.sweep(solve[kind.strip()], values, progress=False).tolist(), flush=True)
"""


@contextlib.contextmanager
def sweeper(source: Path | str) -> Iterator[Callable[[str], list[float]]]:
    """Sweeps a kind of plan, in a process that has altjax from `source`."""
    with subprocess.Popen(
        [sys.executable, "-c", SWEEPER],
        cwd=HERE,
        env=os.environ | {"PYTHONPATH": str(source)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def sweep(kind: str) -> list[float]:
            print(kind, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        process.stdout.readline()
        yield sweep


def main() -> None:
    command = ["git", "archive", RELEASE, "altjax"]
    archive, ratios = subprocess.run(command, cwd=HERE.parent, capture_output=True), []
    if archive.returncode:
        skipped("seven kinds of plan", "the first release")
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        with sweeper(HERE.parent) as new, sweeper(folder) as old:
            for kind in list(KINDS)[1:]:
                works = [functools.partial(own, kind) for own in (new, old)]
                first, times, found = by_turns(works, rounds=15)
                (ours, theirs), gap = times / COUNT, np.abs(np.divide(*found) - 1).max()
                compare(kind, first[0], ours, "the first release", theirs, 1, gap)
                ratios.append(theirs / ours)
    mean = np.exp(np.mean(np.log(ratios)))
    print(f"their geometric mean: {mean:.3g}, goal 3: {judged('seven kinds', mean >= 3)}")

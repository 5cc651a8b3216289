"""What a person waits for: a whole analysis and single plans, on a first and on a later day."""

import json
import os
import tempfile
from unittest import mock

import numpy as np
from timing import HAS_SURPYVAL, judged, new_process, seconds, skipped

ANALYSIS = "import json, whole_analysis as w; print(json.dumps(w.with_{}(*w.sample({}))))"
PLAN = """
import plan_kinds, timing
params = {{name: values[0] for name, values in plan_kinds.guesses(1, {}).items()}}
print(timing.once(lambda: plan_kinds.KINDS["{}"](params))[0])
"""


def first_and_later(first: str, later: str) -> list[tuple[float, np.ndarray]]:
    """The times and last printed lines of two processes that share a new cache."""
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, ALTJAX_CACHE_DIR=folder),
    ):
        runs = map(new_process, (first, later))
        return [(time, np.array(json.loads(text.splitlines()[-1]))) for time, text in runs]


def row(work: str, ours: float, theirs: float, goal: float, gap: float = 0.0) -> None:
    verdict = judged(work, ours <= goal * theirs and gap < 1e-4)
    print(f"{work}: {seconds(ours)}, {ours / theirs:.2f} of SurPyval's, goal {goal}: {verdict}")


def main(repeats: int = 3) -> None:
    from plan_kinds import KINDS

    if not HAS_SURPYVAL:
        skipped("first calls", "SurPyval")
        return
    times, gap = [], 0.0
    for _ in range(repeats):
        ours, theirs = (
            first_and_later(ANALYSIS.format(name, 0), ANALYSIS.format(name, 1))
            for name in ("altjax", "surpyval")
        )
        times.append([time for time, _ in ours + theirs])
        gap = max(gap, *(abs(a[1] / b[1] - 1).max() for a, b in zip(ours, theirs, strict=True)))
    first, later, peer, peer_later = np.median(times, axis=0)
    print(f"SurPyval's whole analysis: {seconds(peer)}; answers within {gap:.0e}")
    row("a whole analysis, nothing cached", first, peer, 0.9, gap)
    row("the same in a later process, on other data", later, peer_later, 0.5, gap)
    for kind in KINDS:
        (_, first), (_, later) = first_and_later(PLAN.format(0, kind), PLAN.format(1, kind))
        row(f"a first plan, {kind}, nothing cached", float(first), peer, 1)
        row("the same in a later process", float(later), peer, 0.2)

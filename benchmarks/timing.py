"""Timing and reporting that the benchmarks share."""

import importlib.util
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

HAS_SURPYVAL = importlib.util.find_spec("surpyval") is not None
SHORTFALLS: list[str] = []


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - began, result


def timed(
    work: Callable[[], Any], repeats: int = 5, settle: float = 0.0
) -> tuple[float, float, Any]:
    """The first call's time, the median of the later ones, and the result.

    Calls in between, for `settle` seconds, let altjax compile a single call's code well.
    """
    first, result = once(work)
    while settle > 0:
        settle -= once(work)[0]
    return first, sorted(once(work)[0] for _ in range(repeats))[repeats // 2], result


class Turns(NamedTuple):
    first: np.ndarray
    times: np.ndarray
    results: list[Any]


def by_turns(works: Sequence[Callable[[], Any]], rounds: int = 7) -> Turns:
    """Each work's first call, and the median of its later ones.

    A shared machine changes its speed twofold within a minute, so rivals take turns.
    """
    first, results = zip(*map(once, works), strict=True)
    later = [[once(work)[0] for work in works] for _ in range(rounds)]
    return Turns(np.array(first), np.median(later, axis=0), list(results))


def new_process(program: str) -> tuple[float, str]:
    """The time that a program takes in a new interpreter, and what it prints."""
    command, folder = [sys.executable, "-c", program], Path(__file__).parent
    return once(lambda: subprocess.check_output(command, text=True, cwd=folder))


def seconds(value: float) -> str:
    scale, unit = (1, "s") if value >= 1 else (1e3, "ms") if value >= 1e-3 else (1e6, "us")
    return f"{value * scale:.3g} {unit}"


def judged(work: str, met: bool) -> str:
    if not met:
        SHORTFALLS.append(work)
    return "met" if met else "NOT MET"


def compare(
    work: str, first: float, ours: float, peer: str, theirs: float, goal: float, gap: float
) -> None:
    """One line. `gap` is the largest relative disagreement between the two answers."""
    verdict = judged(work, theirs / ours >= goal and gap < 1e-5)
    print(
        f"{work}: {seconds(ours)} (first call {seconds(first)}); {peer} {seconds(theirs)}; "
        f"{theirs / ours:.3g} times as fast, goal {goal:.3g}; answers within {gap:.0e}: {verdict}"
    )


def skipped(work: str, peer: str) -> None:
    print(f"{work}: skipped, {peer} is not installed")

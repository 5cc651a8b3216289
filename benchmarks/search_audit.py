"""The default search for a plan against differential evolution, on random problems.

The search's constants are set by this audit on seeds 0 to 7, and from 10 up. Seed 8, which is
reported, set only the effort for a few draws.
"""

import collections
import functools
import itertools
import multiprocessing
import operator
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import evolution
import jax
import jax.numpy as jnp
import numpy as np
from search_problems import KINDS, Problem, Setting, Template, random_setting
from timing import judged

import altjax as aj

INFEASIBLE = 1e4
# No test has units enough for a plan with such a variance, and rounding decides which is best.
USELESS = np.log(1e12)


def settings(kind: str, count: int, seed: int) -> list[Setting]:
    random = np.random.default_rng([seed, list(KINDS).index(kind)])
    return [random_setting(random) for _ in range(count)]


def loss(problem: Problem, plan: Any, offsets: Any, tolerance: float = 0.0) -> Any:
    """Minus the log of an efficiency, but for a constant; for a worst case, against `offsets`."""
    draws = jax.tree.map(lambda *values: jnp.stack(values), *problem.draws)
    values = jax.vmap(lambda p: aj.evaluate(problem.model, p, plan, problem.criterion))(draws)
    if isinstance(problem.criterion, aj.DOptimal):
        values **= -1 / len(problem.model.parameter_names)
    if problem.robust is aj.WorstCase:
        gaps = jnp.where(jnp.isnan(values), np.inf, jnp.log(values) - offsets)
        value = jnp.max(jnp.where(offsets < np.inf, gaps, -np.inf))
    else:
        value = jnp.log(jnp.mean(values))
    shortfall = -jnp.min(jnp.asarray(problem.slack(plan)))
    return jnp.where(shortfall > tolerance, INFEASIBLE + shortfall, value)


@functools.cache
def _population(kind: str) -> Callable[..., Any]:
    def one(cube: Any, warped: Any, setting: Setting, offsets: Any) -> Any:
        problem = KINDS[kind](setting, evolution.Point(cube, warped))
        return loss(problem, problem.plan, offsets)

    return jax.jit(jax.vmap(one, (0, 0, None, None)))


def peer(kind: str, setting: Setting) -> tuple[float, np.ndarray]:
    """The least loss that evolution finds, and for a worst case that of each draw alone."""
    problem, random = KINDS[kind](setting, point := evolution.Point()), np.random.default_rng(0)
    on_device = jax.device_put(setting)

    def least(offsets: np.ndarray) -> float:
        given = on_device, jax.device_put(offsets)
        return evolution.least(lambda *at: _population(kind)(*at, *given), point.used, random)

    offsets = np.zeros(len(problem.draws))
    if problem.robust is aj.WorstCase:
        offsets = np.array([least(np.where(own, 0, np.inf)) for own in np.eye(len(offsets))])
        # Both searches are measured against the best that either finds for a draw.
        free = KINDS[kind](setting, Template())
        own = [
            aj.optimize(free.model, d, free.plan, free.criterion, throw=False) for d in free.draws
        ]
        offsets = np.fmin(offsets, np.log([best.value for best in own]))
    return least(offsets) if np.isfinite(offsets).all() else np.inf, offsets


def search(kind: str, setting: Setting) -> Any:
    problem = KINDS[kind](setting, Template())
    params = problem.robust(problem.draws) if problem.robust else problem.draws[0]
    given = problem.model, params, problem.plan, problem.criterion, problem.constraints
    return aj.optimize(*given, throw=False)


def swept(kind: str, settings: list[Setting]) -> list[Any]:
    rows = jax.tree.map(lambda *values: np.stack(values), *settings)
    found = jax.device_get(aj.sweep(functools.partial(search, kind), rows, progress=False))
    return [jax.tree.map(operator.itemgetter(row), found) for row in range(len(settings))]


def achieved(kind: str, setting: Setting, offsets: np.ndarray, best: Any) -> float:
    """The loss of altjax's plan, judged as the peer's are."""
    problem = KINDS[kind](setting, Template())
    if not best.converged:
        return np.inf
    found = float(np.fmin(loss(problem, best.plan, offsets, 1e-7), INFEASIBLE))
    if problem.robust is aj.WorstCase:  # An efficiency that is overstated is a miss too.
        found += max(0.0, np.log(best.value) + found)
    return found


def verdict(ours: float, theirs: float) -> str:
    if min(ours, theirs) > USELESS:
        return "unsolvable"
    if ours == np.inf:
        return "refused"
    limits = {"missed by 1%": 1.01, "missed by 0.1%": 1.001, "equal": 1 / 1.001}
    return next((name for name, by in limits.items() if ours - theirs > np.log(by)), "better")


def audit(kind: str, count: int, seed: int) -> dict[str, collections.Counter[str]]:
    aj.enable_x64()
    counts, problems = collections.defaultdict(collections.Counter), settings(kind, count, seed)
    for setting, row in zip(problems, swept(kind, problems), strict=True):
        theirs, offsets = peer(kind, setting)
        for way, best in ("singly", search(kind, setting)), ("in a sweep", row):
            counts[way][verdict(achieved(kind, setting, offsets, best), theirs)] += 1
    jax.clear_caches()
    return counts


def main(count: int = 75, seed: int = 8) -> None:
    totals = collections.defaultdict(collections.Counter)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        sizes = [count // 3 if kind.startswith("events") else count for kind in KINDS]
        found = pool.map(audit, KINDS, sizes, itertools.repeat(seed))
        for kind, ways in zip(KINDS, found, strict=True):
            for way, counts in ways.items():
                print(f"{kind}, {way}: {dict(counts)}", flush=True)
                totals[way] += counts
    for way, total in totals.items():
        few = total["missed by 0.1%"] <= total.total() / 1000
        met = judged("search audit", few and not total["missed by 1%"] and not total["refused"])
        print(f"{total.total():,} problems, {way}: {dict(total)}: {met}")

"""Small random fits against scipy_peaks.py: python benchmarks/run.py fit_audit

It counts lower peaks reported as success, refusals of a finite maximum, and refused likelihood
bounds on B10 life. A fit is below a limit if it is the highest peak, but the likelihood rises
higher towards an infinite exponent. For two kinds of test it also counts wrong bounds: SciPy's
profile does not cross the cut at one on the exponent or on B10 life, or those on B10 life and on
the reliability disagree.
"""

import collections
import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy_peaks
from scipy import stats
from timing import judged

import altjax as aj

LIVES = {
    "Exponential": lambda _: stats.expon(),
    "Weibull": stats.weibull_min,
    "Rayleigh": lambda _: stats.rayleigh(),
    "Lognormal": lambda shape: stats.lognorm(1 / shape),
    "LogLogistic": stats.fisk,
    "MukherjeeIslam": stats.powerlaw,
}
KINDS = [
    *itertools.product(LIVES, ["constant", "steps", "ramps"]),
    ("own", "constant"),
    ("own", "steps"),
    *itertools.product(LIVES, ["piecewise"]),
]
CROSS_CHECKED = [("Lognormal", "constant"), ("Weibull", "steps")]
ROWS, STEPS = 40, 6
FAULTS = ("lower peak", "refused maximum", "wrong bound")
USE, DROP = 0.3, stats.chi2.ppf(0.95, 1) / 2
STANDARD = {"Lognormal": stats.norm, "Weibull": stats.gumbel_l}
# A bound may be off by this much in the log-likelihood, or in the log of time.
TOLERANCE = 2e-3
# An open side of a life is checked this far from the estimate, in the log of time.
FAR = 60.0


def random_test(random: np.random.Generator, family: str, profile: str) -> dict[str, Any]:
    """5 to 40 units, under one of four kinds of censoring. Life at stress 1 is about 1."""
    n, exponent, shape = (
        random.integers(5, ROWS + 1),
        random.uniform(0.5, 8),
        np.exp(random.uniform(-0.5, 1.6)),
    )
    lowest, exposure = random.uniform(0.3, 0.85), LIVES[family](shape).rvs(n, random_state=random)
    groups = {"constant": random.integers(2, 5), "ramps": 2}.get(profile, 1)
    group = np.arange(n) % groups
    starts, rates, zero = np.zeros((n, 1)), np.zeros((n, 1)), random.random() < 0.5
    if profile == "constant":
        levels = np.linspace(lowest, 1, groups)[group, None]
        life = exposure / levels[:, 0] ** exponent
    elif profile == "ramps":
        levels = np.full((n, 1), 0.0 if zero else lowest)
        rates = np.array([1.0, random.uniform(2, 10)])[group, None] / 3
        last = (levels[:, 0] ** (exponent + 1) + exposure * (exponent + 1) * rates[:, 0]) ** (
            1 / (exponent + 1)
        )
        life = (last - levels[:, 0]) / rates[:, 0]
    elif profile == "piecewise":
        level = np.r_[lowest, random.uniform(lowest, 1, 2), 1]
        start = np.r_[0, np.cumsum(random.uniform(0.1, 0.5, 3))] / np.mean(level**exponent)
        grid = np.linspace(0, start[-1], 2001)
        gained = np.cumsum(np.interp(grid, start, level) ** exponent) * grid[1]
        life = np.interp(exposure, gained - gained[0], grid) + np.maximum(exposure - gained[-1], 0)
        rate = np.r_[np.diff(level) / np.diff(start), 0]
        starts, levels, rates = (np.tile(row, (n, 1)) for row in (start, level, rate))
    else:
        count = random.integers(2, STEPS + 1)
        level = np.linspace(lowest, 1, count)[np.minimum(np.arange(STEPS), count - 1)]
        start = np.arange(STEPS) * random.uniform(0.2, 1.5) / (level[: count - 1] ** exponent).sum()
        start[count:] += 1e6
        before = np.r_[0, np.cumsum(np.diff(start) * level[:-1] ** exponent)]
        step = np.searchsorted(before, exposure) - 1
        life = start[step] + (exposure - before[step]) / level[step] ** exponent
        starts, levels, rates = (np.tile(row, (n, 1)) for row in (start, level, 0 * level))

    scheme, share = random.choice(["none", "I", "II", "inspections"]), random.uniform(0.3, 0.9)
    end = np.full(n, np.inf if scheme == "none" else np.quantile(life, share) * 1.02)
    for member in (group == g for g in range(groups) if scheme == "II"):
        end[member] = np.sort(life[member])[int(share * (member.sum() - 1))]
    lower, upper = np.minimum(life, end), np.where(life <= end, life, np.inf)
    if scheme == "inspections":
        looks = np.r_[np.linspace(0, end[0], random.integers(3, 9)), np.inf]
        lower, upper = (looks[np.searchsorted(looks, life) - back] for back in (1, 0))
    # A bounded life is regular only while every group has survivors.
    if family == "MukherjeeIslam" and len(set(group[upper == np.inf])) < groups:
        return random_test(random, family, profile)
    columns = {"lower": lower, "upper": upper, "starts": starts, "levels": levels, "rates": rates}
    return columns | {"group": group, "log_range": 1.0 if profile == "ramps" else -np.log(lowest)}


def answers(family: str, profile: str, test: dict[str, Any]) -> dict[str, Any]:
    own = aj.Distribution(lambda p, e: -(e ** p["shape"]), ["shape"], ["shape"])
    model = aj.Model(own if family == "own" else getattr(aj, family)(), aj.InversePower())
    stress = {
        "constant": lambda: test["levels"][:, 0],
        "steps": lambda: aj.Step(test["levels"][0], test["starts"][0, 1:]),
        "piecewise": lambda: aj.PiecewiseLinear(test["starts"][0], test["levels"][0]),
        "ramps": lambda: [aj.Ramp(rate, test["levels"][0, 0]) for rate in test["rates"][:2, 0]],
    }[profile]()
    data = aj.LifeData.from_intervals(
        test["lower"], test["upper"], stress, test["count"], test["group"]
    )
    fit = aj.fit(model, data)

    life, side = fit.quantile(0.1, USE, method="likelihood"), test["count"].sum() % 2 == 0
    found = {"status": fit.status, "value": fit.log_likelihood}
    if (family, profile) not in CROSS_CHECKED:
        return found | {"bounds": jnp.array([[life.lower, life.value, life.upper]])}
    time = jnp.where(side, life.lower, life.upper)
    closed = (time > 1e-100) & (time < 1e100)

    # Just before and after a bound on B10 life, the same bound on the reliability straddles 0.9.
    def reliability(time: jax.Array) -> jax.Array:
        if profile == "constant":
            bound = fit.estimate(
                lambda m, p: jnp.exp(m.log_survival(p, time, USE)), method="likelihood"
            )
        else:
            bound = fit.reliability(time, USE, method="likelihood")
        return jnp.where(side, bound.lower, bound.upper)

    times = jnp.where(closed, time, 1.0) * np.exp([-TOLERANCE, TOLERANCE])
    dual = jnp.where(closed, jax.lax.map(reliability, times), 0.9)
    bounds = [fit.intervals(method="likelihood")["exponent"], life]
    figures = jnp.array([[bound.lower, bound.value, bound.upper] for bound in bounds])
    return found | {"bounds": figures, "dual": dual}


def fitted(family: str, profile: str, tests: list[dict[str, Any]]) -> dict[str, Any]:
    def padded(test: dict[str, Any]) -> dict[str, Any]:
        rows = np.arange(ROWS) % len(test["lower"])
        columns = {name: column[rows] for name, column in test.items() if np.ndim(column)}
        return columns | {"count": (rows == np.arange(ROWS)).astype(float)}

    batch = jax.tree.map(lambda *rows: np.stack(rows), *map(padded, tests))
    return jax.device_get(
        aj.sweep(lambda test: answers(family, profile, test), batch, chunk_size=1, progress=False)
    )


def verdict(
    family: str, test: dict[str, Any], found: dict[str, Any], right: scipy_peaks.Highest
) -> str:
    if found["status"] != aj.Status.SUCCESS:
        finite = right.finite and scipy_peaks.is_isolated(family, test, right)
        return "refused maximum" if finite else "rightly refused"
    if right.value > found["value"] + 1e-4:
        return "lower peak" if right.finite else "below a limit"
    bounds, cut = found["bounds"], found["value"] - DROP
    wrong = (bounds[:, :-1] > bounds[:, 1:] + 1e-12).any()
    early, late = found.get("dual", (0.9, 0.9))
    if "dual" in found:
        wrong |= early < 0.9 or late > 0.9
        wrong |= not is_exponent_right(family, test, right, cut, bounds[0])
        wrong |= not is_life_right(family, test, right, cut, bounds[1])
    refused = np.isnan([*bounds.flat, early, late]).any()
    return "wrong bound" if wrong else "refused bound" if refused else "right"


def is_exponent_right(
    family: str, test: dict[str, Any], right: scipy_peaks.Highest, cut: float, bounds: Any
) -> bool:
    """Whether the bounds hold all that the scan admits, and lie on the cut or beyond the scan."""
    if np.isnan(bounds).any():
        return True
    with np.errstate(all="ignore"):
        scan, _, shapes = scipy_peaks.profile(family, test, right.exponents)
        at_bounds = scipy_peaks.profile(family, test, bounds[::2].clip(-1e9, 1e9))[0]
    resolved = (scan > -1e300) & (shapes < scipy_peaks.RESOLVED / 100)
    exponents, scan = right.exponents[resolved], scan[resolved]
    admitted = exponents[scan > cut + TOLERANCE]
    beyond = (bounds[::2] * [-1, 1] > exponents[[0, -1]] * [-1, 1]) & (scan[[0, -1]] > cut)
    held = (bounds[0] <= admitted) & (admitted <= bounds[2])
    return held.all() and (beyond | (np.abs(at_bounds - cut) < TOLERANCE)).all()


def is_life_right(
    family: str, test: dict[str, Any], right: scipy_peaks.Highest, cut: float, bounds: Any
) -> bool:
    """Whether the profile crosses the cut at each bound on B10 life, or is above it far out."""
    if np.isnan(bounds).any():
        return True
    sound = right.scan > -1e300

    def excess(log_time: float) -> float:
        through = log_time, USE, STANDARD[family].ppf(0.1)
        return scipy_peaks.greatest(family, test, right.exponents[sound], through) - cut

    with np.errstate(divide="ignore"):
        lower, estimate, upper = np.log(bounds)
    for side, bound, end in (-1, lower, 0), (1, upper, -1):
        # Life at use runs off with the exponent. If that leaves the scan, a bound is only refuted.
        if right.scan[sound][end] > cut:
            agrees = np.isinf(bound) or excess(bound) < TOLERANCE
        elif np.isinf(bound):
            agrees = excess(estimate + side * FAR) > 0
        else:
            agrees = abs(excess(bound)) < TOLERANCE or (
                excess(bound - side * TOLERANCE) > 0 > excess(bound + side * TOLERANCE)
            )
        if not agrees:
            return False
    return True


def audit(kind: tuple[str, str], count: int, seed: int) -> collections.Counter[str]:
    aj.enable_x64()
    family, random = (
        kind[0].replace("own", "Weibull"),
        np.random.default_rng([seed, KINDS.index(kind)]),
    )
    tests = [random_test(random, family, kind[1]) for _ in range(count)]
    found = fitted(*kind, tests)
    jax.clear_caches()
    return collections.Counter(
        verdict(
            family,
            test,
            {name: column[row] for name, column in found.items()},
            scipy_peaks.highest(family, test),
        )
        for row, test in enumerate(tests)
    )


def main(count: int = 800, seed: int = 1) -> None:
    total = collections.Counter[str]()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = pool.map(audit, KINDS, itertools.repeat(count), itertools.repeat(seed))
        for kind, counts in zip(KINDS, found, strict=True):
            print(*kind, dict(counts), flush=True)
            total += counts
    met = judged("fit audit", not any(total[fault] for fault in FAULTS))
    print(f"{total.total():,} fits: {dict(total)}: {met}")

"""Small random fits against scipy_peaks.py: python benchmarks/run.py fit_audit

It counts lower peaks reported as success, refusals of a finite maximum, and missing likelihood
bounds on B10 life. A fit is below a limit if it is the highest peak, but the likelihood rises
higher towards an infinite exponent. For two kinds of test it also counts wrong bounds: those on the
exponent do not fall where the scan puts them, or those on B10 life and on the reliability disagree.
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
FAULTS = ("lower peak", "refused maximum", "missing bound")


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

    life, side = fit.quantile(0.1, 0.3, method="likelihood"), test["count"].sum() % 2 == 0
    found = {"status": fit.status, "value": fit.log_likelihood}
    if (family, profile) not in CROSS_CHECKED:
        return found | {"bounds": jnp.array([[life.lower, life.value, life.upper]])}
    time = jnp.where(side, life.lower, life.upper)
    closed = (time > 1e-100) & (time < 1e100)

    time = jnp.where(closed, time, 1.0)
    if profile == "constant":
        plain = fit.estimate(
            lambda m, p: jnp.exp(m.log_survival(p, time, 0.3)), method="likelihood"
        )
    else:
        plain = fit.reliability(time, 0.3, method="likelihood")
    bounds = [fit.intervals(method="likelihood")["exponent"], life, plain]
    figures = jnp.array([[bound.lower, bound.value, bound.upper] for bound in bounds])
    # At a bound on B10, the same bound on the reliability is 0.9.
    dual = jnp.where(closed, jnp.where(side, plain.lower, plain.upper), 0.9)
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
    if not (found["bounds"][:, :-1] <= found["bounds"][:, 1:] + 1e-12).all():
        return "missing bound"
    if "dual" not in found:
        return "right"
    if abs(found["dual"] - 0.9) > 1e-4:
        return "wrong bound"
    exponents, scan = (column[right.scan > -np.inf] for column in (right.exponents, right.scan))
    lower, estimate, upper = found["bounds"][0]
    admitted = np.r_[exponents[scan > found["value"] - stats.chi2.ppf(0.95, 1) / 2], estimate]
    below, above = exponents[exponents < admitted.min()], exponents[exponents > admitted.max()]
    within = below.max(initial=-np.inf) <= lower <= admitted.min() + 1e-3
    within &= above.min(initial=np.inf) >= upper >= admitted.max() - 1e-3
    return "right" if within else "wrong bound"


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

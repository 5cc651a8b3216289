"""The audit of fits, for causes, late entry, a varying shape and the further families.

Their likelihoods have no one-dimensional profile, so the peer is SciPy's BFGS from many starts, on
a likelihood of its own. A peak counts as finite if it lies in a wide box and is curved every way.
Where only a share can fail, the likelihood bounds on that share and on two quantiles, which are
often infinite, are held to SciPy's profile too.
"""

import collections
import functools
import itertools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats
from timing import judged

import altjax as aj

FAMILIES = "Gamma", "GeneralizedGamma", "Frechet", "BirnbaumSaunders", "limited", "shifted"
KINDS = [
    *itertools.product([*FAMILIES, "causes", "entry"], ["constant", "steps"]),
    ("varying", "constant"),
]
ROWS, STARTS, LEVELS, CHANGE = 60, 10, np.array([0.0, 0.5, 1.0]), 0.6
FRACTIONS, DROP, TOLERANCE = np.array([0.4, 0.7]), stats.chi2.ppf(0.95, 1) / 2, 5e-3
# An end of the range is checked at this logit of the share, or this log of time.
FAR = 20.0


def weibull(z: Any, log_shape: Any) -> tuple[Any, Any]:
    """The log survival, and the log density of z, which is log exposure."""
    u = np.exp(log_shape) * z
    return -np.exp(u), log_shape + u - np.exp(u)


def law(kind: str, z: Any, own: Any, stress: Any) -> tuple[Any, Any]:
    a = np.exp(own[0])
    if kind == "Gamma":
        return np.log(special.gammaincc(a, np.exp(z))), a * z - np.exp(z) - special.gammaln(a)
    if kind == "GeneralizedGamma":
        q = np.copysign(max(abs(own[1]), 1e-3), own[1])
        u = q * z / a - np.log(q * q)
        tail = (special.gammaincc if q > 0 else special.gammainc)(q**-2, np.exp(u))
        # Beyond the least float the lower tail is a plain power.
        low = np.exp(u / q**2 - special.gammaln(1 + q**-2))
        tail = np.where(u < -700, 1 - low if q > 0 else low, tail)
        return np.log(tail), np.log(abs(q) / a) + u / q**2 - np.exp(u) - special.gammaln(q**-2)
    if kind == "Frechet":
        log_failed, log_density = weibull(-z, own[0])
        return np.log(-np.expm1(log_failed)), log_density
    if kind == "BirnbaumSaunders":
        u = 2 * np.sinh(z / 2) / a
        return special.log_ndtr(-u), np.log(np.cosh(z / 2) / a / np.sqrt(2 * np.pi)) - u * u / 2
    if kind == "limited":
        (log_survival, log_density), share = weibull(z, own[0]), special.expit(own[1])
        return np.log1p(share * np.expm1(log_survival)), np.log(share) + log_density
    if kind == "shifted":
        past = np.log(np.maximum(np.exp(z) - np.exp(own[1]), 1e-300))
        log_survival, log_density = weibull(past, own[0])
        return log_survival, np.where(past > -690, log_density + z - past, -np.inf)
    return weibull(z, own[0] + (own[1] * stress if kind == "varying" else 0))


def rates(kind: str, x: Any, time: Any, stress: Any) -> tuple[Any, Any]:
    """The log survival and log hazard. Without a `stress`, it steps from 0 to 1."""
    exposure = time
    if stress is None:
        stress = 1.0 * (time > CHANGE)
        exposure = np.where(stress, time - CHANGE + CHANGE * np.exp(x[1]), time)
    z = np.log(exposure) - x[0] - x[1] * stress
    log_survival, log_density = law(kind, z, x[2:], stress)
    return log_survival, log_density - log_survival - np.log(exposure)


def log_likelihood(kind: str, x: Any, test: dict[str, Any]) -> float:
    time, failed, stress = test["time"], test["failed"], test.get("stress")
    if kind == "causes":
        survivals, hazards = np.swapaxes(
            [rates(kind, own, time, stress) for own in (x[:3], x[3:])], 0, 1
        )
        cause = test["cause"]
        hazard = np.where(
            cause == 1, hazards[0], np.where(cause == 2, hazards[1], np.logaddexp(*hazards))
        )
        return survivals.sum() + hazard[failed].sum()
    log_survival, hazard = rates(kind, x, time, stress)
    early = rates(kind, x, test["entry"] + 1e-200, stress)[0].sum() if kind == "entry" else 0.0
    return log_survival.sum() + hazard[failed].sum() - early


def random_test(random: np.random.Generator, kind: str, profile: str) -> tuple[Any, dict[str, Any]]:
    """12 to 60 units, of which 40 to 100% fail, or as many as can."""
    n, grid = random.integers(12, ROWS + 1), np.geomspace(1e-9, 1e5, 3000)

    def parameters() -> list[float]:
        plain = [random.uniform(-0.3, 0.7), random.uniform(-3, -0.5), random.uniform(-0.4, 1.2)]
        if kind == "GeneralizedGamma":
            return [*plain[:2], -plain[2], random.uniform(-1, 1.5)]
        if kind == "shifted":
            return [*plain[:2], random.uniform(0.9, 1.6), random.uniform(-2, -0.5)]
        return plain + [random.uniform(-1, 1)] * (kind in ("limited", "varying"))

    def lives(x: Any) -> Any:
        drawn = random.exponential(size=n)
        curves = [
            -rates(kind, x, grid, own)[0] for own in (LEVELS if stress is not None else [None])
        ]
        each = [np.interp(drawn, np.nan_to_num(own, nan=1e9), grid) for own in curves]
        return np.choose(np.arange(n) % len(each), each)

    stress = np.resize(LEVELS, n) if profile == "constant" else None
    truths = [parameters() for _ in range(1 + (kind == "causes"))]
    each = np.array([lives(x) for x in truths])
    life = each.min(axis=0)
    end = np.quantile(life[life < 1e4], min(random.uniform(0.4, 1.1), 1)) if min(life) < 1e4 else 1
    end = 1.02 * end * (3 if kind == "limited" else 1)
    test = {"time": np.minimum(life, end), "failed": life < end, "count": np.ones(n)}
    if kind == "causes":
        masked = random.random(n) < random.choice([0, 0.2, 0.6])
        test["cause"] = np.where(masked, np.nan, 1.0 + each.argmin(axis=0))
    if kind == "entry":
        test["entry"] = np.maximum(random.uniform(-0.5, 0.8, n) * np.median(test["time"]), 0)
    test |= {} if stress is None else {"stress": stress}
    seen = test["time"] > test.get("entry", 0)
    return np.ravel(truths), {name: column[seen] for name, column in test.items()}


def highest(kind: str, truth: Any, test: dict[str, Any], random: Any) -> tuple[float, float]:
    """The highest finite peak, and the highest point."""

    def loss(x: Any) -> float:
        value = -log_likelihood(kind, x, test)
        return value if abs(value) < 1e8 else 1e8

    peak = top = -np.inf
    for turn in range(STARTS):
        found = optimize.minimize(loss, truth + random.normal(size=len(truth)) * (turn > 0))
        top = max(top, -found.fun)
        if (
            -found.fun > peak + 1e-6
            and np.abs(found.x).max() < 9
            and np.abs(found.jac).max() < 1e-3
        ):
            steps = 1e-3 * np.eye(len(truth))
            bends = [
                [
                    sum(s * t * loss(found.x + s * a + t * b) for s in (1, -1) for t in (1, -1))
                    for a in steps
                ]
                for b in steps
            ]
            peak = -found.fun if np.linalg.eigvalsh(bends)[0] / 4e-6 > 0.02 else peak
    return peak, top


def answers(kind: str, test: dict[str, Any]) -> tuple[Any, ...]:
    line = aj.LogLinear()
    altered = {"limited": aj.LimitedFailures, "shifted": aj.Shifted}.get(kind, lambda own: own)
    life = getattr(aj, kind)() if kind[0].isupper() else altered(aj.Weibull())
    model: Any = aj.Model(life, line, varying={"shape": line} if kind == "varying" else None)
    model = aj.Competing({"1": model, "2": model}) if kind == "causes" else model
    fit = aj.fit(model, aj.LifeData(**{"stress": aj.Step([0, 1], [CHANGE])} | test))
    fractions = np.r_[0.05, FRACTIONS] if kind == "limited" else [0.05]
    found = [fit.quantile(fractions, 0, method="likelihood")]
    found += [fit.intervals(method="likelihood")["share"]] if kind == "limited" else []
    figures = [jnp.column_stack([own.lower, own.value, own.upper]) for own in found]
    return (
        fit.status,
        fit.log_likelihood,
        jnp.vstack(figures),
        fit.model._parameters.to_working(fit.params),
    )


def are_limited_bounds_right(test: dict[str, Any], value: float, bounds: Any, fitted: Any) -> bool:
    """Whether the profile is at the cut at each bound, and above it far along each open side."""

    def excess(completed: Callable[[Any], Any], third: float) -> float:
        def loss(rest: Any) -> float:
            height = log_likelihood("limited", completed(rest), test)
            return -height if abs(height) < 1e8 else 1e8

        starts = [
            [*fitted[1:3], third],
            [fitted[1], fitted[2] - 0.5, third + 4],
            [-1, 0, third - 3],
        ]
        return DROP - value - min(optimize.minimize(loss, start).fun for start in starts)

    def of_share(logit: float) -> float:
        return excess(lambda rest: [rest[2], *rest[:2], logit], fitted[0])

    def of_quantile(p: float, log_time: float) -> float:
        def completed(rest: Any) -> list[float]:
            share = p + (1 - p) * special.expit(min(rest[2], 30))
            intercept = log_time - np.log(-np.log1p(-p / share)) / np.exp(rest[1])
            return [intercept, *rest[:2], special.logit(share)]

        return excess(completed, 0.0)

    def holds(profile: Callable[[float], float], bound: float) -> bool:
        margin = profile(bound if np.isfinite(bound) else np.sign(bound) * FAR)
        return margin > -TOLERANCE and (np.isinf(bound) or margin < TOLERANCE)

    least, _, most = bounds[-1]
    right = all(holds(of_share, special.logit(share)) for share in (least, most))
    for p, (lower, _, upper) in zip(FRACTIONS, np.log(bounds[1:-1]), strict=True):
        profile = functools.partial(of_quantile, p)
        # A quantile is infinite wherever the share is below its fraction.
        right &= lower == np.inf if most < p else holds(profile, lower)
        right &= upper == np.inf if least < p else holds(profile, upper)
    return right


def verdict(
    kind: str, test: dict[str, Any], found: tuple[Any, ...], peak: float, top: float
) -> str:
    status, value, bounds, _ = found
    if status == aj.Status.NOT_REGULAR:
        return "not regular"
    if status != aj.Status.SUCCESS:
        return "refused maximum" if peak > top - 1e-4 else "rightly refused"
    if peak > value + 1e-3:
        return "lower peak"
    if np.isnan(bounds).any():
        return "refused bound"
    with np.errstate(all="ignore"):
        ordered = (bounds[:, :-1] <= bounds[:, 1:]).all()
        if not ordered or (kind == "limited" and not are_limited_bounds_right(test, *found[1:])):
            return "wrong bound"
    return "below a limit" if top > value + 1e-3 else "right"


def audit(kind: tuple[str, str], count: int, seed: int) -> collections.Counter[str]:
    aj.enable_x64()
    random = np.random.default_rng([seed, KINDS.index(kind)])
    with np.errstate(all="ignore"):
        tests = [random_test(random, *kind) for _ in range(count)]
        right = [highest(kind[0], *own, random) for own in tests]
    padded = [
        {name: np.resize(column, ROWS) for name, column in test.items()}
        | {"count": 1.0 * (np.arange(ROWS) < len(test["time"]))}
        for _, test in tests
    ]
    batch = jax.tree.map(lambda *rows: np.stack(rows), *padded)
    found = aj.sweep(lambda test: answers(kind[0], test), batch, chunk_size=1, progress=False)
    jax.clear_caches()
    rows = zip(tests, zip(*jax.device_get(found), strict=True), right, strict=True)
    return collections.Counter(verdict(kind[0], test, own, *best) for (_, test), own, best in rows)


def main(count: int = 60, seed: int = 1) -> None:
    total = collections.Counter[str]()
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = pool.map(audit, KINDS, itertools.repeat(count), itertools.repeat(seed))
        for kind, counts in zip(KINDS, found, strict=True):
            print(*kind, dict(counts), flush=True)
            total += counts
    faults = total["lower peak"] + total["refused maximum"] + total["wrong bound"]
    print(f"{total.total():,} fits: {dict(total)}: {judged('event audit', not faults)}")

"""Fits of users' own models: python benchmarks/run.py own_fits

In the first part a parameter is truly at the end of its range, so that in about half the samples it
has no estimate. The sign of an independent statistic says in which. The second part times a model
with an integral inside, and prints the work per row from which `effort.py` takes its limit.
"""

import collections
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp
from jax.scipy.stats import norm
from scipy import optimize, stats
from timing import judged

import altjax as aj
from altjax._compile import work_of
from altjax._inference.fitting.likelihood import total

TIMES, STRESS = np.repeat([0, 3, 6, 9, 12.0], 4), np.repeat([0.0, 1.0], 10)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)


class Case(NamedTuple):
    """`inward(sample)` is positive if the likelihood rises from the end of the range inwards."""

    model: Any
    draw: Callable[[np.random.Generator], np.ndarray]
    data: Callable[[Any], Any]
    inward: Callable[[np.ndarray], float]


def path_case(curve: Callable[..., Any], positive: list[str], sign: float) -> Case:
    """A straight decline is the limit of the curve, which bends as `sign` times time squared."""
    path = aj.Path(curve, ["first", "bend"], positive)

    def inward(value: np.ndarray) -> float:
        return -sign * np.polyfit(TIMES, 100 - value, 2)[0]

    return Case(
        aj.Degradation(path, threshold=80),
        lambda random: 100 - TIMES + random.normal(0, 0.3, len(TIMES)),
        lambda value: aj.DegradationData(TIMES, value),
        inward,
    )


def lomax_case(log_survival: Callable[..., Any], positive: list[str]) -> Case:
    """Exponential life is the limit, and the score there is that of overdispersion."""
    model = aj.CustomModel.from_survival(log_survival, ["scale", "tail"], ["scale", *positive])
    return Case(
        model,
        lambda random: random.exponential(100, 40),
        aj.LifeData,
        lambda life: life.std() - life.mean(),
    )


def lomax(tail: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda p, t, _: -tail(p["tail"]) * jnp.log1p(t / p["scale"] / tail(p["tail"]))


def reaction(order: Callable[[Any], Any]) -> Callable[..., Any]:
    def curve(p: Any, e: Any) -> Any:
        return p["first"] * (1 + (order(p["bend"]) - 1) * e) ** (1 / (1 - order(p["bend"])))

    return curve


def saturating(p: Any, e: Any) -> Any:
    return p["first"] + p["bend"] * jnp.expm1(-e / p["bend"])


def cancelling(p: Any, e: Any) -> Any:
    return p["first"] - (1 - jnp.exp(-p["bend"] * e)) / p["bend"]


SLOPE = aj.Relation(lambda p, s: p["a"] - p["b"] * s, ["a", "b"], ["b"])
CASES = {
    "a reaction's order, to 0": path_case(reaction(lambda x: x), ["bend"], 1),
    "the same, as the user's own log": path_case(reaction(jnp.exp), [], 1),
    "an asymptote, to infinity": path_case(saturating, ["bend"], 1),
    "a rate, to 0, in a formula that cancels": path_case(cancelling, ["bend"], 1),
    "a Lomax tail, to infinity": lomax_case(lomax(lambda x: x), ["tail"]),
    "its reciprocal, as the user's own logit": lomax_case(lomax(lambda x: 1 + jnp.exp(-x)), []),
    "a positive slope, to 0": Case(
        aj.Model(aj.Lognormal(), SLOPE),
        lambda random: random.lognormal(5, 1, len(STRESS)),
        lambda life: aj.LifeData(life, stress=STRESS),
        lambda life: -np.polyfit(STRESS, np.log(life), 1)[0],
    ),
}


def ends_of_ranges(name: str, count: int) -> collections.Counter[str]:
    case, random = CASES[name], np.random.default_rng(0)
    samples = np.array([case.draw(random) for _ in range(count)])
    statuses = [aj.fit(case.model, case.data(row), throw=False).status for row in samples]
    verdicts = {
        (True, True): "fitted",
        (False, False): "rightly refused",
        (True, False): "wrongly refused",
        (False, True): "reported at the end",
    }
    return collections.Counter(
        verdicts[bool(case.inward(row) > 0), bool(status == aj.Status.SUCCESS)]
        for row, status in zip(samples, statuses, strict=True)
    )


def random_limit(p: Any, cycles: Any, failed: Any, profile: Any) -> Any:
    """Log life is normal about a line in log(stress - limit), and the log limit is normal."""
    stress, low = profile.stress(cycles), p["mean"] - 8 * p["spread"]
    half = (jnp.minimum(jnp.log(stress), p["mean"] + 8 * p["spread"]) - low) / 2
    limits = low + half * (NODES + 1)
    weights = jnp.log(half * WEIGHTS) + norm.logpdf(limits, p["mean"], p["spread"])
    z = (jnp.log(cycles) - p["a"] - p["b"] * jnp.log(stress - jnp.exp(limits))) / p["sigma"]
    density = logsumexp(weights + norm.logpdf(z)) - jnp.log(p["sigma"] * cycles)
    return jnp.where(failed, density, jnp.log1p(-jnp.exp(logsumexp(weights + log_ndtr(z)))))


FATIGUE = aj.CustomModel(random_limit, ["a", "b", "sigma", "mean", "spread"], ["sigma", "spread"])
TRUTH = {"a": 30.0, "b": -5.0, "sigma": 0.3, "mean": 5.36, "spread": 0.03}


def fatigue_sample(seed: int, units: int = 125) -> aj.LifeData:
    random, stress = np.random.default_rng(seed), np.resize([270.0, 280, 300, 340, 380], units)
    limits = random.lognormal(TRUTH["mean"], TRUTH["spread"], units)
    cycles = random.lognormal(30 - 5 * np.log(stress - limits), TRUTH["sigma"])
    return aj.LifeData(np.minimum(cycles, 3e4), cycles < 3e4, stress)


def scipy_maximum(data: aj.LifeData) -> float:
    """The same model by the trapezoid rule, and BFGS from the truth."""
    grid = np.linspace(-7, 7, 281)[:, None]

    def cost(x: np.ndarray) -> float:
        gaps = np.maximum(data.stress - np.exp(x[3] / 10 + np.exp(x[4]) * grid), 1e-300)
        life = stats.norm(x[0] + x[1] * (np.log(gaps) - 4.5), np.exp(x[2]))
        logs = np.log(data.time)
        terms = np.where(data.failed, life.pdf(logs) / data.time, life.sf(logs))
        return -np.log(np.sum(0.05 * stats.norm.pdf(grid) * terms, axis=0)).sum()

    with np.errstate(all="ignore"):
        return -optimize.minimize(cost, [7.5, -5, np.log(0.3), 53.6, np.log(0.03)]).fun


def work_per_row(model: Any, data: Any) -> float:
    params = dict.fromkeys(model.parameter_names, jnp.float64(1))
    return work_of(lambda p: total(model, p, data), params) / len(data)


def expensive(count: int) -> None:
    lives = np.arange(1.0, 129)
    lognormal = aj.Distribution(lambda p, e: log_ndtr(-jnp.log(e) / p["s"]), ["s"], ["s"])
    gamma = aj.Distribution(lambda p, e: aj.log_gamma_survival(p["k"], e), ["k"], ["k"])
    for name, model, data in [
        ("a Lomax life", CASES["a Lomax tail, to infinity"].model, aj.LifeData(lives)),
        ("a lognormal life", aj.Model(lognormal), aj.LifeData(lives)),
        ("the same on a ramp", aj.Model(lognormal, SLOPE), aj.LifeData(lives, stress=aj.Ramp(1))),
        ("a gamma life", aj.Model(gamma), aj.LifeData(lives)),
        ("a random fatigue limit", FATIGUE, fatigue_sample(0)),
    ]:
        print(f"work per row, {name}: {work_per_row(model, data):.0f}")
    for seed in range(count):
        data, began = fatigue_sample(seed), time.process_time()
        fit = aj.fit(FATIGUE, data, start=TRUTH, throw=False)
        seconds = time.process_time() - began
        gap = fit.log_likelihood - scipy_maximum(data)
        print(f"a random fatigue limit: {seconds:.1f} s of CPU, {fit.status}, {gap:+.1e} to SciPy")


def main(count: int = 100) -> None:
    warnings.simplefilter("ignore", UserWarning)
    for name in CASES:
        counts = ends_of_ranges(name, count)
        print(f"{name}: {dict(counts)}: {judged(name, not counts['reported at the end'])}")
    expensive(8)

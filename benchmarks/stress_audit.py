"""Changes of stress and design stresses, on random cases: python benchmarks/run.py stress_audit

Times at a change are held to integer arithmetic. Design stresses are held to the roots of least
squares, and their bounds to the delta method and to the likelihood ratio in closed form.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats
from timing import judged

import altjax as aj

CYCLES, FITS, UNITS = 300, 40, 60
LEVELS = np.array([1.0, 2.0, 3.0, 4.0])
# Ways to turn whole minutes into another unit, and the most cycles that each is asked to count.
CONVERSIONS = {"one division": 10**8, "running sums": 10**4}


@jax.jit
def stress_at(profile: Any, times: Any) -> Any:
    return profile.stress(times)


def misplaced(random: np.random.Generator, conversion: str, repeats: bool) -> tuple[int, int]:
    """Return how many times, at changes and a minute later, get the wrong level, and the total."""
    minutes, unit = random.integers(1, 30, 4), random.choice([60, 1440, 7, 1 / 0.3, 1e-3 / 7])
    count = 1000 if not repeats else 4 * CONVERSIONS[conversion]
    ended = np.unique(np.geomspace(1, count - 1, 2000).astype(int))
    ended = random.choice(ended, 100) - 1
    whole = ended // 4 * minutes.sum() + np.cumsum(minutes)[ended % 4]
    summed = conversion == "running sums"
    times = (
        np.cumsum(np.resize(minutes / unit, count))[ended] if summed and repeats else whole / unit
    )
    durations = np.resize(minutes, 4 if repeats else count)
    changes = np.cumsum(durations / unit) if summed else np.cumsum(durations) / unit
    steps = aj.Step(np.resize(LEVELS, len(changes)), changes[:-1])
    profile = aj.Repeating(steps, changes[-1]) if repeats else steps
    levels = np.asarray(stress_at(profile, np.append(times, times + 1 / unit)))
    return int(np.sum(levels != LEVELS[np.append(ended, ended + 1) % 4])), len(levels)


def reciprocal(celsius: Any) -> Any:
    return -11604.518 / (celsius + 273.15)


def own_power(params: dict[str, Any], stress: Any) -> Any:
    return params["a"] - params["n"] * jnp.log(stress)


# The relation, its own scale, its degree on that scale, the tested levels, and its domain.
RELATIONS: dict[str, tuple[Any, Callable[..., Any], int, list[float], tuple[float, float]]] = {
    "InversePower": (aj.InversePower(), np.log, 1, [1, 2, 4], (1e-9, 1e9)),
    "own power law": (aj.Relation(own_power, ["a", "n"]), np.log, 1, [1, 2, 4], (1e-9, 1e9)),
    "Arrhenius": (aj.Arrhenius(unit="C"), reciprocal, 1, [80, 110, 150], (-273, 1e9)),
    "Quadratic": (aj.Quadratic(), np.positive, 2, [1, 2, 3, 4], (-1e9, 1e9)),
    "Quadratic in logs": (aj.Quadratic(jnp.log), np.log, 2, [80, 100, 120, 150], (1e-9, 1e12)),
}


def design_stress(random: np.random.Generator, name: str) -> str:
    """Fit a lognormal sample, whose likelihood is that of least squares, and judge one answer."""
    relation, scale, degree, levels, domain = RELATIONS[name]
    stress = np.resize(np.array(levels, float), UNITS)
    centre, width = scale(stress).mean(), np.ptp(scale(stress))
    x = (scale(stress) - centre) / width
    bend = (degree - 1) * random.uniform(-2, 2)
    logs = 5 - 3 * x + bend * x**2 + random.uniform(0.2, 1) * random.normal(size=UNITS)
    wanted = 5 + random.uniform(-4, 5)
    fit = aj.fit(aj.Model(aj.Lognormal(), relation), aj.LifeData(np.exp(logs), stress=stress))
    wald, ratio = (
        fit.stress_for_life(np.exp(wanted), method=method, throw=False)
        for method in ("wald", "likelihood")
    )

    curve = np.polynomial.Polynomial.fit(x, logs, degree).convert()
    roots = [r.real for r in (curve - wanted).roots() if not r.imag and curve.deriv()(r.real) < 0]
    if not roots:
        return "no root, refused" if not (wald.converged or ratio.converged) else "wrong"
    if not (wald.converged and ratio.converged):
        return "a root refused"
    columns = np.vander(x, degree + 1, increasing=True)
    variance = np.mean((logs - curve(x)) ** 2)

    def leverage(at: float) -> float:
        row = at ** np.arange(degree + 1)
        return row @ np.linalg.solve(columns.T @ columns, row)

    def excess(at: float) -> float:
        statistic = UNITS * np.log1p((curve(at) - wanted) ** 2 / leverage(at) / UNITS / variance)
        return statistic - stats.chi2.ppf(0.95, 1)

    def closes(side: int) -> float:
        trials = roots[0] + side * np.geomspace(1e-4, 1e3, 400)
        outside = [at for at in trials if excess(at) > 0 and side * (curve(at) - wanted) < 0][:1]
        return optimize.brentq(excess, roots[0], outside[0]) if outside else side * np.inf

    half = stats.norm.ppf(0.975) * np.sqrt(variance * leverage(roots[0]))
    half /= abs(curve.deriv()(roots[0]))
    expected = np.array([roots[0], roots[0] - half, roots[0] + half, closes(-1), closes(1)])
    answers = np.array([wald.value, wald.lower, wald.upper, ratio.lower, ratio.upper])
    ends = (scale(np.array(domain)) - centre) / width
    positions = (scale(np.clip(answers, *domain)) - centre) / width
    if not np.allclose(positions, np.clip(expected, *ends), rtol=1e-4, atol=1e-4):
        return "wrong"
    return "right" if np.isfinite(expected).all() else "right, with an open likelihood bound"


def main() -> None:
    random, wrong = np.random.default_rng(0), 0
    for repeats in True, False:
        for conversion in CONVERSIONS:
            counts = np.sum([misplaced(random, conversion, repeats) for _ in range(CYCLES)], axis=0)
            kind, wrong = "duty cycles" if repeats else "1,000 steps", wrong + counts[0]
            print(f"{kind}, by {conversion}: {counts[0]} of {counts[1]:,} times misplaced")
    for name in RELATIONS:
        with warnings.catch_warnings(action="ignore"):
            outcomes = Counter(design_stress(random, name) for _ in range(FITS))
        print(f"{name}: {dict(outcomes)}", flush=True)
        wrong += outcomes["wrong"]
    print("None wrong:", judged("stress audit", wrong == 0))

"""Competing causes and the generalized gamma, against SurPyval and against a plan for one cause."""

import functools
from typing import Any

import numpy as np
import numpy_plans
from fits import inverse_energy, sample
from plans import step_planner
from timing import HAS_SURPYVAL, by_turns, compare, skipped, timed

import altjax as aj


def two_causes(time: Any, failed: Any, celsius: Any) -> None:
    import surpyval

    other = np.exp(-3.5 + 0.38 * inverse_energy(celsius)) * np.random.default_rng(2).weibull(
        1.2, 100
    )
    cause = np.where(other < time, "b", np.where(failed, "a", ""))
    time, part = np.minimum(time, other), aj.Model(aj.Weibull(), aj.Arrhenius(unit="C"))

    def ours() -> Any:
        data = aj.LifeData(time, cause != "", celsius, cause=cause)
        fit = aj.fit(aj.Competing({"a": part, "b": part}), data)
        return [own[f"{k}.activation_energy"] for k in "ab" for own in (fit.params, fit.stderr)]

    def theirs() -> Any:
        x = inverse_energy(celsius)[:, None]
        fits = [surpyval.WeibullAFT.fit(time, x, c=1 - (cause == own)) for own in "ab"]
        return [own for fit in fits for own in (-fit.params[-1], fit.standard_errors()[-1])]

    race("a fit of two causes, n = 100", ours, theirs)


def generalized_gamma(name: str, time: Any, failed: Any, x: Any) -> None:
    import surpyval

    def ours() -> Any:
        model = aj.Model(aj.GeneralizedGamma(), aj.LogLinear())
        return aj.fit(model, aj.LifeData(time, failed, x)).log_likelihood

    def theirs() -> Any:
        return -surpyval.AFT(surpyval.GeneralizedGamma).fit(time, x[:, None], c=1 - failed).neg_ll()

    race(f"a generalized gamma fit, {name}", ours, theirs)


def race(work: str, ours: Any, theirs: Any, goal: float = 20) -> None:
    first = timed(ours, 1, settle=20)[0]
    _, times, (found, expected) = by_turns([ours, theirs])
    compare(
        work,
        first,
        times[0],
        "SurPyval",
        times[1],
        goal,
        np.abs(np.divide(found, expected) - 1).max(),
    )


def plans(count: int = 256) -> None:
    """The second cause is half as common at the top stress, and less hastened by it."""
    one, part = numpy_plans.planning_values(count), aj.Model(aj.Weibull(), aj.LogLinear())
    other = {
        "intercept": one["intercept"] - 0.5,
        "slope": one["slope"] + 1,
        "shape": one["shape"] / 1.3,
    }
    two = {f"{k}.{name}": v for k, own in (("a", one), ("b", other)) for name, v in own.items()}
    given = (step_planner(aj.Competing({"a": part, "b": part})), two), (step_planner(), one)
    first, times, found = by_turns([functools.partial(aj.sweep, *own) for own in given])
    assert all(np.all(best.converged) for best in found)
    compare(
        "step plans for two causes",
        first[0],
        times[0] / count,
        "one cause",
        times[1] / count,
        1 / 3,
        0,
    )


def main() -> None:
    plans()
    if not HAS_SURPYVAL:
        skipped("fits of two causes and of the generalized gamma", "SurPyval")
        return
    time, failed, celsius = (column[0] for column in sample(1, 100))
    two_causes(time, failed, celsius)
    generalized_gamma("n = 100", time, failed, inverse_energy(celsius) - 31)
    fluid = aj.datasets.load("insulating_fluid")
    generalized_gamma("insulating fluid", fluid.time, fluid.failed, np.log(fluid.stress / 32))

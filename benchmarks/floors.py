"""Where a sweep's time goes, found by taking parts of its solver away.

"Bare iterations" are as many values and gradients of the criterion as a search takes, and nothing
else. No method that takes so many can be quicker.
"""

import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import fits
import jax
import jax.numpy as jnp
import numpy_plans
import numpy_ramps
import plans
from lane_iterations import counted
from timing import by_turns, seconds

import altjax as aj
from altjax._compile import compiling
from altjax._design.search import solver
from altjax._numerics.solvers import descent, implicit, multistart, newton


def bare(iterations: int, objective: Any, screen: Any, constraints: int, *_: Any) -> Any:
    """In the place of `global_minimum`."""

    def iteration(_: Any, old: Any) -> Any:
        value, slope = jax.value_and_grad(lambda x: objective(x).value)(old[0])
        return old[0] * (1 - 1e-9 * slope), value

    best = jnp.nanargmin(screen.merits)
    x, value = jnp.asarray(screen.points)[best], screen.merits[best]
    x, value = jax.lax.fori_loop(0, iterations, iteration, (x, value)) if iterations else (x, value)
    solution = descent.unsolved(x, constraints)._replace(value=value, status=jnp.int32(0))
    return solution, multistart.Tally(jnp.int64(1), jnp.int64(1), value, jnp.array(False))


def with_part(module: Any, name: str, part: Any, work: Callable[[], Any]) -> Callable[[], Any]:
    cache = compiling._Cache()

    def run() -> Any:
        with mock.patch.object(module, name, part), mock.patch.object(compiling, "_CACHE", cache):
            return work()

    return run


def search(work: str, plan: Callable[[Any], Any], values: dict[str, Any]) -> None:
    count, sweep = len(next(iter(values.values()))), functools.partial(aj.sweep, plan, values)
    iterations = round(
        float(counted(lambda params: plan(params).value, values, 32)(count)[0]) / count
    )
    parts = [
        with_part(solver, "global_minimum", functools.partial(bare, n), sweep)
        for n in (0, iterations)
    ]
    around, floor, whole = by_turns([*parts, sweep]).times / count
    print(
        f"{work}: {seconds(whole)}, of which screen, final value and host {around / whole:.0%}, "
        f"{iterations} bare iterations {(floor - around) / whole:.0%}, "
        f"the solver {1 - floor / whole:.0%}"
    )


def fit(count: int = 10_000) -> None:
    sweep = functools.partial(aj.sweep, fits.energy, fits.sample(count, 100))
    parts = [
        with_part(
            implicit,
            "damped_newton",
            functools.partial(newton.damped_newton, max_iterations=n),
            sweep,
        )
        for n in (1, 4)
    ]
    one, four, whole = by_turns([*parts, sweep]).times / count
    iteration = (four - one) / 3
    print(
        f"fits of 100 units: {seconds(whole)}, of which checks, start and host "
        f"{(one - iteration) / whole:.0%}, and each Newton iteration {iteration / whole:.0%}"
    )


def main() -> None:
    values = numpy_plans.planning_values(500)
    search("step plans", plans.step_planner(), values)
    search("own Weibull", plans.step_planner(plans.own_model()), values)
    search("ramp plans", plans.ramp_plan, numpy_ramps.planning_values(128))
    fit()

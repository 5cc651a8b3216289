"""Optimal plans, against hand-written SciPy and SurPyval."""

import compileall
import functools
import itertools
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpy_plans
import numpy_ramps
from quadrature import without_inverse
from timing import HAS_SURPYVAL, by_turns, compare, new_process, once, skipped, timed

import altjax as aj

OURS = """
import altjax as aj
aj.enable_x64()
def variance():
    model = aj.Model(aj.Weibull(), aj.LogLinear())
    params = {"intercept": 9.35383919515565, "slope": -4.644772509463003, "shape": 1 / 0.6}
    template = aj.templates.two_level(0.2, 1.0, aj.TypeI(183))
    return float(aj.optimize(model, params, template, aj.COptimal(aj.LogQuantile(0.1, 0))).value)
"""
THEIRS = """
import math, surpyval
from surpyval.test_planning import accelerated_test_plan
def variance():
    values = {"a": math.exp(9.35383919515565), "n": -4.644772509463003}
    plan = accelerated_test_plan(
        surpyval.Weibull, surpyval.life_models.Power, values, 1 / 0.6,
        use_stress=1.0, high_stress=math.e, n=300, censor_time=183.0,
    )
    return 300 * plan.standard_error**2
"""


def own_weibull(params: Any, time: Any, failed: Any, profile: Any) -> Any:
    def speed(stress: Any) -> Any:
        return jnp.exp(-params["intercept"] - params["slope"] * stress)

    exposure, shape = profile.integrate(speed, time), params["shape"]
    log_hazard = jnp.log(shape * speed(profile.stress(time))) + (shape - 1) * jnp.log(exposure)
    return jnp.where(failed, log_hazard, 0.0) - exposure**shape


def own_model() -> Any:
    return aj.CustomModel(own_weibull, ["intercept", "slope", "shape"], positive=["shape"])


def step_planner(model: Any = None, levels: Any = numpy_plans.LEVELS) -> Any:
    """The baseline's problem, as a function of planning values."""
    model = model or aj.Model(aj.Weibull(), aj.LogLinear())
    template = aj.Plan(aj.Step(levels, aj.Free()), censoring=aj.TypeI(numpy_plans.END))
    criterion = aj.COptimal(aj.LogQuantile(0.1, stress=0))
    return lambda params: aj.optimize(model, params, template, criterion)


def ramp_plan(params: Any) -> Any:
    model = aj.Model(aj.Weibull(), aj.Arrhenius(unit="C"))
    ramp = aj.Ramp(aj.Free(0.01, 1.0), start=aj.Free(50, 140), limit=numpy_ramps.LIMIT)
    template = aj.Plan(ramp, censoring=aj.TypeI(numpy_ramps.END))
    criterion = aj.COptimal(aj.LogQuantile(0.1, stress=numpy_ramps.USE))
    return aj.optimize(model, params, template, criterion)


def against(peer: Any, count: int, rows: list[tuple[str, Any, float, int, int | None]]) -> None:
    """Sweeps by turns with a SciPy script, which solves a seventh of the problems in each turn."""
    values = peer.planning_values(count)
    shares = itertools.cycle(np.array_split(np.arange(count), 7))
    expected, paces = np.empty(count), []

    def theirs() -> None:
        own = next(shares)
        time, expected[own] = once(lambda: peer.sweep({k: v[own] for k, v in values.items()}))
        paces.append(time / len(own))

    sweeps = [
        functools.partial(
            aj.sweep, plan, {k: np.resize(v, size) for k, v in values.items()}, chunk_size=width
        )
        for _, plan, _, size, width in rows
    ]
    found = by_turns([*sweeps, theirs], rounds=7)
    name, pace = f"{peer.__name__}.py", float(np.median(paces[1:]))
    for (work, _, goal, size, _), first, ours, best in zip(rows, *found, strict=False):
        gap = np.abs(best.value / np.resize(expected, size) - 1).max()
        compare(work, first, ours / size, name, pace, goal, gap)


def sweeps(count: int = 500) -> None:
    general = step_planner(aj.Model(without_inverse("Weibull"), aj.LogLinear()))
    steps = [
        ("step plans in a sweep", step_planner(), 200, count, None),
        ("the same, without the closed form for steps", general, 60, count, None),
        ("the same, own model", step_planner(own_model()), 60, count, None),
        ("the same, built-in, chunk_size=1024", step_planner(), 40, 2048, 1024),
    ]
    against(numpy_plans, count, steps)
    against(numpy_ramps, 128, [("ramp plans in a sweep", ramp_plan, 30, 128, None)])


def constant_plan() -> None:
    if not HAS_SURPYVAL:
        skipped("one constant-stress plan, compiled and in a new process", "SurPyval")
        return
    ours: dict[str, Any] = {}
    theirs: dict[str, Any] = {}
    exec(OURS, ours)
    exec(THEIRS, theirs)
    first, compiled, found = timed(ours["variance"], 101, settle=20)
    _, peer, expected = timed(theirs["variance"], 3)
    gap = abs(found / expected - 1)
    compare("one constant-stress plan", first, compiled, "SurPyval", peer, 500, gap)

    compileall.compile_dir(Path(aj.__file__).parent, quiet=1)
    runs = [[new_process(f"{source}variance()")[0] for source in (OURS, THEIRS)] for _ in range(5)]
    cold, peer = np.median(runs, axis=0)
    compare("a new process: import and first plan", cold, cold, "SurPyval", peer, 1 / 1.5, gap)


def main() -> None:
    sweeps()
    constant_plan()

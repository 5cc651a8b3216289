"""Optimal plans, against hand-written SciPy and SurPyval."""

import compileall
import functools
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpy_plans
import numpy_ramps
from quadrature import without_inverse
from timing import HAS_SURPYVAL, compare, new_process, once, skipped, timed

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


def step_planner(model: Any = None, levels: Any = numpy_plans.LEVELS) -> Any:
    """The baseline's problem, as a function of planning values."""
    model = model or aj.Model(aj.Weibull(), aj.LogLinear())
    template = aj.Plan(aj.Step(levels, aj.Free()), censoring=aj.TypeI(numpy_plans.END))
    criterion = aj.COptimal(aj.LogQuantile(0.1, stress=0))
    return lambda params: aj.optimize(model, params, template, criterion)


def step_sweeps(count: int = 500) -> None:
    values = numpy_plans.planning_values(count)
    theirs, expected = once(lambda: numpy_plans.sweep(values))
    own = aj.CustomModel(own_weibull, list(values), positive=["shape"])
    general = aj.Model(without_inverse("Weibull"), aj.LogLinear())
    for work, model, goal, rows, width in (
        ("step plans in a sweep", None, 200, count, None),
        ("the same, without the closed form for steps", general, 60, count, None),
        ("the same, own model", own, 60, count, None),
        ("the same, built-in, chunk_size=1024", None, 40, 2048, 1024),
    ):
        inputs = {name: np.resize(column, rows) for name, column in values.items()}
        sweep = functools.partial(aj.sweep, step_planner(model), inputs, chunk_size=width)
        first, ours, found = timed(sweep)
        gap = np.abs(found.value / np.resize(expected, rows) - 1).max()
        compare(work, first, ours / rows, "numpy_plans.py", theirs / count, goal, gap)


def ramp_sweep(count: int = 128) -> None:
    values = numpy_ramps.planning_values(count)
    model = aj.Model(aj.Weibull(), aj.Arrhenius(unit="C"))
    ramp = aj.Ramp(aj.Free(0.01, 1.0), start=aj.Free(50, 140), limit=numpy_ramps.LIMIT)
    template = aj.Plan(ramp, censoring=aj.TypeI(numpy_ramps.END))
    criterion = aj.COptimal(aj.LogQuantile(0.1, stress=numpy_ramps.USE))
    first, ours, found = timed(
        lambda: aj.sweep(lambda p: aj.optimize(model, p, template, criterion).value, values)
    )
    theirs, expected = once(lambda: numpy_ramps.sweep(values))
    gap = np.abs(found / expected - 1).max()
    compare("ramp plans in a sweep", first, ours / count, "numpy_ramps.py", theirs / count, 30, gap)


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
    step_sweeps()
    ramp_sweep()
    constant_plan()

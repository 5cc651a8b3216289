"""Time and memory as problems grow."""

from pathlib import Path

import fits
import numpy as np
import numpy_plans
import plans
from timing import judged, new_process, seconds, timed

import altjax as aj

PEAK = """
import altjax as aj, numpy as np, numpy_plans
aj.enable_x64()
import plans
{work}
assert np.isfinite(values).all()
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""
CRITERIA = """
model, criterion = aj.Model(aj.Weibull(), aj.LogLinear()), aj.COptimal(aj.LogQuantile(0.1, 0))
plan = aj.Plan(aj.Step(numpy_plans.LEVELS, [500, 700, 900]), censoring=aj.TypeI(1000))
inputs = numpy_plans.planning_values(1_000_000)
values = aj.sweep(lambda p: aj.evaluate(model, p, plan, criterion), inputs, progress=False)
"""
PLANS = """
values = aj.sweep(plans.step_planner(), numpy_plans.planning_values(100_000), progress=False).value
"""
LONG_FIT = """
import timing
random = np.random.default_rng(0)
life, rows = 900 * random.weibull(1.5, {rows}), np.arange({rows})
data = aj.LifeData(np.minimum(life, 2000), life < 2000, {stress})
model = aj.Model(aj.Weibull(), aj.LogLinear())
_, later, values = timing.timed(lambda: aj.fit(model, data).log_likelihood, 1)
print(later)
"""
LONG_PROFILES = {
    "a log of 1,000 points": "aj.PiecewiseLinear(np.linspace(0, 2e3, 1000), random.random(1000))",
    "2,000 profiles by group": (
        "[aj.Step([s, s + 0.2], [500.0]) for s in random.random(2000)], group=rows % 2000"
    ),
}


def long_profiles() -> None:
    for name, stress in LONG_PROFILES.items():
        sizes = [100_000, 400_000]
        programs = [PEAK.format(work=LONG_FIT.format(rows=rows, stress=stress)) for rows in sizes]
        times, peaks = np.array([new_process(program)[1].split() for program in programs], float).T
        flat(f"time per row under {name}", sizes, list(times))
        verdict = judged(name, peaks[0] < 1.5e6)
        print(f"100,000 rows under {name}: peak {peaks[0] / 1e6:.2f} GB: {verdict}")


def flat(work: str, sizes: list[int], times: list[float]) -> None:
    each = [time / size for time, size in zip(times, sizes, strict=True)]
    figures = ", ".join(f"{seconds(t)} at {size:,}" for t, size in zip(each, sizes, strict=True))
    print(f"{work}: {figures}: {judged(work, each[1] < 1.5 * each[0])}")


def main() -> None:
    plan, sizes = plans.step_planner(), [1000, 10_000]
    inputs = [numpy_plans.planning_values(size) for size in sizes]
    flat("time per plan", sizes, [timed(lambda v=v: aj.sweep(plan, v), 3)[1] for v in inputs])

    sizes = [1_000_000, 10_000_000]
    samples = [[column[0] for column in fits.sample(1, size)] for size in sizes]
    flat(
        "time per unit in a fit", sizes, [timed(lambda s=s: fits.energy(s), 3)[1] for s in samples]
    )

    long = plans.step_planner(levels=np.linspace(0.2, 1, 40))
    first, later, _ = timed(lambda: long({"intercept": 10, "slope": -4, "shape": 1.7}), 3)
    verdict = judged("40 steps", first < 10)
    print(f"a plan with 40 steps: {seconds(later)} (first call {seconds(first)}): {verdict}")

    if not Path("/proc/self/status").exists():
        print("memory: skipped, its peak is measured on Linux only")
        return
    long_profiles()
    for work, program in (("1,000,000 criterion values", CRITERIA), ("100,000 plans", PLANS)):
        time, kilobytes = new_process(PEAK.format(work=program))
        verdict = judged(work, int(kilobytes) < 1e6)
        print(f"{work}: {seconds(time)} in all, peak {int(kilobytes) / 1e6:.2f} GB: {verdict}")

"""How often one-sided 95% bounds on B10 life hold: python benchmarks/run.py bound_coverage"""

import jax
import numpy as np
from jax.tree_util import Partial
from timing import judged

import altjax as aj
from altjax._inference.bounds.quantities import as_quantity
from altjax._inference.simulation.study import _Replication

MODEL, PARAMS = aj.Model(aj.Weibull(), aj.LogLinear()), {"intercept": 9, "slope": -4, "shape": 1.67}
TARGET, LEVELS = aj.LogQuantile(0.1, stress=0.5), [aj.Constant(0.6), aj.Constant(1.0)]
RESAMPLES, TESTS = 99, {("Type II", 20): 10_000, ("steps", 20): 6000}
PLANS = {
    "Type II": aj.Plan(LEVELS, [0.6, 0.4], aj.TypeII(0.5)),
    "Type I": aj.Plan(LEVELS, [0.6, 0.4], [aj.TypeI(590), aj.TypeI(119)]),
    "steps": aj.Plan(aj.Step([0.6, 1.0], [400]), censoring=aj.TypeI(460)),
}


def held(plan: aj.Plan, n: int, method: str, tests: int) -> tuple[float, float, float]:
    """Of tests with an estimate, the shares in which each bound holds; and the share without one.

    Each side of 90% bounds is a 95% bound. This is a study's own replication, of the target alone.
    """
    given = MODEL, PARAMS, plan, {}, [as_quantity(TARGET)], 0.9, n
    task = _Replication(*given, rows=n, resamples=RESAMPLES, method=method, sides="two")
    keys = jax.random.split(jax.random.key(n), tests)
    found = jax.device_get(aj.sweep(Partial(_Replication.run, task), keys, progress=False))
    truth, ok = float(TARGET(MODEL, PARAMS)), found.status[:, 0] == aj.Status.SUCCESS
    return np.mean(found.lower[ok] <= truth), np.mean(found.upper[ok] >= truth), np.mean(~ok)


def main() -> None:
    print("censoring, n, tests, share without an estimate; lower and upper bound by each method")
    for name, plan in PLANS.items():
        for n in 10, 20, 40:
            tests = TESTS.get((name, n), 2000)
            found = [
                held(plan, n, method, tests) for method in ("wald", "likelihood", "calibrated")
            ]
            cells = " | ".join(f"{lower:.3f}, {upper:.3f}" for lower, upper, _ in found)
            print(f"| {name} | {n} | {tests:,} | {found[0][2]:.3f} | {cells} |", flush=True)
            if (name, n) in TESTS:
                print("Within one point:", judged("calibrated", abs(found[2][0] - 0.95) < 0.01))
            jax.clear_caches()

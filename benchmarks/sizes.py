"""CPU time and peak memory of first calls near the limits of docs/limits.md, on Linux.

    python benchmarks/sizes.py

Each call runs in a process of its own, whose address space is capped.
"""

import os
import resource
import subprocess
import sys
import time

import jax
import numpy as np

import altjax as aj

aj.enable_x64()

CAP_BYTES = 9 * 2**30
KEY, MODEL = jax.random.key(0), aj.Model(aj.Weibull(), aj.LogLinear())
PARAMS = {"intercept": 8.0, "slope": -3.0, "shape": 1.6}
WEAR = aj.Degradation(aj.WienerProcess(), aj.LogLinear(), threshold=1)
TIMES = 0.5 * np.arange(1, 1001)
STEPS = aj.Step(np.linspace(0.3, 1, 1000), TIMES[:-1])
CRITERION = aj.COptimal(aj.LogQuantile(0.1, 0))


def levels(count, censoring):
    return aj.Plan([aj.Constant(x) for x in np.linspace(0.5, 1, count)], censoring=censoring)


def lives(plan, n):
    return aj.simulate(KEY, MODEL, PARAMS, plan, n)


def mean_time(slope):
    plan, params = levels(2, aj.Inspections(TIMES)), PARAMS | {"slope": slope}
    return aj.expectation(KEY, MODEL, params, plan, 10**5, lambda data: data.time.mean(), 4).value


def schedule(n):
    best = aj.optimize(MODEL, PARAMS, aj.templates.two_level(0, 1, aj.TypeI(500)), CRITERION)
    return aj.schedule(best, n)


CALLS = {
    "simulate 20,000,000 lives": lambda: lives(levels(2, aj.TypeI(500)), 2 * 10**7),
    "simulate 20,000 units with 1,000 readings each": lambda: aj.simulate(
        KEY,
        WEAR,
        dict.fromkeys(WEAR.parameter_names, 1.0),
        levels(2, aj.Measurements(TIMES)),
        20_000,
    ),
    "simulate 2,000,000 lives in 100 groups": lambda: lives(levels(100, aj.TypeI(500)), 2 * 10**6),
    "simulate and fit 10,000 lives under 1,000 steps and 1,000 withdrawals": lambda: aj.fit(
        MODEL, lives(aj.Plan(STEPS, censoring=aj.Withdrawals(TIMES - 0.2, 0.001, 500)), 10**4)
    ),
    "simulate 100,000 lives with a progressive removal at each failure": lambda: lives(
        aj.Plan(aj.Constant(1), censoring=aj.Progressive([1] * 50_000)), 100_000
    ),
    "differentiate a mean over 4 tests of 100,000 lives and 1,000 inspections": lambda: jax.grad(
        mean_time
    )(-3.0),
    "optimise and schedule 1,000,000,000,000 units": lambda: schedule(10**12),
}

if __name__ == "__main__":
    if len(sys.argv) == 1:
        settings = os.environ | {"ALTJAX_CACHE_DIR": "", "MALLOC_ARENA_MAX": "2"}
        for name in CALLS:
            subprocess.run([sys.executable, __file__, name], env=settings, check=True)
    else:
        resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))
        began = time.process_time()
        jax.block_until_ready(CALLS[sys.argv[1]]())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        print(f"| {sys.argv[1]} | {time.process_time() - began:.0f} | {peak / 1e9:.1f} |")

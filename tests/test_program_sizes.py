"""The sizes of the main programs, on which every first call's wait depends.

If a change must grow one, raise its count here and say why in the commit.
"""

import jax
import numpy as np
import pytest
from cases import OWN_WEIBULL, PARAMS, THERMAL, THERMAL_PARAMS, WEIBULL, C, steps

import altjax as aj
from altjax._compile import equations_of

END = aj.TypeI(1000)
RAMP = aj.Plan(aj.Ramp(aj.Free(0.01, 1.0), start=aj.Free(50, 140), limit=150), censoring=END)
TIMES, FAILED, STRESSES = np.arange(1.0, 13), np.arange(12) % 4 > 0, np.arange(12) % 3 / 2
# JAX writes its own functions with more or fewer equations from one release to the next.
ROOM = 0.02 if jax.__version__ == "0.10.2" else 0.25


def best(model, template, *more):
    return lambda params: aj.optimize(model, params, template, C, *more).value


def fitted(time):
    return aj.fit(WEIBULL, aj.LifeData(time, FAILED, STRESSES))


def bound(time):
    return fitted(time).quantile(0.1, stress=0, method="likelihood").lower


PROGRAMS = {
    "a criterion": (lambda p: aj.evaluate(WEIBULL, p, steps([300, 600, 900]), C), PARAMS, 497),
    "steps": (best(WEIBULL, steps()), PARAMS, 2960),
    "the gradient of steps": (jax.grad(best(WEIBULL, steps())), PARAMS, 4274),
    "own steps": (best(OWN_WEIBULL, steps()), PARAMS, 7348),
    "a ramp": (best(THERMAL, RAMP), THERMAL_PARAMS, 7407),
    "a constraint": (
        best(WEIBULL, aj.templates.compromise(0, 1, END), [aj.MinFailures(0.1)]),
        PARAMS,
        4487,
    ),
    "a fit": (lambda time: fitted(time).params, TIMES, 1017),
    "a likelihood bound": (bound, TIMES, 3275),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_keeps_its_number_of_equations(name):
    function, argument, recorded = PROGRAMS[name]
    count = sum(1 for _ in equations_of(jax.make_jaxpr(function)(argument)))
    assert count == pytest.approx(recorded, rel=ROOM)

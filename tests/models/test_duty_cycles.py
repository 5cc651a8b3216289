"""A duty cycle must give what its steps give when they are written out."""

import jax
import numpy as np
import pytest
from cases import OWN_WEIBULL, WEIBULL, C, differences
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import altjax as aj

POWER = aj.Model(aj.Weibull(), aj.InversePower())
POWERED = {"intercept": 18.0, "exponent": 3.0, "shape": 2.0}
PARAMS = {"intercept": 7.0, "slope": -2.0, "shape": 1.7}
CYCLE = aj.Repeating(aj.Step([0.2, 1.0], [7]), period=10)
TIMES = np.arange(1, 300) // 2 * 10 + np.arange(1, 300) % 2 * 7
WRITTEN = aj.Step([0.2, 1.0] * 150, TIMES)
SAW = aj.Repeating(aj.PiecewiseLinear([0, 4, 10], [0, 1, 0]), period=10)
TEETH = aj.PiecewiseLinear(np.arange(301) // 2 * 10 + np.arange(301) % 2 * 4, np.arange(301) % 2)
AGEING = aj.Model(aj.Weibull(), aj.LogLinear(), aj.KhamisHiggins())
slow = pytest.mark.slow
CASES = [
    pytest.param(WEIBULL, CYCLE, WRITTEN, id="steps"),
    pytest.param(AGEING, CYCLE, WRITTEN, id="Khamis-Higgins", marks=slow),
    pytest.param(OWN_WEIBULL, SAW, TEETH, id="own model, slopes", marks=slow),
]


@given(st.integers(0, 10**6), st.floats(0.01, 24))
def test_nothing_ages_while_the_power_is_off(days, hours):
    day = aj.Repeating(aj.Step([12, 0], [8]), period=24)
    exposure = (8 * days + min(hours, 8)) * 12**3 / np.exp(18)
    assert_allclose(POWER.log_survival(POWERED, 24 * days + hours, day), -(exposure**2), rtol=1e-8)


@pytest.mark.parametrize(("model", "cycle", "written"), CASES)
def test_life_and_information_are_those_of_the_steps(model, cycle, written):
    def figures(profile):
        plan = aj.Plan(profile, censoring=aj.TypeI(1498))
        return [
            model.log_survival(PARAMS, [3, 68, 1234.5], profile),
            model.quantile(PARAMS, [1e-4, 0.1, 0.9], profile),
            aj.fisher_information(model, PARAMS, plan, method="hazard"),
        ]

    for own, other in zip(figures(cycle), figures(written), strict=True):
        assert_allclose(own, other, rtol=1e-6)


def test_the_mean_life_under_a_cycle():
    times = np.linspace(0, 6000, 60_001)
    exposure = np.cumsum(np.exp(-7 + 2 * np.where((times[1:] - 0.05) % 10 < 7, 0.2, 1.0))) / 10
    mean = np.trapezoid(np.exp(-(np.append(0, exposure) ** 1.7)), times)
    assert_allclose(WEIBULL.mean_life(PARAMS, CYCLE), mean, rtol=1e-6)


def test_a_fit_to_cycled_and_steady_groups():
    def plan(profile):
        return aj.Plan([profile, aj.Constant(1)], censoring=aj.TypeI(1500))

    data = [aj.simulate(jax.random.key(0), WEIBULL, PARAMS, plan(p), 60) for p in (CYCLE, WRITTEN)]
    assert_allclose(data[0].time, data[1].time, rtol=1e-10)
    fits = [aj.fit(WEIBULL, own) for own in data]
    assert_allclose(fits[0].covariance, fits[1].covariance, rtol=1e-6)


@slow
def test_a_cycle_is_planned_and_differentiated():
    def plan(low):
        cycle = aj.Repeating(aj.Step([0.2, 1.0], [low]), period=10)
        return aj.Plan([cycle, aj.Constant(1)], censoring=aj.TypeI(300))

    def value(low):
        return aj.evaluate(WEIBULL, PARAMS, plan(low), C)

    assert_allclose(jax.grad(value)(7.0), differences(lambda x: value(x[0]), [7.0])[0], rtol=1e-5)
    best = aj.optimize(WEIBULL, PARAMS, plan(aj.Free(1, 9.5)), C)
    assert best.value <= min(map(value, np.linspace(1, 9.5, 18))) * (1 + 1e-9)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: aj.Repeating(aj.Step([1, 0], [8]), period=0), "period"),
        (lambda: aj.Repeating(aj.Step([1, 0], [8]), period=5), "past its period"),
        (lambda: aj.Repeating(CYCLE, period=50), "one cycle"),
        (lambda: POWER.quantile(POWERED, 0.1, 0), "must be positive"),
        (
            lambda: aj.log_likelihood(
                POWER, POWERED, aj.LifeData([33], stress=aj.Repeating(aj.Step([12, 0], [8]), 24))
            ),
            "while the stress was 0",
        ),
    ],
)
def test_bad_cycles(call, words):
    with pytest.raises(aj.InputError, match=words):
        call()


@pytest.mark.parametrize("age", [None, 2400.0])
def test_a_quantile_s_error_does_not_depend_on_its_phase(age):
    """Eight hours in 24 is a third of the ageing, so the relative error is that without rests."""
    day = aj.Repeating(aj.Step([3, 0], [8]), period=24)
    plan = aj.Plan([aj.Constant(20), aj.Constant(40)], censoring=aj.TypeI(8000))
    cycled = aj.LogQuantile(0.1, day, age=age)
    steady = aj.LogQuantile(0.1, 3, age=age and age / 3)
    variances = [aj.evaluate(POWER, POWERED, plan, aj.COptimal(own)) for own in (cycled, steady)]
    assert_allclose(*variances, rtol=1e-9)

    fit = aj.fit(POWER, aj.LifeData([5e3, 9e3, 7e3, 600, 1100, 900], stress=[20] * 3 + [40] * 3))
    found, right = fit.quantile(0.1, day, age=age), fit.quantile(0.1, 3, age=steady.age)
    assert_allclose(found.upper / found.value, right.upper / right.value, rtol=1e-9)
    assert_allclose(fit.estimate(cycled).stderr, right.stderr / right.value, rtol=1e-9)
    assert abs(found.value - 3 * right.value) < 24

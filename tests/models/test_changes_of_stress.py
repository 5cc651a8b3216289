"""A time at a change of stress belongs to the earlier level, in any unit of time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import WEIBULL
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import altjax as aj

MINUTES = np.array(
    [18, 24, 36, 42, 42, 48, 54, 60, 66, 66, 72, 78, 84, 90, 102, 108, 114, 126, 138, 162]
)
UNITS = 1, 60, 1440, 7, 1 / 0.3
POWER = aj.Model(aj.Exponential(), aj.InversePower())
stress_at = jax.jit(lambda profile, times: profile.stress(times))


def cycle(unit, on=6, period=18, levels=(1, 0)):
    return aj.Repeating(aj.Step(levels, [on / unit]), period=period / unit)


def test_a_fit_is_the_same_in_any_unit_of_time():
    """SciPy, in whole minutes, gives 0.1349."""
    for unit in UNITS:
        fit = aj.fit(WEIBULL, aj.LifeData(MINUTES / unit, stress=cycle(unit)))
        assert_allclose(fit.params["slope"], 0.1349, atol=1e-4)


@given(st.integers(1, 50), st.integers(1, 50), st.integers(0, 8), st.floats(1e-3, 1e4))
def test_the_level_at_each_change_of_a_late_cycle(on, off, digits, unit):
    begun = (10**digits + np.arange(50)) * (on + off)
    minutes = begun[:, None] + np.array([[0, 0.01, on, on + 0.01]])
    levels = stress_at(cycle(unit, on, on + off), minutes / unit)
    assert_array_equal(levels, np.tile([0, 1, 1, 0], (50, 1)))


def test_a_short_pulse_is_not_lost_in_the_rounding_of_a_long_time():
    times = 10**7 + np.array([0.5e-6, 1.5e-6])
    assert_array_equal(cycle(1, 1e-6, 1).stress(times), [1, 0])


def test_change_times_from_a_running_sum():
    steps = aj.Step(np.arange(1000), np.cumsum(np.full(999, 0.1)))
    times = np.arange(1, 1000) / 10
    levels = stress_at(steps, np.stack([times, times * (1 + 1e-9)]))
    assert_array_equal(levels, [np.arange(999), np.arange(1, 1000)])


def test_a_cycle_may_end_at_its_period_by_rounding():
    summed = aj.Repeating(aj.PiecewiseLinear([0, 0.1, 0.1 + 0.2], [1, 2, 3]), period=0.3)
    assert_allclose(summed.stress(0.3 * np.arange(1, 50)), 3)


def test_a_users_model_under_a_table_of_profiles():
    """This log-likelihood is the sum of the levels at which units failed."""
    model = aj.CustomModel(
        lambda p, t, failed, profile: jnp.where(failed, profile.stress(t), 0) - p["rate"] * t,
        ["rate"],
    )
    changes = np.arange(1, 40) * 6
    levels = np.arange(40) % 3 == 0
    times, group = np.tile(MINUTES, 3), np.repeat([0, 1, 2], len(MINUTES))
    expected = 2 * np.sum(MINUTES % 18 == 6) + np.sum(MINUTES % 12 == 6)
    for unit in UNITS:
        steps = aj.Step(levels * 1.0, np.cumsum(np.diff(changes, prepend=0) / unit))
        data = aj.LifeData(times / unit, 1, [cycle(unit), steps, cycle(unit, 6, 12)], group=group)
        assert_allclose(aj.log_likelihood(model, {"rate": 0}, data), expected)


@pytest.mark.parametrize("named", [False, True])
def test_a_slope_that_ends_at_no_stress(named):
    """Under a square law, a tooth that rises to 7 and falls to 0 averages 49 / 3."""
    model = aj.Model(aj.Exponential(), {"v": aj.InversePower()}) if named else POWER
    params = dict(zip(model.parameter_names, [15.0, 2.0], strict=True))
    ends, levels = 18 * np.arange(1, 6000, 150), {"v": [0, 7, 0]} if named else [0, 7, 0]
    for unit in UNITS:
        saw = aj.Repeating(aj.PiecewiseLinear(np.array([0, 6, 18]) / unit, levels), 18 / unit)
        value = aj.log_likelihood(model, params, aj.LifeData(ends / unit, 0, saw))
        assert_allclose(value, -ends.sum() / unit * 49 / 3 / np.exp(15), rtol=1e-9)
        with pytest.raises(aj.InputError, match=r"row 1 .* while the stress was 0"):
            aj.log_likelihood(model, params, aj.LifeData(np.roll(ends, 7) / unit, 1, saw))


def test_no_unit_fails_between_the_two_ends_of_a_rest():
    for unit in UNITS:
        for begun in 18 * np.arange(8):
            ends = [(begun + 6) / unit], [(begun + 18) / unit]
            data = aj.LifeData.from_intervals(*ends, stress=cycle(unit))
            assert aj.log_likelihood(POWER, {"intercept": 5, "exponent": 2}, data) == -np.inf


def test_a_quantile_never_lies_in_a_rest():
    """After so many cycles, the margin of rounding would otherwise catch some of these."""
    day, params = cycle(1, 8, 24, (1, 0)), {"intercept": np.log(8e7), "exponent": 1.0}
    exposures = (1e7 + np.arange(20) + 1e-7) / 1e7
    assert_array_equal(stress_at(day, POWER.quantile(params, -np.expm1(-exposures), day)), 1)


@pytest.mark.slow
def test_inspections_at_computed_changes_of_competing_causes():
    model = aj.Competing({"a": WEIBULL, "b": WEIBULL})
    params = dict(zip(model.parameter_names, [1, -1, 2, 1.5, -2, 1], strict=True))

    def figures(change):
        steps = aj.Step([0, 1], [change])
        plan = aj.Plan(steps, censoring=aj.Inspections([0.1, 0.3, 0.6, 0.9]))
        data = aj.LifeData.from_intervals([0.1, 0.3], [0.3, 0.6], stress=steps, cause=["a", "b"])
        return aj.fisher_information(model, params, plan), aj.log_likelihood(model, params, data)

    for change in 0.1 + 0.2, 0.7 - 0.4:
        for rounded, exact in zip(figures(change), figures(0.3), strict=True):
            assert_allclose(rounded, exact, rtol=1e-7)

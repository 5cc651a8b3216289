"""The gradient of a mean over simulated tests, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import B10, WEIBULL
from numpy.testing import assert_allclose

import altjax as aj

MODEL, PARAMS = aj.Model(aj.Exponential(), aj.LogLinear()), {"intercept": 6.0, "slope": -1.0}
KEY = jax.random.key(0)


def failures(data):
    return jnp.sum(data.count * data.failed)


def agree(simulated, exact, x, rtol=0.05):
    (value, slope), (right, right_slope) = (jax.value_and_grad(f)(x) for f in (simulated, exact))
    assert_allclose(value, right, rtol=0.01)
    assert_allclose(jax.tree.leaves(slope), jax.tree.leaves(right_slope), rtol=rtol)


@pytest.mark.slow
def test_an_end_a_change_time_a_level_a_share_and_a_parameter():
    def simulated(x):
        profiles = [aj.Step([x["level"], 1.0], [x["change"]]), aj.Constant(1.0)]
        plan = aj.Plan(profiles, jnp.stack([x["share"], 1 - x["share"]]), aj.TypeI(x["end"]))
        return aj.expectation(
            KEY, MODEL, PARAMS | {"intercept": x["a"]}, plan, 20, failures, 200_000
        ).value

    def exact(x):
        stepped = x["change"] * jnp.exp(x["level"]) + (x["end"] - x["change"]) * np.e
        outliving = jnp.exp(-jnp.stack([stepped, x["end"] * np.e]) / jnp.exp(x["a"]))
        return 20 * (1 - x["share"] * outliving[0] - (1 - x["share"]) * outliving[1])

    agree(simulated, exact, {"level": 0.2, "change": 100.0, "share": 0.63, "end": 150.0, "a": 6.0})


@pytest.mark.slow
def test_inspections_of_a_ramp_under_jit_with_three_whole_groups():
    def early(data):
        return jnp.sum(data.upper <= data.censoring.times[0])

    def simulated(x):
        profiles = [aj.Ramp(x["rate"], limit=3), aj.Constant(0.0), aj.Constant(2.0)]
        shares = jnp.stack([x["first"], x["second"], 1 - x["first"] - x["second"]])
        plan = aj.Plan(profiles, shares, aj.Inspections([x["look"], 300.0]))
        return aj.expectation(KEY, MODEL, PARAMS, plan, 10, early, 100_000).value

    def exact(x):
        ramped = jnp.expm1(x["rate"] * x["look"]) / x["rate"]
        failing = -jnp.expm1(-jnp.stack([ramped, x["look"], x["look"] * np.exp(2)]) / np.exp(6))
        return 10 * (failing[2] + jnp.stack([x["first"], x["second"]]) @ (failing[:2] - failing[2]))

    agree(jax.jit(simulated), exact, {"rate": 0.01, "look": 100.0, "first": 0.3, "second": 0.2})


def test_type_ii_steps_and_a_function_that_closes_over_what_is_differentiated():
    """The first of five failures is exponential at five times the rate."""

    def simulated(x):
        plan = aj.Plan(aj.Step([0.0, 1.0], [x["change"]]), censoring=aj.TypeII(0.2))

        def cost(data):
            return data.time.max() + x["fine"] * (data.time.max() > x["change"])

        return aj.expectation(KEY, MODEL, PARAMS, plan, 5, cost, 200_000).value

    def exact(x):
        late, mean = jnp.exp(-5 * x["change"] / np.exp(6)), np.exp(6) / 5
        return mean * (1 - late) + late * (mean / np.e + x["fine"])

    agree(simulated, exact, {"change": 60.0, "fine": 200.0})


def test_a_type_ii_fraction_has_the_slope_between_whole_counts():
    """After r of m failures the next comes 1 / (m - r) mean lives later."""

    def simulated(fractions):
        schemes = [aj.TypeII(fractions[0]), aj.TypeI(9.0), aj.TypeII(fractions[1])]
        plan = aj.Plan([aj.Constant(6.0)] * 3, censoring=schemes)

        def ends(data):
            return sum(jnp.max(jnp.where(data.group == g, data.time, 0)) for g in (0, 2))

        return aj.expectation(KEY, MODEL, PARAMS, plan, [10, 2, 5], ends, 40_000).value

    value, slopes = jax.value_and_grad(simulated)(np.array([0.43, 0.6]))
    assert_allclose(value, sum(1 / np.r_[10, 9, 8, 7, 5, 4, 3]), rtol=0.01)
    assert_allclose(slopes, [10 / 6, 5 / 2], rtol=0.03)


def test_tests_that_give_nan_are_counted_and_left_out_of_the_gradient_too():
    def found(end):
        plan = aj.Plan(aj.Constant(1.0), censoring=aj.TypeI(end))
        return aj.expectation(
            KEY, MODEL, PARAMS, plan, 3, lambda d: failures(d) ** 2 / failures(d), 100_000
        )

    def exact(end):
        return 3 * jnp.expm1(-end / np.exp(5)) / jnp.expm1(-3 * end / np.exp(5))

    agree(lambda end: found(end).value, exact, 50.0)
    result, p = found(50.0), -np.expm1(-50 / np.exp(5))
    assert_allclose(result.failed, 1e5 * (1 - p) ** 3, rtol=0.02)
    variance = (3 * p * (1 - p) + 9 * p**2) / (1 - (1 - p) ** 3) - exact(50.0) ** 2
    assert_allclose(result.stderr, np.sqrt(variance / (1e5 - result.failed)), rtol=0.02)
    assert f"{result.failed} of them gave NaN" in repr(result)
    with pytest.raises(aj.InputError, match="first derivative only"):
        jax.hessian(lambda end: found(end).value)(50.0)


@pytest.mark.slow
def test_a_longer_test_has_a_smaller_error():
    """Central differences give -2.3e-4, where the mean of simulate's own gradient is +4.6e-4."""
    params = {"intercept": 9.0, "slope": -4.0, "shape": 1.67}

    def error(data):
        return (B10(WEIBULL, aj.fit(WEIBULL, data).params) - B10(WEIBULL, params)) ** 2

    def loss(end):
        plan = aj.Plan([aj.Constant(0.6), aj.Constant(1.0)], [0.7, 0.3], aj.TypeI(end))
        return aj.expectation(KEY, WEIBULL, params, plan, 100, error, 100_000).value

    assert_allclose(jax.grad(loss)(500.0), -2.3e-4, rtol=0.25)


def test_simulate_warns_only_where_its_derivative_is_biased():
    def total(intercept, plan):
        return aj.simulate(KEY, MODEL, PARAMS | {"intercept": intercept}, plan, 20).time.sum()

    plain = aj.Plan([aj.Constant(1.0), aj.Ramp(0.01, limit=1)], censoring=aj.TypeII(0.5))
    assert jax.grad(total)(6.0, plain) > 0
    for plan in aj.Plan(aj.Constant(1.0), censoring=aj.TypeI(150)), aj.Plan(aj.Step([0, 1], [99])):
        assert jax.jit(total)(6.0, plan) > 0
        with pytest.warns(UserWarning, match="expectation"):
            assert jax.grad(total)(6.0, plan) > 0
    with pytest.warns(UserWarning, match="expectation"):
        jax.grad(total, 1)(6.0, plain)

"""Efficiency is a share of units, whatever the scale of a user's criterion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import WEIBULL
from pytest import approx

import altjax as aj

PARAMS = {"intercept": 9.0, "slope": -4.0, "shape": 1.67}
DRAWS = PARAMS | {"slope": np.array([-3.0, -7.0])}


def plan(low):
    return aj.Plan([aj.Constant(low), aj.Constant(1.0)], censoring=aj.TypeI(500.0))


def minus_log_determinant(information):
    return -jnp.linalg.slogdet(information)[1]


def minus_determinant(model, params, plan):
    return -aj.evaluate(model, params, plan, aj.DOptimal())


def log_determinant(low, params=PARAMS):
    return np.linalg.slogdet(aj.fisher_information(WEIBULL, params, plan(low), method="hazard"))[1]


@pytest.mark.parametrize(
    "criterion", [minus_log_determinant, lambda i: 1 / jnp.linalg.det(i), minus_determinant]
)
def test_efficiency_on_any_scale(criterion):
    right = np.exp((log_determinant(0.95) - log_determinant(0.65)) / 3)
    assert aj.efficiency(WEIBULL, PARAMS, plan(0.95), plan(0.65), criterion) == approx(right)


def test_efficiency_of_an_average_and_its_derivative():
    def efficiency(low):
        draws = aj.Average(DRAWS)
        return aj.efficiency(WEIBULL, draws, plan(low), plan(0.65), minus_log_determinant)

    def right(low):
        each = [PARAMS | {"slope": slope} for slope in DRAWS["slope"]]
        return np.exp(sum(log_determinant(low, p) - log_determinant(0.65, p) for p in each) / 6)

    value, slope = jax.value_and_grad(efficiency)(0.9)
    assert (value, slope) == approx((right(0.9), (right(0.90001) - right(0.89999)) / 2e-5))


@pytest.mark.slow
def test_a_worst_case_on_another_scale_has_the_same_plan_and_value():
    usual, rescaled = (
        aj.optimize(WEIBULL, aj.WorstCase(DRAWS), plan(aj.Free(0, 1)), criterion)
        for criterion in (aj.DOptimal(), minus_log_determinant)
    )
    assert usual.value < 0.999 and rescaled.value == approx(float(usual.value))
    assert rescaled.plan.profiles[0].level == approx(float(usual.plan.profiles[0].level), abs=1e-5)


@pytest.mark.parametrize(
    "criterion",
    [jnp.trace, lambda i: i[0, 0] / i[1, 1], lambda model, params, plan: plan.profiles[0].level],
    ids=["rises with units", "has no scale", "reads no information"],
)
def test_an_undefined_efficiency_is_refused(criterion):
    with pytest.raises(aj.InputError, match="no share does"):
        aj.efficiency(WEIBULL, PARAMS, plan(0.95), plan(0.65), criterion)


@pytest.mark.parametrize("options", [{"previous": np.eye(3), "n": 20}, {"fixed": ["shape"]}])
def test_options_that_cannot_reach_a_criterion_are_refused(options):
    with pytest.raises(aj.InputError, match=f"{next(iter(options))}= cannot reach"):
        aj.evaluate(WEIBULL, PARAMS, plan(0.65), minus_determinant, **options)

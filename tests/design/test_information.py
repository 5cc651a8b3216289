import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from cases import (
    B10,
    LEVELS,
    OWN_WEIBULL,
    PARAMS,
    WEIBULL,
    C,
    differences,
    own_weibull,
    steps,
    vector,
)
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import altjax as aj


def gap(found, expected):
    """The largest relative error about any combination of parameters."""
    whiten = np.linalg.inv(np.linalg.cholesky(expected))
    return np.abs(whiten @ (np.asarray(found) - expected) @ whiten.T).max()


@pytest.mark.parametrize(
    ("family", "shape", "changes"),
    [
        ("Weibull", 0.8, [250, 500, 750]),
        ("Lognormal", 0.8, [0, 600, 800]),
        ("LogLogistic", 2.5, [900] * 3),
    ],
)
def test_information_matches_adaptive_quadrature(family, shape, changes):
    model, theta = aj.Model(getattr(aj, family)(), aj.LogLinear()), np.array([9, -4, shape])
    params = dict(zip(model.parameter_names, theta, strict=True))
    expected = oracle.step_information(family, theta, LEVELS, changes, 1000.0)
    assert gap(aj.fisher_information(model, params, steps(changes)), expected) < 1e-6


@given(
    intercept=st.floats(7, 12),
    shape=st.floats(0.4, 6),
    changes=st.lists(st.floats(100, 950), min_size=3, max_size=3).map(sorted),
)
def test_every_route_gives_the_same_information(intercept, shape, changes):
    params, plan = {"intercept": intercept, "slope": -3, "shape": shape}, steps(changes)
    expected = np.asarray(aj.fisher_information(WEIBULL, params, plan))
    # If hardly a unit outlives the first step, rounding the matrix alone makes a wider gap.
    assume(np.linalg.cond(expected) < 1e8)
    assert gap(aj.fisher_information(WEIBULL, params, plan, method="hazard"), expected) < 1e-6
    assert gap(aj.fisher_information(OWN_WEIBULL, params, plan), expected) < 1e-6
    reference = oracle.step_variance(params, LEVELS, changes, 1000)
    assert_allclose(aj.evaluate(WEIBULL, params, plan, C), reference, rtol=1e-6)


def test_the_brute_force_oracle_agrees_with_adaptive_quadrature():
    theta, segments = np.array([9, -4, 0.8]), [(250, level, 0) for level in LEVELS]
    found = oracle.profile_information("Weibull", theta, lambda t, s: t[0] + t[1] * s, segments)
    assert (
        gap(found, oracle.step_information("Weibull", theta, LEVELS, [250, 500, 750], 1e3)) < 1e-6
    )


HARD_PROFILES = {
    "ramp from zero": (aj.Ramp(2.0, limit=1), [(0.5, 0, 2), (None, 1, 0)]),
    "short and empty steps": (
        aj.Step([0.5, 0.7, 0.8, 1], [1e-3, 1e-3, 0.3]),
        [(1e-3, 0.5, 0), (0.299, 0.8, 0), (None, 1, 0)],
    ),
    "up, jump, down": (
        aj.PiecewiseLinear([0, 0.2, 0.2, 0.6], [0.1, 0.5, 1.5, 0.9]),
        [(0.2, 0.1, 2), (0.4, 1.5, -1.5), (None, 0.9, 0)],
    ),
}
OWN_LIFE = aj.Distribution(lambda p, e: -(e ** p["shape"]), ["shape"])
POWER_LAW = aj.LogLinear(lambda stress: -jnp.log(stress))


@pytest.mark.parametrize(
    ("family", "life", "rule", "profile", "end"),
    [
        ("Weibull", aj.Weibull(), aj.CumulativeExposure, "ramp from zero", None),
        ("Weibull", OWN_LIFE, aj.CumulativeExposure, "short and empty steps", 1.5),
        ("LogLogistic", aj.LogLogistic(), aj.KhamisHiggins, "ramp from zero", None),
        ("Lognormal", aj.Lognormal(), aj.CumulativeExposure, "up, jump, down", 1.5),
        ("Weibull", aj.Weibull(), aj.KhamisHiggins, "short and empty steps", None),
    ],
)
@pytest.mark.slow
def test_both_routes_hold_under_hard_profiles_at_any_shape(family, life, rule, profile, end):
    model, (profile, segments) = aj.Model(life, POWER_LAW, rule()), HARD_PROFILES[profile]
    plan = aj.Plan(profile, censoring=end and aj.TypeI(end))
    rest = np.inf if end is None else end - sum(length for length, *_ in segments[:-1])
    segments = [*segments[:-1], (rest, *segments[-1][1:])]

    @given(shape=st.floats(0.35, 3), exponent=st.floats(0.5, 4))
    def check(shape, exponent):
        theta = np.array([0, exponent, shape])
        params = dict(zip(model.parameter_names, theta, strict=True))
        expected = oracle.profile_information(
            family, theta, lambda t, s: t[0] - t[1] * np.log(s), segments, rule()._cumulative
        )
        assert gap(aj.fisher_information(model, params, plan), expected) < 1e-6
        found = aj.evaluate(model, params, plan, aj.AOptimal())
        assert_allclose(found, np.trace(np.linalg.inv(expected)), rtol=1e-6)

    check()


@pytest.mark.parametrize("model", [WEIBULL, OWN_WEIBULL], ids=["built-in", "own"])
@pytest.mark.slow
def test_gradients_under_a_ramp_match_finite_differences(model):
    @jax.jit
    @jax.value_and_grad
    def criterion(x):
        plan = aj.Plan(aj.Ramp(x[0] / 1e3, x[1], x[2]), censoring=aj.TypeII(x[3]))
        return aj.evaluate(model, dict(zip(PARAMS, x[4:], strict=True)), plan, C)

    for x in [1, 0.2, 0.7, 0.9, 9, -4, 0.6], [1, 0.2, 3, 0.5, 9, -4, 2.5]:
        expected = differences(lambda x: criterion(x)[0], x, 1e-4)
        assert_allclose(criterion(np.array(x))[1], expected, rtol=1e-6, atol=1e-6)


def test_a_density_without_its_constant_factors_has_the_same_information():
    def of_log_time(params, time, failed, profile):
        return own_weibull(params, time, failed, profile) + jnp.where(failed, jnp.log(time), 0.0)

    model, plan = aj.CustomModel(of_log_time, list(PARAMS)), steps([500, 700, 900])
    expected = oracle.step_variance(PARAMS, LEVELS, [500, 700, 900], 1000)
    assert_allclose(aj.evaluate(model, PARAMS, plan, C), expected, rtol=1e-8)


@pytest.mark.parametrize("censoring", [None, aj.TypeI(1e4), aj.TypeII(0.5)])
def test_a_population_of_which_only_some_can_fail(censoring):
    """The share is binomial, and independent of the exponential scale of those that fail."""
    life = aj.Distribution(lambda p, e: jnp.log1p(p["share"] * jnp.expm1(-e)), ["share"])
    params, plan = (
        {"intercept": 0, "slope": 0, "share": 0.3},
        aj.Plan(aj.Constant(0), None, censoring),
    )
    found = aj.fisher_information(aj.Model(life, aj.LogLinear()), params, plan, method="hazard")
    assert_allclose(found, np.diag([0.3, 0, 1 / 0.21]), atol=1e-7)


def test_criteria_are_their_functions_of_the_information():
    plan = steps([500, 700, 900])
    information = np.asarray(aj.fisher_information(WEIBULL, PARAMS, plan))
    covariance = np.linalg.inv(information)
    targets = [lambda model, params: params["slope"], aj.Reliability(2000, stress=0)]
    slopes = differences(lambda x: np.exp(-((2000 / np.exp(x[0])) ** x[2])), vector(PARAMS), 1e-6)
    for criterion, expected in [
        (aj.DOptimal(), np.linalg.det(information)),
        (aj.AOptimal(), np.trace(covariance)),
        (aj.COptimal(targets), (covariance[1, 1] + slopes @ covariance @ slopes) / 2),
        (lambda matrix: -jnp.linalg.eigvalsh(matrix)[0], -np.linalg.eigvalsh(information)[0]),
    ]:
        assert_allclose(aj.evaluate(WEIBULL, PARAMS, plan, criterion), expected, rtol=1e-7)


@pytest.mark.parametrize("model", [WEIBULL, OWN_WEIBULL], ids=["built-in", "own"])
def test_gradients_match_finite_differences_at_empty_steps_too(model):
    @jax.jit
    @jax.value_and_grad
    def criterion(x):
        """Of four durations, the top level, and the planning values."""
        ends = jnp.cumsum(x[:4])
        plan = steps(ends[:3], ends[3], [*LEVELS[:3], x[4]])
        return aj.evaluate(model, dict(zip(PARAMS, x[5:], strict=True)), plan, C)

    for durations in ([500, 200, 200, 100], [900, 0, 0, 100], [0, 700, 300, 0]):
        x = np.r_[durations, 1, 9, -4, 2.5]
        value, gradient = criterion(x)
        for h, slope in zip(np.diag([1e-2] * 4 + [1e-5] * 4), gradient, strict=True):
            forward = (4 * criterion(x + h)[0] - criterion(x + 2 * h)[0] - 3 * value) / (
                2 * h.sum()
            )
            assert_allclose(slope, forward, rtol=2e-5, atol=1e-8)
    # Under a falling hazard the true slope at an empty first step is infinite.
    x = np.r_[0, 700, 200, 100, 1, 9, -4, 0.5]
    value, gradient = criterion(x)
    assert np.isfinite(gradient).all()
    assert np.sign(gradient[0]) == np.sign(criterion(x + 1e-6 * np.eye(8)[0])[0] - value)


def test_the_hessian_route_is_differentiable_through_a_type_ii_end():
    def entry(x):
        plan = aj.Plan(aj.Step([0.3, 1.0], [x[0]]), censoring=aj.TypeII(x[1]))
        return aj.fisher_information(WEIBULL, PARAMS | {"slope": x[2]}, plan)[1, 2]

    both, x = jax.jit(jax.value_and_grad(entry)), np.array([900, 0.6, -4])
    assert_allclose(both(x)[1], differences(lambda x: both(x)[0], x), rtol=1e-6)


def test_a_relation_may_read_the_distribution_s_parameter():
    def log_scale(params, stress):
        return params["b10"] + params["slope"] * stress - np.log(-np.log(0.9)) / params["shape"]

    model = aj.Model(aj.Weibull(), aj.Relation(log_scale, ["b10", "slope"]))
    params = {"b10": B10(WEIBULL, PARAMS), "slope": -4, "shape": PARAMS["shape"]}
    expected = oracle.step_variance(PARAMS, LEVELS, [500, 700, 900], 1000)
    assert_allclose(aj.evaluate(model, params, steps([500, 700, 900]), C), expected)


def test_one_level_estimates_its_own_life_and_no_other():
    plan, exponential = aj.Plan(aj.Constant(0.5)), aj.Model(aj.Exponential(), aj.LogLinear())
    params = {"intercept": 9, "slope": -4}
    assert_allclose(aj.evaluate(exponential, params, plan, aj.COptimal(aj.LogMeanLife(0.5))), 1)
    elsewhere = aj.COptimal(aj.LogMeanLife(0.0))
    assert np.isnan(aj.evaluate(exponential, params, plan, elsewhere, throw=False))
    assert_allclose(aj.evaluate(exponential, params, plan, elsewhere, fixed=["slope"]), 1)


@pytest.mark.parametrize(
    "life",
    [aj.MukherjeeIslam(), aj.Distribution(lambda p, e: jnp.log1p(-(e ** p["shape"])), ["shape"])],
    ids=["built-in", "own"],
)
def test_information_at_the_end_of_a_moving_support_is_refused(life):
    model = aj.Model(life, aj.AccelerationFactor())
    params = {"scale": 2, "acceleration": 1.05, "shape": 1.6}
    with pytest.raises(aj.InputError, match="not regular"):
        aj.fisher_information(model, params, aj.Plan(aj.Step([0, 1], [1]), censoring=aj.TypeI(5)))


@pytest.mark.parametrize("hazard", [44.9999999999, 45.0000000001, 100.0])
def test_an_inspection_that_no_unit_lives_to_see_adds_no_information(hazard):
    """Hazards are followed up to 45. A search would seek out a false spike just short of that."""
    times = np.exp(9 - 4) * np.array([0.2, 1, 3, hazard, 200]) ** 0.6
    plan = aj.Plan(aj.Constant(1.0), censoring=aj.Inspections(times))

    def chances(point):
        return -np.diff(np.exp(-((times[:3] / np.exp(point[0] - 4)) ** point[1])), 1, 0, 1, 0)

    slopes = differences(chances, [9, 1 / 0.6])
    expected = slopes.T @ (slopes / chances([9, 1 / 0.6])[:, None])
    found = aj.evaluate(WEIBULL, PARAMS, plan, aj.DOptimal(), fixed=["slope"])
    assert_allclose(found, np.linalg.det(expected), rtol=1e-8)
    assert_allclose(aj.fisher_information(WEIBULL, PARAMS, plan)[::2, ::2], expected, rtol=1e-8)

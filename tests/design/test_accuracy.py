"""Information, criteria and optima check their own accuracy, for lives with humps and jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from cases import TWO_HUMPS, WEIBULL, piecewise_hazard
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import log_ndtr
from pytest import approx
from scipy import integrate, special, stats

import altjax as aj

HUMPS, THETA = aj.Model(TWO_HUMPS, aj.LogLinear()), np.array([6, -2, 0.2, 0.01, 4])
CUTS, LOGS = [50, 120], [-6.0, -5.5, -5.0]
JUMPS = piecewise_hazard(CUTS)


def named(model, values):
    return dict(zip(model.parameter_names, values, strict=True))


def linear(theta, stress):
    return theta[0] + theta[1] * stress


def two_levels(low, end, share=0.5):
    return aj.Plan([aj.Constant(low), aj.Constant(1.0)], [share, 1 - share], aj.TypeI(end))


def hump_determinant(theta, low, end, share=0.5):
    low, high = (
        oracle.profile_information("TwoHumps", theta, linear, [[end, level, 0]])
        for level in (low, 1)
    )
    return np.linalg.det(share * low + (1 - share) * high)


@settings(max_examples=8)
@given(st.floats(0.02, 0.5), st.floats(-6, -1), st.floats(1, 8))
def test_information_of_a_life_with_two_humps(weak, log_ratio, shape):
    theta = np.array([6, -2, weak, np.exp(log_ratio), shape])
    value = aj.evaluate(HUMPS, named(HUMPS, theta), two_levels(0.3, 600.0), aj.DOptimal())
    assert value == approx(hump_determinant(theta, 0.3, 600), rel=1e-6)


@pytest.mark.parametrize("logs", [LOGS, [-5.0] * 3], ids=["in the hazard", "in the score alone"])
def test_information_of_a_hazard_with_jumps(logs):
    matrix = aj.fisher_information(JUMPS, named(JUMPS, [*logs, 1.0]), two_levels(0.0, 200.0))
    assert matrix == approx(oracle.piecewise_information(CUTS, logs, 1, [0, 1], 200), rel=1e-6)


@pytest.mark.slow
def test_a_derivative_across_jumps_is_right_or_refused():
    def value(end, **options):
        params = named(JUMPS, [*LOGS, 1.0])
        return aj.evaluate(JUMPS, params, two_levels(0.0, end), aj.DOptimal(), **options)

    def right(end):
        return np.linalg.det(oracle.piecewise_information(CUTS, LOGS, 1, [0, 1], end))

    assert jax.jit(value)(200.0) == approx(right(200), rel=1e-6)
    assert np.isnan(jax.jit(jax.value_and_grad(value))(200.0)[0])
    assert jax.grad(value)(200.0) == approx((right(200.001) - right(199.999)) / 0.002, rel=1e-5)


@pytest.mark.slow
def test_a_search_that_its_rule_misled_is_repeated():
    """SciPy's search on the brute-force integral ends at level 0.433 and share 0.466."""
    template = aj.Plan([aj.Constant(aj.Free(0, 1)), aj.Constant(1)], aj.Free(), aj.TypeI(200))

    def best(theta):
        return aj.optimize(HUMPS, named(HUMPS, theta), template, aj.DOptimal())

    optimum = best(THETA)
    level, share = float(optimum.plan.profiles[0].level), float(optimum.plan.allocation[0])
    assert (level, share) == approx((0.433, 0.466), abs=2e-3)
    assert optimum.value == approx(hump_determinant(THETA, level, 200, share), rel=1e-6)
    traced = jax.jit(best)(THETA)
    assert traced.status == aj.Status.INACCURATE and "adaptive=True" in traced.message


def test_a_jump_that_moves_with_the_parameters_is_refused():
    """The score then has no mean of zero, and the information does not give the variance."""
    life = aj.Distribution(lambda p, e: -e - p["rise"] * jnp.maximum(e - 1, 0), ["rise"])
    with pytest.raises(aj.SolveError, match="jump that moves"):
        aj.evaluate(aj.Model(life), {"scale": 10.0, "rise": 2.0}, aj.Plan(), aj.DOptimal())


@pytest.mark.slow
@pytest.mark.parametrize("inspected", [False, True])
def test_a_ramp_past_a_kink_in_the_relation(inspected):
    def log_scale(theta, stress):
        return linear(theta, stress) + theta[2] * (stress - 0.6) * (stress > 0.6)

    theta = np.array([2, -2, -4, 2.0])
    relation = aj.Relation(lambda p, s: log_scale([p["a"], p["b"], p["c"]], s), ["a", "b", "c"])
    model = aj.Model(aj.Weibull(), relation)
    scheme = aj.Inspections([1, 2, 2.3, 2.6, 3]) if inspected else aj.TypeI(3)

    def under(profile):
        plan = aj.Plan(profile, censoring=scheme)
        return aj.fisher_information(model, named(model, theta), plan, method="hazard")

    if inspected:  # No rule of this profile crosses the kink.
        right = under(aj.PiecewiseLinear([0, 1.8, 3], [0, 0.6, 1]))
    else:
        parts = [[1.8, 0, 1 / 3], [1.2, 0.6, 1 / 3]]
        right = oracle.profile_information("Weibull", theta, log_scale, parts)
    assert under(aj.Ramp(1 / 3)) == approx(np.asarray(right), rel=1e-5)


@pytest.mark.slow
def test_a_spike_of_hazard_along_a_ramp():
    """The usual rule for exposure gets the spike wrong, and agrees with itself in doing so."""
    model = aj.Model(TWO_HUMPS, aj.LogLinear(), aj.KhamisHiggins())
    theta, parts = np.array([2, -2, 0.082, 0.012, 12.4]), [[0.28, 0.3, 2.5], [0.82, 1, 0]]
    right = oracle.profile_information("TwoHumps", theta, linear, parts, False, 0.05)
    plan = aj.Plan(aj.Ramp(2.5, 0.3, 1.0), censoring=aj.TypeI(1.1))
    matrix = aj.fisher_information(model, named(model, theta), plan, method="hazard")
    assert matrix == approx(right, rel=1e-5)


@pytest.mark.parametrize("shape", [2.05, 2.5])
def test_information_about_a_threshold_under_a_shape_near_2(shape):
    model, params = aj.Model(aj.Shifted(aj.Weibull())), {"scale": 1, "shape": shape, "threshold": 1}
    information = aj.fisher_information(model, params, aj.Plan())[-1, -1]
    assert information == approx((shape - 1) ** 2 * special.gamma(1 - 2 / shape), rel=2e-5)


def test_the_mean_of_a_life_with_two_humps():
    right = np.exp(6) * special.gamma(1.25) * (0.2 * 0.01 + 0.8)
    assert HUMPS.mean_life(named(HUMPS, THETA), 0.0) == approx(right, rel=1e-8)


CAUSES = aj.Competing({"early": aj.Model(aj.Weibull()), "late": aj.Model(aj.Weibull())})
BATHTUB = np.array([10, 0.5, 1, 10])


def early_failures(theta, low, high):
    def density(y):
        early, late = (np.exp(y) / theta[::2]) ** theta[1::2]
        return theta[1] * early * np.exp(-early - late)

    return integrate.quad(density, np.log(low), np.log(high), epsabs=1e-14, limit=200)[0]


def test_the_incidence_of_early_failures_beside_a_sharp_wear_out():
    incidence = jax.jit(aj.Incidence(np.inf, cause="early").__call__)(
        CAUSES, named(CAUSES, BATHTUB)
    )
    assert incidence == approx(early_failures(BATHTUB, 1e-40, 3), rel=1e-8)


@pytest.mark.slow
def test_information_of_inspections_with_a_sharp_wear_out():
    def chances(theta):
        early = np.array([early_failures(theta, *ends) for ends in ((1e-40, 0.9), (0.9, 1.1))])
        left = np.exp(-np.sum((np.c_[[0, 0.9, 1.1]] / theta[::2]) ** theta[1::2], axis=1))
        return np.r_[early, -np.diff(left) - early, left[-1]]

    slopes = (
        np.array([chances(BATHTUB + h) - chances(BATHTUB - h) for h in 1e-5 * np.eye(4)]) / 2e-5
    )
    plan = aj.Plan(censoring=aj.Inspections([0.9, 1.1]))
    matrix = aj.fisher_information(CAUSES, named(CAUSES, BATHTUB), plan)
    assert matrix == approx(slopes / chances(BATHTUB) @ slopes.T, rel=1e-5)


def test_a_plan_in_which_only_some_groups_need_quadrature():
    plan = aj.Plan([aj.Constant(1.0), aj.Ramp(0.01)], censoring=aj.TypeI(100))
    theta, parts = np.array([6, -2, 1.5]), ([[100, 1, 0]], [[100, 0, 0.01]])
    right = sum(oracle.profile_information("Weibull", theta, linear, part) for part in parts) / 2
    value = aj.evaluate(WEIBULL, named(WEIBULL, theta), plan, aj.DOptimal())
    assert value == approx(np.linalg.det(right))


def test_too_many_steps_and_withdrawals_are_refused():
    times = np.arange(1.0, 1000)
    plan = aj.Plan(aj.Step(np.ones(1000), times), censoring=aj.Withdrawals(times, 0.001, 1000))
    with pytest.raises(aj.InputError, match="pairs of a step and a withdrawal"):
        aj.fisher_information(HUMPS, named(HUMPS, THETA), plan)


def test_many_withdrawals_are_a_mixture_of_type_i_tests():
    model, times = aj.Model(aj.Exponential()), np.arange(1.0, 21)
    plan = aj.Plan(censoring=aj.Withdrawals(times, 0.1, 21))
    failing = 0.9 ** np.arange(21) @ -np.diff(np.exp(-np.arange(22) / 10))
    assert aj.evaluate(model, {"scale": 10.0}, plan, aj.DOptimal()) == approx(failing / 100)


NORMAL = aj.Model(aj.Distribution(lambda p, e: log_ndtr((1 - e) / p["spread"]), *[["spread"]] * 2))
WIDE, NARROW = ({"scale": 10.0, "spread": spread} for spread in (0.6, 0.1))


@pytest.mark.parametrize(
    "question",
    [
        lambda: aj.fisher_information(NORMAL, WIDE, aj.Plan(), method="hazard"),
        lambda: aj.simulate(jax.random.key(0), NORMAL, WIDE, aj.Plan(), 10),
        lambda: NORMAL.quantile(WIDE, 0.01),
        lambda: NORMAL.log_survival(WIDE, 0.0),
        lambda: NORMAL.mean_life(WIDE),
    ],
)
def test_what_lives_below_zero_would_spoil_is_refused(question):
    with pytest.raises(aj.InputError, match="survival at time 0 is below 1"):
        question()


def test_what_lives_below_zero_do_not_spoil_is_answered():
    assert NORMAL.quantile(WIDE, 0.1) == approx(stats.norm.ppf(0.1, 10, 6))
    matrix = aj.fisher_information(NORMAL, NARROW, aj.Plan(), method="hazard")
    assert matrix == approx(np.array([[1.02, 2], [2, 200]]), rel=1e-7)


def test_a_fit_with_lives_below_zero_answers_only_beyond_them():
    times = np.array([1.0, 3, 5, 8, 10, 12, 15, 17, 19])
    fit = aj.fit(NORMAL, aj.LifeData(times))
    assert fit.quantile(0.5).value == approx(10)
    with pytest.raises(aj.InputError, match="survival at time 0 is below 1"):
        fit.quantile(0.01)
    with pytest.raises(aj.InputError, match="survival at time 0 is below 1"):
        fit.quantile(0.5, method="bootstrap", key=jax.random.key(0))

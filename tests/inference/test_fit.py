import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from cases import (
    LEVELS,
    OVENS,
    OWN_WEIBULL,
    PARAMS,
    THERMAL,
    THERMAL_PARAMS,
    WEIBULL,
    differences,
    steps,
    vector,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import altjax as aj

CHANGES = [500.0, 700.0, 900.0]


def step_data(n=60):
    return aj.simulate(jax.random.key(1), WEIBULL, PARAMS, steps(CHANGES), n)


def ovens(seed):
    data = aj.simulate(jax.random.key(seed), THERMAL, THERMAL_PARAMS, OVENS, 40)
    return [np.asarray(column) for column in (data.time, data.failed, data.stress)]


@pytest.mark.parametrize(
    ("family", "log_likelihood", "b10", "log_stderr"),
    [
        (aj.Weibull, -146.254296075379, 22796.95046353166, 0.246448358550631),
        (aj.Lognormal, -148.537306206786, 21937.658654439463, 0.31722397998257),
        (aj.LogLogistic, -147.039469779117, 22399.7139682377, 0.257059440435905),
    ],
)
def test_motorettes_match_survreg(family, log_likelihood, b10, log_stderr):
    fit = aj.fit(aj.Model(family(), aj.Arrhenius(unit="C")), aj.datasets.load("motorettes"))
    life = fit.quantile(0.1, stress=130)
    assert_allclose([fit.log_likelihood, life.value], [log_likelihood, b10], rtol=1e-9)
    assert_allclose(life.stderr / life.value, log_stderr, rtol=1e-6)
    assert_allclose(life.lower, b10 * np.exp(stats.norm.ppf(0.025) * log_stderr), rtol=1e-6)


def test_a_step_stress_fit_matches_scipy():
    data = step_data()

    def log_likelihood(x):
        scales = np.exp(x[0] + x[1] * np.array(LEVELS))
        return np.where(
            data.failed, *oracle.step_terms("Weibull", x[2], scales, CHANGES, data.time)
        ).sum()

    best, top = oracle.maximum(log_likelihood, vector(PARAMS))
    fit = aj.fit(WEIBULL, data)
    assert_allclose(vector(fit.params), best, rtol=1e-6)
    assert_allclose([fit.log_likelihood, aj.log_likelihood(WEIBULL, fit.params, data)], top)
    hessian = differences(lambda x: differences(log_likelihood, x, 1e-4), best, 1e-4)
    assert_allclose(fit.covariance, np.linalg.inv(-hessian), rtol=1e-4)
    assert list(fit.params) == list(WEIBULL.parameter_names)


def test_interval_data_match_scipy():
    lower = np.array([0, 0, 2, 2, 5, 9, 3.5, 0, 1, 2, 4])
    upper = np.array([2, 5, 5, 9, 9, np.inf, 3.5, 1, 2, 4, np.inf])
    stress, count = np.repeat([0.0, 1.0], [7, 4]), np.array([1, 2, 3, 1, 4, 6, 1, 5, 4, 3, 1])

    def log_likelihood(x):
        life = stats.weibull_min(x[2], scale=np.exp(x[0] + x[1] * stress))
        return count @ np.log(
            np.where(lower == upper, life.pdf(upper.clip(max=99)), life.sf(lower) - life.sf(upper))
        )

    fit = aj.fit(WEIBULL, aj.LifeData.from_intervals(lower, upper, stress=stress, count=count))
    best, top = oracle.maximum(log_likelihood, [2, -1, 1])
    assert_allclose([*vector(fit.params), fit.log_likelihood], [*best, top], rtol=1e-6)


def test_a_hand_written_weibull_gives_the_built_in_fit():
    own, built_in = (aj.fit(model, step_data()) for model in (OWN_WEIBULL, WEIBULL))
    assert_allclose(vector(own.params), vector(built_in.params), rtol=1e-9)
    assert_allclose(own.covariance, built_in.covariance, rtol=1e-6)
    for ask in (lambda fit: fit.quantile(0.1, stress=0), lambda fit: fit.mean_life(stress=0)):
        assert_allclose(ask(own).to_frame(), ask(built_in).to_frame(), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 3.6e6])
def test_own_models_start_well_in_any_unit_and_parameterisation(unit):
    def log_survival(params, time, profile):
        speed = jnp.exp(params["energy"] * (30 - 11604.518 / (profile.stress(time) + 273.15)))
        return -((time * speed / params["life"]) ** params["shape"])

    model = aj.CustomModel.from_survival(
        log_survival, ["life", "energy", "shape"], ["life", "shape"]
    )
    time, failed, stress = ovens(3)
    data = aj.LifeData(time * unit, failed, stress)
    assert_allclose(
        aj.fit(model, data).log_likelihood, aj.fit(THERMAL, data).log_likelihood, rtol=1e-10
    )


def test_fixed_parameters():
    data = step_data()
    fit = aj.fit(WEIBULL, data, fixed={"shape": 1})
    exponential = aj.fit(aj.Model(aj.Exponential(), aj.LogLinear()), data)
    assert (fit.params["shape"], fit.stderr["shape"]) == (1, 0)
    assert_allclose(fit.covariance[:2, :2], exponential.covariance, rtol=1e-6)
    assert_allclose(fit.aic, exponential.aic)
    shape = fit.intervals(method="likelihood")["shape"]
    assert shape.lower == shape.upper == 1
    everything = aj.fit(WEIBULL, data, fixed=PARAMS)
    assert_allclose(everything.log_likelihood, aj.log_likelihood(WEIBULL, PARAMS, data))


def test_a_start_does_not_change_the_answer():
    data = aj.LifeData(*ovens(0))
    far = aj.fit(THERMAL, data, start={"intercept": 0.0, "activation_energy": 0.1, "shape": 0.3})
    assert_allclose(vector(far.params), vector(aj.fit(THERMAL, data).params), rtol=1e-8)


@given(seed=st.integers(0, 999), log_unit=st.floats(-20, 20))
def test_a_change_of_time_unit_changes_only_the_scale(seed, log_unit):
    time, failed, stress = ovens(seed)
    fits = [aj.fit(THERMAL, aj.LifeData(time * k, failed, stress)) for k in (1, np.exp(log_unit))]
    assert_allclose(vector(fits[1].params) - vector(fits[0].params), [log_unit, 0, 0], atol=1e-7)
    assert_allclose(fits[1].covariance, fits[0].covariance, rtol=1e-5)


@given(seed=st.integers(0, 999))
def test_counts_equal_repeated_rows(seed):
    columns, count = ovens(seed), np.random.default_rng(seed).integers(0, 4, 40)
    grouped = aj.fit(THERMAL, aj.LifeData(*columns, count=count))
    repeated = aj.fit(THERMAL, aj.LifeData(*(np.repeat(column, count) for column in columns)))
    assert_allclose(vector(grouped.params), vector(repeated.params), rtol=1e-8)
    assert_allclose(grouped.covariance, repeated.covariance, rtol=1e-6)
    assert_allclose(grouped.bic, repeated.bic)


def test_groups_may_have_profiles_of_different_kinds():
    profiles = [aj.Constant(0.6), aj.Step([0.3, 1], [400]), aj.Ramp(0.002)]
    times, group = np.array([500.0, 450, 380, 90, 700, 520]), np.array([0, 1, 2, 1, 0, 2])
    data = aj.LifeData(times, stress=profiles, group=group)
    each = [
        WEIBULL.log_likelihood(PARAMS, times[group == g], True, p) for g, p in enumerate(profiles)
    ]
    assert_allclose(aj.log_likelihood(WEIBULL, PARAMS, data), np.sum(each))


def test_estimates_follow_their_closed_forms():
    fit = aj.fit(WEIBULL, step_data())
    (a, b, k), covariance = vector(fit.params), np.asarray(fit.covariance)
    factor = fit.acceleration_factor(stress=1.0, use_stress=0.25)
    assert_allclose(factor.value, np.exp(-0.75 * b))
    assert_allclose(factor.stderr, factor.value * 0.75 * fit.stderr["slope"])
    times = np.array([100.0, 4000.0])
    reliability = fit.reliability(times, stress=0)
    assert_allclose(reliability.value, np.exp(-((times / np.exp(a)) ** k)))
    assert np.all((reliability.lower > 0) & (reliability.upper < 1))
    own = fit.estimate(lambda model, params: params["intercept"] + params["slope"])
    assert_allclose([own.value, own.stderr**2], [a + b, covariance[:2, :2].sum()])
    assert fit.reliability([0.0, 100.0], stress=0).lower[0] == 1
    duty = aj.Step([0, 0.5], [1000])
    expected = np.exp(-((1000 / np.exp(a) + 200 / np.exp(a + b / 2)) ** k))
    assert_allclose(fit.reliability(1200, stress=duty).value, expected)


def test_wald_bounds_by_side_and_scale():
    fit = aj.fit(WEIBULL, step_data())
    shape, stderr, z = fit.params["shape"], fit.stderr["shape"], stats.norm.ppf(0.95)
    one_sided = fit.intervals(sides="lower")["shape"]
    assert_allclose(
        [one_sided.lower, one_sided.upper], [shape * np.exp(-z * stderr / shape), np.inf]
    )
    assert_allclose(fit.intervals(0.9).lower["shape"], one_sided.lower)
    assert_allclose(fit.intervals(0.9, "wald-symmetric").upper["shape"], shape + z * stderr)
    assert_allclose(fit.to_frame()["upper"], vector(fit.intervals().upper))


def test_draws_have_the_fit_s_covariance():
    fit = aj.fit(WEIBULL, step_data())
    draws = fit.draws(jax.random.key(0), 40_000)
    assert draws["shape"].min() > 0
    assert_allclose(np.cov(draws["intercept"], draws["slope"]), fit.covariance[:2, :2], rtol=0.03)


def test_an_estimate_that_does_not_exist_is_refused():
    model = aj.Model(aj.LogLogistic(), aj.InversePower())
    fit = aj.fit(model, aj.datasets.load("insulating_fluid"), fixed={"shape": 0.9})
    with pytest.raises(aj.SolveError, match="no finite estimate"):
        fit.mean_life(stress=20)
    assert fit.mean_life(stress=20, throw=False).status == aj.Status.NO_FINITE_ESTIMATE
    with pytest.raises(aj.InputError, match=r"B10 life is p = 0\.1"):
        fit.quantile([0.1, 10], stress=20)
    with pytest.raises(aj.InputError, match="must be positive"):
        fit.quantile(0.1, stress=0)

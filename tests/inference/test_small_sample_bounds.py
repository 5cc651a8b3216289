import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import PARAMS, WEIBULL
from numpy.testing import assert_allclose
from scipy import special, stats

import altjax as aj

KEY = jax.random.key(0)
LOGNORMAL = aj.Model(aj.Lognormal(), aj.Arrhenius(unit="C"))
OWN_LOGNORMAL = aj.Model(
    aj.Distribution(
        lambda p, e: jax.scipy.special.log_ndtr(-jnp.log(e) / p["sigma"]), ["sigma"], ["sigma"]
    ),
    aj.Arrhenius(unit="C"),
)
SIX = aj.LifeData([676, 814, 687, 478, 402, 386], stress=[280] * 3 + [300] * 3)
EXPONENTIAL = aj.Model(aj.Exponential(), aj.LogLinear())
FOUR_OF_TEN = aj.LifeData([12, 30, 41, 77, 77], [1, 1, 1, 1, 0], 0, [1, 1, 1, 1, 6])


def chance(time, stress):
    return lambda model, params: jnp.exp(model.log_survival(params, time, stress))


def test_bounds_on_a_reliability_very_near_one():
    fit = aj.fit(LOGNORMAL, SIX)
    assert_allclose(fit.reliability(87_600, stress=105).lower, 0.614, atol=1e-3)
    profiled = fit.reliability(87_600, stress=105, method="likelihood")
    assert_allclose([profiled.lower, profiled.upper], [0.781, 1], atol=1e-3)
    plain = fit.estimate(chance(87_600, 105), method="likelihood")
    assert_allclose([plain.lower, plain.upper], [profiled.lower, 1], rtol=1e-6)
    assert_allclose(fit.reliability(0, stress=105, method="likelihood").lower, 1)


def test_two_sided_likelihood_bounds_whose_upper_end_is_one():
    """The bounds are from a SciPy profile."""
    time = [1106] * 6 + [1105, 916, 1106, 933, 441, 1103, 345, 440, 224, 272, 413, 580]
    failed = [0] * 6 + [1, 1, 0] + [1] * 9
    fit = aj.fit(LOGNORMAL, aj.LifeData(time, failed, np.repeat([175, 200, 225], 6)))
    assert_allclose(fit.reliability(87_600, stress=55).lower, 0.864, atol=2e-3)
    bounds = fit.reliability(87_600, stress=55, method="likelihood")
    assert_allclose([bounds.lower, bounds.upper], [0.99587, 1], atol=2e-5)


@pytest.mark.parametrize(
    ("model", "standard"),
    [
        (LOGNORMAL, stats.norm),
        (aj.Model(aj.LogLogistic(), aj.Arrhenius(unit="C")), stats.logistic),
        (OWN_LOGNORMAL, stats.norm),
        (aj.Model(aj.Lognormal(), aj.Arrhenius(unit="C"), aj.KhamisHiggins()), stats.norm),
    ],
    ids=["lognormal", "log-logistic", "own", "Khamis-Higgins"],
)
def test_wald_bounds_on_a_reliability_are_normal_on_the_standard_scale(model, standard):
    fit = aj.fit(model, SIX)
    intercept, energy, spread = fit.params.values()
    x, power = 1 / (8.617333262e-5 * 533.15), -1 if standard is stats.norm else 1
    z = (np.log(800) - intercept - energy * x) * spread**power
    gradient = np.array([-(spread**power), -x * spread**power, power * z / spread])
    reach = 1.959963984540054 * np.sqrt(gradient @ fit.covariance @ gradient)
    found = fit.reliability(800, aj.Step([260, 260], [400]))
    assert_allclose([found.lower, found.upper], standard.sf([z + reach, z - reach]), rtol=1e-7)


@pytest.mark.slow
def test_a_user_s_reliability_that_rounds_to_one_has_the_built_in_likelihood_bounds():
    times = np.array([3e3, 87_600])
    own, built_in = (aj.fit(model, SIX) for model in (OWN_LOGNORMAL, LOGNORMAL))
    assert_allclose(own.reliability(times, 105).lower, [0, 0.614], atol=1e-3)
    found, right = (fit.reliability(times, 105, method="likelihood") for fit in (own, built_in))
    assert_allclose(found.lower, right.lower, rtol=1e-6)


def test_bounds_on_a_chosen_scale_and_likelihood_bounds_on_any():
    data = aj.LifeData([20, 37, 46, 63, 80], [1, 1, 1, 1, 0], stress=0, count=[1, 1, 1, 2, 1700])
    fit = aj.fit(WEIBULL, data, fixed={"slope": 0})
    wald = fit.estimate(chance(720, 0), scale="logit")
    reach = 1.959963984540054 * wald.stderr / (wald.value * (1 - wald.value))
    ends = special.expit(special.logit(wald.value) + reach * np.array([-1, 1]))
    assert_allclose([wald.lower, wald.upper], ends)
    profiled, same = (
        fit.estimate(chance(720, 0), method="likelihood"),
        fit.reliability(720, 0, method="likelihood"),
    )
    assert_allclose([profiled.lower, profiled.upper], [same.lower, same.upper], rtol=1e-5)
    life = fit.quantile(0.5, 0, method="likelihood")
    rate = fit.estimate(lambda m, p: 1 / m.quantile(p, 0.5, 0), method="likelihood", scale="log")
    assert_allclose([rate.lower, rate.upper], [1 / life.upper, 1 / life.lower], rtol=1e-5)
    with pytest.raises(aj.InputError, match="logit scale"):
        fit.estimate(lambda params: params["intercept"], scale="logit")
    with pytest.raises(aj.InputError, match="scale must be"):
        fit.estimate(chance(720, 0), scale="probit")


def test_a_mean_that_may_not_exist_has_no_upper_bound():
    time = stats.fisk(1.3).ppf(np.linspace(0.05, 0.95, 10))
    fit = aj.fit(aj.Model(aj.LogLogistic(), aj.LogLinear()), aj.LifeData(time), fixed={"slope": 0})
    assert fit.intervals(method="likelihood")["shape"].lower < 1 < fit.params["shape"]
    assert fit.mean_life(0, method="likelihood").upper == np.inf


def test_calibrated_bounds_are_the_exact_ones_of_an_exponential_sample():
    """Twice the total time over the mean is chi-square on 8."""
    fit = aj.fit(EXPONENTIAL, FOUR_OF_TEN, fixed={"slope": 0})
    found = fit.mean_life(0, method="calibrated", key=KEY, replications=40_000)
    assert_allclose(
        [found.lower, found.upper], 2 * 622 / stats.chi2.ppf([0.975, 0.025], 8), rtol=0.03
    )
    assert "TypeII(fraction=0.4)" in repr(found)
    assert "too narrow" not in repr(found)
    plain = fit.mean_life(0, method="percentile", key=KEY, replications=40_000)
    ends = [plain.lower, plain.upper]
    assert_allclose(ends, 622 / 4 * stats.chi2.ppf([0.025, 0.975], 8) / 8, rtol=0.03)
    assert_allclose(ends, np.quantile(plain.replicates, [0.025, 0.975]))
    assert_allclose(plain.replicates, found.replicates)


def test_few_failures_are_said_to_narrow_the_bounds():
    fit = aj.fit(EXPONENTIAL, FOUR_OF_TEN, fixed={"slope": 0})
    for result in fit, fit.mean_life(0), fit.intervals(method="likelihood"):
        assert "too narrow" in repr(result) and "calibrated" in repr(result)
    many = aj.fit(EXPONENTIAL, aj.LifeData([1, 2], count=15), fixed={"slope": 0})
    assert "too narrow" not in repr(many) + repr(many.mean_life(0))


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("calibrated", 0.95),
        ("bootstrap", 0.95),
        ("percentile", stats.chi2.cdf(64 / stats.chi2.ppf(0.05, 8), 8)),
    ],
)
@pytest.mark.slow
def test_a_study_takes_the_simulated_methods(method, expected):
    study = aj.simulation_study(
        *(
            KEY,
            EXPONENTIAL,
            {"intercept": 1, "slope": 0},
            aj.Plan(aj.Constant(0), None, aj.TypeII(0.4)),
            10,
            3000,
        ),
        method=method,
        sides="lower",
        fixed=["slope"],
        resamples=199,
    )
    assert abs(study.coverage["intercept"] - expected) < 0.014


@pytest.mark.slow
def test_calibrated_bounds_hold_where_many_repeats_have_no_estimate():
    """Leaving those repeats out would give 0.875."""
    plan = aj.Plan([aj.Constant(0.6), aj.Constant(1)], [0.6, 0.4], [aj.TypeI(590), aj.TypeI(119)])
    options = {"method": "calibrated", "sides": "lower", "resamples": 59}
    target = aj.LogQuantile(0.1, stress=0.5)
    study = aj.simulation_study(KEY, WEIBULL, PARAMS, plan, 10, 600, targets=target, **options)
    assert abs(study.coverage["target"] - 0.95) < 0.027


def test_a_study_tells_its_failures_apart():
    plan = aj.Plan([aj.Constant(0.3), aj.Constant(1)], censoring=aj.TypeI(300))
    study = aj.simulation_study(KEY, WEIBULL, PARAMS, plan, 10, 50)
    assert study.failed > study.not_converged == 0
    stuck = jax.tree.map(lambda leaf: leaf, study)
    vars(stuck)["status"] = np.array([0, 3, 6, 6])
    assert "1 of 4 replications had no finite estimate, and 2 did not converge" in repr(stuck)

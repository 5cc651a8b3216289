import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import differences, vector
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import altjax as aj

slow = pytest.mark.slow
LAWS = {
    "gamma": (aj.Gamma(), {"shape": 0.4}, stats.gamma(0.4, scale=50)),
    "generalized": (
        aj.GeneralizedGamma(),
        {"sigma": 0.5, "q": -0.8},
        stats.gengamma(0.8**-2, -1.6, scale=50 * 0.64 ** (-1 / 1.6)),
    ),
    "Frechet": (aj.Frechet(), {"shape": 2.5}, stats.invweibull(2.5, scale=50)),
    "fatigue": (aj.BirnbaumSaunders(), {"shape": 0.7}, stats.fatiguelife(0.7, scale=50)),
    "shifted": (
        aj.Shifted(aj.Weibull()),
        {"shape": 3.0, "threshold": 0.05},
        stats.weibull_min(3, 2.5, 50),
    ),
}
VARYING = {"varying": {"shape": aj.LogLinear()}}
VARIED = aj.Model(aj.Weibull(), aj.LogLinear(), **VARYING)
TRUTH = {"intercept": 6.0, "slope": -2.0, "shape.intercept": 0.2, "shape.slope": 0.9}


@pytest.mark.parametrize("name", LAWS)
def test_a_family_is_scipy_s(name):
    life, own, law = LAWS[name]
    model, params, times = aj.Model(life), {"scale": 50} | own, np.array([4, 30, 200, 900])
    assert_allclose(model.log_survival(params, times), law.logsf(times), rtol=1e-10)
    assert_allclose(model.log_likelihood(params, times, True), law.logpdf(times), rtol=1e-10)
    assert_allclose(model.quantile(params, [1e-9, 0.4, 0.999]), law.ppf([1e-9, 0.4, 0.999]))
    assert_allclose(model.mean_life(params), law.mean(), rtol=1e-10)


@given(st.floats(-6, 12), st.floats(-200, -0.7), st.booleans())
def test_the_incomplete_gamma_function_in_both_tails(log_shape, log_tail, upper):
    shape, tail = np.exp(log_shape), np.exp(log_tail)
    x = (special.gammainccinv if upper else special.gammaincinv)(shape, tail)
    right = np.log(special.gammaincc(shape, x)) if upper else np.log1p(-special.gammainc(shape, x))
    assert_allclose(aj.log_gamma_survival(shape, x * (x > 1e-300)), right * (x > 1e-300), rtol=1e-8)


@slow
@pytest.mark.parametrize(("shape", "x"), [(0.3, 0.01), (2.0, 2.0), (7.5, 40.0)])
def test_its_derivatives_are_the_cumulants_of_the_log_beyond_x(shape, x):
    def moment(power):
        return integrate.quad(
            lambda t: np.log(t) ** power * t ** (shape - 1) * np.exp(x - t), x, np.inf, epsabs=0
        )[0]

    first, second, third = (moment(power) / moment(0) for power in (1, 2, 3))
    cumulants = first, second - first**2, third - 3 * first * second + 2 * first**3
    function = aj.log_gamma_survival
    for order, cumulant in enumerate(cumulants):
        function = jax.grad(function)
        assert_allclose(function(shape, x), cumulant - special.polygamma(order, shape), rtol=1e-7)
    assert np.isfinite(jax.grad(aj.log_gamma_survival, (0, 1))(shape, 0.0)).all()


@slow
def test_a_fourth_derivative_near_zero_is_that_of_the_first_term():
    def fourth(function):
        return jax.jit(jax.jacfwd(jax.jacfwd(jax.jacfwd(jax.grad(function)))))(0.01)

    assert_allclose(
        fourth(lambda a: aj.log_gamma_survival(a, 1e-95)),
        fourth(lambda a: jnp.log1p(-jnp.exp(a * np.log(1e-95) - jax.lax.lgamma(a + 1)))),
        rtol=1e-7,
    )


def test_the_generalized_gamma_holds_three_families():
    def rates(life, **params):
        return aj.Model(life).log_likelihood(params, [[0.01], [3], [40]], np.array([[True, False]]))

    wide = aj.GeneralizedGamma()
    assert_allclose(rates(wide, scale=2, sigma=0.5, q=1), rates(aj.Weibull(), scale=2, shape=2))
    assert_allclose(rates(wide, scale=8, sigma=0.5, q=0.5), rates(aj.Gamma(), scale=2, shape=4))
    for q in 0, 1e-12:
        assert_allclose(rates(wide, scale=2, sigma=1, q=q), rates(aj.Lognormal(), scale=2, sigma=1))


def test_a_limited_population():
    model, params = aj.Model(aj.LimitedFailures(aj.Exponential())), {"scale": 10, "share": 0.2}
    assert_allclose(model.quantile(params, [0.1, 0.3]), [10 * np.log(2), np.inf])
    assert model.mean_life(params) == np.inf
    # When all that can fail have, the share is binomial.
    fit = aj.fit(model, aj.LifeData([1, 2, 6, 1000], [1, 1, 1, 0], count=[1, 1, 1, 27]))
    assert_allclose([*vector(fit.params), fit.stderr["share"]], [3, 0.1, np.sqrt(0.09 / 30)])
    ends = special.expit(special.logit(0.1) + np.array([-1, 1]) * 1.959963985 / np.sqrt(2.7))
    assert_allclose([fit.intervals().lower["share"], fit.to_frame()["upper"][1]], ends)


def test_a_threshold_is_fitted_only_where_that_is_regular():
    model, even = aj.Model(aj.Shifted(aj.Weibull())), (np.arange(100) + 0.5) / 100
    lives = stats.weibull_min.ppf(even, 3, 20, 50)
    shape, start, scale = stats.weibull_min.fit(lives, 3, loc=20, scale=50)
    fit = aj.fit(model, aj.LifeData(lives))
    assert_allclose(vector(fit.params), [scale, shape, start / scale], rtol=1e-3)
    for shape in 0.8, 1.5:
        with pytest.raises(aj.InputError, match="shape of 2 or less"):
            aj.fit(model, aj.LifeData(stats.weibull_min.ppf(even, shape, 20, 50)))
    with pytest.raises(aj.InputError, match="not regular"):
        aj.evaluate(model, {"scale": 1, "shape": 2, "threshold": 1}, aj.Plan(), aj.DOptimal())


def test_a_varying_shape_goes_on_from_the_same_fraction_failed():
    (early, late), (first, second) = np.exp([5.6, 4.0]), np.exp([0.38, 1.1])
    age, step = late * (100 / early) ** (first / second), aj.Step([0.2, 1], [100])
    times = np.array([100, 100 + 1e-9, 130])
    assert_allclose(
        VARIED.log_survival(TRUTH, times, step), -(((times - 100 + age) / late) ** second)
    )
    assert_allclose(
        VARIED.quantile(TRUTH, 0.9, step), 100 - age + late * np.log(10) ** (1 / second)
    )
    assert_allclose(VARIED.mean_life(TRUTH, 1), late * special.gamma(1 + 1 / second))
    held = aj.Model(aj.Weibull(), aj.LogLinear(), aj.KhamisHiggins(), **VARYING)
    hazard = (100 / early) ** first + (130 / late) ** second - (100 / late) ** second
    assert_allclose(held.log_survival(TRUTH, 130, step), -hazard)


def test_survival_does_not_rise_after_a_step_that_none_outlives():
    steep = TRUTH | {"intercept": -3.0}
    first = (100 / np.exp(-3.4)) ** np.exp(0.38)
    logs = VARIED.log_survival(steep, [100, 100 + 1e-9], aj.Step([0.2, 1], [100]))
    assert_allclose(logs, -first, rtol=1e-8)


@slow
def test_a_varying_shape_on_a_ramp():
    def growth(time, log_hazard):
        shape, scale = np.exp(0.2 + 0.9 * time / 200), np.exp(6 - time / 100)
        return shape / scale * np.exp(-log_hazard / shape)

    began = [np.exp(0.2) * np.log(1e-9 / np.exp(6))]
    right = integrate.solve_ivp(growth, (1e-9, 250), began, "DOP853", rtol=1e-12, atol=1e-12).y[
        0, -1
    ]
    assert_allclose(np.log(-VARIED.log_survival(TRUTH, 250, aj.Ramp(1 / 200))), right, atol=1e-5)


@slow
def test_a_fit_with_a_varying_shape_at_two_levels_is_two_fits():
    lives = [np.array([11.0, 25, 31, 48, 90]), np.array([3.0, 4, 4.5, 6, 6.2, 8])]
    fit = aj.fit(VARIED, aj.LifeData(np.concatenate(lives), stress=np.repeat([0, 1], [5, 6])))

    def shape_of(own):
        return optimize.brentq(
            lambda k: 1 / k + np.log(own).mean() - own**k @ np.log(own) / np.sum(own**k), 0.1, 20
        )

    shapes = np.log(list(map(shape_of, lives)))
    assert_allclose(vector(fit.params)[2:], [shapes[0], shapes[1] - shapes[0]], rtol=1e-7)


@slow
def test_the_gradient_of_a_plan_in_a_gamma_shape():
    model = aj.Model(aj.GeneralizedGamma(), aj.LogLinear())

    def value(x):
        params = {"intercept": 6.0, "slope": -2.0, "sigma": x[0], "q": x[1]}
        plan = aj.Plan(aj.Step([0.2, 1], [x[2]]), censoring=aj.TypeI(300))
        return aj.evaluate(model, params, plan, aj.COptimal(aj.LogQuantile(0.1, 0)))

    point = jnp.array([0.7, 0.0, 220])
    assert_allclose(jax.grad(value)(point), differences(value, point), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: aj.Model(aj.Lognormal(), aj.LogLinear(), **VARYING), "no parameter 'shape'"),
        (lambda: aj.Model(aj.Weibull(), **VARYING), "needs a relation"),
        (lambda: aj.Shifted(aj.Weibull), "takes a life"),
        (lambda: VARIED.quantile(TRUTH, 0.1, aj.Repeating(aj.Step([0, 1], [1]), 2)), "duty cycle"),
        (lambda: aj.log_gamma_survival(0, 1), "shape must be positive"),
    ],
)
def test_bad_families(call, words):
    with pytest.raises(aj.InputError, match=words):
        call()

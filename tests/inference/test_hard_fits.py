"""Several peaks, far tails, and refusals that name their cause. Values are from SciPy profiles."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from cases import OWN_WEIBULL, THERMAL, WEIBULL, vector
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import altjax as aj

POWER_LAW = aj.Model(aj.Weibull(), aj.InversePower())
OWN_POWER_LAW = aj.Model(
    aj.Distribution(lambda p, e: -(e ** p["shape"]), ["shape"], ["shape"]), aj.InversePower()
)
WEAK = aj.Model(
    aj.Distribution(
        lambda p, e: jnp.log1p(jax.nn.sigmoid(p["logit"]) * jnp.expm1(-(e ** p["shape"]))),
        parameters=["shape", "logit"],
        positive=["shape"],
    ),
    aj.LogLinear(),
)
LEVELS, CHANGES = np.arange(10.0, 21, 2), [100, 200, 300, 400, 500]
TIMES = np.r_[
    [132.0, 222, 222, 226, 245, 247, 250, 306, 311, 312, 315],
    [321, 326, 348, 361, 379, 379, 406, 429, 439, 461, 600],
]
TWO_PEAKS = aj.LifeData(TIMES, TIMES < 600, aj.Step(LEVELS, CHANGES))


def profile_of_exponent(exponent):
    def log_likelihood(x):
        scales = np.exp(x[0]) * (LEVELS / 10) ** -exponent
        terms = oracle.step_terms("Weibull", np.exp(x[1]), scales, CHANGES, TIMES)
        return np.where(TIMES < 600, *terms).sum()

    return oracle.maximum(log_likelihood, [6 + 0.4 * exponent, 0.0])[1]


@pytest.mark.parametrize("model", [POWER_LAW, OWN_POWER_LAW])
def test_the_higher_of_two_peaks_with_bounds_that_span_both(model):
    fit = aj.fit(model, TWO_PEAKS)
    assert_allclose(fit.log_likelihood, -128.4512, atol=1e-4)
    assert "distant rival" in repr(fit)
    bounds = fit.intervals(level=0.99, method="likelihood")["exponent"]
    assert bounds.lower < 0 and bounds.upper > 10
    for bound in bounds.lower, bounds.upper:
        drop = fit.log_likelihood - profile_of_exponent(float(bound))
        assert_allclose(2 * drop, stats.chi2.ppf(0.99, 1), rtol=1e-5)


def test_the_highest_peak_far_along_a_curved_ridge():
    """A peak at an exponent of 32 is lower by 0.01. The right one has a sigma of 1e-4."""
    steps = aj.Step(np.linspace(0.47793815, 1, 5), 0.506000417 * np.arange(1, 5))
    looks = 0.77799649 * np.array([1, 2, 3, 4, np.inf])
    data = aj.LifeData.from_intervals(looks[:-1], looks[1:], steps, [2, 6, 1, 2])
    fit = aj.fit(aj.Model(aj.Lognormal(), aj.InversePower()), data)
    assert_allclose(fit.log_likelihood, -12.8537025, atol=1e-6)
    assert "distant rival" in repr(fit)


def test_a_peak_below_a_limit_is_no_maximum():
    """SciPy's profile has a peak at an exponent of 11, and is 0.1 higher at -21, and rising."""
    time = [1.9373, 2.2705, 2.3394, 2.3845, 2.4072, 2.4964, 2.5239, 2.585, 2.8488]
    profile = aj.PiecewiseLinear([0, 0.8849, 1.7085, 2.6782], [0.3121, 0.6982, 0.9476, 1])
    with pytest.raises(aj.SolveError, match="exponent falls and shape grows"):
        aj.fit(POWER_LAW, aj.LifeData(time, stress=profile))


def test_a_fit_with_a_row_in_the_far_left_tail():
    data = aj.LifeData.from_intervals(
        [0, 800, 900, 1000, 1100, 1200, 200, 300, 400],
        [1, 900, 1000, 1100, 1200, np.inf, 300, 400, 500],
        [0] * 6 + [1] * 3,
        [1, 200, 600, 600, 300, 100, 600, 1000, 200],
    )
    fit = aj.fit(aj.Model(aj.Lognormal(), aj.LogLinear()), data)
    assert_allclose(fit.log_likelihood, -5427.0743, atol=1e-3)


def test_failures_only_in_the_last_step_fit_with_a_warning():
    steps = aj.Step([2, 3, 4, 5, 6, 7], [50, 100, 150, 200, 250])
    data = aj.LifeData([300, 320, 335, 350, 360, 372, 385, 400, 420, 450], stress=steps)
    with pytest.warns(UserWarning, match="rests on the shape"):
        fit = aj.fit(POWER_LAW, data, fixed={"shape": 4})
    assert_allclose(fit.params["exponent"], 5.2866, atol=1e-4)
    assert "rests on the shape" in repr(fit)
    data = aj.LifeData([5, 9, 14, 20, 2, 3, 4, 7], stress=aj.Step([80, 120], [1.5]))
    with pytest.warns(UserWarning, match="rests on the shape"):
        fit = aj.fit(aj.Model(aj.Lognormal(), aj.LogLinear()), data)
    assert_allclose(fit.log_likelihood, -23.14828165)


@pytest.mark.parametrize(
    ("family", "spread", "log_cdf"),
    [
        (aj.Lognormal, 0.1, lambda z: special.log_ndtr(z / 0.1)),
        (aj.Weibull, 300.0, lambda z: 300 * z),
        (aj.LogLogistic, 300.0, lambda z: 300 * z),
        (aj.MukherjeeIslam, 300.0, lambda z: 300 * z),
    ],
)
def test_the_far_left_tail_is_exact(family, spread, log_cdf):
    model = aj.Model(family(), aj.LogLinear())
    params = dict(zip(model.parameter_names, [4.0, 0.0, spread], strict=True))
    data = aj.LifeData.from_intervals([0, 0.999], [1, 1], stress=0)
    value, slopes = jax.value_and_grad(lambda p: aj.log_likelihood(model, p, data))(params)

    def expected(intercept):
        high, low = log_cdf(-intercept), log_cdf(np.log(0.999) - intercept)
        return 2 * high + np.log(-np.expm1(low - high))

    assert_allclose(value, expected(4), rtol=1e-12)
    assert_allclose(
        slopes["intercept"], (expected(4 + 1e-5) - expected(4 - 1e-5)) / 2e-5, rtol=1e-7
    )


@pytest.mark.parametrize("profile", [aj.Step([0, 0], [0.5]), aj.Ramp(0.0)], ids=["steps", "ramp"])
def test_the_far_left_tail_under_the_khamis_higgins_rule(profile):
    model = aj.Model(aj.Lognormal(), aj.LogLinear(), aj.KhamisHiggins())
    data = aj.LifeData.from_intervals([0], [1], stress=profile)
    found = aj.log_likelihood(model, {"intercept": 4, "slope": 0, "sigma": 0.1}, data)
    assert_allclose(found, special.log_ndtr(-40), rtol=1e-9)


@given(lower=st.floats(-60, 60), width=st.floats(1e-3, 5))
def test_an_interval_s_chance_is_exact_anywhere(lower, width):
    model, params = (
        aj.Model(aj.Lognormal(), aj.LogLinear()),
        {"intercept": 0, "slope": 0, "sigma": 1},
    )
    data = aj.LifeData.from_intervals([np.exp(lower)], [np.exp(lower + width)], stress=0)
    ends = np.array([lower, lower + width])
    less, more = special.log_ndtr(ends if lower < 0 else -ends[::-1])
    expected = more + np.log(-np.expm1(less - more))
    assert_allclose(aj.log_likelihood(model, params, data), expected, rtol=1e-9)


def test_a_quantile_that_is_never_reached_is_infinite():
    params = {"intercept": 3.0, "slope": 0.0, "shape": 1.0, "logit": -3.0}
    early = -np.exp(3) * np.log1p(-0.01 / special.expit(-3))
    for stress in 0, aj.Step([0, 1], [9]), aj.Ramp(1.0):
        assert_allclose(WEAK.quantile(params, [0.01, 0.1], stress), [early, np.inf])
    slopes = jax.grad(lambda p: WEAK.quantile(p, np.array([0.01, 0.1]), 0)[0])(params)
    assert_allclose(slopes["intercept"], early)


def test_survivors_whose_hazard_rounds_to_zero():
    def whole(params, time, failed, profile):
        hazard, share = (time / jnp.exp(params["a"])) ** params["k"], jax.nn.sigmoid(params["b"])
        density = share * params["k"] * hazard / time * jnp.exp(-hazard)
        return jnp.where(failed, jnp.log(density), jnp.log1p(share * jnp.expm1(-hazard)))

    data = aj.LifeData([2, 5, 11, 20, 46, 1e5], [1] * 5 + [0], stress=0, count=[1] * 5 + [95])
    fit = aj.fit(WEAK, data, fixed={"slope": 0})
    own = aj.fit(aj.CustomModel(whole, ["a", "k", "b"], ["k"]), data)
    assert_allclose([fit.log_likelihood, own.log_likelihood], -38.950903, atol=1e-6)
    life = fit.quantile([0.01, 0.5], 0)
    assert life.upper[0] < np.inf == life.value[1]
    assert "never fail" in repr(life)


SHIFTED = {
    "where": lambda p, e: jnp.where(e > 0.1, -((e - 0.1) ** p["shape"]), 0.0),
    "maximum": lambda p, e: -(jnp.maximum(e - 0.1, 0) ** p["shape"]),
    "log": lambda p, e: jnp.where(e > 0.1, -jnp.exp(p["shape"] * jnp.log(e - 0.1)), 0.0),
}


@pytest.mark.parametrize("form", SHIFTED)
def test_an_unused_branch_spoils_no_derivative(form):
    model = aj.Model(aj.Distribution(SHIFTED[form], ["shape"], ["shape"]), aj.LogLinear())

    def found(x):
        params, time = {"intercept": x[0], "slope": 0.0, "shape": x[1]}, x[2:]
        data = aj.LifeData(time, [0, 1], stress=1)
        return aj.log_likelihood(model, params, data) + model.log_survival(params, time, 1).sum()

    def expected(x):
        shifted = x[3] / jnp.exp(x[0]) - 0.1
        return jnp.log(x[1] * shifted ** (x[1] - 1)) - x[0] - 2 * shifted ** x[1]

    point = np.array([1.0, 0.7, 0.2, 4.0])
    assert_allclose(jax.hessian(found)(point), jax.hessian(expected)(point))
    params = {"intercept": 1.0, "slope": 0.0, "shape": 0.7}
    assert not vector(jax.grad(aj.Reliability(0.2, 0), 1)(model, params)).any()


@pytest.mark.slow
def test_a_reliability_that_rounds_to_one_has_likelihood_bounds_only():
    model = aj.Model(aj.Distribution(SHIFTED["where"], ["shape"], ["shape"]), aj.LogLinear())
    time = np.array([0.2, 4, 5, 7, 6, 3.5])
    fit = aj.fit(model, aj.LifeData(time, time > 1), fixed={"slope": 0})
    wald, profiled = (fit.reliability(0.5, 0, method=name) for name in ("wald", "likelihood"))
    assert (wald.lower, wald.value, wald.upper) == (0, 1, 1) and "only method" in repr(wald)

    def log_likelihood(log_scale, shape):
        life = stats.weibull_min(shape, np.exp(log_scale) / 10, np.exp(log_scale))
        return life.logpdf(time[1:, None, None]).sum(0) + life.logsf(time[0]), life.sf(0.5)

    grid, chance = log_likelihood(*np.meshgrid(np.linspace(1, 2, 700), np.linspace(1, 9, 700)))
    lowest = chance[grid > grid.max() - stats.chi2.ppf(0.95, 1) / 2].min()
    assert_allclose([1 - profiled.lower, profiled.upper], [1 - lowest, 1], rtol=0.05)


ONE_READOUT = aj.LifeData.from_intervals(
    [0] * 3 + [1e3] * 3, [1e3] * 3 + [np.inf] * 3, [85, 105, 125] * 2, [2, 9, 30, 75, 68, 47]
)
ONE_RAMP = aj.LifeData([4.1, 4.3, 4.2, 4.4, 4.0, 3.8, 4.7, 4.5, 4.9], stress=aj.Ramp(10))
TOGETHER = aj.LifeData([5, 9, 14, 2, 3, 4], stress={"a": [1] * 3 + [2] * 3, "b": [3] * 3 + [5] * 3})
PLAIN = aj.LifeData([4, 5, 7, 1, 2, 3], stress=[1, 1, 1, 2, 2, 2])
TWO_SCALES = aj.Model(
    aj.Distribution(lambda p, e: -p["rate"] * e ** p["k"], ["k", "rate"], ["k", "rate"]),
    aj.LogLinear(),
)
ALL_EARLY = aj.LifeData.from_intervals([0, 0], [5, 9], stress=[1, 2])


@pytest.mark.parametrize(
    ("model", "data", "fixed", "words"),
    [
        (WEIBULL, ONE_READOUT, {}, r"intercept, slope and shape apart.*second time.*'shape'"),
        (POWER_LAW, ONE_RAMP, {}, r"exponent and shape apart.*second ramp rate"),
        (WEIBULL, ALL_EARLY, {"shape": 1, "slope": 0}, r"intercept falls"),
        (WEIBULL, aj.LifeData([5, 9, 3], [0, 1, 0], [1, 1, 2]), {"shape": 1}, "slope runs off"),
        (WEIBULL, aj.LifeData([4, 4, 2, 2], stress=[1, 1, 2, 2]), {}, "shape grows"),
        (
            aj.Model(aj.Exponential(), {"a": aj.LogLinear(), "b": aj.LogLinear()}),
            TOGETHER,
            {},
            r"a\.slope and b\.slope",
        ),
        (OWN_WEIBULL, ONE_READOUT, {}, "one readout"),
        (TWO_SCALES, PLAIN, {}, "intercept and rate apart"),
    ],
    ids=[
        "one readout",
        "one ramp",
        "all early",
        "one side",
        "no spread",
        "confounded",
        "own",
        "two scales",
    ],
)
def test_a_refusal_names_its_cause_and_never_a_held_parameter(model, data, fixed, words):
    with pytest.raises(aj.SolveError, match=words) as caught:
        aj.fit(model, data, fixed=fixed)
    assert not [name for name in fixed if name in str(caught.value)]
    assert aj.fit(model, data, fixed=fixed, throw=False).message == str(caught.value)


def test_an_overflow_in_a_user_s_formula_is_named_by_row_and_time():
    life = aj.Distribution(lambda p, e: jnp.log(1 + jnp.expm1(-e)))
    data = aj.LifeData([1, 2, 3, 1e6], [1, 1, 1, 0], stress=0, count=[900, 900, 900, 1])
    with pytest.raises(aj.SolveError, match=r"overflows.*row 4 \(index 3\), at time 1e\+06"):
        aj.fit(aj.Model(life, aj.LogLinear()), data, fixed={"slope": 0})


def test_a_threshold_whose_likelihood_has_no_limit_keeps_its_true_peak():
    time = 5 + 10 * stats.weibull_min(3).ppf(np.linspace(0.02, 0.98, 40))

    def log_survival(params, time, profile):
        return -(((time - params["start"]) / params["scale"]) ** params["shape"])

    model = aj.CustomModel.from_survival(
        log_survival, ["shape", "start", "scale"], ["shape", "scale"]
    )
    found = aj.fit(model, aj.LifeData(time))
    assert_allclose(
        vector(found.params), stats.weibull_min.fit(time, 3, loc=5, scale=10), rtol=1e-4
    )


@pytest.mark.parametrize(
    ("stress", "warns"),
    [
        ([358.15, 398.15], True),
        ([350, 400], True),
        (298, True),
        ([280, 300], False),
        ([650, 700], False),
    ],
)
def test_kelvin_given_to_a_celsius_model_warns(stress, warns):
    params = {"intercept": 0, "activation_energy": 0.1, "shape": 1}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        aj.log_likelihood(THERMAL, params, aj.LifeData([1, 2], stress=stress))
    assert ["kelvin" in str(warning.message) for warning in caught] == [True] * warns

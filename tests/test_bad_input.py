"""What goes wrong for users of life-data software, and what altjax does about each."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from cases import B10, OVENS, PARAMS, THERMAL, THERMAL_PARAMS, WEIBULL, C, keys, steps, vector
from numpy.testing import assert_allclose
from scipy import optimize, stats

import altjax as aj

TIMES = [5.0, 9, 14, 20, 2, 3, 4, 7]
STRESS = np.repeat([80.0, 120.0], 4)


def weibull_maximum(time, failed, x, count=1):
    """The profile over slope and shape, with the intercept in closed form."""
    weight, x = count * failed, (x - x.mean()) / x.std()

    def loss(v):
        z = np.exp(v[1]) * (np.log(time) - v[0] * x)
        z -= np.log(np.sum(count * np.exp(z)) / weight.sum())
        return -np.sum(weight * (v[1] + z - np.log(time) - 1))

    return -optimize.minimize(loss, [0.5, 0], method="Nelder-Mead", tol=1e-10).fun


def test_the_true_maximum_on_every_seed():
    def trial(key):
        data = aj.simulate(key, THERMAL, THERMAL_PARAMS, OVENS, 100)
        return data, aj.fit(THERMAL, data).log_likelihood

    data, found = jax.device_get(aj.sweep(trial, keys(0, 2000)))
    assert np.isfinite(found).all()
    expected = [
        weibull_maximum(data.time[i], data.failed[i], 1 / (data.stress[i] + 273.15))
        for i in range(50)
    ]
    assert_allclose(found[:50], expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("time_unit", "factor", "offset"), [(3.6e6, 1, 0), (1, 1.6e7, 0), (1, 1, 1.6e9)]
)
def test_the_answer_does_not_depend_on_units(time_unit, factor, offset):
    plain = aj.fit(WEIBULL, aj.LifeData(TIMES, stress=STRESS))
    moved = aj.fit(
        WEIBULL, aj.LifeData(np.multiply(TIMES, time_unit), stress=STRESS * factor + offset)
    )
    assert_allclose(vector(moved.params)[1:] * [factor, 1], vector(plain.params)[1:], rtol=1e-6)
    life, expected = (
        moved.quantile(0.1, stress=50 * factor + offset),
        plain.quantile(0.1, stress=50),
    )
    assert_allclose(life.lower / time_unit, expected.lower, rtol=1e-6)


def test_celsius_given_as_kelvin():
    kelvin = aj.Model(aj.Weibull(), aj.Arrhenius(unit="K"))
    with pytest.warns(UserWarning, match="80 K is below 200 K") as caught:
        aj.fit(kelvin, aj.LifeData(TIMES, stress=STRESS))
    assert caught[0].filename == __file__
    fit = aj.fit(kelvin, aj.LifeData(TIMES, stress=STRESS + 273.15))
    with pytest.warns(UserWarning, match="25 K is below 200 K"):
        assert "unit K" in repr(fit.quantile(0.1, stress=25))
    assert "unit K" in repr(fit)
    with pytest.raises(aj.InputError, match=r"absolute zero.*row 1\b"):
        aj.fit(kelvin, aj.LifeData(TIMES, stress=STRESS * (STRESS > 100)))
    with pytest.raises(aj.InputError, match="absolute zero"):
        fit.quantile(0.1, stress=-5)


@pytest.mark.parametrize("family", [aj.Weibull, aj.Lognormal, aj.LogLogistic])
@pytest.mark.parametrize(
    ("time", "failed", "stress", "words"),
    [
        (TIMES, True, 100, r"slope cannot be estimated.*one stress level, 100.*fixed="),
        (TIMES, STRESS > 100, STRESS, r"one stress level only, the highest \(120\)"),
        (TIMES, False, STRESS, "no failures"),
        (
            [5, 9, 14, 20, 2],
            [0, 0, 0, 1, 0],
            [80, 80, 100, 100, 120],
            "only failure time is the longest",
        ),
        (
            [1.6, 1.7, 2, 3, 9, 40],
            True,
            aj.Step([80, 120], [1.5]),
            "every failure came after the last step",
        ),
    ],
    ids=["one level", "hottest only", "none", "longest", "last step"],
)
def test_data_without_a_finite_estimate(family, time, failed, stress, words):
    model, data = aj.Model(family(), aj.LogLinear()), aj.LifeData(time, failed, stress)
    with pytest.raises(aj.SolveError, match=words):
        aj.fit(model, data)
    fit = aj.fit(model, data, throw=False)
    assert fit.status in (aj.Status.NOT_IDENTIFIABLE, aj.Status.NO_FINITE_ESTIMATE)
    assert np.isnan(vector(fit.params)).all()


def test_one_level_fits_once_the_slope_is_fixed():
    fit = aj.fit(WEIBULL, aj.LifeData(TIMES, stress=100), fixed={"slope": -0.1, "shape": 1})
    assert_allclose(fit.params["intercept"], np.log(np.mean(TIMES)) + 10)


def test_late_failures_fit_once_the_scale_is_known():
    data = aj.LifeData([12, 13, 15, 18, 20], [1, 1, 1, 1, 0], aj.Step([0, 1], [10]))
    fit = aj.fit(aj.Model(aj.Exponential(), aj.AccelerationFactor()), data, fixed={"scale": 100})
    assert_allclose(fit.params["acceleration"], 100 * 4 / 28)


def test_an_unknown_traced_status_code_spoils_its_fit():
    codes = np.array([[1, 1, 1, 0] * 2, [1, 1, 1, 2] * 2])
    fits = jax.vmap(lambda failed: aj.fit(WEIBULL, aj.LifeData(TIMES, failed, STRESS)))(codes)
    assert fits.status.tolist() == [aj.Status.SUCCESS, aj.Status.INVALID_INPUT]


def test_a_level_without_failures_and_heavy_censoring():
    time = np.array([1000.0, 1000, 310, 800, 1000, 2, 45, 600, 1000])
    stress, failed = np.repeat([40.0, 80, 120], [1, 4, 4]), time < 1000
    count = np.where(failed, 1, 400)
    fit = aj.fit(WEIBULL, aj.LifeData(time, failed, stress, count))
    assert_allclose(fit.log_likelihood, weibull_maximum(time, failed, stress, count), rtol=1e-10)


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, None])
def test_a_bad_time_is_named_by_its_row(bad):
    with pytest.raises(aj.InputError, match=r"row 7 \(index 6\)"):
        aj.LifeData([*TIMES[:6], bad, 1], stress=STRESS)


def test_an_interval_from_zero_has_finite_gradients():
    def log_likelihood(params, upper):
        return aj.log_likelihood(
            WEIBULL, params, aj.LifeData.from_intervals([0.0], [upper], stress=1)
        )

    value, slopes = jax.jit(jax.value_and_grad(log_likelihood, (0, 1)))(PARAMS, 96.0)
    assert_allclose(value, np.log(-np.expm1(-((96 / np.exp(5)) ** PARAMS["shape"]))))
    assert np.isfinite(jax.tree.leaves(slopes)).all()


@pytest.mark.parametrize(
    ("family", "spread", "expected"),
    [
        (aj.Weibull, 3.0, -1e9),
        (aj.LogLogistic, 3.0, -np.log1p(1e9)),
        (aj.Lognormal, 0.01, stats.norm.logsf(np.log(1000) / 0.01)),
    ],
)
def test_far_tails_are_exact_in_log_space(family, spread, expected):
    model = aj.Model(family(), aj.LogLinear())
    params = dict(zip(model.parameter_names, [0.0, 1.0, spread], strict=True))
    value, slopes = jax.value_and_grad(model.log_likelihood)(params, 1000.0, False, 0.0)
    assert_allclose(value, expected, rtol=1e-12)
    assert np.isfinite(vector(slopes)).all()


@pytest.mark.parametrize("count", [-1, 1.5])
def test_a_negative_or_fractional_count(count):
    with pytest.raises(aj.InputError, match=r"count is .* in row 2"):
        aj.LifeData([1, 2], count=[1, count])


def test_a_misspelt_or_missing_parameter():
    with pytest.raises(aj.InputError, match=r"no parameter 'slop'.*intercept, slope, shape"):
        aj.fit(WEIBULL, aj.LifeData(TIMES, stress=STRESS), fixed={"slop": -1})
    with pytest.raises(aj.InputError, match="needs 'shape'"):
        aj.evaluate(WEIBULL, {"intercept": 1, "slope": 1}, steps([1, 2, 3]), C)


POWER = aj.Model(aj.Weibull(), aj.InversePower()), {"intercept": 9, "exponent": 2, "shape": 1}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: steps([3, 2, 4]), "out of order"),
        (lambda: steps([3, 4, 1001]), "past the end"),
        (lambda: aj.Plan([aj.Constant(1)] * 2, [0.5, 0.6]), "sum to 1, not 1.1"),
        (lambda: aj.Free(2, 1), "low above high"),
        (lambda: aj.evaluate(*POWER, steps([5], levels=[0, 1]), aj.DOptimal()), "must be positive"),
        (lambda: aj.evaluate(*POWER, steps([5], levels=[1, 2]), C), "must be positive"),
        (
            lambda: aj.simulate(jax.random.key(0), *POWER, aj.Plan(aj.Constant(0)), 5),
            "must be positive",
        ),
    ],
)
def test_an_impossible_plan(make, words):
    with pytest.raises(aj.InputError, match=words):
        make()


def test_a_plan_that_cannot_estimate_the_target():
    with pytest.raises(aj.SolveError, match="cannot estimate"):
        aj.report(WEIBULL, PARAMS, aj.Plan(aj.Constant(1)), B10, 100)
    best = aj.optimize(WEIBULL, PARAMS, aj.Plan(aj.Constant(aj.Free(0.5, 1))), C, throw=False)
    assert best.status == aj.Status.NOT_IDENTIFIABLE
    assert "cannot estimate" in repr(best)


def test_constraints_that_cannot_be_met():
    template = aj.Plan([aj.Constant(s) for s in (0.5, 0.7, 1)], aj.Free(), aj.TypeI(1000))
    with pytest.raises(aj.SolveError, match=r"meets MinFailures\(share=0.4"):
        aj.optimize(WEIBULL, PARAMS, template, C, [aj.MinAllocation(0.01), aj.MinFailures(0.4)])


def test_a_printed_interval_states_its_method_level_and_sides():
    fit = aj.fit(WEIBULL, aj.LifeData(TIMES, stress=STRESS))
    assert "95% two-sided Wald" in repr(fit)
    assert "90% one-sided lower likelihood-ratio" in repr(
        fit.mean_life(50, level=0.9, sides="lower", method="likelihood")
    )
    with pytest.raises(aj.InputError, match=r"such as 0\.95"):
        fit.intervals(95)


def test_importing_changes_no_setting_and_32_bit_mode_is_refused():
    program = """
import sys, jax
before = dict(jax.config.values)
import altjax as aj
assert before.items() <= jax.config.values.items()
assert not {"pandas", "matplotlib", "tqdm", "optax"} & set(sys.modules)
for call in (aj.Weibull, lambda: aj.fit(None, None), lambda: aj.datasets.load("fish"), aj.grid):
    try:
        call()
    except aj.InputError as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert printed.stdout.count("aj.enable_x64()") == 4, printed.stderr

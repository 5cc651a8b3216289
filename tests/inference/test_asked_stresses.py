"""Questions whose stress seems to be in another unit, and arguments that have no effect."""

import functools

import jax
import numpy as np
import pytest

import altjax as aj

LIVES = np.array([310.0, 420, 560, 24, 33, 41])
PLAIN, CELSIUS = (aj.Model(aj.Weibull(), r) for r in (aj.LogLinear(), aj.Arrhenius(unit="C")))


@functools.cache
def fitted(model, low, high):
    return aj.fit(model, aj.LifeData(LIVES, stress=np.repeat([low, high], 3)))


@pytest.mark.parametrize(
    ("model", "tested", "asked", "words"),
    [
        (PLAIN, (0.4, 0.8), 60, r"60 is far outside the tested range, 0.4 to 0.8.*percentage"),
        (PLAIN, (0.4, 0.8), 10, "percentage"),
        (PLAIN, (40, 85), 0.6, "fraction"),
        (PLAIN, (26, 38), 200, "smaller unit"),
        (PLAIN, (26e3, 38e3), 20, "larger unit"),
        (PLAIN, (358.15, 398.15), 55, "in C"),
        (PLAIN, (85, 125), 298.15, "in kelvin"),
        (CELSIUS, (150, 220), 400, "in kelvin"),
        (CELSIUS, (85, 125), 212, "in F"),
        (CELSIUS, (200, 350), 298.15, "kelvin"),
    ],
)
def test_a_question_in_another_unit_warns_once(model, tested, asked, words):
    with pytest.warns(UserWarning, match=words) as caught:
        fitted(model, *tested).quantile(0.1, asked, throw=False)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("model", "tested", "asked"),
    [
        (PLAIN, (0.4, 0.8), [0, 0.01, 1, -0.5]),
        (PLAIN, (40, 85), [5, 100]),
        (PLAIN, (1, 3), [0.01]),
        (PLAIN, (300, 400), [5, 48]),
        (CELSIUS, (85, 125), [-55, 0, 0.5, 25, 175]),
        (CELSIUS, (200, 353), [25, 333, 350, 353, 400]),
    ],
)
def test_ordinary_extrapolation_is_quiet(model, tested, asked):
    for level in asked:
        fitted(model, *tested).quantile(0.1, level)


def test_a_curve_or_a_ramp_may_begin_near_zero():
    fit = fitted(PLAIN, 40, 85)
    fit.quantile(0.1, np.linspace(0, 85, 200))
    fit.reliability(10, aj.Ramp(1, start=0.5))


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.mean_life([0.3, 60], throw=False),
        lambda fit: fit.reliability(10, aj.Repeating(aj.Step([60, 0], [8]), 24), throw=False),
        lambda fit: fit.reliability(10, aj.Ramp(1, start=0.5, limit=60), throw=False),
        lambda fit: fit.acceleration_factor(0.8, use_stress=60, throw=False),
        lambda fit: fit.estimate(aj.LogQuantile(0.1, 60)),
    ],
)
def test_every_form_of_question_is_reviewed(ask):
    with pytest.warns(UserWarning, match="percentage"):
        ask(fitted(PLAIN, 0.4, 0.8))


def test_named_stresses_and_those_of_a_ramp():
    relation = aj.Relation(lambda p, s: p["a"] - 0.1 * s["volts"] - s["humidity"], ["a"])
    ramp = aj.Ramp({"volts": 0.1}, start={"humidity": 0.8})
    fit = aj.fit(aj.Model(aj.Exponential(), relation), aj.LifeData(LIVES, stress=ramp))
    fit.quantile(0.1, {"volts": 30, "humidity": 0.3})
    with pytest.warns(UserWarning, match="The humidity 30"):
        fit.stress_for_life(100, others={"humidity": 30})
    with pytest.warns(UserWarning, match="no stress 'heat'"):
        fit.quantile(0.1, {"volts": 30, "humidity": 0.3, "heat": 1})


@pytest.mark.parametrize("hot", [aj.Constant(350), aj.Constant(353), aj.Step([320, 350], [9])])
def test_one_hot_oven_among_others_is_not_kelvin(hot):
    params, ovens = {"intercept": 0, "activation_energy": 0.2, "shape": 1}, [aj.Constant(200), hot]
    aj.log_likelihood(CELSIUS, params, aj.LifeData([1, 2], stress=ovens, group=[0, 1]))
    aj.simulate(jax.random.key(0), CELSIUS, params, aj.Plan(ovens), 4)
    CELSIUS.quantile(params, 0.1, 350)


def test_ovens_that_all_look_like_kelvin_warn():
    params = {"intercept": 0, "activation_energy": 0.2, "shape": 1}
    data = aj.LifeData([1, 2], stress=[aj.Constant(350), aj.Constant(400)], group=[0, 1])
    with pytest.warns(UserWarning, match="kelvin"):
        aj.log_likelihood(CELSIUS, params, data)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"key": jax.random.key(0)}, "ignores key="), ({"replications": 99}, "ignores replications=")],
)
def test_options_of_simulated_bounds_warn_under_another_method(options, words):
    with pytest.warns(UserWarning, match=words):
        fitted(PLAIN, 0.4, 0.8).quantile(0.1, 0.3, **options)


def test_a_scale_has_no_effect_on_symmetric_bounds():
    with pytest.warns(UserWarning, match="no scale="):
        fitted(PLAIN, 0.4, 0.8).estimate(lambda p: p["shape"], scale="log", method="wald-symmetric")


def test_a_stress_that_a_model_without_a_relation_ignores():
    fit = aj.fit(aj.Model(aj.Weibull()), aj.LifeData(LIVES, stress=85))
    fit.quantile(0.1, aj.Constant(85))
    with pytest.warns(UserWarning, match="ignores the stress"):
        fit.quantile(0.1, aj.Constant(25))
    with pytest.warns(UserWarning, match="ignores the stress"):
        fit.acceleration_factor(85, use_stress=25)
    with pytest.raises(aj.InputError, match="give stress="):
        fitted(PLAIN, 0.4, 0.8).acceleration_factor(0.8, None)


def test_a_simulated_bound_that_cannot_be_had_gives_a_status_without_throw():
    failed = aj.fit(PLAIN, aj.LifeData(LIVES, 0, np.repeat([0.4, 0.8], 3)), throw=False)
    answer = failed.quantile(0.1, 0.3, method="bootstrap", key=jax.random.key(0), throw=False)
    assert (answer.status, answer.method) == (failed.status, "bootstrap")
    assert np.isnan(answer.lower)

"""The stress for a life lies on the data's branch, with bounds on the relation's own scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import altjax as aj

STRESS = np.resize([2.0, 3.0, 4.0, 5.0], 24)
NOISE = 0.5 * np.random.default_rng(1).normal(size=24)
LOGS = 6 - 1.5 * np.log(STRESS) + NOISE
Z = stats.norm.ppf(0.975)
QUADRATIC = aj.Quadratic(jnp.log)
slow = pytest.mark.slow


def fitted(relation, logs=LOGS, stress=STRESS, **options):
    return aj.fit(
        aj.Model(aj.Lognormal(), relation), aj.LifeData(np.exp(logs), 1, stress), **options
    )


def calibration(x, wanted):
    """Return least squares' root for a log median, and its Wald bounds, on the scale of x."""
    slope, intercept = np.polyfit(x, LOGS, 1)
    root, spread = (wanted - intercept) / slope, np.std(LOGS - intercept - slope * x)
    leverage = (1 + (root - x.mean()) ** 2 / x.var()) / len(x)
    return root + Z * spread * np.sqrt(leverage) / abs(slope) * np.array([0, -1, 1])


def figures(estimate):
    return np.array([estimate.value, estimate.lower, estimate.upper])


def own(scale):
    return aj.Relation(lambda p, stress: p["a"] + p["b"] * scale(stress), ["a", "b"])


def logit(stress):
    return jnp.log(stress / (6 - stress))


LOG, RECIPROCAL = (
    (np.log, np.exp, 0),
    (lambda s: -1 / (s + 273.15), lambda x: -1 / x - 273.15, -273.15),
)


@pytest.mark.parametrize(
    ("relation", "scale", "inverse", "least"),
    [
        (aj.InversePower(2.5), *LOG),
        (aj.Arrhenius(unit="C"), *RECIPROCAL),
        (aj.LogLinear(logit), logit, lambda x: 6 / (1 + np.exp(-x)), 0),
        (own(jnp.log), *LOG),
        pytest.param(own(RECIPROCAL[0]), *RECIPROCAL, marks=slow),
    ],
)
def test_wald_bounds_are_on_the_relations_scale(relation, scale, inverse, least):
    fit = fitted(relation)
    expected = inverse(calibration(np.asarray(scale(STRESS)), 9.0))
    assert_allclose(figures(fit.stress_for_life(np.exp(9))), expected, rtol=1e-6)
    assert_allclose(fit.stress_for_life(np.exp(9), sides="upper").lower, least)


@given(st.floats(-1, 1), st.floats(-3, 12), st.sampled_from([-1, 1]))
def test_a_root_lies_on_the_branch_of_the_data(curvature, wanted, sign):
    x = np.log(STRESS / 3)
    logs = 5 + 2 * sign * x + curvature * x**2 + NOISE / 10
    curve = np.polynomial.Polynomial.fit(x, logs, 2).convert()
    roots = [r.real for r in (curve - wanted).roots() if not r.imag and sign * curve.deriv()(r) > 0]
    answer = fitted(QUADRATIC, logs).stress_for_life(np.exp(wanted), throw=False)
    assert_allclose(answer.value, 3 * np.exp(roots or np.nan), rtol=1e-6)


# Life is least at a stress of 4.6, so the highest level lies on the other branch.
TURNING = 3 + 4 * np.log(STRESS / 4.6) ** 2 + NOISE / 10


def test_a_turn_among_the_tested_levels():
    fit = fitted(QUADRATIC, TURNING)
    roots = np.roots(np.polyfit(np.log(STRESS), TURNING - 7, 2))
    assert_allclose(fit.stress_for_life(np.exp(7)).value, np.exp(roots.min()))
    with pytest.raises(aj.SolveError, match="no stress gives that life on the branch"):
        fit.stress_for_life(np.exp(2))


def test_a_later_branch_of_the_same_direction_is_not_taken():
    """This life rises as stress falls to 1, dips until -1, and then rises for ever."""
    fit = fitted(own(lambda s: s**3 - 3 * s), 5 - 0.05 * (STRESS**3 - 3 * STRESS) + NOISE / 100)
    answers = fit.stress_for_life(np.exp([5, 6]), throw=False)
    assert np.isnan(answers.value[1])
    assert_allclose(answers.value[0], np.sqrt(3), rtol=0.02)


@slow
def test_a_varying_shape():
    model = aj.Model(aj.Weibull(), QUADRATIC, varying={"shape": aj.LogLinear(jnp.log)})
    fit = aj.fit(model, aj.LifeData(np.exp(TURNING), 1, STRESS))
    right = optimize.brentq(lambda s: model.quantile(fit.params, 0.1, s) - 300, 1.5, 4)
    assert_allclose(fit.stress_for_life(300, p=0.1).value, right)


@slow
def test_likelihood_bounds_are_fiellers():
    x, fit = np.log(STRESS), fitted(aj.InversePower(2.5))
    line = np.polynomial.Polynomial.fit(x, LOGS, 1)
    ends = np.log(figures(fit.stress_for_life(np.exp(7), method="likelihood"))[1:])
    squares = (
        (line(ends) - 7) ** 2 / (1 + (ends - x.mean()) ** 2 / x.var()) / np.var(LOGS - line(x))
    )
    assert_allclose(len(x) * np.log1p(squares), Z**2, rtol=1e-5)


def test_one_of_several_stresses_and_a_batch():
    lot = np.repeat(["A", "B"], 12)
    terms = {"density": aj.InversePower(), "lot": aj.Categorical(["A", "B"])}
    fit = fitted(terms, stress={"density": STRESS, "lot": lot}, fixed={"lot.B": 0})
    expected = np.exp(calibration(np.log(STRESS), 9.0))
    assert_allclose(figures(fit.stress_for_life(np.exp(9), others={"lot": "B"})), expected)
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), fitted(aj.InversePower(2.5)))
    assert_allclose(figures(batch.stress_for_life(np.exp(9))).T, [expected] * 2)

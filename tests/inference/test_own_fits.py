"""Users' models whose parameters run off, or whose likelihood is expensive; and long fits."""

import io
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import altjax as aj
from altjax._compile import waiting, work_of
from altjax._inference.fitting import fit as fitting
from altjax._numerics.solvers.local_minima import WalkLimits, lowest_minima


def shrink(order, exposure):
    return (1 + (order - 1) * exposure) ** (1 / (1 - order))


@pytest.mark.slow
def test_a_positive_parameter_whose_best_value_is_negative_is_named():
    months = np.repeat([0, 3, 6, 9, 12.0], 2)
    value = np.array([100.3, 99.8, 97.4, 97.9, 94.6, 95.1, 91.9, 91.4, 87.9, 88.6])
    loose = optimize.least_squares(
        lambda v: value - v[0] * shrink(v[2], months / v[1]), [99, 99, 0]
    )
    assert loose.x[2] < 0
    path = aj.Path(lambda p, e: p["first"] * shrink(p["order"], e), ["first", "order"], ["order"])
    with pytest.raises(aj.SolveError, match="order shrinks to 0"):
        aj.fit(aj.Degradation(path, threshold=80), aj.DegradationData(months, value))


def lomax(params, time, profile):
    tail = 1 + jnp.exp(-params["logit"])
    return -tail * jnp.log1p(time / params["scale"] / tail)


LOMAX = aj.CustomModel.from_survival(lomax, ["scale", "logit"], ["scale"])


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_a_user_s_own_logit_has_an_estimate_only_if_the_score_points_inwards(seed):
    """At the exponential limit the score is positive if lives vary more than exponential ones."""
    lives = np.random.default_rng(seed).exponential(100, 40)
    fit = aj.fit(LOMAX, aj.LifeData(lives), throw=False)
    inside = lives.std() > lives.mean()
    assert fit.status == (aj.Status.SUCCESS if inside else aj.Status.NO_FINITE_ESTIMATE)


@pytest.mark.slow
def test_an_expensive_likelihood_is_searched_less_and_says_so(monkeypatch):
    """A normal effect on log life, integrated by a sum, leaves life lognormal."""
    grid = np.linspace(-8, 8, 801)

    def whole(params, time, failed, profile):
        centre = params["a"] + params["b"] * profile.stress(time) + 0.3 * grid
        terms = norm.logpdf(grid) + norm.logpdf(jnp.log(time), centre, params["sigma"])
        tails = norm.logpdf(grid) + norm.logsf(jnp.log(time), centre, params["sigma"])
        return jnp.log(0.02) + jnp.where(failed, logsumexp(terms) - jnp.log(time), logsumexp(tails))

    stress = np.arange(16) % 2
    logs = np.random.default_rng(0).normal(3 - stress, 0.4)
    data = aj.LifeData(np.exp(logs), stress=stress)
    model = aj.CustomModel(whole, ["a", "b", "sigma"], ["sigma"])
    monkeypatch.setattr("altjax._inference.fitting.own_models._LEAST_ITERATIONS", 1)
    monkeypatch.setattr("altjax._inference.fitting.own_models._WORK", 1)
    with pytest.warns(UserWarning, match="cut short"):
        fit = aj.fit(model, data, start={"a": 3, "b": -1, "sigma": 0.3})
    line = np.polyval(np.polyfit(stress, logs, 1), stress)
    expected = np.sum(stats.norm.logpdf(logs, line, np.std(logs - line)) - logs)
    assert_allclose(fit.log_likelihood, expected, rtol=1e-8)
    assert "cut short" in " ".join(str(fit).split())


def test_a_walk_ends_with_its_budget():
    def search(budget):
        """The double well has its minima near 1 and, lower, near -1."""
        minima, _, cut_short = lowest_minima(
            lambda x: jnp.sum((x**2 - 1) ** 2 + 0.1 * x),
            jnp.ones((1, 1)),
            jnp.zeros(1),
            lambda _: jnp.eye(1),
            [0],
            jnp.float64(1),
            5.0,
            WalkLimits(budget=budget),
        )
        return jnp.sign(minima.point[0, 0]), cut_short

    assert_allclose(jax.jit(jax.vmap(search))(np.array([2.0, 1000])), [[1, -1], [True, False]])


def test_work_counts_arithmetic_and_the_passes_of_a_loop():
    assert work_of(lambda x: jnp.sin(x.reshape(2, 5)) * 2, np.zeros(10)) == 20
    assert work_of(lambda x: jax.lax.map(jnp.sin, x), np.zeros((7, 3))) == 21


def test_a_long_fit_counts_its_seconds(monkeypatch):
    model, data, stream = aj.Model(aj.Weibull()), aj.LifeData([1, 2, 4]), io.StringIO()
    maximum = aj.fit(model, data)._maximum
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(waiting, "QUIET_SECONDS", 0)
    monkeypatch.setattr(fitting, "maximise", lambda *_: time.sleep(1.5) or maximum)
    aj.fit(model, data)
    *lines, wiped, end = stream.getvalue().split("\r")
    assert lines[0] == "altjax: searching for the maximum of the likelihood ... 0 s"
    assert lines[2].endswith("1 s") and wiped.isspace() and not end


def test_a_profile_that_a_model_without_a_relation_cannot_use():
    fit = aj.fit(aj.Model(aj.Weibull()), aj.LifeData([1, 2, 4], stress=1))
    fit.quantile(0.5, aj.Constant(1))
    with pytest.warns(UserWarning, match="no relation"):
        fit.quantile(0.5, aj.Constant(9))

"""A likelihood bound is right or refused. Fixed values are from SciPy profiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import THERMAL, WEIBULL
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import altjax as aj
from altjax._inference.bounds.calibration import calibrated_radii

LIMITED = aj.Model(aj.LimitedFailures(aj.Weibull()))
NINE = np.array([289, 312, 412, 418, 445, 446, 629, 742, 890.0])


def nine_of(units, times=NINE):
    return aj.fit(LIMITED, aj.LifeData([*times, 1000], [1] * 9 + [0], count=[1] * 9 + [units - 9]))


@pytest.mark.slow
@settings(max_examples=6)
@given(units=st.integers(12, 40), pace=st.floats(0.5, 0.95))
def test_the_profile_is_at_the_cut_at_the_lower_bound_on_a_share(units, pace):
    fit = nine_of(units, pace * NINE)
    share = float(fit.intervals(method="likelihood")["share"].lower)

    def loss(logs):
        life = stats.weibull_min(np.exp(logs[1]), scale=np.exp(logs[0]))
        failed = np.sum(np.log(share) + life.logpdf(pace * NINE))
        return -failed - (units - 9) * np.log1p(-share * life.cdf(1000))

    drop = fit.log_likelihood + optimize.minimize(loss, [6, 1]).fun
    assert_allclose(2 * drop, stats.chi2.ppf(0.95, 1), rtol=1e-5)


@pytest.mark.slow
def test_bounds_on_a_share_and_on_quantiles_beyond_it():
    fit = nine_of(20)
    share = fit.intervals(method="likelihood")["share"]
    assert_allclose([share.lower, share.upper], [0.25046, 1], rtol=1e-4)
    beyond = fit.quantile(0.6, method="likelihood")
    assert_allclose([beyond.lower, beyond.value, beyond.upper], [738.9, np.inf, np.inf], rtol=1e-4)
    # At this level no share in the region reaches 0.9, so the quantile is infinite throughout.
    assert fit.intervals(0.8, "likelihood")["share"].upper < 0.9
    assert fit.quantile(0.9, level=0.8, method="likelihood").lower == np.inf
    assert "from below" in repr(fit.quantile(0.6))


@pytest.mark.slow
def test_lower_bounds_under_steps_on_a_second_branch_and_along_a_narrow_ridge():
    tests = {
        0.0189324: (
            *([1.296, 0.4287, 0.0899, 1.661, 2.023, 0.5743, 2.197], [1] * 6 + [3]),
            *([0.4034, 0.5227, 0.642, 0.7614, 0.8807, 1], 0.1064),
        ),
        0.00090766: (
            *([3.249, 3.5139999, 2.61, 3, 3, 3, 3.514], [1, 1, 1, 0, 0, 0, 2]),
            *([0.4175, 0.5631, 0.7087, 0.8544, 1, 1], 0.8142),
        ),
    }
    for right, (time, count, levels, step) in tests.items():
        data = aj.LifeData(time, [1] * 6 + [0], aj.Step(levels, step * np.arange(1, 6)), count)
        fit = aj.fit(aj.Model(aj.Weibull(), aj.InversePower()), data)
        assert_allclose(fit.quantile(0.1, 0.3, method="likelihood").lower, right, rtol=1e-4)


def test_a_quantity_that_peaks_or_is_capped_in_the_region_and_one_with_a_kink():
    fit = aj.fit(THERMAL, aj.datasets.load("motorettes"))
    shape = fit.intervals(method="likelihood")["shape"]
    assert shape.lower < fit.params["shape"] < 3.5 < shape.upper
    peaked = fit.estimate(lambda p: 1 - (p["shape"] - 3.5) ** 2, method="likelihood")
    assert_allclose([peaked.lower, peaked.upper], [1 - (shape.lower - 3.5) ** 2, 1], rtol=1e-5)
    capped = fit.estimate(lambda p: jnp.minimum(p["shape"], 3.5), method="likelihood")
    assert_allclose([capped.lower, capped.upper], [shape.lower, 3.5], rtol=1e-5)
    with pytest.raises(aj.SolveError, match="search stalled"):
        fit.estimate(lambda p: jnp.abs(p["shape"] - 3.5), method="likelihood")


def test_weighted_roots_give_the_quantiles_at_each_bound():
    """The estimate is standard normal, and the bounds lie at -2 and 2."""
    estimates, bounds = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None], np.array([-2, 2])
    weights = stats.norm.pdf(estimates, bounds) / stats.norm.pdf(estimates)
    repeats = np.stack([estimates - bounds, weights], axis=1)
    repeats = np.concatenate([repeats, np.full((50, 2, 2), np.nan)])
    assert_allclose(calibrated_radii(repeats, 0.025), [-1.96, 1.96], atol=1e-3)


@pytest.mark.slow
def test_a_calibrated_bound_under_steps_is_calibrated_at_the_bound():
    """A separate program gave 152 from 20,000 tests drawn at the bound, and 184 at the estimate."""
    time = [95, 210, 260, 385, 403, 409, 414, 421, 428, 437, 446, 455, 460]
    data = aj.LifeData(time, [1] * 12 + [0], aj.Step([0.6, 1], [400]), [1] * 12 + [8])
    options = {"method": "calibrated", "sides": "lower", "key": jax.random.key(0)}
    assert_allclose(aj.fit(WEIBULL, data).quantile(0.1, 0.5, **options).lower, 152, rtol=0.06)

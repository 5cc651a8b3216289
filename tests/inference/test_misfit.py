"""Warnings that readings contradict their fit. The statistics are checked against SciPy's."""

import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import altjax as aj

WIENER = aj.Degradation(aj.WienerProcess(), aj.LogLinear(), threshold=30)
PATH = aj.Degradation(aj.PowerPath(falling=True), aj.LogLinear(), threshold=-6)
KNOWN = {"intercept": 0.0, "slope": 0.0, "power": 1.0}
UNIT, TIME = np.indices((10, 12)) + np.array([0, 1])[:, None, None]
NOISE = np.random.default_rng(0).normal(size=TIME.shape)


def readings(value, time=TIME, rows=slice(None), **options):
    time, value, unit = (column.ravel()[rows] for column in (time, value, UNIT))
    return aj.DegradationData(time, value, 0, unit, **options)


def said(model, data, fixed=KNOWN):
    return " ".join(str(aj.fit(model, data, fixed=fixed)).partition("Warning:")[2].split())


RISES = 1 + 0.3 * NOISE + 0.05 * UNIT
DIFFERENT = readings(np.cumsum(RISES, axis=1))


@given(st.integers(0, 1000), st.floats(0, 0.05))
def test_units_differ_when_an_analysis_of_variance_says_so(seed, spread):
    random = np.random.default_rng(seed)
    rises = random.normal(1 + spread * (UNIT - 4.5), 0.3)
    rises += 1 - rises.mean()
    data = readings(np.cumsum(rises, axis=1), rows=random.permutation(TIME.size))
    # With the mean known, each of the 10 units has a degree of freedom.
    ratio = stats.f_oneway(*rises).statistic * 9 / 10
    expected = [f"{ratio:.3g}"] * int(stats.f.sf(ratio, 10, 110) < 0.003)
    assert re.findall(r"units differ[^(]*\(([\d.]+)", said(WIENER, data)) == expected


def test_the_warning_comes_with_an_estimate_and_survives_saving(tmp_path):
    fit = aj.fit(WIENER, DIFFERENT, fixed=KNOWN)
    with pytest.warns(UserWarning, match="contradict the fitted WienerProcess: units differ"):
        fit.mean_path(5, 0)
    assert jax.jit(lambda time: fit.mean_path(time, 0).value)(5.0) == pytest.approx(5)
    aj.save(tmp_path / "fit.json", fit)
    assert "Warning: The readings contradict" in str(aj.load(tmp_path / "fit.json"))


def test_errors_of_measurement_make_increments_correlated():
    """The differences of independent errors have a correlation of -1/2."""
    text = said(WIENER, readings(TIME + 0.3 * NOISE))
    assert float(re.search(r"correlated \((.*?)\), as errors", text)[1]) == pytest.approx(-0.5, 0.3)
    assert "units differ" not in text


def test_correct_models_with_uneven_times_are_seldom_flagged():
    random, flagged = np.random.default_rng(1), 0
    for _ in range(100):
        gaps = np.exp(random.uniform(-4, 2, TIME.shape))
        value = np.cumsum(random.normal(gaps, np.sqrt(gaps)), axis=1)
        flagged += bool(said(WIENER, readings(value, np.cumsum(gaps, axis=1))))
    assert flagged <= 2


def test_units_that_leave_as_they_cross_contradict_nothing():
    value = np.cumsum(3 + np.sqrt(3) * 0.3 * NOISE, axis=1)
    kept = np.cumsum(value >= 30, axis=1) <= 1
    assert not said(WIENER, readings(value, 3 * TIME, kept.ravel()))


def test_crossings_that_the_fit_contradicts():
    """At time 36 a reading is normal, with mean 36 and standard deviation 3."""
    data = readings(np.cumsum(2 + NOISE / 2, axis=1), 3 * TIME)
    share = stats.norm(36, 3).sf(30)
    expected = f"{share:.0%} of the units at 0 past the threshold by time 36, where 0 of 10 were"
    assert expected in said(WIENER, data, KNOWN | {"sigma": 0.5})


def test_readings_without_weight_are_not_tested():
    value = np.cumsum(1 + 0.3 * NOISE + (UNIT == 0), axis=1)
    assert said(WIENER, readings(value))
    assert not said(WIENER, readings(value, weight=(UNIT > 0).ravel()))


def test_a_path_that_misses_its_readings():
    def of(mean):
        data = aj.DegradationData(TIME.ravel(), (mean + 0.2 * NOISE).ravel(), 0)
        return said(PATH, data, KNOWN)

    assert not of(-TIME)
    assert "miss the path" in of(-TIME + 0.3 * np.sin(TIME))
    assert "by time 12, where 0 of 10 were" in of(np.where(TIME < 12, -TIME, -5))


@pytest.mark.slow
def test_a_comparison_repeats_the_warning_of_its_best_model():
    """Gamma increments, under two profiles, in a test too long to be tested whole."""
    random, (unit, time) = np.random.default_rng(0), np.indices((1600, 10)) + 1
    value = np.cumsum(random.gamma(4, 1 + unit % 2) * random.lognormal(0, 0.3, (1600, 1)), axis=1)
    profiles, group = [aj.Constant(0), aj.Constant(1)], unit.ravel() % 2
    data = aj.DegradationData(time.ravel(), value.ravel(), profiles, unit.ravel(), group)
    assert "units differ" in " ".join(str(aj.compare_models(iter([WIENER]), data)).split())


def test_a_transform_in_the_place_of_falling_is_refused():
    with pytest.raises(aj.InputError, match="transform="):
        aj.PowerPath(np.log)

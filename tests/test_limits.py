"""Sizes beyond a stated limit are refused at once, and those below it cost in proportion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binom

import altjax as aj
from altjax._design.reports.finite_tests import finite_group
from altjax._design.reports.sheet_rows import group_rows

KEY, HUGE = jax.random.key(0), 10**11
MODEL, PARAMS = aj.Model(aj.Exponential(), aj.LogLinear()), {"intercept": 7.0, "slope": -3.0}
PLAN = aj.Plan([aj.Constant(0.5), aj.Constant(1)], censoring=aj.TypeI(500))
TARGET = aj.LogQuantile(0.1, 0)
WEAR = aj.Degradation(aj.WienerProcess(), aj.LogLinear(), threshold=1)
READ = aj.Plan(aj.Constant(1), censoring=aj.Measurements(np.arange(1, 1001)))
LIVES, READINGS = (KEY, MODEL, PARAMS, PLAN), (KEY, WEAR, dict.fromkeys(WEAR.parameter_names, 1))
SCATTERED = {"x": np.arange(5000), "y": np.arange(5000)}

REFUSED = {
    "units": lambda: aj.simulate(*LIVES, HUGE),
    "units by group": lambda: aj.simulate(*LIVES, [2**62] * 2),
    "readings": lambda: aj.simulate(*READINGS, READ, 10**7),
    "readings of a study": lambda: aj.simulation_study(*READINGS, READ, 10**7),
    "readings of a mean": lambda: aj.expectation(*READINGS, READ, 10**7, len),
    "replications": lambda: aj.simulation_study(*LIVES, 20, HUGE),
    "replications of a mean": lambda: aj.expectation(*LIVES, 1, len, HUGE),
    "replications times units": lambda: aj.simulation_study(*LIVES, 10**6, 10**6),
    "resamples": lambda: aj.simulation_study(*LIVES, 20, method="bootstrap", resamples=HUGE),
    "replications times resamples": lambda: aj.simulation_study(
        *LIVES, 20, 10**6, method="calibrated", resamples=10**6
    ),
    "results": lambda: aj.sweep(lambda x: x * jnp.ones(10**6), np.zeros(10**6)),
    "a chunk": lambda: aj.sweep(lambda x: x * jnp.ones(10**6), np.zeros(2), chunk_size=4000),
    "inputs": lambda: aj.sweep(jnp.sin, range(HUGE)),
    "workers": lambda: aj.sweep(jnp.sin, range(3), workers=HUGE),
    "a grid": lambda: aj.grid(a=np.arange(10**4), b=range(10**4), c=[0] * 10**4),
    "groups": lambda: aj.Plan([aj.Constant(1)] * 1001),
    "levels": lambda: aj.templates.equal_allocation(0, 1, levels=HUGE),
    "whole units": lambda: aj.whole_units(MODEL, PARAMS, PLAN, aj.DOptimal(), 1e30),
    "failures": lambda: aj.demonstration_units(MODEL, {"slope": -3}, PLAN, 0.9, 1, 0, 0.9, HUGE),
    "cells": lambda: aj.plot.heat_map(SCATTERED, np.zeros(5000)),
    "skipped rows": lambda: aj.read_data("absent.csv", skip=range(1, HUGE)),
}


@pytest.mark.parametrize("call", REFUSED.values(), ids=REFUSED)
def test_too_large_a_size_is_refused(call):
    with pytest.raises(aj.InputError, match="exceed the limit of"):
        call()


def test_a_chunk_is_no_wider_than_its_rows_need():
    assert_array_equal(aj.sweep(lambda x: 2 * x, range(1, 9, 3), chunk_size=HUGE), [2, 8, 14])


def test_serial_numbers_as_groups_go_through_a_frame():
    frame = aj.LifeData([1, 2], group=[HUGE, 5]).to_frame()
    assert aj.LifeData.from_frame(frame).to_frame()["group"].tolist() == [HUGE, 5]


def test_a_large_test_is_rounded_and_reported_in_few_steps():
    """The shares are Elfving's: as the distance to the other level, over root failing share."""
    failing = -np.expm1(-500 / np.exp(7 - 3 * np.array([0.5, 1])))
    weights = np.array([1, 0.5]) / np.sqrt(failing)
    units = aj.whole_units(MODEL, PARAMS, PLAN, aj.COptimal(TARGET), HUGE, keep_shares=False)
    assert units.sum() == HUGE
    assert_allclose(units / HUGE, weights / weights.sum(), rtol=1e-5)
    assert_allclose(
        aj.report(MODEL, PARAMS, PLAN, TARGET, units).expected_failures, units * failing
    )


@given(
    units=st.integers(1, 300),
    fraction=st.floats(0.01, 1),
    start=st.sampled_from([0.0, 1e-9, 0.05, 0.7, 6.0]),
    gained=st.sampled_from([0.0, 1e-6, 0.01, 2.0, 600.0]),
)
def test_a_steps_failures_are_those_of_the_binomial_sums(units, fraction, start, gained):
    scheme = aj.TypeII(fraction)
    group = finite_group(MODEL, PARAMS, aj.Constant(1), scheme, units)
    counts, awaited = np.arange(units + 1), int(scheme._awaited(units))
    before, after = (binom.pmf(counts, units, -np.expm1(-h)) for h in (start, start + gained))
    figures = group.failures(np.array([start, start + gained]))
    expected = (after - before) @ np.minimum(counts, awaited)
    assert_allclose(figures["expected_failures"], expected, rtol=1e-9, atol=1e-11)
    spared = np.where(counts < awaited, np.exp(-gained * (units - counts)), 1)
    assert_allclose(figures["chance_of_none"], before @ spared, rtol=1e-9, atol=1e-300)


def test_the_rows_of_a_long_schedule_compile_nothing_each(compilations):
    times, levels = np.arange(100.0), np.sin(np.arange(100))
    plan = aj.Plan(aj.PiecewiseLinear(times, levels), censoring=aj.TypeI(99))
    rows = list(group_rows(MODEL, PARAMS, plan, np.array([10]), 0))
    assert_allclose([row["level"] for row in rows], levels, atol=1e-12)
    rates = [float(row["action"].split("ramp at ")[1].split()[0]) for row in rows[:-1]]
    assert_allclose(rates, np.diff(levels), rtol=1e-4)
    assert len(compilations) < 50


@pytest.mark.slow
def test_units_of_many_groups_are_told_apart_without_a_table():
    units = np.arange(60) % 4
    plan = aj.Plan([aj.Constant(level) for level in np.linspace(0, 1, 60)])
    group = aj.simulate(KEY, MODEL, PARAMS, plan, units).group
    assert_array_equal(group, np.repeat(np.arange(60), units))

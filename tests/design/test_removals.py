import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import PARAMS, WEIBULL, C, differences, keys, steps
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import altjax as aj

slow = pytest.mark.slow
FLAT, UNIT = aj.Model(aj.Exponential()), {"scale": 1.0}
STEP = aj.Step([0.3, 1], [900])


def information(censoring, model=WEIBULL, params=PARAMS, profile=STEP):
    return aj.fisher_information(
        model, params, aj.Plan(profile, censoring=censoring), method="hazard"
    )


@given(st.lists(st.sampled_from([0] * 8 + [1, 3, 500]), min_size=60, max_size=60))
def test_each_exponential_failure_brings_one_unit_of_information(removals):
    found = information(aj.Progressive(removals), FLAT, UNIT, None)
    assert_allclose(found * (60 + sum(removals)), 60, rtol=1e-6)


def test_schemes_that_are_simpler_ones():
    assert_allclose(information(aj.Progressive([0] * 5)), information(None), rtol=1e-8)
    assert_allclose(information(aj.Withdrawals([950], 1)), information(aj.TypeI(950)))
    timed, counted = information(aj.TypeI(950)), information(aj.TypeII(0.9))
    assert_allclose(information(aj.Hybrid(950, 0.9)), timed)
    assert_allclose(information(aj.Hybrid(950, 0.9, "last")), counted)


def test_what_is_removed_and_when():
    data = aj.simulate(
        jax.random.key(0), FLAT, UNIT, aj.Plan(censoring=aj.Progressive([2, 0, 3])), 8
    )
    failures = np.sort(data.time[data.failed])
    assert np.sort(data.time[~data.failed]).tolist() == np.repeat(failures, [2, 0, 3]).tolist()
    plan = aj.Plan(censoring=aj.Withdrawals([0.2, 0.5], [0.25, 0.5], end=1))
    data = aj.simulate(jax.random.key(0), FLAT, UNIT, plan, 400)
    for time, share in (0.2, 0.25), (0.5, 0.5), (1, 1):
        assert abs(np.sum(data.time == time) - share * np.sum(data.time >= time)) < 1


@slow
@pytest.mark.parametrize(
    "censoring",
    [
        aj.Progressive([2, 0, 4, 0, 0, 3]),
        aj.Withdrawals([500, 900], [0.2, 0.4], end=1000),
        aj.Hybrid(960, 0.4),
        aj.Hybrid(960, 0.4, "last"),
    ],
    ids=repr,
)
def test_a_report_and_a_schedule_hold_to_simulation(censoring):
    plan = aj.Plan(STEP, censoring=censoring)

    def figures(key):
        data = aj.simulate(key, WEIBULL, PARAMS, plan, 15)
        early, late = (jnp.sum(data.failed & own) for own in (data.time <= 900, data.time > 900))
        return jnp.array([early, late, early == 0, late == 0, data.time.max()])

    found = np.asarray(aj.sweep(figures, keys(0, 20_000)))
    report = aj.report(WEIBULL, PARAMS, plan, C, 15)
    gaps = np.abs(
        found.mean(0) - [*report.expected_failures, *report.chance_of_none, report.duration]
    )
    exact = slice(2 if isinstance(censoring, aj.Withdrawals) else 5)
    assert np.all(gaps[exact] < (4 * found.std(0) / np.sqrt(20_000) + 1e-4)[exact])
    rows = aj.schedule(aj.optimize(WEIBULL, PARAMS, plan, C), 15).to_frame()
    assert_allclose(rows["expected_failures"].sum(), report.expected_failures.sum())


@slow
def test_the_gradient_of_an_expectation_in_a_withdrawal():
    def mean(x):
        plan = aj.Plan(censoring=aj.Withdrawals([x[0]], x[1], end=2))
        return aj.expectation(
            jax.random.key(0), FLAT, UNIT, plan, 10, lambda d: d.failed.sum(), 100_000
        ).value

    def exact(x):
        return 10 * (1 - np.exp(-2) - x[1] * (np.exp(-x[0]) - np.exp(-2)))

    point = jnp.array([0.4, 0.5])
    assert_allclose(jax.grad(mean)(point), differences(exact, point), rtol=0.05)


@slow
def test_schemes_are_swept_and_differentiated():
    def value(removals, change=900.0):
        plan = aj.Plan(aj.Step([0.3, 1], [change]), censoring=aj.Progressive(removals))
        return aj.evaluate(WEIBULL, PARAMS, plan, C)

    schemes = np.array([[9, 0, 0], [0, 4, 1], [0, 0, 9]])
    assert_allclose(aj.sweep(value, schemes), list(map(value, schemes)), rtol=1e-9)
    slope = differences(lambda x: value(schemes[1], x[0]), [900.0])[0]
    assert_allclose(jax.grad(value, 1)(schemes[1], 900.0), slope, rtol=1e-5)


@slow
def test_free_withdrawals_are_as_few_and_as_late_as_allowed():
    scheme = aj.Withdrawals([aj.Free(100, 700)], aj.Free(0.2, 0.6), end=1000)
    best = aj.optimize(WEIBULL, PARAMS, aj.Plan(aj.Step([0.3, 1], aj.Free()), censoring=scheme), C)
    assert_allclose([*best.plan.censoring.times, *best.plan.censoring.shares], [700, 0.2])
    timed = aj.Plan(aj.Step([0.3, 1], aj.Free()), censoring=aj.Hybrid(1000, aj.Free(0.1, 0.99)))
    plain = aj.optimize(WEIBULL, PARAMS, steps(levels=[0.3, 1]), C)
    assert_allclose(aj.optimize(WEIBULL, PARAMS, timed, C).value, plain.value)


@slow
def test_the_bootstrap_repeats_progressive_removals():
    """The estimate is then the scale times a gamma variable, of as many failures."""
    fit = aj.fit(
        FLAT, aj.LifeData([1, 1, 2, 3, 4, 4], [1, 0, 1, 1, 1, 0], count=[1, 5, 1, 1, 1, 2])
    )
    found = fit.mean_life(method="percentile", key=jax.random.key(0), replications=4000)
    assert "Progressive(removals=[5, 0, 0, 2])" in repr(found)
    assert_allclose([found.replicates.mean(), 2 * found.replicates.std()], found.value, rtol=0.05)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: aj.Progressive([1, 0.5]), "whole numbers"),
        (lambda: aj.Progressive([aj.Free(0, 3)]), "sweep over them"),
        (
            lambda: aj.simulate(
                keys(0, 1)[0], FLAT, UNIT, aj.Plan(censoring=aj.Progressive([1])), 5
            ),
            "are for 2",
        ),
        (lambda: aj.templates.two_level(0, 1, aj.Progressive([1])), "cannot be Free"),
        (lambda: aj.Withdrawals([5, 9], 0.1, end=7), "after it"),
        (lambda: aj.Withdrawals([5], 10), "from 0 to 1"),
        (lambda: aj.Hybrid(5, 20), "not a count"),
    ],
)
def test_bad_schemes(call, words):
    with pytest.raises(aj.InputError, match=words):
        call()

import jax
import numpy as np
import oracle
import pytest
from cases import B10, LEVELS, OWN_WEIBULL, PARAMS, WEIBULL, steps
from numpy.testing import assert_allclose
from scipy import stats

import altjax as aj

KEY = jax.random.key(0)


def test_simulated_lives_follow_the_model_and_an_own_model_gives_the_same():
    changes, scales = [500, 700, 900], np.exp(9 - 4 * np.array(LEVELS))
    plan = aj.Plan(aj.Step(LEVELS, changes))
    times = aj.simulate(KEY, WEIBULL, PARAMS, plan, 5000).time
    log_survival = oracle.step_terms("Weibull", PARAMS["shape"], scales, changes, times)[1]
    assert stats.kstest(np.exp(log_survival), "uniform").pvalue > 0.01
    assert_allclose(aj.simulate(KEY, OWN_WEIBULL, PARAMS, plan, 5000).time, times, rtol=1e-11)


def test_each_group_has_its_units_and_its_own_censoring():
    schemes = [aj.TypeI(900), aj.TypeII(0.3), aj.Inspections([100, 200]), None]
    plan = aj.Plan(
        [aj.Constant(level) for level in (0.5, 0.6, 0.9, 1)], [0.4, 0.3, 0.2, 0.1], schemes
    )
    data = jax.device_get(aj.simulate(KEY, WEIBULL, PARAMS, plan, 101))
    timed, counted, inspected, complete = (data.group == group for group in range(4))
    assert np.bincount(data.group).tolist() == [41, 30, 20, 10]
    assert set(data.time[timed & ~data.failed]) == {900}
    assert data.failed[counted].sum() == 9
    assert set(data.time[counted & ~data.failed]) == {data.time[counted & data.failed].max()}
    assert set(zip(data.lower[inspected], data.upper[inspected], strict=True)) == {
        (0, 100),
        (100, 200),
        (200, np.inf),
    }
    assert data.failed[complete].all()
    listed = aj.simulate(KEY, WEIBULL, PARAMS, plan, [1, 0, 50, 50])
    assert np.bincount(listed.group).tolist() == [1, 0, 50, 50]


def test_a_study_s_statistics_are_those_of_its_estimates_and_failures_are_shown():
    plan = aj.Plan([aj.Constant(0.4), aj.Constant(1)], censoring=aj.TypeI(500))
    study = aj.simulation_study(KEY, WEIBULL, PARAMS, plan, 30, 2000, targets={"B10": B10})
    none_at_low = np.exp(-15 * (500 / np.exp(9 - 1.6)) ** PARAMS["shape"])
    assert abs(study.failed / 2000 - none_at_low) < 0.025
    assert f"{study.failed} of 2000 replications had no finite estimate" in repr(study)
    values, truth = np.asarray(study.estimates["B10"]), B10(WEIBULL, PARAMS)
    assert np.isnan(values).sum() == study.failed == np.count_nonzero(study.status)
    error = values[np.isfinite(values)] - truth
    found = [
        getattr(study, name)["B10"]
        for name in ("bias", "mse", "std", "relative_error", "relative_absolute_bias")
    ]
    mse = np.mean(error**2)
    assert_allclose(
        found, [error.mean(), mse, error.std(ddof=1), mse**0.5 / truth, abs(error.mean()) / truth]
    )


def test_bad_arguments():
    with pytest.raises(aj.InputError, match="random key"):
        aj.simulate(0, WEIBULL, PARAMS, steps([1, 2, 3]), 10)
    with pytest.raises(aj.InputError, match="still has Free"):
        aj.simulate(KEY, WEIBULL, PARAMS, steps(), 10)
    with pytest.raises(aj.InputError, match="whole number"):
        aj.simulate(KEY, WEIBULL, PARAMS, steps([1, 2, 3]), 2.5)

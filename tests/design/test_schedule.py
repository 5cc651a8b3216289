import io
import itertools

import numpy as np
import pandas
import pytest
from cases import PARAMS, THERMAL, THERMAL_PARAMS, WEIBULL, C, steps
from numpy.testing import assert_allclose
from scipy import stats

import altjax as aj


def test_the_best_of_all_settable_plans():
    best = aj.optimize(WEIBULL, PARAMS, aj.templates.two_level(0.1, 1, aj.TypeI(400)), C)
    sheet = aj.schedule(best, 12, stress_step=0.1)

    def value(level, units):
        groups = [aj.Constant(level), aj.Constant(1)]
        plan = aj.Plan(groups, [units / 12, 1 - units / 12], aj.TypeI(400))
        return aj.evaluate(WEIBULL, PARAMS, plan, C)

    level, units = min(
        itertools.product(np.arange(3, 10) / 10, range(6, 12)), key=lambda x: value(*x)
    )
    assert (float(sheet.plan.profiles[0].level), sheet.units.tolist()) == (
        level,
        [units, 12 - units],
    )
    assert_allclose(sheet.efficiency, best.value / value(level, units))


def test_every_change_and_readout_is_in_order_with_its_failures():
    looks = aj.Inspections([250, 500, 750, 1000])
    template = aj.Plan(aj.Step([0.3, 1], aj.Free()), censoring=looks)
    sheet = aj.schedule(aj.optimize(WEIBULL, PARAMS, template, C), 40, time_step=24)
    (change,) = sheet.plan.profiles[0].change_times
    rows = pandas.read_csv(io.StringIO(sheet.to_frame().to_csv(index=False)))
    assert change % 24 == 0
    assert rows["time"].tolist() == sorted([0, change, 250, 500, 750, 1000])
    read = rows[rows["action"].str.contains("read out")]
    exposure = np.minimum(read["time"], change) / np.exp(7.8)
    exposure += np.maximum(read["time"] - change, 0) / np.exp(5)
    failing = -np.expm1(-(exposure ** (1 / 0.6)))
    assert_allclose(read["expected_failures"].cumsum(), 40 * failing)


@pytest.mark.slow
def test_constraints_are_kept():
    least = aj.MinFailures(0.3, "step")
    sheet = aj.schedule(
        aj.optimize(WEIBULL, PARAMS, steps(None, 1500, [0.3, 1]), C, least), 50, None, 20
    )
    assert sheet.to_frame()["expected_failures"].iloc[1:].min() >= 15


@pytest.mark.slow
def test_a_ramp_that_waits_for_whole_failures():
    ramp = aj.Ramp(aj.Free(0.001, 1), start=aj.Free(50, 120), limit=150)
    template, criterion = aj.Plan(ramp, censoring=aj.TypeII(0.77)), aj.LogQuantile(0.1, 50)
    best = aj.optimize(THERMAL, THERMAL_PARAMS, template, aj.COptimal(criterion), fixed=["shape"])
    rows = (sheet := aj.schedule(best, 10, stress_step=5)).to_frame()
    assert sheet.plan.profiles[0].start % 5 == 0
    assert rows["action"].tolist()[1:] == ["stop at failure 8", "if still running, hold"]
    lives = THERMAL.quantile(
        THERMAL_PARAMS, stats.beta(8, 3).ppf((np.arange(4000) + 0.5) / 4000), sheet.plan.profiles[0]
    )
    assert_allclose(rows["time"][1], np.mean(lives), rtol=1e-3)
    assert_allclose(rows["expected_failures"].sum(), 8)


@pytest.mark.slow
def test_a_compromise_keeps_its_middle_level():
    best = aj.optimize(WEIBULL, PARAMS, aj.templates.compromise(0.1, 1, aj.TypeI(400)), C)
    low, middle, high = aj.schedule(best, 60, stress_step=0.05).plan._levels()
    assert abs(middle - (low + high) / 2) <= 0.075


def test_bad_steps():
    best = aj.optimize(WEIBULL, PARAMS, aj.templates.two_level(0.1, 1, aj.TypeI(400)), C)
    for options, words in [({"stress_step": 0}, "positive"), ({"stress_step": 7}, "finer step")]:
        with pytest.raises(aj.InputError, match=words):
            aj.schedule(best, 20, **options)
    with pytest.raises(aj.InputError, match="not its plan"):
        aj.schedule(best.plan, 20)

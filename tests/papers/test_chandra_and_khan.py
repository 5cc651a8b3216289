import numpy as np
import pytest
from numpy.testing import assert_allclose

import altjax as aj

MODEL = aj.Model(aj.Rayleigh(), aj.LogLinear(), exposure=aj.KhamisHiggins())
PARAMS = {"intercept": 2, "slope": -1}
CRITERION = aj.COptimal(aj.LogMeanLife(stress=0))
# Levels, printed change times, the printed variance, and the right one where the print is wrong.
ROWS = [
    ([0.2, 0.3, 0.8], [8.189, 17.02], 3.022, None),
    ([0.2, 0.6, 0.8], [10.07, 15.35], 1.074, 0.9876),
    ([0.2, 0.5, 1.0], [9.576, 16.22], 0.987, 1.2732),
    ([0.2, 0.8, 1.0], [10.85, 15.08], 0.699, 0.6927),
    ([0.4, 0.5, 0.8], [6.308, 12.50], 9.650, None),
    ([0.4, 0.7, 0.8], [7.045, 11.58], 3.270, None),
    ([0.4, 0.8, 1.0], [7.341, 11.57], 2.192, None),
    ([0.4, 0.9, 1.0], [7.605, 11.28], 1.682, None),
    ([0.2, 0.3, 0.7, 1.0], [8.19, 16.68, 21.57], 3.349, None),
    ([0.2, 0.4, 0.6, 0.8], [8.97, 15.67, 20.95], 2.065, None),
    ([0.2, 0.5, 0.7, 0.8], [9.58, 15.501, 20.04], 1.318, None),
    ([0.2, 0.6, 0.8, 1.0], [10.1, 15.35, 19.58], 1.071, 0.9876),
    ([0.4, 0.5, 0.6, 0.8], [6.31, 11.94, 17.22], 15.84, None),
    ([0.4, 0.6, 0.7, 0.8], [6.71, 11.75, 16.28], 5.982, 5.8388),
    ([0.4, 0.5, 0.8, 1.0], [6.31, 12.50, 16.73], 9.623, None),
    ([0.4, 0.7, 0.9, 1.0], [7.05, 11.76, 15.45], 3.174, None),
    ([0.2, 0.3, 0.4, 0.6, 0.7, 0.9], [8.19, 15.32, 22.02, 27.06, 31.78], 6.265, 5.2372),
    ([0.2, 0.3, 0.6, 0.7, 0.9, 1.0], [8.19, 16.32, 21.35, 26.07, 29.74], 3.927, 3.7928),
    ([0.2, 0.4, 0.5, 0.7, 0.8, 1.0], [8.97, 15.28, 21.21, 25.74, 29.94], 2.407, 2.1549),
    ([0.4, 0.5, 0.6, 0.7, 0.8, 0.9], [6.31, 11.94, 16.98, 21.51, 25.59], 15.91, None),
    ([0.4, 0.6, 0.7, 0.8, 0.9, 1.0], [6.71, 11.75, 16.28, 20.36, 24.03], 5.761, 5.8388),
]


@pytest.mark.parametrize(("levels", "times", "printed", "right"), ROWS)
def test_tables_1_to_3(levels, times, printed, right):
    plan = aj.compound_linear_plan(MODEL, PARAMS, levels, use_stress=0)
    assert_allclose(plan.profiles[0].change_times, times, atol=0.03)
    variance = aj.evaluate(MODEL, PARAMS, plan, CRITERION)
    assert variance == (
        pytest.approx(right, abs=5e-5) if right else pytest.approx(printed, rel=3e-3)
    )


def test_efficiency_against_the_optimum():
    plan = aj.compound_linear_plan(MODEL, PARAMS, [0.2, 0.3, 0.8], use_stress=0)
    template = aj.Plan(aj.Step([0.2, 0.3, 0.8], aj.Free()))
    best = (1 + 2 * 0.2 / 0.6) ** 2 / 4
    assert_allclose(aj.optimize(MODEL, PARAMS, template, CRITERION).value, best)
    assert_allclose(
        aj.efficiency(MODEL, PARAMS, plan, template, CRITERION), best / 3.0222, rtol=2e-5
    )


def test_levels_must_move_away_from_use():
    with pytest.raises(aj.InputError, match="steadily away"):
        aj.compound_linear_plan(MODEL, PARAMS, np.array([0.2, 0.8, 0.3]), use_stress=0)

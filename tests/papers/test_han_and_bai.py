import numpy as np
import pytest
from numpy.testing import assert_allclose

import altjax as aj

MODEL = aj.Model(aj.Exponential(), aj.LogLinear())
PARAMS = {"intercept": 9.18458614513696, "slope": -0.21623994145002587}
LEVELS = [15, 20, 25, 30]
CRITERIA = {"C": aj.COptimal(aj.LogMeanLife(stress=0)), "D": aj.DOptimal(), "A": aj.AOptimal()}
# Design A: value. B: change, value. C: change, end. D: step, value. E: change, value.
DESIGNS = {
    "C": [19.66259, 134.2676, 15.62524, 100.5043, 111.8403, 68.1733, 26.21646, 241.2066, 10.65912],
    "D": [27.09728, 110.7439, 39.46567, 69.5257, 99.2898, 44.5400, 20.94171, 133.9133, 44.57792],
    "A": [19.69539, 134.2453, 15.64986, 100.4703, 111.8206, 68.0717, 26.26783, 240.8158, 10.68611],
}


def plan(change_times, end):
    return aj.Plan(aj.Step(LEVELS, change_times), censoring=aj.TypeI(end))


def only_change(best):
    first, *others = best.plan.profiles[0].change_times
    assert others == [first, first]
    return first


def test_the_fit_of_the_fish():
    fit = aj.fit(MODEL, aj.datasets.load("fish"))
    assert fit.params == pytest.approx(PARAMS, rel=1e-7)
    assert_allclose(
        [*fit.stderr.values(), fit.log_likelihood], [1.14834, 0.04763, -61.66785], atol=5e-6
    )


@pytest.mark.parametrize("name", CRITERIA)
def test_designs_a_to_e(name):
    criterion = CRITERIA[name]
    a = aj.evaluate(MODEL, PARAMS, plan([90, 110, 130], 150), criterion)
    b = aj.optimize(MODEL, PARAMS, plan(aj.Free(), 150), criterion)
    c = aj.shortest_test(MODEL, PARAMS, plan(aj.Free(), aj.Free(10, 500)), criterion, a)
    d = aj.optimize(MODEL, PARAMS, aj.templates.equal_steps(LEVELS, 1, 500), criterion)
    e = aj.optimize(MODEL, PARAMS, plan(aj.Free(), d.plan.censoring.time), criterion)
    found = [a, only_change(b), b.value, only_change(c), c.plan.censoring.time]
    found += [d.plan.censoring.time / 4, d.value, only_change(e), e.value]
    assert_allclose(found, DESIGNS[name], rtol=2e-6)
    assert_allclose(c.value, a, rtol=1e-8)


def test_design_d_as_a_design_of_one_s_own():
    template = aj.Design(
        lambda step: plan([step, 2 * step, 3 * step], 4 * step), step=aj.Free(1, 500)
    )
    assert_allclose(aj.optimize(MODEL, PARAMS, template, CRITERIA["C"]).value, 26.21646, rtol=1e-6)


@pytest.mark.parametrize("name", CRITERIA)
def test_closed_forms_for_complete_samples(name):
    for levels in (LEVELS, [2, 3, 7, 40]):
        low, high = levels[0], levels[-1]
        xi, (first, last) = low / (high - low), np.hypot(1, [low, high]) / (high - low)
        surviving, value = {
            "C": (xi / (1 + 2 * xi), (1 + 2 * xi) ** 2),
            "D": (0.5, (high - low) ** 2 / 4),
            "A": (first / (first + last), (first + last) ** 2),
        }[name]
        best = aj.optimize(MODEL, PARAMS, aj.Plan(aj.Step(levels, aj.Free())), CRITERIA[name])
        scale = np.exp(PARAMS["intercept"] + PARAMS["slope"] * low)
        assert_allclose(
            [only_change(best), best.value], [-scale * np.log(surviving), value], rtol=1e-6
        )

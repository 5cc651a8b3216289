import jax
import numpy as np
import oracle
import pytest
from cases import PARAMS, WEIBULL, C, steps
from numpy.testing import assert_allclose
from scipy import optimize

import altjax as aj

TEMPLATE = steps(levels=[0.3, 1.0])
DRAWS = [PARAMS | {"intercept": a, "slope": b} for a in (8.5, 9.5) for b in (-5.0, -3.0)]


def variances(change):
    return np.array([oracle.step_variance(draw, [0.3, 1], [change], 1000) for draw in DRAWS])


def least(function):
    return optimize.minimize_scalar(function, bounds=(1, 1000), options={"xatol": 1e-8})


def test_a_bayesian_plan_minimises_the_weighted_mean():
    weights = np.array([1, 2, 3, 4])
    best = aj.optimize(WEIBULL, aj.Average(DRAWS, weights), TEMPLATE, C)
    expected = least(lambda change: weights @ variances(change) / 10)
    assert_allclose(
        [best.value, *best.plan.profiles[0].change_times], [expected.fun, expected.x], rtol=1e-6
    )
    determinants = [aj.evaluate(WEIBULL, draw, best.plan, aj.DOptimal()) for draw in DRAWS]
    arrays = PARAMS | {"intercept": [8.5, 8.5, 9.5, 9.5], "slope": [-5, -3, -5, -3]}
    found = aj.evaluate(WEIBULL, aj.Average(arrays), best.plan, aj.DOptimal())
    assert_allclose(found, np.prod(determinants) ** 0.25)


@pytest.mark.slow
def test_a_minimax_plan_matches_a_grid_search_and_beats_the_local_one():
    """Over intercepts from 8.5 to 9.5 and slopes from -5 to -3."""
    own_best = np.array([least(lambda t, i=i: variances(t)[i]).fun for i in range(4)])

    def worst(change):
        return np.min(own_best / variances(change))

    coarse = max(np.arange(700, 999, 5.0), key=worst)
    on_grid = max(map(worst, coarse + np.arange(-5, 5, 0.05)))
    robust = aj.optimize(WEIBULL, aj.WorstCase(DRAWS), TEMPLATE, C)
    assert on_grid - 1e-7 <= robust.value < on_grid + 3e-4
    assert_allclose(robust.value, worst(float(robust.plan.profiles[0].change_times[0])), rtol=1e-7)
    local = aj.optimize(WEIBULL, PARAMS, TEMPLATE, C).plan
    kept = aj.efficiency(WEIBULL, aj.WorstCase(DRAWS), local, TEMPLATE, C)
    assert_allclose(kept, worst(float(local.profiles[0].change_times[0])), rtol=1e-7)
    assert robust.value > kept + 0.005


def test_minimax_across_rival_distributions_balances_them():
    models = [WEIBULL, aj.Model(aj.Lognormal(), aj.LogLinear())]
    guesses = [PARAMS, {"intercept": 9.0, "slope": -4.0, "sigma": 1.2}]
    best = aj.optimize(models, aj.WorstCase(guesses), TEMPLATE, C)
    kept = [
        aj.efficiency(*rival, best.plan, TEMPLATE, C) for rival in zip(models, guesses, strict=True)
    ]
    assert_allclose(kept, best.value, rtol=1e-7)
    with pytest.raises(aj.InputError, match="Rival models need"):
        aj.optimize(models, PARAMS, TEMPLATE, C)


def test_a_next_stage_adds_the_information_of_the_first():
    pilot = aj.fit(
        WEIBULL,
        aj.simulate(jax.random.key(0), WEIBULL, PARAMS, steps([800], levels=[0.3, 1.0]), 40),
    )
    best = aj.optimize(WEIBULL, PARAMS, TEMPLATE, C, previous=pilot, n=20, fixed=["shape"])
    earlier = np.linalg.inv(pilot.covariance)
    with pytest.raises(aj.InputError, match="another model"):
        aj.optimize(
            aj.Model(aj.LogLogistic(), aj.LogLinear()), PARAMS, TEMPLATE, C, previous=pilot, n=20
        )

    def variance(change):
        new = aj.fisher_information(
            WEIBULL, PARAMS, steps([change], levels=[0.3, 1.0]), method="hazard"
        )
        return 20 * np.linalg.inv((earlier + 20 * np.asarray(new))[:2, :2])[0, 0]

    assert_allclose(best.value, min(least(variance).fun, variance(1000.0)), rtol=1e-9)


def test_after_a_test_at_high_stress_the_rest_go_low():
    exponential, params = aj.Model(aj.Exponential(), aj.LogLinear()), {"intercept": 9, "slope": -4}
    earlier = 100 * aj.fisher_information(exponential, params, aj.Plan(aj.Constant(1)))
    template = aj.Plan([aj.Constant(0.5), aj.Constant(1)], aj.Free())
    best = aj.optimize(
        exponential, params, template, aj.COptimal(aj.LogMeanLife(0)), previous=earlier, n=50
    )
    assert best.plan.allocation.tolist() == [1, 0]
    assert_allclose(best.value / 50, 4 / 50 + 1 / 100)


def test_sensitivity_of_an_optimum():
    best = aj.optimize(WEIBULL, PARAMS, TEMPLATE, C)
    table = aj.sensitivity(best, changes=[0.05]).to_frame().set_index("moved")
    assert table.index.tolist() == ["none", "all", *PARAMS]
    moved = PARAMS | {"slope": -4.2}
    again = least(lambda change: oracle.step_variance(moved, [0.3, 1], [change], 1000))
    kept = again.fun / oracle.step_variance(
        moved, [0.3, 1], best.plan.profiles[0].change_times, 1000
    )
    found = table.loc["slope", ["value", "efficiency", "deviation", "profiles[0].change_times[0]"]]
    assert_allclose(
        found, [again.fun, kept, 100 * abs(again.fun / best.value - 1), again.x], rtol=1e-6
    )


def test_a_worst_case_sample_size_serves_every_draw():
    plan = aj.Plan([aj.Constant(0.3), aj.Constant(1)], censoring=aj.TypeI(1000))

    def size(params):
        return aj.sample_size(WEIBULL, params, plan, C, precision=1.5)

    assert size(aj.WorstCase(DRAWS)) == max(map(size, DRAWS)) > size(aj.Average(DRAWS))
    with pytest.raises(aj.InputError, match="one set of planning values"):
        aj.report(WEIBULL, aj.Average(DRAWS), plan, C, 50)

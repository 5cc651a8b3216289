"""Rahman, Lone and Islam; Saxena and Islam. Their printed errors do not fall with n."""

import jax
import numpy as np
import pytest
from cases import vector
from numpy.testing import assert_allclose

import altjax as aj

PARTIAL = aj.Model(aj.MukherjeeIslam(), aj.AccelerationFactor())
PARTIAL_PLAN = aj.Plan(aj.Step([0, 1], change_times=[1]), censoring=aj.TypeII(0.75))
GEOMETRIC = aj.Model(aj.Rayleigh(), aj.GeometricProcess())
GEOMETRIC_PARAMS = {"scale": 0.5, "ratio": 3.7502}
FIRST, SECOND = (
    dict(zip(PARTIAL.parameter_names, v, strict=True)) for v in [(2, 1.05, 1.6), (2, 1.1, 1.5)]
)


def variances(model, params, plan):
    return np.diag(np.linalg.inv(aj.fisher_information(model, params, plan)))


def by_name(statistic, model):
    return np.array([statistic[name] for name in model.parameter_names])


@pytest.mark.parametrize(
    ("params", "theory"),
    [(FIRST, [8.93528, 9.96002, 7.55295]), (SECOND, [8.63074, 10.66758, 6.22012])],
)
@pytest.mark.slow
def test_the_partially_accelerated_study(params, theory):
    assert_allclose(variances(PARTIAL, params, PARTIAL_PLAN), theory, atol=5e-6)
    errors = {}
    for n in (50, 75, 100, 125, 150):
        study = aj.simulation_study(jax.random.key(n), PARTIAL, params, PARTIAL_PLAN, n, 1000)
        errors[n] = by_name(study.mse, PARTIAL)
        assert study.failed <= 5
        assert np.all(np.abs(by_name(study.coverage, PARTIAL) - 0.95) < 0.045)
        # Small samples have long tails, so it is the middle half that has theory's spread.
        quartiles = np.nanquantile(by_name(study.estimates, PARTIAL), [0.25, 0.75], axis=1)
        assert_allclose(
            np.diff(quartiles, axis=0)[0] / 1.349, np.sqrt(np.array(theory) / n), rtol=0.15
        )
    assert_allclose(150 * errors[150], theory, rtol=0.3)
    assert np.all((errors[50] > errors[100]) & (errors[100] > errors[150]))
    if params is FIRST:
        assert_allclose(
            [errors[50], errors[150]], [[0.27, 0.33, 0.21], [0.071, 0.081, 0.058]], rtol=0.25
        )
        assert np.mean(study.estimates["acceleration"] < 1) > 0.38


def test_intervals_and_the_best_change_time_of_the_partially_accelerated_test():
    fit = aj.fit(PARTIAL, aj.simulate(jax.random.key(0), PARTIAL, FIRST, PARTIAL_PLAN, 100))
    for level, z in ((0.95, 1.959964), (0.99, 2.575829)):
        bounds = fit.intervals(level, "wald-symmetric")
        assert_allclose(
            vector(bounds.upper), vector(fit.params) + z * vector(fit.stderr), rtol=1e-6
        )

    def plan(change):
        return aj.Plan(aj.Step([0, 1], change), censoring=aj.TypeII(0.75))

    best = aj.optimize(PARTIAL, FIRST, plan(aj.Free()), aj.DOptimal())
    line = aj.sweep(
        lambda t: aj.evaluate(PARTIAL, FIRST, plan([t]), aj.DOptimal()),
        np.arange(0.001, 1.7, 0.001),
    )
    assert 1 <= best.value / np.nanmax(line) < 1 + 1e-5


def test_without_survivors_the_likelihood_is_not_regular():
    plan = aj.Plan(aj.Step([0, 1], change_times=[1]))
    with pytest.raises(aj.SolveError, match="not regular"):
        aj.fit(PARTIAL, aj.simulate(jax.random.key(0), PARTIAL, FIRST, plan, 100))
    with pytest.raises(aj.SolveError, match="not regular"):
        aj.optimize(PARTIAL, FIRST, aj.Plan(aj.Step([0, 1], aj.Free())), aj.DOptimal())


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "theory"), [(2, [0.3125, 7.0320]), (3, [0.14583, 1.7580])])
@pytest.mark.parametrize("end", [None, 0.25])
def test_the_geometric_process_study(levels, theory, end):
    level = np.arange(1, levels + 1)
    plan = aj.Plan([aj.Constant(s) for s in level], censoring=end and aj.TypeI(end))
    failing = 1 - np.exp(-(((end or np.inf) * 3.7502**level / 0.5) ** 2) / 2)
    scores = np.array([1 / 0.5 + 0 * level, -level / 3.7502])
    expected = np.diag(np.linalg.inv(4 * scores * failing @ scores.T))
    assert_allclose(variances(GEOMETRIC, GEOMETRIC_PARAMS, plan) / levels, expected)
    if end is None:
        assert_allclose(expected, theory, rtol=3e-5)
    for n in (50, 100, 150, 200, 250):
        study = aj.simulation_study(
            jax.random.key(n), GEOMETRIC, GEOMETRIC_PARAMS, plan, n * levels, 1000
        )
        assert study.failed == 0
        assert_allclose(n * by_name(study.mse, GEOMETRIC), expected, rtol=0.17)
        assert_allclose(by_name(study.coverage, GEOMETRIC), 0.95, atol=0.025)
        assert np.all(by_name(study.relative_absolute_bias, GEOMETRIC) < 0.02)

"""Long profiles and many profiles: the same numbers, at the cost of rows plus segments."""

import jax
import numpy as np
import oracle
import pytest
from cases import OWN_WEIBULL, PARAMS, WEIBULL, differences
from numpy.testing import assert_allclose

import altjax as aj

RANDOM = np.random.default_rng(0)
TAMPERED = aj.Model(aj.Weibull(), aj.LogLinear(), aj.KhamisHiggins())
MODELS = {"built-in": WEIBULL, "own": OWN_WEIBULL, "Khamis-Higgins": TAMPERED}


def test_hundreds_of_steps_match_scipy():
    levels, changes = RANDOM.random(300), np.sort(RANDOM.uniform(0, 900, 299))
    time = np.r_[RANDOM.uniform(1, 1000, 40), changes[[0, 150, -1]]]
    terms = oracle.step_terms("Weibull", PARAMS["shape"], np.exp(9 - 4 * levels), changes, time)
    profile = aj.Step(levels, changes)
    assert_allclose(WEIBULL.log_likelihood(PARAMS, time, True, profile), terms[0], rtol=1e-12)
    assert_allclose(WEIBULL.quantile(PARAMS, -np.expm1(terms[1]), profile), time, rtol=1e-10)


@pytest.mark.parametrize("model", MODELS)
def test_a_long_log_of_a_ramp_is_that_ramp(model):
    times, life = np.linspace(0, 900, 200), RANDOM.uniform(1, 1000, 5000)
    found, expected = (
        aj.log_likelihood(MODELS[model], PARAMS, aj.LifeData(life, life < 800, profile))
        for profile in (aj.PiecewiseLinear(times, 0.1 + times / 1e3), aj.Ramp(1e-3, 0.1, 1.0))
    )
    assert_allclose(found, expected, rtol=1e-11)


def mixed(scale):
    return [
        aj.Step([0.2, 0.9 * scale], [300]),
        aj.Constant(0.5),
        aj.Ramp(1e-3 * scale, limit=0.7),
        aj.Step([0.9, 0.1], [200]),
        aj.PiecewiseLinear(np.linspace(0, 800, 60), np.sin(np.arange(60)) ** 2),
    ]


@pytest.mark.parametrize("model", MODELS)
def test_profiles_by_group_are_each_their_own_concrete_or_traced(model):
    model, time, group = MODELS[model], RANDOM.uniform(1, 1000, 25), np.arange(25) % 5

    def total(scale):
        return aj.log_likelihood(
            model, PARAMS, aj.LifeData(time, True, mixed(scale[0]), group=group)
        )

    alone = [model.log_likelihood(PARAMS, time[g::5], True, p) for g, p in enumerate(mixed(1.0))]
    value, slope = jax.jit(jax.value_and_grad(total))(np.ones(1))
    assert_allclose([total([1.0]), value], np.sum(alone), rtol=1e-12)
    assert_allclose(slope, differences(total, [1.0]), rtol=1e-7)


def test_a_bad_profile_among_many_is_named_by_its_row():
    profiles = [aj.Step([1, level], [5]) for level in (2, 3, -1, 4)]
    data = aj.LifeData([4, 6, 7, 8], stress=profiles, group=[3, 2, 1, 0])
    with pytest.raises(aj.InputError, match=r"must be positive.*row 2\b"):
        aj.fit(aj.Model(aj.Exponential(), aj.InversePower()), data)


def largest_array(jaxpr):
    inner = [part for e in jaxpr.eqns for part in jax.extend.core.jaxprs_in_params(e.params)]
    sizes = [getattr(v.aval, "size", 1) for e in jaxpr.eqns for v in e.outvars]
    return max([1, *sizes, *map(largest_array, inner)])


@pytest.mark.parametrize("model", ["built-in", "own"])
@pytest.mark.parametrize("kind", ["log", "steps", "groups"])
def test_no_array_of_a_fit_has_rows_times_segments(model, kind):
    rows, times = 50_000, np.linspace(0, 2000, 1000)
    stress = {
        "log": aj.PiecewiseLinear(times, times / 2000),
        "steps": aj.Step(times / 2000, times[1:]),
        "groups": [aj.Step([level, 1], [500]) for level in times / 2000],
    }[kind]
    lower = RANDOM.uniform(0, 2000, rows)
    data = aj.LifeData.from_intervals(lower, lower + 9, stress, group=np.arange(rows) % 1000)
    program = jax.make_jaxpr(lambda: aj.fit(MODELS[model], data).params)()
    assert largest_array(program.jaxpr) < rows * len(times) / 10

"""Fits and plans under jit, vmap, grad and export."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    OVENS,
    PARAMS,
    THERMAL,
    THERMAL_PARAMS,
    WEIBULL,
    C,
    differences,
    own_weibull,
    steps,
    vector,
)
from numpy.testing import assert_allclose

import altjax as aj

KEY = jax.random.key(0)
TWO = [0.3, 1.0]


def named(values):
    return dict(zip(PARAMS, values, strict=False))


def test_new_numbers_and_nearby_sizes_do_not_compile_again(compilations):
    def work(shift, n):
        model, params = (
            aj.Model(aj.Weibull(), aj.LogLinear(lambda stress: stress + shift)),
            PARAMS | {"intercept": 9 + shift},
        )
        random = np.random.default_rng(n)
        fit = aj.fit(model, aj.LifeData(random.weibull(2, n), stress=random.random(n)))
        fit.quantile(0.1 + shift, stress=shift)
        criterion = aj.COptimal(aj.LogQuantile(0.1 + shift, stress=shift))
        best = aj.optimize(model, params, steps(end=1000 + n, levels=[0.3 + shift, 1]), criterion)
        aj.evaluate(model, params, best.plan, criterion)

    work(0.0, 100)
    before = len(compilations)
    work(0.1, 107)
    assert len(compilations) == before > 0


def test_results_can_be_closed_over_by_a_traced_function():
    fit = aj.fit(THERMAL, data := aj.simulate(KEY, THERMAL, THERMAL_PARAMS, OVENS, 30))
    plan = jax.tree.map(jnp.asarray, OVENS)

    def answers(p):
        variance = aj.evaluate(THERMAL, fit.params, plan, aj.COptimal(aj.LogQuantile(p, 50)))
        return variance, fit.quantile(p, 50).lower, aj.fit(THERMAL, data).log_likelihood

    assert_allclose(jax.jit(answers)(0.1), answers(0.1))


@pytest.mark.slow
def test_fits_are_differentiable_in_times_and_weights():
    data = aj.simulate(KEY, THERMAL, THERMAL_PARAMS, OVENS, 30)

    def answers(x):
        time, weight = data.time.at[-1].mul(x[0]), jnp.ones(30).at[0].set(x[1])
        fit = aj.fit(THERMAL, aj.LifeData(time, data.failed, data.stress, weight=weight))
        life = fit.quantile(0.1, stress=50)
        return jnp.stack(
            [fit.params["shape"], fit.stderr["shape"], fit.log_likelihood, jnp.log(life.lower)]
        )

    x = np.array([1.0, 1.5])
    reverse = jax.jit(jax.jacrev(answers))
    assert_allclose(reverse(x), differences(jax.jit(answers), x, 1e-3), rtol=1e-4)
    second = jax.jit(jax.hessian(lambda x: answers(x)[0]))(x)
    assert_allclose(second, differences(reverse, x)[0], rtol=1e-5)


@pytest.mark.slow
def test_optima_are_differentiable_with_bounds_and_constraints_active():
    def answers(x):
        """Of the planning values, the lowest level allowed, the end, and the least share."""
        template = aj.templates.two_level(x[3] - 1, 1.0, aj.TypeI(x[4]))
        best = aj.optimize(WEIBULL, named(x), template, C, [aj.MinAllocation(x[5])])
        return jnp.stack([best.value, best.plan.profiles[0].level, best.plan.allocation[1]])

    points = np.array(
        [[9, -4, 1.7, 1.1, 400, 0.05], [9, -4, 1.7, 1.7, 400, 0.05], [9, -4, 1.7, 1.1, 400, 0.4]]
    )
    forward, plain = jax.jit(jax.vmap(jax.jacfwd(answers)))(points), jax.jit(answers)
    for point, jacobian in zip(points, forward, strict=True):
        assert_allclose(jacobian, differences(plain, point, 1e-3), rtol=2e-3, atol=2e-6)
    assert_allclose([forward[1, 1, 3], forward[2, 2, 5]], 1)


@pytest.mark.slow
def test_second_derivatives_of_an_optimum_with_empty_steps():
    def value(x):
        return aj.optimize(WEIBULL, named([*x[:2], 1.7]), steps(end=1000 * x[2]), C).value

    x, gradient = np.array([10.0, -4, 1]), jax.jit(jax.value_and_grad(value))
    assert_allclose(gradient(x)[1], differences(lambda x: gradient(x)[0], x), rtol=1e-6)
    assert_allclose(
        jax.jit(jax.hessian(value))(x), differences(lambda x: gradient(x)[1], x, 1e-4), rtol=1e-4
    )


@pytest.mark.slow
def test_on_a_ridge_the_value_s_gradient_is_right_and_the_plan_s_is_finite():
    """Two groups at one level may share their units in any way. The function closes over `end`."""

    def answers(end):
        def build(level):
            return aj.Plan([aj.Constant(s) for s in (level, 1.0, 1.0)], aj.Free(), aj.TypeI(end))

        best = aj.optimize(WEIBULL, PARAMS, aj.Design(build, level=aj.Free(0.1, 0.9)), C)
        return jnp.append(best.value, best.plan.allocation)

    def plain(end):
        return aj.optimize(
            WEIBULL, PARAMS, aj.templates.two_level(0.1, 1, aj.TypeI(end[0])), C
        ).value

    slopes = jax.jit(jax.jacrev(answers))(400.0)
    assert_allclose(slopes[0], differences(plain, [400.0])[0], rtol=1e-6)
    assert np.abs(slopes[1:]).max() < 1e-3


def test_simulated_times_are_differentiable():
    def total(x):
        plan = aj.Plan(aj.Step(TWO, [x[3]]), censoring=aj.TypeII(0.7))
        return aj.simulate(KEY, WEIBULL, named(x), plan, 20).time.sum()

    both, x = jax.jit(jax.value_and_grad(total)), np.r_[vector(PARAMS), 900]
    with pytest.warns(UserWarning, match="its mean is biased"):
        slopes = both(x)[1]
    assert_allclose(slopes, differences(lambda x: both(x)[0], x, 1e-6), rtol=1e-6)


@pytest.mark.parametrize("work", ["optimize", "evaluate", "fit"])
@pytest.mark.slow
def test_a_bad_lane_spoils_neither_values_nor_a_shared_gradient(work):
    data = aj.simulate(KEY, WEIBULL, PARAMS, steps([800], levels=TWO), 30)

    def lane(shared, shape):
        params = PARAMS | {"shape": shape}
        if work == "optimize":
            return aj.optimize(WEIBULL, params, steps(end=1000 * shared, levels=TWO), C).value
        if work == "evaluate":
            return aj.evaluate(WEIBULL, params, steps([800], 1000 * shared, TWO), C)
        moved = aj.LifeData(data.time * shared, data.failed, data.stress)
        return aj.fit(WEIBULL, moved, fixed={"shape": shape}).stderr["slope"]

    @jax.jit
    @jax.value_and_grad
    def masked_sum(shared, shapes):
        return jnp.nansum(jax.vmap(lane, (None, 0))(shared, shapes))

    clean = masked_sum(1.0, np.full(3, 1.5))
    assert_allclose(3 * np.array(masked_sum(1.0, np.array([np.nan, 1.5, -1.0]))), clean, rtol=1e-9)
    assert clean[1] != 0


@pytest.mark.parametrize(
    "model",
    [WEIBULL, aj.CustomModel(own_weibull, list(PARAMS), ["shape"])],
    ids=["built-in", "own"],
)
def test_everything_lowers_for_cuda_without_host_callbacks(model):
    def pipeline(key, params):
        best = aj.optimize(model, params, steps(levels=TWO), C, [aj.MinFailures(0.1)])
        fit = aj.fit(model, aj.simulate(key, model, params, best.plan, 20))
        return fit.covariance, aj.fisher_information(model, fit.params, best.plan)

    lowered = jax.export.export(jax.jit(pipeline), platforms=["cuda"])(KEY, PARAMS)
    assert lowered.platforms == ("cuda",)
    called = re.findall(r"custom_call @(\w+)", lowered.mlir_module())
    assert not [name for name in called if "callback" in name]

"""A plain `jax.grad` of a compiled function, against derivatives by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from altjax._compile import accelerator, compiled, eager_derivatives


@compiled
def parts(x, y):
    return {"value": y * jnp.sum(x**3), "alone": 2 * y, "count": jnp.sum(x > 0)}


def value(x, y=2.0):
    return parts(x, y)["value"]


@given(x=st.lists(st.floats(-3, 3), min_size=3, max_size=3), y=st.floats(-3, 3))
def test_first_derivatives_in_either_mode(x, y):
    x = jnp.array(x)
    by_x, by_y = jax.grad(value, (0, 1))(x, y)
    assert_allclose([*by_x, by_y], [*(3 * y * x**2), np.sum(x**3)], atol=1e-12)
    assert_allclose(jax.jacfwd(value)(x, y), 3 * y * x**2, atol=1e-12)


def test_other_transformations_around_a_derivative():
    x = jnp.array([1.0, 2.0])
    assert_allclose(jax.hessian(value)(x), np.diag(12 * x))
    assert_allclose(jax.grad(lambda y: jax.grad(value)(x, y)[1])(2.0), 12)
    assert_allclose(jax.vmap(jax.grad(value))(jnp.stack([x, 2 * x])), [6 * x**2, 24 * x**2])
    assert_allclose(jax.jit(lambda: jax.grad(value)(x))(), 6 * x**2)


def test_what_does_not_vary_stays_concrete():
    def checked(x):
        result = parts(x, 2.0)
        assert (float(result["alone"]), int(result["count"])) == (4, 1)
        return result["value"]

    assert_allclose(jax.grad(checked)(jnp.array([-1.0, 2.0])), [6, 24])


def test_a_rule_for_reverse_mode_alone_is_used():
    tripled = jax.custom_vjp(lambda x: x)
    tripled.defvjp(lambda x: (x, None), lambda _, change: (3 * change,))
    assert jax.grad(compiled(lambda x: tripled(x) ** 2))(2.0) == 12


def test_a_large_jacobian_is_left_to_reverse_mode(monkeypatch):
    monkeypatch.setattr(eager_derivatives, "_MOST_ENTRIES", 10)
    monkeypatch.setattr(eager_derivatives, "_changes", None)
    monkeypatch.setenv("ALTJAX_CACHE_DIR", "")
    spread = compiled(lambda x: x * np.arange(11))
    assert jax.grad(lambda x: spread(x).sum())(1.0) == 55


@pytest.mark.parametrize(("size", "concrete"), [(2, True), (50, False)])
def test_only_a_few_varying_numbers_take_a_concrete_call(accelerated, monkeypatch, size, concrete):
    calls, call = [], accelerator._Tiered.__call__
    monkeypatch.setattr(accelerator._Tiered, "__call__", lambda *a: calls.append(1) or call(*a))
    assert_allclose(jax.grad(value)(jnp.ones(size)), 6)
    assert bool(calls) == concrete

"""Minima that are differentiated at the solution, never through the iterations.

The derivatives come from the implicit function theorem, applied to the optimality conditions.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from altjax._core.sharding import varying
from altjax._core.status import Status, gated
from altjax._core.types import PyTree
from altjax._numerics.closures import as_floats, closure_converted
from altjax._numerics.linalg import convex_inverse, product
from altjax._numerics.solvers.descent import Minimum, Objective
from altjax._numerics.solvers.newton import NewtonResult, damped_newton, value_gradient_hessian

T = TypeVar("T")

# A curvature below this, in the unit box, marks a ridge, along which the solution is not moved.
_RIDGE = 1e-6
# So does one below this fraction of the largest, which is rounding noise.
_EIGENVALUE_ROUNDING = 1e-14


def _directional_derivative(
    function: Callable[..., PyTree], inputs: list[Array], tangents: list[PyTree], ok: Array
) -> PyTree:
    """Return the derivative of a function of the captured inputs, or zero if the solve failed."""
    return jax.jvp(lambda inputs: function(gated(ok, inputs)), (inputs,), (tangents,))[1]


def _least_norm(system: Array, right: Array) -> Array:
    """Solve a symmetric system, without moving in the directions in which it is flat."""
    curvatures, axes = jnp.linalg.eigh(jax.lax.stop_gradient(system))
    cutoff = jnp.maximum(_RIDGE, _EIGENVALUE_ROUNDING * jnp.max(jnp.abs(curvatures)))
    flat = (axes * (jnp.abs(curvatures) < cutoff)[None, :]) @ axes.T
    return jnp.linalg.solve(system + flat, right - flat @ right)


def smooth_minimum(
    objective: Callable[[Array], Array], start: Array, size: Array, known: NewtonResult | None
) -> NewtonResult:
    """Return `damped_newton`'s result, differentiable in whatever the objective closes over.

    A result that is `known` already only gains its derivatives.
    """
    start = varying(start)
    function, captured = closure_converted(objective, start)

    @jax.custom_jvp
    def solve(
        inputs: list[Array], start: Array, size: Array, known: NewtonResult | None
    ) -> NewtonResult:
        return known or as_floats(damped_newton(lambda x: function(x, inputs), start, size))

    @solve.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[NewtonResult, NewtonResult]:
        minimum = solve(*primals)
        ok = minimum.status == Status.SUCCESS
        x, hessian = gated(ok, (minimum.x, minimum.hessian))
        value, gradient = _directional_derivative(
            lambda inputs: jax.value_and_grad(function)(x, inputs), primals[0], tangents[0], ok
        )
        move = -product(convex_inverse(hessian)[0], gradient)
        hessian_change = _directional_derivative(
            lambda both: value_gradient_hessian(lambda x: function(x, both[1]), both[0])[2],
            [x, primals[0]],
            [move, tangents[0]],
            ok,
        )
        move, value, hessian_change = (
            jnp.where(ok, change, 0.0) for change in (move, value, hessian_change)
        )
        return minimum, jax.tree.map(jnp.zeros_like, minimum)._replace(
            x=move, value=value, hessian=hessian_change
        )

    minimum = solve(captured, start, size, as_floats(known))
    return minimum._replace(status=minimum.status.astype(jnp.int32))


def constrained_minimum(
    objective: Objective,
    search: Callable[[Objective, PyTree], tuple[Minimum, T]],
    hints: PyTree,
    like: Array,
) -> tuple[Minimum, T]:
    """Return the minimum from `search(objective, hints)`, with active bounds and constraints held.

    The value's derivative is that of the Lagrangian (the envelope theorem), so it is right on a
    ridge. The solution's comes from the least-norm solution of the linearised optimality system.
    What else the search gives comes back as floats, with no derivative.
    """
    function, captured = closure_converted(objective, varying(like))

    def lagrangian(x: Array, multipliers: Array, inputs: list[Array]) -> Array:
        value, slack, _ = function(x, inputs)
        return value - jnp.sum(multipliers * slack)

    @jax.custom_jvp
    def solve(inputs: list[Array], hints: PyTree) -> tuple[Minimum, T]:
        return as_floats(search(lambda x: function(x, inputs), hints))

    @solve.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        minimum, rest = solve(*primals)
        inputs, ok, split = primals[0], minimum.status == Status.SUCCESS, len(minimum.x)
        point = gated(ok, jnp.concatenate([minimum.x, minimum.multipliers]))
        moving = ok & jnp.concatenate([minimum.inside > 0, minimum.multipliers > 0])

        def saddle(point: Array, inputs: list[Array]) -> Array:
            point = gated(moving, point)
            return lagrangian(point[:split], point[split:], inputs)

        value, gradient_change = _directional_derivative(
            lambda inputs: jax.value_and_grad(saddle)(point, inputs), inputs, tangents[0], ok
        )
        system = jax.hessian(saddle)(point, gated(ok, inputs))
        system = jnp.where(moving[:, None] & moving[None, :], system, 0.0)
        move = jnp.where(moving, -_least_norm(system, jnp.where(moving, gradient_change, 0.0)), 0.0)
        zeros, others = jax.tree.map(jnp.zeros_like, (minimum, rest))
        value = jnp.where(ok, value, 0.0)
        change = zeros._replace(x=move[:split], multipliers=move[split:], value=value)
        return (minimum, rest), (change, others)

    minimum, rest = solve(captured, varying(hints))
    return minimum._replace(
        inside=minimum.inside > 0, status=minimum.status.astype(jnp.int32)
    ), rest

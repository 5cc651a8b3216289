"""Minima that are differentiated at the solution, never through the iterations.

The derivatives come from the implicit function theorem, applied to the optimality conditions.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from altjax._core.closures import (
    as_floats,
    closure_converted,
    jacobian_rows,
    nonzero_tangents,
    with_entries,
    without_derivatives,
)
from altjax._core.sharding import varying
from altjax._core.status import Status, gated
from altjax._core.types import PyTree
from altjax._numerics.linalg import convex_inverse, product
from altjax._numerics.solvers.descent import Minimum, Objective
from altjax._numerics.solvers.newton import NewtonResult, damped_newton, value_gradient_hessian

T = TypeVar("T")

_Solution: TypeAlias = tuple[Array, Array]
"""A minimum's coordinates followed by its multipliers, and its value."""

# A curvature below this, in the unit box, marks a ridge, along which the solution is not moved.
_RIDGE = 1e-6
# So does one below this fraction of the largest, which is rounding noise.
_EIGENVALUE_ROUNDING = 1e-14


def _directional_derivative(
    function: Callable[..., PyTree], inputs: list[Array], tangents: list[PyTree], ok: Array
) -> PyTree:
    """Return the derivative of a function of the captured inputs, or zero if the solve failed."""
    return jax.jvp(lambda inputs: function(gated(ok, inputs)), (inputs,), (tangents,))[1]


@jax.custom_jvp
def _least_norm_inverse(system: Array) -> Array:
    """Invert a symmetric system, without moving in the directions in which it is flat."""
    curvatures, axes = jnp.linalg.eigh(system)
    cutoff = jnp.maximum(_RIDGE, _EIGENVALUE_ROUNDING * jnp.max(jnp.abs(curvatures)))
    return (axes * jnp.where(jnp.abs(curvatures) < cutoff, 0.0, 1 / curvatures)[None, :]) @ axes.T


@_least_norm_inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _least_norm_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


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
    objective: Objective, search: Callable[[Objective], tuple[Minimum, T]], like: Array
) -> tuple[Minimum, T]:
    """Return `search(objective)`, differentiable in whatever the objective closes over.

    The value's derivative is that of the Lagrangian (the envelope theorem), so it is right on a
    ridge, and needs no Hessian. The solution's comes from the least-norm solution of the linearised
    optimality system, with active bounds and constraints held. Nothing else has a derivative.
    """
    function, captured = closure_converted(objective, varying(like))
    minimum, rest = without_derivatives(lambda: search(lambda x: function(x, captured)))
    size = len(like)

    @jax.custom_jvp
    def attached(inputs: list[Array], solution: _Solution, ok: Array, free: Array) -> _Solution:
        return solution

    @jax.jit
    def slopes(
        inputs: list[Array], moving: dict[int, Array], point: Array, ok: Array, free: Array
    ) -> tuple[PyTree, PyTree]:
        """Return the derivatives of the point and of the value in each of the moving inputs."""
        inputs, moving, point = gated(ok, varying((inputs, moving, point)))

        def lagrangian(point: Array, moving: dict[int, Array]) -> Array:
            x, multipliers = jnp.split(gated(free, point), [size])
            value, slack, _ = function(x, with_entries(inputs, moving))
            return value - jnp.sum(multipliers * slack)

        (_, of_value), (system, mixed) = jacobian_rows(
            lambda point: jax.grad(lagrangian, (0, 1))(point, moving), point
        )
        inverse = _least_norm_inverse(jnp.where(free[:, None] & free[None, :], system, 0.0))
        mixed = {
            at: jnp.where(free[:, None], rows.reshape(len(free), -1), 0.0)
            for at, rows in mixed.items()
        }
        of_point = {
            at: jnp.where(free[:, None], -inverse @ rows, 0.0) for at, rows in mixed.items()
        }
        return of_point, jax.tree.map(lambda slope: jnp.where(ok, slope, 0.0), of_value)

    def rule(primals: PyTree, tangents: PyTree) -> tuple[_Solution, _Solution]:
        (inputs, _, ok, free), changes = primals, nonzero_tangents(tangents[0])
        point, value = attached(*primals)
        moving = {at: inputs[at] for at in changes}
        of_point, of_value = slopes(inputs, moving, point, ok > 0, free > 0)
        move = sum((of_point[at] @ jnp.ravel(changes[at]) for at in changes), jnp.zeros_like(point))
        gain = sum((jnp.sum(of_value[at] * changes[at]) for at in changes), jnp.zeros_like(value))
        return (point, value), (move, gain)

    attached.defjvp(rule, symbolic_zeros=True)
    ok = minimum.status == Status.SUCCESS
    flags = ok, ok & jnp.concatenate([minimum.inside, minimum.multipliers > 0])
    solution = jnp.concatenate([minimum.x, minimum.multipliers]), minimum.value
    point, value = attached(captured, solution, *as_floats(flags))
    return minimum._replace(x=point[:size], value=value), rest

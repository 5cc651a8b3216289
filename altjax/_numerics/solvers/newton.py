"""Damped Newton minimisation in standardised coordinates.

This is Newton's method with a modified Hessian and a backtracking line search: see Nocedal and
Wright, Numerical Optimization (2006), chapter 3. The constants' values are empirical, and
benchmarks/fit_audit.py and benchmarks/event_audit.py test them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from altjax._core.pytree import select
from altjax._core.sharding import while_loop
from altjax._core.status import Status, first_status
from altjax._numerics.linalg import convex_inverse, product

MOST_ITERATIONS = 200
_RUNNING = -1

# The usual constant of the Armijo condition.
_SUFFICIENT_DECREASE = 1e-4
# Rounding may hide a change in the value of this size, absolute plus relative.
_ABSOLUTE_ROUNDING, _RELATIVE_ROUNDING = 1e-6, 1e-12
# The limit on a move starts at this, and grows to this multiple of an accepted move.
_FIRST_RADIUS, _RADIUS_GROWTH = 2.0, 2
# A rejected step is divided by this, until the move is too short to change the point.
_BACKTRACK, _SHORTEST_MOVE = 3, 1e-13

# Convergence needs a decrement below this for each term of the sum, and a step shorter than this.
_DECREMENT_PER_TERM, _STEP_TOLERANCE = 1e-15, 1e-5
# A small decrement that does not fall to this fraction is rounding noise, which also suffices.
_NOISY_DECREMENT, _EXPECTED_REDUCTION = 1e-9, 0.25
# Convergence also needs the least pivot to change by less than this fraction. Beside a curved,
# level ridge that pivot is positive, but shrinks with the gradient.
_PIVOT_DRIFT = 0.2

# The Hessian is singular if its least pivot is below either of these, absolute and relative.
_ABSOLUTE_PIVOT, _RELATIVE_PIVOT = 1e-7, 1e-13
# There is no finite minimum if the decrement is below this where the Hessian is singular,
_FLAT_DECREMENT = 1e-8
# or if an unfinished search has moved further than this.
_DIVERGED_DISTANCE = 10


class NewtonResult(NamedTuple):
    """`direction` is the next full step, and `decrement` twice the decrease that it predicts.

    `iterations` counts the evaluations of the Hessian.
    """

    x: Array
    value: Array
    hessian: Array
    direction: Array
    decrement: Array
    status: Array
    iterations: Array


class _Iterate(NamedTuple):
    """`pivot` is the Hessian's least. The next trial is `step` times `direction` away."""

    x: Array
    value: Array
    hessian: Array
    direction: Array
    decrement: Array
    pivot: Array
    step: Array
    radius: Array
    status: Array


def value_gradient_hessian(
    objective: Callable[[Array], Array], x: Array
) -> tuple[Array, Array, Array]:
    """Return all three for the cost of `jax.hessian`."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(objective)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, slope, hessian


def damped_newton(
    objective: Callable[[Array], Array],
    start: Array,
    size: Array,
    tolerance: float | Array = 0.0,
    max_iterations: float | Array = MOST_ITERATIONS,
) -> NewtonResult:
    """Minimise a sum of about `size` terms, in coordinates where one is a large but sane move.

    Success needs a positive definite Hessian, a small Newton decrement and a small step. The last
    tells a minimum from a slope that only flattens out, which ends as `NO_FINITE_ESTIMATE`.
    The line search is folded into the one loop, so the objective is compiled once.
    A rough search stops early, at a decrement below `tolerance`.
    """

    def iteration(state: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        old, count = state
        x = old.x + old.step * old.direction
        value, gradient, hessian = value_gradient_hessian(objective, x)
        inverse, pivot = convex_inverse(hessian)
        direction = -product(inverse, gradient)
        decrement = -jnp.sum(gradient * direction)
        length = jnp.max(jnp.abs(direction))

        rounding = _ABSOLUTE_ROUNDING + _RELATIVE_ROUNDING * jnp.abs(value)
        allowed = jnp.where(
            old.decrement < rounding, rounding, -_SUFFICIENT_DECREASE * old.step * old.decrement
        )
        accept = jnp.isfinite(value + decrement) & (value - old.value <= allowed)

        singular = pivot < jnp.maximum(_ABSOLUTE_PIVOT, _RELATIVE_PIVOT * jnp.max(hessian))
        noisy = (decrement < _NOISY_DECREMENT) & (decrement > _EXPECTED_REDUCTION * old.decrement)
        definite = ~singular & (jnp.abs(pivot - old.pivot) < _PIVOT_DRIFT * pivot)
        stationary = (decrement < _DECREMENT_PER_TERM * size) | noisy
        converged = stationary & (length < _STEP_TOLERANCE) & definite
        status = first_status(
            (singular & (decrement < _FLAT_DECREMENT), Status.NO_FINITE_ESTIMATE),
            (~converged, _RUNNING),
        )
        moved = old.step * jnp.max(jnp.abs(old.direction))
        radius = jnp.maximum(_RADIUS_GROWTH * moved, jnp.maximum(old.radius, 1.0))
        step = jnp.minimum(1.0, radius / length)
        new = _Iterate(x, value, hessian, direction, decrement, pivot, step, radius, status)
        retry = old._replace(
            step=old.step / _BACKTRACK,
            radius=moved / _BACKTRACK,
            status=jnp.where(
                moved > _SHORTEST_MOVE, jnp.int32(_RUNNING), jnp.int32(Status.NOT_CONVERGED)
            ),
        )
        return select(accept, new, retry), count + 1

    def running(state: tuple[_Iterate, Array]) -> Array:
        last, count = state
        return (last.status == _RUNNING) & (count < max_iterations) & (last.decrement >= tolerance)

    zero = jnp.zeros_like(start)
    first = _Iterate(
        x=start,
        value=jnp.float64(jnp.inf),
        hessian=jnp.diag(zero),
        direction=zero,
        decrement=jnp.float64(1e300),
        pivot=jnp.float64(0.0),
        step=jnp.float64(1.0),
        radius=jnp.float64(_FIRST_RADIUS),
        status=jnp.int32(_RUNNING),
    )
    last, count = while_loop(running, iteration, (first, jnp.int32(0)))
    solved = last.status == Status.SUCCESS
    diverged = jnp.max(jnp.abs(last.x - start)) > _DIVERGED_DISTANCE
    status = first_status(
        (solved, Status.SUCCESS),
        (diverged | (last.status == Status.NO_FINITE_ESTIMATE), Status.NO_FINITE_ESTIMATE),
        (True, Status.NOT_CONVERGED),
    )
    x = last.x + jnp.where(solved, last.direction, 0.0)
    return NewtonResult(x, *last[1:5], status, count)

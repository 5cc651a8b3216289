"""Local minimisation over a box: projected BFGS, inside an augmented Lagrangian if constrained."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._numerics.linalg import product
from altjax._runtime.pytree import select
from altjax._runtime.sharding import while_loop
from altjax._runtime.status import Status, first_status

Objective = Callable[[Array], tuple[Array, Array]]
"""A point's value, and the slack of each constraint, which must not be negative."""

FEASIBLE = 1e-9
_TOLERANCE = 1e-8
_LONGEST_MOVE = 0.25
_MOST_ROUNDS = 30
_PATIENCE = 60


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray


class Minimum(NamedTuple):
    x: Array
    value: Array
    slack: Array
    multipliers: Array
    inside: Array
    status: Array


class _Iterate(NamedTuple):
    x: Array
    merit: Array
    gradient: Array
    outputs: tuple[Array, Array]
    inverse: Array
    direction: Array
    step: Array
    fresh: Array
    rejections: Array
    restarted_at: Array
    reviewed_at: Array
    finished: Array


def _metric(x: Array) -> Array:
    """A first inverse Hessian. Criteria steepen as a share nears zero, so small ones move less."""
    return jnp.diag(0.2 * (jnp.clip(x, 0.0, 1.0) + 0.05))


def _downhill(x: Array, gradient: Array, inverse: Array, box: Box) -> tuple[Array, Array]:
    """A direction, and the size of the projected gradient."""
    room = jnp.where(gradient > 0, x - box.low, box.high - x)
    steepness = jnp.max(jnp.where(room > 0, jnp.abs(gradient), 0.0))
    # A variable that its own step would carry to a near bound goes exactly there.
    binding = room <= jnp.minimum(1e-3, jnp.abs(gradient) * jnp.diagonal(inverse))
    newton = -product(inverse, jnp.where(binding, 0.0, gradient))
    direction = jnp.where(binding, -jnp.sign(gradient) * room, newton)
    return direction, steepness


def _learned(old: _Iterate, move: Array, gradient: Array) -> tuple[Array, Array]:
    """The BFGS update of the inverse Hessian, and whether it is still unscaled."""
    change = jnp.where(move == 0, 0.0, gradient - old.gradient)
    image = product(old.inverse, change)
    bend, weight = jnp.sum(move * change), jnp.sum(change * image)
    # BFGS is quick to shrink an inverse that is too large, but slow to grow one that is too small.
    factor = jnp.where(old.fresh, bend / weight, jnp.clip(bend / weight, 1.0, 2.0))
    cross = factor * move[:, None] * image[None, :]
    square = (1 + factor * weight / bend) * move[:, None] * move[None, :]
    updated = factor * old.inverse + (square - cross - cross.T) / bend
    convex = bend > 1e-10 * jnp.sqrt(jnp.sum(move**2) * jnp.sum(change**2))
    return jnp.where(convex, updated, 2 * old.inverse), old.fresh & ~convex


def _projected_bfgs(
    merit: Callable[[Array], tuple[Array, Any]],
    start: Array,
    outputs: tuple[Array, Array],
    box: Box,
    rival: Minimum | None,
) -> _Iterate:
    """One evaluation a turn, line search included, so that batched problems do not wait."""

    def turn(state: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        old, count = state
        x = jnp.clip(old.x + old.step * old.direction, box.low, box.high)
        (value, outputs), gradient = jax.value_and_grad(merit, has_aux=True)(x)
        # At a bound the true one-sided slope may be infinite.
        on_bound = (x == box.low) | (x == box.high)
        gradient = jnp.where(on_bound, jnp.clip(gradient, -1e3, 1e3), gradient)
        move = x - old.x
        promised, gain = jnp.sum(old.gradient * move), value - old.merit
        # Near the end rounding hides the gain, but the slope still shows it.
        levelled = (gain < 1e-10) & (jnp.abs(jnp.sum(gradient * move)) < -0.8 * promised)
        descended = gain < 1e-4 * jnp.minimum(promised, 0.0)
        accept = jnp.isfinite(value + jnp.sum(gradient)) & (descended | levelled)

        # A rejected trial teaches too: across a kink it turns the next direction along the kink.
        inverse, fresh = _learned(old, move, gradient)
        taught = accept | (jnp.isfinite(gain + jnp.sum(gradient)) & (old.rejections > 0))
        inverse, fresh = select(taught, (inverse, fresh), (old.inverse, old.fresh))
        length = old.step * jnp.max(jnp.abs(old.direction))
        review = count % _PATIENCE == 0
        stalled = ((length < 1e-12) | (review & (old.merit > old.reviewed_at - 1e-9))) & (count > 0)
        x, value, gradient, outputs = select(accept, (x, value, gradient, outputs), old[:4])
        inverse = jnp.where(stalled, _metric(x), inverse)
        # A slope at a bound can promise what no step delivers, and hold up the other variables.
        pinned = (stalled | (old.restarted_at < jnp.inf)) & (x - box.low < 1e-6)
        direction, steepness = _downhill(x, jnp.where(pinned, 0.0, gradient), inverse, box)
        direction = jnp.where(pinned, 0.0, direction)
        shrink = jnp.nan_to_num(jnp.clip(0.5 * promised / (promised - gain), 0.1, 0.5), nan=0.2)
        reach = jnp.where(accept | stalled, _LONGEST_MOVE, shrink * length)

        # No way down even from a restart: a kink, or the limit of rounding.
        finished = (steepness < _TOLERANCE) | (stalled & (value > old.restarted_at - 1e-10))
        if rival is not None:
            left = -jnp.sum(gradient * direction)
            beaten = (steepness < 5e-2) & (value - rival.value > 30 * left) & (count > 2)
            same = jnp.max(jnp.abs(x - rival.x)) < 1e-2
            finished |= (rival.status == Status.SUCCESS) & (value > rival.value) & (beaten | same)
        return _Iterate(
            *(x, value, gradient, outputs, inverse, direction),
            step=jnp.minimum(1.0, reach / jnp.max(jnp.abs(direction))),
            fresh=fresh | stalled,
            rejections=jnp.where(accept, 0, old.rejections + 1),
            restarted_at=jnp.where(stalled, value, old.restarted_at),
            reviewed_at=jnp.where(review, value, old.reviewed_at),
            finished=finished | ~jnp.isfinite(value),
        ), count + 1

    def running(state: tuple[_Iterate, Array]) -> Array:
        return ~state[0].finished & (state[1] < 1000 + 40 * len(start))

    infinity, zero = jnp.float64(jnp.inf), jnp.zeros_like(start)
    first = _Iterate(
        x=start,
        merit=infinity,
        gradient=zero,
        outputs=outputs,
        inverse=_metric(start),
        direction=zero,
        step=jnp.float64(1.0),
        fresh=jnp.array(True),
        rejections=jnp.int32(0),
        restarted_at=infinity,
        reviewed_at=infinity,
        finished=jnp.array(False),
    )
    return while_loop(running, turn, (first, jnp.int32(0)))[0]


def unsolved(like: Array, constraints: int) -> Minimum:
    """A placeholder that any minimum beats."""
    return Minimum(
        x=like,
        value=jnp.float64(jnp.inf),
        slack=jnp.full(constraints, -jnp.inf, jnp.float64),
        multipliers=jnp.zeros(constraints),
        inside=jnp.zeros(like.shape, bool),
        status=jnp.int32(Status.NOT_CONVERGED),
    )


def local_minimum(objective: Objective, start: Array, box: Box, rival: Minimum) -> Minimum:
    """The minimum near `start`. An unconstrained search stops once it cannot beat `rival`."""
    constrained = len(rival.slack) > 0

    def solve(old: Minimum, penalty: Array) -> Minimum:
        def merit(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slack = objective(x)
            used = jnp.minimum(slack, old.multipliers / penalty)
            return value + jnp.sum(used * (penalty * used / 2 - old.multipliers)), (value, slack)

        last = _projected_bfgs(merit, old.x, old[1:3], box, None if constrained else rival)
        value, slack = last.outputs
        multipliers = jnp.maximum(old.multipliers - penalty * slack, 0.0)
        error = jnp.where(multipliers > 0, jnp.abs(slack), -slack)
        status = first_status(
            (~jnp.isfinite(last.merit), Status.NOT_CONVERGED),
            (jnp.any(slack < -FEASIBLE), Status.INFEASIBLE),
            (~last.finished | jnp.any(error > FEASIBLE), Status.NOT_CONVERGED),
        )
        inside = (last.x > box.low) & (last.x < box.high)
        return Minimum(last.x, value, slack, multipliers, inside, status)

    first = unsolved(start, len(rival.slack))
    if not constrained:
        return solve(first, jnp.float64(1.0))

    def another_round(state: tuple[Minimum, Array, Array]) -> tuple[Minimum, Array, Array]:
        old, penalty, count = state
        new = solve(old, penalty)
        slow = jnp.min(new.slack) < 0.05 * jnp.minimum(jnp.min(old.slack), 0.0)
        return new, jnp.minimum(penalty * jnp.where(slow, 8.0, 2.0), 1e9), count + 1

    def unfinished(state: tuple[Minimum, Array, Array]) -> Array:
        found, penalty, count = state
        hopeless = (count > 0) & ~jnp.isfinite(found.value)
        hopeless |= (penalty >= 1e8) & (jnp.min(found.slack) < -1e-5)
        return (found.status != Status.SUCCESS) & ~hopeless & (count < _MOST_ROUNDS)

    return while_loop(unfinished, another_round, (first, jnp.float64(50), jnp.int32(0)))[0]

"""Projected BFGS over a box, with a backtracking line search.

An iteration is one evaluation, accepted or not, so that no descent of a batch waits for another's
line search. The update and the line search follow Nocedal and Wright, Numerical Optimization
(2006), chapters 6 and 3. Bounds are treated as in Bertsekas, Projected Newton Methods for
Optimization Problems with Simple Constraints (1982).

Coordinates and merits are of order one. The constants' values are empirical, and
benchmarks/search_audit.py tests them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.kernels import once
from altjax._core.pytree import select
from altjax._core.types import PyTree
from altjax._numerics.linalg import product
from altjax._numerics.linalg.semidefinite import diagonal

# The diagonal of an inverse Hessian at a restart is this scale times (x + offset).
_DIAGONAL_SCALE, _DIAGONAL_OFFSET = 0.2, 0.05
# BFGS is quick to shrink an inverse that is too large, but slow to grow one that is too small.
# So an update may also scale it up, by at most this factor.
_MOST_GROWTH = 2.0
# An update needs this cosine between the move and the gradient's change, to stay positive definite.
_LEAST_COSINE = 1e-10

# No trial moves a coordinate further than this.
_LONGEST_MOVE = 0.25
# The usual constant of the Armijo condition.
_SUFFICIENT_DECREASE = 1e-4
# Rounding can hide a change of merit below this. Then a step is accepted if it has cut the slope
# to the given fraction, as in the strong Wolfe condition.
_MERIT_ROUNDING, _SLOPE_FRACTION = 1e-10, 0.8
# Backtracking interpolates a quadratic, within these factors, or takes the last if it gets NaN.
_LEAST_BACKTRACK, _MOST_BACKTRACK, _DEFAULT_BACKTRACK = 0.1, 0.5, 0.2

# A variable so near a bound is active, if its own step would carry it there.
_ACTIVE_DISTANCE = 1e-3
# After a restart, a variable so near its lower bound is held.
_HELD_DISTANCE = 1e-6
STEEPEST_SLOPE = 1e3
"""A gradient is clipped to this at a bound, where the one-sided slope may be infinite."""

# The method restarts after a move this short, or if a period of iterations gains less than this.
_SHORTEST_MOVE = 1e-12
_REVIEW_PERIOD, _LEAST_PROGRESS = 60, 1e-9
# With this decay, `recent_gain` covers about ten iterations.
_GAIN_DECAY = 0.9


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray


class Iterate(NamedTuple):
    """The best point so far, and the state of the method there.

    Attributes:
        outputs: The auxiliary outputs of the merit function.
        inverse: The approximate inverse Hessian.
        length: How far the next trial, a `step` along the `direction`, moves a coordinate at most.
        unscaled: Whether no update has yet set the scale of `inverse`.
        rejected: Whether the last trial was.
        restart_merit: The merit at the last restart.
        review_merit: The merit at the start of this review period.
        gradient_norm: The largest entry of the projected gradient.
        recent_gain: A decaying sum of the decreases in merit.
        stuck: Whether even a restart found no decrease, as at a kink or the limit of rounding.
    """

    x: Array
    merit: Array
    gradient: Array
    outputs: PyTree
    inverse: Array
    direction: Array
    step: Array
    length: Array
    unscaled: Array
    rejected: Array
    restart_merit: Array
    review_merit: Array
    gradient_norm: Array
    recent_gain: Array
    stuck: Array
    iterations: Array

    @property
    def decrement(self) -> Array:
        """Twice the decrease that the quadratic model still predicts."""
        return -jnp.sum(self.gradient * self.direction)


def first_iterate(start: Array, outputs: PyTree) -> Iterate:
    """Return the state before any evaluation. Only the structure of `outputs` matters."""
    infinity, zero = jnp.float64(jnp.inf), jnp.zeros_like(start)
    return Iterate(
        x=start,
        merit=infinity,
        gradient=zero,
        outputs=outputs,
        inverse=2 * _diagonal_inverse(start),
        direction=zero,
        step=jnp.float64(1.0),
        length=jnp.float64(0.0),
        unscaled=jnp.array(True),
        rejected=jnp.array(False),
        restart_merit=infinity,
        review_merit=infinity,
        gradient_norm=infinity,
        recent_gain=jnp.float64(0.0),
        stuck=jnp.array(False),
        iterations=jnp.int32(0),
    )


def _diagonal_inverse(x: Array) -> Array:
    """Guess the inverse Hessian. Criteria steepen as a share nears 0, so small ones move less."""
    return (jnp.clip(x, 0.0, 1.0) + _DIAGONAL_OFFSET)[None, :] * (_DIAGONAL_SCALE * np.eye(len(x)))


def _search_direction(x: Array, gradient: Array, inverse: Array, box: Box) -> tuple[Array, Array]:
    """Return a descent direction, and the largest entry of the projected gradient."""
    room = jnp.where(gradient > 0, x - box.low, box.high - x)
    gradient_norm = jnp.max(jnp.where(room > 0, jnp.abs(gradient), 0.0))
    active = room <= jnp.minimum(_ACTIVE_DISTANCE, jnp.abs(gradient) * diagonal(inverse))
    newton = -product(inverse, jnp.where(active, 0.0, gradient))
    return jnp.where(active, -jnp.sign(gradient) * room, newton), gradient_norm


def _updated_inverse(old: Iterate, move: Array, gradient: Array) -> tuple[Array, Array]:
    """Return the BFGS update of the inverse Hessian, and whether it is still unscaled."""
    change = jnp.where(move == 0, 0.0, gradient - old.gradient)
    image = product(old.inverse, change)
    curvature, weight = jnp.sum(move * change), jnp.sum(change * image)
    ratio = curvature / weight
    factor = jnp.where(old.unscaled, ratio, jnp.clip(ratio, 1.0, _MOST_GROWTH))
    cross = factor * move[:, None] * image[None, :]
    square = (1 + factor * weight / curvature) * move[:, None] * move[None, :]
    updated = factor * old.inverse + (square - cross - cross.T) / curvature
    convex = curvature > _LEAST_COSINE * jnp.sqrt(jnp.sum(move**2) * jnp.sum(change**2))
    return jnp.where(convex, updated, _MOST_GROWTH * old.inverse), old.unscaled & ~convex


def next_iterate(merit: Callable[[Array], tuple[Array, PyTree]], old: Iterate, box: Box) -> Iterate:
    """Evaluate one trial of the line search, and return the new state."""
    x = once(jnp.clip(old.x + old.step * old.direction, box.low, box.high))
    (value, outputs), gradient = jax.value_and_grad(merit, has_aux=True)(x)
    on_bound = (x == box.low) | (x == box.high)
    gradient = jnp.where(on_bound, jnp.clip(gradient, -STEEPEST_SLOPE, STEEPEST_SLOPE), gradient)
    move, started = x - old.x, old.iterations > 0
    predicted, change = jnp.sum(old.gradient * move), value - old.merit
    slope = jnp.sum(gradient * move)  # It is not finite unless the whole gradient is.
    wolfe = (change < _MERIT_ROUNDING) & (jnp.abs(slope) < -_SLOPE_FRACTION * predicted)
    armijo = change < _SUFFICIENT_DECREASE * jnp.minimum(predicted, 0.0)
    accept = jnp.isfinite(value + slope) & (armijo | wolfe)

    # A rejected trial also updates the inverse: across a kink, that directs the next one along it.
    update = started & (accept | (jnp.isfinite(change + slope) & old.rejected))
    inverse, unscaled = select(
        update, _updated_inverse(old, move, gradient), (old.inverse, old.unscaled)
    )
    review = jax.lax.rem(old.iterations, np.int32(_REVIEW_PERIOD)) == 0
    stalled = review & (old.merit > old.review_merit - _LEAST_PROGRESS)
    restart = ((old.length < _SHORTEST_MOVE) | stalled) & started
    x, value, gradient, outputs = select(accept, (x, value, gradient, outputs), old[:4])
    inverse = jnp.where(restart, _diagonal_inverse(x), inverse)

    # A slope at a bound can predict a decrease that no step gives, and hold up the other variables.
    held = (restart | (old.restart_merit < jnp.inf)) & (x - box.low < _HELD_DISTANCE)
    direction, gradient_norm = _search_direction(x, jnp.where(held, 0.0, gradient), inverse, box)
    direction = jnp.where(held, 0.0, direction)
    backtrack = jnp.clip(0.5 * predicted / (predicted - change), _LEAST_BACKTRACK, _MOST_BACKTRACK)
    backtrack = jnp.where(backtrack > 0, backtrack, _DEFAULT_BACKTRACK)
    longest = jnp.where(accept | restart, _LONGEST_MOVE, backtrack * old.length)
    whole = jnp.max(jnp.abs(direction))
    return Iterate(
        x=x,
        merit=value,
        gradient=gradient,
        outputs=outputs,
        inverse=inverse,
        direction=direction,
        step=jnp.minimum(1.0, longest / (whole + 1e-300)),
        length=jnp.minimum(whole, longest),
        unscaled=unscaled | restart,
        rejected=~accept,
        restart_merit=jnp.where(restart, value, old.restart_merit),
        review_merit=jnp.where(review, value, old.review_merit),
        gradient_norm=gradient_norm,
        recent_gain=_GAIN_DECAY * old.recent_gain - jnp.where(accept & started, change, 0.0),
        stuck=restart & (value > old.restart_merit - _MERIT_ROUNDING),
        iterations=old.iterations + 1,
    )

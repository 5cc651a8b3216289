"""The lowest minima of a smooth function that may have several.

Newton's method runs from the best few candidates. From the lowest minimum, a walk then follows the
profile of the function both ways along each multimodal axis: it takes growing steps, and minimises
roughly over the other axes at each. Every local minimum of that profile, and a far end that is
still falling, becomes a further candidate.

The constants' values are empirical, and benchmarks/fit_audit.py tests them.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.pytree import select, stack, take
from altjax._core.sharding import while_loop
from altjax._core.status import Status
from altjax._numerics.linalg import product
from altjax._numerics.solvers.newton import MOST_ITERATIONS, NewtonResult, damped_newton

MINIMA_KEPT = 3
"""The number of minima that a search returns."""

# The most candidates that are tried before the walks, and after them.
_FIRST_ATTEMPTS, _LATER_ATTEMPTS = 4, 6
# A walk's steps grow geometrically, so that it resolves near minima and still reaches far ones.
_FIRST_STEP, _GROWTH = 0.1, 1.3
# A point of the profile is found to this decrement, so smaller changes in the profile are ignored.
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 1e-3, 25
# A point with a larger decrement is rejected. The step is then divided, a limited number of times.
_USABLE_DECREMENT, _BACKTRACK, _MOST_REJECTIONS = 0.1, 3, 3
# A ridge ends where the profile has risen this far above the lowest minimum.
_RIDGE_HEIGHT = 1.3
# Two searches found the same minimum if their values agree to this, absolute plus relative,
_SAME_ABSOLUTE, _SAME_RELATIVE = 1e-7, 1e-12
# or to this if neither converged.
_SAME_UNSOLVED = 1e-6
# While the lowest point is no true minimum, an iteration takes only this much of the budget.
_UNSOLVED_CHARGE = 0.25


class WalkLimits(NamedTuple):
    """How far a walk goes, and how many Newton iterations each of its candidates gets.

    After `budget` iterations in all, the walks end, and a candidate is tried only if it is lower
    than every minimum so far. The attempts before the walks are not counted.
    """

    furthest: float = 400.0
    iterations: int = MOST_ITERATIONS
    budget: float = math.inf


class LocalMinimum(NamedTuple):
    """Where a search ended, and on what axes. The rest is as in `NewtonResult`."""

    point: Array
    basis: Array
    value: Array
    hessian: Array
    direction: Array
    decrement: Array
    status: Array

    @property
    def is_stationary(self) -> Array:
        """Whether the value had all but stopped falling."""
        return self.decrement < _ROUGH_TOLERANCE

    def from_point(self) -> NewtonResult:
        """Return the result on the axes `basis`, with the origin at `point`."""
        # Under vmap this zero must be batched like its tangent.
        zero = 0 * jnp.nan_to_num(self.point)
        return NewtonResult(zero, *self[2:], zero[0])


class _Walk(NamedTuple):
    """The state of a walk along the profile.

    Attributes:
        track: The row of `both_ways` that it follows, or -1 before the walks have begun.
        extremum: The point and value of the profile's last local maximum or, while it is
            `falling`, of its lowest point since then.
    """

    track: Array
    point: Array
    heading: Array
    step: Array
    travelled: Array
    rejections: Array
    extremum: tuple[Array, Array]
    falling: Array


class _Search(NamedTuple):
    """Candidates and ridge ends are points with their values. Walks start from `centre`."""

    candidates: tuple[Array, Array]
    attempts_left: Array
    minima: LocalMinimum
    centre: LocalMinimum
    walk: _Walk
    ridge_ends: tuple[Array, Array]
    spent: Array


def both_ways(count: int, multimodal: Sequence[int]) -> np.ndarray:
    """Return the direction of each walk."""
    return np.kron(np.eye(count)[list(multimodal)], [[1.0], [-1.0]])


def lowest_minima(
    objective: Callable[[Array], Array],
    candidates: Array,
    values: Array,
    axes_at: Callable[[Array], Array],
    multimodal: Sequence[int],
    size: Array,
    depth: Array | float,
    reach: WalkLimits,
) -> tuple[LocalMinimum, tuple[Array, Array], Array]:
    """Return `MINIMA_KEPT` minima, each walk's ridge end, and whether the budget ran out.

    The lowest minimum comes first, and a missing one has the value inf. A ridge's end is the
    furthest point that was still nearly as low as the lowest minimum, with its value. Nothing here
    is differentiable.

    On the axes that `axes_at` gives, a move of one is large. A walk stops on a slope that has risen
    `depth` above the lowest value. At a depth of 0 there is no walk from a minimum.
    """
    count, tracks = candidates.shape[1], 2 * len(multimodal)
    directions = both_ways(count, multimodal)

    def begin_walk(centre: LocalMinimum, track: Array) -> _Walk:
        solved = centre.status == Status.SUCCESS
        heading = product(centre.basis, jnp.asarray(directions)[track % tracks])
        extremum = centre.point, jnp.where(solved, centre.value, jnp.inf)
        zero = jnp.float64(0.0)
        return _Walk(
            track, centre.point, heading, zero + _FIRST_STEP, zero, zero, extremum, ~solved
        )

    def after_attempt(old: _Search, new: LocalMinimum) -> _Search:
        points, values = old.candidates
        values = jnp.where(values <= jnp.min(values), jnp.inf, values)
        minima = _inserted(old.minima, new)
        left = jnp.where(jnp.min(values) < jnp.inf, old.attempts_left - 1, 0)
        solved = minima.status == Status.SUCCESS
        centre = select(jnp.any(solved), take(minima, jnp.argmax(solved)), old.centre)
        after = old._replace(candidates=(points, values), attempts_left=left, minima=minima)
        walks = after._replace(
            candidates=(points, values + jnp.inf),
            attempts_left=jnp.int32(_LATER_ATTEMPTS),
            centre=centre,
            walk=begin_walk(centre, jnp.where((depth == 0) & solved[0], tracks, 0 * left)),
        )
        return select((left == 0) & (old.walk.track < 0), walks, after)

    def after_step(old: _Search, point: Array, result: NewtonResult) -> _Search:
        walk, usable = old.walk, result.decrement < _USABLE_DECREMENT
        value = result.value - result.decrement / 2
        change = value - walk.extremum[1]
        reversal = jnp.where(walk.falling, change, -change)
        reverses, further = usable & (reversal > _ROUGH_TOLERANCE), usable & (reversal < 0)
        moved = walk._replace(
            point=point,
            heading=(point - walk.point) / walk.step,
            step=_GROWTH * walk.step,
            travelled=walk.travelled + walk.step,
            extremum=select(reverses | further, (point, value), walk.extremum),
            falling=walk.falling ^ reverses,
        )
        retry = walk._replace(step=walk.step / _BACKTRACK, rejections=walk.rejections + 1)
        new = select(usable, moved, retry)
        too_high = usable & (value > old.minima.value[0] + depth) & ~new.falling
        ended = too_high | (new.travelled > reach.furthest) | (new.rejections > _MOST_REJECTIONS)
        ended |= old.spent > reach.budget
        following = jnp.where(old.spent > reach.budget, tracks, walk.track + 1)
        passed = walk.falling & reverses
        candidate, values = select(passed, walk.extremum, new.extremum), old.candidates[1]
        worst = jnp.argmax(values)
        wanted = (passed | (ended & new.falling)) & (candidate[1] < values[worst])
        low = usable & (result.value < old.minima.value[0] + _RIDGE_HEIGHT)
        return old._replace(
            candidates=_with_row(old.candidates, worst, wanted, candidate),
            walk=select(ended, begin_walk(old.centre, following), new),
            ridge_ends=_with_row(old.ridge_ends, walk.track, low, (point, result.value)),
        )

    def is_walking(state: _Search) -> Array:
        return (state.walk.track >= 0) & (state.walk.track < tracks)

    def iteration(old: _Search) -> _Search:
        walking, walk, (points, values) = is_walking(old), old.walk, old.candidates
        start = jnp.where(
            walking, walk.point + walk.step * walk.heading, points[jnp.argmin(values)]
        )
        basis = jnp.where(walking, old.centre.basis, axes_at(start))
        held = walking & take(directions != 0, walk.track % tracks)

        def restricted(z: Array) -> Array:
            penalty = jnp.sum(jnp.where(held, z, 0.0) ** 2) / 2
            return objective(start + product(basis, jnp.where(held, 0.0, z))) + penalty

        limit = jnp.where(walk.track < 0, MOST_ITERATIONS, reach.iterations)
        iterations = jnp.where(walking, _ROUGH_ITERATIONS, limit)
        tolerance = jnp.where(walking, _ROUGH_TOLERANCE, 0.0)
        result = damped_newton(restricted, jnp.zeros(count), size, tolerance, iterations)
        point = start + product(basis, result.x)
        new = LocalMinimum(point, basis, *result[1:-1])
        charge = jnp.where(old.minima.status[0] == Status.SUCCESS, 1.0, _UNSOLVED_CHARGE)
        old = old._replace(spent=old.spent + (walk.track >= 0) * charge * result.iterations)
        return select(walking, after_step(old, point, result), after_attempt(old, new))

    def unfinished(state: _Search) -> Array:
        worth_trying = jnp.where(state.spent > reach.budget, state.minima.value[0], jnp.inf)
        more = (state.attempts_left > 0) & (jnp.min(state.candidates[1]) < worth_trying)
        return is_walking(state) | more

    spare = np.full(_LATER_ATTEMPTS, np.inf)
    values = jnp.concatenate([jnp.where(jnp.isfinite(values), values, jnp.inf), spare])
    points = jnp.resize(candidates, (len(values), count))
    first = points[jnp.argmin(values)]
    infinity, unsolved = jnp.float64(jnp.inf), jnp.int32(Status.NOT_CONVERGED)
    blank = LocalMinimum(
        first, axes_at(first), infinity, jnp.eye(count), jnp.zeros(count), infinity, unsolved
    )
    ridge_ends = jnp.zeros((tracks, count)), jnp.full(tracks, jnp.inf)
    attempts, walk = jnp.int32(_FIRST_ATTEMPTS), begin_walk(blank, jnp.int32(-1))
    minima, spent = stack([blank] * MINIMA_KEPT), jnp.float64(0.0)
    state = _Search((points, values), attempts, minima, blank, walk, ridge_ends, spent)
    last = while_loop(unfinished, iteration, state)
    return last.minima, last.ridge_ends, last.spent > reach.budget


def _with_row(
    table: tuple[Array, Array], row: Array, wanted: Array, entry: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return points and their values, with one row replaced if that is `wanted`."""
    points, values = table
    chosen = wanted & (np.arange(len(values)) == row)
    points = jnp.where(chosen[:, None], entry[0][None, :], points)
    return points, jnp.where(chosen, entry[1], values)


def _inserted(minima: LocalMinimum, new: LocalMinimum) -> LocalMinimum:
    """Insert a minimum in order, unless it is there already. An earlier one wins a tie."""
    solved, were_solved = new.status == Status.SUCCESS, minima.status == Status.SUCCESS
    gaps = new.value - minima.value
    tolerance = _SAME_ABSOLUTE + _SAME_RELATIVE * jnp.abs(new.value)
    same = jnp.abs(gaps) < jnp.where(solved | were_solved, tolerance, _SAME_UNSOLVED)
    place = jnp.where(jnp.any(same) | ~jnp.isfinite(new.value), MINIMA_KEPT, jnp.sum(gaps > 0))
    rows = np.arange(MINIMA_KEPT)
    joined = stack([*(take(minima, row) for row in rows), new])
    order = jnp.where(rows == place, MINIMA_KEPT, jnp.where(rows > place, rows - 1, rows))
    return take(joined, jnp.where(same & solved & ~were_solved, MINIMA_KEPT, order))

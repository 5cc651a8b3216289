"""Global minimisation by multistart: local descents, until further ones find no new minimum.

Starts come from three sources, in this order:

1. the candidates, which are the screened points that have no lower point near them;
2. the neighbours of the incumbent, which is the best minimum so far;
3. alternately, further screened points, and the incumbent with some coordinates drawn anew.

The first is akin to the rule of Rinnooy Kan and Timmer, Stochastic Global Optimization Methods
(1987). Descents run as a batch, and a lane whose descent ends takes the next start. The constants'
values are empirical, and benchmarks/search_audit.py tests them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import UserFunction
from altjax._core.kernels import once, packed_loop
from altjax._core.pytree import select, stack, take
from altjax._core.status import Status
from altjax._core.types import AnyArray, PyTree
from altjax._numerics.solvers import descent
from altjax._numerics.solvers.bfgs import Box, Iterate
from altjax._numerics.solvers.descent import FEASIBLE, Descent, Minimum, Objective
from altjax._numerics.solvers.optax_descent import optax_descent

# Minima whose values differ by less than this count as one.
_SAME_VALUE = 1e-4
# A minimum must gain the first to replace the incumbent, and the second to renew its neighbours.
_LEAST_GAIN, _CLEAR_GAIN = 1e-11, 1e-8

# A minimum is degenerate, or singular, if its tie-breaker exceeds the least screened one by this.
_DEGENERATE, _SINGULAR = 7.0, 16.0
# These are added to its value, so that of equal minima a regular one wins.
_DEGENERATE_COST, _SINGULAR_COST = 1e-6, 3e-5
# A degenerate incumbent has one more neighbour, this fraction of the way to the centre.
_INWARD_FRACTION = 0.2
# Where ties are expected, one start in each period has the heavy tie weight.
_HEAVY_TIE_WEIGHT, _LIGHT_TIE_WEIGHT, _TIE_PERIOD = 0.09, 0.003, 3
# A light penalty lets a descent slide between feasible regions, and a heavy one does not. One start
# in each period has the heavy one, as do all later starts while none has succeeded.
_HEAVY_PENALTY, _LIGHT_PENALTY, _PENALTY_PERIOD = 1e4, 50.0, 4

# Minima are told apart by binning the log of their gap to the best, up to a gap of about a half.
_BIN_WIDTH, _BINS = 0.25, 34
# Only a new start can find a use for a part whose share is empty, so that earns more starts.
_EMPTY_SHARE, _STARTS_FOR_EMPTY = 1e-6, 64
# The record of starts has room for half as many again as the limit, and these, for neighbours.
_SPARE_RECORDS = 16
# In sorting the screen, keys from this up mark the points that are not candidates.
_NOT_A_CANDIDATE = 1e9


class SearchSpace(NamedTuple):
    """What is known of a domain before any value is.

    Attributes:
        points: The points to screen. The first is central.
        near: For each point, the indices of some points close to it.
        box: The bounds of each coordinate.
        piecewise: Which coordinates repeat their range at 2, 4 and so on. A descent keeps to one
            piece.
        shares: Which coordinates, at zero, leave some others with no effect and so no gradient.
        neighbours: Returns starts next to a minimum, as rows that are NaN where there is none.
        redrawn: Rows of the fractions by which the incumbent moves towards a screened point.
    """

    points: np.ndarray
    near: np.ndarray
    box: Box
    piecewise: np.ndarray
    shares: np.ndarray
    neighbours: Callable[[Array], Array]
    redrawn: np.ndarray


class Effort(NamedTuple):
    """How hard to search.

    Attributes:
        candidates: The most candidates that are tried.
        margin: A candidate is tried only if its screened value is within this of the incumbent's.
        patience: If positive, the number of starts is this plus twice as many as it took to find
            the latest new minimum.
        max_starts: The limit on that number. All are spent while no feasible minimum is known.
        lanes: The number of descents in a batch.
        lower_neighbours: A point is a candidate if at most this many near points are lower.
        min_starts: The fewest starts, if the screen has so many usable points.
        break_ties: Whether ties are expected, so that each descent first favours a low tie-breaker.
    """

    candidates: int
    margin: float
    patience: int
    max_starts: int
    lanes: int
    lower_neighbours: int = 0
    min_starts: int = 0
    break_ties: bool = False


class Screen(NamedTuple):
    """The search space's points followed by any given starts, and their merits."""

    points: Array
    merits: Array
    least_tie_breaker: Array


class Tally(NamedTuple):
    """How many starts were made, how many reached the best value, and the next value, or inf.

    A `singular` minimum has a tie-breaker that is as good as infinite.
    """

    starts: Array
    reached: Array
    runner_up: Array
    singular: Array


class _Ranked(NamedTuple):
    """A minimum, and how it compares with others.

    Attributes:
        key: It orders feasible results by their value, and then the rest by their violation.
        cutoff: The value that another descent must beat, or inf unless this one succeeded.
    """

    minimum: Minimum
    key: Array
    cutoff: Array
    degenerate: Array


class _Search(NamedTuple):
    """The state of the multistart.

    Attributes:
        lanes: A batch of descents. A single one has no batch axis, which keeps its program small.
        numbers: The serial number of each lane's start.
        values: The value at which each start ended, by its serial number.
        tried: The number of the incumbent's neighbours that were tried.
        drawn: The number of starts that were not neighbours.
        starts: The number of all starts.
    """

    lanes: Descent
    numbers: Array
    values: Array
    best: _Ranked
    tried: Array
    drawn: Array
    starts: Array


def piece_index(x: Array) -> Array:
    """Return the piece k of a piecewise coordinate, which runs from 2k to 2k + 1."""
    return jnp.floor(x / 2 + 0.25)


def global_minimum(
    objective: Objective,
    screen: Screen,
    constraints: int,
    space: SearchSpace,
    effort: Effort,
    optimizer: UserFunction | None = None,
) -> tuple[Minimum, Tally]:
    """Return the best minimum that the starts lead to. It is not differentiable."""
    box, centre, single = space.box, screen.points[0], effort.lanes == 1
    order, candidate_merits, usable = _sorted_screen(screen, space.near, effort)
    records = max(effort.max_starts, len(candidate_merits)) * 3 // 2 + _SPARE_RECORDS

    def batched(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return function if single else jax.vmap(function)

    def exceeds(minimum: Minimum, by: float) -> Array:
        tie_breaker = minimum.tie_breaker
        return (tie_breaker > screen.least_tie_breaker + by) | (tie_breaker == jnp.inf)

    def ranked(minimum: Minimum) -> _Ranked:
        solved, violation = minimum.status == Status.SUCCESS, minimum.violation
        degenerate = exceeds(minimum, _DEGENERATE)
        cost = jnp.where(degenerate, _DEGENERATE_COST, 0.0)
        score = minimum.value + jnp.where(exceeds(minimum, _SINGULAR), cost + _SINGULAR_COST, cost)
        # A descent that did not finish, yet got clearly lower, shows that a minimum is not global.
        key = jnp.where(solved, score, score + _SAME_VALUE)
        key = jnp.where(violation <= FEASIBLE, key, 1e100 * jnp.minimum(violation, 1e100))
        return _Ranked(minimum, key, jnp.where(solved, score, jnp.inf), degenerate)

    def closed(lane: Descent, incumbent: Array) -> tuple[Descent, _Ranked, Array]:
        """Return a lane in its next round or else idle, its result, and a value to record."""
        minimum, following, again = descent.end_round(lane, box)
        finished, result = (lane.stage == descent.ROUND_OVER) & ~again, ranked(minimum)
        value = jnp.where(finished & (minimum.status == Status.SUCCESS), minimum.value, jnp.inf)
        penalised = descent.penalised_value(lane.iterate, lane.tie_weight)
        value = jnp.where(lane.stage == descent.PRUNED, penalised, value)
        value = jnp.where(lane.stage == descent.DUPLICATE, incumbent, value)
        idle = lane._replace(
            stage=jnp.where(lane.stage > descent.RUNNING, descent.IDLE, lane.stage)
        )
        result = result._replace(key=jnp.where(finished, result.key, jnp.inf))
        return select(again, following, idle), result, value

    def record(state: _Search) -> _Search:
        """Record the descents that have ended, and begin the next round of those that need one."""
        old = state.best
        lanes, results, values = batched(lambda lane: closed(lane, old.minimum.value))(state.lanes)
        leader = results if single else take(results, jnp.argmin(results.key))
        better = leader.key < old.key - _LEAST_GAIN
        places = jnp.reshape(state.numbers, (-1, 1)) == np.arange(records)[None, :]
        values = jnp.min(jnp.where(places, jnp.reshape(values, (-1, 1)), jnp.inf), axis=0)
        return state._replace(
            lanes=lanes,
            values=jnp.minimum(state.values, values),
            best=select(better, leader, old),
            tried=jnp.where(better & (leader.cutoff < old.cutoff - _CLEAR_GAIN), 0, state.tried),
        )

    def refill(state: _Search) -> _Search:
        """Give the idle lanes new starts, from the three sources in order."""
        (best, _, cutoff, degenerate), idle = state.best, state.lanes.stage == descent.IDLE
        solved, position = best.status == Status.SUCCESS, _count_before(idle)
        inwards = best.x + np.where(space.piecewise, 0.0, _INWARD_FRACTION) * (centre - best.x)
        neighbours = jnp.vstack([jnp.where(degenerate, inwards, jnp.nan), space.neighbours(best.x)])
        exists = solved & jnp.all(jnp.isfinite(neighbours), axis=1)
        # `first`, `second` and `third` are the positions at which the sources run out.
        first = jnp.sum(candidate_merits < cutoff + effort.margin)
        if effort.min_starts:
            first = jnp.maximum(first, jnp.minimum(effort.min_starts, usable))
        first = jnp.maximum(first - state.drawn, 0)
        second = first + jnp.maximum(jnp.sum(exists) - state.tried, 0)
        wanted, most = jnp.int64(0), jnp.minimum(effort.max_starts, usable)
        if effort.patience:
            has_empty = jnp.any(space.shares & (best.x < _EMPTY_SHARE))
            wanted = _budget(state.values, best.value, has_empty, effort)
            # A feasible descent that did not converge still leaves a point from which to redraw.
            redraws = best.violation <= FEASIBLE
            most = jnp.where(redraws, records, most)
        third = jnp.maximum(second, jnp.where(solved, wanted, most) - state.starts)
        taken = idle & (position < jnp.minimum(third, records - state.starts))
        nearby = taken & (position >= first) & (position < second)
        ranks = jnp.where(exists, _count_before(exists), -1)

        def begin(index: Array, nearby: Array, rank: Array, taken: Array) -> Descent:
            def screened(index: Array) -> Array:
                return _row(screen.points, _row(order, jax.lax.rem(index, jnp.maximum(usable, 1))))

            if effort.patience:
                later = jnp.maximum(index - len(candidate_merits), 0) * redraws
                fractions = _row(space.redrawn, jax.lax.rem(later >> 1, len(space.redrawn)))
                donor = _row(screen.points, jax.lax.rem(later, len(space.points)))
                redrawn = best.x + fractions * (donor - best.x)
                x = jnp.where(later & 1 == 1, redrawn, screened(index - (later + 1 >> 1)))
            else:
                x = screened(index)
            neighbour = jnp.sum(jnp.where((ranks == rank)[:, None], neighbours, 0.0), axis=0)
            x = jnp.where(nearby, neighbour, x)
            offset = _offset(x, space)
            if optimizer is not None:
                x = offset + optax_descent(
                    lambda u: objective(offset + u), x - offset, box, optimizer, taken
                )
            heavy = (jax.lax.rem(index, _PENALTY_PERIOD) == 2) | (~solved & (index > effort.lanes))
            penalty = jnp.where(heavy, _HEAVY_PENALTY, _LIGHT_PENALTY)
            ties = (effort.break_ties | degenerate) & (screen.least_tie_breaker < jnp.inf)
            heavy = jax.lax.rem(index, _TIE_PERIOD) == 0
            weight = jnp.where(ties, jnp.where(heavy, _HEAVY_TIE_WEIGHT, _LIGHT_TIE_WEIGHT), 0.0)
            return descent.begin(x, offset, constraints, penalty, weight)

        drawn = taken & ~nearby
        indices = state.drawn + _count_before(drawn) + drawn - 1
        new = batched(begin)(indices, nearby, state.tried + position - first, taken)
        return state._replace(
            lanes=batched(select)(taken, new, state.lanes),
            numbers=jnp.where(taken, state.starts + position, state.numbers),
            tried=state.tried + jnp.sum(nearby),
            drawn=state.drawn + jnp.sum(drawn),
            starts=state.starts + jnp.sum(taken),
        )

    def run(lanes: Descent, best: _Ranked) -> Descent:
        """Iterate until half of the running descents have stopped."""
        half = 0 if single else jnp.sum(lanes.stage == descent.RUNNING) >> 1

        def at(progress: tuple[Iterate, Array]) -> Descent:
            return lanes._replace(iterate=progress[0], stage=progress[1])

        def advance(lane: Descent) -> tuple[Iterate, Array]:
            new = descent.advance(objective, lane, box, best.minimum.x, best.cutoff)
            if single:
                return new
            return select(lane.stage == descent.RUNNING, new, (lane.iterate, lane.stage))

        last = packed_loop(
            lambda progress: jnp.sum(progress[1] == descent.RUNNING) > half,
            lambda progress: batched(advance)(at(progress)),
            (lanes.iterate, lanes.stage),
        )
        return at(last)

    def step(state: _Search) -> _Search:
        new = refill(record(state))
        return new._replace(lanes=run(new.lanes, new.best))

    zero, infinity, count = jnp.float64(0.0), jnp.float64(jnp.inf), jnp.int64(0)
    blank = descent.begin(centre, _offset(centre, space), constraints, zero + 1, zero)
    # Like any pruned descent, this one gives way to a start. It has nothing to record.
    blank, number = blank._replace(stage=jnp.int32(descent.PRUNED)), jnp.int64(records)
    lanes, numbers = (blank, number) if single else stack([(blank, number)] * effort.lanes)
    best = _Ranked(descent.unsolved(centre, constraints), zero + 1e200, infinity, jnp.array(False))
    first = _Search(lanes, numbers, jnp.full(records, infinity), best, count, count, count)
    last = packed_loop(lambda state: jnp.any(state.lanes.stage != descent.IDLE), step, first)
    minimum = last.best.minimum
    reached = last.values < minimum.value + _SAME_VALUE
    runner_up = jnp.min(jnp.where(reached, jnp.inf, last.values))
    return minimum, Tally(last.starts, jnp.sum(reached), runner_up, exceeds(minimum, _SINGULAR))


def _count_before(flags: Array) -> Array | int:
    """Return how many flags are set before each one of a vector. A scalar has none before it."""
    if not flags.ndim:
        return 0
    return jnp.sum(np.tri(len(flags), k=-1, dtype=bool) & flags[None, :], axis=1)


def _row(table: AnyArray, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _offset(x: Array, space: SearchSpace) -> Array:
    """Return how far the pieces that hold x lie from the box."""
    if not np.any(space.piecewise):
        return jnp.float64(0.0)
    return jnp.where(space.piecewise, 2 * piece_index(x), 0.0)


def _sorted_screen(screen: Screen, near: np.ndarray, effort: Effort) -> tuple[Array, Array, Array]:
    """Return the order in which to try the points, the candidates' merits, and how many are usable.

    Given starts come first, then the candidates by merit, then the rest by their lower neighbours.
    """
    given = len(screen.points) - len(near)
    merits = once(jnp.where(jnp.isfinite(screen.merits), screen.merits, jnp.inf))
    here, others, index = merits[: len(near), None], merits[near], np.arange(len(near))
    lower = jnp.sum((others < here) | ((others == here) & (near < index[:, None])), axis=1)
    keys = jnp.where(
        lower > effort.lower_neighbours,
        _NOT_A_CANDIDATE * (lower + index / len(near)),
        jnp.minimum(here[:, 0], _NOT_A_CANDIDATE / 10),
    )
    keys = jnp.where(merits < jnp.inf, jnp.append(keys, np.full(given, -1e300)), jnp.inf)
    keys, order = jax.lax.sort_key_val(keys, np.arange(len(keys)))
    candidates = jnp.where(keys < _NOT_A_CANDIDATE, keys, jnp.inf)[: effort.candidates + given]
    return order, candidates, jnp.sum(merits < jnp.inf)


def _budget(values: Array, best: Array, has_empty: Array, effort: Effort) -> Array:
    """Return how many starts to make in all, given the values of those so far."""
    bins = jnp.log(jnp.maximum(values - best, _SAME_VALUE) / _SAME_VALUE) / _BIN_WIDTH
    in_bin = jnp.floor(bins)[:, None] == np.arange(_BINS, dtype=float)[None, :]
    first_seen = jnp.min(jnp.where(in_bin, np.arange(len(values))[:, None], len(values)), axis=0)
    latest = jnp.max(jnp.where(first_seen < len(values), first_seen, 0))
    wanted = effort.patience + 2 * latest + _STARTS_FOR_EMPTY * has_empty
    return jnp.minimum(wanted, effort.max_starts)

"""The map from a box of coordinates to the plans of a template. Bounds are reached exactly.

Times are measured in lives, so that the search sees those that matter however long the test is.
A criterion has a kink where a change of stress meets an inspection. So the range of a free change
is cut at the inspections, and that of a free inspection at the changes, into smooth pieces.

The scales are empirical, and benchmarks/search_audit.py tests them.
"""

import abc
import dataclasses
from collections.abc import Iterator, Sequence
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core import limits
from altjax._core.labels import of_one_structure
from altjax._core.parameters import Values
from altjax._core.pytree import replace, take
from altjax._core.status import Check, InputError
from altjax._core.types import Number, PyTree
from altjax._design.search.blocks import Block, Blocks
from altjax._experiment.censoring.schemes import (
    AbstractCensoring,
    Complete,
    TypeI,
    awaited_hazard,
    kinks,
)
from altjax._experiment.free import Free, Setting, frees, is_bare, is_free, span
from altjax._experiment.plan import Plan
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.builtin import AbstractSteps
from altjax._experiment.profiles.segments import ROUNDING, Stress, held
from altjax._models.base import AbstractModel
from altjax._models.inversion import LOG_HUGE
from altjax._models.quantiles import log_quantile, time_at
from altjax._numerics.solvers.multistart import piece_index
from altjax._numerics.special.elementary import running_sum
from altjax._observations.kinds import observation_of

# A search stays this far inside a piece, so that a derivative at its edge is the piece's own.
_EDGE_MARGIN = 2 * ROUNDING
# A search awaits all but exp(-this) of the units at most: a test of all has no smooth duration.
_LAST_HAZARD = 16.0
# Time is resolved finely near either end of its range, within about one life divided by this.
_RESOLUTION = 4.0
# Where no life is known, as along a slope, that holds for the last of so many parts of the range.
_LATE = 100.0
# The exposure by an inspection, in lives, counts as at least this in scaling a change time.
_LEAST_EXPOSURE = 1e-4
# The limits on `early` and `late` in `between`, which keep its formula from 0 / 0 and overflow.
_LEAST_CROWDING, _MOST_CROWDING = 1e-3, 1e10
# In a test without an end time, steps are measured by the time to at most this cumulative hazard.
_GREATEST_STEP_HAZARD = 2.0
# Their weights share out most of that time, and only a tiny last weight leads far past it.
_SHARED_TIME, _EXTRA_TIME = 0.9, 0.1
# A free fraction of failures is spaced geometrically in its cumulative hazard plus this.
_HAZARD_OFFSET = 0.02
_MEDIAN = np.log(2)


class AbstractTemplate(abc.ABC):
    """A template that is more than a plan with free numbers."""

    _keeps_groups: ClassVar[bool] = False
    """Whether each group that has a share must get a whole unit."""

    @abc.abstractmethod
    def _outline(self, model: AbstractModel, params: Values, cursor: "Cursor") -> Plan:
        """Return a plan, which may still hold `Free` numbers."""

    def _levels(self) -> list[Stress]:
        """Return the stresses that are known before any plan is built."""
        return []

    def _checks(self) -> Iterator[Check]:
        for free in frees(self):
            yield from free._checks()


@jax.jit
def between(
    low: Number, high: Number, x: Array, early: Number | None = None, late: Number | None = None
) -> Array:
    """Map x from [0, 1] to [low, high], evenly in log(1 + early f) - log(1 + late (1 - f)).

    Here f is the fraction of the way. Without `early` that is geometric, if `low` is positive.
    """
    if early is None:
        early = jnp.where(low > 0, (high - low) / jnp.where(low > 0, low, 1.0), 0.0)
    early = _LEAST_CROWDING + _least(early, _MOST_CROWDING)
    if late is None:
        share = jnp.expm1(x * jnp.log1p(early)) / early
    else:
        late = _least(late, _MOST_CROWDING)
        rise = jnp.expm1(x * (jnp.log1p(early) + jnp.log1p(late)))
        share = rise / (early + (1 + rise) * late / (1 + late))
    share += jax.lax.stop_gradient(jnp.where(x == 1, 1 - share, 0.0))
    value = low * (1 - share) + high * share
    return value + jax.lax.stop_gradient(jnp.clip(value, low, high) - value)


def _greatest(first: Number, *others: Number) -> Number:
    """Return the maximum, whose derivative at a tie is the first one's and not an average."""
    for other in others:
        first = jnp.where(other > first, other, first)
    return first


def _least(first: Number, other: Number) -> Array:
    return jnp.where(other < first, other, first)


def _hazard(fraction: Number) -> Array:
    return -jnp.log1p(-_least(fraction, -np.expm1(-_LAST_HAZARD)))


class Cursor:
    """A reader that hands out the coordinates `x` in order, and records their layout.

    Without `x` it hands out central ones. Unless `exact`, the plan stays just short of the places
    where a criterion is not smooth.
    """

    def __init__(self, space: "Space", x: Array | None, exact: bool | Array) -> None:
        self.space, self.x, self.exact, self.used = space, x, exact, 0
        self.blocks: list[Block] = []
        self.sum_penalty: float | Array = 0.0
        self.stops_short = False

    def _next(self, block: Block) -> Array:
        self.blocks.append(block)
        self.used += block.size
        limits.enforce(self.used, limits.FREE_VARIABLES, "free variables", "Tie them in a Design.")
        if self.x is None:
            return jnp.asarray(block.centre())
        return self.x[self.used - block.size : self.used]

    def between(self, low: Number, high: Number) -> Array:
        return between(low, high, self._next(Block("bounded"))[0])

    def _weights(self, kind: Literal["shares", "steps"], size: int) -> Array:
        """Return numbers of which only the ratios matter. `sum_penalty` draws their sum to one.

        Unlike nested fractions, ratios have no corner at which a better plan is hidden.
        """
        weights = self._next(Block(kind, size, high=np.inf))
        self.sum_penalty += (jnp.sum(weights) - 1) ** 2 / 2
        return weights

    def shares(self, size: int) -> Array:
        if size == 1:
            return jnp.ones(1)
        weights = self._weights("shares", size)
        return weights / jnp.sum(weights)

    def _lives(self, levels: Stress, varied: bool, hazard: Number = _MEDIAN) -> Array:
        return self.space.lives(None if varied else len(self.blocks), levels, hazard)

    def change_times(
        self, levels: Stress, end: Number | None, varied: bool, hazard: Number = _MEDIAN
    ) -> Array:
        """Return rising times, up to any `end`. `varied` levels depend on the coordinates."""
        size = len(jax.tree.leaves(levels)[0])
        if size == 1:
            return jnp.zeros(0)
        lives = self._lives(levels, varied, hazard)[:-1]
        weights = self._weights("steps", size)
        if end is None:
            stretch = _SHARED_TIME / jnp.sum(weights) + _EXTRA_TIME / (weights[-1] + 1e-12)
            return running_sum(weights[:-1] * lives) * stretch
        # A step is measured by the smaller of its life and the test's length, smoothly.
        units = (1 + _least(end / lives, 1e30) ** 4) ** -0.25
        passed = running_sum(weights[:-1] * units)
        return passed / (passed[-1] + weights[-1]) * end

    def filled(self, tree: PyTree) -> PyTree:
        """Return a number, a vector or a dict of them, with each `Free` chosen by itself."""
        if is_free(tree):
            return self.between(tree.low, tree.high)
        if isinstance(tree, dict):
            return {name: self.filled(tree[name]) for name in sorted(tree)}
        return jnp.stack(list(map(self.filled, tree))) if isinstance(tree, tuple) else tree

    def _rising(
        self,
        kind: Literal["times", "changes"],
        times: PyTree,
        speeds: Array | list[Array] | None = None,
        edges: Array | None = None,
        latest: Number | None = None,
        last_from: Number | None = None,
    ) -> Array:
        """Return times in order, each within its bounds and leaving room for those to come.

        No time is after `latest`, and the last is not before `last_from`. `speeds` has, for each
        time, the reciprocals of the lives before and after it. `edges` are those of the pieces. A
        scheme's times have a `last_from`, and keep the gap that the kind of observation needs.
        """
        if latest is None and any(map(is_bare, times)):
            raise InputError("Without an end time, one free change time needs Free(low, high).")
        apart, last_from = last_from is not None, 0.0 if last_from is None else last_from
        lows, highs = span(times, (0.0, 1e300))
        ceilings = [highs[-1] if latest is None else _least(highs[-1], latest)]
        gap = self.space.least_gap * ceilings[0] if apart and self.space.least_gap else 0.0
        for high in highs[-2::-1]:
            ceilings.insert(0, _least(high, ceilings[0] - gap))
        block = Block(kind, len(frees(times)), 1 if edges is None else len(edges) - 1)
        places, chosen = iter(self._next(block)), [jnp.float64(0.0)]
        for index, time in enumerate(times):
            if is_free(time):
                x, high = next(places), ceilings[index]
                low = _greatest(
                    lows[index], chosen[-1] + gap, last_from * (index == len(times) - 1)
                )
                if edges is not None and block.pieces > 1:
                    x, low, high = self._in_piece(x, edges, low, high)
                early, late = None, _LATE
                if speeds is not None:
                    before, after = speeds[index]
                    if kind == "changes" and block.pieces > 1:
                        # If few have failed by an inspection, doubling their exposure matters.
                        after /= jnp.clip(high * before, _LEAST_EXPOSURE, 1.0)
                    early, late = (_RESOLUTION * (high - low) * speed for speed in (before, after))
                time = between(low, high, x, early, late)
            chosen.append(time)
        return jnp.stack(chosen[1:])

    def _in_piece(
        self, x: Array, edges: Array, low: Number, high: Number
    ) -> tuple[Array, Number, Number]:
        """Return the place of `x` within its piece, and the part of that piece in the bounds."""
        piece = jax.lax.stop_gradient(piece_index(x))
        chosen = np.arange(len(edges) - 1) == piece
        margin = jnp.where(self.exact, 0.0, _EDGE_MARGIN)
        first, last = (jnp.sum(jnp.where(chosen, side, 0.0)) for side in (edges[:-1], edges[1:]))
        low = _least(_greatest(low, first * (1 + margin)), high)
        return x - 2 * piece, low, _greatest(_least(last * (1 - margin), high), low)

    def allocation(self, shares: PyTree, groups: int) -> PyTree:
        """Return shares that sum to one, each within its bounds."""
        if is_bare(shares):
            return self.shares(groups)
        if not isinstance(shares, tuple):
            return shares
        lows, highs = span(shares, (0.0, 1.0))
        free = [index for index, share in enumerate(shares) if is_free(share)]
        chosen, left = list(shares), 1 - sum(share for share in shares if not is_free(share))
        if all(is_bare(shares[index]) for index in free):
            for index, part in zip(free, self.shares(len(free)), strict=True):
                chosen[index] = left * part
            return jnp.stack(chosen)
        for position, index in enumerate(free[:-1]):
            later = np.array(free[position + 1 :])
            low = jnp.maximum(lows[index], left - highs[later].sum())
            chosen[index] = self.between(low, jnp.minimum(highs[index], left - lows[later].sum()))
            left -= chosen[index]
        chosen[free[-1]] = jnp.maximum(left, 0.0)
        return jnp.stack(chosen)

    def _scheme(
        self, scheme: AbstractCensoring, profiles: Sequence[AbstractProfile], varied: bool
    ) -> AbstractCensoring:
        return scheme._chosen(_Chooser(self, varied, profiles)) if frees(scheme) else scheme

    def plan(self, template: Plan) -> Plan:
        profiles = tuple(
            profile._chosen_levels(_Chooser(self, True)) for profile in template.profiles
        )
        censoring = template.censoring
        varied = self.used > 0
        if isinstance(censoring, tuple):
            pairs = zip(censoring, profiles, strict=True)
            censoring = tuple(self._scheme(scheme, [profile], varied) for scheme, profile in pairs)
        else:
            censoring = self._scheme(censoring, profiles, varied)
        plan = replace(template, profiles=profiles, censoring=censoring)
        varied |= self.stops_short
        return replace(
            plan,
            profiles=tuple(
                profile._chosen_times(_Chooser(self, varied, scheme=scheme))
                for profile, scheme in plan._groups()
            ),
            allocation=self.allocation(template.allocation, len(profiles)),
        )


@dataclasses.dataclass(frozen=True)
class _Chooser:
    """The `Chooser` of a scheme under some `profiles`, or of a profile under a `scheme`.

    `varied` says whether the levels depend on the coordinates.
    """

    cursor: Cursor
    varied: bool
    profiles: Sequence[AbstractProfile] = ()
    scheme: AbstractCensoring = dataclasses.field(default_factory=Complete)

    def _needed(self) -> list[Number]:
        return [profile._last_needed() for profile in self.profiles]

    def number(self, setting: PyTree) -> PyTree:
        return self.cursor.filled(setting)

    def end(self, time: Setting, earliest: Number = 0.0) -> Number:
        if not isinstance(time, Free):
            return time
        return self.cursor.between(_greatest(time.low, *self._needed(), earliest), time.high)

    def fraction(self, fraction: Setting) -> Number:
        """Measure a fraction by its cumulative hazard, in which a test's duration is smooth."""
        if not isinstance(fraction, Free):
            return fraction
        cursor, least, most = self.cursor, fraction.low, fraction.high
        x, low, high = cursor._next(Block("bounded"))[0], _hazard(least), _hazard(most)
        value = -jnp.expm1(-between(low, high, x, (high - low) / (low + _HAZARD_OFFSET)))
        cursor.stops_short = True
        bound = jnp.where(x == 0, least, jnp.where((x == 1) & cursor.exact, most, value))
        return value + jax.lax.stop_gradient(jnp.clip(bound, least, most) - value)

    def set_times(self, times: PyTree, end: Number | None) -> PyTree:
        if not frees(times):
            return times
        needed = _greatest(*self._needed()) if end is None else 0.0
        steps = [profile for profile in self.profiles if isinstance(profile, AbstractSteps)]
        if len(steps) < len(self.profiles):
            return self.cursor._rising("times", times, latest=end, last_from=needed)
        levels = jax.tree.map(
            lambda *groups: jnp.hstack(groups), *of_one_structure([p._levels() for p in steps])
        )
        stepped = any(profile._count() > 1 for profile in steps)
        speeds = jnp.sum(1 / self.cursor._lives(levels, self.varied)) * np.array([1.0, stepped])
        known = [time for profile in steps for time in profile._set_changes()]
        edges = jnp.sort(jnp.array([0.0, *known, 1e300])) if known else None
        return self.cursor._rising("times", times, [speeds] * len(times), edges, end, needed)

    def change_times(self, levels: Stress, times: PyTree) -> PyTree:
        if not frees(times):
            return times
        scheme, changes = self.scheme, len(jax.tree.leaves(levels)[0]) - 1
        end, inspections = scheme._end(), kinks(scheme)
        if is_bare(times) and not (len(inspections) and changes):
            hazard = (
                _MEDIAN
                if end is not None
                else jnp.minimum(awaited_hazard(scheme), _GREATEST_STEP_HAZARD)
            )
            return self.cursor.change_times(levels, end, self.varied, hazard)
        times = (times,) * changes if is_bare(times) else times
        speeds = 1 / self.cursor._lives(levels, self.varied)
        edges = jnp.append(0.0, inspections) if len(inspections) else None
        pairs = jnp.stack([speeds[:-1], speeds[1:]], axis=1)
        return self.cursor._rising("changes", times, pairs, edges, end)

    def corner_times(self, times: PyTree) -> PyTree:
        return self.cursor._rising("times", times) if frees(times) else times

    def within_cycle(self, period: Number) -> "_Chooser":
        return _Chooser(self.cursor, True, scheme=replace(TypeI(1.0), time=period))


class Space:
    """The plans of a template, by coordinates.

    `stops_short` says that an exact plan can differ by a jump from the one that a search sees.
    """

    def __init__(
        self, template: Plan | AbstractTemplate, model: AbstractModel, params: Values
    ) -> None:
        self._template, self._model, self._params = template, model, params
        self.least_gap = observation_of(model).least_gap(model)
        self._frozen = jax.lax.stop_gradient((model, params))
        self._lives: dict[int | None, Array] = {}
        self._log_median: Array | None = None
        self.centre, cursor = self._build(None, True)
        self.blocks: Blocks = tuple(cursor.blocks)
        self.size, self.stops_short = cursor.used, cursor.stops_short

    def _build(self, x: Array | None, exact: bool | Array) -> tuple[Plan, Cursor]:
        cursor, plan = Cursor(self, x, exact), self._template
        if isinstance(plan, AbstractTemplate):
            plan = plan._outline(self._model, self._params, cursor)
        return cursor.plan(plan), cursor

    def lives(self, block: int | None, levels: Stress, hazard: Number) -> Array:
        """Return the time to a cumulative hazard at each level.

        If the levels do not depend on the coordinates, the number of their `block` caches them.
        Lives only scale coordinates, so they need a derivative in nothing but those.
        """
        if block in self._lives:
            return self._lives[block]
        model, params = self._frozen
        log_scales = jax.vmap(lambda level: model._shortcuts.log_scale(params, level))(levels)
        if hazard is _MEDIAN and log_scales is not None:
            # The median at unit scale may need a root, so the central plan finds it for all others.
            if self._log_median is None:
                median = log_quantile(model, params, jnp.float64(0.5), held(take(levels, 0)))
                self._log_median = jax.lax.stop_gradient(median - log_scales[0])
            lives = jnp.exp(_least(self._log_median + log_scales, LOG_HUGE))
        else:
            lives = jax.vmap(lambda at: time_at(model, params, jnp.asarray(hazard), held(at)))(
                levels
            )
        lives = jnp.where(lives < 1e100, _greatest(lives, 1e-100), 1e100)
        if block is not None:
            lives = self._lives[block] = jax.lax.stop_gradient(lives)
        return lives

    def plan(self, x: Array, exact: bool | Array = True) -> tuple[Plan, float | Array]:
        """Return the plan at a point, and a penalty that is zero at only one point of each plan."""
        plan, cursor = self._build(x, exact)
        return plan, cursor.sum_penalty

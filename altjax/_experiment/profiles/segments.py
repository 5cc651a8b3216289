"""The one form to which every profile reduces: consecutive flat or sloping segments.

Whatever does not depend on the time asked for is computed for all segments at once. Under `vmap`
that part is shared, so that rows of data cost rows plus segments, not their product.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.labels import is_labels
from altjax._core.precision import namespace
from altjax._core.pytree import pytree, replace, select, static, take
from altjax._core.types import AnyArray, Number, PyTree
from altjax._experiment.profiles.extent import FEW_SEGMENTS, WHOLE, Extent
from altjax._numerics.quadrature import tanh_sinh
from altjax._numerics.special.elementary import shifted

T = TypeVar("T")

Level: TypeAlias = Number | Mapping[str, Number | str]
"""A stress as the user gives it: a number, or a dict of numbers by stress name."""

Stress: TypeAlias = Any
"""A `Level` as arrays."""

NEVER = 1e100
"""A time that is not reached. It is finite, so that derivatives at it are zero and not NaN."""

SlopeRule: TypeAlias = tuple[int, float, float]
"""The arguments of the tanh-sinh rule for integrals along a sloping segment."""

FULL_SLOPE_RULE: SlopeRule = (80, 4.0, 3.0)
"""Its nodes come nearest to the start, where a ramp from zero stress may be singular."""

# Moves a ramp that starts at zero stress off the point where a power law is undefined.
_INSTANT = 1e-100

ROUNDING = 1e-11
"""Times that differ by this share are one time.

A running sum of the 100,000 durations that a profile may have can be off by that many half
roundings, each of 1.1e-16.
"""

# After very many cycles that share of the time would cover whole segments, so it is capped at this
# share of a segment. That still exceeds a few roundings until 1e10 such segments have passed.
_MOST_OF_SEGMENT = 1e-5


def rounding_margin(time: AnyArray, length: AnyArray) -> Array:
    """Return how far past the end of a segment of this length a time still counts as that end."""
    time, length = jax.lax.stop_gradient((time, length))
    return jnp.minimum(ROUNDING * time, _MOST_OF_SEGMENT * length)


class Segment(NamedTuple):
    """From `start`, stress is `level + rate * elapsed`. A flat segment has no `rate`.

    A label never changes within a segment, and its rate is a plain zero.
    """

    start: AnyArray
    level: Stress
    rate: Stress

    def after(self, elapsed: AnyArray) -> Stress:
        if self.rate is None:
            return self.level
        return jax.tree.map(
            lambda rate, level: level if is_labels(level) else level + rate * (elapsed + _INSTANT),
            self.rate,
            self.level,
        )

    def values(self, function: Callable[[Array, Stress], Array], elapsed: Array) -> Array:
        """Return `function(time, stress)` at each of some elapsed times."""
        return jax.vmap(lambda x: function(self.start + x + _INSTANT, self.after(x)))(elapsed)


Gain: TypeAlias = Callable[[Segment, Array], Array]
"""What is gained within a segment, in an elapsed time."""


@pytree
class Segments:
    """The segments of a profile, as arrays. Flat ones have no `rates`.

    Attributes:
        extent: Which of the segments belong to the profile that is meant.
        pin: A time, with the segment and the cycle that are in force then. Time alone cannot point
            at an empty step.
    """

    starts: AnyArray
    levels: Stress
    rates: Stress = None
    extent: Extent = WHOLE
    pin: PyTree = None
    rule: SlopeRule = static(default=FULL_SLOPE_RULE)

    def __len__(self) -> int:
        return self.starts.shape[-1]

    @property
    def is_constant(self) -> bool:
        return len(self) == 1 and self.rates is None

    @property
    def is_short(self) -> bool:
        return len(self) <= FEW_SEGMENTS

    @property
    def is_one_piece(self) -> bool:
        """Whether stress follows one straight line for ever."""
        return len(self) == 1

    @property
    def each(self) -> Segment:
        return Segment(self.starts, self.levels, self.rates)

    @property
    def periods(self) -> AnyArray:
        """For each segment, the time after which it comes again."""
        return np.full(self.starts.shape, NEVER)

    def of_segment(self, index: Array) -> Self:
        """Return the profile to which a segment belongs."""
        return replace(self, extent=self.extent.of_segment(index))

    def _place(self, time: Array) -> tuple[Array, Array | None]:
        """Return the segment that is in force at a time, and any cycles that have passed.

        At a change, and within `ROUNDING` after it, that is still the earlier segment.
        """
        earlier = time if len(self) == 1 else (1 - ROUNDING) * jax.lax.stop_gradient(time)
        return self.extent.locate(self.starts, earlier), None

    def at(self, time: Array) -> "Moment":
        index, cycles = self._place(time)
        if self.pin is not None:
            index, cycles = select(time == self.pin[0], self.pin[1:], (index, cycles))
        return Moment(self, time, index, None, cycles)

    def pinned(self, moment: "Moment") -> Self:
        """Return the profile, such that `at(moment.time)` gives that moment's segment and cycle."""
        return replace(self, pin=(moment.time, moment.index, moment.cycles))

    def segment_at(self, moment: "Moment") -> Segment:
        return self.pick(self.each, moment.index)

    def stress_after(self, segment: Segment, elapsed: AnyArray) -> Stress:
        """Return `segment.after(elapsed)`, but exactly 0 where a slope ends at 0 within rounding.

        A power law is undefined just below 0, and just above it the power is not off.
        """
        stress = segment.after(elapsed)
        if self.rates is None or self.is_one_piece:
            return stress

        def settled(rate: AnyArray, level: Stress, value: Stress) -> Stress:
            if is_labels(level):
                return value
            margin = rounding_margin(jnp.abs(rate) * (segment.start + elapsed), jnp.abs(level))
            error = jax.lax.stop_gradient(value)
            return value - jnp.where(jnp.abs(error) < 2 * margin, error, 0.0)

        return jax.tree.map(settled, segment.rate, segment.level, stress)

    def as_steps(self) -> "Segments":
        """Return the segments that a report lists as steps."""
        return self

    def split(self, times: Array) -> "Segments":
        """Return the same profile, with segments that also begin at these times."""

        def begun(time: Array) -> Segment:
            # With no allowance for rounding: a level must not outlast its change.
            segment = self.pick(self.each, self.extent.locate(self.starts, time))
            elapsed = jnp.where(time < NEVER, time - segment.start, 0.0)
            return Segment(time, segment.after(elapsed), segment.rate)

        both = jax.tree.map(jnp.append, self.each, jax.vmap(begun)(times))
        # A new segment at the very start of an old one is the end of the one before.
        order = jnp.argsort(jnp.roll(both.start, len(times)))
        starts, levels, rates = take(both, (order - len(times)) % len(order))
        return Segments(starts, levels, rates, rule=self.rule)

    def pick(self, columns: T, index: Array) -> T:
        """Return one segment's entry of every array in a pytree."""
        if len(self) == 1:
            return jax.tree.map(lambda column: column[0], columns)
        if not self.is_short:
            return take(columns, index)
        return _picked(columns, index)

    def _closed(self) -> tuple[Array, Array]:
        """Return when the next segment starts, and whether it follows in the same profile."""
        following = jnp.concatenate([self.starts[1:], jnp.full(1, NEVER)])
        return following, (following < NEVER) & ~self.extent.lasts(len(self))

    def lengths(self) -> Array:
        """Return how long each segment lasts, or zero if it has no end."""
        following, closed = self._closed()
        return jnp.where(closed, following - self.starts, 0.0)

    def ends(self, end: Array) -> Array:
        """Return when each segment stops in a test that ends at `end`."""
        changes = self.starts[1:]
        return jnp.append(jnp.where(changes <= end, changes, end), end)

    def durations(self, end: Number) -> Array:
        """Return how long each segment lasts in a test that ends at `end`."""
        ends = self.ends(jnp.asarray(end))
        return ends - shifted(ends)

    def final_stresses(self, end: Array) -> Stress:
        """Return each segment's stress at the time at which it stops."""
        return self.each.after(self.durations(end))

    def gained_before(self, moment: "Moment", gain: Gain, ageing: bool) -> Array | float:
        """Return the sum of what was gained before the moment's own segment began."""
        if len(self) == 1:
            return 0.0
        closed = jax.tree.map(lambda column: column[:-1], (self.each, self.lengths()))
        amounts = jnp.append(jax.vmap(gain)(*closed), 0.0)
        return self.pick(self.extent.before(amounts), moment.index)

    def flat_integral(self, moment: "Moment", function: Callable[[Stress], Array]) -> Array:
        """Return the integral of a function of stress over flat segments, up to a moment."""
        values = jax.vmap(function)(self.levels)
        if len(self) == 1:
            return values[0] * moment.time
        return _flat_integral(self, values, moment.time, moment.index)

    def time_to_gain(self, amount: Array, scales: Array) -> Array:
        """Return when the integral of 1 / scale over flat segments reaches `amount`."""
        start, elapsed = self._place_of_gain(amount, scales)
        return start + elapsed

    def _place_of_gain(self, amount: Array, scales: Array) -> tuple[Array, Array]:
        """Return `time_to_gain` as the start of its segment and the time since."""
        before = self.extent.before(self.lengths() / scales)
        index = self.extent.locate(before, amount)
        start, gained, scale = self.pick((self.starts, before, scales), index)
        return start, (amount - gained) * scale


# These are jitted so that they are traced once, and so that their constants do not become numbers
# of a user's program.
@jax.jit
def _picked(columns: T, index: Array) -> T:
    chosen = np.arange(len(jax.tree.leaves(columns)[0])) == index
    return jax.tree.map(
        lambda column: jax.lax.select(chosen, column, np.zeros(column.shape, column.dtype)).sum(),
        columns,
    )


@jax.jit
def _flat_integral(profile: Segments, values: Array, time: Array, index: Array) -> Array:
    columns = profile.extent.before(values * profile.lengths()), values, profile.starts
    before, value, start = profile.pick(columns, index)
    return before + value * (time - start)


class Grid(NamedTuple):
    """Increasing nodes in one segment, at all of which one running sum gives an integral.

    `points` and `weights` are a composite rule in elapsed time, with a column for each panel.
    `passed` marks the panels before the current node. `time` is that node's time, if the model is
    to be differentiated in time.
    """

    points: Array
    weights: Array
    passed: Array
    time: Array | None


@pytree
class Moment:
    """A time under a profile, with the segment that is in force: all that a model sees of it.

    If the profile repeats, `cycles` have passed. They need not be whole: what depends on them is
    smooth, so a sum over many cycles is nearly an integral.
    """

    profile: Segments
    time: AnyArray
    index: AnyArray
    grid: Grid | None = None
    cycles: AnyArray = None

    @property
    def segment(self) -> Segment:
        return self.profile.segment_at(self)

    @property
    def stress(self) -> Stress:
        segment = self.segment
        if self.grid is not None:  # A node of a quadrature lies inside its segment.
            return segment.after(self.time - segment.start)
        return self.profile.stress_after(segment, self.time - segment.start)

    def accumulate(self, gained: Gain, *, ageing: bool = False) -> Array:
        """Return the sum so far of what each segment gains in an elapsed time.

        With `ageing`, that depends on when the segment starts.
        """
        segment = self.segment
        return self.profile.gained_before(self, gained, ageing) + gained(
            segment, self.time - segment.start
        )

    def integrate(self, function: Callable[[Stress], Array]) -> Array:
        """Return the integral so far of a function of stress."""
        if self.profile.rates is None:
            return self.profile.flat_integral(self, function)
        return self.quadrature(lambda _, stress: function(stress))

    def quadrature(
        self, function: Callable[[Array, Stress], Array], *, ageing: bool = False
    ) -> Array:
        """Return the integral so far of `function(time, stress)`, by tanh-sinh quadrature.

        With `ageing`, the function depends on the time, and not only on the stress.
        """
        nodes, weights = tanh_sinh(*self.profile.rule)

        def gained(segment: Segment, elapsed: Array) -> Array:
            inside: AnyArray = nodes
            if self.profile.rates is not None and not self.profile.is_one_piece:
                # By rounding the last nodes may lie past the end, where stress can be out of range.
                margin = rounding_margin(1 + segment.start / (abs(elapsed) + _INSTANT), 1.0)
                inside = jnp.minimum(nodes, 1 - 2 * margin)
            return elapsed * jnp.sum(weights * segment.values(function, elapsed * inside))

        if (grid := self.grid) is None:
            return self.accumulate(gained, ageing=ageing)
        values = self.segment.values(function, grid.points.ravel()).reshape(grid.points.shape)
        gains = jnp.sum(grid.weights * values, axis=0)
        total = self.profile.gained_before(self, gained, ageing) + jnp.dot(grid.passed, gains)
        if grid.time is None:
            return total
        # Zero, but it carries the derivative in the time alone.
        return total + (self.time - grid.time) * function(self.time, self.stress)


def held(level: Stress) -> Segments:
    """Return the segments of a stress that stays at one level for ever."""
    reshape = namespace(level).reshape
    return Segments(np.zeros(1), jax.tree.map(lambda value: reshape(value, (1,)), level))

"""Censoring schemes under which some survivors leave while the test goes on."""

from collections.abc import Callable, Iterator
from typing import ClassVar, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core import limits
from altjax._core.precision import namespace
from altjax._core.pytree import assign, pytree, replace, weighted_sum
from altjax._core.sharding import varying, while_loop
from altjax._core.status import Check, InputError, finite, is_traced, verify
from altjax._core.types import AnyArray, Numbers, PyTree
from altjax._experiment.censoring.schemes import (
    COUNT_TOLERANCE,
    AbstractCensoring,
    Actions,
    HazardAt,
    positive_time_checks,
    stopped_at,
)
from altjax._experiment.censoring.units_at_risk import Removals
from altjax._experiment.censoring.windows import ThinnedWindow, Window
from altjax._experiment.free import (
    END_TOLERANCE,
    Chooser,
    Setting,
    Settings,
    Stored,
    frees,
    is_free,
    number,
    numbers,
    span,
)
from altjax._experiment.profiles.segments import NEVER

T = TypeVar("T")

# More windows than this are taken in turn, so that memory does not grow as their number times that
# of the steps. It is empirical: with 1,000 steps, a batch needs some 200 MB.
_WINDOWS_AT_ONCE = 16

_Stage: TypeAlias = Callable[[Array, Array, PyTree], tuple[Array, Array, Array]]
"""One removal, from the lives, the mask of units on test, and the removal's own settings.

It returns its time, the mask of the units that survive to then, and how many of them leave.
"""

# Infinite lives are cut to this, so that they come before the inf that marks units not on test.
_LONGEST_LIFE = 1e300
# Up to so many failures, each looks at all the units: that compiles to less, and suits a batch.
_FEW_FAILURES = 256


def _in_random_order(
    key: Array, lives: Array, member: Array, stage: _Stage, settings: PyTree
) -> Array:
    """Return when each unit is removed, or inf. At each stage survivors leave at random."""
    order = jnp.argsort(jax.random.uniform(key, lives.shape, jnp.float64))
    shuffled = jnp.minimum(lives[order], _LONGEST_LIFE)

    def step(state: tuple[Array, Array], entry: PyTree) -> tuple[tuple[Array, Array], None]:
        on_test, exit_times = state
        time, on_test, count = stage(shuffled, on_test, entry)
        leaving = on_test & (jnp.cumsum(on_test) <= count)
        return (on_test & ~leaving, jnp.where(leaving, time, exit_times)), None

    first = varying((jnp.asarray(member)[order], jnp.full(len(lives), jnp.inf)))
    return jax.lax.scan(step, first, settings)[0][1][jnp.argsort(order)]


def _in_one_pass(key: Array, lives: Array, member: Array, removals: Array) -> Array:
    """Return the exits of `_in_random_order` under progressive removals, in n log n time.

    Removals take the survivors from the front of the random order. So the state is two counts: the
    units passed in the order of their lives, and those passed in the random order.
    """
    order, size = jnp.argsort(jax.random.uniform(key, lives.shape, jnp.float64)), len(lives)
    member = jnp.asarray(member)[order]
    shuffled = jnp.where(member, jnp.minimum(lives[order], _LONGEST_LIFE), jnp.inf)
    by_life = jnp.argsort(shuffled)
    ranks = jnp.where(member, jnp.argsort(by_life), -1)

    def stage(state: tuple[Array, Array], count: Array) -> tuple[PyTree, PyTree]:
        rank, front = state
        rank = while_loop(lambda at: (at < size) & (by_life[at] < front), lambda at: at + 1, rank)
        passed, _ = while_loop(
            lambda owed: (owed[0] < size) & (owed[1] > 0),
            lambda owed: (owed[0] + 1, owed[1] - (ranks[owed[0]] > rank).astype(int)),
            (front, count),
        )
        return (rank + 1, passed), (by_life[rank], passed)

    first = varying((jnp.int64(0), jnp.int64(0)))
    failing, fronts = jax.lax.scan(stage, first, removals.astype(int))[1]
    stages = jnp.searchsorted(fronts, jnp.argsort(order), side="right")
    return jnp.append(shuffled[failing], jnp.inf)[stages]


@pytree
class Progressive(AbstractCensoring):
    """At each failure so many survivors leave, chosen at random: progressive Type II censoring.

    The group has `len(removals) + sum(removals)` units. Its information is exact for that size, and
    is given per unit. `aj.sweep` can map over schemes of one length.
    """

    removals: AnyArray

    _counts_failures: ClassVar[bool] = True

    def __init__(self, removals: Numbers) -> None:
        assign(self, removals=numbers(removals, "removals"))
        if frees(self.removals) or not len(self.removals):
            raise InputError(
                "removals must list a whole number for each failure. None can be Free: to find the "
                "best scheme, sweep over them."
            )
        verify(self._checks())
        if not is_traced(self.removals):
            size = int(self._removals().size)
            limits.enforce(size, limits.PROGRESSIVE_UNITS, "units", "Withdrawals has no limit.")

    def _removals(self) -> Removals:
        xp = namespace(self)
        return Removals(xp.append(xp.cumsum(1 + self.removals[::-1])[::-1], 0.0))

    def _stop(self, hazard_at: HazardAt) -> tuple[AnyArray, AnyArray]:
        return NEVER, self._removals().mean_hazards()[-1]

    def _mean_over_windows(self, function: Callable[[Window], T], hazard_at: HazardAt) -> T:
        return function(ThinnedWindow(NEVER, counts_failures=True, removals=self._removals()))

    def _awaited(self, units: AnyArray) -> AnyArray:
        return np.int64(len(self.removals))

    def _actions(self, units: int) -> Actions:
        steps = [
            f"{count:g} at failure {at + 1}" for at, count in enumerate(self.removals[:-1]) if count
        ]
        due = {0.0: f"then remove at random {'; '.join(steps)}"} if steps else {}
        return super()._actions(units)._replace(due=due)

    def _cut(self, lives: Array, member: Array, key: Array) -> tuple[Array, Array]:
        def stage(lives: Array, on_test: Array, count: Array) -> tuple[Array, Array, Array]:
            failing = jnp.argmin(jnp.where(on_test, lives, jnp.inf))
            return lives[failing], on_test & (np.arange(len(lives)) != failing), count

        if len(self.removals) <= _FEW_FAILURES:
            exit_times = _in_random_order(key, lives, member, stage, self.removals)
        else:
            exit_times = _in_one_pass(key, lives, member, self.removals)
        lower, upper = stopped_at(jnp.where(exit_times < _LONGEST_LIFE, exit_times, jnp.inf), lives)
        return jnp.where(jnp.sum(member) == self._removals().size, lower, jnp.nan), upper

    def _checks(self) -> Iterator[Check]:
        counts = self.removals
        yield (
            (counts >= 0) & finite(counts) & (counts == counts.round()),
            "removals must be whole numbers, 0 or more. For shares, see Withdrawals.",
        )


@pytree
class Withdrawals(AbstractCensoring):
    """At each of the `times`, that share of the survivors leaves: progressive Type I censoring.

    `shares` has one for each time, or is one for all. A part of a unit is rounded up or down at
    random. The test stops at `end`; without one, the rest run to failure.
    """

    times: Stored
    shares: Stored
    end: Stored
    _ups: AnyArray = None

    def __init__(self, times: Settings, shares: Settings, end: Setting | None = None) -> None:
        times, listed = numbers(times, "times"), numbers(shares, "shares")
        if not len(times) or len(listed) not in (1, len(times)):
            raise InputError("Withdrawals needs some times, and one share or a share for each.")
        limits.enforce(len(times), limits.STEPS, "withdrawals", "Merge some of them.")
        assign(self, times=times, shares=listed, _ups=None)
        assign(self, end=None if end is None else number(end, "end"))
        verify(self._checks())

    def _end(self) -> Stored:
        return self.end

    def _set_times(self) -> Stored:
        return self.times if self.end is None else namespace(self).append(self.times, self.end)

    def _shares(self) -> Stored:
        """Return the share that is withdrawn at each time."""
        return self.shares + np.zeros(len(self.times))

    def _rounding(self, ups: Array) -> "Withdrawals":
        """Return it with each withdrawal rounded up at 1, down at 0, and at random at -1."""
        return replace(self, _ups=ups)

    def _mixture(self) -> tuple[Array, Array]:
        """Return it as a mixture of Type I tests: the share of the units in each, and its end."""
        staying = jnp.cumprod(jnp.append(1.0, 1 - self._shares()))
        ends = jnp.append(self.times, NEVER if self.end is None else self.end)
        return staying * jnp.append(self._shares(), 1.0), ends

    def _mean_over_windows(self, function: Callable[[Window], T], hazard_at: HazardAt) -> T:
        shares, ends = self._mixture()
        if len(ends) <= _WINDOWS_AT_ONCE:
            return weighted_sum(shares, jax.vmap(lambda end: function(Window(end)))(ends))

        @jax.checkpoint
        def of_batch(batch: tuple[Array, Array]) -> T:
            return weighted_sum(batch[0], jax.vmap(lambda end: function(Window(end)))(batch[1]))

        spare = (0, -len(ends) % _WINDOWS_AT_ONCE)
        padded = jnp.pad(shares, spare), jnp.pad(ends, spare, "edge")
        sums = jax.lax.map(of_batch, tuple(x.reshape(-1, _WINDOWS_AT_ONCE) for x in padded))
        return jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), sums)

    def _actions(self, units: int) -> Actions:
        staying: dict[float, float] = {}
        for time, share in zip(self.times.tolist(), self._shares().tolist(), strict=True):
            staying[time] = staying.get(time, 1.0) * (1 - share)
        due = {
            time: f"withdraw {100 * (1 - kept):.3g}% of the survivors at random"
            for time, kept in staying.items()
            if kept < 1
        }
        return Actions("stop at the last failure" if self.end is None else "stop", due)

    def _cut(self, lives: Array, member: Array, key: Array) -> tuple[Array, Array]:
        def stage(
            lives: Array, on_test: Array, entry: tuple[Array, ...]
        ) -> tuple[Array, Array, Array]:
            time, share, chance, up = entry
            survivors = jnp.sum(on_test := on_test & (lives > time))
            down = jnp.minimum(jnp.floor(share * survivors + COUNT_TOLERANCE), survivors - 1)
            count = jnp.where(up < 0, jnp.floor(share * survivors + chance), down + up)
            return time, on_test, count

        chances = jax.random.uniform(jax.random.fold_in(key, 1), self.times.shape, jnp.float64)
        ups = -np.ones(len(chances)) if self._ups is None else self._ups
        exit_times = _in_random_order(
            key, lives, member, stage, (self.times, self._shares(), chances, ups)
        )
        if self.end is not None:
            exit_times = jnp.where(exit_times < jnp.inf, exit_times, self.end)
        return stopped_at(exit_times, lives)

    def _chosen(self, chooser: Chooser) -> "Withdrawals":
        end = chooser.end(self.end, jnp.max(span(self.times)[0])) if is_free(self.end) else self.end
        times = chooser.set_times(self.times, NEVER if end is None else end)
        return replace(self, times=times, shares=chooser.number(self.shares), end=end)

    def _checks(self) -> Iterator[Check]:
        yield from positive_time_checks(self.times, "Withdrawal times")
        low, high = span(self.shares)
        yield (low >= 0) & (high <= 1), "Withdrawals takes shares of the survivors, from 0 to 1."
        if self.end is not None:
            latest = span(self.end)[1]
            yield (
                finite(latest) & (span(self.times)[0] <= latest * (1 + END_TOLERANCE)),
                "The end must be finite, and no withdrawal may come after it.",
            )

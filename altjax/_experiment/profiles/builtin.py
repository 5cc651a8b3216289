"""Stress profiles. With several stresses, each level or rate is a dict by stress name."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import ClassVar, TypeAlias

import jax
import numpy as np

from altjax._core import limits
from altjax._core.labels import as_numbers, is_labels
from altjax._core.precision import namespace
from altjax._core.pytree import assign, pytree, replace, static
from altjax._core.status import Check, InputError, finite, is_traced, verify
from altjax._core.types import AnyArray, Labels, Numbers, PyTree
from altjax._experiment.free import (
    Chooser,
    Setting,
    Settings,
    Stored,
    by_stress,
    is_bare,
    is_free,
    number,
    numbers,
    order_checks,
    span,
)
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.duty_cycle import DutyCycle
from altjax._experiment.profiles.segments import NEVER, ROUNDING, Level, Segments, Stress, held

LevelSetting: TypeAlias = Setting | Mapping[str, Setting | str]
LevelSettings: TypeAlias = (
    Settings | Mapping[str, Settings | Labels] | Sequence[Mapping[str, Setting | str]]
)

Use: TypeAlias = Level | AbstractProfile
"""A constant stress, or a profile."""

Uses: TypeAlias = Numbers | Mapping[str, Numbers | Labels] | AbstractProfile
"""The same, or an array of constant stresses."""

LABEL_ON_SLOPE = (
    "A label cannot lie on a slope. Give a ramp's label under start=, and change one only at a "
    "step, or at a repeated time of a PiecewiseLinear."
)


class AbstractSteps(AbstractProfile):
    """A profile that only holds levels. Each of its changes comes within the test."""

    def _count(self) -> int:
        """Return the number of levels."""
        return 1

    def _set_changes(self) -> list[AnyArray]:
        """Return the change times that are not left free."""
        return []


@pytree
class Constant(AbstractSteps):
    """One stress level for the whole test."""

    level: Stress

    _may_jump: ClassVar[bool] = False

    def __init__(self, level: LevelSetting) -> None:
        assign(self, level=by_stress(number, level, "level"))
        verify(self._checks())

    def _segments(self) -> Segments:
        return held(self.level)

    def _levels(self) -> Stress:
        return self.level

    def _checks(self) -> Iterator[Check]:
        return _finite_checks(self.level, "The stress level")


@pytree
class Step(AbstractSteps):
    """`levels[i]` until `change_times[i]`, then the next level. A step may be empty or go down."""

    levels: Stress
    change_times: Stored

    def __init__(self, levels: LevelSettings, change_times: Settings = ()) -> None:
        levels, count = _level_lists(levels)
        limits.enforce(count, limits.STEPS, "steps", "A Ramp can stand for many small steps.")
        times = numbers(change_times, "change_times", bare=True)
        if not is_bare(times) and len(times) != count - 1:
            raise InputError(
                f"{count} levels need {count - 1} change_times, not {len(times)}. "
                "The end of the test belongs in the censoring."
            )
        assign(self, levels=levels, change_times=times)
        verify(self._checks())

    def _segments(self) -> Segments:
        return Segments(namespace(self).append(0.0, self.change_times), self.levels)

    def _levels(self) -> Stress:
        return self.levels

    def _checks(self) -> Iterator[Check]:
        yield from _finite_checks(self.levels, "Stress levels")
        yield from order_checks(self.change_times, "change_times")

    def _last_needed(self) -> AnyArray:
        earliest = span(self.change_times)[0]
        return earliest.max() if earliest.size else np.float64(0.0)

    def _chosen_levels(self, chooser: Chooser) -> "Step":
        return replace(self, levels=chooser.number(self.levels))

    def _chosen_times(self, chooser: Chooser) -> "Step":
        return replace(self, change_times=chooser.change_times(self.levels, self.change_times))

    def _count(self) -> int:
        return len(
            next(iter(self.levels.values())) if isinstance(self.levels, dict) else self.levels
        )

    def _set_changes(self) -> list[AnyArray]:
        times = () if is_bare(self.change_times) else self.change_times
        return [time for time in times if not is_free(time)]


@pytree
class Ramp(AbstractProfile):
    """Stress `start + rate * time`, until it reaches `limit`, which is then held.

    With several stresses, one that `rate` does not name stays at its start.
    """

    rate: Stress
    start: Stress
    limit: Stress
    _limited: bool = static()

    _may_jump: ClassVar[bool] = False

    def __init__(
        self, rate: LevelSetting, start: LevelSetting = 0.0, limit: LevelSetting = np.inf
    ) -> None:
        given: dict[str, object] = {"rate": rate, "start": start, "limit": limit}
        dicts = [value for value in given.values() if isinstance(value, Mapping)]
        names = dict.fromkeys(name for value in dicts for name in value)
        if names and not isinstance(rate, Mapping):
            raise InputError("With several stresses, rate must be a dict by stress name.")
        for (field, value), missing in zip(given.items(), (0.0, 0.0, np.inf), strict=True):
            if isinstance(value, Mapping):
                value = {name: value.get(name, missing) for name in names}
            elif names:
                value = dict.fromkeys(names, value)
            assign(self, **{field: by_stress(number, value, field)})
        rates = self.rate.items() if names else ()
        moving = [k for k, v in rates if not is_traced(v) and np.any(jax.tree.leaves(v))]
        assign(self, start=_numerals_as_numbers(self.start, moving))
        assign(
            self, **{k: _numerals_as_numbers(getattr(self, k), names) for k in ("rate", "limit")}
        )
        if any(map(is_labels, _each_stress((self.rate, self.limit)))):
            raise InputError(LABEL_ON_SLOPE)
        bounds = jax.tree.leaves(self.limit)
        assign(self, _limited=is_traced(bounds) or bool(np.isfinite(bounds).any()))
        verify(self._checks())

    def _segments(self) -> Segments:
        if not self._limited:
            return Segments(np.zeros(1), held(self.start).levels, held(self.rate).levels)
        xp = namespace(self)

        def reached(rate: AnyArray, start: AnyArray, limit: AnyArray) -> AnyArray:
            ever = xp.isfinite(limit) & (rate != 0)
            climb = xp.where(ever, limit, start) - start
            return xp.where(ever, climb / xp.where(ever, rate, 1.0), NEVER)

        stops = jax.tree.map(reached, self.rate, as_numbers(self.start), self.limit)
        starts = xp.append(0.0, xp.sort(xp.stack(jax.tree.leaves(stops))))
        # A segment that never starts needs only a harmless level.
        entered = xp.where(starts < NEVER, starts, 1.0)

        def level(rate: AnyArray, start: Stress, stop: AnyArray) -> Stress:
            if is_labels(start):
                return jax.tree.map(lambda leaf: leaf + np.zeros(len(starts)), start)
            return start + rate * xp.where(entered < stop, entered, stop)

        levels = jax.tree.map(level, self.rate, self.start, stops)
        rates = jax.tree.map(lambda rate, stop: xp.where(starts < stop, rate, 0), self.rate, stops)
        return Segments(starts, levels, rates)

    def _levels(self) -> Stress:
        return self.start

    def _checks(self) -> Iterator[Check]:
        yield from _finite_checks((self.rate, self.start), "A ramp's rate and start")
        fields = (self.rate, self.start, self.limit)
        for rate, start, limit in zip(*map(_each_stress, fields), strict=True):
            if is_labels(start):
                yield (span(rate)[0] == 0) & (span(rate)[1] == 0), LABEL_ON_SLOPE
                continue
            (slowest, fastest), (lowest, highest), limit = span(rate), span(start), span(limit)
            rising = (fastest >= 0) & (limit[1] >= lowest)
            falling = (slowest <= 0) & ((limit[0] <= highest) | (limit[0] == np.inf))
            yield rising | falling, "The ramp runs away from its limit: check the sign of rate."


@pytree
class PiecewiseLinear(AbstractProfile):
    """Straight lines through the points (`times[i]`, `levels[i]`), from time 0.

    A repeated time makes a jump.
    """

    times: Stored
    levels: Stress

    def __init__(self, times: Settings, levels: LevelSettings) -> None:
        levels, count = _level_lists(levels)
        limits.enforce(count, limits.POINTS, "points", "Keep fewer where the stress is steady.")
        assign(self, times=numbers(times, "times"), levels=levels)
        if len(self.times) != count:
            raise InputError(f"PiecewiseLinear has {len(self.times)} times for {count} levels.")
        sloping = [k for k, ok in self._labels_jump() if not is_traced(ok) and not np.all(ok)]
        assign(self, levels=_numerals_as_numbers(levels, sloping))
        verify(self._checks())

    def _labels_jump(self) -> Iterator[tuple[str, AnyArray]]:
        """Yield each stress of labels, and whether each line keeps its label or takes no time."""
        for name, level in self.levels.items() if isinstance(self.levels, dict) else ():
            if is_labels(level):
                earliest, latest = span(self.times)
                yield name, (level[1:] == level[:-1]) | (latest[1:] <= earliest[:-1])

    def _chosen_levels(self, chooser: Chooser) -> "PiecewiseLinear":
        return replace(self, levels=chooser.number(self.levels))

    def _chosen_times(self, chooser: Chooser) -> "PiecewiseLinear":
        return replace(self, times=chooser.corner_times(self.times))

    def _segments(self) -> Segments:
        xp = namespace(self)
        gaps = xp.diff(self.times)

        def rates(levels: Stress) -> AnyArray:
            if is_labels(levels):
                return np.zeros(levels.shape)
            slopes = xp.diff(levels) / xp.where(gaps > 0, gaps, 1.0)
            return xp.append(xp.where(gaps > 0, slopes, 0.0), 0.0)

        return Segments(
            self.times, self.levels, jax.tree.map(rates, self.levels, is_leaf=is_labels)
        )

    def _levels(self) -> Stress:
        return self.levels

    def _checks(self) -> Iterator[Check]:
        yield from _finite_checks(self.levels, "Stress levels")
        yield span(self.times)[1][0] == 0, "The first of a PiecewiseLinear's times must be 0."
        yield from order_checks(self.times, "times")
        yield from ((ok, LABEL_ON_SLOPE) for _, ok in self._labels_jump())


@pytree
class Repeating(AbstractProfile):
    """A duty cycle: `profile` up to `period`, again and again. More cycles cost nothing more."""

    profile: AbstractProfile
    period: Stored

    def __init__(self, profile: AbstractProfile, period: Setting) -> None:
        if not isinstance(profile, AbstractProfile) or isinstance(profile, Repeating):
            raise InputError(
                "Repeating takes one cycle, such as aj.Step([12, 0], change_times=[8]). For cycles "
                "within cycles, write the longer one out as steps."
            )
        assign(self, profile=profile, period=number(period, "period"))
        verify(self._checks())

    def _segments(self) -> Segments:
        if (cycle := self.profile._segments()).is_constant:
            return cycle
        xp = namespace(self)
        starts = xp.where(cycle.starts <= self.period, cycle.starts, self.period)
        return DutyCycle.of(replace(cycle, starts=starts), self.period + np.zeros(len(cycle)))

    def _levels(self) -> Stress:
        return self.profile._levels()

    def _checks(self) -> Iterator[Check]:
        yield from self.profile._checks()
        low, high = span(self.period)
        yield (low > 0) & finite(high), "The period of a duty cycle must be positive and finite."
        cycle = self.profile
        times = span(cycle.times)[0] if isinstance(cycle, PiecewiseLinear) else cycle._last_needed()
        yield (
            times <= (1 + ROUNDING) * high,
            "The cycle's times run past its period: shorten them, or lengthen the period.",
        )

    def _chosen_levels(self, chooser: Chooser) -> "Repeating":
        period = chooser.end(self.period, self.profile._last_needed())
        cycle = self.profile._chosen_levels(chooser)._chosen_times(chooser.within_cycle(period))
        return replace(self, profile=cycle, period=period)


def as_profile(stress: Stress) -> AbstractProfile:
    """Return a profile as it is, and a plain stress, or None, as a constant profile."""
    stress = 0.0 if stress is None else stress
    return stress if isinstance(stress, AbstractProfile) else Constant(stress)


def _each_stress(value: PyTree) -> list[Stored]:
    return jax.tree.leaves(value, is_leaf=lambda node: is_free(node) or is_labels(node))


def _numerals_as_numbers(stress: Stress, names: Collection[str]) -> Stress:
    """Return a stress in which these entries are numbers, if they are text that spells numbers."""
    numerals = [k for k in names if is_labels(stress[k]) and not is_traced(stress[k])]
    numbers = {k: as_numbers(stress[k]) for k in numerals if not stress[k].first_word()}
    return stress | numbers if numbers else stress


def _finite_checks(tree: PyTree, what: str) -> Iterator[Check]:
    for leaf in jax.tree.leaves(tree):
        yield finite(leaf), f"{what} must be finite."


def _level_lists(levels: Stress) -> tuple[Stress, int]:
    """Return levels as one vector, or one for each stress, and their common length."""
    if isinstance(levels, list | tuple) and levels and isinstance(levels[0], Mapping):
        if any(not isinstance(row, Mapping) or row.keys() != levels[0].keys() for row in levels):
            raise InputError(f"Every level must name the same stresses: {', '.join(levels[0])}.")
        levels = {name: [row[name] for row in levels] for name in levels[0]}
    levels = by_stress(numbers, levels, "levels")
    vectors = levels if isinstance(levels, dict) else {"": levels}
    count = max(map(len, vectors.values()), default=0)
    for name, vector in vectors.items():
        if len(vector) == 1 < count and not isinstance(vector, tuple):
            vectors[name] = jax.tree.map(lambda leaf: leaf.repeat(count), vector)
    if count == 0 or any(len(vector) != count for vector in vectors.values()):
        raise InputError("A profile needs at least one level, and as many for every stress.")
    return levels, count

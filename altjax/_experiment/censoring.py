"""Censoring schemes: when a group's test stops, and what is seen of each failure."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._experiment.free import Setting, Settings, number, numbers, order_checks, span
from altjax._experiment.segments import NEVER
from altjax._runtime import limits
from altjax._runtime.pytree import assign, pytree, replace
from altjax._runtime.status import Check, InputError, finite, verify

HORIZON = 45.0
"""The cumulative hazard past which the survivors, 3e-20 of all, add nothing to an integral."""


class AbstractCensoring(abc.ABC):
    """A test stops at a time or at a cumulative hazard, whichever comes first."""

    _ordered: ClassVar[str | None] = None
    """The field that holds rising times."""

    _stops_at_hazard: ClassVar[bool] = False
    """Whether the cumulative hazard of `_stop` is a true end, and not just the horizon."""

    def _end(self) -> Any:
        """The time at which the test stops, if it is set beforehand."""
        return None

    def _stop(self) -> tuple[Any, Any]:
        """The time and the cumulative hazard at which a large test stops."""
        end = self._end()
        return NEVER if end is None else end, HORIZON

    def _inspections(self) -> Any:
        """The only times at which units are looked at, if they are not watched all along."""
        return None

    def _awaited(self, units: Any) -> Any:
        """The number of failures that ends a test of so many units, if time does not."""
        return units

    def _counted(self) -> Any:
        """The fraction that sets that number, if one does."""
        return None

    def _counting(self, fraction: Any) -> "AbstractCensoring":
        """The same scheme with another such fraction."""
        return self

    @abc.abstractmethod
    def _cut(self, lives: Array, member: Array) -> tuple[Array, Array]:
        """The lower and upper bound that a test puts on the life of each `member` of a group."""

    def _checks(self) -> Iterator[Check]:
        yield from ()


def _stopped_at(end: Any, lives: Array) -> tuple[Array, Array]:
    failed = lives <= end
    return jnp.where(failed, lives, end), jnp.where(failed, lives, jnp.inf)


@pytree
class Complete(AbstractCensoring):
    """Every unit runs to failure."""

    def _cut(self, lives: Array, member: Array) -> tuple[Array, Array]:
        return lives, lives


@pytree
class TypeI(AbstractCensoring):
    """The test stops at `time`."""

    time: Any

    def __init__(self, time: Setting) -> None:
        assign(self, time=number(time, "time"))
        verify(self._checks())

    def _end(self) -> Any:
        return self.time

    def _cut(self, lives: Array, member: Array) -> tuple[Array, Array]:
        return _stopped_at(self.time, lives)

    def _checks(self) -> Iterator[Check]:
        low, high = span(self.time)
        yield (
            (low >= 0) & (high > 0) & finite(high),
            "TypeI needs a positive, finite time. Leave censoring out to run all units to failure.",
        )


@pytree
class TypeII(AbstractCensoring):
    """Each group stops when `fraction` of its units have failed: the nearest count, at least 1."""

    fraction: Any

    _stops_at_hazard: ClassVar[bool] = True

    def __init__(self, fraction: Setting) -> None:
        assign(self, fraction=number(fraction, "fraction"))
        verify(self._checks())

    def _stop(self) -> tuple[Any, Any]:
        some = self.fraction < 1
        return NEVER, jnp.where(some, -jnp.log1p(-jnp.where(some, self.fraction, 0.0)), HORIZON)

    def _awaited(self, units: Any) -> Any:
        return jnp.clip(jnp.floor(self.fraction * units + 0.5 + 1e-9), 1, units).astype(int)

    def _counted(self) -> Any:
        return self.fraction

    def _counting(self, fraction: Any) -> "TypeII":
        return replace(self, fraction=fraction)

    def _cut(self, lives: Array, member: Array) -> tuple[Array, Array]:
        ranked = jnp.sort(jnp.where(member, lives, jnp.inf))
        return _stopped_at(ranked[self._awaited(jnp.sum(member)) - 1], lives)

    def _checks(self) -> Iterator[Check]:
        low, high = span(self.fraction)
        yield (
            (low >= 0) & (high > 0) & (high <= 1),
            "TypeII takes the fraction of units that fail, above 0 and at most 1, not a count.",
        )


@pytree
class Inspections(AbstractCensoring):
    """Units are looked at only at `times`, and the test stops at the last of them."""

    times: Any

    _ordered: ClassVar[str] = "times"

    def __init__(self, times: Settings) -> None:
        assign(self, times=numbers(times, "times"))
        if len(self.times) == 0:
            raise InputError("Inspections needs at least one time.")
        limits.enforce(len(self.times), limits.STEPS, "inspections", "TypeI is their limit.")
        verify(self._checks())

    def _end(self) -> Any:
        return self.times[-1]

    def _inspections(self) -> Any:
        return self.times

    def _cut(self, lives: Array, member: Array) -> tuple[Array, Array]:
        edges = jnp.concatenate([np.zeros(1), self.times, np.array([np.inf])])
        passed = jnp.searchsorted(self.times, lives)
        return edges[passed], edges[passed + 1]

    def _checks(self) -> Iterator[Check]:
        yield from order_checks(self.times, "Inspection times")
        yield span(self.times)[1] > 0, "Inspection times must be positive."


Censoring: TypeAlias = AbstractCensoring | Sequence[AbstractCensoring | None] | None
"""One scheme, or one for each group. Without any, all units run to failure."""


Cuts: TypeAlias = Sequence[tuple[AbstractCensoring, Any]]
"""Censoring schemes, each with the rows that it cuts."""


def as_censoring(censoring: Any, groups: int | None) -> Any:
    """None, one scheme, or a tuple with one (or None) for each group."""
    listed = isinstance(censoring, list | tuple)
    for scheme in censoring if listed else [censoring]:
        if scheme is not None and not isinstance(scheme, AbstractCensoring):
            raise InputError(
                f"censoring must be TypeI(time), TypeII(fraction) or Inspections(times), "
                f"not {scheme!r}."
            )
    if listed and groups is not None and len(censoring) != groups:
        raise InputError(f"censoring lists {len(censoring)} schemes for {groups} groups.")
    return tuple(censoring) if listed else censoring


def per_group(censoring: Any, groups: int) -> Sequence[AbstractCensoring]:
    listed = censoring if isinstance(censoring, tuple) else [censoring] * groups
    return [Complete() if scheme is None else scheme for scheme in listed]

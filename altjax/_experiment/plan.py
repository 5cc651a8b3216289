"""Test plans: groups of units, each with a profile and a censoring scheme."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core import limits
from altjax._core.precision import whole_number
from altjax._core.pytree import assign, call_form, pytree
from altjax._core.status import Check, InputError, verify
from altjax._core.types import AnyArray
from altjax._experiment.censoring.removals import Progressive
from altjax._experiment.censoring.schemes import (
    AbstractCensoring,
    Censoring,
    as_censoring,
    per_group,
)
from altjax._experiment.free import END_TOLERANCE, Settings, Stored, frees, is_bare, numbers, span
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.builtin import as_profile
from altjax._experiment.profiles.segments import Stress

# The rounding error that is allowed in the shares of an allocation.
_SHARE_TOLERANCE = 1e-8


@pytree
class Plan:
    """Groups of units, each under one profile. With `Free` numbers it is a template.

    Args:
        profiles: One profile, or a list with one for each group. A model without stress needs none.
        allocation: Each group's share of the units; equal shares if left out.
        censoring: One scheme, or a list with one for each group. Left out, all units fail.
    """

    profiles: Any
    allocation: Stored
    censoring: Any
    _share_limits: AnyArray = None
    """In the plan of a constrained optimum, rows whose products with the shares must be >= 0."""
    _relative_size: AnyArray = None
    """While an efficiency is sought, the factor on the number of units, and so on information."""

    def __init__(
        self,
        profiles: AbstractProfile | Sequence[AbstractProfile] | None = None,
        allocation: Settings | None = None,
        censoring: Censoring = None,
    ) -> None:
        profiles = as_profile(None) if profiles is None else profiles
        listed: Any = profiles if isinstance(profiles, list | tuple) else [profiles]
        profiles = tuple(listed)
        if not profiles or not all(isinstance(item, AbstractProfile) for item in profiles):
            raise InputError(
                "A plan needs a profile, or a list of them. Several stresses go inside one, as in "
                'Constant({"temp": 85, "volts": 5}) or Ramp({"volts": 0.1}, start={"temp": 85}).'
            )
        groups = len(profiles)
        limits.enforce(groups, limits.GROUPS, "groups", "Merge those at nearly the same stress.")
        if isinstance(allocation, AbstractCensoring):
            raise InputError("Pass the censoring by name: Plan(profiles, censoring=...).")
        censoring = as_censoring(censoring, groups)
        sizes = list(set_sizes(per_group(censoring, groups)).values())
        shares: Any = np.full(groups, 1 / groups) if allocation is None else allocation
        if allocation is None and len(sizes) == groups > 1:
            shares = [size / sum(sizes) for size in sizes]
        if sizes and frees(shares):
            raise InputError(
                "Progressive removals set a group's size, so its share cannot be Free."
            )
        shares = numbers(shares, "allocation", bare=True)
        if not is_bare(shares) and len(shares) != groups:
            raise InputError(f"allocation has {len(shares)} shares for {groups} groups.")
        require_same_stresses(profiles)
        assign(self, profiles=profiles, allocation=shares, censoring=censoring)
        assign(self, _share_limits=None, _relative_size=None)
        verify(self._checks())

    def __repr__(self) -> str:
        return call_form(self, share_limits=self._share_limits)

    def _schemes(self) -> Sequence[AbstractCensoring]:
        return per_group(self.censoring, len(self.profiles))

    def _groups(self) -> list[tuple[AbstractProfile, AbstractCensoring]]:
        return list(zip(self.profiles, self._schemes(), strict=True))

    def _levels(self) -> list[Stress]:
        return [profile._levels() for profile in self.profiles]

    def _checks(self) -> Iterator[Check]:
        for free in frees(self):
            yield from free._checks()
        if not is_bare(self.allocation):
            low, high = span(self.allocation, (0.0, 1.0))
            yield low >= 0, "The shares of an allocation cannot be negative."
            yield (
                (low.sum() <= 1 + _SHARE_TOLERANCE) & (high.sum() >= 1 - _SHARE_TOLERANCE),
                lambda _: f"The shares of an allocation must sum to 1, not {low.sum():.9g}.",
            )
        if len(sizes := set_sizes(self._schemes())) > 1:
            shares_per_unit = [self.allocation[group] / size for group, size in sizes.items()]
            for share in shares_per_unit[1:]:
                yield (
                    abs(share - shares_per_unit[0]) <= _SHARE_TOLERANCE * shares_per_unit[0],
                    "Progressive removals set each group's size: leave the allocation out.",
                )
        for profile, scheme in self._groups():
            yield from profile._checks()
            yield from scheme._checks()
            if (end := scheme._end()) is not None:
                yield (
                    profile._last_needed() <= span(end)[1] * (1 + END_TOLERANCE),
                    "A change time lies past the end of the test: move it, or end later.",
                )


def set_sizes(schemes: Sequence[AbstractCensoring]) -> dict[int, Array]:
    """Return, by group, the number of units that its censoring demands, if it demands one."""
    return {
        group: scheme._removals().size
        for group, scheme in enumerate(schemes)
        if isinstance(scheme, Progressive)
    }


def size_checks(schemes: Sequence[AbstractCensoring], units: AnyArray) -> Iterator[Check]:
    for group, size in set_sizes(schemes).items():
        yield (
            units[group] == size,
            lambda _, group=group, size=size: (  # type: ignore[misc]
                f"Group {group} has {units[group]:g} units, but its removals are for {size:g}: as "
                "many as there are failures and removals."
            ),
        )


def require_any_size(plan: Plan, asker: str) -> None:
    """Refuse a plan whose censoring sets its size, since `asker` is to choose that."""
    if set_sizes(plan._schemes()):
        raise InputError(
            f"{asker} chooses the number of units, but Progressive removals set it. Compare "
            "schemes of several sizes, or use Withdrawals."
        )


def require_same_stresses(profiles: Sequence[AbstractProfile]) -> None:
    levels = [profile._levels() for profile in profiles]
    if len({frozenset(level) if isinstance(level, dict) else None for level in levels}) > 1:
        raise InputError("Every group must name the same stresses.")


def require_plan(plan: object) -> None:
    """Refuse anything but a plan with all its numbers set."""
    if not isinstance(plan, Plan):
        raise InputError(
            f"Expected a Plan, not {type(plan).__name__}. Wrap a profile as Plan(profile, "
            "censoring=...), and take the .plan of an optimum."
        )
    if frees(plan):
        raise InputError("The plan still has Free numbers: set them, or call aj.optimize.")


def planned_units(n: object) -> int:
    """Return the user's number of units in a test."""
    size = whole_number(n, "n")
    limits.enforce(size, limits.PLANNED_UNITS, "units", "For a larger test, use the shares.")
    return size


def rounded_units(allocation: AnyArray, n: AnyArray) -> Array:
    """Return whole units that sum to n, by the largest remainder method."""
    exact = jax.lax.stop_gradient(n * (jnp.asarray(allocation) / jnp.sum(allocation)))
    floor = jnp.floor(exact)
    # Remainders that differ only by rounding count as ties, which go to the earlier group.
    rank = jnp.argsort(jnp.argsort(jnp.round(floor - exact, 9)))
    return floor.astype(int) + (rank < n - jnp.sum(floor))

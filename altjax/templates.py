"""Ready templates for `aj.optimize`.

In the constant-stress templates the highest level is `high`, the lowest is chosen from `low` up,
and any others are equally spaced on the relation's own scale, such as 1 / kelvin for Arrhenius.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core import limits
from altjax._core.parameters import Values
from altjax._core.precision import floats, scalar, whole_number
from altjax._core.pytree import pytree, replace, static
from altjax._core.status import Check, InputError, verify
from altjax._core.types import Number, Numbers
from altjax._design.criteria.failures_and_durations import failing_by_group
from altjax._design.search.coordinates import AbstractTemplate, Cursor
from altjax._experiment.censoring.schemes import Censoring, TypeI, as_censoring
from altjax._experiment.free import Free, Settings
from altjax._experiment.plan import Plan
from altjax._experiment.profiles.builtin import Constant, LevelSettings, Step
from altjax._models.base import AbstractModel
from altjax._models.quantiles import transformed_stress
from altjax._numerics.solvers.roots import bracketed_newton, differentiable_root
from altjax._numerics.special.elementary import running_sum

__all__ = [
    "compromise",
    "equal_allocation",
    "equal_failures",
    "equal_steps",
    "four_two_one",
    "least_duration",
    "two_level",
]


def two_level(low: Number, high: Number, censoring: Censoring = None) -> Plan:
    """The statistically best constant-stress plan: a free low level, `high`, and free shares."""
    return Plan([Constant(_range(low, high)), Constant(high)], Free(), censoring)


def compromise(
    low: Number, high: Number, censoring: Censoring = None, *, middle_share: Number = 0.2
) -> AbstractTemplate:
    """Return three levels with a set share in the middle, which lets the relation be checked.

    Each outer level gets at least a twentieth of the other units, so that none is left empty.
    """
    share = scalar(middle_share, "middle_share")
    verify([((share >= 0) & (share < 1), "middle_share must be at least 0, and below 1.")])
    outer = Free(0.05 * (1 - share), 0.95 * (1 - share))
    return _spaced(low, high, censoring, (outer, share, outer), 3)


def four_two_one(low: Number, high: Number, censoring: Censoring = None) -> AbstractTemplate:
    """Return three levels with 4/7, 2/7 and 1/7 of the units, lowest first."""
    return _spaced(low, high, censoring, np.array([4, 2, 1]) / 7, 3)


def equal_allocation(
    low: Number, high: Number, censoring: Censoring = None, *, levels: int = 3
) -> AbstractTemplate:
    """Return the same number of units at each level."""
    count = _level_count(levels)
    return _spaced(low, high, censoring, np.full(count, 1 / count), count)


def equal_failures(
    low: Number, high: Number, censoring: Censoring = None, *, levels: int = 3
) -> AbstractTemplate:
    """Return the same expected number of failures at each level."""
    return _spaced(low, high, censoring, None, _level_count(levels))


def equal_steps(levels: LevelSettings, shortest: Number, longest: Number) -> AbstractTemplate:
    """Steps of one free length, from `shortest` to `longest`. The test ends with the last step."""
    return _EqualSteps(Step(levels, Free()), Free(shortest, longest))


def least_duration(levels: LevelSettings, least: Numbers, end: Number) -> AbstractTemplate:
    """Free change times up to `end`, with `least` (one time, or a list) or more at each level."""
    step, times = Step(levels, Free()), floats(least, "least")
    if times.shape not in ((), (count := step._count(),)):
        raise InputError(f"least must be one time, or one for each of the {count} levels.")
    template = _LeastDuration(step, times + np.zeros(step._count()), TypeI(scalar(end, "end")))
    verify(template._checks())
    return template


def _level_count(levels: int) -> int:
    count = whole_number(levels, "levels", least=2)
    limits.enforce(count, limits.GROUPS, "levels", "Three to five are usual.")
    return count


def _range(low: Number, high: Number) -> Free:
    if isinstance(low, dict) or isinstance(high, dict):
        raise InputError("This template takes one stress. For several, free each in a Constant.")
    return Free(low, high)


def _spaced(
    low: Number, high: Number, censoring: Censoring, allocation: Settings | None, count: int
) -> "_Spaced":
    return _Spaced(_range(low, high), as_censoring(censoring, count), allocation, count)


@pytree
class _Spaced(AbstractTemplate):
    """`allocation` is None for equal expected failures."""

    lowest: Free
    censoring: Any
    allocation: Any
    count: int = static()

    _keeps_groups: ClassVar[bool] = True

    def _outline(self, model: AbstractModel, params: Values, cursor: Cursor) -> Plan:
        low, high = cursor.filled(self.lowest), self.lowest.high
        wanted = np.linspace(0, 1, self.count)[1:-1]

        def position(fractions: Array) -> Array:
            stresses = low + jnp.append(jnp.array([0.0, 1.0]), fractions) * (high - low)
            scales = jax.vmap(lambda stress: transformed_stress(model, params, stress))(stresses)
            return (scales[2:] - scales[0]) / (scales[1] - scales[0]) - wanted

        def search() -> Array:
            return bracketed_newton(position, jnp.asarray(wanted), 0.0, 1.0, 1e-13).x

        middle = low + differentiable_root(position, search, jnp.asarray(wanted)) * (high - low)
        profiles = [Constant(level) for level in (low, *middle, high)]
        plan = cursor.plan(Plan(profiles, self.allocation, self.censoring))
        if self.allocation is not None:
            return plan
        needed = 1 / failing_by_group(model, params, plan)
        return replace(plan, allocation=needed / jnp.sum(needed))

    def _levels(self) -> list[Any]:
        return [self.lowest]


@pytree
class _EqualSteps(AbstractTemplate):
    step: Step
    length: Free

    def _outline(self, model: AbstractModel, params: Values, cursor: Cursor) -> Plan:
        ends = cursor.filled(self.length) * np.arange(1, self.step._count() + 1)
        return Plan(replace(self.step, change_times=ends[:-1]), censoring=TypeI(ends[-1]))

    def _levels(self) -> list[Any]:
        return [self.step.levels]


@pytree
class _LeastDuration(AbstractTemplate):
    step: Step
    least: Any
    censoring: TypeI

    def _outline(self, model: AbstractModel, params: Values, cursor: Cursor) -> Plan:
        levels = cursor.filled(self.step.levels)
        left = jnp.maximum(self.censoring.time - self.least.sum(), 0)
        spare = cursor.change_times(levels, left, varied=cursor.used > 0)
        times = spare + running_sum(self.least)[:-1]
        return Plan(replace(self.step, levels=levels, change_times=times), censoring=self.censoring)

    def _levels(self) -> list[Any]:
        return [self.step.levels]

    def _checks(self) -> Iterator[Check]:
        yield from super()._checks()
        yield self.least >= 0, "least cannot be negative."
        yield (
            self.least.sum() <= self.censoring.time,
            "The least durations add up to more than end.",
        )

"""Simulated tests."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._experiment.censoring import AbstractCensoring
from altjax._experiment.data import LifeData, map_rows
from altjax._experiment.plan import Plan, rounded_units
from altjax._experiment.profiles import Constant
from altjax._experiment.segments import Segments
from altjax._models.base import AbstractModel
from altjax._models.parameters import Params
from altjax._models.plan_checks import plan_checks, review_plan
from altjax._runtime import limits
from altjax._runtime.compiling import compiled
from altjax._runtime.precision import whole_number
from altjax._runtime.pytree import replace, stack, take
from altjax._runtime.status import InputError, gated, holds, is_traced, verify

Cuts = Sequence[tuple[AbstractCensoring, Any]]
"""Censoring schemes, each with the rows that it cuts."""


def simulate(key: Array, model: AbstractModel, params: Params, plan: Plan, n: Any) -> LifeData:
    """One simulated test. Its times are differentiable in `params` and in the plan.

    `n` is the number of units in all, shared out by largest remainder, or a list with each group's.
    """
    require_key(key)
    params = review_plan(model, params, plan)
    plan, size = sized(plan, n)
    data, valid = _simulate(key, model, params, plan, size=size)
    if not is_traced(valid) and not valid:
        verify(plan_checks(model, params, plan))
        raise InputError("Some units never fail under this plan: give it a TypeI end.")
    return data


def require_key(key: Any) -> None:
    if not isinstance(key, jax.Array | np.ndarray):
        raise InputError(f"Expected a JAX random key, such as jax.random.key(0), not {key!r:.40}.")


def sized(plan: Plan, n: Any) -> tuple[Plan, int]:
    """The number of units in all, and the plan with the shares that a list of units implies."""
    if np.ndim(n):
        units = np.array([whole_number(count, "n", least=0) for count in n])
        if len(units) != len(plan.profiles):
            raise InputError(f"n lists {len(units)} groups, but the plan has {len(plan.profiles)}.")
        plan, n = replace(plan, allocation=units / max(units.sum(), 1)), units.sum()
    size = whole_number(n, "n")
    limits.enforce(size, limits.ROWS, "units", "Simulate several smaller tests.")
    return plan, size


@compiled("size")
def _simulate(
    key: Array, model: AbstractModel, params: Params, plan: Plan, *, size: int
) -> tuple[LifeData, Array]:
    data = run_test(key, model, params, plan, rounded_units(plan.allocation, size), size)
    return data, jnp.all(jnp.isfinite(data.time))


def run_test(
    key: Array, model: AbstractModel, params: Params, plan: Plan, units: Array, rows: int
) -> LifeData:
    """A test with so many `units` in each group. Rows beyond their sum have a count of zero."""
    valid = holds(plan_checks(model, params, plan))
    params, plan = gated(valid, (params, plan))
    used = np.arange(rows) < jnp.sum(units)
    source = jnp.where(used, np.arange(rows), 0)
    group = jnp.sum(source[:, None] >= jnp.cumsum(units)[None, :-1], axis=1)
    stress: Any = plan.profiles if len(plan.profiles) > 1 else plan.profiles[0]
    if all(isinstance(profile, Constant) for profile in plan.profiles):
        stress = take(stack([profile.level for profile in plan.profiles]), group)
    cuts = [(scheme, used & (group == index)) for index, scheme in enumerate(plan._schemes())]
    data = observe(key, model, params, stress, group, cuts)
    time, failed, upper = take((data.time, data.failed, data._upper), source)
    return replace(
        data,
        time=jnp.where(valid, time, jnp.nan),
        failed=failed,
        _upper=upper,
        count=used.astype(float),
        censoring=plan.censoring,
    )


def observe(
    key: Array, model: AbstractModel, params: Params, stress: Any, group: Array, cuts: Cuts
) -> LifeData:
    """Draw a life for each row by inverting the cumulative hazard, and censor it."""

    def life(profile: Segments, hazard: Array) -> Array:
        return model._time_at(params, hazard, profile)

    lives = map_rows(life, stress, group, jax.random.exponential(key, group.shape, jnp.float64))
    lower = upper = lives
    for scheme, member in cuts:
        low, high = scheme._cut(lives, member)
        lower, upper = jnp.where(member, low, lower), jnp.where(member, high, upper)
    inspected = any(scheme._inspections() is not None for scheme, _ in cuts)
    return replace(
        LifeData([1.0]),
        time=jnp.where(jnp.isnan(lives), jnp.nan, lower),
        failed=upper < jnp.inf,
        _upper=upper if inspected else None,
        stress=stress,
        group=group,
        count=jnp.ones(len(group)),
    )

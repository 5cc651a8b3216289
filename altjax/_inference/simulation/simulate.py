"""Simulated tests."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from altjax._compile import compiled
from altjax._core import limits
from altjax._core.labels import of_one_structure
from altjax._core.parameters import Values
from altjax._core.precision import whole_number
from altjax._core.pytree import replace, stack, take
from altjax._core.status import InputError, gated, holds, is_traced, verify, warn
from altjax._core.types import Params, PyTree, Units
from altjax._experiment.data.degradation import DegradationData
from altjax._experiment.data.life import LifeData
from altjax._experiment.plan import Plan, planned_units, rounded_units, set_sizes, size_checks
from altjax._experiment.profiles.builtin import Constant
from altjax._experiment.profiles.extent import WHOLE
from altjax._models.base import AbstractModel
from altjax._models.degradation import Degradation
from altjax._observations.base import Assignment
from altjax._observations.kinds import observation_of
from altjax._observations.plan_checks import plan_checks, review_plan


def simulate(
    key: Array, model: AbstractModel, params: Params, plan: Plan, n: Units
) -> LifeData | DegradationData:
    """Return one simulated test. Its times are differentiable in `params` and in the plan.

    `n` is the number of units in all, shared out by largest remainder, or a list with each group's.

    That derivative misses units that cross an end, an inspection or a change time, and whole units
    do not move with their shares. Its mean is then biased, and taking it warns: use `expectation`.
    """
    require_key(key)
    params = review_plan(model, params, plan)
    plan, size = sized(plan, n)
    rows_of_test(model, plan, size)
    data, valid = _simulate(key, model, params, plan, size=size)
    if not is_traced(valid) and not valid:
        verify(plan_checks(model, params, plan))
        raise InputError("Some units never fail under this plan: give it a TypeI end.")
    if isinstance(data, DegradationData) and not is_traced(data):
        return data._take(np.asarray(data.count) > 0)
    biased = observation_of(model).is_biased(model, plan)
    inputs = (data.time, model, params, plan) if biased else plan.allocation
    if not is_traced(inputs) or not (biased or len(plan.profiles) > 1):
        return data
    return replace(data, time=_biased(data.time, inputs))


@jax.custom_jvp
def _biased(time: Array, inputs: PyTree) -> Array:
    """Return the times unchanged, with a warning if a derivative is taken in any of `inputs`."""
    return time


@functools.partial(_biased.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Array, Any]:
    if not all(isinstance(change, SymbolicZero) for change in jax.tree.leaves(tangents[1])):
        warn(
            "The derivative of one simulated test misses units that cross an end or a change time, "
            "or change groups, so its mean is biased and may have the wrong sign. For the gradient "
            "of a mean over tests, use aj.expectation."
        )
    return primals[0], tangents[0]


def require_key(key: object) -> None:
    if not isinstance(key, jax.Array | np.ndarray):
        raise InputError(f"Expected a JAX random key, such as jax.random.key(0), not {key!r:.40}.")


def sized(plan: Plan, n: Any) -> tuple[Plan, int]:
    """Return the plan, with the shares that a list of units implies, and the units in all."""
    if np.ndim(n):
        units = np.array([whole_number(count, "n", least=0) for count in n], float)
        if len(units) != len(plan.profiles):
            raise InputError(f"n lists {len(units)} groups, but the plan has {len(plan.profiles)}.")
        plan, n = replace(plan, allocation=units / max(units.sum(), 1)), units.sum()
    size = planned_units(n)
    if set_sizes(plan._schemes()) and not is_traced(plan.allocation):
        verify(size_checks(plan._schemes(), np.round(size * plan.allocation, 6)))
    return plan, size


def rows_of_test(model: AbstractModel, plan: Plan, size: int) -> int:
    """Return the rows of one simulated test of `size` units, and refuse too many."""
    limits.enforce(size, limits.ROWS, "units", "Simulate several smaller tests.")
    if not (isinstance(model, Degradation) and model.process._repeated):
        return size
    rows = size * max(len(scheme._set_times()) for scheme in plan._schemes())
    limits.enforce(rows, limits.ROWS, "readings", "Simulate fewer units, or read less often.")
    return rows


def replication_count(
    replications: object,
    rows: int,
    *,
    least: int,
    most: int = limits.REPLICATIONS,
    name: str = "replications",
) -> int:
    """Return how often to simulate so many `rows`, and refuse more work than could be finished."""
    count = whole_number(replications, name, least)
    limits.enforce(count, most, name, "Use fewer, or pool several runs with different keys.")
    cure = f"Use fewer {name}, or a smaller test."
    limits.enforce(count * rows, limits.SIMULATED_ROWS, "simulated rows in all", cure)
    return count


@compiled
def _simulate(
    key: Array, model: AbstractModel, params: Values, plan: Plan, *, size: int
) -> tuple[LifeData | DegradationData, Array]:
    data = run_test(key, model, params, plan, rounded_units(plan.allocation, size), size)
    return data, jnp.all(jnp.isfinite(data.time))


def assigned(
    plan: Plan, units: Array, places: Array | np.ndarray, used: Array | np.ndarray | bool
) -> Assignment:
    """Return the stress, the group and the censoring of the units at these places in a test."""
    group = jax.vmap(WHOLE.locate, (None, 0))(jnp.cumsum(units) - units, places + 1)
    stress: Any = plan.profiles if len(plan.profiles) > 1 else plan.profiles[0]
    if all(isinstance(profile, Constant) for profile in plan.profiles):
        stress = take(stack(of_one_structure(plan._levels())), group)
    cuts = [(scheme, used & (group == g)) for g, scheme in enumerate(plan._schemes())]
    return Assignment(stress, group, cuts, plan.profiles)


def run_test(
    key: Array, model: AbstractModel, params: Values, plan: Plan, units: Array, rows: int
) -> LifeData | DegradationData:
    """Simulate a test with `units` in each group. Rows beyond their sum have a count of zero."""
    valid = holds(plan_checks(model, params, plan))
    model, params, plan = gated(valid, (model, params, plan))
    used = np.arange(rows) < jnp.sum(units)
    source = jnp.where(used, np.arange(rows), 0)
    data = observation_of(model).sample(key, model, params, assigned(plan, units, source, used))[0]
    each = len(data) // rows
    source = source if each == 1 else (each * source[:, None] + np.arange(each)[None, :]).ravel()
    data = data._each_column(lambda column: jnp.asarray(column)[source])
    time = jnp.where(valid, data.time, jnp.nan)
    return replace(
        data, time=time, count=data.count * jnp.repeat(used, each), censoring=plan.censoring
    )

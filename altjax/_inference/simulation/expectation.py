"""The mean of a function over simulated tests."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from altjax._compile import compiled, trace
from altjax._core import limits
from altjax._core.closures import apart_from_constants
from altjax._core.parameters import Values
from altjax._core.pytree import pytree, replace
from altjax._core.status import InputError, NoAnswerError, holds, is_traced, verify, warn
from altjax._core.tables import Table, Tabular, flat_columns
from altjax._core.types import Params, PyTree, Units
from altjax._experiment.censoring.removals import Withdrawals
from altjax._experiment.censoring.schemes import AbstractCounting, Inspections, Measurements
from altjax._experiment.data.degradation import DegradationData
from altjax._experiment.data.life import LifeData
from altjax._experiment.plan import Plan
from altjax._experiment.profiles.builtin import Repeating
from altjax._inference.simulation.mean_gradient import Tests, mean_over
from altjax._inference.simulation.simulate import (
    assigned,
    replication_count,
    require_key,
    rows_of_test,
    sized,
)
from altjax._models.base import AbstractModel
from altjax._numerics.special.elementary import running_sum
from altjax._observations.kinds import observation_of
from altjax._observations.plan_checks import plan_checks, review_plan


@pytree
class Expectation(Tabular):
    """The mean `value` over simulated tests, and its Monte Carlo `stderr`.

    `failed` counts the tests in which the function gave NaN. They are left out.
    """

    value: PyTree
    stderr: PyTree
    failed: Array
    _count: np.integer

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.failed)

    def _table(self) -> Table:
        value, stderr = (flat_columns(figure, ()) for figure in (self.value, self.stderr))
        rows = [{"quantity": k, "value": value[k][0], "stderr": stderr[k][0]} for k in value]
        note = f"{self.failed} of them gave NaN, and are left out."
        return Table.from_rows(f"The mean over {self._count} simulated tests", rows, [note])


def expectation(
    key: Array,
    model: AbstractModel,
    params: Params,
    plan: Plan,
    n: Units,
    function: Callable[[LifeData], PyTree] | Callable[[DegradationData], PyTree],
    replications: int = 10_000,
) -> Expectation:
    """Return the mean of `function(data)` over simulated tests.

    Its `value` has an unbiased first derivative in the parameters, in the plan, and in whatever the
    function closes over. Group sizes are rounded at random, so that their means are exactly
    `n * allocation`. A Type II test waits for a whole number of failures, so the derivative in its
    fraction is the slope between the whole numbers on either side. So is that in a withdrawn
    share.

    Args:
        key: A JAX random key.
        model: The model that is simulated.
        params: The true values.
        plan: The test.
        n: Units in each test, in all or by group.
        function: A JAX function of one test's data, such as the squared error of a fit. It may
            return any pytree, and must not depend on the order of the rows. For the derivative it
            must not jump as a failure time moves within its step: smooth such a threshold.
        replications: The number of tests.
    """
    require_key(key)
    values = review_plan(model, params, plan)
    plan, size = sized(plan, n)
    rows, least = rows_of_test(model, plan, size), 2 * len(plan.profiles)
    count = replication_count(replications, rows, least=least, most=limits.SUMMED_REPLICATIONS)
    if not callable(function):
        raise InputError(f"function must be a function of the data, not {function!r:.40}.")
    valid = _is_valid(model, values, plan)
    if not is_traced(valid) and not valid:
        verify(plan_checks(model, values, plan))
    watched_cycle = any(
        isinstance(profile, Repeating) and not isinstance(scheme, Inspections | Measurements)
        for profile, scheme in plan._groups()
    )
    if watched_cycle and is_traced((model, values, plan)):
        warn(
            "Under a duty cycle the derivative of an expectation misses the units that cross a "
            "change of stress, and may be biased. Under Inspections it is not."
        )
    unflatten: list[Callable[[Array], PyTree]] = []

    def one_test(index: Array, units: Array, fractions: Array) -> tuple[Array, ...]:
        data, *rest = _test(key, index, model, values, unshared, units, fractions, size=size)
        result = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float64), function(data))
        flat, restore = ravel_pytree(result)
        unflatten.append(restore)
        return jnp.where(valid & jnp.all(jnp.isfinite(data.time)), flat, jnp.nan), *rest

    unshared, (edges, fractions) = replace(plan, allocation=None), _edges_and_fractions(plan, size)
    kinds = ((), jnp.int64), ((len(plan.profiles),), jnp.int64), (fractions.shape, jnp.float64)
    program, numbers = trace(one_test, *(jax.ShapeDtypeStruct(*kind) for kind in kinds))
    traced, refilled = apart_from_constants(numbers)

    def run(inputs: Sequence[Array], *which: Array) -> list[Array]:
        return program.run(refilled(inputs), *which)

    with jax.numpy_dtype_promotion("standard"):
        tests = Tests(run, size, rows, count, len(_counted(plan)))
        mean, stderr, failed = mean_over(tests, traced, edges, fractions, key)
    if not is_traced(failed) and failed == count:
        raise NoAnswerError(
            "The function gave NaN for every test. Call it on the data of aj.simulate to see why."
        )
    return Expectation(unflatten[0](mean), unflatten[0](stderr), failed, np.int64(count))


@compiled
def _is_valid(model: AbstractModel, params: Values, plan: Plan) -> Array:
    return holds(plan_checks(*jax.lax.stop_gradient((model, params, plan))))


def _counted(plan: Plan) -> dict[int, AbstractCounting]:
    """Return the schemes that wait for a fraction of their units to fail, by group."""
    return {
        g: scheme
        for g, scheme in enumerate(plan._schemes())
        if isinstance(scheme, AbstractCounting)
    }


def _withdrawn(plan: Plan) -> dict[int, Withdrawals]:
    return {
        g: scheme for g, scheme in enumerate(plan._schemes()) if isinstance(scheme, Withdrawals)
    }


def _edges_and_fractions(plan: Plan, size: int) -> tuple[Array, Array]:
    """Return the plan's settings that are rounded to whole units.

    These are the edges between groups, counted in units, and then the awaited fractions and the
    withdrawn shares.
    """
    fractions = [scheme.fraction for scheme in _counted(plan).values()]
    fractions += [share for scheme in _withdrawn(plan).values() for share in scheme._shares()]
    return _edges(plan.allocation, size), jnp.array(fractions, jnp.float64)


@compiled
def _edges(allocation: Array, size: int) -> Array:
    return size * running_sum(allocation)[:-1] / jnp.sum(allocation)


@compiled
def _test(
    key: Array,
    index: Array,
    model: AbstractModel,
    params: Values,
    plan: Plan,
    units: Array,
    fractions: Array,
    *,
    size: int,
) -> tuple[PyTree, Array, Array]:
    """Return one test's data, their log chance, and the units that each fraction applies to."""
    schemes, settings = list(plan._schemes()), iter(fractions)
    for group, counting in _counted(plan).items():
        schemes[group] = replace(counting, fraction=next(settings))
    for group, withdrawing in _withdrawn(plan).items():
        schemes[group] = withdrawing._rounding(
            jnp.array([next(settings) for _ in withdrawing.times])
        )
    layout = assigned(replace(plan, censoring=tuple(schemes)), units, np.arange(size), True)
    data, log_chance = observation_of(model).sample(
        jax.random.fold_in(key, 2 * index), model, params, layout, smooth=True
    )
    among = [units[group] for group in _counted(plan)]
    for group, withdrawing in _withdrawn(plan).items():
        for time in withdrawing.times:
            surviving = (data.time >= time) & ~(data.upper <= time)
            among.append(jnp.sum(layout.cuts[group][1] & surviving))
    return (
        replace(data, censoring=plan.censoring),
        jnp.asarray(log_chance, float),
        jnp.array(among, float),
    )

"""The last stage of a search: the accurate rule chooses the plan, and checks the fast rule."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.closures import without_derivatives
from altjax._core.pytree import take
from altjax._core.status import Status
from altjax._core.types import PyTree
from altjax._design.criteria.objective import DesignObjective
from altjax._experiment.censoring.removals import Progressive
from altjax._experiment.censoring.schemes import AbstractCensoring, Inspections
from altjax._experiment.plan import Plan
from altjax._experiment.profiles.segments import Segments
from altjax._models.base import AbstractModel
from altjax._models.capabilities import Can
from altjax._models.integration.failures import may_be_rough_on_slope
from altjax._numerics.solvers.descent import FEASIBLE, Minimum, Outputs, violation

# A user's start may be chosen if it violates no constraint by more than this.
_GIVEN_VIOLATION = 10 * FEASIBLE
# In the final choice, a clear violation has this cost, and each later place has the last.
_CLEAR_VIOLATION, _VIOLATION_COST, _PLACE_COST = 1e-6, 1e3, 1e-12
# The search is repeated if the accurate rule changes its scaled value, or a slack, by more than
# this. benchmarks/rough_information.py tests it.
_MISLEADING_CHANGE = 5e-3


def final_choice(
    final: Callable[[Array, PyTree], tuple[Outputs, Array]],
    minimum: Minimum,
    given: Array,
    jumps: bool,
    compared: bool,
) -> tuple[Minimum, bool | Array, Array, Array]:
    """Return the best point by the accurate rule, whether its plan is the exact one, and its value.

    The minimum competes with the given starts and, if it `jumps` to its exact plan, with itself.
    Last comes whether the search's rule may have misled it: that rule is `compared` with the
    accurate one at the minimum.
    """
    x = minimum.x
    searched = np.arange(1 + jumps + len(given)) < 1 + jumps
    points = jnp.vstack([x] * (1 + jumps) + [given])
    exact = np.arange(len(points)) != (jumps or -1)

    def assessed() -> tuple[Outputs, Array]:
        if len(points) == 1:
            return jax.tree.map(lambda leaf: leaf[None], final(x, True))
        return jax.vmap(final)(points, exact)

    (values, slacks, _), doubtful = without_derivatives(assessed)
    misled = doubtful[int(jumps)]
    if compared:
        changes = jnp.append(slacks[int(jumps)] - minimum.slack, values[int(jumps)] - minimum.value)
        misled |= (minimum.status == Status.SUCCESS) & jnp.any(abs(changes) > _MISLEADING_CHANGE)
    if len(points) == 1:
        return minimum, True, values[0], misled
    violations = violation(slacks)
    allowed = jnp.where(searched, minimum.status == Status.SUCCESS, violations < _GIVEN_VIOLATION)
    ranks = (
        values
        + _VIOLATION_COST * (violations > _CLEAR_VIOLATION)
        + _PLACE_COST * np.arange(len(searched))
    )
    ranks = jnp.where(allowed & jnp.isfinite(ranks), ranks, jnp.inf)
    is_searched, point, is_exact, value = take((searched, points, exact, values), jnp.argmin(ranks))
    status = jnp.where(is_searched, minimum.status, jnp.int32(Status.SUCCESS))
    return (
        minimum._replace(x=jnp.where(is_searched, minimum.x, point), status=status),
        is_exact,
        value,
        misled,
    )


def fast_rule_is_accurate(objective: DesignObjective, plan: Plan) -> bool:
    """Return whether both rules agree for this plan.

    Inspections of one cause need no quadrature over failures, and an invertible model has only one
    rule at a constant stress.
    """

    def agree(model: AbstractModel, profile: Segments, scheme: AbstractCensoring) -> bool:
        if isinstance(scheme, Inspections):
            return len(model._causes) < 2 and not may_be_rough_on_slope(model, profile)
        invertible = Can.INVERTIBLE in model._shortcuts.can
        return invertible and profile.is_constant and not isinstance(scheme, Progressive)

    return objective.adaptive or all(
        agree(model, profile._segments(), scheme)
        for model in objective.models
        for profile, scheme in plan._groups()
    )

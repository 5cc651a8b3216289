"""The value of a criterion at a plan."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from altjax._compile import compiled
from altjax._core.closures import gated_by_status
from altjax._core.pytree import replace
from altjax._core.status import (
    InputError,
    Status,
    fail,
    first_problem,
    first_status,
    has_failed,
    holds,
    is_inaccurate,
    is_traced,
    nan_unless,
)
from altjax._core.types import Fixed, Number
from altjax._design.criteria.builtin import Criterion
from altjax._design.criteria.efficiency import Reference, as_reference, efficiency_of
from altjax._design.criteria.information import UNDEFINED
from altjax._design.criteria.objective import (
    DesignObjective,
    Models,
    PlanningValues,
    Previous,
    make_objective,
)
from altjax._experiment.plan import Plan, require_plan
from altjax._models.integration.failure_nodes import ACCURATE


def evaluate(
    model: Models,
    params: PlanningValues,
    plan: Plan,
    criterion: Criterion,
    *,
    fixed: Fixed = (),
    previous: Previous = None,
    n: Number | None = None,
    adaptive: bool = False,
    throw: bool = True,
) -> Array:
    """A criterion's value at a plan, differentiable in both the plan and the planning values.

    The arguments are those of `optimize`. Where a concrete call would raise, a traced one, or one
    with `throw=False`, gives NaN.
    """
    objective = make_objective(model, params, criterion, fixed, previous, n, adaptive)
    if objective.worst_case:
        raise InputError(
            "A worst case is measured against each draw's best plan: call "
            "aj.efficiency(model, aj.WorstCase(draws), plan, template, criterion)."
        )
    return assessed(objective, plan, throw).value


class Assessed(NamedTuple):
    """A plan's value and its loss under each draw, with the objective that gave them accurately."""

    value: Array
    losses: Array
    objective: DesignObjective


def assessed(objective: DesignObjective, plan: Plan, throw: bool = True) -> Assessed:
    """Check a plan and evaluate it, by adaptive quadrature throughout if that is needed."""
    require_plan(plan)
    objective.review(plan)
    value, losses, status = assess(objective, plan)
    if is_inaccurate(status) and not objective.adaptive:
        return assessed(replace(objective, adaptive=True), plan, throw)
    if throw and has_failed(status):
        fail(status, explanation(objective, plan, status))
    return Assessed(value, losses, objective)


@compiled
def assess(objective: DesignObjective, plan: Plan) -> tuple[Array, Array, Array]:
    """Return the criterion's value, the loss under each draw, and a status. It never raises."""

    def with_status() -> tuple[tuple[Array, Array], Array]:
        valid, losses = holds(objective.checks(plan)), objective.loss_function()(plan, ACCURATE)
        status = first_status((~valid, Status.INVALID_INPUT), (True, losses.status))
        value = objective.criterion._value(objective.average(losses.values), objective.parameters)
        return nan_unless(status == 0, (value, losses.values)), status

    (value, losses), status = gated_by_status(with_status)
    return value, losses, status


@compiled
def relative_efficiency(
    objective: DesignObjective, plan: Plan, reference: Plan | Reference
) -> Array:
    """Return a plan's efficiency against another, or against each draw's best. It never raises."""
    if isinstance(reference, Plan):
        reference = as_reference(objective, reference, assess(objective, reference)[1])
    return efficiency_of(objective, assess(objective, plan)[1], reference)


def explanation(objective: DesignObjective, plan: Plan, status: Array) -> str:
    """Return the message that says why a plan could not be assessed."""
    if status != Status.INVALID_INPUT or is_traced((objective, plan)):
        return Status(int(status)).message
    if problem := first_problem(objective.checks(plan)):
        return problem
    for target in objective.criterion._targets():
        if not jnp.all(jnp.isfinite(objective.over_draws(target))):
            return (
                f"The {target._label(objective.model)} is not finite at these planning values: "
                "by the model too many units fail at once, or never, or too late for a mean."
            )
    return UNDEFINED

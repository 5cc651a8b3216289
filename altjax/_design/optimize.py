"""Optimal plans, and the efficiency of any plan against them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from altjax._compile import UserFunction
from altjax._core.options import warn_unused
from altjax._core.precision import scalar, whole_number
from altjax._core.pytree import replace
from altjax._core.status import InputError, Status, fail, finite, has_failed, is_inaccurate, verify
from altjax._core.types import Fixed, Number
from altjax._design.criteria.builtin import Criterion
from altjax._design.criteria.constraints import Constraints, as_constraints
from altjax._design.criteria.efficiency import (
    UNDEFINED_EFFICIENCY,
    Reference,
    as_reference,
    efficiency_of,
)
from altjax._design.criteria.evaluate import assessed
from altjax._design.criteria.objective import (
    DesignObjective,
    Models,
    PlanningValues,
    Previous,
    make_objective,
)
from altjax._design.optimum import Optimum, solve, why_unsolved
from altjax._design.search.formulations import Shortest
from altjax._design.search.problem import Problem
from altjax._design.search.solver import best_of_each_draw
from altjax._design.search.template import Template, require_template
from altjax._experiment.free import frees
from altjax._experiment.plan import Plan, require_plan

if TYPE_CHECKING:
    import optax


def optimize(
    model: Models,
    params: PlanningValues,
    template: Template,
    criterion: Criterion,
    constraints: Constraints = (),
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    fixed: Fixed = (),
    previous: Previous = None,
    n: Number | None = None,
    start: Plan | Sequence[Plan] | None = None,
    starts: int | None = None,
    adaptive: bool = False,
    throw: bool = True,
) -> Optimum:
    """Return the best plan of a template. Its value and its numbers are differentiable.

    Args:
        model: A model, or a list of rival models.
        params: Planning values, or `Average` or `WorstCase` of draws of them.
        template: A `Plan` with `Free` numbers, a `Design`, or one of `aj.templates`.
        criterion: `COptimal(target)`, `DOptimal()`, `AOptimal()`, or a function to minimise, either
            of one unit's information matrix or of `(model, params, plan)`.
        constraints: `MinFailures`, `MinAllocation`, `MaxDuration`, `Region`, or functions that must
            be >= 0, either of the plan or of `(model, params, plan)`.
        optimizer: An optax transformation, to run from each start before the built-in solver
            finishes. It works on coordinates that lie between 0 and 1.
        fixed: Names of parameters that are known, and need not be estimated.
        previous: The fit, or the total information matrix, of a test already run.
        n: With `previous`, the number of units still to be tested.
        start: A plan of the template's form, or a list of them, to polish as well. The result is
            no worse than any that lies within the template and the constraints.
        starts: How many screened points to polish, if not the default for the template. A
            number beyond the screen's, which is at most 2,048, means all of them.
        adaptive: Whether to refine the quadrature at every step of the search, and in derivatives,
            which is slower. A concrete call does so by itself where it must. Under `jit`, `vmap`
            or `sweep` such a case has the status `INACCURATE` instead.
        throw: Whether a failed concrete call raises. If not, see the result's `status`.
    """
    objective = make_objective(model, params, criterion, fixed, previous, n, adaptive)
    problem = make_problem(objective, template, constraints, optimizer, starts)
    given = tuple(start) if isinstance(start, list | tuple) else (start,) * (start is not None)
    for plan in given:
        require_plan(plan)
    return _solved(replace(problem, given=given), None, throw)


def shortest_test(
    model: Models,
    params: PlanningValues,
    template: Template,
    criterion: Criterion,
    value: Number,
    constraints: Constraints = (),
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    fixed: Fixed = (),
    previous: Previous = None,
    n: Number | None = None,
    starts: int | None = None,
    adaptive: bool = False,
    throw: bool = True,
) -> Optimum:
    """Return the plan that ends earliest among those whose criterion is as good as `value`.

    The template needs a free end, such as `TypeI(Free(low, high))`. The rest is as for `optimize`.
    """
    objective = make_objective(model, params, criterion, fixed, previous, n, adaptive)
    problem = make_problem(objective, template, constraints, optimizer, starts)
    if objective.worst_case:
        raise InputError("shortest_test takes planning values or their Average, not a WorstCase.")
    if isinstance(template, Plan) and not frees(template.censoring):
        raise InputError("shortest_test needs a free end: censoring=aj.TypeI(aj.Free(low, high)).")
    value = scalar(value, "value")
    if throw and objective.criterion._logarithmic:
        verify([((value > 0) & finite(value), "value must be positive and finite.")])
    return _solved(problem, Shortest(value), throw)


def efficiency(
    model: Models,
    params: PlanningValues,
    plan: Plan,
    reference: Template,
    criterion: Criterion,
    constraints: Constraints = (),
    *,
    fixed: Fixed = (),
    previous: Previous = None,
    n: Number | None = None,
    adaptive: bool = False,
) -> Array:
    """Return the share of `plan`'s units with which `reference` would do as well.

    `reference` is another plan, or a template, which stands for its best plan. With `WorstCase` in
    place of `params` it is the least efficiency over the draws. It does not depend on the scale of
    a criterion of your own, which must fall as the information grows.
    """
    objective = make_objective(model, params, criterion, fixed, previous, n, adaptive)
    _, losses, objective = assessed(objective, plan)
    if isinstance(reference, Plan) and not frees(reference):
        warn_unused(efficiency, "with a reference that has nothing Free", constraints=constraints)
    elif objective.worst_case:
        best = _best_of_each(make_problem(objective, reference, constraints))
        return _efficiency(objective, losses, best)
    else:
        reference = _solved(make_problem(objective, reference, constraints), None, True)._plan
    _, reference_losses, objective = assessed(objective, reference)
    return _efficiency(objective, losses, as_reference(objective, reference, reference_losses))


def _best_of_each(problem: Problem) -> Reference:
    best, status = best_of_each_draw(problem)
    if is_inaccurate(status) and not problem.objective.adaptive:
        return _best_of_each(problem.made_adaptive())
    if has_failed(status):
        no_flags = np.zeros(len(problem.constraints) + 1, bool)
        fail(status, why_unsolved(problem, Status(int(status)), no_flags, None))
    return best


def _efficiency(objective: DesignObjective, losses: Array, reference: Reference) -> Array:
    share = efficiency_of(objective, losses, reference)
    verify([(share == share, UNDEFINED_EFFICIENCY)])
    return share


def make_problem(
    objective: DesignObjective,
    template: Template,
    constraints: Constraints,
    optimizer: "optax.GradientTransformation | None" = None,
    starts: int | None = None,
) -> Problem:
    require_template(template)
    objective.review(template)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError("optimizer must be an optax transformation, such as optax.adam(0.02).")
    if starts is not None:
        starts = whole_number(starts, "starts")
    descent = None if optimizer is None else UserFunction(optimizer)
    return Problem(objective, template, as_constraints(constraints), descent, starts)


def _solved(problem: Problem, shortest: Shortest | None, throw: bool) -> Optimum:
    best = solve(problem, shortest)
    if throw:
        best._require_solved()
    return best

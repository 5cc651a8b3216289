"""The compiled search for the best plan of a template.

It screens many plans with a coarse quadrature rule, runs a multistart with a fast one, and takes
the final value from an accurate one. The constants' values are empirical, and
benchmarks/search_audit.py tests them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import compiled, searching
from altjax._core.closures import without_derivatives
from altjax._core.parameters import Values
from altjax._core.pytree import replace
from altjax._core.status import Status, first_status, gated, holds, nan_unless
from altjax._design.criteria.efficiency import Reference, as_reference, gaps
from altjax._design.search.candidates import strategy
from altjax._design.search.coordinates import Space
from altjax._design.search.final_choice import fast_rule_is_accurate, final_choice
from altjax._design.search.formulations import AbstractFormulation, LeastLoss
from altjax._design.search.locating import located
from altjax._design.search.problem import Problem
from altjax._design.search.screening import screen_points
from altjax._design.search.too_few_levels import with_estimability
from altjax._experiment.censoring.schemes import kinks
from altjax._experiment.plan import Plan
from altjax._models.base import AbstractModel
from altjax._models.integration.failure_nodes import ACCURATE, COARSE, FAST, Accuracy
from altjax._numerics.solvers.descent import FEASIBLE, Minimum, Objective, Outputs, violation
from altjax._numerics.solvers.implicit import constrained_minimum
from altjax._numerics.solvers.multistart import Effort, Screen, SearchSpace, Tally, global_minimum

# Many draws fill the vector units by themselves, so lanes times draws is kept to this.
_MOST_LANES = 64
# A screened point's merit is its value plus this times its violation of the constraints.
_SCREEN_PENALTY = 10
# The typical size of some values is this quantile, on which huge ones have no effect.
_TYPICAL_QUANTILE = 0.25
# A criterion's scale is at least this fraction of its spread, even if its least value is near zero.
_LEAST_SCALE = 1e-3


class Solution(NamedTuple):
    """`unmet` has a flag for each constraint, and a last one for the formulation's own."""

    plan: Plan
    objective: Array
    variable: Array
    unmet: Array
    status: Array
    tally: Tally


class _Assessment(NamedTuple):
    """The assessment of the plan at a point.

    Attributes:
        sum_penalty: The penalty that draws the sums of weights to one.
        tie_breaker: Minus the log determinant of the information.
        variable: The formulation's auxiliary variable.
        rough: Whether the information needed much refinement.
    """

    value: Array
    sum_penalty: float | Array
    slacks: list[Array]
    tie_breaker: Array
    variable: Array
    status: Array
    rough: Array


def _assessor(
    problem: Problem, formulation: AbstractFormulation, space: Space
) -> Callable[..., _Assessment]:
    objective = problem.objective
    loss_function = objective.loss_function(log_determinants=objective.criterion._admits_singular)

    def assess(
        x: Array, accuracy: Accuracy, reset: bool, exact: bool | Array = False
    ) -> _Assessment:
        """With `reset`, the formulation's variable is set to suit the plan."""
        plan, sum_penalty = space.plan(x[: space.size], exact)
        losses, status, tie_breakers, rough = loss_function(plan, accuracy)
        if not isinstance(problem.template, Plan):
            status = jnp.where(holds(plan._checks()), status, jnp.int32(Status.INVALID_INPUT))
            losses = jnp.where(status == Status.SUCCESS, losses, jnp.nan)
        variable = (
            formulation.start(objective, losses) if reset or not formulation.auxiliary else x[-1]
        )
        value, slack = formulation(objective, losses, plan, variable)
        slacks = [*problem.slacks(plan), slack]
        tie_breaker = jnp.mean(tie_breakers)
        return _Assessment(value, sum_penalty, slacks, tie_breaker, variable, status, rough)

    return assess


def _is_constrained(problem: Problem, formulation: AbstractFormulation) -> bool:
    return bool(problem.constraints) or not isinstance(formulation, LeastLoss)


def _strategy(
    problem: Problem, formulation: AbstractFormulation, space: Space
) -> tuple[SearchSpace, Effort]:
    objective, centre = problem.objective, space.centre
    inspections = [
        len(kinks(scheme))
        for profile, scheme in centre._groups()
        if not profile._segments().is_constant
    ]
    blocks = space.blocks + formulation.auxiliary
    constrained = _is_constrained(problem, formulation)
    draws = objective.draw_count
    search_space, effort = strategy(blocks, constrained, max(inspections, default=0), draws)
    if problem.starts is not None:
        patience = effort.patience * (problem.starts >= effort.candidates)
        effort = effort._replace(
            candidates=problem.starts, margin=np.inf, patience=patience, min_starts=problem.starts
        )
    lanes = max(1, min(effort.lanes, _MOST_LANES // draws))
    levels = centre._levels()[0]
    ties = objective.criterion._admits_singular and isinstance(levels, dict) and len(levels) > 1
    return search_space, effort._replace(lanes=lanes, break_ties=ties)


def _typical_size(values: Array) -> Array:
    """Return a robust scale of the finite screened values, along the first axis."""
    sizes = jnp.where(jnp.isfinite(values) & (values != 0), jnp.abs(values), jnp.nan)
    return jnp.nan_to_num(jnp.nanquantile(sizes, _TYPICAL_QUANTILE, axis=0), nan=1.0)


def _unmet(slacks: list[Array]) -> Array:
    return jnp.stack([jnp.any(slack < -FEASIBLE) for slack in slacks])


@compiled
def search(problem: Problem, formulation: AbstractFormulation) -> Solution:
    space = problem.space()
    problem.objective.review(space.centre)
    if not space.size or (estimable := with_estimability(problem, space.centre)) is None:
        return _search(problem, formulation, space)
    solution = _search(estimable, formulation, space)
    inestimable = (solution.status == Status.INFEASIBLE) & solution.unmet[-2]
    status = jnp.where(inestimable, jnp.int32(Status.NOT_IDENTIFIABLE), solution.status)
    return solution._replace(status=status, unmet=jnp.delete(solution.unmet, -2))


def _search(problem: Problem, formulation: AbstractFormulation, space: Space) -> Solution:
    objective = problem.objective
    valid = without_derivatives(lambda: holds(problem.checks(space)))
    assess = _assessor(problem, formulation, space)
    auxiliary = bool(formulation.auxiliary)
    given = _given(jax.lax.stop_gradient(problem), auxiliary) if problem.given else None

    if space.size == 0 and not auxiliary:
        only = assess(jnp.zeros(0), ACCURATE, True)
        unmet = _unmet(only.slacks)
        tally = Tally(jnp.int64(1), jnp.int64(1), jnp.float64(np.inf), only.tie_breaker == jnp.inf)
        status = first_status(
            (~valid, Status.INVALID_INPUT),
            (only.status != 0, only.status),
            (unmet.any(), Status.INFEASIBLE),
        )
        plan, value, variable = nan_unless(status == 0, (space.centre, only.value, only.variable))
        return Solution(plan, value, variable, unmet, status, tally)

    search_space, effort = _strategy(problem, formulation, space)
    starts = search_space.points if given is None else jnp.vstack([search_space.points, given])

    def screening() -> tuple[Array, _Assessment]:
        with searching():
            coarse = partial(assess, accuracy=COARSE, reset=True)
            return screen_points(coarse, starts, space, objective.draw_count)

    points, screened = without_derivatives(screening)
    if auxiliary:
        points = jnp.column_stack([points[:, :-1], screened.variable])

    has_units = isinstance(formulation, LeastLoss) and not objective.criterion._logarithmic
    scale = _scale_near_best(screened.value) if has_units else 1.0
    relative = [constraint._relative for constraint in problem.constraints] + [True]
    pairs = zip(relative, screened.slacks, strict=True)
    sizes = [1.0 if unitless else _typical_size(slack) for unitless, slack in pairs]

    def scaled(assessment: _Assessment) -> Outputs:
        slacks = [slack / size for slack, size in zip(assessment.slacks, sizes, strict=True)]
        return Outputs(
            assessment.value / scale + assessment.sum_penalty,
            jnp.concatenate(slacks),
            assessment.tie_breaker,
        )

    values, slacks, tie_breakers = jax.vmap(scaled)(screened)
    usable = valid & (screened.status == Status.SUCCESS)
    merits = jnp.where(usable, values + _SCREEN_PENALTY * violation(slacks), jnp.nan)
    screen = Screen(points, merits, jnp.min(jnp.where(usable, tie_breakers, jnp.inf)))

    def multistart(objective: Objective) -> tuple[Minimum, Tally]:
        with searching():
            return global_minimum(
                objective, screen, slacks.shape[1], search_space, effort, problem.optimizer
            )

    minimum, tally = constrained_minimum(
        lambda x: scaled(assess(x, FAST, False)), multistart, points[0]
    )
    edges = np.cumsum([slack.shape[1] for slack in screened.slacks])[:-1]
    unmet = _unmet(jnp.split(minimum.slack, edges))
    resettable = formulation.tight and auxiliary
    if resettable:  # The variable can always be set to meet the formulation's own constraints.
        met = (minimum.status == Status.INFEASIBLE) & ~jnp.any(unmet[:-1])
        minimum = minimum._replace(status=jnp.where(met, jnp.int32(Status.SUCCESS), minimum.status))
    exact: bool | Array = True
    # This includes `sum_penalty`, but at a minimum that is only about the square of the tolerance.
    value = minimum.value
    jumps = space.stops_short and _is_constrained(problem, formulation)
    recomputed = formulation.tight and not fast_rule_is_accurate(objective, space.centre)
    all_failed = jnp.all(screened.status != Status.SUCCESS)
    misled: bool | Array = False
    if jumps or resettable or recomputed or given is not None:

        def final(x: Array, exact: bool | Array) -> tuple[Outputs, Array]:
            assessment = assess(x, ACCURATE, formulation.tight, exact)
            rough = assessment.rough & (not objective.adaptive)
            # The screen's few nodes may have missed all that tells of some parameter.
            missed = all_failed & (assessment.status == Status.SUCCESS)
            doubtful = rough | missed | (assessment.status == Status.INACCURATE)
            return scaled(assessment._replace(sum_penalty=jnp.zeros(()))), doubtful

        lost = ~jnp.all(jnp.isfinite(minimum.x))
        minimum = minimum._replace(x=jnp.where(lost, points[0], minimum.x))
        minimum, exact, accurate, misled = final_choice(
            final, minimum, points[len(search_space.points) :], jumps, recomputed
        )
        value = jnp.where(jnp.isfinite(value), value, 0.0)
        value += jax.lax.stop_gradient(accurate - value)

    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (misled, Status.INACCURATE),
        (all_failed, screened.status[0]),
        (True, minimum.status),
    )
    solved = status == Status.SUCCESS
    x = gated(solved, minimum.x)
    plan, value, x = nan_unless(solved, (space.plan(x[: space.size], exact)[0], value * scale, x))
    tally = tally._replace(runner_up=tally.runner_up * scale)
    return Solution(plan, value, x[-1], unmet, status, tally)


def _given(problem: Problem, auxiliary: bool) -> Array:
    """Return the coordinates of the user's starts, with a zero for any auxiliary variable."""
    return jnp.pad(located(problem.space(), problem.given), ((0, 0), (0, int(auxiliary))))


def _scale_near_best(values: Array) -> Array:
    """Return how much a criterion of unknown units varies among the better points."""
    finite = jnp.where(jnp.isfinite(values), values, jnp.nan)
    least = jnp.nanmin(finite)
    spread = _typical_size(finite - least)
    return jnp.where(
        least > 0, jnp.minimum(spread, jnp.maximum(least, _LEAST_SCALE * spread)), spread
    )


@compiled
def best_of_each_draw(problem: Problem) -> tuple[Reference, Array]:
    """Return each draw's best plan within the template as a reference, and the worst status."""
    objective = problem.objective

    def best(model: AbstractModel, params: Values) -> tuple[Reference, Array]:
        local = objective.local(model, params)
        solution = search(replace(problem, objective=local, given=()), LeastLoss())
        reference = as_reference(local, solution.plan, solution.objective[None])
        status = solution.status
        if reference.cases is not None:
            undefined = jnp.isnan(gaps(local, reference.losses, reference)[0])
            status = first_status((status != 0, status), (undefined, Status.INVALID_INPUT))
        return jax.tree.map(lambda leaf: leaf[0], reference), status

    pairs = zip(objective.models, objective.draws, strict=True)
    parts, codes = zip(*(jax.lax.map(partial(best, m), draws) for m, draws in pairs), strict=True)
    cases = None if objective.criterion._logarithmic else [part.cases[0] for part in parts]
    losses = jnp.concatenate([part.losses for part in parts])
    return Reference(losses, cases), jnp.max(jnp.concatenate(codes))

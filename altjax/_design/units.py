"""From shares to whole units, and from a wanted precision to a sample size."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import compiled
from altjax._core import limits
from altjax._core.options import warn_unused
from altjax._core.precision import scalar
from altjax._core.pytree import replace
from altjax._core.sharding import while_loop
from altjax._core.status import InputError, NoAnswerError, finite, is_traced, verify
from altjax._core.types import Fixed, Number
from altjax._design.criteria.builtin import Criterion, Variance, variance_criterion
from altjax._design.criteria.efficiency import Reference, overall_loss
from altjax._design.criteria.evaluate import assessed
from altjax._design.criteria.objective import Models, PlanningValues, make_objective
from altjax._design.search.problem import Problem
from altjax._design.search.solver import best_of_each_draw
from altjax._experiment.plan import (
    Plan,
    planned_units,
    require_any_size,
    rounded_units,
    size_checks,
)
from altjax._inference.bounds.intervals import level_check
from altjax._models.integration.failure_nodes import ACCURATE
from altjax._numerics.special.elementary import normal_quantile

# Less than the share of one unit in any test, and more than the tolerance of a constraint.
_SOME_SHARE = 4e-8
# A smaller violation of a constraint counts as none.
_FEASIBILITY_TOLERANCE = 1e-8
# Losses within this relative distance tie, so that rounding error cannot make the exchange cycle.
_TIE_TOLERANCE = 1e-13
# Just under one, so that a group whose share is already a whole number of units keeps it.
_WITHIN_ONE_UNIT = 1 - 1e-7
# The number of double moves grows as the fourth power of the number of groups.
_MOST_GROUPS_FOR_DOUBLE_MOVES = 7
# In a large test the first moves are of one unit in so many, so that a few hundred reach any share.
_FIRST_STRIDES = 256


def whole_units(
    model: Models,
    params: PlanningValues,
    plan: Plan,
    criterion: Criterion,
    n: int | Array,
    *,
    keep_shares: bool = True,
    fixed: Fixed = (),
) -> Array:
    """Return the whole number of units for each group, out of `n`, at which the criterion is best.

    With `keep_shares` each group stays within one unit of its share, so that a compromise plan
    remains one. Without, any allocation may be chosen.
    """
    objective = make_objective(model, params, criterion, fixed)
    objective = assessed(objective, plan).objective
    plan = replace(plan, _share_limits=None)
    return best_units(Problem(objective, plan, ()), plan, n, keep_shares=keep_shares)


def sample_size(
    model: Models,
    params: PlanningValues,
    plan: Plan,
    target: Variance,
    *,
    precision: Number | None = None,
    stderr: Number | None = None,
    level: Number = 0.95,
    fixed: Fixed = (),
) -> int | Array:
    """Return the least n at which a plan estimates a target well enough, by large-sample theory.

    Give the `stderr` that the target may have or, for a log life, the `precision` factor: the
    life's two-sided bounds at `level` are its estimate times and over that factor. Traced, it
    gives a float, which is NaN on failure. Under `Average` it is the mean variance that is small
    enough, and under `WorstCase` that of every draw.
    """
    if (precision is None) == (stderr is None):
        raise InputError("Give either precision= or stderr=.")
    if stderr is None:
        if not variance_criterion(target)._of_log_life():
            raise InputError("precision= is for LogQuantile and LogMeanLife: give stderr=.")
        precision, level = scalar(precision, "precision"), scalar(level, "level")
        verify([(precision > 1, "precision is a factor above 1, such as 1.5."), level_check(level)])
        stderr = jnp.log(precision) / normal_quantile((1 + level) / 2)
    else:
        warn_unused(sample_size, "with stderr=, which is no bound", level=level)
    stderr = scalar(stderr, "stderr")
    verify([(stderr > 0, "stderr must be positive.")])
    objective = make_objective(model, params, variance_criterion(target), fixed)
    variance, losses, _ = assessed(objective, plan)
    variance = jnp.exp(jnp.max(losses)) if objective.worst_case else variance
    require_any_size(plan, "sample_size")
    n = jnp.where(stderr > 0, jnp.ceil(variance / stderr**2), jnp.nan)
    verify([(finite(n), "No test is large enough for that: ask for less precision.")])
    return n if is_traced(n) else int(n)


def best_units(problem: Problem, plan: Plan, n: int | Array, *, keep_shares: bool) -> Array:
    """Return the best whole units for each group, or raise if no allocation is feasible."""
    n = n if is_traced(n) else planned_units(n)
    units, feasible = exchange(problem, plan, n, keep_shares=keep_shares)
    if not is_traced(feasible) and not feasible:
        raise NoAnswerError(
            f"No allocation of {n} whole units estimates the target within the constraints. "
            "Test more units."
        )
    verify(size_checks(plan._schemes(), units))
    return units


def share_limits(problem: Problem, plan: Plan) -> np.ndarray | None:
    """Return what a problem demands of its plan's shares, as in `Plan._share_limits`, if anything.

    Constraints are linearised at the plan, which is exact for all the built-in ones.
    """
    groups = len(plan.profiles)
    rows = np.zeros((0, groups))
    if problem.constraints and groups > 1:
        slacks, slopes = jax.device_get(_slacks_and_slopes(problem, plan))
        moving = np.ptp(slopes, axis=1) > 0
        # The shares sum to one, so a constant is the same slope in each.
        rows = (slopes + (slacks - slopes @ np.asarray(plan.allocation))[:, None])[moving]
    if _keeps_groups(problem):
        rows = np.vstack([rows, (np.eye(groups) - _SOME_SHARE)[np.asarray(plan.allocation) > 0]])
    return rows if len(rows) else None


@compiled
def _slacks_and_slopes(problem: Problem, plan: Plan) -> tuple[Array, Array]:
    def slacks(shares: Array) -> Array:
        return jnp.concatenate(problem.slacks(replace(plan, allocation=shares)))

    return slacks(plan.allocation), jax.jacfwd(slacks)(plan.allocation)


def _keeps_groups(problem: Problem) -> bool:
    return not isinstance(problem.template, Plan) and problem.template._keeps_groups


def shortfall(slacks: list[Array], allowed: Array, empty_groups: int | Array = 0) -> Array:
    """Return the greatest violation plus the groups left empty, or inf if it is not `allowed`."""
    total = empty_groups - jnp.min(jnp.concatenate([jnp.zeros(1), *slacks]))
    return jnp.where(allowed, jnp.where(total < _FEASIBILITY_TOLERANCE, 0.0, total), jnp.inf)


@functools.cache
def _moves(groups: int) -> np.ndarray:
    """Return the candidate moves, smallest first: none, one unit and, with few groups, two."""
    limits.enforce(groups, limits.ROUNDED_GROUPS, "groups", "Round their shares yourself.")
    single = [a - b for a, b in itertools.product(np.eye(groups, dtype=int), repeat=2)]
    double = (
        [a + b for a, b in itertools.combinations(single, 2)]
        if groups <= _MOST_GROUPS_FOR_DOUBLE_MOVES
        else []
    )
    moves = np.unique(single + double, axis=0)
    return moves[np.argsort(np.abs(moves).sum(axis=1), kind="stable")]


@compiled
def exchange(
    problem: Problem,
    plan: Plan,
    n: int | Array,
    best: Reference | None = None,
    *,
    keep_shares: bool,
) -> tuple[Array, Array]:
    """Return the best whole units for each group, and whether they meet the constraints.

    This is an exchange algorithm: it starts from largest-remainder rounding, and moves units
    between groups, in strides that halve down to one, for as long as that helps. For a worst case,
    `best` holds each draw's best plan, if that is known already.
    """
    problem, plan = jax.lax.stop_gradient((problem, plan))
    objective, moves = problem.objective, _moves(len(plan.profiles))
    exact = n * (plan.allocation / jnp.sum(plan.allocation))
    loss_function = objective.loss_function()
    best = best_of_each_draw(problem)[0] if objective.worst_case and best is None else best
    fewest = (exact > 0) & _keeps_groups(problem)
    # The unit that such a group must get comes from the others.
    reach = _WITHIN_ONE_UNIT + jnp.sum(jnp.maximum(fewest - exact, 0.0))

    def merit(units: Array) -> tuple[Array, Array]:
        trial = replace(plan, allocation=units / n)
        losses = loss_function(trial, ACCURATE)[0]
        loss = overall_loss(objective, losses, best)
        slacks = [] if plan._share_limits is None else [plan._share_limits @ trial.allocation]
        allowed = jnp.all(units >= 0) & jnp.isfinite(loss)
        if keep_shares:
            allowed &= jnp.all(jnp.abs(units - exact) < reach)
        return loss, shortfall([*problem.slacks(trial), *slacks], allowed, jnp.sum(units < fewest))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        units, _, stride = state
        trials = units[None, :] + stride * moves
        losses, shortfalls = jax.vmap(merit)(trials)
        least = jnp.min(shortfalls)
        losses = jnp.where((shortfalls == least) & (least < jnp.inf), losses, jnp.inf)
        choice = jnp.argmax(losses <= jnp.min(losses) + _TIE_TOLERANCE * jnp.abs(jnp.min(losses)))
        return trials[choice], least == 0, jnp.where(choice > 0, stride, stride >> 1)

    stride = jnp.asarray(1 if keep_shares else jnp.maximum(n / _FIRST_STRIDES, 1)).astype(int)
    first = rounded_units(plan.allocation, n), jnp.array(False), stride
    return while_loop(lambda state: state[2] > 0, improve, first)[:2]

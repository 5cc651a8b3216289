"""The compiled search for the best plan of a template."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._design.constraints import AbstractConstraint
from altjax._design.goal import Goal
from altjax._design.search.candidates import screening
from altjax._design.search.coordinates import Space
from altjax._experiment.plan import Plan
from altjax._models.capabilities import Can
from altjax._models.failure_nodes import ACCURATE, BRISK, ROUGH, Accuracy
from altjax._numerics.bfgs import FEASIBLE, Box, Minimum, Objective
from altjax._numerics.implicit import constrained_minimum
from altjax._numerics.multistart import global_minimum
from altjax._runtime.compiling import compiled
from altjax._runtime.pytree import pytree, replace, static
from altjax._runtime.status import Check, Status, first_status, gated, holds, nan_unless
from altjax._runtime.user_functions import UserFunction


class AbstractAim(abc.ABC):
    """What is minimised, given a plan's losses. It may have one variable of its own."""

    variable: ClassVar[tuple[float, float] | None] = None
    """That variable's bounds."""

    @abc.abstractmethod
    def __call__(self, goal: Goal, losses: Array, plan: Plan, variable: Any) -> tuple[Array, Array]:
        """The objective, and slacks that must not be negative."""

    def start(self, goal: Goal, losses: Array) -> Array:
        return jnp.float64(0.0)

    def is_logarithmic(self, goal: Goal) -> bool:
        return True


@pytree
class LeastLoss(AbstractAim):
    def __call__(self, goal: Goal, losses: Array, plan: Plan, variable: Any) -> tuple[Array, Array]:
        return goal.average(losses), jnp.zeros(0)

    def is_logarithmic(self, goal: Goal) -> bool:
        return goal.criterion._logarithmic


@pytree
class Minimax(AbstractAim):
    """The least ceiling over every draw's gap to its own best loss."""

    best: Array

    variable: ClassVar[tuple[float, float]] = (-np.inf, np.inf)

    def gaps(self, goal: Goal, losses: Array) -> Array:
        return goal.log_losses(losses) - goal.log_losses(self.best)

    def __call__(self, goal: Goal, losses: Array, plan: Plan, variable: Any) -> tuple[Array, Array]:
        return variable, variable - self.gaps(goal, losses)

    def start(self, goal: Goal, losses: Array) -> Array:
        return jnp.max(self.gaps(goal, losses))


@pytree
class Problem:
    goal: Goal
    template: Any
    constraints: tuple[AbstractConstraint, ...]
    optimizer: UserFunction | None = None
    starts: int | None = static(default=None)

    def checks(self, space: Space) -> Iterator[Check]:
        yield from self.template._checks()
        for constraint in self.constraints:
            yield from constraint._checks()
        # A Design may build plans that are valid only in part of its box.
        yield from self.goal.checks(space.centre if isinstance(self.template, Plan) else None)

    def slacks(self, plan: Plan) -> list[Array]:
        """Each constraint's slacks: under every draw for a worst case, else on average."""
        goal, found = self.goal, []
        for constraint in self.constraints:
            slack = goal.over_draws(lambda *draw, own=constraint: own._slack(*draw, plan))
            if goal.weights is not None and not goal.worst_case:
                slack = goal.weights @ slack / jnp.sum(goal.weights)
            found.append(slack.ravel())
        return found


class Solution(NamedTuple):
    """`unmet` has a flag for each constraint, and a last one for the aim's own."""

    plan: Plan
    objective: Array
    variable: Array
    unmet: Array
    status: Array


def _typical_size(values: Array) -> Array:
    """A robust scale of the finite screened values, along the first axis."""
    sizes = jnp.where(jnp.isfinite(values) & (values != 0), jnp.abs(values), jnp.nan)
    return jnp.nan_to_num(jnp.nanquantile(sizes, 0.25, axis=0), nan=1.0)


@compiled
def search(problem: Problem, aim: AbstractAim) -> Solution:
    goal = problem.goal
    space = Space(problem.template, goal.model, goal.centre())
    goal.review(space.centre)
    valid = holds(problem.checks(space))
    tied = not isinstance(problem.template, Plan)
    judge = goal.judge()

    def assess(x: Array, accuracy: Accuracy, fresh: bool) -> tuple[Any, ...]:
        plan, gauge = space.plan(x[: space.size])
        losses, status = judge(plan, accuracy)
        if tied:
            status = jnp.where(holds(plan._checks()), status, jnp.int32(Status.INVALID_INPUT))
            losses = jnp.where(status == Status.SUCCESS, losses, jnp.nan)
        variable = aim.start(goal, losses) if fresh or aim.variable is None else x[-1]
        value, own = aim(goal, losses, plan, variable)
        return value, gauge, [*problem.slacks(plan), own], variable, status

    if space.size == 0 and aim.variable is None:
        value, _, slacks, variable, status = assess(jnp.zeros(0), ACCURATE, True)
        unmet = jnp.stack([jnp.any(slack < -FEASIBLE) for slack in slacks])
        status = first_status(
            (~valid, Status.INVALID_INPUT), (status != 0, status), (unmet.any(), Status.INFEASIBLE)
        )
        return nan_unless(status == 0, Solution(space.centre, value, variable, unmet, status))

    constrained = bool(problem.constraints) or not isinstance(aim, LeastLoss)
    rugged = any(scheme._inspections() is not None for scheme in space.centre._schemes())
    points, box, effort = screening(space.blocks or (("bounded", 1),), constrained, rugged)
    if not space.blocks:
        points, box = points[:, :0], Box(np.zeros(0), np.zeros(0))
    if problem.starts is not None:
        effort = effort._replace(starts=problem.starts, margin=np.inf)
    screened = _in_batches(lambda x: assess(x, ROUGH, True), points, goal, space.size)
    values, _, slacks, variables, codes = jax.lax.stop_gradient(screened)
    starts = jnp.asarray(points)
    if aim.variable is not None:
        starts = jnp.column_stack([starts, variables])
        box = Box(np.append(box.low, aim.variable[0]), np.append(box.high, aim.variable[1]))

    scale = 1.0 if aim.is_logarithmic(goal) else _scale_near_best(values)
    relative = [constraint._relative for constraint in problem.constraints] + [True]
    sizes = [1.0 if own else _typical_size(s) for own, s in zip(relative, slacks, strict=True)]

    def scaled(slacks: list[Array]) -> Array:
        return jnp.concatenate([slack / size for slack, size in zip(slacks, sizes, strict=True)])

    def objective(x: Array) -> tuple[Array, Array]:
        value, gauge, slacks, _, _ = assess(x, BRISK, False)
        return value / scale + gauge, scaled(slacks)

    shortfall = jnp.maximum(-jax.vmap(scaled)(slacks), 0.0)
    merits = values / scale + 10 * jnp.max(shortfall, axis=1, initial=0.0)
    merits = jnp.where(valid & (codes == Status.SUCCESS), merits, jnp.nan)

    def polish(objective: Objective, hints: tuple[Array, Array]) -> Minimum:
        return global_minimum(objective, *hints, shortfall.shape[1], box, effort, problem.optimizer)

    found = constrained_minimum(objective, polish, (starts, merits), starts[0])
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (jnp.all(codes != Status.SUCCESS), codes[0]),
        (True, found.status),
    )
    solved = status == Status.SUCCESS
    x = gated(solved, found.x)
    plan, gauge = space.plan(x[: space.size])
    edges = np.cumsum([slack.shape[1] for slack in slacks])[:-1]
    unmet = jnp.stack([jnp.any(part < -FEASIBLE) for part in jnp.split(found.slack, edges)])
    objective_value = (found.value - jax.lax.stop_gradient(gauge)) * scale
    if aim.variable is None and not _brisk_is_accurate(goal, plan):
        accurate = assess(jax.lax.stop_gradient(x), ACCURATE, True)[0]
        objective_value += jax.lax.stop_gradient(accurate - objective_value)
    return nan_unless(solved, Solution(plan, objective_value, x[-1], unmet, status))


def _brisk_is_accurate(goal: Goal, plan: Plan) -> bool:
    """Under constant stress, the rule of a model that has its own inverse is the same for both."""
    invertible = all(Can.INVERTIBLE in model._shortcuts.can for model in goal.models)
    return invertible and all(profile._segments().is_constant for profile in plan.profiles)


def _scale_near_best(values: Array) -> Array:
    """How much a criterion of unknown units varies among the better points."""
    finite = jnp.where(jnp.isfinite(values), values, jnp.nan)
    least = jnp.nanmin(finite)
    spread = _typical_size(finite - least)
    return jnp.where(least > 0, jnp.minimum(spread, jnp.maximum(least, 1e-3 * spread)), spread)


def _in_batches(function: Any, points: np.ndarray, goal: Goal, size: int) -> Any:
    """`vmap`, unless draws and steps would make its arrays large."""
    width = max(1, 2**14 // ((1 if goal.weights is None else len(goal.weights)) * max(size, 1)))
    if width >= len(points):
        return jax.vmap(function)(points)
    filled = np.resize(points, (-(-len(points) // width), width, points.shape[1]))
    found = jax.lax.map(jax.vmap(function), filled)
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * width, *a.shape[2:])[: len(points)], found)


@compiled
def best_of_each_draw(problem: Problem) -> tuple[Array, Array]:
    """Each draw's least loss within the template, and the worst status among them."""
    found = [
        jax.lax.map(
            lambda params, model=model: search(
                replace(problem, goal=problem.goal.local(model, params)), LeastLoss()
            ),
            draws,
        )
        for model, draws in zip(problem.goal.models, problem.goal.draws, strict=True)
    ]
    best = jnp.concatenate([part.objective for part in found])
    return best, jnp.max(jnp.concatenate([part.status for part in found]))

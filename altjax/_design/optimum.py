"""An optimal plan as a result: what it says of itself, and why it failed if it did."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._design.evaluate import assess, explanation
from altjax._design.failures_and_durations import duration, used_steps
from altjax._design.goal import Goal
from altjax._design.search.coordinates import Space
from altjax._design.search.solver import (
    AbstractAim,
    LeastLoss,
    Minimax,
    Problem,
    best_of_each_draw,
    search,
)
from altjax._design.units import best_units
from altjax._experiment.free import is_bare
from altjax._experiment.plan import Plan
from altjax._models.parameters import Values
from altjax._runtime.compiling import compiled
from altjax._runtime.pytree import pytree, replace
from altjax._runtime.results import Outcome, Table, cell
from altjax._runtime.status import Status, fail, first_problem, has_failed, is_traced


@pytree
class Shortest(AbstractAim):
    """The least duration at which the criterion reaches `value`."""

    value: Any

    def __call__(self, goal: Goal, losses: Array, plan: Plan, variable: Any) -> tuple[Array, Array]:
        slack = goal.criterion._loss_of_value(self.value, goal.parameters) - goal.average(losses)
        if not goal.criterion._logarithmic:
            slack /= jnp.where(self.value == 0, 1.0, jnp.abs(self.value))
        return jnp.log(duration(goal.model, goal.centre(), plan)), slack[None]


class Solved(Outcome):
    """A result whose plan was chosen for a problem, which can be solved again."""

    plan: Plan
    _problem: Problem

    @abc.abstractmethod
    def _again(self, params: Values) -> "Solved":
        """The same choice, at other planning values."""

    @abc.abstractmethod
    def _figures(self) -> dict[str, Any]:
        """What to compare between such choices: the criterion's `value`, and any others."""

    def _require_solved(self) -> None:
        if has_failed(self._status):
            fail(self._status, self.message)


@pytree
class Optimum(Solved):
    """The best `plan` of a template, and the criterion's `value` there."""

    plan: Plan
    value: Array
    _status: Array
    _unmet: Array
    _problem: Problem
    _shortest: Shortest | None

    def units(self, n: int | Array) -> Array:
        """The best whole number of units for each group, out of `n`, within the constraints.

        Shares that the template set are kept to within one unit.
        """
        self._require_solved()
        template = self._problem.template
        free = isinstance(template, Plan) and is_bare(template.allocation)
        return best_units(self._problem, self.plan, n, keep_shares=not free)

    @property
    def message(self) -> str:
        """What the status of a single result means, and what to do about it."""
        own = None if self._shortest is None else "the criterion's value that was asked for"
        return why_unsolved(self._problem, self._outcome, self._unmet, own)

    def _again(self, params: Values) -> "Optimum":
        goal = self._problem.goal
        return solve(replace(self._problem, goal=goal.local(goal.model, params)), self._shortest)

    def _figures(self) -> dict[str, Any]:
        return {"value": float(self.value)}

    def _table(self) -> Table:
        goal = self._problem.goal
        title = "Optimal plan" if self._shortest is None else "Shortest test"
        notes = [f"{goal.label()}: {cell(self.value)}"]
        notes += [] if goal.weights is None else ["Shares failing are at the mean planning values."]
        return Table.from_rows(f"{title}: {goal.model._label()}", plan_rows(goal, self.plan), notes)


def plan_rows(goal: Goal, plan: Plan) -> list[dict[str, Any]]:
    """A row for each step that is used. `failing` is a share of its group's units."""
    columns = ["level", "start", "end", "failing"]
    columns = columns if len(plan.profiles) == 1 else ["group", "share", *columns]
    steps = used_steps(goal.model, goal.centre(), plan)
    return [{name: step[name] for name in columns} for step in steps]


def why_unsolved(problem: Problem, status: Status, unmet: Any, own: str | None) -> str:
    """`own` names the constraint that the aim itself sets."""
    if status == Status.SUCCESS or is_traced((problem, unmet)):
        return status.message
    if status == Status.INFEASIBLE:
        names = [*map(repr, problem.constraints), own]
        missed = [
            name for name, flag in zip(names, np.asarray(unmet), strict=True) if name and flag
        ]
        others = [name for name in names if name and name not in missed]
        together = f" together with {', '.join(others)}" if missed and others else ""
        return (
            f"No plan of the template meets {', '.join(missed or others)}{together}. "
            "Relax that, or widen the template's bounds."
        )
    goal = problem.goal
    space = Space(problem.template, goal.model, goal.centre())
    if cause := first_problem(problem.checks(space)):
        return cause
    central = assess(goal, space.centre)[2]
    return explanation(goal, space.centre, central) if central else status.message


def solve(problem: Problem, shortest: Shortest | None) -> Optimum:
    return Optimum(*_solve(problem, shortest), problem, shortest)


@compiled
def _solve(problem: Problem, shortest: Shortest | None) -> tuple[Plan, Array, Array, Array]:
    goal = problem.goal
    if goal.worst_case:
        best, earlier = best_of_each_draw(problem)
        found = search(problem, Minimax(best))
        found = found._replace(status=jnp.where(earlier == Status.SUCCESS, found.status, earlier))
    else:
        found = search(problem, shortest or LeastLoss())
    value = goal.value(found.objective) if shortest is None else assess(goal, found.plan)[0]
    return found.plan, jnp.where(found.status == 0, value, jnp.nan), found.status, found.unmet

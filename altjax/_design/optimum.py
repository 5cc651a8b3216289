"""An optimal plan as a result: its figures, its table, and the cause of any failure."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import compiled
from altjax._core.parameters import Values
from altjax._core.pytree import pytree, replace
from altjax._core.status import (
    Status,
    fail,
    first_problem,
    has_failed,
    is_inaccurate,
    is_traced,
    nan_unless,
)
from altjax._core.tables import Outcome, Table, cell
from altjax._core.types import AnyArray
from altjax._design.criteria.efficiency import UNDEFINED_EFFICIENCY
from altjax._design.criteria.evaluate import assess, explanation
from altjax._design.reports.reading_rows import measures
from altjax._design.reports.steps import Steps, all_steps
from altjax._design.reports.warnings import left_empty, unfittable
from altjax._design.search.formulations import LeastLoss, Minimax, Shortest
from altjax._design.search.problem import Problem
from altjax._design.search.solver import best_of_each_draw, search
from altjax._design.units import best_units, share_limits
from altjax._experiment.free import is_bare
from altjax._experiment.plan import Plan


class Solved(Outcome):
    """A result whose plan was chosen for a problem, which can be solved again."""

    plan: Plan
    _problem: Problem

    @abc.abstractmethod
    def _again(self, params: Values) -> "Solved":
        """Solve the same problem at other planning values."""

    @abc.abstractmethod
    def _figures(self) -> dict[str, float]:
        """Return the figures that `sensitivity` compares: the criterion's `value`, and others."""

    def _require_solved(self) -> None:
        if has_failed(self._status):
            fail(self._status, self.message)


@pytree
class Optimum(Solved):
    """The best `plan` of a template, and the criterion's `value` there.

    Attributes:
        starts: How many starts the search made.
        reached: How many of them reached the best value, to a part in 10,000.
        runner_up: The best value at which any other ended, or the worst possible if none did; for
            `shortest_test`, a duration. A start stops once it cannot win, so this is approximate.
    """

    _plan: Plan
    value: Array
    starts: Array
    reached: Array
    runner_up: Array
    _status: Array
    _unmet: Array
    _singular: Array
    _problem: Problem
    _shortest: Shortest | None

    @property
    def plan(self) -> Plan:  # type: ignore[override]
        """The best plan. It holds any limits on its shares, so that reports keep to them."""
        if is_traced(self) or self._batch_shape() or not self.converged:
            return self._plan
        return replace(self._plan, _share_limits=share_limits(self._problem, self._plan))

    def _summary(self) -> dict[str, Any]:
        return {"plan": self._plan} | super()._summary()

    def units(self, n: int | Array) -> Array:
        """Return the best whole number of units for each group, out of `n`, within the constraints.

        Shares that the template set are kept to within one unit, and no level of a ready template
        is left without units.
        """
        self._require_solved()
        return best_units(self._problem, self._plan, n, keep_shares=self._keeps_shares)

    @property
    def _keeps_shares(self) -> bool:
        template = self._problem.template
        return not (isinstance(template, Plan) and is_bare(template.allocation))

    @property
    def message(self) -> str:
        """What the status of a single result means, and what to do about it."""
        requirement = None if self._shortest is None else "the criterion's value that was asked for"
        explained = why_unsolved(self._problem, self._outcome, self._unmet, requirement)
        return " ".join([explained, *(self._warnings() if self.converged else [])])

    def _steps(self) -> Steps:
        return all_steps(
            self._problem.objective.model, self._problem.objective.centre(), self._plan
        )

    def _warnings(self) -> list[str]:
        return [f"Warning: {unfittable(self._steps())}"] if self._singular else []

    def _again(self, params: Values) -> "Optimum":
        objective = self._problem.objective
        return solve(
            replace(self._problem, objective=objective.local(objective.model, params)),
            self._shortest,
        )

    def _figures(self) -> dict[str, float]:
        return {"value": float(self.value)}

    def _table(self) -> Table:
        objective = self._problem.objective
        title = "Optimal plan" if self._shortest is None else "Shortest test"
        notes = [f"{objective.label()}: {cell(self.value)}"]
        if objective.weights is not None and not measures(self.plan):
            notes.append("Shares failing are at the mean planning values.")
        notes += [*left_empty(steps := self._steps()), self._starts_note(), *self._warnings()]
        return Table.from_rows(f"{title}: {objective.model._label()}", plan_rows(steps), notes)

    def _starts_note(self) -> str:
        note = f"Starts that reached this value: {self.reached} of {self.starts}"
        if self.runner_up in (0, np.inf):
            return f"{note}. None found another."
        kind = "" if self._shortest is None else "a duration of "
        return f"{note}. The runner-up is {kind}{float(self.runner_up):.5g}."


def plan_rows(steps: Steps) -> list[dict[str, Any]]:
    """Return a row for each step, used or not. `failing` is a share of its group's units."""
    columns = ["group", "share"] * bool(steps[-1]["group"]) + ["level", "start", "end"]
    columns.append("measured at" if "measured at" in steps[0] else "failing")
    return [{name: step[name] for name in columns} for step in steps]


def why_unsolved(problem: Problem, status: Status, unmet: AnyArray, requirement: str | None) -> str:
    """Return the message for a status.

    `requirement` names any constraint that the formulation itself sets.
    """
    if status in (Status.SUCCESS, Status.INACCURATE) or is_traced((problem, unmet)):
        return status.message
    if status == Status.INFEASIBLE:
        names = [*map(repr, problem.constraints), requirement]
        missed = [
            name for name, flag in zip(names, np.asarray(unmet), strict=True) if name and flag
        ]
        others = [name for name in names if name and name not in missed]
        together = f" together with {', '.join(others)}" if missed and others else ""
        return (
            f"No plan of the template meets {', '.join(missed or others)}{together}. "
            "Relax that, or widen the template's bounds."
        )
    objective = problem.objective
    space = problem.space()
    if cause := first_problem(problem.checks(space)):
        return cause
    central = assess(objective, space.centre)[2]
    if central:
        return explanation(objective, space.centre, central)
    relative = objective.worst_case and not objective.criterion._logarithmic
    return UNDEFINED_EFFICIENCY if relative and status == Status.INVALID_INPUT else status.message


def solve(problem: Problem, shortest: Shortest | None) -> Optimum:
    """Return the optimum. A concrete search that its quadrature misled is repeated."""
    fields = _solve(problem, shortest)
    if is_inaccurate(fields["_status"]) and not problem.objective.adaptive:
        return solve(problem.made_adaptive(), shortest)
    return Optimum(**fields, _problem=problem, _shortest=shortest)


@compiled
def _solve(problem: Problem, shortest: Shortest | None) -> dict[str, Any]:
    objective = problem.objective
    if objective.worst_case:
        best, earlier = best_of_each_draw(problem)
        solution = search(problem, Minimax(best))
        solution = solution._replace(
            status=jnp.where(earlier == Status.SUCCESS, solution.status, earlier)
        )
    else:
        solution = search(problem, shortest or LeastLoss())
    value = (
        objective.value(solution.objective)
        if shortest is None
        else assess(objective, solution.plan)[0]
    )
    starts, reached, loss, singular = solution.tally
    runner_up = jnp.exp(loss) if shortest else objective.value(loss)
    return nan_unless(solution.status == 0, {"value": value, "runner_up": runner_up}) | {
        "_plan": solution.plan,
        "starts": starts,
        "reached": reached,
        "_status": solution.status,
        "_unmet": solution.unmet,
        "_singular": singular,
    }

"""The schedule that a technician follows: an optimum, rounded to values that can be set."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import compiled
from altjax._core.precision import scalar
from altjax._core.pytree import pytree, replace, static
from altjax._core.status import InputError, NoAnswerError, finite, is_traced, verify
from altjax._core.tables import Table, Tabular, cell
from altjax._core.types import Number
from altjax._design.criteria.efficiency import Reference, overall_loss
from altjax._design.criteria.evaluate import assess, relative_efficiency
from altjax._design.criteria.failures_and_durations import duration
from altjax._design.criteria.objective import DesignObjective
from altjax._design.optimum import Optimum
from altjax._design.reports.reading_rows import measures
from altjax._design.reports.sheet_rows import group_rows
from altjax._design.reports.steps import all_steps
from altjax._design.reports.warnings import is_singular, unfittable
from altjax._design.search.formulations import Shortest
from altjax._design.search.lattice import best_setting, grid_axes
from altjax._design.search.problem import Problem
from altjax._design.search.solver import best_of_each_draw
from altjax._design.units import exchange, shortfall
from altjax._experiment.censoring.schemes import AbstractCounting
from altjax._experiment.plan import Plan, planned_units, size_checks


@pytree
class Schedule(Tabular):
    """A test as it is to be run. Its table has every start, change, readout and end, in order.

    Attributes:
        plan: With levels and times that can be set, and the shares of whole units.
        units: In each group.
        efficiency: The share of these units with which the optimum would do as well. It can
            pass 1 where rounding loosens a template's ties.
    """

    plan: Plan
    units: np.ndarray
    efficiency: float
    _title: str = static()
    _rows: tuple[dict[str, Any], ...] = static()
    _notes: tuple[str, ...] = static()

    def _on_host(self) -> "Schedule":
        return self

    def _table(self) -> Table:
        return Table.from_rows(self._title, self._rows, self._notes)


def schedule(
    optimum: Optimum,
    n: int,
    stress_step: Number | Mapping[str, Number] | None = None,
    time_step: Number | None = None,
) -> Schedule:
    """Return the best plan near an optimum that can be set, within its bounds and its constraints.

    Numbers that the template set stay as they are. Those that a `Design` or a ready template ties
    are each rounded up or down, so they may part by a step.

    Args:
        optimum: From `optimize` or `shortest_test`.
        n: The number of units.
        stress_step: Levels are multiples of it; with several stresses, a dict by name. Where there
            is no step, as for a ramp's rate, a number keeps three digits.
        time_step: The same for times.
    """
    if not isinstance(optimum, Optimum) or is_traced(optimum) or optimum._batch_shape():
        raise InputError("A schedule needs one concrete result of aj.optimize, not its plan.")
    optimum._require_solved()
    problem, size = optimum._problem, planned_units(n)
    objective, levels = problem.objective, optimum._plan._levels()[0]
    steps: Any = dict(stress_step) if isinstance(stress_step, Mapping) else {None: stress_step}
    if unknown := steps.keys() - {None, *(levels if isinstance(levels, dict) else ())}:
        raise InputError(f"stress_step names {min(unknown)!r}, which is no stress of the plan.")
    for step in [*steps.values(), time_step]:
        if step is not None:
            step = scalar(step, "A step")
            verify([((step > 0) & finite(step), "stress_step and time_step must be positive.")])
    best = best_of_each_draw(problem)[0] if objective.worst_case else None

    def with_whole_units(plan: Plan) -> tuple[Plan, Array, Array]:
        return _with_whole_units(
            problem, plan, size, best, optimum._shortest, keep=optimum._keeps_shares
        )

    def merit(plan: Plan) -> list[float]:
        return np.nan_to_num(with_whole_units(plan)[2], nan=np.inf).tolist()

    free = grid_axes(problem, optimum._plan, stress_step, time_step)
    rounded = best_setting(optimum._plan, free, merit)
    if rounded is None or merit(rounded)[0] > 0:
        raise NoAnswerError(
            f"No plan near the optimum, with {size} whole units on those steps, estimates the "
            "target within the constraints. Use finer steps, or more units."
        )
    plan, units, _ = jax.device_get(with_whole_units(rounded))
    verify(size_checks(plan._schemes(), units))
    efficiency = _efficiency(objective, plan, optimum._plan, best)
    model, params = objective.model, jax.device_get(objective.centre())
    rows = [
        row
        for group in np.flatnonzero(units)
        for row in group_rows(model, params, plan, units, group)
    ]
    total = sum(row.get("expected_failures") or 0.0 for row in rows)
    notes = [f"Efficiency {100 * efficiency:.2f}% of the optimum, for the {objective.label()}."]
    if np.isnan(efficiency):
        notes = [f"There is no efficiency: the {objective.label()} does not fall with more units."]
    if not measures(plan):
        notes.insert(
            0, f"{total:.3g} failures are expected in all; a row has those since its group's last."
        )
    if is_singular(objective, plan):
        notes.append(f"Warning: {unfittable(all_steps(model, params, plan))}")
    if objective.weights is not None:
        notes.append(f"What is expected is at the mean of the draws: {cell(params)}.")
    rows.sort(key=lambda row: row["time"])
    title = f"Schedule for {size} units: {model._label()}"
    return Schedule(plan, units, efficiency, title, tuple(rows), tuple(notes))


@compiled
def _with_whole_units(
    problem: Problem,
    plan: Plan,
    n: int,
    best: Reference | None,
    shortest: Shortest | None,
    *,
    keep: bool,
) -> tuple[Plan, Array, Array]:
    """Return the plan with whole units and whole awaited failures, its units, and its merit.

    The merit is compared in order: the violation of the constraints, the duration (only for a
    shortest test), and the loss.
    """
    objective, units = problem.objective, exchange(problem, plan, n, best, keep_shares=keep)[0]
    plan = replace(plan, allocation=units / n)
    if any(isinstance(scheme, AbstractCounting) for scheme in plan._schemes()):
        schemes = [
            replace(scheme, fraction=scheme._awaited(size) / size)
            if isinstance(scheme, AbstractCounting)
            else scheme
            for scheme, size in zip(plan._schemes(), jnp.maximum(units, 1), strict=True)
        ]
        plan = replace(plan, censoring=tuple(schemes) if len(schemes) > 1 else schemes[0])
    losses, slacks, length = assess(objective, plan)[1], problem.slacks(plan), jnp.float64(0.0)
    loss = overall_loss(objective, losses, best)
    if shortest is not None:
        length = duration(objective.model, objective.centre(), plan)
        slacks.append(shortest(objective, losses, plan, None)[1])
    return plan, units, jnp.stack([shortfall(slacks, jnp.isfinite(loss)), length, loss])


def _efficiency(
    objective: DesignObjective, plan: Plan, optimal: Plan, best: Reference | None
) -> float:
    if best is None:
        return float(relative_efficiency(objective, plan, optimal))
    rounded, unrounded = (
        float(relative_efficiency(objective, each, best)) for each in (plan, optimal)
    )
    return rounded / unrounded

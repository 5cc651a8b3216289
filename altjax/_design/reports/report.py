"""What to expect of a plan with n units, alone or beside others."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from altjax._core.options import warn_unused
from altjax._core.parameters import Values
from altjax._core.precision import scalar
from altjax._core.pytree import pytree, replace, static
from altjax._core.status import InputError, NoAnswerError, is_traced, verify
from altjax._core.tables import Table, Tabular, cell
from altjax._core.types import Fixed, Number, Params, Units
from altjax._design.criteria.builtin import Variance, variance_criterion
from altjax._design.criteria.evaluate import assessed
from altjax._design.criteria.objective import DesignObjective, Previous, make_objective
from altjax._design.criteria.uncertainty import AbstractUncertainty
from altjax._design.reports.finite_tests import finite_group
from altjax._design.reports.reading_rows import measures, reading_rows
from altjax._design.reports.steps import all_steps, stresses_at, used_steps
from altjax._design.reports.warnings import is_singular, left_empty, unfittable
from altjax._design.search.problem import Problem
from altjax._design.units import best_units
from altjax._experiment.plan import Plan
from altjax._inference.bounds.intervals import level_check
from altjax._inference.simulation.simulate import sized
from altjax._inference.simulation.study import simulation_study
from altjax._models.base import AbstractModel
from altjax._observations.plan_checks import review_plan

FEW_FAILURES = 20
"""A test that expects fewer failures in all gets a warning about large-sample theory."""

_FEW_AT_A_LEVEL = 4 - 1e-9
"""So does one that expects fewer than 4 at some level, allowing for rounding."""

_Expected = tuple[list[dict[str, Any]], list[float], list[float], float]
"""The rows of a report; the expected failures and the chance of none in each; the duration."""


@pytree
class Report(Tabular):
    """A plan at a sample size. Its table has a row for each step that is used, or each reading.

    Attributes:
        units: Whole units in each group.
        expected_failures: In each row of the table.
        chance_of_none: That a row sees no failure.
        duration: The expected time until the slowest group has its last awaited failure, or ends.
        stderr: The large-sample standard error of the target.
        precision: For a log life, the factor from its estimate to either bound.
        warnings: Why large-sample theory may not hold, or the data may be impossible to fit.
    """

    units: np.ndarray
    expected_failures: np.ndarray
    chance_of_none: np.ndarray
    duration: float
    stderr: float
    precision: float
    warnings: tuple[str, ...] = static()
    _shown_table: Table = static()

    def _table(self) -> Table:
        return self._shown_table


def report(
    model: AbstractModel,
    params: Params,
    plan: Plan,
    target: Variance,
    n: Units,
    *,
    level: Number = 0.95,
    fixed: Fixed = (),
    previous: Previous = None,
) -> Report:
    """Report the units, failures, duration and precision of a plan with `n` units (or a list).

    The units are the best rounding of the shares, within the constraints of an optimum's `plan`.
    With `previous`, as in `optimize`, the precision is that of both tests together.
    """
    from scipy.special import ndtri

    params = _planning_values(model, params, plan, fixed)
    if is_traced((params, plan, n)):
        raise InputError("A report needs concrete values. In a sweep, use aj.evaluate.")
    verify([level_check(level := scalar(level, "level"))])
    total = None if previous is None else sized(plan, n)[1]
    criterion = variance_criterion(target)
    objective = make_objective(model, params, criterion, fixed, previous, total)
    objective = assessed(objective, plan).objective
    units, warnings = (n, []) if np.ndim(n) else _units(objective, plan, n)
    plan, size = sized(plan, np.asarray(units))
    units = np.asarray(units, int)
    stderr = float(np.sqrt(float(assessed(objective, plan).value) / size))
    if not (of_life := criterion._of_log_life()):
        warn_unused(report, "for a target that is no log life", level=level)
    precision = float(np.exp(min(ndtri((1 + level) / 2) * stderr, 700))) if of_life else np.nan

    described = _degradation_rows if measures(plan) else _life_rows
    rows, expected, none, length = described(model, params, plan, units)
    steps = all_steps(model, params, plan)
    if is_singular(objective, plan):
        warnings.append(unfittable(steps))
    warnings += [] if measures(plan) else _few_failure_warnings(rows)
    notes = [
        f"Expected duration {cell(length)}. Standard error of the "
        f"{criterion._label(model).removeprefix('n * variance of ')}: {cell(stderr)}.",
        *([f"Its {100 * level:g}% bounds are a factor {precision:.4g} either way."] * of_life),
        *left_empty(steps),
        *(f"Warning: {warning}" for warning in warnings),
    ]
    table = Table.from_rows(f"A test of {size} units: {model._label()}", rows, notes)
    figures = np.array(expected), np.array(none), length, stderr, precision
    return Report(units, *figures, tuple(warnings), table)


def _planning_values(model: AbstractModel, params: Params, plan: Plan, fixed: Fixed) -> Values:
    """Return the reviewed values. As in `optimize`, those in a dict of `fixed` take their place."""
    if isinstance(params, AbstractUncertainty):
        raise InputError(
            "A report is of one set of planning values: give the likeliest, or each draw in turn. "
            "For all draws together use aj.sample_size or aj.efficiency."
        )
    values = review_plan(model, params, plan)
    return values | model._parameters.known(values, fixed)


def _life_rows(model: AbstractModel, params: Values, plan: Plan, units: np.ndarray) -> _Expected:
    """Return what to expect of a life test, with a row for each step that is used."""
    groups = {
        g: finite_group(model, params, *plan._groups()[g], units[g]) for g in np.flatnonzero(units)
    }
    rows = [
        {"group": step["group"], "units": int(units[step["group"]])}
        | {name: step[name] for name in ("level", "start", "end")}
        | groups[step["group"]].failures(step["hazards"])
        for step in used_steps(model, params, plan)
    ]
    expected = [row["expected_failures"] for row in rows]
    none = [row["chance_of_none"] for row in rows]
    return rows, expected, none, max(group.duration() for group in groups.values())


def _degradation_rows(
    model: AbstractModel, params: Values, plan: Plan, units: np.ndarray
) -> _Expected:
    """Return what to expect of a degradation test, with a row for each time of reading.

    A unit counts as a failure at the first reading that finds it past the threshold.
    """
    rows: list[dict[str, Any]] = []
    expected, none = [], []
    for group in np.flatnonzero(units):
        before, readings = 0.0, reading_rows(model, params, plan, units, group)
        stresses = stresses_at(plan.profiles[group], [row["time"] for row in readings])
        for row, level in zip(readings, map(model._format, stresses), strict=True):
            rows.append({"group": int(group), "units": int(units[group]), "level": level} | row)
            share = row["past_threshold"] - before
            expected.append(row["read"] * share)
            none.append((1 - share) ** row["read"])
            before = row["past_threshold"] * (row["read"] == units[group])
    return rows, expected, none, max(row["time"] for row in rows)


def _units(objective: DesignObjective, plan: Plan, n: Any) -> tuple[Array, list[str]]:
    """Return whole units, and any warning about them."""
    unlimited = replace(plan, _share_limits=None)
    problem, warnings = Problem(objective, unlimited, ()), []
    if plan._share_limits is not None:
        for keep_shares in True, False:
            with contextlib.suppress(NoAnswerError):
                return best_units(problem, plan, n, keep_shares=keep_shares), []
        warnings = [
            f"no allocation of {n} whole units meets the optimum's constraints. Test more units."
        ]
    return best_units(problem, unlimited, n, keep_shares=True), warnings


def _few_failure_warnings(rows: list[dict[str, Any]]) -> list[str]:
    total = sum(row["expected_failures"] for row in rows)
    causes = [f"only {total:.3g} failures are expected in all"] if total < FEW_FAILURES else []
    causes += [
        f"level {cell(row['level'])} expects {row['expected_failures']:.3g} failures, and sees "
        f"none with chance {row['chance_of_none']:.2g}"
        for row in rows
        if row["expected_failures"] < _FEW_AT_A_LEVEL
    ]
    return [
        f"{cause}, so large-sample theory is doubtful. Check by simulation." for cause in causes
    ]


def compare_plans(
    model: AbstractModel,
    params: Params,
    plans: Mapping[str, Plan] | Sequence[Plan],
    target: Variance,
    n: int,
    *,
    key: Array | None = None,
    replications: int = 1000,
    level: Number = 0.95,
    fixed: Fixed = (),
) -> Table:
    """Compare plans with `n` units each. With a `key`, each is also simulated and fitted."""
    named = plans if isinstance(plans, Mapping) else {f"plan {i}": p for i, p in enumerate(plans)}
    targets = variance_criterion(target)._targets()
    if not named or len(targets) > 1:
        raise InputError("compare_plans needs at least one plan, and one target.")
    if key is None:
        warn_unused(compare_plans, "without key=", replications=replications)
    options: dict[str, Any] = {"fixed": fixed}
    if variance_criterion(target)._of_log_life():
        options["level"] = level
    elif key is None:
        warn_unused(compare_plans, "without key=, for a target that is no log life", level=level)
    rows: list[dict[str, Any]] = []
    notes = ["Efficiency is against the best plan of this table."]
    for index, (name, plan) in enumerate(named.items()):
        summary = report(model, params, plan, target, n, **options)
        rows.append(
            {"plan": str(name), "units": " + ".join(map(str, summary.units))}
            | {
                "failures": summary.expected_failures.sum(),
                "chance_of_none": summary.chance_of_none.max(),
            }
            | {figure: getattr(summary, figure) for figure in ("duration", "stderr", "precision")}
            | {"efficiency": None}
        )
        notes += [f"{name}: {summary.warnings[0]}"] if summary.warnings else []
        if key is not None:
            truth = _planning_values(model, params, plan, fixed)
            study = simulation_study(
                jax.random.fold_in(key, index),
                *(model, truth, plan, summary.units, replications),
                targets=targets[0],
                level=level,
                fixed=fixed,
            )
            rows[-1] |= {
                "simulated_rmse": float(study.mse["target"]) ** 0.5,
                "coverage": float(study.coverage["target"]),
                "failed_fits": int(study.failed),
            }
    for row in rows:
        row["efficiency"] = (min(other["stderr"] for other in rows) / row["stderr"]) ** 2
    title = f"Plans with {n} units, for the {targets[0]._label(model)}"
    return Table.from_rows(title, rows, notes)

"""How an optimal plan changes if the planning values are wrong."""

from collections.abc import Sequence

import jax
import numpy as np

from altjax._core.precision import floats
from altjax._core.pytree import replace
from altjax._core.status import InputError, is_traced
from altjax._core.tables import Table, flat_columns
from altjax._design.criteria.evaluate import relative_efficiency
from altjax._design.optimum import Solved

_PAPERS_CHANGES = (0.01, -0.01, 0.02, -0.02, 0.03, -0.03, 0.04, -0.04, 0.05, -0.05)


def sensitivity(result: Solved, changes: Sequence[float] = _PAPERS_CHANGES) -> Table:
    """Solve again with the planning values moved by each relative change: together, then singly.

    A row gives the new optimum's value, its percentage `deviation` from the chosen one, the new
    plan's numbers and, for a scheme, n and cost. `efficiency` is what the chosen plan keeps if
    the moved values are the truth.
    """
    if not isinstance(result, Solved) or is_traced(result) or result._batch_shape():
        raise InputError(
            "sensitivity takes one result of optimize, shortest_test or acceptance_plan."
        )
    result._require_solved()
    planned = result._problem.objective
    if planned.weights is not None:
        raise InputError("A robust plan has no single planning values to move: use aj.efficiency.")
    names = planned.model.parameter_names
    cases: list[tuple[str, Sequence[str], float]] = [("none", (), 0.0)]
    for label, moved in [("all", names), *((name, (name,)) for name in names)]:
        cases += [(label, moved, float(change)) for change in np.ravel(floats(changes, "changes"))]
    solved = [_moved(result, moved, change) for _, moved, change in cases]

    rows, notes = [], [f"value is the {planned.label()}; deviation is its change in percent."]
    for (label, _, change), again in zip(cases, solved, strict=True):
        objective, figures = again._problem.objective, again._figures()
        row = {"moved": label, "percent": 100 * change, "value": figures["value"]}
        row["deviation"] = 100 * abs(figures["value"] / solved[0]._figures()["value"] - 1)
        kept = relative_efficiency(objective, result.plan, again.plan)
        rows.append(row | {"efficiency": float(kept)} | figures)
        if not again.converged:
            notes.append(f"{label} {row['percent']:+g}%: {again.message}")
    plans = jax.tree.map(
        lambda *leaves: np.stack(leaves),
        *(replace(again.plan, _share_limits=None) for again in solved),
    )
    varied = {k: v for k, v in flat_columns(plans, (len(rows),)).items() if len(set(v[v == v])) > 1}
    return Table(
        "Sensitivity to the planning values", {**Table.from_rows("", rows).columns, **varied}, notes
    )


def _moved(result: Solved, names: Sequence[str], change: float) -> Solved:
    values = result._problem.objective.draws[0].items()
    return result._again({k: np.asarray(v * (1 + change * (k in names))) for k, v in values})

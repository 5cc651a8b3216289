"""Warnings about a plan that leaves groups or steps empty, or whose data cannot be fitted."""

import jax.numpy as jnp
from jax import Array

from altjax._compile import compiled
from altjax._core.tables import cell, listed
from altjax._design.criteria.objective import DesignObjective
from altjax._design.reports.steps import Steps
from altjax._experiment.plan import Plan
from altjax._numerics.linalg import factorised

# A smaller share counts as empty, because a search may stop just short of a singular plan.
_NO_SHARE = 1e-4
# A plan counts as singular if a parameter's variance inflation factor exceeds this.
_MOST_INFLATION = 1e10


def _empty(steps: Steps) -> tuple[list[int], Steps]:
    """Return the groups without units, and the unused steps of the other groups."""
    groups = sorted({step["group"] for step in steps if step["share"] < _NO_SHARE})
    return groups, [s for s in steps if not s["used"] and s["group"] not in groups]


def left_empty(steps: Steps) -> list[str]:
    """Return a note that names the empty groups and steps, if there are any."""
    groups, unused = _empty(steps)
    of_group = " of group {}" if steps[-1]["group"] else ""
    names = [f"group {group}" for group in groups]
    names += [f"the step at {cell(s['level'])}{of_group.format(s['group'])}" for s in unused]
    shown = names if len(names) < 7 else [*names[:5], f"{len(names) - 5} more"]
    return [f"Left empty: {listed(shown)}."] if names else []


def unfittable(steps: Steps) -> str:
    """Return the warning for a singular plan, with its cure."""
    groups, unused = _empty(steps)
    cures = ["aj.MinAllocation(0.1)"] * bool(groups)
    cures += ['aj.MinFailures(0.05, each="step")'] * bool(unused)
    either = f"{' or '.join(cures)}; or, where free levels may coincide, " if cures else ""
    return (
        "the plan is singular. It serves its target but does not estimate every parameter, so its "
        f"data cannot be fitted. Optimise again with the constraint {either}lambda model, params, "
        "plan: aj.efficiency(model, params, plan, spread, aj.DOptimal()) - 0.5, where spread is "
        "the template's D-optimal plan."
    )


@compiled
def is_singular(objective: DesignObjective, plan: Plan) -> Array:
    """Return whether the plan is singular, or nearly so, at the mean planning values."""
    matrix = objective.information(objective.model, objective.centre(), plan)[0]
    inflation = jnp.diagonal(factorised(matrix).inverse()) * jnp.diagonal(matrix)
    return ~jnp.all((inflation > 0) & (inflation < _MOST_INFLATION))

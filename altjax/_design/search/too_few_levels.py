"""Templates with no more levels than stresses, all of whose plans are singular.

Such a plan can estimate a target only if the target's gradient lies in the range of its
information, as when its levels are exactly in line with the use stress. No descent would find that
by chance, so it is made a constraint.
"""

import jax.numpy as jnp
from jax import Array

from altjax._core.parameters import Values
from altjax._core.pytree import pytree, replace
from altjax._core.types import PyTree
from altjax._design.criteria.builtin import Case, COptimal
from altjax._design.criteria.constraints import AbstractConstraint
from altjax._design.criteria.objective import DesignObjective
from altjax._design.search.problem import Problem
from altjax._experiment.plan import Plan
from altjax._experiment.profiles.builtin import AbstractSteps
from altjax._models.base import AbstractModel
from altjax._numerics.linalg import factorised
from altjax._numerics.linalg.semidefinite import Semidefinite

# Residuals are magnified, to keep a feasible plan well within what the criterion itself accepts.
_RESIDUAL_SCALE = 100


@pytree
class _AsIfInLine(COptimal):
    """The variance of as much of the target as the plan estimates."""

    target: PyTree

    def _loss(self, information: Semidefinite, plan: Plan, case: Case) -> Array:
        return jnp.log(information.inverse_form(case.prepared)[0])


@pytree
class _InLine(AbstractConstraint):
    """The constraint that the plan can estimate the whole target."""

    objective: DesignObjective

    def _slack(self, model: AbstractModel, params: Values, plan: Plan) -> Array:
        information, slopes = self.objective.information_and_slopes(model, params, plan)
        residuals = _RESIDUAL_SCALE * factorised(information).residuals(slopes)
        return jnp.concatenate([residuals, -residuals])


def with_estimability(problem: Problem, centre: Plan) -> Problem | None:
    """Return the problem with that constraint last, or None if plans like `centre` need none."""
    objective, levels = problem.objective, centre._levels()[0]
    if (
        type(objective.criterion) is not COptimal
        or objective.earlier is not None
        or len(objective.models) > 1
    ):
        return None
    count = sum(
        profile._count() if isinstance(profile, AbstractSteps) else jnp.inf
        for profile in centre.profiles
    )
    if count > (len(levels) if isinstance(levels, dict) else 1):
        return None
    lenient = replace(objective, criterion=_AsIfInLine(objective.criterion.target))
    return replace(
        problem, objective=lenient, constraints=(*problem.constraints, _InLine(objective))
    )

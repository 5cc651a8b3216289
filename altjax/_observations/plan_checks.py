"""Whether a model, its planning values and a plan fit together."""

from collections.abc import Iterator

from jax import Array

from altjax._core.parameters import Values
from altjax._core.precision import require_x64
from altjax._core.status import Check
from altjax._core.types import Params
from altjax._experiment.censoring.schemes import Inspections, Measurements
from altjax._experiment.plan import Plan, require_plan
from altjax._models.base import AbstractModel, require_model
from altjax._models.law_checks import domain_checks, start_checks
from altjax._models.relations.units import review_together
from altjax._observations.kinds import observation_of


def review_plan(model: AbstractModel, params: Params, plan: Plan) -> dict[str, Array]:
    """Refuse arguments of the wrong form, and return the planning values as float64."""
    require_x64()
    require_model(model)
    require_plan(plan)
    review_together(model, plan._levels())
    return model._parameters.read(params)


def plan_checks(model: AbstractModel, params: Values, plan: Plan) -> Iterator[Check]:
    yield from model._parameters.checks(params)
    yield from plan._checks()
    for profile, scheme in plan._groups():
        yield from observation_of(model).scheme_checks(model, scheme)
        end = scheme._end()
        yield from domain_checks(model, params, profile._segments(), 0.0 if end is None else end)
    yield from plan_start_checks(model, params, plan)


def plan_start_checks(model: AbstractModel, params: Values, plan: Plan) -> Iterator[Check]:
    """Yield checks that no unit fails before time 0, unless a first inspection takes it in."""
    for profile, scheme in plan._groups():
        if not isinstance(scheme, Inspections | Measurements):
            yield from start_checks(model, params, profile._segments())

"""The expected information of a plan, from that of one unit in each group."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from altjax._compile import compiled
from altjax._core.parameters import Values
from altjax._core.pytree import alike, map_alike, replace, weighted_sum
from altjax._core.status import (
    InputError,
    Status,
    fail,
    first_status,
    gated,
    has_failed,
    holds,
    is_inaccurate,
    is_traced,
    verify,
)
from altjax._core.types import Params
from altjax._experiment.censoring.schemes import AbstractCensoring, Inspections, Measurements
from altjax._experiment.plan import Plan
from altjax._experiment.profiles.segments import Segments
from altjax._models.base import AbstractModel
from altjax._models.integration.failure_nodes import ADAPTIVE, FINEST, Accuracy
from altjax._models.integration.failures import may_be_rough_on_slope
from altjax._observations.base import Information, InformationMethod
from altjax._observations.kinds import observation_of
from altjax._observations.plan_checks import plan_checks, review_plan


def fisher_information(
    model: AbstractModel,
    params: Params,
    plan: Plan,
    *,
    method: Literal["hessian", "hazard"] = "hessian",
    adaptive: bool = False,
) -> Array:
    """Return the expected information of one unit, in the order of `model.parameter_names`.

    `method="hessian"` is the definition: minus the mean Hessian of the log-likelihood.
    `method="hazard"` gives the same matrix from first derivatives, faster; criteria use it. It
    also stands in where the rule must be refined. `adaptive` is as for `optimize`.
    """
    if method not in ("hessian", "hazard"):
        raise InputError(f'method must be "hessian" or "hazard", not {method!r}.')
    params = review_plan(model, params, plan)
    model._parameters.require_size()
    if not adaptive:
        matrix, status = _checked_information(model, params, plan, method=method, accuracy=FINEST)
    if adaptive or is_inaccurate(status):
        matrix, status = _checked_information(
            model, params, plan, method="hazard", accuracy=ADAPTIVE
        )
    if has_failed(status):
        if not is_traced((model, params, plan)):
            verify(plan_checks(model, params, plan))
        fail(status, UNDEFINED if status == Status.INVALID_INPUT else None)
    return matrix


UNDEFINED = (
    "The model is not finite somewhere in this plan. Check that every stress and time lies in its "
    "domain, and that the planning values are in the same units."
)


@compiled
def _checked_information(
    model: AbstractModel,
    params: Values,
    plan: Plan,
    *,
    method: InformationMethod,
    accuracy: Accuracy,
) -> tuple[Array, Array]:
    valid = holds(plan_checks(model, params, plan))
    model, params, plan = gated(valid, (model, params, plan))
    information = plan_information(model, params, plan, accuracy, method)
    matrix = information.matrix
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (information.irregular > 0, Status.NOT_REGULAR),
        (~jnp.all(jnp.isfinite(matrix)), Status.INVALID_INPUT),
        (information.is_inaccurate, Status.INACCURATE),
    )
    return jnp.where(status == Status.SUCCESS, (matrix + matrix.T) / 2, jnp.nan), status


def plan_information(
    model: AbstractModel,
    params: Values,
    plan: Plan,
    accuracy: Accuracy,
    method: InformationMethod = "hazard",
) -> Information:
    """Return the information per unit, averaged over the groups."""

    def of_group(group: tuple[Segments, AbstractCensoring]) -> Information:
        def under(accuracy: Accuracy, method: InformationMethod) -> Information:
            given = replace(profile, rule=accuracy.along_slope) if checks_slope else profile
            return observation_of(model).information(model, params, given, scheme, accuracy, method)

        profile, scheme = group
        checks_slope = accuracy.refines and may_be_rough_on_slope(model, profile)
        information = under(accuracy, method)
        if not (checks_slope and isinstance(scheme, Inspections | Measurements)):
            return information
        # No rule over failure times shows an error in the exposure, so a coarser one must.
        count, left, right = accuracy.along_slope
        coarser = under(
            dataclasses.replace(accuracy, along_slope=(count // 2, left, right)), "hazard"
        )
        change = jax.lax.stop_gradient(abs(jnp.diagonal(coarser.matrix - information.matrix)))
        return information._replace(error=information.error + change)

    groups = [(profile._segments(), scheme) for profile, scheme in plan._groups()]
    sizes = (
        plan.allocation if plan._relative_size is None else plan._relative_size * plan.allocation
    )
    if len(groups) == 1:
        return jax.tree.map(lambda value: sizes[0] * value, of_group(groups[0]))
    if accuracy.refines and len(alike(groups)) > 1:  # Only some of them may have closed forms.
        return weighted_sum(sizes, map_alike(lambda group: of_group(group).in_full(), groups))
    return weighted_sum(sizes, map_alike(of_group, groups))

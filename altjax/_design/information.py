"""The expected information of a plan, by two routes that must agree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._experiment.censoring import HORIZON, AbstractCensoring
from altjax._experiment.plan import Plan
from altjax._experiment.segments import NEVER, Segments
from altjax._inference.likelihood import interval_log_probability
from altjax._models import nodes
from altjax._models.base import AbstractModel
from altjax._models.parameters import Params
from altjax._models.plan_checks import plan_checks, review_plan
from altjax._numerics.quadrature import Rule, tanh_sinh
from altjax._numerics.special import shifted
from altjax._runtime.compiling import compiled
from altjax._runtime.pytree import map_alike
from altjax._runtime.status import (
    InputError,
    Status,
    fail,
    first_status,
    gated,
    has_failed,
    holds,
    is_traced,
    verify,
)

FINEST = tanh_sinh(96)
ACCURATE = tanh_sinh(64)
"""For criteria. A step that follows a short one is nearly singular at its start, and needs this."""
BRISK = tanh_sinh(32)
"""For searching, since an error in place moves an optimal value only by its square."""
ROUGH = tanh_sinh(8, 1.9, 1.9)
"""Enough to rank plans."""


def fisher_information(
    model: AbstractModel, params: Params, plan: Plan, *, method: str = "hessian"
) -> Array:
    """The expected information of one unit, in the order of `model.parameter_names`.

    `method="hessian"` is the definition: minus the mean Hessian of the log-likelihood.
    `method="hazard"` gives the same matrix from first derivatives, faster; criteria use it.
    """
    if method not in ("hessian", "hazard"):
        raise InputError(f'method must be "hessian" or "hazard", not {method!r}.')
    params = review_plan(model, params, plan)
    matrix, status = _checked_information(model, params, plan, method=method)
    if has_failed(status):
        if not is_traced((model, params, plan)):
            verify(plan_checks(model, params, plan))
        fail(status, UNDEFINED if status == Status.INVALID_INPUT else None)
    return matrix


UNDEFINED = (
    "The model is not finite somewhere in this plan. Check that every stress and time lies in its "
    "domain, and that the planning values are in the same units."
)


@compiled("method")
def _checked_information(
    model: AbstractModel, params: Params, plan: Plan, *, method: str
) -> tuple[Array, Array]:
    valid = holds(plan_checks(model, params, plan))
    params, plan = gated(valid, (params, plan))
    matrix, regular = plan_information(model, params, plan, FINEST)
    if method == "hessian":
        matrix = _over_groups(lambda *group: _by_hessian(model, params, *group), plan)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (~regular, Status.NOT_REGULAR),
        (~jnp.all(jnp.isfinite(matrix)), Status.INVALID_INPUT),
    )
    return jnp.where(status == Status.SUCCESS, (matrix + matrix.T) / 2, jnp.nan), status


def _over_groups(function: Callable[[Segments, AbstractCensoring], Any], plan: Plan) -> Any:
    """The mean over a plan's units of a function of their group."""
    groups = [(profile._segments(), scheme) for profile, scheme in plan._groups()]
    if len(groups) == 1:
        return jax.tree.map(lambda value: plan.allocation[0] * value, function(*groups[0]))

    def mean(values: Array) -> Array:
        return jnp.sum(jnp.expand_dims(plan.allocation, range(1, values.ndim)) * values, axis=0)

    return jax.tree.map(mean, map_alike(lambda group: function(*group), groups))


def plan_information(
    model: AbstractModel, params: Params, plan: Plan, rule: Rule
) -> tuple[Array, Array]:
    """The mean of outer(gradient of log hazard) over failures, and whether that mean exists."""

    def of_group(profile: Segments, scheme: AbstractCensoring) -> tuple[Array, Array]:
        if (times := scheme._inspections()) is not None:
            weights, scores = _inspection_scores(model, params, profile, times)
        else:
            own = BRISK if rule is ACCURATE and len(profile) == 1 else rule
            weights, scores = model._hazard_scores(params, profile, scheme._stop(), own)
        rows = [scores[name] for name in model.parameter_names]
        # Entry by entry, each a fused loop: a library's matrix product costs more to call.
        lower = [[jnp.sum(weights * a * b) for b in rows[: i + 1]] for i, a in enumerate(rows)]
        places = range(len(rows))
        matrix = jnp.array([[lower[max(i, j)][min(i, j)] for j in places] for i in places])
        irregular = jnp.array(False)
        if times is None and model._bounded:
            irregular = jnp.sum(weights) > 1 - 1e-9
        elif times is None and not model._built_in and rule is not ROUGH:
            # Where a support ends, the scores grow so fast that the outermost nodes carry the sum.
            ends = np.array([0, -1])
            outermost = jnp.array([jnp.sum(weights[:, ends] * row[:, ends] ** 2) for row in rows])
            irregular = jnp.any(outermost > 1e-4 * jnp.diagonal(matrix) + 1e-30)
        return matrix, irregular.astype(float)

    matrix, irregular = _over_groups(of_group, plan)
    return matrix, ~(irregular > 0)


def _inspection_scores(
    model: AbstractModel, params: Params, profile: Segments, times: Array
) -> tuple[Array, Params]:
    """Each interval is a trial that its survivors pass or fail."""

    def gains(params: Params) -> tuple[Array, Array]:
        hazards = _hazards_at(model, params, profile, times)
        return hazards - shifted(hazards), hazards

    scores, hazards = jax.jacfwd(gains, has_aux=True)(params)
    failing = -jnp.expm1(shifted(hazards) - hazards)
    empty = failing < 1e-60
    return jnp.where(empty, 0.0, jnp.exp(-hazards) / jnp.where(empty, 1.0, failing)), scores


def _hazards_at(model: AbstractModel, params: Params, profile: Segments, times: Array) -> Array:
    return jax.vmap(lambda time: nodes.capped_hazard(model, params, time, profile, HORIZON))(times)


def _by_hessian(
    model: AbstractModel, params: Params, profile: Segments, scheme: AbstractCensoring
) -> Array:
    names = model.parameter_names

    def curvature(function: Callable[[Params], Array], params: Params) -> Array:
        vector = jnp.stack([params[name] for name in names])
        return -jax.hessian(lambda values: function(dict(zip(names, values, strict=True))))(vector)

    def of_failure(params: Params, time: Array, profile: Segments) -> Array:
        return curvature(lambda p: model._log_likelihood(p, time, jnp.array(True), profile), params)

    def of_interval(lower: Array, upper: Array, chance: Array) -> Array:
        own, *rest = gated(chance > 1e-60, (params, lower, upper, profile))
        matrix = curvature(lambda p: interval_log_probability(model, p, *rest), own)
        return chance * jnp.where(chance > 1e-60, matrix, 0.0)

    end, limit = scheme._stop()
    if (times := scheme._inspections()) is not None:
        hazards = _hazards_at(model, params, profile, times)
        chances = jnp.where(hazards < HORIZON, nodes.failing_between(hazards), 0.0)
        failures = jnp.sum(jax.vmap(of_interval)(shifted(times), times, chances), axis=0)
    else:
        weights, each = nodes.over_failures(
            model, params, profile, (end, limit), FINEST, of_failure
        )
        failures = jnp.sum(weights[:, :, None, None] * each, axis=(0, 1))

    hazard = nodes.capped_hazard(model, params, jnp.asarray(end), profile, limit)
    survivors = (hazard > 0) & (hazard < HORIZON)
    own, end, profile, limit = gated(survivors, (params, end, profile, limit))
    if scheme._end() is None:
        end = jnp.minimum(model._time_at(own, limit, profile), NEVER)
    censored = curvature(lambda p: model._log_survival(p, end, profile), own)
    return failures + jnp.exp(-hazard) * jnp.where(survivors, censored, 0.0)

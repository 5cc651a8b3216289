"""The compiled search for the global maximum of a likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import compiled
from altjax._core.parameters import REAL, Values, unflatten
from altjax._core.status import Status, first_status, gated, holds, nan_unless
from altjax._experiment.data.rows import AbstractData
from altjax._inference.fitting.likelihood import input_checks, total
from altjax._inference.fitting.starting_point import loss_in, starting_point
from altjax._models.base import AbstractModel
from altjax._models.law import has_reliable_start
from altjax._numerics.linalg import cholesky_inverse, matrix_product, product
from altjax._numerics.solvers.implicit import smooth_minimum
from altjax._observations.kinds import observation_of

# The recorded step beyond the end shows a direction, so it is cut to this length.
_LONGEST_RECORDED_STEP = 2


class SearchRecord(NamedTuple):
    """The record of a search, which is kept even if it failed.

    Attributes:
        given: The values that the user held, or started from.
        points: The free parameters where it began, where it ended, and a step beyond.
        moves: How far each went, in units in which one is large.
        height: The log-likelihood where it ended.
        cut_short: Whether the search for other maxima ran out of its budget.
    """

    given: dict[str, Array]
    points: Array
    moves: Array
    height: Array
    cut_short: Array | bool = False


class Maximum(NamedTuple):
    """`root @ root.T` is the covariance of the free parameters, positive ones taken as logs.

    Variances computed from the root keep their digits when the parameters are nearly collinear.
    `rivals` are other points, in the same terms, that are lower by `rival_gaps`: first the other
    local maxima or plateaus, then the far ends of the ridges that lead away from the estimate. Each
    ridge has in `rival_axes` the parameter along which it leads, with its sign.
    """

    params: dict[str, Array]
    stderr: dict[str, Array]
    covariance: Array
    root: Array
    log_likelihood: Array
    status: Array
    rivals: Array
    rival_gaps: Array
    rival_axes: Array
    search_record: SearchRecord | None


@compiled
def maximise(model: AbstractModel, data: AbstractData, start: Values, fixed: Values) -> Maximum:
    parameters = model._parameters
    free = parameters.without(fixed)
    constrained = [name for name, entry in free.items() if entry.constraint != REAL]
    known, observation = {**start, **fixed}, observation_of(model)
    valid = holds(input_checks(model, known, data))

    if free:
        begin = starting_point(*jax.lax.stop_gradient((model, data, known, fixed, valid)))
        origin, basis = begin.origin, begin.basis
        size = jax.lax.stop_gradient(jnp.sum(data._weights()))
        loss = loss_in(begin, model, data, fixed)
        minimum = smooth_minimum(loss, jnp.zeros(free.size), size, begin.result)
        ended = jax.lax.stop_gradient(origin + product(basis, minimum.x))
        solved = minimum.status == Status.SUCCESS
        status = jnp.where(solved | (begin.status == Status.SUCCESS), minimum.status, begin.status)
        status = first_status(
            (~valid, Status.INVALID_INPUT),
            (jnp.isnan(origin[0]) & (begin.status != Status.SUCCESS), begin.status),
            (
                True,
                observation.fit_status(model, parameters.completed(fixed, ended), data, status),
            ),
        )
        z, value, hessian, fixed = gated(status == Status.SUCCESS, (*minimum[:3], fixed))
        working, root = origin + product(basis, z), basis @ cholesky_inverse(hessian)
        step = minimum.direction * jnp.minimum(
            1.0, _LONGEST_RECORDED_STEP / jnp.max(jnp.abs(minimum.direction))
        )
        points = jnp.stack([begin.initial, ended, ended + product(basis, step)])
        # Where a parameter has ceased to matter, its axis is so long that any move seems small.
        units = jnp.fmin(begin.units, jnp.max(jnp.abs(basis), axis=1))
        units = jnp.where(free.mask(constrained), jnp.fmin(units, 1.0), units)
        moves, cut_short = (ended - begin.initial) / units, begin.cut_short
        rivals = jnp.where(jnp.isnan(begin.rivals), ended[None, :], begin.rivals)
        gaps, axes = begin.rival_gaps, begin.rival_axes
    else:
        working, root, moves, gaps = jnp.zeros(0), jnp.zeros((0, 0)), jnp.zeros(0), jnp.zeros(0)
        value, rivals, axes, points = -total(model, fixed, data), root, root, jnp.zeros((3, 0))
        status = first_status((~valid | ~jnp.isfinite(value), Status.INVALID_INPUT))
        cut_short = False

    params = parameters.completed(fixed, working)
    natural = root * free.slopes(params)[:, None]
    errors = jnp.linalg.norm(natural, axis=1)
    stderr = jax.tree.map(jnp.zeros_like, dict(fixed)) | unflatten(free.shapes, errors)
    if fixed:
        rows = np.flatnonzero(parameters.mask(free))
        natural = jnp.zeros((parameters.size, free.size)).at[rows].set(natural)
    covariance = matrix_product(natural, natural.T)
    others = jax.lax.stop_gradient((rivals, gaps, axes))
    best = Maximum(params, stderr, covariance, root, -value, status, *others, None)
    search_record = jax.lax.stop_gradient(SearchRecord(known, points, moves, -value, cut_short))
    return nan_unless(status == Status.SUCCESS, best)._replace(search_record=search_record)


def refitted(model: AbstractModel, data: AbstractData, truth: Values, fixed: Values) -> Maximum:
    """Fit a simulated test. A model without a reliable start begins at the truth."""
    return maximise(model, data._batched(), {} if has_reliable_start(model) else truth, fixed)

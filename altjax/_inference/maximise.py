"""The compiled search for the highest peak of a likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._experiment.rows import AbstractData
from altjax._inference.likelihood import LONG, total, total_along
from altjax._models.base import AbstractModel
from altjax._models.law import has_reliable_start
from altjax._models.parameters import Values
from altjax._numerics.implicit import smooth_minimum
from altjax._numerics.linalg import cholesky_inverse, orthonormalise, product
from altjax._numerics.newton import NewtonResult, damped_newton
from altjax._numerics.valleys import KEPT, both_ways, lowest_valleys
from altjax._runtime.compiling import compiled
from altjax._runtime.pytree import take
from altjax._runtime.sharding import varying
from altjax._runtime.status import Status, first_status, gated, holds, nan_unless

# Beyond such a shape, rounding decides the likelihood.
_GREATEST_SHAPE = 1e10
# At a chart's scale below this the Hessian has no digits left: a peak looks like a limit.
_LEAST_SCALE = 1e-5
# The stride is prime, since rows often repeat their stresses in a cycle.
_STRIDE = 61


class Trail(NamedTuple):
    """What a search leaves behind, even one that failed.

    Attributes:
        given: The values that the user held, or started from.
        points: The free parameters where it began, where it ended, and a step beyond.
        moves: How far each went, in units in which one is large.
        height: The log-likelihood where it ended.
    """

    given: dict[str, Array]
    points: Array
    moves: Array
    height: Array


class Maximum(NamedTuple):
    """`root @ root.T` is the covariance of the free parameters, positive ones taken as logs.

    Variances computed from the root keep their digits when the parameters are nearly collinear.
    `rivals` are other points, in the same terms, that are lower by `rival_gaps`: first `KEPT - 1`
    peaks or plateaus, then the far ends of the ridges that lead away from the estimate. Each of
    those has in `rival_axes` the parameter along which it leads, with its sign.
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
    trail: Trail | None


class _Frame(NamedTuple):
    """An origin and axes for Newton's method, and its result if a wider search has `found` that."""

    origin: Array
    basis: Array
    began: Array
    status: Array
    rivals: Array
    rival_losses: Array
    rival_axes: Array
    found: NewtonResult | None = None


@compiled
def maximise(model: AbstractModel, data: AbstractData, start: Values, fixed: Values) -> Maximum:
    names = model._parameters.free(fixed)
    known, observation = {**start, **fixed}, model._observation
    valid = holds([*data._checks(), *model._parameters.checks(known)])
    valid &= holds(observation.data_checks(model, model._parameters.neutral() | known, data))

    if names:
        frame = _head_start(*jax.lax.stop_gradient((model, data, known, fixed, valid)))
        origin, basis = frame.origin, frame.basis
        size = jax.lax.stop_gradient(jnp.sum(data._weights()))
        loss = _loss_in(frame, model, data, fixed)
        found = smooth_minimum(loss, jnp.zeros(len(names)), size, frame.found)
        ended = jax.lax.stop_gradient(origin + product(basis, found.x))
        solved = found.status == Status.SUCCESS
        status = jnp.where(solved | (frame.status == Status.SUCCESS), found.status, frame.status)
        status = first_status(
            (~valid, Status.INVALID_INPUT),
            (jnp.isnan(origin[0]) & (frame.status != Status.SUCCESS), frame.status),
            (True, observation.verdict(model, params_at(model, fixed, ended), data, status)),
        )
        z, value, hessian, fixed = gated(status == Status.SUCCESS, (*found[:3], fixed))
        working, root = origin + product(basis, z), basis @ cholesky_inverse(hessian)
        step = found.direction * jnp.minimum(1.0, 2 / jnp.max(jnp.abs(found.direction)))
        points = jnp.stack([frame.began, ended, ended + product(basis, step)])
        moves = (ended - frame.began) / jnp.max(jnp.abs(basis), axis=1)
        rivals, gaps, axes = frame.rivals, frame.rival_losses - found.value, frame.rival_axes
    else:
        working, root, moves, gaps = jnp.zeros(0), jnp.zeros((0, 0)), jnp.zeros(0), jnp.zeros(0)
        value, rivals, axes, points = -total(model, fixed, data), root, root, jnp.zeros((3, 0))
        status = first_status((~valid | ~jnp.isfinite(value), Status.INVALID_INPUT))

    params = params_at(model, fixed, working)
    positive = model._parameters.positive
    rows = {k: root[i] * (params[k] if k in positive else 1.0) for i, k in enumerate(names)}
    natural = jnp.stack([rows.get(name, jnp.zeros(len(names))) for name in model.parameter_names])
    stderr = {k: jnp.linalg.norm(rows[k]) if k in rows else jnp.float64(0.0) for k in params}
    covariance = jnp.sum(natural[:, None, :] * natural[None, :, :], axis=2)
    others = jax.lax.stop_gradient((rivals, gaps, axes))
    best = Maximum(params, stderr, covariance, root, -value, status, *others, None)
    trail = jax.lax.stop_gradient(Trail(known, points, moves, -value))
    return nan_unless(status == Status.SUCCESS, best)._replace(trail=trail)


def params_at(model: AbstractModel, fixed: Values, working: Array) -> dict[str, Array]:
    return {**fixed, **model._parameters.from_working(working, model._parameters.free(fixed))}


def _loss_in(
    frame: _Frame, model: AbstractModel, data: AbstractData, fixed: Values
) -> Callable[[Array], Array]:
    height = total_along(
        model, lambda z: params_at(model, fixed, frame.origin + product(frame.basis, z)), data
    )
    return lambda z: -height(z)


def _head_start(
    model: AbstractModel, data: AbstractData, known: Values, fixed: Values, valid: Array
) -> _Frame:
    """Long data with one peak take their frame from the fit to a few rows, if those have one."""
    if len(data) < LONG:
        return _frame(model, data, known, fixed, valid)
    few = data._each_column(lambda column: column[::_STRIDE])
    frame = _frame(model, few, known, fixed, valid)
    if frame.found is not None:
        return _frame(model, data, known, fixed, valid)
    loss, zero = _loss_in(frame, model, few, fixed), varying(jnp.zeros(len(frame.origin)))
    found = damped_newton(loss, zero, jnp.sum(few._weights()), most=20)
    solved = (found.status == Status.SUCCESS) & (frame.status == Status.SUCCESS)
    moved = frame._replace(origin=frame.origin + product(frame.basis, found.x))
    return jax.lax.cond(
        solved & (jnp.max(jnp.abs(found.x)) < 3),
        lambda: varying(moved),
        lambda: varying(_frame(model, data, known, fixed, valid)),
    )


def _frame(
    model: AbstractModel, data: AbstractData, known: Values, fixed: Values, valid: Array
) -> _Frame:
    names, weights = model._parameters.free(fixed), data._weights()
    start = model._observation.start(model, data, known, fixed)
    candidates = jnp.where(valid & ~jnp.asarray(start.hopeless), start.candidates, jnp.nan)

    def axes(origin: Array) -> tuple[Array, Array]:
        moving = [i for i, name in enumerate(names) if name not in start.unitless]
        if not moving:
            return jnp.eye(len(names)), jnp.array(True)
        columns = start.slopes(origin)
        usable = [jnp.where(jnp.isfinite(columns[:, i]), columns[:, i], 0.0) for i in moving]
        basis, _, independent = orthonormalise(usable, weights / jnp.sum(weights))
        return jax.scipy.linalg.block_diag(basis, jnp.eye(len(names) - len(moving))), independent

    def loss(working: Array) -> Array:
        shapes = np.isin(names, start.unitless) & has_reliable_start(model)
        lost = jnp.any(shapes & (jnp.abs(working) > np.log(_GREATEST_SHAPE)))
        return jnp.where(lost, jnp.nan, -total(model, params_at(model, fixed, working), data))

    values = jax.lax.map(loss, candidates) if len(candidates) > 1 else 0 * candidates[:, 0]
    began = candidates[jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))]
    basis, independent = axes(began)
    status = first_status(
        (start.hopeless, Status.NO_FINITE_ESTIMATE), (~independent, Status.NOT_IDENTIFIABLE)
    )
    if not start.doubtful and len(candidates) == 1:
        return _Frame(began, basis, began, status, candidates[:0], values[:0], candidates[:0])

    # The axes of a linear relation are the same everywhere.
    axes_at = (lambda _: basis) if has_reliable_start(model) else (lambda point: axes(point)[0])
    doubtful = [names.index(name) for name in start.doubtful or names]
    search = doubtful, jnp.sum(weights), start.depth
    if (chart := start.chart) is None:
        found, outposts = lowest_valleys(loss, candidates, values, axes_at, *search)
    else:
        given = jax.vmap(chart.straightened)(candidates), values, lambda _: chart.axes(basis)
        found, outposts = lowest_valleys(lambda u: loss(chart.bent(u)), *given, *search)

    def is_lawful(working: Array) -> Array:
        params, success = params_at(model, fixed, working), jnp.int32(Status.SUCCESS)
        return model._observation.verdict(model, params, data, success) != Status.INVALID_MODEL

    # A user's likelihood may rise without limit, as at a threshold, or where it is no law at all.
    # Then a true peak is the estimate, and the other is only its rival.
    points, values = jax.tree.map(
        lambda *own: jnp.concatenate(own), (found.point, found.value), outposts
    )
    points = points if chart is None else jax.vmap(chart.bent)(points)
    values = jnp.where(jax.lax.map(is_lawful, points), values, jnp.inf)
    best = jnp.argmax((found.levelled | has_reliable_start(model)) & (values[:KEPT] < jnp.inf))
    chosen, others = take(found, best), np.arange(len(values) - 1)
    if chart is not None:
        chosen = chart.restored(chosen, points[best], basis)
        squeezed = ~(jnp.min(chart.frame(chosen.point)[1]) > _LEAST_SCALE)
        lost = jnp.where(squeezed, jnp.int32(Status.NO_FINITE_ESTIMATE), chosen.status)
        chosen = chosen._replace(status=lost)
    far = jnp.max(jnp.abs(chosen.point - began) / jnp.max(jnp.abs(basis), axis=1)) > 8
    status = first_status(
        (status != Status.SUCCESS, status),
        (far | (chosen.status == Status.NO_FINITE_ESTIMATE), Status.NO_FINITE_ESTIMATE),
    )
    others = others + (best <= others)
    ridges = jnp.pad(both_ways(len(names), doubtful), ((KEPT - 1, 0), (0, 0))) * (start.depth > 0)
    rivals = points[others], values[others], ridges
    return _Frame(chosen.point, chosen.basis, began, status, *rivals, chosen.from_point())


def refitted(model: AbstractModel, data: AbstractData, truth: Values, fixed: Values) -> Maximum:
    """The fit to a simulated test. A model without a reliable start begins at the truth."""
    return maximise(model, data._batched(), {} if has_reliable_start(model) else truth, fixed)

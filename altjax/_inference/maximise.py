"""The compiled search for the maximum of a likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from altjax._experiment.rows import AbstractData
from altjax._inference.likelihood import total
from altjax._models.base import AbstractModel
from altjax._models.law import has_reliable_start
from altjax._models.parameters import Values
from altjax._numerics.implicit import smooth_minimum
from altjax._numerics.linalg import cholesky_inverse, orthonormalise, product
from altjax._numerics.newton import damped_newton
from altjax._runtime.compiling import compiled
from altjax._runtime.pytree import select
from altjax._runtime.sharding import while_loop
from altjax._runtime.status import Status, first_status, gated, holds, nan_unless

_ATTEMPTS = 4


class Maximum(NamedTuple):
    """`root @ root.T` is the covariance of the free parameters, positive ones taken as logs.

    Variances computed from the root keep their digits when the parameters are nearly collinear.
    """

    params: dict[str, Array]
    stderr: dict[str, Array]
    covariance: Array
    root: Array
    log_likelihood: Array
    status: Array


@compiled
def maximise(model: AbstractModel, data: AbstractData, start: Values, fixed: Values) -> Maximum:
    names = model._parameters.free(fixed)
    known, observation = {**start, **fixed}, model._observation
    valid = holds([*data._checks(), *model._parameters.checks(known)])
    valid &= holds(observation.data_checks(model, model._parameters.neutral() | known, data))

    def params_at(working: Array) -> dict[str, Array]:
        return {**fixed, **model._parameters.from_working(working, names)}

    def loss(working: Array) -> Array:
        return -total(model, params_at(working), data)

    if names:
        origin, basis, independent, hopeless = _frame(
            *jax.lax.stop_gradient((model, data, known, fixed))
        )
        origin = jnp.where(valid & ~hopeless, origin, jnp.nan)
        size = jax.lax.stop_gradient(jnp.sum(data._weights()))
        found = smooth_minimum(
            lambda z: loss(origin + product(basis, z)), jnp.zeros(len(names)), size
        )
        unsolved = found.status != Status.SUCCESS
        status = first_status(
            (unsolved & ~independent, Status.NOT_IDENTIFIABLE), (True, found.status)
        )
        reached = params_at(origin + product(basis, found.x))
        status = first_status(
            (~valid, Status.INVALID_INPUT),
            (hopeless, Status.NO_FINITE_ESTIMATE),
            (True, observation.verdict(model, reached, data, status)),
        )
        z, value, hessian, fixed = gated(status == Status.SUCCESS, (*found[:3], fixed))
        working, root = origin + product(basis, z), basis @ cholesky_inverse(hessian)
    else:
        working, root = jnp.zeros(0), jnp.zeros((0, 0))
        value = loss(working)
        status = first_status((~valid | ~jnp.isfinite(value), Status.INVALID_INPUT))

    params = params_at(working)
    rows = {
        k: root[i] * (params[k] if k in model._parameters.positive else 1.0)
        for i, k in enumerate(names)
    }
    natural = jnp.stack([rows.get(name, jnp.zeros(len(names))) for name in model.parameter_names])
    stderr = {k: jnp.linalg.norm(rows[k]) if k in rows else jnp.float64(0.0) for k in params}
    covariance = jnp.sum(natural[:, None, :] * natural[None, :, :], axis=2)
    return nan_unless(
        status == Status.SUCCESS, Maximum(params, stderr, covariance, root, -value, status)
    )


def _frame(
    model: AbstractModel, data: AbstractData, known: Values, fixed: Values
) -> tuple[Array, Array, Array, Array]:
    """Where Newton's method starts, its axes, whether they are independent, and `hopeless`."""
    names, weights = model._parameters.free(fixed), data._weights()
    start = model._observation.start(model, data, known, fixed)
    candidates, hopeless = start.candidates, jnp.asarray(start.hopeless)

    def axes(origin: Array) -> tuple[Array, Array]:
        moving = [i for i, name in enumerate(names) if name not in start.unitless]
        if not moving:
            return jnp.eye(len(names)), jnp.array(True)
        columns = start.slopes(origin)
        usable = [jnp.where(jnp.isfinite(columns[:, i]), columns[:, i], 0.0) for i in moving]
        basis, _, independent = orthonormalise(usable, weights / jnp.sum(weights))
        return jax.scipy.linalg.block_diag(basis, jnp.eye(len(names) - len(moving))), independent

    if len(candidates) == 1:
        return candidates[0], *axes(candidates[0]), hopeless

    def loss(working: Array) -> Array:
        return -total(model, {**fixed, **model._parameters.from_working(working, names)}, data)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        frame, _, losses, count = state
        best = jnp.argmin(losses)
        basis, independent = axes(origin := candidates[best])
        zero = jnp.zeros_like(origin)
        found = damped_newton(lambda z: loss(origin + product(basis, z)), zero, jnp.sum(weights))
        solved = found.status == Status.SUCCESS
        origin += jnp.where(solved, product(basis, found.x), 0.0)
        frame = select(solved | (count == 0), (origin, basis, independent), frame)
        return frame, solved, jnp.where(losses <= losses[best], jnp.inf, losses), count + 1

    def worth_trying(state: tuple[Any, ...]) -> Array:
        return ~state[1] & (state[3] < _ATTEMPTS) & (jnp.min(state[2]) < jnp.inf)

    losses = jax.lax.map(loss, candidates)
    losses = jnp.where(jnp.isfinite(losses), losses, jnp.inf)
    frame = candidates[0], jnp.eye(len(names)), jnp.array(True)
    return *while_loop(worth_trying, attempt, (frame, False, losses, 0))[0], hopeless


def refitted(model: AbstractModel, data: AbstractData, truth: Values, fixed: Values) -> Maximum:
    """The fit to a simulated test. A model without a reliable start begins at the truth."""
    return maximise(model, data, {} if has_reliable_start(model) else truth, fixed)

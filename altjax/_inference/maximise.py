"""The compiled search for the maximum of a likelihood."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._experiment.data import LifeData
from altjax._experiment.segments import Segments
from altjax._inference.likelihood import stress_checks, total
from altjax._models.base import AbstractModel
from altjax._models.parameters import Params
from altjax._models.start import typical_times
from altjax._numerics.implicit import smooth_minimum
from altjax._numerics.linalg import cholesky_inverse, orthonormalise, product
from altjax._numerics.newton import damped_newton
from altjax._runtime.compiling import compiled
from altjax._runtime.pytree import select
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


def free_names(model: AbstractModel, fixed: Any) -> list[str]:
    return [name for name in model.parameter_names if name not in fixed]


@compiled()
def maximise(model: AbstractModel, data: LifeData, start: Params, fixed: Params) -> Maximum:
    names = free_names(model, fixed)
    known = {**start, **fixed}
    valid = holds([*data._checks(), *model._param_checks(known)])
    valid &= holds(stress_checks(model, model._neutral() | known, data))
    weights = data._weights()
    hopeless = _only_late_failures(model, data, fixed) | (jnp.sum(weights * data.failed) == 0)

    def params_at(working: Array) -> dict[str, Array]:
        return {**fixed, **model._from_working(working, names)}

    def loss(working: Array) -> Array:
        return -total(model, params_at(working), data)

    if names:
        origin, basis, independent = _frame(*jax.lax.stop_gradient((model, data, known, fixed)))
        origin = jnp.where(valid & ~hopeless, origin, jnp.nan)
        size = jax.lax.stop_gradient(jnp.sum(weights))
        found = smooth_minimum(
            lambda z: loss(origin + product(basis, z)), jnp.zeros(len(names)), size
        )
        solved = found.status == Status.SUCCESS
        survivors = jnp.any((weights > 0) & ~data.failed)
        against_the_end = ~survivors | (found.status == Status.NOT_CONVERGED)
        status = first_status(
            (~valid, Status.INVALID_INPUT),
            (
                ~_lawful(model, data, params_at(origin + product(basis, found.x))),
                Status.INVALID_MODEL,
            ),
            (hopeless, Status.NO_FINITE_ESTIMATE),
            (~solved & ~independent, Status.NOT_IDENTIFIABLE),
            (against_the_end & model._bounded, Status.NOT_REGULAR),
            (True, found.status),
        )
        z, value, hessian, fixed = gated(status == Status.SUCCESS, (*found[:3], fixed))
        working, root = origin + product(basis, z), basis @ cholesky_inverse(hessian)
    else:
        working, root = jnp.zeros(0), jnp.zeros((0, 0))
        value = loss(working)
        status = first_status((~valid | ~jnp.isfinite(value), Status.INVALID_INPUT))

    params = params_at(working)
    rows = {k: root[i] * (params[k] if k in model._positive else 1.0) for i, k in enumerate(names)}
    natural = jnp.stack([rows.get(name, jnp.zeros(len(names))) for name in model.parameter_names])
    stderr = {k: jnp.linalg.norm(rows[k]) if k in rows else jnp.float64(0.0) for k in params}
    covariance = jnp.sum(natural[:, None, :] * natural[None, :, :], axis=2)
    return nan_unless(
        status == Status.SUCCESS, Maximum(params, stderr, covariance, root, -value, status)
    )


def _lawful(model: AbstractModel, data: LifeData, params: Params) -> Array:
    def row(profile: Segments, time: Array) -> Array:
        return holds(model._law_checks(params, profile, time))

    return jnp.all(data._map(row, data.time))


def last_step_start(data: LifeData) -> Array | None:
    """When the last step that any unit reached began, in a test with one step profile."""
    profiles = [profile._segments() for profile in data._profiles()]
    if len(profiles) != 1 or profiles[0].rates is not None or len(profiles[0]) == 1:
        return None
    return jnp.asarray(profiles[0].starts)[profiles[0].index(jnp.max(typical_times(data)))]


def _only_late_failures(model: AbstractModel, data: LifeData, fixed: Params) -> Any:
    """Whether every failure came in the last step.

    The likelihood may still peak, but the slope then rests on the distribution's shape alone.
    """
    slopes, began = model._stress_parameters, last_step_start(data)
    if began is None or not slopes or any(name not in model._shape_parameters for name in fixed):
        return False
    early = data.failed & (data._weights() > 0) & (typical_times(data) <= began)
    return (began > 0) & ~jnp.any(early)


def _frame(
    model: AbstractModel, data: LifeData, known: Params, fixed: Params
) -> tuple[Array, Array, Array]:
    """Where Newton's method starts, its standardised axes, and whether those are independent."""
    names = free_names(model, fixed)
    times, weights = typical_times(data), data._weights()

    def params_at(working: Array) -> Params:
        return {**fixed, **model._from_working(working, names)}

    def axes(origin: Array) -> tuple[Array, Array]:
        def slopes(profile: Segments, time: Array) -> Array:
            return jax.jacfwd(lambda w: model._feature(params_at(w), time, profile))(origin)

        columns = data._map(slopes, times)
        moving = [i for i, name in enumerate(names) if name not in model._shape_parameters]
        if not moving:
            return jnp.eye(len(names)), jnp.array(True)
        usable = [jnp.where(jnp.isfinite(columns[:, i]), columns[:, i], 0.0) for i in moving]
        basis, _, independent = orthonormalise(usable, weights / jnp.sum(weights))
        return jax.scipy.linalg.block_diag(basis, jnp.eye(len(names) - len(moving))), independent

    guesses = [model._to_working(guess, names) for guess in model._starts(data, known)]
    if model._built_in:
        return guesses[0], *axes(guesses[0])

    def loss(working: Array) -> Array:
        return -total(model, params_at(working), data)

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

    guessed = [name in known or name in model._guesses for name in names]
    candidates = _around(guesses, jnp.mean(jnp.log(times)), jnp.max(times), guessed)
    losses = jax.lax.map(loss, candidates)
    losses = jnp.where(jnp.isfinite(losses), losses, jnp.inf)
    frame = guesses[0], jnp.eye(len(names)), jnp.array(True)
    return jax.lax.while_loop(worth_trying, attempt, (frame, False, losses, 0))[0]


def _around(guesses: list[Array], log_time: Array, longest: Array, kept: Sequence[bool]) -> Array:
    """Starts for a model of unknown form, in which any parameter may be a time, a rate or a log."""
    free = ~np.array(kept)
    sizes = jnp.stack([log_time, -log_time, jnp.log(2 * longest), longest, 1 / longest, 3.0, -3.0])
    points = list(guesses)
    for centre in (guesses[-1], jnp.where(free, 1.0, guesses[-1])):
        points += [centre[None, :], jnp.where(free, log_time, centre)[None, :]]
        points += [jnp.where(axis, sizes[:, None], centre[None, :]) for axis in np.diag(free)[free]]
    return jnp.vstack(points)

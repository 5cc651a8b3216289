"""Checks that a model defines a valid life distribution. NaN is reported by other checks."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.parameters import Values
from altjax._core.precision import namespace
from altjax._core.pytree import replace
from altjax._core.status import Check, Status
from altjax._core.types import AnyArray, Number
from altjax._experiment.data.rows import AbstractData
from altjax._experiment.profiles.segments import NEVER, Moment, Segments
from altjax._models.capabilities import Can
from altjax._models.law import AbstractLaw

DENSITY_TOLERANCE = 1e-4
"""The largest error in a log hazard that still counts as agreement with the survival function."""

NEGLIGIBLE_AT_START = 3e-7
"""The share of a law's lives that may lie below zero.

A normal life may then have a spread of 20%, at which those lives carry 1e-4 of the information.
"""

LIVES_BELOW_ZERO = (
    "Your law's survival at time 0 is below 1: some of its lives are not positive, as under a "
    "normal life. It can be fitted, but this answer would leave those units out. Use a law of "
    "positive lives, such as aj.Lognormal(), or truncate yours: subtract its log survival at an "
    "exposure of 0."
)

# By this time less than that share fails, even under a Weibull shape of 0.03.
_JUST_AFTER_ZERO = 1e-250
# A hazard below this is taken for underflow, and is not compared.
_LEAST_HAZARD = 1e-100
# These allow for rounding in a log survival above 0, and in a jump between segments.
_SURVIVAL_TOLERANCE, _JUMP_RTOL, _JUMP_ATOL = 1e-9, 1e-6, 1e-12


def density_error(model: AbstractLaw, params: Values, moment: Moment) -> Array:
    """Return how far the log hazard is from the one that the survival function implies."""
    (_, log_hazard), (slope, _) = jax.jvp(
        lambda time: model._log_rates(params, replace(moment, time=time)),
        (moment.time,),
        (jnp.ones_like(moment.time),),
    )
    error = jnp.abs(log_hazard - jnp.log(-slope))
    return jnp.where(slope < -_LEAST_HAZARD, jnp.nan_to_num(error, posinf=0.0), 0.0)


def law_checks(
    model: AbstractLaw, params: Values, profile: Segments, time: Number
) -> Iterator[Check]:
    """Yield a check that a user's survival is at most 1, continuous, and matches its density."""
    if Can.VALID in model._shortcuts.can:
        return
    model, params, profile, time = jax.lax.stop_gradient(
        (model, params, profile, jnp.asarray(time, float))
    )
    moment = profile.at(jnp.where(time > 0, time, 1.0))
    valid = ~(model._log_survival(params, moment) > _SURVIVAL_TOLERANCE)
    if profile.rates is not None:
        valid &= density_error(model, params, moment) < DENSITY_TOLERANCE
    if len(profile) > 1:
        valid &= profile.extent.everywhere(_continuous(model, params, profile))
    yield valid, Status.INVALID_MODEL.message


def _continuous(model: AbstractLaw, params: Values, profile: Segments) -> Array:
    """Return, for each segment, whether survival starts where the one before left it."""

    def log_survival(index: Any, time: Array) -> Array:
        return model._log_survival(params, Moment(profile.of_segment(index), time, index))

    later, changes = np.arange(1, len(profile)), profile.starts[1:]
    both = jax.vmap(log_survival)(np.append(later - 1, later), jnp.tile(changes, 2))
    before, after = both.reshape(2, -1)
    jumps = jnp.abs(after - before) > _JUMP_RTOL * jnp.abs(before) + _JUMP_ATOL
    jumps &= changes < NEVER
    return jnp.append(True, ~jumps) | profile.extent.firsts(len(profile))


def start_checks(
    model: AbstractLaw, params: Values, profile: Segments, allowed: Number = NEGLIGIBLE_AT_START
) -> Iterator[Check]:
    """Yield a check that a user's law has less than a share `allowed` of its lives below zero."""
    if model._shortcuts.can & (Can.VALID | Can.STARTS_FAILED):
        return
    model, params, profile = jax.lax.stop_gradient((model, params, profile))
    failed = -jnp.expm1(model._log_survival(params, profile.at(jnp.float64(_JUST_AFTER_ZERO))))
    yield ~((failed >= allowed) & (failed > _SURVIVAL_TOLERANCE)), LIVES_BELOW_ZERO


def tolerated_at(time: AnyArray) -> AnyArray:
    """Return the share of lives below zero at which survival to a time would be wrong."""
    return namespace(time).where(time > 0, np.inf, NEGLIGIBLE_AT_START)


def domain_checks(
    model: AbstractLaw, params: Values, profile: Segments, end: Number
) -> Iterator[Check]:
    """Yield all that must hold of the model under a profile, up to `end`."""
    yield from model._stress_checks(params, profile, end)
    yield from law_checks(model, params, profile, end)


def row_stress_checks(model: AbstractLaw, params: Values, data: AbstractData) -> Iterator[Check]:
    """Yield each check of the model's domain, with a truth value for every row."""
    messages: list[Any] = []

    def row(profile: Segments, time: Array) -> list[Array]:
        checks = list(model._stress_checks(params, profile, time))
        messages[:] = [message for _, message in checks]
        return [jnp.all(ok) for ok, _ in checks]

    return zip(data._map(row, data.time), messages, strict=True)

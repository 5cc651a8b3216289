"""Survival and its inverse for any model, and the scales that follow from them."""

from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._experiment.segments import NEVER, Segments, Stress, held
from altjax._models.law import AbstractLaw
from altjax._models.parameters import Values
from altjax._numerics.roots import bracketed_newton, differentiable_root
from altjax._runtime.status import Check, gated


def fraction_check(p: Any) -> Check:
    return (p > 0) & (p < 1), "p is the fraction failed, between 0 and 1: B10 life is p = 0.1."


def log_survival(model: AbstractLaw, params: Values, time: Array, profile: Segments) -> Array:
    """Also defined, with finite derivatives, at time 0."""
    early = time <= 0
    moment = profile.at(jnp.where(early, 1.0, time))
    # Gated parameters differ from row to row, and rows then share no work on a profile.
    if profile.is_short:
        model, params = gated(~early, (model, params))
    return jnp.where(early, 0.0, model._log_survival(params, moment))


def time_at(model: AbstractLaw, params: Values, hazard: Array, profile: Segments) -> Array:
    """The time at which the cumulative hazard is reached; inf if it never is."""
    if (known := model._shortcuts.time_at(params, hazard, profile)) is not None:
        return known
    hazard = jnp.asarray(hazard)

    def hazard_at(time: Array) -> Array:
        return -model._log_survival(params, profile.at(time))

    def search() -> Array:
        # The hazard is nearly a power of time, so Newton's method likes logs.
        def log_ratio(log_time: Array) -> Array:
            return jnp.log(jnp.maximum(hazard_at(jnp.exp(log_time)), 0.0) / hazard)

        ends = -np.log(NEVER), np.log(NEVER)
        return jnp.exp(bracketed_newton(log_ratio, jnp.zeros_like(hazard), *ends, 1e-13).x)

    time = differentiable_root(lambda time: hazard_at(time) - hazard, search, hazard)
    # The search also stops where a falling stress leaves the relation's domain.
    reached = jax.lax.stop_gradient(hazard_at(time))
    short = reached < jnp.minimum(0.999 * hazard, 25.0)
    short |= jnp.isnan(reached) & jnp.isfinite(time) & (hazard < 25.0)
    return jnp.where((time > NEVER / 2) | (short & (hazard > 1e-12)), jnp.inf, time)


def quantile(model: AbstractLaw, params: Values, p: Array, profile: Segments) -> Array:
    time = time_at(model, params, -jnp.log1p(-p), profile)
    return jnp.where((p > 0) & (p < 1), time, jnp.nan)


def median_life(model: AbstractLaw, params: Values, level: Stress) -> Array:
    return time_at(model, params, jnp.float64(np.log(2)), held(level))


def own_scale(model: AbstractLaw, params: Values, stress: Array) -> Array:
    """A stress on the scale on which levels count as equally spaced."""
    known = model._shortcuts.own_scale(params, stress)
    return jnp.log(median_life(model, params, stress)) if known is None else known


def standardized(model: AbstractLaw, params: Values, hazard: Any) -> Array:
    """A cumulative hazard as (log life - mu) / sigma; as a Weibull in an unknown family."""
    known = model._shortcuts.standardized(params, hazard)
    return jnp.log(hazard) if known is None else known


def location_spread(model: AbstractLaw, params: Values, profile: Segments) -> tuple[Array, Array]:
    """The mu and sigma of log life, if need be from three quantiles.

    A lognormal or log-logistic life is recognised. Any other is scaled as a Weibull would be.
    """
    if (known := model._shortcuts.location_spread(params, profile)) is not None:
        return known
    hazards = np.exp([0.0, -1.0, -4.0])
    fractions = -np.expm1(-hazards)
    normal = [NormalDist().inv_cdf(p) for p in fractions]
    families = np.array([np.log(hazards), normal, np.log(fractions) + hazards])
    logs = jnp.log(jax.vmap(lambda h: time_at(model, params, h, profile))(jnp.asarray(hazards)))
    forms = [(q[0] - q[2]) / (q[0] - q[1]) for q in (families.T, logs)]
    standard = jnp.asarray(families)[jnp.argmax(jnp.abs(forms[0] - forms[1]) < 1e-6)]
    spread = (logs[0] - logs[1]) / (standard[0] - standard[1])
    return logs[0] - spread * standard[0], spread

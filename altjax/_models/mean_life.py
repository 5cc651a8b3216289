"""The mean life of any model."""

import jax
import jax.numpy as jnp
from jax import Array

from altjax._experiment.censoring import HORIZON
from altjax._experiment.segments import NEVER, Segments
from altjax._models.failure_nodes import FINEST, density, over_failures
from altjax._models.law import AbstractLaw
from altjax._models.parameters import Values
from altjax._models.quantiles import time_at
from altjax._models.segment_hazards import SLIVER, hazards_at
from altjax._numerics.quadrature import exponential_rule


def mean_life(model: AbstractLaw, params: Values, profile: Segments) -> Array:
    """From the last change on, the mean of the quantiles; inf where their tail does not die."""
    if (known := model._shortcuts.mean_life(params, profile)) is not None:
        return known
    total, before = jnp.float64(0.0), jnp.float64(0.0)
    if len(profile) > 1:
        starts = jnp.asarray(profile.starts)
        last = starts[jnp.sum(starts[1:] < NEVER)]
        last = jnp.where(last > SLIVER, last, SLIVER)
        early = over_failures(
            model, params, profile, last, FINEST, lambda at: at.time * density(model, params, at)
        )
        total = jnp.sum(early.widths * early.values)
        before = hazards_at(model, params, profile, last[None], HORIZON)[0]

    def is_reached(model: AbstractLaw, params: Values, profile: Segments, hazard: Array) -> Array:
        # A user's survival may round to zero long before the last node, and has no slope there.
        time = time_at(model, params, hazard, profile)
        found = -model._log_survival(params, profile.at(time))
        close = (jnp.abs(found - hazard) < 1e-3 * (1 + hazard)) & jnp.isfinite(time)
        return close | (jnp.isnan(time) & (hazard > 1e-6) & (hazard < 10))  # NaN must show

    nodes, weights = exponential_rule(120)
    hazards = before + nodes
    frozen = jax.lax.stop_gradient((model, params, profile, hazards))
    reached = jax.vmap(is_reached, (None, None, None, 0))(*frozen)
    hazards = jnp.where(reached, hazards, before + 1.0)
    terms = weights * jax.vmap(lambda hazard: time_at(model, params, hazard, profile))(hazards)
    rest = jnp.sum(jnp.where(reached, terms, 0.0))
    outermost = terms[jnp.max(jnp.where(reached, jnp.arange(len(terms)), 0))]
    return jnp.where(outermost > 1e-7 * rest, jnp.inf, total + jnp.exp(-before) * rest)

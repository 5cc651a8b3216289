"""The profile and the stop of a window of observation, as quadrature needs them."""

import jax
import jax.numpy as jnp
from jax import Array

from altjax._core.parameters import Values
from altjax._core.status import gated
from altjax._experiment.censoring.windows import HORIZON, Window
from altjax._experiment.profiles.segments import NEVER, Segments
from altjax._models.law import AbstractLaw, Stop
from altjax._models.quantiles import time_at

EMPTY_INTERVAL = 1e-60
"""An interval between inspections is skipped if its probability of failure is below this."""


def profile_and_stop(
    model: AbstractLaw, params: Values, profile: Segments, window: Window
) -> tuple[Segments, Stop]:
    """Return the profile, split wherever the share at risk bends, and the stop."""
    if not len(breaks := window.breaks()):
        return profile, (window.end, window.hazard)
    model, params, edges, frozen_profile = jax.lax.stop_gradient((model, params, breaks, profile))
    times = jax.vmap(lambda hazard: time_at(model, params, hazard, frozen_profile))(edges[:-1])
    return profile.split(jnp.minimum(times, NEVER)), (NEVER, jnp.minimum(edges[-1], HORIZON))


def end_time(
    model: AbstractLaw, params: Values, profile: Segments, window: Window, stop: Stop
) -> Array:
    """Return the time at which a large test stops."""
    end, limit = stop
    if not window.counts_failures:
        return end
    # If the share is never reached there is no root, and its derivative must be cut.
    frozen = jax.lax.stop_gradient((model, params, limit, profile))
    reached = (limit < HORIZON) & (time_at(*frozen) < end)
    return jnp.where(reached, time_at(*gated(reached, (model, params, limit, profile))), end)

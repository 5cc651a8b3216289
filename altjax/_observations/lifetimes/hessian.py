"""A life test's information by its definition: minus the mean Hessian of the log-likelihood."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from altjax._core.parameters import Values, unflatten
from altjax._core.pytree import replace
from altjax._core.status import gated
from altjax._core.types import Number
from altjax._experiment.censoring.windows import HORIZON, InspectedWindow, Window, failing_between
from altjax._experiment.profiles.segments import Moment, Segments
from altjax._models.integration.cause_shares import LOG_ZERO, log_shares
from altjax._models.integration.failure_nodes import FINEST, Nodes, densities
from altjax._models.integration.failures import Integrand, over_failures
from altjax._models.integration.segment_hazards import hazard_at, hazards_at
from altjax._models.law import AbstractLaw
from altjax._numerics.special.elementary import shifted
from altjax._observations.lifetimes.likelihood import interval_log_likelihood
from altjax._observations.lifetimes.stops import EMPTY_INTERVAL, end_time, profile_and_stop

# The hazard method, on the same nodes, tells whether this rule is accurate.
_RULE = dataclasses.replace(FINEST, refines=False)


def mean_hessian(model: AbstractLaw, params: Values, profile: Segments, window: Window) -> Array:
    """Return minus the mean Hessian of the log-likelihood, over failures and survivors."""
    parameters = model._parameters

    def curvature(function: Callable[[Values], Array], params: Values) -> Array:
        return -jax.hessian(lambda vector: function(unflatten(parameters.shapes, vector)))(
            parameters.flatten(params)
        )

    def of_exact_failures(profile: Segments, end: Number) -> Array:
        """Differentiate one weighted sum over nodes, which needs no matrix for each of them."""

        def at_node(values: Values, moment: Moment) -> Integrand:
            log_survival = model._log_survival(values, moment)
            if len(model._causes) < 2:
                failing = model._log_likelihood(values, moment, jnp.array(True))[None]
            else:
                logs = jnp.stack(model._log_hazards(values, moment, True))
                failing = log_survival + jnp.maximum(logs, LOG_ZERO)
            each = jnp.stack(densities(model, params, moment))
            term = jnp.sum(each * failing)
            if len(window.breaks()):  # Units that are removed count as survivors.
                hazard = -model._log_survival(params, moment)
                staying, slope = jax.jvp(window.at_risk, (hazard,), (jnp.ones_like(hazard),))
                term = staying * term - slope * jnp.sum(each) * log_survival
            return Integrand(term)

        def mean_log_likelihood(values: Values) -> Array:
            function = partial(at_node, values)
            return over_failures(model, params, profile, end, _RULE, function, Nodes.total).value

        return curvature(mean_log_likelihood, params)

    def of_interval(lower: Array, upper: Array, chance: Array) -> Array:
        law, values, *rest = gated(
            chance > EMPTY_INTERVAL, (model, params, profile, lower, upper, upper)
        )
        matrix = curvature(lambda p: interval_log_likelihood(law, p, *rest), values)
        if len(model._causes) > 1:
            shares = jnp.exp(log_shares(law, values, *rest[:3]))[:, None, None]
            matrix += jnp.sum(
                shares * curvature(lambda p: log_shares(law, p, *rest[:3]), values), 0
            )
        return chance * jnp.where(chance > EMPTY_INTERVAL, matrix, 0.0)

    profile = replace(profile, rule=_RULE.along_slope)
    if isinstance(window, InspectedWindow):
        times = window.times
        hazards = hazards_at(model, params, profile, times, HORIZON)
        chances = jnp.where(hazards < HORIZON, failing_between(hazards), 0.0)
        failures = jnp.sum(jax.vmap(of_interval)(shifted(times), times, chances), axis=0)
        # To fail in an interval that passes the horizon is to survive to its start.
        last = jnp.maximum(jnp.sum(hazards < HORIZON) - 1, 0)
        end, hazard = jnp.asarray(times)[last], hazards[last]
    else:
        profile, stop = profile_and_stop(model, params, profile, window)
        end = end_time(model, params, profile, window, stop)
        hazard = hazard_at(model, params, profile, stop)
        failures = of_exact_failures(profile, end)
    survivors = (hazard > 0) & (hazard < HORIZON)
    law, values, end, profile = gated(survivors, (model, params, jnp.asarray(end), profile))
    censored = curvature(lambda p: law._log_survival(p, profile.at(end)), values)
    surviving = window.at_risk(hazard) * jnp.exp(-hazard)
    return failures + surviving * jnp.where(survivors, censored, 0.0)

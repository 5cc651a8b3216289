"""The expected information of one unit on a life test, by two routes that must agree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._experiment.censoring import HORIZON, AbstractCensoring
from altjax._experiment.segments import Moment, Segments
from altjax._models.capabilities import Can
from altjax._models.cycle_nodes import over_failures
from altjax._models.failure_nodes import (
    ACCURATE,
    BRISK,
    FINEST,
    ROUGH,
    Accuracy,
    density,
)
from altjax._models.law import AbstractLaw, Scores
from altjax._models.lifetimes.likelihood import interval_log_likelihood
from altjax._models.parameters import Values
from altjax._models.quantiles import time_at
from altjax._models.segment_hazards import failing_between, hazards_at
from altjax._numerics.quadrature import tanh_sinh
from altjax._numerics.special import shifted
from altjax._runtime.kernels import once
from altjax._runtime.pytree import replace
from altjax._runtime.status import gated


def information(
    model: AbstractLaw,
    params: Values,
    profile: Segments,
    scheme: AbstractCensoring,
    accuracy: Accuracy,
) -> tuple[Array, Array]:
    """The integral of at risk * hazard * outer(gradient of log hazard), and whether it exists."""
    regular = jnp.array(True)
    if (times := scheme._inspections()) is not None:
        scores = _inspection_scores(model, params, profile, times)
    else:
        scores, regular = _watched_scores(model, params, profile, scheme, accuracy)
    scores = once(scores)
    rows = [scores.gradients[name] for name in model.parameter_names]
    # Entry by entry, each a fused loop: a library's matrix product costs more to call.
    lower = [[jnp.sum(scores.weights * a * b) for b in rows[: i + 1]] for i, a in enumerate(rows)]
    places = range(len(rows))
    return jnp.array([[lower[max(i, j)][min(i, j)] for j in places] for i in places]), regular


def _watched_scores(
    model: AbstractLaw,
    params: Values,
    profile: Segments,
    scheme: AbstractCensoring,
    accuracy: Accuracy,
) -> tuple[Scores, Array]:
    shortcuts, regular = model._shortcuts, jnp.array(True)
    rule = (BRISK if accuracy is ACCURATE and len(profile) == 1 else accuracy).in_probability
    scores = shortcuts.scores(params, profile, scheme._stop(), tanh_sinh(*rule))
    if scores is None:

        def at_node(moment: Moment) -> tuple[Array, Values]:
            gradient = jax.jacfwd(lambda params: model._log_rates(params, moment)[1])(dict(params))
            return density(model, params, moment), gradient

        end = _end(model, params, profile, scheme)
        probes = not shortcuts.can & (Can.UNBOUNDED | Can.BOUNDED) and accuracy is not ROUGH
        nodes = over_failures(model, params, profile, end, accuracy, at_node, probes=probes)
        densities, gradients = nodes.values
        scores = Scores(nodes.widths * densities, gradients)
        if probes:
            scores = jax.tree.map(lambda values: values[:, 1:-1], scores)
            # Where a support ends, the scores grow so fast that the tails left out carry the sum.
            for name, inner in scores.gradients.items():
                outer = gradients[name][:, :: inner.shape[1] + 1] ** 2
                lost = jnp.sum(jnp.where(nodes.left_out > 0, nodes.left_out * outer, 0.0))
                regular &= ~(lost > 1e-3 * jnp.sum(scores.weights * inner**2) + 1e-30)
    if Can.BOUNDED in shortcuts.can:
        regular = ~(_final_hazard(model, params, profile, scheme) > -np.log(1e-9))
    return scores, regular


def _end(model: AbstractLaw, params: Values, profile: Segments, scheme: AbstractCensoring) -> Any:
    """When a large test stops."""
    end, limit = scheme._stop()
    if not scheme._stops_at_hazard:
        return end
    # A share that is never reached must not bring the slope at no root into a gradient.
    frozen: Any = jax.lax.stop_gradient((model, params, limit, profile))
    reached = (limit < HORIZON) & (time_at(*frozen) < end)
    return jnp.where(reached, time_at(*gated(reached, (model, params, limit, profile))), end)


def _final_hazard(
    model: AbstractLaw, params: Values, profile: Segments, scheme: AbstractCensoring
) -> Array:
    end, limit = scheme._stop()
    return hazards_at(model, params, profile, jnp.reshape(end, 1), limit)[0]


def _inspection_scores(
    model: AbstractLaw, params: Values, profile: Segments, times: Array
) -> Scores:
    """Each interval is a trial that its survivors pass or fail."""

    def gains(params: Values) -> tuple[Array, Array]:
        hazards = hazards_at(model, params, profile, times, HORIZON)
        return hazards - shifted(hazards), hazards

    gradients, hazards = jax.jacfwd(gains, has_aux=True)(params)
    failing = -jnp.expm1(shifted(hazards) - hazards)
    # An interval that the horizon cuts short would pass for a narrow one of great information.
    empty = (failing < 1e-60) | (hazards >= HORIZON)
    weights = jnp.where(empty, 0.0, jnp.exp(-hazards) / jnp.where(empty, 1.0, failing))
    return Scores(weights, gradients)


def mean_hessian(
    model: AbstractLaw, params: Values, profile: Segments, scheme: AbstractCensoring
) -> Array:
    """Minus the mean Hessian of the log-likelihood, over failures and survivors."""
    names = model.parameter_names

    def curvature(function: Callable[[Values], Array], params: Values) -> Array:
        vector = jnp.stack([params[name] for name in names])
        return -jax.hessian(lambda values: function(dict(zip(names, values, strict=True))))(vector)

    def of_failure(moment: Moment) -> Array:
        matrix = curvature(lambda p: model._log_likelihood(p, moment, jnp.array(True)), params)
        return density(model, params, moment) * matrix

    def of_interval(lower: Array, upper: Array, chance: Array) -> Array:
        law, own, *rest = gated(chance > 1e-60, (model, params, profile, lower, upper, upper))
        matrix = curvature(lambda p: interval_log_likelihood(law, p, *rest), own)
        return chance * jnp.where(chance > 1e-60, matrix, 0.0)

    profile = replace(profile, rule=FINEST.along_slope)
    if (times := scheme._inspections()) is not None:
        hazards = hazards_at(model, params, profile, times, HORIZON)
        chances = jnp.where(hazards < HORIZON, failing_between(hazards), 0.0)
        failures = jnp.sum(jax.vmap(of_interval)(shifted(times), times, chances), axis=0)
        # To fail in an interval that passes the horizon is to survive to its start.
        last = jnp.maximum(jnp.sum(hazards < HORIZON) - 1, 0)
        end, hazard = jnp.asarray(times)[last], hazards[last]
    else:
        end = _end(model, params, profile, scheme)
        hazard = _final_hazard(model, params, profile, scheme)
        widths, each, _ = over_failures(model, params, profile, end, FINEST, of_failure)
        failures = jnp.sum(widths[:, :, None, None] * each, axis=(0, 1))

    survivors = (hazard > 0) & (hazard < HORIZON)
    law, own, end, profile = gated(survivors, (model, params, jnp.asarray(end), profile))
    censored = curvature(lambda p: law._log_survival(p, profile.at(end)), own)
    return failures + jnp.exp(-hazard) * jnp.where(survivors, censored, 0.0)

"""Expectations over failure times, for any model: quadrature in probability, segment by segment."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._experiment.censoring import HORIZON
from altjax._experiment.segments import NEVER, Segments
from altjax._models.parameters import Params
from altjax._numerics.quadrature import Rule, tanh_sinh
from altjax._numerics.roots import bracketed_newton, differentiable_root
from altjax._numerics.special import shifted
from altjax._runtime.pytree import replace
from altjax._runtime.status import gated

if TYPE_CHECKING:
    from altjax._models.base import AbstractModel

SLIVER = 1e-70
"""The least first step. Its one-sided derivative is then finite even under a falling hazard."""

NO_HAZARD = 1e-90
"""A cumulative hazard that counts as none."""


def failing_between(hazards: Array) -> Array:
    """The share of all units that fails between one cumulative hazard and the next."""
    before = shifted(hazards)
    return -jnp.exp(-before) * jnp.expm1(before - hazards)


def spread_nodes(hazards: Array, rule: Rule) -> tuple[Array, Array]:
    """Probability weights and cumulative hazards on (segment, node), from those at segment ends."""
    before = shifted(hazards)
    failing = -jnp.expm1(before - hazards)
    weights = failing_between(hazards)[:, None] * rule.weights[None, :]
    return weights, before[:, None] - jnp.log1p(-failing[:, None] * rule.nodes[None, :])


def time_between(
    model: "AbstractModel",
    params: Params,
    profile: Segments,
    hazard: Array,
    times: tuple[Any, Any],
    hazards: tuple[Any, Any],
) -> Array:
    """When a cumulative hazard is reached, between two times at which it is known."""
    start, stop, first, last = map(jnp.asarray, (*times, *hazards))

    def excess(time: Array) -> Array:
        return -model._log_survival(params, time, profile) - hazard

    def search() -> Array:
        # The hazard gained is nearly a power of the time elapsed, so Newton's method likes logs.
        wanted, width = hazard - first, stop - start

        def log_ratio(log_elapsed: Array) -> Array:
            gained = excess(start + jnp.exp(log_elapsed)) + wanted
            return jnp.log(jnp.maximum(gained, 0.0) / wanted)

        at_start = ~(wanted > 1e-14 * hazard) | ~(width > 0)
        guess = jnp.where(stop < NEVER / 2, width * wanted / (last - first), start + 1.0)
        elapsed = bracketed_newton(
            lambda log_elapsed: jnp.where(at_start, 0.0, log_ratio(log_elapsed)),
            jnp.log(jnp.where(guess > 0, guess, 1.0)),
            np.log(1e-100),
            jnp.log(jnp.maximum(width, 1e-100)),
            jnp.where(at_start, 1.0, 1e-13 * hazard / wanted),
        )
        return jnp.where(at_start, start, start + jnp.exp(elapsed))

    return differentiable_root(excess, search, hazard)


def capped_hazard(
    model: "AbstractModel", params: Params, time: Array, profile: Segments, cap: Any
) -> Array:
    """The cumulative hazard at a time, or `cap` if that is less. Overflow does no harm."""
    hazard = -model._log_survival(*jax.lax.stop_gradient((params, time, profile)))
    plain = (hazard > NO_HAZARD) & (hazard < cap)
    again = -model._log_survival(*gated(plain, (params, time, profile)))
    return jnp.where(plain, again, jnp.where(hazard <= NO_HAZARD, 0.0, cap))


def segment_hazards(
    model: "AbstractModel", params: Params, profile: Segments, stop: tuple[Any, Any]
) -> tuple[Segments, Array, Array]:
    """The profile with its first step not quite empty, its segments' ends, and their hazards."""
    profile = replace(profile, starts=profile.starts + SLIVER * (np.arange(len(profile)) > 0))
    ends = profile.ends(jnp.asarray(stop[0]))

    def at_end(pin: Array, time: Array) -> Array:
        return capped_hazard(model, params, time, replace(profile, pin=pin), stop[1])

    return profile, ends, jax.vmap(at_end)(jnp.arange(len(profile)), ends)


def over_failures(
    model: "AbstractModel",
    params: Params,
    profile: Segments,
    stop: tuple[Any, Any],
    rule: Rule,
    function: Callable[[Params, Array, Segments], Any],
) -> tuple[Array, Any]:
    """Probability weights on (segment, node), and `function(params, time, profile)` there.

    The times are constants to `function`, yet differentiable from outside, like the weights.
    """
    profile, ends, hazards = segment_hazards(model, params, profile, stop)
    weights, targets = spread_nodes(hazards, rule)

    def in_segment(pin: Array, targets: Array, times: Any, hazards: Any) -> Any:
        live = (hazards[1] > 0) & (hazards[0] < stop[1])
        own, pinned, targets = gated(live, (params, replace(profile, pin=pin), targets))

        def at_node(target: Array) -> Any:
            return function(own, time_between(model, own, pinned, target, times, hazards), pinned)

        return jax.tree.map(lambda value: jnp.where(live, value, 0.0), jax.vmap(at_node)(targets))

    bounds = (shifted(ends), ends), (shifted(hazards), hazards)
    return weights, jax.vmap(in_segment)(jnp.arange(len(profile)), targets, *bounds)


def mean_life(model: "AbstractModel", params: Params, profile: Segments, tail: Rule) -> Array:
    """The mean of the quantiles; inf where the far tail does not die away."""
    last = profile.starts[-1]
    total, before = jnp.float64(0.0), jnp.float64(0.0)
    if len(profile) > 1:
        stop = (jnp.where(last > SLIVER, last, SLIVER), HORIZON)
        weights, times = over_failures(
            model, params, profile, stop, tanh_sinh(60), lambda _, time, __: time
        )
        total, before = (
            jnp.sum(weights * times),
            segment_hazards(model, params, profile, stop)[2][-1],
        )

    def quantile(hazard: Array) -> tuple[Array, Array]:
        # A user's survival may round to zero long before the last node, and has no slope there.
        own, frozen, level = jax.lax.stop_gradient((params, profile, hazard))
        found = -model._log_survival(own, model._time_at(own, level, frozen), frozen)
        reached = jnp.abs(found - level) < 1e-3 * (1 + level)
        return model._time_at(*gated(reached, (params, hazard, profile))), reached

    times, reached = jax.vmap(quantile)(before + tail.nodes)
    reached &= jnp.isfinite(times)
    terms = tail.weights * times
    rest = jnp.sum(jnp.where(reached, terms, 0.0))
    outermost = terms[jnp.max(jnp.where(reached, jnp.arange(len(terms)), 0))]
    return jnp.where(outermost > 1e-7 * rest, jnp.inf, total + jnp.exp(-before) * rest)

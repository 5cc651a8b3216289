"""Each cause's share of the failures within an interval.

A share changes slowly within a segment, however sharply the failures crowd. So the nodes lie at
quantiles of the segment's failures. They are then held fixed, and weighted by the density.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.parameters import Values
from altjax._core.pytree import replace, select, stack
from altjax._core.types import PyTree
from altjax._experiment.profiles.duty_cycle import DutyCycle, sum_rule
from altjax._experiment.profiles.segments import NEVER, Grid, Moment, Segments
from altjax._models.integration.failure_nodes import (
    FINEST,
    Accuracy,
    Nodes,
    densities,
    grid_panels,
    panel_rule,
)
from altjax._models.integration.failures import Integrand, over_failures, with_survival
from altjax._models.law import AbstractLaw
from altjax._numerics.adaptive import ACCEPTED_ERROR, Integral
from altjax._numerics.quadrature import Rule, gauss, tanh_sinh
from altjax._numerics.solvers.roots import bracketed_newton
from altjax._numerics.special.elementary import guarded_log, log_sum, shifted

LOG_ZERO = -1e30
"""The log of a zero probability. It is finite, so that sums and their derivatives are."""

# The sizes of the rules are empirical; tests/inference/test_causes_and_entry.py covers them.
# The tanh-sinh rule within one segment, and the Gauss nodes in each segment of a long profile.
_SEGMENT_RULE, _LONG_PROFILE_NODES = (40, 3.0, 3.0), 8
# The Gauss nodes in a level and in a sloping segment of a whole duty cycle.
_LEVEL_NODES, _SLOPE_NODES = 6, 16
# The Gauss points for exposure from one node to the next.
_PANEL_POINTS = 4
# A slope rule that is fine enough for placing nodes, where most of the work lies.
_PLACING = (36, 3.4, 3.0)
# A gain in cumulative hazard outside these counts as zero, or as the end of all units.
_LEAST_GAIN, _GREATEST_GAIN = 1e-280, 600.0
# No unit reaches a piece that starts at a cumulative hazard above this.
_UNREACHED = 1e6
# Rounding hides a gain below this share of the hazard so far. The rule is then even in time.
_LEAST_RELATIVE_GAIN = 1e-11
# The tolerance on the log gain at a node, and the relative rounding error that is added to it.
_NODE_TOLERANCE, _ROUNDING = 1e-9, 1e-14

_Place: TypeAlias = tuple[Array, Array | None]
"""A segment, and the number of duty cycles before it if the profile repeats."""


def log_shares(
    model: AbstractLaw, params: Values, profile: Segments, lower: Array, upper: Array
) -> Array:
    """Return each cause's log share of the failures from `lower` to `upper`.

    If no unit can fail there, the shares are equal.
    """
    first, last = profile.at(lower), profile.at(upper)
    fallback = last.time, last.index, last.cycles
    rule = tanh_sinh(*_SEGMENT_RULE)

    def piece(
        index: Array, cycles: Array | None, start: Array, end: Array, rule: Rule = rule
    ) -> Array:
        return _piece(model, params, profile, (index, cycles), start, end, fallback, rule)

    if profile.is_one_piece:
        logs = piece(first.index, None, lower, upper)
    else:
        # The segments in which it begins and ends, and then the whole ones between.
        lengths, begun = profile.lengths(), last.segment.start
        stop = jnp.minimum(first.segment.start + profile.pick(lengths, first.index), upper)
        apart = begun > first.segment.start
        parts: PyTree = (
            (first.index, first.cycles, lower, jnp.where(apart, stop, upper)),
            (last.index, last.cycles, jnp.where(apart, begun, upper), upper),
        )
        ends = jax.vmap(piece)(*stack(parts))
        if isinstance(profile, DutyCycle):
            terms, weights = _whole_cycles(profile, first, last, piece)
        else:
            terms, weights = _whole_segments(model, params, first, last)
        logs = _weighted(jnp.vstack([ends, terms]), jnp.append(jnp.ones(2), weights))
    logs = jnp.where(jnp.max(logs) < LOG_ZERO / 2, 0.0, logs)
    return logs - log_sum(list(logs))


def _weighted(logs: Array, weights: Array) -> Array:
    """Return the log of a weighted sum of rows, which are given as logs."""
    logs = jnp.where(weights[:, None] != 0, logs, LOG_ZERO)
    top = jax.lax.stop_gradient(jnp.max(logs, axis=0))
    total = jnp.sum(weights[:, None] * jnp.exp(logs - top[None, :]), axis=0)
    return top + jnp.log(jnp.where(total > 0, total, 1e-300))


def _whole_segments(
    model: AbstractLaw, params: Values, first: Moment, last: Moment
) -> tuple[Array, Array]:
    """Return the log failures in each segment, and a weight of 1 for those inside the interval.

    The failures do not depend on the interval, so all rows of data share them.
    """
    profile, indices = first.profile, np.arange(len(first.profile))

    def whole(index: Any, start: Array, length: Array) -> Array:
        segment = profile.of_segment(index)
        fallback = jnp.where(start < NEVER, start, 0.0) + 1, index, None
        rule = tanh_sinh(*_SEGMENT_RULE) if profile.is_short else gauss(_LONG_PROFILE_NODES, True)
        return _piece(model, params, segment, (index, None), start, start + length, fallback, rule)

    terms = jax.vmap(whole)(indices, profile.starts, profile.lengths())
    return terms, ((indices > first.index) & (indices < last.index)).astype(float)


def _whole_cycles(
    profile: DutyCycle, first: Moment, last: Moment, piece: Callable[..., Array]
) -> tuple[Array, Array]:
    """Return the log failures and the weights of the whole segments under a duty cycle.

    They cover the rest of the first cycle, the start of the last, and by a summation rule the
    cycles between.
    """
    indices = np.arange(len(profile))
    elapsed = last.cycles - first.cycles
    places, weights = sum_rule(jnp.maximum(elapsed - 1, 0.0))
    lowest, highest = profile.extent.bounds(len(profile))
    in_profile = (indices >= lowest) & (indices <= highest)
    after, before = indices > first.index, indices < last.index
    edges = jnp.stack([after & (before | (elapsed > 0)), before & (elapsed > 0)])
    weights = jnp.vstack([edges, jnp.outer(weights, jnp.ones(len(profile)))]) * in_profile[None, :]
    cycles = jnp.concatenate([jnp.stack([first.cycles, last.cycles]), first.cycles + 1 + places])
    starts = cycles[:, None] * profile.period + profile.starts[None, :]
    ends = starts + jnp.where(weights != 0, profile.lengths()[None, :], 0.0)
    each = (jnp.broadcast_to(part, starts.shape).ravel() for part in (indices, cycles[:, None]))
    rule = gauss(_LEVEL_NODES if profile.rates is None else _SLOPE_NODES)
    terms = jax.vmap(partial(piece, rule=rule))(*each, starts.ravel(), ends.ravel())
    return terms, weights.ravel()


def _piece(
    model: AbstractLaw,
    params: Values,
    profile: Segments,
    place: _Place,
    start: Array,
    end: Array,
    fallback: tuple[Array, Array, Array | None],
    rule: Rule,
) -> Array:
    """Return the log share of all units that fail from each cause in a part of one segment.

    If it has no failures the moment `fallback` stands in, so that no NaN reaches a gradient.
    """
    fractions, log_mass = _nodes(
        *jax.lax.stop_gradient((model, params, profile, place, start, end)), rule
    )
    live = log_mass > LOG_ZERO
    length = jnp.where(live, end - start, 1.0)
    times = start + length * jnp.where(live, fractions, 0.5)

    times, index, cycles = select(live, (times, *place), fallback)
    points, weights, passed = _panels(Moment(profile, times[0], index, None, cycles), times)

    def log_densities(time: Array, passed: Any) -> Array:
        grid = None if profile.rates is None else Grid(points, weights, passed, time)
        moment = Moment(profile, time, index, grid, cycles)
        logs = jnp.stack(model._log_hazards(params, moment, True))
        logs = logs + model._log_survival(params, moment) + jnp.log(length)
        logs = jnp.where(live & (logs > LOG_ZERO), logs, LOG_ZERO)
        return logs - jax.lax.stop_gradient(log_sum(list(logs)))

    logs = _weighted(jax.vmap(log_densities)(times, passed), jnp.asarray(rule.weights))
    return jnp.where(live, log_mass + logs, LOG_ZERO)


def _panels(first: Moment, times: Array) -> tuple[Array, Array, np.ndarray]:
    """Return the points, weights and mask of a `Grid` for the exposure at all these times."""
    head, across = tanh_sinh(*first.profile.rule), gauss(_PANEL_POINTS)
    elapsed = times - first.segment.start
    return grid_panels(elapsed[0], head, panel_rule(elapsed, across))


def _nodes(
    model: AbstractLaw,
    params: Values,
    profile: Segments,
    place: _Place,
    start: Array,
    end: Array,
    rule: Rule,
) -> tuple[Array, Array]:
    """Return the nodes as fractions of the piece, and the log share of units that fail in it."""
    profile = replace(profile, rule=min(profile.rule, _PLACING))

    def hazard(time: Array) -> Array:
        return -model._log_survival(params, Moment(profile, time, place[0], None, place[1]))

    before, after = jax.vmap(hazard)(jnp.stack([start, end]))
    before = jnp.where(start > 0, before, 0.0)
    gained = jnp.where(after < before + _GREATEST_GAIN, after - before, _GREATEST_GAIN)
    live = (end > start) & (gained > _LEAST_GAIN) & (before < _UNREACHED) & (start < NEVER)
    wanted = -jnp.log1p(jnp.expm1(-gained) * rule.nodes)
    resolved = live & (wanted > _LEAST_RELATIVE_GAIN * before)

    def log_ratio(logs: Array) -> Array:
        gain = jax.vmap(hazard)(start + (end - start) * jnp.exp(logs)) - before
        return jnp.where(resolved, jnp.log(jnp.maximum(gain, 0.0) / wanted), 0.0)

    guess = jnp.log(rule.nodes) + jnp.where(end < NEVER / 2, 0.0, jnp.log((start + 1) / end))
    tolerance = _NODE_TOLERANCE + _ROUNDING * jnp.where(resolved, before / wanted, 0.0)
    root = bracketed_newton(log_ratio, guess, -2 * np.log(NEVER), 0.0, tolerance)
    log_mass = jnp.log(-jnp.expm1(-gained)) - before
    return jnp.exp(root.x), jnp.where(live, log_mass, LOG_ZERO)


def _by_cause(model: AbstractLaw, params: Values, moment: Moment) -> Integrand:
    each = jnp.stack(densities(model, params, moment))
    return with_survival(model, params, moment, each, jnp.sum(each))


def log_shares_until(model: AbstractLaw, params: Values, profile: Segments, end: Array) -> Array:
    """Return each cause's log share of all failures up to `end`; NaN if it is not accurate.

    Over a whole life the leading cause may change too sharply for the fixed rule of `log_shares`.
    """

    def total(nodes: Nodes) -> Array:
        return jnp.sum(nodes.widths[:, :, None] * nodes.values, axis=(0, 1))

    at_node, accuracy = (
        partial(_by_cause, model, params),
        dataclasses.replace(FINEST, adaptive=True),
    )
    claimed, error, _ = over_failures(model, params, profile, end, accuracy, at_node, total)
    logs = guarded_log(claimed)
    accurate = (error <= ACCEPTED_ERROR) & (jnp.sum(claimed) > 0)
    return jnp.where(accurate, logs - log_sum(list(logs)), jnp.nan)


def log_shares_between(
    model: AbstractLaw, params: Values, profile: Segments, times: Array, accuracy: Accuracy
) -> Integral:
    """Return each cause's log share of the failures in each interval between inspections.

    The intervals are treated as segments, so no node needs a root.
    """
    profile, at_node = profile.split(times[:-1]), partial(_by_cause, model, params)

    def by_segment(nodes: Nodes) -> Array:
        return jnp.sum(nodes.widths[:, :, None] * nodes.values, axis=1)

    integral = over_failures(model, params, profile, times[-1], accuracy, at_node, by_segment)
    starts = profile.starts[None, :]
    within = (starts >= shifted(times)[:, None]) & (starts < times[:, None])
    claimed = jnp.sum(jnp.where(within[:, :, None], integral.value[None], 0.0), axis=1)
    logs = jnp.log(claimed + 1e-100)
    return integral._replace(value=logs - log_sum(list(logs.T))[:, None])

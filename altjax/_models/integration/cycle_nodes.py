"""Quadrature over failure times under a duty cycle of any length.

The first cycles are written out as segments. Later ones are so alike that, at each phase of the
cycle, their sum is an integral with a correction at either end (the Euler-Maclaurin formula).
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.parameters import Values
from altjax._core.pytree import replace, select, take
from altjax._core.types import Number, PyTree
from altjax._experiment.censoring.windows import HORIZON
from altjax._experiment.profiles.duty_cycle import DutyCycle
from altjax._experiment.profiles.segments import Moment, Segments
from altjax._models.integration.failure_nodes import (
    Accuracy,
    Nodes,
    live_rows,
)
from altjax._models.integration.layout import (
    BULK_WIDTH,
    LOOSE_TOLERANCE,
    WIDEST,
    Layout,
    spread_rule,
)
from altjax._models.integration.segment_hazards import NO_HAZARD, raw_hazards
from altjax._models.law import AbstractLaw
from altjax._models.quantiles import cycles_hazard
from altjax._numerics.quadrature import COARSER_END_CORRECTION, END_CORRECTION, Rule, gauss
from altjax._numerics.solvers.roots import bracketed_newton

# These are empirical; tests/models/test_duty_cycles.py covers them.
# The number of cycles that are written out.
_WRITTEN_OUT = 16
# A sloping segment of a later cycle gets this many times the nodes of a level one.
_SLOPE_NODE_FACTOR = 5

_Place: TypeAlias = tuple[Array, Array, Array]
"""Times, with their segments and the numbers of cycles before them."""


def written_out(profile: DutyCycle, end: Number, accuracy: Accuracy) -> tuple[Segments, Array]:
    """Return the first cycles as plain segments, and when they or the test end."""
    stop = (count := _WRITTEN_OUT * accuracy.cycle_factor) * profile.period
    return profile.unrolled(count), jnp.where(end <= stop, end, stop)


def later_cycles(
    model: AbstractLaw,
    params: Values,
    profile: DutyCycle,
    end: Number,
    accuracy: Accuracy,
    function: Callable[[Moment], PyTree],
    busy_time: Array,
) -> tuple[Nodes, Array]:
    """Return a function at the nodes of the cycles that are not written out, as one row.

    If the accuracy `refines`, there are also nodes of no width, for a coarser rule. The second
    result has the weights that give the difference between the two rules.
    """
    profile = replace(profile, rule=accuracy.along_slope)
    rules = _later_nodes(model, params, profile, end, accuracy)
    changes, places = jax.tree.map(lambda *parts: jnp.concatenate(parts), *rules)
    finer = np.arange(len(changes)) < len(rules[0][0])
    widths, changes = jnp.where(finer, changes, 0.0), jnp.where(finer, changes, -changes)

    def at_node(time: Array, index: Array, cycles: Array) -> PyTree:
        return function(Moment(profile, time, index, None, cycles))

    # A node where no unit can fail repeats one where some can, so that no NaN spoils a gradient.
    hazards = raw_hazards(
        *jax.lax.stop_gradient((model, params, profile)), *jax.lax.stop_gradient(places)
    )
    live = (changes != 0) & (hazards > NO_HAZARD) & (hazards < 2 * HORIZON)
    fallback = profile.at(busy_time)
    safe = select(
        live.any(), take(places, jnp.argmax(live)), (fallback.time, fallback.index, fallback.cycles)
    )
    sampled = widths, jax.vmap(at_node)(*select(live, places, safe)), changes
    widths, values, changes = jax.tree.map(lambda part: live_rows(live, part)[None], sampled)
    return Nodes(widths, values, jnp.zeros((1, 2))), changes


def _later_nodes(
    model: AbstractLaw, params: Values, profile: DutyCycle, end: Number, accuracy: Accuracy
) -> list[tuple[Array, _Place]]:
    """Return the widths and places of the nodes in later cycles, by one rule or by two."""
    first, reached = _WRITTEN_OUT * accuracy.cycle_factor, profile.cycles_before(jnp.asarray(end))
    last = jnp.maximum(reached, first)
    low, high = first - 0.5, last - 0.5
    layout = _layout(*jax.lax.stop_gradient((model, params, profile)), low, high, accuracy)
    count = accuracy.nodes * accuracy.cycle_factor**2
    phases = accuracy.between * (1 if profile.rates is None else _SLOPE_NODE_FACTOR)

    def nodes(count: int, phases: int, ends: Rule) -> tuple[Array, _Place]:
        logs, steps = spread_rule(layout, gauss(count))
        cycles = jnp.concatenate([jnp.exp(logs), low + ends.nodes, high + ends.nodes, last[None]])
        weights = jnp.concatenate([jnp.exp(logs) * steps, ends.weights, -ends.weights])
        weights = jnp.append(jnp.where(last > first, weights, 0.0), reached >= first)
        return _in_cycles(profile, end, cycles, weights, gauss(phases))

    rules = [nodes(count, phases, END_CORRECTION)]
    if accuracy.refines:
        rules.append(nodes(count * 3 // 4, phases * 3 // 4, COARSER_END_CORRECTION))
    return rules


def _in_cycles(
    profile: DutyCycle, end: Number, cycles: Array, weights: Array, phases: Rule
) -> tuple[Array, _Place]:
    """Return the widths and places of nodes in each of some cycles. The last may be cut short."""
    period, whole = profile.period, profile.lengths()
    left = end - cycles[-1] * period - profile.starts
    cut = jnp.where(left <= whole, jnp.where(left > 0, left, 0.0), whole)
    lengths = jnp.vstack([jnp.broadcast_to(whole, (len(cycles) - 1, len(whole))), cut])[:, :, None]
    begun = (cycles[:, None] * period + profile.starts[None, :])[:, :, None]
    times = begun + lengths * phases.nodes[None, None, :]
    widths = weights[:, None, None] * lengths * phases.weights[None, None, :]
    indices = np.arange(len(profile))[None, :, None]
    time, index, cycle = (
        jnp.broadcast_to(part, times.shape).ravel()
        for part in (times, indices, cycles[:, None, None])
    )
    return widths.ravel(), (time, index, cycle)


def _layout(
    model: AbstractLaw,
    params: Values,
    profile: DutyCycle,
    low: float,
    high: Array,
    accuracy: Accuracy,
) -> Layout:
    """Return where the failures between cycles `low` and `high` lie, in numbers of cycles."""

    hazard = partial(cycles_hazard, model, params, profile=profile)
    hazards = jax.vmap(hazard)(jnp.array([low, high]))
    before, after = jnp.where(hazards < 2 * HORIZON, hazards, 2 * HORIZON)
    failing, (head, tail) = -jnp.expm1(before - after), accuracy.tails
    wanted = jnp.stack([head * failing, before - jnp.log1p(-failing / 2), before - np.log(tail)])
    inside = (wanted > before) & (wanted < after)
    root = bracketed_newton(
        lambda logs: jnp.where(
            inside, jnp.log(jnp.maximum(jax.vmap(hazard)(jnp.exp(logs)), 0) / wanted), 0
        ),
        jnp.full(3, np.log(2 * low)),
        np.log(low),
        jnp.log(high),
        LOOSE_TOLERANCE / (1 + before),
    )
    quantiles = jnp.where(
        inside & jnp.isfinite(root.x), jnp.exp(root.x), jnp.array([low, low, high])
    )
    spread = BULK_WIDTH / (root.slope[1] * (1 + before))
    return Layout(
        quantiles[0],
        quantiles[1],
        quantiles[2],
        jnp.float64(0.0),
        jnp.where((spread > 0) & (spread < WIDEST), spread, 1.0),
    )

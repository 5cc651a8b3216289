"""Where the nodes of a quadrature rule lie among a segment's failures.

They follow a sinh transformation of log time, centred on the median failure. A node is a fixed
fraction of its segment, weighted by the density there, so its position needs neither accuracy nor a
derivative. Three rough quantiles of a segment's failures therefore place all its nodes.

The constants in this module are empirical. benchmarks/quadrature.py measures their errors.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.parameters import Values
from altjax._experiment.censoring.windows import HORIZON
from altjax._experiment.profiles.segments import NEVER, Segments
from altjax._models.capabilities import Can
from altjax._models.integration.segment_hazards import (
    NO_HAZARD,
    raw_hazards,
)
from altjax._models.law import AbstractLaw
from altjax._numerics.quadrature import Rule
from altjax._numerics.solvers.roots import bracketed_newton
from altjax._numerics.special.elementary import shifted, value_and_slope

BULK_WIDTH = 3.0
"""Nodes thin out beyond this many factors of e in cumulative hazard from the median failure."""

WIDEST = 1e3
"""Caps the offset and the spread of a layout, at which its nodes are nearly even."""

LOOSE_TOLERANCE = 0.1
"""The error allowed in the log hazard at a quantile that only places nodes."""

# The same at the early quantile and at the median, which matter less than the late one.
_EARLIER_TOLERANCES = 1.5, 0.4
# A segment that adds less than this share of the cumulative hazard gets an even rule.
_SHORT_SEGMENT = 1e-9
# A built-in model cuts off its early tail at this power of the share that is allowed. A user's
# formula may lose its digits so far out.
_DEEPER_TAIL = 1.3
# After earlier segments, the early quantile is at the lesser of these shares of the hazard so far
# and of the segment's failures.
_SHARE_OF_EARLIER, _SHARE_OF_FAILURES = 1e-3, 1e-2
# A gain below this share of the cumulative hazard is lost to rounding.
_ROUNDING = 1e-14


class Layout(NamedTuple):
    """Where each segment's nodes lie, in fractions of its length.

    Nodes run from `low` to `high` in log(fraction + `offset`). They are dense within `spread` of
    the `median` failure.
    """

    low: Array
    median: Array
    high: Array
    offset: Array
    spread: Array


def as_fractions(layout: Layout, logs: Array, weights: Array) -> tuple[Array, Array]:
    """Convert a rule in log(fraction + offset) to one in fractions."""
    moved = jnp.exp(logs)
    return jnp.maximum(moved - layout.offset, 0.0), weights * moved


def _arcsinh(x: Array) -> Array:
    """XLA's own takes two logarithms from the C library, and a dozen more equations."""
    square = x * x
    return jnp.sign(x) * jnp.log1p(abs(x) + square / (1 + jnp.sqrt(1 + square)))


def spread_rule(layout: Layout, rule: Rule) -> tuple[Array, Array]:
    """Return nodes and weights in log(fraction + offset), which are densest at the median."""
    centre = jnp.log(layout.median + layout.offset)
    ends = jnp.log(jnp.stack([layout.low, layout.high]) + layout.offset)
    first, last = jnp.unstack(_arcsinh((ends - centre) / layout.spread))
    growth = jnp.exp(first + (last - first) * rule.nodes)
    half = layout.spread / 2
    logs = centre + half * (growth - 1 / growth)
    return logs, half * (growth + 1 / growth) * (last - first) * rule.weights


def segment_layouts(
    model: AbstractLaw,
    params: Values,
    profile: Segments,
    starts: Array,
    ends: Array,
    indices: Array,
    tails: tuple[float, float],
) -> tuple[Layout, Array, Array]:
    """Return each segment's layout, its share of the failures, and the shares that are cut off.

    The share of a segment without failures is -1.
    """
    hazards = partial(raw_hazards, model, params, profile, indices=indices)
    lengths = ends - starts
    after, final_rate = value_and_slope(hazards, ends)
    after = jnp.where(after < 2 * HORIZON, after, 2 * HORIZON)
    before = shifted(after)
    gained = jnp.maximum(after - before, 0.0)
    live = (after > NO_HAZARD) & (before < HORIZON) & (starts < NEVER)
    live &= indices == np.arange(len(profile))
    even = ~live | (gained < _SHORT_SEGMENT * after)

    failing = -jnp.expm1(-gained)
    head, tail = tails[0] ** (_DEEPER_TAIL if Can.VALID in model._shortcuts.can else 1), tails[1]
    early = jnp.maximum(
        head * failing, jnp.minimum(_SHARE_OF_EARLIER * before, _SHARE_OF_FAILURES * failing)
    )
    cut_low = ~even & (early <= head * failing)
    exhausted = gained > -np.log(tail)
    flat = jnp.maximum(tail * gained, _ROUNDING * after)
    flattened = ~exhausted & ~(final_rate * lengths > flat)
    cut_high = ~even & (exhausted | flattened)
    late = jnp.where(exhausted, -np.log(tail), gained - flat)
    wanted = jnp.stack([early, -jnp.log1p(-failing / 2), late])
    idle = jnp.stack([even, even, ~cut_high])

    def log_ratio(log_fractions: Array) -> Array:
        # The hazard gained is nearly a power of the time elapsed, so it is nearly linear in logs.
        times = starts[None, :] + lengths[None, :] * jnp.exp(log_fractions)
        gain = jax.vmap(hazards)(times) - before[None, :]
        return jnp.where(idle, 0.0, jnp.log(jnp.maximum(gain, 0.0) / wanted))

    guess = jnp.where(ends < NEVER / 2, 1 / gained, (starts + 1) / lengths)[None, :] * jnp.sqrt(
        wanted * gained[None, :]
    )
    tolerance = jnp.where(flattened, 0.9 * flat / gained, LOOSE_TOLERANCE)
    tolerance = jnp.vstack([np.outer(_EARLIER_TOLERANCES, np.ones(len(profile))), tolerance])
    root = bracketed_newton(
        log_ratio, jnp.where(idle, 0.0, jnp.log(guess)), -2 * np.log(NEVER), 0.0, tolerance
    )
    fractions = jnp.exp(root.x)

    # Hazard over rate grows in proportion to the time since a unit would have begun at this stress.
    age = (1 + before[None, :] / (wanted * jnp.exp(root.value))) * fractions / root.slope
    growth = (age[1] - age[0]) / (fractions[1] - fractions[0])
    offset = jnp.where(growth > 0, age[0] / growth - fractions[0], jnp.inf)
    offset = jnp.minimum(jnp.maximum(offset, fractions[0]), starts / lengths)
    offset = jnp.minimum(offset, WIDEST * fractions[2])
    spread = BULK_WIDTH * age[1] / (fractions[1] + offset)
    spread = jnp.where(spread < WIDEST, spread, WIDEST)
    share = jnp.exp(-before) * failing
    layout = Layout(
        low=jnp.where(cut_low, fractions[0], 0.0),
        median=jnp.where(even, 0.5, fractions[1]),
        high=fractions[2],
        offset=jnp.where(even, WIDEST, offset),
        spread=jnp.where(even, 1.0, spread),
    )
    left_out = share[:, None] * jnp.where(
        jnp.stack([cut_low, cut_high], 1), np.array([[head, tail]]), 0
    )
    return layout, jnp.where(live, share, -1.0), left_out

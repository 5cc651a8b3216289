"""Quadrature over the failure times of any model, segment by segment.

The rule is Gauss-Legendre, in the variable that layout.py gives. Only a segment's ends are
differentiated.

The constants in this module are empirical. benchmarks/quadrature.py measures their errors.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.kernels import once
from altjax._core.parameters import Values
from altjax._core.pytree import replace
from altjax._core.types import Number, PyTree
from altjax._experiment.profiles.segments import Grid, Moment, Segments, SlopeRule
from altjax._models.capabilities import Can
from altjax._models.integration.layout import Layout, as_fractions, segment_layouts, spread_rule
from altjax._models.integration.segment_hazards import (
    segment_ends,
    with_sliver,
)
from altjax._models.law import AbstractLaw
from altjax._numerics.adaptive import Panels
from altjax._numerics.quadrature import Rule, gauss, tanh_sinh
from altjax._numerics.special.elementary import shifted


@dataclasses.dataclass(frozen=True)
class Accuracy:
    """How finely failures are integrated.

    Attributes:
        nodes: The number of nodes in each segment.
        tails: The shares of a segment's failures that may be left out, early and late.
        along_slope: The rule for exposure over a whole segment.
        between: The number of Gauss points for exposure from one node to the next.
        in_probability: The tanh-sinh rule of a model that places nodes by its own inverse.
        clustered: The number of nodes if they must crowd at a segment's ends, where the density
            may follow a power law.
        refines: Whether the rule estimates its error, and adds nodes where that is too large.
        adaptive: Whether derivatives are refined too.
        cycle_factor: So many times as many duty cycles are written out, and the later ones get its
            square times the `nodes`.
    """

    nodes: int
    tails: tuple[float, float]
    along_slope: SlopeRule
    between: int
    in_probability: tuple[int, float, float]
    clustered: int | None = None
    refines: bool = False
    adaptive: bool = False
    cycle_factor: int = 1


FINEST = Accuracy(96, (1e-14, 1e-13), (192, 4.0, 3.0), 5, (96, 3.0, 3.0), 160, refines=True)
ACCURATE = Accuracy(72, (1e-14, 1e-12), (128, 4.0, 3.0), 4, (64, 3.0, 3.0), 112, refines=True)
"""For criteria. A step that follows a short one is nearly singular at its start, and needs this."""
ADAPTIVE = dataclasses.replace(
    ACCURATE, along_slope=(2048, 4.0, 3.0), adaptive=True, cycle_factor=4
)
"""For all purposes, once another rule has failed. What cannot be refined gets many more nodes."""
FAST = Accuracy(24, (1e-8, 1e-9), (24, 3.0, 2.6), 3, (32, 3.0, 3.0))
"""For searching, since an error in an optimum's position changes its value only to second order."""
COARSE = Accuracy(8, (1e-3, 1e-4), (10, 2.2, 2.0), 2, (8, 1.9, 1.9))
"""Enough to rank plans."""


class Nodes(NamedTuple):
    """Quadrature weights in time (`widths`) and a function's `values`, by (segment, node).

    `left_out` is the share of all units that fails before and after each segment's nodes.
    """

    widths: Array
    values: PyTree
    left_out: Array

    def total(self) -> Array:
        """Return the integral of values that are single numbers."""
        return jnp.sum(self.widths * self.values)


class _Row(NamedTuple):
    """A segment's layout and times, and the index of the segment that is in force."""

    layout: Layout
    start: Array
    length: Array
    segment: Array


def density(
    model: AbstractLaw, params: Values, moment: Moment, log_rates: tuple[Array, Array] | None = None
) -> Array:
    """Return the density of failure, given the model's `log_rates` there if they are at hand.

    A user's hazard may lack a factor, so it is used only if it is known to agree with survival.
    """
    if Can.VALID in model._shortcuts.can:
        log_survival, log_hazard = log_rates or model._log_rates(params, moment)
        return jnp.exp(log_survival + log_hazard)
    log_survival, slope = model._log_survival_and_slope(params, moment)
    return -slope * jnp.exp(log_survival)


def densities(model: AbstractLaw, params: Values, moment: Moment) -> list[Array]:
    """Return the density of failures by each independent cause, in the presence of the others."""
    if len(model._causes) < 2:
        return [density(model, params, moment)]

    def of_cause(law: AbstractLaw, values: Values) -> tuple[Array, Array]:
        return density(law, values, moment), law._log_survival(values, moment)

    return among_others(*zip(*model._over_causes(of_cause, params), strict=True))


def among_others(alone: Sequence[Array], logs: Sequence[Array]) -> list[Array]:
    """Return each cause's density in the presence of the others, from their log survivals."""
    if len(alone) == 1:
        return list(alone)
    before: list[Number] = [0.0, *itertools.accumulate(logs[:-1])]
    after: list[Number] = [*reversed([*itertools.accumulate(logs[:0:-1])]), 0.0]
    return [a * jnp.exp(b + c) for a, b, c in zip(alone, before, after, strict=True)]


class SegmentRule:
    """The rule for a test that stops at `end`. Its nodes can be moved into a part of each segment.

    Attributes:
        rule: The Gauss rule on (0, 1) that each segment uses.
        busy_time: A time near which units fail.
    """

    def __init__(
        self, model: AbstractLaw, params: Values, profile: Segments, end: Number, accuracy: Accuracy
    ) -> None:
        profile = replace(with_sliver(profile), rule=accuracy.along_slope)
        ends, indices = segment_ends(profile, end)
        starts = shifted(ends)
        layout, failing, self._left_out = segment_layouts(
            *jax.lax.stop_gradient((model, params, profile, starts, ends, indices)), accuracy.tails
        )
        self._live = failing >= 0
        rows = busiest = _Row(layout, starts, ends - starts, indices)
        if len(profile) > 1:
            # A segment without failures repeats the busiest, so that no NaN spoils a gradient.
            busiest = profile.pick(rows, jnp.argmax(failing))
            rows = jax.tree.map(partial(jnp.where, self._live), rows, busiest)
        self._rows, self._busiest = rows, busiest
        smooth = profile.rates is None and Can.UNBOUNDED in model._shortcuts.can
        crowded = None if smooth else accuracy.clustered
        self.rule = gauss(accuracy.nodes) if crowded is None else gauss(crowded, True)
        self._profile, self._across = profile, gauss(accuracy.between)
        self._valid = Can.VALID in model._shortcuts.can

    def __len__(self) -> int:
        return len(self._profile)

    @property
    def busy_time(self) -> Array:
        layout, start, length, _ = self._busiest
        return jnp.sum(start + length * layout.median)

    def nodes(self, function: Callable[[Moment], PyTree], panels: Panels | None = None) -> Nodes:
        """Return a function at the nodes of each segment or panel; zero where no unit can fail."""
        sampled = jax.vmap(partial(self._in_segment, function))(self._rows, panels)
        widths, values = jax.tree.map(partial(live_rows, self._live), sampled)
        if panels is None:
            return Nodes(widths, values, self._left_out)
        outermost = jnp.stack([panels.low == 0, panels.high == 1], axis=1)
        return Nodes(widths, values, jnp.where(outermost, self._left_out, 0.0))

    def _in_segment(
        self, function: Callable[[Moment], PyTree], row: _Row, panel: Panels | None
    ) -> tuple[Array, PyTree]:
        layout, start, length, index = row
        profile, rule = self._profile, self.rule
        origin: Array | float = 0.0
        if panel is not None:
            span = panel.high - panel.low
            rule = Rule(panel.low + span * rule.nodes, span * rule.weights)
            origin, length = _anchored(row, panel)
        logs, steps = spread_rule(layout, rule)
        fractions, weights = as_fractions(layout, logs, steps)
        elapsed = length * fractions if panel is None else origin + length * fractions
        times = once(start + elapsed)
        if profile.rates is None:
            return length * weights, jax.vmap(lambda t: function(Moment(profile, t, index)))(times)
        points, shares = as_fractions(layout, *panel_rule(logs, self._across))
        later = Rule(origin + length * points, length * shares)
        points, shares, passed = grid_panels(elapsed[0], tanh_sinh(*profile.rule), later)

        def at_node(time: Array, passed: Any) -> PyTree:
            grid = Grid(points, shares, passed, None if self._valid else time)
            return function(Moment(profile, time, index, grid))

        return length * weights, jax.vmap(at_node)(times, passed)


def _anchored(row: _Row, panel: Panels) -> tuple[Array, Array]:
    """Return zero and the segment's length, with derivatives that hold a panel's inner ends still.

    Such an end may mark a jump in the hazard, which stays where it is when the segment's ends move.
    """
    edges = Rule(jnp.stack(panel), np.ones(2))
    low, high = as_fractions(row.layout, *spread_rule(row.layout, edges))[0]
    first, last = panel.low == 0, panel.high == 1
    low, high = jnp.where(first, 0.0, low), jnp.where(last, 1.0, high)
    start, length = jax.lax.stop_gradient((row.start, row.length))
    moved = row.start - start
    low_move = jnp.where(first, moved, 0.0)
    stretch = jnp.where(last, moved + (row.length - length), 0.0) - low_move
    stretch /= jnp.where(high > low, high - low, 1.0)
    return low_move - moved - low * stretch, length + stretch


def live_rows(live: Array, values: Array) -> Array:
    """Return the values, with zeros in the rows that are not live."""
    return jnp.where(jnp.expand_dims(live, range(1, values.ndim)), values, 0.0)


def panel_rule(edges: Array, across: Rule) -> Rule:
    """Return the rule `across` between each edge and the next, with a column for each panel."""
    gaps = jnp.diff(edges)[None, :]
    return Rule(edges[None, :-1] + gaps * across.nodes[:, None], gaps * across.weights[:, None])


def grid_panels(first: Array, head: Rule, later: Rule) -> tuple[Array, Array, np.ndarray]:
    """Return the points and weights of a `Grid`, and for each node the panels before it.

    The rule `head` leads up to the `first` node, and the `later` panels from each node to the next.
    """
    height, count = later.nodes.shape
    spare = -len(head.nodes) % height
    nodes, weights = np.pad(head.nodes, (0, spare), "edge"), np.pad(head.weights, (0, spare))
    points = jnp.hstack([first * nodes.reshape(height, -1), later.nodes])
    shares = jnp.hstack([first * weights.reshape(height, -1), later.weights])
    return points, shares, np.tri(count + 1, points.shape[1], k=len(nodes) // height - 1)

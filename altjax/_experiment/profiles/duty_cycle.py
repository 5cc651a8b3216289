"""Segments that repeat. Their cost does not depend on the number of cycles."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.pytree import pytree, replace, take
from altjax._core.types import AnyArray
from altjax._experiment.profiles.segments import (
    NEVER,
    ROUNDING,
    Gain,
    Moment,
    Segment,
    Segments,
    Stress,
    held,
    rounding_margin,
)
from altjax._numerics.quadrature import END_CORRECTION, gauss

# In a sum over cycles, so many terms are added one by one. Later ones change slowly enough for the
# Euler-Maclaurin formula, whose integral takes so many Gauss-Legendre nodes. Both are empirical;
# tests/models/test_duty_cycles.py checks the sums.
_FIRST_CYCLES = 12
_INTEGRAL_NODES = 40
# A few roundings, as a share of what one cycle gains.
_CYCLE_MARGIN = 1e-15


@pytree
class DutyCycle(Segments):
    """Segments that repeat.

    `periods` has an entry for each segment. In a table it is `NEVER` for profiles that do not
    repeat.
    """

    periods: AnyArray = None

    @classmethod
    def of(cls, cycle: Segments, periods: AnyArray) -> "DutyCycle":
        return cls(cycle.starts, cycle.levels, cycle.rates, cycle.extent, periods=periods)

    @property
    def is_one_piece(self) -> bool:
        return False

    @property
    def period(self) -> Array:
        return jnp.asarray(self.periods)[self.extent.bounds(len(self))[0]]

    def _margin(self, time: Array) -> Array:
        """Return how long after a change a time still counts as that change."""
        frozen = jax.lax.stop_gradient(self)
        lengths = frozen.lengths()
        shortest = jnp.min(jnp.where(lengths > ROUNDING * frozen.starts, lengths, NEVER))
        return rounding_margin(time, shortest)

    def _phase(self, time: Array) -> tuple[Array, Array]:
        """Return the whole cycles before a time, and the rest of it less the margin of rounding."""
        time, period = jax.lax.stop_gradient((time, self.period))
        time -= self._margin(time)
        cycles = jnp.ceil(time / period) - 1
        cycles = jnp.maximum(cycles - (cycles * period >= time), 0.0)
        return cycles, time - cycles * period

    def cycles_before(self, time: Array) -> Array:
        """Return how many whole cycles have passed. The end of a cycle still belongs to it."""
        return self._phase(time)[0]

    def _cycles(self, moment: Moment) -> Array:
        return self.cycles_before(moment.time) if moment.cycles is None else moment.cycles

    def _place(self, time: Array) -> tuple[Array, Array]:
        cycles, phase = self._phase(time)
        return self.extent.locate(self.starts, phase), cycles

    def pinned(self, moment: Moment) -> Self:
        return super().pinned(replace(moment, cycles=self._cycles(moment)))

    def segment_at(self, moment: Moment) -> Segment:
        segment = super().segment_at(moment)
        return segment._replace(start=segment.start + self._cycles(moment) * self.period)

    def as_steps(self) -> Segments:
        """Return the whole cycle as one step."""
        return held(take(self.levels, 0))

    def split(self, times: Array) -> Self:
        """Return it unchanged, since a cycle cannot be split at one time only."""
        return self

    def unrolled(self, cycles: int) -> Segments:
        """Return the first cycles as a profile that does not repeat."""
        starts = (self.period * np.arange(cycles)[:, None] + self.starts[None, :]).ravel()
        levels, rates = jax.tree.map(lambda leaf: jnp.tile(leaf, cycles), (self.levels, self.rates))
        return Segments(starts, levels, rates, rule=self.rule)

    def _closed(self) -> tuple[Array, Array]:
        following, closed = super()._closed()
        return jnp.where(closed, following, self.periods), closed | (self.periods < NEVER)

    def final_stresses(self, end: Array) -> Stress:
        return super().final_stresses(jnp.minimum(end, self.period))

    def gained_before(self, moment: Moment, gain: Gain, ageing: bool) -> Array:
        def in_cycle(cycle: Array | float) -> Array:
            each = self.each._replace(start=self.starts + cycle * self.period)
            return jax.vmap(gain)(each, self.lengths())

        passed = self._cycles(moment)
        amounts = in_cycle(passed if ageing else 0.0)
        if ageing:
            cycles, weights = sum_rule(passed)
            past = jnp.sum(weights * jax.vmap(lambda k: self.extent.total(in_cycle(k)))(cycles))
        else:
            past = passed * self.extent.total(amounts)
        return past + self.pick(self.extent.before(amounts), moment.index)

    def flat_integral(self, moment: Moment, function: Callable[[Stress], Array]) -> Array:
        return moment.accumulate(lambda segment, elapsed: function(segment.level) * elapsed)

    def time_to_gain(self, amount: Array, scales: Array) -> Array:
        repeats = self.period < NEVER
        per_cycle = jnp.where(repeats, self.extent.total(self.lengths() / scales), 1.0)
        cycles = jnp.maximum(jnp.ceil(jax.lax.stop_gradient(amount / per_cycle)) - 1, 0.0)
        cycles = jnp.where(repeats, cycles, 0.0)
        # Rounding must not carry the time into a rest period, in which nothing is gained.
        amount = amount - cycles * per_cycle
        clipped = jnp.clip(
            amount, _CYCLE_MARGIN * per_cycle * (cycles > 0), (1 - _CYCLE_MARGIN) * per_cycle
        )
        amount += jax.lax.stop_gradient(jnp.where(repeats, clipped - amount, 0))
        start, elapsed = self._place_of_gain(amount, scales)
        start += cycles * self.period
        # Nor may it lie so soon after a change that it counts as the end of the rest before.
        too_soon = jnp.maximum(2 * self._margin(start) - jax.lax.stop_gradient(elapsed), 0.0)
        return start + (elapsed + too_soon)


def sum_rule(count: Array) -> tuple[Array, Array]:
    """Return nodes and weights for the sum of a smooth function over 0, 1, ..., count - 1.

    After the first terms it uses the Euler-Maclaurin formula (NIST Digital Library of Mathematical
    Functions, section 2.10) in its midpoint form, with the integral taken on a log scale.
    """
    first, rule, ends = np.arange(_FIRST_CYCLES), gauss(_INTEGRAL_NODES), END_CORRECTION
    low, high = _FIRST_CYCLES - 0.5, jnp.maximum(count, _FIRST_CYCLES) - 0.5
    middle, many = low * (high / low) ** rule.nodes, count > _FIRST_CYCLES
    later = jnp.concatenate(
        [middle * jnp.log(high / low) * rule.weights, ends.weights, -ends.weights]
    )
    weights = jnp.concatenate([jnp.where(first < count, 1.0, 0.0), jnp.where(many, later, 0.0)])
    nodes = jnp.concatenate([first, middle, low + ends.nodes, high + ends.nodes])
    return jnp.where(weights != 0, nodes, 0.0), weights

"""Adaptive Gauss quadrature, with two estimates of the error that need no further nodes.

The first extrapolates the decay of the integrand's last Legendre coefficients (null rules; see
Berntsen and Espelid, "Error estimation in automatic quadrature routines", 1991). For the second,
the caller gives some rates whose integrals are known at every node. That error is exact, so it also
shows a narrow peak that falls between the nodes.

A panel that fails is split at the two nodes between which it is roughest, so each split narrows a
jump down to one gap of the rule. The first panel is the whole range, and a smooth integrand needs
no other. benchmarks/quadrature.py and benchmarks/rough_information.py test the constants.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.closures import by_forward_mode, closure_converted
from altjax._core.sharding import varying, while_loop
from altjax._core.types import AnyArray, PyTree
from altjax._numerics.quadrature import gap_weights, null_rules

TOLERANCE = 1e-7
"""A panel is split if its estimated error exceeds this share of the whole integral."""

ACCEPTED_ERROR = 1e-4
"""A result whose estimated relative error is above this is refused."""

SAFETY = 10.0
"""The integrand of interest may be rougher than the rates, so their error is multiplied by this."""

# The last two blocks of coefficients each hold this share of them. The decay from one to the next
# would repeat six times before the rule's error begins; to be safe it is taken to repeat fewer.
_BLOCK_SHARE, _DECAY_REPEATS = 1 / 6, 4
# Without refinement the error counts so many times over, since derivatives are less accurate still.
_UNREFINED_PENALTY = 30.0
# An error in which no gap has even this share is smooth. It comes from the rates or their integrals
# being approximate, and more nodes would not reduce it.
_LOCAL_SHARE = 0.15
# The relative rounding error of a known integral. The first one has at least this absolute error.
_ROUNDING, _FIRST_ROUNDING = 1e-13, 1e-15
# A rate counts as at least this share of the first, and a term as its square, so that one of pure
# rounding noise is ignored.
_LEAST_SIZE, _TINY = 1e-7, 1e-300
# A jump needs about 14 passes and 10 places on the stack. Narrower panels have too few digits.
_MOST_PASSES, _STACK_DEPTH, _NARROWEST = 2000, 32, 1e-11


class Panels(NamedTuple):
    """A part of (0, 1) for each row."""

    low: AnyArray
    high: AnyArray


class Sample(NamedTuple):
    """A rule's nodes in each row's panel.

    Attributes:
        values: Whatever the caller's `total` needs.
        terms: Positive parts of the integrand, times the rule's weights, by (row, node, part).
        rates: The rates, times those weights. The first rate and the first term are a density.
        integrals: The known integrals of the rates up to each node, with any constant added.
    """

    values: PyTree
    terms: Array
    rates: Array
    integrals: Array


class Integral(NamedTuple):
    """A sum, with estimates of its relative `error` and of the error that the fixed rule had."""

    value: PyTree
    error: Array | float = 0.0
    unrefined_error: Array | float = 0.0


class _State(NamedTuple):
    """`highs` is a stack, for each row, of the ends of the panels that are still to come."""

    low: Array
    highs: Array
    integral: Integral
    sizes: tuple[Array, Array]
    passes: Array


def relative_error(discrepancy: AnyArray, integrals: AnyArray, sizes: Array) -> Array:
    """Return discrepancies as shares of the rates' `sizes`, less what rounding accounts for."""
    shape = (1,) * (discrepancy.ndim - 1) + sizes.shape
    first, sizes = np.arange(len(sizes)) == 0, sizes + _LEAST_SIZE * sizes[0]
    excess = abs(discrepancy) - _ROUNDING * abs(integrals) - _FIRST_ROUNDING * first.reshape(shape)
    # A rate that is NaN somewhere gives no check, and must not spoil those of the others.
    shares = excess / sizes.reshape(shape)
    return jnp.where(shares > 0, shares, 0.0)


def _sizes(sample: Sample) -> tuple[Array, Array]:
    """Return the integrals of the absolute terms and rates."""
    terms, rates = jax.lax.stop_gradient((sample.terms, sample.rates))
    return jnp.sum(abs(terms), axis=(0, 1)), jnp.sum(abs(rates), axis=(0, 1))


def _tail_errors(terms: Array, sizes: Array) -> tuple[Array, Array]:
    """Return each row's error by the null rules, and a measure of how much lies at each node."""
    count = terms.shape[1]
    block = int(count * _BLOCK_SHARE)
    polynomials = null_rules(count)[-2 * block :]
    shares = terms / (sizes + _LEAST_SIZE**2 * sizes[0] + _TINY)[None, None, :]
    coefficients = jnp.einsum("cn,rnk->rck", polynomials, shares)
    earlier, last = (jnp.max(abs(part), axis=1) for part in jnp.split(coefficients, 2, axis=1))
    decay = jnp.where(last < earlier, last / earlier, 1.0) ** _DECAY_REPEATS
    rough = jnp.einsum("cn,rck->rnk", polynomials[block:], coefficients[:, block:]) / count
    return jnp.max(last * decay, axis=1), jnp.max(abs(rough) * decay[:, None, :], axis=2)


def _errors(sample: Sample, sizes: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """Return each row's relative error, the part that more nodes would cure, and its worst gap."""
    terms, rates, integrals = jax.lax.stop_gradient(sample[1:])
    gaps = jnp.einsum("gn,rnk->rgk", gap_weights(rates.shape[1]), rates)
    gaps -= jnp.diff(integrals, axis=1)
    reach = abs(integrals[:, 0]) + abs(integrals[:, -1])
    exact = jnp.max(relative_error(jnp.sum(gaps, axis=1), reach, sizes[1]), axis=1)
    by_gap = jnp.max(relative_error(gaps, reach[:, None], sizes[1]), axis=2)
    tail, by_node = _tail_errors(terms, sizes[0])
    curable = tail + jnp.where(jnp.max(by_gap, axis=1) > _LOCAL_SHARE * exact, SAFETY * exact, 0.0)
    worst = jnp.argmax(SAFETY * by_gap + by_node[:, 1:] + by_node[:, :-1], axis=1)
    return jnp.maximum(exact, curable), curable, worst


def adaptive_sum(
    sample: Callable[[Panels], Sample],
    total: Callable[[PyTree, AnyArray], PyTree],
    nodes: np.ndarray,
    rows: int,
    *,
    refine_derivatives: bool,
) -> Integral:
    """Return the sum of integrals over (0, 1), one for each row.

    Args:
        sample: Evaluates a Gauss rule in a panel of each row.
        total: Sums a sample's `values` over the rows that a mask keeps. It may close over nothing
            that is traced.
        nodes: Where the rule's nodes lie within a panel.
        refine_derivatives: Whether derivatives follow the refinement, which makes them slower.
            Otherwise a differentiated call uses the fixed rule, and reports that rule's error.
    """
    whole = Panels(np.zeros(rows), np.ones(rows))
    evaluate, captured = closure_converted(sample, varying(whole))

    def unrefined(inputs: list[Array]) -> Integral:
        sampled = evaluate(varying((whole, inputs))[0], inputs)
        error, curable, _ = _errors(sampled, _sizes(sampled))
        value = total(sampled.values, np.ones(rows, bool))
        return Integral(value, jnp.sum(error + _UNREFINED_PENALTY * curable), jnp.sum(curable))

    def refined(inputs: list[Array]) -> Integral:
        def step(state: _State) -> _State:
            active, high = state.low < 1, state.highs[:, 0]
            low = jnp.where(active, state.low, 0.0)
            sampled = evaluate(Panels(low, high), inputs)
            sizes = jax.tree.map(jnp.maximum, state.sizes, _sizes(sampled))
            error, curable, gap = _errors(sampled, sizes)
            room = (state.highs[:, -2] == 1) & (high - low > _NARROWEST)
            split = active & (curable > TOLERANCE) & room & (state.passes < _MOST_PASSES)
            kept = active & ~split

            around = jnp.asarray(nodes)[gap[:, None] + np.arange(2)[None, :]]
            cuts = low[:, None] + (high - low)[:, None] * around
            pushed = jnp.hstack([cuts, state.highs[:, :-2]])
            popped = jnp.hstack([state.highs[:, 1:], jnp.ones((rows, 1))])
            first = jnp.where(state.passes == 0, jnp.sum(curable), 0.0)
            gained = Integral(total(sampled.values, kept), jnp.sum(kept * error), first)
            return _State(
                jnp.where(kept, high, state.low),
                jnp.where(split[:, None], pushed, popped),
                jax.tree.map(jnp.add, state.integral, gained),
                sizes,
                state.passes + 1,
            )

        nothing = jax.tree.map(jnp.zeros_like, shapes)
        highs = jnp.ones((rows, _STACK_DEPTH))
        first = _State(whole.low, highs, nothing[0], nothing[1], jnp.float64(0))
        return while_loop(lambda state: jnp.any(state.low < 1), step, first).integral

    def forms(sampled: Sample) -> tuple[Integral, tuple[Array, Array]]:
        zero = jnp.float64(0)
        return Integral(total(sampled.values, np.ones(rows, bool)), zero, zero), _sizes(sampled)

    shapes = jax.eval_shape(forms, evaluate.outputs)
    if refine_derivatives:
        return by_forward_mode(refined)(captured)
    function = jax.custom_jvp(refined)
    function.defjvp(lambda primals, tangents: jax.jvp(unrefined, primals, tangents))
    return function(captured)

"""Integrals over the failure times of any model under any profile, with control of their error."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.functions import holds_function
from altjax._core.parameters import Values
from altjax._core.pytree import replace
from altjax._core.types import AnyArray, Number, PyTree
from altjax._experiment.profiles.duty_cycle import DutyCycle
from altjax._experiment.profiles.segments import Moment, Segments
from altjax._models.capabilities import Can
from altjax._models.integration.cycle_nodes import later_cycles, written_out
from altjax._models.integration.failure_nodes import Accuracy, Nodes, SegmentRule, live_rows
from altjax._models.integration.segment_hazards import segment_ends
from altjax._models.law import AbstractLaw
from altjax._numerics.adaptive import SAFETY, Integral, Sample, adaptive_sum, relative_error

# While a finer rule remains to be tried, an error counts so many times over. Two rules can agree by
# chance, and benchmarks/rough_information.py shows how often.
_STRICTNESS = 10.0


class Integrand(NamedTuple):
    """What is known at a node. Only a rule that refines reads more than the `values`.

    Attributes:
        values: Whatever the caller sums.
        parts: A vector of positive numbers, of which the sum needs accurate integrals.
        survival: A vector of the survival, and then of any of its derivatives in the parameters.
        density: Minus the derivative of that vector in time.
    """

    values: PyTree
    parts: AnyArray = None
    survival: AnyArray = None
    density: AnyArray = None


class _Totals(NamedTuple):
    """The caller's sum, and the integrals of the parts, the densities by row, and their sizes."""

    value: PyTree
    parts: AnyArray = None
    rates: AnyArray = None
    sizes: AnyArray = None


def with_survival(
    model: AbstractLaw, params: Values, moment: Moment, values: Array, density: Array
) -> Integrand:
    """Return the integrand of one or several values, with no derivatives in the parameters."""
    survival = jnp.exp(model._log_survival(params, moment))
    return Integrand(values, abs(jnp.ravel(values)), survival[None], density[None])


def has_one_hump(model: AbstractLaw) -> bool:
    """Return whether life is known to have a smooth density with a single mode."""
    return Can.VALID in model._shortcuts.can and len(model._causes) < 2


def may_be_rough_on_slope(model: AbstractLaw, profile: Segments) -> bool:
    """Return whether a user's function, which may have a kink, is integrated along a slope."""
    return profile.rates is not None and holds_function(model)


def over_failures(
    model: AbstractLaw,
    params: Values,
    profile: Segments,
    end: Number,
    accuracy: Accuracy,
    function: Callable[[Moment], Integrand],
    total: Callable[[Nodes], PyTree],
) -> Integral:
    """Return the sum of `total` over the nodes of a test that stops at `end`.

    `total` must be linear in the nodes' weights, and close over nothing that is traced. The later
    cycles of a duty cycle and the exposure along a slope are not refined, but add to the error.
    """
    early = (
        written_out(profile, end, accuracy) if isinstance(profile, DutyCycle) else (profile, end)
    )
    rule = SegmentRule(model, params, *early, accuracy)
    on_slope = accuracy.refines and may_be_rough_on_slope(model, profile)

    def sample(nodes: Nodes) -> Sample:
        widths, (_, parts, survival, density), _ = nodes
        parts = jnp.concatenate([density[:, :, :1], parts], axis=2)
        return Sample(nodes, widths[:, :, None] * parts, widths[:, :, None] * density, -survival)

    def totals(nodes: Nodes, kept: Array | None = None) -> _Totals:
        if kept is not None:
            nodes = Nodes(
                live_rows(kept, nodes.widths), nodes.values, live_rows(kept, nodes.left_out)
            )
        value = total(nodes._replace(values=nodes.values.values))
        if not on_slope and not (accuracy.refines and isinstance(profile, DutyCycle)):
            return _Totals(value)
        _, terms, rates, _ = sample(jax.lax.stop_gradient(nodes))
        parts, sizes = (jnp.sum(each, axis=(0, 1)) for each in (terms, abs(rates)))
        by_row = jnp.sum(rates, axis=1)
        repeats = isinstance(profile, DutyCycle)
        return _Totals(
            value, parts, jnp.sum(by_row, 0, keepdims=True) if repeats else by_row, sizes
        )

    if accuracy.refines:
        sums, error, unrefined_error = adaptive_sum(
            lambda panels: sample(rule.nodes(function, panels)),
            totals,
            rule.rule.nodes,
            len(rule),
            refine_derivatives=accuracy.adaptive,
        )
    else:
        sums, error, unrefined_error = Integral(totals(rule.nodes(function)))
    strictness = 1.0 if accuracy.adaptive else _STRICTNESS
    if isinstance(profile, DutyCycle):
        later, changes = later_cycles(
            model, params, profile, end, accuracy, function, rule.busy_time
        )
        sums = jax.tree.map(jnp.add, sums, totals(later))
        if accuracy.refines:
            # Where a life is known to have one hump, the coarser rule overstates the error already.
            factor = 1.0 if has_one_hump(model) else strictness
            change = totals(later._replace(widths=changes)).parts
            error += factor * jnp.max(relative_error(change, sums.parts, sums.parts))
    if on_slope:
        missing = _missing_failures(profile, end, accuracy, function, sums)
        error += strictness * SAFETY * missing
    return Integral(sums.value, error, unrefined_error)


def _missing_failures(
    profile: Segments,
    end: Number,
    accuracy: Accuracy,
    function: Callable[[Moment], Integrand],
    sums: _Totals,
) -> Array:
    """Return the relative gap between the failures at the nodes and the fall in survival.

    That survival comes from a finer rule for the exposure. It is taken at the end of each segment,
    or under a duty cycle at the end of the test.
    """
    count, left, right = accuracy.along_slope
    profile = replace(profile, rule=(2 * count, left, right))
    if isinstance(profile, DutyCycle):
        survival = function(profile.at(jnp.asarray(end))).survival[None]
    else:
        ends = segment_ends(profile, end)
        survival = jax.vmap(lambda *at: function(Moment(profile, *at)).survival)(*ends)
    survival = jax.lax.stop_gradient(survival)
    # Long after the last failure a survival of zero has NaN for its derivatives.
    survival = jnp.where(survival[:, :1] == 0, 0.0, survival)
    at_start = np.eye(1, survival.shape[1])
    gaps = at_start - survival - jnp.cumsum(sums.rates, axis=0)
    missing = jnp.max(relative_error(gaps, at_start + abs(survival), sums.sizes))
    return jnp.where(sums.sizes[0] > 0, missing, 0.0)

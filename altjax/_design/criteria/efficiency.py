"""Efficiency: the share of a plan's units with which a reference plan does as well.

A built-in loss falls by log 2 when the units double, so its efficiency is a difference of losses.
A user's criterion may be on any scale. Its efficiency is the factor on the reference's information
at which the two values are equal, which is found as a root.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from altjax._compile import compiled
from altjax._core.parameters import Values
from altjax._core.pytree import replace
from altjax._design.criteria.builtin import Case
from altjax._design.criteria.objective import DesignObjective
from altjax._experiment.plan import Plan
from altjax._models.base import AbstractModel
from altjax._numerics.linalg import factorised
from altjax._numerics.solvers.roots import bracketed_newton, differentiable_root

UNDEFINED_EFFICIENCY = (
    "Efficiency is the share of the units that does as well, and no share does under your "
    "criterion. It must fall as the information grows, as a variance does. Compare the values of "
    "aj.evaluate instead, and use aj.Average in place of aj.WorstCase."
)

# An efficiency is sought between the exponentials of minus and plus this.
_WIDEST_GAP = 60.0
# The search ends at this relative error in the loss. Its root is accepted at this error in the gap.
_LOSS_TOLERANCE, _GAP_TOLERANCE = 1e-14, 1e-7
# A loss whose relative slope in the log of the units is below this does not depend on them.
_LEAST_SLOPE = 1e-8


class Reference(NamedTuple):
    """What plans are measured against, under each draw.

    For a user's criterion, `cases` has each model's plans and their information, stacked by draw.
    """

    losses: Array
    cases: list[tuple[Array, Plan]] | None = None


@compiled
def as_reference(objective: DesignObjective, plan: Plan, losses: Array) -> Reference:
    """Return a plan, which has these losses, as the reference under every draw."""
    if objective.criterion._logarithmic:
        return Reference(losses)
    return Reference(
        losses,
        objective.by_model(
            lambda model, params: (objective.information(model, params, plan).matrix, plan)
        ),
    )


def gaps(objective: DesignObjective, losses: Array, reference: Reference) -> Array:
    """Return minus the log of the efficiency under each draw; NaN where it is undefined."""
    if reference.cases is None:
        return losses - reference.losses
    return _gap_at(lambda gaps: _losses_with_fewer_units(objective, reference, gaps), losses)


@compiled
def efficiency_of(objective: DesignObjective, losses: Array, reference: Reference) -> Array:
    """Return the efficiency of a plan with these losses: the least over draws, or of their mean."""
    if objective.worst_case:
        return jnp.exp(-jnp.max(gaps(objective, losses, reference)))
    if reference.cases is None:
        return jnp.exp(objective.average(reference.losses) - objective.average(losses))

    def average_at(gap: Array) -> Array:
        each = jnp.broadcast_to(gap, losses.shape)
        return objective.average(_losses_with_fewer_units(objective, reference, each))

    return jnp.exp(-_gap_at(average_at, objective.average(losses)))


def overall_loss(objective: DesignObjective, losses: Array, best: Reference | None) -> Array:
    """Return the mean loss or, given each draw's `best` plan, minus the least efficiency."""
    return objective.average(losses) if best is None else -efficiency_of(objective, losses, best)


def _losses_with_fewer_units(
    objective: DesignObjective, reference: Reference, gaps: Array
) -> Array:
    """Return each draw's loss under the reference, with its units divided by exp(gap)."""

    def loss(model: AbstractModel, params: Values, case: tuple[Array, Plan], gap: Array) -> Array:
        (information, plan), size = case, jnp.exp(-gap)
        planning = Case(model, params, objective.prepared(model, params))
        factor = size if plan._relative_size is None else size * plan._relative_size
        smaller = replace(plan, _relative_size=factor)
        return objective.criterion._loss(factorised(size * information), smaller, planning)

    assert reference.cases is not None
    losses, first = [], 0
    for model, draws, cases in zip(objective.models, objective.draws, reference.cases, strict=True):
        axes, count = (None, None if objective.weights is None else 0, 0, 0), len(cases[0])
        losses.append(jax.vmap(loss, axes)(model, draws, cases, gaps[first : first + count]))
        first += count
    return jnp.concatenate(losses)


def _gap_at(loss_at: Callable[[Array], Array], loss: Array) -> Array:
    """Return where an elementwise, rising function of the gap equals `loss`; NaN if nowhere."""

    def excess(gap: Array) -> Array:
        return loss_at(gap) - loss

    def search() -> tuple[Array, Array]:
        size, start = jnp.abs(loss), jnp.zeros_like(loss)
        root = bracketed_newton(excess, start, -_WIDEST_GAP, _WIDEST_GAP, _LOSS_TOLERANCE * size)
        solved = (root.slope > _LEAST_SLOPE * size) & (
            abs(root.value) < _GAP_TOLERANCE * root.slope
        )
        return jnp.where(solved, root.x, 0.0), solved.astype(float)

    gap, solved = differentiable_root(excess, search, loss, has_aux=True)
    return jnp.where(jax.lax.stop_gradient(solved) > 0, gap, jnp.nan)

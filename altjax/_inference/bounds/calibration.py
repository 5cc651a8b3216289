"""The radius of calibrated bounds, from the signed root of the likelihood ratio in repeats.

A bound holds at its level if the root is calibrated for the parameters at that bound. Under
changing stress the root's distribution there is not the one at the estimate. So the repeats, which
are drawn at the estimate, are weighted by their likelihood ratio to each bound. This importance
sampling needs no more fits, and suits the tail that is wanted: its tests look like the one at hand.
"""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.parameters import Values
from altjax._core.pytree import select
from altjax._core.status import Status, nan_unless
from altjax._experiment.data.rows import AbstractData
from altjax._inference.bounds.profile_likelihood import (
    coordinates,
    either,
    likelihood_bounds,
    near,
    profiled,
    spare_hazard,
)
from altjax._inference.bounds.quantities import AbstractQuantity
from altjax._inference.fitting.maximise import Maximum
from altjax._models.base import AbstractModel
from altjax._numerics.solvers.profile_search import profile_at

# The root's distribution changes slowly, so one radius serves every level. This one lies between
# those of one-sided and two-sided 95% bounds.
_ANCHOR_RADIUS = 1.8


def anchors(
    model: AbstractModel,
    fit: Maximum,
    fixed: Collection[str],
    data: AbstractData,
    quantity: AbstractQuantity,
) -> Array | None:
    """Return the free parameters, as working values, at a lower and an upper likelihood bound.

    On an open side they are the estimate's. The result is None if the estimate serves for both.
    """
    if data._is_constant() or not len(fit.rivals):
        return None
    quantity = quantity.with_scale(model, fit.params, True)
    centre = quantity.unbounded(model, fit.params)
    radii = jnp.where(fit.status == Status.SUCCESS, _ANCHOR_RADIUS * np.array([-1, 1]), 0.0)
    limits, points = likelihood_bounds(model, fit, fixed, data, quantity, centre, radii)
    moved, free = near(model, fit, fixed), model._parameters.without(fixed)
    points = jnp.where(jnp.isfinite(limits)[:, None], points, 0.0)
    return jax.vmap(lambda z: free.to_working(moved(z)))(points)


def weighted_roots(
    model: AbstractModel,
    fit: Maximum,
    refit: Maximum,
    fixed: Values,
    data: AbstractData,
    quantity: AbstractQuantity,
    at_bounds: Array | None,
) -> Array:
    """Return one repeat's signed roots and their weights, as two rows with a column for each side.

    A repeat whose estimate diverges still has a likelihood ratio. Without those, which are the most
    extreme, the bounds would be too narrow.
    """
    record, solved = refit.search_record, refit.status == Status.SUCCESS
    assert record is not None
    reference = select(solved, refit._replace(search_record=None), fit._replace(search_record=None))
    reference = reference._replace(log_likelihood=record.height)
    drop, value = profiled(model, reference, fixed, data, quantity)
    spare = spare_hazard(model, reference, fixed, quantity)
    drawn_at = model._parameters.without(fixed).to_working(fit.params)
    last, drawn = (coordinates(model, reference, fixed, x) for x in (record.points[1], drawn_at))

    def root(z: Array) -> Array:
        # An infinite quantile takes the root of the share that ever fails.
        level = either(value(z) == jnp.inf, lambda z: -spare(z), value) if spare else value
        estimate, truth = jax.vmap(level)(jnp.stack([last, z]))
        return jnp.sign(estimate - truth) * jnp.sqrt(2 * profile_at(drop, level, z))

    if at_bounds is None:
        roots, weights = jnp.full(2, root(drawn)), jnp.ones(2)
    else:
        points = jax.vmap(lambda x: coordinates(model, reference, fixed, x))(at_bounds)
        drops = jax.vmap(drop)(jnp.vstack([drawn, points]))
        roots, weights = jax.lax.map(root, points), jnp.exp(drops[0] - drops[1:])
    usable = solved | (refit.status == Status.NO_FINITE_ESTIMATE)
    return nan_unless(usable, jnp.stack([roots, weights]))


def calibrated_radii(repeats: Array, tail: Array) -> Array:
    """Return the signed radii of both bounds, from the `weighted_roots` of every repeat."""

    def exceeded(roots: Array, weights: Array) -> Array:
        usable = ~jnp.isnan(roots + weights)
        roots = jnp.where(usable, roots, jnp.nanmin(roots))
        falling, weights = jax.lax.sort((-roots, jnp.where(usable, weights, 0.0)))
        # The plotting position i / (count + 1), at which a Monte Carlo test is exact.
        return -jnp.interp(tail * (jnp.sum(usable) + 1), jnp.cumsum(weights), falling)

    signs = np.array([1.0, -1.0])
    return -signs * jax.vmap(exceeded, 1)(repeats[:, 0] * signs[None, :], repeats[:, 1])

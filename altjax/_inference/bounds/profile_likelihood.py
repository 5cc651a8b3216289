"""The likelihood around a fit, in its own coordinates, and the bounds that it gives."""

from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.parameters import Values
from altjax._core.sharding import varying
from altjax._core.status import gated
from altjax._core.types import PyTree
from altjax._experiment.data.rows import AbstractData
from altjax._experiment.profiles.duty_cycle import DutyCycle
from altjax._experiment.profiles.segments import NEVER
from altjax._inference.bounds.quantities import AbstractQuantity
from altjax._inference.fitting.likelihood import total_along
from altjax._inference.fitting.maximise import Maximum
from altjax._models.base import AbstractModel
from altjax._models.capabilities import Can
from altjax._models.quantiles import log_survival
from altjax._models.targets import LogQuantile
from altjax._numerics.linalg import back_substitute, product
from altjax._numerics.solvers.profile_search import Function, Task, profile_bound

# A search must start inside the confidence region. So a rival is used only within this fraction of
# the allowed drop, and a ridge is followed to about this fraction short of the radius. Both are
# empirical, and benchmarks/fit_audit.py tests them.
_RIVAL_DROP, _RIDGE_SHORTFALL = 0.99, 1e-4
# A bound is found to within this many standard errors.
_TOLERANCE = 1e-6
# Searches agree if their levels differ by this fraction of the distance from the estimate.
_AGREEMENT = 1e-5
# A value that is this close to the end of its range, relatively, differs from it only by rounding.
_AT_END = 1e-12

# What each pass of the search from one start is for.
_ALONG, _TO_FINITE, _TO_BOUND = range(3)


def coordinates(
    model: AbstractModel, fit: Maximum, fixed: Collection[str], working: Array
) -> Array:
    """Return the inverse of `near`, for the free parameters on their working scale."""
    centre = model._parameters.without(fixed).to_working(fit.params)
    return back_substitute(fit.root, working - centre)


def near(model: AbstractModel, fit: Maximum, fixed: Collection[str]) -> Callable[[Array], Values]:
    """Return the map to parameters from coordinates where the estimate is about standard normal."""
    free = model._parameters.without(fixed)
    centre = free.to_working(fit.params)
    return lambda z: {**fit.params, **free.from_working(centre + product(fit.root, z))}


def profiled(
    model: AbstractModel,
    fit: Maximum,
    fixed: Collection[str],
    data: AbstractData,
    quantity: AbstractQuantity,
) -> tuple[Function, Function]:
    """Return the fall in log-likelihood, and the quantity, in the fit's own coordinates."""
    moved = near(model, fit, fixed)
    log_likelihood = total_along(model, moved, data)
    return (
        lambda z: fit.log_likelihood - log_likelihood(z),
        lambda z: quantity.unbounded(model, moved(z)),
    )


def spare_hazard(
    model: AbstractModel, fit: Maximum, fixed: Collection[str], quantity: AbstractQuantity
) -> Function | None:
    """Return how far the final cumulative hazard exceeds a quantile's, if it may fall short.

    Where this is negative the quantile is infinite, and has no gradient that could guide a search.
    """
    if not quantity.may_be_infinite or not isinstance(target := quantity.targets[0], LogQuantile):
        return None
    law, moved = model._alone(target.cause), near(model, fit, fixed)
    endures = target._profile.is_constant or isinstance(target._profile, DutyCycle)
    if Can.REGRESSION_START in law._shortcuts.can and endures:
        return None

    def spare(z: Array) -> Array:
        final = -log_survival(law, moved(z), jnp.float64(NEVER), target._profile)
        spent = 0.0 if target.age is None else target._hazard_at_age(model, moved(z))
        return final - spent + jnp.log1p(-target.p)

    return spare


def either(first: Array, one: Function, other: Function) -> Function:
    """Return `one` function if `first` holds, else the `other`, with no NaN from the unused."""
    return lambda z: jnp.where(first, one(gated(first, z)), other(gated(~first, z)))


def likelihood_bounds(
    model: AbstractModel,
    fit: Maximum,
    fixed: Collection[str],
    data: AbstractData,
    quantity: AbstractQuantity,
    centre: Array,
    radii: Array,
) -> tuple[Array, Array]:
    """Return, for each signed radius, the furthest value from the estimate, and its coordinates.

    It is NaN if the search that went furthest was not conclusive. `centre` is the estimate.

    A curved region can have an extreme at each of its ends. So a rival on a ridge first goes along
    it as far as the radius allows, in the same loop, since each loop is compiled apart. Likewise
    each search for an infinite quantile's bound first goes to where that is finite.
    """
    drop, value = profiled(model, fit, fixed, data, quantity)
    spare = spare_hazard(model, fit, fixed, quantity)
    rivals = jax.vmap(lambda working: coordinates(model, fit, fixed, working))(fit.rivals)
    origin = jnp.zeros((1, len(fit.root)))
    starts, axes, centre = jax.lax.stop_gradient(
        (jnp.vstack([origin, rivals]), jnp.vstack([origin, fit.rival_axes @ fit.root]), centre)
    )
    gaps = jnp.append(0.0, fit.rival_gaps)
    passes = [_ALONG] * bool(len(rivals)) + [_TO_FINITE] * bool(spare) + [_TO_BOUND]

    def around(before: tuple[Array, Array], row: PyTree) -> tuple[PyTree, PyTree]:
        radius, start, gap, axis, purpose, main = row
        # The furthest levels so far are those of the quantity, and of the spare hazard.
        fresh = main & (purpose == passes[0])
        reached, furthest = before[0], jnp.where(fresh, -jnp.inf, before[1])
        along, guiding, last = purpose == _ALONG, purpose == _TO_FINITE, purpose == _TO_BOUND
        ridge, sign = jnp.any(axis != 0), jnp.sign(radius)
        within = (gap >= 0) & (gap < _RIVAL_DROP * radius**2 / 2)
        distinct = (gap == 0) | (jnp.sum(start**2) > 1)
        inside = jnp.where(ridge, radius != 0, within & distinct & ~along)
        short = jnp.where(along, _RIDGE_SHORTFALL * jnp.abs(radius), 0.0)
        task = Task(
            start=jnp.where(purpose == passes[0], jnp.where(within, start, 0.0), reached),
            radius=jnp.abs(radius) - short,
            central=jnp.where(along, 0.0, sign * centre),
            to_beat=jnp.where(along, -jnp.inf, jnp.where(last, furthest[0], furthest[1])),
            enough=jnp.where(guiding, 0.0, jnp.inf),
            tolerance=jnp.maximum(short, _TOLERANCE),
            needed=inside & (furthest[0] < jnp.inf) & (~guiding | (centre == jnp.inf)),
        )

        def aim(z: Array) -> Array:
            return jnp.where(along, jnp.sum(axis * z), sign * value(z))

        end = profile_bound(drop, either(guiding, spare, aim) if spare else aim, task)
        level = jnp.where(task.needed & ~jnp.isnan(end.level), end.level, -jnp.inf)
        levels = jnp.stack([jnp.where(last, level, -jnp.inf), jnp.where(guiding, level, -jnp.inf)])
        furthest = jnp.maximum(furthest, jax.lax.stop_gradient(levels)).clip(
            max=np.array([np.inf, 0])
        )
        # An earlier pass counts only if it shows that the quantile is infinite throughout.
        counts = (level > -jnp.inf) & (last | (guiding & (level < 0)))
        reached = jnp.where(task.needed, end.z, task.start)
        return (reached, furthest), (levels[0], counts & end.conclusive, end.z)

    side, peak, order = np.indices((len(radii), len(gaps), len(passes))).reshape(3, -1)
    rows = radii[side], starts[peak], gaps[peak], axes[peak], np.array(passes)[order], peak == 0
    searches = jax.lax.scan(around, varying((origin[0], jnp.zeros(2))), rows)[1]
    levels, conclusive, points = (a.reshape(len(radii), -1, *a.shape[1:]) for a in searches)
    reached = jnp.max(levels, axis=1)
    shown = jnp.max(jnp.where(conclusive, levels, -jnp.inf), axis=1)
    sign = jnp.sign(radii)
    slack = _AGREEMENT * jnp.where(jnp.isinf(centre), 1.0, reached - sign * centre)
    agreed = jnp.any(conclusive, axis=1) & ((shown == reached) | (reached - shown < slack))

    # A search that stalls where the natural value rounds to the end of its range has lost nothing.
    ends = jax.lax.stop_gradient(jnp.stack([sign * reached, sign * jnp.inf]))
    there, end = jax.vmap(jax.vmap(lambda y: quantity.natural(model, y)))(ends)
    at_end = jnp.isclose(there, end, rtol=_AT_END, atol=0)
    point = points[np.arange(len(radii)), jnp.argmax(levels, axis=1)]
    return jnp.where(agreed | at_end, sign * reached, jnp.nan), point

"""Confidence bounds, by every method, on any quantity of a fitted model.

Wald bounds use the delta method. The calibrated method takes the quantiles of the signed root of
the likelihood ratio from a parametric bootstrap. benchmarks/bound_coverage.py measures coverage.
"""

from collections.abc import Collection
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.parameters import Values
from altjax._core.status import (
    Check,
    InputError,
    Status,
    first_status,
    gated,
    holds,
    nan_unless,
)
from altjax._core.types import Number, PyTree
from altjax._experiment.data.rows import AbstractData
from altjax._inference.bounds.calibration import calibrated_radii, weighted_roots
from altjax._inference.bounds.profile_likelihood import likelihood_bounds, near
from altjax._inference.bounds.quantities import AbstractQuantity
from altjax._inference.fitting.maximise import Maximum
from altjax._models.base import AbstractModel
from altjax._numerics.special.elementary import normal_quantile, value_and_slope

Method: TypeAlias = Literal[
    "wald", "wald-symmetric", "likelihood", "calibrated", "bootstrap", "percentile"
]
Sides: TypeAlias = Literal["two", "lower", "upper"]

METHODS = {
    "wald": "Wald",
    "wald-symmetric": "symmetric Wald",
    "likelihood": "likelihood-ratio",
    "calibrated": "calibrated likelihood-ratio",
    "bootstrap": "parametric bootstrap-t",
    "percentile": "percentile bootstrap",
}
PROFILED = ("likelihood", "calibrated")
SIMULATED = ("calibrated", "bootstrap", "percentile")
SIDES = {"two": "two-sided", "lower": "one-sided lower", "upper": "one-sided upper"}

FEW_FAILURES_FOR_BOUNDS = 30
"""With fewer failures, bounds that are not simulated come with a warning."""

# Stands for inf, between which a quantile cannot interpolate.
_HUGE = 1e300


class Bounds(NamedTuple):
    value: Array
    stderr: Array
    lower: Array
    upper: Array
    status: Array


def require_options(method: str, sides: str) -> None:
    for name, value, known in (("method", method, METHODS), ("sides", sides, SIDES)):
        if value not in known:
            raise InputError(f"{name} must be one of {', '.join(known)}, not {value!r}.")


def level_check(level: Number, sides: str = "two") -> Check:
    least = 0.0 if sides == "two" else 0.5
    return (level > least) & (level < 1), f"level must lie between {least:g} and 1, such as 0.95."


def describe(level: Number, method: str, sides: str) -> str:
    return f"{100 * float(level):g}% {SIDES[sides]} {METHODS[method]} bounds"


def few_failures_note(failures: Number, noun: str, method: str) -> list[str]:
    if method in SIMULATED or failures >= FEW_FAILURES_FOR_BOUNDS:
        return []
    return [
        f"With only {failures:.0f} {noun} these bounds run too narrow, on one side above all. "
        'Use method="calibrated".'
    ]


def linearised(
    model: AbstractModel, fit: Maximum, fixed: Collection[str], quantity: AbstractQuantity
) -> tuple[Array, Array]:
    """Return a quantity and its delta-method standard error, on its unbounded scale."""
    moved, zero = near(model, fit, fixed), jnp.zeros(len(fit.root))

    def differentiable(z: Array) -> tuple[Array, Array]:
        value, trend = quantity.unbounded(model, moved(z)), quantity.trend(model, moved(z))
        return value if trend is None else trend, value

    slopes, value = jax.grad(differentiable, has_aux=True)(zero)
    variance = jnp.sum(slopes**2)
    return value, jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))


def replicated(
    model: AbstractModel,
    fit: Maximum,
    refit: Maximum,
    fixed: Values,
    data: AbstractData,
    quantity: AbstractQuantity,
    method: str,
    anchors: Array | None = None,
) -> tuple[Array, Array]:
    """Return the estimate from one bootstrap replication, and the pivot that `bounds` takes."""
    quantity = quantity.with_scale(model, fit.params, method in PROFILED)
    truth, solved = quantity.unbounded(model, fit.params), refit.status == Status.SUCCESS
    estimate, spread = linearised(model, refit, fixed, quantity)
    value = nan_unless(solved, quantity.natural(model, estimate))
    if method == "calibrated" and len(refit.root):
        return value, weighted_roots(model, fit, refit, fixed, data, quantity, anchors)
    pivot = value if method == "percentile" else (estimate - truth) / spread
    return value, nan_unless(solved, pivot)


def _critical_values(
    level: Array, pivots: PyTree, spread: Array, method: str, sides: str
) -> tuple[Array, Array]:
    """Return the chances below the two bounds, and their signed distances in standard errors."""
    tail = (1 - level) / 2 if sides == "two" else 1 - level
    tails = jnp.stack([tail, 1 - tail])
    if method not in ("calibrated", "bootstrap"):
        return tails, normal_quantile(tail) * np.array([1.0, -1.0])
    weighted = pivots.ndim > 1
    distances = (
        calibrated_radii(pivots, tail) if weighted else -jnp.nanquantile(pivots, tails[::-1])
    )
    return tails, jnp.where((spread == 0) & jnp.isnan(distances), 0.0, distances)


def bounds(
    model: AbstractModel,
    fit: Maximum,
    fixed: Collection[str],
    data: AbstractData | None,
    quantity: AbstractQuantity,
    level: Array,
    pivots: PyTree,
    method: str,
    sides: str,
) -> Bounds:
    """Return a quantity's estimate, standard error and bounds.

    The profiled methods need `data`, and the simulated ones `pivots`.
    """
    checks = [level_check(level, sides)]
    checks += [check for target in quantity.targets for check in target._checks(model, fit.params)]
    valid = holds(checks)
    usable = valid & (fit.status == Status.SUCCESS)
    model, fit, quantity = gated(usable, (model, fit, quantity))
    quantity = quantity.with_scale(model, fit.params, method in PROFILED)
    centre, spread = linearised(model, fit, fixed, quantity)
    value, slope = value_and_slope(lambda y: quantity.natural(model, y), centre)
    stderr = jnp.where(spread == 0, 0.0, slope) * spread
    natural = jax.vmap(lambda y: quantity.natural(model, y))

    tails, distances = _critical_values(level, pivots, spread, method, sides)
    wanted = np.array({"two": [0, 1], "lower": [0], "upper": [1]}[sides])
    endless = quantity.may_be_infinite & (centre == jnp.inf)
    if method == "percentile":
        limits = jnp.nanquantile(jnp.minimum(pivots, _HUGE), tails)
        limits = jnp.where(limits > _HUGE / 1e20, jnp.inf, limits)[wanted]
    elif method == "wald-symmetric":
        limits = value + stderr * distances[wanted]
    elif method in PROFILED and data is not None and len(fit.root):
        searched = jnp.isfinite(centre) | (endless & ~(distances[wanted] > 0))
        radii = jnp.where(usable & searched, distances[wanted], 0.0)
        profile = likelihood_bounds(model, fit, fixed, data, quantity, centre, radii)[0]
        limits = natural(jnp.where(radii == 0, centre, profile))
    else:
        limits = natural(centre + spread * distances[wanted])

    least, most = natural(jnp.array([-jnp.inf, jnp.inf]))
    lower, upper = (
        least if sides == "upper" else limits[0],
        most if sides == "lower" else limits[-1],
    )
    stderr, upper = (jnp.where(endless, jnp.inf, figure) for figure in (stderr, upper))
    # A reliability is 1 for certain at time 0, but not because a user's formula rounds to that.
    rounded = jnp.isinf(centre) & jnp.isfinite(value) & ~quantity.is_certain
    if method != "percentile":
        unknown = rounded | (endless & (method not in PROFILED))
        lower, upper = jnp.where(unknown, least, lower), jnp.where(rounded, most, upper)
    stderr = jnp.where(rounded, 0.0, stderr)
    lost = jnp.isinf(centre) & ~quantity.is_certain & ~(rounded & jnp.isfinite(most))
    defined = jnp.isfinite(value + stderr) | jnp.isfinite(centre + spread)
    status = first_status(
        (fit.status != Status.SUCCESS, fit.status),
        (~valid, Status.INVALID_INPUT),
        ((lost | ~defined) & ~endless, Status.NO_FINITE_ESTIMATE),
        (jnp.isnan(lower) | jnp.isnan(upper), Status.NOT_CONVERGED),
    )
    return nan_unless(status == Status.SUCCESS, Bounds(value, stderr, lower, upper, status))

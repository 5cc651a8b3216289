"""Wald and likelihood-ratio bounds on any quantity of a fitted model."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from altjax._experiment.data import LifeData
from altjax._inference.likelihood import total
from altjax._inference.maximise import Maximum
from altjax._inference.quantities import AbstractQuantity
from altjax._models.base import AbstractModel
from altjax._models.parameters import Values
from altjax._numerics.linalg import product
from altjax._numerics.newton import damped_newton
from altjax._numerics.special import normal_quantile, value_and_slope
from altjax._runtime.pytree import select
from altjax._runtime.sharding import while_loop
from altjax._runtime.status import (
    Check,
    InputError,
    Status,
    first_status,
    gated,
    holds,
    nan_unless,
)

Method: TypeAlias = Literal["wald", "wald-symmetric", "likelihood", "bootstrap"]
Sides: TypeAlias = Literal["two", "lower", "upper"]

METHODS = {
    "wald": "Wald",
    "wald-symmetric": "symmetric Wald",
    "likelihood": "likelihood-ratio",
    "bootstrap": "parametric bootstrap-t",
}
SIDES = {"two": "two-sided", "lower": "one-sided lower", "upper": "one-sided upper"}

_STIFFNESS = 10.0
_FURTHEST = 500.0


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


def level_check(level: Any, sides: str = "two") -> Check:
    least = 0.0 if sides == "two" else 0.5
    return (level > least) & (level < 1), f"level must lie between {least:g} and 1, such as 0.95."


def describe(level: Any, method: str, sides: str) -> str:
    return f"{100 * float(level):g}% {SIDES[sides]} {METHODS[method]} bounds"


def near(model: AbstractModel, fit: Maximum, fixed: Any) -> Callable[[Array], Values]:
    """Parameters as a function of coordinates in which the estimate is about standard normal."""
    names = model._parameters.free(fixed)
    centre = model._parameters.to_working(fit.params, names)
    return lambda z: {
        **fit.params,
        **model._parameters.from_working(centre + product(fit.root, z), names),
    }


def linearised(
    model: AbstractModel, fit: Maximum, fixed: Any, quantity: AbstractQuantity
) -> tuple[Array, Array]:
    """A quantity and its standard error, on its unbounded scale."""
    params_at, zero = near(model, fit, fixed), jnp.zeros(len(fit.root))
    value, slopes = jax.value_and_grad(lambda z: quantity.unbounded(model, params_at(z)))(zero)
    variance = jnp.sum(slopes**2)
    return value, jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))


def bounds(
    model: AbstractModel,
    fit: Maximum,
    fixed: Any,
    data: LifeData | None,
    quantity: AbstractQuantity,
    level: Array,
    pivots: Array | None,
    method: str,
    sides: str,
) -> Bounds:
    """`pivots` are the bootstrap's studentised errors; the other methods take none."""
    checks = [level_check(level, sides)]
    checks += [check for target in quantity.targets for check in target._checks(model, fit.params)]
    valid = holds(checks)
    usable = valid & (fit.status == Status.SUCCESS)
    model, fit, quantity = gated(usable, (model, fit, quantity))
    centre, spread = linearised(model, fit, fixed, quantity)
    tail = (1 - level) / 2 if sides == "two" else 1 - level
    radius = -normal_quantile(tail)
    signs = jnp.array([-1.0, 1.0])
    reach = radius * signs
    if pivots is not None:
        reach = jnp.where(spread > 0, -jnp.nanquantile(pivots, jnp.stack([1 - tail, tail])), 0.0)
    elif method == "likelihood" and data is not None and len(fit.root):
        params_at = near(model, fit, fixed)

        def drop(z: Array) -> Array:
            return fit.log_likelihood - total(model, params_at(z), data)

        def side(sign: Array) -> Array:
            def distance(z: Array) -> Array:
                gap = quantity.unbounded(model, params_at(z)) - centre
                return sign * gap / jnp.where(spread > 0, spread, jnp.nan)

            return sign * _profile_bound(drop, distance, len(fit.root), radius)

        reach = jnp.where(spread > 0, jax.lax.map(side, signs), 0.0)

    value, slope = value_and_slope(lambda y: quantity.natural(model, y), centre)
    stderr = slope * spread
    lower, upper = quantity.natural(model, centre + spread * reach)
    if method == "wald-symmetric":
        lower, upper = value + stderr * reach
    if sides == "upper":
        lower = quantity.natural(model, jnp.float64(-jnp.inf))
    if sides == "lower":
        upper = quantity.natural(model, jnp.float64(jnp.inf))
    status = first_status(
        (fit.status != Status.SUCCESS, fit.status),
        (~valid, Status.INVALID_INPUT),
        (~jnp.isfinite(value + stderr), Status.NO_FINITE_ESTIMATE),
        (jnp.isnan(lower) | jnp.isnan(upper), Status.NOT_CONVERGED),
    )
    return nan_unless(status == Status.SUCCESS, Bounds(value, stderr, lower, upper, status))


def _profile_bound(
    drop: Callable[[Array], Array], distance: Callable[[Array], Array], size: int, radius: Array
) -> Array:
    """The greatest `distance` at which the log-likelihood has dropped by radius^2 / 2.

    A spring pulls `distance` towards a goal. Wherever the balance falls, that point lies exactly on
    the profile likelihood, and the spring's force is the profile's slope. So any smooth quantity
    can be profiled without being made a parameter.
    """

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        goal, low, high, z, _, _, count = state

        def strain(z: Array) -> Array:
            return drop(z) + _STIFFNESS / 2 * (distance(z) - goal) ** 2

        found = damped_newton(strain, z, jnp.float64(100.0))
        reached = distance(found.x)
        force = _STIFFNESS * (goal - reached)
        root = jnp.sqrt(2 * (found.value - force**2 / (2 * _STIFFNESS)))
        balanced = (found.status != Status.NOT_CONVERGED) & jnp.isfinite(root)
        inside = balanced & (root < radius)
        low, high = jnp.where(inside, goal, low), jnp.where(inside, high, goal)
        newton = jnp.minimum(goal + (radius - root) * (root / force + 1 / _STIFFNESS), 2 * goal + 1)
        halfway = jnp.minimum((low + high) / 2, 2 * goal + 1)
        goal = jnp.where(balanced & (newton > low) & (newton < high), newton, halfway)
        done = balanced & (jnp.abs(root - radius) < 1e-6)
        return goal, low, high, select(balanced, found.x, z), force, done, count + 1

    def searching(state: tuple[Any, ...]) -> Array:
        goal, low, high, *_, done, count = state
        return ~done & (goal < _FURTHEST) & (high - low > 1e-9) & (count < 60)

    goal = radius * (1 + 1 / _STIFFNESS)
    first = goal, jnp.float64(0), jnp.float64(jnp.inf), jnp.zeros(size), goal, False, 0
    goal, _, _, z, force, done, _ = jax.lax.stop_gradient(while_loop(searching, step, first))
    # One more Newton step, which also carries the bound's derivative (the envelope theorem).
    bound = distance(z) + (radius**2 / 2 - drop(z)) / force
    return jnp.where(done, bound, jnp.where(goal >= _FURTHEST, jnp.inf, jnp.nan))

"""Where a cumulative hazard reaches a level, if it ever does."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from altjax._numerics.roots import bracketed_newton, differentiable_root


def log_reaching(
    hazard_at: Callable[[Array], Array], hazard: Array, guess: Array, widest: float
) -> Array:
    """The log of that time or exposure, of which `hazard_at` is an elementwise function; or inf."""

    def log_ratio(x: Array) -> Array:
        # The hazard is nearly a power of time, so Newton's method likes logs.
        return jnp.log(jnp.maximum(hazard_at(x), 0.0) / hazard)

    def search() -> tuple[Array, Array]:
        root = bracketed_newton(log_ratio, guess, -widest, widest, 1e-13)
        # The search also stops at its edge, and where a falling stress leaves the model's domain.
        # Far in either tail it stops where a user's survival rounds to 0 or 1, which is no fault.
        reached = hazard * jnp.exp(root.value)
        short = (reached < jnp.minimum(0.999 * hazard, 25.0)) | (jnp.isnan(reached) & (hazard < 25))
        never = (root.x > widest - 1) | (short & (hazard > 1e-12) & jnp.isfinite(root.x))
        # A hazard that is undefined from the very start says nothing.
        undefined = jnp.isnan(reached) & (root.x < 1 - widest)
        never &= ~undefined
        return jnp.where(undefined, jnp.nan, jnp.where(never, 0.0, root.x)), never.astype(float)

    x, never = differentiable_root(
        lambda x: hazard_at(x) / hazard - 1, search, hazard, has_aux=True
    )
    return jnp.where(jax.lax.stop_gradient(never) > 0, jnp.inf, x)


def where_finite(function: Callable[[Array], Array], x: Array) -> Array:
    """An increasing function that is inf at inf, with a zero derivative there."""
    endless = x == jnp.inf
    return jnp.where(endless, jnp.inf, function(jnp.where(endless, 0.0, x)))

"""Global minimisation over a box: screen many points, then polish the best of each basin."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._numerics.bfgs import Box, Minimum, Objective, local_minimum, unsolved
from altjax._numerics.pytree import select
from altjax._numerics.status import Status

_OPTAX_STEPS = 300


class Effort(NamedTuple):
    """How hard to search.

    A start is polished if it is among the best `starts` and, when screened, lay within `margin` of
    the best minimum so far. `alike[i, j]` says that points i and j probably share a basin.
    """

    alike: np.ndarray
    starts: int
    margin: float


def global_minimum(
    objective: Objective,
    points: Array,
    merits: Array,
    constraints: int,
    box: Box,
    effort: Effort,
    optimizer: Any = None,
) -> Minimum:
    """The best local minimum from the screened `points`. Not differentiable."""

    def polish(state: tuple[Minimum, Array, Array]) -> tuple[Minimum, Array, Array]:
        best, merits, count = state
        index = jnp.argmin(merits)
        start = points[index]
        if optimizer is not None:
            start = _optax_descent(objective, start, box, optimizer)
        found = local_minimum(objective, start, box, best)
        used = jnp.asarray(effort.alike)[index]
        return select(_beats(found, best), found, best), jnp.where(used, jnp.inf, merits), count + 1

    def promising(state: tuple[Minimum, Array, Array]) -> Array:
        best, merits, count = state
        bar = jnp.where(best.status == Status.SUCCESS, best.value + effort.margin, jnp.inf)
        return (count < effort.starts) & (jnp.min(merits) < bar)

    merits = jnp.where(jnp.isfinite(merits), merits, jnp.inf)
    first = unsolved(points[0], constraints)
    return jax.lax.while_loop(promising, polish, (first, merits, jnp.int32(0)))[0]


def _beats(found: Minimum, best: Minimum) -> Array:
    def shortfall(minimum: Minimum) -> Array:
        return jnp.where(jnp.isfinite(minimum.value), -jnp.min(minimum.slack, initial=0.0), jnp.inf)

    solved, was_solved = found.status == Status.SUCCESS, best.status == Status.SUCCESS
    # A search that did not finish, yet got clearly lower, shows that `best` is not the minimum.
    lower = (shortfall(found) < 1e-9) & (found.value < best.value - jnp.where(solved, 1e-11, 1e-6))
    not_higher = (shortfall(best) > 1e-9) | (found.value < best.value + 1e-6)
    nearer = shortfall(found) < shortfall(best)
    return jnp.where(was_solved, lower, jnp.where(solved, not_higher, lower | nearer))


def _optax_descent(objective: Objective, start: Array, box: Box, optimizer: Any) -> Array:
    """The best point that a projected optax optimiser visits."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def merit(x: Array) -> Array:
        value, slack = objective(jnp.clip(x, box.low, box.high))
        return value + 25 * jnp.sum(jnp.minimum(slack, 0.0) ** 2)

    def step(_: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, memory, best = state
        value, gradient = jax.value_and_grad(merit)(x)
        gradient = jnp.clip(jnp.nan_to_num(gradient), -1e3, 1e3)
        update, memory = optimizer.update(
            gradient, memory, x, value=value, grad=gradient, value_fn=merit
        )
        best = select(value < best[1], (x, value), best)
        return jnp.clip(x + update, box.low, box.high), memory, best

    first = (start, optimizer.init(start), (start, jnp.float64(jnp.inf)))
    return jax.lax.fori_loop(0, _OPTAX_STEPS, step, first)[2][0]

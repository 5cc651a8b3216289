"""Global minimisation over a box: screen many points, then polish the best of each basin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from altjax._numerics.bfgs import Box, Minimum, Objective, local_minimum, unsolved
from altjax._numerics.implicit import opened
from altjax._runtime.pytree import select
from altjax._runtime.sharding import while_loop
from altjax._runtime.status import Status
from altjax._runtime.user_functions import UserFunction

_OPTAX_STEPS = 300


class Effort(NamedTuple):
    """How hard to search.

    A start is polished if it is among the best `starts` and, when screened, lay within `margin` of
    the best minimum so far. `near[i, j]` says that points i and j are close: one that a
    near point beats is on that one's slope, so it comes last.
    Then come the `neighbours` of the best minimum, which are rows of NaN where there are none.
    """

    near: np.ndarray
    starts: int
    margin: float
    neighbours: Callable[[Array], Array]


class _Search(NamedTuple):
    best: Minimum
    merits: Array
    neighbours: Array
    polished: Array


def global_minimum(
    objective: Objective,
    points: Array,
    merits: Array,
    constraints: int,
    box: Box,
    effort: Effort,
    optimizer: UserFunction | None = None,
) -> Minimum:
    """The best local minimum from the screened `points`. Not differentiable."""

    def screened_left(state: _Search) -> Array:
        best = state.best
        bar = jnp.where(best.status == Status.SUCCESS, best.value + effort.margin, jnp.inf)
        return (state.polished < effort.starts) & (jnp.min(state.merits) < bar)

    def neighbours_left(state: _Search) -> Array:
        return jnp.all(jnp.isfinite(state.neighbours), axis=1)

    def polish(state: _Search) -> _Search:
        screened, index = screened_left(state), jnp.argmin(state.merits)
        nearby = jnp.argmax(neighbours_left(state))
        start = jnp.where(screened, points[index], state.neighbours[nearby])
        if optimizer is not None:
            start = _optax_descent(objective, start, box, optimizer)
        found = local_minimum(objective, start, box, state.best)
        better = _beats(found, state.best)
        untried = state.neighbours.at[nearby].add(jnp.where(screened, 0.0, jnp.nan))
        moved = better & ~(found.value > state.best.value - 1e-8)
        return _Search(
            best=select(better, found, state.best),
            merits=jnp.where(screened & jnp.asarray(effort.near)[index], jnp.inf, state.merits),
            neighbours=jnp.where(moved, effort.neighbours(found.x), untried),
            polished=state.polished + 1,
        )

    def promising(state: _Search) -> Array:
        more = jnp.any(neighbours_left(state)) & (state.polished < 3 * effort.starts + 4)
        return screened_left(state) | more

    merits = jnp.where(jnp.isfinite(merits), merits, jnp.inf)
    beaten = jnp.any(effort.near & (merits[None, :] < merits[:, None]), axis=1)
    first = _Search(
        best=unsolved(points[0], constraints),
        merits=merits + 1e3 * beaten,
        neighbours=jnp.full_like(effort.neighbours(points[0]), jnp.nan),
        polished=jnp.int32(0),
    )
    return while_loop(promising, polish, first).best


def _beats(found: Minimum, best: Minimum) -> Array:
    def shortfall(minimum: Minimum) -> Array:
        return jnp.where(jnp.isfinite(minimum.value), -jnp.min(minimum.slack, initial=0.0), jnp.inf)

    solved, was_solved = found.status == Status.SUCCESS, best.status == Status.SUCCESS
    # A search that did not finish, yet got clearly lower, shows that `best` is not the minimum.
    lower = (shortfall(found) < 1e-9) & (found.value < best.value - jnp.where(solved, 1e-11, 1e-5))
    not_higher = (shortfall(best) > 1e-9) | (found.value < best.value + 1e-5)
    nearer = shortfall(found) < shortfall(best)
    return jnp.where(was_solved, lower, jnp.where(solved, not_higher, lower | nearer))


def _optax_descent(objective: Objective, start: Array, box: Box, optimizer: UserFunction) -> Array:
    """The best point that a projected optax optimiser visits."""

    def merit(x: Array) -> Array:
        value, slack = objective(jnp.clip(x, box.low, box.high))
        return value + 25 * jnp.sum(jnp.minimum(slack, 0.0) ** 2)

    # As a pytree, since an optimiser with a line search is traced with it on every call.
    evaluate, captured = opened(merit, start)
    function = Partial(jax.jit(lambda inputs, x: evaluate(x, inputs)), captured)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, memory, best, count = state
        value, gradient = jax.value_and_grad(function)(x)
        gradient = jnp.clip(jnp.nan_to_num(gradient), -1e3, 1e3)
        update, memory = optimizer.through(_update, gradient, memory, x, value, function)
        best = select(value < best[1], (x, value), best)
        return jnp.clip(x + update, box.low, box.high), memory, best, count + 1

    first = (start, optimizer.through(_init, start), (start, jnp.float64(jnp.inf)), 0)
    return while_loop(lambda state: state[3] < _OPTAX_STEPS, step, first)[2][0]


def _init(optimizer: Any, x: Array) -> Any:
    return optimizer.init(x)


def _update(
    optimizer: Any, gradient: Array, memory: Any, x: Array, value: Array, merit: Any
) -> Any:
    import optax

    update = optax.with_extra_args_support(optimizer).update
    return update(gradient, memory, x, value=value, grad=gradient, value_fn=merit)

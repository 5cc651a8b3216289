"""A user's optax optimiser, which improves each start before its descent."""

from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from altjax._compile import UserFunction
from altjax._core.closures import closure_converted
from altjax._core.pytree import select
from altjax._core.sharding import while_loop
from altjax._core.types import PyTree
from altjax._numerics.solvers.bfgs import STEEPEST_SLOPE, Box
from altjax._numerics.solvers.descent import Objective

if TYPE_CHECKING:
    from optax import GradientTransformation

# The optimiser takes so many steps, with this weight on the squared violations of constraints.
# Both are empirical. Neither needs to give an exact minimum, since a descent follows.
_STEPS, _PENALTY = 300, 25

_State: TypeAlias = tuple[Array, PyTree, tuple[Array, Array], int]


def optax_descent(
    objective: Objective, start: Array, box: Box, optimizer: UserFunction, wanted: Array
) -> Array:
    """Return the best point that the projected optimiser visits, or `start` unless `wanted`."""

    def merit(x: Array) -> Array:
        value, slack, _ = objective(jnp.clip(x, box.low, box.high))
        return value + _PENALTY * jnp.sum(jnp.minimum(slack, 0.0) ** 2)

    # This is a pytree, since an optimiser with a line search is traced with it on every call.
    evaluate, captured = closure_converted(merit, start)
    function = Partial(jax.jit(lambda inputs, x: evaluate(x, inputs)), captured)

    def step(state: _State) -> _State:
        x, optimizer_state, best, count = state
        value, gradient = jax.value_and_grad(function)(x)
        gradient = jnp.clip(jnp.nan_to_num(gradient), -STEEPEST_SLOPE, STEEPEST_SLOPE)
        update, optimizer_state = optimizer.through(
            _update, gradient, optimizer_state, x, value, function
        )
        best = select(value < best[1], (x, value), best)
        return jnp.clip(x + update, box.low, box.high), optimizer_state, best, count + 1

    first = (start, optimizer.through(_init, start), (start, jnp.float64(jnp.inf)), 0)
    return while_loop(lambda state: wanted & (state[3] < _STEPS), step, first)[2][0]


def _init(optimizer: "GradientTransformation", x: Array) -> PyTree:
    return optimizer.init(x)


def _update(
    optimizer: "GradientTransformation",
    gradient: Array,
    optimizer_state: PyTree,
    x: Array,
    value: Array,
    merit: Partial,
) -> tuple[Array, PyTree]:
    import optax

    update = optax.with_extra_args_support(optimizer).update
    return update(gradient, optimizer_state, x, value=value, grad=gradient, value_fn=merit)

"""Closures as functions of the values that they capture, so that they can have derivative rules."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from altjax._core.sharding import varying, varying_axes
from altjax._core.status import gated, is_traced
from altjax._core.types import AnyArray, PyTree

T = TypeVar("T")


def apart_from_constants(values: Sequence[T]) -> tuple[list[T], Callable[..., list[PyTree]]]:
    """Return the traced values, and a function that puts others in their places in the list."""
    places = [i for i, value in enumerate(values) if is_traced(value)]
    constants = [None if is_traced(value) else value for value in values]

    def refilled(inputs: Sequence[PyTree]) -> list[PyTree]:
        return with_entries(constants, dict(zip(places, inputs, strict=True)))

    return [values[i] for i in places], refilled


class Traced(Generic[T]):
    """A function of its own argument and of what it captured. `outputs` has its results' shapes."""

    def __init__(self, program: PyTree, outputs: T, refilled: Callable[..., list[PyTree]]) -> None:
        self._program, self.outputs, self._refilled = program, outputs, refilled

    def __call__(self, x: PyTree, inputs: list[Array]) -> T:
        results = jax.core.eval_jaxpr(self._program, self._refilled(inputs), *jax.tree.leaves(x))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), results)


def closure_converted(function: Callable[[PyTree], T], x: PyTree) -> tuple[Traced[T], list[PyTree]]:
    """Trace a closure once, turning the traced values that it captures into a second argument."""
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(x)
    traced, refilled = apart_from_constants(closed.consts)
    return Traced(closed.jaxpr, outputs, refilled), traced


def without_derivatives(function: Callable[[], T]) -> T:
    """Return a closure's result, with a `stop_gradient` on all that it captures.

    One on its result would come too late: JAX would first trace the derivative, and then drop it.
    """
    evaluate, captured = closure_converted(lambda _: function(), ())
    return evaluate((), jax.lax.stop_gradient(captured))


def nonzero_tangents(tangents: Sequence[PyTree]) -> dict[int, Array]:
    """Return, by position, those tangents of a rule with `symbolic_zeros` that may not be zero."""
    return {
        at: tangent
        for at, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def with_entries(inputs: Sequence[T], entries: dict[int, T]) -> list[T]:
    """Return a list with some positions replaced."""
    return [entries.get(at, value) for at, value in enumerate(inputs)]


def jacobian_rows(function: Callable[[Array], T], vector: Array) -> tuple[T, T]:
    """Return a function's value, and its derivatives along a new first axis, by forward mode."""

    def along(direction: AnyArray) -> tuple[T, T]:
        return jax.jvp(function, (vector,), (varying(direction, varying_axes(vector)),))

    return jax.vmap(along, out_axes=(None, 0))(np.eye(len(vector)))


def as_floats(result: T) -> T:
    """Convert codes and flags, whose tangents fail the type checks of a user's `shard_map`."""
    return jax.tree.map(lambda leaf: leaf.astype(float), result)


def gated_by_status(function: Callable[[], tuple[T, Array]]) -> tuple[T, Array]:
    """Return a closure's result and status, with no derivative unless that status is success."""
    evaluate, captured = closure_converted(lambda _: as_floats(function()), ())
    run = jax.custom_jvp(lambda inputs: evaluate((), inputs))

    @run.defjvp
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        def differentiated(ok: Array) -> PyTree:
            return jax.jvp(lambda inputs: evaluate((), gated(ok, inputs)), primals, tangents)

        # The first pass only learns whether derivatives may flow. XLA merges the two.
        return differentiated(differentiated(jnp.array(False))[0][1] == 0)

    result, status = run(captured)
    return result, status.astype(jnp.int32)


def by_forward_mode(function: Callable[[list[Array]], T]) -> Callable[[list[Array]], T]:
    """Return a function that reverse mode can differentiate, though it holds a `while_loop`.

    Its Jacobian is formed in forward mode, so the cost grows with the number of inputs that vary.
    """
    run = jax.custom_jvp(function)

    def rule(primals: PyTree, tangents: PyTree) -> tuple[T, T]:
        moving = nonzero_tangents(tangents[0])

        def with_jacobian(inputs: list[Array]) -> tuple[T, T]:
            vector, unravel = ravel_pytree({at: inputs[at] for at in moving})
            return jacobian_rows(lambda v: function(with_entries(inputs, unravel(v))), vector)

        value, jacobian = by_forward_mode(with_jacobian)(primals[0])
        direction = ravel_pytree(moving)[0]
        return value, jax.tree.map(lambda rows: jnp.tensordot(direction, rows, 1), jacobian)

    run.defjvp(rule, symbolic_zeros=True)
    return run

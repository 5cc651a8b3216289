"""First derivatives outside `jit`, from a concrete call that gives the Jacobian.

Under a plain `jax.grad`, JAX would optimise a whole program and its transpose before it ran either.
A concrete call runs on whatever is quickest to make, and is kept on disk.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from altjax._core.closures import jacobian_rows, nonzero_tangents, with_entries
from altjax._core.status import is_traced
from altjax._core.types import PyTree

# Each varying number costs a forward pass, where reverse mode costs about three in all. So this way
# is for work in which compiling outweighs running: few varying numbers, among small arguments.
_MOST_VARYING, _MOST_NUMBERS = 8, 2**12
# Reverse mode needs no room for a Jacobian, so one of over 32 MB is left to it.
_MOST_ENTRIES = 2**22

Places: TypeAlias = tuple[int, ...]
"""The positions of some leaves."""

Rows: TypeAlias = dict[int, Array]
"""For each leaf of a result that has derivatives, by position, those along a first axis."""


def with_jacobian(
    function: Callable[..., PyTree], places: Places
) -> Callable[..., tuple[PyTree, Rows]]:
    """Return a function that also gives the derivatives in some leaves of its arguments."""

    def both(*arguments: PyTree) -> tuple[PyTree, Rows]:
        leaves, structure = jax.tree.flatten(arguments)
        vector, unravel = ravel_pytree({at: leaves[at] for at in places})
        dependent: list[int] = []

        def of_vector(vector: Array) -> PyTree:
            result = function(*jax.tree.unflatten(structure, with_entries(leaves, unravel(vector))))
            _probe(jax.tree.leaves(result), lambda _, moving: dependent.extend(moving))
            return result

        result, rows = jacobian_rows(of_vector, vector)
        rows = {at: row for at, row in enumerate(jax.tree.leaves(rows)) if at in dependent}
        if sum(row.size for row in rows.values()) > _MOST_ENTRIES:
            raise NotImplementedError("The Jacobian is too large.")
        return result, rows

    both.__name__ = function.__name__
    return both


def by_jacobian(
    concrete: Callable[[Places], Callable[..., tuple[PyTree, Rows]]], *arguments: PyTree
) -> PyTree | None:
    """Return a result with its derivatives, or None unless this way suits the call.

    `concrete(places)` is what `with_jacobian` gives, ready for concrete calls.
    """
    leaves, structure = jax.tree.flatten(arguments)
    varying = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    if (
        not 0 < sum(leaf.size for leaf in varying.values()) <= _MOST_VARYING
        or sum(map(np.size, leaves)) > _MOST_NUMBERS
        or any(leaf.dtype != float or leaf.to_concrete_value() is None for leaf in varying.values())
    ):
        return None
    values: list[Array] = []
    _probe([*varying.values()], lambda primals, _: values.extend(primals))
    # Under an outer derivative the values are traced too, and under `jit` even a constant is.
    if not values or is_traced([values, jax.lax.stop_gradient(np.zeros(()))]):
        return None
    leaves = with_entries(leaves, dict(zip(varying, values, strict=True)))
    try:
        with jax.core.eval_context():
            result, rows = concrete(tuple(varying))(*jax.tree.unflatten(structure, leaves))
    except (TypeError, NotImplementedError):  # A `custom_vjp`, say, has no forward mode.
        return None
    leaves, structure = jax.tree.flatten(result)
    dependent = {at: leaves[at] for at in rows}
    attached = jax.custom_jvp(lambda _: dependent)
    attached.defjvp(lambda _, tangents: (dependent, _changes(rows, tangents[0])))
    return jax.tree.unflatten(structure, with_entries(leaves, attached(varying)))


def _probe(leaves: Sequence[Array], see: Callable[[Sequence[Array], Places], object]) -> None:
    """Show the values of some leaves and which have tangents, if they are being differentiated."""

    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[None, None]:
        see(primals, tuple(nonzero_tangents(tangents)))
        return None, None

    nothing = jax.custom_jvp(lambda *_: None)
    nothing.defjvp(rule, symbolic_zeros=True)
    nothing(*leaves)


@jax.jit
def _changes(rows: Rows, tangents: PyTree) -> dict[int, Array]:
    direction = ravel_pytree(tangents)[0]
    return {at: jnp.tensordot(direction, row, 1) for at, row in rows.items()}

"""Helpers that keep a program's XLA kernels few and short, which saves compile and run time.

XLA makes a kernel for each array that a loop carries, and copies into each one all the cheap
arithmetic that leads to it.
"""

import collections
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from altjax._core.sharding import while_loop

T = TypeVar("T")

# XLA's CPU backend fuses a concatenation of at most this many operands.
_LARGEST_STACK = 8


def once(tree: T) -> T:
    """Return the same values, computed in one place and not again within each of their uses.

    Copies may round apart, so this is for values that are tested for equality.
    """
    # One barrier for all would give every array a tangent, if any had one.
    return jax.tree.map(jax.lax.optimization_barrier, tree)


@jax.jit
def masked(kept: ArrayLike, values: ArrayLike) -> Array:
    """Return `values` where `kept` is true, and zero elsewhere.

    It is a jitted function of altjax's, so the guards of a user's function do not take it for a
    branch. They would repeat, for each row, the work on a table that all rows share.
    """
    return jnp.where(kept, values, 0)


def packed_loop(running: Callable[[T], ArrayLike], body: Callable[[T], T], first: T) -> T:
    """Run a `while_loop` that carries small arrays of one shape together, as a stack of floats."""
    leaves, structure = jax.tree.flatten(first)
    by_shape = collections.defaultdict(list)
    for index, leaf in enumerate(leaves):
        by_shape[leaf.shape if leaf.ndim < 3 else index].append(index)
    groups = [
        indices[at : at + _LARGEST_STACK]
        for indices in by_shape.values()
        for at in range(0, len(indices), _LARGEST_STACK)
    ]

    def packed(state: T) -> list[Array]:
        arrays = [leaf.astype(float) for leaf in jax.tree.leaves(state)]
        return [jax.lax.stack([arrays[at] for at in group]) for group in groups]

    def unpacked(stacks: list[Array]) -> T:
        arrays = {
            at: row.astype(leaves[at].dtype)
            for group, stack in zip(groups, stacks, strict=True)
            for at, row in zip(group, jax.lax.unstack(stack), strict=True)
        }
        return jax.tree.unflatten(structure, [arrays[at] for at in range(len(leaves))])

    return unpacked(
        while_loop(
            lambda s: running(unpacked(s)), lambda s: packed(body(unpacked(s))), packed(first)
        )
    )

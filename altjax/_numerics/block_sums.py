"""A long sum, taken in blocks that stay in the processor's cache, with its derivatives.

JAX would differentiate a loop over blocks by storing what each computed, and then running through
all that again. Here each block is differentiated on its own, and only the sums are kept.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from altjax._core.closures import closure_converted, nonzero_tangents, with_entries
from altjax._core.kernels import once
from altjax._core.pytree import take
from altjax._core.types import PyTree
from altjax._numerics.solvers.newton import value_gradient_hessian


def block_sum(part: Callable[[Array, PyTree], Array], x: Array, blocks: PyTree) -> Array:
    """Return the sum of `part(x, block)` along the first axis of `blocks`, for a short vector x."""
    function, captured = closure_converted(lambda given: part(*given), (x, take(blocks, 0)))
    return _sums(function, 0, x, (captured, blocks))[0]


def _derivatives_up_to(
    function: Callable[..., Array], order: int, x: Array, rest: PyTree
) -> list[Array]:
    """Return the sum and the first `order` derivatives in x."""

    def of_block(block: PyTree) -> PyTree:
        block = once(block)  # XLA vectorises no kernel that also cuts out the block

        def term(x: Array) -> Array:
            return function((x, block), rest[0])

        if order == 0:
            return [term(x)]
        return jax.value_and_grad(term)(x) if order == 1 else value_gradient_hessian(term, x)

    return [jnp.sum(each, axis=0) for each in jax.lax.map(of_block, rest[1])]


_sums = jax.custom_jvp(_derivatives_up_to, nondiff_argnums=(0, 1))


@functools.partial(_sums.defjvp, symbolic_zeros=True)
def _(
    function: Callable[..., Array], order: int, primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    moves = nonzero_tangents(jax.tree.leaves(tangents))
    if order < 2 and list(moves) == [0]:
        sums = _sums(function, order + 1, *primals)
        return sums[:-1], [higher @ tangents[0] for higher in sums[1:]]
    leaves, structure = jax.tree.flatten(primals)

    def plain(moved: dict[int, Array]) -> list[Array]:
        given = with_entries(leaves, moved)
        return _derivatives_up_to(function, order, *jax.tree.unflatten(structure, given))

    return jax.jvp(plain, ({place: leaves[place] for place in moves},), (moves,))

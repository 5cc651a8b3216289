"""Dense linear algebra of symmetric matrices: unrolled if they are small, else by a library."""

from types import ModuleType
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from altjax._core import limits
from altjax._numerics.linalg import library, unrolled
from altjax._numerics.linalg.semidefinite import Semidefinite

Columns: TypeAlias = list[Array] | Array
"""Arrays of one shape: a list of a few, or many stacked along a first axis."""


def _for(size: int) -> ModuleType:
    return unrolled if size <= limits.UNROLLED else library


def product(matrix: Array, vector: Array) -> Array:
    """Return `matrix @ vector`. A short one is a sum, which XLA fuses with its neighbours."""
    return _for(len(vector)).product(matrix, vector)


def matrix_product(left: Array, right: Array) -> Array:
    return _for(max(*left.shape, *right.shape)).matrix_product(left, right)


def gram(columns: Array, weights: Array) -> Array:
    """Return the matrix of the sums of `weights * columns[i] * columns[j]`."""
    axes = tuple(range(1, columns.ndim))
    return jnp.tensordot(weights[None] * columns, columns, (axes, axes))


def projections(columns: Columns, values: Array) -> Array:
    """Return the inner product of a vector with each column."""
    return _for(len(columns)).projections(columns, values)


def combination(columns: Columns, coefficients: Array) -> Array:
    return _for(len(columns)).combination(columns, coefficients)


def factorised(matrix: Array) -> Semidefinite:
    """Return the factorisation of a positive semidefinite matrix."""
    return _for(len(matrix)).Factorisation(matrix)


def convex_inverse(matrix: Array) -> tuple[Array, Array]:
    """Return the inverse of a nearby positive definite matrix, and the given one's least pivot."""
    return _for(len(matrix)).convex_inverse(matrix)


def cholesky_inverse(matrix: Array) -> Array:
    """Return the upper triangular R for which R @ R.T inverts a positive definite matrix."""
    return _for(len(matrix)).cholesky_inverse(matrix)


def back_substitute(upper: Array, right: Array) -> Array:
    """Solve an upper triangular system."""
    return _for(len(right)).back_substitute(upper, right)


def orthonormalise(matrix: Array, weights: Array) -> tuple[Array, Columns, Array]:
    """Make a matrix's columns orthonormal under weights on its rows.

    Returns:
        An upper triangular B; the columns of `matrix @ B`; and whether they are independent. A
        dependent column is returned as zero, and scaled by its own size in B, which so stays
        invertible.
    """
    return _for(matrix.shape[1]).orthonormalise(matrix, weights)

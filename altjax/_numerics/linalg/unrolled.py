"""Linear algebra for a few variables, unrolled so that it fuses and batches without library calls.

The package documents each function.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._numerics.linalg.semidefinite import Pivots, Semidefinite, added, diagonal
from altjax._numerics.linalg.tolerances import DEPENDENT_COLUMN, LEAST_PIVOT, RANK_TOLERANCE


def product(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


def matrix_product(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)


class Factorisation(Semidefinite):
    """The factorisation L D L', entry by entry.

    Row k of the inverse of L is `_basis[k]` followed by a one: the combination of the first
    variables that is uncorrelated with those before k.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix, self._pivots = matrix, []
        self._basis: list[list[Array]] = []
        self._factors: list[list[Array]] = []
        self._reciprocals: list[Array] = []
        spreads = jnp.unstack(jnp.sqrt(diagonal(jax.lax.stop_gradient(matrix))))
        entries = jnp.unstack(matrix.ravel())
        for k in range(len(matrix)):
            row = entries[k * len(matrix) :]
            reduced = self._forward(row[:k])
            factors = [a * b for a, b in zip(reduced, self._reciprocals, strict=True)]
            pivot = _less_products(row[k], factors, reduced)
            basis = [
                _less_products(-factors[j], factors[j + 1 :], [b[j] for b in self._basis[j + 1 :]])
                for j in range(k)
            ]
            # The terms that cancel in the pivot are about as large as this, squared.
            sizes = [
                abs(a) * b for a, b in zip(jax.lax.stop_gradient(basis), spreads, strict=False)
            ]
            least = RANK_TOLERANCE * added([spreads[k], *sizes]) ** 2
            self._pivots.append(Pivots(pivot, row[k], least, kept := pivot > least))
            self._reciprocals.append(1 / jnp.where(kept, pivot, jnp.inf))
            self._basis.append(basis)
            self._factors.append(factors)

    def _forward(self, entries: Sequence[Array]) -> list[Array]:
        """Solve L x = entries, for as many variables as there are entries."""
        solution: list[Array] = []
        for entry, factors in zip(entries, self._factors, strict=False):
            solution.append(_less_products(entry, factors, solution))
        return solution

    def inverse(self) -> Array:
        size = len(self.matrix)
        basis = jnp.array(
            [[*row, 1.0, *[0.0] * (size - k - 1)] for k, row in enumerate(self._basis)]
        )
        return matrix_product(basis.T * jnp.stack(self._reciprocals)[None, :], basis)

    def _eliminated(self, rights: Array) -> tuple[Array, list[Array]]:
        entries = self._forward(jnp.unstack(rights, axis=1))
        total = added(a * a * b for a, b in zip(entries, self._reciprocals, strict=True))
        pairs = zip(self._pivots, entries, strict=True)
        return jnp.mean(total), [jnp.where(pivot.kept, 0.0, entry) for pivot, entry in pairs]


def _less_products(first: Array, left: Sequence[Array], right: Sequence[Array]) -> Array:
    for a, b in zip(left, right, strict=True):
        first -= a * b
    return first


def convex_inverse(matrix: Array) -> tuple[Array, Array]:
    """By the sweep operator, which is Gauss-Jordan elimination in a form that keeps symmetry.

    The modified Cholesky bound of Gill and Murray raises only the pivots that are unsafe.
    """
    size, pivots = jnp.max(jnp.abs(matrix)) + 1e-30, []
    for k, at in enumerate(np.eye(len(matrix), dtype=bool)):
        entries = jnp.unstack(column := matrix[k])
        pivots.append(entries[k])
        pivot = jnp.maximum(jnp.abs(entries[k]), LEAST_PIVOT * size)
        for entry in entries[k + 1 :]:
            pivot = jnp.maximum(pivot, entry**2 / size)
        edge = jnp.where(at, -1.0, column)
        rest = jnp.where(at[:, None] | at[None, :], 0.0, matrix)
        matrix = rest - edge[:, None] * edge[None, :] * (1 / pivot)
    return -matrix, functools.reduce(jnp.minimum, pivots)


def cholesky_inverse(matrix: Array) -> Array:
    columns: list[Array] = []
    for axis in np.eye(len(matrix)):
        column = jnp.asarray(axis)
        for earlier in columns:
            column -= earlier * jnp.sum(earlier * product(matrix, column))
        columns.append(column * jax.lax.rsqrt(jnp.sum(column * product(matrix, column))))
    return jnp.stack(columns, axis=1)


def back_substitute(upper: Array, right: Array) -> Array:
    solution = jnp.zeros_like(right)
    for k in reversed(range(len(right))):
        entry = (right[k] - jnp.sum(upper[k] * solution)) / upper[k, k]
        solution = jnp.where(np.arange(len(right)) == k, entry, solution)
    return solution


def orthonormalise(matrix: Array, weights: Array) -> tuple[Array, list[Array], Array]:
    """By the modified Gram-Schmidt process."""
    done: list[Array] = []
    basis: list[Array] = []
    independent = jnp.array(True)
    for column, axis in zip(matrix.T, np.eye(matrix.shape[1]), strict=True):
        direction, whole = jnp.asarray(axis), jnp.sum(weights * column**2)
        for earlier, its_direction in zip(done, basis, strict=True):
            overlap = jnp.sum(weights * earlier * column)
            column, direction = column - overlap * earlier, direction - overlap * its_direction
        left = jnp.sum(weights * column**2)
        new = left > DEPENDENT_COLUMN * whole
        factor = jax.lax.rsqrt(jnp.where(new, left, jnp.where(whole > 0, whole, 1.0)))
        done.append(column * jnp.where(new, factor, 0.0))
        basis.append(direction * factor)
        independent &= new
    return jnp.stack(basis, axis=1), done, independent


def projections(columns: list[Array], values: Array) -> Array:
    return jnp.stack([jnp.sum(column * values) for column in columns])


def combination(columns: list[Array], coefficients: Array) -> Array:
    terms = [
        coefficient * column for coefficient, column in zip(coefficients, columns, strict=True)
    ]
    return sum(terms[1:], terms[0])

"""Small dense linear algebra, unrolled so that it fuses and batches without library calls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

RANK_TOLERANCE = 1e-12
# The relative error of a pivot at that tolerance, from some twenty roundings.
_ROUNDING = 2e-3


def product(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, as a loop that XLA can fuse with its neighbours."""
    return jnp.sum(matrix * vector[None, :], axis=1)


def _eliminate(
    matrix: Array, reciprocal: Callable[[int, Array], Array]
) -> tuple[Array, list[Array]]:
    """Invert a symmetric matrix by sweeps, and list the pivots met.

    `reciprocal(k, column)` stands for 1 / column[k]. Returning zero leaves variable k out.
    """
    pivots = []
    for k, at in enumerate(np.eye(len(matrix), dtype=bool)):
        column = matrix[k]
        pivots.append(column[k])
        edge = jnp.where(at, -1.0, column)
        rest = jnp.where(at[:, None] | at[None, :], 0.0, matrix)
        matrix = rest - edge[:, None] * edge[None, :] * reciprocal(k, column)
    return -matrix, pivots


class _Sweep(NamedTuple):
    """One variable's turn in an elimination. It is `kept` if its pivot exceeds `least`."""

    column: Array
    reciprocal: Array
    kept: Array
    least: Array


def _semidefinite(matrix: Array) -> tuple[Array, list[_Sweep]]:
    """An inverse that leaves out each variable that repeats earlier ones to within rounding.

    The test does not depend on the variables' units.
    """
    spread, sweeps = jnp.sqrt(jax.lax.stop_gradient(jnp.diagonal(matrix))), []

    def reciprocal(k: int, column: Array) -> Array:
        rounding = sum(jnp.abs(column[j]) * spread[j] for j in range(k))
        least = RANK_TOLERANCE * (spread[k] + rounding) ** 2
        kept = column[k] > least
        sweeps.append(_Sweep(column, 1 / jnp.where(kept, column[k], jnp.inf), kept, least))
        return sweeps[-1].reciprocal

    return _eliminate(matrix, reciprocal)[0], sweeps


@jax.custom_jvp
def generalised_inverse(matrix: Array) -> tuple[Array, Array]:
    """An inverse and the log determinant of a positive semidefinite matrix.

    A variable that repeats earlier ones has a row of zeros, and makes the log determinant -inf.
    """
    inverse, sweeps = _semidefinite(matrix)
    pivots = [jnp.where(sweep.kept, sweep.column[k], 0.0) for k, sweep in enumerate(sweeps)]
    return inverse, jnp.sum(jnp.log(jnp.stack(pivots)))


@generalised_inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    inverse, log_determinant = generalised_inverse(*primals)
    half = jnp.sum(inverse[:, :, None] * tangents[0][None, :, :], axis=1)
    change = -jnp.sum(half[:, :, None] * inverse[None, :, :], axis=1)
    return (inverse, log_determinant), (change, jnp.sum(inverse * tangents[0]))


def rank_is_clear(matrix: Array) -> Array:
    """Whether the matrix would have the same rank however it was rounded."""
    sweeps = enumerate(_semidefinite(jax.lax.stop_gradient(matrix))[1])
    gaps = jnp.stack([abs(s.column[k] - s.least) < _ROUNDING * s.least for k, s in sweeps])
    return ~jnp.any(gaps)


def solved(matrix: Array, rights: Array) -> tuple[Array, Array, Array]:
    """The sum of c' matrix^-1 c over rows c; how far each c is from the range; matrix^-1 c."""
    total, missed = jnp.zeros(()), []
    sweeps = _semidefinite(matrix)[1]
    for (column, reciprocal, kept, _), at in zip(
        sweeps, np.eye(len(matrix), dtype=bool), strict=True
    ):
        own = rights[:, at.argmax(), None]
        total += jnp.sum(own**2) * reciprocal
        missed.append(jnp.where(kept, 0.0, own))
        edge = jnp.where(at, -1.0, column) * reciprocal
        rights = jnp.where(at[None, :], 0.0, rights) - own * edge[None, :]
    sizes = jax.lax.stop_gradient(total / len(rights) * jnp.diagonal(matrix)) + 1e-300
    return total, jnp.hstack(missed) * jax.lax.rsqrt(sizes)[None, :], rights


def _within(missed: Array) -> Array:
    return jnp.all(jnp.abs(missed) <= 1e-9).astype(float)


@jax.custom_jvp
def inverse_form(matrix: Array, rights: Array) -> tuple[Array, Array]:
    """The sum of c' matrix^-1 c over rows c; and 1 if they all lie in the matrix's range, else 0.

    No inverse is formed, so the sum keeps its digits however near singular the matrix is in other
    directions.
    """
    total, missed, _ = solved(matrix, rights)
    return total, _within(missed)


@inverse_form.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    total, missed, solutions = solved(*primals)
    outer = jnp.sum(solutions[:, :, None] * solutions[:, None, :], axis=0)
    change = 2 * jnp.sum(solutions * tangents[1]) - jnp.sum(outer * tangents[0])
    return (total, _within(missed)), (change, jnp.zeros_like(total))


def convex_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a nearby positive definite matrix, and the least pivot of the given one.

    The Gill-Murray bound raises pivots only where the matrix is not safely positive definite.
    """
    size = jnp.max(jnp.abs(matrix)) + 1e-30

    def reciprocal(k: int, column: Array) -> Array:
        pivot = jnp.maximum(jnp.abs(column[k]), 1e-15 * size)
        for j in range(k + 1, len(matrix)):
            pivot = jnp.maximum(pivot, column[j] ** 2 / size)
        return 1 / pivot

    inverse, pivots = _eliminate(matrix, reciprocal)
    return inverse, jnp.min(jnp.stack(pivots))


def cholesky_inverse(matrix: Array) -> Array:
    """An upper triangular R with R @ R.T equal to the inverse of a positive definite matrix."""
    columns: list[Array] = []
    for axis in np.eye(len(matrix)):
        column = jnp.asarray(axis)
        for earlier in columns:
            column -= earlier * jnp.sum(earlier * product(matrix, column))
        columns.append(column * jax.lax.rsqrt(jnp.sum(column * product(matrix, column))))
    return jnp.stack(columns, axis=1)


def back_substitute(upper: Array, right: Array) -> Array:
    """Solve an upper triangular system."""
    found = jnp.zeros_like(right)
    for k in reversed(range(len(right))):
        left = (right[k] - jnp.sum(upper[k] * found)) / upper[k, k]
        found = jnp.where(np.arange(len(right)) == k, left, found)
    return found


def orthonormalise(columns: list[Array], weights: Array) -> tuple[Array, list[Array], Array]:
    """Weighted Gram-Schmidt: (B, the columns times B, whether they are independent).

    A dependent column is scaled by its own size, so B stays invertible.
    """
    done: list[Array] = []
    basis: list[Array] = []
    independent = jnp.array(True)
    for column, axis in zip(columns, np.eye(len(columns)), strict=True):
        direction, whole = jnp.asarray(axis), jnp.sum(weights * column**2)
        for earlier, its_direction in zip(done, basis, strict=True):
            overlap = jnp.sum(weights * earlier * column)
            column, direction = column - overlap * earlier, direction - overlap * its_direction
        left = jnp.sum(weights * column**2)
        new = left > 1e-25 * whole
        factor = jax.lax.rsqrt(jnp.where(new, left, jnp.where(whole > 0, whole, 1.0)))
        done.append(column * jnp.where(new, factor, 0.0))
        basis.append(direction * factor)
        independent &= new
    return jnp.stack(basis, axis=1), done, independent

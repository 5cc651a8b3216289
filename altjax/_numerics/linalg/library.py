"""Linear algebra for many variables, by the factorisations of LAPACK or cuSOLVER.

The package documents each function.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from altjax._core.sharding import varying
from altjax._numerics.linalg.semidefinite import Pivots, Semidefinite
from altjax._numerics.linalg.tolerances import DEPENDENT_COLUMN, LEAST_PIVOT, RANK_TOLERANCE

product = matrix_product = projections = jnp.matmul
back_substitute = solve_triangular


def combination(columns: Array, coefficients: Array) -> Array:
    return coefficients @ columns


def cholesky_inverse(matrix: Array) -> Array:
    return solve_triangular(jnp.linalg.cholesky(matrix), np.eye(len(matrix)), lower=True).T


class Factorisation(Semidefinite):
    """By two Cholesky factorisations.

    The first finds the dependent variables. A ridge below the tolerance lets it pass them, and the
    second one leaves them out.
    """

    def __init__(self, matrix: Array) -> None:
        identity, diagonal = np.eye(len(matrix)), jnp.diagonal(jax.lax.stop_gradient(matrix))
        sizes = jnp.where(diagonal > 0, diagonal, 1.0)
        scales = jax.lax.rsqrt(sizes)
        scaled = matrix * scales[:, None] * scales[None, :]
        trial = cholesky_inverse(jax.lax.stop_gradient(scaled) + RANK_TOLERANCE / 10 * identity)
        pivots = sizes / jnp.diagonal(trial) ** 2
        least = RANK_TOLERANCE * pivots * jnp.sum(jnp.abs(trial), axis=0) ** 2
        kept = pivots > least
        root = cholesky_inverse(jnp.where(kept[:, None] & kept[None, :], scaled, identity))
        pivots = jnp.where(kept, sizes / jnp.diagonal(root) ** 2, pivots)
        self.matrix, self._root = matrix, root * scales[:, None] * kept[None, :]
        self._pivots = [Pivots(*(part[None, :] for part in (pivots, diagonal, least, kept)))]

    def inverse(self) -> Array:
        return self._root @ self._root.T

    def _eliminated(self, rights: Array) -> tuple[Array, list[Array]]:
        half = rights @ self._root
        residuals = rights - half @ self._root.T @ self.matrix
        return jnp.sum(half**2) / len(rights), [jnp.where(self._pivots[0].kept, 0.0, residuals)]


def convex_inverse(matrix: Array) -> tuple[Array, Array]:
    """Unless the matrix is positive definite, its eigenvalues are replaced by their sizes."""
    frozen = jax.lax.stop_gradient(matrix)
    size = jnp.max(jnp.abs(frozen)) + 1e-30
    least = jnp.min(jnp.diagonal(jnp.linalg.cholesky(frozen)) ** 2)

    def corrected() -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(jnp.where(jnp.isfinite(size), frozen, 0.0))
        # The factor covers the rounding of the eigenvalues, so that the sum can be factorised.
        raised = jnp.maximum(jnp.abs(values), 10 * len(values) * LEAST_PIVOT * size) - values
        return varying(((vectors * raised[None, :]) @ vectors.T, values[0]))

    correction, least = jax.lax.cond(
        least > LEAST_PIVOT * size, lambda: varying((jnp.zeros_like(frozen), least)), corrected
    )
    root = cholesky_inverse(matrix + correction)
    return root @ root.T, least


def orthonormalise(matrix: Array, weights: Array) -> tuple[Array, Array, Array]:
    """By a QR factorisation."""
    rows, count = matrix.shape
    weighted = jnp.pad(jnp.sqrt(weights)[:, None] * matrix, [(0, max(count - rows, 0)), (0, 0)])
    upper, whole = jnp.linalg.qr(weighted, mode="r"), jnp.sum(weighted**2, axis=0)
    new = jnp.diagonal(upper) ** 2 > DEPENDENT_COLUMN * whole
    sizes = jnp.diag(jnp.sqrt(jnp.where(whole > 0, whole, 1.0)))
    upper = jnp.where(new[:, None], upper * jnp.sign(jnp.diagonal(upper))[:, None], sizes)
    basis = solve_triangular(upper, np.eye(count))
    return basis, jnp.where(new[:, None], (matrix @ basis).T, 0.0), jnp.all(new)

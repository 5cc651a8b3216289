"""Both implementations of the linear algebra, against NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from altjax._numerics import linalg

SIZES = pytest.mark.parametrize("size", [4, 20])
SEEDS = given(seed=st.integers(0, 999))
convex_inverse, orthonormalise = map(jax.jit, (linalg.convex_inverse, linalg.orthonormalise))


@jax.jit
def generalised_inverse(matrix):
    factors = linalg.factorised(matrix)
    return factors.inverse(), factors.log_determinant()


@jax.jit
def inverse_form(matrix, rights):
    return linalg.factorised(matrix).inverse_form(rights)


def design(size, seed):
    """Rows whose columns are in very different units."""
    random = np.random.default_rng(seed)
    return random.normal(size=(3 * size, size)), 10 ** random.uniform(-6, 6, size)


@SIZES
@SEEDS
def test_the_inverse_does_not_depend_on_units(size, seed):
    rows, units = design(size, seed)
    matrix, scale = rows.T @ rows, np.outer(units, units)
    inverse, log_determinant = generalised_inverse(matrix * scale)
    assert_allclose(inverse * scale, np.linalg.inv(matrix), atol=1e-12)
    assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1] + 2 * np.log(units).sum())


@SIZES
@SEEDS
def test_a_singular_matrix_serves_only_the_vectors_in_its_range(size, seed):
    rows, units = design(size, seed)
    rows[:, 2], rows[:, 1] = 3 * rows[:, 0], 0
    matrix, within = (rows * units).T @ (rows * units), rows[:1] * units
    inverse, log_determinant = generalised_inverse(matrix)
    assert log_determinant == -np.inf
    assert np.flatnonzero(np.diag(inverse) == 0).tolist() == [1, 2]
    assert_allclose(inverse_form(matrix, within), [rows[0] @ np.linalg.pinv(rows)[:, 0], 1])
    assert inverse_form(matrix, within * (1 + 1e-5 * (np.arange(size) == 2)))[1] == 0


@SIZES
@SEEDS
def test_newton_s_matrix_is_changed_only_if_it_is_not_convex(size, seed):
    rows, _ = design(size, seed)
    inverse, least = convex_inverse(matrix := rows.T @ rows)
    assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-12)
    assert_allclose(least, np.min(np.diag(np.linalg.cholesky(matrix)) ** 2))
    inverse, least = convex_inverse(matrix - np.median(np.linalg.eigvalsh(matrix)) * np.eye(size))
    assert least < 0 < np.linalg.eigvalsh(inverse).min()


@SIZES
@SEEDS
def test_orthonormal_columns(size, seed):
    rows, units = design(size, seed)
    weights = np.linspace(1, 2, len(rows))
    basis, columns, independent = orthonormalise(rows * units, weights)
    assert independent
    assert_allclose(np.array(columns).T, rows * units @ basis, atol=1e-12)
    assert_allclose(np.array(columns) * weights @ np.array(columns).T, np.eye(size), atol=1e-12)
    rows[:, -1] = rows[:, 0]
    basis, _, independent = orthonormalise(rows * units, weights)
    assert not independent and np.all(np.diag(basis) > 0)


@SIZES
def test_derivatives_are_those_of_the_plain_formulas(size):
    rows, _ = design(size, 0)
    inverse = np.linalg.inv(matrix := rows.T @ rows)
    slopes = jax.grad(lambda m: generalised_inverse((m + m.T) / 2)[1])(matrix)
    assert_allclose(slopes, inverse, atol=1e-12)
    slopes = jax.grad(lambda m: inverse_form((m + m.T) / 2, rows[:1])[0])(matrix)
    assert_allclose(slopes, -np.outer(inverse @ rows[0], inverse @ rows[0]), atol=1e-12)

"""What one factorisation of a positive semidefinite matrix gives."""

import abc
import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# The relative error of a pivot at the rank tolerance, from some twenty roundings.
_PIVOT_ROUNDING = 2e-3
# A vector lies in a matrix's range if its residual is below this, relative to its own length.
_IN_RANGE = 1e-9


class Pivots(NamedTuple):
    """One variable's pivot and diagonal entry, or vectors of them. It is `kept` above `least`."""

    value: Array
    diagonal: Array
    least: Array
    kept: Array


def added(terms: Iterable[Array]) -> Array:
    """Return the sum of some terms, without the `0 +` that `sum` would trace."""
    return functools.reduce(operator.add, terms)


def diagonal(matrix: Array) -> Array:
    """Return `jnp.diagonal(matrix)`, as one slice in place of some twenty equations."""
    return jax.lax.slice(jnp.ravel(matrix), [0], [matrix.size], [len(matrix) + 1])


def _all(conditions: Iterable[Array]) -> Array:
    return functools.reduce(operator.and_, map(jnp.all, conditions))


class Semidefinite(abc.ABC):
    """A positive semidefinite matrix, which is factorised once for all that is asked of it.

    A variable that depends on earlier ones, to within rounding, is left out. That test does not
    depend on the variables' units.
    """

    matrix: Array
    _pivots: list[Pivots]

    @abc.abstractmethod
    def inverse(self) -> Array:
        """Return a generalised inverse, with zeros for each variable that is left out."""

    @abc.abstractmethod
    def _eliminated(self, rights: Array) -> tuple[Array, list[Array]]:
        """Return the mean of c' matrix^-1 c, and for each of `_pivots` what is left of each c."""

    def log_determinant(self) -> Array:
        """Return the log determinant, which is -inf if a variable is left out."""
        return jnp.sum(jnp.log(jnp.stack([jnp.where(p.kept, p.value, 0.0) for p in self._pivots])))

    def rank_is_clear(self) -> Array:
        """Return whether the matrix would have the same rank however it was rounded."""
        pivots = jax.lax.stop_gradient([(p.value, p.least) for p in self._pivots])
        return _all(~(abs(value - least) < _PIVOT_ROUNDING * least) for value, least in pivots)

    def inverse_form(self, rights: Array) -> tuple[Array, Array]:
        """Return the mean of c' matrix^-1 c over the rows c, and whether all lie in its range.

        No inverse is formed, so the mean keeps its digits however near singular the matrix is in
        other directions.
        """
        mean, residuals = self._eliminated(rights)
        pairs = jax.lax.stop_gradient([*zip(residuals, self._sizes(mean), strict=True)])
        return mean, _all(residual * residual <= _IN_RANGE**2 * size for residual, size in pairs)

    def residuals(self, rights: Array) -> Array:
        """Return a vector of relative residuals, which is zero if all rows lie in the range."""
        mean, residuals = self._eliminated(rights)
        pairs = zip(residuals, jax.lax.stop_gradient(self._sizes(mean)), strict=True)
        return jnp.concatenate([jnp.ravel(part * jax.lax.rsqrt(size)) for part, size in pairs])

    def _sizes(self, mean: Array) -> list[Array]:
        """Return the squared length, in each variable's units, of a vector with this form."""
        return [mean * pivot.diagonal + 1e-300 for pivot in self._pivots]

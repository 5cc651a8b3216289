"""Fixed quadrature rules."""

import functools
from typing import NamedTuple

import numpy as np

from altjax._core.types import AnyArray


class Rule(NamedTuple):
    nodes: AnyArray
    weights: AnyArray


@functools.cache
def tanh_sinh(count: int, left: float = 3.0, right: float = 3.0) -> Rule:
    """Return the tanh-sinh rule on (0, 1), which tolerates singularities at the ends.

    See Takahasi and Mori, Double Exponential Formulas for Numerical Integration (1974).
    `left` and `right` set how near the ends the nodes go: 3 gives 2e-14, and 4 gives 6e-38.
    """
    grid = np.linspace(-left, right, count)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(grid)))
    weights = np.cosh(grid) * nodes / (1 + np.exp(np.pi * np.sinh(grid)))
    return Rule(nodes, weights / weights.sum())


def beyond_first_node(rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    """Return the logs of the nodes and weights that would continue a tanh-sinh rule towards 0.

    They start with its first node, and are relative to it. The last node lies below 1e-5000.
    """
    first, second = np.arcsinh(np.log(rule.nodes[:2] / (1 - rule.nodes[:2])) / np.pi)
    grid = np.arange(first, -9, first - second)
    nodes = -np.logaddexp(0, -np.pi * np.sinh(grid))
    weights = np.log(np.cosh(grid)) + nodes + np.log1p(-np.exp(nodes))
    return nodes - nodes[0], weights - weights[0]


@functools.cache
def gauss(count: int, clustered: bool = False) -> Rule:
    """Return the Gauss-Legendre rule on (0, 1).

    `clustered` crowds the nodes at the ends. That doubles the order where the integrand follows a
    power law there, at some cost elsewhere.
    """
    roots, weights = np.polynomial.legendre.leggauss(count)
    u, weights = (roots + 1) / 2, weights / 2
    return Rule(u * u * (3 - 2 * u), 6 * u * (1 - u) * weights) if clustered else Rule(u, weights)


@functools.cache
def null_rules(count: int) -> np.ndarray:
    """Return the orthonormal Legendre polynomials, as rows, at the nodes of a Gauss rule."""
    legendre = np.polynomial.legendre
    values = legendre.legvander(legendre.leggauss(count)[0], count - 1)
    return np.sqrt(2 * np.arange(count) + 1)[:, None] * values.T


@functools.cache
def gap_weights(count: int) -> np.ndarray:
    """Return the matrix that turns a Gauss rule's terms into integrals from each node to the next.

    These are integrals of the polynomial that interpolates the integrand at the nodes.
    """
    legendre = np.polynomial.legendre
    roots = legendre.leggauss(count)[0]
    coefficients = np.sqrt(2 * np.arange(count) + 1)[:, None] / 2 * null_rules(count)
    return np.diff(legendre.legvander(roots, count) @ legendre.legint(coefficients), axis=0)


def _end_correction(terms: int) -> Rule:
    """Return the end correction of the Euler-Maclaurin formula, by central differences.

    The sum of f over the integers from a to b is its integral from a - 1/2 to b + 1/2, plus this
    rule centred at a - 1/2, less this rule centred at b + 1/2.
    """
    odd = np.array([[0, 0, -1, 1, 0, 0], [0, -1, 3, -3, 1, 0], [-1, 5, -10, 10, -5, 1]])
    factors = np.array([1 / 24, -17 / 5760, 367 / 967680])
    return Rule(np.arange(-2.5, 3), factors[:terms] @ odd[:terms])


END_CORRECTION, COARSER_END_CORRECTION = _end_correction(3), _end_correction(2)


@functools.cache
def exponential_rule(count: int) -> Rule:
    """Return a double exponential rule for E f(X), with X unit exponential, out to X = 240."""
    grid = np.linspace(-3.5, 5.5, count)
    nodes = np.exp(grid - np.exp(-grid))
    weights = nodes * (1 + np.exp(-grid)) * np.exp(-nodes)
    return Rule(nodes, weights / weights.sum())

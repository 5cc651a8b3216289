"""The tails of a gamma variable's logarithm, smooth in every argument to every order.

In Prentice's form, w = log(x / shape) / q with shape = 1 / q^2. The density of w is proportional to
exp(-(e^(qw) - 1 - qw) / q^2), which is the normal one at q = 0. The tail that leads away from the
mode is a short Gauss sum, and so are its derivatives in q; those in w follow from them. A function
here gives all derivatives up to an order at once, and its own rule calls it at the next order.
benchmarks/gamma_accuracy.py measures the errors, and so tests the constants.

The form is from Prentice, A Log Gamma Model and Its Maximum Likelihood Estimation (1974).
"""

import math
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import compiled
from altjax._core.precision import floats, require_x64
from altjax._core.status import finite, verify
from altjax._core.types import Numbers
from altjax._numerics.quadrature import gauss
from altjax._numerics.special.elementary import NEGLIGIBLE_LOG, log1mexp

_Arrays: TypeAlias = tuple[Array, ...]

_NODES = 39
# The sum stops where the density has fallen by at least so many factors of e.
_DEPTH = 38.0
# Towards x = 0 the density is a pure exponential beyond this much of qw, so nodes thin out.
_BEND = 3.0
# For |y| below the radius, the closed form of `_curves` cancels, so a Taylor series is used.
_TERMS, _SERIES_RADIUS = 14, 0.5
# qw is capped at this, so that its exponential cannot overflow.
_GREATEST_EXPONENT = 300
# Beyond x = _FAR * (shape + 1), the survival comes from so many terms of its asymptotic series.
_FAR, _FAR_TERMS = 300, 6
# The coefficients of the odd powers of 1 / shape in Stirling's series for log gamma. From this
# shape on, the first term that is left out is below 1e-19.
_STIRLING_SERIES = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156
_STIRLING_SHAPE = 15


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _curves(order: int, y: Array) -> list[Array]:
    """Return (e^y - 1 - y) / y^2, and its derivatives up to an order."""
    small = jnp.abs(y) < _SERIES_RADIUS
    orders = np.expand_dims(np.arange(order + 1.0), tuple(range(1, y.ndim + 1)))
    series: Any = 0.0
    for n in reversed(range(_TERMS)):
        series = series * y[None] + 1 / (math.factorial(n) * (n + orders + 1) * (n + orders + 2))
    inverse, growth = 1 / jnp.where(small, 1.0, y), jnp.exp(y)
    far = [(growth - 1 - y) * inverse * inverse]
    for j in range(1, order + 1):
        rest = 1.0 if j == 1 else j * (j - 1) * far[-2]
        far.append(((growth - rest) * inverse - 2 * j * far[-1]) * inverse)
    return [jnp.where(small, series[j], term) for j, term in enumerate(far)]


@_curves.defjvp
def _(order: int, primals: _Arrays, tangents: _Arrays) -> tuple[list[Array], list[Array]]:
    derivatives = _curves(order + 1, *primals)
    return derivatives[:-1], [term * tangents[0] for term in derivatives[1:]]


def _curve(y: Array) -> Array:
    return _curves(0, y)[0]


def _rule(curvature: Array, slope: Array, outwards: Array) -> tuple[Array, Array]:
    """Return distances from w, 0 first, and weights, on a last axis. `outwards` is q * side."""
    q, root = jnp.abs(outwards), jnp.sqrt(2 * _DEPTH / jnp.maximum(curvature, 1e-250))
    straight = root * (1 + q * root / 2)
    steep = jnp.log1p(q * straight) / jnp.maximum(q, 1e-300)
    reach = jnp.where((outwards > 0) & (q * straight > 1e-9), steep, straight)
    reach = jnp.minimum(reach, _DEPTH / slope)
    rate = jnp.log1p(1e-3 + jnp.where(outwards < 0, q * reach / _BEND, 0.0))[..., None]
    nodes, weights = (np.pad(column, (1, 0))[(None,) * q.ndim] for column in gauss(_NODES))
    unit, growth = reach[..., None] / jnp.expm1(rate), jnp.expm1(rate * nodes)
    return unit * growth, unit * rate * (1 + growth) * weights


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ratios(order: int, q: Array, w: Array, side: Array) -> list[Array]:
    """Return the tail on one side of w over the density at w, and its derivatives in q."""
    y = q * w
    curvature, small = jnp.exp(y), jnp.abs(y) < 1e-9
    slope = side * w * jnp.where(small, 1.0, jnp.expm1(y) / jnp.where(small, 1.0, y))
    s, weights = _rule(curvature, jnp.abs(slope), side * q)
    v = w[..., None] + side[..., None] * s
    logs = [v ** (j + 2) * term for j, term in enumerate(_curves(order, q[..., None] * v))]
    logs = [term[..., :1] - term for term in logs]
    # Bell's recurrence for the derivatives of an exponential.
    terms = [weights * jnp.exp(jnp.minimum(logs[0], 0.0))]
    for k in range(order):
        terms.append(_product(k, logs[1:], terms))
    return [jnp.sum(term, axis=-1) for term in terms]


@_ratios.defjvp
def _(order: int, primals: _Arrays, tangents: _Arrays) -> tuple[list[Array], list[Array]]:
    q, w, side = primals
    derivatives, curves = _ratios(order + 1, q, w, side), _curves(order, q * w)
    slopes = [
        w ** (j + 1) * (q * w * term + (j * curves[j - 1] if j else 1.0))
        for j, term in enumerate(curves)
    ]
    by_w = [_product(k, slopes, derivatives) - side * (k == 0) for k in range(order + 1)]
    changes = [
        a * tangents[0] + b * tangents[1] for a, b in zip(derivatives[1:], by_w, strict=True)
    ]
    return derivatives[:-1], changes


def _product(order: int, first: list[Array], second: list[Array]) -> Array:
    """Return a derivative of a product from those of its factors, by Leibniz's rule."""
    terms = [math.comb(order, j) * first[j] * second[order - j] for j in range(order + 1)]
    return sum(terms[1:], terms[0])


def _log_total(q: Array) -> Array:
    """Return the log of the normalising constant of the density of w.

    That is the normal density's, plus the error of Stirling's formula at the shape 1 / q^2.
    """
    near = q * q < 1 / _STIRLING_SHAPE
    u = jnp.where(near, 1.0, q * q)
    # The recurrence of the gamma function carries a small shape to where the series holds.
    steps = np.expand_dims(np.arange(1.0, _STIRLING_SHAPE), tuple(range(1, q.ndim + 1)))
    shift = (1 / u + 0.5) * jnp.log1p(_STIRLING_SHAPE * u)
    shift += jnp.sum(jnp.log1p((_STIRLING_SHAPE - steps) / (1 / u[None] + steps)) - 1, axis=0) - 1
    x = jnp.where(near, q * q, u / (1 + _STIRLING_SHAPE * u))
    series: Any = _STIRLING_SERIES[-1]
    for term in _STIRLING_SERIES[-2::-1]:
        series = series * (x * x) + term
    return np.log(2 * np.pi) / 2 + x * series + jnp.where(near, 0.0, shift)


@jax.jit
def tails(q: Array, w: Array) -> tuple[Array, Array, Array]:
    """Return the log survival of w, its log hazard and its log cumulative hazard, elementwise."""
    q, w, log_total = jnp.broadcast_arrays(q, w, _log_total(jnp.asarray(q)))
    capped = q * w > _GREATEST_EXPONENT
    w = jnp.where(capped, _GREATEST_EXPONENT / jnp.where(capped, q, 1.0), w)
    log_density = -log_total - w * w * _curve(q * w)
    log_ratio = jnp.log(_ratios(0, q, w, jnp.where(w < 0, -1.0, 1.0))[0])
    log_tail = log_density + log_ratio
    log_survival = jnp.where(w < 0, log1mexp(log_tail), log_tail)
    early = (w < 0) & (log_tail < NEGLIGIBLE_LOG)
    return (
        log_survival,
        jnp.where(w < 0, log_density - log_survival, -log_ratio),
        jnp.where(early, log_tail, jnp.log(jnp.where(early, 1.0, -log_survival))),
    )


def log_moment(q: Array, power: Array) -> Array:
    """Return the log of the mean of exp(power * w), or inf if there is none."""
    exists = power * q > -1
    u = jnp.where(exists, power * q, 0.0)
    log = jnp.log1p(u)
    main = power**2 * (1 + u) * _curve(-log) / (1 + log * _curve(log)) ** 2
    totals = _log_total(jnp.stack([q / jnp.sqrt(1 + u), q]))
    return jnp.where(exists, main - log / 2 + totals[0] - totals[1], jnp.inf)


def log_gamma_survival(shape: Numbers, x: Numbers) -> Array:
    """The log of the upper regularised incomplete gamma function: a gamma life's survival.

    It keeps its digits in both tails, and has derivatives of every order in both arguments, which
    may be arrays.
    """
    require_x64()
    shape, x = floats(shape, "shape"), floats(x, "x")
    verify([((shape > 0) & finite(shape), "shape must be positive and finite.")])
    verify([(x >= 0, "x must be 0 or more.")])
    return _log_gamma_survival(shape, x)


@compiled
def _log_gamma_survival(shape: Array, x: Array) -> Array:
    shape, x = jnp.broadcast_arrays(shape, x)
    far, plain = x > _FAR * (shape + 1), (x > 0) & (x < jnp.inf)
    root, near = jnp.sqrt(shape), plain & ~far
    log_ratio = jnp.where(near, jnp.log(jnp.where(near, x, 1.0)) - jnp.log(shape), 0.0)
    log_survival = tails(1 / root, root * log_ratio)[0]
    # Far out, a change of shape at a fixed x is a small difference of large changes in q and w.
    large, series = jnp.where(plain & far, x, _FAR * (shape + 1)), jnp.ones_like(x)
    for n in range(_FAR_TERMS, 0, -1):
        series = 1 + series * (shape - n) / large
    limit = (shape - 1) * jnp.log(large) - large - jax.lax.lgamma(shape) + jnp.log(series)
    ends = jnp.where((x >= 0) & (shape > 0), jnp.where(x > 0, -jnp.inf, 0.0), jnp.nan)
    return jnp.where(plain, jnp.where(far, limit, log_survival), ends)

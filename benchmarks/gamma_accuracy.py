"""The incomplete gamma function and its derivatives, against mpmath."""

import itertools
from typing import Any

import jax
import numpy as np
from scipy import stats
from timing import skipped

import altjax as aj

SHAPES = 10.0 ** np.arange(-3, 4.1, 0.5)
TAILS = [1e-200, 1e-30, 1e-6, 0.02, 0.3, 0.5]


def main() -> None:
    """Errors are relative, with derivatives taken in the logs of both arguments."""
    try:
        import mpmath
    except ImportError:
        skipped("the incomplete gamma function", "mpmath")
        return
    mpmath.mp.dps = 40

    def exact(log_shape: Any, log_x: Any) -> Any:
        shape, x = mpmath.exp(log_shape), mpmath.exp(log_x)
        if x < shape:
            return mpmath.log1p(-mpmath.gammainc(shape, 0, x, regularized=True))
        return mpmath.log(mpmath.gammainc(shape, x, regularized=True))

    each = [
        (a, side(p, a))
        for a in SHAPES
        for p in TAILS
        for side in (stats.gamma.ppf, stats.gamma.isf)
    ]
    points = np.log([point for point in each if point[1] > 1e-100])
    for orders in itertools.product(range(4), range(2)):
        function: Any = lambda a, x: aj.log_gamma_survival(jax.numpy.exp(a), jax.numpy.exp(x))  # noqa: E731
        for argument, order in enumerate(orders):
            for _ in range(order):
                function = jax.grad(function, argument)
        found = np.asarray(jax.jit(jax.vmap(function))(*points.T))
        right = np.array([float(mpmath.diff(exact, tuple(own), orders)) for own in points])
        errors = np.abs(found / right - 1)
        shape, x = np.exp(points[errors.argmax()])
        print(
            f"derivatives {orders}: median error {np.median(errors):.0e}, "
            f"worst {errors.max():.0e}, at shape {shape:.3g} and x {x:.3g}"
        )

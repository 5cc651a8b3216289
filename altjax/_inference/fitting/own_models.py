"""Safeguards for the search of a user's likelihood, whose cost and whose shape are unknown.

benchmarks/own_fits.py tests the constants.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from altjax._compile import work_of
from altjax._core.functions import holds_function
from altjax._models.base import AbstractModel
from altjax._models.capabilities import Can
from altjax._models.competing import Competing
from altjax._numerics.linalg import cholesky_inverse, matrix_product
from altjax._numerics.solvers.local_minima import LocalMinimum

# A likelihood that computes more numbers than this for each row is expensive. Closed formulas lie
# below it, even along a ramp, and an integral of a density far above.
_EXPENSIVE = 2000
# Its search gets this much work for each row, or so many iterations if that is more. The least is
# enough to walk along three parameters that the data determine well.
_WORK, _LEAST_ITERATIONS = 1e6, 100
# A maximum is probed where the log-likelihood should have fallen by this, absolute plus relative.
# That is far above rounding, and only a thousandth of a standard error away.
_ABSOLUTE_FALL, _RELATIVE_FALL = 5e-7, 1e-11
# It must fall by this share of that at least.
_LEAST_SHARE = 0.1

CUT_SHORT = (
    "This likelihood is expensive to compute, so the search for a higher maximum was cut short. "
    "Fit again from other values of start=, and keep the highest log-likelihood."
)


def is_own(model: AbstractModel) -> bool:
    """Return whether a user wrote more of the model than a transform of stress or of readings."""
    if isinstance(model, Competing):
        return any(map(is_own, model.causes.values()))
    return holds_function(model) and Can.VALID | Can.LINEAR not in model._shortcuts.can


def search_budget(loss: Callable[[Array], Array], point: Array, rows: int) -> float:
    """Return the budget of `WalkLimits`. It depends on the work per row, not on the rows."""
    work = work_of(loss, point) / rows
    return max(_WORK / work, _LEAST_ITERATIONS) if work > _EXPENSIVE else math.inf


def is_peak(loss: Callable[[Array], Array], minimum: LocalMinimum) -> Array:
    """Return whether the likelihood falls on every side, as its Hessian says that it must.

    Where a parameter has all but reached the end of its range, Newton's method sees a vanishing
    gradient and a positive curvature, and on long axes a short step. But outwards nothing falls.
    """
    fall = _ABSOLUTE_FALL + _RELATIVE_FALL * jnp.abs(minimum.value)
    steps = jnp.sqrt(2 * fall) * matrix_product(minimum.basis, cholesky_inverse(minimum.hessian)).T
    losses = jax.lax.map(loss, minimum.point[None, :] + jnp.vstack([steps, -steps]))
    return jnp.all(losses - minimum.value > _LEAST_SHARE * fall)

"""The root of a function on one branch: as far from a point as it is defined and keeps rising.

The method is Newton's with bisection, as in `roots.py`. Here the bracket grows outwards in bounded
steps, so that the search meets the end of the branch and does not leap to another.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from altjax._core.sharding import while_loop
from altjax._numerics.solvers.roots import differentiable_root
from altjax._numerics.special.elementary import value_and_slope

# A step is at most this share of the distance so far, plus the first step.
_GROWTH = 0.5
# Beyond so many first steps a branch has no end. To get there takes 85 steps.
_ENDLESS = 1e15
# That walk, and a bisection down to a few roundings, fit in so many steps.
_MOST_STEPS, _NARROWEST = 250, 1e-15
# One step in each period is not Newton's, in case those make slow progress.
_BISECTION_PERIOD = 8
# The search stops at the first relative residual. A narrow bracket holds a root below the second.
_TOLERANCE, _ACCEPTED_RESIDUAL = 1e-14, 1e-6


class _Search(NamedTuple):
    """Distances from the start along `side`, with the function's signed value at `inner`."""

    side: Array
    trial: Array
    inner: Array
    outer: Array
    height: Array
    done: Array
    steps: Array


def root_on_branch(
    function: Callable[[Array], Array], value: Array, start: Array, first_step: Array
) -> tuple[Array, Array]:
    """Return where a scalar function that rises at `start` equals `value`, and 0.

    If its branch ends before that, return the end, which may be infinite, and inf with the sign of
    the side on which it lies. Only a root has a derivative.
    """
    wanted, start, first_step = jax.lax.stop_gradient((value, start, first_step))
    size = jnp.where(jnp.isinf(wanted), 1.0, 1 + jnp.abs(wanted))

    def step(old: _Search) -> _Search:
        height, slope = value_and_slope(function, start + old.side * old.trial)
        side = jnp.where(old.steps == 0, jnp.sign(wanted - height), old.side)
        height, gap = side * height, side * (height - wanted)
        # Past a pole the function rises again, but from below.
        on_branch = (slope > 0) & (height >= old.height - _ACCEPTED_RESIDUAL * size)
        solved = on_branch & (jnp.abs(gap) <= _TOLERANCE * size)
        short = solved | (on_branch & (gap < 0))
        inner, outer = (
            jnp.where(short, old.trial, old.inner),
            jnp.where(short, old.outer, old.trial),
        )
        newton = old.trial - gap / slope
        usable = on_branch & (newton > inner) & (newton < outer)
        usable &= (old.steps % _BISECTION_PERIOD < _BISECTION_PERIOD - 1) | (outer == jnp.inf)
        trial = jnp.where(usable, newton, (inner + outer) / 2)
        trial = jnp.minimum(trial, (1 + _GROWTH) * inner + first_step)
        narrow = ~(outer - inner > _NARROWEST * (jnp.abs(start) + inner))
        done = solved | narrow | (inner > _ENDLESS * first_step) | (old.steps >= _MOST_STEPS)
        height = jnp.where(short, height, old.height)
        return _Search(side, trial, inner, outer, height, done, old.steps + 1)

    def search() -> tuple[Array, tuple[Array, Array]]:
        zero, inf = jnp.float64(0.0), jnp.float64(jnp.inf)
        first = _Search(zero, zero, zero, inf, -inf, jnp.array(False), zero)
        last = while_loop(lambda state: ~state.done, step, first)
        point = start + last.side * last.inner
        is_root = jnp.abs(last.height - last.side * wanted) < _ACCEPTED_RESIDUAL * size
        # An end within rounding of 0, as that of a logarithm, is 0.
        end = jnp.where(jnp.abs(point) < 10 * _NARROWEST * jnp.abs(start), 0.0, point)
        end = jnp.where(last.inner > _ENDLESS * first_step, last.side * inf, end)
        return jnp.where(is_root, point, start), (end, jnp.where(is_root, 0.0, last.side * inf))

    root, aux = differentiable_root(lambda x: function(x) - value, search, value, has_aux=True)
    end, missing = jax.lax.stop_gradient(aux)
    return jnp.where(missing == 0, root, end), missing

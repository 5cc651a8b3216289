"""Profile likelihood bounds on any smooth function of the parameters.

`drop` is the fall in log-likelihood from its maximum, in coordinates z where it is about z^2 / 2.
Its profile is the least drop at each value, or level, of a `quantity`. A bound is where the profile
reaches a given height: compare Venzon and Moolgavkar, A Method for Computing
Profile-Likelihood-Based Confidence Intervals (1988).

Here the quantity need not be a parameter. An augmented Lagrangian draws it towards a target level.
The minimiser may miss that level, but it lies exactly on the profile, and the updated multiplier is
the profile's slope. The penalty is scaled afresh for each target, so the quantity's scale does not
matter: a probability serves as well as its log odds.

Any point inside the region proves that the bound is at least as far. A search is conclusive only if
it also shows that the bound is no further, or that there is none.

The constants' values are empirical. benchmarks/fit_audit.py counts refused and wrong bounds.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.pytree import select, take
from altjax._core.sharding import while_loop
from altjax._numerics.linalg import cholesky_inverse, convex_inverse, matrix_product, product
from altjax._numerics.solvers.newton import damped_newton

Function: TypeAlias = Callable[[Array], Array]

# Each point of the profile is found by Newton's method, as for a sum of so many terms.
_NEWTON_SIZE, _NEWTON_ITERATIONS = 100.0, 30
# It has converged below this decrement. An unresolved quantity also needs it near its guess.
_CONVERGED_DECREMENT, _NEAR_GUESS = 1e-7, 1e-2
# Newton's method is preconditioned in the directions whose curvature exceeds this.
_STIFF = 1e4
# A quantity is resolved if its gradient exceeds this fraction of its value.
_RESOLVED = 1e-9
# Levels that differ by this fraction differ only by rounding.
_LEVEL_ROUNDING = 1e-15

# The penalty of `profile_at`, against a curvature of about one in the drop.
_FIXED_PENALTY = 300.0
# The penalty at the start of a search, which is raised by up to the square of the given ratio.
_START_PENALTY, _MOST_STEEPNESS_RATIO = 1e3, 1e3
# Later it is this factor times the multiplier, over a length that is at least the span if the trust
# radius allows. The floor keeps the multiplier and that length positive.
_PENALTY_FACTOR, _LEAST_SPAN, _PENALTY_FLOOR = 10, 0.3, 1e-3
# A step multiplies the multiplier by at most about this.
_MULTIPLIER_GROWTH = 3

# The trust radius grows to a multiple of an accepted move, or shrinks to a part of a rejected one.
_TRUST_GROWTH, _TRUST_DIVISOR = 3, 4
# Below the first trust radius the search is stuck, and below the second it stops.
_STUCK_TRUST, _LEAST_TRUST = 1e-3, 1e-7
# A point beyond the bound is accepted if it cuts the gap to this fraction.
_GAP_REDUCTION = 0.9
# Newton's step needs a drop above rounding, and a change of steepness needs a move of some length.
_LEAST_DROP, _MEASURABLE_MOVE = 1e-8, 1e-4
_MOST_ITERATIONS = 80
# Where the gradient has underflowed, points are tried along each axis at these multiples of the
# radius.
_PROBES = 2.0 ** np.arange(6)

# An open side is followed for this many standard errors, unless overflow or rounding comes first.
_FURTHEST = 500.0
# The profile has levelled off if it is concave, and would stay in the region if the quantity went
# this many times as far again. Rounding is worst where a search must stop, so a point withdraws
# that finding only if it has the second multiple of the gain at which it was made.
_HEADROOM, _FRESH_GAIN = 10.0, 1.1
# The elasticity is the relative gain in the quantity for a relative gain in distance, and is 1 for
# linear growth. Above this value the quantity is taken to grow without limit.
_GROWING = 0.1
# A stopped search is at the quantity's limit if only this fraction of its gain is left.
# What is left is extrapolated linearly, and divided by at most the factor if the gradient fades.
_AT_LIMIT, _MOST_BENDING = 1e-5, 300.0
# A quantity has saturated if its gradient is unresolved or negligible, and is still falling.
_NEGLIGIBLE_GRADIENT, _FALLING_TREND = 1e-100, -1e-3


class _ProfilePoint(NamedTuple):
    """A point of the profile.

    Attributes:
        slope: The profile's first derivative, per unit of `tangent`.
        curvature: Its second derivative.
        tangent: The direction of the profile's path, with a unit component along the gradient of
            the quantity.
        level: The quantity's value.
        steepness: The length of the quantity's gradient.
        drop_at_target: The profile at the level that was asked for, by linear extrapolation.
        basis: The preconditioner for a nearby point.
    """

    z: Array
    drop: Array
    slope: Array
    curvature: Array
    tangent: Array
    level: Array
    steepness: Array
    drop_at_target: Array
    converged: Array
    basis: Array


class _Guess(NamedTuple):
    """A point, the quantity's level there, and the length and direction of its gradient."""

    z: Array
    level: Array
    steepness: Array
    normal: Array


def _examined(quantity: Function, z: Array) -> _Guess:
    """Return the quantity and its gradient, however small that is."""
    level, gradient = jax.value_and_grad(quantity)(z)
    largest = jnp.max(jnp.abs(gradient))
    length = jnp.linalg.norm(gradient / largest)
    steepness = jnp.where(largest > 0, largest * length, largest)
    return _Guess(z, level, steepness, gradient / largest / length)


def _profile_point(
    drop: Function,
    quantity: Function,
    start: _Guess,
    basis: Array,
    multiplier: float | Array,
    penalty: float | Array,
    log_scale: bool | Array,
) -> _ProfilePoint:
    """Minimise the augmented Lagrangian whose target is the level of `start`.

    With `log_scale`, the penalty acts on the log of the quantity, which is then more nearly linear.
    A ridge of the likelihood can narrow by many orders of magnitude on the way to a bound. So
    Newton's method moves along the columns of `basis`, which each point adapts for the next.
    """
    guess, target, unit, normal = start
    # A probability of 1 - 1e-20 has a gradient, but no digits left to change.
    resolved = unit > _RESOLVED * jnp.abs(target)

    def residual_at(z: Array, level: Array) -> Array:
        plain, base = (level - target) * (1 / unit), jnp.where(log_scale, target, 1.0)
        log = jnp.log(jnp.where(log_scale, level * (1 / base), 1.0)) * (base / unit)
        return jnp.where(resolved, jnp.where(log_scale, log, plain), jnp.sum(normal * (z - guess)))

    def augmentation(residual: Array) -> Array:
        return residual * (penalty * residual / 2 - multiplier)

    def objective(move: Array) -> Array:
        z = guess + product(basis, move)
        return drop(z) + augmentation(residual_at(z, quantity(z)))

    result = damped_newton(
        objective, jnp.zeros_like(guess), jnp.float64(_NEWTON_SIZE), 0.0, _NEWTON_ITERATIONS
    )
    z, level, steepness, across = _examined(quantity, guess + product(basis, result.x))
    residual = residual_at(z, level)
    ratio = jnp.where(resolved, steepness / unit * jnp.where(log_scale, target / level, 1.0), 1.0)
    drop_here, slope = result.value - augmentation(residual), multiplier - penalty * residual
    response = product(basis, product(convex_inverse(result.hessian)[0], product(basis.T, across)))
    variance = jnp.sum(across * response)
    near = jnp.max(jnp.abs(z - guess)) < _NEAR_GUESS
    stiffness = result.hessian / _STIFF + matrix_product(basis.T, basis)
    adapted = matrix_product(basis, cholesky_inverse(stiffness))
    return _ProfilePoint(
        z=z,
        drop=drop_here,
        slope=slope * ratio,
        curvature=1 / variance - penalty * ratio**2,
        tangent=response / variance,
        level=level,
        steepness=steepness,
        drop_at_target=jnp.where(unit == 0, 0.0, drop_here - slope * residual),
        converged=(result.decrement < _CONVERGED_DECREMENT) & (resolved | near),
        basis=jnp.where(jnp.isfinite(jnp.sum(adapted)), adapted, basis),
    )


def profile_at(drop: Function, quantity: Function, z: Array) -> Array:
    """Return the profile at the level that the quantity has at z."""
    start, basis = _examined(quantity, z), jnp.eye(len(z))
    point = _profile_point(drop, quantity, start, basis, 0.0, _FIXED_PENALTY, False)
    return jnp.maximum(point.drop_at_target, 0.0)


class Extreme(NamedTuple):
    """How far a search took the quantity, at which point, and whether that is the bound."""

    level: Array
    z: Array
    conclusive: Array


class _Search(NamedTuple):
    """The state of a walk outwards along the profile.

    Attributes:
        base: The point from which steps are taken: `best`, or one just outside the region.
        best: The furthest point inside the region.
        central: The level from which the quantity's gain is counted.
        trust_radius: The longest move that is allowed.
        nonlinearity: How fast the steepness changes, on the scale that `log_scale` chooses.
        trend: The last change in the log of the steepness, on the way out.
        probed: How many points have been tried for want of a gradient.
        elasticity: That of the quantity, at the furthest point known to lie on the profile.
        flat_gain: The quantity's gain where the profile had last levelled off, or else 0.
        ceiling: The level of a plateau of the quantity just ahead, which may be inf; or else NaN.
    """

    base: _ProfilePoint
    best: _ProfilePoint
    central: Array
    trust_radius: Array
    nonlinearity: Array
    log_scale: Array
    trend: Array
    probed: Array
    elasticity: Array
    flat_gain: Array
    ceiling: Array
    done: Array
    iterations: Array

    def is_saturated(self) -> Array:
        """Return whether the quantity has met an asymptote, as a probability does at 0 and 1."""
        steepness = self.best.steepness
        vanished = (steepness < _RESOLVED * jnp.abs(self.best.level)) | (
            steepness < _NEGLIGIBLE_GRADIENT
        )
        return vanished & (self.trend < _FALLING_TREND)

    def is_open(self) -> Array:
        """Return whether the quantity grows without limit while the profile stays low."""
        stuck = (self.trust_radius < _STUCK_TRUST) | (self.iterations >= _MOST_ITERATIONS)
        far = self.flat_gain > _FURTHEST * self.best.steepness
        endless = far | (stuck & ((self.flat_gain > 0) | (self.ceiling == jnp.inf)))
        return endless & (self.elasticity > _GROWING)


def _gap(point: _ProfilePoint, radius: Array) -> Array:
    """Return how far inside the region a point is, on the scale of sqrt(2 drop)."""
    return radius - jnp.sqrt(2 * jnp.maximum(point.drop, 0.0))


def _newton_step(point: _ProfilePoint, radius: Array) -> Array:
    """Return Newton's step for sqrt(2 drop), which is nearly linear along the profile."""
    gap, rising = _gap(point, radius), (point.slope > 0) & (point.drop > _LEAST_DROP)
    return jnp.where(rising, gap * (radius - gap) / point.slope, jnp.inf)


def _after_step(
    old: _Search, guess: _Guess, new: _ProfilePoint, step: Array, radius: Array, tolerance: Array
) -> _Search:
    """Return the state after a step to `guess`, from which Newton's method went to `new`."""
    base, gap, first = old.base, _gap(new, radius), old.iterations == 0
    no_gradient, moved = ~(base.steepness > 0), jnp.abs(step) * jnp.linalg.norm(base.tangent)
    best = old.best._replace(level=jnp.where(first, guess.level, old.best.level))
    central = jnp.where(first & ~jnp.isfinite(old.central), guess.level, old.central)
    finite = jnp.isfinite(new.level + new.drop + jnp.sum(new.tangent)) & (new.steepness > 0)
    beyond = finite & (first | (new.level >= best.level - _LEVEL_ROUNDING * jnp.abs(new.level)))
    further, on_profile = beyond & (gap >= 0), beyond & new.converged & (new.slope > 0)
    closer = (
        on_profile
        & (gap < 0)
        & (no_gradient | (-gap < _GAP_REDUCTION * jnp.abs(_gap(base, radius))))
    )
    taken, advanced, best = further | closer, further & ~no_gradient, select(further, new, best)

    steeper = jnp.log(new.steepness / base.steepness)
    plain = jnp.abs(steeper / step)
    of_log = jnp.abs((steeper - jnp.log(new.level / base.level)) / step)
    measured, log_scale = (plain < jnp.inf) & (moved > _MEASURABLE_MOVE), of_log < plain / 2
    gain, distance = new.level - central, jnp.linalg.norm(new.z)
    outward = further & new.converged & (gain > 0)
    elasticity = new.steepness * distance / jnp.linalg.norm(new.tangent) / gain
    length = gain / new.steepness
    rise = (
        jnp.abs(new.slope) * length
        + jnp.maximum(new.curvature, 0.0) * jnp.minimum(length, _HEADROOM) ** 2
    )
    flat = rise + _LEAST_DROP < jnp.minimum(abs(new.drop), (radius**2 / 2 - new.drop) / _HEADROOM)
    fresh = outward & (flat | (gain > _FRESH_GAIN * old.flat_gain))
    blocked = (guess.steepness == 0) | (guess.level == jnp.inf)
    trust_radius = jnp.where(
        taken, jnp.maximum(old.trust_radius, _TRUST_GROWTH * moved), moved / _TRUST_DIVISOR
    )
    return _Search(
        base=select(taken, new, best),
        best=best,
        central=central,
        trust_radius=jnp.where(no_gradient, radius, trust_radius),
        nonlinearity=jnp.where(measured, jnp.where(log_scale, of_log, plain), old.nonlinearity),
        log_scale=jnp.where(measured, log_scale, old.log_scale),
        trend=jnp.where(advanced, jnp.log(new.steepness / old.best.steepness), 0.0),
        probed=old.probed + no_gradient,
        elasticity=jnp.where(fresh, elasticity, old.elasticity),
        flat_gain=jnp.where(fresh, jnp.where(flat, gain, 0.0), old.flat_gain),
        ceiling=jnp.where(blocked, guess.level, jnp.where(further, old.ceiling, jnp.nan)),
        done=on_profile & taken & (jnp.abs(gap) < tolerance),
        iterations=old.iterations + 1,
    )


class Task(NamedTuple):
    """One search for the greatest quantity whose drop is below radius^2 / 2.

    Attributes:
        start: A point in that region.
        central: The quantity at the estimate.
        to_beat: A level that another search has reached. From a lower start, the first step asks
            for it, which shows at once whether another branch of the profile is lower there.
        enough: A level at which the search may stop.
        tolerance: How near the radius it must come otherwise.
        needed: Whether to search at all.
    """

    start: Array
    radius: Array
    central: Array
    to_beat: Array
    enough: Array
    tolerance: Array
    needed: Array


def profile_bound(drop: Function, quantity: Function, task: Task) -> Extreme:
    """Return the result of a search. It has a first derivative in what the functions close over."""
    start, radius = jnp.where(task.needed, task.start, 0.0), task.radius
    axes = np.vstack([np.eye(len(start)), -np.eye(len(start))])
    probes = np.vstack([0 * axes[0], np.kron(_PROBES[:, None], axes)])

    def iteration(old: _Search) -> _Search:
        # Where the gradient has underflowed, points around the start must show the way.
        base, no_gradient = old.base, ~(old.base.steepness > 0)
        longest = old.trust_radius / jnp.linalg.norm(base.tangent)
        step = jnp.where(no_gradient, 0.0, jnp.clip(_newton_step(base, radius), -longest, longest))
        probe = start + radius * take(probes, old.probed)
        guess = _examined(quantity, jnp.where(no_gradient, probe, base.z + step * base.tangent))
        multiplier = base.slope + step * jnp.maximum(base.curvature, 0)
        # Off the profile the slope says nothing, and without a multiplier a step would fall back.
        least = jnp.where(base.converged | no_gradient, 0.0, radius)
        multiplier = jnp.clip(multiplier, least, _MULTIPLIER_GROWTH * jnp.abs(base.slope) + radius)
        span = jnp.minimum(old.trust_radius, jnp.maximum(jnp.abs(step), _LEAST_SPAN))
        penalty = _PENALTY_FACTOR * jnp.maximum(multiplier, _PENALTY_FLOOR)
        penalty *= old.nonlinearity + 1 / jnp.maximum(span, _PENALTY_FLOOR)
        # Where the quantity is far steeper than on the way there, a weak penalty would not hold it.
        target = jnp.where(no_gradient, jnp.maximum(guess.level, task.to_beat), guess.level)
        gain = target - task.central
        ratio = jnp.nan_to_num(jnp.where(gain > 0, guess.steepness * radius / gain, 1.0))
        holding = _START_PENALTY * jnp.clip(ratio, 1, _MOST_STEEPNESS_RATIO) ** 2
        new = _profile_point(
            drop,
            quantity,
            guess._replace(level=target),
            base.basis,
            multiplier,
            jnp.where(no_gradient, holding, penalty),
            old.log_scale,
        )
        return _after_step(old, guess, new, step, radius, task.tolerance)

    def is_lost(state: _Search) -> Array:
        tries = jnp.where(state.best.level < task.to_beat, 1, len(probes))
        return ~(state.base.steepness > 0) & (state.probed >= tries)

    def searching(state: _Search) -> Array:
        over = state.done | state.is_open() | state.is_saturated() | is_lost(state)
        over |= (state.best.level > task.enough) | jnp.isinf(state.best.level)
        stopped = (state.trust_radius <= _LEAST_TRUST) | (state.iterations >= _MOST_ITERATIONS)
        return task.needed & ~over & ~stopped

    zero, no, none = jnp.float64(0.0), jnp.array(False), jnp.int32(0)
    ones, basis = jnp.ones_like(start), jnp.eye(len(start))
    blank = _ProfilePoint(start, zero, zero, zero, ones, zero, zero, zero, no, basis)
    first = _Search(
        base=blank,
        best=blank,
        central=task.central,
        trust_radius=radius + zero,
        nonlinearity=zero,
        log_scale=no,
        trend=zero,
        probed=none,
        elasticity=zero + jnp.nan,
        flat_gain=zero,
        ceiling=zero + jnp.nan,
        done=no,
        iterations=none,
    )
    last = jax.lax.stop_gradient(while_loop(searching, iteration, first))

    end = select(last.done, last.base, last.best)
    # One more Newton step, which also carries the bound's derivative (the envelope theorem).
    sensitivity = jnp.where(last.done, end.steepness / end.slope, 0.0)
    bound = quantity(end.z) + sensitivity * (radius**2 / 2 - drop(end.z))
    unbounded = ~last.done & last.is_open()
    # The quantity may have a limit or a maximum within the region, or be the same throughout.
    distance = jnp.linalg.norm(end.z)
    left = end.steepness * distance / jnp.clip(last.nonlinearity * distance, 1, _MOST_BENDING)
    left = jnp.fmin(left, jnp.abs(last.ceiling - end.level))
    greatest = last.is_saturated() | (left < _AT_LIMIT * (end.level - last.central)) | is_lost(last)
    conclusive = last.done | unbounded | greatest | (end.level == jnp.inf)
    return Extreme(jnp.where(unbounded, jnp.inf, bound), end.z, conclusive)

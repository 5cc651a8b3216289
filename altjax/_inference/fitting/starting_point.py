"""Where Newton's method begins a fit, and with what preconditioner.

If the likelihood may have several local maxima, the start is the highest that a wider search finds.
The constants' values are empirical, and benchmarks/fit_audit.py and event_audit.py test them.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from altjax._core import limits
from altjax._core.parameters import Parameters, Values
from altjax._core.pytree import map_each, take
from altjax._core.sharding import varying
from altjax._core.status import Status, first_status
from altjax._experiment.data.life import LifeData
from altjax._experiment.data.rows import AbstractData
from altjax._inference.fitting.likelihood import total, total_along
from altjax._inference.fitting.own_models import is_own, is_peak, search_budget
from altjax._models.base import AbstractModel
from altjax._models.competing import Competing
from altjax._numerics.linalg import orthonormalise, product
from altjax._numerics.solvers.local_minima import MINIMA_KEPT, WalkLimits, both_ways, lowest_minima
from altjax._numerics.solvers.newton import NewtonResult, damped_newton
from altjax._observations.base import Start
from altjax._observations.kinds import observation_of
from altjax._observations.lifetimes.causes import apart

# Beyond such a shape, rounding decides the likelihood.
_GREATEST_SHAPE = 1e10
# Below this scale of a reparametrisation, the Hessian cannot tell a maximum from a limit.
_LEAST_SCALE = 1e-5
# Long data are first fitted on every so many rows. This is prime, since rows often repeat their
# stresses in a cycle.
_STRIDE = 61
# The depth and limits of the joint search of causes, for failures whose cause is masked.
_SHARED_DEPTH, _SHARED_REACH = 4.0, WalkLimits(20.0, 60)
# Up to so many parameters, every multimodal axis is followed. A step costs the square of their
# number, so beyond that the axes become fewer, and the work stays the same.
_ALL_AXES = 24
# A preliminary search gets so many iterations, and its maximum is used only within this distance.
_SHORT_SEARCH, _NEARBY = 20, 3
# A search that fails this far from where it began has run off towards infinity.
_DIVERGED_DISTANCE = 8


class StartingPoint(NamedTuple):
    """The coordinates `origin + basis @ z` in which Newton's method starts from z = 0.

    Attributes:
        basis: The preconditioner, an upper triangular matrix.
        initial: The first guess, before any search.
        units: How much of each parameter makes a large move there.
        rivals: With their gaps and axes, as in `Maximum`. An entry is NaN where it is the same as
            the estimate's.
        result: The result of Newton's method, if a wider search has it already.
        cut_short: Whether that search ran out of its budget.
    """

    origin: Array
    basis: Array
    initial: Array
    units: Array
    status: Array
    rivals: Array
    rival_gaps: Array
    rival_axes: Array
    result: NewtonResult | None = None
    cut_short: Array | bool = False


def loss_in(
    start: StartingPoint, model: AbstractModel, data: AbstractData, fixed: Values
) -> Callable[[Array], Array]:
    """Return the negative log-likelihood as a function of the start's coordinates."""
    log_likelihood = total_along(
        model,
        lambda z: model._parameters.completed(fixed, start.origin + product(start.basis, z)),
        data,
    )
    return lambda z: -log_likelihood(z)


def starting_point(
    model: AbstractModel, data: AbstractData, known: Values, fixed: Values, valid: Array
) -> StartingPoint:
    """Return where to start.

    Long data with one maximum start from the fit to a few of their rows, if that fit succeeds.
    """
    from_all_rows = functools.partial(_from_data, model, data, known, fixed, valid)
    if not data._is_long(1):
        return from_all_rows()
    few = data._each_column(lambda column: column[::_STRIDE])
    start = _from_data(model, few, known, fixed, valid)
    if start.result is not None:
        return from_all_rows()
    moved, solved = _near_the_maximum(start, model, few, fixed)
    return jax.lax.cond(solved, lambda: varying(moved), lambda: varying(from_all_rows()))


def _near_the_maximum(
    start: StartingPoint, model: AbstractModel, data: AbstractData, fixed: Values
) -> tuple[StartingPoint, Array]:
    """Return the start moved to a maximum that a short search finds nearby, and whether it did."""
    loss, zero = loss_in(start, model, data, fixed), varying(jnp.zeros(len(start.origin)))
    result = damped_newton(loss, zero, jnp.sum(data._weights()), max_iterations=_SHORT_SEARCH)
    solved = (result.status == Status.SUCCESS) & (start.status == Status.SUCCESS)
    solved &= jnp.max(jnp.abs(result.x)) < _NEARBY
    step = jnp.where(solved, product(start.basis, result.x), 0.0)
    return start._replace(origin=start.origin + step), solved


def _for_competing_causes(
    model: Competing, data: LifeData, known: Values, fixed: Values, valid: Array
) -> StartingPoint:
    """Return the start for competing causes, each of which finds its own maximum and rivals.

    Failures whose cause is masked can be attributed in several ways, so they need a joint search.
    """
    datasets = apart(model, data)
    problems = [
        (part, rows, given, kept)
        for (part, given), (_, kept), rows in zip(
            model._parts(known), model._parts(fixed), datasets, strict=True
        )
        if part._parameters.without(kept)
    ]

    def of_cause(problem: tuple[AbstractModel, LifeData, Values, Values]) -> StartingPoint:
        part, rows, given, kept = problem
        start = _from_data(part, rows, given, kept, valid)
        # A joint iteration in many parameters costs more than all the causes' own iterations.
        if start.result is None and model._parameters.size > limits.UNROLLED:
            start = _near_the_maximum(start, part, rows, kept)[0]
        return start._replace(result=None)

    of_causes = map_each(of_cause, problems)
    origins, bases, starts, sizes, statuses, rivals, gaps, axes, _, cuts = zip(
        *of_causes, strict=True
    )
    status = first_status(*((code != Status.SUCCESS, code) for code in statuses))
    origin, basis = jnp.concatenate(origins), block_diag(*bases)
    origin = jnp.where(jnp.isnan(origin).any(), jnp.nan, origin)
    shared = sum(rows._events() for rows in datasets) > data._events()
    start = Start(
        origin[None, :], jnp.zeros_like, depth=shared * _SHARED_DEPTH, reach=_SHARED_REACH
    )
    initial, units = jnp.concatenate(starts), jnp.concatenate(sizes)
    plain = StartingPoint(origin, basis, initial, units, status, origin, origin, origin)
    joint = _at_highest_maximum(model, data, fixed, start, 0 * origin[:1], plain, lambda _: basis)

    in_part = block_diag(*(np.ones(points.shape) for points in rivals)) > 0
    separate = (
        jnp.where(in_part, block_diag(*rivals), jnp.nan),
        jnp.concatenate(gaps),
        block_diag(*axes),
    )
    others = jax.tree.map(lambda *both: jnp.concatenate(both), separate, joint[5:8])
    # The local maxima come first, highest first.
    ridge = np.concatenate(
        [np.arange(len(rows)) >= MINIMA_KEPT - 1 for rows in (*rivals, joint.rivals)]
    )
    order = jnp.argsort(jnp.where(ridge, jnp.inf, jnp.minimum(others[1], 1e300)))
    points, gaps, axes = take(others, order)
    cut_short = functools.reduce(operator.or_, cuts, joint.cut_short)
    return joint._replace(rivals=points, rival_gaps=gaps, rival_axes=axes, cut_short=cut_short)


def _from_data(
    model: AbstractModel, data: AbstractData, known: Values, fixed: Values, valid: Array
) -> StartingPoint:
    if isinstance(model, Competing) and isinstance(data, LifeData) and len(model.causes) > 1:
        return _for_competing_causes(model, data, known, fixed, valid)
    free, weights = model._parameters.without(fixed), data._weights()
    start = observation_of(model).start(model, data, known, fixed)
    candidates = jnp.where(valid & ~jnp.asarray(start.has_no_estimate), start.candidates, jnp.nan)

    def axes(origin: Array) -> tuple[Array, Array]:
        moving = free.without(start.unitless).size
        if not moving:
            return jnp.eye(free.size), jnp.array(True)
        columns = start.slopes(origin)[:, :moving]
        usable = jnp.where(jnp.isfinite(columns), columns, 0.0)
        basis, _, independent = orthonormalise(usable, weights / jnp.sum(weights))
        return block_diag(basis, jnp.eye(free.size - moving)), independent

    loss = _loss(model, data, fixed, start)
    values = jax.lax.map(loss, candidates) if len(candidates) > 1 else 0 * candidates[:, 0]
    initial = candidates[jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))]
    basis, independent = axes(initial)
    status = first_status(
        (start.has_no_estimate, Status.NO_FINITE_ESTIMATE), (~independent, Status.NOT_IDENTIFIABLE)
    )
    units = jnp.max(jnp.abs(basis), axis=1)
    plain = StartingPoint(
        initial, basis, initial, units, status, candidates[:0], values[:0], candidates[:0]
    )
    if not start.multimodal and len(candidates) == 1:
        return plain
    # The axes of a linear relation are the same everywhere.
    axes_at = (lambda _: basis) if start.reliable else (lambda point: axes(point)[0])
    start = start._replace(candidates=candidates)
    return _at_highest_maximum(model, data, fixed, start, values, plain, axes_at)


def _loss(
    model: AbstractModel, data: AbstractData, fixed: Values, start: Start
) -> Callable[[Array], Array]:
    shapes = model._parameters.without(fixed).mask(start.unitless) & start.reliable

    def loss(working: Array) -> Array:
        lost = jnp.any(shapes & (jnp.abs(working) > np.log(_GREATEST_SHAPE)))
        return jnp.where(
            lost, jnp.nan, -total(model, model._parameters.completed(fixed, working), data)
        )

    return loss


def _walked_axes(free: Parameters, multimodal: tuple[str, ...]) -> list[int]:
    """Return the entries along which the profile likelihood is followed, scalars first."""
    axes = [
        int(axis)
        for name in sorted(multimodal, key=lambda name: math.prod(free[name].shape))
        for axis in np.flatnonzero(free.mask([name]))
    ]
    return axes[: max(1, _ALL_AXES**3 // free.size**2)]


def _at_highest_maximum(
    model: AbstractModel,
    data: AbstractData,
    fixed: Values,
    start: Start,
    values: Array,
    plain: StartingPoint,
    axes_at: Callable[[Array], Array],
) -> StartingPoint:
    """Return the start at the highest maximum. `values` are the losses at the candidates."""
    free, candidates = model._parameters.without(fixed), start.candidates
    loss, basis = _loss(model, data, fixed, start), plain.basis
    multimodal = _walked_axes(free, start.multimodal or tuple(free))
    reach = start.reach
    if unknown_form := set(start.multimodal or free) == set(free) and is_own(model):
        reach = reach._replace(budget=search_budget(loss, plain.origin, len(data)))
    search = multimodal, jnp.sum(data._weights()), start.depth, reach
    if (reparametrisation := start.reparametrisation) is None:
        minima, ridge_ends, cut_short = lowest_minima(loss, candidates, values, axes_at, *search)
    else:
        minima, ridge_ends, cut_short = lowest_minima(
            lambda u: loss(reparametrisation.to_original(u)),
            jax.vmap(reparametrisation.from_original)(candidates),
            values,
            lambda _: reparametrisation.axes(basis),
            *search,
        )

    def is_valid_model(working: Array) -> Array:
        params, success = model._parameters.completed(fixed, working), jnp.int32(Status.SUCCESS)
        return (
            observation_of(model).fit_status(model, params, data, success) != Status.INVALID_MODEL
        )

    # A user's likelihood may rise without limit, as at a threshold, or where it is no distribution.
    # Then a true local maximum is the estimate, and the other is only its rival.
    points, values = jax.tree.map(
        lambda *both: jnp.concatenate(both), (minima.point, minima.value), ridge_ends
    )
    if reparametrisation is not None:
        points = jax.vmap(reparametrisation.to_original)(points)
    values = jnp.where(jax.lax.map(is_valid_model, points), values, jnp.inf)
    eligible = minima.is_stationary | start.reliable
    if model._shortcuts.multimodal:  # The limits of such a family are laws with a threshold.
        solved = minima.status == Status.SUCCESS
        eligible = solved | ~jnp.any(solved)
    best = jnp.argmax(eligible & (values[:MINIMA_KEPT] < jnp.inf))
    chosen, others = take(minima, best), np.arange(len(values) - 1)
    if reparametrisation is not None:
        chosen = reparametrisation.restored(chosen, points[best], basis)
        squeezed = ~(jnp.min(reparametrisation.shift_and_scale(chosen.point)[1]) > _LEAST_SCALE)
        lost = jnp.where(squeezed, jnp.int32(Status.NO_FINITE_ESTIMATE), chosen.status)
        chosen = chosen._replace(status=lost)
    if unknown_form:
        level = (chosen.status == Status.SUCCESS) & ~is_peak(loss, chosen)
        lost = jnp.where(level, jnp.int32(Status.NO_FINITE_ESTIMATE), chosen.status)
        chosen = chosen._replace(status=lost)
        # Such a parameter may have begun near its end, so only the next step shows which it is.
        behind = chosen.point - product(chosen.basis, chosen.direction)
        plain = plain._replace(initial=jnp.where(level, behind, plain.initial))
    distance = jnp.max(jnp.abs(chosen.point - plain.initial) / plain.units)
    far = distance > _DIVERGED_DISTANCE
    status = first_status(
        (plain.status != Status.SUCCESS, plain.status),
        (far | (chosen.status == Status.NO_FINITE_ESTIMATE), Status.NO_FINITE_ESTIMATE),
    )
    others = others + (best <= others)
    ridges = jnp.pad(both_ways(free.size, multimodal), ((MINIMA_KEPT - 1, 0), (0, 0))) * (
        start.depth > 0
    )
    rivals = points[others], values[others] - chosen.value, ridges
    result = chosen.from_point()
    return StartingPoint(
        chosen.point, chosen.basis, plain.initial, plain.units, status, *rivals, result, cut_short
    )

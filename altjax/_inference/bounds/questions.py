"""Estimates with bounds for a query to a fit, whose arguments may be arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import compiled, first_axes
from altjax._core import limits
from altjax._core.precision import floats, scalar
from altjax._core.pytree import mapped, take
from altjax._core.status import (
    InputError,
    SolveError,
    Status,
    fail,
    has_failed,
    is_traced,
    verify,
    warn,
)
from altjax._core.types import Number, PyTree
from altjax._experiment.data.rows import AbstractData
from altjax._experiment.free import by_stress, frees
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.builtin import Uses
from altjax._inference.bounds import bootstrap
from altjax._inference.bounds.asked_stresses import review_against_data
from altjax._inference.bounds.estimates import Estimate
from altjax._inference.bounds.intervals import (
    PROFILED,
    SIMULATED,
    Bounds,
    Method,
    Sides,
    bounds,
    level_check,
    require_options,
)
from altjax._inference.bounds.quantities import AbstractQuantity
from altjax._inference.fitting.maximise import Maximum
from altjax._models.base import AbstractModel
from altjax._models.relations.units import review_form

# The default of every public method.
_REPLICATIONS = 2000


class Question(NamedTuple):
    """Quantities stacked along one axis, which unfolds to `shape`; `asked` labels each.

    `stresses` are those that the user gave, to be compared with the data's.
    """

    name: str
    quantities: AbstractQuantity
    shape: tuple[int, ...]
    asked: dict[str, Any]
    stresses: tuple[Uses, ...] = ()


class Options(NamedTuple):
    """How bounds are to be found. `Fit` describes each."""

    level: Number
    method: Method
    sides: Sides
    key: Array | None
    replications: int
    throw: bool


def question(
    model: AbstractModel,
    name: str,
    make: Callable[..., AbstractQuantity],
    cause: str | None = None,
    **arguments: Uses | None,
) -> Question:
    """Return the quantities `make(cause, **arguments)` for each element of the arguments.

    Arrays are broadcast against one another, and profiles are shared by all elements.
    """
    if any(value is None for key, value in arguments.items() if "stress" in key):
        model._review(None)
    arguments = {name: value for name, value in arguments.items() if value is not None}
    profiles = {k: v for k, v in arguments.items() if isinstance(v, AbstractProfile)}
    arrays = {k: by_stress(floats, v, k) for k, v in arguments.items() if k not in profiles}
    if frees(profiles):
        raise InputError("This stress cannot be Free: give a number or a complete profile.")
    stresses = tuple(value for key, value in (arrays | profiles).items() if "stress" in key)
    for stress in stresses:
        review_form(model, stress._levels() if isinstance(stress, AbstractProfile) else stress)
    name += "".join(f", {key} {value}" for key, value in profiles.items() if not is_traced(value))
    try:
        shape = np.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(arrays)))
    except ValueError:
        raise InputError(f"The shapes of {' and '.join(arrays)} do not broadcast.") from None
    limits.enforce(int(np.prod(shape)), limits.ROWS, "points", "Ask about fewer at a time.")
    asked = jax.tree.map(lambda leaf: leaf + np.zeros(shape), arrays)
    if not shape:
        quantity = make(cause, **arrays, **profiles)
        if not arguments:  # A target holds its own stress.
            given = (getattr(target, "stress", None) for target in quantity.targets)
            stresses = tuple(stress for stress in given if stress is not None)
        quantities = jax.tree.map(lambda leaf: leaf[None], quantity)
        return Question(name, quantities, shape, asked, stresses)
    flat = jax.tree.map(lambda leaf: leaf.ravel(), asked)
    return Question(name, _each_row(flat, profiles, make=make, cause=cause), shape, asked, stresses)


@compiled
def _each_row(
    rows: dict[str, PyTree],
    shared: dict[str, AbstractProfile],
    *,
    make: Callable[..., AbstractQuantity],
    cause: str | None,
) -> AbstractQuantity:
    return jax.vmap(lambda row: make(cause, **row, **shared))(rows)


def answer(
    model: AbstractModel,
    maximum: Maximum,
    fixed: tuple[str, ...],
    data: AbstractData,
    asked: Question,
    options: Options,
) -> Estimate:
    """Return the estimate and bounds of each quantity that is asked for."""
    level, method, sides, key, replications, throw = options
    require_options(method, sides)
    level = scalar(level, "level")
    verify([level_check(level, sides)])
    _warn_of_unused(asked.quantities, options)
    review_against_data(model, data, asked.stresses)
    batch = np.shape(maximum.status)
    if method in PROFILED:
        work = int(np.prod(asked.shape)) * data.time.size
        cure = 'Ask about fewer points at a time, or use method="wald".'
        limits.enforce(work, limits.PROFILED_ROWS, "points times rows of data", cure)
    pivots = replicates = refits = censoring = rows = None
    if method in SIMULATED:
        given = model, maximum, fixed, data, asked.quantities
        try:
            values, pivots, refits, censoring = bootstrap.repeats(key, *given, method, replications)
            replicates = values.reshape(len(values), *asked.shape)
        except SolveError:
            if throw:
                raise
            # The fit failed, or most refits did. The cheapest method gives that status with NaN.
            status = jnp.int32(maximum.status or Status.NO_FINITE_ESTIMATE)
            maximum, method = maximum._replace(status=status), "wald"
    if method in PROFILED:
        rows = data if batch else data._padded()
    result = _all_bounds(
        model,
        maximum,
        rows,
        asked.quantities,
        level,
        pivots,
        fixed=fixed,
        method=method,
        sides=sides,
        shape=asked.shape,
    )
    labels = jax.tree.map(lambda leaf: leaf + np.zeros((*batch, *asked.shape)), asked.asked)
    estimate = Estimate(
        *(*result[:4], level, replicates, result.status, labels, refits, data._events()),
        *(options.method, sides, asked.name, censoring, data._noun),
    )
    if throw and not batch and not has_failed(maximum.status) and has_failed(result.status):
        if estimate.status == Status.INVALID_INPUT and not is_traced((maximum, asked.quantities)):
            for row in range(int(np.prod(asked.shape))):
                for target in take(asked.quantities, row).targets:
                    verify(target._checks(model, maximum.params))
        scale = getattr(asked.quantities, "scale", None)
        outside = f" On the {scale} scale it must lie within that scale's range." * bool(scale)
        undefined = estimate.status == Status.NO_FINITE_ESTIMATE and asked.quantities.why_undefined
        fail(result.status, undefined or estimate.message + outside)
    return estimate


def _warn_of_unused(quantities: AbstractQuantity, options: Options) -> None:
    """Warn of each option that the method has no use for."""
    simulating = {
        "key=": options.key is not None,
        "replications=": not np.array_equal(options.replications, _REPLICATIONS),
    }
    if options.method not in SIMULATED and (unused := [k for k, v in simulating.items() if v]):
        warn(
            f'method="{options.method}" simulates nothing, so it ignores {" and ".join(unused)}. '
            'For simulated bounds, give method="calibrated".'
        )
    if options.method == "wald-symmetric" and getattr(quantities, "scale", None):
        warn('Symmetric bounds are built on no scale=, and may leave its range. Use method="wald".')


@compiled
def _all_bounds(
    model: AbstractModel,
    maximum: Maximum,
    data: AbstractData | None,
    quantities: AbstractQuantity,
    level: Array,
    pivots: Array | None,
    *,
    fixed: tuple[str, ...],
    method: str,
    sides: str,
    shape: tuple[int, ...],
) -> Bounds:
    def of_one_fit(model: AbstractModel, maximum: Maximum, data: AbstractData | None) -> Bounds:
        one = functools.partial(bounds, model, maximum, fixed, data, method=method, sides=sides)
        each = mapped(one, math.prod(shape), (first_axes(quantities), None, 1))(
            quantities, level, pivots
        )
        return jax.tree.map(lambda a: a.reshape(shape), each)._replace(status=jnp.max(each.status))

    for _ in np.shape(maximum.status):
        of_one_fit = jax.vmap(of_one_fit, (first_axes(model), 0, 0))
    return of_one_fit(model, maximum, data)

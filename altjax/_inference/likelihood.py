"""The log-likelihood of a data set."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from altjax._experiment.data import LifeData, require_data
from altjax._experiment.segments import Segments
from altjax._models.base import AbstractModel, require_model
from altjax._models.parameters import Params
from altjax._numerics.special import log1mexp
from altjax._runtime.compiling import compiled
from altjax._runtime.status import Check, gated, holds, is_traced, verify


def log_likelihood(model: AbstractModel, params: Params, data: LifeData) -> Array:
    """The log-likelihood of all the data: a pure JAX function, for samplers and pipelines."""
    review(model, data)
    params = model._params(params)
    verify(model._param_checks(params))
    value, valid = _checked_total(model, params, data._padded())
    if not is_traced(valid) and not valid:
        verify(stress_checks(model, params, data))
    return value


@compiled()
def _checked_total(model: AbstractModel, params: Params, data: LifeData) -> tuple[Array, Array]:
    valid = holds([*model._param_checks(params), *data._checks()])
    valid &= holds(stress_checks(model, params, data))
    return jnp.where(valid, total(model, *gated(valid, (params, data))), jnp.nan), valid


def density_doubt(model: AbstractModel, params: Params, data: LifeData) -> str | None:
    """A user's density may lack a constant and still fit, but then it compares with no other."""
    if model._built_in or _density_error(model, params, data._padded()) < 1e-4:
        return None
    return (
        "The model's density is not the derivative of its distribution in time, so its "
        "log-likelihood compares with no other. Is a factor such as 1 / time missing?"
    )


@compiled()
def _density_error(model: AbstractModel, params: Params, data: LifeData) -> Array:
    errors = data._map(lambda profile, time: model._density_error(params, time, profile), data.time)
    return jnp.max(jnp.where(data.upper == data.time, errors, 0.0))


def review(model: Any, data: Any) -> None:
    require_model(model)
    require_data(data)
    for levels in data._levels():
        model._review(levels)


def stress_checks(model: AbstractModel, params: Params, data: LifeData) -> Iterator[Check]:
    messages: list[Any] = []

    def row(profile: Segments, time: Array) -> list[Array]:
        checks = list(model._stress_checks(params, profile, time))
        messages.extend(message for _, message in checks)
        return [jnp.all(ok) for ok, _ in checks]

    for ok, message in zip(data._map(row, data.time), messages, strict=True):
        yield ok, lambda i, message=message: f"{message} See row {i + 1} (index {i})."  # type: ignore[misc]


def interval_log_probability(
    model: AbstractModel, params: Params, lower: Array, upper: Array, profile: Segments
) -> Array:
    """The log of the chance of failing in (lower, upper], with upper finite and above lower."""
    outlived = model._log_survival_from_zero(params, lower, profile)
    return outlived + log1mexp(model._log_survival(params, upper, profile) - outlived)


def total(model: AbstractModel, params: Params, data: LifeData) -> Array:
    def exact(profile: Segments, time: Array, failed: Array) -> Array:
        return model._log_likelihood(params, time, failed, profile)

    def bounded(profile: Segments, lower: Array, upper: Array) -> Array:
        between, seen = (upper > lower) & (upper < jnp.inf), lower > 0
        own, *bounds = gated(between, (params, lower, upper, profile))
        inside = interval_log_probability(model, own, *bounds)
        own, time, profile = gated(~between & seen, (params, lower, profile))
        plain = model._log_likelihood(own, time, upper == lower, profile)
        return jnp.where(between, inside, jnp.where(seen, plain, 0.0))

    if data._upper is None:
        terms = data._map(exact, data.time, data.failed)
    else:
        terms = data._map(bounded, data.time, data._upper)
    weights = data._weights()
    return jnp.sum(weights * jnp.where((weights == 0) & jnp.isinf(terms), 0.0, terms))

"""The log-likelihood of a data set."""

from collections.abc import Callable, Iterator

import jax.numpy as jnp
from jax import Array

from altjax._compile import compiled
from altjax._core.parameters import Values
from altjax._core.pytree import replace
from altjax._core.status import Check, InputError, gated, holds, is_traced, verify
from altjax._core.types import Params
from altjax._experiment.data.degradation import DegradationData
from altjax._experiment.data.life import LifeData
from altjax._experiment.data.rows import AbstractData, require_data
from altjax._models.base import AbstractModel, require_model
from altjax._models.relations.one_stress import SEVERAL_STRESSES
from altjax._models.relations.units import review_together
from altjax._numerics.block_sums import block_sum
from altjax._observations.kinds import observation_of

# Long data are summed in blocks of this many rows. The size is empirical.
_BLOCK = 2048


def log_likelihood(model: AbstractModel, params: Params, data: LifeData | DegradationData) -> Array:
    """The log-likelihood of all the data: a pure JAX function, for samplers and pipelines."""
    review(model, data)
    values = model._parameters.read(params)
    verify(model._parameters.checks(values))
    value, valid = _checked_total(model, values, data._padded())
    if not is_traced(valid) and not valid:
        verify(observation_of(model).data_checks(model, values, data))
    return value


@compiled
def _checked_total(model: AbstractModel, params: Values, data: AbstractData) -> tuple[Array, Array]:
    valid = holds(input_checks(model, params, data))
    return jnp.where(valid, total(*gated(valid, (model, params, data))), jnp.nan), valid


def input_checks(model: AbstractModel, given: Values, data: AbstractData) -> Iterator[Check]:
    """Check the values of some or all parameters, the data, and that the model allows the data."""
    yield from model._parameters.checks(given)
    yield from data._checks()
    params = {**model._parameters.neutral(), **given}
    yield from observation_of(model).data_checks(model, params, data)


def review(model: AbstractModel, data: AbstractData) -> None:
    require_model(model)
    require_data(data, observation_of(model).data_type)
    review_together(model, data._levels())
    if model._takes_stress is False and not is_traced(data.stress) and data._only_level() is None:
        raise InputError(SEVERAL_STRESSES)


def total(model: AbstractModel, params: Values, data: AbstractData) -> Array:
    terms = observation_of(model).log_likelihoods(model, params, data)
    weights = data._cluster_weights()
    return jnp.sum(weights * jnp.where((weights == 0) & jnp.isinf(terms), 0.0, terms))


def total_along(
    model: AbstractModel, params_at: Callable[[Array], Values], data: AbstractData
) -> Callable[[Array], Array]:
    """Return `total` as a function of a solver's coordinates, quick to differentiate twice."""
    # Under a profile each block would repeat the work on its segments.
    if not data._is_long(model._parameters.size) or not data._is_constant():
        return lambda z: total(model, params_at(z), data)
    blocks = data._blocks(_BLOCK)
    return lambda z: block_sum(
        lambda z, block: total(model, params_at(z), replace(data, **block)), z, blocks
    )

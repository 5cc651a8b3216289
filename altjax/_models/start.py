"""A first guess at a model's parameters from censored data."""

import jax
import jax.numpy as jnp
from jax import Array

from altjax._experiment.data import LifeData
from altjax._experiment.segments import Segments
from altjax._models.distributions import AbstractDistribution
from altjax._models.exposure import log_exposure
from altjax._models.parameters import Params
from altjax._models.relations import AbstractRelation
from altjax._numerics.linalg import orthonormalise, product


def typical_times(data: LifeData) -> Array:
    """One positive time for each row: the middle of an interval."""
    if data._upper is None:
        return data.time
    times = jnp.where(data.failed, (data.time + data._upper) / 2, data.time)
    return jnp.where(times > 0, times, jnp.max(times))


def regression_start(
    life: AbstractDistribution,
    relation: AbstractRelation,
    data: LifeData,
    params: Params,
    known: Params,
) -> Params:
    """Least squares on log times, then the shift of scale at which a Weibull fit would balance.

    Under changing stress the slopes stay as they are: late failures see high stress, so least
    squares would give them the wrong sign.
    """
    names = [name for name in relation.parameter_names if name not in known]
    working = relation._to_working(params, names)
    weights = data._weights() / jnp.sum(data._weights())
    failing = jnp.sum(weights * data.failed)

    def mean(values: Array) -> Array:
        return jnp.sum(weights * values)

    def row(profile: Segments, time: Array) -> tuple[Array, Array]:
        def log_scale(working: Array) -> Array:
            moved = {**params, **relation._from_working(working, names)}
            return relation._log_scale(moved, profile._stress(time))

        slopes = jax.jacfwd(log_scale)(working) if names else working
        return log_exposure(relation, params, time, profile), slopes

    residuals, slopes = data._map(row, typical_times(data))
    basis, columns = jnp.zeros((0, 0)), list[Array]()
    if names:
        basis, columns, _ = orthonormalise(list(slopes.T), weights)
    constant = all(profile._segments().is_constant for profile in data._profiles())
    fitted = [mean(column * residuals) if constant else 0.0 for column in columns]
    for coefficient, column in zip(fitted, columns, strict=True):
        residuals -= coefficient * column

    centre = mean(residuals)
    deviation = jnp.sqrt(mean((residuals - centre) ** 2) + (1 - failing) ** 2 + 1e-6)
    params = {**params, **life._with_spread(deviation), **known}
    standard = life._location_spread(params)
    spread = 1.0 if standard is None else standard[1]
    highest = jnp.max(residuals)
    shift = highest + spread * jnp.log(mean(jnp.exp((residuals - highest) / spread)) / failing)
    if standard is not None:
        shift -= life._log_exposure(params, jnp.float64(1.0))
    if life._bounded:
        shift = jnp.maximum(shift, highest + 0.1 * spread)
    if not names:
        return params
    moves = jnp.stack([b + shift * mean(column) for b, column in zip(fitted, columns, strict=True)])
    return {**params, **relation._from_working(working + product(basis, moves), names)}

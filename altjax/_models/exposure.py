"""Exposure rules: how life runs down under a stress that changes."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from altjax._experiment.segments import Segments, Stress
from altjax._models.distributions import AbstractDistribution
from altjax._models.parameters import Params
from altjax._models.relations import AbstractRelation
from altjax._runtime.pytree import pytree


class AbstractExposure(abc.ABC):
    """Under constant stress all rules agree."""

    _cumulative: ClassVar[bool] = False
    """Whether survival depends on the past only through the exposure gained."""

    @abc.abstractmethod
    def _log_survival_and_hazard(
        self,
        life: AbstractDistribution,
        relation: AbstractRelation,
        params: Params,
        time: Array,
        profile: Segments,
    ) -> tuple[Array, Array]: ...


def log_exposure(
    relation: AbstractRelation, params: Params, time: Array, profile: Segments
) -> Array:
    """The log of the integral of 1 / scale up to `time`."""
    if profile.is_constant:
        return jnp.log(time) - relation._log_scale(params, profile._stress(time))
    return jnp.log(relation._exposure(params, profile, time))


@pytree
class CumulativeExposure(AbstractExposure):
    """Exposure is the integral of 1 / scale(stress(u)): Nelson's rule.

    With `AccelerationFactor` it is the tampered random variable model.
    """

    _cumulative: ClassVar[bool] = True

    def _log_survival_and_hazard(
        self,
        life: AbstractDistribution,
        relation: AbstractRelation,
        params: Params,
        time: Array,
        profile: Segments,
    ) -> tuple[Array, Array]:
        z = log_exposure(relation, params, time, profile)
        log_scale = relation._log_scale(params, profile._stress(time))
        return life._log_survival(params, z), life._log_hazard(params, z) - log_scale


@pytree
class KhamisHiggins(AbstractExposure):
    """The hazard at a time is that of a unit held all along at the stress then in force.

    It is also called the tampered failure rate model.
    """

    def _log_survival_and_hazard(
        self,
        life: AbstractDistribution,
        relation: AbstractRelation,
        params: Params,
        time: Array,
        profile: Segments,
    ) -> tuple[Array, Array]:
        def log_hazard(time: Array, stress: Stress) -> Array:
            log_scale = relation._log_scale(params, stress)
            return life._log_hazard(params, jnp.log(time) - log_scale) - log_scale

        def log_survival(time: Array, stress: Stress) -> Array:
            z = jnp.log(jnp.where(time > 0, time, 1.0)) - relation._log_scale(params, stress)
            return jnp.where(time > 0, life._log_survival(params, jnp.where(time > 0, z, 0.0)), 0.0)

        if profile.rates is None:
            starts = jnp.where(jnp.arange(len(profile)) <= profile.index(time), profile.starts, 0.0)
            before = jax.vmap(log_survival)(starts, profile.levels)
            after = jax.vmap(log_survival)(starts + profile.spent(time), profile.levels)
            total = jnp.sum(after - before)
        else:
            total = -profile.quadrature(lambda u, stress: jnp.exp(log_hazard(u, stress)), time)
        return total, log_hazard(time, profile._stress(time))

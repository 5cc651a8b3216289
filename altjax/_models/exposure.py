"""Exposure rules: how life runs down under a stress that changes."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from altjax._experiment.segments import Moment, Segment, Stress
from altjax._models.distributions import AbstractDistribution
from altjax._models.parameters import Values
from altjax._models.relations import AbstractRelation
from altjax._runtime.pytree import pytree


class AbstractExposure(abc.ABC):
    """Under constant stress all rules agree."""

    _cumulative: ClassVar[bool] = False
    """Whether survival depends on the past only through the exposure gained."""

    @abc.abstractmethod
    def _log_rates(
        self,
        life: AbstractDistribution,
        relation: AbstractRelation,
        params: Values,
        moment: Moment,
    ) -> tuple[Array, Array]: ...


def log_exposure(relation: AbstractRelation, params: Values, moment: Moment) -> Array:
    """The log of the integral of 1 / scale so far."""
    if moment.profile.is_constant:
        return jnp.log(moment.time) - relation._log_scale(params, moment.stress)
    return jnp.log(relation._exposure(params, moment))


@pytree
class CumulativeExposure(AbstractExposure):
    """Exposure is the integral of 1 / scale(stress(u)): Nelson's rule.

    With `AccelerationFactor` it is the tampered random variable model.
    """

    _cumulative: ClassVar[bool] = True

    def _log_rates(
        self,
        life: AbstractDistribution,
        relation: AbstractRelation,
        params: Values,
        moment: Moment,
    ) -> tuple[Array, Array]:
        z = log_exposure(relation, params, moment)
        log_scale = relation._log_scale(params, moment.stress)
        return life._log_survival(params, z), life._log_hazard(params, z) - log_scale


@pytree
class KhamisHiggins(AbstractExposure):
    """The hazard at a time is that of a unit held all along at the stress then in force.

    It is also called the tampered failure rate model.
    """

    def _log_rates(
        self,
        life: AbstractDistribution,
        relation: AbstractRelation,
        params: Values,
        moment: Moment,
    ) -> tuple[Array, Array]:
        def log_hazard(time: Array, stress: Stress) -> Array:
            log_scale = relation._log_scale(params, stress)
            return life._log_hazard(params, jnp.log(time) - log_scale) - log_scale

        def log_survival(time: Array, stress: Stress) -> Array:
            z = jnp.log(jnp.where(time > 0, time, 1.0)) - relation._log_scale(params, stress)
            return jnp.where(time > 0, life._log_survival(params, jnp.where(time > 0, z, 0.0)), 0.0)

        def gained(step: Segment, elapsed: Array) -> Array:
            before = log_survival(step.start, step.level)
            return log_survival(step.start + elapsed, step.level) - before

        if moment.profile.rates is None:
            total = moment.accumulate(gained)
        else:
            total = -moment.quadrature(lambda time, stress: jnp.exp(log_hazard(time, stress)))
        return total, log_hazard(moment.time, moment.stress)

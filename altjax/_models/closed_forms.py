"""The shortcuts of a model that is assembled from a distribution and a relation."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.kernels import once
from altjax._core.parameters import Values
from altjax._experiment.data.life import LifeData
from altjax._experiment.profiles.duty_cycle import DutyCycle
from altjax._experiment.profiles.segments import NEVER, Moment, Segments, Stress
from altjax._models.capabilities import Can
from altjax._models.distributions.base import AbstractDistribution
from altjax._models.exposure import log_exposure
from altjax._models.integration.segment_hazards import NO_HAZARD, SLIVER
from altjax._models.inversion import where_finite
from altjax._models.law import Scores, Shortcuts, Stop
from altjax._models.regression_start import regression_start
from altjax._models.relations.base import AbstractRelation
from altjax._models.relations.one_stress import InversePower
from altjax._numerics.quadrature import Rule, beyond_first_node
from altjax._numerics.special.elementary import running_sum, shifted, value_and_slope

# Caps 1 / exposure at a node, so that its product with a zero stays zero.
_MAX_LOG_INVERSE_EXPOSURE = 200.0


class ClosedForms(Shortcuts):
    """The closed forms of a distribution with a relation.

    `cumulative` says that survival depends on the past only through the exposure gained.
    """

    def __init__(
        self, life: AbstractDistribution, relation: AbstractRelation, cumulative: bool
    ) -> None:
        self._life, self._relation, self._cumulative = life, relation, cumulative
        self.can = life._can | (relation._can & Can.LINEAR)
        if Can.LINEAR in self.can:
            self.stress_parameters = relation.parameter_names[1:]
        self.shape_parameters, self.standard = life.parameter_names, life._standard
        self.multimodal = life._multimodal

    def _by_exposure(self, profile: Segments) -> bool:
        return profile.is_constant or (self._cumulative and profile.rates is None)

    def _time_at_exposure(self, params: Values, z: Array | float, profile: Segments) -> Array:
        log_scales = jax.vmap(self._relation._log_scale, (None, 0))(params, profile.levels)
        if len(profile) == 1:
            return jnp.exp(z + log_scales[0])
        time = profile.time_to_gain(jnp.exp(z), jnp.exp(log_scales))
        # The exposure is never reached if the power stays off.
        return jnp.where(time > NEVER, jnp.inf, time)

    def time_at(self, params: Values, hazard: Array, profile: Segments) -> Array | None:
        if not self._by_exposure(profile):
            return None
        z = self._life._log_exposure(params, hazard)
        return where_finite(lambda z: self._time_at_exposure(params, z, profile), z)

    def log_time_at(self, params: Values, hazard: Array, profile: Segments) -> Array | None:
        if not profile.is_constant:
            return None
        log_scale = jax.vmap(self.log_scale, (None, 0))(params, profile.levels)[0]
        return where_finite(lambda z: z + log_scale, self._life._log_exposure(params, hazard))

    def position(self, params: Values, moment: Moment) -> Array | None:
        if self.standard is None or not (self._cumulative or moment.profile.is_constant):
            return None
        return self._life._position(params, log_exposure(self._relation, params, moment))

    def mean_life(self, params: Values, profile: Segments) -> Array | None:
        log_mean = self._life._log_mean(params)
        if log_mean is None or not profile.is_constant:
            return None
        return self._time_at_exposure(params, log_mean, profile)

    def location_spread(self, params: Values, profile: Segments) -> tuple[Array, Array] | None:
        standard = self._life._location_spread(params)
        if standard is None or not profile.is_constant:
            return None
        location = self._time_at_exposure(params, standard[0], profile)
        return jnp.log(location), jnp.asarray(standard[1])

    def standardized(self, params: Values, hazard: Array) -> Array | None:
        if self._life._location_spread(params) is not None:
            return self._life._position(params, self._life._log_exposure(params, hazard))
        if Can.REGRESSION_START not in self.can:
            return None
        finite = (hazard > 0) & (hazard < jnp.inf)
        z = self._life._log_exposure(params, jnp.where(finite, hazard, 1.0))
        return jnp.where(finite, self._life._position(params, z), jnp.log(hazard))

    def is_regular(self, params: Values) -> Array | bool:
        return self._life._is_regular(params)

    def transformed_stress(self, params: Values, stress: Array) -> Array:
        if Can.LINEAR in self.can:
            return self._relation._transformed(stress)
        return self.log_scale(params, stress)

    def log_scale(self, params: Values, stress: Stress) -> Array:
        return self._relation._log_scale(params, stress)

    def is_regression(self, moment: Moment, free: Collection[str]) -> Array | bool:
        # Under an inverse power law and a ramp from 0, log exposure is linear in log time.
        # The intercept must be free to take up the constant of integration.
        unimodal = self._cumulative and Can.LOG_CONCAVE in self.can and not self.multimodal
        if not (unimodal and isinstance(self._relation, InversePower) and "intercept" in free):
            return False
        segment = moment.segment
        return segment.rate is not None and (segment.start == 0) & (segment.level == 0)

    def guess(self, data: LifeData, params: Values, known: Values) -> Values:
        return regression_start(self._life, self._relation, data, params, known)

    def scores(self, params: Values, profile: Segments, stop: Stop, rule: Rule) -> Scores | None:
        support = self.can & (Can.UNBOUNDED | Can.BOUNDED | Can.DELAYED)
        if not (Can.INVERTIBLE in self.can and support and self._by_exposure(profile)):
            return None
        if not profile.is_short or isinstance(profile, DutyCycle):
            return None
        return _step_scores(self._life, self._relation, params, profile, stop, rule)


def _step_scores(
    life: AbstractDistribution,
    relation: AbstractRelation,
    params: Values,
    profile: Segments,
    stop: Stop,
    rule: Rule,
) -> Scores:
    """Return the scores under a step profile, at nodes placed exactly by the quantile function.

    The log hazard is `life._log_hazard(z) + log_speed`, with z the log of the exposure so far.
    benchmarks/plans.py shows the time that this saves.
    """
    parameters = relation._parameters + life._parameters
    log_speed, speed_scores = parameters.jacobian(
        lambda p: -jax.vmap(relation._log_scale, (None, 0))(p, profile.levels), params, 0
    )
    count = len(profile)
    gained = jnp.exp(log_speed) * profile.durations(stop[0]) + SLIVER * (np.arange(count) == 0)
    earlier = jnp.where(np.tri(count, k=-1, dtype=bool), gained[None, :], 0.0)
    z_end = jnp.log(running_sum(gained))
    running = -life._log_survival(*jax.lax.stop_gradient((params, z_end))) < stop[1]
    hazards = -life._log_survival(params, jnp.where(running, z_end, -1.0))
    hazards = once(jnp.where(running, hazards, jnp.where(jnp.isnan(z_end), jnp.nan, stop[1])))

    before = shifted(hazards)
    fall = jnp.expm1(before - hazards)
    weights = (-jnp.exp(-before) * fall)[:, None] * rule.weights[None, :]
    node_hazards = before[:, None] - jnp.log1p(fall[:, None] * rule.nodes[None, :])
    z = life._log_exposure(params, node_hazards + NO_HAZARD)
    by_z = value_and_slope(lambda z: life._log_hazard(params, z), z)[1]
    gradients = parameters.jacobian(lambda params: life._log_hazard(params, z), params, 0)[1]
    gradients += speed_scores[:, :, None] * (1 + by_z)[None]
    if count > 1:
        # The gradient of z is that of the log speed now, plus this divided by the exposure.
        lag = jnp.sum(earlier[None] * (speed_scores[:, None, :] - speed_scores[:, :, None]), axis=2)
        inverse_exposure = jnp.exp(
            -jnp.where(z > -_MAX_LOG_INVERSE_EXPOSURE, z, -_MAX_LOG_INVERSE_EXPOSURE)
        )
        gradients += lag[:, :, None] * (by_z * inverse_exposure)[None]
    if Can.DELAYED in life._can:
        weights = weights.at[:, 0].multiply(_singular_tail(gradients, rule))
    return Scores(weights, gradients, node_hazards)


def _singular_tail(gradients: Array, rule: Rule) -> Array:
    """Return the factor by which each segment's first node also stands for all earlier failures.

    Just past a threshold the squared score is a power of the fraction failed. Under a shape near 2
    much of the information lies so close to it that no float could mark a node there.
    """
    squares = jnp.log(jnp.sum(gradients[:, :, :2] ** 2, axis=0) + NO_HAZARD)
    power = (squares[:, 0] - squares[:, 1]) / np.log(rule.nodes[1] / rule.nodes[0])
    nodes, weights = beyond_first_node(rule)
    return jnp.sum(
        jnp.exp(weights[None, :] - jnp.clip(power, 0, 1)[:, None] * nodes[None, :]), axis=1
    )

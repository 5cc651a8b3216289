"""Closed forms for cumulative exposure under flat steps: the fast path of planning."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._experiment.segments import Segments
from altjax._models.distributions import AbstractDistribution
from altjax._models.nodes import NO_HAZARD, SLIVER, spread_nodes
from altjax._models.parameters import Params
from altjax._models.relations import AbstractRelation
from altjax._numerics.quadrature import Rule
from altjax._numerics.special import running_sum, shifted, value_and_slope


def time_at_exposure(
    relation: AbstractRelation, params: Params, log_exposure: Array, profile: Segments
) -> Array:
    log_scales = jax.vmap(relation._log_scale, (None, 0))(params, profile.levels)
    if len(profile) == 1:
        return jnp.exp(log_exposure + log_scales[0])
    exposure, scales = jnp.exp(log_exposure), jnp.exp(log_scales)
    before = jnp.append(0.0, running_sum(jnp.diff(profile.starts) / scales[:-1]))
    current = np.arange(len(profile)) == jnp.sum(before[1:] < exposure)
    return jnp.sum(jnp.where(current, profile.starts + (exposure - before) * scales, 0.0))


def hazard_scores(
    life: AbstractDistribution,
    relation: AbstractRelation,
    params: Params,
    profile: Segments,
    stop: tuple[Any, Any],
    rule: Rule,
) -> tuple[Array, Params]:
    """What `AbstractModel._hazard_scores` gives, with nodes placed in exposure: no root is sought.

    The log hazard is `life._log_hazard(z) + log_speed`, with z the log of the exposure so far.
    """

    def log_speeds(params: Params) -> tuple[Array, Array]:
        values = -jax.vmap(relation._log_scale, (None, 0))(params, profile.levels)
        return values, values

    speed_scores, log_speed = jax.jacfwd(log_speeds, has_aux=True)(params)
    ends = profile.ends(jnp.asarray(stop[0]))
    gained = jnp.exp(log_speed) * (ends - shifted(ends)) + SLIVER * (np.arange(len(ends)) == 0)
    after = running_sum(gained)
    z_end = jnp.log(after)
    plain = -life._log_survival(params, z_end) < stop[1]
    hazards = jnp.where(plain, -life._log_survival(params, jnp.where(plain, z_end, -1.0)), stop[1])
    hazards = jnp.where(jnp.isnan(z_end), jnp.nan, hazards)

    weights, targets = spread_nodes(hazards, rule)
    z = life._log_exposure(params, targets + NO_HAZARD)
    by_z = value_and_slope(lambda z: life._log_hazard(params, z), z)[1]
    direct = jax.jacfwd(life._log_hazard)(params, z)
    per_exposure = jnp.exp(jnp.minimum(-z, 200.0))

    def score(name: str) -> Array:
        own = speed_scores[name]
        if relation._built_in and name not in relation.parameter_names:
            return direct[name]
        z_score = own[:, None]
        if len(profile) > 1:
            lag = jnp.where(np.tri(len(ends), k=-1, dtype=bool), gained[None, :], 0.0)
            z_score += jnp.sum(lag * (own[None, :] - own[:, None]), axis=1)[:, None] * per_exposure
        return direct[name] + own[:, None] + by_z * z_score

    return weights, {name: score(name) for name in params}

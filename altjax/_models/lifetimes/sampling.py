"""Simulated lives, drawn by inverting the cumulative hazard, and cut by a test's censoring."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from altjax._experiment.censoring import HORIZON, AbstractCensoring, Cuts
from altjax._experiment.data import LifeData
from altjax._experiment.rows import map_rows
from altjax._experiment.segments import AbstractProfile
from altjax._models.law import AbstractLaw
from altjax._models.parameters import Values
from altjax._models.quantiles import time_at
from altjax._models.segment_hazards import hazards_at, segment_hazards
from altjax._runtime.pytree import replace


def sample(
    key: Array, model: AbstractLaw, params: Values, stress: Any, group: Array, cuts: Cuts
) -> LifeData:
    hazards = jax.random.exponential(key, group.shape, jnp.float64)
    return _observed(model, params, stress, group, cuts, hazards)


def scored_sample(
    key: Array,
    model: AbstractLaw,
    params: Values,
    stress: Any,
    group: Array,
    cuts: Cuts,
    profiles: Sequence[AbstractProfile],
) -> tuple[LifeData, Array]:
    """The same lives, but each stays in its cell as the inputs move, at its place within the cell.

    The cells are the steps, or the intervals between inspections, and the survivors. Data jump only
    when a unit leaves its cell, and the chance of the cells accounts for that.
    """
    drawn = jax.random.exponential(key, group.shape, jnp.float64)
    hazards, log_chance = drawn, jnp.float64(0.0)
    for profile, (scheme, member) in zip(profiles, cuts, strict=True):
        edges = jnp.append(0.0, _cell_ends(model, params, profile, scheme))
        cell = jnp.sum(edges[None, 1:] < drawn[:, None], axis=1)
        before, failing = edges[cell], jnp.append(-jnp.expm1(-jnp.diff(edges)), 1.0)[cell]
        place = jax.lax.stop_gradient(-jnp.expm1(before - drawn) / failing)
        moving = before - jnp.log1p(-place * failing)
        hazards += jnp.where(member, moving - jax.lax.stop_gradient(moving), 0.0)
        log_chance += jnp.sum(jnp.where(member, jnp.log(failing) - before, 0.0))
    return _observed(model, params, stress, group, cuts, hazards), log_chance


def _cell_ends(
    model: AbstractLaw, params: Values, profile: AbstractProfile, scheme: AbstractCensoring
) -> Array:
    if (times := scheme._inspections()) is not None:
        return hazards_at(model, params, profile._segments(), times, HORIZON)
    hazards = segment_hazards(model, params, profile._segments(), (scheme._stop()[0], HORIZON))
    return hazards if profile._may_jump else hazards[-1:]


def _observed(
    model: AbstractLaw, params: Values, stress: Any, group: Array, cuts: Cuts, hazards: Array
) -> LifeData:
    lives = map_rows(
        lambda own, hazard: time_at(model, params, hazard, own), stress, group, hazards
    )
    lower = upper = lives
    for scheme, member in cuts:
        low, high = scheme._cut(lives, member)
        lower, upper = jnp.where(member, low, lower), jnp.where(member, high, upper)
    inspected = any(scheme._inspections() is not None for scheme, _ in cuts)
    return replace(
        LifeData([1.0]),
        time=jnp.where(jnp.isnan(lives), jnp.nan, lower),
        failed=upper < jnp.inf,
        _upper=upper if inspected else None,
        stress=stress,
        group=group,
        count=jnp.ones(len(group)),
    )

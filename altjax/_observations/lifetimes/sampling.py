"""Simulated lives, drawn by inverting the cumulative hazard, and cut by a test's censoring."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.labels import MASKED, LabelArray, as_labels, matches
from altjax._core.parameters import Values
from altjax._core.pytree import replace, select, take
from altjax._experiment.censoring.schemes import AbstractCensoring, Cuts, Inspections
from altjax._experiment.censoring.windows import HORIZON
from altjax._experiment.data.life import LifeData
from altjax._experiment.data.rows import map_rows
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.extent import WHOLE
from altjax._experiment.profiles.segments import NEVER, Segments, Stress
from altjax._models.integration.segment_hazards import hazards_at, segment_hazards
from altjax._models.law import AbstractLaw
from altjax._models.quantiles import time_at
from altjax._numerics.special.elementary import running_sum
from altjax._observations.base import Assignment
from altjax._observations.lifetimes.causes import log_shares_at
from altjax._observations.lifetimes.likelihood import entry_hazards

# Streams of random numbers, apart from those that callers fold out of the same key.
_CAUSES, _MASKS, _CUTS = 2**30, 2**30 + 1, 2**30 + 2


def sample(
    key: Array, model: AbstractLaw, params: Values, units: Assignment, *, smooth: bool = False
) -> tuple[LifeData, Array | float]:
    hazards = jax.random.exponential(key, units.group.shape, jnp.float64)
    log_chance: Array | float = 0.0
    if smooth:
        hazards, log_chance = _within_cells(model, params, units, hazards)
    data, of_causes = _observed(key, model, params, units.stress, units.group, units.cuts, hazards)
    return data, log_chance + of_causes


def resample(
    key: Array, model: AbstractLaw, params: Values, units: LifeData, group: Array, cuts: Cuts
) -> LifeData:
    """Return a new sample, with the same entry ages and the same share of masked causes."""
    hazards = jax.random.exponential(key, group.shape, jnp.float64)
    hazards += 0.0 if units.entry is None else entry_hazards(model, params, units)
    data = _observed(key, model, params, units.stress, group, cuts, hazards)[0]
    if units.entry is not None:
        data = replace(data, time=jnp.maximum(data.time, units.entry), entry=units.entry)
    if model._causes and units._cause is not None:
        was_masked = units.failed & matches(units._cause, (MASKED,))[:, 0]
        share = jnp.sum(was_masked) / jnp.sum(units.failed)
        masked = jax.random.uniform(jax.random.fold_in(key, _MASKS), group.shape) < share
        data = replace(data, _cause=select(masked, take(_outcomes(model), -1), data._cause))
    return data


def _within_cells(
    model: AbstractLaw, params: Values, units: Assignment, drawn: Array
) -> tuple[Array, Array]:
    """Return the same draws, such that each keeps its place in its cell as the inputs move.

    The cells are the steps, or the intervals between inspections, and the survivors. Data jump only
    when a unit leaves its cell, which the cells' log probability, also returned, accounts for.
    """
    hazards, log_chance = drawn, jnp.float64(0.0)
    for profile, (scheme, member) in zip(units.profiles, units.cuts, strict=True):
        edges = jnp.append(0.0, _cell_ends(model, params, profile, scheme))
        cell = jax.vmap(WHOLE.locate, (None, 0))(edges, drawn)
        before, failing = edges[cell], jnp.append(-jnp.expm1(-jnp.diff(edges)), 1.0)[cell]
        place = jax.lax.stop_gradient(-jnp.expm1(before - drawn) / failing)
        moving = before - jnp.log1p(-place * failing)
        hazards += jnp.where(member, moving - jax.lax.stop_gradient(moving), 0.0)
        log_chance += jnp.sum(jnp.where(member, jnp.log(failing) - before, 0.0))
    return hazards, log_chance


def _cell_ends(
    model: AbstractLaw, params: Values, profile: AbstractProfile, scheme: AbstractCensoring
) -> Array:
    """Return the cumulative hazards at which a unit's record can jump."""
    if isinstance(scheme, Inspections):
        return hazards_at(model, params, profile._segments(), scheme.times, HORIZON)
    end = NEVER if scheme._end() is None else scheme._end()
    hazards = segment_hazards(model, params, profile._segments(), (end, HORIZON))
    hazards = hazards if profile._may_jump else hazards[-1:]
    if not len(marks := scheme._set_times()):
        return hazards
    others = hazards_at(model, params, profile._segments(), marks, HORIZON)
    return jnp.sort(jnp.concatenate([hazards, others]))


def _outcomes(model: AbstractLaw) -> LabelArray:
    return as_labels([*model._causes, MASKED])


def _causes(
    key: Array, model: AbstractLaw, params: Values, data: LifeData, lives: Array
) -> tuple[LabelArray, Array]:
    """Return a cause for each failure, drawn by the shares of the hazard, and their log chance."""

    def row(profile: Segments, life: Array, failed: Array, chance: Array) -> tuple[Array, Array]:
        logs = log_shares_at(model, params, profile.at(life), failed)
        drawn = jnp.where(failed, jnp.sum(running_sum(jnp.exp(logs))[:-1] < chance), len(logs))
        return drawn, jnp.sum(jnp.where(np.arange(len(logs)) == drawn, logs, 0.0))

    chances = jax.random.uniform(jax.random.fold_in(key, _CAUSES), lives.shape, jnp.float64)
    times = jnp.where(data.failed, lives, data._typical_times())
    indices, logs = data._map(row, times, data.failed, chances)
    return take(_outcomes(model), indices), jnp.sum(logs)


def _observed(
    key: Array,
    model: AbstractLaw,
    params: Values,
    stress: Stress,
    group: Array,
    cuts: Cuts,
    hazards: Array,
) -> tuple[LifeData, Array | float]:
    """Return the censored data of units that fail at these hazards, and the causes' log chance."""
    lives = map_rows(
        lambda profile, hazard: time_at(model, params, hazard, profile), stress, group, hazards
    )
    lower = upper = lives
    for index, (scheme, member) in enumerate(cuts):
        low, high = scheme._cut(lives, member, jax.random.fold_in(key, _CUTS + index))
        lower, upper = jnp.where(member, low, lower), jnp.where(member, high, upper)
    inspected = any(isinstance(scheme, Inspections) for scheme, _ in cuts)
    data = replace(
        LifeData([1.0]),
        time=jnp.where(jnp.isnan(lives), jnp.nan, lower),
        failed=upper < jnp.inf,
        _upper=upper if inspected else None,
        stress=stress,
        group=group,
        count=jnp.ones(len(group)),
    )
    if not model._causes:
        return data, 0.0
    causes, log_chance = _causes(key, model, params, data, lives)
    return replace(data, _cause=causes), log_chance

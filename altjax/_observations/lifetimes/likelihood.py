"""The log-likelihood of each row of life data, and the checks that the model makes on it."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from altjax._compile import compiled
from altjax._core.parameters import Values
from altjax._core.status import Check
from altjax._experiment.data.life import LifeData
from altjax._experiment.profiles.segments import Segments, rounding_margin
from altjax._models.capabilities import Can
from altjax._models.law import AbstractLaw
from altjax._models.law_checks import DENSITY_TOLERANCE, density_error, row_stress_checks
from altjax._numerics.special.elementary import log1mexp, log_failing
from altjax._observations.lifetimes import causes


def interval_log_likelihood(
    model: AbstractLaw,
    params: Values,
    profile: Segments,
    lower: Array,
    upper: Array,
    fallback: Array,
) -> Array:
    """Return the log-likelihood of a life in (lower, upper].

    A bound of 0 or inf is replaced by the time `fallback`, so that derivatives stay finite.
    """
    between, seen = (upper > lower) & (upper < jnp.inf), lower > 0
    first = jnp.where(seen, lower, jnp.where(between, upper, fallback))
    at_lower = jnp.where(
        seen, model._log_likelihood(params, profile.at(first), upper == lower), 0.0
    )
    later = model._log_cumulative(params, last := profile.at(jnp.where(between, upper, first)))
    earlier = jnp.where(seen, model._log_cumulative(params, profile.at(first)), -jnp.inf)
    # The log of the hazard gained is accurate in both tails, unlike a difference of probabilities.
    usable = between & (earlier < later)
    if profile.rates is None and not profile.is_one_piece:
        # An interval that begins with a rest must not gain from a rounding of that time.
        ageing = last.segment.start > lower + rounding_margin(lower, last.time - lower)
        usable &= ageing | jnp.logical_not(model._is_off(last.stress))
    gained = later + log1mexp(jnp.where(usable, earlier - later, -1.0))
    inside = jnp.where(usable, log_failing(jnp.where(usable, gained, 0.0)), -jnp.inf)
    return at_lower + jnp.where(between, jnp.where(jnp.isnan(later), jnp.nan, inside), 0.0)


def log_likelihoods(model: AbstractLaw, params: Values, data: LifeData) -> Array:
    terms = _of_times(model, params, data)
    if len(model._causes) > 1 and data._cause is not None:
        terms += causes.log_chances(model, params, data)
    return terms if data.entry is None else terms + entry_hazards(model, params, data)


def entry_hazards(model: AbstractLaw, params: Values, data: LifeData) -> Array:
    """Return each unit's cumulative hazard at its entry, which corrects for left truncation."""
    late = data.entry > 0
    times = jnp.where(late, data.entry, data._typical_times())
    log_survivals = data._map(
        lambda profile, time: model._log_survival(params, profile.at(time)), times
    )
    return jnp.where(late, -log_survivals, 0.0)


def _of_times(model: AbstractLaw, params: Values, data: LifeData) -> Array:
    def exact(profile: Segments, time: Array, failed: Array) -> Array:
        return model._log_likelihood(params, profile.at(time), failed)

    if data._upper is None:
        return data._map(exact, data.time, data.failed)
    earliest = jnp.min(data._typical_times())
    fallback = jnp.where(earliest > 0, earliest, 1.0)
    return data._map(
        lambda profile, low, high: interval_log_likelihood(
            model, params, profile, low, high, fallback
        ),
        data.time,
        data._upper,
    )


def stress_checks(model: AbstractLaw, params: Values, data: LifeData) -> Iterator[Check]:
    for ok, message in row_stress_checks(model, params, data):
        yield ok, lambda i, message=message: f"{message} See row {i + 1} (index {i})."  # type: ignore[misc]
    yield from causes.cause_checks(model, data)
    off = data._map(
        lambda profile, time: model._is_off(profile.at(time).stress) | jnp.array(False), data.time
    )
    yield (
        ~off | (data.upper > data.time),
        lambda i: (
            f"The unit in row {i + 1} (index {i}) failed while the stress was 0, when nothing "
            "ages. Give the interval in which it failed, or check the profile's times."
        ),
    )


def density_warning(model: AbstractLaw, params: Values, data: LifeData) -> str | None:
    """Return a warning if a user's density disagrees with its survival function.

    A density that lacks a constant still fits, but its likelihood compares with no other.
    """
    if (
        Can.VALID in model._shortcuts.can
        or _density_error(model, params, data._padded()) < DENSITY_TOLERANCE
    ):
        return None
    return (
        "The model's density is not the derivative of its distribution in time, so its "
        "log-likelihood compares with no other. Is a factor such as 1 / time missing?"
    )


@compiled
def _density_error(model: AbstractLaw, params: Values, data: LifeData) -> Array:
    errors = data._map(
        lambda profile, time: density_error(model, params, profile.at(time)), data.time
    )
    return jnp.max(jnp.where(data.upper == data.time, errors, 0.0))

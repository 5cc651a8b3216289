"""The public methods of every model."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import compiled
from altjax._core.parameters import Values
from altjax._core.precision import floats
from altjax._core.status import InputError, gated, holds, is_traced, verify
from altjax._core.types import AnyArray, Numbers, Params
from altjax._experiment.free import frees
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.builtin import Use, as_profile
from altjax._experiment.profiles.segments import Segments
from altjax._models import quantiles
from altjax._models.integration.mean_life import mean_life
from altjax._models.law import AbstractLaw
from altjax._models.law_checks import NEGLIGIBLE_AT_START, domain_checks, start_checks, tolerated_at


class AbstractModel(AbstractLaw):
    """A life distribution under stress, with methods to evaluate it."""

    def _of_lives(self) -> "AbstractModel":
        """Return the model of this life distribution that is fitted to life data."""
        return self

    def log_likelihood(
        self, params: Params, time: Numbers, failed: Numbers, profile: Use | None = None
    ) -> Array:
        """Return the log density at `time` of a unit that failed then, else its log survival.

        `time` and `failed` may be arrays. `profile` may be a plain stress.
        """
        arrays = floats(time, "time"), (failed := floats(failed, "failed"))
        verify([((failed == 0) | (failed == 1), "failed must be true or false, or 1 or 0.")])
        return _evaluate(_log_likelihood, self, params, profile, None, *arrays)

    def log_survival(self, params: Params, time: Numbers, profile: Use | None = None) -> Array:
        """Return the log probability of surviving beyond `time`, which may be an array."""
        time = floats(time, "time")
        return _evaluate(quantiles.log_survival, self, params, profile, tolerated_at(time), time)

    def quantile(self, params: Params, p: Numbers, stress: Use | None = None) -> Array:
        """Return the time by which the fraction `p` has failed, under a stress or a profile."""
        p = floats(p, "p")
        verify([quantiles.fraction_check(p)])
        return _evaluate(quantiles.quantile, self, params, stress, p, p)

    def mean_life(self, params: Params, stress: Use | None = None) -> Array:
        """Return the mean life under a stress or a profile; inf if it does not exist."""
        return _evaluate(mean_life, self, params, stress, np.float64(NEGLIGIBLE_AT_START))


def require_model(model: object) -> None:
    if not isinstance(model, AbstractModel):
        raise InputError(
            f"Expected a Model or another model, not {type(model).__name__}. "
            "Arguments come in the order key, model, params, plan, criterion."
        )


def reviewed_profile(model: AbstractLaw, stress: object) -> AbstractProfile:
    """Return the user's stress as a profile. Raise if its form does not suit the model."""
    profile = as_profile(stress)
    if frees(profile):
        raise InputError("This stress cannot be Free: give a number or a complete profile.")
    model._review(None if stress is None else profile._levels())
    return profile


def _log_likelihood(
    model: AbstractLaw, params: Values, time: Array, failed: Array, profile: Segments
) -> Array:
    return model._log_likelihood(params, profile.at(time), failed != 0)


def _evaluate(
    function: Callable[..., Array],
    model: AbstractLaw,
    params: Params,
    stress: Use | None,
    tolerated: AnyArray | None,
    *arrays: Array,
) -> Array:
    """Check the user's arguments, and apply `function` to each element of the arrays.

    An element is wrong if the share of lives below zero reaches its `tolerated` one.
    """
    values, profile = model._parameters.read(params), reviewed_profile(model, stress)
    verify(model._parameters.checks(values))
    value, valid = _elementwise(model, values, profile, tolerated, arrays, function=function)
    if not is_traced(valid) and not valid:
        verify(domain_checks(model, values, profile._segments(), 0.0))
        verify(
            () if tolerated is None else start_checks(model, values, profile._segments(), tolerated)
        )
    return value


@compiled
def _elementwise(
    model: AbstractLaw,
    params: Values,
    stress: AbstractProfile,
    tolerated: Array | None,
    arrays: tuple[Array, ...],
    *,
    function: Callable[..., Array],
) -> tuple[Array, Array]:
    profile = stress._segments()
    valid = holds([*model._parameters.checks(params), *stress._checks()])
    valid &= holds(domain_checks(model, params, profile, 0.0))
    model, params, profile = gated(valid, (model, params, profile))
    if arrays:
        value = jnp.vectorize(lambda *entries: function(model, params, *entries, profile))(*arrays)
    else:
        value = function(model, params, profile)
    for ok, _ in () if tolerated is None else start_checks(model, params, profile, tolerated):
        valid &= ok
    return jnp.where(valid, value, jnp.nan), jnp.all(valid)

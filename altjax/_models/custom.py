"""A model from the user's own likelihood."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from altjax._experiment.segments import Segments
from altjax._models.base import AbstractModel
from altjax._models.parameters import Declared, Params
from altjax._numerics.special import value_and_slope
from altjax._runtime.pytree import assign, pytree, static
from altjax._runtime.status import InputError


@dataclasses.dataclass(frozen=True)
class _FromSurvival:
    """A log-likelihood by autodiff. Equal for the same function, so that it compiles once."""

    log_survival: Callable[..., Array]

    def __call__(self, params: Params, time: Array, failed: Array, profile: Segments) -> Array:
        value, slope = value_and_slope(lambda t: self.log_survival(params, t, profile), time)
        return value + jnp.log(jnp.where(failed, -slope, 1.0))


@pytree
class CustomModel(Declared, AbstractModel):
    """Your own model. Everything in altjax takes it; its quantiles are found as roots.

    Args:
        log_likelihood: A JAX function of `(params, time, failed, profile)` for one unit: the log
            density if it failed, else the log survival. The profile offers `stress(time)` and
            `integrate(function, time)`.
        parameters: The names of the parameters.
        positive: Those of them that must stay above zero.
        start: Values from which fits start, if the automatic ones fail.
    """

    _function: Callable[..., Array] = static()
    parameters: Sequence[str] = static()
    positive: Sequence[str] = static()
    start: Params | None

    def __init__(
        self,
        log_likelihood: Callable[..., Array],
        parameters: Sequence[str],
        positive: Sequence[str] = (),
        start: Params | None = None,
    ) -> None:
        assign(
            self, _function=log_likelihood, parameters=parameters, positive=positive, start=start
        )
        self._declare(log_likelihood)
        if not self.parameters:
            raise InputError("A CustomModel needs at least one parameter.")

    @classmethod
    def from_survival(
        cls,
        log_survival: Callable[..., Array],
        parameters: Sequence[str],
        positive: Sequence[str] = (),
        start: Params | None = None,
    ) -> "CustomModel":
        """A model from `log_survival(params, time, profile)`, with the density by autodiff."""
        return cls(_FromSurvival(log_survival), parameters, positive, start)

    def _log_likelihood(self, params: Params, time: Array, failed: Any, profile: Segments) -> Array:
        return self._call(self._function, params, jnp.asarray(time), jnp.asarray(failed), profile)

    def _log_survival(self, params: Params, time: Array, profile: Segments) -> Array:
        if isinstance(self._function, _FromSurvival):
            return self._call(self._function.log_survival, params, jnp.asarray(time), profile)
        return self._log_likelihood(params, time, False, profile)

    def _log_hazard(self, params: Params, time: Array, profile: Segments) -> Array:
        log_density = self._log_likelihood(params, time, True, profile)
        return log_density - self._log_survival(params, time, profile)

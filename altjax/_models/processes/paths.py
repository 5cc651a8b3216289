"""Destructive readings: one from each unit, with a normal error around a path."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import UserFunction
from altjax._core.parameters import POSITIVE, Parameter, Parameters, Values
from altjax._core.pytree import assign, pytree, static
from altjax._core.status import Check, InputError
from altjax._core.types import ParameterNames, Params, Shape
from altjax._models.distributions.standard_scales import NORMAL
from altjax._models.inversion import solved
from altjax._models.processes.base import AbstractProcess
from altjax._models.user_parts import Declared, Transforming, one_number, user_function
from altjax._numerics.special.elementary import normal_log_density, value_and_slope

_SIGMA = Parameters.scalars("sigma", constraint=POSITIVE)
# The exposure at time 0. It is not 0, so that a power or a log of it has finite derivatives.
_NO_EXPOSURE = np.float64(1e-300)
# Caps the log of a power path's change, so that its square does not overflow.
_GREATEST_LOG_CHANGE = 200.0
# The log exposures at which a path is tested for reaching its threshold, up to about 1e100.
_TESTED_LOG_EXPOSURES = np.linspace(-10, 230, 49)


class _Destructive(Transforming, AbstractProcess):
    """The level is the mean of the transformed reading."""

    _repeated: ClassVar[bool] = False

    @abc.abstractmethod
    def _mean(self, params: Values, z: Array) -> Array: ...

    @abc.abstractmethod
    def _initial(self, params: Values) -> Array: ...

    def _transformed(self, value: Array) -> Array:
        return value if self._transform is None else jnp.vectorize(self._transform)(value)

    def _observed(self, value: Array, rise: Array) -> tuple[Array, Array | float]:
        observed, slope = value_and_slope(self._transformed, jnp.asarray(value))
        return observed, jnp.log(jnp.abs(slope))

    def _level(self, params: Values, z: Array, earlier: Array, first: Array, zero: Array) -> Array:
        return jnp.where(zero, self._initial(params), self._mean(params, jnp.where(zero, 0.0, z)))

    def _normal_score(self, level: Array, sigma: Array, observed: Array) -> Array:
        return (observed - level) / sigma

    def _log_density(self, level: Array, sigma: Array, observed: Array) -> Array:
        return normal_log_density(self._normal_score(level, sigma, observed)) - jnp.log(sigma)

    def _scores(self, level: Array, sigma: Array) -> list[tuple[Array | float, int, int]]:
        return [(1 / sigma**2, 1, 0), (2.0, 0, 1)]

    def _draw(self, key: Array, level: Array, sigma: Array) -> tuple[Array, Array | float]:
        return level + sigma * jax.random.normal(key, level.shape, jnp.float64), 0.0

    def _overshoot(self, params: Values, level: Array, threshold: Array) -> Array:
        """Return how far a level lies beyond the transformed threshold; negative before it."""
        threshold = jnp.asarray(threshold)
        return self._trend_sign(params, threshold) * (level - self._transformed(threshold))

    def _log_cumulative(self, params: Values, z: Array, threshold: Array) -> Array:
        past = self._overshoot(params, self._mean(params, z), threshold)
        return NORMAL.log_cumulative(past / params["sigma"])

    def _reading(self, level: Array, threshold: Array) -> Array:
        if self._transform is None:
            return level
        scale = jnp.where(threshold == 0, 1.0, jnp.abs(threshold))
        return solved(self._transformed, level, threshold, scale)

    def _direction(self, threshold: Array) -> Array | float:
        return jnp.sign(value_and_slope(self._transformed, jnp.asarray(threshold))[1])

    def _threshold_checks(self, params: Values | None, threshold: Array) -> Iterator[Check]:
        message = "The threshold must be finite, and lie in the transform's domain."
        yield jnp.isfinite(self._transformed(jnp.asarray(threshold))), message
        if params is not None:
            later = self._mean(params, jnp.asarray(_TESTED_LOG_EXPOSURES))
            yield (
                (self._overshoot(params, self._initial(params), threshold) < 0)
                & jnp.any(self._overshoot(params, later, threshold) > 0),
                "The path never reaches the threshold: it starts beyond it, leads away, or levels "
                "off short of it. The threshold is a reading, before any transform.",
            )


@pytree
class PowerPath(_Destructive):
    """transform(reading) is `initial` plus exposure^power, with a normal error of size `sigma`.

    Args:
        falling: Whether it is minus instead.
        transform: A JAX function, such as `jnp.log`.
    """

    falling: bool = static()
    _transform: UserFunction | None

    _parameters = Parameters(initial=Parameter(), power=Parameter(POSITIVE)) + _SIGMA

    def __init__(
        self, falling: bool = False, transform: Callable[[Array], Array] | None = None
    ) -> None:
        if callable(falling) or isinstance(falling, str):
            raise InputError("falling must be True or False. Give a function as transform=.")
        assign(self, falling=bool(falling))
        self._store_transform(transform)

    def _mean(self, params: Values, z: Array) -> Array:
        change = jnp.exp(jnp.minimum(params["power"] * z, _GREATEST_LOG_CHANGE))
        return params["initial"] + (-change if self.falling else change)

    def _initial(self, params: Values) -> Array:
        return params["initial"]

    def _trend_sign(self, params: Values, threshold: Array) -> Array | float:
        return -1.0 if self.falling else 1.0

    def _typical_log_exposure(self, params: Values, threshold: Array) -> Array | float:
        gap = jnp.abs(self._overshoot(params, params["initial"], threshold)) + 1e-300
        return jnp.log(gap) / params["power"]


@pytree
class Path(Declared, _Destructive):
    """Your own path: transform(reading) is its value, with a normal error of size `sigma`.

    Args:
        function: A JAX function of `(params, exposure)`, which only rises or only falls.
        parameters: The names of its parameters, or a dict of their shapes by name.
        positive: Those of them that must stay above zero.
        transform: A JAX function, such as `jnp.log`.
        start: Values from which fits start, if the automatic ones fail.
    """

    _function: UserFunction
    parameters: tuple[str, ...] = static()
    positive: tuple[str, ...] = static()
    _transform: UserFunction | None
    start: Values | None
    _shapes: tuple[Shape, ...] | None = static(default=None)

    _valid: ClassVar[bool] = False

    def __init__(
        self,
        function: Callable[[dict[str, Array], Array], Array],
        parameters: ParameterNames,
        positive: Sequence[str] = (),
        transform: Callable[[Array], Array] | None = None,
        start: Params | None = None,
    ) -> None:
        assign(self, _function=user_function(self, function))
        self._declare(parameters, positive, start)
        self._store_transform(transform)
        if "sigma" in self.parameters:
            raise InputError("A Path adds sigma by itself: leave it out of parameters.")

    @property
    def _parameters(self) -> Parameters:
        return super()._parameters + _SIGMA

    def _mean(self, params: Values, z: Array) -> Array:
        return jnp.vectorize(lambda z: self._function.through(one_number, params, jnp.exp(z)))(z)

    def _initial(self, params: Values) -> Array:
        return self._function.through(one_number, params, jnp.asarray(_NO_EXPOSURE))

    def _trend_sign(self, params: Values, threshold: Array) -> Array | float:
        return jnp.sign(self._transformed(threshold) - self._initial(params))

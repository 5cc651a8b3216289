"""Life distributions, as functions of z = log(exposure), where exposure = time / scale."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._models.parameters import Declared, Parameterised, Params
from altjax._numerics.roots import bracketed_newton, differentiable_root
from altjax._numerics.special import (
    log1mexp,
    normal_log_density,
    normal_log_survival,
    normal_quantile,
    value_and_slope,
)
from altjax._runtime.pytree import pytree, static


class AbstractDistribution(Parameterised, abc.ABC):
    """Life at unit scale. Every method is elementwise."""

    _built_in: ClassVar[bool] = True
    _bounded: ClassVar[bool] = False
    """Whether the support ends at exposure 1."""

    @abc.abstractmethod
    def _log_survival(self, params: Params, z: Array) -> Array: ...

    @abc.abstractmethod
    def _log_hazard(self, params: Params, z: Array) -> Array:
        """The log of the hazard per unit of exposure."""

    @abc.abstractmethod
    def _log_exposure(self, params: Params, hazard: Array) -> Array:
        """The z at which the cumulative hazard is reached."""

    def _log_mean(self, params: Params) -> Array | None:
        """The log of the mean exposure at failure, if it has a closed form."""
        return None

    def _location_spread(self, params: Params) -> tuple[Any, Any] | None:
        """The mu and sigma of z, if it is known to be location-scale."""
        return None

    def _with_spread(self, deviation: Array) -> dict[str, Array]:
        """Own parameters under which z has about this standard deviation."""
        return {}


class _Shaped(AbstractDistribution):
    """z is a standard variable divided by `shape`."""

    _deviation: ClassVar[float]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("shape",)

    _positive = parameter_names

    def _location_spread(self, params: Params) -> tuple[Any, Any]:
        return 0.0, 1 / params["shape"]

    def _with_spread(self, deviation: Array) -> dict[str, Array]:
        return {"shape": self._deviation / deviation}


@pytree
class Exponential(AbstractDistribution):
    """Survival exp(-e), with e = time / scale."""

    def _log_survival(self, params: Params, z: Array) -> Array:
        return -jnp.exp(z)

    def _log_hazard(self, params: Params, z: Array) -> Array:
        return jnp.zeros_like(z)

    def _log_exposure(self, params: Params, hazard: Array) -> Array:
        return jnp.log(hazard)

    def _log_mean(self, params: Params) -> Array:
        return jnp.float64(0.0)

    def _location_spread(self, params: Params) -> tuple[Any, Any]:
        return 0.0, 1.0


@pytree
class Weibull(_Shaped):
    """Survival exp(-e^shape), with e = time / scale."""

    _deviation: ClassVar[float] = np.pi / np.sqrt(6)

    def _log_survival(self, params: Params, z: Array) -> Array:
        return -jnp.exp(params["shape"] * z)

    def _log_hazard(self, params: Params, z: Array) -> Array:
        return jnp.log(params["shape"]) + (params["shape"] - 1) * z

    def _log_exposure(self, params: Params, hazard: Array) -> Array:
        return jnp.log(hazard) / params["shape"]

    def _log_mean(self, params: Params) -> Array:
        return jax.lax.lgamma(1 + 1 / params["shape"])


@pytree
class Rayleigh(AbstractDistribution):
    """Survival exp(-e^2 / 2), with e = time / scale."""

    def _log_survival(self, params: Params, z: Array) -> Array:
        return -jnp.exp(2 * z) / 2

    def _log_hazard(self, params: Params, z: Array) -> Array:
        return z

    def _log_exposure(self, params: Params, hazard: Array) -> Array:
        return jnp.log(2 * hazard) / 2

    def _log_mean(self, params: Params) -> Array:
        return jnp.float64(np.log(np.pi / 2) / 2)

    def _location_spread(self, params: Params) -> tuple[Any, Any]:
        return np.log(2) / 2, 0.5


@pytree
class Lognormal(AbstractDistribution):
    """Survival 1 - Phi(log(e) / sigma), with e = time / scale. The scale is the median."""

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("sigma",)

    _positive = parameter_names

    def _log_survival(self, params: Params, z: Array) -> Array:
        return normal_log_survival(z / params["sigma"])

    def _log_hazard(self, params: Params, z: Array) -> Array:
        log_density = normal_log_density(z / params["sigma"]) - jnp.log(params["sigma"]) - z
        return log_density - self._log_survival(params, z)

    def _log_exposure(self, params: Params, hazard: Array) -> Array:
        early = hazard < np.log(2)
        tail = normal_quantile(jnp.where(early, -jnp.expm1(-hazard), jnp.exp(-hazard)))
        return params["sigma"] * jnp.where(early, tail, -tail)

    def _log_mean(self, params: Params) -> Array:
        return params["sigma"] ** 2 / 2

    def _location_spread(self, params: Params) -> tuple[Any, Any]:
        return 0.0, params["sigma"]

    def _with_spread(self, deviation: Array) -> dict[str, Array]:
        return {"sigma": deviation}


@pytree
class LogLogistic(_Shaped):
    """Survival 1 / (1 + e^shape), with e = time / scale. The mean is infinite if shape <= 1."""

    _deviation: ClassVar[float] = np.pi / np.sqrt(3)

    def _log_survival(self, params: Params, z: Array) -> Array:
        return -jnp.logaddexp(0.0, params["shape"] * z)

    def _log_hazard(self, params: Params, z: Array) -> Array:
        return jnp.log(params["shape"]) - z - jnp.logaddexp(0.0, -params["shape"] * z)

    def _log_exposure(self, params: Params, hazard: Array) -> Array:
        return (hazard + jnp.log(-jnp.expm1(-hazard))) / params["shape"]

    def _log_mean(self, params: Params) -> Array:
        exists = params["shape"] > 1
        angle = np.pi / jnp.where(exists, params["shape"], 2.0)
        return jnp.where(exists, jnp.log(angle / jnp.sin(angle)), jnp.inf)


@pytree
class MukherjeeIslam(_Shaped):
    """Survival 1 - e^shape for e = time / scale up to 1: no unit outlives the scale."""

    _bounded: ClassVar[bool] = True
    _deviation: ClassVar[float] = 1.0

    def _log_survival(self, params: Params, z: Array) -> Array:
        return jnp.where(z >= 0, -jnp.inf, self._inside(params, z))

    def _log_hazard(self, params: Params, z: Array) -> Array:
        return jnp.log(params["shape"]) + (params["shape"] - 1) * z - self._inside(params, z)

    def _inside(self, params: Params, z: Array) -> Array:
        return log1mexp(params["shape"] * jnp.where(z >= 0, -1.0, z))

    def _log_exposure(self, params: Params, hazard: Array) -> Array:
        return log1mexp(-hazard) / params["shape"]

    def _log_mean(self, params: Params) -> Array:
        return -jnp.log1p(1 / params["shape"])


@pytree
class Distribution(Declared, AbstractDistribution):
    """Your own distribution, to combine with any relation and exposure rule.

    Args:
        log_survival: A JAX function of `(params, exposure)`, where exposure is time / scale.
        parameters: The names of the distribution's own parameters.
        positive: Those of them that must stay above zero.
        start: Values from which fits start, if the automatic ones fail.
    """

    log_survival: Callable[[Params, Array], Array] = static()
    parameters: Sequence[str] = static(default=())
    positive: Sequence[str] = static(default=())
    start: Params | None = None

    _built_in: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._declare(self.log_survival)

    def _log_survival(self, params: Params, z: Array) -> Array:
        return jnp.vectorize(lambda z: self._call(self.log_survival, params, jnp.exp(z)))(z)

    def _log_hazard(self, params: Params, z: Array) -> Array:
        return jnp.log(-value_and_slope(lambda z: self._log_survival(params, z), z)[1]) - z

    def _log_exposure(self, params: Params, hazard: Array) -> Array:
        hazard = jnp.asarray(hazard)

        def excess(z: Array) -> Array:
            return jnp.log(jnp.maximum(-self._log_survival(params, z), 1e-300) / hazard)

        def search() -> Array:
            return bracketed_newton(excess, jnp.log(hazard), -300.0, 300.0, 1e-13)

        return differentiable_root(excess, search, hazard)

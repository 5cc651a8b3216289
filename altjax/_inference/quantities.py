"""What a fit is asked for, each on the unbounded scale on which its interval is built."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._models.base import AbstractModel
from altjax._models.parameters import Values
from altjax._models.targets import AbstractTarget, Reliability, as_target
from altjax._runtime.pytree import pytree


class AbstractQuantity(abc.ABC):
    @abc.abstractmethod
    def unbounded(self, model: AbstractModel, params: Values) -> Array: ...

    @abc.abstractmethod
    def natural(self, model: AbstractModel, unbounded: Array) -> Array:
        """The increasing map back to the quantity itself."""

    @property
    def targets(self) -> tuple[AbstractTarget, ...]:
        return ()


@pytree
class Parameter(AbstractQuantity):
    """The parameter at a position; on the log scale if it is positive."""

    position: Any

    def unbounded(self, model: AbstractModel, params: Values) -> Array:
        return model._parameters.to_working(params, model.parameter_names)[self.position]

    def natural(self, model: AbstractModel, unbounded: Array) -> Array:
        positive = jnp.array(np.isin(model.parameter_names, model._parameters.positive))[
            self.position
        ]
        return jnp.where(positive, jnp.exp(jnp.where(positive, unbounded, 0.0)), unbounded)


@pytree
class Plain(AbstractQuantity):
    target: AbstractTarget

    def unbounded(self, model: AbstractModel, params: Values) -> Array:
        return self.target(model, params)

    def natural(self, model: AbstractModel, unbounded: Array) -> Array:
        return unbounded

    @property
    def targets(self) -> tuple[AbstractTarget, ...]:
        return (self.target,)


@pytree
class Life(AbstractQuantity):
    """A life, or the ratio of two, from targets that give their logs."""

    logs: tuple[AbstractTarget, ...]

    def unbounded(self, model: AbstractModel, params: Values) -> Array:
        first, *divisors = (target(model, params) for target in self.logs)
        return first - sum(divisors)

    def natural(self, model: AbstractModel, unbounded: Array) -> Array:
        return jnp.exp(unbounded)

    @property
    def targets(self) -> tuple[AbstractTarget, ...]:
        return self.logs


@pytree
class Surviving(AbstractQuantity):
    """A reliability, on the scale of minus the log of the cumulative hazard."""

    target: Reliability

    _LEAST_HAZARD: ClassVar[float] = 1e-150

    def unbounded(self, model: AbstractModel, params: Values) -> Array:
        return -jnp.log(self._LEAST_HAZARD - self.target._log(model, params))

    def natural(self, model: AbstractModel, unbounded: Array) -> Array:
        return jnp.exp(-jnp.exp(-unbounded))

    @property
    def targets(self) -> tuple[AbstractTarget, ...]:
        return (self.target,)


def as_quantity(target: Any) -> AbstractQuantity:
    return Surviving(target) if isinstance(target, Reliability) else Plain(as_target(target))

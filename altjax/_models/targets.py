"""Targets: the functions of a model's parameters that a test is meant to estimate."""

import abc
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from altjax._experiment.profiles import as_profile
from altjax._experiment.segments import AbstractProfile
from altjax._models.base import AbstractModel, fraction_check
from altjax._models.parameters import Params
from altjax._runtime.precision import scalar
from altjax._runtime.pytree import assign, pytree, static
from altjax._runtime.results import cell
from altjax._runtime.status import Check, InputError, finite, verify


class AbstractTarget(abc.ABC):
    """Call it as `target(model, params)`."""

    @abc.abstractmethod
    def __call__(self, model: AbstractModel, params: Params) -> Array: ...

    @abc.abstractmethod
    def _label(self, model: AbstractModel) -> str: ...

    def _review(self, model: AbstractModel) -> None:
        return

    def _checks(self, model: AbstractModel, params: Params) -> Iterator[Check]:
        yield from ()


class _AtStress(AbstractTarget):
    stress: Any

    def _keep_stress(self) -> None:
        if not isinstance(self.stress, AbstractProfile):
            assign(self, stress=as_profile(self.stress)._levels())

    def _review(self, model: AbstractModel) -> None:
        model._profile(self.stress)

    def _checks(self, model: AbstractModel, params: Params) -> Iterator[Check]:
        profile = as_profile(self.stress)
        yield from profile._checks()
        yield from model._domain_checks(params, profile._segments(), 0.0)

    def _where(self, model: AbstractModel) -> str:
        return describe_stress(model, self.stress)


def describe_stress(model: AbstractModel, stress: Any) -> str:
    if isinstance(stress, AbstractProfile):
        return f"under {stress}"
    return f"at stress {model._format(stress)}"


@pytree
class LogQuantile(_AtStress):
    """The log of the time by which the fraction `p` fails, at a stress or under a profile."""

    p: Any
    stress: Any

    def __post_init__(self) -> None:
        assign(self, p=scalar(self.p, "p"))
        verify([fraction_check(self.p)])
        self._keep_stress()

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        return jnp.log(model._quantile(params, self.p, as_profile(self.stress)._segments()))

    def _checks(self, model: AbstractModel, params: Params) -> Iterator[Check]:
        yield fraction_check(self.p)
        yield from super()._checks(model, params)

    def _label(self, model: AbstractModel) -> str:
        return f"log {cell(self.p)} quantile {self._where(model)}"


@pytree
class LogMeanLife(_AtStress):
    """The log of the mean life at a stress or under a profile."""

    stress: Any

    def __post_init__(self) -> None:
        self._keep_stress()

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        return jnp.log(model._mean_life(params, as_profile(self.stress)._segments()))

    def _label(self, model: AbstractModel) -> str:
        return f"log mean life {self._where(model)}"


@pytree
class Reliability(_AtStress):
    """The fraction that outlives `time`, at a stress or under a profile."""

    time: Any
    stress: Any

    def __post_init__(self) -> None:
        assign(self, time=scalar(self.time, "time"))
        verify([self._time_check()])
        self._keep_stress()

    def _time_check(self) -> Check:
        return (self.time >= 0) & finite(self.time), "time must be finite and not negative."

    def _log(self, model: AbstractModel, params: Params) -> Array:
        profile = as_profile(self.stress)._segments()
        return model._log_survival_from_zero(params, jnp.asarray(self.time), profile)

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        return jnp.exp(self._log(model, params))

    def _checks(self, model: AbstractModel, params: Params) -> Iterator[Check]:
        yield self._time_check()
        yield from super()._checks(model, params)

    def _label(self, model: AbstractModel) -> str:
        return f"reliability at time {cell(self.time)} {self._where(model)}"


@pytree
class FunctionTarget(AbstractTarget):
    """The user's function of `(model, params)`, or of `params` alone."""

    function: Callable[..., Any] = static()

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        arguments = (params,) if argument_count(self.function) == 1 else (model, params)
        value = jnp.asarray(self.function(*arguments), jnp.float64)
        if value.size != 1:
            raise InputError(f"A target must return one number, not shape {value.shape}.")
        return value.reshape(())

    def _label(self, model: AbstractModel) -> str:
        name = getattr(self.function, "__name__", "<lambda>")
        return "target" if name == "<lambda>" else name


def as_target(target: Any) -> AbstractTarget:
    if isinstance(target, AbstractTarget):
        return target
    if not callable(target):
        raise InputError(
            "A target is LogQuantile, LogMeanLife, Reliability or a function of (model, params), "
            f"not {type(target).__name__}."
        )
    return FunctionTarget(target)


def argument_count(function: Callable[..., Any]) -> int:
    """How many arguments a user's function must be given."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return 1
    return sum(item.default is item.empty and item.kind != item.VAR_KEYWORD for item in parameters)

"""Targets: the functions of a model's parameters that a test is meant to estimate."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from altjax._experiment.profiles import Use, as_profile
from altjax._experiment.segments import AbstractProfile
from altjax._models.base import AbstractModel, reviewed_profile
from altjax._models.law_checks import domain_checks
from altjax._models.mean_life import mean_life
from altjax._models.parameters import Values
from altjax._models.quantiles import fraction_check, log_quantile, log_survival
from altjax._runtime.precision import scalar
from altjax._runtime.pytree import assign, pytree
from altjax._runtime.results import cell
from altjax._runtime.status import Check, InputError, finite, verify
from altjax._runtime.types import Number, Params
from altjax._runtime.user_functions import UserFunction, argument_count, name_of


class AbstractTarget(abc.ABC):
    """Call it as `target(model, params)`."""

    @abc.abstractmethod
    def __call__(self, model: AbstractModel, params: Params) -> Array: ...

    @abc.abstractmethod
    def _label(self, model: AbstractModel) -> str: ...

    def _review(self, model: AbstractModel) -> None:
        return

    def _checks(self, model: AbstractModel, params: Values) -> Iterator[Check]:
        yield from ()


class _AtStress(AbstractTarget):
    stress: Any

    def _keep(self, stress: Use) -> None:
        plain = not isinstance(stress, AbstractProfile)
        assign(self, stress=as_profile(stress)._levels() if plain else stress)

    def _review(self, model: AbstractModel) -> None:
        reviewed_profile(model, self.stress)

    def _checks(self, model: AbstractModel, params: Values) -> Iterator[Check]:
        profile = as_profile(self.stress)
        yield from profile._checks()
        yield from domain_checks(model, params, profile._segments(), 0.0)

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

    def __init__(self, p: Number, stress: Use) -> None:
        assign(self, p=scalar(p, "p"))
        verify([fraction_check(self.p)])
        self._keep(stress)

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        return log_quantile(model, params, self.p, as_profile(self.stress)._segments())

    def _checks(self, model: AbstractModel, params: Values) -> Iterator[Check]:
        yield fraction_check(self.p)
        yield from super()._checks(model, params)

    def _label(self, model: AbstractModel) -> str:
        return f"log {cell(self.p)} quantile {self._where(model)}"


@pytree
class LogMeanLife(_AtStress):
    """The log of the mean life at a stress or under a profile."""

    stress: Any

    def __init__(self, stress: Use) -> None:
        self._keep(stress)

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        return jnp.log(mean_life(model, params, as_profile(self.stress)._segments()))

    def _label(self, model: AbstractModel) -> str:
        return f"log mean life {self._where(model)}"


@pytree
class Reliability(_AtStress):
    """The fraction that outlives `time`, at a stress or under a profile."""

    time: Any
    stress: Any

    def __init__(self, time: Number, stress: Use) -> None:
        assign(self, time=scalar(time, "time"))
        verify([self._time_check()])
        self._keep(stress)

    def _time_check(self) -> Check:
        return (self.time >= 0) & finite(self.time), "time must be finite and not negative."

    def _log(self, model: AbstractModel, params: Values) -> Array:
        profile = as_profile(self.stress)._segments()
        return log_survival(model, params, jnp.asarray(self.time), profile)

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        return jnp.exp(self._log(model, params))

    def _checks(self, model: AbstractModel, params: Values) -> Iterator[Check]:
        yield self._time_check()
        yield from super()._checks(model, params)

    def _label(self, model: AbstractModel) -> str:
        return f"reliability at time {cell(self.time)} {self._where(model)}"


@pytree
class FunctionTarget(AbstractTarget):
    """The user's function of `(model, params)`, or of `params` alone."""

    function: UserFunction

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        return self.function.through(_target_value, model, params)

    def _label(self, model: AbstractModel) -> str:
        return name_of(self.function, "target")


def _target_value(function: Callable[..., Any], model: AbstractModel, params: Values) -> Array:
    arguments = (params,) if argument_count(function) == 1 else (model, params)
    value = jnp.asarray(function(*arguments), jnp.float64)
    if value.size != 1:
        raise InputError(f"A target must return one number, not shape {value.shape}.")
    return value.reshape(())


Target: TypeAlias = (
    AbstractTarget
    | Callable[[AbstractModel, dict[str, Array]], Number]
    | Callable[[dict[str, Array]], Number]
)


def as_target(target: Any) -> AbstractTarget:
    if isinstance(target, AbstractTarget):
        return target
    if not callable(target):
        raise InputError(
            "A target is LogQuantile, LogMeanLife, Reliability or a function of (model, params), "
            f"not {type(target).__name__}."
        )
    return FunctionTarget(UserFunction(target))

"""Targets: the functions of a model's parameters that a test is meant to estimate."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import UserFunction, argument_count, name_of
from altjax._core.parameters import Values
from altjax._core.precision import scalar
from altjax._core.pytree import assign, pytree, static
from altjax._core.status import Check, InputError, finite, gated, verify
from altjax._core.tables import cell
from altjax._core.types import Number, Params
from altjax._experiment.censoring.windows import HORIZON
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.builtin import Use, as_profile
from altjax._experiment.profiles.duty_cycle import DutyCycle
from altjax._experiment.profiles.segments import NEVER, Segments, Stress
from altjax._models.base import AbstractModel, reviewed_profile
from altjax._models.integration.cause_shares import log_shares_until
from altjax._models.integration.mean_life import mean_life
from altjax._models.inversion import log_reaching, where_finite
from altjax._models.law_checks import NEGLIGIBLE_AT_START, domain_checks, start_checks, tolerated_at
from altjax._models.quantiles import (
    cycles_hazard,
    fraction_check,
    log_quantile,
    log_survival,
    time_at,
)
from altjax._numerics.special.elementary import log_failing, log_sum


class AbstractTarget(abc.ABC):
    """A scalar function of a model's parameters. Call it as `target(model, params)`."""

    @abc.abstractmethod
    def __call__(self, model: AbstractModel, params: Params) -> Array: ...

    @abc.abstractmethod
    def _label(self, model: AbstractModel) -> str: ...

    def _trend(self, model: AbstractModel, params: Params) -> Array | None:
        """Return a smooth curve through a target that rises in steps, or else None.

        The slope of that curve gives the target's standard error.
        """
        return None

    def _review(self, model: AbstractModel) -> None:
        return

    def _checks(self, model: AbstractModel, params: Values) -> Iterator[Check]:
        yield from ()


def with_trend(target: AbstractTarget, model: AbstractModel, params: Params) -> Array:
    trend = target._trend(model, params)
    return target(model, params) if trend is None else trend


class _AtStress(AbstractTarget):
    """A target at a stress. With a `cause` it refers to that one, as if it acted alone."""

    stress: Stress
    cause: str | None = None

    def _store(self, stress: Use | None, cause: str | None) -> None:
        assign(self, cause=None if cause is None else str(cause))
        plain = stress is not None and not isinstance(stress, AbstractProfile)
        assign(self, stress=as_profile(stress)._levels() if plain else stress)
        verify(self._argument_checks())

    @property
    def _profile(self) -> Segments:
        return as_profile(self.stress)._segments()

    def _review(self, model: AbstractModel) -> None:
        model._alone(self.cause)
        reviewed_profile(model, self.stress)

    @abc.abstractmethod
    def _argument_checks(self) -> Iterator[Check]: ...

    def _checks(self, model: AbstractModel, params: Values) -> Iterator[Check]:
        yield from self._argument_checks()
        yield from as_profile(self.stress)._checks()
        yield from domain_checks(model, params, self._profile, 0.0)

    def _where(self, model: AbstractModel) -> str:
        alone = "" if self.cause is None else f" by {self.cause} alone"
        return f"{alone} {describe_stress(model, self.stress)}".rstrip()


class _AfterAge(_AtStress):
    """A target that, with an `age`, refers to units of that age. Times then count from it."""

    age: Any = None

    def _store(self, stress: Use | None, cause: str | None, age: Number | None = None) -> None:
        assign(self, age=None if age is None else scalar(age, "age"))
        super()._store(stress, cause)

    def _hazard_at_age(self, model: AbstractModel, params: Params) -> Array:
        """Return the cumulative hazard at the age."""
        return -log_survival(model._alone(self.cause), params, jnp.asarray(self.age), self._profile)

    @abc.abstractmethod
    def _tolerated_at_start(self) -> Number:
        """Return the share of lives below zero at which the target would be wrong."""

    def _argument_checks(self) -> Iterator[Check]:
        if self.age is not None:
            yield (self.age >= 0) & finite(self.age), "age must be finite and not negative."

    def _checks(self, model: AbstractModel, params: Values) -> Iterator[Check]:
        yield from super()._checks(model, params)
        allowed = self._tolerated_at_start()
        allowed = allowed if self.age is None else jnp.where(self.age > 0, jnp.inf, allowed)
        yield from start_checks(model._alone(self.cause), params, self._profile, allowed)
        if self.age is not None:
            yield (
                ~(self._hazard_at_age(model, params) > HORIZON),
                "By this model no unit reaches that age at this stress. Check the age's unit.",
            )

    def _where(self, model: AbstractModel) -> str:
        return ("" if self.age is None else f" after age {cell(self.age)}") + super()._where(model)


def describe_stress(model: AbstractModel, stress: Stress) -> str:
    if isinstance(stress, AbstractProfile):
        return f"under {stress}"
    return "" if stress is None else f"at stress {model._format(stress)}"


@pytree
class LogQuantile(_AfterAge):
    """The log of the time by which the fraction `p` fails, at a stress or under a profile.

    With an `age`, it is the further time for the units that have lasted so long.
    """

    p: Any
    stress: Stress
    age: Any = None
    cause: str | None = static(default=None)

    def __init__(
        self,
        p: Number,
        stress: Use | None = None,
        *,
        age: Number | None = None,
        cause: str | None = None,
    ) -> None:
        assign(self, p=scalar(p, "p"))
        self._store(stress, cause, age)

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        model = model._alone(self.cause)
        if self.age is None:
            return log_quantile(model, params, self.p, self._profile)
        hazard = self._hazard_at_age(model, params) - jnp.log1p(-self.p)
        time = time_at(model, params, hazard, self._profile)
        return where_finite(lambda end: jnp.log(jnp.where(time < jnp.inf, end - self.age, 1)), time)

    def _trend(self, model: AbstractModel, params: Params) -> Array | None:
        """Return the target as if ageing were even within each duty cycle after the first."""
        if not isinstance(profile := self._profile, DutyCycle):
            return None
        exact, period = self(model, params), profile.period
        repeats = (exact > jnp.log(period)) & (exact < jnp.inf)
        law, values, profile = gated(repeats, (model._alone(self.cause), params, profile))
        age = jnp.asarray(0.0 if self.age is None else self.age) / period
        hazard_at_age = jnp.where(
            age > 0, cycles_hazard(law, values, jnp.where(age > 0, age, 1.0), profile), 0
        )
        log_cycles = log_reaching(
            lambda log_cycles: cycles_hazard(law, values, age + jnp.exp(log_cycles), profile),
            hazard_at_age - jnp.log1p(-self.p),
            jax.lax.stop_gradient(jnp.where(repeats, exact - jnp.log(period), 0.0)),
            np.log(NEVER),
        )
        return jnp.where(repeats, log_cycles + jnp.log(period), exact)

    def _tolerated_at_start(self) -> Number:
        return self.p

    def _argument_checks(self) -> Iterator[Check]:
        yield fraction_check(self.p)
        yield from super()._argument_checks()

    def _label(self, model: AbstractModel) -> str:
        return f"log {cell(self.p)} quantile{self._where(model)}"


@pytree
class LogMeanLife(_AfterAge):
    """The log of the mean life at a stress or under a profile; with an `age`, of what remains."""

    stress: Stress
    age: Any = None
    cause: str | None = static(default=None)

    def __init__(
        self, stress: Use | None = None, *, age: Number | None = None, cause: str | None = None
    ) -> None:
        self._store(stress, cause, age)

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        return jnp.log(mean_life(model._alone(self.cause), params, self._profile, self.age))

    def _tolerated_at_start(self) -> Number:
        return NEGLIGIBLE_AT_START

    def _label(self, model: AbstractModel) -> str:
        return f"log mean life{self._where(model)}"


@pytree
class Reliability(_AfterAge):
    """The fraction that outlives `time`, at a stress or under a profile.

    With an `age`, it is that of the units that have lasted so long, over a further `time`. The
    fraction failed has the same variance, and so the same best plan.
    """

    time: Any
    stress: Stress
    age: Any = None
    cause: str | None = static(default=None)

    def __init__(
        self,
        time: Number,
        stress: Use | None = None,
        *,
        age: Number | None = None,
        cause: str | None = None,
    ) -> None:
        assign(self, time=scalar(time, "time"))
        self._store(stress, cause, age)

    def _tolerated_at_start(self) -> Number:
        return tolerated_at(self.time)

    def _argument_checks(self) -> Iterator[Check]:
        yield (self.time >= 0) & finite(self.time), "time must be finite and not negative."
        yield from super()._argument_checks()

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        model = model._alone(self.cause)
        if self.age is None:
            return jnp.exp(log_survival(model, params, jnp.asarray(self.time), self._profile))
        later = log_survival(model, params, jnp.asarray(self.age + self.time), self._profile)
        return jnp.exp(later + self._hazard_at_age(model, params))

    def _label(self, model: AbstractModel) -> str:
        return f"reliability at time {cell(self.time)}{self._where(model)}"


@pytree
class Hazard(_AtStress):
    """The failure rate at `time` of the units still working. Per hour, 1e-9 is one FIT."""

    time: Any
    stress: Stress
    cause: str | None = static(default=None)

    def __init__(
        self, time: Number, stress: Use | None = None, *, cause: str | None = None
    ) -> None:
        assign(self, time=scalar(time, "time"))
        self._store(stress, cause)

    def _argument_checks(self) -> Iterator[Check]:
        yield (self.time > 0) & finite(self.time), "A hazard needs a positive, finite time."

    def _log(self, model: AbstractModel, params: Params) -> Array:
        return model._alone(self.cause)._log_rates(
            params, self._profile.at(jnp.asarray(self.time))
        )[1]

    def _is_off(self, model: AbstractModel) -> Array | bool:
        return model._alone(self.cause)._is_off(self._profile.at(jnp.asarray(self.time)).stress)

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        return jnp.where(self._is_off(model), 0.0, jnp.exp(self._log(model, params)))

    def _label(self, model: AbstractModel) -> str:
        return f"hazard at time {cell(self.time)}{self._where(model)}"


@pytree
class Incidence(_AtStress):
    """The cumulative incidence: the share of all units that fail from `cause` by `time`.

    The other causes act too. The time may be inf.
    """

    time: Any
    stress: Stress
    cause: str | None = static(default=None)

    def __init__(self, time: Number, stress: Use | None = None, cause: str | None = None) -> None:
        if cause is None:
            raise InputError("An incidence is that of one cause: give cause=.")
        assign(self, time=scalar(time, "time"))
        self._store(stress, cause)

    def _argument_checks(self) -> Iterator[Check]:
        yield self.time >= 0, "time must not be negative."

    def _logs(self, model: AbstractModel, params: Params) -> tuple[Array, Array]:
        """Return the logs of the incidence and of its complement, at a positive time."""
        profile, time = self._profile, jnp.where(self.time > 0, self.time, 1.0)
        # Beyond this no unit is left, and the model may overflow.
        last = time_at(*jax.lax.stop_gradient((model, params, jnp.float64(HORIZON), profile)))
        time = jnp.minimum(time, jnp.minimum(last, NEVER / 4))
        moment, is_cause = profile.at(time), np.array(model._causes) == self.cause
        logs = log_shares_until(model, params, profile, time)
        logs += log_failing(model._log_cumulative(params, moment))
        rest = [*logs[np.flatnonzero(~is_cause)], model._log_survival(params, moment)]
        return logs[int(np.argmax(is_cause))], log_sum(rest)

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        return jnp.where(self.time > 0, jnp.exp(self._logs(model, params)[0]), 0.0)

    def _label(self, model: AbstractModel) -> str:
        where = describe_stress(model, self.stress)
        return f"incidence of {self.cause} by time {cell(self.time)} {where}".rstrip()


@pytree
class FunctionTarget(AbstractTarget):
    """The user's function of `(model, params)`, or of `params` alone."""

    function: UserFunction

    def __call__(self, model: AbstractModel, params: Params) -> Array:
        return self.function.through(_target_value, model, params)

    def _label(self, model: AbstractModel) -> str:
        return name_of(self.function, "target")


def _target_value(function: Callable[..., Number], model: AbstractModel, params: Values) -> Array:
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


def as_target(target: object) -> AbstractTarget:
    if isinstance(target, AbstractTarget):
        return target
    if not callable(target):
        raise InputError(
            "A target is LogQuantile, LogMeanLife, Reliability, Hazard or a function of "
            f"(model, params), not {type(target).__name__}."
        )
    return FunctionTarget(UserFunction(target))

"""The quantities that a fit estimates, each with the unbounded scale of its interval."""

import abc
from typing import ClassVar, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.parameters import Values
from altjax._core.pytree import pytree, replace, static
from altjax._core.status import InputError, gated
from altjax._experiment.profiles.segments import Moment, held
from altjax._models.base import AbstractModel
from altjax._models.distributions.standard_scales import EXTREME_VALUE, RECOGNISED
from altjax._models.quantiles import recognised
from altjax._models.targets import (
    AbstractTarget,
    Hazard,
    Incidence,
    LogQuantile,
    Reliability,
    as_target,
)
from altjax._numerics.special.elementary import log1mexp

Scale: TypeAlias = Literal["log", "logit"]

_LOG_ZERO = -800.0
"""A log hazard whose exponential underflows to 0."""

_LOG_HAZARD_LIMIT = 700
"""Beyond this log hazard, on either side, the reliability is 1 or 0 to the last digit."""

_UPPER_LIMITS = {"log": np.inf, "logit": 1.0}


class AbstractQuantity(abc.ABC):
    why_undefined: ClassVar[str] = ""
    """The cause and the cure when a good fit gives it no finite estimate, if they are its own."""

    @abc.abstractmethod
    def unbounded(self, model: AbstractModel, params: Values) -> Array: ...

    @abc.abstractmethod
    def natural(self, model: AbstractModel, unbounded: Array) -> Array:
        """Map a value on the unbounded scale back to the quantity. The map is increasing."""

    def trend(self, model: AbstractModel, params: Values) -> Array | None:
        """Return the target's trend on the unbounded scale, or None if it has none."""
        return None

    @property
    def targets(self) -> tuple[AbstractTarget, ...]:
        return ()

    @property
    def may_be_infinite(self) -> bool:
        """Whether inf is an answer, as for a quantile that is never reached."""
        return False

    @property
    def is_certain(self) -> Array:
        """Whether it lies at the end of its range whatever the parameters."""
        return jnp.array(False)

    def with_scale(
        self, model: AbstractModel, params: Values, profiled: bool
    ) -> "AbstractQuantity":
        """Return the quantity with its unbounded scale chosen for a fit.

        If it is `profiled`, its bounds are the same on every scale.
        """
        return self


class AbstractTargetQuantity(AbstractQuantity):
    """A quantity that is computed from one target."""

    target: AbstractTarget

    @property
    def targets(self) -> tuple[AbstractTarget, ...]:
        return (self.target,)


@pytree
class Parameter(AbstractQuantity):
    """One entry of the parameter vector, bounded on the scale on which solvers see it."""

    position: np.integer | np.ndarray

    def unbounded(self, model: AbstractModel, params: Values) -> Array:
        return model._parameters.to_working(params)[self.position]

    def natural(self, model: AbstractModel, unbounded: Array) -> Array:
        parameters = model._parameters
        working = jnp.where(np.arange(parameters.size) == self.position, unbounded, 0.0)
        return parameters.flatten(parameters.from_working(working))[self.position]


@pytree
class Plain(AbstractTargetQuantity):
    """A target on the `scale` that the user chose. If `profiled`, that only sets its range."""

    target: AbstractTarget
    scale: str | None = static(default=None)
    profiled: bool = static(default=False)

    def with_scale(self, model: AbstractModel, params: Values, profiled: bool) -> "Plain":
        return replace(self, profiled=profiled)

    def unbounded(self, model: AbstractModel, params: Values) -> Array:
        return self._scaled(self.target(model, params))

    def trend(self, model: AbstractModel, params: Values) -> Array | None:
        trend = self.target._trend(model, params)
        return None if trend is None else self._scaled(trend)

    def _scaled(self, value: Array) -> Array:
        if self.scale is None:
            return value
        if self.profiled:
            return jnp.where((value >= 0) & (value <= _UPPER_LIMITS[self.scale]), value, jnp.nan)
        return jnp.log(value) - (jnp.log1p(-value) if self.scale == "logit" else 0.0)

    def natural(self, model: AbstractModel, unbounded: Array) -> Array:
        if self.scale is None:
            return unbounded
        if self.profiled:
            top = _UPPER_LIMITS[self.scale]
            return jnp.where(unbounded < 0, 0.0, jnp.where(unbounded > top, top, unbounded))
        return jax.nn.sigmoid(unbounded) if self.scale == "logit" else jnp.exp(unbounded)


@pytree
class Life(AbstractQuantity):
    """A life, or the ratio of two, from targets that give their logs."""

    logs: tuple[AbstractTarget, ...]

    def unbounded(self, model: AbstractModel, params: Values) -> Array:
        first, *divisors = (target(model, params) for target in self.logs)
        return first - sum(divisors)

    def trend(self, model: AbstractModel, params: Values) -> Array | None:
        trends = [target._trend(model, params) for target in self.logs]
        if all(trend is None for trend in trends):
            return None
        pairs = zip(self.logs, trends, strict=True)
        first, *divisors = (
            target(model, params) if trend is None else trend for target, trend in pairs
        )
        return first - sum(divisors)

    def natural(self, model: AbstractModel, unbounded: Array) -> Array:
        return jnp.exp(unbounded)

    @property
    def targets(self) -> tuple[AbstractTarget, ...]:
        return self.logs

    @property
    def may_be_infinite(self) -> bool:
        return len(self.logs) == 1 and isinstance(self.logs[0], LogQuantile)


@pytree
class Rate(AbstractTargetQuantity):
    """A hazard, on the log scale. With the power off it is 0, whatever the parameters."""

    target: Hazard

    def unbounded(self, model: AbstractModel, params: Values) -> Array:
        return jnp.where(self.target._is_off(model), 0.0, self.target._log(model, params))

    def natural(self, model: AbstractModel, unbounded: Array) -> Array:
        return jnp.where(self.target._is_off(model), 0.0, jnp.exp(unbounded))


@pytree
class Surviving(AbstractTargetQuantity):
    """The reliability or, if `failed`, its complement, on the standard scale of log life.

    For a model that declares no standard scale, `family` picks one of `RECOGNISED`.
    """

    target: Reliability
    family: Array | None = None
    profiled: bool = static(default=False)
    failed: bool = static(default=False)

    @property
    def is_certain(self) -> Array:
        return jnp.asarray(self.target.time) == 0

    def _moment(self) -> Moment:
        time, age = self.target.time, self.target.age
        return self.target._profile.at(
            jnp.where(time > 0, time, 1.0) + (0.0 if age is None else age)
        )

    def _log_hazard(self, model: AbstractModel, params: Values) -> Array:
        """Return the log of the cumulative hazard that is gained from the age on."""
        later = model._log_cumulative(params, moment := self._moment())
        if (age := self.target.age) is None:
            return later
        earlier = model._log_cumulative(
            params, moment.profile.at(jnp.where(age > 0, age, moment.time))
        )
        gains = (age > 0) & (earlier < later)
        gained = later + log1mexp(jnp.where(gains, earlier - later, -1.0))
        # Through a rest nothing is gained, whatever the parameters.
        return jnp.where(gains | jnp.isnan(later), gained, jnp.where(age > 0, _LOG_ZERO, later))

    def with_scale(self, model: AbstractModel, params: Values, profiled: bool) -> "Surviving":
        model = model._alone(self.target.cause)
        if model._shortcuts.standard is not None or profiled:
            return replace(self, profiled=profiled)
        frozen = jax.lax.stop_gradient((model, params, held(self._moment().stress)))
        return replace(self, family=recognised(*frozen)[0])

    def _on_scale(self, model: AbstractModel, method: str, x: Array) -> Array:
        if self.family is None:
            standard = model._alone(self.target.cause)._shortcuts.standard
            return getattr(standard or EXTREME_VALUE, method)(x)
        return jax.lax.switch(self.family, [getattr(scale, method) for scale in RECOGNISED], x)

    def unbounded(self, model: AbstractModel, params: Values) -> Array:
        model, params = gated(self.target.time > 0, (model._alone(self.target.cause), params))
        position = model._shortcuts.position(params, self._moment())
        if position is None or self.target.age is not None:
            log_hazard = self._log_hazard(model, params)
            if self.profiled:
                # The profile search needs a finite number to continue from.
                inside = ~(jnp.abs(jax.lax.stop_gradient(log_hazard)) > _LOG_HAZARD_LIMIT)
                log_hazard = self._log_hazard(model, gated(inside, params))
                log_hazard = jnp.where(inside, log_hazard, jnp.sign(log_hazard) * _LOG_HAZARD_LIMIT)
            position = self._on_scale(model, "position", log_hazard)
            position = jnp.where(jnp.isinf(log_hazard), log_hazard, position)
        position = jnp.where(self.target.time > 0, position, -jnp.inf)
        return position if self.failed else -position

    def natural(self, model: AbstractModel, unbounded: Array) -> Array:
        log_hazard = self._on_scale(
            model, "log_cumulative", unbounded if self.failed else -unbounded
        )
        hazard = jnp.exp(jnp.minimum(log_hazard, 7))  # exp(-exp(7)) is 0 already
        return -jnp.expm1(-hazard) if self.failed else jnp.exp(-hazard)


@pytree
class CumulativeIncidence(AbstractTargetQuantity):
    """An incidence, on the logit scale."""

    target: Incidence

    @property
    def is_certain(self) -> Array:
        return jnp.asarray(self.target.time) == 0

    def unbounded(self, model: AbstractModel, params: Values) -> Array:
        log_share, log_rest = self.target._logs(model, params)
        return jnp.where(self.target.time > 0, log_share - log_rest, -jnp.inf)

    def natural(self, model: AbstractModel, unbounded: Array) -> Array:
        return jax.nn.sigmoid(unbounded)


def as_quantity(target: object, scale: Scale | None = None) -> AbstractQuantity:
    if scale not in (None, *_UPPER_LIMITS):
        raise InputError(f'scale must be "log" or "logit", not {scale!r}.')
    if scale is None:
        if isinstance(target, Reliability):
            return Surviving(target)
        if isinstance(target, Hazard):
            return Rate(target)
        if isinstance(target, Incidence):
            return CumulativeIncidence(target)
    return Plain(as_target(target), scale)

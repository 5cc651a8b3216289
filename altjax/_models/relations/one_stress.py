"""The built-in life-stress relations: the log of a distribution's scale at a stress."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import UserFunction
from altjax._core.labels import is_labels
from altjax._core.parameters import POSITIVE, Parameters, Values
from altjax._core.precision import scalar
from altjax._core.pytree import assign, pytree, static
from altjax._core.status import Check, InputError, is_traced, verify, warn
from altjax._core.tables import cell
from altjax._core.types import Number
from altjax._experiment.profiles.segments import Moment, Segment, Segments, Stress
from altjax._models.capabilities import Can
from altjax._models.relations.base import AbstractRelation
from altjax._models.user_parts import Transforming
from altjax._numerics.special.elementary import exprel

COLDEST_LIKELY = 200
"""Temperatures below this many kelvin are probably in another unit."""

BOLTZMANN = 8.617333262e-5
"""In electronvolts per kelvin."""

OFF = 300.0
"""The log scale where nothing ages. It is finite, so that derivatives there are zero, not NaN."""

Unit = Literal["C", "K", "F"]

SEVERAL_STRESSES = (
    "The model has no relation, so it is of one stress only, but several are given. Give it one, "
    "as in aj.Model(aj.Weibull(), aj.LogLinear()); or, to pool them, leave the stress out."
)

KELVIN: dict[str, Callable[[Stress], Stress]] = {
    "K": lambda degrees: degrees,
    "C": lambda degrees: degrees + 273.15,
    "F": lambda degrees: (degrees + 459.67) / 1.8,
}


class _Linear(AbstractRelation):
    """A log scale that is linear in its parameters, or in the logs of the positive ones."""

    _can = Can.LINEAR


@pytree
class _Polynomial(Transforming, _Linear):
    _transform: UserFunction | None

    def __init__(self, transform: Callable[[Array], Array] | None = None) -> None:
        self._store_transform(transform)

    def _transformed(self, stress: Stress) -> Array:
        return stress if self._transform is None else self._transform(stress)

    @property
    def _has_own_scale(self) -> bool:
        return self._transform is not None


@pytree
class LogLinear(_Polynomial):
    """log scale = intercept + slope * g(stress), where g is `transform` or the identity."""

    __init__ = _Polynomial.__init__
    _parameters = Parameters.scalars("intercept", "slope")

    def _log_scale(self, params: Values, stress: Stress) -> Array:
        return params["intercept"] + params["slope"] * self._transformed(stress)

    def _exposure(self, params: Values, moment: Moment) -> Array:
        if moment.profile.rates is None or self._transform is not None:
            return super()._exposure(params, moment)
        return moment.accumulate(partial(self._along_slope, params))

    def _along_slope(self, params: Values, segment: Segment, elapsed: Array) -> Array:
        """Return the exposure gained in the first `elapsed` of a linear segment.

        It is computed from the end that ages faster, so nothing overflows before the result does.
        """
        first = -self._log_scale(params, segment.level)
        rise = -params["slope"] * segment.rate * elapsed
        fall = jnp.where(rise > 0, -rise, rise)
        return elapsed * exprel(fall) * jnp.exp(first + jnp.where(rise > 0, rise, 0.0))


@pytree
class Quadratic(_Polynomial):
    """log scale = intercept + slope * g + curvature * g^2, with g as in `LogLinear`."""

    __init__ = _Polynomial.__init__
    _parameters = Parameters.scalars("intercept", "slope", "curvature")

    def _log_scale(self, params: Values, stress: Stress) -> Array:
        g = self._transformed(stress)
        return params["intercept"] + params["slope"] * g + params["curvature"] * g**2


def is_converted_celsius(degrees: np.ndarray) -> bool:
    """Return whether all these numbers are round Celsius figures plus 273 or 273.15."""
    if not degrees.min() > 230:
        return False
    return bool(np.all((abs(degrees % 1 - 0.15) < 1e-6) | ((degrees % 5 == 3) & (degrees > 270))))


def _looks_like_kelvin(degrees: np.ndarray) -> bool:
    """Return whether temperatures given in Celsius are probably in kelvin.

    They are if their digits say so, or if, read as kelvin, they suit ordinary ovens (40 to 300 C).
    One temperature alone may be the hottest of a real test, so it needs the digits.
    """
    ovens = degrees.size > 1 and degrees.min() >= 290 and 310 < degrees.max() < 575
    return bool(ovens) or is_converted_celsius(degrees)


class AbstractThermal(_Linear):
    unit: Unit

    _parameters = Parameters.scalars("intercept", "activation_energy")
    _quantity: ClassVar[str] = "temperature"
    _has_own_scale = True

    def __post_init__(self) -> None:
        if self.unit not in KELVIN:
            raise InputError(f'unit must be "C", "K" or "F", not {self.unit!r}.')

    def _log_scale(self, params: Values, stress: Stress) -> Array:
        return params["intercept"] + params["activation_energy"] * self._transformed(stress)

    def _kelvin(self, stress: Stress) -> Array:
        kelvin = KELVIN[self.unit](stress)
        return jnp.where(kelvin > 0, kelvin, jnp.nan)

    def _transformed(self, stress: Stress) -> Array:
        return 1 / (BOLTZMANN * self._kelvin(stress))

    def _stress_at(self, position: Array, near: Array, step: Array) -> Array:
        kelvin = jnp.where(position >= 0, jnp.inf, -1 / (BOLTZMANN * position))
        zero, one = KELVIN[self.unit](0.0), KELVIN[self.unit](1.0)
        return (kelvin - zero) / (one - zero)

    def _review(self, levels: Stress) -> None:
        super()._review(levels)
        for values in jax.tree.leaves(levels):
            degrees = np.full(1, np.nan) if is_traced(values) else np.asarray(values)
            coldest = degrees.min()
            if 0 < KELVIN[self.unit](coldest) < COLDEST_LIKELY:
                warn(
                    f"{coldest:g} {self.unit} is below 200 K. If these temperatures are in another "
                    'unit, say so with unit="C" or unit="F".'
                )
            if self.unit == "C" and _looks_like_kelvin(degrees):
                warn(
                    f"{degrees.max():g} C looks like a temperature in kelvin. If it is, say so "
                    'with unit="K".'
                )

    def _domain(self) -> str:
        return f"temperatures, in {self.unit}, must be above absolute zero"

    def _label(self) -> str:
        return f"{type(self).__name__} (unit {self.unit})"

    def _format(self, stress: Stress) -> str:
        return f"{cell(stress)} {self.unit}"

    def _unit_label(self) -> str:
        return " (K)" if self.unit == "K" else f" (\N{DEGREE SIGN}{self.unit})"


@pytree
class Arrhenius(AbstractThermal):
    """log scale = intercept + activation_energy / (k * kelvin), with the energy in eV.

    `unit` is that of every temperature given to the model: "C", "K" or "F".
    """

    unit: Unit = static()


@pytree
class Eyring(AbstractThermal):
    """log scale = intercept + activation_energy / (k * kelvin) - log(kelvin).

    `unit` is that of every temperature given to the model: "C", "K" or "F".
    """

    unit: Unit = static()

    def _log_scale(self, params: Values, stress: Stress) -> Array:
        return super()._log_scale(params, stress) - jnp.log(self._kelvin(stress))


@pytree
class InversePower(_Linear):
    """log scale = intercept - exponent * log(stress / reference).

    Within a step profile or a duty cycle, stress 0 means that the power is off, and nothing ages.
    """

    reference: Any

    _parameters = Parameters.scalars("intercept", "exponent")
    _has_own_scale = True

    def __init__(self, reference: Number = 1.0) -> None:
        assign(self, reference=scalar(reference, "reference"))
        verify(self._checks())

    def _transformed(self, stress: Stress) -> Array:
        return jnp.log(jnp.where(stress == 0, 1.0, stress / self.reference))

    def _stress_at(self, position: Array, near: Array, step: Array) -> Array:
        return self.reference * jnp.exp(position)

    def _is_off(self, stress: Stress) -> Array | bool:
        return stress == 0

    def _log_scale(self, params: Values, stress: Stress) -> Array:
        powered = params["intercept"] - params["exponent"] * self._transformed(stress)
        return jnp.where(stress == 0, OFF, powered)

    def _exposure(self, params: Values, moment: Moment) -> Array:
        if moment.profile.rates is None:
            return super()._exposure(params, moment)
        return moment.accumulate(partial(self._along_slope, params, moment.profile))

    def _along_slope(
        self, params: Values, profile: Segments, segment: Segment, elapsed: Array
    ) -> Array:
        first, last = segment.level, profile.stress_after(segment, elapsed)
        top = jnp.where(last >= first, last, first)
        ratio = jnp.where(last >= first, first, last) / jnp.where(top == 0, 1.0, top)
        # The mean of (s / top)^exponent between ratio * top and top, in forms free of 0 / 0.
        power, zero = params["exponent"] + 1, ratio == 0
        width = jnp.log(jnp.where(zero, 1.0, ratio))
        from_zero = 1 / (power * (1 - jnp.where(zero, ratio, 0.0)))
        mean = jnp.where(zero, from_zero, exprel(power * width) / exprel(width))
        mean = jnp.where(top == 0, 1.0, jnp.where(mean > 0, mean, jnp.nan))
        return elapsed * mean * jnp.exp(-self._log_scale(params, top))

    def _checks(self) -> Iterator[Check]:
        yield self.reference > 0, "The reference stress of InversePower must be positive."

    def _domain(self) -> str:
        return (
            "stress must be positive under an inverse power law (a ramp may start from 0, and a "
            "later step or a part of a duty cycle may be at 0)"
        )


class _Multiplicative(_Linear):
    _offset: ClassVar[str] = "scale"

    def _log_scale(self, params: Values, stress: Stress) -> Array:
        return jnp.log(params["scale"]) - stress * jnp.log(params[self.parameter_names[1]])


@pytree
class GeometricProcess(_Multiplicative):
    """Each stress level 0, 1, 2, ... divides the `scale` by `ratio`."""

    _parameters = Parameters.scalars("scale", "ratio", constraint=POSITIVE)


@pytree
class AccelerationFactor(_Multiplicative):
    """The scale is `scale` in use (stress 0), and `scale / acceleration` at stress 1."""

    _parameters = Parameters.scalars("scale", "acceleration", constraint=POSITIVE)


@pytree
class NoStress(_Linear):
    """Life has one `scale`."""

    _offset: ClassVar[str] = "scale"

    _parameters = Parameters.scalars("scale", constraint=POSITIVE)

    def _log_scale(self, params: Values, stress: Stress) -> Array:
        return jnp.log(params["scale"])

    def _review(self, levels: Stress) -> None:
        for stress in levels.values() if isinstance(levels, Mapping) else [levels]:
            values = [] if is_traced(stress) else jax.tree.leaves(stress, is_leaf=is_labels)
            if len(np.unique(np.hstack([*map(np.asarray, values), []]))) > 1:
                raise InputError(SEVERAL_STRESSES)

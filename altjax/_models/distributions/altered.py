"""Distributions that are made from another: with a threshold, or with units that never fail."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from altjax._core.parameters import POSITIVE, SHARE, Parameters, Values
from altjax._core.pytree import pytree
from altjax._core.status import InputError
from altjax._models.capabilities import Can
from altjax._models.distributions.base import AbstractDistribution
from altjax._models.inversion import LOG_HUGE, where_finite
from altjax._numerics.special.elementary import (
    NEGLIGIBLE_LOG,
    guarded_log,
    log1mexp,
    value_and_slope,
)

# A share below this is computed with log1p, and a larger one from its complement.
_SMALL_SHARE = 0.5
# Early failures must grow as a power of time above 2 (Smith, "Maximum likelihood estimation in a
# class of nonregular cases", 1985). The margin allows for rounding.
_LEAST_REGULAR_POWER = 2 + 1e-6
# The cumulative hazard at which that power is measured. A user's formula loses its digits sooner.
_ONSET_HAZARD, _USER_ONSET_HAZARD = 1e-40, 1e-10


class _Altered(AbstractDistribution):
    distribution: AbstractDistribution

    _added: ClassVar[Parameters]

    def __post_init__(self) -> None:
        inner, name = self.distribution, type(self).__name__
        if not isinstance(inner, AbstractDistribution) or Can.BOUNDED in inner._can:
            raise InputError(f"{name} takes a life with no last time, such as aj.Weibull().")
        if (added := next(iter(self._added))) in inner.parameter_names:
            raise InputError(f"{name} adds the parameter {added!r}, which {inner} has already.")

    @property
    def _parameters(self) -> Parameters:
        return self.distribution._parameters + self._added

    def _with_spread(self, deviation: Array) -> dict[str, Array]:
        return self.distribution._with_spread(deviation)

    def _rough_location_spread(self, params: Values) -> tuple[Array | float, Array | float]:
        return self.distribution._rough_location_spread(params)

    def _label(self) -> str:
        return f"{type(self).__name__}({self.distribution._label()})"


@pytree
class LimitedFailures(_Altered):
    """Only a `share` of the units can fail, and their lives have the `distribution`."""

    distribution: AbstractDistribution

    _added: ClassVar[Parameters] = Parameters.scalars("share", constraint=SHARE)

    @property
    def _can(self) -> Can:
        inherited = self.distribution._can & (Can.VALID | Can.UNBOUNDED | Can.DELAYED)
        return inherited | Can.CURE_FRACTION

    def _susceptible(self, params: Values, z: Array) -> tuple[Array, Array]:
        """Return z, and the log survival of the units that can fail.

        Once all of those have failed, z is a placeholder that keeps derivatives finite.
        """
        inner, values, at = jax.lax.stop_gradient((self.distribution, params, z))
        gone = inner._log_survival(values, at) < -LOG_HUGE
        z = jnp.where(gone, 0.0, z)
        return z, jnp.where(gone, -LOG_HUGE, self.distribution._log_survival(params, z))

    def _log_survival(self, params: Values, z: Array) -> Array:
        share, log_survival = params["share"], self._susceptible(params, z)[1]
        few = (failed := -share * jnp.expm1(log_survival)) < _SMALL_SHARE
        many = jnp.log(1 - share + share * jnp.exp(log_survival))
        return jnp.where(few, jnp.log1p(-jnp.where(few, failed, 0.0)), many)

    def _log_hazard(self, params: Values, z: Array) -> Array:
        safe, log_survival = self._susceptible(params, z)
        # The hazard at the placeholder grows with the shape, and must not raise the density.
        inner = jnp.where(log_survival > -LOG_HUGE, self.distribution._log_hazard(params, safe), 0)
        log_density = jnp.log(params["share"]) + inner + log_survival
        return log_density - self._log_survival(params, z)

    def _log_cumulative(self, params: Values, z: Array) -> Array:
        safe, log_survival = self._susceptible(params, z)
        log_cumulative = self.distribution._log_cumulative(params, safe)
        early = (log_cumulative < NEGLIGIBLE_LOG) & (log_survival > -1)
        later = guarded_log(jnp.where(early, 1.0, -self._log_survival(params, z)))
        return jnp.where(early, jnp.log(params["share"]) + log_cumulative, later)

    def _log_exposure(self, params: Values, hazard: Array) -> Array:
        share = params["share"]
        never = (left := jnp.exp(-hazard) - (1 - share)) <= 0
        few = (failed := -jnp.expm1(-hazard) / share) < _SMALL_SHARE
        late = -jnp.log(jnp.where(never, 0.5, left / share))
        inner_hazard = jnp.where(few, -jnp.log1p(-jnp.where(few, failed, 0.0)), late)
        return jnp.where(never, jnp.inf, self.distribution._log_exposure(params, inner_hazard))

    def _is_regular(self, params: Values) -> Array | bool:
        return self.distribution._is_regular(params)

    def _start(self, earliest: Array, failing: Array) -> dict[str, Array]:
        # The share starts a little above the share failed, and below 1. The factors are empirical,
        # and benchmarks/event_audit.py tests the fits that start from them.
        share = jnp.minimum(1.2 * failing, 0.5 + 0.45 * failing)
        return self.distribution._start(earliest, failing) | {"share": share}


@pytree
class Shifted(_Altered):
    """No unit fails before an exposure of `threshold`: under constant stress, that many scales.

    With exact failure times the likelihood is regular only if early failures then grow faster than
    the square of time, as under a Weibull shape above 2. Otherwise fits and plans are refused.
    """

    distribution: AbstractDistribution

    _added: ClassVar[Parameters] = Parameters.scalars("threshold", constraint=POSITIVE)

    @property
    def _can(self) -> Can:
        return self.distribution._can & (Can.VALID | Can.INVERTIBLE) | Can.DELAYED

    def _beyond(
        self, method: Callable[[Values, Array], Array], params: Values, z: Array, before: float
    ) -> Array:
        """Return `method` at the log exposure beyond the threshold, or `before` up to it."""
        early = (gap := jnp.log(params["threshold"]) - z) >= 0
        past = jnp.where(early, 0.0, z + log1mexp(jnp.where(early, -1.0, gap)))
        return jnp.where(early, before, method(params, past))

    def _log_survival(self, params: Values, z: Array) -> Array:
        return self._beyond(self.distribution._log_survival, params, z, 0.0)

    def _log_hazard(self, params: Values, z: Array) -> Array:
        return self._beyond(self.distribution._log_hazard, params, z, -jnp.inf)

    def _log_cumulative(self, params: Values, z: Array) -> Array:
        return self._beyond(self.distribution._log_cumulative, params, z, -jnp.inf)

    def _delayed(self, params: Values, z: Array) -> Array:
        return where_finite(lambda z: jnp.logaddexp(z, jnp.log(params["threshold"])), z)

    def _log_exposure(self, params: Values, hazard: Array) -> Array:
        return self._delayed(params, self.distribution._log_exposure(params, hazard))

    def _log_mean(self, params: Values) -> Array | None:
        log_mean = self.distribution._log_mean(params)
        return None if log_mean is None else self._delayed(params, log_mean)

    def _is_regular(self, params: Values) -> Array | bool:
        inner, params = jax.lax.stop_gradient((self.distribution, params))
        hazard = _ONSET_HAZARD if Can.VALID in inner._can else _USER_ONSET_HAZARD
        z = inner._log_exposure(params, jnp.float64(hazard))
        power = value_and_slope(lambda z: inner._log_cumulative(params, z), z)[1]
        return ~(power < _LEAST_REGULAR_POWER)

    def _start(self, earliest: Array, failing: Array) -> dict[str, Array]:
        return self.distribution._start(earliest, failing) | {"threshold": jnp.exp(earliest) / 3}

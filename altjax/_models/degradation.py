"""A model of wear, whose life ends at a threshold."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from altjax._core.parameters import Parameters, Values
from altjax._core.precision import scalar
from altjax._core.pytree import assign, pytree
from altjax._core.status import Check, InputError, verify
from altjax._core.types import Number
from altjax._experiment.profiles.segments import Moment, Segments
from altjax._models.assembled import AbstractAssembledModel, Relations
from altjax._models.capabilities import Can
from altjax._models.distributions.base import AbstractDistribution
from altjax._models.exposure import log_exposure
from altjax._models.inversion import LOG_HUGE, log_reaching
from altjax._models.model import Model
from altjax._models.processes.base import AbstractProcess
from altjax._models.relations.base import AbstractRelation
from altjax._numerics.special.elementary import guarded_log, value_and_slope

# The log of about 1e-300. A unit that fails by this exposure counts as failed from the start.
_LOG_LEAST_EXPOSURE = -690.0


@pytree
class Crossing(AbstractDistribution):
    """The distribution of the exposure at which a process first reaches a threshold."""

    process: AbstractProcess
    threshold: Any

    @property
    def _parameters(self) -> Parameters:
        return self.process._parameters

    @property
    def _can(self) -> Can:
        return Can.UNBOUNDED | (Can.VALID if self.process._valid else Can.STARTS_FAILED)

    def _log_cumulative(self, params: Values, z: Array) -> Array:
        return self.process._log_cumulative(params, z, self.threshold)

    def _log_survival(self, params: Values, z: Array) -> Array:
        return -jnp.exp(self._log_cumulative(params, z))

    def _log_hazard(self, params: Values, z: Array) -> Array:
        value, slope = value_and_slope(lambda z: self._log_cumulative(params, z), z)
        return value + guarded_log(slope) - z

    def _log_exposure(self, params: Values, hazard: Array) -> Array:
        """Return the z that reaches a hazard; -inf if so many readings start past the threshold."""
        frozen, values = jax.lax.stop_gradient((self, params))
        at_once = hazard <= -frozen._log_survival(values, jnp.float64(_LOG_LEAST_EXPOSURE))
        hazard = jnp.where(at_once, 1.0, hazard)
        guess = frozen.process._typical_log_exposure(values, frozen.threshold)
        guess = guess + jnp.zeros_like(hazard)
        z = log_reaching(lambda z: -self._log_survival(params, z), hazard, guess, LOG_HUGE)
        return jnp.where(at_once, -jnp.inf, z)

    def _label(self) -> str:
        return type(self.process).__name__


@pytree
class Degradation(AbstractAssembledModel):
    """Wear that follows exposure. A unit's life is the time at which it reaches the threshold.

    Args:
        process: `WienerProcess()`, `GammaProcess()` or `InverseGaussianProcess()` for repeated
            readings; a `PowerPath` or a `Path` for destructive ones.
        relation: As for `Model`. It gives the time in which exposure grows by 1.
        threshold: For a process, the rise from the baseline; for a path, the reading itself.
    """

    process: AbstractProcess
    _relation: AbstractRelation
    threshold: Any

    def __init__(
        self, process: AbstractProcess, relation: Relations | None = None, *, threshold: Number
    ) -> None:
        if not isinstance(process, AbstractProcess):
            raise InputError(
                f"Degradation expected a process or a path, such as aj.GammaProcess(), "
                f"not {process!r}."
            )
        assign(self, process=process, threshold=scalar(threshold, "threshold"))
        assign(self, _relation=Model(self._life, relation)._relation)
        if process._repeated:
            verify(process._threshold_checks(None, self.threshold))

    @property
    def _life(self) -> Crossing:
        return Crossing(self.process, self.threshold)

    def _of_lives(self) -> Model:
        return Model(self._life, self._relation)

    def __repr__(self) -> str:
        return f"Degradation({self.process}, {self.relation}, threshold={self.threshold})"

    def _level(self, params: Values, profile: Segments, since: Number, time: Array) -> Array:
        """Return the level of a reading at `time`, whose unit was last read at `since`."""
        later = jnp.where(time > 0, time, 1.0)
        z = earlier = log_exposure(self._relation, params, profile.at(later))
        if self.process._repeated:
            moment = profile.at(jnp.where(since > 0, since, later))
            earlier = log_exposure(self._relation, params, moment)
        return self.process._level(params, z, earlier, jnp.asarray(since) <= 0, time <= 0)

    def _log_survival(self, params: Values, moment: Moment) -> Array:
        return -jnp.exp(self._log_cumulative(params, moment))

    def _stress_checks(self, params: Values, profile: Segments, end: Number) -> Iterator[Check]:
        yield from super()._stress_checks(params, profile, end)
        yield from self.process._threshold_checks(params, self.threshold)

"""The contract of a model: a life distribution under a profile, and its optional closed forms."""

import abc
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array

from altjax._core.parameters import Parameterised, Values
from altjax._core.pytree import replace
from altjax._core.status import Check, InputError
from altjax._core.tables import cell
from altjax._core.types import Number
from altjax._experiment.data.life import LifeData
from altjax._experiment.profiles.segments import Moment, Segments, Stress
from altjax._models.capabilities import Can
from altjax._models.distributions.standard_scales import StandardScale
from altjax._numerics.quadrature import Rule
from altjax._numerics.special.elementary import guarded_log, value_and_slope

T = TypeVar("T")

Stop: TypeAlias = tuple[Any, Any]
"""The time and the cumulative hazard at which a test stops, whichever comes first."""


class Scores(NamedTuple):
    """Quadrature nodes for the Fisher information.

    Attributes:
        weights: The share of all units that each node stands for.
        gradients: The gradient of the log hazard there, with the parameters along a first axis.
        hazards: The cumulative hazards there.
    """

    weights: Array
    gradients: Array
    hazards: Array


class Shortcuts:
    """Optional closed forms, and other facts about a model.

    A method returns None if there is no closed form, and its caller then uses a general method. A
    subclass overrides the methods that it knows, or `_delegate` to pass them to another model.
    """

    can: Can = Can.NOTHING

    stress_parameters: tuple[str, ...] = ()
    """The parameters known to say how life depends on stress."""

    shape_parameters: tuple[str, ...] = ()
    """The last parameters, if they are known to have no units and no effect on `log_scale`."""

    multimodal: tuple[str, ...] = ()
    """Parameters along which even a log-concave life may give several local maxima."""

    standard: StandardScale | None = None
    """The scale on which log life is known to be location-scale."""

    def _delegate(self, method: str, params: Values, *args: Any) -> Any:
        """Return the result of a method that this class does not override."""
        return None

    def position(self, params: Values, moment: Moment) -> Array | None:
        """Return the moment's position on the `standard` scale, even beyond the support."""
        return self._delegate("position", params, moment)

    def time_at(self, params: Values, hazard: Array, profile: Segments) -> Array | None:
        """Return the time at which the cumulative hazard reaches `hazard`."""
        return self._delegate("time_at", params, hazard, profile)

    def log_time_at(self, params: Values, hazard: Array, profile: Segments) -> Array | None:
        """Return the log of `time_at`, even where the time itself overflows."""
        return self._delegate("log_time_at", params, hazard, profile)

    def mean_life(self, params: Values, profile: Segments) -> Array | None:
        return self._delegate("mean_life", params, profile)

    def location_spread(self, params: Values, profile: Segments) -> tuple[Array, Array] | None:
        """Return the mu and sigma of log life."""
        return self._delegate("location_spread", params, profile)

    def standardized(self, params: Values, hazard: Array) -> Array | None:
        """Return (log life - mu) / sigma at a cumulative hazard."""
        return self._delegate("standardized", params, hazard)

    def transformed_stress(self, params: Values, stress: Array) -> Array | None:
        """Return a stress on the scale on which levels count as equally spaced."""
        return self._delegate("transformed_stress", params, stress)

    def log_scale(self, params: Values, stress: Stress) -> Array | None:
        return self._delegate("log_scale", params, stress)

    def scores(self, params: Values, profile: Segments, stop: Stop, rule: Rule) -> Scores | None:
        """Return the scores at the fractions failed that `rule` gives within each segment."""
        return self._delegate("scores", params, profile, stop, rule)

    def is_regular(self, params: Values) -> Array | bool:
        """Return False if early failures are known to give exact times an infinite information."""
        return True

    def is_regression(self, moment: Moment, free: Collection[str]) -> Array | bool:
        """Return whether log life up to this moment is a regression, though stress changes."""
        return False

    def guess(self, data: LifeData, params: Values, known: Values) -> Values | None:
        """Return better starting values than `params`, which keep the `known` ones."""
        return None


class AbstractLaw(Parameterised, abc.ABC):
    """A life distribution under any profile. It needs only `_parameters` and `_log_rates`."""

    @property
    def _takes_stress(self) -> bool | None:
        """Whether life depends on stress; None if that is not known."""
        return None

    @property
    def _stresses(self) -> tuple[str, ...]:
        """The names of the stresses, if it is known to have several."""
        return ()

    @abc.abstractmethod
    def _log_rates(self, params: Values, moment: Moment) -> tuple[Array, Array]:
        """Return the log survival and the log hazard of one unit."""

    def _log_survival(self, params: Values, moment: Moment) -> Array:
        return self._log_rates(params, moment)[0]

    def _log_survival_and_slope(self, params: Values, moment: Moment) -> tuple[Array, Array]:
        """Return the log survival and its derivative in time, which is minus the hazard."""
        return value_and_slope(
            lambda time: self._log_survival(params, replace(moment, time=time)), moment.time
        )

    def _log_cumulative(self, params: Values, moment: Moment) -> Array:
        """Return the log cumulative hazard, which stays accurate for an early failure."""
        return guarded_log(-self._log_survival(params, moment))

    def _log_likelihood(self, params: Values, moment: Moment, failed: Array) -> Array:
        log_survival, log_hazard = self._log_rates(params, moment)
        return log_survival + jnp.where(failed, log_hazard, 0.0)

    def _log_hazards(self, params: Values, moment: Moment, failed: Array | bool) -> list[Array]:
        """Return the log hazard of each cause, or placeholders unless the unit `failed`."""
        log_likelihood = self._log_likelihood(params, moment, jnp.asarray(failed))
        return [jnp.where(failed, log_likelihood - self._log_survival(params, moment), 0.0)]

    @property
    def _causes(self) -> tuple[str, ...]:
        return ()

    def _over_causes(
        self, function: Callable[["AbstractLaw", Values], T], params: Values
    ) -> list[T]:
        """Apply a function to each cause's model and parameters. A plain model is its one cause."""
        return [function(self, params)]

    def _alone(self, cause: str | None) -> Self:
        """Return the law of one cause as if it acted alone. It reads the same `params`."""
        if cause is not None:
            raise InputError("cause= is for a Competing model. This one has no causes.")
        return self

    @property
    def _shortcuts(self) -> Shortcuts:
        return Shortcuts()

    def _review(self, levels: Stress) -> None:
        """Refuse stresses of the wrong form, and warn of unlikely values. None is no stress."""
        if levels is None:
            raise InputError("This model needs a stress. If yours ignores it, give stress=0.")

    def _is_off(self, stress: Stress) -> Array | bool:
        """Return whether no unit can fail at this stress, as with the power off."""
        return False

    def _term(self, stress: str | None) -> Any:
        """Return the relation for the only stress, or for a named one; None if it is unknown."""
        return None

    def _stress_checks(self, params: Values, profile: Segments, end: Number) -> Iterator[Check]:
        """Yield checks that the stresses up to `end` lie in the model's domain."""
        yield from ()

    def _label(self) -> str:
        return "custom model"

    def _format(self, stress: Stress) -> str:
        """Return a concrete stress as text."""
        return cell(stress)


def has_reliable_start(model: AbstractLaw) -> bool:
    """Return whether a regression on log times starts a fit near the maximum likelihood."""
    return Can.REGRESSION_START | Can.LINEAR in model._shortcuts.can

"""The protocol of a stress profile."""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import argument_count
from altjax._core.pytree import pytree, replace
from altjax._core.status import Check
from altjax._core.types import AnyArray, Numbers, PyTree
from altjax._experiment.free import Chooser
from altjax._experiment.profiles.segments import Moment, Segments, Stress


class AbstractProfile(abc.ABC):
    """Stress as a function of time. The last level is held.

    A new profile needs only `_segments` and `_levels`.
    """

    _may_jump: ClassVar[bool] = True
    """Whether stress may jump from one segment to the next."""

    @abc.abstractmethod
    def _segments(self) -> Segments: ...

    @abc.abstractmethod
    def _levels(self) -> Stress:
        """Return the stresses that the user wrote, as they stand."""

    def _checks(self) -> Iterator[Check]:
        yield from ()

    def _last_needed(self) -> AnyArray:
        """Return the time before which a test under this profile cannot end."""
        return np.float64(0.0)

    def _chosen_levels(self, chooser: Chooser) -> Self:
        """Return it with its `Free` numbers set by a search, except for times that must rise."""
        record: Any = self
        names = [field.name for field in dataclasses.fields(record)]
        return replace(self, **{name: chooser.number(getattr(self, name)) for name in names})

    def _chosen_times(self, chooser: Chooser) -> Self:
        """Return it with those times set too, which the search does once it knows the end."""
        return self

    def _at(self, time: Array) -> Moment:
        return self._segments().at(time)

    def stress(self, time: Numbers) -> Stress:
        """Return the stress at a time. At a change, up to rounding, it is the earlier level."""
        return _over_times(lambda time: self._at(time).stress, time)

    def integrate(
        self, function: Callable[[Stress], Array] | Callable[[Stress, Array], Array], time: Numbers
    ) -> Array:
        """Return the integral of `function(stress(u))` over u from 0 to `time`.

        A function of two arguments is called as `function(stress(u), u)`, for a hazard that depends
        on age too. It must be smooth in u between changes of stress.
        """
        integrand: Callable[..., Array] = function

        def up_to(time: Array) -> Array:
            if argument_count(function) < 2:
                return self._at(time).integrate(integrand)
            return self._at(time).quadrature(lambda u, stress: integrand(stress, u), ageing=True)

        return _over_times(up_to, time)


def _over_times(function: Callable[[Array], PyTree], times: AnyArray) -> PyTree:
    if not isinstance(times, Array) or times.dtype != jnp.float64:
        times = jnp.asarray(times, jnp.float64)
    for _ in range(times.ndim):
        function = jax.vmap(function)
    return function(times)


@pytree
class ProfileAt(AbstractProfile):
    """The profile that a user's model is given along with a time.

    It holds that time's `Moment`, so that the segment in force is not searched for again.
    """

    _moment: Moment

    def _segments(self) -> Segments:
        return self._moment.profile.pinned(self._moment)

    def _levels(self) -> Stress:
        return self._moment.profile.levels

    def _at(self, time: Array) -> Moment:
        return self._moment if time is self._moment.time else super()._at(time)

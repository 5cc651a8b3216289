"""The one form to which every profile reduces: consecutive flat or sloping segments."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._numerics.quadrature import tanh_sinh
from altjax._runtime.pytree import pytree, replace, stack
from altjax._runtime.status import Check

Stress = Any
"""A number, or a dict of numbers by stress name."""

NEVER = 1e100
"""A time that is not reached. It is finite, so that derivatives at it are zero and not NaN."""

_ALONG_A_SLOPE = tanh_sinh(80, left=4.0)
# Moves a ramp that starts at zero stress off the point where a power law is undefined.
_INSTANT = 1e-100


class AbstractProfile(abc.ABC):
    """Stress as a function of time. The last level is held."""

    _ordered: ClassVar[str | None] = None
    """The field that holds rising times."""

    _ends_with_test: ClassVar[bool] = False
    """Whether those must lie within the test. A corner past its end still sets a slope."""

    @abc.abstractmethod
    def _segments(self) -> "Segments": ...

    @abc.abstractmethod
    def _levels(self) -> Stress:
        """The stresses that the user wrote, as they stand."""

    def _checks(self) -> Iterator[Check]:
        yield from ()

    def _last_needed(self) -> Any:
        """The time before which a test under this profile cannot end."""
        return np.float64(0.0)

    def stress(self, time: Any) -> Stress:
        """The stress at a time. At a change time it is still the earlier level."""
        return _over_times(self._segments()._stress, time)

    def integrate(self, function: Callable[[Stress], Array], time: Any) -> Array:
        """The integral of `function(stress(u))` over u from 0 to `time`."""
        segments = self._segments()
        return _over_times(lambda time: segments._integrate(function, time), time)


def _over_times(function: Callable[[Array], Any], time: Any) -> Any:
    time = jnp.asarray(time, jnp.float64)
    for _ in range(time.ndim):
        function = jax.vmap(function)
    return function(time)


@pytree
class Segments(AbstractProfile):
    """From `starts[i]`, stress is `levels[i] + rates[i] * elapsed`. Flat ones have no `rates`.

    A profile with `pin` set stays in that segment from its very start. Quadrature needs this to
    see an empty step at its own level.
    """

    starts: Any
    levels: Stress
    rates: Stress = None
    pin: Any = None

    def __len__(self) -> int:
        return self.starts.shape[-1]

    def _segments(self) -> "Segments":
        return self

    def _levels(self) -> Stress:
        return self.levels

    @property
    def is_constant(self) -> bool:
        return len(self) == 1 and self.rates is None

    def index(self, time: Array) -> Array:
        """The segment in force at a time."""
        if self.pin is None:
            return jnp.sum(self.starts[1:] < time)
        return jnp.minimum(jnp.sum(self.starts[1:] <= time), self.pin)

    def spent(self, time: Array) -> Array:
        """The time spent in each segment up to `time`."""
        if len(self) == 1:
            return jnp.reshape(time, 1)
        place = np.arange(len(self)) - self.index(time)
        following = jnp.concatenate([self.starts[1:], self.starts[-1:]])
        return jnp.where(place > 0, 0.0, jnp.where(place == 0, time, following) - self.starts)

    def ends(self, end: Array) -> Array:
        """When each segment stops in a test that ends at `end`."""
        changes = self.starts[1:]
        return jnp.append(jnp.where(changes <= end, changes, end), end)

    def after(self, elapsed: Any) -> Stress:
        """Each segment's stress, `elapsed` after its start."""
        if self.rates is None:
            return self.levels
        return jax.tree.map(
            lambda level, rate: level + rate * (elapsed + _INSTANT), self.levels, self.rates
        )

    def _stress(self, time: Array) -> Stress:
        stresses = self.after(time - self.starts)
        if len(self) == 1:
            return jax.tree.map(lambda stress: stress[0], stresses)
        current = np.arange(len(self)) == self.index(time)
        return jax.tree.map(lambda stress: jnp.sum(jnp.where(current, stress, 0.0)), stresses)

    def _integrate(self, function: Callable[[Stress], Array], time: Array) -> Array:
        if self.rates is None:
            return jnp.sum(jax.vmap(function)(self.levels) * self.spent(time))
        return self.quadrature(lambda _, stress: function(stress), time)

    def quadrature(self, function: Callable[[Array, Stress], Array], time: Array) -> Array:
        """The integral of `function(u, stress(u))` over u from 0 to `time`."""
        spent = self.spent(time)

        def at(node: Any) -> Array:
            elapsed = spent * node
            return jax.vmap(function)(self.starts + elapsed + _INSTANT, self.after(elapsed))

        nodes, weights = _ALONG_A_SLOPE
        return jnp.sum(weights[:, None] * spent[None, :] * jax.vmap(at)(nodes))


def held(level: Stress) -> Segments:
    """One level, for ever."""
    return Segments(np.zeros(1), jax.tree.map(lambda value: jnp.reshape(value, 1), level))


def stacked(profiles: Sequence[AbstractProfile]) -> Segments:
    """Profiles of any kinds as one batch, padded with empty copies of their last segments."""
    parts = [profile._segments() for profile in profiles]
    if any(part.rates is not None for part in parts):
        flat = [jax.tree.map(jnp.zeros_like, part.levels) for part in parts]
        parts = [
            replace(part, rates=rates) if part.rates is None else part
            for part, rates in zip(parts, flat, strict=True)
        ]
    longest = max(map(len, parts))

    def padded(values: Array) -> Array:
        return jnp.pad(values, (0, longest - len(values)), mode="edge")

    return stack([jax.tree.map(padded, part) for part in parts])

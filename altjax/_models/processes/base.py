"""The contract of a degradation process: how readings follow exposure."""

import abc
from collections.abc import Iterator
from typing import ClassVar

from jax import Array

from altjax._core.parameters import Parameterised, Values
from altjax._core.status import Check


class AbstractProcess(Parameterised, abc.ABC):
    """The distribution of a reading, given `sigma` and a `level` that follows exposure."""

    _repeated: ClassVar[bool]
    """Whether a unit is read repeatedly, so that its increments are what is observed."""

    _rises: ClassVar[bool] = False
    """Whether it can only rise."""

    _pathwise: ClassVar[bool] = True
    """Whether a draw is a smooth function of its level, and so has a pathwise derivative."""

    _valid: ClassVar[bool] = True
    """Whether its life distribution is known to be valid, which a user's path is not."""

    @abc.abstractmethod
    def _level(self, params: Values, z: Array, earlier: Array, first: Array, zero: Array) -> Array:
        """Return the level of a reading at log exposure `z`.

        The unit's previous reading was at `earlier`, unless this is its `first`. `zero` marks a
        reading at time 0.
        """

    @abc.abstractmethod
    def _log_density(self, level: Array, sigma: Array, observed: Array) -> Array: ...

    @abc.abstractmethod
    def _normal_score(self, level: Array, sigma: Array, observed: Array) -> Array:
        """Return the standard normal quantile of the observation's cumulative probability."""

    @abc.abstractmethod
    def _scores(self, level: Array, sigma: Array) -> list[tuple[Array | float, int, int]]:
        """Return the terms (weight, a, b) of the information of one reading.

        The information is the sum of weight * outer(gradient of a * level + b * log sigma).
        """

    @abc.abstractmethod
    def _draw(self, key: Array, level: Array, sigma: Array) -> tuple[Array, Array | float]:
        """Return a draw, and the log probability of discrete choices that a derivative misses."""

    @abc.abstractmethod
    def _log_cumulative(self, params: Values, z: Array, threshold: Array) -> Array:
        """Return the log cumulative hazard of the life that ends at the threshold."""

    @abc.abstractmethod
    def _reading(self, level: Array, threshold: Array) -> Array:
        """Return the mean path at a level that counts from time 0."""

    @abc.abstractmethod
    def _threshold_checks(self, params: Values | None, threshold: Array) -> Iterator[Check]: ...

    def _observed(self, value: Array, rise: Array) -> tuple[Array, Array | float]:
        """Return the quantity that has the density, and its log derivative in the reading."""
        return rise, 0.0

    def _typical_log_exposure(self, params: Values, threshold: Array) -> Array | float:
        """Return a log exposure at which some units have failed, and some have not."""
        return 0.0

    def _trend_sign(self, params: Values, threshold: Array) -> Array | float:
        """Return 1 if what is observed rises to the threshold, and -1 if it falls."""
        return 1.0

    def _direction(self, threshold: Array) -> Array | float:
        """Return 1 if `_reading` rises with the level, and -1 if it falls."""
        return 1.0

"""The methods of a fit that estimate quantities of life, each with every kind of bound."""

import abc
from collections.abc import Callable

from jax import Array

from altjax._core.types import Number, Numbers
from altjax._experiment.profiles.builtin import Use, Uses
from altjax._inference.bounds.estimates import Estimate
from altjax._inference.bounds.intervals import Method, Sides
from altjax._inference.bounds.quantities import (
    AbstractQuantity,
    CumulativeIncidence,
    Life,
    Rate,
    Surviving,
)
from altjax._inference.bounds.questions import Options
from altjax._models.targets import Hazard, Incidence, LogMeanLife, LogQuantile, Reliability


class LifeQuestions(abc.ABC):
    @abc.abstractmethod
    def _ask(
        self,
        name: str,
        make: Callable[..., AbstractQuantity],
        options: Options,
        cause: str | None,
        **arguments: Uses | None,
    ) -> Estimate:
        """Return bounds on `make(cause, **arguments)`, for each element of the arguments."""

    def quantile(
        self,
        p: Numbers,
        stress: Uses | None = None,
        *,
        age: Numbers | None = None,
        cause: str | None = None,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """Return the time by which the fraction `p` fails: B10 life is `p=0.1`."""
        options = Options(level, method, sides, key, replications, throw)
        return self._ask("Life quantile", _quantile, options, cause, p=p, stress=stress, age=age)

    def mean_life(
        self,
        stress: Uses | None = None,
        *,
        age: Numbers | None = None,
        cause: str | None = None,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """Return the mean time to failure; with `age`, the mean remaining life."""
        options = Options(level, method, sides, key, replications, throw)
        return self._ask("Mean life", _mean_life, options, cause, stress=stress, age=age)

    def reliability(
        self,
        time: Numbers,
        stress: Uses | None = None,
        *,
        age: Numbers | None = None,
        cause: str | None = None,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """Return the fraction that outlives `time`."""
        options = Options(level, method, sides, key, replications, throw)
        return self._ask(
            "Reliability", _reliability, options, cause, time=time, stress=stress, age=age
        )

    def unreliability(
        self,
        time: Numbers,
        stress: Uses | None = None,
        *,
        age: Numbers | None = None,
        cause: str | None = None,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """Return the fraction that has failed by `time`, accurate however small it is."""
        options = Options(level, method, sides, key, replications, throw)
        return self._ask(
            "Fraction failed", _unreliability, options, cause, time=time, stress=stress, age=age
        )

    def hazard(
        self,
        time: Numbers,
        stress: Uses | None = None,
        *,
        cause: str | None = None,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """Return the failure rate of the survivors at `time`. Per hour, 1e-9 is one FIT."""
        options = Options(level, method, sides, key, replications, throw)
        return self._ask("Hazard", _hazard, options, cause, time=time, stress=stress)

    def acceleration_factor(
        self,
        stress: Uses,
        use_stress: Uses,
        *,
        cause: str | None = None,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """Return the median life at `use_stress` over that at `stress`."""
        options = Options(level, method, sides, key, replications, throw)
        return self._ask(
            "Acceleration factor",
            _acceleration,
            options,
            cause,
            stress=stress,
            use_stress=use_stress,
        )

    def incidence(
        self,
        time: Numbers,
        stress: Uses | None = None,
        cause: str | None = None,
        *,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """Return the share of all units that `cause` claims by `time`, which may be inf."""
        options = Options(level, method, sides, key, replications, throw)
        return self._ask("Incidence", _incidence, options, cause, time=time, stress=stress)


def _quantile(
    cause: str | None, p: Number, stress: Use | None = None, age: Number | None = None
) -> Life:
    return Life((LogQuantile(p, stress, age=age, cause=cause),))


def _mean_life(cause: str | None, stress: Use | None = None, age: Number | None = None) -> Life:
    return Life((LogMeanLife(stress, age=age, cause=cause),))


def _reliability(
    cause: str | None, time: Number, stress: Use | None = None, age: Number | None = None
) -> Surviving:
    return Surviving(Reliability(time, stress, age=age, cause=cause))


def _unreliability(
    cause: str | None, time: Number, stress: Use | None = None, age: Number | None = None
) -> Surviving:
    return Surviving(Reliability(time, stress, age=age, cause=cause), failed=True)


def _hazard(cause: str | None, time: Number, stress: Use | None = None) -> Rate:
    return Rate(Hazard(time, stress, cause=cause))


def _acceleration(
    cause: str | None, stress: Use | None = None, use_stress: Use | None = None
) -> Life:
    return Life(tuple(LogQuantile(0.5, level, cause=cause) for level in (use_stress, stress)))


def _incidence(cause: str | None, time: Number, stress: Use | None = None) -> CumulativeIncidence:
    return CumulativeIncidence(Incidence(time, stress, cause))

"""The questions about life that a fit answers, each with every kind of bound."""

import abc
from typing import Any

from jax import Array

from altjax._experiment.profiles import Uses
from altjax._inference.broadcast_bounds import Options
from altjax._inference.estimates import Estimate
from altjax._inference.intervals import Method, Sides
from altjax._inference.quantities import Life, Rate, Surviving
from altjax._models.targets import Hazard, LogMeanLife, LogQuantile, Reliability
from altjax._runtime.types import Number, Numbers


class LifeQuestions(abc.ABC):
    @abc.abstractmethod
    def _ask(self, name: str, make: Any, options: Options, **arguments: Any) -> Estimate:
        """Bounds on the quantity `make(**arguments)`, for each element of the arguments."""

    def quantile(
        self,
        p: Numbers,
        stress: Uses | None = None,
        *,
        age: Numbers | None = None,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """The time by which the fraction `p` fails: B10 life is `p=0.1`."""
        options = Options(level, method, sides, key, replications, throw)
        return self._ask("Life quantile", _quantile, options, p=p, stress=stress, age=age)

    def mean_life(
        self,
        stress: Uses | None = None,
        *,
        age: Numbers | None = None,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """The mean time to failure; with `age`, the mean remaining life."""
        options = Options(level, method, sides, key, replications, throw)
        return self._ask("Mean life", _mean_life, options, stress=stress, age=age)

    def reliability(
        self,
        time: Numbers,
        stress: Uses | None = None,
        *,
        age: Numbers | None = None,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """The fraction that outlives `time`."""
        options = Options(level, method, sides, key, replications, throw)
        return self._ask("Reliability", _reliability, options, time=time, stress=stress, age=age)

    def unreliability(
        self,
        time: Numbers,
        stress: Uses | None = None,
        *,
        age: Numbers | None = None,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """The fraction that has failed by `time`, with all its digits however small it is."""
        options = Options(level, method, sides, key, replications, throw)
        return self._ask(
            "Fraction failed", _unreliability, options, time=time, stress=stress, age=age
        )

    def hazard(
        self,
        time: Numbers,
        stress: Uses | None = None,
        *,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """The failure rate at `time` of the units still working. Per hour, 1e-9 is one FIT."""
        options = Options(level, method, sides, key, replications, throw)
        return self._ask("Hazard", _hazard, options, time=time, stress=stress)

    def acceleration_factor(
        self,
        stress: Uses,
        use_stress: Uses,
        *,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """The median life at `use_stress` over that at `stress`."""
        options = Options(level, method, sides, key, replications, throw)
        return self._ask(
            "Acceleration factor", _acceleration, options, stress=stress, use_stress=use_stress
        )


def _quantile(p: Any, stress: Any = None, age: Any = None) -> Life:
    return Life((LogQuantile(p, stress, age=age),))


def _mean_life(stress: Any = None, age: Any = None) -> Life:
    return Life((LogMeanLife(stress, age=age),))


def _reliability(time: Any, stress: Any = None, age: Any = None) -> Surviving:
    return Surviving(Reliability(time, stress, age=age))


def _unreliability(time: Any, stress: Any = None, age: Any = None) -> Surviving:
    return Surviving(Reliability(time, stress, age=age), failed=True)


def _hazard(time: Any, stress: Any = None) -> Rate:
    return Rate(Hazard(time, stress))


def _acceleration(stress: Any, use_stress: Any) -> Life:
    return Life((LogQuantile(0.5, use_stress), LogQuantile(0.5, stress)))

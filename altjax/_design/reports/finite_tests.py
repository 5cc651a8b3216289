"""The expected failures and duration of one group of whole units, for concrete plans."""

from collections.abc import Sequence

import numpy as np

from altjax._compile import compiled
from altjax._core.parameters import Values
from altjax._core.types import Number
from altjax._experiment.censoring.removals import Progressive, Withdrawals
from altjax._experiment.censoring.schemes import AbstractCensoring
from altjax._experiment.censoring.units_at_risk import Removals
from altjax._experiment.censoring.windows import HORIZON
from altjax._experiment.profiles.base import AbstractProfile
from altjax._models.base import AbstractModel
from altjax._numerics.quadrature import tanh_sinh

_mean = compiled(Removals.mean)
_panels = compiled(Removals.panels)
# A cumulative hazard by which every unit has failed, and whose exponential is still finite.
CERTAIN_FAILURE = 700.0


class Group:
    """A group whose units all stay until it stops, so that its counts are binomial."""

    def __init__(
        self,
        model: AbstractModel,
        params: Values,
        profile: AbstractProfile,
        scheme: AbstractCensoring,
        units: int,
    ) -> None:
        self._model, self._params, self._profile, self._scheme = model, params, profile, scheme
        self._units, self._awaited = int(units), int(scheme._awaited(units))

    def hazards(self, times: Sequence[float] | Number) -> np.ndarray:
        log_survival = self._model.log_survival(
            self._params, np.minimum(times, 1e300), self._profile
        )
        return np.fmin(-np.asarray(log_survival), CERTAIN_FAILURE)

    def _earliest_stop(self) -> float:
        """Return the time before which the test goes on, however many units have failed."""
        return float(np.max(self._scheme._set_times(), initial=0.0))

    def _times(self, fractions: np.ndarray) -> np.ndarray:
        fractions = np.clip(fractions, 1e-300, 1 - 1e-16)
        return np.asarray(self._model.quantile(self._params, fractions, self._profile))

    def failures(self, hazards: np.ndarray) -> dict[str, float]:
        """Return the mean failures between two cumulative hazards, and the chance of none."""
        expected, none = self._counts(hazards)
        return {"expected_failures": float(expected), "chance_of_none": float(none)}

    def _counts(self, hazards: np.ndarray) -> tuple[Number, Number]:
        """Return those two figures, from the binomial counts of failures by either hazard.

        Up to the cumulative hazard `floor` the test goes on however many units have failed.
        """
        units, waits = self._units, self._scheme._end() is None and self._earliest_stop()
        floor = float(self.hazards(waits)) if waits else 0.0
        early, late = np.minimum(hazards, floor), np.maximum(hazards, floor)
        before, after = map(self._failed_by, late)
        expected = after - before - units * np.diff(np.exp(-early))[0]
        running = self._spared(hazards[0], np.diff(hazards)[0])[0]
        return expected, running + self._spared(hazards[0], np.diff(early)[0])[1]

    def _failed_by(self, hazard: float) -> float:
        """Return the mean of min(N, r), for N failures by a cumulative hazard and r awaited."""
        units, awaited = self._units, self._awaited
        failed, alive = -np.expm1(-hazard), np.exp(-hazard)
        short = units * failed * _tails(awaited - 1, units - 1, failed, alive)[0]
        return short + awaited * _tails(awaited, units, failed, alive)[1]

    def _spared(self, hazard: float, gained: float) -> np.ndarray:
        """Return the chance that no survivor of one cumulative hazard fails in a further one.

        It is split in two: with fewer than the awaited failures before then, and with no fewer.
        """
        failed, spared = -np.expm1(-hazard), np.exp(-hazard - gained)
        either, lost = failed + spared, -np.exp(-hazard) * np.expm1(-gained)
        log_either = np.log1p(-lost) if lost < either else np.log(either)
        tails = _tails(self._awaited, self._units, failed / either, spared / either)
        return np.exp(self._units * log_either) * tails

    def duration(self) -> float:
        """Return the mean time at which the group stops."""
        order, end = (self._awaited, self._units), self._scheme._end()
        if not (time := self._earliest_stop()):
            return self._until(*order, end)
        if end is not None:
            return time
        return time + self._until(*order, None) - self._until(*order, time)

    def _until(self, awaited: int, units: int, end: Number | None) -> float:
        """Return the mean time of failure number `awaited` among `units`, cut off at any `end`."""
        from scipy.special import betainc, betaincinv

        order, (nodes, weights) = (awaited, units - awaited + 1), tanh_sinh(60)
        early = betainc(*order, 1.0 if end is None else -np.expm1(-self.hazards(end)))
        times = self._times(betaincinv(*order, early * nodes))
        return float(early * weights @ times + (0.0 if end is None else (1 - early) * float(end)))


def _tails(count: int, units: int, failing: float, surviving: float) -> np.ndarray:
    """Return the binomial chances of fewer than `count` failures, and of at least so many."""
    from scipy.special import betainc

    if not count:
        return np.array([0.0, 1.0])
    rest = units - count + 1
    return np.array([betainc(rest, count, surviving), betainc(count, rest, failing)])


class _WithRemovals(Group):
    _scheme: Progressive

    def _counts(self, hazards: np.ndarray) -> tuple[Number, Number]:
        removals = self._scheme._removals()
        expected = np.diff(_mean(removals, np.arange(self._awaited + 1.0), hazards))[0]
        return expected, _mean(removals, np.exp(-np.diff(hazards) * removals.at_risk), hazards[0])

    def duration(self) -> float:
        removals = self._scheme._removals()
        edges = np.linspace(0, 1, 4001) ** 3 * min(float(_panels(removals)[-1]), HORIZON)
        done = np.diff(_mean(removals, removals.at_risk == 0, edges))
        return float(done @ self._times(-np.expm1(-(edges[1:] + edges[:-1]) / 2)))


class _WithWithdrawals(Group):
    _scheme: Withdrawals

    def _counts(self, hazards: np.ndarray) -> tuple[Number, Number]:
        """Return the two figures. The chance of none assumes that units leave independently."""
        shares, times = map(np.asarray, self._scheme._mixture())
        ends = np.minimum.outer(hazards, self.hazards(times))
        each = shares @ (np.exp(-ends[0]) - np.exp(-ends[1]))
        return self._units * each, max(1 - each, 0.0) ** self._units

    def duration(self) -> float:
        """Return the end time or, without one, an approximation.

        The approximation treats the units that are never withdrawn as the whole test.
        """
        staying = max(round(self._units * float(self._scheme._mixture()[0][-1])), 1)
        end = self._scheme._end()
        return float(end or max(self._until(staying, staying, None), self._earliest_stop()))


def finite_group(
    model: AbstractModel,
    params: Values,
    profile: AbstractProfile,
    scheme: AbstractCensoring,
    units: int,
) -> Group:
    kinds: dict[type, type[Group]] = {Progressive: _WithRemovals, Withdrawals: _WithWithdrawals}
    return kinds.get(type(scheme), Group)(model, params, profile, scheme, units)

"""Explanations of a failed fit to readings, and warnings that the readings contradict a fit.

Under a correct model the readings' normal scores are independent and standard normal, whatever the
process and however uneven the times. So the tests of them are those of a normal linear model.
benchmarks/degradation_audit.py measures how often they are wrong.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import compiled
from altjax._core.parameters import Values
from altjax._core.status import holds
from altjax._core.tables import listed
from altjax._core.types import PyTree
from altjax._experiment.data.degradation import DegradationData
from altjax._models.degradation import Degradation
from altjax._observations.base import Fault, Solution
from altjax._observations.readings.likelihood import is_baseline, levels

# The significance level of each of three tests, so that together they stay below 1%.
_LEVEL = 0.003
# Destructive readings are pooled into at most so many spans of time, in case few times are equal.
_SPANS = 8
# A correlation whose variance is below this is fixed by the times, as with two readings a unit.
_LEAST_VARIANCE = 1e-9
# A score beyond this has a tail probability that underflows, and may be infinite.
_GREATEST_SCORE = 40.0
# More readings would only make a fit slower, and find faults too small to matter.
_MOST_READINGS = 15_000
# Its multiples fall evenly between whole numbers, and in step with no cycle of stresses.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class _Scored(NamedTuple):
    """What the tests know of each reading.

    Attributes:
        score: Its normal score.
        level: As in `AbstractProcess`.
        margin: The normal quantile of the fitted chance that it lies past the threshold.
        past: Whether it does.
    """

    score: np.ndarray
    level: np.ndarray
    margin: np.ndarray
    past: np.ndarray


def diagnose(model: Degradation, data: DegradationData, outcome: Fault | Solution) -> list[str]:
    if isinstance(outcome, Solution):
        if not outcome.thorough:
            return []
        reached = _is_reached(model, outcome.params)
        unreached = [] if reached else ["The fitted path never reaches the threshold."]
        return unreached + misfit(model, data, outcome)
    if outcome.tied:
        return [
            f"These readings cannot tell {listed(outcome.tied)} apart. Read at more times and "
            f"at more stresses, or {outcome.hold(model._shortcuts.stress_parameters)}."
        ]
    if not outcome.running:
        return []
    ends = [
        f"{name} {model._parameters[name].constraint.limits[bool(sign > 0)]}"
        for name, sign in outcome.running.items()
    ]
    return [
        f"There is no finite estimate: {listed(list(outcome.running))} can run off, for the "
        f"likelihood keeps rising as {listed(ends)}. Check that the readings move the way that the "
        f"model does, and by more than their noise at two stresses or more; or {outcome.hold()}."
    ]


@compiled
def _is_reached(model: Degradation, params: Values) -> Array:
    return holds(model.process._threshold_checks(params, model.threshold))


@compiled
def _scored(model: Degradation, params: Values, data: DegradationData) -> tuple[Array, ...]:
    """Return the fields of `_Scored`. They mean nothing for a baseline."""
    process, limit = model.process, jnp.full(len(data), model.threshold)
    level = whole = levels(model, params, data)
    if process._repeated:
        whole = data._map(lambda profile, time: model._level(params, profile, 0.0, time), data.time)
    observed, total, limit = process._observed(
        jnp.stack([data.value, data.value, limit]),
        jnp.stack([data._rise, data.value - data._baseline, limit]),
    )[0]
    score, of_limit = process._normal_score(
        jnp.stack([level, whole]), params["sigma"], jnp.stack([observed, limit])
    )
    sign = process._trend_sign(params, model.threshold)
    return (
        jnp.clip(score, -_GREATEST_SCORE, _GREATEST_SCORE),
        level,
        -sign * of_limit,
        sign * (total - limit) >= 0,
    )


def misfit(model: Degradation, given: DegradationData, solution: Solution) -> list[str]:
    """Return one warning with every way in which the readings contradict the fit, or none."""
    data, repeated = _thinned(given)._padded(), model.process._repeated
    scored = _Scored(*map(np.asarray, _scored(model, solution.params, data)))
    data = jax.device_get(data)
    rows = np.flatnonzero((data._weights() > 0) & ~is_baseline(model, data))
    conditions = data.group if given._profiles() else data.stress
    if not len(rows):
        return []
    if repeated:
        keys = rows if data._unit is None else _rows(data._unit, rows)
    else:
        times, rank = np.unique(data.time[rows], return_inverse=True)
        keys = _rows(conditions, rows), rank * _SPANS // len(times)
    cluster = _numbered(keys, len(rows))
    order = np.lexsort((data.time[rows], cluster))
    rows, cluster = rows[order], cluster[order]
    findings = [*_dependence(model, solution, _rows(scored, rows), cluster)]

    if repeated:
        rows = rows[np.diff(cluster, append=-1) != 0]
        cluster = _numbered(_rows(conditions, rows), len(rows))
    if (worst := _contradicted(model, _rows(scored, rows), cluster)) is not None:
        members, chance = rows[worst[0]], worst[1]
        stress = _rows(data.stress, members[0]) if not given._profiles() else None
        place = "" if model._takes_stress is False else f" at {model._format(stress)}"
        if len(profiles := given._profiles()):
            place = f" under {profiles[0 if data.group is None else int(data.group[members[0]])]}"
        findings += [
            f"it puts {chance:.0%} of the units{place} past the threshold by time "
            f"{data.time[members].max():g}, where {scored.past[members].sum()} of "
            f"{len(members)} were"
        ]
    if not findings:
        return []
    return [
        f"The readings contradict the fitted {type(model.process).__name__}: "
        f"{'; '.join(findings)}. Do not rely on its lives or its bounds. Look at aj.plot.paths and "
        "the residuals, and try another model, or fit a life distribution to the crossing times."
    ]


def _thinned(data: DegradationData) -> DegradationData:
    """Return about `_MOST_READINGS` at most, in whole units, spread evenly over the data."""
    if len(data) <= _MOST_READINGS:
        return data
    unit = np.arange(len(data)) if data._unit is None else _numbered(data._unit, len(data))
    return data._take(unit * _GOLDEN_RATIO % 1 < _MOST_READINGS / len(data))


def _rows(columns: PyTree, rows: np.ndarray) -> PyTree:
    return jax.tree.map(lambda column: column[rows], columns)


def _numbered(keys: PyTree, count: int) -> np.ndarray:
    """Return a number from 0 for each row, which rows with equal keys share."""
    columns = np.vstack([np.zeros(count), *jax.tree.leaves(keys)])
    order, numbers = np.lexsort(columns), np.zeros(count, int)
    numbers[order[1:]] = np.cumsum(np.diff(columns[:, order]).any(axis=0))
    return numbers


def _dependence(
    model: Degradation, solution: Solution, scored: _Scored, cluster: np.ndarray
) -> Iterator[str]:
    """Test the scores for an effect of each cluster, and what is left for serial correlation.

    A cluster is a unit, in the order of time; or destructive readings that were taken alike.
    """
    from scipy.special import chdtrc, fdtrc, ndtr

    repeated = model.process._repeated
    # A unit that wears faster moves each score by the root of that increment's mean.
    effect = np.exp(scored.level / 2) if repeated else np.ones(len(cluster))
    effect /= np.sqrt(np.bincount(cluster, effect**2))[cluster]
    shifts = np.bincount(cluster, effect * scored.score)
    residuals = scored.score - effect * shifts[cluster]
    between, within, freedom = shifts @ shifts, residuals @ residuals, len(cluster) - len(shifts)
    # Any of the estimates may have used up a degree of freedom within the clusters.
    spare = freedom - model._parameters.without([*solution.fixed, "sigma"]).size
    ratio, p_value = between / len(shifts), 1.0
    if "sigma" in solution.fixed:
        p_value = chdtrc(len(shifts), between)
    elif spare > 0 and within > 0:
        ratio /= within / spare
        p_value = fdtrc(len(shifts), spare, ratio)
    if p_value < _LEVEL:
        what = "units differ" if repeated else "the means at each stress and time miss the path by"
        yield f"{what} more than it allows ({ratio:.3g} times the variance)"
    if not (repeated and spare > 1 and within > 0):
        return

    def neighbours(values: np.ndarray) -> np.ndarray:
        """Return the mean of the values before and after each, with zeros beyond its unit."""
        return (np.append(0, values[:-1] * linked) + np.append(values[1:] * linked, 0)) / 2

    # The exact moments of a ratio of quadratic forms in residuals, as for Durbin and Watson's test.
    linked = np.diff(cluster) == 0
    overlaps = np.bincount(cluster, effect * (beside := neighbours(effect)))
    mean = -overlaps.sum() / freedom
    squares = freedom / 2 - 2 * beside @ beside + overlaps @ overlaps
    variance = 2 * (squares / freedom - mean**2) / (freedom + 2)
    excess = residuals @ neighbours(residuals) / within - mean
    if variance > _LEAST_VARIANCE and 2 * ndtr(-abs(excess) / np.sqrt(variance)) < _LEVEL:
        cause = ", as errors of measurement would make them" * bool(excess < 0)
        yield f"a unit's successive increments are correlated ({excess:+.2f}){cause}"


def _contradicted(
    model: Degradation, scored: _Scored, group: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Return the rows and the mean chance of a group with too few or too many past the threshold.

    Binomial tails at the mean chance bound those of unequal chances: see Hoeffding, "On the
    distribution of the number of successes in independent trials", 1956.
    """
    from scipy.special import bdtr, bdtrc, ndtr

    process, chances = model.process, ndtr(scored.margin)
    units, crossed = np.bincount(group), np.bincount(group, scored.past).astype(int)
    mean = most = np.bincount(group, chances) / units
    if process._repeated:
        # A unit may have been taken off because it crossed, so it had until its group's last
        # reading. One that can fall back crosses at most twice as often as it ends up past.
        np.maximum.at(latest := np.zeros(len(units)), group, chances)
        allowed = np.where(scored.past, latest[group], chances) * (1 if process._rises else 2)
        most = np.bincount(group, np.minimum(allowed, 1.0)) / units
    tails = np.minimum(bdtr(crossed, units, mean), bdtrc(crossed - 1, units, most))
    worst = np.argmin(tails)
    return (group == worst, mean[worst]) if 2 * len(units) * tails[worst] < _LEVEL else None

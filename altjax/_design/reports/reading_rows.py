"""What a degradation test reads, and when, for reports and schedules."""

from typing import Any

import jax
import numpy as np
from jax import Array

from altjax._compile import compiled
from altjax._core.parameters import Values
from altjax._experiment.censoring.schemes import Measurements
from altjax._experiment.plan import Plan
from altjax._experiment.profiles.base import AbstractProfile


def measures(plan: Plan) -> bool:
    """Return whether the plan takes degradation readings."""
    return isinstance(plan._schemes()[0], Measurements)


@compiled
def mean_readings(model: Any, params: Values, profile: AbstractProfile, times: np.ndarray) -> Array:
    levels = jax.vmap(lambda time: model._level(params, profile._segments(), 0.0, time))(times)
    return model.process._reading(levels, model.threshold)


def reading_rows(
    model: Any, params: Values, plan: Plan, units: np.ndarray, group: int | np.integer
) -> list[dict[str, Any]]:
    """Return a row for each time at which a group is read, with the share past the threshold."""
    profile, scheme = plan._groups()[group]
    times, size = np.asarray(scheme._set_times()), int(units[group])
    counts = np.full(len(times), size)
    if not model.process._repeated:
        counts = size // len(times) + (np.arange(len(times)) < size % len(times))
    times, index = np.unique(times, return_inverse=True)
    means = np.asarray(mean_readings(model, params, profile, times))
    past = -np.expm1(np.asarray(model.log_survival(params, times, profile))) + 0.0
    columns = (
        times.tolist(),
        np.bincount(index, counts).astype(int).tolist(),
        means.tolist(),
        past.tolist(),
    )
    names = "time", "read", "expected_reading", "past_threshold"
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True) if row[1]]

"""Simulated readings."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.parameters import Values
from altjax._core.pytree import replace
from altjax._experiment.data.degradation import DegradationData
from altjax._models.degradation import Degradation
from altjax._observations.base import Assignment
from altjax._observations.readings.likelihood import levels

# A stream of random numbers, apart from those that callers fold out of the same key.
_ROTATIONS = 2**30


def sample(
    key: Array, model: Degradation, params: Values, units: Assignment, *, smooth: bool = False
) -> tuple[DegradationData, Array]:
    """Return simulated readings, and the log probability of their discrete choices.

    Under a process every unit has equally many rows, and those that it lacks have a count of 0. In
    a `smooth` sample, destructive units are assigned to the times in rotation from a random one, so
    that the expected shares of the times are equal.
    """
    stress, group, cuts, _ = units
    rotations: Array | np.ndarray = np.zeros(len(cuts))
    if smooth:
        rotations = jax.random.uniform(
            jax.random.fold_in(key, _ROTATIONS), (len(cuts),), jnp.float64
        )
    size, repeated = len(group), model.process._repeated
    most = max(len(scheme._set_times()) for scheme, _ in cuts) if repeated else 1
    time, count = jnp.zeros((size, most)), jnp.zeros((size, most))
    for (scheme, member), rotation in zip(cuts, rotations, strict=True):
        times = jnp.asarray(scheme._set_times())
        if repeated:
            unit_times = jnp.pad(times, (0, most - len(times)), mode="edge")[None, :]
        else:
            places = jnp.cumsum(member) - 1 + jnp.floor(rotation * len(times)).astype(int)
            unit_times = times[places % len(times)][:, None]
        time = jnp.where(member[:, None], unit_times, time)
        count = jnp.where(member[:, None], np.arange(most)[None, :] < len(times), count)
    first = jnp.tile(np.arange(most) == 0, size)
    blank = replace(
        DegradationData([1.0], [1.0]),
        **dict.fromkeys(
            ("time", "value", "_rise", "_baseline", "_since", "count"), jnp.zeros(size)
        ),
        **dict.fromkeys(("_first", "_steady"), jnp.ones(size, bool)),
        stress=stress,
        group=group,
        _unit=jnp.arange(1.0, size + 1) if repeated else None,
    )._each_column(lambda column: jnp.repeat(column, most))
    since = jnp.where(first, 0.0, jnp.roll(time.ravel(), 1))
    data = replace(blank, time=time.ravel(), count=count.ravel(), _first=first, _since=since)
    data, log_chance = redrawn(key, model, params, data)
    if repeated:
        data = replace(data, value=jnp.cumsum(data._rise.reshape(size, most), axis=1).ravel())
    return data, log_chance


def redrawn(
    key: Array, model: Degradation, params: Values, data: DegradationData
) -> tuple[DegradationData, Array]:
    """Return new readings at the same times, and the log probability of discrete choices.

    Under a process only the increments are new, since they are all that a fit reads.
    """
    process, level = model.process, levels(model, params, data)
    idle = (level == -jnp.inf) | (data.count == 0)
    drawn, log_chance = process._draw(key, jnp.where(idle, 0.0, level), params["sigma"])
    log_chance = jnp.sum(jnp.where(idle, 0.0, log_chance))
    if not process._repeated:
        value = process._reading(jnp.where(idle, level, drawn), model.threshold)
        return replace(data, value=value, _rise=value), log_chance
    # With the power off nothing is gained, and nothing is learnt.
    count = jnp.where(idle & (data.time > 0), 0.0, data.count)
    return replace(data, _rise=jnp.where(idle, 0.0, drawn), count=count), log_chance

"""Where a fit to life data starts."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._experiment.data import LifeData
from altjax._experiment.segments import Segments
from altjax._models.law import AbstractLaw, has_reliable_start
from altjax._models.observation import Start
from altjax._models.parameters import Values


def start(model: AbstractLaw, data: LifeData, known: Values, fixed: Values) -> Start:
    parameters, shortcuts, times = model._parameters, model._shortcuts, data._typical_times()
    names = parameters.free(fixed)

    def slopes(origin: Array) -> Array:
        def feature(working: Array, profile: Segments, time: Array) -> Array:
            params, moment = {**fixed, **parameters.from_working(working, names)}, profile.at(time)
            log_scale = shortcuts.log_scale(params, moment.stress)
            return jnp.log(-model._log_survival(params, moment)) if log_scale is None else log_scale

        return data._map(lambda *row: jax.jacfwd(feature)(origin, *row), times)

    plain = parameters.neutral() | dict(known)
    guesses = [guess for guess in (shortcuts.guess(data, plain, known), plain) if guess is not None]
    points = [parameters.to_working(guess, names) for guess in guesses]
    if has_reliable_start(model):
        candidates = points[0][None, :]
    else:
        kept = [name in known or name in parameters.guesses for name in names]
        candidates = _around(points, jnp.mean(jnp.log(times)), jnp.max(times), kept)
    hopeless = _only_late_failures(model, data, fixed)
    hopeless |= jnp.sum(data._weights() * data.failed) == 0
    return Start(candidates, slopes, shortcuts.shape_parameters, hopeless)


def _around(guesses: list[Array], log_time: Array, longest: Array, kept: Sequence[bool]) -> Array:
    """Starts for a model of unknown form, in which any parameter may be a time, a rate or a log."""
    free = ~np.array(kept)
    sizes = jnp.stack([log_time, -log_time, jnp.log(2 * longest), longest, 1 / longest, 3.0, -3.0])
    points = list(guesses)
    for centre in (guesses[-1], jnp.where(free, 1.0, guesses[-1])):
        points += [centre[None, :], jnp.where(free, log_time, centre)[None, :]]
        points += [jnp.where(axis, sizes[:, None], centre[None, :]) for axis in np.diag(free)[free]]
    return jnp.vstack(points)


def last_step_start(data: LifeData) -> Array | None:
    """When the last step that any unit reached began, in a test with one step profile."""
    profiles = [profile._segments() for profile in data._profiles()]
    if len(profiles) != 1 or profiles[0].rates is not None or len(profiles[0]) == 1:
        return None
    return profiles[0].at(jnp.max(data._typical_times())).segment.start


def _only_late_failures(model: AbstractLaw, data: LifeData, fixed: Values) -> Any:
    """Whether every failure came in the last step.

    The likelihood may still peak, but the slope then rests on the distribution's shape alone.
    """
    shortcuts, began = model._shortcuts, last_step_start(data)
    if began is None or not shortcuts.stress_parameters:
        return False
    if any(name not in shortcuts.shape_parameters for name in fixed):
        return False
    early = data.failed & (data._weights() > 0) & (data._typical_times() <= began)
    return (began > 0) & ~jnp.any(early)

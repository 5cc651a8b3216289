"""Why a fit failed, in words. It runs only after a failure, on concrete data."""

import jax
import numpy as np

from altjax._experiment.data import LifeData
from altjax._experiment.segments import Segments
from altjax._inference.likelihood import stress_checks
from altjax._inference.maximise import last_step_start
from altjax._models.base import AbstractModel
from altjax._models.parameters import Params
from altjax._models.start import typical_times
from altjax._runtime.status import Status, first_problem, is_traced


def explain(model: AbstractModel, data: LifeData, known: Params, status: Status) -> str:
    if is_traced((model, data, known)):
        return status.message
    if status == Status.INVALID_INPUT:
        problem = first_problem([*model._param_checks(known), *data._checks()])
        problem = problem or first_problem(
            stress_checks(model, model._neutral() | dict(known), data)
        )
        return problem or "The data are impossible at the fixed values."
    data = data._take(np.asarray(data._weights()) > 0)
    if not data.failed.any():
        return (
            "There are no failures, so there is no finite estimate. Run the test longer or at "
            "higher stress."
        )
    if status in (Status.NOT_REGULAR, Status.INVALID_MODEL):
        return status.message
    slopes = [name for name in model._stress_parameters if name not in known]
    cure = (
        f"hold it with fixed={{{slopes[0]!r}: ...}}" if slopes else "hold a parameter with fixed="
    )
    cause = _stress_cause(model, data, slopes, cure) if slopes or not model._built_in else None
    return cause or _spread_cause(data) or _general_cause(model, status)


def _stress_cause(model: AbstractModel, data: LifeData, slopes: list[str], cure: str) -> str | None:
    def current(profile: Segments, time: jax.Array) -> jax.Array:
        return profile._stress(time)

    times = np.asarray(typical_times(data))
    stresses = data._map(current, times)
    table = np.column_stack(jax.tree.leaves(stresses))
    first = int(np.argmax(data.failed))
    level = model._format(jax.tree.map(lambda column: column[first], stresses))
    began = last_step_start(data)
    if began is not None and began > 0 and (times[data.failed] > float(began)).all():
        return (
            f"There is no finite estimate: every failure came after the last step, at time "
            f"{float(began):g}, so nothing measures life at the earlier stresses. Step up later, "
            f"or {cure}."
        )
    levels = np.unique(table, axis=0)
    if len(levels) == 1:
        return (
            f"The slope cannot be estimated: every unit ran at one stress level, {level}. "
            f"Test at a second level, or {cure}."
        )
    if len(levels) <= len(slopes):
        return (
            f"{len(levels)} stress levels cannot estimate {len(slopes) + 1} parameters of a "
            f"relation. Add levels, or {cure}."
        )
    if len(np.unique(table[data.failed], axis=0)) == 1:
        ends = {"highest": levels.max(0), "lowest": levels.min(0)}
        for end, extreme in ends.items():
            if (table[first] == extreme).all():
                return (
                    f"There is no finite estimate: the failures are at one stress level only, the "
                    f"{end} ({level}), so the slope runs off. Get failures at another, or {cure}."
                )
    return None


def _spread_cause(data: LifeData) -> str | None:
    times = data.time[data.failed]
    if data._upper is None and times.min() == data.time.max():
        return (
            "There is no finite estimate: the only failure time is the longest time, so the "
            "spread of life shrinks to nothing. Get more failures, or hold the shape with fixed=."
        )
    return None


def _general_cause(model: AbstractModel, status: Status) -> str:
    if model._built_in or status == Status.NOT_IDENTIFIABLE:
        return status.message
    return f"{status.message} The automatic start may not suit your own model: try start=."

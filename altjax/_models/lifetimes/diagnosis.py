"""Why a fit failed, in words. It runs only after a failure, on concrete data."""

import jax
import numpy as np

from altjax._experiment.data import LifeData
from altjax._models.law import AbstractLaw, has_reliable_start
from altjax._models.lifetimes.start import last_step_start
from altjax._models.parameters import Values
from altjax._runtime.status import Status


def explain(model: AbstractLaw, data: LifeData, known: Values, status: Status) -> str:
    data = data._take(np.asarray(data._weights()) > 0)
    if not data.failed.any():
        return (
            "There are no failures, so there is no finite estimate. Run the test longer or at "
            "higher stress."
        )
    if status in (Status.NOT_REGULAR, Status.INVALID_MODEL):
        return status.message
    slopes = [name for name in model._shortcuts.stress_parameters if name not in known]
    cure = (
        f"hold it with fixed={{{slopes[0]!r}: ...}}" if slopes else "hold a parameter with fixed="
    )
    cause = (
        _stress_cause(model, data, slopes, cure)
        if slopes or not has_reliable_start(model)
        else None
    )
    return cause or _spread_cause(data) or _general_cause(model, status)


def _stress_cause(model: AbstractLaw, data: LifeData, slopes: list[str], cure: str) -> str | None:
    times = np.asarray(data._typical_times())
    stresses = data._stresses_at(times)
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


def _general_cause(model: AbstractLaw, status: Status) -> str:
    if has_reliable_start(model) or status == Status.NOT_IDENTIFIABLE:
        return status.message
    return f"{status.message} The automatic start may not suit your own model: try start=."

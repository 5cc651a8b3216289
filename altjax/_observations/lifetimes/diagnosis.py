"""Explanations of a failed fit, and warnings about a successful one, from concrete life data."""

from collections.abc import Sequence

import jax
import numpy as np

from altjax._core.pytree import same
from altjax._core.tables import listed
from altjax._experiment.data.life import LifeData
from altjax._experiment.profiles.builtin import Ramp
from altjax._experiment.profiles.duty_cycle import DutyCycle
from altjax._experiment.profiles.segments import ROUNDING
from altjax._models.law import AbstractLaw
from altjax._observations.base import Fault, Solution
from altjax._observations.lifetimes.causes import apart
from altjax._observations.lifetimes.likelihood import density_warning

# The stress at this share of a unit's time counts as its initial stress.
_JUST_AFTER_START = 1e-9


def diagnose(model: AbstractLaw, data: LifeData, outcome: Fault | Solution) -> list[str]:
    if isinstance(outcome, Fault):
        return [*filter(None, [_explain(model, data, outcome)])]
    density = outcome.thorough and density_warning(model, outcome.params, data)
    return _slope_warnings(model, data, outcome.fixed) + ([density] if density else [])


def _explain(model: AbstractLaw, data: LifeData, fault: Fault) -> str | None:
    data = data._take(np.asarray(data._weights()) > 0)
    if not data.failed.any():
        return (
            "There are no failures, so there is no finite estimate. Run the test longer or at "
            "higher stress. If the shape and the slopes are known, aj.demonstrated gives the "
            "failure rate and the reliability that these data do show."
        )
    if len(model._causes) > 1:
        return _explain_by_cause(model, data, fault)
    blamed, shortcuts = {*fault.tied, *fault.running}, model._shortcuts
    slopes = [name for name in shortcuts.stress_parameters if name in blamed]
    shapes = [name for name in shortcuts.shape_parameters if name in blamed]
    explanation = None
    if slopes or (blamed and model._takes_stress is not False and not shortcuts.stress_parameters):
        explanation = _explain_by_stress(model, data, fault, slopes)
    return explanation or (_explain_by_time(data, fault, shapes) if blamed else None)


def _explain_by_cause(model: AbstractLaw, data: LifeData, fault: Fault) -> str | None:
    if data._cause is None:
        return "A Competing model needs the cause of each failure: give the data cause=."
    parts = dict(zip(model._causes, jax.device_get(apart(model, data)), strict=True))
    for name, rows in parts.items():
        if not rows.failed.any():
            return (
                f"No failure has the cause {name!r}, so it has no finite estimate. Leave it out of "
                "the model, or hold its parameters with fixed=."
            )
    for name, rows in parts.items():
        part = model._alone(name)
        tied = tuple(k for k in fault.tied if k in part.parameter_names)
        running = {k: v for k, v in fault.running.items() if k in part.parameter_names}
        if explanation := _explain(part, rows, Fault(fault.status, tied, running)):
            return f"For the cause {name!r}: {explanation}"
    return None


def _slope_warnings(model: AbstractLaw, data: LifeData, fixed: Sequence[str]) -> list[str]:
    shortcuts = model._shortcuts
    if any(name not in shortcuts.shape_parameters for name in fixed):
        return []
    if (began := _late_failures_only(data)) is None:
        return []
    return [
        f"Every failure came in the last step, after time {began:g}, so the slope rests on the "
        "shape of the life distribution alone. Confirm it with failures at an earlier step."
    ]


def _late_failures_only(data: LifeData) -> float | None:
    """Return when the last step of the only profile began, if every failure came after it."""
    if len(profiles := data._profiles()) != 1:
        return None
    profile = jax.tree.map(np.asarray, profiles[0])._segments()
    used = np.asarray(data._weights()) > 0
    lower, upper, failed = (
        np.asarray(column)[used] for column in (data.time, data.upper, data.failed)
    )
    if profile.rates is not None or isinstance(profile, DutyCycle) or not failed.any():
        return None
    passed = (1 + ROUNDING) * profile.starts < np.where(failed, upper, lower).max()
    began = profile.starts[passed].max(initial=0)
    late = (upper > (1 + ROUNDING) * began) & (lower >= (1 - ROUNDING) * began)
    return float(began) if began > 0 and late[failed].all() else None


def _explain_by_stress(
    model: AbstractLaw, data: LifeData, fault: Fault, slopes: list[str]
) -> str | None:
    cure = fault.hold(slopes)
    if (began := _late_failures_only(data)) is not None:
        return (
            f"There is no finite estimate: every failure came after the last step, at time "
            f"{began:g}, so nothing measures life at the earlier stresses. Step up later, "
            f"or {cure}."
        )
    times = np.asarray(data._latest_times())
    stresses = jax.device_get(data._stresses_at(times))
    table = np.column_stack(jax.tree.leaves(stresses))
    early = np.column_stack(jax.tree.leaves(data._stresses_at(_JUST_AFTER_START * times)))
    # Stress may also have changed, and come back.
    if (table != early).any() or data._map(lambda row, t: row.at(t).segment.start, times).any():
        return None
    first, levels = int(np.argmax(data.failed)), np.unique(table, axis=0)
    level = model._format(jax.tree.map(lambda column: column[first], stresses))
    if len(levels) == 1 and (slopes or fault.tied):
        return (
            f"The slope cannot be estimated: every unit ran at one stress level, {level}. "
            f"Test at a second level, or {cure}."
        )
    if fault.tied and len(levels) <= len(slopes):
        return (
            f"{len(levels)} stress levels cannot estimate {len(slopes) + 1} parameters of a "
            f"relation: {listed(fault.tied)} cannot be told apart. Add levels, or {cure}."
        )
    if fault.running and len(levels) > 1 and len(np.unique(table[data.failed], axis=0)) == 1:
        for end, extreme in {"highest": levels.max(0), "lowest": levels.min(0)}.items():
            if (table[first] == extreme).all():
                return (
                    f"There is no finite estimate: the failures are at one stress level only, the "
                    f"{end} ({level}), so the slope runs off. Get failures at another, or {cure}."
                )
    return None


def _explain_by_time(data: LifeData, fault: Fault, shapes: list[str]) -> str | None:
    cure, bounds = fault.hold(shapes), np.unique([data.time, data.upper])
    inspections = bounds[(bounds > 0) & np.isfinite(bounds)]
    if fault.tied:
        tie = f"The data cannot tell {listed(fault.tied)} apart"
        profiles = data._profiles()
        if data._upper is not None and len(inspections) == 1:
            return (
                f"{tie}: one readout, at time {inspections[0]:g}, does not show the spread of "
                f"life. Inspect at a second time, or {cure}."
            )
        if profiles and all(isinstance(p, Ramp) and same(p, profiles[0]) for p in profiles):
            return (
                f"{tie}: on a single ramp, a steeper relation and a narrower spread of life look "
                f"alike. Test at a second ramp rate, or {cure}."
            )
    elif shapes and data._upper is None and data.time[data.failed].min() == data.time.max():
        return (
            "There is no finite estimate: the only failure time is the longest time, so the "
            f"spread of life shrinks to nothing. Get more failures, or {cure}."
        )
    return None

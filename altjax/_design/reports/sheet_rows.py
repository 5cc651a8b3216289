"""The rows of a schedule: what is to be done to a group, and when."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from altjax._core.labels import is_labels
from altjax._core.parameters import Values
from altjax._core.tables import cell
from altjax._design.reports.finite_tests import CERTAIN_FAILURE, finite_group
from altjax._design.reports.reading_rows import measures, reading_rows
from altjax._design.reports.steps import Steps, all_steps, describe_cycle, stresses_at
from altjax._experiment.censoring.schemes import Inspections, TypeI
from altjax._experiment.plan import Plan
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.builtin import Repeating
from altjax._models.base import AbstractModel

_COLUMNS = "time", "group", "units", "action", "expected_failures", "expected_reading"


def group_rows(
    model: AbstractModel, params: Values, plan: Plan, units: np.ndarray, group: int | np.integer
) -> Iterator[dict[str, Any]]:
    """Yield a row for each time at which something is done to a group.

    Under inspections, failures are counted only at the inspections.
    """
    (profile, scheme), size = plan._groups()[group], int(units[group])
    finite, end = finite_group(model, params, profile, scheme, size), scheme._end()
    inspections = scheme.times if isinstance(scheme, Inspections) else None
    scheduled = scheme._actions(size)
    # A test that waits for failures may reach any step.
    whole = Plan(profile, censoring=None if end is None else TypeI(max(end, 1e-300)))
    steps = all_steps(model._of_lives(), params, whole)
    steps = [step for step in steps if step["end"] > step["start"]]
    actions = {
        time: ["read out"] for time in ([] if inspections is None else inspections.tolist()) if time
    }
    readings = reading_rows(model, params, plan, units, group) if measures(plan) else []
    actions |= {reading["time"]: [f"measure {reading['read']}"] for reading in readings}
    expected_readings = {reading["time"]: reading["expected_reading"] for reading in readings}
    for time, words in [*_changes(model, profile, steps), *scheduled.due.items()]:
        actions.setdefault(time, []).append(words)
    stop = finite.duration() if end is None else float(end)
    for time, due in actions.items():
        if end is None and time > stop:
            due.insert(0, "if still running")
    actions.setdefault(stop, []).append(scheduled.stop)
    times, settings = sorted(actions), {step["start"]: step["first"] for step in steps}
    hazards, counted = finite.hazards(times), 0.0
    if end is None:  # The stop takes the failures that come later than its mean time, too.
        hazards[times.index(stop)] = CERTAIN_FAILURE
    for time, hazard, stress in zip(times, hazards, stresses_at(profile, times), strict=True):
        row = {"time": time, "group": int(group), "units": size, "action": ", ".join(actions[time])}
        if model._takes_stress is not False:
            level = settings.get(time, stress)
            for name, value in (level if isinstance(level, dict) else {"level": level}).items():
                row[f"stress {name}" if name in _COLUMNS else name] = (
                    str(value) if is_labels(value) else value
                )
        if readings:
            yield row | {"expected_reading": expected_readings.get(time)}
            continue
        failures = None
        if time <= stop and (inspections is None or time in inspections or not time):
            failures = finite.failures(np.array([counted, hazard]))["expected_failures"]
            counted = hazard
        yield row | {"expected_failures": failures}


def _changes(
    model: AbstractModel, profile: AbstractProfile, steps: Steps
) -> Iterator[tuple[float, str]]:
    """Yield the time and the instruction for each change of stress."""
    segments = jax.device_get(profile._segments())
    for earlier, step in zip([None, *steps], steps, strict=False):
        start, flat = step["start"], step["last"] == step["first"]
        if earlier is None or earlier["last"] != step["first"]:
            yield start, "change" if earlier else "start"
        elif flat:
            yield start, "hold"
        if isinstance(profile, Repeating):
            yield start, f"cycle {describe_cycle(model, profile)}"
        elif not flat:
            index = np.searchsorted(segments.starts, start, side="right") - 1
            rate = jax.tree.map(lambda rates, at=index: float(rates[at]), segments.rates)
            yield start, f"ramp at {cell(rate)} per unit of time"

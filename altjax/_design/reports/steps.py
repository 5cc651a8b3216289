"""A concrete plan as one record for each step, from which tables and plots are made."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from altjax._compile import compiled
from altjax._core.parameters import Values
from altjax._core.tables import cell
from altjax._design.criteria.failures_and_durations import durations, failing_by_step
from altjax._experiment.censoring.schemes import Measurements
from altjax._experiment.censoring.windows import HORIZON
from altjax._experiment.plan import Plan
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.builtin import AbstractSteps, Repeating
from altjax._experiment.profiles.segments import NEVER, Stress
from altjax._models.base import AbstractModel
from altjax._models.integration.segment_hazards import hazard_function, segment_hazards
from altjax._numerics.special.elementary import shifted

StepRecord = dict[str, Any]
"""One segment of one group: its levels and times, and the share of units that fails in it."""

Steps = list[StepRecord]


@compiled
def _outline(model: AbstractModel, params: Values, plan: Plan) -> list[dict[str, Any]]:
    groups = []
    failing, lengths = failing_by_step(model, params, plan), durations(model, params, plan)
    for (whole, scheme), shares, length in zip(plan._groups(), failing, lengths, strict=True):
        profile = whole._segments()
        end, limit = scheme._stop(hazard_function(model, params, profile))
        stop = jnp.where(limit < HORIZON, length, end)
        hazards = segment_hazards(model, params, profile, (end, HORIZON))
        profile = profile.as_steps()
        ends = profile.ends(stop)
        groups.append(
            {
                "first": profile.levels,
                "last": profile.final_stresses(stop),
                "start": shifted(ends),
                "end": ends,
                "failing": shares,
                "hazard": hazards,
            }
        )
    return groups


def describe_cycle(model: AbstractModel, profile: Repeating) -> str:
    cycle = jax.device_get(profile)._segments()
    levels = [
        jax.tree.map(lambda column, at=at: column[at], cycle.levels) for at in range(len(cycle))
    ]
    words = [*map(model._format, levels[:4]), *["..."] * (len(levels) > 4)]
    sloping = "" if cycle.rates is None else " (sloping)"
    return f"{' / '.join(words)}{sloping} every {cell(profile.period)}"


def stresses_at(profile: AbstractProfile, times: Sequence[float]) -> list[Stress]:
    """Return the stress at each time, from one call: a long profile compiles on every call."""
    columns = jax.device_get(profile.stress(np.minimum(times, 1e90)))
    return [jax.tree.map(lambda c, at=at: float(c[at]), columns) for at in range(len(times))]


def used_steps(model: AbstractModel, params: Values, plan: Plan) -> Steps:
    """Return a record of each segment in which units spend time."""
    return [step for step in all_steps(model, params, plan) if step["used"] and step["share"] > 0]


def all_steps(model: AbstractModel, params: Values, plan: Plan) -> Steps:
    """Return a record of each segment, including the groups and steps that are left empty."""
    steps = []
    for index, group in enumerate(jax.device_get(_outline(model, params, plan))):
        hazards = np.append(0.0, group.pop("hazard"))
        for position in np.flatnonzero(
            (group["end"] > group["start"]) | isinstance(plan.profiles[index], AbstractSteps)
        ):
            # Adding zero turns an empty step's -0 into 0.
            step = jax.tree.map(lambda values, at=position: float(values[at]) + 0.0, group)
            step |= {"group": index, "share": float(plan.allocation[index])}
            step["hazards"] = hazards[position : position + 2]
            step["level"] = model._format(step["first"])
            endless = step["end"] >= NEVER
            if isinstance(profile := plan.profiles[index], Repeating):
                step["level"] = describe_cycle(model, profile)
            elif step["last"] != step["first"]:
                step["level"] += " onwards" if endless else f" to {model._format(step['last'])}"
            elif isinstance(step["first"], float) and step["level"] == f"{step['first']:.6g}":
                step["level"] = step["first"]
            # Under removals a small test may well reach a step that lies beyond its mean end.
            observed = step["failing"] > 1e-4
            if isinstance(scheme := plan._schemes()[index], Measurements):
                times = np.asarray(scheme.times)
                times = times[(times <= step["end"]) & ((times > step["start"]) | (position == 0))]
                words = [*map(cell, times[:8]), *["..."] * (len(times) > 8)]
                step |= {"measured at": ", ".join(words) or "-"}
                observed = len(times) > 0
            step["used"] = step["end"] > step["start"] or observed
            steps.append(step | {"end": np.inf if endless else step["end"]})
    return steps

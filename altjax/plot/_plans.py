"""A plan as stress over time."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from altjax._core.status import verify, warn
from altjax._core.types import Params, Units
from altjax._design.reports.reading_rows import measures
from altjax._design.reports.steps import used_steps
from altjax._experiment.censoring.removals import Withdrawals
from altjax._experiment.censoring.schemes import Inspections, Measurements
from altjax._experiment.plan import Plan
from altjax._experiment.profiles.builtin import Repeating
from altjax._experiment.profiles.segments import Stress
from altjax._inference.simulation.simulate import sized
from altjax._models.base import AbstractModel
from altjax._observations.plan_checks import plan_checks, review_plan
from altjax.plot._axes import chosen_stress, labels_of, other_stresses, places, stress_name
from altjax.plot._canvas import PLAIN, LegendEntry, axes, colours, finished, note

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_MOST_CYCLES = 40
_MOST_NUMBERS = 10
_MARKS: dict[type, tuple[str, str]] = {
    Inspections: ("D", "inspection"),
    Measurements: ("o", "measurement"),
    Withdrawals: ("v", "withdrawal"),
}


def plan(
    model: AbstractModel,
    params: Params,
    plan: Plan,
    n: Units | None = None,
    *,
    stress: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each group's stress over time, its inspections, and the share of it that fails in each step.

    With `n`, the failures expected of n units in all. With several stresses, `stress` names one.
    """
    params = review_plan(model, params, plan)
    verify(plan_checks(model, params, plan))
    if n is not None:
        plan, n = sized(plan, n)
    steps, plan = used_steps(model, params, plan), jax.device_get(plan)
    name = chosen_stress(model, steps[0]["first"], stress, "stress")
    labels, groups = labels_of(model, name), sorted({step["group"] for step in steps})

    def height(level: Stress) -> np.ndarray:
        return places(level if name is None else level[name], labels)

    ax = axes(ax)
    legend: list[LegendEntry] = []
    markers: list[LegendEntry] = []
    numbered = False
    for position, (group, colour) in enumerate(zip(groups, colours(len(groups)), strict=True)):
        group_steps, (profile, scheme) = (
            [s for s in steps if s["group"] == group],
            plan._groups()[group],
        )
        if (last := group_steps[-1])["end"] == np.inf:
            end = max(float(model.quantile(params, 0.99, profile)), 1.1 * last["start"])
            last |= {"end": end, "last": profile.stress(end)}
        corners = [
            [(step["start"], height(step["first"])), (step["end"], height(step["last"]))]
            for step in group_steps
        ]
        words = f"group {group}: {100 * last['share']:.3g}% of the units"
        # Groups may share a level, so they differ in line width and in where their numbers are.
        along = (position + 1) / (len(groups) + 1)
        width = 2.0 if len(groups) == 1 else 5 - 4 * along
        if isinstance(profile, Repeating):
            drawn, top = _draw_cycles(ax, profile, last["end"], height, colour)
            corners, words = [[(0, top), (last["end"], top)]], f"{words}, {last['level']}"
        else:
            (drawn,) = ax.plot(*np.reshape(corners, (-1, 2)).T, color=colour, lw=width)
            if others := other_stresses(group_steps[0]["first"], name):
                words += f", {others}"
        legend.append((drawn, words))
        for step, ends in zip(group_steps, np.array(corners, float), strict=True):
            if len(group_steps) <= _MOST_NUMBERS and not measures(plan):
                numbered = True
                failing = step["failing"] * (100 if n is None else n * step["share"])
                text = f"{failing:.3g}{'% fail' if n is None else ' failures'}"
                place = ends[0] + along * (ends[1] - ends[0])
                note(ax, text, place, (0, 8), ha="center", color=colour)
        if isinstance(scheme, Inspections | Measurements | Withdrawals):
            (marker, words), times = _MARKS[type(scheme)], scheme.times
            levels = height(profile.stress(times))
            (marks,) = ax.plot(
                times, levels, marker, mfc="white", mec=colour, ms=5, clip_on=False, zorder=3
            )
            markers = [(marks, words)]
    ax.margins(x=0.08, y=0.15)
    ax.set_xlim(left=0)
    if labels or model._takes_stress is False:
        ax.set_yticks(range(len(labels)), labels, **PLAIN)
    title = f"Test plan: {model._label()}"
    if numbered:
        counted = "the share of its group" if n is None else f"how many of the {n} units are"
        title += f"\nEach number is {counted} expected to fail in that step"
    elif n is not None:
        warn(f"plan() does not use n= for readings, or for over {_MOST_NUMBERS} steps in a group.")
    plain = len(legend) == 1 and not isinstance(plan.profiles[groups[0]], Repeating)
    across = "" if model._takes_stress is False else stress_name(model, name)
    return finished(ax, title, "time", across, ([] if plain else legend) + markers)


def _draw_cycles(
    ax: "Axes",
    profile: Repeating,
    end: float,
    height: Callable[[Stress], np.ndarray],
    colour: "ColorType",
) -> tuple["Artist", np.ndarray]:
    """Draw a duty cycle, and return the artist and its highest level.

    Cycles that are too many to tell apart are drawn as a band over the levels that they span.
    """
    cycle, period = profile._segments(), float(profile.period)
    ends = np.append(cycle.starts[1:], period)
    sides = np.column_stack([cycle.starts + 1e-9 * period, ends - 1e-9 * period]).ravel()
    levels = height(profile.stress(np.clip(sides, 1e-9 * period, None)))
    if end > _MOST_CYCLES * period:
        drawn = ax.fill_between([0, end], levels.min(), levels.max(), color=colour, alpha=0.3)
        return drawn, levels.max()
    times = np.add.outer(period * np.arange(np.ceil(end / period)), sides).ravel()
    times = np.append(times[(times > 0) & (times < end)], end)
    return ax.plot(times, height(profile.stress(times)), color=colour)[0], levels.max()

"""The axes of time and of stress: their names, and the scale on which a relation is straight."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from altjax._compile import compiled
from altjax._core.labels import as_labels, as_numbers, matches
from altjax._core.precision import scalar
from altjax._core.status import InputError, finite, verify, warn
from altjax._core.tables import cell
from altjax._core.types import Number
from altjax._experiment.data.recorded import RecordedData
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.builtin import Repeating, Use, as_profile
from altjax._experiment.profiles.segments import Stress
from altjax._inference.checks.nonparametric import constant_levels
from altjax._inference.fitting.fit import Fit
from altjax._models.base import AbstractModel
from altjax._models.relations.base import AbstractRelation
from altjax._models.relations.several_stresses import Categorical
from altjax.plot._canvas import PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEVELS_MARKED = 9


def time_name(data: RecordedData) -> str:
    return data._provenance.time or "time"


def end_time(until: Number) -> Array:
    """Check and return the time at which a time axis ends."""
    end = scalar(until, "until")
    verify([((end > 0) & finite(end), "until must be a positive, finite time.")])
    return end


def stress_name(model: AbstractModel, stress: str | None, data: RecordedData | None = None) -> str:
    """Return the data's name for a stress, or else the model's, with a unit if it lacks one."""
    titles, term = None if data is None else data._provenance.stresses, model._term(stress)
    name = (titles or {}).get(stress or "") or stress or (term._quantity if term else "stress")
    return name if term is None or name.endswith((")", "]")) else name + term._unit_label()


def use_name(model: AbstractModel, stress: Use | None) -> str:
    if isinstance(stress, Repeating):
        return f"a duty cycle of period {cell(stress.period)}"
    if isinstance(stress, AbstractProfile):
        return text if len(text := repr(stress)) < 60 else type(stress).__name__
    return "fit" if stress is None else model._format(as_profile(stress)._levels())


def series_of(fit: Fit) -> list[tuple[str, Use | None, np.ndarray]]:
    """Return a label, a stress or profile, and the rows, for each set of units treated alike."""
    data = fit.data
    candidates: list[tuple[str, Use | None, np.ndarray]]
    if fit.model._takes_stress is False:
        candidates = [("data and fit", None, np.ones(len(data), bool))]
    elif (levels := constant_levels(data)) is not None:
        candidates = [(fit.model._format(level), level, rows) for level, rows in levels]
    else:
        group = data.group if len(data._profiles()) > 1 else np.zeros(len(data))
        candidates = [
            (
                f"group {data._group_label(index)}: {use_name(fit.model, profile)}",
                profile,
                np.asarray(group == index),
            )
            for index, profile in enumerate(data._profiles())
        ]
    return [series for series in candidates if np.asarray(data._weights())[series[2]].any()]


def chosen_stress(
    model: AbstractModel,
    levels: Stress,
    name: str | None,
    option: str,
    data: RecordedData | None = None,
) -> str | None:
    """Return which of several stresses to draw. By default it is the only numeric one."""
    if not isinstance(levels, dict):
        only = stress_name(model, None, data)
        if name not in (None, "stress") and str(name).casefold() not in only.casefold():
            warn(f"{option}={name!r} is not used: it names no stress. The only one is {only!r}.")
        return None
    numeric = [stress for stress in levels if not labels_of(model, stress)]
    if name is None and len(numeric) == 1:
        return numeric[0]
    if name not in levels:
        raise InputError(f"Say which stress to draw with {option}=: {', '.join(levels)}.")
    return name


def other_stresses(levels: Stress, drawn: str | None) -> str:
    """Return the levels of the stresses that are not drawn, as text, which may be empty."""
    return "" if drawn is None else cell({k: v for k, v in levels.items() if k != drawn})


def labels_of(model: AbstractModel, stress: str | None) -> tuple[str, ...]:
    term = model._term(stress)
    return term.labels if isinstance(term, Categorical) else ()


def places(levels: Stress, labels: tuple[str, ...]) -> np.ndarray:
    """Return where levels lie on an axis. A label lies at its position in the list."""
    return np.asarray(np.argmax(matches(levels, labels), axis=-1) if labels else as_numbers(levels))


@compiled
def _transformed(term: AbstractRelation, levels: Stress) -> Array:
    return jax.vmap(term._transformed)(levels)


class StressAxis:
    """An axis of stress that spans some levels, on the scale of the relation.

    `grid` holds levels that lie evenly along it, or all the labels of a factor.
    """

    def __init__(self, model: AbstractModel, stress: str | None, *levels: Stress) -> None:
        self.labels = labels_of(model, stress)
        self._table: tuple[np.ndarray, np.ndarray] | None = None
        self.grid: Stress = as_labels(list(self.labels))
        if self.labels:
            return
        self._marks = np.unique(np.hstack(as_numbers(levels)))
        low, high = self._marks[[0, -1]]
        self.grid = np.linspace(low, high, 33)
        if (term := model._term(stress)) is not None and low < high:
            # Geometric steps too, for a logarithm over several decades.
            steps = np.geomspace(low, high, 512) if low > 0 else np.linspace(low, high, 512)
            dense = np.unique([*steps[1:-1], *np.linspace(low, high, 511)])
            dense = dense[np.append(True, np.diff(dense) > 1e-9 * (high - low))]
            positions = np.asarray(_transformed(term, np.resize(dense, 1024)))[: len(dense)]
            if np.all(np.diff(positions := positions * np.sign(positions[-1] - positions[0])) > 0):
                self._table = dense, positions
                self.grid = np.interp(
                    np.linspace(positions[0], positions[-1], 33), positions, dense
                )

    def places(self, levels: Stress) -> np.ndarray:
        return places(levels, self.labels)

    def rule(self, ax: "Axes") -> None:
        """Set the scale, the ticks and the limits of the x axis."""
        from matplotlib.ticker import MaxNLocator

        if self.labels:
            ax.set_xticks(range(len(self.labels)), self.labels, **PLAIN)
            ax.set_xlim(-0.5, len(self.labels) - 0.5)
        if self._table is None:
            return
        levels, positions = self._table
        ax.set_xscale("function", functions=(_along(levels, positions), _along(positions, levels)))
        ticks, width = self._marks, positions[-1] - positions[0]
        gaps = np.diff(np.interp(ticks, levels, positions))
        if len(ticks) > _MOST_LEVELS_MARKED or gaps.min() < width / 16:
            ticks = np.asarray(MaxNLocator(8).tick_values(levels[0], levels[-1]))
            ticks = ticks[(ticks >= levels[0]) & (ticks <= levels[-1])]
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set_xlim(
            *_along(positions, levels)(positions[[0, -1]] + width * np.array([-0.05, 0.09]))
        )


def _along(xs: np.ndarray, ys: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the piecewise linear function through these points, extended beyond them."""
    first, last = (np.diff(ys) / np.diff(xs))[[0, -1]]
    return lambda x: (
        np.interp(x, xs, ys) + first * np.minimum(x - xs[0], 0) + last * np.maximum(x - xs[-1], 0)
    )

"""Pictures of a fit beside its data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from altjax._experiment.profiles import Use
from altjax._experiment.segments import AbstractProfile, Level, held
from altjax._inference.fit import Fit, require_fit
from altjax._inference.intervals import Method, Sides, describe
from altjax._inference.nonparametric import constant_levels, plotting_positions
from altjax._inference.residuals import hazard_bounds
from altjax._models.base import AbstractModel, reviewed_profile
from altjax._models.parameters import Values
from altjax._models.quantiles import standardized, time_at
from altjax._runtime.compiling import compiled
from altjax._runtime.results import cell
from altjax._runtime.status import InputError
from altjax._runtime.types import Number
from altjax.plot._canvas import axes, colours, finished

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PERCENTS = np.array([1e-4, 1e-3, 0.01, 0.1, 0.3, 1, 3, 10, 20, 30, 50, 70, 90, 99, 99.9, 99.99])


def _paper(fit: Fit, fractions: Any) -> np.ndarray:
    """The height on the fitted distribution's own probability paper."""
    return np.asarray(_standardized(fit.model, fit.params, -np.log1p(-np.asarray(fractions))))


@compiled
def _standardized(model: AbstractModel, params: Values, hazards: Any) -> Array:
    return standardized(model, params, hazards)


def _rule(ax: Any, fit: Fit, shown: np.ndarray) -> np.ndarray:
    """Mark percentages on the paper, and return fractions that span it."""
    low, high = min(shown.min() / 2, 0.01), max(1 - (1 - shown.max()) / 2, 0.6)
    fractions = 1 / (
        1 + np.exp(-np.linspace(np.log(low / (1 - low)), np.log(high / (1 - high)), 96))
    )
    bottom, top = _paper(fit, fractions)[[0, -1]]
    ticks: list[tuple[float, str]] = []
    for height, percent in zip(_paper(fit, _PERCENTS / 100), _PERCENTS, strict=True):
        if bottom <= height <= top and (not ticks or height - ticks[-1][0] > (top - bottom) / 22):
            ticks.append((height, f"{percent:g}"))
    ax.set_yticks(*zip(*ticks, strict=True))
    ax.set_ylim(bottom, top)
    return fractions


def _series(fit: Fit) -> list[tuple[str, Any, np.ndarray]]:
    """A label, a stress or profile, and the rows, for each set of units that were treated alike."""
    data = fit.data
    if (levels := constant_levels(data)) is not None:
        found = [(fit.model._format(level), level, rows) for level, rows in levels]
    else:
        group = data.group if len(data._profiles()) > 1 else np.zeros(len(data))
        found = [
            (
                f"group {data._group_label(index)}: {type(profile).__name__}",
                profile,
                np.asarray(group == index),
            )
            for index, profile in enumerate(data._profiles())
        ]
    return [series for series in found if np.asarray(data._weights())[series[2]].any()]


def probability(
    fit: Fit,
    use_stress: Use | None = None,
    *,
    ax: "Axes | None" = None,
    level: Number = 0.95,
    method: Method = "wald",
    sides: Sides = "two",
    key: Array | None = None,
    replications: int = 2000,
    throw: bool = True,
) -> "Axes":
    """The fraction failed over time at each stress, on the fitted distribution's paper.

    Points are the data without the model, and lines the fit: straight under constant stress, and
    bent where a profile changes. `use_stress` adds its line and band, for which the other options
    are those of `Fit.quantile`.
    """
    require_fit(fit)
    ax, data, series = axes(ax), fit.data, _series(fit)
    columns = [np.asarray(column) for column in (data.time, data.upper, data._weights())]
    points = [plotting_positions(*(column[rows] for column in columns)) for *_, rows in series]
    fractions = _rule(ax, fit, np.concatenate([[0.02], *(failed for _, failed in points)]))
    ax.set_xscale("log")
    heights, legend = _paper(fit, fractions), []
    on_paper = np.split(
        _paper(fit, np.concatenate([failed for _, failed in points])),
        np.cumsum([len(times) for times, _ in points])[:-1],
    )
    for (label, stress, _), (times, _), dots, colour in zip(
        series, points, on_paper, colours(len(series)), strict=True
    ):
        (line,) = ax.plot(
            fit.model.quantile(fit.params, fractions, stress), heights, color=colour, lw=1
        )
        (marks,) = ax.plot(times, dots, "o", color=colour, ms=4)
        legend.append(((line, marks), label) if len(times) else (line, f"{label}, no failures"))
    if use_stress is not None:
        life = fit.quantile(
            fractions,
            use_stress,
            level=level,
            method=method,
            sides=sides,
            key=key,
            replications=replications,
            throw=throw,
        )
        (line,) = ax.plot(life.value, heights, color="black")
        edges = np.clip([life.lower, life.upper], life.value.min() / 1e3, life.value.max() * 1e3)
        band = ax.fill_betweenx(heights, *edges, color="black", alpha=0.12, lw=0)
        use = (
            "profile" if isinstance(use_stress, AbstractProfile) else fit.model._format(use_stress)
        )
        legend += [(line, f"use: {use}"), (band, describe(life.level, life.method, life.sides))]
    return finished(ax, fit.model._label(), "time", "percent failed", legend, "lower right")


@compiled
def _lives(model: AbstractModel, params: Values, hazards: Any, stresses: Any) -> Array:
    return jax.vmap(lambda hazard, stress: time_at(model, params, hazard, held(stress)))(
        hazards, stresses
    )


def _stress_axis(fit: Fit, against: str | None) -> tuple[Any, str | None]:
    """The stress that each row last saw, and which of several is to be drawn."""
    stresses = jax.device_get(fit.data._stresses_at(fit.data._typical_times()))
    if not isinstance(stresses, dict):
        return stresses, None
    if against not in stresses:
        raise InputError(f"Say which stress to draw with against=: {', '.join(stresses)}.")
    return stresses, against


def _draw_rows(ax: Any, fit: Fit, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list[Any]:
    """Failures as dots, intervals as bars, and survivors as arrows."""
    data, legend = fit.data, []
    used, failed = np.asarray(data._weights()) > 0, np.asarray(data.failed)
    between = used & failed & np.asarray(data.upper > data.time)
    kinds = [
        (used & failed & ~between, upper, "o", "C0", "failed"),
        (between, upper, "v", "C0", "failed by"),
        (used & ~failed & np.asarray(data.time > 0), lower, "^", "C1", "survived"),
    ]
    for rows, y, marker, colour, label in kinds:
        if rows.any():
            spots = np.unique(np.column_stack([x[rows], y[rows]]), axis=0)
            legend.append((ax.plot(*spots.T, marker, color=colour, ms=4, alpha=0.8)[0], label))
    bounded = between & np.asarray(data.time > 0)
    ax.vlines(x[bounded], lower[bounded], upper[bounded], color="C0", lw=1)
    return legend


def life_stress(
    fit: Fit,
    use_stress: Level | None = None,
    *,
    fractions: Sequence[float] = (0.1, 0.5, 0.9),
    against: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Life quantiles against stress, out to `use_stress`, with the data.

    A unit whose stress changed is drawn at its last stress, at the life that is equivalent there.
    Of several stresses, `against` names the one to draw; the rest are brought to `use_stress`.
    """
    require_fit(fit)
    model, (stresses, name) = fit.model, _stress_axis(fit, against)
    used: Any = use_stress
    if name is not None and use_stress is None:
        raise InputError("With several stresses, use_stress must give the level of the others.")

    def along(x: np.ndarray) -> Any:
        return x if name is None else {k: x if k == name else v + 0 * x for k, v in used.items()}

    if use_stress is not None:
        reviewed_profile(model, use_stress)
    ax, x = axes(ax), stresses if name is None else stresses[name]
    use = [] if use_stress is None else [used if name is None else used[name]]
    lives = [
        _lives(model, fit.params, h, along(x)) for h in hazard_bounds(model, fit.params, fit.data)
    ]
    legend = _draw_rows(ax, fit, x, *map(np.asarray, lives))
    grid = np.linspace(min([x.min(), *use]), max([x.max(), *use]), 96)
    for p, shade in zip(fractions, np.linspace(0.65, 0.0, len(fractions)), strict=True):
        life = _lives(model, fit.params, np.full(len(grid), -np.log1p(-p)), along(grid))
        legend.append((ax.plot(grid, life, color=str(shade), lw=1)[0], f"{100 * p:g}% failed"))
    legend += [(ax.axvline(level, color="black", ls=":"), "use stress") for level in use]
    ax.set_yscale("log")
    others = {} if name is None else {k: v for k, v in used.items() if k != name}
    life_label = f"equivalent life at {cell(others)}" if others else "life"
    return finished(ax, model._label(), name or "stress", life_label, legend)


def residuals(fit: Fit, *, against: str = "probability", ax: "Axes | None" = None) -> "Axes":
    """Residuals of all the units together.

    By default, on probability paper: they follow the line if the distribution fits. With
    `against="stress"`, or a stress's name, over stress: they show no trend if the relation fits.
    """
    require_fit(fit)
    model, title = fit.model, f"Residuals: {fit.model._label()}"
    lower, upper = hazard_bounds(model, fit.params, fit.data)
    if against != "probability":
        stresses, name = _stress_axis(fit, against)
        ax, x = axes(ax), stresses if name is None else stresses[name]
        bounds = (
            np.asarray(_standardized(model, fit.params, hazards)) for hazards in (lower, upper)
        )
        legend = _draw_rows(ax, fit, x, *bounds)
        legend.append((ax.axhline(_paper(fit, 0.5), color="black", lw=1), "fitted median"))
        return finished(ax, title, name or "stress", "standardized residual", legend)
    ax = axes(ax)
    hazards, failed = plotting_positions(lower, upper, np.asarray(fit.data._weights()))
    fractions = _rule(ax, fit, np.append(failed, 0.5))
    (line,) = ax.plot(*[_paper(fit, fractions)] * 2, color="black", lw=1)
    (dots,) = ax.plot(_standardized(model, fit.params, hazards), _paper(fit, failed), "o", ms=4)
    legend = [(dots, "residuals"), (line, "if the model is right")]
    return finished(ax, title, "standardized residual", "percent failed", legend)

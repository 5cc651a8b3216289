"""Degradation readings beside their fitted paths."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from altjax._core.options import warn_unused
from altjax._core.types import Number
from altjax._design.reports.reading_rows import mean_readings
from altjax._experiment.profiles.builtin import Use, as_profile
from altjax._inference.bounds.intervals import Method, Sides, describe
from altjax._inference.bounds.mean_path import review_path
from altjax._inference.fitting.fit import Fit, require_fit
from altjax.plot._axes import StressAxis, end_time, series_of, stress_name, time_name, use_name
from altjax.plot._canvas import LegendEntry, axes, beside_diagonal, colours, finished
from altjax.plot._life_stress import last_stresses

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def paths(
    fit: Fit,
    use_stress: Use | None = None,
    *,
    until: Number | None = None,
    ax: "Axes | None" = None,
    level: Number = 0.95,
    method: Method = "wald",
    sides: Sides = "two",
    key: Array | None = None,
    replications: int = 2000,
) -> "Axes":
    """Draw the readings and the fitted path at each stress, and the threshold.

    `use_stress` adds its path, with a band whose options are those of `Fit.mean_path`. Time runs
    `until` that, or to twice the median life there. Far beyond the test it is on a log scale, which
    has no place for readings at time 0.
    """
    require_fit(fit)
    model, data = fit.model, fit.data
    review_path(model, np.float64(0.0))
    wear: Any = model
    time, repeated = np.asarray(data.time), wear.process._repeated
    values = np.asarray(data.value - repeated * data._baseline)
    if until is None:
        life = 0.0 if use_stress is None else float(fit.quantile(0.5, use_stress).value)
        until = max(2 * life, 1.05 * time.max())
    until = end_time(until)
    logs = until > 5 * time.max()
    grid = (
        np.geomspace(time[time > 0].min() / 2, until, 128) if logs else np.linspace(0, until, 128)
    )
    legend: list[LegendEntry] = []
    ax, series, units = axes(ax), series_of(fit), np.asarray(data._unit)
    for (label, stress, rows), colour in zip(series, colours(len(series)), strict=True):
        rows = np.flatnonzero(rows & (np.asarray(data.count) > 0) & ((time > 0) | (not logs)))
        (dots,) = ax.plot(time[rows], values[rows], "o", color=colour, ms=3, alpha=0.6)
        if repeated and data._unit is not None:
            rows = rows[np.lexsort((time[rows], units[rows]))]
            breaks = np.flatnonzero(units[rows][1:] != units[rows][:-1]) + 1
            joined = (np.insert(column[rows], breaks, np.nan) for column in (time, values))
            ax.plot(*joined, color=colour, lw=0.5, alpha=0.5)
        path = mean_readings(model, fit.params, as_profile(stress), grid)
        legend.append(((ax.plot(grid, path, color=colour, lw=1.5)[0], dots), label))
    shown = np.append(values, wear.threshold)
    options: dict[str, Any] = {"level": level, "method": method, "sides": sides}
    options |= {"key": key, "replications": replications}
    if use_stress is None:
        warn_unused(paths, "without use_stress, since there is no band", **options)
    else:
        use_path = fit.mean_path(grid, use_stress, **options)
        legend.append(
            (ax.plot(grid, use_path.value, "k")[0], f"use: {use_name(model, use_stress)}")
        )
        edges = np.clip(
            [use_path.lower, use_path.upper],
            shown.min() - np.ptp(shown),
            shown.max() + np.ptp(shown),
        )
        band = ax.fill_between(grid, *edges, color="black", alpha=0.12, lw=0)
        legend.append((band, describe(level, method, sides)))
    legend.append((ax.axhline(float(wear.threshold), color="black", ls="--", lw=1), "threshold"))
    ax.set(
        xscale="log" if logs else "linear",
        ylim=shown.min() + np.ptp(shown) * np.array([-0.08, 1.12]),
    )
    name = (data._provenance.value or "reading") + ", from the baseline" * bool(
        repeated and np.any(data._baseline)
    )
    return finished(ax, model._label(), time_name(data), name, legend)


def reading_residuals(fit: Fit, against: str, ax: "Axes") -> "Axes":
    from scipy.special import ndtri

    scores, title = fit.residuals()["standardized"], f"Residuals: {fit.model._label()}"
    if against == "probability":
        scores = np.sort(scores[np.isfinite(scores)])
        expected = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
        legend = beside_diagonal(ax, scores, expected, expected)
        return finished(ax, title, "standardized residual", "normal score", legend)
    if against == "time":
        x, across = fit.data.time, time_name(fit.data)
    else:
        levels, name = last_stresses(fit, against)
        (axis := StressAxis(fit.model, name, levels)).rule(ax)
        x, across = axis.places(levels), stress_name(fit.model, name, fit.data)
    ax.plot(x, scores, "o", ms=4, alpha=0.7)
    ax.axhline(0, color="black", lw=1)
    return finished(ax, title, across, "standardized residual")

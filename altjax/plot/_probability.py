"""Data and residuals on probability paper."""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from altjax._core.options import warn_unused
from altjax._core.status import InputError
from altjax._core.types import Number
from altjax._experiment.data.life import LifeData
from altjax._experiment.data.recorded import by_name
from altjax._experiment.profiles.builtin import Use
from altjax._inference.bounds.intervals import Method, Sides, describe
from altjax._inference.bounds.questions import Options
from altjax._inference.checks.model_checks import fits_by_level
from altjax._inference.checks.nonparametric import plotting_positions
from altjax._inference.checks.residuals import hazards_since_entry, standardized_residuals
from altjax._inference.fitting.fit import Fit, require_fit
from altjax.plot._axes import StressAxis, series_of, stress_name, time_name, use_name
from altjax.plot._canvas import LegendEntry, axes, beside_diagonal, colours, finished
from altjax.plot._life_stress import draw_rows, last_stresses, shown_bounds
from altjax.plot._readings import reading_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PERCENTS = np.array([1e-4, 1e-3, 0.01, 0.1, 0.3, 1, 3, 10, 20, 30, 50, 70, 90, 99, 99.9, 99.99])


def _paper(fit: Fit, fractions: float | np.ndarray) -> np.ndarray:
    """Return the heights of fractions on the fitted distribution's probability paper."""
    return np.asarray(
        standardized_residuals(fit.model, fit.params, -np.log1p(-np.asarray(fractions)))
    )


def _rule(
    ax: "Axes", fit: Fit, shown: np.ndarray, limited: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Mark percentages on the paper, and return fractions that span it, with their heights."""
    from scipy.special import expit, logit

    low, high = min(shown.min() / 2, 0.01), 1 - (1 - shown.max()) / 2
    high = min(high, 3 * shown.max()) if limited else max(high, 0.6)
    fractions = expit(np.linspace(logit(low), logit(high), 96))
    heights = _paper(fit, fractions)
    bottom, top = heights[[0, -1]]
    ticks: list[tuple[float, str]] = []
    for height, percent in zip(_paper(fit, _PERCENTS / 100), _PERCENTS, strict=True):
        if bottom <= height <= top and (not ticks or height - ticks[-1][0] > (top - bottom) / 22):
            ticks.append((height, f"{percent:g}"))
    ax.set_yticks(*zip(*ticks, strict=True))
    ax.set_ylim(bottom, top)
    return fractions, heights


def _points(fit: Fit, stress: Use | None, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the plotting positions of some rows.

    Data show nothing before their earliest entry, so the fit gives the share that failed by then.
    """
    if not isinstance(fit.data, LifeData):
        return np.empty(0), np.empty(0)
    data = fit.data._take(rows & (np.asarray(fit.data._weights()) > 0))
    entry = np.zeros(1) if data.entry is None else data.entry
    times, failed = plotting_positions(data.time, np.asarray(data.upper), data._weights(), entry)
    if entry.min() > 0:
        lost = -np.expm1(float(fit.model.log_survival(fit.params, entry.min(), stress)))
        failed = lost + (1 - lost) * failed
    return times, failed


def probability(
    fit: Fit,
    use_stress: Use | None = None,
    *,
    each_level: bool = False,
    ax: "Axes | None" = None,
    level: Number = 0.95,
    method: Method = "wald",
    sides: Sides = "two",
    key: Array | None = None,
    replications: int = 2000,
    throw: bool = True,
) -> "Axes":
    """Draw the fraction failed over time at each stress, on the fitted distribution's paper.

    Points are the data without the model, and lines the fit: straight under constant stress, and
    bent where a profile changes. `each_level` adds, dashed, the fit to each constant level alone.
    `use_stress` adds its line and band, for which the other options are those of `Fit.quantile`.
    """
    require_fit(fit)
    ax, data, series = axes(ax), fit.data, series_of(fit)
    points = [_points(fit, stress, rows) for _, stress, rows in series]
    # Where few units can fail, the paper ends a little above the data.
    limited = all(np.isinf(fit.model.quantile(fit.params, 0.6, stress)) for _, stress, _ in series)
    positions = np.concatenate([failed for _, failed in points])
    shown = positions if limited and len(positions) else np.append(positions, 0.02)
    fractions, heights = _rule(ax, fit, shown, limited)
    ax.set_xscale("log")
    legend: list[LegendEntry] = []
    none = ", no failures" * isinstance(data, LifeData)
    on_paper = np.split(_paper(fit, positions), np.cumsum([len(times) for times, _ in points])[:-1])
    for (label, stress, _), (times, _), dots, colour in zip(
        series, points, on_paper, colours(len(series)), strict=True
    ):
        (line,) = ax.plot(
            fit.model.quantile(fit.params, fractions, stress), heights, color=colour, lw=1
        )
        (marks,) = ax.plot(times, dots, "o", color=colour, ms=4)
        legend.append(((line, marks), label) if len(times) else (line, label + none))
    if each_level:
        for (*_, alone), colour in zip(fits_by_level(fit), colours(len(series)), strict=True):
            if alone.converged:
                lives = alone.model.quantile(alone.params, fractions)
                ax.plot(lives, heights, color=colour, lw=1, ls="--", scalex=False)
        legend.append((ax.plot([], [], color="0.4", lw=1, ls="--")[0], "each level alone"))
    options = Options(level, method, sides, key, replications, throw)
    if use_stress is None and fit.model._takes_stress is not False:
        warn_unused(probability, "without use_stress, since there is no band", **options._asdict())
    else:
        life = fit.quantile(fractions, use_stress, **options._asdict())
        if use_stress is not None:
            (line,) = ax.plot(life.value, heights, color="black")
            legend.append((line, f"use: {use_name(fit.model, use_stress)}"))
        band = ax.fill_betweenx(heights, *shown_bounds(life), color="black", alpha=0.12, lw=0)
        legend.append((band, describe(life.level, life.method, life.sides)))
    return finished(ax, fit.model._label(), time_name(data), "percent failed", legend)


def residuals(fit: Fit, *, against: str = "probability", ax: "Axes | None" = None) -> "Axes":
    """Draw residuals of all the units together.

    By default, on probability paper: they follow the line if the distribution fits. With
    `against="stress"`, or a stress's name, over stress: they show no trend if the relation fits.
    Those of degradation readings can be drawn `against="time"` too.
    """
    require_fit(fit)
    if not isinstance(fit.data, LifeData):
        return reading_residuals(fit, against, axes(ax))
    if against == "time" and not any("time" in by_name(s) for s in fit.data._levels()):
        raise InputError('against="time" is for readings. Lives take "probability" or "stress".')
    model, title = fit.model, f"Residuals: {fit.model._label()}"
    lower, upper = hazards_since_entry(model, fit.params, fit.data)
    if against != "probability":
        x, name = last_stresses(fit, against)
        ax, axis = axes(ax), StressAxis(model, name, x)
        bounds = (
            np.asarray(standardized_residuals(model, fit.params, hazards))
            for hazards in (lower, upper)
        )
        legend = draw_rows(ax, fit.data, axis.places(x), *bounds)
        legend.append((ax.axhline(_paper(fit, 0.5).item(), color="black", lw=1), "fitted median"))
        axis.rule(ax)
        return finished(
            ax, title, stress_name(model, name, fit.data), "standardized residual", legend
        )
    ax = axes(ax)
    hazards, failed = plotting_positions(lower, upper, np.asarray(fit.data._weights()))
    _, heights = _rule(ax, fit, np.append(failed, 0.5))
    scores = standardized_residuals(model, fit.params, hazards)
    legend = beside_diagonal(ax, scores, _paper(fit, failed), heights)
    return finished(ax, title, "standardized residual", "percent failed", legend)

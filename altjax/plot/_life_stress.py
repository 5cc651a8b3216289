"""Life against stress."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import compiled
from altjax._core.options import warn_unused
from altjax._core.parameters import Values
from altjax._core.pytree import select, take
from altjax._core.status import InputError
from altjax._core.types import Number
from altjax._experiment.data.life import LifeData
from altjax._experiment.data.recorded import RecordedData
from altjax._experiment.profiles.segments import Level, Segments, Stress, held
from altjax._inference.bounds.estimates import Estimate
from altjax._inference.bounds.intervals import Method, Sides, describe
from altjax._inference.checks.residuals import hazard_bounds
from altjax._inference.fitting.fit import Fit, require_fit
from altjax._models.base import AbstractModel, reviewed_profile
from altjax._models.quantiles import time_at
from altjax.plot._axes import StressAxis, chosen_stress, other_stresses, stress_name, time_name
from altjax.plot._canvas import LegendEntry, axes, finished, note

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_COUNTS = 24


def life_stress(
    fit: Fit,
    use_stress: Level | None = None,
    *,
    fractions: Sequence[float] = (0.1, 0.5, 0.9),
    against: str | None = None,
    ax: "Axes | None" = None,
    level: Number = 0.95,
    method: Method = "wald",
    sides: Sides = "two",
    key: Array | None = None,
    replications: int = 2000,
) -> "Axes":
    """Draw life quantiles against stress, on the relation's own scale, out to `use_stress`.

    The first of the `fractions` has a band, whose options are those of `Fit.quantile`. A unit whose
    stress changed is drawn at its last stress, at the life that is equivalent there. Of several
    stresses, `against` names the one to draw; the rest are brought to `use_stress`.
    """
    require_fit(fit)
    model, data, (x, name) = fit.model, fit.data, last_stresses(fit, against)
    used: Stress = None
    if use_stress is not None:
        profile = reviewed_profile(model, use_stress)
        if not profile._segments().is_constant:
            raise InputError(
                "use_stress must be a constant level, to have a place on the axis. For life under "
                "a profile, use aj.plot.probability."
            )
        used = jax.device_get(profile._levels())
    elif name is not None:
        raise InputError("With several stresses, use_stress must give the level of the others.")

    def along(x: np.ndarray) -> Stress:
        if name is None:
            return x
        return jax.tree.map(lambda level: level + np.zeros(len(x)), used) | {name: x}

    use = [] if used is None else [used if name is None else used[name]]
    ax, axis = axes(ax), StressAxis(model, name, x, *use)
    legend, grid = [], axis.grid
    if isinstance(data, LifeData):
        hazards = hazard_bounds(model, fit.params, data)
        lives = [np.asarray(_lives(model, fit.params, hazard, along(x))) for hazard in hazards]
        legend = draw_rows(ax, data, axis.places(x), *lives)
    bars = np.add.outer([-0.2, 0.2], np.arange(len(grid)))
    for p, shade in zip(fractions, np.linspace(0.0, 0.65, len(fractions)), strict=True):
        life = _lives(model, fit.params, np.full(len(grid), -np.log1p(-p)), along(grid))
        curve = (bars, [life, life]) if axis.labels else (grid, life)
        legend.append((ax.plot(*curve, color=str(shade), lw=1.2)[0], f"{100 * p:g}% failed"))
    options: dict[str, Any] = {"level": level, "method": method, "sides": sides}
    options |= {"key": key, "replications": replications}
    if not len(fractions):
        warn_unused(life_stress, "without fractions, since there is no band", **options)
    for p in fractions[:1]:
        quantiles = fit.quantile(p, along(grid), **options, throw=False)
        lower, upper = shown_bounds(quantiles)
        shading: dict[str, Any] = {"color": "black", "alpha": 0.12, "zorder": 0, "lw": 0}
        band: Artist | tuple[Artist, ...]
        if axis.labels:
            band = ax.bar(axis.places(grid), upper - lower, 0.4, lower, **shading)
            ax.use_sticky_edges = False
        else:
            band = ax.fill_between(grid, lower, upper, **shading)
        legend.append((band, f"{describe(quantiles.level, method, sides)} on {100 * p:g}%"))
    legend += [
        (ax.axvline(axis.places(use_level).item(), color="black", ls=":"), "use stress")
        for use_level in use
    ]
    ax.set_yscale("log")
    axis.rule(ax)
    title = model._label()
    if others := other_stresses(used, name):
        title += f"\nEquivalent lives at {others}"
    return finished(ax, title, stress_name(model, name, data), time_name(data), legend)


def shown_bounds(life: Estimate) -> np.ndarray:
    """Return the bounds to draw. An open or distant one stops three decades from the estimates."""
    values = np.asarray(life.value)
    ends = values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)
    bounds = np.clip([life.lower, life.upper], ends.min() / 1e3, ends.max() * 1e3)
    return np.where(np.isfinite(values), bounds, np.nan)


@compiled
def _lives(model: AbstractModel, params: Values, hazards: np.ndarray, stresses: Stress) -> Array:
    return jax.vmap(lambda hazard, stress: time_at(model, params, hazard, held(stress)))(
        hazards, stresses
    )


@compiled
def _last_ageing(model: AbstractModel, data: RecordedData) -> Stress:
    """Return each row's last stress; if the power was then off, its first stress that is on."""

    def row(profile: Segments, time: Array) -> Stress:
        last = profile.at(time).stress
        if (off := model._is_off(last)) is False:
            return last
        on = ~model._is_off(each := profile.each.after(0.0))
        return select(off, take(each, jnp.argmax(on)), last)

    return data._map(row, data._typical_times())


def last_stresses(fit: Fit, against: str | None) -> tuple[np.ndarray, str | None]:
    """Return each row's last level of the stress that is to be drawn, and that stress's name."""
    if fit.model._takes_stress is False:
        raise InputError("The model has no relation, so there is no stress to draw against.")
    stresses = jax.device_get(_last_ageing(fit.model, fit.data._batched()))
    name = chosen_stress(fit.model, stresses, against, "against", fit.data)
    return stresses if name is None else stresses[name], name


def draw_rows(
    ax: "Axes", data: LifeData, x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> list[LegendEntry]:
    """Draw failures as dots, intervals as bars and survivors as arrows, with their counts."""
    legend: list[LegendEntry] = []
    counts, units = [], np.asarray(data.count)
    used, failed = np.asarray(data._weights()) > 0, np.asarray(data.failed)
    between = used & failed & np.asarray(data.upper > data.time)
    kinds = [
        (used & failed & ~between, upper, "o", "C0", "failed"),
        (between, upper, "v", "C0", "failed by"),
        (used & ~failed & np.asarray(data.time > 0), lower, "^", "C1", "survived"),
    ]
    for rows, y, marker, colour, label in kinds:
        if rows.any():
            spots, index = np.unique(np.c_[x[rows], y[rows]], axis=0, return_inverse=True)
            legend.append((ax.plot(*spots.T, marker, color=colour, ms=4, alpha=0.8)[0], label))
            sizes = np.bincount(index.ravel(), units[rows])
            most = np.argsort(-sizes, kind="stable")[:_MOST_COUNTS]
            counts += [(sizes[at], spots[at], colour) for at in most if sizes[at] > 1]
    for size, spot, colour in counts:
        # Survivors often share their place with failures, so the two take opposite sides.
        side, align = (-5, "right") if colour == "C0" else (5, "left")
        text = f"\N{MULTIPLICATION SIGN}{size:.0f}"
        note(ax, text, spot, (side, 0), color=colour, size="x-small", ha=align, va="center")
    bounded = between & np.asarray(data.time > 0)
    ax.vlines(x[bounded], lower[bounded], upper[bounded], color="C0", lw=1)
    return legend

"""Pictures of many results at once: sweeps, simulations and lots."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from altjax._acceptance.scheme import Scheme
from altjax._core import limits
from altjax._core.status import InputError
from altjax._core.tables import flat_columns
from altjax._core.types import Numbers
from altjax._design.optimum import Optimum
from altjax._inference.bounds.estimates import Estimate
from altjax._inference.simulation.study import Study
from altjax.plot._canvas import PLAIN, axes, colour_bar, finished

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def heat_map(
    inputs: Mapping[str, Numbers],
    values: Numbers | Optimum | Estimate,
    *,
    x: str | None = None,
    y: str | None = None,
    label: str = "value",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one number from each row of a sweep over a grid. Failed rows are left blank.

    `x` and `y` name two of the inputs; by default, the two that vary.
    """
    columns = {name: np.asarray(column) for name, column in inputs.items()}
    varying = [name for name, column in columns.items() if len(np.unique(column)) > 1]
    spare = iter(name for name in varying if name not in (x, y))
    x, y = x or next(spare, None), y or next(spare, None)
    if x is None or y is None or x not in inputs or y not in inputs:
        raise InputError(f"A heat map needs x= and y= from the inputs: {', '.join(inputs)}.")
    (across, column), (up, row) = (np.unique(columns[name], return_inverse=True) for name in (x, y))
    values = np.asarray(getattr(values, "value", values), float)
    if values.shape != row.shape or len(set(zip(row, column, strict=True))) < len(row):
        raise InputError(
            f"A heat map needs one value for each pair of {x} and {y}: select rows first."
        )
    limits.enforce(len(up) * len(across), limits.ROWS, "cells", "Sweep over a coarser aj.grid.")
    table = np.full((len(up), len(across)), np.nan)
    table[row, column] = values
    ax = axes(ax)
    places = [np.arange(len(side)) if side.dtype.kind in "OUT" else side for side in (across, up)]
    colour_bar(ax, ax.pcolormesh(*places, table, shading="nearest"), label)
    for axis, side, ticks in zip((ax.xaxis, ax.yaxis), (across, up), places, strict=True):
        if ticks is not side:
            axis.set_ticks(ticks, side.tolist(), **PLAIN)
    finished(ax, "", x, y).grid(False)
    return ax


def operating_characteristic(scheme: Scheme, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the chance of accepting a lot against its fraction nonconforming, and both risks."""
    scheme._require_solved()
    ax, risks = axes(ax), scheme._lots.risks
    fractions = np.linspace(0, min(1.0, 2 * float(risks.rejectable)), 201)
    (line,) = ax.plot(100 * fractions, scheme.acceptance_probability(fractions))
    agreed = [100 * risks.acceptable, 100 * risks.rejectable], [1 - risks.producer, risks.consumer]
    basis = "large-sample theory" if scheme._simulated is None else "simulated"
    legend = [(line, basis), (ax.plot(*agreed, "o", color="C3")[0], "agreed risks")]
    title = f"Operating characteristic: n = {scheme.n}, k = {scheme.k:.4f}"
    return finished(ax, title, "percent nonconforming", "chance of acceptance", legend)


def estimates(study: Study, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the simulated estimates of one parameter, entry such as `w[3]`, or target.

    By default it is the last.
    """
    columns = flat_columns({k: study.estimates[k] for k in study._names}, study.status.shape)
    name = list(columns)[-1] if name is None else name
    if name not in columns:
        raise InputError(f"The study has no {name!r}. It has {', '.join(columns):.400}.")
    values, truth = columns[name], flat_columns(study.truth, ())[name][0]
    values = values[np.isfinite(values)]
    if not len(values):
        raise InputError("No replication has a finite estimate.")
    low, high = np.quantile(values, [0.25, 0.75])
    shown = values[np.abs(values - (low + high) / 2) <= 6 * (high - low)]
    ax = axes(ax)
    ax.hist(shown, bins=min(60, int(len(shown) ** 0.5) + 1), color="C0", alpha=0.7)
    legend = [
        (ax.axvline(truth, color="black"), "truth"),
        (ax.axvline(np.median(values), color="C3", ls="--"), "median estimate"),
    ]
    title = (
        f"{len(study.status)} simulated tests: {study.failed} without an estimate, "
        f"{len(values) - len(shown)} off the scale"
    )
    return finished(ax, title, name, "tests", legend)

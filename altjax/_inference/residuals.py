"""Residuals: each row's time on a scale on which all stresses look alike."""

import numpy as np
from jax import Array

from altjax._experiment.data import LifeData
from altjax._experiment.segments import Segments
from altjax._models.base import AbstractModel
from altjax._models.parameters import Params
from altjax._runtime.compiling import compiled
from altjax._runtime.results import Table


@compiled()
def hazards_at(model: AbstractModel, params: Params, data: LifeData, times: Array) -> Array:
    def row(profile: Segments, time: Array) -> Array:
        return -model._log_survival_from_zero(params, time, profile)

    return data._map(row, times)


def hazard_bounds(
    model: AbstractModel, params: Params, data: LifeData
) -> tuple[np.ndarray, np.ndarray]:
    """The cumulative hazard at each row's lower and upper bound."""
    lower = np.abs(hazards_at(model, params, data, data.time))
    upper = hazards_at(model, params, data, np.where(data.failed, data.upper, data.time))
    return lower, np.where(data.failed, upper, np.inf)


def residuals(model: AbstractModel, params: Params, data: LifeData) -> Table:
    lower, upper = hazard_bounds(model, params, data)
    columns = dict(data._table().columns)
    sides = {"": lower} if data._upper is None else {"_lower": lower, "_upper": upper}
    for suffix, hazards in sides.items():
        columns[f"cox_snell{suffix}"] = hazards
        columns[f"standardized{suffix}"] = np.asarray(model._standardized(params, hazards))
    return Table(
        f"Residuals: {model._label()}", columns, ["A survivor's residual is a lower bound."]
    )

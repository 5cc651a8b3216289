"""The review of the stresses in a question, against the model and against the data."""

from collections.abc import Sequence

import jax
import numpy as np

from altjax._core.labels import as_numbers
from altjax._core.status import is_traced, warn
from altjax._experiment.data.rows import AbstractData
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.builtin import Ramp, Repeating, Uses
from altjax._experiment.profiles.segments import Stress
from altjax._experiment.profiles.table import ProfileTable
from altjax._models.base import AbstractModel
from altjax._models.relations.units import concrete_values, warn_of_unit


def review_against_data(model: AbstractModel, data: AbstractData, uses: Sequence[Uses]) -> None:
    """Warn of stresses that the fit cannot use, or that seem to be in another unit."""
    if not uses:
        return
    end = np.nan if is_traced(data.time) else np.max(np.asarray(data.time))
    run = data._profiles() or [data.stress]
    tested = concrete_values([levels for stress in run for levels in _visited(stress, end)])
    for use in uses:
        for name, asked in concrete_values(_visited(use, np.inf)).items():
            levels = tested.get(name, np.zeros(0))
            if model._takes_stress is False:
                if not (is_traced(run) or np.isin(asked[~np.isnan(asked)], levels).all()):
                    warn(
                        "The model has no relation, so it ignores the stress and answers for the "
                        "data's own. Leave the stress out, or fit a model with a relation."
                    )
            elif name is not None and tested and name not in tested:
                warn(f"The data have no stress {name!r}, so the fit knows nothing of its effect.")
            else:
                warn_of_unit(model, name, asked, levels)


def _visited(use: Uses | ProfileTable, end: float) -> list[Stress]:
    """Return the levels of a stress in any form. A ramp without a limit runs until `end`."""
    if isinstance(use, ProfileTable):
        return [use.segments.levels] if use.segments.rates is None else []
    cycle = use.profile if isinstance(use, Repeating) else use
    if not isinstance(cycle, Ramp):
        return [use._levels() if isinstance(use, AbstractProfile) else use]
    if is_traced(use):
        return []
    end = np.max(np.asarray(use.period)) if isinstance(use, Repeating) else end

    def reached(rate: np.ndarray, start: np.ndarray, limit: np.ndarray) -> np.ndarray:
        moves = rate != 0
        return np.where(moves & np.isfinite(limit), limit, start + rate * np.where(moves, end, 0))

    numbers = jax.device_get((cycle.rate, as_numbers(cycle.start), cycle.limit))
    return [cycle.start, jax.tree.map(reached, *numbers)]

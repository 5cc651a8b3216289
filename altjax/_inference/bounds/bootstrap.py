"""The parametric bootstrap: repeat the test on the fitted model, with the same censoring.

See Davison and Hinkley, "Bootstrap Methods and Their Application", 1997.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from altjax._compile import compiled, first_axes
from altjax._core import limits
from altjax._core.parameters import Values
from altjax._core.status import InputError, Status, fail, has_failed, holds, is_traced, verify
from altjax._experiment.censoring.schemes import Cuts
from altjax._experiment.data.life import LifeData
from altjax._experiment.data.rows import AbstractData
from altjax._experiment.plan import size_checks
from altjax._experiment.profiles.segments import Segments
from altjax._inference.bounds.calibration import anchors
from altjax._inference.bounds.intervals import replicated
from altjax._inference.bounds.quantities import AbstractQuantity
from altjax._inference.bounds.repeated_censoring import described, repeated_censoring
from altjax._inference.fitting.maximise import Maximum, refitted
from altjax._inference.simulation.simulate import replication_count, require_key
from altjax._models.base import AbstractModel
from altjax._models.capabilities import Can
from altjax._models.law_checks import LIVES_BELOW_ZERO, start_checks
from altjax._observations.kinds import observation_of
from altjax._sweep.sweep import sweep


class Repeats(NamedTuple):
    """`values` and `pivots` are by (replication, quantity), and NaN where a refit failed."""

    values: Array
    pivots: Array
    status: Array
    censoring: str


def repeats(
    key: Array | None,
    model: AbstractModel,
    fit: Maximum,
    fixed: tuple[str, ...],
    data: AbstractData,
    quantities: AbstractQuantity,
    method: str,
    replications: int,
) -> Repeats:
    """Simulate and refit the test, and return each quantity's estimates and pivots."""
    if key is None:
        raise InputError(f'method="{method}" needs key=, such as jax.random.key(0).')
    require_key(key)
    if is_traced((data, fit)) or data._batch_shape() or data.weight is not None:
        raise InputError("A simulated bound needs one concrete fit to data without weights.")
    if has_failed(fit.status):
        fail(fit.status)
    count = replication_count(replications, int(np.sum(data.count)), least=20)
    limits.enforce(int(np.sum(data.count)), limits.ROWS, "units", "Wald bounds will do.")
    units = data._take(np.repeat(np.arange(len(data)), np.asarray(data.count, int)))
    group = np.zeros(len(units), int) if units.group is None else units.group
    keys = jax.random.split(key, count + 1)
    cuts = repeated_censoring(keys[0], units) if isinstance(units, LifeData) else []
    verify(size_checks([scheme for scheme, _ in cuts], [np.sum(rows) for _, rows in cuts]))
    if isinstance(units, LifeData) and Can.VALID not in model._shortcuts.can:
        verify([(_starts_alive(model, fit.params, data._padded()), LIVES_BELOW_ZERO)])
    known = model._parameters.known(fit.params, fixed)
    estimate = fit._replace(search_record=None)
    each = max(map(len, jax.tree.leaves(quantities)), default=1)
    at_bounds = None
    if method == "calibrated" and not data._is_constant():
        at_bounds = _anchors(model, estimate, data._padded(), quantities, fixed=fixed, count=each)
    shared = model, estimate, known, units._batched(), group, cuts, quantities, at_bounds
    repeat = Partial(lambda *given: _replication(*given, count=each, method=method), *shared)
    values, pivots, status = sweep(repeat, keys[1:])
    if 2 * np.count_nonzero(status) > count:
        fail(Status.NO_FINITE_ESTIMATE, f'{failure_counts(status)} Use method="likelihood".')
    return Repeats(values, pivots, status, described(cuts, given=data.censoring is not None))


def failure_counts(status: Array, noun: str = "bootstrap replications") -> str:
    """Return a sentence that says how many replications failed, and how."""
    stuck = np.count_nonzero(np.asarray(status) == Status.NOT_CONVERGED)
    text = f"{np.count_nonzero(status) - stuck} of {len(status)} {noun} had no finite estimate"
    return f"{text}, and {stuck} did not converge." if stuck else f"{text}."


@compiled
def _starts_alive(model: AbstractModel, params: Values, data: AbstractData) -> Array:
    def of_row(profile: Segments, time: Array) -> Array:
        return holds(start_checks(model, params, profile))

    return data._map(of_row, data.time)


@compiled
def _anchors(
    model: AbstractModel,
    fit: Maximum,
    data: AbstractData,
    quantities: AbstractQuantity,
    *,
    fixed: tuple[str, ...],
    count: int,
) -> Array | None:
    of_quantity = functools.partial(anchors, model, fit, fixed, data)
    return jax.vmap(of_quantity, (first_axes(quantities),), axis_size=count)(quantities)


@compiled
def _replication(
    model: AbstractModel,
    fit: Maximum,
    fixed: Values,
    units: AbstractData,
    group: Array,
    cuts: Cuts,
    quantities: AbstractQuantity,
    at_bounds: Array | None,
    key: Array,
    *,
    count: int,
    method: str,
) -> tuple[Array, Array, Array]:
    data = observation_of(model).resample(key, model, fit.params, units, group, cuts)
    data = data._batched()
    refit = refitted(model, data, fit.params, fixed)

    def of_quantity(quantity: AbstractQuantity, at_bounds: Array | None) -> tuple[Array, Array]:
        return replicated(model, fit, refit, fixed, data, quantity, method, at_bounds)

    each = jax.vmap(of_quantity, (first_axes(quantities), 0), axis_size=count)
    return *each(quantities, at_bounds), refit.status

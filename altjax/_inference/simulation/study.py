"""Simulation studies: how a plan's estimates behave at a real sample size."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from altjax._compile import compiled
from altjax._core.options import warn_unused
from altjax._core.parameters import Values, entry_names, unflatten
from altjax._core.precision import scalar
from altjax._core.pytree import map_alike, pytree, static
from altjax._core.status import InputError, Status, verify
from altjax._core.tables import Table, Tabular
from altjax._core.types import Fixed, Number, Params, Shape, Units
from altjax._experiment.data.rows import AbstractData, padded_length
from altjax._experiment.plan import Plan, rounded_units
from altjax._inference.bounds.bootstrap import failure_counts
from altjax._inference.bounds.calibration import anchors
from altjax._inference.bounds.intervals import (
    SIMULATED,
    Bounds,
    Method,
    Sides,
    bounds,
    describe,
    level_check,
    replicated,
    require_options,
)
from altjax._inference.bounds.quantities import AbstractQuantity, Parameter, as_quantity
from altjax._inference.fitting.maximise import Maximum, refitted
from altjax._inference.simulation.simulate import (
    replication_count,
    require_key,
    rows_of_test,
    run_test,
    sized,
)
from altjax._models.base import AbstractModel
from altjax._models.targets import Target
from altjax._observations.plan_checks import plan_checks, review_plan
from altjax._sweep.sweep import sweep

_STATISTICS = (
    *("truth", "mean", "bias", "relative_absolute_bias", "mse", "relative_error", "std"),
    *("lower", "upper", "coverage"),
)


@pytree
class Study(Tabular):
    """The estimates of many simulated tests. Each statistic is a dict by parameter and target.

    Statistics are over the replications that have a finite estimate; `failed` counts the others.

    Attributes:
        estimates: Every replication's estimate; NaN where it failed.
        status: Every replication's status code.
        failed: The number of replications without an estimate.
        not_converged: Those in which a search did not converge. The rest have no finite estimate.
        truth: The value that was simulated.
        mean: The mean estimate.
        bias: mean - truth.
        relative_absolute_bias: |bias / truth|.
        mse: The mean squared error.
        relative_error: sqrt(mse) / |truth|.
        std: The standard deviation of the estimates.
        lower: The mean lower bound.
        upper: The mean upper bound.
        coverage: The share of intervals that hold the truth.
    """

    estimates: dict[str, Array]
    status: Array
    failed: Array
    not_converged: Array
    truth: dict[str, Array]
    mean: dict[str, Array]
    bias: dict[str, Array]
    relative_absolute_bias: dict[str, Array]
    mse: dict[str, Array]
    relative_error: dict[str, Array]
    std: dict[str, Array]
    lower: dict[str, Array]
    upper: dict[str, Array]
    coverage: dict[str, Array]
    _level: Array
    _names: tuple[str, ...] = static()
    _title: str = static()
    _method: str = static()
    _sides: str = static()

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.failed)

    def _summary(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("failed", "not_converged", *_STATISTICS)}

    def _table(self) -> Table:
        shapes = {name: np.shape(self.truth[name]) for name in self._names}
        columns: dict[str, Any] = {"quantity": entry_names(shapes)}
        for column in _STATISTICS:
            columns[column] = np.hstack([getattr(self, column)[k].ravel() for k in self._names])
        notes = [
            f"{describe(self._level, self._method, self._sides)}; lower and upper are their means.",
            failure_counts(self.status, "replications")
            + " They are in no statistic." * bool(self.failed),
        ]
        return Table(self._title, columns, notes)


def simulation_study(
    key: Array,
    model: AbstractModel,
    params: Params,
    plan: Plan,
    n: Units,
    replications: int = 1000,
    *,
    targets: Target | Sequence[Target] | Mapping[str, Target] | None = None,
    level: Number = 0.95,
    method: Method = "wald",
    sides: Sides = "two",
    fixed: Fixed = (),
    resamples: int = 399,
) -> Study:
    """Simulate a test many times and fit each, as one compiled sweep.

    Args:
        key: A JAX random key.
        model: The model that is simulated and fitted.
        params: The true values.
        plan: The test.
        n: Units in each test, as in `simulate`.
        replications: The number of tests.
        targets: More things to estimate: a target, a list of them, or a dict of them by name.
        level: The confidence level of the intervals.
        method: Any method of `Fit`.
        sides: `"two"`, `"lower"` or `"upper"`.
        fixed: The names of parameters that the fits know.
        resamples: For a simulated method, how many repeats of each test its bounds rest on.
    """
    require_key(key)
    require_options(method, sides)
    params = review_plan(model, params, plan)
    plan, size = sized(plan, n)
    rows, repeats = rows_of_test(model, plan, size), 0
    if method in SIMULATED:
        repeats = replication_count(resamples, rows, least=20, name="resamples")
    else:
        warn_unused(simulation_study, f'with method="{method}"', resamples=resamples)
    count = replication_count(replications, rows * (1 + repeats), least=2)
    level = scalar(level, "level")
    known = model._parameters.known(params, fixed)
    model._parameters.require_size()
    shapes = model._parameters.shapes
    quantities: list[AbstractQuantity] = [*map(Parameter, np.arange(model._parameters.size))]
    for name, quantity in _named(targets).items():
        if name in shapes:
            raise InputError(f"A target cannot have the name of the parameter {name!r}.")
        quantity.targets[0]._review(model)
        verify(quantity.targets[0]._checks(model, params))
        quantities.append(quantity)
        shapes[name] = ()
    verify([level_check(level, sides), *plan_checks(model, params, plan)])

    task = _Replication(
        model,
        params,
        plan,
        known,
        quantities,
        level,
        size,
        # Spare rows let neighbouring sizes share code, which matters less when each test repeats.
        size + -size % 4 if method in SIMULATED else padded_length(size),
        repeats,
        method,
        sides,
    )
    keys = jax.random.split(key, count)
    statistics = _statistics(
        task, sweep(Partial(_Replication.run, task), keys), shapes=(*shapes.items(),)
    )
    title = f"Simulation study: {model._label()}, n = {size}"
    return Study(
        **statistics,
        _level=level,
        _names=(*shapes,),
        _title=title,
        _method=method,
        _sides=sides,
    )


def _named(
    targets: Target | Sequence[Target] | Mapping[str, Target] | None,
) -> dict[str, AbstractQuantity]:
    if isinstance(targets, Mapping):
        return {str(name): as_quantity(target) for name, target in targets.items()}
    if isinstance(targets, list | tuple):
        return {f"target {index}": as_quantity(target) for index, target in enumerate(targets)}
    return {} if targets is None else {"target": as_quantity(targets)}


@pytree
class _Replication:
    model: AbstractModel
    params: Values
    plan: Plan
    fixed: Values
    quantities: list[AbstractQuantity]
    level: Array
    size: int
    rows: int = static()
    resamples: int = static()
    method: str = static()
    sides: str = static()

    @compiled
    def run(self, key: Array) -> Bounds:
        model, units = self.model, rounded_units(self.plan.allocation, self.size)

        def test(key: Array, truth: Values) -> tuple[AbstractData, Maximum]:
            data = run_test(key, model, truth, self.plan, units, self.rows)._batched()
            return data, refitted(model, data, truth, self.fixed)

        def repeat(key: Array) -> Array:
            again, refit = test(key, fit.params)
            given = model, fit, refit, self.fixed, again
            return map_alike(lambda q: replicated(*given, q[0], self.method, q[1])[1], anchored)

        def of_quantity(pair: tuple[AbstractQuantity, Array | None]) -> Bounds:
            options = self.level, pair[1], self.method, self.sides
            return bounds(model, fit, self.fixed, data, pair[0], *options)

        (data, fit), pivots = test(key, self.params), [None] * len(self.quantities)
        if self.method in SIMULATED:
            keys = jax.random.split(jax.random.fold_in(key, 1), self.resamples)
            anchored: list[Any] = [(quantity, None) for quantity in self.quantities]
            if self.method == "calibrated" and not data._is_constant() and len(fit.rivals):
                points: Any = map_alike(
                    lambda q: anchors(model, fit, self.fixed, data, q), self.quantities
                )
                anchored = list(zip(self.quantities, points, strict=True))
            pivots = list(jax.lax.map(repeat, keys).swapaxes(0, 1))
        return map_alike(of_quantity, list(zip(self.quantities, pivots, strict=True)))


@compiled
def _statistics(
    task: _Replication, replications: Bounds, *, shapes: tuple[tuple[str, Shape], ...]
) -> dict[str, Any]:
    model = task.model
    truth = map_alike(lambda q: q.natural(model, q.unbounded(model, task.params)), task.quantities)
    status = jnp.max(replications.status, axis=1)
    ok = (status == Status.SUCCESS)[:, None]

    def mean(values: Array) -> Array:
        return jnp.sum(jnp.where(ok, values, 0.0), axis=0) / jnp.sum(ok)

    error = jnp.where(ok, replications.value, 0.0) - truth[None, :]
    bias, mse = mean(error), mean(error**2)
    variance = mean((error - bias[None, :]) ** 2) * jnp.sum(ok) / (jnp.sum(ok) - 1)
    rounding = 1e-12 * jnp.abs(truth)
    covered = (replications.lower <= (truth + rounding)[None, :]) & (
        (truth - rounding)[None, :] <= replications.upper
    )
    columns = {
        "estimates": jnp.where(ok, replications.value, jnp.nan),
        "truth": truth,
        "mean": truth + bias,
        "bias": bias,
        "relative_absolute_bias": jnp.abs(bias / truth),
        "mse": mse,
        "relative_error": jnp.sqrt(mse) / jnp.abs(truth),
        "std": jnp.sqrt(variance),
        "lower": mean(replications.lower),
        "upper": mean(replications.upper),
        "coverage": mean(covered),
    }
    by_name = {k: unflatten(dict(shapes), values) for k, values in columns.items()}
    return by_name | {
        "status": status,
        "failed": jnp.sum(~ok),
        "not_converged": jnp.sum(status == Status.NOT_CONVERGED),
    }

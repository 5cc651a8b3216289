"""Estimates with their bounds, as results that print."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from altjax._core.parameters import entry_names, unflatten
from altjax._core.pytree import pytree, replace, static
from altjax._core.status import Status
from altjax._core.tables import Outcome, Table, Tabular, flat_columns
from altjax._core.types import Number, PyTree, Shape
from altjax._inference.bounds.bootstrap import failure_counts
from altjax._inference.bounds.intervals import PROFILED, describe, few_failures_note


@pytree
class Estimate(Outcome):
    """A `value`, its `stderr`, and its bounds `lower` and `upper`.

    They are arrays if the question held arrays. The open side of a one-sided bound, and a side that
    the likelihood does not close, is the end of the quantity's range.

    A simulated bound has `replicates`: the estimate from each simulated test, along a first axis,
    and NaN where a test had none.
    """

    value: Array
    stderr: Array
    lower: Array
    upper: Array
    level: Array
    replicates: Array | None
    _status: Array
    _asked: dict[str, PyTree]
    _refits: Array | None
    _failures: Number
    method: str = static()
    sides: str = static()
    _name: str = static()
    _censoring: str | None = static()
    _noun: str = static()

    def _summary(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in ("value", "stderr", "lower", "upper")}

    @property
    def message(self) -> str:
        """What the status of a single result means, and what to do about it."""
        if self.status == Status.NO_FINITE_ESTIMATE:
            return (
                f"{self._name} has no finite estimate: the fit failed, or by the model it is "
                "infinite, as a mean life is if some units never fail."
            )
        if self.status == Status.NOT_CONVERGED and self.method in PROFILED:
            return (
                f"{self._name} has no likelihood bound that can be trusted: the fit did not "
                "converge, or the search stalled before it showed where the profile likelihood "
                "falls to the cut, or that it never does. That happens where the data barely bound "
                "a parameter, or the quantity has a kink. Ask for one side with sides=, lower the "
                "level, or hold that parameter with fixed=. With throw=False, the other entries of "
                "an array keep their bounds."
            )
        return super().message

    def _notes(self) -> list[str]:
        notes = [describe(self.level, self.method, self.sides) + "."]
        if self._censoring is not None and self._refits is not None:
            notes += [self._censoring, failure_counts(self._refits)]
        if np.any(np.asarray(self.value) == np.inf):
            notes.append("inf: by the fitted model so many never fail, or not before 1e308.")
            if self.method not in (*PROFILED, "percentile"):
                notes.append('Only method="likelihood" or "calibrated" can bound it from below.')
        blank = (np.asarray(self.stderr) == 0) & (self.lower == 0) & (self.upper == 1)
        if np.any(blank) and self.method not in PROFILED:
            notes.append('Where the value rounds to 0 or 1, only method="likelihood" can bound it.')
        return notes + few_failures_note(self._failures, self._noun, self.method)

    def _table(self) -> Table:
        shape = np.shape(self.value)
        columns = flat_columns({**self._asked, **self._summary()}, shape)
        return Table(self._name, columns, self._notes())


@pytree
class Intervals(Tabular, Mapping[str, Estimate]):
    """An `Estimate` for each parameter, by name. `lower` and `upper` give the bounds as dicts."""

    _all: Estimate
    _shapes: tuple[tuple[str, Shape], ...] = static()

    def __getitem__(self, name: str) -> Estimate:
        if name not in (shapes := dict(self._shapes)):
            raise KeyError(f"No parameter {name!r}. The parameters are {', '.join(shapes)}.")
        positions = unflatten(shapes, np.arange(np.shape(self._all.value)[-1]))[name]
        fields = self._all._summary() | {"replicates": self._all.replicates}
        fields = jax.tree.map(lambda values: values[..., positions], fields)
        return replace(self._all, **fields, _name=name)

    def __iter__(self) -> Iterator[str]:
        return iter(dict(self._shapes))

    def __len__(self) -> int:
        return len(self._shapes)

    @property
    def lower(self) -> dict[str, Array]:
        """Each parameter's lower bound."""
        return {name: estimate.lower for name, estimate in self.items()}

    @property
    def upper(self) -> dict[str, Array]:
        """Each parameter's upper bound."""
        return {name: estimate.upper for name, estimate in self.items()}

    def _batch_shape(self) -> tuple[int, ...]:
        return self._all._batch_shape()

    def _summary(self) -> dict[str, Any]:
        return {name: estimate._summary() for name, estimate in self.items()}

    def _table(self) -> Table:
        columns = {"parameter": entry_names(dict(self._shapes)), **self._all._summary()}
        return Table(self._all._name, columns, self._all._notes())

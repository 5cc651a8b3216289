"""What the data that users record share: stresses, groups and weights, a table, and a source."""

import abc
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import jax
import numpy as np

from altjax._core import limits
from altjax._core.labels import finite_unless_missing
from altjax._core.precision import floats, require_x64
from altjax._core.pytree import assign, replace
from altjax._core.status import Check, InputError, finite, verify
from altjax._core.tables import Table
from altjax._core.types import AnyArray, Frame, Labels, Numbers, PyTree
from altjax._experiment.censoring.schemes import Censoring, as_censoring
from altjax._experiment.data.frames import write_attrs
from altjax._experiment.data.rows import AbstractData
from altjax._experiment.free import by_stress, frees
from altjax._experiment.plan import require_same_stresses
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.table import ProfileTable
from altjax._parsing.columns.groups import group_indices
from altjax._parsing.formats.frames import frame_columns
from altjax._parsing.layout.sheet import Sheet
from altjax._parsing.report import Provenance

if TYPE_CHECKING:
    import pandas

RowStress: TypeAlias = (
    Numbers | Mapping[str, Numbers | Labels] | Frame | AbstractProfile | Sequence[AbstractProfile]
)
"""Constant levels row by row, one profile for all rows, or a profile for each group."""

Name: TypeAlias = str | int
"""A column's name; in a file without a header, its position from 0."""

StressColumns: TypeAlias = (
    Name | Sequence[Name] | Mapping[str, Name] | Mapping[Name, AbstractProfile] | RowStress
)
"""The names of the columns that hold stresses, or the stresses themselves."""

_ROLES = "time", "failed", "lower", "upper", "count", "group", "weight"


class RecordedData(AbstractData):
    _kind: ClassVar[str]

    # Beside the pytree, so that data from different files stack, and share compiled code.
    _provenance: ClassVar[Provenance] = Provenance()
    _outside_the_pytree: ClassVar[tuple[str, ...]] = ("_provenance",)

    _fill: Callable[..., None]
    """Sets every field from the user's arguments, whose values it leaves to `_checks`."""

    @classmethod
    def _unchecked(cls, *args: Any, **kwargs: Any) -> Self:
        require_x64()
        data = object.__new__(cls)
        data._fill(*args, **kwargs)
        return data

    @classmethod
    def _from_columns(
        cls,
        given: dict[str, Any],
        name_row: Callable[[int], str],
        provenance: Provenance,
        labels: Sequence[str | int] | None,
        sheet: Sheet,
    ) -> Self:
        """Return data from the columns that were read from a sheet, with their source."""
        groups = _read_groups(given, labels, name_row, sheet)
        data = cls._unchecked(**given)
        verify(data._checks(name_row))
        assign(data, _provenance=provenance._replace(groups=groups, notes=sheet.report.finish()))
        return data

    @abc.abstractmethod
    def _checks(self, row: Callable[[int], str] = ...) -> Iterator[Check]:
        """Yield the rules on the rows. A message names its row by `row(index)`."""

    @abc.abstractmethod
    def _leading_columns(self) -> dict[str, AnyArray]:
        """Return the columns of the table that come before the stresses."""

    @abc.abstractmethod
    def _optional_columns(self) -> dict[str, AnyArray]:
        """Return, by role, the columns that `from_frame` needs named; None for any absent."""

    @abc.abstractmethod
    def _typical_times(self) -> AnyArray:
        """Return one positive time for each row."""

    def _latest_times(self) -> AnyArray:
        return self.time

    def _condition_checks(self, row: Callable[[int], str]) -> Iterator[Check]:
        rule = partial(row_rule, row)
        if self.weight is not None:
            yield not_negative(row, "weight", self.weight)
        for listed in (self.stress, self.censoring):
            if isinstance(listed, tuple | ProfileTable) and (group := self.group) is not None:
                known = (group >= 0) & (group < len(listed))
                yield rule(known, "group", group, f"from 0 to {len(listed) - 1}")
        for profile in self._profiles():
            yield from profile._checks()
        if isinstance(self.stress, ProfileTable):
            yield from self.stress.checks()
        elif not self._profiles():
            for name, stress in by_name(self.stress).items():
                levels = finite_unless_missing(stress)
                yield rule(finite(levels), name, levels, "finite")

    def _group_label(self, index: int) -> str | int:
        labels = self._provenance.groups
        return index if labels is None else labels[index]

    def _optional_roles(self) -> list[str]:
        return [role for role, column in self._optional_columns().items() if column is not None]

    def _stress_titles(self) -> dict[str, str]:
        """Return each stress's title in a table. None may be that of a column of another role."""
        taken = *_ROLES, *self._optional_roles()
        names = {} if self._profiles() else by_name(self.stress)
        return {name: f"stress {name}" if name in taken else name for name in names}

    def _table(self) -> Table:
        columns = self._leading_columns() | {
            heading: np.asarray(by_name(self.stress)[k])
            for k, heading in self._stress_titles().items()
        }
        if self.group is not None:
            labels = self._provenance.groups
            columns["group"] = self.group if labels is None else np.array(labels)[self.group]
        others = {"weight": self.weight} | self._optional_columns()
        columns |= {name: column for name, column in others.items() if column is not None}
        notes = [
            f"Group {self._group_label(group)}: {profile}"
            if self.group is not None
            else f"Stress: {profile}"
            for group, profile in enumerate(self._profiles())
        ]
        title = f"{self._kind}: {self._described()}"
        return Table(title, columns, [*notes, *self._provenance.notes])

    def _on_host(self) -> Self:
        return replace(super()._on_host(), _provenance=self._provenance)

    def to_frame(self) -> "pandas.DataFrame":
        """The rows as a pandas DataFrame, whose `attrs` let `from_frame` restore the rest."""
        frame = super().to_frame()
        if not self._batch_shape():
            titles, groups = self._stress_titles(), self._provenance.groups
            # Far larger indices are serial numbers, which `from_frame` takes as labels.
            most = max(limits.POINTS, len(self), len(self._profiles()))
            if groups is None and self.group is not None and np.max(self.group) < most:
                groups = tuple(range(max(int(np.max(self.group)) + 1, len(self._profiles()))))
            stress = (
                titles if isinstance(self.stress, Mapping) else titles.get("stress", self.stress)
            )
            write_attrs(frame, stress, groups, self.censoring, self._optional_roles())
        return frame


def row_name(index: int) -> str:
    return f"row {index + 1} (index {index})"


def row_rule(
    row: Callable[[int], str], ok: AnyArray, name: str, values: AnyArray, demand: str
) -> Check:
    return ok, lambda i: f"{name} is {values[i]:g} in {row(i)}: it must be {demand}."


def not_negative(row: Callable[[int], str], name: str, values: AnyArray) -> Check:
    return row_rule(row, (values >= 0) & finite(values), name, values, "finite and not negative")


def row_times(time: object) -> AnyArray:
    limits.enforce(_length(time), limits.ROWS, "rows", "Merge equal rows with count=.")
    time = floats(time, "time")
    if time.ndim != 1 or time.size == 0:
        raise InputError("time must be a flat, non-empty list. aj.sweep maps over data sets.")
    return time


def conditions(
    time: AnyArray, stress: Any, group: Numbers | None, weight: Numbers | None, censoring: Censoring
) -> dict[str, PyTree]:
    """Return the fields `stress`, `group`, `weight` and `censoring` from the user's arguments."""
    column = partial(float_column, time)
    if hasattr(stress, "columns"):
        stress = {str(name): levels for name, levels in frame_columns(stress)}
    if isinstance(stress, list | tuple) and stress and isinstance(stress[0], AbstractProfile):
        stress = tuple(stress)
        if not all(isinstance(profile, AbstractProfile) for profile in stress):
            raise InputError("A list of profiles cannot hold plain numbers: use Constant.")
        if group is None and len(stress) > 1:
            raise InputError("With a list of profiles, group= must say which each row had.")
        require_same_stresses(stress)
    elif not isinstance(stress, AbstractProfile):
        stress = by_stress(column, 0.0 if stress is None else stress, "stress")
    if frees((stress, censoring)):
        raise InputError("Data cannot hold Free numbers: give the test as it was run.")
    if isinstance(censoring, list | tuple) and group is None:
        raise InputError("With a list of censoring schemes, group= must index them.")
    return {
        "stress": stress,
        "group": None if group is None else _indices(column(group, "group")),
        "weight": None if weight is None else column(weight, "weight"),
        "censoring": as_censoring(censoring, len(stress) if isinstance(stress, tuple) else None),
    }


def _read_groups(
    given: dict[str, Any],
    labels: Sequence[str | int] | None,
    name_row: Callable[[int], str],
    sheet: Sheet,
) -> tuple[str | int, ...] | None:
    """Turn a column of labels among a reader's arguments into indices, and return the labels."""
    if given["group"] is None:
        return None
    stress = given["stress"]
    if isinstance(stress, list | tuple):
        stress = dict(zip(labels or range(len(stress)), stress, strict=False))
    if isinstance(stress, Mapping) and all(
        isinstance(profile, AbstractProfile) for profile in stress.values()
    ):
        labels, given["stress"] = list(stress), list(stress.values())
    elif labels is not None and not set(given["group"].values) <= set(labels):
        labels = None
    given["group"], ordered = group_indices(given["group"], labels, name_row, sheet.report)
    return ordered


def by_name(stress: PyTree) -> dict[str, AnyArray]:
    return dict(stress) if isinstance(stress, Mapping) else {"stress": stress}


def _length(values: AnyArray) -> int:
    return len(values) if isinstance(values, list | tuple | range) else int(np.size(values))


def as_long_as(time: AnyArray, values: PyTree, name: str) -> PyTree:
    """Return a column with an entry for each time, repeating a single value."""
    if values.ndim > 1:
        raise InputError(f"{name} must be flat. Several stresses go in a dict of columns, by name.")
    if values.shape not in ((), time.shape):
        raise InputError(f"{name} has {values.size} entries, but there are {time.size} rows.")
    return values if values.ndim else jax.tree.map(lambda leaf: leaf.repeat(time.size), values)


def float_column(time: AnyArray, values: object, name: str) -> AnyArray:
    return as_long_as(time, floats(values, name), name)


def _indices(group: AnyArray) -> AnyArray:
    whole = finite(group) & (group == group.round())
    verify([row_rule(row_name, whole, "group", group, "a whole number")])
    return group.astype(int)

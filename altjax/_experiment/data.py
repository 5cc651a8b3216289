"""Life data: what a test showed of each unit."""

import datetime
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._experiment.censoring import Censoring, Inspections, as_censoring
from altjax._experiment.frames import note, recalled
from altjax._experiment.free import by_stress, frees
from altjax._experiment.plan import require_same_stresses
from altjax._experiment.profile_table import ProfileTable
from altjax._experiment.rows import AbstractData
from altjax._experiment.segments import AbstractProfile, Level
from altjax._io.account import Provenance
from altjax._io.groups import group_indices
from altjax._io.life_columns import Options, life_columns
from altjax._io.readouts import readout_intervals
from altjax._io.roles import Roles
from altjax._io.sheet import Sheet, frame_columns, frame_sheet
from altjax._io.status_codes import failure_flags
from altjax._runtime import limits
from altjax._runtime.labels import cause_codes, cause_labels, decoded
from altjax._runtime.options import with_hints
from altjax._runtime.precision import floats, namespace
from altjax._runtime.pytree import assign, pytree, replace
from altjax._runtime.results import Table
from altjax._runtime.status import Check, InputError, finite, first_problem, is_traced, verify
from altjax._runtime.types import Column, Frame, Labels, Numbers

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

ByLevel: TypeAlias = Name | Mapping[Any, Level | AbstractProfile]
"""A column; or a dict of columns, each with the stress of its units."""

SYNONYMS = {
    **dict.fromkeys(("status", "event", "state", "failure"), "failed"),
    **dict.fromkeys(("censor", "c", "suspended"), "censored"),
    **dict.fromkeys(("n", "freq", "frequency", "quantity", "qty"), "count"),
    **dict.fromkeys(("temp", "temperature", "covariates", "level"), "stress"),
    **{"sep": "delimiter", "sheet_name": "sheet", "skiprows": "skip", "duration": "time"},
    **{"x": "time", "left": "lower", "right": "upper", "sample_size": "units"},
    **{"mode": "cause", "tl": "entry", "truncation": "entry"},
}
"""Other libraries' words for the readers' options."""


def _row(index: int) -> str:
    return f"row {index + 1} (index {index})"


@pytree
class LifeData(AbstractData):
    """Failure and survival times, a row for each unit or for `count` identical units.

    Args:
        time: When the unit failed, or when it was last seen working.
        failed: True or 1 for a failure; codes such as "F" and "S" too. Left out, all failed.
        stress: An array of constant levels, a dict of such arrays, one profile for all rows, or a
            list of profiles indexed by `group`.
        count: The whole number of units in each row.
        group: The index, from 0, of each row's group.
        weight: A real, differentiable weight on each row's log-likelihood.
        censoring: The test's scheme, or a list by `group`. Only the bootstrap uses it, and infers
            it from the rows if it is left out.
        cause: Each failure's cause, as a label; blank or "unknown" if it is masked.
        entry: The age at which watching began, for a unit that would not be here had it failed.
    """

    time: Any
    failed: Any
    stress: Any
    count: Any
    group: Any
    weight: Any
    censoring: Any
    _upper: Any
    _cause: Any = None
    entry: Any = None

    # Beside the pytree, so that data from different files stack, and share compiled code.
    _provenance: ClassVar[Provenance] = Provenance()
    _remarks: ClassVar[tuple[str, ...]] = ("_provenance",)

    def __init__(
        self,
        time: Numbers,
        failed: Numbers | Sequence[str] | None = None,
        stress: RowStress | None = None,
        count: Numbers | None = None,
        group: Numbers | None = None,
        *,
        weight: Numbers | None = None,
        censoring: Censoring = None,
        cause: Labels | Numbers | None = None,
        entry: Numbers | None = None,
    ) -> None:
        self._fill(time, failed, None, stress, count, group, weight, censoring, cause, entry)
        verify(self._checks())

    @classmethod
    def from_intervals(
        cls,
        lower: Numbers,
        upper: Numbers,
        stress: RowStress | None = None,
        count: Numbers | None = None,
        group: Numbers | None = None,
        *,
        weight: Numbers | None = None,
        censoring: Censoring = None,
        cause: Labels | Numbers | None = None,
        entry: Numbers | None = None,
    ) -> "LifeData":
        """Data in which each failure is known to lie in (`lower`, `upper`].

        Lower 0 is left-censored, upper inf is right-censored, and equal bounds are exact.
        """
        given = stress, count, group, weight, censoring, cause, entry
        data = cls._unchecked(lower, None, upper, *given)
        verify(data._checks())
        return data

    @classmethod
    def from_readouts(
        cls,
        times: Numbers,
        failures: Numbers,
        units: Numbers,
        stress: RowStress | None = None,
        cumulative: bool = False,
        *,
        group: Numbers | None = None,
    ) -> "LifeData":
        """Data from a readout table. Rows of one stress and group are one set of units.

        Args:
            times: When each readout was made.
            failures: Those found at each.
            units: The number that began. Or, for each readout, the number on test up to it: what
                is missing beyond the failures was withdrawn at the readout before.
            stress: As for `LifeData`.
            cumulative: Whether `failures` are running totals.
            group: The index, from 0, of each readout's lot.
        """
        if is_traced((times, failures, units)):
            raise InputError("Readouts cannot be traced: use from_intervals, with count=.")
        table = cls._unchecked(times, stress=stress, group=group)
        found, began = (
            _as_long_as(table.time, floats(values, name), name)
            for values, name in ((failures, "failures"), (units, "units"))
        )
        keys = [*([] if table._profiles() else _named(table.stress).values()), table.group]
        keys = [key for key in keys if key is not None]
        lower, upper, count, rows, looks = readout_intervals(
            table.time, found, began, keys, cumulative, _row
        )
        own, scheme = table._take(rows), None if looks is None else Inspections(looks)
        return cls.from_intervals(lower, upper, own.stress, count, own.group, censoring=scheme)

    @classmethod
    @with_hints(SYNONYMS)
    def from_frame(
        cls,
        frame: Frame | Mapping[str, Column | Sequence[object]],
        *,
        time: ByLevel | None = None,
        failed: str | bool | None = None,
        censored: str | bool | None = None,
        codes: Mapping[Any, str] | None = None,
        lower: str | None = None,
        upper: str | None = None,
        start: str | datetime.date | None = None,
        end: str | None = None,
        time_unit: str | None = None,
        failures: ByLevel | None = None,
        units: str | int | None = None,
        cumulative: bool = False,
        stress: StressColumns | None = None,
        count: str | int | None = None,
        group: str | None = None,
        weight: str | float | None = None,
        cause: str | None = None,
        entry: str | None = None,
        censoring: Censoring = None,
        decimal: Literal[".", ","] | None = None,
    ) -> "LifeData":
        """Data from a pandas or Polars frame, or a dict of columns, named as for `read_data`.

        A frame from `to_frame` needs no names, and gives the same data again.
        """
        given = time, lower, upper, start, end, failed, censored, failures, units
        roles, sheet = Roles(*given, count, stress, group, weight, cause, entry), frame_sheet(frame)
        roles, labels, scheme = recalled(frame, sheet, roles)
        censoring = scheme if censoring is None else censoring
        options = Options(codes, cumulative, time_unit, decimal)
        return cls._from_sheet(sheet, roles, options, censoring, labels)

    @classmethod
    def _from_sheet(
        cls, sheet: Sheet, roles: Roles, options: Options, censoring: Censoring, labels: Any = None
    ) -> "LifeData":
        given, name_row, provenance, looks = life_columns(sheet, roles, options)
        if given["group"] is not None:
            stress = given["stress"]
            if isinstance(stress, list | tuple):
                stress = dict(zip(labels or range(len(stress)), stress, strict=False))
            if isinstance(stress, Mapping) and all(
                isinstance(profile, AbstractProfile) for profile in stress.values()
            ):
                labels, given["stress"] = list(stress), list(stress.values())
            elif labels is not None and not set(given["group"].values) <= set(labels):
                labels = None
            given["group"], labels = group_indices(given["group"], labels, name_row, sheet.account)
            provenance = provenance._replace(groups=labels)
        if censoring is None and looks is not None:
            censoring = Inspections(looks)
        data = cls._unchecked(**given, censoring=censoring)
        if problem := first_problem(data._checks(name_row)):
            raise InputError(problem)
        assign(data, _provenance=provenance._replace(notes=sheet.account.closed()))
        return data

    @classmethod
    def _unchecked(cls, *args: Any, **kwargs: Any) -> "LifeData":
        data = cls([1.0])
        data._fill(*args, **kwargs)
        return data

    def _fill(
        self,
        time: Any,
        failed: Any = None,
        upper: Any = None,
        stress: Any = None,
        count: Any = None,
        group: Any = None,
        weight: Any = None,
        censoring: Any = None,
        cause: Any = None,
        entry: Any = None,
    ) -> None:
        limits.enforce(_length(time), limits.ROWS, "rows", "Merge equal rows with count=.")
        time = floats(time, "time")
        if time.ndim != 1 or time.size == 0:
            raise InputError("time must be a flat, non-empty list. aj.sweep maps over data sets.")

        def column(values: Any, name: str) -> Any:
            return _as_long_as(time, floats(values, name), name)

        entry = None if entry is None else column(entry, "entry")
        if upper is not None:
            upper = column(upper, "upper")
            failed = upper < np.inf
            if entry is not None:  # A failure by the first look came after the entry.
                time = namespace((time, entry)).where(time == 0, entry, time)
        elif is_traced(failed):
            # A traced code cannot raise, so an unknown one spoils its row's time.
            codes = column(failed, "failed")
            time = jnp.where((codes == 0) | (codes == 1), time, jnp.nan)
        failed = failure_flags(True if failed is None else failed, _row)
        if hasattr(stress, "columns"):
            stress = {str(name): own for name, own in frame_columns(stress)}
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
        assign(
            self,
            time=time,
            failed=_as_long_as(time, failed, "failed"),
            _upper=upper,
            _cause=None if cause is None else column(cause_codes(cause), "cause"),
            entry=entry,
            stress=stress,
            count=column(1.0 if count is None else count, "count"),
            group=None if group is None else _indices(column(group, "group")),
            weight=None if weight is None else column(weight, "weight"),
            censoring=as_censoring(censoring, len(stress) if isinstance(stress, tuple) else None),
        )

    @property
    def lower(self) -> np.ndarray | Array:
        """The last time at which each unit was known to work: the same as `time`."""
        return self.time

    @property
    def upper(self) -> np.ndarray | Array:
        """The first time at which each unit was known to have failed; inf for a survivor."""
        if self._upper is not None:
            return self._upper
        where: Any = jnp.where if is_traced(self) else np.where
        return where(self.failed, self.time, np.inf)

    @property
    def cause(self) -> np.ndarray | None:
        """Each row's cause as text, which is empty for a survivor. It needs concrete data."""
        return None if self._cause is None else cause_labels(self._cause, self.failed)

    def _checks(self, row: Callable[[int], str] = _row) -> Iterator[Check]:
        def rule(ok: Any, name: str, values: Any, demand: str) -> Check:
            return ok, lambda i: f"{name} is {values[i]:g} in {row(i)}: it must be {demand}."

        time, upper, count = self.time, self._upper, self.count
        if upper is None:
            demand = "positive and finite. For a failure before the first look, use from_intervals"
            yield rule((time > 0) & finite(time), "time", time, demand)
        else:
            yield rule((time >= 0) & finite(time), "lower", time, "finite and not negative")
            yield rule(
                (upper >= time) & (upper > 0), "upper", upper, "lower or more; inf if it survived"
            )
        if (entry := self.entry) is not None:
            yield rule((entry >= 0) & (entry <= time), "entry", entry, "from 0 to the row's time")
        yield rule((count >= 0) & finite(count), "count", count, "a whole number, 0 or more")
        if not is_traced(count):
            yield rule(count == count.round(), "count", count, "a whole number (or use weight=)")
        if (weight := self.weight) is not None:
            yield rule((weight >= 0) & finite(weight), "weight", weight, "finite and not negative")
        for listed in (self.stress, self.censoring):
            if isinstance(listed, tuple | ProfileTable) and (group := self.group) is not None:
                known = (group >= 0) & (group < len(listed))
                yield rule(known, "group", group, f"from 0 to {len(listed) - 1}")
        for profile in self._profiles():
            yield from profile._checks()
        if isinstance(self.stress, ProfileTable):
            yield from self.stress.checks()
        elif not self._profiles():
            for name, levels in _named(self.stress).items():
                yield rule(finite(levels), name, levels, "finite")

    def _typical_times(self) -> Any:
        """One positive time for each row: the middle of an interval."""
        if self._upper is None:
            return self.time
        times = jnp.where(self.failed, (self.time + self._upper) / 2, self.time)
        return jnp.where(times > 0, times, jnp.max(times))

    def _latest_times(self) -> Any:
        """For each row, the last time whose stress bears on it."""
        return jnp.where(self.failed, self.upper, self.time)

    def _summary(self) -> dict[str, Any]:
        return {"units": self.count.sum(-1), "failures": self._events()}

    def _events(self) -> Any:
        return (self.count * self.failed.astype(self.count.dtype)).sum(-1)

    def _described(self) -> str:
        return f"{super()._described()}, {self._events():.0f} failed"

    def _group_label(self, index: int) -> Any:
        labels = self._provenance.groups
        return index if labels is None else labels[index]

    def _stress_titles(self) -> dict[str, str]:
        """The column of each stress in a table. None may pass for a column of another role."""
        taken: tuple[str, ...] = "time", "failed", "lower", "upper", "count", "group", "weight"
        taken += ("cause",) * (self._cause is not None) + ("entry",) * (self.entry is not None)
        names = {} if self._profiles() else _named(self.stress)
        return {name: f"stress {name}" if name in taken else name for name in names}

    def _table(self) -> Table:
        if self._upper is None:
            columns = {"time": self.time, "failed": self.failed}
        else:
            columns = {"lower": self.time, "upper": self._upper}
        columns["count"] = self.count.astype(int)
        columns |= {
            own: decoded(_named(self.stress)[k]) for k, own in self._stress_titles().items()
        }
        if self.group is not None:
            labels = self._provenance.groups
            columns["group"] = self.group if labels is None else np.array(labels)[self.group]
        others = {"weight": self.weight, "cause": self.cause, "entry": self.entry}
        columns |= {name: own for name, own in others.items() if own is not None}
        notes = [
            f"Group {self._group_label(group)}: {profile}"
            if self.group is not None
            else f"Stress: {profile}"
            for group, profile in enumerate(self._profiles())
        ]
        return Table(f"Life data: {self._described()}", columns, [*notes, *self._provenance.notes])

    def _on_host(self) -> "LifeData":
        return replace(super()._on_host(), _provenance=self._provenance)

    def to_frame(self) -> "pandas.DataFrame":
        """The rows as a pandas DataFrame, whose `attrs` let `from_frame` restore the rest."""
        frame = super().to_frame()
        if not self._batch_shape():
            titles, groups = self._stress_titles(), self._provenance.groups
            if groups is None and self.group is not None:
                groups = tuple(range(max(int(np.max(self.group)) + 1, len(self._profiles()))))
            stress = (
                titles if isinstance(self.stress, Mapping) else titles.get("stress", self.stress)
            )
            roles = [own for own in ("cause", "entry") if getattr(self, own) is not None]
            note(frame, stress, groups, self.censoring, roles)
        return frame


def _named(stress: Any) -> dict[str, Any]:
    return dict(stress) if isinstance(stress, Mapping) else {"stress": stress}


def _length(values: Any) -> int:
    return len(values) if isinstance(values, list | tuple | range) else int(np.size(values))


def _as_long_as(time: Any, values: Any, name: str) -> Any:
    if values.ndim > 1:
        raise InputError(f"{name} must be flat. Several stresses go in a dict of columns, by name.")
    if values.shape not in ((), time.shape):
        raise InputError(f"{name} has {values.size} entries, but there are {time.size} rows.")
    return values if values.ndim else values.repeat(time.size)


def _indices(group: Any) -> Any:
    whole = finite(group) & (group == group.round())
    verify([(whole, lambda i: f"group is {group[i]:g} in {_row(i)}: it must be a whole number.")])
    return group.astype(int)

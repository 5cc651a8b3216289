"""Life data, readings and a chamber's log, from a file."""

import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from altjax._core.options import warn_unused, with_hints
from altjax._core.precision import require_x64
from altjax._core.status import InputError
from altjax._experiment.censoring.schemes import Censoring
from altjax._experiment.data.degradation import DegradationData, ValueColumns
from altjax._experiment.data.life import SYNONYMS, ByLevel, LifeData
from altjax._experiment.data.recorded import Name, StressColumns
from altjax._experiment.profiles.builtin import PiecewiseLinear
from altjax._parsing.columns.log import log_columns
from altjax._parsing.columns.reader import Options
from altjax._parsing.columns.readings import value_names
from altjax._parsing.formats.files import opened
from altjax._parsing.layout.header import HeaderSearch
from altjax._parsing.layout.roles import Roles


@with_hints(SYNONYMS)
def read_data(
    path: str | os.PathLike[str],
    *,
    time: ByLevel | None = None,
    failed: Name | bool | None = None,
    censored: Name | bool | None = None,
    codes: Mapping[Any, str] | None = None,
    lower: Name | None = None,
    upper: Name | None = None,
    start: Name | datetime.date | None = None,
    end: Name | None = None,
    time_unit: str | None = None,
    failures: ByLevel | None = None,
    units: Name | None = None,
    cumulative: bool = False,
    stress: StressColumns | None = None,
    count: Name | float | None = None,
    group: Name | None = None,
    weight: Name | float | None = None,
    cause: Name | None = None,
    entry: Name | None = None,
    censoring: Censoring = None,
    value: ValueColumns | None = None,
    unit: Name | None = None,
    header: int | bool | None = None,
    skip: int | Iterable[int] | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> LifeData | DegradationData:
    """Read `LifeData`, or with `value` `DegradationData`, from delimited text or a workbook.

    The header is the first row that holds the named columns, in any letter case. A column that is
    itself called time, failed, censored, lower, upper, stress, count or group need not be named.
    Every other row is read, refused by its number, or listed in one warning. Print the data to see
    what was done.

    Args:
        path: The file.
        time: The column of times, in which "150+" and ">150" are survivors. Or a column for each
            stress, as in `{"150C": 150, "190C": 190}`.
        failed: The column of status codes, if 1 means a failure; or True if all units failed.
        censored: The column of status codes, if 1 means a survivor.
        codes: What each status means: "failed", "survived", or "left" (failed before its time).
        lower: With `upper`, the columns of intervals, in place of `time`.
        upper: See `lower`.
        start: The column of the dates at which units began, or one date. Times are then dates too.
        end: With `start`, the column of the dates at which they failed or left.
        time_unit: The unit into which dates and durations are turned, such as "h" or "d".
        failures: In a readout table, the column of failures found at each time; or one for each
            stress, as for `time`.
        units: Its column of units on test, or their number. See `LifeData.from_readouts`.
        cumulative: Whether its failures are running totals.
        stress: A name, a list of names, or a dict of names by stress; or a profile; or, with
            `group`, a list of profiles, or a dict of them by group label.
        count: The column of the number of units in each row, or one number for all.
        group: The column of group labels.
        weight: The column of weights.
        cause: The column of causes of failure. Without another status column, it is that too.
        entry: The column of the ages at which observation began.
        censoring: As for `LifeData`.
        value: The column of readings. With `time`, also a list with a column for each unit, or a
            dict of those with their stresses. Without, a dict of columns with their times.
        unit: The column that says which readings are of one unit.
        header: The header's row number, from 1. If False, an integer names a column, from 0.
        skip: The numbers of rows to leave out.
        decimal: Needed only where the numbers leave it ambiguous.
        sheet: A workbook's sheet, by name or position; needed if several hold the columns.
        encoding: Needed only for a code page other than Windows Western.
        delimiter: Needed only if it is none of comma, semicolon, tab, bar and spaces.
    """
    require_x64()
    given = time, lower, upper, start, end, failed, censored, failures, units
    roles = Roles(*given, count, stress, group, weight, cause, entry, unit=unit)
    if value is None and unit is not None:
        raise InputError("unit= goes with value=, for readings. A readout table takes units=.")
    if value is not None:
        unused = {"codes": codes, "cumulative": cumulative, "censoring": censoring}
        warn_unused(read_data, "with value=, for readings", **unused)
    names = roles.names() if value is None else [*value_names(value), *roles.names()]
    search = HeaderSearch(names, header, skip)
    options = Options(codes, cumulative, time_unit, decimal)
    with opened(Path(path), search, sheet, encoding, delimiter) as table:
        if value is None:
            return LifeData._from_sheet(table, roles, options, censoring)
        return DegradationData._from_sheet(table, value, roles, options)


@with_hints(SYNONYMS)
def read_profile(
    path: str | os.PathLike[str],
    *,
    time: Name = "time",
    stress: Name | Sequence[Name] | Mapping[str, Name] = "stress",
    start: float | str | datetime.date | None = None,
    time_unit: str | None = None,
    header: int | bool | None = None,
    skip: int | Iterable[int] | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> PiecewiseLinear:
    """Read a chamber's log as straight lines through its readings. A repeated time makes a jump.

    Args:
        path: The file, in any form that `read_data` takes, with the same options.
        time: The column of elapsed times, durations or dates.
        stress: A name, a list of names, or a dict of names by stress.
        start: The time or date in the log at which the test began: by default 0, or the first date.
        time_unit: The unit into which dates and durations are turned.
    """
    require_x64()
    roles = Roles(time=time, stress=stress)
    search = HeaderSearch(roles.names(), header, skip)
    with opened(Path(path), search, sheet, encoding, delimiter) as table:
        options = Options(time_unit=time_unit, decimal=decimal)
        profile = PiecewiseLinear(*log_columns(table, roles, start, options))
    table.report.finish()
    return profile

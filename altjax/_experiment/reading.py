"""Life data from a file."""

import os
from pathlib import Path
from typing import Literal

from altjax._experiment.censoring import Censoring
from altjax._experiment.data import LifeData, StressColumns
from altjax._io.columns import Roles
from altjax._io.files import read_sheet
from altjax._runtime.precision import require_x64


def read_data(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    failed: str | bool | None = None,
    censored: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    stress: StressColumns | None = None,
    count: str | int | None = None,
    group: str | None = None,
    weight: str | None = None,
    censoring: Censoring = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> LifeData:
    """Read life data from a CSV, TSV or Excel file.

    The header is the first row that holds the named columns, in any letter case. A column that is
    itself called time, failed, censored, lower, upper, stress, count or group need not be named.

    Args:
        path: The file.
        time: The column of times, in which "150+" is a survivor.
        failed: The column of status codes, if 1 means a failure; or True if all units failed.
        censored: The column of status codes, if 1 means a survivor.
        lower: With `upper`, the columns of intervals, in place of `time`.
        upper: See `lower`.
        stress: A name, a list of names, or a dict of names by stress; or a profile; or, with
            `group`, a list of profiles, or a dict of them by group label.
        count: The column of the number of units in each row, or one number for all.
        group: The column of group labels.
        weight: The column of weights.
        censoring: As for `LifeData`.
        decimal: Needed only where the numbers leave it ambiguous.
        sheet: A workbook's sheet, by name or position; needed if several hold the columns.
        encoding: Needed only for a code page other than Windows Western.
        delimiter: Needed only if it is none of comma, semicolon, tab and bar.
    """
    require_x64()
    roles = Roles(time, lower, upper, failed, censored, stress, count, group, weight)
    found = read_sheet(Path(path), roles.columns(), sheet, encoding, delimiter)
    return LifeData._from_cells(
        found.cells, found.name_row, roles, censoring, decimal, found.trust_points
    )

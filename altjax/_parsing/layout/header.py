"""Finding a file's header, and so its named columns."""

import numbers
from collections.abc import Iterable

import numpy as np

from altjax._core import limits
from altjax._core.status import InputError
from altjax._parsing.formats.grid import Grid, Row
from altjax._parsing.layout.sheet import Sheet
from altjax._parsing.report import ParseReport, rows_named
from altjax._parsing.values.cells import NUMBER, TEXT, UnsavedFormula, folded, kind


class HeaderSearch:
    """The names of the columns that are wanted, and what the user says of the file's rows."""

    def __init__(
        self, names: Iterable[object], header: int | None, skip: int | Iterable[int] | None
    ) -> None:
        self.names = set(map(folded, names)) or {"time", "lower"}
        self.header = None if header is True else header
        if isinstance(skip, range):
            limits.enforce(len(skip), limits.ROWS, "rows to skip", "End it at the file's last row.")
        self.skip = set(skip if isinstance(skip, Iterable) else [] if skip is None else [skip])
        given = self.skip | (set() if header is None or isinstance(header, bool) else {header})
        if not all(isinstance(line, numbers.Integral) and int(line) > 0 for line in given):
            raise InputError(
                "header= and skip= take row numbers as the file shows them, from 1. "
                "For a file without a header, say header=False."
            )

    def named(self, row: Row) -> dict[str, int]:
        """Return the wanted names in a row, with their positions."""
        words = [(folded(cell), at) for at, cell in row.items()]
        words += [(word.lstrip("# "), at) for word, at in words[:1] if word not in self.names]
        return {word: at for word, at in words if word in self.names}

    def score(self, row: Row) -> tuple[int, int]:
        """Return how well a row fits as the header: its counts of wanted names and of words."""
        return len(self.named(row)), sum(kind(cell) != NUMBER for cell in row.values())

    def candidates(self, top: dict[int, Row]) -> dict[int, Row]:
        if self.header and self.header in top:
            return {self.header: top[self.header]}
        return {line: row for line, row in top.items() if line not in self.skip}

    def best(self, top: dict[int, Row]) -> tuple[int, int]:
        """Return the best score among the first rows of a sheet."""
        rows = self.candidates(top).values()
        if self.header is False:  # A comma may be a decimal one, and so split more cells.
            counts = list(map(len, rows)) or [0]
            return 0, int(min(np.median(counts), 2))
        return max(map(self.score, rows), default=(0, 0))


def sheet_under_header(grid: Grid, search: HeaderSearch, report: ParseReport) -> Sheet:
    """Return the columns under the header, in every row that is neither empty nor to be skipped."""
    if beyond := [line for line in search.skip if line > grid.lines[-1]]:
        raise InputError(f"skip= names row {min(beyond)}, but the last is {grid.lines[-1]}.")
    first, line = _header_lines(grid, search)
    titles = {at: _title(cell) for at, cell in grid.row(line).items()} if line else {}
    limits.enforce(len(titles), limits.COLUMNS, "columns", "Keep a row for each unit.")
    kept = ~np.isin(grid.lines, list(search.skip))
    below = kept & (grid.lines > first)
    if not len(lines := grid.lines[below]):
        raise InputError("The file has no rows of data below its header.")
    width = None
    if grid.widths is not None and line:
        width = int(grid.widths[np.searchsorted(grid.lines, line)])
        shift = _shift(grid, titles, width, grid.widths[below], lines, report)
        titles = {at + shift: title for at, title in titles.items() if at + shift >= 0}
        width += shift
    if grid.delimiter == " ":
        _warn_of_short_rows(grid, width, below, report)
    filled = [at for at, (cell_lines, _) in grid.columns.items() if cell_lines[-1] > first]
    positions = sorted({*titles, *filled})
    limits.enforce(len(positions), 2 * limits.COLUMNS, "columns", "Keep a row for each unit.")
    columns = {at: grid.column(at, lines).named(titles.get(at, "")) for at in positions}

    report.notes.append(f"Header: row {first}." if line else "No header.")
    if len(above := grid.lines[kept & (grid.lines < first)]):
        report.notes[-1] += f" Above it, not read: {rows_named(above)}."
        if search.header is None:
            _warn_of_rows_above(grid, search, above, line, report)
    if search.skip:
        report.notes[-1] += f" Skipped as asked: {rows_named(list(search.skip))}."
    trust = grid.delimiter in (None, ",")
    return Sheet(columns, lines, report, True, trust, search.header is False, width)


def _title(cell: object) -> str:
    if isinstance(cell, UnsavedFormula):
        return ""
    return cell if isinstance(cell, str) else folded(cell)


def _header_lines(grid: Grid, search: HeaderSearch) -> tuple[int, int]:
    """Return the line of the table's first header, and that of its fullest; 0 for none."""
    if search.header is not None:
        if search.header and search.header not in grid.lines:
            raise InputError(f"Row {search.header} is empty, so it cannot be the header.")
        return int(search.header), int(search.header)
    if not (rows := search.candidates(grid.top)):
        raise InputError("The file has no header in the rows that are left.")
    scores = {line: search.score(row) for line, row in rows.items()}
    best = max(scores, key=scores.__getitem__)

    def titles(line: int) -> set[tuple[int, str]]:
        return {(at, folded(cell)) for at, cell in rows[line].items()}

    for line in rows:
        if scores[line][0] == scores[best][0] > 0 and titles(line) <= titles(best):
            return line, best
    return best, best


def _shift(
    grid: Grid,
    titles: dict[int, str],
    width: int,
    widths: np.ndarray,
    lines: np.ndarray,
    report: ParseReport,
) -> int:
    """Return how far cells lie to the right of their names. R gives row names no heading."""
    if grid.delimiter == " " and titles.get(0) == "#" and np.all(widths < width):
        return -1
    if width not in grid.columns or not np.all(widths == width + 1):
        return 0
    names = grid.column(0, lines)
    if len(set(names.values)) < len(lines) or len(lines) < 2:
        return 0
    counting = list(names[:]) == list(map(str, range(1, len(lines) + 1)))
    if not (counting or grid.quoted or np.all(names.kinds == TEXT)):
        return 0
    note = "Each row has one cell more than the header, so the first was taken for a row name."
    (report.notes if counting and grid.quoted else report.warnings).append(note)
    return 1


def _warn_of_short_rows(
    grid: Grid, width: int | None, below: np.ndarray, report: ParseReport
) -> None:
    """Warn of short rows. Between spaces an empty cell leaves no trace, so later ones shift."""
    assert grid.widths is not None
    width = width or int(np.median(grid.widths[below]))
    short = [
        line
        for line in grid.lines[below & (grid.widths < width)][:1000]
        if NUMBER in map(kind, grid.row(line).values())
    ]
    if short:
        report.warnings.append(
            f"Cells are missing in {rows_named(short)}, and were taken to be the last ones. "
            "Between spaces, write * for an empty cell."
        )


def _warn_of_rows_above(
    grid: Grid, search: HeaderSearch, above: np.ndarray, header: int, report: ParseReport
) -> None:
    """Warn of rows above the header that have numbers in the wanted columns."""
    places, named, suspects = set(search.named(grid.row(header)).values()), set[int](), []
    for line in above:
        row = grid.row(line)
        values = {at for at, cell in row.items() if kind(cell) == NUMBER}
        labelled = str(next(iter(row.values()))).endswith((":", "=")) or len(row) < 2
        if values & named or (values & places and places <= row.keys() and not labelled):
            suspects.append(line)
        named |= set() if values else set(search.named(row).values())
    if suspects:
        report.warnings.append(
            f"Above the header in row {header}, {rows_named(suspects)} may hold data, but only "
            "what lies below it was read. Choose the header with header=."
        )

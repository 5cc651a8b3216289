"""Columns of cells from CSV, TSV and Excel files, as people really save them."""

import codecs
import csv
import io
import itertools
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from altjax._io.columns import Cells, folded
from altjax._runtime import limits
from altjax._runtime.status import InputError

Rows = Iterator[tuple[int, Sequence[Any]]]
"""Each row's number in the file, from 1, and its cells."""

_HEADER_WITHIN = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class Sheet(NamedTuple):
    """With `trust_points`, a point is a decimal point without further evidence."""

    cells: Cells
    lines: list[int]
    trust_points: bool

    def name_row(self, index: int) -> str:
        return f"row {self.lines[index]} of the file (data row {index + 1})"


def read_sheet(
    path: Path,
    columns: Iterable[str],
    sheet: str | int | None,
    encoding: str | None,
    delimiter: str | None,
) -> Sheet:
    """The table under the row that holds most of the named `columns`."""
    content, wanted, trust_points = _content(path), set(map(folded, columns)), True
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        rows = _sheet_rows(content, sheet, wanted)
    else:
        rows, trust_points = _text_rows(_decoded(content, encoding), delimiter, wanted)
    return Sheet(*_table(rows, wanted), trust_points)


def _content(path: Path) -> bytes:
    cure = "Merge equal rows with a count column, or load it yourself and use LifeData."
    limits.enforce(path.stat().st_size, limits.FILE_BYTES, "bytes", cure)
    with path.open("rb") as file:
        content = file.read(min(path.stat().st_size or limits.FILE_BYTES, limits.FILE_BYTES) + 1)
    limits.enforce(len(content), limits.FILE_BYTES, "bytes", cure)
    return content


def _decoded(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and (start := content[:1000]).count(0) > len(start) / 5:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as problem:
        if encoding is not None:
            raise InputError(
                f"The file cannot be read as {encoding} text: give encoding=."
            ) from problem
        # Digits are alike in all code pages, so a wrong guess can only fail to match a name.
        text = content.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _likeness(row: Sequence[Any], wanted: set[str]) -> tuple[int, int]:
    """How much a row looks like the header: the wanted names in it, then its words."""
    words = [folded(cell) for cell in row if not _blank(cell)]
    matches = len((wanted or {"time", "lower"}).intersection(words))
    return matches, sum(not word[:1].isdigit() for word in words)


def _best_likeness(rows: Rows, wanted: set[str]) -> tuple[int, int]:
    first = itertools.islice(rows, _HEADER_WITHIN)
    return max((_likeness(row, wanted) for _, row in first), default=(0, 0))


def _text_rows(text: str, delimiter: str | None, wanted: set[str]) -> tuple[Rows, bool]:
    """The rows, and whether a point can be taken for a decimal point without further evidence."""

    def split(text: str, delimiter: str, strict: bool) -> Rows:
        lines = io.StringIO(text, newline="")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
        try:
            for row in reader:
                if strict and any("\n" in cell and cell.count(delimiter) > 1 for cell in row):
                    raise csv.Error("a quotation mark swallows the rows after it")
                yield reader.line_num, row
        except csv.Error as problem:
            if strict:
                raise InputError(f"Row {reader.line_num} cannot be read: {problem}.") from None

    if delimiter is not None and len(delimiter) != 1:
        raise InputError("delimiter must be one character.")
    start = text[:1_000_000]
    scores = {
        mark: _best_likeness(split(start, mark, False), wanted) for mark in delimiter or ";\t,|"
    }
    chosen = max(scores, key=scores.__getitem__)
    return split(text, chosen, True), chosen == ","


def _sheet_rows(content: bytes, sheet: str | int | None, wanted: set[str]) -> Rows:
    try:
        sheets = _xlsx_sheets(content) if content.startswith(b"PK") else _xls_sheets(content)
    except InputError:
        raise
    except Exception as problem:  # the readers raise many kinds for a damaged file
        raise InputError(f"The file is no readable .xlsx or .xls workbook: {problem}") from problem
    names = list(sheets)
    if sheet is None:
        scores = {name: _best_likeness(read(), wanted) for name, read in sheets.items()}
        best = max(scores, key=scores.__getitem__)
        found = [name for name in names if scores[name][0] == scores[best][0] > 0] or [best]
    elif isinstance(sheet, int):
        found = names[sheet:][:1]
    else:
        found = [name for name in names if folded(name) == folded(sheet)]
    if len(found) != 1:
        raise InputError(f"Choose a sheet with sheet=: {', '.join(map(repr, found or names))}.")
    return sheets[found[0]]()


def _xlsx_sheets(content: bytes) -> dict[str, Any]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.enforce(unpacked, limits.FILE_BYTES, "bytes of unpacked workbook", "Save it as CSV.")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        # A stated size may be wrong, or span the whole grid.
        sheet.reset_dimensions()
    return {
        s.title: lambda s=s: enumerate(s.iter_rows(values_only=True), 1) for s in book.worksheets
    }


def _xls_sheets(content: bytes) -> dict[str, Any]:
    import xlrd

    def rows(sheet: Any) -> Rows:
        for number, row in enumerate(sheet.get_rows(), 1):
            unread = (xlrd.XL_CELL_DATE, xlrd.XL_CELL_ERROR)
            yield number, [repr(cell) if cell.ctype in unread else cell.value for cell in row]

    book = xlrd.open_workbook(file_contents=content, ragged_rows=True)
    return {sheet.name: lambda sheet=sheet: rows(sheet) for sheet in book.sheets()}


def _table(rows: Iterable[tuple[int, Sequence[Any]]], wanted: set[str]) -> tuple[Cells, list[int]]:
    """The named columns below the header, and each data row's number in the file."""
    filled = ((line, row) for line, row in rows if not all(map(_blank, row)))
    first = list(itertools.islice(filled, _HEADER_WITHIN))
    if not first:
        raise InputError("The file is empty.")
    scores = [_likeness(row, wanted) for _, row in first]
    at = scores.index(max(scores))
    header = first[at][1]
    named = [position for position, title in enumerate(header) if not _blank(title)]
    limits.enforce(len(named), limits.COLUMNS, "columns", "Keep a row for each unit.")
    columns: list[list[Any]] = [[] for _ in named]
    lines: list[int] = []
    for line, row in itertools.chain(first[at + 1 :], filled):
        if (
            len(row) > named[-1] + 1
            and isinstance(row, list)
            and not all(map(_blank, row[len(header) :]))
        ):
            raise InputError(
                f"Row {line} has more cells than the header. Quote numbers that hold a comma, "
                "or name every column."
            )
        lines.append(line)
        limits.enforce(len(lines), limits.ROWS, "rows", "Merge equal rows with a count column.")
        for column, position in zip(columns, named, strict=True):
            column.append(row[position] if position < len(row) else None)
    if not lines:
        raise InputError("The file has no rows of data below its header.")
    return [
        (str(header[p]).strip(), column) for p, column in zip(named, columns, strict=True)
    ], lines

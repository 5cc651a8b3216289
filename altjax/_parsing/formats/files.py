"""From a path to a sheet of cells, whatever the format, compression and encoding."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import BinaryIO

from altjax._core import limits
from altjax._core.status import InputError
from altjax._parsing.formats.delimited import text_grid
from altjax._parsing.formats.workbooks import is_workbook, workbook_grid
from altjax._parsing.layout.header import HeaderSearch, sheet_under_header
from altjax._parsing.layout.sheet import Sheet
from altjax._parsing.report import ParseReport

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_COMPRESSED: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_FOREIGN = {
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"\x89HDF": "an HDF5 file",
    b"SQLite format": "a database",
    b"MATLAB 5": "a MATLAB file",
    b"{\\rtf": "a text document",
    b"<?xml": "XML",
    b"<!doctype": "a web page",
    b"<html": "a web page",
    b"<table": "a web page",
    b'{"': "JSON",
    b'[{"': "JSON",
}
_CURE = "Save it as CSV or .xlsx, or load it as a frame and use LifeData.from_frame."


@contextlib.contextmanager
def opened(
    path: Path,
    search: HeaderSearch,
    sheet: str | int | None,
    encoding: str | None,
    delimiter: str | None,
) -> Iterator[Sheet]:
    """Yield the columns under a file's header.

    An error within the block that a wrong code page may have caused is extended to say so.
    """
    content, report, guessed = _content(path), ParseReport(path.name), False
    unused: dict[str, object]
    if is_workbook(content):
        grid, sheet = workbook_grid(content, sheet, search)
        report.source += f", sheet {sheet!r}"
        kind, unused = "a workbook", {"encoding": encoding, "delimiter": delimiter}
    else:
        text, guessed = _decoded(content, encoding)
        del content
        grid = text_grid(text, delimiter, search, report)
        report.source += ", taken as Windows Western text" * (guessed and not encoding)
        kind, unused = "a text file", {"sheet": sheet}
    report.warnings += [f"{k}= is not used for {kind}." for k, v in unused.items() if v is not None]
    if not len(grid.lines):
        raise InputError("The file is empty.")
    try:
        yield sheet_under_header(grid, search, report)
    except InputError as problem:
        if not guessed or str(problem).isascii():
            raise
        raise InputError(
            f"{problem} The file was read as {encoding or 'cp1252'}. If its words look "
            'wrong, name its code page, as in encoding="cp1251" or encoding="shift_jis".'
        ) from None


def _content(path: Path) -> bytes:
    """Return a file's bytes, decompressed if need be."""
    cure = "Merge equal rows with a count column, or load it yourself and use LifeData."
    limits.enforce(path.stat().st_size, limits.FILE_BYTES, "bytes", cure)
    with path.open("rb") as file:
        content = file.read(min(path.stat().st_size or limits.FILE_BYTES, limits.FILE_BYTES) + 1)
    for magic, module in _COMPRESSED.items():
        if not content.startswith(magic):
            continue
        try:
            with module.open(io.BytesIO(content)) as file:
                content = b"".join(_pieces(file))
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as problem:
            raise InputError(f"The packed file is damaged: {problem}. Copy it again.") from None
    limits.enforce(len(content), limits.FILE_BYTES, "bytes", cure)
    return content


def _pieces(file: BinaryIO) -> Iterator[bytes]:
    while file.tell() <= limits.FILE_BYTES and (piece := file.read(2**22)):
        yield piece


def _decoded(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether its code page may be wrong."""
    start = content[:200].removeprefix(codecs.BOM_UTF8).lstrip().replace(b"\n", b"").lower()
    for magic, name in _FOREIGN.items():
        begins = start.replace(b" ", b"").startswith(magic.replace(b" ", b"").lower())
        if begins and (magic != b"PAR1" or content.endswith(magic)):
            cure = " A file from aj.save opens with aj.load." * (name == "JSON")
            raise InputError(f"The file is {name}, not a table. {_CURE}{cure}")
    codec = encoding or next(
        (name for magic, name in _BYTE_ORDER_MARKS if content.startswith(magic)), None
    )
    if codec is None and (start := content[:1000]).count(0) > len(start) / 5:
        codec = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text, guessed = content.decode(codec or "utf-8"), encoding is not None
    except (UnicodeError, LookupError) as problem:
        if encoding is not None:
            raise InputError(
                f"The file cannot be read as {encoding} text: give another encoding=, or none."
            ) from problem
        # Digits are alike in all code pages, so a wrong guess can only fail to match a name.
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    controls = sum(letter < "\t" or "\r" < letter < " " for letter in text[:2000])
    if controls > max(1, len(text[:2000]) / 50):
        raise InputError(
            f"The file is neither a workbook nor text in a known encoding=, or is damaged. {_CURE}"
        )
    return text, guessed

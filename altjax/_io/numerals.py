"""Numbers as people type them: decimal points or commas, with or without thousands separators."""

import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from altjax._runtime.status import InputError

_MISSING = {"", "na", "n/a", "nan", "none", "null", "<na>"}
_INFINITE = {"inf", "+inf", "infinity", "\u221e"}
_SPACES = " '\u2019\u00a0\u202f\u2009"


def _form(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+"
    digits = rf"(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[+-]?{digits}(?:[eE][+-]?\d+)?")


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", "," + _SPACES), ",": str.maketrans(",", ".", "." + _SPACES)}


def parse_columns(
    columns: Mapping[str, Sequence[Any]],
    name_row: Callable[[int], str],
    decimal: str | None,
    trust_points: bool,
) -> dict[str, np.ndarray]:
    """Floats from cells; NaN where a cell is blank.

    Cells that can be read only one way settle how "1,250" is read: first those of its own column,
    then those of the others. With `trust_points`, "1.250" needs no such evidence.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    texts = {name: _distinct_texts(cells) for name, cells in columns.items()}
    shown = {name: _marks_shown(words) for name, words in texts.items()}
    everywhere = set().union(*shown.values())

    def parse(name: str, cells: Sequence[Any]) -> np.ndarray:
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
            return cells.astype(float)
        marks = {decimal} if decimal else shown[name] or everywhere
        values = np.empty(len(cells))
        known: dict[str, float] = {}
        for row, item in enumerate(cells):
            try:
                if not isinstance(item, str):
                    values[row] = _plain(item)
                    continue
                if item not in known:
                    known[item] = _read(_tidy(item), marks, bool(shown[name]), trust_points)
                values[row] = known[item]
            except InputError as problem:
                raise InputError(f"{name} is {item!r:.40} in {name_row(row)}: {problem}") from None
        return values

    return {name: parse(name, cells) for name, cells in columns.items()}


def _tidy(text: str) -> str:
    return text.strip().replace("\u2212", "-")


def _distinct_texts(cells: Sequence[Any]) -> set[str]:
    if isinstance(cells, np.ndarray) and cells.dtype != object:
        return set()
    return {_tidy(item) for item in cells if isinstance(item, str)}


def _marks_shown(texts: set[str]) -> set[str]:
    marks: set[str] = set()
    for text in texts:
        if "," in text or ("." in text and ("." not in marks or text.count(".") > 1)):
            fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
            marks.update(fitting if len(fitting) == 1 else ())
    return marks


def _plain(item: Any) -> float:
    if item is None:
        return np.nan
    if isinstance(item, bool | np.timedelta64) or not isinstance(item, numbers.Number):
        raise InputError("it must be a number. Turn dates and durations into elapsed time.")
    return float(item)  # type: ignore[arg-type]


def _read(text: str, marks: set[str], own_evidence: bool, trust_points: bool) -> float:
    if len(marks) == 1 and _FORMS[mark := next(iter(marks))].fullmatch(text):
        return float(text.translate(_TO_PLAIN[mark]))
    if text.casefold() in _MISSING | _INFINITE:
        return np.nan if text.casefold() in _MISSING else np.inf
    readings = {
        mark: float(text.translate(_TO_PLAIN[mark]))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }
    if not readings:
        raise InputError("it must be a number.")
    if len(readings) == 2 and readings["."] == readings[","]:
        return readings["."]
    if len(marks) == 1:
        raise InputError(f'it is no number with decimal="{next(iter(marks))}".')
    if own_evidence:
        raise InputError("the column mixes decimal points and commas. Make them all alike.")
    if trust_points and not marks and "," not in text:
        return readings["."]
    raise InputError(
        f"it is ambiguous, {readings['.']:g} or {readings[',']:g}. "
        'Say which with decimal="." or decimal=",".'
    )

"""From named columns of cells to the arguments of `LifeData`."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from altjax._io.numerals import parse_columns
from altjax._io.status_codes import are_codes, failure_flags
from altjax._runtime import limits
from altjax._runtime.status import InputError, verify

Cells = list[tuple[str, Sequence[Any]]]
"""Each column's name and entries. A name may repeat."""

_STATUS_NAME = re.compile(r"\b(status|state|event|delta|outcome|fail|cens|suspen)")
_COUNT_NAME = re.compile(r"n|qty\.?|quantity|counts|freq(uency)?|(number|no\.?|#) (of|in) .*|units")


def folded(name: Any) -> str:
    """A name without its letter case, stray spaces and invisible marks."""
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.split()).casefold()


def frame_cells(frame: Any) -> Cells:
    """The columns of a pandas or Polars frame, or of a mapping."""
    if hasattr(frame, "get_columns"):
        pairs = [(column.name, column) for column in frame.get_columns()]
    elif hasattr(frame, "items"):
        pairs = list(frame.items())
    else:
        raise InputError(f"Expected a pandas or Polars frame, not {type(frame).__name__}.")
    lengths = {len(column) for _, column in pairs}
    if len(lengths) > 1:
        raise InputError("The columns differ in length.")
    limits.enforce(max(lengths, default=0), limits.ROWS, "rows", "Merge equal rows with count=.")
    return [(str(name), _entries(column)) for name, column in pairs]


def _entries(column: Any) -> Any:
    values = np.asarray(column, dtype=object if isinstance(column, list) else None)
    if values.dtype.kind in "biuf":
        return values
    if values.dtype.kind in "mM":
        return list(values)
    blank = column.isna() if hasattr(column, "isna") else np.zeros(len(values), bool)
    values = values.astype(object)
    values[np.asarray(blank)] = None
    return values


@dataclasses.dataclass(frozen=True)
class Roles:
    """What the user says of the columns. A role may also hold a value, such as a profile."""

    time: str | None = None
    lower: str | None = None
    upper: str | None = None
    failed: str | bool | None = None
    censored: str | None = None
    stress: Any = None
    count: str | int | None = None
    group: str | None = None
    weight: str | None = None

    def columns(self) -> list[str]:
        """The column names among them."""
        names = [v for k, v in vars(self).items() if isinstance(v, str) and k != "stress"]
        return names + list(_stress_columns(self.stress).values())


def _stress_columns(stress: Any) -> dict[Any, str]:
    """Column names by stress name; a lone stress has the name None."""
    if isinstance(stress, str):
        return {None: stress}
    if isinstance(stress, list | tuple) and all(isinstance(name, str) for name in stress):
        return {name: name for name in stress}
    if isinstance(stress, Mapping) and all(isinstance(name, str) for name in stress.values()):
        return dict(stress)
    return {}


def _column(cells: Cells, name: str) -> Sequence[Any]:
    exact = [entries for title, entries in cells if title == name]
    found = exact or [entries for title, entries in cells if folded(title) == folded(name)]
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are named {name!r}: rename all but one.")
    if not found:
        titles = ", ".join(repr(title) for title, _ in cells[:50] if title)
        raise InputError(f"There is no column {name!r}. The columns are {titles}.")
    return found[0]


def _with_defaults(cells: Cells, roles: dict[str, Any]) -> dict[str, Any]:
    """A role that was not given takes the column of its own name, as `to_frame` writes them."""
    present = {folded(title) for title, _ in cells}
    given = {role: value for role, value in roles.items() if value is not None}
    for one, others in (("time", ("lower", "upper")), ("failed", ("censored",))):
        if one in given and given.keys() & set(others):
            raise InputError(f"Give {one}= or {'= and '.join(others)}=, not both.")
    if "time" not in given:
        bounded = given.keys() & {"lower", "upper"} or (
            "time" not in present and "lower" in present
        )
        given = ({"lower": "lower", "upper": "upper"} if bounded else {"time": "time"}) | given
    statuses = [role for role in ("failed", "censored") if role in present]
    if statuses and not given.keys() & {"failed", "censored"}:
        given[statuses[0]] = statuses[0]
    own = ["count", "stress"] + ([] if isinstance(given.get("stress"), str) else ["group"])
    given = {role: role for role in own if role in present} | given
    _refuse_unread(cells, given)
    return given


def _refuse_unread(cells: Cells, given: dict[str, Any]) -> None:
    """Survivors taken for failures, or a group for one unit, are too grave to assume by default."""
    read = {folded(name) for name in Roles(**given).columns()}
    no_status = "time" in given and not given.keys() & {"failed", "censored"}
    for title, entries in cells:
        if folded(title) in read:
            continue
        name = folded(title).replace("_", " ")
        words = [folded(entry).removesuffix(".0") for entry in entries[:10_000]]
        distinct = set(words)
        if no_status and (are_codes(distinct) or (_STATUS_NAME.search(name) and len(distinct) < 9)):
            raise InputError(
                f"Column {title!r} looks like a status. Name it as failed= or censored=, "
                "or say failed=True if every unit failed."
            )
        numbering = words == [str(row + 1) for row in range(len(words))] or distinct == {"1"}
        counted = _COUNT_NAME.fullmatch(name) and all(map(str.isdigit, distinct)) and not numbering
        if counted and "count" not in given:
            raise InputError(
                f"Column {title!r} looks like a number of units. Name it as count=, "
                "or say count=1 if each row is one unit."
            )


def _without_plus(entries: Sequence[Any]) -> tuple[Sequence[Any], np.ndarray]:
    """Split "150+" into a time and the fact that the unit survived it."""
    if isinstance(entries, np.ndarray) and entries.dtype != object:
        return entries, np.zeros(len(entries), bool)
    plus = [isinstance(item, str) and item.rstrip().endswith("+") for item in entries]
    times = [item.rstrip()[:-1] if cut else item for item, cut in zip(entries, plus, strict=True)]
    return times, np.array(plus, bool)


def life_arguments(
    cells: Cells,
    name_row: Callable[[int], str],
    named: Roles,
    decimal: str | None,
    trust_points: bool,
) -> dict[str, Any]:
    """`group` is left as the labels that the cells hold."""
    roles = _with_defaults(cells, vars(named))
    stresses = _stress_columns(roles.get("stress"))
    numeric = {
        role: roles[role]
        for role in ("time", "lower", "upper", "count", "weight")
        if isinstance(roles.get(role), str)
    }
    entries = {name: _column(cells, name) for name in [*numeric.values(), *stresses.values()]}
    first = numeric.get("time") or numeric["lower"]
    entries[first], survived = _without_plus(entries[first])
    values = parse_columns(entries, name_row, decimal, trust_points)
    given = roles | {role: values[name] for role, name in numeric.items()}

    status = roles.get("failed", roles.get("censored"))
    flags = ~survived
    if isinstance(status, str):
        flags = failure_flags(_column(cells, status), name_row, censored="censored" in roles)
    elif status is not None:
        flags = np.full(len(survived), bool(status) != ("censored" in roles))
    agree = ~(flags & survived)
    verify([(agree, lambda i: f"The time in {name_row(i)} has a +, but its status is failed.")])

    arguments: dict[str, Any] = {"count": given.get("count"), "weight": given.get("weight")}
    if "time" in roles:
        arguments |= {"time": given["time"], "failed": flags}
    else:
        arguments |= _bounds(given["lower"], given["upper"], flags, name_row)
        closed = ~flags | (arguments["upper"] < np.inf) | (status is None)
        verify([(closed, lambda i: f"The failure in {name_row(i)} needs an upper bound.")])
    stress = roles.get("stress")
    if stresses:
        levels = {key: values[name] for key, name in stresses.items()}
        stress = levels.get(None, levels)
    if "group" in roles:
        arguments["group"] = _column(cells, roles["group"])
    return arguments | {"stress": stress}


def _bounds(
    lower: np.ndarray, upper: np.ndarray, failed: np.ndarray, name_row: Callable[[int], str]
) -> dict[str, np.ndarray]:
    """A blank lower bound is 0 and a blank upper bound is inf, unless both are blank."""
    agree = failed | ~(upper < np.inf) | (upper == lower)
    verify([(agree, lambda i: f"The survivor in {name_row(i)} has an upper bound on its life.")])
    return {
        "time": np.where(np.isnan(lower) & (upper < np.inf), 0.0, lower),
        "upper": np.where(np.isnan(upper) | ~failed, np.inf, upper),
    }


def group_indices(
    labels: Sequence[Any], listed: Iterable[Any] | None, name_row: Callable[[int], str]
) -> np.ndarray:
    """Each label's place among the `listed` ones; without those, among all in order."""

    def word(label: Any) -> str:
        return folded(label).removesuffix(".0")

    words = [word(label) for label in labels]
    known = sorted(set(words), key=lambda text: (len(text), text))
    known = known if listed is None else [word(label) for label in listed]
    position = {text: index for index, text in enumerate(known)}
    index = np.array([position.get(text, -1) for text in words])
    options = ", ".join(known[:20])
    verify([(index >= 0, lambda i: f"Group {words[i]!r} in {name_row(i)} is none of {options}.")])
    return index

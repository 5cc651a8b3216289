"""What a user's function reads from outside itself, as part of the key to its compiled code.

JAX keys compiled code on the function alone. In a notebook, a criterion that reads a global would
then keep that global's first value, without a word.
"""

import dataclasses
import dis
import functools
from collections.abc import Hashable
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np

_MUTATORS = {"add", "append", "clear", "extend", "insert", "pop", "setdefault", "update"}
_SMALL = 256


class _Names(NamedTuple):
    globals_read: frozenset[str]
    written: frozenset[str]
    mutates: bool


class _Same:
    """Equal only for the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType) -> _Names:
    steps = list(dis.get_instructions(code))
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    mutates = any(step.opname == "STORE_SUBSCR" for step in steps)
    return _Names(
        frozenset(read.union(*(names.globals_read for names in inner))),
        frozenset(written.union(*(names.written for names in inner))),
        mutates or bool(_MUTATORS & set(code.co_names)) or any(names.mutates for names in inner),
    )


def _inputs(function: FunctionType) -> dict[str, Any]:
    """The globals and enclosing variables that it reads, but does not itself assign."""
    names, scope = _names(function.__code__), function.__globals__
    found = {name: scope[name] for name in sorted(names.globals_read) if name in scope}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:
            continue
    return {name: value for name, value in found.items() if name not in names.written}


def surroundings(function: Any) -> Hashable:
    """A value that changes when something that the function reads does.

    It follows helpers of the same module, and looks inside small containers unless the function
    may be the one that changes them. An object changed through its attributes goes unnoticed.
    """
    seen: set[int] = set()

    def state(value: Any, scope: Any, inside: bool) -> Hashable:
        if isinstance(value, int | float | str | np.number | None):
            return repr(value)
        if id(value) in seen:
            return _Same(value)
        seen.add(id(value))
        parts: Any = ()
        if isinstance(value, FunctionType) and (scope is None or value.__globals__ is scope):
            scope, inside = value.__globals__, not _names(value.__code__).mutates
            parts = _inputs(value).values()
        elif isinstance(value, functools.partial):
            parts = [value.func, *value.args, *value.keywords.values()]
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            held = [getattr(value, field.name) for field in dataclasses.fields(value)]
            parts = [part for part in held if callable(part) or dataclasses.is_dataclass(part)]
        elif inside and isinstance(value, np.ndarray) and value.size <= _SMALL:
            return value.shape, value.dtype, value.tobytes()
        elif inside and isinstance(value, list | tuple | dict) and len(value) <= _SMALL:
            items = [*value, *value.values()] if isinstance(value, dict) else value
            return type(value), tuple(state(item, scope, inside) for item in items)
        return _Same(value), tuple(state(part, scope, inside) for part in parts)

    whole: Any = state(function, None, True)
    return whole[1]

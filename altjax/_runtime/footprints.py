"""What the traced program of one row tells about how to sweep it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import jaxprs_in_params


class _Footprint(NamedTuple):
    """A program's largest array; its operations and their elements, all and in loops; its depth."""

    largest: int
    work: np.ndarray
    looping: np.ndarray
    depth: int


def _footprint(jaxpr: Any) -> _Footprint:
    largest, work, looping, depth = 1, np.zeros(2), np.zeros(2), 0
    for equation in jaxpr.eqns:
        sizes = [getattr(variable.aval, "size", 1) for variable in equation.outvars]
        largest, work = max([largest, *sizes]), work + np.array([1, sum(sizes)])
        looped = equation.primitive.name == "while"
        for part in map(_footprint, jaxprs_in_params(equation.params)):
            largest, work = max(largest, part.largest), work + part.work
            looping = looping + (part.work if looped else part.looping)
            depth = max(depth, part.depth + looped)
    return _Footprint(largest, work, looping, depth)


def best_width(jaxpr: Any, platform: str) -> int:
    """Rows to vectorise over.

    Vectorised rows wait for the slowest in every loop. A GPU has lanes to spare for that. A CPU
    gains only while a turn of a loop is too little work to hide its overhead: a short one, or a
    very long run of small operations, each of which must be dispatched.
    """
    largest, _, (operations, elements), depth = _footprint(jaxpr)
    if platform != "cpu":
        return int(np.clip(2**24 // largest, 1, 4096))
    if depth > 1:
        return 4 if operations > 3000 and elements < 128 * operations else 1
    return int(np.clip(min(2**13 // largest, 2**17 // (elements + 1)), 1, 256))


def _names(jaxpr: Any) -> Iterator[str]:
    """Of the dtypes of all its values."""
    for equation in jaxpr.eqns:
        yield from (str(getattr(atom.aval, "dtype", "")) for atom in equation.invars)
        for inner in jaxprs_in_params(equation.params):
            yield from _names(inner)


def draws_by_batch(jaxpr: Any) -> bool:
    """Whether it uses XLA's own generator, which under `vmap` draws all rows from one key."""
    return any(name in ("key<rbg>", "key<urbg>") for name in _names(jaxpr))

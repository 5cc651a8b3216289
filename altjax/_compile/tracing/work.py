"""A rough measure of the arithmetic in a function, read from its traced program."""

import math
from collections.abc import Callable

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

from altjax._compile.tracing.jaxprs import inner_jaxprs, split
from altjax._core.types import PyTree

# A loop of unknown length counts as so many passes, which is a guess at a root search.
_PASSES = 30
# These only move or choose numbers, and a compiler removes most of them.
_MOVES = {"broadcast_in_dim", "convert_element_type", "reshape", "select_n", "slice", "squeeze"}
_MOVES |= {"stop_gradient", "transpose"}


def work_of(function: Callable[..., PyTree], *args: PyTree) -> int:
    """Return how many numbers one call computes, intermediate ones included."""
    return _work(jax.make_jaxpr(function)(*args))


def _work(traced: Jaxpr | ClosedJaxpr) -> int:
    total = 0
    for equation in split(traced)[0].eqns:
        name = equation.primitive.name
        if inner := [*inner_jaxprs(tuple(equation.params.values()))]:
            passes = _PASSES if name == "while" else equation.params.get("length", 1)
            total += passes * sum(map(_work, inner))
        elif name not in _MOVES:
            total += sum(math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
    return total

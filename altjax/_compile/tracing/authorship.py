"""Which equations of a program are a user's, and so must be computed as plain JAX computes them.

A user's equations are bound under a `jax.named_scope`, which JAX keeps through its transformations.
The scope covers everything within such an equation, down to the next call of a jitted function of
altjax's. Within that, a user's function has its scope again. Under `searching`, only a user's
arithmetic that leads to a jump is kept exact.
"""

import enum
from collections.abc import Sequence
from contextlib import AbstractContextManager

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from altjax._compile.tracing.jaxprs import CALLS, is_altjax, is_inexact, with_inner


class Author(enum.Enum):
    """Whose arithmetic an equation is. A user's values are also the names of the scopes."""

    ALTJAX = "altjax"
    USER = "user_arithmetic"
    USER_THRESHOLD = "user_threshold"
    """A user's arithmetic that leads to a jump, where the last digit may decide the result."""
    SEARCH = "search_arithmetic"
    """Anyone's arithmetic that only chooses a point, and leads to no jump."""


_JUMPS = {"ceil", "floor", "rem", "round", "sign", "sort"}


def author_of(equation: JaxprEqn, outer: Author) -> Author:
    """Return the author of an equation and of the jaxprs in it, given that of its own jaxpr."""
    name, scopes = equation.primitive.name, str(equation.source_info.name_stack)
    in_search = outer is Author.SEARCH or Author.SEARCH.value in scopes
    if name == "jit" and is_altjax(equation.params[CALLS[name]]):
        return Author.SEARCH if in_search else Author.ALTJAX
    if outer is Author.USER_THRESHOLD or Author.USER_THRESHOLD.value in scopes:
        return Author.USER_THRESHOLD
    if in_search:
        return Author.SEARCH
    return Author.USER if Author.USER.value in scopes else outer


def searching() -> AbstractContextManager[None]:
    """Return a scope for work that only chooses a point, so that its last digits do not matter."""
    return jax.named_scope(Author.SEARCH.value)


def authors(jaxpr: Jaxpr) -> Sequence[Author]:
    """Return the scope for each equation of a user's jaxpr."""
    scopes, decisive = [], set[Var]()
    for equation in reversed(jaxpr.eqns):
        leads_to_jump = not decisive.isdisjoint(equation.outvars) or _holds_jump(equation)
        if leads_to_jump:
            decisive.update(atom for atom in equation.invars if not isinstance(atom, Literal))
        scopes.append(Author.USER_THRESHOLD if leads_to_jump else Author.USER)
    return scopes[::-1]


def _holds_jump(equation: JaxprEqn) -> bool:
    return author_of(equation, Author.USER) is not Author.ALTJAX and any(
        map(_is_jump, with_inner(equation))
    )


def _is_jump(equation: JaxprEqn) -> bool:
    """Whether it rounds floats, or makes truth values or integers of them.

    `x != x` only tests for NaN, as `logaddexp` does.
    """
    operands = equation.invars
    if not any(is_inexact(atom.aval) for atom in operands):
        return False
    if len(operands) == 2 and operands[0] is operands[1]:
        return False
    discrete = not all(is_inexact(variable.aval) for variable in equation.outvars)
    return discrete or equation.primitive.name in _JUMPS

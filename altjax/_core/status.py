"""How a computation ends: a status for compiled code, an error for concrete calls."""

import enum
import inspect
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.sharding import varying_axes
from altjax._core.types import AnyArray, PyTree


class InputError(ValueError):
    """The input is wrong. The message names the cause and the cure."""


class SolveError(RuntimeError):
    """The problem was not solved. The message names the cause and the cure."""


class NoAnswerError(InputError, SolveError):
    """Well-formed input that admits no answer, so a handler of either kind catches it."""


class Status(enum.IntEnum):
    """How a fit, an estimate or a search for a plan ended. Anything but `SUCCESS` comes with NaN.

    A batched result holds an array of these codes; `Status(code).message` explains one.
    """

    SUCCESS = 0
    INVALID_INPUT = 1
    NOT_IDENTIFIABLE = 2
    NO_FINITE_ESTIMATE = 3
    NOT_REGULAR = 4
    INFEASIBLE = 5
    NOT_CONVERGED = 6
    INVALID_MODEL = 7
    INACCURATE = 8

    @property
    def message(self) -> str:
        """The cause and the cure."""
        return _ADVICE[self]

    def __str__(self) -> str:
        return self.name


_ADVICE = {
    Status.SUCCESS: "Solved.",
    Status.INVALID_INPUT: (
        "An input is missing, not finite or out of range. Repeat this one call outside jit, vmap "
        "and sweep to be told which."
    ),
    Status.NOT_IDENTIFIABLE: (
        "The information is singular: the test cannot estimate what is asked. Use more stress "
        "levels that see failures, or hold a parameter with fixed=."
    ),
    Status.NO_FINITE_ESTIMATE: (
        "There is no finite estimate: the likelihood keeps rising as a parameter runs off. "
        "Get failures at more stress levels, or hold a parameter with fixed=."
    ),
    Status.NOT_REGULAR: (
        "The likelihood is not regular: units reach the end of a support that moves with the "
        "parameters, so standard errors and information do not exist. Censor every group while "
        "some of its units survive. A threshold is such an end under a shape of 2 or less: then "
        "leave it out, or record failures by interval."
    ),
    Status.INVALID_MODEL: (
        "Your model is no distribution of life here. Its log survival must be at most 0, must not "
        "jump when stress changes, and must agree with its density. Check that it returns a log, "
        "and use profile.integrate for the exposure under changing stress."
    ),
    Status.INACCURATE: (
        "The information could not be integrated accurately. Under jit, vmap or sweep, pass "
        "adaptive=True. If that fails too, the model has a jump that moves with its parameters, a "
        "density that disagrees with its survival, a jump along a ramp or within a duty cycle, or "
        "a threshold under a shape near 2. Smooth a jump, or begin a new segment of the profile "
        "there. Failures that are recorded by interval need no such integral."
    ),
    Status.INFEASIBLE: "The constraints cannot be met. Relax them or widen the template.",
    Status.NOT_CONVERGED: (
        "The solver did not converge. Check that the model and the criterion are smooth and "
        "finite, and give a start or narrower bounds."
    ),
}

Check = tuple[AnyArray, str | Callable[[int], str]]
"""A condition on every element, and a message, or a function of the first index that fails."""


def is_traced(tree: PyTree) -> bool:
    """Return whether any number in the pytree is known only when compiled code runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def finite(value: AnyArray) -> AnyArray:
    """Like `isfinite`, but NumPy input stays NumPy, so that a check of it compiles nothing."""
    return np.isfinite(value) if isinstance(value, np.ndarray) else abs(value) < np.inf


def first_problem(checks: Iterable[Check]) -> str | None:
    """Return the message of the first concrete check that fails."""
    for ok, message in checks:
        if ok is True or ok is np.True_:  # the usual case, and far quicker to tell
            continue
        if not is_traced(ok) and not np.asarray(ok).all():
            return message if isinstance(message, str) else message(int(np.argmin(np.asarray(ok))))
    return None


def verify(checks: Iterable[Check]) -> None:
    """Raise for the first concrete check that fails. Traced ones are left to `holds`."""
    if (problem := first_problem(checks)) is not None:
        raise InputError(problem)


def holds(checks: Iterable[Check]) -> Array:
    """Return whether every check passes, as a value that compiled code can use."""
    result = jnp.array(True)
    for ok, _ in checks:
        result &= jnp.all(ok)
    return result


def first_status(*cases: tuple[AnyArray, int | AnyArray]) -> Array:
    """Return the status paired with the first true condition, else `SUCCESS`."""
    code = jnp.int32(Status.SUCCESS)
    for condition, status in reversed(cases):
        code = jnp.where(condition, jnp.int32(status), code)
    return code


def has_failed(code: AnyArray) -> bool:
    """Return whether a status is concrete and is not `SUCCESS`."""
    return not is_traced(code) and bool(np.any(np.asarray(code)))


def is_inaccurate(code: AnyArray) -> bool:
    """Return whether a status is concrete, and says that adaptive quadrature is needed."""
    return not is_traced(code) and bool(np.any(np.asarray(code) == Status.INACCURATE))


def fail(code: AnyArray, message: str | None = None) -> NoReturn:
    """Raise the error that belongs to a concrete status."""
    codes = np.ravel(code)
    status = Status(int(codes[np.flatnonzero(codes)[0]]))
    kinds: dict[Status, type[Exception]]
    kinds = dict.fromkeys((Status.NOT_CONVERGED, Status.INACCURATE), SolveError)
    kinds |= dict.fromkeys((Status.INVALID_INPUT, Status.INVALID_MODEL), InputError)
    raise kinds.get(status, NoAnswerError)(message or status.message)


def warn(message: str) -> None:
    """Issue a warning that points at the first caller outside altjax and JAX."""
    packages = str(Path(__file__).parents[1]), str(Path(jax.__file__).parent)
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(packages):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def nan_unless(ok: AnyArray, tree: PyTree) -> PyTree:
    """Return the pytree with every float replaced by NaN where `ok` is false."""
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan) if is_float(leaf) else leaf, tree)


def gated(ok: AnyArray, tree: PyTree) -> PyTree:
    """Return the same values, with derivatives cut where `ok` is false.

    Masking an output is not enough in reverse mode, where zero times NaN still reaches the input
    and from there every other member of a batch that shares it.
    """

    def gate(leaf: AnyArray) -> AnyArray:
        # Inside shard_map, a number that all devices share must stay shared.
        fits = is_float(leaf) and varying_axes(ok) <= varying_axes(leaf)
        return jnp.where(ok, leaf, jax.lax.stop_gradient(leaf)) if fits else leaf

    return jax.tree.map(gate, tree)


def is_float(leaf: object) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)

"""A function as a traced program: a structure, which keys compiled code, and its numbers.

Whatever the function read while it was traced is in one or the other, so the pair is never stale.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from altjax._compile.tracing.authorship import authors
from altjax._compile.tracing.branches import guarded, has_branches
from altjax._compile.tracing.control_flow import Flow, flow_of
from altjax._compile.tracing.jaxprs import (
    bind,
    in_library,
    interpreted,
    is_inexact,
    on_host,
    split,
    typed,
)
from altjax._core.kernels import masked
from altjax._core.status import is_traced
from altjax._core.types import PyTree

Run = Callable[..., list[Array]]
"""A function of a list of numbers and then of flat arguments, with flat results."""

_RULES = ("custom_jvp_call", "custom_vjp_call")
# The Hessian of an optimum takes four derivatives of a model.
_DEEPEST_RULE = 4


class Structure:
    """The operations of a program without its numbers, as nested parts that are hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self._hash = parts, hash(parts)
        self.digest: str | None = None
        """The cache on disk keeps its fingerprint here."""

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Structure) and (self._hash, self.parts) == (other._hash, other.parts)
        )


class Program(NamedTuple):
    """`run(numbers, *leaves of the arguments)` gives the leaves of `outputs`, a tree of shapes."""

    structure: Structure
    run: Run
    outputs: PyTree


def trace(
    function: Callable[..., PyTree], *shapes: PyTree, guard: bool = False
) -> tuple[Program, list[Any]]:
    """Return the program of a user's function of pytrees, and the numbers that it needs.

    The numbers are the literals and the arrays that the function used, which may themselves be
    traced. With `guard`, its unused branches cannot spoil a derivative.
    """
    # JAX remembers a trace by the function's identity, which the lambda hides.
    traced, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)
    numbers: list[Any] = []
    return Program(*_opened(traced, numbers, guard), outputs), numbers


def _opened(
    traced: ClosedJaxpr, numbers: list[Any], guard: bool, inlined: bool = False
) -> tuple[Structure, Run]:
    """Move the literals and constants of a jaxpr to the end of `numbers`.

    A jaxpr that is `inlined` in another is guarded as a part of that one.
    """
    jaxpr = split(traced)[0]
    hoisted: list[tuple[int, int, Any]] = []
    counter, first_number = itertools.count(len(jaxpr.invars)), len(numbers)
    keys, steps, products = [], [], _mask_products(traced, guard) | _base_changes(jaxpr)

    def hoist(value: Any, aval: Any) -> int:
        numbers.append(value if isinstance(value, jax.Array) else np.asarray(value, aval.dtype))
        hoisted.append((place := next(counter), len(numbers) - 1, aval))
        return place

    def record(equation: JaxprEqn, inputs: list[int]) -> list[int]:
        key, apply = products.get(equation) or _step(equation, numbers, guard)
        outputs = [next(counter) for _ in equation.outvars]
        steps.append((apply, inputs, outputs))
        keys.append((key, tuple(inputs)))
        return outputs

    results = tuple(interpreted(traced, range(len(jaxpr.invars)), hoist, record))
    traced_numbers = [
        index
        for index in range(first_number, len(numbers))
        if isinstance(numbers[index], jax.core.Tracer)
    ]

    def evaluate(numbers: Sequence[Any], arguments: Sequence[Array]) -> list[Array]:
        values = dict(enumerate(arguments))
        values |= {place: typed(numbers[index], aval) for place, index, aval in hoisted}
        for (apply, inputs, outputs), author in zip(steps, authors(jaxpr), strict=True):
            with jax.named_scope(author.value):
                arrays = apply(numbers, *(values[place] for place in inputs))
            values.update(zip(outputs, arrays, strict=True))
        return [values[place] for place in results]

    def run(numbers: Sequence[Any], *arguments: Array) -> list[Array]:
        def of_variables(*variables: Array) -> list[Array]:
            changed = dict(enumerate(numbers)) | dict(zip(traced_numbers, variables, strict=False))
            return evaluate([*changed.values()], variables[len(traced_numbers) :])

        if guard and not inlined and has_branches(jaxpr):
            return guarded(of_variables, [*(numbers[i] for i in traced_numbers), *arguments])
        return evaluate(numbers, arguments)

    given = tuple(variable.aval for variable in jaxpr.invars)
    return Structure(given, tuple(hoisted), tuple(keys), results), run


def _mask_products(traced: ClosedJaxpr, guard: bool) -> dict[JaxprEqn, tuple[Hashable, Run]]:
    """Return a step for each product of which one factor is a truth value turned into a float.

    XLA makes a selection of such a product, so a mask that is off hides NaN and inf. It does not if
    the mask is broadcast, or is a constant. Batching changes shapes, and hoisting hides constants,
    so the matter is settled here, once for every backend. A guarded function hides NaN behind a
    constant mask too, since altjax passes `failed` to a likelihood as a constant.
    """
    jaxpr, constants = split(traced)
    closed_over = zip(jaxpr.constvars, constants, strict=True)
    varying = {*jaxpr.invars, *(variable for variable, value in closed_over if is_traced(value))}
    masks, steps = set[Var](), dict[JaxprEqn, tuple[Hashable, Run]]()
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list[Any](equation.invars)
        if any(not isinstance(atom, Literal) and atom in varying for atom in operands):
            varying.update(equation.outvars)
        if name == "convert_element_type" and operands[0].aval.dtype == bool:
            masks.update(variable for variable in equation.outvars if is_inexact(variable.aval))
        for place, atom in enumerate(operands if name == "mul" else ()):
            if not isinstance(atom, Literal) and atom in masks:
                fits = atom.aval.shape == getattr(equation.outvars[0].aval, "shape", None)
                hides = fits and (guard or atom in varying)
                if hides or equation not in steps:
                    product = functools.partial(_mask_product, equation, place, hides)
                    steps[equation] = ("mask", place, hides), product
    return steps


def _mask_product(
    equation: JaxprEqn, place: int, hides: bool, _: object, *operands: Array
) -> list[Array]:
    if not hides:
        return bind(equation, jax.lax.optimization_barrier(operands))
    return [masked(operands[place] != 0, operands[1 - place])]


def _base_changes(jaxpr: Jaxpr) -> dict[JaxprEqn, tuple[Hashable, Run]]:
    """Return a step for each division by the log of a literal, as in some releases' `jnp.log2`.

    XLA multiplies by the reciprocal there, even in an eager call. It would not once the literal is
    hoisted, and `floor(log2(8.0))` would change.
    """
    logs = {
        equation.outvars[0]
        for equation in jaxpr.eqns
        if equation.primitive.name == "log" and isinstance(equation.invars[0], Literal)
    }
    return {
        equation: ("reciprocal", lambda _, x, y: [x * (1 / y)])
        for equation in jaxpr.eqns
        if equation.primitive.name == "div" and any(equation.invars[1] is log for log in logs)
    }


def _step(equation: JaxprEqn, numbers: list[Any], guard: bool) -> tuple[Hashable, Run]:
    """Return an equation's key, and a function that applies it.

    Control flow and users' own jitted helpers are opened too. Library code stays whole.
    """
    name, params = equation.primitive.name, equation.params
    opened = functools.partial(_opened, numbers=numbers, guard=guard)
    if name == "jit" and not in_library(params["jaxpr"]):
        return opened(params["jaxpr"], inlined=True)
    if guard and params.get("name") == "_where" and isinstance(equation.invars[0], Literal):
        taken = 1 if equation.invars[0].val else 2
        aval = equation.outvars[0].aval
        return ("where", taken, aval), functools.partial(_known_branch, taken, aval)
    if (flow := flow_of(equation)) and params.get("branches_platforms") is None:
        keys, bodies = zip(*(opened(body) for body, _ in flow.bodies), strict=True)
        form = flow.passed.start, flow.carried, flow.batched, *flow.options.values()
        return (name, keys, form), functools.partial(_run_flow, flow, bodies)
    return _equation_key(equation, ()), lambda _, *operands: bind(equation, operands)


def _known_branch(taken: int, aval: Any, _: object, *operands: Array) -> list[Array]:
    """Return the result of a `where` on a constant, whose other branch is then dead code."""
    return [jnp.broadcast_to(jnp.asarray(operands[taken], aval.dtype), aval.shape)]


def _run_flow(
    flow: Flow, bodies: Sequence[Run], numbers: Sequence[Any], *operands: Array
) -> list[Array]:
    return flow.run([functools.partial(body, numbers) for body in bodies], *operands)


_WHOLE: weakref.WeakKeyDictionary[Jaxpr | ClosedJaxpr, Structure] = weakref.WeakKeyDictionary()


def _whole(traced: Jaxpr | ClosedJaxpr, within: tuple[Structure, ...]) -> Structure:
    """Return the structure of a jaxpr that is not opened, its numbers included."""
    if not within and traced in _WHOLE:
        return _WHOLE[traced]
    jaxpr, constants = split(traced)
    given = [*jaxpr.constvars, *jaxpr.invars]
    places: dict[Any, Any] = {variable: place for place, variable in enumerate(given)}

    def named(atoms: Sequence[Any]) -> tuple[Hashable, ...]:
        return tuple(
            (atom.aval, _contents(atom.val)) if isinstance(atom, Literal) else places[atom]
            for atom in atoms
        )

    keys = []
    for line, equation in enumerate(jaxpr.eqns):
        keys.append((_equation_key(equation, within), named(equation.invars)))
        places |= {variable: (line, place) for place, variable in enumerate(equation.outvars)}
    avals = tuple(variable.aval for variable in given)
    structure = Structure(
        avals, tuple(map(_contents, constants)), tuple(keys), named(jaxpr.outvars)
    )
    if not within:
        _WHOLE[traced] = structure
    return structure


def _contents(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    array = on_host(value)
    return array.shape, array.dtype, array.tobytes()


def _equation_key(equation: JaxprEqn, within: tuple[Structure, ...]) -> Hashable:
    def key(value: Any) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return _whole(value, within)
        if isinstance(value, tuple | list):
            return tuple(map(key, value))
        if isinstance(value, np.ndarray | jax.Array):
            return _contents(value)
        try:
            hash(value)
        except TypeError:
            return object()
        return value

    if equation.primitive.name in _RULES:
        return _rule_key(equation, within)
    if equation.primitive.name.startswith("call_hi_primitive"):
        value = _basic(lambda *operands: bind(equation, operands), equation)
        return _whole(value, within), _derivative_key(equation, within)
    return equation.primitive, *((name, key(value)) for name, value in equation.params.items())


def _basic(function: Callable[..., PyTree], equation: JaxprEqn) -> ClosedJaxpr:
    """Trace a function of an equation's operands, with high-level primitives expanded.

    Recent releases of JAX have such primitives for `custom_root`, `searchsorted` and more. They are
    Python objects, of which only the expansion can be compared or described.
    """
    traced = jax.jit(function).trace(*(atom.aval for atom in equation.invars))
    return getattr(traced, "lojax", traced).jaxpr


def _rule_key(equation: JaxprEqn, within: tuple[Structure, ...]) -> Hashable:
    """Return the key of a function with a derivative rule.

    `within` holds the functions whose rules led here, since most rules call their own function.
    """
    params = equation.params
    value, rule = _whole(params["call_jaxpr"], within), params.get("jvp_jaxpr_fun")
    if rule is not None and in_library(rule) and in_library(params["call_jaxpr"]):
        return value, rule.debug_info.func_src_info
    if value in within or len(within) >= _DEEPEST_RULE:
        return value
    return value, _derivative_key(equation, (*within, value))


def _derivative_key(equation: JaxprEqn, within: tuple[Structure, ...]) -> Hashable:
    """Return the structure of an equation's derivative, which JAX traces only on demand."""
    fixed = equation.params.get("num_consts", 0)
    moving = [i for i, atom in enumerate(equation.invars) if i >= fixed and is_inexact(atom.aval)]

    def derivative(*operands: Array) -> PyTree:
        def function(*moved: Array) -> list[Array]:
            given = dict(enumerate(operands)) | dict(zip(moving, moved, strict=True))
            return [result for result in bind(equation, [*given.values()]) if is_inexact(result)]

        point = [operands[i] for i in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, point, point)
        results, pull_back = jax.vjp(function, *point)
        return pull_back(results)

    try:
        traced = _basic(derivative, equation)
    except Exception as problem:  # a rule that fails matters only to a caller that needs it
        return type(problem).__name__
    return _whole(traced, within)

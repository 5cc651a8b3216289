"""A jaxpr as one graph: calls inlined, repeated steps shared, and invariants taken out of loops."""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from altjax._compile.cpu_tuning.elementary import VECTORISED, power
from altjax._compile.cpu_tuning.graph import Block, Node, Value
from altjax._compile.tracing.authorship import Author
from altjax._compile.tracing.control_flow import Flow, flow_of
from altjax._compile.tracing.inlining import Inliner
from altjax._compile.tracing.jaxprs import is_inexact

# A product of matrices is taken lane by lane if one of them has at most so many entries.
_THIN = 2**14


class _Impure(Exception):
    """A graph keeps no order of effects."""


def flattened(traced: ClosedJaxpr, platform: str, author: Author) -> Block | None:
    """Return the graph of a jaxpr, or None if it has effects or values that are not plain arrays.

    Only altjax's own arithmetic may round otherwise than XLA's would: a user who makes an integer
    of `10.0 ** x` needs that exact.
    """
    try:
        return _pruned(_Builder(platform, author).block(traced, [], sealed=True), set())
    except _Impure:
        return None


def _pruned(block: Block, used: set[Value]) -> Block:
    used.update(block.results)
    kept = []
    for node in reversed(block.nodes):
        if not used.isdisjoint(node.outputs):
            node.blocks = [_pruned(inner, used) for inner in node.blocks]
            used.update(node.inputs)
            kept.append(node)
    return Block(block.arguments, kept[::-1], block.results)


def _is_mask(value: Value, shape: tuple[int, ...]) -> bool:
    """Whether a value is a float of this shape that was converted from a truth value."""
    node = value.node
    converted = node and node.name == "convert_element_type" and node.inputs[0].aval.dtype == bool
    return bool(converted) and is_inexact(value.aval) and value.aval.shape == shape


def _masked(mask: Array, other: Array) -> Array:
    """XLA makes this selection of a product with a mask, but lanes and barriers would hinder it."""
    return jnp.where(mask != 0, other, 0)


def _is_thin(equation: JaxprEqn) -> bool:
    """Whether a matrix product has a factor so small that a library would gain nothing."""
    batch = equation.params["dimension_numbers"][1][0]
    left, right = (atom.aval for atom in list[Any](equation.invars))
    matrices = math.prod(left.shape[axis] for axis in batch)
    return min(left.size, right.size) <= _THIN * matrices


def _comparison(value: Value, extreme: Value) -> tuple[Callable[..., Array], list[Value]] | None:
    """Write `a == min(a, b)`, which derivatives ask, as `a <= b`: kernels may round `a` apart."""
    node = extreme.node
    if node is None or node.name not in ("max", "min") or value not in node.inputs:
        return None
    other = node.inputs[node.inputs[0] is value]
    return operator.le if node.name == "min" else operator.ge, [value, other]


class _Builder(Inliner[Value]):
    def __init__(self, platform: str, author: Author) -> None:
        super().__init__(platform, author)
        self._constants: dict[Hashable, Value] = {}

    def block(self, traced: ClosedJaxpr, given: list[Value], sealed: bool) -> Block:
        """Return the block of a jaxpr whose first arguments are `given` outside it."""
        arguments = [Value(aval, len(self.scopes)) for aval in traced.in_avals[len(given) :]]
        self._open_scope(sealed)
        results = self._inlined(traced, given + arguments)
        return Block(arguments, self.scopes.pop().steps, results)

    def _constant(self, value: Any, aval: ShapedArray) -> Value:
        if isinstance(value, jax.Array) or aval.dtype == jax.dtypes.float0:
            return Value(aval, 0, value)
        array = np.asarray(value, aval.dtype)
        key = array.dtype, array.shape, array.tobytes()
        return self._constants.setdefault(key, Value(aval, 0, array))

    def _as(self, function: Callable[..., Any], inputs: list[Value]) -> list[Value]:
        return self._inlined(jax.make_jaxpr(function)(*(value.aval for value in inputs)), inputs)

    def _equation(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        if equation.effects or not all(isinstance(v.aval, ShapedArray) for v in equation.outvars):
            raise _Impure
        return super()._equation(equation, inputs)

    def _outputs(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        avals: list[Any] = [atom.aval for atom in equation.outvars]
        if name == "cond" and (index := inputs[0].constant) is not None:
            return self._inlined(params["branches"][int(index)], inputs[1:])
        if (flow := flow_of(equation)) and params.get("branches_platforms") is None:
            return self._flow(equation, flow, inputs, avals)
        if name == "convert_element_type" and inputs[0].aval.dtype == avals[0].dtype:
            return inputs
        if name == "optimization_barrier":
            return [self._shared(equation, [value], [value.aval])[0] for value in inputs]
        for pair in (inputs, inputs[::-1]) if name == "mul" else ():
            if _is_mask(pair[0], avals[0].shape) and avals[0].dtype == pair[0].aval.dtype:
                return self._as(_masked, pair)
        if name == "eq" and (comparison := _comparison(*inputs)):
            return self._as(*comparison)
        loose = self._author in (Author.ALTJAX, Author.SEARCH)
        loose &= all(v.aval.dtype == np.float64 for v in inputs)
        if name == "log" and loose and (maker := inputs[0].node) and maker.name == "exp":
            return maker.inputs
        loose &= self._cpu
        if name == "pow" and loose and avals[0].size > 1:
            return self._as(power, inputs)
        replaceable = name in VECTORISED or (name == "dot_general" and _is_thin(equation))
        return self._shared(equation, inputs, avals, loose and replaceable)

    def _flow(
        self, equation: JaxprEqn, flow: Flow, inputs: list[Value], avals: Sequence[ShapedArray]
    ) -> list[Value]:
        if flow.batched:  # it is traced again, as a loop whose test is a truth value
            functions = [jaxpr_as_fun(body) for body, _ in flow.bodies]
            return self._as(functools.partial(flow.run, functions), inputs)
        sealed = flow.name == "cond"
        blocks = [self.block(body, inputs[fixed], sealed) for body, fixed in flow.bodies]
        node = Node(equation, inputs[flow.passed], [], blocks, flow=flow)
        return self._added(node, avals, len(self.scopes) - 1)

    def _shared(
        self,
        equation: JaxprEqn,
        inputs: list[Value],
        avals: Sequence[ShapedArray],
        loose: bool = False,
    ) -> list[Value]:
        key: Any = equation.primitive, loose, *equation.params.items(), *inputs
        try:
            hash(key)
        except TypeError:
            key = object()
        depth = max([self.scopes[-1].floor, *(value.depth for value in inputs)])
        for scope in self.scopes:
            if key in scope.known:
                return scope.known[key]
        results = self._added(Node(equation, inputs, [], [], loose), avals, depth)
        return self.scopes[depth].known.setdefault(key, results)

    def _added(self, node: Node, avals: Sequence[ShapedArray], depth: int) -> list[Value]:
        node.outputs = [Value(aval, depth, node=node) for aval in avals]
        self.scopes[depth].steps.append(node)
        return node.outputs

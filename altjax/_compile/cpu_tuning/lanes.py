"""Many rows at once, on the last axis: which values differ by row, and how primitives take them.

An array has that axis, its lanes, if it has one more than its aval. `jax.vmap` would move it to the
front, where a vector unit gains nothing on the small arrays of one row.
"""

from collections.abc import Sequence

import jax
from jax import Array, lax

from altjax._compile.cpu_tuning.graph import Block, Node, Value
from altjax._compile.cpu_tuning.sums import JOINS
from altjax._compile.tracing.jaxprs import bind

ELEMENTWISE = frozenset(
    """abs add add_any and asinh ceil clamp convert_element_type div eq erf erfc exp expm1 floor ge
    gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt
    select_n sign sqrt square sub tanh xor""".split()  # noqa: SIM905
)
# These broadcast no operand by themselves.
_SAME_SHAPES = {"add_any", "clamp", "select_n"}
# Their parameters name axes from the front, and leave any further one alone.
_BY_AXIS = {
    *JOINS,
    "argmax",
    "argmin",
    "concatenate",
    "rev",
    "split",
    "squeeze",
    "stack",
    "unstack",
}


def varying(block: Block, by_row: set[Value]) -> set[Value]:
    """Return `by_row`, with every value added that depends on those in it."""
    for node in block.nodes:
        if by_row.isdisjoint(node.reads):
            continue
        by_row.update(node.outputs)
        known = -1
        while node.flow and known < (known := len(by_row)):
            for inner in node.blocks:
                pairs = zip(inner.arguments, node.inputs, strict=False)
                by_row.update(argument for argument, given in pairs if given in by_row)
                varying(inner, by_row)
            # A part of a loop's state may stay the same in all lanes, as a counter does.
            for place, result in enumerate(node.blocks[-1].results[: node.flow.carried]):
                if result in by_row or is_uneven(node, by_row):
                    by_row.update(inner.arguments[place] for inner in node.blocks)
    return by_row


def is_uneven(node: Node, by_row: set[Value]) -> bool:
    """Whether it is a loop that some lanes leave before others."""
    return node.name == "while" and node.blocks[0].results[0] in by_row


def has_lanes(array: Array, value: Value) -> bool:
    return array.ndim > value.aval.ndim


def with_lanes(array: Array, value: Value, width: int) -> Array:
    if has_lanes(array, value):
        return array
    return lax.broadcast_in_dim(array, (*array.shape, width), range(array.ndim))


def by_lane(on: Array, new: Sequence[Array], old: Sequence[Array]) -> list[Array]:
    pairs = zip(new, old, strict=True)
    return [lax.select(lax.broadcast(on, a.shape[:-1]), a, b) for a, b in pairs]


def aligned(node: Node, operands: Sequence[Array], width: int) -> list[Array]:
    """Return the operands of an elementwise node in shapes that it broadcasts by itself."""
    shape, whole = (*node.outputs[0].aval.shape, width), node.name in _SAME_SHAPES

    def fitted(array: Array, value: Value) -> Array:
        if array.shape == shape or not (whole or (array.ndim and array.ndim < len(shape))):
            return array
        axes = [*range(value.aval.ndim), *[len(shape) - 1] * has_lanes(array, value)]
        return lax.broadcast_in_dim(array, shape, axes)

    return [*map(fitted, operands, node.inputs)]


def batched(node: Node, operands: Sequence[Array], width: int) -> list[Array]:
    """Return the results of a node of which some operand has lanes."""
    name, params, first = node.name, node.equation.params, operands[0]
    shape = (*node.outputs[0].aval.shape, width)
    if name in _BY_AXIS:
        return bind(
            node.equation, [*map(with_lanes, operands, node.inputs, [width] * len(operands))]
        )
    if name == "broadcast_in_dim":
        return [
            lax.broadcast_in_dim(first, shape, (*params["broadcast_dimensions"], len(shape) - 1))
        ]
    if name == "reshape" and params["dimensions"] is None:
        return [lax.reshape(first, shape)]
    if name == "transpose":
        return [lax.transpose(first, (*params["permutation"], len(shape) - 1))]
    if name == "slice":
        strides = params["strides"] and (*params["strides"], 1)
        return [
            lax.slice(
                first, (*params["start_indices"], 0), (*params["limit_indices"], width), strides
            )
        ]
    if name == "pad" and not has_lanes(operands[1], node.inputs[1]):
        return [lax.pad(first, operands[1], (*params["padding_config"], (0, 0, 0)))]
    axes = [-1 if laned else None for laned in map(has_lanes, operands, node.inputs)]
    return jax.vmap(lambda *row: bind(node.equation, row), axes, -1)(*operands)

"""Which values to keep in memory. XLA would compute them anew for each kernel, or each element."""

import collections
from collections.abc import Callable

import jax.numpy as jnp

from altjax._compile.cpu_tuning.graph import Block, Node, Value
from altjax._compile.cpu_tuning.lanes import ELEMENTWISE

_VIEWS = {"broadcast_in_dim", "iota", "reshape", "rev", "slice", "squeeze", "transpose", "unstack"}
# Rough costs, in additions: of the operations that XLA never repeats, a kernel's call, a store.
_EXPENSIVE = dict.fromkeys(("erf", "erfc", "exp", "expm1", "log", "log1p", "logistic", "pow"), 20)
_EXPENSIVE |= dict.fromkeys(("div", "rsqrt", "sqrt", "tanh"), 6)
_CALL, _STORE = 1000, 4
# They hand an operand on unchanged, but for its sign.
_CHOICES = {"abs", "clamp", "max", "min", "neg", "reduce_max", "reduce_min", "select_n"}
_SUMS = {"add", "add_any", "sub"}


def kept(block: Block, size: Callable[[Value], int]) -> set[Value]:
    """Return the values to keep in memory, in this block and in those within it."""
    stored: set[Value] = set()
    kernels = collections.defaultdict[Value, set[Node | Value]](set)
    kernels.update({result: {result} for result in block.results})
    users, reads = collections.Counter[Value](), collections.Counter[Value]()
    for node in reversed(block.nodes):
        result, fuses = node.outputs[0], node.name in ELEMENTWISE or node.name in _VIEWS
        for value in set(node.reads):
            users[value] += 1
            kernels[value] |= kernels[result] if fuses else {node}
            through = reads[result] * (node.name in _VIEWS)
            reads[value] = max(reads[value], size(value), size(result) * fuses, through)
        for inner in node.blocks:
            stored |= kept(inner, size)

    costs, unsteady = collections.Counter[Value](), set[Value]()

    def steady(value: Value, shared: bool) -> None:
        """Keep what a kept choice is made from: derivatives ask whether the two are equal.

        Kernels differ in which products they fuse into sums, and so in the last digit.
        """
        if value in unsteady and value not in stored and (node := value.node) is not None:
            shared |= users[value] > 1
            if node.name in _VIEWS or node.name in _CHOICES:
                for operand in node.inputs:
                    steady(operand, shared)
            elif shared:
                stored.add(value)

    for node in block.nodes:
        value, cost = node.outputs[0], sum(costs[operand] for operand in set(node.inputs))
        if node.name in _VIEWS:
            costs[value] = cost
        elif node.name in ELEMENTWISE:
            cost += _EXPENSIVE.get(node.name, 1)
            times = len(kernels[value]) if users[value] > 1 else 1
            again = times * max(size(value), reads[value]) - size(value)
            if cost * again > _CALL + _STORE * size(value) * times:
                stored.add(value)
            elif not (again and node.name in _EXPENSIVE):
                costs[value] = cost
        if node.name in _CHOICES and not costs[value]:
            for operand in node.inputs:
                steady(operand, False)
        fused = [operand for operand in node.inputs if costs[operand] and operand not in stored]
        rounded = (node.name in _SUMS and fused) or not unsteady.isdisjoint(fused)
        if rounded and jnp.issubdtype(value.aval.dtype, jnp.floating):
            unsteady.add(value)
    return stored

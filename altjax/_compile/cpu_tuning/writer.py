"""From a graph back to JAX operations, for one row or for a batch of rows."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from altjax._compile.cpu_tuning import fusion, lanes, sums
from altjax._compile.cpu_tuning.elementary import VECTORISED
from altjax._compile.cpu_tuning.graph import Block, Node, Value
from altjax._compile.tracing.control_flow import Body, Flow
from altjax._compile.tracing.jaxprs import bind

# With fewer elements the C library is as quick.
_FEWEST = 8


class Paused(NamedTuple):
    """A loop's state; the lanes in which it goes on, and its useful and total lane iterations."""

    state: list[Array]
    going: Array
    iterations: Array


class Writer:
    """The values in `by_row` have `width` lanes. Below, `on` marks the lanes that matter."""

    def __init__(self, whole: Block, by_row: set[Value], width: int, platform: str) -> None:
        self._by_row, self._width, self._cpu = by_row, width, platform == "cpu"
        self._kept = fusion.kept(whole, self._size) if self._cpu else set()
        self._arrays: dict[Value, Array] = {}
        self._spread: dict[Value, Array] = {}

    def _size(self, value: Value) -> int:
        return value.aval.size * (self._width if value in self._by_row else 1)

    def given(self, values: Sequence[Value], arrays: Sequence[Array]) -> None:
        """Set values from outside their nodes. This may begin or end a block."""
        self._arrays.update(zip(values, arrays, strict=True))
        self._spread.clear()

    def _read(self, value: Value) -> Array:
        if value.node is not None and value.node.is_spread:  # anew in each block, where it fuses
            if value not in self._spread:
                self._spread[value] = self._primitive(value.node)[0]
            return self._spread[value]
        return self._arrays[value] if value.constant is None else value.constant

    def with_lanes(self, values: Iterable[Value]) -> list[Array]:
        return [lanes.with_lanes(self._read(value), value, self._width) for value in values]

    def _shaped(self, values: Sequence[Value], like: Sequence[Value]) -> list[Array]:
        """Return the arrays, with lanes wherever those that they stand for have."""
        return [
            self.with_lanes([value])[0] if other in self._by_row else self._read(value)
            for value, other in zip(values, like, strict=True)
        ]

    def write(self, nodes: Iterable[Node], on: Array | bool) -> None:
        for node in nodes:
            if flow := node.flow:
                results = (
                    self._cond(node, on) if flow.name == "cond" else self._loop(node, flow, on)
                )
                self.given(node.outputs, results)
                self.given(node.outputs, self._shaped(node.outputs, node.outputs))
            elif not node.is_spread:
                results, kept = self._primitive(node), node.outputs[0] in self._kept
                results = lax.optimization_barrier(results) if kept else results
                self._arrays.update(zip(node.outputs, results, strict=True))

    def call(
        self, block: Block, arguments: Sequence[Array], like: Sequence[Value], on: Array | bool
    ) -> list[Array]:
        self.given(block.arguments, arguments)
        self.write(block.nodes, on)
        results = self._shaped(block.results, like)
        self._spread.clear()
        return results

    def _primitive(self, node: Node) -> list[Array]:
        name, operands, result = node.name, [*map(self._read, node.inputs)], node.outputs[0]
        if name == "optimization_barrier":
            return lax.optimization_barrier(operands)
        if self._cpu and name in sums.JOINS:
            reduction = sums.reduced(name, operands[0], node.equation.params["axes"])
            if reduction is not None:
                return [reduction]
        if result in self._by_row:
            if self._cpu and node.loose and name == "dot_general":
                pairs = zip(operands, node.inputs, strict=True)
                left, right = (a if lanes.has_lanes(a, v) else a[..., None] for a, v in pairs)
                return [sums.contracted(left, right, node.equation.params["dimension_numbers"])]
            if name not in lanes.ELEMENTWISE:
                return lanes.batched(node, operands, self._width)
            operands = lanes.aligned(node, operands, self._width)
        if node.loose and name in VECTORISED and self._size(result) >= _FEWEST:
            return [VECTORISED[name](*operands)]
        return bind(node.equation, operands)

    def going_on(self, loop: Node, state: Sequence[Array], on: Array | bool) -> Array:
        test = loop.blocks[0]
        going = self.call(test, state, test.results, on)[0]
        return going & on if lanes.is_uneven(loop, self._by_row) else going

    def until(
        self, loop: Node, state: list[Array], on: Array | bool, enough: Array | int = 0
    ) -> Paused:
        """Run a loop that some lanes leave before others, until only `enough` of them go on."""

        def iteration(old: Paused) -> Paused:
            new = self.call(loop.blocks[1], old.state, loop.outputs, old.going)
            new = lanes.by_lane(old.going, new, old.state)
            iterations = old.iterations + jnp.array([jnp.sum(old.going), self._width])
            return Paused(new, self.going_on(loop, new, old.going), iterations)

        first = Paused(state, self.going_on(loop, state, on), jnp.zeros(2, np.int64))
        return lax.while_loop(lambda paused: jnp.sum(paused.going) > enough, iteration, first)

    def _loop(self, node: Node, flow: Flow, on: Array | bool) -> list[Array]:
        *tests, body = node.blocks
        passed = self._shaped(node.inputs, body.arguments)
        if lanes.is_uneven(node, self._by_row):
            return self.until(node, passed, on).state

        def function(block: Block, like: Sequence[Value]) -> Body:
            return lambda *arguments: self.call(block, arguments, like, on)

        like = body.arguments[: flow.carried] + node.outputs[flow.carried :]
        functions = [*(function(test, test.results) for test in tests), function(body, like)]
        return flow.loop(functions, passed)

    def _cond(self, node: Node, on: Array | bool) -> list[Array]:
        index = self._read(node.inputs[0])
        branches = [functools.partial(self.call, block, [], node.outputs) for block in node.blocks]
        if node.inputs[0] not in self._by_row:
            return lax.switch(index, [functools.partial(branch, on) for branch in branches])
        results = branches[0](on & (index == 0))
        for number, branch in enumerate(branches[1:], 1):
            results = lanes.by_lane(index == number, branch(on & (index == number)), results)
        return results


def unbatched(whole: Block, arguments: Sequence[Array], platform: str) -> list[Array]:
    """Return the results for one row."""
    return Writer(whole, set(), 1, platform).call(whole, arguments, whole.results, True)

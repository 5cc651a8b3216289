"""Sums over simulated tests, and the unbiased derivative of their mean.

The gradient has three parts. A unit's life moves smoothly within the interval of time (its cell) in
which it falls, which gives a pathwise derivative. The choice of cell is discrete, which gives a
score-function term: the covariance of the function with the score of that choice. A share or a Type
II fraction is rounded to whole units, which gives the mean difference that one more unit makes. For
the first two see Mohamed, Rosca, Figurnov and Mnih, "Monte Carlo gradient estimation in machine
learning", 2020.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from altjax._compile import compiled
from altjax._core.sharding import while_loop
from altjax._core.status import InputError, is_traced
from altjax._core.types import PyTree
from altjax._sweep.sweep import sweep

# Replications are divided among this many lanes, each of which keeps only running sums.
_LANES = 512
# This many lanes are batched together. Both numbers are empirical.
_WIDTH = 16
# Tests with more rows run one at a time, since a batch would only multiply their memory.
_MOST_BATCHED_ROWS = 2**16

Sums = dict[str, PyTree]
"""Terms of the mean and of its derivative by name, for one test or summed over many."""


@dataclasses.dataclass(frozen=True, eq=False)
class Tests:
    """The replications of a simulated test.

    `run(inputs, index, units, fractions)` returns a test's flattened value, its log chance, and the
    units that each fraction applies to. The first `counted` fractions are awaited failures. The
    rest are withdrawn shares, in whose place `run` takes their rounding.
    """

    run: Callable[..., list[Array]]
    size: int
    rows: int
    count: int
    counted: int

    def settings(self, fractions: Array) -> Array:
        return jnp.where(np.arange(len(fractions)) < self.counted, fractions, -1.0)

    def units(self, edges: Array) -> Array:
        whole = jnp.clip(jnp.floor(edges), 0, self.size).astype(int)
        return jnp.diff(whole, prepend=0, append=self.size)

    def one_more(
        self,
        inputs: list[Array],
        edges: Array,
        fractions: Array,
        sizes: Array,
        members: Array,
        index: Array,
        setting: Array,
    ) -> Sums:
        """Return the change in the value from one more unit at one rounded setting.

        `setting` is a position among the edges and then the fractions.
        """
        chosen = np.arange(len(edges) + len(fractions)) == setting
        at_edge, at_fraction = chosen[: len(edges)], chosen[len(edges) :]
        edge = jnp.sum(jnp.where(at_edge, edges, 0.0))
        below = jnp.minimum(jnp.floor(edge + 1e-9), self.size - 1)
        # The other edges are where they are at the chance at which this one moves.
        others = edges + jnp.maximum(below + 1 - edge, 2e-7) - 1e-7
        withdrawn = np.arange(len(fractions)) >= self.counted
        awaited = jnp.clip(jnp.floor(fractions * members + 1e-9), 1, members - 1)

        def test(more: Array) -> tuple[Array, Array]:
            moved = self.units(jnp.where(at_edge, below + more, others))
            longer = jnp.where(members > 1, (awaited + more) / members, fractions)
            longer = jnp.where(withdrawn, more, longer)
            longer = jnp.where(at_fraction, longer, self.settings(fractions))
            value = self.run(inputs, index, jnp.where(jnp.any(at_edge), moved, sizes), longer)[0]
            return _if_defined(value, (1.0, value))

        ok, values = jax.lax.map(test, np.arange(2.0))
        rates = chosen * jnp.append(jnp.ones(len(edges)), members)
        return {
            "tried": chosen.astype(float),
            "gain": jnp.outer(values[1] - values[0], rates),
            "gain_ok": (ok[1] - ok[0]) * rates,
        }

    def sums(
        self,
        inputs: list[Array],
        edges: Array,
        fractions: Array,
        key: Array,
        moving: Sequence[int] = (),
        rounded: Sequence[int] = (),
    ) -> Sums:
        """Return sums over all tests, with derivatives in the `moving` inputs.

        Each test tries one more unit at one of the `rounded` settings, in rotation.
        """

        def terms(index: Array) -> Sums:
            chance = jax.random.uniform(jax.random.fold_in(key, 2 * index + 1), (), jnp.float64)
            sizes = self.units(edges + chance)

            def test(moved: list[Array]) -> tuple[list[Array], list[Array]]:
                given = dict(enumerate(inputs)) | dict(zip(moving, moved, strict=True))
                outputs = self.run([*given.values()], index, sizes, self.settings(fractions))
                return outputs[:2], outputs

            point = [inputs[i] for i in moving]
            slopes, (value, _, members) = (
                jax.jacrev(test, has_aux=True)(point) if moving else ([[], []], test([])[1])
            )
            products = [jnp.tensordot(value, score, 0) for score in slopes[1]]
            summands = {
                "ok": 1.0,
                "value": value,
                "square": value**2,
                "path": slopes[0],
                "score": slopes[1],
                "product": products,
            }
            summands = _if_defined(value, summands)
            if not rounded:
                return summands
            setting = rounded[0] + index % len(rounded)
            return summands | self.one_more(
                inputs, edges, fractions, sizes, members, index, setting
            )

        def lane(first: Array) -> Sums:
            def add(state: tuple[Array, Sums]) -> tuple[Array, Sums]:
                return state[0] + _LANES, jax.tree.map(jnp.add, state[1], one(state[0]))

            one = jax.jit(terms)
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, first))
            return while_loop(lambda state: state[0] < self.count, add, (first, zeros))[1]

        # A derivative rule runs inside JAX's machinery even when its values are concrete.
        concrete = not is_traced((inputs, edges, fractions, key))
        width = _WIDTH if self.rows <= _MOST_BATCHED_ROWS else 1
        with jax.core.eval_context() if concrete else contextlib.nullcontext():
            return _totals(sweep(lane, np.arange(_LANES), chunk_size=width))


def _if_defined(value: Array, terms: PyTree) -> PyTree:
    return jax.tree.map(lambda term: jnp.where(jnp.any(jnp.isnan(value)), 0.0, term), terms)


@compiled
def _totals(lanes: Sums) -> Sums:
    return jax.tree.map(lambda sums: jnp.sum(sums, axis=0), lanes)


@compiled
def _figures(sums: Sums, count: int) -> tuple[Array, Array, Array]:
    ok, mean = sums["ok"], sums["value"] / sums["ok"]
    variance = jnp.maximum(sums["square"] - ok * mean**2, 0.0) / (ok - 1)
    return mean, jnp.sqrt(variance / ok), count - ok.astype(int)


@compiled
def _slopes(sums: Sums, count: int) -> list[Array]:
    """Return the mean's derivatives in each moving input, and then in the rounded settings.

    The mean is over the tests that did not fail.
    """
    ok, mean = sums["ok"], sums["value"] / sums["ok"]
    slopes = [
        path / ok + (product - jnp.tensordot(mean, score, 0)) / (ok - 1)
        for path, score, product in zip(sums["path"], sums["score"], sums["product"], strict=True)
    ]
    if "gain" in sums:
        gain = sums["gain"] - jnp.outer(mean, sums["gain_ok"])
        slopes.append(gain / jnp.maximum(sums["tried"], 1)[None, :] * count / ok)
    return [jnp.where(ok > 1, slope, 0.0) for slope in slopes]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def mean_over(
    tests: Tests, inputs: list[Array], edges: Array, fractions: Array, key: Array
) -> tuple[Array, Array, Array]:
    """Return the mean, its standard error, and how many tests gave NaN."""
    return _figures(tests.sums(inputs, edges, fractions, key), tests.count)


@functools.partial(mean_over.defjvp, symbolic_zeros=True)
def _(tests: Tests, primals: Any, tangents: Any) -> Any:
    moving = [i for i, change in enumerate(tangents[0]) if not isinstance(change, SymbolicZero)]
    changes = [tangents[0][i] for i in moving]
    still = [isinstance(change, SymbolicZero) for change in tangents[1:3]]
    rounded = np.flatnonzero(~np.repeat(still, [len(setting) for setting in primals[1:3]])).tolist()
    if rounded:
        pairs = zip(still, tangents[1:3], strict=True)
        changes.append(jnp.concatenate([jnp.zeros(c.shape) if no else c for no, c in pairs]))
    with jax.numpy_dtype_promotion("standard"):
        inputs, edges, fractions, key = _only_once(primals)
        sums = tests.sums(inputs, edges, fractions, key, moving, rounded)
    mean, stderr, failed = _figures(sums, tests.count)
    total = jnp.zeros_like(mean)
    for slope, change in zip(_slopes(sums, tests.count), changes, strict=True):
        total += jnp.tensordot(slope.astype(float), change.astype(float), jnp.ndim(change))
    return (mean, stderr, failed), (total, jnp.zeros_like(stderr), np.zeros((), jax.dtypes.float0))


@jax.custom_jvp
def _only_once(primals: Any) -> Any:
    """Return the arguments unchanged, and refuse a second derivative."""
    return primals


@_only_once.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise InputError("aj.expectation has an unbiased first derivative only, and no second.")

"""Reductions in forms that a CPU runs well. XLA vectorises one only along the last axis."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

JOINS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}
# XLA fuses a kernel of up to so many slices, which is also the width of a vector of floats.
_TERMS = 8
# A longer running sum would lose digits.
_RUN = 4096


def reduced(name: str, array: Array, axes: Sequence[int]) -> Array | None:
    """Return a reduction in a quicker form, or None if the primitive does well as it stands."""
    if not array.size or not axes:
        return None
    if all(array.shape[axis] == 1 for axis in axes):
        return lax.squeeze(array, axes)
    if max(axes) < array.ndim - 1 and array.shape[-1] >= _TERMS:
        return _folded(array, axes, JOINS[name])
    long = [axis for axis in axes if array.shape[axis] > _RUN]
    if name != "reduce_sum" or not long:
        return None
    array = jnp.moveaxis(array, long[0], -1)
    spare = array.shape[-1] % _RUN
    even, rest = lax.split(array, [array.shape[-1] - spare, spare], array.ndim - 1)
    runs = lax.optimization_barrier(even.reshape(*even.shape[:-1], -1, _RUN).sum(-1, array.dtype))
    total = runs.sum(-1, array.dtype) + rest.sum(-1, array.dtype)
    return jnp.expand_dims(total, long[0]).sum(tuple(axes), array.dtype)


def contracted(left: Array, right: Array, dimensions: lax.DotDimensionNumbers) -> Array:
    """Return a `dot_general` as a sum of products. The operands and the result have lanes."""
    (summed, _), (batch, _) = dimensions
    free = [
        [axis for axis in range(array.ndim - 1) if axis not in (*inner, *outer)]
        for array, inner, outer in zip((left, right), *dimensions, strict=True)
    ]
    middle = len(batch) + len(free[0])
    last = middle + len(free[1])
    factors = [
        lax.expand_dims(lax.transpose(array, [*outer, *own, *inner, array.ndim - 1]), missing)
        for array, inner, outer, own, missing in zip(
            lax.optimization_barrier((left, right)),
            *dimensions,
            free,
            (range(middle, last), range(len(batch), middle)),
            strict=True,
        )
    ]
    return _folded(lax.mul(*factors), range(last, last + len(summed)), lax.add)


def _folded(array: Array, axes: Sequence[int], join: Callable[[Array, Array], Array]) -> Array:
    """Reduce by elementwise joins of slices, a few to a kernel."""
    terms = 1
    for axis in sorted(axes, key=lambda axis: -array.shape[axis]):
        rests = list[Array]()
        while (size := array.shape[axis]) > 1:
            parts = max(range(2, _TERMS + 1), key=lambda count: (size % count == 0, count))
            if terms * parts > _TERMS:
                array, terms = lax.optimization_barrier(array), 1
            pieces = lax.split(array, [size // parts] * parts + [1] * (size % parts), axis)
            array, terms = functools.reduce(join, pieces[:parts]), terms * parts
            rests += pieces[parts:]
        array = functools.reduce(join, rests, array)
    return lax.optimization_barrier(lax.squeeze(array, axes))

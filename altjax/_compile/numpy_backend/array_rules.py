"""JAX's primitives that move or combine elements, in NumPy. `elementwise_rules` has the form."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from altjax._compile.numpy_backend.interpreter import Kernel

Shape = tuple[int, ...]


def spread(shape: Shape, x: Any) -> Any:
    """Quicker than `np.broadcast_to` for small arrays."""
    array = np.empty(shape, x.dtype)
    array[...] = x
    return array


def reshaped(shape: Shape) -> Kernel:
    return operator.methodcaller("reshape", shape) if shape else _scalar


def _scalar(x: Any) -> Any:
    return x.flat[0]


def _reshaping(given: Any, result: Any, *, new_sizes: Shape, dimensions: Any) -> Kernel:
    if dimensions is not None:
        raise TypeError(dimensions)
    return reshaped(result.shape)


def _slicing(
    given: Any, result: Any, *, start_indices: Shape, limit_indices: Shape, strides: Any
) -> Kernel:
    steps = strides or [1] * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


def _reducing(function: np.ufunc) -> Callable[..., Kernel]:
    def rule(given: Any, result: Any, *, axes: Shape) -> Kernel:
        kernel = partial(function.reduce, axis=tuple(axes), dtype=result.dtype)
        if given[0].size or function.identity is not None:
            return kernel
        kind = result.dtype.kind
        ends = (-np.inf, np.inf) if kind == "f" else (False, True) if kind == "b" else None
        least, most = ends or (np.iinfo(result.dtype).min, np.iinfo(result.dtype).max)
        return partial(kernel, initial=least if function is np.maximum else most)

    return rule


def _place(function: Kernel, axis: int, dtype: Any, x: Any) -> Any:
    return function(x, axis).astype(dtype)


def _placing(function: Kernel) -> Callable[..., Kernel]:
    return lambda *_, axes, index_dtype: partial(_place, function, axes[0], index_dtype)


def _accumulate(function: np.ufunc, axis: int, reverse: bool, x: Any) -> Any:
    if reverse:
        return np.flip(_accumulate(function, axis, False, np.flip(x, axis)), axis)
    return function.accumulate(x, axis, x.dtype)


def _accumulating(function: np.ufunc) -> Callable[..., Kernel]:
    return lambda given, result, *, axis, reverse: partial(_accumulate, function, axis, reverse)


def _concatenate(axis: int, *parts: Any) -> Any:
    return np.concatenate(parts, axis)


def _stack(order: Shape, *parts: Any) -> Any:
    return np.array(parts).transpose(order)


def _stacking(given: Any, result: Any, *, axis: int) -> Kernel:
    return partial(_stack, (*range(1, axis + 1), 0, *range(axis + 1, result.ndim)))


def _pad(shape: Shape, inner: Any, kept: Any, x: Any, fill: Any) -> Any:
    array = spread(shape, fill)
    array[inner] = x
    return array[kept]


def _padding(given: Any, result: Any, *, padding_config: Any) -> Kernel:
    shape, inner, kept = [], [], []
    for size, (low, high, gap) in zip(given[0].shape, padding_config, strict=True):
        start, length = max(low, 0), max(size + (size - 1) * gap, 0)
        shape.append(start + length + max(high, 0))
        inner.append(slice(start, start + length, gap + 1))
        kept.append(slice(start - low, shape[-1] + min(high, 0)))
    return partial(_pad, tuple(shape), tuple(inner), tuple(kept))


def _window(shape: Shape, sizes: Shape, starts: Sequence[Any]) -> tuple[slice, ...]:
    firsts = [min(max(int(at), 0), n - m) for at, n, m in zip(starts, shape, sizes, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _dynamic_slice(sizes: Shape, x: Any, *starts: Any) -> Any:
    return x[_window(x.shape, sizes, starts)]


def _dynamic_update(x: Any, update: Any, *starts: Any) -> Any:
    array = np.array(x)
    array[_window(x.shape, update.shape, starts)] = update
    return array


def _contracting(
    given: Any, result: Any, *, dimension_numbers: Any, preferred_element_type: Any
) -> Kernel:
    if not given[0].dtype == given[1].dtype == result.dtype:
        raise TypeError(given)
    (summed, summed_too), (batch, batch_too) = dimension_numbers
    left = list("abcdefghijklm"[: given[0].ndim])
    right = list("nopqrstuvwxyz"[: given[1].ndim])
    for one, other in zip([*summed, *batch], [*summed_too, *batch_too], strict=True):
        right[other] = left[one]
    alone = [letter for letter in left + right if (letter in left) != (letter in right)]
    letters = left, right, [left[axis] for axis in batch] + alone
    return partial(np.einsum, "{},{}->{}".format(*map("".join, letters)))


class _Windows:
    """The windows of an array that a gather reads or a scatter writes, laid out in `shape`.

    `numbers` are the dimension numbers of either, whose fields come in the same order.
    """

    def __init__(self, whole: Shape, shape: Shape, numbers: Any, mode: Any) -> None:
        offsets, collapsed, self._moved, batched, batches = numbers
        rows = [axis for axis in range(len(shape)) if axis not in offsets]
        grid, inner = np.indices(shape, sparse=True), iter(offsets)
        self._corner: list[Any] = [
            grid[rows[batches[batched.index(axis)]]]
            if axis in batched
            else (0 if axis in collapsed else grid[next(inner)])
            for axis in range(len(whole))
        ]
        self._last = [whole[axis] - np.size(self._corner[axis]) for axis in self._moved]
        self._layout = [size if axis in rows else 1 for axis, size in enumerate(shape)]
        self._shape, self.clips = shape, mode != jax.lax.GatherScatterMode.FILL_OR_DROP
        if 0 in whole or mode == jax.lax.GatherScatterMode.ONE_HOT:
            raise TypeError(whole, mode)

    def __call__(self, starts: Any) -> tuple[tuple[Any, ...], Any]:
        """An index into the array, clipped, and where it needed no clipping."""
        index, inside = list(self._corner), np.True_
        for column, (axis, last) in enumerate(zip(self._moved, self._last, strict=True)):
            start = starts[..., column].reshape(self._layout).astype(np.int64)
            clipped = np.minimum(np.maximum(start, 0), last)
            index[axis], inside = index[axis] + clipped, inside & (start == clipped)
        return tuple(spread(self._shape, np.asarray(part)) for part in index), inside


def _gather(windows: _Windows, fill: Any, x: Any, starts: Any) -> Any:
    index, inside = windows(starts)
    return x[index] if windows.clips else np.where(inside, x[index], np.array(fill, x.dtype))


def _gathering(
    given: Any, result: Any, *, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any
) -> Kernel:
    windows = _Windows(given[0].shape, result.shape, dimension_numbers, mode)
    return partial(_gather, windows, fill_value)


def _scatter(windows: _Windows, write: Kernel, x: Any, starts: Any, updates: Any) -> Any:
    (index, inside), array = windows(starts), np.array(x)
    written = spread(updates.shape, np.asarray(inside | windows.clips))
    write(array, tuple(part[written] for part in index), np.asarray(updates)[written])
    return array


def _scattering(write: Kernel) -> Callable[..., Kernel]:
    def rule(
        given: Any,
        result: Any,
        *,
        dimension_numbers: Any,
        mode: Any,
        update_jaxpr: Any,
        update_consts: Any,
    ) -> Kernel:
        if write is operator.setitem and update_jaxpr is not None:
            raise TypeError(update_jaxpr)
        # Unless it is told to clip, XLA drops what lies outside.
        mode = mode if mode == mode.CLIP else mode.FILL_OR_DROP
        windows = _Windows(given[0].shape, given[2].shape, dimension_numbers, mode)
        return partial(_scatter, windows, write)

    return rule


def _blank(given: Any, result: Any, **_: Any) -> Kernel:
    return partial(np.zeros, result.shape, result.dtype)


def _iota(shape: Shape, axis: int, dtype: Any) -> Any:
    return spread(shape, np.indices(shape, dtype, sparse=True)[axis])


def _sort(axis: int, keys: int, *operands: Any) -> list[Any]:
    order = np.lexsort(operands[:keys][::-1], axis)
    return [np.take_along_axis(operand, order, axis) for operand in operands]


def _split(axis: int, sizes: Shape, x: Any) -> list[Any]:
    return np.split(x, np.cumsum(sizes[:-1], dtype=int), axis)


def _decomposing(*_: Any, lower: bool, subset_by_index: Any, **__: Any) -> Kernel:
    if subset_by_index is not None:
        raise TypeError(subset_by_index)
    return partial(_eigen, lower)


def _eigen(lower: bool, x: Any) -> list[Any]:
    finite = np.isfinite(x).all(axis=(-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, x, 0), "L" if lower else "U")
    return [np.where(finite, vectors, np.nan), np.where(finite[..., 0], values, np.nan)]


# These need operands of their full shapes. The last four have several results.
SHAPED: dict[str, Callable[..., Kernel]] = {
    "argmax": _placing(np.argmax),
    "argmin": _placing(np.argmin),
    "concatenate": lambda *_, dimension: partial(_concatenate, dimension),
    "cummax": _accumulating(np.maximum),
    "cummin": _accumulating(np.minimum),
    "cumprod": _accumulating(np.multiply),
    "cumsum": _accumulating(np.add),
    "dot_general": _contracting,
    "dynamic_slice": lambda *_, slice_sizes: partial(_dynamic_slice, slice_sizes),
    "dynamic_update_slice": lambda *_: _dynamic_update,
    "empty": _blank,
    "empty2": _blank,
    "gather": _gathering,
    "iota": lambda *_, dtype, shape, dimension: partial(_iota, shape, dimension, dtype),
    "pad": _padding,
    "reduce_and": _reducing(np.bitwise_and),
    "reduce_max": _reducing(np.maximum),
    "reduce_min": _reducing(np.minimum),
    "reduce_or": _reducing(np.bitwise_or),
    "reduce_prod": _reducing(np.multiply),
    "reduce_sum": _reducing(np.add),
    "reshape": _reshaping,
    "rev": lambda *_, dimensions: partial(np.flip, axis=dimensions),
    "scatter": _scattering(operator.setitem),
    "scatter-add": _scattering(np.add.at),
    "scatter-max": _scattering(np.maximum.at),
    "scatter-min": _scattering(np.minimum.at),
    "slice": _slicing,
    "squeeze": lambda given, result, *, dimensions: reshaped(result.shape),
    "stack": _stacking,
    "tile": lambda *_, reps: partial(np.tile, reps=reps),
    "transpose": lambda *_, permutation: operator.methodcaller("transpose", permutation),
    "eigh": _decomposing,
    "sort": lambda *_, dimension, num_keys: partial(_sort, dimension, num_keys),
    "split": lambda *_, axis, sizes: partial(_split, axis, sizes),
    "unstack": lambda *_, axis: partial(np.moveaxis, source=axis, destination=0),
}

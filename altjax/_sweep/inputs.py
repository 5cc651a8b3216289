"""The inputs of a sweep, and its inputs and results as a data frame."""

import math
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from altjax._core import limits
from altjax._core.labels import as_labels, holds_text, labels_or_floats
from altjax._core.precision import floats, require_plain, require_x64
from altjax._core.status import InputError
from altjax._core.tables import flat_columns
from altjax._core.types import Labels, Numbers, PyTree

if TYPE_CHECKING:
    import pandas


def grid(**axes: Numbers | Labels) -> dict[str, np.ndarray]:
    """Every combination of the axes' values, as a dict of flat arrays. The last varies fastest.

    An axis of text becomes an array of labels, which compares with text inside a sweep.
    """
    require_x64()
    numbers = len(axes) * math.prod(map(_length, axes.values()))
    limits.enforce(8 * numbers, limits.RESULT_BYTES, "bytes of grid", "Use fewer values.")
    vectors = [labels_or_floats(values, name) for name, values in axes.items()]
    if not vectors or any(vector.ndim > 1 or not vector.size for vector in vectors):
        raise InputError("grid needs at least one axis, each a flat list of numbers or labels.")
    places = np.meshgrid(*(np.arange(v.size) for v in vectors), indexing="ij", copy=False)
    return {
        name: jax.tree.map(lambda leaf, rows=rows: np.ravel(leaf)[rows].ravel(), vector)
        for name, vector, rows in zip(axes, vectors, places, strict=True)
    }


def _length(axis: object) -> int:
    """Return the number of values on an axis, without making an array of them."""
    return len(axis) if isinstance(axis, list | tuple | range) else getattr(axis, "size", 1)


def to_frame(inputs: PyTree, results: PyTree) -> "pandas.DataFrame":
    """A sweep's inputs and results as a pandas DataFrame: a row each, a column for each number."""
    import pandas

    inputs = as_arrays(inputs)
    shape = (len(jax.tree.leaves(inputs)[0]),)
    given = flat_columns(inputs, shape, "" if isinstance(inputs, dict) else "input")
    found = flat_columns(results, shape).items()
    return pandas.DataFrame(given | {f"result.{k}" if k in given else k: v for k, v in found})


def as_arrays(inputs: Any) -> Any:
    if hasattr(inputs, "columns"):
        inputs = {name: inputs[name] for name in inputs.columns}
    return jax.tree.map(as_rows, inputs, is_leaf=_is_list_of_numbers)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(item) for item in node)


def as_rows(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf
    if isinstance(leaf, range):
        limits.enforce(8 * len(leaf), limits.RESULT_BYTES, "bytes of input", "Sweep in parts.")
        return np.arange(leaf.start, leaf.stop, leaf.step)
    require_plain(leaf, "An input of the sweep")
    array = np.asarray(leaf)
    if array.dtype.kind not in "OUT":
        return array
    return as_labels(array) if holds_text(array) else floats(array, "An input")

"""Mapping a function over many inputs, on all cores and devices. Knows nothing of life tests."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial

from altjax._runtime.closures import surroundings
from altjax._runtime.compiling import OPTIONS, is_transformed
from altjax._runtime.precision import floats, require_x64, whole_number
from altjax._runtime.results import flat_columns
from altjax._runtime.status import InputError

if TYPE_CHECKING:
    import pandas

_QUIET_SECONDS = 3.0


class _Program(NamedTuple):
    """Compiled code that maps over as many of `block` rows on each device as it is told to."""

    run: Callable[..., list[Any]]
    block: int
    width: int
    outputs: Any
    sharding: NamedSharding | None


def sweep(
    function: Callable[[Any], Any],
    inputs: Any,
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Any:
    """What `jax.vmap(function)(inputs)` gives, in bounded memory, on every core and device.

    It compiles once for a function, whatever the number of rows. Values that change between calls
    can be bound with `jax.tree_util.Partial`, which does not compile again. Under `jax.distributed`
    every process must make the same call, and each gets the whole result.

    Args:
        function: A JAX function of one row.
        inputs: A pytree of arrays with a common first axis, such as `grid` makes.
        chunk_size: Rows that a device takes at once; chosen for the device if left out.
        devices: The devices to use; all of them if left out.
        progress: Whether a run of more than a few seconds shows a bar.
    """
    require_x64()
    inputs = _as_arrays(inputs)
    rows, structure = jax.tree.flatten(inputs)
    lengths = {len(leaf) if leaf.ndim else 0 for leaf in rows}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError("Every input of a sweep needs a first axis of the same, non-zero length.")
    width = None if chunk_size is None else whole_number(chunk_size, "chunk_size")
    if is_transformed():
        return jax.lax.map(function, inputs, batch_size=width or min(*lengths, 64))

    bound, callee = jax.tree.flatten(
        function if isinstance(function, Partial) else Partial(function)
    )
    devices = tuple(jax.devices() if devices is None else devices)
    kinds = tuple(_kind(leaf, 0) for leaf in bound), tuple(_kind(leaf, 1) for leaf in rows)
    read = surroundings(function.func if isinstance(function, Partial) else function)
    program = _compile(callee, read, structure, *kinds, width, devices)
    bound, rows = ([np.asarray(_raw(leaf)) for leaf in leaves] for leaves in (bound, rows))
    results = _run(program, bound, rows, devices, progress)
    shapes, structure = jax.tree.flatten(program.outputs)
    return jax.tree.unflatten(structure, map(_typed, jax.device_put(results), shapes))


def grid(**axes: Any) -> dict[str, np.ndarray]:
    """Every combination of the axes' values, as a dict of flat arrays. The last varies fastest."""
    require_x64()
    vectors = [np.atleast_1d(floats(values, name)) for name, values in axes.items()]
    if not vectors or any(vector.ndim != 1 or not vector.size for vector in vectors):
        raise InputError("grid needs at least one axis, each a flat list of numbers.")
    return dict(zip(axes, map(np.ravel, np.meshgrid(*vectors, indexing="ij")), strict=True))


def to_frame(inputs: Any, results: Any) -> "pandas.DataFrame":
    """A sweep's inputs and results as a pandas DataFrame: a row each, a column for each number."""
    import pandas

    inputs = _as_arrays(inputs)
    shape = (len(jax.tree.leaves(inputs)[0]),)
    given = flat_columns(inputs, shape, "" if isinstance(inputs, dict) else "input")
    found = flat_columns(results, shape).items()
    return pandas.DataFrame(given | {f"result.{k}" if k in given else k: v for k, v in found})


def _as_arrays(inputs: Any) -> Any:
    if hasattr(inputs, "columns"):
        inputs = {name: inputs[name] for name in inputs.columns}
    return jax.tree.map(_as_rows, inputs, is_leaf=_is_list_of_numbers)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list | range) and all(np.isscalar(item) for item in node)


def _as_rows(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)


def _is_key(array: Any) -> bool:
    return hasattr(array, "dtype") and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _raw(array: Any) -> Any:
    """Random keys as plain integers, which NumPy can hold."""
    return jax.random.key_data(array) if _is_key(array) else array


def _typed(array: Any, like: Any) -> Any:
    if not _is_key(like):
        return array
    names: list[Any] = []
    jax.eval_shape(lambda key: names.append(jax.random.key_impl(key)), like)
    return jax.random.wrap_key_data(array, impl=names[0])


def _kind(leaf: Any, skip: int) -> jax.ShapeDtypeStruct:
    leaf = _as_rows(leaf)
    return jax.ShapeDtypeStruct(leaf.shape[skip:], leaf.dtype)


def _footprint(jaxpr: Any) -> tuple[int, int, int, int]:
    """In elements, a program's largest array, its work and its work in loops; and how they nest."""
    largest, work, looping, depth = 1, 0, 0, 0
    for equation in jaxpr.eqns:
        sizes = [getattr(variable.aval, "size", 1) for variable in equation.outvars]
        largest, work = max([largest, *sizes]), work + sum(sizes)
        looped = equation.primitive.name == "while"
        for part in map(_footprint, jaxprs_in_params(equation.params)):
            largest, work = max(largest, part[0]), work + part[1]
            looping, depth = looping + part[1 if looped else 2], max(depth, part[3] + looped)
    return largest, work, looping, depth


def _width(jaxpr: Any, platform: str) -> int:
    """Rows to vectorise over.

    Vectorised rows wait for the slowest in every loop. A GPU has lanes to spare for that. A CPU
    gains only while a turn of a loop is too little work to hide its overhead.
    """
    largest, _, looping, depth = _footprint(jaxpr)
    if platform != "cpu":
        return int(np.clip(2**24 // largest, 1, 4096))
    return 1 if depth > 1 else int(np.clip(min(2**13 // largest, 2**17 // (looping + 1)), 1, 256))


@functools.lru_cache(maxsize=128)
def _compile(
    callee: Any,
    _surroundings: Any,
    structure: Any,
    bound_kinds: tuple[Any, ...],
    row_kinds: tuple[Any, ...],
    chunk_size: int | None,
    devices: tuple[Any, ...],
) -> _Program:
    shapes = []

    def one_row(bound: list[Any], row: list[Any]) -> list[Any]:
        function = jax.tree.unflatten(callee, map(_typed, bound, bound_kinds))
        result = function(jax.tree.unflatten(structure, map(_typed, row, row_kinds)))
        shapes.append(jax.eval_shape(lambda: result))
        return [_raw(leaf) for leaf in jax.tree.leaves(result)]

    bound, row = ([jax.eval_shape(_raw, k) for k in kinds] for kinds in (bound_kinds, row_kinds))
    traced, outputs = jax.make_jaxpr(one_row, return_shape=True)(bound, row)
    width = chunk_size or _width(traced.jaxpr, devices[0].platform)
    row_bytes = sum(kind.size * kind.dtype.itemsize for kind in (*row, *outputs))
    block = width * max(1, min(4096, 2**20 // max(row_bytes, 1)) // width)
    everywhere = len({device.process_index for device in devices}) > 1

    def chunk(bound: list[Any], rows: list[Any]) -> list[Any]:
        evaluate = functools.partial(jax.core.eval_jaxpr, traced.jaxpr, traced.consts, *bound)
        if width > 1:
            return jax.vmap(evaluate)(*rows)
        return [jnp.asarray(leaf)[None] for leaf in evaluate(*(leaf[0] for leaf in rows))]

    def one_block(bound: list[Any], rows: list[Any], chunks: Any) -> list[Any]:
        def step(index: Any, filled: list[Any]) -> list[Any]:
            at = index * width
            found = chunk(bound, [jax.lax.dynamic_slice_in_dim(leaf, at, width) for leaf in rows])
            pairs = zip(filled, found, strict=True)
            return [jax.lax.dynamic_update_slice_in_dim(old, new, at, 0) for old, new in pairs]

        empty = [jnp.zeros((block, *kind.shape), kind.dtype) for kind in outputs]
        filled = jax.lax.fori_loop(0, chunks, step, empty)
        return jax.lax.all_gather(filled, "rows", tiled=True) if everywhere else filled

    mapped, sharding = one_block, None
    if devices != (jax.devices()[0],):
        mesh, whole, split = Mesh(np.array(devices), "rows"), PartitionSpec(), PartitionSpec("rows")
        sharding = NamedSharding(mesh, split)
        mapped = jax.shard_map(
            one_block,
            mesh=mesh,
            in_specs=(whole, split, whole),
            out_specs=whole if everywhere else split,
            check_vma=False,
        )
    rows = [
        jax.ShapeDtypeStruct((block * len(devices), *kind.shape), kind.dtype, sharding=sharding)
        for kind in row
    ]
    run = jax.jit(mapped, compiler_options=OPTIONS).lower(bound, rows, np.int64(0)).compile()
    return _Program(run, block, width, shapes[0], sharding)


def _workers(devices: tuple[Any, ...]) -> int:
    """Threads that feed the devices. XLA runs a CPU loop on one core, so each core gets its own."""
    if len({device.process_index for device in devices}) > 1:
        return 1
    if devices[0].platform != "cpu":
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return -(-(cores or 1) // len(devices))


def _run(
    program: _Program, bound: list[Any], rows: list[Any], devices: tuple[Any, ...], progress: bool
) -> list[np.ndarray]:
    count, workers = len(rows[0]), _workers(devices)
    # Several turns for each worker even out the load, and move the progress bar.
    chunks = -(-count // (8 * workers * len(devices) * program.width))
    chunks = min(chunks, program.block // program.width)
    each = chunks * program.width
    slots = (program.block * np.arange(len(devices))[:, None] + np.arange(each)[None, :]).ravel()
    kinds = [jax.eval_shape(_raw, kind) for kind in jax.tree.leaves(program.outputs)]
    results = [np.empty((count, *kind.shape), kind.dtype) for kind in kinds]

    def turn(first: int) -> int:
        used = slots[: count - first]
        source = np.full(program.block * len(devices), first)
        source[used] += np.arange(len(used))
        given = [leaf[source] for leaf in rows]
        with jax.enable_x64(True):
            if (sharding := program.sharding) is not None:
                given = [
                    jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in given
                ]
            found = program.run(bound, given, np.int64(chunks))
        for whole, part in zip(results, found, strict=True):
            whole[first : first + len(used)] = np.asarray(part)[used]
        return len(used)

    pool = ThreadPoolExecutor(workers)
    try:
        with _progress_bar(count, progress) as advance:
            for done in pool.map(turn, range(0, count, len(slots))):
                advance(done)
    finally:
        pool.shutdown(cancel_futures=True)
    return results


@contextlib.contextmanager
def _progress_bar(total: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    """A bar that appears, and is imported, only once a run has proved long."""
    began, bar, done = time.monotonic(), None, 0

    def advance(rows: int) -> None:
        nonlocal bar, done
        done += rows
        if bar is not None:
            bar.update(rows)
        elif wanted and done < total and time.monotonic() - began > _QUIET_SECONDS:
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, unit=" rows", leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()

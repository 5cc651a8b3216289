"""Mapping a function over many inputs, on all cores and devices. Knows nothing of life tests."""

import contextlib
import dataclasses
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

from altjax._runtime import waiting
from altjax._runtime.compiling import cached, is_transformed
from altjax._runtime.executables import Executables
from altjax._runtime.precision import floats, require_x64, whole_number
from altjax._runtime.programs import Program, on_host, raw, trace, typed
from altjax._runtime.results import flat_columns
from altjax._runtime.status import InputError
from altjax._runtime.types import Numbers, PyTree

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False)
class _Blocks:
    """Code that maps over as many of `block` rows on each device as it is told to."""

    run: Executables
    block: int
    width: int
    sharding: NamedSharding | None


def sweep(
    function: Callable[[PyTree], PyTree],
    inputs: PyTree,
    *,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = True,
) -> PyTree:
    """What `jax.vmap(function)(inputs)` gives, in bounded memory, on every core and device.

    The function is traced on every call, so it sees whatever it reads. It compiles again only if
    its structure has changed, not for a new number or another count of rows. Under
    `jax.distributed` every process must make the same call, and each gets the whole result.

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
    kinds = [_kind(leaf, 0) for leaf in bound], [_kind(leaf, 1) for leaf in rows]
    shapes = []

    def one_row(bound: list[Any], row: list[Any]) -> list[Any]:
        function = jax.tree.unflatten(callee, map(typed, bound, kinds[0]))
        result = function(jax.tree.unflatten(structure, map(typed, row, kinds[1])))
        shapes.append(jax.eval_shape(lambda: result))
        return [raw(leaf) for leaf in jax.tree.leaves(result)]

    # A sweep spreads its rows by a mesh of its own.
    with jax.set_mesh(None):
        bound, rows = ([on_host(leaf) for leaf in leaves] for leaves in (bound, rows))
        row = [_kind(leaf, 1) for leaf in rows]
        devices = tuple(jax.devices() if devices is None else devices)
        with waiting.building():
            program, numbers = trace(one_row, [_kind(leaf, 0) for leaf in bound], row)
            shared = [on_host(number) for number in numbers], bound
            key = program.structure, width, devices
            blocks = cached(key, lambda: _in_blocks(program, shared, row, width, devices))
            # Compiled here, under the caller's settings, which the workers' threads do not share.
            run = blocks.run.compiled_for(shared, _block_kinds(blocks, rows, devices), np.int64(0))
        results = _run(run, blocks, shared, rows, program.outputs, devices, progress)
    outputs, structure = jax.tree.flatten(shapes[0])
    return jax.tree.unflatten(structure, map(typed, jax.device_put(results), outputs))


def grid(**axes: Numbers) -> dict[str, np.ndarray]:
    """Every combination of the axes' values, as a dict of flat arrays. The last varies fastest."""
    require_x64()
    vectors = [np.atleast_1d(floats(values, name)) for name, values in axes.items()]
    if not vectors or any(vector.ndim != 1 or not vector.size for vector in vectors):
        raise InputError("grid needs at least one axis, each a flat list of numbers.")
    return dict(zip(axes, map(np.ravel, np.meshgrid(*vectors, indexing="ij")), strict=True))


def to_frame(inputs: PyTree, results: PyTree) -> "pandas.DataFrame":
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


def _platform(devices: tuple[Any, ...]) -> str:
    return devices[0].platform


def _kind(leaf: Any, skip: int) -> jax.ShapeDtypeStruct:
    leaf = _as_rows(leaf)
    return jax.ShapeDtypeStruct(leaf.shape[skip:], leaf.dtype)


class _Footprint(NamedTuple):
    """A program's largest array; its operations and their elements, all and in loops; its depth."""

    largest: int
    work: np.ndarray
    looping: np.ndarray
    depth: int


def _footprint(jaxpr: Any) -> _Footprint:
    largest, work, looping, depth = 1, np.zeros(2), np.zeros(2), 0
    for equation in jaxpr.eqns:
        sizes = [getattr(variable.aval, "size", 1) for variable in equation.outvars]
        largest, work = max([largest, *sizes]), work + np.array([1, sum(sizes)])
        looped = equation.primitive.name == "while"
        for part in map(_footprint, jaxprs_in_params(equation.params)):
            largest, work = max(largest, part.largest), work + part.work
            looping = looping + (part.work if looped else part.looping)
            depth = max(depth, part.depth + looped)
    return _Footprint(largest, work, looping, depth)


def _width(jaxpr: Any, platform: str) -> int:
    """Rows to vectorise over.

    Vectorised rows wait for the slowest in every loop. A GPU has lanes to spare for that. A CPU
    gains only while a turn of a loop is too little work to hide its overhead: a short one, or a
    very long run of small operations, each of which must be dispatched.
    """
    largest, _, (operations, elements), depth = _footprint(jaxpr)
    if platform != "cpu":
        return int(np.clip(2**24 // largest, 1, 4096))
    if depth > 1:
        return 4 if operations > 3000 and elements < 128 * operations else 1
    return int(np.clip(min(2**13 // largest, 2**17 // (elements + 1)), 1, 256))


def _in_blocks(
    program: Program, shared: Any, row: list[Any], chunk_size: int | None, devices: tuple[Any, ...]
) -> _Blocks:
    outputs, width = program.outputs, chunk_size
    if width is None:
        traced = jax.make_jaxpr(program.run)(shared[0], *shared[1], *row)
        width = _width(traced.jaxpr, _platform(devices))
    row_bytes = sum(kind.size * kind.dtype.itemsize for kind in (*row, *outputs))
    block = width * max(1, min(4096, 2**20 // max(row_bytes, 1)) // width)
    everywhere = len({device.process_index for device in devices}) > 1

    def chunk(shared: Any, rows: list[Any]) -> list[Any]:
        evaluate = functools.partial(program.run, shared[0], *shared[1])
        if width > 1:
            return jax.vmap(evaluate)(*rows)
        return [jnp.asarray(leaf)[None] for leaf in evaluate(*(leaf[0] for leaf in rows))]

    def one_block(shared: Any, rows: list[Any], chunks: Any) -> list[Any]:
        def step(index: Any, filled: list[Any]) -> list[Any]:
            at = index * width
            found = chunk(shared, [jax.lax.dynamic_slice_in_dim(leaf, at, width) for leaf in rows])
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
    run = Executables(mapped, lambda: (program.structure, width), _platform(devices), well=True)
    return _Blocks(run, block, width, sharding)


def _workers(devices: tuple[Any, ...]) -> int:
    """Threads that feed the devices. XLA runs a CPU loop on one core, so each core gets its own."""
    if len({device.process_index for device in devices}) > 1:
        return 1
    if _platform(devices) != "cpu":
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return -(-(cores or 1) // len(devices))


def _block_kinds(blocks: _Blocks, rows: list[Any], devices: tuple[Any, ...]) -> list[Any]:
    length, sharding = blocks.block * len(devices), blocks.sharding
    return [jax.ShapeDtypeStruct((length, *a.shape[1:]), a.dtype, sharding=sharding) for a in rows]


def _run(
    run: Callable[..., Any],
    blocks: _Blocks,
    shared: Any,
    rows: list[Any],
    outputs: list[Any],
    devices: tuple[Any, ...],
    progress: bool,
) -> list[np.ndarray]:
    count, workers = len(rows[0]), _workers(devices)
    # Several turns for each worker even out the load, and move the progress bar.
    chunks = -(-count // (8 * workers * len(devices) * blocks.width))
    chunks = min(chunks, blocks.block // blocks.width)
    each = chunks * blocks.width
    slots = (blocks.block * np.arange(len(devices))[:, None] + np.arange(each)[None, :]).ravel()
    results = [np.empty((count, *kind.shape), kind.dtype) for kind in outputs]
    length, sharding = blocks.block * len(devices), blocks.sharding

    def turn(first: int) -> int:
        used = slots[: count - first]
        source = np.full(length, first)
        source[used] += np.arange(len(used))
        given = [leaf[source] for leaf in rows]
        with jax.enable_x64(True):
            if sharding is not None:
                given = [
                    jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in given
                ]
            found = run(shared, given, np.int64(chunks))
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
        elif wanted and done < total and time.monotonic() - began > waiting.QUIET_SECONDS:
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, unit=" rows", leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()

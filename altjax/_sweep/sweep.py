"""Mapping a function over many inputs, on all cores and devices. Knows nothing of life tests."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from altjax._compile import (
    Backend,
    building,
    cached,
    is_long_wait,
    is_transformed,
    on_host,
    raw,
    trace,
    typed,
    with_backend,
)
from altjax._core import limits
from altjax._core.precision import require_x64, whole_number
from altjax._core.status import InputError, warn
from altjax._core.types import PyTree
from altjax._sweep import resources
from altjax._sweep.blocks import Blocks, Shared, in_blocks
from altjax._sweep.checkpoints import Checkpoint, identity
from altjax._sweep.inputs import as_arrays, as_rows

# Under a transformation rows run under `vmap`, in which a wider batch waits longer for its slowest.
_TRACED_WIDTH = 64
# A chunk is padded to its full width, so that any count of rows shares the code. One wider than
# this is first narrowed to the power of two that holds all the rows.
_WIDEST_PADDED = 4096
# Each thread takes up to 8 blocks, which evens out the load and moves the progress bar. With a
# checkpoint it takes 64, so that an interruption loses little.
_BLOCKS, _CHECKPOINTED_BLOCKS = 8, 64


def sweep(
    function: Callable[[PyTree], PyTree],
    inputs: PyTree,
    *,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    workers: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
) -> PyTree:
    """Return what `jax.vmap(function)(inputs)` gives, in bounded memory, on every core and device.

    The function is traced on every call, so it sees whatever it reads. It compiles again only if
    its structure has changed, not for a new number or another count of rows. Under
    `jax.distributed` every process must make the same call, and each gets the whole result.

    Args:
        function: A JAX function of one row.
        inputs: A pytree of arrays with a common first axis, such as `grid` makes.
        chunk_size: Rows that a device takes at once; chosen for the device if left out.
        devices: The devices to use, on the first of which the results are put. If left out, all
            devices of the default device's platform are used, and the results are put on it.
        workers: The number of CPU threads. If left out, there is one for each core that this
            process may use, within a container's CPU quota.
        progress: Whether a run of more than a few seconds shows a bar.
        checkpoint: A folder that keeps finished rows. The same call later goes on from them.
    """
    require_x64()
    inputs = as_arrays(inputs)
    rows, structure = jax.tree.flatten(inputs)
    lengths = {len(leaf) if leaf.ndim else 0 for leaf in rows}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError("Every input of a sweep needs a first axis of the same, non-zero length.")
    width = None if chunk_size is None else whole_number(chunk_size, "chunk_size")
    count = lengths.pop()
    width = width and min(width, max(_WIDEST_PADDED, 1 << (count - 1).bit_length()))
    if is_transformed():
        if checkpoint is not None:
            raise InputError("A sweep under jit, vmap or grad cannot keep a checkpoint.")
        only_device = devices is None or len({*resources.checked(devices), *jax.devices()}) == 1
        if workers is not None or not only_device:
            raise InputError(
                "A sweep under jit, vmap or grad runs wherever the outer function does. Leave out "
                "devices= and workers=, or move the transformation into the swept function."
            )
        return jax.lax.map(function, inputs, batch_size=width or min(count, _TRACED_WIDTH))

    chosen, threads = resources.allotted(devices, workers)
    # XLA would share out a large row among all the cores that it sees.
    one_core = workers is not None or resources.usable_cores() < resources.visible_cores()

    bound, callee = jax.tree.flatten(
        function if isinstance(function, Partial) else Partial(function)
    )
    kinds = [_kind(leaf, 0) for leaf in bound], [_kind(leaf, 1) for leaf in rows]
    returned = []

    def one_row(bound: list[Array], row: list[Array]) -> list[Array]:
        function = jax.tree.unflatten(callee, map(typed, bound, kinds[0]))
        result = function(jax.tree.unflatten(structure, map(typed, row, kinds[1])))
        leaves, nest = jax.tree.flatten(result)
        returned.append(([jax.typeof(leaf) for leaf in leaves], nest))
        return [raw(leaf) for leaf in leaves]

    def build(backend: Backend) -> tuple[Blocks, Callable[..., list[Array]]]:
        blocks = cached(
            (backend, key),
            lambda: in_blocks(backend, program, shared, row, width, chosen, one_core),
        )
        length = blocks.row_map.length * len(chosen)
        columns = [
            jax.ShapeDtypeStruct((length, *kind.shape), kind.dtype, sharding=blocks.sharding)
            for kind in row
        ]
        # It is compiled here, under the caller's settings, which the other threads do not share.
        return blocks, blocks.executable.compiled_for(shared, columns, np.int64(0))

    # A sweep spreads its rows by a mesh of its own.
    with jax.set_mesh(None):
        bound, rows = ([on_host(leaf) for leaf in leaves] for leaves in (bound, rows))
        row, kept = [_kind(leaf, 1) for leaf in rows], None
        with building():
            program, numbers = trace(one_row, [_kind(leaf, 0) for leaf in bound], row)
            _require_room(count, width, program.outputs)
            shared = [on_host(number) for number in numbers], bound
            key = program.structure, width, chosen, resources.default_device(), one_core
            blocks, run = with_backend(key, build)
            if checkpoint is not None:
                name = identity(program, shared, rows)
                kept = Checkpoint(checkpoint, name, resources.spans_processes(chosen))
        if blocks.draws_by_batch:
            warn(
                "Draws from an rbg key depend on chunk_size and on the devices. For draws that do "
                'not, use jax.random.key(seed, impl="threefry2x32").'
            )
        results = [np.empty((count, *kind.shape), kind.dtype) for kind in program.outputs]
        _fill(results, run, blocks, shared, rows, threads, progress, kept)
    # An array that is put on a device by name is committed to it, as on the default it need not be.
    home = next(device for device in chosen if device.process_index == jax.process_index())
    elsewhere = devices is not None and home != resources.default_device()
    arrays = jax.device_put(results, home if elsewhere else None)
    outputs, structure = returned[0]
    return jax.tree.unflatten(structure, map(typed, arrays, outputs))


def _require_room(count: int, width: int | None, outputs: list[jax.ShapeDtypeStruct]) -> None:
    """Refuse results that are too large to hold, with those of the rows that pad a chunk."""
    size = max(count, width or 1) * sum(kind.size * kind.dtype.itemsize for kind in outputs)
    cure = "Keep fewer numbers from each row or replication, or run fewer of them at a time."
    cure = "Lower chunk_size." if (width or 1) > count else cure
    limits.enforce(size, limits.RESULT_BYTES, "bytes of results", cure)


def _kind(leaf: Any, skip: int) -> jax.ShapeDtypeStruct:
    leaf = as_rows(leaf)
    return jax.ShapeDtypeStruct(leaf.shape[skip:], leaf.dtype)


def _fill(
    results: list[np.ndarray],
    run: Callable[..., list[Array]],
    blocks: Blocks,
    shared: Shared,
    rows: list[np.ndarray],
    threads: int,
    progress: bool,
    kept: Checkpoint | None,
) -> None:
    """Fill in the results of every row, from the checkpoint or by running it."""
    count, sharding, (_, length, width, least) = len(rows[0]), blocks.sharding, blocks.row_map
    devices = 1 if sharding is None else sharding.num_devices
    left = np.arange(count) if kept is None else kept.restore(results, count)
    share = -(-max(len(left), 1) // (threads * devices))
    calls = min(_BLOCKS, share // least) if kept is None else _CHECKPOINTED_BLOCKS
    each = -(-share // max(calls, -(-share // length)))
    each = min(each + -each % width, length)
    slots = (length * np.arange(devices)[:, None] + np.arange(each)[None, :]).ravel()

    def run_block(first: int) -> np.ndarray:
        indices = left[first : first + len(slots)]
        used, source = slots[: len(indices)], np.full(length * devices, indices[0])
        source[used] = indices
        columns: list[Any] = [leaf[source] for leaf in rows]
        with jax.enable_x64(True):
            if sharding is not None:
                columns = [
                    jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in columns
                ]
            parts = run(shared, columns, np.int64(min(each, len(indices))))
        for whole, part in zip(results, parts, strict=True):
            whole[indices] = np.asarray(part)[used]
        return indices

    pool = ThreadPoolExecutor(threads)
    try:
        with _progress_bar(len(left), progress) as advance:
            for done in pool.map(run_block, range(0, len(left), len(slots))):
                if kept is not None:
                    kept.keep(done, results)
                advance(len(done))
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _progress_bar(total: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Give a function that moves a bar, which appears, and is imported, only in a long run."""
    began, bar, done = time.monotonic(), None, 0

    def advance(rows: int) -> None:
        nonlocal bar, done, wanted
        done += rows
        try:
            if bar is not None:
                bar.update(rows)
            elif wanted and done < total and is_long_wait(began) and sys.stderr is not None:
                from tqdm import tqdm

                sys.stderr.write("")
                bar = tqdm(total=total, initial=done, unit=" rows", leave=False)
        except (OSError, ValueError):  # the stream is closed
            wanted = False

    try:
        yield advance
    finally:
        if bar is not None:
            with contextlib.suppress(OSError, ValueError):
                bar.close()

"""The finished rows of a sweep, kept in a folder so that a later call can go on from them.

Each file holds some rows, by number, so any chunks and any devices can take up the rest. Its name
begins with a digest of all that decides the results. It is an .npz archive followed by a checksum
of that digest and the archive, and nothing in it is parsed unless the checksum holds.
"""

import hashlib
import io
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from altjax._compile import Program, constants_of, on_host
from altjax._core.status import InputError, warn
from altjax._sweep.blocks import Shared

_SUFFIX = ".altjax-rows"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def identity(program: Program, shared: Shared, rows: Sequence[np.ndarray]) -> str:
    """Return a digest of a function's operations, of the numbers that it reads, and of its inputs.

    The lowered text alone is not enough. It may leave out the values of large constants, and by
    default it leaves out unused arguments, so that it does not tell which of them were read.
    """
    row = [leaf[0] for leaf in rows]
    traced = jax.jit(program.run, keep_unused=True).trace(shared[0], *shared[1], *row)
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    if "_callback" in text:
        raise InputError(
            "A checkpoint cannot tell what a callback does, so it could mix the results of two "
            "functions. Take out the callback or debug print, or leave out checkpoint=."
        )
    digest = hashlib.sha256(text.encode())
    constants = constants_of(getattr(traced, "lojax", traced).jaxpr)
    for array in map(on_host, (*constants, *jax.tree.leaves((shared, rows)))):
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()[:32]


class Checkpoint:
    """A folder of rows. If all processes sweep `together`, they may share it or each have one."""

    def __init__(self, folder: str | os.PathLike[str], name: str, together: bool) -> None:
        self._folder, self._name, self._together = Path(folder).expanduser(), name, together
        self._warned = False

    def restore(self, results: Sequence[np.ndarray], count: int) -> np.ndarray:
        """Fill in the rows that every process has, and give the numbers of the others."""
        done, problem = np.zeros(count, bool), None
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._folder).close()
            paths = list(self._folder.glob("*" + _SUFFIX))
        except OSError as error:
            paths, problem = [], f"cannot be written: {error}."
        for path in paths:
            if (archive := _intact(path)) is None:
                continue
            if not path.name.startswith(self._name):
                problem = (
                    "holds rows of another function, of other inputs, or from another release of "
                    "altjax or JAX. Give a new folder, or empty this one."
                )
                break
            done[_read(archive, results)] = True
        flags = np.append(done, problem is None)
        if self._together:
            from jax.experimental.multihost_utils import process_allgather

            flags = process_allgather(flags).all(axis=0)
        if not flags[-1]:
            problem = problem or "was refused by another process."
            raise InputError(f"The checkpoint {self._folder} {problem}")
        return np.flatnonzero(~flags[:-1])

    def keep(self, rows: np.ndarray, results: Sequence[np.ndarray]) -> None:
        parts = [np.frombuffer(whole[rows].tobytes(), np.uint8) for whole in results]
        path = self._folder / f"{self._name}-{rows[0]}{_SUFFIX}"
        try:
            np.savez(archive := io.BytesIO(), rows, *parts)
            archive.write(_checksum(path, archive.getvalue()))
            with tempfile.TemporaryDirectory(dir=self._folder) as drafts:
                (draft := Path(drafts) / "draft").write_bytes(archive.getvalue())
                draft.replace(path)
        except OSError as error:
            if not self._warned:
                warn(f"The sweep goes on, but some rows are missing from its checkpoint: {error}.")
            self._warned = True


def _checksum(path: Path, archive: bytes) -> bytes:
    """Return the checksum, which also ties an archive to the sweep that its file is named for."""
    checksum = hashlib.sha256(os.fsencode(path.name.partition("-")[0]))
    checksum.update(archive)
    return checksum.digest()


def _intact(path: Path) -> bytes | None:
    """Return a file's archive; None if it is damaged or unreadable, or if no sweep wrote it."""
    try:
        content = path.read_bytes() if path.is_file() else b""
    except OSError:
        return None
    archive = content[:-_CHECKSUM_BYTES]
    return archive if content[-_CHECKSUM_BYTES:] == _checksum(path, archive) else None


def _read(archive: bytes, results: Sequence[np.ndarray]) -> np.ndarray:
    """Fill in an archive's rows, and return their numbers."""
    with np.load(io.BytesIO(archive)) as arrays:
        rows, *parts = arrays.values()
    for whole, part in zip(results, parts, strict=True):
        whole[rows] = np.frombuffer(part, whole.dtype).reshape(len(rows), *whole.shape[1:])
    return rows

"""A sweep that goes on from its checkpoint gives what an unbroken one gives."""

import errno
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import altjax as aj
from altjax._sweep.checkpoints import Checkpoint

X = np.arange(300.0)
LONG = """
import sys, jax, numpy as np, altjax as aj
aj.enable_x64()
def long(x):
    return jax.lax.fori_loop(0, 200_000, lambda _, y: jax.numpy.cos(y), x) + x
def run(folder):
    return aj.sweep(long, np.arange(400.0), chunk_size=1, checkpoint=folder, progress=False)
"""


def mixed(x):
    return {
        "twice": 2 * x,
        "flags": jnp.arange(3) < x,
        "nothing": jnp.zeros(0),
        "n": x.astype("i4"),
    }


def rows_in(path):
    with np.load(path) as arrays:
        return arrays["arr_0"].tolist()


@pytest.fixture
def computed(monkeypatch):
    """The rows that this process has added to a checkpoint."""
    rows, keep = [], Checkpoint.keep
    monkeypatch.setattr(Checkpoint, "keep", lambda *a: rows.extend(a[1]) or keep(*a))
    return rows


def test_a_sweep_that_is_ended_midway_goes_on_in_another_process(tmp_path, computed):
    command = [sys.executable, "-c", LONG + "run(sys.argv[1])", tmp_path]
    with subprocess.Popen(command) as process:
        while process.poll() is None and len(list(tmp_path.glob("*.altjax-rows"))) < 2:
            time.sleep(0.005)
        process.kill()
    exec(LONG, program := {})
    assert_allclose(program["run"](tmp_path), 0.7390851332151607 + np.arange(400))
    assert 0 < len(computed) < 400


@given(lost=st.sets(st.integers(0, 20)), chunk_size=st.sampled_from([1, 2, 7]), cut=st.integers(0))
def test_only_lost_or_damaged_rows_are_computed_again(tmp_path, computed, lost, chunk_size, cut):
    aj.sweep(mixed, X, chunk_size=1, checkpoint=tmp_path)
    paths, missing = sorted(tmp_path.iterdir()), []
    for place in lost:
        path = paths[place]
        missing += rows_in(path)
        whole = path.read_bytes()
        spoilt = whole.replace(np.int64(missing[-1]).tobytes(), b"12345678")
        path.write_bytes(spoilt if place % 2 else whole[: cut % len(whole)])
    computed.clear()
    results = aj.sweep(mixed, X, chunk_size=chunk_size, checkpoint=tmp_path)
    jax.tree.map(assert_array_equal, results, jax.vmap(mixed)(X))
    assert sorted(computed) == sorted(missing)
    for path in tmp_path.iterdir():
        path.unlink()


def test_no_flipped_bit_or_cut_gives_a_row(tmp_path):
    """Parts are longer than the buffer within which `zipfile` verifies its own checksum."""
    rows, results = np.arange(3), [np.arange(1800.0).reshape(3, 600)]
    (kept := Checkpoint(tmp_path, "0" * 32, False)).keep(rows, results)
    assert not len(kept.restore(results, 3))
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for place in [*range(450), *range(450, len(whole), 499), *range(len(whole) - 200, len(whole))]:
        flipped = whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :]
        for content in flipped, whole[:place]:
            path.write_bytes(content)
            assert_array_equal(kept.restore(results, 3), rows)


def test_swapped_and_stray_files_give_no_wrong_row(tmp_path, computed):
    folder, elsewhere = tmp_path / "ours", tmp_path / "theirs"
    aj.sweep(mixed, -X, chunk_size=1, checkpoint=elsewhere)
    aj.sweep(mixed, X, chunk_size=1, checkpoint=folder)
    first, second, replaced, renamed, *_ = sorted(folder.iterdir())
    lost = [row for path in (replaced, renamed) for row in rows_in(path)]
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    replaced.write_bytes(min(elsewhere.iterdir()).read_bytes())
    renamed.rename(folder / f"x{renamed.name[1:]}")
    (folder / f"._{first.name}").write_bytes(b"\0\5\26\7\0\2\0\0Mac OS X")
    (folder / f"Copy of {first.name}").write_bytes(contents[0])
    (folder / "folder.altjax-rows").mkdir()
    (folder / ".DS_Store").touch()
    computed.clear()
    results = aj.sweep(mixed, X, chunk_size=1, checkpoint=folder)
    jax.tree.map(assert_array_equal, results, jax.vmap(mixed)(X))
    assert sorted(computed) == sorted(lost)


@pytest.mark.parametrize(
    ("function", "inputs"),
    [
        (lambda x: 2.5 * x, X),
        (lambda x: 2.0 + x, X),
        (lambda x: 2.0 * x, X[:-1]),
        (lambda x: 2.0 * x, np.append(X[:-1], 0)),
    ],
    ids=["a number", "an operation", "fewer rows", "another row"],
)
def test_the_rows_of_another_sweep_are_refused(tmp_path, function, inputs):
    aj.sweep(lambda x: 2.0 * x, X, checkpoint=tmp_path)
    with pytest.raises(aj.InputError, match="another function, of other inputs"):
        aj.sweep(function, inputs, checkpoint=tmp_path)
    assert_array_equal(aj.sweep(lambda y: 2.0 * y, X, checkpoint=str(tmp_path)), 2 * X)


def with_rule(function):
    ruled = jax.custom_jvp(function)
    ruled.defjvp(lambda x, change: (ruled(*x), function(*change)))
    return ruled


def in_root(function):
    return lambda x: jax.lax.custom_root(jnp.sin, x, lambda _, y: function(y), lambda _, y: y)


@pytest.mark.parametrize(
    "wrap",
    [jax.jit, jax.checkpoint, with_rule, in_root, lambda f: with_rule(jax.jit(f))],
    ids=["jit", "checkpoint", "custom_jvp", "custom_root", "jit in a rule"],
)
def test_a_large_constant_at_any_depth_tells_functions_apart(tmp_path, wrap):
    def function(last):
        table = np.append(np.arange(5000.0), last)
        return wrap(lambda x: jnp.sum(x * table))

    for _ in range(2):
        aj.sweep(function(0), X[:2], checkpoint=tmp_path, chunk_size=1)
    with pytest.raises(aj.InputError, match="another function"):
        aj.sweep(function(1), X[:2], checkpoint=tmp_path, chunk_size=1)


def test_the_column_that_is_read_tells_functions_apart(tmp_path):
    aj.sweep(lambda row: -row[0], (X, 2 * X), checkpoint=tmp_path)
    with pytest.raises(aj.InputError, match="another function"):
        aj.sweep(lambda row: -row[1], (X, 2 * X), checkpoint=tmp_path)


def test_what_cannot_have_a_checkpoint(tmp_path):
    with pytest.raises(aj.InputError, match="callback"):
        aj.sweep(lambda x: jax.pure_callback(np.sin, x, x), X, chunk_size=1, checkpoint=tmp_path)
    with pytest.raises(aj.InputError, match="under jit"):
        jax.jit(lambda x: aj.sweep(jnp.sin, x, checkpoint=tmp_path))(X)
    (tmp_path / "file").touch()
    with pytest.raises(aj.InputError, match="cannot be written"):
        aj.sweep(jnp.sin, X, checkpoint=tmp_path / "file")


def test_a_full_disk_is_reported_and_the_sweep_ends(tmp_path, monkeypatch):
    def refuse(*args):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(np, "savez", refuse)
    with pytest.warns(UserWarning, match="missing from its checkpoint"):
        assert_allclose(aj.sweep(jnp.sin, X, checkpoint=tmp_path), np.sin(X))
    assert not list(tmp_path.iterdir())

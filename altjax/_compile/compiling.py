"""Compiling functions of pytrees, and the bounded cache that holds the code."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef

from altjax._compile import waiting
from altjax._compile.backends import Backend, Executable, with_backend
from altjax._compile.eager_derivatives import Places, by_jacobian, with_jacobian
from altjax._compile.tracing.user_functions import (
    Recording,
    StandIn,
    Unrecorded,
    UserFunction,
    is_function,
)
from altjax._core.precision import require_x64
from altjax._core.sharding import placed_alike, varying, varying_axes
from altjax._core.status import InputError
from altjax._core.types import PyTree

P = ParamSpec("P")
T = TypeVar("T")

# altjax may itself be imported inside a trace.
with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()

# A process can map only so many kernels into memory, and a large program has hundreds.
MOST_PROGRAMS = 128


def is_transformed() -> bool:
    """Whether the caller runs under `jit`, `vmap`, `grad` or any other JAX transformation."""
    return get_opaque_trace_state() != _UNTRACED


class _Cache:
    """The jitted functions that were used last, of which several may share a key.

    JAX keeps a function's code only while the function lives, and `jax.clear_caches` drops it.
    """

    def __init__(self) -> None:
        self._by_key: dict[Hashable, list[Any]] = {}
        self._by_age: collections.OrderedDict[Any, Hashable] = collections.OrderedDict()
        self._lock = threading.Lock()

    def candidates(self, key: Hashable) -> list[Any]:
        with self._lock:
            return self._by_key.get(key, [])[::-1]

    def keep(self, key: Hashable, entry: T) -> T:
        with self._lock:
            if entry not in self._by_age:
                self._by_age[entry] = key
                self._by_key.setdefault(key, []).append(entry)
            self._by_age.move_to_end(entry)
            while len(self._by_age) > MOST_PROGRAMS:
                oldest, its_key = self._by_age.popitem(last=False)
                self._by_key[its_key].remove(oldest)
                if not self._by_key[its_key]:
                    del self._by_key[its_key]
        return entry


_CACHE = _Cache()


def cached(key: Hashable, make: Callable[[], T]) -> T:
    """Return a jitted function from the cache, which is made first if need be."""
    entries = _CACHE.candidates(key)
    return _CACHE.keep(key, entries[0] if entries else make())


class _Task(NamedTuple):
    """One function, for arguments of one form.

    In `slots` an integer is the index of a user's function, whose weights stand among the arrays.
    """

    function: Callable[..., PyTree]
    options: tuple[tuple[str, Hashable], ...]
    tree: PyTreeDef
    slots: tuple[int | None, ...]
    forms: tuple[Hashable, ...]


class _Code:
    """A task, for users' functions of one structure."""

    def __init__(self, task: _Task, recording: Recording) -> None:
        function, options, tree, slots, _ = task

        def run(vectors: list[Array], arrays: list[PyTree]) -> PyTree:
            with placed_alike(arrays, vectors) as placed:
                leaves = [
                    StandIn(recording, slot, array, vectors) if isinstance(slot, int) else array
                    for slot, array in zip(slots, placed, strict=True)
                ]
                return function(*jax.tree.unflatten(tree, leaves), **dict(options))

        def padded(vectors: list[Array], arrays: list[PyTree]) -> PyTree:
            pairs = zip(vectors, recording.room.items(), strict=True)
            roomy = [
                varying(jnp.pad(vector, (0, room - len(vector))), kind.varying)
                for vector, (kind, room) in pairs
            ]
            return recorded(roomy, arrays)

        run.__name__ = padded.__name__ = function.__name__
        recorded = jax.jit(run)
        self._task, self._function = task, padded if recording.room else run
        self._executables: dict[tuple[Backend, Places], Executable] = {}
        self.recording, self.jitted = recording, jax.jit(self._function)

    def __call__(self, vectors: list[Array], arrays: list[PyTree]) -> PyTree:
        if not is_transformed():
            return self._concrete((), vectors, arrays)
        result = by_jacobian(lambda at: functools.partial(self._concrete, at), vectors, arrays)
        if result is not None:
            return result
        with waiting.collector_paused():  # The outermost call decides how it is compiled.
            return self.jitted(vectors, arrays)

    def _concrete(self, places: Places, vectors: list[Array], arrays: list[PyTree]) -> PyTree:
        """Run it, with the Jacobian in the leaves at any `places`."""
        task, recording = self._task, self.recording

        def run(backend: Backend) -> PyTree:
            if (backend, places) not in self._executables:
                function = with_jacobian(self._function, places) if places else self._function
                self._executables[backend, places] = backend.executable(
                    function, lambda: (task, places, recording.structure()), jax.default_backend()
                )
            return self._executables[backend, places](vectors, arrays)

        return with_backend(task, run)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function of pytrees. Arguments given by keyword are hashable structure."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        require_x64()
        try:
            with jax.numpy_dtype_promotion("standard"):
                return _call(function, args, kwargs)
        except NotImplementedError as problem:
            if "Differentiation rule" not in str(problem):
                raise
            raise InputError(
                f"JAX lacks a derivative that your function needs: {problem}. Write that part "
                "with elementary functions, or make its argument a constant."
            ) from problem

    return call


def _form(array: object) -> Hashable:
    return getattr(array, "shape", ()), varying_axes(array)


def _call(function: Callable[..., PyTree], args: PyTree, options: dict[str, Hashable]) -> PyTree:
    leaves, tree = jax.tree.flatten(args, is_leaf=is_function)
    indices: dict[UserFunction, int] = {}
    arrays, slots, forms = [], list[int | None](), list[Hashable]()
    for leaf in leaves:
        if type(leaf) is StandIn:
            return function(*args, **options)
        if type(leaf) is UserFunction:
            slots.append(indices.setdefault(leaf, len(indices)))
            arrays.append(list(leaf.tree_flatten()[0]))
            forms.append(tuple(map(_form, arrays[-1])))
        else:
            slots.append(None)
            arrays.append(leaf)
            forms.append(_form(leaf))
    task = _Task(function, tuple(options.items()), tree, tuple(slots), tuple(forms))
    if not indices:
        return cached(task, lambda: _Code(task, Recording({})))([], arrays)

    seen, functions = dict[Any, Any](), list(indices)
    for code in _candidates(task, functions):
        if (numbers := code.recording.numbers(functions, seen)) is not None:
            try:
                result = code(code.recording.packed(numbers), arrays)
            except Unrecorded:  # under other settings of JAX, a call may have another form
                continue
            _CACHE.keep(task, code)
            return result
    with waiting.building():
        code, numbers = _recorded(task, functions, arrays)
    return _CACHE.keep(task, code)(code.recording.packed(numbers), arrays)


def _candidates(task: _Task, functions: list[UserFunction]) -> Iterator[_Code]:
    """Yield the code in memory, then code for the calls that an earlier process recorded."""
    yield from _CACHE.candidates(task)
    if not is_transformed() and (calls := with_backend(task, lambda backend: backend.load(task))):
        try:
            recording = Recording.replayed(functions, *calls)
        except Exception:  # those were calls to other functions, or a fresh trace will raise too
            return
        yield _Code(task, recording)


def _recorded(task: _Task, functions: list[UserFunction], arrays: Any) -> tuple[_Code, list[Any]]:
    """Return new code, and the numbers of the calls that it was seen to make."""
    room = None
    while True:
        code = _Code(task, recording := Recording(room))
        probe = functools.partial(code.jitted.trace, recording.packed([]), arrays)
        try:
            numbers = recording.record(functions, probe)
        except Unrecorded as lack:
            room = lack.room
        else:
            break
    if not is_transformed():
        with_backend(task, lambda backend: backend.store(recording.calls, task))
    return code, numbers

"""Compiling functions of pytrees, and the bounded cache that holds the code."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from altjax._runtime.precision import require_x64
from altjax._runtime.sharding import placed_alike, varying, varying_axes
from altjax._runtime.status import InputError
from altjax._runtime.user_functions import (
    Recording,
    StandIn,
    Unrecorded,
    UserFunction,
    is_function,
)

P = ParamSpec("P")
T = TypeVar("T")

# altjax may itself be imported inside a trace.
with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()

MOST_PROGRAMS = 128


def compiler_options(platform: str) -> dict[str, Any]:
    """The older CPU emitters compile small programs in half the time. Later releases lack them.

    Those releases also keep the barriers of `kernels.once`, which this one must be told to.
    """
    if platform != "cpu" or jax.__version_info__ >= (0, 11):
        return {}
    return {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": "cse_barrier_expander"}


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
    """A jitted function from the cache, made first if need be."""
    found = _CACHE.candidates(key)
    return _CACHE.keep(key, found[0] if found else make())


class _Code:
    """One function, for arguments of one form and users' functions of one structure.

    In `slots` an integer is the index of a user's function, whose weights stand among the arrays.
    """

    def __init__(
        self, function: Any, options: Any, tree: Any, slots: Sequence[Any], recording: Recording
    ) -> None:
        def run(vectors: list[Any], arrays: list[Any]) -> Any:
            with placed_alike(arrays, vectors) as placed:
                leaves = [
                    StandIn(recording, slot, own, vectors) if isinstance(slot, int) else own
                    for slot, own in zip(slots, placed, strict=True)
                ]
                return function(*jax.tree.unflatten(tree, leaves), **options)

        def padded(vectors: list[Any], arrays: list[Any]) -> Any:
            pairs = zip(vectors, recording.room.items(), strict=True)
            roomy = [
                varying(jnp.pad(vector, (0, room - len(vector))), kind.varying)
                for vector, (kind, room) in pairs
            ]
            return recorded(roomy, arrays)

        run.__name__ = padded.__name__ = function.__name__
        recorded = jax.jit(run)
        self.recording = recording
        entry = padded if recording.room else run
        self.inner = jax.jit(entry)
        # Only an outermost call may carry options.
        self.outer = jax.jit(entry, compiler_options=compiler_options(jax.default_backend()))

    def __call__(self, vectors: list[Any], arrays: list[Any]) -> Any:
        return (self.inner if is_transformed() else self.outer)(vectors, arrays)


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


def _form(array: Any) -> Hashable:
    return getattr(array, "shape", ()), varying_axes(array)


def _call(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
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
    key, functions = (function, tree, *slots, *forms, *options.items()), list(indices)
    make = functools.partial(_Code, function, options, tree, slots)
    if not functions:
        return cached(key, lambda: make(Recording({})))([], arrays)

    seen: dict[Any, Any] = {}
    for code in _CACHE.candidates(key):
        if (numbers := code.recording.numbers(functions, seen)) is not None:
            try:
                return _CACHE.keep(key, code)(code.recording.packed(numbers), arrays)
            except Unrecorded:  # under other settings of JAX, a call may have another form
                continue
    room = None
    while True:
        code = make(recording := Recording(room))
        probe = functools.partial(code.inner.trace, recording.packed([]), arrays)
        try:
            numbers = recording.record(functions, probe)
        except Unrecorded as lack:
            room = lack.room
        else:
            return _CACHE.keep(key, code)(recording.packed(numbers), arrays)

"""Names for structures that mean the same in every process, to key the cache on disk.

Only what is known to be described in full gets one. Anything else, such as a user's own class,
primitive or callback, is left without, and its program is never kept.
"""

import dataclasses
import enum
import functools
import hashlib
import platform
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.core import Primitive
from jax.extend.random import threefry_prng_impl

from altjax._compile.tracing.programs import Structure

_PLAIN = (type(None), bool, int, float, complex, str, bytes, slice)
_TRUSTED = {"altjax", "builtins", "collections", "jax", "jaxlib", "numpy"}
# JAX's classes whose repr says all, of which some have no public name.
_KNOWN_BY_REPR = {"AbstractMesh", "KeyTy", "NamedSharding", "UnspecifiedValue"}
# Settings that change no program, and may differ from one run to the next.
_IDLE_SETTINGS = ("cache", "log", "traceback", "coordinator")


class _Unknown(Exception):
    pass


def fingerprint(*parts: object) -> str | None:
    try:
        return _digest(parts)
    except _Unknown:
        return None


def _digest(value: object) -> str:
    return hashlib.sha256(repr(_described(value)).encode()).hexdigest()


def _described(value: Any) -> Any:
    """Return the value as nested tuples of plain values."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind is Structure:
        value.digest = value.digest or _digest(value.parts)
        return "structure", value.digest
    if isinstance(value, type | types.FunctionType):
        return _name(value)
    return _name(kind), *(_described(part) for part in _parts(value))


def _parts(value: Any) -> Any:
    if value is threefry_prng_impl or (isinstance(value, jax.sharding.Mesh) and value.empty):
        return ()
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, jax.core.ShapedArray):
        return repr(value), str(value.dtype), value.weak_type
    if isinstance(value, Primitive) and _is_jax_s(value):
        return (value.name,)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), *value.children()
    if isinstance(value, enum.Enum | np.dtype) or type(value).__name__ in _KNOWN_BY_REPR:
        return (repr(value),)
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.shape, value.dtype, value.tobytes()
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, frozenset) and all(type(item) is str for item in value):
        return sorted(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if _is_jax_record(type(value)):
        return sorted(vars(value).items())
    raise _Unknown(value)


def _is_jax_record(kind: type) -> bool:
    """Whether a class of JAX's compares by value, and keeps all its state in its `__dict__`."""
    return kind.__eq__ is not object.__eq__ and all(
        base.__module__.startswith("jax.") and not getattr(base, "__slots__", ())
        for base in kind.__mro__[:-1]
    )


def _name(named: Any) -> tuple[str, str]:
    """Return the name of a class or function whose code the environment pins down."""
    module, name = named.__module__ or "", named.__qualname__
    if module.partition(".")[0] not in _TRUSTED or "<" in name:
        raise _Unknown(named)
    return module, name


@functools.cache
def _is_jax_s(primitive: Primitive) -> bool:
    """Whether JAX defines a primitive, and it calls no code from outside JAX.

    Many have no public name, and each release adds some, so JAX's modules are searched for it.
    """
    if any(word in primitive.name for word in ("callback", "debug", "ffi")):
        return False
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.")]
    return any(value is primitive for module in modules for value in list(vars(module).values()))


def _source() -> str | None:
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    try:
        for path in (paths := sorted(root.rglob("*.py"))):
            digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


# Read on import, since the files may be edited or upgraded while this process lives.
_SOURCE = _source()


@functools.cache
def _processor() -> list[Any]:
    """Return the processor's instruction set, as far as the system tells."""
    features = [platform.machine(), np.show_config("dicts")["SIMD Extensions"]]
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return [*features, platform.processor(), platform.node()]
    fields = "flags", "Features", "model name", "CPU part"
    return features + [line for line in first.splitlines() if line.startswith(fields)]


def environment(flags: str) -> str | None:
    """Return a digest of all that a program depends on, besides its function and arguments."""
    import scipy

    device = jax.devices()[0]
    settings = [
        (name, repr(value))
        for name, value in sorted(jax.config.values.items())
        if not any(word in name for word in _IDLE_SETTINGS)
    ]
    versions = [sys.version, *(module.__version__ for module in (jax, jaxlib, np, scipy))]
    machine = device.device_kind, device.client.platform_version, jax.device_count(), _processor()
    return _SOURCE and fingerprint(_SOURCE, versions, machine, settings, flags)

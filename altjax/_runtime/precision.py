"""The 64-bit rule, and the conversion of users' numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from altjax._runtime.status import InputError, is_traced


def enable_x64() -> None:
    """Turn on JAX's 64-bit mode for this process. Call it once, before anything else in altjax."""
    jax.config.update("jax_enable_x64", True)


def require_x64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError("altjax needs 64-bit floats: call aj.enable_x64() first.")


def floats(value: Any, name: str) -> Any:
    """A float64 array: traced if the value is, else a read-only NumPy copy.

    NumPy keeps constructors and their checks from compiling anything.
    """
    if getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M"):
        raise InputError(f"{name} holds dates or durations: turn them into numbers, such as hours.")
    try:
        if isinstance(value, jax.core.Tracer) or _holds_tracer(value):
            return jnp.asarray(value, dtype=jnp.float64)
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numeric, not {value!r:.80}.") from None
    array.flags.writeable = False
    return array


def namespace(tree: Any) -> Any:
    """NumPy for plain arrays, which then compiles nothing; else `jax.numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np


def scalar(value: Any, name: str) -> Any:
    """One float64 number."""
    number = floats(value, name)
    if number.ndim:
        raise InputError(f"{name} must be one number, not an array. aj.sweep maps over many.")
    return number


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """A concrete count, such as the length of an array to be made."""
    if is_traced(value):
        raise InputError(f"{name} sets the size of an array, so it cannot be traced or swept.")
    number = scalar(value, name)
    if not (least <= number < np.inf and number == np.round(number)):
        raise InputError(f"{name} must be a whole number, {least} or more, not {value}.")
    return int(number)


def _holds_tracer(value: Any) -> bool:
    return isinstance(value, list | tuple) and is_traced(value)

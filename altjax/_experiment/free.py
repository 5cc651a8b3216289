"""The numbers of a plan, any of which may be left free for the optimiser."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from altjax._runtime.precision import floats, scalar
from altjax._runtime.pytree import assign, pytree
from altjax._runtime.status import Check, InputError, finite, is_traced, verify


@pytree
class Free:
    """A number for `optimize` to choose, from `low` to `high`.

    Bare `Free()` stands for a whole `allocation` or all `change_times`, or for one entry of either.
    """

    low: Any = None
    high: Any = None

    def __post_init__(self) -> None:
        if (self.low is None) != (self.high is None):
            raise InputError("Free needs both bounds, Free(low, high), or neither.")
        if self.low is not None:
            assign(self, low=scalar(self.low, "low"), high=scalar(self.high, "high"))
            verify(self._checks())

    def _checks(self) -> Iterator[Check]:
        if self.low is not None:
            yield finite(self.low) & finite(self.high), "Free needs finite bounds."
            yield self.low <= self.high, lambda _: f"{self} has low above high: swap them."


def is_free(value: Any) -> bool:
    return isinstance(value, Free)


def is_bare(value: Any) -> bool:
    return is_free(value) and value.low is None


def frees(tree: Any) -> list[Free]:
    return [leaf for leaf in jax.tree.leaves(tree, is_leaf=is_free) if is_free(leaf)]


def number(value: Any, name: str) -> Any:
    """One number, or a `Free` with bounds."""
    if is_bare(value):
        raise InputError(f"{name} needs bounds: write Free(low, high).")
    return value if is_free(value) else scalar(value, name)


def numbers(values: Any, name: str, *, bare: bool = False) -> Any:
    """A vector; or, if any entry is `Free`, a tuple of entries. `bare` admits `Free()`."""
    if is_free(values):
        if bare and is_bare(values):
            return values
        values = [values]
    if isinstance(values, list | tuple) and any(map(is_free, values)):
        return tuple(item if bare and is_bare(item) else number(item, name) for item in values)
    vector = floats(values, name)
    if vector.ndim > 1:
        raise InputError(f"{name} must be a flat list of numbers. aj.sweep maps over many.")
    return vector.reshape(-1)


def by_stress(convert: Any, value: Any, name: str) -> Any:
    """Convert one stress, or each stress of a dict."""
    if isinstance(value, Mapping):
        return {key: convert(item, f"{name} of {key}") for key, item in value.items()}
    return convert(value, name)


def span(values: Any, widest: tuple[Any, Any] = (0.0, 1e300)) -> tuple[Any, Any]:
    """The least and the greatest that a number or a vector may be; `widest` for a bare `Free`."""
    if is_free(values):
        bare = np.float64(widest[0]), np.float64(widest[1])
        return bare if is_bare(values) else (values.low, values.high)
    if not isinstance(values, tuple):
        return values, values
    lows, highs = zip(*(span(item, widest) for item in values), strict=True)
    join: Any = jnp.stack if is_traced((lows, highs)) else np.stack
    return join(lows), join(highs)


def order_checks(times: Any, name: str) -> Iterator[Check]:
    """Times must be able to start at zero or later, and never to fall."""
    if not is_bare(times):
        low, high = span(times)
        yield (low >= 0) & finite(high), f"{name} must be finite and not negative."
        later = np.tri(len(low), dtype=bool).T
        yield (low[:, None] <= high[None, :]) | ~later, f"{name} are out of order: they must rise."

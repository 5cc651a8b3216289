"""Immutable records whose numbers are pytree leaves."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from altjax._core.functions import is_function
from altjax._core.precision import require_x64
from altjax._core.status import is_traced
from altjax._core.types import AnyArray, PyTree

T = TypeVar("T")

# So few copies of a function cost little to compile, and XLA fuses them better than a short axis.
_MOST_TRACED_APART = 3


def static(*, default: object = dataclasses.MISSING) -> Any:
    """Mark a field as structure, not a leaf: a new value compiles again."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that JAX can map, trace and differentiate.

    JAX rebuilds instances without `__init__`, so a constructor may check and convert its input.
    """
    record: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    fields = dataclasses.fields(record)
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    leaves = tuple(field.name for field in fields if field.name not in fixed)
    keys = tuple(map(jax.tree_util.GetAttrKey, leaves))

    def flatten(node: T) -> tuple[list[PyTree], tuple[Hashable, ...]]:
        state = node.__dict__
        return [state[name] for name in leaves], tuple([state[name] for name in fixed])

    def flatten_with_keys(node: T) -> tuple[list[PyTree], tuple[Hashable, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Hashable, ...], children: Iterable[PyTree]) -> T:
        node = object.__new__(record)
        node.__dict__.update(zip(fixed + leaves, (*structure, *children), strict=True))
        return node

    construct = record.__init__

    @functools.wraps(construct)
    def checked(self: T, *args: object, **kwargs: object) -> None:
        require_x64()
        construct(self, *args, **kwargs)

    record.__init__ = checked
    if record.__repr__ is object.__repr__:
        record.__repr__ = call_form
    jax.tree_util.register_pytree_with_keys(record, flatten_with_keys, unflatten, flatten)
    return cls


def assign(record: object, **values: object) -> None:
    """Set fields from within a constructor."""
    record.__dict__.update(values)


def replace(record: T, **changes: object) -> T:
    """Return a copy with some fields changed, without running the constructor's checks."""
    copy = object.__new__(type(record))
    copy.__dict__.update(record.__dict__, **changes)
    return copy


def same(first: PyTree, second: PyTree) -> bool:
    """Return whether two pytrees have one structure, and equal numbers where both are concrete."""
    (leaves, structure), (others, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    pairs = [pair for pair in zip(leaves, others, strict=False) if not is_traced(pair)]
    return len({structure, other}) == 1 and all(np.all(np.equal(*pair)) for pair in pairs)


def select(condition: AnyArray, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def stack(trees: Sequence[T]) -> T:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def take(tree: T, index: AnyArray) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], tree)


def weighted_sum(weights: AnyArray, tree: T) -> T:
    """Return the weighted sum of each leaf along its first axis."""
    return jax.tree.map(
        lambda leaf: jnp.sum(jnp.expand_dims(weights, range(1, leaf.ndim)) * leaf, axis=0), tree
    )


def alike(items: Sequence[PyTree]) -> list[list[int]]:
    """Return the items' positions, grouped by structure and shape."""
    kinds: dict[Hashable, list[int]] = {}
    for position, item in enumerate(items):
        leaves, structure = jax.tree.flatten(item)
        kinds.setdefault((structure, tuple(map(np.shape, leaves))), []).append(position)
    return list(kinds.values())


def mapped(function: Callable[..., T], count: int, axes: PyTree = 0) -> Callable[..., T]:
    """Return `jax.vmap(function, axes)`, for a batch of `count`.

    A batch of one is not mapped, since `vmap` traces the body of each loop several times more.
    """
    if count != 1:
        return jax.vmap(function, axes, axis_size=count)

    def of_one(*arguments: PyTree) -> T:
        def only(axis: int | None, part: PyTree) -> PyTree:
            return part if axis is None else jax.tree.map(lambda a: jnp.squeeze(a, axis), part)

        result = function(*jax.tree.map(only, axes, arguments, is_leaf=lambda axis: axis is None))
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)

    return of_one


def map_alike(function: Callable[[PyTree], T], items: Sequence[PyTree]) -> T:
    """Return the stacked results of `function`, traced once for each structure among the items."""
    kinds = alike(items)
    parts = [
        mapped(function, len(positions))(stack([items[at] for at in positions]))
        for positions in kinds
    ]
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(kinds))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[order], *parts)


def map_each(function: Callable[[PyTree], T], items: Sequence[PyTree]) -> list[T]:
    """Return `[function(item) for item in items]`, tracing it once for many alike items."""
    results: dict[int, T] = {}
    for positions in alike(items):
        if len(positions) <= _MOST_TRACED_APART:
            results |= {at: function(items[at]) for at in positions}
            continue
        leaves, structure = jax.tree.flatten(map_alike(function, [items[at] for at in positions]))
        rows = zip(positions, *map(jnp.unstack, leaves), strict=True)
        results |= {at: jax.tree.unflatten(structure, row) for at, *row in rows}
    return [results[at] for at in range(len(items))]


def call_form(record: Any, **more: object) -> str:
    """Return a record as the call that would make it, from its public fields and any `more`."""
    fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    values = {
        k.lstrip("_").removesuffix("_of"): v
        for k, v in fields.items()
        if k[0] != "_" or is_function(v)
    }
    arguments = [
        f"{name}={_brief(value)}" for name, value in (values | more).items() if value is not None
    ]
    return f"{type(record).__name__}({', '.join(arguments)})"


def _brief(value: object) -> str:
    if isinstance(value, jax.core.Tracer):
        return "<traced>"
    if isinstance(value, np.ndarray | jax.Array):
        style: Any = {"float_kind": "{:.6g}".format}
        return np.array2string(np.asarray(value), separator=", ", threshold=12, formatter=style)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple):
        return "[" + ", ".join(map(_brief, value)) + "]"
    return repr(value)

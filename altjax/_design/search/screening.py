"""Screening: a cheap evaluation of many plans of a template, from which starts are chosen."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.pytree import select
from altjax._core.sharding import varying, while_loop
from altjax._core.status import Status
from altjax._design.search.coordinates import Space
from altjax._experiment.censoring.schemes import Inspections

# Singular points are replaced until so many are regular, or a quarter of all, for at most so many
# rounds. Both values are empirical, and benchmarks/search_audit.py tests them.
_ENOUGH, _MOST_ROUNDS = 64, 64
# A batch holds at most about so many points times draws times coordinates, to limit memory.
_BATCH_SIZE = 2**14


class _HasStatus(Protocol):
    @property
    def status(self) -> Array: ...


T = TypeVar("T", bound=_HasStatus)


def screen_points(
    assess: Callable[[Array], T],
    points: np.ndarray | Array,
    space: Space,
    draws: int,
) -> tuple[Array, T]:
    """Return the points and their assessments.

    Under inspections nearly every plan may be singular. Then such points give way to new
    combinations of the same coordinates, until enough are not.
    """
    width = max(1, _BATCH_SIZE // (draws * max(space.size, 1)))
    each = jax.jit(lambda points: _in_batches(assess, points, width))
    points = varying(jnp.asarray(points))
    inspected = any(isinstance(scheme, Inspections) for scheme in space.centre._schemes())
    if not inspected or len(space.blocks) < 2:
        return points, each(points)
    sizes = [block.size for block in space.blocks] + [points.shape[1] - space.size]
    strides = np.repeat(np.arange(len(sizes)) ** 2, sizes)
    rows = np.arange(len(points))[:, None]

    def recombine(state: tuple[Array, T, Array]) -> tuple[Array, T, Array]:
        kept, old, count = state
        trial = jnp.take_along_axis(points, (rows + count * strides[None, :]) % len(rows), axis=0)
        new = each(trial)
        taken = (count == 0) | ((old.status != Status.SUCCESS) & (new.status == Status.SUCCESS))
        return *jax.vmap(select)(taken, (trial, new), (kept, old)), count + 1

    def scarce(state: tuple[Array, T, Array]) -> Array:
        status, count = state[1].status, state[2]
        few = (jnp.sum(status == Status.SUCCESS) < min(_ENOUGH, len(rows) // 4)) & jnp.any(
            status == Status.NOT_IDENTIFIABLE
        )
        return (count == 0) | (few & (count < _MOST_ROUNDS))

    blank = jax.tree.map(jnp.zeros_like, each.eval_shape(points))
    return while_loop(scarce, recombine, (points, blank, jnp.int64(0)))[:2]


def _in_batches(function: Callable[[Array], T], points: Array, width: int) -> T:
    """Map over the points, `width` at a time. Padding the last batch saves a second trace."""
    if width >= len(points):
        return jax.vmap(function)(points)
    filled = jnp.resize(points, (-(-len(points) // width), width, points.shape[1]))
    batches = jax.lax.map(jax.vmap(function), filled)
    return jax.tree.map(
        lambda a: a.reshape(a.shape[0] * width, *a.shape[2:])[: len(points)], batches
    )

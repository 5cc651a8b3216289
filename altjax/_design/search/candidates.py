"""The points at which a template is screened, and how hard the best of them are polished."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._design.search.coordinates import Blocks
from altjax._numerics.bfgs import Box
from altjax._numerics.multistart import Effort

_MOST_POINTS = 1024


@functools.cache
def screening(blocks: Blocks, constrained: bool, rugged: bool) -> tuple[np.ndarray, Box, Effort]:
    """Points for a layout of coordinates, the first of them central. They never vary.

    A `rugged` criterion, as under inspections, may have many basins with the same steps in use.
    """
    random = np.random.default_rng(0)
    bounded = np.concatenate([np.full(size, kind == "bounded") for kind, size in blocks])
    steps = np.concatenate([np.full(size, kind == "steps") for kind, size in blocks])
    patterns = max(
        [len(_step_patterns(size)) for kind, size in blocks if kind == "steps"], default=8
    )
    alone = len(blocks) == 1 and steps.all() and not rugged
    count = patterns if alone else min(max(4 * patterns, 32 * len(blocks)), _MOST_POINTS)

    count = max(count, 512) if rugged and steps.any() else count

    columns = []
    for kind, size in blocks:
        if kind == "bounded":
            # Stretched past the bounds and clipped, since many optima lie on them.
            spread = np.clip(random.permutation(np.linspace(-0.1, 1.1, count - 1)), 0, 1)
            columns.append(np.append(0.5, spread)[:, None])
        elif kind == "shares":
            shares = random.dirichlet(np.full(size, 3.0), count - 1)
            columns.append(np.vstack([np.full(size, 1 / size), shares]))
        else:
            listed = _step_patterns(size)
            if rugged:
                scattered = random.dirichlet(np.full(size, 0.6), count - len(listed))
                listed = np.vstack([listed, scattered])
            columns.append(listed[np.append(0, 1 + random.permutation(count - 1)) % len(listed)])
    points = np.hstack(columns)

    near = np.ones((count, count), bool)
    for column in points[:, bounded].T:
        near &= np.abs(column[:, None] - column[None, :]) < 0.2
    for column in points[:, steps].T:
        near &= (column[:, None] > 0) == (column[None, :] > 0)
        near &= np.abs(column[:, None] - column[None, :]) < (0.08 if rugged else 0.26)
    starts = min(4 + 2 * int(bounded.sum()) + int(steps.sum()) // 5 + 20 * rugged, 32)
    margin = 0.25 if alone and not constrained else np.inf
    box = Box(np.zeros(len(bounded)), np.where(bounded, 1.0, np.inf))
    return points, box, Effort(near, starts, margin, functools.partial(_neighbours, blocks))


def _neighbours(blocks: Blocks, x: Array) -> Array:
    """Plans that use other steps: a gradient cannot tell whether a whole new step would pay."""
    rows, at = [jnp.full((1, len(x)), jnp.nan)], 0
    for kind, size in blocks:
        if kind == "steps" and size > 2:
            others = _other_steps(x[at : at + size])
            rows.append(jnp.tile(x, (len(others), 1)).at[:, at : at + size].set(others))
        at += size
    return jnp.concatenate(rows)


def _other_steps(weights: Array) -> Array:
    place, last = np.arange(len(weights)), len(weights) - 1
    first = jnp.argmax(weights > 1e-6)
    share = jnp.sum(jnp.where(place == first, weights, 0.0))
    middle = jnp.where((place > first) & (place < last), weights, 0.0)

    def moved(to: Array, amount: Array) -> Array:
        shifted = weights + amount * ((place == to) * 1.0 - (place == first))
        return jnp.where((to >= 0) & (to < last), shifted, jnp.nan)

    straight = weights - middle + (place == last) * jnp.sum(middle)
    others = [jnp.where(jnp.any(middle > 0), straight, jnp.nan), moved(first - 1, 0.1 * share)]
    others.append(moved(jnp.where(jnp.any(middle > 0), jnp.argmax(middle > 0), -1), share))
    slivers = (weights > 0) & (weights < 1e-3) & (place < last)
    others.append(jnp.where(jnp.any(slivers), jnp.where(slivers, 0.0, weights), jnp.nan))
    if last > 5:
        others += [moved(first - 1, share), moved(first + 1, share)]
    return jnp.stack(others)


@functools.cache
def _step_patterns(size: int) -> np.ndarray:
    """Good step plans use few levels, and each choice of them can be a basin of its own."""
    last = size - 1
    pairs = list(itertools.combinations(range(size), 2))
    if size > 6:
        some = np.unique(np.linspace(0, last - 1, 48).round().astype(int))
        pairs = [(i, last) for i in some] + [(0, i) for i in some[4::4]]
    chosen: list[tuple[tuple[int, ...], tuple[float, ...]]]
    chosen = [(pair, (share, 1 - share)) for pair in pairs for share in (0.4, 0.75, 0.93)]
    tops = [pair for pair in pairs if pair[1] == last]
    chosen += [
        (pair, shares) for pair in tops for shares in ((0.15, 0.85), (0.55, 0.45), (0.985, 0.015))
    ]
    lower = [(*pair, last) for pair in pairs if pair[1] < last]
    chosen += [
        (triple, shares) for triple in lower for shares in ((0.8, 0.14, 0.06), (0.3, 0.6, 0.1))
    ]
    points = np.zeros((len(chosen) + 1, size))
    points[0] = 1 / size
    for row, (levels, shares) in enumerate(chosen, start=1):
        points[row, list(levels)] = shares
    return points

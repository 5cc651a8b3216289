"""Plans next to a minimum to which no gradient points: with other steps, or in other pieces."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._design.search.blocks import Blocks


def neighbours(blocks: Blocks, x: Array) -> Array:
    """As rows, which hold NaN where there is none."""
    rows, at = [jnp.zeros((0, len(x)))], 0
    for kind, size, pieces in blocks:
        own, others = x[at : at + size], None
        if kind == "steps" and size > 2:
            others = _other_steps(own)
        elif pieces > 1:
            others = _other_pieces(own, pieces)
        if others is not None:
            rows.append(jnp.tile(x, (len(others), 1)).at[:, at : at + size].set(others))
        at += size
    return jnp.concatenate(rows)


def _other_pieces(times: Array, pieces: int) -> Array:
    """Each time at the same place in another piece, amid a near one, at a near edge, or at the end.

    A time that coincides with the one before moves with it, or else is parted from it.
    """
    corner = 2 * jnp.floor(times / 2 + 0.25)
    earlier = jnp.max(
        jnp.where(np.tri(len(times), k=-1, dtype=bool), corner[None, :], -1.0), axis=1
    )
    follows = times <= earlier
    jumps = 2 * 4 ** np.arange(max(1, int(np.log(pieces / 2) / np.log(4)) + 1))
    on_edge = (times == corner) | (times == corner + 1)
    moves = [
        *(jnp.where(on_edge, times + side, jnp.nan) for side in (-1, 1)),
        *(times + side * jump for jump in jumps for side in (-1, 1)),
        *(corner + middle for middle in (-1.5, 0.5, 2.5)),
        jnp.where(times < 2 * pieces - 1, 2.0 * pieces - 1, jnp.nan),
    ]
    places = jnp.stack(
        [
            *(jnp.where(follows, jnp.nan, move) for move in moves),
            jnp.where(follows, earlier + 0.1, jnp.nan),
        ]
    )
    tight, alone = jnp.where(follows, 0.0, times), np.eye(len(times), dtype=bool)
    found = jnp.where(alone[None], places[:, None, :], tight[None, None, :]).reshape(-1, len(times))
    if len(times) > 1:
        found = jnp.vstack([found, *(jnp.where(follows, 0.0, times + side) for side in (-2, 2))])
    return jnp.where((found >= 0) & (found < 2 * pieces - 0.5), found, jnp.nan)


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
    # A long last step may idle once all have failed. That time can go to a lower level first.
    delayed = weights + 0.93 * weights[last] * ((place == first - 1) * 1.0 - (place == last))
    others.append(jnp.where((first > 0) & (weights[last] > 0.2), delayed, jnp.nan))
    if last > 5:
        others += [moved(first - 1, share), moved(first + 1, share)]
    return jnp.stack(others)

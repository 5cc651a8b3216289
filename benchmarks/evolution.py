"""The peer of the search audit: differential evolution over plans, with coordinates of its own.

Of altjax it uses only `aj.evaluate` and a model's survival. SciPy's version runs one population
at a time; here several islands share each call, which makes thousands of problems affordable.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

ISLANDS = 6


class Point:
    """Fills in a template from a point of the unit cube. If `warped`, times crowd at their ends."""

    def __init__(self, cube: Any = None, warped: Any = False) -> None:
        self.cube, self.warped, self.used = cube, warped, 0

    def _next(self, count: int) -> Any:
        self.used += count
        return jnp.full(count, 0.5) if self.cube is None else self.cube[self.used - count :][:count]

    def number(self, low: Any, high: Any) -> Any:
        (u,) = self._next(1)
        return jnp.where(self.warped, low * (high / low) ** u, low + (high - low) * u)

    def fraction(self, low: float) -> Any:
        (u,) = self._next(1)
        return 1 - (1 - low) * jnp.where(self.warped, (1 - u) ** 3, 1 - u)

    def shares(self, count: int) -> Any:
        return jnp.diff(jnp.sort(self._next(count - 1)), prepend=0.0, append=1.0)

    def times(self, count: int, marks: Any, low: Any = 0.0) -> Any:
        """Rising times up to the last of `marks`."""
        u, edges = jnp.sort(self._next(count)), jnp.append(low, jnp.asarray(marks))
        cell = jnp.minimum(jnp.floor(u * len(marks)), len(marks) - 1).astype(int)
        inside = jnp.clip(0.5 + 0.5005 * jnp.tanh(8 * (u * len(marks) - cell - 0.5)), 0, 1)
        crowded = edges[cell] * (1 - inside) + edges[cell + 1] * inside
        return jnp.where(self.warped, crowded, low + u * (edges[-1] - low))

    def looks(self, count: int, low: Any, end: Any, changes: Any = ()) -> Any:
        return jnp.append(self.times(count, [*changes, end], low), end)

    def open_times(self, lives: Any) -> Any:
        """Change times in a test without an end, from the life in each step but the last."""
        u = self._next(len(lives))
        return jnp.cumsum(lives * jnp.where(self.warped, 1e-4 * (2e5**u - 1), 3 * u**2))

    def tied(self, build: Callable[..., Any], **ranges: Any) -> Any:
        return build(**{name: self.number(*ends) for name, ends in ranges.items()})

    def ready(self, template: Callable[[], Any], plan: Callable[[], Any]) -> Any:
        return plan()


def least(loss: Callable[[Any, Any], Any], size: int, random: np.random.Generator) -> float:
    """The least `loss(points, warped)` that any island finds, by current-to-best evolution."""
    members = 12 + 5 * size
    warped = np.repeat(np.arange(ISLANDS) % 2 == 0, members)
    shape, island = (ISLANDS, members), np.arange(ISLANDS)[:, None]

    def losses(points: np.ndarray) -> np.ndarray:
        cube = np.clip(points.reshape(-1, size), 0, 1)
        found = np.reshape(jax.device_get(loss(cube, warped)), shape)
        return np.where(np.isnan(found), np.inf, found)

    points, values = np.zeros((*shape, size)), np.full(shape, np.inf)
    for generation in range(60 + 40 * size):
        order = np.argsort(values, axis=1)
        ranked = values[island, order]
        if generation > 10 and np.all(ranked[:, members // 3] < ranked[:, 0] + 2e-5):
            break
        trials = random.uniform(-0.05, 1.05, points.shape)
        if generation > 3:
            leader = points[island, order[island, random.integers(members // 4, size=shape)]]
            first, second = (points[island, random.integers(members, size=shape)] for _ in "ab")
            moved = points + random.uniform(0.3, 1, (*shape, 1)) * (
                leader - points + first - second
            )
            crossed = np.where(random.random(points.shape) < 0.9, moved, points)
            trials = np.clip(crossed, -0.05, 1.05)
        found = losses(trials)
        points = np.where((found <= values)[:, :, None], trials, points)
        values = np.minimum(found, values)
    return float(values.min())

"""What each rewrite and special case saves, found by switching it off.

A ratio is the time without it over the time with it, so one that pays has a ratio above 1.
"""

import contextlib
import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import fits
import jax
import numpy_plans
import plans
from timing import by_turns

import altjax as aj
from altjax._compile import accelerator, compiling
from altjax._compile.cpu_tuning import flattening, fusion, rows, sums, writer
from altjax._core import kernels, sharding
from altjax._experiment.data.rows import AbstractData
from altjax._models.closed_forms import ClosedForms
from altjax._numerics import linalg

Patch = tuple[Any, str, Any]
"""An owner, the name of its attribute, and a replacement."""


def everywhere(function: Any, replacement: Any) -> list[Patch]:
    """Replace a function in each module that has imported it."""
    modules = [module for name, module in sys.modules.items() if name.startswith("altjax.")]
    name = function.__name__
    return [(m, name, replacement) for m in modules if vars(m).get(name) is function]


def _no_refills(self: Any, *arguments: Any, init: Any = rows.BatchedRows.__init__) -> None:
    init(self, *arguments)
    self._inner, self.refills = None, False


SWITCHES: dict[str, tuple[list[Patch], list[str]]] = {
    "the whole rewriting": (
        [(accelerator, "flattened", lambda *_: None)],
        ["steps", "fits", "long fit"],
    ),
    "lanes that take the next row": ([(rows.BatchedRows, "__init__", _no_refills)], ["steps"]),
    "vectorised logarithms": ([(writer, "_FEWEST", math.inf)], ["steps", "fits"]),
    "sums by slices": ([(sums, "reduced", lambda *_: None)], ["steps", "fits"]),
    "matrix products by lane": ([(flattening, "_THIN", 0)], ["steps"]),
    "values kept in memory": ([(fusion, "kept", lambda *_: set())], ["steps", "fits"]),
    "compiler options": ([(accelerator, "TUNED", {})], ["steps", "fits"]),
    "kernels.packed_loop": (
        everywhere(kernels.packed_loop, sharding.while_loop),
        ["steps", "gradient"],
    ),
    "unrolled linear algebra": (
        [(linalg, "_for", lambda _: linalg.library)],
        ["steps", "fits", "gradient"],
    ),
    "the closed form for steps": ([(ClosedForms, "scores", lambda *_: None)], ["steps"]),
    "blocks and a start from few rows": (
        [(AbstractData, "_is_long", lambda *_: False)],
        ["long fit"],
    ),
}


def works() -> dict[str, Callable[[], Callable[[], Any]]]:
    """For each kind of work, a function that gives a new call of it, which JAX has not seen."""

    plan, values = plans.step_planner(), numpy_plans.planning_values(512)
    few = {name: column[:32] for name, column in values.items()}
    tests, long = fits.sample(10_000, 100), [a[0] for a in fits.sample(1, 10**6, distinct=True)]

    def gradient() -> Callable[[], Any]:
        return functools.partial(jax.jit(jax.grad(lambda p: jax.vmap(plan)(p).value.sum())), few)

    return {
        "steps": lambda: functools.partial(aj.sweep, lambda p: plan(p).value, values),
        "fits": lambda: functools.partial(aj.sweep, fits.energy, tests),
        "long fit": lambda: functools.partial(fits.energy, long),
        "gradient": gradient,
    }


@contextlib.contextmanager
def patched(patches: list[Patch]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield


def with_patches(patches: list[Patch], work: Callable[[], Any]) -> Callable[[], Any]:
    """Return the work under these patches, with a cache of programs of its own."""
    return patched([*patches, (compiling, "_CACHE", compiling._Cache())])(work)


def main() -> None:
    for kind, make in works().items():
        names = [name for name, (_, kinds) in SWITCHES.items() if kind in kinds]
        with_patches([], make())()  # JAX's own caches then serve all alike.
        rivals = [
            with_patches(patches, make())
            for patches in [[], *(SWITCHES[name][0] for name in names)]
        ]
        first, later, _ = by_turns(rivals)
        for name, *ratios in zip(names, first[1:] / first[0], later[1:] / later[0], strict=True):
            print(
                "{}, without {}: first call {:.2f}, later {:.2f}".format(kind, name, *ratios),
                flush=True,
            )

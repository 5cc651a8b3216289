"""Sweeps at several widths, from which `footprints.best_width` takes its constants."""

import functools

import fits
import plan_kinds
from timing import seconds, timed

import altjax as aj


def main() -> None:
    works = {name: (plan, plan_kinds.guesses(256), 256) for name, plan in plan_kinds.KINDS.items()}
    works["fits"] = fits.energy, fits.sample(10_000, 100), 10_000
    for name, (function, inputs, count) in works.items():
        for width in None, 8, 16, 32, 64:
            first, later, _ = timed(functools.partial(aj.sweep, function, inputs, chunk_size=width))
            print(f"{name}, width {width}: {seconds(later / count)} (first call {seconds(first)})")

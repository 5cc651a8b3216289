"""How often a fit to readings warns of a misfit: python benchmarks/run.py degradation_audit

Readings are drawn by NumPy, first from the model that is fitted, and then from others. The mean
rise is (time * exp(stress - 1))^0.8, so it reaches 1 at the end of the test at the top stress.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from timing import judged

import altjax as aj

THRESHOLD = 0.7
FINDINGS = {"differ": "more than it allows", "correlated": "correlated", "crossings": "threshold"}
MODELS = {
    name: aj.Degradation(getattr(aj, name)(), aj.LogLinear(), threshold=THRESHOLD)
    for name in ("WienerProcess", "GammaProcess", "InverseGaussianProcess", "PowerPath")
}


class Design(NamedTuple):
    """Under a path, each reading is of a new unit. `removed` units leave when they have crossed."""

    units: int
    readings: int
    sigma: float = 0.15
    uneven: bool = False
    removed: bool = False


DESIGNS = {
    "2 units, 4 readings": Design(2, 4),
    "4 units, 2 readings": Design(4, 2),
    "4 units, 4 uneven readings": Design(4, 4, uneven=True),
    "12 units, 10 readings": Design(12, 10),
    "12 units, 10 uneven and noisy readings": Design(12, 10, 0.5, uneven=True),
    "40 units, 3 readings": Design(40, 3, 0.3),
    "24 units, removed as they cross": Design(24, 5, 0.4, removed=True),
}


def layout(random: np.random.Generator, design: Design) -> tuple[np.ndarray, ...]:
    """Return the times, the stresses and the mean path, with a row for each unit."""
    shape = design.units, design.readings
    gaps = np.exp(random.uniform(-3, 0, shape)) if design.uneven else np.ones(shape)
    time = np.cumsum(gaps, axis=1) / gaps.sum(axis=1).max()
    stress = np.resize([0.0, 1.0], design.units)[:, None] + 0 * time
    return time, stress, (time * np.exp(stress - 1)) ** 0.8


def readings(name: str, *columns: np.ndarray, kept: Any = True) -> aj.DegradationData:
    unit, kept = np.indices(columns[0].shape)[0], np.broadcast_to(kept, columns[0].shape)
    units = None if name == "PowerPath" else unit[kept]
    return aj.DegradationData(*(column[kept] for column in columns), units)


def correct(random: np.random.Generator, name: str, design: Design) -> aj.DegradationData:
    time, stress, mean = layout(random, design)
    if name == "PowerPath":
        return readings(name, time, random.normal(mean, design.sigma / 3), stress)
    growth, variance = np.diff(mean, prepend=0), design.sigma**2
    rises = {
        "WienerProcess": lambda: random.normal(growth, np.sqrt(variance * growth)),
        "GammaProcess": lambda: random.gamma(growth / variance, variance),
        "InverseGaussianProcess": lambda: random.wald(growth, growth**2 / variance),
    }[name]()
    value = np.cumsum(rises, axis=1)
    crossed = np.cumsum(past := value >= THRESHOLD, axis=1) > past
    # A rise that is lost to rounding would be refused, so that reading is left out.
    kept = ~(crossed & design.removed) & (np.diff(value, prepend=0) != 0)
    return readings(name, time, value, stress, kept=kept)


def led_like(spread: float, error: float) -> Callable[..., aj.DegradationData]:
    """Each unit has a smooth path with a lognormal rate, and is read with a normal error."""

    def draw(random: np.random.Generator, name: str, design: Design) -> aj.DegradationData:
        time, stress, mean = layout(random, design)
        path = mean * random.lognormal(0, spread, (design.units, 1))
        return readings(name, time, random.normal(path, error), stress)

    return draw


def batches(random: np.random.Generator, name: str, design: Design) -> aj.DegradationData:
    """The units that are broken at one stress and time share an error as large as their own."""
    time, stress, mean = layout(random, design)
    shared = np.resize(random.normal(0, 0.05, (2, design.readings)), time.shape)
    return readings(name, time, random.normal(mean + shared, 0.05), stress)


WRONG = [
    ("rates differ by 20%, error 0.002", led_like(0.2, 0.002), list(MODELS)[:3]),
    ("rates differ by 20%, error 0.01", led_like(0.2, 0.01), ["WienerProcess"]),
    ("rates differ by 20%, error 0.03", led_like(0.2, 0.03), ["WienerProcess"]),
    ("rates differ by 5%, error 0.01", led_like(0.05, 0.01), ["WienerProcess"]),
    ("equal rates, error 0.01", led_like(0.0, 0.01), ["WienerProcess"]),
    ("batches differ", batches, ["PowerPath"]),
]


def flagged(
    name: str, draw: Callable[..., aj.DegradationData], design: Design, count: int
) -> collections.Counter[str]:
    random, counts = np.random.default_rng(1), collections.Counter[str]()
    for _ in range(count):
        fit = aj.fit(MODELS[name], draw(random, name, design), throw=False)
        said = " ".join(fit._misfit)
        counts.update(fits=int(fit.converged), flagged=int(bool(said)))
        counts.update(finding for finding, words in FINDINGS.items() if words in said)
    return counts


def main(count: int = 1000) -> None:
    for name in MODELS:
        for label, design in DESIGNS.items():
            counts = flagged(name, correct, design, count)
            # A true rate of 1% exceeds this in about one audit of a design in 100.
            met = counts["flagged"] <= 0.01 * counts["fits"] + 0.25 * counts["fits"] ** 0.5
            print(f"{name}, {label}: {dict(counts)}: {judged(name, met)}", flush=True)
    for label, draw, names in WRONG:
        for name in names:
            counts = flagged(name, draw, DESIGNS["12 units, 10 readings"], count // 5)
            print(f"{name}, {label}: {dict(counts)}", flush=True)

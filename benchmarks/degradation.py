"""Wiener and gamma fits against SurPyval's, and as the readings grow to a million."""

from typing import Any

import numpy as np
from events import race
from timing import HAS_SURPYVAL, judged, new_process, skipped

import altjax as aj

LARGE = """
import altjax as aj, degradation, timing
aj.enable_x64()
columns = degradation.sample("{name}", {units})
print(timing.timed(lambda: degradation.slope("{name}", columns, None), 3)[1])
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def sample(name: str, units: int) -> tuple[np.ndarray, ...]:
    """Ten readings of each unit and its baseline, at three levels, on straight paths."""
    random, stress = np.random.default_rng(0), np.resize([0.0, 0.5, 1.0], units)
    gained = np.tile(np.exp(2 * stress)[:, None], 10)
    gamma = name == "GammaProcess"
    rises = random.gamma(4 * gained, 1 / 4) if gamma else random.normal(gained, np.sqrt(gained) / 2)
    values = np.pad(np.cumsum(rises, axis=1), ((0, 0), (1, 0))).ravel()
    return (
        np.tile(100.0 * np.arange(11), units),
        values,
        *np.repeat([stress, np.arange(units)], 11, 1),
    )


def slope(name: str, columns: Any, fixed: Any) -> Any:
    model = aj.Degradation(getattr(aj, name)(), aj.LogLinear(), threshold=100)
    return aj.fit(model, aj.DegradationData(*columns), fixed=fixed).params["slope"]


def against_surpyval(name: str) -> None:
    """Its processes have straight paths, so the power is held at 1."""
    from surpyval import degradation

    time, value, stress, unit = columns = sample(name, 30)

    def theirs() -> Any:
        return -getattr(degradation, name).fit(time, value, unit, 100, Z=stress[:, None]).gamma[0]

    race(f"a {name} fit, 30 units", lambda: slope(name, columns, {"power": 1}), theirs, 5)


def main() -> None:
    for name in "WienerProcess", "GammaProcess":
        if HAS_SURPYVAL:
            against_surpyval(name)
        else:
            skipped(f"a {name} fit", "SurPyval")
        sizes = 22_728, 90_910
        runs = [new_process(LARGE.format(name=name, units=units))[1].split() for units in sizes]
        (few, many), peaks = np.array(runs, float).T
        each = 1e6 * few / (11 * sizes[0]), 1e6 * many / (11 * sizes[1])
        print(
            f"time per reading, {name}: {each[0]:.2g} us at 250,000, {each[1]:.2g} us at "
            f"1,000,000; peak memory {peaks[0] / 1e6:.2f} and {peaks[1] / 1e6:.2f} GB: "
            f"{judged(name, each[1] < 1.5 * each[0] and peaks[1] < 4 * peaks[0])}"
        )

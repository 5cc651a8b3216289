"""Fits with standard errors, against R's survreg.fit and SurPyval."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from timing import HAS_SURPYVAL, compare, skipped, timed

import altjax as aj


def sample(tests: int, n: int, distinct: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weibull shape 2, 0.7 eV, equal groups at 80, 100 and 120 C, Type I at 5000.

    If `distinct`, each unit has a temperature of its own in that range.
    """
    celsius = np.tile(np.resize([80.0, 100.0, 120.0], n), (tests, 1))
    if distinct:
        celsius = np.random.default_rng(1).uniform(80, 120, celsius.shape)
    scales = np.exp(-13.5 + 0.7 * inverse_energy(celsius))
    lives = scales * np.random.default_rng(0).weibull(2, (tests, n))
    return np.minimum(lives, 5000), lives < 5000, celsius


def inverse_energy(celsius: np.ndarray) -> np.ndarray:
    return 1 / (8.617333262e-5 * (celsius + 273.15))


def energy(columns: Any) -> Any:
    """The activation energy and its standard error, from plain arrays."""
    fit = aj.fit(aj.Model(aj.Weibull(), aj.Arrhenius(unit="C")), aj.LifeData(*columns))
    return fit.params["activation_energy"], fit.stderr["activation_energy"]


def survreg(time: np.ndarray, failed: np.ndarray, celsius: np.ndarray) -> Any:
    """R's seconds for each fit, and its answers; None without R."""
    probe = ["Rscript", "-e", "library(survival)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.stack([time, failed, inverse_energy(celsius)]).tofile(path := Path(folder) / "data")
        script = Path(__file__).with_name("survreg.R")
        printed = subprocess.check_output(["Rscript", script, path, *map(str, time.shape)])
    numbers = np.array(printed.split(), float)
    return numbers[0], numbers[1:].reshape(-1, 2).T


def against_survreg(work: str, tests: int, n: int, goal: float) -> None:
    columns = sample(tests, n, distinct=tests == 1)
    if (peer := survreg(*columns)) is None:
        skipped(work, "R with its survival package")
        return
    if tests > 1:
        first, ours, found = timed(lambda: aj.sweep(energy, columns))
    else:
        first, ours, found = timed(lambda: energy([column[0] for column in columns]))
    gap = np.abs(np.reshape(found, (2, -1)) / peer[1] - 1).max()
    compare(work, first, ours / tests, "survreg.fit", peer[0], goal, gap)


def against_surpyval() -> None:
    if not HAS_SURPYVAL:
        skipped("one plain fit, n = 100", "SurPyval")
        return
    import surpyval

    time, failed, celsius = (column[0] for column in sample(1, 100))

    def theirs() -> Any:
        fit = surpyval.WeibullAFT.fit(time, inverse_energy(celsius)[:, None], c=1 - failed)
        return -fit.params[-1], fit.standard_errors()[-1]

    first, ours, found = timed(lambda: energy((time, failed, celsius)), 101, settle=20)
    _, peer, expected = timed(theirs, 9)
    gap = np.abs(np.divide(found, expected) - 1).max()
    compare("one plain fit, n = 100", first, ours, "SurPyval", peer, 20, gap)


def main() -> None:
    against_survreg("fits in a sweep, n = 100", 10_000, 100, 100)
    against_surpyval()
    against_survreg("one fit at 1,000,000 stresses", 1, 1_000_000, 15)

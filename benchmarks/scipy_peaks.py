"""The highest likelihood of a power-law model, by a search that shares no code with altjax.

At a given exponent, log exposure is location-scale with a log-concave density, so Newton's method
finds the one maximum over the rest. That profile is scanned densely, and SciPy refines its peaks.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

FIXED_SHAPES = {"Exponential": 1.0, "Rayleigh": 2.0}
LARGEST_SHAPE = 1e4
"""A greater shape, or one over a smaller sigma, counts as having run off."""

RESOLVED = 1e10
"""Beyond this shape, rounding decides the likelihood."""


def standard(family: str, u: np.ndarray) -> tuple[Any, ...]:
    """The log density with its two derivatives, and the logs of both tails."""
    if family == "Lognormal":
        density = -u * u / 2 - np.log(2 * np.pi) / 2
        return density, -u, -1 + 0 * u, special.log_ndtr(u), special.log_ndtr(-u)
    if family == "LogLogistic":
        below, above = special.log_expit(u), special.log_expit(-u)
        return below + above, -np.tanh(u / 2), -2 * np.exp(below + above), below, above
    if family == "MukherjeeIslam":
        below = np.minimum(u, 0)
        return np.where(u < 0, u, -np.inf), 1 + 0 * u, 0 * u, below, np.log(-np.expm1(below))
    hazard = np.exp(np.minimum(u, 600))
    below = np.where(u < -40, u, np.log(-np.expm1(-hazard)))
    return u - hazard, 1 - hazard, -hazard, below, -hazard


def log_exposure(test: dict[str, Any], exponents: np.ndarray, time: np.ndarray) -> tuple[Any, Any]:
    """By (exponent, row), with the log of its rate. Each row has its own segments."""
    starts, levels, rates = test["starts"], test["levels"], test["rates"]
    spent = np.clip(time[:, None] - starts, 0, np.diff(starts, append=np.inf))
    last, b = levels + rates * spent, exponents[:, None, None]
    gained = spent * last**b
    if rates.any():
        sloping = (last ** (b + 1) - levels ** (b + 1)) / ((b + 1) * rates)
        gained = np.where(rates == 0, gained, sloping)
    stress = last[np.arange(len(time)), (starts[:, 1:] < time[:, None]).sum(axis=1)]
    total = np.log(gained.sum(axis=2))
    return total, exponents[:, None] * np.log(stress) - total


def profile(
    family: str,
    test: dict[str, Any],
    exponents: np.ndarray,
    held: float | None = None,
    through: tuple[float, float, float] | None = None,
) -> tuple[Any, Any, Any]:
    """The greatest log-likelihood at each exponent, whether it is reached, and the shape there.

    The shape may be `held`. Or a log time at a stress may be set `through` a standardised value.
    """
    lower, upper = test["lower"], test["upper"]
    exact, early, late = lower == upper, lower == 0, upper == np.inf
    low, jacobian = log_exposure(test, exponents, np.where(early, upper, lower))
    high = log_exposure(test, exponents, np.where(late, lower, upper))[0]
    top = high.max(axis=1, keepdims=True)
    width = (
        1.0 + 0 * top if family in FIXED_SHAPES else top - low.min(axis=1, keepdims=True) + 1e-13
    )
    origin = top if through is None else through[0] + exponents[:, None] * np.log(through[1])
    low, high = (low - origin) / width, (high - origin) / width

    def at(shift: Any, shape: Any) -> tuple[Any, ...]:
        a, b = (standard(family, shape[:, None] * y - shift[:, None]) for y in (low, high))
        below, above = np.where(early, -np.inf, a[3]), np.where(late, -np.inf, b[4])
        from_left = b[3] + np.log(-np.expm1(below - b[3]))
        from_right = a[4] + np.log(-np.expm1(above - a[4]))
        chance = np.where(early | (~late & (b[3] < -0.7)), from_left, from_right)
        pulls = (
            np.where(exact | early, 0, -np.exp(a[0] - chance)),
            np.where(exact | late, 0, np.exp(b[0] - chance)),
        )
        terms = np.where(exact, a[0] + jacobian + np.log(shape[:, None] / width), chance)
        slopes = [pulls[0] + exact * a[1], pulls[1]]
        bends = [pulls[0] * a[1] + exact * a[2], pulls[1] * b[1]]
        first = [sum(w * y**k for w, y in zip(slopes, (low, high), strict=True)) for k in (0, 1)]
        second = [
            sum(w * y ** (i + j) for w, y in zip(bends, (low, high), strict=True))
            - ~exact * first[i] * first[j]
            for i, j in ((0, 0), (0, 1), (1, 1))
        ]
        count = exact.sum()
        gradient = -first[0].sum(1), first[1].sum(1) + count / shape
        hessian = -second[0].sum(1), second[1].sum(1), count / shape**2 - second[2].sum(1)
        return np.nan_to_num(terms.sum(1), nan=-np.inf), *gradient, *hessian

    point = np.ones((2, len(exponents))) * np.array([[0.5], [FIXED_SHAPES.get(family, 2.0)]])
    if family in FIXED_SHAPES:
        point[0] = special.logsumexp(point[1, 0] * high, axis=1) - np.log((~late).sum())
    if held is not None:
        point[1] = held * width[:, 0]
    if through is not None:
        point[0], point[1] = -through[2], 2 / np.maximum(1, np.abs(high).max(axis=1))
    state, length = np.array(at(*point)), np.ones(len(exponents))
    for _ in range(120):
        _, g0, g1, h00, h01, h11 = state
        if family in FIXED_SHAPES or held is not None:
            g1, h01, h11 = 0 * g1, 0 * h01, 1 + 0 * h11
        if through is not None:
            g0, h01, h00 = 0 * g0, 0 * h01, 1 + 0 * h00
        determinant = h00 * h11 - h01**2
        step = np.nan_to_num(np.array([h11 * g0 - h01 * g1, h00 * g1 - h01 * g0]) / determinant)
        gain = step[0] * g0 + step[1] * g1
        if not (gain * length > 1e-11).any():
            break
        trial = point + length * step / np.maximum(
            1, np.abs(step).max(0) / (3 + np.abs(point).max(0))
        )
        found = np.array(at(*trial))
        better = (found[0] >= state[0]) & (trial[1] > 0)
        point, state = np.where(better, trial, point), np.where(better, found, state)
        length = np.where(better, np.minimum(2 * length, 1), length / 4)
    reached = (np.abs(gain) < 1e-8) & (determinant / (h00 + h11) > 1e-6)
    shape = point[1] / width[:, 0]
    sound = (shape < RESOLVED) & (np.abs(top[:, 0]) < 700)
    return np.where(sound, state[0], -np.inf), reached, shape


class Highest(NamedTuple):
    """The greatest log-likelihood seen, whether it is a true maximum, and the scan.

    `peak` is the maximum's bracket of exponents, and its shape.
    """

    value: float
    finite: bool
    exponents: np.ndarray
    scan: np.ndarray
    peak: Any


def highest(family: str, test: dict[str, Any]) -> Highest:
    with np.errstate(all="ignore"):
        exponents = 0.013 + np.sinh(np.linspace(-3.9, 3.9, 79)) / test["log_range"]
        if test["starts"].any() or test["rates"].any():
            exponents = np.r_[exponents, np.geomspace(30, 600, 14) / test["log_range"]]
        if (test["levels"] == 0).any():
            exponents = np.geomspace(0.002, 25 / test["log_range"], 79) - 1
        else:
            exponents = np.r_[np.geomspace(3, 1.2, 6) * exponents[0], exponents]
        scan, solved, _ = profile(family, test, exponents)
        # Follow the scan right up to where rounding takes over.
        for _ in range(2):
            if (first := np.argmax(scan > -np.inf)) > 0:
                more = np.linspace(*exponents[[first - 1, first]], 14)[1:-1]
                pairs = zip(
                    (exponents, scan, solved), (more, *profile(family, test, more)), strict=False
                )
                exponents, scan, solved = (np.insert(old, first, new) for old, new in pairs)
        inner = scan[1:-1]
        tops = np.flatnonzero((inner > scan[:-2] + 1e-9) & (inner >= scan[2:])) + 1
        best, finite, peak = scan.max(), False, None
        for top in tops[scan[tops] > best - 2]:
            found = optimize.minimize_scalar(
                lambda b: -profile(family, test, np.array([b]))[0][0],
                bounds=exponents[[top - 1, top + 1]],
                options={"xatol": 1e-5},
            )
            if -found.fun > best - 1e-7:
                best = max(best, -found.fun)
                width = (exponents[top + 1] - exponents[top - 1]) * np.array(
                    [0, -1e-3, 1e-3, -1, 1]
                )
                around, reached, shapes = profile(family, test, found.x + width)
                drops = around[0] - around[1:]
                # Neither a spike of unbounded height, nor a ridge.
                finite = reached[0] and drops[:2].max() < 0.05 and drops[2:].min() > 1e-6
                finite = finite and shapes[0] < LARGEST_SHAPE
                peak = exponents[[top - 1, top + 1]], shapes[0]
        sound = scan > -np.inf
        ends = max([*scan[sound][:1], *scan[sound & solved][-1:]], default=np.inf)
        return Highest(best, bool(finite and best > ends + 1e-4), exponents, scan, peak)


def is_isolated(family: str, test: dict[str, Any], found: Highest) -> bool:
    """Whether other shapes do worse: a likelihood may creep up for ever along a curve."""

    def best_at(shape: float) -> float:
        return -optimize.minimize_scalar(
            lambda b: -profile(family, test, np.array([b]), shape)[0][0],
            bounds=found.peak[0],
            options={"xatol": 1e-9},
        ).fun

    with np.errstate(all="ignore"):
        shapes = [] if family in FIXED_SHAPES else found.peak[1] * np.array([0.8, 1.05, 1.3])
        return all(best_at(shape) < found.value - 1e-7 for shape in shapes)


def greatest(
    family: str, test: dict[str, Any], exponents: np.ndarray, through: tuple[float, float, float]
) -> float:
    """The profile likelihood of a quantile: each peak of a scan is refined by finer scans."""
    times = np.r_[test["lower"], test["upper"]]
    first, last = (
        np.full(len(test["lower"]), end(times[(times > 0) & (times < np.inf)]))
        for end in (min, max)
    )

    def offset(exponent: Any, time: np.ndarray) -> np.ndarray:
        exposure = log_exposure(test, np.atleast_1d(exponent), time)[0][:, 0]
        return through[0] + exponent * np.log(through[1]) - exposure

    with np.errstate(all="ignore"):
        # Where exposures are squeezed together, a narrow peak has the quantile among them.
        for row in np.flatnonzero(np.abs(np.diff(np.sign(offset(exponents, last)))) == 2)[::-1]:
            root = optimize.brentq(lambda b: offset(b, last)[0], *exponents[row : row + 2])
            width = min(offset(root, first)[0], 1.0)
            exponents = np.union1d(exponents, root + width * np.sinh(np.linspace(-4, 4, 17)))
        scan = profile(family, test, exponents, through=through)[0]
        edged = np.r_[-np.inf, scan, -np.inf]
        tops = np.flatnonzero((scan > edged[:-2]) & (scan >= edged[2:]))
        best = scan.max()
        for top in tops[scan[tops] > best - 2][:3]:
            grid = exponents
            for _ in range(3):
                grid = np.linspace(grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)], 15)
                finer = profile(family, test, grid, through=through)[0]
                top, best = np.argmax(finer), max(best, finer.max())
    return float(best)

"""Independent calculations, in NumPy and SciPy alone."""

import numpy as np
from scipy import integrate, optimize, special, stats

FAMILIES = {
    "Exponential": lambda _: stats.expon(),
    "Weibull": stats.weibull_min,
    "Rayleigh": lambda _: stats.rayleigh(),
    "Lognormal": stats.lognorm,
    "LogLogistic": stats.fisk,
    "MukherjeeIslam": stats.powerlaw,
}


def step_terms(family, shape, scales, change_times, time):
    """Log density and log survival under cumulative exposure."""
    edges = np.r_[0, change_times, np.inf]
    time = np.asarray(time, float)
    exposure = (np.clip(time[..., None], edges[:-1], edges[1:]) - edges[:-1]) @ (1 / scales)
    life = FAMILIES[family](shape)
    current = scales[np.searchsorted(change_times, time)]
    return life.logpdf(exposure) - np.log(current), life.logsf(exposure)


def step_information(family, theta, levels, change_times, end):
    """The mean outer product of scores in (intercept, slope, shape), by adaptive quadrature."""

    def terms(theta, time):
        scales = np.exp(theta[0] + theta[1] * np.asarray(levels))
        return np.array(step_terms(family, theta[2], scales, change_times, time))

    def outer(time, which):
        moves = 1e-5 * np.eye(3)
        score = [(terms(theta + h, time) - terms(theta - h, time))[which] / 2e-5 for h in moves]
        return np.outer(score, score) * np.exp(terms(theta, time)[which])

    edges = np.unique(np.r_[1e-9, change_times, end].clip(1e-9))
    total = outer(end, 1)
    for low, high in zip(np.log(edges[:-1]), np.log(edges[1:]), strict=True):
        part = integrate.quad_vec(lambda y: outer(np.exp(y), 0) * np.exp(y), low, high, epsrel=1e-8)
        total += part[0]
    return total


def log_rates(family, shape, z):
    """Log survival and log hazard at unit scale, in forms that take complex numbers."""
    if family == "TwoHumps":  # the share of weak units, their relative scale, and the shape
        share, scale, shape = shape
        logs = shape * np.stack([z - np.log(scale), z])
        parts = np.log([share, 1 - share]).reshape(2, *[1] * z.ndim) - np.exp(logs)
        left = np.exp(parts - (top := parts.real.max(axis=0)))
        hazard = shape * np.sum(left * np.exp(logs), axis=0) / left.sum(axis=0)
        return top + np.log(left.sum(axis=0)), np.log(hazard) - z
    if family == "Weibull":
        return -np.exp(shape * z), np.log(shape) + (shape - 1) * z
    if family == "Lognormal":
        log_density = -((z / shape) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * shape) - z
        log_survival = special.log_ndtr(-(z / shape).real)
        slope = -np.exp(stats.norm.logpdf((z / shape).real) - log_survival)
        log_survival = log_survival + 1j * slope * np.imag(z / shape)
        return log_survival, log_density - log_survival
    sign = np.sign(z.real)
    log_survival = -special.log1p(np.exp(-sign * shape * z)) - (sign + 1) / 2 * shape * z
    return log_survival, np.log(shape) + (shape - 1) * z + log_survival


def profile_information(family, theta, log_scale, segments, cumulative=True, step=0.1):
    """By brute force: 10 Gauss nodes on each of thousands of panels, and complex-step scores.

    `segments` lists (length, level, rate), of which the last length may be inf. `log_scale` is a
    function of (theta, stress), and theta ends with the shape. A panel spans `step` in log odds.
    """
    roots, weights = np.polynomial.legendre.leggauss(10)
    powers = np.polynomial.legendre.legvander(roots, 10)
    running = powers @ np.polynomial.legendre.legint(np.linalg.inv(powers[:, :10]), lbnd=-1)
    start, blocks = 0.0, []
    for length, level, rate in segments:
        y = np.arange(-140, 30 if length < np.inf else 110, step)[:, None] + step / 2 * roots
        elapsed = length * special.expit(y) if length < np.inf else np.exp(y)
        stretch = step / 2 * elapsed * (special.expit(-y) if length < np.inf else 1)
        blocks += [(start + elapsed, level + rate * elapsed, stretch)] * int(length > 0)
        start += length
    time, stress, stretch = map(np.concatenate, zip(*blocks, strict=True))

    def so_far(rate):
        panels = np.cumsum((rate * stretch) @ weights)
        return np.r_[0, panels[:-1]][:, None] + (rate * stretch) @ running.T

    def rates(theta):
        scale = log_scale(theta, stress)
        z = np.log(so_far(np.exp(-scale))) if cumulative else np.log(time) - scale
        log_survival, log_hazard = log_rates(
            family, theta[-3:] if family == "TwoHumps" else theta[-1], z
        )
        log_hazard = log_hazard - scale
        return log_survival if cumulative else -so_far(np.exp(log_hazard)), log_hazard

    with np.errstate(all="ignore"):
        moved = [rates(theta + step) for step in 1e-20j * np.eye(len(theta))]
        mass = np.exp(sum(moved[0]).real) * stretch * weights
        used = (mass > 1e-200) & (moved[0][0].real > -200) & (moved[0][0].real <= 0)
    scores = np.array([log_hazard.imag[used] * 1e20 for _, log_hazard in moved])
    return scores * mass[used] @ scores.T


def piecewise_information(cuts, logs, slope, levels, end):
    """Of (log hazard of each piece, slope), in closed form, for equal groups at these levels."""
    lengths, total = np.diff(np.minimum([0, *cuts, end], end)), 0
    for level in levels:
        survival = np.exp(-np.r_[0, np.cumsum(np.exp(np.add(logs, slope * level)) * lengths)])
        scores = np.c_[np.eye(len(logs)), [level] * len(logs)]
        total += scores.T * -np.diff(survival) @ scores / len(levels)
    return total


def relative_errors(matrices, right):
    """The largest error about any combination of parameters; NaN if all but singular."""
    sizes = np.sqrt(np.diagonal(right, axis1=1, axis2=2))
    with np.errstate(all="ignore"):
        scaled = np.nan_to_num(right / sizes[:, :, None] / sizes[:, None, :])
    usable = (np.linalg.eigvalsh(scaled)[:, 0] > 1e-7) & (sizes.min(axis=1) > 1e-4)
    whiten, errors = np.linalg.inv(np.linalg.cholesky(right[usable])), np.full(len(right), np.nan)
    gaps = np.abs(whiten @ (np.asarray(matrices) - right)[usable] @ whiten.mT).max(axis=(1, 2))
    errors[usable] = np.nan_to_num(gaps, nan=np.inf)
    return errors


def extreme_value_information(end):
    """Of (mu, sigma), times sigma^2, for log Weibull life censored at a standardised time."""

    def moment(power):
        def integrand(z):
            return (1 + z) ** power * np.exp(z - np.exp(z))

        return integrate.quad(integrand, -45, min(end, 4), epsabs=1e-13)[0]

    return np.array([[moment(0), moment(1)], [moment(1), moment(2)]])


def constant_variance(params, levels, shares, end, z):
    """n * variance of mu + z sigma at stress 0, for Weibull life at constant levels."""
    sigma, total = 1 / params["shape"], np.zeros((3, 3))
    for level, share in zip(levels, shares, strict=True):
        mu = params["intercept"] + params["slope"] * level
        chain = np.array([[1, level, 0], [0, 0, 1]])
        total += share * chain.T @ extreme_value_information((np.log(end) - mu) / sigma) @ chain
    target = np.array([1, 0, z])
    return sigma**2 * target @ np.linalg.solve(total, target)


def step_variance(params, levels, change_times, end, p=0.1):
    """n * variance of a log quantile at stress 0, for Weibull life under steps."""
    k, levels = params["shape"], np.asarray(levels)
    gained = np.diff(np.r_[0, change_times, end]) * np.exp(
        -params["intercept"] - params["slope"] * levels
    )
    nodes, weights = np.polynomial.legendre.leggauss(120)
    total, before, moment = np.zeros((3, 3)), 0.0, 0.0
    for level, gain in zip(levels, gained, strict=True):
        top = min(before + gain, 40 ** (1 / k))
        if top > before:
            u = (nodes + 1) / 2
            exposure = before + (top - before) * u**8
            mass = weights * 4 * u**7 * (top - before) * stats.weibull_min.pdf(exposure, k)
            mean_stress = (moment + level * (exposure - before)) / exposure
            scores = np.array([-k + 0 * u, (1 - k) * mean_stress - level, 1 / k + np.log(exposure)])
            total += scores * mass @ scores.T
        before, moment = before + gain, moment + level * gain
    target = np.array([1, 0, -np.log(-np.log1p(-p)) / k**2])
    return target @ np.linalg.solve(total, target)


def maximum(log_likelihood, start):
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 20_000, "maxfev": 20_000}
    found = optimize.minimize(
        lambda x: -log_likelihood(x), start, method="Nelder-Mead", options=options
    )
    return found.x, -found.fun


def profile_bounds(log_likelihood, start, width, level=0.95):
    """Likelihood-ratio bounds on the first argument."""
    best, top = maximum(log_likelihood, start)

    def excess(value):
        own = maximum(lambda rest: log_likelihood(np.r_[value, rest]), best[1:])[1]
        return 2 * (top - own) - stats.chi2.ppf(level, 1)

    return [optimize.brentq(excess, best[0], best[0] + w, xtol=1e-8) for w in (-width, width)]

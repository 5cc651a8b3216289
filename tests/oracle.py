"""Independent calculations, in NumPy and SciPy alone."""

import numpy as np
from scipy import integrate, optimize, stats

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

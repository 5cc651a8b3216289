"""The ramp sweep as a careful researcher writes it: a time grid and L-BFGS-B.

Weibull life, Arrhenius, cumulative exposure; a ramp with a free start and rate up to 150 C, ended
at 1000; least variance of log B10 at 50 C.
"""

import numpy as np
from scipy.optimize import minimize

END, LIMIT, USE = 1000.0, 150.0, 50.0
STARTS = [[0.2, 0.3], [0.5, 0.7], [0.8, 0.1]]

_x, _w = np.polynomial.legendre.leggauss(24)
_powers = np.polynomial.legendre.legvander(_x, 24)
# Integrals from the start of a segment to each node, of the polynomial through the nodes.
_RUNNING = _powers @ np.polynomial.legendre.legint(np.linalg.inv(_powers[:, :24]), lbnd=-1) / 2
_U, _W = (_x + 1) / 2, _w / 2


def inverse_energy(celsius):
    return 1 / (8.617333262e-5 * (celsius + 273.15)) - 1 / (8.617333262e-5 * (LIMIT + 273.15))


def planning_values(count, seed=0):
    """A scale near 300 at 150 C."""
    noise = np.random.default_rng(seed).standard_normal((3, count))
    energy, shape = 0.7 + 0.05 * noise[0], 1.8 * np.exp(0.15 * noise[2])
    intercept = np.log(300) + 0.2 * noise[1] - energy / (8.617333262e-5 * (LIMIT + 273.15))
    return {"intercept": intercept, "activation_energy": energy, "shape": shape}


def variance(start, rate, log_scale, energy, shape):
    """`log_scale` is that at the limit."""
    top = min((LIMIT - start) / rate, END)
    x, dt = inverse_energy(start + rate * top * _U**3), 3 * top * _U**2
    speed, held = np.exp(-log_scale - energy * x), np.exp(-log_scale)
    later = _W @ (speed * dt) + held * (END - top) * _U
    exposure = np.maximum(np.r_[_RUNNING @ (speed * dt), later], 1e-300)
    moment = np.r_[_RUNNING @ (x * speed * dt), np.full(24, _W @ (x * speed * dt))]
    x, gained = np.r_[x, np.zeros(24)], np.r_[_W * speed * dt, _W * held * (END - top)]
    mass = gained * shape * exposure ** (shape - 1) * np.exp(-(exposure**shape))
    mean_x = np.clip(moment / exposure, 0, inverse_energy(start))
    scores = np.stack(
        [np.full(48, -shape), (1 - shape) * mean_x - x, -shape * np.log(exposure) - 1]
    )
    target = np.array([1, inverse_energy(USE), np.log(-np.log(0.9)) / shape])
    return target @ np.linalg.solve(scores * mass @ scores.T, target)


def best_variance(intercept, energy, shape):
    log_scale = intercept + energy / (8.617333262e-5 * (LIMIT + 273.15))

    def loss(u):
        return np.log(variance(50 + 90 * u[0], 0.01 * 100 ** u[1], log_scale, energy, shape))

    return np.exp(
        min(
            minimize(loss, u, method="L-BFGS-B", bounds=[(0, 1)] * 2, tol=1e-10).fun for u in STARTS
        )
    )


def sweep(values):
    with np.errstate(all="ignore"):
        return np.array([best_variance(*row) for row in zip(*values.values(), strict=True)])

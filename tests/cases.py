"""Problems that several test files share. Sharing them also shares their compiled code."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import altjax as aj

WEIBULL = aj.Model(aj.Weibull(), aj.LogLinear())
PARAMS = {"intercept": 9.0, "slope": -4.0, "shape": 1 / 0.6}
LEVELS = [0.3, 0.5, 0.7, 1.0]
B10 = aj.LogQuantile(0.1, stress=0)
C = aj.COptimal(B10)

THERMAL = aj.Model(aj.Weibull(), aj.Arrhenius(unit="C"))
THERMAL_PARAMS = {"intercept": -13.5, "activation_energy": 0.7, "shape": 2.0}
OVENS = aj.Plan([aj.Constant(c) for c in (80, 100, 120)], censoring=aj.TypeI(5000))


def steps(change_times=None, end=1000.0, levels=LEVELS):
    times = aj.Free() if change_times is None else change_times
    return aj.Plan(aj.Step(levels, change_times=times), censoring=aj.TypeI(end))


def own_weibull(params, time, failed, profile):
    def speed(stress):
        return jnp.exp(-params["intercept"] - params["slope"] * stress)

    exposure, shape = profile.integrate(speed, time), params["shape"]
    log_hazard = jnp.log(shape * speed(profile.stress(time))) + (shape - 1) * jnp.log(exposure)
    return jnp.where(failed, log_hazard, 0.0) - exposure**shape


OWN_WEIBULL = aj.CustomModel(own_weibull, ["intercept", "slope", "shape"], positive=["shape"])


def in_new_process(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def keys(seed, count):
    return jax.random.split(jax.random.key(seed), count)


def vector(params):
    return np.array(list(params.values()))


def differences(function, x, step=1e-5):
    """Central differences along each entry of x, as the last axis."""
    x = np.asarray(x, float)
    moves = step * np.diag(np.maximum(np.abs(x), 0.1))
    slopes = [(function(x + h) - function(x - h)) / (2 * h.sum()) for h in moves]
    return np.stack(slopes, axis=-1)


def _two_humps(p, exposure):
    weak = jnp.log(p["weak"]) - (exposure / p["ratio"]) ** p["shape"]
    return jnp.logaddexp(weak, jnp.log1p(-p["weak"]) - exposure ** p["shape"])


TWO_HUMPS = aj.Distribution(_two_humps, *[["weak", "ratio", "shape"]] * 2)


def piecewise_hazard(cuts):
    """A model whose hazard is constant between these times, and log-linear in stress."""
    edges, names = np.array([0, *cuts, 1e9]), [f"piece{i}" for i in range(len(cuts) + 1)]

    def log_likelihood(p, time, failed, profile):
        logs = jnp.array([p[name] for name in names]) + p["slope"] * profile.stress(time)
        lived = jnp.clip(time - edges[:-1], 0, np.diff(edges))
        current = logs[jnp.searchsorted(edges, time) - 1]
        return jnp.where(failed, current, 0) - jnp.sum(jnp.exp(logs) * lived)

    return aj.CustomModel(log_likelihood, [*names, "slope"])

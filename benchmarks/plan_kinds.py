"""Eight kinds of planning problem, each a function of planning values."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import altjax as aj

aj.enable_x64()
BOLTZMANN = 8.617333262e-5
WEIBULL, LOGNORMAL = (
    aj.Model(life, aj.Arrhenius(unit="C")) for life in (aj.Weibull(), aj.Lognormal())
)
B10 = aj.COptimal(aj.LogQuantile(0.1, stress=50))
END = aj.TypeI(1000)


def guesses(count: int, seed: int = 0) -> dict[str, Any]:
    """A scale near 300 at 150 C."""
    noise = np.random.default_rng(seed).standard_normal((3, count))
    energy = 0.7 + 0.05 * noise[0]
    intercept = np.log(300) + 0.2 * noise[1] - energy / (BOLTZMANN * 423.15)
    return {
        "intercept": intercept,
        "activation_energy": energy,
        "shape": 1.8 * np.exp(0.15 * noise[2]),
    }


def own_weibull(params: Any, time: Any, failed: Any, profile: Any) -> Any:
    def speed(celsius: Any) -> Any:
        return jnp.exp(
            -params["intercept"] - params["activation_energy"] / (BOLTZMANN * (celsius + 273.15))
        )

    exposure, shape = profile.integrate(speed, time), params["shape"]
    log_hazard = jnp.log(shape * speed(profile.stress(time))) + (shape - 1) * jnp.log(exposure)
    return jnp.where(failed, log_hazard, 0.0) - exposure**shape


OWN = aj.CustomModel(own_weibull, WEIBULL.parameter_names, positive=["shape"])
STEPS = aj.Plan(aj.Step([90, 110, 130, 150], aj.Free()), censoring=END)
RAMP = aj.Plan(aj.Ramp(aj.Free(0.01, 1.0), start=aj.Free(50, 140), limit=150), censoring=END)
TWO_STRESSES = aj.Model(
    aj.Weibull(), {"temp": aj.Arrhenius(unit="C"), "volts": aj.InversePower(reference=12)}
)
SPREAD = np.random.default_rng(1).standard_normal(100)


def lognormal_steps(p: Any) -> Any:
    params = {
        "intercept": p["intercept"],
        "activation_energy": p["activation_energy"],
        "sigma": 1.3 / p["shape"],
    }
    return aj.optimize(LOGNORMAL, params, STEPS, B10)


def constrained(p: Any) -> Any:
    return aj.optimize(
        WEIBULL, p, aj.templates.compromise(50, 150, END), B10, [aj.MinFailures(0.1)]
    )


def inspected(p: Any) -> Any:
    looks = aj.Inspections([168, 336, 500, 750, 1000])
    return aj.optimize(
        WEIBULL, p, aj.Plan(aj.Step([aj.Free(80, 150), 150], aj.Free()), censoring=looks), B10
    )


def bayesian(p: Any) -> Any:
    draws = {name: value + 0 * SPREAD for name, value in p.items()}
    draws["intercept"] += 0.3 * SPREAD
    return aj.optimize(WEIBULL, aj.Average(draws), aj.templates.two_level(50, 150, END), B10)


def two_stresses(p: Any) -> Any:
    params = {
        "intercept": p["intercept"],
        "temp.activation_energy": p["activation_energy"],
        "volts.exponent": 2.0,
        "shape": p["shape"],
    }
    point = aj.Constant({"temp": aj.Free(50, 150), "volts": aj.Free(5, 12)})
    return aj.optimize(TWO_STRESSES, params, aj.Plan([point] * 3, aj.Free(), END), aj.DOptimal())


KINDS = {
    "ramp": lambda p: aj.optimize(WEIBULL, p, RAMP, B10),
    "own steps": lambda p: aj.optimize(OWN, p, STEPS, B10),
    "lognormal steps": lognormal_steps,
    "two levels": lambda p: aj.optimize(WEIBULL, p, aj.templates.two_level(50, 150, END), B10),
    "constrained": constrained,
    "inspected": inspected,
    "bayesian": bayesian,
    "two stresses": two_stresses,
}

"""The first calls that take longest, for the table in docs/limits.md. Each has a new process."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import new_process, once, seconds

import altjax as aj

aj.enable_x64()

KEY, LINE = jax.random.key(0), aj.LogLinear()
WEIBULL, B10 = aj.Model(aj.Weibull(), LINE), aj.COptimal(aj.LogQuantile(0.1, stress=0))
PARAMS = {"intercept": 9.0, "slope": -4.0, "shape": 1.67}
LEVELS = aj.Plan([aj.Constant(0.6), aj.Constant(1.0)], censoring=aj.TypeI(2000))
STEPS = aj.Plan(aj.Step([0.3, 1.0], aj.Free()), censoring=aj.TypeI(1000))

Work = Callable[[], Any]
"""The call that is timed. Each case below prepares one."""


def gamma_bounds() -> Work:
    model = aj.Model(aj.GeneralizedGamma(), LINE)
    fit = aj.fit(model, aj.simulate(KEY, WEIBULL, PARAMS, LEVELS, 200))
    return lambda: fit.quantile(0.1, stress=0, method="likelihood").lower


def optimum_gradient(model: Any) -> Work:
    def value(intercept: Any) -> Any:
        return aj.optimize(model, PARAMS | {"intercept": intercept}, STEPS, B10).value

    return lambda: jax.grad(value)(9.0)


def network_step() -> Work:
    features = jnp.linspace(-1, 1, 12)[:, None]

    def regret(guess: Any, true: Any) -> Any:
        values = [PARAMS | {"intercept": intercept} for intercept in (guess, true)]
        plans = [aj.optimize(WEIBULL, params, STEPS, B10).plan for params in values]
        return -jnp.log(aj.efficiency(WEIBULL, values[1], *plans, B10))

    def loss(weights: Any) -> Any:
        guesses = 10 + jnp.tanh(features @ weights[0]) @ weights[1]
        return jax.vmap(regret)(guesses, 10.5 + jnp.sin(features[:, 0])).mean()

    return lambda: jax.jit(jax.grad(loss))([jnp.linspace(-1, 1, 4)[None, :], jnp.zeros(4)])[1][0]


def masked_causes() -> Work:
    model = aj.Competing({"a": WEIBULL, "b": aj.Model(aj.Lognormal(), LINE)})
    params = {f"a.{name}": value for name, value in PARAMS.items()}
    params |= {"b.intercept": 8.5, "b.slope": -3.0, "b.sigma": 0.8}
    ramps = [aj.Ramp(rate, start=0.2) for rate in (0.0005, 0.002)]
    plan = aj.Plan(ramps, censoring=aj.Inspections(np.linspace(100, 1000, 10)))
    data = aj.simulate(KEY, model, params, plan, 200)
    causes = np.where(data.failed & (np.arange(200) % 4 == 0), "unknown", data.cause)
    data = aj.LifeData.from_intervals(
        data.time, data.upper, data.stress, group=data.group, cause=causes
    )
    return lambda: aj.fit(model, data).log_likelihood


def worst_case_process() -> Work:
    model = aj.Degradation(aj.GammaProcess(), aj.Arrhenius(unit="C"), threshold=30)
    draws = {"intercept": [-18.3, -18, -17.7], "activation_energy": 0.7, "power": 0.6, "sigma": 0.5}
    times = aj.Measurements([aj.Free(24, 1000), 1000])
    template = aj.Plan([aj.Constant(aj.Free(55, 125)), aj.Constant(125)], aj.Free(), times)
    criterion = aj.COptimal(aj.LogQuantile(0.1, 55))
    return lambda: aj.optimize(model, aj.WorstCase(draws), template, criterion).value


CASES: dict[str, Callable[[], Work]] = {
    "likelihood bounds under a generalized gamma": gamma_bounds,
    "jax.grad of an optimum": lambda: optimum_gradient(WEIBULL),
    "the same under a gamma life": lambda: optimum_gradient(aj.Model(aj.Gamma(), LINE)),
    "a network's first step through optimize": network_step,
    "a fit of masked causes under inspected ramps": masked_causes,
    "a WorstCase plan of a gamma process": worst_case_process,
}


def measure(name: str) -> None:
    time, answer = once(CASES[name]())
    print(f"{name}: {seconds(time)}, with the answer {answer:.7g}")


def main() -> None:
    for name in CASES:
        print(new_process(f"import long_waits; long_waits.measure({name!r})")[1], end="")

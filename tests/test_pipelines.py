import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import PARAMS, THERMAL, WEIBULL, C, steps

import altjax as aj


@pytest.mark.slow
def test_a_network_learns_planning_values_through_the_plans_that_they_lead_to():
    features = jnp.linspace(-1, 1, 6)[:, None]
    truth = 10.5 + 0.8 * features[:, 0]

    def variance_if_true(guess, true):
        plan = aj.optimize(WEIBULL, PARAMS | {"intercept": guess}, steps(levels=[0.3, 1]), C).plan
        return aj.evaluate(WEIBULL, PARAMS | {"intercept": true}, plan, C)

    def loss(weights):
        guesses = 10 + jnp.tanh(features @ weights["in"]) @ weights["out"] + weights["bias"]
        return jnp.mean(jnp.log(jax.vmap(variance_if_true)(guesses, truth)))

    optimizer = optax.adam(0.05)

    @jax.jit
    def step(weights, state):
        value, gradient = jax.value_and_grad(loss)(weights)
        update, state = optimizer.update(gradient, state)
        return optax.apply_updates(weights, update), state, value

    weights = {"in": jnp.linspace(-1, 1, 4)[None, :], "out": jnp.zeros(4), "bias": jnp.zeros(())}
    state, losses = optimizer.init(weights), []
    for _ in range(150):
        weights, state, value = step(weights, state)
        losses.append(value)
    best = [
        aj.optimize(WEIBULL, PARAMS | {"intercept": t}, steps(levels=[0.3, 1]), C).value
        for t in truth
    ]
    regret = np.array(losses) - np.mean(np.log(best))
    assert -1e-9 < regret[-1] < regret[0] / 20


@pytest.mark.slow
def test_numpyro_samples_the_log_likelihood():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import numpyro
        from numpyro import distributions, infer

    data = aj.datasets.load("motorettes")

    def posterior():
        log_life = numpyro.sample("log_life", distributions.Normal(8.0, 10.0))
        energy = numpyro.sample("energy", distributions.Normal(0.8, 5.0))
        shape = numpyro.sample("shape", distributions.LogNormal(1.0, 5.0))
        params = {"intercept": log_life - 25 * energy, "activation_energy": energy, "shape": shape}
        numpyro.factor("data", aj.log_likelihood(THERMAL, params, data))

    sampler = infer.MCMC(
        infer.NUTS(posterior), num_warmup=300, num_samples=1000, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    energy, fit = sampler.get_samples()["energy"], aj.fit(THERMAL, data)
    assert (
        abs(energy.mean() - fit.params["activation_energy"]) < 0.4 * fit.stderr["activation_energy"]
    )
    assert 0.9 < energy.std() / fit.stderr["activation_energy"] < 1.4

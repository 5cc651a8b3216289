"""Expected information against the observed information of simulated tests."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import altjax as aj

FAMILIES = [
    aj.Exponential,
    aj.Weibull,
    aj.Rayleigh,
    aj.Lognormal,
    aj.LogLogistic,
    aj.MukherjeeIslam,
]
PROFILES = {
    "constant": [aj.Constant(0.5), aj.Constant(0.8)],
    "step": aj.Step([0.4, 1.0, 0.7], [400, 550]),
    "ramp": aj.Ramp(0.002, limit=0.9),
    "piecewise": aj.PiecewiseLinear([0, 300, 500], [0.3, 0.9, 0.6]),
}
CENSORING = {
    "none": None,
    "type I": aj.TypeI(600),
    "type II": aj.TypeII(0.6),
    "inspections": aj.Inspections([200, 350, 480, 600]),
}
RULES = [aj.CumulativeExposure, aj.KhamisHiggins]


def combinations():
    """Every family under every profile, with rules and schemes rotated so that pairs meet."""
    for (i, family), (j, profile) in itertools.product(enumerate(FAMILIES), enumerate(PROFILES)):
        scheme, rule = list(CENSORING)[(i + j) % 4], RULES[(i + j // 2) % 2]
        if family is aj.MukherjeeIslam:
            scheme, rule = scheme.replace("none", "type II"), aj.CumulativeExposure
        yield pytest.param(
            family,
            profile,
            rule,
            scheme,
            id=f"{family.__name__}-{profile}-{rule.__name__}-{scheme}",
            marks=[pytest.mark.slow] * (profile == "piecewise" or (profile == "ramp" and i > 0)),
        )


@pytest.mark.parametrize(("family", "profile", "rule", "scheme"), list(combinations()))
def test_expected_information_is_the_mean_observed_information(family, profile, rule, scheme):
    model = aj.Model(family(), aj.InversePower(), exposure=rule())
    values = jnp.array([6.3, 1.5, 1.3])[: len(model.parameter_names)]
    plan, n = aj.Plan(PROFILES[profile], censoring=CENSORING[scheme]), 6000

    def named(values):
        return dict(zip(model.parameter_names, values, strict=True))

    def observed(key):
        data = aj.simulate(key, model, named(values), plan, n)
        return -jax.hessian(lambda v: aj.log_likelihood(model, named(v), data))(values) / n

    samples = np.asarray(aj.sweep(observed, jax.random.split(jax.random.key(0), 16)))
    expected = np.asarray(aj.fisher_information(model, named(values), plan))
    error, size = samples.std(0, ddof=1) / 4, np.sqrt(np.outer(*[np.diag(expected)] * 2))
    assert np.all(error < 0.02 * size)
    assert np.all(np.abs(samples.mean(0) - expected) < 4.5 * error + 1e-3 * size)
    hazard_form = aj.fisher_information(model, named(values), plan, method="hazard")
    assert np.all(np.abs(hazard_form - expected) < 1e-7 * size)

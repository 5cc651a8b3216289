"""The variance of estimates from large simulated tests is the inverse of the information."""

import jax
import numpy as np
import pytest
from cases import OWN_WEIBULL, WEIBULL, keys

import altjax as aj

TESTS = 200
STEP, END = aj.Step([0.2, 1], [200]), aj.TypeI(280)
LEVELS = [aj.Constant(0.2), aj.Constant(1)]
CAUSES = aj.Competing({"a": WEIBULL, "b": aj.Model(aj.Lognormal(), aj.LogLinear())})


def model(life, **options):
    return aj.Model(life, aj.LogLinear(), **options)


CASES = {
    "causes": (CAUSES, [1.5, 6.2, -1, 0.8], LEVELS, aj.Hybrid(280, 0.8)),
    "inspected causes": (CAUSES, [1.5, 6.2, -1, 0.8], LEVELS, aj.Inspections([40, 90, 280])),
    "removals": (WEIBULL, [1.5], LEVELS, aj.Progressive([4, 0] * 85)),
    "withdrawals": (WEIBULL, [1.5], LEVELS, aj.Withdrawals([40, 150], [0.3, 0.5], 280)),
    "the later stop": (WEIBULL, [1.5], LEVELS, aj.Hybrid(100, 0.5, "last")),
    "gamma": (model(aj.Gamma()), [0.8], LEVELS, END),
    "generalized gamma": (model(aj.GeneralizedGamma()), [0.6, 0.3], LEVELS, END),
    "Frechet": (model(aj.Frechet()), [1.5], STEP, END),
    "fatigue": (model(aj.BirnbaumSaunders()), [0.9], LEVELS, END),
    "limited": (model(aj.LimitedFailures(aj.Weibull())), [2, 0.4], LEVELS, END),
    "threshold": (model(aj.Shifted(aj.Weibull())), [4, 0.3], LEVELS, None),
    "varying": (model(aj.Weibull(), varying={"shape": aj.LogLinear()}), [0.2, 0.5], LEVELS, END),
}


def setting(model, own, profiles, censoring):
    params = dict(zip(model.parameter_names, [6.0, -2.0, *own], strict=True))
    return model, params, aj.Plan(profiles, censoring=censoring)


def expected(*given):
    """By its definition, which the form that criteria use must equal."""
    matrix, quick = (
        np.asarray(aj.fisher_information(*given, method=m)) for m in ("hessian", "hazard")
    )
    assert np.all(np.abs(quick - matrix) < 1e-5 * np.sqrt(np.outer(*[np.diag(matrix)] * 2)))
    return matrix


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_variances(name):
    given, n = setting(*CASES[name]), 250 if name == "inspected causes" else 1020
    fits = aj.sweep(
        lambda key: aj.fit(given[0], aj.simulate(key, *given, n)).params, keys(0, TESTS)
    )
    errors = np.column_stack([fits[name] - value for name, value in given[1].items()])
    variances = np.diag(np.linalg.inv(expected(*given))) / n
    assert np.all(np.abs(np.log(np.mean(errors**2, axis=0) / variances)) < 4 * np.sqrt(2 / TESTS))


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        (
            aj.Competing({"a": OWN_WEIBULL, "b": WEIBULL}),
            [1.5, 6.2, -1, 3],
            aj.Ramp(0.004, 0.1, 1),
            aj.Progressive([2, 0, 1, 3]),
        ),
        (CAUSES, [1.5, 6.2, -1, 0.8], STEP, aj.Inspections([90, 220, 280])),
        (CASES["varying"][0], [0.2, 0.5], STEP, aj.Withdrawals([200], 0.3)),
    ],
)
def test_the_variance_of_the_score_under_changing_stress(case):
    model, params, _ = given = setting(*case)

    def score(key):
        data = aj.simulate(key, *given, 10)
        return jax.jacfwd(lambda own: aj.log_likelihood(model, own, data))(
            {k: float(v) for k, v in params.items()}
        )

    scores = aj.sweep(score, keys(0, 2000))
    squares = np.column_stack([scores[name] for name in params]) ** 2 / 10
    assert np.all(
        np.abs(squares.mean(0) - np.diag(expected(*given))) < 4 * squares.std(0) / np.sqrt(2000)
    )

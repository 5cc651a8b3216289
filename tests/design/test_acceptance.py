import jax
import numpy as np
import oracle
import pytest
from cases import OWN_WEIBULL, PARAMS, WEIBULL, steps
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import altjax as aj

RISKS = aj.Risks(acceptable=0.01, producer=0.05, rejectable=0.15, consumer=0.1)
TEMPLATE = aj.templates.two_level(0.2, 1.0, aj.TypeI(2500))
Z = np.log(-np.log([0.99, 0.85]))
W = stats.norm.ppf([0.05, 0.9])
K = (W[1] * Z[0] - W[0] * Z[1]) / (W[0] - W[1])
UNITS_PER_VARIANCE = ((W[0] - W[1]) / (Z[0] - Z[1]) / 0.6) ** 2


def least_variance(end):
    def variance(x):
        return oracle.constant_variance(PARAMS, [x[0], 1], [x[1], 1 - x[1]], end, -K)

    return optimize.minimize(variance, [0.4, 0.7], bounds=[(0.2, 0.9), (0.05, 0.99)], tol=1e-13).fun


def scheme(**options):
    return aj.acceptance_plan(WEIBULL, PARAMS, TEMPLATE, 0, RISKS, **options)


@pytest.mark.parametrize("model", [WEIBULL, OWN_WEIBULL], ids=["built-in", "own"])
def test_a_weibull_constant_stress_scheme_matches_scipy(model):
    found, variance = aj.acceptance_plan(model, PARAMS, TEMPLATE, 0, RISKS), least_variance(2500)
    assert_allclose([found.k, found.variance], [K, variance], rtol=1e-7)
    assert found.n == np.ceil(UNITS_PER_VARIANCE * variance) == found.units.sum()
    curve = stats.norm.sf(np.sqrt(found.n / variance) * 0.6 * (Z + K))
    assert_allclose(found.acceptance_probability([0, 0.01, 0.15, 1]), [1, *curve, 0], rtol=1e-6)
    assert curve[0] >= 0.95
    assert curve[1] <= 0.1


@pytest.mark.parametrize(("free", "prorata"), [(900, None), (None, 2000), (900, 2000)])
def test_costs_by_part_for_each_kind_of_warranty(free, prorata):
    warranty = aj.Warranty(500, free_until=free, prorata_until=prorata)
    found = scheme(costs=aj.Costs(3000, unit=40, time=2, rejection=300, warranty=warranty))
    life, start = stats.weibull_min(1 / 0.6, scale=np.exp(9)), free or 0
    item = 500 * life.cdf(start)
    if prorata:
        item += (
            500
            * integrate.quad(
                lambda t: life.pdf(t) * (prorata - t) / (prorata - start), start, prorata
            )[0]
        )
    n = np.arange(np.ceil(UNITS_PER_VARIANCE * found.variance), 3001)
    good = stats.norm.sf(np.sqrt(n / found.variance) * 0.6 * (Z[0] + K))
    parts = np.array(
        [40 * n, 5000 + 0 * n, (3000 - n) * good * item, (3000 - n) * (1 - good) * 300]
    )
    best = parts.sum(0).argmin()
    assert found.n == n[best]
    assert_allclose(
        [found.cost_parts[k] for k in ("units", "time", "warranty", "rejection")],
        parts[:, best],
        rtol=1e-7,
    )
    assert_allclose(found.expected_cost, parts[:, best].sum())


@pytest.mark.slow
def test_choosing_plan_and_n_together_matches_a_search_over_end_times():
    template = aj.templates.two_level(0.2, 1.0, aj.TypeI(aj.Free(300, 6000)))
    costs = aj.Costs(3000, unit=40, time=2)
    staged, joint = (
        aj.acceptance_plan(WEIBULL, PARAMS, template, 0, RISKS, costs, joint=j)
        for j in (False, True)
    )

    def cost(n):
        return 40 * n + 2 * optimize.brentq(
            lambda end: UNITS_PER_VARIANCE * least_variance(end) - n, 500, 6000, xtol=1e-4
        )

    n = int(joint.n)
    assert_allclose(joint.expected_cost, cost(n), rtol=1e-6)
    assert joint.expected_cost < min(cost(n - 1), cost(n + 1), 0.7 * staged.expected_cost)


def test_decide():
    found = scheme()
    fit = aj.fit(WEIBULL, aj.simulate(jax.random.key(0), WEIBULL, PARAMS, found.plan, found.units))
    statistic = fit.params["intercept"] - K / fit.params["shape"]
    for margin in (0.1, -0.1):
        decision = found.decide(fit, lower_limit=np.exp(statistic - margin))
        assert_allclose([decision.statistic, decision.margin], [statistic, margin])
        assert decision.accept == (margin > 0)
    nothing = aj.fit(WEIBULL, aj.LifeData([5, 5], failed=False, stress=[0.5, 1]), throw=False)
    assert "Reject" in (printed := repr(found.decide(nothing, lower_limit=1)))
    assert "units fewer than the scheme" in printed


def test_actual_risks_are_those_of_simulate_fit_and_decide():
    found = scheme()
    limits = np.exp(9 + 0.6 * Z)

    def accepted(key):
        fit = aj.fit(WEIBULL, aj.simulate(key, WEIBULL, PARAMS, found.plan, units))
        return [found.decide(fit, limit).accept for limit in limits]

    units = found.units.tolist()
    good, bad = np.mean(aj.sweep(accepted, jax.random.split(jax.random.key(1), 10_000)), axis=1)
    risks = found.actual_risks(jax.random.key(2))
    assert abs(risks.producer - (1 - good)) < 4.5 * risks.producer_stderr
    assert abs(risks.consumer - bad) < 4.5 * risks.consumer_stderr
    assert_allclose(risks.consumer_stderr, (risks.consumer * (1 - risks.consumer) / 1e4) ** 0.5)


@pytest.mark.slow
def test_a_step_template_with_a_constraint_under_vmap():
    def design(share):
        return aj.acceptance_plan(
            WEIBULL, PARAMS, steps(levels=[0.3, 1]), 0, RISKS, constraints=[aj.MinFailures(share)]
        )

    found = jax.jit(jax.vmap(design))(np.array([0.1, 0.9, 2.0]))
    assert found.status.tolist() == [0, 0, aj.Status.INVALID_INPUT]
    assert found.n[1] > found.n[0] > found.n[2] == 0
    assert_allclose(found.expected_failures[1, 0] / found.n[1], 0.9)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: aj.Risks(0.01, 0.0, 0.1, 0.1), "producer is a probability"),
        (lambda: aj.Risks(0.01, 0.05, 0.1, 10), "consumer is a probability"),
        (lambda: aj.Risks(0.1, 0.05, 0.1, 0.1), "below the rejectable"),
        (lambda: aj.Costs(100, unit=-1), "unit must be finite and cannot be negative"),
        (lambda: aj.Warranty(-5, 10), "cost must be"),
        (lambda: aj.Warranty(5, 10, 5), "cannot come before"),
        (lambda: scheme(costs=aj.Costs(5, warranty=aj.Warranty(1, 1))), "lot is too small"),
        (lambda: scheme(joint=True), "needs costs"),
    ],
)
def test_bad_terms_are_refused(make, words):
    with pytest.raises(aj.InputError, match=words):
        make()


def test_a_model_that_is_not_location_scale_is_refused():
    burr = aj.Distribution(lambda p, e: -p["tail"] * jax.numpy.log1p(e**2), ["tail"], ["tail"])
    plan = aj.Plan([aj.Constant(0.5), aj.Constant(1)])
    with pytest.raises(aj.InputError, match="location-scale"):
        aj.acceptance_plan(
            aj.Model(burr, aj.LogLinear()), {"intercept": 9, "slope": -4, "tail": 2}, plan, 0, RISKS
        )

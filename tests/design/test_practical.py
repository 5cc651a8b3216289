"""Templates, whole units, reports and certificates, on a problem that SMRD has solved."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from cases import B10, OWN_WEIBULL, PARAMS, THERMAL, WEIBULL, C
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import altjax as aj

GUESS = {"intercept": 9.35383919515565, "slope": -4.644772509463003, "shape": 1 / 0.6}
END, Z10 = aj.TypeI(183), np.log(-np.log(0.9))


def optimum():
    return aj.optimize(WEIBULL, GUESS, aj.templates.two_level(0, 1, END), C)


@pytest.mark.parametrize("model", [WEIBULL, OWN_WEIBULL], ids=["built-in", "own"])
def test_planning_values_from_fractions_failing(model):
    params = aj.planning_values(model, time=183, failing=[(0, 0.001), (1, 0.9)], shape=1 / 0.6)
    assert params == pytest.approx(GUESS, rel=1e-10)


def test_planning_values_can_find_the_shape_from_two_times_but_not_from_one():
    guesses = [(50, 1e-6), (120, 0.3), (120, 0.9)]
    params = aj.planning_values(THERMAL, time=[183, 90, 183], failing=guesses)
    assert_allclose(params["shape"], np.log(np.log(0.1) / np.log(0.7)) / np.log(183 / 90))
    assert_allclose(THERMAL.quantile(params, 1e-6, 50), 183)
    with pytest.raises(aj.InputError, match="do not determine"):
        aj.planning_values(THERMAL, time=183, failing=[(50, 0.001), (80, 0.3), (120, 0.9)])
    with pytest.raises(aj.InputError, match="by name"):
        aj.planning_values(THERMAL, time=183, failing=guesses[:2])


@pytest.mark.parametrize(
    ("name", "low", "variance"),
    [
        ("two_level", 0.681848, 0.14394076),
        ("compromise", 0.637637, 0.15631347),
        ("four_two_one", 0.608937, 0.17535047),
        ("equal_allocation", 0.571296, 0.165245),
        ("equal_failures", 0.673150, 0.18469797),
    ],
)
def test_templates_match_smrd(name, low, variance):
    best = aj.optimize(WEIBULL, GUESS, getattr(aj.templates, name)(0, 1, END), C)
    assert_allclose(best.plan.profiles[0].level, low, atol=1e-5)
    assert_allclose(best.value / 300, variance, rtol=4e-6)


def test_the_middle_level_is_midway_on_the_relation_s_scale():
    params = aj.planning_values(THERMAL, time=183, failing=[(50, 0.001), (120, 0.9)], shape=1 / 0.6)
    best = aj.optimize(
        THERMAL, params, aj.templates.compromise(50, 120, END), aj.COptimal(aj.LogQuantile(0.1, 50))
    )
    low, middle, high = (1 / (profile.level + 273.15) for profile in best.plan.profiles)
    assert_allclose([middle, best.plan.allocation[1]], [(low + high) / 2, 0.2])
    assert_allclose(best.value / 300, 0.15631347, rtol=1e-6)
    assert best.units(300)[1] == 60


def test_a_least_duration_at_each_level():
    template = aj.templates.least_duration([0.3, 0.5, 0.7, 1], least=50, end=1000)
    best = aj.optimize(WEIBULL, PARAMS, template, C)
    first, *rest = best.plan.profiles[0].change_times
    assert_allclose(rest, [first + 50, first + 100])
    grid = [
        oracle.step_variance(PARAMS, [0.3, 0.5, 0.7, 1], t + np.array([0, 50, 100]), 1000)
        for t in range(700, 851)
    ]
    assert best.value <= min(grid)
    assert_allclose(
        best.value, oracle.step_variance(PARAMS, [0.3, 0.5, 0.7, 1], [first, *rest], 1000)
    )
    with pytest.raises(aj.InputError, match="more than end"):
        aj.templates.least_duration([0.3, 1], least=600, end=1000)


def test_whole_units_and_sample_size():
    best = optimum()
    assert best.units(300).tolist() == [212, 88]
    n = aj.sample_size(WEIBULL, GUESS, best.plan, B10, precision=1.5)
    assert n == np.ceil(43.182229 * (stats.norm.ppf(0.975) / np.log(1.5)) ** 2)
    with pytest.raises(aj.InputError, match="give stderr="):
        aj.sample_size(WEIBULL, GUESS, best.plan, aj.Reliability(300, 0), precision=1.5)


@given(n=st.integers(3, 14), seed=st.integers(0, 99))
def test_whole_units_match_an_exhaustive_search(n, seed):
    random = np.random.default_rng(seed)
    levels = [*np.sort(random.uniform(0.5, 0.9, 2)), 1]
    plan = aj.Plan([aj.Constant(x) for x in levels], random.dirichlet([3] * 3), END)
    units = aj.whole_units(WEIBULL, GUESS, plan, C, n, keep_shares=False)
    every = [(a, b, n - a - b) for a in range(n) for b in range(min(n, n - a + 1)) if a + b]
    variances = [oracle.constant_variance(GUESS, levels, np.array(u) / n, 183, Z10) for u in every]
    assert tuple(units.tolist()) == every[np.argmin(variances)]


def test_a_report_of_a_constant_stress_plan():
    plan = optimum().plan
    report = aj.report(WEIBULL, GUESS, plan, B10, 300)
    levels = np.array([plan.profiles[0].level, 1])
    failing = stats.weibull_min.cdf(
        183, 1 / 0.6, scale=np.exp(GUESS["intercept"] + GUESS["slope"] * levels)
    )
    assert_allclose(report.expected_failures, [212, 88] * failing)
    assert_allclose(report.chance_of_none, (1 - failing) ** [212, 88], atol=1e-25)
    stderr = (oracle.constant_variance(GUESS, levels, [212, 88], 183, Z10)) ** 0.5
    assert_allclose(
        [report.stderr, report.precision, report.duration], [stderr, np.exp(1.959964 * stderr), 183]
    )
    assert not report.warnings
    assert "large-sample theory is doubtful" in repr(aj.report(WEIBULL, GUESS, plan, B10, 12))


def test_a_report_of_a_type_ii_step_plan_matches_simulation():
    plan = aj.Plan(aj.Step([0.3, 1], [1000]), censoring=aj.TypeII(0.3))
    report = aj.report(WEIBULL, PARAMS, plan, B10, 10)
    keys = jax.random.split(jax.random.key(0), 40_000)
    data = jax.device_get(aj.sweep(lambda key: aj.simulate(key, WEIBULL, PARAMS, plan, 10), keys))
    counts = np.stack(
        [(data.failed & side).sum(1) for side in (data.time <= 1000, data.time > 1000)]
    )
    assert_allclose(report.expected_failures, counts.mean(1), atol=0.02)
    assert_allclose(report.chance_of_none, (counts == 0).mean(1), atol=0.01)
    assert_allclose(report.duration, data.time.max(1).mean(), rtol=0.005)


@pytest.mark.slow
def test_plans_side_by_side_with_a_check_by_simulation():
    plans = {
        "best": optimum().plan,
        "even": aj.Plan([aj.Constant(0.8), aj.Constant(1)], censoring=END),
    }
    table = aj.compare_plans(
        WEIBULL, GUESS, plans, B10, 300, key=jax.random.key(0), replications=3000
    )
    assert_allclose(
        table["efficiency"][1],
        aj.efficiency(WEIBULL, GUESS, plans["even"], plans["best"], C),
        rtol=1e-4,
    )
    assert_allclose(table["simulated_rmse"], table["stderr"], rtol=0.08)


def test_the_certificate_proves_an_optimum():
    assert aj.certificate(WEIBULL, GUESS, optimum().plan, C, 0, 1).efficiency > 0.99999


@given(
    low=st.floats(0.3, 0.95),
    share=st.floats(0.05, 0.95),
    criterion=st.sampled_from([C, aj.DOptimal()]),
)
def test_the_certificate_never_claims_more_than_the_true_efficiency(low, share, criterion):
    plan = aj.Plan([aj.Constant(low), aj.Constant(1)], [share, 1 - share], END)
    true = aj.efficiency(WEIBULL, GUESS, plan, aj.templates.two_level(0, 1, END), criterion)
    assert 0 < aj.certificate(WEIBULL, GUESS, plan, criterion, 0, 1).efficiency <= true + 1e-9


class TestSeoAndPan:
    """Their log hazard is minus our log scale."""

    terms = {"x1": aj.LogLinear(), "x2": aj.LogLinear(), "x12": aj.Interaction("x1", "x2")}  # noqa: RUF012
    model = aj.Model(aj.Exponential(), terms)
    params = dict(zip(model.parameter_names, [0, 4.086, 1.476, -0.01], strict=True))  # noqa: RUF012
    corner = aj.Constant({"x1": aj.Free(0, 1), "x2": aj.Free(0, 1)})
    template = aj.Plan([corner] * 4, aj.Free(), aj.TypeI(30))
    box = {"x1": 0, "x2": 0}, {"x1": 1, "x2": 1}

    def test_determinant(self):
        best = aj.optimize(self.model, self.params, self.template, aj.DOptimal())
        assert_allclose(100**4 * best.value, 27752.48, rtol=1e-6)
        assert (
            aj.certificate(self.model, self.params, best.plan, aj.DOptimal(), *self.box).efficiency
            > 0.999
        )

    def test_variance_at_use_stress(self):
        criterion = aj.COptimal(aj.LogMeanLife({"x1": 1.758337, "x2": 3.159172}))
        best = aj.optimize(self.model, self.params, self.template, criterion)
        assert best.value / 100 < 6.70175 * (1 + 1e-6)
        assert (
            aj.certificate(self.model, self.params, best.plan, criterion, *self.box).efficiency
            > 0.999
        )

    @pytest.mark.slow
    def test_a_region_with_a_corner_cut_off(self):
        def region(stress):
            return stress["x1"] + stress["x2"] - 0.3

        template = aj.Plan([self.corner] * 6, aj.Free(), aj.TypeI(30))
        best = aj.optimize(self.model, self.params, template, aj.DOptimal(), [aj.Region(region)])
        assert jnp.array([region(profile.level) for profile in best.plan.profiles]).min() > -1e-8
        proof = aj.certificate(
            self.model, self.params, best.plan, aj.DOptimal(), *self.box, region=region
        )
        assert proof.efficiency > 0.999

    def test_the_certificate_follows_a_curved_edge(self):
        points = [(0, 0), (0.5, 0), (0, 0.5), (0.3, 0.4)]
        plan = aj.Plan([aj.Constant({"x1": a, "x2": b}) for a, b in points], censoring=aj.TypeI(30))

        def information(x1, x2):
            x = np.array([1 + 0 * x1, x1, x2, x1 * x2])
            return x * np.sqrt(-np.expm1(-30 * np.exp(-np.array(list(self.params.values())) @ x)))

        rows, angle = information(*np.transpose(points)), np.linspace(0, np.pi / 2, 200_001)
        edge = information(np.cos(angle), np.sin(angle))
        peak = np.sum(edge * np.linalg.solve(rows @ rows.T / 4, edge), axis=0).max() / 4
        proof = aj.certificate(
            self.model,
            self.params,
            plan,
            aj.DOptimal(),
            *self.box,
            region=lambda s: 1 - s["x1"] ** 2 - s["x2"] ** 2,
        )
        assert_allclose(proof.efficiency, 1 / peak, rtol=1e-6)

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import altjax as aj
from altjax._acceptance.plan_and_size import _sample_size

MODEL = aj.Model(aj.LogLogistic(), aj.InversePower(reference=20))
PARAMS = {"intercept": 7.5, "exponent": 0.1, "shape": 1.5}
TEMPLATE = aj.Plan([aj.Ramp(aj.Free(0.011, 1.0)), aj.Ramp(1.1)], aj.Free(), aj.TypeII(0.2))
COSTS = aj.Costs(2000, unit=250, time=0, rejection=1200, warranty=aj.Warranty(2500, 100, 450))
# p1, p2, k, least V, n, cheapest n, its cost; Table 2's xi and share; Table 3's V and n.
ROWS = [
    (0.001, 0.01, 5.4162, 33.2999, 183, 248, 321505, 0.866, 0.586, 47.165, 320),
    (0.001, 0.05, 4.3519, 18.8939, 36, 68, 297599, 0.121, 0.375, 23.513, 81),
    (0.001, 0.10, 3.8701, 13.8693, 19, 39, 293997, 0.293, 0.909, 15.954, 44),
    (0.01, 0.05, 3.5308, 10.8905, 118, 177, 311901, 0.183, 0.789, 11.807, 189),
    (0.01, 0.10, 3.0490, 7.4557, 38, 72, 298147, 0.129, 0.811, 7.590, 73),
    (0.01, 0.15, 2.7507, 5.7966, 21, 44, 294540, 0.050, 0.622, 5.962, 45),
]


def printed(xi, share):
    return aj.Plan([aj.Ramp(1.1 * xi), aj.Ramp(1.1)], [share, 1 - share], aj.TypeII(0.2))


def scheme(template=TEMPLATE, p1=0.01, p2=0.1, costs=None, **options):
    return aj.acceptance_plan(
        MODEL, PARAMS, template, 20, aj.Risks(p1, 0.01, p2, 0.1), costs, **options
    )


def test_the_fit_of_table_1():
    fit = aj.fit(MODEL, aj.datasets.load("ramp"))
    expected = [6.86148, 0.04496, 2.70951, -232.88156]
    assert_allclose([*fit.params.values(), fit.log_likelihood], expected, atol=5e-6)


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row[0]}-{row[1]}")
def test_tables_2_and_3(row):
    p1, p2, k, variance, n, cheapest, cost, xi, share, printed_variance, printed_n = row
    plain, costed = scheme(TEMPLATE, p1, p2), scheme(TEMPLATE, p1, p2, COSTS)
    assert_allclose([plain.k, plain.variance], [k, variance], atol=5e-5)
    assert (plain.n, costed.n) == (n, cheapest)
    assert_allclose(costed.expected_cost, cost, atol=0.5)
    assert_allclose(scheme(printed(xi, share), p1, p2).variance, variance, rtol=1e-4)
    assert _sample_size(costed._lots, costed.plan, printed_variance)[0] == printed_n
    # On the ridge, a larger share at the slow ramp makes a shorter test, until a bound is met.
    expected = n * plain.plan.allocation[1] * 0.2
    assert plain.plan.profiles[0].rate == 1 or expected == pytest.approx(1)
    assert plain.failures.tolist() == np.round(0.2 * plain.units).tolist()


@pytest.mark.slow
def test_the_chosen_plan_is_shorter_than_the_printed_one_and_time_is_charged_for():
    ours = scheme(costs=aj.Costs(2000, 250, 500, 1200, aj.Warranty(2500, 100, 450)))
    assert ours.duration < scheme(printed(0.129, 0.811)).duration
    rate = ours.plan.profiles[0].rate
    quantile = (1.1 * np.exp(7.5) * 0.25 ** (1 / 1.5) * (20 / rate) ** 0.1) ** (1 / 1.1)
    assert_allclose([ours.duration, ours.cost_parts["time"]], [quantile, 500 * quantile])
    accepted = (2000 - ours.n) * ours.acceptance_probability(0.01)
    assert_allclose(ours.cost_parts["warranty"] / accepted, 144.5874, atol=5e-5)


def test_the_paper_s_own_bound_on_failures_leaves_one_allocation():
    assert_allclose(scheme(constraints=[aj.MinFailures(0.1)]).plan.allocation, 0.5, atol=1e-8)


@pytest.mark.slow
def test_table_4():
    chosen = scheme()
    table = aj.sensitivity(chosen, changes=[0.01, -0.01, 0.05, -0.05]).to_frame()
    assert_allclose(
        table["deviation"][table["moved"] == "all"], [1.971, 2.030, 9.297, 10.803], atol=1e-3
    )
    assert set(table["n"]) == {38}
    moved = {name: 1.05 * value for name, value in PARAMS.items()}
    same_statistic = aj.COptimal(aj.LogQuantile(1 / (1 + np.exp(chosen.k)), stress=20))
    kept = table["value"][3] / aj.evaluate(MODEL, moved, chosen.plan, same_statistic)
    assert_allclose(table["efficiency"][3], kept)


@pytest.mark.slow
def test_the_paper_s_scheme_misses_its_risks_and_a_calibrated_one_meets_them():
    theirs = scheme(printed(0.129, 0.811))
    assert theirs.units.tolist() == [31, 7]
    assert "large-sample" in repr(theirs)
    risks = theirs.actual_risks(jax.random.key(0), 4000)
    assert 0.24 < risks.consumer < 0.34
    assert 0.02 < risks.failed / 4000 < 0.08
    calibrated = theirs.calibrate(jax.random.key(1), 4000)
    fresh = calibrated.actual_risks(jax.random.key(2), 20_000)
    assert fresh.producer < 0.01 + 2 * fresh.producer_stderr
    assert fresh.consumer < 0.10 + 2 * fresh.consumer_stderr
    assert 38 < calibrated.n == calibrated.units.sum() < 400
    assert "calibrated" in repr(calibrated)

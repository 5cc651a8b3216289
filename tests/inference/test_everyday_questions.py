import jax
import numpy as np
import pytest
from cases import THERMAL, differences, vector
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import altjax as aj

HEAT = aj.Model(aj.Exponential(), aj.Arrhenius(unit="C"))
LIVES = np.array([17.9, 28.9, 33, 41.5, 42.1, 45.6, 48.8, 51.8, 54.1, 68.6, 84.1, 105.1, 173.4])
SUPPLIERS = aj.Model(aj.Exponential(), {"supplier": aj.Categorical(["A", "B_&", "C"])})


@pytest.fixture(scope="module")
def plain():
    return aj.fit(aj.Model(aj.Weibull()), aj.LifeData(LIVES))


def law(fit):
    return stats.weibull_min(float(fit.params["shape"]), scale=float(fit.params["scale"]))


def test_a_fit_with_no_stress(plain):
    shape, _, scale = stats.weibull_min.fit(LIVES, floc=0)
    assert_allclose(vector(plain.params), [scale, shape], rtol=1e-4)
    own = law(plain)
    assert_allclose(plain.quantile(0.1).value, own.ppf(0.1))
    assert_allclose(plain.unreliability([1e-9, 30]).value, own.cdf([1e-9, 30]), rtol=1e-10)
    assert_allclose(plain.hazard(30).value, own.pdf(30) / own.sf(30))


def test_questions_at_an_age(plain):
    own = law(plain)
    assert_allclose(plain.reliability(20, age=50).value, own.sf(70) / own.sf(50))
    assert_allclose(plain.quantile(0.1, age=50).value, own.isf(0.9 * own.sf(50)) - 50)
    remaining = integrate.quad(own.sf, 50, np.inf)[0] / own.sf(50)
    assert_allclose(plain.mean_life(age=[0, 50]).value, [own.mean(), remaining], rtol=1e-7)


def test_likelihood_bounds_on_a_hazard_and_at_an_age(plain):
    """Either is scale^-shape times a function of the shape, so the scale can be eliminated."""

    def drop(value, factor):
        def loss(shape):
            scale = (factor(shape) / value) ** (1 / shape)
            return -stats.weibull_min.logpdf(LIVES, shape, scale=scale).sum()

        return optimize.minimize_scalar(loss, bounds=(0.5, 6)).fun + plain.log_likelihood

    rate = plain.hazard(30, method="likelihood")
    failing = plain.unreliability(20, age=50, method="likelihood")
    drops = [drop(own, lambda k: k * 30 ** (k - 1)) for own in (rate.lower, rate.upper)]
    drops += [drop(-np.log1p(-p), lambda k: 70**k - 50**k) for p in (failing.lower, failing.upper)]
    assert_allclose(drops, stats.chi2.ppf(0.95, 1) / 2, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["calibrated", "bootstrap", "percentile"])
def test_simulated_bounds_on_a_constant_hazard_are_those_on_its_mean_life(method):
    fit = aj.fit(aj.Model(aj.Exponential()), aj.LifeData(LIVES))
    options = {"method": method, "key": jax.random.key(0), "replications": 199}
    rate, life = fit.hazard(5, **options), fit.mean_life(age=40, **options)
    assert_allclose([rate.lower * life.upper, rate.upper * life.lower], 1, rtol=1e-3)


def test_remaining_life_under_a_changing_use():
    fit, use = aj.fit(THERMAL, aj.datasets.load("motorettes")), aj.Step([130, 150], [15_000])
    first, second = (float(fit.quantile(1 - 1 / np.e, own).value) for own in (130, 150))

    def surviving(time):
        exposure = min(time, 15e3) / first + max(time - 15e3, 0) / second
        return np.exp(-(exposure ** float(fit.params["shape"])))

    def remaining(age):
        return integrate.quad(surviving, age, 2e5, points=[15e3, 3e4])[0] / surviving(age)

    ages = [5000, 20_000]
    assert_allclose(fit.mean_life(use, age=ages).value, list(map(remaining, ages)), rtol=1e-6)
    slope = differences(lambda t: -np.log(surviving(t[0])), [20e3])[0]
    assert_allclose(fit.hazard(20e3, use).value, slope, rtol=1e-6)


def test_a_hazard_as_the_target_of_a_plan():
    plan, model = aj.Plan(censoring=aj.TypeI(100)), aj.Model(aj.Exponential())
    value = aj.evaluate(model, {"scale": 50}, plan, aj.COptimal(aj.Hazard(7)))
    assert_allclose(value, 50.0**-2 / -np.expm1(-2))


def test_a_factor_in_a_file_a_fit_and_a_saved_file(tmp_path):
    rows = "Hours,Supplier\n10,A\n30,A\n50,B_&\n70,B_&\n5,C\n"
    (tmp_path / "lots.csv").write_text(rows)
    data = aj.read_data(tmp_path / "lots.csv", time="Hours", stress={"supplier": "Supplier"})
    aj.save(tmp_path / "fit.json", aj.fit(SUPPLIERS, data))
    fit = aj.load(tmp_path / "fit.json")
    assert_allclose(vector(fit.params), np.log([20, 3, 1 / 4]), atol=1e-9)
    means = fit.mean_life({"supplier": ["C", "B_&"]})
    assert_allclose(means.value, [5, 60])
    assert means.to_frame()["stress.supplier"].tolist() == ["C", "B_&"]
    assert r"supplier.B\_\&" in fit.to_latex()


def test_a_plan_shares_units_among_labels():
    """The variance is 1 / a + 1 / b, whatever the third supplier gets."""
    groups = aj.Plan([aj.Constant({"supplier": own}) for own in ("A", "B_&", "C")], aj.Free())
    params = dict.fromkeys(SUPPLIERS.parameter_names, 1.0)
    best = aj.optimize(SUPPLIERS, params, groups, aj.COptimal(lambda p: p["supplier.C"]))
    assert_allclose([best.value, *best.plan.allocation], [4, 0.5, 0, 0.5], atol=1e-5)


@pytest.mark.parametrize("failures", [0, 2])
def test_the_failure_rate_that_a_test_demonstrates(failures):
    data = aj.LifeData([1000, 400], [0, 1], 125, [77, failures])
    shown = aj.demonstrated(HEAT, {"activation_energy": 0.7}, data, level=0.6)
    factor = np.exp(0.7 / 8.617333262e-5 * (1 / 328.15 - 1 / 398.15))
    rate = stats.chi2.ppf(0.6, 2 * failures + 2) / 2 / (77e3 + 400 * failures) / factor
    assert_allclose([shown.hazard(1, 55), 1 / shown.mean_life(55)], rate)
    assert_allclose(shown.reliability(1e5, 55), np.exp(-1e5 * rate))


@pytest.mark.parametrize("failures", [0, 3])
def test_the_units_that_a_demonstration_needs(failures):
    given = aj.Model(aj.Weibull()), {"shape": 2}, aj.Plan(censoring=aj.TypeI(150))
    n = aj.demonstration_units(*given, reliability=0.95, time=100, failures=failures)
    passing = stats.binom.cdf(failures, [n - 1, n], 1 - 0.95**2.25)
    assert passing[0] > 0.1 >= passing[1]


def test_latex_keeps_names_as_text():
    table = aj.LifeData([1.5], stress={r"a_%&\b{}": 1}).to_latex()
    assert r"a\_\%\&\textbackslash{}b\{\}" in table
    assert table.count(r"\begin{tabular}") == table.count(r"\end{tabular}") == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.reliability(1, age=1e4), "no unit reaches that age"),
        (lambda fit: fit.quantile(0.1, age=-1), "age must"),
        (lambda fit: fit.hazard(0), "positive, finite time"),
        (lambda fit: fit.quantile(0.1, 85), "only at the data's own stress"),
        (lambda fit: aj.fit(fit.model, aj.datasets.load("motorettes")), "several are given"),
        (lambda fit: aj.fit(fit.model, aj.LifeData([5], [0])), "aj.demonstrated"),
        (lambda _: aj.fit(SUPPLIERS, aj.LifeData([5], 1, {"supplier": "D"})), "'D' is unknown"),
        (lambda _: THERMAL.quantile(dict.fromkeys(THERMAL.parameter_names, 1), 0.1), "stress="),
        (lambda _: aj.demonstrated(HEAT, {}, aj.LifeData([5], [0], 85)), "activation_energy"),
    ],
)
def test_bad_questions(plain, call, words):
    with pytest.raises(aj.InputError, match=words):
        call(plain)


def test_a_comparison_shows_whether_a_factor_matters():
    terms = {"load": aj.LogLinear(), "supplier": aj.Categorical(["A", "B"])}
    load, supplier = np.arange(13) % 3, ["A", "B"] * 6 + ["A"]
    models = {"with": terms, "without": {"load": aj.LogLinear()}}
    table = aj.compare_models(
        {name: aj.Model(aj.Weibull(), own) for name, own in models.items()},
        aj.LifeData(LIVES, stress={"load": load, "supplier": supplier}),
    )
    alone = aj.fit(aj.Model(aj.Weibull(), aj.LogLinear()), aj.LifeData(LIVES, stress=load))
    assert_allclose(table.fits["without"].log_likelihood, alone.log_likelihood)


def test_a_constraint_can_test_a_label():
    model = aj.Model(aj.Exponential(), {"load": aj.LogLinear(), "lot": aj.Categorical(["A", "B"])})
    params = {"intercept": 5, "load.slope": -2, "lot.B": 0.2}
    loads = zip([0, 1, aj.Free(0, 1)], "AAB", strict=True)
    groups = [aj.Constant({"load": load, "lot": lot}) for load, lot in loads]
    template = aj.Plan(groups, aj.Free(), aj.TypeI(20))

    def few_of_b(model, params, plan):
        of_b = sum(
            share * (own.level["lot"] == "B")
            for own, share in zip(plan.profiles, plan.allocation, strict=True)
        )
        return 0.1 - of_b + 0 * aj.evaluate(model, params, plan, aj.DOptimal())

    mild = aj.Region(lambda stress: 1 - 0.4 * (stress["lot"] != "A") - stress["load"])
    best = aj.optimize(model, params, template, aj.DOptimal(), [mild, few_of_b]).plan
    assert_allclose([best.profiles[2].level["load"], best.allocation[2]], [0.6, 0.1], rtol=1e-6)

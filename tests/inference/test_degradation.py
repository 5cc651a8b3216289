import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import differences, keys, vector
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import altjax as aj

slow = pytest.mark.slow
PARAMS = {"intercept": 4.0, "slope": -2.0, "power": 0.8, "sigma": 0.4}
FALLING = {"intercept": 7.0, "slope": -2.0, "initial": 4.5, "power": 0.5, "sigma": 0.1}
BOND = aj.Degradation(aj.PowerPath(True, jnp.log), aj.LogLinear(), threshold=40)
LEVELS = [aj.Constant(0.3), aj.Constant(1)]
RISES = {
    "WienerProcess": lambda d: stats.norm(d, 0.4 * np.sqrt(d)),
    "GammaProcess": lambda d: stats.gamma(d / 0.16, scale=0.16),
    "InverseGaussianProcess": lambda d: stats.invgauss(0.16 / d, scale=d**2 / 0.16),
}


def model_of(name, threshold=5):
    return aj.Degradation(getattr(aj, name)(), aj.LogLinear(), threshold=threshold)


WIENER, GAMMA = model_of("WienerProcess"), model_of("GammaProcess")


def wear(time, stress=0.5):
    return (np.asarray(time) / np.exp(4 - 2 * stress)) ** 0.8


@pytest.mark.parametrize("name", RISES)
def test_a_process_is_scipy_s(name):
    model, law = model_of(name), RISES[name]
    data = aj.DegradationData([30, 10, 0, 20], [3.5, 2.6, 2, 1.1], 0.5, ["a", "a", "a", "b"])
    rises = law(np.array([wear(30) - wear(10), wear(10), wear(20)]))
    assert_allclose(aj.log_likelihood(model, PARAMS, data), rises.logpdf([0.9, 0.6, 1.1]).sum())
    scores = aj.fit(model, data, fixed=PARAMS).residuals()["standardized"]
    assert_allclose(scores, np.insert(stats.norm.ppf(rises.cdf([0.9, 0.6, 1.1])), 2, np.nan))

    def tails(time):
        if name != "WienerProcess":
            return law(wear(time)).cdf(5), law(wear(time)).sf(5)
        passage = stats.invgauss(0.16 / 5, scale=25 / 0.16)
        return passage.sf(wear(time)), passage.cdf(wear(time))

    early, late = np.array([1e-3, 5, 60]), np.array([150, 900])
    assert_allclose(model.log_survival(PARAMS, early, 0.5), np.log1p(-tails(early)[1]), rtol=1e-7)
    assert_allclose(model.log_survival(PARAMS, late, 0.5), np.log(tails(late)[0]), rtol=1e-9)
    assert_allclose(tails(model.quantile(PARAMS, 0.1, 0.5))[1], 0.1)
    mean = integrate.quad(lambda time: tails(time)[0], 0, 900)[0]
    assert_allclose(model.mean_life(PARAMS, 0.5), mean, rtol=1e-7)


@given(st.permutations(range(5)))
def test_the_order_of_rows_is_nothing(order):
    columns = np.array([[0, 5, 9, 3, 8], [1, 2, 2.5, 0.7, 0.2], [1, 1, 1, 0, 0], [7, 7, 7, 4, 4]])
    found = [
        aj.log_likelihood(WIENER, PARAMS, aj.DegradationData(*own))
        for own in (columns, columns[:, order])
    ]
    assert_allclose(*found, rtol=1e-13)


def test_a_straight_wiener_path_has_a_closed_form():
    data = aj.DegradationData([1, 3, 4, 2, 6], [2, 5, 9, 3, 11], unit=[1, 1, 1, 2, 2])
    fit = aj.fit(aj.Degradation(aj.WienerProcess(), threshold=50), data, fixed={"power": 1})
    rises, gaps = np.array([2, 3, 4, 3, 8]), np.array([1, 2, 1, 2, 4])
    variance = np.mean((rises - 2 * gaps) ** 2 / gaps)
    assert_allclose(vector(fit.params), [0.5, 1, np.sqrt(variance / 2)])
    path = fit.mean_path([0, 7])
    assert_allclose([*path.value, *path.stderr], [0, 14, 0, 7 * np.sqrt(variance / 10)])


def test_a_tiny_rise_has_a_finite_curvature():
    data = aj.DegradationData([1, 9, 20, 40], [1e-200, 0.5, 1.5, 2], unit=0)
    assert aj.fit(aj.Degradation(aj.GammaProcess(), threshold=5), data).converged


def test_a_destructive_fit_its_path_and_its_thermal_index():
    plan = aj.Plan(LEVELS, censoring=aj.Measurements([0, 50, 200]))
    data = aj.simulate(jax.random.key(0), BOND, FALLING, plan, 60)
    assert np.unique(data.time, return_counts=True)[1].tolist() == [20, 20, 20]
    fit, logs = aj.fit(BOND, data, fixed={"power": 0.5}), np.log(data.value)
    # With the power known it is a linear regression, with a slope for each level.
    design = np.c_[
        np.ones(60), -np.sqrt(data.time)[:, None] * np.equal.outer(data.stress, [0.3, 1])
    ]
    (initial, slow_rate, _), (error,), *_ = np.linalg.lstsq(design, logs)
    assert_allclose(fit.log_likelihood, -30 * np.log(2 * np.pi * np.e * error / 60) - logs.sum())
    assert_allclose(
        fit.mean_path([0, 100], 0.3).value, np.exp(initial - slow_rate * np.array([0, 10]))
    )
    life = ((initial - np.log(40)) / slow_rate) ** 2
    assert_allclose([fit.quantile(0.5, 0.3).value, fit.stress_for_life(life).value], [life, 0.3])
    slopes = jax.grad(lambda own: aj.log_likelihood(BOND, own, data))(fit.params)
    assert np.isfinite(vector(slopes)).all()


@slow
def test_kinds_of_bound_agree_on_many_readings():
    plan = aj.Plan(LEVELS, censoring=aj.Measurements([10, 20, 40]))
    fit = aj.fit(WIENER, aj.simulate(jax.random.key(0), WIENER, PARAMS, plan, 160))
    wald = fit.quantile(0.1, 0)
    close = fit.quantile(0.1, 0, method="likelihood")
    assert_allclose([close.lower, close.upper], [wald.lower, wald.upper], atol=0.2 * wald.stderr)
    again = fit.quantile(0.1, 0, method="bootstrap", key=jax.random.key(1), replications=999)
    assert_allclose([again.lower, again.upper], [wald.lower, wald.upper], atol=0.4 * wald.stderr)


OWN = aj.Path(lambda p, e: p["top"] / (1 + e ** p["power"]), ["top", "power"], ["top", "power"])


@slow
@pytest.mark.parametrize(
    ("model", "params", "profiles"),
    [
        (WIENER, PARAMS, aj.Step([0.3, 1], [25])),
        (GAMMA, PARAMS, LEVELS),
        (model_of("InverseGaussianProcess"), PARAMS, [aj.Ramp(0.02), aj.Constant(1)]),
        (BOND, FALLING, LEVELS),
        (
            aj.Degradation(OWN, aj.LogLinear(), threshold=10),
            {"intercept": 5.0, "slope": -2.0, "top": 30.0, "power": 1.2, "sigma": 1.5},
            LEVELS,
        ),
    ],
)
def test_the_variance_of_estimates_is_the_inverse_information(model, params, profiles):
    given = model, params, aj.Plan(profiles, censoring=aj.Measurements([0, 10, 25, 40]))
    n = 128 if model.process._repeated else 512
    fits = aj.sweep(lambda key: aj.fit(model, aj.simulate(key, *given, n)).params, keys(0, 400))
    errors = np.column_stack([fits[name] - value for name, value in params.items()])
    variances = np.diag(np.linalg.inv(aj.fisher_information(*given))) / n
    assert np.all(np.abs(np.log(np.mean(errors**2, axis=0) / variances)) < 4 * np.sqrt(2 / 400))


@slow
def test_a_destructive_plan_its_certificate_report_and_schedule():
    times = [aj.Measurements([own]) for own in (0, aj.Free(1, 100), 100)]
    template = aj.Plan(
        [aj.Constant(0), aj.Constant(aj.Free(0, 1)), aj.Constant(1)], aj.Free(), times
    )
    given = BOND, FALLING | {"intercept": 9.0, "slope": -5.0}
    aim, known = aj.COptimal(aj.LogQuantile(0.1, 0)), {"fixed": ["power"]}
    best = aj.optimize(*given, template, aim, **known)
    assert aj.certificate(*given, best.plan, aim, 0, 1, **known).efficiency > 0.9999
    even = aj.Plan(LEVELS, censoring=aj.Measurements([0, 50, 100]))
    bound = aj.certificate(*given, even, aim, 0, 1, **known).efficiency
    assert 0 < bound < best.value / aj.evaluate(*given, even, aim, **known)
    sheet = aj.schedule(best, 50, stress_step=0.05, time_step=10)
    table = aj.report(*given, sheet.plan, aim, sheet.units, **known).to_frame()
    assert table["read"].tolist() == sheet.units.tolist()
    assert_allclose(table["expected_reading"][[0, 2]], np.exp([4.5, 4.5 - 10 / np.e**2]))
    assert f"measure {sheet.units[2]}, stop" in sheet.to_frame()["action"].tolist()


@slow
def test_free_measurement_times_stay_apart():
    times = aj.Measurements([aj.Free(0, 40), aj.Free(0, 40), 40])
    template = aj.Plan(aj.Step([0.3, 1], aj.Free()), censoring=times)
    best = aj.optimize(
        GAMMA, aj.Average([PARAMS, PARAMS | {"power": 1.1}]), template, aj.DOptimal()
    )
    assert np.diff(best.plan.censoring.times, prepend=0).min() >= 0.4 * (1 - 1e-9)


@slow
def test_the_gradient_of_an_expectation_of_readings():
    def mean(x):
        model, plan = (
            model_of("InverseGaussianProcess"),
            aj.Plan(aj.Constant(0.5), censoring=aj.Measurements([x[0]])),
        )
        params = PARAMS | {"sigma": x[1]}
        return aj.expectation(
            keys(0, 1)[0], model, params, plan, 1, lambda d: d.value[0] ** 2, 200_000
        ).value

    point = jnp.array([20.0, 0.6])
    right = differences(lambda x: wear(x[0]) ** 2 + x[1] ** 2 * wear(x[0]), point)
    assert_allclose(jax.grad(mean)(point), right, rtol=0.04)


def test_long_and_wide_files_give_the_same_readings(tmp_path):
    layouts = {
        "Serial,Oven,Hours,Drift\nA,85,0,1\nA,85,168,2\nB,125,0,3\nB,125,168,5\nB,125,500,9": {
            "time": "Hours",
            "value": "Drift",
            "unit": "Serial",
            "stress": "Oven",
        },
        "Hours,A,B\n0,1,3\n168,2,5\n500,,9": {"time": "Hours", "value": {"A": 85, "B": 125}},
        "Serial,Oven,0 h,168 h,500 h\nA,85,1,2,\nB,125,3,5,9": {
            "value": {"0 h": 0, "168 h": 168, "500 h": 500},
            "unit": "Serial",
            "stress": "Oven",
        },
    }
    right = [
        (0, 1, 85, "A"),
        (168, 2, 85, "A"),
        (0, 3, 125, "B"),
        (168, 5, 125, "B"),
        (500, 9, 125, "B"),
    ]
    for text, options in layouts.items():
        (path := tmp_path / "drift.csv").write_text(text)
        data = aj.DegradationData.from_frame(aj.read_data(path, **options).to_frame())
        assert sorted(zip(data.time, data.value, data.stress, data.unit, strict=True)) == sorted(
            right
        )
    path.write_text(next(iter(layouts)))
    with pytest.warns(UserWarning, match="name it as unit="):
        aj.read_data(path, time="Hours", value="Drift", stress="Oven")


def readings(time, value, stress=1, unit="U7"):
    return aj.DegradationData(time, value, stress, unit)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: aj.fit(GAMMA, readings([1, 2], [3, 2])), "row 2 .* unit U7, .*Wiener"),
        (lambda: readings([1, 1], [3, 4]), "row 2 .* unit U7, is its second"),
        (lambda: readings([1, 2], [3, 4], [0, 1]), "another stress"),
        (lambda: aj.fit(BOND, readings([1, 2], [3, -2], unit=[*"AB"])), "unit B, lies outside"),
        (lambda: aj.fit(BOND, readings([1, 2], [3, 2])), "one reading from each"),
        (lambda: aj.fit(WIENER, readings([0, 2], [3, 2], unit=None)), "by unit="),
        (lambda: BOND.quantile(FALLING | {"initial": 3}, 0.1, 0), "never reaches"),
        (lambda: model_of("GammaProcess", -1), "never reaches"),
        (lambda: aj.fit(GAMMA, aj.LifeData([1.0])), "Expected DegradationData"),
        (lambda: aj.fit(aj.Model(aj.Weibull()), readings([1], [1])), "Expected LifeData"),
        (lambda: aj.fisher_information(GAMMA, PARAMS, aj.Plan(LEVELS)), "Measurements"),
        (
            lambda: aj.evaluate(
                aj.Model(aj.Exponential()),
                {"scale": 1},
                aj.Plan(censoring=aj.Measurements([1])),
                aj.DOptimal(),
            ),
            "Inspections",
        ),
    ],
)
def test_bad_readings(call, words):
    with pytest.raises(aj.InputError, match=words):
        call()


def test_times_may_be_traced_beside_concrete_units():
    def value(scale):
        data = aj.DegradationData(scale * np.array([30, 10, 20]), [1.5, 0.6, 1.1], 0.5, [1, 1, 2])
        return aj.log_likelihood(WIENER, PARAMS, data)

    rises = RISES["WienerProcess"](np.array([wear(60) - wear(20), wear(20), wear(40)]))
    assert_allclose(jax.jit(value)(2.0), rises.logpdf([0.9, 0.6, 1.1]).sum())


def test_an_expectation_shares_spare_destructive_units_equally():
    plan = aj.Plan(aj.Constant(1), censoring=aj.Measurements([50, 200, 500]))
    found = aj.expectation(
        keys(0, 1)[0], BOND, FALLING, plan, 4, lambda data: data.time.mean(), 2000
    )
    assert abs(found.value - 250) < 4 * found.stderr < 5

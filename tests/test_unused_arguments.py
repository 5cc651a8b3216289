"""An argument that cannot apply is refused, or, where the result is right without it, warned of."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import altjax as aj

MODEL, PARAMS = aj.Model(aj.Exponential(), aj.LogLinear()), {"intercept": 7.0, "slope": -3.0}
PLAN = aj.Plan([aj.Constant(0.5), aj.Constant(1)], censoring=aj.TypeI(500))
GIVEN, LIFE, SHARE = (MODEL, PARAMS, PLAN), aj.LogQuantile(0.1, 0), aj.Reliability(100, 0)
PROGRESSIVE = MODEL, PARAMS, aj.Plan(aj.Step([0.5, 1], [100]), censoring=aj.Progressive([2, 0, 5]))
STEPS = aj.Plan(aj.Step(np.linspace(0, 1, 11), np.arange(1, 11)), censoring=aj.TypeI(20))
KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def lives():
    return aj.fit(MODEL, aj.LifeData([300, 500, 40, 70], stress=[0.5, 0.5, 1, 1]))


def readings():
    data = aj.DegradationData([1, 2, 1, 2], [1, 2.2, 2.1, 4], [0, 0, 1, 1], [1, 1, 2, 2])
    return aj.fit(aj.Degradation(aj.WienerProcess(), aj.LogLinear(), threshold=5), data)


def case(name, call, slow=False):
    return pytest.param(name, call, id=name, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(
    ("words", "call"),
    [
        case("resamples=", lambda: aj.simulation_study(KEY, *GIVEN, 20, 2, resamples=99), True),
        case("level= with stderr", lambda: aj.sample_size(*GIVEN, LIFE, stderr=0.1, level=0.9)),
        case("level= for a target", lambda: aj.report(*GIVEN, SHARE, 100, level=0.9)),
        case("level= without", lambda: aj.compare_plans(*GIVEN[:2], [PLAN], SHARE, 100, level=0.9)),
        case(
            "replications=", lambda: aj.compare_plans(*GIVEN[:2], [PLAN], LIFE, 9, replications=5)
        ),
        case("method= and key=", lambda: aj.plot.probability(lives(), method="bootstrap", key=KEY)),
        case("sides=", lambda: aj.plot.life_stress(lives(), fractions=(), sides="lower")),
        case("level= without use_stress", lambda: aj.plot.paths(readings(), level=0.9), True),
        case("against='fitted'", lambda: aj.plot.residuals(lives(), against="fitted")),
        case("stress='volts'", lambda: aj.plot.plan(*GIVEN, stress="volts")),
        case("n= for readings, or", lambda: aj.plot.plan(MODEL, PARAMS, STEPS, 20)),
    ],
)
def test_a_harmless_argument_is_warned_of(words, call):
    with pytest.warns(UserWarning, match=words):
        call()


@pytest.mark.slow
def test_a_set_plan_leaves_nothing_to_choose_jointly_and_its_simulation_is_limited():
    terms = aj.Risks(0.01, 0.05, 0.1, 0.1), aj.Costs(1000, unit=1)
    with pytest.warns(UserWarning, match="joint="):
        scheme = aj.acceptance_plan(*GIVEN, 0, *terms, joint=True)
    for simulating in scheme.actual_risks, scheme.calibrate:
        with pytest.raises(aj.InputError, match="replications exceed"):
            simulating(KEY, 10**11)


def test_a_default_that_is_written_out_is_no_unused_argument():
    assert aj.sample_size(*GIVEN, LIFE, stderr=0.1, level=np.float64(0.95)) > 0


@pytest.mark.parametrize(
    ("words", "call"),
    [
        case("is for readings", lambda: aj.plot.residuals(lives(), against="time")),
        case("constant level", lambda: aj.plot.life_stress(lives(), aj.Ramp(0.1))),
        case("removals are for 10", lambda: aj.plot.plan(*PROGRESSIVE, 50)),
        case("has 50 units", lambda: aj.whole_units(*PROGRESSIVE, aj.DOptimal(), 50), True),
    ],
)
def test_an_argument_that_would_mislead_is_refused(words, call):
    with pytest.raises(aj.InputError, match=words):
        call()


def test_a_fixed_value_holds_for_all_of_a_report():
    report = aj.report(*GIVEN, LIFE, [50, 50], fixed={"slope": -2})
    failing = -np.expm1(-500 / np.exp(7 - 2 * np.array([0.5, 1])))
    assert_allclose(report.expected_failures, 50 * failing)


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("csv", {"sheet": 1}),
        ("xlsx", {"encoding": "cp1251"}),
        ("xlsx", {"delimiter": ";"}),
        ("csv", {"cumulative": True, "value": "y"}),
        ("csv", {"codes": {1: "failed"}, "value": "y"}),
        ("csv", {"censoring": aj.TypeI(9), "value": "y"}),
    ],
)
def test_an_option_for_another_kind_of_file_is_warned_of(tmp_path, suffix, options):
    frame, path = pd.DataFrame({"time": [1.5, 2.5], "y": [0.3, 0.7]}), tmp_path / f"test.{suffix}"
    (frame.to_csv if suffix == "csv" else frame.to_excel)(path, index=False)
    with pytest.warns(UserWarning, match=f"{next(iter(options))}="):
        assert aj.read_data(path, **options).time.tolist() == [1.5, 2.5]

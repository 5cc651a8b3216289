import io

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import PARAMS, THERMAL, WEIBULL, C, steps
from numpy.testing import assert_allclose
from scipy import stats

import altjax as aj

HOSTILE = r"_$\frac{<b>x$"


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.savefig(io.BytesIO(), format="png")
    plt.close("all")


def drawn(ax, marker):
    return np.concatenate([line.get_xydata() for line in ax.lines if line.get_marker() == marker])


def test_probability_plot_is_on_weibull_paper_and_counts_equal_rows(ax):
    data = aj.datasets.load("motorettes")
    fit = aj.fit(THERMAL, data)
    assert aj.plot.probability(fit, use_stress=130, ax=ax) is ax
    for line in (line for line in ax.lines if line.get_marker() == "None"):
        assert_allclose(
            np.polyfit(np.log(line.get_xdata()), line.get_ydata(), 1)[0], fit.params["shape"]
        )
    assert_allclose(drawn(ax, "o")[0], [1764, np.log(-np.log(1 - 0.05))])
    rows, count = np.unique(np.c_[data.time, data.failed, data.stress], axis=0, return_counts=True)
    grouped = aj.plot.probability(aj.fit(THERMAL, aj.LifeData(*rows.T, count=count)))
    assert_allclose(drawn(grouped, "o"), drawn(ax, "o"))
    assert "150 C, no failures" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_step_data_are_drawn_at_their_equivalent_lives(ax):
    fit = aj.fit(aj.Model(aj.Exponential(), aj.LogLinear()), aj.datasets.load("fish"))
    aj.plot.life_stress(fit, use_stress=0, ax=ax)
    assert_allclose(
        drawn(ax, "o")[:2], [[15, 83.5], [20, 1 + 90 * np.exp(5 * fit.params["slope"])]]
    )
    assert len(drawn(aj.plot.probability(fit, use_stress=10), "o")) == 11
    assert len(drawn(aj.plot.residuals(fit), "o")) == 11


def test_interval_data_and_names_that_look_like_markup(ax):
    model = aj.Model(aj.Weibull(), {HOSTILE: aj.LogLinear()})
    lower, upper = [0, 2, 5, 0, 1, 2], [2, 5, np.inf, 1, 2, np.inf]
    data = aj.LifeData.from_intervals(
        lower, upper, {HOSTILE: np.repeat([1, 2], 3)}, [1, 3, 6, 2, 5, 3]
    )
    fit = aj.fit(model, data)
    aj.plot.probability(fit, use_stress={HOSTILE: 0}, ax=ax)
    assert_allclose(drawn(ax, "o")[:2, 1], np.log(-np.log([0.9, 0.6])))
    assert ax.get_legend().get_texts()[0].get_text() == f"{HOSTILE} 1"
    for other in (
        aj.plot.life_stress(fit, {HOSTILE: 0}, against=HOSTILE),
        aj.plot.residuals(fit, against=HOSTILE),
    ):
        assert other.get_xlabel() == HOSTILE
        other.figure.canvas.draw()
    for result in (fit, data, fit.intervals(), aj.compare_models({HOSTILE: model}, data)):
        assert "&lt;b&gt;" in result._repr_html_()
        assert "<b>" not in result._repr_html_()


def test_a_plan_s_profile(ax):
    aj.plot.plan(WEIBULL, PARAMS, steps([900, 900, 900]), n=100, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 0.3], [900, 0.3], [900, 1], [1000, 1]]
    failures = 100 * -np.expm1(-((900 / np.exp(7.8)) ** (1 / 0.6)))
    assert ax.texts[0].get_text() == f"{failures:.3g} failures"
    inspected = aj.Plan(aj.Step([0.3, 1], [900]), censoring=aj.Inspections([500, 1000]))
    assert drawn(aj.plot.plan(WEIBULL, PARAMS, inspected), "D").tolist() == [[500, 0.3], [1000, 1]]


def test_arrhenius_is_straight_and_labelled_in_degrees(ax):
    aj.plot.life_stress(aj.fit(THERMAL, aj.datasets.load("motorettes")), 130, ax=ax)
    (line,) = [own for own in ax.lines if own.get_color() == "0.0"]
    x, y = ax.transData.transform(line.get_xydata()).T
    assert_allclose(np.polyval(np.polyfit(x, y, 1), x), y, atol=1e-3)
    assert ax.get_xticks().tolist() == [130, 150, 170, 190, 220]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("temperature (C)", "time (hours)")
    assert "\N{MULTIPLICATION SIGN}10" in [text.get_text() for text in ax.texts]
    ax.figure.canvas.draw()
    assert 0 < ax.get_legend().get_window_extent().y1 < ax.get_window_extent().y0


def test_each_level_has_its_own_line(ax):
    data = aj.datasets.load("insulating_fluid")
    aj.plot.probability(aj.fit(WEIBULL, data), each_level=True, ax=ax)
    x, y = next(line for line in ax.lines if line.get_linestyle() == "--").get_xydata().T
    shape = stats.weibull_min.fit(data.time[data.stress == 26], floc=0)[0]
    assert_allclose(np.polyfit(np.log(x), y, 1)[0], shape, rtol=1e-3)


def test_curves_over_time(ax):
    fit = aj.fit(aj.Model(aj.Exponential()), aj.LifeData([10, 20, 30, 40]))
    x, y = aj.plot.reliability(fit, until=60, ax=ax).lines[0].get_xydata().T
    assert_allclose([x[-1], *y], [60, *100 * np.exp(-x / 25)])
    x, y = aj.plot.unreliability(fit).lines[0].get_xydata().T
    assert_allclose(y, -100 * np.expm1(-x / 25))
    band = aj.plot.hazard(fit).collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], np.exp(np.array([-0.98, 0.98])) / 25, rtol=1e-4)
    with pytest.raises(aj.InputError, match="no stress to draw"):
        aj.plot.life_stress(fit)


def test_readings_with_their_path_and_threshold(ax):
    data = aj.DegradationData([0, 1, 3, 2], [10, 12, 15, 5], unit=[1, 1, 1, 2])
    fit = aj.fit(aj.Degradation(aj.WienerProcess(), threshold=9), data, fixed={"power": 1})
    assert drawn(aj.plot.paths(fit, ax=ax), "o").tolist() == [[0, 0], [1, 2], [3, 5], [2, 5]]
    assert_allclose(ax.lines[2].get_ydata(), 2 * ax.lines[2].get_xdata())
    assert list(ax.lines[-1].get_ydata()) == [9, 9]
    assert len(drawn(aj.plot.residuals(fit), "o")) == 3


def test_a_criterion_with_its_optimum(ax):
    aj.plot.criterion(WEIBULL, PARAMS, steps(levels=[0.3, 1]), C, ax=ax)
    assert_allclose(drawn(ax, "*"), [[943.06735, 5.6293867]], rtol=1e-7)
    assert_allclose(np.nanmin(ax.lines[0].get_ydata()), 5.6293867, rtol=1e-3)
    both = aj.plot.criterion(WEIBULL, PARAMS, aj.templates.two_level(0.1, 1, aj.TypeI(400)), C)
    assert (both.get_xlabel(), both.get_ylabel()) == ("profiles[0].level", "allocation[0]")


def test_a_heat_map(ax):
    inputs = aj.grid(a=[1, 2, 3], fixed=7, **{HOSTILE: [10, 20]})
    aj.plot.heat_map(inputs, inputs["a"] * inputs[HOSTILE], label=HOSTILE, ax=ax)
    assert ax.collections[0].get_array().tolist() == [[10, 20, 30], [20, 40, 60]]


def test_a_scheme_a_study_and_a_certificate(ax):
    plan = aj.Plan([aj.Constant(0.5), aj.Constant(1)], censoring=aj.TypeI(2000))
    scheme = aj.acceptance_plan(WEIBULL, PARAMS, plan, 0, aj.Risks(0.01, 0.05, 0.1, 0.1))
    curve = aj.plot.operating_characteristic(scheme, ax=ax).lines[0].get_xydata()
    assert_allclose(np.interp([1, 10], *curve.T), [0.95, 0.1], atol=0.003)
    study = aj.simulation_study(jax.random.key(0), WEIBULL, PARAMS, plan, 50, 200)
    assert sum(bar.get_height() for bar in aj.plot.estimates(study, "slope").patches) == 200
    proof = aj.certificate(WEIBULL, PARAMS, plan, C, 0, 1)
    assert_allclose(
        aj.plot.certificate(proof).lines[0].get_ydata().max(), 1 / proof.efficiency, rtol=1e-4
    )

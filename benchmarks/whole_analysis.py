"""An engineer's first analysis in a new process, by altjax and by SurPyval 0.30.

    python whole_analysis.py altjax | surpyval [SEED]

Two candidate fits, B10 life with Wald and likelihood-ratio bounds, a reliability, a test of a
common shape, a plot, and two plans for the next test. The last line holds the answers, as JSON.
"""

import json
import sys
import time
from typing import Any

import matplotlib
import numpy as np

matplotlib.use("Agg")
BOLTZMANN = 8.617333262e-5
USE, HIGH, END = 313.15, 393.15, 5000.0
began = time.perf_counter()


def lap(name: str) -> None:
    global began
    print(f"{name:22}{time.perf_counter() - began:6.2f} s", flush=True)
    began = time.perf_counter()


def sample(seed: int) -> tuple[Any, Any, Any]:
    kelvin = np.resize([353.15, 373.15, HIGH], 90 + seed % 30)
    lives = np.exp(-13.5 + 0.7 / (BOLTZMANN * kelvin))
    lives *= np.random.default_rng(seed).weibull(2, len(kelvin))
    return np.minimum(lives, END), lives < END, kelvin


def with_altjax(hours: Any, failed: Any, kelvin: Any) -> list[float]:
    import altjax as aj

    aj.enable_x64()
    lap("import")
    data = aj.LifeData(hours, failed, kelvin)
    models = [aj.Model(life, aj.Arrhenius(unit="K")) for life in (aj.Weibull(), aj.Lognormal())]
    fit, rival = (aj.fit(model, data) for model in models)
    answers = [float(fit.log_likelihood), float(rival.log_likelihood)]
    lap("two fits")
    for method in "wald", "likelihood":
        answers.append(float(fit.quantile(0.1, stress=USE, method=method).lower))
        lap(f"B10, {method}")
    answers.append(float(fit.reliability(50_000, stress=USE).value))
    lap("reliability")
    answers.append(float(aj.common_shape_test(fit).p_value))
    lap("common shape")
    aj.plot.life_stress(fit, use_stress=USE).figure.canvas.draw()
    lap("plot")
    target = aj.LogQuantile(0.1, stress=USE)
    for template in aj.templates.two_level, aj.templates.compromise:
        best = aj.optimize(
            fit.model, fit.params, template(USE, HIGH, aj.TypeI(END)), aj.COptimal(target)
        )
        answers.append(float(aj.report(fit.model, fit.params, best.plan, target, 100).stderr))
        lap(template.__name__)
    return answers


def with_surpyval(hours: Any, failed: Any, kelvin: Any) -> list[float]:
    import surpyval as sp
    from surpyval.test_planning import accelerated_test_plan

    lap("import")
    relation = sp.life_models.Exponential
    fit, rival = (
        sp.AcceleratedLife(life, relation).fit(hours, Z=kelvin, c=1 - failed)
        for life in (sp.Weibull, sp.LogNormal)
    )
    answers = [-float(fit.neg_ll()), -float(rival.neg_ll())]
    lap("two fits")
    for method in "wald", "lr":
        answers.append(float(np.ravel(fit.quantile_cb(0.1, [USE], method=method))[0]))
        lap(f"B10, {method}")
    fit.cb(50_000, [USE])
    answers.append(float(np.ravel(fit.sf(50_000, [USE]))[0]))
    lap("reliability")
    answers.append(float(fit.common_shape_test()["p_value"]))
    lap("common shape")
    fit.plot_life_stress().figure.canvas.draw()
    lap("plot")
    for levels in 2, 3:
        plan = accelerated_test_plan(
            sp.Weibull,
            relation,
            list(fit.params[2:]),
            fit.params[1],
            use_stress=USE,
            high_stress=HIGH,
            n=100,
            censor_time=END,
            levels=levels,
        )
        answers.append(float(plan.standard_error))
        lap(f"{levels} levels")
    return answers


if __name__ == "__main__":
    analyse = {"altjax": with_altjax, "surpyval": with_surpyval}[sys.argv[1]]
    print(json.dumps(analyse(*sample(int(sys.argv[2]) if sys.argv[2:] else 0))))

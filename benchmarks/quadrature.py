"""The errors of the general rule for information, which set its constants in failure_nodes.py.

    python benchmarks/run.py quadrature

Random problems, far harsher than real tests, against the brute force of tests/oracle.py. An error
is the largest relative one about any combination of parameters.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from timing import judged

import altjax as aj
from altjax._core.pytree import pytree
from altjax._design.criteria.information import plan_information
from altjax._experiment.profiles.segments import NEVER
from altjax._models.capabilities import Can
from altjax._models.integration import failure_nodes
from altjax._observations.base import Information

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import oracle

RULES = {"searches": failure_nodes.FAST, "values": failure_nodes.ACCURATE}
RULES["fisher_information"] = failure_nodes.FINEST


def without_inverse(family: str) -> Any:
    """A built-in distribution that takes the general road under flat steps too."""
    kind = getattr(aj, family)
    return pytree(type(family, (kind,), {"_can": kind._can & ~Can.INVERTIBLE}))()


def problem(random: np.random.Generator, family: str, kind: str) -> dict[str, Any]:
    """The scale is 1 at stress 1. Shapes run from 0.3 to 15; one test in four is uncensored."""
    shape = np.exp(random.uniform(np.log(0.3), np.log(15)))
    end = np.exp(random.uniform(-3, 4) / shape)
    theta = np.array([0, random.uniform(0.5, 8), 1 / shape if family == "Lognormal" else shape])
    if kind == "steps":
        lengths = end * 10 ** random.uniform(-4, 0, 3) * (random.random(3) > 0.15)
        levels = random.permutation([0.3, 0.6, 1.0]) if random.random() < 0.3 else [0.3, 0.6, 1.0]
        lengths[random.integers(3)] = end
        segments = [[length, level, 0.0] for length, level in zip(lengths, levels, strict=True)]
    else:
        start, climb = (0.0 if kind == "ramp from 0" else random.uniform(0.1, 0.9)), end
        climb *= 10 ** random.uniform(-2, 0)
        segments = [[climb, start, (1 - start) / climb], [end - climb, 1.0, 0.0]]
    if random.random() < 0.25:
        segments[-1][0] = np.inf
    return {"theta": theta, "segments": np.array(segments)}


def unless_refused(information: Information) -> jax.Array:
    refused = information.is_inaccurate
    return jax.numpy.where(refused, np.nan, information.matrix)


def errors(family: str, kind: str, cumulative: bool, count: int) -> dict[str, np.ndarray]:
    rule = aj.CumulativeExposure() if cumulative else aj.KhamisHiggins()
    model = aj.Model(without_inverse(family), aj.LogLinear(lambda s: -jax.numpy.log(s)), rule)
    random = np.random.default_rng(0)
    cases = [problem(random, family, kind) for _ in range(count)]

    def log_scale(theta: np.ndarray, stress: np.ndarray) -> np.ndarray:
        return theta[0] - theta[1] * np.log(stress)

    def informations(case: dict[str, Any]) -> dict[str, Any]:
        lengths, levels, rates = case["segments"].T
        ends = jax.numpy.minimum(lengths.cumsum(), NEVER)
        profile = aj.Step(levels, ends[:-1]) if kind == "steps" else aj.Ramp(rates[0], levels[0], 1)
        plan = aj.Plan(profile, censoring=aj.TypeI(ends[-1]))
        params = dict(zip(model.parameter_names, case["theta"], strict=True))
        each = {k: plan_information(model, params, plan, rule) for k, rule in RULES.items()}
        return {k: unless_refused(information) for k, information in each.items()}

    found = aj.sweep(informations, jax.tree.map(lambda *rows: np.stack(rows), *cases))
    right = np.array(
        [
            oracle.profile_information(family, c["theta"], log_scale, c["segments"], cumulative)
            for c in cases
        ]
    )
    errors = {name: oracle.relative_errors(matrices, right) for name, matrices in found.items()}
    return {name: each[~np.isnan(each)] for name, each in errors.items()}


def main(count: int = 100) -> None:
    for kind in "steps", "ramp", "ramp from 0":
        parts = [
            errors(family, kind, cumulative, count)
            for family in ("Weibull", "Lognormal", "LogLogistic")
            for cumulative in (True, False)
        ]
        for name in RULES:
            found = np.concatenate([part[name] for part in parts])
            median, most, worst = np.quantile(found, [0.5, 0.99, 1])
            verdict = "" if name == "searches" else f": {judged(kind, worst < 1e-6)}"
            print(
                f"{kind}, {name}, {len(found)} problems: median error {median:.0e}, "
                f"99% below {most:.0e}, worst {worst:.0e}{verdict}"
            )

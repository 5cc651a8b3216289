"""Efficiency under users' criteria, and a law with lives below zero, against closed forms.

python benchmarks/run.py criteria_audit
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from scipy import stats
from timing import judged

import altjax as aj

WEIBULL = aj.Model(aj.Weibull(), aj.LogLinear())
NORMAL = aj.Model(aj.Distribution(lambda p, e: log_ndtr((1 - e) / p["spread"]), ["spread"]))

# Each is a rising function of a built-in criterion's loss: that of D, or of A.
OF_DETERMINANT = {
    "-log det": lambda information: -jnp.linalg.slogdet(information)[1],
    "1 / det": lambda information: 1 / jnp.linalg.det(information),
    "-1e-9 det": lambda information: -1e-9 * jnp.linalg.det(information),
}
OF_TRACE = {
    "100 + root of trace": lambda information: 100 + jnp.trace(jnp.linalg.inv(information)) ** 0.5,
    "log trace, from the plan": lambda m, p, plan: jnp.log(aj.evaluate(m, p, plan, aj.AOptimal())),
}


def efficiencies(row: jax.Array) -> tuple[Any, Any]:
    params = {"intercept": 9.0, "slope": row[0], "shape": row[1]}
    plans = [aj.Plan([aj.Constant(s), aj.Constant(1)], censoring=aj.TypeI(500)) for s in row[2:]]
    criteria = OF_DETERMINANT | OF_TRACE
    return (
        {name: aj.efficiency(WEIBULL, params, *plans, each) for name, each in criteria.items()},
        jnp.stack(
            [aj.fisher_information(WEIBULL, params, plan, method="hazard") for plan in plans]
        ),
    )


def audit_efficiency(random: np.random.Generator, count: int) -> None:
    rows = random.uniform([-6, 0.7, 0.3, 0.3], [-3, 3, 0.95, 0.95], (count, 4))
    shares, matrices = jax.device_get(aj.sweep(efficiencies, rows, progress=False))
    determinants = np.linalg.det(matrices) ** (1 / 3)
    precisions = 1 / np.trace(np.linalg.inv(matrices), axis1=2, axis2=3)
    for name, share in shares.items():
        ours, theirs = (determinants if name in OF_DETERMINANT else precisions).T
        errors = np.abs(share * theirs / ours - 1)
        worst = np.nanmax(errors)
        print(
            f"{name}: {count} pairs of plans, {np.isnan(errors).sum()} refused, "
            f"worst error {worst:.0e}: {judged(name, worst < 1e-6)}"
        )


def audit_normal_life(random: np.random.Generator, count: int) -> None:
    def answers(row: jax.Array) -> jax.Array:
        params = {"scale": 1.0, "spread": row[0]}
        information = aj.fisher_information(NORMAL, params, aj.Plan(), method="hazard")
        quantile, mean = NORMAL.quantile(params, row[1]), NORMAL.mean_life(params)
        return jnp.stack([quantile, mean, information[1, 1]])

    rows = np.exp(random.uniform(np.log([0.05, 1e-4]), np.log([1, 0.5]), (count, 2)))
    spreads, fractions = rows.T
    right = stats.norm.ppf(fractions, 1, spreads), np.ones(count), 2 / spreads**2
    errors = np.abs(np.asarray(aj.sweep(answers, rows, progress=False)).T / right - 1)
    for name, each in zip(("quantile", "mean", "information"), errors, strict=True):
        worst = np.nanmax(each)
        print(
            f"{name} of a normal life: {count} laws, {np.isnan(each).sum()} refused, "
            f"worst error {worst:.0e}: {judged(name, worst < 1e-4)}"
        )
    print(f"{np.sum(right[0] <= 0)} of those quantiles are not positive.")


def main(count: int = 500) -> None:
    random = np.random.default_rng(0)
    audit_efficiency(random, count)
    audit_normal_life(random, count)

"""Information and optimal plans for models with humps, jumps and kinks, against brute force.

    python benchmarks/run.py rough_information

It tests the constants of altjax/_numerics/adaptive.py, and those with which a search notices that
its rule misled it. An error is the largest relative one about any combination of parameters.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag
from timing import judged

import altjax as aj
from altjax._design.criteria.objective import make_objective
from altjax._numerics.adaptive import ACCEPTED_ERROR

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import cases
import oracle

PIECES, CYCLES, KNEE = 6, 30, 0.6


class Kind(NamedTuple):
    """A model, a plan for each row of random numbers, and the right information for that row."""

    model: Any
    draw: Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]
    plan: Callable[[Any], aj.Plan]
    right: Callable[[np.ndarray, np.ndarray], np.ndarray]


def log_uniform(random: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def two_humps(profile: str, cumulative: bool = True) -> Kind:
    """The weak units are 1% to 50% of all, and live 1/1000 to 1/3 as long. Shapes reach 15."""

    def draw(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        life = log_uniform(random, [0.01, 1e-3, 1], [0.5, 0.3, 15])
        return np.r_[2.0, -2.0, life], log_uniform(random, [1, 0.01], [10, 0.9])

    def segments(x: np.ndarray) -> list[list[float]]:
        end, first = x[0], x[0] * x[1]
        if profile == "duty cycle":
            return [[first / CYCLES, 0.3, 0], [(end - first) / CYCLES, 1, 0]] * CYCLES
        if profile == "ramp":
            return [[first, 0.3, 0.7 / first], [end - first, 1, 0]]
        return [[first, 0.3, 0], [end - first, 1, 0]]

    def plan(x: Any) -> aj.Plan:
        end, first = x[0], x[0] * x[1]
        stress = {
            "duty cycle": lambda: aj.Repeating(aj.Step([0.3, 1], [first / CYCLES]), end / CYCLES),
            "ramp": lambda: aj.Ramp(0.7 / first, 0.3, 1.0),
            "steps": lambda: aj.Step([0.3, 1], [first]),
        }[profile]()
        return aj.Plan(stress, censoring=aj.TypeI(end))

    def right(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        step = 0.1 if profile == "duty cycle" else 0.05
        return oracle.profile_information("TwoHumps", theta, linear, segments(x), cumulative, step)

    rule = aj.CumulativeExposure() if cumulative else aj.KhamisHiggins()
    return Kind(aj.Model(cases.TWO_HUMPS, aj.LogLinear(), rule), draw, plan, right)


def linear(theta: Any, stress: Any) -> Any:
    return theta[0] + theta[1] * stress


def two_levels(x: Any) -> aj.Plan:
    return aj.Plan([aj.Constant(0.0), aj.Constant(1.0)], censoring=aj.TypeI(x[0]))


def jumps() -> Kind:
    """The hazard is constant between five times. One time in three it hardly changes there."""
    cuts = np.array([3.0, 11, 50, 52, 120])

    def draw(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        logs = -5.5 + random.normal(size=PIECES) * random.choice([1e-3, 0.3, 1.0])
        return np.r_[logs, random.uniform(0, 2)], log_uniform(random, 130, 2000, 1)

    def right(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        return oracle.piecewise_information(cuts, theta[:-1], theta[-1], [0, 1], x[0])

    return Kind(cases.piecewise_hazard(cuts), draw, two_levels, right)


def two_causes() -> Kind:
    """Early failures compete with a wear-out whose shape reaches 30."""

    def draw(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        early, late = log_uniform(random, [0.3, 2], [1.2, 30])
        return np.r_[random.uniform(0, 4), -1, early, 1, -1, late], log_uniform(random, 2.7, 10, 1)

    def right(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        roots, weights = np.polynomial.legendre.leggauss(10)
        logs = np.log(x[0]) - (np.arange(0.01, 120, 0.02)[:, None] + 0.01 * roots).ravel()
        total, causes = 0, theta.reshape(2, 3)
        for level in 0, 1:
            z = logs - linear(causes.T, level)[:, None]
            hazards = np.exp(causes[:, 2:] * z)
            mass = np.exp(-hazards.sum(axis=0)) * np.resize(0.005 * weights, len(logs))
            blocks = []
            for k, position, hazard in zip(causes[:, 2], z, hazards, strict=True):
                scores = np.stack([-k + 0 * logs, -k * level + 0 * logs, 1 / k + position])
                blocks.append(scores * (k * hazard * mass) @ scores.T)
            total += block_diag(*blocks)
        return total

    weibull = aj.Model(aj.Weibull(), aj.LogLinear())
    return Kind(aj.Competing({"early": weibull, "late": weibull}), draw, two_levels, right)


def kink() -> Kind:
    """A ramp passes a stress at which the slope of the relation changes."""

    def log_scale(theta: Any, stress: Any) -> Any:
        return linear(theta, stress) + theta[2] * (stress - KNEE) * (stress > KNEE)

    def draw(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        theta = np.r_[2, -2, random.uniform(-4, 1), log_uniform(random, 0.7, 6)]
        return theta, log_uniform(random, 1, 5, 1)

    def right(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        parts = [[KNEE * x[0], 0, 1 / x[0]], [(1 - KNEE) * x[0], KNEE, 1 / x[0]]]
        return oracle.profile_information("Weibull", theta, log_scale, parts)

    relation = aj.Relation(lambda p, s: log_scale([p["a"], p["b"], p["c"]], s), ["a", "b", "c"])
    return Kind(
        aj.Model(aj.Weibull(), relation),
        draw,
        lambda x: aj.Plan(aj.Ramp(1 / x[0]), censoring=aj.TypeI(x[0])),
        right,
    )


KINDS = {
    "two humps, steps": two_humps("steps"),
    "two humps, steps, KhamisHiggins": two_humps("steps", False),
    "two humps, ramp": two_humps("ramp"),
    "two humps, ramp, KhamisHiggins": two_humps("ramp", False),
    "two humps, duty cycle": two_humps("duty cycle"),
    "a hazard with jumps": jumps(),
    "two causes": two_causes(),
    "a relation with a kink, ramp": kink(),
}


def drawn(kind: Kind, count: int) -> tuple[np.ndarray, ...]:
    random = np.random.default_rng(0)
    return tuple(map(np.stack, zip(*(kind.draw(random) for _ in range(count)), strict=True)))


def named(kind: Kind, theta: Any) -> dict[str, Any]:
    return dict(zip(kind.model.parameter_names, theta, strict=True))


def audit_information(name: str, kind: Kind, count: int) -> None:
    """Audit the matrix from which criteria are computed. It is NaN where they would be refused."""
    rows = drawn(kind, count)
    right = np.array([kind.right(*row) for row in zip(*rows, strict=True)])

    def errors(adaptive: bool) -> np.ndarray:
        def information(row: Any) -> jax.Array:
            values, plan = named(kind, row[0]), kind.plan(row[1])
            objective = make_objective(kind.model, values, aj.DOptimal(), adaptive=adaptive)
            result = objective.information(kind.model, objective.centre(), plan)
            return jnp.where(result.is_inaccurate, jnp.nan, result.matrix)

        matrices = np.asarray(aj.sweep(information, rows, progress=False))
        each = oracle.relative_errors(matrices, right)
        diagonal = np.abs(np.einsum("nii->ni", matrices) / np.einsum("nii->ni", right) - 1)
        return np.stack([each, diagonal.max(axis=1)])[:, ~np.isnan(each)]

    traced = errors(False)
    repeated = np.isinf(traced[0])
    final = np.where(repeated, errors(True), traced) if repeated.any() else traced
    worst, on_diagonal = final[:, np.isfinite(final[0])].max(axis=1)
    print(
        f"{name}: {len(repeated)} problems, {repeated.sum()} need adaptive=True, "
        f"{np.isinf(final[0]).sum()} refused, worst error {worst:.0e}, and {on_diagonal:.0e} on "
        f"the diagonal, which is what is estimated: {judged(name, on_diagonal < ACCEPTED_ERROR)}"
    )


def audit_search(name: str, kind: Kind, count: int) -> None:
    """Set the usual search, where it claims success, against one that is adaptive throughout."""
    rows = drawn(kind, count)

    def values(adaptive: bool) -> np.ndarray:
        def value(row: Any) -> jax.Array:
            levels = [aj.Constant(aj.Free(0, 1)), aj.Constant(1.0)]
            template = aj.Plan(levels, aj.Free(), aj.TypeI(row[1][0]))
            params = named(kind, row[0])
            return aj.optimize(kind.model, params, template, aj.DOptimal(), adaptive=adaptive).value

        return np.asarray(aj.sweep(value, rows, progress=False))

    usual, best = values(False), values(True)
    loss = np.nanmax(np.r_[0, 1 - (usual / best) ** (1 / rows[0].shape[1])])
    print(
        f"{name}: {count} searches, {np.isnan(usual).sum()} repeated, "
        f"{(np.isnan(usual) & np.isnan(best)).sum()} refused, the others lose at most "
        f"{loss:.0e} of efficiency: {judged(name, loss < 1e-3)}"
    )


def main(count: int = 50) -> None:
    for name, kind in KINDS.items():
        audit_information(name, kind, count)
    for name in "two humps, steps", "two causes", "a hazard with jumps":
        audit_search(name.removesuffix(", steps"), KINDS[name], count)

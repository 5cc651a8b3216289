"""A sampling scheme: its figures, its decisions, and the risks that it really runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._acceptance import calibration
from altjax._acceptance.large_sample import Lots, Statistic
from altjax._acceptance.plan_and_size import Choice, choose, for_statistic
from altjax._compile import compiled, first_axes
from altjax._core.parameters import Values
from altjax._core.precision import floats, scalar
from altjax._core.pytree import pytree, replace, same, static
from altjax._core.status import (
    InputError,
    Status,
    finite,
    first_problem,
    is_inaccurate,
    nan_unless,
    verify,
)
from altjax._core.tables import Table, Tabular, cell
from altjax._core.types import Number, Numbers
from altjax._design.criteria.evaluate import assess
from altjax._design.criteria.failures_and_durations import duration, failing_by_group
from altjax._design.optimum import Solved, plan_rows, why_unsolved
from altjax._design.reports.steps import all_steps
from altjax._design.reports.warnings import left_empty
from altjax._design.search.problem import Problem
from altjax._design.units import exchange
from altjax._experiment.censoring.schemes import Complete
from altjax._experiment.plan import Plan
from altjax._inference.fitting.fit import Fit
from altjax._models.base import AbstractModel
from altjax._models.targets import describe_stress

# Bounds on a far quantile need many more failures than a fit does before theory holds.
_FEW_FAILURES = 100


@pytree
class Decision(Tabular):
    """Whether to `accept` a lot: the `statistic` mu - k sigma, and its `margin` over log(limit).

    A test without a finite estimate rejects the lot, with NaN for both figures.
    """

    accept: Array
    statistic: Array
    margin: Array
    _missing_units: Number = 0

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.accept)

    def _table(self) -> Table:
        notes = ["The test has no finite estimate."] if np.isnan(self.statistic) else []
        if self._missing_units > 0:
            notes.append(
                f"Warning: the test had {self._missing_units:g} units fewer than the scheme, "
                "so the agreed risks do not hold."
            )
        return Table.from_rows(
            f"{'Accept' if self.accept else 'Reject'} the lot", [self._summary()], notes
        )


@pytree
class Scheme(Solved):
    """How many units of a lot to test, how, and what result accepts the lot.

    Attributes:
        k: The acceptability constant.
        variance: n times the variance of mu - k sigma.
        n: Units to test; 0 if the design failed.
        units: Whole units in each group.
        failures: The failures to wait for in each group: all its units, unless it is Type II.
        expected_failures: In each group.
        plan: The test.
        duration: The expected duration of the slowest group.
        expected_cost: Of a good lot; None without costs.
        cost_parts: That cost by `units`, `time`, `warranty` and `rejection`.
    """

    k: Array
    variance: Array
    n: Array
    units: Array
    failures: Array
    expected_failures: Array
    plan: Plan
    duration: Array
    expected_cost: Array | None
    cost_parts: dict[str, Array] | None
    _status: Array
    _unmet: Array
    _needed: Array
    _lots: Lots
    _problem: Problem
    _simulated: Any
    _joint: bool = static()

    @property
    def message(self) -> str:
        """What the status of a single result means, and what to do about it."""
        lots = self._lots
        if not self.converged and (cause := first_problem(lots.checks())):
            return cause
        if lots.costs is not None and self._needed > lots.costs.lot_size:
            return (
                f"The lot is too small: the risks need {int(self._needed)} units, but lot_size is "
                f"{int(lots.costs.lot_size)}. Relax the risks, or wait for more failures."
            )
        return why_unsolved(self._problem, self._outcome, self._unmet, None)

    def acceptance_probability(self, p: Numbers) -> Array:
        """The chance of accepting a lot with the fraction `p` nonconforming, which may be an array.

        It is by large-sample theory, or by simulation once the scheme is calibrated.
        """
        p = floats(p, "p")
        verify([((p >= 0) & (p <= 1), "p is a fraction nonconforming, from 0 to 1.")])
        return _acceptance_probability(
            self._lots, p, self.k, self.n, self.variance, self._simulated
        )

    def decide(self, fit: Fit, lower_limit: Number) -> Decision:
        """Accept or reject a lot by its fit. A unit conforms if it outlives `lower_limit`."""
        if not isinstance(fit, Fit):
            raise InputError("decide takes the result of aj.fit(model, data, throw=False).")
        if not same(fit.model, self._lots.model):
            raise InputError(f"The scheme's k holds for its own model only: {self._lots.model}.")
        self._require_solved()
        limit = scalar(lower_limit, "lower_limit")
        verify(
            [
                (
                    (limit > 0) & finite(limit),
                    "lower_limit is a life, not its log: it must be positive.",
                )
            ]
        )
        decision = _decide(Statistic(self.k, self._lots.use_stress), fit.model, fit.params, limit)
        return replace(decision, _missing_units=self.n - fit.data.count.sum(-1))

    def actual_risks(self, key: Array, replications: int = 10_000) -> calibration.ActualRisks:
        """Estimate both risks by simulating the test, with their Monte Carlo errors."""
        self._require_solved()
        estimates = calibration.simulated(key, self._lots, self.plan, self.units, replications)
        return calibration.actual_risks(self._lots, estimates, self.k)

    def calibrate(self, key: Array, replications: int = 10_000) -> "Scheme":
        """The scheme with n raised, and k moved, until simulation shows that both risks hold."""
        self._require_solved()

        def units_of(n: int) -> Array:
            return _units(self._problem, self.plan, jnp.float64(n))

        n, k, estimates = calibration.calibrated(
            key, self._lots, self.plan, units_of, int(self.n), replications
        )
        problem = for_statistic(self._problem, self._lots, k)
        variance = assess(problem.objective, self.plan)[0]
        choice = Choice(problem, self.plan, k, jnp.float64(n), variance, self._status, self._unmet)
        return _scheme(self._lots, self._joint, choice, estimates)

    def _again(self, params: Values) -> "Scheme":
        return designed(replace(self._lots, params=params), self._problem, self._joint)

    def _figures(self) -> dict[str, float]:
        cost = {} if self.expected_cost is None else {"cost": float(self.expected_cost)}
        return {"value": float(self.variance), "n": int(self.n), **cost}

    def _table(self) -> Table:
        lots = self._lots
        steps, rows = all_steps(lots.model, lots.params, self.plan), []
        for row in plan_rows(steps):
            group = row.get("group", 0)
            scheme = self.plan._schemes()[group]
            timed = not (scheme._counts_failures or isinstance(scheme, Complete))
            awaited = None if timed else self.failures[group]
            rows.append({"group": group, "units": self.units[group], "wait_for": awaited, **row})
        notes = [
            f"Test {self.n} units. Accept if mu - {self.k:.4f} sigma of log life "
            f"{describe_stress(lots.model, lots.use_stress)} is at least the log of the limit.",
            f"n * variance {cell(self.variance)}; expected duration {cell(self.duration)}.",
            *left_empty(steps),
        ]
        if self.cost_parts is not None:
            largest_first = sorted(self.cost_parts.items(), key=lambda part: -part[1])
            parts = ", ".join(f"{name} {cost:,.7g}" for name, cost in largest_first)
            notes.append(f"Expected cost {self.expected_cost:,.7g}: {parts}.")
        good, bad = self.acceptance_probability([lots.risks.acceptable, lots.risks.rejectable])
        risks = f"producer's {1 - good:.3g}, consumer's {bad:.3g}"
        if self._simulated is not None:
            notes.append(
                f"Risks, calibrated on {len(self._simulated[0])} simulated tests: {risks}."
            )
        elif (total := self.expected_failures.sum()) < _FEW_FAILURES:
            notes.append(
                f"Warning: the risks ({risks}) are large-sample, and with {total:.3g} expected "
                "failures the real ones may be far higher. See actual_risks and calibrate."
            )
        else:
            notes.append(f"Risks, in theory: {risks}.")
        return Table.from_rows(f"Acceptance scheme: {lots.model._label()}", rows, notes)


def designed(lots: Lots, problem: Problem, joint: bool) -> Scheme:
    choice = choose(lots, problem, joint)
    if is_inaccurate(choice.status) and not problem.objective.adaptive:
        choice = choose(lots, problem.made_adaptive(), joint)
    return _scheme(lots, joint, choice, None)


def _scheme(
    lots: Lots, joint: bool, choice: Choice, simulated: calibration.Estimates | None
) -> Scheme:
    problem, plan, k, n, variance, status, unmet = choice
    units = _units(problem, plan, n)
    figures = _figures(lots, plan, k, n, variance, units, status, simulated)
    figures |= {"_status": status, "_unmet": unmet, "_needed": n}
    return Scheme(**figures, _lots=lots, _problem=problem, _simulated=simulated, _joint=joint)


@compiled
def _units(problem: Problem, plan: Plan, n: Array) -> Array:
    """Return the best rounding of the shares, as near to the constraints as whole units allow."""
    return exchange(problem, plan, n, keep_shares=True)[0]


@compiled
def _figures(
    lots: Lots,
    plan: Plan,
    k: Array,
    n: Array,
    variance: Array,
    units: Array,
    status: Array,
    simulated: calibration.Estimates | None,
) -> dict[str, Any]:
    solved, schemes = status == Status.SUCCESS, plan._schemes()
    units = jnp.where(solved, units, 0)
    parts = None
    if lots.costs is not None:
        accepted = _acceptance_probability(lots, lots.risks.acceptable, k, n, variance, simulated)
        parts = lots.cost_parts(plan, n, accepted)
    awaited = jnp.stack(
        [scheme._awaited(size) for scheme, size in zip(schemes, units, strict=True)]
    )
    timed = np.array(
        [scheme._end() is not None or len(scheme._set_times()) > 0 for scheme in schemes]
    )
    expected = jnp.where(timed, units * failing_by_group(lots.model, lots.params, plan), awaited)
    figures = {
        "k": k,
        "variance": variance,
        "n": jnp.sum(units),
        "units": units,
        "failures": awaited,
        "expected_failures": expected,
        "plan": plan,
        "cost_parts": parts,
        "duration": duration(lots.model, lots.params, plan, n),
        "expected_cost": None if parts is None else sum(parts.values()),
    }
    return nan_unless(solved, figures)


@compiled
def _acceptance_probability(
    lots: Lots,
    p: Number,
    k: Array,
    n: Array,
    variance: Array,
    simulated: calibration.Estimates | None,
) -> Array:
    if simulated is None:
        chance = lots.accepted(p, k, n, variance)
    else:
        chance = calibration.accepted(lots, simulated, k, p)
    return jnp.where((p == 0) | (p == 1), 1 - p + 0 * k, chance)


@compiled
def _decide(statistic: Statistic, model: AbstractModel, params: Values, limit: Array) -> Decision:
    of_fits: Callable[[AbstractModel, Values], Array] = statistic
    for _ in next(iter(params.values())).shape:
        of_fits = jax.vmap(of_fits, (first_axes(model), 0))
    value = of_fits(model, params)
    return Decision(value >= jnp.log(limit), value, value - jnp.log(limit))

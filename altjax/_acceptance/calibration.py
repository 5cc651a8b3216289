"""A sampling scheme's real risks, by simulating its test, and the n and k at which they hold."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from altjax._acceptance.large_sample import Lots
from altjax._compile import compiled
from altjax._core.pytree import pytree, static
from altjax._core.status import InputError, NoAnswerError, is_traced
from altjax._core.tables import Table, Tabular
from altjax._core.types import Number
from altjax._experiment.data.rows import padded_length
from altjax._experiment.plan import Plan
from altjax._inference.fitting.maximise import refitted
from altjax._inference.simulation.simulate import (
    replication_count,
    require_key,
    rows_of_test,
    run_test,
)
from altjax._models.quantiles import location_spread
from altjax._sweep.sweep import sweep

Estimates = tuple[Array, Array]
"""mu and sigma from each simulated test; NaN where it had no finite estimate."""

# Calibration stays this many Monte Carlo standard errors inside each risk (one-sided 95%), so
# that the risk also holds on fresh tests.
_SAFETY_MARGIN = 1.645
# Without a lot size, calibration gives up at this multiple of the large-sample n.
_MOST_GROWTH = 64
# A risk cannot be measured if it allows fewer wrong decisions than this in all the replications.
_FEWEST_WRONG_DECISIONS = 3
# Bisection stops when n is known to one part in this many.
_SIZE_RESOLUTION = 50


@pytree
class ActualRisks(Tabular):
    """Simulated risks, `producer` and `consumer`, each with its Monte Carlo standard error.

    `failed` of the `replications` had no finite estimate, and count as rejections.
    """

    producer: Array
    producer_stderr: Array
    consumer: Array
    consumer_stderr: Array
    failed: Array
    replications: int
    _agreed: list[Number]

    def _table(self) -> Table:
        columns = {
            "risk": ["producer", "consumer"],
            "agreed": self._agreed,
            "simulated": [self.producer, self.consumer],
            "stderr": [self.producer_stderr, self.consumer_stderr],
        }
        note = f"{self.failed} of {self.replications} tests had no finite estimate, and rejected."
        return Table("Actual risks", columns, [note])


@pytree
class _Trial:
    lots: Lots
    plan: Plan
    units: Array
    rows: int = static()

    @compiled
    def run(self, key: Array) -> Estimates:
        model, params = self.lots.model, self.lots.params
        data = run_test(key, model, params, self.plan, self.units, self.rows)
        fit = refitted(model, data, params, {})
        return location_spread(model, fit.params, self.lots.use)


def simulated(key: Array, lots: Lots, plan: Plan, units: Array, replications: int) -> Estimates:
    """Simulate and fit the test `replications` times, and return mu and sigma from each fit."""
    require_key(key)
    if is_traced(units) or np.ndim(units) > 1:
        raise InputError("Simulating risks needs one concrete scheme.")
    size = int(np.sum(units))
    count = replication_count(replications, rows_of_test(lots.model, plan, size), least=100)
    # Spare rows let neighbouring sample sizes share compiled code.
    trial = _Trial(lots, plan, units, padded_length(size))
    return sweep(Partial(_Trial.run, trial), jax.random.split(key, count))


def accepted(lots: Lots, estimates: Estimates, k: Array, p: Number) -> Array:
    """Return the share of simulated tests that accept a lot with the fraction `p` nonconforming."""
    statistics = estimates[0] - k * estimates[1]
    return jnp.vectorize(lambda limit: jnp.mean(statistics >= limit, dtype=float))(
        lots.log_limit(p)
    )


def actual_risks(lots: Lots, estimates: Estimates, k: Array) -> ActualRisks:
    agreed, count = lots.risks, len(estimates[0])
    good, bad = np.asarray(
        accepted(lots, estimates, k, np.array([agreed.acceptable, agreed.rejectable]))
    )
    risks = [(risk, np.sqrt(risk * (1 - risk) / count)) for risk in (1 - good, bad)]
    failed = np.isnan(estimates[0]).sum()
    return ActualRisks(*risks[0], *risks[1], failed, count, [agreed.producer, agreed.consumer])


def calibrated(
    key: Array, lots: Lots, plan: Plan, units_of: Callable[[int], Array], n: int, replications: int
) -> tuple[int, Array, Estimates]:
    """Return the least n from the given one up at which some k meets both risks, and that k.

    n is found by doubling and then bisection, to within 2%. The third result holds the simulated
    estimates at that n.
    """
    agreed = np.array([lots.risks.producer, lots.risks.consumer])
    allowed = replications * agreed - _SAFETY_MARGIN * np.sqrt(replications * agreed * (1 - agreed))
    if allowed.min() < _FEWEST_WRONG_DECISIONS:
        raise InputError(
            f"{replications} replications cannot measure a risk of {agreed.min():g}: "
            f"use {int(np.ceil(30 / agreed.min()))} or more."
        )
    rejections, acceptances = allowed.astype(int)
    limits = np.asarray(lots.log_limit(np.array([lots.risks.acceptable, lots.risks.rejectable])))

    def attempt(n: int) -> tuple[int, Array, Estimates] | None:
        estimates = simulated(key, lots, plan, units_of(n), replications)
        location, spread = map(np.asarray, estimates)
        # A test accepts a lot at every k up to its pivot.
        good, bad = (np.sort(np.nan_to_num((location - x) / spread, nan=-np.inf)) for x in limits)
        greatest, least = good[rejections], bad[-1 - acceptances]
        return (n, jnp.float64((least + greatest) / 2), estimates) if least < greatest else None

    most = _MOST_GROWTH * n if lots.costs is None else int(lots.costs.lot_size)
    too_few = n - 1
    while (best := attempt(n)) is None:
        if n >= most:
            raise NoAnswerError(
                f"Even {n} units do not meet both risks in simulation"
                + (". " if lots.costs is None else ": the lot is too small. ")
                + "Relax the risks, or plan for more failures in each group with MinFailures."
            )
        too_few, n = n, min(2 * n, most)
    while best[0] - too_few > max(1, best[0] // _SIZE_RESOLUTION):
        middle = (best[0] + too_few) // 2
        outcome = attempt(middle)
        best, too_few = (best, middle) if outcome is None else (outcome, too_few)
    return best

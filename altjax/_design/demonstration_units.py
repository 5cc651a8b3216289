"""How many units a demonstration test needs."""

import numpy as np
from jax import Array

from altjax._compile import compiled
from altjax._core import limits
from altjax._core.parameters import Values
from altjax._core.precision import require_x64, scalar, whole_number
from altjax._core.status import InputError, NoAnswerError, holds, is_traced, verify
from altjax._core.types import Number, Params
from altjax._design.criteria.failures_and_durations import failing_by_group
from altjax._experiment.censoring.schemes import Inspections, Measurements, TypeI
from altjax._experiment.plan import Plan, rounded_units
from altjax._experiment.profiles.builtin import Use
from altjax._inference.bounds.intervals import level_check
from altjax._inference.demonstration import known_but_scale, scale_at
from altjax._models.base import AbstractModel, require_model
from altjax._models.quantiles import log_survival
from altjax._models.targets import Reliability
from altjax._observations.plan_checks import plan_checks, review_plan

# The search gives up beyond this many units, which a float still counts exactly.
_MOST_UNITS = 2**50


def demonstration_units(
    model: AbstractModel,
    known: Params,
    plan: Plan,
    reliability: Number,
    time: Number,
    stress: Use | None = None,
    level: Number = 0.9,
    failures: int = 0,
) -> int:
    """Return the fewest units with which a test demonstrates a reliability, by the binomial law.

    A product that only just has that reliability then passes with a chance of 1 - level at most.

    Args:
        model: Any model.
        known: Every parameter but the scale, as for `demonstrated`.
        plan: The test, with an end time. Units are shared out by largest remainder.
        reliability: The fraction that must outlive `time` at `stress`.
        time: See `reliability`.
        stress: The use stress, or a profile.
        level: The confidence.
        failures: The most with which the test is passed.
    """
    require_x64()
    require_model(model)
    values, unknown = known_but_scale(model, known)
    review_plan(model, {**values, unknown: 1.0}, plan)
    (target := Reliability(time, stress))._review(model)
    reliability, level = scalar(reliability, "reliability"), scalar(level, "level")
    allowed = whole_number(failures, "failures", least=0)
    limits.enforce(allowed, limits.ALLOWED_FAILURES, "failures", "With so many, use sample_size.")
    if is_traced((model, values, plan, target, reliability, level)):
        raise InputError("demonstration_units gives a whole number, so it needs concrete values.")
    verify([level_check(level), (target.time > 0, "time must be positive.")])
    verify([((reliability > 0) & (reliability < 1), "reliability must lie between 0 and 1.")])
    if any(
        not isinstance(scheme, TypeI | Inspections | Measurements) for scheme in plan._schemes()
    ):
        raise InputError(
            "A demonstration needs all its units to run to an end time: give the "
            "plan TypeI or Inspections."
        )
    failing, valid = _failing(model, values, plan, target, -np.log(reliability))
    if not valid:
        params = model._parameters.neutral() | values
        verify([*plan_checks(model, params, plan), *target._checks(model, params)])
        raise NoAnswerError(f"No value of {unknown} gives that reliability: is it the scale?")

    def passes(n: int) -> bool:
        units = np.asarray(_shared_out(plan.allocation, np.float64(n)))
        return _at_most(allowed, units, np.asarray(failing)) > (1 - level) * (1 + 1e-12)

    few, enough = allowed, allowed + 1
    while passes(enough):
        few, enough = enough, 2 * enough
        if enough > _MOST_UNITS:
            raise NoAnswerError("The test is too mild to show that. Run it longer, or hotter.")
    while enough - few > 1:
        middle = (few + enough) // 2
        few, enough = (middle, enough) if passes(middle) else (few, middle)
    return enough


_shared_out = compiled(rounded_units)


@compiled
def _failing(
    model: AbstractModel, known: Values, plan: Plan, target: Reliability, wanted: Array
) -> tuple[Array, Array]:
    """Return the share of each group that fails, if the product only just meets the target."""

    def hazard(params: Values) -> Array:
        return -log_survival(model, params, target.time, target._profile)

    params = scale_at(model, known, hazard, wanted)
    valid = holds([*plan_checks(model, params, plan), *target._checks(model, params)])
    return failing_by_group(model, params, plan), valid


def _at_most(failures: int, units: np.ndarray, failing: np.ndarray) -> float:
    """Return the chance of at most `failures` failures in all the groups together."""
    from scipy.stats import binom

    counts, chances = np.arange(failures + 1), np.ones(1)
    for size, share in zip(units, failing, strict=True):
        chances = np.convolve(chances, binom.pmf(counts, size, share))[: failures + 1]
    return float(chances.sum())

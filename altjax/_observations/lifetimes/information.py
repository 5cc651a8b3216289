"""The expected Fisher information of one unit on a life test, from the hazard's gradient."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core import limits
from altjax._core.kernels import masked
from altjax._core.parameters import Values
from altjax._core.pytree import map_each
from altjax._core.types import Number
from altjax._experiment.censoring.removals import Withdrawals
from altjax._experiment.censoring.schemes import AbstractCensoring
from altjax._experiment.censoring.windows import HORIZON, InspectedWindow, Window, failing_between
from altjax._experiment.profiles.duty_cycle import DutyCycle
from altjax._experiment.profiles.segments import Moment, Segments
from altjax._models.capabilities import Can
from altjax._models.integration.cause_shares import log_shares, log_shares_between
from altjax._models.integration.failure_nodes import (
    ACCURATE,
    COARSE,
    FAST,
    Accuracy,
    Nodes,
    among_others,
    density,
)
from altjax._models.integration.failures import Integrand, may_be_rough_on_slope, over_failures
from altjax._models.integration.segment_hazards import (
    hazard_at,
    hazard_function,
    hazards_at,
    with_stand_in,
)
from altjax._models.law import AbstractLaw
from altjax._numerics.adaptive import TOLERANCE, Integral
from altjax._numerics.linalg import gram
from altjax._numerics.linalg.semidefinite import added, diagonal
from altjax._numerics.quadrature import tanh_sinh
from altjax._numerics.special.elementary import shifted
from altjax._observations.base import Information, InformationMethod
from altjax._observations.lifetimes.hessian import mean_hessian
from altjax._observations.lifetimes.stops import EMPTY_INTERVAL, end_time, profile_and_stop

# Under a bounded life, the information exists only if more than this share of units survives.
_LEAST_SURVIVING = 1e-9
# The information counts as infinite if the tails that quadrature omits carry this share of it. The
# floor is for parameters that have no information at all.
_DIVERGENT_SHARE, _DIVERGENT_FLOOR = 1e-3, 1e-30
# Below this density of log life a user's hazard may underflow, and the node carries no weight.
_LEAST_DENSITY = 1e-200
# Each withdrawal is integrated over every step. So many pairs take some ten seconds.
_MOST_PAIRS = 50_000
# An interval whose probability of failure is below this has no term for its causes.
_EMPTY_FOR_CAUSES = 1e-18


def information(
    model: AbstractLaw,
    params: Values,
    profile: Segments,
    scheme: AbstractCensoring,
    accuracy: Accuracy,
    method: InformationMethod,
) -> Information:
    """Return the information of one unit.

    The "hazard" method integrates r(t) f(t) g(t) g(t)' over time, where r is the share not yet
    removed, f the density, and g the gradient of the log hazard. See Efron and Johnstone,
    "Fisher's information in terms of the hazard rate", 1990. The "hessian" method takes minus the
    expected Hessian of the log-likelihood. It has a fixed rule, so it gives way to the other
    wherever that rule needs refinement, and at a threshold, where its integrand is singular.
    """
    if isinstance(scheme, Withdrawals):
        pairs = len(profile) * len(scheme.times)
        limits.enforce(
            pairs, _MOST_PAIRS, "pairs of a step and a withdrawal", "Merge some of them."
        )

    def within(window: Window) -> Information:
        if isinstance(window, InspectedWindow):
            result = _of_inspections(model, params, profile, window.times, accuracy)
        else:
            result = _of_exact_times(model, params, profile, window, accuracy)
        if method == "hazard" or Can.DELAYED in model._shortcuts.can:
            return result
        matrix = mean_hessian(model, params, profile, window)
        if not np.ndim(result.unrefined_error):
            return result._replace(matrix=matrix)
        refined = result.exceeds(result.unrefined_error, TOLERANCE)
        if isinstance(window, InspectedWindow) or may_be_rough_on_slope(model, profile):
            # The Hessian has integrals of its own here, for the causes or along a slope.
            refined |= result.exceeds(abs(diagonal(matrix - result.matrix)), TOLERANCE)
        return result._replace(matrix=jnp.where(refined, result.matrix, matrix))

    return scheme._mean_over_windows(within, hazard_function(model, params, profile))


def _outer_sum(weights: Array, gradients: Array) -> Array:
    return gram(jnp.moveaxis(gradients, -1, 0), weights)


def _of_exact_times(
    model: AbstractLaw, params: Values, profile: Segments, window: Window, accuracy: Accuracy
) -> Information:
    shortcuts = model._shortcuts
    profile, stop = profile_and_stop(model, params, profile, window)
    rule = (FAST if accuracy is ACCURATE and len(profile) == 1 else accuracy).in_probability
    if (known := shortcuts.scores(params, profile, stop, tanh_sinh(*rule))) is None:
        end = end_time(model, params, profile, window, stop)
        result = _by_quadrature(model, params, profile, window, end, accuracy)
    else:
        weights = known.weights * window.at_risk(known.hazards)
        result = Information(gram(known.gradients, weights))
    regular = shortcuts.is_regular(params)
    if Can.BOUNDED in shortcuts.can:
        regular &= ~(hazard_at(model, params, profile, stop) > -np.log(_LEAST_SURVIVING))
        regular &= not len(window.breaks())
    return result._replace(irregular=jnp.where(regular, result.irregular, 1.0))


def _block_diagonal(blocks: list[Array]) -> Array:
    """Join blocks in one pass. JAX's `block_diag` pads the whole matrix again for each block."""
    edges = np.cumsum([0, *map(len, blocks)])
    pads = zip(edges[:-1], edges[-1] - edges[1:], strict=True)
    rows = [jnp.pad(block, [(0, 0), pad]) for block, pad in zip(blocks, pads, strict=True)]
    return blocks[0] if len(blocks) == 1 else jnp.concatenate(rows)


def _by_quadrature(
    model: AbstractLaw,
    params: Values,
    profile: Segments,
    window: Window,
    end: Number,
    accuracy: Accuracy,
) -> Information:
    """Return the information of exact times. Each cause has a block, in its own parameters."""
    may_diverge = (
        not model._shortcuts.can & (Can.UNBOUNDED | Can.BOUNDED) and accuracy is not COARSE
    )

    def at_node(moment: Moment) -> Integrand:
        def rates(law: AbstractLaw, values: Values) -> tuple[Array, ...]:
            logs, scores = law._parameters.jacobian(lambda p: law._log_rates(p, moment), values)
            return density(law, values, moment, logs), logs[0], *scores

        alone, logs, of_survival, of_hazard = zip(*model._over_causes(rates, params), strict=True)
        log_survival, each = added(logs), among_others(alone, logs)
        at_risk = window.at_risk(-log_survival)
        if accuracy.refines and Can.VALID not in model._shortcuts.can:
            # Where a user's hazard is zero, or underflows, its log has no gradient.
            of_hazard = tuple(
                masked(f * moment.time > _LEAST_DENSITY, g)
                for f, g in zip(each, of_hazard, strict=True)
            )
        values = [(f * at_risk, scores) for f, scores in zip(each, of_hazard, strict=True)]
        if not accuracy.refines:
            return Integrand(values)
        slopes = jnp.concatenate([jnp.ones(1), *of_survival])
        by_cause = [f * scores for f, scores in zip(each, of_hazard, strict=True)]
        falls = sum(each) * slopes + jnp.concatenate([jnp.zeros(1), *by_cause])
        parts = jnp.concatenate([weight * scores**2 for weight, scores in values])
        return Integrand(values, parts, jnp.exp(log_survival) * slopes, falls)

    def total(nodes: Nodes) -> tuple[list[Array], Array | float]:
        blocks = map_each(lambda cause: _outer_sum(nodes.widths * cause[0], cause[1]), nodes.values)
        if not may_diverge:
            return blocks, 0.0
        # Where a support ends, the scores grow so fast that the tails left out carry the sum.
        step, left_out = nodes.widths.shape[1] - 1, nodes.left_out[:, :, None]
        outermost = jnp.concatenate([scores[:, ::step] for _, scores in nodes.values], axis=2)
        lost = jnp.sum(jnp.where(left_out > 0, left_out * outermost**2, 0.0), axis=(0, 1))
        return blocks, jax.lax.stop_gradient(lost)

    (blocks, lost), *errors = over_failures(model, params, profile, end, accuracy, at_node, total)
    matrix = _block_diagonal(blocks)
    if not may_diverge:
        return Information.of(matrix, False, *errors)
    diverges = jnp.any(lost > _DIVERGENT_SHARE * diagonal(matrix) + _DIVERGENT_FLOOR)
    result = Information.of(matrix, diverges, *errors)
    return result._replace(error=result.error + lost) if accuracy.refines else result


def _of_inspections(
    model: AbstractLaw, params: Values, profile: Segments, times: Array, accuracy: Accuracy
) -> Information:
    """Return the information of interval counts.

    Each interval is a Bernoulli trial for the units that enter it. With several causes, the cause
    of each failure adds a multinomial term.
    """

    def gains(params: Values) -> tuple[Array, Array]:
        hazards = hazards_at(model, params, profile, times, HORIZON)
        return hazards - shifted(hazards), hazards

    (_, hazards), (gradients, _) = model._parameters.jacobian(gains, params)
    failing = -jnp.expm1(shifted(hazards) - hazards)
    # An interval that the horizon cuts short would pass for a narrow one of great information.
    empty = (failing < EMPTY_INTERVAL) | (hazards >= HORIZON)
    weights = jnp.where(empty, 0.0, jnp.exp(-hazards) / jnp.where(empty, 1.0, failing))
    if len(model._causes) < 2:
        return Information(_outer_sum(weights, gradients))

    chances = failing_between(hazards)
    live = chances > _EMPTY_FOR_CAUSES

    def shares(params: Values) -> Integral:
        def within(lower: Array, upper: Array) -> Array:
            return log_shares(model, params, profile, lower, upper)

        if isinstance(profile, DutyCycle):
            return Integral(jax.vmap(within)(*with_stand_in(live, (shifted(times), times))))
        return log_shares_between(model, params, profile, jnp.asarray(times), accuracy)

    integral, changes = model._parameters.jacobian(shares, params)
    (logs, *errors), slopes = integral, changes.value
    of_causes = _outer_sum(jnp.where(live, chances, 0.0)[:, None] * jnp.exp(logs), slopes)
    return Information.of(_outer_sum(weights, gradients) + of_causes, False, *errors)

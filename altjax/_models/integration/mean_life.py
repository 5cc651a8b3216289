"""The mean life of any model."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from altjax._core.parameters import Values
from altjax._experiment.censoring.windows import HORIZON
from altjax._experiment.profiles.duty_cycle import DutyCycle
from altjax._experiment.profiles.segments import NEVER, Moment, Segments
from altjax._models.integration.failure_nodes import FINEST, Nodes, density
from altjax._models.integration.failures import (
    Integrand,
    has_one_hump,
    over_failures,
    with_survival,
)
from altjax._models.integration.segment_hazards import SLIVER, hazards_at
from altjax._models.law import AbstractLaw
from altjax._models.quantiles import log_survival, time_at
from altjax._numerics.adaptive import ACCEPTED_ERROR
from altjax._numerics.quadrature import exponential_rule

# These are empirical. The tests of mean life in tests/models/ cover them.
# Past this cumulative hazard so few units are left that the kinks in their quantiles do no harm.
_FEW_LEFT = 13.0
# An age at which the cumulative hazard is below this counts as 0.
_NO_AGEING = 1e-30
# The number of nodes in the tail.
_TAIL_NODES = 120
# A quantile is accepted if its cumulative hazard is right to this relative error.
_QUANTILE_TOLERANCE = 1e-3
# Between these cumulative hazards, NaN is a fault of the model and not a matter of rounding.
_BULK_START, _BULK_END = 1e-6, 10.0
# The mean is infinite if the last node carries more than this share of the tail.
_DIVERGENT_SHARE = 1e-7


def mean_life(
    model: AbstractLaw, params: Values, profile: Segments, age: Array | None = None
) -> Array:
    """Return the mean life, or with an `age` the mean remaining life; inf if it diverges.

    Up to the last change of stress this integrates time against the density, and further unless the
    life is known to have one hump. From there on it integrates the quantile function, by a
    double-exponential rule in cumulative hazard. It is NaN if it cannot be found accurately.
    """
    if age is None and (known := model._shortcuts.mean_life(params, profile)) is not None:
        return known
    # The cumulative hazard at the age.
    aged = jnp.float64(0.0) if age is None else -log_survival(model, params, age, profile)
    since, total, before = 0.0 if age is None else age, jnp.float64(0.0), aged
    # The quantile function of any other life may be nearly a step, between two humps.
    one_hump = has_one_hump(model)
    accuracy = dataclasses.replace(FINEST, refines=not one_hump, adaptive=True)
    if not (profile.is_one_piece and one_hump):
        starts = jnp.asarray(profile.starts)
        last = starts[jnp.sum(starts[1:] < NEVER)]
        if isinstance(profile, DutyCycle) or not one_hump:
            given = jax.lax.stop_gradient((model, params, aged + _FEW_LEFT, profile))
            last = jnp.maximum(last, jnp.minimum(time_at(*given), NEVER / 2))
        last = jnp.where(last > SLIVER, last, SLIVER)

        def up_to(end: Array) -> Array:
            def term(at: Moment) -> Integrand:
                failing = density(model, params, at)
                return with_survival(model, params, at, (at.time - since) * failing, failing)

            integral = over_failures(model, params, profile, end, accuracy, term, Nodes.total)
            return jnp.where(integral.error > ACCEPTED_ERROR, jnp.nan, integral.value)

        before = hazards_at(model, params, profile, last[None], HORIZON)[0]
        if age is None:
            total = up_to(last)
        else:
            later, earlier = jax.vmap(up_to)(
                jnp.stack([last, jnp.where(aged > _NO_AGEING, age, last)])
            )
            changes = (last > age) & (aged < _FEW_LEFT)
            total = jnp.where(changes, later - jnp.where(aged > _NO_AGEING, earlier, 0.0), 0.0)
            total, before = total * jnp.exp(aged), jnp.where(changes, before, aged)

    def is_reached(model: AbstractLaw, params: Values, profile: Segments, hazard: Array) -> Array:
        # A user's survival may round to zero long before the last node, and has no slope there.
        time = time_at(model, params, hazard, profile)
        attained = -model._log_survival(params, profile.at(time))
        close = jnp.abs(attained - hazard) < _QUANTILE_TOLERANCE * (1 + hazard)
        close &= jnp.isfinite(time)
        # A NaN in the bulk of the distribution must reach the result.
        return close | (jnp.isnan(time) & (hazard > _BULK_START) & (hazard < _BULK_END))

    nodes, weights = exponential_rule(_TAIL_NODES)
    hazards = before + nodes
    frozen = jax.lax.stop_gradient((model, params, profile, hazards))
    reached = jax.vmap(is_reached, (None, None, None, 0))(*frozen)
    hazards = jnp.where(reached, hazards, before + 1.0)
    terms = weights * (
        jax.vmap(lambda hazard: time_at(model, params, hazard, profile))(hazards) - since
    )
    tail = jnp.sum(jnp.where(reached, terms, 0.0))
    outermost = terms[jnp.max(jnp.where(reached, jnp.arange(len(terms)), 0))]
    # Where some units never fail, not even the first of the later quantiles need be reached.
    never_fail = jnp.isinf(
        time_at(*frozen[:2], jax.lax.stop_gradient(before) + _BULK_END, frozen[2])
    )
    return jnp.where(
        (outermost > _DIVERGENT_SHARE * tail) | (never_fail & (before < HORIZON)),
        jnp.inf,
        total + jnp.exp(aged - before) * tail,
    )

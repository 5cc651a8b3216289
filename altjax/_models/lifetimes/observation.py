"""Life data, behind the protocol that every kind of observation meets."""

import jax
import jax.numpy as jnp
from jax import Array

from altjax._experiment.censoring import Cuts
from altjax._experiment.data import LifeData
from altjax._experiment.rows import map_rows
from altjax._experiment.segments import Segments, Stress
from altjax._models.capabilities import Can
from altjax._models.law import AbstractLaw
from altjax._models.law_checks import law_checks
from altjax._models.lifetimes import diagnosis, likelihood
from altjax._models.lifetimes.information import information, mean_hessian
from altjax._models.lifetimes.start import start
from altjax._models.observation import AbstractObservation
from altjax._models.parameters import Values
from altjax._models.quantiles import time_at
from altjax._runtime.pytree import replace
from altjax._runtime.status import Status, first_status, holds


class Lifetimes(AbstractObservation):
    data_type = LifeData

    log_likelihoods = staticmethod(likelihood.log_likelihoods)
    information = staticmethod(information)
    mean_hessian = staticmethod(mean_hessian)
    start = staticmethod(start)
    data_checks = staticmethod(likelihood.stress_checks)
    explain = staticmethod(diagnosis.explain)
    doubt = staticmethod(likelihood.density_doubt)

    def sample(
        self,
        key: Array,
        model: AbstractLaw,
        params: Values,
        stress: Stress,
        group: Array,
        cuts: Cuts,
    ) -> LifeData:
        """Draw a life for each row by inverting the cumulative hazard, and censor it."""

        def life(profile: Segments, hazard: Array) -> Array:
            return time_at(model, params, hazard, profile)

        lives = map_rows(life, stress, group, jax.random.exponential(key, group.shape, jnp.float64))
        lower = upper = lives
        for scheme, member in cuts:
            low, high = scheme._cut(lives, member)
            lower, upper = jnp.where(member, low, lower), jnp.where(member, high, upper)
        inspected = any(scheme._inspections() is not None for scheme, _ in cuts)
        return replace(
            LifeData([1.0]),
            time=jnp.where(jnp.isnan(lives), jnp.nan, lower),
            failed=upper < jnp.inf,
            _upper=upper if inspected else None,
            stress=stress,
            group=group,
            count=jnp.ones(len(group)),
        )

    def verdict(self, model: AbstractLaw, params: Values, data: LifeData, status: Array) -> Array:
        def lawful(profile: Segments, time: Array) -> Array:
            return holds(law_checks(model, params, profile, time))

        survivors = jnp.any((data._weights() > 0) & ~data.failed)
        against_the_end = ~survivors | (status == Status.NOT_CONVERGED)
        bounded = Can.BOUNDED in model._shortcuts.can
        return first_status(
            (~jnp.all(data._map(lawful, data.time)), Status.INVALID_MODEL),
            (bounded & against_the_end & (status != Status.NOT_IDENTIFIABLE), Status.NOT_REGULAR),
            (True, status),
        )

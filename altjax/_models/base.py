"""What every model offers, derived from the log survival and log hazard of one unit."""

import abc
from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._experiment.free import frees
from altjax._experiment.profiles import as_profile
from altjax._experiment.segments import NEVER, AbstractProfile, Segments, Stress, held
from altjax._models import nodes
from altjax._models.parameters import Parameterised, Params
from altjax._numerics.quadrature import Rule, exponential_rule
from altjax._numerics.special import value_and_slope
from altjax._runtime.compiling import compiled
from altjax._runtime.precision import floats
from altjax._runtime.pytree import replace
from altjax._runtime.results import cell
from altjax._runtime.status import Check, InputError, Status, gated, holds, is_traced, verify


class AbstractModel(Parameterised, abc.ABC):
    """A life model. Its private methods take one time and a profile as `Segments`."""

    def log_likelihood(self, params: Params, time: Any, failed: Any, profile: Any) -> Array:
        """The log density at `time` of a unit that failed then, else its log survival.

        `time` and `failed` may be arrays. `profile` may be a plain stress.
        """
        time, failed = floats(time, "time"), floats(failed, "failed")
        return self._elementwise("_unit_log_likelihood", params, profile, time, failed)

    def log_survival(self, params: Params, time: Any, profile: Any) -> Array:
        """The log of the chance of outliving `time`, which may be an array."""
        return self._elementwise("_log_survival_from_zero", params, profile, floats(time, "time"))

    def quantile(self, params: Params, p: Any, stress: Any) -> Array:
        """The time by which the fraction `p` has failed, under a stress or a profile."""
        p = floats(p, "p")
        verify([fraction_check(p)])
        return self._elementwise("_quantile", params, stress, p)

    def mean_life(self, params: Params, stress: Any) -> Array:
        """The mean life under a stress or a profile; inf if it has none."""
        return self._elementwise("_mean_life", params, stress)

    def _elementwise(self, method: str, params: Params, stress: Any, *arrays: Any) -> Array:
        params, profile = self._params(params), self._profile(stress)
        verify(self._param_checks(params))
        value, valid = _elementwise(self, params, profile, arrays, method=method)
        if not is_traced(valid) and not valid:
            verify(self._domain_checks(params, profile._segments(), 0.0))
        return value

    def _profile(self, stress: Any) -> AbstractProfile:
        """The user's stress or profile, reviewed."""
        profile = as_profile(stress)
        if frees(profile):
            raise InputError("This stress cannot be Free: give a number or a complete profile.")
        self._review(profile._levels())
        return profile

    @abc.abstractmethod
    def _log_survival(self, params: Params, time: Array, profile: Segments) -> Array: ...

    @abc.abstractmethod
    def _log_hazard(self, params: Params, time: Array, profile: Segments) -> Array: ...

    @abc.abstractmethod
    def _log_likelihood(
        self, params: Params, time: Array, failed: Array, profile: Segments
    ) -> Array: ...

    def _unit_log_likelihood(
        self, params: Params, time: Array, failed: Array, profile: Segments
    ) -> Array:
        return self._log_likelihood(params, time, failed != 0, profile)

    def _log_survival_from_zero(self, params: Params, time: Array, profile: Segments) -> Array:
        """Log survival that is also defined, with finite derivatives, at time 0."""
        early = time <= 0
        value = self._log_survival(gated(~early, params), jnp.where(early, 1.0, time), profile)
        return jnp.where(early, 0.0, value)

    def _time_at(self, params: Params, hazard: Array, profile: Segments) -> Array:
        """The time at which the cumulative hazard is reached; inf if it never is."""
        time = nodes.time_between(self, params, profile, hazard, (0.0, NEVER), (0.0, jnp.inf))
        # The search also stops where a falling stress leaves the relation's domain.
        reached = -self._log_survival(*jax.lax.stop_gradient((params, time, profile)))
        short = reached < jnp.minimum(0.999 * hazard, 25.0)
        short |= jnp.isnan(reached) & jnp.isfinite(time) & (hazard < 25.0)
        return jnp.where((time > NEVER / 2) | (short & (hazard > 1e-12)), jnp.inf, time)

    def _quantile(self, params: Params, p: Array, profile: Segments) -> Array:
        time = self._time_at(params, -jnp.log1p(-p), profile)
        return jnp.where((p > 0) & (p < 1), time, jnp.nan)

    def _mean_life(self, params: Params, profile: Segments) -> Array:
        return nodes.mean_life(self, params, profile, exponential_rule(120))

    def _median_lives(self, params: Params, levels: Stress) -> Array:
        """The median life at each of some constant levels."""
        return jax.vmap(lambda level: self._quantile(params, jnp.float64(0.5), held(level)))(levels)

    def _location_spread(self, params: Params, profile: Segments) -> tuple[Array, Array]:
        """The mu and sigma of log life, from three quantiles.

        A lognormal or log-logistic life is recognised. Any other is scaled as a Weibull would be.
        """
        hazards = np.exp([0.0, -1.0, -4.0])
        fractions = -np.expm1(-hazards)
        normal = [NormalDist().inv_cdf(p) for p in fractions]
        families = np.array([np.log(hazards), normal, np.log(fractions) + hazards])
        logs = jnp.log(jax.vmap(lambda h: self._time_at(params, h, profile))(jnp.asarray(hazards)))
        forms = [(q[0] - q[2]) / (q[0] - q[1]) for q in (families.T, logs)]
        standard = jnp.asarray(families)[jnp.argmax(jnp.abs(forms[0] - forms[1]) < 1e-6)]
        spread = (logs[0] - logs[1]) / (standard[0] - standard[1])
        return logs[0] - spread * standard[0], spread

    def _own_scale(self, params: Params, stress: Array) -> Array:
        """A stress on the scale on which levels count as equally spaced."""
        return jnp.log(self._quantile(params, jnp.float64(0.5), held(stress)))

    def _hazard_scores(
        self, params: Params, profile: Segments, stop: tuple[Any, Any], rule: Rule
    ) -> tuple[Array, Params]:
        """Probability weights on (segment, node), and there the gradient of the log hazard."""
        return nodes.over_failures(self, params, profile, stop, rule, jax.jacfwd(self._log_hazard))

    @property
    def _built_in(self) -> bool:
        """Whether the model is known to have closed forms and a reliable start."""
        return False

    @property
    def _bounded(self) -> bool:
        """Whether the support is known to end at a time that moves with the parameters."""
        return False

    @property
    def _stress_parameters(self) -> tuple[str, ...]:
        """The parameters known to say how life depends on stress."""
        return ()

    @property
    def _shape_parameters(self) -> tuple[str, ...]:
        """The last parameters, if they are known to have no units and no effect on `_feature`."""
        return ()

    def _standardized(self, params: Params, hazard: Any) -> Array:
        """A cumulative hazard as (log life - mu) / sigma; as a Weibull in an unknown family."""
        return jnp.log(hazard)

    def _starts(self, data: Any, known: Params) -> list[Params]:
        """Guesses at the maximum of the likelihood, which keep the known values."""
        return [self._neutral() | dict(known)]

    def _feature(self, params: Params, time: Array, profile: Segments) -> Array:
        """A number without units in which a change of one is large: it sets a fit's coordinates."""
        return jnp.log(-self._log_survival(params, time, profile))

    def _review(self, levels: Stress) -> None:
        """Refuse stresses of the wrong form, and warn of unlikely values."""
        return

    def _stress_checks(self, params: Params, profile: Segments, end: Any) -> Iterator[Check]:
        """The stresses met up to `end` must lie in the model's domain."""
        yield from ()

    def _density_error(self, params: Params, time: Array, profile: Segments) -> Array:
        """How far the log hazard is from that which the survival function implies."""
        slope = value_and_slope(lambda time: self._log_survival(params, time, profile), time)[1]
        error = jnp.abs(self._log_hazard(params, time, profile) - jnp.log(-slope))
        return jnp.where(slope < -1e-100, jnp.nan_to_num(error, posinf=0.0), 0.0)

    def _law_checks(self, params: Params, profile: Segments, time: Any) -> Iterator[Check]:
        """The usual slips in a user's own model. NaN is left for others to find."""
        if self._built_in:
            return
        params, profile, time = jax.lax.stop_gradient((params, profile, jnp.asarray(time, float)))
        time = jnp.where(time > 0, time, 1.0)
        lawful = ~(self._log_survival(params, time, profile) > 1e-9)
        if profile.rates is not None:
            lawful &= self._density_error(params, time, profile) < 1e-4
        if len(profile) > 1:

            def at_change(pin: Array, time: Array) -> Array:
                return self._log_survival(params, time, replace(profile, pin=pin))

            changes, pins = profile.starts[1:], jnp.arange(1, len(profile))
            before, after = (jax.vmap(at_change)(pins - back, changes) for back in (1, 0))
            lawful &= ~jnp.any(jnp.abs(after - before) > 1e-6 * jnp.abs(before) + 1e-12)
        yield lawful, Status.INVALID_MODEL.message

    def _domain_checks(self, params: Params, profile: Segments, end: Any) -> Iterator[Check]:
        """Whatever must hold of the model under a profile, up to `end`."""
        yield from self._stress_checks(params, profile, end)
        yield from self._law_checks(params, profile, end)

    def _label(self) -> str:
        return "custom model"

    def _format(self, stress: Stress) -> str:
        """A concrete stress as text."""
        return cell(stress)


def require_model(model: Any) -> None:
    if not isinstance(model, AbstractModel):
        raise InputError(
            f"Expected a Model or a CustomModel, not {type(model).__name__}. "
            "Arguments come in the order key, model, params, plan, criterion."
        )


def fraction_check(p: Any) -> Check:
    return (p > 0) & (p < 1), "p is the fraction failed, between 0 and 1: B10 life is p = 0.1."


@compiled("method")
def _elementwise(
    model: AbstractModel, params: Params, stress: AbstractProfile, arrays: Any, *, method: str
) -> tuple[Array, Array]:
    profile = stress._segments()
    valid = holds([*model._param_checks(params), *stress._checks()])
    valid &= holds(model._domain_checks(params, profile, 0.0))
    params, profile = gated(valid, (params, profile))
    function: Callable[..., Array] = getattr(model, method)
    if not arrays:
        return jnp.where(valid, function(params, profile), jnp.nan), valid
    value = jnp.vectorize(lambda *entries: function(params, *entries, profile))(*arrays)
    return jnp.where(valid, value, jnp.nan), valid

"""A model assembled from a distribution, a relation and an exposure rule."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from altjax._experiment.data import LifeData
from altjax._experiment.segments import Segments, Stress
from altjax._models import steps
from altjax._models.base import AbstractModel
from altjax._models.distributions import AbstractDistribution
from altjax._models.exposure import AbstractExposure, CumulativeExposure
from altjax._models.parameters import Params
from altjax._models.relations import AbstractRelation
from altjax._models.several_stresses import Terms
from altjax._models.start import regression_start
from altjax._numerics.quadrature import Rule
from altjax._runtime.pytree import pytree
from altjax._runtime.status import Check, InputError


@pytree
class Model(AbstractModel):
    """A life distribution whose scale follows stress through a relation.

    Args:
        distribution: Such as `Weibull()`.
        relation: Such as `Arrhenius(unit="C")`; for several stresses, a dict of them by name.
        exposure: The rule under changing stress; `CumulativeExposure()` if left out.
    """

    distribution: AbstractDistribution
    _relation: AbstractRelation
    exposure: AbstractExposure

    def __init__(self, distribution: Any, relation: Any, exposure: Any = None) -> None:
        relation = Terms(relation) if isinstance(relation, Mapping) else relation
        exposure = CumulativeExposure() if exposure is None else exposure
        for part, kind, example in (
            (distribution, AbstractDistribution, "a distribution, such as aj.Weibull()"),
            (relation, AbstractRelation, "a relation, such as aj.LogLinear()"),
            (exposure, AbstractExposure, "an exposure rule, such as aj.KhamisHiggins()"),
        ):
            if not isinstance(part, kind):
                raise InputError(f"Model expected {example}, not {part!r}.")
        if shared := set(distribution.parameter_names) & set(relation.parameter_names):
            raise InputError(f"The distribution and the relation both have {min(shared)!r}.")
        if distribution._bounded and not exposure._cumulative:
            raise InputError(
                f"{exposure} has no meaning with {distribution}: after a step up, a unit can be "
                "older than the new support allows, and has no hazard. Use CumulativeExposure()."
            )
        vars(self).update(distribution=distribution, _relation=relation, exposure=exposure)

    @property
    def relation(self) -> Any:
        """The relation, or the dict of them."""
        if isinstance(self._relation, Terms):
            return {name: self._relation.terms[name] for name in self._relation.order}
        return self._relation

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The relation's parameters, then the distribution's: the order of every matrix."""
        return self._relation.parameter_names + self.distribution.parameter_names

    def __repr__(self) -> str:
        return f"Model({self.distribution}, {self.relation}, exposure={self.exposure})"

    @property
    def _positive(self) -> tuple[str, ...]:
        return self._relation._positive + self.distribution._positive

    @property
    def _guesses(self) -> Params:
        return {**self._relation._guesses, **self.distribution._guesses}

    @property
    def _built_in(self) -> bool:
        return self.distribution._built_in and self._relation._built_in

    @property
    def _bounded(self) -> bool:
        return self.distribution._bounded

    @property
    def _stress_parameters(self) -> tuple[str, ...]:
        return self._relation.parameter_names[1:] if self._relation._built_in else ()

    @property
    def _shape_parameters(self) -> tuple[str, ...]:
        return self.distribution.parameter_names

    def _standardized(self, params: Params, hazard: Any) -> Array:
        standard = self.distribution._location_spread(params)
        if standard is None:
            return super()._standardized(params, hazard)
        return (self.distribution._log_exposure(params, hazard) - standard[0]) / standard[1]

    def _both(self, params: Params, time: Array, profile: Segments) -> tuple[Array, Array]:
        parts = self.distribution, self._relation
        return self.exposure._log_survival_and_hazard(*parts, params, time, profile)

    def _log_survival(self, params: Params, time: Array, profile: Segments) -> Array:
        return self._both(params, time, profile)[0]

    def _log_hazard(self, params: Params, time: Array, profile: Segments) -> Array:
        return self._both(params, time, profile)[1]

    def _log_likelihood(
        self, params: Params, time: Array, failed: Array, profile: Segments
    ) -> Array:
        log_survival, log_hazard = self._both(params, time, profile)
        return log_survival + jnp.where(failed, log_hazard, 0.0)

    def _in_closed_form(self, profile: Segments) -> bool:
        return profile.is_constant or (self.exposure._cumulative and profile.rates is None)

    def _time_at(self, params: Params, hazard: Array, profile: Segments) -> Array:
        if not self._in_closed_form(profile):
            return super()._time_at(params, hazard, profile)
        z = self.distribution._log_exposure(params, hazard)
        return steps.time_at_exposure(self._relation, params, z, profile)

    def _mean_life(self, params: Params, profile: Segments) -> Array:
        log_mean = self.distribution._log_mean(params)
        if log_mean is None or not profile.is_constant:
            return super()._mean_life(params, profile)
        return steps.time_at_exposure(self._relation, params, log_mean, profile)

    def _location_spread(self, params: Params, profile: Segments) -> tuple[Array, Array]:
        standard = self.distribution._location_spread(params)
        if standard is None or not profile.is_constant:
            return super()._location_spread(params, profile)
        location = steps.time_at_exposure(self._relation, params, standard[0], profile)
        return jnp.log(location), jnp.asarray(standard[1])

    def _own_scale(self, params: Params, stress: Array) -> Array:
        if self._relation._built_in:
            return self._relation._transformed(stress)
        return self._relation._log_scale(params, stress)

    def _hazard_scores(
        self, params: Params, profile: Segments, stop: tuple[Any, Any], rule: Rule
    ) -> tuple[Array, Params]:
        if self._in_closed_form(profile) and self.distribution._built_in:
            return steps.hazard_scores(
                self.distribution, self._relation, params, profile, stop, rule
            )
        return super()._hazard_scores(params, profile, stop, rule)

    def _starts(self, data: LifeData, known: Params) -> list[Params]:
        plain = super()._starts(data, known)
        fitted = regression_start(self.distribution, self._relation, data, plain[0], known)
        return [fitted] if self._built_in else [fitted, *plain]

    def _feature(self, params: Params, time: Array, profile: Segments) -> Array:
        return self._relation._log_scale(params, profile._stress(time))

    def _review(self, levels: Stress) -> None:
        self._relation._review(levels)

    def _stress_checks(self, params: Params, profile: Segments, end: Any) -> Iterator[Check]:
        yield from self._relation._checks()
        message = f"A stress is out of range: {self._relation._domain()}."
        elapsed = [0.0] if profile.rates is None else [0.0, profile.spent(jnp.asarray(end)) * 0.999]
        for stresses in map(profile.after, elapsed):
            log_scales = jax.vmap(self._relation._log_scale, (None, 0))(params, stresses)
            yield jnp.isfinite(log_scales), message

    def _label(self) -> str:
        rule = "" if self.exposure._cumulative else f", {type(self.exposure).__name__}"
        return f"{type(self.distribution).__name__}, {self._relation._label()}{rule}"

    def _format(self, stress: Stress) -> str:
        return self._relation._format(stress)

"""The observation protocol, for degradation readings."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from altjax._core.parameters import Values
from altjax._core.pytree import replace
from altjax._core.status import Check, InputError
from altjax._experiment.censoring.schemes import AbstractCensoring, Cuts, Measurements
from altjax._experiment.data.degradation import DegradationData
from altjax._experiment.plan import Plan
from altjax._experiment.profiles.segments import Segments
from altjax._models.degradation import Degradation
from altjax._models.integration.failure_nodes import Accuracy
from altjax._numerics.linalg import gram
from altjax._numerics.special.elementary import shifted
from altjax._observations.base import AbstractObservation, Information, InformationMethod
from altjax._observations.readings import diagnosis, likelihood, sampling
from altjax._observations.readings.start import start

# The least gap between readings, as a share of the test's length. Without it, ever closer readings
# would seem to tell ever more about a process.
_LEAST_GAP = 0.01
# Under a process, a reading below this level follows no ageing, and so has no information.
_NO_AGEING = -250


def _times(scheme: AbstractCensoring) -> Array:
    if not isinstance(scheme, Measurements):
        raise InputError("For a degradation test, give the plan censoring=aj.Measurements(times).")
    return scheme.times


class Readings(AbstractObservation[Degradation, DegradationData]):
    data_type = DegradationData

    log_likelihoods = staticmethod(likelihood.log_likelihoods)
    data_checks = staticmethod(likelihood.data_checks)
    start = staticmethod(start)
    sample = staticmethod(sampling.sample)
    diagnose = staticmethod(diagnosis.diagnose)

    def information(
        self,
        model: Degradation,
        params: Values,
        profile: Segments,
        scheme: AbstractCensoring,
        accuracy: Accuracy,
        method: InformationMethod,
    ) -> Information:
        times, process, parameters = jnp.asarray(_times(scheme)), model.process, model._parameters
        profile = replace(profile, rule=accuracy.along_slope)

        def levels(params: Values) -> Array:
            return jax.vmap(lambda *at: model._level(params, profile, *at))(shifted(times), times)

        level, by_level = parameters.jacobian(levels, params)
        by_sigma = parameters.mask(["sigma"])[None, :] / params["sigma"]
        idle = (level < _NO_AGEING) & process._repeated
        matrix = jnp.zeros((parameters.size, parameters.size))
        for weight, a, b in process._scores(jnp.where(idle, 0.0, level), params["sigma"]):
            scores = jnp.where(idle[:, None], 0.0, a * by_level + b * by_sigma)
            matrix += gram(scores.T, weight + jnp.zeros(len(times)))
        return Information.of(matrix / (1 if process._repeated else len(times)))

    def resample(
        self,
        key: Array,
        model: Degradation,
        params: Values,
        units: DegradationData,
        group: Array,
        cuts: Cuts,
    ) -> DegradationData:
        return sampling.redrawn(key, model, params, units)[0]

    def scheme_checks(self, model: Degradation, scheme: AbstractCensoring) -> Iterator[Check]:
        times = _times(scheme)
        if model.process._repeated:
            yield times[1:] > times[:-1], "Under a process, no two measurement times may be equal."

    def least_gap(self, model: Degradation) -> float:
        return _LEAST_GAP * model.process._repeated

    def is_biased(self, model: Degradation, plan: Plan) -> bool:
        return not model.process._pathwise

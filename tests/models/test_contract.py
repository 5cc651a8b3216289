"""A new part needs only its formula, and a new kind of observation only four methods."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import altjax as aj
from altjax._core.parameters import POSITIVE, Parameters
from altjax._core.pytree import pytree
from altjax._core.tables import Table
from altjax._experiment.data.rows import AbstractData, map_rows
from altjax._models.base import AbstractModel
from altjax._models.capabilities import Can
from altjax._models.distributions.base import AbstractDistribution
from altjax._observations.base import AbstractObservation, Information, Start
from altjax._observations.kinds import observation_of


@pytree
class Gompertz(AbstractDistribution):
    """Not location-scale, and without a declared inverse."""

    @property
    def _parameters(self):
        return Parameters.scalars("level", constraint=POSITIVE)

    def _log_survival(self, params, z):
        return -params["level"] * jnp.expm1(jnp.exp(z))


def test_a_new_distribution_claims_nothing_and_is_right():
    model, params = (
        aj.Model(Gompertz(), aj.LogLinear()),
        {"intercept": 3, "slope": -1, "level": 0.4},
    )
    life = stats.gompertz(0.4, scale=np.exp(2))
    assert model._shortcuts.can == Can.LINEAR
    assert_allclose(model.quantile(params, 0.1, 1), life.ppf(0.1))
    assert_allclose(model.mean_life(params, 1), life.mean())
    assert_allclose(model.log_likelihood(params, 5, True, 1), life.logpdf(5))
    with pytest.raises(aj.InputError, match="location-scale"):
        aj.acceptance_plan(
            model,
            params,
            aj.Plan([aj.Constant(1), aj.Constant(2)]),
            0,
            aj.Risks(0.01, 0.05, 0.1, 0.1),
        )


@pytree
class Readings(AbstractData):
    time: Any
    value: Any
    stress: Any
    count: Any
    group: Any = None
    weight: Any = None
    censoring: Any = None

    def _checks(self):
        yield jnp.isfinite(self.value), "A reading must be finite."

    def _table(self):
        return Table("Readings", {"value": self.value})


def wear(params, profile, time):
    return profile.at(time).integrate(lambda stress: params["base"] + params["rate"] * stress)


class Measured(AbstractObservation):
    """Wear with a unit normal error, read when the test ends."""

    data_type = Readings

    def log_likelihoods(self, model, params, data):
        mean = data._map(lambda profile, time: wear(params, profile, time), data.time)
        return jax.scipy.stats.norm.logpdf(data.value, mean)

    def information(self, model, params, profile, scheme, accuracy, method):
        slopes = jnp.stack(jax.tree.leaves(jax.grad(wear)(params, profile, scheme._end())))
        return Information.of(jnp.outer(slopes, slopes))

    def sample(self, key, model, params, units, smooth=False):
        stress, group, cuts, _ = units
        time = sum(jnp.where(member, scheme._end(), 0.0) for scheme, member in cuts)
        mean = map_rows(lambda profile, time: wear(params, profile, time), stress, group, time)
        value = mean + jax.random.normal(key, group.shape)
        return Readings(time, value, stress, jnp.ones_like(time), group), 0.0

    def start(self, model, data, known, fixed):
        return Start(jnp.zeros((1, 2)), None, unitless=model.parameter_names)


@pytree
class Wear(AbstractModel):
    @property
    def _parameters(self):
        return Parameters.scalars("base", "rate")

    def _log_rates(self, params, moment):
        return -moment.time, jnp.zeros_like(moment.time)


observation_of.register(Wear, lambda model: Measured())


def test_another_kind_of_observation_is_planned_simulated_and_fitted():
    """A straight line: half the units at each end is D-optimal, and the fit is least squares."""
    params, template = {"base": 1.0, "rate": 2.0}, aj.templates.two_level(0.2, 1, aj.TypeI(3))
    plan = aj.optimize(Wear(), params, template, aj.DOptimal()).plan
    assert_allclose([plan.profiles[0].level, *plan.allocation], [0.2, 0.5, 0.5], rtol=1e-6)
    data = aj.simulate(jax.random.key(0), Wear(), params, plan, 30)
    fit, design = aj.fit(Wear(), data), 3 * np.vander(data.stress, 2, increasing=True)
    assert_allclose([*fit.params.values()], np.linalg.lstsq(design, data.value)[0])
    assert_allclose(np.linalg.inv(fit.covariance), 30 * aj.fisher_information(Wear(), params, plan))
    assert "30 units" in repr(fit)
    with pytest.raises(aj.InputError, match="Expected Readings, not LifeData"):
        aj.fit(Wear(), aj.LifeData([1.0]))

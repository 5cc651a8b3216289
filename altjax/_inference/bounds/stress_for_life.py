"""The stress at which a life is reached, as a quantity with bounds.

A life that falls and rises again with stress has a root on each branch, and only one of them is
known from the data. So the root is sought from the middle of the data's branch, and no further than
that branch goes. Bounds are built on the relation's own scale, such as log stress for a power law.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import compiled
from altjax._core.labels import as_numbers
from altjax._core.parameters import Values
from altjax._core.pytree import pytree, replace, static
from altjax._core.status import InputError
from altjax._core.types import Number, Numbers
from altjax._experiment.data.recorded import RecordedData
from altjax._experiment.profiles.builtin import Constant
from altjax._experiment.profiles.segments import Segments, Stress, held
from altjax._experiment.profiles.table import ProfileTable
from altjax._inference.bounds.quantities import AbstractTargetQuantity
from altjax._inference.bounds.questions import Question, question
from altjax._models.base import AbstractModel
from altjax._models.capabilities import Can
from altjax._models.quantiles import log_quantile
from altjax._models.relations.base import AbstractRelation
from altjax._models.relations.one_stress import Arrhenius, InversePower, LogLinear
from altjax._models.targets import LogQuantile
from altjax._numerics.solvers.branch_roots import root_on_branch
from altjax._numerics.special.elementary import value_and_slope

# These quantiles of the units' stresses stand for the data. Their number is odd, to break ties.
_TESTED_SHARES = (np.arange(15) + 0.5) / 15
# The first step of a search, as a share of the stress from which it starts or of the tested range.
_FIRST_STEP = 0.25
# Log life is a straight line on a scale if its slopes there agree to this relative error.
_STRAIGHT = 1e-6


@pytree
class LastingStress(AbstractTargetQuantity):
    """The level of one stress at which a quantile is `time`.

    Attributes:
        tested: Levels of that stress which stand for the data, in rising order.
        near: The middle one of those on the branch that holds most of them.
        slope: The sign of life's slope on that branch.
        family: The position of the bounds' scale among `_scales`.
    """

    target: LogQuantile
    time: Number
    name: str | None = static()
    tested: Any = None
    near: Any = None
    slope: Any = None
    family: Any = None

    why_undefined: ClassVar[str] = (
        "By the fitted model no stress gives that life on the branch that holds the data: life "
        "turns, levels off or becomes undefined before it gets there. Check the unit of the time, "
        "and see aj.plot.life_stress."
    )

    def _log_life(self, model: AbstractModel, params: Values, level: Array) -> Array:
        stress = level if self.name is None else self.target.stress | {self.name: level}
        return log_quantile(model, params, self.target.p, held(stress))

    def _root(self, model: AbstractModel, params: Values) -> tuple[Array, Array]:
        def rising(level: Array) -> Array:
            return self.slope * self._log_life(model, params, level)

        return root_on_branch(rising, self.slope * jnp.log(self.time), self.near, self._step)

    @property
    def _step(self) -> Array:
        width, size = self.tested[-1] - self.tested[0], jnp.abs(self.near)
        return _FIRST_STEP * jnp.where(width > 0, width, jnp.where(size > 0, size, 1.0))

    def _scales(self, model: AbstractModel) -> list[AbstractRelation]:
        """Return the relation of the stress or, if it names no scale, those that may serve."""
        term = model._term(self.name)
        if term is not None and (term._has_own_scale or Can.LINEAR in model._shortcuts.can):
            return [term]
        return [Arrhenius("K"), Arrhenius("C"), InversePower(), LogLinear()]

    def with_scale(self, model: AbstractModel, params: Values, profiled: bool) -> "LastingStress":
        frozen, model, params = jax.lax.stop_gradient((self, model, params))
        # The last two levels only probe the relation: further out, and below zero.
        top = jnp.abs(frozen.tested[-1])
        levels = jnp.append(frozen.tested, jnp.stack([2 * top + 1, -top / 2]))
        log_life = partial(frozen._log_life, model, params)
        lives, slopes = jax.vmap(partial(value_and_slope, log_life))(levels)
        slope = jnp.where(jnp.sum(slopes[:-2] > 0) > jnp.sum(slopes[:-2] < 0), 1.0, -1.0)
        counts = jnp.cumsum(slope * slopes[:-2] > 0)
        branch = {"near": levels[jnp.argmax(2 * counts >= counts[-1])], "slope": slope}
        root, missing = replace(frozen, **branch)._root(model, params)

        def is_straight(scale: AbstractRelation) -> Array:
            ratios = slopes[:-1] / value_and_slope(scale._transformed, levels[:-1])[1]
            return jnp.all(jnp.abs(ratios / ratios[0] - 1) < _STRAIGHT)

        suits = [jnp.array(True)]
        if len(scales := self._scales(model)) > 1:
            suits = [*map(is_straight, scales[:2]), (root > 0) & jnp.isnan(lives[-1]), *suits]
        # Where the estimate itself has no root, there is nothing to bound.
        time = jnp.where(missing == 0, self.time, jnp.nan)
        return replace(self, **branch, time=time, family=jnp.argmax(jnp.stack(suits)))

    def _on_scale(
        self, model: AbstractModel, function: Callable[[AbstractRelation, Array], Array], x: Array
    ) -> Array:
        scales = self._scales(model)
        return jax.lax.switch(self.family, [partial(function, scale) for scale in scales], x)

    def unbounded(self, model: AbstractModel, params: Values) -> Array:
        """Return the root on its scale; if these parameters give none, inf on that side."""
        level, missing = self._root(model, params)
        level = jnp.where(missing == 0, level, self.near)
        position = self._on_scale(model, lambda scale, x: scale._position(x, self.near), level)
        return jnp.where(missing == 0, position, missing)

    def natural(self, model: AbstractModel, unbounded: Array) -> Array:
        return self._on_scale(
            model, lambda scale, x: scale._stress_at(x, self.near, self._step), unbounded
        )


def stress_question(
    model: AbstractModel,
    data: RecordedData,
    time: Numbers,
    p: Numbers,
    others: Mapping[str, Number | str] | None,
) -> Question:
    """Return the question of the one stress that `others` leaves out."""
    if model._takes_stress is False:
        raise InputError("The model has no relation, so no stress gives another life.")
    stress, given = data._levels()[0], dict(others or {})
    stress = stress.segments.levels if isinstance(stress, ProfileTable) else stress
    missing = [name for name in stress if name not in given] if isinstance(stress, dict) else []
    name = missing[0] if len(missing) == 1 else None
    if (given or isinstance(stress, dict)) and (not name or hasattr(model._term(name), "labels")):
        raise InputError("others must give every stress but the one, a number, that is sought.")
    rows = data if data._batch_shape() else data._padded()
    tested, highest = _tested_levels(model, rows, name=name)
    near = Constant(highest if name is None else given | {name: highest})
    asked = question(model, "", _lasting_stress, name, time=time, p=p, stress=near)
    each = tested[None] + np.zeros((math.prod(asked.shape), 1))
    return asked._replace(
        name=f"The {name or 'stress'} for a life: {model._label()}",
        quantities=replace(asked.quantities, tested=each),
        stresses=({key: near.level[key] for key in given},),
    )


def _lasting_stress(name: str | None, time: Number, p: Number, stress: Constant) -> LastingStress:
    return LastingStress(LogQuantile(p, stress.level), time, name)


@compiled
def _tested_levels(
    model: AbstractModel, data: RecordedData, *, name: str | None
) -> tuple[Array, Array]:
    """Return quantiles of the stress at which units left the test, and the highest of them.

    The tests of a batch are pooled.
    """

    def sought(stress: Stress) -> Array:
        return as_numbers(stress if name is None else stress[name])

    def of_row(profile: Segments, time: Array) -> Array:
        stress = profile.at(time).stress
        # A unit that was read with the power off had aged under another level.
        return jnp.where(model._is_off(stress), jnp.max(sought(profile.levels)), sought(stress))

    def of_test(data: RecordedData) -> tuple[Array, Array]:
        return data._map(of_row, data._typical_times()), data._weights()

    for _ in data._batch_shape():
        of_test = jax.vmap(of_test)
    levels, weights = map(jnp.ravel, jax.lax.stop_gradient(of_test(data)))
    levels, weights = jax.lax.sort((levels, weights))
    shares = jnp.cumsum(weights) / jnp.sum(weights)
    tested = levels[jnp.sum(shares[None, :] < _TESTED_SHARES[:, None], axis=1)]
    return tested, tested[-1]

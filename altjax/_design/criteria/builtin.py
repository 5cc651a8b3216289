"""Design criteria. Each gives a loss, which is lower for a better plan."""

import abc
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array

from altjax._compile import UserFunction, argument_count, name_of
from altjax._core.parameters import Parameters, Values
from altjax._core.pytree import assign, map_alike, pytree, static
from altjax._core.status import InputError
from altjax._core.types import Number, PyTree
from altjax._design.criteria.labelled import labelled
from altjax._experiment.plan import Plan
from altjax._models.base import AbstractModel
from altjax._models.targets import (
    AbstractTarget,
    LogMeanLife,
    LogQuantile,
    Target,
    as_target,
    with_trend,
)
from altjax._numerics.linalg.semidefinite import Semidefinite


class Case(NamedTuple):
    """A model at one set of planning values, with what a criterion has `prepared` for them."""

    model: AbstractModel
    params: Values
    prepared: PyTree


# A larger variance comes only from the tiny duration that keeps an empty first step
# differentiable, so it counts as infinite.
_MOST_VARIANCE = 1e35


class AbstractCriterion(abc.ABC):
    """The loss of a built-in criterion is a log, such that halving the units adds log 2."""

    _logarithmic: ClassVar[bool] = True

    _admits_singular: ClassVar[bool] = False
    """Whether it can prefer a plan that does not estimate every parameter."""

    @property
    def _reads_information(self) -> bool:
        """Whether its loss is a function of the information that it is given."""
        return True

    def _prepared(self, model: AbstractModel, params: Values, free: Parameters) -> PyTree:
        """Return any arrays that the loss needs and that no plan changes."""
        return None

    @abc.abstractmethod
    def _loss(self, information: Semidefinite, plan: Plan, case: Case) -> Array:
        """Return the loss of a plan's information; inf if the plan estimates too little."""

    @abc.abstractmethod
    def _label(self, model: AbstractModel) -> str: ...

    def _value(self, loss: Array, parameters: int) -> Array:
        return jnp.exp(loss)

    def _loss_of_value(self, value: Array, parameters: int) -> Array:
        return jnp.log(value)

    def _average(self, losses: Array, weights: Array) -> Array:
        return jnp.log(jnp.sum(weights * jnp.exp(losses)))

    def _targets(self) -> Sequence[AbstractTarget]:
        return ()


def _log_variance(variance: Array, estimable: Array) -> Array:
    usable = estimable & (variance < _MOST_VARIANCE)
    return jnp.where(usable | jnp.isnan(variance), jnp.log(variance), jnp.inf)


@pytree
class COptimal(AbstractCriterion):
    """n times the variance of a target's estimate, minimised. A list of targets is averaged."""

    target: AbstractTarget | tuple[AbstractTarget, ...]

    _admits_singular: ClassVar[bool] = True

    def __init__(self, target: Target | Sequence[Target]) -> None:
        if not isinstance(target, list | tuple):
            assign(self, target=as_target(target))
        elif target:
            assign(self, target=tuple(map(as_target, target)))
        else:
            raise InputError("COptimal needs at least one target.")

    def _targets(self) -> Sequence[AbstractTarget]:
        return self.target if isinstance(self.target, tuple) else (self.target,)

    def _of_log_life(self) -> bool:
        return all(isinstance(target, LogQuantile | LogMeanLife) for target in self._targets())

    def _prepared(self, model: AbstractModel, params: Values, free: Parameters) -> Array:
        """Return the gradient of each target in the free parameters, as the rows of a matrix."""

        def gradient(target: AbstractTarget) -> Array:
            value, slopes = jax.value_and_grad(partial(with_trend, target, model))(dict(params))
            return jnp.where(jnp.isfinite(value), free.flatten(slopes), jnp.nan)

        return map_alike(gradient, self._targets())

    def _loss(self, information: Semidefinite, plan: Plan, case: Case) -> Array:
        # A singular plan is still usable if the target is estimable under it.
        return _log_variance(*information.inverse_form(case.prepared))

    def _label(self, model: AbstractModel) -> str:
        first, *others = self._targets()
        if others:
            return f"mean n * variance of {len(others) + 1} targets"
        return f"n * variance of {first._label(model)}"


@pytree
class DOptimal(AbstractCriterion):
    """The determinant of one unit's information, maximised."""

    def _loss(self, information: Semidefinite, plan: Plan, case: Case) -> Array:
        return -information.log_determinant() / len(information.matrix)

    def _value(self, loss: Array, parameters: int) -> Array:
        return jnp.exp(-parameters * loss)

    def _loss_of_value(self, value: Array, parameters: int) -> Array:
        return -jnp.log(value) / parameters

    def _average(self, losses: Array, weights: Array) -> Array:
        return jnp.sum(weights * losses)

    def _label(self, model: AbstractModel) -> str:
        return "determinant of the information"


@pytree
class AOptimal(AbstractCriterion):
    """The trace of the inverse of one unit's information, minimised."""

    def _loss(self, information: Semidefinite, plan: Plan, case: Case) -> Array:
        variances = jnp.diagonal(information.inverse())
        return _log_variance(jnp.sum(variances), jnp.all(variances > 0))

    def _label(self, model: AbstractModel) -> str:
        return "trace of the inverse information"


@pytree
class FunctionCriterion(AbstractCriterion):
    """The user's function of the information, or of `(model, params, plan)`. It may be negative."""

    function: UserFunction
    of_matrix: bool = static()

    _logarithmic: ClassVar[bool] = False

    @property
    def _reads_information(self) -> bool:
        return self.of_matrix

    def _loss(self, information: Semidefinite, plan: Plan, case: Case) -> Array:
        model, params, _ = case
        given = (information.matrix,) if self.of_matrix else (model, params, labelled(model, plan))
        value = self.function(*given)
        if jnp.size(value) != 1:
            raise InputError(f"A criterion must return one number, not {jnp.shape(value)}.")
        value = jnp.asarray(value, jnp.float64).reshape(())
        usable = jnp.isfinite(value)
        if self.of_matrix:
            # The inverse of a singular matrix is rounding noise of either sign, not a low loss.
            usable &= information.log_determinant() > -jnp.inf
        return jnp.where(usable, value, jnp.inf)

    def _value(self, loss: Array, parameters: int) -> Array:
        return loss

    def _loss_of_value(self, value: Array, parameters: int) -> Array:
        return value

    def _average(self, losses: Array, weights: Array) -> Array:
        return jnp.sum(weights * losses)

    def _label(self, model: AbstractModel) -> str:
        return name_of(self.function, "criterion")


Criterion: TypeAlias = (
    AbstractCriterion
    | Callable[[Array], Number]
    | Callable[[AbstractModel, dict[str, Array], Plan], Number]
)
Variance: TypeAlias = COptimal | Target | Sequence[Target]
"""The target or targets whose variance is wanted, or their C criterion."""


def takes_one_or_three(item: object) -> TypeGuard[Callable[..., Any]]:
    """Return whether it is a function of one argument or of `(model, params, plan)`."""
    return callable(item) and not isinstance(item, type) and argument_count(item) in (1, 3)


def as_criterion(criterion: Criterion) -> AbstractCriterion:
    if isinstance(criterion, AbstractCriterion):
        return criterion
    if isinstance(criterion, AbstractTarget):
        raise InputError("That is a target, not a criterion: write aj.COptimal(target).")
    if not takes_one_or_three(criterion):
        raise InputError(
            "A criterion is COptimal(target), DOptimal(), AOptimal(), or a function to minimise, "
            "either of (information) or of (model, params, plan)."
        )
    return FunctionCriterion(UserFunction(criterion), argument_count(criterion) == 1)


def variance_criterion(target: Variance) -> COptimal:
    """Return the C criterion for a target, or the criterion itself if one is given."""
    return target if isinstance(target, COptimal) else COptimal(target)

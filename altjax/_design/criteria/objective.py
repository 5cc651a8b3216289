"""The design objective: models, planning values, a criterion and any earlier information."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.parameters import Parameters, Values
from altjax._core.precision import floats, namespace, require_x64, scalar
from altjax._core.pytree import pytree, replace, same, static
from altjax._core.status import Check, InputError, Status, finite, first_status
from altjax._core.types import Fixed, Number, Numbers, Params, PyTree
from altjax._design.criteria.builtin import (
    AbstractCriterion,
    Case,
    COptimal,
    Criterion,
    as_criterion,
)
from altjax._design.criteria.information import plan_information
from altjax._design.criteria.uncertainty import AbstractUncertainty, WorstCase
from altjax._experiment.plan import Plan
from altjax._inference.fitting.fit import Fit, require_fit
from altjax._models.base import AbstractModel, require_model
from altjax._models.integration.failure_nodes import ACCURATE, ADAPTIVE, Accuracy
from altjax._models.relations.units import review_together
from altjax._numerics.linalg import factorised
from altjax._observations.base import Information
from altjax._observations.plan_checks import plan_checks, plan_start_checks

# The search's rule cannot be trusted if the fixed rule for values has an error above this.
# benchmarks/rough_information.py tests it.
_ROUGH = 1e-3


class Losses(NamedTuple):
    """How good a plan is.

    Attributes:
        values: The loss under each draw.
        tie_breakers: Minus the log determinant of each draw's information, if that was asked for.
        rough: Whether the information needed much refinement.
    """

    values: Array
    status: Array
    tie_breakers: Array
    rough: Array


LossFunction = Callable[[Plan, Accuracy], Losses]

T = TypeVar("T")


@pytree
class DesignObjective:
    """A criterion, with the models and the planning values at which it is evaluated.

    `draws[i]` holds vectors of planning values for `models[i]`, or scalars if `weights` is None.
    `earlier` is the information of tests already run, divided by the number of new units. If it is
    `adaptive`, that rule of quadrature takes the place of all others.
    """

    models: tuple[AbstractModel, ...]
    draws: tuple[Values, ...]
    weights: Any
    criterion: AbstractCriterion
    earlier: Any
    fixed: tuple[str, ...] = static()
    worst_case: bool = static()
    adaptive: bool = static(default=False)

    @property
    def model(self) -> AbstractModel:
        return self.models[0]

    @property
    def parameters(self) -> int:
        return self.model._parameters.without(self.fixed).size

    @property
    def draw_count(self) -> int:
        return 1 if self.weights is None else len(self.weights)

    def centre(self) -> Values:
        """Return the planning values of the first model, or the mean of its draws."""
        if self.weights is None:
            return self.draws[0]
        return {name: values.mean(axis=0) for name, values in self.draws[0].items()}

    def by_model(self, function: Callable[..., T], *more: Sequence[PyTree]) -> list[T]:
        """Return for each model the results of `function(model, params)`, stacked by draw.

        Each of `more` is such a result, and gives the function a further argument.
        """
        if self.weights is None:
            rest = jax.tree.map(lambda value: value[0], [results[0] for results in more])
            result = function(self.model, self.draws[0], *rest)
            return [jax.tree.map(lambda value: value[None], result)]
        each = jax.vmap(function, (None, 0, *[0] * len(more)))
        return [each(*given) for given in zip(self.models, self.draws, *more, strict=True)]

    def over_draws(self, function: Callable[..., T], *more: Sequence[PyTree]) -> T:
        """Return the results of `function(model, params)`, stacked over all models' draws."""
        return jax.tree.map(
            lambda *values: jnp.concatenate(values), *self.by_model(function, *more)
        )

    def local(self, model: AbstractModel, params: Values) -> "DesignObjective":
        """Return the objective for one model at one set of planning values."""
        return replace(self, models=(model,), draws=(params,), weights=None, worst_case=False)

    def information(
        self, model: AbstractModel, params: Values, plan: Plan, accuracy: Accuracy = ACCURATE
    ) -> Information:
        """Return the information about the free parameters per new unit, with earlier tests'."""
        whole = plan_information(model, params, plan, ADAPTIVE if self.adaptive else accuracy)
        matrix = whole.matrix if self.earlier is None else whole.matrix + self.earlier
        total, free = whole._replace(matrix=matrix), ~model._parameters.mask(self.fixed)
        return total.about(np.flatnonzero(free)) if self.fixed else total

    def information_and_slopes(
        self, model: AbstractModel, params: Values, plan: Plan
    ) -> tuple[Array, Array]:
        """Return that information and, for the C criterion, the gradients of its targets."""
        assert isinstance(self.criterion, COptimal)
        return self.information(model, params, plan)[0], self.prepared(model, params)

    def prepared(self, model: AbstractModel, params: Values) -> PyTree:
        return self.criterion._prepared(model, params, model._parameters.without(self.fixed))

    def loss_function(self, *, log_determinants: bool = False) -> LossFunction:
        prepared = self.by_model(self.prepared)

        def losses(plan: Plan, accuracy: Accuracy) -> Losses:
            def loss(model: AbstractModel, params: Values, prepared: PyTree) -> Losses:
                information = self.information(model, params, plan, accuracy)
                factors = factorised(matrix := information.matrix)
                value = self.criterion._loss(factors, plan, Case(model, params, prepared))
                tie_breaker = -factors.log_determinant() if log_determinants else jnp.zeros(())
                # A search must not end where rounding decides whether its plan can be assessed.
                clear = jnp.array(True) if accuracy is ACCURATE else factors.rank_is_clear()
                status = first_status(
                    (information.irregular > 0, Status.NOT_REGULAR),
                    (jnp.isnan(value + jnp.sum(matrix)), Status.INVALID_INPUT),
                    (information.is_inaccurate, Status.INACCURATE),
                    (~jnp.isfinite(value) | ~clear, Status.NOT_IDENTIFIABLE),
                )
                value = jnp.where(status == Status.SUCCESS, value, jnp.nan)
                rough = information.exceeds(information.unrefined_error, _ROUGH)
                return Losses(value, status, tie_breaker, rough)

            each = self.over_draws(loss, prepared)
            return each._replace(status=jnp.max(each.status), rough=jnp.any(each.rough))

        return losses

    def average(self, losses: Array) -> Array:
        if self.weights is None:
            return losses[0]
        return self.criterion._average(losses, self.weights / jnp.sum(self.weights))

    def value(self, loss: Array) -> Array:
        """Return the criterion's value at a loss.

        For a worst case, `loss` is the greatest gap to a draw's best loss.
        """
        return jnp.exp(-loss) if self.worst_case else self.criterion._value(loss, self.parameters)

    def review(self, template: Any) -> None:
        for model in self.models:
            review_together(model, template._levels())

    def checks(self, plan: Plan, *, typical: bool = False) -> Iterator[Check]:
        """Yield what must hold at a plan. A merely `typical` one need not be valid."""
        messages: list[str | Callable[[int], str]] = []

        def of_draw(model: AbstractModel, params: Values) -> list[Array]:
            if typical:
                checks = [
                    *model._parameters.checks(params),
                    *plan_start_checks(model, params, plan),
                ]
            else:
                checks = [*plan_checks(model, params, plan)]
            for target in self.criterion._targets():
                checks += target._checks(model, params)
            messages[:] = [message for _, message in checks]
            return [jnp.all(ok) for ok, _ in checks]

        if self.weights is not None:
            usable = (self.weights >= 0) & finite(self.weights) & (self.weights.sum() > 0)
            yield usable, "weights must be finite, not negative, and not all zero."
        if self.earlier is not None:
            yield finite(self.earlier), "previous must be finite, and n positive."
        for model, draws in zip(self.models, self.draws, strict=True):
            alone = replace(self, models=(model,), draws=(draws,))
            yield from zip(alone.over_draws(of_draw), list(messages), strict=True)

    def label(self) -> str:
        label = self.criterion._label(self.model)
        if self.weights is None:
            return label
        kind = "least efficiency" if self.worst_case else "average"
        return f"{kind} over {len(self.weights)} draws of the {label}"


Models: TypeAlias = AbstractModel | Sequence[AbstractModel]
"""A model, or rival models."""

PlanningValues: TypeAlias = Params | AbstractUncertainty
Previous: TypeAlias = Fit | Numbers | None
"""The fit, or the total information matrix, of a test already run."""


def make_objective(
    model: Any,
    params: PlanningValues,
    criterion: Criterion,
    fixed: Fixed = (),
    previous: Previous = None,
    n: Number | None = None,
    adaptive: bool = False,
) -> DesignObjective:
    """Check the form of the user's arguments, and return their objective."""
    require_x64()
    rivals = isinstance(model, list | tuple) and len(model) > 0
    models = tuple(model) if rivals else (model,)
    criterion = as_criterion(criterion)
    options = {"fixed": fixed or None, "previous": previous, "n": n}
    if not criterion._reads_information and (
        given := [k for k, v in options.items() if v is not None]
    ):
        raise InputError(
            f"{given[0]}= cannot reach a criterion of (model, params, plan). Pass it to "
            "aj.evaluate within your criterion, or write the criterion as a function of the "
            "information."
        )
    for each in models:
        require_model(each)
        each._parameters.require_size()
        for target in criterion._targets():
            target._review(each)
    weights = None
    if isinstance(params, AbstractUncertainty):
        draws = params._for(models, rivals)
        count = sum(len(next(iter(each.values()))) for each in draws)
        weights = getattr(params, "weights", None)
        weights = np.ones(count) if weights is None else weights
        if weights.shape != (count,):
            raise InputError(f"There are {weights.size} weights for {count} draws.")
    elif rivals:
        raise InputError("Rival models need aj.Average or aj.WorstCase in place of params.")
    elif _holds_samples(params, model._parameters):
        raise InputError(
            "params holds many values of a parameter. For samples from a prior or a posterior pass "
            "aj.Average(samples), with a dict of arrays; for a plan at each value, use aj.sweep."
        )
    else:
        if isinstance(fixed, Mapping) and isinstance(params, Mapping):
            params = {**params, **fixed}
        draws = (model._parameters.read(params),)

    known = [
        each._parameters.known(values_of_model, fixed)
        for each, values_of_model in zip(models, draws, strict=True)
    ]
    if weights is not None:
        draws = tuple(
            {
                k: namespace(held).broadcast_to(held[k], values.shape) if k in held else values
                for k, values in values_of_model.items()
            }
            for values_of_model, held in zip(draws, known, strict=True)
        )
    names = (*known[0], *(previous._fixed if isinstance(previous, Fit) else ()))
    if not all(each._parameters.without(names) for each in models):
        raise InputError("Every parameter is fixed: there is nothing left to plan for.")
    if previous is None and n is not None:
        raise InputError("n= goes with previous=. Otherwise the best shares do not depend on n.")
    earlier = None if previous is None else _earlier(models, previous, n)
    worst_case = isinstance(params, WorstCase)
    return DesignObjective(
        models, draws, weights, criterion, earlier, names, worst_case, bool(adaptive)
    )


def _holds_samples(params: object, parameters: Parameters) -> bool:
    """Return whether `params` is a list of dicts, a data frame, or a dict of sample arrays."""
    if isinstance(params, list | tuple):
        return any(isinstance(draw, Mapping) for draw in params)
    if not isinstance(params, Mapping):
        return hasattr(params, "columns")
    values = {k: floats(params[k], k) for k in parameters if k in params}
    return any(
        value.ndim > len(parameters[name].shape) and value.size > 1
        for name, value in values.items()
    )


def _earlier(models: tuple[AbstractModel, ...], previous: Previous, n: Number | None) -> Array:
    """Return the information of a previous test, divided by the number of new units."""
    parameters = models[0]._parameters
    if n is None:
        raise InputError("previous= needs n=, the number of units still to be tested.")
    if len(models) > 1:
        raise InputError("previous= holds information about one model, not about rivals.")
    if isinstance(previous, Fit):
        require_fit(previous)
        if not same(previous.model, models[0]):
            raise InputError(
                f"The previous fit is of another model: {previous.model}. Fit this one."
            )
        previous = factorised(jnp.asarray(previous.covariance)).inverse()
    matrix, n = floats(previous, "previous"), scalar(n, "n")
    if matrix.shape != (parameters.size, parameters.size):
        raise InputError(
            f"previous must be a fit, or the information matrix of {parameters.listed()}."
        )
    return matrix / jnp.where(n > 0, n, jnp.nan)

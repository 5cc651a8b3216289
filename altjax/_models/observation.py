"""Kinds of observation: all that fitting, information and simulation ask of a model."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

from jax import Array

from altjax._experiment.censoring import AbstractCensoring, Cuts
from altjax._experiment.rows import AbstractData
from altjax._experiment.segments import Segments
from altjax._models.failure_nodes import Accuracy
from altjax._models.law import AbstractLaw
from altjax._models.parameters import Values
from altjax._runtime.status import Check, Status


class Start(NamedTuple):
    """How to begin a fit.

    Attributes:
        candidates: Rows of the free parameters, positive ones as logs. A single one is trusted.
        slopes: At such a point, the gradient for each row of the data of a number in which a change
            of one is large. They set the coordinates of the search.
        unitless: The last parameters, in which a change of one is large already.
        hopeless: Whether the data are known to have no finite estimate.
    """

    candidates: Array
    slopes: Callable[[Array], Array]
    unitless: tuple[str, ...] = ()
    hopeless: Any = False


class AbstractObservation(abc.ABC):
    """Four methods must be written. The rest only make refusals more exact."""

    data_type: ClassVar[type[AbstractData]]

    @abc.abstractmethod
    def log_likelihoods(self, model: AbstractLaw, params: Values, data: Any) -> Array:
        """Of one unit in each row."""

    @abc.abstractmethod
    def information(
        self,
        model: AbstractLaw,
        params: Values,
        profile: Segments,
        scheme: AbstractCensoring,
        accuracy: Accuracy,
    ) -> tuple[Array, Array]:
        """The expected information of one unit, and whether it exists."""

    @abc.abstractmethod
    def sample(
        self, key: Array, model: AbstractLaw, params: Values, stress: Any, group: Array, cuts: Cuts
    ) -> Any:
        """Data with a row for each entry of `group`."""

    @abc.abstractmethod
    def start(self, model: AbstractLaw, data: Any, known: Values, fixed: Values) -> Start:
        """`known` holds the fixed values, and those from which the user wants to start."""

    def mean_hessian(
        self, model: AbstractLaw, params: Values, profile: Segments, scheme: AbstractCensoring
    ) -> Array | None:
        """The information by its definition, if `information` takes another route."""
        return None

    def data_checks(self, model: AbstractLaw, params: Values, data: Any) -> Iterator[Check]:
        """What the model demands of each row."""
        yield from ()

    def verdict(self, model: AbstractLaw, params: Values, data: Any, status: Array) -> Array:
        """The status of a fit whose search ended at `params`, with `status`."""
        return status

    def explain(self, model: AbstractLaw, data: Any, known: Values, status: Status) -> str:
        """Why a fit to valid, concrete data failed."""
        return status.message

    def doubt(self, model: AbstractLaw, params: Values, data: Any) -> str | None:
        """Why a concrete fit's log-likelihood compares with no other, if so."""
        return None

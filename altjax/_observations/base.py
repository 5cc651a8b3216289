"""Kinds of observation: all that fitting, information and simulation ask of a model."""

import abc
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, Literal, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.parameters import Values
from altjax._core.status import Check, InputError, Status
from altjax._core.types import AnyArray
from altjax._experiment.censoring.schemes import AbstractCensoring, Cuts
from altjax._experiment.data.rows import AbstractData
from altjax._experiment.plan import Plan
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.segments import Segments, Stress
from altjax._models.integration.failure_nodes import Accuracy
from altjax._models.law import AbstractLaw
from altjax._numerics.adaptive import ACCEPTED_ERROR
from altjax._numerics.linalg.semidefinite import diagonal
from altjax._numerics.solvers.local_minima import WalkLimits
from altjax._numerics.solvers.reparametrisation import Reparametrisation

Law = TypeVar("Law", bound=AbstractLaw)
Data = TypeVar("Data", bound=AbstractData)


class Start(NamedTuple):
    """How to begin a fit.

    Attributes:
        candidates: Rows of the free parameters, positive ones as logs.
        slopes: A function of such a point. For each row of the data it returns the gradient of a
            predictor, such as the log scale, in which a change of one is large. The gradients
            precondition the search.
        unitless: The last parameters, in which a change of one is large already.
        multimodal: The parameters along which the likelihood may have several local maxima.
        depth: A fall in log-likelihood beyond which no other maximum is sought; 0 if the
            likelihood is unimodal.
        has_no_estimate: Whether the data are known to have no finite estimate.
        reparametrisation: Coordinates in which the ridges of the likelihood run straighter.
        reach: The limits of the search for another maximum.
        reliable: Whether the model is a regression, whose one candidate lies near the maximum.
    """

    candidates: Array
    slopes: Callable[[Array], Array]
    unitless: tuple[str, ...] = ()
    multimodal: tuple[str, ...] = ()
    depth: Array | float = math.inf
    has_no_estimate: Array | bool = False
    reparametrisation: Reparametrisation | None = None
    reach: WalkLimits = WalkLimits()
    reliable: bool = False


class Fault(NamedTuple):
    """The free parameters at fault in a failed fit. At least one of the two sets is empty.

    Attributes:
        tied: Those of which the data fix only a combination.
        running: Those that diverge as the likelihood rises, with the sign of their direction.
    """

    status: Status
    tied: tuple[str, ...]
    running: dict[str, float]

    def hold(self, preferred: Sequence[str] = ()) -> str:
        """Return the advice to fix one unidentified parameter."""
        blamed = [*self.tied, *self.running]
        name = ([name for name in blamed if name in preferred] or blamed)[-1]
        return f"hold {name} with fixed={{{name!r}: ...}}"


class Solution(NamedTuple):
    """A fit that succeeded. Only a `thorough` diagnosis may compile anything."""

    params: Values
    fixed: tuple[str, ...]
    thorough: bool


class Assignment(NamedTuple):
    """How the units of a simulated test are treated.

    Attributes:
        stress: The stress, in any form that data have.
        group: The index of each unit's group.
        cuts: Each group's censoring scheme, with the units that it cuts.
        profiles: Each group's profile.
    """

    stress: Stress
    group: Array
    cuts: Cuts
    profiles: Sequence[AbstractProfile]


class Information(NamedTuple):
    """Expected information. Every field can be averaged over groups of units.

    Attributes:
        matrix: The information of one unit.
        irregular: Positive if it does not exist.
        error: An estimate of the error in each diagonal entry, or a plain zero for a closed form.
        unrefined_error: The same for the fixed rule, before any refinement.
    """

    matrix: Array
    irregular: Array | float = 0.0
    error: AnyArray = 0.0
    unrefined_error: AnyArray = 0.0

    @classmethod
    def of(
        cls,
        matrix: Array,
        irregular: Array | bool = False,
        error: Array | float = 0.0,
        unrefined_error: Array | float = 0.0,
    ) -> "Information":
        """Return it from a flag and from relative errors."""
        if not isinstance(error, float):
            sizes = abs(diagonal(jax.lax.stop_gradient(matrix)))
            error, unrefined_error = error * sizes, unrefined_error * sizes
        return cls(matrix, irregular * 1.0, error, unrefined_error)

    def in_full(self) -> "Information":
        """Return it with an error for each parameter, even if it is a closed form."""
        zeros = np.zeros(len(self.matrix))
        return self._replace(error=self.error + zeros, unrefined_error=self.unrefined_error + zeros)

    def about(self, kept: np.ndarray) -> "Information":
        """Return the part for the parameters at these indices."""
        matrix, irregular, *errors = self
        parts = (error[kept] if np.ndim(error) else error for error in errors)
        return Information(matrix[np.ix_(kept, kept)], irregular, *parts)

    @property
    def is_inaccurate(self) -> AnyArray:
        """Whether its error is so large that it must be refused."""
        return self.exceeds(self.error, ACCEPTED_ERROR)

    def exceeds(self, error: AnyArray, tolerance: float) -> AnyArray:
        """Return whether one of its errors is above a relative tolerance, for any parameter."""
        if not np.ndim(error):
            return np.False_
        return jnp.any(error > tolerance * abs(diagonal(self.matrix)))


InformationMethod: TypeAlias = Literal["hessian", "hazard"]


class AbstractObservation(abc.ABC, Generic[Law, Data]):
    """A way to observe a model. Four methods must be written; the rest make refusals more exact."""

    data_type: type[Data]

    @abc.abstractmethod
    def log_likelihoods(self, model: Law, params: Values, data: Data) -> Array:
        """Return a term for each independent cluster of rows: see `AbstractData._cluster_sums`."""

    @abc.abstractmethod
    def information(
        self,
        model: Law,
        params: Values,
        profile: Segments,
        scheme: AbstractCensoring,
        accuracy: Accuracy,
        method: InformationMethod,
    ) -> Information:
        """Return the expected information per unit."""

    @abc.abstractmethod
    def sample(
        self, key: Array, model: Law, params: Values, units: Assignment, *, smooth: bool = False
    ) -> tuple[Data, Array | float]:
        """Return data with equally many consecutive rows for each unit, and a log probability.

        A `smooth` sample moves smoothly with its inputs. The probability is then that of the
        discrete choices which it holds fixed, whose score completes the derivative of a mean.
        """

    @abc.abstractmethod
    def start(self, model: Law, data: Data, known: Values, fixed: Values) -> Start:
        """Return how to begin a fit. `known` holds the fixed values and the user's start."""

    def resample(
        self, key: Array, model: Law, params: Values, units: Data, group: Array, cuts: Cuts
    ) -> Data:
        """Return a new sample of the test that gave these data, for the bootstrap."""
        raise InputError(f"{self.data_type.__name__} has no simulated bounds.")

    def is_biased(self, model: Law, plan: Plan) -> bool:
        """Return whether differentiating a plain sample gives a biased derivative of its mean."""
        return False

    def least_gap(self, model: Law) -> float:
        """Return the least gap between a scheme's free times, as a share of the latest."""
        return 0.0

    def scheme_checks(self, model: Law, scheme: AbstractCensoring) -> Iterator[Check]:
        """Yield what it demands of a plan's censoring. A scheme of the wrong kind raises."""
        yield from ()

    def data_checks(self, model: Law, params: Values, data: Data) -> Iterator[Check]:
        """Yield what the model demands of each row."""
        yield from ()

    def fit_status(self, model: Law, params: Values, data: Data, status: Array) -> Array:
        """Return the status of a fit whose search ended at `params`, with `status`."""
        return status

    def diagnose(self, model: Law, data: Data, outcome: Fault | Solution) -> list[str]:
        """Return why a concrete fit failed, if the data show that, or else its warnings."""
        return []

"""Maximum-likelihood fits, and what can be asked of one."""

import functools
from collections.abc import Callable, Iterator, Mapping
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._compile import is_transformed, running
from altjax._core import limits
from altjax._core.parameters import entry_names
from altjax._core.precision import floats, require_x64, whole_number
from altjax._core.pytree import pytree, same, static
from altjax._core.status import (
    InputError,
    fail,
    has_failed,
    is_traced,
    warn,
)
from altjax._core.tables import Outcome, Table, cell
from altjax._core.types import Number, Numbers, Params
from altjax._experiment.data.degradation import DegradationData
from altjax._experiment.data.life import LifeData
from altjax._experiment.free import by_stress
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.builtin import Uses
from altjax._inference.bounds.estimates import Estimate, Intervals
from altjax._inference.bounds.intervals import Method, Sides, few_failures_note
from altjax._inference.bounds.mean_path import mean_path, review_path
from altjax._inference.bounds.profile_likelihood import near
from altjax._inference.bounds.quantities import AbstractQuantity, Parameter, Scale, as_quantity
from altjax._inference.bounds.questions import Options, Question, answer, question
from altjax._inference.bounds.stress_for_life import stress_question
from altjax._inference.checks.residuals import residuals
from altjax._inference.fitting.diagnosis import explain
from altjax._inference.fitting.life_questions import LifeQuestions
from altjax._inference.fitting.likelihood import review
from altjax._inference.fitting.maximise import Maximum, maximise
from altjax._inference.fitting.own_models import CUT_SHORT
from altjax._models.base import AbstractModel
from altjax._models.degradation import Degradation
from altjax._models.targets import Target
from altjax._numerics.solvers.local_minima import MINIMA_KEPT
from altjax._observations.base import Solution
from altjax._observations.kinds import observation_of
from altjax._observations.readings.diagnosis import misfit

# A local maximum whose log-likelihood is within this of the best lies inside 99% bounds.
_NEARLY_AS_HIGH = 3.3
# It is reported if it is further from the estimate than this many standard errors.
_DISTANT = 1.5


def fit(
    model: AbstractModel,
    data: LifeData | DegradationData,
    start: Params | None = None,
    fixed: Params | None = None,
    *,
    throw: bool = True,
) -> "Fit":
    """Fit a model by maximum likelihood.

    Args:
        model: A `Model`, a `CustomModel`, or a `Competing` or `Degradation` model.
        data: What the test showed.
        start: Values of some or all parameters to start from; rarely needed. `fixed` overrides it.
        fixed: Values of parameters that are known, and not to be estimated.
        throw: Whether a failed concrete call raises. If not, see the result's `status`.
    """
    require_x64()
    review(model, data)
    model._parameters.require_size()
    start = model._parameters.read({} if start is None else start, "start", complete=False)
    fixed = model._parameters.read({} if fixed is None else fixed, "fixed", complete=False)
    with running("searching for the maximum of the likelihood"):
        result = Fit(model, data, maximise(model, data._padded(), start, fixed), tuple(fixed))
        failed = has_failed(result._status)  # This waits for the result.
    if failed:
        if throw:
            fail(result._status, result.message)
    elif not is_traced((result._status, data)):
        for warning in result._warnings(thorough=False):
            warn(warning)
    return result


@pytree
class Fit(LifeQuestions, Outcome):
    """A fitted model, with the `model` and the `data` that it came from.

    Every method that gives bounds takes these options:

    - `level=0.95`: the confidence level.
    - `method="wald"`: on the log scale for lives and positive parameters. Also `"wald-symmetric"`
      (value plus or minus z standard errors), `"likelihood"`, and the simulated
      `"calibrated"`, `"bootstrap"` and `"percentile"`.
    - `sides="two"`: or `"lower"` or `"upper"` for a one-sided bound.
    - `key=` and `replications=2000`: for the simulated methods.
    - `throw=True`: as in `fit`.

    A `stress` may be a level, an array of levels, a dict of either, or a profile; a model without
    a relation needs none. With `age=` a question is of a unit that has lasted so long, and its
    times count from then. With `cause=` it is of one of `Competing` causes, as if it acted alone.
    """

    model: AbstractModel
    data: Any
    _maximum: Maximum
    _fixed: tuple[str, ...] = static()

    @property
    def _status(self) -> Array:
        return self._maximum.status

    @property
    def params(self) -> dict[str, Array]:
        """The estimates, by name."""
        return {name: self._maximum.params[name] for name in self.model.parameter_names}

    @property
    def stderr(self) -> dict[str, Array]:
        """Standard errors from the observed information; zero for a fixed parameter."""
        return {name: self._maximum.stderr[name] for name in self.model.parameter_names}

    @property
    def covariance(self) -> Array:
        """The inverse of the observed information, in the order of `model.parameter_names`."""
        return self._maximum.covariance

    @property
    def log_likelihood(self) -> Array:
        """At the maximum, with the density of time, not of log time."""
        return self._maximum.log_likelihood

    @property
    def aic(self) -> Array:
        """Akaike's criterion: lower is better."""
        return 2 * self._estimated - 2 * self.log_likelihood

    @property
    def bic(self) -> Array:
        """The Bayesian criterion, with n the number of units, failed or not: lower is better."""
        return jnp.log(self.data._weights().sum(-1)) * self._estimated - 2 * self.log_likelihood

    @property
    def _estimated(self) -> int:
        return self.model._parameters.without(self._fixed).size

    @property
    def message(self) -> str:
        """What the status of a single result means, and what to do about it."""
        if self.converged:
            return super().message
        explanation = explain(self.model, self.data, self._maximum, self._fixed)
        return " ".join([explanation, *self._effort_warnings()])

    def intervals(
        self,
        level: Number = 0.95,
        method: Method = "wald",
        *,
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Intervals:
        """Return bounds on every parameter."""
        size, shapes = self.model._parameters.size, self.model._parameters.shapes
        asked = Question(self.model._label(), Parameter(np.arange(size)), (size,), {})
        options = Options(level, method, sides, key, replications, throw)
        return Intervals(self._answer(asked, options), tuple(shapes.items()))

    def estimate(
        self,
        function: Target,
        *,
        scale: Scale | None = None,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """Estimate a built-in target, or a JAX function of `(model, params)` or of `params`.

        `scale="log"` suits a positive quantity, and `"logit"` a probability: Wald and bootstrap
        bounds are then built on that scale, and stay within its range.
        """
        quantity = as_quantity(function, scale)
        quantity.targets[0]._review(self.model)
        name = "Estimate" if is_traced(quantity) else quantity.targets[0]._label(self.model)
        options = Options(level, method, sides, key, replications, throw)
        return self._answer(question(self.model, name, lambda _: quantity), options)

    def mean_path(
        self,
        time: Numbers,
        stress: Uses | None = None,
        *,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """Estimate a process's mean rise from the baseline, or a path's median reading."""
        review_path(self.model, floats(time, "time"))
        options = Options(level, method, sides, key, replications, throw)
        return self._ask("Mean path", mean_path, options, None, time=time, stress=stress)

    def stress_for_life(
        self,
        time: Numbers,
        p: Numbers = 0.5,
        others: Mapping[str, Number | str] | None = None,
        *,
        level: Number = 0.95,
        method: Method = "wald",
        sides: Sides = "two",
        key: Array | None = None,
        replications: int = 2000,
        throw: bool = True,
    ) -> Estimate:
        """The constant stress at which the fraction `p` fails by `time`, such as a thermal index.

        With several stresses, `others` gives all but the one that is sought. Where life falls and
        rises again with stress, the answer lies on the branch that holds most of the data.
        """
        options = Options(level, method, sides, key, replications, throw)
        return self._answer(stress_question(self.model, self.data, time, p, others), options)

    def draws(self, key: Array, count: int) -> dict[str, Array]:
        """Draw parameters from their large-sample distribution, for `Average` or `WorstCase`."""
        self._require_single()
        numbers = (count := whole_number(count, "count")) * self.model._parameters.size
        limits.enforce(8 * numbers, limits.RESULT_BYTES, "bytes of draws", "Draw fewer.")
        normal = jax.random.normal(key, (count, self._estimated))
        draws = jax.vmap(near(self.model, self._maximum, self._fixed))(normal)
        return {name: draws[name] for name in self.model.parameter_names}

    def residuals(self) -> Table:
        """Return each row's Cox-Snell residual: the fitted cumulative hazard at its time.

        If the model is right these are a censored unit exponential sample. `standardized` is the
        same on the distribution's own scale, such as (log time - mu) / sigma.

        For readings it has the `fitted` path, and the `standardized` residual as a normal score.
        """
        self._require_single()
        return residuals(self.model, self.params, self.data)

    def _require_single(self) -> None:
        if self._batch_shape():
            raise InputError("This needs one fit, not a batch of them.")
        if has_failed(self._status):
            fail(self._status, f"The fit failed. {self.message}")

    def _ask(
        self,
        name: str,
        make: Callable[..., AbstractQuantity],
        options: Options,
        cause: str | None,
        **arguments: Uses | None,
    ) -> Estimate:
        cause = None if cause is None else str(cause)
        name = f"{name}: {self.model._alone(cause)._label()}"
        arguments["stress"] = self._stated(arguments["stress"])
        return self._answer(question(self.model, name, make, cause, **arguments), options)

    def _stated(self, stress: Uses | None) -> Uses | None:
        """Return the stress that a query refers to, which by default is the data's only level.

        A model without a relation refuses any other level.
        """
        takes = self.model._takes_stress
        if takes or (stress is None) == (takes is False) or is_traced((stress, self.data.stress)):
            return stress
        level = self.data._only_level()
        if takes is False and not isinstance(stress, AbstractProfile):
            asked = by_stress(floats, stress, "stress")
            if not same(jax.tree.map(np.unique, asked), level):
                raise InputError(
                    f"The model has no relation, so it knows life only at the data's own stress, "
                    f"{cell(level)}. Leave the stress out, or fit a model with a relation."
                )
        return level if stress is None else stress

    def _answer(self, asked: Question, options: Options) -> Estimate:
        estimate = answer(self.model, self._maximum, self._fixed, self.data, asked, options)
        if not is_transformed():
            for warning in self._misfit:
                warn(warning)
        return estimate

    @functools.cached_property
    def _misfit(self) -> list[str]:
        """How readings contradict the fit. That costs as much as a fit, so it waits for a query."""
        if not isinstance(self.model, Degradation) or self._batch_shape() or not self.converged:
            return []
        return misfit(self.model, self.data, Solution(self.params, self._fixed, thorough=True))

    def _summary(self) -> dict[str, Any]:
        return {**self.params, "stderr": self.stderr, "log_likelihood": self.log_likelihood}

    def _warnings(self, *, thorough: bool) -> list[str]:
        solution = Solution(self._maximum.params, self._fixed, thorough)
        warnings = observation_of(self.model).diagnose(self.model, self.data, solution)
        return warnings + self._effort_warnings()

    def _effort_warnings(self) -> list[str]:
        record = self._maximum.search_record
        return [CUT_SHORT] if record is not None and record.cut_short else []

    def _rivals(self) -> Iterator[str]:
        """Yield a warning for each other local maximum that is nearly as high, and distant."""
        maximum, free = self._maximum, self.model._parameters.without(self._fixed)
        centre = np.asarray(free.to_working(maximum.params))
        for rival, gap in zip(maximum.rivals[: MINIMA_KEPT - 1], maximum.rival_gaps, strict=False):
            if (
                gap < _NEARLY_AS_HIGH
                and np.linalg.norm(np.linalg.solve(maximum.root, rival - centre)) > _DISTANT
            ):
                with np.errstate(over="ignore"):
                    where = cell(free.from_working(rival))
                yield (
                    f"A distant rival, at {where}, is nearly as high: its log-likelihood is only "
                    f'{gap:.3g} lower. Wald bounds ignore it; method="likelihood" spans both.'
                    if gap >= 0
                    else f"The likelihood is higher, and still rising, near {where}. It has no "
                    "peak there, so this is the highest true peak."
                )

    def _table(self) -> Table:
        # Wald bounds by hand: printing a fit should not wait for a compiler.
        parameters = self.model._parameters
        stderr, slopes = parameters.flatten(self.stderr), parameters.slopes(self.params)
        half_width = NormalDist().inv_cdf(0.975) * stderr / np.where(stderr == 0, 1.0, slopes)
        columns: dict[str, Any] = {"parameter": entry_names(parameters.shapes)}
        columns |= {"value": parameters.flatten(self.params), "stderr": stderr}
        for side, sign in ("lower", -1), ("upper", 1):
            working = parameters.to_working(self.params) + sign * half_width
            with np.errstate(over="ignore"):
                columns[side] = parameters.flatten(parameters.from_working(working))
        notes = [
            f"{self.data._described()}; log-likelihood "
            f"{self.log_likelihood:.6f}. 95% two-sided Wald bounds."
        ]
        notes += [f"Held fixed: {', '.join(self._fixed)}."] if self._fixed else []
        notes += few_failures_note(self.data._events(), self.data._noun, "wald")
        notes += [f"Warning: {text}" for text in (*self._rivals(), *self._warnings(thorough=True))]
        return Table(f"Fit: {self.model._label()}", columns, notes)


def require_fit(result: object) -> None:
    """Refuse anything but one fit that succeeded."""
    if not isinstance(result, Fit):
        raise InputError(f"Expected the result of aj.fit, not {type(result).__name__}.")
    result._require_single()

"""Model checks: candidates side by side, and likelihood-ratio tests of a model's assumptions."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from altjax._core.parameters import Values
from altjax._core.pytree import pytree, replace, static
from altjax._core.status import InputError, NoAnswerError, SolveError
from altjax._core.tables import Table, Tabular
from altjax._experiment.data.degradation import DegradationData
from altjax._experiment.data.life import LifeData
from altjax._experiment.data.rows import distinct_rows, require_data
from altjax._experiment.profiles.builtin import Step
from altjax._experiment.profiles.segments import ROUNDING, Stress
from altjax._inference.checks.nonparametric import constant_levels
from altjax._inference.fitting.fit import Fit, fit, require_fit
from altjax._models.base import AbstractModel, require_model
from altjax._models.model import Model
from altjax._models.relations.base import Relation
from altjax._models.relations.several_stresses import Categorical
from altjax._observations.kinds import observation_of
from altjax._observations.lifetimes.likelihood import density_warning


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Table):
    """Candidate models, best first by AIC. `fits` holds, by name, those that could be fitted."""

    fits: Mapping[str, Fit] = dataclasses.field(default_factory=dict)


def compare_models(
    models: Sequence[AbstractModel] | Mapping[str, AbstractModel], data: LifeData | DegradationData
) -> Comparison:
    """Fit each model of a list, or of a dict by name. One that fails is shown with its cause.

    A model may leave out one of several stresses that another has, to show whether it matters.
    """
    if not isinstance(models, Iterable):
        raise InputError(f"models must be a list or a dict, not {type(models).__name__}.")
    models = models if isinstance(models, Mapping) else list(models)
    for model in models.values() if isinstance(models, Mapping) else models:
        require_model(model)
        require_data(data, observation_of(model).data_type)
    if not isinstance(models, Mapping):
        labels = [model._label() for model in models]
        models = {
            label if labels.count(label) == 1 else f"{label} [{position}]": model
            for position, (label, model) in enumerate(zip(labels, models, strict=True))
        }
    fits, problems = {}, {}
    known = {stress for model in models.values() for stress in model._stresses}
    for name, model in models.items():
        try:
            result = fit(model, _without(data, known - {*(model._stresses or known)}))
            if isinstance(data, LifeData) and (
                warning := density_warning(model, result.params, result.data)
            ):
                raise InputError(warning)
            fits[name] = result
        except Exception as problem:  # a user's own model may raise anything
            problems[name] = problem
    fits = dict(sorted(fits.items(), key=lambda pair: float(pair[1].aic)))
    least = min((float(result.aic) for result in fits.values()), default=np.nan)
    rows: list[dict[str, Any]] = [
        {"model": str(name), "parameters": result._estimated}
        | {key: float(getattr(result, key)) for key in ("log_likelihood", "aic", "bic")}
        | {"delta_aic": float(result.aic) - least, "status": "SUCCESS"}
        for name, result in fits.items()
    ]
    rows += [{"model": str(name), "status": "FAILED"} for name in problems]
    notes = [f"{name}: {problem}" for name, problem in problems.items()]
    # The best of several poor models is still poor.
    for name, best in [*fits.items()][:1]:
        notes += [f"Warning: {name}: {text}" for text in best._warnings(thorough=True)]
    return Comparison("Models, best first", Table.from_rows("", rows).columns, notes, fits)


def _without(data: LifeData | DegradationData, stresses: set[str]) -> LifeData | DegradationData:
    """Return the data without the named stresses."""

    def rest(node: object) -> object:
        return {k: node[k] for k in node if k not in stresses} if isinstance(node, dict) else node

    kept = jax.tree.map(rest, data.stress, is_leaf=lambda node: isinstance(node, dict))
    return replace(data, stress=kept) if stresses else data


@pytree
class RatioTest(Tabular):
    """A likelihood-ratio test. A small `p_value` speaks against the model."""

    statistic: float
    degrees_of_freedom: int
    p_value: float
    _title: str = static()
    _notes: tuple[str, ...] = static()

    def _table(self) -> Table:
        verdict = "Rejected" if self.p_value < 0.05 else "Not rejected"
        return Table.from_rows(self._title, [self._summary()], [f"{verdict} at 5%.", *self._notes])


def common_shape_test(result: Fit) -> RatioTest:
    """Test that all constant stress levels share one shape, each with a scale of its own."""
    model = _with_one_shape(result)
    shapes = model.distribution._parameters
    if not shapes:
        raise InputError(f"{model.distribution} has no shape to test: fit a Weibull life.")
    levels = _Levels(result, {})
    if len(levels.fits) < 2:
        raise NoAnswerError("A common shape needs two levels that can each be fitted alone.")
    separate = sum(float(alone.log_likelihood) for alone in levels.fits)
    gain = separate - levels.with_common_shape({})
    freedom = (len(levels.fits) - 1) * shapes.size
    return _ratio_test(f"A common shape: {model._label()}", gain, freedom, levels.notes)


def relation_test(result: Fit) -> RatioTest:
    """Test the relation against a free scale at each level, for constant or step stress."""
    model = _with_one_shape(result)
    title = f"The relation's fit: {model._label()}"
    fixed = model._parameters.known(result.params, result._fixed)
    shapes = {name: result.params[name] for name in model.distribution.parameter_names}
    known = {name: value for name, value in shapes.items() if name in fixed}
    estimated = model._relation._parameters.without(fixed).size
    profiles = result.data._profiles()
    if len(profiles) == 1 and isinstance(profiles[0], Step):
        free = _with_free_steps(result, profiles[0], shapes, known, estimated)
        gain = float(free.log_likelihood - result.log_likelihood)
        return _ratio_test(title, gain, free._estimated - result._estimated, [])
    levels = _Levels(result, shapes)
    _require_spare_levels(len(levels.fits), estimated)
    if np.sum((result.data._weights() * result.data.failed)[levels.rows]) < 2 * len(levels.fits):
        raise NoAnswerError(
            "With under two failures a level, free scales fit almost perfectly and the test means "
            "nothing. Compare with a wider relation, such as Quadratic, by compare_models."
        )
    tied = fit(model, result.data._take(levels.rows), start=result.params, fixed=fixed)
    gain = levels.with_common_shape(known) - float(tied.log_likelihood)
    return _ratio_test(title, gain, len(levels.fits) - estimated, levels.notes)


def _assembled(result: Fit) -> Model:
    require_fit(result)
    if not isinstance(result.model, Model):
        raise InputError(
            "This needs a Model, whose shape and relation are separate parts. For any "
            "other, write the wider model too and use compare_models."
        )
    return result.model


def _with_one_shape(result: Fit) -> Model:
    if (model := _assembled(result)).varying:
        raise InputError(
            "This test is of a model with one shape. Compare it with this one by compare_models."
        )
    return model


def _require_spare_levels(levels: int, estimated: int) -> None:
    if levels <= estimated:
        raise NoAnswerError(
            f"A relation with {estimated} parameters fits {levels} levels exactly. "
            f"The test needs failures at {estimated + 1} levels or more."
        )


def _ratio_test(title: str, gain: float, freedom: int, notes: Sequence[str]) -> RatioTest:
    from scipy.special import chdtrc

    statistic = max(2 * gain, 0.0)
    return RatioTest(statistic, freedom, float(chdtrc(freedom, statistic)), title, tuple(notes))


def fits_by_level(
    result: Fit, shapes: Values | None = None
) -> list[tuple[Stress, np.ndarray, Fit]]:
    """Return each constant level that has units, its rows, and their fit, which may have failed."""
    if (levels := constant_levels(result.data)) is None:
        raise InputError(
            "This needs units at constant stress levels. Under changing stress, look at the "
            "residuals, or use compare_models."
        )
    model, fits = Model(_assembled(result).distribution), []
    for level, rows in levels:
        if np.any((data := result.data._take(rows))._weights()):
            alone = replace(data, stress=np.zeros(len(data)), group=None, censoring=None)
            fits.append((level, rows, fit(model, alone, fixed=shapes, throw=False)))
    return fits


class _Levels:
    """Each constant level fitted alone. Any without an estimate is left out, and named."""

    def __init__(self, result: Fit, shapes: Values) -> None:
        by_level = fits_by_level(result, shapes)
        self.data, self.distribution = result.data, _assembled(result).distribution
        self.shapes = {name: result.params[name] for name in self.distribution.parameter_names}
        self.fits = [alone for *_, alone in by_level if alone.converged]
        members = [rows for _, rows, alone in by_level if alone.converged]
        self.rows = np.any([np.zeros(len(self.data), bool), *members], axis=0)
        self.level_of_row = np.argmax([*members, ~self.rows], axis=0)
        skipped = [
            result.model._format(level) for level, _, alone in by_level if not alone.converged
        ]
        self.notes = (
            [f"Left out, with no finite estimate alone: {'; '.join(skipped)}."] if skipped else []
        )

    def with_common_shape(self, known: Values) -> float:
        """Return the greatest log-likelihood with one shape and a free scale at each level."""
        first, *others = np.log([float(alone.params["scale"]) for alone in self.fits])
        model, data, start = self.fits[0].model, self.fits[0].data, dict(self.shapes)
        if others:
            factor = {"level": Categorical(range(len(self.fits)))}
            model = Model(self.distribution, factor)
            levels = {"level": self.level_of_row[self.rows].astype(float)}
            data = replace(self.data._take(self.rows), stress=levels, group=None, censoring=None)
            start |= dict(zip(model.parameter_names, [first, *(others - first)], strict=False))
        joint = fit(model, data, start=start, fixed=known, throw=False)
        if not joint.converged:
            raise SolveError("The fit with one shape and free scales did not converge.")
        return float(joint.log_likelihood)


_LEVEL_SCALES = "log scale of each level"


def _scale_of_step(params: Values, step: Array) -> Array:
    return params[_LEVEL_SCALES][step.astype(int)]


def _with_free_steps(
    result: Fit, profile: Step, shapes: Values, known: Values, estimated: int
) -> Fit:
    """Fit the model again with a free scale for each distinct level of a step profile."""
    model, data, steps = _assembled(result), result.data, profile._segments()
    last = np.max(np.where(data.failed, data.upper, data.time))
    used = np.diff(np.minimum(steps.starts, last), append=last) > ROUNDING * steps.starts
    first, index = distinct_rows(
        jax.tree.map(lambda levels: np.asarray(levels)[used], steps.levels)
    )
    _require_spare_levels(len(first), estimated)
    scales = jax.vmap(model._relation._log_scale, (None, 0))(result.params, steps.levels)
    start = {_LEVEL_SCALES: scales[used][first], **shapes}
    relation = Relation(_scale_of_step, {_LEVEL_SCALES: first.shape})
    wider = Model(model.distribution, relation, model.exposure)
    numbered = replace(data, stress=Step(index, np.asarray(steps.starts)[used][1:]))
    free = fit(wider, numbered, start=start, fixed=known, throw=False)
    if not free.converged:
        raise NoAnswerError(
            "A free scale for each step has no finite estimate: each needs failures."
        )
    return free

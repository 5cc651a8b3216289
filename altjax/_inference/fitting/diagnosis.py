"""Why a fit failed, in words. It runs only after a failure, on concrete data."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from altjax._compile import compiled
from altjax._core.parameters import Values
from altjax._core.status import Status, first_problem, is_traced
from altjax._core.tables import cell, listed
from altjax._experiment.data.rows import AbstractData
from altjax._inference.fitting.likelihood import input_checks
from altjax._inference.fitting.maximise import Maximum
from altjax._models.base import AbstractModel
from altjax._models.capabilities import Can
from altjax._models.law import has_reliable_start
from altjax._observations.base import Fault
from altjax._observations.kinds import observation_of

# The thresholds below are empirical, and affect only the message. A shape parameter whose working
# value moved further than this means that the spread has collapsed.
_COLLAPSED_SHAPE = 6
# A parameter is named as diverging if it moved by this share of the largest move.
_DIVERGING_SHARE = 0.3
# Singular values of the scores below this share of the largest count as zero.
_RANK_TOLERANCE = 1e-11
# A parameter is tied if its component in the null space is larger than this.
_LEAST_LOADING = 1e-4


def explain(
    model: AbstractModel, data: AbstractData, maximum: Maximum, fixed: Sequence[str]
) -> str:
    """Return the message that says why a fit failed, and what to do about it."""
    status, search_record = Status(int(maximum.status)), maximum.search_record
    if search_record is None or is_traced((model, data, search_record)):
        return status.message
    if status == Status.INVALID_INPUT:
        problem = first_problem(input_checks(model, search_record.given, data))
        return problem or "The data are impossible at the fixed values."
    free, ended = model._parameters.without(fixed), np.asarray(search_record.points[1])
    with np.errstate(over="ignore"):
        place = f" The search ended at {cell(free.from_working(ended))}."
    place *= bool(np.isfinite(ended).all())
    if status in (Status.NOT_REGULAR, Status.INVALID_MODEL):
        return status.message + place * (status == Status.NOT_REGULAR)

    names, used = free.owners(), np.asarray(data._cluster_weights()) > 0
    held = model._parameters.known(search_record.given, fixed)
    terms, scores = jax.device_get(_rows_along(model, data._batched(), held, search_record.points))
    broken = used[None, :] & ~(np.isfinite(terms) & np.isfinite(scores).all(axis=2))
    # Only a search that was still ascending can have been stopped by what lies a step beyond it.
    stopped = broken[1] if broken[1].any() or status != Status.NOT_CONVERGED else broken[2]
    if Can.VALID not in model._shortcuts.can and np.isfinite(ended).all() and stopped.any():
        row = data._first_row(int(np.argmax(stopped)))
        return (
            f"Your formula, or its derivative, overflows or is undefined in row {row + 1} (index "
            f"{row}), at time {data.time[row]:g}. Write it in logs, with log1p, expm1 or "
            "log_ndtr, list under positive= what must stay above zero, or give start=."
        )

    # Of an array, the entry that went furthest stands for the whole.
    moves = dict.fromkeys(names, 0.0)
    for name, move in zip(names, np.nan_to_num(search_record.moves), strict=True):
        moves[name] = max(moves[name], move, key=abs)
    furthest = max(map(abs, moves.values()))
    ties = [_tied(scores[at][used]) for at in (0, 1) if not broken[at].any()]
    # With few distinct rows any parameters seem tied, even if the cause is a collapsing spread.
    shrunk = len(np.unique(scores[0][used], axis=0)) <= len(names) and any(
        abs(moves.get(name, 0)) > _COLLAPSED_SHAPE for name in model._shortcuts.shape_parameters
    )
    tied = (
        tuple(dict.fromkeys(names[i] for i in ties[0])) if ties and all(ties) and not shrunk else ()
    )
    running = {}
    if not tied and status != Status.NOT_CONVERGED:
        running = {
            k: np.sign(move) for k, move in moves.items() if abs(move) > _DIVERGING_SHARE * furthest
        }
    fault = Fault(status, tied, running)
    text = " ".join(observation_of(model).diagnose(model, data, fault)) or _general(model, fault)
    return text + place * (status == Status.NOT_CONVERGED)


@compiled
def _rows_along(
    model: AbstractModel, data: AbstractData, fixed: Values, points: Array
) -> tuple[Array, Array]:
    """Return each row's log-likelihood and its gradient, at each of the points."""

    def terms(working: Array) -> tuple[Array, Array]:
        log_likelihoods = observation_of(model).log_likelihoods(
            model, model._parameters.completed(fixed, working), data
        )
        return log_likelihoods, log_likelihoods

    return jax.lax.map(jax.jacfwd(terms, has_aux=True), points)[::-1]


def _tied(scores: np.ndarray) -> list[int]:
    """Return the parameters that take part in a change on which no row's likelihood depends."""
    sizes = np.abs(scores).max(axis=0)
    scaled = np.vstack([scores / np.where(sizes > 0, sizes, 1), np.zeros((len(sizes),) * 2)])
    _, singular_values, directions = np.linalg.svd(scaled, full_matrices=False)
    null_space = directions[singular_values <= _RANK_TOLERANCE * singular_values[0]]
    return np.flatnonzero(np.linalg.norm(null_space, axis=0) > _LEAST_LOADING).tolist()


def _general(model: AbstractModel, fault: Fault) -> str:
    """Return the message for a fault that the observation has no specific diagnosis for."""
    advice = (
        "" if has_reliable_start(model) else " If the automatic start is at fault, give start=."
    )
    if len(fault.tied) == 1 and model._parameters[fault.tied[0]].shape:
        return (
            f"The data do not determine every entry of {fault.tied[0]}. Give it fewer entries, or "
            f"test at the stresses on which the others act.{advice}"
        )
    if len(fault.tied) == 1:
        return f"The data say nothing of {fault.tied[0]}: {fault.hold()}.{advice}"
    if fault.tied:
        return (
            f"The data cannot tell {listed(fault.tied)} apart: only a combination of them is "
            f"known. Vary the test more, or {fault.hold()}.{advice}"
        )
    if not fault.running:
        return fault.status.message + advice
    divergences = [
        f"{name} {model._parameters[name].constraint.limits[bool(sign > 0)]}"
        for name, sign in fault.running.items()
    ]
    return (
        f"There is no finite estimate: the likelihood keeps rising as {listed(divergences)} "
        f"without end. Get more failures, at more stresses, or {fault.hold()}.{advice}"
    )

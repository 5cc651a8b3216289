"""Warnings that a stress may be in another unit than the model or the data have."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from altjax._core.labels import as_numbers, is_labels
from altjax._core.status import is_traced, warn
from altjax._experiment.profiles.segments import Stress
from altjax._models.law import AbstractLaw
from altjax._models.relations.one_stress import (
    COLDEST_LIKELY,
    KELVIN,
    AbstractThermal,
    is_converted_celsius,
)

# These limits are conventions, not fitted values. Each lies between what is asked of accelerated
# tests, whose use stress is milder by up to a few hundred times, and the nearest change of unit.
# A stress is doubted above this multiple of the largest tested: 5 percent, for fractions up to 1.
_FAR_ABOVE = 5.0
# It is doubted below these shares of the smallest and the largest tested, as kilovolts are.
_FAR_BELOW = 1 / 100, 1 / 500
# Tested values in this range may be percentages. A fraction is then doubted below this share of
# the smallest.
_PERCENTAGES, _BELOW_PERCENTAGES = (10.0, 100.0), 1 / 20
# A temperature is doubted this many kelvin above the hottest tested, if in another unit it would
# lie between -40 C and that.
_FAR_HOTTER, _COLDEST_USE = 75.0, 233.15


def _by_name(levels: Stress) -> dict[str | None, Stress]:
    return dict(levels) if isinstance(levels, Mapping) else {None: levels}


def _thermal(model: AbstractLaw, name: str | None) -> AbstractThermal | None:
    """Return the relation of a stress, if it is known to be a temperature."""
    term = model._term(name) if name in (model._stresses or [None]) else None
    return term if isinstance(term, AbstractThermal) else None


def concrete_values(stresses: Sequence[Stress]) -> dict[str | None, np.ndarray]:
    """Return all the concrete numbers of each stress, by its name or under None."""
    columns: dict[str | None, list[np.ndarray]] = {}
    for levels in stresses:
        for name, values in _by_name(as_numbers(levels)).items():
            leaves = [np.ravel(np.asarray(v)) for v in jax.tree.leaves(values) if not is_traced(v)]
            columns.setdefault(name, []).extend(leaves)
    return {name: np.concatenate([*arrays, []]) for name, arrays in columns.items()}


def review_form(model: AbstractLaw, levels: Stress) -> None:
    """Refuse stresses of the wrong form, but do not judge their temperatures alone."""
    hidden = {
        name: np.nan
        if _thermal(model, name) and values is not None and not is_labels(values)
        else values
        for name, values in _by_name(levels).items()
    }
    model._review(hidden if isinstance(levels, Mapping) else hidden[None])


def review_together(model: AbstractLaw, stresses: Sequence[Stress]) -> None:
    """Review the levels of several groups. One hot oven among cooler ones is no sign of kelvin."""
    for levels in stresses:
        review_form(model, levels)
    for name in model._stresses or [None]:
        term = _thermal(model, name)
        if term and len(degrees := concrete_values(stresses).get(name, ())):
            term._review(degrees)


def warn_of_unit(
    model: AbstractLaw, name: str | None, asked: np.ndarray, tested: np.ndarray
) -> None:
    """Warn if the values that are asked of one stress seem to be in another unit than the data.

    An infinite value stands for a ramp without a limit.
    """
    endless, asked, tested = np.isinf(asked).any(), *(x[np.isfinite(x)] for x in (asked, tested))
    if not len(asked):
        return
    value, term = asked[np.argmax(np.abs(asked))], _thermal(model, name)
    if term and (not len(tested) or _is_odd_alone(term, asked, tested)):
        term._review(asked)
    elif len(tested) and (
        unit := _other_scale(term, value, tested) if term else _other_size(value, tested, endless)
    ):
        warn(
            f"The {name or 'stress'} {value:g} is far outside the tested range, {tested.min():g} "
            f"to {tested.max():g}. Is it {unit}? Give it in the unit of the data."
        )


def _is_odd_alone(term: AbstractThermal, asked: np.ndarray, tested: np.ndarray) -> bool:
    """Return whether the relation itself doubts these temperatures, and the data do not help."""
    if KELVIN[term.unit](asked.min()) < COLDEST_LIKELY <= KELVIN[term.unit](tested.min()):
        return True
    unseen = asked.max() > tested.max() or (asked % 1).any()
    converted = is_converted_celsius(asked) and not is_converted_celsius(tested)
    return term.unit == "C" and converted and bool(unseen)


def _other_scale(term: AbstractThermal, value: float, tested: np.ndarray) -> str | None:
    """Return the units, if any, in which a temperature far above those tested would be ordinary."""
    hottest = KELVIN[term.unit](tested.max()) + _FAR_HOTTER
    units = [unit for unit, kelvin in KELVIN.items() if _COLDEST_USE <= kelvin(value) <= hottest]
    if not units or KELVIN[term.unit](value) <= hottest:
        return None
    return "in " + " or ".join(units).replace("K", "kelvin")


def _other_size(value: float, tested: np.ndarray, rising: bool) -> str | None:
    """Return the kind of unit, if any, that would explain a value far from those tested.

    The largest value stands for an array or a profile, which may well begin near 0.
    """
    if value == 0 or not len(sizes := np.abs(tested[tested != 0])):
        return None
    size, least, most = abs(value), sizes.min(), sizes.max()
    if size > _FAR_ABOVE * most:
        return "a percentage" if most <= 1 and size <= 100 else "in a smaller unit"
    if rising:
        return None
    if size < min(_FAR_BELOW[0] * least, _FAR_BELOW[1] * most):
        return "in a larger unit"
    percentages = _PERCENTAGES[0] <= least and most <= _PERCENTAGES[1]
    if percentages and 0 < value < min(1, _BELOW_PERCENTAGES * least):
        return "a fraction, where the data have percentages"
    # A user's relation does not say that its stress is a temperature, but the digits may.
    if is_converted_celsius(tested) and size < COLDEST_LIKELY:
        return "in C, where the data are in kelvin"
    if is_converted_celsius(np.asarray(value)) and most + _FAR_HOTTER < value:
        return "in kelvin"
    return None

"""The contract of a life-stress relation, and the user's relation."""

import abc
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from altjax._compile import UserFunction
from altjax._core.labels import as_numbers, is_labels
from altjax._core.parameters import Parameterised, Values
from altjax._core.pytree import assign, pytree, static
from altjax._core.status import Check, InputError, is_traced
from altjax._core.tables import cell
from altjax._core.types import ParameterNames, Params, Shape
from altjax._experiment.profiles.segments import Moment, Stress
from altjax._models.capabilities import Can
from altjax._models.user_parts import Declared, one_number, user_function
from altjax._numerics.solvers.branch_roots import root_on_branch
from altjax._numerics.special.elementary import value_and_slope


class AbstractRelation(Parameterised, abc.ABC):
    """The log scale of life at a stress. It needs only `_parameters` and `_log_scale`."""

    _offset: ClassVar[str] = "intercept"
    """The parameter that scales life at every stress alike."""

    _quantity: ClassVar[str] = "stress"

    @property
    def _can(self) -> Can:
        return Can.NOTHING

    @abc.abstractmethod
    def _log_scale(self, params: Values, stress: Stress) -> Array:
        """Return the log scale at one stress. It is not finite outside the relation's domain."""

    def _local(self, params: Values, stress: Stress) -> Values:
        """Return the parameters that the distribution has at this stress."""
        return params

    def _transformed(self, stress: Stress) -> Array:
        """Return the stress on the relation's scale, such as 1 / (k * kelvin)."""
        return stress

    @property
    def _has_own_scale(self) -> bool:
        """Whether `_transformed` is more than the stress itself."""
        return False

    def _position(self, stress: Array, near: Array) -> Array:
        """Return `_transformed`, with the sign that makes it rise with the stress at `near`."""
        return self._orientation(near) * self._transformed(stress)

    def _orientation(self, near: Array) -> Array:
        return jnp.where(value_and_slope(self._transformed, near)[1] < 0, -1.0, 1.0)

    def _stress_at(self, position: Array, near: Array, step: Array) -> Array:
        """Return the inverse of `_position`; past either end of its range, the end of the domain.

        A search for it starts at `near`, with a first `step`.
        """
        if not self._has_own_scale:
            return position
        return root_on_branch(lambda stress: self._position(stress, near), position, near, step)[0]

    def _is_off(self, stress: Stress) -> Array | bool:
        """Return whether nothing ages at this stress. The log scale is then `OFF`, or near it."""
        return False

    def _unit_label(self) -> str:
        return ""

    def _exposure(self, params: Values, moment: Moment) -> Array:
        """Return the integral of 1 / scale up to the moment."""
        return moment.integrate(lambda stress: jnp.exp(-self._log_scale(params, stress)))

    def _review(self, levels: Stress) -> None:
        """Refuse stresses of the wrong form, and warn of unlikely values."""
        if isinstance(levels, Mapping):
            raise InputError(
                f"The stresses are named ({', '.join(levels)}), but the model has one relation. "
                "Give it a dict of relations, or give plain levels."
            )

    def _checks(self) -> Iterator[Check]:
        yield from ()

    def _domain(self) -> str:
        """Return the clause of an error message that says which stresses are allowed."""
        return f"{type(self).__name__} must give a finite log scale at every stress"

    def _label(self) -> str:
        return type(self).__name__

    def _format(self, stress: Stress) -> str:
        """Return a concrete stress as text."""
        return cell(stress)


def refuse_labels(levels: Stress, reader: str) -> None:
    """Refuse concrete text, unless it spells a number."""
    for values in jax.tree.leaves(levels, is_leaf=is_labels):
        if is_labels(values) and not is_traced(values) and (label := values.first_word()):
            raise InputError(
                f"The stress {label!r} is text, but {reader} needs a number. For a factor such as "
                "a supplier, put aj.Categorical(labels) in the dict of relations."
            )


@pytree
class Relation(Declared, AbstractRelation):
    """Your own relation, to combine with any distribution.

    Args:
        log_scale: A JAX function of `(params, stress)`. The stress may be a dict.
        parameters: The names of its parameters, or a dict of their shapes by name.
        positive: Those of them that must stay above zero.
        start: Values from which fits start, if the automatic ones fail.
    """

    _log_scale_of: UserFunction
    parameters: tuple[str, ...] = static()
    positive: tuple[str, ...] = static()
    start: Values | None
    _shapes: tuple[Shape, ...] | None = static(default=None)

    def __init__(
        self,
        log_scale: Callable[[dict[str, Array], Stress], Array],
        parameters: ParameterNames,
        positive: Sequence[str] = (),
        start: Params | None = None,
    ) -> None:
        assign(self, _log_scale_of=user_function(self, log_scale))
        self._declare(parameters, positive, start)

    @property
    def log_scale(self) -> Callable[[dict[str, Array], Stress], Array]:
        """The function that was given."""
        return self._log_scale_of.function

    def _log_scale(self, params: Values, stress: Stress) -> Array:
        return self._log_scale_of.through(one_number, params, as_numbers(stress))

    def _review(self, levels: Stress) -> None:
        """Any form of stress may suit the user's function."""
        refuse_labels(levels, "your relation")

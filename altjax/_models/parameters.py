"""Parameter dicts: their names, their checks, and the unbounded coordinates that solvers use."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from altjax._runtime.precision import floats, namespace, scalar
from altjax._runtime.status import Check, InputError, finite

Values: TypeAlias = Mapping[str, Any]
"""Parameters by name, as float64 arrays."""


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The `names`, in the order of every vector and matrix, and any `guesses` of the user's."""

    names: tuple[str, ...] = ()
    positive: tuple[str, ...] = ()
    guesses: Values = dataclasses.field(default_factory=dict)

    def __add__(self, other: "Parameters") -> "Parameters":
        guesses = {**self.guesses, **other.guesses}
        return Parameters(self.names + other.names, self.positive + other.positive, guesses)

    def free(self, fixed: Any) -> list[str]:
        return [name for name in self.names if name not in fixed]

    def neutral(self) -> dict[str, Any]:
        """One for each positive parameter and zero for the rest, unless there is a guess."""
        plain = {name: jnp.float64(name in self.positive) for name in self.names}
        return plain | dict(self.guesses)

    def require(self, names: Iterable[str], what: str, *, complete: bool = False) -> None:
        names = list(names)
        unknown = [f"has no parameter {name!r}" for name in names if name not in self.names]
        missing = [f"needs {name!r}" for name in self.free(names) if complete]
        if unknown or missing:
            raise InputError(
                f"In {what}: the model {' and '.join(unknown + missing)}. "
                f"Its parameters are {', '.join(self.names)}."
            )

    def read(
        self, params: Any, what: str = "params", *, complete: bool = True, many: bool = False
    ) -> dict[str, Any]:
        """The user's dict as float64, in the model's order. `many` admits arrays of values."""
        if not isinstance(params, Mapping):
            raise InputError(
                f"{what} must be a dict of {', '.join(self.names)}, not {type(params).__name__}."
            )
        self.require(params, what, complete=complete)
        convert = floats if many else scalar
        return {name: convert(params[name], name) for name in self.names if name in params}

    def known(self, params: Values, fixed: Any) -> dict[str, Any]:
        """The parameters that `fixed` names. A dict of them gives its own values."""
        if isinstance(fixed, Mapping):
            return self.read(fixed, "fixed", complete=False)
        names = [fixed] if isinstance(fixed, str) else list(fixed or ())
        self.require(names, "fixed")
        return {name: params[name] for name in names}

    def checks(self, params: Values) -> Iterator[Check]:
        for name, value in params.items():
            if name in self.positive:
                yield (value > 0) & finite(value), f"{name} must be positive and finite."
            else:
                yield finite(value), f"{name} must be finite."

    def to_working(self, params: Values, names: Sequence[str]) -> Array:
        """Some parameters as a vector, with logs of the positive ones."""
        xp = namespace(params)
        values = [xp.log(params[k]) if k in self.positive else params[k] for k in names]
        return xp.array(values, jnp.float64)

    def from_working(self, working: Array, names: Sequence[str]) -> dict[str, Array]:
        return {
            name: namespace(working).exp(working[i]) if name in self.positive else working[i]
            for i, name in enumerate(names)
        }


class Parameterised:
    """A model, or a part of one, that names parameters."""

    @property
    def _parameters(self) -> Parameters:
        return Parameters()

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters, in the order of every vector and matrix."""
        return self._parameters.names

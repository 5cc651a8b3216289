"""Parameter dicts: their names, their checks, and the unbounded coordinates that solvers use."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from altjax._runtime.precision import floats, scalar
from altjax._runtime.status import Check, InputError, finite

Params = Mapping[str, Any]


class Parameterised:
    """A part of a model that names parameters."""

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters, in the order of every vector and matrix."""
        return ()

    @property
    def _positive(self) -> tuple[str, ...]:
        return ()

    @property
    def _guesses(self) -> Params:
        """Values from which a fit should start, where the user has given any."""
        return {}

    def _neutral(self) -> dict[str, Any]:
        """One for each positive parameter and zero for the rest, unless there is a guess."""
        plain = {name: jnp.float64(name in self._positive) for name in self.parameter_names}
        return plain | dict(self._guesses)

    def _require_names(self, names: Iterable[str], what: str, *, complete: bool = False) -> None:
        names, known = list(names), self.parameter_names
        unknown = [f"has no parameter {name!r}" for name in names if name not in known]
        missing = [f"needs {name!r}" for name in known if complete and name not in names]
        if unknown or missing:
            raise InputError(
                f"In {what}: the model {' and '.join(unknown + missing)}. "
                f"Its parameters are {', '.join(known)}."
            )

    def _params(
        self, params: Any, what: str = "params", *, complete: bool = True, many: bool = False
    ) -> dict[str, Any]:
        """The user's dict as float64, in the model's order. `many` admits arrays of values."""
        if not isinstance(params, Mapping):
            raise InputError(
                f"{what} must be a dict of {', '.join(self.parameter_names)}, "
                f"not {type(params).__name__}."
            )
        self._require_names(params, what, complete=complete)
        convert = floats if many else scalar
        return {
            name: convert(params[name], name) for name in self.parameter_names if name in params
        }

    def _known(self, params: Params, fixed: Any) -> dict[str, Any]:
        """The parameters that `fixed` names. A dict of them gives its own values."""
        if isinstance(fixed, Mapping):
            return self._params(fixed, "fixed", complete=False)
        names = [fixed] if isinstance(fixed, str) else list(fixed or ())
        self._require_names(names, "fixed")
        return {name: params[name] for name in names}

    def _param_checks(self, params: Params) -> Iterator[Check]:
        for name, value in params.items():
            if name in self._positive:
                yield (value > 0) & finite(value), f"{name} must be positive and finite."
            else:
                yield finite(value), f"{name} must be finite."

    def _to_working(self, params: Params, names: Sequence[str]) -> Array:
        """Some parameters as a vector, with logs of the positive ones."""
        values = [jnp.log(params[k]) if k in self._positive else params[k] for k in names]
        return jnp.array(values, jnp.float64)

    def _from_working(self, working: Array, names: Sequence[str]) -> dict[str, Array]:
        return {
            name: jnp.exp(working[i]) if name in self._positive else working[i]
            for i, name in enumerate(names)
        }


class Declared(Parameterised):
    """A part whose parameters the user lists, in fields `parameters`, `positive` and `start`."""

    parameters: Any
    positive: Any
    start: Any

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters, in the order of every vector and matrix."""
        return self.parameters

    @property
    def _positive(self) -> tuple[str, ...]:
        return self.positive

    @property
    def _guesses(self) -> Params:
        return self.start or {}

    def _declare(self, function: Any) -> None:
        if not callable(function):
            raise InputError(f"{type(self).__name__} needs a function, not {function!r}.")
        for field in ("parameters", "positive"):
            names = getattr(self, field)
            vars(self)[field] = (names,) if isinstance(names, str) else tuple(names)
        if len(set(self.parameters)) < len(self.parameters):
            raise InputError(f"parameters lists a name twice: {', '.join(self.parameters)}.")
        self._require_names(self.positive, "positive")
        if self.start is not None:
            vars(self)["start"] = self._params(self.start, "start", complete=False)

    def _call(self, function: Any, params: Params, *args: Any) -> Array:
        """The user's function, held to its declared parameters and to one number."""
        try:
            value = jnp.asarray(function(dict(params), *args), jnp.float64)
        except KeyError as problem:
            raise InputError(
                f"The function asks for {problem}, which is neither a stress nor one of the "
                f"parameters {', '.join(params)}."
            ) from problem
        except TypeError as problem:
            raise InputError(
                f"The function failed: {str(problem).splitlines()[0]} Use jax.numpy for NumPy and "
                "SciPy, jnp.where for if, and profile.stress(time) for the stress."
            ) from problem
        if value.ndim:
            raise InputError(f"The function must return one number, not shape {value.shape}.")
        return value

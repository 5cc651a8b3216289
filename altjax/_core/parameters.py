"""The parameter space of a model: named arrays with constraints, which solvers see as one vector.

Solvers work on an unbounded *working* scale: the log of a positive parameter, and the logit of a
share. Vectors and matrices follow the order of the names, with each array flattened by rows.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core import limits
from altjax._core.precision import floats, namespace, scalar
from altjax._core.sharding import varying, varying_axes
from altjax._core.status import Check, InputError, finite
from altjax._core.types import Shape

T = TypeVar("T")

Values: TypeAlias = Mapping[str, Any]
"""Parameters by name, as float64 arrays of NumPy or JAX."""

_MOST_NAMES_LISTED = 20


class Constraint(NamedTuple):
    """The range of a parameter, and its elementwise map to and from the working scale.

    Attributes:
        slope: The derivative of `natural`, as a function of the natural value.
        origin: The natural value whose working value is zero.
        limits: How a message says that the parameter approaches either end of its range.
    """

    working: Callable[[Any], Any]
    natural: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    allows: Callable[[Any], Any]
    origin: float
    demand: str
    limits: tuple[str, str]


REAL = Constraint(
    working=lambda value: value,
    natural=lambda working: working,
    slope=lambda value: np.ones(np.shape(value)),
    allows=finite,
    origin=0.0,
    demand="finite",
    limits=("falls", "grows"),
)
POSITIVE = Constraint(
    working=lambda value: namespace(value).log(value),
    natural=lambda working: namespace(working).exp(working),
    slope=lambda value: value,
    allows=lambda value: (value > 0) & finite(value),
    origin=1.0,
    demand="positive and finite",
    limits=("shrinks to 0", "grows"),
)
SHARE = Constraint(
    # The offset keeps the logit of a share of exactly 1 finite.
    working=lambda value: (xp := namespace(value)).log(value) - xp.log1p(1e-16 - value),
    natural=lambda working: (xp := namespace(working)).exp(-xp.logaddexp(0.0, -working)),
    slope=lambda value: value * (1 - value),
    allows=lambda value: (value > 0) & (value <= 1),
    origin=0.5,
    demand="above 0, and at most 1",
    limits=("shrinks to 0", "nears 1"),
)


class Parameter(NamedTuple):
    """One named array. `start` is the user's value from which fits begin, if there is one."""

    constraint: Constraint = REAL
    shape: Shape = ()
    start: Any = None


class Parameters(dict[str, Parameter]):
    """Parameters by name, in the order of every vector and matrix."""

    @classmethod
    def scalars(cls, *names: str, constraint: Constraint = REAL) -> "Parameters":
        return cls(dict.fromkeys(names, Parameter(constraint)))

    def __add__(self, other: "Parameters") -> "Parameters":
        return Parameters(self | other)

    def subset(self, names: Collection[str]) -> "Parameters":
        return Parameters({name: entry for name, entry in self.items() if name in names})

    def without(self, names: Collection[str]) -> "Parameters":
        """Return the other parameters, such as those that are free when `names` are fixed."""
        return Parameters({name: entry for name, entry in self.items() if name not in names})

    def within(self, part: str) -> "Parameters":
        """Return them as the parameters of a named part, as in `part.slope`."""
        return Parameters({f"{part}.{name}": entry for name, entry in self.items()})

    def of_part(self, part: str, params: Values) -> dict[str, Any]:
        """Return the values that `params` holds under the part's name, by their short names."""
        return {name: params[f"{part}.{name}"] for name in self if f"{part}.{name}" in params}

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(map(math.prod, self.shapes.values()))

    @property
    def shapes(self) -> dict[str, Shape]:
        return {name: entry.shape for name, entry in self.items()}

    def owners(self) -> list[str]:
        """Return, for each entry of the vector, the name of its parameter."""
        return [name for name, entry in self.items() for _ in range(math.prod(entry.shape))]

    def mask(self, names: Collection[str]) -> np.ndarray:
        """Return which entries of the vector belong to these parameters."""
        return np.array([name in names for name in self.owners()], bool)

    def flatten(self, params: Values) -> Array:
        xp = namespace(params)
        if not any(entry.shape for entry in self.values()):
            return xp.array([params[name] for name in self], jnp.float64)
        return xp.concatenate([xp.ravel(params[name]) for name in self], dtype=jnp.float64)

    def to_working(self, params: Values) -> Array:
        return self.flatten({k: entry.constraint.working(params[k]) for k, entry in self.items()})

    def from_working(self, working: Any) -> dict[str, Array]:
        arrays = unflatten(self.shapes, working)
        return {name: entry.constraint.natural(arrays[name]) for name, entry in self.items()}

    def completed(self, fixed: Values, working: Any) -> dict[str, Array]:
        """Return the `fixed` values, and all the others from their working vector."""
        return {**fixed, **self.without(fixed).from_working(working)}

    def slopes(self, params: Values) -> Array:
        """Return the derivative of each entry with respect to its working value."""
        return self.flatten({k: entry.constraint.slope(params[k]) for k, entry in self.items()})

    def jacobian(
        self, function: Callable[[Values], T], params: Values, axis: int = -1
    ) -> tuple[T, T]:
        """Return a function's value, and its derivatives along a new axis, by forward mode."""
        point = {name: params[name] for name in self}

        def along(direction: Array | np.ndarray) -> tuple[T, T]:
            # Inside a `shard_map`, a tangent must vary along the same axes as its value.
            tangents = {
                name: varying(part, varying_axes(point[name]))
                for name, part in unflatten(self.shapes, direction).items()
            }
            return jax.jvp(function, (point,), (tangents,))

        return jax.vmap(along, out_axes=(None, axis))(np.eye(self.size))

    def neutral(self) -> dict[str, Any]:
        """Return the user's starting values, and otherwise those whose working values are zero."""
        return {
            name: np.full(shape, constraint.origin) if start is None else start
            for name, (constraint, shape, start) in self.items()
        }

    def checks(self, params: Values) -> Iterator[Check]:
        for name, value in params.items():
            constraint = self[name].constraint
            yield constraint.allows(value), f"{name} must be {constraint.demand}."

    def listed(self) -> str:
        return ", ".join([*self][:_MOST_NAMES_LISTED] + ["..."] * (len(self) > _MOST_NAMES_LISTED))

    def require(self, names: Collection[str], what: str, *, complete: bool = False) -> None:
        unknown = [f"has no parameter {name!r}" for name in names if name not in self]
        missing = [f"needs {name!r}" for name in self if complete and name not in names]
        if problems := (unknown + missing)[:_MOST_NAMES_LISTED]:
            raise InputError(
                f"In {what}: the model {' and '.join(problems)}. "
                f"Its parameters are {self.listed()}."
            )

    def require_size(self) -> None:
        """Refuse a space whose matrices would be too large to compute."""
        cure = "Use fewer knots or labels, or fit parts of the data apart."
        limits.enforce(self.size, limits.PARAMETERS, "parameters", cure)

    def read(
        self, params: object, what: str = "params", *, complete: bool = True, many: bool = False
    ) -> dict[str, Any]:
        """Return the user's dict as float64, in the model's order.

        In a dict that need not be `complete`, one number may stand for a whole array. With `many`,
        the caller checks the shapes.
        """
        if not isinstance(params, Mapping):
            raise InputError(
                f"{what} must be a dict of {self.listed()}, not {type(params).__name__}."
            )
        self.require(params, what, complete=complete)

        def converted(name: str, shape: Shape) -> Any:
            value = (floats if many or shape else scalar)(params[name], name)
            if many or value.shape == shape:
                return value
            if value.ndim or complete:
                raise InputError(f"In {what}: {name} must have shape {shape}, not {value.shape}.")
            return value + np.zeros(shape)

        return {k: converted(k, entry.shape) for k, entry in self.items() if k in params}

    def known(self, params: Values, fixed: Values | Iterable[str] | None) -> dict[str, Any]:
        """Return the parameters that `fixed` names. A dict of them gives its own values."""
        if isinstance(fixed, Mapping):
            return self.read(fixed, "fixed", complete=False)
        names = [fixed] if isinstance(fixed, str) else list(fixed or ())
        self.require(names, "fixed")
        return {name: params[name] for name in names}


def unflatten(shapes: Mapping[str, Shape], vector: Any) -> dict[str, Any]:
    """Split the last axis of an array into named arrays of these shapes."""
    if len(shapes) > limits.UNROLLED and not any(shapes.values()) and isinstance(vector, Array):
        return dict(zip(shapes, jnp.unstack(vector, axis=-1), strict=True))
    starts = itertools.accumulate(map(math.prod, shapes.values()), initial=0)
    return {
        name: vector[..., start : start + math.prod(shape)].reshape(*vector.shape[:-1], *shape)
        if shape
        else vector[..., start]
        for (name, shape), start in zip(shapes.items(), starts, strict=False)
    }


def entry_names(shapes: Mapping[str, Shape]) -> list[str]:
    """Return a name for each entry of the vector, such as `w[3]`."""
    return [
        f"{name}[{', '.join(map(str, index))}]" if index else name
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


class Parameterised:
    """A model, or a part of one, that names parameters."""

    @property
    def _parameters(self) -> Parameters:
        return Parameters()

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters, in the order of every vector and matrix. An array is flattened there."""
        return tuple(self._parameters)

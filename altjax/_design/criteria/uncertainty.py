"""Planning values that are not known well: draws to average over, or to guard against."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from altjax._core import limits
from altjax._core.parameters import Values
from altjax._core.precision import floats
from altjax._core.pytree import assign, pytree
from altjax._core.status import InputError, is_traced
from altjax._core.types import Numbers, PyTree
from altjax._models.base import AbstractModel

Draws: TypeAlias = Mapping[str, Numbers] | Sequence["Draws"]


class AbstractUncertainty:
    draws: Any

    def __init__(self, draws: Draws) -> None:
        if not isinstance(draws, Mapping | list | tuple) or not draws:
            raise InputError("draws must be a dict of arrays, or a list of dicts of parameters.")
        assign(self, draws=_as_floats(draws))

    def _for(self, models: tuple[AbstractModel, ...], rivals: bool) -> tuple[Values, ...]:
        """Return each model's draws as a dict of equally long vectors."""
        if not rivals:
            return (_vectors(models[0], self.draws),)
        if isinstance(self.draws, Mapping) or len(self.draws) != len(models):
            raise InputError(f"{len(models)} rival models need a list with the draws of each.")
        return tuple(map(_vectors, models, self.draws))


@pytree
class Average(AbstractUncertainty):
    """In place of `params`: the criterion's mean over draws, a Bayesian plan.

    Variances are averaged as they are and determinants by their logs. Constraints hold on average.

    Args:
        draws: A dict of arrays (one number stands for all draws), or a list of dicts. With a list
            of rival models in place of `model`, a list with the draws of each.
        weights: One for each draw, through all the models in order; equal if left out.
    """

    draws: Any
    weights: Any

    def __init__(self, draws: Draws, weights: Numbers | None = None) -> None:
        super().__init__(draws)
        assign(self, weights=None if weights is None else floats(weights, "weights"))


@pytree
class WorstCase(AbstractUncertainty):
    """In place of `params`: the least efficiency over draws, maximised, a minimax plan.

    Efficiency is against each draw's own best plan in the same template. Constraints hold under
    every draw. `draws` is as for `Average`.
    """

    draws: Any

    def __init__(self, draws: Draws) -> None:
        super().__init__(draws)


def _as_floats(draws: object) -> PyTree:
    if isinstance(draws, Mapping):
        return {name: floats(values, name) for name, values in draws.items()}
    if not isinstance(draws, list | tuple):
        raise InputError(f"Each draw must be a dict of parameters, not {type(draws).__name__}.")
    return tuple(map(_as_floats, draws))


def _vectors(model: AbstractModel, draws: PyTree) -> Values:
    xp = jnp if is_traced(draws) else np
    if not isinstance(draws, Mapping):
        parts = [_vectors(model, draw) for draw in draws]
        return jax.tree.map(lambda *vectors: xp.concatenate(vectors), *parts)
    draws = model._parameters.read(draws, "draws", many=True)
    shapes = model._parameters.shapes
    counts = {len(draws[k]) for k, shape in shapes.items() if draws[k].ndim > len(shape)} or {1}
    count = counts.pop()
    if (
        counts
        or not count
        or any(draws[k].shape not in (s, (count, *s)) for k, s in shapes.items())
    ):
        raise InputError(
            "Each parameter's draws must be one number, or a flat array of one length. For an "
            "array parameter they are one array, or a stack of them along a first axis."
        )
    limits.enforce(count, limits.DRAWS, "draws", "Thin them: a few hundred are usually enough.")
    return {name: xp.broadcast_to(draws[name], (count, *shapes[name])) for name in shapes}

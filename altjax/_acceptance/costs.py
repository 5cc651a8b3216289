"""The terms of a sampling scheme: its risks, and what testing, warranty and rejection cost."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from altjax._experiment.segments import Segments
from altjax._models.base import AbstractModel
from altjax._models.parameters import Params
from altjax._numerics.quadrature import tanh_sinh
from altjax._runtime.precision import scalar
from altjax._runtime.pytree import assign, pytree
from altjax._runtime.status import Check, InputError, finite, verify


def _convert(terms: Any, *names: str) -> None:
    assign(terms, **{name: scalar(getattr(terms, name), name) for name in names})
    verify(terms._checks())


def _not_negative(terms: Any, *names: str) -> Iterator[Check]:
    for name in names:
        value = getattr(terms, name)
        yield (value >= 0) & finite(value), f"{name} must be finite and cannot be negative."


@pytree
class Risks:
    """Two points of the operating characteristic curve.

    Args:
        acceptable: The fraction nonconforming of a good lot.
        producer: The greatest chance of rejecting a good lot.
        rejectable: The fraction nonconforming of a bad lot.
        consumer: The greatest chance of accepting a bad lot.
    """

    acceptable: Any
    producer: Any
    rejectable: Any
    consumer: Any

    def __post_init__(self) -> None:
        _convert(self, "acceptable", "producer", "rejectable", "consumer")

    def _checks(self) -> Iterator[Check]:
        for name, value in vars(self).items():
            yield (
                (value > 0) & (value < 1),
                f"{name} is a probability: it must lie between 0 and 1.",
            )
        yield (
            self.acceptable < self.rejectable,
            "The acceptable fraction nonconforming must be below the rejectable one.",
        )
        yield (
            self.producer + self.consumer < 1,
            "The producer's and consumer's risks must sum to less than 1: a coin does that well.",
        )


@pytree
class Warranty:
    """A failure costs all of `cost` until `free_until`, then less, down to none at `prorata_until`.

    Give `free_until` alone for free replacement, `prorata_until` alone for pro rata, or both.
    """

    cost: Any
    free_until: Any = None
    prorata_until: Any = None

    def __post_init__(self) -> None:
        if self.free_until is None and self.prorata_until is None:
            raise InputError("A warranty needs free_until, prorata_until or both.")
        assign(self, free_until=0.0 if self.free_until is None else self.free_until)
        if self.prorata_until is None:
            assign(self, prorata_until=self.free_until)
        _convert(self, "cost", "free_until", "prorata_until")

    def _checks(self) -> Iterator[Check]:
        yield from _not_negative(self, "cost", "free_until", "prorata_until")
        yield self.free_until <= self.prorata_until, "prorata_until cannot come before free_until."

    def _expected(self, model: AbstractModel, params: Params, use: Segments) -> Array:
        """By parts, the cost times the mean fraction failed over the pro-rata period."""
        nodes, weights = tanh_sinh(400)
        times = self.free_until + (self.prorata_until - self.free_until) * nodes
        log_survival = jax.vmap(lambda time: model._log_survival_from_zero(params, time, use))(
            times
        )
        return -self.cost * jnp.sum(weights * jnp.expm1(log_survival))


@pytree
class Costs:
    """What a lot costs to sentence.

    Args:
        lot_size: Units in the lot, those tested included.
        unit: The cost of testing one unit.
        time: The cost of each unit of test time.
        rejection: The cost of each untested unit of a rejected lot.
        warranty: The terms on which each unit of an accepted lot is sold.
    """

    lot_size: Any
    unit: Any = 0.0
    time: Any = 0.0
    rejection: Any = 0.0
    warranty: Warranty | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.warranty, Warranty | None):
            raise InputError("warranty must be an aj.Warranty.")
        _convert(self, "lot_size", "unit", "time", "rejection")

    def _checks(self) -> Iterator[Check]:
        size = self.lot_size
        yield (
            (size >= 1) & finite(size) & (size == size.round()),
            "lot_size must be a whole number.",
        )
        yield from _not_negative(self, "unit", "time", "rejection")
        yield from () if self.warranty is None else self.warranty._checks()

    def _per_item(self, model: AbstractModel, params: Params, use: Segments) -> Array:
        """The expected warranty cost of one unit sold."""
        return (
            jnp.float64(0) if self.warranty is None else self.warranty._expected(model, params, use)
        )

    def _parts(self, n: Any, duration: Array, accepted: Array, per_item: Array) -> dict[str, Array]:
        """The expected cost of a good lot, which is `accepted` with this chance."""
        return {
            "units": n * self.unit,
            "time": duration * self.time,
            "warranty": (self.lot_size - n) * accepted * per_item,
            "rejection": (self.lot_size - n) * (1 - accepted) * self.rejection,
        }

"""What a search minimises, given the losses of a plan."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._core.pytree import pytree
from altjax._design.criteria.efficiency import Reference, gaps
from altjax._design.criteria.failures_and_durations import duration
from altjax._design.criteria.objective import DesignObjective
from altjax._design.search.blocks import Block, Blocks
from altjax._experiment.plan import Plan


class AbstractFormulation(abc.ABC):
    """What is minimised, given a plan's losses. It may add one auxiliary variable."""

    auxiliary: ClassVar[Blocks] = ()
    """That variable's block, which comes after the template's."""

    tight: ClassVar[bool] = True
    """Whether `start` gives that variable's best value for a plan."""

    @abc.abstractmethod
    def __call__(
        self, objective: DesignObjective, losses: Array, plan: Plan, variable: Any
    ) -> tuple[Array, Array]:
        """Return the value to minimise, and slacks that must not be negative."""

    def start(self, objective: DesignObjective, losses: Array) -> Array:
        return jnp.float64(0.0)


@pytree
class LeastLoss(AbstractFormulation):
    """The least average loss. Every other formulation's value is on a log scale."""

    def __call__(
        self, objective: DesignObjective, losses: Array, plan: Plan, variable: Any
    ) -> tuple[Array, Array]:
        return objective.average(losses), jnp.zeros(0)


@pytree
class Minimax(AbstractFormulation):
    """The least upper bound on the gaps between each draw's loss and its `best` one."""

    best: Reference

    auxiliary: ClassVar[Blocks] = (Block("auxiliary", low=-np.inf, high=np.inf),)

    def __call__(
        self, objective: DesignObjective, losses: Array, plan: Plan, variable: Any
    ) -> tuple[Array, Array]:
        return variable, variable - gaps(objective, losses, self.best)

    def start(self, objective: DesignObjective, losses: Array) -> Array:
        return jnp.max(gaps(objective, losses, self.best))


@pytree
class Shortest(AbstractFormulation):
    """The least duration at which the criterion reaches `value`."""

    value: Any

    def __call__(
        self, objective: DesignObjective, losses: Array, plan: Plan, variable: Any
    ) -> tuple[Array, Array]:
        slack = objective.criterion._loss_of_value(
            self.value, objective.parameters
        ) - objective.average(losses)
        if not objective.criterion._logarithmic:
            slack /= jnp.where(self.value == 0, 1.0, jnp.abs(self.value))
        return jnp.log(duration(objective.model, objective.centre(), plan)), slack[None]

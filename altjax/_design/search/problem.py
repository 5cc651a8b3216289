"""A design problem: an objective, a template of plans, constraints, and where to begin."""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from altjax._compile import UserFunction
from altjax._core.pytree import pytree, replace, static
from altjax._core.status import Check
from altjax._design.criteria.constraints import AbstractConstraint
from altjax._design.criteria.objective import DesignObjective
from altjax._design.search.coordinates import Space
from altjax._design.search.template import Template
from altjax._experiment.plan import Plan


@pytree
class Problem:
    objective: DesignObjective
    template: Template
    constraints: tuple[AbstractConstraint, ...]
    optimizer: UserFunction | None = None
    starts: int | None = static(default=None)
    given: tuple[Plan, ...] = ()

    def space(self) -> Space:
        """Return the template's coordinates, scaled for the central planning values."""
        return Space(self.template, self.objective.model, self.objective.centre())

    def made_adaptive(self) -> "Problem":
        """Return the same problem, to be searched with adaptive quadrature throughout."""
        return replace(self, objective=replace(self.objective, adaptive=True))

    def checks(self, space: Space) -> Iterator[Check]:
        yield from self.template._checks()
        for constraint in self.constraints:
            yield from constraint._checks()
        # A Design may build plans that are valid only in part of its box.
        yield from self.objective.checks(space.centre, typical=not isinstance(self.template, Plan))

    def slacks(self, plan: Plan) -> list[Array]:
        """Return each constraint's slacks: under every draw for a worst case, else on average."""
        objective, slacks = self.objective, []
        for constraint in self.constraints:
            slack = objective.over_draws(functools.partial(constraint._slack, plan=plan))
            if objective.weights is not None and not objective.worst_case:
                slack = objective.weights @ slack / jnp.sum(objective.weights)
            slacks.append(slack.ravel())
        return slacks

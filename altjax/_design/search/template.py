"""Templates: the sets of plans among which a search chooses."""

from collections.abc import Callable
from typing import TypeAlias

from altjax._compile import UserFunction
from altjax._core.parameters import Values
from altjax._core.pytree import assign, pytree
from altjax._core.status import InputError
from altjax._core.types import PyTree
from altjax._design.search.coordinates import AbstractTemplate, Cursor
from altjax._experiment.free import Setting, number
from altjax._experiment.plan import Plan
from altjax._models.base import AbstractModel
from altjax._models.relations.units import review_together


@pytree
class Design(AbstractTemplate):
    """A template whose numbers are tied: `build(**variables)` returns a plan.

    Each variable is a `Free(low, high)` or a plain number. The plan that `build` returns may hold
    further `Free` numbers.
    """

    _build: UserFunction
    variables: dict[str, PyTree]

    def __init__(self, build: Callable[..., Plan], /, **variables: Setting) -> None:
        if not callable(build):
            raise InputError("Design needs a function that builds a plan from its variables.")
        numbers = {name: number(value, name) for name, value in variables.items()}
        assign(self, _build=UserFunction(build), variables=numbers)

    @property
    def build(self) -> Callable[..., Plan]:
        """The function that was given."""
        return self._build.function

    def _outline(self, model: AbstractModel, params: Values, cursor: Cursor) -> Plan:
        return self._build.through(_built, model, cursor.filled(self.variables))


def _built(build: Callable[..., Plan], model: AbstractModel, variables: Values) -> Plan:
    plan = build(**variables)
    if not isinstance(plan, Plan):
        raise InputError(f"A Design's function must return a Plan, not {type(plan).__name__}.")
    # Only here are the levels that the function states itself still concrete.
    review_together(model, plan._levels())
    return plan


Template: TypeAlias = Plan | AbstractTemplate


def require_template(template: object) -> None:
    if not isinstance(template, Plan | AbstractTemplate):
        raise InputError(f"A template is a Plan or a Design, not {type(template).__name__}.")

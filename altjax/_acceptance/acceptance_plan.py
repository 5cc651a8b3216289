"""Designing a sampling scheme from the user's terms."""

import numpy as np

from altjax._acceptance.costs import Costs, Risks
from altjax._acceptance.large_sample import Lots, Statistic
from altjax._acceptance.scheme import Scheme, designed
from altjax._core.options import warn_unused
from altjax._core.precision import require_x64
from altjax._core.status import InputError
from altjax._core.types import Params
from altjax._design.criteria.builtin import COptimal
from altjax._design.criteria.constraints import Constraints
from altjax._design.criteria.objective import make_objective
from altjax._design.optimize import make_problem
from altjax._design.search.template import Template
from altjax._experiment.free import frees
from altjax._experiment.plan import Plan, require_any_size
from altjax._experiment.profiles.base import AbstractProfile
from altjax._experiment.profiles.builtin import Use, as_profile
from altjax._models.base import AbstractModel, require_model, reviewed_profile


def acceptance_plan(
    model: AbstractModel,
    params: Params,
    template: Template,
    use_stress: Use,
    risks: Risks,
    costs: Costs | None = None,
    constraints: Constraints = (),
    *,
    joint: bool = False,
    adaptive: bool = False,
    throw: bool = True,
) -> Scheme:
    """Design a scheme that accepts a lot if mu - k sigma of log life is at least a log limit.

    The plan has the least variance of that statistic. Among equally good plans it is the shortest
    in which each group still expects a failure. n is the least that meets both risks by
    large-sample theory, or with `costs` the cheapest that does.

    Args:
        model: Any model whose log life at use stress is location-scale.
        params: Planning values.
        template: As for `optimize`, or a complete plan.
        use_stress: The stress at which the limit on life applies.
        risks: The agreed risks.
        costs: If given, n is chosen for the least expected cost.
        constraints: As for `optimize`.
        joint: Choose the plan too for cost, which pays when test time is expensive.
        adaptive: As for `optimize`.
        throw: Whether a failed concrete call raises. If not, see the result's `status`.
    """
    require_x64()
    require_model(model)
    if not isinstance(risks, Risks) or not isinstance(costs, Costs | None):
        raise InputError("risks must be an aj.Risks, and costs an aj.Costs.")
    if joint and costs is None:
        raise InputError("joint=True chooses the plan for cost, so it needs costs=.")
    if isinstance(template, Plan) and not frees(template):
        warn_unused(acceptance_plan, "for a plan with nothing Free", joint=joint)
        joint = False
    reviewed_profile(model, use_stress)
    if not isinstance(use_stress, AbstractProfile):
        use_stress = as_profile(use_stress)._levels()
    lots = Lots(model, model._parameters.read(params), use_stress, risks, costs)
    criterion = COptimal(Statistic(np.float64(0), use_stress))
    objective = make_objective(model, lots.params, criterion, adaptive=adaptive)
    scheme = designed(lots, make_problem(objective, template, constraints), joint)
    require_any_size(scheme.plan, "acceptance_plan")
    if throw:
        scheme._require_solved()
    return scheme

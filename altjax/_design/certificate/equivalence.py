"""A lower bound on the efficiency of a constant-stress plan, by the equivalence theorem.

See Kiefer, "General equivalence theory for optimum designs (approximate theory)", 1974. The
constants of the search for the greatest sensitivity are empirical, and no benchmark audits them.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial, PyTreeDef

from altjax._compile import compiled
from altjax._core.precision import scalar
from altjax._core.pytree import pytree, replace, static
from altjax._core.status import InputError, is_traced
from altjax._core.tables import Table, Tabular, cell
from altjax._core.types import Fixed, Number, Numbers
from altjax._design.certificate.design_points import Timed, group_at, points_of, shown
from altjax._design.certificate.singular_bound import sensitivity_of_singular
from altjax._design.criteria.builtin import Criterion
from altjax._design.criteria.constraints import Region
from altjax._design.criteria.evaluate import assessed
from altjax._design.criteria.objective import (
    DesignObjective,
    Models,
    PlanningValues,
    Previous,
    make_objective,
)
from altjax._experiment.free import by_stress
from altjax._experiment.plan import Plan, require_plan
from altjax._experiment.profiles.builtin import Constant
from altjax._experiment.profiles.segments import Level, Stress
from altjax._models.degradation import Degradation
from altjax._models.integration.failure_nodes import ACCURATE
from altjax._sweep.sweep import sweep

# Points along each axis, by the number of stresses.
_GRID_POINTS = {1: 801, 2: 81, 3: 21, 4: 11}
# The bound for a singular plan adds the latest maxima to its candidate points at most this often.
_MOST_EXCHANGES = 12
# It begins with this many grid points, chosen at random.
_FIRST_CANDIDATES = 64
# It is not tried if the usual sensitivity is already below this.
_NEARLY_OPTIMAL = 1.0001
# It stops when no point exceeds the candidates' greatest sensitivity by this relative amount.
_EXCHANGE_TOLERANCE = 2e-5
# Newton steps that project a point onto the boundary of a region.
_PROJECTION_STEPS = 6
# A projected point may lie this far outside the region, from rounding.
_REGION_TOLERANCE = 1e-9
# How many of the grid's local maxima are refined.
_MOST_MAXIMA = 16
# The radii of the pattern search in grid spacings, from 4 down to 1.5e-5.
_PATTERN_RADII = 4 * 0.7 ** np.arange(36)


@pytree
class Certificate(Tabular):
    """A proven lower bound on a plan's efficiency among all constant-stress plans in a range.

    Attributes:
        efficiency: The bound: one over the greatest sensitivity.
        best_stress: Where that is, and so where more units would help most.
        stress: A grid over the range; a dict of arrays for several stresses.
        sensitivity: On that grid. It is at most 1 everywhere if and only if the plan is optimal.
        plan: The plan.
    """

    efficiency: float
    best_stress: Stress
    stress: Stress
    sensitivity: np.ndarray
    plan: Plan
    _support: np.ndarray
    _label: str = static()

    def _table(self) -> Table:
        row = {"efficiency_at_least": self.efficiency, "best_stress": cell(self.best_stress)}
        note = "The bound holds against all plans in the range, with any number of levels."
        return Table.from_rows(f"Certificate for the {self._label}", [row], [note])


def certificate(
    model: Models,
    params: PlanningValues,
    plan: Plan,
    criterion: Criterion,
    low: Level,
    high: Level,
    *,
    region: Callable[[Stress], Numbers] | None = None,
    fixed: Fixed = (),
    previous: Previous = None,
    n: Number | None = None,
) -> Certificate:
    """Bound a constant-stress plan's efficiency against every plan from stress `low` to `high`.

    For several stresses `low` and `high` are dicts, and `region(stress) >= 0` may cut their box.
    A destructive test is also held against all times up to its last, as if they were a stress.
    The other arguments are those of `optimize`, with a built-in criterion.
    """
    objective = make_objective(model, params, criterion, fixed, previous, n)
    require_plan(plan)
    timed = isinstance(objective.model, Degradation) and not objective.model.process._repeated
    shared = timed or not isinstance(plan.censoring, tuple)
    if not all(isinstance(p, Constant) for p in plan.profiles) or not shared:
        raise InputError("A certificate needs constant levels that share one censoring scheme.")
    if objective.worst_case or not objective.criterion._logarithmic or is_traced((objective, plan)):
        raise InputError(
            "A certificate needs the C, D or A criterion, at concrete or Average values."
        )
    low, high = by_stress(scalar, low, "low"), by_stress(scalar, high, "high")
    for corner in (low, high):
        objective.model._review(corner)
    objective = assessed(objective, plan).objective
    if timed:
        latest = max(float(scheme._end()) for scheme in plan._schemes())
        low, high = cast(Any, (Timed(low, 0.0), Timed(high, latest)))
    (lows, structure), highs = jax.tree.flatten(low), jax.tree.leaves(high)
    if len(lows) not in _GRID_POINTS or not np.all(np.array(lows) < np.array(highs)):
        raise InputError("low must lie below high, in each of at most four stresses.")

    def as_stress(points: np.ndarray) -> Stress:
        return jax.tree.unflatten(structure, np.moveaxis(points, -1, 0))

    if region is not None:
        slack_and_slope = functools.partial(_margins, Region(region), structure=structure)

    def curve(sensitivity: Callable[[Stress], Array], points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, len(lows))
        values = np.array(sweep(sensitivity, as_stress(flat)))
        inside = (
            True if region is None else np.asarray(slack_and_slope(flat)[0]) >= -_REGION_TOLERANCE
        )
        if np.any(inside & ~np.isfinite(values)):
            raise InputError("The model is not finite at some stress from low to high.")
        return np.where(inside, values, np.nan).reshape(points.shape[:-1])

    def allowed(points: np.ndarray) -> np.ndarray:
        """Project points into the box and the region, so that a search can follow its boundary."""
        flat = np.clip(points, lows, highs).reshape(-1, len(lows))
        metric = np.subtract(highs, lows) ** 2
        for _ in range(0 if region is None else _PROJECTION_STEPS):
            value, slope = map(np.nan_to_num, slack_and_slope(flat))
            step = np.minimum(value, 0) / (np.sum(metric * slope**2, axis=1) + 1e-300)
            flat = np.clip(flat - step[:, None] * metric * slope, lows, highs)
        return flat.reshape(points.shape)

    axes = np.linspace(lows, highs, _GRID_POINTS[len(lows)])
    grid = np.stack(np.meshgrid(*axes.T, indexing="ij"), axis=-1)
    usual = functools.partial(curve, Partial(_sensitivity, objective, plan))
    values = usual(grid)
    if np.isnan(values).all():
        raise InputError("No stress from low to high lies in the region.")
    design_points, shares = zip(*points_of(plan, timed), strict=True)
    support = np.array([jax.tree.leaves(point) for point in design_points], float)
    greatest, places = _highest(usual, allowed, grid, values, support, axes[1] - axes[0])
    where, inside = places[0], grid[~np.isnan(values)]
    points = inside[np.random.default_rng(0).permutation(len(inside))[:_FIRST_CANDIDATES]]
    places = allowed(support)
    for _ in range(
        _MOST_EXCHANGES
        if objective.criterion._admits_singular and greatest > _NEARLY_OPTIMAL
        else 0
    ):
        points = np.vstack([points, places[~np.isnan(usual(places))]])
        if (singular := sensitivity_of_singular(objective, plan, as_stress(points))) is None:
            break
        function, at_candidates = singular
        other = functools.partial(curve, function)
        others = other(grid)
        height, places = _highest(other, allowed, grid, others, support, axes[1] - axes[0])
        if height < greatest:
            greatest, values, where = height, others, places[0]
        if height < at_candidates * (1 + _EXCHANGE_TOLERANCE):
            break
    bound = min(1.0, 1 / greatest)
    best, all_over = (shown(as_stress(each)) for each in (where, grid))
    return Certificate(
        bound, best, all_over, values, plan, support[np.array(shares) > 0], objective.label()
    )


@compiled
def _margins(region: Region, points: np.ndarray, *, structure: PyTreeDef) -> tuple[Array, Array]:
    """Return how far each point lies within a region, and the gradient of that margin."""

    def margin(point: Array) -> Array:
        stress = jax.tree.unflatten(structure, list(point))
        return jnp.min(region._margins(stress.stress if isinstance(stress, Timed) else stress))

    return jax.vmap(jax.value_and_grad(margin))(points)


@compiled
def _sensitivity(objective: DesignObjective, plan: Plan, stress: Stress | Timed) -> Array:
    """Return one plus the rate at which efficiency rises as units move to a stress."""
    profile, scheme = group_at(plan, stress)
    wider = replace(plan, profiles=(*plan.profiles, profile), censoring=(*plan._schemes(), scheme))

    def loss(moved: Array) -> Array:
        mixed = replace(wider, allocation=jnp.append((1 - moved) * plan.allocation, moved))
        return objective.average(objective.loss_function()(mixed, ACCURATE)[0])

    value, slope = jax.jvp(loss, (0.0,), (1.0,))
    return jnp.where(jnp.isfinite(value), 1 - slope, jnp.nan)


def _highest(
    curve: Callable[[np.ndarray], np.ndarray],
    allowed: Callable[[np.ndarray], np.ndarray],
    grid: np.ndarray,
    values: np.ndarray,
    support: np.ndarray,
    spacing: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Return the greatest sensitivity, and the local maxima that were reached, highest first.

    A pattern search starts from the grid's local maxima and from the plan's support points, because
    a grid alone would overstate the bound.
    """
    from scipy.ndimage import maximum_filter

    filled = np.nan_to_num(values, nan=-np.inf)
    maxima = (filled == maximum_filter(filled, size=3, mode="nearest")) & np.isfinite(filled)
    centres = np.vstack([grid[maxima][np.argsort(-filled[maxima])[:_MOST_MAXIMA]], support])
    offsets = np.array(list(itertools.product(np.linspace(-1, 1, 5), repeat=len(spacing))))
    for radius in _PATTERN_RADII:
        trials = allowed(centres[:, None, :] + radius * spacing * offsets[None, :, :])
        heights = np.nan_to_num(curve(trials), nan=-np.inf)
        centres = trials[np.arange(len(centres)), heights.argmax(axis=1)]
    return float(heights.max()), centres[np.argsort(-heights.max(axis=1), kind="stable")]

"""The map from a box of coordinates to the plans of a template. Bounds are reached exactly."""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from altjax._experiment.free import Setting, frees, is_bare, is_free, number, span
from altjax._experiment.plan import Plan
from altjax._models.base import AbstractModel
from altjax._models.parameters import Values
from altjax._models.quantiles import median_life
from altjax._numerics.special import running_sum
from altjax._runtime import limits
from altjax._runtime.pytree import assign, pytree, replace
from altjax._runtime.status import Check, InputError
from altjax._runtime.user_functions import UserFunction

Blocks = tuple[tuple[str, int], ...]
"""The coordinates in order: ("bounded", 1), ("shares", groups) or ("steps", levels)."""


class AbstractTemplate(abc.ABC):
    """A template that is more than a plan with free numbers."""

    @abc.abstractmethod
    def _outline(self, model: AbstractModel, params: Values, cursor: "Cursor") -> Plan:
        """A plan, which may still hold `Free` numbers."""

    def _levels(self) -> list[Any]:
        """The stresses that are known before any plan is built."""
        return []

    def _checks(self) -> Iterator[Check]:
        for free in frees(self):
            yield from free._checks()


@pytree
class Design(AbstractTemplate):
    """A template whose numbers are tied: `build(**variables)` returns a plan.

    Each variable is a `Free(low, high)` or a plain number. The plan that `build` returns may hold
    further `Free` numbers.
    """

    _build: UserFunction
    variables: dict[str, Any]

    def __init__(self, build: Callable[..., Plan], /, **variables: Setting) -> None:
        if not callable(build):
            raise InputError("Design needs a function that builds a plan from its variables.")
        numbers = {name: number(value, name) for name, value in variables.items()}
        assign(self, _build=UserFunction(build), variables=numbers)

    @property
    def build(self) -> Callable[..., Plan]:
        """The function that was given."""
        return self._build.function

    def _outline(self, model: AbstractModel, params: Values, cursor: "Cursor") -> Plan:
        return self._build.through(_built, model, cursor.filled(self.variables))


def _built(build: Callable[..., Plan], model: AbstractModel, variables: dict[str, Any]) -> Plan:
    plan = build(**variables)
    if not isinstance(plan, Plan):
        raise InputError(f"A Design's function must return a Plan, not {type(plan).__name__}.")
    # Only here are the levels that the function states itself still concrete.
    for levels in plan._levels():
        model._review(levels)
    return plan


Template: TypeAlias = Plan | AbstractTemplate


def require_template(template: Any) -> None:
    if not isinstance(template, Plan | AbstractTemplate):
        raise InputError(f"A template is a Plan or a Design, not {type(template).__name__}.")


def between(low: Any, high: Any, x: Array) -> Array:
    """From `low` at 0 to `high` at 1; geometrically if they are positive and far apart."""
    ratio = jnp.where(low > 0, high / jnp.where(low > 0, low, 1.0), 1.0)
    bend = jax.lax.stop_gradient(jnp.clip(jnp.log(jnp.maximum(ratio, 1.0)), 1e-3, 25.0))
    share = jnp.expm1(bend * x) / jnp.expm1(bend)
    share += jax.lax.stop_gradient(jnp.where(x == 1, 1 - share, 0.0))
    value = low * (1 - share) + high * share
    return value + jax.lax.stop_gradient(jnp.clip(value, low, high) - value)


def _greatest(values: Any) -> Array:
    """The maximum, whose derivative at a tie is the first one's and not an average."""
    values = jnp.asarray(values, jnp.float64)
    return values[jnp.argmax(values)]


class Cursor:
    """Hands out coordinates in order; without any, central ones. It notes their layout."""

    def __init__(self, space: "Space", x: Array | None) -> None:
        self.space, self.x, self.used = space, x, 0
        self.blocks: list[tuple[str, int]] = []
        self.gauge: Any = 0.0

    def _next(self, kind: str, size: int) -> Array:
        self.blocks.append((kind, size))
        self.used += size
        limits.enforce(self.used, limits.FREE_VARIABLES, "free variables", "Tie them in a Design.")
        if self.x is None:
            return jnp.full(size, 0.5 if kind == "bounded" else 1 / size)
        return self.x[self.used - size : self.used]

    def between(self, low: Any, high: Any) -> Array:
        return between(low, high, self._next("bounded", 1)[0])

    def _weights(self, kind: str, size: int) -> Array:
        """Numbers of which only the ratios matter; `gauge` is least when they sum to one.

        Unlike nested fractions, ratios have no corner at which a better plan is hidden.
        """
        weights = self._next(kind, size)
        self.gauge += (jnp.sum(weights) - 1) ** 2 / 2
        return weights

    def shares(self, size: int) -> Array:
        if size == 1:
            return jnp.ones(1)
        weights = self._weights("shares", size)
        return weights / jnp.sum(weights)

    def change_times(self, levels: Any, end: Any) -> Array:
        """Rising times up to `end`, if there is one.

        Steps are measured in median lives where those are shorter than the test, so the search
        sees the change times that matter however late the test ends.
        """
        size = len(jax.tree.leaves(levels)[0])
        if size == 1:
            return jnp.zeros(0)
        lives = self.space.median_lives(len(self.blocks), levels)[:-1]
        weights = self._weights("steps", size)
        if end is None:
            return running_sum(weights[:-1] * lives) / (weights[-1] + 1e-12)
        units = jax.lax.stop_gradient(jnp.minimum(lives / end, 1.0))
        passed = running_sum(weights[:-1] * units)
        return end * (passed / (passed[-1] + weights[-1]))

    def filled(self, tree: Any) -> Any:
        """A number, a vector or a dict of them, with each `Free` chosen by itself."""
        if is_free(tree):
            return self.between(tree.low, tree.high)
        if isinstance(tree, dict):
            return {name: self.filled(tree[name]) for name in sorted(tree)}
        return jnp.stack(list(map(self.filled, tree))) if isinstance(tree, tuple) else tree

    def rising(self, times: Any, latest: Any = None, last_from: Any = 0.0) -> Any:
        """Times in order, each within its bounds, after the one before and before those to come.

        None is after `latest`, and the last is not before `last_from`.
        """
        if not isinstance(times, tuple):
            return times
        if latest is None and any(map(is_bare, times)):
            raise InputError("Without an end time, one free change time needs Free(low, high).")
        lows, highs = span(times, (0.0, 1e300))
        highs = jnp.asarray(highs) if latest is None else jnp.minimum(highs, latest)
        chosen = [jnp.float64(0.0)]
        for index, time in enumerate(times):
            if is_free(time):
                earliest = _greatest(
                    [lows[index], chosen[-1], last_from * (index == len(times) - 1)]
                )
                time = self.between(earliest, -_greatest(-highs[index:]))
            chosen.append(time)
        return jnp.stack(chosen[1:])

    def allocation(self, shares: Any, groups: int) -> Any:
        """Shares that sum to one, each within its bounds."""
        if is_bare(shares):
            return self.shares(groups)
        if not isinstance(shares, tuple):
            return shares
        lows, highs = span(shares, (0.0, 1.0))
        free = [index for index, share in enumerate(shares) if is_free(share)]
        chosen, left = list(shares), 1 - sum(share for share in shares if not is_free(share))
        if all(is_bare(shares[index]) for index in free):
            for index, part in zip(free, self.shares(len(free)), strict=True):
                chosen[index] = left * part
            return jnp.stack(chosen)
        for position, index in enumerate(free[:-1]):
            later = np.array(free[position + 1 :])
            low = jnp.maximum(lows[index], left - highs[later].sum())
            chosen[index] = self.between(low, jnp.minimum(highs[index], left - lows[later].sum()))
            left -= chosen[index]
        chosen[free[-1]] = jnp.maximum(left, 0.0)
        return jnp.stack(chosen)

    def _unordered(self, part: Any) -> Any:
        """A profile or a censoring scheme with its numbers chosen, but for its rising times."""
        names = [field.name for field in dataclasses.fields(part) if field.name != part._ordered]
        return replace(part, **{name: self.filled(getattr(part, name)) for name in names})

    def _profile(self, profile: Any, end: Any) -> Any:
        profile = self._unordered(profile)
        if profile._ordered is None:
            return profile
        if is_bare(times := getattr(profile, profile._ordered)):
            times = self.change_times(profile.levels, end)
        else:
            times = self.rising(times, end if profile._ends_with_test else None)
        return replace(profile, **{profile._ordered: times})

    def _scheme(self, scheme: Any, profiles: Any) -> Any:
        """A free end may not come before the change times can."""
        if not frees(scheme):
            return scheme
        needed = _greatest([profile._last_needed() for profile in profiles])
        if scheme._ordered is not None:
            return replace(scheme, times=self.rising(scheme.times, last_from=needed))
        if is_free(end := scheme._end()):
            return replace(scheme, time=self.between(_greatest([end.low, needed]), end.high))
        return self._unordered(scheme)

    def plan(self, template: Plan) -> Plan:
        profiles, censoring = template.profiles, template.censoring
        if isinstance(censoring, tuple):
            pairs = zip(censoring, profiles, strict=True)
            censoring = tuple(self._scheme(scheme, [profile]) for scheme, profile in pairs)
        else:
            censoring = self._scheme(censoring, profiles)
        plan = replace(template, censoring=censoring)
        return replace(
            plan,
            profiles=tuple(
                self._profile(profile, scheme._end()) for profile, scheme in plan._groups()
            ),
            allocation=self.allocation(template.allocation, len(profiles)),
        )


class Space:
    """The plans of a template, by coordinates."""

    def __init__(self, template: Any, model: AbstractModel, params: Values) -> None:
        self._template, self._model, self._params = template, model, params
        self._lives: dict[int, Array] = {}
        self.centre, cursor = self._walk(None)
        self.blocks: Blocks = tuple(cursor.blocks)
        self.size = cursor.used

    def _walk(self, x: Array | None) -> tuple[Plan, Cursor]:
        cursor, plan = Cursor(self, x), self._template
        if isinstance(plan, AbstractTemplate):
            plan = plan._outline(self._model, self._params, cursor)
        return cursor.plan(plan), cursor

    def median_lives(self, block: int, levels: Any) -> Array:
        """At the levels of the central plan. They only scale coordinates, so need no derivative."""
        if block not in self._lives:
            lives = jax.vmap(median_life, (None, None, 0))(
                *jax.lax.stop_gradient((self._model, self._params, levels))
            )
            self._lives[block] = jax.lax.stop_gradient(lives)
        return self._lives[block]

    def plan(self, x: Array) -> tuple[Plan, Any]:
        """The plan at a point, and a penalty that is zero at one point of each plan."""
        plan, cursor = self._walk(x)
        return plan, cursor.gauge

"""Kinds of planning problem for the search audit, and random settings for them.

A kind is written once, against a chooser of numbers: `Template` leaves them free for altjax, and
`evolution.Point` sets them for the peer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from plans import own_weibull

import altjax as aj

BOLTZMANN = 8.617333262e-5


class Setting(NamedTuple):
    """Temperatures in Celsius, and a scale `life` at the top stress."""

    use: Any
    low: Any
    top: Any
    end: Any
    life: Any
    energy: Any
    exponent: Any
    shape: Any
    p: Any
    fraction: Any
    noise: Any


def random_setting(random: np.random.Generator) -> Setting:
    def spread(low: float, high: float) -> float:
        return low * (high / low) ** random.random()

    use, top, end = random.uniform(25, 55), random.uniform(105, 175), spread(200, 5000)
    return Setting(
        *(use, random.uniform(use + 5, top - 20), top, end),
        life=end * spread(0.005, 2),
        energy=spread(0.25, 1.5),
        exponent=spread(1, 12),
        shape=spread(0.6, 4),
        p=random.choice([0.01, 0.1, 0.5]),
        fraction=random.uniform(0.1, 0.9),
        noise=random.standard_normal((3, 3)),
    )


class Template:
    def number(self, low: Any, high: Any) -> Any:
        return aj.Free(low, high)

    def fraction(self, low: float) -> Any:
        return aj.Free(low, 1)

    def shares(self, *_: Any) -> Any:
        return aj.Free()

    times = open_times = shares

    def looks(self, count: int, low: Any, end: Any, changes: Any = ()) -> Any:
        return [*[aj.Free(low, end)] * count, end]

    def tied(self, build: Callable[..., Any], **ranges: Any) -> Any:
        return aj.Design(build, **{name: aj.Free(*ends) for name, ends in ranges.items()})

    def ready(self, template: Callable[[], Any], plan: Callable[[], Any]) -> Any:
        return template()


class Problem(NamedTuple):
    """`slack` states the constraints anew, for the peer. `robust` is Average or WorstCase."""

    model: Any
    draws: list[dict[str, Any]]
    plan: Any
    criterion: Any
    constraints: Any = ()
    slack: Callable[[Any], Any] = lambda plan: 0.0
    robust: Any = None


def _log1mexp(x: Any) -> Any:
    return jnp.where(x < 0.693, jnp.log(-jnp.expm1(-x)), jnp.log1p(-jnp.exp(-x)))


def _exponentiated(params: Any, exposure: Any) -> Any:
    return _log1mexp(-params["power"] * _log1mexp(exposure ** params["shape"]))


def _model(name: str, s: Setting) -> tuple[Any, dict[str, Any], Any]:
    """A model, its planning values and the use stress."""
    slope = s.energy / BOLTZMANN
    thermal = {"intercept": jnp.log(s.life) - slope / (s.top + 273.15)}
    heat, shape = aj.Arrhenius(unit="C"), {"shape": s.shape}
    if name == "power":
        params = {"intercept": jnp.log(s.life), "exponent": s.exponent} | shape
        return aj.Model(aj.Weibull(), aj.InversePower(reference=10)), params, 5.0
    if name == "two":
        model = aj.Model(aj.Weibull(), {"temp": heat, "volts": aj.InversePower(reference=12)})
        slopes = {"temp.activation_energy": s.energy / 2, "volts.exponent": s.exponent / 2}
        intercept = {"intercept": jnp.log(s.life) - slope / 2 / (s.top + 273.15)}
        return model, intercept | slopes | shape, {"temp": s.use, "volts": 5.0}
    if name == "custom":
        slope = -slope / 370**2
        params = {"intercept": jnp.log(s.life) - slope * s.top, "slope": slope} | shape
        return aj.CustomModel(own_weibull, list(params), positive=["shape"]), params, s.use
    if name == "causes":
        second = s._replace(life=s.life * (0.5 + 2 * s.fraction), energy=s.energy / 1.5, shape=1.5)
        parts = {"a": _model("weibull", s), "b": _model("lognormal", second)}
        params = {f"{k}.{own}": v for k, part in parts.items() for own, v in part[1].items()}
        return aj.Competing({k: part[0] for k, part in parts.items()}), params, s.use
    if name == "varying":
        line = {"shape.intercept": jnp.log(s.shape), "shape.slope": (s.fraction - 0.5) / s.top}
        model = aj.Model(aj.Weibull(), heat, varying={"shape": aj.LogLinear()})
        return model, thermal | {"activation_energy": s.energy} | line, s.use
    names = ["shape", "power"]
    life, own = {
        "lognormal": (aj.Lognormal(), {"sigma": 1.2 / s.shape}),
        "loglogistic": (aj.LogLogistic(), shape),
        "gamma": (aj.Gamma(), shape),
        "Frechet": (aj.Frechet(), shape),
        "fatigue": (aj.BirnbaumSaunders(), {"shape": 1 / s.shape}),
        "limited": (aj.LimitedFailures(aj.Weibull()), shape | {"share": 0.55 + s.fraction / 2.5}),
        "shifted": (aj.Shifted(aj.Weibull()), {"shape": 3 + s.shape, "threshold": s.fraction}),
        "own": (aj.Distribution(_exponentiated, names, names), shape | {"power": 3 * s.fraction}),
    }.get(name, (aj.Weibull(), shape))
    rule = {"exposure": aj.KhamisHiggins()} if name == "hazard" else {}
    return aj.Model(life, heat, **rule), thermal | {"activation_energy": s.energy} | own, s.use


def posed(s: Setting, plan: Any, model: str = "weibull", aim: str = "C", **more: Any) -> Problem:
    law, params, use = _model(model, s)
    draws = [params]
    if more.get("robust"):
        moves = jnp.exp(s.noise * np.array([[0.6, 0.2, 0.2]]))
        varied = (
            s._replace(life=s.life * a, energy=s.energy * b, shape=s.shape * c) for a, b, c in moves
        )
        draws = [_model(model, each)[1] for each in varied]
    criteria = {"C": aj.COptimal(aj.LogQuantile(s.p, use)), "D": aj.DOptimal(), "A": aj.AOptimal()}
    return Problem(law, draws, plan, criteria[aim], **more)


def _looks(s: Setting, count: int) -> Any:
    return s.end * np.linspace(0, 1, count + 1)[1:]


def _levels(s: Setting, free: Any, count: int, loose: int) -> list[Any]:
    """Even levels up to the top, of which the first `loose` are free."""
    even = [s.low + (s.top - s.low) * part for part in np.linspace(0, 1, count)]
    return [free.number(s.low, s.top) for _ in range(loose)] + even[loose:]


def _step(s: Setting, free: Any, count: int, loose: int, marks: Any) -> Any:
    return aj.Step(_levels(s, free, count, loose), free.times(count - 1, marks))


def constants(s: Setting, free: Any, count: int, censoring: Any) -> Any:
    groups = [aj.Constant(level) for level in _levels(s, free, count, count - 1)]
    return aj.Plan(groups, free.shares(count), censoring)


def steps(s: Setting, free: Any, count: int, loose: int = 0, looks: Any = None) -> Any:
    scheme = aj.TypeI(s.end) if looks is None else aj.Inspections(looks)
    marks = [s.end] if looks is None else looks
    return aj.Plan(_step(s, free, count, loose, marks), censoring=scheme)


def open_steps(s: Setting, free: Any, count: int, loose: int, censoring: Any) -> Any:
    levels = _levels(s, free, count, loose)
    kelvin = 273.15 + jnp.array([s.low if isinstance(x, aj.Free) else x for x in levels[:-1]])
    lives = s.life * jnp.exp(s.energy / BOLTZMANN * (1 / kelvin - 1 / (s.top + 273.15)))
    return aj.Plan(aj.Step(levels, free.open_times(lives)), censoring=censoring)


def _point(s: Setting, free: Any) -> dict[str, Any]:
    return {"temp": free.number(s.low, s.top), "volts": free.number(6.0, 12.0)}


def points(s: Setting, free: Any, count: int) -> Any:
    groups = [aj.Constant(_point(s, free)) for _ in range(count)]
    return aj.Plan(groups, free.shares(count), aj.TypeI(s.end))


def _failing(problem: Problem, profile: Any, times: Any) -> Any:
    return -jnp.expm1(problem.model.log_survival(problem.draws[0], times, profile))


def compromise(s: Setting, free: Any) -> Problem:
    def by_hand() -> Any:
        low, share = free.number(s.low, s.top), free.number(0.04, 0.76)
        middle = 2 / (1 / (low + 273.15) + 1 / (s.top + 273.15)) - 273.15
        groups = [aj.Constant(level) for level in (low, middle, s.top)]
        return aj.Plan(groups, jnp.stack([share, 0.2, 0.8 - share]), aj.TypeI(s.end))

    def slack(plan: Any) -> Any:
        failing = jnp.stack([_failing(problem, group, s.end) for group in plan.profiles])
        return plan.allocation * failing / (s.fraction / 5) - 1

    plan = free.ready(lambda: aj.templates.compromise(s.low, s.top, aj.TypeI(s.end)), by_hand)
    problem = posed(s, plan, constraints=[aj.MinFailures(s.fraction / 5)], slack=slack)
    return problem


def failures_in_each_step(s: Setting, free: Any) -> Problem:
    def slack(plan: Any) -> Any:
        ends = jnp.append(plan.profiles[0].change_times, s.end)
        return jnp.diff(_failing(problem, plan.profiles[0], ends), prepend=0.0) / 0.02 - 1

    floor = aj.MinFailures(0.02, each="step")
    problem = posed(s, steps(s, free, 4), constraints=[floor], slack=slack)
    return problem


def deadline(s: Setting, free: Any) -> Problem:
    def slack(plan: Any) -> Any:
        pairs = zip(plan.profiles, plan.censoring, strict=True)
        return jnp.stack([_failing(problem, g, s.end) / own.fraction - 1 for g, own in pairs])

    plan = constants(s, free, 2, [aj.TypeII(free.fraction(0.02)) for _ in "ab"])
    problem = posed(s, plan, constraints=[aj.MaxDuration(s.end)], slack=slack)
    return problem


def corner_cut_off(s: Setting, free: Any) -> Problem:
    def region(stress: Any) -> Any:
        return 1.5 - (stress["temp"] - s.low) / (s.top - s.low) - (stress["volts"] - 6) / 6

    def slack(plan: Any) -> Any:
        return jnp.stack([region(group.level) for group in plan.profiles])

    return posed(s, points(s, free, 4), "two", "D", constraints=[aj.Region(region)], slack=slack)


def step_and_constant(s: Setting, free: Any) -> Problem:
    groups = [_step(s, free, 2, 1, [s.end]), aj.Constant(free.number(s.low, s.top))]
    plan = aj.Plan(groups, free.shares(2), aj.TypeI(s.end))
    floor = [aj.MinAllocation(0.25)]
    return posed(s, plan, constraints=floor, slack=lambda plan: plan.allocation - 0.25)


def two_stress_steps(s: Setting, free: Any) -> Problem:
    levels = [_point(s, free), _point(s, free), {"temp": s.top, "volts": 12.0}]
    plan = aj.Plan(aj.Step(levels, free.times(2, [s.end])), censoring=aj.TypeI(s.end))
    return posed(s, plan, "two")


def ramp(s: Setting, free: Any, censoring: Any) -> Any:
    rate, start = free.number(0.5 / s.end, 500 / s.end), free.number(6.0, 9.0)
    return aj.Plan(aj.Ramp(rate, start=start, limit=10.0), censoring=censoring)


def two_ramps(s: Setting, free: Any) -> Problem:
    groups = [aj.Ramp(free.number(2 / s.end, 200 / s.end)) for _ in "ab"]
    return posed(s, aj.Plan(groups, free.shares(2), aj.TypeI(s.end)), "power", "D")


def bent_line(s: Setting, free: Any) -> Problem:
    times = [0.0, free.number(s.end / 100, s.end), s.end]
    profile = aj.PiecewiseLinear(times, [s.low, free.number(s.low, s.top), s.top])
    return posed(s, aj.Plan(profile, censoring=aj.TypeI(s.end)))


def inspected_groups(s: Setting, free: Any) -> Problem:
    groups = [_step(s, free, 2, 1, _looks(s, 5)) for _ in "ab"]
    return posed(s, aj.Plan(groups, free.shares(2), aj.Inspections(_looks(s, 5))))


def set_change(s: Setting, free: Any) -> Problem:
    change = s.end * (0.5 + s.fraction / 2)
    looks = aj.Inspections(free.looks(3, s.end / 100, s.end, [change]))
    return posed(s, aj.Plan(aj.Step(_levels(s, free, 2, 1), [change]), censoring=looks))


def tied_steps(s: Setting, free: Any) -> Problem:
    def build(low: Any, length: Any) -> Any:
        profile = aj.Step([low, (low + s.top) / 2, s.top], [length, 2 * length])
        return aj.Plan(profile, censoring=aj.Inspections(_looks(s, 6)))

    return posed(s, free.tied(build, low=(s.low, s.top), length=(s.end / 100, s.end / 2)))


def withdrawn(s: Setting, free: Any) -> Problem:
    scheme = aj.Withdrawals(marks := _looks(s, 3)[:2], s.fraction / 2, end=s.end)
    return posed(s, aj.Plan(_step(s, free, 3, 1, [*marks, s.end]), censoring=scheme))


def free_withdrawal(s: Setting, free: Any) -> Problem:
    scheme = aj.Withdrawals([free.number(s.end / 100, s.end / 2)], free.number(0.2, 0.5), s.end)
    return posed(s, aj.Plan(_step(s, free, 2, 0, [s.end]), censoring=scheme))


def _free_looks(s: Setting, free: Any) -> Any:
    return free.looks(3, s.end / 100, s.end)


KINDS: dict[str, Callable[[Setting, Any], Problem]] = {
    "constant: two levels": lambda s, f: posed(s, constants(s, f, 2, aj.TypeI(s.end))),
    "constant: three levels, A": lambda s, f: posed(
        s, constants(s, f, 3, aj.TypeI(s.end)), "loglogistic", "A"
    ),
    "constant: free inspections": lambda s, f: posed(
        s, constants(s, f, 2, aj.Inspections(_free_looks(s, f)))
    ),
    "two stresses: three points": lambda s, f: posed(s, points(s, f, 3), "two"),
    "two stresses: three points, D": lambda s, f: posed(s, points(s, f, 3), "two", "D"),
    "two stresses: four points": lambda s, f: posed(s, points(s, f, 4), "two"),
    "two stresses: steps": two_stress_steps,
    "steps: two": lambda s, f: posed(s, steps(s, f, 2)),
    "steps: three, lognormal": lambda s, f: posed(s, steps(s, f, 3), "lognormal"),
    "steps: four": lambda s, f: posed(s, steps(s, f, 4)),
    "steps: six, D": lambda s, f: posed(s, steps(s, f, 6), aim="D"),
    "steps: a free level": lambda s, f: posed(s, steps(s, f, 2, 1)),
    "steps: two free levels": lambda s, f: posed(s, steps(s, f, 3, 2)),
    "steps: Khamis-Higgins": lambda s, f: posed(s, steps(s, f, 3, 2), "hazard"),
    "steps: Type II": lambda s, f: posed(
        s, open_steps(s, f, 3, 1, aj.TypeII(s.fraction)), "lognormal"
    ),
    "steps: complete": lambda s, f: posed(s, open_steps(s, f, 3, 0, None)),
    "own: distribution, Type II, A": lambda s, f: posed(
        s, open_steps(s, f, 2, 0, aj.TypeII(s.fraction)), "own", "A"
    ),
    "own: distribution, inspected": lambda s, f: posed(s, steps(s, f, 2, 1, _looks(s, 8)), "own"),
    "own: model, steps": lambda s, f: posed(s, steps(s, f, 3), "custom"),
    "ramps: one": lambda s, f: posed(s, ramp(s, f, aj.TypeI(s.end)), "power"),
    "ramps: inspected": lambda s, f: posed(s, ramp(s, f, aj.Inspections(_looks(s, 6))), "power"),
    "ramps: two, D": two_ramps,
    "ramps: a bent line": bent_line,
    "inspected steps: two": lambda s, f: posed(s, steps(s, f, 2, 0, _looks(s, 6))),
    "inspected steps: a free level": lambda s, f: posed(s, steps(s, f, 2, 1, _looks(s, 6))),
    "inspected steps: lognormal": lambda s, f: posed(
        s, steps(s, f, 2, 1, s.end * np.geomspace(0.02, 1, 10)), "lognormal"
    ),
    "inspected steps: two free levels": lambda s, f: posed(s, steps(s, f, 3, 2, _looks(s, 6))),
    "inspected steps: four, D": lambda s, f: posed(s, steps(s, f, 4, 0, _looks(s, 10)), aim="D"),
    "inspected steps: 40 times": lambda s, f: posed(s, steps(s, f, 3, 1, _looks(s, 40))),
    "inspected steps: two groups": inspected_groups,
    "inspected steps: tied": tied_steps,
    "free inspections: set change": set_change,
    "free inspections: free change": lambda s, f: posed(s, steps(s, f, 2, 0, _free_looks(s, f))),
    "free inspections: free level": lambda s, f: posed(s, steps(s, f, 2, 1, _free_looks(s, f))),
    "constrained: compromise": compromise,
    "constrained: each step": failures_in_each_step,
    "constrained: deadline": deadline,
    "constrained: region": corner_cut_off,
    "constrained: step and constant": step_and_constant,
    "robust: average, steps": lambda s, f: posed(s, steps(s, f, 3, 2), robust=aj.Average),
    "robust: worst, two levels": lambda s, f: posed(
        s, constants(s, f, 2, aj.TypeI(s.end)), robust=aj.WorstCase
    ),
    "robust: worst, inspected": lambda s, f: posed(
        s, steps(s, f, 2, 1, _looks(s, 6)), robust=aj.WorstCase
    ),
    "events: causes, steps": lambda s, f: posed(s, steps(s, f, 3, 1), "causes"),
    "events: causes, levels, D": lambda s, f: posed(
        s, constants(s, f, 2, aj.TypeI(s.end)), "causes", "D"
    ),
    "events: progressive": lambda s, f: posed(
        s, open_steps(s, f, 2, 1, aj.Progressive([5, 0, 0, 3, 0, 0, 0, 4]))
    ),
    "events: withdrawals": withdrawn,
    "events: a free withdrawal": free_withdrawal,
    "events: hybrid": lambda s, f: posed(
        s, aj.Plan(_step(s, f, 2, 1, [s.end]), censoring=aj.Hybrid(s.end, s.fraction))
    ),
    "events: the later stop": lambda s, f: posed(
        s, constants(s, f, 2, aj.Hybrid(s.end, s.fraction / 4, "last"))
    ),
    "events: gamma": lambda s, f: posed(s, steps(s, f, 2, 1), "gamma"),
    "events: Frechet": lambda s, f: posed(s, steps(s, f, 3), "Frechet"),
    "events: fatigue": lambda s, f: posed(s, constants(s, f, 2, aj.TypeI(s.end)), "fatigue"),
    "events: limited": lambda s, f: posed(s, steps(s, f, 2, 1), "limited"),
    "events: shifted": lambda s, f: posed(s, steps(s, f, 2, 1), "shifted"),
    "events: varying shape": lambda s, f: posed(s, steps(s, f, 3, 1), "varying"),
}

"""Hold the installed altjax to its released interface.

    python tests/interface.py            compare with the record, and list what broke
    python tests/interface.py --record   write the record from the installed package

A name, attribute or argument may be added. None may go, move, change its default, or become
required.
"""

import inspect
import json
import sys
from pathlib import Path

import altjax as aj

RECORD = Path(__file__).with_name("released_interface.json")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
RETURNED = [
    "Table",
    "Intervals",
    "Comparison",
    "RatioTest",
    "Decision",
    "ActualRisks",
    "Study",
    "Report",
    "Certificate",
    "Info",
    "Expectation",
    "Schedule",
    "Demonstration",
]


def arguments(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in found
        if not p.name.startswith("_") and p.name != "self"
    ]


def members(name, kind, built):
    """A class's constructor, if users build it, and its public attributes."""
    found = {name: arguments(kind) if built else None}
    fields = [field for base in kind.__mro__ for field in getattr(base, "__annotations__", {})]
    for member in sorted({*dir(kind), *fields, *getattr(kind, "__members__", ())}):
        inherited = any(
            hasattr(base, member) for base in (int, dict, Exception) if issubclass(kind, base)
        )
        if not member.startswith("_") and not inherited:
            value = getattr(kind, member, None)
            found[f"{name}.{member}"] = arguments(value) if inspect.isroutine(value) else None
    return found


def interface():
    found = {}
    for prefix, module in (
        ("", aj),
        ("plot.", aj.plot),
        ("templates.", aj.templates),
        ("datasets.", aj.datasets),
    ):
        own = [
            k
            for k, v in vars(module).items()
            if inspect.isfunction(v) and k[0] != "_" and v.__module__ == module.__name__
        ]
        for name in getattr(module, "__all__", own):
            value = getattr(module, name)
            if inspect.isclass(value):
                built = name not in ("Estimate", "Fit", "Optimum", "Scheme", "Status")
                found |= members(prefix + name, value, built)
            else:
                found[prefix + name] = arguments(value) if callable(value) else None
    loaded = [module for name, module in list(sys.modules.items()) if name.startswith("altjax")]
    for name in RETURNED:
        for module in loaded:
            if inspect.isclass(kind := vars(module).get(name)):
                found |= members(name, kind, False)
    return found | {f"datasets.load({name!r})": None for name in aj.datasets.names()}


def breaks(name, old, new):
    named = {argument[0]: argument for argument in new}
    takes_any = any(kind == "VAR_KEYWORD" for _, kind, _ in new)
    for place, (argument, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            continue
        if kind in POSITIONAL and [a[:2] for a in new[place : place + 1]] != [[argument, kind]]:
            yield f"{name}: {argument} is no longer argument {place + 1}"
        elif argument not in named and not takes_any:
            yield f"{name}: {argument} is gone"
        elif argument in named and default is not None and named[argument][2] != default:
            yield f"{name}: the default of {argument} was {default}"
    for argument, kind, default in new:
        if default is None and not kind.startswith("VAR_") and argument not in [a[0] for a in old]:
            yield f"{name}: {argument} is new and required"


def all_breaks(released, now):
    broken = [f"{name} is gone" for name in released if name not in now]
    for name, old in released.items():
        if old is not None and name in now:
            broken += breaks(name, old, now[name] or [])
    return broken


if __name__ == "__main__":
    if sys.argv[1:] == ["--record"]:
        lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()]
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        sys.exit()
    broken = all_breaks(json.loads(RECORD.read_text()), interface())
    print(*broken, f"{len(broken)} breaks", sep="\n")
    sys.exit(bool(broken))

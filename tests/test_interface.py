"""The public names: kept as released, documented, and clear about what they take."""

import ast
import inspect
import json
import re
import textwrap

import interface
import pytest

import altjax as aj

# Their keywords are the user's own names: of parameters, axes and variables.
OPEN_KEYWORDS = {"planning_values", "grid", "Design"}
RESULTS = {"Estimate", "Fit", "Optimum", "Scheme", "Status", "InputError", "SolveError"}


def public():
    for module in aj, aj.plot, aj.templates, aj.datasets:
        for name in module.__all__:
            yield name, (value := getattr(module, name))
            if inspect.isclass(value):
                for member, own in inspect.getmembers(value):
                    own = own.fget if isinstance(own, property) else own
                    ours = str(getattr(own, "__module__", "")).startswith("altjax")
                    if member[0] != "_" and inspect.isroutine(own) and ours:
                        yield f"{name}.{member}", own


def written_docstring(thing):
    """From the source, since a dataclass makes one up and a subclass inherits one."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(thing)))
    return ast.get_docstring(tree if inspect.ismodule(thing) else tree.body[0])


def test_nothing_released_has_broken():
    assert not interface.all_breaks(json.loads(interface.RECORD.read_text()), interface.interface())


def test_a_break_is_noticed():
    now = interface.interface()
    changed = {name: now[name] for name in now if name != "Weibull"} | {"fit": now["fit"][::-1]}
    found = interface.all_breaks(now, changed)
    assert {"Weibull is gone", "fit: model is no longer argument 1"} <= set(found)


def test_every_public_name_has_a_docstring_of_its_own():
    class Undocumented(aj.Weibull):
        pass

    assert not written_docstring(Undocumented)
    assert not [name for name, thing in public() if not written_docstring(thing)]


def test_signatures_say_what_they_take():
    vague = []
    for name, thing in public():
        if callable(thing) and name not in RESULTS:
            for argument in inspect.signature(thing).parameters.values():
                text = str(argument.annotation)
                untyped = argument.annotation is argument.empty and argument.name != "self"
                # A sweep takes any pytree.
                anything = re.fullmatch(r"(typing\.)?Any", text) and name not in (
                    "sweep",
                    "to_frame",
                )
                open_ended = argument.kind == argument.VAR_KEYWORD and name not in OPEN_KEYWORDS
                vague += [f"{name}: {argument}"] * bool(untyped or anything or open_ended)
    assert not vague


def test_a_misspelt_keyword_is_named_with_its_function():
    with pytest.raises(TypeError, match=r"read_data\(\).*'tme'"):
        aj.read_data("test.csv", tme="hours")
    with pytest.raises(TypeError, match=r"quantile\(\).*'side'"):
        aj.Fit.quantile(None, 0.1, 50, side="lower")

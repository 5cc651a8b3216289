"""An error for an unknown keyword, and a warning for a known one that has no effect."""

import difflib
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import numpy as np

from altjax._core.status import InputError, is_traced, warn
from altjax._core.tables import listed

P = ParamSpec("P")
T = TypeVar("T")


class OptionError(InputError, TypeError):
    """Python's own error for it is a `TypeError`, so a handler of either kind catches it."""


def with_hints(synonyms: Mapping[str, str]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function suggest the option that was meant by an unknown keyword.

    `synonyms` maps the words of other libraries to the options here.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        parameters = inspect.signature(function).parameters
        options = [name for name, entry in parameters.items() if entry.kind == entry.KEYWORD_ONLY]

        @functools.wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> T:
            for name in kwargs.keys() - parameters.keys():
                near = [synonyms.get(name), *difflib.get_close_matches(name, options, 1)]
                meant = [f" Did you mean {option}=?" for option in near if option in options]
                raise OptionError(
                    f"{function.__name__}() has no option {name!r}.{''.join(meant[:1])} "
                    f"Its options are {', '.join(options)}."
                )
            return function(*args, **kwargs)

        return checked

    return decorate


def warn_unused(function: Callable[..., object], when: str, **given: object) -> None:
    """Warn of those `given` arguments that are not at their defaults in a function's signature.

    `when` ends the sentence "f() does not use x=", as in "without key=".
    """
    parameters = inspect.signature(function).parameters

    def is_default(value: Any, default: Any) -> bool:
        return value is default or (
            default is not None and not is_traced(value) and np.array_equal(value, default)
        )

    if names := [f"{k}=" for k, v in given.items() if not is_default(v, parameters[k].default)]:
        warn(f"{function.__name__}() does not use {listed(names)} {when}.")

"""The type of a user's function, as it stands among the parts of a pytree."""

import abc
from collections.abc import Callable
from typing import Any

import jax

Adapter = Callable[..., Any]
"""A module-level function that calls the user's, which is its first argument."""


def _call_directly(function: Callable[..., Any], *args: Any) -> Any:
    return function(*args)


class AbstractFunction(abc.ABC):
    def __call__(self, *args: Any) -> Any:
        return self.through(_call_directly, *args)

    @abc.abstractmethod
    def through(self, adapter: Adapter, *args: Any) -> Any:
        """Return `adapter(function, *args)`. The arguments and the result are pytrees of arrays."""


def is_function(node: object) -> bool:
    # This is asked of every node at every call, and an abstract class's isinstance is slow.
    return AbstractFunction in type(node).__mro__


def holds_function(tree: object) -> bool:
    """Return whether any part of a pytree is a user's function."""
    return any(map(is_function, jax.tree.leaves(tree, is_leaf=is_function)))

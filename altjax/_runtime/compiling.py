"""`jax.jit`, with the options that only an outermost call may carry."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from altjax._runtime.precision import require_x64
from altjax._runtime.status import InputError

P = ParamSpec("P")
T = TypeVar("T")

_UNTRACED = get_opaque_trace_state()

# The older CPU emitters compile small programs in half the time. Later releases lack the option.
OPTIONS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)


def is_transformed() -> bool:
    """Whether the caller runs under `jit`, `vmap`, `grad` or any other JAX transformation."""
    return get_opaque_trace_state() != _UNTRACED


def compiled(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Decorate a function of pytrees; the named arguments are hashable structure."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        inner = jax.jit(function, static_argnames=static)
        outer = jax.jit(function, static_argnames=static, compiler_options=OPTIONS)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            require_x64()
            try:
                return (inner if is_transformed() else outer)(*args, **kwargs)
            except NotImplementedError as problem:
                if "Differentiation rule" not in str(problem):
                    raise
                raise InputError(
                    f"JAX lacks a derivative that your function needs: {problem}. Write that part "
                    "with elementary functions, or make its argument a constant."
                ) from problem

        return call

    return decorate

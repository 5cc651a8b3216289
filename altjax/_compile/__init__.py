"""Compilation of altjax's functions and of its users', with no knowledge of life tests.

Other layers import only the names below. `tracing/` turns a user's function into a program, and
`plain.py` runs programs with `jax.jit` and `jax.vmap`. The accelerator (`accelerator.py`,
`numpy_backend/`, `cpu_tuning/` and `cache/`) is optional: `backends.py` imports it on first use,
and does without it when it is switched off or fails.
"""

from altjax._compile.backends import Backend, Executable, RowMap, with_backend
from altjax._compile.compiling import cached, compiled, is_transformed
from altjax._compile.tracing.authorship import searching
from altjax._compile.tracing.jaxprs import constants_of, equations_of, on_host, raw, typed
from altjax._compile.tracing.programs import Program, trace
from altjax._compile.tracing.user_functions import (
    UserFunction,
    argument_count,
    first_axes,
    name_of,
)
from altjax._compile.tracing.work import work_of
from altjax._compile.waiting import building, is_long_wait, running

__all__ = [
    "Backend",
    "Executable",
    "Program",
    "RowMap",
    "UserFunction",
    "argument_count",
    "building",
    "cached",
    "compiled",
    "constants_of",
    "equations_of",
    "first_axes",
    "is_long_wait",
    "is_transformed",
    "name_of",
    "on_host",
    "raw",
    "running",
    "searching",
    "trace",
    "typed",
    "with_backend",
    "work_of",
]

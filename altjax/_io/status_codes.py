"""Status codes: how people write that a unit failed or survived."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from altjax._runtime.status import InputError, is_traced

_YES = {"1", "1.0", "1,0", "true", "t", "yes", "y"}
_NO = {"0", "0.0", "0,0", "false", "no", "n"}
_FAILED = {"f", "fail", "failed", "failure"}
_SURVIVED = {"s", "c", "censored", "suspended", "suspension", "survived", "survivor", "running"}
_SURVIVED |= {"pass", "passed"}


def failure_flags(codes: Any, name_row: Callable[[int], str], *, censored: bool = False) -> Any:
    """True for a failure. Words mean what they say; `censored` turns yes and no, 1 and 0, round."""
    if is_traced(codes):
        return jnp.asarray(codes) != int(censored)
    values = np.asarray(codes)
    if values.dtype == bool:
        return values != censored
    if values.dtype.kind in "iuf":
        unknown = (values != 0) & (values != 1)
        flags = values != int(censored)
    else:
        written, position = np.unique(values.astype(str), return_inverse=True)
        meanings = _meanings([word.strip().casefold() for word in written], censored)
        unknown, flags = (meanings < 0)[position], (meanings == 1)[position]
    if np.any(unknown):
        row = int(np.argmax(unknown))
        raise InputError(
            f"Unknown status code {str(values.flat[row])!r} in {name_row(row)}. Write 1/0, "
            "True/False, yes/no, F/S, F/C, or failed/censored/suspended."
        )
    return flags


def are_codes(words: set[str]) -> bool:
    """Whether a column's distinct words could tell failures from survivors."""
    return len(words) > 1 and words <= _YES | _NO | _FAILED | _SURVIVED


def _meanings(words: list[str], censored: bool) -> np.ndarray:
    """1 for a failure, 0 for a survivor, -1 for an unknown code."""
    meaning = dict.fromkeys(_YES, int(not censored)) | dict.fromkeys(_NO, int(censored))
    meaning |= dict.fromkeys(_FAILED, 1) | dict.fromkeys(_SURVIVED, 0)
    # Beside T, the letter F is False. Beside S or C as well, it cannot be both.
    if "t" in words:
        meaning["f"] = -1 if _SURVIVED.intersection(words) else int(censored)
    return np.array([meaning.get(word, -1) for word in words])

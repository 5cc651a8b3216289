"""Sizes past which altjax refuses at once, set well above real use."""

from altjax._core.status import InputError

FILE_BYTES = 250_000_000
SAVED_BYTES = 2_000_000_000
ROWS = 20_000_000
COLUMNS = 1_000
PROGRESSIVE_UNITS = 100_000
STEPS = 1_000
POINTS = 100_000
FREE_VARIABLES = 200
PARAMETERS = 1_000
GROUPS = 1_000
DRAWS = 1_000_000
# The exchange of whole units tries every pair of groups, so its memory grows as their cube.
ROUNDED_GROUPS = 300
RESULT_BYTES = 8_000_000_000
WORKERS = 4_096
REPLICATIONS = 10_000_000
# A mean keeps only running sums, so its replications take no memory.
SUMMED_REPLICATIONS = 100_000_000
SIMULATED_ROWS = 100_000_000_000
# Likelihood bounds are searched for all points at once, in about 200 bytes for each point and row.
PROFILED_ROWS = 100_000_000
ALLOWED_FAILURES = 10_000
# Below this, rounding error in n times a share stays far less than one unit.
PLANNED_UNITS = 1_000_000_000_000

UNROLLED = 8
"""Work on up to so many parameters or causes is written out entry by entry, which XLA fuses.

The length of that code grows as a power of their number, so more of them use array operations.
"""


def enforce(count: int, limit: int, what: str, cure: str) -> None:
    """Raise an error that ends with the `cure` if `count` exceeds `limit`."""
    if count > limit:
        shown = f"{count:,}" if count < 10**18 else "Over 1e18"
        raise InputError(f"{shown} {what} exceed the limit of {limit:,}. {cure}")

"""Properties that a part of a model may declare. Nothing undeclared is assumed."""

import enum


class Can(enum.Flag):
    """Properties that allow a faster method, a better start or a skipped check."""

    NOTHING = 0

    VALID = enum.auto()
    """Its survival and hazard are known to agree, so they are not checked at run time."""

    UNBOUNDED = enum.auto()
    """Any positive life is possible, so the likelihood is regular."""

    BOUNDED = enum.auto()
    """No unit outlives an exposure of 1, so the likelihood is regular only with survivors."""

    DELAYED = enum.auto()
    """Any life beyond a threshold is possible. `_is_regular` says if the likelihood is regular."""

    INVERTIBLE = enum.auto()
    """`_log_exposure` is a closed form."""

    LOCATION_SCALE = enum.auto()
    """Its parameters only shift and stretch log life."""

    REGRESSION_START = enum.auto()
    """A regression on log times starts a fit near its maximum."""

    LOG_CONCAVE = enum.auto()
    """Log life has a log-concave density: the likelihood is unimodal under constant stress.

    The parameters in `_multimodal` are the exception.
    """

    MEMORYLESS = enum.auto()
    """Its hazard is constant, so exact times give a unimodal likelihood under any profile."""

    CURE_FRACTION = enum.auto()
    """Some units never fail, so survivors say little about the scale."""

    STARTS_FAILED = enum.auto()
    """Some units may have failed at time 0 by design, as when readings scatter past a threshold."""

    LINEAR = enum.auto()
    """A relation's log scale is linear in its own parameters, or the logs of the positive ones."""

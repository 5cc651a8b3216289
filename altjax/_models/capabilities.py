"""What a part of a model may declare of itself. Nothing is assumed that is not declared."""

import enum


class Can(enum.Flag):
    """Each saves work or a check. A part is right without any."""

    NOTHING = 0

    LAWFUL = enum.auto()
    """Its survival and hazard are known to agree, so they are not checked at run time."""

    UNBOUNDED = enum.auto()
    """Any positive life is possible, so the likelihood is regular."""

    BOUNDED = enum.auto()
    """No unit outlives an exposure of 1, so the likelihood is regular only with survivors."""

    INVERTIBLE = enum.auto()
    """`_log_exposure` is a closed form."""

    LOCATION_SCALE = enum.auto()
    """Its parameters only shift and stretch log life."""

    LOG_CONCAVE = enum.auto()
    """The density of log life is log-concave: under constant stress there is one peak."""

    MEMORYLESS = enum.auto()
    """Its hazard is constant: exact failure times then give one peak under any profile."""

    LINEAR = enum.auto()
    """A relation's log scale is linear in its own parameters, or the logs of the positive ones."""

"""The reasons for which a run can fail. Code goes by these, and never by a failure's sentence."""

from enum import StrEnum


class FailureKind(StrEnum):
    """The summary's `failure_kind`."""

    DEADLOCK = "deadlock"
    DIVERGENCE = "divergence"
    MISS = "miss"  # a prediction that no fault excuses was beyond the tolerance
    ALL_FLAGGED = "all-flagged"
    NONE_EXACT = "none-exact"  # faults excuse every miss, but no prediction was right either

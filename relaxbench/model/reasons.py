"""Machine-readable codes for why a run was skipped. Logic reads these, never a reason's text."""

from enum import StrEnum


class ReasonCode(StrEnum):
    """Why a run has the status `skipped`."""

    UNSUPPORTED = "unsupported"  # the method does not support this program or this kind of instance
    UNAVAILABLE = "unavailable"  # a package, an executable or a licence is missing
    TOO_LARGE = "too-large"  # the solver declines a problem of this size

"""Errors that a program may want to tell apart. All are ValueErrors."""

from typing import Any

__all__ = [
    "ChaosError",
    "CheckpointError",
    "ContractionError",
    "FileFormatError",
    "ForcedSystemError",
    "NeutralOrbitError",
    "NoCycleError",
    "OdeFileError",
    "PointLimitError",
    "RestStateError",
]


class NoCycleError(ValueError):
    """No attracting limit cycle was found from the start."""


class RestStateError(NoCycleError):
    """The trajectory comes to rest."""


class NeutralOrbitError(NoCycleError):
    """The orbit closes but doesn't attract its neighbours, as around a centre."""


class ChaosError(NoCycleError):
    """The trajectory doesn't repeat, and neighbouring ones separate."""


class ForcedSystemError(NoCycleError):
    """The field depends on time, so there is no asymptotic phase."""


class ContractionError(ValueError):
    """A cycle has no amplitude coordinate that float64 can resolve."""


class PointLimitError(ValueError):
    """A request needs more points than allowed. `partial` holds the work already done, if any."""

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial = partial


class CheckpointError(ValueError):
    """A checkpoint belongs to another run, or is damaged or foreign. The file is left as it was."""


class FileFormatError(ValueError):
    """A file is damaged, ambiguous, foreign or from a newer jaxphase."""


class OdeFileError(FileFormatError):
    """An XPPAUT file has a mistake, or a construct that can't be honoured."""

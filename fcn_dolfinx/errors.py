"""The ways a run can go wrong. Each message names the cause and the cure."""

import warnings
from pathlib import Path
from typing import Any


class ProblemError(ValueError):
    """Bad input. Raised on every rank; the command exits with status 2."""


class SolveError(RuntimeError):
    """A failed solve. Raised on every rank; the command exits with status 1.

    `result` holds the run up to its last good step, when the error comes from `solve`.
    """

    result: Any = None


class AccuracyWarning(UserWarning):
    """The run goes on, but its answer may be less accurate than was asked for."""


def warn(message: str) -> None:
    """It points to the user's own line."""
    warnings.warn(message, AccuracyWarning, skip_file_prefixes=(f"{Path(__file__).parent}/",))

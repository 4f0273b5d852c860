"""The ways a run can go wrong. Each message names the cause and the cure."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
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


_doubts: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


def warn(message: str) -> None:
    """It points to the user's own line, unless doubts are being collected."""
    if (doubts := _doubts.get()) is not None:
        doubts.append(message)
    else:
        warnings.warn(message, AccuracyWarning, skip_file_prefixes=(f"{Path(__file__).parent}/",))


@contextmanager
def collected_doubts() -> Iterator[list[str]]:
    """For a run that may be thrown away: its warnings go to this list, and not to the user."""
    token = _doubts.set(doubts := list[str]())
    try:
        yield doubts
    finally:
        _doubts.reset(token)

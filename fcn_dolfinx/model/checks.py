"""Checks of single values, whose messages name the field."""

import difflib
import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..errors import ProblemError


def is_number(value: Any) -> bool:
    return type(value) is not bool and isinstance(value, float | int | Real)  # Real alone is slow.


def is_zero(value: Any) -> bool:
    return is_number(value) and value == 0


def number(label: str, value: Any) -> float:
    if not is_number(value) or not abs(value) < math.inf or abs(int(value)) > 1e308:
        raise ProblemError(f"{label} must be a finite number, not {value!r}.")
    return float(value)


def positive(label: str, value: Any) -> float:
    if number(label, value) <= 0:
        raise ProblemError(f"{label} must be positive, not {value!r}.")
    return float(value)


def not_negative(label: str, value: Any) -> float:
    if number(label, value) < 0:
        raise ProblemError(f"{label} cannot be negative, as {value} is.")
    return float(value)


def count(label: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if not is_number(value) or not least <= value <= most or value % 1 != 0:
        limit = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ProblemError(f"{label} must be a whole number {limit}, not {value!r}.")
    return int(value)


def numbers(label: str, values: Any) -> tuple[float, ...]:
    """A sequence of numbers; a lone number counts as one."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    return tuple(number(f"each value in {label}", value) for value in values)


def one_of(label: str, value: Any, choices: Iterable[Any]) -> Any:
    choices = list(choices)
    if value not in choices:
        raise ProblemError(f"{label} cannot be {value!r}. {suggest(value, choices)}")
    return value


def suggest(name: Any, choices: Iterable[Any]) -> str:
    """A sentence that lists the valid names, led by the likely one."""
    choices = list(choices)
    if not choices:
        return "There are none to choose from."
    close = difflib.get_close_matches(str(name), [c for c in choices if isinstance(c, str)], n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"{hint}Choose from: {', '.join(map(repr, choices))}."


def listed(names: Sequence[str], most: int = 12) -> str:
    """As "a, b and c", or "a, b and 5 more"."""
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def points(values: Any, dim: int) -> np.ndarray:
    """Points as rows; one point, or in 1D a list of positions, need not be nested."""
    try:
        rows = np.array(values, dtype=float)
    except (TypeError, ValueError):
        rows = np.full((1, 1), np.nan)
    if rows.ndim < 2:
        rows = rows.reshape(-1, 1) if dim == 1 else rows.reshape(1, -1)
    if rows.ndim > 2 or rows.shape[1] < dim or rows[:, dim:].any() or not np.isfinite(rows).all():
        raise ProblemError(f"Points must be finite numbers in an array of shape (n, {dim}).")
    return np.ascontiguousarray(rows[:, :dim])

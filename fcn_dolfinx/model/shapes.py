"""The built-in meshes. Their cells are simplices, and their sides are xmin, xmax, ymin, …"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import ProblemError
from . import checks


@dataclass(frozen=True)
class Shape:
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    cells: tuple[int, ...]

    def with_cells(self, along_x: int) -> "Shape":
        """The same shape with so many cells along x; the other axes keep their proportion."""
        cells = tuple(max(1, round(n * along_x / self.cells[0])) for n in self.cells)
        return Shape(self.lower, self.upper, cells)


class Interval(Shape):
    """The interval from a to b."""

    def __init__(self, a: float, b: float, cells: int):
        super().__init__(*_checked("Interval", 1, a, b, cells))


class Rectangle(Shape):
    """The rectangle with opposite corners p and q. `cells` is one number or one per axis."""

    def __init__(self, p: Sequence[float], q: Sequence[float], cells: int | Sequence[int]):
        super().__init__(*_checked("Rectangle", 2, p, q, cells))


class Box(Shape):
    """The box with opposite corners p and q. `cells` is one number or one per axis."""

    def __init__(self, p: Sequence[float], q: Sequence[float], cells: int | Sequence[int]):
        super().__init__(*_checked("Box", 3, p, q, cells))


def _checked(
    name: str, dim: int, p: object, q: object, cells: object
) -> tuple[tuple[float, ...], tuple[float, ...], tuple[int, ...]]:
    lower, upper = checks.numbers(f"{name}'s corners", p), checks.numbers(f"{name}'s corners", q)
    if len(lower) != dim or len(upper) != dim:
        raise ProblemError(f"{name}'s corners need {dim} coordinate(s) each, not {p} and {q}.")
    if any(a >= b for a, b in zip(lower, upper, strict=True)):
        raise ProblemError(f"{name} must run from the lower corner to the upper, not {p} to {q}.")
    counts = list(cells) if isinstance(cells, list | tuple | np.ndarray) else [cells] * dim
    if len(counts) != dim:
        raise ProblemError(f"{name}'s cells must be one number or {dim}, not {cells}.")
    return lower, upper, tuple(checks.count("cells", n) for n in counts)

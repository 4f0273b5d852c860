"""The built-in meshes. Their cells are simplices, and their sides are xmin, xmax, ymin, …"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..errors import ProblemError
from . import checks

_FEW = 4  # Cells in the thinnest piece: enough to show a curved profile across a layer.
_SAME_PLACE = 1e-12  # Of the length: breaks that differ only by rounding are one.
_START = {1: 24, 2: 8, 3: 4}  # Cells along each axis of a cube, if the solver chooses the mesh.

type Pins = tuple[tuple[int, float], ...]
"""The number and the place of each node that is pinned along an axis."""


@dataclass(frozen=True)
class Shape:
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    cells: tuple[int, ...]
    breaks: tuple[Pins, ...] = ()
    has_cells: bool = True
    """False if `cells` was left out, and is only where the solver's choice starts."""

    def __repr__(self) -> str:
        dim, places = len(self.cells), tuple([x for _, x in pins] for pins in self.breaks)
        parts: list[Any] = [self.lower, self.upper, *[self.cells] * self.has_cells]
        if dim == 1:
            parts = [f"{part[0]:g}" for part in parts]
        if any(places):
            parts.append(f"breaks={places if dim > 1 else places[0]}")
        return f"{('Interval', 'Rectangle', 'Box')[dim - 1]}({', '.join(map(str, parts))})"

    @property
    def planes(self) -> list[np.ndarray]:
        """For each axis, the places of the nodes."""
        axes = zip(self.lower, self.upper, self.cells, self.breaks or ((),) * 3, strict=False)
        return [
            np.interp(range(n + 1), *np.transpose([(0, a), *pins, (n, b)]))
            for a, b, n, pins in axes
        ]

    def with_planes(self, planes: Sequence[np.ndarray]) -> "Shape":
        pins = tuple(tuple(enumerate(x[1:-1].tolist(), 1)) for x in planes)
        return Shape(self.lower, self.upper, tuple(len(x) - 1 for x in planes), pins)

    def with_cells(self, along_x: int) -> "Shape":
        """The same shape with so many cells along x; the other axes keep their proportion."""
        cells = [max(1, round(n * along_x / self.cells[0])) for n in self.cells]
        places = [[x for _, x in pins] for pins in self.breaks]
        return Shape(*_laid_out("The shape", len(cells), self.lower, self.upper, cells, places))

    def refined(self, factor: int) -> "Shape":
        """The same shape with each cell cut into `factor` along each axis."""
        breaks = tuple(tuple((factor * node, x) for node, x in pins) for pins in self.breaks)
        return Shape(self.lower, self.upper, tuple(factor * n for n in self.cells), breaks)


class Interval(Shape):
    """A mesh of the interval from `a` to `b`. Its sides are xmin and xmax.

    Without `cells`, the solver chooses the mesh. There is a node at each of `breaks`. Each piece
    between them gets its share of the cells, and at least four.

    >>> coated = Interval(0, 2.05, breaks=[2])
    """

    def __init__(self, a: float, b: float, cells: int | None = None, breaks: Sequence[float] = ()):
        super().__init__(*_laid_out("Interval", 1, a, b, cells, [breaks]))


class Rectangle(Shape):
    """A mesh of triangles, from the lower corner `p` to the upper corner `q`.

    `cells` counts the divisions: one number, or one for each axis. Without it, the solver chooses
    the mesh. `breaks` has a list for each axis, of places for lines of nodes. The sides are xmin to
    ymax.

    >>> strip = Rectangle((0, 0), (10, 1), breaks=([3], []))
    """

    def __init__(
        self,
        p: Sequence[float],
        q: Sequence[float],
        cells: int | Sequence[int] | None = None,
        breaks: Sequence[Sequence[float]] = (),
    ):
        super().__init__(*_laid_out("Rectangle", 2, p, q, cells, breaks))


class Box(Shape):
    """A mesh of tetrahedra, from the lower corner `p` to the upper corner `q`.

    `cells` and `breaks` are as in `Rectangle`. The sides are xmin to zmax.

    >>> cube = Box((0, 0, 0), (1, 1, 1), cells=16)
    """

    def __init__(
        self,
        p: Sequence[float],
        q: Sequence[float],
        cells: int | Sequence[int] | None = None,
        breaks: Sequence[Sequence[float]] = (),
    ):
        super().__init__(*_laid_out("Box", 3, p, q, cells, breaks))


def _laid_out(name: str, dim: int, p: object, q: object, cells: Any, breaks: Any) -> tuple:
    """The fields of a `Shape`."""
    lower, upper = checks.numbers(f"{name}'s corners", p), checks.numbers(f"{name}'s corners", q)
    if len(lower) != dim or len(upper) != dim:
        raise ProblemError(f"{name}'s corners need {dim} coordinate(s) each, not {p} and {q}.")
    if any(a >= b for a, b in zip(lower, upper, strict=True)):
        raise ProblemError(f"{name} must run from the lower corner to the upper, not {p} to {q}.")
    counts = list(cells) if _is_list(cells) else [cells] * dim
    if cells is None:  # The cells are cubes, unless the shape is slender.
        logs = np.log(np.subtract(upper, lower))
        even = _START[dim] * np.exp(logs - logs.mean())
        counts = np.rint(even.clip(2, 4 * _START[dim])).astype(int).tolist()
    if len(counts) != dim:
        raise ProblemError(f"{name}'s cells must be one number or {dim}, not {cells}.")
    if _is_list(breaks) and not len(breaks):
        breaks = [()] * dim
    if dim > 1 and not (_is_list(breaks) and len(breaks) == dim and all(map(_is_list, breaks))):
        example = ([0.3], *[[]] * (dim - 1))
        raise ProblemError(f"{name}'s breaks need a list for each axis, as in breaks={example}.")
    axes = [_axis(name, *axis) for axis in zip(lower, upper, counts, breaks, strict=True)]
    return lower, upper, *zip(*axes, strict=True), cells is not None


def _axis(name: str, a: float, b: float, cells: object, breaks: object) -> tuple[int, Pins]:
    count = checks.count("cells", cells)
    places, slack = sorted(checks.numbers("breaks", breaks)), _SAME_PLACE * (b - a)
    if outside := [x for x in places if not a - slack <= x <= b + slack]:
        raise ProblemError(f"{name}'s breaks must lie from {a:g} to {b:g}, not at {outside[0]}.")
    places = [x for last, x in pairwise([a, *places]) if last + slack < x < b - slack]
    ends = _shared_out(count, np.diff([a, *places, b])) if places else [count]
    return ends[-1], tuple(zip(ends[:-1], places, strict=True))


def _shared_out(cells: int, lengths: np.ndarray) -> list[int]:
    """The number of the node at the end of each piece."""
    cells = max(cells, _FEW * len(lengths))
    # The thinnest pieces take their few cells first, and leave less for the others.
    rising = np.sort(lengths)
    left = float(cells) - _FEW * np.arange(len(lengths))
    per_length = (left / rising[::-1].cumsum()[::-1]).min()
    ends = np.maximum(per_length * lengths, _FEW).cumsum()
    return [round(end + 1e-6) for end in ends]  # Halves go up, whatever their rounding errors.


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range | np.ndarray)

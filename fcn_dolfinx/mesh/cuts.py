"""How far whole cells and faces are from the regions and sides that the user's tests describe."""

from collections.abc import Callable

import basix
import numpy as np

from ..errors import warn
from ..parallel import Comm, total

_NOTICEABLE = 0.01  # Of a region's or a side's size.
# Along a slanted edge, cells stick out and fall short in turn, which does little harm.
_RAGGED = 0.1
# A side's test is given some room, so that the corners on its edge pass for certain.
_ROOM = 0.05
_ON_EDGE = 1e-4  # Nearer to an edge than this part of a cell, a node lies on it.
_POINTS = 300_000  # To spend on the whole mesh, and to hold at once.
_POINTS_PER_CUT = 100, 4000  # The least and the most, to measure the parts of a cut cell.
_MOST_DIVISIONS = {1: 256, 2: 16, 3: 6}  # Of an edge, in the search for cut cells.
_SPREAD = {1: 1.618033988749895, 2: 1.324717957244746, 3: 1.2207440846057596}
"""The roots of r^(d+1) = r + 1, whose inverse powers step evenly through a cube."""


class Cuts:
    """Own cells or faces by their `corners`, of which a test has `chosen` some.

    `passes` is collective, and takes points of shape (n, d). Sizes carry the weight x[0]^`power`.
    """

    def __init__(
        self,
        comm: Comm,
        cell: basix.CellType,
        corners: np.ndarray,
        chosen: np.ndarray,
        passes: Callable[[np.ndarray], np.ndarray],
        power: int,
    ):
        self._comm, self._corners, self._chosen = comm, corners, chosen
        self._passes, self._power = passes, power
        self._cell, self._reference = cell, basix.geometry(cell)
        self._map = basix.create_element(basix.ElementFamily.P, cell, 1)
        self._dim = self._reference.shape[1]
        self._is_simplex = len(self._reference) == self._dim + 1

    def check_region(self, name: str) -> None:
        if (wrong := self._wrong_shares()) is None:
            return
        sizes, chosen = self._sizes(), self._chosen
        parts = (chosen, ~chosen, wrong * chosen, wrong * ~chosen)
        inside, outside, gained, lost = total(self._comm, [sizes @ part for part in parts])
        true, rest = inside - gained + lost, outside + gained - lost
        ragged = 2 * _NOTICEABLE if self._dim == 1 else _RAGGED
        if abs(gained - lost) > _NOTICEABLE * true:
            effect = f"is {_change(inside, true)}"
        elif gained + lost > ragged * true:
            effect = f"has {100 * lost / true:.2g}% of its size in another place"
        elif abs(gained - lost) > _RAGGED * rest:
            effect = f"leaves a rest that is {_change(outside, rest)}"
        else:
            return
        cure = "Interval(..., breaks=[...])" if self._corners.shape[2] == 1 else "a mesh from Gmsh"
        warn(
            f"On this mesh the region {name!r} {effect} than its test says, because its edge cuts"
            f" through cells. Put nodes on the edge, with {cure} or another number of cells."
        )

    def check_side(self, name: str) -> None:
        if (wrong := self._wrong_shares()) is None:
            return
        # Chosen faces count in full: on a curved side, only their corners may pass.
        sizes, lost = self._sizes(), wrong * ~self._chosen
        parts = (self._chosen, lost, lost * (lost > 1 - _NOTICEABLE))
        size, missing, barely = total(self._comm, [sizes @ part for part in parts])
        if barely > _NOTICEABLE * (size + missing) or missing > _ROOM * (size + missing):
            warn(
                f"On this mesh the side {name!r} is {_change(size, size + missing)} than its test"
                " says, because a face counts only if all its corners pass. Put nodes on the side's"
                " edge, and let them pass, as in x[0] < 0.5 + 1e-9."
            )

    def _wrong_shares(self) -> np.ndarray | None:
        """The part of each cell where the test disagrees with the choice, if any is cut."""
        cut = self._cut()
        if not (count := self._comm.allreduce(len(cut))):
            return None
        steps = np.arange(np.clip(_POINTS // count, *_POINTS_PER_CUT))[:, None]
        at = (0.5 + steps / _SPREAD[self._dim] ** np.arange(1, self._dim + 1)) % 1
        at = np.diff(np.sort(at), prepend=0) if self._is_simplex else at
        shares = np.zeros(len(self._chosen))
        for cells in self._chunks(cut, len(at)):
            density = self._density(cells, at) + 1e-300  # A face on the axis has no size.
            shares[cells] = (self._disagrees(cells, at) * density).sum(1) / density.sum(1)
        return shares

    def _cut(self) -> np.ndarray:
        """The cells through which the test's edge runs."""
        each = _POINTS / self._comm.allreduce(len(self._chosen))
        divisions = int(np.clip(each ** (1 / self._dim) - 1, 1, _MOST_DIVISIONS[self._dim]))
        lattice = basix.create_lattice(self._cell, divisions, basix.LatticeType.equispaced, True)
        centre = self._reference.mean(axis=0)
        inner = centre + (1 - _ON_EDGE) * (self._reference - centre)
        outer = centre + (1 + _ON_EDGE) * (self._reference - centre)
        lattice = centre + (1 - _ON_EDGE) * (lattice - centre)
        cut = [
            cells[self._disagrees(cells, lattice).any(axis=1)]
            for cells in self._chunks(np.arange(len(self._chosen)), len(lattice))
        ]
        cells = np.concatenate(cut)
        # A cell with its corners on a curved edge follows it as well as a straight cell can.
        on_edge = self._disagrees(cells, outer).sum(axis=1) >= 2
        return cells[self._disagrees(cells, inner).any(axis=1) | ~on_edge | (self._dim == 1)]

    def _chunks(self, cells: np.ndarray, points_each: int) -> list[np.ndarray]:
        """Each rank gets as many chunks, because `passes` is collective."""
        most = self._comm.allreduce(len(cells), max)
        return np.array_split(cells, most * points_each // _POINTS + 1)

    def _disagrees(self, cells: np.ndarray, at: np.ndarray) -> np.ndarray:
        x = self._map.tabulate(0, at)[0, :, :, 0] @ self._corners[cells]
        passing = self._passes(x.reshape(-1, x.shape[2])).reshape(x.shape[:2])
        return passing != self._chosen[cells, None]

    def _sizes(self) -> np.ndarray:
        at, weights = basix.make_quadrature(self._cell, 2)
        chunks = self._chunks(np.arange(len(self._chosen)), len(at))
        return np.concatenate([self._density(cells, at) @ weights for cells in chunks])

    def _density(self, cells: np.ndarray, at: np.ndarray) -> np.ndarray:
        table, corners = self._map.tabulate(1, at)[..., 0], self._corners[cells]
        slopes = table[1:, :1] if self._is_simplex else table[1:]
        jacobian = slopes.transpose(1, 0, 2) @ corners[:, None]
        stretch = np.sqrt(abs(np.linalg.det(jacobian @ jacobian.mT)))
        return stretch * abs(corners[:, :, 0] @ table[0].T) ** self._power


def _change(size: float, true: float) -> str:
    if size > 2 * true:
        return "over 100% larger"
    percent = float(f"{100 * abs(size / true - 1):.2g}")
    return f"{percent:g}% {'larger' if size > true else 'smaller'}"

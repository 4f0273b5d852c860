"""A whole mesh on one rank, whose simplices can be split without losing its groups or curves.

DOLFINx's refinement straightens curved cells, drops tagged edges and points, and can only halve.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import basix
import numpy as np

from ..errors import ProblemError
from ..model.usercode import explain
from .elements import SIMPLICES, lattice
from .mesh_data import Group

type Pieces = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Simplices' corners, their parents, and those corners in the parent's barycentric coordinates."""

# Bey's regular refinement, by the number of corners: each new corner lies between two old ones.
_HALVES = {
    1: "00",
    2: "00 01, 01 11",
    3: "00 01 02, 01 11 12, 02 12 22, 01 02 12",
    4: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33,"
    " 01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}
# Lengths and directions are measured a little askew, so that there are no ties.
_ASKEW = np.eye(3) + 1e-3 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])
_SAMPLES = np.linspace(1e-4, 1 - 1e-4, 33)  # Along an edge. Nearer to its end, the node will do.
_CUTS = 2  # A layer that is thinner than a cell has two edges in it.
_BITS = 32  # Of each end's number, in the key of an edge.


@dataclass(frozen=True)
class Simplices:
    cells: np.ndarray
    """The numbers of their corners."""
    nodes: np.ndarray
    """Where each cell's nodes lie, corners first."""
    degree: int
    groups: dict[Group, np.ndarray]
    """Cell numbers, or for lower dimensions rows of corners."""
    parents: Any = None
    within: Any = None
    """Where the cells lie in those of the mesh that was last taken `anew`, as in `Pieces`."""

    @property
    def dim(self) -> int:
        return self.cells.shape[1] - 1

    def points(self) -> np.ndarray:
        points = np.zeros((self.cells.max() + 1, self.nodes.shape[2]))
        points[self.cells] = self.nodes[:, : self.dim + 1]
        return points

    def anew(self) -> "Simplices":
        count, width = self.cells.shape
        return replace(self, parents=np.arange(count), within=np.tile(np.eye(width), (count, 1, 1)))

    def boundary(self) -> np.ndarray:
        faces = np.sort(self.cells)[:, list(itertools.combinations(range(self.dim + 1), self.dim))]
        faces, counts = np.unique(faces.reshape(-1, self.dim), axis=0, return_counts=True)
        return faces[counts == 1]

    def halved(self) -> "Simplices":
        """With every edge halved. Opposite sides that matched still do."""
        edges, points = np.unique(_edges(self.cells)), self.points()
        heights = points @ _ASKEW.sum(axis=0)[: points.shape[1]]

        def split(rows: np.ndarray) -> Pieces:
            width = rows.shape[1]
            table = [[list(map(int, p)) for p in c.split()] for c in _HALVES[width].split(",")]
            local = heights[rows].argsort(axis=1)[:, table].reshape(-1, width, 2)
            parents = np.repeat(np.arange(len(rows)), len(table))
            ends = rows[parents[:, None, None], local]
            middles = len(points) + edges.searchsorted(_edges(ends)[..., 0])
            corners = np.where(ends[..., 0] == ends[..., 1], ends[..., 0], middles)
            return corners, parents, np.eye(width)[local].mean(axis=2)

        return self._split(split)

    def bisected(self, pieces: np.ndarray) -> "Simplices":
        """With each cell cut into about so many pieces, always across a longest edge."""
        mesh = self
        while (wanted := pieces > np.sqrt(2)).any():
            edges, of_cells = np.unique(_edges(mesh.cells), return_inverse=True)
            longest = of_cells[np.arange(len(pieces)), mesh._lengths(edges)[of_cells].argmax(1)]
            marked = np.zeros(len(edges), dtype=bool)
            while not marked[longest[wanted]].all():  # Its neighbours must follow.
                marked[longest[wanted]] = True
                wanted = marked[of_cells].any(axis=1)
            mesh = mesh.anew()._cut(edges[marked], np.full(marked.sum(), 0.5))
            pieces = (pieces / np.bincount(mesh.parents))[mesh.parents]
        return mesh

    def fitted(self, test: Callable[..., Any], is_side: bool) -> "Simplices":
        """With a node wherever the test of a region or a side changes along an edge."""
        mesh = self
        for _ in range(_CUTS):
            edges = np.unique(_edges(mesh.boundary() if is_side else mesh.cells))
            start, end = mesh.points()[_ends(edges)]
            # Or rounding would decide the test along an edge that lies on a region's own.
            aside = 0 if is_side else 1e-10 * abs(start).max() * _ASKEW[0, : start.shape[1]]
            seen = np.array([passes(test, start + s * (end - start) + aside) for s in _SAMPLES])
            if not (crossed := (seen != seen[0]).any(axis=0)).any():
                break
            start, end, seen = start[crossed], end[crossed], seen[:, crossed]
            change = (seen != seen[0]).argmax(axis=0)
            before, after = _SAMPLES[change - 1], _SAMPLES[change]
            inside, outside = np.where(seen[0], [before, after], [after, before])
            for _ in range(30):  # It stops short of rounding, so that the new node passes.
                middle = (inside + outside) / 2
                is_in = passes(test, start + middle[:, None] * (end - start))
                inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
            mesh = mesh._cut(edges[crossed], 2 * inside - outside)
        return mesh

    def _lengths(self, edges: np.ndarray) -> np.ndarray:
        start, end = self.points()[_ends(edges)]
        return np.linalg.norm((end - start) @ _ASKEW[: start.shape[1]], axis=1)

    def _cut(self, edges: np.ndarray, shares: np.ndarray) -> "Simplices":
        """Cut the sorted `edges` at those shares. Longer ones go first, so that neighbours fit."""
        lengths, first = self._lengths(edges), self.cells.max() + 1

        def split(rows: np.ndarray) -> Pieces:
            rows, width = rows.copy(), rows.shape[1]
            parents, within = np.arange(len(rows)), np.tile(np.eye(width), (len(rows), 1, 1))
            while (marked := np.isin(keys := _edges(rows), edges)).any():
                cut = np.flatnonzero(marked.any(axis=1))
                found = edges.searchsorted(keys[cut]) % len(edges)
                best = (lengths[found] * marked[cut]).argmax(axis=1)
                edge, (a, b) = found[np.arange(len(cut)), best], _pairs(width)[best].T
                share = np.where(rows[cut, a] < rows[cut, b], shares[edge], 1 - shares[edge])
                place = within[cut, a] + share[:, None] * (within[cut, b] - within[cut, a])
                twin = len(rows) + np.arange(len(cut))
                rows, parents, within = (np.r_[v, v[cut]] for v in (rows, parents, within))
                rows[cut, a] = rows[twin, b] = first + edge
                within[cut, a] = within[twin, b] = place
            return rows, parents, within

        return self._split(split)

    def _split(self, split: Callable[[np.ndarray], Pieces]) -> "Simplices":
        cells, parents, within = split(self.cells)
        groups = {
            group: np.flatnonzero(np.isin(parents, old)) if old.ndim == 1 else split(old)[0]
            for group, old in self.groups.items()
        }
        cell, variant = basix.CellType[SIMPLICES[self.dim]], basix.LagrangeVariant.equispaced
        element = basix.create_element(basix.ElementFamily.P, cell, self.degree, variant)
        origins = self.nodes[parents, :1]  # What is level stays so, to the last digit.
        nodes = origins + transfer(element, within) @ (self.nodes[parents] - origins)
        parents, within = self.parents[parents], within @ self.within[parents]
        return Simplices(cells, nodes, self.degree, groups, parents, within)

    def numbered(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and the cells' nodes among them. Corners keep their numbers."""
        shares = np.rint(self.degree * _barycentric(lattice(SIMPLICES[self.dim], self.degree)))
        means = [np.repeat(np.arange(self.dim + 1), row) for row in shares.astype(int)]
        keys = np.sort(self.cells[:, means])[:, self.dim + 1 :].reshape(-1, self.degree)
        others = self.cells.max() + 1 + np.unique(keys, axis=0, return_inverse=True)[1]
        cells = np.hstack([self.cells, others.reshape(len(self.cells), -1)])
        points = np.zeros((cells.max() + 1, self.nodes.shape[2]))
        points[cells] = self.nodes
        return points, cells


def transfer(element: Any, within: np.ndarray) -> np.ndarray:
    """For each piece of a cell, the matrix from the cell's nodal values to its own."""
    points = (_barycentric(element.points) @ within)[..., 1:].reshape(-1, within.shape[2] - 1)
    table = element.tabulate(0, np.ascontiguousarray(points))
    return table.reshape(len(within), element.dim, element.dim)


def passes(test: Callable[..., Any], points: np.ndarray) -> np.ndarray:
    try:
        passing = test(points.T.copy()) if len(points) else False
        return np.broadcast_to(np.ravel(passing).astype(bool, casting="no"), len(points))
    except Exception as error:
        raise ProblemError(
            "A test in `regions` or `sides` gets a NumPy array of shape (d, n), and must be true or"
            f" false at each point; join tests with & and |. {explain(error)}"
        ) from None


def _barycentric(points: np.ndarray) -> np.ndarray:
    return np.column_stack([1 - points.sum(axis=1), points])


def _pairs(width: int) -> np.ndarray:
    return np.transpose(np.triu_indices(width, 1))


def _edges(rows: np.ndarray) -> np.ndarray:
    a, b = (rows[..., end] for end in _pairs(rows.shape[-1]).T)
    return np.minimum(a, b) << _BITS | np.maximum(a, b)


def _ends(edges: np.ndarray) -> np.ndarray:
    return np.array(np.divmod(edges, 2**_BITS))

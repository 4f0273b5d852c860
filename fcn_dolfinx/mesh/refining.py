"""A whole mesh on one rank, whose simplices can be split without losing its groups or curves.

DOLFINx's refinement straightens curved cells, drops tagged edges and points, and can only halve.
"""

import itertools
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..model.problem import Problem, fractured_sides
from ..parallel import Comm, together
from .building import InMemory, whole_mesh
from .domain import Test, box_sides, on_side, passes
from .mesh_data import SIMPLICES, Group, MeshData, equispaced, faces_of, numbered, simplex_mesh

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
_THINNEST, _SMALLEST = 1e-4, 1e-2  # Of a cell: for layers along fractures, and at their joints.
_AT_JOINTS = 3.0  # The size of the cells where fractures cross or end, in thinnest layers.
_IN_LAYERS = 4000  # The most nodes, unless the mesh has more. Beyond, the layers grow faster.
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
    has_pairs: bool = False
    """Whether a file's pairs of periodic nodes join its sides."""
    parents: Any = None
    within: Any = None
    """Where the cells lie in those of the mesh at the last call of `anew`, as in `Pieces`."""

    @property
    def dim(self) -> int:
        return self.cells.shape[1] - 1

    @cached_property
    def points(self) -> np.ndarray:
        points = np.zeros((self.cells.max() + 1, self.nodes.shape[2]))
        points[self.cells] = self.nodes[:, : self.dim + 1]
        return points

    def anew(self) -> "Simplices":
        """The same mesh, with each cell as its own parent."""
        count, width = self.cells.shape
        return replace(self, parents=np.arange(count), within=np.tile(np.eye(width), (count, 1, 1)))

    def as_data(self) -> MeshData:
        points, cells = numbered(self.points, self.cells, self.nodes, self.degree)
        return MeshData(SIMPLICES[self.dim], self.degree, points, cells, self.groups)

    def in_memory(self) -> InMemory:
        return InMemory(self.as_data() if len(self.cells) else None)

    @cached_property
    def _faces(self) -> tuple[np.ndarray, np.ndarray]:
        return faces_of(SIMPLICES[self.dim], self.cells)

    @property
    def boundary(self) -> np.ndarray:
        faces, counts = self._faces
        return faces[counts == 1]

    def side(self, test: Test) -> np.ndarray:
        """The faces of the boundary that pass, or if there are none, those inside."""
        faces, counts = self._faces
        passing = passes(test, self.points)[faces].all(axis=1)
        is_flat = passes(test, self.points[faces[passing]].mean(axis=1))
        return faces[passing][on_side(counts[passing] == 1, is_flat, np.sum)]

    def with_groups(self, members: dict[str, np.ndarray]) -> "Simplices":
        """With these regions and sides, by name. One that had such a name keeps only its tag."""
        groups = dict(self.groups)
        for name, rows in ((name, rows) for name, rows in members.items() if len(rows)):
            dim = self.dim if rows.ndim == 1 else self.dim - 1
            for old in list(groups):
                if old.name == name and (old.dim < self.dim) == (dim < self.dim):
                    groups[old._replace(name=None)] = groups.pop(old)
            groups[Group(dim, max((g.tag for g in groups), default=0) + 1, name)] = rows
        return replace(self, groups=groups)

    def with_tests(self, problem: Problem) -> "Simplices":
        """With a group for each region and side that the problem gives by a test."""
        middles = self.nodes.mean(axis=1)
        regions = {name: np.flatnonzero(passes(t, middles)) for name, t in problem.regions.items()}
        sides = {name: self.side(test) for name, test in problem.sides.items()}
        return self.with_groups(regions).with_groups(sides)

    def halved(self) -> "Simplices":
        """With every edge halved. Opposite sides that matched still do."""
        edges, points = _distinct_edges(self.cells), self.points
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
        """With each cell cut into about its number of `pieces`, always across a longest edge."""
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

    def fitted(self, test: Test, is_side: bool) -> "Simplices":
        """With a node wherever the test of a region or a side changes along an edge."""
        mesh = self
        for _ in range(_CUTS):
            faces = mesh.cells
            if is_side:  # One inside the mesh goes on from its faces along their plane.
                is_inner = len(found := mesh.side(test)) and not np.isin(found, mesh.boundary).all()
                faces = mesh._faces[0] if is_inner else mesh.boundary
            edges = _distinct_edges(faces)
            start, end = mesh.points[_ends(edges)]
            along = end - start
            # Look a little aside, or rounding would decide where an edge lies on a region's border.
            aside = 0 if is_side else 1e-10 * abs(start).max() * _ASKEW[0, : start.shape[1]]
            seen = np.array([passes(test, start + aside + share * along) for share in _SAMPLES])
            crossed = (seen != seen[0]).any(axis=0) & (seen.sum(axis=0) > (is_side and is_inner))
            if not crossed.any():
                break
            start, along, seen = start[crossed], along[crossed], seen[:, crossed]
            change = (seen != seen[0]).argmax(axis=0)
            before, after = _SAMPLES[change - 1], _SAMPLES[change]
            inside, outside = np.where(seen[0], [before, after], [after, before])
            for _ in range(30):  # The bisection stops short of rounding, so the new node passes.
                middle = (inside + outside) / 2
                is_in = passes(test, start + middle[:, None] * along)
                inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
            mesh = mesh._cut(edges[crossed], 2 * inside - outside)
        return mesh

    def layered(self, sides: Collection[str | int], depth: float, growth: float) -> "Simplices":
        """With layers of cells along these sides. The first is at most `depth` thick, and each
        ends `growth` times as far out as the one before.
        """
        mesh = self._finer_at_joints(sides, _AT_JOINTS * depth) if self.dim == 2 else self
        faces = mesh._faces_on(sides)
        # Near a joint, an edge may lead from one side to another. Its middle lies off both.
        edges = np.setdiff1d(_edges(mesh.cells), _edges(faces))
        edges = edges[np.isin(_ends(edges), faces).all(axis=0) & (mesh._lengths(edges) > depth)]
        mesh = mesh._cut(edges, np.full(len(edges), 0.5)) if len(edges) else mesh

        # Each edge that leaves the sides gets `counts` new nodes, numbered from `firsts`.
        edges = _distinct_edges(mesh.cells)
        edges = edges[np.isin(_ends(edges), faces).sum(axis=0) == 1]
        outer = np.where(np.isin(_ends(edges)[0], faces), *_ends(edges)[::-1])
        heights = np.full(mesh.cells.max() + 1, np.inf)
        np.minimum.at(heights, outer, mesh._lengths(edges))
        spans = np.log(heights[outer] / np.maximum(depth, _THINNEST * heights[outer])).clip(0)
        step = max(np.log(growth), spans.sum() / max(_IN_LAYERS, len(heights)))
        counts = np.ceil(spans / step).astype(int)
        firsts = len(heights) + np.cumsum(counts) - counts

        def split(rows: np.ndarray) -> Pieces:
            is_on, eye = np.isin(rows, faces), np.eye(width := rows.shape[1])
            order, count = np.lexsort((rows, ~is_on)), is_on.sum(axis=1)
            whole = np.flatnonzero(count % width == 0)
            pieces = [(rows[whole], whole, np.tile(eye, (len(whole), 1, 1)))]
            for on in range(1, width):
                cells = np.flatnonzero(count == on)[:, None, None]
                a, b, level = _staircases(on, width - on, counts.max(initial=0) + 1)
                a, b = order[cells, a], order[cells, on + b]
                ends = np.stack([rows[cells, a], rows[cells, b]], axis=-1)
                edge = edges.searchsorted(_edges(ends)[..., 0])
                left = (counts[edge] + 1 - level).clip(0)  # The layers up to the outer end.
                nodes = np.where(left, firsts[edge] + level - 1, ends[..., 1])
                nodes = np.where(level, nodes, ends[..., 0])
                share = (np.exp(-step * left) * (level > 0))[..., None]
                is_kept = np.diff(np.sort(nodes)).all(axis=-1)
                within, parents = eye[a] + share * (eye[b] - eye[a]), cells[..., 0] + 0 * is_kept
                pieces.append((nodes[is_kept], parents[is_kept], within[is_kept]))
            nodes, parents, within = map(np.concatenate, zip(*pieces, strict=True))
            return nodes, parents, within

        return mesh._split(split)

    def _faces_on(self, sides: Collection[str | int]) -> np.ndarray:
        groups = (g for g in self.groups if g.dim == self.dim - 1)
        return np.vstack([self.groups[g] for g in groups if g.name in sides or g.tag in sides])

    def _finer_at_joints(self, sides: Collection[str | int], size: float) -> "Simplices":
        """Where lines meet, end or turn, u varies as quickly along them as away from them."""
        faces, turns = self._faces_on(sides), np.zeros_like(self.points)
        along = np.diff(self.points[faces], axis=1)
        np.add.at(turns, faces, along / np.linalg.norm(along, axis=2, keepdims=True) * [[1], [-1]])
        nodes, meeting = np.unique(faces, return_counts=True)
        joints = nodes[(meeting != 2) | (np.linalg.norm(turns[nodes], axis=1) > 1)]
        mesh = self
        while True:
            sizes = np.ptp(mesh.nodes, axis=1).max(axis=1)
            is_at_joint = np.isin(mesh.cells, joints).any(axis=1)
            is_large = is_at_joint & (sizes > max(size, _SMALLEST * sizes.max()))
            if not is_large.any():
                return mesh
            finer = mesh.bisected(1.0 + is_large)
            mesh = replace(finer, parents=mesh.parents[finer.parents])

    def _lengths(self, edges: np.ndarray) -> np.ndarray:
        start, end = self.points[_ends(edges)]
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
        if self.has_pairs:
            raise ProblemError(
                'A refined mesh loses the file\'s periodic pairs: name the axes, as periodic="x".'
            )
        cells, parents, within = split(self.cells)
        groups = {
            group: np.flatnonzero(np.isin(parents, old)) if old.ndim == 1 else split(old)[0]
            for group, old in self.groups.items()
        }
        weights = within
        if self.degree > 1:
            weights = transfer(equispaced(SIMPLICES[self.dim], self.degree), within)
        origins = self.nodes[parents, :1]  # What is level stays so, to the last digit.
        nodes = origins + weights @ (self.nodes[parents] - origins)
        parents, within = self.parents[parents], within @ self.within[parents]
        return Simplices(cells, nodes, self.degree, groups, False, parents, within)


def refinable(problem: Problem, comm: Comm) -> tuple[Problem, Simplices]:
    """The problem as it must be stated on a refined mesh, and its cells, which rank 0 holds."""
    data, mesh, told = whole_mesh(problem.mesh, comm), None, None
    with together(comm):
        if data:
            has_pairs = bool(data.periodic) and problem.periodic is True
            mesh = Simplices(*simplex_mesh(data), has_pairs).anew()
            mesh, grouped = _with_sides_as_groups(mesh, problem)
            told = Simplices(mesh.cells[:0], mesh.nodes[:0], mesh.degree, {}), grouped
    empty, grouped = comm.bcast(told)
    sides = {name: test for name, test in problem.sides.items() if name not in grouped}
    axes = tuple("xyz"[: empty.nodes.shape[2]]) if problem.periodic is True else problem.periodic
    return replace(problem, sides=sides, periodic=axes), (mesh or empty).anew()


def _with_sides_as_groups(mesh: Simplices, problem: Problem) -> tuple[Simplices, list[str]]:
    """Only flat sides keep their tests; the others' names are returned. On a curve the new nodes
    would fail the test, and beside a fracture the nodes of thin cells would pass it.
    """
    if not isinstance(problem.mesh, Path | InMemory):  # Once it is a file, it has no other xmin.
        lower, upper = mesh.points.min(axis=0), mesh.points.max(axis=0)
        box = box_sides(lower, upper, 1e-10 * (upper - lower))
        taken = {*problem.sides, *(group.name for group in mesh.groups)}
        mesh = mesh.with_groups({name: mesh.side(box[name]) for name in box if name not in taken})
    grouped = []
    for name, test in problem.sides.items():
        if is_fracture := name in fractured_sides(problem):
            fitted = mesh.fitted(test, is_side=True)
            is_band = passes(test, fitted.nodes.mean(axis=1)).any()
            mesh = mesh if is_band else fitted
        faces = mesh.side(test)
        if len(faces) and (is_fracture or not passes(test, mesh.points[faces].mean(axis=1)).all()):
            mesh = mesh.with_groups({name: faces})
            grouped.append(name)
    return mesh, grouped


def transfer(element: Any, within: np.ndarray) -> np.ndarray:
    """For each piece of a cell, the matrix from the cell's nodal values to its own."""
    points = (within[:, :1] + element.points @ (within[:, 1:] - within[:, :1]))[..., 1:]
    points = points.reshape(-1, within.shape[2] - 1)
    table = element.tabulate(0, np.ascontiguousarray(points))
    return table.reshape(len(within), element.dim, element.dim)


def _staircases(near: int, far: int, layers: int) -> np.ndarray:
    """Each layer of a simplex is a product: its near corners × its far ones × two levels. The
    rising paths through that grid cut it into simplices, and neighbours' cuts match.
    """
    moves = sorted(set(itertools.permutations([0] * (near - 1) + [1] * (far - 1) + [2])))
    paths = np.pad(np.eye(3, dtype=int)[np.array(moves)].cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    return np.vstack([paths + np.array([0, 0, k]) for k in range(layers)]).transpose(2, 0, 1)


def _pairs(width: int) -> np.ndarray:
    return np.transpose(np.triu_indices(width, 1))


def _edges(rows: np.ndarray) -> np.ndarray:
    a, b = (rows[..., end] for end in _pairs(rows.shape[-1]).T)
    return np.minimum(a, b) << _BITS | np.maximum(a, b)


def _distinct_edges(rows: np.ndarray) -> np.ndarray:
    """Sorted. Without `return_counts`, NumPy hashes them, which takes ten times as long."""
    return np.unique(_edges(rows), return_counts=True)[0]


def _ends(edges: np.ndarray) -> np.ndarray:
    return np.array(np.divmod(edges, 2**_BITS))

"""A mesh as a file gives it, with elements of any shape and order, tidied for DOLFINx."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np

from ..errors import ProblemError

CORNERS = {
    "point": [0],
    "interval": [0, 1],
    "triangle": [0, 1, 2],
    "quadrilateral": [0, 1, 3, 2],
    "tetrahedron": [0, 1, 2, 3],
    "pyramid": [0, 1, 3, 2, 4],
    "prism": [0, 1, 2, 3, 4, 5],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}
"""Files list an element's corners first. This turns their order into Basix's, and back."""
SIMPLICES = ["point", "interval", "triangle", "tetrahedron"]


class Block(NamedTuple):
    """Elements of one type and tag. Their nodes index the points."""

    shape: str
    degree: int
    places: np.ndarray
    """Where each of an element's nodes lies in Basix's reference cell."""
    nodes: np.ndarray
    tag: int | None = None

    @property
    def dim(self) -> int:
        return dimension(self.shape)

    @property
    def corners(self) -> np.ndarray:
        return self.nodes_at(lattice(self.shape, 1))

    def nodes_at(self, places: np.ndarray) -> np.ndarray:
        return self.nodes[:, np.linalg.norm(places[:, None] - self.places, axis=2).argmin(axis=1)]


class Group(NamedTuple):
    dim: int
    tag: int
    name: str | None


@dataclass(frozen=True)
class MeshData:
    cell_type: str
    degree: int
    points: np.ndarray
    cells: np.ndarray
    """Their nodes in DOLFINx's order."""
    groups: dict[Group, np.ndarray]
    """Cell numbers, or for lower dimensions rows of node numbers, where -1 is in no cell."""
    periodic: Sequence[np.ndarray] = ()
    """For each two sides that the file calls the same, rows of a node and its original."""
    was_split: bool = False
    """Whether the file's cells had to be split into simplices."""
    drawn_dim: int = 0
    """The dimension of the geometry that it was made from, or 0 if the file does not tell."""
    is_piece: bool = False
    """Whether it is only one part of a partitioned mesh."""
    is_ours: bool = False
    """Whether we wrote it, from a mesh that had been accepted."""


def tidy(
    points: np.ndarray,
    blocks: list[Block],
    names: dict[tuple[int, int], str],
    periodic: Sequence[np.ndarray] = (),
) -> MeshData:
    """Take the highest elements as cells, once each, and drop the nodes that they do not use."""
    blocks = [block for block in blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise ProblemError("it has no cells. Mesh the geometry before saving it.")
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(points) for b in blocks):
        raise ProblemError("its elements use nodes that it does not have. Save it again.")
    if points.shape[1] < dim or not np.isfinite(points).all():
        raise ProblemError("some of its coordinates are missing or not finite. Save it again.")
    cell_blocks = [block for block in blocks if block.dim == dim]
    kinds = {(block.shape, len(block.places)) for block in cell_blocks}
    # Decks give a triangle as a quadrilateral with a corner twice, and a prism as a hexahedron.
    collapsed = [block for block in cell_blocks if not _distinct(block.corners).all()]
    if any(b.shape in SIMPLICES or max(a.degree for a in cell_blocks) > 1 for b in collapsed):
        raise ProblemError(
            "some of its cells have a corner twice, which only straight quadrilaterals, prisms and"
            " hexahedra may. Save them as the shapes that they are, or delete those that are flat."
        )
    cell_type, degree = cell_blocks[0].shape, cell_blocks[0].degree
    is_native = cell_type not in ("prism", "pyramid")
    is_native = is_native and kinds == {(cell_type, len(lattice(cell_type, degree)))}
    if was_split := bool(collapsed) or not is_native:
        cell_type, degree = SIMPLICES[dim], max(block.degree for block in cell_blocks)
        pieces = [_as_simplices(points, block, degree) for block in cell_blocks]
        sizes = [len(parents) for parents, _, _ in pieces]
        _, corners, positions = map(np.concatenate, zip(*pieces, strict=True))
        points, listed = numbered(points, corners, positions, degree)
    else:
        sizes = [len(block.nodes) for block in cell_blocks]
        listed = np.vstack([block.nodes_at(lattice(cell_type, degree)) for block in cell_blocks])

    # A cell is listed once for each group that holds it.
    _, first, copy_of = np.unique(np.sort(listed), axis=0, return_index=True, return_inverse=True)
    cell_of_listed = np.argsort(np.argsort(first))[copy_of.ravel()]
    used = np.unique(listed)
    renumbered = np.full(len(points), -1, dtype=np.int64)
    renumbered[used] = np.arange(len(used))

    found = np.split(cell_of_listed, np.cumsum(sizes[:-1]))
    lower = [block for block in blocks if block.dim < dim]
    for block in lower:
        if cell_type != "hexahedron":
            found.append(renumbered[_split_faces(block.corners)])
        else:  # A hexahedron has no triangles. A fourth corner in no cell keeps them unfound.
            missing = (0, 0), (0, int(block.shape == "triangle"))
            found.append(np.pad(renumbered[block.corners], missing, constant_values=-1))
    members: dict[Group, list[np.ndarray]] = {}
    for block, part in zip(cell_blocks + lower, found, strict=True):
        if block.tag is not None:
            group = Group(block.dim, block.tag, names.get((block.dim, block.tag)) or None)
            members.setdefault(group, []).append(part)
    groups = {group: np.concatenate(parts) for group, parts in members.items()}
    cells = np.ascontiguousarray(renumbered[listed[np.sort(first)]])
    vertices = listed[:, : len(CORNERS[cell_type])]
    kept = (renumbered[pairs[np.isin(pairs, vertices).all(axis=1)]] for pairs in periodic)
    links = [pairs for pairs in kept if len(pairs) >= dim]  # Fewer make no face.
    points = points[used]
    while points.shape[1] > dim and abs(points[:, -1]).max() <= 1e-12 * np.ptp(points, 0).max():
        points = points[:, :-1]
    return MeshData(cell_type, degree, points.astype(float, "C"), cells, groups, links, was_split)


def simplex_mesh(data: MeshData) -> tuple[np.ndarray, np.ndarray, int, dict[Group, np.ndarray]]:
    """The same body in simplices: their corners, their nodes' places, their degree and groups."""
    if data.cell_type in SIMPLICES and data.degree == 1:
        return data.cells, data.points[data.cells], 1, data.groups
    body = Block(data.cell_type, data.degree, lattice(data.cell_type, data.degree), data.cells)
    parents, corners, positions = _as_simplices(data.points, body, data.degree)
    used, corners = np.unique(corners, return_inverse=True)
    groups = {}
    for group, members in data.groups.items():
        if group.dim == body.dim:
            groups[group] = np.flatnonzero(np.isin(parents, members))
        else:
            faces = _split_faces(members)
            groups[group] = np.where(np.isin(faces, used), used.searchsorted(faces), -1)
    points, cells = numbered(data.points[used], corners, positions, data.degree)
    return corners, points[cells], data.degree, groups


def dimension(shape: str) -> int:
    return len(basix.topology(basix.CellType[shape])) - 1


@cache
def equispaced(shape: str, degree: int) -> Any:
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], degree, variant)


def lattice(shape: str, degree: int) -> np.ndarray:
    """The nodes of the complete element, in Basix's order."""
    return np.zeros((1, 0)) if shape == "point" else equispaced(shape, degree).points


def faces_of(shape: str, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of each face of the mesh, and how many cells meet there."""
    local = np.array(basix.topology(basix.CellType[shape])[-2])
    faces = cells[:, local].reshape(-1, local.shape[1])
    order = np.lexsort((keys := np.sort(faces)).T)
    firsts = np.flatnonzero(np.diff(keys[order], axis=0, prepend=-1).any(axis=1))
    return faces[order[firsts]], np.diff(firsts, append=len(faces))


def place(point: np.ndarray) -> str:
    return f"({', '.join(f'{x:.4g}' for x in point)})"


def split(shape: str, corners: np.ndarray, points: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Simplices that fill cells and match across faces: the cell of each, and its local corners."""
    ranks = corners
    if shape == "quadrilateral" and points is not None:
        # The diagonal is free, and one from the widest angle leaves no flat triangle.
        arms = points[corners[:, [[1, 0, 0, 1], [2, 3, 3, 2]]]] - points[corners[:, None]]
        arms /= np.linalg.norm(arms, axis=3, keepdims=True) + 1e-300
        ranks = arms.prod(axis=1).sum(axis=2).round(6)
    parent, local = _cones(shape, ranks)
    kept = _distinct(corners[parent[:, None], local])  # A repeated corner leaves flat ones.
    return parent[kept], local[kept]


def _split_faces(faces: np.ndarray) -> np.ndarray:
    """Quadrilaterals as the triangles that `split` makes of a solid's faces. Other faces stay."""
    if faces.shape[1] < 4:
        return faces
    parent, local = split("quadrilateral", faces)
    return faces[parent[:, None], local]


def _distinct(rows: np.ndarray) -> np.ndarray:
    return np.diff(np.sort(rows)).all(axis=1)


def _cones(shape: str, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join the corner of the lowest rank to the faces opposite, which are split in the same way."""
    if shape in SIMPLICES:
        return np.arange(len(ranks)), np.tile(CORNERS[shape], (len(ranks), 1))
    cell, apex = basix.CellType[shape], ranks.argmin(axis=1)
    parents, simplices = [], []
    faces = zip(basix.topology(cell)[-2], basix.cell.subentity_types(cell)[-2], strict=True)
    for face, kind in faces:
        opposite = np.flatnonzero(~np.isin(apex, face))
        parent, local = _cones(kind.name, ranks[opposite][:, face])
        parents.append(opposite[parent])
        simplices.append(np.column_stack([apex[parents[-1]], np.array(face)[local]]))
    order = np.argsort(np.concatenate(parents), kind="stable")
    return np.concatenate(parents)[order], np.concatenate(simplices)[order]


def _as_simplices(points: np.ndarray, block: Block, degree: int) -> tuple[np.ndarray, ...]:
    """Simplices of this degree that fill the cells: each one's cell, corners and nodes' places."""
    parent, local = split(block.shape, block.corners, points)
    corners, reference = block.corners[parent[:, None], local], lattice(block.shape, 1)[local]
    if block.dim == 3:
        _check_unfolded(parent, reference, points[corners])
    places = _barycentric(lattice(SIMPLICES[block.dim], degree))
    patterns, pattern = np.unique(reference, axis=0, return_inverse=True)
    positions = np.empty((len(parent), len(places), points.shape[1]))
    for k, weights in enumerate(_interpolation(block, places @ patterns)):
        alike = pattern.ravel() == k
        positions[alike] = weights @ points[block.nodes[parent[alike]]]
    return parent, corners, positions


def numbered(
    points: np.ndarray, corners: np.ndarray, positions: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Add to `points` the further nodes of curved simplices, and give all the nodes of each."""
    width = corners.shape[1]
    # A node is the mean of `degree` corners, whose numbers identify it in every cell.
    shares = np.rint(degree * _barycentric(lattice(SIMPLICES[width - 1], degree))).astype(int)
    means = [np.repeat(np.arange(width), row) for row in shares]
    keys = np.sort(corners[:, means])[:, width:].reshape(-1, degree)
    _, first, number = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    cells = np.hstack([corners, len(points) + number.reshape(len(corners), -1)])
    return np.vstack([points, positions[:, width:].reshape(-1, points.shape[1])[first]]), cells


def _barycentric(points: np.ndarray) -> np.ndarray:
    return np.column_stack([1 - points.sum(axis=1), points])


def _check_unfolded(parent: np.ndarray, reference: np.ndarray, corners: np.ndarray) -> None:
    stretch = np.linalg.det(np.diff(corners, axis=1)) * np.linalg.det(np.diff(reference, axis=1))
    whole = np.bincount(parent, stretch)[parent]
    if folded := len(np.unique(parent[stretch * whole <= 1e-12 * whole**2])):
        raise ProblemError(
            f"{folded} of its cells are too flat or twisted to be split into tetrahedra. Mesh it"
            " more finely, or with tetrahedra only."
        )


def _interpolation(block: Block, at: np.ndarray) -> np.ndarray:
    """The weights of an element's nodes at places: by the lowest powers that tell them apart."""
    powers = np.zeros((0, block.dim))
    for power in sorted(itertools.product(range(block.degree + 1), repeat=block.dim), key=sum):
        more = np.vstack([powers, power])
        if np.linalg.matrix_rank((block.places[:, None] ** more).prod(axis=2), 1e-9) == len(more):
            powers = more
    at_nodes = (block.places[:, None] ** powers).prod(axis=2)
    return (at[..., None, :] ** powers).prod(axis=-1) @ np.linalg.pinv(at_nodes)

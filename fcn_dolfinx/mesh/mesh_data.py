"""A mesh as a file gives it, tidied into what DOLFINx accepts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from .elements import Block, as_simplices, face_simplices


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
    periodic: list[np.ndarray]
    """For each two sides that the file calls the same, rows of a node and its original."""
    was_split: bool
    """Whether the file's cells had to be split into simplices."""
    drawn_dim: int | None = None
    """The dimension of the geometry that it was made from, if the file tells."""
    is_piece: bool = False
    """Whether it is only one part of a partitioned mesh."""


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
    cell_blocks = [block for block in blocks if block.dim == dim]
    if not all(np.isfinite(points[block.nodes]).all() for block in cell_blocks):
        raise ProblemError("some of its coordinates are not finite numbers. Save it again.")
    kinds = {(block.shape, len(block.places)) for block in cell_blocks}
    if was_split := len(kinds) > 1 or not cell_blocks[0].is_native:
        points, cell_blocks = as_simplices(points, cell_blocks)
    cell_type, degree = cell_blocks[0].shape, cell_blocks[0].degree

    listed = np.concatenate([block.cells for block in cell_blocks])
    _, first, copy_of = np.unique(np.sort(listed), axis=0, return_index=True, return_inverse=True)
    cell_of_listed = np.argsort(np.argsort(first))[copy_of.ravel()]
    used = np.unique(listed)
    renumbered = np.full(len(points), -1, dtype=np.int64)
    renumbered[used] = np.arange(len(used))

    found = np.split(cell_of_listed, np.cumsum([len(block.nodes) for block in cell_blocks[:-1]]))
    lower = [block for block in blocks if block.dim < dim]
    for block in lower:
        if cell_type != "hexahedron":
            found.append(renumbered[face_simplices(block)])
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
    corners = np.concatenate([block.corners for block in cell_blocks])
    kept = (renumbered[pairs[np.isin(pairs, corners).all(axis=1)]] for pairs in periodic)
    links = [pairs for pairs in kept if len(pairs) >= dim]  # Fewer make no face.
    flat = _flattened(points[used], dim)
    return MeshData(cell_type, degree, flat, cells, groups, links, was_split)


def _flattened(points: np.ndarray, dim: int) -> np.ndarray:
    if points.shape[1] < dim:
        raise ProblemError(f"its cells are {dim}D, but its points are not. Save it again.")
    extent = np.ptp(points, axis=0).max()
    while points.shape[1] > dim and abs(points[:, -1]).max() <= 1e-12 * extent:
        points = points[:, :-1]
    return np.ascontiguousarray(points, dtype=float)

"""The signs that a file's cells are not what the user meant."""

import numpy as np

from .locating import in_simplices
from .mesh_data import CORNERS, MeshData, dimension, faces_of, place, split

_TOUCHING = 1e-7  # A part of a cell.
_APART = "Nothing would flow between them. In Gmsh, join them by BooleanFragments."
_UNSAVED = "once there are groups, Gmsh saves only their elements."


def doubts_about(data: MeshData) -> dict[str, str]:
    """The reasons to refuse a file, each by the word with which the user says that it is meant."""
    points, dim, doubts = data.points, dimension(data.cell_type), {}
    corners = data.cells[:, : len(CORNERS[data.cell_type])]
    faces, meeting = faces_of(data.cell_type, corners)
    if data.is_piece:
        cure = "Save the whole mesh in one file (Mesh.PartitionSplitMeshFiles = 0)."
        doubts["part"] = f"it holds only one part of a partitioned mesh. {cure}"
    if (dim, data.drawn_dim) == (2, 3) and any(group.tag for group in data.groups):
        doubts["surface"] = f"it holds only a solid's surface. Add a Physical Volume: {_UNSAVED}"
    if dim == 1 and (data.drawn_dim or _guessed_dim(points, corners, 1 in meeting)) > 1:
        doubts["lines"] = f"it seems to hold only an outline. Add a Physical Surface: {_UNSAVED}"

    # Neither a cell's middle nor a node of the boundary may lie in any cell but its own.
    parents, local = split(data.cell_type, corners, points)
    simplices = corners[parents[:, None], local]
    cells, nodes = _some(parents), _some(faces[meeting == 1])
    middles = points[corners[cells]].mean(axis=1)
    point, simplex, _ = in_simplices(points, simplices, middles, _TOUCHING, _TOUCHING)
    covered = middles[point[parents[simplex] != cells[point]]]
    point, simplex, weights = in_simplices(points, simplices, points[nodes], _TOUCHING, _TOUCHING)
    is_foreign = (corners[parents[simplex]] != nodes[point, None]).all(axis=1)
    is_deep = (weights.min(axis=1) > _TOUCHING) & (dim == points.shape[1])
    covered = [*covered, *points[nodes[point[is_foreign & is_deep]]]]
    rounded = np.rint((points - points[0]) / np.ptp(points, axis=0).max() * 1e10).astype(int)
    if covered:
        doubts["overlapping"] = f"its parts overlap, as at {place(covered[0])}. {_APART}"
    elif twins := len(points) - len(np.unique(rounded, axis=0)):
        doubts["unjoined"] = f"{twins} nodes of its parts lie on top of others. {_APART}"
    elif is_foreign.any():
        where = place(points[nodes[point[is_foreign][0]]])
        doubts["unjoined"] = f"its parts touch but share no nodes at {where}. {_APART}"
    return doubts


def _guessed_dim(points: np.ndarray, lines: np.ndarray, has_ends: bool) -> int:
    """Lines that have no end, or are in several pieces, outline what their points span."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(lines)), tuple(lines.T)), (len(points),) * 2)
    pieces = np.unique(csgraph.connected_components(links)[1][lines])
    return 1 if has_ends and len(pieces) == 1 else points.shape[1]


def _some(numbers: np.ndarray) -> np.ndarray:
    numbers = np.unique(numbers)
    return numbers[:: len(numbers) // 10_000 + 1]  # An even sample of a large mesh.

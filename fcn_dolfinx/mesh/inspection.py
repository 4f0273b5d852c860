"""How a file's cells hang together, and the signs that they are not what the user meant."""

from collections.abc import Iterator

import numpy as np

from .locating import in_simplices
from .mesh_data import CORNERS, MeshData, dimension, split

_MOST_TRIED = 10_000  # Nodes, and as many cells, of the boundary: an even sample of a larger one.
_TOUCHING = 1e-7  # A part of a cell.
_GRID = 1e10  # Places across the mesh. Nodes that round to the same one lie on one another.


class Inspection:
    def __init__(self, data: MeshData):
        self._data, self._dim = data, dimension(data.cell_type)
        self._corners = data.cells[:, : len(CORNERS[data.cell_type])]
        self._parents, local = split(data.cell_type, self._corners, data.points)
        self._simplices = self._corners[self._parents[:, None], local]
        # A sum of random numbers names the face opposite each corner, faster than sorting would.
        codes = np.random.default_rng(0).integers(2**60, size=len(data.points))[self._simplices]
        faces = codes.sum(axis=1, keepdims=True) - codes
        _, face, counts = np.unique(faces, return_inverse=True, return_counts=True)
        self._is_free = counts[face].reshape(faces.shape) == 1
        self.most_at_a_face = max(2, int(counts.max()))
        """More than two cells meet where lines or surfaces fork."""
        self.doubts = {} if data.is_ours else dict([*self._missing(), *self._misjoined()])
        """Why the file is refused, by the word with which the user says that it is meant so."""
        self.warnings = ()

    def _missing(self) -> Iterator[tuple[str, str]]:
        data, is_tagged = self._data, any(group.tag for group in self._data.groups)
        if data.is_piece:
            cure = "Save the whole mesh in one file (Mesh.PartitionSplitMeshFiles = 0)."
            yield "part", f"it holds only one part of a partitioned mesh. {cure}"
        why = "once there are groups, Gmsh saves only their elements."
        if self._dim == 2 and data.drawn_dim == 3 and is_tagged:
            yield "surface", f"it holds only the surface of a solid. Add a Physical Volume: {why}"
        if self._dim == 1 and (data.drawn_dim > 1 if data.drawn_dim else self._is_like_outline()):
            yield "lines", f"it seems to hold only an outline. Add a Physical Surface: {why}"

    def _is_like_outline(self) -> bool:
        """Whether lines off the x axis have no end, or are in several pieces."""
        from scipy.sparse import coo_array, csgraph

        size = len(self._data.points)
        links = coo_array((np.ones(len(self._corners)), tuple(self._corners.T)), (size, size))
        pieces = np.unique(csgraph.connected_components(links)[1][self._corners])
        return self._data.points.shape[1] > 1 and (len(pieces) > 1 or not self._is_free.any())

    def _misjoined(self) -> Iterator[tuple[str, str]]:
        points = self._data.points
        rim = self._parents[self._is_free.any(axis=1)]
        cells = np.union1d(_some(rim, _MOST_TRIED), _some(self._parents, _MOST_TRIED // 100))
        middles = points[self._corners[cells]].mean(axis=1)
        point, simplex, _ = self._hits(middles)
        covered = middles[point[self._parents[simplex] != cells[point]]]

        is_on_rim = self._is_free.sum(axis=1, keepdims=True) > self._is_free
        nodes = _some(self._simplices[is_on_rim], _MOST_TRIED)
        point, simplex, depth = self._hits(points[nodes])
        is_foreign = (self._corners[self._parents[simplex]] != nodes[point, None]).all(axis=1)
        is_deep = (depth > _TOUCHING) & (self._dim == points.shape[1])
        covered = np.concatenate([covered, points[nodes[point[is_foreign & is_deep]]]])
        touching = points[nodes[point[is_foreign]]]

        places = np.rint((points - points[0]) / np.ptp(points, axis=0).max() * _GRID)
        cure = "Nothing would flow between them. In Gmsh, join them by BooleanFragments."
        if len(covered):
            yield "overlapping", f"its parts overlap, as at {place(covered[0])}. {cure}"
        elif twins := len(places) - len(np.unique(places + 0.0, axis=0)):
            yield "unjoined", f"{twins} nodes of its parts lie on top of others. {cure}"
        elif len(touching):
            yield "unjoined", f"its parts touch but share no nodes at {place(touching[0])}. {cure}"

    def _hits(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point with each simplex that it lies in or on, and how deep inside."""
        found = in_simplices(self._data.points, self._simplices, points, _TOUCHING, _TOUCHING)
        return found.points, found.simplices, found.weights.min(axis=1)


def _some(numbers: np.ndarray, most: int) -> np.ndarray:
    numbers = np.unique(numbers)
    return numbers[:: len(numbers) // most + 1]


def place(point: np.ndarray) -> str:
    return f"({', '.join(f'{x:.4g}' for x in point)})"

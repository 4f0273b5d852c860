"""A result folder as NumPy arrays. This needs neither DOLFINx nor MPI."""

import json
import os
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from ..errors import ProblemError
from ..mesh.locating import NEAR_CURVES, in_simplices
from ..model import checks
from .files import check_format, read_series
from .fits import load_fit
from .folder import owner_of

# Simplices that fill each kind of cell, by its corners in VTK's order.
_SIMPLICES = {
    "Polyline": [[0, 1]],
    "Triangle": [[0, 1, 2]],
    "Quadrilateral": [[0, 1, 2], [0, 2, 3]],
    "Tetrahedron": [[0, 1, 2, 3]],
    "Hexahedron": [[0, a, b, 6] for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
}
_SAME_NODE = 1e-8  # Of the coordinates' size; a resumed run's mesh was checked ten times as finely.


def load(folder: str | os.PathLike[str]) -> Any:
    """Open the result `folder` of a run, also one that is still going on. No MPI is needed.
    The folder of a fit gives what `fit` returned, without its model.

    The stored run has `summary`, `series` (the columns of series.csv), `species`, the frames'
    `times`, and the mesh's `points` and `cells`. It can be the `initial` of another problem.

    >>> run = load("results/sheet")  # doctest: +SKIP
    >>> run["u"], run.frame(-1, "u"), run.sample([0.25, 0.5], "u")  # doctest: +SKIP
    """
    path = Path(folder)
    owner = owner_of(path)
    is_fit = owner == "fit" or (not owner and (path / "fit.json").exists())
    return load_fit(path) if is_fit else StoredRun(path)


def _file(grid: ElementTree.Element, part: str) -> str:
    return grid.findtext(f"{part}/DataItem", "").partition(":")[0]


def _places(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each node and the middle of its cells, which tells apart nodes that lie on one another."""
    sums = np.zeros_like(points)
    np.add.at(sums, cells, points[cells].mean(axis=1, keepdims=True))
    counts = np.bincount(cells.ravel(), minlength=len(points))
    return np.hstack([points, sums / np.maximum(counts, 1)[:, None]])


class StoredRun:
    """`run["u"]` has a row for each of `times` and a column for each of `points`."""

    def __init__(self, folder: Path):
        self.folder = folder
        try:
            self.summary: dict[str, Any] = json.loads((folder / "summary.json").read_bytes())
            check_format(self.summary["format"], folder)
            self.species: list[str] = list(self.summary["species"])
            self._dim = int(self.summary["dimension"])
            xdmf = folder / "solution.xdmf"
            grids = ElementTree.parse(xdmf).findall(".//Grid/Grid") if xdmf.exists() else []
            self.times = np.array([float(g.findall("Time")[0].attrib["Value"]) for g in grids])
            self._kind = grids[0].findall("Topology")[0].attrib["TopologyType"] if grids else ""
            self._files = [(_file(g, "Geometry"), _file(g, "Attribute")) for g in grids]
        except ProblemError:
            raise
        except (OSError, ValueError, LookupError, TypeError, ElementTree.ParseError) as error:
            raise ProblemError(
                f"{folder} is not a result folder, or is damaged ({error}). Give the folder that a"
                " solve wrote; for a sweep, its runs' folders."
            ) from None
        self.series = read_series(folder / "series.csv")
        self._orders: dict[str, np.ndarray] = {}
        self._last: dict[str, np.ndarray] = {}

    def __repr__(self) -> str:
        return f"<StoredRun of {len(self.times)} frames in {self.folder}>"

    @cached_property
    def points(self) -> np.ndarray:
        """The nodes, of shape (n, d)."""
        return self._read(self._mesh_file(), "points")[:, : self._dim]

    @cached_property
    def cells(self) -> np.ndarray:
        """Linear simplices through all the nodes, as rows of indices into `points`."""
        simplices = self._pieces[:, _SIMPLICES[self._kind]]
        return simplices.reshape(-1, simplices.shape[-1])

    @cached_property
    def _pieces(self) -> np.ndarray:
        return self._read(self._mesh_file(), "cells")

    def __getitem__(self, species: str) -> np.ndarray:
        self._mesh_file()  # It refuses a run without frames.
        return np.array([self.frame(k, species) for k in range(len(self.times))])

    def frame(self, number: int, species: str | None = None) -> np.ndarray:
        """One row of `run[species]`, without reading the others."""
        name = checks.one_of("species", species or self.species[0], self.species)
        return self._nodal(number, f"solution/{name}")

    def sample(self, points: Any, species: str | None = None) -> np.ndarray:
        """Each frame at `points`, of shape (n, d): linear between nodes, NaN outside the mesh."""
        points = checks.points(points, self._dim)
        # Rounding may put a point on a face just outside its cell.
        found = in_simplices(self.points, self.cells, points, 1e-9, NEAR_CURVES)
        nodes, values = self.cells[found.simplices], np.full((len(self.times), len(points)), np.nan)
        for k, row in enumerate(values):
            row[found.points] = np.vecdot(self.frame(k, species)[nodes], found.weights)
        return values

    def exact_frame(self, number: int, species: str) -> np.ndarray | None:
        return self._nodal(number, f"exact/{species}") if species in self.summary["exact"] else None

    def _last_frame(self, species: str) -> np.ndarray:
        """The state in which the run ended, for another to start from."""
        status, t = self.summary["status"], self.summary["t"]
        if status == "interrupted":
            raise ProblemError(
                f"{self.folder} holds no last state, as its run has not ended. Wait for it, or"
                " finish it with `resume=True`."
            )
        if t not in self.times[-1:]:
            raise ProblemError(
                f"{self.folder} holds no last state: there is no frame at t = {t:g}. Run it again"
                " without `frames=0`."
            )
        if species not in self._last:  # A later run may write over the folder that it starts from.
            self._last[species] = self.frame(-1, species)
        return self._last[species]

    def _elements(self) -> tuple[str, np.ndarray]:
        """The kind of cell and each one's nodes, in Basix's order, before it was cut up."""
        import basix

        from .xdmf import linear_pieces

        cell = "interval" if self._kind == "Polyline" else self._kind.lower()
        pieces = linear_pieces(basix.CellType[cell], self.summary["degree"])
        stored = self._pieces.reshape(-1, *pieces.shape)
        nodes = np.empty((len(stored), pieces.max() + 1), dtype=np.int64)
        if cell != "tetrahedron" or len(pieces) == 1:
            nodes[:, pieces] = stored
            return cell, nodes
        # A piece's first two corners may be swapped. Its others tell them apart, one by one.
        nodes[:] = -1
        nodes[:, pieces[:, 2:]] = stored[:, :, 2:]
        sums = stored[:, :, :2].sum(axis=2).T
        while (nodes < 0).any():
            for (a, b), both in zip(pieces[:, :2], sums, strict=True):
                for known, other in ((a, b), (b, a)):
                    if nodes[0, known] >= 0:
                        nodes[:, other] = both - nodes[:, known]
        return cell, nodes

    def _nodal(self, number: int, dataset: str) -> np.ndarray:
        first = self._mesh_file()
        mesh, frame = self._files[number]
        if mesh == first:
            return self._read(frame, dataset)
        if mesh not in self._orders:  # The run was resumed, and may have numbered its nodes anew.
            self._orders[mesh] = self._order_in(mesh)
        return self._read(frame, dataset)[self._orders[mesh]]

    def _order_in(self, mesh: str) -> np.ndarray:
        """Where each of `points` stands in another mesh file."""
        from scipy.spatial import KDTree

        theirs = _places(self._read(mesh, "points")[:, : self._dim], self._read(mesh, "cells"))
        gaps, order = KDTree(theirs).query(_places(self.points, self._pieces))
        one_to_one = np.array_equal(np.sort(order), np.arange(len(theirs)))
        if not one_to_one or gaps.max() > _SAME_NODE * abs(self.points).max():
            raise ProblemError(
                f"The nodes of {self.folder / mesh} do not match those of {self._mesh_file()}, so"
                " the folder mixes two runs, or is damaged. Run it again."
            )
        return order

    def _mesh_file(self) -> str:
        if not self._files:
            raise ProblemError(
                f"{self.folder} holds no fields: it has no mesh, or ran with `frames=0`."
            )
        return self._files[0][0]

    def _read(self, file: str, dataset: str) -> np.ndarray:
        try:
            with h5py.File(self.folder / file, "r", locking=False) as content:
                return content[dataset][()]
        except (OSError, KeyError) as error:
            raise ProblemError(f"{self.folder / file} is missing or damaged ({error}).") from None

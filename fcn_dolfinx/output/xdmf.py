"""Frames for ParaView: solution.xdmf, and one HDF5 file per frame that never changes again."""

import itertools
import math
from pathlib import Path

import basix
import numpy as np

from ..errors import warn
from ..forms.space import Space
from ..parallel import on_root, together
from .files import sync, write_atomically
from .slabs import SlabWriter, is_whole

_TOPOLOGIES = {"interval": "Polyline"}  # The others have the same name in XDMF.
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_VTK_CORNERS = {2: _SQUARE, 3: [(*corner, z) for z in (0, 1) for corner in _SQUARE]}
_MOST_NAMED = 8  # Lost frames in a warning, which should stay readable.

type Frame = tuple[float, int]
"""Its time, and the number of its mesh file: on other ranks, nodes are numbered otherwise."""


def frame_number(path: Path) -> int:
    """The first frame that a file in fields/ serves."""
    return int(path.name.split("-")[1].split(".")[0])


class Frames:
    def __init__(self, folder: Path, space: Space, written: list[Frame]):
        """A resumed run passes the frames that its checkpoint lists. Lost ones are not shown."""
        self._folder, self._space, self.written = folder, space, written
        self._writer: SlabWriter | None = None
        self._pieces = linear_pieces(space.mesh.basix_cell(), space.degree)
        self._mesh_number = len(written)
        self._unsynced: list[Path] = []
        whole = on_root(space.comm, self._whole)
        self._grids = {written[number][0]: self._grid(number, *written[number]) for number in whole}
        if lost := sorted({t for t, _ in written} - set(self._grids)):
            listed = ", ".join(f"{t:g}" for t in lost[:_MOST_NAMED])
            more = f" and {len(lost) - _MOST_NAMED} more" if len(lost) > _MOST_NAMED else ""
            warn(
                f"The frames at t = {listed}{more} are missing or cut short in {folder / 'fields'},"
                " so solution.xdmf leaves them out. The series and the rest of the run are not"
                " affected. To have them, restore the files and resume, or run again."
            )

    @property
    def latest(self) -> float:
        """The time of the last frame that can be shown."""
        return next(reversed(self._grids), -math.inf)

    def write(self, t: float, fields: np.ndarray, exact: dict[str, np.ndarray]) -> None:
        """Store a frame. It shows in solution.xdmf after the next `publish`."""
        space, number = self._space, len(self.written)
        arrays = {
            f"solution/{name}": field for name, field in zip(space.names, fields, strict=True)
        }
        arrays |= {f"exact/{name}": field for name, field in exact.items()}
        arrays = {name: space.unfolded(field) for name, field in arrays.items()}
        if self._writer is None:
            self._write_mesh()
            self._writer = SlabWriter(arrays, space.comm)
        self._writer.write(self._path("frame", number), arrays)
        self._unsynced.append(self._path("frame", number))
        self.written.append((t, self._mesh_number))
        self._grids[t] = self._grid(number, t, self._mesh_number)

    def sync(self) -> None:
        """Make the frames so far outlast a crash. All ranks call it: each node holds a part."""
        if self._unsynced:
            with together(self._space.comm):
                for path in (*self._unsynced, self._folder / "fields", self._folder):
                    sync(path)
            self._unsynced.clear()

    def publish(self) -> None:
        """Only rank 0 calls this."""
        if self._grids:
            write_atomically(
                self._folder / "solution.xdmf",
                '<?xml version="1.0" encoding="UTF-8"?>\n<Xdmf Version="3.0">\n<Domain>\n'
                '<Grid Name="solution" GridType="Collection" CollectionType="Temporal">\n'
                f"{''.join(self._grids.values())}</Grid>\n</Domain>\n</Xdmf>\n",
            )
        elif self.written:
            (self._folder / "solution.xdmf").unlink(missing_ok=True)

    def _path(self, kind: str, number: int) -> Path:
        return self._folder / f"fields/{kind}-{number:06}.h5"

    def _whole(self) -> list[int]:
        """The numbers of the written frames that can be read."""
        meshes = {mesh for _, mesh in self.written}
        sound = {mesh for mesh in meshes if is_whole(self._path("mesh", mesh))}
        return [
            number
            for number, (_, mesh) in enumerate(self.written)
            if mesh in sound and is_whole(self._path("frame", number))
        ]

    def _write_mesh(self) -> None:
        space, dofmap = self._space, self._space.unjoined.dofmap
        x = space.unjoined.tabulate_dof_coordinates()
        local = dofmap.list[space.domain.own_cells][:, self._pieces]
        local = local.reshape(-1, self._pieces.shape[1])
        if space.mesh.topology.cell_name() == "tetrahedron":  # ParaView sums signed volumes.
            inverted = np.linalg.det(x[local[:, 1:]] - x[local[:, :1]]) < 0
            local[inverted] = local[inverted][:, [1, 0, 2, 3]]
        mesh = {
            "points": x[: dofmap.index_map.size_local],
            "cells": dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape),
        }
        on_root(space.comm, lambda: (self._folder / "fields").mkdir(exist_ok=True))
        path = self._path("mesh", self._mesh_number)
        SlabWriter(mesh, space.comm).write(path, mesh)
        self._unsynced.append(path)

    def _grid(self, number: int, t: float, mesh_number: int) -> str:
        # The mesh is named in every grid: one of ParaView's readers crashes on xi:include.
        def item(path: str, shape: str, kind: str = "Float") -> str:
            return (
                f'<DataItem Dimensions="{shape}" NumberType="{kind}" Precision="8" Format="HDF">'
                f"fields/{path}</DataItem>"
            )

        space, mesh = self._space, f"mesh-{mesh_number:06}.h5:"
        nodes, (pieces, corners) = space.unjoined.dofmap.index_map.size_global, self._pieces.shape
        cells, cell = space.domain.cell_count * pieces, space.mesh.topology.cell_name()
        attributes = "".join(
            f'  <Attribute Name="{name}" AttributeType="Scalar" Center="Node">'
            f"{item(f'frame-{number:06}.h5:/solution/{name}', str(nodes))}</Attribute>\n"
            for name in space.names  # They are identifiers, so XML needs no escapes.
        )
        return (
            f'<Grid Name="mesh" GridType="Uniform">\n  <Time Value="{float(t)!r}"/>\n'
            f'  <Topology TopologyType="{_TOPOLOGIES.get(cell, cell.title())}"'
            f' NumberOfElements="{cells}" NodesPerElement="{corners}">'
            f"{item(f'{mesh}/cells', f'{cells} {corners}', 'Int')}</Topology>\n"
            f'  <Geometry GeometryType="XYZ">{item(f"{mesh}/points", f"{nodes} 3")}</Geometry>\n'
            f"{attributes}</Grid>\n"
        )


def linear_pieces(cell: basix.CellType, degree: int) -> np.ndarray:
    """Cut a cell into linear ones through all its nodes, so that any reader shows any degree."""
    element = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )
    lattice = np.rint(element.points * degree).astype(int)
    dim = lattice.shape[1]
    boxes = np.array(list(itertools.product(range(degree), repeat=dim)))
    if cell.name in ("quadrilateral", "hexahedron"):
        patterns = [np.array(_VTK_CORNERS[dim])]
    else:
        # Partial sums map the simplex onto one of Kuhn's, which Kuhn's smaller ones tile.
        lattice = lattice.cumsum(axis=1)
        walks = [
            np.eye(dim, dtype=int)[list(order)] for order in itertools.permutations(range(dim))
        ]
        patterns = [np.vstack([np.zeros(dim, dtype=int), walk.cumsum(axis=0)]) for walk in walks]
    node_at = {tuple(point): node for node, point in enumerate(lattice)}
    pieces = [
        [node_at.get(tuple(p), -1) for p in box + pattern] for box in boxes for pattern in patterns
    ]
    return np.array([piece for piece in pieces if min(piece) >= 0])

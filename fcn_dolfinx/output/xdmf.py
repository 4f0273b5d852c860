"""Fields for ParaView: XDMF files, and HDF5 files into which every rank writes its own rows.

A frame has a file of its own, which never changes again.
"""

import io
import itertools
import math
import os
from pathlib import Path
from xml.etree.ElementTree import Element

import basix
import h5py
import numpy as np
from mpi4py import MPI

from ..errors import warn
from ..forms.points import Pointwise
from ..forms.space import Space
from ..mesh.mesh_data import CORNERS
from ..mesh.xdmf import Stored, file_text, grid_text
from ..model import checks
from ..parallel import Comm, on_root, together
from ..system.materials import at_midpoints
from ..system.system import MeshSystem
from .files import FORMAT, PARTIAL, sync, write_atomically

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_VTK_CORNERS = {2: _SQUARE, 3: [(*corner, z) for z in (0, 1) for corner in _SQUARE]}
# ParaView's "XDMF Reader" drops what is not ASCII from the end of a dataset's path. So a dataset cα
# has the second name cα~. In a file from before that, "cα/" serves ParaView, though not meshio.
_ALIAS, _NO_ALIAS = "~", "/"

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
        self._grids = {written[k][0]: self._grid(k, alias) for k, alias in whole.items()}
        if lost := sorted({t for t, _ in written} - set(self._grids)):
            times = checks.listed([f"{t:g}" for t in lost], most=8)
            warn(
                f"The frames at t = {times} are missing or cut short in {folder / 'fields'},"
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
        shown = zip(space.names, space.shown(fields), strict=True)
        arrays = {f"solution/{name}": field for name, field in shown}
        arrays |= {f"exact/{name}": field for name, field in exact.items()}
        arrays = {name: space.unfolded(field) for name, field in arrays.items()}
        if self._writer is None:
            self._write_mesh()
            self._writer = SlabWriter(arrays, space.comm)
        self._writer.write(self._path("frame", number), arrays)
        self._unsynced.append(self._path("frame", number))
        self.written.append((t, self._mesh_number))
        self._grids[t] = self._grid(number, _ALIAS)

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
            write_atomically(self._folder / "solution.xdmf", file_text(self._grids.values(), True))
        elif self.written:
            (self._folder / "solution.xdmf").unlink(missing_ok=True)

    def _path(self, kind: str, number: int) -> Path:
        return self._folder / f"fields/{kind}-{number:06}.h5"

    def _whole(self) -> dict[int, str]:
        """The numbers of the written frames that can be read, each with its file's alias."""
        meshes = {k for k in {mesh for _, mesh in self.written} if _alias_in(self._path("mesh", k))}
        frames = (k for k, (_, mesh) in enumerate(self.written) if mesh in meshes)
        return {k: alias for k in frames if (alias := _alias_in(self._path("frame", k)))}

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
        if len(faces := space.domain.fractures()):
            on_root(space.comm, lambda: _write_fractures(self._folder, faces))

    def _grid(self, number: int, alias: str) -> str:
        """Every grid names the mesh again: one of ParaView's readers crashes on xi:include."""
        space = self._space
        (t, mesh_number), (pieces, corners) = self.written[number], self._pieces.shape
        mesh, frame = f"fields/mesh-{mesh_number:06}.h5:", f"fields/frame-{number:06}.h5:"
        nodes = space.unjoined.dofmap.index_map.size_global
        cells = Stored(f"{mesh}/cells", (space.domain.cell_count * pieces, corners), is_int=True)
        fields = {
            name: ("Node", Stored(_aliased(f"{frame}/solution/{name}", alias), (nodes,)))
            for name in space.names
        }
        points = Stored(f"{mesh}/points", (nodes, 3))
        time = Element("Time", Value=repr(float(t)))
        return grid_text(space.mesh.topology.cell_name(), cells, points, fields, time)


class SlabWriter:
    """Writes any number of files that hold arrays shaped like `sample`, each rank its own rows.

    HDF5 lays the file out, in memory, and the ranks fill it with plain writes. Unlike parallel
    HDF5, that fails cleanly on a full disk; and a file appears under its name only when whole.
    """

    def __init__(self, sample: dict[str, np.ndarray], comm: Comm):
        self._comm = comm
        # NFS writes back whole pages, and so zeroes what other nodes wrote next to our bytes,
        # unless the file is write-only and synchronous. One node need not pay for that.
        nodes = set(comm.allgather(MPI.Get_processor_name()))
        self._flags = os.O_WRONLY | (os.O_DSYNC if len(nodes) > 1 else 0)
        counts = np.array(comm.allgather([len(array) for array in sample.values()]))
        lengths = zip(sample.items(), counts.sum(axis=0).tolist(), strict=True)
        self._shapes = {name: (length, *array.shape[1:]) for (name, array), length in lengths}
        self._header, self._size, offsets = on_root(comm, lambda: self._lay_out(sample))
        rows_before = counts[: comm.rank].sum(axis=0).tolist()
        self._offsets = {
            name: offsets[name] + rows * array.itemsize * math.prod(array.shape[1:])
            for (name, array), rows in zip(sample.items(), rows_before, strict=True)
        }

    def write(self, path: Path, arrays: dict[str, np.ndarray]) -> None:
        partial = path.with_name(path.name + PARTIAL)

        def create() -> None:
            partial.write_bytes(self._header)
            os.truncate(partial, self._size)

        try:
            on_root(self._comm, create)
            with together(self._comm), os.fdopen(os.open(partial, self._flags), "wb") as file:
                for name, array in arrays.items():
                    file.seek(self._offsets[name])
                    file.write(np.ascontiguousarray(array).data)
            on_root(self._comm, lambda: partial.replace(path))
        finally:
            if self._comm.rank == 0:
                partial.unlink(missing_ok=True)

    def stored(self, file: str, name: str) -> Stored:
        return Stored(_aliased(f"{file}:/{name}"), self._shapes[name], is_int=name == "cells")

    def _lay_out(self, sample: dict[str, np.ndarray]) -> tuple[bytes, int, dict[str, int]]:
        image, offsets = io.BytesIO(), {}
        # With room for all the metadata at the start, the image ends before the data begins.
        with h5py.File(image, "w", meta_block_size=4096 + 1024 * len(sample)) as file:
            file.attrs.update(format=FORMAT, alias=np.bytes_(_ALIAS))
            for name, array in sample.items():
                reserved = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                reserved.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                dataset = file.create_dataset(
                    name, self._shapes[name], array.dtype, dcpl=reserved, fill_time="never"
                )
                if _aliased(name) != name:
                    file[_aliased(name)] = dataset
                offsets[name] = dataset.id.get_offset()
            size = file.id.get_filesize()
        return image.getvalue(), size, offsets


def _write_fractures(folder: Path, faces: np.ndarray) -> None:
    cell = {2: "interval", 3: "triangle", 4: "quadrilateral"}[faces.shape[1]]
    points = np.pad(np.concatenate(faces), ((0, 0), (0, 3 - faces.shape[2])))
    cells = np.arange(len(points)).reshape(faces.shape[:2])[:, CORNERS[cell]]
    write_atomically(folder / "fractures.xdmf", file_text([grid_text(cell, cells, points, {})]))


def _aliased(path: str, alias: str = _ALIAS) -> str:
    return path if path[-1].isascii() else path + alias


def _alias_in(path: Path) -> str | None:
    """How the file's second names end; None if it is missing, or shorter than its header says."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            return _ALIAS if "alias" in file.attrs else _NO_ALIAS
    except OSError:
        return None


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
        walks = map(np.array, itertools.permutations(np.eye(dim, dtype=int)))
        patterns = [np.vstack([np.zeros(dim, dtype=int), walk.cumsum(axis=0)]) for walk in walks]
    node_at = {tuple(point): node for node, point in enumerate(lattice)}
    pieces = [
        [node_at.get(tuple(p), -1) for p in box + pattern] for box in boxes for pattern in patterns
    ]
    return np.array([piece for piece in pieces if min(piece) >= 0])


def write_flow(folder: Path, system: MeshSystem) -> None:
    """Each steady Darcy flow: the head at the cells' corners, the velocity at their midpoints."""
    space, cells = system.space, system.space.domain.own_cells
    geometry, cell = space.mesh.geometry, space.mesh.topology.cell_name()
    reference = basix.geometry(space.mesh.basix_cell())
    order = CORNERS[cell]
    corners, numbers = geometry.dofmaps[0][cells][:, order], geometry.index_map()
    arrays = {
        "points": geometry.x[: numbers.size_local],
        "cells": numbers.local_to_global(corners.ravel()).reshape(corners.shape),
    }
    for flow in system.flows:
        at_corners = Pointwise(space, flow.head, reference[order]).values(cells)
        head = np.full(len(geometry.x), at_corners.min(initial=np.inf))  # Curved cells have more.
        head[corners] = at_corners
        velocity = at_midpoints(space, flow.velocity).values(cells)[:, 0]
        species = flow.label.partition("'")[0]  # The label is like "salt's Darcy".
        suffix = f"_{species}" if len(system.flows) > 1 else ""
        arrays[f"head{suffix}"] = head[: numbers.size_local]
        arrays[f"velocity{suffix}"] = np.pad(velocity, ((0, 0), (0, 3 - space.domain.gdim)))
    writer = SlabWriter(arrays, space.comm)
    writer.write(folder / "flow.h5", arrays)
    stored = {name: writer.stored("flow.h5", name) for name in arrays}
    mesh = stored.pop("cells"), stored.pop("points")
    fields = {n: ("Node" if n.startswith("head") else "Cell", a) for n, a in stored.items()}
    text = file_text([grid_text(cell, *mesh, fields)])
    on_root(space.comm, lambda: write_atomically(folder / "flow.xdmf", text))

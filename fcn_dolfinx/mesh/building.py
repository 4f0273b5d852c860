"""The DOLFINx mesh for what a problem gives as `mesh`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, graph
from dolfinx import mesh as meshes

from ..errors import ProblemError
from ..model.shapes import Shape
from ..parallel import Comm, together
from .mesh_data import Group, MeshData

_FEW_CELLS = 16  # Per rank. Fewer are dealt out in order, as ParMETIS may fail on them.
_ENTITIES = ("cell", "facet", "ridge", "peak")


class Built(NamedTuple):
    mesh: meshes.Mesh
    groups: dict[Group, np.ndarray | None]
    """A file's groups, whose members only rank 0 holds."""
    note: str | None = None
    periodic: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    """For each two periodic sides of a file, the numbers and the places of their corners."""


@dataclass(frozen=True, eq=False)
class InMemory:
    """A mesh that the solver has made, which a problem takes as it does a file. Rank 0 holds it."""

    topology: MeshData | None
    most_at_a_face: int


def build_mesh(source: Any, comm: Comm) -> Built:
    if isinstance(source, Shape):
        return Built(_shape(source, comm), {})
    if isinstance(source, InMemory):
        return _from_arrays(source.topology, source.most_at_a_face, "the refined mesh", comm)
    if isinstance(source, Path):
        from .files import read_mesh

        with together(comm):
            data, links = read_mesh(source) if comm.rank == 0 else (None, 0)
        return _from_arrays(data, links, source.name, comm)
    if hasattr(source, "physical_groups"):  # DOLFINx's MeshData.
        return Built(_numbered(source.mesh), dict(_tagged_groups(source)))
    return Built(_numbered(source), {})


def _tagged_groups(source: Any) -> Iterator[tuple[Group, np.ndarray]]:
    """The tags of DOLFINx's own `MeshData`, with members in the numbers of the mesh's input."""
    mesh, topology = source.mesh, source.mesh.topology
    names = {tuple(group): name for name, group in source.physical_groups.items()}
    for tags in filter(None, [getattr(source, f"{k}_tags") for k in _ENTITIES]):
        own = tags.indices < topology.index_map(dim := tags.dim).size_local
        if dim == topology.dim:
            members = topology.original_cell_index[tags.indices]
        else:
            topology.create_connectivity(dim, topology.dim)
            corners = dim + 1 if mesh.ufl_cell().is_simplex else 2**dim
            nodes = meshes.entities_to_geometry(mesh, dim, tags.indices)[:, :corners]
            members = mesh.geometry.input_global_indices[nodes]
        values = np.concatenate(mesh.comm.allgather(tags.values[own]))
        members = np.concatenate(mesh.comm.allgather(members[own]))
        for tag in np.unique(values).tolist():
            yield Group(dim, tag, names.get((dim, tag)) or None), members[values == tag]


def _from_arrays(data: MeshData | None, links: int, name: str, comm: Comm) -> Built:
    """Rank 0 has them, and tells the others all but the points, cells and groups' members."""
    told = None
    if data:
        groups: dict[Group, Any] = dict.fromkeys(data.groups)
        bare = replace(data, points=data.points[:0], cells=data.cells[:0], groups=groups)
        told = bare, [(pairs.T, data.points[pairs.T]) for pairs in data.periodic], links
    bare, periodic, links = comm.bcast(told)
    data = data or bare
    variant, shape = basix.LagrangeVariant.equispaced, data.points.shape[1:]
    element = ufl.Mesh(basix.ufl.element("P", data.cell_type, data.degree, variant, shape=shape))
    in_order = comm.allreduce(len(data.cells)) < _FEW_CELLS * comm.size
    partitioner = _partitioner(comm, in_order, links)
    try:
        mesh = meshes.create_mesh(comm, data.cells, element, data.points, partitioner, links)
    except RuntimeError as error:
        raise ProblemError(f"The cells of {name} do not form a mesh ({error}).") from None
    plural = f"{data.cell_type}s".replace("hedrons", "hedra")
    note = f"The cells of {name} were split into {plural}." if data.was_split else None
    return Built(mesh, dict(data.groups), note, periodic)


def _numbered(mesh: meshes.Mesh) -> meshes.Mesh:
    """Checkpoints know cells by their numbers in the input, which a submesh lacks."""
    try:
        _ = mesh.topology.original_cell_index
    except RuntimeError:
        cells = mesh.topology.index_map(mesh.topology.dim)
        local = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        mesh.topology._cpp_object.original_cell_index = cells.local_to_global(local)
    return mesh


def _shape(shape: Shape, comm: Comm) -> meshes.Mesh:
    corners, dim = np.array([shape.lower, shape.upper]), len(shape.cells)
    in_order = dim == 1 or math.prod(shape.cells) < _FEW_CELLS * comm.size
    how = {"ghost_mode": meshes.GhostMode.none, "partitioner": _partitioner(comm, in_order)}
    if dim == 1:
        mesh = meshes.create_interval(comm, shape.cells[0], corners[:, 0], **how)
    else:
        create = meshes.create_rectangle if dim == 2 else meshes.create_box
        mesh = create(comm, corners, shape.cells, **how)
    axes = zip(mesh.geometry.x.T, *corners, shape.cells, shape.breaks, strict=False)
    for x, a, b, count, pins in axes:
        if pins:
            nodes = np.rint((x - a) / (b - a) * count)
            x[:] = np.interp(nodes, *np.transpose([(0, a), *pins, (count, b)]))
    return mesh


def _partitioner(comm: Comm, in_order: bool, links: int = 2) -> Any:
    """DOLFINx's own, or one that deals the cells out in order: ParMETIS fails on very few."""

    def deal(holders: Comm, parts: int, cell_types: Any, cells: Any) -> Any:
        vertices = cpp.mesh.cell_num_vertices(cell_types[0])
        counts = holders.allgather(cells[0].size // vertices)
        numbers = sum(counts[: holders.rank]) + np.arange(counts[holders.rank])
        return graph.adjacencylist((numbers * parts // sum(counts)).astype(np.int32))._cpp_object

    if comm.size == 1:
        return None
    return deal if in_order else meshes.create_cell_partitioner(meshes.GhostMode.none, links)

"""What a problem gives as `mesh`: as a DOLFINx mesh on all ranks, or as arrays on rank 0."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dolfinx import graph
from dolfinx import mesh as meshes

from ..errors import ProblemError
from ..model.shapes import Shape
from ..parallel import Comm, together
from .mesh_data import Group, MeshData, equispaced, faces_of, lattice

_FEW_CELLS = 16  # Per rank. Fewer are dealt out in order, as ParMETIS may fail on them.


class Built(NamedTuple):
    mesh: meshes.Mesh
    groups: dict[Group, np.ndarray]
    """As in `MeshData`, in the numbers of the mesh's input."""
    note: str | None = None
    periodic: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    """For each two periodic sides of a file, the numbers and the places of their corners."""


@dataclass(frozen=True, eq=False)
class InMemory:
    """A mesh that the solver has made, which a problem takes as it does a file. Rank 0 holds it."""

    topology: MeshData | None


def build_mesh(source: Any, comm: Comm, needs_ghosts: bool = False) -> Built:
    """With `needs_ghosts`, each rank also has the cells next to its own."""
    if isinstance(source, Shape):
        return Built(_shape(source, comm, needs_ghosts), {})
    if not isinstance(source, Path | InMemory):
        is_tagged = hasattr(source, "physical_groups")  # DOLFINx's own `MeshData`.
        mesh = source.mesh if is_tagged else source
        ghosts = comm.allreduce(mesh.topology.index_map(mesh.topology.dim).num_ghosts)
        if ghosts or comm.size == 1 or not needs_ghosts:
            return Built(_numbered(mesh), dict(_tagged_groups(source)) if is_tagged else {})
    name = source.name if isinstance(source, Path) else "the mesh"
    return _distributed(whole_mesh(source, comm), name, comm, needs_ghosts)


def whole_mesh(source: Any, comm: Comm) -> MeshData | None:
    """Only rank 0 gets it."""
    if isinstance(source, InMemory):
        return source.topology
    if isinstance(source, Path):
        from .files import read_mesh

        with together(comm):
            return read_mesh(source) if comm.rank == 0 else None
    mesh, groups, *_ = build_mesh(source, comm)
    geometry, topology, cmap = mesh.geometry, mesh.topology, mesh.geometry.cmaps[0]
    own = geometry.dofmaps[0][: topology.index_map(topology.dim).size_local]
    if mesh is source:  # It may be a submesh, whose nodes have no numbers from any input.
        nodes = geometry.index_map().local_to_global(own.ravel()).reshape(own.shape)
    else:
        nodes = geometry.input_global_indices[own]
    places = geometry.x[own, : geometry.dim]
    if cmap.degree > 2:  # The nodes may be unevenly spaced, unlike those of a `MeshData`.
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        places = element.tabulate(0, lattice(topology.cell_name(), cmap.degree))[0, ..., 0] @ places
    if not (parts := comm.gather((topology.original_cell_index[: len(own)], nodes, places))):
        return None
    numbers, cells, places = map(np.concatenate, zip(*parts, strict=True))
    points = np.zeros((cells.max() + 1, geometry.dim))
    points[cells] = places
    return MeshData(topology.cell_name(), cmap.degree, points, cells[numbers.argsort()], groups)


def _distributed(whole: MeshData | None, name: str, comm: Comm, needs_ghosts: bool) -> Built:
    """Rank 0 has the `whole` mesh, and tells the others all but its points and cells."""
    bare = comm.bcast(whole and replace(whole, points=whole.points[:0], cells=whole.cells[:0]))
    periodic = comm.bcast(whole and [(pairs.T, whole.points[pairs.T]) for pairs in whole.periodic])
    data = whole or bare
    element = equispaced(data.cell_type, data.degree)
    in_order = comm.allreduce(len(data.cells)) < _FEW_CELLS * comm.size
    # More than two cells meet at a face where lines or surfaces fork.
    links = comm.bcast(whole and int(faces_of(data.cell_type, data.cells)[1].max(initial=2)))
    partitioner = _partitioner(comm, in_order, needs_ghosts, links)
    try:
        mesh = meshes.create_mesh(comm, data.cells, element, data.points, partitioner, links)
    except RuntimeError as error:
        raise ProblemError(f"The cells of {name} do not form a mesh ({error}).") from None
    plural = f"{data.cell_type}s".replace("hedrons", "hedra")
    note = f"The cells of {name} were split into {plural}." if data.was_split else None
    return Built(mesh, data.groups, note, periodic)


def _tagged_groups(source: Any) -> Iterator[tuple[Group, np.ndarray]]:
    mesh, topology = source.mesh, source.mesh.topology
    names = {tuple(group): name for name, group in source.physical_groups.items()}
    kinds = source.cell_tags, source.facet_tags, source.ridge_tags, source.peak_tags
    for tags in filter(None, kinds):
        own = tags.indices < topology.index_map(dim := tags.dim).size_local
        if dim == topology.dim:
            members = topology.original_cell_index[tags.indices]
        else:
            members = mesh.geometry.input_global_indices[corners_of(mesh, dim, tags.indices)]
        values = np.concatenate(mesh.comm.allgather(tags.values[own]))
        members = np.concatenate(mesh.comm.allgather(members[own]))
        for tag in np.unique(values).tolist():
            yield Group(dim, tag, names.get((dim, tag)) or None), members[values == tag]


def corners_of(mesh: meshes.Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    """The geometry nodes at each entity's corners."""
    corners = dim + 1 if mesh.ufl_cell().is_simplex else 2**dim
    if dim == mesh.topology.dim:
        return mesh.geometry.dofmaps[0][entities, :corners]
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    if not len(entities):
        return np.empty((0, corners), dtype=np.int32)
    return meshes.entities_to_geometry(mesh, dim, entities)[:, :corners]


def _numbered(mesh: meshes.Mesh) -> meshes.Mesh:
    """Checkpoints know cells by their numbers in the input, which a submesh lacks."""
    try:
        _ = mesh.topology.original_cell_index
    except RuntimeError:
        cells = mesh.topology.index_map(mesh.topology.dim)
        local = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        mesh.topology._cpp_object.original_cell_index = cells.local_to_global(local)
    return mesh


def _shape(shape: Shape, comm: Comm, needs_ghosts: bool) -> meshes.Mesh:
    corners, dim = np.array([shape.lower, shape.upper]), len(shape.cells)
    in_order = dim == 1 or math.prod(shape.cells) < _FEW_CELLS * comm.size
    partitioner = _partitioner(comm, in_order, needs_ghosts)
    if dim == 1:
        mesh = meshes.create_interval(comm, shape.cells[0], corners[:, 0], partitioner=partitioner)
    else:
        create = meshes.create_rectangle if dim == 2 else meshes.create_box
        mesh = create(comm, corners, shape.cells, partitioner=partitioner)
    for x, planes, pins in zip(mesh.geometry.x.T, shape.planes, shape.breaks, strict=False):
        if pins:
            x[:] = planes[np.rint(np.interp(x, planes[[0, -1]], [0, len(planes) - 1])).astype(int)]
    return mesh


def _partitioner(comm: Comm, in_order: bool, needs_ghosts: bool, links: int = 2) -> Any:
    """DOLFINx's own, or one that deals the cells out in order: ParMETIS fails on very few."""

    def deal(holders: Comm, ranks: int, neighbours: Any, _: bool) -> Any:
        """For each cell its owner, and then the other ranks that get it as a ghost."""
        counts = holders.allgather(neighbours.num_nodes)
        owner_of = (np.arange(sum(counts)) * ranks // sum(counts)).astype(np.int32)
        owners = owner_of[sum(counts[: holders.rank]) :][: neighbours.num_nodes]
        if not needs_ghosts or not len(owners):
            return graph.adjacencylist(owners)._cpp_object
        lists = [[own, *{*owner_of[neighbours.links(k)]} - {own}] for k, own in enumerate(owners)]
        offsets = np.cumsum([0, *map(len, lists)], dtype=np.int32)
        return graph.adjacencylist(np.concatenate(lists), offsets)._cpp_object

    mode = meshes.GhostMode.shared_facet if needs_ghosts else meshes.GhostMode.none
    method = deal if in_order else graph.partitioner()
    return meshes.create_cell_partitioner(method, mode, links) if comm.size > 1 else None

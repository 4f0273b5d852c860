"""Any problem's mesh as `Simplices`, and finer ones as files that the problem can use instead."""

import math
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import basix
import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import to_type

from ..errors import ProblemError
from ..model.problem import Problem
from ..model.shapes import Shape
from ..parallel import Comm, on_root
from .building import build_mesh
from .elements import CORNERS, SIMPLICES, Block, as_simplices, lattice
from .mesh_data import Group, tidy
from .simplices import Simplices, passes

_TOPOLOGIES = ["Polyvertex", "Polyline", "Triangle", "Tetrahedron"]
_FACES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


def refinable(problem: Problem, comm: Comm) -> tuple[Problem, Simplices]:
    """The problem as it must be stated on a file, and its mesh, of which only rank 0's counts."""
    is_file = isinstance(problem.mesh, Path)
    if problem.periodic is True and is_file:
        raise ProblemError(
            'A refined mesh loses the file\'s pairs: name the axes, as periodic="x".'
        )
    whole = gathered(problem, comm)
    groups = dict(whole.groups)

    def name_sides() -> list[str]:
        """A file has no xmin, and on a curved side the new nodes would fail the side's test."""
        faces, points = whole.boundary(), whole.points()
        found, slack = {}, 1e-10 * np.ptp(points, axis=0)
        for k, x in enumerate(() if is_file else points.T):
            for end, at in (("min", x.min()), ("max", x.max())):
                found["xyz"[k] + end] = faces[(abs(x - at) <= slack[k])[faces].all(axis=1)]
        for name, test in problem.sides.items():
            chosen = faces[passes(test, points)[faces].all(axis=1)]
            is_flat = passes(test, points[chosen].mean(axis=1)).all()
            found[name] = chosen[:0] if is_flat else chosen  # A flat side keeps its test.
        names = [name for name in found if len(found[name])]
        for name in names:
            tag = max((group.tag for group in groups), default=0) + 1
            for namesake in [group for group in groups if group.name == name]:
                groups[namesake._replace(name=None)] = groups.pop(namesake)
            groups[Group(whole.dim - 1, tag, name)] = found[name]
        return names

    named = on_root(comm, name_sides)
    sides = {name: test for name, test in problem.sides.items() if name not in named}
    axes = tuple("xyz"[: whole.nodes.shape[2]]) if problem.periodic is True else problem.periodic
    return replace(problem, sides=sides, periodic=axes), replace(whole, groups=groups)


def gathered(problem: Problem, comm: Comm) -> Simplices:
    """Rank 0 gets all the cells, and the others none."""
    mesh, groups, *_ = build_mesh(problem.mesh, comm)
    geometry, topology, cmap = mesh.geometry, mesh.topology, mesh.geometry.cmaps[0]
    own = geometry.dofmaps[0][: topology.index_map(topology.dim).size_local]
    if mesh is problem.mesh:  # It may be a submesh, which has no numbers from any input.
        numbers, nodes = np.zeros(len(own)), geometry.index_map().local_to_global(own.ravel())
    else:
        numbers, nodes = topology.original_cell_index, geometry.input_global_indices[own]
    parts = comm.gather((numbers[: len(own)], nodes.reshape(own.shape), geometry.x[own]))
    if parts is None:
        cells = np.empty((0, topology.dim + 1), dtype=int)
        return Simplices(cells, np.empty((0, 0, geometry.dim)), cmap.degree, {})
    numbers, cells, places = map(np.concatenate, zip(*parts, strict=True))
    points = np.zeros((cells.max() + 1, geometry.dim))
    points[cells] = places[..., : geometry.dim]
    shape, variant = topology.cell_name(), basix.LagrangeVariant(cmap.variant)
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)
    order = [*CORNERS[shape], *range(len(CORNERS[shape]), element.dim)]
    body = Block(shape, cmap.degree, element.points[order], cells[numbers.argsort()][:, order])
    blocks, faces = [body], []
    for group, members in groups.items():
        assert members is not None
        if group.dim == topology.dim:
            blocks.append(body._replace(nodes=body.nodes[members], tag=group.tag))
        else:
            face = _FACES[members.shape[1]]
            faces.append(Block(face, 1, lattice(face, 1), members[:, CORNERS[face]], group.tag))
    points, blocks = as_simplices(points, blocks)
    data = tidy(points, blocks + faces, {(g.dim, g.tag): g.name or "" for g in groups})
    corners = data.cells[:, : topology.dim + 1]
    return Simplices(corners, data.points[data.cells], data.degree, data.groups).anew()


def as_large(problem: Problem, cells: int, dim: int) -> Problem:
    """The problem on a box of so many simplices, which can be sized up without being made."""
    boxes = (cells // math.factorial(dim) + 1, 1, 1)[:dim]
    return replace(problem, mesh=Shape((0.0,) * dim, (1.0,) * dim, boxes))


@contextmanager
def scratch_folder(comm: Comm) -> Iterator[Path]:
    """A place for mesh files, which only rank 0 reads."""
    with tempfile.TemporaryDirectory(prefix="fcn_dolfinx-") as own:
        yield Path(comm.bcast(own))


@contextmanager
def unquestioned(path: object) -> Iterator[None]:
    """Drop the doubts about a file that we made: any true one was said of the user's own."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", re.escape(str(path)))
        yield


def as_xdmf(mesh: Simplices) -> bytes:
    """One file, with a grid for the cells and one for each group."""
    points, cells = mesh.numbered()
    cells = cells[:, np.argsort(perm_vtk(to_type(SIMPLICES[mesh.dim]), len(cells.T)))]
    root, names = Element("Xdmf", Version="3.0"), Element("main")
    domain = SubElement(root, "Domain")

    def add(parent: Element, values: np.ndarray) -> None:
        kind, size = "Float" if values is points else "Int", " ".join(map(str, values.shape))
        item = SubElement(parent, "DataItem", Dimensions=size, NumberType=kind, Precision="8")
        item.text = " ".join(map(repr, values.ravel().tolist()))

    for group, members in [(None, np.arange(len(cells))), *mesh.groups.items()]:
        rows = cells[members] if members.ndim == 1 else members
        grid = SubElement(domain, "Grid", Name=str(group.name or group.tag) if group else "mesh")
        kind = _TOPOLOGIES[group.dim if group else mesh.dim]
        add(SubElement(grid, "Topology", Type=kind, NodesPerElement=str(len(rows.T))), rows)
        if group is None:
            add(SubElement(grid, "Geometry", Type="XYZ"[: points.shape[1]]), points)
            continue
        add(SubElement(grid, "Attribute", Name="tag", Center="Cell"), np.full(len(rows), group.tag))
        SubElement(names, "map", key=group.name or "", dim=str(group.dim)).text = str(group.tag)
    SubElement(domain, "Information", Name="names").text = tostring(names, "unicode")
    return tostring(root, "utf-8")

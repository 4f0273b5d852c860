"""The mesh with its named regions and sides."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import la
from dolfinx import mesh as meshes

from ..errors import ProblemError, warn
from ..model.checks import suggest
from ..model.problem import Problem, equations_of, fractured_sides
from ..model.shapes import Shape
from ..model.usercode import explain
from ..parallel import Comm, largest, together, total
from .borders import Borders, jumping_regions
from .building import InMemory, build_mesh, corners_of
from .periodic import periodic_constraints

type Test = Callable[..., Any]


class Side(NamedTuple):
    """This rank's entities of one dimension: faces, or from a file also edges or points."""

    dim: int
    entities: np.ndarray


class Domain:
    def __init__(self, problem: Problem, comm: Comm):
        self._problem, self.comm = problem, comm
        may_jump = bool(jumping_regions(problem))
        self.mesh, self._groups, self.note, links = build_mesh(problem.mesh, comm, may_jump)
        self.dim, self.gdim = self.mesh.topology.dim, self.mesh.geometry.dim
        cell_map = self.mesh.topology.index_map(self.dim)
        self.own_cells = np.arange(cell_map.size_local, dtype=np.int32)
        self.cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
        self.cell_count = cell_map.size_global
        self.is_box = isinstance(problem.mesh, Shape)
        self.has_layers = isinstance(problem.mesh, InMemory) and bool(fractured_sides(problem))
        """Whether the choice of mesh may have laid thin cells along fractures."""
        self._points = self.mesh.geometry.x[:, : self.gdim]
        self.upper = largest(comm, self._points.max(axis=0, initial=-np.inf))
        self.lower = -largest(comm, -self._points.min(axis=0, initial=np.inf))
        # By axis, how far rounding may put a point from a bound of the mesh.
        self._slack = 1e-10 * (self.upper - self.lower) + 1e-15 * abs(self.upper)
        self._checked: set[str] = set()  # The tests whose cuts through cells have been judged.
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.weight = self._weight(problem.symmetry)
        """The measure of the whole body's points that a point of the mesh stands for."""
        self.periodic = periodic_constraints(problem, self, links)
        if problem.periodic is True and isinstance(problem.mesh, Path) and not links:
            joined = f"{problem.mesh.name} names no periodic sides, so all axes are joined."
            self.note = f"{self.note or ''} {joined}".lstrip()
        self._joined = np.hstack([[], *(side for pair in self.periodic for side in pair.sides)])
        self.species = equations_of(problem)

    @cached_property
    def borders(self) -> Borders | None:
        """Those at which u may jump. A mesh that will only be refined need not resolve them."""
        regions = jumping_regions(self._problem)
        return Borders(self, regions) if regions else None

    def region(self, key: str | int | None) -> np.ndarray:
        """Whether each of this rank's cells is in the region. None is the whole mesh."""
        if key is None:
            return np.ones(len(self.cells), dtype=bool)
        if key in self._problem.regions:
            label, test = f"regions[{key!r}]", self._problem.regions[str(key)]
            inside = self._passes(label, test, self.midpoints())
            if not self._count(inside):
                raise ProblemError(
                    f"The region {key!r} is empty: its test holds at no cell's midpoint. If it is"
                    " thinner than a cell, put nodes on its edges, as `breaks` does."
                    f" {self.extent()}"
                )
            self._warn_if_cut(label, test, self.dim, self.own_cells, inside[self.own_cells])
            return inside
        _, members = self._group("region", key, [self.dim], self._problem.regions)
        return np.isin(self.mesh.topology.original_cell_index, members)

    def side(self, key: str | int | None) -> Side:
        """The side of this name or tag, or for None the whole boundary."""
        side = self._side(key)
        if side.dim == self.dim - 1 and self._count(np.isin(side.entities, self._joined)):
            raise ProblemError(
                f"The side {key!r} is joined to another by `periodic`, wholly or in part, so it is"
                " no boundary and takes no condition. Drop the condition, or do not join that side."
            )
        return side

    def _side(self, key: str | int | None) -> Side:
        if key is None:
            return Side(self.dim - 1, self._whole_boundary())
        # A group's own name outranks the bounding box's.
        is_group = any(group.name == key and group.dim < self.dim for group in self._groups)
        has_box = not (is_group or isinstance(self._problem.mesh, Path))
        tests = box_sides(self.lower, self.upper, self._slack) if has_box else {}
        tests |= self._problem.sides
        if key in tests:
            return self._tested(str(key), tests[str(key)])
        # Faces come first, where edges or points share their number.
        return self._tagged(key, *self._group("side", key, range(self.dim)[::-1], tests))

    def _tested(self, key: str, test: Test) -> Side:
        label, dim, outline = f"sides[{key!r}]", self.dim - 1, self.outline()
        with together(self.comm):
            facets = meshes.locate_entities(
                self.mesh, dim, lambda x: passes(test, x[: self.gdim].T, label)
            )
        is_outer = np.isin(facets, outline)
        is_flat = self._passes(label, test, self._points[self.vertices(dim, facets)].mean(axis=1))
        facets = facets[on_side(is_outer, is_flat, self._count)]
        if not self.comm.allreduce(len(facets)):
            raise ProblemError(
                f"The side {key!r} is empty: no face passes its test at all its corners. Compare"
                f" with np.isclose, not ==, and put nodes on it, as `breaks` does. {self.extent()}"
            )
        candidates = outline
        if not self._count(np.isin(facets, outline)):
            candidates = np.arange(self.mesh.topology.index_map(dim).size_local, dtype=np.int32)
            is_enclosed = np.isin(self.facets_of_cells(), facets).all(axis=1)
            if self._count(is_enclosed & self._passes(label, test, self.midpoints())):
                raise ProblemError(
                    f"The side {key!r} has no face of the boundary, and inside it fills whole"
                    " cells. Let its test hold on a line or a surface only, with np.isclose."
                )
        if key in self._problem.sides:
            self._warn_if_cut(label, test, dim, candidates, np.isin(candidates, facets))
        return Side(dim, facets)

    def _count(self, is_so: np.ndarray) -> int:
        return self.comm.allreduce(int(is_so.sum()))

    def _whole_boundary(self) -> np.ndarray:
        facets = self.exterior_facets()
        radii = self._points[self.vertices(self.dim - 1, facets), 0]
        if self._problem.symmetry:  # The axis is inside the body.
            facets = facets[(radii > self._slack[0]).any(axis=1)]
        if not self.comm.allreduce(len(facets)):
            how = " by `periodic`" if self.periodic else ""
            raise ProblemError(
                f"The mesh is closed{how}, so it has no boundary to take a condition. Drop it; for"
                " `manufactured`, state boundary={}."
            )
        return facets

    def exterior_facets(self) -> np.ndarray:
        """The own facets of the boundary, of which joined sides are no part."""
        facets = self.outline()
        return facets[~np.isin(facets, self._joined)]

    def outline(self) -> np.ndarray:
        """The own facets with one cell. In 1D, DOLFINx's list includes the cuts between ranks."""
        facets = self.facets_of_cells()[self.own_cells].ravel()
        cells = la.vector(index_map := self.mesh.topology.index_map(self.dim - 1))
        cells.array[:] = np.bincount(facets, minlength=len(cells.array))
        cells.scatter_reverse(la.InsertMode.add)
        return np.flatnonzero(cells.array[: index_map.size_local] == 1).astype(np.int32)

    def facets_of_cells(self) -> np.ndarray:
        self.mesh.topology.create_connectivity(self.dim, self.dim - 1)
        facets = self.mesh.topology.connectivity(self.dim, self.dim - 1).array
        return facets.reshape(-1, self.mesh.ufl_cell().num_facets)

    def faces(self, facets: np.ndarray) -> np.ndarray:
        """Rows of (cell, its local facet), which count each facet once, interior ones too."""
        of_cells = self.facets_of_cells()
        own = facets[facets < self.mesh.topology.index_map(self.dim - 1).size_local]
        faces = np.argwhere(np.isin(of_cells, own))
        return faces[np.unique(of_cells[tuple(faces.T)], return_index=True)[1]]

    def walls(self, facets: np.ndarray) -> np.ndarray:
        """The same, which count each facet twice: from either side, or twice from its only one."""
        own, outer = self.facets_of_cells()[self.own_cells], np.intersect1d(facets, self.outline())
        return np.vstack([np.argwhere(np.isin(own, some)) for some in (facets, outer)])

    def within(self, side: Side, is_inside: np.ndarray) -> Side:
        """The part of a side that some cells touch."""
        cells = self.cells[is_inside]
        self.mesh.topology.create_connectivity(self.dim, side.dim)
        touched = meshes.compute_incident_entities(self.mesh.topology, cells, self.dim, side.dim)
        return Side(side.dim, np.intersect1d(side.entities, touched))

    def is_on_border(self, side: Side) -> bool:
        """Whether any of its entities has cells of two parts."""
        if not self.borders:
            return False
        parts = (self.borders.parts == k for k in range(self.borders.count))
        entities = np.hstack([self.within(side, part).entities for part in parts])
        return bool(self.comm.allreduce(len(entities) - len(np.unique(entities))))

    def fractures(self) -> np.ndarray:
        """For pictures, the corners of all their faces, in shape (faces, corners, d)."""
        if not (keys := fractured_sides(self._problem)):
            return np.empty((0, 0, self.gdim))
        facets = np.unique(np.hstack([self.side(key).entities for key in keys]))
        own = facets[facets < self.mesh.topology.index_map(self.dim - 1).size_local]
        return np.concatenate(self.comm.allgather(self._points[self.vertices(self.dim - 1, own)]))

    def is_axis(self, x: np.ndarray) -> bool:
        """Whether all the ranks' points x lie at radius 0 of a symmetry."""
        return bool(self._problem.symmetry) and not self.comm.allreduce(sum(x[0] > self._slack[0]))

    def midpoints(self) -> np.ndarray:
        return self._points.take(self.mesh.geometry.dofmaps[0].T, axis=0).mean(axis=0)

    def region_names(self) -> str:
        tagged = [group.name or group.tag for group in self._groups if group.dim == self.dim]
        return f"The regions are: {', '.join(map(repr, [*self._problem.regions, *tagged]))}."

    def extent(self) -> str:
        spans = (f"[{a:g}, {b:g}]" for a, b in zip(self.lower, self.upper, strict=True))
        return f"The mesh spans {' × '.join(spans)}."

    def _weight(self, symmetry: str | None) -> Any:
        if symmetry is None:
            return 1
        most = 2 if symmetry == "cylindrical" else 1
        if self.gdim > most or self.lower[0] < -self._slack[0]:
            raise ProblemError(
                f"symmetry={symmetry!r} needs a mesh of at most {most} dimension(s), where x[0] is"
                f" a radius and so not negative. {self.extent()}"
            )
        radius = self.x[0]
        return 2 * math.pi * radius if symmetry == "cylindrical" else 4 * math.pi * radius**2

    def _passes(self, label: str, test: Test, points: np.ndarray) -> np.ndarray:
        with together(self.comm):
            return passes(test, points, label)

    def _warn_if_cut(
        self, label: str, test: Test, dim: int, own: np.ndarray, chosen: np.ndarray
    ) -> None:
        """Compare the size of the `chosen` entities with what the test gives near their corners."""
        if dim == 0 or label in self._checked:
            return
        self._checked.add(label)
        corners = self._points.take(self.vertices(dim, own).T, axis=0)
        points = 0.7 * corners + 0.3 * corners.mean(axis=0)
        shares = self._passes(label, test, points.reshape(-1, self.gdim))
        shares = shares.reshape(corners.shape[:2]).mean(axis=0)
        if dim < self.dim:  # On a curved side, only the corners may pass.
            shares[chosen] = 1
        sizes = np.maximum.reduce([*np.ptp(corners, axis=0).T]) ** dim
        meshed, meant = total(self.comm, [chosen @ sizes, shares @ sizes])
        if abs(meshed - meant) > 0.02 * meant:  # Less may be the error of so few points.
            warn(
                f"On this mesh {label} is {'larger' if meshed > meant else 'smaller'} than its test"
                " says, because its edge cuts through cells. Put nodes on the edge, with `breaks`"
                " or in Gmsh, and let a side's pass, as in x[0] < 0.5 + 1e-9."
            )

    def _group(
        self, kind: str, key: str | int, dims: Sequence[int], tested: Iterable[str]
    ) -> tuple[int, np.ndarray]:
        """The first of `dims` that has groups of this name or tag, and their members."""
        found = [group for group in self._groups if key in (group.name, group.tag)]
        for dim in dims:
            if members := [self._groups[group] for group in found if group.dim == dim]:
                return dim, np.concatenate(members)
        groups = sorted((g for g in self._groups if g.dim in dims), key=lambda g: (-g.dim, g.tag))
        known = [*tested, *(g.name for g in groups if g.name), *(g.tag for g in groups)]
        hint = suggest(key, dict.fromkeys(known))
        if found:
            hint = f"The group {key!r} has another dimension. {hint}"
        elif self._groups and not any(group.tag for group in self._groups):
            hint += " The file has no physical groups: in format 2.2, Mesh.SaveAll drops them."
        raise ProblemError(f"There is no {kind} {key!r}. {hint} `{kind}s=` can name new ones.")

    def _tagged(self, key: str | int, dim: int, members: np.ndarray) -> Side:
        self.mesh.topology.create_entities(dim)
        index_map = self.mesh.topology.index_map(dim)
        everyone = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        nodes = self.mesh.geometry.input_global_indices[self.vertices(dim, everyone)]
        near = everyone[np.isin(nodes, members).all(axis=1)]
        wanted = set(map(frozenset, members.tolist()))
        entities = near[[frozenset(corners) in wanted for corners in nodes[near].tolist()]]
        if lost := len(wanted) - self._count(entities < index_map.size_local):
            raise ProblemError(
                f"The group {key!r} has {lost} elements that are not part of any cell. In Gmsh,"
                " embed them (Point or Curve ... In Surface) or fragment the shapes."
            )
        return Side(dim, entities)

    def vertices(self, dim: int, entities: np.ndarray) -> np.ndarray:
        return corners_of(self.mesh, dim, entities)


def box_sides(lower: np.ndarray, upper: np.ndarray, slack: np.ndarray) -> dict[str, Callable]:
    """The tests for xmin, xmax and so on."""
    return {
        "xyz"[k] + end: lambda x, k=k, at=bounds[k]: abs(x[k] - at) <= slack[k]
        for k in range(len(lower))
        for end, bounds in (("min", lower), ("max", upper))
    }


def on_side(is_outer: np.ndarray, is_flat: np.ndarray, count: Callable[..., int]) -> np.ndarray:
    """Of the faces whose corners pass a test, those of the boundary, or else those inside.

    Flat faces, whose middles pass too, decide first: a face that only leads from one line to
    another is on neither. On a curve no face is flat. `count` counts truth values on all ranks.
    """
    if count(is_flat) and not count(is_flat & is_outer):
        return is_flat
    return is_outer if count(is_outer) else ~is_outer


def passes(
    test: Test, points: np.ndarray, label: str = "A test in `regions` or `sides`"
) -> np.ndarray:
    """Whether each of the points, of shape (n, d), passes the user's test of a region or side."""
    try:
        passing = np.asarray(test(points.T.copy()) if len(points) else False)
    except Exception as error:
        raise ProblemError(
            f"{label} gets a NumPy array of shape (d, n); join tests with & and |. {explain(error)}"
        ) from None
    if passing.dtype != bool or passing.size not in (1, len(points)):
        raise ProblemError(f"{label} must be true or false at each point, as x[0] < 1 is.")
    return np.full(len(points), passing.ravel())

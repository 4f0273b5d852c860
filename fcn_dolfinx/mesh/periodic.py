"""Periodic constraints. The mesh stays as it is; the unknowns on two joined sides become one.

Joining the mesh's own vertices would fail with fewer than three cells across a period, where
different edges would have the same ends.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dolfinx import common, cpp, fem, graph

from ..errors import ProblemError
from ..model import checks
from ..model.problem import Problem
from ..parallel import Comm
from .mesh_data import place

if TYPE_CHECKING:
    from .borders import Borders
    from .domain import Domain

_SAME_PLACE = 1e-8  # Of the mesh's extent along each axis: files round their coordinates.
_UNEVEN = (1, 0.7548777, 0.5698403)  # No two copies of a node are as far along this direction.


class PeriodicConstraint(NamedTuple):
    """A pair of sides on which the solution is the same."""

    name: str
    sides: list[np.ndarray]
    """This rank's facets on each of the two."""
    move: Callable[[np.ndarray], np.ndarray]
    """It takes points of the first side to the second."""


def periodic_constraints(
    problem: Problem, domain: "Domain", links: Sequence[Any]
) -> list[PeriodicConstraint]:
    """The sides that the problem joins. `links` are those that its file calls periodic."""
    if (periodic := problem.periodic) is None and links:
        raise ProblemError(
            f"{problem.mesh} has periodic sides. Join them with periodic=True, or keep them apart"
            " with periodic=False."
        )
    if periodic is None or periodic is False:
        return []
    facets, geometry = domain.outline(), domain.mesh.geometry
    vertices = domain.vertices(domain.dim - 1, facets)
    corners, numbers = geometry.x[vertices, : domain.gdim], geometry.input_global_indices[vertices]
    span = domain.upper - domain.lower

    def along(axis: str) -> PeriodicConstraint:
        k = "xyz".index(checks.one_of("periodic", axis, "xyz"[: domain.gdim]))
        gaps = (abs(corners[..., k] - end[k]) for end in (domain.upper, domain.lower))
        sides = [facets[(gap < _SAME_PLACE * span[k]).all(axis=1)] for gap in gaps]
        shift = span * (np.arange(domain.gdim) == k)
        return PeriodicConstraint(f"the sides {axis}min and {axis}max", sides, lambda x: x - shift)

    def linked(nodes: np.ndarray, places: np.ndarray) -> PeriodicConstraint:
        start, end = places
        # A side's depth below 1e-6 of its width is rounding, and says nothing of its motion.
        turn = np.linalg.lstsq(start - start[0], end - end[0], 1e-6)[0]
        sides = [facets[np.isin(numbers, side).all(axis=1)] for side in nodes]
        return PeriodicConstraint(
            "the file's periodic sides", sides, lambda x: end[0] + (x - start[0]) @ turn
        )

    if periodic is not True:
        axes = periodic if isinstance(periodic, list | tuple) else [periodic]
        constraints = [along(axis) for axis in sorted(set(map(str, axes)))]
    elif links:
        constraints = [linked(*link) for link in links]
    else:
        constraints = [along("xyz"[k]) for k in np.flatnonzero(span > _SAME_PLACE * span.max())]
    for pair in constraints:
        first, second = (_middles(domain, side) for side in pair.sides)
        if not len(first) or not len(second):
            raise ProblemError(
                f"Cannot join {pair.name}: no face of the mesh's boundary lies on one of them."
                f" {domain.extent()} Name the axes that have flat sides, as in periodic='x'."
            )
        if problem.symmetry and abs(pair.move(first) - first)[:, 0].max() > _SAME_PLACE * span[0]:
            raise ProblemError(
                f"Cannot join {pair.name}: with symmetry={problem.symmetry!r}, x[0] is a radius,"
                " which does not repeat. Only a cylinder's length can be joined, by periodic='y'."
            )
    return constraints


def join(
    unjoined: fem.FunctionSpace, domain: "Domain", borders: "Borders | None"
) -> tuple[Any, np.ndarray, np.ndarray]:
    """A scalar space's index map and dofmap with one node for all copies, and its own that stay."""
    old = unjoined.dofmap.index_map
    nodes = old.local_to_global(np.arange(old.size_local + old.num_ghosts, dtype=np.int32))
    copies, originals = _copies(unjoined, domain, borders)
    is_copy = np.isin(nodes, copies)
    nodes[is_copy] = originals[np.searchsorted(copies, nodes[is_copy])]
    nodes -= np.searchsorted(copies, nodes)  # The numbers close up.
    kept = np.flatnonzero(~is_copy[: old.size_local])
    return *in_local_numbers(domain.comm, nodes[unjoined.dofmap.list], len(kept)), kept


def in_local_numbers(comm: Comm, dofmap: np.ndarray, own: int) -> tuple[Any, np.ndarray]:
    """The index map and local form of a global `dofmap`. Each rank owns the next `own` nodes."""
    ends = np.cumsum(comm.allgather(own))
    local = dofmap - (ends[comm.rank] - own)
    is_ghost = (local < 0) | (local >= own)
    ghosts, numbers = np.unique(dofmap[is_ghost], return_inverse=True)
    local[is_ghost] = own + numbers
    owners = np.searchsorted(ends, ghosts, side="right").astype(np.int32)
    return common.IndexMap(comm, own, ghosts, owners, tag=1), local.astype(np.int32)


def renumbered(space: fem.FunctionSpace, index_map: Any, nodes: np.ndarray) -> fem.FunctionSpace:
    """The same elements, with other `nodes` in each cell."""
    cells, block = graph.adjacencylist(nodes)._cpp_object, space.dofmap.bs
    dofmap = cpp.fem.DofMap(space.dofmap.dof_layout, index_map, block, cells, block)
    core = type(space._cpp_object)(space.mesh._cpp_object, space.element._cpp_object, dofmap)
    return fem.FunctionSpace(space.mesh, space.ufl_element(), core)


def _copies(
    space: fem.FunctionSpace, domain: "Domain", borders: "Borders | None"
) -> tuple[np.ndarray, np.ndarray]:
    """The global numbers of the nodes that go, in order, and of those that stand for them."""
    from scipy.sparse import coo_array, csgraph

    index_map, x = space.dofmap.index_map, space.tabulate_dof_coordinates()[:, : domain.gdim]

    parts = np.zeros(len(x))
    parts[space.dofmap.list] = borders.parts[:, None] if borders else 0

    def on(facets: np.ndarray) -> list[np.ndarray]:
        nodes = fem.locate_dofs_topological(space, domain.dim - 1, facets)
        own = nodes[nodes < index_map.size_local]
        return [_everyones(domain, a) for a in (index_map.local_to_global(own), x[own], parts[own])]

    pairs, places = [], []
    for pair in domain.periodic:
        (first, here, ours), (second, there, theirs) = map(on, pair.sides)
        if borders and sorted(ours) != sorted(theirs):
            raise ProblemError(
                f"Cannot join {pair.name}: their nodes differ, or lie in regions between which u"
                " may jump. Shift the pattern of regions, so that the sides cut through a region."
            )
        partners = _partners("node", pair, here, there, domain, (ours, theirs))
        middles = [_middles(domain, side) for side in pair.sides]
        _partners("face", pair, middles[0], middles[1], domain)
        pairs.append([first, second[partners]])
        places.append([here, there[partners]])
    nodes, listed, ends = np.unique(np.hstack(pairs), return_index=True, return_inverse=True)
    links = coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(nodes), len(nodes)))
    family = csgraph.connected_components(links)[1]  # A corner has up to eight copies.
    # The lowest copy stays, whatever the partition.
    order = np.argsort((np.hstack(places) @ _UNEVEN[: domain.gdim]).ravel()[listed])
    originals = nodes[order[np.unique(family[order], return_index=True)[1]]][family]
    return nodes[nodes != originals], originals[nodes != originals]


def _partners(
    kind: str,
    pair: PeriodicConstraint,
    here: np.ndarray,
    there: np.ndarray,
    domain: "Domain",
    parts: tuple[np.ndarray, ...] = (),
) -> np.ndarray:
    """For each point of the first side, its row among those of the second, in the same part."""
    from scipy.spatial import KDTree

    span = domain.upper - domain.lower
    scale = span + _SAME_PLACE * span.max()
    moved, fixed = pair.move(here) / scale, there / scale
    if parts:
        moved, fixed = np.c_[moved, parts[0]], np.c_[fixed, parts[1]]
    gaps, rows = KDTree(fixed).query(moved)
    found = np.bincount(rows[gaps < _SAME_PLACE], minlength=len(there))
    if len(lone := np.vstack([here[gaps >= _SAME_PLACE], there[found != 1]])):
        where = place(min(lone * (abs(lone) > _SAME_PLACE * span), key=tuple))
        raise ProblemError(
            f"Cannot join {pair.name}: their {kind}s do not match. They have {len(there)} and"
            f" {len(here)}, and the one at {where} has no partner. In Gmsh, mesh one side"
            " as a copy of the other, with Periodic Curve or Periodic Surface."
        )
    return rows


def _middles(domain: "Domain", facets: np.ndarray) -> np.ndarray:
    corners = domain.mesh.geometry.x[domain.vertices(domain.dim - 1, facets), : domain.gdim]
    return _everyones(domain, corners.mean(axis=1))


def _everyones(domain: "Domain", rows: np.ndarray) -> np.ndarray:
    return np.concatenate(domain.comm.allgather(rows))

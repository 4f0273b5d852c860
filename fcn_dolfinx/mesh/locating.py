"""Which cell holds a point: in arrays of simplices, and in a distributed mesh of any cells.

DOLFINx's own test has a fixed tolerance, and so depends on units. DOLFINx is imported late,
because result folders are sampled without it.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

EXACTLY = 1e-8
NEAR_CURVES = 0.05
"""A point on a curved boundary lies this part of a cell outside the cells that stand for it."""


class Hits(NamedTuple):
    """Pairs of a point and a simplex that holds it, with the nearest simplices last."""

    points: np.ndarray
    simplices: np.ndarray
    weights: np.ndarray
    """The point's barycentric coordinates."""


def in_simplices(
    nodes: np.ndarray, simplices: np.ndarray, points: np.ndarray, slack: float, gap: float
) -> Hits:
    """A point may lie `slack` of a simplex's size beyond its faces, and `gap` off its plane."""
    from scipy.spatial import KDTree

    lower = reduce(np.minimum, (nodes[corner] for corner in simplices.T))
    upper = reduce(np.maximum, (nodes[corner] for corner in simplices.T))
    size = (upper - lower).max(axis=1)
    centres, reach = (lower + upper) / 2, (upper - lower) / 2 + max(slack, gap) * size[:, None]
    unit = reach.mean(axis=0)  # In these units, stretched cells have few points near them too.
    tree, radii = KDTree(points / unit), (reach / unit).max(axis=1)
    nearest = tree.query(centres / unit, p=np.inf, distance_upper_bound=2 * radii.max())[0]
    near = np.flatnonzero(nearest <= radii)
    found = tree.query_ball_point(centres[near] / unit, radii[near], np.inf)
    simplex = np.repeat(near, list(map(len, found)))
    point = np.concatenate([[], *found]).astype(int)
    in_box = (abs(points[point] - centres[simplex]) <= reach[simplex]).all(axis=1)
    point, simplex = point[in_box], simplex[in_box]

    origin = nodes[simplices[simplex, :1]]
    edges = (nodes[simplices[simplex, 1:]] - origin).mT / size[simplex, None, None]
    offset = (points[point, None] - origin).mT / size[simplex, None, None]
    local = np.linalg.pinv(edges) @ offset
    weights = np.column_stack([1 - local.sum(axis=(1, 2)), local[:, :, 0]])
    off = np.linalg.norm(edges @ local - offset, axis=(1, 2))
    hit = np.flatnonzero((weights.min(axis=1) > -slack) & (off < gap))
    hit = hit[np.argsort(-off[hit], kind="stable")]
    return Hits(point[hit], simplex[hit], weights[hit])


class Location(NamedTuple):
    found: np.ndarray
    """Whether any rank holds each point."""
    own: np.ndarray
    """Whether this rank does; only one rank does."""
    cells: np.ndarray
    reference: np.ndarray


def locate(mesh: Any, points: np.ndarray, slack: float, parts: Any = None) -> Location:
    """All ranks must give the same `points`, of shape (n, d). `slack` is a part of a cell.

    A point on a border goes to the cell with the highest of `parts`.
    """
    from dolfinx import geometry

    from ..parallel import largest

    dim = mesh.topology.dim
    if dim < mesh.geometry.dim:  # Few points that one can type lie exactly on a line in space.
        slack = max(slack, NEAR_CURVES)
    own_cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    sizes = mesh.h(dim, own_cells) if len(own_cells) else np.zeros(0)
    largest_size = sizes.max(initial=0)
    # A tree of all cells would take longer than the rest of a run's set-up, for a few probes.
    first, along = mesh.geometry.dofmaps[0][own_cells, :1].ravel(), np.sort(points[:, 0])
    low, high = (along.searchsorted(mesh.geometry.x[first, 0] + k * largest_size) for k in (-2, 2))
    candidates = own_cells[low < high]
    tree = geometry.bb_tree(mesh, dim, padding=2 * slack * largest_size, entities=candidates)
    in_3d = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    near = geometry.compute_collisions_points(tree, in_3d)
    point, cell = np.repeat(np.arange(len(points)), np.diff(near.offsets)), near.array
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cell], : points.shape[1]]
    at, outside = _pull_back(mesh, (corners - points[point, None]) / sizes[cell, None, None])
    if parts is not None:
        outside -= EXACTLY * parts[cell] / largest(mesh.comm, [parts.max(initial=1)])[0]

    miss, cells = np.full(len(points), np.inf), np.zeros(len(points), dtype=np.int32)
    reference = np.zeros((len(points), dim))
    order = np.lexsort([outside, point])
    best = order[np.unique(point[order], return_index=True)[1]]
    miss[point[best]], cells[point[best]] = outside[best], cell[best]
    reference[point[best]] = at[best]
    least = -largest(mesh.comm, -miss)
    owner = largest(mesh.comm, np.where(miss == least, mesh.comm.rank, -1))
    return Location(least <= slack, (owner == mesh.comm.rank) & (least <= slack), cells, reference)


def _pull_back(mesh: Any, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell's map reaches the origin, by Newton's method, and how far outside that is."""
    shape = mesh.ufl_domain().ufl_coordinate_element().basix_element
    at = np.tile(shape.points.mean(axis=0), (len(corners), 1))
    if not len(at):
        return at, np.zeros(0)
    for _ in range(1 if mesh.ufl_domain().is_piecewise_linear_simplex_domain() else 8):
        mapped = np.einsum("kpn,pnd->pdk", shape.tabulate(1, at)[..., 0], corners)
        position, jacobian = mapped[..., :1], mapped[..., 1:]
        normal = jacobian.mT @ jacobian + 1e-20 * np.eye(at.shape[1])
        at = (at - np.linalg.solve(normal, jacobian.mT @ position)[..., 0]).clip(-1, 2)
    beyond = (at.sum(axis=1) if mesh.ufl_cell().is_simplex else at.max(axis=1)) - 1
    # Off a surface, or where the iteration has failed, the map misses the point.
    off = np.linalg.norm(np.einsum("pn,pnd->pd", shape.tabulate(0, at)[0, ..., 0], corners), axis=1)
    return at, np.maximum.reduce([beyond, -at.min(axis=1), np.where(off > EXACTLY, off / 2, -1)])

"""Which cell holds a point: in arrays of simplices, and in a distributed mesh of any cells.

DOLFINx's own test has a fixed tolerance, and so depends on units. Besides, result folders are
sampled without DOLFINx and MPI.
"""

from typing import Any, NamedTuple

import numpy as np

EXACTLY = 1e-8
NEAR_CURVES = 0.05
"""A point on a curved boundary lies this part of a cell outside the cells that stand for it."""
_AT_ONCE = 30_000  # The most pairs of a point and a box that are simply all compared.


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
    point, simplex, corners = _nearby(nodes, simplices, points, max(slack, gap))
    origin, edges = corners[:, :1].mT, (corners[:, 1:] - corners[:, :1]).mT
    local = -np.linalg.pinv(edges) @ origin
    weights = np.column_stack([1 - local.sum(axis=(1, 2)), local[:, :, 0]])
    off = np.linalg.norm(origin + edges @ local, axis=(1, 2))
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
    from ..parallel import largest

    dim, geometry = mesh.topology.dim, mesh.geometry
    if dim < geometry.dim:  # Few points that one can type lie exactly on a line in space.
        slack = max(slack, NEAR_CURVES)
    own_cells = geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    point, cell, nodes = _nearby(geometry.x[:, : geometry.dim], own_cells, points, 2 * slack)
    at, outside = _pull_back(mesh, nodes)
    if parts is not None:
        outside -= EXACTLY * parts[cell] / largest(mesh.comm, [parts.max(initial=1)])[0]

    miss, cells = np.full(len(points), np.inf), np.zeros(len(points), dtype=np.int32)
    reference = np.zeros((len(points), dim))
    order = np.argsort(-outside, kind="stable")  # The best cell of each point is written last.
    for found, values in ((miss, outside), (cells, cell), (reference, at)):
        found[point[order]] = values[order]
    least = -largest(mesh.comm, -miss)
    owner = largest(mesh.comm, np.where(miss == least, mesh.comm.rank, -1))
    return Location(least <= slack, (owner == mesh.comm.rank) & (least <= slack), cells, reference)


def _nearby(
    nodes: np.ndarray, cells: np.ndarray, points: np.ndarray, slack: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of a point and a cell whose bounding box, widened by `slack` of its size, holds it;
    and for each pair the cell's nodes as seen from the point, in units of that size.
    """
    corners = nodes.T.take(cells.T, axis=1)
    lower, upper = corners.min(axis=1), corners.max(axis=1)
    sizes = np.linalg.norm(upper - lower, axis=0)
    lower, upper = lower - slack * sizes, upper + slack * sizes

    def search(some: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        """As in a k-d tree, halve the points until few boxes reach them."""
        x = points[some].T[..., None]
        low, high = lower.take(boxes, axis=1), upper.take(boxes, axis=1)
        if len(some) < 2 or len(some) * len(boxes) < _AT_ONCE:
            point, box = np.nonzero(((low[:, None] <= x) & (x <= high[:, None])).all(axis=0))
            return np.array([some[point], boxes[box]])
        boxes = boxes[((low <= x.max(axis=1)) & (x.min(axis=1) <= high)).all(axis=0)]
        order = some[points[some, np.ptp(x, axis=1).argmax()].argsort()]
        return np.hstack([search(half, boxes) for half in np.array_split(order, 2)])

    point, cell = search(np.arange(len(points)), np.arange(len(cells)))
    return point, cell, (nodes[cells[cell]] - points[point, None]) / sizes[cell, None, None]


def _pull_back(mesh: Any, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell's map reaches the origin, by Newton's method, and how far outside that is."""
    shape = mesh.ufl_domain().ufl_coordinate_element().basix_element
    at = np.tile(shape.points.mean(axis=0), (len(nodes), 1))
    if not len(at):
        return at, np.zeros(0)
    for _ in range(1 if mesh.ufl_domain().is_piecewise_linear_simplex_domain() else 8):
        mapped = np.einsum("kpn,pnd->pdk", shape.tabulate(1, at)[..., 0], nodes)
        position, jacobian = mapped[..., :1], mapped[..., 1:]
        normal = jacobian.mT @ jacobian + 1e-20 * np.eye(at.shape[1])
        at = (at - np.linalg.solve(normal, jacobian.mT @ position)[..., 0]).clip(-1, 2)
    beyond = (at.sum(axis=1) if mesh.ufl_cell().is_simplex else at.max(axis=1)) - 1
    # Off a surface, or where the iteration has failed, the map misses the point.
    off = np.linalg.norm(np.einsum("pn,pnd->pd", shape.tabulate(0, at)[0, ..., 0], nodes), axis=1)
    return at, np.maximum.reduce([beyond, -at.min(axis=1), np.where(off > EXACTLY, off / 2, -1)])

"""Values at points: for probes, point sources and sampling."""

from collections.abc import Mapping
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import geometry

from ..errors import ProblemError
from ..model import checks
from ..parallel import largest
from .space import Space


class Basis(NamedTuple):
    """u(point) = weights · u[nodes] on one rank. On all the others, the weights are 0."""

    nodes: np.ndarray
    weights: np.ndarray
    found: np.ndarray


def basis_at(space: Space, points: np.ndarray) -> Basis:
    """The basis functions at `points`, of shape (n, d), which all ranks must give alike."""
    mesh, domain = space.mesh, space.domain
    element, cmap = space.scalar.element.basix_element, mesh.geometry.cmaps[0]
    # A point on a curved boundary lies a little outside the cells that stand for it.
    slack = 1e-8 if domain.is_box or domain.dim == 1 else 0.05
    miss, cells = np.full(len(points), np.inf), np.zeros(len(points), dtype=np.int32)
    reference = np.zeros((len(points), domain.dim))
    if len(domain.own_cells):
        sizes = mesh.h(domain.dim, domain.own_cells)
        padding = 4 * slack * sizes.max()
    else:
        padding = 0.0
    tree = geometry.bb_tree(mesh, domain.dim, padding=padding, entities=domain.own_cells)
    near = geometry.compute_collisions_points(tree, np.pad(points, ((0, 0), (0, 3 - domain.gdim))))
    shape = basix.create_element(
        basix.ElementFamily.P, element.cell_type, cmap.degree, basix.LagrangeVariant(cmap.variant)
    )
    for k, point in enumerate(points):
        for cell in near.links(k):
            corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cell], : domain.gdim] - point
            try:
                at = cmap.pull_back(np.zeros((1, domain.gdim)), corners / sizes[cell], tol=1e-12)
            except RuntimeError:  # Far outside a curved cell, its map has no inverse.
                continue
            beyond = (at.sum() if mesh.ufl_cell().is_simplex else at.max()) - 1
            outside = max(beyond, -at.min())
            if domain.gdim > domain.dim:
                off = np.linalg.norm(shape.tabulate(0, at)[0, 0, :, 0] @ corners) / sizes[cell]
                outside = max(outside, off / 4)
            if outside < miss[k]:
                miss[k], cells[k], reference[k] = outside, cell, at[0]
            if outside <= 0:
                break
    least = -largest(space.comm, -miss)
    owner = largest(space.comm, np.where(miss == least, space.comm.rank, -1))
    own = (owner == space.comm.rank) & (least <= slack)
    nodes = np.zeros((len(points), element.dim), dtype=np.int32)
    nodes[own] = space.scalar.dofmap.list[cells[own]]
    weights = element.tabulate(0, reference)[0, :, :, 0] * own[:, None]
    return Basis(nodes, weights, least <= slack)


def basis_at_named(space: Space, named: Mapping[str, object]) -> Basis:
    """As `basis_at`, for points by their labels. A point outside the mesh is an error."""
    domain = space.domain
    points = np.zeros((len(named), domain.gdim))
    for row, (label, point) in zip(points, named.items(), strict=True):
        coordinates = checks.numbers(label, point)
        if len(coordinates) < domain.gdim or any(coordinates[domain.gdim :]):
            raise ProblemError(f"{label} needs {domain.gdim} coordinate(s), not {point}.")
        row[:] = coordinates[: domain.gdim]
    basis = basis_at(space, points)
    for (label, point), found in zip(named.items(), basis.found, strict=True):
        if not found:
            raise ProblemError(f"{label} at {point} is outside the mesh. {domain.extent()}")
    return basis


def sample(basis: Basis, values: np.ndarray) -> np.ndarray:
    """This rank's share of a field at the points. `values` includes the ghosts."""
    if not len(values):
        return np.zeros(len(basis.nodes))
    return (values[basis.nodes] * basis.weights).sum(axis=1)

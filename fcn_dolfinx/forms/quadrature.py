"""Rules of integration other than Gauss's.

Data that jumps inside a cell gets many points, as Gauss's rules are good to a few per cent there.
To keep the maximum principle, the storage is taken at the nodes, and the flow along the edges.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import GE, GT, LE, LT, Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import ProblemError
from .algebra import SPACE
from .points import Pointwise
from .space import Space

# Lattices of a Fibonacci number of points, at which they are most even; the finer is for loads
# that are assembled once.
_FINE, _USUAL = (2584, (1, 1597, 733)), (610, (1, 377, 159))
_SAMPLES = {1: 64, 2: 10, 3: 4}  # Along each edge, in the search for cut cells.
_CHUNK = 10_000  # Cells searched at once: their samples take some 5 MB.
_INSET = 1e-6  # Samples keep off the faces, as a jump along a face cuts no cell.
_OFF_NODE = 1e-6  # Data is taken so far into the cell: on its own side of an interface.


def comparisons(expressions: Iterable[Expr]) -> list[Expr]:
    nodes = (node for expression in expressions for node in unique_pre_traversal(expression))
    return list(dict.fromkeys(node for node in nodes if type(node) in (LT, LE, GT, GE)))


def switches(space: Space, expressions: Iterable[Expr], moving: bool = False) -> list[Expr]:
    """The tests that may change inside a cell: at fixed places, or else with t or u."""

    def picks_cells(test: Expr) -> bool:
        sides = test.ufl_operands
        return any(isinstance(e, fem.Function) and e.is_cellwise_constant() for e in sides)

    return [
        test
        for test in comparisons(expressions)
        if (depends := space.algebra.depends(test)) & SPACE
        and (depends != SPACE) == moving
        and not picks_cells(test)
    ]


def even_rule(cell: basix.CellType, fine: bool = False) -> dict[str, Any]:
    """The metadata for hundreds of equal weights, spread evenly."""
    (count, generators), corners = _FINE if fine else _USUAL, basix.geometry(cell)
    dim = corners.shape[1]
    points = (np.arange(count)[:, None] * generators[:dim] % count + 0.5) / count
    if len(corners) == dim + 1:
        points = np.diff(np.sort(points), prepend=0)
    return equal_weights(cell, points)


def equal_weights(cell: basix.CellType, points: np.ndarray) -> dict[str, Any]:
    return _custom(points, np.full(len(points), basix.cell.volume(cell) / len(points)))


def _custom(points: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def across_jumps(
    space: Space, integrals: list[ufl.Integral], tests: list[Expr], fine: bool
) -> list[ufl.Integral]:
    """`integrals`, with an even rule in each cell in which one of `tests` changes."""
    cells, cut = space.domain.own_cells, _is_cut(space, tests)
    parts, even = [(1, cells[~cut]), (2, cells[cut])], even_rule(space.mesh.basix_cell(), fine)
    return [
        integral.reconstruct(subdomain_id=part, subdomain_data=parts, metadata=rule)
        for integral in integrals
        for part, rule in ((1, integral.metadata()), (2, even))
    ]


def _is_cut(space: Space, tests: list[Expr]) -> np.ndarray:
    cell, cells = space.mesh.basix_cell(), space.domain.own_cells
    samples = _SAMPLES[space.domain.dim]
    lattice = basix.create_lattice(cell, samples, basix.LatticeType.equispaced, True)
    lattice += _INSET * (lattice.mean(axis=0) - lattice)
    # Unlike weights, so that two tests that turn together do not cancel.
    code = sum(ufl.conditional(test, (k + 2) ** 0.5, 0) for k, test in enumerate(tests))
    codes = Pointwise(space, code, lattice)
    chunks = np.array_split(cells, len(cells) // _CHUNK + 1)
    return np.concatenate([np.ptp(codes.values(chunk), axis=1) > 0 for chunk in chunks])


def at_nodes(density: Expr, space: Space) -> ufl.Form:
    """The integral of `density`, with the weight of the symmetry. It joins no two nodes."""
    element, domain = space.scalar.element.basix_element, space.domain
    points, weights = basix.make_quadrature(element.cell_type, 2 * space.degree)
    weights = weights @ element.tabulate(0, points)[0, :, :, 0]
    if weights.min() < _OFF_NODE * weights.max():
        raise ProblemError(
            f"This storage must be taken at the nodes, but at degree {space.degree} some of this"
            " mesh's nodes have no volume. Use degree=1."
        )
    by_cell = fem.functionspace(space.mesh, ("DG", 0, (domain.gdim,)))
    x, middle = domain.x, fem.Function(by_cell, name="midpoints")
    middle.x.array.reshape(-1, domain.gdim)[by_cell.dofmap.list[:, 0]] = domain.midpoints()
    inside = {x: ufl.as_vector([a + _OFF_NODE * (b - a) for a, b in zip(x, middle, strict=True)])}
    weight = ufl.as_ufl(domain.weight)
    if space.degree == 1:  # Its mean on the cell, by Gauss's rule: a node on the axis has volume.
        offset = ufl.CellDiameter(space.mesh) / np.sqrt(12)
        places = [ufl.as_vector([a + side * offset for a in middle]) for side in (-1, 1)]
        weight = sum(ufl.replace(weight, {x: place}) for place in places) / 2
    rule = _custom(element.points, weights)
    return ufl.replace(density * weight, inside) * space.dx(metadata=rule)


def along_edges(b: Expr, u: Expr, v: Expr, space: Space) -> Expr:
    """What turns b·∇u v into a flow along the edges of linear simplices (Xu and Zikatanov 1999).

    Each edge then carries in proportion to what it conducts. Otherwise flow would cross edges that
    face a right angle and conduct nothing, and upwinding there would cost an order of accuracy.
    """
    mesh, dim = space.mesh, space.domain.dim
    if dim == 1 or not mesh.ufl_cell().is_simplex:
        return ufl.zero()
    corners = np.vstack([np.zeros(dim), np.eye(dim)])
    slopes = np.vstack([-np.ones(dim), np.eye(dim)])
    places = [ufl.Jacobian(mesh) * ufl.as_vector(c) for c in corners - corners.mean(axis=0)]
    gradients = [ufl.JacobianInverse(mesh).T * ufl.as_vector(slope) for slope in slopes]
    density = ufl.zero()
    for i, j in combinations(range(dim + 1), 2):
        edge, middle = places[j] - places[i], (places[i] + places[j]) / 2
        share = -ufl.dot(gradients[i], gradients[j]) * ufl.dot(b, edge)
        density += share * ufl.dot(edge, ufl.grad(u)) * ufl.dot(middle, ufl.grad(v))
    return density

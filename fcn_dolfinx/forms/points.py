"""Values at points: of the solution at probes and point sources, and of users' expressions."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dolfinx import la
from ufl.classes import Expr

from ..errors import ProblemError
from ..mesh.locating import EXACTLY, NEAR_CURVES, locate
from ..model import checks
from .compiling import compile_expression
from .formulas import Monomial, NoFormula, formula
from .lifting import Lifted
from .space import Space


class PointWeights(NamedTuple):
    """u(point) = weights · u[nodes] on one rank. On all the others, the weights are 0."""

    nodes: np.ndarray
    weights: np.ndarray
    found: np.ndarray


def basis_at(space: Space, points: np.ndarray) -> PointWeights:
    """The basis functions at `points`, of shape (n, d), which all ranks must give alike."""
    element, domain = space.scalar.element.basix_element, space.domain
    slack = EXACTLY if domain.is_box or domain.dim == 1 else NEAR_CURVES
    at = locate(space.mesh, points, slack, domain.borders and domain.borders.parts)
    nodes = np.zeros((len(points), element.dim), dtype=np.int32)
    nodes[at.own] = space.scalar.dofmap.list[at.cells[at.own]]
    weights = element.tabulate(0, at.reference)[0, :, :, 0]
    return PointWeights(nodes, weights * at.own[:, None], at.found)


def basis_at_named(space: Space, named: Mapping[str, object]) -> PointWeights:
    """As `basis_at`, for points by their labels. A point outside the mesh is an error."""
    domain = space.domain
    if not space.has_x:
        raise ProblemError(f"{next(iter(named))} has a place, but the problem has no mesh.")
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


def sample(basis: PointWeights, values: np.ndarray) -> np.ndarray:
    """This rank's share of a field at the points. `values` includes the ghosts."""
    if not len(values):
        return np.zeros(len(basis.nodes))
    return (values[basis.nodes] * basis.weights).sum(axis=1, where=basis.weights != 0)


def own_share(space: Space, basis: PointWeights) -> np.ndarray:
    """The basis functions of the own nodes, in a row for each point."""
    shares, vector = np.zeros((len(basis.nodes), space.size)), la.vector(space.index_map)
    for share, nodes, weights in zip(shares, basis.nodes, basis.weights, strict=True):
        vector.array[:] = 0
        if weights.any():
            np.add.at(vector.array, nodes, weights)
        vector.scatter_reverse(la.InsertMode.add)
        share[:] = vector.array[: space.size]
    return shares


class Pointwise:
    """An expression's values at the same reference points of each cell. Only what NumPy cannot
    evaluate is compiled.
    """

    def __init__(self, space: Space, expression: Expr, points: np.ndarray):
        self._space, self._shape, self._points = space, expression.ufl_shape, points
        self._axes = {space.domain.x[k]: k for k in range(space.domain.gdim)}
        parts = [
            [Monomial(1, (expression[i] if i else expression,))] for i in np.ndindex(self._shape)
        ]
        try:
            self._compiled = None
            self._formula, self._inputs = formula(
                parts, lambda node: node in self._axes or node in space.algebra.values
            )
        except NoFormula:
            self._lifted = Lifted([expression], space.algebra, space.mesh)
            self._compiled = compile_expression(self._lifted.expressions[0], points, space.comm)

    @np.errstate(all="ignore")
    def values(self, cells: np.ndarray) -> np.ndarray:
        found = np.empty((len(cells), len(self._points), *self._shape))
        if self._compiled is None:
            inputs = [self._input(one, cells) for one in self._inputs]
            for index, values in zip(np.ndindex(self._shape), self._formula(*inputs), strict=True):
                found[..., *index] = values
        elif len(cells):
            self._lifted.refresh()
            return self._compiled.eval(self._space.mesh, cells)
        return found

    def _input(self, node: Expr, cells: np.ndarray) -> np.ndarray:
        if node not in self._axes:
            return self._space.algebra.values_of(node)
        geometry, axis = self._space.mesh.geometry, self._axes[node]
        return geometry.x[geometry.dofmaps[0][cells], axis] @ self._shape_functions

    @cached_property
    def _shape_functions(self) -> np.ndarray:
        """Without rounding at the vertices, which may lie just on an edge in the data."""
        element = self._space.mesh.ufl_domain().ufl_coordinate_element().basix_element
        table = element.tabulate(0, self._points)[0, :, :, 0].T
        return np.where(abs(table - table.round()) < 1e-14, table.round(), table)


class AtNodes:
    """A scalar expression's values at some of the own nodes."""

    def __init__(self, space: Space, expression: Expr, nodes: np.ndarray):
        self._algebra, self._expression = space.algebra, expression
        self._pointwise = None
        if not space.algebra.is_uniform(expression):
            dofmap = space.unjoined.dofmap.list
            place = np.empty(len(space.node_of), dtype=np.int64)
            place[dofmap.ravel()] = np.arange(dofmap.size)
            cells, self._local = np.divmod(place[space.kept[nodes]], dofmap.shape[1])
            self._cells, self._row = np.unique(cells, return_inverse=True)
            points = space.scalar.element.interpolation_points
            self._pointwise = Pointwise(space, expression, points)

    def values(self) -> Any:
        """An array, or one number for all the nodes."""
        if self._pointwise is None:
            return self._algebra.evaluate(self._expression)
        return self._pointwise.values(self._cells)[self._row, self._local]

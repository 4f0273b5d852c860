"""Assemble ∫ f(x, t, u) v dx with NumPy, for all stages of a step at once.

Every Newton iteration needs this vector. DOLFINx's assembler takes one state at a time, and on
cheap cells spends most of its time in moving data.
"""

from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.classes import Argument, Expr, Indexed

from .algebra import SPACE, is_scalar
from .formulas import Monomial, NoFormula, formula
from .points import Pointwise
from .space import Space

_CHUNK = 8000  # Quadrature points taken at once: with five stages, the arrays stay in the cache.


class CellLoop:
    """Raises `NoFormula`, on all ranks, unless each integral is of that kind, over all cells."""

    def __init__(
        self,
        space: Space,
        pieces: Iterable[tuple[ufl.Integral, list[Monomial]]],
        state: fem.Function,
    ):
        rules: dict[str, tuple[dict[str, Any], list[Monomial]]] = {}
        for integral, monomials in pieces:
            if (integral.integral_type(), integral.subdomain_id()) != ("cell", "everywhere"):
                raise NoFormula
            rule = integral.metadata()
            rules.setdefault(str(rule), (rule, []))[1].extend(monomials)
        self._rules = [_Rule(space, *one, state) for one in rules.values()]
        self._is_parallel = space.comm.size > 1
        self._ghosted = cache(partial(la.vector, state.function_space.dofmap.index_map))

    def __call__(self, states: np.ndarray, times: Sequence[float] | None = None) -> np.ndarray:
        """A new stack with the vector of each state, at its time or else at the present one."""
        if not self._is_parallel:
            return self._on_own_cells(states, times)
        species, count, own = states.shape
        vector = self._ghosted(species * count)
        stack = vector.array.reshape(-1, species, count).transpose(1, 2, 0)
        stack[..., :own] = states
        vector.scatter_forward()
        stack[:] = self._on_own_cells(stack, times)
        vector.scatter_reverse(la.InsertMode.add)
        return stack[..., :own].copy()

    def _on_own_cells(self, states: np.ndarray, times: Sequence[float] | None) -> np.ndarray:
        species, count, nodes = states.shape
        starts = nodes * np.arange(species * count).reshape(species, count, 1, 1)
        given, found = states.ravel(), np.zeros(states.size)
        for rule in self._rules:
            rule.add(found, given, starts, times)
        return found.reshape(states.shape)


class _Rule:
    """The integrands that share one quadrature rule. Cells are the last axis of every array."""

    def __init__(
        self, space: Space, rule: dict[str, Any], monomials: list[Monomial], state: fem.Function
    ):
        algebra, elements = space.algebra, state.function_space
        species = space.components(state)
        tests = space.components(ufl.TestFunction(elements))
        rows: list[list[Monomial]] = [[] for _ in tests]
        for scale, factors in monomials:
            test = next((factor for factor in factors if _is_test(factor)), None)
            if test is None or test not in tests:
                raise NoFormula
            # The factors with the smallest arrays come first.
            others = sorted((f for f in factors if f is not test), key=algebra.depends)
            rows[tests.index(test)].append(Monomial(scale, tuple(others)))

        def is_steady(node: Expr) -> bool:
            return is_scalar(node) and algebra.depends(node) == SPACE

        self._integrands, inputs = formula(
            rows, lambda node: node in species or node in algebra.values or is_steady(node)
        )
        self._algebra, self._inputs = algebra, len(inputs)
        self._species = [(k, species.index(e)) for k, e in enumerate(inputs) if e in species]
        self._symbols = [(k, e) for k, e in enumerate(inputs) if e in algebra.values]

        points, weights = _quadrature(space.mesh.basix_cell(), rule)
        self._basis = elements.element.basix_element.tabulate(0, points)[0, :, :, 0]
        self._basis[abs(self._basis) < 1e-14] = 0  # Or rounding makes u negative beside a zero.
        self._tests = (weights[:, None] * self._basis).T.copy()
        steady = {k: Pointwise(space, e, points) for k, e in enumerate(inputs) if is_steady(e)}
        cells, size = space.domain.own_cells, max(_CHUNK // len(points), 1)
        self._chunks = [
            (
                elements.dofmap.list[chunk].T.astype(np.intp, order="C"),
                _determinants(space, points, chunk),
                [(k, data.values(chunk).T.copy()) for k, data in steady.items()],
            )
            for chunk in (cells[first : first + size] for first in range(0, len(cells), size))
        ]

    @np.errstate(all="ignore")
    def add(
        self, found: np.ndarray, given: np.ndarray, starts: np.ndarray, times: Any | None
    ) -> None:
        """`found` and `given` are flat stacks, whose fields begin at `starts`."""
        inputs: list[Any] = [None] * self._inputs
        for k, symbol in self._symbols:
            inputs[k] = self._algebra.values_of(symbol, times)[..., None, None]
        for nodes, determinants, steady in self._chunks:
            places = starts + nodes
            at_points = self._basis @ given.take(places)
            for k, row in self._species:
                inputs[k] = at_points[row]
            for k, values in steady:
                inputs[k] = values
            weighted = np.empty_like(at_points)
            for row, values in enumerate(self._integrands(*inputs)):
                np.multiply(values, determinants, out=weighted[row])
            np.add.at(found, places.ravel(), (self._tests @ weighted).ravel())


def _is_test(factor: Expr) -> bool:
    return isinstance(factor.ufl_operands[0] if isinstance(factor, Indexed) else factor, Argument)


def _quadrature(cell: basix.CellType, rule: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    if "quadrature_points" in rule:
        return rule["quadrature_points"], rule["quadrature_weights"]
    if list(rule) != ["quadrature_degree"]:
        raise NoFormula
    return basix.make_quadrature(cell, rule["quadrature_degree"])


def _determinants(space: Space, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """|det J| at each point, or once for all points if the cells are affine."""
    mesh, domain = space.mesh, space.mesh.ufl_domain()
    points = points[:1] if domain.is_piecewise_linear_simplex_domain() else points
    slopes = domain.ufl_coordinate_element().basix_element.tabulate(1, points)[1:, :, :, 0]
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]
    return abs(np.linalg.det(slopes.transpose(1, 0, 2)[:, None] @ (x - x[:, :1])))

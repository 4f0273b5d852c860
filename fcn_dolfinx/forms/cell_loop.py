"""Assemble ∫ (f v + g·∇v) dx with NumPy, for all stages of a step at once.

f and g are functions of x, t, u and ∇u. Every Newton iteration needs this vector. DOLFINx's
assembler takes one state at a time, and on cheap cells spends most of its time in moving data.
Gradients are taken here only on a line: in more dimensions, DOLFINx is as fast.
"""

from collections.abc import Iterable, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms.analysis import has_type
from ufl.classes import Argument, Expr, Grad

from ..model.symbolic import simplify
from .algebra import SPACE, Algebra, is_scalar
from .formulas import Monomial, NoFormula, formula
from .points import Pointwise
from .space import Space

type Place = tuple[int, slice, int]
"""In an array by species, state and derivative."""

_CHUNK = 12_000  # Quadrature points taken at once: with five stages, the arrays stay in the cache.


class CellLoop:
    """All ranks raise `NoFormula` unless each integral has that form and covers all cells."""

    def __init__(
        self,
        space: Space,
        pieces: Iterable[tuple[ufl.Integral, list[Monomial]]],
        state: fem.Function,
    ):
        if space.domain.dim < space.domain.gdim:  # A curved surface has no det ∂x/∂ξ.
            raise NoFormula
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
        species, count, own = states.shape
        if self._is_parallel:
            vector = self._ghosted(species * count)
            shared = vector.array.reshape(-1, species, count).transpose(1, 2, 0)
            shared[..., :own] = states
            vector.scatter_forward()
            states = shared.copy()
        found = np.zeros(states.shape)
        for rule in self._rules:
            rule.add(found, states, times)
        if not self._is_parallel:
            return found
        shared[:] = found
        vector.scatter_reverse(la.InsertMode.add)
        return shared[..., :own].copy()


class _Rule:
    """The integrands that share one quadrature rule. Cells are the last axis of every array."""

    def __init__(
        self, space: Space, rule: dict[str, Any], monomials: list[Monomial], state: fem.Function
    ):
        algebra, elements = space.algebra, state.function_space
        points, weights = _quadrature(space.mesh.basix_cell(), rule)
        has_slopes = any(has_type(f, Grad) for monomial in monomials for f in monomial.factors)
        if has_slopes and space.domain.gdim > 1:
            raise NoFormula
        unknowns, tests = _jet(state, has_slopes), _jet(ufl.TestFunction(elements), has_slopes)

        def is_steady(node: Expr) -> bool:
            return is_scalar(node) and algebra.depends(node) == SPACE

        rows = _by_test(monomials, tests, algebra)
        self._integrands, inputs = formula(
            rows.values(), lambda e: e in unknowns or e in algebra.values or is_steady(e)
        )
        self._algebra, self._inputs, self._rows = algebra, len(inputs), [tests[v] for v in rows]
        self._unknowns = [(k, unknowns[e]) for k, e in enumerate(inputs) if e in unknowns]
        self._symbols = [(k, e) for k, e in enumerate(inputs) if e in algebra.values]
        self._new_array = np.zeros if len(rows) < len(tests) else np.empty

        basis = elements.element.basix_element.tabulate(int(has_slopes), points)[..., 0]
        basis[abs(basis) < 1e-14] = 0  # Or rounding makes u negative beside a zero.
        self._basis, self._tests = basis, (weights[:, None] * basis).mT.copy()
        steady = {k: Pointwise(space, e, points) for k, e in enumerate(inputs) if is_steady(e)}
        cells, size = space.domain.own_cells, max(_CHUNK // len(points), 1)
        self._has_slopes, self._chunks = has_slopes, []
        for chunk in (cells[first : first + size] for first in range(0, len(cells), size)):
            nodes = elements.dofmap.list[chunk].T.astype(np.intp, order="C")
            determinants = _determinants(space, points, chunk)
            tables = [(k, data.values(chunk).T.copy()) for k, data in steady.items()]
            self._chunks.append((nodes, determinants, abs(determinants), tables))

    def add(self, found: np.ndarray, given: np.ndarray, times: Any) -> None:
        """Both stacks include the ghosts."""
        starts = _starts(*given.shape)
        inputs: list[Any] = [None] * self._inputs
        for k, symbol in self._symbols:
            inputs[k] = self._algebra.values_of(symbol, times)[..., None, None]
        for nodes, determinants, volumes, tables in self._chunks:
            places = starts + nodes
            # By species, state, derivative, point and cell.
            jets = self._basis @ given.take(places, mode="wrap")  # That mode checks no bounds.
            if self._has_slopes:  # On a line, the determinant is dx/dξ.
                jets[:, :, 1] /= determinants
            for k, place in self._unknowns:
                inputs[k] = jets[place]
            for k, values in tables:
                inputs[k] = values
            weighted = self._new_array(jets.shape)
            for place, values in zip(self._rows, self._integrands(*inputs), strict=True):
                np.multiply(values, volumes, out=weighted[place])
            if self._has_slopes:
                weighted[:, :, 1] /= determinants
            tested = self._tests @ weighted
            tested = tested[:, :, 0] + tested[:, :, 1] if self._has_slopes else tested
            np.add.at(found.ravel(), places.ravel(), tested.ravel())


@lru_cache(maxsize=16)
def _starts(species: int, count: int, nodes: int) -> np.ndarray:
    """Where each field begins in a flattened stack."""
    return nodes * np.arange(species * count).reshape(species, count, 1, 1, 1)


def _is_test(factor: Expr) -> bool:
    return has_type(factor, Argument)


def _jet(function: Expr, with_slopes: bool) -> dict[Expr, Place]:
    """Each species' value, and its derivative along x if that is wanted."""
    places = {}
    for row, index in enumerate(np.ndindex(function.ufl_shape)):
        places[function[index] if index else function] = row, slice(None), 0
        if with_slopes:
            places[Grad(function)[*index, 0]] = row, slice(None), 1
    return places


def _by_test(
    monomials: list[Monomial], tests: dict[Expr, Place], algebra: Algebra
) -> dict[Expr, list[Monomial]]:
    """What multiplies each of the `tests`."""
    rows: dict[Expr, list[Monomial]] = {}
    for scale, factors in monomials:
        test = next(filter(_is_test, factors))
        others = Monomial(scale, tuple(f for f in factors if f is not test))
        written_out = algebra.times(others, test if test in tests else simplify(test))
        for part in algebra.multiplied_out(written_out, _is_test):
            if (test := next(filter(_is_test, part.factors))) not in tests:
                raise NoFormula
            # The factors with the smallest arrays come first.
            rest = sorted((f for f in part.factors if f is not test), key=algebra.depends)
            rows.setdefault(test, []).append(Monomial(part.scale, tuple(rest)))
    return rows


def _quadrature(cell: basix.CellType, rule: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    if "quadrature_points" in rule:
        return rule["quadrature_points"], rule["quadrature_weights"]
    if list(rule) != ["quadrature_degree"]:
        raise NoFormula
    return basix.make_quadrature(cell, rule["quadrature_degree"])


def _determinants(space: Space, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """det ∂x/∂ξ by point and cell; for one point only, if the cells are affine."""
    mesh, domain = space.mesh, space.mesh.ufl_domain()
    points = points[:1] if domain.is_piecewise_linear_simplex_domain() else points
    slopes = domain.ufl_coordinate_element().basix_element.tabulate(1, points)[1:, :, :, 0]
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.geometry.dim]
    return np.linalg.det(slopes.transpose(1, 0, 2)[:, None] @ (x - x[:, :1]))

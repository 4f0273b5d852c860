"""Users' expressions made runnable: as integrals, or as values at points of each cell."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.classes import Expr
from ufl.corealg.traversal import unique_pre_traversal

from .algebra import SPACE, Term
from .jit import compile_expression, compile_form
from .lifting import Lifted
from .space import Space

type Piece = tuple[ufl.Integral, list[Term]]
"""Terms to integrate where the integral does."""

_DEGREE_ACROSS_JUMPS = {1: 200, 2: 30, 3: 12}


class Integrals:
    """A sum of integrals, with its numbers lifted and its quadrature chosen."""

    def __init__(self, space: Space, pieces: Sequence[Piece]):
        self._space = space
        self._lifted = Lifted([terms for _, terms in pieces], space.algebra, space.mesh)
        self.ufl = ufl.Form(
            [
                integral.reconstruct(
                    integrand,
                    metadata={"quadrature_degree": self._degree(integral, terms, integrand)},
                )
                for (integral, terms), integrand in zip(
                    pieces, self._lifted.expressions, strict=True
                )
            ]
        )
        self.refresh = self._lifted.refresh
        self._compiled: fem.Form | None = None
        self._vector: la.Vector | None = None

    @classmethod
    def of(cls, space: Space, form: ufl.Form) -> "Integrals":
        return cls(space, [(i, space.algebra.terms(i.integrand())) for i in form.integrals()])

    def compile(self) -> fem.Form:
        if self._compiled is None:
            self._compiled = compile_form(self.ufl, self._space.comm)
        return self._compiled

    def local_value(self) -> float:
        """This rank's share of a functional."""
        self.refresh()
        return 0.0 if self.ufl.empty() else fem.assemble_scalar(self.compile())

    def vector(self) -> np.ndarray:
        """A linear form's own entries, in DOLFINx's order. The array is reused."""
        self.refresh()
        if self._vector is None:
            self._vector = fem.create_vector(self.ufl.arguments()[0].ufl_function_space())
        array = self._vector.array
        array[:] = 0
        fem.assemble_vector(array, self.compile())
        if self._space.comm.size > 1:
            self._vector.scatter_reverse(la.InsertMode.add)
        return array[: self._space.size * self._vector.block_size]

    def _degree(self, integral: ufl.Integral, terms: list[Term], integrand: Expr) -> int:
        """Exact for polynomials, up to a cap that is the lower the more often it is assembled."""
        space, degree = self._space, self._space.degree
        if integral.integral_type() != "cell":
            return 2 * degree + 4  # One rule, so that a side's flux matches its load exactly.
        if "quadrature_degree" in integral.metadata():
            return integral.metadata()["quadrature_degree"]
        factors = [factor for term in terms for factor in term.factors]
        once = not any(space.algebra.depends(factor) & ~SPACE for factor in factors)
        once = once and len(ufl.algorithms.extract_arguments(integrand)) < 2
        if once and any(has_jump(space, factor) for factor in factors):
            return max(_DEGREE_ACROSS_JUMPS[space.domain.dim], 2 * degree + 4)
        cap = 2 * degree + (8 if space.domain.dim == 1 else 2)
        cap += 2 * (once and space.domain.dim == 2) + isinstance(space.domain.weight, Expr)
        curved = not space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        return min(estimate_total_polynomial_degree(integrand), cap) + curved


class Pointwise:
    """An expression's values at the same reference points of each cell."""

    def __init__(self, space: Space, expression: Expr, points: np.ndarray):
        self._space, self._shape, self._points = space, expression.ufl_shape, points
        self._parts = [expression[i] if i else expression for i in np.ndindex(self._shape)]
        self._compiled = None
        if not all(map(space.algebra.is_uniform, self._parts)):
            self._lifted = Lifted([expression], space.algebra, space.mesh)
            self._compiled = compile_expression(self._lifted.expressions[0], points, space.comm)

    def values(self, cells: np.ndarray) -> np.ndarray:
        shape = (len(cells), len(self._points), *self._shape)
        if self._compiled is None or not len(cells):
            uniform = map(self._space.algebra.evaluate, self._parts) if len(cells) else [0.0]
            return np.broadcast_to(np.resize(list(uniform), self._shape), shape)
        self._lifted.refresh()
        return self._compiled.eval(self._space.mesh, cells)


class Nodal:
    """A scalar expression's values at some of the own nodes."""

    def __init__(self, space: Space, expression: Expr, nodes: np.ndarray):
        self._algebra, self._expression = space.algebra, expression
        self._pointwise = None
        if not space.algebra.is_uniform(expression):
            dofmap = space.scalar.dofmap.list
            place = np.empty(space.size + space.index_map.num_ghosts, dtype=np.int64)
            place[dofmap.ravel()] = np.arange(dofmap.size)
            cells, self._local = np.divmod(place[nodes], dofmap.shape[1])
            self._cells, self._row = np.unique(cells, return_inverse=True)
            points = space.scalar.element.interpolation_points
            self._pointwise = Pointwise(space, expression, points)

    def values(self) -> Any:
        """An array, or one number for all the nodes."""
        if self._pointwise is None:
            return self._algebra.evaluate(self._expression)
        return self._pointwise.values(self._cells)[self._row, self._local]


def has_jump(space: Space, expression: Expr) -> bool:
    """Whether the expression switches between values somewhere in space."""
    return any(
        isinstance(node, ufl.classes.Condition) and space.algebra.depends(node) & SPACE
        for node in unique_pre_traversal(expression)
    )

"""Integrals of users' expressions, ready to assemble."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import estimate_total_polynomial_degree, extract_arguments
from ufl.classes import Expr

from .algebra import SPACE, Term
from .jit import compile_form
from .jumps import across_jumps, switches
from .lifting import Lifted
from .space import Space

type Piece = tuple[ufl.Integral, list[Term]]
"""Terms to integrate where the integral does."""


class Integrals:
    """A sum of integrals, with its numbers lifted and its quadrature chosen."""

    def __init__(self, space: Space, pieces: Sequence[Piece]):
        self._space = space
        lifted = Lifted([terms for _, terms in pieces], space.algebra, space.mesh)
        self.refresh = lifted.refresh
        factors = [factor for _, terms in pieces for term in terms for factor in term.factors]
        # A load that is assembled only once can afford finer quadrature.
        once = not any(space.algebra.depends(factor) & ~SPACE for factor in factors)
        once = once and all(len(extract_arguments(e)) < 2 for e in lifted.expressions)
        integrals = [
            integral.reconstruct(
                integrand, metadata={"quadrature_degree": self._degree(integral, integrand, once)}
            )
            for (integral, _), integrand in zip(pieces, lifted.expressions, strict=True)
        ]
        if once and (tests := switches(space, factors)):
            integrals = across_jumps(space, integrals, tests)
        self.ufl = ufl.Form(integrals)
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

    def _degree(self, integral: ufl.Integral, integrand: Expr, once: bool) -> int:
        """Exact for polynomials, up to a cap that keeps the elements' order."""
        space, degree = self._space, self._space.degree
        if integral.integral_type() != "cell":
            return 2 * degree + 4  # One rule, so that a side's flux matches its load exactly.
        if "quadrature_degree" in integral.metadata():
            return integral.metadata()["quadrature_degree"]
        cap = 2 * degree + {1: 8, 2: 4 if once else 2, 3: 2}[space.domain.dim]
        cap += isinstance(space.domain.weight, Expr)
        curved = not space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        return min(estimate_total_polynomial_degree(integrand), cap) + curved

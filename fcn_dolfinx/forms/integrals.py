"""Integrals of users' expressions, ready to assemble."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import estimate_total_polynomial_degree, extract_arguments
from ufl.classes import Expr

from .algebra import SPACE, Term
from .cell_loop import cell_loop
from .compiling import compile_form
from .cut_cells import across_jumps, switches
from .lifting import Lifted
from .space import Space

type Piece = tuple[ufl.Integral, list[Term]]
"""Terms to integrate where the integral does."""


class Integrals:
    """A sum of integrals, with its numbers lifted and its quadrature chosen."""

    def __init__(self, space: Space, pieces: Sequence[Piece]):
        self._space = space
        smooth, cut = _by_smoothness(space, pieces)
        lifted = Lifted([terms for _, terms in smooth + cut], space.algebra, space.mesh)
        self.refresh = lifted.refresh
        # A load that is assembled only once can afford finer quadrature.
        once = not any(space.algebra.depends(factor) & ~SPACE for factor in factors_of(pieces))
        once = once and all(len(extract_arguments(e)) < 2 for e in lifted.expressions)
        integrals = [
            integral.reconstruct(new, metadata=integral.metadata() or self._rule(new, terms, once))
            for (integral, terms), new in zip(smooth + cut, lifted.expressions, strict=True)
        ]
        if cut:
            tests = switches(space, factors_of(cut))
            integrals[len(smooth) :] = across_jumps(space, integrals[len(smooth) :], tests, once)
        self.ufl = ufl.Form(integrals)
        self._compiled: fem.Form | None = None
        self._add: Callable[[], None] | None = None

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

    def prepare(self) -> None:
        """Compile a linear form, for the quickest loop that suits it."""
        self._add = cell_loop(self._space.mesh, self.ufl, self._array)
        if not self._add:
            self.compile()

    @cached_property
    def _vector(self) -> la.Vector:
        return fem.create_vector(self.ufl.arguments()[0].ufl_function_space())

    @cached_property
    def _array(self) -> np.ndarray:
        return self._vector.array

    def vector(self) -> np.ndarray:
        """A linear form's own entries, in DOLFINx's order. The array is reused."""
        self.refresh()
        array = self._array
        array[:] = 0
        if self._add:
            self._add()
        else:
            fem.assemble_vector(array, self.compile())
        if self._space.comm.size > 1:
            self._vector.scatter_reverse(la.InsertMode.add)
        return array[: self._space.size * self._vector.block_size]

    def _rule(self, integrand: Expr, terms: list[Term], once: bool) -> dict[str, int]:
        """In the cells: exact for polynomials, up to a cap that keeps the elements' order."""
        space = self._space
        # Beyond the mass matrix's degree: points are cheap in 1D, and dear in 3D.
        degree = 2 * space.degree + {1: 8, 2: 4 if once else 2, 3: 2}[space.domain.dim]
        degree += isinstance(space.domain.weight, Expr)
        if not switches(space, [factor for term in terms for factor in term.factors], moving=True):
            degree = min(estimate_total_polynomial_degree(integrand), degree)
        curved = not space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        return {"quadrature_degree": degree + curved}


def factors_of(pieces: Sequence[Piece]) -> list[Expr]:
    return [factor for _, terms in pieces for term in terms for factor in term.factors]


def _by_smoothness(space: Space, pieces: Sequence[Piece]) -> tuple[list[Piece], list[Piece]]:
    """The terms that suit Gauss's rules, and those that may jump inside a cell."""
    smooth: list[Piece] = []
    cut: list[Piece] = []
    for integral, terms in pieces:
        in_cells = integral.integral_type() == "cell"
        jumps = [in_cells and bool(switches(space, term.factors)) for term in terms]
        for jumping, found in ((False, smooth), (True, cut)):
            if chosen := [term for term, j in zip(terms, jumps, strict=True) if j == jumping]:
                found.append((integral, chosen))
    return smooth, cut

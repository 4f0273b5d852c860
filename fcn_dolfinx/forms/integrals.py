"""Integrals of users' expressions, ready to assemble."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import extract_arguments
from ufl.algorithms.estimate_degrees import SumDegreeEstimator
from ufl.classes import Expr
from ufl.corealg.map_dag import map_expr_dag

from .algebra import SPACE
from .cell_loop import CellLoop
from .compiling import compile_form
from .formulas import Monomial, NoFormula
from .lifting import Lifted
from .quadrature import across_jumps, comparisons, switches
from .space import Space

_degree_of = partial(map_expr_dag, SumDegreeEstimator(1, {}))  # A new one is slow to make.

type Piece = tuple[ufl.Integral, list[Monomial]]
"""What to integrate where the integral does."""


class Integrals:
    """A sum of integrals, with its numbers lifted and its quadrature chosen."""

    def __init__(self, space: Space, pieces: Sequence[Piece]):
        self._space, self._may_switch = space, bool(comparisons(factors_of(pieces)))
        smooth, cut = _by_smoothness(space, pieces) if self._may_switch else ([*pieces], [])
        lifted = Lifted([monomials for _, monomials in smooth + cut], space.algebra, space.mesh)
        self.refresh = lifted.refresh
        # A load that is assembled only once can afford finer quadrature.
        once = not any(space.algebra.depends(factor) & ~SPACE for factor in factors_of(pieces))
        once = once and all(len(extract_arguments(e)) < 2 for e in lifted.expressions[:1])
        integrals = [
            integral.reconstruct(
                new, metadata=integral.metadata() or self._rule(new, monomials, once)
            )
            for (integral, monomials), new in zip(smooth + cut, lifted.expressions, strict=True)
        ]
        self._pieces = [] if cut else [(i, m) for i, (_, m) in zip(integrals, smooth, strict=True)]
        if cut:
            tests = switches(space, factors_of(cut))
            integrals[len(smooth) :] = across_jumps(space, integrals[len(smooth) :], tests, once)
        self.ufl = ufl.Form(integrals)
        self._compiled: fem.Form | None = None

    @classmethod
    def of(cls, space: Space, form: ufl.Form) -> "Integrals":
        return cls(space, [(i, space.algebra.monomials(i.integrand())) for i in form.integrals()])

    def compile(self) -> fem.Form:
        if self._compiled is None:
            self._compiled = compile_form(self.ufl, self._space.comm)
        return self._compiled

    def local_value(self) -> float:
        """This rank's share of a functional."""
        self.refresh()
        return 0.0 if self.ufl.empty() else fem.assemble_scalar(self.compile())

    @cached_property
    def _vector(self) -> la.Vector:
        return fem.create_vector(self.ufl.arguments()[0].ufl_function_space())

    def derivative(self, state: fem.Function) -> fem.Form | None:
        """The compiled derivative by `state`, unless that is zero, as a switch's is."""
        if state not in self.ufl.coefficients():
            return None
        argument = ufl.Argument(state.function_space, len(self.ufl.arguments()))
        derivative = ufl.derivative(self.ufl, state, argument)
        # Finding out is slow, so forms that cannot switch are spared it.
        if self._may_switch and ufl.algorithms.expand_derivatives(derivative).empty():
            return None
        return compile_form(derivative, self._space.comm)

    def for_states(self, state: fem.Function) -> CellLoop | None:
        """A function of a stack of states, and optionally their times, that gives the stack of
        this linear form's vectors. It is None if DOLFINx must assemble them.
        """
        try:
            return CellLoop(self._space, self._pieces, state) if self._pieces else None
        except NoFormula:
            return None

    def vector(self) -> np.ndarray:
        """A linear form's own entries, in DOLFINx's order. The array is reused."""
        self.refresh()
        array = self._vector.array
        array[:] = 0
        fem.assemble_vector(array, self.compile())
        if self._space.comm.size > 1:
            self._vector.scatter_reverse(la.InsertMode.add)
        return array[: self._space.size * self._vector.block_size]

    def _rule(self, integrand: Expr, monomials: list[Monomial], once: bool) -> dict[str, int]:
        """In the cells: exact for polynomials, up to a cap that keeps the elements' order."""
        space = self._space
        # Beyond the mass matrix's degree: points are cheap in 1D, and dear in 3D.
        degree = 2 * space.degree + {1: 8, 2: 4 if once else 2, 3: 2}[space.domain.dim]
        degree += isinstance(space.domain.weight, Expr)
        factors = [factor for monomial in monomials for factor in monomial.factors]
        if not (self._may_switch and switches(space, factors, moving=True)):
            degree = min(_degree_of(integrand), degree)
        curved = not space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        return {"quadrature_degree": degree + curved}


def is_lumped(integral: ufl.Integral) -> bool:
    """Whether it is taken at the nodes: no other integral over the cells brings its own points."""
    return integral.integral_type() == "cell" and "quadrature_points" in integral.metadata()


def factors_of(pieces: Sequence[Piece]) -> list[Expr]:
    return [factor for _, monomials in pieces for one in monomials for factor in one.factors]


def _by_smoothness(space: Space, pieces: Sequence[Piece]) -> tuple[list[Piece], list[Piece]]:
    """The monomials that suit Gauss's rules, and those that may jump inside a cell."""
    smooth: list[Piece] = []
    cut: list[Piece] = []
    for integral, monomials in pieces:
        in_cells = integral.integral_type() == "cell" and not is_lumped(integral)
        jumps = [in_cells and bool(switches(space, monomial.factors)) for monomial in monomials]
        for jumping, found in ((False, smooth), (True, cut)):
            if chosen := [one for one, j in zip(monomials, jumps, strict=True) if j == jumping]:
                found.append((integral, chosen))
    return smooth, cut

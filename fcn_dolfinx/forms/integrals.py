"""Integrals of users' expressions, ready to assemble, and their rules of quadrature.

Data that jumps inside a cell gets many points, as Gauss's rules are good to a few per cent there.
To keep the maximum principle, the storage is taken at the nodes, and the flow along the edges.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import extract_arguments
from ufl.algorithms.estimate_degrees import SumDegreeEstimator
from ufl.classes import GE, GT, LE, LT, Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import ProblemError
from .algebra import SPACE
from .cell_loop import CellLoop
from .compiling import compile_form
from .formulas import Monomial, NoFormula
from .lifting import Lifted
from .points import Pointwise
from .space import Space

_degree_of = partial(map_expr_dag, SumDegreeEstimator(1, {}))  # A new one is slow to make.

type Piece = tuple[ufl.Integral, list[Monomial]]
"""What to integrate where the integral does."""
# Lattices of a Fibonacci number of points, at which they are most even; the finer is for loads
# that are assembled once.
_FINE, _USUAL = (2584, (1, 1597, 733)), (610, (1, 377, 159))
_SAMPLES = {1: 64, 2: 10, 3: 4}  # Along each edge, in the search for cut cells.
_CHUNK = 10_000  # Cells searched at once: their samples take some 5 MB.
_OFF_NODE = 1e-6  # Data is taken so far into the cell: on its own side of an interface.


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
    lattice += 1e-6 * (lattice.mean(axis=0) - lattice)  # A jump along a face cuts no cell.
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

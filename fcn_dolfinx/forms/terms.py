"""Sort all species' terms: by the memory that acts on them, and by how often they change.

From here on, nothing knows which keywords of the problem a term came from.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr
from ufl.sorting import sorted_expr

from ..errors import ProblemError
from ..memory.kernels import FIRST_ORDER, Kernel
from ..model.operators import Remembered
from ..model.symbolic import simplify
from ..parallel import total
from .algebra import MEMORY, STATE, TIME, UNKNOWN, Algebra, Monomial
from .boundaries import Boundary
from .equations import Equation
from .integrals import Integrals, Piece
from .space import Space
from .weak_form import Term, boundary_flux, frozen_transport, tank_form, unaccounted, weak_form

UNACCOUNTED = 2
"""The columns of `weak_form.unaccounted`, which follow the sides' if there is a velocity."""
# Multiplying out more sums than this risks cancellation, and each product is one more form.
_MOST_SUMS = 2
_MOST_PRODUCTS = 12

type InTime = tuple[Expr, ...]
"""Factors that depend on t alone."""


@dataclass
class TermForms:
    """factor(t) · memory(operand), with a kernel for each species that has a part in it."""

    kind: str
    """"storage", "plain" for no memory, "caputo" or "riemann_liouville"."""
    factor: InTime
    kernels: list[Kernel]
    operand: list[Piece] = field(default_factory=list)
    fluxes: dict[tuple[int, int], list[Piece]] = field(default_factory=dict)
    """The operand's part in each boundary flux, by species and column."""
    frozen: tuple[ufl.Form, ufl.Form] | None = None
    """With `bounded`, the sums of the two kinds of `weak_form.frozen_transport`."""


def gather_terms(space: Space, equations: Sequence[Equation]) -> list[TermForms]:
    """The first is the storage of the species that have one memory everywhere. The second is all
    that has no memory. Most models have no others.
    """
    gathered = _Gathered(space)
    tests, columns = space.components(ufl.TestFunction(space.system)), flux_columns(equations)
    for row, equation in enumerate(equations):
        by_region = len(equation.storage_memories) > 1
        gathered.add(row, weak_form(equation, tests[row], space), by_region)
        for column, boundary in enumerate(equation.boundaries):
            gathered.add(row, boundary_flux(equation, boundary, 1, space), column=column)
            if tank := boundary.tank:
                area = Integrals.of(space, space.domain.weight * tank.ds).local_value()
                area, v = space.comm.allreduce(area), tests[tank.row]
                memory = _tank_memory(space, equation, boundary)
                gathered.add(tank.row, tank_form(equation, boundary, memory, area, v, space))
        # On a line, diffusion alone has the maximum principle already.
        if equation.is_bounded and (space.domain.dim > 1 or equation.drift is not None):
            trial = space.components(ufl.TrialFunction(space.system))[row]
            gathered.freeze(row, *frozen_transport(equation, trial, tests[row], space))
        if equation.velocity is not None:
            for column, terms in enumerate(unaccounted(equation, space), columns - UNACCOUNTED):
                gathered.add(row, terms, column=column)
    return list(gathered.terms.values())


def flux_columns(equations: Sequence[Equation]) -> int:
    """The width of arrays of boundary fluxes. Species with fewer sides are padded with zeros."""
    has_velocity = any(equation.velocity is not None for equation in equations)
    return max(len(equation.boundaries) for equation in equations) + UNACCOUNTED * has_velocity


def memory_at(space: Space, equation: Equation, boundary: Boundary) -> Kernel:
    """That of the storage, in the region that holds most of the side."""
    kernels, regions = zip(*equation.storage_memories, strict=True)
    if len(kernels) == 1:
        return kernels[0]
    nodes, v = space.nodes_on(*boundary.side), ufl.TestFunction(space.scalar)
    volumes = [
        Integrals.of(space, inside * v * space.dx).vector() if inside != 0 else np.zeros(space.size)
        for inside in regions  # A fracture's own memory has none.
    ]
    at_side = abs(np.array(volumes))[:, nodes[nodes < space.size]].sum(axis=1)
    return kernels[total(space.comm, at_side).argmax()]


def _tank_memory(space: Space, equation: Equation, boundary: Boundary) -> Kernel:
    """What turns the amount that has entered by the side into the flux."""
    if equation.is_per_time:
        return FIRST_ORDER
    kernel = memory_at(space, equation, boundary)
    return kernel.scaled(1 / (kernel.instant or 1))


class _Gathered:
    """The species share terms: each one's j-th distinct memory of a kind goes into the same."""

    def __init__(self, space: Space):
        self._space = space
        self._numbers: dict[tuple, dict[Kernel, int]] = {}
        self.terms: dict[tuple, TermForms] = {}
        self._term("storage", (), 0)
        self._term("plain", (), 0)

    def add(
        self, row: int, terms: Iterable[Term], by_region: bool = False, column: int | None = None
    ) -> None:
        for operand, outer, kind in terms:
            own = self._of(row, kind, (), outer, by_region and kind == "storage")
            for integral in operand.integrals():
                for inner, factor, part in by_memory(integral.integrand(), self._space.algebra):
                    if inner is not None and outer:
                        raise ProblemError(
                            'With memory_in="flux", `flux` has a memory already and cannot take'
                            " another. Use alpha=1, and write each part's memory inside `flux`."
                        )
                    term = own if inner is None else self._of(row, inner.kind, factor, inner.kernel)
                    if column is None:
                        add(term.operand, integral, part)
                    else:
                        add(term.fluxes.setdefault((row, column), []), integral, part)

    def freeze(self, row: int, symmetric: list[Term], drift: list[Term]) -> None:
        for k, terms in enumerate((symmetric, drift)):
            for form, memory, kind in terms:
                term = self._of(row, kind, (), memory)
                sums = list(term.frozen or [ufl.Form([])] * 2)
                sums[k] += ufl.Form([i for i in form.integrals() if i.integrand() != 0])
                term.frozen = sums[0], sums[1]

    def _of(
        self, row: int, kind: str, factor: InTime, kernel: Kernel | None, by_region: bool = False
    ) -> TermForms:
        if kernel is None:
            return self._term("plain", (), 0)
        numbers = self._numbers.setdefault((row, kind, factor), {})
        term = self._term(kind, factor, numbers.setdefault(kernel, len(numbers) + by_region))
        term.kernels[row] = kernel
        return term

    def _term(self, kind: str, factor: InTime, number: int) -> TermForms:
        empty = TermForms(kind, factor, [Kernel()] * self._space.species)
        return self.terms.setdefault((kind, factor, number), empty)


@dataclass
class Parts:
    linear: list[Piece] = field(default_factory=list)
    """Linear in u and constant in time: a matrix, assembled once."""
    separable: dict[InTime, list[Piece]] = field(default_factory=dict)
    """a(t) b(x), by the factors of a: each b is a vector, assembled once."""
    moving: list[Piece] = field(default_factory=list)
    """Any other function of x and t: assembled at each step."""
    nonlinear: list[Piece] = field(default_factory=list)
    """The rest: assembled at each iteration."""


def split(pieces: Sequence[Piece], algebra: Algebra) -> Parts:
    parts = Parts()
    for integral, monomials in pieces:
        for monomial in _opened(monomials, algebra):
            unknown = [f for f in monomial.factors if algebra.depends(f) & STATE]
            steady = not any(algebra.depends(f) & TIME for f in monomial.factors)
            if unknown:
                is_linear = steady and len(unknown) == 1 and algebra.is_linear(unknown[0])
                add(parts.linear if is_linear else parts.nonlinear, integral, monomial)
                continue
            products = _separated(monomial, algebra)
            if products and len({*parts.separable, *(a for a, _ in products)}) <= _MOST_PRODUCTS:
                for in_time, in_space in products:
                    add(parts.separable.setdefault(in_time, []), integral, in_space)
            else:
                add(parts.moving, integral, monomial)
    return parts


def by_memory(
    integrand: Expr, algebra: Algebra
) -> Iterator[tuple[Remembered | None, InTime, Monomial]]:
    """The integrand as a sum of a(t) · memory(operand), where the memory may be None.

    Factors in x commute with a memory, and so join its operand.
    """
    for monomial in _opened(algebra.monomials(integrand), algebra):
        unknown = [f for f in monomial.factors if algebra.depends(f) & UNKNOWN]
        if not any(algebra.depends(f) & MEMORY for f in unknown):
            yield None, (), monomial
            continue
        others = tuple(f for f in monomial.factors if f is not unknown[0])
        products = _separated(Monomial(monomial.scale, others), algebra)
        if len(unknown) > 1 or not algebra.is_linear(unknown[0]) or products is None:
            raise ProblemError(
                "The result of caputo or riemann_liouville must enter linearly, times factors in x"
                " or in t alone. For any other use, give it a species of its own with capacity=0"
                " and diffusivity=0, whose reaction is the result minus that species."
            )
        (memory,) = extract_coefficients(unknown[0])
        operand = simplify(ufl.replace(unknown[0], {memory: memory.operand}))
        for in_time, in_space in products:
            for inner in algebra.times(in_space, operand):
                yield memory, in_time, inner


def add(pieces: list[Piece], integral: ufl.Integral, monomial: Monomial) -> None:
    if not pieces or pieces[-1][0] is not integral:
        pieces.append((integral, []))
    pieces[-1][1].append(monomial)


def _opened(monomials: list[Monomial], algebra: Algebra) -> Iterator[Monomial]:
    """Open each sum that holds all of a monomial's unknowns, as in (f + g) v."""
    return algebra.multiplied_out(monomials, lambda factor: algebra.depends(factor) & UNKNOWN)


def _separated(monomial: Monomial, algebra: Algebra) -> list[tuple[InTime, Monomial]] | None:
    """`monomial` as a sum of (factors in t) × (a monomial in x), or None if it is not one."""

    def is_mixed(factor: Expr) -> bool:
        return bool(algebra.depends(factor) & TIME) and not algebra.is_uniform(factor)

    products = []
    for scale, factors in algebra.multiplied_out([monomial], is_mixed, _MOST_SUMS):
        if any(map(is_mixed, factors)):
            return None
        in_time = sorted_expr(f for f in factors if algebra.depends(f) & TIME)
        in_space = tuple(f for f in factors if not algebra.depends(f) & TIME)
        products.append((tuple(in_time), Monomial(scale, in_space)))
    return products

"""The meshes that a search tries: the given one, bisected, with nodes on the edges in the data."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from ufl import classes

from ..forms.formulas import Monomial, NoFormula, formula
from ..forms.quadrature import switches
from ..forms.space import Space
from ..mesh.domain import Domain
from ..mesh.refining import Simplices, refinable
from ..model.data import Noise
from ..model.problem import Problem, equations_of
from ..model.shapes import Shape
from ..model.symbolic import simplify
from ..observe.comparing import Nesting
from ..parallel import Comm, together
from ..stepping.method import Method
from ..system.initial import initial_field
from .layers import depths_at_fractures
from .simulation import Simulation
from .size_check import check_size, simplices_in, unknowns_of


class Discretisation(NamedTuple):
    problem: Problem
    """With its mesh and degree."""
    domain: Domain
    cells: Simplices | None = None
    """None if the mesh is the given one."""
    nesting: Nesting | None = None
    """How they lie in those of the discretisation that this one refines."""


class Meshes:
    """Rank 0 refines them. `splits` is their history, from which they can be made again."""

    def __init__(self, problem: Problem, method: Method, comm: Comm):
        self.problem, self.comm = problem, comm
        check_size(problem, method, comm)
        self.given = Domain(problem, comm)
        self.dim, self.count = self.given.dim, simplices_in(self.given)
        self.is_uniform = bool(problem.periodic) and self.dim > 1
        """Whether all cells must be refined alike, so that joined sides still match."""
        is_nodal = any(one.storage is not None for one in equations_of(problem).values())
        self.halves = is_nodal or problem.bounded or problem.degree == 4
        """Whether a finer discretisation has halved cells, as it cannot have a higher degree."""
        self.bounded = problem.bounded
        self.splits: list[str] = []
        self._layers: list[Callable[..., Any]] | None = None
        self._depths: dict[str | int, float] = {}
        self._base: Simplices | None = None
        self._fitted: Simplices | None = None
        self._is_curved = False

    @cached_property
    def start(self) -> tuple[Problem, Simplices]:
        """The problem as it must be stated on any other mesh, and the given mesh's cells."""
        problem, cells = refinable(self.problem, self.comm)
        return _with_drawn_noise(problem, self.given), cells

    def finer_unknowns(self, degree: int) -> float:
        finer = 2 * degree if self.halves else degree + 1
        return unknowns_of(self.problem, self.count, self.dim, finer)

    def restart(self) -> None:
        self.splits, self._base, self.count = [], None, simplices_in(self.given)

    def split(self, pieces: np.ndarray | None) -> None:
        """Cut each cell of the `current` mesh into so many pieces, or else halve all edges."""
        base, digits = self._base or self.start[1], ""
        if pieces is not None and self.comm.rank == 0:
            # The cuts along edges in the data are made anew, or they would leave ever more slivers.
            most = np.ones(len(base.cells))
            if self._fitted:
                np.maximum.at(most, self._fitted.parents, pieces)
                is_cut = np.bincount(self._fitted.parents) > 1  # No indicator shows a wrong area.
                most = np.maximum(most, 2**self.dim * (is_cut & self._is_curved))
            else:
                most = pieces.repeat(len(most) // len(pieces))
            digits = "".join(f"{level:x}" for level in np.rint(np.log2(most)).astype(int))
        self.repeat(self.comm.bcast(digits))

    def repeat(self, split: str) -> None:
        """One of `splits`: for each cell a digit, how often it is bisected; or "" to halve all."""
        base = self._base or self.start[1]
        levels = np.array([int(digit, 16) for digit in split])
        base = self._on_root(lambda: base.bisected(2.0**levels) if split else base.halved()) or base
        self._base, self.count = base, self.comm.bcast(len(base.cells))
        self.splits.append(split)

    def current(self, degree: int) -> Discretisation:
        self._fitted = None
        may_stay = not self.splits and (self.given.mesh.ufl_cell().is_simplex or not self.halves)
        if (
            not may_stay
            or self.problem.regions
            or self.problem.sides
            or self._layers
            or self._depths
        ):
            cells = self._with_edges((self._base or self.start[1]).anew())[0]
            for side, depth in self._depths.items():
                cells = self._on_root(partial(cells.layered, side, depth)) or cells
            if self.comm.bcast(len(cells.cells)) > simplices_in(self.given) or not may_stay:
                self._fitted = cells
                return self._on(cells, degree)
        problem = replace(self.problem, degree=degree, bounded=self.bounded)
        return Discretisation(problem, self.given)

    def finer(self, coarse: Discretisation) -> Discretisation:
        """A higher degree would not show how far straight cells are from a curved edge."""
        degree, cells = coarse.problem.degree or 1, coarse.cells
        if self.halves or (cells and self.dim > 1 and self._tests):
            cells = (cells or self.start[1]).anew()
            cells, self._is_curved = self._with_edges(self._on_root(cells.halved) or cells)
            if self.halves or self._is_curved:
                nesting = self.comm.bcast(Nesting(cells.parents, cells.within))
                return self._on(cells, degree)._replace(nesting=nesting)
        return coarse._replace(problem=replace(coarse.problem, degree=degree + 1))

    def reference(self, run: Discretisation) -> Discretisation:
        """To check linear elements on a plain box, quadratic ones of twice the size will do."""
        shape, problem = run.problem.mesh, self.problem
        is_plain = not (self.halves or self._layers or problem.regions or problem.sides)
        is_plain &= isinstance(shape, Shape) and not any(shape.breaks) and run.problem.degree == 1
        if is_plain and all(n % 2 == 0 and n > 2 for n in shape.cells):
            half = shape.with_cells(shape.cells[0] // 2)
            problem = replace(_with_drawn_noise(problem, self.given), mesh=half, degree=2)
            return Discretisation(problem, Domain(problem, self.comm))
        return self.finer(run)

    def find_layers(self, simulation: Simulation) -> bool:
        """Whether the first simulation's data has comparisons in x, which are edges too."""
        if self._layers is not None:
            return False
        self._layers = list(_comparisons_in_x(simulation))
        self._depths = {} if self.is_uniform else depths_at_fractures(simulation)
        return bool(self._layers or self._depths)

    @property
    def _tests(self) -> list[tuple[Callable[..., Any], bool]]:
        inner = [*self.problem.regions.values(), *(self._layers or [])]
        sides = self.start[0].sides.values()
        return [*((test, False) for test in inner), *((test, True) for test in sides)]

    def _with_edges(self, cells: Simplices) -> tuple[Simplices, bool]:
        """With nodes on the edges in the data, and whether that took new ones."""
        count = len(cells.cells)
        for test, is_side in self._tests:
            cells = self._on_root(partial(cells.fitted, test, is_side)) or cells
        return cells, self.comm.bcast(len(cells.cells) > count)

    def _on_root(self, refine: Callable[[], Simplices]) -> Simplices | None:
        with together(self.comm):
            return refine() if self.comm.rank == 0 else None

    def _on(self, cells: Simplices, degree: int) -> Discretisation:
        problem = replace(
            self.start[0], mesh=cells.in_memory(), degree=degree, bounded=self.bounded
        )
        return Discretisation(problem, Domain(problem, self.comm), cells)


def on_mesh_of(problem: Problem, chosen: Problem) -> Problem:
    """The problem with the mesh and the degree that were chosen for a like one."""
    sides = {name: test for name, test in problem.sides.items() if name in chosen.sides}
    names = ("mesh", "degree", "bounded", "periodic")
    return replace(problem, sides=sides, **{name: getattr(chosen, name) for name in names})


def _comparisons_in_x(simulation: Simulation) -> Iterator[Callable[..., Any]]:
    """As tests of NumPy's points."""

    def is_coordinate(node: Any) -> bool:
        is_indexed = isinstance(node, classes.Indexed)
        return is_indexed and isinstance(node.ufl_operands[0], classes.SpatialCoordinate)

    clocks = [*simulation.system.clocks, simulation.quantities.data]
    stated = [expression for clock in clocks for expression in clock.stated.values()]
    for test in switches(simulation.space, [*stated, *simulation.stated_start().values()]):
        with suppress(NoFormula, TypeError):
            gap = simplify(test.ufl_operands[0] - test.ufl_operands[1])
            values, inputs = formula([[Monomial(1, (gap,))]], is_coordinate)
            axes = [int(one.ufl_operands[1][0]) for one in inputs]
            yield lambda x, values=values, axes=axes: np.asarray(values(*x[axes])[0] < 0)


def _with_drawn_noise(problem: Problem, given: Domain) -> Problem:
    """With each `Noise` as the function that it is on the given mesh."""

    def drawn(owner: Any) -> Any:
        if not isinstance(owner.initial, Noise):
            return owner
        space = Space(given, 1, list(equations_of(problem)))
        function = fem.Function(space.unjoined)
        values = space.unfolded(initial_field("initial", owner.initial, space).values)
        function.x.array[: len(values)] = values
        function.x.scatter_forward()
        return replace(owner, initial=function)

    species = problem.species and {name: drawn(one) for name, one in problem.species.items()}
    return drawn(replace(problem, species=species))

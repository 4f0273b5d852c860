"""The meshes that a search tries: the given one, bisected, with nodes on the edges in the data."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from ufl import classes

from ..errors import ProblemError
from ..forms.formulas import Monomial, NoFormula, formula
from ..forms.integrals import switches
from ..forms.space import Space
from ..mesh.domain import Domain
from ..mesh.refining import Simplices, refinable
from ..model.data import Noise
from ..model.problem import Problem, equations_of
from ..model.shapes import Shape
from ..model.symbolic import simplify
from ..observe.comparing import Nesting
from ..parallel import Comm, together, total
from ..stepping.method import Method
from ..system.initial import initial_field
from .layers import Grading, Lengths, graded, layered, lengths_at_fractures, sliced
from .simulation import Simulation, checked_domain
from .size_check import simplices_in, unknowns_of

type Split = np.ndarray | Grading | None
"""The number of pieces for each cell; the planes of a shape; or None, to halve all edges."""


class Discretisation(NamedTuple):
    problem: Problem
    """With its mesh and degree."""
    domain: Domain
    cells: Simplices | None = None
    """None if the mesh is the given one."""
    nesting: Nesting | None = None
    """How they lie in those of the discretisation that this one refines."""
    splits: tuple[Split, ...] = ()
    """How they came from the given ones."""

    def simulation(self, method: Method, **keywords: Any) -> Simulation:
        return Simulation(self.problem, method, self.domain.comm, domain=self.domain, **keywords)


class Meshes:
    """Rank 0 refines them."""

    def __init__(self, problem: Problem, method: Method, comm: Comm):
        self.problem, self.comm, self._given = problem, comm, checked_domain(problem, method, comm)
        self.dim, self.degree, self.bounded = self._given.dim, problem.degree or 1, problem.bounded
        self.is_uniform = bool(problem.periodic) and self.dim > 1
        """Whether all cells must be refined alike, so that joined sides still match."""
        is_nodal = any(one.storage is not None for one in equations_of(problem).values())
        self.halves = is_nodal or problem.bounded or problem.degree == 4
        """Whether a finer discretisation has halved cells, as it cannot have a higher degree."""
        self.base: Simplices | None = None
        """The bisected mesh. Edges in the data cut it anew each time, lest slivers pile up."""
        self._splits: tuple[Split, ...] = ()
        self._fitted: Simplices | None = None
        self._layers: list[Callable[..., Any]] | None = None
        self.lengths: Lengths = {}
        """The sides that get layers of thin cells, and over what length u varies at each."""
        self._is_curved, self._simplices = False, simplices_in(self._given)

    @cached_property
    def start(self) -> tuple[Problem, Simplices]:
        """The problem as it must be stated on any other mesh, and the given mesh's cells."""
        problem, cells = refinable(self.problem, self.comm)
        return _with_drawn_noise(problem, self._given), cells

    def unknowns(self, degree: int) -> float:
        """Of the reference for a run of this degree on the `current` mesh."""
        degree = 2 * degree if self.halves else degree + 1
        return unknowns_of(self.problem, self._simplices, self.dim, degree)

    def split(self, pieces: np.ndarray | None) -> None:
        """Cut each cell of the `current` mesh into so many pieces, or else halve all edges."""
        if pieces is not None and self._fitted and self.comm.rank == 0:
            is_cut = np.bincount(self._fitted.parents) > 1  # No indicator shows a wrong area.
            most = np.where(is_cut & self._is_curved, 2.0**self.dim, 1)
            np.maximum.at(most, self._fitted.parents, pieces)
            pieces = most
        self._split_base(pieces)

    def add_layers(self, lengths: Lengths, room: float) -> bool:
        """Whether it could."""
        if self._takes_planes and not (self.base or lengths.keys() & self.problem.sides):
            self._split_base(graded(self.problem, lengths, self.degree, room))
        elif self.is_uniform or self._planes:
            return False
        else:
            self.lengths = lengths | self.lengths
        return True

    def slice(self, domain: Domain, indicators: np.ndarray) -> bool:
        """Whether planes could be added, in place of bisection."""
        if not self._takes_planes:
            return False
        given = self.problem.mesh.planes
        numbers = domain.mesh.topology.original_cell_index[domain.own_cells]
        middles = domain.midpoints()[domain.own_cells]
        errors = np.histogramdd(middles, self._planes or given, weights=indicators[numbers])[0]
        grading = self._grading or [np.arange(len(places)) for places in given]
        if finer := sliced(grading, total(self.comm, errors)):
            self._split_base(finer)
        return bool(finer)

    def start_again(self) -> None:
        """From the given mesh, with linear elements that are checked on halved cells."""
        self.base, self._splits, self.degree, self.halves = None, (), 1, True

    def like(self, other: "Meshes", chosen: Discretisation, method: Method) -> Discretisation:
        """As was chosen for a problem with other numbers, whose body or edges may differ."""
        self.degree, self.bounded = chosen.problem.degree or 1, chosen.problem.bounded
        self.halves = other.halves
        self.lengths = other.lengths
        if other._layers:
            with self.as_given().simulation(method) as simulation:
                self._layers = list(_comparisons_in_x(simulation))
        for pieces in chosen.splits:
            self._split_base(pieces)
        return self.current()

    def as_given(self) -> Discretisation:
        problem = replace(self.problem, degree=self.degree, bounded=self.bounded)
        return Discretisation(problem, self._given)

    def current(self) -> Discretisation:
        self._fitted, given = None, simplices_in(self._given)
        self._simplices = given
        may_stay = not self.base and (self._given.mesh.ufl_cell().is_simplex or not self.halves)
        if may_stay and not (self._has_tests or self.lengths):
            return self.as_given()
        cells = self._with_edges((self.base or self.start[1]).anew())[0]
        if self.lengths:
            how = self.start[0], self.lengths, self.degree, len(self._splits)
            cells = self._on_root(lambda base: layered(base, *how), cells)
        self._simplices = self.comm.bcast(len(cells.cells))
        if may_stay and self._simplices == given:
            return self.as_given()
        self._fitted = cells
        return self._on(cells)

    def finer(self, coarse: Discretisation) -> Discretisation:
        """A higher degree would not show how far straight cells are from a curved edge."""
        if self.halves or (coarse.cells and self.dim > 1 and self._has_tests):
            halved = self._on_root(Simplices.halved, (coarse.cells or self.start[1]).anew())
            cells, self._is_curved = self._with_edges(halved)
            if self.halves or self._is_curved:
                nesting = self.comm.bcast(Nesting(cells.parents, cells.within))
                return self._on(cells)._replace(nesting=nesting)
        return coarse._replace(problem=replace(coarse.problem, degree=self.degree + 1))

    def reference(self, run: Discretisation) -> Discretisation:
        """To check linear elements on a plain box, quadratic ones of twice the size will do."""
        shape = run.problem.mesh
        is_plain = isinstance(shape, Shape) and not (any(shape.breaks) or self._has_tests)
        if not is_plain or self.halves or self.degree > 1 or min(shape.cells) < 4:
            return self.finer(run)
        half = Shape(shape.lower, shape.upper, tuple((n + 1) // 2 for n in shape.cells))
        problem = replace(_with_drawn_noise(self.problem, self._given), mesh=half, degree=2)
        return Discretisation(problem, Domain(problem, self.comm))

    def find_layers(self, simulation: Simulation) -> bool:
        """Whether the first simulation's data has comparisons in x, which are edges too."""
        if self._layers is not None:
            return False
        self._layers = list(_comparisons_in_x(simulation))
        self.lengths = {} if self.is_uniform else lengths_at_fractures(simulation)
        return bool(self._layers or self.lengths)

    @property
    def _has_tests(self) -> bool:
        return bool(self.problem.regions or self.problem.sides or self._layers)

    @property
    def _takes_planes(self) -> bool:
        """Whole planes of nodes keep periodic sides matched, and are the fewest cells in 3D."""
        is_shape = isinstance(self.problem.mesh, Shape) and not self.lengths
        is_bisected = bool(self.base) and not isinstance(self._splits[-1], list)
        return is_shape and not is_bisected and (self.dim == 3 or self.is_uniform)

    @property
    def _grading(self) -> Grading:
        first = self._splits[0] if self._splits else None
        return first if isinstance(first, list) else []

    @property
    def _planes(self) -> list[np.ndarray]:
        """Of the nodes along each axis, if the base has come from a graded shape."""
        pairs = zip(self._grading, self.problem.mesh.planes, strict=True) if self._grading else ()
        return [np.interp(places, range(len(given)), given) for places, given in pairs]

    def _split_base(self, split: Split) -> None:
        if isinstance(split, list):
            self._splits = (split,)
            shape = self.problem.mesh.with_planes(self._planes)
            self.base = refinable(replace(self.problem, mesh=shape), self.comm)[1]
        else:
            self._splits += (split,)
            refine = Simplices.halved if split is None else partial(self._bisected, split)
            self.base = self._on_root(refine, self.base or self.start[1])

    def _bisected(self, pieces: np.ndarray, base: Simplices) -> Simplices:
        if len(base.cells) % len(pieces):  # A given cell may have become several simplices.
            raise ProblemError("The parameters change the mesh's cells. Give `mesh_tol=` none.")
        if not (planes := self._planes):
            return base.bisected(pieces.repeat(len(base.cells) // len(pieces)))
        # As if the planes were evenly spaced, or no thin cell would ever become thinner.
        even = [np.arange(len(places)) for places in planes]
        return _stretched(_stretched(base, planes, even).bisected(pieces), even, planes)

    def _with_edges(self, cells: Simplices) -> tuple[Simplices, bool]:
        """With nodes on the edges in the data, and whether that took new ones."""
        count, inner = len(cells.cells), [*self.problem.regions.values(), *(self._layers or [])]
        for is_side, tests in ((False, inner), (True, [*self.start[0].sides.values()])):
            for test in tests:
                cells = self._on_root(partial(Simplices.fitted, test=test, is_side=is_side), cells)
        return cells, self.comm.bcast(len(cells.cells) > count)

    def _on_root(self, refine: Callable[[Simplices], Simplices], cells: Simplices) -> Simplices:
        with together(self.comm):
            return refine(cells) if self.comm.rank == 0 else cells

    def _on(self, cells: Simplices) -> Discretisation:
        stated, mesh = self.start[0], cells.in_memory()
        problem = replace(stated, mesh=mesh, degree=self.degree, bounded=self.bounded)
        domain = Domain(problem, self.comm)
        domain.has_layers |= bool(self.lengths or self._planes)
        return Discretisation(problem, domain, cells, None, self._splits)


def _stretched(cells: Simplices, old: list[np.ndarray], new: list[np.ndarray]) -> Simplices:
    axes = np.moveaxis(cells.nodes, 2, 0)
    return replace(cells, nodes=np.dstack(list(map(np.interp, axes, old, new))))


def _comparisons_in_x(simulation: Simulation) -> Iterator[Callable[..., Any]]:
    """As tests of NumPy's points."""

    def is_coordinate(node: Any) -> bool:
        is_indexed = isinstance(node, classes.Indexed)
        return is_indexed and isinstance(node.ufl_operands[0], classes.SpatialCoordinate)

    coefficients = [*simulation.system.coefficients, simulation.quantities.data]
    stated = [expression for data in coefficients for expression in data.stated.values()]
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

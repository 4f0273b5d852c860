"""The nodes that have no equation of their own: their value is prescribed, or is a tank's."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from ufl.classes import Expr

from ..forms.algebra import SPACE, TIME, OfTime
from ..forms.boundaries import Boundary
from ..forms.coefficients import Coefficients, region_numbers
from ..forms.equations import Equation
from ..forms.points import AtNodes
from ..forms.space import Space
from ..forms.terms import flux_columns
from ..model.conditions import Dirichlet
from ..model.data import Data
from ..step import just_after
from .matrices import Matrices

_NO_JUMP = (1e-9, 1e-60)  # Relative and absolute: a power of t rises at once from 0 to about that.
_BEFORE = 1 - 1e-11  # Steps find a jump that nobody announced only to a tenth of this.


class HeldSide(NamedTuple):
    """A side on which u is given. What flows in there is what its nodes' equations lack."""

    row: int
    column: int
    nodes: np.ndarray
    share: np.ndarray
    """Of each node's flux: sides that meet at a node divide it."""


class Constraints:
    def __init__(self, space: Space, equations: list[Equation], t_end: float):
        self._space, self.comm = space, space.comm
        self.columns = flux_columns(equations)
        self.data = Coefficients(space, t_end)
        self._given: list[tuple[int, np.ndarray, Expr]] = []  # A species, own nodes, their value.
        meeting, found = np.zeros(space.shape), []
        sides = [(r, c, one) for r, e in enumerate(equations) for c, one in enumerate(e.boundaries)]
        for row, column, boundary in sides:
            if isinstance(boundary.condition, Dirichlet):
                nodes = space.nodes_on(*boundary.side)
                self._prescribe(row, boundary.label, boundary.condition.value, nodes)
                found.append((row, column, nodes := nodes[nodes < space.size]))
                meeting[row, nodes] += 1
        self.sides = [HeldSide(r, c, n, 1 / meeting[r, n]) for r, c, n in found]
        is_fixed = (meeting > 0) | space.absent
        self.leaders: np.ndarray | None = None
        """With tanks: for each unknown, the global number of the one whose value it has."""
        self.tank_nodes: dict[tuple[int, int], tuple[int, np.ndarray]] = {}
        """By a side's species and column: its tank's row, and the nodes on which that lives."""
        for row, column, boundary in sides:
            if boundary.tank:
                self._tie(row, column, boundary, is_fixed)
        self.where = np.nonzero(is_fixed)
        """An index into fields, of the nodes whose values are prescribed."""
        self.in_stack = (self.where[0], slice(None), self.where[1])
        self.matrix_rows = (self.where[1] * space.species + self.where[0]).astype(np.int32)
        self.vary = self.data.varies_in_time
        self._sort_values(np.cumsum(is_fixed).reshape(space.shape) - 1)

    def connect(self, matrices: Matrices) -> None:
        """Make the matrices of the ties. P copies each leader's value to its followers."""
        self._matrices = matrices
        if self.leaders is not None:
            columns, sizes = self.leaders.T.ravel(), (self.leaders.size, self._space.dofs)
            csr = np.arange(len(columns) + 1, dtype=PETSc.IntType), columns, np.ones(len(columns))
            self._spread = matrices.own(
                PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=self._space.comm)
            )
            self._fold = matrices.own(self._spread.transpose(PETSc.Mat()))
            self._follow = matrices.own(self._spread.copy())
            self._follow.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            self._follow.shift(-1.0)

    def values(self, t: float) -> np.ndarray:
        """The values at `where`."""
        return self.values_at([t])[0]

    def values_at(self, times: Sequence[float]) -> np.ndarray:
        """The same in a row for each time, or in one row for all."""
        if not self.vary:
            return self._steady
        values = self._steady.repeat(len(times), axis=0)
        for places, of_time in self._uniform:
            values[:, places] = of_time(times)
        for places, nodal in self._moving:
            for row, t in zip(values, times, strict=True):
                self.data.set_time(t)
                row[places] = nodal.values()
        return values

    def shapes(self) -> list[np.ndarray]:
        """For each value that varies in time alone, a state that is 1 where it holds."""
        shapes = np.zeros((len(self._uniform), self._space.species, 1, self._space.size))
        for shape, (places, _) in zip(shapes, self._uniform, strict=True):
            shape[self.where[0][places], 0, self.where[1][places]] = 1
        return list(shapes)

    def tests(self) -> np.ndarray:
        """Of shape (species, nodes, columns). A residual times these is the held sides' flux."""
        tests = np.zeros((*self._space.shape, self.columns))
        for row, column, nodes, share in self.sides:
            tests[row, nodes, column] = share
        return tests

    def on_sides(self, stack: np.ndarray) -> np.ndarray:
        """Only its values at `where`."""
        kept = np.zeros_like(stack)
        kept[self.in_stack] = stack[self.in_stack]
        return kept

    def homogeneous(self, stack: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The stack made a possible correction. With `weights`, tied nodes get their mean."""
        if weights is not None and self.leaders is not None:
            sums = self.reduce(weights[:, None] * np.hstack([stack, np.ones_like(stack)]))
            stack = sums[:, :1] / np.where(sums[:, 1:], sums[:, 1:], np.inf)
        return self.tied(stack - self.on_sides(stack))

    def jump_at(self, t: float) -> bool:
        """Whether the prescribed values do."""
        if not self.vary:
            return False
        after, before = self.values_at([just_after(t), t * _BEFORE])
        differ = ~np.isclose(after, before, *_NO_JUMP)
        return bool(self._space.comm.allreduce(differ.sum()))

    def impose(self, changes: np.ndarray, start: np.ndarray, times: Sequence[float]) -> np.ndarray:
        """These changes from `start`, altered so that the states at `times` obey."""
        if not (self.sides or self.leaders is not None or self.where[0].size):
            return changes
        changes[self.in_stack] = self.values_at(times).T - start[self.in_stack]
        if self.leaders is None:
            return changes
        return self.tied(changes) + self._matrices.times(self._follow, start)

    def tied(self, stack: np.ndarray) -> np.ndarray:
        """With each leader's value at its followers."""
        return stack if self.leaders is None else self._matrices.times(self._spread, stack)

    def reduce(self, residual: np.ndarray) -> np.ndarray:
        """The residual of the equations that remain. A leader has the sum of its followers'."""
        if self.matrix_rows.size:
            residual = residual.copy()
            residual[self.in_stack] = 0
        return residual if self.leaders is None else self._matrices.times(self._fold, residual)

    def reduce_matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Its counterpart: the rows that it frees say that a correction obeys the constraints.
        With ties the result is a new matrix.
        """
        matrix.zeroRowsColumnsLocal(self.matrix_rows)
        if self.leaders is None:
            return matrix
        tied = self._fold.matMult(matrix)
        tied.axpy(-1.0, self._follow)
        return tied

    def _prescribe(self, row: int, label: str, data: Data, nodes: np.ndarray) -> None:
        space = self._space
        parts = [(label, data, nodes)]
        if isinstance(data, Mapping):  # Region by region: a node between two has no one cell.
            parts = [(label, 0.0, nodes)]
            domain, owner = space.domain, region_numbers(label, data, space.domain)
            for number, (key, part) in enumerate(data.items()):
                inside = space.nodes_on(domain.dim, domain.cells[owner == number])
                parts.append((f"{label}[{key!r}]", part, np.intersect1d(nodes, inside)))
        for name, part, at in parts:
            value = self.data.convert(name, part, SPACE | TIME, nodes=at)
            own = at[at < space.size]
            # A later value overrules an earlier one.
            self._given = [
                (r, np.setdiff1d(n, own) if r == row else n, v) for r, n, v in self._given
            ]
            self._given.append((row, own, value))

    def _sort_values(self, numbers: np.ndarray) -> None:
        """By what they depend on. `numbers` has each node's place in `where`."""
        space, algebra = self._space, self._space.algebra
        self._steady = np.zeros((1, len(self.matrix_rows)))
        self._uniform: list[tuple[np.ndarray, OfTime]] = []
        self._moving: list[tuple[np.ndarray, AtNodes]] = []
        for row, nodes, value in self._given:
            places = numbers[row, nodes]
            if not algebra.depends(value) & TIME:
                self._steady[0, places] = AtNodes(space, value, nodes).values()
            elif algebra.is_uniform(value):
                self._uniform.append((places, algebra.of_time([[value]])))
            else:
                self._moving.append((places, AtNodes(space, value, nodes)))
        self.are_separable = not self._moving
        """Whether the values that vary in time are the same all along their sides."""

    def _tie(self, row: int, column: int, boundary: Boundary, is_fixed: np.ndarray) -> None:
        """A tank's nodes follow the first of them. Without a transfer, so do the body's."""
        assert boundary.tank
        space, tank = self._space, boundary.tank.row
        numbers = space.species * (space.index_map.local_range[0] + np.arange(space.size))
        numbers = (numbers + np.arange(space.species)[:, None]).astype(PETSc.IntType)
        leaders = self.leaders = numbers.copy() if self.leaders is None else self.leaders
        nodes = space.nodes_on(*boundary.side)
        nodes = nodes[nodes < space.size]
        self.tank_nodes[row, column] = tank, nodes
        is_fixed[tank] = ~np.isin(np.arange(space.size), nodes)
        first = space.comm.allreduce(numbers[tank, nodes].min(initial=space.dofs), min)
        leaders[tank, nodes] = first
        if not boundary.inflow:  # Where it meets another held side, that one keeps the node.
            nodes = nodes[~is_fixed[row, nodes] & (leaders == numbers)[row, nodes]]
            leaders[row, nodes] = first
            self.sides.append(HeldSide(row, column, nodes, np.ones(len(nodes))))

"""The matrix shift · M + ∂F/∂u that implicit steps solve with, and its factorisation."""

import math
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..forms.space import Space
from ..parallel import largest
from ..run_state import RunState
from ..stopwatch import Stopwatch
from .dirichlet import FixedNodes
from .failures import Failure, Unsolved, petsc_errors
from .ladder import MOST_MILD
from .linear import LinearSolver
from .operators import Operators, Point


class _Stack:
    """An array of shape (species, count, nodes) that PETSc sees as `count` columns."""

    def __init__(self, space: Space, count: int):
        columns = np.zeros((count, space.size, len(space.names)))
        sizes = (columns[0].size, space.dofs), (None, count)
        self.matrix = PETSc.Mat().createDense(sizes, array=columns.ravel(), comm=space.comm)
        self.values = columns.transpose(2, 0, 1)


class Jacobian:
    """Its rows and columns at Dirichlet nodes are those of the identity."""

    def __init__(self, space: Space, operators: Operators, fixed: FixedNodes, timed: Stopwatch):
        self._space, self._operators, self._fixed, self._timed = space, operators, fixed, timed
        self.matrix = operators.new_matrix()
        self._solution, self._right_side = self.matrix.createVecs()
        self._out, self._in = space.view(self._solution.array), space.view(self._right_side.array)
        self.linear = LinearSolver(self.matrix, space, operators.is_symmetric)
        self._stacks: dict[int, tuple[_Stack, _Stack]] = {}
        self.count = 0
        self.is_kept = False
        """Whether the last one may serve on. Anyone may clear this."""

    def renew(self, shift: np.ndarray, points: Sequence[Point]) -> None:
        """`shift` and the points' weights have the shape (species, 1)."""
        self.is_kept, self.shift, self.points = False, shift.copy(), points
        self.count += 1
        with self._timed("assembly"):
            self._operators.linearise(self.matrix, shift, points)
            self._gradients = self._side_gradients()
            self.matrix.zeroRowsColumnsLocal(self._fixed.matrix_rows)
        if not math.isfinite(self.matrix.norm(PETSc.NormType.INFINITY)):  # Solvers may crash.
            raise Unsolved(Failure.NOT_FINITE)
        if self._operators.is_symmetric and not self.linear.is_direct:
            self.linear.expect(is_mild=self._is_mild())
        with petsc_errors(self._space.comm.size):
            self.linear.set_up()
        self.is_kept = True

    def _is_mild(self) -> bool:
        """Whether the mass matrix counts for much, as it does on short steps."""
        self.matrix.getDiagonal(self._solution)
        excess = self._out - MOST_MILD * self.shift * self._operators.diagonals()[0]
        excess[self._fixed.where] = 0
        return bool(largest(self._space.comm, [excess.max(initial=0)])[0] <= 0)

    def is_negative_along(self, change: np.ndarray) -> bool:
        """For one species, the step's equations then have no unique solution to be trusted."""
        if not self._operators.is_symmetric:
            return False
        inner = change.copy()
        inner[self._fixed.where] = 0
        product = self._operators.times(self.matrix, inner)
        return self._space.comm.allreduce(np.vdot(inner, product)) < 0

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        """The solution, which is zero at Dirichlet nodes, in an array that the next one reuses."""
        self._in[:] = right_side
        self._in[self._fixed.where] = 0
        self.linear.solve(self._right_side, self._solution)
        self._out[self._fixed.where] = 0  # Some preconditioners leak into them.
        return self._out

    def solve_all(self, stack: np.ndarray) -> np.ndarray:
        """A rough `solve` for each of a stack of shape (species, count, nodes)."""
        count = stack.shape[1]
        if self.linear.is_one_solve:
            # MUMPS and CHOLMOD take hardly longer for them all than for one.
            if count not in self._stacks:
                self._stacks[count] = _Stack(self._space, count), _Stack(self._space, count)
            given, found = self._stacks[count]
            given.values[:] = stack
            given.values[self._fixed.in_stack] = 0
            if self.linear.solves_columns(given.matrix, found.matrix):
                return found.values.copy()
        solutions = np.empty_like(stack)
        with self.linear.roughly():
            for i in range(count):
                solutions[:, i] = self.solve(stack[:, i])
        return solutions

    def _side_gradients(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The sum of each Dirichlet side's rows: its places in raveled fields, and its values."""
        gradients = []
        for side in self._fixed.sides:
            rows = np.zeros(self._space.shape)
            rows[side.row, side.nodes] = side.share
            gradient = self._operators.times(self.matrix, rows, transposed=True).ravel()
            gradients.append((np.flatnonzero(gradient), gradient[gradient != 0]))
        return gradients

    def side_changes(self, correction: np.ndarray) -> np.ndarray:
        """This rank's share of what a correction adds to the flux through each Dirichlet side."""
        values = correction.ravel()
        return np.array([gradient @ values[at] for at, gradient in self._gradients])

    def save(self, state: RunState) -> None:
        """With the same Jacobian, a resumed run takes the very same steps."""
        if self.is_kept:
            times, fields, weights = zip(*self.points, strict=True)
            state.shared["jacobian.shift"] = self.shift
            state.shared["jacobian.times"] = times
            state.shared["jacobian.weights"] = np.array(weights)
            state.nodal["jacobian.fields"] = np.array(fields)

    def restore(self, state: RunState) -> None:
        if "jacobian.shift" in state.shared:
            weights = np.array(state.shared["jacobian.weights"])
            points = map(
                Point, state.shared["jacobian.times"], state.nodal["jacobian.fields"], weights
            )
            self.renew(np.array(state.shared["jacobian.shift"]), list(points))

    def close(self) -> None:
        stacks = [stack.matrix for pair in self._stacks.values() for stack in pair]
        for thing in (self.linear.ksp, self.matrix, self._solution, self._right_side, *stacks):
            thing.destroy()

"""A linear solver that goes on to the next of `fallbacks.py` whenever it fails."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ..errors import SolveError
from ..forms.space import Space
from ..step import Failure, Unsolved
from .failures import OUT_OF_MEMORY, meaning_of, petsc_errors
from .fallbacks import Task, given_options, solvers_for

_ROUGH = 3e-2  # Enough for a sweep over the stages, which gains only about a factor of 10.
_LEAST_GAIN = 0.9  # A solve that leaves more of the residual than this has failed.
_MUMPS_OUT_OF_MEMORY = (-5, -7, -13, -19)  # Its codes for a failed allocation.


class LinearSolver:
    def __init__(self, matrix: PETSc.Mat, space: Space, symmetric: bool):
        self.ksp, self._matrix, self._space = PETSc.KSP().create(space.comm), matrix, space
        self._task, self.iterations = Task(symmetric, matrix.getBlockSize()), 0
        self._solvers = solvers_for(space, self._task)
        self._rough = None if PETSc.Options().hasName("ksp_rtol") else _ROUGH
        self._take(0)

    def expect(self, **facts: bool) -> None:
        """Choose anew, if these fields of the `Task` call for other solvers."""
        if (task := self._task._replace(**facts)) != self._task:
            self._task, earlier = task, self._solvers
            self._solvers = solvers_for(self._space, task)
            if self._solvers != earlier:
                self._take(0)

    @contextmanager
    def tolerance(self, is_rough: bool) -> Iterator[None]:
        usual = self.ksp.rtol
        self.ksp.setTolerances(self._rough if is_rough else usual)
        try:
            yield
        finally:
            self.ksp.setTolerances(usual)

    def solve(self, right_side: PETSc.Vec, solution: PETSc.Vec) -> None:
        """By the first solver that can. Raises `Unsolved`."""
        right_side.stateIncrease()  # It was written through an array.
        while not self._succeeds(self.ksp.solve, right_side, solution):
            if not math.isfinite(right_side.norm()):
                raise Unsolved(Failure.NOT_FINITE)
            if not self.strengthen():
                raise Unsolved(Failure.LINEAR_SOLVER)

    def solves_columns(self, given: PETSc.Mat, found: PETSc.Mat) -> bool:
        """Whether the present solver has done so."""
        self.iterations += given.getSize()[1] - 1
        return self._succeeds(self._solve_columns, given, found)

    def _solve_columns(self, given: PETSc.Mat, found: PETSc.Mat) -> None:
        """Not with a failed factorisation: MUMPS would then forget why it had failed."""
        (pc := self.ksp.getPC()).setUp()
        if pc.getFailedReason():
            raise Unsolved(Failure.LINEAR_SOLVER)
        self.ksp.matSolve(given, found)

    def _succeeds[T](self, solve: Callable[[T, T], None], right_side: T, solution: T) -> bool:
        try:
            if not self._set_up:
                self.set_up()
            solve(right_side, solution)
        except Unsolved:
            return False
        except PETSc.Error as error:
            if isinstance(meaning := meaning_of(error, self._space.comm.size), Unsolved):
                return False
            raise meaning from None
        return not self.has_failed()

    def has_failed(self) -> bool:
        """Whether the last solve has. Ask once for each solve, as this also counts its work."""
        ksp = self.ksp
        self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            if self._is_out_of_memory():
                raise SolveError(OUT_OF_MEMORY)
            return True
        if self._trusted:
            return False
        residual = ksp.getRhs().duplicate()
        self._matrix.mult(ksp.getSolution(), residual)
        residual.axpy(-1, ksp.getRhs())
        failed = not residual.norm() <= _LEAST_GAIN * ksp.getRhs().norm()
        residual.destroy()
        return failed

    def _is_out_of_memory(self) -> bool:
        """PETSc says so too where MUMPS only needs more room for pivoting, which the next gives."""
        pc = self.ksp.getPC()
        if self.is_direct and pc.getFactorSolverType() == "mumps":
            return pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_OUT_OF_MEMORY
        return pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY

    def describe(self) -> str:
        return f"{self.ksp.getType()} + {self.ksp.getPC().getType()}"

    def strengthen(self) -> bool:
        """Take the next, more robust solver. If none is left the matrix was at fault, not the
        solvers, and the next one gets the first solver again.
        """
        self._take((self._place + 1) % len(self._solvers))
        return self._place > 0

    def _take(self, place: int) -> None:
        self._place, self._settings = place, self._solvers[place]
        self.ksp.reset()  # A factorisation that has failed would stay so.
        self.ksp.getPC().setType("none")
        with petsc_errors(self._space.comm.size):
            self._with_settings(self.ksp.setFromOptions)
        self._set_up = False
        self.is_direct = self.ksp.getPC().getType() in ("lu", "cholesky")
        self.is_one_solve = self.is_direct and self.ksp.getType() == "preonly"
        # GMRES and its kin may report a falling residual while the true one stays.
        self._trusted = self.ksp.getType() in ("preonly", "cg", "fcg")

    def set_up(self) -> None:
        """Finish the first set-up now: inner solvers read their options only then."""
        if not self._set_up:
            self.ksp.setOperators(self._matrix)
            self._with_settings(lambda: (self.ksp.setUp(), self.ksp.getPC().setUpOnBlocks()))
            self._set_up = True

    def _with_settings(self, action: Callable[[], object]) -> None:
        """Lend our settings to PETSc's global options, where the user has set none."""
        options = PETSc.Options()
        lent = self._settings.keys() - given_options().keys()
        try:
            for name in lent:
                options[name] = self._settings[name]
            action()
        finally:
            for name in lent:
                del options[name]

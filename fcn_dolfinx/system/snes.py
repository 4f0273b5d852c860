"""PETSc's SNES on stacks, with a stopping test that the caller supplies."""

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ..errors import ProblemError
from ..forms.space import Space
from ..step import Failure, Unsolved
from .failures import meaning_of, petsc_errors
from .fallbacks import given_options
from .jacobian import Jacobian

_REASON = PETSc.SNES.ConvergedReason
_USERS_TEST_OPTIONS = ("snes_type", "snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test")

_OURS = Unsolved, ProblemError, RuntimeError

type OnStack = Callable[[np.ndarray], np.ndarray]


def is_plain_newton() -> bool:
    """Whether PETSc's options leave SNES its type. Others may ask for a Jacobian's transpose."""
    return given_options().get("snes_type", "newtonls") == "newtonls"


def check_options() -> None:
    for name in given_options().keys() & {"snes_mf", "snes_fd", "snes_fd_color"}:
        raise ProblemError(f"Leave out -{name}: the fluxes need the Jacobian that UFL derives.")


class Iteration(Protocol):
    """What SNES asks of a step's equations. Any of these may raise `Unsolved`."""

    def residual(self, changes: np.ndarray) -> np.ndarray: ...

    def linearise(self, anew: bool) -> None:
        """Renew the Jacobian where the residual was last taken, if `anew` or if that pays."""

    def times(self, stack: np.ndarray) -> np.ndarray: ...

    def inspect(self, changes: np.ndarray, correction: np.ndarray) -> tuple[np.ndarray, bool]:
        """The correction to apply in place of this one, and whether it is the last."""


class Snes:
    """An error must not pass through PETSc, which would leave its objects locked. So a callback
    keeps its error, and those after it do nothing.
    """

    def __init__(self, space: Space, iteration: Iteration, stages: int, solver: Jacobian | OnStack):
        """With one stage, SNES solves with the `Jacobian` itself. With more, by a function."""
        self._space, self._iteration, self._stages = space, iteration, stages
        self._jacobian = solver if isinstance(solver, Jacobian) else None
        given = given_options()
        self._users_test = any(name in given for name in _USERS_TEST_OPTIONS)
        self._users_line_search = "snes_linesearch_type" in given
        self._watched = any(name.startswith("snes_") for name in given)
        self._views: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
        self._answer: np.ndarray | None = None
        self._error: BaseException | None = None
        self._searches, self.iterations = False, 0

        self._snes = snes = PETSc.SNES().create(space.comm)
        if isinstance(solver, Jacobian):
            snes.setKSP(solver.linear.ksp)
        matrix = solver.matrix if isinstance(solver, Jacobian) else self._shell(solver)
        self._x, self._f = matrix.createVecs()
        snes.setFunction(partial(self._map, iteration.residual), self._f)
        snes.setJacobian(self._linearise, matrix)
        snes.setTolerances(rtol=1e-10, stol=1e-10, max_it=50)  # For a test that the user chooses.
        snes.getLineSearch().setType("basic")
        if not self._users_test:
            snes.setLineSearchPreCheck(self._inspect)
            snes.setConvergenceTest(self._verdict)
        with petsc_errors(space.comm.size):
            snes.setFromOptions()

    def solve(self, guess: np.ndarray, search: bool) -> np.ndarray:
        """The solution, perhaps with a line `search`."""
        if search != self._searches and not self._users_line_search:
            self._snes.getLineSearch().setType("bt" if search else "basic")
        self._searches, self._answer, self._error = search, None, None
        self._in_and_out(self._f, self._x)[1][:] = guess
        try:
            self._snes.solve(None, self._x)
        except PETSc.Error as error:
            self._error = self._error or meaning_of(error, self._space.comm.size)
        self.iterations = self._snes.getIterationNumber()
        if self._error:
            raise self._error
        if self._answer is not None:
            return self._answer
        reason = self._snes.getConvergedReason()
        if self._users_test and reason > 0:
            answer = self._view(self._x).copy()
            self._iteration.residual(answer)
            return answer
        if not math.isfinite(self._f.norm()):
            raise Unsolved(Failure.NOT_FINITE)
        has_failed = reason == _REASON.DIVERGED_LINEAR_SOLVE and self._jacobian
        if has_failed and has_failed.linear.has_failed():
            raise Unsolved(Failure.LINEAR_SOLVER)
        raise Unsolved(Failure.NO_CONVERGENCE)

    def close(self) -> None:
        self._views.clear()  # They hold their vectors.
        for thing in (self._snes, self._x, self._f):
            thing.destroy()

    def _shell(self, solve: OnStack) -> PETSc.Mat:
        context = SimpleNamespace(
            mult=partial(self._map, self._iteration.times),
            apply=partial(self._map, solve),
        )
        sizes = (self._stages * math.prod(self._space.shape), None)
        ksp = self._snes.getKSP()
        ksp.setOptionsPrefix("stages_")  # Options without it are for the solves with one stage.
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(context)
        return PETSc.Mat().createPython((sizes, sizes), context, self._space.comm)

    def _view(self, vector: PETSc.Vec, readonly: bool = False) -> np.ndarray:
        rows = vector.getArray(readonly).reshape(self._stages, math.prod(self._space.shape))
        return self._space.stack(rows)

    def _in_and_out(self, x: PETSc.Vec, y: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """Asking PETSc for the values each time is slow on small meshes."""
        if (key := (x.id, y.id)) not in self._views:
            self._views[key] = self._view(x, readonly=True), self._view(y)
        y.stateIncrease()  # Or PETSc would trust the norm that it has kept.
        return self._views[key]

    def _keep(self, error: Exception) -> None:
        is_petscs = isinstance(error, PETSc.Error)
        self._error = meaning_of(error, self._space.comm.size) if is_petscs else error

    def _map(self, function: OnStack, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._answer is not None and not self._watched:
            # SNES always evaluates the residual before it asks whether to stop, which would double
            # the work of most steps. Nobody reads this one unless a PETSc option watches.
            return y.zeroEntries()
        given, found = self._in_and_out(x, y)
        try:
            found[:] = math.nan if self._error else function(given)
        except _OURS as error:
            self._keep(error)
            found[:] = math.nan

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        # PETSc keeps its factorisation or preconditioner while the matrix is left untouched.
        try:
            if not self._error:
                self._iteration.linearise(self._users_test)
        except _OURS as error:
            self._keep(error)
        if self._error and self._jacobian:  # SNES goes on to solve, which must be harmless.
            self._jacobian.matrix.zeroEntries()
            self._jacobian.matrix.shift(1.0)

    def _inspect(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Look at the correction −y before SNES applies it."""
        changes, update = self._in_and_out(x, y)
        given = -update
        try:
            if self._error:
                return False
            if self._jacobian and self._jacobian.linear.has_failed():
                raise Unsolved(Failure.LINEAR_SOLVER)
            correction, is_last = self._iteration.inspect(changes, given)
        except _OURS as error:
            self._keep(error)
            return False
        if is_last:
            self._answer = changes + correction
        if correction is not given:
            update[:] = -correction
        return correction is not given

    def _verdict(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        if self._answer is not None:
            return _REASON.CONVERGED_SNORM_RELATIVE
        return _REASON.DIVERGED_DTOL if self._error else _REASON.ITERATING

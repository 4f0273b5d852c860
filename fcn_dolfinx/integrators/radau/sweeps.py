"""SNES on all of a step's stages at once, and when it stops. Each iteration is called a sweep."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from petsc4py import PETSc

from ...system.failures import Failure, Unsolved
from ...system.jacobian import Jacobian
from ...system.kronecker import is_worth_factorising
from ...system.operators import MOST_STIFFNESS, Point
from ...system.snes import Snes
from ...system.system import System
from .inverses import BlendedSweep, Factorisation
from .stages import Stages

_FIRST_RATE = 0.25  # What the first sweep is taken to leave: the most, on a linear problem.
_LEAST_RATE = 0.08  # The first sweeps gain more than later ones, so a better rate is not trusted.
_LEFT_BY_ROUNDING = 1e-14  # Of the solution or an exact correction, times the step's stiffness.
_SLOW = 0.5  # A rate at which the Jacobian is renewed, or else the step is too long.
_MOST_SWEEPS, _MOST_SETBACKS = 10, 3  # In all, and slow ones. A shorter step is cheaper than more.
_PATIENCE_IF_FIXED = 3  # Times as many slow sweeps, and sweeps: a shorter step is a last resort.
# Corrections may stop shrinking, by rounding or where f is not smooth, as √u is at 0. They may
# stand up to this part of the step's allowed error or of the norm, as the shadow then sees them.
_OF_ALLOWED, _ROUNDING, _IF_FIXED = 0.3, 1e-10, 1e-5
_ASTRAY = 0.01  # Of the norm. A correction that grows beyond this counts as two setbacks.
_MOST_DRIFT = 1.8  # Of γ from the kept one. There a sweep gains a factor of 10 at best.

type StepKind = Literal["adaptive", "replayed", "fixed"]


class Correction(NamedTuple):
    """How large one is."""

    excess: float
    """Over what the sweeps may leave."""
    of_norm: float
    allowed: float
    """What the whole step may miss by, also as a part of the norm."""


type Measure = Callable[[np.ndarray, np.ndarray], Correction]
"""From the changes and their latest correction."""


class StageSnes(Snes):
    def __init__(self, space: Any, jacobian: Jacobian, stages: int):
        self._shape = (space.shape[0], stages, space.size)
        super().__init__(space, jacobian)

    def _connect(self, snes: PETSc.SNES) -> PETSc.Mat:
        sizes = (math.prod(self._shape), None)
        matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(self), self._space.comm)
        ksp = snes.getKSP()
        ksp.setOptionsPrefix("stages_")  # Options without it are for the solves with P.
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Shell(self))
        return matrix

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self._shape)

    def _linear_solver_failed(self) -> bool:
        return False  # `Jacobian.solve` sees to that, and tries each stronger solver.

    _strengthen = _linear_solver_failed

    def apply(self, method: str, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._write(y, self._guarded(getattr(self._iteration, method), self._view(x)))


class _Shell:
    """What PETSc calls as the matrix and as the preconditioner."""

    def __init__(self, snes: StageSnes):
        self._snes = snes

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._snes.apply("times_derivative", x, y)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._snes.apply("precondition", x, y)


class Sweeps:
    """Solves the equations that `stages` has posed."""

    def __init__(self, system: System, stages: Stages, steps: StepKind):
        """Where no error control has chosen the steps, only the blended sweep is used: it fails on
        a step that is too long for a growth, where an exact solve would return nonsense.
        """
        self._system, self._jacobian, self._stages = system, system.jacobian, stages
        self._snes = system.solver(StageSnes, stages.tableau.stages)
        self._adaptive = steps == "adaptive"
        self._patience = 1 if self._adaptive else _PATIENCE_IF_FIXED
        factorises = steps != "fixed" and is_worth_factorising(
            system.space, system.operators.is_linear
        )
        self._inverse = (Factorisation if factorises else BlendedSweep)(system, stages)
        # With layers, the fluxes are right only after a further look at the residual.
        self._is_exact = factorises and system.operators.is_linear and not system.layers

    def solve(self, guess: np.ndarray, measure: Measure, shift: np.ndarray) -> None:
        """`shift` holds the γ and γⱼ for a new Jacobian."""
        self._measure, self._shift, self._inverse_is_stale = measure, shift, True
        self.used, self.noise, self._setbacks = 0, 0.0, 0
        if self._jacobian.is_kept:
            drift = abs(np.log((shift / self._stages.kept_shifts)[shift > 0])).max()
            self._jacobian.is_kept = drift < math.log(_MOST_DRIFT)
        with self._system.timed("solve"):
            self._stages.changes = self._snes.solve(self, self._stages.with_fixed(guess))
        if self._system.layers:  # Their memories need their values at the answer.
            self.residual(self._stages.changes)

    def residual(self, changes: np.ndarray) -> np.ndarray:
        residual, fixed = self._stages.residual(changes), self._system.fixed
        self.evaluated_at, self.effective = changes, np.zeros_like(changes)
        self.shares = fixed.fluxes(residual).T
        """At each stage, of the flux through each Dirichlet side, before the last correction."""
        residual[fixed.in_stack] = 0
        return residual

    def linearise(self, anew: bool) -> None:
        if anew or not self._jacobian.is_kept:
            stages, count = self._stages, self._stages.tableau.stages
            # If the middle stage's has proved a poor likeness of the others, take the mean of all.
            taken = range(count) if self._setbacks else [count // 2]
            weights, states = self._shift / len(taken), stages.start[:, None] + self.evaluated_at
            weights[:, 0] = 1 / len(taken)
            points = [Point(stages.times[i], states[:, i], weights) for i in taken]
            self._jacobian.renew(self._shift[:, :1], points)
            self._inverse_is_stale, self._last_size = True, 0.0
        if self._inverse_is_stale:
            self._inverse.renew()
            self._inverse_is_stale = False

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        correction, effective = self._inverse.solve(residual)
        self.effective = -effective
        return correction

    def times_derivative(self, changes: np.ndarray) -> np.ndarray:
        times, fixed = self._system.operators.times_each, self._system.fixed.in_stack
        product = times(self._jacobian.matrix, changes)
        for matrix, factors in self._stages.beyond_jacobian():
            product += factors @ times(matrix, changes)
        product[fixed] = changes[fixed]
        return product

    def settles(self, changes: np.ndarray, correction: np.ndarray, number: int) -> bool:
        size, of_norm, allowed = self._measure(changes + correction, correction)
        if not size < math.inf:
            raise Unsolved(Failure.NOT_FINITE)
        rate = size / self._last_size if number and self._last_size else _FIRST_RATE
        self._last_size, self.used = size, number + 1
        if self._is_exact and self._stages.stiffness < MOST_STIFFNESS:
            # Where rounding may matter, further iterations must measure it.
            blur = _LEFT_BY_ROUNDING * max(self._stages.stiffness, 1) * max(of_norm, 1)
            if size * blur <= of_norm:
                return True
        if rate < 1 and size * max(rate / (1 - rate), _LEAST_RATE) <= 1:
            return True
        self._setbacks += (rate > _SLOW) + (rate > 1 and of_norm > _ASTRAY)
        may_renew = self._setbacks <= self._patience and not self._system.operators.is_linear
        noise_up_to = max(_OF_ALLOWED * allowed, _ROUNDING) if self._adaptive else _IF_FIXED
        if rate > _SLOW and may_renew:
            self._jacobian.is_kept = False
        elif rate > _SLOW and of_norm < noise_up_to:
            self.noise = of_norm
            return True
        elif (
            self._setbacks > _MOST_SETBACKS * self._patience
            or self.used >= _MOST_SWEEPS * self._patience
        ):
            raise Unsolved(Failure.NO_CONVERGENCE)
        return False

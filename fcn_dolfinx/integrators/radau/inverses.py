"""Two ways to find the correction δ of all stages from their residual.

Each gives δ and a δ̃ ≈ δ. Without layers, M B δ + J δ̃ is exactly the residual, so that the fluxes
can be those of the equations that were really solved.
"""

import numpy as np

from ...system.kronecker import Kronecker
from ...system.system import System
from .stages import Stages


class BlendedSweep:
    """That of Brugnano and Magherini, in which one real matrix P = γM + J + Σ γⱼGⱼ′ serves all
    stages. It is exact wherever one of P's parts rules, and gains a factor of 4 to 50 in between.
    """

    def __init__(self, system: System, stages: Stages):
        self._system, self._stages = system, stages
        system.jacobian.linear.expect(by_columns=True)

    def renew(self) -> None:
        """For a new step or a new Jacobian."""
        stages, identity = self._stages, self._stages.tableau.identity
        self._blends = []
        for shift, (matrix, past) in zip(stages.kept_shifts.T, stages.parts, strict=True):
            if shift.any():  # A species that lacks this part has γ = 0.
                shift = shift[:, None, None]
                inverse = np.linalg.inv(np.where(shift, past.matrix, identity))
                self._blends.append((shift, matrix, np.where(shift, shift * inverse - identity, 0)))

    def solve(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jacobian, total = self._system.jacobian, residual
        for shift, matrix, blend in self._blends:
            blended = jacobian.solve_all(blend @ residual)
            total = total + shift * self._system.operators.times_each(matrix, blended)
        correction = jacobian.solve_all(total)
        if self._system.layers:
            return correction, correction
        return correction, (self._stages.past.matrix / shift) @ (correction + blended)


class Factorisation:
    """Newton's own correction, but for one J that serves all stages."""

    def __init__(self, system: System, stages: Stages):
        self._stages = stages
        self._matrix = system.owned(
            Kronecker, system.space, system.jacobian, system.fixed, stages.tableau.stages
        )

    def renew(self) -> None:
        self._matrix.fill(self._stages.beyond_jacobian())

    def solve(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        correction = self._matrix.solve(residual)
        return correction, correction

"""One step's algebraic equations, for the unknown change Uⁿ − Uⁿ⁻¹:

    M (a₀(Uⁿ − Uⁿ⁻¹) + H) + F(t*, U*) = 0,    U* = (1−θ)Uⁿ + θUⁿ⁻¹,    t* = tₙ − θτ

M is the storage, and F the term without a memory. In a system each equation is taken at its own t*,
with every species averaged by that equation's θ. That of an algebraic species is taken at tₙ: at t*
it would fix only the mean of two states, which rings.
"""

from typing import NamedTuple

import numpy as np

from ...parallel import largest
from ...step import Step
from ...system.contract import MOST_STIFFNESS, System
from ..contract import TINY


class Coefficients(NamedTuple):
    """For each species. Equal steps share them."""

    a0: np.ndarray
    offset: np.ndarray
    """The scheme's θ."""
    theta: np.ndarray
    """That of the equation."""
    distinct: list[float]
    weights: np.ndarray
    is_ill_conditioned: bool

    @classmethod
    def of(cls, system: System, numbers: list[tuple[float, float]]) -> "Coefficients":
        a0, offset = np.transpose(numbers)[:, :, None, None]
        theta = (
            np.where(algebraic, 0.0, offset)
            if (algebraic := system.terms.algebraic).any()
            else offset
        )
        weights = np.where(system.terms.is_store, a0, 1 - theta)[..., 0]
        distinct = list(dict.fromkeys(theta.ravel().tolist()))
        return cls(a0, offset, theta, distinct, weights, system.stiffness(weights) > MOST_STIFFNESS)


class StepEquations:
    stages, noise, is_fixed, is_companion = None, 1e-10, True, False

    def __init__(
        self,
        system: System,
        step: Step,
        start: np.ndarray,
        coefficients: Coefficients,
        history: np.ndarray,
        load: np.ndarray | float,
        tolerance: float,
    ):
        """Newton's method may leave `tolerance` of the solution's size."""
        self._system, self.start, self._history, self._tolerance = system, start, history, tolerance
        self._a0, _, self._theta, distinct, self.weights, self.is_ill_conditioned = coefficients
        self._loads_by_theta = {}
        for theta in distinct:
            loads = system.operands.loads(at := [step.data_time(theta)])[..., : start.shape[2]]
            self._loads_by_theta[theta] = at, np.add.reduce(loads) + load
        self._point, self.last_residual = (step.end, start), start

    def residual(self, change: np.ndarray) -> np.ndarray:
        operands, is_store = self._system.operands, self._system.terms.is_store
        derivative = self._a0 * change + self._history
        for k, (theta, (at, load)) in enumerate(self._loads_by_theta.items()):
            averaged = self.start + (1 - theta) * change
            values = operands.linear(
                np.where(is_store, derivative, averaged), self.is_ill_conditioned
            )
            own = np.add.reduce(values + operands.nonlinear(at, averaged)) + load
            self.last_residual = (
                np.where(self._theta == theta, own, self.last_residual) if k else own
            )
        self._point = at[0], averaged
        return self.last_residual

    def point(self) -> tuple[float, np.ndarray]:
        """One equation's t* serves them all."""
        return self._point

    def measure(self, change: np.ndarray, correction: np.ndarray) -> tuple[float, float]:
        stack = np.concatenate([correction, self.start, self.start + change], axis=1)
        norms = largest(self._system.comm, np.maximum.reduce(abs(stack), axis=2, initial=0))
        sizes = np.maximum(norms[:, 1], norms[:, 2]) + TINY
        own = norms[:, 0] / sizes
        relative = own[worst := own.argmax()]
        # A species may be nothing but the others' rounding errors.
        if sizes.size > 1 and sizes[worst] < (least := 1e-5 * sizes.max()):
            return relative / self._tolerance, (norms[:, 0] / np.maximum(sizes, least)).max()
        return relative / self._tolerance, relative

"""One step's algebraic equations, for the unknown change Uⁿ − Uⁿ⁻¹:

    M (a₀(Uⁿ − Uⁿ⁻¹) + H) + F(t*, U*) = 0,    U* = (1−θ)Uⁿ + θUⁿ⁻¹,    t* = tₙ − θτ

In a system each equation is taken at its own t*, with every species averaged by its own θ. That of
an algebraic species is taken at tₙ: at t* it would fix only the mean of two states, which rings.
"""

from collections.abc import Callable

import numpy as np

from ...step import Step
from ...system.operators import MOST_STIFFNESS, Instant, Point
from ...system.system import System
from .past import Derivatives


class StepEquations:
    def __init__(
        self,
        system: System,
        step: Step,
        previous: np.ndarray,
        derivatives: Derivatives,
        extra_load: np.ndarray | None,
    ):
        self._system, self.previous, self.derivatives = system, previous, derivatives
        self._cellwise = system.operators.stiffness(derivatives.a0) > MOST_STIFFNESS
        self.theta = derivatives.theta
        if any(system.algebraic.tolist()):
            self.theta = np.where(system.algebraic[:, None], 0.0, self.theta)
        self._instants: dict[float, Instant] = {}
        for theta in dict.fromkeys(self.theta.ravel().tolist()):
            at = system.operators.at(step.data_time(theta))
            self._instants[theta] = (
                at if extra_load is None else Instant(at.t, at.load + extra_load)
            )

    def averaged(self, theta: float, change: np.ndarray) -> np.ndarray:
        """U*."""
        return self.previous + (1 - theta) * change

    def residual(
        self,
        change: np.ndarray,
        rate_shift: np.ndarray | None = None,
        state_shift: Callable[[float], np.ndarray] | None = None,
    ) -> np.ndarray:
        """The shifts, of ∂ₜᵅu and of U* for each θ, serve the error estimate."""
        rate = self.derivatives.a0 * change + self.derivatives.fields
        if rate_shift is not None:
            rate += rate_shift

        def at_offset(theta: float, at: Instant) -> np.ndarray:
            state = self.averaged(theta, change)
            if state_shift:
                state += state_shift(theta)
            return self._system.operators.residual(at, state, rate, self._cellwise)

        return self._by_species(at_offset)

    def stated_flux(self, change: np.ndarray) -> np.ndarray:
        stated = self._system.flows.stated
        return self._by_species(lambda theta, at: stated(at.t, self.averaged(theta, change)))

    def points(self, change: np.ndarray) -> list[Point]:
        """With the shift a₀, these give the derivative of `residual`."""
        return [
            Point(at.t, self.averaged(theta, change), (1 - theta) * (self.theta == theta))
            for theta, at in self._instants.items()
        ]

    def _by_species(self, evaluate: Callable[[float, Instant], np.ndarray]) -> np.ndarray:
        """Each species' row from the evaluation at its own θ."""
        first, *others = self._instants.items()
        rows = evaluate(*first)
        for theta, at in others:
            rows = np.where(self.theta == theta, evaluate(theta, at), rows)
        return rows

"""What a scheme of this family supplies: only numbers, for

    ∂ₜᵅu(t*) ≈ Σₖ weightₖ (Uᵏ − Uᵏ⁻¹),    t* = tₙ − θτₙ

The last weight is a₀; the rest of the sum is the history H.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ...memory.kernels import Orders
from ...step import Step


@dataclass(frozen=True)
class Scheme(ABC):
    orders: Orders

    equal_steps: ClassVar[bool] = False
    """Whether it needs equal steps."""

    @cached_property
    def leading_order(self) -> float:
        """The α for which a solution starts like tᵅ."""
        return max(order for order, _ in self.orders)

    @cached_property
    def remembered(self) -> Orders:
        """The derivatives that depend on the past."""
        return tuple(term for term in self.orders if term[0] < 1)

    def kernel(self, t: float) -> float:
        """The derivative, a time t later, of a jump by 1."""
        return sum(c * t**-alpha / math.gamma(1 - alpha) for alpha, c in self.remembered)

    def best_grading(self) -> float:
        return 1.0

    def start_correction(self, since_start: int) -> float:
        """The multiple of the initial residual R⁰ that joins this step's right side."""
        return 0.0

    @abstractmethod
    def offset(self, step: Step) -> float:
        """θ."""

    @abstractmethod
    def weights(self, sizes: np.ndarray, joined: np.ndarray, theta: float) -> np.ndarray:
        """The weight of each step's change, the last step being the one to take.

        `joined[k]` says that u is smooth from step k into step k + 1.
        """

    @abstractmethod
    def mode_weights(self, rates: np.ndarray, sizes: np.ndarray, joined: np.ndarray) -> np.ndarray:
        """Each change's share in ∫ exp(−rate · lag) u′ dt over all steps but the last."""

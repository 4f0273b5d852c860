"""The numbers of Radau IIA with s stages: order 2s − 1, and a polynomial of degree s between."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ...memory.modes import lagrange


class Tableau:
    def __init__(self, stages: int):
        self.stages = stages
        roots = legendre.legroots([0] * (stages - 1) + [-1, 1]).real
        self.c = np.append(np.sort(roots)[:-1] + 1, 2) / 2
        """The stages' times, as parts of the step. The last is its end."""
        self.nodes = np.append(0, self.c)
        points, weights = legendre.leggauss(stages)
        self.A = np.array(
            [c / 2 * weights @ lagrange(self.c, c * (points + 1) / 2) for c in self.c]
        )
        self.inverse, self.identity = np.linalg.inv(self.A), np.eye(stages)
        self._powers = np.arange(stages + 1.0)
        self._monomials = np.linalg.inv(np.vander(self.nodes, increasing=True))[:, 1:]

        # A polynomial's highest term is what one of a degree less would miss. That one collocates
        # at Radau's points of a stage less, and misses by the integral of their node polynomial.
        below = legendre.Legendre([0] * (stages - 2) + [-1, 1], domain=[0, 1])
        miss = below.convert(kind=np.polynomial.Polynomial).integ()
        largest = abs(miss(np.linspace(0, 1, 200))).max() / abs(miss.coef[-1])
        self.highest_term = largest * self._monomials[-1]

        powers = np.arange(2, stages + 1)
        self.curvature = (
            powers * (powers - 1) * self.nodes[:, None] ** (powers - 2)
        ) @ self._monomials[2:]
        """From the changes at the stages to τ²u″ at `nodes`."""

    def dense(self, shares: float | np.ndarray) -> np.ndarray:
        """From the changes at the stages to those at other parts of the step."""
        return np.asarray(shares)[..., None] ** self._powers @ self._monomials


tableau = cache(Tableau)

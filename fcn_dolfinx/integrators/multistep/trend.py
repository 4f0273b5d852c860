"""The predictor: a first guess at a step's change, from the latest ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...step import Step

_DEPTH = 5  # Changes that are kept. A predictor of higher degree only amplifies Newton's noise.
_MOST_AMPLIFICATION = 200.0  # Of that noise, by a predictor.
_REVIEW = 16  # After the first steps, the degree is chosen anew once in so many.


class Trend(NamedTuple):
    """The latest steps since t = 0 or an event, newest first."""

    ages: list[float]
    """At their ends, and at the start of the oldest."""
    changes: np.ndarray
    """A stack."""
    degree: int = 1

    def predict(self, step: Step, alpha: float) -> np.ndarray:
        """Extrapolate the change over `step` by a polynomial in tᵅ, as solutions start like tᵅ."""
        for degree in range(self.degree if step.since_start and self.ages else 0, 0, -1):
            weights = self._extrapolation(step, degree, alpha)
            if sum(map(abs, weights)) < _MOST_AMPLIFICATION:
                return self._combine(weights)
        return self._combine([])

    def after(
        self,
        step: Step,
        change: np.ndarray,
        alpha: float,
        sizes: Callable[[np.ndarray], np.ndarray],
    ) -> "Trend":
        """`sizes` measures a stack of misses, and must agree on all ranks."""
        known = self.changes.shape[1] if step.since_start else 0
        degree = self.degree if known else 1
        if known and (step.since_start < 4 * _DEPTH or step.since_start % _REVIEW == 0):
            degrees = range(max(degree - 1, 0), min(degree + 1, known) + 1)
            guesses = [self._combine(self._extrapolation(step, d, alpha)) for d in degrees]
            degree = degrees[sizes(change - np.hstack(guesses)).argmin()]
        kept = known - (known == _DEPTH)
        ages = self.ages[: kept + 1] if known else [max(step.age - step.size, 0.0)]
        changes = np.concatenate([change, self.changes[:, :kept]], axis=1)
        return Trend([step.age, *ages], changes, degree)

    def _combine(self, weights: list[float]) -> np.ndarray:
        return np.array([weights]) @ self.changes[:, : len(weights)]

    def _extrapolation(self, step: Step, degree: int, alpha: float) -> list[float]:
        """The weights of the last `degree` changes in the next one."""
        nodes = [(age / step.age) ** alpha - 1 for age in self.ages[: degree + 1]]
        if len(set(nodes)) <= degree:
            return [0.0] * degree
        weights, tail = [], 0.0  # Each change counts with the Lagrange weights of all older states.
        for node in nodes[:0:-1]:
            lagrange = 1.0
            for x in nodes:
                lagrange *= x / (x - node) if x != node else 1
            weights += [tail := tail - lagrange]
        return weights[::-1]

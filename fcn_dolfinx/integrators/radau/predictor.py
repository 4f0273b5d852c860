"""A first guess at a step's stages, from those of the step before."""

from collections.abc import Callable

import numpy as np

from ...run_state import RunState
from ...step import Step
from .tableau import Tableau


class Predictor:
    def __init__(self, tableau: Tableau, shape: tuple[int, int], alpha: float):
        self._tableau, self._alpha = tableau, alpha
        self._changes = np.zeros((shape[0], tableau.stages, shape[1]))
        self._size = self._age = 0.0
        # The nodes in the order in which polynomials of rising degree take them: well spread.
        last = tableau.stages
        self._order = list(dict.fromkeys([last, 0, (last + 1) // 2, last - 1, *range(last)]))
        self._stages_in_order = np.argsort(self._order)[1:]
        self._identity, self._lower = np.eye(last + 1), np.tri(last + 1)

    def remember(self, step: Step, changes: np.ndarray) -> None:
        self._size, self._age, self._changes = step.size, step.age, changes

    def guess(self, step: Step, sizes: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Extrapolate in tᵅ, as solutions start like that, by the degree whose last term is least.

        `sizes` measures a stack of changes, and must agree on all ranks.
        """
        if not step.since_start:
            return np.zeros_like(self._changes)
        tableau, count = self._tableau, self._tableau.stages
        lags = np.concatenate([(tableau.nodes - 1) * self._size, tableau.c * step.size])
        clock = np.expm1(self._alpha * np.log1p(np.maximum(lags / self._age, -1)))
        clock /= -clock[0]
        old, new = clock[self._order], clock[count + 1 :]
        # Newton's form: each degree adds a divided difference, times a product at the new nodes.
        gaps = old - old[:, None] + self._identity
        differences = (self._lower / gaps.cumprod(axis=0))[1:, self._stages_in_order]
        products = (new - old[:-1, None]).cumprod(axis=0)
        terms = sizes(products[:, -1:] * differences @ self._changes)
        degree = np.fmin(terms, np.inf).argmin() + 1
        weights = products[:degree].T @ differences[:degree]
        return np.where(np.isfinite(weights), weights, 0) @ self._changes

    def save(self, state: RunState) -> None:
        state.shared["predictor.step"] = [self._size, self._age]
        state.nodal["predictor.changes"] = self._changes

    def restore(self, state: RunState) -> None:
        self._size, self._age = state.shared["predictor.step"]
        self._changes = state.nodal["predictor.changes"]

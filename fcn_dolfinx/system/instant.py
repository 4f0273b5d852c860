"""In no time, a species without capacity follows the others, and Dirichlet values jump."""

import numpy as np

from ..parallel import largest
from ..step import Unsolved
from .contract import System

_SETTLED = 1e-11  # What Newton's method may leave, as a part of the species' size.


def consistent(system: System, t: float, state: np.ndarray, jumps: bool = False) -> np.ndarray:
    """`state`, with the algebraic species solved for at t. If it `jumps`, the others take their
    Dirichlet values, and as nothing flows in no time, no other node's amount changes.

    Raises `Unsolved`.
    """
    if not (jumps or system.terms.algebraic.any()):
        return state
    equations = _Instant(system, t, state, jumps)
    guess = equations.moves * system.constrain(np.zeros_like(state), state, [t])
    try:
        solved = system.solve(equations, guess)
    except Unsolved:
        solved = system.solve(equations, guess, full_newton=True)
    return state + equations.moves * solved.changes


class _Instant:
    """A species that has no weight in any term is held as it is."""

    stages, noise, is_fixed, is_ill_conditioned, is_companion = None, 1e-7, True, False, False

    def __init__(self, system: System, t: float, start: np.ndarray, jumps: bool):
        self._system, self._times, self.start, self._state = system, [t], start, start
        terms = system.terms
        self.moves = terms.algebraic | jumps
        self._counts = np.where(terms.algebraic, terms.is_plain, terms.is_store & jumps)
        self.weights = self._counts[..., 0] * 1.0

    def residual(self, changes: np.ndarray) -> np.ndarray:
        operands, state = self._system.operands, self.start + changes
        self._state, is_store = state, self._system.terms.is_store
        values = operands.linear(np.where(is_store, changes, state))
        rest = operands.nonlinear(self._times, state)
        rest = rest + operands.loads(self._times)[..., : state.shape[2]]
        return np.where(self._counts, values + np.where(is_store, 0, rest), 0).sum(axis=0)

    def point(self) -> tuple[float, np.ndarray]:
        return self._times[0], self._state

    def measure(self, changes: np.ndarray, correction: np.ndarray) -> tuple[float, float]:
        # With the start, an iterate that passes through 0 does not seem to converge in one leap.
        sizes = np.maximum(abs(self.start), abs(self.start + changes))
        both = np.array([abs(correction * self.moves), sizes])
        moved, size = largest(self._system.comm, both.max(axis=(2, 3), initial=0))
        relative = float((moved / np.maximum(size, 1e-290)).max())
        return relative / _SETTLED, relative

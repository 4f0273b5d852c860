"""A memory's modes, z′ = −λz + u′, under a Runge–Kutta step. They drop out of the implicit solve:

    Z = R (𝟙 z + ΔU),   R = (I + λτA)⁻¹
    φ(∂ₜ)u at the stages = B ΔU + Σ w R 𝟙 z,   B = instant · A⁻¹/τ + Σ w R

B is the paper's a₀ as a matrix, and the sum is its history. Orders above 1 are the same on u′.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...memory import symbols
from ...memory.kernels import Kernel
from ...memory.modes import Modes
from ...run_state import RunState
from ...step import Step
from .tableau import Tableau

_AHEAD = 8.0  # Modes are renewed for steps this much longer or shorter, so as to do it seldom.
# The solution, its ledger and its accounts ask for the same matrices, as does each replay of a fit.
_STEPS_CACHED = 64


class Past:
    """Applies a kernel to each row of an array. Its stages have the shape (rows, stages, width)."""

    def __init__(
        self,
        tableau: Tableau,
        kernels: Sequence[Kernel],
        width: int,
        rate: np.ndarray | float = 0.0,
    ):
        """`rate` is the array's derivative at t = 0."""
        self._tableau, self._kernels = tableau, tuple(kernels)
        self._instant = np.array([kernel.instant for kernel in kernels])[:, None, None]
        self._modes = None
        if any(kernel.others or any(order < 1 for order, _ in kernel.powers) for kernel in kernels):
            is_fitted = any(kernel.others for kernel in kernels)
            self._modes = (
                symbols.modes_for(tableau.stages) if is_fitted else Modes.with_fast(Modes.spacing)
            )
        self._values = np.zeros((len(kernels), 0, width))
        self._last_size, self._most_modes = 0.0, 0
        self._of_rate = None
        if any(kernel.on_rate.powers for kernel in kernels):
            self._of_rate = Past(tableau, [kernel.on_rate for kernel in kernels], width)
            self._rate = rate + np.zeros((len(kernels), width))

    @property
    def most_vectors(self) -> int:
        return self._most_modes + (self._of_rate.most_vectors if self._of_rate else 0)

    def pose(self, step: Step, jump: np.ndarray | None = None) -> None:
        """Find `matrix`, B, and `recalled`. Every mode takes up in full a `jump` at the start."""
        tableau, self._jump, self._size = self._tableau, jump, step.size
        self._slopes = tableau.inverse / step.size
        self.matrix = self._instant * self._slopes
        self.recalled: np.ndarray | float = 0.0
        if self._modes:
            # Fast modes may go only once a long step has made them follow u′.
            shortest = min(step.size, self._last_size or step.size)
            self._modes = modes = self._followed(self._modes, shortest, step.start + step.age)
            self._most_modes = max(self._most_modes, len(modes.rates))
            resolvents, row_sums = _resolvents(tableau, modes, step.size)
            weights = _weights(self._kernels, modes)
            self._last_rows, self._decay = resolvents[:, -1], row_sums[-1, :, None]
            self.matrix += (weights @ resolvents.reshape(len(resolvents), -1)).reshape(
                self.matrix.shape
            )
            shares = weights[:, None, :] * row_sums
            self.recalled = shares @ self._values
            if jump is not None:
                self.recalled += shares.sum(axis=2, keepdims=True) * jump[:, None]
        if inner := self._of_rate:
            inner.pose(step)
            self.matrix += inner.matrix @ self._slopes
            at_rest = inner.matrix.sum(axis=2, keepdims=True) * self._rate[:, None]
            self.recalled = self.recalled + inner.recalled - at_rest

    def applied(self, changes: np.ndarray) -> np.ndarray:
        return self.matrix @ changes + self.recalled

    def undone(self, applied: np.ndarray) -> np.ndarray:
        """The changes that give this."""
        return np.linalg.solve(self.matrix, applied - self.recalled)

    def relaxation(self, times: np.ndarray) -> np.ndarray:
        """φ(∂ₜ) of a unit jump, so long after it, in shape (rows, times)."""
        if not self._modes:
            return np.zeros((len(self._kernels), len(times)))
        return _weights(self._kernels, self._modes) @ np.exp(-np.outer(self._modes.rates, times))

    def advance(self, changes: np.ndarray) -> None:
        if self._modes:
            if self._jump is not None:
                self._values += self._jump[:, None]
            self._values *= self._decay
            self._values += self._last_rows @ changes
            self._last_size = self._size
        if self._of_rate:
            rates = self._slopes @ changes
            self._of_rate.advance(rates - self._rate[:, None])
            self._rate = rates[:, -1]

    def _followed(self, old: Modes, shortest: float, end: float) -> Modes:
        """Modes that serve such steps up to `end`, with the values carried over to them."""
        new, ample = old.covering(shortest, end), old.covering(shortest / _AHEAD, end * _AHEAD)
        if not self._last_size:
            self._values = np.zeros((len(self._values), len(new.rates), self._values.shape[2]))
            return new
        if old.first <= new.first and new.stop <= old.stop <= ample.stop:
            return old
        new = replace(new, first=ample.first if new.first < old.first else old.first)
        sources, is_new, interpolation = _carried(old, new)
        values = self._values.take(sources, axis=1)
        values[:, is_new] = interpolation @ self._values
        self._values = values
        return new

    def save(self, shared: dict, arrays: dict, name: str) -> None:
        """`arrays` is a state's `nodal`, or its `shared` if the width does not count nodes."""
        if self._modes and self._last_size:
            shared[f"{name}.modes"] = self._modes.as_numbers()
            shared[f"{name}.last_size"] = self._last_size
            arrays[f"{name}.values"] = self._values
        if self._of_rate:
            arrays[f"{name}.rate"] = self._rate
            self._of_rate.save(shared, arrays, f"{name}.of_rate")

    def restore(self, state: RunState, name: str) -> None:
        saved: dict = state.shared | state.nodal
        if f"{name}.modes" in saved:
            self._modes = Modes.from_numbers(saved[f"{name}.modes"])
            self._last_size = saved[f"{name}.last_size"]
            self._values = np.array(saved[f"{name}.values"], dtype=float)
        if self._of_rate:
            self._rate = np.array(saved[f"{name}.rate"], dtype=float)
            self._of_rate.restore(state, f"{name}.of_rate")


@lru_cache(maxsize=_STEPS_CACHED)
def _resolvents(tableau: Tableau, modes: Modes, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's R, and R 𝟙 in shape (stages, modes)."""
    resolvents = np.linalg.inv(tableau.identity + modes.rates[:, None, None] * (size * tableau.A))
    return resolvents, np.ascontiguousarray(resolvents.sum(axis=2).T)


@lru_cache(maxsize=_STEPS_CACHED)
def _weights(kernels: tuple[Kernel, ...], modes: Modes) -> np.ndarray:
    distinct = {kernel: kernel.weights(modes) for kernel in set(kernels)}
    return np.array([distinct[kernel] for kernel in kernels])


@lru_cache(maxsize=_STEPS_CACHED // 4)
def _carried(old: Modes, new: Modes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which old mode each new one is; which are none; and the matrix that gives those."""
    matrix = old.interpolation(new.rates)
    is_new = (np.count_nonzero(matrix, axis=1) != 1) | (matrix.max(axis=1) != 1)
    return matrix.argmax(axis=1), is_new, matrix[is_new]

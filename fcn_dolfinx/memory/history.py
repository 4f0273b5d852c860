"""The past of one species on one rank, and its weighted sum. Nothing here communicates."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..step import Step
from .convolution import joined, parted
from .kernels import Orders
from .modes import Modes

BLOCK = 16
"""So many steps share one pass over the stored past."""
_EXACT = 4  # The latest changes, which are never compressed.
_CHUNK = 1024  # Columns that are folded at a time, so that no second copy is needed.

COMPRESSED_VECTORS = 90
"""About how many vectors a compressed history holds; a shorter past is cheaper in full."""


class Quadrature(Hashable, Protocol):
    """How the changes are weighed. `integrators/multistep/scheme.py` explains each method."""

    @property
    def remembered(self) -> Orders: ...
    def offset(self, step: Step) -> float: ...
    def weights(self, sizes: np.ndarray, joined: np.ndarray, offset: float, /) -> np.ndarray: ...
    def mode_weights(
        self, rates: np.ndarray, sizes: np.ndarray, joined: np.ndarray
    ) -> np.ndarray: ...


class Derivative(NamedTuple):
    """∂ₜᵅu at `offset` steps before tₙ is weight · (Uⁿ − Uⁿ⁻¹) + past."""

    weight: float
    offset: float
    past: np.ndarray


class History:
    """Keeps the changes Uᵏ − Uᵏ⁻¹ as the rows of one array.

    When compressed, old changes are folded into decaying modes, which take the first rows.
    """

    def __init__(self, scheme: Quadrature, size: int, compressed: bool, steps: int | None = None):
        self._scheme = scheme
        self._compressed = compressed
        expected = steps if steps and scheme.remembered and not compressed else _EXACT + BLOCK
        self._rows = np.empty((expected, size))
        self._count = 0
        self._modes: Modes | None = None
        self._folded_time = 0.0
        self._sizes: list[float] = []
        self._continues: list[bool] = []
        # For each step of the block: itself, its offset, and the weights of the block's changes.
        self._block: list[tuple[Step, float, np.ndarray]] = []
        self._block_sums = np.empty((0, size))
        self._taken = 0
        self.most_vectors = 0

    def derivative(
        self, step: Step, upcoming: Callable[[int], Sequence[Step]] | None = None
    ) -> Derivative:
        """The derivative on `step`. `upcoming(n)` lists the next n steps, if they are known."""
        if self._taken == len(self._block) or self._block[self._taken][0] != step:
            self._start_block(upcoming(BLOCK) if upcoming and self._scheme.remembered else [step])
        _, offset, weights = self._block[self._taken]
        past = weights[:-1] @ self._rows[self._count - self._taken : self._count]
        past += self._block_sums[self._taken]
        return Derivative(weights[-1], offset, past)

    def append(self, step: Step, change: np.ndarray) -> None:
        """Record the step that `derivative` was last asked for."""
        self._taken += 1
        if not self._scheme.remembered:
            return
        if self._count == len(self._rows):
            self._reserve(self._count + BLOCK if self._compressed else 2 * self._count)
        self._rows[self._count] = change
        self._count += 1
        self._sizes.append(step.size)
        self._continues.append(step.since_start > 0)

    def _start_block(self, steps: Sequence[Step]) -> None:
        """Sum the stored past for all of `steps` with one matrix product."""
        sizes = [step.size for step in steps]
        if self._compressed:
            self._compress(sum(sizes))
        offsets = tuple(map(self._scheme.offset, steps))
        matrix, recent = _block_weights(
            self._scheme,
            self._modes,
            (*self._sizes, *sizes),
            (*self._continues, *[step.since_start > 0 for step in steps]),
            offsets,
        )
        self._block, self._taken = list(zip(steps, offsets, recent, strict=True)), 0
        if len(self._block_sums) != len(steps):
            self._block_sums = np.empty((len(steps), self._rows.shape[1]))
        np.matmul(matrix, self._rows[: self._count], out=self._block_sums)
        if self._scheme.remembered:
            self.most_vectors = max(self.most_vectors, self._count + 2 * len(steps))

    def _compress(self, ahead: float) -> None:
        """Fold all but the latest changes, if a block of them waits or the modes fall short."""
        old, stored = self._modes, len(self._sizes)
        horizon = self._folded_time + sum(self._sizes) + ahead
        reaches = old is not None and horizon <= old.longest
        if stored < _EXACT + BLOCK and (old is None or reaches):
            return
        folded = stored - _EXACT
        span = sum(self._sizes[:folded])
        new = (old or Modes()).covering(sum(self._sizes[folded:]), 2 * horizon)
        if old and reaches:
            new = old if new.stop == old.stop else old._replace(stop=new.stop)
        count, first_change = len(new.rates), self._count - stored
        decay, shares = _fold_weights(
            self._scheme,
            new,
            tuple(self._sizes[: folded + 1]),
            tuple(self._continues[1 : folded + 1]),
        )
        renewal = old.interpolation(new.rates) if old and new is not old else None

        self._reserve(count + _EXACT + BLOCK)
        for start in range(0, self._rows.shape[1], _CHUNK):
            rows = self._rows[:, start : start + _CHUNK]
            modes = shares @ rows[first_change : first_change + folded + 1]
            if old:
                modes += decay * (
                    rows[:count] if renewal is None else renewal @ rows[:first_change]
                )
            rows[count : count + _EXACT] = rows[self._count - _EXACT : self._count]
            rows[:count] = modes
        self._modes, self._count = new, count + _EXACT
        self._folded_time += span
        del self._sizes[:folded], self._continues[:folded]

    def _reserve(self, count: int) -> None:
        if count > len(self._rows):
            # Rows cost no memory until they are written, so a margin is free.
            rows = np.empty((count + BLOCK, self._rows.shape[1]))
            rows[: self._count] = self._rows[: self._count]
            self._rows = rows

    def record(self, nodes: int) -> dict[str, Any]:
        """For a checkpoint. The rows are first any modes, then the changes of these steps."""
        return {
            "modes": self._modes and self._modes[:-1],
            "folded_time": self._folded_time,
            "step_sizes": self._sizes,
            "continues": self._continues,
            "rows": parted(self._rows[: self._count], nodes),
        }

    def resume(self, record: dict[str, Any]) -> None:
        self._modes = record["modes"] and Modes(*record["modes"])
        self._folded_time, rows = record["folded_time"], joined(record["rows"])
        self._sizes, self._continues = list(record["step_sizes"]), list(record["continues"])
        self._reserve(len(rows))
        self._count = len(rows)
        self._rows[: self._count] = rows


# On equal steps, one block after another asks for the same weights: hence the caches.
@lru_cache(maxsize=4)
def _block_weights(
    scheme: Quadrature,
    modes: Modes | None,
    sizes: tuple[float, ...],
    continues: tuple[bool, ...],
    offsets: tuple[float, ...],
) -> tuple[np.ndarray, list[np.ndarray]]:
    """For the last steps, one per offset: the weights of the stored rows, and of their changes."""
    stored = len(sizes) - len(offsets)
    steps, is_smooth = np.array(sizes), np.array(continues[1:], bool)
    weights = [
        scheme.weights(steps[: last + 1], is_smooth[:last], offset)
        for last, offset in enumerate(offsets, start=stored)
    ]
    matrix = np.array([row[:stored] for row in weights])
    if modes:
        lags = steps.cumsum()[stored - 1 : -1] + (1 - np.array(offsets)) * steps[stored:]
        kernel = sum(c * modes.weights(alpha) for alpha, c in scheme.remembered)
        matrix = np.hstack([_flushed(np.exp(-lags[:, None] * modes.rates)) * kernel, matrix])
    return matrix, [row[stored:].copy() for row in weights]


@lru_cache(maxsize=4)
def _fold_weights(
    scheme: Quadrature, modes: Modes, sizes: tuple[float, ...], joined: tuple[bool, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """How the modes decay over all steps but the last, and each change's share in them."""
    decay = np.exp(-modes.rates[:, None] * sum(sizes[:-1]))
    shares = scheme.mode_weights(modes.rates, np.array(sizes), np.array(joined, bool))
    return _flushed(decay), _flushed(shares)


def _flushed(factors: np.ndarray) -> np.ndarray:
    """Without the tiny ones: they would give subnormal products, which are very slow."""
    return np.where(abs(factors) < 1e-100, 0, factors)

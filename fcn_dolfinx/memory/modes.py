"""A memory as a short sum of exponentials that follows the run. For Caputo's derivative,

    t⁻ᵅ/Γ(1−α) = (sin πα/π) ∫₀^∞ e⁻ˢᵗ sᵅ⁻¹ ds

The integral is taken by the trapezoid rule in log s. Two things keep the sum short:
- The endless slow rates, s·t ≲ 1, are read from a polynomial through a few of them.
- The endless fast rates are left out if the recent past is kept exactly. Otherwise they are read
  from a polynomial in 1/s, as a fast mode only follows u′/s − u″/s² + ….

So its length grows with log(t/τ) alone, and needs neither the final time nor the smallest step.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

# With the defaults of `Modes`, these hold every weight to a relative error of about 1e-10.
_DECAYED = 27.0  # The rate times the lag at which a mode is as good as gone.
_SLOW_REACH = 1.5  # The rate times the lag up to which the slow modes' polynomial holds.
_TAIL = 43.0  # In ln s. Rates that lie so far beyond the others are as good as zero or infinite.
_FAST = (0, 0.36, 0.72, 1.44, 2.52, 21.6)  # In ln s: spread in 1/s much as Chebyshev's points are.


class Modes(NamedTuple):
    """The rates exp(j·spacing) for first ≤ j < stop, between the slow ones and any fast ones."""

    first: int = 0
    stop: int = 0
    spacing: float = 0.36
    slow: int = 10
    fast: tuple[int, ...] = ()
    """Their j, counted from `stop`."""

    @classmethod
    def with_fast(cls, spacing: float = 0.36) -> "Modes":
        return cls(spacing=spacing, fast=tuple(round(place / spacing) for place in _FAST))

    def covering(self, shortest: float, longest: float) -> "Modes":
        """Modes of this kind that give the kernel for every lag between these two."""
        first = math.floor(math.log(_SLOW_REACH / longest) / self.spacing)
        stop = math.ceil(math.log(_DECAYED / shortest) / self.spacing)
        return Modes(first, stop, self.spacing, self.slow, self.fast)

    def rounded_out(self, count: int) -> "Modes":
        """Modes that hold these, from one multiple of `count` to another."""
        first, stop = self.first // count * count, -(-self.stop // count) * count
        return self._replace(first=first, stop=stop)

    def shifted(self, count: int) -> "Modes":
        return Modes(self.first + count, self.stop + count, self.spacing, self.slow, self.fast)

    @property
    def longest(self) -> float:
        return _SLOW_REACH / self._cut

    @property
    def _cut(self) -> float:
        return math.exp(self.first * self.spacing)

    @property
    @lru_cache(maxsize=256)  # noqa: B019
    def rates(self) -> np.ndarray:
        places = np.append(np.arange(self.first, self.stop), np.add(self.stop, self.fast))
        return np.append(self._cut * chebyshev_points(self.slow), np.exp(self.spacing * places))

    def weights(self, alpha: float) -> np.ndarray:
        """w such that t⁻ᵅ/Γ(1−α) ≈ Σ w exp(−rates·t), and so sᵅ ≈ Σ w s/(s + rates)."""
        if alpha == 0:  # A mode that never decays.
            return self.interpolation(np.zeros(1))[0]
        slow, fast = _tail_weights(alpha, self._replace(first=0, stop=0))
        middle = self.rates[self.slow : self.slow + self.stop - self.first] ** alpha
        parts = [self._cut**alpha * slow, middle, math.exp(alpha * self.stop * self.spacing) * fast]
        sine = math.sin(math.pi * min(alpha, 1 - alpha))
        return self.spacing * sine / math.pi * np.concatenate(parts)

    def interpolation(self, rates: np.ndarray) -> np.ndarray:
        """The matrix that gives the modes at other rates, of the same grid or slower than it."""
        matrix = (abs(rates[:, None] - self.rates) <= 1e-9 * self.rates).astype(float)
        missing = ~matrix.any(axis=1)
        slow = missing & (rates < self._cut)
        matrix[slow, : self.slow] = _lagrange(chebyshev_points(self.slow), rates[slow] / self._cut)
        if self.fast and (fast := missing & ~slow).any():
            edge = self.rates[-len(self.fast)]
            nodes, points = edge / self.rates[-len(self.fast) :], edge / rates[fast]
            matrix[fast, -len(self.fast) :] = _lagrange(nodes, points) * (points[:, None] / nodes)
        return matrix


def _lagrange(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The matrix that interpolates from `nodes` to `points` by a polynomial."""
    others = nodes[(np.arange(len(nodes))[:, None] + np.arange(1, len(nodes))) % len(nodes)]
    return ((points[:, None, None] - others) / (nodes[:, None] - others)).prod(axis=2)


@cache
def chebyshev_points(count: int) -> np.ndarray:
    """Those of the first kind, in (0, 1)."""
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


@lru_cache(maxsize=128)
def _tail_weights(alpha: float, tails: Modes) -> tuple[np.ndarray, np.ndarray]:
    """Of the rates below 1, and from 1 on. The last of each also carries the series beyond it."""
    logs = np.arange(0, _TAIL, tails.spacing)
    below, above = np.exp(-logs[1:]), np.exp(logs)
    slow, fast = below**alpha, above**alpha
    slow[-1] /= -math.expm1(-tails.spacing * alpha)
    fast[-1] /= -math.expm1(-tails.spacing * (1 - alpha))
    folded = np.concatenate([slow, fast]) @ tails.interpolation(np.concatenate([below, above]))
    return folded[: tails.slow], folded[tails.slow :]

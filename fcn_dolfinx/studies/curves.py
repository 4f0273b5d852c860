"""A measured curve, and how far a model is from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_TANGENT = 1e-3  # Of a value: without a floor, where the logarithm goes over into a line.
_DEEPEST = 1e-7  # Of the peak: no run is accurate below it.
_FLOOR = 8  # Times the mean zigzag: five standard deviations, as one-sided noise zigzags less.
_FEWEST_ZIGZAGS = 4  # Fewer may be peaks that were sampled sparsely.
_SPIKE = 6  # Times the median zigzag.
_NEIGHBOURS = 9  # Rows whose median tells the level of the one in the middle.


@dataclass(frozen=True)
class Curve:
    """Measurements of one column of the series, in the order of their times."""

    name: str
    times: np.ndarray
    values: np.ndarray
    below: np.ndarray
    """Where the value is only an upper limit."""
    files: np.ndarray
    lines: np.ndarray
    sigma: np.ndarray | None
    log: bool
    floor: float | None = None

    def model(self, series: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.interp(self.times, series["t"], series[self.name])

    def misfit(self, series: Mapping[str, np.ndarray]) -> np.ndarray:
        """The weighted residuals."""
        model, values = self.model(series), self.values
        if self.log:  # arsinh is the logarithm above the floor, and goes on through zero.
            floor = self.floor or _TANGENT * values
            values = np.where(self.is_noise, floor, values)
            gap = np.arcsinh(model / floor) - np.arcsinh(values / floor)
        else:
            gap = (model - values) / self.size
        return np.where(self.below | self.is_noise, np.maximum(gap, 0), gap) * self.weight

    @property
    def size(self) -> np.ndarray | float:
        """What the misfit is relative to, so that curves in different units count alike."""
        if self.log:
            return np.hypot(self.values, self.floor or 0)
        return float(abs(self.values).max()) or 1.0

    @property
    def weight(self) -> np.ndarray | float:
        return 1.0 if self.sigma is None else self.size / self.sigma

    @cached_property
    def is_noise(self) -> np.ndarray:
        """The rows that say only that the curve is under the floor. Their neighbours decide: to
        go by a row's own value would keep the noise that points up, and lift the tail.
        """
        from scipy.ndimage import median_filter

        if self.floor is None:
            return np.zeros_like(self.below)
        level = median_filter(self.values, _NEIGHBOURS, mode="nearest")
        return (level < self.floor) & (self.values < np.where(self.below, 1, 2) * self.floor)


def noise_floor(values: np.ndarray) -> float | None:
    """The highest level that the noise of all the rows below it could reach, if there is one."""
    from scipy.ndimage import median_filter

    level, peak = median_filter(values, 3, mode="nearest"), values.max()
    # Only zigzags and negative values count: a clean curve has none, however steep it is.
    noise = np.maximum(abs(values - level), -values) * (values < peak)
    order, floor = np.argsort(level), 0.0
    level, noise, least = level[order], noise[order], np.minimum.accumulate(values[order])
    telling = (np.cumsum(noise > 0) >= _FEWEST_ZIGZAGS) | (least < 0)
    for _ in range(3):  # Each round trims the spikes that swelled the one before.
        reach = _FLOOR * np.cumsum(noise) / np.arange(1, len(noise) + 1)
        count = np.flatnonzero(telling & (reach > abs(level))).max(initial=-1) + 1
        floor = float(reach[count - 1]) if count else 0.0
        if floor:
            noise = np.minimum(noise, _SPIKE * np.median(noise[:count][noise[:count] > 0]))
    lowest = level[:_FEWEST_ZIGZAGS].max() if values.min() > 0 else 0
    if not 2 * lowest < floor < peak / 2:
        if values.min() > 0:
            return None
        floor = values[values > 0].min() / 2  # What is less was rounded to zero.
    return float(f"{max(floor, _DEEPEST * peak):.2g}")

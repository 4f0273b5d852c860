"""Measured values of one column or field, and how far a model is from them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import median_filter

from ..model.datafiles.sheets import place_of
from ..output.fits import MOST_PROFILES

_FEWEST_ZIGZAGS = 4  # Fewer may be peaks that were sampled sparsely.


@dataclass(frozen=True)
class Measurement:
    """Each array has a row for each value, in the order of their times."""

    name: str
    """Of a column of the series, or of a species."""
    times: np.ndarray
    points: np.ndarray
    """Where a species was measured, in shape (n, d). For a column, d is 0."""
    values: np.ndarray
    below: np.ndarray
    """Where the value is only an upper limit."""
    lines: np.ndarray
    source: np.ndarray
    """An index into `sources`."""
    sources: Sequence[tuple[str, str]] = ()
    """The files and their columns. There are none if the model's values are all that is wanted."""
    sigma: np.ndarray | None = None
    log: bool = False
    floor: float | None = None
    shapes: Mapping[str, tuple[int, ...] | None] = field(default_factory=dict)
    """Of the sources that are arrays. Their `lines` are flat indices."""

    @classmethod
    def wanted(cls, name: str, times: np.ndarray, points: np.ndarray | None = None) -> Self:
        """Zeros for data, so that the residuals are the model's own values."""
        zeros = np.zeros(len(times), dtype=int)
        points = np.zeros((len(times), 0)) if points is None else points
        return cls(name, times, points, zeros, zeros > 0, zeros, zeros)

    @property
    def is_field(self) -> bool:
        return self.points.shape[1] > 0

    def line_of(self, row: int) -> str:
        label = self.sources[self.source[row]][0]
        return place_of(label, self.lines[row], self.shapes.get(label))

    def smooth_profiles(self) -> "Measurement | None":
        """Many points between the first and the last, if these are a few profiles on one axis."""
        times, low, high = np.unique(self.times), self.points.min(axis=0), self.points.max(axis=0)
        if sum(low < high) != 1 or len(times) > min(len(self.places[0]), MOST_PROFILES):
            return None
        line = np.linspace(low, high, 200)
        return self.wanted(self.name, times.repeat(len(line)), np.tile(line, (len(times), 1)))

    def residuals(self, model: np.ndarray) -> np.ndarray:
        """Model minus data, weighted."""
        if self.log:  # arsinh is the logarithm above the floor, and goes on through zero.
            floor = self.floor or self.values / 1000
            values = np.where(self.is_noise, floor, self.values)
            gap = np.arcsinh(model / floor) - np.arcsinh(values / floor)
        else:
            gap = (model - self.values) / self.size
        return np.where(self.is_limit, np.maximum(gap, 0), gap) * self.weight

    @cached_property
    def size(self) -> np.ndarray | float:
        """What the misfit is relative to, so that series in different units count alike."""
        if self.log:
            return np.hypot(self.values, self.floor or 0)
        return float(abs(self.values).max()) or 1.0

    @cached_property
    def weight(self) -> np.ndarray | float:
        return 1.0 if self.sigma is None else self.size / self.sigma

    @cached_property
    def is_noise(self) -> np.ndarray:
        """The rows that say only that the curve is under the floor. Their neighbours decide: to
        go by a row's own value would keep the noise that points up, and lift the tail.
        """
        if self.floor is None:
            return np.zeros_like(self.below)
        level = np.empty(len(self.times))
        level[self.order] = median_filter(self.values[self.order], 9, mode="nearest")
        return (level < self.floor) & (self.values < np.where(self.below, 1, 2) * self.floor)

    @cached_property
    def is_limit(self) -> np.ndarray:
        return self.below | self.is_noise

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct points, and the number of each row's."""
        order, repeats = _sorted_by(list(self.points.T))
        number = np.empty_like(order)
        number[order] = np.cumsum(~repeats) - 1
        return self.points[order[~repeats]], number

    @cached_property
    def order(self) -> np.ndarray:
        """The rows with neighbours side by side: profile by profile, or sensor by sensor."""
        if not self.is_field:
            return np.arange(len(self.times))
        points, place = self.places
        are_profiles = len(np.unique(self.times)) <= len(points)
        return np.lexsort([place, self.times] if are_profiles else [self.times, place])

    @cached_property
    def replicate(self) -> np.ndarray:
        """A number that tells apart records which cover the same times and places."""
        in_turn = np.count_nonzero(np.diff(self.source)) < len(self.sources)
        order, repeats = _sorted_by([self.times, *self.points.T])
        source = 0 * self.source if in_turn and not repeats.any() else self.source
        repeats[1:] &= np.diff(source[order]) == 0
        # One column may hold several readings for a time and a place: count them off.
        rows, count = np.arange(len(order)), np.empty_like(order)
        count[order] = rows - np.maximum.accumulate(np.where(repeats, 0, rows))
        return source * len(order) + count

    def chains(self, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """For each direction in which these rows have neighbours: its name, the rows' order along
        it, and whether each is a neighbour of the one before it in that order.
        """
        axes = {"t": self.times, **dict(zip("xyz", self.points.T, strict=False))}
        axes = {name: axis[rows] for name, axis in (axes | {"replicates": self.replicate}).items()}
        for name, axis in axes.items():
            order, linked = _sorted_by([a for other, a in axes.items() if other != name], axis)
            if linked.any():
                yield name, order, linked


def _sorted_by(keys: list[np.ndarray], *ties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of the rows, and whether each in turn has the keys of the one before it."""
    order = np.lexsort([*ties, *keys[::-1]])
    return order, np.append(False, np.all([np.diff(key[order]) == 0 for key in keys], axis=0))


def noise_floor(values: np.ndarray) -> float | None:
    """The highest level that the noise of all the rows below it could reach, if there is one."""
    level, peak = median_filter(values, 3, mode="nearest"), values.max()
    # Only zigzags and negative values count: a clean curve has none, however steep it is.
    noise = np.maximum(abs(values - level), -values) * (values < peak)
    order, floor = np.argsort(level), 0.0
    level, noise, least = level[order], noise[order], np.minimum.accumulate(values[order])
    telling = (np.cumsum(noise > 0) >= _FEWEST_ZIGZAGS) | (least < 0)
    for _ in range(3):  # Each round trims the spikes that swelled the one before.
        # Five standard deviations are eight mean zigzags, as one-sided noise zigzags less.
        reach = 8 * np.cumsum(noise) / np.arange(1, len(noise) + 1)
        count = np.flatnonzero(telling & (reach > abs(level))).max(initial=-1) + 1
        floor = float(reach[count - 1]) if count else 0.0
        if floor:
            noise = np.minimum(noise, 6 * np.median(noise[:count][noise[:count] > 0]))
    lowest = level[:_FEWEST_ZIGZAGS].max() if values.min() > 0 else 0
    if not 2 * lowest < floor < peak / 2:
        if values.min() > 0:
            return None
        floor = values[values > 0].min() / 2  # What is less was rounded to zero.
    return float(f"{max(floor, 1e-7 * peak):.2g}")  # No run is accurate below that.

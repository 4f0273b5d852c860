"""The error scales: each quantity's present size, so that tails are right too.

The controlled quantities of a species form one vector: its root mean square, its values at the
probes, and its curves. A curve counts in units of the flux that would have filled the body to u = 1
in the time so far, so all have the units of u. Arrays have the shape (species, stages, quantities).
"""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...memory.collocation import Tableau
from ...step import Step
from ...system.contract import System
from ..contract import TINY

if TYPE_CHECKING:
    from .stages import Stages

PEAK_FLOOR = 1e-8
"""The floor of a quantity's error scale, relative to its peak."""
FROM_ZERO, BESIDE_OTHERS = 1e-3, 1e-10
"""A species that starts from zero counts as this part of what it will reach, and of the largest."""
CHANGE_SHARE = 0.02
"""The local error may be only this part of a step's change. A long step and its companion would
both damp an instability that is still below tol."""
ROUNDING = 1e-13
# Where a quantity passes through zero, its size is what it changes by in this part of the time
# since its last peak. For any decay down to PEAK_FLOOR, that is less than its value.
_WINDOW = 0.05
_CONVERGENCE = 0.03  # The last term may vanish by chance, so this much of the one before counts.
_FALLEN = 0.3  # A probe has a tail once it has fallen to this part of its peak.
_RIPPLE = 1e-4  # Of the species' largest mean. A lower peak at a probe may be the mesh's ripple.


def for_curves(tol: float) -> float:
    """What probes, fluxes and rates may miss by: 0.1% at the default tolerance."""
    return 0.1 * math.sqrt(tol)


class LocalError(NamedTuple):
    """The controlled quantities in one step."""

    values: np.ndarray
    scales: np.ndarray
    limits: np.ndarray
    """What each may miss by in this step."""
    estimate: np.ndarray
    """The estimate of the local error."""
    units: np.ndarray
    """The factors from the curves to their quantities."""
    change: float
    """How far the fields move between the first stage and the last, over their sizes."""


class ErrorScales:
    def __init__(self, system: System, tol: float, local_tol: float, controls: np.ndarray):
        """`controls` says which sides' curves are controlled."""
        self._system, self._tol, self._local_tol = system, tol, local_tol
        self.change_share = CHANGE_SHARE * max(local_tol / tol, 0.01)  # A restart tightens it too.
        # An algebraic species may start as mere rounding, so it counts as starting from zero.
        norms = system.norms(system.initial) * ~system.terms.algebraic
        self._controls, self.fields = np.dstack([controls, controls]), norms.shape[2]
        """So many quantities are of the fields."""
        self.peaks = self._last = np.dstack([norms, 0.0 * self._controls])
        self._since_peak = np.zeros_like(self.peaks)
        self.from_zero = norms[..., :1] == 0
        self.predicted = self._ripple = np.zeros_like(norms[..., :1])
        """The least size of a species that starts from zero, until it has grown."""

    @property
    def least(self) -> np.ndarray:
        peaks = self.peaks[..., :1]
        least = np.where(peaks < self.predicted, self.predicted, PEAK_FLOOR * peaks + TINY)
        return least + self._ripple

    def local_error(
        self, stages: "Stages", step: Step, noise: float, newton_error: float
    ) -> LocalError:
        """As parts of the fields, `noise` is what Newton's method could not remove in this step,
        and `newton_error` what it did not in the last, which shows as a jump.
        """
        count, fields = stages.tableau.stages, self.fields
        of_fields, of_curves = _functionals(stages.tableau)
        stack = of_fields @ stages.changes
        stack[:, :count] += stages.start
        found, units = self._system.norms(stack), self._controls
        if units.size:
            units, to_rate, sharpness = self._units(step, count)
            found = np.concatenate([found, abs(of_curves @ stages.curves) * units], axis=2)
        values, slopes = found[:, :count], found[:, count:-3]
        estimate = np.maximum(_CONVERGENCE * found[:, -3:-2], found[:, -2:-1])
        moved = found[:, -1:]
        end = values[:, -1:, :1]

        peaks = np.maximum(self.peaks, np.maximum.reduce(values, 1, keepdims=True))
        window = _WINDOW * np.minimum(self._since_peak / step.size + 1, step.age / step.size)
        scales = np.maximum(
            np.maximum(values, np.minimum(window * slopes, peaks)), PEAK_FLOOR * peaks
        )
        least = self.least + BESIDE_OTHERS * np.maximum.reduce(end, None) * self.from_zero
        least = np.maximum(least + stages.solved.rounding / self._local_tol, FROM_ZERO * end)
        scales[..., :1] = np.maximum(scales[..., :1], least)
        if fields > 1:  # Before its tail, a probe need only be right beside its peak and the field.
            probes = self.peaks[..., 1:fields]
            in_tail = (probes > _RIPPLE * peaks[..., :1]) & (
                values[..., 1:fields] < _FALLEN * probes
            )
            rising = np.maximum(peaks[..., 1:fields], scales[..., :1])
            scales[..., 1:fields] = np.where(in_tail, scales[..., 1:fields], rising)
        if units.size:
            # A curve that has not yet risen to tol need not be followed, nor one below its noise.
            tiny = self._tol * np.maximum(peaks[..., :1], self.predicted)
            floor = (ROUNDING + 3 * noise) * end + stages.solved.rounding
            floor = floor * self._system.gains(stages.weights)
            floor = np.concatenate([floor, floor * to_rate], axis=2) * units
            floor += ROUNDING * self.peaks[..., fields:] * np.dstack([1 + 0 * to_rate, sharpness])
            least = np.maximum(
                tiny * (self.peaks[..., fields:] < tiny), floor / for_curves(self._local_tol)
            )
            scales[..., fields:] = np.maximum(scales[..., fields:], least + TINY)

        size = np.minimum.reduce(scales, 1, keepdims=True)
        change = float(np.maximum.reduce(moved[..., :1] / scales[:, -1:, :1], None))
        # A memory keeps the rounding errors of the peak, which no motion can be told from.
        # At a corner of the storage, u jumps by what Newton's method left, however short the step.
        moves = self._system.terms.is_sharp or max(change, PEAK_FLOOR)
        least = np.maximum(moves, ROUNDING * peaks[..., :1] / size[..., :1])
        weight = np.maximum(
            np.minimum(self._local_tol, self.change_share * least), 3 * (noise + newton_error)
        )
        limits = for_curves(self._local_tol) * size
        limits[..., :1] = np.maximum(weight * size[..., :1], stages.solved.rounding)
        return LocalError(values, scales, limits, estimate, units, change)

    def for_data(self, local: LocalError) -> np.ndarray:
        """What a table's noise may do to the norms, probes and curves, in their own units."""
        limits = local.limits.copy()
        limits[..., 0] = np.maximum(limits[..., 0], self._local_tol * local.scales[:, -1:, 0])
        limits[..., self.fields :] /= local.units
        return limits

    def note_undershoot(self, state: np.ndarray) -> None:
        """What an exhausted species has below 0 is error, which shorter steps would not remove."""
        if True in (clipped := self._system.terms.clipped):
            below = self._system.norms(np.minimum(state, 0) * clipped)[..., :1]
            self._ripple = np.minimum(below / self._tol, self.peaks[..., :1])

    def advance(self, local: LocalError, step: Step, is_smooth: bool) -> None:
        values, fields = local.values, self.fields
        end, since_peak = values[:, -1:], self._since_peak + step.size
        rise = end - self._last
        # Just after a zero the size rises too, but the window must stay until it is clear of it.
        has_risen = (rise > 0) & (end * step.size > _WINDOW * since_peak * rise)
        heights = np.maximum.reduce(values, 1, keepdims=True)
        # A curve may fall from infinity after a jump, so it counts by how long it has lasted.
        heights[..., fields:] = end[..., fields:] * (is_smooth * step.age / (step.start + step.age))
        self.peaks = np.maximum(self.peaks, heights)
        self._last, self._since_peak = end, since_peak * ~has_risen

    def record(self) -> dict[str, Any]:
        scales = np.array([self.peaks, self._last, self._since_peak])
        return {"scales": scales, "predicted": self.predicted}

    def resume(self, record: dict[str, Any]) -> None:
        self.peaks, self._last, self._since_peak = record["scales"]
        self.predicted = record["predicted"]

    def _units(self, step: Step, count: int) -> tuple[np.ndarray, ...]:
        """Also what an error of 1 in a flux can do to the rate within this step: as it is, and
        in the units of the two.
        """
        sides, symbols = self._system.sides, self._system.terms.symbols
        slow, fast = 1 / (step.start + step.age), count**2 / step.size

        def to_rate(s: float) -> np.ndarray:
            memory = np.add.reduce(sides.stores * symbols(s)[..., None, None])
            return np.where(sides.is_per_time, 1.0, s / memory)

        run, within = to_rate(slow), to_rate(fast)
        rates = self._controls / (sides.volumes * slow)
        return rates * np.concatenate([run, 1 + 0 * run], axis=2), within, within / run


@lru_cache(maxsize=512)
def _functionals(tableau: Tableau) -> tuple[np.ndarray, np.ndarray]:
    """From the changes of the fields, and from the curves: the values at the stages, their slopes,
    the last two terms, and the difference of the last stage and the first.
    """
    polynomials, identity = tableau.polynomials, tableau.identity
    across = identity[-1] - identity[0]
    slopes = tableau.derivative @ (identity - polynomials.to_start)
    return (
        np.vstack([identity, tableau.derivative, polynomials.last_terms, across]),
        np.vstack([identity, slopes, polynomials.last_terms_alone, across]) * tableau.ages.T,
    )

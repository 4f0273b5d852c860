"""What a step's errors are relative to: the solution's present size, so that tails are right.

A *gauge* is a species' norm, or its value at a probe. Arrays here have the shape (species, gauges),
with the norm first.
"""

import math

import numpy as np

from ...run_state import RunState
from ...step import Step
from ..sizes import BESIDE_OTHERS, TINY, Sizes

DEPTH = 1e-8  # Of a gauge's largest value. Below it, that much of the largest is its size.
# Where a gauge passes through zero, its size is what it changes by in this part of the time since
# its last peak. For any decay down to DEPTH, that is less than its value.
_WINDOW = 0.05
# A probe, or the speed of change, has a tail once it has fallen to this part of its peak. Tails
# are held to _TAIL √tol of their own value: 5e-4 by default.
_FALLEN, _TAIL = 0.3, 0.05
_STEEPEST = 0.03  # The speed falls by more in a step only at a turning point.
_LEAST_DRAWN = 0.1  # Of the norm. Rows follow a change down to this, as fluxes go with the change.
_RIPPLE = 1e-4  # Of the species' largest mean. A lower peak at a probe may be the mesh's ripple.


class PresentSizes:
    def __init__(self, initial: np.ndarray, volume: float, tol: float):
        self._from_zero = Sizes(initial[:, 0])
        self._mean, self._slack = 1 / math.sqrt(volume), max(_TAIL / math.sqrt(tol), 1)
        self._values, self._largest = initial, initial
        self._since_peak = np.zeros_like(initial)
        self._activity, self._most_active = np.zeros((2, len(initial)))
        """The time since the latest event, times the speed of change: now, and at its most."""
        self._foreseen_until = 0.0

    @property
    def largest(self) -> np.ndarray:
        return self._largest[:, 0]

    @property
    def last(self) -> np.ndarray:
        """Roughly each species' size at the end of the last step."""
        return np.maximum(self._values[:, 0], DEPTH * self._from_zero.now)

    def foresee(self, step: Step, values: np.ndarray) -> None:
        """Learn from an attempt what a species that is still zero will reach."""
        self._from_zero.after(values[:, 0])
        self._foreseen_until = max(self._foreseen_until, step.end)

    def of(self, step: Step, values: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """The sizes in a step that ends at `values`, or inf for a probe that has no tail.

        `moved` holds the gauges of the step's largest change.
        """
        largest = np.maximum(self._largest, values)
        lower = np.where(values < self._values, values, np.maximum(values / 2, self._values))
        swing = _WINDOW * (self._since_peak / step.size + 1) * moved
        sizes = np.minimum(np.maximum(np.maximum(lower, swing), DEPTH * largest), largest)
        sizes[:, 0] = np.maximum(sizes[:, 0], self._floor(step, values[:, 0]))
        if sizes.shape[1] > 1:
            peaks = self._largest[:, 1:]
            in_tail = (values[:, 1:] < _FALLEN * peaks) & (
                peaks > _RIPPLE * self._mean * largest[:, :1]
            )
            sizes[:, 1:] = np.where(in_tail, self._slack * sizes[:, 1:], np.inf)
        return sizes

    def with_activity(self, step: Step, sizes: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """As a solution settles, its fluxes and rates have tails, however large it stays."""
        activity = moved[:, 0] * (step.age / step.size)
        in_tail = activity < np.minimum(_FALLEN * self._most_active, 2 * self._activity)
        if not step.since_start or not in_tail.any():
            return sizes
        # That is the step's mean. At its end, it has fallen by about as much again.
        at_end = activity * np.clip(activity / (self._activity + TINY), _STEEPEST, 1)
        tail = self._slack * np.maximum(at_end, DEPTH * self.largest)
        sizes = sizes.copy()
        sizes[in_tail, 0] = np.minimum(sizes[:, 0], tail)[in_tail]
        return sizes

    def for_rows(self, step: Step, sizes: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """What the curves are drawn against: tails by their own value, and probes by their peak."""
        by_peak = np.maximum(self._largest, self._mean * sizes[:, :1])
        drawn = np.where(np.isinf(sizes), by_peak, sizes / self._slack)
        least = np.minimum(
            self.with_activity(step, sizes, moved)[:, 0] / self._slack, _LEAST_DRAWN * sizes[:, 0]
        )
        drawn[:, 0] = np.clip(moved[:, 0] * (step.age / step.size), least, sizes[:, 0])
        return drawn

    def reach(self, step: Step, values: np.ndarray, moved: np.ndarray) -> None:
        self._since_peak = np.where(values > self._values, 0, self._since_peak + step.size)
        self._values, self._largest = values, np.maximum(self._largest, values)
        self._from_zero.reach(values[:, 0])
        self._activity = moved[:, 0] * (step.age / step.size)
        self._most_active = np.maximum(self._most_active * bool(step.since_start), self._activity)

    def _floor(self, step: Step, norms: np.ndarray) -> np.ndarray:
        """A species that starts from zero has no size of its own until it has grown."""
        floor = self._from_zero.floor
        growing = (self.largest < floor) & (step.end <= self._foreseen_until)
        return np.where(growing, floor, BESIDE_OTHERS * norms.max() * (self.largest < floor) + TINY)

    def save(self, state: RunState) -> None:
        self._from_zero.save(state)
        state.shared["sizes.gauges"] = np.array([self._values, self._largest, self._since_peak])
        state.shared["sizes.activity"] = np.array([self._activity, self._most_active])
        state.shared["sizes.foreseen_until"] = self._foreseen_until

    def restore(self, state: RunState) -> None:
        self._from_zero.restore(state)
        self._values, self._largest, self._since_peak = np.array(state.shared["sizes.gauges"])
        self._activity, self._most_active = np.array(state.shared["sizes.activity"])
        self._foreseen_until = state.shared["sizes.foreseen_until"]

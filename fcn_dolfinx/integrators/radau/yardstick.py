"""What one attempt's corrections and its error are measured against."""

from functools import cached_property

import numpy as np

from ...step import Step
from ...system.algebraic import rounding
from ...system.system import System
from .sizes import DEPTH, PresentSizes
from .sweeps import Correction

LEFT_BY_SWEEPS = 0.05  # Of a step's allowed error.
# Ahead of a front, what the sweeps leave is tiny but grows. So they go on further at a loose tol,
# and the shadow's further still, or it would share the error that it is there to show.
_LOOSEST, _SHADOW_STRICTER = 1e-3, 8.0
_WITH_LAYERS = 20.0  # Stricter, as the sides' balance then closes only as far as the sweeps go.
_ABOVE_NOISE = 3.0  # An error that is no more times the rounding noise cannot be told from it.
_OF_DEPARTURE = 0.02  # What a step may miss of the way that the solution has come from its start.


def may_spiral(system: System) -> bool:
    """Whether an oscillation may grow from rest, so that steps must follow even a tiny motion.

    A long step and its shadow would both damp it. Not with data that varies in time, as the steps
    would then follow its least noise; nor if a species starts from zero, which is no rest.
    """
    is_free = not (system.loads_vary or system.fixed.vary)
    may_turn = system.may_amplify and not system.operators.is_symmetric
    return is_free and may_turn and bool(system.norms.lumped(system.initial).all())


class Yardstick:
    """`take` finds its arrays, which have the shape (species, gauges)."""

    values: np.ndarray
    moved: np.ndarray
    """The step's largest change."""
    present: np.ndarray
    """The sizes to which the whole error is relative."""

    def __init__(
        self,
        system: System,
        sizes: PresentSizes,
        step: Step,
        start: np.ndarray,
        allowed: float,
        guarded_tol: float | None,
    ):
        """`guarded_tol` is the run's tolerance, if it `may_spiral`."""
        self._system, self._gauges, self._sizes = system, system.norms.gauges, sizes
        self._step, self._start, self._allowed = step, start, allowed
        self._guarded_tol = guarded_tol if step.since_start else None
        self.is_taken = False

    def take(self, changes: np.ndarray, *more: np.ndarray) -> np.ndarray:
        """Find the sizes in the step that these changes make, and return the gauges of `more`."""
        reached, count = (self._start + changes[:, -1])[:, None], changes.shape[1]
        gauges = self._gauges(np.concatenate([reached, changes, *more], axis=1))
        self.values, self.moved = gauges[:, 0], gauges[:, 1 : count + 1].max(axis=1)
        # A species that is the small difference of others is known only to their rounding.
        least = self._blurred if len(self._start) > 1 else 0.0
        sizes = self._sizes.of(self._step, self.values, self.moved)
        self.present = np.maximum(sizes, least)
        self._strictness = self._strictness_near_rest(self._guarded_tol) if self._guarded_tol else 1
        sizes = self._sizes.with_activity(self._step, sizes, self.moved)
        self._local, self.is_taken = np.maximum(sizes * self._strictness, least), True
        return gauges[:, count + 1 :]

    def of_main(self, changes: np.ndarray, correction: np.ndarray) -> Correction:
        return self._compared(self.take(changes, correction), stricter=1)

    def of_shadow(self, changes: np.ndarray, correction: np.ndarray) -> Correction:
        stricter = _SHADOW_STRICTER if self._system.may_amplify else 1
        return self._compared(self._gauges(correction), stricter)

    def excess(self, missed: np.ndarray, noise: float) -> float:
        """Of the fields that the step has `missed`. `noise` is a part of the norm."""
        limit = np.maximum(self._allowed * self._local, _ABOVE_NOISE * noise * self.values[:, :1])
        return (self._gauges(missed[:, None])[:, 0] / limit).max()

    def _compared(self, gauges: np.ndarray, stricter: float) -> Correction:
        largest, system = gauges.max(axis=1), self._system
        if system.layers and system.flows.shape[1]:
            stricter *= _WITH_LAYERS
        may_leave = LEFT_BY_SWEEPS * min(self._allowed, _LOOSEST) / stricter
        return Correction(
            excess=float((largest / self._local).max() / may_leave),
            of_norm=float((largest[:, 0] / self.present[:, 0]).max()),
            allowed=self._allowed * self._strictness,
        )

    def _strictness_near_rest(self, tol: float) -> float:
        """A factor on the sizes, which is 1 once the solution has left its start behind."""
        norms = self.present[:, 0]
        departure = (np.maximum(self._departure, self.moved[:, 0]) / norms).max()
        wanted = _OF_DEPARTURE * max(departure, DEPTH) / tol
        if wanted >= 1:
            return 1.0
        return min(max(wanted, _ABOVE_NOISE * (self._blurred[:, 0] / norms).max()), 1.0)

    @cached_property
    def _departure(self) -> np.ndarray:
        return self._gauges((self._start - self._system.initial)[:, None])[:, 0, 0]

    @cached_property
    def _blurred(self) -> np.ndarray:
        """The sizes at which rounding alone would use up what the sweeps may leave."""
        system = self._system
        noise = rounding(system, system.operators.at(self._step.data_time()), self._start)
        return self._gauges(noise[:, None])[:, 0] / (LEFT_BY_SWEEPS * self._allowed)

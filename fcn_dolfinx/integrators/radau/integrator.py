"""A Radau step, with its error.

On adaptive steps a *shadow* solution with one more stage runs beside the one that is reported.
Its highest term is what the reported polynomial misses in this step. And as it never takes
anything over from the reported one, their difference is all the error that the steps and the
sweeps have left so far, however it has grown.
"""

import copy
import math
from typing import Literal

import numpy as np

from ...run_state import RunState
from ...step import Step
from ...system.algebraic import rounding
from ...system.failures import Unsolved
from ...system.jumps import jump_at
from ...system.system import System
from ..contract import LOST, Attempt, Integrator, Pace, Snapshot, warn_of_long_step
from ..sizes import Sizes
from .ledger import Ledger
from .predictor import Predictor
from .sizes import PresentSizes
from .stages import Stages
from .sweeps import Correction, Sweeps
from .tables import TablesInStep

_LEFT_BY_SWEEPS = 0.05  # Of a step's allowed error.
# Ahead of a front, what the sweeps leave is tiny but grows. So they go on further at a loose tol,
# and the shadow's further still, or it would share the error that it is there to show.
_LOOSEST, _SHADOW_STRICTER = 1e-3, 8.0
_WITH_LAYERS = 20.0  # Stricter, as the sides' balance then closes only as far as the sweeps go.
_ABOVE_NOISE = 3.0  # An error that is no more times the rounding noise cannot be told from it.
_FIRST_STEP = 2.0  # The highest term understates by this much what a polynomial misses of tᵅ.
_MOST_ROWS = 100  # In one step.
_QUICK = 2  # Sweeps. After more, a nonlinear problem gets a new Jacobian for its next step.


class Radau(Integrator):
    def __init__(
        self,
        system: System,
        stages: int,
        tol: float,
        steps: Literal["adaptive", "replayed", "fixed"],
    ):
        """Unless the steps are adaptive, `tol` is what the sweeps may leave."""
        adaptive = steps == "adaptive"
        self._system, self._tol, self._gauges = system, tol, system.norms.gauges
        # Only a system can spiral away from rest. Forced, it would follow its data's least noise.
        is_free = not (system.loads_vary or system.fixed.vary)
        self._may_spiral = adaptive and is_free and system.may_amplify and len(system.equations) > 1
        self.pace = Pace(
            stages + 1,
            late_growth=2.0,
            power_growth=3.0,
            e_folds=stages / 2,
            foresees=True,
            reads_tables=True,
            starts_short=self._may_spiral,
        )
        self.stages = stages
        self._main = Stages(system, stages)
        self._shadow = Stages(system, stages + 1) if adaptive else None
        self._sweeps = Sweeps(system, self._main, is_controlled=steps != "fixed")
        self._shadow_sweeps = self._shadow and Sweeps(system, self._shadow, is_controlled=True)
        self._predictor = Predictor(self._main.tableau, system.space.shape, system.start_order)
        self._sizes = PresentSizes(
            self._gauges(system.initial[:, None])[:, 0], system.norms.volume, tol
        )
        self._ledger = Ledger(system, self._main)
        self.now = Snapshot(
            system.initial, self._ledger.flux, self._ledger.inflow, self._ledger.rate
        )
        self._watches_growth, self._speed = not adaptive, np.zeros(len(system.kernels))
        self._least: np.ndarray | float | None = None
        self._drift = np.zeros(system.space.shape)
        """How fast the shadow moved away in the last step."""

    @property
    def largest(self) -> np.ndarray:  # type: ignore[override]
        return self._sizes.largest

    @property
    def most_vectors(self) -> int:
        return sum(one.most_vectors for one in (self._main, self._shadow) if one)

    def needs_step_to_jump(self, t: float | None) -> bool:
        return False

    def attempt(self, step: Step, allowed: float | None) -> Attempt:
        tables, corner = TablesInStep(self._system, step), None
        if allowed:
            corner = tables.corner(self.now.fields, allowed, self._sizes.last)
            if corner and self.largest.all():  # Otherwise the attempt must show what u will reach.
                return Attempt(corner=corner)
        with tables.smoothed():
            return self._solve(step, allowed)._replace(corner=corner)

    def _solve(self, step: Step, allowed: float | None) -> Attempt:
        self._step, self._allowed = step, allowed or self._tol / _LEFT_BY_SWEEPS
        main, shadow = self._main, self._shadow
        try:
            self._jump = None
            if not step.since_start:
                self._jump = jump_at(self._system, step.start, self.now.fields)
                self._system.jacobian.is_kept = False
            jump = self._jump and self._jump.fields
            main.pose(step, jump)
            shift = main.shifts
            if shadow:
                shadow.pose(step, jump)
                shift = np.sqrt(main.shifts * shadow.shifts)
            guess = self._predictor.guess(step, self._relative)
            self._least, self._strictness = None, 1.0
            self._sweeps.solve(guess, self._measure_anew, shift, adaptive=bool(allowed))
            if self._least is None:  # The user has chosen SNES's own test, which measures nothing.
                self._take_measure(main.changes)
            self._fluxes = self._ledger.at_stages(step, self._sweeps)
            if not shadow or not self._shadow_sweeps:
                return Attempt()
            if not self.largest.all():
                self._sizes.foresee(step, self._values)
                self._take_measure(main.changes)
            self._alongside = main.tableau.dense(shadow.tableau.c) @ main.changes
            drift = self._drift * (step.size * bool(step.since_start))
            guess = self._alongside + shadow.tableau.c[:, None] * drift[:, None]
            self._shadow_sweeps.solve(guess, self._measure, shift, adaptive=bool(allowed))
        except Unsolved as unsolved:
            return Attempt(unsolved.failure)
        missed = self._gauges((shadow.tableau.highest_term @ shadow.changes)[:, None])[:, 0]
        noise = _ABOVE_NOISE * max(self._sweeps.noise, self._shadow_sweeps.noise)
        limit = np.maximum(self._allowed * self._local_sizes, noise * self._values[:, :1])
        excess = (missed / limit).max() * (1 if step.since_start else _FIRST_STEP)
        return Attempt(None, excess if excess < math.inf else math.inf, self._speed_up(step))

    def accept(self, step: Step) -> None:
        main, shadow = self._main, self._shadow
        with self._system.timed("series"):
            self._ledger.advance(step, self._fluxes, self._jump and self._jump.inflow)
        self._row_sizes = self._sizes.for_rows(step, self._present, self._moved)
        if shadow:
            apart = (shadow.start - main.start)[:, None] + (shadow.changes - self._alongside)
            self.error = float((self._gauges(apart).max(axis=1) / self._present).max())
            self._drift = (shadow.changes[:, -1] - main.changes[:, -1]) / step.size
            shadow.accept()
        main.accept()
        if shadow and self.error > LOST:  # It would go its own way, and might blow up on it.
            main.save(copied := RunState(), "main")
            shadow.restore(copy.deepcopy(copied), "main")
            self._drift = 0 * self._drift
        self._sizes.reach(step, self._values, self._moved)
        self._predictor.remember(step, main.changes)
        self._speed = self._moved[:, 0] / step.size
        if self._watches_growth and self._system.jacobian.is_negative_along(main.changes[:, -1]):
            self._watches_growth = False
            warn_of_long_step(step)
        if self._sweeps.used > _QUICK and not self._system.operators.is_linear:
            self._system.jacobian.is_kept = False
        self.now = Snapshot(main.fields, self._ledger.flux, self._ledger.inflow, self._ledger.rate)

    def within(self, share: float) -> Snapshot:
        dense = self._main.tableau.dense(share)
        fields = self._main.start + dense @ self._main.changes
        return Snapshot(fields, *self._ledger.within(share, dense))

    def bends(self, allowed: float) -> np.ndarray:
        main = self._main
        curvature = self._gauges(main.tableau.curvature @ main.changes) / self._row_sizes[:, None]
        density = np.sqrt(curvature.max(axis=(0, 2)) / (8 * allowed))  # Lines miss by τ²u″/8.
        lines = np.append(
            0, np.cumsum(np.diff(main.tableau.nodes) * np.maximum(density[1:], density[:-1]))
        )
        count = min(math.ceil(lines[-1]), _MOST_ROWS)
        return np.interp(lines[-1] * np.arange(1, count) / max(count, 1), lines, main.tableau.nodes)

    def _take_measure(self, changes: np.ndarray, *more: np.ndarray) -> np.ndarray:
        """Find the sizes in the step that these changes make, and return the gauges of `more`."""
        reached, count = (self._main.start + changes[:, -1])[:, None], changes.shape[1]
        gauges = self._gauges(np.concatenate([reached, changes, *more], axis=1))
        self._values, self._moved = gauges[:, 0], gauges[:, 1 : count + 1].max(axis=1)
        if self._least is None:
            self._least = self._least_sizes()
        sizes = self._sizes.of(self._step, self._values, self._moved)
        self._present = np.maximum(sizes, self._least)
        sizes = self._sizes.with_activity(self._step, sizes, self._moved)
        if self._may_spiral and self._step.since_start:
            above_rounding = _ABOVE_NOISE * (self._least / self._present)[:, 0].max()
            wanted = self._sizes.near_rest(self._present, self._moved)
            self._strictness = min(max(wanted, above_rounding), 1.0)
        self._local_sizes = np.maximum(sizes * self._strictness, self._least)
        return gauges[:, count + 1 :]

    def _least_sizes(self) -> np.ndarray | float:
        """A species that is the small difference of others is known only to their rounding."""
        system = self._system
        if len(system.equations) == 1:
            return 0.0
        noise = rounding(system, system.operators.at(self._step.data_time()), self._main.start)
        return self._gauges(noise[:, None])[:, 0] / (_LEFT_BY_SWEEPS * self._allowed)

    def _measure_anew(self, changes: np.ndarray, correction: np.ndarray) -> Correction:
        return self._compared(self._take_measure(changes, correction))

    def _measure(self, changes: np.ndarray, correction: np.ndarray) -> Correction:
        found = self._compared(self._gauges(correction))
        stricter = _SHADOW_STRICTER if self._system.may_amplify else 1
        return found._replace(excess=stricter * found.excess)

    def _compared(self, gauges: np.ndarray) -> Correction:
        largest = gauges.max(axis=1)
        excess = (largest / self._local_sizes).max() / (
            _LEFT_BY_SWEEPS * min(self._allowed, _LOOSEST)
        )
        excess *= _WITH_LAYERS if self._system.layers and self._ledger.flux.size else 1
        of_norm = (largest[:, 0] / self._present[:, 0]).max()
        return Correction(float(excess), float(of_norm), self._allowed * self._strictness)

    def _relative(self, stack: np.ndarray) -> np.ndarray:
        return (self._gauges(stack)[:, :, 0] / self._sizes.last[:, None]).max(axis=0)

    def _speed_up(self, step: Step) -> float:
        if not step.since_start:
            return 1.0
        return Sizes.speed_up(self._moved[:, 0], self._speed * step.size, self._present[:, 0])

    def save(self, state: RunState) -> None:
        self._main.save(state, "main")
        if self._shadow:
            self._shadow.save(state, "shadow")
            state.nodal["shadow.drift"], state.shared["estimate.relative"] = self._drift, self.error
        state.shared["speed"] = self._speed
        for part in (self._predictor, self._sizes, self._ledger):
            part.save(state)

    def restore(self, state: RunState) -> None:
        self._main.restore(state, "main")
        if self._shadow:
            self._shadow.restore(state, "shadow")
            self._drift, self.error = state.nodal["shadow.drift"], state.shared["estimate.relative"]
        self._speed = np.array(state.shared["speed"])
        for part in (self._predictor, self._sizes, self._ledger):
            part.restore(state)
        self.now = Snapshot(
            self._main.fields, self._ledger.flux, self._ledger.inflow, self._ledger.rate
        )

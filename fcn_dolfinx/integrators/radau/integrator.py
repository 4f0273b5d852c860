"""A Radau step, with its error.

On adaptive steps a *shadow* solution with one more stage runs beside the one that is reported.
Its highest term is what the reported polynomial misses in this step. And as it never takes
anything over from the reported one, their difference is all the error that the steps and the
sweeps have left so far, however it has grown.
"""

import copy
import math

import numpy as np

from ...run_state import RunState
from ...step import Step
from ...system.failures import Unsolved
from ...system.jumps import jump_at
from ...system.system import System
from ..contract import LOST, Attempt, Integrator, Pace, Snapshot, warn_of_long_step
from ..sizes import Sizes
from .ledger import Ledger
from .predictor import Predictor
from .sizes import PresentSizes
from .stages import Stages
from .sweeps import StepKind, Sweeps
from .tables import TablesInStep
from .yardstick import LEFT_BY_SWEEPS, Yardstick, may_spiral

_FIRST_STEP = 2.0  # The highest term understates by this much what a polynomial misses of tᵅ.
_MOST_ROWS = 100  # In one step.
_QUICK = 2  # Sweeps. After more, a nonlinear problem gets a new Jacobian for its next step.


class Radau(Integrator):
    def __init__(self, system: System, stages: int, tol: float, steps: StepKind):
        """Unless the steps are adaptive, `tol` is what the sweeps may leave."""
        adaptive = steps == "adaptive"
        self._system, self._tol, self._gauges = system, tol, system.norms.gauges
        self._may_spiral = adaptive and may_spiral(system)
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
        self._sweeps = Sweeps(system, self._main, steps)
        self._shadow_sweeps = self._shadow and Sweeps(system, self._shadow, steps)
        self._predictor = Predictor(self._main.tableau, system.space.shape, system.start_order)
        self._sizes = PresentSizes(
            self._gauges(system.initial[:, None])[:, 0], system.norms.volume, tol
        )
        self._ledger = Ledger(system, self._main)
        self.now = Snapshot(
            system.initial, self._ledger.flux, self._ledger.inflow, self._ledger.rate
        )
        self._watches_growth, self._speed = not adaptive, np.zeros(len(system.kernels))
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
        main, shadow = self._main, self._shadow
        try:
            shift = self._pose(step)
            allowed = allowed or self._tol / LEFT_BY_SWEEPS
            guarded_tol = self._tol if self._may_spiral else None
            self._yardstick = yardstick = Yardstick(
                self._system, self._sizes, step, main.start, allowed, guarded_tol
            )
            guess = self._predictor.guess(step, self._relative)
            self._sweeps.solve(guess, yardstick.of_main, shift)
            if not yardstick.is_taken:  # The user has chosen SNES's own test.
                yardstick.take(main.changes)
            self._fluxes = self._ledger.at_stages(step, self._sweeps)
            if not shadow or not self._shadow_sweeps:
                return Attempt()
            if not self.largest.all():
                self._sizes.foresee(step, yardstick.values)
                yardstick.take(main.changes)
            self._alongside = main.tableau.dense(shadow.tableau.c) @ main.changes
            drift = self._drift * (step.size if step.since_start else 0)
            guess = self._alongside + shadow.tableau.c[:, None] * drift[:, None]
            self._shadow_sweeps.solve(guess, yardstick.of_shadow, shift)
        except Unsolved as unsolved:
            return Attempt(unsolved.failure)
        noise = max(self._sweeps.noise, self._shadow_sweeps.noise)
        excess = yardstick.excess(shadow.tableau.highest_term @ shadow.changes, noise)
        excess *= 1 if step.since_start else _FIRST_STEP
        return Attempt(None, excess if excess < math.inf else math.inf, self._speed_up(step))

    def _pose(self, step: Step) -> np.ndarray:
        """Returns the shifts of a Jacobian that serves both solutions."""
        main, shadow, self._jump = self._main, self._shadow, None
        if not step.since_start:
            self._jump = jump_at(self._system, step.start, self.now.fields)
            self._system.jacobian.is_kept = False
        jump = self._jump and self._jump.fields
        main.pose(step, jump)
        if not shadow:
            return main.shifts
        shadow.pose(step, jump)
        return np.sqrt(main.shifts * shadow.shifts)

    def accept(self, step: Step) -> None:
        main, shadow, yardstick = self._main, self._shadow, self._yardstick
        with self._system.timed("series"):
            self._ledger.advance(step, self._fluxes, self._jump and self._jump.inflow)
        self._row_sizes = self._sizes.for_rows(step, yardstick.present, yardstick.moved)
        if shadow:
            apart = (shadow.start - main.start)[:, None] + (shadow.changes - self._alongside)
            self.error = float((self._gauges(apart).max(axis=1) / yardstick.present).max())
            self._drift = (shadow.changes[:, -1] - main.changes[:, -1]) / step.size
            shadow.accept()
        main.accept()
        if shadow and self.error > LOST:  # It would go its own way, and might blow up on it.
            main.save(copied := RunState(), "main")
            shadow.restore(copy.deepcopy(copied), "main")
            self._drift = 0 * self._drift
        self._sizes.reach(step, yardstick.values, yardstick.moved)
        self._predictor.remember(step, main.changes)
        self._speed = yardstick.moved[:, 0] / step.size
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

    def _relative(self, stack: np.ndarray) -> np.ndarray:
        return (self._gauges(stack)[:, :, 0] / self._sizes.last[:, None]).max(axis=0)

    def _speed_up(self, step: Step) -> float:
        if not step.since_start:
            return 1.0
        moved, sizes = self._yardstick.moved[:, 0], self._yardstick.present[:, 0]
        return Sizes.speed_up(moved, self._speed * step.size, sizes)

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

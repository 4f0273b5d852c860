"""A Radau step with its local error, and the global error of the run so far.

The last terms of a step's polynomial are what the method with a stage less would miss, and are the
local error. A *companion* solution runs by that lower method, on the same steps and from its own
past. Half its distance from the reported solution estimates the global error.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from ...memory.collocation import Tableau, tableau_on
from ...step import Step, Unsolved
from ...system.contract import System
from ..contract import TINY, Attempt, Output
from .integrator import Radau, Tables
from .scales import FROM_ZERO, ErrorScales, LocalError, for_curves
from .stages import Accuracy, Stages

LOST = 0.2
"""A relative error beyond which an estimate only says that the answer is wrong."""
# Of a step's allowed error. Ahead of a front, what Newton's method leaves is tiny but grows.
_NEWTON_SHARE, _COMPANIONS_SHARE = 0.02, 0.05
# No polynomial follows a rate right after a jump, or while the fast modes recover from the error of
# a much longer step. So many steps may then go unreported, while each moves the fields by at most
# so many times the allowed error.
_HIDDEN_STEPS, _HIDDEN_CHANGE, _MUCH_SHORTER = 4, 30.0, 4.0
_SOONEST = 1e-270  # An age below which floats leave no room for a shorter step.
_INSTANT = 1e-6  # Of the time. So soon after an event, rounding blurs the rates.


class AdaptiveRadau(Radau):
    def __init__(
        self,
        system: System,
        coarser: System,
        tables: Tables,
        stages: int,
        tol: float,
        local_tol: float,
        controls: np.ndarray,
    ):
        """The companion steps the `coarser` system, so that the error of a basis shows too."""
        super().__init__(system, tables, stages, stages - 1, local_tol)
        self._coarser, self._tol, self._local_tol = coarser, tol, local_tol
        # It starts a rounding error away, or the two would round alike and hide what that does.
        self._companion = self._solution._replace(fields=system.initial * (1 + 2.0**-52))
        self._gap_rate = np.zeros_like(system.initial)
        self._scales = ErrorScales(system, tol, local_tol, controls)
        self._limits: np.ndarray | None = None  # Those of the last attempt, in the curves' units.
        self._last_size, self._may_hide, self._newton_error = 0.0, 0, 0.0
        self._worst = np.zeros_like(self._scales.peaks[..., : self._scales.fields])

    @property
    def vectors(self) -> int:
        return 2 * super().vectors

    @property
    def peaks(self) -> list[float]:
        """Each species' largest norm so far."""
        return self._scales.peaks[:, 0, 0].tolist()

    @property
    def probe_error(self) -> float:
        """The worst so far, over each probe's own peak, however far below the field's that is."""
        peaks = self._scales.peaks[..., : self._scales.fields]
        return float((self._worst / (peaks + 1e-12 * peaks[..., :1] + TINY)).max())

    def estimate_scales(self, step: Step) -> float:
        """At a start, try this long step, to learn how large the species that are still zero will
        become. Gives the present size of the solution over what it may reach.
        """
        scales, is_zero = self._scales, self._scales.peaks[..., :1] == 0
        scales.predicted = scales.predicted * is_zero
        for size in step.size * 30.0 ** -np.arange(6) if is_zero.any() else []:
            trial = (
                step if size == step.size else Step(size, step.start + size, 0, size, step.start)
            )
            try:
                with self._tables.smoothed(trial):
                    stages = self._solve(self._solution, trial, self._newton_accuracy(1.0))
            except Unsolved:
                continue
            norms = self._system.norms(stages.start + stages.changes[:, -1:])[..., :1]
            scales.predicted = FROM_ZERO * norms * is_zero
            return FROM_ZERO if norms.any() else math.inf
        return 1.0

    def attempt(self, step: Step) -> Attempt:
        try:
            with self._tables.smoothed(step):
                return self._attempt(step)
        except Unsolved as unsolved:
            return Attempt(failure=unsolved.failure)

    def record(self) -> dict[str, Any]:
        record = super().record() | self._scales.record() | {"companion": self._companion.record()}
        numbers = [self._last_size, self._may_hide, self._newton_error]
        control = {"nodes": self._gap_rate, "limits": self._limits, "of": numbers}
        return record | {"control": control}

    def resume(self, record: dict[str, Any]) -> None:
        super().resume(record)
        self._scales.resume(record)
        self._scales.note_undershoot(self._solution.fields)
        self._companion = self._companion.resumed(record["companion"])
        self._may_hide = _HIDDEN_STEPS
        if control := record["control"]:
            self._gap_rate, self._limits = control["nodes"], control["limits"]
            self._last_size, self._may_hide, self._newton_error = control["of"]

    def _attempt(self, step: Step) -> Attempt:
        state, fields = self._solution.fields, self._scales.fields
        if self._limits is not None and (corner := self._tables.corner(state, self._limits)):
            return Attempt(corner=corner)
        main, local = self._solve_with_estimate(step)
        self._limits = self._scales.for_data(local)
        if corner := self._tables.corner(state, self._limits):
            return Attempt(corner=corner)

        ratios = local.estimate / local.limits
        of_fields = float(np.maximum.reduce(ratios[..., :fields], None))
        error_ratio = full_ratio = max(of_fields, float(np.maximum.reduce(ratios, None)))
        change, is_cut = local.change, _MUCH_SHORTER * step.size < self._last_size
        is_owed = step.is_wanted or step.holds_wanted
        if not step.since_start:
            # The highest term understates what a polynomial misses of tᵅ, and the companion would
            # miss nearly the same. Besides, u may jump.
            error_ratio = full_ratio = 10 * full_ratio
            of_fields = self._change_from_start(main, step, local) / self._local_tol
        elif step.since_start == 1 and self._curves is None and not is_owed:
            # The memory echoes what the first step missed, which the last terms understate too.
            error_ratio = full_ratio = float((10 * ratios[..., fields:]).max(initial=full_ratio))
        may_hide = _HIDDEN_STEPS if is_cut or not step.since_start else self._may_hide
        # At an output time, a step may skip the full test only after a hundredfold cut.
        if may_hide and not (
            is_owed and (not step.since_start or 100 * step.size > self._last_size)
        ):
            if_hidden = max(of_fields, change / (_HIDDEN_CHANGE * self._local_tol))
            error_ratio = min(error_ratio, if_hidden)
        # With a tiny α, no step that a float can hold is small enough, but later steps are right.
        if step.age < _SOONEST and error_ratio < math.inf:
            error_ratio = min(error_ratio, 0.1)
        if not error_ratio <= 1:
            return Attempt(error_ratio=error_ratio)

        companion = self._solve_companion(main, step)
        gap = main.start - companion.start + (main.changes[:, -1:] - companion.changes[:, -1:])
        gaps = self._system.norms(gap)
        if local.units.size:
            of_curves = abs(main.curves[:, -1:] - companion.curves[:, -1:]) * local.units
            gaps = np.concatenate([gaps, of_curves], axis=2)
        errors = gaps / local.scales[:, -1:]
        error = float(np.maximum.reduce(errors[..., 0], None)) / 2  # The companion has most of it.
        curve_error = float(np.maximum.reduce(errors[..., 1:], None, initial=0))
        curve_error /= for_curves(self._tol)
        is_smooth = full_ratio <= 1 and (not may_hide or curve_error <= 1)
        is_shown = step.is_wanted or (is_smooth and step.age > _INSTANT * step.start)
        if full_ratio <= 1:  # Between the stages, the polynomial adds its own error.
            inside = local.estimate[..., 0] / local.scales[:, -1:, 0]
            error = max(error, float(np.maximum.reduce(inside, None)) / 3)
        elif is_owed:
            curve_error = max(curve_error, full_ratio * math.sqrt(self._local_tol / self._tol))

        def accept() -> Output:
            output = self._accept(main, step, is_smooth)
            self._scales.advance(local, step, is_smooth)
            self._scales.note_undershoot(output.end.fields)
            self._last_size, self._may_hide = step.size, max(may_hide - 1, 0)
            self._worst = np.maximum(self._worst, gaps[..., :fields])
            self._newton_error = main.newton_error
            # A companion that is lost would go its own way, and might blow up on it.
            self._companion = self._solution if error > LOST else companion.after()
            self._gap_rate = (companion.changes[:, -1:] - main.changes[:, -1:]) / step.size
            parts = main.tableau, step.size, main.changes, main.curves, local
            return Output(
                *output[:3],
                partial(_bends, self._system, *parts) if is_smooth else None,
                error,
                max(error, self._tol * curve_error * (is_shown or is_owed)),
            )

        return Attempt(accept, None, error_ratio, is_shown=is_shown, effort=main.solved.effort)

    def _newton_accuracy(self, local_tol: float, share: float = _NEWTON_SHARE) -> Accuracy:
        scales = self._scales
        return Accuracy(
            local_tol,
            share,
            scales.least,
            scales.from_zero,
            is_companion=share > _NEWTON_SHARE,
            change_share=scales.change_share,
        )

    def _solve_with_estimate(self, step: Step) -> tuple[Stages, LocalError]:
        """Newton's method tests only the norms. Repeat it until probes and fluxes converge."""
        main = self._solve(self._solution, step, self._newton_accuracy(min(self._local_tol, 1e-3)))
        for _ in range(8):
            solved = main.solved
            local = self._scales.local_error(main, step, solved.noise, self._newton_error)
            if solved.eta < 1e-6 or local.limits.shape[2] == 1:
                break
            moved = self._system.norms(solved.correction)
            if local.units.size:
                moved = np.dstack([moved, abs(main.curves_of_correction()) * local.units])
            if solved.eta * (moved / local.limits)[..., 1:].max() <= _COMPANIONS_SHARE:
                break
            main.solve(main.changes)
        return main, local

    def _change_from_start(self, main: Stages, step: Step, local: LocalError) -> float:
        if self._system.jumps(step.start, step.size):
            return local.change
        norms = self._system.norms(np.hstack([main.changes[:, -1:], main.start]))[..., :1]
        whole = norms[:, :1] / np.maximum(local.scales[:, -1:, :1], norms[:, 1:])
        return max(local.change, float(whole.max()))

    def _solve_companion(self, main: Stages, step: Step) -> Stages:
        tableau = tableau_on(step, self._stages - 1, self._root)
        accuracy = self._newton_accuracy(min(self._local_tol, 1e-3), _COMPANIONS_SHARE)
        companion = Stages(self._coarser, self._kernels, self._companion, step, tableau, accuracy)
        companion.take_scales_of(main)
        guess = main.tableau.of_changes(tableau.c, not step.since_start) @ main.changes
        companion.solve(
            guess + bool(step.since_start) * step.size * tableau.c[:, None] * self._gap_rate
        )
        return companion


def _bends(
    system: System,
    tableau: Tableau,
    size: float,
    changes: np.ndarray,
    curves: np.ndarray,
    local: LocalError,
    miss: float,
) -> np.ndarray:
    """Straight lines miss by τ²u″/8."""
    second = system.norms(tableau.curvature[:, 1:] @ changes)
    if curves.size:
        weighted = tableau.with_start(curves * tableau.ages)
        weighted[:, :1] /= tableau.start_age
        weighted[:, 1:] = curves
        second = np.dstack([second, abs(tableau.curvature @ weighted) * local.units * tableau.ages])
    bend = np.maximum.reduce(second / local.scales, (0, 2))
    bend[1:] = np.maximum(bend[1:], bend[:-1])
    nodes, lines = tableau.polynomials.nodes, np.zeros(len(bend) + 1)
    np.add.accumulate((nodes[1:] - nodes[:-1]) * np.sqrt(bend / (8 * miss)), out=lines[1:])
    count = min(math.ceil(lines[-1]), 200)
    even = lines[-1] / max(count, 1) * np.arange(1, count)
    return size * tableau.times_at(np.interp(even, lines, nodes))

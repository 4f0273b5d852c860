"""A Radau step with its local error, and the global error of the run so far.

The highest term of a step's polynomial is what the method with a stage less would miss, and is the
local error. A *companion* solution runs by that lower method, on the same steps and from its own
past. Its distance from the reported solution is the global error, however that has grown.
"""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ...memory.collocation import Tableau, tableau_on
from ...step import Step, Unsolved
from ...system.contract import System
from ..contract import Attempt, Output
from .integrator import Radau, Tables
from .sizes import FROM_ZERO, Sizes, Weighed, for_curves
from .stages import Accuracy, Stages

LOST = 0.2
"""A relative error beyond which an estimate only says that the answer is wrong."""
# Of a step's allowed error. Ahead of a front, what Newton's method leaves is tiny but grows.
_LEFT_BY_NEWTON, _LEFT_IN_COMPANION = 0.02, 0.05
# No polynomial follows a rate right after a jump, or while the fast modes recover from the error of
# a much longer step. So many steps may then go unreported, while each moves the fields by at most
# so many times the allowed error.
_HIDDEN_STEPS, _HIDDEN_MOTION, _MUCH_SHORTER = 4, 30.0, 4.0
_SOONEST = 1e-270
_INSTANT = 1e-6  # Of the time. So soon after an event, rounding blurs the rates.


class AdaptiveRadau(Radau):
    def __init__(
        self,
        system: System,
        coarser: System,
        tables: Tables,
        stages: int,
        tol: float,
        allowed: float,
        controls: np.ndarray,
    ):
        """Each step is `allowed` a relative error. The companion steps the `coarser` system."""
        super().__init__(system, tables, stages, stages - 1, allowed)
        self._coarser, self._tol, self._allowed = coarser, tol, allowed
        self._companion, self._drift = self._solution, np.zeros_like(system.initial)
        self._sizes = Sizes(system, tol, allowed, controls)
        self._limits: np.ndarray | None = None  # Those of the last attempt, in the curves' units.
        self._last_size, self._may_hide, self._left = 0.0, 0, 0.0
        self._worst = np.zeros_like(self._sizes.peaks[..., : self._sizes.fields])

    @property
    def vectors(self) -> int:
        return 2 * super().vectors

    @property
    def peaks(self) -> list[float]:
        """Each species' largest norm so far."""
        return self._sizes.peaks[:, 0, 0].tolist()

    @property
    def probe_error(self) -> float:
        """The worst so far, over each probe's own peak, however far below the field's that is."""
        peaks = self._sizes.peaks[..., : self._sizes.fields]
        return float((self._worst / (peaks + 1e-12 * peaks[..., :1] + 1e-290)).max())

    def foresee(self, step: Step) -> float:
        """At a start, try this long step, to learn how large the species that are still zero will
        become. Gives the present size of the solution over what it may reach.
        """
        sizes, is_zero = self._sizes, self._sizes.peaks[..., :1] == 0
        sizes.foreseen = sizes.foreseen * is_zero
        for size in step.size * 30.0 ** -np.arange(6) if is_zero.any() else []:
            trial = (
                step if size == step.size else Step(size, step.start + size, 0, size, step.start)
            )
            try:
                with self._tables.smoothed(trial):
                    stages = self._solve(self._solution, trial, self._newtons(1.0))
            except Unsolved:
                continue
            norms = self._system.norms(stages.start + stages.changes[:, -1:])[..., :1]
            sizes.foreseen = FROM_ZERO * norms * is_zero
            return FROM_ZERO if norms.any() else math.inf
        return 1.0

    def attempt(self, step: Step) -> Attempt:
        try:
            with self._tables.smoothed(step):
                return self._attempt(step)
        except Unsolved as unsolved:
            return Attempt(failure=unsolved.failure)

    def record(self) -> dict[str, Any]:
        record = super().record() | self._sizes.record() | {"companion": self._companion.record()}
        numbers = [self._last_size, self._may_hide, self._left]
        return record | {"control": {"nodes": self._drift, "limits": self._limits, "of": numbers}}

    def resume(self, record: dict[str, Any]) -> None:
        super().resume(record)
        self._sizes.resume(record)
        self._sizes.note_undershoot(self._solution.fields)
        self._companion, self._may_hide = (
            self._companion.resumed(record["companion"]),
            _HIDDEN_STEPS,
        )
        if control := record["control"]:
            self._drift, self._limits = control["nodes"], control["limits"]
            self._last_size, self._may_hide, self._left = control["of"]

    def _attempt(self, step: Step) -> Attempt:
        state, fields = self._solution.fields, self._sizes.fields
        if self._limits is not None and (corner := self._tables.corner(state, self._limits)):
            return Attempt(corner=corner)
        main, weighed = self._solve_and_weigh(step)
        self._limits = self._sizes.for_data(weighed)
        if corner := self._tables.corner(state, self._limits):
            return Attempt(corner=corner)

        ratios = weighed.missed / weighed.limits
        of_fields = float(np.maximum.reduce(ratios[..., :fields], None))
        excess = smooth = max(of_fields, float(np.maximum.reduce(ratios, None)))
        motion, is_cut = weighed.motion, _MUCH_SHORTER * step.size < self._last_size
        if not step.since_start:
            # The highest term understates what a polynomial misses of tᵅ, and the companion would
            # miss nearly the same. Besides, u may jump.
            excess = smooth = 10 * smooth
            of_fields = self._motion_from_start(main, step, weighed) / self._allowed
        may_hide = _HIDDEN_STEPS if is_cut or not step.since_start else self._may_hide
        is_owed = step.is_wanted or step.holds_wanted
        # Where a row is owed, far shorter steps are tried first.
        if may_hide and not (
            is_owed and (not step.since_start or 100 * step.size > self._last_size)
        ):
            excess = min(excess, max(of_fields, motion / (_HIDDEN_MOTION * self._allowed)))
        # With a tiny α, no step that a float can hold is small enough, but later steps are right.
        if step.age < _SOONEST and excess < math.inf:
            excess = min(excess, 0.1)
        if not excess <= 1:
            return Attempt(excess=excess)

        companion = self._solve_companion(main, step)
        gap = main.start - companion.start + (main.changes[:, -1:] - companion.changes[:, -1:])
        gaps = self._system.norms(gap)
        if weighed.units.size:
            of_curves = abs(main.curves[:, -1:] - companion.curves[:, -1:]) * weighed.units
            gaps = np.concatenate([gaps, of_curves], axis=2)
        errors = gaps / weighed.sizes[:, -1:]
        error = float(np.maximum.reduce(errors[..., 0], None)) / 2  # Most of the gap is its own.
        curve_error = float(np.maximum.reduce(errors[..., 1:], None, initial=0))
        curve_error /= for_curves(self._tol)
        is_smooth = smooth <= 1 and (not may_hide or curve_error <= 1)
        is_shown = step.is_wanted or (is_smooth and step.age > _INSTANT * step.start)
        if smooth <= 1:  # Between the stages, the polynomial adds its own error.
            inside = weighed.missed[..., 0] / weighed.sizes[:, -1:, 0]
            error = max(error, float(np.maximum.reduce(inside, None)) / 3)
        elif is_owed:
            curve_error = max(curve_error, smooth * math.sqrt(self._allowed / self._tol))

        def accept() -> Output:
            output = self._accept(main, step, is_smooth)
            self._sizes.advance(weighed, step, is_smooth)
            self._sizes.note_undershoot(output.end.fields)
            self._last_size, self._may_hide = step.size, max(may_hide - 1, 0)
            self._worst, self._left = np.maximum(self._worst, gaps[..., :fields]), main.left
            # A companion that is lost would go its own way, and might blow up on it.
            self._companion = self._solution if error > LOST else companion.after()
            self._drift = (companion.changes[:, -1:] - main.changes[:, -1:]) / step.size
            bends = partial(_bends, self._system, main.tableau, main.changes, main.curves, weighed)
            return Output(
                *output[:3],
                partial(_scaled, bends, step.size) if is_smooth else None,
                error,
                max(error, self._tol * curve_error * (is_shown or is_owed)),
            )

        return Attempt(accept, excess=excess, is_shown=is_shown, effort=main.solved.effort)

    def _newtons(self, allowed: float, share: float = _LEFT_BY_NEWTON) -> Accuracy:
        sizes = self._sizes
        return Accuracy(
            allowed, share, sizes.least, sizes.from_zero, False, share > _LEFT_BY_NEWTON
        )

    def _solve_and_weigh(self, step: Step) -> tuple[Stages, Weighed]:
        """Newton's method watches the norms alone. It goes on while the rest is not settled."""
        main = self._solve(self._solution, step, self._newtons(min(self._allowed, 1e-3)))
        for _ in range(8):
            solved = main.solved
            weighed = self._sizes.weigh(main, step, solved.noise, self._left)
            if solved.remainder < 1e-6 or weighed.limits.shape[2] == 1:
                break
            moved = self._system.norms(solved.correction)
            if weighed.units.size:
                moved = np.dstack([moved, abs(main.curves_of_correction()) * weighed.units])
            if solved.remainder * (moved / weighed.limits)[..., 1:].max() <= _LEFT_IN_COMPANION:
                break
            main.solve(main.changes)
        return main, weighed

    def _motion_from_start(self, main: Stages, step: Step, weighed: Weighed) -> float:
        if self._system.jumps(step.start, step.size):
            return weighed.motion
        norms = self._system.norms(np.hstack([main.changes[:, -1:], main.start]))[..., :1]
        whole = norms[:, :1] / np.maximum(weighed.sizes[:, -1:, :1], norms[:, 1:])
        return max(weighed.motion, float(whole.max()))

    def _solve_companion(self, main: Stages, step: Step) -> Stages:
        tableau = tableau_on(step, self._stages - 1, self._root)
        accuracy = self._newtons(min(self._allowed, 1e-3), _LEFT_IN_COMPANION)
        companion = Stages(self._coarser, self._kernels, self._companion, step, tableau, accuracy)
        companion.take_sizes_of(main)
        guess = _between(main.tableau, tableau, not step.since_start) @ main.changes
        companion.solve(
            guess + bool(step.since_start) * step.size * tableau.c[:, None] * self._drift
        )
        return companion


@lru_cache(maxsize=512)
def _between(tableau: Tableau, other: Tableau, may_jump: bool) -> np.ndarray:
    """From the changes at the stages of one to those of the other."""
    basis = tableau.basis(other.c)
    return basis[:, 1:] + may_jump * basis[:, :1] * tableau.polynomials.to_start


def _scaled(bends: Any, size: float, miss: float) -> np.ndarray:
    return size * bends(miss)


def _bends(
    system: System,
    tableau: Tableau,
    changes: np.ndarray,
    curves: np.ndarray,
    weighed: Weighed,
    miss: float,
) -> np.ndarray:
    """Straight lines miss by τ²u″/8. The times are in parts of the step."""
    second = system.norms(tableau.curvature[:, 1:] @ changes)
    if curves.size:
        weighted = tableau.with_start(curves * tableau.ages)
        weighted[:, :1] /= tableau.start_age
        weighted[:, 1:] = curves
        second = np.dstack(
            [second, abs(tableau.curvature @ weighted) * weighed.units * tableau.ages]
        )
    bend = np.maximum.reduce(second / weighed.sizes, (0, 2))
    bend[1:] = np.maximum(bend[1:], bend[:-1])
    nodes, lines = tableau.polynomials.nodes, np.zeros(len(bend) + 1)
    np.add.accumulate((nodes[1:] - nodes[:-1]) * np.sqrt(bend / (8 * miss)), out=lines[1:])
    count = min(math.ceil(lines[-1]), 200)
    return tableau.times_at(
        np.interp(lines[-1] / max(count, 1) * np.arange(1, count), lines, nodes)
    )

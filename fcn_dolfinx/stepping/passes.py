"""A run's steps, in as many passes as its tolerance needs.

Most runs take one. But errors may grow, as along a front, and then shorter steps from here on come
too late. So when the estimated error nears the promise, the run stops reporting and *looks ahead*
to the end, to learn how much they grow. Then it starts again with a tighter bound on each step,
and reports on from where it had stopped. All that it had reported was within the tolerance.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import SolveError, warn
from ..integrators.accounts import Accounts
from ..integrators.contract import LOST
from ..run_state import RunState
from ..step import Step
from ..system.system import System
from .accuracy import ErrorControl, rounded
from .grids import FixedSteps, ReplayedSteps
from .loop import take_steps
from .method import Method
from .timeline import Timeline

PROMISE = 3.0
"""The error stays below this many times `tol`, or the run warns."""

_ALARM = 1.5  # Times tol: an estimate that leaves no room for its own error.
_AIM = 0.4  # Times tol, for the next pass. Coarse steps understate a strong growth.
_MOST_PASSES = 4
_AFTER_FAILURE = 2  # Times the steps that the growth alone asks for.
_GROWTH_VALUES = 8  # Per octave, so that other numbers of ranks take the same steps.


class Passes:
    def __init__(
        self, system: System, method: Method, timeline: Timeline, replay: Sequence[Step] | None
    ):
        self._system, self._method, self._timeline = system, method, timeline
        self._replay = replay
        self.reported = 0.0
        """The time up to which steps have been handed out."""
        self.error = 0.0
        """The largest estimated error of those."""
        self.number = 1
        self.looks_ahead = False
        self._growth = 0.0
        """The largest error of the look ahead, over tol."""
        self._rejected_before = 0
        self.log: list[Step] | None = None
        """If it is made a list, this records the last pass's steps for a replay."""
        self._begin(method.loosest_bound)
        if isinstance(self.steps, FixedSteps):
            timeline.warn_of_what_is_missed(self.steps)

    @property
    def rejected(self) -> int:
        return self._rejected_before + (self._control.rejected if self._control else 0)

    def __iter__(self) -> Iterator[Step | None]:
        """Yield after every attempt: the step if it is one to report, or else None."""
        while True:
            try:
                yield from self._one_pass()
                has_failed = self._is_lost
            except SolveError:
                if not self.looks_ahead:
                    raise
                has_failed = True
            if not self.looks_ahead:
                return
            self._start_again(has_failed)

    def _one_pass(self) -> Iterator[Step | None]:
        for step in () if self._is_lost else take_steps(self.integrator, self.steps):
            if step and not self.looks_ahead:
                self.accounts.advance(step, self.integrator)
            if step and self.log is not None:
                self.log.append(step)
            yield step if step and self._is_to_report(step) else None
            if self._is_lost:
                return

    @property
    def _is_lost(self) -> bool:
        """Whether looking further ahead would teach nothing more."""
        return self.looks_ahead and self._is_high_order and self.integrator.error > LOST

    @property
    def _is_high_order(self) -> bool:
        """Then a far tighter bound costs few more steps."""
        return self.integrator.pace.order > 2

    def _begin(self, bound: float) -> None:
        method, timeline = self._method, self._timeline
        self._system.jacobian.is_kept, self._control = False, None
        self.steps: ErrorControl | FixedSteps | ReplayedSteps
        if self._replay is not None:
            self.steps = known = ReplayedSteps(self._replay, timeline.events)
            self.integrator = method.integrator(self._system, known.upcoming)
        elif grid := method.grid(timeline.t_end, timeline.times, timeline.events):
            self.steps, self.integrator = grid, method.integrator(self._system, grid.upcoming)
        elif method.tol:
            self.integrator = method.integrator(self._system, bound=bound)
            self.steps = self._control = ErrorControl(
                self.integrator, timeline, self._system.start_order, method.tol, bound, self._warn
            )
        self.accounts = Accounts(self._system, self.integrator.stages)

    def _is_to_report(self, step: Step) -> bool:
        if self._control and self._method.tol:
            used = self.integrator.error / self._method.tol
            can_tighten = self._control.bound > self._method.tightest_bound
            if used > _ALARM and can_tighten and self.number < _MOST_PASSES:
                self.looks_ahead, self._control.eases_off = True, False
            if self.looks_ahead:
                self._growth = max(self._growth, used)
                return False
            if step.end > self.reported:
                if used > PROMISE >= self.error / self._method.tol:
                    warn(
                        f"At t = {step.end:.6g} the estimated error passed {PROMISE:g} × tol: this"
                        " problem amplifies errors. Lower --tol, and compare the two answers."
                    )
                self.error = max(self.error, self.integrator.error)
        is_new = step.end > self.reported
        self.reported = max(self.reported, step.end)
        return is_new

    def _start_again(self, has_failed: bool) -> None:
        """A look ahead may fail by its own errors, or because the solution blows up."""
        assert self._control
        self.number += 1
        shrink = _AIM / rounded(self._growth, _GROWTH_VALUES)
        if has_failed and not self._is_high_order:  # Try once more, without great cost.
            shrink, self.number = 1.0, _MOST_PASSES
        if has_failed:
            shrink /= _AFTER_FAILURE**self.integrator.pace.order
        bound = self._control.bound * shrink
        self.looks_ahead, self._growth, self._rejected_before = False, 0.0, self.rejected
        self.log = None if self.log is None else []
        self._begin(max(bound, self._method.tightest_bound))

    def _warn(self, message: str) -> None:
        if not self.looks_ahead:
            warn(message)

    def save(self, state: RunState) -> None:
        assert not isinstance(self.steps, ReplayedSteps)
        for part in (self.integrator, self.accounts, self.steps, self._system.jacobian):
            part.save(state)
        if self._control:
            state.shared["pass.number"] = self.number
            state.shared["pass.bound"] = self._control.bound
            state.shared["pass.growth"] = self._growth if self.looks_ahead else None
            state.shared["pass.error"] = self.error

    def restore(self, state: RunState) -> None:
        self.reported = state.shared["t"]
        if self._control:
            self.number, self.error = state.shared["pass.number"], state.shared["pass.error"]
            self._growth = state.shared["pass.growth"] or 0.0
            self.looks_ahead = bool(self._growth)
            self._begin(state.shared["pass.bound"])
            self._control.eases_off = not self.looks_ahead
        assert not isinstance(self.steps, ReplayedSteps)
        with np.errstate(all="ignore"):
            for part in (self.integrator, self.accounts, self.steps, self._system.jacobian):
                part.restore(state)

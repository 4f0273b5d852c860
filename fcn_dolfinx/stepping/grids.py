"""Steps that are known beforehand: equal or graded, or from a list."""

import bisect
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import SolveError
from ..step import Step

if TYPE_CHECKING:
    from ..integrators.contract import Attempt

_ON_GRID = 1e-6  # A time that is so near a point of the grid, in steps, differs only by rounding.
# How a failed step shrinks, and the part of it that shows that its length is not the cause; by
# whether it is the first after a start, where the solution goes like tᵅ.
_DIVISOR, _SMALLEST_PART = {False: 2, True: 100}, {False: 1e-4, True: 1e-20}


class _KnownSteps:
    rejected, size = 0, math.inf
    """`size` is that of the next part, if a step is being taken in parts."""
    last: Step

    def record(self) -> dict[str, Any]:
        return {"last_step": self.last[:5], "next_size": self.size}

    def resume(self, record: dict[str, Any]) -> None:
        self.last, self.size = Step(*record["last_step"]), record["next_size"]

    def judge(self, step: Step, attempt: "Attempt") -> bool:
        if attempt.failure:
            raise SolveError(attempt.failure.value)
        return True


class FixedSteps(_KnownSteps):
    """tₙ = span · (n/count)^grading, up to `t_end`, which a resumed run may put beyond `span`."""

    def __init__(
        self,
        span: float,
        count: int,
        grading: float,
        t_end: float,
        times: Iterable[float] = (),
        events: Iterable[float] = (),
        may_split: bool = False,
        meets_events: bool = False,
    ):
        """With `may_split`, a step that fails is taken in parts, which are not shown. With
        `meets_events`, so is one that has an event inside.
        """
        self._span, self._count, self._grading = span, count, grading
        self._events = set(events)
        self.total = math.ceil(self._position(t_end) - _ON_GRID)
        # Wanted times replace the grid's own where the two differ only by rounding.
        self._exact = {round(self._position(t)): t for t in (*times, *events) if self.has(t)}
        self._exact[self.total] = t_end
        self.last, self._taken = Step.start_at(0.0), 0
        self._may_split, self.meets_events = may_split, meets_events
        self._inner_events = sorted(self._events) if meets_events else []

    def has(self, t: float) -> bool:
        position = self._position(t)
        return round(position) > 0 and abs(position - round(position)) < _ON_GRID

    def lands_on(self, t: float) -> bool:
        """Whether a step ends at this wanted time, and not at another that is very near."""
        return self.has(t) and math.isclose(self._exact[round(self._position(t))], t, rel_tol=1e-14)

    def propose(self) -> Step | None:
        if self._taken == self.total:
            return None
        step = self._after(self.last, self._taken + 1)
        event = self._inner_events[bisect.bisect_right(self._inner_events, self.last.end) :][:1]
        if event and event[0] < step.end:
            size, age = event[0] - self.last.end, event[0] - step.start
            step = Step(
                size, event[0], step.since_start, age, step.start, shown=False, meets_event=True
            )
        if self.size > step.size / 2:
            return step
        end = self.last.end + self.size
        return Step(self.size, end, step.since_start, end - step.start, step.start, shown=False)

    def upcoming(self, count: int) -> list[Step]:
        steps = [step] if (step := self.propose()) else []
        for n in range(2, min(count, self.total - self._taken) + 1) if step and step.shown else []:
            steps += [self._after(steps[-1], self._taken + n)]
        return steps

    def judge(self, step: Step, attempt: "Attempt") -> bool:
        if attempt.failure and self._may_split:
            whole = self._end(self._taken + 1) - self._end(self._taken)
            first = not step.since_start
            self.size = step.size / _DIVISOR[first]
            if self.size > _SMALLEST_PART[first] * whole:
                return False
        return super().judge(step, attempt)

    def accept(self, step: Step) -> None:
        self.last, self._taken = step, self._taken + step.shown
        self.size = math.inf if step.shown or step.meets_event else 2 * self.size

    def remaining(self) -> float:
        return self.total - self._taken

    def resume(self, record: dict[str, Any]) -> None:
        super().resume(record)
        at_end = self.last.end >= self._exact[self.total]
        self._taken = self.total if at_end else int(self._position(self.last.end) + _ON_GRID)

    def _position(self, t: float) -> float:
        return self._count * (t / self._span) ** (1 / self._grading)

    def _end(self, n: int) -> float:
        return (
            self._exact[n] if n in self._exact else self._span * (n / self._count) ** self._grading
        )

    def _after(self, last: Step, n: int) -> Step:
        end = self._end(n)
        size, equal = end - last.end, self._span / self._count
        if self._grading == 1 and abs(size - equal) < 4 * _ON_GRID * equal:
            size = equal
        start, count = (
            (last.end, 0) if last.end in self._events else (last.start, last.since_start + 1)
        )
        return Step(size, end, count, end - start, start, meets_event=end in self._events)


class ListedSteps(_KnownSteps):
    def __init__(self, steps: Sequence[Step], last: Step | None = None):
        self._steps, self._taken, self.last = list(steps), 0, last or Step.start_at(0.0)
        self.spare = 0
        """How many more times a step that fails may be taken in halves."""

    @classmethod
    def stretched(cls, steps: Sequence[Step], events: Iterable[float]) -> "ListedSteps":
        """The steps of an earlier run, so that nearby problems have smoothly differing answers. If
        the `events` have moved a little, the steps between them stretch to fit.
        """
        ends = {0.0, *(step.end for step in steps[-1:])}
        old = sorted({*ends, *(step.end for step in steps if step.meets_event)})
        new = sorted({*ends, *events})
        if len(old) != len(new) or old == new:
            return cls(steps)
        starts, ends = np.interp([(step.start, step.end) for step in steps], old, new).T.tolist()
        pieces = np.searchsorted(old, [step.start for step in steps], "right") - 1
        factors = (np.diff(new) / np.diff(old))[pieces].tolist()
        return cls(
            [
                step._replace(size=step.size * factor, age=step.age * factor, end=end, start=start)
                for step, start, end, factor in zip(steps, starts, ends, factors, strict=True)
            ]
        )

    def propose(self) -> Step | None:
        return self._steps[self._taken] if self.remaining() else None

    def upcoming(self, count: int) -> Sequence[Step]:
        return self._steps[self._taken : self._taken + count]

    def judge(self, step: Step, attempt: "Attempt") -> bool:
        if not (attempt.failure and self.spare):
            return super().judge(step, attempt)
        half, self.spare = step.size / 2, self.spare - 1
        first = step._replace(
            size=half, end=step.end - half, age=step.age - half, meets_event=False
        )
        second = step._replace(size=half, since_start=step.since_start + 1)
        self._steps[self._taken : self._taken + 1] = first, second
        return False

    def accept(self, step: Step) -> None:
        self.last, self._taken = step, self._taken + 1

    def remaining(self) -> float:
        return len(self._steps) - self._taken

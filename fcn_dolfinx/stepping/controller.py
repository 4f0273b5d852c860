"""Steps that choose themselves, from each attempt's error over the error allowed."""

import bisect
import math
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from ..run_state import RunState
from ..step import Step

if TYPE_CHECKING:
    from ..integrators.contract import Pace

SMALLEST_STEP = 1e-280
_HOPELESSLY_EARLY = 1e-270  # With a tiny α, no step that a float can hold is small enough.
_RESOLUTION = 1e-12  # Two times that differ by less, relatively, count as one.
_NEARLY = 1 - 1e-9  # Of the way to a stop: such a step goes all the way.
_VANISHING = 1e-24  # τᵅ of the step in which values jump, beside that of the time ahead.

_SAFETY, _FIRST_SAFETY = 0.9, 0.7  # Aim below the allowed error, as a rejection costs a step.
_MOST_SHRINK = 0.2  # After a rejection: a far larger error says little about a far shorter step.
_AS_IF_FAILED = 30.0  # The excess that a failed first step counts as.
_BELOW_SCOUT = 1e4  # How much shorter than a scout that changed nothing the first step is.
_NEGLIGIBLE = 1e-12  # An excess, or its power would overflow.

# A step may be longer than the last by its pace's late growth, plus this many times the part of the
# run that the last one took.
_EARLY_GROWTH = 3.0
_MOST_POWER = 11  # However small α is, τ grows by at most this power of the growth of τᵅ.
_LEAST_TREND = 0.5  # Of the last step: the least next one, unless it is rejected for its error.
_RECOVERY = 1.15  # How fast steps return to a size at which the solve has failed.


class AdaptiveSteps:
    """Lands on `stops` and `events`. After `restart` it starts small, as at t = 0."""

    def __init__(
        self,
        t_end: float,
        stops: Iterable[float],
        events: Collection[float],
        alpha: float,
        pace: "Pace",
        longest: float = math.inf,
    ):
        """The solution starts like t^`alpha`."""
        self._stops = sorted({t for t in (*stops, *events) if t < t_end} | {t_end})
        self._events, self._alpha, self._pace, self._longest = events, alpha, pace, longest
        self._most_growth = max(_EARLY_GROWTH, pace.power_growth ** min(1 / alpha, _MOST_POWER))
        self.t, self._start, self._age, self._since_start = 0.0, -math.inf, 0.0, 0
        self._size = 0.0
        """The next step to try."""
        self._scouts: list[float] = []
        """Long first steps that are tried only to learn the problem's scales."""
        self._jump = 0.0
        """The size of a vanishing step that is due, to let boundary values jump."""
        self._last_rejected: list[float] = []
        self._ceiling = math.inf
        self._ideal = 0.0
        """The size that the last accepted step should have had."""

    @property
    def must_restart(self) -> bool:
        return self._start < self.t < self._stops[-1] and (not self.t or self.t in self._events)

    @property
    def scouting(self) -> bool:
        return bool(self._scouts)

    @property
    def jumping(self) -> bool:
        return bool(self._jump)

    @property
    def stalled(self) -> bool:
        """Whether the step has shrunk to nothing."""
        return not self.scouting and self._size < max(_RESOLUTION * self._age, SMALLEST_STEP)

    def stop_at(self, t: float) -> None:
        bisect.insort(self._stops, t)

    def restart(self, t: float, jump: bool, scouts: int) -> None:
        """With `jump`, the first step is a vanishing one."""
        self.t, self._start, self._age, self._since_start = t, t, 0.0, 0
        span = self._next_stop() - t
        self._ceiling = math.inf
        self._scouts = [span * k / scouts for k in range(1, scouts + 1)]
        self._size, self._last_rejected, self._ideal = min(span, self._longest), [], 0.0
        self._jump = max(span * _VANISHING ** (1 / self._alpha), SMALLEST_STEP) if jump else 0.0

    def propose(self) -> Step | None:
        if self.t >= self._stops[-1]:
            return None
        start, count = self._start, self._since_start
        if self._jump:
            return Step(self._jump, self.t, 0, self._jump, start, shown=False)
        stop = self._next_stop()
        left = (stop - start) - self._age
        size = max(min(self._size, self._longest), _RESOLUTION * self._age / 2, SMALLEST_STEP)
        size = self._scouts[-1] if self._scouts else size
        if size >= left * _NEARLY:
            return Step(left, stop, count, stop - start, start, meets_event=stop in self._events)
        if not self._scouts:
            size = min(size, left / 2)  # Leave no sliver before the stop.
        step = Step(size, self.t, count, self._age + size, start, shown=False)
        end = start + step.age
        if step.age < _RESOLUTION * start or not self.t < end < stop or end - start <= self._age:
            return step
        # End on a time that a float can hold, so that the state is the one at the time shown.
        return Step(end - start - self._age, end, count, end - start, start)

    def judge(self, step: Step, excess: float, speed_up: float = 1.0) -> bool:
        """Whether `step` stands. `excess` is its error over the allowed, or inf if it failed.

        `speed_up` is how many times faster u changed than in the step before.
        """
        if self._jump:
            return excess < math.inf
        if step.age < _HOPELESSLY_EARLY and excess < math.inf and not self._scouts:
            self._size = 2 * step.size
            return True
        if step.since_start == 0:
            return self._judge_first(step, max(excess, _NEGLIGIBLE))
        factor = _SAFETY * max(excess, _NEGLIGIBLE) ** (-1 / self._pace.order)
        pace = self._pace
        if pace.foresees and step.size > step.age / 2:  # Its error grows only half as fast.
            factor **= 2
        if excess > 1:
            failed = excess == math.inf and pace.foresees  # Its sweeps need only a little less.
            self._size = step.size * (_LEAST_TREND if failed else max(factor, _MOST_SHRINK))
            self._ceiling = self._size if failed else self._ceiling
            return False
        ageing = step.age / max(step.age - step.size, SMALLEST_STEP)
        if pace.foresees:  # Gustafsson's rule, but steps grow only as fast as the age does.
            trend = step.size * factor / self._ideal if self._ideal else ageing
            self._ideal = step.size * factor
            factor *= min(max(trend, _LEAST_TREND), ageing)
        most = min(pace.late_growth + _EARLY_GROWTH * (ageing - 1), self._most_growth)
        if speed_up > 1:
            most = min(most, max(1, self._pace.e_folds / math.log(speed_up)))
        # A step that a stop has cut short does not hold the next one back.
        self._ceiling *= max(ageing, _RECOVERY)
        self._size = min(step.size * factor, max(step.size * most, self._size), self._ceiling)
        return True

    def _judge_first(self, step: Step, excess: float) -> bool:
        power = self._alpha
        if self._scouts:
            self._scouts.pop()
            # Long steps that seem to change nothing can hide an instability, so start short.
            excess = excess if excess > 1 else _BELOW_SCOUT**power
            if self._pace.starts_short and not self._start:
                self._size = min(self._size, step.size / _BELOW_SCOUT)
        elif excess <= 1:
            growth = min(excess ** (-1 / self._pace.order), _EARLY_GROWTH)
            self._size = step.size * (self._most_growth if self._pace.foresees else growth)
            return True
        elif self._last_rejected and excess < self._last_rejected[1] < math.inf:
            # A boundary layer grows more slowly than tᵅ, and flat data faster.
            size, earlier = self._last_rejected
            slope = math.log(earlier / excess) / math.log(size / step.size)
            power = min(max(slope, power / 2), 1)
        self._last_rejected = [step.size, excess]
        shrink = (_FIRST_SAFETY / (excess if excess < math.inf else _AS_IF_FAILED)) ** (1 / power)
        self._size = max(min(self._size, step.size * shrink), SMALLEST_STEP)
        if step.size <= SMALLEST_STEP:
            self._size = 0.0
        return False

    def accept(self, step: Step) -> None:
        if self._jump:
            self._jump = 0.0
        else:
            self.t, self._age, self._since_start = step.end, step.age, step.since_start + 1

    def remaining(self) -> float:
        """A guess at the steps to come, if they grow like t^¾."""
        if not self._age:
            return math.inf
        ages = (self._stops[-1] - self._start) / self._age
        return 4 * self._age / max(self._size, SMALLEST_STEP) * (max(ages, 1) ** 0.25 - 1)

    def _next_stop(self) -> float:
        return self._stops[min(bisect.bisect_right(self._stops, self.t), len(self._stops) - 1)]

    def save(self, state: RunState) -> None:
        state.shared["adaptive.position"] = [self.t, self._start, self._age, self._since_start]
        state.shared["adaptive.size"], state.shared["adaptive.jump"] = self._size, self._jump
        state.shared["adaptive.scouts"], state.shared["adaptive.ideal"] = self._scouts, self._ideal
        state.shared["adaptive.last_rejected"] = self._last_rejected
        state.shared["adaptive.ceiling"] = self._ceiling

    def restore(self, state: RunState) -> None:
        self.t, self._start, self._age, self._since_start = state.shared["adaptive.position"]
        self._size, self._jump = state.shared["adaptive.size"], state.shared["adaptive.jump"]
        self._scouts = list(state.shared["adaptive.scouts"])
        self._ideal = state.shared["adaptive.ideal"]
        self._last_rejected = state.shared["adaptive.last_rejected"]
        self._ceiling = state.shared["adaptive.ceiling"]

"""Steps that choose themselves, from each attempt's error over the error allowed.

A step is measured by its *span*, ln(age at its end / age at its start), where the age counts from
t = 0 or the latest event. Early on, the solution goes like a power of the age, and equal spans give
equal errors. Late in a run, the span is simply in proportion to the step's size.
"""

import bisect
import math
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING, Any, Protocol

from ..errors import SolveError
from ..memory.collocation import NEARLY_LINEAR
from ..step import Failure, Step, Timeline

if TYPE_CHECKING:
    from ..integrators.contract import Attempt

_SMALLEST_STEP = 1e-280
_RESOLUTION = 1e-12  # Two times that differ by less, relatively, count as one.
_SAFETY = 0.8  # Aim below the allowed error, as a rejection costs a step.
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 3.0  # An estimate says little about a very unlike step.
_EFFORT = 5  # The extra Newton iterations that step sizes aim at.
_LONGEST_SPAN = 3.0  # Beyond it the companion shares much of the error that it should show.
_FIRST_SHARE = 1 / 30  # Of the time ahead: the longest first step.
# A run makes no progress if it is set back so often at one age, with so many steps to come.
_MOST_SETBACKS, _HOPELESS_STEPS = 500, 1e6
_NO_STEP = (
    "no step is small enough to meet tol, so the run makes no progress. The solution may blow up,"
    " or the reaction may switch back and forth without end. Smooth any switch, or raise `tol=`."
)


class Solution(Protocol):
    """What the controller must know of it."""

    @property
    def peaks(self) -> list[float]: ...

    def estimate_scales(self, step: Step) -> float: ...


@dataclass
class _Trend:
    """What earlier attempts say about the next."""

    corner: float = math.inf
    """A row of a table at which to end a step, and start anew."""
    first_size: float = 0.0
    """Of the first step after the latest event."""
    rejected_first: tuple[float, float] = (0.0, 0.0)
    """The size and the excess of the first step that was last rejected."""
    ideal: float = 0.0
    """The span that the last accepted step should have had."""
    error_ratio: float = 0.0
    most_factor: float = _MOST_FACTOR


class AdaptiveSteps:
    """They land on the timeline's stops. After an event they start small, as at t = 0."""

    def __init__(
        self,
        timeline: Timeline,
        solution: Solution,
        alpha: float,
        order: int,
        local_tol: float,
    ):
        """The solution starts like t^`alpha`, and the local error grows like size^`order`."""
        self._timeline, self._stops, self._solution = timeline, timeline.stops, solution
        self._alpha, self._order, self._local_tol = alpha, order, local_tol
        self.last, self.rejected = Step.start_at(0.0), 0
        self.size = 0.0
        """Of the next step to try, or 0 at a start."""
        self._trend = _Trend()
        self._peaks_before_stall: list[float] = []
        self._stalled_at, self._counted_from_age, self._setbacks = -math.inf, 0.0, 0

    def record(self) -> dict[str, Any]:
        return {"last_step": self.last[:5], "next_size": self.size, "trend": astuple(self._trend)}

    def resume(self, record: dict[str, Any]) -> None:
        self.last, self.size = Step(*record["last_step"]), record["next_size"]
        self._trend = _Trend(*record["trend"] or [])
        if self.last.start < self.last.end and self.last.end in self._timeline.events:
            self.last, self.size = Step.start_at(self.last.end), 0.0

    def propose(self) -> Step | None:
        _, t, count, age, start, *_ = self.last
        if t >= self._stops[-1]:
            return None
        stop, events, count = self._next_stop(), self._timeline.events, count + 1
        remaining_time = (stop - start) - age
        whole = Step(remaining_time, stop, count, stop - start, start, meets_event=stop in events)
        self.size = self.size or self._first_guess(whole)
        size = max(min(self.size, self._timeline.longest), _RESOLUTION * age / 2, _SMALLEST_STEP)
        if size >= remaining_time * (1 - _RESOLUTION):
            step = whole
        else:
            # Sizes come from a short list, so that rounding errors, which vary with the ranks,
            # seldom change one. And no sliver is left before the stop.
            size = min(whole.age * rounded(size / whole.age), remaining_time / 2)
            if size > NEARLY_LINEAR * age > 0:  # Then the span sets the tableau.
                span = min(rounded(math.log1p(size / age)), math.log1p(remaining_time / age) / 2)
                size = age * math.expm1(span)
            size = min(size, self._timeline.longest)
            end = start + (age + size)
            if age + size < _RESOLUTION * start or not t < end < stop or end - start <= age:
                return Step(size, t, count, age + size, start, shown=False)
            # End on a time that a float can hold, so that the state is the one at the time shown.
            step = Step(end - start - age, end, count, end - start, start)
        times = self._timeline.times
        wanted = times[k] if (k := bisect.bisect_right(times, t)) < len(times) else math.inf
        is_wanted = step.meets_event or step.end in (wanted, self._stops[-1])
        return Step(*step[:7], is_wanted, wanted < step.end)

    def judge(self, step: Step, attempt: "Attempt") -> bool:
        """Whether the attempt stands. Raises `SolveError` if there is no way on."""
        if attempt.corner:
            self._trend.corner = attempt.corner
            return False
        is_finite = attempt.error_ratio < math.inf and not attempt.failure
        error_ratio = max(attempt.error_ratio, 1e-12) if is_finite else math.inf
        self._setbacks += bool(step.since_start) and not (error_ratio <= 1 and attempt.is_shown)
        is_lost = attempt.failure is Failure.ROUNDING and self._setbacks > _MOST_SETBACKS / 20
        if is_lost or (self._setbacks > _MOST_SETBACKS and self.remaining() > _HOPELESS_STEPS):
            self._give_up(attempt)
        if error_ratio <= 1:
            self.size = self._next_size(step, error_ratio, attempt.effort)
            return True
        self.rejected += 1
        if not step.since_start:
            self.size = self._shorter_first(step, error_ratio)
        else:
            factor = 0.5 if attempt.failure else self._factor(error_ratio)
            self.size = (step.age - step.size) * math.expm1(step.span * factor)
            if attempt.failure:  # Steps may then grow only slowly at first.
                self._trend.most_factor = 1.05
        if self.size < max(_RESOLUTION * self.last.age, _SMALLEST_STEP):
            self._overcome_stall(step, attempt)
        return False

    def accept(self, step: Step) -> None:
        self.last = step
        if not step.since_start and step.start:
            self._trend.first_size = step.size
        if not self._counted_from_age <= step.age < 2 * self._counted_from_age:
            self._counted_from_age, self._setbacks = step.age, 0
        if step.size > 1e-5 * step.age:
            self._peaks_before_stall = self._solution.peaks
        if step.meets_event or step.end == self._trend.corner:
            self.last, self.size = Step.start_at(step.end), 0.0

    def remaining(self) -> float:
        """A guess at the steps to come, if they grow like t^¾."""
        if not (age := self.last.age):
            return math.inf
        ages = (self._stops[-1] - self.last.start) / age
        return 4 * age / max(self.size, _SMALLEST_STEP) * (max(ages, 1) ** 0.25 - 1)

    def _next_stop(self) -> float:
        following = self._stops[bisect.bisect_right(self._stops, self.last.end)]
        return self._trend.corner if self.last.end < self._trend.corner < following else following

    def _first_guess(self, whole: Step) -> float:
        self._trend.ideal, self._trend.rejected_first = 0.0, (0.0, 0.0)
        # A polynomial misses tᵅ by a part of its change that vanishes as α nears 1.
        missed = max(1 - self._alpha, 1e-9) / self._solution.estimate_scales(whole)
        share = (self._local_tol / max(missed, self._local_tol)) ** (1 / self._alpha)
        return max(
            whole.size * min(share, _FIRST_SHARE), 3 * self._trend.first_size, _SMALLEST_STEP
        )

    def _factor(self, error_ratio: float) -> float:
        return min(max(_SAFETY * error_ratio ** (-1 / self._order), _LEAST_FACTOR), _MOST_FACTOR)

    def _next_size(self, step: Step, error_ratio: float, effort: int) -> float:
        factor, trend = self._factor(error_ratio), self._trend
        if not step.since_start:  # If the solution starts like tᵅ, the first step is the hard one.
            growth = max(factor, _FIRST_SHARE ** -min(2 * (1 - self._alpha), 1))
            return step.size * min(growth, math.expm1(_LONGEST_SPAN))
        ideal = step.span * min(factor, trend.most_factor)
        trend.most_factor = min(trend.most_factor**2, _MOST_FACTOR)
        # Gustafsson's rule: if the error is rising, the ideal step will go on to shrink.
        is_rising = error_ratio > trend.error_ratio and trend.ideal and factor < _MOST_FACTOR
        shrink = min(max(ideal / trend.ideal, 0.5), 1) if is_rising else 1
        trend.ideal, trend.error_ratio = ideal, error_ratio
        size = step.age * math.expm1(min(ideal * shrink, _LONGEST_SPAN))
        return min(size, step.size * max(_EFFORT / effort, 1.1)) if effort > 1 else size

    def _shorter_first(self, step: Step, error_ratio: float) -> float:
        power, (size, earlier) = self._alpha, self._trend.rejected_first
        if error_ratio < earlier < math.inf and step.size < size:
            # A boundary layer grows more slowly than tᵅ, and flat data faster.
            seen = math.log(earlier / error_ratio) / math.log(size / step.size)
            power = min(max(seen, power / 2), 1)
        self._trend.rejected_first = step.size, error_ratio
        factor = _SAFETY / 2 / error_ratio if error_ratio < math.inf else _FIRST_SHARE
        shorter = max(step.size * factor ** (1 / power), _SMALLEST_STEP)
        return shorter * (step.size > 2 * _SMALLEST_STEP)

    def _overcome_stall(self, step: Step, attempt: "Attempt") -> None:
        """The step size has collapsed: fail, or treat it as an undeclared discontinuity."""
        is_again = step.end - self._stalled_at < 1e-6 * step.end
        is_stuck = is_again or step.is_wanted or not step.since_start
        if attempt.failure or is_stuck or self._has_blown_up():
            self._give_up(attempt)
        self._stalled_at, self.last, self.size = step.end, Step.start_at(step.end), 0.0

    def _has_blown_up(self) -> bool:
        """Whether it has grown by half since its steps were last of an ordinary length."""
        pairs = zip(self._solution.peaks, self._peaks_before_stall, strict=False)
        return self.last.since_start >= 0 and any(now > 1.5 * calm for now, calm in pairs)

    def _give_up(self, attempt: "Attempt") -> None:
        if self._has_blown_up():
            raise SolveError(
                "the solution blows up. End the run earlier with `t_end=`, or weaken the reaction."
            )
        raise SolveError(attempt.failure.value if attempt.failure else _NO_STEP)


def rounded(ratio: float) -> float:
    """To eight values in each octave."""
    return 2 ** (round(8 * math.log2(ratio)) / 8) if 0 < ratio < 2.0**1000 else float(ratio)

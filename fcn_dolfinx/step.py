"""One step in time, the times that steps must respect, and why a step may fail."""

import math
from collections.abc import Collection, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np


class Step(NamedTuple):
    """One step. Its size is stored, since the end less the start may round to 0."""

    size: float
    end: float
    since_start: int
    """How many steps lie between this one and t = 0 or the latest event."""
    age: float
    """The time from t = 0 or the latest event to this step's end."""
    start: float = 0.0
    """The latest event, or 0."""
    shown: bool = True
    """Whether it counts as a step and gets a row. One too soon after a jump does not."""
    meets_event: bool = False
    is_wanted: bool = False
    """Whether it ends on an output time."""
    holds_wanted: bool = False
    """Whether an output time lies inside it."""

    @classmethod
    def start_at(cls, t: float) -> "Step":
        """What precedes the first step after t = 0 or an event."""
        return cls(0.0, t, -1, 0.0, t)

    @property
    def span(self) -> float:
        """ln(age at the end / age at the start), for any step but the first."""
        return math.log1p(self.size / (self.age - self.size))

    def data_time(self, back: float = 0.0) -> float:
        """The time that lies `back` steps before the end, on this step's side of any event."""
        t = self.end - back * self.size
        if self.meets_event and t >= self.end:
            t = just_before(self.end)
        return t if t > self.start else just_after(self.start)

    def data_times(self, shares: np.ndarray) -> list[float]:
        """The same for parts of the step, counted from its start."""
        times = np.minimum(self.end - (1 - shares) * self.size, self.data_time())
        return np.maximum(times, just_after(self.start)).tolist()

    def offset_of[T: (float, np.ndarray)](self, t: T) -> T:
        """The time from the step's start to `t`."""
        return (t - self.start) - (self.age - self.size)


class Timeline(NamedTuple):
    t_end: float
    events: Collection[float] = ()
    """The user's, and the jumps that show in the data."""
    times: Sequence[float] = ()
    """Those at which rows are wanted. Steps pass over them."""
    stops: Sequence[float] = ()
    """All on which steps must land: the events, the flanks of pulses, and last the end."""
    longest: float = math.inf
    """The largest step size, so that no undetected pulse is skipped."""


class Failure(Enum):
    NOT_FINITE = (
        "a value became NaN or infinite. Look in the data for a division by zero or the root or"
        " logarithm of a negative number; ufl.max_value(u, 0) guards one. The solution may also"
        " blow up, or a -pc_type that was given may not suit the equations."
    )
    NO_CONVERGENCE = (
        "Newton's method did not converge. A step has one solution only if Δt^α < 1/L, where L"
        " bounds |f′(u)|, and a small α makes Δt^α large. Try more `steps=` or `tol=`, and leave"
        " out any PETSc options. The solution may also blow up."
    )
    ROUNDING = (
        "the steps have grown so long for such small cells that rounding swallows the storage. The"
        " body has long been at rest: end the run earlier."
    )
    LINEAR_SOLVER = (
        "the linear solver failed. The step's matrix may be singular, or a -ksp_ option too strict."
        " Try more `steps=` or `tol=`, or a direct solver: -pc_type lu."
    )


class Unsolved(Exception):
    """Raised on every rank. A shorter step, or a more careful solve, may succeed."""

    def __init__(self, failure: Failure):
        self.failure = failure


def just_after(t: float) -> float:
    return max(math.nextafter(t, math.inf), 1e-300)  # Formulas may underflow at smaller times.


def just_before(t: float) -> float:
    return math.nextafter(t, 0)

"""What the time loop may ask of any scheme."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..errors import warn
from ..run_state import RunState
from ..step import Step
from ..system.failures import Failure

LOST = 0.2
"""A relative error beyond which an estimate only says that the answer is wrong."""


class Snapshot(NamedTuple):
    fields: np.ndarray
    flux: np.ndarray
    """Through each side, of shape (species, sides)."""
    inflow: np.ndarray
    rate: np.ndarray
    """The inflow's derivative."""


class Attempt(NamedTuple):
    failure: Failure | None = None
    excess: float = 0.0
    """The local error over the allowed one."""
    speed_up: float = 1.0
    """How many times faster u changed than in the step before."""
    corner: float | None = None
    """A time within the step at which the data turns too sharply to be stepped over."""


class Pace(NamedTuple):
    """How boldly a scheme's adaptive steps may grow."""

    order: int
    """The power of the step's size with which `Attempt.excess` grows."""
    late_growth: float = 1.2
    """From one step to the next late in a run, where a small error is one that changes sign."""
    power_growth: float = 1.5
    """Of τᵅ, early in a run."""
    e_folds: float = 0.3
    """Of an instability that is still below tol, in one step: so that none leaps over it."""
    foresees: bool = False
    """Whether the errors' trend counts too. At a high order, steps could not keep up otherwise."""
    reads_tables: bool = False
    """Whether an attempt looks at all the rows in its step, and names any corner among them."""
    starts_short: bool = False
    """Whether the first step must be a small part of the run, even if its error is small."""


class Integrator(ABC):
    """Takes a `System` from t = 0 through steps that others choose."""

    now: Snapshot
    """At the end of the last accepted step."""
    pace = Pace(order=2)
    stages = 2
    """The degree of its dense output."""
    error = 0.0
    """The estimated error of the last accepted step, with all that earlier ones have left."""
    largest: np.ndarray
    """Each species' largest norm so far. Errors and this are known only on adaptive steps."""

    @abstractmethod
    def attempt(self, step: Step, allowed: float | None) -> Attempt:
        """Solve a step. `allowed` is its relative error, or None if it must be taken anyway."""

    @abstractmethod
    def accept(self, step: Step) -> None:
        """Take the step that was last attempted."""

    @abstractmethod
    def within(self, share: float) -> Snapshot:
        """The dense output, at this part of the last accepted step."""

    def bends(self, allowed: float) -> np.ndarray:
        """Parts of that step between which straight lines miss by at most `allowed`, relatively."""
        return np.zeros(0)

    @abstractmethod
    def needs_step_to_jump(self, t: float | None) -> bool:
        """Whether u may jump at the event `t`, or at an unknown one, only in a vanishing step."""

    @property
    @abstractmethod
    def most_vectors(self) -> int:
        """The most arrays of nodal values that the past has taken, for each species."""

    @abstractmethod
    def save(self, state: RunState) -> None: ...

    @abstractmethod
    def restore(self, state: RunState) -> None: ...


def warn_of_long_step(step: Step) -> None:
    warn(
        f"At t = {step.end:.6g} the step is too long for the reaction (Δt^α f′(u) > 1), so the"
        " answer may be spurious. Use --tol, or more --steps."
    )

"""What the time loop may ask of any scheme, and what all schemes report at t = 0."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..parallel import total
from ..step import Failure, Step
from ..system.contract import System

TINY = 1e-290
"""Keeps 0/0 from a species that is zero."""


class Snapshots(NamedTuple):
    """The solution at some times. Each part is a stack, with a member for each time."""

    fields: np.ndarray
    amounts: np.ndarray
    """What the body holds, and then what has entered by each side."""
    curves: np.ndarray
    """The flux at each side, and then the rate at which the amount enters there."""


class Output(NamedTuple):
    """What an accepted step says about the times within it, which count from its start."""

    end: Snapshots
    at: Callable[[np.ndarray], Snapshots]
    is_spurious: bool = False
    """Whether a fixed step was too long for a growth."""
    bends: Callable[[float], np.ndarray] | None = None
    """Times between which straight lines miss by at most so much, relatively."""
    error: float = 0.0
    """The estimated global error of the fields."""
    worst: float = 0.0
    """That, or the same for the probes, fluxes and rates, scaled so as to compare with `tol`."""


class Attempt(NamedTuple):
    accept: Callable[[], Output] | None = None
    """Moves the integrator to the end of the step. Unless it is called, nothing has happened."""
    failure: Failure | None = None
    error_ratio: float = 0.0
    """The local error over the allowed one."""
    corner: float | None = None
    """A time within the step at which the data turns too sharply to be stepped over."""
    is_shown: bool = True
    """False if the step is good enough to go on from, but not to be reported."""
    effort: int = 0
    """Newton's iterations that a far shorter step would have saved."""


class Integrator(Protocol):
    """Takes a system from t = 0 through steps that others choose."""

    at_start: Snapshots

    @property
    def amounts(self) -> np.ndarray:
        """Those at the end of the last step."""

    @property
    def vectors(self) -> int:
        """How many arrays of nodal values the past takes, for each species."""

    def attempt(self, step: Step) -> Attempt: ...

    def record(self) -> dict[str, Any]:
        """Its part of a checkpoint: see `output/formats/checkpoint.py`."""

    def resume(self, record: dict[str, Any]) -> None: ...


class SteadyResidual(NamedTuple):
    """The equation's terms without a memory, and the fluxes that belong to them."""

    residual: np.ndarray
    stated: np.ndarray
    """Those that conditions and the flow give."""
    held: np.ndarray
    """Those through Dirichlet sides."""

    @classmethod
    def of(cls, system: System, t: float, state: np.ndarray) -> "SteadyResidual":
        operands = system.operands
        loads = operands.loads([t])[..., : system.sides.tests.shape[1]]
        values = operands.linear(state) + operands.nonlinear([t], state) + loads
        residual = np.where(system.terms.is_plain, values, 0).sum(axis=0)
        held = total(system.comm, residual @ system.sides.tests[..., :-1])
        return cls(residual, stated_flux(system, t, state), held)


def stated_flux(system: System, t: float, state: np.ndarray) -> np.ndarray:
    operands = system.operands
    values = operands.linear_on_sides(state) + operands.nonlinear_on_sides([t], state)
    values = values + operands.loads([t])[..., system.sides.tests.shape[1] :]
    return np.add.reduce(np.where(system.terms.is_plain, values, 0))


def first_snapshot(system: System, start: SteadyResidual) -> Snapshots:
    """With the amounts as they were stated, and the fluxes of `start`. A rate may be infinite at
    t = 0, so it is reported as 0.
    """
    sides = system.sides
    before = system.terms.before[..., : sides.tests.shape[1]]
    stored = system.operands.linear(system.initial) + before
    held = total(system.comm, (sides.instants * (stored @ sides.tests[..., -1:])).sum(axis=0))
    nothing = np.zeros_like(start.held)
    curves = np.dstack([start.stated + start.held, nothing])
    return Snapshots(system.initial, np.dstack([held, nothing]), curves)

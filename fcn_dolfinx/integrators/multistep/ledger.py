"""The amounts and the fluxes at the ends of the steps.

A side's *inflow* obeys ∂ₜᵅ inflow = flux, by the scheme's own derivative, so the balance closes
exactly. In the mobile–immobile model the amounts also hold the *uptake* of the immobile zone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...memory.collocation import tableau_on
from ...memory.convolution import Convolution, Kernels, Past
from ...memory.kernels import Kernel
from ...parallel import total
from ...step import Step
from ...system.contract import System
from ..contract import Snapshots, SteadyResidual, stated_flux
from .equations import Coefficients
from .scheme import Scheme

_STORED = ("flux", "inflow", "rate", "held", "lag", "entered", "size", "jumped", "uptake", "t")


class Ledger:
    def __init__(
        self,
        system: System,
        schemes: list[Scheme],
        fields: np.ndarray,
        start: SteadyResidual,
        amounts: np.ndarray,
    ):
        """`fields` are those just after t = 0, and `amounts` those that were stated."""
        self._system, self._schemes, self._stated = system, schemes, amounts
        terms, sides = system.terms, system.sides
        self._instants = sides.instants.sum(axis=0)
        self.flux, self.inflow = start.stated + start.held, np.zeros_like(start.held)
        self.rate = self.entered = self.inflow
        """`entered` is the inflow's change in the last step."""
        self.held, self.lag, self.size = start.held, np.zeros_like(self._instants), 0.0
        """The held sides' flux at the last t*, the time from there to tₙ, and that step's size."""
        stored = (
            system.operands.linear(fields - system.initial) - terms.before[..., : fields.shape[2]]
        )
        self.jumped = total(system.comm, (terms.is_store * stored).sum(0) @ sides.tests[..., :-1])
        """What came in by each side at t = 0 itself."""
        self._has_jumped = bool(self.jumped.any())
        kernels = zip(terms.storage, sides.is_per_time.flat, strict=True)
        self._immobile = Kernels([k if is_per_time else Kernel() for k, is_per_time in kernels], 0)
        self.uptake = np.zeros_like(amounts)
        self._past = self._immobile.start(self.uptake)
        self.latest = self._snapshot(fields, 0.0)

    def advance(
        self,
        step: Step,
        start: np.ndarray,
        change: np.ndarray,
        coefficients: Coefficients,
        held: tuple[np.ndarray, np.ndarray | float],
        history: np.ndarray,
        correction: SteadyResidual | None,
    ) -> Callable[[np.ndarray], Snapshots]:
        """Gives the snapshots within the step. `held` has Newton's last residual, and what its
        correction has added to the held sides' fluxes.
        """
        system, before, fields = self._system, self.latest, start + change
        if start is not before.fields:  # Algebraic species have jumped.
            before = self._snapshot(start, step.start)
        mobile = self._mobile(before.fields) if system.sides.has_uptake else None
        if self.flux.size:
            self._advance_fluxes(step, start, change, coefficients, held, history, correction)
        self.latest = self._snapshot(fields, step.start + step.age)
        line = partial(_on_line, before, self.latest, step.size)
        return line if mobile is None else self._with_uptake(step, mobile, line)

    def record(self) -> dict[str, Any]:
        record = {name: getattr(self, name) for name in _STORED}
        return record | {"past": self._past.record(None)}

    def resume(self, record: dict[str, Any], fields: np.ndarray) -> None:
        vars(self).update({name: record[name] for name in _STORED})
        self._has_jumped = bool(self.jumped.any())
        self._past, self.latest = (
            Past.resumed(record["past"], ["sides"]),
            self._snapshot(fields, self.t),
        )

    def _advance_fluxes(
        self,
        step: Step,
        start: np.ndarray,
        change: np.ndarray,
        coefficients: Coefficients,
        of_newton: tuple[np.ndarray, np.ndarray | float],
        history: np.ndarray,
        correction: SteadyResidual | None,
    ) -> None:
        system, (a0, offset, theta, distinct, *_) = self._system, coefficients
        held = total(system.comm, of_newton[0] @ system.sides.tests[..., :-1] + of_newton[1])
        at_offset = flux = held
        if system.sides.are_stated:
            flux = flux + stated_flux(system, step.data_time(), start + change)
            for one in distinct:
                stated = stated_flux(system, step.data_time(one), start + (1 - one) * change)
                at_offset = at_offset + np.where(theta == one, stated, 0)
        if correction:
            at_offset = at_offset + correction.stated
            flux, held = flux - correction.held, held - correction.held
        # The series needs the flux at tₙ, so the Dirichlet flux is extrapolated from t*.
        lag = theta * step.size
        if step.since_start:
            flux = flux + (held - self.held) * (lag / (self.lag + step.size - lag))
        if offset is not theta:  # Algebraic species have theirs at tₙ.
            at_offset = at_offset + (offset - theta) * (self.flux - flux)
        entered = (at_offset - history[..., start.shape[2] :]) / a0
        self.rate = entered / step.size
        if step.since_start and self.size:  # From the step's middle to its end.
            reach = step.size / (step.size + self.size)
            self.rate = (1 + reach) * self.rate - (reach / self.size) * self.entered
        self.flux, self.inflow, self.entered = flux, self.inflow + entered, entered
        self.held, self.lag, self.size = held, lag, step.size

    def _snapshot(self, fields: np.ndarray, t: float) -> Snapshots:
        sides, flux = self._system.sides, self.flux
        self.t, held = t, total(self._system.comm, fields @ sides.capacities)
        if not flux.size:
            return Snapshots(fields, held + self.uptake, flux)
        if t and self._has_jumped:  # The memory of that jump.
            flux = flux + self.jumped * [[[scheme.kernel(t)]] for scheme in self._schemes]
        amounts = np.concatenate([held, self._instants * (self.inflow + self.jumped)], axis=2)
        rate = np.where(sides.is_per_time, flux, self._instants * self.rate)
        return Snapshots(fields, amounts + self.uptake, np.concatenate([flux, rate], axis=2))

    def _mobile(self, fields: np.ndarray) -> np.ndarray:
        """∫cu, and the inflows."""
        held = total(self._system.comm, fields @ self._system.sides.capacities)
        return np.dstack(
            [held / np.where(self._instants, self._instants, 1), self.inflow + self.jumped]
        )

    def _with_uptake(
        self, step: Step, mobile: np.ndarray, line: Callable[[np.ndarray], Snapshots]
    ) -> Callable[[np.ndarray], Snapshots]:
        """It is the integral of the storage's memory, less that of its order 1."""
        tableau, size, end = tableau_on(step, 2), step.size, step.start + step.age
        changes = tableau.c[:, None] * (self._mobile(self.latest.fields) - mobile)
        if size == end:  # The memory starts from what was stated.
            changes += mobile - self._stated / np.where(self._instants, self._instants, 1)
        memory = Convolution(self._immobile, self._past, tableau, size, end)
        gained = size * tableau.integral @ memory(changes) - self._immobile.instants * changes
        self._past, self.uptake = memory.after(changes), self.uptake + gained[:, -1:]
        self.latest = self.latest._replace(amounts=self.latest.amounts + gained[:, -1:])

        def at(times: np.ndarray) -> Snapshots:
            found = line(times)
            return found._replace(
                amounts=found.amounts + tableau.basis(times / size)[:, 1:] @ gained
            )

        return at


def _on_line(before: Snapshots, after: Snapshots, size: float, times: np.ndarray) -> Snapshots:
    share = times[:, None] / size
    return Snapshots(*(a + share * (b - a) for a, b in zip(before, after, strict=True)))

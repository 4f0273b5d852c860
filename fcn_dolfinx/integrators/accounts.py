"""Amounts that mean what they say, from the dense output of any scheme.

Where the fluxes are per time, φ(∂ₜ)∫cu is the rate at which all the body's stores fill, so its
integral is what the model conserves: the immobile zone's uptake comes on top of ∫cu. Elsewhere the
fluxes are per timeᵅ, and ∫cu and the inflows are the amounts already.
"""

from typing import NamedTuple

import numpy as np

from ..memory.kernels import FIRST_ORDER, Kernel
from ..parallel import total
from ..run_state import RunState
from ..step import Step
from ..system.system import System
from . import storage
from .contract import Integrator, Snapshot
from .radau.past import Past
from .radau.tableau import tableau


class Amounts(NamedTuple):
    held: np.ndarray
    entered: np.ndarray
    """By each side."""
    rate: np.ndarray


class Accounts:
    def __init__(self, system: System, stages: int):
        self._system, self._tableau = system, tableau(stages)
        (count, sides), zones = system.flows.shape, storage.zones(system)
        per_time = system.algebraic | [
            all(k.instant > 0 and not k.on_rate.powers for k, _ in own) for own in zones
        ]
        # A column for ∫cu in each zone and for each side's inflow, each with its own memory.
        self._zones = most = max(map(len, zones))
        self._capacities = np.zeros((count, most, system.space.size))
        kernels = np.full((count, most + sides), Kernel())
        kernels[:, most:] = np.array(storage.kernels_of_sides(system)).reshape(count, sides)
        for row, own in enumerate(zones):
            for j, (kernel, capacities) in enumerate(own):
                kernels[row, j], self._capacities[row, j] = kernel, capacities
        instants = np.reshape([k.instant for k in kernels.flat], kernels.shape)
        self._per_time = per_time[:, None]
        self._factor = np.where(self._per_time, instants, 1.0)
        self._last, self._taken_up = np.zeros((2, *kernels.shape))
        self._last[:, :most] = self._held(system.initial)
        # The stated start lacks what Dirichlet values have overwritten.
        for (row, side), added in np.ndenumerate(system.overwritten):
            self._last[row, list(kernels[row]).index(kernels[row, most + side])] -= added
        nothing = np.zeros((count, sides))
        self.start = Amounts((self._factor * self._last).sum(axis=1), nothing, nothing)

        stores = [
            k if per_time[row] and k.remembers else Kernel()
            for (row, _), k in np.ndenumerate(kernels)
        ]
        self._stores = Past(self._tableau, stores, 1) if any(k.remembers for k in stores) else None
        self._instants = np.array([k.instant for k in stores])[:, None, None]
        self._uptake = np.zeros((count, stages, most + sides))
        leaking = [
            FIRST_ORDER if per_time[row] and not system.equations[row].in_flux else kernel
            for row, kernel in zip(system.leaks.rows, system.leaks.kernels, strict=True)
        ]
        self._leaks = Past(self._tableau, leaking, 2) if system.leaks.exist else None
        self.leaked = np.zeros((count, 2))
        """What the velocity has made, and what it has brought in by unnamed outlets."""

    def advance(self, step: Step, integrator: Integrator) -> None:
        if not (self._stores or self._leaks):
            return
        shares = self._tableau.nodes.tolist()
        snapshots = [integrator.within(share) for share in shares]
        if past := self._stores:
            first, *later = map(self._plain, snapshots)
            changes = (np.stack(later, axis=2) - first[:, :, None]).reshape(first.size, -1, 1)
            past.pose(step, None if step.since_start else (first - self._last).reshape(-1, 1))
            uptake = step.size * self._tableau.A @ past.applied(changes) - self._instants * changes
            self._uptake = uptake.reshape(*first.shape, -1).swapaxes(1, 2)
            past.advance(changes)
            self._last, self._taken_up = later[-1], self._taken_up + self._uptake[:, -1]
        if past := self._leaks:
            rates = [
                self._system.leaks.rates(step.data_time(1 - c), at.fields)
                for c, at in zip(shares[1:], snapshots[1:], strict=True)
            ]
            past.pose(step)
            changes = past.undone(np.stack(rates, axis=1))
            past.advance(changes)
            self.leaked = self.leaked.copy()
            np.add.at(self.leaked, self._system.leaks.rows, changes[:, -1])

    def at(self, share: float, snapshot: Snapshot) -> Amounts:
        """At this part of the last step."""
        amounts = self._factor * self._plain(snapshot)
        if self._stores:
            amounts += (
                self._taken_up - self._uptake[:, -1] + self._tableau.dense(share) @ self._uptake
            )
        held, entered = amounts[:, : self._zones].sum(axis=1), amounts[:, self._zones :]
        return Amounts(held, entered, np.where(self._per_time, snapshot.flux, snapshot.rate))

    def _plain(self, snapshot: Snapshot) -> np.ndarray:
        entered = snapshot.inflow + self._system.overwritten
        return np.concatenate([self._held(snapshot.fields), entered], axis=1)

    def _held(self, fields: np.ndarray) -> np.ndarray:
        return total(self._system.space.comm, np.vecdot(fields[:, None], self._capacities))

    def save(self, state: RunState) -> None:
        state.shared["accounts.totals"] = [self._last, self._taken_up, self.leaked]
        for name, past in (("stores", self._stores), ("leaks", self._leaks)):
            if past:
                past.save(state.shared, state.shared, f"{name}.past")

    def restore(self, state: RunState) -> None:
        if "accounts.totals" not in state.shared:  # A run of the first release keeps no accounts.
            self._stores = self._leaks = None
            return
        self._last, self._taken_up, self.leaked = map(np.array, state.shared["accounts.totals"])
        for name, past in (("stores", self._stores), ("leaks", self._leaks)):
            if past:
                past.restore(state, f"{name}.past")

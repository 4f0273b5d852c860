"""The flux through each side, and the amount that has entered, at the stages and between them."""

import numpy as np

from ...memory.modes import lagrange
from ...run_state import RunState
from ...step import Step, just_after
from ...system.system import System
from ..storage import kernels_of_sides
from .past import Past
from .stages import Stages
from .sweeps import Sweeps


class Ledger:
    """Within it, each side of each species is a row, as each may have a kernel of its own."""

    def __init__(self, system: System, stages: Stages):
        self._system, self._stages, self._shape = system, stages, system.flows.shape
        t, fields, tableau = just_after(0.0), system.initial, stages.tableau
        residual = system.operators.residual(system.operators.at(t), fields, np.zeros_like(fields))
        self.flux = system.flows.stated(t, fields) + system.through_fixed(residual)
        self.inflow, self.rate = np.zeros((2, *self._shape))
        self._past = Past(tableau, kernels_of_sides(system), 1)
        self._layers = [
            (layer.flows, Past(tableau, layer.kernels, self._shape[1]))
            for layer in system.layers
            if layer.flows
        ]
        self._carried = np.zeros((len(self._layers), *self._shape))

    def at_stages(self, step: Step, sweeps: Sweeps) -> np.ndarray:
        """The fluxes of the very equations that the last sweep solved: linear in its correction."""
        if not self.flux.size:
            return self.flux
        system, stages, jacobian = self._system, self._stages, self._system.jacobian
        states, effective = stages.start[:, None] + sweeps.evaluated_at, sweeps.effective
        rates = stages.past.matrix @ (stages.changes - sweeps.evaluated_at)
        rates -= jacobian.shift[:, :, None] * effective  # The Jacobian adds that much.
        stated, (t, linearised, _) = system.flows.stated, jacobian.points[0]
        base = None if system.operators.is_linear or system.layers else stated(t, linearised)
        fluxes = np.empty((self._shape[0], len(stages.times), self._shape[1]))
        for i, at in enumerate(stages.times):
            if base is None:
                fluxes[:, i] = stated(at, states[:, i] + effective[:, i])
            else:
                fluxes[:, i] = (
                    stated(at, states[:, i]) + stated(t, linearised + effective[:, i]) - base
                )
            if system.fixed.sides:
                shares = sweeps.shares[i] + jacobian.side_changes(effective[:, i])
                shares += system.fixed.fluxes(system.operators.times_mass(rates[:, i]))
                fluxes[:, i] += system.flows.through_fixed(shares)
        self._moves = []
        # What the flow carries has the memory too.
        for k, (flows, past) in enumerate(self._layers):
            carried = np.stack(
                [flows.stated(at, states[:, i]) for i, at in enumerate(stages.times)], axis=1
            )
            self._moves.append(carried - self._carried[k][:, None])
            past.pose(step)
            fluxes += past.applied(self._moves[-1])
        return fluxes

    def advance(self, step: Step, fluxes: np.ndarray, jumped: np.ndarray | None) -> None:
        """Book a solved step, at whose start the inflow may have `jumped`."""
        if not self.flux.size:
            return
        tableau, past, overwritten = self._stages.tableau, self._past, self._system.overwritten
        for k, (_, layer_past) in enumerate(self._layers):
            layer_past.advance(self._moves[k])
            self._carried[k] += self._moves[k][:, -1]
        # φ(∂ₜ) inflow = flux, by the scheme's own derivative: so the mass balance closes exactly.
        fluxes = fluxes.swapaxes(1, 2).reshape(self.flux.size, -1)
        past.pose(step, None if jumped is None else jumped.reshape(-1, 1))
        entered = past.undone(fluxes[:, :, None])
        past.advance(entered)
        self._entered = entered[:, :, 0]
        self._start = self.inflow if jumped is None else self.inflow + jumped
        self.inflow = self._start + self._entered[:, -1].reshape(self._shape)

        if overwritten.any():  # What the initial state took from the sides, in a jump at t = 0.
            times = step.start + step.age - (1 - tableau.c) * step.size
            fluxes = fluxes + overwritten.reshape(-1, 1) * past.relaxation(times)
        self._nodes = tableau.c
        self._curves = np.array([fluxes, self._entered @ tableau.inverse.T / step.size])
        if step.since_start:
            before = np.reshape([self.flux, self.rate], (2, -1, 1))
            self._nodes = tableau.nodes
            self._curves = np.concatenate([before, self._curves], axis=2)
        self.flux, self.rate = self._curves[:, :, -1].reshape(2, *self._shape)

    def within(self, share: float, dense: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if not self.flux.size:
            return self.flux, self.inflow, self.rate
        weights = lagrange(self._nodes, np.array([share]))[0]
        flux, rate = (self._curves @ weights).reshape(2, *self._shape)
        return flux, self._start + (self._entered @ dense).reshape(self._shape), rate

    def save(self, state: RunState) -> None:
        state.shared.update(
            flux=self.flux, inflow=self.inflow, rate=self.rate, carried=self._carried
        )
        self._past.save(state.shared, state.shared, "inflow.past")
        for k, (_, past) in enumerate(self._layers):
            past.save(state.shared, state.shared, f"carried.{k}.past")

    def restore(self, state: RunState) -> None:
        names = ("flux", "inflow", "rate", "carried")
        self.flux, self.inflow, self.rate, self._carried = (
            np.array(state.shared[name]) for name in names
        )
        self._past.restore(state, "inflow.past")
        for k, (_, past) in enumerate(self._layers):
            past.restore(state, f"carried.{k}.past")

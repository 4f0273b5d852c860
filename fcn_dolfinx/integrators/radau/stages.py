"""One Radau solution, and the equations of its stages for the changes ΔUᵢ = Uᵢ − uₙ:

    M (B ΔU + past)ᵢ + F(tᵢ, Uᵢ) + Σⱼ (Bⱼ ΔGⱼ + pastⱼ)ᵢ = 0

The Gⱼ are the system's layers, which most models lack.
"""

import numpy as np
from petsc4py import PETSc

from ...run_state import RunState
from ...step import Step, just_after
from ...system.operators import MOST_STIFFNESS
from ...system.system import System
from .past import Past
from .tableau import tableau


class Stages:
    def __init__(self, system: System, count: int):
        self._system, self.tableau, size = system, tableau(count), system.space.size
        self.fields = system.initial
        """uₙ."""
        self.changes = np.zeros((len(self.fields), count, size))
        """ΔU of the latest solve."""
        self.past = Past(self.tableau, system.kernels_of_mass, size, system.initial_rate)
        self._layers = [
            (layer, Past(self.tableau, layer.kernels, size, layer.initial_rate))
            for layer in system.layers
        ]
        self.parts = [(system.operators.mass, self.past)]
        """The matrices M and Gⱼ′, each with the memory that acts on it."""
        self.parts += [(layer.operators.derivative, past) for layer, past in self._layers]
        self._operands = [layer.initial for layer in system.layers]
        """Each Gⱼ at tₙ."""

    @property
    def most_vectors(self) -> int:
        return self.past.most_vectors + sum(past.most_vectors for _, past in self._layers)

    def pose(self, step: Step, jump: np.ndarray | None) -> None:
        system = self._system
        self.start = self.fields if jump is None else self.fields + jump
        self.times = [step.data_time(1 - c) for c in self.tableau.c.tolist()]
        self._instants = [system.operators.at(t) for t in self.times]
        self._starts = self._operands
        if not step.since_start:
            self._starts = [
                layer.at(just_after(step.start), self.start) for layer, _ in self._layers
            ]
        with system.timed("history"):
            self.past.pose(step, jump)
            for (_, past), before, after in zip(
                self._layers, self._operands, self._starts, strict=True
            ):
                past.pose(step, None if step.since_start else after - before)
        matrices = np.stack([past.matrix for _, past in self.parts], axis=1)
        self.shifts = np.exp(np.linalg.slogdet(matrices).logabsdet / self.tableau.stages)
        """The numbers γ and γⱼ that stand best for B and Bⱼ, of shape (species, 1 + layers)."""
        self.stiffness = system.operators.stiffness(self.shifts)
        self._cellwise = self.stiffness > MOST_STIFFNESS

    def with_fixed(self, guess: np.ndarray) -> np.ndarray:
        """`guess`, with the changes that are prescribed."""
        fixed = self._system.fixed
        if not fixed.vary:
            guess[fixed.in_stack] = 0
            return guess
        rows, nodes = fixed.where
        for i, t in enumerate(self.times):
            guess[rows, i, nodes] = fixed.values(t) - self.start[fixed.where]
        return guess

    def residual(self, changes: np.ndarray) -> np.ndarray:
        """Also at Dirichlet nodes, where it is the flux."""
        states, rates = self.start[:, None] + changes, self.past.applied(changes)
        evaluate = self._system.operators.residual
        residual = np.empty_like(changes)
        for i, at in enumerate(self._instants):
            residual[:, i] = evaluate(at, states[:, i], rates[:, i], self._cellwise)
        self._moves = []
        for (layer, past), start in zip(self._layers, self._starts, strict=True):
            operands = [layer.at(t, states[:, i], self._cellwise) for i, t in enumerate(self.times)]
            self._moves.append(np.stack(operands, axis=1) - start[:, None])
            residual += past.applied(self._moves[-1])
        return residual

    @property
    def kept_shifts(self) -> np.ndarray:
        """Those in the Jacobian, P = γM + J + Σ γⱼGⱼ′."""
        jacobian = self._system.jacobian
        if not self._layers:
            return jacobian.shift
        return np.hstack(
            [jacobian.shift, np.sum([p.weights[:, 1:] for p in jacobian.points], axis=0)]
        )

    def beyond_jacobian(self) -> list[tuple[PETSc.Mat, np.ndarray]]:
        """The derivative of `residual` is P ⊗ I, plus the Kronecker product of each such pair."""
        shifts = self.kept_shifts.T[:, :, None, None] * self.tableau.identity
        return [
            (a, past.matrix - shift) for (a, past), shift in zip(self.parts, shifts, strict=True)
        ]

    def accept(self) -> None:
        """With layers, `residual` must last have been taken at `changes`."""
        with self._system.timed("history"):
            self.past.advance(self.changes)
            for (_, past), move in zip(self._layers, self._moves, strict=True):
                past.advance(move)
        self.fields = self.start + self.changes[:, -1]
        self._operands = [
            start + move[:, -1] for start, move in zip(self._starts, self._moves, strict=True)
        ]

    def save(self, state: RunState, name: str) -> None:
        state.nodal[f"{name}.fields"] = self.fields
        self.past.save(state.shared, state.nodal, f"{name}.past")
        for j, (_, past) in enumerate(self._layers):
            state.nodal[f"{name}.{j}.operand"] = self._operands[j]
            past.save(state.shared, state.nodal, f"{name}.{j}.past")

    def restore(self, state: RunState, name: str) -> None:
        self.fields = state.nodal[f"{name}.fields"]
        self.past.restore(state, f"{name}.past")
        self._operands = [state.nodal[f"{name}.{j}.operand"] for j in range(len(self._layers))]
        for j, (_, past) in enumerate(self._layers):
            past.restore(state, f"{name}.{j}.past")

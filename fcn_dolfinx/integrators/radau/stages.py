"""The equations of a Radau step, for the changes ΔUᵢ = Uᵢ − uₙ at its stages:

    Σₖ (Bₖ ΔGₖ + Hₖ) = 0

`memory/convolution.py` has each term's B and H. The boundary fluxes are the same sum, taken on the
sides, so they cannot disagree with the equation.
"""

from typing import Any, NamedTuple

import numpy as np

from ...memory.collocation import Tableau
from ...memory.convolution import Convolution, Kernels, Past, across_stages, joined, parted
from ...parallel import total
from ...step import Step
from ...system.contract import MOST_STIFFNESS, Solved, System
from .scales import BESIDE_OTHERS, CHANGE_SHARE, PEAK_FLOOR, ROUNDING

_NOT_YET = np.zeros(0)
_STALLED = 0.3  # Of the allowed error. Corrections that no longer shrink may stand up to this.


class Solution(NamedTuple):
    """After the nodes, operands and their memories have a column for each side. There a storage
    term remembers what has entered, and any other term its part in the flux.
    """

    fields: np.ndarray
    offsets: np.ndarray
    """G − Au for each term. With it, ΔG needs no difference of two large products."""
    pasts: dict[int, Past]
    """By the numbers of the terms that have a memory."""
    amounts: np.ndarray

    def record(self) -> dict[str, Any]:
        nodes = self.fields.shape[2]
        record = {"fields": {"nodes": self.fields}, "offsets": parted(self.offsets, nodes)}
        pasts = {str(k): past.record(nodes) for k, past in self.pasts.items()}
        return record | {"pasts": pasts, "amounts": self.amounts}

    def resumed(self, record: dict[str, Any]) -> "Solution":
        pasts = {k: Past.resumed(record["pasts"][str(k)]) for k in self.pasts}
        fields, offsets = record["fields"]["nodes"], joined(record["offsets"])
        return Solution(fields, offsets, pasts, record["amounts"])


class Accuracy(NamedTuple):
    """Newton's tolerance: this `share` of the local tolerance."""

    local_tol: float
    share: float
    least: np.ndarray
    """The floor of each species' error scale."""
    from_zero: np.ndarray
    """Which species start from zero, and so may be no more than the others' rounding errors."""
    is_fixed: bool = False
    is_companion: bool = False
    change_share: float = CHANGE_SHARE


class Stages:
    """`solve` finds the `changes` of the fields, those of the `amounts`, and the `curves`."""

    def __init__(
        self,
        system: System,
        kernels: dict[int, Kernels],
        solution: Solution,
        step: Step,
        tableau: Tableau,
        accuracy: Accuracy,
    ):
        terms, size = system.terms, step.size
        self._system, self._solution, self._accuracy = system, solution, accuracy
        self.tableau, self._size, self.start = tableau, size, solution.fields
        self.is_fixed, self.is_companion = accuracy.is_fixed, accuracy.is_companion
        self.times, self._nodes = step.data_times(tableau.c), system.sides.tests.shape[1]
        self._memories = {
            k: Convolution(kernels[k], past, tableau, size, step.start + step.age)
            for k, past in solution.pasts.items()
        }
        self._factors = terms.factors(self.times).T[:, None, :, None] if terms.factors else None
        self._slug: np.ndarray | float = 0.0  # It is a source whose integral jumps.
        if not step.since_start and step.start in terms.slugs:
            self._slug = tableau.derivative.sum(axis=1)[:, None] / size * terms.slugs[step.start]
        self._orders: object = None
        self._has_kinks = terms.is_sharp or True in terms.clipped
        self._stack_memories(self.start.repeat(tableau.stages, axis=1) if terms.orders else None)
        self.stiffness = system.stiffness(self.weights)
        self.is_ill_conditioned = self.stiffness > MOST_STIFFNESS
        self.noise = 1e-5 if self.is_fixed else 1e-10

        # Without a memory, the change from 0 is the value itself.
        self._loads, offsets = system.operands.loads(self.times), solution.offsets
        linear = system.operands.linear(self.start, self.is_ill_conditioned)
        offsets = np.where(terms.is_plain, -linear, offsets[..., : self._nodes])
        self._base = self._loads[..., : self._nodes] - offsets
        self._limit, self._needs_scales, self.scales = 0.0, True, _NOT_YET
        self._nonlinear: np.ndarray | float = 0.0
        self._states = self._operands = self._residual = self._on_sides = self._rest = _NOT_YET
        self.changes = self.amounts = self.curves = self._to_inflow = _NOT_YET
        self.solved: Solved

    def solve(self, guess: np.ndarray, full_newton: bool = False) -> None:
        """Raises `Unsolved`."""
        system, sides = self._system, self._system.sides
        guess = system.constrain(guess, self.start, self.times)
        self.solved = solved = system.solve(self, guess, full_newton)
        self.changes, self._operands = solved.changes, self._operands + solved.operands
        held = np.add.reduce(sides.instants * (self._operands @ sides.tests[..., -1:]))
        if sides.has_uptake:  # Immobile zones hold what the storage terms have taken in.
            taken = (
                across_stages(self.stages[1], self._operands) + self._history[..., : self._nodes]
            )
            rate = np.add.reduce(system.terms.is_store * taken) @ sides.tests[..., -1:]
            held = np.where(sides.is_per_time, self._size * self.tableau.integral @ rate, held)
        self.amounts, self.curves = total(system.comm, held), held[..., :0]
        if sides.stores.shape[3]:
            self._find_fluxes()

    def take_scales_of(self, other: "Stages") -> None:
        self.scales, self._limit, self.noise = other.scales, other._limit, other.noise
        self._needs_scales = not other.scales.size

    @property
    def newton_error(self) -> float:
        """The most that Newton's method has left, as a part of the fields."""
        return self._accuracy.share * self._limit

    def residual(self, changes: np.ndarray) -> np.ndarray:
        operands = self._system.operands
        self._states = states = self.start + changes
        if self._orders:
            self._stack_memories(states)
        self._nonlinear = operands.nonlinear(self.times, states)
        linear = operands.linear(changes, self.is_ill_conditioned)
        self._operands = linear + self._base + self._nonlinear
        self._residual = np.add.reduce(across_stages(self.stages[1], self._operands)) + self._past
        return self._residual

    def point(self) -> tuple[float, np.ndarray]:
        middle = self.tableau.stages // 2
        return self.times[middle], self._states[:, middle : middle + 1]

    def measure(self, changes: np.ndarray, correction: np.ndarray) -> tuple[float, float]:
        local_tol, share, least, from_zero, *_ = self._accuracy
        norms, change = self._system.norms, 0.0
        if self._needs_scales:
            parts = [self.start + changes, changes[:, -1:] - changes[:, :1]]
            values = norms(np.concatenate(parts, axis=1))[..., :1]
            moved, most = values[:, -1:], np.maximum.reduce(values, None)
            least = np.maximum(CHANGE_SHARE * moved, least + BESIDE_OTHERS * most * from_zero)
            self.scales = np.maximum(np.minimum.reduce(values[:, :-1], 1, keepdims=True), least)
            change = max(float(np.maximum.reduce(moved / self.scales, None)), PEAK_FLOOR)
            moves = self._system.terms.is_sharp or change
            self._limit = min(local_tol, self._accuracy.change_share * moves)
            # Rounding and switches may stall the iteration.
            harmless = 0 if self._system.operands.is_linear else self._limit
            harmless = max(harmless, 0.1 * local_tol) if self._has_kinks else harmless
            harmless = min(max(harmless, ROUNDING * self.stiffness), local_tol)
            self.noise = max(self.noise, _STALLED * harmless)
        relative = float(np.maximum.reduce(norms(correction)[..., :1] / self.scales, None))
        self._needs_scales &= relative > 0.3 * change  # Then the sizes must be found again.
        return relative / (share * self._limit), relative

    def after(self) -> Solution:
        solved, last = self.solved, slice(-1, None)
        offsets = self._loads[..., last, : self._nodes] + 0 * self._base[..., last, :]
        if not self._system.operands.is_linear:
            offsets += np.add(self._nonlinear, solved.nonlinear)[..., last, :]
        operands = self._operands
        if self._on_sides.size:
            offsets = np.concatenate([offsets, self._rest[..., last, :]], axis=3)
            operands = np.concatenate([operands, self._on_sides], axis=3)
        return Solution(
            self.start + self.changes[:, last],
            offsets,
            {k: memory.after(operands[k]) for k, memory in self._memories.items()},
            self._solution.amounts + self.amounts[:, last],
        )

    def curves_of_correction(self) -> np.ndarray:
        """What Newton's last correction has done to the `curves`."""
        system = self._system
        stated = across_stages(
            self._of_sides, system.operands.linear_on_sides(self.solved.correction)
        )
        flux = total(system.comm, self.solved.held + 0 * stated[0]) + np.add.reduce(stated)
        return self._with_rates(flux, 0.0)[1]

    def _stack_memories(self, states: np.ndarray | None) -> None:
        """Stack the terms' B and H. A term without a memory has B = I and H = 0."""
        terms, tableau, nodes = self._system.terms, self.tableau, self._nodes
        shape, width = terms.before.shape[:2], terms.before.shape[3]
        if terms.orders and states is not None:
            if (orders := terms.orders(self.times, states)) is self._orders:
                return
            self._orders = orders
            for memory in self._memories.values():
                memory.set_orders(orders)
        matrices = np.zeros((*shape, width if terms.orders else 1, 1, 1)) + tableau.identity
        history = np.zeros((*shape, tableau.stages, width))
        for k, memory in self._memories.items():
            matrices[k], history[k] = memory.matrix, memory.history
        of_nodes, of_sides = (slice(nodes), slice(nodes, None)) if terms.orders else (..., ...)
        # The number that stands best for B is the geometric mean of its eigenvalues.
        self.weights = np.exp(np.linalg.slogdet(matrices[:, :, of_nodes])[1] / tableau.stages)
        if self._factors is not None:
            matrices, history = self._factors[:, :, None] * matrices, self._factors * history
            self.weights *= self._factors.mean(axis=2)
        self.stages, self._of_sides = (tableau, matrices[:, :, of_nodes]), matrices[:, :, of_sides]
        self._history, self._past = history, np.add.reduce(history[..., :nodes]) - self._slug

    def _find_fluxes(self) -> None:
        system, nodes = self._system, self._nodes
        terms, operands, sides = system.terms, system.operands, system.sides
        states = self.start + self.changes
        self._rest = self._loads[..., nodes:] + operands.nonlinear_on_sides(self.times, states)
        linear = operands.linear_on_sides(np.concatenate([self.changes, self.start], axis=1))
        offsets = np.where(terms.is_plain, -linear[:, :, -1:], self._solution.offsets[..., nodes:])
        self._on_sides = linear[:, :, :-1] + (self._rest - offsets)
        values = across_stages(self._of_sides, self._on_sides) + self._history[..., nodes:]
        held = total(system.comm, self._residual @ sides.tests[..., :-1] + self.solved.held)
        flux = held + np.add.reduce(np.where(terms.is_store, 0, values))
        if not sides.is_per_time.all():
            matrices = np.add.reduce(sides.stores.mT[..., None] * self._of_sides)
            matrices = np.where(sides.is_per_time[..., None], self.tableau.identity, matrices)
            self._to_inflow = np.linalg.inv(matrices)
        entered, self.curves = self._with_rates(flux, np.add.reduce(terms.is_store * values))
        self.amounts = np.concatenate([self.amounts, entered], axis=2)
        self._on_sides += sides.stores * ~sides.is_per_time * entered / sides.side_instants

    def _with_rates(self, flux: np.ndarray, history: Any) -> tuple[np.ndarray, np.ndarray]:
        """What has entered in this step, and the curves."""
        sides, tableau = self._system.sides, self.tableau
        entered, rate = self._size * tableau.integral @ flux, flux
        if self._to_inflow.size:
            undone = (self._to_inflow @ (flux - history).mT[..., None])[..., 0].mT
            entered = np.where(sides.is_per_time, entered, sides.side_instants * undone)
            rate = np.where(sides.is_per_time, flux, tableau.derivative / self._size @ entered)
        return entered, np.concatenate([flux, rate], axis=2)

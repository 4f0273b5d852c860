"""Radau IIA on steps that are known beforehand. `adaptive.py` adds the control of its error."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from ...memory.collocation import Tableau, tableau_on
from ...memory.convolution import Kernels
from ...step import Failure, Step, Unsolved, just_after
from ...system.contract import System
from ...system.instant import consistent
from ..contract import TINY, Attempt, Output, Snapshots, SteadyResidual, first_snapshot
from .scales import PEAK_FLOOR
from .stages import Accuracy, Solution, Stages

_LOST_STORAGE = 1e14  # A stiffness at which the mass matrix is below the other's rounding.
_VANISHING = 1e-7  # The relative size of the two tiny steps that absorb a jump of u and u′.


class Tables(Protocol):
    """The model's data in rows: see `stepping/tables.py`."""

    def smoothed(self, step: Step) -> AbstractContextManager[None]: ...

    def corner(self, state: np.ndarray, limits: np.ndarray) -> float | None: ...


class Radau:
    def __init__(self, system: System, tables: Tables, stages: int, root: int, newton_tol: float):
        """`root` is that of the `Tableau`: 1 on fixed steps, and more on adaptive ones."""
        self._system, self._tables, self._stages, self._root = system, tables, stages, root
        terms = system.terms
        self._kernels = {
            k: Kernels(kernels, terms.t_end)
            for k, kernels in enumerate(terms.kernels)
            if not terms.is_plain[k]
        }
        self.at_start = first_snapshot(
            system, SteadyResidual.of(system, just_after(0.0), system.initial)
        )
        pasts = {k: kernels.start(terms.rate_before[k]) for k, kernels in self._kernels.items()}
        self._solution = Solution(system.initial, terms.before, pasts, self.at_start.amounts)
        norms = system.norms(system.initial)[..., :1] * ~terms.algebraic
        self._accuracy = Accuracy(
            20 * newton_tol, 0.05, PEAK_FLOOR * norms + TINY, norms == 0, True
        )
        # Two stages of the last step: how long before its end, and their differences from it.
        self._last: tuple[list[float], np.ndarray] | None = None
        self._curves: np.ndarray | None = None  # At its end, if they were accurate.

    @property
    def amounts(self) -> np.ndarray:
        return self._solution.amounts

    @property
    def vectors(self) -> int:
        return sum(past.vectors for past in self._solution.pasts.values())

    def attempt(self, step: Step) -> Attempt:
        solution = self._solution
        try:
            if self._root == 1 and not step.since_start and self._system.jumps(step.start):
                solution, step = self._past_the_jump(step)
            with self._tables.smoothed(step):
                stages = self._solve(solution, step, self._accuracy)
        except Unsolved as unsolved:
            return Attempt(failure=unsolved.failure)

        def accept() -> Output:
            if stages.scales.size:
                least = np.maximum(self._accuracy.least, PEAK_FLOOR * stages.scales)
                self._accuracy = self._accuracy._replace(least=least)
            return self._accept(stages, step, step.shown or bool(step.since_start))

        return Attempt(accept)

    def record(self) -> dict[str, Any]:
        predictor = self._last and {"ago": self._last[0], "nodes": self._last[1]}
        return {"solution": self._solution.record(), "predictor": predictor, "curves": self._curves}

    def resume(self, record: dict[str, Any]) -> None:
        self._solution = self._solution.resumed(record["solution"])
        self._last = (last := record["predictor"]) and (last["ago"], last["nodes"])
        self._curves = record["curves"]

    def _past_the_jump(self, step: Step) -> tuple[Solution, Step]:
        solution, size = self._solution, _VANISHING * step.size
        self._last = self._curves = None
        for k in (1, 2):
            short = Step(size, step.start + k * size, k - 1, k * size, step.start)
            solution = self._solve(solution, short, self._accuracy).after()
        return solution, step._replace(size=step.size - 2 * size, since_start=2)

    def _solve(self, solution: Solution, step: Step, accuracy: Accuracy) -> Stages:
        system, tableau = self._system, tableau_on(step, self._stages, self._root)
        stages = Stages(system, self._kernels, solution, step, tableau, accuracy)
        start = solution.fields
        guess = np.zeros((len(start), self._stages, start.shape[2]))
        if step.since_start and self._last:
            guess = self._predict(step, tableau, *self._last)
        elif step.start and not step.since_start:
            guess += consistent(system, just_after(step.start), start) - start
        try:
            stages.solve(guess)
        except Unsolved:
            if system.operands.is_linear and stages.stiffness > _LOST_STORAGE:
                raise Unsolved(Failure.ROUNDING) from None
            if step.since_start or not system.jumps(step.start):
                raise
            stages.solve(guess, full_newton=True)  # No shorter step would make a jump smaller.
        return stages

    def _predict(
        self, step: Step, tableau: Tableau, ago: list[float], back: np.ndarray
    ) -> np.ndarray:
        """A parabola in tᵅ, as solutions start like that, through two earlier stages."""
        alpha, age = self._system.terms.start_order, step.age - step.size
        new = np.expm1(alpha * np.log1p(tableau.c[:, None] * (step.size / age)))
        old = np.expm1(alpha * np.log1p(np.divide(ago, -age)))
        return new * (new - old[::-1]) / (old * (old - old[::-1])) @ back

    def _accept(self, stages: Stages, step: Step, is_smooth: bool) -> Output:
        """`is_smooth` says that the polynomials hold all through the step, not only at its end."""
        tableau, known, start = stages.tableau, self._curves, stages.start
        self._solution = solution = stages.after()
        self._curves = stages.curves[:, -1:] if is_smooth else None
        chosen = [self._stages // 2 - 1, -2]
        back = stages.changes[:, chosen] - stages.changes[:, -1:]
        self._last = ((1 - tableau.c[chosen]) * step.size).tolist(), back
        before, size = solution.amounts - stages.amounts[:, -1:], step.size
        changes, amounts = stages.changes, stages.amounts
        may_jump = not (step.since_start or is_smooth)
        curves = tableau.with_start(stages.curves * tableau.ages)
        if step.since_start and known is not None:
            curves[:, :1] = tableau.start_age * known

        def at(times: np.ndarray) -> Snapshots:
            weights = tableau.of_changes(times := times / size, may_jump)
            return Snapshots(
                start + weights @ changes,
                before + weights @ amounts,
                tableau.unweighted(times, tableau.basis(times) @ curves),
            )

        end = Snapshots(solution.fields, solution.amounts, stages.curves[:, -1:])
        return Output(end, at, stages.solved.is_spurious)

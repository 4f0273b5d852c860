"""A step of any scheme in the paper's family: predict, solve, and remember.

Each species has a `History`. After the nodal values it carries what has flowed in by each side,
which obeys the same derivative.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...memory.history import History
from ...parallel import largest
from ...step import Step, Unsolved, just_after, just_before
from ...system.contract import System
from ...system.instant import consistent
from ..contract import TINY, Attempt, Output, SteadyResidual, first_snapshot
from .equations import Coefficients, StepEquations
from .ledger import Ledger
from .scheme import Scheme
from .start import after_the_jump, can_correct
from .trend import Trend


class Multistep:
    def __init__(
        self,
        system: System,
        scheme: type[Scheme],
        compressed: bool,
        upcoming: Callable[[int], Sequence[Step]],
        steps: int | None,
        newton_tol: float,
    ):
        """`upcoming(n)` lists the next n steps. `newton_tol` is for the whole run."""
        self._system, self._upcoming, self._newton_tol = system, upcoming, newton_tol
        self._schemes = [scheme(kernel.powers) for kernel in system.terms.storage]
        self._alphas = sorted(one.leading_order for one in self._schemes)
        width = system.terms.before.shape[3]
        self._histories = [History(one, width, compressed, steps) for one in self._schemes]
        self._fields = after_the_jump(system)
        self._trend = Trend([], self._fields[:, :0])
        start = SteadyResidual.of(system, just_after(0.0), self._fields)
        self.at_start = first_snapshot(system, start)
        self._ledger = Ledger(system, self._schemes, self._fields, start, self.at_start.amounts)
        self._corrects = bool(
            self._schemes[0].start_correction(0) or self._schemes[0].start_correction(1)
        )
        is_sound = scheme.equal_steps and can_correct(
            system, start, self._corrects, self._alphas[0]
        )
        self._imbalance = start if is_sound else SteadyResidual(*map(np.zeros_like, start))
        """At the latest start, for a scheme that corrects its first steps."""
        self._numbers: list[tuple[float, float]] = []
        self._coefficients: Coefficients

    @property
    def amounts(self) -> np.ndarray:
        return self._ledger.latest.amounts

    @property
    def vectors(self) -> int:
        return max(history.most_vectors for history in self._histories)

    def attempt(self, step: Step) -> Attempt:
        system, start, imbalance, correction = self._system, self._fields, self._imbalance, None
        found = [history.derivative(step, self._upcoming) for history in self._histories]
        if (numbers := [one[:2] for one in found]) != self._numbers:
            self._numbers, self._coefficients = numbers, Coefficients.of(system, numbers)
        history, nodes = np.array([one.past for one in found])[:, None], start.shape[2]
        try:
            if not step.since_start and step.start:
                start, imbalance = self._started_anew(step.start)
            if self._corrects and step.since_start < 2:
                shares = [[[one.start_correction(step.since_start)]] for one in self._schemes]
                correction = SteadyResidual(*(np.array(shares) * part for part in imbalance))
            # About (t/τ)ᵅ of Newton's errors add up.
            newton_tol = max(self._newton_tol * (step.size / step.age) ** self._alphas[-1], 1e-14)
            load = correction.residual if correction else 0.0
            equations = StepEquations(
                system, step, start, self._coefficients, history[..., :nodes], load, newton_tol
            )
            at = [step.data_time()]
            try:
                guess = self._trend.predict(step, self._alphas[0])
                solved = system.solve(equations, system.constrain(guess, start, at))
            except Unsolved:
                solved = system.solve(equations, system.constrain(0 * start, start, at), True)
        except Unsolved as unsolved:
            return Attempt(failure=unsolved.failure)

        def accept() -> Output:
            change, ledger = solved.changes, self._ledger
            held = equations.last_residual, solved.held
            at = ledger.advance(step, start, change, self._coefficients, held, history, correction)
            rows = np.concatenate([change, ledger.entered], axis=2)
            for own, row in zip(self._histories, rows, strict=True):
                own.append(step, row[0])
            misses = partial(self._misses, start)
            self._trend = self._trend.after(step, change, self._alphas[0], misses)
            self._fields, self._imbalance = ledger.latest.fields, imbalance
            return Output(ledger.latest, at, solved.is_spurious)

        return Attempt(accept)

    def record(self) -> dict[str, Any]:
        nodes, (residual, stated, held) = self._fields.shape[2], self._imbalance
        return {
            "fields": {"nodes": self._fields},
            "histories": {str(k): one.record(nodes) for k, one in enumerate(self._histories)},
            "imbalance": {"nodes": residual, "stated": stated, "held": held},
            "ledger": self._ledger.record(),
        }

    def resume(self, record: dict[str, Any]) -> None:
        self._fields = record["fields"]["nodes"]
        for k, history in enumerate(self._histories):
            history.resume(record["histories"][str(k)])
        self._imbalance = SteadyResidual(
            *(record["imbalance"][n] for n in ("nodes", "stated", "held"))
        )
        self._ledger.resume(record["ledger"], self._fields)

    def _started_anew(self, t: float) -> tuple[np.ndarray, SteadyResidual]:
        """At an event, algebraic species and their fluxes jump with the data."""
        system, algebraic = self._system, self._system.terms.algebraic
        if not (self._corrects or algebraic.any()):
            return self._fields, self._imbalance
        fields = consistent(system, just_after(t), self._fields)
        after = SteadyResidual.of(system, just_after(t), fields)
        before = SteadyResidual.of(system, just_before(t), self._fields)
        self._ledger.flux = np.where(algebraic, after.stated + after.held, self._ledger.flux)
        return fields, SteadyResidual(*map(np.subtract, after, before))

    def _misses(self, fields: np.ndarray, misses: np.ndarray) -> np.ndarray:
        """The size of each of several predictors' misses, beside that of each species."""
        sizes = largest(self._system.comm, abs(np.hstack([misses, fields])).max(axis=2, initial=0))
        return (sizes[:, :-1] / np.maximum(sizes[:, -1:], sizes[:, :1] + TINY)).max(axis=0)

"""Species without capacity, whose equations tie them to the others at every instant."""

from typing import TYPE_CHECKING

import numpy as np
from ufl.classes import Zero

from ..errors import ProblemError
from ..forms.equations import Equation
from ..forms.transport import slope
from ..parallel import largest
from .failures import Unsolved
from .operators import Instant, Point
from .snes import Snes

if TYPE_CHECKING:
    from .system import System

_SETTLED = 1e-11  # A correction, as a part of the species' size.
_NOISE = 1e-7  # Likewise, one that may stand once it has stopped shrinking.
_SHAKE, _MARGIN = 1e-15, 10  # A few units in the last place, and how much one sample may miss.


def check_levels(algebraic: list[Equation]) -> None:
    """Refuse a species to which any constant could be added."""
    terms = [e.reaction for e in algebraic]
    terms += [wall.inflow for e in algebraic for wall in e.walls if wall.inflow is not None]
    for equation in algebraic:
        is_held = any(wall.inflow is None for wall in equation.walls)
        if not is_held and all(isinstance(slope(term, equation.u), Zero) for term in terms):
            raise ProblemError(
                f"With capacity=0, {equation.name} is fixed only up to a constant. Give it a"
                f" Dirichlet or Robin side, or a reaction that depends on {equation.name}."
            )


def rounding(system: "System", at: Instant, fields: np.ndarray) -> np.ndarray:
    """How far rounding alone can move each node, in a solve with the present Jacobian.

    A species that is the small difference of others has no size of its own to judge that by.
    """
    shaken = fields * (1 + _SHAKE * system.space.irregular)
    a, b = (system.operators.residual(at, u, np.zeros_like(u)) for u in (shaken, fields))
    solved_for = system.jacobian.points[0].weights[:, :1] > 0
    return _MARGIN * system.jacobian.solve((a - b) * solved_for)


class Constraints:
    """Newton's method on these species alone. The others' rows say M · correction = 0."""

    def __init__(self, system: "System", t: float):
        self._system, self._at = system, system.operators.at(t)
        self._rows = system.algebraic[:, None] * 1.0

    def solve(self, fields: np.ndarray) -> np.ndarray:
        """`fields`, with these species in balance. Raises `Unsolved`."""
        system, guess = self._system, fields.copy()
        guess[system.fixed.where] = system.fixed.values(self._at.t)
        guess = np.where(self._rows, guess, fields)
        try:
            found = system.solver(Snes).solve(self, guess)
        except Unsolved:
            found = system.solver(Snes).solve(self, guess, careful=True)
        system.jacobian.is_kept = False
        found[system.fixed.where] = guess[system.fixed.where]
        return np.where(self._rows, found, fields)

    def residual(self, fields: np.ndarray) -> np.ndarray:
        residual = self._system.operators.residual(self._at, fields, np.zeros_like(fields))
        residual[self._system.fixed.where] = 0
        self._fields = fields
        return np.where(self._rows, residual, 0)

    def linearise(self, anew: bool) -> None:
        point = Point(self._at.t, self._fields, self._rows)
        self._system.jacobian.renew(np.ones_like(self._rows), [point])

    def settles(self, fields: np.ndarray, correction: np.ndarray, number: int) -> bool:
        local = abs(np.array([correction * self._rows, fields + correction])).max(axis=2, initial=0)
        moved, size = largest(self._system.space.comm, local)
        if np.any(stagnant := number and moved > self._moved / 2):
            noise = abs(rounding(self._system, self._at, fields)).max(axis=1, initial=0)
            stagnant &= moved <= np.maximum(_NOISE * size, largest(self._system.space.comm, noise))
        self._moved: np.ndarray = moved
        return bool(np.all((moved <= _SETTLED * size) | stagnant) and np.isfinite(size).all())

"""The simplified Newton method of any scheme: when it stops, and how long it keeps a Jacobian.

It stops when the error that is left, estimated from the corrections and the rate at which they
shrink, is small beside the solution (Hairer and Wanner IV.8). That depends on neither the mesh nor
the units. SNES drives the iteration.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..memory.convolution import across_stages
from ..parallel import largest
from ..step import Failure, Unsolved
from .contract import FIXED_STAGES, Equations, Solved
from .jacobian import BlendedSweep, Decoupled, Jacobian, Parts
from .snes import Snes, check_options
from .storage import NodalStorage

_SLOW = 0.4  # The contraction rate above which the Jacobian is renewed.
_MOST_ITERATIONS = 12  # Then a shorter step is the better bet. A fixed step gets thrice that.
_JACOBIAN_PRICE = {1: 3, 2: 15, 3: 15}  # In solves, by the mesh's dimension.
# The largest change of ln γₖ before the Jacobian is renewed: for one stage, and for a sweep.
_MOST_CHANGE = {False: math.log(1.3), True: math.log(1.8)}
_UNMEASURED = 1e-2  # The least η of a nonlinear problem, until a rate has been measured.
_EPSILON = 1e-15


class Newton:
    def __init__(self, parts: Parts, tests: np.ndarray, storage: NodalStorage | None):
        """A residual times the `tests` is the flux at each Dirichlet side."""
        check_options()
        self._space, self._terms, self._operands, self._constraints, _ = self._parts = parts
        space, terms, _, constraints, _ = parts
        self._storage, self._tests = storage, tests
        self._has_algebraic = bool(terms.algebraic.any())
        self._needs_slope = ~terms.is_plain.ravel() | bool(constraints.sides)
        self._decouples = Decoupled.serves(space, terms, constraints)
        self._solvers: dict[tuple[int, bool], tuple[Snes, Any]] = {}
        self.iterations = self.jacobians = 0
        # The kept Jacobian: the fewest iterations that it took, and the solves beyond those.
        self._is_valid, self._measured_eta, self._fewest, self._waste = False, 1.0, 0, 0
        self._weights: np.ndarray | None = None
        # The present solve.
        self._equations: Equations
        self._matrix: BlendedSweep | Decoupled | None = None
        self._posed: object = None
        self._full_newton, self._iteration, self._slow_iterations, self._renewals = False, 0, 0, 0
        self._last = self._weight_change = self._noise = self._eta = 0.0
        self._rounding: np.ndarray | float = 0.0
        self._correction = self._applied = np.zeros(0)

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self._parts)

    def solve(self, equations: Equations, guess: np.ndarray, full_newton: bool) -> Solved:
        # On a fixed step that is too long for a growth, an exact solve would return nonsense. The
        # sweeps then fail, and the step is taken in parts.
        key = guess.shape[1], self._decouples and guess.shape[1] > FIXED_STAGES
        snes, self._matrix = self._solvers[key] if key in self._solvers else self._new_solver(*key)
        self._equations, self._full_newton, self._posed = equations, full_newton, None
        self._decide_on_reuse(is_direct=key[1])
        while True:
            self._iteration = self._slow_iterations = self._renewals = 0
            self._last = self._noise = 0.0
            try:
                # Nodal inversion turns a correction too far from Newton's for a line search.
                changes = snes.solve(guess, search=full_newton and not self._storage)
                break
            except Unsolved as unsolved:
                self._is_valid = False
                is_solvers = unsolved.failure is Failure.LINEAR_SOLVER and not self._matrix
                if not (is_solvers and self.jacobian.linear.strengthen()):
                    raise
            finally:
                self.iterations += snes.iterations
        # Adaptive steps move so far that any third iteration is blamed on the Jacobian's age.
        is_moving = not (equations.is_fixed or self._operands.is_linear)
        if is_moving or self._iteration < self._fewest:
            self._fewest = 2 if is_moving else max(self._iteration, 2)
        if self._iteration > self._fewest:
            self._waste += (self._iteration - self._fewest) * (2 * key[0] if self._matrix else 1)
        return self._solved(changes)

    def forget(self) -> None:
        """The next solve gets a new Jacobian."""
        self._is_valid = False

    def statistics(self) -> dict[str, Any]:
        used = [matrix.linear for _, matrix in self._solvers.values() if matrix]
        used += [self.jacobian.linear] if "jacobian" in vars(self) else []
        return {
            "newton_iterations": self.iterations,
            "jacobians": self.jacobians,
            "linear_iterations": sum(solver.iterations for solver in set(used)),
            "linear_solver": used[0].describe() if used else None,
        }

    def close(self) -> None:
        for snes, _ in self._solvers.values():
            snes.close()

    def residual(self, changes: np.ndarray) -> np.ndarray:
        return self._constraints.reduce(self._equations.residual(changes))

    def linearise(self, anew: bool) -> None:
        equations = self._equations
        if anew or self._full_newton or not self._is_valid:
            self._is_valid, self._posed, self._weight_change = False, None, 0.0
            if not self._operands.is_linear:
                t, state = equations.point()
                self._operands.linearise(
                    t, self._storage.off_zero(state) if self._storage else state
                )
            self._weights = None if isinstance(self._matrix, Decoupled) else equations.weights
            if self._weights is not None:
                self.jacobian.renew(self._weights)
            self._is_valid, self._measured_eta, self._fewest, self._waste = True, 1.0, 999, 0
            self._renewals, self.jacobians = self._renewals + 1, self.jacobians + 1
        if self._posed is not (equations.stages or equations):  # Orders may follow the state.
            self._posed = equations.stages or equations
            if self._matrix and equations.stages:
                self._matrix.pose(*equations.stages)
            self._rounding = self._rounding_errors() if self._has_algebraic else 0.0

    def times(self, stack: np.ndarray) -> np.ndarray:
        """The Jacobian of all stages times a stack, for those types of SNES that ask."""
        assert self._equations.stages
        parts = self._operands.linear(stack) + self._operands.slope(stack, self._terms.is_store | 1)
        product = self._constraints.reduce(across_stages(self._equations.stages[1], parts).sum(0))
        product[self._constraints.in_stack] = stack[self._constraints.in_stack]
        return product

    def inspect(self, changes: np.ndarray, correction: np.ndarray) -> tuple[np.ndarray, bool]:
        equations, matrix = self._equations, self._matrix
        if not (matrix or self.jacobian.linear.is_direct):
            correction = correction - self._constraints.on_sides(correction)  # It may leak there.
        self._correction = self._applied = measured = correction
        if self._storage:
            weights = equations.weights if self._weights is None else self._weights
            self._applied, measured = self._storage.inverted(
                equations.start + changes, correction, weights, self._full_newton
            )
        if self._has_algebraic:
            measured = np.maximum(abs(measured) - self._rounding, 0)
        size, relative = equations.measure(changes + self._applied, measured)
        if not size < math.inf:
            raise Unsolved(Failure.NOT_FINITE)

        rate, least = 0.0, matrix.eta if matrix else _EPSILON
        if self._last:
            rate = size / self._last
            self._measured_eta = rate / (1 - rate) if rate < 1 else math.inf
        elif not self._operands.is_linear and least < _UNMEASURED:
            least = _UNMEASURED
        elif isinstance(matrix, Decoupled) and not equations.is_ill_conditioned:
            self._measured_eta = 0.0
        if relative > least and not self._operands.is_linear:
            least = relative  # After a wild iterate, the rate promises more than Newton can keep.
        self._last, self._iteration = size, self._iteration + 1
        self._eta = self._measured_eta if self._measured_eta > least else least
        if relative < _EPSILON or size * self._eta <= 1:
            return self._applied, True

        can_improve = bool(self._weight_change) or not self._operands.is_linear
        is_fresh = bool(self._renewals) or not can_improve
        if rate > _SLOW and is_fresh and relative < equations.noise:  # Only rounding is left.
            self._noise, self._eta = relative, 0.0
            return self._applied, True
        # Sweeps often start slowly, with any Jacobian.
        is_starting = matrix and (self._renewals or equations.is_companion) and self._iteration == 2
        if not (is_starting and rate < 1):
            self._slow_iterations += (rate > _SLOW) + (rate > 1 and is_fresh)
            most = _MOST_ITERATIONS * (3 if equations.is_fixed else 1)
            is_lost = self._iteration >= most or self._slow_iterations > most / 3
            if is_lost and not self._full_newton:
                raise Unsolved(Failure.NO_CONVERGENCE)
            is_late = not self._renewals and size * min(rate, 1) ** (most - self._iteration) > 1
            if (rate > _SLOW or is_late) and can_improve:
                self._is_valid = False
        return self._applied, False

    def _new_solver(self, stages: int, is_direct: bool) -> tuple[Snes, Any]:
        matrix: BlendedSweep | Decoupled | None = None
        if is_direct:
            matrix = Decoupled(self._parts, stages)
        elif stages > 1:
            matrix = BlendedSweep(self._parts, self.jacobian)
        snes = Snes(self._space, self, stages, matrix.solve if matrix else self.jacobian)
        return self._solvers.setdefault((stages, is_direct), (snes, matrix))

    def _decide_on_reuse(self, is_direct: bool) -> None:
        """Keep the Jacobian until its weights have drifted, or extra iterations cost a new one."""
        weights, kept, self._weight_change = self._equations.weights, self._weights, 0.0
        if is_direct or kept is None or kept.shape != weights.shape:
            self._is_valid &= is_direct and self._equations.is_companion
            return
        if self._terms.orders or (weights is not kept and (weights != kept).any()):
            differ = weights != kept
            change = np.fmin(abs(np.log(weights[differ] / kept[differ])), np.inf).max(initial=0)
            self._weight_change = float(largest(self._space.comm, [change])[0])
        is_wasteful = self._waste > _JACOBIAN_PRICE[self._space.domain.dim]
        is_wasteful &= bool(self._weight_change) or not self._operands.is_linear
        is_stale = is_wasteful or self._weight_change > _MOST_CHANGE[bool(self._matrix)]
        if is_stale and not self._equations.is_companion:
            self._is_valid = False
        # Hairer's rule: a rate that was not measured again is trusted less with each step.
        self._measured_eta = min(max(self._measured_eta**0.8, self._weight_change), 1)

    def _solved(self, changes: np.ndarray) -> Solved:
        equations, operands = self._equations, self._operands
        if not self._iteration:  # SNES has stopped by a test of the user's, after a residual.
            return Solved(changes, 0 * changes, 0.0)
        correction, is_spurious = self._correction, False
        if equations.is_fixed and self._renewals and self._weights is not None:
            is_spurious = self.jacobian.is_negative_along(changes[:, -1:])
        held: Any = 0.0
        parts: Any = 0.0
        nonlinear: Any = 0.0
        if self._matrix and equations.stages:
            nonlinear = operands.slope(correction, self._needs_slope)
            parts = operands.linear(correction) + nonlinear
            if self._storage:
                nonlinear = nonlinear + operands.linear(correction - self._applied)
            if self._constraints.sides:
                held = self._matrix.solved_for(equations.stages[1], parts) @ self._tests
        elif self._constraints.sides:
            held = self.jacobian.held_fluxes(correction)
        effort = self._iteration - 2 if isinstance(self._matrix, Decoupled) else 0
        eta, noise, rounding = min(self._eta, 1), self._noise, self._rounding
        return Solved(
            changes, correction, held, parts, nonlinear, eta, noise, rounding, effort, is_spurious
        )

    def _rounding_errors(self) -> np.ndarray:
        """An algebraic species may be the small difference of others, and have no size of its own.
        So its noise is found by shaking the state by ten times a few units in the last place.
        """
        terms, operands, equations = self._terms, self._operands, self._equations
        shake = 10 * _EPSILON * equations.point()[1] * self._space.irregular[:, None]
        parts = operands.linear(shake) + operands.slope(shake, terms.is_plain.ravel())
        load = self._constraints.reduce((parts * terms.is_plain).sum(axis=0) * terms.algebraic)
        if self._matrix and equations.stages:
            moved = self._matrix.solve(load.repeat(equations.stages[0].stages, axis=1))
        else:
            moved = self.jacobian.solve(load)
        most = abs(moved * terms.algebraic).max(axis=(1, 2), initial=0, keepdims=True)
        return largest(self._space.comm, most)

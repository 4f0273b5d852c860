"""Newton's method for a storage q(u) whose slope changes sharply, vanishes or is infinite.

Isotherms, retention curves and melting ranges are such. Newton's method in u would leap over the
steep parts, or never leave them. So each node's correction is applied to a·u + q(u), the part of
its own equation that depends on its own value. That serves any rising q, which must then
be taken at the nodes.
"""

from dataclasses import replace

import numpy as np
from ufl.classes import GE, GT, LE, LT, Abs, Expr, MaxValue, MinValue
from ufl.corealg.traversal import unique_pre_traversal

from ..forms.equations import Equation, Inputs
from ..forms.space import Space
from ..parallel import largest
from .constraints import Constraints
from .materials import at_midpoints
from .operands import MeshOperands

_OFF_ZERO = 1e-12  # Of the largest value. There the slope of a power is finite, and not 0.
_SHARP = 100.0  # The ratio of the slopes beyond which the plain method is slow.
_ROUNDING = 1e-13
_NO_ROOT = 300.0  # Of ln Δu. A storage that saturates never reaches the change.
_CLOSE = 0.03  # In the logarithm of a·Δu + Δq. The next iteration removes what is left.


def at_levels(law: Expr, space: Space, inputs: Inputs, levels: np.ndarray) -> np.ndarray:
    """For each uniform u, a row with the law's value in each cell."""
    values, cells = at_midpoints(space, law), space.domain.own_cells
    found = np.empty((len(levels), len(cells)))
    for row, u in zip(found, levels, strict=True):
        inputs.set(0.0, np.full(space.shape, u))
        row[:] = values.values(cells).ravel()
    return found


def lumped_if_sharp(
    equation: Equation, space: Space, inputs: Inputs, least: float, most: float
) -> Equation:
    """`least` and `most` are the extremes of the species' start and Dirichlet values."""
    slopes = at_levels(equation.capacity, space, inputs, np.linspace(least, most, 41))
    ratio = largest(space.comm, [(np.max(slopes, 0) / abs(np.min(slopes, 0))).max(initial=0)])[0]
    nodes = unique_pre_traversal(inputs.data.stated[equation.prefix + "storage"])
    has_corners = any(isinstance(n, MaxValue | MinValue | Abs | LT | LE | GT | GE) for n in nodes)
    is_sharp = ratio > _SHARP or has_corners
    is_needed = ratio == np.inf or (is_sharp and space.degree == 1)
    return replace(equation, is_lumped=equation.is_lumped or is_needed)


class NodalStorage:
    def __init__(
        self,
        rows: list[int],
        is_store: np.ndarray,
        operands: MeshOperands,
        constraints: Constraints,
    ):
        """`rows` are the species that have such a storage."""
        self._rows, self._operands, self._constraints = rows, operands, constraints
        self._is_store, self._comm = is_store[..., 0], constraints.comm
        self._stores = [
            (k, one) for k, one in enumerate(operands.each) if is_store[k] and not one.is_linear
        ]

    def off_zero(self, state: np.ndarray) -> np.ndarray:
        state, own = state.copy(), state[self._rows]
        size = largest(self._comm, abs(own).max(axis=(1, 2), initial=0, keepdims=True))
        least = _OFF_ZERO * np.where(size, size, 1)
        state[self._rows] = np.where(abs(own) < least, least, own)
        return state

    def inverted(
        self, states: np.ndarray, correction: np.ndarray, weights: np.ndarray, is_damped: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """What to apply in place of a correction that the Jacobian with these weights has given,
        and a bound on how far the state was from the solution. If it `is_damped`, no node stores
        more than the Jacobian foresaw: where q′ vanishes, the correction may be far too large.
        """
        slopes = abs(weights * self._operands.slope_diagonals)
        tangents = (slopes * self._is_store).sum(axis=0)[:, None]
        others = abs(weights * self._operands.linear_diagonals) + slopes * ~self._is_store
        a, applied = others.sum(axis=0)[:, None], correction.copy()
        for row in self._rows:
            change = (a[row] + tangents[row]) * correction[row]
            applied[row] = self._root(row, states, a[row], change, correction[row], weights)
            if is_damped:
                stored = tangents[row] * correction[row]
                other = self._root(row, states, 0 * a[row], stored, applied[row], weights)
                applied[row] = np.where(abs(other) < abs(applied[row]), other, applied[row])
        applied = self._constraints.tied(applied - self._constraints.on_sides(applied))
        share = np.nan_to_num(a / (a + tangents))
        return applied, abs(applied) + share * abs(applied - correction)

    def _root(
        self,
        row: int,
        states: np.ndarray,
        a: np.ndarray,
        change: np.ndarray,
        guess: np.ndarray,
        weights: np.ndarray,
    ) -> np.ndarray:
        """Δu such that a·Δu + Δq = `change`. The secant method on logarithms is exact for powers,
        and bisection catches it where q has corners.
        """
        moved, times, sign = states.copy(), [0.0] * states.shape[1], np.sign(change)

        def stored(step: np.ndarray | float) -> np.ndarray:
            moved[row] = states[row] + step
            return sum(weights[k, row] * q.nonlinear(times, moved)[row] for k, q in self._stores)

        start, x = stored(0.0), np.log(abs(guess))
        most, level = largest(self._comm, abs(np.array([change, start])).max((1, 2), initial=0))
        is_open = abs(change) > _ROUNDING * max(most, level)
        # Far ahead of a front, where q is steep, even a tiny Δu would store too much.
        x[~is_open & (abs(change) > _ROUNDING * abs(start))] = -np.inf
        low, high, last = np.full_like(x, -np.inf), np.full_like(x, np.inf), None
        for count in range(60):
            step = sign * np.exp(x)
            reached = a * step + stored(step) - start
            miss = np.log(np.maximum(reached / change, 0))
            is_open &= ~(abs(reached - change) < _CLOSE**3 * most)
            is_open &= ~(abs(miss) < _CLOSE) & (high - low > 1e-9) & (low < _NO_ROOT)
            if not largest(self._comm, [is_open.any()])[0]:
                break
            low, high = np.where(miss < 0, x, low), np.where(miss < 0, high, x)
            slope = (miss - last[1]) / (x - last[0]) if last else 1.0
            reach = np.fmin(abs(miss / slope), 2.0 ** (count + 2))
            new, last = x + np.where(miss < 0, 1, -1) * np.fmax(reach, 1e-9), (x, miss)
            is_inside = (low < new) & (new < high) & (count < 4 or count % 2 == 1)
            new = np.where(is_inside | np.isinf(high - low), new, (low + high) / 2)
            x = np.where(is_open, np.minimum(new, _NO_ROOT), x)
        return sign * np.exp(x)

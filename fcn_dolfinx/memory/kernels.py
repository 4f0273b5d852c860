"""A memory by its symbol φ(s), and its weights as a mixture of relaxations s/(s + λ)."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..errors import ProblemError
from .modes import Modes

type Symbol = Callable[[np.ndarray], np.ndarray]
type Orders = tuple[tuple[float, float], ...]
"""Σ coefficient · ∂ₜ^order, as (order, coefficient) pairs."""

_SOON = 1e-9  # Of the run. The symbol's slope there says how the solution starts.
_BOUNDED = 0.01  # A symbol with a smaller slope has stopped growing.
_UNKNOWN_ORDER = 0.5  # Stands for an order that varies, in rough guesses.
_OFF_AXIS = 1 + 1e-12j  # A symbol may be 0/0 at a real s, as (s − 1)/ln s is.
_AT_ONCE = (1e100, 1e140)  # Frequencies at which any order below 0.9 has vanished beside s.

MODES_FOR_SYMBOLS = Modes.with_fast(0.18)._replace(slow=13)
"""They fit a single rate between two of them, and an exponential tail, to about 1e-12."""
_RIGHT_OF_SLOW = 1.5  # Times the slow modes' reach. The line on which they stand for all below.
_BELOW_FAST = 27.0  # The steps' own frequencies are so far below the fast modes.
_DAMPING = 3e-14  # Smaller singular values of the fit are rounding.
_MOST_MISFIT = 1e-6
# Modes. One fit serves until the run has moved so many further. A fit to many costs their cube.
_FITTED_AHEAD, _IF_MANY = 32, 128
_CHECKED = (1e-12, 1e-8, 1e-4, 1)  # Parts of the run, around each of which a symbol is tried.


@dataclass(frozen=True)
class Kernel:
    """A sum of powers of s and of other symbols. For a Runge–Kutta step it is written as

    φ(s) = instant · s + Σₖ weightₖ s/(s + λₖ) + s · of_rate(s) + of_integral(s)/s
    """

    powers: Orders = ()
    symbols: tuple[tuple[Symbol, float], ...] = ()
    """Each with its coefficient."""
    span: float = field(default=1.0, compare=False)
    """The time over which it will serve."""
    varying: tuple[tuple[Hashable, float], ...] = ()
    """Orders that vary, each with its coefficient. They are known here only as keys."""
    of_integral: "Kernel | None" = None

    def __bool__(self) -> bool:
        return bool(self.powers or self.symbols or self.varying or self.of_integral)

    def __call__(self, s: Any) -> Any:
        """φ(s)."""
        value = sum(c * s**order for order, c in self.powers)
        value = value + sum(c * s**_UNKNOWN_ORDER for _, c in self.varying)
        if self.symbols:
            value = value + self._of_symbols(np.asarray(s) * _OFF_AXIS)
        if self.of_integral:
            value = value + self.of_integral(s) / s
        return value if np.iscomplexobj(s) else np.real(value)

    @cached_property
    def order(self) -> float:
        """The α for which a solution starts like tᵅ. After a bounded symbol's jump, that is 1."""
        orders = [order for order, _ in self.powers] + [_UNKNOWN_ORDER for _ in self.varying]
        if self.symbols:
            low, high = abs(self._of_symbols(np.array([1, 2]) * (1 + 1j) / (_SOON * self.span)))
            if (slope := math.log2(high / low)) > _BOUNDED:
                orders.append(min(slope, 1))
        return max(orders, default=1.0)

    @cached_property
    def instant(self) -> float:
        return sum(c for order, c in self.powers if order == 1) + self._instant_of_symbols

    @cached_property
    def has_modes(self) -> bool:
        return bool(self.symbols or self.varying) or any(order < 1 for order, _ in self.powers)

    @cached_property
    def of_rate(self) -> "Kernel":
        """The orders above 1, as a memory of u′."""
        return Kernel(tuple((order - 1, c) for order, c in self.powers if order > 1))

    @cached_property
    def conjugate(self) -> "Kernel":
        """s/φ, the same memory as it acts on the flux."""
        if len(self.powers) == 1 and not self.symbols:
            ((order, c),) = self.powers
            return Kernel(((1 - order, 1 / c),))
        return Kernel((), ((lambda s: s / self(s), 1.0),), self.span)

    def scaled(self, factor: float) -> "Kernel":
        parts = {"powers": self.powers, "symbols": self.symbols, "varying": self.varying}
        scaled: Any = {
            name: tuple((a, factor * c) for a, c in part) for name, part in parts.items()
        }
        return replace(self, **scaled)

    def weights(self, modes: Modes) -> np.ndarray:
        weights = np.zeros(len(modes.rates))
        for order, c in self.powers:
            if order < 1:
                weights += c * modes.weights(order)
        if self.symbols:
            # The fastest weights of a fit are rough. They would show where u jumps, so fit more.
            ample = modes._replace(stop=modes.stop + _FITTED_AHEAD)
            ample = ample.rounded_out(_FITTED_AHEAD if len(weights) < _IF_MANY else _IF_MANY)
            weights += _fitted(self, ample) @ modes.interpolation(ample.rates)
        return weights

    def check(self) -> None:
        """Refuse at once a symbol that a run would stumble over, or would turn into nonsense."""
        for symbol, _ in self.symbols:
            s, turn = _turn(symbol, self.span)
            if (wrong := (turn < -_MOST_MISFIT) | (turn > 1 + _MOST_MISFIT)).any():
                raise _no_mixture(
                    f"near |s| = {abs(s[wrong][0]):.2g} it acts like the order {turn[wrong][0]:.3g}"
                )
            for part in _CHECKED:
                modes = MODES_FOR_SYMBOLS.covering(part * self.span / 100, part * self.span)
                _least_squares(symbol, 0.0, modes)

    def _of_symbols(self, s: np.ndarray) -> np.ndarray:
        return np.sum([c * symbol(s) for symbol, c in self.symbols], axis=0)

    @cached_property
    def _instant_of_symbols(self) -> float:
        if not self.symbols:
            return 0.0
        first, second = (self._of_symbols(np.array(_AT_ONCE) + 0j) / _AT_ONCE).real
        return float(second) if math.isclose(first, second, rel_tol=1e-6) else 0.0


FIRST_ORDER = Kernel(((1.0, 1.0),))


def kernel_of(order: float | Symbol, span: float) -> Kernel:
    """The kernel of one order, or of a symbol. If that falls with s, it acts on an integral."""
    if not callable(order):
        kernel = Kernel(((order + (order < 0), 1.0),))
        return Kernel(of_integral=kernel) if order < 0 else kernel
    falls = _turn(order, span)[1].min() < -_MOST_MISFIT
    kernel = Kernel((), ((lambda s: s * order(s), 1.0) if falls else (order, 1.0),), span)
    kernel.check()
    return Kernel(of_integral=kernel) if falls else kernel


@lru_cache(maxsize=512)
def _fitted(kernel: Kernel, modes: Modes) -> np.ndarray:
    return _least_squares(kernel._of_symbols, kernel._instant_of_symbols, modes)


def _least_squares(symbol: Symbol, instant: float, modes: Modes) -> np.ndarray:
    """w such that symbol(s) ≈ instant · s + Σ w s/(s + rates), at these modes' frequencies."""
    slow, edge = modes.rates[modes.slow], modes.rates[-len(modes.fast)]
    s = slow * (_RIGHT_OF_SLOW + 1j * np.geomspace(0.1, edge / slow, 2 * len(modes.rates)))
    values = _finite(symbol, s)
    # Relative errors count, but ever less where the fast modes' polynomial gives out.
    counts = 1 / abs(values) / (1 + (_BELOW_FAST * abs(s) / edge) ** len(modes.fast))
    rows = s[:, None] / (s[:, None] + modes.rates) * counts[:, None]
    wanted = (values - instant * s) * counts
    matrix, target = np.vstack([rows.real, rows.imag]), np.append(wanted.real, wanted.imag)
    scale = np.linalg.norm(matrix, axis=0)
    damped = np.block(
        [[matrix / scale, target[:, None]], [_DAMPING * np.eye(len(scale), len(scale) + 1)]]
    )
    triangle = np.linalg.qr(damped, "r")[:-1]
    weights = np.linalg.solve(triangle[:, :-1], triangle[:, -1]) / scale
    misfit = abs(matrix @ weights - target)
    if misfit.max() > _MOST_MISFIT:
        at = abs(s[misfit.argmax() % len(s)])
        raise _no_mixture(
            f"near |s| = {at:.2g} no sum of them comes closer than {misfit.max():.0e}"
        )
    return weights


def _turn(symbol: Symbol, span: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the order that the symbol acts like at each. A relaxation's is 0 to 1."""
    s = np.geomspace(0.1, 1e13, 141) / span * np.exp(1.5j)
    return s, np.angle(_finite(symbol, s)) / np.angle(s)


def _finite(symbol: Symbol, s: np.ndarray) -> np.ndarray:
    values = symbol(s)
    if (bad := ~np.isfinite(values) | (values == 0)).any():
        raise ProblemError(
            f"Memory's symbol gives NaN, infinity or 0 at s = {s[bad][0]:.3g}. Write it so that it"
            " cannot overflow: np.tanh, say, in place of np.sinh over np.cosh."
        )
    return values


def _no_mixture(cause: str) -> ProblemError:
    return ProblemError(
        f"Memory's symbol is no mixture of relaxations s/(s + rate): {cause}. Check its signs. An"
        " order above 1 is a term of its own, as in alpha=[(1.5, 1), (Memory(...), 1)]."
    )

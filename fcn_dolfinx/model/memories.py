"""Memories as the user states them: what `alpha` may be, and memories inside other terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..memory.kernels import Kernel, Orders
from . import checks
from .usercode import explain


@dataclass(frozen=True)
class Tempered:
    """A power-law memory that fades after t = 1/rate. Its symbol is (s + rate)^order − rate^order.

    Args:
        order: In (0, 1].
        rate: Per time, at least 0. With 0 it is Caputo's derivative.

    Example:
        The mobile–immobile model, in which nothing stays immobile for much longer than 100:

        >>> alpha = [(1, 1), (Tempered(0.5, 1 / 100), 0.2)]
    """

    order: float
    rate: float

    def __post_init__(self) -> None:
        if not 0 < checks.number("Tempered's order", self.order) <= 1:
            raise ProblemError(f"Tempered's order must lie in (0, 1], not {self.order!r}.")
        checks.not_negative("Tempered's rate", self.rate)

    def __call__(self, s: np.ndarray) -> np.ndarray:
        z = s / self.rate
        with np.errstate(all="ignore"):  # NumPy's complex log1p loses the digits of a small z.
            log = np.where(abs(z) < 1, 2 * np.arctanh(z / (2 + z)), np.log1p(z))
        return self.rate**self.order * np.expm1(self.order * log)


@dataclass(frozen=True)
class Memory:
    """Any memory, by its symbol φ. As `alpha`, its term's Laplace transform is φ(s)(û − u₀/s).

    Args:
        symbol: A NumPy function of an array of complex s. It must be a mixture of relaxations
            s/(s + λ). If it stays bounded as s grows, u jumps at t = 0.

    Example:
        Caputo and Fabrizio's derivative of order 0.6:

        >>> alpha = Memory(lambda s: s / (0.4 * s + 0.6))
    """

    symbol: Callable[[np.ndarray], Any]

    def __post_init__(self) -> None:
        if not callable(self.symbol):
            raise ProblemError(
                f"Memory needs a function such as `lambda s: s**0.5`, not {self.symbol!r}."
            )

    def __call__(self, s: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return np.broadcast_to(np.asarray(self.symbol(s + 0j), dtype=complex), s.shape)
        except Exception as error:
            raise ProblemError(
                "Memory's symbol failed. It gets a NumPy array of complex s, so use np.sqrt, np.log"
                f" and so on. {explain(error)}"
            ) from None


type Order = float | Tempered | Memory | Callable[..., Any]
"""A function that is neither of the two classes is an order that varies with x, t or u."""
type Alpha = Order | Sequence[tuple[Order, float]] | Mapping[str | int, "Alpha"]


def sums_of(alpha: Any) -> dict[str | int | None, list[tuple[Order, float]]]:
    """Each region's orders with their coefficients, where None is the whole mesh."""
    by_region = alpha if isinstance(alpha, Mapping) and alpha else {None: alpha}
    return {region: _checked_sum(part) for region, part in by_region.items()}


def kernels_of(alpha: Any, t_end: float) -> dict[str | int | None, Kernel]:
    return {
        region: Kernel(
            powers=tuple((order, c) for order, c in pairs if isinstance(order, float)),
            symbols=tuple((order, c) for order, c in pairs if isinstance(order, Tempered | Memory)),
            span=t_end,
            varying=tuple((order, c) for order, c in pairs if varies(order)),
        )
        for region, pairs in sums_of(alpha).items()
    }


def orders_of(alpha: Any) -> Orders:
    """Every order that `alpha` gives as a number, with its coefficient."""
    return tuple(
        (order.order if isinstance(order, Tempered) else order, c)
        for pairs in sums_of(alpha).values()
        for order, c in pairs
        if isinstance(order, float | Tempered)
    )


def varies(order: Order) -> bool:
    return callable(order) and not isinstance(order, Tempered | Memory)


def simplest(order: Any) -> Any:
    """A `Tempered` that is a plain power becomes its order."""
    is_power = isinstance(order, Tempered) and (order.order == 1 or order.rate == 0)
    return order.order if is_power else order


def _checked_sum(alpha: Any) -> list[tuple[Order, float]]:
    pairs = alpha if isinstance(alpha, list | tuple) else [(alpha, 1.0)]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise ProblemError(f"alpha must be a number or [(order, coefficient), ...], not {alpha}.")
    checked: list[tuple[Order, float]] = []
    for order, coefficient in pairs:
        order = simplest(order)
        if not callable(order) and not 0 < (order := checks.number("alpha", order)) <= 2:
            raise ProblemError(f"alpha must lie in (0, 2], not {order!r}.")
        if checks.not_negative("A coefficient in alpha", coefficient):
            checked.append((order, float(coefficient)))
    if not checked:
        raise ProblemError("alpha needs at least one order with a positive coefficient.")
    return checked

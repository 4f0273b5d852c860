"""What `alpha` may be: orders, other memories, sums of them, and each by region."""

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
    """The symbol (s + rate)^order − rate^order: a power law that ends near t = 1/rate."""

    order: float
    rate: float

    def __post_init__(self) -> None:
        if not 0 < checks.number("Tempered's order", self.order) <= 1:
            raise ProblemError(f"Tempered's order must lie in (0, 1], not {self.order!r}.")
        if checks.number("Tempered's rate", self.rate) < 0:
            raise ProblemError(f"Tempered's rate cannot be negative, as {self.rate} is.")

    def __call__(self, s: np.ndarray) -> np.ndarray:
        z = s / self.rate
        with np.errstate(all="ignore"):  # NumPy's complex log1p loses the digits of a small z.
            log = np.where(abs(z) < 1, 2 * np.arctanh(z / (2 + z)), np.log1p(z))
        return self.rate**self.order * np.expm1(self.order * log)


@dataclass(frozen=True)
class Memory:
    """Any memory, by its symbol φ: the term's Laplace transform is φ(s)(û − u₀/s)."""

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


type Term = float | Tempered | Memory
type Alpha = Term | Sequence[tuple[Term, float]] | Mapping[str | int, "Alpha"]


def terms_of(alpha: Any) -> dict[str | int | None, list[tuple[Term, float]]]:
    """Each region's terms with their coefficients, where None is the whole mesh."""
    by_region = alpha if isinstance(alpha, Mapping) and alpha else {None: alpha}
    return {region: _checked(part) for region, part in by_region.items()}


def kernels_of(alpha: Any, t_end: float) -> dict[str | int | None, Kernel]:
    return {
        region: Kernel(
            tuple((term, c) for term, c in terms if isinstance(term, float)),
            tuple((term, c) for term, c in terms if callable(term)),
            t_end,
        )
        for region, terms in terms_of(alpha).items()
    }


def orders_of(alpha: Any) -> Orders:
    """Every order that `alpha` names, with its coefficient."""
    terms = (pair for pairs in terms_of(alpha).values() for pair in pairs)
    return tuple(
        (term.order if isinstance(term, Tempered) else term, c)
        for term, c in terms
        if not isinstance(term, Memory)
    )


def is_plain(alpha: Any) -> bool:
    """Whether it is a sum of orders up to 1, as every scheme for unequal steps can take."""
    terms = terms_of(alpha).get(None, [])
    return bool(terms) and all(isinstance(term, float) and term <= 1 for term, _ in terms)


def _checked(alpha: Any) -> list[tuple[Term, float]]:
    pairs = alpha if isinstance(alpha, list | tuple) else [(alpha, 1.0)]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise ProblemError(f"alpha must be a number or [(order, coefficient), ...], not {alpha}.")
    terms: list[tuple[Term, float]] = []
    for term, coefficient in pairs:
        if isinstance(term, Tempered) and (term.order == 1 or term.rate == 0):
            term = term.order
        if not isinstance(term, Tempered | Memory):
            if callable(term):
                raise ProblemError("alpha cannot be a function. For a symbol, use Memory(symbol).")
            if not 0 < (term := checks.number("alpha", term)) <= 2:
                raise ProblemError(f"alpha must lie in (0, 2], not {term!r}.")
        if checks.number("a coefficient in alpha", coefficient) < 0:
            raise ProblemError(f"A coefficient in alpha cannot be negative, as {coefficient} is.")
        if coefficient:
            terms.append((term, float(coefficient)))
    if not terms:
        raise ProblemError("alpha needs at least one order with a positive coefficient.")
    return terms

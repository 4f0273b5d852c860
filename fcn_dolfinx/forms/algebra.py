"""What a UFL expression depends on, its parts as a sum of products, and its value."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..model.operators import Remembered
from ..model.symbolic import simplify
from .formulas import Monomial, formula, is_small_power

SPACE, TIME, STATE, MEMORY = 1, 2, 4, 8
UNKNOWN = STATE | MEMORY

_FREE = (classes.ConstantValue, classes.MultiIndex, classes.Label)
_LINEAR_IN_ONE = (
    *(classes.Product, classes.Dot, classes.Inner, classes.Grad, classes.Restricted),
    *(classes.Indexed, classes.IndexSum, classes.ComponentTensor),
)

type OfTime = Callable[[Any], np.ndarray]
"""The values at an array of times."""


class Algebra:
    """Knows the symbols of one run: numbers that vary in time, and what each function is."""

    def __init__(self, mesh: ufl.Mesh):
        self._mesh = mesh
        self.values: dict[Expr, float] = {}
        self._dependence: dict[Expr, int] = {}
        self._visited: set[Expr] = set()
        self._histories: dict[Expr, OfTime] = {}
        self._formulas: dict[Expr, tuple[Callable[..., list[Any]], list[Expr]]] = {}

    def new_symbol(self, history: OfTime = lambda times: times) -> Expr:
        """A number that varies in time, by default t. Its present value stands in `values`."""
        symbol = ufl.Constant(self._mesh)
        self.values[symbol], self._histories[symbol] = 0.0, history
        return self.declare(symbol, TIME)

    def values_of(self, symbol: Expr, times: ArrayLike | None = None) -> np.ndarray:
        """A symbol's values at `times`, or else its present one."""
        if times is None or not self._dependence[symbol]:
            return np.array(self.values[symbol], dtype=float)
        return self._histories[symbol](np.asarray(times, dtype=float))

    def declare[T](self, terminal: T, dependence: int) -> T:
        self._dependence[terminal] = dependence
        return terminal

    def depends(self, expression: Expr) -> int:
        """Which of SPACE, TIME, STATE and MEMORY the expression depends on, as bits."""
        known = self._dependence
        if (found := known.get(expression)) is not None:
            return found
        for node in unique_post_traversal(expression, self._visited):
            if operands := node.ufl_operands:
                known[node] = reduce(or_, map(known.__getitem__, operands))
            else:
                number = isinstance(node, classes.Constant) and not node.ufl_shape
                bits = 0 if number or isinstance(node, _FREE) else SPACE
                known.setdefault(node, bits | MEMORY * isinstance(node, Remembered))
        return known[expression]

    def is_uniform(self, expression: Expr) -> bool:
        """Whether it is one number at any one time."""
        return is_scalar(expression) and not self.depends(expression) & ~TIME

    def evaluate(self, uniform: Expr) -> float:
        """The present value."""
        if isinstance(uniform, classes.RealValue):
            return float(uniform)
        if uniform not in self._formulas:
            self._formulas[uniform] = self._formula([(uniform,)])
        function, symbols = self._formulas[uniform]
        return float(function(*map(self.values_of, symbols))[0])

    def of_time(self, products: Sequence[Sequence[Expr]]) -> OfTime:
        """A function from times to these products of factors in t, in a row for each time.

        It leaves the present values alone. All ranks must call it together.
        """
        function, symbols = self._formula(products)

        def at(times: Any) -> np.ndarray:
            found = np.empty((len(products), len(times)))
            for k, values in enumerate(function(*[self.values_of(s, times) for s in symbols])):
                found[k] = values
            return found.T

        return at

    def _formula(
        self, products: Sequence[Sequence[Expr]]
    ) -> tuple[Callable[..., list[Any]], list[Expr]]:
        sums = [[Monomial(1, tuple(map(simplify, factors)))] for factors in products]
        function, symbols = formula(sums, self.values.__contains__)
        return np.errstate(all="ignore")(function), symbols

    def is_linear(self, expression: Expr) -> bool:
        """Whether doubling the state and its memories doubles the expression."""
        operands = [e for e in expression.ufl_operands if self.depends(e) & UNKNOWN]
        if not expression.ufl_operands:
            return bool(self.depends(expression) & UNKNOWN)
        if isinstance(expression, classes.Sum):
            return len(operands) == 2 and all(map(self.is_linear, operands))
        return (
            isinstance(expression, _LINEAR_IN_ONE)
            and len(operands) == 1
            and self.is_linear(operands[0])
        )

    def _factorised(self, expression: Expr) -> Monomial:
        """A scalar as a number times factors that are not products."""
        scale, factors, pending = 1.0, [], [expression]
        while pending:
            node = pending.pop()
            operands = node.ufl_operands
            if not self.depends(node):
                scale *= self.evaluate(node)
            elif isinstance(node, classes.Product):
                pending += operands
            elif isinstance(node, classes.Division) and not self.depends(operands[1]):
                divisor = self.evaluate(operands[1])
                scale = scale / divisor if divisor else math.nan
                pending.append(operands[0])
            elif isinstance(node, classes.Division) and operands[0] != 1:
                pending += [operands[0], 1 / operands[1]]
            elif is_small_power(node) and not self.is_uniform(node):
                pending += [operands[0]] * int(operands[1])  # C's pow() is slow.
            else:
                factors.append(node)
        return Monomial(scale, tuple(factors))

    def monomials(self, expression: Expr) -> list[Monomial]:
        """A scalar as a sum of products. A product of sums is not multiplied out."""
        monomials, pending = [], [(1.0, expression)]
        while pending:
            outer, node = pending.pop()
            scale, factors = self._factorised(node)
            if len(factors) == 1 and isinstance(factors[0], classes.Sum):
                pending += [(outer * scale, term) for term in factors[0].ufl_operands]
            else:
                monomials.append(Monomial(outer * scale, factors))
        return monomials

    def multiplied_out(
        self, monomials: Iterable[Monomial], is_chosen: Callable[[Expr], Any], most: int = 1
    ) -> Iterator[Monomial]:
        """The same sum, with a monomial's chosen factors multiplied out wherever they are all
        sums, and no more than `most`. Monomials that are 0 are left out.
        """
        pending = list(monomials)
        while pending:
            scale, factors = monomial = pending.pop()
            chosen = [k for k, factor in enumerate(factors) if is_chosen(factor)]
            if 0 < len(chosen) <= most and all(isinstance(factors[k], classes.Sum) for k in chosen):
                others = factors[: chosen[0]] + factors[chosen[0] + 1 :]
                pending += self.times(Monomial(scale, others), factors[chosen[0]])
            elif scale != 0:
                yield monomial

    def times(self, monomial: Monomial, expression: Expr) -> list[Monomial]:
        """`monomial` times each monomial of `expression`."""
        scale, factors = monomial
        return [Monomial(scale * s, factors + f) for s, f in self.monomials(expression)]


def is_scalar(expression: Expr) -> bool:
    if isinstance(expression, classes.Condition | classes.MultiIndex):
        return False
    return not expression.ufl_shape and not expression.ufl_free_indices

"""Take the numbers out of UFL expressions, so that changing one needs no C compiler.

An expression is rewritten as Σ c[k] · (factors), in an order that ignores the numbers. They live
in one `Constant` c. So do functions of t alone, which Python evaluates once instead of the
kernel at every quadrature point.
"""

import hashlib
import math
from collections.abc import Callable, Iterable
from functools import cache, reduce
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.classes import Expr

from ..model.symbolic import rebuilt
from .algebra import TIME, Algebra, is_scalar
from .formulas import Monomial

_key = attrgetter("key")


class _Pattern(NamedTuple):
    """The structure of an expression, without its numbers."""

    key: str
    """Equal for equal structures. Terms and factors are sorted by their keys."""
    build: Callable[[], Expr]
    """Makes the UFL, and gives each number the next entry of c."""


class Lifted:
    """`expressions`, each given as a list of monomials or as UFL, with their numbers lifted."""

    def __init__(self, sources: Iterable[list[Monomial] | Expr], algebra: Algebra, mesh: Mesh):
        self._algebra, self._size = algebra, 0
        self._factors: dict[Expr, _Pattern] = {}
        patterns = [self._sum(s) if isinstance(s, list) else self._pattern(s) for s in sources]
        # Its size is part of a kernel's signature. The least size keeps cached kernels valid.
        self._constant = fem.Constant(mesh, np.zeros(max(self._size, 32)))
        self._free = iter(range(self._size))
        self._moving: list[tuple[int, float, list[Expr]]] = []
        self.expressions = [pattern.build() for pattern in patterns]

    def refresh(self) -> None:
        """Bring the numbers that vary in time up to date."""
        for k, scale, in_time in self._moving:
            self._constant.value[k] = scale * math.prod(map(self._algebra.evaluate, in_time))

    def _pattern(self, expression: Expr) -> _Pattern:
        if not is_scalar(expression):
            return self._factor(expression)
        if self._algebra.depends(expression) == TIME:
            return self._product(Monomial(1.0, (expression,)))
        return self._sum(self._algebra.monomials(expression))

    def _sum(self, monomials: list[Monomial]) -> _Pattern:
        terms = sorted(map(self._product, monomials), key=_key)
        return _Pattern("+".join(map(_key, terms)), lambda: reduce(classes.Sum, _built(terms)))

    def _product(self, monomial: Monomial) -> _Pattern:
        in_time = [f for f in monomial.factors if self._algebra.is_uniform(f)]
        varying = [f for f in monomial.factors if not self._algebra.is_uniform(f)]
        factors = sorted(map(self._factor, varying), key=_key)
        self._size += 1

        def build() -> Expr:
            k = next(self._free)
            self._constant.value[k] = monomial.scale
            if in_time:
                self._moving.append((k, monomial.scale, in_time))
            return reduce(classes.Product, _built(factors), self._constant[k])

        return _Pattern("*".join(map(_key, factors)), build)

    def _factor(self, node: Expr) -> _Pattern:
        """A factor that comes twice is built once, and so shares its entries of c."""
        if node not in self._factors:
            is_sum = isinstance(node, classes.Sum) and is_scalar(node)
            key, build = self._pattern(node) if is_sum else self._operator(node)
            self._factors[node] = _Pattern(digest(key), cache(build))
        return self._factors[node]

    def _operator(self, node: Expr) -> _Pattern:
        operands = node.ufl_operands
        if isinstance(node, classes.Power) and isinstance(operands[1], classes.IntValue):
            parts = [self._pattern(operands[0]), _Pattern(str(operands[1]), lambda: operands[1])]
        else:
            parts = [self._pattern(operand) for operand in operands]
        key = f"{name_of(node)}{[part.key for part in parts]}"
        return _Pattern(key, lambda: rebuilt(node, *_built(parts)))


def _built(patterns: list[_Pattern]) -> list[Expr]:
    return [pattern.build() for pattern in patterns]


def name_of(node: Expr) -> str:
    """A name for a node that does not change from one run to the next."""
    if isinstance(node, classes.MultiIndex):
        return str([int(i) if isinstance(i, classes.FixedIndex) else "i" for i in node])
    return node.name if isinstance(node, classes.Coefficient) else node._ufl_class_.__name__


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]

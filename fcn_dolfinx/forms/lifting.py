"""Take the numbers out of UFL expressions, so that changing one needs no C compiler.

An expression is rewritten as Σ c[k] · (factors), in an order that ignores the numbers. They live
in one `Constant` c. So do functions of t alone, which Python evaluates once instead of the
kernel at every quadrature point.
"""

import hashlib
import math
from collections.abc import Callable, Iterable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.classes import Expr

from .algebra import TIME, Algebra, is_scalar
from .formulas import Monomial

_USUAL_SLOTS = 32  # The size of c must be known first; with more numbers, lifting is repeated.


class Lifted:
    """`expressions`, each given as a list of monomials or as UFL, with their numbers lifted."""

    def __init__(self, sources: Iterable[list[Monomial] | Expr], algebra: Algebra, mesh: Mesh):
        self._algebra = algebra
        self._keys: dict[Expr, str] = {}
        self._sums: dict[Expr, list[Monomial]] = {}
        sources = list(sources)
        self.expressions = self._lift_all(sources, mesh, _USUAL_SLOTS)
        if len(self._slots) > _USUAL_SLOTS:
            self.expressions = self._lift_all(sources, mesh, len(self._slots))
        self._moving = []
        for slot, monomial in enumerate(self._slots):
            self._constant.value[slot] = monomial.scale
            if monomial.factors:
                self._moving.append((slot, monomial))

    def refresh(self) -> None:
        """Bring the numbers that vary in time up to date."""
        for slot, (scale, factors) in self._moving:
            self._constant.value[slot] = scale * self._algebra.product(factors)

    def _lift_all(self, sources: list[list[Monomial] | Expr], mesh: Mesh, size: int) -> list[Expr]:
        self._constant = fem.Constant(mesh, np.zeros(size))
        self._slots: list[Monomial] = []
        self._atoms: dict[Expr, Expr] = {}
        return [self._sum(s) if isinstance(s, list) else self._lift(s) for s in sources]

    def _lift(self, expression: Expr) -> Expr:
        if is_scalar(expression):
            return self._sum(self._monomials(expression))
        return self._atom(expression)

    def _sum(self, monomials: list[Monomial]) -> Expr:
        parts = []
        for monomial in _ordered(monomials, self._monomial_key):
            uniform, varying = self._apart(monomial)
            slot = self._constant[min(len(self._slots), self._constant.ufl_shape[0] - 1)]
            self._slots.append(Monomial(monomial.scale, tuple(uniform)))
            parts.append(math.prod(map(self._atom, _ordered(varying, self._key)), start=slot))
        return sum(parts[1:], start=parts[0])

    def _atom(self, node: Expr) -> Expr:
        if node not in self._atoms:
            if isinstance(node, classes.Sum) and is_scalar(node):
                self._atoms[node] = self._lift(node)
            elif node.ufl_operands:
                operands = self._each_operand(node, self._lift, lambda exponent: exponent)
                self._atoms[node] = node._ufl_expr_reconstruct_(*operands)
            else:
                self._atoms[node] = node
        return self._atoms[node]

    def _monomials(self, scalar: Expr) -> list[Monomial]:
        if scalar not in self._sums:
            uniform = self._algebra.is_uniform(scalar) and self._algebra.depends(scalar) & TIME
            self._sums[scalar] = (
                [Monomial(1.0, (scalar,))] if uniform else self._algebra.monomials(scalar)
            )
        return self._sums[scalar]

    def _apart(self, monomial: Monomial) -> tuple[list[Expr], list[Expr]]:
        uniform = [factor for factor in monomial.factors if self._algebra.is_uniform(factor)]
        return uniform, [f for f in monomial.factors if not self._algebra.is_uniform(f)]

    def _monomial_key(self, monomial: Monomial) -> str:
        return "*".join(sorted(map(self._key, self._apart(monomial)[1])))

    def _value_key(self, expression: Expr) -> str:
        if is_scalar(expression):
            return "+".join(sorted(map(self._monomial_key, self._monomials(expression))))
        return self._key(expression)

    def _key(self, node: Expr) -> str:
        """A digest of an atom's structure, blind to its numbers."""
        if node not in self._keys:
            if isinstance(node, classes.Sum) and is_scalar(node):
                text = self._value_key(node)
            else:
                text = f"{name_of(node)}{self._each_operand(node, self._value_key, str)}"
            self._keys[node] = digest(text)
        return self._keys[node]

    @staticmethod
    def _each_operand[T](
        node: Expr, usual: Callable[[Expr], T], whole_exponent: Callable[[Expr], T]
    ) -> list[T]:
        operands = node.ufl_operands
        if isinstance(node, classes.Power) and isinstance(operands[1], classes.IntValue):
            return [usual(operands[0]), whole_exponent(operands[1])]
        return [usual(operand) for operand in operands]


def _ordered[T](items: list[T], key: Callable[[T], str]) -> list[T]:
    """Keys are slow to find, and one item needs none."""
    return sorted(items, key=key) if len(items) > 1 else items


def name_of(node: Expr) -> str:
    """A name for a node that does not change from one run to the next."""
    if isinstance(node, classes.MultiIndex):
        return str([int(i) if isinstance(i, classes.FixedIndex) else "i" for i in node])
    return node.name if isinstance(node, classes.Coefficient) else node._ufl_class_.__name__


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]

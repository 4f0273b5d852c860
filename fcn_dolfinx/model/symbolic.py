"""Call a user's function on UFL symbols, and catch the mistakes that this invites."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.classes import (
    ComponentTensor,
    Condition,
    Conditional,
    Derivative,
    Expr,
    IndexSum,
    IntValue,
    MaxValue,
    Power,
    Sqrt,
    Variable,
    Zero,
)
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import ProblemError
from . import checks
from .usercode import asked_for, explain

_NO_BRANCHES = (
    "Python's if, ==, and, or, min and max cannot look into a symbolic value. Use"
    " ufl.conditional(t < 1, a, b), ufl.eq, ufl.And, ufl.min_value or ufl.max_value."
)
_NO_NUMPY = (
    "NumPy and math functions, % and // cannot take a symbolic value. Use ufl.sin, ufl.exp,"
    " ufl.conditional and so on, or wrap a NumPy function of x and t in Field(...)."
)
_NO_CARET = "In Python a power is written u**2, not u^2."
_NO_VECTOR = "x is a vector, even in 1D. Write x[0] for the first coordinate."

# What UFL and NumPy say, and what it means here.
_CURES = {
    "cannot be evaluated as bool": _NO_BRANCHES,
    "ufunc": _NO_NUMPY,
    "setting an array element": _NO_NUMPY,
    "object too deep": _NO_NUMPY,
    "Cannot cast array": _NO_NUMPY,
    "attribute 'shape'": _NO_NUMPY,
    "type(s) for %": _NO_NUMPY,
    "__floordiv__": _NO_NUMPY,
    "type(s) for ^": _NO_CARET,
    "A^indices": _NO_CARET,
    "Expecting scalar": _NO_VECTOR,
    "non-scalar": _NO_VECTOR,
    "different shapes": _NO_VECTOR,
    "Invalid ranks": _NO_VECTOR,
    "unsupported operand type(s) for &": _NO_BRANCHES,
    "unsupported operand type(s) for |": _NO_BRANCHES,
    "out of bounds": "x has one coordinate per dimension of the mesh, counted from x[0].",
}


def call(label: str, function: Callable[..., Any], symbols: Mapping[str, Expr]) -> Any:
    """The function's value on those `symbols` that it asks for."""
    arguments = {name: symbols[name] for name in asked_for(label, function, symbols)}
    try:
        with _strict_symbols():
            return function(**arguments)
    except Exception as error:
        cure = next((cure for text, cure in _CURES.items() if text in str(error)), None)
        raise ProblemError(f"{label}: {explain(error, cure)}") from None


def as_expression(value: Any) -> Expr:
    """A number, a UFL expression, or nested lists of them, as UFL."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple) and value:
        parts = [as_expression(part) for part in value]
        if len({part.ufl_shape for part in parts}) > 1:
            raise ProblemError("the rows of a matrix must have the same length.")
        return ufl.as_tensor(parts)
    if isinstance(value, Expr):
        return value
    if not checks.is_number(value):
        raise ProblemError(f"expected a number or a UFL expression, not {value!r}.")
    return ufl.as_ufl(checks.number("the value", value))


def simplify(expression: Expr) -> Expr:
    """The same value with derivatives taken and sums over indices written out."""
    if expression.ufl_shape:
        parts = np.empty(expression.ufl_shape, dtype=object)
        for index in np.ndindex(parts.shape):
            parts[index] = simplify(expression[index])
        return ufl.as_tensor(parts.tolist())
    nodes = list(unique_pre_traversal(expression))
    values = [
        e for n in nodes if not isinstance(n, Condition | Conditional) for e in n.ufl_operands
    ]
    if any(isinstance(value, Condition) for value in (expression, *values)):
        raise ProblemError("a comparison is not a value. Write ufl.conditional(test, 1, 0).")
    compound = (Derivative, IndexSum, ComponentTensor)
    if any(isinstance(n, compound) or (n.ufl_operands and n.ufl_shape) for n in nodes):
        return expand_indices(map_expr_dag(_tidied, expand_derivatives(expression)))
    return map_expr_dag(_tidied, expression)


def _tidied(node: Expr, *operands: Expr) -> Expr:
    if isinstance(node, Variable):
        return operands[0]
    is_root = isinstance(node, Power) and not isinstance(operands[1], IntValue)
    if is_root or isinstance(node, Sqrt):
        operands = (map_expr_dag(_off_zero, operands[0]), *operands[1:])
    return node._ufl_expr_reconstruct_(*operands) if operands else node


def _off_zero(node: Expr, *operands: Expr) -> Expr:
    """Under a root, max(u, 0) must stay above 0: there its derivative would be 0 × ∞."""
    if isinstance(node, MaxValue):
        operands = tuple(ufl.as_ufl(1e-300) if isinstance(e, Zero) else e for e in operands)
    return node._ufl_expr_reconstruct_(*operands) if operands else node


@contextmanager
def _strict_symbols() -> Iterator[None]:
    """Make `t == 0`, `if u` and `math.exp(t)` fail: UFL answers them, with nonsense.

    Any operation on a symbol gives a new UFL object, so only UFL's own classes can notice.
    """

    def guarded(method: Callable[..., Any], cure: str) -> Callable[..., Any]:
        def guard(self: Expr, *others: Any) -> Any:
            caller = sys._getframe(1).f_globals.get("__name__", "").partition(".")[0]
            if caller not in ("ufl", "dolfinx", "basix", "fcn_dolfinx"):
                raise ProblemError(cure)
            return method(self, *others)

        return guard

    cures = {"__eq__": _NO_BRANCHES, "__bool__": _NO_BRANCHES, "__float__": _NO_NUMPY}
    cures["__ne__"] = _NO_BRANCHES
    own = [(c, name, vars(c)[name]) for c in (Expr, Variable) for name in cures if name in vars(c)]
    try:
        for cls, name, method in own:
            setattr(cls, name, guarded(method, cures[name]))
        yield
    finally:
        for cls, name, method in own:
            setattr(cls, name, method)

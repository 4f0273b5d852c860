"""Call a user's function on UFL symbols, and catch the mistakes that this invites."""

import operator
from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.classes import (
    ComplexValue,
    ComponentTensor,
    Condition,
    Conditional,
    Derivative,
    Expr,
    IndexSum,
    IntValue,
    MaxValue,
    Power,
    ScalarValue,
    Sqrt,
    Variable,
    Zero,
)
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import ProblemError
from . import checks
from .misuse import NO_BRANCHES, NO_NUMPY, watched
from .usercode import arguments_for, explain

_ABOVE_ZERO = 1e-300  # Near the least float whose reciprocal is finite.

_NO_CARET = "In Python a power is written u**2, not u^2."
_NO_VECTOR = "x is a vector, even in 1D. Write x[0] for the first coordinate."

# What UFL and NumPy say, and what it means here.
_CURES = {
    "cannot be evaluated as bool": NO_BRANCHES,
    "ufunc": NO_NUMPY,
    "setting an array element": NO_NUMPY,
    "object too deep": NO_NUMPY,
    "Cannot cast array": NO_NUMPY,
    "attribute 'shape'": NO_NUMPY,
    "type(s) for %": NO_NUMPY,
    "__floordiv__": NO_NUMPY,
    "type(s) for ^": _NO_CARET,
    "A^indices": _NO_CARET,
    "Expecting scalar": _NO_VECTOR,
    "non-scalar": _NO_VECTOR,
    "different shapes": _NO_VECTOR,
    "Invalid ranks": _NO_VECTOR,
    "unsupported operand type(s) for &": NO_BRANCHES,
    "unsupported operand type(s) for |": NO_BRANCHES,
    "out of bounds": "x has one coordinate per dimension of the mesh, counted from x[0].",
}


def call(label: str, function: Callable[..., Any], symbols: Mapping[str, Expr]) -> Any:
    """The function's value on those `symbols` that it asks for."""
    arguments = arguments_for(label, function, symbols)
    try:
        with watched():
            value = function(**arguments)
        again = function(**arguments)
    except Exception as error:
        cure = next((cure for text, cure in _CURES.items() if text in str(error)), None)
        raise ProblemError(f"{label}: {explain(error, cure)}") from None
    if _numbers_in(value) != _numbers_in(again):
        raise ProblemError(
            f"{label} gives another value at each call, as random numbers do. It is called only"
            " once, on symbols, so that would become one constant. Draw the numbers outside it, or"
            " use Noise for a random start, a Field for a random medium, or a Table in time."
        )
    return value


def _numbers_in(value: Any) -> list[str]:
    if isinstance(value, list | tuple):
        return [number for part in value for number in _numbers_in(part)]
    if isinstance(value, Expr):
        return sorted(str(n) for n in unique_pre_traversal(value) if isinstance(n, ScalarValue))
    return [str(value)] if isinstance(value, Number | np.ndarray) else []


def as_expression(value: Any) -> Expr:
    """A number, a UFL expression, or nested lists of them, as UFL."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple) and value:
        parts = [as_expression(part) for part in value]
        if len({part.ufl_shape for part in parts}) > 1:
            raise ProblemError("the rows of a matrix must have the same length.")
        return ufl.as_tensor(parts)
    nodes = unique_pre_traversal(value) if isinstance(value, Expr) else [value]
    if any(isinstance(node, complex | np.complexfloating | ComplexValue) for node in nodes):
        raise ProblemError(
            "it holds a complex number, but all data must be real. A root of a negative number"
            " gives one. For a complex u, make its real and imaginary parts two species."
        )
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
    return rebuilt(node, *operands)


def _off_zero(node: Expr, *operands: Expr) -> Expr:
    """Under a root, max(u, 0) must stay above 0: there its derivative would be 0 × ∞."""
    if isinstance(node, MaxValue):
        operands = tuple(ufl.as_ufl(_ABOVE_ZERO) if isinstance(e, Zero) else e for e in operands)
    return rebuilt(node, *operands)


def rebuilt(node: Expr, *operands: Expr) -> Expr:
    """`node` with these operands in place of its own."""
    is_same = all(map(operator.is_, operands, node.ufl_operands))
    return node if is_same else node._ufl_expr_reconstruct_(*operands)

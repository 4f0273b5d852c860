"""Scalar UFL expressions as NumPy functions. Like C, and unlike UFL's own, they never raise."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from ufl import classes
from ufl.classes import Expr

_CODE: dict[type, str] = {
    classes.Sum: "{} + {}",
    classes.Product: "{} * {}",
    classes.Division: "{} / {}",
    classes.Power: "{} ** {}",
    classes.Abs: "abs({})",
    classes.Sqrt: "np.sqrt({})",
    classes.Exp: "np.exp({})",
    classes.Ln: "np.log({})",
    classes.Cos: "np.cos({})",
    classes.Sin: "np.sin({})",
    classes.Tan: "np.tan({})",
    classes.Cosh: "np.cosh({})",
    classes.Sinh: "np.sinh({})",
    classes.Tanh: "np.tanh({})",
    classes.Acos: "np.arccos({})",
    classes.Asin: "np.arcsin({})",
    classes.Atan: "np.arctan({})",
    classes.Atan2: "np.arctan2({}, {})",
    classes.Erf: "special().erf({})",
    classes.BesselJ: "special().jv({}, {})",
    classes.BesselY: "special().yv({}, {})",
    classes.BesselI: "special().iv({}, {})",
    classes.BesselK: "special().kv({}, {})",
    classes.MinValue: "np.fmin({}, {})",
    classes.MaxValue: "np.fmax({}, {})",
    classes.Conditional: "np.where({}, {}, {})",
    classes.LT: "{} < {}",
    classes.LE: "{} <= {}",
    classes.GT: "{} > {}",
    classes.GE: "{} >= {}",
    classes.EQ: "{} == {}",
    classes.NE: "{} != {}",
    classes.AndCondition: "{} & {}",
    classes.OrCondition: "{} | {}",
    classes.NotCondition: "~{}",
    classes.PositiveRestricted: "{}",
    classes.NegativeRestricted: "{}",
}


class Monomial(NamedTuple):
    """A number times factors that are not products."""

    scale: float
    factors: tuple[Expr, ...]


class NoFormula(Exception):
    """The expression holds a node that NumPy cannot evaluate, such as a gradient."""


def formula(
    sums: Iterable[Iterable[Monomial]], is_input: Callable[[Expr], bool]
) -> tuple[Callable[..., list[Any]], list[Expr]]:
    """A function that gives the value of each sum, and the nodes whose values it takes.

    These are the largest nodes that pass `is_input`. Their values must be NumPy's arrays or
    scalars, and NumPy's warnings are the caller's to silence. A repeated node is evaluated once.
    """
    names: dict[Expr, str] = {}
    inputs: list[Expr] = []
    numbers: list[float] = []
    lines: list[str] = []

    def number(value: float) -> str:
        numbers.append(value)
        return f"c{len(numbers) - 1}"

    def line(code: str) -> str:
        lines.append(f"v{len(lines)} = {code}")
        return f"v{len(lines) - 1}"

    def name(node: Expr) -> str:
        if node in names:
            return names[node]
        if is_input(node):
            names[node] = f"x{len(inputs)}"
            inputs.append(node)
        elif isinstance(node, classes.RealValue | classes.Zero | classes.Constant):
            names[node] = number(float(node))
        elif is_small_power(node):  # pow() is slow.
            base, exponent = node.ufl_operands
            names[node] = line(" * ".join([name(base)] * int(exponent)))
        elif type(node) in _CODE:
            names[node] = line(_CODE[type(node)].format(*map(name, node.ufl_operands)))
        else:
            raise NoFormula(type(node).__name__)
        return names[node]

    def product(scale: float, factors: tuple[Expr, ...]) -> str:
        first = [] if scale == 1 and factors else [number(scale)]
        return " * ".join([*first, *map(name, factors)])

    results = [" + ".join(product(*one) for one in monomials) or "0.0" for monomials in sums]
    body = "; ".join([*lines, f"return [{', '.join(results)}]"])
    return _compiled(body, len(numbers), len(inputs))(*np.array(numbers)), inputs


def is_small_power(node: Expr) -> bool:
    """Higher ones are rare, and would be long as products."""
    if not isinstance(node, classes.Power):
        return False
    exponent = node.ufl_operands[1]
    return isinstance(exponent, classes.IntValue) and 0 < int(exponent) <= 8


@lru_cache(maxsize=1024)
def _compiled(body: str, numbers: int, inputs: int) -> Callable[..., Any]:
    """The function of the numbers c0, c1, … that gives the function of the inputs x0, x1, …."""
    source = f"""def with_numbers({", ".join(f"c{k}" for k in range(numbers))}):
        def values({", ".join(f"x{k}" for k in range(inputs))}): {body}
        return values"""
    namespace: dict[str, Any] = {"np": np, "special": _special}
    exec(source, namespace)
    return namespace["with_numbers"]


def _special() -> Any:
    from scipy import special  # Slow to import.

    return special

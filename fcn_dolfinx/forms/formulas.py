"""Scalar UFL expressions as NumPy functions. Like C, and unlike UFL's own, they never raise."""

from collections.abc import Callable, Iterable
from functools import lru_cache, partial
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
    classes.Ln: "np.log({})",
    classes.Atan2: "np.atan2({}, {})",
    classes.Erf: "special().erf({})",
    classes.BesselJ: "special().jv({}, {})",
    classes.BesselY: "special().yv({}, {})",
    classes.BesselI: "special().iv({}, {})",
    classes.BesselK: "special().kv({}, {})",
    classes.MinValue: "np.fmin({}, {})",
    classes.MaxValue: "np.fmax({}, {})",
    classes.Conditional: "np.where({}, {}, {})",
    classes.AndCondition: "{} & {}",
    classes.OrCondition: "{} | {}",
    classes.NotCondition: "~{}",
}
_compile = lru_cache(maxsize=1024)(partial(compile, filename="<string>", mode="exec"))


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
    namespace: dict[str, Any] = {"np": np, "special": _special}
    lines: list[str] = []

    def number(value: float) -> str:
        """Numbers stay out of the source, so that new ones need no compiling."""
        namespace[name := f"c{len(namespace)}"] = np.float64(value)
        return name

    def name(node: Expr) -> str:
        if node in names:
            return names[node]
        if is_input(node):
            names[node] = f"x{len(inputs)}"
            inputs.append(node)
        elif isinstance(node, classes.RealValue | classes.Zero | classes.Constant):
            names[node] = number(float(node))
        else:
            code = _template(node).format(*map(name, node.ufl_operands))
            names[node] = f"v{len(lines)}"
            lines.append(f"{names[node]} = {code}")
        return names[node]

    def product(scale: float, factors: tuple[Expr, ...]) -> str:
        first = [] if scale == 1 and factors else [number(scale)]
        return " * ".join([*first, *map(name, factors)])

    results = [" + ".join(product(*one) for one in monomials) or "0.0" for monomials in sums]
    body = "; ".join([*lines, f"return [{', '.join(results)}]"])
    exec(_compile(f"def values({', '.join(map(name, inputs))}): {body}"), namespace)
    return namespace["values"], inputs


def _template(node: Expr) -> str:
    """Python for the node, with a pair of braces for each operand."""
    if is_small_power(node):  # pow() is slow.
        return " * ".join(["{0}"] * int(node.ufl_operands[1]))
    if type(node) in _CODE:
        return _CODE[type(node)]
    if isinstance(node, classes.MathFunction):  # NumPy knows sqrt, exp, acos and so on by name.
        return f"np.{node._name}({{}})"
    if isinstance(node, classes.BinaryCondition):
        return f"{{}} {node._name} {{}}"
    raise NoFormula(type(node).__name__)


def is_small_power(node: Expr) -> bool:
    """Higher ones are rare, and would be long as products."""
    if not isinstance(node, classes.Power):
        return False
    exponent = node.ufl_operands[1]
    return isinstance(exponent, classes.IntValue) and 0 < int(exponent) <= 8


def _special() -> Any:
    from scipy import special  # Slow to import.

    return special

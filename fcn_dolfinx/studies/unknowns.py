"""Parameters as the optimiser sees them, and how well a least-squares fit determines them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..model import checks
from ..model.loading import build_problem
from ..model.memories import orders_of
from ..model.problem import Problem, equations_of

type Bounds = tuple[float, float] | None

_LEAST_ORDER = 0.05
_NARROWEST = 1e-9  # Between closer bounds, a derivative is all rounding error.


@dataclass(frozen=True)
class Unknown:
    """A parameter, mapped to a coordinate that starts at 1 and changes by about 1."""

    parameter: str
    start: float
    low: float
    high: float
    logarithmic: bool
    scale: float = 1.0
    """A telling change, for a parameter that starts at 0."""
    experiment: int | None = None
    """The only one that has this value; None if all share it."""

    @property
    def name(self) -> str:
        return self.parameter + ("" if self.experiment is None else f"[{self.experiment + 1}]")

    def acts_on(self, experiment: int) -> bool:
        return self.experiment in (None, experiment)

    @property
    def _unit(self) -> float:
        return min(abs(self.start) or self.scale, self.high - self.low)

    def value(self, x: float) -> float:
        if self.logarithmic:
            return min(max(self.start * math.exp(min(x - 1, 600)), self.low), self.high)
        return min(max(self.start + (x - 1) * self._unit, self.low), self.high)

    def slope(self, x: float) -> float:
        return self.value(x) if self.logarithmic else self._unit

    def coordinate(self, value: float) -> float:
        if self.logarithmic:
            return 1 + math.log(value / self.start) if value > 0 else -math.inf
        return 1 + (value - self.start) / self._unit


def unknown_for(
    function: Callable[..., Problem], parameters: dict[str, Any], name: str, bounds: Bounds
) -> Unknown:
    if name not in parameters:
        raise ProblemError(
            f"problem() has no parameter {name!r}. {checks.suggest(name, parameters)}"
        )
    start = checks.number(f"To be varied, {name}", parameters[name])
    is_order = _is_order(function, parameters, name)
    if bounds is None and is_order:
        return Unknown(name, start, min(_LEAST_ORDER, start), 1.0 if start <= 1 else 2.0, False)
    if bounds is None:  # It keeps its sign, and may be wrong by orders of magnitude.
        return Unknown(name, start, 0 if start > 0 else -math.inf, math.inf, logarithmic=start > 0)
    pair = list(bounds) if isinstance(bounds, Iterable) else []
    if len(pair) != 2 or not all(map(checks.is_number, pair)) or not pair[0] < pair[1]:
        raise ProblemError(
            f"The bounds of {name} must be two numbers, LOW below HIGH, not {bounds!r}. To fix"
            f" {name} instead, use --set {name}=VALUE."
        )
    low, high = map(float, pair)
    if is_order:
        highest = 2.0 if _is_order(function, parameters | {name: 1.5}, name) else 1.0
        low, high = max(low, 0), min(high, highest)
        if low >= high:
            raise ProblemError(
                f"{name} is an order, which lies between 0 and {highest:g}, so the bounds"
                f" {pair[0]:g}:{pair[1]:g} leave it no room. Give bounds within that range."
            )
    if not low <= start <= high:
        raise ProblemError(
            f"{name} starts at {start:g}, outside its bounds {low:g}:{high:g}. Widen them, or start"
            f" inside with --set {name}=VALUE."
        )
    if high - low <= _NARROWEST * abs(start):
        raise ProblemError(
            f"The bounds of {name} leave it no room. Widen them, or fix it with --set {name}=VALUE."
        )
    return Unknown(name, start, low, high, logarithmic=0 < 100 * low < high)


def _is_order(function: Callable[..., Problem], parameters: dict[str, Any], name: str) -> bool:
    """Whether the parameter, nudged so that no other number equals it, turns up as an order."""
    value = parameters[name] * (1 - 1e-9)
    try:
        equations = equations_of(build_problem(function, parameters | {name: value})).values()
    except ProblemError:
        return False
    return any(order == value for one in equations for order, _ in orders_of(one.alpha))


def uncertainty(jacobian: np.ndarray, variance: Any) -> tuple[np.ndarray, np.ndarray]:
    """The standard errors and the correlations, from the variance of all rows or of each."""
    lengths = np.linalg.norm(jacobian, axis=0)
    rows, singular, directions = np.linalg.svd(jacobian / np.where(lengths > 0, lengths, 1), False)
    response = (rows / np.maximum(singular, 1e-10)) @ directions
    covariance = (response.T * np.maximum(variance, 1e-100)) @ response
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-150))
    with np.errstate(divide="ignore"):
        return spread / lengths, covariance / np.outer(spread, spread)


def attainable_gain(jacobian: np.ndarray, residuals: np.ndarray) -> float:
    """The part of the sum of squares that a Gauss–Newton step expects to remove."""
    removed = jacobian @ np.linalg.lstsq(jacobian, residuals, rcond=1e-6)[0]
    return float(removed @ removed / max(residuals @ residuals, 1e-300))

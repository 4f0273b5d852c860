"""The least-squares problem of a fit: its unknowns, its residuals, and the search."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear
from scipy.special import ndtri

from ..errors import ProblemError
from ..model import checks
from ..model.loading import build_problem
from ..model.memories import orders_of
from ..model.problem import Problem, equations_of
from .experiment import FAILURES, Experiment, Trial

type Bounds = tuple[float, float] | None

MOST_TRIALS = 100
STRIDE = math.log(10)
"""The longest step on a logarithmic scale that derivatives can speak for."""
_SETTLED = 1e-3  # What χ² could still gain, a thirtieth of a standard error from the answer.
_NEAR = 0.02  # The distance in the coordinates within which a Jacobian is kept.
_SCANNED, _SEARCHED = 32, 4  # Other starts: those tried along each axis, and the most followed.


@dataclass(frozen=True)
class Unknown:
    """A parameter, mapped to a coordinate that starts at 1 and changes by about 1."""

    parameter: str
    start: float
    low: float
    high: float
    scale: float
    """A telling change, unless the coordinate is logarithmic."""
    logarithmic: bool = False
    experiment: int | None = None
    """The only one that has this value; None if all share it."""

    @property
    def name(self) -> str:
        return self.parameter + ("" if self.experiment is None else f"[{self.experiment + 1}]")

    def acts_on(self, experiment: int) -> bool:
        return self.experiment in (None, experiment)

    @property
    def _unit(self) -> float:
        return min(self.scale, self.high - self.low)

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
    is_order, scale = _is_order(function, parameters, name), abs(start) or 1.0
    if bounds is None and is_order:
        return Unknown(name, start, min(0.05, start), 1.0 if start <= 1 else 2.0, scale)
    if bounds is None:  # It keeps its sign, and may be wrong by orders of magnitude.
        return Unknown(name, start, 0 if start > 0 else -math.inf, math.inf, scale, start > 0)
    pair = list(bounds) if isinstance(bounds, Iterable) else []
    if len(pair) != 2 or not all(map(checks.is_number, pair)) or not pair[0] < pair[1]:
        raise ProblemError(
            f"The bounds of {name} must be two numbers, LOW below HIGH, not {bounds!r}. To fix"
            f" {name} instead, give its value with `parameters=`."
        )
    low, high = map(float, pair)
    if is_order:
        highest = 2.0 if _is_order(function, parameters | {name: 1.5}, name) else 1.0
        low, high = max(low, 0), min(high, highest)
    if high - low <= 1e-9 * abs(start):  # A derivative would be all rounding error.
        order = f" As an order it lies between 0 and {highest:g}." if is_order else ""
        raise ProblemError(
            f"The bounds of {name} leave it no room.{order} Widen them, or fix it with"
            " `parameters=`."
        )
    if not low <= start <= high:
        raise ProblemError(
            f"{name} starts at {start:g}, outside its bounds {low:g}:{high:g}. Widen them, or start"
            " inside with `parameters=`."
        )
    return Unknown(name, start, low, high, scale, logarithmic=0 < 100 * low < high)


def _is_order(function: Callable[..., Problem], parameters: dict[str, Any], name: str) -> bool:
    """Whether the parameter, nudged so that no other number equals it, turns up as an order."""
    value = parameters[name] * (1 - 1e-9)
    try:
        equations = equations_of(build_problem(function, parameters | {name: value})).values()
        return any(order == value for one in equations for order, _ in orders_of(one.alpha))
    except ProblemError:
        return False


class Point(NamedTuple):
    """The experiments, solved at the coordinates x. If one failed, the residuals are infinite."""

    x: np.ndarray
    trials: list[Trial]
    residuals: np.ndarray

    @property
    def squares(self) -> float:
        return float(self.residuals @ self.residuals)


class Objective:
    """The residuals of all experiments, as a function of the unknowns' coordinates x."""

    def __init__(self, models: Sequence[Experiment], unknowns: list[Unknown]):
        self.models, self.unknowns = models, unknowns
        self.measurements = [one for model in models for one in model.measurements]
        self.rows = sum(len(one.times) for one in self.measurements)
        self.on_progress: Callable[[Point], None] = lambda _: None
        self._kept: tuple[Point, np.ndarray] | None = None

    def values(self, x: np.ndarray) -> dict[str, float]:
        return {u.name: u.value(at) for u, at in zip(self.unknowns, x.tolist(), strict=True)}

    @property
    def bounds(self) -> np.ndarray:
        """The least coordinates, and the greatest."""
        return np.transpose([[u.coordinate(u.low), u.coordinate(u.high)] for u in self.unknowns])

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Each measurement's part of an array that has a row for each residual."""
        return np.split(rows, np.cumsum([len(one.times) for one in self.measurements])[:-1])

    def each[T](self, x: np.ndarray, action: Callable[..., T]) -> list[T]:
        """The action on each model, with its values."""
        values = self.values(x)
        return [
            action(model, {u.parameter: values[u.name] for u in self.unknowns if u.acts_on(number)})
            for number, model in enumerate(self.models)
        ]

    def at(self, x: np.ndarray, solve: Callable[..., Trial] = lambda m, v: m.solve(v)) -> Point:
        trials = self.each(x, solve)
        return Point(x, trials, np.concatenate([trial.residuals for trial in trials]))

    def attempt(self, x: np.ndarray) -> Point:
        try:
            return self.at(x)
        except FAILURES:
            return Point(x, [], np.full(self.rows, np.inf))

    def derivatives(self, point: Point, columns: Sequence[int]) -> np.ndarray:
        """Of the residuals by these coordinates, each taken away from a bound that is near."""
        signs = np.where(point.x + _NEAR < self.bounds[1], 1, -1)
        blocks = []
        for number, trial in enumerate(point.trials):
            own = {k: u for k in columns if (u := self.unknowns[k]).acts_on(number)}
            changes = {u.parameter: float(signs[k] * u.slope(point.x[k])) for k, u in own.items()}
            found = dict(zip(own, self.models[number].derivatives(trial, changes), strict=True))
            blocks.append([signs[k] * found.get(k, 0 * trial.residuals) for k in columns])
        return np.hstack(blocks).T

    def anew(self, x: np.ndarray) -> Point:
        """After the models have changed."""
        self._kept = None
        return self.at(x)

    def jacobian(self, point: Point, near: float = _NEAR) -> np.ndarray:
        """It costs a solve a column, so the last one serves while neither the point nor, beside
        their misfit, the curves have moved much.
        """
        if self._kept:
            there, jacobian = self._kept
            is_slight = np.sum((point.residuals - there.residuals) ** 2) < point.squares
            if abs(point.x - there.x).max() < (near if is_slight else near / 10):
                return jacobian
        self._kept = point, self.derivatives(point, range(len(point.x)))
        return self._kept[1]

    def find_scales(self, start: Point) -> None:
        """A parameter that starts at 0 has no size: take the change that matches the misfit."""
        for k, unknown in enumerate(self.unknowns):
            for _ in range(8 if unknown.start == 0 else 0):
                try:
                    response = np.linalg.norm(self.derivatives(start, [k]))
                    factor = np.clip(math.sqrt(start.squares) / (response + 1e-300), 1e-6, 1e4)
                except ProblemError:
                    factor = 1e-4
                if 0.1 < factor < 10 or (factor > 1 and unknown.slope(1) < unknown.scale):
                    break
                unknown = replace(unknown, scale=float(unknown.slope(1) * factor))
                self.unknowns[k] = unknown


def influence(jacobian: np.ndarray) -> np.ndarray:
    """How much each row's residual moves each unknown: the pseudo-inverse, transposed. What the
    data does not determine gets a huge influence, and not none.
    """
    lengths = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
    rows, singular, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    return (rows / np.maximum(singular, 1e-10)) @ directions / lengths


def inseparable(jacobian: np.ndarray) -> np.ndarray:
    """Which parameters can make up for others: in pairs with a correlation near 1, or several
    together, so that each has a thousand times the error that it would have alone.
    """
    lengths = np.linalg.norm(jacobian, axis=0)
    effects = influence(jacobian)
    errors = np.linalg.norm(effects, axis=0)
    paired = (abs((effects / errors).T @ (effects / errors)) > 0.995).sum(axis=0) > 1
    tangled = (lengths > 0) & (paired | (errors * lengths > 1e3))
    return tangled & (tangled.sum() > 1)


class Optimum(NamedTuple):
    point: Point
    jacobian: np.ndarray
    ending: str | None
    """"settled" or "valley", or None if the search would go on."""


def search(objective: Objective, start: Point, held: int | None = None) -> Optimum:
    """To the nearest least sum of squares. With one unknown `held`, for a profile, only that sum
    matters, so a rougher search will do.
    """
    free, tried, path = np.arange(len(start.x)) != held, start, list[Optimum]()
    near, settled = (_NEAR, _SETTLED) if held is None else (10 * _NEAR, 50 * _SETTLED)
    # SciPy's first trust region has the size of its start. A longer first step than ½ in each
    # coordinate more often ends in a far valley.
    first = np.full(free.sum(), 0.5)
    origin, is_secant, misses = start.x[free] - first, False, 0

    def judged(jacobian: np.ndarray) -> Optimum:
        """The search has settled if a Gauss–Newton step would gain little beside the noise."""
        noise = math.sqrt(tried.squares / (objective.rows - len(free))) or 1.0
        reach = np.array([STRIDE if u.logarithmic else np.inf for u in objective.unknowns])
        room, step = np.clip(objective.bounds - tried.x, -reach, reach)[:, free], 0 * tried.x
        step[free] = lsq_linear(jacobian[:, free] / noise, -tried.residuals / noise, room, "bvls").x
        ahead = Point(tried.x + step, tried.trials, tried.residuals + jacobian @ step)
        gain = (tried.squares - ahead.squares) / noise**2
        if gain < 1 and abs(step).max() < _NEAR:  # So short a last step needs no solve.
            return Optimum(ahead, jacobian, "settled")
        if gain < settled:
            return Optimum(tried, jacobian, "settled")
        gains = -np.diff([*(one.point.squares for one in path[-3:]), tried.squares]) / noise**2
        # Gains that grow are those of a search that is leaving a plateau.
        creeps = len(gains) == 3 and gains.sum() < 1 and gains[-1] < 2 * gains[0]
        is_valley = creeps and inseparable(jacobian[:, free]).any()
        return Optimum(tried, jacobian, "valley" if is_valley else None)

    def residuals(y: np.ndarray) -> np.ndarray:
        nonlocal tried, misses
        x = start.x.copy()
        x[free] = origin + y
        tried = start if np.allclose(y, first, 0, 1e-9) else objective.attempt(x)
        misses = misses + 1 if tried.squares > path[-1].point.squares else 0
        if is_secant and misses > 1:
            raise StopIteration
        return tried.residuals

    def jacobian(*_: object) -> np.ndarray:
        """SciPy asks for it at each trial that it accepts. Only a true one can end the search."""
        nonlocal is_secant
        if not path or tried is not start:
            if held is None:
                objective.on_progress(tried)
            slopes = _secant(path[-1], tried) if path else None
            is_secant = slopes is not None and not judged(slopes).ending
            if slopes is None or not is_secant:
                slopes = objective.jacobian(tried, near)
            path.append(judged(slopes))
        if path[-1].ending:
            raise StopIteration
        return path[-1].jacobian[:, free]

    # A small gain is no reason to stop: it may be that of a search which is leaving a plateau.
    limits = {"ftol": None, "gtol": None, "xtol": 1e-5, "max_nfev": MOST_TRIALS}
    bounds = objective.bounds[:, free] - origin
    with suppress(StopIteration):
        jacobian()
        has_ended = least_squares(residuals, first, jacobian, bounds, **limits).success
        if not (has_ended and is_secant):
            last = path[-1].point
            return Optimum(last, objective.jacobian(last, near), "settled" if has_ended else None)
    # Without an ending, it has stalled for want of true derivatives.
    return path[-1] if path[-1].ending else search(objective, path[-1].point, held)


def _secant(last: Optimum, point: Point) -> np.ndarray | None:
    """Broyden's update of the Jacobian, which costs no solve, if the step has gone as foreseen."""
    step = point.x - last.point.x
    expected = last.point.residuals + last.jacobian @ step
    if last.point.squares - point.squares < 0.5 * (last.point.squares - expected @ expected):
        return None
    return last.jacobian + np.outer(point.residuals - expected, step / (step @ step))


def other_starts(objective: Objective, found: Point) -> list[Point]:
    """The most promising valleys besides the one `found`: of points spread over the bounds, or else
    over decades, those that fit better than their neighbours (topographical clustering).
    """
    count, (low, high) = len(found.x), objective.bounds
    # Along each axis through the user's own start, and a quarter as many anywhere.
    axes = np.kron(np.eye(count), (np.arange(_SCANNED)[:, None] + 0.5) / _SCANNED)
    anywhere = np.random.default_rng(0).random(((count - 1) * _SCANNED // 4, count))
    shares, is_bounded = np.vstack([axes, anywhere]), np.isfinite(high - low)
    decades = STRIDE * ndtri(shares)
    offsets = np.where([u.logarithmic for u in objective.unknowns], decades, np.sinh(decades))
    with np.errstate(invalid="ignore"):
        spread = np.where(is_bounded, low + shares * (high - low), 1 + offsets)
    spread = np.where(shares > 0, spread, 1)
    spread = np.vstack([found.x, spread[np.all((low <= spread) & (spread <= high), axis=1)]])
    squares = np.array([found.squares, *(objective.attempt(x).squares for x in spread[1:])])
    distances = np.linalg.norm(spread[:, None] - spread, axis=2)
    neighbours = distances.argsort(axis=1)[:, 1 : 2 * count + 1]
    lowest = [k for k in squares.argsort() if k and squares[k] < squares[neighbours[k]].min()]
    return [objective.attempt(spread[k]) for k in lowest[:_SEARCHED]]

"""How well the data determines the parameters, and what the model predicts with them.

The covariance is a sandwich estimate on prewhitened residuals, so it holds for noise that drifts or
that differs from row to row. Intervals come from the profile of the sum of squares, and bands from
the model's derivatives.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_banded
from scipy.ndimage import uniform_filter1d
from scipy.optimize import brentq
from scipy.special import stdtrit

from ..errors import ProblemError
from ..model import checks
from ..model.columns import Columns, columns_of
from ..model.loading import parameters_of
from ..observe.mesh_check import TOO_COARSE
from ..output.fits import BEYOND_CHANCE, akaike_penalty, stacked
from ..stepping.method import DEFAULT_TOL
from .experiment import Experiment
from .measurements import Measurement
from .search import STRIDE, Objective, Optimum, Point, influence, search

_REACH = 1e6  # A profile ends this factor beyond both the start and the best value.
_ON_TARGET = 0.03  # Of the distance to an interval's end.
_ZERO = 1e-3  # Of a column's peak. A smaller negative value is the solver's error.


class Estimate:
    """The best parameters with their uncertainty."""

    def __init__(self, objective: Objective, optimum: Optimum, run: Point | None = None):
        """A `run` at the optimum takes the place of the search's own point."""
        self.objective, self.best, self.ending = objective, run or optimum.point, optimum.ending
        (x, _, residuals), self.least = self.best, optimum.point.squares
        self.jacobian = jacobian = optimum.jacobian
        self.is_weighted = objective.measurements[0].sigma is not None
        # A limit that the model keeps to is no measurement.
        counts = ~np.hstack([one.is_limit for one in objective.measurements]) | (residuals != 0)
        freedom = max(int(counts.sum()) - len(x), 1)
        self.reduced_chi_square = self.best.squares / freedom
        is_far = self.reduced_chi_square > 1 + 5 * math.sqrt(2 / freedom)
        self.exceeds_sigma = self.is_weighted and is_far
        """By five standard deviations of χ². The uncertainties are then scaled to the misfit."""
        self._quantile = float(stdtrit(math.inf if self.is_weighted else freedom, 0.975))

        effects = influence(jacobian)
        leverage = np.sum(jacobian * effects, axis=1)
        parts = map(objective.split, (counts, residuals, effects, leverage))
        scattered, self.noise = zip(*map(scatter, objective.measurements, *parts), strict=True)
        birge_ratio = math.sqrt(self.reduced_chi_square) if self.exceeds_sigma else 1
        self._root = birge_ratio * np.linalg.qr(np.vstack(scattered), mode="r")
        """The coordinates' covariance is rootᵀ root."""
        self._spread = np.maximum(np.linalg.norm(self._root, axis=0), 1e-100)
        self.allowed = (self._quantile * self._spread / np.linalg.norm(effects, axis=0)) ** 2
        """For each unknown, the rise in the sum of squares at the ends of its interval."""
        self.slopes = np.array([u.slope(at) for u, at in zip(objective.unknowns, x, strict=True)])
        self.errors = np.where(jacobian.any(axis=0), self._spread * self.slopes, np.inf)
        self.correlations = (self._root / self._spread).T @ (self._root / self._spread)
        self.intervals: dict[str, list[float | None]] = {}
        self.profiled: list[Point] = []
        """The points of the profiles that lie within the intervals."""
        self.unsolved: dict[str, float] = {}
        """Where a profile ended because the solves failed."""
        self.optima = [self.best]
        """Where the search from each start has ended."""
        self.mesh_shifts: dict[str, float] = {}
        self.doubts: list[str] = []

    def shifts(self, other: Point) -> dict[str, float]:
        """How far these residuals in place of the best ones would move the parameters."""
        moves = (self.best.residuals - other.residuals) @ influence(self.jacobian) * self.slopes
        return dict(zip(self.objective.values(other.x), moves.tolist(), strict=True))

    def agrees_with(self, other: Point, share: float) -> bool:
        """Whether they would move none by this share of its error. That linear estimate holds only
        for a change that is small beside the noise, so data without noise goes by `tol`.
        """
        change, objective = other.residuals - self.best.residuals, self.objective
        weights = np.hstack([one.weight + 0 * one.times for one in objective.measurements])
        tol = objective.models[0].stated(other.trials[0].values)[1].tol or DEFAULT_TOL
        if change @ change > max(self.best.squares, self.is_weighted * len(change)) / 9:
            return all(abs(change / weights) < tol)
        is_slight = all(np.abs([*self.shifts(other).values()]) <= share * self.errors)
        return is_slight or all(abs(change / weights) < tol / 100)

    @property
    def aicc(self) -> float:
        """Akaike's criterion, corrected for few rows. Without uncertainties, the noise's size is
        one more parameter.
        """
        rows, squares = self.objective.rows, max(self.best.squares, 1e-300)
        deviance = squares if self.is_weighted else rows * math.log(squares / rows)
        return deviance + akaike_penalty(len(self.errors) + (not self.is_weighted), rows)

    def is_adrift(self, k: int) -> bool:
        """Whether the search may have slid down this unknown's logarithmic scale, to where even a
        factor of e hardly matters. Only its profile can then show what the search has missed.
        """
        is_weak = np.linalg.norm(self.jacobian[:, k]) < 5 * math.sqrt(self.allowed[k])
        return self.objective.unknowns[k].logarithmic and self._spread[k] > 1 and is_weak

    def profile(self, k: int) -> None:
        """Find the interval of this unknown."""
        ends = [self._end_of_interval(k, direction) for direction in (-1, 1)]
        self.intervals[self.objective.unknowns[k].name] = ends

    def _end_of_interval(self, k: int, direction: int) -> float | None:
        """The value at which the least sum of squares over the other unknowns has risen as much as
        chance allows. The root of that rise is nearly linear in the distance.
        """
        x, unknown = self.best.x, self.objective.unknowns[k]
        stride = STRIDE if unknown.logarithmic else math.inf  # A longer one might miss a dip.
        reach = math.log(_REACH) + max(direction * (1 - x[k]), 0) if unknown.logarithmic else _REACH
        room = min(abs(self.objective.bounds[int(direction > 0), k] - x[k]), reach)
        # The other unknowns start where the valley points to.
        trend = direction * self.correlations[k] * self._spread / self._spread[k]
        rises, inside = {0.0: 0.0}, x

        def excess(distance: float) -> float:
            nonlocal trend, inside
            if distance not in rises:
                onward = distance - abs(inside[k] - x[k])
                found = self._least_with_held(k, inside, trend * onward)
                rise = math.sqrt(max(found.squares - self.least, 0) / self.allowed[k])
                if rise < 1 + _ON_TARGET:
                    self.profiled.append(found)
                    trend, inside = (found.x - inside) / onward, found.x
                rises[distance] = rise
            return 0 if abs(rises[distance] - 1) < _ON_TARGET else min(rises[distance], 5) - 1

        inner, outer = 0.0, min(self._quantile * self._spread[k], stride, room)
        while excess(outer) < 0:
            if outer == room:
                return None
            growth = max(rises[outer], 0.1) ** (1 - len(rises))  # Faster, if the rise levels off.
            inner, outer = outer, min(outer * growth, outer + stride, room)
        distance = brentq(excess, inner, outer, rtol=_ON_TARGET / 3)
        if excess(distance) == 0:
            distance /= rises[distance]
        elif rises[min(d for d in rises if rises[d] > 1)] == math.inf:
            self.unsolved[unknown.name] = unknown.value(x[k] + direction * distance)
            return None
        return float(unknown.value(x[k] + direction * distance))

    def _least_with_held(self, k: int, x: np.ndarray, move: np.ndarray) -> Point:
        """With the k-th unknown moved from x as stated, and the others from a guess. If they fail
        to solve there, they start from where they were.
        """
        is_held = np.arange(len(x)) == k
        for others in (np.clip(move, -STRIDE, STRIDE), 0):
            guess = np.clip(x + np.where(is_held, move, others), *self.objective.bounds)
            if (found := self.objective.attempt(guess)).trials:
                with suppress(ProblemError):  # Without derivatives, the guess stands.
                    return search(self.objective, found, held=k).point if len(x) > 1 else found
                break
        return found

    def predict(self, t_end: float | None, parameters: dict[str, Any]) -> tuple[Columns, list[str]]:
        """Every column with its band, for each experiment; and the doubts about them."""
        unknowns, experiments = self.objective.unknowns, self.objective.models
        if fitted := [u.parameter for u in unknowns if u.parameter in parameters]:
            raise ProblemError(f"{fitted[0]} was fitted, so a prediction cannot set it.")
        stated = [parameters_of(e.solver.function, e.parameters | parameters) for e in experiments]
        if len(set(map(repr, stated))) == 1 and all(u.experiment is None for u in unknowns):
            stated = stated[:1]
        doubts: list[str] = []
        runs = [self._ahead(number, own, t_end, doubts) for number, own in enumerate(stated)]
        model, tables = Objective(runs, unknowns), []
        with np.errstate(all="ignore"):  # A column may be infinite at t = 0.
            rows = iter(self.bands(model, model.at(self.best.x, Experiment.run), doubts))
        for number, one in enumerate(runs, 1):
            table = {"t": one.measurements[0].times}
            for name in (wanted.name for wanted in one.measurements):
                table |= dict(zip((name, f"{name}_low", f"{name}_high"), next(rows).T, strict=True))
            tables.append(table | ({"experiment": np.array(number)} if runs[1:] else {}))
        return stacked(tables), doubts

    def bands(self, model: Objective, middle: Point, doubts: list[str]) -> list[np.ndarray]:
        """For each column that the model wants, rows of its value and its band's two edges."""
        scattered = model.jacobian(middle) @ self._root.T
        width = self._quantile * np.linalg.norm(scattered, axis=1)
        band = middle.residuals[:, None] + width[:, None] * [0, -1, 1]
        # The profiles' points fit the data too, and the derivatives may miss them.
        for other in (model.attempt(point.x) for point in self.profiled):
            if other.trials:
                band[:, 1] = np.fmin(band[:, 1], other.residuals)
                band[:, 2] = np.fmax(band[:, 2], other.residuals)
            else:
                doubts.append(
                    "Some values within the intervals cannot be solved up to the prediction's end,"
                    " so the band leaves them out. Check whether the model blows up."
                )
        # A straight line crosses zero where a concentration cannot. The parameters that take the
        # band lowest show which columns keep their sign.
        bands, depths = model.split(band), np.zeros(model.rows)
        peaks = [abs(np.nan_to_num(own[:, 0], posinf=0, neginf=0)).max() + 1e-300 for own in bands]
        for own, depth, peak in zip(bands, model.split(depths), peaks, strict=True):
            depth[:] = np.nan_to_num(own[:, 1] / peak) * (not any(own[:, 0] < -_ZERO * peak))
        lowest, row = middle, depths.argmin()
        if depths[row] < -_ZERO and np.isfinite(width[row]):
            move = self._quantile**2 / width[row] * scattered[row] @ self._root
            move = np.clip(move, -STRIDE, STRIDE)
            lowest = model.attempt(np.clip(middle.x - move, *model.bounds))
        for own, values, peak in zip(bands, model.split(lowest.residuals), peaks, strict=True):
            if not any(np.fmin(own[:, 0], values) < -_ZERO * peak):
                own[own < 0] = 0
        return bands

    def _ahead(
        self, number: int, parameters: dict[str, Any], t_end: float | None, doubts: list[str]
    ) -> Experiment:
        """The experiment that wants every column at the rows of a run up to `t_end`."""
        fitted, values = self.objective.models[number], self.best.trials[number].values
        problem, method = fitted.stated(values)
        end = np.array([fitted.t_end if t_end is None else checks.positive("t_end", t_end)])
        # Adaptive steps, because fixed ones that suit the data would not suit a much longer run.
        adaptive: dict[str, Any] = dict.fromkeys(["steps", "grading", "t_end"]) | {"scheme": "auto"}
        adaptive |= {} if problem.mesh_tol else {"mesh_tol": "none"}
        options = replace(fitted.options, tol=method.tol or DEFAULT_TOL, **adaptive)
        wanted = [Measurement.wanted(columns_of(problem)[1], end)]
        ahead = Experiment(fitted.solver, parameters, wanted, options)
        ahead.choose_mesh(values)
        trial, mesh = ahead.run(values), ahead.mesh
        t, columns = trial.series["t"], columns_of(ahead.stated(values)[0])[1:]
        doubts += trial.doubts
        for first, last in mesh.gaps if mesh else []:  # Too soon after a jump for this mesh.
            t = t[(t <= first) | (t >= last)]
        if mesh and mesh.shortfall:
            doubts.append(f"{TOO_COARSE} for the prediction. {mesh.shortfall}")
        ahead.measurements = [Measurement.wanted(name, t) for name in columns]
        return ahead


def scatter(
    measurement: Measurement,
    counts: np.ndarray,
    residuals: np.ndarray,
    effects: np.ndarray,
    leverage: np.ndarray,
) -> tuple[np.ndarray, dict[str, Any]]:
    """What each row's independent share of the noise does to the unknowns, and that noise.

    Along each direction in which rows have neighbours, the noise is taken to be autoregressive:
    ρ times its neighbour's, plus a new share. That filter is undone on the residuals, and applied
    to the `effects` of the rows.
    """
    rows = np.flatnonzero(counts)
    residuals, effects, leverage = residuals[rows], effects[rows], leverage[rows]
    sigma, correlations = measurement.sigma, {}
    scale = 1 if measurement.log else measurement.size
    sizes = residuals * scale if sigma is None else sigma[rows]
    for name, order, linked in measurement.chains(rows) if len(rows) else ():
        own, pairs = residuals[order], int(linked.sum())
        # Relative to the local scatter, or the few noisiest rows alone would decide on ρ.
        local = uniform_filter1d(np.diff(own, prepend=own[1]) ** 2, len(own) // 2)
        even = own / np.sqrt(local + local.mean() / 10 + 1e-300) if sigma is None else own
        later, earlier = even[linked], np.roll(even, 1)[linked]
        rho = later @ earlier / max(np.linalg.norm(later) * np.linalg.norm(earlier), 1e-300)
        # Fitting smooth curves takes this much correlation out of the residuals.
        rho += (leverage.sum() + (leverage.sum() + 2) * max(rho, 0)) / len(rows)
        # Given uncertainties stand, unless the residuals plainly say that they are not independent.
        is_independent = sigma is not None and rho < BEYOND_CHANCE / math.sqrt(pairs)
        rho = 0.0 if is_independent else max(min(rho, 1 - 4 / pairs), 0.0)
        correlations[name] = float(rho)
        diagonal = np.where(linked, 1 / math.sqrt(1 - rho**2), 1)
        beside = -rho * diagonal * linked
        residuals[order] = diagonal * own + beside * np.roll(own, 1)
        # ρ is itself uncertain, and a fit hides slow noise. This allowance, like Student's, fades
        # with the rows. Its size lets two standard errors hold the truth in 90% of short records.
        student = 1 + 30 * rho**2 / pairs
        effects[order] = student * solve_banded((0, 1), [beside, diagonal], effects[order])
    if sigma is None:  # The fit follows a row of much leverage, and so hides its noise.
        effects *= (residuals / np.maximum(1 - leverage, 1 / max(len(rows), 1)))[:, None]
    deviation = float(np.linalg.norm(sizes) / math.sqrt(max(len(rows), 1)))
    return effects, {"standard_deviation": deviation, "correlation": correlations}

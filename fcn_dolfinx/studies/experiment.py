"""The model of a fit: ordinary runs, read at the times and places of the measurements.

This is all the contact that a fit has with the solver.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..errors import AccuracyWarning, ProblemError, SolveError, warn
from ..forms.points import PointWeights, basis_at, sample
from ..forms.space import Space
from ..model.columns import Columns, columns_of, with_curves
from ..model.loading import build_problem
from ..model.options import Options
from ..model.problem import Problem
from ..model.usercode import arguments_for
from ..parallel import Comm, largest, together, total
from ..running.signals import Interrupted, StopRequest
from ..running.simulation import Simulation, communicator
from ..step import Step
from ..stepping.method import DEFAULT_TOL, Method, combine
from ..system.basis import SharedBasis
from .measurements import Measurement

# A polynomial through so many rows of a step is its dense output, with a term to spare as a check.
_NODES = chebyshev.chebpts1(7)
_KINK = 1e-5  # Of a column's size in the step. A larger spare term shows a kink, as u_max may have.
_WEAK = 0.01  # Of a curve's peak. A fit of logarithms needs a better basis for lesser values.
# A curve may sum over rows, so it gets many, and the same ones in every trial. In parts of the run.
_CURVE_ROWS = np.union1d(np.linspace(0, 1, 1001), np.geomspace(1e-6, 1, 500))
# Of a telling change, for a derivative. It must stand out from the error of a basis, or of steps
# that are chosen anew.
_FINE_DIFFERENCE, _COARSE_DIFFERENCE = 1e-4, 1e-2


class Trial(NamedTuple):
    """One solve of one experiment."""

    values: Mapping[str, float]
    """Of the fitted parameters."""
    models: list[np.ndarray]
    """The model's values, for each measurement."""
    residuals: np.ndarray
    series: Columns
    """The measured columns, at the solver's own rows too."""
    problem: Problem
    doubts: list[str]
    """The solver's warnings, which matter only if this trial turns out the best."""
    adaptive_steps: Sequence[Step] | None = None
    is_on_basis: bool = False


@dataclass
class Solver:
    """What all runs of one fit share."""

    function: Callable[..., Problem]
    comm: Comm
    stop: StopRequest
    solves: int = 0

    def heed_stop(self) -> None:
        if largest(self.comm, [self.stop.made])[0]:
            raise Interrupted


@dataclass
class Experiment:
    """The measurements that one run must explain, and its parameters apart from the fitted ones."""

    solver: Solver
    parameters: dict[str, Any]
    measurements: list[Measurement]
    options: Options
    _located: tuple[list[np.ndarray], list[PointWeights | None]] | None = field(
        default=None, init=False
    )

    def __post_init__(self) -> None:
        times = np.concatenate([one.times for one in self.measurements])
        self._first, self.t_end = times[times > 0].min(initial=np.inf), float(times.max())
        spans = [np.max(one.size) / np.min(one.size) for one in self.measurements]
        self._shared = SharedBasis(max(1, *(_WEAK * span for span in spans)), self._first)
        if self.t_end == 0 or self.t_end > (self.options.t_end or np.inf):
            raise ProblemError(f"The data ends at t = {self.t_end:g}, outside (0, `t_end=`].")

    def solve(
        self,
        values: Mapping[str, float],
        replay: Sequence[Step] | None = None,
        finer: bool = False,
        drawn: bool = False,
    ) -> Trial:
        """With these values of the fitted parameters: perhaps on the steps of a `replay`, with
        `finer` elements, or with as many rows as a series needs to be `drawn`.
        """
        self.solver.solves += 1
        with warnings.catch_warnings(
            record=True, action="always", category=AccuracyWarning
        ) as said:
            with together(self.solver.comm):
                problem = build_problem(self.solver.function, {**self.parameters, **values})
            problem, method = self._timed(problem)
            times = [t for t in problem.times if t <= problem.t_end and drawn and method.tol]
            problem = replace(problem, times=times, degree=(problem.degree or 1) + finer)
            method = replace(method, shared=self._shared)
            if replay and method.tol:  # Newton has no second try there, so it gets the best order.
                method = replace(method, tol=min(method.tol, DEFAULT_TOL))
            comm = communicator(problem, self.solver.comm)
            try:
                with Simulation(problem, method, comm, replay, drawn) as simulation:
                    readout = _Readout(simulation, self.measurements, self._bases(simulation))
                    series, models = readout.run(self.solver.heed_stop)
                    steps = simulation.loop.log if method.tol else None
                    is_on_basis = bool(simulation.loop.basis)
            except (ArithmeticError, np.linalg.LinAlgError) as error:  # Searches try wild values.
                raise SolveError(f"The solve broke down: {error}") from error
        pairs = list(zip(self.measurements, models, strict=True))
        for one, model in pairs:
            if one.sources and not np.isfinite(model).all():
                t = one.times[~np.isfinite(model)][0]
                raise SolveError(f"{one.name} is NaN or infinite at t = {t:g}. Check its formula.")
        residuals = np.concatenate([one.residuals(model) for one, model in pairs])
        doubts = [str(one.message) for one in said if one.category is AccuracyWarning]
        return Trial(values, models, residuals, series, problem, doubts, steps, is_on_basis)

    def derivatives(self, trial: Trial, changes: Mapping[str, float]) -> list[np.ndarray]:
        """Differences on the trial's own steps, since steps chosen anew would add their noise."""
        try:
            size = _COARSE_DIFFERENCE if trial.is_on_basis else _FINE_DIFFERENCE
            base, steps = self._replayed(trial), trial.adaptive_steps
            return [self._difference(base, name, size, changes[name], steps) for name in changes]
        except (SolveError, ProblemError):  # An ordinary run may shorten its steps.
            size = _COARSE_DIFFERENCE
            return [self._difference(trial, name, size, changes[name], None) for name in changes]

    def mesh_effect(self, trial: Trial) -> np.ndarray:
        """How the residuals change with elements of the next degree; NaN if that cannot run."""
        if trial.problem.mesh is None:
            return 0 * trial.residuals
        try:
            base = self._replayed(trial).residuals
            return self.solve(trial.values, trial.adaptive_steps, finer=True).residuals - base
        except (SolveError, ProblemError):
            return np.nan * trial.residuals

    def _replayed(self, trial: Trial) -> Trial:
        return self.solve(trial.values, trial.adaptive_steps) if trial.adaptive_steps else trial

    def _difference(
        self, base: Trial, name: str, size: float, change: float, steps: Sequence[Step] | None
    ) -> np.ndarray:
        for shift in (size, -size):
            try:
                moved = self.solve({**base.values, name: base.values[name] + shift * change}, steps)
                return (moved.residuals - base.residuals) / shift
            except (SolveError, ProblemError) as error:
                failure = error
        raise ProblemError(f"{name} cannot be varied about {base.values[name]:g}: {failure}")

    def _timed(self, problem: Problem) -> tuple[Problem, Method]:
        """The problem as it is run: to the data's end, and accurate at all of its times."""
        stated, method = combine(problem, self.options)
        changes: dict[str, Any] = {"t_end": self.t_end}
        if method.steps:  # The file's own grow in number with the run, so that none gets longer.
            changes["t_end"] = t_end = self.options.t_end or self.t_end
            longer = max(t_end / stated.t_end, 1)
            changes["steps"] = self.options.steps or math.ceil(method.steps * longer)
            if method.is_tentative:  # Early data counts as much as late.
                changes["scheme"] = "radau"
            elif method.needs_equal_steps and self._first < 4 * t_end / changes["steps"]:
                warn(
                    f"Data lies in the first steps of {method.scheme}, where it is least accurate,"
                    " so the fit may be biased. Give `tol=`."
                )
        problem, timed = combine(problem, replace(self.options, **changes))
        return problem, replace(timed, is_auto=method.is_auto)

    def _bases(self, simulation: Simulation) -> list[PointWeights | None]:
        """For each measurement of a field, its points' cells. They serve while the mesh stays."""
        if not any(one.is_field for one in self.measurements):
            return [None] * len(self.measurements)
        space = simulation.space
        mesh = [space.mesh.geometry.x.copy(), space.scalar.dofmap.list.copy()]
        is_same = self._located and all(map(np.array_equal, mesh, self._located[0]))
        if largest(space.comm, [not is_same])[0] or not self._located:
            bases = [_locate(one, space) if one.is_field else None for one in self.measurements]
            self._located = mesh, bases
        return self._located[1]


def _locate(measurement: Measurement, space: Space) -> PointWeights:
    (points, place), dim = measurement.places, space.domain.gdim
    if points.shape[1] < dim or points[:, dim:].any():
        raise ProblemError(
            f"The positions of {measurement.name} have {points.shape[1]} coordinate(s), but the"
            f" mesh has {dim}. Name as many columns with `position=`."
        )
    basis = basis_at(space, np.ascontiguousarray(points[:, :dim]))
    if measurement.sources and len(outside := np.flatnonzero(~basis.found[place])):
        raise ProblemError(
            f"{len(outside)} values of {measurement.name} lie outside the mesh, such as that at"
            f" {measurement.points[outside[0]].tolist()} ({measurement.line_of(outside[0])})."
            f" {space.domain.extent()} Check the units, or leave those values blank (NaN)."
        )
    return basis


class _Readout:
    """Runs a simulation, and reads the measured values off each step's dense output."""

    def __init__(
        self,
        simulation: Simulation,
        measurements: list[Measurement],
        bases: list[PointWeights | None],
    ):
        self._simulation, self._measurements, self._bases = simulation, measurements, bases
        problem, of_columns = simulation.problem, [m for m in measurements if not m.is_field]
        names, times = ["t", *(m.name for m in of_columns)], [m.times for m in of_columns]
        if has_curves := any(name in problem.curves for name in names):
            offered = {name: name for name in columns_of(problem)}
            for curve, function in problem.curves.items():
                names += arguments_for(curve, function, offered).values()
            times.append(_CURVE_ROWS * problem.t_end)
        self._has_curves, self._times = has_curves, np.unique(np.hstack([[], *times]))
        self._names = [name for name in dict.fromkeys(names) if name not in problem.curves]
        self._interpolated: list[np.ndarray] = []
        self._samples = [np.zeros(len(one.times)) for one in measurements]
        self._reached = 0.0

    def run(self, between_attempts: Callable[[], None]) -> tuple[Columns, list[np.ndarray]]:
        """The series of the measured columns, and the model's values for each measurement."""
        simulation = self._simulation
        self._sample_fields(-1.0, 0.0)
        for step in simulation.steps():
            if step:
                self._read(step)
            between_attempts()
        recorded = dict(zip(simulation.series.columns, simulation.series.rows().T, strict=True))
        table = np.vstack([self._table(recorded), *self._interpolated])
        table = table[np.unique(table[:, 0], return_index=True)[1]]
        series = dict(zip(self._names, table.T, strict=True))
        if self._has_curves:
            series = with_curves(simulation.problem, series)
        return series, [
            np.where(basis.found[one.places[1]], total(simulation.comm, shares), np.nan)
            if basis
            else np.interp(one.times, series["t"], series[one.name])
            for one, basis, shares in zip(
                self._measurements, self._bases, self._samples, strict=True
            )
        ]

    def _read(self, step: Step) -> None:
        start, self._reached = self._reached, step.end
        self._sample_fields(start, step.end)
        times = self._times[slice(*self._times.searchsorted([start, step.end], "right"))]
        if len(times) > len(_NODES):  # Then the cost must not grow with their number.
            middle, half = (times[-1] + times[0]) / 2, (times[-1] - times[0]) / 2
            rows = self._rows(middle + half * _NODES)
            terms = np.linalg.solve(chebyshev.chebvander(_NODES, len(_NODES) - 1), rows[:, 1:])
            if np.all(abs(terms[-1]) <= _KINK * abs(terms).max(axis=0)):
                values = chebyshev.chebval((times - middle) / half, terms)
                self._interpolated.append(np.column_stack([times, *values]))
                return
        for first in range(0, len(times), batch := self._simulation.series.batch):
            self._interpolated.append(self._rows(times[first : first + batch]))

    def _rows(self, times: np.ndarray) -> np.ndarray:
        simulation, listed = self._simulation, times.tolist()
        with np.errstate(all="ignore"):
            return self._table(simulation.series.evaluate(listed, simulation.at(listed)))

    def _table(self, columns: Columns) -> np.ndarray:
        return np.column_stack([columns[name] for name in self._names])

    def _sample_fields(self, start: float, end: float) -> None:
        """Take this rank's share of the fields' values after `start`, and up to `end`."""
        quantities = self._simulation.quantities
        for one, basis, shares in zip(self._measurements, self._bases, self._samples, strict=True):
            first, last = one.times.searchsorted([start, end], "right")
            while basis and first < last:
                rows = slice(first, one.times.searchsorted(one.times[first], "right"))
                quantities.show(self._simulation.glimpse(float(one.times[first])).fields)
                here = PointWeights(*(part[one.places[1][rows]] for part in basis))
                shares[rows] = sample(here, quantities.functions[one.name].x.array)
                first = rows.stop

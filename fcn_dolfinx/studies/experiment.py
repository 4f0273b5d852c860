"""The model of a fit: runs that are read at the times and places of the measurements.

A search needs many solves, but only one that is exact. So it inverts a linear model's transform, or
else replays the steps of a run nearby, and an ordinary run confirms the result.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..errors import ProblemError, SolveError, collected_doubts, warn
from ..forms.points import PointWeights, basis_at, sample
from ..forms.space import Space
from ..memory.kernels import Kernel
from ..model.columns import Columns, columns_of, with_curves
from ..model.loading import build_problem
from ..model.memories import kernels_of
from ..model.options import Options
from ..model.problem import Problem, equations_of
from ..model.usercode import arguments_for
from ..observe.mesh_check import TOO_COARSE
from ..parallel import Comm, largest, together, total
from ..running.cycles import Cycles
from ..running.discretisation import Meshes
from ..running.signals import Interrupted, StopRequest
from ..running.simulation import Simulation, communicator
from ..step import Step
from ..stepping.method import DEFAULT_TOL, Method, combine
from ..system.basis import SharedBasis
from .laplace import Family, NoTransform, Transform, transform_of
from .measurements import Measurement

type Values = Mapping[str, float]
"""Of the fitted parameters."""

FAILURES = SolveError, ProblemError
_BREAKDOWNS = RuntimeError, ArithmeticError, np.linalg.LinAlgError  # Searches try wild values.
# A polynomial through so many rows of a step is its dense output, with a term to spare as a check.
_NODES = chebyshev.chebpts1(7)
_KINK = 1e-5  # Of a column's size in the step. A larger spare term shows a kink, as u_max may have.
# A curve may sum over rows, so it gets many, and the same ones in every trial. In parts of the run.
_CURVE_ROWS = np.union1d(np.linspace(0, 1, 1001), np.geomspace(1e-6, 1, 500))
_ROUGH = 1e-2  # The tolerance of the first steps. Radau's error is far below its estimate.
# Of a telling change, for a derivative. It must stand out from the error of a basis, or of steps
# that are chosen anew.
_FINE_DIFFERENCE, _COARSE_DIFFERENCE = 1e-4, 1e-2


class Trial(NamedTuple):
    """One solve of one experiment."""

    values: Values
    models: list[np.ndarray]
    """The model's values, for each measurement."""
    residuals: np.ndarray
    nearby: Callable[[Values], "Trial"]
    """Solves on the same steps or basis, so that the answers differ smoothly."""
    difference: float = _FINE_DIFFERENCE
    is_adaptive: bool = False
    series: Columns = {}  # noqa: RUF012
    """The measured columns, at the solver's own rows too."""
    doubts: Sequence[str] = ()
    """The solver's warnings, which matter only if this trial turns out the best."""

    def derivatives(self, changes: Values) -> list[np.ndarray]:
        """For each of these parameters, the residuals' derivative times its change."""
        base, found = self.nearby(self.values) if self.is_adaptive else self, []
        for name, change in changes.items():
            for shift in (self.difference, -self.difference):
                with suppress(*FAILURES):
                    moved = self.nearby({**self.values, name: self.values[name] + shift * change})
                    found.append((moved.residuals - base.residuals) / shift)
                    break
            else:
                raise ProblemError(
                    f"problem() fails on both sides of {name} = {self.values[name]:g}, so {name}"
                    " cannot be varied. If it counts something, fix it with `parameters=`."
                )
        return found


@dataclass
class Solver:
    """What all runs of one fit share."""

    function: Callable[..., Problem]
    comm: Comm
    stop: StopRequest
    solves: int = 0

    def heed_stop(self, *_: object) -> None:
        if largest(self.comm, [self.stop.made])[0]:
            raise Interrupted


class Experiment:
    """The measurements that one run must explain, and its parameters apart from the fitted ones."""

    def __init__(
        self,
        solver: Solver,
        parameters: dict[str, Any],
        measurements: list[Measurement],
        options: Options,
    ):
        self.solver, self.parameters = solver, parameters
        self.measurements, self.options = measurements, options
        times = np.unique(np.concatenate([one.times for one in measurements]))
        self._times, self.t_end = times[times > 0], float(times[-1])
        if self.t_end == 0 or self.t_end > (options.t_end or np.inf):
            raise ProblemError(f"The data ends at t = {self.t_end:g}, outside (0, `t_end=`].")
        # A fit of logarithms needs a better basis for values below a hundredth of the peak.
        span = max(np.max(one.size) / np.min(one.size) for one in measurements)
        self._shared = SharedBasis(max(1, span / 100), self._times[0])
        self.mesh: Cycles | None = None
        """How it was chosen, unless it is the given one."""
        self._located: tuple[bytes, dict[int, PointWeights]] = b"", {}
        self._anchor: Trial | None = None
        self._family: Family | None = None
        self._basis: np.ndarray | None = None
        self._setbacks = self._flatness = 0
        self._transforms = solver.comm.size == 1
        self.smooth = [*filter(None, (one.smooth_profiles() for one in measurements))]

    def stated(self, values: Values) -> tuple[Problem, Method]:
        """The problem as it is run: to the data's end, and accurate at all of its times."""
        stated, method = combine(problem := self._built(values), self.options)
        changes: dict[str, Any] = {"t_end": self.t_end}
        if method.steps:  # The file's own grow in number with the run, so that none gets longer.
            changes["t_end"] = t_end = self.options.t_end or self.t_end
            longer = max(t_end / stated.t_end, 1)
            changes["steps"] = self.options.steps or math.ceil(method.steps * longer)
            if method.is_tentative:  # Early data counts as much as late.
                changes["scheme"] = "radau"
        problem, timed = combine(problem, replace(self.options, **changes))
        times = [t for t in problem.times if t <= problem.t_end and method.tol]
        return replace(problem, times=times), replace(timed, is_auto=method.is_auto)

    def choose_mesh(self, values: Values) -> bool:
        """As a run would, and with a tenth of the tolerance each further time. Tells if it has."""
        problem, method = self.stated(values)
        if not problem.mesh_tol or problem.mesh is None or (self.mesh and self.mesh.shortfall):
            return False
        mesh_tol = self.mesh.meshes.problem.mesh_tol / 10 if self.mesh else problem.mesh_tol
        times = sorted({*problem.times, *self._times[:1].tolist()})
        problem = replace(problem, mesh_tol=mesh_tol, times=times)
        has_budget = self.options.leaves_mesh_tol(self._built(values))
        with collected_doubts():  # The best trial will give them.
            meshes = Meshes(problem, method, communicator(problem, self.solver.comm))
            self.mesh = Cycles(meshes, method, has_budget)
            self.mesh.search(self.solver.heed_stop)
        if self.mesh.simulation:
            self.mesh.simulation.close()
        self._anchor = self._family = None
        return True

    def solve(self, values: Values) -> Trial:
        """Quickly. Steps serve until a value has changed by half, and a basis less far."""
        if anchor := self._anchor:
            pairs = np.array([(values[name], old) for name, old in anchor.values.items()])
            reach = 0.5 if self._basis is None else 0.2
            if np.all(np.ptp(pairs, axis=1) <= reach * abs(pairs).max(axis=1)):
                return anchor.nearby(values)
        try:
            with suppress(*_BREAKDOWNS):
                if self._transforms:
                    self._anchor = self._inverted(values)
                    return self._anchor
        except NoTransform:
            self._transforms = False
        self._anchor = self._stepped(values, is_rough=not self._setbacks)
        return self._anchor

    def run(self, values: Values, finer: bool = False) -> Trial:
        """An ordinary run, perhaps with the next `finer` elements. Otherwise its series has the
        rows that a picture needs, and its models are followed by smooth profiles.
        """
        trial = self._stepped(values, finer=finer, drawn=not finer)
        if not finer:
            self._anchor = None if self._transforms else trial
        return trial

    def distrust(self) -> bool:
        """A run has contradicted the search. At first, new steps or a new basis may mend that.
        Tells whether all that was found is in doubt.
        """
        self._setbacks, could = self._setbacks + 1, self._transforms
        self._transforms &= self._setbacks < 2
        return could != self._transforms

    def _built(self, values: Values) -> Problem:
        with together(self.solver.comm):
            return build_problem(self.solver.function, {**self.parameters, **values})

    def _inverted(self, values: Values) -> Trial:
        problem, method = self.stated(values)
        names, times = _wanted(problem, self.measurements)
        fields = [one for one in self.measurements if one.is_field]
        times = np.unique(np.hstack([0, times, *(one.times for one in fields)]))
        if not method.may_project or len(times) > 20_000:
            raise NoTransform

        def set_up(values: Values) -> Transform:
            with self._simulation(values) as (simulation, _):
                rows = [simulation.space.names.index(one.name) for one in fields]
                places = [self._located_in(simulation.space, one) for one in fields]
                return transform_of(simulation, names[1:], [*zip(rows, places, strict=True)])

        def kernels(values: Values) -> list[Kernel]:
            species = equations_of(self._built(values)).values()
            return [k for one in species for k in kernels_of(one.alpha, self.t_end).values()]

        def nearby(values: Values) -> Trial:
            self.solver.heed_stop()
            try:
                with np.errstate(all="ignore"):
                    rows = family(values).at(times, basis, flatness)
            except (*_BREAKDOWNS, NoTransform):
                return self._stepped(values)
            self.solver.solves += 1
            series = dict(zip(names, [times, *rows], strict=False))
            series = _with_curves(self._built(values), series, self.measurements)
            rest = rows[len(names) - 1 :]
            models = []
            for one in self.measurements:
                at = times.searchsorted(one.times)
                models.append(rest[one.places[1], at] if one.is_field else series[one.name][at])
                rest = rest[len(one.places[0]) :] if one.is_field else rest
            return Trial(values, models, self._residuals(models), nearby)

        self._family = family = self._family or Family(set_up, kernels, values)
        transform = family(values)
        with np.errstate(all="ignore"):
            self._basis = basis = transform.krylov_basis(times, self._basis)
            self._flatness = flatness = transform.flatness(times, basis, self._flatness)
        return nearby(values)

    def _stepped(
        self, values: Values, replay: Sequence[Step] | None = None, drawn: bool = False, **how: bool
    ) -> Trial:
        self.solver.solves += 1
        wanted = self.measurements + self.smooth * drawn
        try:
            with self._simulation(values, replay, drawn, **how) as (simulation, said):
                places = [
                    self._located_in(simulation.space, m) if m.is_field else None for m in wanted
                ]
                series, models = _Readout(simulation, wanted, places).run(self.solver.heed_stop)
                method, loop = simulation.method, simulation.loop
                if method.needs_equal_steps and self._times[0] < 4 * method.span / (
                    method.steps or 1
                ):
                    warn(
                        f"Data lies in the first steps of {method.scheme}, where it is least"
                        " accurate, so the fit may be biased. Give `tol=`."
                    )
            residuals = self._residuals(models)
        except SolveError:
            if not replay:
                raise
            return self._stepped(values)  # An ordinary run may shorten its steps.
        return Trial(
            values,
            models,
            residuals,
            partial(self._stepped, replay=replay or loop.log or None),
            _COARSE_DIFFERENCE if loop.basis else _FINE_DIFFERENCE,
            bool(method.tol and not replay),
            series,
            [doubt for doubt in said if not (self.mesh and doubt.startswith(TOO_COARSE))],
        )

    @contextmanager
    def _simulation(
        self,
        values: Values,
        replay: Sequence[Step] | None = None,
        drawn: bool = False,
        finer: bool = False,
        is_rough: bool = False,
    ) -> Iterator[tuple[Simulation, list[str]]]:
        with collected_doubts() as said:
            (problem, method), domain = self.stated(values), None
            problem = problem if drawn else replace(problem, times=())
            method, comm = (
                replace(method, shared=self._shared),
                communicator(problem, self.solver.comm),
            )
            if method.tol and replay:  # Newton has no second try there, so it gets the best order.
                method = replace(method, tol=min(method.tol, DEFAULT_TOL))
            elif method.tol and is_rough and not method.is_multistep:
                method = replace(method, tol=max(method.tol, _ROUGH))
            if self.mesh:
                meshes = Meshes(problem, method, comm)
                chosen = meshes.like(self.mesh.meshes, self.mesh.chosen, method)
                problem, domain, *_ = meshes.finer(chosen) if finer else chosen
            try:
                with Simulation(problem, method, comm, replay, drawn, domain) as simulation:
                    yield simulation, said
            except (ArithmeticError, np.linalg.LinAlgError) as error:  # Searches try wild values.
                raise SolveError(f"The solve broke down: {error}") from error

    def _residuals(self, models: list[np.ndarray]) -> np.ndarray:
        pairs = list(zip(self.measurements, models, strict=False))
        for one, model in pairs:
            if one.sources and not np.isfinite(model).all():
                t = one.times[~np.isfinite(model)][0]
                raise SolveError(f"{one.name} is NaN or infinite at t = {t:g}. Check its formula.")
        return np.concatenate([one.residuals(model) for one, model in pairs])

    def _located_in(self, space: Space, measurement: Measurement) -> PointWeights:
        """Its points' cells. They serve while the mesh stays."""
        mesh = space.mesh.geometry.x.tobytes() + space.scalar.dofmap.list.tobytes()
        if largest(space.comm, [mesh != self._located[0]])[0]:
            self._located = mesh, {}
        if id(measurement) not in (known := self._located[1]):
            known[id(measurement)] = _locate(measurement, space)
        return known[id(measurement)]


def _wanted(problem: Problem, measurements: list[Measurement]) -> tuple[list[str], np.ndarray]:
    """The recorded columns that these measurements need, and their times."""
    columns = [one for one in measurements if not one.is_field]
    names, times = ["t", *(one.name for one in columns)], [one.times for one in columns]
    if any(name in problem.curves for name in names):
        offered = {name: name for name in columns_of(problem)}
        for curve, function in problem.curves.items():
            names += arguments_for(curve, function, offered).values()
        times.append(_CURVE_ROWS * problem.t_end)
    recorded = [name for name in dict.fromkeys(names) if name not in problem.curves]
    return recorded, np.unique(np.hstack([[], *times]))


def _with_curves(problem: Problem, series: Columns, measurements: list[Measurement]) -> Columns:
    are_wanted = any(one.name in problem.curves for one in measurements)
    return with_curves(problem, series) if are_wanted else series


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
        self._names, self._times = _wanted(simulation.problem, measurements)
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
        series = _with_curves(simulation.problem, series, self._measurements)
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

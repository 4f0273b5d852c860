"""The model of a fit: runs that are read at the times and places of the measurements.

A search needs many solves, but only one that is exact. So it inverts a linear model's transform, or
else replays the steps of a run nearby, and an ordinary run confirms the result.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import batched, chain
from typing import Any, NamedTuple

import numpy as np

from ..errors import ProblemError, SolveError, collected_doubts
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
# A curve may sum over rows, so it gets many, and the same ones in every trial. In parts of the run.
_CURVE_ROWS = np.union1d(np.linspace(0, 1, 1001), np.geomspace(1e-6, 1, 500))


class Trial(NamedTuple):
    """One solve of one experiment."""

    values: Values
    models: list[np.ndarray]
    """The model's values, for each measurement."""
    residuals: np.ndarray
    nearby: Callable[[Values], "Trial"]
    """Solves on the same steps or basis, so that the answers differ smoothly."""
    is_adaptive: bool = False
    is_on_basis: bool = False
    series: Columns = {}  # noqa: RUF012
    """The measured columns, at the solver's own rows too."""
    doubts: Sequence[str] = ()
    """The solver's warnings, which matter only if this trial turns out the best."""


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
        self._setbacks = self._flatness = self._failures = 0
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
            with suppress(SolveError, NoTransform):
                if np.all(np.ptp(pairs, axis=1) <= reach * abs(pairs).max(axis=1)):
                    return anchor.nearby(values)
        try:
            if self._transforms:
                self._anchor = self._inverted(values)
                return self._anchor
        except NoTransform:
            self._transforms = False
        except SolveError:  # A sharp front is quicker by steps, and the search may stay near it.
            self._failures += 1
            self._transforms = self._failures < 3
        self._anchor = self._stepped(values, is_rough=not self._setbacks)
        return self._anchor

    def derivatives(self, trial: Trial, changes: Values) -> list[np.ndarray]:
        """For each of these parameters, the residuals' derivative times its change. A difference
        must stand out from the error of a run's basis, or of steps that are chosen anew.
        """
        values = trial.values
        for solve, size in (
            (trial.nearby, 1e-2 if trial.is_on_basis else 1e-4),
            (self._stepped, 1e-2),
        ):
            try:
                base = trial if solve is trial.nearby and not trial.is_adaptive else solve(values)
                moves = ({**values, name: values[name] + size * by} for name, by in changes.items())
                return [(solve(moved).residuals - base.residuals) / size for moved in moves]
            except FAILURES as error:  # An ordinary run may shorten its steps.
                failure = error
        raise ProblemError(f"The fit cannot take derivatives about {values}: {failure}")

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
        times = np.unique(np.hstack([0, times, self._times]))
        if not method.may_project or len(times) > 20_000:
            raise NoTransform

        def set_up(values: Values) -> Transform:
            with self._simulation(values) as (simulation, _):
                places = self._places(simulation.space, self.measurements).items()
                fields = [(self.measurements[k].name, place) for k, place in places]
                return transform_of(simulation, names[1:], fields)

        def kernels(values: Values) -> list[Kernel]:
            species = equations_of(self._built(values)).values()
            return [k for one in species for k in kernels_of(one.alpha, self.t_end).values()]

        def nearby(values: Values) -> Trial:
            self.solver.heed_stop()
            self.solver.solves += 1
            with _guarded():
                columns, rest = np.split(
                    family(values).at(times, basis, flatness), [len(names) - 1]
                )
            series, models = dict(zip(names, [times, *columns], strict=True)), []
            series = _with_curves(self._built(values), series, self.measurements)
            for one in self.measurements:
                at = times.searchsorted(one.times)
                models.append(rest[one.places[1], at] if one.is_field else series[one.name][at])
                rest = rest[len(one.places[0]) :] if one.is_field else rest
            return Trial(values, models, self._residuals(models), nearby)

        self._family = family = self._family or Family(set_up, kernels, values)
        transform = family(values)
        with _guarded():
            self._basis = basis = transform.krylov_basis(times, self._basis)
            self._flatness = flatness = transform.flatness(times, basis, self._flatness)
        return nearby(values)

    def _stepped(
        self, values: Values, replay: Sequence[Step] | None = None, drawn: bool = False, **how: bool
    ) -> Trial:
        self.solver.solves += 1
        wanted = self.measurements + self.smooth * drawn
        with self._simulation(values, replay, drawn, **how) as (simulation, said):
            places = self._places(simulation.space, wanted)
            series, models = _read(simulation, wanted, places, self.solver.heed_stop)
        method, loop = simulation.method, simulation.loop
        if method.needs_equal_steps and self._times[0] * (method.steps or 1) < 4 * method.span:
            said.append(
                f"Data lies in the first steps of {method.scheme}, where it is least accurate, so"
                " the fit may be biased. Give `tol=`."
            )
        nearby = partial(self._stepped, replay=replay or loop.log or None)
        kind = bool(method.tol and not replay), bool(loop.basis)
        doubts = [doubt for doubt in said if not (self.mesh and doubt.startswith(TOO_COARSE))]
        return Trial(values, models, self._residuals(models), nearby, *kind, series, doubts)

    @contextmanager
    def _simulation(
        self,
        values: Values,
        replay: Sequence[Step] | None = None,
        drawn: bool = False,
        finer: bool = False,
        is_rough: bool = False,
    ) -> Iterator[tuple[Simulation, list[str]]]:
        with collected_doubts() as said, _guarded():
            (problem, method), domain = self.stated(values), None
            problem, tol = problem if drawn else replace(problem, times=()), method.tol
            if tol and replay:  # Newton has no second try there, so it gets the best order.
                tol = min(tol, DEFAULT_TOL)
            elif tol and is_rough and not method.is_multistep:
                tol = max(tol, 1e-2)  # Radau's error is far below its estimate.
            method = replace(method, tol=tol, shared=self._shared)
            comm = communicator(problem, self.solver.comm)
            if self.mesh:
                meshes = Meshes(problem, method, comm)
                chosen = meshes.like(self.mesh.meshes, self.mesh.chosen, method)
                problem, domain, *_ = meshes.finer(chosen) if finer else chosen
            with Simulation(problem, method, comm, replay, drawn, domain) as simulation:
                yield simulation, said

    def _residuals(self, models: list[np.ndarray]) -> np.ndarray:
        pairs = list(zip(self.measurements, models, strict=False))
        for one, model in pairs:
            if one.sources and not np.isfinite(model).all():
                t = one.times[~np.isfinite(model)][0]
                raise SolveError(f"{one.name} is NaN or infinite at t = {t:g}. Check its formula.")
        return np.concatenate([one.residuals(model) for one, model in pairs])

    def _places(self, space: Space, measurements: list[Measurement]) -> dict[int, PointWeights]:
        """The cells of the fields' points. They serve while the mesh stays."""
        mesh = space.mesh.geometry.x.tobytes() + space.scalar.dofmap.list.tobytes()
        if largest(space.comm, [mesh != self._located[0]])[0]:
            self._located = mesh, {}
        known, fields = self._located[1], [k for k, one in enumerate(measurements) if one.is_field]
        known |= {k: _locate(measurements[k], space) for k in fields if k not in known}
        return {k: known[k] for k in fields}


@contextmanager
def _guarded() -> Iterator[None]:
    """Searches try wild values."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise SolveError(f"The solve broke down: {error}") from error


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


def _read(
    simulation: Simulation,
    measurements: list[Measurement],
    places: dict[int, PointWeights],
    between_attempts: Callable[[], None],
) -> tuple[Columns, list[np.ndarray]]:
    """Run it, and read each step's dense output: the series of the measured columns, and the
    model's values for each measurement. Fields have their `places`, by number.
    """
    (names, times), series, reached = (
        _wanted(simulation.problem, measurements),
        simulation.series,
        -1.0,
    )
    tables, shares = [], {k: np.zeros(len(measurements[k].times)) for k in places}
    for step in chain([Step.start_at(0.0)], simulation.steps()):
        between_attempts()
        if not step:
            continue
        span, reached = [reached, step.end], step.end
        for batch in map(
            list, batched(times[slice(*times.searchsorted(span, "right"))], series.batch)
        ):
            with np.errstate(all="ignore"):
                tables.append(series.evaluate(batch, simulation.at(batch)))
        for k, place in places.items():
            one = measurements[k]
            for t in np.unique(one.times[slice(*one.times.searchsorted(span, "right"))]).tolist():
                rows = slice(one.times.searchsorted(t), one.times.searchsorted(t, "right"))
                simulation.quantities.show(simulation.glimpse(t).fields)
                here = PointWeights(*(part[one.places[1][rows]] for part in place))
                shares[k][rows] = sample(here, simulation.quantities.functions[one.name].x.array)
    tables.insert(0, dict(zip(series.columns, series.rows().T, strict=True)))
    order = np.unique(np.hstack([table["t"] for table in tables]), return_index=True)[1]
    found = {name: np.hstack([table[name] for table in tables])[order] for name in names}
    found = _with_curves(simulation.problem, found, measurements)
    return found, [
        np.where(places[k].found[one.places[1]], total(simulation.comm, shares[k]), np.nan)
        if one.is_field
        else np.interp(one.times, found["t"], found[one.name])
        for k, one in enumerate(measurements)
    ]

"""The model of a fit: runs that are read at the times and places of the measurements.

A search needs many solves, but only one that is exact. So it inverts a linear model's transform, or
else replays the steps of a run nearby, and an ordinary run confirms the result.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import batched, chain, islice, product
from typing import Any, NamedTuple

import numpy as np

from ..errors import ProblemError, SolveError, collected_doubts
from ..forms.points import PointWeights, basis_at, sample
from ..forms.space import Space
from ..model.columns import Columns, columns_of, with_curves
from ..model.loading import build_problem
from ..model.options import Options
from ..model.problem import Problem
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
type Fields = dict[int, np.ndarray]
"""The model's values for the measurements of species, by the numbers of those."""

FAILURES = SolveError, ProblemError
_ROUGH_TOL = 1e-2  # For the steps of a search. Radau's error is far below its estimate.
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
    reach: float = 0.75
    """By how much of the larger value a parameter may change for `nearby` to serve."""
    is_adaptive: bool = False
    difference: float = 3e-4
    """The least relative change of a parameter whose effect stands out from the solver's noise."""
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
        self._first, self.t_end = float(times[(times > 0).argmax()]), float(times[-1])
        if self.t_end == 0 or self.t_end > (options.t_end or np.inf):
            raise ProblemError(f"The data ends at t = {self.t_end:g}, outside (0, `t_end=`].")
        # A fit of logarithms needs a better basis for values below a hundredth of the peak.
        span = max(np.max(one.size) / np.min(one.size) for one in measurements)
        self._shared = SharedBasis(max(1, span / 100))
        self.mesh: Cycles | None = None
        """How it was chosen, unless it is the given one."""
        self._located: tuple[bytes, dict[int, PointWeights]] = b"", {}
        self._anchor: Trial | None = None
        self._steps: Sequence[Step] = ()  # Of the last ordinary run.
        self._family: Family | None = None
        self._basis: np.ndarray | None = None
        self._is_rough = True
        """Whether the search may take fewer steps and Newton iterations than a run would."""
        self._chances = 3 if solver.comm.size == 1 else 0
        """How many more failures end the use of the transform."""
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
        times = sorted({*problem.times, self._first})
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
        """Quickly: like the last trial that chose its steps or its contour, if that is near."""
        if anchor := self._anchor:
            pairs = np.array([(values[name], old) for name, old in anchor.values.items()])
            with suppress(SolveError, NoTransform):
                if np.all(np.ptp(pairs, axis=1) <= anchor.reach * abs(pairs).max(axis=1)):
                    return anchor.nearby(values)
        try:
            if self._chances > 0:
                self._anchor = self._inverted(values)
                return self._anchor
        except NoTransform:
            self._chances = 0
        except SolveError:  # A sharp front is quicker by steps, and the search may stay near it.
            self._chances -= 1
        self._anchor = self._stepped(values, is_rough=self._is_rough)
        return self._anchor

    def derivatives(self, trial: Trial, changes: Values) -> list[np.ndarray]:
        """For each of these parameters, the residuals' derivative times its change."""
        values = trial.values
        for solve, size in (trial.nearby, trial.difference), (self._stepped, 1e-2):
            try:
                base = trial if solve is trial.nearby and not trial.is_adaptive else solve(values)
                moves = ({**values, name: values[name] + size * by} for name, by in changes.items())
                return [(solve(moved).residuals - base.residuals) / size for moved in moves]
            except FAILURES as error:  # An ordinary run may shorten its steps.
                failure = error
        raise ProblemError(f"The fit cannot take derivatives about {values}: {failure}")

    def run(self, values: Values) -> Trial:
        """An ordinary run. Its series has the rows that a picture needs, and its models are
        followed by smooth profiles.
        """
        trial = self._stepped(values, drawn=True)
        self._anchor = None if self._chances > 0 else trial
        return trial

    def run_finer(self, values: Values) -> Trial:
        """The last ordinary run on the next finer elements, and if possible on the same steps."""
        with suppress(SolveError):
            return self._stepped(values, self._steps or None, finer=True)
        return self._stepped(values, finer=True)

    def distrust(self) -> bool:
        """A run has contradicted the search. The first time, new steps or a new basis may mend
        that. Tells whether the transform is given up, and with it all that the search has found.
        """
        was_inverted, self._is_rough = self._chances > 0, False
        self._chances -= 2
        return was_inverted and self._chances <= 0

    def _built(self, values: Values) -> Problem:
        with together(self.solver.comm):
            return build_problem(self.solver.function, {**self.parameters, **values})

    def _inverted(self, values: Values) -> Trial:
        problem, method = self.stated(values)
        names, times = _wanted(problem, self.measurements)
        if not method.may_project or len(times) > 20_000:
            raise NoTransform

        def set_up(values: Values) -> Transform:
            with self._simulation(values) as (simulation, _):
                places = self._places(simulation.space, self.measurements).items()
                fields = [(self.measurements[k].name, place) for k, place in places]
                return transform_of(simulation, names[1:], fields)

        def nearby(values: Values) -> Trial:
            self.solver.heed_stop()
            self.solver.solves += 1
            problem = self._built(values)
            with _guarded():
                rows = chain([times], family(values, problem).at(times, basis, flatness))
            series, fields = dict(zip(names, rows, strict=False)), {}
            for k, one in enumerate(self.measurements):
                if one.is_field:
                    points, place = one.places
                    table = np.array([*islice(rows, len(points))])
                    fields[k] = table[place, times.searchsorted(one.times)]
            _, models, residuals = _compared(problem, self.measurements, series, fields)
            reach = 0.5 if basis is None else 0.2
            return Trial(values, models, np.hstack(residuals), nearby, reach)

        self._family = family = self._family or Family(set_up, self._built, values)
        transform = family(values, problem)
        with _guarded():
            self._basis = basis = transform.krylov_basis(times, self._basis)
            flatness = transform.flatness(times, basis)
        return nearby(values)

    def _stepped(
        self, values: Values, replay: Sequence[Step] | None = None, drawn: bool = False, **how: bool
    ) -> Trial:
        self.solver.solves += 1
        wanted = self.measurements + self.smooth * drawn
        with self._simulation(values, replay, drawn, **how) as (simulation, doubts):
            places = self._places(simulation.space, wanted)
            series, fields = _read(simulation, wanted, places, self.solver.heed_stop)
            series, models, residuals = _compared(simulation.problem, wanted, series, fields)
        method, steps = simulation.method, replay or simulation.loop.log
        self._steps = steps if drawn else self._steps
        if method.needs_equal_steps and self._first * (method.steps or 1) < 4 * method.span:
            doubts.append(
                f"Data lies in the first steps of {method.scheme}, where it is least accurate, so"
                " the fit may be biased. Give `tol=`."
            )
        if how.get("is_rough") and not method.is_multistep:
            steps = _with_long_start(steps, _wanted(simulation.problem, wanted)[1][1] / 10)
        trial = Trial(
            values,
            models,
            np.hstack(residuals[: len(self.measurements)]),
            partial(self._stepped, replay=steps or None),
            is_adaptive=bool(method.tol and not replay),
            series=series,
            doubts=[one for one in doubts if not (self.mesh and one.startswith(TOO_COARSE))],
        )
        return trial._replace(difference=1e-2) if simulation.loop.basis else trial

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
            if tol and replay:  # A basis must not spoil the differences.
                tol = min(tol, DEFAULT_TOL)
            elif tol and is_rough and not method.is_multistep:
                tol = max(tol, _ROUGH_TOL)
            method = replace(method, tol=tol, shared=self._shared)
            if tol and self._is_rough:
                newton_tol = tol / (1000 * self._shared.strictness)
                method = replace(method, replay_tol=max(newton_tol, method.replay_tol))
            comm = communicator(problem, self.solver.comm)
            if self.mesh:
                meshes = Meshes(problem, method, comm)
                chosen = meshes.like(self.mesh.meshes, self.mesh.chosen, method)
                problem, domain, *_ = meshes.finer(chosen) if finer else chosen
            with Simulation(problem, method, comm, replay, drawn, domain) as simulation:
                yield simulation, said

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


def _with_long_start(steps: Sequence[Step], end: float) -> Sequence[Step]:
    """With one step in place of those before `end`. Half of all may resolve the start's layer, of
    which later data shows next to nothing.
    """
    merged = sum(step.end < end and not step.start for step in steps) - 1
    if merged < 1:
        return steps
    return [steps[merged]._replace(size=steps[merged].age, since_start=0), *steps[merged + 1 :]]


def _wanted(problem: Problem, measurements: list[Measurement]) -> tuple[list[str], np.ndarray]:
    """The recorded columns that these measurements need, and all their times, from 0 on."""
    names = ["t", *(one.name for one in measurements if not one.is_field)]
    times = [one.times for one in measurements]
    if any(name in problem.curves for name in names):
        offered = {name: name for name in columns_of(problem)}
        for curve, function in problem.curves.items():
            names += arguments_for(curve, function, offered).values()
        times.append(_CURVE_ROWS * problem.t_end)
    recorded = [name for name in dict.fromkeys(names) if name not in problem.curves]
    return recorded, np.unique(np.hstack([0, *times]))


def _compared(
    problem: Problem, measurements: list[Measurement], series: Columns, fields: Fields
) -> tuple[Columns, list[np.ndarray], list[np.ndarray]]:
    """The series with its curves, the model for each measurement, and the residuals."""
    if any(one.name in problem.curves for one in measurements):
        series = with_curves(problem, series)
    models, residuals = [], []
    for k, one in enumerate(measurements):
        model = fields[k] if one.is_field else np.interp(one.times, series["t"], series[one.name])
        if one.sources and not np.isfinite(model).all():
            t = one.times[~np.isfinite(model)][0]
            raise SolveError(f"{one.name} is NaN or infinite at t = {t:g}. Check its formula.")
        models.append(model)
        residuals.append(one.residuals(model))
    return series, models, residuals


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
) -> tuple[Columns, Fields]:
    """Run the simulation, and read the measured columns and fields from the dense output."""
    names, times = _wanted(simulation.problem, measurements)
    series, quantities, tables = simulation.series, simulation.quantities, []
    shares = {k: np.zeros(len(measurements[k].times)) for k in places}
    for step in chain([Step.start_at(0.0)], simulation.steps()):
        between_attempts()
        due, times = np.split(times, [times.searchsorted(step.end, "right") if step else 0])
        for batch in map(list, batched(due.tolist(), series.batch)):
            tables.append(series.evaluate(batch, snapshots := simulation.at(batch)))
            for (k, place), (member, t) in product(places.items(), enumerate(batch)):
                one = measurements[k]
                rows = slice(one.times.searchsorted(t), one.times.searchsorted(t, "right"))
                quantities.show(snapshots.fields[:, member])
                here = PointWeights(*(part[one.places[1][rows]] for part in place))
                shares[k][rows] = sample(here, quantities.functions[one.name].x.array)
    tables.insert(0, dict(zip(series.columns, series.rows().T, strict=True)))
    order = np.unique(np.hstack([table["t"] for table in tables]), return_index=True)[1]
    found = {k: places[k].found[measurements[k].places[1]] for k in places}
    return (
        {name: np.hstack([table[name] for table in tables])[order] for name in names},
        {k: np.where(found[k], total(simulation.comm, shares[k]), np.nan) for k in places},
    )

"""`fit`: parameters from measurements, by least squares."""

import hashlib
import json
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import ProblemError, SolveError, warn
from ..model import checks
from ..model.columns import Columns, columns_of
from ..model.datafiles.records import Layout
from ..model.loading import build_problem, parameters_of
from ..model.options import Options
from ..model.problem import Problem, equations_of
from ..output.files import FORMAT, check_format, write_json
from ..output.fits import Fit, stacked, table_of, unit_of, write_answers, write_fit
from ..output.folder import FIT_STATE, latest
from ..parallel import Comm, on_root, together
from ..running.progress import speaker
from ..running.provenance import Destination, Provenance
from ..running.signals import Interrupted, StopRequest
from . import diagnostics
from .confirming import Tell, best_fit
from .experiment import Experiment, Solver, Trial
from .reading import Reading, check_uncertainties, read_experiment
from .search import Bounds, Objective, Point, unknown_for
from .uncertainty import Estimate

type Varied = Iterable[str] | Mapping[str, Bounds]


def fit(
    problem: Callable[..., Problem],
    data: Any,
    vary: Varied = (),
    *,
    parameters: Mapping[str, Any] | None = None,
    each: Mapping[str, Sequence[Any]] | None = None,
    vary_each: Varied = (),
    series: str | None = None,
    column: str | Sequence[str] | None = None,
    position: str | Sequence[str] | None = None,
    at: Sequence[float] | float | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    start: str | date | float | None = None,
    time_scale: float | None = None,
    sheet: str | None = None,
    missing: Iterable[float | str] | float = (),
    window: tuple[float | None, float | None] | None = None,
    sigma: float | None = None,
    log: bool = False,
    floor: float | None = None,
    intervals: bool = False,
    predict: float | None = None,
    when: Mapping[str, float] | None = None,
    comm: Comm | None = None,
    **options: Any,
) -> Fit:
    """Find the arguments of the function `problem` that best explain `data`.

    Args:
        problem: a function that takes the parameters and returns a `Problem`.
        data: a file's path, a pandas or xarray object, a dict of arrays, or a list of these. A
            dict has "t" and columns of the series, or "t", "x" ("y", "z") and species. Its arrays
            may broadcast, as in `{"t": t[:, None], "x": x, "u": profiles}`.
        vary: the names of the parameters to fit, or a dict from each to `(low, high)` or None.
        parameters: fixed or starting values, in place of the defaults.
        each: for some parameters, a list with a value for each data set.
        vary_each: like `vary`, for parameters that are fitted to each data set.
        series: the column of the series, or the species, that the values measure.
        column: the column of the values. Several are replicates, or with `at` profiles.
        position: the columns of the coordinates, if they are not named x, y and z.
        at: for data without times, the time of each column, or else of each data set.
        time, time_unit, start, time_scale, sheet, missing: as for `Table.read`.
        window: the first and the last time that count; either may be None.
        sigma: the standard deviation of every value.
        log: whether to fit the logarithms.
        floor: with `log`, the level below which values are noise. By default it is estimated.
        intervals: whether to find a 95% interval for each parameter, by profile likelihood.
        predict: a time up to which to predict the series, with a 95% band.
        when: for some columns a level, to find when the prediction reaches it.
        comm: the MPI ranks that solve; by default all.
        options: those of `solve`, such as `tol`, `out` and `resume`.

    Example:
        def decay(alpha=0.8, k=1.0):
            return Problem(mesh=Interval(0, 1, 1), alpha=alpha, t_end=4, initial=1,
                           reaction=lambda u: -k * u)

        data = {"t": [0.25, 0.5, 1, 2, 4], "u_max": [0.62, 0.52, 0.43, 0.34, 0.26]}
        print(fit(decay, data, ["alpha", "k"]))
    """
    if not callable(problem):
        raise ProblemError("fit takes the function problem itself, not what it returns.")
    layout = Layout(None, time, time_unit, start, missing, time_scale, sheet)
    request = Request(
        list(data) if isinstance(data, list | tuple) and data else [data],
        Reading(layout, column, series, position, at, window, sigma, log, floor),
        dict(parameters or {}),
        {} if each is None else each,
        _bounds_by_name("vary", vary),
        _bounds_by_name("vary_each", vary_each),
        intervals,
        predict,
        {} if when is None else when,
    )
    comm = comm or MPI.COMM_WORLD
    return fit_with(problem, request, Options.from_keywords(options), comm, Provenance())


def _bounds_by_name(label: str, varied: Varied) -> Mapping[str, Bounds]:
    if isinstance(varied, Mapping):
        return varied
    is_list = isinstance(varied, Iterable) and not isinstance(varied, str)
    names: list[Any] = list(varied) if is_list else [varied]
    if not all(isinstance(name, str) for name in names):
        raise ProblemError(f"{label} must list names, or map each to (low, high), not {varied!r}.")
    return dict.fromkeys(names)


@dataclass(frozen=True)
class Request:
    """What a fit is asked for: which data makes up which experiment, and what varies in each."""

    data: list[Any]
    reading: Reading
    parameters: dict[str, Any]
    each: Mapping[str, Any]
    vary: Mapping[str, Bounds]
    vary_each: Mapping[str, Bounds]
    intervals: bool
    predict: float | None
    when: Mapping[str, float]

    def __post_init__(self) -> None:
        if self.predict is not None:
            checks.positive("`predict=`", self.predict)
        if not isinstance(self.when, Mapping) or not all(map(checks.is_number, self.when.values())):
            raise ProblemError(f"`when=` must give each column a number, not {self.when!r}.")
        if not isinstance(self.each, Mapping):
            raise ProblemError(f"`each=` must map names to lists of values, not {self.each!r}.")
        for name, values in self.each.items():
            is_list = hasattr(values, "__len__") and not isinstance(values, str)
            if not is_list or len(values) != len(self.data):
                raise ProblemError(
                    f"`each=` {name} needs one value for each of the {len(self.data)} data sets,"
                    f" not {values!r}."
                )
            if name in self.parameters:
                raise ProblemError(f"Give {name} with `parameters=` or with `each=`, not both.")
        for name in self.vary:
            if name in self.each or name in self.vary_each:
                raise ProblemError(
                    f"`vary=` fits one {name} for all data, but `each=` or `vary_each=` gives each"
                    " data set its own. Keep one."
                )

    def set_up(self, solver: Solver, options: Options, tell: Tell) -> Objective:
        function, sources = solver.function, []
        for number, at in enumerate(self.reading.times_by_file(len(self.data))):
            source = self.data[number]
            label = f"data set {number + 1}" if self.data[1:] else "the data"
            is_file = isinstance(source, str | os.PathLike)
            sources.append((str(source) if is_file else label, source, tuple(at)))
        once = list({source[::2]: source for source in sources}.values())  # Also if named twice.
        groups = [[source] for source in sources] if self.each or self.vary_each else [once]
        experiments = []
        for number, group in enumerate(groups):
            own = {name: list(values)[number] for name, values in self.each.items()}
            parameters = parameters_of(function, self.parameters | own)
            problem = build_problem(function, parameters)
            for column in self.when:
                checks.one_of("`when=`", column, columns_of(problem)[1:])
            measurements, notes = read_experiment(group, problem, self.reading)
            tell("\n".join(notes))
            experiments.append(Experiment(solver, parameters, measurements, options))
        check_uncertainties([one for experiment in experiments for one in experiment.measurements])
        unknowns = [unknown_for(function, experiments[0].parameters, *v) for v in self.vary.items()]
        unknowns += [
            replace(unknown_for(function, experiment.parameters, *varied), experiment=number)
            for varied in self.vary_each.items()
            for number, experiment in enumerate(experiments)
        ]
        objective = Objective(experiments, unknowns)
        if not 0 < len(unknowns) < objective.rows:
            raise ProblemError("A fit needs a parameter in `vary=`, and more data than parameters.")
        return objective


def fit_with(
    function: Callable[..., Problem],
    request: Request,
    options: Options,
    comm: Comm,
    provenance: Provenance,
) -> Fit:
    tell = speaker(comm.rank == 0 and not options.quiet)
    checkpoint = _Checkpoint(options, provenance, comm)
    solver = Solver(function, comm, StopRequest(checkpoint.destination.is_wanted))
    with together(comm):
        objective = request.set_up(solver, options, tell)

    def on_progress(point: Point) -> None:
        misfit = math.sqrt(point.squares / objective.rows)
        checkpoint.offer(objective, point.x, misfit, solver.solves)
        values = [f"{name} = {value:<11.6g}" for name, value in objective.values(point.x).items()]
        tell("  ".join([f"misfit {misfit:.4e}", *values]).rstrip())

    objective.on_progress = on_progress
    with checkpoint.destination as destination:
        try:
            with solver.stop:
                start = checkpoint.start(objective, solver, tell)
                found = _report(best_fit(objective, start, request.intervals, tell), request.each)
                tell(table_of(found))
                if folder := destination.folder:  # First, so that no prediction can lose it.
                    on_root(comm, lambda: write_fit(folder, found, provenance.describe()))
                if request.predict or request.when:
                    _predict(found, request, tell)
                    if folder:
                        on_root(comm, lambda: write_answers(folder, found, provenance.describe()))
        except Interrupted:
            if not checkpoint.best:
                raise Interrupted("Stopped in the first trial.") from None
            values = ", ".join(f"{name} = {value:.6g}" for name, value in checkpoint.best.items())
            raise destination.interruption(f"Stopped. The best trial has {values}.") from None
        solver.stop.made = False  # A later prediction is not to heed it.
        if folder:  # Signals have their usual meaning again, as only the pictures can be lost.
            from ..output.plots.command import save_pictures

            on_root(comm, lambda: save_pictures({"": found}, folder, prefix=""))
            tell(f"Results: {folder}")
    for message in found.warnings:
        warn(message)
    return found


def _predict(found: Fit, request: Request, tell: Tell) -> None:
    try:
        found.prediction, doubts = found.predictor(request.predict, {})
    except (SolveError, ProblemError) as error:
        found.warnings.append(f"The fit stands, but its prediction failed. {error}")
        return
    found.warnings = [*dict.fromkeys(found.warnings + doubts)]
    end, numbers = found.prediction["t"][-1], np.unique(found.prediction.get("experiment", 1))
    for (column, level), number in product(request.when.items(), numbers.tolist()):
        time, low, high = found.when(column, level, experiment=number)
        asked = {"column": column, "level": level, "experiment": number}
        found.crossings.append(asked | {"time": time, "low": low, "high": high})
        name = f"{column}[{number}]" if len(numbers) > 1 else column
        verb = "does not reach" if time is None else "reaches"
        at = f"by t = {end:g}" if time is None else f"at t = {time:.4g}"
        last = "later" if high is None else f"{high:.4g}"
        interval = "nor does its 95% band" if low is None else f"95%: from {low:.4g} to {last}"
        tell(f"{name} {verb} {level:g} {at} ({interval}).")
        if time is None:
            tell("To look further, give a later time to --predict.")


def _report(estimate: Estimate, each: Iterable[str]) -> Fit:
    objective, best, trials = estimate.objective, estimate.best, estimate.best.trials
    experiments, measurements = objective.models, objective.measurements
    values = objective.values(best.x)
    of_solver = [*(doubt for trial in trials for doubt in trial.doubts), *estimate.doubts]
    doubts = [
        *diagnostics.about_signs(objective, best),
        *of_solver,
        *diagnostics.about_parameters(estimate),
        *diagnostics.about_rivals(estimate),
        *diagnostics.about_residuals(
            measurements, best.residuals, estimate.jacobian, not of_solver
        ),
    ]
    names = [
        f"{one.name}[{number}]" if len(trials) > 1 else one.name
        for number, experiment in enumerate(experiments, 1)
        for one in experiment.measurements
    ]
    problem = experiments[0].stated(trials[0].values)[0]
    species, units = equations_of(problem), problem.units or {}

    def by_name(numbers: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(values, numbers, strict=True))

    numbers = [np.array(number + 1) for number in range(len(trials))]
    curves = stacked([*map(_curve_table, experiments, trials, numbers)])
    residuals = stacked([*map(_residual_table, experiments, trials, numbers)])
    places = [residuals[axis] for axis in "txyz" if axis in residuals]
    scales = np.hstack([one.weight / one.size + 0 * one.values for one in measurements])
    return Fit(
        parameters=values,
        standard_errors=by_name(estimate.errors.tolist()),
        mesh_shifts=estimate.mesh_shifts,
        correlations=by_name(map(by_name, estimate.correlations.tolist())),
        reduced_chi_square=estimate.reduced_chi_square,
        floors={n: one.floor for n, one in zip(names, measurements, strict=True) if one.floor},
        warnings=[*dict.fromkeys(doubts)],
        solves=experiments[0].solver.solves,
        starts=len(estimate.optima),
        intervals=estimate.intervals,
        noise=dict(zip(names, estimate.noise, strict=True)),
        aicc=estimate.aicc,
        log=measurements[0].log,
        units={
            name: unit
            for name in ("x", *species, *columns_of(problem))
            if (unit := unit_of(name, units, species, problem.probes))
        },
        digests={
            "data": _digest_of_rows([*places, residuals["data"]]),
            "weights": _digest_of_rows([scales, residuals["limit"]]),
        },
        experiments=[
            {name: one.parameters[name] for name in each}
            | {"file": one.measurements[0].sources[0][0]}
            for one in experiments
        ],
        tables=(curves, residuals, {}),
        model=estimate.predict,
    )


def _residual_table(experiment: Experiment, trial: Trial, number: np.ndarray) -> Columns:
    tables = []
    for one, model in zip(experiment.measurements, trial.models, strict=False):
        files, columns = np.array(one.sources, dtype=object).T
        table = {
            "t": one.times,
            "data": one.values,
            "fit": model,
            "residual": 0 - one.residuals(model),  # A bare minus would write -0.0.
            "limit": one.is_limit.astype(int),
            "file": files[one.source],
            "line": one.lines,
            "series": np.array(one.name, dtype=object),
            "column": columns[one.source],
            "experiment": number,
        }
        table |= {} if one.sigma is None else {"sigma": one.sigma}
        tables.append(table | dict(zip("xyz", one.points.T, strict=False)))
    return stacked(tables)


def _curve_table(experiment: Experiment, trial: Trial, number: np.ndarray) -> Columns:
    """The fitted columns and profiles, with as many rows as a picture needs."""
    names = [one.name for one in experiment.measurements if not one.is_field]
    own, profiles, tables = {"experiment": number}, experiment.smooth, []
    if names or not profiles:
        tables.append({name: trial.series[name] for name in ["t", *names]} | own)
    for one, model in zip(profiles, trial.models[len(experiment.measurements) :], strict=True):
        axes = dict(zip("xyz", one.points.T, strict=False))
        tables.append({"t": one.times, one.name: model} | own | axes)
    return stacked(tables)


def _digest_of_rows(columns: list[np.ndarray]) -> str:
    """Of the rows in any order."""
    return hashlib.sha256(np.array(columns)[:, np.lexsort(columns)].tobytes()).hexdigest()


class _Checkpoint:
    """fit-state.json: the best trial so far, from which a stopped fit goes on."""

    def __init__(self, options: Options, provenance: Provenance, comm: Comm):
        out = Path(options.out).expanduser() if options.out else None
        if options.resume and not out:
            if not (stem := provenance.default_folder):
                raise ProblemError("`resume=True` needs `out=`, the folder of the fit to continue.")
            out = on_root(comm, lambda: latest(stem, "fit"))
        self._is_asked = options.resume
        self.resumes = bool(options.resume and out and on_root(comm, (out / FIT_STATE).exists))
        # Without a fit to resume, whatever else the folder holds must not be lost.
        options = replace(options, out=out, resume=self.resumes)
        self.destination = Destination("fit", options, provenance, comm)
        """It is taken only at the first good trial."""
        self.destination.is_ours = self.resumes
        self._comm, self._least = comm, math.inf
        self.best: dict[str, float] = {}

    def start(self, objective: Objective, solver: Solver, tell: Tell) -> Point:
        """The point from which to search."""
        x = np.ones(len(objective.unknowns))
        if self.resumes:
            x = self._restore(objective, solver)
            tell(f"Resuming from the best trial in {self.destination.folder}.")
        elif self._is_asked:
            tell("Nothing to resume: starting anew.")
        try:
            objective.each(x, Experiment.choose_mesh)
            point = objective.at(x)
        except SolveError as error:
            raise SolveError(
                f"The fit cannot start from these values; `parameters=` gives others. {error}"
            ) from None
        if not self.resumes:
            objective.find_scales(point)
        return point

    def _restore(self, objective: Objective, solver: Solver) -> np.ndarray:
        """The coordinates of the best trial so far."""
        path, unknowns = self.destination.claim() / FIT_STATE, objective.unknowns
        try:
            state = json.loads(on_root(self._comm, path.read_bytes))
            check_format(state["format"], path)
            if state["data"] != _digest(objective) or {*state["scales"]} != {
                u.name for u in unknowns
            }:
                raise ProblemError(
                    f"{path.parent} holds a fit of other data or parameters. Repeat its command,"
                    " or leave out `resume=True`."
                )
            self.best = {u.name: float(state["parameters"][u.name]) for u in unknowns}
            unknowns[:] = [
                replace(u, scale=abs(u.start) or float(state["scales"][u.name])) for u in unknowns
            ]
            solver.solves = int(state["solves"])
        except ProblemError:
            raise
        except (ValueError, LookupError, TypeError) as error:
            raise ProblemError(
                f"{path} is damaged ({error}). Start anew, with `overwrite=True`."
            ) from None
        return np.array([u.coordinate(np.clip(self.best[u.name], u.low, u.high)) for u in unknowns])

    def offer(self, objective: Objective, x: np.ndarray, misfit: float, solves: int) -> None:
        if not (misfit < self._least and self.destination.is_wanted):
            return
        path = self.destination.take() / FIT_STATE
        self._least, self.best = misfit, objective.values(x)
        state = {
            "format": FORMAT,
            "parameters": self.best,
            "misfit": misfit,
            "solves": solves,
            "scales": {u.name: u.scale for u in objective.unknowns},
            "data": _digest(objective),
        }
        on_root(self._comm, lambda: write_json(path, state))


def _digest(objective: Objective) -> str:
    """Of the data. Its form is part of the checkpoint's format."""
    rows = np.hstack([(one.times, one.values) for one in objective.measurements])
    parts = rows, *(one.points for one in objective.measurements)
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

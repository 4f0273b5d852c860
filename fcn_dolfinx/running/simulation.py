"""A problem set up for stepping, and the states and results that it gives."""

import bisect
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import batched
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from ..errors import ProblemError, SolveError, warn
from ..forms.algebra import SPACE, TIME
from ..forms.coefficients import Coefficients
from ..forms.points import AtNodes, basis_at, sample
from ..forms.space import Space
from ..integrators.contract import Output, Snapshots
from ..mesh.domain import Domain
from ..model import checks
from ..model.problem import Problem, equations_of
from ..model.shapes import Interval
from ..observe.balance import balance, warn_of_leaks
from ..observe.series import Quantities, Series
from ..parallel import Comm, largest, total
from ..step import Step, just_after
from ..stepping.grids import FixedSteps
from ..stepping.loop import PROMISE, Passes
from ..stepping.method import DEFAULT_TOL, Method
from ..stepping.timeline import timeline_of, warn_of_what_is_missed
from ..stopwatch import Stopwatch
from ..system.system import discretise
from .size_check import check_size

_ROUNDING = 1e-12
_STRAIGHT = 1e-3  # What lines between rows may miss by: less does not show in a picture.
# Materials that vary are checked after so many steps, or so much of the run: it costs an assembly.
_CHECK_STEPS, _CHECK_SHARE = 8, 0.05
_LEAST_BATCH = 8  # Rows within a step. Together they read the step's arrays only once.
# Steps that are to be shown again: the nodal values that a rank may keep, and a step's fields.
_MOST_KEPT, _VECTORS_KEPT = 4e7, 8
_ONE_CELL = Problem(mesh=Interval(0, 1, 1), alpha=1, t_end=1)  # For a problem without a mesh.


@dataclass(frozen=True, eq=False)
class State:
    """The solution at time `t`. Its functions are reused by later steps: copy one to keep it."""

    t: float
    _functions: dict[str, fem.Function] = field(repr=False)
    _space: Space = field(repr=False)

    @property
    def u(self) -> fem.Function:
        """The solution; in a system, the species named u, or else the first."""
        return self["u" if "u" in self._functions else next(iter(self._functions), "")]

    def __getitem__(self, species: str) -> fem.Function:
        if not self._functions:
            raise ProblemError(
                "A result loses its functions when it is pickled. Sample it before that, or solve"
                " with `out=` and load the folder."
            )
        if species not in self._functions:
            raise KeyError(f"No species {species!r}. {checks.suggest(species, self._functions)}")
        return self._functions[species]

    def sample(self, points: Any, species: str | None = None) -> np.ndarray:
        """The values at `points`, of shape (n, d); NaN outside the mesh. All ranks must call it."""
        function = self.u if species is None else self[species]
        basis = basis_at(self._space, checks.points(points, self._space.domain.gdim))
        values = total(self._space.comm, sample(basis, function.x.array))
        return np.where(basis.found, values, np.nan)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_functions": {}, "_space": None}

    def __copy__(self) -> Self:
        return replace(self)


@dataclass(frozen=True, eq=False)
class Result(State):
    """The last state of a run, with what was recorded on the way."""

    steps: int
    l2_norm: float
    l2_error: float | None
    series: dict[str, np.ndarray] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    """What summary.json holds."""
    folder: Path | None = None


def communicator(problem: Problem, comm: Comm | None) -> Comm:
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"Expected a Problem, not {problem!r}. Did you forget to call problem()?"
        )
    own = getattr(getattr(problem.mesh, "mesh", problem.mesh), "comm", None)  # MeshData holds one.
    if comm is not None and not isinstance(comm, MPI.Intracomm):
        raise ProblemError(f"comm must be an mpi4py communicator, not {comm!r}.")
    if own is not None and comm is not None and own.Compare(comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ProblemError("The mesh lives on other ranks than comm does. Leave comm out.")
    return own or comm or MPI.COMM_WORLD


class Moment(NamedTuple):
    t: float
    fields: np.ndarray


class Simulation:
    """A context manager: leaving it frees the solver, but not the states."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        comm: Comm,
        replay: Sequence[Step] | None = None,
        drawn: bool = True,
        domain: Domain | None = None,
        gaps: list[list[float]] | None = None,
    ):
        """Unless the series is to be `drawn`, it gets no rows that only make its curves smooth.

        `domain` is the problem's, if it has been made. `gaps` are as in `leave_out`.
        """
        self.problem, self.comm, self.stopwatch = problem, comm, Stopwatch()
        with ExitStack() as stack, np.errstate(all="ignore"):
            # More threads than ranks only wait for each other: the arrays are thin.
            if comm.size > 1 or os.environ.get("OMP_NUM_THREADS") is None:
                stack.enter_context(_thread_pools().limit(limits=1))
            with self.stopwatch("start_up"):
                check_size(problem, method, comm)
                domain = domain or Domain(problem if problem.mesh is not None else _ONE_CELL, comm)
                check_size(problem, method, comm, domain)
                self.system = system = discretise(problem, domain)
                stack.callback(system.close)
                self.quantities = Quantities(problem, system)
            with self.stopwatch("stepping"):
                timeline = timeline_of(problem, system, method.corners)
                self.method = method.settled(system, bool(timeline.events))
                self.loop = Passes(system, self.method, timeline, replay)
            if isinstance(self.loop.steps, FixedSteps):
                warn_of_what_is_missed(timeline, system, self.loop.steps)
            self._stack = stack.pop_all()
        self.space = system.space
        start = self.loop.at_start
        self.series = Series(problem, system, self.quantities, self.loop.stated)
        self.series.add([0.0], start)
        self.now = self._moment(0.0, start)
        """The state that was last reported."""
        self.new_times: list[float] = []
        """Of the rows that the last step has added."""
        self.step_count, self._checked_at, self._has_split = 0, 0.0, False
        self._miss = max(3 * self.method.tol, _STRAIGHT) if drawn and self.method.tol else None
        self._step, self._output = Step(0.0, 0.0, 0, 0.0), Output(start, lambda _: start)
        self._first, self._gaps = self.now, list[float]()
        self._kept: list[tuple[Step, Output, list[float]]] | None = None
        self.is_rewound = False
        """Whether `now` is behind the solver, so that there is no state to save."""
        if gaps is not None:
            self.leave_out(gaps)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: Any, failure: BaseException | None, __: Any) -> None:
        # Freeing needs all ranks, so after an error that they may not share, it would hang.
        is_shared = isinstance(failure, ProblemError | SolveError | OSError)
        if self.comm.size == 1 or is_shared or not isinstance(failure, Exception):
            self.close()

    def close(self) -> None:
        self._stack.close()

    def leave_out(self, gaps: list[list[float]]) -> None:
        """Report nothing within these open intervals of time, and the start as it was stated."""
        self._gaps = np.ravel(gaps).tolist()
        rows, start = self.series.rows(), self.loop.at_start
        stated = self.system.stated.copy()
        # A jump is projected, which keeps the amount but overshoots. So extremes come from nodes.
        at_nodes, nodes = stated.copy(), np.arange(self.space.size)
        for row, expression in (
            self.stated_start().items() if self.system.terms.starts_rough else []
        ):
            at_nodes[row, 0] = AtNodes(self.space, expression, nodes).values()
        # Where a side clashes with the start, the flux is infinite. Like the rates, it shows as 0.
        gap = self.system.constrain(0 * stated, stated, [just_after(0.0)])
        clashes = abs(gap) > _ROUNDING * largest(
            self.comm, abs(stated).max(initial=0, keepdims=True)
        )
        sides = total(self.comm, clashes @ self.system.sides.tests[..., :-1]) > 0
        start = start._replace(curves=np.where(np.tile(sides, 2), 0, start.curves))
        for fields, kinds in (
            (stated, ("integral", "integrals", "flux")),
            (at_nodes, ("min", "max", "probe")),
        ):
            found = self.series.evaluate([0.0], start._replace(fields=fields))
            for k, (name, column) in enumerate(self.series.columns.items()):
                rows[0, k] = found[name][0] if column.kind in kinds else rows[0, k]
        shown = list(map(self.is_resolved, rows[:, 0].tolist()))
        self.series.continue_from(list(self.series.columns), rows[shown])
        self._first = self._moment(0.0, start._replace(fields=at_nodes))
        self.now = self.now if self.now.t else self._first

    def is_resolved(self, t: float) -> bool:
        place = bisect.bisect_left(self._gaps, t)
        return place % 2 == 0 or self._gaps[place] == t

    def stated_start(self) -> dict[int, Any]:
        """By species, the initial data that is a formula or goes by region, as UFL."""
        data = Coefficients(self.space, t_end=0.0)
        starts = {
            row: data.convert("initial", species.initial, SPACE | TIME)
            for row, species in enumerate(equations_of(self.problem).values())
            if callable(species.initial) or isinstance(species.initial, Mapping)
        }
        data.set_time(0.0)
        return starts

    def keep_steps(self) -> None:
        """Keep what the coming steps report, unless it takes too much memory."""
        self._kept = []

    def rewind(self) -> bool:
        """Let `steps` go through the kept ones again, if there are any. The series stays whole."""
        if self._kept:
            self.now, self.is_rewound = self._first, True
        return self.is_rewound

    def steps(self) -> Iterator[Step | None]:
        """Go to the end, and yield after each attempt: the step, if it has news. Its rows are
        recorded by then, and the run can be saved.
        """
        for step, output, times in (self._kept or []) if self.is_rewound else []:
            self._step, self._output = step, output
            self._show(list(filter(self.is_resolved, times)))
            yield step
        self._kept, self.is_rewound = None if self.is_rewound else self._kept, False
        attempts = iter(self.loop)
        while True:
            try:
                with self.stopwatch("stepping"), np.errstate(all="ignore"):
                    if report := next(attempts):
                        self._report(*report)
            except StopIteration:
                self.series.rows()  # Those that wait need the solver, which may soon be closed.
                return
            except SolveError as error:
                cause = self.system.material_fault(self.now.t, self._output.end.fields) or error
                raise SolveError(f"The solve stopped at t = {self.now.t:.9g}: {cause}") from None
            yield report and report[0]

    def moments(self) -> Iterator[Moment | None]:
        """The same, with the state of each new row, and then a None after each attempt."""
        for step in self.steps():
            yield from map(self.glimpse, self.new_times if step else [])
            yield None

    def at(self, times: list[float]) -> Snapshots:
        """At times within the step that was last yielded."""
        if times == [self._step.end]:
            return self._output.end
        with np.errstate(all="ignore"):
            return self._output.at(self._step.offset_of(np.array(times)))

    def glimpse(self, t: float) -> Moment:
        return self._moment(t, self.at([t]))

    def balance(self) -> dict[str, dict[str, float]]:
        """Of a run that has reached its end."""
        found = balance(self.system, self.loop.at_start.amounts, self.loop.integrator.amounts)
        promised = PROMISE * (self.method.tol or DEFAULT_TOL)
        warn_of_leaks(self.system, found, self.now.fields, promised)
        return found

    def state(self, moment: Moment | None = None) -> State:
        t, fields = moment or self.now
        self.quantities.show(fields)
        return State(t, self.quantities.functions, self.space)

    def save(self) -> dict[str, Any]:
        """The state of a checkpoint."""
        now = {"t": self.now.t, "fields": {"nodes": self.now.fields}, "step_count": self.step_count}
        return now | self.loop.record()

    def restore(self, saved: dict[str, Any], columns: list[str], rows: np.ndarray) -> None:
        self.series.continue_from(columns, rows)
        self.now, self.step_count = (
            Moment(saved["t"], saved["fields"]["nodes"]),
            saved["step_count"],
        )
        with np.errstate(all="ignore"):
            self.loop.resume(saved)

    def _moment(self, t: float, at: Snapshots) -> Moment:
        return Moment(t, at.fields[: len(self.space.names), 0])

    def _report(self, step: Step, output: Output) -> None:
        """The step's rows: the wanted times, as many more as straight lines need, and its end."""
        self._check_materials(step, output)
        if not (step.shown or step.meets_event or self._has_split) and self.method.steps:
            self._has_split = True
            warn(
                f"Near t = {step.end:.6g} a step could not be solved whole, so such steps are taken"
                " in parts. That is more accurate, but hides the order of convergence. More"
                " --steps, or --tol, avoid it."
            )
        self._step, self._output, self.step_count = step, output, self.step_count + step.shown
        wanted, after = self.problem.times, self.now.t
        times = list(
            wanted[bisect.bisect_right(wanted, after) : bisect.bisect_left(wanted, step.end)]
        )
        if self._miss and step.shown and output.bends:
            bends = step.start + (step.age - step.size + output.bends(self._miss))
            times = sorted({*times, *(t for t in bends.tolist() if after < t < step.end)})
        times = list(filter(self.is_resolved, times))
        for batch in map(list, batched(times, max(self.series.batch, _LEAST_BATCH))):
            self.series.add(batch, self.at(batch))
        if (step.shown or step.end in wanted) and self.is_resolved(step.end):
            self.series.add([step.end], output.end)
            times.append(step.end)
        self._show(times)
        if self._kept is not None:
            self._kept.append((step, output, times))
            size = len(self._kept) * _VECTORS_KEPT * self.space.dofs
            self._kept = self._kept if size < _MOST_KEPT * self.comm.size else None

    def _show(self, times: list[float]) -> None:
        self.new_times = times
        if times:
            self.now = self.glimpse(times[-1])

    def _check_materials(self, step: Step, output: Output) -> None:
        due = min(self._checked_at + _CHECK_SHARE * self.problem.t_end, self.problem.t_end)
        if self.step_count % _CHECK_STEPS == 0 or step.end >= due:
            self._checked_at = step.end
            if fault := self.system.material_fault(step.data_time(), output.end.fields):
                raise SolveError(fault)


@cache  # The search for the libraries takes longer than a small run.
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()

"""A problem set up for stepping, and the states and results that it gives."""

import os
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import batched
from pathlib import Path
from time import perf_counter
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
from ..model.columns import Column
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
from ..system.fallbacks import is_users_choice
from ..system.system import discretise
from .size_check import check_size, simplices_in

_STRAIGHT = 1e-3  # What lines between rows may miss by: less does not show in a picture.
_CHECK_STEPS = 8  # Between checks of materials that vary, each of which costs an assembly.
_LEAST_BATCH = 8  # Rows within a step. Together they read the step's arrays only once.
_MOST_KEPT = 5e6  # The steps that a rank may keep, times its unknowns: about 300 MB.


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


def checked_domain(problem: Problem, method: Method, comm: Comm) -> Domain:
    """A problem without a mesh is solved on one cell."""
    check_size(problem, method, comm)
    one_cell = problem.mesh is None and Problem(mesh=Interval(0, 1, 1), alpha=1, t_end=1)
    return Domain(one_cell or problem, comm)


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
    ):
        """Unless the series is to be `drawn`, it gets no rows that only make its curves smooth."""
        self.problem, self.comm = problem, comm
        with ExitStack() as stack, np.errstate(all="ignore"):
            # More threads than ranks only wait for each other: the arrays are thin.
            if comm.size > 1 or os.environ.get("OMP_NUM_THREADS") is None:
                stack.enter_context(_thread_pools().limit(limits=1))
            domain = domain or checked_domain(problem, method, comm)
            check_size(problem, method, comm, simplices_in(domain), domain.dim)
            self.system = system = discretise(problem, domain)
            stack.callback(system.close)
            if is_users_choice():  # A solver that PETSc lacks is bad input, so try it now.
                system.newton.jacobian.linear.describe()
            self.quantities, began = Quantities(problem, system), perf_counter()
            timeline = timeline_of(problem, system, method.corners)
            self.method = method.settled(system, bool(timeline.events))
            self.loop = Passes(system, self.method, timeline, replay)
            self.stepping_seconds = perf_counter() - began
            if isinstance(self.loop.steps, FixedSteps):
                warn_of_what_is_missed(timeline, system, self.loop.steps)
            self._stack = stack.pop_all()
        self.space = system.space
        self.series = Series(problem, system, self.quantities, self.loop.stated)
        self.series.add([0.0], start := self.loop.at_start)
        self.now = self._first = self._moment(0.0, start)
        """The state that was last reported."""
        self.new_times: list[float] = []
        """Of the rows that the last step has added."""
        self.kept: list[tuple[Step, Output]] | None = None
        """Set to a list, it gathers the steps for `rewind`, unless they take too much memory."""
        self.step_count, self._has_split, self._is_rewound = 0, False, False
        self._miss = max(3 * self.method.tol, _STRAIGHT) if drawn and self.method.tol else None
        self._step, self._output = Step(0.0, 0.0, 0, 0.0), Output(start, lambda _: start)
        self._attempts, self._gaps = iter(self.loop), list[float]()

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
        rows, start, stated = self.series.rows(), self.loop.at_start, self.system.stated
        # A jump is projected, which keeps the amount but overshoots. So extremes come from nodes.
        at_nodes, nodes = stated.copy(), np.arange(self.space.size)
        formulas = self.stated_start() if self.system.terms.starts_rough else {}
        for row, expression in formulas.items():
            at_nodes[row, 0] = AtNodes(self.space, expression, nodes).values()
        # Where a side clashes with the start, the flux is infinite. Like the rates, it shows as 0.
        gap = self.system.constrain(0 * stated, stated, [just_after(0.0)])
        clashes = abs(gap) > 1e-12 * largest(self.comm, [float(abs(stated).max(initial=0))])
        sides = total(self.comm, clashes @ self.system.sides.tests[..., :-1]) > 0
        start = start._replace(curves=np.where(np.tile(sides, 2), 0, start.curves))
        whole, nodal = (
            self.series.evaluate([0.0], start._replace(fields=one)) for one in (stated, at_nodes)
        )
        for k, (name, column) in enumerate(self.series.columns.items()):
            rows[0, k] = (nodal if column.kind in ("min", "max", "probe") else whole)[name][0]
        shown = list(map(self.is_resolved, rows[:, 0].tolist()))
        self.series.replace_rows(rows[shown])
        self._first = self._moment(0.0, start._replace(fields=at_nodes))
        self.now = self.now if self.now.t else self._first

    def is_resolved(self, t: float) -> bool:
        place = bisect_left(self._gaps, t) if self._gaps else 0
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

    def rewind(self) -> None:
        """Let `steps` go through the `kept` ones again."""
        self._attempts, self.kept, self._is_rewound = iter(self.kept or []), None, True
        self.series.replace_rows(self.series.rows()[:1])
        self.now, self.step_count, self._step = self._first, 0, Step(0.0, 0.0, 0, 0.0)

    def steps(self) -> Iterator[Step | None]:
        """Go to the end, and yield after each attempt: the step, if it has news. Its rows are
        recorded by then, and the run can be saved.
        """
        while True:
            began = perf_counter()
            try:
                step = self._advance()
            except StopIteration:
                self.series.rows()  # Those that wait need the solver, which may soon be closed.
                self._is_rewound = False
                return
            except SolveError as error:
                cause = self.system.material_fault(self.now.t, self._output.end.fields) or error
                raise SolveError(f"The solve stopped at t = {self.now.t:.9g}: {cause}") from None
            self.stepping_seconds += perf_counter() - began
            yield step

    @np.errstate(all="ignore")
    def _advance(self) -> Step | None:
        if report := next(self._attempts):
            self._report(*report)
        return report[0] if report else None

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
        record = self.loop.record()
        if self._is_rewound:  # The solver is at the end, so a resumed run must catch up from t = 0.
            record = {"progress": record["progress"] | {"reported": self._step.end}, "state": None}
        return now | record

    def restore(self, saved: dict[str, Any], columns: dict[str, Column], rows: np.ndarray) -> None:
        self.series.columns = columns
        self.series.replace_rows(rows)
        self.now = Moment(saved["t"], saved["fields"]["nodes"])
        self.step_count = saved["step_count"]
        with np.errstate(all="ignore"):
            self.loop.resume(saved)

    def _moment(self, t: float, at: Snapshots) -> Moment:
        return Moment(t, at.fields[: len(self.space.names), 0])

    def _report(self, step: Step, output: Output) -> None:
        """The step's rows: the wanted times, as many more as straight lines need, and its end."""
        is_due = self.step_count % _CHECK_STEPS == 0 or step.end == self.problem.t_end
        if is_due and (fault := self.system.material_fault(step.data_time(), output.end.fields)):
            raise SolveError(fault)
        if not (step.shown or step.meets_event or self._has_split) and self.method.steps:
            self._has_split = True
            warn(
                f"Near t = {step.end:.6g} a step could not be solved whole, so such steps are taken"
                " in parts. That is more accurate, but hides the order of convergence. More"
                " `steps=`, or `tol=`, avoid it."
            )
        self._step, self._output, self.step_count = step, output, self.step_count + step.shown
        wanted, after = self.problem.times, self.now.t
        times = wanted[bisect_right(wanted, after) : bisect_left(wanted, step.end)]
        if self._miss and step.shown and output.bends:
            bends = step.start + (step.age - step.size + output.bends(self._miss))
            times = sorted({*times, *bends[(after < bends) & (bends < step.end)].tolist()})
        times = list(filter(self.is_resolved, times) if self._gaps else times)
        for batch in batched(times, max(self.series.batch, _LEAST_BATCH)):
            self.series.add(list(batch), self.at(list(batch)))
        if (step.shown or step.end in wanted) and self.is_resolved(step.end):
            self.series.add([step.end], output.end)
            times, self.now = [*times, step.end], self._moment(step.end, output.end)
        elif times:
            self.now = self.glimpse(times[-1])
        self.new_times = times
        if self.kept is not None:
            self.kept.append((step, output))
            if len(self.kept) * self.space.dofs > _MOST_KEPT * self.comm.size:
                self.kept = None


@cache  # The search for the libraries takes longer than a small run.
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()

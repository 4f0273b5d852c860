"""`solve` and `march`: the time loop with its output, progress and signals."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import ProblemError, SolveError, warn
from ..model.options import Options
from ..model.problem import Problem
from ..output.folder import latest, refinement_in
from ..parallel import Comm, largest, on_root
from ..step import Step
from ..stepping.method import combine
from ..system.basis import SharedBasis
from .progress import Progress
from .provenance import Destination, Provenance
from .resuming import INHERITED, Resumption
from .signals import StopRequest
from .simulation import Result, Simulation, State, communicator
from .summary import closing_summary, summarise

if TYPE_CHECKING:  # Only the runs that need them wait for these to load.
    from .recorder import Recorder
    from .refinement import Refinement


def solve(problem: Problem, *, comm: Comm | None = None, **options: Any) -> Result:
    """Solve `problem`, and give its last state with all that was recorded on the way.

    The options are those of the command. Where the problem states one too, the option wins.

    Args:
        problem: A `Problem`.
        comm: The MPI ranks that solve; by default all. Each must make the same call.
        tol: The relative error in time that adaptive steps aim for.
        steps: A fixed number of steps, in place of `tol`.
        mesh_tol: The relative error in space to which the mesh is refined: by default 3e-3, which
            gives 1%. None keeps the mesh as it is given.
        scheme: "auto", "radau", "fcn", "fcn-corrected", "alikhanov" or "l1".
        grading: R in tₙ = T(n/N)ᴿ, for fixed steps.
        t_end, degree, bounded: As in `Problem`.
        cells: Along x, for a built-in shape. The other axes keep their proportion.
        history: "auto", "full" or "compressed": how the paper's family keeps the past.
        out: The folder for the results. Without it, nothing is written.
        frames: About how many states to write there; by default 51.
        overwrite: Whether to replace a run in that folder.
        resume: Whether to continue the run in that folder.
        checkpoint_every: The seconds between checkpoints.
        quiet: False prints the progress and a summary.

    Returns:
        A result with `t`, `steps`, `l2_norm`, `l2_error`, `summary` and `folder`. Its `series` has
        the recorded columns as arrays, `u` or `result[species]` is a DOLFINx function, and
        `sample(points)` gives values. Pickling keeps all but the functions.

    Example:
        >>> sheet = Problem(mesh=Interval(0, 1, 50), alpha=0.5, t_end=1, boundary=Dirichlet(1))
        >>> uptake = solve(sheet, tol=1e-5).series["u_amount"]
    """
    return solve_with(problem, Options.from_keywords(options), comm, Provenance())


def march(problem: Problem, *, comm: Comm | None = None, **options: Any) -> Iterator[State]:
    """Yield the state at t = 0, after each step, and at each of the problem's `times`.

    The arguments are those of `solve`. A state has `t`, `u`, `state[species]` and `sample(points)`.
    Its functions are reused by the next state, so copy one to keep it, and do not change one.
    With a `mesh_tol`, the first state comes once the mesh has been checked to the end.

    Example:
        >>> sheet = Problem(mesh=Interval(0, 1, 50), alpha=0.5, t_end=1, boundary=Dirichlet(1))
        >>> half_full = next(s.t for s in march(sheet) if s.sample([0.5])[0] > 0.5)
    """
    run = Run(problem, Options.from_keywords(options), comm, Provenance())

    def states() -> Iterator[State]:
        with run, closing(run.states()) as everyone:
            for state in everyone:
                arrays = [function.x.array for function in state._functions.values()]
                before = np.array(arrays)
                yield state
                if run.simulation.comm.allreduce(not np.array_equal(arrays, before, True)):
                    raise ProblemError(
                        f"The state at t = {state.t:g} was changed, but the solver keeps its own."
                        " Change a copy, or add a `Slug` or a source."
                    )

    return states()


def solve_with(
    problem: Problem, options: Options, comm: Comm | None, provenance: Provenance
) -> Result:
    # Without a folder there is nothing to save, so signals keep their usual meaning.
    with StopRequest(listen=options.out is not None or provenance.file is not None) as stop:
        return Run(problem, options, comm, provenance, stop).complete()


class Run:
    """One job of a run. Nothing is written before the whole input has passed its checks."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        comm: Comm | None,
        provenance: Provenance,
        stop: StopRequest | None = None,
        shared: SharedBasis | None = None,
    ):
        self._given, self._options, self._provenance = problem, options, provenance
        self._stop, self._shared = stop or StopRequest(listen=False), shared or SharedBasis()
        self._comm = communicator(problem, comm)
        if not options.resume:
            combine(problem, options)  # Report bad options at once.
        elif options.out is None:
            if not (stem := provenance.default_folder):
                raise ProblemError("resume needs out, the folder of the run to continue.")
            self._options = replace(options, out=on_root(self._comm, lambda: latest(stem)))
        self._progress = Progress(not options.quiet and self._comm.rank == 0)
        self._resumption: Resumption | None = None
        self._refinement: Refinement | None = None
        self._recorder: Recorder | None = None
        self._is_watched = True  # Whether the caller looks at the steps.

    def __enter__(self) -> "Run":
        with ExitStack() as stack:
            self._set_up(stack)
            if self._destination.is_wanted:
                self._start_recording()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    def check(self) -> None:
        """Refuse all that entering would, and write nothing."""
        with ExitStack() as stack:
            self._set_up(stack)

    def complete(self) -> Result:
        self._is_watched = False
        with self:
            for _ in self.steps():
                pass
        return self.result

    def states(self) -> Generator[State]:
        """The state at the start, and at each row."""
        simulation = self.simulation
        with closing(self.steps()) as steps:
            for step in steps:
                moments = map(simulation.glimpse, simulation.new_times) if step else [None]
                yield from map(simulation.state, moments)

    def steps(self) -> Generator[Step | None]:
        """Go to the end, and pause at the start and after each step that has news. However the run
        ends, its folder and `result` are brought up to date.
        """
        simulation, recorder = self.simulation, self._recorder
        try:
            if recorder and not self._resumption:
                recorder.write(simulation.now)
                recorder.save(self._summary())
            elif recorder:
                recorder.summarise(self._summary())
            yield None
            for step in simulation.steps():
                if step and recorder:
                    recorder.offer(step)
                if step:
                    yield step
                self._progress.show(simulation)
                if recorder:
                    self._attend(recorder)
            self._finish(None)
        except GeneratorExit:
            if recorder and self._comm.size == 1:  # Other ranks may drop theirs at other times.
                recorder.save(self._summary())
            raise
        except (SolveError, ProblemError, OSError) as error:
            failure = error
            if recorder and isinstance(error, OSError):
                failure = self._write_failure(error)
            with suppress(OSError, ProblemError):
                self._finish(failure)
            if isinstance(failure, SolveError):
                failure.result = getattr(self, "result", None)
            raise failure from None
        self._progress.say(closing_summary(self.result.summary, self._destination.folder))

    def _set_up(self, stack: ExitStack) -> None:
        self._started, comm, given = perf_counter(), self._comm, self._given
        destination = Destination("solve", self._options, self._provenance, comm)
        self._destination = stack.enter_context(destination)
        stack.callback(self._progress.close)
        destination.spare(given.mesh)
        stored = self._take_over() if self._options.resume else {}
        if resumption := self._resumption:
            problem, method = resumption.combine(given, self._options, self._provenance.parameters)
        else:
            problem, method = combine(given, self._options)
        method = replace(method, shared=self._shared)
        is_default = self._options.leaves_mesh_tol(given)
        if stored or (problem.mesh_tol and not resumption):
            from .refinement import Refinement

            self._refinement = refinement = Refinement(problem, method, destination, comm, stored)
            needs_steps = self._is_watched or destination.is_wanted
            simulation = refinement.simulation(is_default, needs_steps, self._stop, self._progress)
        else:
            if problem.mesh_tol and not is_default:
                warn("The run goes on with the mesh that it has. To refine it, start a new run.")
            simulation = Simulation(replace(problem, degree=problem.degree or 1), method, comm)
        self.simulation = stack.enter_context(simulation)
        if note := simulation.space.domain.note:
            self._progress.say(note)
        if resumption:
            resumption.restore(simulation)
            self._progress.say(f"Resuming from t = {simulation.now.t:g}.")
        elif self._options.resume and not stored:
            self._progress.say("Nothing to resume: starting anew.")

    def _take_over(self) -> dict[str, Any]:
        """Find an earlier job's checkpoint, inherit its options, and give its search's record."""
        comm, destination = self._comm, self._destination
        if not (destination.out and on_root(comm, destination.out.is_dir)):
            return {}
        folder = destination.claim()
        stored = on_root(comm, lambda: refinement_in(folder))
        self._resumption = Resumption.find(folder, comm)
        destination.is_ours = bool(self._resumption or stored)
        if stored and self._options.mesh_tol is None:
            self._options = replace(self._options, mesh_tol=stored["mesh_tol"])
        if self._resumption:
            self._options = self._resumption.inherit(self._options, self._given.t_end)
        return stored

    def _start_recording(self) -> None:
        from .recorder import Recorder

        asked = {
            "options": {name: getattr(self._options, name) for name in INHERITED},
            "parameters": self._provenance.parameters,
            "stated_t_end": self._given.t_end,
        }
        try:
            folder, options = self._destination.take(), self._options
            self._recorder = Recorder(folder, self.simulation, options, self._resumption, asked)
        except OSError as error:
            raise self._write_failure(error) from None

    def _attend(self, recorder: "Recorder") -> None:
        """Act on clocks and signals, which differ from rank to rank."""
        flush, checkpoint = recorder.due()
        flags = [flush, checkpoint or self._stop.foreseen, self._stop.made]
        flush, checkpoint, stop = largest(self._comm, flags)
        if stop or checkpoint:
            self._stop.foreseen = False
            recorder.save(self._summary())
        elif flush:
            recorder.flush()
        if stop and (t := self.simulation.now.t) < self.simulation.problem.t_end:
            raise self._destination.interruption(f"Stopped at t = {t:g}.")

    def _finish(self, failure: Exception | None) -> None:
        simulation, resumption = self.simulation, self._resumption
        series, state = simulation.series.by_column(), simulation.state()
        summary = self._summary("failed" if failure else "done")
        if failure:
            summary["message"] = str(failure)
        else:
            summary |= self._refinement.verdict() if self._refinement else {}
            has_balance = not resumption or resumption.run.keeps_balance
            summary["balance"] = simulation.balance() if has_balance else None
            if simulation.problem.bounded:
                with np.errstate(all="ignore"):
                    summary["added_diffusion"] = simulation.system.added_diffusion(*simulation.now)
        if (l2_error := simulation.quantities.l2_error(state.t)) is not None:
            summary["l2_error"] = l2_error
        found = {"steps": summary["steps"], "l2_norm": summary["l2_norm"], "l2_error": l2_error}
        folder = self._destination.folder
        self.result = Result(**vars(state), **found, series=series, summary=summary, folder=folder)
        if self._recorder:
            self._recorder.write(simulation.now)
            self._recorder.save(summary)

    def _summary(self, status: str = "interrupted") -> dict[str, Any]:
        seconds = perf_counter() - self._started
        return summarise(self.simulation, status, self._options, self._provenance, seconds)

    def _write_failure(self, error: OSError) -> SolveError:
        t, folder = self.simulation.now.t, self._destination.folder
        return SolveError(
            f"The run stopped at t = {t:g}: cannot write to {folder}"
            f" ({error.strerror or error}). Make room, then repeat the command with --resume."
        )

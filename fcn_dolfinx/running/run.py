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
from ..output.folder import latest, refinement_in, summary_in
from ..output.formats.checkpoint import checkpoints_in
from ..parallel import Comm, largest, on_root
from ..step import Step
from ..stepping.method import Method, combine
from ..system.basis import SharedBasis
from .progress import ProgressBar, closing_summary, say, speaker
from .provenance import Destination, Provenance
from .resuming import INHERITED, Resumption
from .signals import StopRequest
from .simulation import Result, Simulation, State, communicator
from .summary import summarise

if TYPE_CHECKING:  # Only the runs that need them wait for these to load.
    from .recorder import Recorder
    from .refinement import Refinement, Use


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
    run = Run(problem, Options.from_keywords(options), comm, Provenance(), marches=True)

    def states() -> Iterator[State]:
        with run:
            yield from run.states()

    return states()


def solve_with(
    problem: Problem, options: Options, comm: Comm | None, provenance: Provenance
) -> Result:
    # Without a folder there is nothing to save, so signals keep their usual meaning.
    with StopRequest(listen=options.out is not None or provenance.file is not None) as stop:
        return Run(problem, options, comm, provenance, stop).complete()


class Run:
    """One sitting of a run. Nothing is written before the whole input has passed its checks."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        comm: Comm | None,
        provenance: Provenance,
        stop: StopRequest | None = None,
        shared: SharedBasis | None = None,
        marches: bool = False,
    ):
        self._shared, self._marches = shared or SharedBasis(), marches
        self._given, self._options, self._provenance = problem, options, provenance
        self._stop = stop or StopRequest(listen=False)
        self._comm = communicator(problem, comm)
        if not options.resume:
            combine(problem, options)  # Report bad options at once.
        elif options.out is None:
            if not (stem := provenance.default_folder):
                raise ProblemError("resume needs out, the folder of the run to continue.")
            self._options = replace(options, out=on_root(self._comm, lambda: latest(stem)))
        self._talks = not options.quiet and self._comm.rank == 0
        self._tell = speaker(self._talks)
        self._resumption: Resumption | None = None
        self._refinement: Refinement | None = None
        self._recorder: Recorder | None = None
        self._of_mesh: dict[str, Any] = {"mesh_error": None, "column_errors": None}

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
        with self:
            for _ in self.steps():
                pass
        return self.result

    def _set_up(self, stack: ExitStack) -> None:
        self._started, comm = perf_counter(), self._comm
        destination = Destination("solve", self._options, self._provenance, comm)
        self._destination = stack.enter_context(destination)
        destination.spare(self._given.mesh)
        rounds = self._take_over() if self._options.resume else {}
        if resumption := self._resumption:
            parameters = self._provenance.parameters
            problem, method = resumption.combine(self._given, self._options, parameters)
        else:
            problem, method = combine(self._given, self._options)

        method = replace(method, shared=self._shared)
        is_default = self._options.leaves_mesh_tol(self._given)
        if rounds or (problem.mesh_tol and not resumption):
            simulation = self._refined(problem, method, rounds, is_default)
        else:
            if problem.mesh_tol and not is_default:
                warn("The run goes on with the mesh that it has. To refine it, start a new run.")
            simulation = Simulation(replace(problem, degree=problem.degree or 1), method, comm)
        self.simulation = stack.enter_context(simulation)
        if note := self.simulation.space.domain.note:
            self._tell(note)

        if resumption:
            resumption.restore(self.simulation)
            self._tell(f"Resuming from t = {self.simulation.now.t:g}.")
        elif self._options.resume and not rounds:
            self._tell("Nothing to resume: starting anew.")

    def _take_over(self) -> dict[str, Any]:
        """Find an earlier sitting's checkpoint, inherit its options, and give its mesh rounds."""
        comm, destination = self._comm, self._destination
        if not (destination.out and on_root(comm, destination.out.is_dir)):
            return {}
        folder = destination.claim()
        rounds = on_root(comm, lambda: refinement_in(folder))
        # A run that was stopped while it wrote its last cycle's results has no checkpoint yet.
        if not rounds or on_root(
            comm, lambda: checkpoints_in(folder) or summary_in(folder).get("status") == "done"
        ):
            self._resumption = Resumption.find(folder, comm)
        destination.is_ours = bool(self._resumption or rounds)
        if rounds and self._options.mesh_tol is None:
            self._options = replace(self._options, mesh_tol=rounds["mesh_tol"])
        if self._resumption:
            self._options = self._resumption.inherit(self._options, self._given.t_end)
        return rounds

    def _refined(
        self, problem: Problem, method: Method, rounds: dict[str, Any], is_default: bool
    ) -> Simulation:
        from .refinement import Refinement

        self._refinement = Refinement(problem, method, self._destination, self._comm)
        if rounds:
            self._refinement.resume(rounds)
        use: Use = "steps" if self._marches or self._destination.is_wanted else "result"
        if self._destination.is_wanted and (self._marches or self._options.checkpoint_every):
            use = "checkpoints"
        simulation = self._refinement.simulation(is_default, use, self._stop, self._talks)
        seconds = simulation.stopwatch.seconds
        seconds["refining"] = max(perf_counter() - self._started - sum(seconds.values()), 0)
        return simulation

    def _start_recording(self) -> None:
        from .recorder import Recorder

        try:
            folder = self._destination.take()
            self._recorder = Recorder(folder, self.simulation, self._options, self._resumption)
        except OSError as error:
            raise self._write_failure(error) from None

    def states(self) -> Iterator[State]:
        """The state at the start, and at each row."""
        with closing(self.steps()) as steps:
            for step in steps:
                moments = (
                    map(self.simulation.glimpse, self.simulation.new_times) if step else [None]
                )
                for state in map(self.simulation.state, moments):
                    arrays = [function.x.array for function in state._functions.values()]
                    before = np.array(arrays)
                    yield state
                    if self._marches and self._comm.allreduce(
                        not np.array_equal(arrays, before, True)
                    ):
                        raise ProblemError(
                            f"The state at t = {state.t:g} was changed, but the solver keeps its"
                            " own. Change a copy, or add a `Slug` or a source."
                        )

    def steps(self) -> Generator[Step | None]:
        """Go to the end, and pause at the start and after each step that has news. However the run
        ends, its folder and `result` are brought up to date.
        """
        progress, simulation, recorder = ProgressBar(self._talks), self.simulation, self._recorder
        try:
            if recorder and not self._resumption:
                recorder.write(simulation.now)
                self._save("interrupted")
            elif recorder:
                recorder.summarise(self._summary("interrupted"))
            yield None
            for step in simulation.steps():
                if step and recorder:
                    with simulation.stopwatch("output"):
                        recorder.offer(step)
                if step:
                    yield step
                if progress.is_due():
                    progress.show(simulation)
                if recorder:
                    self._attend(recorder)
            self._finish("done")
        except GeneratorExit:
            # Under MPI, other ranks may drop their generators at other times.
            if self._recorder and self._comm.size == 1:
                self._save("interrupted")
            raise
        except (SolveError, ProblemError, OSError) as error:
            failure = error
            if recorder and isinstance(error, OSError):
                failure = self._write_failure(error)
            with suppress(OSError, ProblemError):
                self._finish("failed", str(failure))
            if isinstance(failure, SolveError):
                failure.result = getattr(self, "result", None)
            raise failure from None
        finally:
            progress.close()
        if self._talks:
            say(closing_summary(self.result.summary, self._destination.folder))

    def _attend(self, recorder: "Recorder") -> None:
        """Act on clocks and signals, which differ from rank to rank."""
        flags = [*recorder.due(), self._stop.made, self._stop.foreseen]
        flush, checkpoint, stop, foreseen = largest(self._comm, flags)
        if stop and self.simulation.now.t < self.simulation.problem.t_end:
            self._save("interrupted")
            raise self._destination.interruption(f"Stopped at t = {self.simulation.now.t:g}.")
        if checkpoint or foreseen:
            self._stop.foreseen = False
            self._save("interrupted")
        elif flush:
            with self.simulation.stopwatch("output"):
                recorder.flush()

    def _save(self, status: str, summary: dict[str, Any] | None = None) -> None:
        """Bring the folder to a state from which a killed run resumes."""
        if not self._recorder:
            return
        simulation = self.simulation
        with simulation.stopwatch("output"):
            self._recorder.flush()
            if status != "failed" and not simulation.is_rewound:
                options = {name: getattr(self._options, name) for name in INHERITED}
                with simulation.stopwatch("checkpoints"):
                    self._recorder.checkpoint(
                        options, self._provenance.parameters, self._given.t_end
                    )
            self._recorder.summarise(summary or self._summary(status))

    def _finish(self, status: str, message: str | None = None) -> None:
        simulation = self.simulation
        series = simulation.series.by_column()
        if status == "done":
            self._judge_the_mesh()
        state, summary = simulation.state(), self._summary(status)
        if status == "done":
            summary["balance"] = simulation.balance() if self._keeps_balance else None
        if message:
            summary["message"] = message
        if (l2_error := simulation.quantities.l2_error(state.t)) is not None:
            summary["l2_error"] = l2_error
        self.result = Result(
            **vars(state),
            steps=summary["steps"],
            l2_norm=summary["l2_norm"],
            l2_error=l2_error,
            series=series,
            summary=summary,
            folder=self._destination.folder,
        )
        if self._recorder:
            self._recorder.write(simulation.now)
        self._save(status, summary)

    @property
    def _keeps_balance(self) -> bool:
        return not self._resumption or self._resumption.run.keeps_balance

    def _judge_the_mesh(self) -> None:
        simulation = self.simulation
        self._of_mesh |= self._refinement.verdict() if self._refinement else {}
        if simulation.problem.bounded:
            with np.errstate(all="ignore"):
                self._of_mesh["added_diffusion"] = simulation.system.added_diffusion(
                    *simulation.now
                )

    def _summary(self, status: str) -> dict[str, Any]:
        seconds = perf_counter() - self._started
        summary = summarise(self.simulation, status, self._options, self._provenance, seconds)
        return summary | self._of_mesh

    def _write_failure(self, error: OSError) -> SolveError:
        t, folder = self.simulation.now.t, self._destination.folder
        return SolveError(
            f"The run stopped at t = {t:g}: cannot write to {folder}"
            f" ({error.strerror or error}). Make room, then repeat the command with --resume."
        )

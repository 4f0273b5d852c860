"""`solve` and `march`: the time loop with its output, progress and signals."""

from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

from ..errors import ProblemError, SolveError, warn
from ..model.options import Options
from ..model.problem import Problem
from ..output.contents import latest, refinement_in
from ..parallel import Comm, largest, on_root
from ..stepping.method import Method, combine
from .mesh_check import MeshCheck
from .origin import Destination, Origin
from .progress import Progress, closing_summary, say, speaker
from .resuming import INHERITED, Resumption
from .signals import Interrupted, StopRequest
from .simulation import Result, Simulation, State, communicator
from .summary import summarise

if TYPE_CHECKING:
    from .recorder import Recorder
    from .refinement import Refinement


def solve(problem: Problem, *, comm: Comm | None = None, **options: Any) -> Result:
    """Solve `problem`. The options are the command's; nothing is written without `out`."""
    return solve_with(problem, Options.from_keywords(options), comm, Origin())


def march(problem: Problem, *, comm: Comm | None = None, **options: Any) -> Iterator[State]:
    """Yield the state at t = 0, after each step, and at each of the problem's `times`."""
    run = Run(problem, Options.from_keywords(options), comm, Origin(), listen=False)

    def states() -> Iterator[State]:
        with run:
            for _ in run.moments():
                yield run.simulation.state()

    return states()


def solve_with(problem: Problem, options: Options, comm: Comm | None, origin: Origin) -> Result:
    with Run(problem, options, comm, origin, listen=True) as run:
        for _ in run.moments():
            pass
    return run.result


class Run:
    """One sitting of a run. Nothing is written before the whole input has passed its checks."""

    def __init__(
        self, problem: Problem, options: Options, comm: Comm | None, origin: Origin, listen: bool
    ):
        self._given, self._options, self._origin, self._listen = problem, options, origin, listen
        self._comm = communicator(problem, comm)
        if not options.resume:
            combine(problem, options)  # Report bad options at once.
        elif options.out is None:
            if not (stem := origin.default_folder):
                raise ProblemError("resume needs out, the folder of the run to continue.")
            self._options = replace(options, out=on_root(self._comm, lambda: latest(stem)))
        self._talks = not options.quiet and self._comm.rank == 0
        self._recorder: Recorder | None = None
        self._folder: Path | None = None
        self._refinement: Refinement | None = None

    def __enter__(self) -> "Run":
        self._started = perf_counter()
        with ExitStack() as stack:
            self._set_up(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)

    def check(self) -> None:
        """Refuse all that entering would, and write nothing."""
        self._started = perf_counter()
        with ExitStack() as stack:
            self._set_up(stack, records=False)

    def _set_up(self, stack: ExitStack, records: bool = True) -> None:
        comm = self._comm
        self._destination = destination = Destination("solve", self._options, self._origin, comm)
        destination.spare(self._given.mesh)
        self._stop = stack.enter_context(StopRequest(self._listen and destination.is_wanted))
        resumption, stored = None, {}
        if self._options.resume and (path := destination.path) and on_root(comm, path.is_dir):
            self._folder = stack.enter_context(destination.claim())
            resumption = Resumption.find(self._folder, comm)
            stored = on_root(comm, lambda: refinement_in(path))
        self._is_ours = bool(resumption or stored)
        if stored and self._options.mesh_tol is None:
            self._options = replace(self._options, mesh_tol=stored["mesh_tol"])
        if resumption:
            self._options = resumption.inherit(self._options, self._given.t_end)
        problem, method = combine(self._given, self._options)
        if resumption:
            if "stabilise" not in resumption.run.model:  # It goes on as it began.
                problem = replace(problem, stabilise=False)
            method = resumption.method_for(problem, method, self._options, self._origin.parameters)
        if problem.mesh_tol and resumption and not stored:
            warn("The run goes on with the mesh that it has. For --mesh-tol, start a new one.")
        elif problem.mesh_tol:
            problem = self._refine(problem, method, stored, stack)
        refining = perf_counter() - self._started
        if self._refinement:
            from ..mesh.refining import unquestioned

            with unquestioned(problem.mesh):
                self.simulation = stack.enter_context(Simulation(problem, method, comm))
            self.simulation.stopwatch.seconds["refining"] = refining
        else:
            self.simulation = stack.enter_context(Simulation(problem, method, comm))
        if self._talks and (note := self.simulation.space.domain.note):
            say(note)
        self._mesh_check = MeshCheck(self.simulation)
        if resumption:
            resumption.restore(self.simulation)
            self._mesh_check.early = on_root(comm, resumption.early_mesh_error)
        self._resumed = bool(resumption)
        if self._talks and self._options.resume and (resumption or not stored):
            said = f"Resuming from t = {self.simulation.now.t:g}."
            say(said if resumption else "Nothing to resume: starting anew.")
        if records and destination.is_wanted:
            from .recorder import Recorder  # It loads HDF5.

            frames = resumption.run.frames if resumption else []
            try:
                folder = self._take_folder(stack)
                last = resumption.path if resumption else None
                self._recorder = Recorder(folder, self.simulation, self._options, frames, last)
            except OSError as error:
                raise self._write_failure(error) from None

    def _take_folder(self, stack: ExitStack) -> Path:
        """Claim the folder, and remove any other run from it."""
        self._folder = self._folder or stack.enter_context(self._destination.claim())
        if not self._is_ours:
            self._destination.clear()
        self._is_ours = True
        return self._folder

    def _refine(
        self, problem: Problem, method: Method, stored: dict[str, Any], stack: ExitStack
    ) -> Problem:
        from ..mesh.refining import scratch_folder
        from .refinement import Refinement

        def attend() -> None:
            if largest(self._comm, [self._stop.made])[0]:
                if not self._is_ours:
                    raise Interrupted("Stopped in the first round, so nothing was saved.")
                raise self._stopped("while refining the mesh")

        def folder() -> Path | None:
            return self._take_folder(stack) if self._destination.is_wanted else None

        keeps_degree = bool(self._options.degree) or self._given.degree is not Problem.degree
        scratch = stack.enter_context(scratch_folder(self._comm))
        self._refinement = Refinement(problem, keeps_degree, self._comm, scratch)
        if stored and self._folder:
            self._refinement.resume(self._folder, stored)
        return self._refinement.settle(method, attend, folder, speaker(self._talks))

    def _stopped(self, where: str) -> Interrupted:
        return Interrupted(
            f"Stopped {where}. To go on, repeat the command with --resume --out {self._folder}"
            + ", and without --overwrite" * self._options.overwrite
        )

    def moments(self) -> Iterator[None]:
        """Step to the end, and pause at each state that is reported. However the run ends, its
        folder and `result` are brought up to date.
        """
        progress, moments = Progress(self._talks), self.simulation.moments()
        within_step = False
        try:
            if not self._resumed:
                self._offer()
                self._save("interrupted")
            elif self._recorder:
                self._recorder.summarise(self._summary("interrupted"))
            yield
            for moment in moments:
                if within_step := bool(moment):
                    self._offer()
                    yield
                    continue
                if progress.is_due():
                    progress.show(self._status(), self.simulation.passes.steps.remaining())
                if self._recorder:
                    self._attend(self._recorder)
            self._finish("done")
        except GeneratorExit:
            # Under MPI, other ranks may drop their generators at other times.
            if self._recorder and self._comm.size == 1:
                while within_step and next(moments):
                    self._offer()
                self._save("interrupted")
            raise
        except (SolveError, ProblemError, OSError) as error:
            failure = self._write_failure(error) if isinstance(error, OSError) else error
            with suppress(OSError, ProblemError):
                self._finish("failed", str(failure))
            if isinstance(failure, SolveError):
                failure.result = getattr(self, "result", None)
            raise failure from None
        finally:
            progress.close()
        if self._talks:
            say(closing_summary(self.result.summary, self._folder))

    def _status(self) -> str:
        simulation, passes = self.simulation, self.simulation.passes
        doing = (
            ", checking ahead"
            if passes.looks_ahead
            else f", pass {passes.number}" * (passes.number > 1)
        )
        return f"t = {simulation.now.t:<10.4g} step {simulation.step_count}{doing}"

    def _offer(self, last: bool = False) -> None:
        self._mesh_check.see()
        if self._recorder:
            with self.simulation.stopwatch("output"):
                self._recorder.offer(self.simulation.now, last)

    def _attend(self, recorder: "Recorder") -> None:
        """Act on clocks and signals, which differ from rank to rank."""
        flags = [*recorder.due(), self._stop.made, self._stop.foreseen]
        flush, checkpoint, stop, foreseen = largest(self._comm, flags)
        if stop and self.simulation.now.t < self.simulation.problem.t_end:
            self._save("interrupted")
            raise self._stopped(f"at t = {self.simulation.now.t:g}")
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
            if status != "failed":
                options = {name: getattr(self._options, name) for name in INHERITED}
                with simulation.stopwatch("checkpoints"):
                    self._recorder.checkpoint(options, self._origin.parameters, self._given.t_end)
            self._recorder.summarise(summary or self._summary(status))

    def _finish(self, status: str, message: str | None = None) -> None:
        simulation = self.simulation
        if status == "done":
            self._mesh_check.conclude(self._refinement.verdict() if self._refinement else {})
        state, summary = simulation.state(), self._summary(status)
        if status == "done":
            summary["balance"] = simulation.balance()
        if message:
            summary["message"] = message
        if (l2_error := simulation.quantities.l2_error(state.t)) is not None:
            summary["l2_error"] = l2_error
        self.result = Result(
            **vars(state),
            steps=summary["steps"],
            l2_norm=summary["l2_norm"],
            l2_error=l2_error,
            series=simulation.series.by_column(),
            summary=summary,
            folder=self._folder,
        )
        self._offer(last=True)
        self._save(status, summary)

    def _summary(self, status: str) -> dict[str, Any]:
        seconds = perf_counter() - self._started
        summary = summarise(self.simulation, status, self._options, self._origin, seconds)
        return summary | self._mesh_check.describe()

    def _write_failure(self, error: OSError) -> SolveError:
        return SolveError(
            f"The run stopped at t = {self.simulation.now.t:g}: cannot write to {self._folder}"
            f" ({error.strerror or error}). Make room, then repeat the command with --resume."
        )

"""The one time loop, and the passes through it that the error of the whole run may ask for.

Small local errors are not enough, as errors add up along a front and grow where the solution is
unstable. Shorter steps from here on would then come too late. So when the global error nears the
promise, the run stops reporting and looks ahead to the end, to learn how large that error gets.
Then it restarts from t = 0 with a tighter bound on each step, and reports on from where it had
stopped. All that it had reported was within the tolerance.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, Protocol

from ..errors import SolveError, warn
from ..integrators.contract import Attempt, Integrator, Output, Snapshots
from ..integrators.radau.adaptive import LOST, AdaptiveRadau
from ..integrators.radau.scales import for_curves
from ..step import Step, Timeline, Unsolved
from ..system.basis import Basis, TooLarge, can_project
from ..system.contract import System
from ..system.projection import Projection
from ..system.system import MeshSystem
from .controller import AdaptiveSteps, rounded
from .doubling import doubled
from .grids import ListedSteps
from .method import Method
from .tables import StatedFluxes, Tables

PROMISE = 3.0
"""The error stays below this many times `tol`, or the run warns."""
# Times tol. The estimate is that of the companion, whose error is the larger one.
_RESTART_AT, _TARGET = 2.5, 0.5
_MOST_PASSES = 4
_LEAST_ERROR = 1e-13  # Rounding hides a smaller one.

type Report = tuple[Step, Output] | None


class Steps(Protocol):
    last: Step
    rejected: int

    def propose(self) -> Step | None: ...

    def judge(self, step: Step, attempt: Attempt) -> bool: ...

    def accept(self, step: Step) -> None: ...

    def remaining(self) -> float: ...

    def record(self) -> dict[str, Any]: ...

    def resume(self, record: dict[str, Any]) -> None: ...


def integrate(integrator: Integrator, steps: Steps) -> Iterator[Report]:
    """Yield after every attempt: the step with its output, or None if it was rejected."""
    while step := steps.propose():
        attempt, report = integrator.attempt(step), None
        if steps.judge(step, attempt) and attempt.accept:
            report = step if attempt.is_shown else step._replace(shown=False), attempt.accept()
            steps.accept(step)
        del attempt  # It holds all the stages.
        yield report


@dataclass
class Progress:
    on_basis: bool
    """Whether it steps a linear model on a small basis, and not on the mesh."""
    bound: float = 1.0
    """A step's allowed error over `tol`."""
    passes: int = 1
    reported: float = 0.0
    """The time up to which steps have been handed out."""
    error: float = 0.0
    """The largest estimated error of their fields."""
    ahead: float = 0.0
    """While the run looks ahead, the largest error that it has seen, over `tol`."""


class Passes:
    """Iterating yields after every attempt: the step if it is one to report, or else None."""

    def __init__(
        self, mesh: MeshSystem, method: Method, timeline: Timeline, replay: Sequence[Step] | None
    ):
        self._mesh, self._method, self._timeline, self._replay = mesh, method, timeline, replay
        self._tables, self._tol = Tables(mesh), method.tol or 1.0
        self.stated = StatedFluxes(mesh, is_used=bool(method.tol) and not method.is_multistep)
        self.progress = Progress(on_basis=method.may_project and can_project(mesh))
        self.basis: Basis | None = None
        self.log: list[Step] = []
        """The steps of the present pass, if a tolerance has chosen them."""
        self.rejected, self._said = 0, set[str]()
        self.steps: Steps
        self.integrator: Integrator
        self._begin(mesh)
        self.at_start = self.integrator.at_start

    def __iter__(self) -> Iterator[Report]:
        if self.progress.on_basis:
            yield from self._on_basis()
        if self._method.tol and self._method.is_multistep and self._replay is None:
            yield from self._choose_grid()
        while not self.progress.on_basis:
            try:
                yield from self._one_pass()
                if not self.progress.ahead:
                    return
                self._restart(has_failed=self.progress.ahead * self._tol > LOST)
            except SolveError:  # By its own errors, or because the solution blows up.
                if not self.progress.ahead:
                    raise
                self._restart(has_failed=True)

    def record(self) -> dict[str, Any]:
        """A run on a basis is quick to repeat, so it stores no more than how far it has got."""
        last, record = self.steps.last, {"progress": asdict(self.progress), "state": None}
        if last.end + last.age and not self.progress.on_basis:
            return record | {"state": self.steps.record() | self.integrator.record()}
        return record

    def resume(self, record: dict[str, Any]) -> None:
        self.progress = Progress(**{name: record["progress"][name] for name in vars(self.progress)})
        self._begin(self._mesh)
        if state := record["state"]:
            self.steps.resume(state)
            self.integrator.resume(state)

    def _begin(self, system: System, coarser: System | None = None) -> None:
        method, timeline, self.log = self._method, self._timeline, []
        self._mesh.newton.forget()
        self.rejected += self.steps.rejected if hasattr(self, "steps") else 0
        if self._replay is None and method.tol and not method.is_multistep:
            local_tol = method.tol * self.progress.bound
            stages, controls = method.stages(self._mesh, local_tol), self.stated.others
            self.integrator = radau = AdaptiveRadau(
                system, coarser or system, self._tables, stages, method.tol, local_tol, controls
            )
            alpha = system.terms.start_order
            self.steps = AdaptiveSteps(timeline, radau, alpha, stages, local_tol)
        else:
            grid = method.grid(timeline.t_end, timeline.times, timeline.events)
            self.steps = known = grid or ListedSteps.stretched(self._replay or [], timeline.events)
            self.integrator = method.integrator(system, self._mesh, self._tables, known.upcoming)

    def _one_pass(self) -> Iterator[Report]:
        progress = self.progress
        for report in integrate(self.integrator, self.steps):
            if report and (progress.ahead or report[1].worst > _RESTART_AT * self._tol):
                has_room = progress.bound * self._tol > _LEAST_ERROR
                has_room &= progress.passes < _MOST_PASSES
                progress.ahead = max(progress.ahead, report[1].worst / self._tol) * has_room
            yield report and self._report_if_new(*report)
            # At a high order a far tighter bound costs few more steps, so look no further.
            if progress.ahead * self._tol > LOST:
                return

    def _report_if_new(self, step: Step, output: Output) -> Report:
        progress = self.progress
        if self._method.tol:
            self.log.append(step)
        if progress.ahead or step.end <= progress.reported:
            return None
        progress.reported, progress.error = step.end, max(progress.error, output.error)
        if output.worst > PROMISE * self._tol:
            what = "" if output.error > PROMISE * self._tol else " of a flux, a rate or a probe"
            self._warn(
                f"At t = {step.end:.6g} the estimated error{what} passed what tol promises: this"
                " problem amplifies errors. Lower `tol=`, and compare the two answers."
            )
        if output.is_spurious:
            self._warn(
                f"At t = {step.end:.6g} the step is too long for the reaction (Δt^α f′(u) > 1), so"
                " the answer may be spurious. Use `tol=`, or more `steps=`."
            )
        return step, output

    def _restart(self, has_failed: bool) -> None:
        progress = self.progress
        # After a failure, tighten 100 times more, which about doubles the steps.
        shrink = _TARGET / rounded(progress.ahead) / (100 if has_failed else 1)
        progress.bound = max(progress.bound * shrink, _LEAST_ERROR / self._tol)
        progress.passes, progress.ahead = progress.passes + 1, 0.0
        self._begin(self._mesh)

    def _on_basis(self) -> Iterator[Report]:
        """States on a basis are small, so the whole run is judged before any of it is reported."""
        shared = self._method.shared
        with suppress(TooLarge, Unsolved, SolveError):
            for self.progress.passes in range(1, _MOST_PASSES):
                # Tails and rates magnify the error of a basis.
                self.basis = shared.find(self._mesh, 0.2 * self._tol)
                self._begin(system := Projection(self._mesh, self.basis), system.without_spare())
                reports, used = list[tuple[Step, Output]](), 0.0
                for report in integrate(self.integrator, self.steps):
                    reports += [report] if report else []
                    used = max(used, report[1].worst / self._tol if report else 0)
                    if self.steps.rejected > 30 + len(reports):  # The basis is at fault.
                        raise TooLarge
                    if used > _RESTART_AT:
                        break
                    yield None
                if isinstance(self.integrator, AdaptiveRadau):
                    used = max(used, self.integrator.probe_error / for_curves(self._tol))
                if used <= _RESTART_AT:
                    break
                # Either the basis or the steps may be at fault, and both are cheap to tighten.
                shared.strictness *= 10 * rounded(min(used, 100))
                self.progress.bound *= _TARGET / rounded(min(used, 100))
            else:
                raise TooLarge
            return (
                yield from (
                    self._report_if_new(step, _lifted(system, out)) for step, out in reports
                )
            )
        self.progress.on_basis, self.progress.passes, self.progress.bound = False, 1, 1.0
        self.basis, shared.has_failed = None, True
        self._begin(self._mesh)

    def _choose_grid(self) -> Iterator[None]:
        mesh, method, record = self._mesh, self._method, self.record()["state"]

        def begun(steps: list[Step]) -> tuple[Integrator, ListedSteps]:
            listed = ListedSteps(steps, last=self.steps.last)
            integrator = method.integrator(mesh, mesh, self._tables, listed.upcoming)
            if record:
                integrator.resume(record)
            return integrator, listed

        steps, error = yield from doubled(
            mesh,
            lambda steps: integrate(*begun(steps)),
            self._timeline,
            self.steps.last,
            method.best_grading(mesh),
            self._tol,
        )
        self.integrator, self.steps = begun(steps)
        self.progress.error = max(self.progress.error, error)
        if error > PROMISE * self._tol:
            self._warn(
                f"With {len(steps):,} steps, {method.scheme} is still {error:.1g} off: the problem"
                " amplifies errors, or tol is too small for this scheme. Use `scheme=radau`."
            )

    def _warn(self, message: str) -> None:
        """Once for each kind."""
        if not self.progress.ahead and (kind := message[-40:]) not in self._said:
            self._said.add(kind)
            warn(message)


def _lifted(system: System, output: Output) -> Output:
    def lifted(snapshots: Snapshots) -> Snapshots:
        return snapshots._replace(fields=system.lift(snapshots.fields))

    return output._replace(end=lifted(output.end), at=lambda times: lifted(output.at(times)))

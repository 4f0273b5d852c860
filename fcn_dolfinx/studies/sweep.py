"""`--sweep`: a solve or a convergence study for each combination of values, in its own folder."""

import inspect
import itertools
import math
import re
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import basix.ufl
import ufl

from ..errors import ProblemError, SolveError, collected_doubts, warn
from ..model.loading import build_problem, parameters_of
from ..model.options import Options
from ..model.shapes import Shape
from ..output.files import plain, read_series, write_json
from ..output.folder import (
    FIRST_LEVEL,
    SWEEP,
    check_folder,
    holds_work,
    latest,
    summary_in,
    sweep_in,
)
from ..output.plots.command import save_pictures
from ..output.results import load
from ..parallel import Comm, on_root, together
from ..running.progress import speaker
from ..running.provenance import Destination, Provenance
from ..running.resuming import Resumption
from ..running.run import Run
from ..running.signals import Interrupted, StopRequest
from ..stepping.method import combine
from ..system.basis import SharedBasis
from . import convergence, tables

_FREE_TO_CHANGE = ("out", "overwrite", "resume", "quiet", "checkpoint_every")


@dataclass
class _Case:
    values: tables.Row
    options: Options
    provenance: Provenance
    problem: Any = None
    status: str = "interrupted"
    failure: str = ""

    def __post_init__(self) -> None:
        self.folder, self.label = _folder_name(self.values), tables.label_of(self.values)

    def fail(self, error: Exception) -> None:
        self.status, self.failure = "failed", f"{self.label}: {error}"


def _folder_name(values: tables.Row) -> str:
    pairs = (f"{name}={value}" for name, value in values.items())
    name = ",".join(re.sub(r"[^\w.+=-]", lambda c: quote(c[0], safe=""), p) for p in pairs)
    start = name.encode()[:200].decode(errors="ignore")  # Most file systems allow 255 bytes.
    return name if start == name else f"{start}-{zlib.crc32(name.encode()):x}"


@dataclass
class Sweep:
    study: tuple[str, int] | None
    """What `converge` refines, and its number of levels. None is to solve."""
    options: Options
    provenance: Provenance
    """With only the parameters that were set."""
    comm: Comm
    _shared: SharedBasis = field(default_factory=SharedBasis)

    def run(self, function: Callable[..., Any], swept: dict[str, list[Any]]) -> None:
        comm, options, stem = self.comm, self.options, self.provenance.default_folder
        if self.study:
            convergence.check(*self.study, options)
        combinations = itertools.product(*swept.values())
        cases = [self._case(function, dict(zip(swept, c, strict=True))) for c in combinations]
        may_split = comm.size > 1 and not _has_made_a_mesh()
        if all(case.failure for case in cases):
            raise ProblemError(cases[0].failure)
        if options.resume and options.out is None and stem:
            options = replace(options, out=on_root(comm, lambda: latest(stem, "sweep")))
        destination = Destination("sweep", options, self.provenance, comm)
        with destination:
            folder = destination.claim()
            record, begun, done = on_root(comm, lambda: self._survey(folder, cases))
            destination.is_ours = bool(begun)
            destination.take()
            on_root(comm, lambda: write_json(folder / SWEEP, record))
            with StopRequest(listen=not self.study) as stop:
                for case in cases:
                    out, resume = folder / case.folder, case.folder in begun
                    case.options = replace(case.options, out=out, resume=resume, quiet=True)
                    if case.folder in done:
                        self._check_unchanged(case, out)
                        case.status = "done"
                        speaker(comm.rank == 0 and not options.quiet)(f"{case.label}: done before")
                pending = [case for case in cases if case.status == "interrupted"]
                self._share_out(pending, stop, may_split)
            on_root(comm, lambda: self._write(folder, cases))
        if any(case.status == "interrupted" for case in cases):
            raise destination.interruption("Stopped.")
        if failed := [case.failure for case in cases if case.failure]:
            raise SolveError("\n".join([f"{len(failed)} of {len(cases)} runs failed.", *failed]))

    def _case(self, function: Callable[..., Any], values: tables.Row) -> _Case:
        given, options = self.provenance.parameters | values, self.options
        if "scheme" in values and "scheme" not in inspect.signature(function).parameters:
            options = replace(options, scheme=given.pop("scheme"))
        given = parameters_of(function, given)
        case = _Case(values, options, replace(self.provenance, parameters=given))
        try:
            with together(self.comm):
                case.problem = build_problem(function, given)
                combine(case.problem, options)
                if self.study:
                    convergence.first_level(case.problem, self.study[0], options)
        except ProblemError as error:
            case.fail(error)
        return case

    def _survey(self, folder: Path, cases: list[_Case]) -> tuple[tables.Row, list[str], list[str]]:
        """What sweep.json is to hold, and the runs that were begun and done, if this resumes."""
        asked = _as_flags(self.options) | {"--set": self.provenance.parameters}
        asked |= {"the command, --in or --levels": self.study, "the file": self.provenance.source}
        asked = plain(asked | {"what is swept": list(cases[0].values)})
        earlier = sweep_in(folder) if self.options.resume else {}
        if self.options.resume and not earlier and holds_work(folder):
            raise ProblemError(f"{folder} holds no sweep. Use `overwrite=True`, or another `out=`.")
        # An option that is newer than the sweep had its default there.
        before = plain(_as_flags(Options())) | earlier["request"] if "request" in earlier else {}
        if changed := [name for name, value in before.items() if asked.get(name) != value]:
            raise ProblemError(
                f"Cannot resume {folder}, because this differs: {'; '.join(changed)}. Repeat the"
                " command as it was, or start again with --overwrite."
            )
        begun, names = earlier.get("runs", []), {case.folder for case in cases}
        for new in (folder / name for name in sorted(names - {*begun})):
            check_folder(new, "converge" if self.study else "solve", self.options.overwrite)
        done = [n for n in begun if summary_in(folder / n).get("status") == "done"]
        done += [n for n in begun if (folder / n / "convergence.csv").exists()]
        return {"request": asked, "runs": sorted({*begun, *names})}, begun, done

    def _check_unchanged(self, case: _Case, out: Path) -> None:
        """Setting up to resume compares the meshes and data too, which the file's text cannot."""
        if not case.problem:
            return
        if self.study and not on_root(self.comm, (out / FIRST_LEVEL).is_dir):
            warn(
                f"{out} keeps no record of its mesh and data, so they cannot be compared. If they"
                " have changed, start again with `overwrite=True`."
            )
        elif Resumption.find(out / FIRST_LEVEL if self.study else out, self.comm):
            with collected_doubts():  # They were given when it ran.
                self._run_of(case, self.comm, resume=True).check()

    def _run_of(
        self, case: _Case, comm: Comm, resume: bool, stop: StopRequest | None = None
    ) -> Run:
        """The case's solve. For a study, that is its first level, run again for a checkpoint."""
        problem, options = case.problem, replace(case.options, resume=resume)
        if self.study:
            problem, options = convergence.first_level(problem, self.study[0], options)
            out = Path(options.out or "", FIRST_LEVEL)
            options = replace(options, out=out, frames=0, overwrite=not resume)
        return Run(problem, options, comm, case.provenance, stop, self._shared)

    def _share_out(self, cases: list[_Case], stop: StopRequest, may_split: bool) -> None:
        """Run them, small ones on a group of ranks each, and let all ranks know how they ended."""
        if not cases:
            return
        comm, notes = self.comm, {}
        # Ranks share a small run poorly, and each has room for one of its own.
        may_split = may_split and max(map(self._nodes, cases)) <= 50_000
        groups = min(comm.size, len(cases)) if all(comm.allgather(may_split)) else 1
        group: Any = comm.Split(comm.rank % groups)
        for number, case in list(enumerate(cases))[comm.rank % groups :: groups]:
            if group.allreduce(stop.made):
                break
            with collected_doubts() as doubts:
                self._attempt(case, group, stop)
            speaker(group.rank == 0 and not self.options.quiet)(f"{case.label}: {case.status}")
            notes[number] = case.status, case.failure, list(dict.fromkeys(doubts))
        notes = {number: note for part in comm.allgather(notes) for number, note in part.items()}
        for number in sorted(notes):
            cases[number].status, cases[number].failure, messages = notes[number]
            for message in messages:
                warn(f"{cases[number].label}: {message}")

    def _nodes(self, case: _Case) -> float:
        """Roughly. A mesh file has about a hundred bytes for each."""
        problem, _ = combine(case.problem, case.options)
        refine, levels = self.study or ("", 0)
        factor = (problem.degree or 1) * (2**levels if refine == "space" else 1)
        if isinstance(mesh := problem.mesh, Shape):
            return math.prod(n * factor for n in mesh.cells)
        files = (mesh, mesh.with_suffix(".h5")) if mesh else ()
        return sum(file.stat().st_size for file in files if file.is_file()) / 100 * factor**2

    def _attempt(self, case: _Case, comm: Comm, stop: StopRequest) -> None:
        try:
            if self.study:
                options = replace(case.options, resume=False, overwrite=True)
                convergence.converge_with(case.problem, *self.study, options, case.provenance, comm)
                with collected_doubts():  # The study has given them.
                    self._run_of(case, comm, resume=False).complete()
            else:
                self._run_of(case, comm, case.options.resume, stop).complete()
            case.status = "done"
        except (ProblemError, SolveError, OSError) as error:
            case.fail(error)
        except Interrupted:
            stop.made = True

    def _write(self, folder: Path, cases: list[_Case]) -> None:
        tell = speaker(not self.options.quiet)
        done = [case for case in cases if case.status == "done"]
        if not self.study:
            found = [(c.values, {"status": c.status} | _last_row(folder, c)) for c in cases]
            tables.write_csv(folder / "sweep.csv", found)
        if done and self.study:
            studies = [(c.values, tables.levels_in(folder / c.folder)) for c in done]
            tables.show(studies, tell)
            convergence.write(folder, self.study[0], studies)
        elif done:
            save_pictures({case.label: load(folder / case.folder) for case in done}, folder)
        tell(f"Results: {folder}")


def _last_row(folder: Path, case: _Case) -> tables.Row:
    series = read_series(folder / case.folder / "series.csv") if case.status == "done" else {}
    return {name: values[-1] for name, values in series.items()}


def _as_flags(options: Options) -> tables.Row:
    """The options that a resumed sweep must repeat."""
    named = asdict(options).items()
    return {f"--{k.replace('_', '-')}": value for k, value in named if k not in _FREE_TO_CHANGE}


def _has_made_a_mesh() -> bool:
    """Whether the problem's file has made a DOLFINx mesh, any use of which needs all ranks. It may
    hide in a closure, but UFL numbers all meshes from 0, so a new one's number tells.
    """
    return ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,))).ufl_id() > 0

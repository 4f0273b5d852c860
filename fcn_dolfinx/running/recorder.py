"""What a run writes to its folder, and when."""

import math
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from ..model.options import Options
from ..output.files import SeriesFile, plain, write_json
from ..output.folder import own_files, remove
from ..output.formats.checkpoint import Checkpoint, SavedRun, save_checkpoint
from ..output.formats.fingerprint import fingerprint
from ..output.xdmf import Frames, frame_number, write_flow
from ..parallel import on_root, together
from ..step import Step
from .simulation import Moment, Simulation

DEFAULT_FRAMES = 51
_ROUNDING = 1e-9  # Times this close, relatively, count as the same.
_FLUSH_SECONDS, _CHECKPOINT_SECONDS = 0.2, 30.0
_WORK_PER_WRITE = 30  # Periodic writing waits this many times what it last took.


class Recorder:
    def __init__(
        self,
        folder: Path,
        simulation: Simulation,
        options: Options,
        resumed: Checkpoint | None,
        asked: dict[str, Any],
    ):
        """`asked` has those fields of a `SavedRun` that the simulation does not know."""
        self._folder, self._simulation, self._asked = folder, simulation, asked
        self._comm, self._interval = simulation.comm, options.checkpoint_every
        self._checkpoint = resumed.path if resumed else None
        self._count = DEFAULT_FRAMES if options.frames is None else int(options.frames)
        self._count *= simulation.problem.mesh is not None
        self._follows_start = options.frames is None and simulation.method.tol is not None
        self._frames = Frames(folder, simulation.space, resumed.run.frames if resumed else [])
        self._offered = simulation.loop.progress.reported if resumed else 0.0
        self._checkpoint_at = monotonic() + (self._interval or _CHECKPOINT_SECONDS)
        self._series = SeriesFile(folder / "series.csv")
        self.flush()
        on_root(self._comm, self._remove_stale_files)
        if simulation.system.flows:
            write_flow(folder, simulation.system)

    def _remove_stale_files(self) -> None:
        """A killed job may have got further than its checkpoint, and pictures show the old end."""
        folder, count = self._folder, len(self._frames.written)
        stale = [path for path in own_files(folder, "fields/*") if frame_number(path) >= count]
        if not count:
            stale += own_files(folder, "*.xdmf")
        if self._simulation.now.t < self._simulation.problem.t_end:
            stale += own_files(folder, "plot-*")
        remove(folder, stale)

    def due(self) -> tuple[bool, bool]:
        """Whether, by this rank's clock, it is time to flush and to make a checkpoint."""
        now = monotonic()
        return now > self._flush_at, now > self._checkpoint_at

    def offer(self, step: Step) -> None:
        """Write the frames that are due within the step that the simulation has just yielded."""
        simulation, before, self._offered = self._simulation, self._offered, step.end
        problem, method, gaps = simulation.problem, simulation.method, max(self._count - 1, 1)
        due = {t for t in simulation.new_times if t in problem.times or t == problem.t_end}
        low, high = (math.floor(gaps * t / problem.t_end + _ROUNDING) for t in (before, step.end))
        even = [problem.t_end * k / gaps for k in range(low + 1, high + 1)]
        # Most of a long run's story may lie before the first even frame: follow tᵅ, by thirds.
        if self._follows_start and step.shown and before:
            alpha = max(k.order for e in simulation.system.equations for k, _ in e.memories)
            first = problem.t_end / gaps
            low, high = (math.floor(alpha * math.log(t / first, 3)) for t in (before, step.end))
            even += [first * 3 ** (k / alpha) for k in range(low + 1, min(high + 1, 0))]
        if method.is_multistep and not method.tol:  # Its states between steps are less accurate.
            even = simulation.new_times[-1:] if even else []
        near = [*due, step.end]
        due.update(
            next((s for s in near if math.isclose(s, t, rel_tol=_ROUNDING)), t) for t in even
        )
        for t in filter(simulation.is_resolved, sorted(due) if self._count else []):
            self.write(simulation.glimpse(t))

    def write(self, moment: Moment) -> None:
        if self._count and self._frames.latest < moment.t:
            exact = self._simulation.quantities.exact_fields(moment.t)
            self._frames.write(moment.t, moment.fields, exact)

    def flush(self) -> None:
        columns, started = self._simulation.series.by_column(), monotonic()
        with together(self._comm):
            if self._comm.rank == 0:
                self._frames.publish()
                self._series.update(columns)
        patience = max(_FLUSH_SECONDS, _WORK_PER_WRITE * (monotonic() - started))
        self._flush_at = monotonic() + patience

    def save(self, summary: dict[str, Any]) -> None:
        """Bring the folder to a state from which a killed run resumes."""
        self.flush()
        if summary["status"] != "failed":
            self._save_checkpoint()
        self.summarise(summary)

    def _save_checkpoint(self) -> None:
        simulation, started = self._simulation, monotonic()
        problem, t = simulation.problem, simulation.now.t
        self._frames.sync()
        with np.errstate(all="ignore"):
            model = fingerprint(problem, simulation.system, simulation.quantities.data, t)
        run = SavedRun(
            t=t,
            t_end=problem.t_end,
            method=simulation.method.as_stored(),
            model=model,
            columns=list(simulation.series.columns),
            frames=self._frames.written,
            **plain(self._asked),
        )
        rows = simulation.series.rows().ravel()
        self._checkpoint = save_checkpoint(
            self._folder, simulation.space, run, simulation.save(), rows, self._checkpoint
        )
        patience = max(_CHECKPOINT_SECONDS, _WORK_PER_WRITE * (monotonic() - started))
        self._checkpoint_at = monotonic() + (self._interval or patience)

    def summarise(self, summary: dict[str, Any]) -> None:
        on_root(self._comm, lambda: write_json(self._folder / "summary.json", summary))

"""What a run writes to its folder, and when."""

import math
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..model.columns import Columns
from ..model.options import Options
from ..output.files import SeriesFile, plain, write_json
from ..output.folder import own_files, remove
from ..output.formats.checkpoint import Checkpoint, SavedRun, save_checkpoint
from ..output.formats.fingerprint import fingerprint
from ..output.xdmf import Frames, frame_number, write_flow
from ..parallel import on_root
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
        self._flush_at = 0.0
        self._checkpoint_at = monotonic() + (self._interval or _CHECKPOINT_SECONDS)
        self._series, self._pictures = SeriesFile(folder / "series.csv"), list[Path]()
        columns = simulation.series.by_column()
        self._pictured = len(columns["t"])
        on_root(self._comm, lambda: self._open(columns))
        if simulation.system.flows:
            write_flow(folder, simulation.system)

    def _open(self, columns: Columns) -> None:
        self._series.update(columns)
        self._frames.publish()
        self._pictures = own_files(self._folder, "plot-*")
        # A killed run may have got further than its checkpoint.
        count = len(self._frames.written)
        later = [p for p in own_files(self._folder, "fields/*") if frame_number(p) >= count]
        if not count:
            later += own_files(self._folder, "*.xdmf")
        remove(self._folder, later)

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
            self._frames.write(moment.t, moment.fields, self._exact(moment))

    def flush(self) -> None:
        columns = self._simulation.series.by_column()

        def write() -> None:
            if self._pictures and len(columns["t"]) > self._pictured:
                remove(self._folder, self._pictures)  # They show where an earlier job ended.
                self._pictures = []
            self._frames.publish()
            self._series.update(columns)

        started = monotonic()
        on_root(self._comm, write)
        patience = max(_FLUSH_SECONDS, _WORK_PER_WRITE * (monotonic() - started))
        self._flush_at = monotonic() + patience

    def checkpoint(self) -> None:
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

    def _exact(self, moment: Moment) -> dict[str, np.ndarray]:
        quantities = self._simulation.quantities
        try:
            return quantities.exact_fields(moment.t)
        except ProblemError:  # It is only for pictures, and a formula may fail at t = 0.
            return {name: np.full(moment.fields.shape[1], np.nan) for name in quantities.exact}

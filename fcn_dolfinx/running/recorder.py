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
from ..output.xdmf import Frames, frame_number
from ..parallel import on_root
from ..step import Step
from .simulation import Moment, Simulation

DEFAULT_FRAMES = 51
_CHECKPOINT_SECONDS = 30.0
_ROUNDING = 1e-9  # Times this close, relatively, count as the same.
_FLUSH_SECONDS = 0.2  # Often enough to watch a run.
_WORK_PER_WRITE = 30  # Periodic writing waits this many times what it last took.


class Recorder:
    def __init__(
        self, folder: Path, simulation: Simulation, options: Options, resumed: Checkpoint | None
    ):
        self.folder, self._simulation = folder, simulation
        self._checkpoint = resumed.path if resumed else None
        self._comm, self._interval = simulation.comm, options.checkpoint_every
        self._count = DEFAULT_FRAMES if options.frames is None else int(options.frames)
        self._count *= simulation.problem.mesh is not None
        self._follows_start = options.frames is None and simulation.method.tol is not None
        self._frames = Frames(folder, simulation.space, resumed.run.frames if resumed else [])
        self._alpha = max(k.order for e in simulation.system.equations for k, _ in e.memories)
        self._gaps, self._offered = max(self._count - 1, 1), 0.0
        if resumed:
            self._offered = simulation.loop.progress.reported
        # On fixed steps of low order, a state between two is less accurate than they are.
        self._on_round_times = bool(simulation.method.tol) or not simulation.method.is_multistep
        self._flush_at = 0.0
        self._checkpoint_at = monotonic() + (self._interval or _CHECKPOINT_SECONDS)
        self._series, self._pictures = SeriesFile(folder / "series.csv"), list[Path]()
        columns = simulation.series.by_column()
        self._pictured = len(columns["t"])
        on_root(self._comm, lambda: self._open(columns))
        if simulation.system.flows:
            from ..output.flow import write_flow  # Its XML module loads urllib and ssl.

            write_flow(folder, simulation.system)

    def _open(self, columns: Columns) -> None:
        self._series.update(columns)
        self._frames.publish()
        self._pictures = own_files(self.folder, "plot-*")
        # A killed run may have got further than its checkpoint.
        count = len(self._frames.written)
        later = [p for p in own_files(self.folder, "fields/*") if frame_number(p) >= count]
        if not count:
            later += own_files(self.folder, "*.xdmf")
        remove(self.folder, later)

    def due(self) -> tuple[bool, bool]:
        """Whether, by this rank's clock, it is time to flush and to make a checkpoint."""
        now = monotonic()
        return now > self._flush_at, now > self._checkpoint_at

    def offer(self, step: Step) -> None:
        """Write the frames that are due within the step that the simulation has just yielded."""
        simulation, before, self._offered = self._simulation, self._offered, step.end
        problem = simulation.problem
        due = {t for t in simulation.new_times if t in problem.times or t == problem.t_end}
        even = [
            problem.t_end * k / self._gaps
            for k in range(self._even(before) + 1, self._even(step.end) + 1)
        ]
        if not self._on_round_times:
            due.update(simulation.new_times[-1:] if even else [])
        elif self._count:
            # Most of a long run's story may lie before the first even frame: follow tᵅ, by thirds.
            if self._follows_start and step.shown and before:
                first = problem.t_end / self._gaps
                low, high = (
                    self._alpha * math.log(t / first, 3) for t in (before, min(step.end, first))
                )
                even += [
                    first * 3 ** (k / self._alpha)
                    for k in range(math.floor(low) + 1, min(math.floor(high) + 1, 0))
                ]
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
                remove(self.folder, self._pictures)  # They show where an earlier sitting ended.
                self._pictures = []
            self._frames.publish()
            self._series.update(columns)

        started = monotonic()
        on_root(self._comm, write)
        patience = max(_FLUSH_SECONDS, _WORK_PER_WRITE * (monotonic() - started))
        self._flush_at = monotonic() + patience

    def checkpoint(
        self, options: dict[str, Any], parameters: dict[str, Any], stated_t_end: float
    ) -> None:
        """The arguments are what a resumed run must know besides the model and its state."""
        simulation, started = self._simulation, monotonic()
        problem, t = simulation.problem, simulation.now.t
        self._frames.sync()
        with np.errstate(all="ignore"):
            model = fingerprint(problem, simulation.system, simulation.quantities.data, t)
        run = SavedRun(
            t=t,
            t_end=problem.t_end,
            stated_t_end=stated_t_end,
            options=plain(options),
            parameters=plain(parameters),
            method=simulation.method.as_stored(),
            model=model,
            columns=list(simulation.series.columns),
            frames=self._frames.written,
        )
        rows = simulation.series.rows().ravel()
        self._checkpoint = save_checkpoint(
            self.folder, simulation.space, run, simulation.save(), rows, self._checkpoint
        )
        patience = max(_CHECKPOINT_SECONDS, _WORK_PER_WRITE * (monotonic() - started))
        self._checkpoint_at = monotonic() + (self._interval or patience)

    def summarise(self, summary: dict[str, Any]) -> None:
        on_root(self._comm, lambda: write_json(self.folder / "summary.json", summary))

    def _even(self, t: float) -> int:
        """How many even frames are due after t = 0, up to `t`."""
        return math.floor(self._gaps * t / self._simulation.problem.t_end + _ROUNDING)

    def _exact(self, moment: Moment) -> dict[str, np.ndarray]:
        quantities = self._simulation.quantities
        try:
            return quantities.exact_fields(moment.t)
        except ProblemError:  # It is only for pictures, and a formula may fail at t = 0.
            return {name: np.full(moment.fields.shape[1], np.nan) for name in quantities.exact}

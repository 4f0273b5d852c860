"""Continue a run from its checkpoint, if it is the same run."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ProblemError, warn
from ..model.columns import Column
from ..model.options import Options
from ..model.problem import Begun, Problem
from ..output.files import plain
from ..output.folder import holds_work
from ..output.formats.checkpoint import Checkpoint, DamagedCheckpoint, checkpoints_in
from ..output.formats.fingerprint import differences, earlier_starts, fingerprint
from ..parallel import Comm, on_root
from ..stepping.method import Method, choose_history, combine
from .simulation import Simulation

INHERITED = (
    *("steps", "tol", "scheme", "grading", "history", "t_end"),
    *("cells", "degree", "bounded", "frames", "checkpoint_every"),
)
"""The options that a resumed run need not repeat."""


class Resumption(Checkpoint):
    @classmethod
    def find(cls, folder: Path, comm: Comm) -> "Resumption | None":
        """The newest sound checkpoint, or None if the run never got as far as its first."""
        damage = []
        for path in on_root(comm, lambda: checkpoints_in(folder)):
            try:
                found = cls(path, comm)
            except DamagedCheckpoint as error:
                damage.append(str(error))
                continue
            if damage:
                warn(f"{' '.join(damage)} Resuming from the one before it.")
            return found
        worked = on_root(comm, lambda: holds_work(folder))
        if damage or worked:
            cause = " ".join(damage) or f"{folder} holds results, but no checkpoint."
            raise ProblemError(
                f"{cause} The run cannot resume: use `overwrite=True`, or another `out=`."
            )
        return None

    @property
    def folder(self) -> Path:
        return self.path.parents[1]

    def inherit(self, options: Options, stated_t_end: float) -> Options:
        earlier = {k: v for k, v in self.run.options.items() if getattr(options, k) is None}
        if options.steps or options.tol:
            earlier |= {"steps": options.steps, "tol": options.tol}
        if stated_t_end != self.run.stated_t_end:  # That is newer than an earlier --t-end.
            earlier.pop("t_end", None)
        return replace(options, **earlier)

    def combine(
        self, given: Problem, options: Options, parameters: dict[str, Any]
    ) -> tuple[Problem, Method]:
        """What to go on with, once it is clear that nothing else is asked for."""
        problem, asked = combine(given, options)
        if "open sides" not in self.run.model:
            problem = Begun(**vars(problem))
        if "stabilise" not in self.run.model:  # It goes on as it began.
            problem = replace(problem, stabilise=False)

        stored, t = Method(**self.run.method), self.run.t
        old, new = stored.as_stored(), replace(asked, span=stored.span).as_stored()
        new["history"] = stored.history
        # What was left to the solver stays as it was chosen, though it may now choose otherwise.
        if problem.scheme == "auto":
            new["scheme"] = stored.scheme
        if options.grading is None:
            new["grading"] = stored.grading
        # A later end keeps the grid, and so adds steps.
        grid, steps = stored.grid(problem.t_end), stored.steps_to(problem.t_end)
        before = stored.steps_to(self.run.t_end)
        if grid and asked.steps in (steps, before, self.run.options["steps"]):
            new["steps"] = stored.steps
        changed = _changes(old, new)
        # A parameter that sets the final time may change; the model is compared by itself.
        ends = (self.run.stated_t_end, problem.t_end)
        changed += _changes(self.run.parameters, plain(parameters), ends)
        refuse_changes(self.folder, changed)
        if problem.t_end < t:
            raise ProblemError(
                f"The run has reached t = {t:g}, so it cannot end at {problem.t_end:g}."
            )
        if grid and stored.needs_equal_steps and not grid.has(problem.t_end):
            size = stored.span / (stored.steps or 1)
            raise ProblemError(
                f"{stored.scheme} must keep its step of {size:g}, so `t_end=` must be a multiple of"
                f" it, such as {grid.total * size:.12g}."
            )
        if stored.history == "full":  # A full past can still be compressed, but not the reverse.
            stored = replace(stored, history=choose_history(options.history, steps))
        elif options.history == "full":
            refuse_changes(self.folder, ["history ('compressed', now 'full')"])
        return problem, stored

    def restore(self, simulation: Simulation) -> None:
        run, problem = self.run, simulation.problem
        with np.errstate(all="ignore"):
            model = fingerprint(problem, simulation.system, simulation.quantities.data, run.t)
            changed = differences(run.model, model)
            if changed and self.format < 3:  # It may have begun from a start since corrected.
                starts = earlier_starts(problem, simulation.system)
                changed = min((differences(run.model, model | start) for start in starts), key=len)
        # From another mesh or degree, all other differences follow.
        changed = [name for name in changed if name.startswith(("mesh", "degree"))] or changed
        now = simulation.series.columns
        if not changed and any(name not in now and "_inflow_" not in name for name in run.columns):
            changed = ["the series' columns"]
        refuse_changes(self.folder, changed)
        # A run of an earlier release goes on with its columns. Any withdrawn one stays empty.
        columns = {name: now.get(name, Column("withdrawn")) for name in run.columns}
        try:
            saved, rows = self.state(simulation.system, list(columns.values()))
            simulation.restore(saved, columns, rows)
        except KeyError as error:
            raise DamagedCheckpoint(
                f"The checkpoint {self.path} is damaged: it lacks {error}."
            ) from None


def refuse_changes(folder: Path, changed: list[str]) -> None:
    if changed:
        raise ProblemError(
            f"Cannot resume {folder}, because this differs: {'; '.join(changed)}."
            " Restore it, or start a new run without `resume=True`."
        )


def _changes(
    old: dict[str, Any], new: dict[str, Any], allowed: tuple[float, ...] = ()
) -> list[str]:
    return [
        f"{name} ({old[name]!r}, now {new[name]!r})"
        for name in old
        if name in new and old[name] != new[name] and (old[name], new[name]) != allowed
    ]

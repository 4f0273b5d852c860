"""Find a mesh that meets `mesh_tol`, in refinement cycles of whole runs.

A cycle solves on a mesh and on that mesh with its edges halved. Both take the same time steps, so
that only the error in space differs. The first of the two that is accurate enough is the answer. If
neither is, the next cycle starts from a mesh that is refined where the error indicators are large.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import AccuracyWarning, SolveError
from ..mesh.refining import Simplices, as_large, as_xdmf
from ..model.problem import Problem
from ..observe.comparing import Sample, checked_times, column_changes, field_changes
from ..observe.resolution import Cells, peaks_of
from ..parallel import Comm, on_root
from ..step import Step
from ..stepping.method import Method
from ..system.basis import SharedBasis
from .simulation import Simulation
from .size_check import check_size

# Each mesh's error over the change between them: 4/3 and 1/3 at second order, 2 and 1 at first.
_ERROR_PER_CHANGE = 1.5, 0.5
_ROUGH_TOL = 3e-3  # The error in time cancels, so the steps need only follow the solution.
_REPLAYS = 3  # Tries with ever shorter steps: those of a rough run may fail when repeated.
_SETTLED = 0.01  # After a smaller change in the fields, the next cycle can take the same steps.
_KEPT = 32  # Fields are compared at so many of `times`, and at as many between them.
_ROOM = 2  # Times the memory that a run is thought to need, which is only a guess.
_AIM = 0.5  # Times mesh_tol: a cycle too many costs more than a few cells.
_FOCUS = 1.5  # At a singularity, splitting gains less than on a smooth solution.
_GROWTH = 1.5, 6.0  # The least and the most in one cycle. Errors cannot be predicted farther.
# An error that has not halved in so many cycles is given up. A front may need a few to show.
_PATIENCE_WITH_COLUMNS, _PATIENCE_WITH_FIELDS = 2, 4
_NOISE = 0.1  # A column with an error above this part of itself may be nothing else.


@dataclass
class Cycles:
    problem: Problem
    method: Method
    comm: Comm
    scratch: Path
    attend: Callable[[], None]
    """Called after each step."""
    found: list[dict[str, Any]] = field(default_factory=list)
    """Each cycle's unknowns and errors."""
    _steps: Sequence[Step] | None = None
    _clashes: bool = False
    """Whether the start differs from a Dirichlet value."""

    def run(self, base: Simplices) -> tuple[Simplices, np.ndarray]:
        """For rank 0, the mesh to use, and the error indicator of each cell of `base`."""
        comm, problem = self.comm, self.problem
        cells = _ROOM * comm.bcast(len(base.cells)) * 2**base.dim
        check_size(as_large(problem, cells, base.dim), self.method, comm)
        meshes: list[Simplices] = []
        paths = [self.scratch / f"{name}-{len(self.found)}.xdmf" for name in ("coarse", "fine")]

        def write() -> tuple[np.ndarray, np.ndarray]:
            meshes.append(self._fitted(base.anew()))
            meshes.append(self._fitted(meshes[0].anew().halved()))
            for path, mesh in zip(paths, meshes, strict=True):
                path.write_bytes(as_xdmf(mesh))
            return meshes[1].parents, meshes[1].within

        parents, within = on_root(comm, write)
        steps, self._steps = self._steps, None
        if self.method.tol and not steps:
            steps = self._sample(paths[0], None)[1]
        (coarse, fine), steps = self._replayed(paths, steps)
        own = fine.cells.numbers()
        fields, indicators = field_changes(problem, coarse, fine, parents[own], within[own])
        columns = column_changes(problem, coarse.series, fine.series)
        if max(fields.values()) < _SETTLED:
            self._steps = steps
        self.found.append({})
        for chosen, sample in enumerate((coarse, fine)):
            errors = ({n: _ERROR_PER_CHANGE[chosen] * e[n] for n in e} for e in (fields, columns))
            self.found[-1] = self._described(sample, *errors)
            if not self.unmet():
                break
        if not meshes:
            return base, indicators
        return meshes[chosen], np.bincount(meshes[0].parents, indicators)

    def errors(self, back: int = 0) -> dict[str, float]:
        """The errors that the tolerance applies to, in the last cycle or `back` before it."""
        return self.found[-1 - back]["promised"]

    def unmet(self) -> dict[str, float]:
        return {n: e for n, e in self.errors().items() if not e <= (self.problem.mesh_tol or 0)}

    def worst_falling(self) -> float:
        """The largest error that is too large and still falls, or 0."""

        def falls(name: str, error: float) -> bool:
            wait = _PATIENCE_WITH_FIELDS if name.startswith("the field") else _PATIENCE_WITH_COLUMNS
            return len(self.found) <= wait or error < self.errors(wait).get(name, 0) / 2

        return max((e for name, e in self.unmet().items() if falls(name, e)), default=0)

    def refined(self, base: Simplices, indicators: np.ndarray) -> Simplices:
        """The fewest cells that should meet the tolerance: those that share the error evenly."""
        if self.problem.periodic or not indicators.any():
            return base.halved()
        power = 2 * ((self.problem.degree or 1) + 1) / base.dim
        excess = self.worst_falling() / (_AIM * (self.problem.mesh_tol or 1))
        goal = indicators.sum() / excess**2
        shares = (indicators / indicators.max()) ** (_FOCUS / (1 + power))
        for most in np.geomspace(2, 1e6, 200):
            pieces = np.maximum(most * shares, 1)
            is_enough = indicators @ pieces**-power < goal and pieces.mean() > _GROWTH[0]
            if is_enough or pieces.mean() > _GROWTH[1]:
                break
        base = base.bisected(pieces)
        if base.dim == 1 and self._clashes:  # The inflow is off by what the end cells hold.
            for _ in range(int(np.log2(excess))):
                base = base.bisected(1.0 + np.isin(base.cells, base.boundary).any(axis=1))
        return base

    def _fitted(self, mesh: Simplices) -> Simplices:
        for tests, are_sides in ((self.problem.regions, False), (self.problem.sides, True)):
            for test in tests.values():
                mesh = mesh.fitted(test, are_sides)
        return mesh

    def _replayed(
        self, paths: list[Path], steps: Sequence[Step] | None
    ) -> tuple[list[Sample], Sequence[Step] | None]:
        """A run on each mesh, and the steps that all took: these, or shorter ones if they fail."""
        for _ in range(_REPLAYS - 1):
            if not steps:
                break
            with suppress(SolveError):
                return [self._sample(path, steps)[0] for path in paths], steps
            steps = _halved(steps)
        return [self._sample(path, steps)[0] for path in paths], steps

    def _sample(self, path: Path, steps: Sequence[Step] | None) -> tuple[Sample, list[Step]]:
        problem, method, checked = self.problem, self.method, checked_times(self.problem)
        if method.tol:  # The error of a basis does not cancel.
            shared = SharedBasis(strictness=max(_ROUGH_TOL / (problem.mesh_tol or 1), 1))
            method = replace(method, tol=max(method.tol, _ROUGH_TOL), shared=shared)
        wanted = {checked[round(k) - 1] for k in np.geomspace(1, len(checked), _KEPT // 2)}
        wanted |= {checked[round(k) - 1] for k in np.linspace(1, len(checked), _KEPT // 2)}
        fields, slot = {}, 0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # The final run gives its own.
            with Simulation(replace(problem, mesh=path), method, self.comm, steps) as simulation:
                for moment in simulation.moments():
                    if moment is None:
                        self.attend()
                        continue
                    reached = int(_KEPT * moment.t / problem.t_end)
                    if moment.t in wanted or (reached > slot and moment.t == simulation.now.t):
                        fields[moment.t], slot = moment.fields.copy(), reached
        cells, series = Cells(simulation.space, problem), simulation.series.by_column()
        self._clashes = bool(simulation.system.overwritten.any())
        return Sample(cells, fields, series), simulation.loop.log

    def _described(self, run: Sample, fields: dict, columns: dict) -> dict[str, Any]:
        """A cycle's entry in `found`. The tolerance does not apply to extremes, fluxes and rates.

        A column that is zero, as by symmetry, has no relative error: that is noted as None.
        """
        problem, series, free = self.problem, run.series, []
        shown = series["t"] >= checked_times(problem)[0]
        local = ["flux", "rate"]
        # Where the start clashes with a side, the inflow lacks what the first cells hold at t = 0.
        # Only in 1D can those be thin enough.
        if self._clashes and run.cells.space.domain.dim > 1:
            local.append("inflow")
        for species in fields:
            small = (problem.mesh_tol or 0) * peaks_of(series, species)[shown].max()
            for name in columns.keys() - problem.integrals.keys():
                if (kind := name.removeprefix(f"{species}_")) == name:
                    continue
                is_probe, is_extreme = kind in problem.probes, kind in ("min", "max")
                if is_extreme or (kind.split("_")[0] in local and not is_probe):
                    free.append(name)
                zero = small * (1 if is_probe or is_extreme else run.cells.volume)
                if (columns[name] or 0) > _NOISE and abs(series[name][shown]).max() < zero:
                    columns[name] = None
        promised = {name: error or 0.0 for name, error in columns.items() if name not in free}
        promised |= {f"the field {name}": error for name, error in fields.items()}
        dofs = run.cells.space.dofs
        return {"dofs": dofs, "fields": fields, "columns": columns, "promised": promised}


def _halved(steps: Sequence[Step]) -> list[Step]:
    """Each step in two, but for the first after a start, which may be a jump."""
    halves = []
    for step in steps:
        half, count = step.size / 2, 2 * step.since_start
        if count:
            first = Step(half, step.end - half, count - 1, step.age - half, step.start, False)
            halves += [first, step._replace(size=half, since_start=count)]
        else:
            halves.append(step)
    return halves

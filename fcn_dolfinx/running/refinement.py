"""`mesh_tol` as a part of a run: its refinement cycles, their files, and what they reached.

The stored files call the cycles "rounds".
"""

import hashlib
import shutil
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ProblemError, SolveError, warn
from ..mesh.refining import Simplices, as_xdmf, gathered, refinable
from ..model.data import Noise
from ..model.problem import Problem, equations_of
from ..model.shapes import Shape
from ..observe.comparing import checked_times
from ..output.files import write_atomically, write_json
from ..output.folder import REFINED_MESH, REFINEMENT
from ..parallel import Comm, largest, on_root
from ..stepping.method import Method
from .cycles import Cycles
from .provenance import Destination
from .resuming import refuse_changes
from .signals import Interrupted, StopRequest

_CUBIC_BELOW = 1e-5  # A mesh_tol for which degree 3 is quicker than 2, but for the fill in 3D.
_RETRIES = 4  # Doublings of the cells to spend on cycles that fail.
_NO_LIMIT = "Refining no longer lowers it: the true value may be zero, or infinite, as on a source."


class Refinement:
    def __init__(
        self,
        problem: Problem,
        keeps_degree: bool,
        destination: Destination,
        comm: Comm,
        scratch: Path,
    ):
        if any(isinstance(one.initial, Noise) for one in equations_of(problem).values()):
            raise ProblemError(
                "Noise is drawn anew on each mesh, so --mesh-tol has no solution to approach. Give"
                " a smooth start, such as a Field, or an earlier run as `initial`."
            )
        self._stated, self._destination = problem, destination
        self._comm, self._scratch = comm, scratch
        if not keeps_degree and isinstance(shape := problem.mesh, Shape):
            evenly = not any(shape.breaks) and all(n % 2 == 0 and n > 4 for n in shape.cells)
            if evenly:  # The first cycle's finer mesh is then the user's own.
                problem = replace(problem, mesh=shape.with_cells(shape.cells[0] // 2))
        problem, self._base = refinable(problem, comm)
        if not keeps_degree:
            is_tight = (problem.mesh_tol or 0) < _CUBIC_BELOW and self._base.dim < 3
            problem = replace(problem, degree=3 if is_tight else 2)
        self._problem = problem
        places = np.sort(self._base.nodes.astype(np.float32), axis=None)
        start = comm.bcast(hashlib.sha256(places.tobytes()).hexdigest())
        self._asked = {"mesh_tol": problem.mesh_tol, "degree": problem.degree, "mesh": start}
        self._state: dict[str, Any] = {"rounds": [], "times": None, "shortfall": None}

    def resume(self, stored: dict[str, Any]) -> None:
        folder = self._destination.claim()
        changed = [name for name, value in self._asked.items() if stored.get(name) != value]
        refuse_changes(folder, changed[:1])  # The others may follow from the first.
        self._state = stored
        self._base = gathered(replace(self._problem, mesh=folder / REFINED_MESH), self._comm)

    def settle(self, method: Method, stop: StopRequest, tell: Callable[[str], None]) -> Problem:
        """The problem on its final mesh. The folder is taken only once a cycle has succeeded."""
        comm, state, final = self._comm, self._state, self._scratch / REFINED_MESH
        if state["times"]:  # An earlier job has finished the search.
            kept = self._destination.claim() / REFINED_MESH
            on_root(comm, lambda: shutil.copy(kept, final))
            return replace(self._problem, mesh=final)
        del state["rounds"][-1:]  # A resumed search repeats its last cycle, whose runs are gone.
        attend = partial(self._stop_if_asked, stop)
        cycles = Cycles(self._problem, method, comm, self._scratch, attend, state["rounds"])
        if (best := self._search(cycles, tell)) is None:
            state["rounds"] = []
            return self._stated
        if unmet := cycles.unmet():
            errors = ", ".join(f"{error:.1e} in {name}" for name, error in unmet.items())
            state["shortfall"] = f"The error is about {errors}. {state['shortfall'] or _NO_LIMIT}"
        state["times"] = checked_times(self._problem)
        on_root(comm, lambda: final.write_bytes(as_xdmf(best.with_tests(self._problem))))
        self._save(final.read_bytes)
        return replace(self._problem, mesh=final)

    def _search(self, cycles: Cycles, tell: Callable[[str], None]) -> Simplices | None:
        """Refine while the error is too large and falls. Give the last good mesh, if any."""
        base, best, retries = self._base, None, _RETRIES // self._base.dim
        has_cells = self._comm.rank == 0
        while True:
            try:
                best, indicators = cycles.run(base)
            except (ProblemError, SolveError) as error:
                if isinstance(error, SolveError) and retries:  # The mesh may be too coarse.
                    tell(f"Halving the mesh, because a cycle failed. {error}")
                    base = base.halved() if has_cells else base
                    retries -= 1
                    continue
                self._state["shortfall"] = f"The next cycle failed. {error}"
                return best
            errors = cycles.errors()
            worst = max(errors, key=errors.__getitem__)
            tell(
                f"Refinement cycle {len(cycles.found)}: {cycles.found[-1]['dofs']:,} unknowns of"
                f" degree {self._problem.degree}, error about {errors[worst]:.1e} in {worst}"
            )
            if not cycles.worst_falling():
                return best
            self._save(partial(as_xdmf, base))
            base = cycles.refined(base, indicators) if has_cells else base

    def _stop_if_asked(self, stop: StopRequest) -> None:
        if largest(self._comm, [stop.made])[0]:
            if not self._destination.is_ours:
                raise Interrupted("Stopped in the first cycle, so nothing was saved.")
            raise self._destination.interruption("Stopped while refining the mesh.")

    def verdict(self) -> dict[str, Any]:
        """Warn of what was not reached, and give what was, for the summary."""
        state, times = self._state, checked_times(self._problem)
        if state["shortfall"]:
            warn(f"--mesh-tol {self._problem.mesh_tol:g} was not met. {state['shortfall']}")
        if not state["rounds"]:
            return {}
        if not set(times) <= set(state["times"]):
            warn("The mesh was refined for other times. For --mesh-tol to hold, start a new run.")
            return {}
        last = state["rounds"][-1]
        return {
            "mesh_tol": self._problem.mesh_tol,
            "mesh_error": max(last["fields"].values()),
            "column_errors": last["columns"],
            "mesh_rounds": [one["dofs"] for one in state["rounds"]],
        }

    def _save(self, mesh: Callable[[], bytes]) -> None:
        def write() -> None:
            write_atomically(folder / REFINED_MESH, mesh())
            write_json(folder / REFINEMENT, self._state | self._asked)

        if self._destination.is_wanted:
            folder = self._destination.take()
            on_root(self._comm, write)

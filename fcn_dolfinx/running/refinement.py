"""`mesh_tol` as a part of a run: the search's progress, its two files, and what it reached.

After each cycle the folder holds the mesh to go on with. So a search that was stopped resumes as a
new one from that mesh. The stored files call the cycles "rounds".
"""

import hashlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import collected_doubts, warn
from ..model.problem import Problem, equations_of
from ..observe.mesh_check import TOO_COARSE
from ..output.files import write_json
from ..output.folder import REFINED_MESH, REFINEMENT
from ..parallel import Comm, largest, together
from ..stepping.method import Method
from .cycles import Cycles
from .discretisation import Discretisation, Meshes
from .progress import Progress
from .provenance import Destination
from .resuming import refuse_changes
from .signals import Interrupted, StopRequest
from .simulation import Simulation


class Refinement:
    def __init__(
        self, problem: Problem, method: Method, destination: Destination, comm: Comm, stored: dict
    ):
        """`stored` is the record of an earlier job, if there was one."""
        self._problem, self._method, self._destination = problem, method, destination
        self._record: dict[str, Any] = {"rounds": [], "times": None, "is_given": not stored}
        self._comm, self._record = comm, self._record | stored
        self._meshes = self._given = Meshes(problem, method, comm)
        if stored:
            asked = self._asked | {"degree": problem.degree or stored["degree"]}
            changed = [name for name, value in asked.items() if stored.get(name, value) != value]
            refuse_changes(destination.claim(), [n.replace("start", "mesh") for n in changed[:1]])
            if not self._record["is_given"]:
                problem = replace(self._given.start[0], mesh=destination.claim() / REFINED_MESH)
                self._meshes = Meshes(problem, method, comm)
            for name in stored.keys() & ("degree", "bounded", "halves"):
                setattr(self._meshes, name, stored[name])

    def simulation(
        self, is_default: bool, needs_steps: bool, stop: StopRequest, progress: Progress
    ) -> Simulation:
        """On the mesh that meets the tolerance. If it can serve, it is the last cycle's own."""
        record, destination, earlier = self._record, self._destination, self._record["rounds"]
        if record["times"]:  # The search is over.
            return self._anew(self._meshes.as_given())
        cycles = Cycles(self._meshes, self._method, record.setdefault("is_default", is_default))
        if cycles.is_too_large and not earlier:
            record["is_unchecked"] = True
            return cycles.chosen.simulation(self._method)

        def attend(simulation: Simulation) -> None:
            progress.show(simulation)
            if destination.is_wanted and largest(self._comm, [stop.made])[0]:
                if not destination.is_ours:
                    raise Interrupted("Stopped in the first cycle, so nothing was saved.")
                raise destination.interruption("Stopped while refining the mesh.")

        def report() -> None:
            name, error = max(cycles.unmet.items(), key=lambda item: item[1])
            rounds, degree = earlier + cycles.rounds, cycles.chosen.problem.degree
            progress.say(
                f"Refinement cycle {len(rounds)}: {rounds[-1]['dofs']:,} unknowns of degree"
                f" {degree}, error about {error:.1e} in {name}"
            )
            self._save(self._meshes.as_given().problem, self._meshes.base, rounds=rounds)

        cycles.search(attend, report, needs_steps)
        shortfall, record["gaps"] = cycles.shortfall, cycles.gaps
        if simulation := cycles.simulation:
            _repeat(cycles.doubts)
            simulation.leave_out(cycles.gaps)
            if needs_steps:
                simulation.rewind()
        else:
            self._method = replace(self._method, shared=cycles.shared)
            simulation = self._anew(cycles.chosen)
        errors = ", ".join(f"{error:.1e} in {name}" for name, error in cycles.unmet.items())
        self._save(
            cycles.chosen.problem,
            cycles.chosen.cells,
            rounds=earlier + cycles.rounds,
            times=[*self._problem.times, self._problem.t_end],
            shortfall=f"The error is about {errors}. {shortfall}" if errors else shortfall,
            infinite=cycles.infinite,
        )
        return simulation

    def verdict(self) -> dict[str, Any]:
        """Warn of what was not reached, and give what was, for the summary."""
        record, problem = self._record, self._problem
        if record.get("is_unchecked"):
            return {"mesh_note": "The mesh is too large to check by default, and so is unchecked."}
        if shortfall := record["shortfall"]:
            warn(f"{TOO_COARSE}: a mesh_tol of {problem.mesh_tol:g} was not met. {shortfall}")
        if not record["rounds"]:
            return {}
        times = {t for t in (*problem.times, problem.t_end) if 0 < t <= problem.t_end}
        if not times.issubset(record["times"]):
            note = "The mesh was chosen for other times, and is unchecked at the new ones."
            if not record.get("is_default"):
                warn(f"{note} For mesh_tol to hold, start a new run.")
            return {"mesh_note": note}
        found = {
            "mesh_tol": problem.mesh_tol,
            "mesh_error": max(record["rounds"][-1]["fields"].values()),
            "column_errors": record["rounds"][-1]["columns"],
            "mesh_rounds": [one["dofs"] for one in record["rounds"]],
        }
        if infinite := record.get("infinite"):
            found["mesh_note"] = (
                f"No mesh settles {', '.join(infinite)}: the true value is infinite or undefined,"
                " as on a point source, or where the data jumps along a side."
            )
            extremes = {f"{name}_{end}" for name in equations_of(problem) for end in ("min", "max")}
            if {*infinite} - extremes:  # The user has not asked for the extremes.
                warn(found["mesh_note"])
        return found

    def _anew(self, chosen: Discretisation) -> Simulation:
        with collected_doubts() as doubts:
            simulation = chosen.simulation(self._method)
        _repeat(doubts)
        if "gaps" in self._record:
            simulation.leave_out(self._record["gaps"])
        return simulation

    @cached_property
    def _asked(self) -> dict[str, Any]:
        places = np.sort(self._given.start[1].nodes.astype(np.float32), axis=None)
        start = self._comm.bcast(hashlib.sha256(places.tobytes()).hexdigest())
        return {"mesh_tol": self._problem.mesh_tol, "start": start}

    def _save(self, problem: Problem, cells: Any, **news: Any) -> None:
        """`cells` is None if the mesh is still the one with which this job began."""
        self._record |= {"degree": problem.degree, "bounded": problem.bounded} | news
        self._record["halves"] = self._meshes.halves
        self._record["is_given"] &= cells is None
        if self._destination.is_wanted:
            from ..mesh.xdmf import write_mesh

            folder, record = self._destination.take(), self._asked | self._record
            whole = cells or self._meshes.start[1]
            with together(self._comm):
                if self._comm.rank == 0:
                    write_mesh(folder / REFINED_MESH, whole.with_tests(problem).as_data())
                    write_json(folder / REFINEMENT, record)


def _repeat(doubts: list[str]) -> None:
    """But for any guess that the mesh is too coarse: that has been measured."""
    for doubt in dict.fromkeys(doubts):
        if not doubt.startswith(TOO_COARSE):
            warn(doubt)

"""`mesh_tol` as a part of a run: its cycles, their files, and what they reached.

The stored files call the cycles "rounds".
"""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..errors import warn
from ..mesh.domain import Domain
from ..model.problem import Problem, equations_of
from ..observe.mesh_check import TOO_COARSE
from ..output.files import write_json
from ..output.folder import REFINED_MESH, REFINEMENT
from ..parallel import Comm, largest, on_root
from ..stepping.method import Method
from .cycles import Cycles
from .discretisation import Meshes
from .progress import ProgressBar, speaker
from .provenance import Destination
from .resuming import refuse_changes
from .signals import Interrupted, StopRequest
from .simulation import Simulation

type Use = Literal["result", "steps", "checkpoints"]
"""What a run needs: only its end and its series, each of its steps, or to stop between them."""


class Refinement:
    def __init__(self, problem: Problem, method: Method, destination: Destination, comm: Comm):
        self._problem, self._method, self._destination = problem, method, destination
        self._comm, self._meshes = comm, Meshes(problem, method, comm)
        self._state: dict[str, Any] = {"rounds": [], "times": None, "shortfall": None}

    def resume(self, stored: dict[str, Any]) -> None:
        asked = self._asked | {"degree": self._problem.degree or stored["degree"]}
        changed = [name for name, value in asked.items() if stored.get(name, value) != value]
        refuse_changes(self._destination.claim(), [n.replace("start", "mesh") for n in changed[:1]])
        self._state = stored

    def simulation(self, is_default: bool, use: Use, stop: StopRequest, talks: bool) -> Simulation:
        """On the mesh that meets the tolerance. If it serves, it is the last cycle's own."""
        state, meshes = self._state, self._meshes
        if state["times"]:  # An earlier job has finished the search.
            problem, domain = self._problem, meshes.given if state.get("is_given") else None
            if not domain:
                path = self._destination.claim() / REFINED_MESH
                problem = replace(meshes.start[0], mesh=path)
            bounded = state.get("bounded", problem.bounded)
            return self._anew(replace(problem, degree=state["degree"], bounded=bounded), domain)
        is_default = state.setdefault("is_default", is_default)
        cycles = Cycles(meshes, self._method, is_default, keeps_steps=use == "steps")
        if cycles.is_too_large:
            state["is_unchecked"] = True
            return self._anew(cycles.chosen.problem, meshes.given)
        if "splits" in state:
            cycles.resume(state)
        self._search(cycles, stop, talks)
        simulation, state["gaps"] = cycles.simulation, cycles.gaps
        if simulation and (use == "result" or (use == "steps" and simulation.rewind())):
            simulation.leave_out(cycles.gaps)
            with self._measured():
                for one in {str(one.message): one for one in cycles.warnings}.values():
                    warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
        else:
            if simulation:
                simulation.close()
            with self._measured():
                simulation = self._anew(cycles.chosen.problem, cycles.chosen.domain)
        self._conclude(cycles)
        return simulation

    def _anew(self, problem: Problem, domain: Domain | None) -> Simulation:
        gaps = self._state.get("gaps")
        return Simulation(problem, self._method, self._comm, domain=domain, gaps=gaps)

    @contextmanager
    def _measured(self) -> Iterator[None]:
        """Hide any guess that the mesh is too coarse."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", TOO_COARSE)
            yield

    def _search(self, cycles: Cycles, stop: StopRequest, talks: bool) -> None:
        """The folder is taken only once a cycle has succeeded."""
        bars: dict[int, ProgressBar] = {}

        def attend(simulation: Simulation) -> None:
            if (bar := bars.setdefault(len(cycles.rounds), ProgressBar(talks))).is_due():
                bar.show(simulation)
            if self._destination.is_wanted and largest(self._comm, [stop.made])[0]:
                if not self._destination.is_ours:
                    raise Interrupted("Stopped in the first cycle, so nothing was saved.")
                raise self._destination.interruption("Stopped while refining the mesh.")

        def report() -> None:
            close()
            last, (name, error) = cycles.rounds[-1], max(cycles.unmet().items(), key=lambda e: e[1])
            speaker(talks)(
                f"Refinement cycle {len(cycles.rounds)}: {last['dofs']:,} unknowns of degree"
                f" {last['degree']}, error about {error:.1e} in {name}"
            )
            self._save(**cycles.record())

        def close() -> None:
            while bars:
                bars.popitem()[1].close()

        try:
            cycles.search(attend, report)
        finally:
            close()

    def _conclude(self, cycles: Cycles) -> None:
        problem, shortfall, chosen = self._problem, cycles.shortfall, cycles.chosen
        if cycles.rounds and (unmet := cycles.unmet()):
            errors = ", ".join(f"{error:.1e} in {name}" for name, error in unmet.items())
            shortfall = f"The error is about {errors}. {shortfall}"
        if self._destination.is_wanted:
            from ..mesh.xdmf import write_mesh

            cells = chosen.cells or self._meshes.start[1]
            path = self._destination.take() / REFINED_MESH
            on_root(
                self._comm, lambda: write_mesh(path, cells.with_tests(chosen.problem).as_data())
            )
        self._state.pop("splits", None)
        self._save(
            rounds=cycles.rounds,
            times=[*problem.times, problem.t_end],
            shortfall=shortfall,
            degree=chosen.problem.degree,
            is_given=chosen.cells is None,
            bounded=chosen.problem.bounded,
            infinite=[n for n in cycles.unsettled if cycles.rounds[-1]["columns"][n] is not None],
        )

    def verdict(self) -> dict[str, Any]:
        """Warn of what was not reached, and give what was, for the summary."""
        state, problem = self._state, self._problem
        if state.get("is_unchecked"):
            return {"mesh_note": "The mesh is too large to check by default, and so is unchecked."}
        if state["shortfall"]:
            missed = f"a mesh_tol of {problem.mesh_tol:g} was not met"
            warn(f"{TOO_COARSE}: {missed}. {state['shortfall']}")
        if not state["rounds"]:
            return {}
        times = {t for t in (*problem.times, problem.t_end) if 0 < t <= problem.t_end}
        if not times <= {*state["times"]}:
            warn("The mesh was chosen for other times. For its accuracy to hold, start a new run.")
            return {}
        last, infinite = state["rounds"][-1], state.get("infinite", [])
        found = {
            "mesh_tol": problem.mesh_tol,
            "mesh_error": max(last["fields"].values()),
            "column_errors": last["columns"] | dict.fromkeys(infinite),
            "mesh_rounds": [one["dofs"] for one in state["rounds"]],
        }
        if infinite:
            found["mesh_note"] = (
                f"No mesh settles {', '.join(infinite)}: the true value is infinite or undefined,"
                " as on a point source, or where the data jumps along a side."
            )
        extremes = {f"{name}_{end}" for name in equations_of(problem) for end in ("min", "max")}
        if {*infinite} - extremes:  # The user has not asked for the extremes.
            warn(found["mesh_note"])
        return found

    @cached_property
    def _asked(self) -> dict[str, Any]:
        places = np.sort(self._meshes.start[1].nodes.astype(np.float32), axis=None)
        start = self._comm.bcast(hashlib.sha256(places.tobytes()).hexdigest())
        return {"mesh_tol": self._problem.mesh_tol, "start": start, "degree": self._problem.degree}

    def _save(self, **news: Any) -> None:
        self._state |= news
        if self._destination.is_wanted:
            state, path = self._asked | self._state, self._destination.take() / REFINEMENT
            on_root(self._comm, lambda: write_json(path, state))

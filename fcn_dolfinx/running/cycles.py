"""Find a mesh and a degree that meet `mesh_tol`, in cycles of whole runs.

A cycle makes the run that the user asked for. A reference run then takes the same time steps with
a more accurate discretisation, so that only the error in space differs. If the two agree, the first
is the answer. If not, the degree is raised, or cells are bisected where the difference arises.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import ProblemError, SolveError
from ..model.problem import Problem, equations_of
from ..observe.comparing import Cells
from ..observe.mesh_check import EARLY, Comparison, Gaps, Sample
from ..parallel import Comm
from ..step import Step
from ..stepping.method import Method
from ..system.basis import SharedBasis
from .discretisation import Discretisation, Meshes
from .simulation import Simulation

BUDGET = 150_000
"""By default, the most unknowns of a reference run for each rank. The answer has about half."""
# The allowed distance over mesh_tol, so that the error is within 3 mesh_tol. At a singularity it is
# up to 2.3 times the distance. For linear elements on a smooth solution, the two are nearly equal.
_ALLOWED, _ALLOWED_IF_SMOOTH = 1.2, 2.0
_FREE = {1: 1200, 2: 800, 3: 0}  # A reference so small leaves a higher degree almost free.
_GAIN = 10.0  # What each further degree takes off the error of a smooth solution.
_FEW, _MOST = 0.02, 0.8  # At a singularity, so few of the cells hold so much of the error.
_SAMPLES = 16  # Of the fields: at so many even times, and at so many of `times`.
_AGEING = 3.0  # And whenever the time since a jump has grown by this factor.
_AIM = 0.5  # Times mesh_tol: a cycle too many costs more than a few cells.
_FOCUS = 1.5  # At a singularity, splitting gains less than on a smooth solution.
_GROWTH = 1.5, 6.0  # The least and the most in one cycle. Errors cannot be predicted farther.
_PATIENCE = 2  # Refinements in which a column's error must halve. A front may need twice as many.
_RETRIES = 4  # Doublings of the cells to spend on runs that fail.
_SAME_FAILURE = 0.02  # Runs that fail at times so near, relatively, do not fail by their mesh.


def refined(problem: Problem, method: Method, comm: Comm, is_default: bool = True) -> Problem:
    """The problem with a mesh and a degree that meet its `mesh_tol`, or come nearest to it.

    The first two arguments are as `combine` gives them. The default `mesh_tol` has a budget.
    """
    cycles = Cycles(Meshes(problem, method, comm), method, is_default)
    cycles.search()
    with cycles.simulation or ExitStack():
        return cycles.chosen.problem


def finer(problem: Problem, method: Method, comm: Comm) -> Problem:
    """The problem with the next finer discretisation: a higher degree, or else halved cells."""
    meshes = Meshes(problem, method, comm)
    return meshes.finer(meshes.current(problem.degree or 1)).problem


class Cycles:
    """After `search` it has the `chosen` discretisation, and perhaps its finished `simulation`."""

    def __init__(self, meshes: Meshes, method: Method, is_default: bool, keeps_steps: bool = False):
        self.meshes, self._method, self._keeps_steps = meshes, method, keeps_steps
        self._problem, self._tol = meshes.problem, meshes.problem.mesh_tol
        self._budget = BUDGET * meshes.comm.size if is_default else math.inf
        self.degree = self._problem.degree or 1
        is_open = not getattr(self._problem.mesh, "has_cells", True)
        if is_open or meshes.finer_unknowns(1) <= _FREE[meshes.dim]:
            self._raise_degree(by_one=not is_open)
        self.is_too_large = self._room() < 1
        self.rounds: list[dict[str, Any]] = []
        self.gaps: Gaps = []
        self.unsettled: list[str] = []
        """The columns that no mesh gets right, as their true values are infinite or zero."""
        self.shortfall: str | None = None
        self.simulation: Simulation | None = None
        self.warnings: list[warnings.WarningMessage] = []
        """Those of the `simulation`."""
        self.chosen = Discretisation(replace(self._problem, degree=self.degree), meshes.given)
        self._reached, self._failed_at = 0.0, list[float]()

    def search(
        self,
        attend: Callable[[Simulation], None] = lambda _: None,
        report: Callable[[], None] = lambda: None,
    ) -> None:
        """`attend` is called after each step, and `report` between cycles."""
        self._attend = attend
        while not self.is_too_large:
            try:
                with ExitStack() as stack:
                    simulation, comparison = self._cycle(stack)
                    if not self._refine(comparison):
                        self.simulation = simulation
                        stack.pop_all()
                        return
            except (ProblemError, SolveError) as error:
                if not self._recover(error):
                    return
            else:
                report()

    def record(self) -> dict[str, Any]:
        """What `resume` needs to go on with the next cycle."""
        own = {name: getattr(self, name) for name in ("rounds", "degree", "unsettled")}
        return own | {name: getattr(self.meshes, name) for name in ("halves", "bounded", "splits")}

    def resume(self, record: dict[str, Any]) -> None:
        self.rounds, self.degree = record["rounds"], record["degree"]
        self.unsettled = record["unsettled"]
        self.meshes.halves, self.meshes.bounded = record["halves"], record["bounded"]
        for split in record["splits"]:
            self.meshes.repeat(split)

    def unmet(self) -> dict[str, float]:
        errors, limit = self.rounds[-1]["errors"].items(), self.rounds[-1]["limit"]
        return {n: e for n, e in errors if not (e <= limit or n in self.unsettled)}

    def _cycle(self, stack: ExitStack) -> tuple[Simulation, Comparison]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            self._tried = tried = self.meshes.current(self.degree)
            simulation = stack.enter_context(self._simulation(tried, self._method, drawn=True))
            if self.meshes.find_layers(simulation):
                stack.close()
                return self._cycle(stack)
            if caught and self.degree > (self._problem.degree or 1):  # Degree 1 may refuse it.
                linear = tried._replace(problem=replace(tried.problem, degree=1))
                self._simulation(linear, self._method, False).close()
            if self._keeps_steps:
                simulation.keep_steps()
            run = self._sample(simulation)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            other = self.meshes.reference(tried)
            reference = self._reference(other, simulation, run)
            comparison = Comparison(tried.problem, run, reference, other.nesting)
        self.chosen, self.warnings, self.shortfall = tried, caught, None
        found = {name: getattr(comparison, name) for name in ("fields", "columns", "sizes")}
        found |= {"errors": comparison.errors(), "degree": self.degree}
        steepness = comparison.indicators((), 0)
        found |= {"steepest": float(steepness.max()), "is_singular": _is_singular(steepness)}
        is_smooth = self.degree == 1 and not (other.nesting or found["is_singular"])
        found["limit"] = self._tol * (_ALLOWED_IF_SMOOTH if is_smooth else _ALLOWED)
        self.rounds.append({"dofs": simulation.space.dofs} | found)
        self.unsettled = sorted({*self.unsettled, *comparison.on_point_sources()})
        self._give_up_columns(comparison)
        self.gaps = comparison.gaps(found["limit"], self.unsettled)
        return simulation, comparison

    def _simulation(
        self, on: Discretisation, method: Method, drawn: bool, replay: Sequence[Step] | None = None
    ) -> Simulation:
        return Simulation(on.problem, method, self.meshes.comm, replay, drawn, on.domain)

    def _reference(self, on: Discretisation, simulation: Simulation, run: Sample) -> Sample:
        method = replace(simulation.method, shared=SharedBasis())
        if method.tol:
            on = on._replace(problem=replace(on.problem, times=run.series["t"].tolist()))
        if method.tol and not method.is_multistep:
            steps = simulation.loop.log  # They were chosen for another mesh, and so may fail.
            with suppress(SolveError), self._simulation(on, method, False, steps) as replay:
                return self._sample(replay, run)
        with self._simulation(on, method, False) as afresh:
            return self._sample(afresh, run)

    def _sample(self, simulation: Simulation, like: Sample | None = None) -> Sample:
        """Run it, and keep the fields at enough of its rows to judge them all."""
        t_end, times = self._problem.t_end, self._problem.times
        wanted, starts, last = {*times[:: len(times) // _SAMPLES + 1], t_end}, {0.0}, 0.0
        fields = {} if simulation.system.terms.starts_rough else {0.0: simulation.now.fields.copy()}
        for step in simulation.steps():
            self._attend(simulation)
            self._reached = simulation.now.t
            if not step:
                continue
            starts.add(start := step.start)
            for t in simulation.new_times:
                has_aged = t - start > _AGEING * (last - start) or last < start + EARLY * t_end <= t
                has_aged &= len(fields) < _SAMPLES**2  # Logged data may have thousands of corners.
                is_due = has_aged or t > last + t_end / _SAMPLES or t in wanted
                if t in like.fields if like else is_due:
                    fields[t], last = simulation.glimpse(t).fields.copy(), t
        cells = Cells(simulation.space, self._problem.symmetry)
        return Sample(cells, fields, simulation.series.by_column(), sorted(starts))

    def _has_stalled(self, name: str, wait: int) -> bool:
        """Whether so many refinements have not halved the error, relatively or absolutely."""
        if len(self.rounds) <= wait or self.rounds[-1 - wait]["degree"] != self.degree:
            return False
        now, then = self.rounds[-1], self.rounds[-1 - wait]
        growth = now["sizes"].get(name, 1) / (then["sizes"].get(name) or 1)
        return now["errors"][name] * max(growth, 1) > then["errors"].get(name, math.inf) / 2

    def _give_up_columns(self, comparison: Comparison) -> None:
        """Once the fields are right, a column that stays noise is zero. One that stalls is
        infinite, if u still jumps at a point however small the cells are there.
        """
        last, unmet = self.rounds[-1], self.unmet()
        names = [*unmet] if unmet.keys() <= last["columns"].keys() else []
        last["noise"] = [*filter(comparison.may_vanish, names)]
        for name in names:
            if len(self.rounds) > 1 and all(name in one["noise"] for one in self.rounds[-2:]):
                last["columns"][name] = None
                self.unsettled.append(name)
            elif self.meshes.dim > 1 and self._has_stalled(name, _PATIENCE):
                is_steep = last["steepest"] > self.rounds[-1 - _PATIENCE]["steepest"] / 4
                if is_steep and last["is_singular"]:
                    self.unsettled.append(name)

    def _refine(self, comparison: Comparison) -> bool:
        """Choose the next discretisation, unless the search is over."""
        if not (unmet := self.unmet()):
            return False
        if any(self._has_stalled(name, 2 * _PATIENCE) for name in unmet):
            self.shortfall = "Refining no longer lowers it."
            return False
        if self._try_bounds(unmet):
            return True
        unmet = {n: e for n, e in unmet.items() if not comparison.may_vanish(n)} or unmet
        dim, excess = self.meshes.dim, max(unmet.values()) / (_AIM * self._tol)
        is_slow = all(self._has_stalled(name, 1) for name in unmet)
        # Columns follow the energy norm, but where something is infinite, so is that.
        follows_l2 = dim > 1 and (self.unsettled or unmet.keys().isdisjoint(comparison.columns))
        exponent = 1 if follows_l2 else max(1 - 2 / dim, 0)
        indicators = comparison.indicators(unmet, exponent)
        is_singular = _is_singular(indicators) and not self.meshes.is_uniform
        by_one = is_singular or excess < _GAIN / _AIM
        risen = 0 if is_singular and min(self.degree, dim) > 1 else self._raise_degree(by_one)
        excess /= (2 * dim if is_singular or dim == 1 else _GAIN) ** risen
        room = self._room()
        if risen and (excess < 1 / _AIM or room < _GROWTH[0]):
            return True
        # On a line, cells cost less than cycles, so count only on second order there.
        rate = 2 * (self.degree + 1 if dim > 1 else 2) / dim - (1 - exponent)
        pieces, needed = _pieces(indicators, excess, rate, dim, min(room, _GROWTH[1]))
        if is_slow and room > 2 * _GROWTH[1]:  # The error may arise where the indicators miss it.
            pieces = np.maximum(pieces, 2)
        is_uniform = self.meshes.is_uniform or not indicators.any()
        is_hopeless = needed > _GROWTH[1] * room and not risen
        if is_hopeless or room < (2**dim if is_uniform else _GROWTH[0]):
            self.shortfall = (
                f"More needs over {self._budget:,} unknowns: state `mesh_tol=` for that."
            )
            return False
        self.meshes.split(None if is_uniform else pieces)
        return True

    def _try_bounds(self, unmet: dict[str, float]) -> bool:
        """Ahead of a front where diffusion vanishes, elements dip below zero however small they
        are. Bounded ones do not, and without a flow they add no diffusion.
        """
        species, meshes = equations_of(self._problem), self.meshes
        is_still = all(one.velocity is None and one.flux is None for one in species.values())
        worst = max(unmet, key=unmet.__getitem__)
        dips = worst in {f"{name}_min" for name in species}
        may_vanish = any(callable(one.diffusivity) for one in species.values())
        is_again = self._has_stalled(worst, 1) or (may_vanish and len(self.rounds) > 1)
        if not (dips and is_still and is_again) or meshes.halves or self._problem.degree:
            return False
        try:
            problem = replace(self.chosen.problem, degree=1, bounded=True)
            with warnings.catch_warnings(action="ignore"):
                self._simulation(self.chosen._replace(problem=problem), self._method, False).close()
        except ProblemError:  # The equation has no maximum principle.
            return False
        self.degree, meshes.halves, meshes.bounded = 1, True, True
        return True

    def _room(self, degree: int | None = None) -> float:
        """How many times the cells may grow within the budget."""
        return self._budget / self.meshes.finer_unknowns(degree or self.degree)

    def _raise_degree(self, by_one: bool = False) -> int:
        """To the highest that leaves room to refine, or else by one if that fits. Give the rise."""
        most = 0 if self._problem.degree or self.meshes.halves else 2 if self.meshes.dim > 2 else 3
        higher = range(self.degree + 1, most + 1)
        roomy = [p for p in higher if self._room(p) > _GROWTH[1] and not by_one]
        rise = (
            max([self.degree, *roomy, *(p for p in higher[:1] if self._room(p) >= 1)]) - self.degree
        )
        self.degree += rise
        return rise

    def _recover(self, error: ProblemError | SolveError) -> bool:
        """Whether to try again after a failed cycle: the mesh may be too coarse."""
        meshes, times = self.meshes, self._failed_at
        self.shortfall = f"A finer run failed: {error}"
        if isinstance(error, SolveError):
            times.append(self._reached)
            is_repeated = len(times) > 1 and math.isclose(*times[-2:], rel_tol=_SAME_FAILURE)
            if is_repeated and times[-1] > EARLY * self._problem.t_end and not self.rounds:
                self.chosen = self._tried
                return False
            may_halve = len(times) <= 1 + _RETRIES // meshes.dim and self._room() > 2**meshes.dim
            if self._raise_degree():
                return True
            with suppress(ProblemError):
                if may_halve:
                    meshes.split(None)
                    return True
        if self.rounds:
            return False
        # A higher degree undershoots more, which a root or a logarithm in the data cannot take.
        may_lower = not (meshes.halves or self._problem.degree)
        meshes.restart()
        self.degree, self._failed_at = self._problem.degree or 1, []
        self.chosen = Discretisation(replace(self._problem, degree=self.degree), meshes.given)
        with suppress(ProblemError):
            self.chosen = meshes.current(self.degree)
        meshes.halves = True
        return may_lower


def _is_singular(indicators: np.ndarray) -> bool:
    worst = np.sort(indicators)[-math.ceil(_FEW * len(indicators)) :]
    return bool(worst.sum() > _MOST * indicators.sum())


def _pieces(
    indicators: np.ndarray, excess: float, rate: float, dim: int, most: float
) -> tuple[np.ndarray, float]:
    """Into how many pieces to cut each cell now, and how many times the cells must grow in all.

    With n pieces, a cell's indicator falls by n^rate. The fewest cells share the error evenly.
    """
    relative = indicators / (indicators.max() or 1)
    even, goal = relative ** (1 / (1 + rate)), relative.sum() / excess**2
    pieces = np.maximum(2 * even**_FOCUS, 1)
    for largest in np.geomspace(2, 2**15, 57):
        if (trial := np.maximum(largest * even**_FOCUS, 1)).mean() > most:
            break
        pieces = trial
        # While cells are cheap, allow for an error that falls only like their size.
        is_ample = pieces.mean() > _GROWTH[0] or largest > excess**dim
        if is_ample and relative @ pieces**-rate < goal:
            break
    return pieces, even.mean() * (even.sum() / (goal or 1)) ** (1 / rate)

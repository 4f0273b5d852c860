"""Find a mesh and a degree that meet `mesh_tol`, in cycles of solve, estimate and refine.

A cycle makes the run that the user asked for. A reference run then takes the same time steps with
a more accurate discretisation, so that only the error in space differs. If the two agree, the first
is the answer. If not, the degree is raised, or cells are bisected where the difference arises.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import ProblemError, SolveError, collected_doubts
from ..forms.equations import Equation
from ..model.problem import fractured_sides
from ..observe.comparing import Cells
from ..observe.mesh_check import EARLY, Comparison, Gaps, Sample
from ..parallel import largest
from ..stepping.grids import ListedSteps
from ..stepping.method import Method
from ..system.basis import SharedBasis
from ..system.materials import at_midpoints
from ..system.system import MeshSystem
from .discretisation import Discretisation, Meshes
from .layers import lengths_at_sides
from .simulation import Simulation

BUDGET = 150_000
"""By default, the most unknowns of a reference run for each rank. The answer has about half."""
_FREE = 1500  # With so few unknowns, a step is mostly overhead, and a higher degree costs little.
_GAIN = 10.0  # What each further degree takes off the error of a smooth solution.
_AIM = 0.4  # Of the allowed distance: a cycle too many costs more than a few cells.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 6.0  # Of the cells in a cycle. Errors are not known farther.
_PATIENCE = 4  # The cycles in which an error must halve, or a run must stop failing.
_VANISHING = 1e-3  # A diffusivity at u = 0, over that at the peak, below which a front is sharp.
_SAMPLES = 16  # Of the fields: at so many even times, and at so many of `times`.


class Cycles:
    def __init__(self, meshes: Meshes, method: Method, is_default: bool):
        self.meshes, self._method, self._problem = meshes, method, meshes.problem
        self._budget = BUDGET * meshes.comm.size if is_default else math.inf
        # The layers of cells along fractures are far fewer for a high degree.
        has_cells = getattr(self._problem.mesh, "has_cells", True)
        is_open = fractured_sides(self._problem) or not has_cells
        while self._may_rise() and (is_open or meshes.unknowns(meshes.degree + 1) <= _FREE):
            meshes.degree += 1
        self.chosen = meshes.as_given()
        self.simulation: Simulation | None = None
        """The finished run on it, if that can serve as the answer. The caller must close it."""
        self.shared = method.shared
        """For a new run on it."""
        self.is_too_large = self._room() < 1
        self.rounds: list[dict[str, Any]] = []
        """For each cycle, its unknowns and the errors of the fields and columns."""
        self.unmet: dict[str, float] = {}
        self.infinite: list[str] = []
        self.gaps: Gaps = []
        self.shortfall: str | None = None
        self._excused: set[str] = set()  # The columns whose true values are infinite or zero.
        self._history: list[tuple[dict[str, float], dict[str, float]]] = []  # Errors and sizes.
        self._reached, self._failed_at = 0.0, list[float]()

    def search(
        self,
        attend: Callable[[Simulation], None] = lambda _: None,
        report: Callable[[], None] = lambda: None,
        keeps_steps: bool = False,
    ) -> None:
        """`attend` is called after each step, and `report` between cycles."""
        self._attend, self._keeps_steps = attend, keeps_steps
        while not self.is_too_large:
            try:
                with ExitStack() as stack:
                    simulation, comparison = self._cycle(stack)
                    if self._takes_reference(comparison):
                        return
                    if not (self.unmet and self._refine(simulation, comparison)):
                        if simulation.kept or not keeps_steps:
                            self.simulation = simulation
                            stack.pop_all()
                        return
                report()
            except (ProblemError, SolveError) as error:
                if not self._recover(error):
                    return

    def _cycle(self, stack: ExitStack) -> tuple[Simulation, Comparison]:
        with collected_doubts() as doubts:
            tried = self.meshes.current()
            self.chosen = self.chosen if self.rounds else tried
            simulation = stack.enter_context(tried.simulation(self._method))
            if self.meshes.find_layers(simulation):
                stack.close()
                return self._cycle(stack)
            if doubts and self.meshes.degree > (self._problem.degree or 1):
                self._set_up(tried, degree=1)  # What it refuses, a higher degree may only doubt.
            simulation.kept = [] if self._keeps_steps else None
            is_first = not (self.rounds or self._failed_at)
            may_grow = self._may_rise() or self._room() > 2**self.meshes.dim
            for run in self._samples(simulation, pauses=is_first and may_grow):
                with collected_doubts(), np.errstate(all="ignore"):
                    other = self.meshes.reference(tried)
                    reference = self._reference(other, simulation, run)
                    comparison = Comparison(run, reference, other.nesting)
                if simulation.loop.progress.ahead and comparison.unmet.keys() - comparison.sizes:
                    raise SolveError("A field is wrong already.")
        self.chosen, self.doubts, self.shortfall = tried, doubts, None
        self._judge(comparison)
        errors = {n: e for n, e in comparison.errors.items() if n not in self._excused}
        fields = {name: errors[f"the field {name}"] for name in simulation.space.names}
        columns = {name: errors.get(name) for name in comparison.sizes}
        self.rounds.append({"dofs": simulation.space.dofs, "fields": fields, "columns": columns})
        return simulation, comparison

    def _reference(self, on: Discretisation, simulation: Simulation, run: Sample) -> Sample:
        newton_tol, steps = max(3e-4 * self._problem.mesh_tol, 1e-9), None  # It is only compared.
        own = self._for_fronts(simulation)  # A front crosses smaller cells in shorter steps.
        method = replace(own or simulation.method, shared=SharedBasis(), replay_tol=newton_tol)
        if method.tol:
            times = run.series["t"].tolist()
            on = on._replace(problem=replace(on.problem, times=times, t_end=times[-1]))
        if method.tol and not (method.is_multistep or own):
            steps = [step for step in simulation.loop.log if step.end <= times[-1]]
        with on.simulation(method, replay=steps, drawn=False) as reference:
            if isinstance(listed := reference.loop.steps, ListedSteps):
                listed.spare = 4 * len(steps or ())  # They were chosen for another mesh.
            sample = next(self._samples(reference, run))
            self._basis = reference.loop.basis
            return sample

    def _samples(
        self, simulation: Simulation, like: Sample | None = None, pauses: bool = False
    ) -> Iterator[Sample]:
        """Run it, and keep the fields at even times and whenever the time since a jump has tripled.

        One that `pauses` also yields what it has before it repeats itself with shorter steps: what
        amplifies errors in time does so in space too, and then those passes would be wasted.
        """
        t_end, times = self._problem.t_end, self._problem.times
        wanted, starts, last = {*times[:: len(times) // _SAMPLES + 1], t_end}, {0.0}, 0.0
        terms = simulation.system.terms
        fields = {} if terms.starts_rough else {0.0: simulation.now.fields.copy()}
        cells, series = Cells(simulation.space, simulation.problem), simulation.series
        for step in simulation.steps():
            self._attend(simulation)
            self._reached = simulation.now.t
            if pauses and simulation.loop.progress.ahead and last > EARLY * t_end:
                pauses = False
                yield Sample(cells, fields, series.by_column(), sorted(starts), terms)
            if not step:
                continue
            starts.add(start := step.start)
            for t in simulation.new_times:
                has_aged = t - start > 3 * (last - start) or last < start + EARLY * t_end <= t
                has_aged &= len(fields) < _SAMPLES**2  # Logged data may have thousands of corners.
                is_due = has_aged or t > last + t_end / _SAMPLES or t in wanted
                if t in like.fields if like else is_due:
                    fields[t], last = simulation.glimpse(t).fields.copy(), t
        yield Sample(cells, fields, series.by_column(), sorted(starts), terms)

    def _judge(self, comparison: Comparison) -> None:
        """Find what is `unmet`. Once the fields are right, a column that stays noise is zero, and
        one whose error stays at a singular point is infinite.
        """
        errors, sizes, unmet = comparison.errors, comparison.sizes, comparison.unmet.keys()
        self._history.append((errors, sizes))
        zero = self._excused & errors.keys()
        infinite = {*self.infinite, *comparison.on_point_sources()}
        are_fields_right = unmet <= sizes.keys()
        if are_fields_right:
            # A column that has grown is no noise: it comes from a layer that is not yet resolved.
            stalled = (name for name in unmet if self._stalls(name, 1))
            zero |= {name for name in stalled if sizes[name] < 4 * self._history[-2][1][name]}
        zero = set(filter(comparison.may_vanish, zero))
        lasting = {name for name in unmet - zero if are_fields_right and self._stalls(name, 2)}
        if lasting and self.meshes.dim > 1 and _is_singular(comparison.indicators((), 0)):
            infinite |= lasting
        self.infinite, self._excused = sorted(infinite), zero | infinite
        self.unmet = {name: errors[name] for name in unmet if name not in self._excused}
        self.gaps = comparison.gaps(self._excused)

    def _stalls(self, name: str, cycles: int) -> bool:
        """Whether the last `cycles` have not halved the error, relatively or absolutely."""
        if len(self._history) <= cycles:
            return False
        (errors, sizes), (old_errors, old_sizes) = self._history[-1], self._history[-1 - cycles]
        growth = sizes[name] / (old_sizes[name] or 1) if name in sizes else 1
        return errors[name] * max(growth, 1) > old_errors.get(name, math.inf) / 2

    def _takes_reference(self, comparison: Comparison) -> bool:
        """In 3D, a further cycle costs many times the reference. If that is right, it serves."""
        is_costly = self.meshes.dim == 3 and self.unmet and not self._problem.degree
        if not is_costly:
            return False
        is_singular = _is_singular(comparison.indicators(self.unmet, 1))
        if not comparison.is_reference_right(self.unmet, is_singular):
            return False
        self.meshes.degree += 1
        self.chosen = self.chosen._replace(
            problem=replace(self.chosen.problem, degree=self.meshes.degree)
        )
        self.unmet, self.shared = {}, SharedBasis(ready=self._basis)
        self.rounds.append(self.rounds[-1] | {"dofs": comparison.reference_dofs})
        return True

    def _refine(self, simulation: Simulation, comparison: Comparison) -> bool:
        """Choose the next discretisation, if there is hope for one."""
        meshes = self.meshes
        if any(self._stalls(name, _PATIENCE) for name in self.unmet):
            self.shortfall = "Refining no longer lowers it."
            return False
        if _carries_a_jump(simulation):
            self.shortfall = "A wave carries a jump, at which any mesh rings: make the jump a ramp."
            return False
        self._method = self._for_fronts(simulation) or self._method
        if self._try_bounds(simulation, comparison):
            return True
        unmet = {n for n in self.unmet if not comparison.may_vanish(n)} or set(self.unmet)
        excess = max(comparison.unmet[name] for name in unmet)
        # Thin cells need a factorisation, so they come only where a higher degree will not do.
        if meshes.dim > 1 and excess > _GAIN:
            sides = lengths_at_sides(simulation, comparison)
            if sides.keys() - meshes.lengths.keys() and self._room() > _MOST_GROWTH:
                self._rise()
                if meshes.add_layers(sides, self._room()):
                    return True
        may_slice = not self._may_rise() and self._room() > _LEAST_GROWTH
        if may_slice and meshes.slice(simulation.space.domain, comparison.indicators(unmet, 1)):
            return True
        return self._raise_and_bisect(comparison, unmet, excess)

    def _raise_and_bisect(self, comparison: Comparison, unmet: set[str], excess: float) -> bool:
        """To lower the errors by the factor `excess`, as far as one cycle and the budget allow."""
        meshes, dim, degree = self.meshes, self.meshes.dim, self.meshes.degree
        # Columns follow the energy norm. But where a column is infinite, that norm is too.
        follows_l2 = dim > 1 and (self.infinite or unmet.isdisjoint(comparison.sizes))
        exponent = 1 if follows_l2 else max(1 - 2 / dim, 0)
        indicators = comparison.indicators(unmet, exponent)
        is_singular = dim > 1 and _is_singular(indicators) and not meshes.is_uniform
        while excess > 1 and self._may_rise() and not (is_singular and meshes.degree > 1):
            meshes.degree += 1
            excess /= 2 * dim if is_singular or dim == 1 else _GAIN
        has_risen, room = meshes.degree > degree, self._room()
        # In 3D, a cycle too many costs less than too many cells.
        if has_risen and (excess < 1 or room < _LEAST_GROWTH or dim == 3):
            return True
        # On a line, cells cost less than cycles, so count only on second order there.
        rate = 2 * (meshes.degree + 1 if dim > 1 else 2) / dim - (1 - exponent)
        pieces, needed = _pieces(indicators, excess / _AIM, rate, dim, min(room, _MOST_GROWTH))
        if all(self._stalls(name, 1) for name in unmet) and room > 2 * _MOST_GROWTH:
            pieces = np.maximum(pieces, 2)  # The error may arise where the indicators miss it.
        is_uniform = meshes.is_uniform or not indicators.any()
        is_hopeless = needed > _MOST_GROWTH * room and room < 2 * _MOST_GROWTH and not has_risen
        if is_hopeless or room < (2**dim if is_uniform else _LEAST_GROWTH):
            self.shortfall = f"More needs over {self._budget:,} unknowns: state `mesh_tol=`."
            return has_risen
        meshes.split(None if is_uniform else pieces)
        return True

    def _for_fronts(self, simulation: Simulation) -> Method | None:
        """Tight steps would follow a sharp front from cell to cell, which is the mesh's error."""
        if not (self._method.tol and any(one.is_lumped for one in simulation.system.equations)):
            return None
        loose = max(self._method.tol, self._problem.mesh_tol / 3)
        return replace(self._method, tol=self._problem.tol or loose)

    def _try_bounds(self, simulation: Simulation, comparison: Comparison) -> bool:
        """Ahead of a front where diffusion vanishes, elements dip below zero however small they
        are. Bounded ones do not, and without a flow they add no diffusion.
        """
        system = simulation.system
        dipping = [one for one in system.equations if f"{one.name}_min" in self.unmet]
        has_flow = any(one.drift is not None for one in system.equations)
        if not dipping or has_flow or self.meshes.halves or self._problem.degree:
            return False
        peak = comparison.sizes[f"{dipping[0].name}_max"]
        at_zero, at_peak = (_diffusivity(system, dipping[0], u) for u in (0.0, peak))
        is_stuck = len(self.unmet) == len(dipping) and self._stalls(next(iter(self.unmet)), 1)
        if at_zero > _VANISHING * at_peak and not is_stuck:
            return False
        with suppress(ProblemError):
            self._set_up(self.chosen, degree=1, bounded=True)
            self.meshes.degree, self.meshes.halves, self.meshes.bounded = 1, True, True
        return self.meshes.bounded  # It is refused if the equation has no maximum principle.

    def _set_up(self, on: Discretisation, **changes: Any) -> None:
        with collected_doubts():
            on._replace(problem=replace(on.problem, **changes)).simulation(self._method).close()

    def _room(self, rise: int = 0) -> float:
        """How many times the cells may grow within the budget, once the degree has risen."""
        return self._budget / self.meshes.unknowns(self.meshes.degree + rise)

    def _may_rise(self) -> bool:
        if self._problem.degree or self.meshes.halves:
            return False
        return self.meshes.degree < (2 if self.meshes.dim > 2 else 3) and self._room(1) >= 1

    def _rise(self) -> None:
        while self._may_rise():
            self.meshes.degree += 1

    def _recover(self, error: ProblemError | SolveError) -> bool:
        """Whether to try again after a failed cycle: the mesh may be too coarse."""
        meshes, times = self.meshes, self._failed_at
        self.shortfall = f"A finer run failed: {error}"
        if isinstance(error, SolveError):
            times.append(self._reached)
            is_repeated = len(times) > 1 and math.isclose(*times[-2:], rel_tol=0.02)
            if is_repeated and times[-1] > EARLY * self._problem.t_end:  # It is the model's doing.
                return False
            if self._may_rise():
                self._rise()
                return True
            if len(times) <= 1 + _PATIENCE // meshes.dim and self._room() > 2**meshes.dim:
                with suppress(ProblemError):
                    meshes.split(None)
                    return True
        if self.rounds or meshes.halves or self._problem.degree:
            return False
        # A higher degree undershoots more, which a root or a logarithm in the data cannot take.
        meshes.start_again()
        self._failed_at = []
        return True


def _diffusivity(system: MeshSystem, equation: Equation, u: float) -> float:
    """Its largest entry anywhere, if all species have the value u."""
    system.inputs.set(0.0, np.full(system.space.shape, u))
    values = at_midpoints(system.space, equation.diffusivity).values(system.space.domain.own_cells)
    return largest(system.comm, [float(abs(values).max(initial=0))])[0]


def _carries_a_jump(simulation: Simulation) -> bool:
    """In τu″ + u′ = D∇²u, a jump travels on and fades like exp(−t/2τ). Other terms smooth it."""
    system, problem = simulation.system, simulation.problem
    starts = sorted({step.start for step in simulation.loop.log} - {0})
    first = min([EARLY * problem.t_end, *filter(None, problem.times)])
    sums = [dict(kernel.powers) for row in system.terms.kernels for kernel in row]
    lasts = any(
        2 in c and first * c.get(1, 0) < 10 * c[2] and not any(1 < order < 2 for order in c)
        for c in sums
    )
    if not lasts or any(one.remembers for one in system.equations):
        return False
    return system.terms.starts_rough or any(map(system.constraints.jump_at, starts))


def _is_singular(indicators: np.ndarray) -> bool:
    """Whether a fiftieth of the cells hold four fifths of the error."""
    worst = np.sort(indicators)[-math.ceil(len(indicators) / 50) :]
    return bool(worst.sum() > 0.8 * indicators.sum())


def _pieces(
    indicators: np.ndarray, excess: float, rate: float, dim: int, most: float
) -> tuple[np.ndarray, float]:
    """Into how many pieces to cut each cell now, and how many times the cells must grow in all.

    With n pieces, a cell's indicator falls by n^rate. The fewest cells share the error evenly.
    """
    relative = indicators / (indicators.max() or 1)
    even, goal = relative ** (1 / (1 + rate)), relative.sum() / excess**2
    focused = even**1.5  # At a singularity, splitting gains less than on a smooth solution.
    pieces = np.maximum(2 * focused, 1)
    for deepest in np.geomspace(2, 2**15, 57):
        if (trial := np.maximum(deepest * focused, 1)).mean() > most:
            break
        pieces = trial
        # While cells are cheap, allow for an error that falls only like their size.
        is_ample = pieces.mean() > _LEAST_GROWTH or deepest > excess**dim
        if is_ample and relative @ pieces**-rate < goal:
            break
    return pieces, even.mean() * (even.sum() / (goal or 1)) ** (1 / rate)

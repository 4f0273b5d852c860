"""How time is discretised: the schemes by name, and what `auto` chooses."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ..errors import ProblemError, warn
from ..integrators.contract import Integrator
from ..integrators.multistep.fcn import CorrectedGrunwald, Grunwald
from ..integrators.multistep.integrator import Multistep
from ..integrators.multistep.l1 import L1, Alikhanov
from ..integrators.multistep.scheme import Scheme
from ..integrators.multistep.start import starts_smoothly
from ..integrators.radau.integrator import Radau
from ..memory.history import BLOCK, COMPRESSED_VECTORS
from ..memory.kernels import FIRST_ORDER
from ..model.conditions import Tank
from ..model.data import Slug
from ..model.memories import kernels_of, orders_of
from ..model.options import Options
from ..model.problem import Problem, conditions_of, equations_of
from ..step import Step
from ..system.basis import SharedBasis
from ..system.contract import FIXED_STAGES, System
from ..system.fallbacks import given_options
from ..system.snes import is_plain_newton
from ..system.system import MeshSystem
from .grids import FixedSteps
from .tables import Tables

SCHEMES: dict[str, type[Scheme]] = {
    "fcn": Grunwald,
    "fcn-corrected": CorrectedGrunwald,
    "alikhanov": Alikhanov,
    "l1": L1,
}
DEFAULT_TOL = 1e-4
# Over α. The first gives order 4 at all times; the second, for `auto`, leaves more later rows.
_RADAU_GRADING, _AUTO_GRADING = 4.0, 2.0


@dataclass(frozen=True)
class Method:
    """Every choice, made."""

    scheme: str
    steps: int | None
    tol: float | None
    grading: float | None
    history: str
    span: float
    """The time that `steps` divides. A resumed run keeps its grid and may go past this."""
    is_auto: bool = field(default=False, compare=False)
    """Whether `auto` chose the scheme."""
    is_tentative: bool = field(default=False, compare=False)
    """Whether it chose the grading too, and may yet take equal steps."""
    shared: SharedBasis = field(default_factory=SharedBasis, compare=False)
    replay_tol: float = field(default=1e-9, compare=False)
    """What Newton's method may leave on the steps of an earlier adaptive run."""

    @property
    def may_project(self) -> bool:
        """Whether a linear model may be stepped on a basis. Options for SNES need the mesh."""
        asks_snes = any(name.startswith("snes_") for name in given_options())
        is_adaptive = self.is_auto and self.scheme == "radau" and bool(self.tol)
        return is_adaptive and not (asks_snes or self.shared.has_failed)

    @property
    def is_multistep(self) -> bool:
        """Whether it is of the paper's family. Then states between its steps are less accurate."""
        return self.scheme in SCHEMES

    @property
    def corners(self) -> float | None:
        """To what accuracy steps must land on the corners of tables. Radau's find them."""
        return self.tol if self.is_multistep else None

    @property
    def needs_equal_steps(self) -> bool:
        return _needs_equal_steps(self.scheme)

    def grid(
        self, t_end: float, times: Iterable[float] = (), events: Iterable[float] = ()
    ) -> FixedSteps | None:
        """The fixed steps that reach `t_end`, or None if the steps are adaptive."""
        if not self.steps or not self.grading:
            return None
        may_split = not self.needs_equal_steps
        return FixedSteps(
            self.span,
            self.steps,
            self.grading,
            t_end,
            times,
            events,
            may_split,
            not self.is_multistep,
        )

    def as_stored(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self) if one.compare}

    def settled(self, system: MeshSystem, has_events: bool) -> "Method":
        """With what can be decided only once the system is known."""
        if self.is_multistep and len(system.terms.kernels) > 2:
            raise _cannot_serve(self.scheme, "caputo or riemann_liouville inside a term")
        if not self.is_tentative:
            return self
        if has_events:  # A grid that is graded from t = 0 is coarse where events need it fine.
            return replace(self, grading=1.0)
        is_smooth = starts_smoothly(system, self.span / (self.steps or 1))
        return replace(self, scheme="fcn-corrected", grading=1.0) if is_smooth else self

    def steps_to(self, t_end: float) -> int | None:
        return grid.total if (grid := self.grid(t_end)) else None

    def best_grading(self, system: System) -> float:
        return max(SCHEMES[self.scheme](k.powers).best_grading() for k in system.terms.storage)

    def stages(self, mesh: MeshSystem, local_tol: float) -> int:
        """Of adaptive steps. More pay for a tiny error, and where a step is mostly overhead."""
        is_small = mesh.space.domain.dim == 1 and mesh.space.dofs < 2000
        has_fronts = any(equation.is_lumped for equation in mesh.equations)
        return 8 if local_tol < 3e-7 or (is_small and not has_fronts) else 6

    def integrator(
        self,
        system: System,
        mesh: MeshSystem,
        tables: Tables,
        upcoming: Callable[[int], Sequence[Step]],
    ) -> Integrator:
        """For steps that are known beforehand, of which `upcoming(n)` lists the next n.

        What Newton's method may leave is far below the error in space of any affordable mesh, the
        error of order 5, or the differences that a fit takes.
        """
        if self.is_multistep:
            newton_tol = min(5e-4 * self.tol, 5e-7) if self.tol else 1e-6 * 0.03**mesh.space.degree
            is_compressed = self.history == "compressed"
            return Multistep(
                system, SCHEMES[self.scheme], is_compressed, upcoming, self.steps, newton_tol
            )
        if self.tol:
            stages = self.stages(mesh, self.tol)
            return Radau(system, tables, stages, stages - 1, self.replay_tol)
        return Radau(
            system, tables, FIXED_STAGES, 1, np.clip(1e-3 / (self.steps or 1) ** 5.0, 1e-13, 1e-8)
        )


def combine(problem: Problem, options: Options) -> tuple[Problem, Method]:
    """The problem as the options change it, and its method. Options win over the problem."""
    problem = options.applied_to(problem)
    return problem, _method(problem, options.grading, options.history)


def _needs_equal_steps(scheme: str) -> bool:
    return scheme in SCHEMES and SCHEMES[scheme].equal_steps


def _method(problem: Problem, grading: float | None, history: str | None) -> Method:
    orders = [orders_of(species.alpha) for species in equations_of(problem).values()]
    steps, scheme = problem.steps, problem.scheme
    if (special := _only_for_radau(problem)) and scheme not in ("auto", "radau"):
        raise _cannot_serve(scheme, special)
    obstacle = None
    if steps is None:
        obstacle = "needs equal steps: give `steps=`, or use"
    elif any(len(terms) > 1 for terms in orders):
        obstacle = "cannot take a sum of derivatives: use"
    elif grading not in (None, 1):
        obstacle = "needs equal steps: leave out `grading=`, or use"
    is_auto = scheme == "auto"
    if is_auto and not special and problem.bounded and steps:
        scheme = "l1"
    elif is_auto:  # Other types of SNES need a matrix, which only one stage has.
        scheme = "radau" if special or is_plain_newton() else "alikhanov"
    if obstacle and _needs_equal_steps(scheme):
        raise ProblemError(f"The scheme {scheme} {obstacle} `scheme=alikhanov`.")

    if problem.bounded and steps and scheme != "l1":
        warn(f"On fixed steps, {scheme} may overshoot the bounds. Use `tol=` to be sure of them.")
    if steps is None and grading is not None:
        raise ProblemError(
            "`grading=` shapes fixed steps, but these are adaptive. Give `steps=` too."
        )
    is_tentative = is_auto and scheme == "radau" and not (special or grading or steps is None)
    if steps is not None:
        steepest = _steepest(steps)
        if grading is not None and grading > steepest:
            raise ProblemError(f"With {steps} steps, grading can be at most {int(steepest)}.")
        if scheme == "radau":
            kernels = (kernels_of(s.alpha, problem.t_end) for s in equations_of(problem).values())
            lowest = min(kernel.order for by_region in kernels for kernel in by_region.values())
            # A wave goes on at one pace, and starts smoothly enough for nearly equal steps.
            best = _AUTO_GRADING if is_tentative else _RADAU_GRADING
            best /= max(lowest, 1 / steepest) ** (2 if lowest > 1 else 1)
        else:
            best = max(SCHEMES[scheme](terms).best_grading() for terms in orders)
        grading = float(grading or min(best, steepest))

    tol = None if steps else problem.tol or min(DEFAULT_TOL, float(problem.mesh_tol or 1))
    history = choose_history(history, steps)
    return Method(scheme, steps, tol, grading, history, problem.t_end, is_auto, is_tentative)


def _only_for_radau(problem: Problem) -> str | None:
    for species in equations_of(problem).values():
        sources = species.source if isinstance(species.source, list | tuple) else [species.source]
        kernels = kernels_of(species.alpha, problem.t_end)
        if not (kernel := kernels.get(None)) or kernel.symbols or kernel.varying or kernel.of_rate:
            return "an alpha that is above 1, is Tempered or a Memory, varies, or goes by region"
        if problem.memory_in == "flux" and kernel != FIRST_ORDER:
            return 'memory_in="flux"'
        if any(isinstance(source, Slug) for source in sources):
            return "a Slug"
        if any(isinstance(condition, Tank) for condition in conditions_of(species).values()):
            return "a Tank"
        if species.storage is not None:
            return "a nonlinear storage"
    return None


def _cannot_serve(scheme: str, what: str) -> ProblemError:
    return ProblemError(f"The scheme {scheme} cannot serve {what}. Use `scheme=radau`.")


def _steepest(steps: int) -> float:
    return 200 / math.log10(max(steps, 2))  # The first step must not underflow.


def choose_history(asked: str | None, steps: int | None) -> str:
    if asked and asked != "auto":
        return asked
    return "full" if steps and steps + BLOCK <= COMPRESSED_VECTORS else "compressed"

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
from ..system.fallbacks import given_options
from ..system.snes import is_plain_newton
from ..system.stage_matrices import Factorisation
from ..system.system import System
from .grids import FixedSteps

SCHEMES: dict[str, type[Scheme]] = {
    "fcn": Grunwald,
    "fcn-corrected": CorrectedGrunwald,
    "alikhanov": Alikhanov,
    "l1": L1,
}
DEFAULT_TOL = 1e-4
# A step's allowed error over tol, at first and at the least, by whether the scheme is multistep. At
# second order the true error is under half the estimate, and the least takes 60 times the steps.
_BOUNDS = {True: (2.0, 5e-4), False: (0.7, 1e-8)}
# Over α. The first gives order 4 at all times; the second leaves more rows for the later ones.
_RADAU_GRADING, _ROUGH_GRADING = 4.0, 2.0
_LEAST_ERROR = 1e-13  # Rounding hides a smaller one.
# What Radau's sweeps may leave on known steps: well below an error of order 5, within these
# limits; and on a replay, well below the differences that a fit takes.
_BELOW_ORDER_5, _SWEPT_TO, _ON_REPLAY = 1e-3, (_LEAST_ERROR, 1e-8), 1e-9
# The errors per step below which five stages are quickest, and seven. Where a step is mostly
# Python's overhead, and each has a few iterations, seven take the place of five.
_FIVE_STAGES, _SEVEN_STAGES = 2e-4, 3e-7
_SMALLEST_FIRST_STEP = 1e-200  # Of the whole time: graded grids must not underflow.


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
    """Whether `auto` chose the scheme, and may yet choose anew once it has seen the system."""
    shared: SharedBasis = field(default_factory=SharedBasis, compare=False)

    @property
    def is_tentative(self) -> bool:
        """Whether it is `auto`'s choice of fcn-corrected, which stands only on smooth data."""
        return self.is_auto and self.scheme == "fcn-corrected"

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
    def first_bound(self) -> float:
        return _BOUNDS[self.is_multistep][0]

    @property
    def tightest_bound(self) -> float:
        return max(_BOUNDS[self.is_multistep][1], _LEAST_ERROR / (self.tol or 1))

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

    def for_rough_data(self, alpha: float, has_events: bool) -> "Method":
        """What `auto` takes where fcn-corrected would overshoot. Events stay on the same grid."""
        grading = 1.0 if has_events else min(_ROUGH_GRADING / alpha, _steepest(self.steps or 1))
        return replace(self, scheme="radau", grading=grading)

    def steps_to(self, t_end: float) -> int | None:
        return grid.total if (grid := self.grid(t_end)) else None

    def integrator(
        self,
        system: System,
        upcoming: Callable[[int], Sequence[Step]] | None = None,
        bound: float = 1,
    ) -> Integrator:
        """If the steps are known beforehand, `upcoming(n)` lists the next n."""
        if self.is_multistep:
            tol, compressed = None if upcoming else self.tol, self.history == "compressed"
            return Multistep(system, SCHEMES[self.scheme], compressed, self.steps, tol, upcoming)
        if not self.tol:
            left = np.clip(_BELOW_ORDER_5 / (self.steps or 1) ** 5.0, *_SWEPT_TO)
            return Radau(system, 3, float(left), "fixed")
        error, is_small = self.tol * bound, Factorisation.pays(system.space, system.is_linear)
        has_seven = error < _SEVEN_STAGES or (
            is_small and not (system.is_linear or system.isotherms)
        )
        stages = 3 if error > _FIVE_STAGES else 7 if has_seven else 5
        if upcoming:
            return Radau(system, stages, _ON_REPLAY, "replayed")
        return Radau(system, stages, self.tol, "adaptive")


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
        raise cannot_serve(scheme, special)
    obstacle = None
    if steps is None:
        obstacle = "needs equal steps: give --steps, or use"
    elif any(len(terms) > 1 for terms in orders):
        obstacle = "cannot take a sum of derivatives: use"
    elif grading not in (None, 1):
        obstacle = "needs equal steps: leave out --grading, or use"
    if scheme == "auto" and (special or (steps is None and is_plain_newton())):
        scheme = "radau"
    elif scheme == "auto" and problem.bounded:
        scheme = "l1"
    elif scheme == "auto":
        scheme = "alikhanov" if obstacle else "fcn-corrected"
    if obstacle and _needs_equal_steps(scheme):
        raise ProblemError(f"The scheme {scheme} {obstacle} --scheme alikhanov.")

    if problem.bounded and steps and scheme != "l1":
        warn(f"On fixed steps, {scheme} may overshoot the bounds. Use --tol to be sure of them.")
    if steps is None and grading is not None:
        raise ProblemError(
            "--grading shapes fixed steps, but these are adaptive. Give --steps too."
        )
    if steps is not None:
        steepest = _steepest(steps)
        if grading is not None and grading > steepest:
            raise ProblemError(f"With {steps} steps, grading can be at most {int(steepest)}.")
        if scheme == "radau":
            kernels = (kernels_of(s.alpha, problem.t_end) for s in equations_of(problem).values())
            lowest = min(kernel.order for by_region in kernels for kernel in by_region.values())
            # A wave goes on at one pace, and starts smoothly enough for nearly equal steps.
            best = _RADAU_GRADING / max(lowest, 1 / steepest) ** (2 if lowest > 1 else 1)
        else:
            best = max(SCHEMES[scheme](terms).best_grading() for terms in orders)
        grading = float(grading or min(best, steepest))

    tol = None if steps else problem.tol or min(DEFAULT_TOL, float(problem.mesh_tol or 1))
    history = choose_history(history, steps)
    return Method(scheme, steps, tol, grading, history, problem.t_end, problem.scheme == "auto")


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


def cannot_serve(scheme: str, what: str) -> ProblemError:
    return ProblemError(f"The scheme {scheme} cannot serve {what}. Use --scheme radau.")


def _steepest(steps: int) -> float:
    return math.log(_SMALLEST_FIRST_STEP) / math.log(1 / max(steps, 2))


def choose_history(asked: str | None, steps: int | None) -> str:
    if asked and asked != "auto":
        return asked
    return "full" if steps and steps + BLOCK <= COMPRESSED_VECTORS else "compressed"

"""From a start to the best fit: one that an ordinary run and a finer mesh confirm, and that neither
other starts nor the profiles can better.
"""

from collections.abc import Callable
from contextlib import suppress

from ..errors import ProblemError, SolveError
from ..model.checks import listed
from ..observe.mesh_check import TOO_COARSE
from .diagnostics import about_signs, is_poor
from .experiment import FAILURES, Experiment
from .search import Objective, Point, other_starts, search
from .uncertainty import Estimate

type Tell = Callable[[str], None]


def best_fit(objective: Objective, start: Point, intervals: bool, tell: Tell) -> Estimate:
    estimate, optima = _on_a_fine_mesh(objective, start, tell), []
    first = estimate.best
    if is_poor(objective, first):
        tell("The misfit is far above the data's noise, so other starts are tried.")
        for other in other_starts(objective, first):
            with suppress(ProblemError):
                optima += [search(objective, other).point] if other.trials else []
    rivals = optima
    for _ in range(3):
        better = min(rivals, key=lambda point: point.squares, default=None)
        if better and estimate.least - better.squares > 0.1 * estimate.reduced_chi_square:
            estimate = _on_a_fine_mesh(objective, better, tell)
        elif estimate.intervals:
            break
        for k, unknown in enumerate(objective.unknowns):
            if intervals or estimate.is_adrift(k):
                tell(f"Profiling {unknown.name}.")
                estimate.profile(k)
        rivals = estimate.profiled
    estimate.optima = [first, *optima]
    return estimate


def _on_a_fine_mesh(objective: Objective, start: Point, tell: Tell) -> Estimate:
    """One on which a finer mesh would move no parameter by a third of its standard error."""
    for may_refine in (True, True, True, False):
        estimate = _confirmed(objective, start)
        x, meshes = estimate.best.x, [one.mesh for one in objective.models if one.mesh]
        if is_too_large := any(mesh.is_too_large for mesh in meshes):
            tell("The mesh is too large to check by default, and so is unchecked.")
        if is_too_large or not meshes:
            return estimate
        try:
            finer = objective.at(x, Experiment.run_finer)
            estimate.mesh_shifts = estimate.shifts(finer)
            if estimate.agrees_with(finer, 1 / 3):
                return estimate
            moves = [f"{name} by {by:+.2g}" for name, by in estimate.mesh_shifts.items()]
            doubt = f"A finer one would move {listed(moves)}."
        except FAILURES as error:
            doubt = f"A finer run failed: {error}"
        if not (may_refine and any(objective.each(x, Experiment.choose_mesh))):
            break
        tell("A finer mesh would change the fit, so it goes on with one.")
        start = objective.anew(x)
    cure = next((mesh.shortfall for mesh in meshes if mesh.shortfall), "Lower `mesh_tol=`.")
    estimate.doubts.append(f"{TOO_COARSE} for this data. {doubt} {cure}")
    return estimate


def _confirmed(objective: Objective, start: Point) -> Estimate:
    """Its best point is an ordinary run, which would move no parameter by a tenth of its error."""
    point, is_opposed = start, any(about_signs(objective, start, least=1e-3))
    for may_fail in (True, True, True, False):
        optimum = search(objective, point)
        x, opposed = optimum.point.x, [*about_signs(objective, optimum.point)]
        if is_opposed and len(opposed) == len(objective.measurements):
            raise ProblemError(opposed[0])
        try:
            estimate = Estimate(objective, optimum, objective.at(x, Experiment.run))
            if estimate.agrees_with(optimum.point, 0.1):
                return estimate
        except FAILURES as error:
            if not may_fail:
                raise SolveError(f"A run fails where the search has ended. {error}") from None
            x = start.x
        are_void = [one.distrust() for one in objective.models]
        point = objective.anew(start.x if any(are_void) else x)
    estimate.doubts.append("The solver's own error matters beside the noise. Lower `tol=`.")
    return estimate

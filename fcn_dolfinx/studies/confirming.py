"""From a start to the best fit: one that an ordinary run and a finer mesh confirm, and that neither
other starts nor the profiles can better.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from ..errors import ProblemError, SolveError
from ..model.checks import listed
from ..observe.mesh_check import TOO_COARSE
from ..stepping.method import DEFAULT_TOL
from . import diagnostics
from .experiment import FAILURES, Experiment
from .search import Objective, Point, other_starts, search
from .uncertainty import Estimate

_MOST_ROUNDS = 3  # Of each remedy.


def best_fit(
    objective: Objective,
    start: Point,
    intervals: bool,
    on_progress: Callable[[Point], None],
    tell: Callable[[str], None],
) -> tuple[Estimate, list[Point]]:
    """And where each search ended."""
    confirmed = partial(_on_a_fine_mesh, objective, on_progress=on_progress, tell=tell)
    estimate = confirmed(start)
    optima = [estimate.best]
    if diagnostics.is_poor(objective, estimate.best):
        tell("The misfit is far above the data's noise, so other starts are tried.")
        for other in other_starts(objective, estimate.best):
            with suppress(ProblemError):
                optima += [search(objective, other, on_progress).point] if other.trials else []
    better = min(optima[1:], key=lambda point: point.squares, default=None)
    for _ in range(_MOST_ROUNDS):
        if better and estimate.least - better.squares > 0.1 * estimate.reduced_chi_square:
            estimate = confirmed(better)
        elif estimate.intervals:
            break
        for k, unknown in enumerate(objective.unknowns):
            if intervals or estimate.is_adrift(k):
                tell(f"Profiling {unknown.name}.")
                estimate.profile(k)
        better = min(estimate.profiled, key=lambda point: point.squares, default=None)
    return estimate, optima


def _on_a_fine_mesh(
    objective: Objective,
    start: Point,
    on_progress: Callable[[Point], None],
    tell: Callable[[str], None],
) -> Estimate:
    """One on which a finer mesh would move no parameter by a third of its standard error."""
    experiments: Any = objective.models
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        estimate, tol = _confirmed(objective, start, on_progress)
        x, meshes = estimate.best.x, [one.mesh for one in experiments]
        if not all(meshes):
            return estimate
        if any(mesh.is_too_large for mesh in meshes):
            tell("The mesh is too large to check by default, and so is unchecked.")
            return estimate
        try:
            finer = objective.at(x, partial(Experiment.run, finer=True))
            estimate.mesh_shifts = estimate.shifts(finer).tolist()
            if estimate.agrees_with(finer, 1 / 3, tol):
                return estimate
            moves = zip(objective.values(x), estimate.mesh_shifts, strict=True)
            doubt = f"A finer one would move {listed([f'{n} by {by:+.2g}' for n, by in moves])}."
        except FAILURES as error:
            doubt = f"A finer run failed: {error}"
        if not (rounds_left and any(objective.each(x, Experiment.choose_mesh))):
            break
        tell("A finer mesh would change the fit, so it goes on with one.")
        objective.forget()
        start = objective.at(x)
    cause = next((mesh.shortfall for mesh in meshes if mesh.shortfall), "Lower `mesh_tol=`.")
    estimate.doubts.append(f"{TOO_COARSE} for this data. {doubt} {cause}")
    return estimate


def _confirmed(
    objective: Objective, start: Point, on_progress: Callable[[Point], None]
) -> tuple[Estimate, float]:
    """With an ordinary run as its best point; and that run's tolerance."""
    experiments: Any = objective.models
    tol = experiments[0].stated(start.trials[0].values)[1].tol or DEFAULT_TOL
    point = start
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        optimum = search(objective, point, on_progress)
        opposed = [*diagnostics.about_signs(objective, optimum.point)]
        if len(opposed) == len(objective.measurements) and any(
            diagnostics.about_signs(objective, start, least=1e-3)
        ):
            raise ProblemError(opposed[0])
        x = optimum.point.x
        try:
            run = objective.at(x, Experiment.run)
        except FAILURES as error:
            if not rounds_left:
                raise SolveError(f"A run fails where the search has ended. {error}") from None
            x = start.x
        else:
            estimate = Estimate(objective, optimum._replace(point=run))
            estimate.least = optimum.point.squares
            if estimate.agrees_with(optimum.point, 0.1, tol):
                return estimate, tol
        are_void = [one.distrust() for one in experiments]
        objective.forget()
        point = objective.at(start.x if any(are_void) else x)
    estimate.doubts.append("The solver's own error matters beside the noise. Lower `tol=`.")
    return estimate, tol

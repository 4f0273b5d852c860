"""What a search has found, and how far to trust it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import doubts
from .search import MOST_TRIALS, Found
from .trials import Trial, Trials
from .unknowns import uncertainty

_BEYOND_CHANCE = 5  # Standard deviations of χ².


@dataclass(frozen=True)
class Fit:
    """What fit.json holds."""

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    mesh_shifts: dict[str, float]
    """How far each parameter would move on a finer mesh."""
    correlations: dict[str, dict[str, float]]
    reduced_chi_square: float
    """Near 1 if the model explains the data to within its uncertainties, where they are given."""
    floors: dict[str, float]
    warnings: list[str]
    solves: int


def assess(trials: Trials, found: Found, best: list[Trial]) -> Fit:
    x, jacobian, ending = found
    unknowns, curves = trials.unknowns, trials.curves
    residuals = np.concatenate([trial.residuals for trial in best])
    limits = np.concatenate([curve.below | curve.is_noise for curve in curves])
    # A limit that the model keeps to is no measurement.
    freedom = max(int(np.sum(~limits | (residuals != 0))) - len(x), 1)
    variance = chi_square = float(residuals @ residuals / freedom)
    if weighted := curves[0].sigma is not None:
        variance = 1.0
    elif any(curve.floor for curve in curves):  # The scatter grows towards it: use each row's own.
        leverage = np.sum(jacobian * np.linalg.pinv(jacobian, 1e-6).T, axis=1)
        variance = residuals**2 / np.maximum(1 - leverage, 1 / freedom) ** 2
    slopes = [u.slope(at) for u, at in zip(unknowns, x, strict=True)]
    errors, correlations = uncertainty(jacobian, variance)
    errors *= slopes
    shifts = doubts.correction(jacobian, trials.mesh_effect(x, best)) * slopes

    warnings = list(dict.fromkeys(message for trial in best for message in trial.warnings))
    warnings += [
        *doubts.about_parameters(unknowns, x, errors, jacobian, ending == "valley"),
        *doubts.about_residuals(curves, residuals, jacobian, accurate=not warnings),
        *doubts.about_mesh(trials.values(x), errors, shifts),
    ]
    if ending == "unsettled":
        warnings.append(
            f"The fit had not settled after {MOST_TRIALS} trials. Start nearer, with --set."
        )
    if weighted and chi_square > 1 + _BEYOND_CHANCE * math.sqrt(2 / freedom):
        warnings.append(
            f"The misfit is {math.sqrt(chi_square):.2g} times the data's uncertainty: the model"
            " does not explain the data, and the standard errors are too small."
        )

    def by_name(values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(trials.values(x), values, strict=True))

    return Fit(
        parameters=trials.values(x),
        standard_errors=by_name(errors.tolist()),
        mesh_shifts=by_name(shifts.tolist()),
        correlations=by_name(map(by_name, correlations.tolist())),
        reduced_chi_square=chi_square,
        floors={
            f"{curve.name}[{number}]" if len(best) > 1 else curve.name: curve.floor
            for number, experiment in enumerate(trials.experiments, 1)
            for curve in experiment.curves
            if curve.floor
        },
        warnings=warnings,
        solves=trials.solves,
    )

"""Reasons not to trust a fit's values or its standard errors."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .curves import Curve
from .unknowns import Unknown, uncertainty

_INSEPARABLE = 0.995  # A correlation.
_DEPENDENT = 1e3  # Times the standard error that a parameter would have if it were fitted alone.
_PLAINLY_CORRELATED = 0.4  # It makes standard errors 1.5 times too small.
_RARE = 5e-4  # How often independent noise may set off a test.
_SOLVER_ERROR = {False: 1e-3, True: 3e-3}  # Without and with --log: a smaller misfit may be ours.
_NEIGHBOURS = 21  # Rows that tell the scatter about the one in the middle.
_SIGMA_PER_MEDIAN = 1.48  # Of the sizes of normal noise.
_MOST_NAMED = 8
_LEAST_SHIFT = 1e-3  # Of a value. Exact data has standard errors that any mesh exceeds.


def inseparable(jacobian: np.ndarray) -> np.ndarray:
    """Which parameters can make up for others: in pairs, or several together."""
    errors, correlations = uncertainty(jacobian, 1.0)
    lengths = np.linalg.norm(jacobian, axis=0)
    paired = (abs(correlations) > _INSEPARABLE).sum(axis=0) > 1
    tangled = (lengths > 0) & (paired | (np.where(lengths > 0, errors, 0) * lengths > _DEPENDENT))
    return tangled & (tangled.sum() > 1)


def about_parameters(
    unknowns: list[Unknown], x: np.ndarray, errors: np.ndarray, jacobian: np.ndarray, valley: bool
) -> Iterator[str]:
    if (tangled := inseparable(jacobian)).any():
        names = _listed([u.name for u, one in zip(unknowns, tangled, strict=True) if one])
        early = ", so the search stopped early, in a valley of like fits" if valley else ""
        yield f"The data cannot tell {names} apart{early}. Fix one, or add another curve."
    for unknown, at, error, is_tangled in zip(unknowns, x, errors, tangled, strict=True):
        name, value, near = unknown.name, unknown.value(at), 1e-3 * unknown.slope(at)
        # On a logarithmic scale, zero is only ever approached.
        vanished = unknown.logarithmic and value < 1e-3 * min(unknown.start, error)
        inside = unknown.low + near < value < unknown.high - near
        if not inside or (vanished and not is_tangled):
            option = "--vary" if unknown.experiment is None else "--vary-each"
            yield (
                f"{name} sits on its bound at {value:.4g}, so its standard error means little."
                f" Widen the bounds with {option} {unknown.parameter}=LOW:HIGH, or fix it."
            )
        elif error > abs(value) and not is_tangled:
            yield f"The data hardly determines {name}: its standard error exceeds its value."


def about_mesh(values: dict[str, float], errors: np.ndarray, shifts: np.ndarray) -> Iterator[str]:
    if moved := [
        f"{name} by {shift:+.2g} ({abs(shift) / error:.1f} standard errors)"
        for (name, value), error, shift in zip(values.items(), errors, shifts, strict=True)
        if abs(shift) > max(error, _LEAST_SHIFT * abs(value))
    ]:
        yield (
            f"The mesh error matters beside the noise: a finer mesh would move {_listed(moved)}."
            " Raise --cells or --degree."
        )


def about_residuals(
    curves: list[Curve], residuals: np.ndarray, jacobian: np.ndarray, accurate: bool
) -> Iterator[str]:
    """Unless the solve is `accurate`, a pattern in the residuals may be its own."""
    from scipy import ndimage, special

    counts = residuals != 0  # A limit that the model keeps to has none.
    calm, wild = _without_drag(residuals, jacobian, counts), np.zeros(len(residuals), dtype=bool)
    ends = np.cumsum([len(curve.times) for curve in curves])
    for curve, rows in zip(curves, np.split(np.arange(ends[-1]), ends[:-1]), strict=True):
        own = counts[rows]
        relative = abs(calm[rows] / curve.weight)[own]
        rows, least = rows[own], _SOLVER_ERROR[curve.log]
        if (freedom := len(rows) - jacobian.shape[1]) < 3:
            continue
        sizes = abs(calm[rows])
        median = np.maximum(ndimage.median_filter(sizes, _NEIGHBOURS), np.median(sizes))
        scatter = _SIGMA_PER_MEDIAN * median
        if curve.floor:  # Towards it, the scatter grows faster than a median follows.
            scatter = np.maximum(
                scatter, np.divide(curve.floor / 3 * curve.weight, curve.size)[own]
            )
        # A median knows the scatter as well as a mean square of 37% as many rows does.
        bar = -special.stdtrit(0.37 * freedom, _RARE / len(rows))
        wild[rows] = (sizes > bar * scatter) & (relative > 3 * least)
        # The correlation of ranks, which wild rows can neither make nor hide.
        ranks = np.sort(calm[rows]).searchsorted(calm[rows]) - (len(rows) - 1) / 2
        alike = np.mean(ranks[1:] * ranks[:-1]) / np.mean(ranks**2)
        bar = max(_PLAINLY_CORRELATED, -special.ndtri(_RARE) / math.sqrt(len(rows)))
        if accurate and alike > bar and np.mean(relative**2) > least**2:
            yield (
                f"The residuals of {curve.name} in {_listed([*dict.fromkeys(curve.files)])} are"
                f" correlated ({min(alike, 1):.2f} from row to row), so the standard errors are too"
                " small. The model misses something, or the readings drift: see the residuals."
            )
    rest = counts & ~wild
    if wild.any() and _rule(residuals, jacobian, rest, wild):
        yield (
            f"A few rows lie far from the rest, and rule the fit: {_places(curves, wild, calm)}."
            " Check them, and remove those that are faulty."
        )


def _places(curves: list[Curve], wild: np.ndarray, residuals: np.ndarray) -> str:
    """The files and lines of the worst of the `wild` rows."""
    files = np.hstack([curve.files for curve in curves])
    lines = np.hstack([curve.lines for curve in curves])
    worst = np.sort(np.flatnonzero(wild)[np.argsort(-abs(residuals[wild]))[:_MOST_NAMED]])
    named = [
        f"{file}, {_listed([f'line {line}' for line in lines[worst][files[worst] == file]])}"
        for file in dict.fromkeys(files[worst])
    ]
    if more := wild.sum() - len(worst):
        named.append(f"{more} more")
    return "; ".join(named)


def _without_drag(residuals: np.ndarray, jacobian: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The residuals of Huber's fit of the linearised model, which stray rows hardly pull at."""
    calm = residuals
    for _ in range(20 if counts.any() else 0):
        weights = np.maximum(abs(calm), 2 * np.median(abs(calm[counts])) + 1e-300) ** -0.5
        calm = residuals + jacobian @ correction(jacobian * weights[:, None], residuals * weights)
    return calm


def _rule(residuals: np.ndarray, jacobian: np.ndarray, rest: np.ndarray, wild: np.ndarray) -> bool:
    """Whether the wild rows make most of the misfit, or move the fit by a standard error."""
    moved = jacobian[rest] @ correction(jacobian[rest], residuals[rest])
    left = np.sum((residuals[rest] + moved) ** 2)
    return bool(np.sum(residuals[wild] ** 2) > left or moved @ moved > left / rest.sum())


def correction(jacobian: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The change of the coordinates that best takes these residuals away."""
    return -np.linalg.pinv(jacobian, 1e-6) @ residuals


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

"""Doubts about a fit: reasons not to trust its values or its standard errors."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage, special
from scipy.optimize import least_squares

from ..model.checks import listed
from .measurements import Measurement
from .search import MOST_TRIALS, Objective, Point, influence, inseparable
from .uncertainty import Estimate

_NEGLIGIBLE = 1e-3  # Of a value. Less may be the solver's own error.
_RARE = 5e-4  # How often independent noise may set off a test.


def is_poor(objective: Objective, point: Point) -> bool:
    """Whether some series is missed by over 2%, and by over three times its own noise."""
    for one, own in zip(objective.measurements, objective.split(point.residuals), strict=True):
        # Third differences remove a smooth misfit, and multiply the noise's variance by 20.
        rough = np.diff(own[one.order], 3)
        variance = rough @ rough / (20 * max(len(rough), 1)) if one.sigma is None else 1
        if np.mean(own**2) > 3**2 * variance and np.mean((own / one.weight) ** 2) > 0.02**2:
            return True
    return False


def about_signs(objective: Objective, point: Point, least: float = 0) -> Iterator[str]:
    """Against data of the other sign, a search only makes the model as small as it can. A model
    counts only if it reaches the part `least` of the data.
    """
    pairs = zip(objective.models, point.trials, strict=True)
    for one, model in (p for e, t in pairs for p in zip(e.measurements, t.models, strict=False)):
        products = (model * one.values)[~one.below]
        peak = (one.values**2).max()
        if products.sum() < -least * peak and products.max() < _NEGLIGIBLE * peak:
            yield (
                f"The model's {one.name} never has the data's sign. What leaves by a side counts as"
                " negative. Turn the data's sign, or fit a curve such as"
                f" curves={{'turned': lambda {one.name}: -{one.name}}}."
            )


def about_parameters(estimate: Estimate) -> Iterator[str]:
    unknowns, x, ending = estimate.objective.unknowns, estimate.best.x, estimate.ending
    tangled = inseparable(estimate.jacobian)
    if any(tangled & ((estimate.errors > estimate.slopes / 5) | (ending == "valley"))):
        names = listed([u.name for u, one in zip(unknowns, tangled, strict=True) if one])
        early = ", so the search stopped early, in a valley of like fits" * (ending == "valley")
        yield f"The data cannot tell {names} apart{early}. Fix one, or add another curve."
    for unknown, at, error, is_tangled in zip(unknowns, x, estimate.errors, tangled, strict=True):
        name, value, near = unknown.name, unknown.value(at), 1e-3 * unknown.slope(at)
        low, high = estimate.intervals.get(name, (None, None))
        if not unknown.low + near < value < unknown.high - near:
            option = "`vary=`" if unknown.experiment is None else "`vary_each=`"
            yield (
                f"{name} sits on its bound at {value:.4g}, so its standard error means little."
                f" Widen the bounds in {option}, or fix it."
            )
        elif name in estimate.unsolved:
            yield (
                f"The model cannot be solved beyond {name} = {estimate.unsolved[name]:.3g}, where"
                " it still fits the data, so its interval is open on that side."
            )
        elif (low is None) != (high is None):
            side = "below" if high is None else "above"
            end = f"more than {low:.3g}" if high is None else f"less than {high:.3g}"
            bound = unknown.high if high is None else unknown.low
            yield (
                f"At 95%, {name} is {end}, and may reach its bound at {bound:.4g}."
                if abs(bound - value) < 3 * error < abs(value)
                else f"The data bounds {name} only from {side}: at 95% it is {end}. Its standard"
                " error means little."
            )
        elif error > abs(value) and not is_tangled:
            yield f"The data hardly determines {name}: its standard error exceeds its value."
    if not ending:
        yield f"The fit had not settled in {MOST_TRIALS} trials. Start nearer, with `parameters=`."
    if estimate.exceeds_sigma:
        yield (
            f"The misfit is {math.sqrt(estimate.reduced_chi_square):.2g} times the data's"
            " uncertainty, so the standard errors are that much larger. See the residuals: the"
            " model may miss something."
        )


def about_rivals(estimate: Estimate) -> Iterator[str]:
    """Another optimum that fits as well, although by the standard errors it should not."""
    best, allowed = estimate.best, estimate.allowed.min()
    for other in estimate.optima:
        expected = np.sum((estimate.jacobian @ (other.x - best.x)) ** 2)
        if other.squares - best.squares < allowed < expected / 10:
            values = [f"{name} = {v:.4g}" for name, v in estimate.objective.values(other.x).items()]
            yield f"A second answer fits as well: {listed(values)}. Bounds in `vary=` can choose."


def about_residuals(
    measurements: list[Measurement], residuals: np.ndarray, jacobian: np.ndarray, accurate: bool
) -> Iterator[str]:
    """Unless the solve is `accurate`, a pattern in the residuals may be its own."""
    counts = residuals != 0  # A limit that the model keeps to has none.
    robust = _huber_residuals(residuals, jacobian, counts)
    outliers: dict[int, tuple[Measurement, int]] = {}
    starts, correlated = np.cumsum([0, *(len(one.times) for one in measurements)]), {}
    for one, start in zip(measurements, starts, strict=False):
        rows = one.order[counts[start + one.order]]
        if (freedom := len(rows) - jacobian.shape[1]) < 3:
            continue
        own, least = robust[start + rows], _NEGLIGIBLE * (3 if one.log else 1)
        weight, size = (np.broadcast_to(a, len(one.times))[rows] for a in (one.weight, one.size))
        median = np.maximum(ndimage.median_filter(abs(own), size=21), np.median(abs(own)))
        # For normal noise σ is 1.48 medians. Towards a floor, it grows faster than they follow.
        scatter = np.maximum(1.48 * median, (one.floor or 0) / 3 * weight / size)
        # A median knows the scatter as well as a mean square of 37% as many rows does.
        bar = np.maximum(
            -special.stdtrit(0.37 * freedom, _RARE / len(rows)) * scatter, 3 * least * weight
        )
        outliers |= {start + row: (one, row) for row in rows[abs(own) > bar]}
        if accurate and np.mean((own / weight) ** 2) > least**2:
            # The correlation of ranks, which outliers can neither make nor hide.
            ranks = own.argsort().argsort() - (len(rows) - 1) / 2
            for _, order, linked in one.chains(rows):
                alike = np.mean((ranks[order] * np.roll(ranks[order], 1))[linked]) / ranks.var()
                # One of 0.4 makes standard errors 1.5 times as large.
                if alike > max(0.4, -special.ndtri(_RARE) / linked.sum() ** 0.5):
                    correlated[f"{one.name} in {one.sources[0][0]}"] = min(alike, 1)
    if correlated:
        yield (
            f"The residuals of {listed(list(correlated), 8)} are correlated"
            f" ({max(correlated.values()):.2f} between neighbours). The standard errors allow for"
            " that if the readings drift, but not if the model misses something: see the residuals."
        )
    is_outlier = np.isin(np.arange(len(residuals)), list(outliers))
    if outliers and _dominate(residuals, jacobian, counts & ~is_outlier, is_outlier):
        worst = sorted(outliers, key=lambda row: -abs(robust[row]))
        worst[:8] = sorted(worst[:8])
        lines = [one.line_of(row) for one, row in map(outliers.__getitem__, worst)]
        yield (
            f"A few rows lie far from the rest, and rule the fit: {listed(lines, 8)}."
            " Check them, and remove those that are faulty."
        )


def _huber_residuals(residuals: np.ndarray, jacobian: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Those of Huber's fit of the linearised model, which outliers hardly pull at."""
    if not counts.any():
        return residuals
    basis, size = np.linalg.qr(jacobian)[0], np.median(abs(residuals[counts]))

    def moved(move: np.ndarray) -> np.ndarray:
        return residuals / size + basis @ move

    found = least_squares(moved, 0 * basis[0], lambda _: basis.copy(), loss="huber", ftol=1e-4)
    return size * found.fun


def _dominate(
    residuals: np.ndarray, jacobian: np.ndarray, rest: np.ndarray, out: np.ndarray
) -> bool:
    """Whether the outliers make most of the misfit, or move the fit by a standard error."""
    moved = -jacobian[rest] @ (residuals[rest] @ influence(jacobian[rest]))
    left = np.sum((residuals[rest] + moved) ** 2)
    return bool(np.sum(residuals[out] ** 2) > left or moved @ moved > left / rest.sum())

"""The search for the least misfit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import SolveError
from .doubts import inseparable
from .keeper import Keeper
from .trials import Trials
from .unknowns import attainable_gain

MOST_TRIALS = 100
_SETTLED = 1e-3  # What χ² could still gain, a thirtieth of a standard error from the answer.
_CREEPING = 4  # Iterations that together gain next to nothing.
_LEAST_GAIN = 1e-3  # Of χ². Thousands of rows are never so independent that less would count.
# Derivatives serve on within this distance, or ten times it if the curves move less than they miss.
_NEAR = 2e-3
# Broyden's update stands in for them while steps gain this part of what it promised, and while it
# promises this part of χ².
_KEPT_PROMISE, _LEAST_PROMISE = 0.5, 0.1


class Found(NamedTuple):
    x: np.ndarray
    jacobian: np.ndarray
    ending: str
    """"settled", "valley" or "unsettled"."""


class _Finished(Exception):
    pass


class _Slopes:
    """The Jacobian along the search's path. It costs a solve a column, so it is seldom measured."""

    def __init__(self, trials: Trials):
        self._trials, self.is_measured = trials, True
        self._measured: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        """A point, with its residuals and Jacobian."""

    def at(self, x: np.ndarray, may_update: bool = False) -> np.ndarray:
        residuals = self._trials.residuals(x)
        slopes = self._nearby(x, residuals)
        self.is_measured = True
        if slopes is None and may_update:
            slopes = self._updated(x, residuals)
            self.is_measured = slopes is None
        if slopes is None:
            slopes = self._trials.jacobian(x)
            self._measured = x.copy(), residuals, slopes
        self._last = x.copy(), residuals, slopes
        return slopes

    def _nearby(self, x: np.ndarray, residuals: np.ndarray) -> np.ndarray | None:
        if not self._measured:
            return None
        there, before, slopes = self._measured
        is_slight = np.linalg.norm(residuals - before) < np.linalg.norm(residuals)
        return slopes if abs(x - there).max() < _NEAR * (10 if is_slight else 1) else None

    def _updated(self, x: np.ndarray, residuals: np.ndarray) -> np.ndarray | None:
        if not self._last:
            return None
        there, before, slopes = self._last
        move, cost = x - there, before @ before
        promised = before + slopes @ move
        slopes = slopes + np.outer(residuals - promised, move) / (move @ move)
        is_kept = cost - residuals @ residuals > _KEPT_PROMISE * (cost - promised @ promised)
        return slopes if is_kept and attainable_gain(slopes, residuals) > _LEAST_PROMISE else None


def search(trials: Trials, keeper: Keeper, tell: Callable[[str], None]) -> Found:
    from scipy.optimize import least_squares

    freedom, costs, path = trials.rows - len(trials.unknowns), [], _Slopes(trials)

    def residuals(x: np.ndarray) -> np.ndarray:
        found = trials.residuals(x)
        keeper.offer(trials, x, math.sqrt(np.mean(found**2)))
        return found

    def jacobian(x: np.ndarray) -> np.ndarray:
        costs.append(np.mean(trials.residuals(x) ** 2))
        values = "  ".join(f"{name} = {value:<11.6g}" for name, value in trials.values(x).items())
        tell(f"misfit {math.sqrt(costs[-1]):.4e}  {values}".rstrip())
        slopes, gains = path.at(x, is_hasty), -np.diff(costs[-_CREEPING - 1 :])
        if path.is_measured and attainable_gain(slopes, trials.residuals(x)) < _SETTLED / freedom:
            raise _Finished(Found(x.copy(), slopes, "settled"))
        slow = len(gains) == _CREEPING and gains.sum() < max(1 / freedom, _LEAST_GAIN) * costs[-1]
        # Gains that grow are those of a search that is leaving a plateau.
        if slow and gains[-1] < 2 * gains[0] and path.is_measured and inseparable(slopes).any():
            raise _Finished(Found(x.copy(), slopes, "valley"))
        return slopes

    x = keeper.restore(trials) if keeper.resumes else np.ones(len(trials.unknowns))
    try:
        trials.at(x)
    except SolveError as error:
        raise SolveError(
            f"The fit cannot start from these values; --set gives others. {error}"
        ) from None
    if not keeper.resumes:
        trials.find_scales()
    bounds = np.transpose([[u.coordinate(u.low), u.coordinate(u.high)] for u in trials.unknowns])
    limits = {"xtol": 1e-5, "gtol": 1e-14, "max_nfev": MOST_TRIALS}
    # Stop when χ² changes by a few hundredths, far less than a standard error; but far from the
    # answer it may change as little, and then the search goes on with more patience.
    for is_hasty in (True, False):
        ftol = min(0.05 / freedom, 1e-3) if is_hasty else 1e-8
        try:
            found = least_squares(residuals, x, jacobian, bounds, ftol=ftol, **limits)
        except _Finished as finished:
            return finished.args[0]
        x, free = found.x, np.all(abs(bounds - found.x) > 1e-3, axis=0)
        is_sure = found.status == 0 or (found.status != 2 and path.is_measured)
        slopes = path.at(x)
        if is_sure or attainable_gain(slopes[:, free], found.fun) < 1 / freedom:
            break
    return Found(x, slopes, "settled" if found.success else "unsettled")

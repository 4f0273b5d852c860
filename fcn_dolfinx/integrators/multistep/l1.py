"""Schemes for unequal steps, which differentiate an interpolant of the states exactly."""

import math

import numpy as np

from ...memory.weights import exponential_mean, exponential_tilt, lags_of, power_mean, power_tilt
from ...step import Step
from .scheme import Scheme

# The α above which the first and the second step are fully implicit, so that rough data does not
# ring. Below it, the scheme damps by itself, and such steps would only cost accuracy.
_DAMPED_ABOVE = {0: 0.7, 1: 0.9}


class L1(Scheme):
    """The exact derivative of the piecewise linear interpolant, at the step's end."""

    def best_grading(self) -> float:
        return (2 - self.leading_order) / self.leading_order

    def offset(self, step: Step) -> float:
        return 0.0

    def weights(self, sizes: np.ndarray, joined: np.ndarray, theta: float) -> np.ndarray:
        past, reach = sizes[:-1], (1 - theta) * sizes[-1]
        weights = np.zeros(len(sizes))
        for alpha, coefficient in self.orders:
            weights[-1] += coefficient * (1 - theta) * reach**-alpha / math.gamma(2 - alpha)
        for alpha, coefficient in self.remembered:
            weights[:-1] += coefficient * power_mean(alpha, reach + lags_of(past), past)
        return weights

    def mode_weights(self, rates: np.ndarray, sizes: np.ndarray, joined: np.ndarray) -> np.ndarray:
        past, rates = sizes[:-1], rates[:, None]
        shares = np.exp(-rates * lags_of(past)) * exponential_mean(rates * past)
        return np.pad(shares, ((0, 0), (0, 1)))


class Alikhanov(L1):
    """L2-1σ: `L1` taken at t*, with each past interval bent into a parabola through the next."""

    def best_grading(self) -> float:
        return 2 / self.leading_order

    def offset(self, step: Step) -> float:
        if self.leading_order > _DAMPED_ABOVE.get(step.since_start, 1):
            return 0.0
        # The point at which the last interval's errors cancel (Gao, Alikhanov and Sun): a
        # weighted mean of each order's α/2, whose weights depend weakly on the mean itself.
        theta, previous = self.leading_order / 2, 1.0
        while len(self.orders) > 1 and abs(theta - previous) > 1e-15:
            reach = (1 - theta) * step.size
            shares = [(a, c * reach**-a / math.gamma(3 - a)) for a, c in self.orders]
            mean = sum(a / 2 * share for a, share in shares) / sum(share for _, share in shares)
            theta, previous = mean, theta
        return theta

    def weights(self, sizes: np.ndarray, joined: np.ndarray, theta: float) -> np.ndarray:
        weights = super().weights(sizes, joined, theta)
        lags = (1 - theta) * sizes[-1] + lags_of(sizes[:-1])
        for alpha, coefficient in self.remembered:
            _bend(weights, coefficient * power_tilt(alpha, lags, sizes[:-1]), sizes, joined)
        return weights

    def mode_weights(self, rates: np.ndarray, sizes: np.ndarray, joined: np.ndarray) -> np.ndarray:
        weights = super().mode_weights(rates, sizes, joined)
        past, rates = sizes[:-1], rates[:, None]
        _bend(
            weights, np.exp(-rates * lags_of(past)) * exponential_tilt(rates * past), sizes, joined
        )
        return weights


def _bend(weights: np.ndarray, tilts: np.ndarray, sizes: np.ndarray, joined: np.ndarray) -> None:
    """Add the curvature of each interval, taken from its own change and the next."""
    own, following = sizes[:-1], sizes[1:]
    bend = tilts * (joined * own / (own + following))
    weights[..., :-1] -= bend
    weights[..., 1:] += bend * own / following

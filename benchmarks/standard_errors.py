"""How often the truth lies within a fit's two standard errors, its 95% interval and its band.

    python benchmarks/standard_errors.py [TRIALS]

Each trial fits the order and the rate of a fractional decay to noisy data. The search and the
statistics are those of `fit`, but the decay's Laplace transform stands in for the solver.
"Plain" is the usual formula, which takes the noise as independent and of one size.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"  # Before NumPy loads: one rank means one core.

import sys
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from fcn_dolfinx.studies.experiment import Trial
from fcn_dolfinx.studies.measurements import Measurement
from fcn_dolfinx.studies.search import Objective, Unknown, search
from fcn_dolfinx.studies.uncertainty import Estimate

TRUTH = {"alpha": 0.6, "k": 1.0}
ROWS = 200, 30
T_END, AHEAD = 10.0, 100.0
NOISES = {
    # The correlation of each row with the last, and whether the noise is a part of the value.
    "independent": (0.0, False),
    "correlated 0.35": (0.35, False),
    "correlated 0.8": (0.8, False),
    "3% of the value": (0.0, True),
    "3%, correlated 0.8": (0.8, True),
}


def noise_of(kind, values, random):
    rho, is_relative = NOISES[kind]
    shares = random.normal(size=len(values))
    shares[1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shares) * (0.03 * values if is_relative else 0.01)


def decay(t, alpha, k):
    """The inverse of s^(α − 1) / (s^α + k), by the trapezoidal rule on a parabola."""
    w = 1 + 0.25j * np.arange(-12, 13)
    z = np.pi * w**2
    return (np.exp(z) / w / (1 + k * np.outer(t**alpha, z**-alpha))).sum(1).real / (4 * np.pi)


class Formula:
    """A model for the search that is a function of t and the parameters."""

    def __init__(self, function, t, data=0.0):
        self._function, self._t = function, t
        self.measurements = [replace(Measurement.wanted("u", t), values=data + 0 * t)]

    def solve(self, values):
        model = self._function(self._t, **values)
        return Trial(values, [model], self.measurements[0].residuals(model), self.solve)

    def derivatives(self, trial, changes):
        moved = ({**trial.values, n: trial.values[n] + 1e-6 * by} for n, by in changes.items())
        return [(self.solve(values).residuals - trial.residuals) / 1e-6 for values in moved]


def coverage(kind, rows, trials):
    t, random = np.linspace(0, T_END, rows + 1)[1:], np.random.default_rng(0)
    unknowns = [Unknown("alpha", 0.6, 0.05, 1, 0.6), Unknown("k", 1, 0, np.inf, 1, True)]
    clean, ahead, hits = decay(t, **TRUTH), np.array([AHEAD]), []
    for _ in range(trials):
        objective = Objective([Formula(decay, t, clean + noise_of(kind, clean, random))], unknowns)
        found = Estimate(objective, search(objective, objective.at(np.ones(2))))
        misses = abs(np.subtract([*objective.values(found.best.x).values()], [*TRUTH.values()]))
        variances = np.diag(np.linalg.inv(found.jacobian.T @ found.jacobian))
        plain = np.sqrt(variances[0] * found.reduced_chi_square) * found.slopes[0]
        later = Objective([Formula(decay, ahead)], unknowns)
        [[(_, least, most)]] = found.bands(later, later.at(found.best.x), [])
        found.profile(0)
        low, high = found.intervals["alpha"]
        within = (low or 0) < TRUTH["alpha"] < (high or 1), least < decay(ahead, **TRUTH)[0] < most
        hits.append([misses[0] < 2 * plain, *(misses < 2 * found.errors), *within])
    return np.mean(hits, axis=0)


if __name__ == "__main__":
    print("| Noise | Rows | α, plain | α | k | α's interval | Band |", "|---" * 7 + "|", sep="\n")
    for rows in ROWS:
        for kind in NOISES:
            shares = coverage(kind, rows, int(sys.argv[1]) if sys.argv[1:] else 1000)
            print(f"| {kind} | {rows} |", *(f"{share:.0%} |" for share in shares), flush=True)

"""Time a five-parameter fit of a stream tracer test, to few rows and to many.

    python benchmarks/fitting.py

The data is the Laplace-domain solution with 2% of noise. Times are CPU seconds with compiled forms.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"  # Before NumPy loads: one rank means one core.

import time
import warnings

import mpmath
import numpy as np
from scipy.interpolate import CubicSpline

from fcn_dolfinx import Interval, PointSource, Problem, Table, fit

TRUTH = {"order": 0.28, "exchange": 1e-3, "velocity": 0.07, "dispersion": 0.8, "dose": 5e4}
REACH, INJECTION, FIRST, LAST = 300.0, 300.0, 2e3, 3e5  # Metres and seconds.
NOISE = 0.02


def stream(order=0.5, exchange=3e-3, velocity=0.05, dispersion=1.5, dose=3e4):
    """The defaults are a first guess."""
    rate = dose / INJECTION
    return Problem(
        mesh=Interval(-REACH / 2, 1.5 * REACH),
        alpha=[(1, 1), (order, exchange)],
        t_end=LAST,
        velocity=[velocity],
        diffusivity=dispersion,
        source=PointSource(0.0, Table([0, INJECTION, INJECTION, LAST], [rate, rate, 0, 0])),
        probes={"station": REACH},
    )


def breakthrough(order, exchange, velocity, dispersion, dose):
    """In an endless stream, as a function of time."""

    def after_step(s):
        root = mpmath.sqrt(velocity**2 + 4 * dispersion * (s + exchange * s**order))
        return (
            dose / INJECTION / (s * root) * mpmath.exp(REACH * (velocity - root) / (2 * dispersion))
        )

    def at(t):
        on, off = (mpmath.invertlaplace(after_step, t - lag) for lag in (0, INJECTION))
        return float(mpmath.log(on - off))

    times = np.geomspace(FIRST, LAST, 100)
    spline = CubicSpline(np.log(times), [at(t) for t in times])
    return lambda t: np.exp(spline(np.log(t)))


def measure(rows):
    t, noise = np.geomspace(FIRST, LAST, rows), np.random.default_rng(0).lognormal(0, NOISE, rows)
    data = {"t": t, "u_station": breakthrough(**TRUTH)(t) * noise}
    with warnings.catch_warnings(action="ignore"):  # Compile, and import what a fit needs.
        fit(stream, {name: v[:3] for name, v in data.items()}, ["dose"], tol=0.1)
    start = time.process_time()
    found = fit(stream, data, list(TRUTH), log=True)
    seconds = time.process_time() - start
    for name, value in TRUTH.items():
        assert abs(found.parameters[name] - value) < 4 * found.standard_errors[name], found
    print(f"{rows} rows: {seconds:.2f} s, {found.solves} solves", flush=True)
    return seconds


if __name__ == "__main__":
    few, many = measure(126), measure(7000)
    print(f"7000 rows take {many / few:.2f} times as long as 126.")

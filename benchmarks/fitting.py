"""Time a five-parameter fit of a stream tracer test, beside that of another version.

    python benchmarks/fitting.py [RELEASE]

RELEASE is a folder that holds that version, as after `git archive eebfa8a | tar -xC RELEASE`.
The data is the Laplace-domain solution with 2% of noise. Times are CPU seconds with compiled forms.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"  # Before NumPy loads: one rank means one core.

import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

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
        mesh=Interval(-REACH / 2, 1.5 * REACH, 400),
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
    return time.process_time() - start, found.parameters, found.standard_errors, found.solves


def measure_in(tree, rows):
    command = [sys.executable, __file__, "--rows", str(rows)]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(tree)})
    seconds, values, errors, solves = json.loads(output.splitlines()[-1])
    for name, value in TRUTH.items():  # The mesh's error is below half a per cent.
        assert abs(values[name] - value) < 3 * errors[name] + 5e-3 * value, (name, values, errors)
    print(f"{tree}, {rows} rows: {seconds:.2f} s, {solves} solves", flush=True)
    return seconds, values, errors


def main(release=None):
    here = Path(__file__).resolve().parents[1]
    seconds, values, errors = measure_in(here, 126)
    print(f"7000 rows take {measure_in(here, 7000)[0] / seconds:.2f} times as long as 126.")
    if release:
        their_seconds, their_values, their_errors = measure_in(Path(release).resolve(), 126)
        seconds = (seconds + measure_in(here, 126)[0]) / 2  # The machine's speed wanders.
        apart = max(abs(values[name] - their_values[name]) / errors[name] for name in TRUTH)
        unlike = max(abs(errors[name] / their_errors[name] - 1) for name in TRUTH)
        print(f"The values differ by {apart:.2f} standard errors at most, these by {unlike:.1%}.")
        assert apart < 0.5 and unlike < 0.05
        print(f"The release takes {their_seconds / seconds:.1f} times as long.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--rows"]:
        print(json.dumps(measure(int(sys.argv[2]))))
    else:
        main(*sys.argv[1:])

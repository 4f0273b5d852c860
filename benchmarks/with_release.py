"""The same tolerance as the release. Each version runs this file, in a process of its own."""

import os
import pickle
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path
from runpy import run_path

import cases
from cases import distance, if_right, table
from scaling import ENVIRONMENT

RELEASE = "eebfa8a"
ROOT = Path(__file__).resolve().parents[1]
PROBLEMS = {
    "fisher 2D": partial(cases.problem, "fisher", 2, 64),
    "front": cases.front,
    "Brusselator": cases.brusselator,
    "pattern2d": lambda: run_path(ROOT / "problems/pattern2d.py")["problem"](),
}
CASES = [
    # The problem, its tol, a looser one that spares the release's time, and the goal.
    ("fisher 2D", 1e-3, 1e-3, 1.2),
    ("fisher 2D", 1e-8, 1e-8, 10),
    ("front", 1e-5, 1e-5, 15),
    ("Brusselator", 1e-5, 1e-3, 60),
    ("pattern2d", 1e-3, 1e-3, 2),
]
_REPEAT_FOR = 1.5  # Seconds. Shorter runs are repeated, and the median counts.


@cache
def unpacked():
    """The release, in a folder that lasts as long as this process."""
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "fcn_dolfinx"])
    subprocess.run(["tar", "-xC", folder.name], input=archive, check=True)
    return folder


def measure(name, tol):
    """CPU seconds, steps and the final state."""
    cases.compile_forms(problem := PROBLEMS[name]())
    times = []
    while sum(times) < _REPEAT_FOR:
        result, seconds = cases.timed(problem, tol=tol)
        times.append(seconds)
    return sorted(times)[len(times) // 2], result.summary["steps"], cases.nodal(result)


def measure_in(tree, name, tol):
    with tempfile.NamedTemporaryFile() as file:
        command = [sys.executable, __file__, name, str(tol), file.name]
        subprocess.run(command, env=ENVIRONMENT | {"PYTHONPATH": str(tree)}, check=True)
        return pickle.load(file)


def release(full):
    def row(name, tol, looser, goal):
        their_tol = tol if full else looser
        before = measure_in(ROOT, name, tol)[0]
        theirs, their_steps, their_state = measure_in(unpacked().name, name, their_tol)
        seconds, steps, state = measure_in(ROOT, name, tol)
        seconds = (before + seconds) / 2  # From both sides, as the machine's speed wanders.
        truth = cases.nodal(cases.timed(PROBLEMS[name](), tol=tol / 30)[0])
        errors = distance(their_state, truth) / their_tol, distance(state, truth) / tol
        factor = (their_tol / tol) ** 0.5  # The release is of second order.
        name += f" (the release extrapolated from {their_tol:.0e})" * (factor > 1)
        ratio = if_right(factor * theirs / seconds, max(errors) <= 3)
        counts = [round(factor * their_steps), steps]
        return [name, f"{tol:.0e}", *counts, *errors, factor * theirs, seconds, ratio, goal]

    table(
        "Problem,tol,Release's steps,Steps,Release's error / tol,Error / tol,"
        "Release (s),Here (s),Ratio,Goal",
        (row(*case) for case in CASES),
    )


if __name__ == "__main__":
    assert Path(sys.modules["fcn_dolfinx"].__file__).is_relative_to(os.environ["PYTHONPATH"])
    Path(sys.argv[3]).write_bytes(pickle.dumps(measure(sys.argv[1], float(sys.argv[2]))))

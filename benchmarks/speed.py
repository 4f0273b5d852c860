"""Time this solver beside its peers, for docs/performance.md.

The sections `models` and `large` run only if they are named. pycaputo needs `pip install pycaputo`.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"  # Before NumPy loads: one rank means one core.

import argparse
import subprocess
import sys
import time
import traceback
from pathlib import Path

import numpy as np
import plain
import scaling
import specialist
import ufl
import with_scipy
import work
from cases import ALPHA, MODELS, compile_forms, distance, if_right, nodal, problem, table, timed
from dolfinx import fem
from dolfinx.fem import petsc
from matplotlib.figure import Figure
from petsc4py import PETSc

from fcn_dolfinx.model.loading import load_function

ROOT = Path(__file__).parents[1]
PARTS = ("assembly", "solve", "history", "series", "loop")
RUNS = 10  # Spread over the plain code's one run, so that both feel the machine's changing speed.
CASES = [
    # Model, dimension, cells per side, steps, and the goal.
    ("huxley", 2, 128, 200, 45),
    ("huxley", 3, 24, 40, 28),
    ("fisher", 1, 1000, 4000, 70),
    ("fisher", 2, 128, 200, 36),
    ("fisher", 3, 24, 40, 32),
]


def same_steps(full):
    shares = {}

    def row(model, dim, cells, steps, goal):
        compile_forms(posed := problem(model, dim, cells))
        runs, plain_steps = [], []
        for step in plain.run(model, dim, cells, steps):
            plain_steps.append(step)
            if len(plain_steps) % (steps // RUNS) == steps // RUNS // 2:
                runs.append(timed(posed, steps=steps, scheme="fcn"))
        theirs, plain_seconds = plain_steps[-1][0], sum(spent for _, spent in plain_steps)
        result, seconds = runs[0][0], float(np.mean([spent for _, spent in runs]))
        gap, ratio = distance(nodal(theirs), nodal(result)), plain_seconds / seconds
        name, parts = f"{model} {dim}D", result.summary["stats"]["seconds"]
        shares[f"{name}: {ratio:.0f} times faster"] = [parts[p] / parts["stepping"] for p in PARTS]
        return [name, cells, steps, gap, plain_seconds, seconds, if_right(ratio, gap < 1e-6), goal]

    header = "Problem,Cells,Steps,Difference,Plain (s),Here (s),Ratio,Goal"
    table(header, (row(*case) for case in CASES))

    figure = Figure(figsize=(7.5, 2.8), layout="constrained")
    axes, left = figure.subplots(), np.zeros(len(shares))
    for part, widths in zip(PARTS, 100 * np.transpose(list(shares.values())), strict=True):
        axes.barh(list(shares), widths, left=left, label=part)
        left += widths
    axes.set(xlabel="share of the stepping time (%)", xlim=(0, 100), ylim=(len(shares) - 0.5, -0.5))
    figure.legend(loc="outside upper right", ncols=len(PARTS), frameon=False)
    figure.savefig(ROOT / "docs/pictures/speed.png", dpi=130)


def limit(full, cells=128, steps=200):
    """One assembly of f and one back-substitution per step, with nothing else."""
    model = MODELS["fisher"]
    space, u, _ = plain.discretise("fisher", 2, cells)
    v, w = ufl.TestFunction(space), ufl.TrialFunction(space)
    form = model["reaction"](u) * v * ufl.dx
    step = steps**ALPHA * w * v + model["diffusivity"] * ufl.dot(ufl.grad(w), ufl.grad(v))
    matrix = petsc.assemble_matrix(fem.form(step * ufl.dx))
    matrix.assemble()
    factor = PETSc.PC().create(space.mesh.comm)
    factor.setOperators(matrix)
    factor.setType("cholesky")
    factor.setFactorOrdering("amd")
    factor.setUp()
    solution, load = matrix.createVecs()
    reaction = fem.form(form)

    def bare():
        started = time.process_time()
        for _ in range(steps):
            fem.assemble_vector(load.array, reaction)
            factor.apply(load, solution)
        return time.process_time() - started

    compile_forms(posed := problem("fisher", 2, cells))
    pairs = [(bare(), timed(posed, steps=steps, scheme="fcn")[1]) for _ in range(RUNS)]
    least, seconds = np.median(pairs, axis=0)
    table("Limit (s),Here (s),Ratio,Goal", [[least, seconds, seconds / least, 1.5]])


def fitting(full):
    _run("fitting.py")


def refinement(full):
    _run("refinement.py")


def _run(script, *arguments):
    command = [sys.executable, ROOT / "benchmarks" / script, *arguments]
    subprocess.run(command, env=scaling.ENVIRONMENT, check=True)


def models(full):
    """The paths that real models take, with their output."""
    rows = []
    names = ("tracer2d", "frap2d", "release3d", "pattern2d", "fisher3d")
    for path in [*(ROOT / f"problems/{n}.py" for n in names), ROOT / "benchmarks/infiltration.py"]:
        compile_forms(load_function(path)())
        summary, _, _ = scaling.measure(path)
        stats, seconds = summary["stats"], summary["stats"]["seconds"]
        counts = [summary["dofs"], summary["steps"], stats["newton_iterations"], stats["jacobians"]]
        parts = [seconds[part] for part in ("start_up", *PARTS[:3])]
        output = seconds["output"] + seconds["checkpoints"]
        rest = seconds["total"] - sum(parts) - output
        rows.append([f"`{path.stem}`", *counts, *parts, output, rest, seconds["total"]])
    table(
        "Problem,Unknowns,Steps,Iterations,Jacobians,"
        "Start-up,Assembly,Solve,History,Output,Rest,Total (s)",
        rows,
    )


if __name__ == "__main__":
    usual = [same_steps, limit, specialist.linear, specialist.linear_fit, fitting, with_scipy.scipy]
    usual += [work.pycaputo, scaling.growth, work.work, refinement]
    sections = {section.__name__: section for section in (*usual, models, scaling.large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--full", action="store_true", help="extrapolate nothing; takes longer")
    given, failures = parser.parse_args(), 0
    if unknown := set(given.names) - set(sections):
        parser.error(f"there is no section {', '.join(unknown)}")
    for section in [sections[name] for name in given.names] or usual:
        print(f"\n## {section.__name__}\n", flush=True)
        started = time.perf_counter()
        try:
            section(given.full)
        except Exception:  # The other sections are still worth having.
            traceback.print_exc()
            failures += 1
        print(f"\n({time.perf_counter() - started:.0f} s)", flush=True)
    sys.exit(failures)

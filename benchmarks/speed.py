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
from petsc4py import PETSc

ROOT = Path(__file__).parents[1]
RUNS = 10  # Spread over the plain code's one run, so that both feel the machine's changing speed.
CASES = [
    # Model, dimension, cells per side, steps, and the goal.
    ("huxley", 2, 128, 200, 27),
    ("huxley", 3, 24, 40, 20),
    ("fisher", 1, 1000, 4000, 50),
    ("fisher", 2, 128, 200, 27),
    ("fisher", 3, 24, 40, 30),
]


def same_steps(full):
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
        name = f"{model} {dim}D"
        return [name, cells, steps, gap, plain_seconds, seconds, if_right(ratio, gap < 1e-6), goal]

    header = "Problem,Cells,Steps,Difference,Plain (s),Here (s),Ratio,Goal"
    table(header, (row(*case) for case in CASES))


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
    table("Limit (s),Here (s),Ratio,Goal", [[least, seconds, seconds / least, 2]])


def fitting(full):
    _run("fitting.py")


def refinement(full):
    _run("refinement.py")


def _run(script, *arguments):
    command = [sys.executable, ROOT / "benchmarks" / script, *arguments]
    subprocess.run(command, env=scaling.ENVIRONMENT, check=True)


def models(full):
    """Whole default runs through the command, with the choice of mesh and the output."""
    rows = []
    names = ("tracer2d", "frap2d", "release3d", "pattern2d", "fisher3d", "fractures2d")
    for path in [*(ROOT / f"problems/{n}.py" for n in names), ROOT / "benchmarks/infiltration.py"]:
        scaling.measure(path)  # This compiles.
        summary, seconds, _ = scaling.measure(path)
        rows.append(
            [f"`{path.stem}`", summary["dofs"], summary["degree"], summary["steps"], seconds]
        )
    table("Problem,Unknowns,Degree,Steps,Seconds", rows)


if __name__ == "__main__":
    usual = [same_steps, limit, specialist.linear, fitting, with_scipy.scipy]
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

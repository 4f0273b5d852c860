"""How the cost grows, and the counts from which that of a large run is estimated."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import cases
import numpy as np
from cases import if_right, table, timed

from fcn_dolfinx import Table

HERE = Path(__file__).parent
# As the command does, spare Open MPI its search for a network. As a user would, keep byte code.
ENVIRONMENT = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,sm,vader", "UCX_MEM_EVENTS": "no"}
ENVIRONMENT |= os.environ
ENVIRONMENT.pop("PYTHONDONTWRITEBYTECODE", None)
# The launched command reports its own peak: a child's ru_maxrss starts from its parent's.
COMMAND = """import sys
from fcn_dolfinx.cli import main
status = main()
print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")))
sys.exit(status)"""


def measure(path, *options, ranks=1):
    """The summary, the seconds from command to exit, and what was printed."""
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        words = [*launcher, sys.executable, "-c", COMMAND, path, *options]
        words += ["--quiet", "--out", folder]
        started = time.perf_counter()
        run = subprocess.run(
            map(str, words), env=ENVIRONMENT, capture_output=True, text=True, check=True
        )
        seconds = time.perf_counter() - started
        return json.loads(Path(folder, "summary.json").read_text()), seconds, run.stdout.split()


def fisher(dim, cells, *options, **keywords):
    settings = ["--set", f"dim={dim}", "--set", f"cells={cells}", "--frames", 0]
    settings += ["--mesh-tol", "none"]
    return measure(HERE / "cases.py", *settings, *options, **keywords)


def megabytes(*case):
    return int(fisher(*case)[2][1]) / 1e3


def growth(full):
    def stepping(problem, repeats=1, **options):
        cases.compile_forms(problem)
        runs = sorted((timed(problem, **options) for _ in range(repeats)), key=lambda run: run[1])
        return runs[repeats // 2]

    def growth_from(small, large, steps):
        """By turns, as the machine's speed wanders."""
        pairs = [(stepping(large, steps=steps), stepping(small, 5, steps=200)) for _ in range(5)]
        return np.median([long / short for (_, long), (_, short) in pairs])

    def rows():
        small = cases.problem("fisher", 2, 64)
        longer = growth_from(small, small, 2000)
        yield "Time for 10 times the steps (2D; 200 to 2,000)", longer, 10
        short, long = (megabytes(2, 64, "--steps", steps) for steps in (200, 2000))
        yield "Memory for 10 times the steps", long / short, 1.02
        wider = growth_from(small, cases.problem("fisher", 2, 204), 200)
        yield "Time for 10 times the unknowns (2D; 4,225 to 42,025)", wider, 11

        (_, few), (result, many) = stepping(cases.chain(2), 3), stepping(cases.chain(20))
        amount = sum(result.series[f"c{k}_integral"] for k in range(20))
        ratio = if_right(many / few, np.ptp(amount) < 1e-8 * amount[0])
        yield "Time for 10 times the species (a chain on 40 × 40 cells; 2 to 20)", ratio, 12

        line = cases.problem("fisher", 1, 100)
        times = (np.linspace(0, 1, count + 1)[1:].tolist() for count in (100, 10_000))
        sparse, dense = (stepping(replace(line, times=t))[0].summary for t in times)
        agree = abs(dense["l2_norm"] / sparse["l2_norm"] - 1) < 3 * dense["tol"]
        ratio = if_right(dense["steps"] / sparse["steps"], agree)
        yield "Steps for 10,000 `times` instead of 100", ratio, 1

        few, many = (stepping(_under_noise(count), 3)[1] for count in (100, 1000))
        yield "Time for a `Table` of 1,000 noisy rows instead of 100", many / few, ""

        yield from _two_ranks()
        yield "From command to exit for `fisher1d.py`, over the import of DOLFINx", _start_up(), 1.5

    table("Change,Measured,Goal", rows())


def _under_noise(rows):
    """The source is a slow wave, measured with 1% of noise."""
    t = np.linspace(0, 1, rows)
    wave = (1 + np.sin(6 * t) / 2) * np.random.default_rng(0).normal(1, 0.01, rows)
    return replace(cases.problem("fisher", 1, 100), source=Table(t, wave))


def _two_ranks():
    """By the clock. No parallel run can gain more from the second core than two separate runs."""

    def run(ranks):
        summary = fisher(3, 46, "--steps", 20, ranks=ranks)[0]
        return summary["stats"]["seconds"]["stepping"], summary["l2_norm"]

    cases.compile_forms(cases.problem("fisher", 3, 2))
    (one, norm), (two, other) = np.median([(run(1), run(2)) for _ in range(3)], axis=0)
    ratio = if_right(one / two, abs(other / norm - 1) < 1e-6)
    yield "Speed of two ranks over one (3D; 103,823 unknowns)", ratio, 1.75
    with ThreadPoolExecutor(2) as pool:
        yield "The same for two separate runs at once", 2 * one / max(pool.map(run, (1, 1)))[0], ""


def _start_up(rounds=15):
    def cpu_seconds(*words):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run([sys.executable, *words], env=ENVIRONMENT, check=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "fcn_dolfinx", HERE.parent / "problems/fisher1d.py", "--quiet"]
        command += ["--overwrite", "--out", folder]
        cpu_seconds(*command)  # This compiles.
        bare = ["-c", "import dolfinx.fem.petsc"]
        return np.median([cpu_seconds(*command) / cpu_seconds(*bare) for _ in range(rounds)])


def large(full):
    """Radau on two ranks: the counts for each step, and the memory."""
    cases.compile_forms(cases.problem("fisher", 3, 2))
    # Naming the method keeps multigrid on short steps too, as a far finer mesh would.
    summary = fisher(3, 46, "-ksp_type", "fcg", ranks=2)[0]
    steps, stats = summary["steps"], summary["stats"]
    counts = [stats["newton_iterations"] / steps, stats["linear_iterations"] / steps]
    table("Steps,Sweeps,Krylov iterations", [[steps, *counts]])
    small, big = (megabytes(3, cells) for cells in (21, 36))
    per_unknown = (big - small) / (37**3 - 22**3)
    print()
    table("kB per unknown,MB at rest", [[1e3 * per_unknown, small - per_unknown * 22**3]])

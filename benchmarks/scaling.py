"""The parts of speed.py that launch the command: growth, and messages per step."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from cases import table

HERE = Path(__file__).parent
ENVIRONMENT = dict(os.environ)  # Before MPI starts, and adds to it.
# The launched command reports its own peak: a child's ru_maxrss starts from its parent's.
COMMAND = """import sys
from fcn_dolfinx.cli import main
status = main()
print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")))
sys.exit(status)"""


def measure(path, *options, ranks=1, preload=None):
    """The summary, the seconds from command to exit, and what was printed."""
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    launcher += ["env", f"LD_PRELOAD={preload}"] if preload else []
    with tempfile.TemporaryDirectory() as folder:
        words = [
            *launcher,
            sys.executable,
            "-c",
            COMMAND,
            path,
            *options,
            "--quiet",
            "--out",
            folder,
        ]
        started = time.perf_counter()
        run = subprocess.run(
            map(str, words), env=ENVIRONMENT, capture_output=True, text=True, check=True
        )
        seconds = time.perf_counter() - started
        return json.loads(Path(folder, "summary.json").read_text()), seconds, run.stdout.split()


def fisher(dim, cells, steps, **keywords):
    settings = ["--set", f"dim={dim}", "--set", f"cells={cells}", "--steps", steps, "--frames", 0]
    return measure(HERE / "cases.py", *settings, **keywords)


def cost(*case, **keywords):
    """Stepping seconds and peak megabytes, each the least of two runs."""
    runs = [fisher(*case, **keywords) for _ in range(2)]
    return np.min(
        [[s["stats"]["seconds"]["stepping"], int(out[1]) / 1e3] for s, _, out in runs], axis=0
    )


def growth():
    steps = cost(2, 64, 2000) / cost(2, 64, 200)
    small, large = cost(3, 21, 20), cost(3, 46, 20)
    start_up = np.median([measure(HERE.parent / "problems/fisher1d.py")[1] for _ in range(5)])
    table(
        "Change,Measured,Goal",
        [
            ["Time for 10 times the steps (2D; 200 to 2,000)", steps[0], "at most 11"],
            ["Memory for 10 times the steps", steps[1], "at most 1.2"],
            [
                "Time for 10 times the unknowns (2D; 4,225 to 42,025)",
                cost(2, 204, 200)[0] / cost(2, 64, 200)[0],
                "at most 15",
            ],
            [
                "Time for 10 times the unknowns (3D; 10,648 to 103,823)",
                large[0] / small[0],
                "at most 15",
            ],
            [
                "Speed of two ranks over one (3D; 103,823 unknowns)",
                large[0] / cost(3, 46, 20, ranks=2)[0],
                "at least 1.7",
            ],
            ["Seconds from command to exit for `fisher1d.py`", start_up, "at most 1.5"],
        ],
    )


def messages():
    """On two ranks, where each has one neighbour; set-up is taken out by differencing."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "count.so")
        build = ["gcc", "-shared", "-fPIC", f"-I{sys.prefix}/include", HERE / "count_messages.c"]
        subprocess.run([*build, "-o", library, f"-L{sys.prefix}/lib", "-lmpi"], check=True)
        runs = [fisher(3, 46, steps, ranks=2, preload=library) for steps in (100, 200)]
    counts = []
    for summary, _, out in runs:
        stats, at = summary["stats"], out.index("counted")
        counts.append(
            [
                stats["newton_iterations"],
                stats["linear_iterations"],
                *map(int, out[at + 1 : at + 4]),
            ]
        )
    small, large = (fisher(3, cells, 200) for cells in (21, 46))
    memory = (int(large[2][1]) - int(small[2][1])) / (large[0]["dofs"] - small[0]["dofs"])
    table(
        "Newton iterations,Krylov iterations,Reductions,Broadcasts,Messages per neighbour,"
        "kB per unknown,MB at rest",
        [
            [
                *(np.diff(counts, axis=0)[0] / 100),
                memory,
                (int(small[2][1]) - memory * small[0]["dofs"]) / 1e3,
            ]
        ],
    )

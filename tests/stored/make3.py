"""How commit 5b1abc9 made the runs of models3.py. It is a record, and works with no other commit.

python -m stored.make3                       # from tests/
mpirun -n 2 python -m stored.make3
"""

import json
import shutil
import signal
import tempfile
import warnings
from contextlib import chdir, suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

from fcn_dolfinx import cli, load, march, solve
from fcn_dolfinx.running.refinement import Refinement
from fcn_dolfinx.running.run import Run
from fcn_dolfinx.studies.fitting import _Checkpoint

from .models3 import COMMANDS, FINISHED, RUNS
from .slab import problem as slab

HERE = Path(__file__).parent


def interrupt(name):
    problem, options, stop = RUNS[name]
    attend = Run._attend

    def stop_when_due(run, recorder):
        is_ahead = name == "looking-ahead" and run.simulation.loop.progress.ahead
        run._stop.made = bool(is_ahead or run.simulation.now.t >= stop)
        attend(run, recorder)

    with patch.object(Run, "_attend", stop_when_due), suppress(KeyboardInterrupt):
        solve(problem, out=Path("format-3", name), frames=4, **options)


def interrupt_command(name):
    owner, method, is_due = {
        "sweep": (
            Run,
            "_attend",
            lambda run, _: run._given.alpha == 0.7 and run.simulation.now.t > 0.3,
        ),
        "fit-profiles": (_Checkpoint, "offer", lambda _, objective, *__: objective.solves > 6),
        "mesh-search": (Refinement, "_stop_if_asked", lambda r, _: len(r._state["rounds"]) == 2),
    }[name]
    original = getattr(owner, method)

    def stop_when_due(*arguments):
        if is_due(*arguments):
            signal.raise_signal(signal.SIGUSR1)
        return original(*arguments)

    with patch.object(owner, method, stop_when_due):
        assert cli.main([*COMMANDS[name].split(), "--out", f"format-3/{name}"]) == cli.INTERRUPTED


def tidy(folder):
    for checkpoints in folder.rglob("checkpoints"):
        for older in sorted(checkpoints.iterdir())[:-1]:
            shutil.rmtree(older)
    for path in folder.rglob("*.json"):
        path.write_text(path.read_text().replace(str(HERE), "/models"))
    for picture in folder.rglob("*.png"):
        picture.unlink()


def store_the_end(name, folder):
    problem, options, _ = RUNS[name]
    assert json.loads((folder / "summary.json").read_text())["status"] == "interrupted"
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(folder, Path(scratch, name))
        resumed = solve(problem, out=copy, resume=True, comm=MPI.COMM_SELF)
        end = {
            "columns": list(resumed.series),
            "series": list(resumed.series.values()),
            "balance": json.dumps(resumed.summary["balance"]),
        }
        if problem.mesh is not None:
            run = load(copy)
            end |= {"points": run.points, "fields": [run.frame(-1, s) for s in run.species]}
    if "steps" in options:
        whole = solve(problem, comm=MPI.COMM_SELF, **options)
        end["uninterrupted"] = list(whole.series.values())
    np.savez_compressed(folder.with_suffix(".npz"), **end)


def write_data():
    """Profiles of slab.py at its defaults, to three digits."""
    places = np.arange(1, 10) / 10
    rows = [
        f"{state.t:g},{x:g},{u:.3f}\n"
        for state in march(slab(), tol=1e-6)
        if state.t in (0.123, 0.789)
        for x, u in zip(places, state.sample(places), strict=True)
    ]
    Path("profiles.csv").write_text("".join(["t,x,u\n", *rows]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with chdir(HERE):
        for name in RUNS:
            if name.endswith("two-ranks") == (MPI.COMM_WORLD.size == 2):
                interrupt(name)
                if MPI.COMM_WORLD.rank == 0:
                    tidy(HERE / "format-3" / name)
                    store_the_end(name, HERE / "format-3" / name)
                MPI.COMM_WORLD.barrier()
        if MPI.COMM_WORLD.size == 1:
            write_data()
            for name in COMMANDS:
                interrupt_command(name)
                tidy(HERE / "format-3" / name)
            for name, command in FINISHED.items():
                assert not cli.main([*command.split(), "--out", f"format-3/{name}"])
                tidy(HERE / "format-3" / name)

"""Run under mpirun by test_parallel.py: solve the named problems, and save what they give.

Where ranks share cores, every message waits for the scheduler, so these take few steps.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import ufl
from launching import example
from mpi4py import MPI

from fcn_dolfinx import (
    Box,
    Dirichlet,
    Field,
    Flux,
    Interval,
    Noise,
    PointSource,
    Problem,
    Rectangle,
    Robin,
    Species,
    Table,
    load,
    solve,
)


def everything(mesh, degree, inlets=True):
    """A system that uses every feature; on a small mesh, most ranks have no cells."""
    upstream = {f"{axis}min": Flux(0.0) for axis in "xyz"[: len(mesh.cells)] if inlets}
    return Problem(
        mesh=mesh,
        degree=degree,
        alpha=0.7,
        t_end=0.5,
        steps=6,
        scheme="alikhanov",
        regions={"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5},
        species={
            "u": Species(
                diffusivity={"left": 1, "right": lambda u: 0.5 + u**2},
                reaction=lambda u, v: v - u,
                source=[
                    PointSource([0.5] * len(mesh.cells), Table([0, 1], [1, 2])),
                    Field(lambda x, t: t * x[0]),
                ],
                initial=Noise(1, 0.1, seed=4),
                boundary={
                    "xmin": Dirichlet(lambda x, t: 1 + t * x[len(x) - 1]),
                    "xmax": Robin(2, 0.5),
                },
            ),
            "v": Species(
                alpha=[(1, 1), (0.4, 0.5)],
                velocity=[0.2] * len(mesh.cells),
                reaction=lambda u, v: u - v,
                initial=lambda x: ufl.conditional(x[0] < 0.3, 1, 0),
                boundary={"xmax": Flux(lambda v: -v)} | upstream,
            ),
        },
        probes={"p": [0.5] * len(mesh.cells)},
        integrals={"uv": lambda u, v: u * v},
        times=[0.123],
    )


SCENARIOS = {
    "paper": lambda: (example("huxley2d")(), {"cells": 12, "steps": 40, "history": "compressed"}),
    "one cell": lambda: (example("fisher1d")(), {"cells": 1, "degree": 2, "steps": 4}),
    "whole boundary in 1D": lambda: (
        example("quartic1d")(),
        {"cells": 9, "steps": 8, "scheme": "l1"},
    ),
    "two cells": lambda: (everything(Interval(0, 1, 2), 1), {}),
    "degree 3": lambda: (everything(Rectangle((0, 0), (1, 1), (4, 3)), 3), {}),
    "multigrid": lambda: (example("fisher3d")(), {"cells": 19, "degree": 1, "steps": 4}),
    "six cells": lambda: (
        Problem(mesh=Box((0, 0, 0), (1, 1, 1), 1), alpha=0.5, t_end=1, boundary=Robin(1, 1)),
        {"steps": 3},
    ),
    "adaptive, on two cells": lambda: (
        Problem(mesh=Interval(0, 1, 2), alpha=0.9, t_end=0.1, initial=1, boundary=Robin(1, 0)),
        {"tol": 1e-2, "mesh_tol": None},
    ),
    "from a file": lambda: (example("tracer2d")(), {"steps": 3, "t_end": 1.5, "degree": 1}),
    "adaptive, from a file": lambda: (
        example("tracer2d")(),
        {"tol": 1e-2, "mesh_tol": None, "t_end": 2.5, "degree": 1, "scheme": "radau"},
    ),
}


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(rough initial data|mesh is too coarse)")
    folder, found = Path(sys.argv[1]), {}
    for name in sys.argv[2:]:
        problem, options = SCENARIOS[name]()
        result = solve(problem, out=folder / name, frames=2, **options)
        stored = load(result.folder)
        point = stored.points.mean(axis=0).round(3)
        found[name] = {column: values.tolist() for column, values in result.series.items()} | {
            "norms": [result.l2_norm, result.l2_error or 0],
            "sampled": result.sample([point]).tolist(),
            "stored": stored.sample([point]).ravel().tolist(),
            "sorted": np.sort(stored.frame(-1)).tolist(),
        }
    if MPI.COMM_WORLD.rank == 0:
        (folder / "found.json").write_text(json.dumps(found))

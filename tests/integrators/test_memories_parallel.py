"""Memories, tanks and slugs give the serial answer on three ranks, and resume across ranks.

The test launches this very file. Ranks that share cores wait for each message, so steps are few.
"""

import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from families import FAMILIES, FULL
from given_mesh import march, solve
from launching import finish, start_python

from fcn_dolfinx import (
    Dirichlet,
    Flux,
    Interval,
    PointSource,
    Problem,
    Rectangle,
    Slug,
    Table,
    Tank,
    Tempered,
)

FLUX = Problem(
    mesh=Interval(0, 2, 2),  # One rank has no cells.
    regions={"a": lambda x: x[0] < 1, "b": lambda x: x[0] > 1},
    alpha={"a": 0.8, "b": [(1, 1), (Tempered(0.5, 0.1), 2)]},
    memory_in="flux",
    t_end=1,
    steps=4,
    velocity=0.3,
    source=[Slug(PointSource(1.0, 1)), Slug(PointSource(0.1, 2), at=0.7), Slug({"b": 1}, at=0.7)],
    boundary={"xmin": Dirichlet(Table([0, 0.4, 0.4, 1], [1, 1, 0, 0.5])), "xmax": Flux(0)},
)
PROBLEMS = {
    "flux": FLUX,
    "adaptive": replace(FLUX, alpha=0.9, source=0, boundary=Dirichlet(1), steps=None, tol=1e-2),
    "wave": replace(
        FLUX, memory_in="storage", alpha={"a": 1.4, "b": 0.7}, source=0, initial_rate=1
    ),
    "drift": replace(
        FLUX,
        mesh=Rectangle((0, 0), (2, 1), (4, 2)),
        degree=2,
        memory_in="storage",
        alpha=FLUX.alpha["b"],
        velocity=lambda x: (x[0], 0),
        source=[Slug(PointSource((1.0, 0.5), 1)), Slug({"a": 1}, at=0.7)],
        boundary={"xmin": Dirichlet(0)},
    ),
    "tank in 2D": replace(
        FULL, mesh=Rectangle((0, 0), (1, 1), 3), steps=3, boundary={"ymax": Tank(2, source=1)}
    ),
}
PROBLEMS |= {
    name: replace(problem, mesh=problem.mesh and Interval(0, 1, 2), steps=3)
    for name, problem in ((name, family()) for name, family in FAMILIES.items())
}
PROBLEMS["adaptive order"] = replace(PROBLEMS["order of x and t"], steps=None, tol=0.1)


def interrupt(problem, folder):
    for state in march(problem, out=folder):
        if state.t > 0.5:
            break


def answers(problem, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(problem, **options)
    return {
        "series": {name: values.tolist() for name, values in result.series.items()},
        "balance": result.summary["balance"]["u"],
        "warnings": [str(one.message) for one in caught if "velocity" in str(one.message)],
    }


@pytest.mark.filterwarnings("ignore::fcn_dolfinx.AccuracyWarning")
def test_three_ranks_give_the_serial_answer(tmp_path):
    for name, problem in PROBLEMS.items():
        interrupt(problem, tmp_path / f"{name} from one")
    finish(start_python(__file__, tmp_path, ranks=3))
    found = json.loads((tmp_path / "found.json").read_text())
    for name, problem in PROBLEMS.items():
        serial = answers(problem)
        assert bool(serial["warnings"]) == (name == "drift")
        # Each half of the run is taken once by one rank, and once by three.
        for run in (
            found[name],
            answers(problem, out=tmp_path / f"{name} from three", resume=True),
        ):
            for column, values in serial["series"].items():
                np.testing.assert_allclose(
                    run["series"][column], values, rtol=1e-7, atol=1e-8, err_msg=f"{name}: {column}"
                )
            assert run["balance"] == pytest.approx(serial["balance"], abs=1e-8)
            assert run["warnings"] == serial["warnings"]


if __name__ == "__main__":
    from mpi4py import MPI

    folder, found = Path(sys.argv[1]), {}
    for name, problem in PROBLEMS.items():
        interrupt(problem, folder / f"{name} from three")
        found[name] = answers(problem, out=folder / f"{name} from one", resume=True)
    if MPI.COMM_WORLD.rank == 0:
        (folder / "found.json").write_text(json.dumps(found))

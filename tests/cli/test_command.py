"""The command, its result folder, and what it says to bad input."""

import json
import re
import shutil
import subprocess
import sys
from functools import partial

import meshio
import numpy as np
import pytest
import threadpoolctl
from launching import (
    PROBLEMS,
    ROOT,
    call,
    command,
    finish,
    problem_file,
    start_python,
    summary_of,
    table_of,
)

import fcn_dolfinx
from fcn_dolfinx import Box, Interval, Problem, ProblemError, Rectangle, Species, load, march, solve

FISHER = PROBLEMS / "fisher1d.py"
LINE = "mesh=Interval(0, 1, 8), alpha=0.5, t_end=1, "


def read_frames(folder):
    with meshio.xdmf.TimeSeriesReader(folder / "solution.xdmf") as reader:
        points, (cells,) = reader.read_points_cells()
        return points, cells, [reader.read_data(k)[:2] for k in range(reader.num_steps)]


def test_a_run_leaves_a_folder_that_an_independent_reader_opens(tmp_path):
    output = command(
        FISHER, "--set", "alpha=0.6", "--steps", 200, "--cells", 400, "--frames", 5, cwd=tmp_path
    )
    assert "left" in output and "\r" not in output and "results/fisher1d" in output
    folder = tmp_path / "results/fisher1d"
    points, _, frames = read_frames(folder)
    assert [t for t, _ in frames] == [0, 0.25, 0.5, 0.75, 1]
    for t, fields in frames:
        np.testing.assert_allclose(fields["u"], t**4 * np.sin(2 * np.pi * points[:, 0]), atol=5e-5)
    series, summary = table_of(folder / "series.csv"), summary_of(folder)
    np.testing.assert_allclose(series["t"], np.linspace(0, 1, 201), atol=1e-15)
    np.testing.assert_allclose(series["u_max"], series["t"] ** 4, atol=5e-5)
    expected = {
        "format": 1,
        "status": "done",
        "t": 1,
        "steps": 200,
        "dofs": 401,
        "parameters": {"alpha": 0.6},
    }
    assert expected.items() <= summary.items()
    assert summary["l2_norm"] == pytest.approx(0.5**0.5, abs=1e-4) and summary["l2_error"] < 5e-5


@pytest.mark.parametrize(
    ("mesh", "degree"),
    [(Interval(0, 1, 2), 4), (Rectangle((0, 0), (1, 1), 2), 3), (Box((0, 0, 0), (1, 1, 1), 2), 2)],
)
def test_higher_degrees_are_stored_through_all_their_nodes(tmp_path, mesh, degree):
    species = {"α": Species(initial=lambda x: x[0] ** 2), "b": Species(initial=2)}
    problem = Problem(mesh=mesh, alpha=1, t_end=1, degree=degree, diffusivity=0, species=species)
    result = solve(problem, steps=2, out=tmp_path)
    points, cells, frames = read_frames(tmp_path)
    assert len(points) == result.summary["dofs"] // 2 == len(np.unique(cells.data))
    np.testing.assert_allclose(frames[-1][1]["α"], points[:, 0] ** 2, atol=1e-12)
    np.testing.assert_allclose(frames[-1][1]["b"], 2)
    dim = len(mesh.cells)
    corners = points[cells.data][:, :, :dim]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / [1, 2, 6][dim - 1]
    assert (volumes if dim == 3 else abs(volumes)).sum() == pytest.approx(1)


def test_help_and_reading_results_do_not_load_dolfinx():
    code = """if True:
        import sys
        from fcn_dolfinx import Problem, cli, load
        try:
            cli.main(["--help"])
        except SystemExit:
            print("loaded:", list({"dolfinx", "mpi4py", "petsc4py"} & set(sys.modules)))"""
    output = finish(start_python("-c", code))
    assert "--scheme" in output and "loaded: []" in output


@pytest.mark.parametrize("run", [(FISHER, "--steps", 2), (PROBLEMS / "slab1d.py",)])
def test_a_plain_run_loads_no_library_that_it_does_not_need(tmp_path, run):
    code = """if True:
        import sys
        from fcn_dolfinx import cli
        cli.main(sys.argv[1:])
        unneeded = {"matplotlib", "scipy", "ssl", "meshio", "pandas", "chardet", "python_calamine"}
        print("loaded:", list(unneeded & set(sys.modules)))"""
    words = *run, "--out", tmp_path
    call(*words)  # Compiling may load more.
    output = finish(start_python("-c", code, *words, "--overwrite"))
    assert "Done" in output and "loaded: []" in output


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (None, [], "Cannot read"),
        ("def problem(:\n", [], "model.py, line 1"),
        ("x = 1\n", [], "must define a function problem()"),
        ("def problem():\n    return {}['a']\n", [], "model.py, line 2"),
        (FISHER, ["--set", "alfa=0.5"], "Did you mean 'alpha'"),
        (FISHER, ["--set", "alpha=2.5"], "alpha must lie in (0, 2]"),
        (FISHER, ["--set", "alpha"], "NAME=VALUE"),
        (FISHER, ["--set", "alpha=0.5", "--set", "alpha=0.6"], "alpha twice"),
        (FISHER, ["--t-end", "-1"], "t_end must be positive"),
        (FISHER, ["--steps", "0"], "steps must be a whole number"),
        (FISHER, ["--steps", "4", "--tol", "1e-3"], "not both"),
        (FISHER, ["-snes_fd"], "Leave out -snes_fd"),
        (FISHER, ["-pc_type", "nonsense"], "nonsense"),
        (FISHER, ["--steps", "1e8", "--history", "full"], "--history compressed"),
        (PROBLEMS / "fisher3d.py", ["--cells", "100000"], "GB for 1e+15 unknowns"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(tmp_path, source, options, message):
    path = tmp_path / "model.py"
    if source:
        path.write_text(source if isinstance(source, str) else source.read_text())
    for_petsc = any(re.match("-[a-z]", option) for option in options)
    output = (command if for_petsc else call)(path, *options, status=2, cwd=tmp_path)
    before, said = re.split("^Error: ", output, flags=re.M)
    assert message in said and len(said.splitlines()) <= 3
    assert before == ""
    assert not (tmp_path / "results").exists()


def test_a_failed_solve_keeps_its_output(tmp_path):
    path = problem_file(tmp_path, LINE + "steps=400, initial=0.8, reaction=lambda u: u**2")
    output = call(path, "--out", tmp_path / "out", status=1)
    run = load(tmp_path / "out")
    assert run.summary["status"] == "failed" and f"t = {run.summary['t']:.9g}" in output
    assert 0 < run.times[-1] == run.series["t"][-1] == run.summary["t"] < 1
    assert np.isfinite(run["u"]).all()


def test_a_new_run_never_destroys_an_earlier_one(tmp_path):
    for steps, run in ((2, command), (3, call)):
        assert run(FISHER, "--steps", steps, "--quiet", cwd=tmp_path) == ""
    first = tmp_path / "results/fisher1d"
    assert "already holds a run" in call(FISHER, "--out", first, status=2)
    assert [summary_of(f)["steps"] for f in (first, first.with_name("fisher1d-2"))] == [2, 3]


def test_overwrite_touches_only_the_solvers_files(tmp_path):
    problem = Problem(mesh=Interval(0, 1, 4), alpha=0.5, t_end=1, steps=9)
    solve(problem, out=tmp_path)
    mine = [
        tmp_path / name
        for name in (
            "notes.txt",
            "fit.json",
            "plot-map-final.png",
            "fields/mine.h5",
            "checkpoints/000002/a",
        )
    ]
    for path in mine:
        path.write_text("mine")
    solve(problem, out=tmp_path, overwrite=True, frames=0)
    assert [path.read_text() for path in mine] == ["mine"] * 5
    assert not (tmp_path / "solution.xdmf").exists() and not list(tmp_path.glob("fields/frame*"))

    (foreign := tmp_path / "foreign").mkdir()
    (foreign / "series.csv").write_text("mine")
    with pytest.raises(ProblemError, match="is not this solver's"):
        solve(problem, out=foreign, overwrite=True)
    assert (foreign / "series.csv").read_text() == "mine"


def test_names_stay_text_in_the_series(tmp_path):
    names = ["=1+1", 'a,"b" <&>', "'quoted"]
    problem = Problem(mesh=Interval(0, 1, 4), alpha=1, t_end=1, integrals=dict.fromkeys(names, 2))
    solve(problem, steps=1, out=tmp_path)
    assert list(table_of(tmp_path / "series.csv"))[-3:] == ["'=1+1", 'a,"b" <&>', "''quoted"]
    assert list(load(tmp_path).series)[-3:] == names


def test_petsc_options_win_and_unused_ones_are_reported(tmp_path):
    path, out = PROBLEMS / "huxley2d.py", tmp_path / "out"
    options = ["--steps", 4, "--cells", 16, "--out", out, "--overwrite"]
    call(path, *options)
    direct = summary_of(out)
    output = command(
        "-snes_monitor", path, *options, "-pc_type", "gamg", "-ksp_typo", "cg", "-log_view"
    )
    assert "SNES Function norm" in output and "PETSc Performance Summary" in output
    assert output.count("Nothing used") == 1 and "-ksp_typo" in output
    assert summary_of(out)["stats"]["linear_solver"] == "gmres + gamg"
    assert summary_of(out)["l2_norm"] == pytest.approx(direct["l2_norm"], rel=1e-7)
    command(path, *options, "-snes_type", "newtontr")
    assert summary_of(out)["l2_norm"] == pytest.approx(direct["l2_norm"], rel=1e-7)
    assert "did not converge" in command(path, *options, "-snes_max_it", 1, status=1)


@pytest.mark.parametrize(
    "petsc",
    [["-pc_type", "gamg", "-ksp_pc_side", "left"], ["-ksp_type", "fgmres"], ["-ksp_type", "gcr"]],
)
def test_krylov_methods_get_a_side_and_a_norm_that_suit_them(tmp_path, petsc):
    run = [
        PROBLEMS / "fisher3d.py",
        "--cells",
        18,
        "--degree",
        1,
        "--steps",
        2,
        "--scheme",
        "l1",
        "--frames",
        0,
    ]
    call(*run, "--out", tmp_path / "usual")
    command(*run, "--out", tmp_path / "chosen", *petsc)
    usual, chosen = summary_of(tmp_path / "usual"), summary_of(tmp_path / "chosen")
    assert (
        petsc[1] in chosen["stats"]["linear_solver"] and "hypre" in usual["stats"]["linear_solver"]
    )
    assert chosen["l2_norm"] == pytest.approx(usual["l2_norm"], rel=1e-7)


def test_a_factorisation_that_runs_out_of_memory_says_so(tmp_path):
    path = problem_file(tmp_path, "mesh=Box((0, 0, 0), (1, 1, 1), 14), alpha=1, t_end=1, source=1")
    mumps = ["-pc_type", "lu", "-pc_factor_mat_solver_type", "mumps", "-mat_mumps_icntl_23", 1]
    assert "ran out of memory" in command(path, *mumps, status=1, cwd=tmp_path)


def test_a_single_rank_uses_one_blas_thread(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    with threadpoolctl.threadpool_limits(2):
        states = march(Problem(mesh=Interval(0, 1, 4), alpha=1, t_end=1, steps=1))
        during = [{pool["num_threads"] for pool in threadpoolctl.threadpool_info()} for _ in states]
        assert during == [{1}, {1}]
        assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {2}


@pytest.mark.parametrize(
    ("name", "options", "ranks", "column", "expected"),
    [
        (
            "fisher1d",
            ["time", "--cells", 5000, "--steps", 8],
            1,
            "l2_error",
            [9.7834e-3, 2.5125e-3, 6.3642e-4],
        ),
        (
            "quartic1d",
            ["space", "--cells", 8, "--steps", 1024],
            1,
            "l2_error",
            [7.9947e-3, 1.9973e-3, 4.9453e-4],
        ),
        ("quartic1d", ["time", "--steps", 32, "--scheme", "alikhanov"], 2, "order", [np.nan, 2, 2]),
    ],
)
def test_converge(tmp_path, name, options, ranks, column, expected):
    run = partial(command, ranks=ranks) if ranks > 1 else call
    run("converge", PROBLEMS / f"{name}.py", "--levels", 3, "--in", *options, cwd=tmp_path)
    table = table_of(tmp_path / f"results/{name}/convergence.csv")
    assert list(table)[:5] == ["cells", "steps", "l2_error", "order", "relative_l2_error"]
    np.testing.assert_allclose(table[column], expected, rtol=2e-3 if column == "l2_error" else 0.05)
    assert (tmp_path / f"results/{name}/convergence.png").stat().st_size > 5000


def test_the_wheel_runs_a_problem_from_any_folder(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "fcn_dolfinx", source / "fcn_dolfinx")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
    ]
    subprocess.run([*pip, "--target", tmp_path / "site", source], check=True, capture_output=True)
    script, elsewhere = tmp_path / "site/bin/fcn-dolfinx", {"PYTHONPATH": str(tmp_path / "site")}
    finish(
        start_python(
            script, PROBLEMS / "frap2d.py", "--tol", 0.01, cwd=tmp_path, environment=elsewhere
        )
    )
    summary = json.loads((tmp_path / "results/frap2d/summary.json").read_text())
    assert (
        summary["status"] == "done"
        and summary["versions"]["fcn_dolfinx"] == fcn_dolfinx.__version__
    )


def test_another_snes_type_works_with_a_tolerance(tmp_path):
    options = [PROBLEMS / "huxley2d.py", "--tol", 1e-3, "--cells", 4, "--out"]
    call(*options, tmp_path / "plain")
    command(*options, tmp_path / "region", "-snes_type", "newtontr")
    plain, region = (summary_of(tmp_path / name)["l2_norm"] for name in ("plain", "region"))
    assert region == pytest.approx(plain, rel=3e-3)

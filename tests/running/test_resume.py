"""Runs that are stopped, killed or short of disk, and then resumed."""

import resource
import shutil
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes
from launching import ROOT, command, finish, kill, problem_file, start, summary_of
from mpi4py import MPI
from scenarios import everything

from fcn_dolfinx import (
    AccuracyWarning,
    Dirichlet,
    Field,
    Interval,
    Problem,
    ProblemError,
    Rectangle,
    Table,
    load,
    march,
    solve,
)

MODEL = """
    mesh=Rectangle((0, 0), (1, 1), 12), degree=3, alpha=0.6, t_end=1, diffusivity=0.05,
    reaction=lambda u: rate * u * (1 - u), initial=lambda x: x[0] * (1 - x[0]) * x[1],
    source=Field(lambda t: __import__("time").sleep(float(__import__("os").getenv("NAP", 0))) or t),
    boundary={"xmin": Dirichlet(0), "xmax": Robin(1, 0)}, probes={"p": (0.3, 0.4)},
    mesh_tol=None"""
SLOWLY = {"NAP": "0.02"}


@pytest.fixture
def model(tmp_path):
    return problem_file(tmp_path, MODEL, "rate=2.0")


def wait_for(condition, process, pause=0.01):
    deadline = time.monotonic() + 150
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()
        time.sleep(pause)


def has_rows(folder, count):
    path = folder / "series.csv"
    return lambda: path.exists() and path.read_text().count("\n") > count


def assert_same(folder, reference, tolerance=1e-7):
    ours, theirs = load(folder), load(reference)
    assert ours.summary["status"] == "done" and ours.summary["steps"] == theirs.summary["steps"]
    for name, values in theirs.series.items():
        np.testing.assert_allclose(ours.series[name], values, atol=tolerance, err_msg=name)
    np.testing.assert_allclose(ours.times, theirs.times, atol=tolerance)
    points = theirs.points[::7]
    np.testing.assert_allclose(ours.sample(points), theirs.sample(points), atol=tolerance)


@pytest.mark.parametrize(
    ("number", "before", "after", "options"),
    [
        (signal.SIGTERM, 1, 3, ["--steps", 150]),
        (signal.SIGINT, 1, 1, ["--steps", 150, "--scheme", "l1", "--history", "full"]),
        (signal.SIGUSR1, 3, 2, ["--tol", 1e-4]),
        (signal.SIGTERM, 2, 1, ["--steps", 150, "--scheme", "alikhanov"]),
    ],
)
def test_a_signal_stops_a_run_that_resumes_on_other_ranks(
    tmp_path, model, number, before, after, options
):
    out, whole = tmp_path / "out", tmp_path / "whole"
    command(model, *options, "--out", whole)
    process = start(model, *options, "--out", out, ranks=before, environment=SLOWLY)
    wait_for(has_rows(out, 30), process)
    with pytest.raises(ProblemError, match="Another run is writing"):
        solve(growth(), out=out, overwrite=True)
    assert load(out)["u"].shape[1] == 37**2  # It can be read while it runs.
    process.send_signal(number)
    # mpirun answers SIGTERM itself, with a status of its own.
    finish(process, status=None if before > 1 and number == signal.SIGTERM else 3)
    stopped = summary_of(out)
    assert stopped["status"] == "interrupted" and 0 < stopped["t"] < 1
    assert f"Resuming from t = {stopped['t']:g}" in command(
        model, "--resume", "--out", out, ranks=after
    )
    assert_same(out, whole)


def test_kill_9_in_the_middle_of_writes(tmp_path, model):
    out, options = tmp_path / "out", ["--steps", 150, "--frames", 200, "--checkpoint-every", 0.05]
    command(model, *options, "--out", tmp_path / "whole")
    for rows, partial in (
        (10, "checkpoints/*.partial/*"),
        (40, "fields/*.partial"),
        (70, "*.partial"),
    ):
        process = start(model, *options, "--out", out, "--resume", environment=SLOWLY)
        wait_for(has_rows(out, rows), process)
        while True:  # Freeze the run until it is caught with a file half written.
            wait_for(lambda partial=partial: any(out.glob(partial)), process, pause=0)
            process.send_signal(signal.SIGSTOP)
            time.sleep(0.01)
            if any(out.glob(partial)):
                break
            process.send_signal(signal.SIGCONT)
        kill(process)
        assert np.isfinite(load(out)["u"]).all()
    command(model, *options, "--out", out, "--resume")
    assert_same(out, tmp_path / "whole")
    assert not list(out.rglob("*.partial")) and len(list(out.glob("checkpoints/*"))) == 2


def test_kill_9_while_forms_compile_and_several_runs_on_an_empty_cache(tmp_path):
    path = problem_file(tmp_path, "mesh=Interval(0, 1, 4), alpha=1, t_end=1, steps=2, source=3")
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    process = start(path, "--out", tmp_path / "0", environment=cache)
    wait_for(lambda: any(tmp_path.glob("cache/**/*.c")), process)
    kill(process)
    runs = [
        start(path, "--out", tmp_path / str(k), "--resume", environment=cache) for k in range(3)
    ]
    for k, run in enumerate(runs):
        finish(run)
        assert summary_of(tmp_path / str(k))["l2_norm"] == pytest.approx(3)


def test_a_write_that_fails_loses_nothing(tmp_path, model):
    out, options = (
        tmp_path / "out",
        ["--steps", 150, "--checkpoint-every", 0.01, "--history", "full"],
    )
    command(model, *options, "--out", tmp_path / "whole")
    process = start(model, *options, "--out", out, environment=SLOWLY)
    wait_for(has_rows(out, 1), process)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (700_000, 700_000))  # As on a full disk.
    assert "cannot write" in finish(process, status=1)
    assert len(load(out)["u"]) > 5
    command(model, "--out", out, "--resume")
    assert_same(out, tmp_path / "whole")


def growth(**fields):
    return Problem(
        **{
            "mesh": Interval(0, 1, 10),
            "mesh_tol": None,
            "alpha": 0.6,
            "t_end": 1,
            "reaction": lambda u: 2 * u * (1 - u),
            "initial": lambda x: x[0] * (1 - x[0]),
            "source": Table([0, 0.5, 0.5, 9], [0, 0, 1, 1]),
            "boundary": {"xmin": Dirichlet(0)},
        }
        | fields
    )


@pytest.mark.filterwarnings("ignore:.*(does not start flat|not on the time grid)")
@pytest.mark.parametrize(
    ("first", "whole", "tolerance"),
    [
        ({"steps": 60, "scheme": "fcn"}, {"steps": 180}, 1e-7),
        ({"steps": 2, "t_end": 1 / 30, "scheme": "fcn-corrected"}, {"steps": 180}, 1e-7),
        ({"steps": 90, "t_end": 0.75, "scheme": "alikhanov", "grading": 2}, {"steps": 180}, 1e-7),
        ({"tol": 1e-4, "t_end": 0.5}, {}, 3e-4),
    ],
)
def test_a_finished_run_is_carried_further(tmp_path, first, whole, tolerance):
    solve(growth(), out=tmp_path, **first)
    longer = solve(growth(), out=tmp_path, resume=True, t_end=3)
    reference = solve(growth(), **first | whole | {"t_end": 3})
    np.testing.assert_allclose(longer.u.x.array, reference.u.x.array, atol=tolerance)
    assert longer.series["u_entered_xmin"][-1] == pytest.approx(
        reference.series["u_entered_xmin"][-1], abs=10 * tolerance
    )
    t = load(tmp_path).series["t"]
    assert (len(t) == longer.steps + 1 or "tol" in first) and np.all(np.diff(t) > 0) and t[-1] == 3
    assert solve(growth(), out=tmp_path, resume=True).steps == longer.steps


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        ({}, {"cells": 11}, r"mesh \(10 intervals, now 11 intervals\)"),
        ({"mesh": Interval(0, 2, 10)}, {}, "differs: mesh"),
        ({"alpha": 0.61}, {}, "differs: alpha"),
        ({"reaction": lambda u: 2.001 * u * (1 - u)}, {}, "differs: reaction"),
        ({"initial": lambda x: ufl.sin(x[0])}, {}, "differs: initial"),
        ({"source": Table([0, 0.5, 0.5, 9], [0, 0, 2, 2])}, {}, "differs: source"),
        (
            {"source": Table([0, 0.5, 0.5, 0.6, 0.61, 0.62, 9], [0, 0, 1, 1, 1.1, 1, 1])},
            {},
            "differs: source's Table",
        ),
        ({}, {"t_end": 1e12}, "needs about"),
        ({"diffusivity": Field(lambda x: 1 + x[0])}, {}, "differs: diffusivity"),
        ({"boundary": {"xmax": Dirichlet(0)}}, {}, r"boundary\['xmax'\]"),
        ({}, {"steps": 7}, r"steps \(4, now 7\)"),
        ({}, {"scheme": "l1"}, "scheme"),
        ({}, {"t_end": 0.5}, "has reached t = 1"),
        ({}, {"t_end": 1.1}, "multiple of it, such as 1.25"),
    ],
)
def test_another_model_is_refused_and_nothing_changes(tmp_path, fields, options, message):
    solve(growth(), steps=4, scheme="fcn-corrected", out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(ProblemError, match=message):
        solve(growth(**fields), out=tmp_path, resume=True, **options)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


def test_resume_never_clears_what_it_cannot_continue(tmp_path, model):
    solve(growth(), steps=4, out=tmp_path / "bare")
    shutil.rmtree(tmp_path / "bare/checkpoints")
    (tmp_path / "bare/summary.json").unlink()
    command("converge", model, "--in", "time", "--steps", 1, "--levels", 2, "--out", tmp_path / "c")
    for kept in ("bare/series.csv", "c/convergence.csv"):
        with pytest.raises(ProblemError, match="holds results, but no checkpoint"):
            solve(growth(), out=(tmp_path / kept).parent, resume=True)
        assert (tmp_path / kept).exists()


def test_an_extension_says_that_it_runs_and_bounds_its_history(tmp_path):
    solve(growth(), steps=10, cells=6, t_end=0.5, out=tmp_path)
    states = march(growth(t_end=9), out=tmp_path, resume=True)
    assert next(states).t == 0.5 and summary_of(tmp_path)["status"] == "interrupted"
    assert [state.t for state in states][-1] == 9
    summary = summary_of(tmp_path)
    assert summary["stats"]["history_vectors"] < 100 < summary["steps"]
    repeated = solve(growth(t_end=9), **summary["options"])
    assert repeated.l2_norm == pytest.approx(summary["l2_norm"], rel=1e-7)


def test_another_parameter_is_named(tmp_path, model):
    command(model, "--steps", 2, cwd=tmp_path)
    assert "rate (2.0, now 3)" in command(
        model, "--resume", "--set", "rate=3", status=2, cwd=tmp_path
    )


@pytest.mark.parametrize("damage", ["flip", "cut", "delete"])
@pytest.mark.parametrize("name", ["shared.npz", "rank-0.npz"])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path, damage, name):
    def spoil(path):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content if damage == "flip" else content[:-30])
        if damage == "delete":
            path.unlink()

    whole = solve(growth(), steps=40, out=tmp_path, checkpoint_every=1e-9)
    spoil(
        tmp_path / "checkpoints" / sorted(p.name for p in tmp_path.glob("checkpoints/*"))[-1] / name
    )
    with pytest.warns(AccuracyWarning, match="is damaged"):
        assert solve(growth(), out=tmp_path, resume=True).l2_norm == pytest.approx(whole.l2_norm)
    for path in tmp_path.glob(f"checkpoints/*/{name}"):
        spoil(path)
    with pytest.raises(ProblemError, match=r"is damaged.*cannot resume"):
        solve(growth(), out=tmp_path, resume=True)


def test_a_march_that_is_left_early_can_resume(tmp_path):
    for state in march(growth(), steps=40, out=tmp_path):
        if state.t >= 0.3:
            break
    assert summary_of(tmp_path)["t"] == 0.3
    assert solve(growth(), out=tmp_path, resume=True).l2_norm == pytest.approx(
        solve(growth(), steps=40).l2_norm
    )


SQUARE = Rectangle((0, 0), (1, 1), 2)
STORED = {
    "fixed": (growth(), {"steps": 100}),
    "adaptive": (replace(everything(SQUARE, 1, inlets=False), steps=None), {"tol": 3e-3}),
}


@pytest.mark.filterwarnings("ignore:The velocity has made")  # The stored model's has a divergence.
@pytest.mark.parametrize("name", STORED)
def test_folders_of_format_1_still_open_and_resume(tmp_path, name):
    """tests/stored holds what `solve(problem, frames=2, **options)` wrote. Never remake it."""
    problem, options = STORED[name]
    folder = shutil.copytree(ROOT / "tests/stored/format-1" / name, tmp_path / name)
    assert load(folder).frame(-1).max() == load(folder).series["u_max"][-1]
    resumed = solve(problem, out=folder, resume=True, t_end=2 * problem.t_end)
    assert solve(problem, out=folder, resume=True).t == resumed.t  # From today's format.
    if problem.species:  # It goes on as if its open sides had Flux(0).
        problem = everything(SQUARE, 1)
    # Against a far more accurate run: each column, in the new part.
    fine = replace(problem, times=resumed.series["t"].tolist(), steps=None, stabilise=False)
    truth = solve(fine, t_end=2 * problem.t_end, tol=1e-6, mesh_tol=None).series
    rows, new = np.isin(truth["t"], fine.times), resumed.series["t"] > problem.t_end
    for column in [name for name in resumed.series if name in truth and "_flux_" not in name]:
        expected = truth[column][rows][new]
        limit = options.get("tol", 3e-4) * max(abs(expected).max(), resumed.l2_norm)
        assert resumed.series[column][new] == pytest.approx(expected, abs=limit), column
    if "steps" in options:
        fresh = solve(problem, t_end=2 * problem.t_end, steps=200, scheme="fcn-corrected")
        np.testing.assert_allclose(resumed.u.x.array, fresh.u.x.array, atol=1e-7)


def test_a_run_on_a_submesh_is_stored_and_resumed(tmp_path):
    whole = meshes.create_unit_interval(MPI.COMM_SELF, 20)
    half = meshes.create_submesh(whole, 1, np.arange(10, dtype=np.int32))[0]
    problem = Problem(mesh=half, alpha=0.7, t_end=0.1, boundary=Dirichlet(1), mesh_tol=None)
    solve(problem, t_end=0.05, out=tmp_path)
    resumed = solve(problem, t_end=0.1, out=tmp_path, resume=True)
    reference = solve(replace(problem, mesh=Interval(0, 0.5, 10)))
    assert resumed.l2_norm == pytest.approx(reference.l2_norm, rel=3e-4)

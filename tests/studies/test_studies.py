"""--sweep, and the errors and tables of converge."""

import csv
import json
import re
import shutil
import signal
import time
from dataclasses import make_dataclass
from functools import partial

import numpy as np
import pytest
import ufl
from launching import (
    PROBLEMS,
    ROOT,
    call,
    command,
    finish,
    problem_file,
    start,
    summary_of,
    table_of,
)
from meshing import meshed
from stored.models2 import COMMANDS
from stored.slab import problem as slab
from truth import p1_eigenvalue, relaxation

from fcn_dolfinx import Problem, ProblemError, converge, load, solve
from fcn_dolfinx.model.loading import load_function
from fcn_dolfinx.model.options import Options
from fcn_dolfinx.output.plots.studies import draw_convergence
from fcn_dolfinx.studies.tables import ERRORS, write_latex

STORED = ROOT / "tests/stored"
# u = E_α(−k tᵅ) sin πx on this very mesh, which leaves only the error in time.
MODE = f"""mesh=Interval(0, 1, 8), alpha=alpha, t_end=1, initial=lambda x: ufl.sin(ufl.pi * x[0]),
    diffusivity=k / {float(p1_eigenvalue(1, 8))}, boundary=Dirichlet(0), probes=dict(mid=0.5),
    mesh_tol=None"""
# Beyond k = 1, this blows up before the end.
BLOW_UP = """mesh=Interval(0, 1, 2), alpha=1, t_end=1, initial=1, reaction=lambda u: k * u**2,
    scheme="fcn", steps=20"""


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    """They take longer than the runs. A launched command still draws them."""
    monkeypatch.setattr("fcn_dolfinx.output.plots.figures.save", lambda *_: None)
    monkeypatch.setattr("fcn_dolfinx.output.plots.command.save", lambda *_: None)
    monkeypatch.setattr("fcn_dolfinx.studies.sweep.save_pictures", lambda *_: None)


@pytest.fixture
def mode(tmp_path):
    return problem_file(tmp_path, MODE, "alpha=0.5, k=1.0, note=''")


def test_ranks_share_out_a_sweep(tmp_path, mode):
    words = mode, "--sweep", "alpha=0.4,3,0.8", "--set", "k=2", "--out", tmp_path / "s"
    said = command(*words, "--frames", 0, ranks=3, status=1)
    assert said.count("alpha=3: alpha must") == said.count("alpha=0.8: done") == 1
    rows = rows_of(tmp_path / "s/sweep.csv")
    assert [row["status"] for row in rows] == ["done", "failed", "done"] and not rows[1]["u_mid"]
    for row in rows[::2]:
        assert float(row["u_mid"]) == pytest.approx(relaxation(float(row["alpha"]), 2), abs=2e-4)
    assert [summary_of(tmp_path / f"s/alpha={a}")["ranks"] for a in (0.4, 0.8)] == [2, 1]
    assert (tmp_path / "s/plot-overlay-series.png").stat().st_size > 5000


def test_a_failed_solve_spares_the_others_and_resume_skips_them(tmp_path):
    model, out = problem_file(tmp_path, BLOW_UP, "k=0.1"), tmp_path / "results/model"
    assert "1 of 2 runs" in call(model, "--sweep", "k=30,0.5", status=1, cwd=tmp_path)
    before = stamps(out / "k=0.5")
    assert "--resume" in call(model, "--sweep", "k=0.5", "--out", out, status=2)
    said = call(model, "--sweep", "k=0.5", "--resume", "--steps", 5, status=2, cwd=tmp_path)
    assert "differs: --steps" in said
    assert "k=0.5: done before" in call(model, "--sweep", "k=0.5,0.2", "--resume", cwd=tmp_path)
    assert stamps(out / "k=0.5") == before
    found = [float(row["u_max"]) for row in rows_of(out / "sweep.csv")]
    assert found == pytest.approx([1 / (1 - 0.5), 1 / (1 - 0.2)], rel=2e-3)

    (out / "k=0.2/notes.txt").write_text("mine")
    call(model, "--out", out / "k=0.3")
    by_hand = stamps(out / "k=0.3")
    assert "holds a run" in call(model, "--sweep", "k=0.3", "--resume", status=2, cwd=tmp_path)
    assert "no sweep" in call(model, "--sweep", "k=1", "--resume", "--out", out / "k=0.3", status=2)
    call(model, "--out", out, "--overwrite")
    assert stamps(out / "k=0.3") == by_hand and not (out / "sweep.csv").exists()
    assert sorted(path.name for path in out.glob("k=*")) == ["k=0.2", "k=0.3"]
    assert [path.name for path in (out / "k=0.2").iterdir()] == ["notes.txt"]


def test_a_sweep_does_not_resume_on_other_data(tmp_path):
    data, out = tmp_path / "source.csv", tmp_path / "s"
    fields = f"mesh=Interval(0, 1, 2), alpha=k, t_end=1, steps=4, source=Table.read({str(data)!r})"
    model = problem_file(tmp_path, fields, "k=0.1")
    data.write_text("t,g\n0,1\n1,1\n")
    call(model, "--sweep", "k=1", "--out", out)
    data.write_text("t,g\n0,5\n1,5\n")
    assert "differs: source" in call(
        model, "--sweep", "k=1,0.5", "--resume", "--out", out, status=2
    )
    assert [float(row["u_max"]) for row in rows_of(out / "sweep.csv")] == pytest.approx([1])


def test_a_stopped_sweep_goes_on(tmp_path, mode):
    words = mode, "--sweep", "k=1,2", "--steps", 1500, "--frames", 0, "--out", tmp_path / "s"
    process = start(*words)
    while not (tmp_path / "s/k=1/summary.json").exists() and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(signal.SIGTERM)
    assert f"--resume --out {tmp_path / 's'}\n" in finish(process, 3)
    assert rows_of(tmp_path / "s/sweep.csv")[1]["status"] == "interrupted"
    call(*words, "--resume")
    found = [float(row["u_mid"]) for row in rows_of(tmp_path / "s/sweep.csv")]
    assert found == pytest.approx(relaxation(0.5, [1, 2]), abs=1e-5)


def test_any_text_names_a_folder_inside_and_stays_text(tmp_path, mode):
    notes = ["../up", "=1+1", "..%2Fup", "é" * 200, "é" * 201]
    words = "--sweep", f"note={notes}", "--sweep", "scheme=l1", "--steps", 2, "--frames", 0
    call(mode, *words, "--out", tmp_path / "s")
    runs = [load(folder) for folder in (tmp_path / "s").glob("note=*,scheme=l1")]
    runs += [load(folder) for folder in (tmp_path / "s").glob("note=é*")]
    assert sorted(run.summary["parameters"]["note"] for run in runs) == sorted(notes)
    assert {run.summary["scheme"] for run in runs} == {"l1"}
    assert [row["note"] for row in rows_of(tmp_path / "s/sweep.csv")][:2] == ["../up", "'=1+1"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--sweep kk=1,2", "no parameter 'kk'"),
        ("--sweep k=0.5,0.50", "values that differ"),
        ("--sweep k=", "values that differ"),
        ("--sweep k=1,2 --set k=3", "both given and swept"),
        ("--sweep scheme=l1,fcn --scheme l1", "both given and swept"),
        ("--sweep alpha=3,4", "alpha=3: alpha must"),
        ("converge --in time --resume", "only resume a --sweep"),
        ("converge --in time --sweep k=1,2 --tol 1e-3", "not --tol"),
    ],
)
def test_mistakes_write_nothing(tmp_path, mode, words, message):
    assert message in call(*words.split(), mode, status=2, cwd=tmp_path)
    assert not (tmp_path / "results").exists()


def test_the_worst_error_over_time_shows(tmp_path, mode):
    words = "converge", mode, "--in", "time", "--steps", 8, "--levels", 2, "--set", "alpha=0.2"
    words += "--out", tmp_path / "c"
    call(*words, "--sweep", "scheme=fcn-corrected")
    assert "done before" in call(*words, "--sweep", "scheme=fcn-corrected,alikhanov", "--resume")
    rows = rows_of(tmp_path / "c/convergence.csv")
    assert [row["scheme"] for row in rows] == ["fcn-corrected"] * 2 + ["alikhanov"] * 2
    l2 = np.sqrt((2 + np.cos(np.pi / 8)) / 6)  # Of the mode.
    h1 = l2 * np.sqrt(1 + p1_eigenvalue(1, 8))
    for row in rows:
        problem = load_function(mode)(alpha=0.2)
        series = solve(problem, scheme=row["scheme"], steps=int(row["steps"])).series
        misses = abs(series["u_mid"] - relaxation(0.2, series["t"] ** 0.2))
        true = np.outer([misses[-1], misses.max()], [l2, h1]).ravel()
        assert [float(row[name]) for name in ERRORS] == pytest.approx(true, rel=0.05)
    assert float(rows[1]["max_l2_error"]) > 100 * float(rows[1]["l2_error"])


@pytest.mark.parametrize(("exact", "ranks"), [("lambda x, t: g(t) * x[0] * (1 - x[0])", 1), (0, 3)])
def test_errors_in_space_are_those_of_interpolation(tmp_path, exact, ranks):
    """With next to no capacity, linear elements are exact at the nodes. u peaks at t = 1/2."""
    fields = f"""mesh=Interval(0, 1, 2), alpha=1, t_end=0.75, steps=3, scheme="l1", capacity=1e-12,
        source=lambda t: 2 * g(t), boundary=Dirichlet(0), exact={exact or None}"""
    model = problem_file(tmp_path, fields, "g=lambda t: 4 * t * (1 - t)")
    words = "converge", model, "--in", "space", "--levels", 3, "--out", tmp_path / "c"
    command(*words, ranks=ranks) if ranks > 1 else call(*words)
    table = table_of(tmp_path / "c/convergence.csv")
    h = 1 / table["cells"]
    l2, h1, close = h**2 / np.sqrt(30), np.sqrt(h**4 / 30 + h**2 / 3), 1e-9 if exact else 0.02
    for name, true in zip(ERRORS, (0.75 * l2, 0.75 * h1, l2, h1), strict=True):
        np.testing.assert_allclose(table[name], true, rtol=close)
        orders = -np.diff(np.log2(true))
        np.testing.assert_allclose(table[ERRORS[name][0]][1:], orders, rtol=close)


def test_one_command_gives_a_table_of_the_paper(tmp_path):
    words = "--in", "time", "--cells", 5000, "--steps", 4, "--levels", 2, "--sweep", "alpha=0.4,0.6"
    call("converge", PROBLEMS / "fisher1d.py", *words, "--out", tmp_path)
    table = table_of(tmp_path / "convergence.csv")
    assert list(table["alpha"]) == [0.4, 0.4, 0.6, 0.6]
    assert table["l2_error"] == pytest.approx([3.6934e-2, 9.7834e-3, 4.9862e-2, 1.3009e-2], 1e-4)
    lines = (tmp_path / "convergence.tex").read_text().splitlines()
    assert sum(line.startswith("0.6 & 5000 & 4 & 4.9862e$-$02 &  & ") for line in lines) == 1
    assert {line.count("&") + 1 for line in lines if "&" in line} == {lines[0].count("r") - 1}


def test_latex_holds_no_bare_special_character(tmp_path):
    level = {"cells": 2, "steps": 1} | {
        name: 1.0 for e, (o, _) in ERRORS.items() for name in (e, o)
    }
    write_latex(tmp_path / "t.tex", [({"k_on": "5% & {é}#^~", "α": 1, "λ₁": "Ωµ中"}, [level])])
    text = (tmp_path / "t.tex").read_text()
    assert r"\texttt{k\symbol{95}on} & \texttt{$\alpha$} & \texttt{$\lambda$1}" in text
    assert r"\texttt{5\symbol{37} \symbol{38} \symbol{123}é\symbol{125}" in text
    assert r"\texttt{$\Omega$$\mu$<U+4E2D>}" in text and not {"%", "#", "~"} & set(text)


def test_a_sweep_of_studies_does_not_resume_on_other_data_or_another_mesh(tmp_path):
    data, mesh, out = tmp_path / "source.csv", tmp_path / "rod.msh", tmp_path / "s"

    def write(rate, length):
        data.write_text(f"t,g\n0,{rate}\n1,1\n")
        with meshed(mesh, 1, MeshSizeMax=0.5) as occ:
            occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(length, 0, 0))

    fields = "mesh='rod.msh', alpha=k, t_end=1, steps=2, source=Table.read('source.csv')"
    model = problem_file(tmp_path, fields, "k=0.1")
    words = "converge", model, "--in", "time", "--levels", 2, "--scheme", "l1", "--out", out
    write(1, 1)
    call(*words, "--sweep", "k=1")
    for changed, part in (((5, 1), "source"), ((1, 2), "mesh")):
        write(*changed)
        assert f"differs: {part}" in call(*words, "--sweep", "k=1,0.5", "--resume", status=2)
    write(1, 1)
    assert "k=1: done before" in call(*words, "--sweep", "k=1,0.5", "--resume")
    call(*words, "--sweep", "k=0.7", "--overwrite")
    assert [path.name for path in out.glob("k=*")] == ["k=0.7"]


def resumed(tmp_path, name, *more, status=0):
    folder = shutil.copytree(STORED / "format-2" / name, tmp_path / name, dirs_exist_ok=True)
    words = *COMMANDS[name].split(), "--resume", "--out", folder, *more
    return folder, call(*words, cwd=STORED, status=status)


@pytest.fixture
def newer_option(monkeypatch):
    """As a later release may add."""
    newer = make_dataclass("Newer", [("novel", bool, False)], bases=(Options,), frozen=True)
    monkeypatch.setattr("fcn_dolfinx.cli.commands.Options", newer)
    monkeypatch.setattr("fcn_dolfinx.studies.sweep.Options", newer)
    return newer


def test_a_stored_sweep_resumes(tmp_path, newer_option):
    folder, said = resumed(tmp_path, "sweep")
    assert "alpha=0.5: done before" in said
    for row in rows_of(folder / "sweep.csv"):
        fresh = solve(slab(alpha=float(row["alpha"]))).series["u_p"][-1]
        assert float(row["u_p"]) == pytest.approx(fresh, abs=3e-3)


def test_a_stored_sweep_refuses_a_newer_option_that_is_set(tmp_path, newer_option, monkeypatch):
    changed = partial(newer_option, novel=True)
    monkeypatch.setattr(
        "fcn_dolfinx.cli.commands._filled",
        lambda _, given: changed(tol=1e-3, frames=3, out=given["out"], resume=True),
    )
    assert "differs: --novel" in resumed(tmp_path, "sweep", status=2)[1]


def test_a_stored_sweep_of_studies_resumes(tmp_path, newer_option):
    folder, said = resumed(tmp_path, "converge-sweep")
    assert "alpha=0.5: done before" in said and "no record of its mesh and data" in said
    table = table_of(folder / "convergence.csv")
    before = table_of(STORED / "format-2/converge-sweep/alpha=0.5/convergence.csv")
    after = converge(slab(alpha=0.7), "time", 2, steps=4)
    assert table["l2_error"] == pytest.approx([*before["l2_error"], *after["l2_error"]])


def test_a_stored_fit_resumes(tmp_path, newer_option):
    folder, said = resumed(tmp_path, "fit", "--mesh-tol", "none")
    assert re.search(r"Resuming from the best trial.*\nmisfit 3\.5\d+e-03  alpha = 0.637894", said)
    found = json.loads((folder / "fit.json").read_text())
    assert found["parameters"] == pytest.approx({"alpha": 0.6, "rate": 2}, rel=5e-3)


@pytest.mark.parametrize(("scheme", "order"), [("l1", 1.5), ("alikhanov", 2)])
def test_converge_from_python_and_its_guide(mode, scheme, order):
    table = converge(load_function(mode)(), "time", levels=2, steps=32, scheme=scheme)
    assert list(table["steps"]) == [32, 64] and np.isnan(table["order"][0])
    assert table["order"][1] == pytest.approx(order, abs=0.25)
    rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    counts, errors = draw_convergence({"": rows}, "time").axes[0].lines[-1].get_data()
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order) and list(counts) == [32, 64]
    with pytest.raises(ProblemError, match="Did you mean 'time'"):
        converge(load_function(mode)(), "times")


def test_a_file_that_hides_a_mesh_keeps_all_ranks_together(tmp_path):
    fields = "mesh=Interval(0, 1, 4), alpha=k, t_end=1, steps=2, initial=size()"
    model = problem_file(tmp_path, fields, "k=1")
    with model.open("a") as file:
        file.write("from dolfinx import mesh\nfrom mpi4py import MPI\n")
        file.write(
            "own = mesh.create_unit_interval(MPI.COMM_WORLD, 4)\nsize = lambda: own.comm.size\n"
        )
    command(model, "--sweep", "k=0.5,1", "--frames", 0, "--out", tmp_path / "s", ranks=2)
    assert summary_of(tmp_path / "s/k=1")["ranks"] == 2


@pytest.mark.parametrize(("exact", "within"), [(lambda t: ufl.exp(-t), 1e-6), (None, 0.07)])
def test_without_a_mesh_both_norms_are_the_size_of_the_error(exact, within):
    problem = Problem(alpha=1, t_end=1, initial=1, reaction=lambda u: -u, exact=exact)
    table = converge(problem, "time", levels=2, steps=8, scheme="l1")
    euler = (1 + 1 / table["steps"]) ** -table["steps"] - np.exp(-1)
    assert table["l2_error"] == pytest.approx(euler, rel=within)
    assert table["h1_error"] == pytest.approx(table["l2_error"])

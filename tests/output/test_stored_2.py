"""Interrupted runs of checkpoint format 2 must resume, and end where their release would have."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from launching import ROOT, call, command, summary_of
from output.test_stored import assert_keeps_its_past, assert_series, without_withdrawn
from scipy.spatial import KDTree
from stored.models2 import COMMANDS, RUNS

from fcn_dolfinx import load, solve

STORED = ROOT / "tests/stored"
pytestmark = pytest.mark.filterwarnings("ignore::fcn_dolfinx.AccuracyWarning")
WRONG_STARTS = ("pulse-auto", "pulse-l1", "partition")


def original(name):
    return STORED / "format-2" / name


def released(name):
    """With the amounts of Cattaneo's equation as they have since been corrected."""
    end = without_withdrawn(original(name).with_suffix(".npz"))
    for key in end.keys() & {"series", "uninterrupted"}:
        end[key] = end[key] * [[factor(name, column)] for column in end["columns"]]
    return end


def factor(name, column):
    return 2 if name == "cattaneo" and column.startswith(("u_amount", "u_entered", "u_rate")) else 1


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_resumes(tmp_path, name):
    folder = shutil.copytree(original(name), tmp_path / name)
    solve(RUNS[name].problem, out=folder, resume=True)
    run, before = load(folder), load(original(name))
    assert before.summary["status"] == "interrupted" and run.summary["status"] == "done"
    assert run.times[-1] == run.series["t"][-1] == before.summary["t_end"]
    for column, values in before.series.items():
        values *= factor(name, column)
    assert_keeps_its_past(run, before)
    if name == "pulse-auto":  # Its own release could not resume it.
        assert 0 < run.series["u_p"][-1] < before.series["u_p"][-1]
        return

    end, tol = released(name), 3 * (before.summary["tol"] or 3e-7)
    order = KDTree(run.points).query(end["points"])[1]
    for species, field in zip(run.species, end["fields"], strict=True):
        assert run.frame(-1, species)[order] == pytest.approx(field, abs=tol * abs(field).max())
    for column, values in zip(end["columns"], end["series"], strict=True):
        is_curve = "_flux_" in column or "_rate_" in column
        size = max(abs(values[-1] if is_curve else values).max(), abs(end["fields"]).max())
        limit = (max(3e-3, tol) if is_curve else tol) * size
        assert run.series[column][-1] == pytest.approx(values[-1], abs=limit), column


@pytest.mark.parametrize(
    "name", [n for n, run in RUNS.items() if "steps" in run.options and n not in WRONG_STARTS]
)
def test_fixed_steps_give_the_amounts_that_they_gave(name):
    problem, options, _ = RUNS[name]
    problem = replace(problem, memory_in=str(problem.memory_in))  # It must now be stated.
    series = solve(problem, **options | {"scheme": summary_of(original(name))["scheme"]}).series
    end = released(name)
    kept = ["_flux_" not in column and "_rate_" not in column for column in end["columns"]]
    at_ends = ~np.isin(series["t"], problem.times)  # Rows within steps have become more accurate.
    series = {column: values[at_ends] for column, values in series.items()}
    assert_series(series, end["columns"][kept], end["uninterrupted"][kept][:, at_ends], 1e-6)


def test_a_stored_run_resumes_on_other_ranks(tmp_path):
    folder = shutil.copytree(STORED / "format-2/radau", tmp_path / "radau")
    command(STORED / "slab.py", "--resume", "--out", folder, ranks=2)
    end = released("radau")
    for column, values in zip(end["columns"], end["series"], strict=True):
        assert load(folder).series[column][-1] == pytest.approx(values[-1], abs=1e-3), column


@pytest.mark.parametrize("name", COMMANDS)
def test_a_stored_study_resumes_and_ends_as_a_new_one(tmp_path, name):
    folder, fresh = shutil.copytree(original(name), tmp_path / name), tmp_path / "fresh"
    call(*COMMANDS[name].split(), "--out", folder, "--resume", cwd=STORED)
    call(*COMMANDS[name].split(), "--out", fresh, cwd=STORED)

    def outcome(at):
        if name == "fit":
            return [*json.loads((at / "fit.json").read_text())["parameters"].values()]
        if name == "converge-sweep":
            return [len(file.read_text().splitlines()) for file in sorted(at.rglob("conv*.csv"))]
        return [json.loads(f.read_text())["l2_norm"] for f in sorted(at.rglob("summary.json"))]

    assert outcome(fresh) and outcome(folder) == pytest.approx(outcome(fresh), rel=3e-3)

"""Interrupted runs of checkpoint format 3 must resume, and end where their release would have."""

import json
import shutil

import numpy as np
import pytest
from launching import ROOT, call
from output.test_stored import assert_keeps_its_past, without_withdrawn
from scipy.spatial import KDTree
from stored.models3 import COMMANDS, RUNS

from fcn_dolfinx import load, solve

STORED = ROOT / "tests/stored"
pytestmark = pytest.mark.filterwarnings("ignore::fcn_dolfinx.AccuracyWarning")


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_resumes(tmp_path, name):
    original = STORED / "format-3" / name
    folder = shutil.copytree(original, tmp_path / name)
    solve(RUNS[name].problem, out=folder, resume=True)
    run, before, end = load(folder), load(original), without_withdrawn(original.with_suffix(".npz"))
    assert before.summary["status"] == "interrupted" and run.summary["status"] == "done"
    assert run.series["t"][-1] == before.summary["t_end"]
    tol, largest = 3 * (before.summary["tol"] or 3e-7), 0
    if "fields" in end:
        assert_keeps_its_past(run, before)
        order, largest = KDTree(run.points).query(end["points"])[1], abs(end["fields"]).max()
        for species, field in zip(run.species, end["fields"], strict=True):
            assert run.frame(-1, species)[order] == pytest.approx(field, abs=tol * abs(field).max())
    for column, values in zip(end["columns"], end["series"], strict=True):
        if column not in before.series:
            continue
        np.testing.assert_array_equal(
            run.series[column][: len(before.series["t"])], before.series[column]
        )
        is_curve = "_flux_" in column or "_rate_" in column
        size = max(abs(values[-1] if is_curve else values).max(), largest)
        limit = (max(3e-3, tol) if is_curve else tol) * size
        assert run.series[column][-1] == pytest.approx(values[-1], abs=limit), column


@pytest.mark.parametrize("name", COMMANDS)
def test_a_stored_study_resumes_and_ends_as_a_new_one(tmp_path, name):
    folder, fresh = shutil.copytree(STORED / "format-3" / name, tmp_path / name), tmp_path / "fresh"
    arguments = COMMANDS[name].split()
    call(*arguments, "--out", folder, "--resume", cwd=STORED)
    call(*arguments, "--out", fresh, cwd=STORED)

    def outcome(at):
        if name == "fit-profiles":  # These profiles hardly determine alpha.
            return [json.loads((at / "fit.json").read_text())["parameters"]["rate"]]
        return [json.loads(f.read_text())["l2_norm"] for f in sorted(at.rglob("summary.json"))]

    assert outcome(fresh) and outcome(folder) == pytest.approx(outcome(fresh), rel=3e-3)

"""Interrupted runs that the first release wrote must resume, and end where it would have."""

import shutil

import numpy as np
import pytest
from launching import ROOT, command, summary_of
from scipy.spatial import KDTree
from stored.models import RUNS

from fcn_dolfinx import load, solve

STORED = ROOT / "tests/stored"
pytestmark = pytest.mark.filterwarnings("ignore:.*(rough initial data|not on the time grid)")


def original(name):
    return STORED / "format-1" / name


def released(name):
    return without_withdrawn(original(name).with_suffix(".npz"))


def without_withdrawn(path):
    with np.load(path) as arrays:
        end = dict(arrays)
    kept = np.char.find(end["columns"], "_inflow_") < 0
    return end | {
        key: end[key][kept] for key in end.keys() & {"columns", "series", "uninterrupted"}
    }


def assert_series(series, columns, expected, tolerance):
    for column, values in zip(columns, expected, strict=True):
        limit = tolerance * np.nanmax(abs(values))
        np.testing.assert_allclose(series[column], values, rtol=0, atol=limit, err_msg=column)


def assert_keeps_its_past(run, before):
    """A killed run may have written past its checkpoint; that part is computed again."""
    t = before.summary["t"]
    rows, frames = np.sum(before.series["t"] <= t), np.sum(before.times <= t)
    assert rows and frames
    for column, values in before.series.items():
        np.testing.assert_array_equal(run.series[column][:rows], values[:rows], err_msg=column)
        assert np.isnan(run.series[column][rows:]).all() == ("_inflow_" in column)
    np.testing.assert_array_equal(run.times[:frames], before.times[:frames])
    np.testing.assert_array_equal(run.points, before.points)
    for species in before.species:
        np.testing.assert_array_equal(run[species][:frames], before[species][:frames])
    assert np.all(np.diff(run.series["t"]) > 0) and np.all(np.diff(run.times) > 0)


def assert_resumed(folder, name):
    run, before, end = load(folder), load(original(name)), released(name)
    assert before.summary["status"] == "interrupted" and run.summary["status"] == "done"
    assert run.times[-1] == run.series["t"][-1] == before.summary["t_end"]
    assert_keeps_its_past(run, before)

    tol = before.summary["tol"]
    order = KDTree(run.points).query(end["points"])[1]
    for species, field in zip(run.species, end["fields"], strict=True):
        limit = (tol or 1e-7) * abs(field).max()
        np.testing.assert_allclose(run.frame(-1, species)[order], field, rtol=0, atol=limit)
    if not tol:
        assert run.summary["scheme"] == before.summary["scheme"]
        assert_series(run.series, end["columns"], end["series"], 1e-7)
        return
    # Other steps may be chosen, but the wanted times are among them. tol does not bound a flux.
    wanted = [*RUNS[name].problem.times, run.times[-1]]
    ours, theirs = np.isin(run.series["t"], wanted), np.isin(end["series"][0], wanted)
    assert ours.sum() == theirs.sum() == len(wanted)
    for column, values in zip(end["columns"], end["series"], strict=True):
        if "_flux_" not in column:
            limit = tol * max(abs(values).max(), abs(end["fields"]).max())
            assert run.series[column][ours] == pytest.approx(values[theirs], abs=limit), column


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_resumes(tmp_path, name):
    folder = shutil.copytree(original(name), tmp_path / name)
    solve(RUNS[name].problem, out=folder, resume=True)
    assert_resumed(folder, name)


@pytest.mark.parametrize("name", ["auto-rough", "fcn-corrected", "adaptive-alikhanov"])
def test_a_stored_run_resumes_with_its_options_repeated(tmp_path, name):
    folder = shutil.copytree(original(name), tmp_path / name)
    solve(RUNS[name].problem, out=folder, resume=True, frames=4, **RUNS[name].options)
    assert_resumed(folder, name)


def test_a_stored_serial_command_resumes_on_two_ranks(tmp_path):
    folder = shutil.copytree(original("command"), tmp_path / "command")
    said = command(STORED / "slab.py", "--set", "rate=3", "--resume", "--out", folder, ranks=2)
    assert "Resuming from t = 0.8." in said and summary_of(folder)["ranks"] == 2
    assert_resumed(folder, "command")


@pytest.mark.parametrize("name", [name for name, run in RUNS.items() if "steps" in run.options])
def test_fixed_steps_give_what_they_gave(name):
    problem, options, _ = RUNS[name]
    result = solve(problem, **options | {"scheme": summary_of(original(name))["scheme"]})
    end = released(name)
    assert_series(result.series, end["columns"], end["uninterrupted"], 1e-7)

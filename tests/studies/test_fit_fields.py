"""Fits to profiles, images, replicates and curves, and files that only look like curves."""

import json
import tracemalloc
from dataclasses import replace

import mpmath as mp
import numpy as np
import pytest
import ufl
from launching import call, command, problem_file, table_of
from scipy.integrate import cumulative_trapezoid
from truth import invert_laplace, relaxation

from fcn_dolfinx import (
    AccuracyWarning,
    Dirichlet,
    Inlet,
    Interval,
    Problem,
    ProblemError,
    Rectangle,
    fit,
    load,
    plot,
    solve,
)
from fcn_dolfinx.studies import experiment

MODE = """mesh=Interval(0, 1, 12), degree=2, alpha=0.6, t_end=1, diffusivity=D, tol=1e-3,
    initial=lambda x: ufl.sin(ufl.pi * x[0]), boundary=Dirichlet(0), probes=dict(mid=0.5)"""
ONCE = "--series --time --time-unit --start --time-scale --sheet --from --until --sigma --floor"
X, T = np.linspace(0.05, 0.95, 10), np.array([0.1, 0.5, 2])
PROFILES = relaxation(0.6, 0.2 * np.pi**2 * T**0.6)[:, None] * np.sin(np.pi * X)
PROFILES += np.random.default_rng(0).normal(0, 2e-3, PROFILES.shape)


def rod(D=0.1, length=1.0):
    return Problem(
        mesh=Interval(0, length, 12),
        degree=2,
        alpha=0.6,
        t_end=1,
        tol=1e-3,
        diffusivity=D,
        initial=lambda x: ufl.sin(np.pi * x[0] / length),
        boundary=Dirichlet(0),
        probes={"mid": 0.5},
    )


def write(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")
    return path


def long_file(path, header="t,x,u"):
    return write(path, header, T.repeat(len(X)), np.tile(X, len(T)), PROFILES.ravel())


def wide_file(path):
    return write(path, "depth (mm),early,middle,late", X, *PROFILES)


@pytest.fixture(scope="module")
def found():
    return fit(rod, {"t": T[:, None], "x": X, "u": PROFILES}, "D")


def test_profiles_give_the_truth_and_are_drawn_against_x(found):
    assert abs(found.parameters["D"] - 0.2) < 3 * found.standard_errors["D"] < 0.004
    np.testing.assert_array_equal(found.residuals["x"], np.tile(X, 3))
    top, bottom = plot(found).axes
    assert bottom.get_xlabel() == "x"
    assert [text.get_text().strip() for text in top.get_legend().texts] == [f"t = {t:g}" for t in T]
    smooth = [line.get_xydata().T for line in top.lines if len(line.get_xdata()) > len(X)]
    for t, (x, u) in zip(T, smooth, strict=True):
        exact = relaxation(0.6, 0.2 * np.pi**2 * t**0.6) * np.sin(np.pi * x)
        np.testing.assert_allclose(u, exact, atol=5e-3)


def test_every_layout_of_the_same_profiles_gives_the_same_fit(tmp_path, found):
    apart = [write(tmp_path / f"{k}.csv", "x,u", X, PROFILES[k]) for k in range(3)]
    frames = {"t": 6 + 10 * T[:, None], "x": X, "u": PROFILES}
    for data, layout in [
        (long_file(tmp_path / "a.csv"), {}),
        (long_file(tmp_path / "b.csv", "time (h),depth,Cl"), {"position": "depth", "series": "u"}),
        (
            wide_file(tmp_path / "c.csv"),
            {"position": "depth", "column": ["ea", "mi", "la"], "at": T},
        ),
        (apart, {"at": T}),
        (frames, {"start": 6, "time_scale": 0.1}),
        (frames, {"start": 6, "time_scale": 0.1, "missing": -1}),
    ]:
        same = fit(rod, data, "D", **layout)
        assert same.parameters == pytest.approx(found.parameters, rel=1e-6)
        assert same.standard_errors == pytest.approx(found.standard_errors, rel=1e-4)


def test_profiles_on_three_ranks_of_which_one_has_no_cells(tmp_path):
    model = problem_file(tmp_path, MODE, "D=0.1")
    words = "fit", model, wide_file(tmp_path / "c.csv"), "--vary", "D", "--position", "depth"
    words += "--column", "ea", "--column", "mi", "--column", "la", "--at", "0.1,0.5,2"
    words += "--cells", 2, "--degree", 4, "--steps", 8, "--intervals", "--predict", 4, "--out"
    call(*words, tmp_path / "1")
    command(*words, tmp_path / "3", ranks=3)
    one, three = (json.loads((tmp_path / n / "fit.json").read_text()) for n in "13")
    assert three["parameters"] == pytest.approx(one["parameters"], rel=1e-5)
    assert three["intervals"]["D"] == pytest.approx(one["intervals"]["D"], rel=1e-4)
    ends = [table_of(tmp_path / n / "prediction.csv")["u_mid_high"][-1] for n in "13"]
    assert ends == pytest.approx([relaxation(0.6, 0.2 * np.pi**2 * 4**0.6)] * 2, rel=0.02)


def test_points_are_located_anew_if_the_mesh_moves():
    data = {"t": T[:, None], "x": X, "u": PROFILES}
    moved = fit(rod, data, {"length": (0.96, 2)}, parameters={"D": 0.2, "length": 1.3})
    assert moved.parameters["length"] == pytest.approx(1, abs=3e-3)


def test_a_stack_of_images_with_a_mask(monkeypatch):
    def plate(D=0.05):
        def start(x):
            return ufl.cos(np.pi * x[0]) * ufl.cos(np.pi * x[1] / 2)

        mesh = Rectangle((0, 0), (1, 2), 6)
        return Problem(mesh=mesh, degree=3, alpha=0.6, t_end=1, diffusivity=D, initial=start)

    t, x, y = np.linspace(0, 1, 20), np.linspace(0, 1, 100), np.linspace(0, 2, 100)
    decay = relaxation(0.6, 0.1 * 1.25 * np.pi**2 * t**0.6)
    stack = decay[:, None, None] * np.cos(np.pi * y / 2)[:, None] * np.cos(np.pi * x)
    stack += np.random.default_rng(0).normal(0, 0.1, stack.shape)
    stack[:, :10, :10] = np.nan
    located, basis_at = [], experiment.basis_at
    monkeypatch.setattr(experiment, "basis_at", lambda *a: located.append(a[1]) or basis_at(*a))
    data = {"t": t[:, None, None], "y": y[:, None], "x": x, "u": stack}
    found = fit(plate, data, "D", tol=1e-3)
    assert abs(found.parameters["D"] - 0.1) < 3 * found.standard_errors["D"] < 1e-3
    assert [len(points) for points in located] == [9900] * 2  # For this degree, and for the next.
    assert found.noise["u"]["standard_deviation"] == pytest.approx(0.1, rel=0.01)
    shown, fitted, misfit = (axes.collections[0].get_array() for axes in plot(found).axes[:9:3])
    np.testing.assert_array_equal(shown.filled(np.nan), stack[0])
    np.testing.assert_allclose(misfit, shown - fitted)


@pytest.mark.parametrize(
    ("file", "words", "message"),
    [
        ("wide", "--series u_max --column early", "'depth (mm)' looks like a position"),
        ("wide", "--position depth --column early", "the times with --at"),
        ("wide", "--at 1 --column early", "does not say where u was measured"),
        ("wide", "--position depth --at 1,2 --column early", "one for each --column (1)"),
        ("wide", "--position depth --at 1 --column early --series u_max", "profiles of a species"),
        ("wide", "--position depth --at 1,2 --column early --column ear", "twice"),
        ("wide", "--position depth --at 1 --column early --start 3", "model's own times"),
        ("wide", "--position early,depth --at 1 --column late", "2 coordinate(s), but the mesh"),
        ("long", "--series u_max --column u", "differ in 'x'"),
        ("long", "--series u_max", "Add --series NAME, and --column"),
        ("wide", "--position depth --at 1 --column early --from 2", "inside --from and --until"),
        ("long", "--at 1", "has times of its own"),
        ("far", "", "outside the mesh, such as that at [5.0] (far.csv, line 2)"),
        *(
            ("long", f"{flag} 1 {flag} 2", f"{flag} is given twice")
            for flag in [
                "--series",
                "--time",
                "--time-unit",
                "--start",
                "--time-scale",
                "--sheet",
                "--from",
                "--until",
                "--sigma",
                "--floor",
                "--predict",
            ]
        ),
    ],
)
def test_mistakes(tmp_path, file, words, message):
    wide_file(tmp_path / "wide.csv"), long_file(tmp_path / "long.csv")
    write(tmp_path / "far.csv", "t,x,u", 1 + 0 * X, 100 * X, X)
    model = problem_file(tmp_path, MODE, "D=0.1")
    said = call("fit", model, f"{file}.csv", "--vary", "D", *words.split(), status=2, cwd=tmp_path)
    assert message in said and not (tmp_path / "results").exists()


def test_coordinates_must_run_along_every_axis():
    with pytest.raises(ProblemError, match="each axis of the values needs a coordinate"):
        fit(rod, {"t": X, "x": X, "u": np.ones((10, 10))}, "D")


@pytest.mark.filterwarnings("ignore:The (residuals|data hardly)")
def test_what_may_be_positions_is_not_pooled_in_silence(tmp_path):
    with pytest.warns(AccuracyWarning, match="differ in 'level'. They count as replicates"):
        fit(rod, long_file(tmp_path / "a.csv", "t,level,c"), "D", series="u_mid", column="c")


def test_a_window_may_drop_a_profile_and_minutes_are_no_length(tmp_path):
    layout = {"position": "depth", "column": ["ea", "mi", "la"], "at": T, "window": (0.2, None)}
    assert {*fit(rod, wide_file(tmp_path / "a.csv"), "D", **layout).residuals["t"]} == {0.5, 2}
    minutes = write(tmp_path / "b.csv", "time (m),u_mid", T, PROFILES[:, 4] / np.sin(0.45 * np.pi))
    assert fit(rod, minutes, "D").parameters["D"] == pytest.approx(0.2, rel=0.05)


def test_replicates_all_count(tmp_path):
    t = np.linspace(0.1, 2, 20)
    clean = relaxation(0.6, 0.2 * np.pi**2 * t**0.6)
    vessels = clean + np.random.default_rng(0).normal(0, 0.01, (3, len(t)))
    wide = write(tmp_path / "a.csv", "t,A,B,C", t, *vessels)
    words = "--series", "u_mid", "--column", "A", "--column", "B", "--column", "C"
    model = problem_file(tmp_path, MODE, "D=0.1")
    assert "60 values" in call("fit", model, wide, "--vary", "D", *words, "--out", tmp_path)
    found = json.loads((tmp_path / "fit.json").read_text())
    mean = fit(rod, {"t": t, "u_mid": vessels.mean(axis=0)}, "D")
    assert found["parameters"] == pytest.approx(mean.parameters, rel=1e-3)
    stacked = fit(rod, {"t": t, "u_mid": vessels}, "D")
    assert found["standard_errors"] == pytest.approx(stacked.standard_errors, rel=1e-4)
    assert {*stacked.noise["u_mid"]["correlation"]} == {"t", "replicates"}


def column(D=0.02, speed=0.5):
    """Clean water is displaced by water with u = 1."""
    return Problem(
        mesh=Interval(0, 1, 30),
        degree=2,
        alpha=0.8,
        t_end=4,
        tol=1e-3,
        velocity=speed,
        diffusivity=D,
        stabilise=False,
        boundary={"xmin": Inlet(1), "xmax": Inlet(0)},
        curves={
            "outflow": lambda u_rate_xmax, discharge_xmax: -u_rate_xmax / discharge_xmax,
            "collected": lambda t, outflow: cumulative_trapezoid(outflow, t, initial=0),
        },
        units={"outflow": "mg/L"},
    )


def breakthrough(t, integrals=0, D=0.05, speed=0.5):
    """Danckwerts's solution, in which the memory turns s into its symbol."""

    def transform(s):
        a, peclet = mp.sqrt(1 + 4 * D * s**0.8 / speed**2), speed / D
        ends = (1 + a) ** 2 * mp.exp(a * peclet / 2) - (1 - a) ** 2 * mp.exp(-a * peclet / 2)
        return 4 * a * mp.exp(peclet / 2) / ends / s ** (1 + integrals)

    return np.array([invert_laplace(transform, one) for one in t])


def conserving(D=0.02):
    """With the memory in the storage, it is the flux that the water carries out."""
    own = {"outflow": lambda u_flux_xmax, discharge_xmax: -u_flux_xmax / discharge_xmax}
    return replace(column(D), curves=column().curves | own)


@pytest.mark.filterwarnings("ignore:The residuals")
@pytest.mark.parametrize("name", ["outflow", "collected"])
def test_a_curve_is_fitted_also_if_it_sums_over_rows(name):
    t = np.linspace(0.5, 4, 8)
    found = fit(conserving, {"t": t, name: breakthrough(t, name == "collected")}, "D")
    assert found.parameters["D"] == pytest.approx(0.05, rel=3e-3)


def test_curves_are_written_and_drawn(tmp_path):
    result = solve(conserving(0.05), out=tmp_path, frames=0)
    series = load(tmp_path).series
    assert series["discharge_xmax"] == pytest.approx(0.5)
    assert series["discharge_xmin"] == pytest.approx(-0.5)
    assert series["outflow"][-1] == pytest.approx(breakthrough([4])[0], rel=2e-3)
    drawn = {axes.get_ylabel(): axes for axes in plot(result).axes}
    assert drawn["outflow (mg/L)"].lines[0].get_ydata()[-1] == series["outflow"][-1]
    assert "collected" in drawn and "discharge_xmax" not in drawn


@pytest.mark.parametrize("name", ["u_flux_xmax", "u_rate_xmax", "u_entered_xmax"])
def test_data_of_the_opposite_sign_is_refused(name):
    t = np.linspace(0.5, 4, 8)
    with pytest.raises(ProblemError, match=f"{name} never has the data's sign"):
        fit(column, {"t": t, name: 0.5 * breakthrough(t)}, "D", cells=10)


def test_many_series_get_a_small_summary():
    places = {f"p{k}": (k + 1) / 65 for k in range(64)}
    decay = relaxation(0.6, 0.2 * np.pi**2 * T**0.6) + np.array([1e-3, -1e-3, 1e-3])
    data = {f"u_{name}": decay * np.sin(np.pi * x) for name, x in places.items()}
    found = fit(lambda D=0.1: replace(rod(D), probes=places), {"t": T} | data, "D")
    tracemalloc.start()
    figure = plot(found)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(figure.axes) == 3 and peak < 50e6
    assert len(figure.axes[0].lines[0].get_xdata()) == 192
    assert len(figure.axes[2].lines[0].get_xdata()) == 64

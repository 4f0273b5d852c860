"""A linear model on a small basis gives what it gives on the mesh."""

import json
from dataclasses import replace

import numpy as np
import pytest
import ufl
from given_mesh import march, solve
from launching import call, command, problem_file, summary_of

from fcn_dolfinx import (
    Box,
    Darcy,
    Dirichlet,
    Inlet,
    Interval,
    PointSource,
    Problem,
    Rectangle,
    Robin,
    Slug,
    Species,
    Table,
    Tank,
    Tempered,
    fit,
    load,
)
from fcn_dolfinx.system import basis, fallbacks

TIMES = np.geomspace(0.01, 10, 7)
PULSE = Table([0, 1, 1, 10], [1, 1, 0, 0])


def plate(alpha=0.6, left=0.1):
    return Problem(
        mesh=Rectangle((0, 0), (1, 1), 32),
        regions={"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5},
        alpha=alpha,
        t_end=10,
        times=TIMES,
        diffusivity={"left": left, "right": 0.05},
        initial=lambda x: ufl.exp(-20 * ((x[0] - 0.3) ** 2 + x[1] ** 2)),
        boundary={"xmax": Robin(2)},
        probes={"p": (0.75, 0.5)},
    )


MODELS = {
    "regions": replace(plate(), alpha={"left": 0.9, "right": 0.6}, memory_in="flux"),
    "flow": replace(
        plate([(1, 1), (Tempered(0.5, 0.1), 1)]),
        initial=0,
        velocity=Darcy(0.3, heads={"xmin": 1, "xmax": 0}),
        boundary={"xmin": Inlet(PULSE), "xmax": Inlet(0)},
    ),
    "slug": replace(plate(1), initial=0, source=Slug(PointSource((0.3, 0.5), 1), at=0.005)),
    "tank": replace(plate(), boundary={"xmax": Tank(0.5, initial=1)}),
    "system": replace(
        plate(),
        species={
            "u": Species(reaction=lambda u, w: w - 3 * u),
            "w": Species(reaction=lambda u, w: 3 * u - w, diffusivity=0, boundary={}),
        },
    ),
    "line": Problem(
        mesh=Interval(0, 10, 1200), alpha=0.8, t_end=10, times=TIMES, boundary=Dirichlet(PULSE)
    ),
}


def assert_alike(series, truth):
    """At `TIMES`: rates to 0.3% once they count, and all else to the tolerance of its peak."""
    for name, values in truth.items():
        ours, theirs = series[name][np.isin(series["t"], TIMES)], values[np.isin(truth["t"], TIMES)]
        peak, is_rate = abs(theirs).max(), "_rate_" in name or "_flux_" in name
        if not name.endswith(("_min", "_max")):
            limits = {"rel": 3e-3, "abs": 1e-4 * peak} if is_rate else {"abs": 3e-4 * peak}
            assert ours == pytest.approx(theirs, **limits), name


@pytest.mark.parametrize("name", MODELS)
def test_every_column_is_that_of_the_mesh(name, monkeypatch):
    monkeypatch.setattr(basis, "_LIMITS", (200, 200))  # Even where it does not pay.
    result, on_mesh = solve(MODELS[name]), solve(MODELS[name], scheme="radau")
    assert result.summary["basis"] and not on_mesh.summary["basis"]
    assert_alike(result.series, on_mesh.series)
    assert result.l2_norm == pytest.approx(on_mesh.l2_norm, rel=3e-4)


def test_multigrid_finds_a_basis_too(monkeypatch):
    problem = replace(plate(), mesh=Box((0, 0, 0), (1, 1, 1), 10), probes={"p": (0.7, 0.5, 0.5)})
    direct = solve(problem)
    monkeypatch.setitem(fallbacks.MOST_DIRECT, 3, 0)
    result = solve(problem)
    assert result.summary["basis"] and "fcg" in result.summary["stats"]["linear_solver"]
    assert_alike(result.series, direct.series)


@pytest.mark.parametrize(
    "change", [{"reaction": lambda u: -u * u}, {"diffusivity": lambda t: 0.1 + t}, {"steps": 5}]
)
def test_other_models_step_on_the_mesh(change):
    assert not solve(replace(plate(), t_end=0.01, **change)).summary["basis"]


def test_a_basis_that_grows_too_large_gives_way_to_the_mesh(monkeypatch):
    truth = solve(plate())
    monkeypatch.setattr(basis, "_LIMITS", (10, 10))
    result = solve(plate())
    assert not result.summary["basis"]
    assert_alike(result.series, truth.series)


def test_a_poor_basis_is_noticed(monkeypatch):
    truth = solve(plate())
    monkeypatch.setattr(basis, "_OF_START", 1e3)
    result = solve(plate())
    assert result.summary["stats"]["passes"] > 1 or not result.summary["basis"]
    assert_alike(result.series, truth.series)


def test_it_resumes_and_goes_further(tmp_path):
    for state in march(plate(), t_end=1, out=tmp_path):
        if state.t > 0.2:
            break
    assert solve(plate(), t_end=10, out=tmp_path, resume=True).summary["basis"]
    series = load(tmp_path).series
    assert np.all(np.diff(series["t"]) > 0)
    assert_alike(series, solve(plate()).series)


@pytest.mark.parametrize("mesh", ["Rectangle((0, 0), (1, 1), 32)", "Interval(0, 1, 2), degree=4"])
def test_three_ranks_give_the_serial_answer(tmp_path, mesh):
    model = f"""
        mesh={mesh}, alpha=0.6, t_end=10, times={TIMES.tolist()}, initial=1,
        boundary={{"xmin": Dirichlet(Table([0, 10], [1, 0])), "xmax": Tank(0.5)}}"""
    path = problem_file(tmp_path, model)
    patch = "from fcn_dolfinx.system import basis\nbasis.LEAST_UNKNOWNS = 0\n"
    call(path, "--scheme", "radau", "--out", tmp_path / "one")
    path.write_text(patch + path.read_text())
    command(path, "--out", tmp_path / "three", ranks=3)
    assert summary_of(tmp_path / "three")["basis"]
    assert_alike(load(tmp_path / "three").series, load(tmp_path / "one").series)


def test_a_sweep_over_the_order_shares_its_basis(tmp_path):
    model = "mesh=Rectangle((0, 0), (1, 1), 32), alpha=a, t_end=1, initial=1, boundary=Robin(1)"
    call(problem_file(tmp_path, model, "a=0.5"), "--sweep", "a=0.6,0.5", "--out", tmp_path / "out")
    first, second = (
        json.loads((tmp_path / f"out/a={a}/summary.json").read_text()) for a in (0.6, 0.5)
    )
    assert second["stats"]["linear_iterations"] < 0.6 * first["stats"]["linear_iterations"]
    alone = solve(Problem(mesh=plate().mesh, alpha=0.5, t_end=1, initial=1, boundary=Robin(1)))
    assert second["l2_norm"] == pytest.approx(alone.l2_norm, rel=3e-4)


@pytest.mark.filterwarnings("ignore::fcn_dolfinx.AccuracyWarning")
def test_a_fit_finds_the_values_and_errors_that_it_finds_on_the_mesh():
    series = solve(plate(0.7, 0.2)).series
    noise = np.random.default_rng(0).normal(1, 0.01, len(TIMES))
    data = {"t": TIMES, "u_p": series["u_p"][np.isin(series["t"], TIMES)] * noise}
    found, truth = (fit(plate, data, ["alpha", "left"], scheme=s) for s in ("auto", "radau"))
    for name, error in truth.standard_errors.items():
        assert found.parameters[name] == pytest.approx(truth.parameters[name], abs=0.1 * error)
        assert found.standard_errors[name] == pytest.approx(error, rel=0.05)

"""Fits and predictions choose their mesh. The data comes from the continuous problem."""

import json

import numpy as np
import pytest
import ufl
from launching import call, command, problem_file
from scipy.special import erfc
from truth import invert_laplace, p1_eigenvalue, relaxation

from fcn_dolfinx import Box, Dirichlet, Interval, PointSource, Problem, Slug, fit


def noisy(values, size):
    return values + np.random.default_rng(0).normal(0, size, np.shape(values))


def assert_covers(found, **truth):
    for name, value in truth.items():
        assert abs(found.parameters[name] - value) < 3 * found.standard_errors[name] < 0.1 * value
        assert abs(found.mesh_shifts[name]) < found.standard_errors[name] / 3


@pytest.mark.parametrize("start", [0.01, 0.001])
def test_a_fit_of_logarithms_on_twenty_cells_finds_the_dispersion(start):
    def column(D=start, speed=0.9):
        return Problem(
            mesh=Interval(-0.25, 1.25, 20),
            alpha=1,
            t_end=2,
            velocity=speed,
            diffusivity=D,
            source=Slug(PointSource(0.0, 1.0)),
            probes={"outlet": 1.0},
        )

    t = np.linspace(0.78, 1.28, 60)
    pulse = np.exp(-((1 - t) ** 2) / (0.008 * t)) / np.sqrt(0.008 * np.pi * t)
    data = {"t": t, "u_outlet": np.exp(noisy(np.log(pulse), 0.02))}
    assert_covers(fit(column, data, ["D", "speed"], log=True), D=0.002, speed=1)


def sheet(D=0.15):
    return Problem(
        mesh=Interval(0, 1, 4),
        alpha=0.6,
        t_end=2,
        diffusivity=D,
        initial=lambda x: ufl.sin(np.pi * x[0]),
        boundary=Dirichlet(0),
        probes={"middle": 0.5},
    )


def test_precise_data_gets_a_finer_mesh_than_a_run_would_and_none_keeps_the_given_one():
    t = np.linspace(0.05, 2, 40)
    data = {"t": t, "u_middle": noisy(relaxation(0.6, 0.2 * np.pi**2 * t**0.6), 3e-4)}
    assert_covers(fit(sheet, data, "D", degree=1, mesh_tol=0.03), D=0.2)
    given = fit(sheet, data, "D", mesh_tol=None)
    assert given.parameters["D"] == pytest.approx(0.2 * np.pi**2 / p1_eigenvalue(1, 4), rel=2e-3)
    assert given.mesh_shifts == {}


@pytest.mark.parametrize("by_region", [True, False])
def test_the_nodes_follow_an_edge_that_is_fitted(by_region):
    def coated(thickness=0.13):
        regions = {"coat": lambda x: x[0] <= thickness, "core": lambda x: x[0] >= thickness}
        return Problem(
            mesh=Interval(0, 1, 10),
            alpha=1,
            t_end=20,
            regions=regions if by_region else {},
            diffusivity={"coat": 0.01, "core": 1}
            if by_region
            else lambda x: ufl.conditional(x[0] < thickness, 0.01, 1),
            boundary={"xmin": Dirichlet(1)},
            probes={"middle": 1.0},
        )

    def transform(s):
        import mpmath as mp

        coat, core = 0.7 * mp.sqrt(s), 0.93 * mp.sqrt(s)
        return 1 / (s * (mp.cosh(coat) * mp.cosh(core) + 10 * mp.sinh(coat) * mp.sinh(core)))

    t = np.linspace(1, 20, 20)
    data = {"t": t, "u_middle": noisy([invert_laplace(transform, one) for one in t], 0.003)}
    assert_covers(fit(coated, data, "thickness"), thickness=0.07)


WALL = """mesh=Interval(0, 1), alpha=1, t_end=1, diffusivity=D, boundary=dict(xmin=Dirichlet(c)),
    probes=dict(near=0.01)"""


def test_a_skin_in_a_box_keeps_its_thin_cells_in_every_trial():
    def block(D=2e-4):
        mesh, boundary = Box((0, 0, 0), (1, 1, 1), 2), {"xmin": Dirichlet(1)}
        return Problem(mesh=mesh, alpha=1, t_end=1, diffusivity=D, boundary=boundary)

    t = np.linspace(0.3, 1, 15)
    found = fit(block, {"t": t, "u_amount": noisy(2 * np.sqrt(3e-4 * t / np.pi), 3e-4)}, "D")
    assert_covers(found, D=3e-4)


def test_a_prediction_gets_a_mesh_of_its_own():
    def wall(D=0.02, slowing=1.0):
        return Problem(
            mesh=Interval(0, 1, 8),
            alpha=1,
            t_end=1,
            diffusivity=D / slowing,
            boundary={"xmin": Dirichlet(1)},
        )

    t = np.linspace(0.3, 1, 15)
    found = fit(wall, {"t": t, "u_amount": noisy(2 * np.sqrt(0.03 * t / np.pi), 1e-3)}, "D")
    ahead = found.predict(1, slowing=1e4)
    true = 2 * np.sqrt(found.parameters["D"] / 1e4 * ahead["t"] / np.pi)
    np.testing.assert_allclose(ahead["u_amount"][1:], true[1:], atol=0.01 * true[-1])


def test_two_ranks_choose_as_one_does(tmp_path):
    t, model = np.linspace(0.1, 1, 15), problem_file(tmp_path, WALL, "D=3e-4, c=1")
    rows = np.c_[t, noisy(erfc(0.01 / np.sqrt(4e-4 * t)), 0.005)]
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="t,u_near", comments="")
    words = "fit", model, tmp_path / "a.csv", "--vary", "D", "--out"
    call(*words, tmp_path / "1")
    command(*words, tmp_path / "2", ranks=2)
    one, two = (json.loads((tmp_path / n / "fit.json").read_text()) for n in "12")
    error = one["standard_errors"]["D"]
    assert abs(one["parameters"]["D"] - 1e-4) < 3 * error < 5e-6
    assert two["parameters"] == pytest.approx(one["parameters"], abs=error / 10)

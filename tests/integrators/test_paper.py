"""The paper's scheme, against the paper's tables and against classical solutions."""

import numpy as np
import paper
import pytest
from given_mesh import march, solve
from launching import example
from scipy.optimize import fsolve
from truth import order, relaxation

from fcn_dolfinx import AccuracyWarning, Dirichlet, Field, Interval, Problem

TIME_TABLES = [entry for entry in paper.entries() if entry[1] == "time"]

# With accurate quadrature; docs/verification.md says why the paper's differ.
SPACE_VALUES = {
    (1, 0.4): {4: 1.5003e-1, 32: 2.4699e-3},
    (2, 0.4): {4: 4.583e-3, 16: 3.032e-4},
    (3, 0.4): {4: 3.1779e-2, 8: 7.9947e-3, 16: 1.9973e-3, 32: 4.9453e-4},
    (3, 0.6): {4: 3.3002e-2, 8: 8.3135e-3, 16: 2.0777e-3, 32: 5.1445e-4},
}


@pytest.mark.parametrize(("number", "study", "alpha", "cells", "steps", "expected"), TIME_TABLES)
def test_time_tables(number, study, alpha, cells, steps, expected):
    if number == 2 and (alpha, steps) != (0.4, 2):
        # One run on the paper's 276,676 nodes will do. The error is a field that is linear in h²,
        # so its squared norm is a parabola in h², which three coarse meshes determine.
        coarse = np.array([32, 48, 64])
        squares = [paper.error(number, alpha, int(n), steps) ** 2 for n in coarse]
        error = np.polynomial.Polynomial.fit(coarse**-2.0, squares, 2)(cells**-2.0) ** 0.5
    else:
        error = paper.error(number, alpha, cells, steps)
    assert error == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(("number", "alpha"), SPACE_VALUES)
def test_space_tables(number, alpha):
    steps = 1024 if number == 3 else 1000
    errors = {cells: paper.error(number, alpha, cells, steps) for cells in (4, 8, 16, 32)}
    assert order(list(errors.values())) == pytest.approx(2, abs=0.03)
    for cells, expected in SPACE_VALUES[number, alpha].items():
        assert errors[cells] == pytest.approx(expected, rel=1e-3)


def test_mittag_leffler_solution_with_nonzero_initial_data():
    alpha = 0.6
    mode = Field(lambda x, t: relaxation(alpha, np.pi**2 * t**alpha) * np.sin(np.pi * x[0]))
    problem = Problem(
        mesh=Interval(0, 1, 2000),
        alpha=alpha,
        t_end=1,
        initial=mode,
        exact=mode,
        boundary=Dirichlet(0),
    )
    with pytest.warns(AccuracyWarning, match="does not start flat.*scheme=fcn-corrected"):
        plain = [solve(problem, steps=n, scheme="fcn").l2_error for n in (64, 128)]
    corrected = [solve(problem, steps=n).l2_error for n in (32, 64)]
    assert order(plain) == pytest.approx(1, abs=0.1)
    assert order(corrected) == pytest.approx(2, abs=0.1)
    assert corrected[-1] < 1e-5


def test_alpha_one_is_crank_nicolson():
    cells, steps = 12, 10
    h, tau = 1 / cells, 1 / steps
    x, neighbours = np.arange(1, cells) * h, np.eye(cells - 1, k=1) + np.eye(cells - 1, k=-1)
    mass, stiffness = (
        h / 6 * (4 * np.eye(cells - 1) + neighbours),
        (2 * np.eye(cells - 1) - neighbours) / h,
    )

    def squared(u):
        left, right = np.r_[0, u[:-1]], np.r_[u[1:], 0]
        return h / 12 * (6 * u**2 + left**2 + right**2 + 2 * u * (left + right))

    def residual(new, old):
        mean = (new + old) / 2
        return mass @ (new - old) / tau + 0.1 * stiffness @ mean - 3 * (mass @ mean - squared(mean))

    u = x * (1 - x)
    problem = Problem(
        mesh=Interval(0, 1, cells),
        alpha=1,
        t_end=1,
        diffusivity=0.1,
        reaction=lambda u: 3 * u * (1 - u),
        initial=lambda x: x[0] * (1 - x[0]),
        boundary=Dirichlet(0),
    )
    for n, state in enumerate(march(problem, steps=steps, scheme="fcn")):
        assert state.t == pytest.approx(n * tau)
        np.testing.assert_allclose(state.sample(x), u, atol=2e-8)
        u = fsolve(residual, u, args=(u,), xtol=1e-12)
    assert n == steps


def test_the_correction_vanishes_on_the_papers_kind_of_data():
    problem = example("fisher1d")()
    plain, corrected = (solve(problem, scheme=s) for s in ("fcn", "auto"))
    assert corrected.summary["scheme"] == "fcn-corrected"
    np.testing.assert_allclose(corrected.u.x.array, plain.u.x.array, atol=1e-13)


@pytest.mark.parametrize(
    "options",
    [{"steps": 300}, {"scheme": "l1", "steps": 150}, {"scheme": "alikhanov", "tol": 1e-3}],
)
def test_compressed_and_full_history_agree(options):
    problem = example("fisher1d")()
    full, compressed = (solve(problem, history=h, **options) for h in ("full", "compressed"))
    assert full.steps == compressed.steps
    np.testing.assert_allclose(compressed.u.x.array, full.u.x.array, atol=1e-9)
    vectors = [result.summary["stats"]["history_vectors"] for result in (compressed, full)]
    assert vectors[0] < 0.7 * vectors[1]

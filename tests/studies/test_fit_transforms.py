"""Linear models are searched by their transforms, and a run confirms the fit."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from mpi4py import MPI

from fcn_dolfinx import (
    Dirichlet,
    Flux,
    Inlet,
    Interval,
    PointSource,
    Problem,
    Rectangle,
    Robin,
    Slug,
    Species,
    Table,
    Tempered,
    caputo,
    fit,
    solve,
)
from fcn_dolfinx.model.options import Options
from fcn_dolfinx.running.simulation import Simulation
from fcn_dolfinx.stepping.method import combine
from fcn_dolfinx.studies import experiment
from fcn_dolfinx.studies.laplace import NoTransform, transform_of

T = np.geomspace(0.02, 2, 12)
PULSE = Table([0, 0.3, 0.3, 0.9, 2], [1, 2, 0.5, 0, 0])
SIDES = {"xmin": Dirichlet(PULSE), "xmax": Robin(2.0, 0.5)}
ROD = {"mesh": Interval(0, 1, 16), "t_end": 2, "diffusivity": 0.3, "probes": {"p": 0.4}}
MODELS = {
    "fractional": {"alpha": 0.6, "boundary": SIDES, "initial": lambda x: 1 + x[0], "degree": 2},
    "in the flux": {"alpha": 0.6, "memory_in": "flux", "boundary": SIDES, "source": PULSE},
    "immobile": {
        "alpha": [(1, 1), (Tempered(0.4, 0.5), 0.3)],
        "velocity": 1.5,
        "source": Slug(PointSource(0.2, 1.0)),
        "boundary": {"xmin": Inlet(PULSE), "xmax": Inlet(0)},
    },
    "slug": {"alpha": 1, "velocity": 0.5, "source": Slug(PointSource(0.2, 1.0)), "degree": 3},
    "inner memory": {
        "alpha": 1,
        "reaction": lambda u: -caputo(u, 0.5),
        "initial": 1,
        "boundary": {"xmin": Dirichlet(0.2), "xmax": Flux(PULSE)},
        "integrals": {"moment": lambda u, x: 1 - u * x[0]},
    },
    "chain": {
        "boundary": SIDES,
        "species": {
            "a": Species(alpha=0.7, initial=1, reaction=lambda a: -a),
            "b": Species(alpha=1, reaction=lambda a, b: a - b / 3, boundary={"xmin": Dirichlet(0)}),
        },
    },
    "plate": {
        "mesh": Rectangle((0, 0), (1, 1), 30),
        "alpha": 0.8,
        "boundary": {"xmin": Dirichlet(1)},
        "probes": {"p": (0.4, 0.2)},
    },
}


def transformed(problem, names):
    with Simulation(*combine(problem, Options(mesh_tol="none")), MPI.COMM_SELF) as simulation:
        transform = transform_of(simulation, names, [])
    basis = transform.krylov_basis(T, None)
    return transform.at(T, basis, transform.flatness(T, basis))


@pytest.mark.parametrize("model", MODELS)
def test_the_transform_gives_every_linear_column_of_a_run(model):
    problem = Problem(**ROD | MODELS[model], times=T)
    series = solve(problem, tol=1e-7, mesh_tol=None).series
    names = [name for name in series if not name.endswith(("t", "min", "max"))]
    names += [name for name in series if name.endswith(("amount", "xmin", "xmax", "moment"))]
    for name, values in zip(names, transformed(problem, names), strict=True):
        true = series[name][np.isin(series["t"], T)]
        within = (1e-3 if model == "plate" else 1e-5) * abs(true).max() + 1e-12
        np.testing.assert_allclose(values, true, atol=within, err_msg=name)


@pytest.mark.parametrize(
    ("changes", "column"),
    [
        ({}, "u_max"),
        ({"reaction": lambda u: -u * u}, "u_p"),
        ({"source": lambda t: ufl.sin(t)}, "u_p"),
        ({"alpha": 1.5}, "u_p"),
        ({"integrals": {"square": lambda u: u * u}}, "square"),
    ],
)
def test_other_models_are_left_to_steps(changes, column):
    with pytest.raises(NoTransform):
        transformed(Problem(**ROD | {"alpha": 0.6, "initial": 1} | changes), [column])


def rod(alpha=0.8, D=0.1, transfer=1.0):
    boundary = {"xmin": Dirichlet(PULSE), "xmax": Robin(transfer, 0.5)}
    return Problem(**ROD | {"alpha": alpha, "diffusivity": D, "boundary": boundary})


@pytest.mark.parametrize(
    ("model", "most"),
    [(rod, 6), (lambda alpha=0.8, D=0.1, biot=10: rod(alpha, D, biot * D), 60)],
    ids=["affine", "not affine"],
)
def test_the_fit_is_that_of_steps_and_needs_few_set_ups(model, most, monkeypatch):
    series = solve(replace(rod(0.6, 0.3, 2), times=T), mesh_tol=None).series
    random, rows = np.random.default_rng(0), np.isin(series["t"], T)
    data = {"t": T} | {c: random.normal(series[c][rows], 0.003) for c in ("u_p", "u_entered_xmax")}
    vary = model.__code__.co_varnames[:3]
    stepped, made = fit(model, data, vary, mesh_tol=None, scheme="radau"), []
    monkeypatch.setattr(experiment, "Simulation", lambda *a: made.append(a) or Simulation(*a))
    found = fit(model, data, vary, mesh_tol=None)
    assert len(made) <= most
    assert found.standard_errors == pytest.approx(stepped.standard_errors, rel=0.03)
    for name, error in stepped.standard_errors.items():
        assert found.parameters[name] == pytest.approx(stepped.parameters[name], abs=error / 10)


@pytest.mark.parametrize("start", [0.02, 0.3, 2.0])
def test_a_growth_that_the_contour_misses_is_found_all_the_same(start):
    def growth(k=start):
        return Problem(alpha=1, t_end=10, initial=1, reaction=lambda u: k * u)

    t = np.linspace(0.5, 10, 20)
    data = {"t": t, "u": np.exp(np.random.default_rng(0).normal(0.9 * t, 0.01))}
    found = fit(growth, data, "k", log=True)
    assert abs(found.parameters["k"] - 0.9) < 3 * found.standard_errors["k"] < 0.005
    assert found.residuals["fit"] == pytest.approx(np.exp(found.parameters["k"] * t), rel=1e-3)


def test_a_nonlinear_search_skips_the_steps_that_lie_far_before_the_data(monkeypatch):
    def sorption(D=0.02, b=1.0):
        material = {"diffusivity": lambda u: D * ufl.exp(b * u), "boundary": Robin(0.3, 1.0)}
        return Problem(**ROD | {"alpha": 0.7} | material)

    series = solve(replace(sorption(0.01, 2), times=T), mesh_tol=None).series
    clean = series["u_max"][np.isin(series["t"], T)]
    data = {"t": T, "u_max": np.random.default_rng(0).normal(clean, 0.001)}
    fixed, made = fit(sorption, data, ["D", "b"], mesh_tol=None, steps=40, scheme="radau"), []
    monkeypatch.setattr(experiment, "Simulation", lambda *a: made.append(a[3]) or Simulation(*a))
    found = fit(sorption, data, ["D", "b"], mesh_tol=None)
    assert min(steps[1].end for steps in made if steps) >= T[0] / 10
    assert found.standard_errors == pytest.approx(fixed.standard_errors, rel=0.02)
    for name, error in fixed.standard_errors.items():
        assert found.parameters[name] == pytest.approx(fixed.parameters[name], abs=error / 10)

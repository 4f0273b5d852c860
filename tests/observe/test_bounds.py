"""A concentration keeps its bounds with `bounded`, and without it on the mesh that is chosen."""

import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import ufl
from given_mesh import solve
from launching import finish, start_python
from mpi4py import MPI
from truth import relaxation

from fcn_dolfinx import (
    AccuracyWarning,
    Darcy,
    Dirichlet,
    Dispersion,
    Field,
    Inlet,
    Interval,
    PointSource,
    Problem,
    ProblemError,
    Rectangle,
    Slug,
    Species,
    Table,
    riemann_liouville,
)

TOL = 3e-4


def aquifer(cells=(30, 12), **changes):
    """A pulse of 1 through a log-normal conductivity."""
    waves = np.random.default_rng(3).normal(size=(3, 30)) * [[0.15], [0.3], [9]]

    def conductivity(x):
        return np.exp(0.35 * np.cos(x[:2].T @ waves[:2] + waves[2]).sum(axis=1))

    given = {
        "mesh": Rectangle((0, 0), (100, 40), cells),
        "alpha": 1,
        "t_end": 2e4,
        "velocity": Darcy(Field(conductivity), {"xmin": 100.0, "xmax": 0.0}),
        "diffusivity": Dispersion(0.2, 0.02),
        "boundary": {"xmin": Inlet(Table([0, 10, 10, 2e4], [1, 1, 0, 0]))},
        "probes": {"well": (60, 20)},
    }
    return Problem(**given | changes)


def traps():
    def trapping(c, n):
        return 1e4 * c * (1 - n) - n

    species = {
        "c": Species(reaction=lambda c, n: -50 * trapping(c, n), boundary={"xmin": Dirichlet(1.0)}),
        "n": Species(reaction=trapping, diffusivity=0),
    }
    return Problem(mesh=Interval(0, 1, 10), alpha=1, t_end=2, species=species)


HARD = {
    "aquifer": aquifer,
    "aquifer in flux form": lambda: aquifer((15, 6), alpha=0.9, memory_in="flux"),
    "slug": lambda: Problem(
        mesh=Interval(0, 1, 50),
        alpha=[(1, 1), (0.5, 0.1)],
        t_end=3,
        velocity=1.0,
        diffusivity=2e-4,
        source=Slug(PointSource(0.1, 0.02)),
        boundary={"xmin": Inlet(0)},
        probes={"well": 0.3},
    ),
    "traps": traps,
    "degenerate": lambda: Problem(
        mesh=Interval(0, 1, 20),
        alpha=0.8,
        t_end=1,
        diffusivity=lambda u: 0.1 * u**2,
        boundary={"xmin": Dirichlet(1.0)},
    ),
    "anisotropic and nonlinear": lambda: Problem(
        mesh=Rectangle((0, 0), (1, 1), 8),
        alpha=0.8,
        t_end=1,
        diffusivity=lambda u: 0.1 * u**2 * ufl.as_matrix([[1, -0.9], [-0.9, 1]]),
        initial=lambda x: ufl.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.04, 1.0, 0.0),
    ),
    "shock": lambda: Problem(
        mesh=Interval(0, 1, 30),
        alpha=1,
        t_end=0.5,
        diffusivity=1e-3,
        flux=lambda u: [u * u / 2 + u / 2],
        initial=lambda x: ufl.conditional(abs(x[0] - 0.3) < 0.1, 1.0, 0.0),
    ),
}


def said(problem, **options):
    with warnings.catch_warnings(record=True, action="always", category=AccuracyWarning) as found:
        result = solve(problem, **{"mesh_tol": None} | options)
    return result, " ".join(str(one.message) for one in found)


@pytest.mark.parametrize("name", HARD)
def test_a_hard_model_keeps_its_bounds_when_asked(name):
    problem = HARD[name]()
    result, messages = said(problem, bounded=True)
    assert "Péclet" not in messages
    for species in result.summary["species"]:
        assert result.series[f"{species}_min"].min() > -TOL
        assert result.series[f"{species}_max"].max() < 1 + TOL
    parts = result.summary["balance"].values()
    at_stake = max(p["start"] + p["entered"] + abs(p["sources"]) for p in parts)
    unexplained = sum(p["sources"] * w for p, w in zip(parts, (1, 50), strict=False))
    assert unexplained == pytest.approx(0.02 * (name == "slug"), abs=1e-5 * at_stake)
    is_plain_diffusion = name in ("traps", "degenerate")
    assert (result.summary["added_diffusion"] == 0) == is_plain_diffusion


@pytest.mark.parametrize(("name", "changes"), [("shock", {}), ("degenerate", {"t_end": 0.01})])
def test_the_chosen_mesh_keeps_the_sign_unasked(name, changes):
    problem = replace(HARD[name](), tol=1e-2, **changes)
    assert said(problem)[0].series["u_min"].min() < -0.03
    result, messages = said(problem, mesh_tol=1e-2)
    assert result.series["u_min"].min() > -0.03 and not messages


def test_diffusion_that_all_but_vanishes_gets_bounded_elements():
    problem = replace(HARD["degenerate"](), t_end=0.01, diffusivity=lambda u: 1e-6 + 0.1 * u**2)
    result, messages = said(problem, tol=1e-2, mesh_tol=1e-2)
    assert result.summary["added_diffusion"] == 0 and not messages


def test_upwinding_adds_the_textbooks_diffusion():
    """b·h/2 in all, so a plume's variance grows by b·h·t."""
    problem = replace(
        HARD["slug"](), alpha=1, t_end=0.2, integrals={"x2": lambda x, u: x[0] ** 2 * u}
    )
    result = solve(problem, bounded=True, tol=1e-6, mesh_tol=None)
    assert result.summary["added_diffusion"] == pytest.approx(1 - 2e-4 / 0.01)
    variance = result.series["x2"][-1] / 0.02 - 0.3**2
    assert variance == pytest.approx(0.02 * 0.2 + 0.02**2 / 6, rel=1e-4)


def test_it_is_of_second_order_where_diffusion_rules():
    def error(cells):
        mode = lambda x: ufl.exp(x[0] / 2) * ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])  # noqa: E731
        problem = Problem(
            mesh=Rectangle((0, 0), (1, 1), cells),
            alpha=0.6,
            t_end=0.01,
            velocity=[1.0, 0.0],
            initial=mode,
            boundary=Dirichlet(0),
            exact=lambda x: mode(x) * relaxation(0.6, (2 * np.pi**2 + 0.25) * 0.01**0.6),
        )
        return solve(problem, bounded=True, tol=1e-6, mesh_tol=None).l2_error

    assert np.log2(error(16) / error(32)) == pytest.approx(2, abs=0.15)


ROD = {"mesh": Interval(0, 1, 50), "alpha": 0.7, "t_end": 1}


@pytest.mark.parametrize(
    "changes",
    [
        {"degree": 2},
        {"alpha": 1.5},
        {"reaction": lambda u: -riemann_liouville(u, 0.5)},
        {"species": {"a": Species(flux=lambda b: -ufl.grad(b)), "b": Species(initial=1)}},
    ],
)
def test_it_is_refused_without_a_maximum_principle(changes):
    with pytest.raises(ProblemError, match="bounded"):
        solve(Problem(**ROD | changes), bounded=True)


def test_a_bounded_mesh_is_refined_at_degree_1():
    problem = replace(HARD["degenerate"](), t_end=0.2, probes={"near": 0.02})
    result, _ = said(problem, bounded=True, mesh_tol=1e-2)
    assert result.summary["degree"] == 1 and result.summary["mesh_error"] < 3e-2
    assert result.series["u_min"].min() > -TOL


def on_any_ranks():
    problems = aquifer((8, 3), t_end=50), replace(HARD["shock"](), mesh=Interval(0, 1, 2))
    runs = [said(p, bounded=True, steps=6, scheme="radau")[0] for p in problems]
    return [[run.l2_norm, run.summary["added_diffusion"]] for run in runs]


def test_three_ranks_give_the_serial_answer(tmp_path):
    finish(start_python(__file__, tmp_path / "found.json", ranks=3))
    found = json.loads((tmp_path / "found.json").read_text())
    assert np.array(found) == pytest.approx(np.array(on_any_ranks()), rel=1e-6)


if __name__ == "__main__":
    found = on_any_ranks()
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1]).write_text(json.dumps(found))


def test_a_sink_beside_a_memory_in_the_flux_goes_negative_by_itself():
    problem = Problem(
        mesh=Interval(-5, 5, 200),
        alpha=0.5,
        memory_in="flux",
        t_end=2,
        initial=lambda x: ufl.exp(-4 * x[0] ** 2),
        probes={"aside": 2.0},
        reaction=lambda u: -2 * u,
    )
    result, messages = said(problem, mesh_tol=3e-3)
    assert result.series["u_aside"].min() < -0.01 * result.series["u_aside"].max()
    assert not messages
    with pytest.raises(ProblemError, match="no maximum principle with both a reaction"):
        solve(problem, bounded=True)


def test_fixed_steps_keep_the_bounds_or_warn():
    front = Problem(
        mesh=Interval(0, 1, 40),
        alpha=1,
        t_end=0.5,
        velocity=1.0,
        diffusivity=1e-3,
        boundary={"xmin": Inlet(1.0)},
        bounded=True,
    )
    result, messages = said(front, steps=10)
    assert result.series["u_max"].max() <= 1 and "overshoot" not in messages
    assert result.summary["added_diffusion"] == pytest.approx(0.92)
    assert "may overshoot the bounds" in said(front, steps=10, scheme="fcn-corrected")[1]

"""The families of docs/which-equation.md: a memory inside a term, an order that varies, nonlinear
storage, tanks, and no mesh. Each is held against a truth, and then combined with the rest.
"""

import csv
from dataclasses import replace

import mpmath as mp
import numpy as np
import pytest
import ufl
from families import FAMILIES
from given_mesh import march, solve
from launching import call, problem_file
from scipy.optimize import brentq
from scipy.special import gamma
from time_errors import RATE, decaying_mode
from truth import invert_laplace, precisely, relaxation

from fcn_dolfinx import (
    Box,
    Dirichlet,
    Field,
    Flux,
    Interval,
    Memory,
    PointSource,
    Problem,
    ProblemError,
    Rectangle,
    Slug,
    Species,
    Tank,
    caputo,
    fit,
    riemann_liouville,
)

TIMES = [1e-3, 0.03, 0.3, 1.0]


def at(result, column, times=TIMES):
    return result.series[column][np.isin(result.series["t"], times)]


def zener(s):
    return (1 + 2 * s**0.6) / (1 + 0.5 * s**0.6)


def caputo_fabrizio(s):
    return s / (0.4 * s + 0.6)


def atangana_baleanu(s):
    return s**0.6 / (0.4 * s**0.6 + 0.6)


def in_flux(operator, order, factor=1):
    return lambda u: -factor * operator(ufl.grad(u), order)


MODES = {
    # The order, the other keywords, and the transform of the mode's amplitude.
    "cable": (
        1,
        {
            "diffusivity": 0,
            "flux": in_flux(riemann_liouville, 0.4, 0.1),
            "reaction": lambda u: -0.5 * riemann_liouville(u, 0.7),
        },
        lambda s: 1 / (s + 0.1 * RATE * s**0.4 + 0.5 * s**0.7),
    ),
    "Rayleigh-Stokes": (
        1,
        {"flux": in_flux(riemann_liouville, 0.5, 0.3)},
        lambda s: 1 / (s + RATE * (1 + 0.3 * s**0.5)),
    ),
    "Zener": (
        1,
        {"diffusivity": 0, "flux": in_flux(riemann_liouville, Memory(zener))},
        lambda s: 1 / (s + RATE * zener(s)),
    ),
    "Volterra": (
        1,
        {"diffusivity": 0, "flux": in_flux(riemann_liouville, -0.3, 0.1)},
        lambda s: 1 / (s + 0.1 * RATE * s**-0.3),
    ),
    "dual phase lag": (
        [(2, 0.1), (1, 1)],
        {"flux": in_flux(caputo, 1, 0.2)},
        lambda s: (0.1 * s + 1 + 0.2 * RATE) / (0.1 * s * s + s + RATE * (1 + 0.2 * s)),
    ),
    "Caputo-Fabrizio": (
        Memory(caputo_fabrizio),
        {},
        lambda s: caputo_fabrizio(s) / s / (caputo_fabrizio(s) + RATE),
    ),
    "Atangana-Baleanu": (
        Memory(atangana_baleanu),
        {},
        lambda s: atangana_baleanu(s) / s / (atangana_baleanu(s) + RATE),
    ),
}


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
@pytest.mark.parametrize("name", MODES)
def test_a_mode_follows_its_transform(name, tol):
    alpha, keywords, transform = MODES[name]
    result = solve(decaying_mode(alpha, times=TIMES, **keywords), tol=tol)
    assert at(result, "u_mid") == pytest.approx(precisely(transform, TIMES), rel=3 * tol)


def test_a_memory_of_a_nonlinear_operand_times_a_factor_in_time():
    """u = t solves u′ + t ∂^½(u²) = g."""
    problem = Problem(
        alpha=1,
        t_end=1,
        times=TIMES,
        reaction=lambda u, t: -t * caputo(u**2, 0.5),
        source=lambda t: 1 + 2 / gamma(2.5) * t**2.5,
    )
    assert at(solve(problem, tol=1e-7), "u") == pytest.approx(TIMES, rel=3e-7)


def test_a_memory_in_a_boundary_flux():
    """It stands for a half space beyond the side, which takes up ∂^½u."""
    problem = Problem(
        mesh=Interval(0, 1, 20),
        degree=3,
        alpha=1,
        t_end=1,
        times=TIMES[1:],
        boundary={"xmin": Flux(1), "xmax": Flux(lambda u: -riemann_liouville(u, 0.5))},
        probes={"face": 0.0},
    )
    found = at(solve(problem, tol=1e-6), "u_face", TIMES[1:])
    assert found == pytest.approx(2 * np.sqrt(np.array(TIMES[1:]) / np.pi), rel=3e-6)


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
@pytest.mark.parametrize(
    ("alpha", "along"),
    [
        (lambda t: 0.3 + 0.7 * t, lambda t: 0.3 + 0.7 * t),
        (lambda u: 1 / u, lambda t: 1 / (1 + t**2)),
    ],
    ids=["of t", "of u"],
)
def test_an_order_that_varies(alpha, along, tol):
    """u = 1 + t² is the solution, where the order is `along`."""
    source = Field(lambda t: 2 * t ** (2 - along(t)) / gamma(3 - along(t)) + 1 + t**2)
    problem = Problem(alpha=alpha, t_end=1, initial=1, reaction=lambda u: -u, source=source)
    series = solve(problem, tol=tol).series
    assert series["u"] == pytest.approx(1 + series["t"] ** 2, rel=3 * tol)


def test_an_order_of_x_gives_each_place_its_own_decay():
    problem = Problem(
        mesh=Interval(0, 1, 400),
        alpha=lambda x: 0.3 + 0.6 * x[0],
        t_end=100,
        diffusivity=0,
        initial=1,
        reaction=lambda u: -u,
    )
    places = np.array([0.25, 0.5, 0.75])
    truth = [relaxation(alpha, 100**alpha) for alpha in 0.3 + 0.6 * places]
    result = solve(problem)
    assert result.sample(places) == pytest.approx(truth, rel=3e-4)
    assert result.summary["stats"]["history_vectors"] < 150


ISOTHERMS = {"Langmuir": lambda u: u + 4 * u / (1 + 2 * u), "Freundlich": lambda u: u + 2 * u**0.6}


@pytest.mark.parametrize("name", ISOTHERMS)
def test_a_steady_supply_follows_the_isotherm(name):
    stored = ISOTHERMS[name]
    result = solve(Problem(alpha=0.6, t_end=1, times=TIMES, storage=stored, source=1), tol=1e-6)
    amounts = np.array(TIMES) ** 0.6 / gamma(1.6)
    truth = [brentq(lambda u, q=q: stored(u) - q, 0, 2, xtol=1e-15) for q in amounts]
    assert at(result, "u") == pytest.approx(truth, rel=3e-6, abs=3e-9 * truth[-1])


@pytest.mark.parametrize("memory_in", ["storage", "flux"])
@pytest.mark.parametrize("name", ISOTHERMS)
def test_sorption_conserves_the_amount_and_spreads_self_similarly(name, memory_in):
    closed = Problem(
        mesh=Interval(0, 4, 200),
        alpha=0.7,
        memory_in=memory_in,
        t_end=0.3,
        times=[0.1],
        storage=ISOTHERMS[name],
        initial=lambda x: ufl.conditional(x[0] < 1, 1, 0),
    )
    assert solve(closed).series["u_amount"] == pytest.approx(ISOTHERMS[name](1), rel=1e-6)

    soaking = solve(replace(closed, initial=0, boundary={"xmin": Dirichlet(1)}))
    assert soaking.series["u_amount"] == pytest.approx(soaking.series["u_entered_xmin"], abs=1e-6)
    early, late = at(soaking, "u_amount", [0.1, 0.3])
    assert late / early == pytest.approx(3**0.35, rel=2e-3)


@pytest.mark.parametrize(
    ("stored", "level"),
    [(lambda u: u + u / (1 + u), 0.618), (lambda u: u + u**0.6, 1)],
    ids=["Langmuir", "Freundlich"],
)
def test_a_slug_into_a_clean_sorbent_ends_at_the_isotherms_level(stored, level):
    body = Problem(mesh=Interval(0, 1, 20), alpha=1, t_end=5, storage=stored)
    series = solve(replace(body, source=Slug(PointSource(0.5, stored(level))))).series
    assert [series["u_min"][-1], series["u_max"][-1]] == pytest.approx([level, level], rel=1e-6)


def test_the_initial_rate_is_that_of_u_whatever_the_storage():
    """q goes on at its first rate, q′(1) = 4."""
    drifting = Problem(alpha=1.5, t_end=2, initial=1, initial_rate=1, storage=lambda u: u + u**3)
    assert solve(drifting).series["u"][-1] == pytest.approx(2, rel=3e-4)


def test_a_tank_drains_through_a_membrane_that_stores_nothing():
    sides = {"xmin": Dirichlet(0), "xmax": Tank(0.5, initial=1)}
    series = solve(Problem(mesh=Interval(0, 1, 5), capacity=0, t_end=1, boundary=sides)).series
    assert series["u_tank_xmax"] == pytest.approx(np.exp(-2 * series["t"]), rel=3e-4)


def test_freundlichs_isotherm_gives_barenblatts_profile():
    """q = √u obeys the porous medium equation q′ = (q²)″."""

    def q(x, t):
        return (1 - x**2 / 12 / t ** (2 / 3)) / t ** (1 / 3)

    problem = Problem(
        mesh=Interval(0, 6, 120),
        alpha=1,
        t_end=1,
        storage=lambda u: ufl.sqrt(u),
        initial=lambda x: ufl.max_value(q(x[0], 1), 0) ** 2,
    )
    places = np.array([0, 2, 4, 5])
    truth = np.maximum(q(places, 2), 0) ** 2
    assert solve(problem).sample(places) == pytest.approx(truth, abs=3e-4)


def crank(is_sphere, ratio, t):
    """The share of the final uptake from a stirred bath: Crank's (4.37) and (6.30)."""

    def condition(q):
        if is_sphere:
            return (3 + ratio * q * q) * np.sin(q) - 3 * q * np.cos(q)
        return np.sin(q) + ratio * q * np.cos(q)

    q = np.array([brentq(condition, np.pi * n - 1.57, np.pi * n + 1.57) for n in range(1, 200)])
    weights = 2 * ratio * (1 + ratio) / (1 + ratio + (ratio * q) ** 2)
    if is_sphere:
        weights = 6 * ratio * (1 + ratio) / (9 + 9 * ratio + (ratio * q) ** 2)
    return 1 - np.exp(-np.outer(t, q * q)) @ weights


@pytest.mark.parametrize(
    ("mesh", "symmetry", "volume"),
    [
        (Interval(0, 1, 30), None, 1),
        (Interval(0, 1, 30), "spherical", 4 * np.pi / 3),
        (Rectangle((0, 0), (1, 2), (12, 2)), None, 2),
        (Rectangle((0, 0), (1, 1), (12, 2)), None, 1),
        (Box((0, 0, 0), (1, 0.2, 0.2), (12, 1, 1)), None, 0.04),
    ],
)
def test_uptake_from_a_stirred_bath(mesh, symmetry, volume):
    problem = Problem(
        mesh=mesh,
        symmetry=symmetry,
        degree=2,
        alpha=1,
        t_end=1,
        times=TIMES,
        boundary={"xmax": Tank(2 * volume, initial=1)},
    )
    result = solve(problem)
    shares = at(result, "u_amount", TIMES[1:]) / (2 / 3 * volume)
    assert shares == pytest.approx(crank(bool(symmetry), 2, TIMES[1:]), rel=3e-4)
    both = result.series["u_amount"] + 2 * volume * result.series["u_tank_xmax"]
    assert both == pytest.approx(2 * volume, rel=1e-8)


def test_the_slug_test_of_cooper_bredehoeft_and_papadopulos():
    storativity, times = 1e-3, [0.1, 1.0, 10.0]
    well = Problem(
        mesh=Interval(1, 1000, 100, breaks=[3, 10, 30, 100]),
        symmetry="cylindrical",
        alpha=1,
        t_end=10,
        times=times,
        capacity=storativity,
        boundary={"xmin": Tank(np.pi, initial=1)},
    )

    def head(s):
        q = mp.sqrt(storativity * s)
        return 1 / (s + 2 * q * mp.besselk(1, q) / mp.besselk(0, q))

    found = at(solve(well, mesh_tol=1e-4), "u_tank_xmin", times)
    assert found == pytest.approx([invert_laplace(head, t) for t in times], abs=3e-4)


def test_the_brusselator_needs_no_mesh():
    species = {
        "a": Species(initial=1.2, reaction=lambda a, b: 1 - 4 * a + a * a * b),
        "b": Species(initial=2.8, reaction=lambda a, b: 3 * a - a * a * b),
    }
    series = solve(Problem(alpha=0.7, t_end=5, species=species), tol=1e-10).series
    assert list(series) == ["t", "a", "b"]
    assert [series["a"][-1], series["b"][-1]] == pytest.approx(
        [0.890463206346, 3.326603532694], rel=1e-9
    )


def test_a_problem_without_a_mesh_is_swept_and_drawn(tmp_path):
    model = (
        "alpha=0.6, t_end=1, initial=1, reaction=lambda u: -k * u, curves={'gone': lambda u: 1 - u}"
    )
    call(problem_file(tmp_path, model, "k=1.0"), "--sweep", "k=1,3", "--out", tmp_path / "out")
    with (tmp_path / "out/sweep.csv").open() as file:
        found = [float(row["gone"]) for row in csv.DictReader(file)]
    assert found == pytest.approx(1 - relaxation(0.6, np.array([1, 3])), rel=3e-4)
    call("plot", run := next((tmp_path / "out").glob("*/summary.json")).parent)
    assert list(run.glob("*.png"))


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_resumes_exactly(tmp_path, name):
    problem = FAMILIES[name]()
    for state in march(problem, out=tmp_path):
        if state.t > 0.2:
            break
    resumed, whole = solve(problem, out=tmp_path, resume=True), solve(problem)
    for column, values in whole.series.items():
        np.testing.assert_allclose(resumed.series[column], values, 1e-6, 1e-9, err_msg=column)
    with pytest.raises(ProblemError, match="differs"):
        solve(FAMILIES[name](0.6), out=tmp_path, resume=True, t_end=2)


@pytest.mark.filterwarnings("ignore::fcn_dolfinx.AccuracyWarning")  # The meshes are tiny.
@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_can_be_fitted(name):
    times, column = np.linspace(0.1, 1, 10), "u" if name == "no mesh" else "u_amount"
    measured = at(solve(replace(FAMILIES[name](0.6), times=times)), column, times)
    found = fit(FAMILIES[name], {"t": times, column: measured}, ["k"], sigma=1e-4, mesh_tol=None)
    assert found.parameters["k"] == pytest.approx(0.6, rel=3e-3)


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "no mesh"])
def test_each_family_meets_a_tolerance_in_space(name):
    problem = FAMILIES[name]()
    refined, fine = solve(problem, mesh_tol=1e-3), solve(problem, cells=300)
    assert refined.series["u_amount"][-1] == pytest.approx(fine.series["u_amount"][-1], rel=3e-3)


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "no mesh"])
def test_a_scheme_that_cannot_serve_names_one_that_can(name):
    with pytest.raises(ProblemError, match=r"fcn cannot serve .* Use `scheme=radau`"):
        solve(FAMILIES[name](), scheme="fcn", steps=10)


def test_a_memory_inside_a_term_keeps_a_stated_grid_and_is_fitted_on_fixed_steps():
    def model(k=1.0):
        return Problem(
            alpha=1, t_end=1, initial=1, reaction=lambda u: -k * riemann_liouville(u, 0.4)
        )

    assert solve(model(), steps=10, grading=3).summary["grading"] == 3
    t = np.linspace(0.1, 1, 10)
    data = {"t": t, "u": [relaxation(0.6, 2 * one**0.6) for one in t]}
    assert fit(model, data, ["k"], steps=40).parameters["k"] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"reaction": lambda u: caputo(u, 0.5) ** 2}, "must enter linearly"),
        ({"reaction": lambda u: u * caputo(u, 0.5)}, "must enter linearly"),
        ({"reaction": lambda u: caputo(caputo(u, 0.5), 0.2)}, "inside another"),
        ({"reaction": lambda u: caputo(u, 1.5)}, "belong in `alpha`"),
        ({"diffusivity": lambda u: caputo(u, 0.5)}, "`?reaction"),
        ({"reaction": lambda u, t: caputo(u, 0.2 + t / 9)}, "cannot vary"),
        ({"capacity": lambda u: 1 + u}, "storage"),
        ({"storage": 2.0}, "storage must be a function of u"),
        ({"storage": lambda u: -u - u**3}, "storage must rise"),
        ({"storage": lambda u: u, "capacity": 2}, "only one"),
        ({"alpha": lambda t: 1.5 + t}, "alpha"),
        ({"alpha": lambda t: 0.5 + t / 9, "memory_in": "flux"}, "storage"),
        ({"mesh": None, "boundary": Dirichlet(0)}, "no mesh"),
        ({"mesh": None, "initial": lambda x: x[0]}, "can only ask"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ProblemError, match=message):
        solve(Problem(**{"mesh": Interval(0, 1, 4), "alpha": 0.5, "t_end": 1} | keywords))

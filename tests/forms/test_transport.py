"""Further fluxes, species without capacity, Darcy flow and stabilisation, against known answers."""

import json
import sys
import warnings
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import ufl
from given_mesh import march, solve
from launching import finish, start_python
from mpi4py import MPI
from scipy.integrate import solve_bvp
from truth import order, p1_eigenvalue, relaxation
from ufl import cos, grad, pi, sin

from fcn_dolfinx import (
    AccuracyWarning,
    Box,
    Darcy,
    Dirichlet,
    Dispersion,
    Field,
    Flux,
    Inlet,
    Interval,
    PointSource,
    Problem,
    ProblemError,
    Rectangle,
    Slug,
    Species,
    Table,
    manufactured,
)

LINE = Interval(0, 1, 20)
NODES = np.linspace(0, 1, 21)
MODE = p1_eigenvalue(1, 20)
STEADY = {"alpha": 1, "t_end": 1e6, "steps": 4, "scheme": "l1"}


def amplitude(result, species):
    return -np.diff(result.sample([0, 1], species))[0] / 2


def imbalance(series, species="u"):
    entered = sum(v for name, v in series.items() if name.startswith(f"{species}_entered_"))
    amount = series[f"{species}_integral"]
    return abs(amount - amount[0] - entered).max() / abs(amount).max()


def test_settling_in_a_closed_tube_keeps_its_mass_and_ends_as_an_exponential():
    tube = Problem(mesh=Interval(0, 1, 200), initial=1.0, flux=lambda u: -3 * u, **STEADY)
    result = solve(tube)
    assert result.series["u_integral"] == pytest.approx(1, abs=1e-8)
    assert result.sample(NODES) == pytest.approx(3 * np.exp(-3 * NODES) / (1 - np.exp(-3)), 1e-4)


def test_a_fast_drift_piles_up_without_wiggles():
    tube = Problem(mesh=LINE, initial=1.0, flux=lambda u: 2000 * u, **STEADY | {"t_end": 10})
    result = solve(tube)
    assert result.series["u_integral"] == pytest.approx(1, abs=1e-8)
    assert abs(result.sample(NODES[:-1])).max() < 1e-6


def test_a_keller_segel_mode_grows_at_its_rate():
    cells = Species(
        alpha=1,
        initial=lambda x: 1 + 1e-5 * cos(pi * x[0]),
        flux=lambda u, c: 13 * u * grad(c),
    )
    scent = Species(capacity=0, reaction=lambda u, c: u - c)
    result = solve(Problem(mesh=LINE, t_end=1, steps=100, species={"u": cells, "c": scent}))
    grown = 1e-5 * np.exp(MODE * (13 / (1 + MODE) - 1))
    assert amplitude(result, "u") == pytest.approx(grown, rel=1e-3)
    assert amplitude(result, "c") == pytest.approx(grown / (1 + MODE), rel=1e-3)
    assert result.series["u_integral"] == pytest.approx(1, abs=1e-10)


def cahn_hilliard(alpha, width, size=1e-4):
    phase = Species(
        initial=lambda x: size * cos(pi * x[0]), diffusivity=0, flux=lambda mu: -grad(mu)
    )
    potential = Species(
        capacity=0,
        diffusivity=0,
        flux=lambda u: width * grad(u),
        reaction=lambda u, mu: u**3 - u - mu,
    )
    return Problem(mesh=LINE, alpha=alpha, t_end=0.2, species={"u": phase, "mu": potential})


@pytest.mark.parametrize(
    "method",
    [{"tol": 1e-4}, {"tol": 1e-4, "scheme": "alikhanov"}, {"steps": 60, "scheme": "fcn-corrected"}],
)
@pytest.mark.parametrize(("alpha", "width"), [(1, 0.05), (0.6, 0.2)])
def test_a_cahn_hilliard_mode_grows_or_decays_at_its_rate(alpha, width, method):
    problem, rate = cahn_hilliard(alpha, width), MODE * (1 - width * MODE)
    assert amplitude(next(march(problem)), "mu") == pytest.approx(-1e-4 * rate / MODE)
    result = solve(problem, **method)
    factor = np.exp(0.2 * rate) if alpha == 1 else relaxation(alpha, -rate * 0.2**alpha)
    assert amplitude(result, "u") == pytest.approx(1e-4 * factor, rel=1e-3)
    assert amplitude(result, "mu") == pytest.approx(-1e-4 * factor * rate / MODE, rel=1e-3)


def electrolyte(voltage):
    return Problem(
        mesh=Interval(0, 1, 100),
        alpha=1,
        t_end=20,
        initial=1.0,
        species={
            "p": Species(flux=lambda p, phi: -p * grad(phi)),
            "n": Species(flux=lambda n, phi: n * grad(phi)),
            "phi": Species(
                capacity=0,
                diffusivity=0.05,
                reaction=lambda p, n: p - n,
                boundary={"xmin": Dirichlet(-voltage), "xmax": Dirichlet(voltage)},
            ),
        },
    )


def test_nernst_planck_ends_in_the_double_layers_of_poisson_boltzmann():
    def slopes(x, y, bulk):  # Of φ, φ′ and the amount of cations so far.
        return np.array([y[1], 2 * bulk * np.sinh(y[0]) / 0.05, bulk * np.exp(-y[0])])

    def ends(a, b, bulk):
        return [a[0] + 1, b[0] - 1, a[2], b[2] - 1]

    truth = solve_bvp(slopes, ends, NODES, [2 * NODES - 1, 2 + 0 * NODES, NODES], [1], tol=1e-7)
    result = solve(electrolyte(1.0), tol=1e-3)
    assert result.sample(NODES, "phi") == pytest.approx(truth.sol(NODES)[0], abs=5e-4)
    assert result.series["p_integral"] == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("method", [{"steps": 20}, {"tol": 1e-4, "scheme": "alikhanov"}, {}])
def test_a_species_without_capacity_follows_a_jump_at_once(method):
    level = Table([0, 0.5, 0.5, 1], [1, 2, -1, 0])
    head = Species(capacity=0, boundary={"xmin": Dirichlet(level), "xmax": Dirichlet(0)})
    species = {"h": head, "u": Species(reaction=lambda h: h, diffusivity=0)}
    series = solve(Problem(mesh=LINE, alpha=1, t_end=1, species=species), **method).series
    levels = np.array([level(t) for t in series["t"]])
    assert series["h_integral"] == pytest.approx(levels / 2, abs=1e-7)
    assert series["h_flux_xmin"] == pytest.approx(levels, abs=1e-6 if method else 3e-4)
    assert series["h_entered_xmin"][-1] == pytest.approx(0.5, abs=5e-4)
    assert series["u_integral"][-1] == pytest.approx(0.25, abs=3e-4)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("peclet", [3, 50])
def test_an_outflow_layer_leaves_no_wiggle(degree, peclet):
    ends = {"xmin": Dirichlet(1), "xmax": Dirichlet(0)}
    speed = 2 * peclet * 20 * degree
    layer = Problem(mesh=LINE, degree=degree, capacity=0, velocity=speed, boundary=ends, **STEADY)
    result = solve(layer)
    assert result.series["u_max"].max() < 1.01 and result.series["u_min"].min() > -0.01
    assert result.sample(NODES[:-2]) == pytest.approx(1, abs=0.01)
    with pytest.warns(AccuracyWarning, match=f"Péclet number reaches {peclet}"):
        assert solve(replace(layer, stabilise=False)).series["u_max"].max() > 1.1


def test_a_resolved_flow_is_left_alone():
    problem = Problem(mesh=LINE, velocity=40, boundary={"xmin": Inlet(1)}, **STEADY | {"t_end": 1})
    plain = solve(replace(problem, stabilise=False))
    assert np.array_equal(solve(problem).u.x.array, plain.u.x.array)


def test_a_flow_that_varies_says_that_it_is_not_stabilised():
    with pytest.warns(AccuracyWarning, match="SUPG cannot serve this flow"):
        solve(Problem(mesh=LINE, velocity=lambda t: 100 + t, **STEADY | {"t_end": 1}))


@pytest.mark.parametrize("degree", [1, 2])
def test_smooth_solutions_keep_their_order_under_stabilisation(degree):
    def error(cells):
        model = Problem(
            mesh=Rectangle((0, 0), (1, 1), cells),
            alpha=0.5,
            t_end=1,
            degree=degree,
            diffusivity=1e-4,
            velocity=(1, 0.3),
            flux=lambda u, x: [0.2 * u * x[1], 0.1 * u * x[1]],
            reaction=lambda u: -u,
        )
        known = manufactured(model, {0: 1.0, 1: lambda x: sin(2 * x[0] + x[1])})
        return solve(known, steps=2, scheme="l1").l2_error

    assert order([error(8), error(16)]) > degree + 0.8


def test_manufactured_knows_a_cross_flux():
    species = {"a": Species(flux=lambda a, b: a * grad(b)), "b": Species(capacity=0)}
    model = Problem(mesh=LINE, alpha=0.5, t_end=1, symmetry="spherical", degree=2, species=species)
    known = manufactured(model, {"a": {1: lambda x: cos(x[0])}, "b": {1: lambda x: x[0] ** 2}})
    assert solve(known, steps=2, scheme="l1").l2_error < 1e-5


def aquifer(cells=24, **changes):
    """ln K is a sum of random waves, with a variance of 4."""
    random = np.random.default_rng(3)
    waves, phases = random.normal(0, 8, (50, 2)), random.uniform(0, 2 * np.pi, (50, 1))
    conductivity = Field(lambda x: np.exp(0.4 * np.cos(waves @ x + phases).sum(axis=0)))
    problem = Problem(
        mesh=Rectangle((0, 0), (1, 1), cells),
        alpha=0.8,
        t_end=1,
        steps=12,
        scheme="l1",
        velocity=Darcy(conductivity, heads={"xmin": 1, "xmax": 0}),
        diffusivity=Dispersion(2e-3, 2e-4),
        boundary=Inlet(1.0),
    )
    return replace(problem, **changes)


def test_in_a_log_normal_field_uniform_stays_uniform_and_the_balance_closes():
    series = solve(aquifer(initial=1.0)).series
    assert series["u_min"] == pytest.approx(1, abs=1e-10) == series["u_max"]
    assert abs(series["u_flux_boundary"]).max() < 1e-10
    series = solve(aquifer()).series
    assert series["u_integral"][-1] > 0.2 and imbalance(series) < 1e-7


def test_multigrid_finds_the_same_flow_and_plume(monkeypatch):
    from fcn_dolfinx.system.fallbacks import MOST_DIRECT

    direct = solve(aquifer()).series
    monkeypatch.setitem(MOST_DIRECT, 2, 0)
    series = solve(aquifer()).series
    assert series["u_integral"] == pytest.approx(direct["u_integral"], abs=1e-7)
    assert imbalance(series) < 1e-6
    result = solve(replace(cahn_hilliard(1, 0.05), mesh=Rectangle((0, 0), (1, 1), 20)), steps=20)
    assert result.series["u_max"][-1] == pytest.approx(1e-4 * np.exp(1), rel=0.02)


def test_layers_in_series_pass_the_harmonic_mean(tmp_path):
    import h5py

    from fcn_dolfinx.mesh.domain import Domain
    from fcn_dolfinx.output.xdmf import write_flow
    from fcn_dolfinx.system.system import discretise

    layers = aquifer(
        cells=8,
        regions={"sand": lambda x: x[0] < 0.25, "silt": lambda x: x[0] > 0.25},
        velocity=Darcy({"sand": [[5, 0], [0, 1]], "silt": 0.1}, {"xmin": 3, "xmax": 1}),
        diffusivity={"sand": Dispersion(0.1), "silt": 0.1},
        boundary={"xmin": Inlet(2.0), "xmax": Inlet(7.0), "ymin": Flux(0)},
        initial=2.0,
    )
    speed, series = 2 / (0.25 / 5 + 0.75 / 0.1), solve(layers).series
    assert series["u_flux_xmin"] == pytest.approx(2 * speed) == -series["u_flux_xmax"]
    assert not series["u_flux_ymin"].any()

    system = discretise(layers, Domain(layers, MPI.COMM_WORLD))
    write_flow(tmp_path, system)
    system.close()
    with h5py.File(tmp_path / "flow.h5") as file:
        heads = np.interp(file["points"][:, 0], [0, 0.25, 1], [3, 3 - speed / 20, 1])
        assert file["head"][:] == pytest.approx(heads)
        assert file["velocity"][:] == pytest.approx(np.tile([speed, 0, 0], (128, 1)))


def test_layers_in_parallel_take_in_their_sum_also_with_periodic_sides():
    layers = aquifer(
        cells=8,
        periodic="y",
        regions={"sand": lambda x: x[1] < 0.25, "silt": lambda x: x[1] > 0.25},
        velocity=Darcy({"sand": 4, "silt": 0.004}, {"xmin": 1, "xmax": 0}),
        boundary={"xmin": Inlet(1.0), "xmax": Flux(0)},
    )
    series = solve(layers).series
    assert series["u_flux_xmin"] == pytest.approx(1.003) and imbalance(series) < 1e-7


def test_a_well_takes_what_thiem_says():
    well = Problem(
        mesh=Interval(0.5, 2, 40),
        symmetry="cylindrical",
        degree=2,
        velocity=Darcy(3.0, {"xmin": 0, "xmax": 1}),
        diffusivity=Dispersion(1e-3),
        boundary={"xmin": Inlet(0), "xmax": Inlet(1)},
        **STEADY,
    )
    assert solve(well).series["u_flux_xmin"][-1] == pytest.approx(-6 * np.pi / np.log(4), rel=1e-6)


def test_dispersion_spreads_a_cloud_along_and_across_the_flow():
    def along(x, t):
        return 0.6 * x[0] + 0.8 * x[1] - 0.5 * t

    cloud = Problem(
        mesh=Rectangle((-1.5, -1.5), (1.5, 1.5), 50),
        alpha=1,
        t_end=0.2,
        steps=20,
        velocity=(0.3, 0.4),
        diffusivity=Dispersion(0.2, 0.04, 0.01),
        initial=lambda x: ufl.exp(-20 * ufl.dot(x, x)) * 20 / pi,
        integrals={
            "along": lambda u, x, t: u * along(x, t) ** 2,
            "across": lambda u, x: u * (0.8 * x[0] - 0.6 * x[1]) ** 2,
        },
    )
    series = solve(cloud).series
    for name, diffusivity in (("along", 0.11), ("across", 0.03)):
        assert series[name][-1] - series[name][0] == pytest.approx(0.4 * diffusivity, rel=2e-3)


def test_a_vertical_dispersivity_acts_along_z_alone():
    """A parabola along one axis moves with the flow, and rises at that axis's diffusivity."""
    for axis, diffusivity in enumerate([0.4, 0.1, 0.02]):

        def exact(x, t, k=axis, D=diffusivity):
            return (x[k] - 2 * t * (k == 0)) ** 2 / 2 + D * t

        cube = Problem(
            mesh=Box((0, 0, 0), (1, 1, 1), 2),
            degree=2,
            mesh_tol=None,
            alpha=1,
            t_end=1,
            velocity=(2, 0, 0),
            diffusivity=Dispersion(0.2, 0.05, vertical=0.01),
            stabilise=False,
            initial=exact,
            exact=exact,
            boundary=Dirichlet(exact),
        )
        with warnings.catch_warnings(action="ignore"):  # Of the Péclet number.
            assert solve(cube).l2_error < 1e-5


@pytest.mark.parametrize("form", [{}, {"alpha": 0.7, "memory_in": "flux"}, {"bounded": True}])
def test_water_is_clean_where_it_enters_by_a_side_without_a_condition(form):
    slug = Slug(PointSource(0.05, 1.0), at=0.01)
    stream = {"mesh": LINE, "alpha": 1, "t_end": 0.3, "velocity": 1, "diffusivity": 0.1}
    stream = Problem(**stream | form, source=slug, mesh_tol=None)
    amount = solve(stream).series["u_amount"][-1]
    stated = solve(replace(stream, boundary={"xmin": Inlet(0)})).series["u_amount"][-1]
    assert amount == pytest.approx(stated, rel=1e-4) and 0.8 < amount < 1
    with pytest.raises(ProblemError, match=r"Inlet\(0\).*Flux\(0\)"):
        solve(replace(stream, initial=1))


@pytest.mark.parametrize(
    ("mesh", "degree", "conductivity", "discharge"),
    [
        (Rectangle((0, 0), (3, 5e-5), (30, 1)), 1, 3.0, 5e-5),
        (Rectangle((0, 0), (3, 1), (30, 4)), 2, {"ends": 1e-8, "middle": 1}, 1 / (2e8 + 1)),
    ],
)
def test_darcy_takes_thin_cells_and_strong_contrasts(mesh, degree, conductivity, discharge):
    regions = {"ends": lambda x: abs(x[0] - 1.5) > 0.5, "middle": lambda x: abs(x[0] - 1.5) < 0.5}
    flow, ends = Darcy(conductivity, {"xmin": 1, "xmax": 0}), {"xmin": Inlet(1), "xmax": Inlet(0)}
    ground = Problem(mesh=mesh, degree=degree, regions=regions, velocity=flow, alpha=1, t_end=1)
    series = solve(replace(ground, boundary=ends, initial=1), steps=1).series
    assert series["discharge_xmax"][-1] == pytest.approx(discharge, rel=1e-6)


def test_darcy_takes_a_positive_field_whose_interpolant_is_not():
    lens = Field(lambda x: np.where(abs(x[0] - 0.5) < 0.21, 1e-4, 1.0))
    flow, ends = Darcy(lens, {"xmin": 1, "xmax": 0}), {"xmin": Inlet(1), "xmax": Inlet(0)}
    ground = Problem(mesh=Interval(0, 1, 101), degree=2, velocity=flow, alpha=1, t_end=1)
    series = solve(replace(ground, boundary=ends, initial=1), steps=1).series
    assert series["discharge_xmax"][-1] == pytest.approx(1 / (0.58 + 0.42e4), rel=0.05)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize("problem", [aquifer(), replace(cahn_hilliard(0.6, 0.05, 0.5), steps=12)])
def test_a_resumed_run_ends_as_a_whole_one(tmp_path, problem):
    states = march(problem, out=tmp_path)
    list(islice(states, 5))
    states.close()
    if problem.velocity:
        for name, value in {
            "stabilise": False,
            "velocity": Darcy(problem.velocity.conductivity, {"xmin": 2, "xmax": 0}),
            "diffusivity": Dispersion(2e-3, 3e-4),
            "boundary": Inlet(2.0),
            "flux": (1.0, 0.0),
        }.items():
            with pytest.raises(ProblemError, match=name.replace("velocity", "Darcy's heads")):
                solve(replace(problem, **{name: value}), out=tmp_path, resume=True)
    resumed = solve(problem, out=tmp_path, resume=True)
    # No Jacobian is stored, so the two agree only as far as their iterations go.
    assert resumed.u.x.array == pytest.approx(solve(problem).u.x.array, abs=1e-8)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"capacity": 0}, "u is fixed only up to a constant"),
        ({"capacity": 0, "reaction": lambda u: 1 + u * u, "initial": 1}, "none was found"),
        ({"boundary": Inlet(1)}, "Inlet, which needs a velocity"),
        ({"diffusivity": Dispersion(1)}, "Dispersion, which needs a velocity"),
        ({"velocity": Darcy(-1, {"xmin": 1})}, "conductivity must be positive"),
        ({"velocity": Darcy(lambda u: u, {"xmin": 1})}, "can only ask for: x"),
        ({"velocity": Darcy(1, {"left": 1})}, "no side 'left'"),
        ({"flux": (1, 2)}, "flux must be a vector of length 1"),
    ],
)
def test_mistakes_are_named(fields, message):
    with pytest.raises(ProblemError, match=message):
        solve(Problem(mesh=LINE, **STEADY, **fields))


@pytest.mark.filterwarnings("ignore::fcn_dolfinx.AccuracyWarning")
def test_a_potential_is_solved_for_beside_a_density_in_si_units():
    """Gouy and Chapman's layer. From this guess, Newton's corrections stay alike for long."""
    potential = Species(
        capacity=0,
        initial=4,
        reaction=lambda n, phi: -1e-20 * n * ufl.sinh(phi),
        boundary={"xmin": Dirichlet(4)},
    )
    species = {"n": Species(initial=1e22), "phi": potential}
    problem = Problem(mesh=Interval(0, 1, 400), **STEADY, species=species, probes={"a": 0.1})
    expected = 4 * np.arctanh(np.tanh(1) / np.e)
    assert solve(problem).series["phi_a"] == pytest.approx(expected, rel=1e-3)


def answers():
    two_cells = Problem(
        mesh=Interval(0, 1, 2),  # A rank has none.
        velocity=Darcy(50, {"xmin": 1, "xmax": 0}),
        boundary=Inlet(1.0),
        **STEADY | {"t_end": 0.05},
    )
    problems = [aquifer(), two_cells, replace(cahn_hilliard(0.6, 0.05, 0.5), steps=12)]
    return np.concatenate([v for problem in problems for v in solve(problem).series.values()])


def test_three_ranks_give_the_serial_answer(tmp_path):
    serial = answers()
    finish(start_python(__file__, tmp_path / "found.json", ranks=3))
    assert json.loads((tmp_path / "found.json").read_text()) == pytest.approx(serial, abs=1e-8)


if __name__ == "__main__":
    found = answers().tolist()
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1]).write_text(json.dumps(found))

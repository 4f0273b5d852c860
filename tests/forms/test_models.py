"""Materials, boundaries, sources and systems, each against something independent."""

from dataclasses import replace

import dolfinx
import mpmath as mp
import numpy as np
import pytest
import ufl
from given_mesh import march, solve
from mpi4py import MPI
from scipy.integrate import quad
from scipy.special import gamma, gammaincc, j0, jn_zeros
from truth import invert_laplace, order, relaxation
from ufl import cos, exp, pi, sin

from fcn_dolfinx import (
    AccuracyWarning,
    Box,
    Dirichlet,
    Field,
    Flux,
    Interval,
    Noise,
    PointSource,
    Problem,
    Rectangle,
    Robin,
    Species,
    Table,
    manufactured,
)

LINE, SQUARE = Interval(0, 1, 200), Rectangle((0, 0), (1, 1), 8)
HALVES = {"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5}
METHODS = [
    {"steps": 24, "scheme": "fcn"},
    {"steps": 24, "scheme": "fcn-corrected"},
    {"steps": 24, "scheme": "alikhanov"},
    {"steps": 24, "scheme": "l1"},
    {"tol": 1e-3},
]


def final(result, column):
    return result.series[column][-1]


@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (1, 4), (2, 2), (2, 3), (3, 1), (3, 2)])
def test_order_in_space(dim, degree):
    # Linear in t, so that the scheme adds no error of its own.
    shape = {1: Interval, 2: Rectangle, 3: Box}[dim]([0] * dim, [1] * dim, 2)
    problem = Problem(mesh=shape, alpha=0.5, t_end=1, degree=degree, reaction=lambda u: -u * u)
    problem = manufactured(problem, {1: lambda x: sin(2 * sum(x))})
    errors = [solve(problem, cells=n, steps=2, scheme="l1").l2_error for n in (6, 12)]
    assert order(errors) == pytest.approx(degree + 1, abs=0.15)


def test_every_coefficient_at_once_is_second_order():
    problem = Problem(
        mesh=SQUARE,
        alpha=0.6,
        t_end=1,
        capacity=lambda x: 1 + x[0] * x[1],
        diffusivity=lambda u, x, t: [[1 + u**2, 0.3 * x[0]], [0.3 * x[0], 2 + t]],
        velocity=lambda x, t: (x[1], -t),
        reaction=lambda u, x: x[0] * sin(u),
    )
    problem = manufactured(
        problem, {0: lambda x: x[0] * x[1], 0.6: lambda x: cos(x[0] + x[1]), 2: 0.5}
    )
    errors = [solve(problem, cells=n, steps=4 * n, scheme="alikhanov").l2_error for n in (8, 16)]
    assert order(errors) > 1.85


def test_manufactured_source_is_the_one_derived_by_hand():
    problem = Problem(mesh=LINE, alpha=0.4, t_end=1, reaction=lambda u: u * (1 - u))
    derived = manufactured(problem, {4: lambda x: sin(2 * pi * x[0])})
    assert solve(derived, cells=5000, steps=8).l2_error == pytest.approx(9.7834e-3, rel=1e-3)


def test_flux_and_robin_that_vary_in_x_t_and_u():
    def exact(x, t):
        return t**3 * exp(x[0]) * (1 + x[1])

    conditions = {
        "xmin": Flux(lambda u, x, t: exact(x, t) ** 2 - u**2 - exact(x, t)),
        "xmax": Robin(
            lambda x, t: 1 + x[1] * t, lambda x, t: exact(x, t) * (1 + 1 / (1 + x[1] * t))
        ),
        "ymin": Dirichlet(Field(lambda x, t: t**3 * np.exp(x[0]))),
        "ymax": Flux(Field(lambda x, t: t**3 * np.exp(x[0]))),
    }
    problem = Problem(mesh=SQUARE, alpha=0.5, t_end=1, boundary=conditions)
    problem = manufactured(problem, {3: lambda x: exact(x, 1)})
    results = [
        solve(problem, cells=n, steps=2 * n, scheme="alikhanov", grading=1) for n in (16, 32)
    ]
    assert order([result.l2_error for result in results]) > 1.9
    assert final(results[-1], "u_flux_ymax") == pytest.approx(np.e - 1, rel=1e-3)


def test_mobile_immobile_column_against_its_laplace_transform():
    def transform(s, x=0.5):
        root = (1 - mp.sqrt(1 + 4 * 0.1 * (s + 0.5 * s**0.6))) / 0.2
        return mp.exp(root * x) / s

    problem = Problem(
        mesh=Interval(0, 4, 200),
        degree=2,
        alpha=[(1.0, 1.0), (0.6, 0.5)],
        t_end=1,
        diffusivity=0.1,
        velocity=1.0,
        boundary={"xmin": Dirichlet(1)},
        probes={"well": 0.5},
    )
    assert final(solve(problem, tol=1e-5), "u_well") == pytest.approx(
        invert_laplace(transform, 1), abs=2e-4
    )
    finals = [final(solve(problem, steps=n), "u_well") for n in (64, 128, 256)]
    assert order(abs(np.diff(finals))) > 1.9


def test_release_from_a_sphere_through_robin():
    alpha, transfer = 0.7, 2.0

    def released(s):
        q = s ** (alpha / 2)
        slope = q * mp.coth(q) - 1
        return 4 * mp.pi * transfer * slope / (slope + transfer) / s ** (1 + alpha)

    problem = Problem(
        mesh=LINE,
        symmetry="spherical",
        alpha=alpha,
        t_end=0.2,
        initial=1,
        boundary=Robin(transfer, 0),
    )
    result = solve(problem, tol=1e-5)
    assert result.series["u_integral"][0] == pytest.approx(4 / 3 * np.pi)
    assert -final(result, "u_entered_boundary") == pytest.approx(
        invert_laplace(released, 0.2), rel=5e-5
    )


def test_bessel_mode_in_a_cylinder():
    k = jn_zeros(0, 1)[0]
    mode = Field(
        lambda x, t: (
            j0(k * x[0]) * np.sin(np.pi * x[1]) * relaxation(0.5, (k**2 + np.pi**2) * t**0.5)
        )
    )
    problem = Problem(
        mesh=SQUARE,
        degree=3,
        symmetry="cylindrical",
        alpha=0.5,
        t_end=0.01,
        initial=mode,
        exact=mode,
        boundary=Dirichlet(0),
    )
    result = solve(problem, tol=1e-5)
    assert result.l2_error < 1e-4 * result.l2_norm


def test_flux_through_a_dirichlet_side_against_its_laplace_transform():
    problem = Problem(
        mesh=LINE, alpha=0.6, t_end=0.5, boundary={"xmin": Dirichlet(1), "xmax": Dirichlet(0)}
    )
    exact = invert_laplace(lambda s: -(s**0.3) / mp.sinh(s**0.3) / s, 0.5)
    fluxes = [
        final(solve(problem, steps=n, scheme="alikhanov"), "u_flux_xmax") for n in (32, 64, 128)
    ]
    assert order(abs(np.diff(fluxes))) > 1.8
    assert fluxes[-1] == pytest.approx(exact, rel=1e-3)


def test_layers_in_series_carry_one_flux():
    problem = Problem(
        mesh=SQUARE,
        alpha=1,
        t_end=1e3,
        regions=HALVES,
        diffusivity={"left": 1.0, "right": [[0.1, 0], [0, 7]]},
        boundary={"xmin": Dirichlet(1), "xmax": Dirichlet(0)},
        probes={"interface": (0.5, 0.3)},
    )
    result, flux = solve(problem), 1 / (0.5 / 1 + 0.5 / 0.1)
    assert final(result, "u_flux_xmin") == pytest.approx(flux, rel=1e-4)
    assert final(result, "u_flux_xmax") == pytest.approx(-flux, rel=1e-4)
    assert final(result, "u_interface") == pytest.approx(1 - flux / 2, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*(does not start flat|rough initial data)")
@pytest.mark.parametrize("method", METHODS)
def test_mass_balance_closes(method):
    problem = Problem(
        mesh=SQUARE,
        alpha=0.6,
        t_end=1,
        regions=HALVES,
        sides={
            "patch": lambda x: np.isclose(x[1], 1) & (x[0] < 0.51),
            "rest": lambda x: np.isclose(x[1], 1) & (x[0] > 0.49),
        },
        capacity={"left": 1, "right": 2},
        diffusivity=lambda u: 1 + u**2,
        velocity=(0.5, 0.2),
        initial={"left": 1},
        boundary={
            "xmin": Dirichlet(lambda t: 1 + sin(3 * t)),
            "ymin": Dirichlet(
                Table([0, 0.5, 0.5, 1], [0, 0, 1, 1])
                if "grading" not in method and method.get("scheme", "f")[0] == "f"
                else 0
            ),
            "xmax": Robin(2, 0.3),
            "patch": Flux(lambda u, x: exp(x[0]) - u**3),
            "rest": Flux(0),
        },
        integrals={"mass": {"left": lambda u: u, "right": lambda u: 2 * u}},
    )
    series = solve(problem, **method).series
    entered = sum(values for name, values in series.items() if "_entered_" in name)
    assert abs(entered[-1]) > 0.1
    np.testing.assert_allclose(
        series["mass"] - series["mass"][0], entered, atol=2e-6 if "tol" in method else 1e-7
    )


@pytest.mark.parametrize("degree", [1, 2])
def test_initial_data_with_a_jump_keeps_its_integral(degree):
    disc = lambda x: ufl.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.09, 1, 0)  # noqa: E731
    series = solve(Problem(mesh=SQUARE, alpha=0.5, t_end=1, initial=disc), degree=degree).series
    assert series["u_integral"][0] == pytest.approx(0.09 * np.pi, rel=5e-4)
    np.testing.assert_allclose(series["u_integral"], series["u_integral"][0], rtol=1e-10)
    if degree == 1:
        assert series["u_min"][0] >= 0 and series["u_max"][0] <= 1 + 1e-12


def test_point_sources():
    problem = Problem(
        mesh=LINE,
        alpha=0.5,
        t_end=1,
        source=[PointSource(0.5, 2.0), PointSource((0.5,), lambda t: t), 0.0],
        boundary=Dirichlet(0),
        probes={"p": 0.25},
    )

    def transform(s):
        return (2 / s + 1 / s**2) * mp.sinh(s**0.25 / 4) / (2 * s**0.25 * mp.cosh(s**0.25 / 2))

    assert final(solve(problem), "u_p") == pytest.approx(invert_laplace(transform, 1), rel=3e-4)
    closed = replace(
        problem, mesh=SQUARE, source=PointSource((0.31, 0.77), 2), boundary=None, probes={}
    )
    assert final(solve(closed), "u_integral") == pytest.approx(2 / gamma(1.5), rel=3e-4)


def test_a_source_that_is_no_product_of_x_and_t():
    def source(x, t):
        return -cos(x[0] - t) + sin(x[0] - t)

    def exact(x, t):
        return sin(x[0] - t)

    problem = Problem(
        mesh=LINE,
        alpha=1,
        t_end=1,
        source=source,
        initial=exact,
        exact=exact,
        boundary=Dirichlet(exact),
    )
    assert solve(problem, tol=1e-5).l2_error < 2e-5


@pytest.mark.parametrize("scheme", ["alikhanov", "fcn"])
def test_species_with_their_own_orders_are_second_order(scheme):
    species = {
        "a": Species(alpha=0.9, reaction=lambda a, b: b - a * b),
        "b": Species(alpha=0.35, reaction=lambda a, b: a * a - b, diffusivity=0.2),
        "c": Species(reaction=lambda a, c: a - c, diffusivity=0, boundary={}),
    }
    first = {"a": 0.9, "b": 0.35, "c": 0.9} if scheme == "alikhanov" else dict.fromkeys("abc", 3)
    problem = Problem(mesh=Interval(0, 1, 8), degree=2, alpha=0.9, t_end=1, species=species)
    problem = manufactured(
        problem, {name: {p: lambda x: 1 + x[0] ** 2} for name, p in first.items()}
    )
    assert order([solve(problem, steps=n, scheme=scheme).l2_error for n in (128, 256)]) > 1.9


def test_an_exchange_between_species_conserves_their_sum():
    species = {
        "free": Species(
            reaction=lambda free, bound: bound - 3 * free, initial=Noise(1, 0.5, seed=3)
        ),
        "bound": Species(reaction=lambda free, bound: 3 * free - bound, diffusivity=0),
    }
    result = solve(Problem(mesh=SQUARE, alpha=0.7, t_end=2, species=species))
    t, free, bound = (result.series[name] for name in ("t", "free_integral", "bound_integral"))
    np.testing.assert_allclose(free + bound, free[0], rtol=1e-9)
    np.testing.assert_allclose(free / free[0], 0.25 + 0.75 * relaxation(0.7, 4 * t**0.7), atol=3e-4)
    assert result["bound"].x.array.max() == final(result, "bound_max")


def test_noise_is_even_and_follows_its_seed():
    def drawn(seed):
        problem = Problem(
            mesh=Interval(0, 1, 20000), alpha=1, t_end=1, initial=Noise(2, 0.5, seed=seed)
        )
        return next(march(problem)).u.x.array

    values = drawn(1)
    assert np.array_equal(values, drawn(1)) and abs(np.corrcoef(values, drawn(2))[0, 1]) < 0.03
    assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 0.03
    np.testing.assert_allclose(
        np.quantile(values, [0, 0.25, 0.5, 1]), [1.5, 1.75, 2, 2.5], atol=0.01
    )


def test_dolfinx_meshes_and_functions_serve_as_data():
    mesh = dolfinx.mesh.create_unit_square(
        MPI.COMM_WORLD, 16, 16, dolfinx.mesh.CellType.quadrilateral
    )
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: np.cos(np.pi * x[0]))
    decay = relaxation(0.5, np.pi**2 * 0.1)
    for where in (mesh, Rectangle((0, 0), (1, 1), 12)):
        problem = Problem(mesh=where, degree=2, alpha=0.5, t_end=0.01, initial=function)
        values = solve(problem).sample([(0, 0.2), (2, 0)])
        assert values[0] == pytest.approx(decay, abs=3e-4) and np.isnan(values[1])


def test_a_steep_switch_in_time_may_overflow_on_the_way():
    problem = Problem(
        mesh=Interval(0, 1, 1), alpha=1, t_end=3, source=lambda t: 1 / (1 + exp(1e3 * (t - 1)))
    )
    assert final(solve(problem), "u_max") == pytest.approx(1, rel=3e-4)


def test_a_table_inside_a_callable():
    record = Table([0, 1, 3], [0, 2, 0])
    problem = Problem(
        mesh=Interval(0, 1, 4), alpha=1, t_end=3, source=lambda x, t: record(t) * x[0]
    )
    assert final(solve(problem), "u_integral") == pytest.approx(3 / 2, rel=3e-4)


@pytest.mark.parametrize(("diffusivity", "steps"), [(1e-3, 6), (1e-4, 3)])
def test_strong_advection_warns_and_still_converges(diffusivity, steps):
    problem = Problem(
        mesh=Box((0, 0, 0), (1, 1, 1), 19),
        alpha=1,
        t_end=steps / 3,
        diffusivity=diffusivity,
        velocity=Field(lambda x: [1 + 0 * x[0], 0.5 + 0 * x[0], 0 * x[0]]),
        boundary={"xmin": Dirichlet(1), "xmax": Flux(0), "ymin": Flux(0), "ymax": Flux(0)},
    )
    with pytest.warns(AccuracyWarning, match="too coarse for the velocity"):
        series = solve(replace(problem, stabilise=False), steps=steps, scheme="l1").series
    # Implicit Euler delays the front by a gamma-distributed distance.
    filled = quad(lambda x: gammaincc(steps, 3 * x), 0, 1)[0]
    assert series["u_integral"][-1] == pytest.approx(filled, abs=0.02)
    entered = sum(values[-1] for name, values in series.items() if "_entered_" in name)
    assert series["u_integral"][-1] == pytest.approx(entered, abs=1e-6)  # The box was empty.


def window(x, inside, k=0):
    return ufl.conditional(abs(x[k] - 0.5) < 0.015, inside, 0)


@pytest.mark.parametrize(
    ("fields", "column", "expected"),
    [
        ({"source": lambda x, t: window(x, ufl.conditional(t < 0.5, 1, 0))}, "u_integral", 0.015),
        (
            {"initial": lambda x, t: ufl.conditional(x[0] < 0.32 + t, 1, 0), "scheme": "l1"},
            "u_integral",
            0.32,
        ),
        ({"initial": 1, "integrals": {"w": lambda x, u: window(x, u)}}, "w", 0.03),
        (
            {"initial": 1, "diffusivity": 1e4, "reaction": lambda x, u: window(x, -10 * u)},
            "u_integral",
            np.exp(-0.3),
        ),
        (
            {"mesh": SQUARE, "boundary": {"xmin": Flux(lambda x: window(x, 1, k=1))}},
            "u_integral",
            0.03,
        ),
    ],
)
def test_a_window_narrower_than_a_cell_counts_wherever_it_stands(fields, column, expected):
    problem = Problem(**{"mesh": Interval(0, 1, 20), "alpha": 1, "t_end": 1} | fields)
    assert final(solve(problem, steps=20), column) == pytest.approx(expected, rel=0.005)


def test_a_dirichlet_flux_counts_the_initial_jump():
    problem = Problem(mesh=Interval(0, 1, 10), alpha=0.5, t_end=1, boundary={"xmin": Dirichlet(1)})
    exact = invert_laplace(lambda s: s**0.25 * mp.tanh(s**0.25) / s, 1)
    flux = final(solve(problem, scheme="alikhanov", steps=200), "u_flux_xmin")
    assert flux == pytest.approx(exact, rel=1e-3)


def test_where_regions_meet_the_last_dirichlet_value_holds():
    for values in ({"left": 1, "right": 2}, {"right": 2, "left": 1}):
        boundary = {"ymin": Dirichlet(values)}
        problem = Problem(mesh=SQUARE, alpha=1, t_end=1, regions=HALVES, boundary=boundary)
        found = solve(problem, steps=1, scheme="l1").sample([(0.25, 0), (0.75, 0), (0.5, 0)])
        assert found == pytest.approx([1, 2, [*values.values()][-1]])


@pytest.mark.parametrize("options", [{"tol": 1e-3}, {"steps": 30, "scheme": "l1"}])
def test_a_well_stirred_bath_keeps_its_mass(options):
    problem = Problem(
        mesh=LINE,
        alpha=0.8,
        t_end=1e6,
        regions=HALVES,
        diffusivity={"left": 1, "right": 1e4},
        initial={"left": 1},
    )
    result = solve(problem, **options)
    assert result.steps < 200
    np.testing.assert_allclose(result.series["u_integral"], 0.5, rtol=1e-6)


def test_a_guarded_root_can_start_from_zero():
    # u′ = 1 − √u reaches 1/4 at t = 2 ln 2 − 1.
    problem = Problem(
        mesh=Interval(0, 1, 2),
        alpha=1,
        t_end=2 * np.log(2) - 1,
        reaction=lambda u: 1 - ufl.sqrt(ufl.max_value(u, 0)),
    )
    assert final(solve(problem), "u_max") == pytest.approx(1 / 4, rel=3e-4)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("memory_in", ["storage", "flux"])
def test_a_start_that_jumps_with_the_capacity_keeps_its_amount(degree, memory_in):
    problem = Problem(
        mesh=Interval(0, 2, cells=100, breaks=[1]),
        regions={"a": lambda x: x[0] < 1, "b": lambda x: x[0] > 1},
        degree=degree,
        alpha=0.7,
        memory_in=memory_in,
        t_end=1,
        capacity={"a": 1, "b": 100},
        initial={"a": 1},
    )
    assert solve(problem, tol=1e-2).series["u_amount"] == pytest.approx(1, rel=1e-8)

"""Any memory, in the storage or in the flux, and the amounts: against Laplace transforms."""

from dataclasses import replace

import mpmath as mp
import numpy as np
import pytest
import ufl
from given_mesh import march, solve
from time_errors import RATE, decaying_mode
from truth import precisely

from fcn_dolfinx import (
    AccuracyWarning,
    Darcy,
    Dirichlet,
    Flux,
    Inlet,
    Interval,
    Memory,
    PointSource,
    Problem,
    ProblemError,
    Rectangle,
    Robin,
    Slug,
    Species,
    Table,
    Tempered,
    fit,
    manufactured,
)

POINT = Interval(0, 1, 1)
HALVES = {"a": lambda x: x[0] < 1, "b": lambda x: x[0] > 1}


def at(result, column, times):
    return result.series[column][np.isin(result.series["t"], times)]


SYMBOLS = {
    "tempered": (Tempered(0.4, 0.3), lambda s: (s + 0.3) ** 0.4 - mp.mpf(0.3) ** 0.4),
    "power": (Memory(lambda s: s**0.5), mp.sqrt),
    "distributed": (Memory(lambda s: (s - 1) / np.log(s)), lambda s: (s - 1) / mp.log(s)),
    "one rate": ([(1, 1), (Memory(lambda s: s / (s + 3.3)), 5)], lambda s: s + 5 * s / (s + 3.3)),
    "slabs": (
        Memory(lambda s: s + np.sqrt(s) * np.tanh(np.sqrt(s))),
        lambda s: s + mp.sqrt(s) * mp.tanh(mp.sqrt(s)),
    ),
}


@pytest.mark.parametrize("memory_in", ["storage", "flux"])
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize("name", SYMBOLS)
def test_a_mode_decays_as_its_symbol_says(name, tol, memory_in):
    alpha, symbol = SYMBOLS[name]
    times = np.geomspace(1e-4, 4, 9)
    result = solve(decaying_mode(alpha, t_end=4, times=times, memory_in=memory_in), tol=tol)
    truth = precisely(lambda s: symbol(s) / s / (symbol(s) + RATE), times)
    assert at(result, "u_mid", times) == pytest.approx(truth, rel=3 * tol)


@pytest.mark.parametrize(
    ("alpha", "rate", "transform"),
    [
        (1.5, 2, lambda s: (s**0.5 + 2 * s**-0.5) / (s**1.5 + RATE)),
        (2, -1, lambda s: (s - 1) / (s * s + RATE)),
        ([(2, 0.1), (1, 1)], 3, lambda s: (0.1 * s + 0.3 + 1) / (0.1 * s * s + s + RATE)),
        ([(2, 1), (1.5, 0.5)], 0, lambda s: (s + 0.5 * s**0.5) / (s * s + 0.5 * s**1.5 + RATE)),
    ],
    ids=["diffusion-wave", "wave", "Cattaneo", "Bagley-Torvik"],
)
@pytest.mark.parametrize("options", [{"tol": 1e-6}, {"steps": 80}])
def test_orders_up_to_two(alpha, rate, transform, options):
    times = [0.01, 0.3, 1.1, 2]
    problem = decaying_mode(
        alpha, t_end=2, times=times, initial_rate=lambda x: rate * ufl.sin(ufl.pi * x[0])
    )
    assert at(solve(problem, **options), "u_mid", times) == pytest.approx(
        precisely(transform, times), abs=3e-6
    )


def test_a_manufactured_wave():
    model = Problem(
        mesh=Interval(0, 1, 8),
        degree=2,
        alpha=[(1.7, 1), (0.5, 1)],
        t_end=1,
        reaction=lambda u: -(u**3),
    )
    known = manufactured(model, {0: 1, 1: lambda x: x[0] ** 2, 2.2: lambda x: x[0]})
    assert solve(known, tol=1e-6).l2_error < 3e-6


def test_a_dose_stays_in_a_closed_body():
    dose = PointSource(0.3, Table([0, 600, 600, 1e6], [1, 1, 0, 0]))
    problem = Problem(
        mesh=Interval(0, 1, 20),
        alpha=0.7,
        t_end=86400,
        diffusivity=1e-3,
        source=dose,
        memory_in="flux",
    )
    result = solve(problem)
    assert result.series["u_amount"] == pytest.approx(np.minimum(result.series["t"], 600), rel=1e-9)
    assert result.summary["balance"]["u"]["sources"] == pytest.approx(600)


@pytest.mark.parametrize("spread", [0, 0.1])
@pytest.mark.parametrize("speed", [1, 1e4])
def test_species_of_unlike_orders_keep_their_total(speed, spread):
    species = {
        "free": Species(
            alpha=1,
            initial=lambda x: 2 * x[0],
            reaction=lambda free, bound: speed * (bound - 3 * free),
        ),
        "bound": Species(
            alpha=0.5, diffusivity=spread, reaction=lambda free, bound: speed * (3 * free - bound)
        ),
    }
    result = solve(Problem(mesh=Interval(0, 1, 20), t_end=100, memory_in="flux", species=species))
    assert result.series["free_amount"] + result.series["bound_amount"] == pytest.approx(
        1, abs=1e-9
    )
    assert result.series["bound_amount"] == pytest.approx(
        -0.75 * np.expm1(-4 * speed * result.series["t"]), abs=3e-4
    )
    assert result.steps < 120


@pytest.mark.parametrize("memory_in", ["storage", "flux"])
def test_two_layers_with_an_order_each(memory_in):
    def ends(s, side):
        q, p = mp.sqrt(s**0.9), mp.sqrt(s**0.5 / 0.3)
        passes = (s**0.1, s**0.5) if memory_in == "flux" else (1, 1)
        g1, g2 = passes[0] * q * mp.tanh(q), 0.3 * passes[1] * p * mp.tanh(p)
        between = g1 / (g1 + g2) / s
        return 1 / s + (between - 1 / s) / mp.cosh(q) if side == "a" else between / mp.cosh(p)

    times = [0.3, 2, 50]
    problem = Problem(
        mesh=Interval(0, 2, 200),
        regions=HALVES,
        alpha={"a": 0.9, "b": 0.5},
        memory_in=memory_in,
        diffusivity={"a": 1, "b": 0.3},
        initial={"a": 1},
        t_end=50,
        times=times,
        probes={"a": 0, "b": 2},
    )
    result = solve(problem)
    for side in "ab":
        truth = precisely(lambda s, side=side: ends(s, side), times)
        assert at(result, f"u_{side}", times) == pytest.approx(
            truth, abs=3e-4 if memory_in == "flux" else 3e-3
        )
    if memory_in == "flux":
        assert result.series["u_amount"] == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"memory_in": "flux"},
        {},
        {"scheme": "alikhanov", "tol": 1e-5},
        {"scheme": "alikhanov", "steps": 300},
    ],
)
@pytest.mark.parametrize("condition", [Dirichlet(0), Robin(0.5, 0)])
def test_a_release_and_its_rate(condition, options):
    fine = "scheme" not in options  # At second order, the earliest and the latest rates are rough.
    times, alpha = np.geomspace(0.01, 1000, 11) if fine else [1, 10, 100], 0.6

    def rate(s):
        q = mp.sqrt(s**alpha)
        return (
            -mp.tanh(q)
            / q
            / (1 + (0 if isinstance(condition, Dirichlet) else q * mp.tanh(q) / 0.5))
        )

    if "memory_in" in options and isinstance(condition, Robin):  # There it is per time.
        rate = lambda s: -1 / (2 * s + mp.sqrt(s**alpha) / mp.tanh(mp.sqrt(s**alpha)))  # noqa: E731
    problem = Problem(
        mesh=Interval(0, 1, 100),
        alpha=alpha,
        t_end=1000,
        initial=1,
        times=times,
        boundary={"xmax": condition},
        **options,
    )
    result = solve(problem)
    assert at(result, "u_entered_xmax", times) == pytest.approx(
        precisely(lambda s: rate(s) / s, times), abs=3e-4
    )
    assert at(result, "u_rate_xmax", times) == pytest.approx(
        precisely(rate, times), rel=3e-3 if fine else 3e-2
    )
    assert result.series["u_amount"] - result.series["u_entered_xmax"] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("scheme", ["radau", "alikhanov"])
def test_the_immobile_zone_counts_in_the_amount(scheme):
    pulse = Table([0, 2, 2, 99], [1, 1, 0, 0])
    problem = Problem(
        mesh=Interval(0, 5, 100),
        alpha=[(1, 0.3), (0.6, 0.3)],
        t_end=20,
        velocity=0.5,
        diffusivity=0.1,
        boundary={"xmin": Inlet(pulse), "xmax": Flux(0)},
    )
    result = solve(problem, scheme=scheme)
    series, balance = result.series, result.summary["balance"]["u"]
    assert series["u_entered_xmin"] == pytest.approx(0.5 * np.minimum(series["t"], 2), abs=3e-4)
    assert series["u_amount"] == pytest.approx(
        series["u_entered_xmin"] + series["u_entered_xmax"], abs=1e-7
    )
    assert series["u_entered_xmax"][-1] == pytest.approx(
        np.trapezoid(series["u_rate_xmax"], series["t"]), rel=2e-3
    )
    assert balance["left"] > 0.5 and balance["now"] > 3 * 0.3 * series["u_integral"][-1]


def test_a_slug_has_the_steeper_tail():
    times = np.geomspace(0.1, 1e6, 8)
    problem = decaying_mode([(1, 1), (0.5, 0.2)], t_end=1e6, times=times, initial=0, degree=2)
    result = solve(replace(problem, source=Slug(lambda x: 3 * ufl.sin(ufl.pi * x[0]))))
    truth = precisely(lambda s: 3 / (s + 0.2 * mp.sqrt(s) + mp.pi**2), times)
    found = at(result, "u_mid", times)
    assert found[:6] == pytest.approx(truth[:6], rel=1e-3)
    assert np.log10(found[4] / found[5]) == pytest.approx(1.5, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"steps": 7}])
@pytest.mark.parametrize(
    "fields", [{"alpha": 0.5, "memory_in": "flux"}, {"alpha": [(1, 2), (Tempered(0.5, 1), 1)]}]
)
def test_slugs_add_their_amounts_at_their_times(fields, options):
    slugs = [Slug(PointSource((0.3, 0.3), 2)), Slug(1.5, at=0.41), Slug({"a": 1}, at=0.41)]
    problem = Problem(
        mesh=Rectangle((0, 0), (2, 1), (8, 4)), regions=HALVES, t_end=1, source=slugs, **fields
    )
    series = solve(problem, **options).series
    expected = 2 * (series["t"] > 0) + 4 * (series["t"] > 0.41)
    assert series["u_amount"] == pytest.approx(expected, abs=1e-7)


def test_a_velocity_that_makes_mass_is_named_with_its_cure():
    problem = Problem(
        mesh=Interval(0, 1, 50), alpha=1, t_end=0.3, diffusivity=0.1, initial=lambda x: 2 - 2 * x[0]
    )
    drift = lambda x: 4 * x[0] * (1 - x[0])  # noqa: E731
    with pytest.warns(AccuracyWarning, match=r"velocity has made 0\.\d+ of u.*flux=lambda u"):
        balance = solve(replace(problem, velocity=drift)).summary["balance"]["u"]
    assert balance["velocity"] == pytest.approx(balance["now"] - 1, abs=1e-6)
    for cure in (
        {"flux": lambda u, x: drift(x) * u},
        {"velocity": drift, "memory_in": "flux", "alpha": 0.7},
    ):
        assert solve(replace(problem, **cure)).series["u_amount"] == pytest.approx(1, abs=1e-9)


def test_an_outlet_without_a_name_counts_as_left():
    problem = Problem(
        mesh=Interval(0, 1, 50),
        alpha=0.8,
        t_end=2,
        velocity=1,
        diffusivity=0.1,
        boundary={"xmin": Inlet(1)},
    )
    balance = solve(problem).summary["balance"]["u"]
    assert balance["left"] > 0.5 and abs(balance["sources"]) + abs(balance["velocity"]) < 1e-5


@pytest.mark.parametrize("alpha", [0.7, {"a": 0.9, "b": Tempered(0.6, 0.1)}])
def test_stabilised_darcy_flow_with_the_memory_in_the_flux(alpha):
    problem = Problem(
        mesh=Rectangle((0, 0), (2, 1), (12, 6)),
        regions=HALVES,
        alpha=alpha,
        t_end=3,
        velocity=Darcy(lambda x: 1 + x[1], heads={"xmin": 1, "xmax": 0}),
        diffusivity=0.03,
        boundary={"xmin": Inlet(1), "xmax": Flux(0)},
    )
    series = solve(replace(problem, memory_in="flux")).series
    assert series["u_amount"] == pytest.approx(
        series["u_entered_xmin"] + series["u_entered_xmax"], abs=1e-6
    )
    if alpha == 0.7:  # Then the two forms are one equation.
        stored = solve(problem).series
        for name in ("u_amount", "u_entered_xmax", "u_rate_xmax"):
            assert series[name][-1] == pytest.approx(stored[name][-1], rel=1e-3)


def test_nonlinear_transport_is_the_same_in_both_forms():
    problem = Problem(
        mesh=Interval(0, 1, 30),
        alpha=0.6,
        t_end=1,
        diffusivity=lambda u: 0.1 + u**2,
        boundary={"xmin": Dirichlet(Table([0, 0.3, 0.3, 1], [1, 1, 0.5, 0]))},
    )
    stored, moved = (
        solve(replace(problem, memory_in=form), tol=1e-6) for form in ("storage", "flux")
    )
    np.testing.assert_allclose(moved.u.x.array, stored.u.x.array, atol=2e-6)
    for name in ("u_entered_xmin", "u_rate_xmin"):
        assert moved.series[name][-1] == pytest.approx(stored.series[name][-1], rel=1e-4)


@pytest.mark.parametrize("diffusivity", [1, lambda u: 1 + u**2])
def test_long_steps_on_a_fine_mesh_keep_the_amount(diffusivity):
    problem = Problem(
        mesh=Interval(0, 1, 1000),
        alpha=0.7,
        memory_in="flux",
        t_end=1e4,
        diffusivity=diffusivity,
        initial=lambda x: 2 * x[0],
    )
    assert solve(problem).series["u_amount"] == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("alpha", [{"a": 0.5, "b": 0.9}, {"a": 0.9, "b": 0.5}])
def test_an_outlet_without_a_name_has_the_memory_of_its_region(alpha):
    problem = Problem(
        mesh=Interval(0, 2, 40),
        regions=HALVES,
        alpha=alpha,
        memory_in="flux",
        t_end=30,
        velocity=1,
        boundary={"xmin": Inlet(1)},
    )
    balance = solve(problem).summary["balance"]["u"]
    assert balance["left"] > 1 and abs(balance["sources"]) < 1e-4


@pytest.mark.parametrize("first", [1, [(1, 1), (0.5, 0.3)]])
def test_immobile_zones_by_region_count_in_the_amount(first):
    problem = Problem(
        mesh=Interval(0, 2, 40),
        regions=HALVES,
        alpha={"a": first, "b": [(1, 1), (0.7, 1)]},
        t_end=100,
        source=Slug(PointSource(0.5, 3)),
        boundary={"xmin": Flux(1), "xmax": Dirichlet(1)},
    )
    series = solve(problem).series
    assert series["u_entered_xmin"] == pytest.approx(series["t"], rel=1e-6)
    kept = series["u_amount"] - series["u_entered_xmin"] - series["u_entered_xmax"]
    assert kept[1:] == pytest.approx(3, abs=1e-4)


EVERYTHING = Problem(
    mesh=Interval(0, 2, 10),
    regions=HALVES,
    alpha={"a": 0.8, "b": [(1, 1), (Tempered(0.5, 0.1), 2)]},
    memory_in="flux",
    t_end=2,
    velocity=0.3,
    source=Slug(PointSource(0.5, 1), at=0.7),
    boundary={"xmin": Dirichlet(1), "xmax": Flux(0)},
)
WAVE = replace(
    EVERYTHING, memory_in="storage", alpha={"a": 1.4, "b": 0.7}, source=0, initial_rate=1
)
TRAPPED = replace(
    EVERYTHING, memory_in="storage", alpha=EVERYTHING.alpha["b"], boundary={"xmin": Dirichlet(1)}
)


@pytest.mark.parametrize("problem", [EVERYTHING, WAVE, TRAPPED])
def test_such_runs_resume_exactly(tmp_path, problem):
    for state in march(problem, out=tmp_path):
        if state.t > 0.9:
            break
    resumed, whole = solve(problem, out=tmp_path, resume=True), solve(problem)
    for name, values in whole.series.items():
        np.testing.assert_allclose(resumed.series[name], values, rtol=1e-7, atol=1e-9, err_msg=name)
    assert resumed.summary["balance"]["u"] == pytest.approx(whole.summary["balance"]["u"], abs=1e-9)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"alpha": {"a": 0.8, "b": [(1, 1), (Tempered(0.5, 0.2), 2)]}}, "alpha"),
        ({"source": Slug(PointSource(0.5, 1), at=0.6)}, "Slug"),
        ({"memory_in": "storage", "source": 0}, "memory_in"),
    ],
)
def test_another_memory_is_not_resumed(tmp_path, change, named):
    solve(EVERYTHING, out=tmp_path, tol=1e-2)
    with pytest.raises(ProblemError, match=f"differs: .*{named}"):
        solve(replace(EVERYTHING, **change), out=tmp_path, resume=True)


def test_a_memorys_parameters_can_be_fitted():
    times = np.geomspace(0.01, 3, 12)
    symbol = SYMBOLS["tempered"][1]
    data = {"t": times, "u_mid": precisely(lambda s: symbol(s) / s / (symbol(s) + RATE), times)}

    def problem(order=0.5, rate=0.5):
        return decaying_mode(Tempered(order, rate), t_end=3)

    found = fit(problem, data, ["order", "rate"], tol=1e-3, sigma=1e-4, mesh_tol=None)
    assert found.parameters == pytest.approx({"order": 0.4, "rate": 0.3}, rel=1e-2)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"alpha": Memory(lambda s: s**1.5)}, "no mixture.*order 1.5"),
        ({"alpha": Memory(lambda s: -(s**0.5))}, "no mixture"),
        ({"alpha": Memory(lambda s: abs(s) ** 0.5)}, "no mixture.*comes closer"),
        ({"alpha": Memory(lambda s: np.sinh(s**0.5) / np.cosh(s**0.5))}, "NaN.*np.tanh"),
        ({"alpha": Memory(lambda s: mp.sqrt(s))}, "symbol failed.*np.sqrt"),
        ({"alpha": lambda s: s}, r"Memory\(symbol\)"),
        ({"alpha": {"a": 0.5}}, "alpha by region is given for.*leaves out"),
        ({"alpha": 1.5, "memory_in": "flux"}, "storage"),
        ({"alpha": 0.5, "initial_rate": 1}, "only an order above 1"),
        ({"alpha": 0.5, "source": Slug(1)}, 'no finite meaning.*memory_in="flux"'),
        ({"alpha": 1, "reaction": Slug(1)}, "only be the `source`"),
        ({"alpha": 1.5, "scheme": "l1"}, "l1 cannot serve.*scheme=radau"),
        (
            {"alpha": 0.5, "memory_in": "flux", "scheme": "fcn", "steps": 4},
            "fcn cannot serve.*radau",
        ),
    ],
)
def test_refusals(fields, message):
    with pytest.raises(ProblemError, match=f"(?s){message}"):
        solve(Problem(mesh=Interval(0, 2, 4), regions=HALVES, t_end=1, **fields))


@pytest.mark.parametrize("other", [0.5, Tempered(0.9, 1)])
def test_memories_by_region_need_a_stated_form(other):
    problem = Problem(
        mesh=Interval(0, 1, 10),
        regions={"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5},
        alpha={"a": 0.9, "b": other},
        t_end=100,
        initial={"a": 2},
    )
    with pytest.raises(ProblemError, match=r'memory_in="flux".*conserved.*memory_in="storage"'):
        solve(problem)
    assert abs(solve(replace(problem, memory_in="storage")).series["u_amount"][-1] - 1) > 0.2
    assert solve(replace(problem, memory_in="flux")).series["u_amount"][-1] == pytest.approx(1)

"""Ordinary models on which a step, a basis or a law can go wrong without a sign."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from linear_rods import Rod
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import gamma
from truth import relaxation

from fcn_dolfinx import (
    AccuracyWarning,
    Dirichlet,
    Flux,
    Interval,
    Problem,
    SolveError,
    Species,
    Table,
    solve,
)


def at(result, column, times):
    return result.series[column][np.isin(result.series["t"], times)]


def monod(**keywords):
    species = {
        "S": Species(initial=20, reaction=lambda S, B: -B * S / (1e-4 + S)),
        "B": Species(initial=0.1, reaction=lambda S, B: 0.5 * B * S / (1e-4 + S)),
    }
    return Problem(**{"alpha": 1, "t_end": 24, "species": species} | keywords)


@pytest.mark.parametrize("alpha", [1, 0.8])
def test_a_substrate_is_exhausted_and_no_more(alpha):
    series = solve(monod(alpha=alpha)).series
    assert abs(series["S"][-1]) < 1e-4 and series["S"].min() > -1e-3
    assert series["B"][-1] == pytest.approx(10.1, rel=3e-4)


@pytest.mark.parametrize(
    "sink", [lambda u: -u * u / (1e-6 + u * u), lambda u: -u / (1e-4 + u), lambda u: -ufl.sqrt(u)]
)
@pytest.mark.parametrize("initial", [10, lambda x: 10 - 5 * x[0]], ids=["even", "sloping"])
def test_a_saturated_sink_stops_at_zero_on_a_mesh(sink, initial):
    body = {"mesh": Interval(0, 1, 16), "diffusivity": 0.01}
    series = solve(Problem(**body, alpha=1, t_end=20, initial=initial, reaction=sink)).series
    assert series["u_integral"][-1] == pytest.approx(0, abs=0.01)


def test_kinetics_are_left_alone_where_a_source_takes_u_below_zero():
    problem = Problem(alpha=1, t_end=5, initial=1, source=-1, reaction=lambda u: -u / (1 + u * u))
    truth = solve_ivp(lambda t, u: -1 - u / (1 + u * u), (0, 5), [1], rtol=1e-9).y[0, -1]
    assert truth < -1 and solve(problem).series["u"][-1] == pytest.approx(truth, rel=3e-4)


@pytest.mark.parametrize(("middle", "width"), [(5, 0.06), (617, 0.01), (1e-3, 1e-5)])
def test_a_smooth_pulse_in_a_formula_is_found(middle, width):
    def pulse(t):
        return 80 * ufl.exp(-(((t - middle) / width) ** 2)) / (width * np.sqrt(np.pi))

    problem = Problem(mesh=Interval(0, 1, 4), alpha=1, t_end=1000, initial=300, source=pulse)
    assert solve(problem).series["u_amount"][-1] == pytest.approx(380, rel=3e-4)


@pytest.mark.parametrize("options", [{"steps": 200}, {"tol": 1e-6}])
def test_the_flux_of_a_wave_after_a_jump(options):
    rod = Rod(8, (1.5,), diffusivity=0.2, initial=(1, 0), sides=(("dirichlet", 0.0, 0), None))
    found = solve(rod.problem(), **options).series["u_flux_xmin"][-1]
    assert found == pytest.approx(rod.truth(1)["u_flux_xmin"], rel=1e-3)


def test_an_order_that_jumps():
    """The present order acts on the whole past, so u jumps too."""
    order = lambda t: ufl.conditional(t < 0.5, 0.4, 0.8)  # noqa: E731
    source = lambda t: ufl.conditional(t < 0.5, t**0.6 / gamma(1.6), t**0.2 / gamma(1.2))  # noqa: E731
    series = solve(Problem(alpha=order, t_end=1, source=source), tol=1e-6).series
    assert series["u"][-1] == pytest.approx(1, rel=3e-6)
    falling = Problem(alpha=order, t_end=1, initial=1, reaction=lambda u: -u)
    fine, usual = (solve(falling, tol=tol).series["u"][-1] for tol in (1e-6, 1e-4))
    assert usual == pytest.approx(fine, rel=3e-4)


VALVE = [(0.0, 0.0), (0.03456, 1.0), (0.03458, 0.0), (1.0, 0.0)]
PULSE = [(0.0, 0.0), (0.1, 0.0), (0.1, 1.0), (0.101, 1.0), (0.101, 0.0), (1.0, 0.0)]


@pytest.mark.parametrize("beside", [None, ("dirichlet", PULSE, 0)])
def test_a_valve_that_closes_quickly(beside):
    times = (0.02, 0.03457, 0.04, 0.1005, 0.2)
    rod = Rod(40, (0.22,), t_end=0.5, diffusivity=0.3, sides=(beside, ("flux", VALVE, 0)))
    result, truths = solve(replace(rod, times=times).problem()), [*map(rod.truth, times)]
    assert result.steps < 300
    for name in truths[0].keys() - {"u"}:
        assert at(result, name, times) == pytest.approx([one[name] for one in truths], 3e-3, 1e-7)


def test_a_run_that_makes_no_progress_says_so():
    chatter = lambda u: ufl.conditional(u > 0, -10, 10)  # noqa: E731
    with pytest.raises(SolveError, match=r"no progress|did not converge"):
        solve(Problem(alpha=0.7, t_end=1, initial=0.1, reaction=chatter))


def test_a_probe_far_below_a_growing_field_has_its_own_value():
    problem = Problem(
        mesh=Interval(0, 1, 1200),
        mesh_tol=None,
        alpha=1,
        t_end=1,
        diffusivity=0.01,
        reaction=lambda u: 30 * u,
        initial=lambda x: ufl.exp(-200 * x[0] ** 2),
        probes={"p": 0.9},
    )
    assert solve(problem).series["u_p"][-1] == pytest.approx(54192, rel=3e-3)


def root(u):
    return ufl.sqrt(u) if isinstance(u, ufl.classes.Expr) else np.sqrt(u)


def ramp(u):
    is_symbol = isinstance(u, ufl.classes.Expr)
    return ufl.min_value(ufl.max_value(u, 0), 1) if is_symbol else np.clip(u, 0, 1)


def tanh(u):
    return ufl.tanh(u) if isinstance(u, ufl.classes.Expr) else np.tanh(u)


LAWS = {
    # The law, a start, and a level that a supply takes it to.
    "van Genuchten": (lambda u: 0.102 + 0.266 / root(1 + (0.0335 * u) ** 2), -100, -30),
    "Brooks-Corey": (lambda u: 0.05 + 0.35 * (-10 / u) ** 0.5, -200, -12),
    "Toth": (lambda u: u + 3 * u / (1 + u**0.5) ** 2, 0, 1),
    "Hill": (lambda u: u + 4 * u**2 / (0.1 + u**2), 0, 1),
    "a power above 1": (lambda u: u + u**1.2, 0, 1),
    "a square": (lambda u: u**2, 0, 1),
    "a smooth melting range": (lambda u: u + 5 * tanh((u - 0.5) / 0.02), 0, 1),
    "a melting ramp": (lambda u: u + 10 * ramp((u - 0.5) / 0.05), 0, 1),
    "a steep Langmuir": (lambda u: u + 1e6 * u / (1 + 1e5 * u), 0, 1),
    "a pole below the start": (lambda u: u / (1 + 0.02 * u), -45, -10),
}


@pytest.mark.parametrize("mesh", [None, Interval(0, 1, 3)], ids=["no mesh", "mesh"])
@pytest.mark.parametrize("name", LAWS)
def test_a_steady_supply_follows_any_rising_law(name, mesh):
    law, start, level = LAWS[name]
    supply, times = law(level) - law(start), [0.2, 0.5, 1.0]
    problem = Problem(mesh=mesh, alpha=1, t_end=1, times=times, initial=start, storage=law)
    found = at(solve(replace(problem, source=supply)), "u_max" if mesh else "u", times)
    truth = [
        brentq(lambda u, t=t: law(u) - law(start) - supply * t, start, level + 1e-9, xtol=1e-15)
        for t in times
    ]
    assert found == pytest.approx(truth, rel=3e-4, abs=3e-7)


@pytest.mark.parametrize("name", LAWS)
def test_any_rising_law_soaks_in_self_similarly_and_keeps_the_balance(name):
    law, start, level = LAWS[name]
    problem = Problem(
        mesh=Interval(0, 1, 60),
        mesh_tol=None,
        alpha=1,
        t_end=0.01 * (law(level) - law(start)) / (level - start),
        initial=start,
        storage=law,
        boundary={"xmin": Dirichlet(level)},
    )
    result = solve(replace(problem, times=[problem.t_end / 4]), tol=1e-3)
    gained, entered = result.series["u_amount"] - law(start), result.series["u_entered_xmin"]
    assert gained == pytest.approx(entered, abs=1e-6 * entered[-1])
    early = at(result, "u_entered_xmin", [problem.t_end / 4])
    assert entered[-1] / early == pytest.approx(2, rel=0.03) and result.steps < 400


@pytest.mark.parametrize("alpha", [1, 0.7])
def test_a_logged_flux_costs_few_steps_and_has_its_own_columns(alpha):
    t = np.linspace(0, 100, 3001)
    logged = 1 + 0.01 * np.random.default_rng(1).normal(size=len(t))
    logged[0], times = 1, [10.01, 55.55, 100.0]
    problem = Problem(
        mesh=Interval(0, 1, 10),
        mesh_tol=None,
        alpha=alpha,
        t_end=100,
        times=times,
        initial=50,
        boundary={"xmin": Flux(Table(t, logged))},
    )
    result = solve(problem)
    slopes = np.diff(logged) / t[1]
    for name, p in (("u_entered_xmin", alpha), ("u_amount", alpha), ("u_rate_xmin", alpha - 1)):
        truth = [
            end**p / gamma(p + 1)
            - slopes @ np.diff(np.maximum(end - t, 0) ** (p + 1)) / gamma(p + 2)
            for end in times
        ]
        found = at(result, name, times) - 50 * (name == "u_amount")
        assert found == pytest.approx(truth, rel=1e-8, abs=0.015 * (name == "u_amount"))
    assert at(result, "u_flux_xmin", times) == pytest.approx(np.interp(times, t, logged))
    assert result.steps < 100


@pytest.mark.parametrize("alpha", [0.01, 0.002])
def test_an_order_too_small_for_any_first_step(alpha):
    problem = Problem(alpha=alpha, t_end=1, initial=1, reaction=lambda u: -u)
    assert solve(problem, tol=1e-5).series["u"][-1] == pytest.approx(relaxation(alpha, 1), rel=3e-5)


def test_a_short_withdrawal_takes_u_below_zero_with_its_kinetics():
    def pulse(t):
        return ufl.conditional(abs(t - 0.503) < 1e-4, -1e4, 0)

    problem = Problem(alpha=1, t_end=5, source=pulse, reaction=lambda u: -u / (1 + u * u))
    truth = solve_ivp(lambda t, u: -u / (1 + u * u), (0.503, 5), [-2], rtol=1e-9).y[0, -1]
    assert solve(problem).series["u"][-1] == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("power", [2, 3])
def test_a_storage_without_slope_at_the_start_on_a_fine_mesh(power):
    body = {"mesh": Interval(0, 1, 200), "mesh_tol": None, "storage": lambda u: u**power}
    series = solve(Problem(**body, alpha=1, t_end=0.5, source=2)).series
    assert [series["u_min"][-1], series["u_max"][-1]] == pytest.approx([1, 1], rel=3e-4)


def test_ground_freezes_through_a_ramp():
    def heat(u):
        return 2e6 * u + 1e8 * ramp(u + 1)

    ground = {"mesh": Interval(0, 0.5, 100), "mesh_tol": None, "diffusivity": 2, "storage": heat}
    problem = Problem(**ground, alpha=1, t_end=864000, initial=5, boundary={"xmin": Flux(-30)})
    result, x = solve(problem, tol=1e-3), np.linspace(0, 0.5, 101)
    held = np.trapezoid(heat(result.sample(x)), x)
    assert held == pytest.approx(0.5 * heat(5) - 30 * 864000, rel=1e-3)


def test_a_jump_in_the_telegraph_equation_is_named_at_once():
    wire = Problem(mesh=Interval(0, 2), alpha=[(2, 0.5), (1, 1)], t_end=1, boundary=Dirichlet(1))
    with pytest.warns(AccuracyWarning, match="make the jump a ramp"):
        assert len(solve(wire).summary["mesh_rounds"]) == 1

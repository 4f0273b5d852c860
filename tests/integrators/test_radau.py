"""Radau IIA on the modes: its order, its tails, its dense output, and what `time_error` says."""

import gc
import itertools
import math
import tracemalloc
import warnings
import weakref
from contextlib import suppress
from dataclasses import replace

import mpmath as mp
import numpy as np
import pytest
import ufl
from given_mesh import march, solve
from scipy.integrate import solve_ivp
from time_errors import RATE, brusselator, decaying_mode, front, mode_error
from truth import invert_laplace, order, precisely, relaxation

from fcn_dolfinx import (
    AccuracyWarning,
    Dirichlet,
    Flux,
    Interval,
    Problem,
    Rectangle,
    Robin,
    SolveError,
    Species,
    Table,
    load,
)
from fcn_dolfinx.integrators.radau.adaptive import AdaptiveRadau
from fcn_dolfinx.memory.modes import Modes
from fcn_dolfinx.running.simulation import Simulation

POINT = Interval(0, 1, 1)


@pytest.mark.parametrize("alpha", [0.02, 0.5, 0.9, 0.999])
def test_the_modes_give_the_symbol_and_survive_a_change_of_their_range(alpha):
    modes = Modes.with_fast(0.36).covering(1e-3, 10)
    s = np.geomspace(2, 3e3, 30) * np.exp(1j * np.linspace(0, 1.5, 30))
    responses = lambda modes: s[:, None] / (s[:, None] + modes.rates)  # noqa: E731
    np.testing.assert_allclose(responses(modes) @ modes.weights(alpha), s**alpha, rtol=1e-8)
    wider = modes.covering(1e-9, 1e5)
    carried = responses(modes) @ modes.interpolation(wider.rates).T
    np.testing.assert_allclose(carried, responses(wider), rtol=1e-7)


@pytest.mark.parametrize(("alpha", "least"), [(0.3, 3.8), (0.6, 3.9), (1, 4.8)])
def test_order_on_graded_steps_at_the_worst_time(alpha, least):
    errors = [
        mode_error(solve(decaying_mode(alpha), scheme="radau", steps=n), alpha) for n in (32, 64)
    ]
    assert least < order(errors) < 5.2


@pytest.mark.parametrize("alpha", [0.15, 0.5, 0.95, 1.0])
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-8])
def test_every_row_is_right_beside_the_present_size(alpha, tol):
    problem = decaying_mode(alpha, t_end=1.7 if alpha == 1 else 1e4)
    # The estimate holds all through a step, so rows must fall inside the steps too.
    result = solve(replace(problem, times=np.linspace(0, problem.t_end, 100)[1:]), tol=tol)
    t = result.series["t"]
    truth = np.exp(-RATE * t) if alpha == 1 else relaxation(alpha, RATE * t**alpha)
    error = abs(result.series["u_mid"] / truth - 1).max()
    assert result.summary["scheme"] == "radau" and error < 3 * tol
    assert error / 3 < result.summary["time_error"] < 3 * tol


def test_the_brusselator_to_nine_digits():
    series = solve(brusselator(0.7, 0.7, 5), tol=1e-10).series
    found = series["a_max"][-1], series["b_max"][-1]
    assert found == pytest.approx((0.890463206346, 3.326603532694), abs=1e-9)


@pytest.mark.parametrize("alpha", [0.25, 0.75])
def test_the_equation_of_diethelm_ford_and_freed(alpha):
    def source(t):
        return (
            40320 / math.gamma(9 - alpha) * t ** (8 - alpha)
            - 3 * math.gamma(5 + alpha / 2) / math.gamma(5 - alpha / 2) * t ** (4 - alpha / 2)
            + 9 / 4 * math.gamma(alpha + 1)
            + (1.5 * t ** (alpha / 2) - t**4) ** 3
        )

    problem = Problem(
        mesh=POINT,
        alpha=alpha,
        t_end=1,
        source=source,
        reaction=lambda u: -(ufl.max_value(u, 0) ** 1.5),
    )
    series = solve(problem, tol=1e-10).series
    t = series["t"]
    truth = t**8 - 3 * t ** (4 + alpha / 2) + 9 / 4 * t**alpha
    assert abs(series["u_max"] - truth).max() < 1e-9


@pytest.mark.parametrize(("alpha", "t_end"), [(0.95, 1e5), (1, 6.0)])
@pytest.mark.parametrize("outside", [0, 1])
def test_the_flux_of_a_sheet_that_empties_or_fills(alpha, t_end, outside):
    times = np.geomspace(0.05, t_end, 14)
    boundary = {"xmin": Dirichlet(outside)}
    problem = Problem(
        mesh=Interval(0, 1, 200),
        alpha=alpha,
        t_end=t_end,
        initial=1 - outside,
        boundary=boundary,
        times=times,
    )
    series = solve(problem).series
    truth = precisely(lambda s: s ** (alpha / 2 - 1) * mp.tanh(s ** (alpha / 2)), times)
    flux = series["u_flux_xmin"][np.isin(series["t"], times)] * (2 * outside - 1)
    assert flux == pytest.approx(truth, rel=3e-3) and truth[-1] < 1e-6 * truth[0]


def breakthrough(length, **fields):
    pulse = Table([0, 0.1, 0.1, 1e9], [1, 1, 0, 0])
    return Problem(
        mesh=Interval(0, length, 400),
        alpha=[(1, 1), (0.5, 0.01)],
        velocity=1,
        diffusivity=0.05,
        boundary={"xmin": Robin(1, pulse), "xmax": Flux(0)},
        probes={"well": 1},
        **fields,
    )


def test_a_breakthrough_curve_and_the_lines_between_its_rows():
    def outlet(s):
        root = mp.sqrt(1 + 0.2 * (s + 0.01 * mp.sqrt(s)))
        up, down = (1 + root) / 0.1, (1 - root) / 0.1
        inlet = 1 - 0.05 * down - down / up * mp.exp(down - up) * (1 - 0.05 * up)
        return (1 - down / up) * mp.exp(down) / inlet * (1 - mp.exp(-0.1 * s)) / s

    series, times = solve(breakthrough(1, t_end=1e4)).series, np.geomspace(0.8, 1e4, 25)
    truth = precisely(outlet, times)
    assert np.interp(times, series["t"], series["u_well"]) == pytest.approx(truth, rel=3e-3)
    assert truth[-1] < 1e-7 * truth.max()


def test_a_dirichlet_pulse_from_the_start_has_its_tail():
    def outlet(s):
        root = mp.sqrt(1 + 0.2 * (s + 0.01 * mp.sqrt(s)))
        up, down = (1 + root) / 0.1, (1 - root) / 0.1
        inlet = 1 - down / up * mp.exp(down - up)
        return (1 - down / up) * mp.exp(down) / inlet * (1 - mp.exp(-0.1 * s)) / s

    times, pulse = np.geomspace(1, 1e4, 9), Dirichlet(Table([0, 0.1, 0.1, 1e9], [1, 1, 0, 0]))
    problem = replace(breakthrough(1, t_end=1e4, times=times), boundary={"xmin": pulse})
    series = solve(problem).series
    found = series["u_well"][np.isin(series["t"], times)]
    assert found == pytest.approx(precisely(outlet, times), rel=3e-3)


def test_a_probe_has_its_tail_while_the_plume_is_still_in_the_column():
    problem = replace(breakthrough(12, t_end=6, times=np.linspace(1, 6, 11)), alpha=1)
    usual, tight = (solve(problem, tol=tol).series for tol in (1e-4, 1e-9))
    ours, truth = (s["u_well"][np.isin(s["t"], problem.times)] for s in (usual, tight))
    seen = truth > 1e-7 * truth.max()
    assert (
        ours[seen] == pytest.approx(truth[seen], rel=3e-3) and truth[seen].min() < 1e-6 * truth[0]
    )
    assert usual["u_integral"][-1] > 0.09


@pytest.mark.parametrize("scheme", ["radau", "alikhanov", "l1"])
def test_wanted_times_cost_no_steps(scheme, monkeypatch):
    """A result counts only the steps that have a row, which a wanted time gives to any."""
    ends, report = [], Simulation._report

    def counted(simulation, step, output):
        ends.append(step.end)
        report(simulation, step, output)

    monkeypatch.setattr(Simulation, "_report", counted)
    solve(decaying_mode(0.8, times=np.linspace(0, 1, 3)), tol=1e-3, scheme=scheme)
    few = len(ends)
    many = solve(decaying_mode(0.8, times=np.linspace(0, 1, 2000)), tol=1e-3, scheme=scheme)
    assert 0 < len(ends) - few <= few + 1 and mode_error(many, 0.8) < 3e-3


def test_times_that_are_close_together_raise_no_alarm():
    close = Table([0, 0.5, 0.500001, 1], [0, 1e-3, 0, 0])
    for fields in ({"times": [0.5, 0.500001]}, {"source": close}):
        result = solve(decaying_mode(0.8, **fields), scheme="alikhanov")
        assert result.summary["time_error"] < 2.5e-4 and result.summary["stats"]["passes"] == 1


@pytest.mark.parametrize("scheme", ["radau", "alikhanov"])
def test_even_frames_fall_on_round_times(tmp_path, scheme):
    solve(decaying_mode(0.6, times=[0.123]), out=tmp_path, frames=11, scheme=scheme)
    run = load(tmp_path)
    assert run.times.tolist() == sorted([0.123, *(k / 10 for k in range(11))])
    truth = relaxation(0.6, RATE * run.times**0.6)
    np.testing.assert_allclose(run.sample([0.5])[:, 0], truth, atol=3e-4)


@pytest.mark.parametrize(("alpha", "noise"), [(1, 1e-2), (0.7, 1e-2), (0.5, 1e-3)])
def test_a_noisy_table_costs_no_step_a_row_and_loses_no_peak(alpha, noise):
    t = np.linspace(0, 10, 100_001)
    values = 1 + np.sin(t) + noise * np.random.default_rng(0).normal(size=len(t))
    values[40_000] += 500
    times = [3, 4.01, 7.5, 10]
    result = solve(
        Problem(mesh=POINT, alpha=alpha, t_end=10, initial=1, source=Table(t, values), times=times)
    )

    def truth(end):  # The fractional integral of the lines between the rows.
        ramps = -np.diff(np.maximum(end - t, 0) ** (1 + alpha)) / math.gamma(2 + alpha)
        return 1 + values[0] * end**alpha / math.gamma(1 + alpha) + np.diff(values) / 1e-4 @ ramps

    found = result.series["u_max"][np.isin(result.series["t"], times)]
    assert found == pytest.approx([truth(end) for end in times], rel=3e-4) and result.steps < 300


def test_the_noise_of_a_source_shows_in_the_release_rate():
    """The body is so small that u is even in it, and each corner of the table adds a ramp."""
    alpha, t = 0.3, np.linspace(0, 1, 201)
    values = 1 + 0.001 * np.random.default_rng(0).normal(size=len(t))
    times = t[:-1] + t[1] / 2
    body = Problem(mesh=POINT, alpha=alpha, t_end=1, diffusivity=1e5, times=times[100::7].tolist())
    series = solve(replace(body, source=Table(t, values), boundary={"xmax": Robin(1, 0)})).series
    after_step, after_ramp = (
        np.array(
            [invert_laplace(lambda s, n=n: s ** (1 - alpha - n) / (s**alpha + 1), t) for t in times]
        )
        for n in (1, 2)
    )
    corners = np.diff(np.diff(values) / t[1], prepend=0)
    truth = values[0] * after_step + np.convolve(corners, after_ramp)[: len(times)]
    found = -series["u_rate_xmax"][np.isin(series["t"], body.times)]
    assert found == pytest.approx(truth[100::7], rel=3e-3)


def test_a_solution_that_passes_through_zero():
    problem = Problem(mesh=POINT, alpha=1, t_end=20, initial=1, source=lambda t: -ufl.sin(t))
    result = solve(problem, tol=1e-6)
    assert abs(result.series["u_max"] - np.cos(result.series["t"])).max() < 3e-6
    assert result.steps < 100


HARD = {
    "front": front(0.7, 40),
    "ignition": Problem(
        mesh=POINT, alpha=0.8, t_end=200, initial=0.01, reaction=lambda u: 5 * u * u * (1 - u)
    ),
    "oscillator": brusselator(0.8, 0.7, 30),
    "stiff": Problem(
        mesh=Interval(0, 1, 8),
        alpha=0.8,
        t_end=10,
        species={
            "a": Species(initial=lambda x: 1 + x[0], reaction=lambda a, b: -1e6 * (a * a - b)),
            "b": Species(initial=0.1, reaction=lambda a, b: 1e6 * (a * a - b) - b),
        },
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_errors_that_grow_are_still_held_to_the_promise(name):
    problem = replace(HARD[name], times=np.linspace(0, HARD[name].t_end, 41)[1:])

    def states(tol):
        names = problem.species or "u"
        return np.array(
            [
                [s[n].x.array.copy() for n in names]
                for s in march(problem, tol=tol)
                if s.t in problem.times
            ]
        )

    truth = states(1e-8)
    for tol in (1e-2, 1e-4):
        assert np.all(
            np.linalg.norm(states(tol) - truth, axis=2) < 3 * tol * np.linalg.norm(truth, axis=2)
        )


def test_an_instability_that_amplifies_even_rounding_gets_a_warning():
    problem = Problem(
        mesh=POINT,
        alpha=1,
        t_end=40,
        initial=0.5 + 1e-13,
        reaction=lambda u: 4 * u * (1 - u) * (u - 0.5),
    )
    with pytest.warns(AccuracyWarning, match="amplifies errors"):
        assert solve(problem, tol=1e-6).summary["time_error"] > 3e-6


def test_a_run_that_is_stopped_after_every_few_attempts_ends_alike(tmp_path, monkeypatch):
    """Also while it looks ahead or catches up, when it reports nothing."""
    from fcn_dolfinx.running.signals import StopRequest

    problem = replace(front(1.0, 70), mesh=Interval(0, 200, 200), probes={"p": 20}, tol=5e-3)
    whole, asked = solve(problem), iter(range(10**6))
    monkeypatch.setattr(
        StopRequest,
        "made",
        property(lambda _: next(asked) % 5 == 0, lambda *_: None),
        raising=False,
    )
    stops = []
    while len(stops) < 100:
        try:
            result = solve(problem, out=tmp_path, resume=True, frames=0)
            break
        except KeyboardInterrupt:
            stops.append(load(tmp_path).summary["t"])
    assert whole.summary["stats"]["passes"] > 1 and len(set(stops)) < len(stops)
    for name, values in whole.series.items():
        np.testing.assert_allclose(result.series[name], values, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("alpha", [0.3, 0.7, 1])
@pytest.mark.parametrize(
    "fields",
    [
        {"boundary": {"xmin": Dirichlet(1)}, "reaction": lambda u: 2 * u * (1 - u)},
        {"boundary": {"xmin": Dirichlet(Table([0, 1, 1, 9], [0, 0, 1, 1]))}},
        {"boundary": {"xmin": Robin(1e4, 1)}},
        {"initial": 1, "reaction": lambda u: -500 * u},
    ],
)
def test_auto_does_not_overshoot_on_fixed_steps(alpha, fields):
    result = solve(Problem(mesh=Interval(0, 10, 200), alpha=alpha, t_end=5, **fields), steps=50)
    assert result.series["u_max"].max() < 1.005 and result.series["u_min"].min() > -0.02
    assert len(result.series["t"]) == 51


def test_auto_keeps_the_cheap_scheme_on_smooth_data():
    assert solve(decaying_mode(0.7), steps=64).summary["scheme"] == "fcn-corrected"


@pytest.mark.parametrize(
    "options", [{"tol": 1e-3}, {"tol": 1e-3, "scheme": "alikhanov"}, {"steps": 20}]
)
def test_the_porous_medium_equation_spreads_self_similarly(options):
    """Until the front meets the far side, the amount goes like t^(α/2)."""
    problem = Problem(
        mesh=Interval(0, 1, 100),
        alpha=0.7,
        t_end=0.3,
        diffusivity=lambda u: ufl.max_value(u, 0) ** 2,
        boundary={"xmin": Dirichlet(1)},
        times=[0.1],
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken in parts")
        series = solve(problem, **options).series
    early, late = series["u_integral"][np.isin(series["t"], [0.1, 0.3])]
    assert late / early == pytest.approx(3**0.35, rel=4e-3)


@pytest.mark.parametrize(
    "options", [{"tol": 1e-3}, {"tol": 1e-3, "scheme": "alikhanov"}, {"steps": 30}]
)
def test_a_square_root_sink_leaves_a_dead_core(options):
    """The steady state is (1 − x/L)⁴, with L² = 12/k."""
    problem = Problem(
        mesh=Interval(0, 1, 100),
        alpha=1,
        t_end=1,
        initial=1,
        reaction=lambda u: -48 * ufl.sqrt(ufl.max_value(u, 0)),
        boundary={"xmin": Dirichlet(1)},
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*taken in parts")
        found = solve(problem, **options).sample([0.1, 0.25, 0.8])
    assert found == pytest.approx([0.8**4, 0.5**4, 0], abs=1e-3)


def test_a_sum_of_orders_and_a_long_run_stay_in_bounded_memory():
    problem = Problem(
        mesh=POINT, alpha=[(0.9, 1), (0.3, 2)], t_end=1e12, initial=1, reaction=lambda u: -u
    )
    result = solve(problem, tol=1e-6)
    truth = invert_laplace(lambda s: (s**0.9 + 2 * s**0.3) / s / (s**0.9 + 2 * s**0.3 + 1), 1e12)
    assert result.series["u_max"][-1] == pytest.approx(truth, rel=3e-6)
    assert result.summary["stats"]["history_vectors"] < 100


@pytest.mark.parametrize("scheme", ["radau", "alikhanov"])
def test_a_step_frees_its_arrays_without_the_garbage_collector(scheme):
    problem = replace(front(0.7, 2.0), mesh=Interval(0, 100, 4000))
    in_use = []
    gc.disable()
    tracemalloc.start()
    try:
        for _ in march(problem, scheme=scheme, steps=30):
            in_use.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
        gc.enable()
    assert in_use[-1] - in_use[10] < 20 * 8 * 4000  # Less than one vector for each step.


def test_no_attempt_is_kept_during_the_next_even_if_it_was_rejected(monkeypatch):
    attempt, held = AdaptiveRadau.attempt, weakref.WeakSet()

    def watched(*arguments):
        assert not held
        made = attempt(*arguments)
        held.update([made.accept] if made.accept else [])  # It holds all the stages.
        return made

    monkeypatch.setattr(AdaptiveRadau, "attempt", watched)
    assert solve(brusselator(0.8, 0.7, 20.0), tol=1e-3).summary["stats"]["rejected_steps"] > 0


@pytest.mark.parametrize("tol", [1e-5, 1e-7])
def test_a_species_that_is_zero_to_rounding_holds_no_step_back(tol):
    """Two ions in balance have no potential until the voltage comes on."""

    def ions(delay):
        voltage = Dirichlet(lambda t: ufl.conditional(t < delay, 0, 2.0))
        species = {
            "p": Species(initial=1, flux=lambda p, phi: -p * ufl.grad(phi)),
            "n": Species(initial=1, flux=lambda n, phi: n * ufl.grad(phi)),
            "phi": Species(
                capacity=0,
                diffusivity=0.02,
                reaction=lambda p, n: p - n,
                boundary={"xmin": Dirichlet(0.0), "xmax": voltage},
            ),
        }
        mesh = Interval(0, 1, 20)
        return Problem(mesh=mesh, alpha=0.8, t_end=delay + 0.5, species=species, tol=tol)

    late, early = (solve(ions(delay), quiet=True) for delay in (0.5, 0.25))
    assert late.steps < 150
    assert late.series["p_max"][-1] == pytest.approx(early.series["p_max"][-1], rel=10 * tol)
    assert late.series["p_max"][-1] > 1.5


@pytest.mark.parametrize(
    "mesh", [Interval(0, 1, 1), Rectangle((0, 0), (1, 1), 1)], ids=["1D", "2D"]
)
@pytest.mark.parametrize(("seed", "tol"), [(1e-7, 1e-2), (1e-7, 1e-3), (5e-8, 1e-3), (1e-8, 1e-3)])
def test_an_oscillation_grows_from_far_below_the_tolerance(mesh, seed, tol):
    """The Brusselator leaves its unstable rest. Long steps would damp that unseen."""
    rates = (lambda a, b: 1 - 4 * a + a * a * b, lambda a, b: 3 * a - a * a * b)
    start, times = (1 + seed, 3.0), np.arange(1.0, 41)
    species = {
        n: Species(initial=u, reaction=f) for n, u, f in zip("ab", start, rates, strict=True)
    }
    series = solve(
        Problem(mesh=mesh, alpha=1, t_end=40, times=times, species=species), tol=tol
    ).series

    def of_deviation(_, y):  # From (1, 3), so that rounding does not blur the seed.
        gain = 3 * y[0] + y[1] + y[0] * (3 * y[0] + 2 * y[1] + y[0] * y[1])
        return gain - y[0], -gain

    truth = solve_ivp(of_deviation, (0, 40), (seed, 0), t_eval=times, rtol=1e-11, atol=1e-20).y[0]
    assert abs(truth).max() > 0.1
    found = series["a_max"][np.isin(series["t"], times)]
    assert found == pytest.approx(1 + truth, abs=3 * tol * (1 + truth.max()))


@pytest.mark.parametrize("t_end", [1e17, 1e22])
def test_a_closed_body_keeps_its_amount_or_the_run_says_so(t_end):
    """The mass matrix is lost in the stiffness matrix's rounding long before these times."""
    problem = Problem(mesh=Interval(0, 1, 100), alpha=1, t_end=t_end, initial=lambda x: x[0])
    with suppress(SolveError), warnings.catch_warnings(record=True, action="always") as said:
        is_kept = solve(problem).series["u_integral"][-1] == pytest.approx(0.5, rel=3e-4)
        assert is_kept != any("Rounding has" in str(warning.message) for warning in said)


def test_one_species_of_an_order_above_1_may_spiral_too():
    """On a ring, a drifting ripple grows. The problem is linear, so a large one shows the truth."""

    def ripple(size):
        line = {"mesh": Interval(0, 1, 40), "periodic": True, "velocity": 1.0, "diffusivity": 0.08}
        initial = lambda x: 1 + size * ufl.sin(2 * ufl.pi * x[0])  # noqa: E731
        return solve(Problem(**line, alpha=1.5, t_end=15, initial=initial)).u.x.array - 1

    assert ripple(1e-6) == pytest.approx(1e-6 * ripple(1), abs=3e-4)
    assert abs(ripple(1e-6)).max() > 0.03


def test_a_body_at_rest_takes_long_steps_at_a_tight_tolerance():
    problem = Problem(mesh=Interval(0, 1, 200), alpha=1, t_end=1e4, initial=lambda x: 2 * x[0])
    assert next(itertools.islice(march(problem, tol=1e-8), 300, None), None) is None


def test_a_stable_system_pays_little_for_the_watch_on_oscillations():
    binding = {
        "a": Species(reaction=lambda a, b: b - 3 * a * (2 - b), boundary=Dirichlet(1.0)),
        "b": Species(reaction=lambda a, b: 3 * a * (2 - b) - b, diffusivity=0),
    }
    problem = Problem(mesh=Rectangle((0, 0), (1, 1), 4), alpha=0.7, t_end=1e6, species=binding)
    assert solve(problem, tol=1e-2).steps < 60

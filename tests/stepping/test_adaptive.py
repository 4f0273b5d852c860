"""Steps that choose themselves: the true error at every step, and what it costs."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from given_mesh import solve
from launching import example
from time_errors import (
    NONLINEAR,
    against_a_fine_run,
    decaying_mode,
    mode_error,
)
from truth import p1_eigenvalue, relaxation

from fcn_dolfinx import AccuracyWarning, Dirichlet, Field, Interval, Problem, SolveError, Table


@pytest.mark.parametrize("alpha", [0.1, 0.3, 0.5, 0.75, 0.95, 1.0])
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_alikhanov_meets_tol(alpha, tol):
    result = solve(decaying_mode(alpha), tol=tol, scheme="alikhanov")
    assert mode_error(result, alpha) < 3 * tol


def test_doubling_measures_an_error_before_it_gives_up(monkeypatch):
    monkeypatch.setattr("fcn_dolfinx.stepping.doubling._MOST_STEPS", 4)
    with pytest.warns(AccuracyWarning):
        result = solve(decaying_mode(0.9), tol=1e-6, scheme="l1")
    assert result.summary["time_error"] == pytest.approx(mode_error(result, 0.9), rel=0.7)


def test_l1_meets_tol_too():
    assert mode_error(solve(decaying_mode(0.9), tol=1e-3, scheme="l1"), 0.9) < 3e-3


@pytest.mark.parametrize("alpha", [0.45, 1.0])
def test_twelve_decades_take_hundreds_of_steps(alpha):
    result = solve(decaying_mode(alpha, t_end=1e9))
    assert mode_error(result, alpha) < 3e-4
    assert result.steps < 268
    assert result.summary["stats"]["history_vectors"] < 130


@pytest.mark.parametrize("name", NONLINEAR)
def test_nonlinear_problems_against_a_fine_run(name):
    for (_, tol), (_, error) in against_a_fine_run(NONLINEAR[name], [1e-2], 1500).items():
        assert error < 3 * tol


@pytest.mark.parametrize("alpha", [0.1, 0.6, 1.0])
def test_a_short_pulse_is_landed_on_and_resolved(alpha):
    on, off = 5.0, 5.001
    problem = Problem(
        mesh=Interval(0, 1, 1),
        alpha=alpha,
        t_end=10,
        initial=0.01,
        reaction=lambda u: 0.01 - u,
        source=Field(lambda t: 1.0 * (on <= t < off)),
        events=[on, off],
        times=[0.1, 7],
    )
    series = solve(problem).series
    t = series["t"]
    assert {0.1, on, off, 7, 10} <= set(t) and np.all(np.diff(t) > 0)
    truth = 0.01 + sum(
        s * relaxation(alpha, np.maximum(t - e, 0) ** alpha) for s, e in ((-1, on), (1, off))
    )
    assert np.all(abs(series["u_max"] - truth) < 3e-4 * np.maximum.accumulate(truth))


@pytest.mark.parametrize("scheme", ["radau", "alikhanov"])
@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_boundary_values_may_jump(alpha, scheme):
    """Against the modes of the same elements. A jump leaves every other node's amount as it is."""
    cells, after = 20, np.array([1e-3, 0.01, 0.5])
    step = Dirichlet(Table([0, 1, 1, 2], [0, 0, 1, 1]))
    problem = Problem(
        mesh=Interval(0, 1, cells),
        alpha=alpha,
        t_end=1.5,
        times=1 + after,
        probes={"p": 0.25},
        boundary={"xmin": step},
    )
    series = solve(problem, scheme=scheme).series
    k = np.arange(cells) + 0.5
    weights = np.append(np.ones(cells - 1), 0.5) * 2 / cells
    shapes = np.sin(np.pi * np.outer(k, np.arange(1, cells + 1)) / cells)
    mass = (2 + np.cos(k * np.pi / cells)) / 3
    start = shapes @ weights + shapes[:, 0] * weights[0] / 6 / mass  # Of 1 − u.
    decay = relaxation(alpha, np.outer(after**alpha, p1_eigenvalue(k, cells)))
    truth = 1 - decay @ (start * np.sin(np.pi * k * 0.25))
    assert series["u_p"][np.isin(series["t"], 1 + after)] == pytest.approx(truth, abs=3e-4)


def test_a_jump_that_nobody_announced_is_survived():
    def run(value, **fields):
        model = Problem(mesh=Interval(0, 1, 8), alpha=0.8, t_end=1, initial=1, **fields)
        return solve(replace(model, boundary=Dirichlet(value)))

    field, level = Field(lambda t: 1.0 if t < 0.3 else 2.0), Table([0, 1], [0, 1])
    announced = run(field, events=[0.3])
    np.testing.assert_array_equal(run(field).series["u_integral"], announced.series["u_integral"])
    hidden = run(lambda t: ufl.conditional(level(t) < 0.3, 1, 2))
    assert hidden.l2_norm == pytest.approx(announced.l2_norm, rel=3e-4)


def test_a_start_from_zero_is_accurate_once_it_has_grown():
    problem = example("quartic1d")(0.4)
    result, truth = solve(problem, tol=1e-4), solve(problem, scheme="alikhanov", steps=2000)
    assert result.steps < 500
    assert result.l2_norm == pytest.approx(truth.l2_norm, rel=3e-4)


def test_a_smooth_pulse_from_zero_is_found():
    pulse = lambda t: ufl.exp(-(((t - 5) / 0.1) ** 2))  # noqa: E731
    result = solve(Problem(mesh=Interval(0, 1, 1), alpha=1, t_end=10, source=pulse))
    assert result.series["u_max"][-1] == pytest.approx(0.1 * np.sqrt(np.pi), rel=3e-4)
    assert result.steps < 1000


@pytest.mark.parametrize("options", [{"tol": 1e-4}, {"steps": 40}])
def test_units_do_not_matter(options):
    def run(u_unit=1.0, t_unit=1.0, x_unit=1.0, alpha=0.6):
        per_time = t_unit**-alpha
        problem = Problem(
            mesh=Interval(0, x_unit, 32),
            alpha=alpha,
            t_end=2 * t_unit,
            diffusivity=0.1 * per_time * x_unit**2,
            reaction=lambda u: 3 * per_time * u * (1 - u / u_unit),
            initial=lambda x: u_unit * x[0] / x_unit * (1 - x[0] / x_unit),
            boundary=Dirichlet(0),
            probes={"p": 0.3 * x_unit},
        )
        result = solve(problem, **options)
        return result.steps, result.series["u_p"][-1] / u_unit

    steps, value = run()
    for units in ({"u_unit": 1e-9}, {"t_unit": 1e6}, {"x_unit": 1e-9, "t_unit": 1e12}):
        assert run(**units) == (pytest.approx(steps, abs=1), pytest.approx(value, rel=1e-6))


@pytest.mark.filterwarnings("ignore:.*amplifies errors")
@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_blow_up_ends_with_its_time(alpha):
    problem = Problem(
        mesh=Interval(0, 1, 8), alpha=alpha, t_end=1, initial=50, reaction=lambda u: u**2
    )
    with pytest.raises(SolveError, match=r"stopped at t = .*blows up") as caught:
        solve(problem)
    result = caught.value.result
    assert all(np.isfinite(column).all() for column in result.series.values())
    if alpha == 1:
        assert result.t == pytest.approx(1 / 50, rel=1e-3)


def test_alikhanov_follows_an_instability():
    problem = Problem(
        mesh=Interval(0, 1, 1),
        alpha=1,
        t_end=25,
        initial=0.5 + 1e-6,
        reaction=lambda u: 4 * u * (1 - u) * (u - 0.5),
    )
    series = solve(problem, scheme="alikhanov").series
    seed = 1e-6**2 / (0.25 - 1e-6**2) * np.exp(2 * series["t"])
    assert series["u_max"] == pytest.approx(0.5 + 0.5 * np.sqrt(seed / (1 + seed)), rel=3e-4)


def test_nan_in_the_data_ends_the_run_there():
    problem = Problem(
        mesh=Interval(0, 1, 2), alpha=0.5, t_end=2, initial=1, source=lambda t: ufl.sqrt(1 - t)
    )
    with pytest.raises(SolveError, match="NaN") as caught:
        solve(problem)
    assert caught.value.result.t == pytest.approx(1, abs=1e-3)


def amount(source, t_end, **fields):
    problem = Problem(mesh=Interval(0, 1, 1), alpha=1, t_end=t_end, source=source, **fields)
    return solve(problem, tol=1e-3).series["u_max"][-1]


@pytest.mark.parametrize(
    "daily",
    [
        lambda t: 0.1 * (1 - ufl.cos(2 * np.pi * t)),
        Field(lambda t: 0.1 * (1 - np.cos(2 * np.pi * t))),
    ],
)
def test_a_weak_daily_cycle_is_not_aliased(daily):
    assert amount(daily, 32, initial=20) == pytest.approx(23.2, rel=1e-3)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (lambda t: ufl.conditional(abs(t - 0.503) < 1e-5, 1, 0), 2e-5),
        (lambda t: ufl.conditional(ufl.And(7 * t > 2, 7 * t < 2.007), 1, 0), 1e-3),
        (lambda t: ufl.conditional(ufl.sin(20 * np.pi * t) > 0.5, 1, 0), 1 / 3),
        (lambda t: ufl.conditional(-ufl.cos(400 * np.pi * t) > np.cos(np.pi / 24), 24, 0), 1),
        (Table([0, 1e-6, 2e-6, 0.5, 0.501, 0.502, 1], [0, 1e6, 0, 0, 500, 0, 0]), 1.5),
    ],
)
def test_pulses_that_show_in_the_data_need_no_events(source, expected):
    assert amount(source, 1) == pytest.approx(expected, rel=3e-3)


@pytest.mark.filterwarnings("ignore:.*amplifies errors")
def test_a_reaction_that_chatters_ends_the_run():
    problem = Problem(
        mesh=Interval(0, 1, 2),
        alpha=0.7,
        t_end=1,
        initial=0.1,
        reaction=lambda u: ufl.conditional(u > 0, -10, 0),
    )
    with pytest.raises(SolveError, match=r"switch back and forth|did not converge"):
        solve(problem, tol=1e-2)


def test_narrow_tides_on_a_dirichlet_side_are_not_aliased():
    tide = Dirichlet(lambda t: 1 + 0.5 * ufl.sin(35 * np.pi * t) ** 20)
    problem = Problem(mesh=Interval(0, 1, 20), alpha=1, t_end=1, initial=1, boundary={"xmin": tide})
    truth = solve(problem, scheme="fcn-corrected", steps=2000).series["u_integral"][-1]
    assert solve(problem, tol=1e-2).series["u_integral"][-1] == pytest.approx(truth, rel=1e-2)

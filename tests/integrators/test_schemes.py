"""Fixed steps on real data, which starts like tᵅ."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from given_mesh import march, solve
from launching import example
from time_errors import final_order, step_shaped
from truth import order, p1_eigenvalue, relaxation

from fcn_dolfinx import (
    AccuracyWarning,
    Dirichlet,
    Interval,
    Problem,
    ProblemError,
    SolveError,
    Table,
)


def uniform(**fields):
    """A problem that is an ordinary differential equation."""
    return Problem(**{"mesh": Interval(0, 1, 1), "alpha": 0.5, "t_end": 1} | fields)


@pytest.mark.parametrize("alpha", [0.2, 0.4, 0.6, 0.9])
@pytest.mark.parametrize("make", [example("quartic1d"), step_shaped])
def test_alikhanov_is_second_order(make, alpha):
    assert 1.9 <= final_order(make(alpha)) < 2.1


@pytest.mark.parametrize("alpha", [0.4, 0.6])
def test_alikhanov_is_fifty_times_better_than_fcn_at_its_worst(alpha):
    problem = example("quartic1d")(alpha)

    def worst_error(scheme):
        states = {s.t: s.u.x.array.copy() for s in march(problem, scheme=scheme, steps=64)}
        truth = march(replace(problem, times=list(states)), scheme="alikhanov", steps=2048)
        return max(abs(s.u.x.array - states[s.t]).max() for s in truth if s.t in states)

    with pytest.warns(AccuracyWarning, match="does not start flat"):
        assert worst_error("fcn") > 50 * worst_error("alikhanov")


@pytest.mark.parametrize("alpha", [0.4, 0.8])
def test_l1_has_order_two_minus_alpha(alpha):
    problem = uniform(alpha=alpha, initial=1, reaction=lambda u: -u)
    finals = [solve(problem, scheme="l1", steps=n).series["u_max"][-1] for n in (256, 512)]
    assert order(abs(finals - relaxation(alpha, 1))) == pytest.approx(2 - alpha, abs=0.07)


@pytest.mark.parametrize("alpha", [0.95, 1.0])
@pytest.mark.parametrize("options", [{"steps": 16}, {"steps": 40, "grading": 1}, {"tol": 1e-3}])
def test_rough_data_does_not_ring(alpha, options):
    x = np.linspace(0, 1, 401)
    for state in march(step_shaped(alpha, cells=400), scheme="alikhanov", **options):
        profile = state.sample(x)
        # Before t ≈ h², the mesh itself cannot hold the jump without a ripple.
        assert state.t < 1e-5 or (np.diff(profile).max() < 1e-3 and profile.min() > -1e-3)


def test_rough_data_under_fcn_corrected_gets_a_warning():
    with pytest.warns(AccuracyWarning, match="rough initial data.*alikhanov"):
        solve(step_shaped(1), steps=8, scheme="fcn-corrected")


def test_wanted_times_between_fixed_steps_are_second_order():
    wanted, rate = 1 / 3, p1_eigenvalue(1, 8)
    problem = Problem(
        mesh=Interval(0, 1, 8),
        alpha=0.7,
        t_end=1,
        initial=lambda x: ufl.sin(ufl.pi * x[0]),
        boundary=Dirichlet(0),
        times=[wanted, 0.5],
    )
    errors = []
    for steps in (64, 256):
        result = solve(problem, steps=steps)
        assert result.steps == steps and len(result.series["t"]) == steps + 2
        (value,) = result.series["u_max"][result.series["t"] == wanted]
        errors.append(abs(value - relaxation(0.7, rate * wanted**0.7)))
    assert order(errors) / 2 > 1.85


def test_an_event_on_the_grid_keeps_second_order():
    problem = uniform(
        alpha=0.7, reaction=lambda u: -u, source=Table([0, 0.25, 0.25, 1], [0, 0, 1, 1])
    )
    exact = 1 - relaxation(0.7, 0.75**0.7)
    assert (
        order([abs(solve(problem, steps=n).series["u_max"][-1] - exact) for n in (64, 128)]) > 1.9
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"events": [0.51, 0.52]},
        {"source": lambda t: ufl.conditional(ufl.And(t > 0.51, t < 0.52), 1, 0)},
        {"source": Table([0, 0.51, 0.52, 0.53, 1], [0, 0, 1, 0, 0])},
    ],
)
def test_a_pulse_between_fixed_steps_gets_a_warning(fields):
    with pytest.warns(AccuracyWarning, match="not on the time grid|too long to follow a Table"):
        solve(uniform(**fields), steps=10, scheme="fcn-corrected")


def test_a_source_that_is_singular_at_the_start_is_not_corrected():
    with pytest.warns(AccuracyWarning, match="infinite or undefined at t = 0"):
        result = solve(
            uniform(alpha=1, source=lambda t: t**-0.5), steps=400, scheme="fcn-corrected"
        )
    assert result.series["u_max"][-1] == pytest.approx(2, rel=0.02)


def test_a_step_too_long_for_the_reaction_gets_a_warning():
    with pytest.warns(AccuracyWarning, match="too long for the reaction"):
        solve(uniform(initial=1, reaction=lambda u: 10 * u), steps=4, scheme="fcn-corrected")


def test_a_failed_newton_step_carries_the_result_so_far():
    with pytest.raises(SolveError, match=r"stopped at t = 0\.\d+.*more `steps=`") as caught:
        solve(uniform(alpha=0.9, initial=2, reaction=lambda u: u**2), steps=200)
    result = caught.value.result
    assert 0.2 < result.t < 0.5 and result.t == result.series["t"][-1]
    assert result.u.x.array.max() == result.series["u_max"][-1] < np.inf


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        ({}, {"scheme": "fcn"}, "needs equal steps"),
        ({}, {"scheme": "fcn", "steps": 4, "grading": 2}, "leave out `grading=`"),
        ({}, {"grading": 2}, "adaptive"),
        ({}, {"steps": 4, "tol": 1e-3}, "not both"),
        ({}, {"step": 4}, "Did you mean 'steps'"),
        ({}, {"steps": 2.5}, "whole number"),
        ({}, {"degree": 5}, "from 1 to 4"),
        ({}, {"t_end": float("nan")}, "finite"),
        ({"alpha": [(1, 1), (0.5, 1)]}, {"scheme": "fcn", "steps": 4}, "sum of derivatives"),
    ],
)
def test_bad_options(fields, options, message):
    with pytest.raises(ProblemError, match=message):
        solve(uniform(**fields), **options)


def test_a_jump_at_a_dirichlet_side_is_rough_too():
    with pytest.warns(AccuracyWarning, match="rough initial data"):
        solve(
            uniform(mesh=Interval(0, 1, 8), initial=1, boundary=Dirichlet(0)),
            steps=4,
            scheme="fcn-corrected",
        )


@pytest.mark.parametrize(
    "source",
    [
        Table([0, 0.2, 0.2, 0.52, 0.53, 0.54, 1], [1, 1, 0, 0, 100, 0, 0]),
        Table([0, 0.5, 0.5, 0.5 + 1e-9, 0.5 + 1e-9, 1], [0, 0, 1e9, 1e9, 0, 0]),
    ],
)
def test_a_table_that_slips_between_fixed_steps_gets_a_warning(source):
    with pytest.warns(AccuracyWarning, match="Use `tol=`"):
        solve(uniform(source=source), steps=10, scheme="alikhanov")

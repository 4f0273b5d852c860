"""The step controller and the fixed grid alone, on errors that are given by a formula."""

import math
from copy import deepcopy
from types import SimpleNamespace

import numpy as np
import pytest

from fcn_dolfinx.errors import SolveError
from fcn_dolfinx.integrators.contract import Attempt
from fcn_dolfinx.step import Failure, Timeline
from fcn_dolfinx.stepping.controller import AdaptiveSteps
from fcn_dolfinx.stepping.grids import FixedSteps


def controller(t_end, stops, events, alpha, order, longest=math.inf):
    timeline = Timeline(t_end, events, (), sorted({*stops, *events, t_end}), longest)
    solution = SimpleNamespace(peaks=[], estimate_scales=lambda step: 1.0)
    return AdaptiveSteps(timeline, solution, alpha, order, 1e-3)


def drive(steps, excess_of, most=10_000):
    """The accepted steps, and the number of attempts."""
    taken = []
    for attempts in range(most):
        if not (step := steps.propose()):
            return taken, attempts
        if steps.judge(step, Attempt(error_ratio=excess_of(step))):
            steps.accept(step)
            taken.append(step)
    return taken, most


def like_a_power(alpha, order, tol):
    """The error of a solution tᵅ."""
    return lambda step: step.age**alpha * (step.size / step.age) ** order / tol


@pytest.mark.parametrize("seed", range(20))
def test_steps_tile_the_run_meet_the_bound_and_land_on_every_stop(seed):
    random = np.random.default_rng(seed)
    alpha, order, t_end = (
        random.uniform(0.2, 1),
        random.choice([2, 4, 6]),
        10 ** random.uniform(-6, 6),
    )
    stops, events = (t_end * random.random((2, 3))).tolist()
    excess_of = like_a_power(alpha, order, 1e-3 * t_end**alpha)
    steps = controller(t_end, stops, events, alpha, order, longest=t_end / 7)
    taken, attempts = drive(steps, excess_of)
    shown = [step.end for step in taken if step.shown]
    assert {*stops, *events} <= set(shown) and shown[-1] == t_end and np.all(np.diff(shown) > 0)
    assert math.fsum(step.size for step in taken) == pytest.approx(t_end, rel=1e-12)
    assert all(excess_of(step) <= 1.03 and step.size <= t_end / 7 * (1 + 1e-8) for step in taken)
    assert [step.start for step in taken if step.since_start == 0] == [0, *sorted(events)]
    assert [step.end for step in taken if step.meets_event] == sorted(events)
    assert attempts < 1.25 * len(taken) + 12


@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_steps_are_nearly_the_fewest_that_meet_the_bound(order):
    taken, _ = drive(controller(1, [], [], 1, order), lambda step: (step.size / 1e-3) ** order)
    assert 1000 <= len(taken) < 1300


def test_steps_that_always_fail_stall():
    with pytest.raises(SolveError, match="no step is small enough"):
        drive(controller(1, [], [], 0.5, 2), lambda step: math.inf, most=200)


@pytest.mark.parametrize("attempts", [1, 2, 9, 30])
def test_a_controller_that_is_saved_after_any_attempt_goes_on_alike(attempts):
    first, second = (controller(1, [0.3], [0.5], 0.6, 4) for _ in range(2))
    excess_of = like_a_power(0.6, 2, 1e-3)
    drive(first, excess_of, most=attempts)
    second.resume(deepcopy(first.record()))
    assert drive(second, excess_of) == drive(first, excess_of)


def test_a_fixed_step_that_fails_is_taken_in_parts_that_are_not_shown():
    def run(longest):
        grid, taken = FixedSteps(1, 4, 1, 1, may_split=True), []
        while step := grid.propose():
            assert grid.upcoming(3)[0] == step
            fails = step.end > 0.5 and step.size > longest
            if grid.judge(step, Attempt(failure=Failure.NO_CONVERGENCE if fails else None)):
                grid.accept(step)
                taken.append(step)
        return taken

    taken = run(0.05)
    assert [step.end for step in taken if step.shown] == [0.25, 0.5, 0.75, 1]
    assert sum(step.size for step in taken) == pytest.approx(1) and len(taken) < 20
    with pytest.raises(SolveError, match="did not converge"):
        run(0)

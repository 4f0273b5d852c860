"""Jumps are found to the last bit, narrow pulses get landmarks, and nothing else does."""

import numpy as np
import pytest
import ufl
from given_mesh import solve
from mpi4py import MPI
from truth import relaxation

from fcn_dolfinx import Field, Interval, Problem, Rectangle
from fcn_dolfinx.forms.coefficients import Coefficients
from fcn_dolfinx.forms.space import Space
from fcn_dolfinx.mesh.domain import Domain

SQUARE = Problem(mesh=Rectangle((0, 0), (1, 1), 30), alpha=1, t_end=1)
SPACE = Space(Domain(SQUARE, MPI.COMM_WORLD), 1, ["u"])
RANDOM = np.random.default_rng(0)
ROWS, READINGS = np.linspace(0, 1, 5000), RANDOM.normal(size=5000)


def clock(source, t_end=1.0):
    data = Coefficients(SPACE, t_end)
    data.convert("source", source, shapes=((), (2,)))
    return data


def jumps(function, t_end=1.0):
    return sorted(clock(Field(function), t_end).jumps())


@pytest.mark.parametrize("seed", range(10))
def test_jumps_on_a_smooth_curve(seed):
    random = np.random.default_rng(seed)
    t_end = 10 ** random.uniform(-9, 9)
    times = np.sort(random.uniform(0, t_end, 6))
    sizes = random.choice([-1, 1], 6) * 10 ** random.uniform(-2.5, 0, 6)
    found = jumps(lambda t: np.sin(20 * t / t_end) + sizes @ (t > times), t_end)
    assert len(found) == 6 and np.all((times <= found) & (found <= np.nextafter(times, np.inf)))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t: np.sign(t - 0.5), [0.5]),
        (lambda t: 1.0 * (t < 1), [1]),
        (lambda t: 1.0 * (t < 1e-7), [1e-7]),
        (lambda t: 1.0 * (0.7 < t < 0.711), [0.7, 0.711]),
        (lambda t: 300 + 0.01 * (t >= 0.3), [0.3]),
        (lambda t: t**-0.9 + (t > 0.3), [0.3]),
        (lambda t: [1, t > 0.3], [0.3]),
        (lambda t: np.floor(64 * t), np.arange(1, 65) / 64),
        (lambda t: int(512 * t) % 7, np.arange(1, 513) / 512),
        (lambda t: float(t > 0.3) + float(t > 0.3001), [0.3, 0.3001]),
        (lambda t: np.interp(t, ROWS, READINGS) + 50 * (t > 0.3), [0.3]),
        (lambda t: {0: 1, 1: 2}[int(t // 0.25)], [0.25]),  # It fails from t = 0.5.
        (lambda x, t: (t > 0.3) * (np.hypot(*(x - 0.4)) < 0.1), [0.3]),
        (lambda x, t: 1.0 * (x[0] < t) + (t > 0.31), [0.31]),
    ],
)
def test_jumps_of_many_kinds(function, expected):
    assert jumps(function) == list(expected)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: 1.0 * (t > 0),
        lambda t: t**0.01,
        lambda t: abs(t - 0.4) ** 0.1,
        lambda t: 1 / (t - 0.4),
        lambda t: np.tanh(1e9 * (t - 0.4)),
        lambda t: np.sin(1e5 * t),
        lambda t: np.float32(300 + np.sin(t)),
        lambda t: np.interp(t, ROWS, READINGS),
        lambda t: RANDOM.normal(),
        lambda t: np.sqrt(0.5 - t),
        lambda x, t: 1.0 * (x[0] < t),
    ],
)
def test_no_jump_is_invented_and_the_search_is_short(function):
    calls = []

    def counted(x, t):
        calls.append(x.shape[1])
        return function(x, t) if function.__code__.co_argcount > 1 else function(t)

    assert jumps(counted) == []
    assert len(calls) < 2500 and max(calls) <= 200


@pytest.mark.parametrize(
    ("test", "expected"),
    [
        (lambda t: t > 0, []),
        (lambda t: t < 1, [1]),
        (lambda t: t < 1e-20, [1e-20]),
        (lambda t: t < 0.1 * 3, [0.1 * 3]),
        (lambda t: abs(t - 0.375) < 2**-30, [0.375 - 2**-30, 0.375 + 2**-30]),
        (lambda t: ufl.sin(300 * t) > 0, pytest.approx(np.pi * np.arange(1, 96) / 300, rel=1e-15)),
    ],
)
def test_a_comparison_jumps_where_it_turns_and_needs_no_landmark(test, expected):
    data = clock(lambda x, t: x[0] * ufl.conditional(test(t), 2, 1))
    assert sorted(data.jumps()) == expected and not data.landmarks()


PULSES = {
    "alone": lambda p: lambda t: 80 * ufl.exp(-p(t)),
    "on a wave": lambda p: lambda t: 300 + ufl.sin(p.wave * t) - 0.1 * ufl.exp(-p(t)),
    "with long tails": lambda p: lambda x, t: x[0] / (1 + p(t)),
    "in x and t": lambda p: lambda x, t: ufl.exp(-(p(t) + 50 * x[0] ** 2)),
    "in a vector": lambda p: lambda x, t: [x[0], ufl.exp(-p(t))],
    "in a Field": lambda p: Field(lambda t: np.sqrt(t * p.wave) + np.exp(-p(t))),
}


@pytest.mark.parametrize("kind", PULSES)
@pytest.mark.parametrize("seed", range(8))
def test_a_landmark_lies_within_each_pulse(kind, seed):
    random = np.random.default_rng(seed)
    t_end, is_early = 10 ** random.uniform(-6, 9), seed % 4 == 0
    peak = t_end * (10 ** random.uniform(-9, -3) if is_early else random.uniform(0.1, 0.9))
    width = peak / 100 if is_early else t_end * 10 ** random.uniform(-5, -2.5)

    def square(t):
        return ((t - peak) / width) ** 2

    square.wave = 20 / t_end
    data = clock(PULSES[kind](square), t_end)
    found = np.array(data.landmarks())
    assert 0 < len(found) <= 9 and abs(found - peak).min() < width and not data.jumps()


def test_every_pulse_of_a_train_has_its_landmark():
    found = np.array(clock(lambda t: ufl.exp(-((ufl.sin(200 * t) / 0.01) ** 2))).landmarks())
    peaks = np.pi * np.arange(1, 64) / 200
    assert abs(found - peaks[:, None]).min(axis=1).max() < 2e-5 and len(found) <= 3 * len(peaks)


@pytest.mark.parametrize(
    "formula",
    [
        lambda t: t,
        lambda t: t**3,
        lambda t: t**-0.9,
        lambda t: 300 + t**0.3,
        lambda t: ufl.exp(-1e4 * t),
        lambda t: ufl.exp(5 * t),
        lambda t: ufl.tanh(3 * t - 1),
        lambda t: ufl.sin(6 * t),
        lambda t: ufl.cos(2000 * t) + t,
        lambda x, t: ufl.sin(x[0] - t),
    ],
)
def test_what_steps_can_see_coming_has_no_landmark(formula):
    assert clock(formula).landmarks() == []


def test_only_data_in_which_t_does_not_separate_may_hide_pulses():
    assert not clock(lambda x, t: ufl.conditional(t < 1, t / (1 + x[0]), x[1] + t)).may_hide_pulses
    assert clock(lambda x, t: ufl.exp(-((x[0] - t) ** 2))).may_hide_pulses


@pytest.mark.parametrize("listed", [[], [0.3], [0.1 * 3]])
def test_an_unlisted_jump_costs_no_accuracy(listed):
    problem = Problem(
        mesh=Interval(0, 1, 1),
        alpha=0.6,
        t_end=1,
        initial=0.01,
        reaction=lambda u: 0.01 - u,
        source=Field(lambda t: 1.0 * (t > 0.3)),
        events=listed,
    )
    series = solve(problem).series
    truth = 1.01 - relaxation(0.6, np.maximum(series["t"] - 0.3, 0) ** 0.6)
    assert np.all(abs(series["u_max"] - truth) < 3e-4 * truth)

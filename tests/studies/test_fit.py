"""Fits to curves that this solver did not make."""

import ctypes
import gc
import json
from dataclasses import replace
from functools import partial

import ffcx.compiler
import numpy as np
import pytest
import ufl
from launching import PROBLEMS, call, command, example
from mpi4py import MPI
from release_curve import NOISE, TIMES, TRUTH, released
from truth import relaxation

from fcn_dolfinx import (
    AccuracyWarning,
    Dirichlet,
    Interval,
    Problem,
    ProblemError,
    Robin,
    Table,
    fit,
    solve,
)

slab = example("slab1d")
TWO_ROWS = {"t": [1, 2], "u_max": [1, 1]}


@pytest.fixture(scope="module")
def curve():
    return released(TIMES, **TRUTH)


def decay(alpha=0.9, k=1.0, start=1.0, unused=1.0):
    return Problem(
        mesh=Interval(0, 1, 1), alpha=alpha, t_end=1, initial=start, reaction=lambda u: -k * u
    )


def test_clean_data_gives_the_true_values(curve):
    found = fit(slab, {"t": TIMES, "released": curve}, ["alpha", "D", "transfer"], tol=1e-5)
    assert found.parameters == pytest.approx(TRUTH, rel=3e-3)


def test_standard_errors_cover_the_truth_as_often_as_they_claim():
    random, scores = np.random.default_rng(2), []
    t, truth = np.linspace(0.1, 2, 20), {"alpha": 0.6, "k": 1.0}
    clean = relaxation(0.6, t**0.6)
    for _ in range(40):
        # The noise is far above the error of so few steps.
        data = {"t": t, "u_max": clean + random.normal(0, 0.02, len(t))}
        found = fit(decay, data, truth.keys(), parameters=truth, steps=16)
        scores.append([(found.parameters[n] - truth[n]) / found.standard_errors[n] for n in truth])
    # Twenty rows cannot rule out a drift, so the errors are about a quarter longer than exact ones,
    # and hold the truth in 79% of fits for 68%. The margins are 2.5 standard deviations.
    assert np.all(abs((np.abs(scores) < 1).mean(axis=0) - 0.79) < 0.16)
    assert np.all((np.abs(scores) < 2).mean(axis=0) >= 0.85)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_command(tmp_path, ranks):
    rows = np.loadtxt(PROBLEMS / "slab1d.csv", delimiter=",", skiprows=2)
    lines = [
        f"{k};{np.datetime64('2024-02-29') + np.timedelta64(round(3600 * t), 's')};{y};7,1"
        for k, (t, y) in enumerate(rows)
    ]
    lines = ["Nr;Datum;Anteil (-);pH", *lines[::-1], "99;2024-03-01T00:00;-1e9;<2"]
    text = "\n".join(lines).replace(".", ",")
    (tmp_path / "data.csv").write_text(text)
    arguments = [
        "fit",
        PROBLEMS / "slab1d.py",
        "data.csv",
        "--vary",
        "alpha",
        "--vary",
        "D=1e-5:10",
    ]
    arguments += ["--time", "dat", "--time-unit", "h", "--start", "29.2.2024", "--missing", "-1e9"]
    assert "--series NAME" in call(*arguments, status=2, cwd=tmp_path)
    arguments += ["--column", "ante", "--set", "alpha=0.65", "--set", "D=0.03"]
    arguments += ["--series", "released", "--set", "transfer=0.15", "--sigma", NOISE, "--tol", 1e-3]
    run = call if ranks == 1 else partial(command, ranks=ranks)
    assert "std. error" in run(*arguments, cwd=tmp_path)
    found = json.loads((tmp_path / "results/slab1d/fit.json").read_text())
    for name, value in found["parameters"].items():
        assert abs(value - TRUTH[name]) < 3 * found["standard_errors"][name] < 0.1 * value
    assert (tmp_path / "results/slab1d/fit.png").stat().st_size > 5000


def test_dated_arrays_with_a_marker_among_them():
    hours = np.arange(1, 13)
    values = relaxation(0.6, hours**0.6)
    values[[3, 7]] = -9999, -1
    data = {"when": np.datetime64("2024-02-29T20:00") + 60 * hours, "u_max": values}
    layout = {"time": "when", "time_unit": "h", "start": "2024-02-29 20:00", "missing": [-1]}
    with pytest.warns(AccuracyWarning, match=r"index \[3\]: -9999"):
        found = fit(decay, data | {"note": ["2nd bath"] * 12}, "alpha", steps=50, **layout)
    assert found.parameters["alpha"] == pytest.approx(0.6, rel=3e-3)


def test_a_power_law_tail_and_parameters_of_very_different_size():
    t = np.geomspace(1e8, 1e16, 20)
    data = {"t": t, "u_max": 3e7 * relaxation(0.5, 2e-5 * t**0.5)}
    found = fit(
        decay,
        data,
        ["alpha", "k", "start"],
        parameters={"alpha": 0.6, "k": 1e-7, "start": 1e6},
        log=True,
    )
    assert found.parameters == pytest.approx({"alpha": 0.5, "k": 2e-5, "start": 3e7}, rel=3e-3)


def test_a_parameter_that_moves_an_event():
    def pulse(length=0.4):
        return replace(decay(0.7), source=Table([0, length, length, 9], [1, 1, 0, 0]))

    t = np.linspace(0.1, 2, 12)
    found = fit(
        pulse, {"t": t, "u_max": relaxation(0.7, np.maximum(t - 0.7, 0) ** 0.7)}, ["length"]
    )
    assert found.parameters["length"] == pytest.approx(0.7, rel=1e-3)


def test_a_trial_that_fails_does_not_end_the_fit():
    tried = []

    def growth(k=0.62):
        tried.append(k)
        return Problem(
            mesh=Interval(0, 1, 1),
            alpha=1,
            t_end=1,
            steps=200,
            initial=1,
            reaction=lambda u: k * u**2,
        )

    t = np.linspace(0.1, 1, 10)
    assert fit(growth, {"t": t, "u_max": 1 / (1 - 0.8 * t)}, ["k"]).parameters[
        "k"
    ] == pytest.approx(0.8, rel=1e-3)
    assert max(tried) > 1  # It blows up before t = 1.


@pytest.mark.parametrize(
    ("problem", "vary", "message"),
    [
        (lambda a=1.0, b=1.0: decay(0.6, a * b), ["a", "b"], "cannot tell a and b apart"),
        (lambda k=1.0: decay(0.6, k), {"k": (0.5, 1.5)}, "k sits on its bound"),
        (decay, ["alpha", "k", "unused"], "hardly determines unused"),
    ],
)
def test_undetermined_parameters_get_a_warning(problem, vary, message):
    t = np.linspace(0.1, 2, 12)
    with pytest.warns(AccuracyWarning, match=message):
        fit(
            problem,
            {"t": t, "u_max": relaxation(0.6, 2 * t**0.6) + 1e-3 * np.sin(9 * t)},
            vary,
            steps=50,
        )


@pytest.mark.parametrize(
    ("data", "vary", "options", "message"),
    [
        ({"t": [1, 2], "u_max": [1, 1]}, ["K"], {}, "no parameter 'K'"),
        ({"t": [1, 2], "u_max": [1, 1]}, {"k": (2, 3)}, {}, "outside its bounds"),
        ({"t": [1, 2], "u_max": [1, 1]}, ["k", "alpha"], {}, "more data than parameters"),
        ({"t": [-1, 2], "u_max": [1, 1]}, ["k"], {}, r"\[0\]: the time is negative"),
        ({"t": [1, 2], "u_max": [-1, 0]}, ["k"], {"log": True}, "No value of u_max is above 0"),
        ({"t": [1, 2], "u_max": [1, 1], "u_max_sigma": [1, 0]}, ["k"], {}, "must be positive"),
        ({"t": [1, 2], "u_max": [1]}, ["k"], {}, "arrays of one length"),
        ({"t": [1, 2], "c": [1, 1]}, ["k"], {"column": "c"}, "`series=NAME`"),
        (TWO_ROWS, {"alpha": (2, 3)}, {"parameters": {"alpha": 1}}, "leave it no room"),
        (TWO_ROWS, {"alpha": (-1, 0)}, {}, "leave it no room"),
        (TWO_ROWS, {"k": (1, 1 + 1e-15)}, {}, "leave it no room"),
        (TWO_ROWS, [("k", 0, 1)], {}, "vary must list names"),
        (TWO_ROWS, None, {}, "vary must list names"),
        *(
            (TWO_ROWS, {"k": bounds}, {}, "two numbers, LOW below HIGH")
            for bounds in [(1, 1), (2, 0), (0, np.nan), (None, 2), "02", 1.0, (0, 1, 2), (0, [2])]
        ),
    ],
)
def test_bad_requests(data, vary, options, message):
    with pytest.raises(ProblemError, match=message):
        fit(decay, data, vary, **options)


def test_changing_numbers_runs_no_compiler(monkeypatch):
    def model(alpha, a, b, cells):
        return Problem(
            mesh=Interval(0, a, cells),
            alpha=alpha,
            t_end=b,
            diffusivity=lambda u: a + b * u**2,
            reaction=lambda u, x: a * u * (1 - u / b) - b * ufl.exp(-a * u) * x[0],
            source=lambda x, t: (
                t**alpha * ufl.sin(b * x[0]) + ufl.conditional(x[0] < a / 3, a, a + b)
            ),
            initial=lambda x: b * x[0] * (a - x[0]),
            boundary={"xmin": Dirichlet(lambda t: a * t), "xmax": Robin(a, b)},
        )

    solve(model(0.5, 0.3, 0.7, 8), steps=20)
    monkeypatch.setattr(ffcx.compiler, "compile_ufl_objects", None)
    for numbers in [(0.9, 0.7, 0.3, 9), (1, 1.0, 1, 12), (0.6, 2, 1e-3, 5), (0.8, 0.5, 0.5, 100)]:
        assert solve(model(*numbers), steps=30).steps == 30
    with pytest.raises(ProblemError, match="could not be compiled"):
        solve(replace(model(0.5, 1, 1, 4), reaction=lambda u: ufl.erf(ufl.cosh(u))), steps=2)


class Heap(ctypes.Structure):
    """What glibc's mallinfo2 returns. The resident size would also show how the heap is split."""

    _fields_ = [("counts", ctypes.c_size_t * 10)]


@pytest.mark.skipif(not hasattr(ctypes.CDLL(None), "mallinfo2"), reason="needs glibc 2.33")
def test_many_solves_leak_neither_memory_nor_communicators():
    heap = ctypes.CFUNCTYPE(Heap)(("mallinfo2", ctypes.CDLL(None)))

    def after(count):
        for k in range(count):
            solve(slab(D=0.1 + k * 1e-4), steps=1, cells=200)
        gc.collect()
        probe = MPI.COMM_WORLD.Dup()
        number = probe.py2f()  # MPI hands out the lowest free number.
        probe.Free()
        _, _, _, _, mapped, _, _, in_use, _, _ = heap().counts
        return mapped + in_use, len(gc.get_objects()), number

    # A leak shows in every batch, and a table that doubles its size in only one.
    memory, objects, communicators = np.median(np.diff([after(8) for _ in range(6)], axis=0), 0) / 8
    assert memory < 1000 and objects < 1 and communicators <= 0


def test_a_tiny_rate_is_found_from_zero():
    t = np.geomspace(1e4, 1e8, 20)
    data = {"t": t, "u_max": relaxation(0.9, 4e-7 * t**0.9)}
    assert fit(decay, data, "k", parameters={"k": 0}).parameters["k"] == pytest.approx(4e-7, 1e-3)


def test_fixed_steps_keep_their_size_and_serve_early_data():
    t = np.geomspace(0.01, 10, 20)
    data = {"t": t, "u_max": relaxation(0.55, 0.3 * t**0.55)}

    def stepped(alpha=0.9, k=1.0):
        return replace(decay(alpha, k), steps=10)

    found = fit(stepped, data, ["alpha", "k"])
    assert found.parameters == pytest.approx({"alpha": 0.55, "k": 0.3}, rel=2e-3)
    found = fit(lambda k=1.0: replace(decay(0.55, k), t_end=1e4), data, "k", steps=100)
    assert found.parameters["k"] == pytest.approx(0.3, rel=1e-3)
    with pytest.warns(AccuracyWarning, match="Data lies in the first steps"):
        fit(stepped, data, "k", scheme="fcn-corrected")

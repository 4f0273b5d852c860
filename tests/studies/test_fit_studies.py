"""Fits to raw files and several experiments, their warnings, and their resumption."""

import csv
import json
import os
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
from launching import call, command, kill, problem_file, start, table_of
from scipy.optimize import curve_fit
from scipy.signal import lfilter
from truth import relaxation

from fcn_dolfinx import AccuracyWarning, Interval, Problem, ProblemError, Table, fit
from fcn_dolfinx.studies.diagnostics import about_residuals
from fcn_dolfinx.studies.measurements import Measurement, noise_floor

DECAY = "mesh=Interval(0, 1, 1), alpha=alpha, t_end=1, initial=start, reaction=lambda u: -k * u"
T = np.linspace(0.05, 2, 40)


def decay(alpha=0.6, k=1.0, start=1.0):
    return Problem(
        mesh=Interval(0, 1, 1), alpha=alpha, t_end=1, initial=start, reaction=lambda u: -k * u
    )


def measured(k=2.0, noise=0.005, seed=0):
    return relaxation(0.6, k * T**0.6) + np.random.default_rng(seed).normal(0, noise, len(T))


def write(path, t, values):
    path.write_text("t,u_max\n" + "".join(f"{a},{b}\n" for a, b in zip(t, values, strict=True)))
    return path


def assert_covers(found, truth):
    for name, value in truth.items():
        assert abs(found.parameters[name] - value) < 3 * found.standard_errors[name] < 0.1 * value


def test_parts_and_a_window_give_the_fit_of_the_rows_that_count():
    y = measured()
    early = {"t": [-1, *T[:25]], "u_max": [7, *y[:25]]}
    late = {"t": [*T[25:], 3], "u_max": [*y[25:], 7]}
    parts = fit(decay, [late, early], "k", window=(0, 2.5), steps=20)
    assert parts == fit(decay, {"t": T, "u_max": y}, "k", steps=20)
    assert_covers(parts, {"k": 2})


def test_experiments_share_some_parameters_and_not_others(tmp_path):
    model = problem_file(tmp_path, DECAY, "start, alpha=0.7, k=2.0")
    files = [write(tmp_path / f"{k}.csv", T, k * measured(k, seed=k)) for k in (1, 3)]
    options = ["--vary", "alpha", "--each", "start=1,3", "--vary-each", "k=0.1:9", "--steps", 20]
    assert "Warning" not in call("fit", model, *files, *options, "--out", tmp_path)
    found = json.loads((tmp_path / "fit.json").read_text())
    assert found["parameters"] == pytest.approx({"alpha": 0.6, "k[1]": 1, "k[2]": 3}, rel=0.03)
    curves = table_of(tmp_path / "fit-curves.csv")
    t, u = (curves[name][curves["experiment"] == 2] for name in ("t", "u_max"))
    np.testing.assert_allclose(u, 3 * relaxation(0.6, 3 * t**0.6), atol=0.03)
    row = list(csv.DictReader((tmp_path / "fit-residuals.csv").read_text().splitlines()))[-1]
    assert (row["file"], row["line"]) == (str(files[1]), "41")
    assert float(row["fit"]) == pytest.approx(3 * relaxation(0.6, 3 * 2**0.6), abs=0.01)


def test_a_limit_counts_only_where_the_model_exceeds_it():
    y = measured()
    kept = fit(decay, {"t": T, "u_max": [*y[:30], *["<0.5"] * 10]}, "k", steps=20, t_end=2)
    without = fit(decay, {"t": T[:30], "u_max": y[:30]}, "k", steps=20, t_end=2)
    assert kept.parameters == pytest.approx(without.parameters, rel=1e-3)
    assert kept.standard_errors == pytest.approx(without.standard_errors, rel=0.01)
    with pytest.warns(AccuracyWarning, match="correlated"):
        broken = fit(decay, {"t": T, "u_max": [*y[:30], *["<0.1"] * 10]}, "k", steps=20)
    assert broken.parameters["k"] > 2.1


def test_thousands_of_rows_that_sink_into_noise(tmp_path):
    t, random = np.linspace(0.002, 6, 3000), np.random.default_rng(1)
    y = np.exp(-2 * t) * random.normal(1, 0.02, len(t)) + random.normal(0, 1e-3, len(t))
    found = fit(lambda k=1.0: decay(1, k), {"t": t, "u_max": y}, "k", log=True, steps=100)
    assert found.floors == pytest.approx({"u_max": 5e-3}, rel=0.3)
    assert_covers(found, {"k": 2})


def test_crowded_rows_are_right_after_an_event_in_a_tail_and_at_a_kink(tmp_path):
    def model(k=2.0):
        pulse = {"source": Table([0, 1, 1, 9], [1, 1, 0, 0]), "initial": 0}
        return replace(decay(1, k), integrals={"kink": lambda t: 1 + abs(t - 3.1)}, **pulse)

    t = np.linspace(0.002, 6, 3000)
    u = -np.expm1(-2 * np.minimum(t, 1)) / 2 * np.exp(-2 * np.maximum(t - 1, 0))
    data = {"t": t, "u_max": u, "kink": 1 + abs(t - 3.1)}
    fit(model, data, "k", log=True, tol=1e-5, out=tmp_path)
    curves = table_of(tmp_path / "fit-curves.csv")
    for name, within in ("u_max", 2e-4), ("kink", 1e-9):
        np.testing.assert_allclose(np.interp(t, curves["t"], curves[name]), data[name], rtol=within)


@pytest.mark.parametrize(("tol", "noise"), [(1e-3, 1e-2), (1e-4, 1e-2), (1e-6, 1e-5)])
def test_standard_errors_are_those_of_the_exact_derivatives(tol, noise):
    t, start = np.geomspace(0.01, 4, 40), {"k": 0.5, "start": 3.0}
    y = np.exp(-2 * t) + np.random.default_rng(0).normal(0, noise, len(t))
    model, data = lambda k, start: decay(1, k, start), {"t": t, "u_max": y}
    found = fit(model, data, [*start], parameters=start, sigma=noise, tol=tol)
    values, covariance = curve_fit(
        lambda t, k, start: start * np.exp(-k * t), t, y, (2, 1), np.full(len(t), noise), True
    )
    errors = np.sqrt(np.diag(covariance))
    assert [*found.standard_errors.values()] == pytest.approx(errors, rel=0.01)
    assert np.all(abs([*found.parameters.values()] - values) < 0.2 * errors)


@pytest.mark.parametrize("seed", range(20))
def test_the_floor_is_found_in_any_noise_and_only_there(seed):
    random, t = np.random.default_rng(seed), np.linspace(0.01, 20, 300)
    pulse, noise = 50 * np.exp(-12 / t) * t**-1.5, random.normal(0, 1e-3, len(t))
    pulse[:60] = 0
    for values in (pulse + noise, pulse + abs(noise), np.maximum(pulse + noise, 0)):
        assert 1e-3 < noise_floor(values) < 8e-3
    values[[10, 200]] = 1, -1
    assert 1e-3 < noise_floor(values) < 8e-3
    assert 2e-3 < noise_floor(0.13 * t**-1.5 + noise) < 8e-3  # It ends at 1.5 times the noise.
    clean = t**-1.5 * random.lognormal(0, 0.1, len(t))
    clean[random.integers(0, 300, 6)] /= 10
    assert noise_floor(clean) is None
    assert noise_floor(np.array([0, 0, 0, 0.2, 1, 0.3, 0.02])) == 0.01


def warnings_of(noise):
    """About a fit of a parabola."""
    t = np.linspace(0, 1, len(noise))
    jacobian, lines = np.vander(t, 3), np.arange(len(t)) + 2
    curve = replace(
        Measurement.wanted("u", t), values=1 + noise, lines=lines, sources=[("a.csv", "u")]
    )
    residuals = noise - jacobian @ np.linalg.lstsq(jacobian, noise)[0]
    return " ".join(about_residuals([curve], residuals, jacobian, accurate=True))


def test_independent_noise_raises_no_warning_but_drift_and_spikes_do():
    random, alarms = np.random.default_rng(0), 0
    for rows in [8, 15, 30, 100, 1000] * 20:
        noise = random.normal(0, 0.01, rows)
        alarms += bool(warnings_of(noise)) + bool(warnings_of(noise * np.linspace(0.1, 2, rows)))
        if rows >= 100:
            assert "correlated" in warnings_of(lfilter([1], [1, -0.9], noise))
        if rows >= 30:
            noise[[3, 20]] += 0.5
            assert warnings_of(noise).startswith("A few rows")
            assert "a.csv, line 5 and a.csv, line 22." in warnings_of(noise)
    assert alarms <= 1


def test_a_spike_is_named_by_its_file_and_line(tmp_path):
    y = measured() + 0.3 * (np.arange(40) == 30)
    files = [write(tmp_path / f"{k}.csv", T[k::2], y[k::2]) for k in (1, 0)]
    with pytest.warns(AccuracyWarning, match=r"rule the fit: \S*0.csv, line 17\."):
        fit(decay, files, "k", steps=20)


def test_three_parameters_that_only_count_together_are_named():
    with pytest.warns(AccuracyWarning, match="cannot tell a, b and c apart"):
        fit(
            lambda a=1, b=1, c=1: decay(k=a * b * c),
            {"t": T, "u_max": measured()},
            [*"abc"],
            steps=9,
        )


def test_a_search_that_creeps_along_a_valley_stops_early():
    def model(a=1.0, b=1.0):  # The best fit lies at infinity.
        return decay(0.6 + 0.05 / (1 + np.log1p(b)), a / b)

    with pytest.warns(AccuracyWarning, match="cannot tell a and b apart, so the search stopped"):
        found = fit(model, {"t": T, "u_max": measured()}, ["a", "b"], steps=9)
    assert found.solves < 50
    assert found.parameters["a"] / found.parameters["b"] == pytest.approx(2, rel=0.03)


def test_a_stopped_fit_goes_on_from_its_best_trial(tmp_path):
    tried, stopped, data = [], [], {"t": T, "u_max": measured()}

    def model(k=0.01):
        tried.append(k)
        if 0.1 < k < 1 and not stopped:
            stopped.append(k)
            os.kill(os.getpid(), signal.SIGTERM)
        return decay(k=k)

    with pytest.raises(KeyboardInterrupt, match=r"best trial has k = .*--resume"):
        fit(model, data, "k", steps=20, out=tmp_path)
    state = json.loads((path := tmp_path / "fit-state.json").read_text())
    assert 0.02 < state["parameters"]["k"] != pytest.approx(2, abs=0.1)
    tried.clear()
    assert_covers(fit(model, data, "k", steps=20, out=tmp_path, resume=True), {"k": 2})
    assert next(k for k in tried if k > 0.01) == pytest.approx(state["parameters"]["k"])
    with pytest.raises(ProblemError, match="other data"):
        fit(model, data, "k", window=(1, None), out=tmp_path, resume=True)
    for text, message in ((json.dumps(state | {"format": 2}), "format 2"), ("{", "damaged")):
        path.write_text(text)
        with pytest.raises(ProblemError, match=message):
            fit(model, data, "k", out=tmp_path, resume=True)
    path.unlink()
    with pytest.raises(ProblemError, match="already holds a run"):
        fit(model, data, "k", out=tmp_path, resume=True)


def test_a_killed_fit_resumes_on_two_ranks(tmp_path):
    model = problem_file(tmp_path, DECAY, "alpha=0.6, k=0.1, start=1")
    words = ["fit", model, write(tmp_path / "a.csv", T, measured()), "--vary", "k", "--steps"]
    process = start(*words, 3000, cwd=tmp_path)
    while not (tmp_path / "results/model/fit-state.json").exists() and process.poll() is None:
        time.sleep(0.05)
    kill(process)
    assert "Resuming" in command(*words, 20, "--resume", ranks=2, cwd=tmp_path)
    found = json.loads((tmp_path / "results/model/fit.json").read_text())
    assert found["parameters"]["k"] == pytest.approx(2, rel=0.02)


DATED = {"t": ["2024-03-01", "2024-03-02"], "u_max": [1, 0.5]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"each": {"start": [1]}}, "one value for each of the 2"),
        ({"each": {"k": [1, 2]}}, "Keep one"),
        ({"each": {"K": [1, 2]}}, "no parameter 'K'"),
        ({"vary_each": "k"}, "Keep one"),
        ({"each": {"start": [1, 2]}, "parameters": {"start": 1}}, "not both"),
        ({"window": (2, 1)}, "the earlier first"),
        ({"window": 2}, "two times"),
        ({"window": (5, None)}, "times go from 0 to 1"),
        ({"floor": 0.1}, "Add `log=True`"),
        ({"floor": 2, "log": True}, "No value of u_max is above 2"),
        ({"start": None}, "t = 0 with `start=`"),
        ({"resume": True}, "needs `out=`"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ProblemError, match=message):
        fit(decay, [DATED, DATED], "k", **{"time_unit": "d", "start": "2024-03-01"} | options)

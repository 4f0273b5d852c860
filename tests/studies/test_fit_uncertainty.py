"""Standard errors under ordinary noise, intervals, bands, and the choice of a model."""

import json
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from launching import call, problem_file, table_of
from scipy import optimize, signal, stats
from standard_errors import NOISES, noise_of
from truth import invert_laplace, relaxation

from fcn_dolfinx import (
    AccuracyWarning,
    Interval,
    Problem,
    ProblemError,
    Tempered,
    fit,
    plot,
    solve,
)
from fcn_dolfinx.output.fits import with_error
from fcn_dolfinx.studies.measurements import Measurement
from fcn_dolfinx.studies.uncertainty import scatter

DECAY = "mesh=Interval(0, 1, 1), alpha=alpha, t_end=1, initial=start, reaction=lambda u: -k * u"
T = np.linspace(0.1, 2, 20)


def decay(alpha=1.0, k=1.0, start=1.0):
    return Problem(
        mesh=Interval(0, 1, 1), alpha=alpha, t_end=1, initial=start, reaction=lambda u: -k * u
    )


def scores(measurement, jacobian, noises):
    """Of a linear model: each fit's errors, over its standard errors."""
    effects = np.linalg.pinv(jacobian).T
    leverage, counts = np.sum(effects * jacobian, axis=1), np.ones(len(jacobian), dtype=bool)
    found = []
    for noise in noises:
        error = noise @ effects
        shares, _ = scatter(measurement, counts, noise - jacobian @ error, effects, leverage)
        found.append(error / np.linalg.norm(shares, axis=0))
    return np.abs(found)


def assert_cover(found, least=0.5):
    assert np.mean(found < 2, axis=0).min() >= 0.9
    assert np.median(found, axis=0).min() > least  # It is 0.67 for errors that are just right.


@pytest.mark.parametrize("rows", [30, 200])
@pytest.mark.parametrize("kind", NOISES)
def test_standard_errors_hold_in_any_noise(kind, rows):
    t, random = np.linspace(0.01, 3, rows), np.random.default_rng(0)
    jacobian = np.column_stack([np.exp(-t), t * np.exp(-t)])
    noises = [noise_of(kind, np.exp(-t), random) for _ in range(1000)]
    # Thirty drifting rows tell little of their noise, so their error bars may be twice too long.
    least = 0.67 / 2 if rows == 30 and NOISES[kind][0] else 0.5
    assert_cover(scores(Measurement.wanted("u", t), jacobian, noises), least)


def test_they_hold_for_blurred_images_and_for_vessels_that_drift_together():
    random, (t, y, x) = np.random.default_rng(0), np.indices((3, 20, 20)).reshape(3, -1)
    blurred = random.normal(size=(300, 3, 40, 40))
    for axis in (2, 3):
        blurred = signal.lfilter([1], [1, -0.6], blurred, axis)
    images = Measurement.wanted("u", t, np.column_stack([x, y]))
    spot = np.exp(-((x - 10) ** 2 + (y - 10) ** 2) / (20 + 20 * t))
    assert_cover(scores(images, spot[:, None], blurred[..., 20:, 20:].reshape(300, -1)))
    t = np.arange(100).repeat(3)
    drift = signal.lfilter([1], [1, -0.7], random.normal(size=(300, 100, 3)), 1)
    noises = (drift + drift.mean(axis=2, keepdims=True)).reshape(300, -1)
    assert_cover(scores(Measurement.wanted("u", t), np.exp(-t / 50)[:, None], noises))


@pytest.mark.parametrize("sigma", [None, 0.01])
def test_a_fit_allows_for_drift_and_says_so(sigma):
    t = np.linspace(0.01, 3, 400)
    noise = noise_of("correlated 0.8", t, np.random.default_rng(0))
    with pytest.warns(AccuracyWarning, match="allow for that if the readings drift"):
        found = fit(decay, {"t": t, "u_max": np.exp(-2 * t) + noise}, "k", sigma=sigma)
    slope = t * np.exp(-2 * t)
    covariance = 0.01**2 * 0.8 ** abs(np.subtract.outer(range(400), range(400)))
    true = np.sqrt(slope @ covariance @ slope) / (slope @ slope)
    assert found.standard_errors["k"] == pytest.approx(true, rel=0.3)
    assert found.noise["u_max"]["correlation"] == pytest.approx({"t": 0.8}, abs=0.06)


@pytest.fixture(scope="module")
def noisy():
    y = np.exp(-2 * T) + np.random.default_rng(0).normal(0, 0.1, len(T))
    return y, fit(decay, {"t": T, "u_max": y}, ["k", "start"], sigma=0.1, intervals=True, steps=30)


def test_intervals_are_those_of_the_exact_profile(noisy):
    y, found = noisy

    def least(k):
        shape = np.exp(-k * T)
        return np.sum((y - shape * (shape @ y) / (shape @ shape)) ** 2) / 0.1**2

    best = optimize.minimize_scalar(least, (1, 3))
    level = best.fun + stats.chi2.ppf(0.95, 1)
    ends = [optimize.brentq(lambda k: least(k) - level, best.x, end) for end in (0.1, 20)]
    assert found.intervals["k"] == pytest.approx(ends, rel=0.01)
    assert ends[1] - best.x > 1.1 * (best.x - ends[0])  # So a standard error would not do.
    assert found.aicc == pytest.approx(best.fun + 4 + 12 / 17, abs=0.05)


def test_a_band_is_that_of_the_exact_derivatives():
    y = np.exp(-0.5 * T) + np.random.default_rng(0).normal(0, 0.01, len(T))
    found = fit(decay, {"t": T, "u_max": y}, "k", sigma=0.01, steps=30)
    k, error = found.parameters["k"], found.standard_errors["k"]
    for start, t_end in ((1, None), (3, 8)):
        band = found.predict(t_end, start=start)
        t, u = band["t"], start * np.exp(-k * band["t"])
        assert t[-1] == (t_end or 2)
        np.testing.assert_allclose(band["u_max"], u, rtol=1e-3)
        np.testing.assert_allclose(band["u_max_high"] - band["u_max"], 1.96 * error * t * u, 0.01)
        np.testing.assert_allclose(band["u_max_low"] + band["u_max_high"], 2 * band["u_max"])
    for wrong, message in (({"k": 1}, "k was fitted"), ({"K": 1}, "no parameter 'K'")):
        with pytest.raises(ProblemError, match=message):
            found.predict(**wrong)


def test_each_experiment_has_its_own_prediction():
    data = [{"t": T, "u_max": n * np.exp(-T) + 1e-3 * (-1) ** np.arange(20)} for n in (1, 2)]
    found = fit(decay, data, "k", each={"start": [1, 2]}, predict=3, steps=30)
    ends = found.prediction["t"] == 3
    assert list(found.prediction["experiment"][ends]) == [1, 2]
    assert found.prediction["u_max"][ends] == pytest.approx(np.exp(-3) * np.array([1, 2]), rel=0.01)
    assert len(plot(found, "prediction").axes[0].collections) == 2
    assert "experiment" not in found.predict(start=5)


def tempered(rate=1.0, alpha=0.5, k=1.0):
    return decay(Tempered(alpha, rate), k)


def tempered_data(rate, noise):
    def transform(s):
        symbol = (s + rate) ** 0.7 - rate**0.7
        return symbol / (symbol + 1) / s

    clean = np.array([invert_laplace(transform, t) for t in T])
    return {"t": T, "u_max": clean + np.random.default_rng(0).normal(0, noise, len(T))}


def test_a_search_that_is_stuck_on_a_plateau_is_led_off_it():
    data, start = tempered_data(0.3, 0.003), {"alpha": 0.7, "rate": 1e-9}
    found = fit(tempered, data, ["rate", "k"], parameters=start, tol=1e-3)
    assert abs(found.parameters["rate"] - 0.3) < 3 * found.standard_errors["rate"] < 0.1


def test_a_parameter_that_is_bounded_on_one_side_is_reported_so():
    data = tempered_data(1e-5, 0.03)
    with pytest.warns(AccuracyWarning, match="bounds rate only from above"):
        found = fit(tempered, data, "rate", parameters={"alpha": 0.7}, tol=1e-3)
    low, high = found.intervals["rate"]
    assert low is None and 1e-3 < high < 0.2
    # The band must reach to the curve of the largest rate that the data allows.
    at_the_end = replace(tempered(high, 0.7), t_end=100)

    assert found.predict(100)["u_max_low"][-1] < 1.1 * solve(at_the_end).series["u_max"][-1]


def test_an_interval_that_reaches_the_bound_says_so():
    y = relaxation(0.98, T**0.98) + np.random.default_rng(0).normal(0, 0.01, len(T))
    with pytest.warns(AccuracyWarning, match="may reach its bound at 1"):
        found = fit(decay, {"t": T, "u_max": y}, ["alpha", "k"], intervals=True)
    assert 0.9 < found.intervals["alpha"][0] < 0.98 and found.intervals["alpha"][1] is None


def test_compare_ranks_models_and_refuses_unlike_fits(tmp_path):
    y = relaxation(0.6, 2 * T**0.6) + np.random.default_rng(0).normal(0, 0.005, len(T))
    np.savetxt(tmp_path / "a.csv", np.c_[T, y], delimiter=",", header="t,u_max", comments="")
    words = "fit", problem_file(tmp_path, DECAY, "alpha=0.9, k=1, start=1"), "a.csv", "--vary", "k"
    for name, more in {
        "fick": "--set alpha=1",
        "true": "--vary alpha --predict 9",
        "more": "--vary alpha --vary start",
        "late": "--from 0.5",
        "logs": "--log",
    }.items():
        call(*words, *more.split(), "--steps", 20, "--out", name, cwd=tmp_path)
    rows = [
        line.split() for line in call("compare", "fick", "more", "true", cwd=tmp_path).splitlines()
    ]
    assert [row[0] for row in rows[1:]] == ["true", "more", "fick"]
    residuals = np.loadtxt(
        tmp_path / "true/fit-residuals.csv", delimiter=",", skiprows=1, usecols=3
    )
    aicc = 20 * np.log(np.mean(residuals**2)) + 2 * 3 + 2 * 3 * 4 / (20 - 3 - 1)
    assert json.loads((tmp_path / "true/fit.json").read_text())["aicc"] == pytest.approx(aicc)
    excess, weights = np.array([row[2:4] for row in rows[1:]], dtype=float).T
    assert weights == pytest.approx(np.exp(-excess / 2) / np.exp(-excess / 2).sum(), abs=0.02)
    for other, message in (
        ("late", "different data"),
        ("logs", "different weights"),
        (".", "no fin"),
    ):
        assert message in call("compare", "true", other, status=2, cwd=tmp_path)

    band = table_of(tmp_path / "true/prediction.csv")
    assert band["u_max_low"][-1] < relaxation(0.6, 2 * 9**0.6) < band["u_max_high"][-1]
    listed = call("plot", "true", "--format", "pdf", cwd=tmp_path).split()
    assert listed == ["true/plot-fit.pdf", "true/plot-prediction.pdf"]
    legend = plot([tmp_path / "true", tmp_path / "fick"]).axes[0].get_legend()
    assert {text.get_text() for text in legend.texts} == {"data", "true", "fick"}
    call(*words, "--vary", "alpha", "--steps", 20, "--out", "true", "--resume", cwd=tmp_path)
    assert not list((tmp_path / "true").glob("*prediction*"))  # It would be out of date.


def test_a_fit_can_be_pickled_and_has_a_short_repr(noisy):
    copy = pickle.loads(pickle.dumps(found := noisy[1]))
    assert copy == found and re.fullmatch(r"Fit\(k = \S+ ± \S+, start = \S+ ± \S+\)", repr(copy))
    np.testing.assert_array_equal(plot(copy).axes[0].lines[0].get_ydata(), noisy[0])
    with pytest.raises(ProblemError, match="pickled fit has no model"):
        copy.predict()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3042.3, 18.2, "3042 ± 18"),
        (0.601133, 0.006, "0.6011 ± 0.0060"),
        (-1.23456, 0.0999, "-1.23 ± 0.10"),
        (30423.0, 1820.0, "(3.04 ± 0.18)e4"),
        (1.9342e-11, 1.41e-12, "(1.93 ± 0.14)e-11"),
        (4e-6, 0.002, "4e-06 ± 0.002"),
        (2.0, np.inf, "2 ± inf"),
    ],
)
def test_numbers_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text

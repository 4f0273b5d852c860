"""The best fit, failed solves, the time of a crossing, and fits that are compared or loaded."""

import json
import pickle
import shutil
from itertools import count

import numpy as np
import pytest
from launching import ROOT, call, problem_file
from scipy.special import lambertw
from standard_errors import Formula, noise_of
from standard_errors import decay as transformed
from truth import invert_laplace, relaxation

from fcn_dolfinx import (
    AccuracyWarning,
    Problem,
    ProblemError,
    SolveError,
    compare,
    fit,
    load,
    plot,
    solve,
)
from fcn_dolfinx.output.fits import Fit, akaike_penalty
from fcn_dolfinx.studies import experiment
from fcn_dolfinx.studies.search import Objective, Unknown, other_starts, search
from fcn_dolfinx.studies.uncertainty import Estimate

T = np.linspace(0.1, 2, 20)
NOISE = np.random.default_rng(0).normal(0, 0.01, len(T))
DECAY = {"t": T, "u": np.exp(-T) + NOISE}
STORED = ROOT / "tests" / "stored"


def decay(k=0.7, alpha=1.0, start=1.0, source=0.0):
    return Problem(alpha=alpha, t_end=1, initial=start, reaction=lambda u: source - k * u)


@pytest.fixture(scope="module")
def found():
    return fit(decay, DECAY, "k", sigma=0.01, predict=6, when={"u": 0.02})


def test_a_ringing_model_finds_its_frequency_from_afar():
    t = np.linspace(0.25, 10, 40)
    clean = [invert_laplace(lambda s: s**0.9 / (s**1.9 + 3**1.9), one) for one in t[:8]]
    # Later, the poles' residues are all that the noise does not hide.
    ringing = 2 / 1.9 * np.exp(3 * t * np.exp(1j * np.pi / 1.9)).real
    data = {"t": t, "u": np.random.default_rng(0).normal([*clean, *ringing[8:]], 0.02)}
    best = fit(lambda w=1.0: decay(w**1.9, 1.9), data, {"w": (0.5, 5)}, tol=1e-3)
    assert abs(best.parameters["w"] - 3) < 3 * best.standard_errors["w"] < 0.03
    assert best.starts > 1


@pytest.mark.parametrize("start", [(30, 0.01), (0.01, 100)])
def test_kinetics_are_found_from_a_poor_start(start):
    def uptake(v=start[0], K=start[1]):
        return Problem(alpha=1, t_end=12, initial=10, reaction=lambda u: -v * u / (K + u))

    t = np.linspace(0.5, 12, 24)
    data = {
        "t": t,
        "u": np.random.default_rng(0).normal(2 * lambertw(5 * np.exp(5 - 0.75 * t)).real, 0.1),
    }
    best = fit(uptake, data, ["v", "K"])
    for name, value in {"v": 1.5, "K": 2}.items():
        assert abs(best.parameters[name] - value) < 3 * best.standard_errors[name] < value / 2


def test_a_good_first_fit_tries_no_other_start(found):
    assert found.starts == 1 and found.solves < 20


@pytest.mark.parametrize("seed", range(8))
def test_other_starts_lead_to_the_true_wave(seed):
    def wave(t, w, height):
        return height * np.exp(-0.08 * w * t) * np.cos(w * t)

    t, random = np.linspace(0.05, 10, 200), np.random.default_rng(seed)
    truth = {"w": random.uniform(2.5, 9), "height": random.uniform(0.7, 2)}
    model = Formula(wave, t, wave(t, **truth) + random.normal(0, 0.02, len(t)))
    objective = Objective([model], [Unknown(name, 1, 0, np.inf, 1, True) for name in truth])
    first = search(objective, objective.at(np.ones(2))).point
    ends = [first, *(search(objective, start).point for start in other_starts(objective, first))]
    assert objective.values(min(ends, key=lambda end: end.squares).x) == pytest.approx(truth, 0.03)


def test_a_second_answer_that_fits_as_well_is_reported():
    def model(p=0.1):  # The rate has a lesser peak near p = 0, and is 1 only at p = ±2.
        return decay(0.2 - 0.2 * p**2 + 0.1 * p**4)

    with pytest.warns(AccuracyWarning, match=r"A second answer fits as well: p = -?(1\.99|2\.0)"):
        best = fit(model, DECAY, {"p": (-3, 3)}, steps=12)
    assert abs(best.parameters["p"]) == pytest.approx(2, abs=0.01)


def test_any_one_solve_may_fail(monkeypatch):
    def run(failing):
        runs = count()

        def simulation(*arguments):
            if next(runs) == failing:
                raise SolveError("Newton's method did not converge.")
            return usual(*arguments)

        monkeypatch.setattr(experiment, "Simulation", simulation)
        return fit(decay, DECAY, "k", intervals=True, tol=1e-3)

    usual = experiment.Simulation
    sound = run(None)
    for failing in range(1, sound.solves):  # Only the start cannot do without its own.
        other = run(failing)
        assert other.parameters == pytest.approx(sound.parameters, rel=1e-3)
        assert other.intervals["k"] == pytest.approx(sound.intervals["k"], rel=2e-3)


def test_a_profile_that_runs_into_failures_stays_open_on_that_side():
    def line(t, k):
        if k > 1.001:
            raise SolveError("It blows up.")
        return k * t

    objective = Objective(
        [Formula(line, T, T + 0.1 * (-1) ** np.arange(20))], [Unknown("k", 0.9, 0, 9, 1)]
    )
    estimate = Estimate(objective, search(objective, objective.at(np.ones(1))))
    estimate.profile(0)
    low, high = estimate.intervals["k"]
    assert 0.9 < low < 0.97 and high is None
    assert estimate.unsolved == pytest.approx({"k": 1.001}, abs=1e-3)


def test_a_prediction_that_blows_up_leaves_the_fit(tmp_path):
    def growth(k=0.2):
        return Problem(alpha=1, t_end=1, initial=1, reaction=lambda u: k * u**2)

    data = {"t": T, "u": 1 / (1 - 0.25 * T) + NOISE}
    with pytest.warns(AccuracyWarning, match="The fit stands, but its prediction failed"):
        best = fit(growth, data, "k", predict=9, tol=1e-3, out=tmp_path)
    assert load(tmp_path).parameters == best.parameters == pytest.approx({"k": 0.25}, rel=0.01)
    assert "prediction failed" in load(tmp_path).warnings[0]


def test_when_inverts_the_band(found):
    k, error = found.parameters["k"], 1.96 * found.standard_errors["k"]
    time, low, high = found.when("u", 0.02)
    assert time == pytest.approx(np.log(50) / k, rel=3e-4)
    for t, sign in ((low, -1), (high, 1)):
        assert np.exp(-k * t) * (1 + sign * error * t) == pytest.approx(0.02, rel=1e-3)
    assert found.crossings == [
        {"column": "u", "level": 0.02, "experiment": 1, "time": time, "low": low, "high": high}
    ]
    assert found.when("u", 0.02, t_end=(low + time) / 2) == (None, pytest.approx(low, 1e-3), None)
    assert found.when("u", 2) == (None, None, None) and found.when("u", 1) == (0, 0, 0)
    assert found.when("u", 0.5, start=0, source=k)[0] == pytest.approx(np.log(2) / k, rel=1e-3)
    assert pickle.loads(pickle.dumps(found)).when("u", 0.02) == (time, low, high)
    with pytest.raises(ProblemError, match="column cannot be 'v'"):
        found.when("v", 1)


def test_the_command_says_when_for_each_experiment(tmp_path):
    model = problem_file(
        tmp_path,
        "alpha=1, t_end=1, initial=start, reaction=lambda u: 0.0 - k * u",
        "k=0.7, start=1",
    )
    for n in (1, 2):
        np.savetxt(
            tmp_path / f"{n}.csv",
            np.c_[T, n * DECAY["u"]],
            delimiter=",",
            header="t,u",
            comments="",
        )
    words = "fit", model, "1.csv", "2.csv", "--vary", "k", "--each", "start=1,2", "--out", "fit"
    for wrong, message in (("v=1", "--when cannot be"), ("u=high", "--when must give")):
        assert message in call(*words, "--when", wrong, status=2, cwd=tmp_path)
    said = call(*words, "--when", "u=0.1", "--predict", 2.5, cwd=tmp_path)
    assert "u[1] reaches 0.1 at t = 2.2" in said and "u[2] does not reach 0.1 by t = 2.5" in said
    stored = load(tmp_path / "fit")
    assert stored.experiments == [{"start": n, "file": f"{n}.csv"} for n in (1, 2)]
    assert stored.when("u", 0.2, experiment=2)[0] == pytest.approx(np.log(10), rel=0.01)
    with pytest.raises(ProblemError, match="which experiment"):
        stored.when("u", 0.2)


def test_only_a_column_that_keeps_its_sign_has_a_band_that_stops_at_zero():
    data = {"t": T, "u": np.exp(-T) + 15 * NOISE}
    band = fit(decay, data, "k", sigma=0.15, steps=12).predict(15)
    assert band["u_low"].min() == 0 and band["u_high"][-1] > 2 * band["u"][-1] > 0
    data = {"t": T, "u": 1 - 0.1 * T + NOISE}
    best = fit(decay, data, "source", parameters={"k": 0}, sigma=0.01, steps=12)
    band = best.predict(0.99 / -best.parameters["source"])
    assert band["u_low"][-1] < -0.01 < 0 < band["u"][-1]


def test_uncertainties_that_are_far_too_small_are_scaled_to_the_misfit(found):
    with pytest.warns(AccuracyWarning, match="standard errors are that much larger"):
        scaled = fit(decay, DECAY, "k", sigma=1e-3)
    expected = found.standard_errors["k"] * found.reduced_chi_square**0.5
    assert scaled.standard_errors["k"] == pytest.approx(expected, rel=1e-2)


def test_drift_is_not_taken_for_evidence():
    def fitted(names, data):
        model = Formula(lambda t, k, start=1.0: start * np.exp(-k * t), t, data)
        objective = Objective([model], [Unknown(name, 1, 0, np.inf, 1, True) for name in names])
        one = Estimate(objective, search(objective, objective.at(np.ones(len(names)))))
        ones = dict.fromkeys(names, 1.0)
        noise, digests = {"u": one.noise[0]}, {"data": "", "weights": ""}
        more = {"noise": noise, "aicc": one.aicc, "digests": digests, "tables": ({}, {"t": t}, {})}
        return Fit(ones, ones, {}, {}, one.reduced_chi_square, {}, [], 0, **more)

    t, random, needless, needed = np.linspace(0.01, 3, 200), np.random.default_rng(0), [], []
    for _ in range(60):
        noise = noise_of("correlated 0.8", t, random)
        for start, weights in ((1, needless), (1.05, needed)):
            data = start * np.exp(-t) + noise
            table = compare({"one": fitted(["k"], data), "two": fitted(["k", "start"], data)})
            weights.append(table["weight"][table["name"].index("two")])
    # A needless parameter gets a weight above 0.9 if χ² with one degree of freedom exceeds 6.4.
    assert np.mean(np.greater(needless, 0.9)) < 0.06 and np.median(needed) > 0.99


def test_compare_takes_fits_and_folders_by_name_or_in_a_list(found, tmp_path):
    wrong = fit(decay, DECAY, ["k", "start"], sigma=0.01, out=tmp_path)
    table = compare([tmp_path, found])
    assert table["name"] == ["fit 2", str(tmp_path)]
    assert table["aicc"] == pytest.approx([found.aicc, wrong.aicc])
    assert found.aicc == pytest.approx(19 * found.reduced_chi_square + akaike_penalty(1, 20))
    assert compare({"b": load(tmp_path), "a": found})["weight"] == pytest.approx(table["weight"])
    for bad in ([found], found, str(tmp_path), [found, 3]):
        with pytest.raises(ProblemError, match="two or more fits"):
            compare(bad)


@pytest.mark.filterwarnings("ignore:The mesh error")
def test_a_released_fit_loads_compares_plots_and_resumes(tmp_path):
    folder = shutil.copytree(STORED / "format-3" / "fit-done", tmp_path / "done")
    old, stated = load(folder), json.loads((folder / "fit.json").read_text())
    assert old.parameters == stated["parameters"] and old.experiments == []
    time, low, _ = old.when("u_p", level := old.prediction["u_p"][-2])
    assert low <= time <= old.prediction["t"][-2] + 1e-9 and level > old.prediction["u_p"][0]
    assert plot(old).axes and "plot-prediction.png" in call("plot", folder)
    words = stated["origin"]["command"][:-1]
    assert "Resuming" in call(*words, folder, "--resume", cwd=STORED)
    table = compare([folder, STORED / "format-3" / "fit-done"])
    assert load(folder).parameters["rate"] == pytest.approx(old.parameters["rate"], rel=0.03)
    assert table["weight"].sum() == pytest.approx(1) and len(table["name"]) == 2


def test_a_run_is_loaded_as_a_run_beside_a_stray_fit_file(tmp_path):
    solve(decay(), steps=4, out=tmp_path)
    shutil.copy(STORED / "format-3" / "fit-done" / "fit.json", tmp_path)
    assert load(tmp_path).series["t"][-1] == 1


def test_the_stand_in_is_the_fractional_decay():
    assert transformed(T, 0.6, 2) == pytest.approx(relaxation(0.6, 2 * T**0.6), rel=1e-8)

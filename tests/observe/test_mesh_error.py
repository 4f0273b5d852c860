"""The error in space: the choice of a mesh, and converge on any mesh."""

import os
import signal
import time
import warnings
from dataclasses import replace
from math import pi

import gmsh
import numpy as np
import pytest
import ufl
from launching import call, command, kill, problem_file, start, summary_of, table_of
from layers import inverted
from meshing import check_two_blocks, domain_of, meshed, size_of, two_blocks
from mpi4py import MPI
from refinement import corner
from scipy.special import erf, erfc

from fcn_dolfinx import (
    AccuracyWarning,
    Box,
    Dirichlet,
    Flux,
    Inlet,
    Interval,
    Noise,
    PointSource,
    Problem,
    ProblemError,
    Rectangle,
    Robin,
    SolveError,
    Species,
    Table,
    load,
    march,
    solve,
)
from fcn_dolfinx.mesh.refining import refinable
from fcn_dolfinx.mesh.xdmf import write_mesh
from fcn_dolfinx.running import cycles, simulation, size_check
from fcn_dolfinx.running.signals import Interrupted

STEADY = {"alpha": 1, "t_end": 1e9, "steps": 3, "scheme": "l1"}
ENDS = {"xmin": Dirichlet(1), "xmax": Dirichlet(0)}
LINE, SQUARE = Interval(0, 1, 10), Rectangle((0, 0), (1, 1), 8)
CUBE = Box((0, 0, 0), (1, 1, 1))
X = np.linspace(0, 1, 20001)
E = 3e-3
strictly = pytest.mark.filterwarnings("error::fcn_dolfinx.AccuracyWarning")


def relative(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


def soaking(t_end, mesh=LINE, **fields):
    """Until it nears the far end, the solution is erfc(x / 2√t)."""
    return Problem(mesh=mesh, alpha=1, t_end=t_end, boundary={"xmin": Dirichlet(1)}, **fields)


def soaked(t):
    return erfc(X / 2 / np.sqrt(t))


@strictly
def test_a_layer_that_a_drift_piles_against_a_wall():
    problem = Problem(mesh=LINE, **STEADY | {"t_end": 100}, flux=lambda u: 200 * u, initial=1)
    assert relative(solve(problem, mesh_tol=E).sample(X), 200 * np.exp(200 * (X - 1))) < 3 * E


@strictly
def test_a_pulse_keeps_its_peak_between_the_times():
    """Ogata and Banks's solution, less the same a little later."""

    def step(t, x=0.5, D=0.004):
        width = 2 * np.sqrt(D * np.maximum(t, 1e-99))
        return (erfc((x - t) / width) + np.exp(x / D) * erfc((x + t) / width)) / 2

    feed = Dirichlet(Table([0, 0.04, 0.04, 9], [1, 1, 0, 0]))
    boundary = {"xmin": feed, "xmax": Inlet(0)}
    fields = {"velocity": 1, "diffusivity": 0.004, "boundary": boundary, "probes": {"p": 0.5}}
    series = solve(Problem(mesh=LINE, alpha=1, t_end=2, **fields), mesh_tol=E).series
    truth = step(series["t"]) - step(series["t"] - 0.04)
    assert series["u_p"] == pytest.approx(truth, abs=3 * E * truth.max())
    assert series["u_p"].max() > 0.98 * 0.04 / np.sqrt(4 * pi * 0.004 * 0.5)
    assert series["u_min"].min() > -3 * E


@strictly
@pytest.mark.parametrize("kept", [0, 1e6])
def test_rows_frames_and_states_are_only_those_that_hold(tmp_path, monkeypatch, kept):
    """Whether the last cycle's steps are shown again, or taken again."""
    monkeypatch.setattr(simulation, "_MOST_KEPT", kept)
    problem = replace(soaking(0.01, initial=200, mesh_tol=E), boundary={"xmin": Dirichlet(0)})
    series, run = solve(problem).series, load(solve(problem, out=tmp_path).folder)
    states = {state.t: state.sample(X) for state in march(problem)}
    t = series["t"]
    assert [*states] == [*t] and 1e-9 < t[1] <= 1e-4 and t[1] <= run.times[1] < 2e-4
    for name, column in series.items():
        np.testing.assert_allclose(run.series[name], column, rtol=1e-9, atol=1e-9)
    assert series["u_rate_xmin"][1:] == pytest.approx(-200 / np.sqrt(pi * t[1:]), rel=3 * E)
    first = [series[f"u_{name}"][0] for name in ("min", "max", "integral", "amount")]
    assert [*first, *states[0], *run.frame(0)] == pytest.approx(
        200 + 0 * np.r_[first, X, run.frame(0)]
    )
    for at in t[1:]:
        assert relative(states[at], 200 * (1 - soaked(at))) < 3 * E
    for k, at in list(enumerate(run.times))[1:]:
        assert run.frame(k) == pytest.approx(200 * erf(run.points[:, 0] / 2 / at**0.5), abs=2)


@strictly
@pytest.mark.parametrize("cells", [(24, 32), (25, 25)])
def test_a_mesh_that_suffices_stays_and_its_error_is_measured(cells):
    def exact(x, t):
        return ufl.exp(-(pi**2) * t) * ufl.cos(pi * x[0])

    mesh = Rectangle((0, 0), (1, 2), cells)
    problem = Problem(mesh=mesh, alpha=1, t_end=0.05, initial=lambda x: exact(x, 0), exact=exact)
    result, plain = solve(problem, mesh_tol=5e-3), solve(problem, mesh_tol=None)
    assert result.summary["mesh_rounds"] == [plain.summary["dofs"]]
    assert result.l2_error == plain.l2_error and plain.summary["mesh_error"] is None
    assert result.summary["mesh_error"] == pytest.approx(plain.l2_error / plain.l2_norm, rel=0.1)
    assert result.summary["column_errors"]["u_integral"] is None  # It is zero by symmetry.


@strictly
@pytest.mark.parametrize("mesh", [Interval(0, 1, 4), Rectangle((0, 0), (1, 1), 4)])
def test_no_alarm_where_the_mesh_is_exact(mesh):
    layers = {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}
    kinked = Problem(
        mesh=mesh, **STEADY, regions=layers, diffusivity={"a": 1, "b": 100}, boundary=ENDS
    )
    for problem in (kinked, *(Problem(mesh=mesh, **STEADY, initial=u) for u in (0, 1e200))):
        assert solve(problem, mesh_tol=E).summary["mesh_error"] < 1e-8


def write_refined(source, path, seed):
    """Halve it, and then bisect and cut it at random."""
    random = np.random.default_rng(seed)
    mesh = refinable(Problem(mesh=source, **STEADY), MPI.COMM_SELF)[1].halved()
    mesh = mesh.bisected(np.where(random.random(len(mesh.cells)) < 0.1, 5.0, 1.0))
    mesh = mesh.fitted(lambda x: x.sum(axis=0) < 0.37, is_side=False)
    write_mesh(path, mesh.as_data())
    return path


@pytest.mark.parametrize(("dim", "structured"), [(1, False), (2, False), (2, True), (3, True)])
def test_refined_meshes_fit_together_and_keep_their_groups(tmp_path, dim, structured):
    source = two_blocks(tmp_path / "a.msh", dim, structured, MeshSizeMax=1, MeshSizeMin=1)
    path = write_refined(source, tmp_path / "b.xdmf", seed=dim)
    check_two_blocks(path)  # A crack or a lost face would change the flow.
    assert size_of(domain_of(path), "all") == pytest.approx(2)


@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 2), (2, 3), (3, 2)])
def test_refinement_keeps_the_body_faceted_or_curved(tmp_path, dim, order):
    with meshed(tmp_path / "a.msh", dim, MeshSizeMax=0.9) as occ:
        occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else occ.addSphere(0, 0, 0, 1)
        gmsh.option.setNumber("Mesh.ElementOrder", order)
    paths = tmp_path / "a.msh", write_refined(tmp_path / "a.msh", tmp_path / "b.xdmf", seed=order)
    before, after = (size_of(domain_of(path)) for path in paths)
    assert after == pytest.approx(before, rel=1e-10)


def test_a_reentrant_corner():
    result = solve(corner(), mesh_tol=5e-4, steps=4, scheme="l1")
    error = result.l2_error / result.l2_norm
    assert error < 3 * 5e-4 and 1 / 3 < result.summary["mesh_error"] / error < 3
    assert result.summary["degree"] > 1
    assert result.summary["dofs"] < 6000


@strictly
def test_the_field_is_judged_on_cubic_tetrahedra():
    def mode(x):
        return ufl.cos(3 * pi * x[0])

    def exact(x, t):
        return mode(x) * ufl.exp(-9 * pi**2 * t)

    box = Box((0, 0, 0), (1, 1, 1), (3, 1, 1))
    result = solve(Problem(mesh=box, degree=3, alpha=1, t_end=0.01, initial=mode, exact=exact))
    assert 0 < result.summary["mesh_error"] < 3 * E
    assert result.l2_error < 3 * E * np.exp(-0.09 * pi**2) / 2**0.5


def test_a_stated_degree_is_kept():
    for stated, degree in (({}, 3), ({"degree": 4}, 4), ({"degree": 1}, 1)):
        problem = replace(soaking(0.1, **stated), steps=4, scheme="l1")
        assert solve(problem, mesh_tol=1e-2).summary["degree"] == degree


def test_a_start_that_clashes_is_right_at_every_time():
    times, tol = [1e-7, 1e-5, 1e-3], 1e-4
    problem = soaking(1e-2, times=times, probes={"near": 1e-3}, mesh_tol=tol)
    for state in march(problem):
        if state.t in (*times, 1e-2):
            assert relative(state.sample(X), soaked(state.t)) < 3 * tol
    result = solve(problem)
    t, near, amount = (result.series[name] for name in ("t", "u_near", "u_integral"))
    shown = t >= times[0]
    assert abs(near[shown] - 1 + erf(5e-4 / np.sqrt(t[shown]))).max() < 3 * tol
    assert abs(amount - 2 * np.sqrt(t / pi))[shown].max() < 3 * tol * amount.max()
    assert result.summary["column_errors"]["u_near"] < 3 * tol
    assert result.summary["column_errors"].keys() == result.series.keys() - {"t"}


@pytest.mark.parametrize("mesh", [LINE, SQUARE, Box((0, 0, 0), (1, 1, 1), 2)])
def test_a_coating_that_is_thinner_than_a_cell(mesh):
    edge, slow = 0.9863, 0.01
    problem = Problem(
        mesh=mesh,
        **STEADY,
        regions={"core": lambda x: x[0] < edge, "coat": lambda x: x[0] > edge},
        diffusivity={"core": 1, "coat": slow},
        boundary=ENDS,
    )
    flux = solve(problem, mesh_tol=1e-3, degree=1).series["u_flux_xmin"][-1]
    assert flux == pytest.approx(1 / (edge + (1 - edge) / slow), rel=1e-6)


def test_a_round_inclusion_and_a_window_that_cut_cells():
    problem = Problem(
        mesh=SQUARE,
        **STEADY,
        regions={"spot": lambda x: np.hypot(x[0] - 0.5, x[1] - 0.45) < 0.21},
        sides={"window": lambda x: np.isclose(x[0], 0) & (x[1] < 0.33)},
        integrals={"area": {"spot": 1}},
        boundary={"window": Flux(1), "xmax": Dirichlet(0)},
    )
    series = solve(problem, mesh_tol=1e-3).series
    assert series["area"][-1] == pytest.approx(pi * 0.21**2, rel=3e-3)
    assert series["u_flux_xmax"][-1] == pytest.approx(-0.33, rel=1e-6)


def test_a_travelling_front():
    """Ablowitz and Zeppetella's wave of the Fisher equation."""

    def wave(x, t):
        return (1 + ufl.exp((x[0] - 5 * t / 6**0.5) / 6**0.5)) ** -2

    problem = Problem(
        mesh=Interval(-20, 60, 16),
        alpha=1,
        t_end=8,
        reaction=lambda u: u * (1 - u),
        initial=lambda x: wave(x, 0),
        boundary=Dirichlet(wave),
        exact=wave,
    )
    result = solve(problem, mesh_tol=1e-3, tol=3e-4)
    assert (
        result.l2_error / result.l2_norm
        < 2e-3
        < solve(problem, tol=1e-2, mesh_tol=None).l2_error / 50
    )


@strictly
def test_steps_that_are_too_long_to_replay():
    """The rough steps of this front are so long that the sweeps converge only slowly."""

    def wave(x, t):
        return (1 + ufl.exp(x[0] / 6**0.5 - 5 * t / 6)) ** -2

    problem = Problem(
        mesh=Interval(-40, 100, 70),
        alpha=1,
        t_end=25,
        reaction=lambda u: u * (1 - u),
        initial=lambda x: wave(x, 0),
        exact=wave,
    )
    result = solve(problem, mesh_tol=1e-4)
    assert result.l2_error / result.l2_norm < 3e-4


def test_each_species_of_a_sphere_counts_by_its_own_size():
    def mode(k, size):
        def exact(x, t):
            r = k * pi * x[0] + 1e-30
            return size * ufl.exp(-t) * ufl.sin(r) / r

        return Species(diffusivity=(k * pi) ** -2, initial=lambda x: exact(x, 0))

    species = {"u": mode(1, 1.0), "trace": mode(7, 1e-9)}
    problem = Problem(
        mesh=LINE, alpha=1, t_end=1, symmetry="spherical", species=species, boundary=Dirichlet(0)
    )
    trace = solve(problem, mesh_tol=1e-4, steps=200).sample(X, "trace")
    assert relative(X * trace, X * 1e-9 * np.sinc(7 * X) / np.e) < 3e-4


def test_periodic_sides_still_match_and_a_zero_column_is_no_alarm():
    def exact(x, t):
        return ufl.exp(-8 * pi**2 * t) * ufl.sin(2 * pi * (x[0] + x[1]) + 1)

    problem = Problem(
        mesh=Rectangle((0, 0), (1, 1), 3),
        alpha=1,
        t_end=0.01,
        periodic=True,
        initial=lambda x: exact(x, 0),
        exact=exact,
    )
    result = solve(problem, mesh_tol=3e-3, steps=30)
    assert len(result.summary["mesh_rounds"]) > 1 and result.l2_error < 3 * E * result.l2_norm


def test_a_probe_on_a_point_source_is_named_and_drives_nothing():
    problem = Problem(
        mesh=Rectangle((0, 0), (1, 1), 2),
        **STEADY,
        source=PointSource((0.5, 0.5), 1),
        probes={"on": (0.5, 0.5)},
        boundary=Dirichlet(0),
    )
    with pytest.warns(AccuracyWarning, match="No mesh settles u_max, u_on: .* infinite"):
        result = solve(problem, mesh_tol=1e-2, degree=1)
    assert result.summary["column_errors"]["u_on"] is None and result.summary["dofs"] < 2000
    assert result.series["u_integral"][-1] == pytest.approx(0.0736714, rel=3e-2)


def test_a_pole_excuses_no_dip_beside_it():
    source = PointSource(0, 1)
    problem = Problem(mesh=Interval(0, 1), symmetry="spherical", alpha=0.9, t_end=1, source=source)
    series = solve(problem).series
    assert series["u_min"].min() > -3 * E * series["u_min"][-1]


def test_the_flux_at_a_corner_where_the_data_jumps_is_named():
    boundary = {"xmin": Dirichlet(1), "ymin": Dirichlet(0)}
    with pytest.warns(AccuracyWarning, match="No mesh settles .*u_flux_xmin") as caught:
        result = solve(Problem(mesh=SQUARE, **STEADY, boundary=boundary), mesh_tol=1e-2, degree=1)
    assert len(caught) == 1 and result.series["u_integral"][-1] == pytest.approx(0.5, rel=1e-2)


def test_the_default_has_a_budget_and_a_stated_tolerance_has_none(monkeypatch):
    problem, truth = soaking(1e-8, Interval(0, 1), steps=20, scheme="l1"), 2 * np.sqrt(1e-8 / pi)
    monkeypatch.setattr(cycles, "BUDGET", 250)
    with pytest.warns(AccuracyWarning, match=r"not met\. The error is about .* over 250 unknowns"):
        assert solve(problem).summary["dofs"] < 250
    assert solve(problem, mesh_tol=E).series["u_amount"][-1] == pytest.approx(truth, rel=3 * E)
    monkeypatch.setattr(cycles, "BUDGET", 40)
    summary = solve(problem).summary
    assert "unchecked" in summary["mesh_note"] and summary["mesh_error"] is None


@strictly
@pytest.mark.parametrize("periodic", [False, True])
def test_noise_is_drawn_on_the_given_mesh(periodic):
    problem = Problem(mesh=LINE, alpha=1, t_end=1e-3, initial=Noise(0, 1, 2), periodic=periodic)
    given = next(march(problem, mesh_tol=None)).sample(X)
    result = solve(problem, mesh_tol=1e-4)
    assert len(result.summary["mesh_rounds"]) > 1
    assert next(march(problem, mesh_tol=1e-4)).sample(X) == pytest.approx(given, abs=1e-12)


@strictly
def test_a_run_that_fails_by_its_mesh_is_refined():
    problem = Problem(
        mesh=Interval(0, 60, 12),
        alpha=1,
        t_end=20,
        tol=3e-3,
        reaction=lambda u: u * (1 - u),
        initial=lambda x: ufl.exp(-(x[0] ** 2)),
        diffusivity=0.2,
    )
    with pytest.raises(SolveError), warnings.catch_warnings(action="ignore"):
        solve(problem, mesh_tol=None)
    series = solve(problem, mesh_tol=2e-2, degree=1).series
    assert series["u_min"].min() > -0.06 and 0.7 < series["u_integral"][-1] / (40 * 0.2**0.5) < 1


@strictly
@pytest.mark.parametrize("side", ["xmin", "wet", None])
def test_a_thin_skin_in_the_plane_takes_few_cells(side):
    wet = {"wet": lambda x: np.isclose(x[0], 0)}
    boundary = {side: Dirichlet(1)} if side else Dirichlet(1)
    result = solve(Problem(mesh=SQUARE, alpha=1, t_end=1e-4, sides=wet, boundary=boundary))
    depth = 2 * np.sqrt(result.series["t"] / pi)
    truth = depth if side else 1 - (1 - 2 * depth) ** 2
    assert result.series["u_amount"] == pytest.approx(truth, abs=3 * E * truth[-1])
    assert result.summary["dofs"] < 12_000


@strictly
def test_a_cube_soaks_as_the_product_of_three_sheets():
    result = solve(Problem(mesh=CUBE, alpha=1, t_end=0.3, boundary=Dirichlet(1)))
    t, k = result.series["t"][1:], np.arange(1, 999, 2) * pi
    modes = np.exp(-np.outer(t, k**2))
    for name, weights in ("u_amount", 8 / k**2), ("u_min", 4 * np.sin(k / 2) / k):
        assert result.series[name][1:] == pytest.approx(1 - (modes @ weights) ** 3, abs=3 * E)
    assert result.summary["degree"] == 3 and result.summary["basis"]


@strictly
def test_a_thin_skin_in_a_box_takes_few_cells():
    result = solve(soaking(1e-4, CUBE))
    truth = 2 * np.sqrt(result.series["t"] / pi)
    assert result.series["u_amount"] == pytest.approx(truth, abs=3 * E * truth[-1])
    assert result.summary["dofs"] < 8000


@strictly
@pytest.mark.parametrize(
    "fields",
    [
        {"diffusivity": np.diag([1, 1e3, 1e3]).tolist()},
        {"periodic": ("y", "z")},
        {"periodic": "y", "mesh": SQUARE},
        {"mesh": Box((0, 0, 0), (1, 1, 1), breaks=([0.01], [], []))},
    ],
)
def test_a_skin_is_found_whatever_else_the_body_has(fields):
    result = solve(soaking(1e-3, **{"mesh": CUBE} | fields))
    truth = 2 * np.sqrt(result.series["t"] / pi)
    assert result.series["u_amount"] == pytest.approx(truth, abs=3 * E * truth[-1])
    assert result.summary["dofs"] < 12_000


@strictly
@pytest.mark.parametrize("breaks", [[], [0.03]])
def test_a_skin_behind_a_coating(breaks):
    coated = Problem(
        mesh=Box((0, 0, 0), (1, 1, 1), breaks=(breaks, [], [])),
        alpha=0.6,
        t_end=1,
        regions={"coat": lambda x: x[0] < 0.03, "core": lambda x: x[0] > 0.03},
        diffusivity={"coat": 1e-3, "core": 1e-4},
        boundary={"xmin": Dirichlet(1)},
    )

    def amount(s):
        k, ratio = np.sqrt(s**0.6 / 1e-3), np.sqrt(0.1)
        return (np.tanh(0.03 * k) + ratio) / (1 + ratio * np.tanh(0.03 * k)) / (k * s)

    result = solve(coated)
    assert result.series["u_amount"][-1] == pytest.approx(inverted(amount, 1.0), rel=3 * E)
    assert result.series["u_min"].min() > -3 * E and result.summary["dofs"] < 12_000


@strictly
def test_a_higher_degree_is_not_trusted_where_it_overshoots():
    box, cooled = Box((0, 0, 0), (1.44, 1.85, 1.66)), {"xmax": Robin(1.0, 0)}
    for t_end in 0.002, 0.0037, 0.007:
        series = solve(Problem(mesh=box, alpha=1, t_end=t_end, initial=1, boundary=cooled)).series
        assert series["u_max"].max() < 1 + 3 * E


def test_a_changed_state_is_an_error():
    with pytest.raises(ProblemError, match="state at t = 0 was changed"):
        for state in march(soaking(1), mesh_tol=None):
            state.u.x.array[:] = 2


@pytest.mark.parametrize(("memory", "played"), [(2e6, True), (1.1e5, False)])
def test_too_little_memory_gives_the_best_run(monkeypatch, memory, played):
    monkeypatch.setattr(size_check, "_available", lambda comm: (memory, ""))
    with pytest.warns(AccuracyWarning, match=r"was not met.*needs about"):
        result = solve(
            soaking(0.01, Interval(0, 1, 20), steps=500, scheme="alikhanov"),
            mesh_tol=1e-9,
            degree=1,
        )
    error = relative(result.sample(X), soaked(0.01))
    assert error < result.summary["mesh_error"] < 30 * error and (error < 1e-3) == played


def test_stopping_resuming_and_using_the_mesh_again(tmp_path, monkeypatch):
    problem, out, play = soaking(1e-4, steps=40, scheme="l1"), tmp_path / "a", cycles.Cycles._cycle
    whole = solve(problem, mesh_tol=1e-4)

    def stop_in_the_second(self, stack):
        if self.rounds:
            os.kill(os.getpid(), signal.SIGTERM)
        return play(self, stack)

    with monkeypatch.context() as patch, pytest.raises(Interrupted, match=r"refining.*--resume"):
        patch.setattr(cycles.Cycles, "_cycle", stop_in_the_second)
        solve(problem, mesh_tol=1e-4, out=out)
    with pytest.raises(ProblemError, match="differs: mesh_tol"):
        solve(problem, mesh_tol=1e-3, out=out, resume=True)
    states = march(problem, out=out, resume=True)
    next(state for state in states if state.t > 5e-5)
    states.close()
    monkeypatch.delattr(cycles.Cycles, "_cycle")  # The rounds are over.
    resumed = solve(problem, out=out, resume=True)
    assert resumed.summary["mesh_rounds"] == whole.summary["mesh_rounds"]
    reused = replace(problem, mesh=out / "refined-mesh.xdmf", degree=3, mesh_tol=None)
    amounts = whole.series["u_amount"]
    np.testing.assert_allclose(load(out).series["u_amount"], amounts, rtol=1e-9)
    assert solve(reused).series["u_amount"][-1] == pytest.approx(amounts[-1], rel=1e-9)
    with pytest.raises(ProblemError, match="remove its own mesh"):
        solve(reused, out=out, overwrite=True)
    with pytest.warns(AccuracyWarning, match="chosen for other times"):
        solve(problem, out=out, resume=True, t_end=2e-4)
    solve(problem, out=out, overwrite=True)
    assert not list(out.glob("refine*"))


@strictly
def test_a_stop_while_the_last_cycle_is_written_loses_nothing(tmp_path):
    problem = soaking(1e-3, mesh_tol=E)
    states = march(problem, out=tmp_path)
    next(state for state in states if state.t > 1e-5)
    states.close()
    assert 1e-5 < load(tmp_path).series["t"][-1] == summary_of(tmp_path)["t"] < 1e-4
    solve(problem, out=tmp_path, resume=True)
    run = load(tmp_path)
    assert run.times[-1] == 1e-3 and (np.diff(run.times) > 0).all()
    amounts = 2 * np.sqrt(run.series["t"] / pi)
    assert run.series["u_amount"] == pytest.approx(amounts, abs=3 * E * amounts[-1])


def test_a_killed_run_resumes_on_its_mesh_and_on_other_ranks(tmp_path):
    fields = """mesh=Rectangle((0, 0), (1, 0.01)), alpha=1, t_end=1e-3, steps=60, scheme="radau",
        regions={"a": lambda x: x[0] < 0.011}, integrals={"near": {"a": lambda u: u}},
        boundary={"xmin": Dirichlet(1)}"""
    arguments = problem_file(tmp_path, fields), "--frames", 3, "--out", (out := tmp_path / "out")
    process = start(*arguments, "--checkpoint-every", 0.001)
    while process.poll() is None and not list(out.glob("checkpoints/*[2-9]")):
        time.sleep(0.01)
    kill(process)
    assert summary_of(out)["status"] == "interrupted"
    assert "Refinement cycle" not in command(*arguments, "--resume", ranks=2)
    series = load(out).series
    assert series["u_rate_xmin"][1:] == pytest.approx(0.01 / np.sqrt(pi * series["t"][1:]), 3 * E)


def test_each_run_of_a_sweep_gets_its_mesh(tmp_path):
    fields = 'mesh=Interval(0, 1), alpha=1, t_end=1, diffusivity=D, boundary={"xmin": Dirichlet(1)}'
    arguments = problem_file(tmp_path, fields, "D=1.0"), "--sweep", "D=1e-2,1e-7", "--out"
    call(*arguments, tmp_path / "out", "--frames", 0)
    assert "done before" in call(*arguments, tmp_path / "out", "--frames", 0, "--resume")
    amounts = 2 * np.sqrt(np.array([1e-2, 1e-7]) / pi)
    found = [load(tmp_path / "out" / f"D={D}").series["u_amount"][-1] for D in (1e-2, 1e-7)]
    assert found == pytest.approx(amounts, rel=3 * E)


@strictly
def test_a_default_run_that_is_carried_further_says_what_is_unchecked(tmp_path):
    solve(soaking(1e-3), out=tmp_path, frames=2)
    summary = solve(soaking(2e-3), out=tmp_path, resume=True).summary
    assert "unchecked" in summary["mesh_note"] and summary["mesh_error"] is None


@strictly
def test_a_run_that_began_without_refinement_goes_on_so(tmp_path):
    problem = soaking(1e-3, Interval(0, 1))
    solve(problem, out=tmp_path, cells=7, mesh_tol=None, t_end=5e-4)
    summary = solve(problem, out=tmp_path, resume=True, t_end=1e-3).summary
    assert (summary["dofs"], summary["degree"], summary["t"]) == (8, 1, 1e-3)


def test_bad_input_is_refused_before_anything_is_written(tmp_path):
    for fields, cause in [
        ({"probes": {"far": 3}}, "outside the mesh"),
        ({"regions": {"a": lambda x: x[0]}, "source": {"a": 1}}, "true or false"),
    ]:
        with pytest.raises(ProblemError, match=cause):
            solve(soaking(1, **fields), mesh_tol=1e-3, out=tmp_path / "out")
    with pytest.raises(ProblemError, match="needs `cells=`"):
        solve(soaking(1, Interval(0, 1)), mesh_tol=None, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "fields",
    [
        'mesh="a.msh", diffusivity={1: 1, 2: 0.25}, boundary={1: Dirichlet(1)}, bounded=True',
        "mesh=Rectangle((0, 0), (1, 1), 17), initial=lambda x: ufl.cos(20 * x[0])",
        "mesh=Rectangle((0, 0), (1, 1), 4), boundary={'xmin': Dirichlet(1)}, diffusivity=0.01",
        "mesh=Box((0, 0, 0), (1, 1, 1), 2), boundary={'xmin': Dirichlet(1)}, diffusivity=0.01",
        "mesh=Box((0, 0, 0), (1, 1, 1), 2), initial=lambda x: ufl.exp(-20 * x[2]), capacity=100",
        "mesh=Interval(0, 1, 1), initial=lambda x: ufl.conditional(x[0] < 0.1, 1.0, 0.0)",
    ],
)
def test_ranks_find_the_serial_mesh(tmp_path, fields):
    two_blocks(tmp_path / "a.msh", MeshSizeMax=1, MeshSizeMin=1)
    file = problem_file(tmp_path, f'{fields}, alpha=1, t_end=0.05, steps=4, scheme="l1"')
    arguments = file, "--mesh-tol", 2e-2, "--out"
    call(*arguments, tmp_path / "1")
    said = command(*arguments, tmp_path / "3", ranks=3)
    assert said.count("Refinement cycle 1:") == 1 and "Mesh error" in said and "Warn" not in said
    one, three = (summary_of(tmp_path / name) for name in "13")
    assert one["mesh_rounds"] == three["mesh_rounds"]
    assert three["mesh_error"] == pytest.approx(one["mesh_error"], rel=1e-5)


def test_converge_on_a_file_gives_relative_errors(tmp_path):
    two_blocks(tmp_path / "a.msh", MeshSizeMax=0.5)
    fields = """mesh="a.msh", alpha=1, t_end=1e9, steps=3, scheme="l1", source=2e-9,
        boundary={1: Dirichlet(0), 2: Dirichlet(0)}, exact=lambda x: 1e-9 * x[0] * (2 - x[0])"""
    call("converge", problem_file(tmp_path, fields), "--in", "space", "--levels", 3, cwd=tmp_path)
    table = table_of(tmp_path / "results/model/convergence.csv")
    assert list(table["cells"] / table["cells"][0]) == [1, 4, 16]
    np.testing.assert_allclose(table["order"][1:], 2, atol=0.1)
    norm = 1e-9 * np.sqrt(16 / 15)
    np.testing.assert_allclose(table["relative_l2_error"], table["l2_error"] / norm, rtol=1e-3)
    amount = solve(
        Problem(
            mesh=tmp_path / "a.msh",
            **STEADY,
            source=2,
            boundary=dict.fromkeys((1, 2), Dirichlet(0)),
        )
    ).series["u_integral"][-1]
    assert table["error_u_integral"][0] == pytest.approx(1 - amount * 3 / 4, rel=0.03)

"""The linear solvers' short cuts give the answers of the plain ways."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import ufl
from given_mesh import solve
from launching import call, command, finish, problem_file, start_python, summary_of
from mpi4py import MPI
from truth import relaxation

from fcn_dolfinx import (
    AccuracyWarning,
    Box,
    Darcy,
    Dirichlet,
    Flux,
    Inlet,
    Interval,
    Problem,
    Rectangle,
    Species,
)
from fcn_dolfinx.model.options import Options
from fcn_dolfinx.running.simulation import Simulation
from fcn_dolfinx.stepping.method import combine
from fcn_dolfinx.system import fallbacks, jacobian, matrices

NAMES = "abcd"


def chain(forward=1.0, back=0.0, cells=4):
    """Each species feeds the next, and the one before. Their sum only diffuses."""

    def gain(before, own, after):
        return forward * (before - own) + back * (after - own)

    reactions = [
        lambda a, b: back * b - forward * a,
        lambda a, b, c: gain(a, b, c),
        lambda b, c, d: gain(b, c, d),
        lambda c, d: forward * c - back * d,
    ]
    species = {n: Species(reaction=f, initial=0.0) for n, f in zip(NAMES, reactions, strict=True)}
    species["a"] = Species(reaction=reactions[0], initial=lambda x: 1 + x[0] * x[1])
    return Problem(mesh=Rectangle((0, 0), (1, 1), cells), alpha=0.6, t_end=1.0, species=species)


@pytest.fixture
def by_species(monkeypatch):
    monkeypatch.setattr(fallbacks, "_LEAST_BY_SPECIES", 0)


def test_a_chain_is_solved_in_one_pass_over_its_species(by_species):
    result = solve(chain(), tol=1e-6)
    assert result.summary["stats"]["linear_solver"] == "fgmres + fieldsplit"
    mass = result.series["a_integral"][0]
    assert result.series["a_integral"][-1] == pytest.approx(mass * relaxation(0.6, 1.0), rel=3e-6)
    assert sum(result.series[f"{name}_integral"][-1] for name in NAMES) == pytest.approx(
        mass, rel=1e-9
    )
    stats = solve(chain(), steps=5, scheme="l1").summary["stats"]
    assert stats["linear_iterations"] == stats["newton_iterations"]


@pytest.mark.parametrize("rate", [0.5, 1e6])
@pytest.mark.parametrize("scheme", ["l1", "radau"])
def test_reversible_reactions_give_the_answer_of_one_factorisation(rate, scheme, monkeypatch):
    together = solve(chain(rate, 2 * rate), steps=4, scheme=scheme)
    monkeypatch.setattr(fallbacks, "_LEAST_BY_SPECIES", 0)
    apart = solve(chain(rate, 2 * rate), steps=4, scheme=scheme)
    for name in NAMES:
        assert apart.series[f"{name}_max"] == pytest.approx(together.series[f"{name}_max"], 1e-6)


@pytest.mark.parametrize("memory_in", ["storage", "flux"])
def test_storing_only_the_coupled_blocks_changes_nothing(memory_in, monkeypatch):
    """Species also couple through a diffusivity and through a side."""
    problem = chain()
    species = dict(problem.species)
    species["a"] = replace(species["a"], diffusivity=lambda d: 1 + d**2)
    species["b"] = replace(species["b"], boundary={"xmin": Flux(lambda d: d), "xmax": Dirichlet(1)})
    problem = replace(problem, species=species, memory_in=memory_in)
    lean = solve(problem, steps=2, scheme="radau")
    monkeypatch.setattr(matrices, "MANY_SPECIES", 5)
    full = solve(problem, steps=2, scheme="radau")
    for name in ("a_min", "d_max", "b_entered_xmax"):
        assert lean.series[name] == pytest.approx(full.series[name], rel=1e-10)


def test_the_head_of_a_flow_is_not_solved_by_the_species_that_it_carries(by_species):
    """Water enters at a unit rate, with a unit concentration of each."""
    flow = {"velocity": Darcy(1.0, {"xmin": 1.0, "xmax": 0.0}), "boundary": {"xmin": Inlet(1.0)}}
    result = solve(replace(chain(), alpha=1, t_end=0.01, **flow), steps=2, scheme="l1")
    assert result.summary["stats"]["linear_solver"] == "fgmres + fieldsplit"
    assert result.series["d_entered_xmin"][-1] == pytest.approx(0.01, rel=1e-6)


def test_many_species_on_three_ranks():
    code = """if True:
        from fcn_dolfinx import solve
        from fcn_dolfinx.system import fallbacks
        from mpi4py import MPI
        from system.test_linear import chain
        for fallbacks._LEAST_BY_SPECIES in (0, 1000):
            result = solve(chain(1.0, 0.5, cells=1), steps=1, scheme="radau")
            if MPI.COMM_WORLD.rank == 0:
                print(result.series["d_max"][-1])"""
    found = np.array(finish(start_python("-c", code, ranks=3)).split(), dtype=float)
    serial = solve(chain(1.0, 0.5, cells=1), steps=1, scheme="radau").series["d_max"][-1]
    assert found == pytest.approx([serial] * 2, rel=1e-6)


@pytest.mark.parametrize(("t_end", "preconditioner"), [(0.1, "sor"), (10.0, "hypre")])
def test_rough_krylov_solves_keep_the_tolerance_and_the_mass(t_end, preconditioner, monkeypatch):
    problem = Problem(
        mesh=Box((0, 0, 0), (1, 1, 1), 6),
        alpha=0.7,
        t_end=t_end,
        initial=lambda x: ufl.sin(ufl.pi * x[0]),
        boundary={"xmin": Dirichlet(0.0)},
    )
    truth = solve(problem, tol=1e-7).u.x.array
    monkeypatch.setitem(fallbacks.MOST_DIRECT, 3, 0)
    result = solve(problem, tol=1e-4)
    assert result.summary["stats"]["linear_solver"] == f"fcg + {preconditioner}"
    assert np.linalg.norm(result.u.x.array - truth) < 1e-4 * np.linalg.norm(truth)
    gained = result.series["u_integral"] - result.series["u_integral"][0]
    assert gained == pytest.approx(result.series["u_entered_xmin"], abs=2e-7)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_symmetric_matrix_may_be_indefinite(dim):
    """One backward Euler step of u′ = 3u gives 1/(1 − 3)."""
    mesh = (Interval, Rectangle, Box)[dim - 1]([0] * dim, [1] * dim, 1)
    problem = Problem(mesh=mesh, alpha=1, t_end=1, initial=1.0, reaction=lambda u: 3 * u)
    with pytest.warns(AccuracyWarning, match="too long"):
        result = solve(problem, steps=1, scheme="l1")
    assert result.u.x.array == pytest.approx(-0.5)
    assert result.summary["stats"]["linear_solver"] == "preonly + cholesky"


def test_cholmod_serves_radau_in_2d_even_where_a_trial_step_is_indefinite(capfd):
    mesh = Rectangle((0, 0), (1, 1), 2)
    problem = Problem(mesh=mesh, alpha=1, t_end=1, initial=1.0, reaction=lambda u: 9 * u)
    with Simulation(*combine(problem, Options()), MPI.COMM_SELF) as simulation:
        list(simulation.steps())
        assert simulation.now.fields == pytest.approx(np.exp(9), rel=3e-4)
        assert (
            simulation.system.newton.jacobian.linear.ksp.getPC().getFactorSolverType() == "cholmod"
        )
    assert not capfd.readouterr().err


ON_A_LINE = {
    "drift": {"velocity": [2.0], "boundary": {"xmin": Dirichlet(lambda t: t)}, "degree": 3},
    "flux": {"memory_in": "flux", "reaction": lambda u: -u * u, "boundary": Dirichlet(0.0)},
    "wave": {"alpha": 1.5, "periodic": ["x"]},
    "system": {
        "boundary": {"xmax": Dirichlet(0.5)},
        "species": {
            "a": Species(reaction=lambda a, b: b - a * a),
            "b": Species(alpha=0.9, capacity=0, reaction=lambda a, b: a - b),
        },
    },
}


@pytest.mark.parametrize("case", ON_A_LINE)
def test_factorising_all_stages_together_gives_the_sweeps_answer_sooner(case, monkeypatch):
    given = {"alpha": 0.6, "initial": lambda x: ufl.sin(ufl.pi * x[0]) ** 2} | ON_A_LINE[case]
    problem = Problem(mesh=Interval(0, 1, 8), t_end=0.2, tol=1e-6, **given)
    together = solve(problem)
    monkeypatch.setattr(jacobian.Decoupled, "serves", lambda *_: False)
    swept = solve(problem)
    for name, column in swept.series.items():
        assert together.series[name][-1] == pytest.approx(column[-1], rel=1e-5, abs=1e-6), name
    together, swept = (run.summary["stats"]["newton_iterations"] for run in (together, swept))
    assert together < swept / (1 if "reaction" in given or "species" in given else 2)


def test_a_fixed_step_that_is_too_long_for_a_growth_is_not_solved_exactly():
    """One whole step of u′ = 8u would give −2.7. The drift makes the matrix unsymmetric."""
    line = {"mesh": Interval(0, 1, 4), "velocity": [1.0], "periodic": True}
    problem = Problem(**line, alpha=1, t_end=1, initial=1.0, reaction=lambda u: 8 * u)
    with pytest.warns(AccuracyWarning, match="taken in parts"):
        result = solve(problem, steps=1, scheme="radau")
    assert result.u.x.array == pytest.approx(np.exp(8), rel=0.2)


def test_gamg_finds_a_species_without_capacity(tmp_path):
    model = """
        mesh=Interval(0, 1, 200), alpha=0.7, t_end=1, steps=3, boundary=Dirichlet(0),
        species={"u": Species(initial=1), "p": Species(capacity=0, reaction=lambda u: u)}"""
    path = problem_file(tmp_path, model)
    command(path, "--out", tmp_path / "gamg", "-pc_type", "gamg")
    call(path, "--out", tmp_path / "lu")
    found, truth = (summary_of(tmp_path / name)["l2_norm"] for name in ("gamg", "lu"))
    assert found == pytest.approx(truth, rel=1e-6)


def test_mumps_gets_more_room_where_pivoting_needs_it(monkeypatch):
    problem = Problem(
        mesh=Box((0, 0, 0), (1, 1, 1), 10),
        alpha=1,
        t_end=1,
        steps=1,
        reaction=lambda u: 900 * u + 1,
    )
    with warnings.catch_warnings(action="ignore"):
        truth = solve(problem, scheme="l1").l2_norm
        monkeypatch.setattr(fallbacks, "_MUMPS_ROOM", (-90, 2000))
        assert solve(problem, scheme="l1").l2_norm == pytest.approx(truth)


def test_a_users_option_wins_in_any_letter_case(tmp_path):
    path = problem_file(tmp_path, "mesh=Box((0, 0, 0), (1, 1, 1), 18), alpha=1, t_end=9, source=1")
    options = ["--steps", 1, "--frames", 0, "-ksp_view", "-pc_hypre_boomeramg_P_max", 7]
    assert "Interpolation: max elements per row 7" in command(path, *options, cwd=tmp_path)

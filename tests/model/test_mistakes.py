"""Each mistake gets a message that names the field and the cure."""

import functools
import math
import sys
import threading
from dataclasses import replace

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from ufl import div, grad

from fcn_dolfinx import (
    AccuracyWarning,
    Dirichlet,
    Field,
    Flux,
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
    manufactured,
    solve,
)

SQUARE = Rectangle((0, 0), (1, 1), 4)
LEFT = {"left": lambda x: x[0] < 0.5}
NESTED = LEFT | {"all": lambda x: x[0] < 2}
MESH = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 4)
QUADS = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, dolfinx.mesh.CellType.quadrilateral)
STEPS, LINEAR = (
    dolfinx.fem.Function(dolfinx.fem.functionspace(MESH, element))
    for element in (("DG", 0), ("Lagrange", 1))
)
MICRO, MU = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"


def forgiving(t):
    try:
        return {0: 1}[t]
    except Exception:
        return 0


MISTAKES = [
    ({"source": lambda x: np.sin(x[0])}, r"source: NumPy.*ufl\.sin.*line \d+"),
    ({"source": lambda t: math.exp(-t)}, r"source: NumPy and math.*ufl\.exp"),
    ({"reaction": lambda u: np.maximum(u, 0)}, "reaction.*ufl.max_value"),
    ({"source": lambda t: 1 if t == 0 else 0}, "source.*ufl.conditional"),
    ({"source": lambda t: 1 if t != 0 else 0}, "source.*ufl.conditional"),
    ({"source": lambda x: 1 if 2 * x[0] == 1 else 0}, "source.*ufl.conditional"),
    ({"source": lambda t: 1 if t else 0}, "source.*ufl.conditional"),
    ({"source": lambda t: 1 if t < 1 else 0}, "source.*ufl.conditional"),
    ({"source": lambda t: 1 if t in {0, 1} else 0}, r"source.*ufl.conditional.*line \d+"),
    ({"source": lambda x: 1 if 2 * x[0] not in {0: 1} else 0}, "source.*ufl.conditional"),
    ({"source": lambda t: {0: 1, 1: 2}[t]}, "source.*ufl.conditional"),
    ({"source": lambda t: {0: 1}.get(t, 0)}, "source.*ufl.conditional"),
    ({"source": lambda t: len({t} & {0, 1})}, "source.*ufl.conditional"),
    ({"source": lambda t: 1 if ufl.eq(t, 0) else 0}, "source.*ufl.conditional"),
    ({"source": lambda x: 1 if x == 0 else 0}, "source.*ufl.conditional"),
    ({"source": lambda t: round(t)}, "source.*Field"),
    ({"reaction": lambda u, t: ufl.diff(u, t)}, "reaction: .*caputo"),
    ({"reaction": lambda u, t: -u(t - 0.1)}, "reaction: .*Delays"),
    ({"initial": lambda x: np.random.default_rng().random()}, "initial .*random numbers.*Noise"),
    ({"source": 1j}, "source.*complex"),
    ({"source": lambda x: (-1) ** 0.5 * x[0]}, "source.*complex"),
    ({"difusivity": 1}, "no keyword 'difusivity'.*'diffusivity'"),
    ({"source": forgiving}, "source.*ufl.conditional"),
    ({"reaction": lambda u: div(grad(u))}, "reaction: a derivative of order 2.*`diffusivity`"),
    ({"reaction": lambda u: (u * u.dx(0)).dx(0)}, "reaction: a derivative of order 2"),
    ({"reaction": lambda u: u.dx(0, 0, 0), "degree": 2}, "order 3.*degree 2 is more"),
    ({"mesh": QUADS, "reaction": lambda u: div(grad(u))}, "order 2.*degree 1 is more"),
    ({"diffusivity": lambda u: ufl.conditional(u.dx(0, 0) > 0, 1, 2)}, "diffusivity.*order 2"),
    ({"boundary": Flux(lambda u: u.dx(0, 0))}, "boundary.*order 2"),
    ({"integrals": {"bend": lambda u: u.dx(0, 0) ** 2}}, "bend.*order 2"),
    ({"species": {"a": Species(), "b": Species(reaction=lambda a: a.dx(0, 0))}}, "b's reaction"),
    ({"mesh": MESH, "source": div(grad(LINEAR))}, "source.*order 2"),
    ({"mesh": MESH, "source": lambda t: t * STEPS.dx(0)}, "source.*constant in each cell"),
    ({"mesh": MESH, "source": lambda: 1 + STEPS.dx(0)}, "source.*constant in each cell"),
    ({"mesh": MESH, "source": (STEPS * LINEAR).dx(0)}, "source.*constant in each cell"),
    ({"initial": lambda x: np.where(x[0] < 0.5, 1, 0)}, "initial.*ufl.conditional"),
    ({"initial": lambda x: (x[0] < 0.5) * 2}, "initial.*ufl.conditional"),
    ({"initial": lambda x: x[0] < 0.5}, "initial.*ufl.conditional"),
    ({"reaction": lambda u: max(u, 0)}, "reaction.*ufl.max_value"),
    ({"initial": lambda x: ufl.sin(x)}, r"initial.*x\[0\]"),
    ({"initial": lambda x: x * (1 - x)}, r"initial.*x\[0\]"),
    ({"initial": lambda x: 2 * x}, r"initial.*x\[0\]"),
    ({"initial": lambda x: x[1]}, "initial.*one coordinate per dimension"),
    ({"initial": lambda x, y: x * y}, r"initial has a parameter named 'y'.*x\[1\]"),
    ({"initial": np.sin}, "initial"),
    ({"initial": "zero"}, "initial: expected a number"),
    ({"initial": lambda x: None}, "initial: expected a number"),
    ({"initial": lambda x: 1 / x[0]}, r"initial is NaN or infinite at x = \[0"),
    ({"initial": Field(lambda x: x[0][:3])}, "initial"),
    ({"initial": Field(lambda x: 1 / 0)}, "initial: the Field failed.*ZeroDivision"),
    ({"source": lambda u: u}, "belongs in `reaction`"),
    ({"source": Noise(0, 1)}, "only be the `initial`"),
    ({"source": PointSource(3, 1)}, "PointSource at 3 is outside the mesh"),
    ({"source": Table([0, 0.5], [1, 1])}, "source: The time 1 is outside the Table"),
    ({"capacity": lambda t: 1 + t}, "capacity has a parameter named 't', but can only ask for: x"),
    ({"source": lambda t: np.interp(t, [0, 1], [0, 1])}, "source.*Field"),
    ({"source": lambda t: t // 1}, "source.*Field"),
    ({"reaction": lambda u: u ^ 2}, r"reaction.*u\*\*2"),
    ({"source": Field(lambda x: 1 if x[0] < 0.5 else 0)}, "source.*np.where"),
    ({"diffusivity": lambda x: ufl.sqrt(x[0] - 0.5)}, "diffusivity is NaN"),
    ({"symmetry": "spherical", "boundary": {"xmin": Flux(1)}}, "at radius 0"),
    ({"capacity": lambda x: x[0] - 0.5}, "capacity must be positive"),
    ({"diffusivity": -1}, "diffusivity cannot be negative"),
    ({"diffusivity": lambda x: x[0] - 0.5}, "diffusivity cannot be negative"),
    ({"diffusivity": {"left": 1}, "regions": LEFT}, "leaves out 2 cells"),
    ({"diffusivity": {"lift": 1}, "regions": LEFT}, "no region 'lift'. Did you mean 'left'"),
    ({"source": {"left": 1, "all": 2}, "regions": NESTED}, "overlap"),
    ({"boundary": Dirichlet({"left": 1, "all": 2}), "regions": NESTED}, "boundary.*overlap"),
    ({"source": {"far": 1}, "regions": {"far": lambda x: x[0] > 2}}, "'far' is empty"),
    ({"source": {"a": 1}, "regions": {"a": lambda x: 0 < x[0] < 1}}, r"regions\['a'\].*&"),
    ({"mesh": SQUARE, "diffusivity": np.eye(3)}, "must be a scalar or a 2×2 matrix, not a 3×3"),
    ({"mesh": SQUARE, "diffusivity": [1, 2]}, "2×2 matrix, not a vector"),
    ({"mesh": SQUARE, "diffusivity": [[1, 2], [2, 1]]}, "has the eigenvalue -1"),
    ({"mesh": SQUARE, "velocity": 1.0}, "velocity must be a vector of length 2"),
    ({"mesh": SQUARE, "probes": {"p": (0.5,)}}, "'p' needs 2 coordinate"),
    ({"mesh": SQUARE, "symmetry": "spherical"}, "at most 1 dimension"),
    ({"probes": {"well": 1.001}}, r"probe 'well' at 1.001 is outside the mesh.*\[0, 1\]"),
    ({"probes": {"max": 0.5}}, "would be named 'u_max'"),
    ({"probes": {"amount": 0.5}}, "would be named 'u_amount'"),
    ({"boundary": {"left": Dirichlet(0)}}, "no side 'left'.*'xmin', 'xmax'"),
    ({"boundary": {"xmin": 0.0}}, r"Dirichlet\(value\)"),
    ({"boundary": Robin(-1, 0)}, "transfer cannot be negative"),
    ({"boundary": Dirichlet(lambda u: u)}, "boundary has a parameter named 'u'"),
    ({"boundary": {"s": Flux(1)}, "sides": {"s": lambda x: x[0] == 0.51}}, "'s' is empty"),
    ({"boundary": {"s": Flux(1), "xmin": Flux(2)}, "sides": {"s": lambda x: x[0] < 2}}, "overlap"),
    ({"alpha": 2.5}, r"alpha must lie in \(0, 2\]"),
    ({"alpha": [0.5, 0.3]}, "order, coefficient"),
    ({"alpha": None}, "alpha.*is missing"),
    ({"species": {"a": Species(reaction=lambda u: u)}}, "named 'u', but can only ask for: a, x, t"),
    ({"species": {"x": Species()}}, "cannot be named 'x'"),
    ({"species": {"\N{MATHEMATICAL ITALIC SMALL T}": Species()}}, "cannot be named"),
    ({"species": {MICRO: Species(), MU: Species()}}, "as one name"),
    ({"mesh": "nowhere.msh"}, "Cannot read the mesh .*nowhere.msh"),
    ({"mesh": Interval(0, 1, 10**13)}, r"needs about .* GB.*`cells=`"),
]


@pytest.mark.parametrize(("fields", "message"), MISTAKES)
def test_mistake(fields, message):
    with pytest.raises(ProblemError, match=f"(?s){message}"):
        solve(Problem(**{"mesh": Interval(0, 1, 4), "alpha": 0.5, "t_end": 1} | fields))


def test_a_diffusivity_that_turns_negative_stops_the_run():
    problem = Problem(mesh=Interval(0, 1, 4), alpha=0.5, t_end=2, diffusivity=lambda t: 1 - t)
    with pytest.raises(SolveError, match="diffusivity cannot be negative"):
        solve(problem, steps=20)


def test_parameters_with_defaults_and_plain_python_are_left_alone():
    def source(x, kind="flat", rate=2.0):
        return rate * math.exp(0) * np.float64(1) if kind == "flat" and rate != 0 else x[0]

    problem = Problem(mesh=Interval(0, 1, 4), alpha=1, t_end=1, source=source)
    assert solve(problem, steps=2).series["u_max"][-1] == pytest.approx(2)


def test_symbols_may_be_keys_and_be_cached():
    @functools.cache
    def doubled(value):
        return 2 * value

    def source(t):
        return ufl.replace(doubled(t), {t: ufl.as_ufl(1.0)})

    problem = Problem(mesh=Interval(0, 1, 4), alpha=1, t_end=1, source=source)
    assert solve(problem, steps=2).series["u_max"][-1] == pytest.approx(2)


def test_only_the_callable_itself_is_watched():
    seen = []

    def source(t):
        other = threading.Thread(target=lambda: seen.append((t == t, bool(t), t in {0})))
        other.start()
        other.join()
        return 2

    def profiler(*event):
        pass

    sys.setprofile(profiler)
    try:
        solve(Problem(mesh=Interval(0, 1, 4), alpha=1, t_end=1, source=source), steps=2)
        assert sys.getprofile() is profiler
    finally:
        sys.setprofile(None)
    assert set(seen) == {(True, True, False)}


def test_derivatives_that_exist_are_taken():
    LINEAR.interpolate(lambda x: 3 * x[0])
    problem = Problem(mesh=MESH, alpha=1, t_end=1, reaction=lambda u: u.dx(0))
    sources = [lambda x: div(grad(x[0] ** 2)), LINEAR.dx(0)]
    assert solve(replace(problem, source=sources), steps=2).series["u_max"][-1] == pytest.approx(5)


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("velocity", -2 * grad(STEPS)),
        ("source", [1, STEPS.dx(0)]),
        ("boundary", {"xmin": Flux(STEPS.dx(0))}),
        ("species", {"a": Species(initial=LINEAR * STEPS.dx(0))}),
    ],
)
def test_a_derivative_that_was_lost_outside_a_callable_warns(name, data):
    with pytest.warns(AccuracyWarning, match=f"{name}.* is 0.*constant in each cell"):
        Problem(mesh=MESH, alpha=1, t_end=1, **{name: data})


def test_a_second_derivative_at_a_higher_degree_warns():
    problem = Problem(mesh=MESH, alpha=1, t_end=1, degree=2, reaction=lambda u: div(grad(u)))
    with pytest.raises(AccuracyWarning, match=r"reaction.*misses the jumps between cells"):
        solve(problem)


def test_a_species_may_have_a_name_that_python_respells():
    species = {MICRO: Species(reaction=eval(f"lambda {MICRO}: -{MICRO}"))}
    problem = Problem(mesh=Interval(0, 1, 4), alpha=1, t_end=1, initial=1, species=species)
    assert solve(problem).series[f"{MICRO}_max"][-1] == pytest.approx(math.exp(-1), rel=3e-4)
    assert solve(manufactured(problem, {MICRO: {1: 1.0}}), steps=2, scheme="l1").l2_error < 1e-9

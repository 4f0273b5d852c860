"""Each mistake gets a message that names the field and the cure."""

import math

import numpy as np
import pytest
import ufl

from fcn_dolfinx import (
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
    solve,
)

SQUARE = Rectangle((0, 0), (1, 1), 4)
LEFT = {"left": lambda x: x[0] < 0.5}

MISTAKES = [
    ({"source": lambda x: np.sin(x[0])}, r"source: NumPy.*ufl\.sin.*line \d+"),
    ({"source": lambda t: math.exp(-t)}, r"source: NumPy and math.*ufl\.exp"),
    ({"reaction": lambda u: np.maximum(u, 0)}, "reaction.*ufl.max_value"),
    ({"source": lambda t: 1 if t == 0 else 0}, "source.*ufl.conditional"),
    ({"source": lambda t: 1 if t != 0 else 0}, "source.*ufl.conditional"),
    ({"source": lambda x: 1 if 2 * x[0] == 1 else 0}, "source.*ufl.conditional"),
    ({"source": lambda t: 1 if t else 0}, "source.*ufl.conditional"),
    ({"source": lambda t: 1 if t < 1 else 0}, "source.*ufl.conditional"),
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
    ({"source": {"left": 1, "all": 2}, "regions": LEFT | {"all": lambda x: x[0] < 2}}, "overlap"),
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
    ({"boundary": {"left": Dirichlet(0)}}, "no side 'left'.*'xmin', 'xmax'"),
    ({"boundary": {"xmin": 0.0}}, r"Dirichlet\(value\)"),
    ({"boundary": Robin(-1, 0)}, "transfer cannot be negative"),
    ({"boundary": Dirichlet(lambda u: u)}, "boundary has a parameter named 'u'"),
    ({"boundary": {"s": Flux(1)}, "sides": {"s": lambda x: x[0] == 0.5}}, "'s' is empty"),
    ({"boundary": {"s": Flux(1), "xmin": Flux(2)}, "sides": {"s": lambda x: x[0] < 2}}, "overlap"),
    ({"alpha": 1.5}, r"alpha must lie in \(0, 1\]"),
    ({"alpha": [0.5, 0.3]}, "order, coefficient"),
    ({"alpha": None}, "alpha.*is missing"),
    ({"species": {"a": Species(reaction=lambda u: u)}}, "named 'u', but can only ask for: a, x, t"),
    ({"species": {"x": Species()}}, "cannot be named 'x'"),
    ({"mesh": "nowhere.msh"}, "Cannot read the mesh .*nowhere.msh"),
    ({"mesh": Interval(0, 1, 10**13)}, r"needs about .* GB.*--cells"),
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

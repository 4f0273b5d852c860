"""NumPy's assembly of integrals over the cells agrees with DOLFINx's, on any number of ranks."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from launching import finish, start_python
from mpi4py import MPI

from fcn_dolfinx import Box, Field, Interval, Problem, Rectangle, Table, solve
from fcn_dolfinx.forms import cell_loop
from fcn_dolfinx.forms.algebra import SPACE, STATE
from fcn_dolfinx.forms.coefficients import Coefficients
from fcn_dolfinx.forms.integrals import Integrals, at_nodes
from fcn_dolfinx.forms.space import Space
from fcn_dolfinx.forms.terms import split
from fcn_dolfinx.mesh.domain import Domain
from fcn_dolfinx.model import symbolic

PULSE = Table([0, 0.5, 0.5, 1], [0, 2, -1, 3])
HALVES = {"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5}


def discretised(shape, degree=1, **keywords):
    problem = Problem(mesh=shape, alpha=1, t_end=1, regions=HALVES, **keywords)
    space = Space(Domain(problem, MPI.COMM_WORLD), degree, ["a", "b"])
    state = space.algebra.declare(fem.Function(space.system, name="state"), SPACE | STATE)
    data = Coefficients(space, 1.0, {"a": state[0], "b": state[1]})
    return space, state, data, ufl.TestFunction(space.system)


def check(shape, degree=1, slopes=False, **keywords):
    space, state, data, v = discretised(shape, degree, **keywords)
    first = data.convert(
        "first",
        {
            "left": lambda a, b, t: PULSE(t) * a * b**2 / (2 + ufl.erf(a)),
            "right": lambda a, x, t: ufl.conditional(a < t, ufl.sin(x[0] * a - t), abs(a) ** 1.5),
        },
    )
    medium, clock = data.convert("x", Field(lambda x: x[0] ** 2)), data.convert("t", Field(np_cos))
    second = medium * clock * ufl.max_value(state[0], state[1])
    form = (first * v[0] + second * v[1]) * space.domain.weight * space.dx
    if slopes:
        a, b, wind = state[0], state[1], space.domain.x + ufl.as_vector([1] * space.domain.gdim)
        carried = a * b.dx(0) * (v[1] + ufl.dot(wind, ufl.grad(v[1])))
        density = ufl.exp(b) * ufl.dot(ufl.grad(a), ufl.grad(v[0])) + symbolic.simplify(carried)
        form += density * space.domain.weight * space.dx
    if degree == 1:
        form += at_nodes(ufl.exp(state[1]) * v[1], space)
    pieces = [(one, space.algebra.monomials(one.integrand())) for one in form.integrals()]
    integrals, times = Integrals(space, split(pieces, space.algebra).nonlinear), [0.2, 0.5, 0.9]
    states = np.random.default_rng(0).normal(size=(2, len(times), space.size))
    assemble = integrals.for_states(state)
    found = assemble(states, times)
    for k, t in enumerate(times):
        data.set_time(t)
        space.view(state.x.array)[:] = states[:, k]
        state.x.scatter_forward()
        np.testing.assert_allclose(found[:, k], space.view(integrals.vector()), atol=1e-11)
        np.testing.assert_allclose(assemble(states[:, [k]]), found[:, [k]], atol=1e-11)


def np_cos(t):
    return np.cos(t)


def warped_quadrilaterals():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 3, mesh.CellType.quadrilateral)
    square.geometry.x[:, 1] *= 1 + square.geometry.x[:, 0]
    return square


@pytest.mark.parametrize(
    ("shape", "degree", "keywords"),
    [
        (lambda: Interval(0, 1, 6), 1, {"symmetry": "spherical"}),
        (warped_quadrilaterals, 2, {}),
        (lambda: Box((0, 0, 0), (1, 2, 3), 2), 1, {}),
    ],
)
def test_numpy_agrees_with_dolfinx(shape, degree, keywords, monkeypatch):
    monkeypatch.setattr(cell_loop, "_CHUNK", 50)
    check(shape(), degree, **keywords)


@pytest.mark.parametrize("degree", [1, 3])
def test_on_a_line_it_takes_gradients_too(degree):
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 6)
    line.geometry.x[:, 0] = 1 - line.geometry.x[:, 0]  # Its cells run from right to left.
    check(line, degree, slopes=True)


def test_on_three_ranks_of_which_one_has_no_cells():
    finish(start_python(__file__, ranks=3))


def test_all_else_is_left_to_dolfinx():
    space, u, data, v = discretised(Rectangle((0, 0), (1, 1), 2))
    moving = data.convert("moving", Field(lambda x, t: x[0] * t))
    for form in (
        u[0] * u[1].dx(0) * v[0] * space.dx,
        u[0] ** 2 * v[0] * ufl.ds,
        moving * u[0] * v[0] * space.dx,
    ):
        assert Integrals.of(space, form).for_states(u) is None


def test_a_reaction_on_a_curved_surface():
    corners = np.vstack([np.zeros(3), np.eye(3)])
    faces = np.array([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    hull = mesh.create_mesh(MPI.COMM_WORLD, faces, ufl.Mesh(element), corners)
    problem = Problem(mesh=hull, alpha=1, t_end=1, initial=1, reaction=lambda u: -(u**2))
    assert solve(problem, mesh_tol=None).series["u_max"][-1] == pytest.approx(0.5, rel=3e-4)


if __name__ == "__main__":
    check(Interval(0, 1, 2), slopes=True, symmetry="spherical")

"""Starting from an earlier run, and reading one whose nodes were numbered anew."""

import shutil
from dataclasses import replace

import basix.ufl
import dolfinx
import h5py
import numpy as np
import pytest
import ufl
from given_mesh import march, solve
from launching import finish, start_python
from mpi4py import MPI
from truth import relaxation

from fcn_dolfinx import (
    AccuracyWarning,
    Box,
    Field,
    Interval,
    Problem,
    ProblemError,
    Rectangle,
    Slug,
    SolveError,
    Species,
    load,
)

ONCE = {"steps": 1, "scheme": "l1"}
LINE = Problem(mesh=Interval(0, 1, 4), alpha=0.5, t_end=1, initial=1, reaction=lambda u: -u)


def still(mesh, initial, **fields):
    """Nothing happens in it."""
    return Problem(mesh=mesh, alpha=1, t_end=1, diffusivity=0, initial=initial, **ONCE, **fields)


def nodal(state):
    return state.u.function_space.tabulate_dof_coordinates().T, state.u.x.array


def slit(order=(0, 1, 2, 3)):
    """Two intervals whose ends lie on one another at x = 1, but are not joined."""
    cells = np.array([[0, 1], [1, 2], [3, 4], [4, 5]])[list(order)]
    points = np.array([[0, 0.5, 1, 1, 1.5, 2]]).T.copy()
    element = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells, element, points)


SIDES = {"regions": {"left": lambda x: x[0] < 1}}


def test_the_memory_starts_anew(tmp_path):
    first = solve(LINE, out=tmp_path)
    for earlier in (first, load(tmp_path), list(march(LINE))[-1]):
        second = solve(replace(LINE, initial=earlier))
        assert second.series["u_max"][0] == first.series["u_max"][-1]
        assert second.series["u_max"][-1] == pytest.approx(relaxation(0.5, 1.0) ** 2, rel=6e-4)


@pytest.mark.parametrize(
    ("cell", "degree", "size"),
    [
        ("interval", 4, 1e6),
        ("triangle", 3, 1e-9),
        ("quadrilateral", 3, 1e-9),
        ("tetrahedron", 2, 1e-6),
    ],
)
def test_a_polynomial_moves_to_another_mesh_unchanged(tmp_path, cell, degree, size):
    def polynomial(x):
        return (1 + np.array([1, -2, 0.5])[: len(x)] @ x / size) ** degree

    kind, dim = dolfinx.mesh.CellType[cell], len(basix.geometry(basix.CellType[cell]).T)
    shape = {1: Interval, 2: Rectangle, 3: Box}[dim]([0] * dim, [size] * dim, 2)
    mesh = shape
    if cell == "quadrilateral":
        mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [size] * 2], [2, 2], kind)
    first = solve(still(mesh, Field(polynomial), degree=degree), out=tmp_path)
    for earlier in (first, load(tmp_path)):
        x, values = nodal(next(march(still(shape.with_cells(5), earlier))))
        np.testing.assert_allclose(values, polynomial(x), atol=1e-11)


def test_species_go_by_name(tmp_path):
    pair = {"a": Species(initial=1), "b": Species(initial=2)}
    first = solve(still(LINE.mesh, 0, species=pair), out=tmp_path)
    for earlier in (first, load(tmp_path)):
        start = next(march(still(LINE.mesh, earlier, species={"b": Species(), "a": Species()})))
        assert start["a"].x.array == pytest.approx(1) and start["b"].x.array == pytest.approx(2)
        with pytest.raises(ProblemError, match=r"initial.*by name.*No species 'u'.*'a', 'b'"):
            solve(still(LINE.mesh, earlier))


def test_each_side_of_a_slit_keeps_its_value(tmp_path):
    first = solve(still(slit(), {"left": 1}, **SIDES), out=tmp_path)
    for earlier in (first, load(tmp_path)):
        start = next(march(still(slit((3, 2, 0, 1)), earlier, degree=2)))
        assert start.sample([0.9, 1.1]) == pytest.approx([1, 0], abs=1e-12)


def test_a_region_may_start_from_an_earlier_run():
    mesh = Interval(0, 2, 4)
    second = solve(still(mesh, {"left": solve(still(mesh, 3))}, **SIDES))
    assert second.series["u_integral"][0] == pytest.approx(3)


def test_a_run_without_a_last_state_is_refused(tmp_path):
    solve(LINE, **ONCE, out=tmp_path / "bare", frames=0)
    states = march(LINE, **ONCE, out=tmp_path / "stopped")
    next(states)
    states.close()
    for name, cure in (("bare", "frames=0"), ("stopped", "resume=True")):
        with pytest.raises(ProblemError, match=f"initial.*no last state.*{cure}"):
            solve(replace(LINE, initial=load(tmp_path / name)))
    with pytest.raises(ProblemError, match=r"initial.*does not cover"):
        solve(still(Interval(0, 2, 4), solve(LINE, **ONCE)))
    failing = replace(LINE, source=Field(lambda t: np.sqrt(0.6 - t)))
    with pytest.raises(SolveError), pytest.warns(AccuracyWarning, match="in parts|too long"):
        solve(failing, steps=2, scheme="l1", grading=1, out=tmp_path / "failed")
    with pytest.raises(AccuracyWarning, match=r"failed.*t = 0\.5"):
        solve(replace(LINE, initial=load(tmp_path / "failed")))


def test_a_run_in_fewer_dimensions_is_refused(tmp_path):
    first = solve(LINE, **ONCE, out=tmp_path)
    for earlier in (first, load(tmp_path), first.u):
        with pytest.raises(ProblemError, match=r"initial.*mesh in 1D.*Field"):
            solve(still(Rectangle((0, 0), (1, 1), 1), earlier))


def test_a_slug_at_the_end_waits_for_a_run_that_goes_further(tmp_path):
    problem = Problem(mesh=LINE.mesh, alpha=1, t_end=1, steps=2, source=Slug(2, at=1))
    assert solve(problem, out=tmp_path).series["u_amount"][-1] == 0
    further = solve(problem, out=tmp_path, resume=True, t_end=2)
    assert further.series["u_amount"][-1] == pytest.approx(2)


def test_frames_are_matched_across_a_renumbering_or_refused(tmp_path):
    solve(still(slit(), {"left": 1}, **SIDES), out=tmp_path, frames=2)
    expected, fields = load(tmp_path).frame(-1), tmp_path / "fields"
    shutil.copy(fields / "mesh-000000.h5", fields / "mesh-000001.h5")
    early, _, late = (xdmf := tmp_path / "solution.xdmf").read_text().rpartition("<Time")
    xdmf.write_text(f"{early}<Time{late.replace('mesh-000000', 'mesh-000001')}")
    with h5py.File(fields / "mesh-000001.h5", "r+") as mesh:
        mesh["points"][:], mesh["cells"][:] = mesh["points"][:][::-1], 5 - mesh["cells"][:]
    with h5py.File(fields / "frame-000001.h5", "r+") as frame:
        frame["solution/u"][:] = expected[::-1]
    np.testing.assert_array_equal(load(tmp_path).frame(-1), expected)
    with h5py.File(fields / "mesh-000001.h5", "r+") as mesh:
        mesh["points"][:] += 1e-3
    with pytest.raises(ProblemError, match="do not match"):
        load(tmp_path).frame(-1)


ON_RANKS = """
import sys
import numpy as np
from fcn_dolfinx import *
from forms.test_earlier_run import nodal, still

stored = load(sys.argv[1])
mesh = Rectangle((0, 0), (1, 1), 1)  # A rank has no cells.
first = next(march(still(mesh, stored, degree=3)))
x, values = nodal(first)
nearest = np.linalg.norm(stored.points[:, :, None] - x[:2], axis=1).argmin(axis=0)
assert np.array_equal(values, stored.frame(-1)[nearest])
assert np.array_equal(next(march(still(mesh, first, degree=3))).u.x.array, values)
for earlier in (first, stored):
    x, values = nodal(next(march(still(mesh.with_cells(5), earlier))))
    assert np.allclose(values, (x[0] - 2 * x[1]) ** 3, rtol=0, atol=1e-12)

pump = Field(lambda x, t: (t > 0.3) * (x[0] - x[1] > 0.9))
times = solve(Problem(mesh=mesh, alpha=1, t_end=1, initial=1, source=pump), tol=1e-2).series["t"]
assert 0.3 in times
try:
    solve(still(mesh, stored, species={"v": Species()}))
except ProblemError as error:
    print(error)
"""


def test_on_three_ranks(tmp_path):
    cubic = Field(lambda x: (x[0] - 2 * x[1]) ** 3)
    solve(still(Rectangle((0, 0), (1, 1), 1), cubic, degree=3), out=tmp_path)
    assert finish(start_python("-c", ON_RANKS, tmp_path, ranks=3)).count("No species 'v'") == 3

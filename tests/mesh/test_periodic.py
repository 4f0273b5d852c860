"""Periodic sides. Run under mpirun, this file solves `SPREAD` and saves what it gives."""

import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import basix.ufl
import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes
from given_mesh import solve
from launching import finish, start_python
from meshing import domain_of, group, meshed
from mpi4py import MPI
from scipy.special import erfcx, jnp_zeros, jv

from fcn_dolfinx import (
    AccuracyWarning,
    Box,
    Darcy,
    Dirichlet,
    Field,
    Flux,
    Inlet,
    Interval,
    Noise,
    PointSource,
    Problem,
    ProblemError,
    Rectangle,
    Species,
    load,
)
from fcn_dolfinx.forms.space import Space

TURN = 2 * np.pi


def unit(*cells):
    if len(cells) == 1:
        return Interval(0, 1, *cells)
    return (Rectangle if len(cells) == 2 else Box)([0] * len(cells), [1] * len(cells), cells)


def space_of(mesh, periodic=True, degree=1, **fields):
    return Space(domain_of(mesh, periodic=periodic, **fields), degree, ["u"])


def wave(x):
    """No mode of a closed box: its slope is not 0 on any side."""
    return np.sin(TURN * x.sum(axis=0) + 1)


def fading(mesh, dim, **fields):
    """By t = 1 the wave keeps E_½(−1) = erfcx(1) of its height."""
    given = {"periodic": True, "initial": Field(wave), "diffusivity": 1 / (dim * TURN**2)}
    return Problem(
        mesh=mesh, alpha=0.5, t_end=1, steps=20, **{"scheme": "alikhanov"} | given | fields
    )


def anywhere(dim):
    return np.vstack([np.random.default_rng(0).random((50, dim)), np.ones(dim), np.zeros(dim)])


def tile(path, dim, axes, **options):
    with meshed(path, dim, **options) as occ:
        (occ.addRectangle if dim == 2 else occ.addBox)(0, 0, 0, *[1] * dim), occ.synchronize()
        for k in axes:
            low, high = np.full(3, -0.1), np.where(np.arange(3) == k, 0.1, 1.1)
            shift = np.eye(4)
            shift[k, 3] = 1
            original, copy = (
                [gmsh.model.getEntitiesInBoundingBox(*low + by, *high + by, dim - 1)[0][1]]
                for by in (0, shift[:3, 3])
            )
            gmsh.model.mesh.setPeriodic(dim - 1, copy, original, shift.ravel())
            gmsh.model.addPhysicalGroup(dim - 1, copy + original, 10 + k)  # Or 2.2 drops the pairs.
        group(dim, 0, 1, 1), group(dim - 1, 0, 0, 1, "left")
    return path


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("cells", [(1,), (5,), (1, 1), (2, 5), (1, 2, 3)])
def test_each_node_of_the_torus_is_one_unknown(cells, degree):
    for axes in (True, "x"):
        space = space_of(unit(*cells), axes, degree)
        extra = [0] * len(cells) if axes is True else [0] + [1] * (len(cells) - 1)
        assert space.dofs == np.prod(degree * np.array(cells) + extra)
        x = space.unjoined.tabulate_dof_coordinates().T[: len(cells)]
        np.testing.assert_allclose(space.unfolded(wave(space.nodes)), wave(x), atol=1e-12)


@pytest.mark.parametrize(
    ("mesh", "dim", "degree", "error"),
    [
        (lambda: unit(60), 1, 1, 2e-3),
        (lambda: unit(8, 8), 2, 3, 2e-3),
        (lambda: meshes.create_unit_square(MPI.COMM_WORLD, 6, 6, meshes.CellType(-4)), 2, 3, 2e-3),
        (lambda: unit(10, 10, 10), 3, 2, 6e-2),  # Enough unknowns for multigrid.
    ],
)
def test_a_fourier_mode_fades_as_mittag_leffler_says(mesh, dim, degree, error):
    at = anywhere(dim)
    found = solve(fading(mesh(), dim, degree=degree)).sample(at)
    np.testing.assert_allclose(found, erfcx(1) * wave(at.T), atol=error)


@pytest.mark.parametrize("options", [{"MshFileVersion": 2.2, "Binary": 1}, {"MshFileVersion": 4.1}])
def test_a_gmsh_tile_is_joined_by_its_pairs_or_by_axes(tmp_path, options):
    path = tile(tmp_path / "tile.msh", 2, [0, 1], MeshSizeMax=0.12, **options)
    at = anywhere(2)
    for periodic in (True, ("y", "x")):
        found = solve(fading(path, 2, degree=3, periodic=periodic)).sample(at)
        np.testing.assert_allclose(found, erfcx(1) * wave(at.T), atol=2e-3)
    with pytest.raises(ProblemError, match="'left' is joined"):
        domain_of(path, periodic=True).side("left")
    strip = domain_of(tile(tmp_path / "strip.msh", 2, [0], **options), periodic=True)
    assert len(strip.exterior_facets()) == len(strip.outline()) / 2 and not strip.note
    plain = domain_of(tile(tmp_path / "plain.msh", 2, [], **options), periodic=True)
    assert not len(plain.exterior_facets()) and "all axes are joined" in plain.note
    with warnings.catch_warnings(action="error", category=AccuracyWarning):
        assert not domain_of(path, periodic=False).periodic

    # By Euler's formula, a torus has as many edges as vertices and tetrahedra together.
    cube = tile(tmp_path / "cube.msh", 3, [0, 1, 2], MeshSizeMax=0.4, **options)
    linear, quadratic = space_of(cube), space_of(cube, degree=2)
    assert not linear.domain.note
    assert quadratic.dofs - 2 * linear.dofs == linear.domain.cell_count


def test_a_sector_is_joined_by_a_rotation(tmp_path):
    with meshed(path := tmp_path / "sector.msh", 2, MeshSizeMax=0.15, ElementOrder=2) as occ:
        centre, east, north = occ.addPoint(0, 0, 0), occ.addPoint(1, 0, 0), occ.addPoint(0, 1, 0)
        first, second = occ.addLine(centre, east), occ.addLine(centre, north)
        occ.addPlaneSurface(
            [occ.addCurveLoop([first, occ.addCircleArc(east, centre, north), -second])]
        )
        occ.synchronize()
        gmsh.model.mesh.setPeriodic(
            1, [second], [first], [0, -1, 0, 0, 1, *[0] * 5, 1, *[0] * 4, 1]
        )
    k = jnp_zeros(4, 1)[0]

    def mode(x):
        return jv(4, k * np.hypot(*x)) * np.sin(4 * np.arctan2(x[1], x[0]) + 1)

    at = 0.7 * anywhere(2)
    found = solve(fading(path, 2, degree=3, initial=Field(mode), diffusivity=k**-2)).sample(at)
    np.testing.assert_allclose(found, erfcx(1) * mode(at.T), atol=1e-3)


def test_a_pulse_crosses_the_seam_and_keeps_its_mass():
    def pulse(x, t=0):
        age = 1 + t
        images = (x[0] - 0.5 - t + k for k in range(-2, 3))
        return sum(np.exp(-(y**2) / (0.008 * age)) for y in images) / np.sqrt(age)

    problem = Problem(
        mesh=unit(100),
        periodic="x",
        alpha=1,
        t_end=0.55,
        tol=1e-4,
        degree=3,
        diffusivity=0.002,
        velocity=1.0,
        initial=Field(lambda x: pulse(x)),
    )
    result, at = solve(problem), anywhere(1)
    np.testing.assert_allclose(result.sample(at), pulse(at.T, 0.55), atol=1e-3)
    np.testing.assert_allclose(result.series["u_integral"], np.sqrt(0.008 * np.pi), rtol=1e-6)


def channel(shift=0.0, cells=(8, 4), **fields):
    """With no shift, the source and the probe lie in cells on either side of the seam."""
    species = {
        "u": Species(source=PointSource(((0.97 + shift) % 1, 0.4), 1.0), boundary=Dirichlet(0)),
        "v": Species(reaction=lambda u, v: u - v**2, boundary={"ymax": Flux(1)}),
    }
    given = {"periodic": "x", "degree": 2, "probes": {"p": ((0.02 + shift) % 1, 0.5)}} | fields
    return Problem(mesh=unit(*cells), alpha=0.6, t_end=0.1, steps=6, species=species, **given)


def test_a_shift_along_the_period_changes_nothing():
    across, inside = solve(channel()).series, solve(channel(0.5)).series
    assert across["u_p"][-1] > 0.1
    for name, values in across.items():
        np.testing.assert_allclose(values, inside[name], atol=1e-9, err_msg=name)


def test_a_darcy_flow_crosses_the_seam():
    def aquifer(shift):
        flow = Darcy(lambda x: 2 + ufl.sin(TURN * (x[0] + x[1] + shift)), {"xmin": 1, "xmax": 0})
        fields = {"velocity": flow, "boundary": {"xmin": Inlet(1)}, "initial": 0, "diffusivity": 1}
        return solve(fading(unit(8, 8), 2, periodic="y", **fields), steps=4)

    at = anywhere(2)
    moved = (at + np.array([0, 0.25])) % [2, 1]
    np.testing.assert_allclose(aquifer(0.5).sample(at), aquifer(0.25).sample(moved), atol=1e-9)


def test_frames_fill_the_square_once_and_can_start_a_run(tmp_path):
    first, at = solve(fading(unit(8, 8), 2, degree=3), out=tmp_path, frames=1), anywhere(2)
    run = load(tmp_path)
    assert len(run.points) == 25**2 and np.ptp(run.points[run.cells], axis=1).max() < 1 / 8
    np.testing.assert_allclose(run.frame(-1), first.sample(run.points), atol=1e-12)
    for earlier in (first, run):
        for cells, periodic in ((8, True), (16, True), (8, False)):
            later = fading(unit(cells, cells), 2, degree=3, initial=earlier, periodic=periodic)
            found = solve(replace(later, diffusivity=1e-30), steps=2).sample(at)
            np.testing.assert_allclose(found, first.sample(at), atol=1e-8)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"periodic": "z"}, "periodic cannot be 'z'"),
        ({"periodic": 1}, "periodic cannot be"),
        ({"boundary": {"xmax": Dirichlet(0)}}, "'xmax' is joined to another"),
        ({"boundary": Dirichlet(0)}, "closed by `periodic`"),
        ({"boundary": {"a": Flux(1)}, "sides": {"a": lambda x: x[0] < 1e-9}}, "'a' is joined"),
        ({"symmetry": "cylindrical"}, "is a radius, which does not repeat"),
    ],
)
def test_what_cannot_be_joined_is_refused(fields, cause):
    with pytest.raises(ProblemError, match=cause):
        solve(fading(unit(3, 3), 2, **fields))


def test_sides_that_do_not_match_are_refused(tmp_path):
    mesh = meshes.create_unit_square(MPI.COMM_SELF, 2, 2)
    mesh.geometry.x[np.isclose(mesh.geometry.x, [1, 0.5, 0]).all(axis=1), 1] += 1e-5
    with pytest.raises(ProblemError, match=r"xmax: their nodes do not match.* at \(0, 0.5\)"):
        space_of(mesh)
    assert space_of(mesh, "y").dofs == 6 == space_of(unit(2, 2), "y", symmetry="cylindrical").dofs
    five = np.array([[0, 1, 2, 4], [3, 1, 2, 7], [5, 1, 4, 7], [6, 2, 4, 7], [1, 2, 4, 7]])
    element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
    cube = meshes.create_mesh(
        MPI.COMM_SELF, five, element, basix.geometry(basix.CellType.hexahedron)
    )
    with pytest.raises(ProblemError, match="their faces do not match"):  # The diagonals cross.
        space_of(cube)
    with meshed(path := tmp_path / "disk.msh", 2) as occ:
        occ.addDisk(0, 0, 0, 1, 1)
    with pytest.raises(ProblemError, match="no face of the mesh's boundary lies on one"):
        space_of(path)


def test_a_field_may_jump_across_the_seam():
    problem = fading(unit(4), 1, initial=0, source=Field(lambda x: x[0]))
    assert solve(replace(problem, alpha=1)).series["u_integral"][-1] == pytest.approx(1 / 2)


def test_the_seam_is_not_taken_for_an_error_of_the_mesh(tmp_path):
    squares = meshes.create_unit_square(MPI.COMM_WORLD, 6, 6, meshes.CellType.quadrilateral)
    solve(fading(squares, 2, degree=3), out=tmp_path, mesh_tol=5e-3)
    assert len(load(tmp_path).summary["mesh_rounds"]) == 1


def test_a_resume_with_other_sides_joined_is_refused(tmp_path):
    solve(fading(unit(3, 3), 2, periodic="x", initial=0), out=tmp_path)
    for other in ("y", None):
        with pytest.raises(ProblemError, match="periodic"):
            solve(fading(unit(3, 3), 2, periodic=other, initial=0), out=tmp_path, resume=True)


SPREAD = {
    "a rank without cells": lambda: fading(unit(2), 1, degree=3),
    "one cell across": lambda: channel(cells=(1, 3)),
    "walls": lambda: channel(cells=(8, 6)),
    "noise": lambda: fading(unit(8, 8), 2, degree=3, initial=Noise(0, 1), scheme="l1"),
    "data that jumps": lambda: fading(
        unit(8, 8), 2, degree=3, initial=Field(lambda x: x[0] - x[1])
    ),
    "corners": lambda: fading(unit(2, 2, 3), 3, degree=2),
}


def spread(folder):
    """Each run stops halfway if the folder is new, and is resumed if not."""
    found = {}
    for name, problem in SPREAD.items():
        out = folder / name
        resume = MPI.COMM_WORLD.bcast(out.exists())
        result = solve(
            problem(), out=out, resume=resume, frames=2, **{"t_end": 2} if resume else {}
        )
        stored = load(out).sample(anywhere(result.u.function_space.mesh.geometry.dim))
        found[name] = np.hstack([stored.ravel(), *result.series.values()]).tolist()
    return found


def test_a_run_on_three_ranks_resumes_on_one_with_the_serial_answer(tmp_path):
    finish(start_python(__file__, tmp_path / "spread", ranks=3))
    first = json.loads((tmp_path / "spread/found.json").read_text())
    for found in (first, spread(tmp_path / "spread")):
        for name, serial in spread(tmp_path / "serial").items():
            np.testing.assert_allclose(found[name], serial, atol=1e-9, err_msg=name)


if __name__ == "__main__":
    answers = spread(Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1], "found.json").write_text(json.dumps(answers))


def test_interpolating_unjoins_the_sides_for_plotting():
    from dolfinx import fem

    ring = Problem(mesh=Rectangle((0, 0), (1, 1), 4), periodic="x", alpha=1, t_end=1, degree=2)
    joined = solve(
        replace(ring, initial=lambda x: ufl.sin(2 * np.pi * x[0]), diffusivity=0), steps=1
    )
    u = fem.Function(fem.functionspace(joined.u.function_space.mesh, ("Lagrange", 2)))
    u.interpolate(joined.u)
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    assert len(x) == 81 and u.x.array == pytest.approx(np.sin(2 * np.pi * x), abs=1e-9)

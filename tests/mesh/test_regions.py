"""Regions and sides whose edges cut cells, and the breaks that put nodes on them."""

import numpy as np
import pytest
from dolfinx import mesh as meshes
from launching import command, problem_file, table_of
from meshing import domain_of
from mpi4py import MPI

from fcn_dolfinx import (
    AccuracyWarning,
    Box,
    Dirichlet,
    Interval,
    Problem,
    ProblemError,
    Rectangle,
    converge,
)

LINE, SQUARE = Interval(0, 1, 100), Rectangle((0, 0), (1, 1), 10)


def nodes(shape):
    return np.sort(domain_of(shape).mesh.geometry.x[:, 0])


def disc(radius):
    return lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < radius


def between(low, high):
    return lambda x: (low < x[0]) & (x[0] < high)


@pytest.mark.parametrize(
    ("mesh", "symmetry", "test", "effect"),
    [
        (Interval(0, 2.05, 50), "spherical", between(2, 3), "smaller"),
        (Interval(0, 2.05, 100), "spherical", between(2, 3), "smaller"),
        (LINE, None, between(0.504, 0.506), "larger"),
        (LINE, None, lambda x: (x[0] < 0.1) | between(0.501, 0.504)(x), "smaller"),
        (SQUARE, None, between(0, 0.52), "smaller"),
        (SQUARE, "cylindrical", between(0, 0.52), "smaller"),
        (Box((0, 0, 0), (1e-6,) * 3, 4), None, between(0, 0.47e-6), "larger"),
    ],
)
def test_a_region_that_cut_cells_change_gets_a_warning(mesh, symmetry, test, effect):
    with pytest.warns(AccuracyWarning, match=rf"regions\['a'\] is {effect}"):
        domain_of(mesh, symmetry=symmetry, regions={"a": test}).region("a")


@pytest.mark.parametrize(
    ("mesh", "test", "share"),
    [
        (LINE, between(0, 0.503), 0.5),
        (LINE, between(0.29, 0.3), 0.01),
        (LINE, lambda x: x[0] >= 0.99, 0.01),
        (SQUARE, lambda x: x[0] <= x[1], 0.5),
        (Rectangle((0, 0), (1, 1), 64), disc(0.25), np.pi / 16),
        (Box((0, 0, 0), (1, 1, 1), 3), between(0, 1 / 3), 1 / 3),
    ],
)
def test_a_region_that_the_mesh_follows_gets_none(mesh, test, share):
    assert domain_of(mesh, regions={"a": test}).region("a").mean() == pytest.approx(share, rel=0.01)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_curved_edge_through_nodes_gets_none(cell):
    mesh = meshes.create_rectangle(MPI.COMM_SELF, [[1, 0], [2, 1]], [5, 5], meshes.to_type(cell))
    radius, angle = mesh.geometry.x[:, :2].T.copy()
    mesh.geometry.x[:, :2] = (radius * [np.cos(angle), np.sin(angle)]).T
    ring = domain_of(
        mesh,
        regions={"coat": lambda x: np.hypot(*x) > 1.8},
        sides={"rim": lambda x: np.isclose(np.hypot(*x), 2)},
    )
    assert ring.region("coat").mean() == 0.2
    assert len(ring.side("rim").entities) == 5


def test_a_side_that_loses_faces_gets_a_warning():
    def bottom(mesh, end):
        sides = {"a": lambda x: np.isclose(x[1], 0) & (x[0] < end)}
        return len(domain_of(mesh, sides=sides).side("a").entities)

    assert bottom(SQUARE, 0.5 + 1e-9) == bottom(SQUARE, 0.51) == 5
    assert bottom(Rectangle((0, 0), (1, 1), (80, 1)), 0.51) == 40
    strip, cube = Rectangle((0, 0), (1, 1), (40, 1)), Box((0, 0, 0), (1, 1, 1), 4)
    for mesh, end in [(SQUARE, 0.5), (SQUARE, 0.24), (strip, 0.5), (cube, 0.4)]:
        with pytest.warns(AccuracyWarning, match=r"sides\['a'\] is smaller"):
            bottom(mesh, end)


def test_breaks_are_nodes_and_share_out_the_cells():
    np.testing.assert_allclose(nodes(Interval(0, 1, 20, breaks=[0.3])), np.linspace(0, 1, 21))
    assert Interval(0, 1, 20, [1, 0.3, 0.1 + 0.2, 0]) == Interval(0, 1, 20, [0.3])
    with pytest.raises(ProblemError, match="breaks must lie from 0 to 1, not at 2"):
        Interval(0, 1, 20, breaks=[0.5, 2])
    random = np.random.default_rng(0)
    for cells in random.integers(1, 200, 30):
        breaks = np.sort(random.random(random.integers(1, 6)) ** 3)
        shape = Interval(0, 1, 7, breaks).with_cells(cells)
        x = nodes(shape)
        counts = np.diff(np.searchsorted(x, [0, *breaks, 1]))
        assert np.isin(breaks, x).all() and counts.min() >= 4
        assert counts.sum() == max(cells, 4 * len(counts))
        assert (counts >= (cells - 4 * len(counts)) * np.diff([0, *breaks, 1]) - 1).all()
        np.testing.assert_allclose(nodes(shape.refined(2))[::2], x)


def test_a_coated_sphere_under_mpi(tmp_path):
    """The steady flow through two shells in series."""
    fields = """mesh=Interval(1, 2.05, 7, breaks=[2] if pinned else []), symmetry="spherical",
        alpha=1, t_end=1e9, steps=3, scheme="l1", diffusivity={"core": 1, "coat": 0.01},
        regions={"core": lambda x: x[0] < 2, "coat": lambda x: x[0] > 2},
        boundary={"xmin": Dirichlet(1), "xmax": Dirichlet(0)}"""
    path = problem_file(tmp_path, fields, "pinned=1")
    said = command(path, "--cells", 50, "--out", tmp_path / "out", ranks=2)
    assert "Warning" not in said
    assert table_of(tmp_path / "out/series.csv")["u_flux_xmin"][-1] == pytest.approx(
        4 * np.pi / (1 - 1 / 2 + 100 * (1 / 2 - 1 / 2.05)), rel=1e-4
    )
    said = command(path, "--cells", 50, "--set", "pinned=0", "--out", tmp_path / "cut", ranks=2)
    assert "regions['coat'] is smaller" in said


def test_levels_in_space_refine_every_piece():
    """Only the thin piece has an error, so the order is 2 only if its cells are halved too."""
    problem = Problem(
        mesh=Interval(0, 1, 12, breaks=[0.02]),
        alpha=1,
        t_end=1e9,
        steps=3,
        scheme="l1",
        regions={"skin": between(0, 0.02)},
        source={"skin": 1},
        boundary={"xmin": Dirichlet(0)},
    )
    table = converge(problem, "space", 2)
    assert list(table["cells"]) == [12, 24]
    assert table["order"][1] == pytest.approx(2, abs=0.02)

"""A written mesh comes back as it was, and shows its cells oriented alike."""

from dataclasses import replace
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from meshing import meshed
from scipy.spatial import Delaunay

from fcn_dolfinx.mesh.files import read_gmsh
from fcn_dolfinx.mesh.mesh_data import SIMPLICES, Group, MeshData, lattice, numbered
from fcn_dolfinx.mesh.xdmf import read_xdmf, write_mesh


def scrambled_simplices(dim, degree):
    random = np.random.default_rng(dim)
    points = np.sort(random.random((30, dim)), axis=0) if dim == 1 else random.random((30, dim))
    cells = np.c_[0:29, 1:30] if dim == 1 else Delaunay(points).simplices.astype(int)
    cells = random.permuted(cells, axis=1)
    origins = points[cells[:, :1]]
    nodes = origins + lattice(SIMPLICES[dim], degree) @ (points[cells[:, 1:]] - origins)
    groups = {Group(dim, 4, "<coat & α>"): np.arange(5), Group(dim - 1, 2, None): cells[:3, 1:]}
    points, cells = numbered(points, cells, nodes, degree)
    return MeshData(SIMPLICES[dim], degree, points, cells, groups)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_cells_come_back_unchanged_and_show_positive_volumes(tmp_path, dim, degree):
    data, path = scrambled_simplices(dim, degree), tmp_path / "a.xdmf"
    write_mesh(path, data)
    back = read_xdmf(path)
    np.testing.assert_equal(vars(back), vars(replace(data, is_ours=True)))
    assert {item.get("Format") for item in ElementTree.parse(path).iter("DataItem")} == {"HDF"}
    shown = meshio.read(path)
    nodes = shown.points[shown.cells[0].data][..., :dim]
    assert (np.linalg.det(nodes[:, 1 : dim + 1] - nodes[:, :1]) > 0).all()
    if degree == 2:
        ends = np.array([(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)][: dim * (dim + 1) // 2])
        np.testing.assert_allclose(nodes[:, dim + 1 :], nodes[:, ends].mean(axis=2), atol=1e-14)
    assert np.flatnonzero(shown.cell_data["<coat & α>"][0]).tolist() == [0, 1, 2, 3, 4]


def test_a_surface_shows_one_side(tmp_path):
    with meshed(tmp_path / "a.msh", 2, MeshSizeMax=0.7) as occ:
        occ.remove([(3, occ.addSphere(0, 0, 0, 1))])
    data = read_gmsh(tmp_path / "a.msh")
    cells = np.random.default_rng(0).permuted(data.cells, axis=1)
    write_mesh(tmp_path / "a.xdmf", replace(data, cells=cells))
    shown = meshio.read(tmp_path / "a.xdmf")
    assert len(set(np.sign(np.linalg.det(shown.points[shown.cells[0].data])))) == 1

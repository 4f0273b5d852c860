"""What ParaView's three readers need of an XDMF file, and what a refined mesh holds."""

import shutil
from dataclasses import replace
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
from launching import ROOT, call, summary_of
from meshing import domain_of, meshed, size_of
from mpi4py import MPI
from stored.models2 import COMMANDS, RUNS

from fcn_dolfinx import Darcy, Dirichlet, Interval, Problem, Rectangle, Species, load, solve
from fcn_dolfinx.mesh.refining import refinable
from fcn_dolfinx.mesh.xdmf import write_mesh

STORED = ROOT / "tests/stored"
TOPOLOGIES = {"Polyline": 2, "Triangle": 3, "Tetrahedron": 4}
TOPOLOGIES |= {"Edge_3": 3, "Triangle_6": 6, "Tetrahedron_10": 10}


def as_paraview_reads(path):
    """The attributes in HDF5 of each grid, once the file has kept the readers' rules."""
    root, found = ElementTree.parse(path).getroot(), []
    assert all("Format" in item.attrib for item in root.iter("DataItem"))
    assert all("Value" in information.attrib for information in root.iter("Information"))
    for grid in root.iterfind(".//Grid[@GridType='Uniform']"):
        topology = grid.find("Topology")
        shape = topology.get("NumberOfElements"), str(TOPOLOGIES[topology.get("TopologyType")])
        assert tuple(topology[0].get("Dimensions").split()) == shape
        assert grid.find("Geometry").get("GeometryType") in ("XY", "XYZ")
        found.append({})
        for attribute in grid.iterfind("Attribute/DataItem[@Format='HDF']/.."):
            name, dataset = attribute[0].text.split(":")
            assert dataset[-1].isascii()
            with h5py.File(path.parent / name) as file:
                found[-1][attribute.get("Name")] = file[dataset][()]
    return found


def test_names_that_do_not_end_in_ascii(tmp_path):
    flows = {"c": Darcy(1, {"xmin": 1, "xmax": 0}), "cα": Darcy(1, {"xmin": 2, "xmax": 0})}
    species = {
        name: Species(initial=k, velocity=flows[name], boundary=Dirichlet(k))
        for k, name in enumerate(flows, 1)
    }
    problem = Problem(mesh=Interval(0, 1, 4), alpha=1, t_end=1, species=species)
    solve(problem, steps=2, scheme="l1", out=tmp_path)
    first = as_paraview_reads(tmp_path / "solution.xdmf")[0]
    assert (first["c"], first["cα"]) == (pytest.approx(1), pytest.approx(2))
    (flow,) = as_paraview_reads(tmp_path / "flow.xdmf")
    assert (flow["head_c"].max(), flow["head_cα"].max()) == pytest.approx((1, 2))
    with meshio.xdmf.TimeSeriesReader(tmp_path / "solution.xdmf") as reader:
        reader.read_points_cells()
        assert reader.read_data(0)[1]["cα"] == pytest.approx(2)


def test_the_last_releases_frames_with_such_names_show_after_a_resume(tmp_path):
    folder = shutil.copytree(STORED / "format-2/algebraic", tmp_path / "run")
    before = load(folder)["φ"]
    solve(RUNS["algebraic"].problem, out=folder, resume=True)
    frames = as_paraview_reads(folder / "solution.xdmf")
    assert len(frames) > len(before)
    np.testing.assert_array_equal([frame["φ"] for frame in frames[: len(before)]], before)
    np.testing.assert_array_equal([frame["cα"] for frame in frames], load(folder)["cα"])


@pytest.mark.parametrize(
    "mesh", [Interval(0, 1, 6), Rectangle((0, 0), (1, 1), 6)], ids=["1D", "2D"]
)
def test_a_refined_mesh_holds_what_was_given_by_tests(tmp_path, mesh):
    tested = Problem(
        mesh=mesh,
        alpha=1,
        t_end=1e9,
        steps=3,
        scheme="l1",
        regions={"<coat & α>": lambda x: x[0] < 0.3, "core": lambda x: x[0] > 0.3},
        sides={"outlet": lambda x: x[0] > 1 - 1e-9},
        diffusivity={"<coat & α>": 0.3, "core": 0.7},
        boundary={"xmin": Dirichlet(1), "outlet": Dirichlet(0)},
    )
    path = solve(tested, mesh_tol=1e-2, out=tmp_path).folder / "refined-mesh.xdmf"
    assert len(as_paraview_reads(path)) == 1
    shown = meshio.read(path)
    middles = shown.points[shown.cells[0].data, 0].mean(axis=1)
    np.testing.assert_array_equal(shown.cell_data["core"][0], middles > 0.3)
    np.testing.assert_array_equal(shown.point_data["outlet"], shown.points[:, 0] > 1 - 1e-9)
    assert size_of(domain_of(path), "<coat & α>") == pytest.approx(0.3)
    named = solve(replace(tested, mesh=path, regions={}, sides={}))
    assert named.series["u_flux_xmin"][-1] == pytest.approx(0.5)


@pytest.mark.parametrize(("dim", "order"), [(2, 2), (2, 3), (3, 2)])
def test_curved_cells_have_types_that_paraview_knows(tmp_path, dim, order):
    with meshed(source := tmp_path / "a.msh", dim, ElementOrder=order, MeshSizeMax=1) as occ:
        occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else occ.addSphere(0, 0, 0, 1)
    mesh = refinable(Problem(mesh=source, alpha=1, t_end=1), MPI.COMM_SELF)[1]
    write_mesh(path := tmp_path / "b.xdmf", mesh.as_data())
    assert len(as_paraview_reads(path)) == 1
    assert size_of(domain_of(path), 0) == pytest.approx(size_of(domain_of(source)), rel=1e-12)


def test_the_last_releases_refined_meshes_resume(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "format-2/mesh-tol", tmp_path / "run")
    result = solve(RUNS["mesh-tol"].problem, out=folder, resume=True)
    assert result.summary["mesh_error"] < 1e-3 and result.summary["status"] == "done"
    folder = shutil.copytree(STORED / "format-2/mesh-search", tmp_path / "search")
    monkeypatch.chdir(STORED)
    call(*COMMANDS["mesh-search"].split(), "--resume", "--out", folder)
    assert summary_of(folder)["mesh_error"] < 1e-6
    assert as_paraview_reads(folder / "refined-mesh.xdmf")

"""Mesh files as people save them."""

import shutil

import dolfinx
import gmsh
import meshio
import numpy as np
import pytest
import ufl
from launching import ROOT, command, problem_file, table_of
from meshing import check_two_blocks, domain_of, meshed, size_of, steady, two_blocks
from mpi4py import MPI
from truth import relaxation

from fcn_dolfinx import Dirichlet, Flux, Problem, ProblemError, load, solve


@pytest.mark.parametrize(
    ("dim", "options"),
    [
        (1, {}),
        (2, {"MshFileVersion": 2.2}),
        (2, {"MshFileVersion": 2.2, "Binary": 1}),
        (2, {"Binary": 1, "SaveAll": 1, "FirstNodeTag": 1000}),
        (2, {"structured": True, "ElementOrder": 2}),
        (3, {"MshFileVersion": 2.2, "MeshSizeMax": 1}),
        (3, {"structured": True}),
    ],
)
def test_gmsh_formats_and_cells(tmp_path, dim, options):
    check_two_blocks(two_blocks(tmp_path / "blocks.msh", dim, **options))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_windows_files_in_odd_folders(tmp_path, encoding):
    text = two_blocks(tmp_path / "blocks.msh").read_text()
    (folder := tmp_path / "mes données").mkdir()
    (folder / "à plat.MSH").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    check_two_blocks(folder / "à plat.MSH")


def test_interior_faces_take_conditions_also_under_mpi(tmp_path):
    two_blocks(tmp_path / "blocks.msh", MeshSizeMax=0.15)
    fields = """mesh="blocks.msh", alpha=1, t_end=1e9, steps=3, scheme="l1",
        boundary={"interface": Flux(3), 1: Dirichlet(0), 2: Dirichlet(0)},
        integrals={"area": {"all": 1}}, probes={"p": (1, 0.5, 0)}"""
    command(problem_file(tmp_path, fields), "--out", tmp_path / "out", ranks=3)
    last = {name: values[-1] for name, values in table_of(tmp_path / "out/series.csv").items()}
    assert [last[k] for k in ("u_p", "u_flux_interface", "u_flux_1", "area")] == pytest.approx(
        [1.5, 3, -1.5, 2]
    )
    held = steady(tmp_path / "blocks.msh", boundary={"interface": Dirichlet(1), 2: Dirichlet(0)})
    assert held["u_integral"] == pytest.approx(1.5)
    with pytest.raises(ProblemError, match="given by region, but has faces inside"):
        steady(tmp_path / "blocks.msh", boundary={"interface": Flux({2: 1})})


LEGACY = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$Nodes\n6\n10 0 0 0\n20 1 0 0\n31 1 1 0\n40 0 1 0\n77 5 5 5\n78 6 5 5\n$EndNodes
$Elements\n4\n1 15 2 4 1 40\n2 1 2 9 1 77 78\n5 2 2 0 1 10 20 31\n8 2 2 5 1 10 31 40\n$EndElements
"""


def test_tag_zero_gaps_unused_nodes_and_tagged_points(tmp_path):
    (path := tmp_path / "legacy.msh").write_text(LEGACY)
    last = steady(
        path,
        boundary={4: Dirichlet(2)},
        integrals={"x": {0: lambda x: x[0]}, "u": {5: lambda u: u}},
    )
    assert (last["x"], last["u"]) == pytest.approx((1 / 3, 1))
    with pytest.raises(ProblemError, match="not part of any cell"):
        steady(path, boundary={9: Dirichlet(2)})
    with pytest.raises(ProblemError, match="has no area"):
        steady(path, boundary={4: Flux(2)})


def test_a_group_outside_all_cells_does_not_stop_the_choice_of_mesh(tmp_path):
    (path := tmp_path / "legacy.msh").write_text(LEGACY)
    last = steady(path, source=2, boundary=Dirichlet(0), degree=1, mesh_tol=0.01)
    assert last["u_integral"] == pytest.approx(0.1406 / 2, rel=0.03)  # The torsion of a square.


def test_curved_cells_without_groups(tmp_path):
    with meshed(path := tmp_path / "disc.msh", 2, ElementOrder=2) as occ:
        occ.addDisk(0, 0, 0, 1, 1)
    probes = {"centre": (0, 0), "rim": (0.6, 0.8)}
    last = steady(path, degree=2, source=4, boundary=Dirichlet(0), probes=probes)
    assert last["u_flux_boundary"] == pytest.approx(-4 * np.pi, rel=1e-4)
    assert (last["u_centre"], last["u_rim"]) == pytest.approx((1, 0), abs=2e-4)


def test_a_spherical_harmonic_on_a_surface(tmp_path):
    with meshed(path := tmp_path / "sphere.msh", 2, ElementOrder=2) as occ:
        occ.addSphere(0, 0, 0, 1)
    problem = Problem(
        mesh=path, degree=2, alpha=0.5, t_end=1, initial=lambda x: x[2], probes={"p": (0.6, 0, 0.8)}
    )
    assert solve(problem).series["u_p"][-1] == pytest.approx(0.8 * relaxation(0.5, 2), abs=3e-4)
    with pytest.raises(ProblemError, match="closed"):
        steady(path, boundary=Dirichlet(0))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_xdmf_from_dolfinx(tmp_path, cell):
    kind, meshes = dolfinx.mesh.to_type(cell), dolfinx.mesh
    if cell == "hexahedron":
        mesh = meshes.create_box(MPI.COMM_SELF, [[0, 0, 0], [2, 1, 1]], [4, 2, 2], kind)
    else:
        mesh = meshes.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], [4, 2], kind)
    dim = mesh.topology.dim
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "blocks.xdmf", "w") as file:
        file.write_mesh(mesh)
        for d, test in ((dim, lambda x: x[0] < 9), (dim - 1, lambda x: abs(x[0] - 1) > 0.9)):
            entities = meshes.locate_entities(mesh, d, test)
            mesh.topology.create_connectivity(d, dim)
            values = 2 * (meshes.compute_midpoints(mesh, d, entities)[:, 0] > 1).astype(np.int32)
            tags = meshes.meshtags(mesh, d, entities, values)
            tags.name = f"tags{d}"
            file.write_meshtags(tags, mesh.geometry)
    check_two_blocks(tmp_path / "blocks.xdmf", left=0, inlet=0)
    (tmp_path / "blocks.h5").unlink()
    shutil.copy(tmp_path / "blocks.xdmf", tmp_path / "lone.xdmf")
    with pytest.raises(ProblemError, match=r"\.h5 file is missing"):
        steady(tmp_path / "lone.xdmf")


def test_xdmf_from_meshio(tmp_path):
    meshio.read(two_blocks(tmp_path / "blocks.msh", MshFileVersion=2.2)).write(
        tmp_path / "blocks.xdmf"
    )
    check_two_blocks(tmp_path / "blocks.xdmf", left=1, inlet=1)


def test_what_cannot_work_says_why(tmp_path):
    good = two_blocks(tmp_path / "good.msh")
    with pytest.raises(ProblemError, match=r"no side 'inlet'.*'côté gauche', 'interface', 1, 2, 7"):
        steady(good, boundary={"inlet": Dirichlet(0)})
    with pytest.raises(ProblemError, match="'all' has another dimension"):
        steady(good, boundary={"all": Dirichlet(0)})

    (tmp_path / "cut.msh").write_bytes(good.read_bytes()[:-200])
    (tmp_path / "holed.msh").write_bytes(good.read_bytes()[:1200] + good.read_bytes()[1700:])
    (tmp_path / "script.msh").write_text(f'Printf("ran") > "{tmp_path}/ran";\n')
    messages = {
        "cut": "cut off",
        "holed": "Gmsh could not read it",
        "script": r"does not start with \$MeshFormat",
    }
    for name, message in messages.items():
        with pytest.raises(ProblemError, match=message):
            steady(tmp_path / f"{name}.msh")
    assert not (tmp_path / "ran").exists()


def test_hexahedra_are_stored_and_sampled(tmp_path):
    path = two_blocks(tmp_path / "blocks.msh", 3, structured=True)
    problem = Problem(
        mesh=path,
        alpha=1,
        t_end=1,
        diffusivity=0,
        initial=lambda x: ufl.dot(x, ufl.as_vector([1, 2, 3])),
    )
    points = np.random.default_rng(0).uniform(0, 1, (50, 3))
    result = solve(problem, steps=1, out=tmp_path / "out")
    np.testing.assert_allclose(result.sample(points), points @ [1, 2, 3])
    np.testing.assert_allclose(load(result.folder).sample(points)[-1], points @ [1, 2, 3])


@pytest.mark.parametrize(
    "source", sorted((ROOT / "meshes").glob("*.geo")), ids=lambda path: path.stem
)
def test_each_mesh_is_what_its_source_makes(tmp_path, source):
    with meshed(tmp_path / "made.msh", 3):
        gmsh.open(str(source))
    volumes = [
        size_of(domain_of(path)) for path in (tmp_path / "made.msh", source.with_suffix(".msh"))
    ]
    assert volumes[0] == pytest.approx(volumes[1], rel=0.01)

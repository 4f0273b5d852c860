"""Lines in space, cells that are split or curved, XDMF's dialects, and meshes that mislead."""

import re
import shutil

import gmsh
import h5py
import meshio
import numpy as np
import pytest
from launching import command, problem_file, table_of
from meshing import check_two_blocks, domain_of, group, meshed, size_of, two_blocks

from fcn_dolfinx import Dirichlet, Problem, ProblemError, load, solve
from fcn_dolfinx.mesh.files import read_gmsh
from fcn_dolfinx.mesh.xdmf import read_xdmf
from fcn_dolfinx.output.plots.fields import draw_fields

TIPS = {"a": (1, 0, 0), "b": (0, 0.6, 0.8), "c": (0, -0.8, 0.6)}


def fork(path, tips, **options):
    with meshed(path, 1, **options) as occ:
        junction, ends = occ.addPoint(0, 0, 0), [occ.addPoint(*tip) for tip in tips.values()]
        arms = [occ.addLine(junction, end) for end in ends]
        occ.synchronize()
        gmsh.model.addPhysicalGroup(1, arms)
        for name, end in zip(tips, ends, strict=True):
            gmsh.model.addPhysicalGroup(0, [end], name=name)
    return path


def test_a_fork_under_mpi_and_its_picture(tmp_path):
    fork(tmp_path / "fork.msh", TIPS, MeshSizeMax=0.05, MshFileVersion=2.2)
    fields = """mesh="fork.msh", alpha=1, t_end=1e9, steps=3, scheme="l1",
        boundary={"a": Dirichlet(1), "b": Dirichlet(0), "c": Dirichlet(0)},
        probes={"junction": (0, 0, 0), "typed": (0, 0.2, 0.26667)}"""
    said = command(problem_file(tmp_path, fields), "--out", tmp_path / "out", ranks=3)
    assert "Warning" not in said
    last = {name: values[-1] for name, values in table_of(tmp_path / "out/series.csv").items()}
    assert [last[k] for k in ("u_junction", "u_typed", "u_flux_a", "u_flux_b")] == pytest.approx(
        [1 / 3, 2 / 9, 2 / 3, -1 / 3], rel=1e-4
    )
    run = load(tmp_path / "out")
    np.testing.assert_allclose(run.sample([(0.52, 0, 0), (0, 0.3, 0.4)])[-1], [0.68, 1 / 6])
    figure = draw_fields(run, "u")
    figure.draw_without_rendering()
    shown = [axes for axes in figure.axes if axes.get_title()][-1].collections[0].get_array()
    assert (len(shown), shown.mean()) == pytest.approx((60, 1 / 3))


def test_a_column_along_z_is_drawn_as_a_profile(tmp_path):
    path = fork(tmp_path / "column.msh", {"top": (0, 0, 1), "bottom": (0, 0, -1)})
    boundary = {"top": Dirichlet(1), "bottom": Dirichlet(-1)}
    problem = Problem(mesh=path, alpha=1, t_end=1e9, steps=3, scheme="l1", boundary=boundary)
    run = load(solve(problem, out=tmp_path / "out").folder)
    (axes,) = draw_fields(run, "u").axes
    z, u = axes.lines[-1].get_data()
    assert axes.get_xlabel() == "z" and (np.diff(z) > 0).all()
    np.testing.assert_allclose(u, z, atol=1e-9)


def hybrid(path, **options):
    """The two blocks: hexahedra and prisms, then pyramids and tetrahedra."""
    with meshed(path, 3, MeshSizeMax=0.7, **options):
        geo = gmsh.model.geo
        corners = [geo.addPoint(0, y, z) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))]
        sides = [geo.addLine(corners[k - 1], corners[k]) for k in range(4)]
        base = geo.addPlaneSurface([geo.addCurveLoop(sides)])
        geo.mesh.setRecombine(2, base)
        gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 0)  # It leaves some triangles.
        geo.extrude(geo.extrude([(2, base)], 1, 0, 0, [2], recombine=True)[:1], 1, 0, 0)
        geo.synchronize()
        group(3, 0, 1, 1, "grès fin"), group(3, 1, 2, 2)
        group(2, 0, 0, 1, "côté gauche"), group(2, 2, 2, 2), group(2, 1, 1, 7)
    return path


def test_hexahedra_prisms_pyramids_and_tetrahedra_together(tmp_path):
    source = meshio.read(path := hybrid(tmp_path / "hybrid.msh"))
    assert {"hexahedron", "wedge", "pyramid", "tetra"} <= set(source.cells_dict)
    check_two_blocks(path)
    domain = domain_of(path)
    assert domain.note == "The cells of hybrid.msh were split into tetrahedra."
    # Where the splits did not match, there would be free faces inside.
    corners = domain.mesh.geometry.x[domain.vertices(2, domain.exterior_facets())]
    areas = np.linalg.norm(np.cross(*np.diff(corners, axis=1).swapaxes(0, 1)), axis=1) / 2
    assert areas.sum() == pytest.approx(10)


@pytest.mark.parametrize("incomplete", [0, 1])
def test_such_cells_of_second_order(tmp_path, incomplete):
    path = hybrid(tmp_path / "hybrid.msh", ElementOrder=2, SecondOrderIncomplete=incomplete)
    domain = domain_of(path)
    assert (size_of(domain, 1), size_of(domain, 2)) == pytest.approx((1, 1))
    nodes = domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0]]
    np.testing.assert_allclose(nodes[:, 4], (nodes[:, 2] + nodes[:, 3]) / 2, atol=1e-9)
    assert len(domain.side(7).entities) > 0


@pytest.mark.parametrize(
    ("options", "cell", "error"),
    [
        ({"ElementOrder": 3}, "triangle", 2e-5),
        ({"ElementOrder": 4, "RecombineAll": 1}, "quadrilateral", 1e-7),
        ({"ElementOrder": 3, "SecondOrderIncomplete": 1}, "triangle", 2e-5),
        ({"ElementOrder": 2, "SecondOrderIncomplete": 1, "RecombineAll": 1}, "triangle", 1e-4),
        ({"ElementOrder": 3, "RecombineAll": 1, "RecombinationAlgorithm": 0}, "triangle", 2e-5),
    ],
)
def test_curved_cells_keep_their_curves(tmp_path, options, cell, error):
    with meshed(path := tmp_path / "disc.msh", 2, **options) as occ:
        occ.addDisk(0, 0, 0, 1, 1)
    domain = domain_of(path)
    assert domain.mesh.topology.cell_name() == cell
    assert size_of(domain) == pytest.approx(np.pi, rel=error)


def test_third_order_solids(tmp_path):
    with meshed(path := tmp_path / "ball.msh", 3, ElementOrder=3, MeshSizeMax=0.6) as occ:
        occ.addSphere(0, 0, 0, 1)
    assert size_of(domain_of(path)) == pytest.approx(4 / 3 * np.pi, rel=1e-3)
    path = two_blocks(tmp_path / "blocks.msh", 3, True, ElementOrder=3, MeshSizeMax=1)
    domain = domain_of(path)
    assert size_of(domain, 2) == pytest.approx(1)
    assert len(domain.side(7).entities) ** 3 == (domain.cell_count // 2) ** 2


def test_triangles_with_quadrilaterals(tmp_path):
    path = two_blocks(
        tmp_path / "blocks.msh", RecombineAll=1, RecombinationAlgorithm=0, MshFileVersion=2.2
    )
    source = meshio.read(path)
    assert {"triangle", "quad"} <= set(source.cells_dict)
    check_two_blocks(path)
    source.write(tmp_path / "blocks.xdmf")
    check_two_blocks(tmp_path / "blocks.xdmf", left=1, inlet=1)


def xdmf(path, topology, geometry):
    path.write_text(f"<Xdmf><Domain><Grid>{topology}{geometry}</Grid></Domain></Xdmf>")
    return path


def item(values, more=""):
    shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
    return f'<DataItem Dimensions="{shape}" {more}>{text}</DataItem>'


POINTS, CELLS = np.array([[0, 0], [2, 0], [2, 1], [0, 1.5]]), np.array([[0, 1, 2], [0, 2, 3]])
TRIANGLES = f'<Topology TopologyType="Triangle">{item(CELLS)}</Topology>'
PLANE = f'<Geometry GeometryType="XY">{item(POINTS)}</Geometry>'
X, Y = item(POINTS[:, 0]), item(POINTS[:, 1])
DIALECTS = {
    "flat XY": (TRIANGLES, f'<Geometry Type="XY">{item(POINTS.ravel())}</Geometry>'),
    "flat XYZ": (TRIANGLES, f"<Geometry>{item(np.c_[POINTS, [0] * 4].ravel())}</Geometry>"),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_xdmf_dialects(tmp_path, dialect):
    data = read_xdmf(xdmf(tmp_path / "mesh.xdmf", *DIALECTS[dialect]))
    np.testing.assert_array_equal(data.points[data.cells], POINTS[CELLS])


def test_binary_xdmf_from_meshio_may_be_moved(tmp_path):
    (tmp_path / "old").mkdir()
    source = meshio.Mesh(POINTS, {"triangle": CELLS}, cell_data={"tag": [np.int32([3, 5])]})
    source.write(tmp_path / "old/mesh.xdmf", data_format="Binary")
    domain = domain_of(shutil.move(tmp_path / "old", tmp_path / "new") / "mesh.xdmf")
    assert (size_of(domain, 3), size_of(domain, 5)) == pytest.approx((1, 1.5))


def test_xdmf_that_is_not_read_is_refused_for_the_right_reason(tmp_path):
    for reason, parts in {
        "ORIGIN_DXDY geometry": (TRIANGLES, f'<Geometry Type="ORIGIN_DXDY">{X}{Y}</Geometry>'),
        "X_Y geometry": (TRIANGLES, f'<Geometry GeometryType="X_Y">{X}{Y}</Geometry>'),
        "BaseOffset": (TRIANGLES.replace("<Topology", '<Topology BaseOffset="1"'), PLANE),
        "Endian": (TRIANGLES, PLANE.replace("<DataItem", '<DataItem Endian="Big"')),
        "polygon topology": (TRIANGLES.replace("Triangle", "Polygon"), PLANE),
        "HyperSlab": (TRIANGLES, PLANE.replace("<DataItem", '<DataItem ItemType="HyperSlab"')),
    }.items():
        with pytest.raises(ProblemError, match=f"{reason}.* is not supported"):
            domain_of(xdmf(tmp_path / "mesh.xdmf", *parts))


@pytest.mark.parametrize(
    ("kind", "volume"),
    [("quad8", 1), ("hexahedron20", 1), ("wedge15", 0.5), ("wedge18", 0.5), ("pyramid13", 1 / 3)],
)
def test_xdmf_cells_that_dolfinx_lacks(tmp_path, kind, volume):
    """Gmsh's reference element, with its nodes put in VTK's order by meshio."""
    from meshio.gmsh.common import _gmsh_to_meshio_order, _meshio_to_gmsh_type

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    _, dim, _, count, places, _ = gmsh.model.mesh.getElementProperties(_meshio_to_gmsh_type[kind])
    gmsh.finalize()
    points = places.reshape(count, dim) / np.ptp(places.reshape(count, dim), axis=0)
    cells = _gmsh_to_meshio_order(kind, np.arange(count)[None])
    if kind == "wedge18":  # meshio leaves this one as it is.
        cells = np.c_[_gmsh_to_meshio_order("wedge15", cells[:, :15]), [[15, 17, 16]]]
    topology = f'<Topology Type="{kind}">{item(cells)}</Topology>'
    geometry = f'<Geometry Type="{"XYZ"[:dim]}">{item(points)}</Geometry>'
    domain = domain_of(xdmf(tmp_path / "mesh.xdmf", topology, geometry))
    assert size_of(domain) == pytest.approx(volume)


def test_xdmf_that_names_slices_as_opengeosys_does(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["points"] = [POINTS + 7, POINTS, POINTS - 7]
    sliced = (
        '<DataItem Dimensions="4 2" Format="HDF">a.h5:/points|1 0 0:1 1 1:1 4 2:3 4 2</DataItem>'
    )
    data = read_xdmf(
        xdmf(tmp_path / "a.xdmf", TRIANGLES, f'<Geometry Type="XY">{sliced}</Geometry>')
    )
    np.testing.assert_array_equal(data.points[data.cells], POINTS[CELLS])


def as_meant(path, doubt):
    """The domain of a file that is refused, once its path ends as the refusal says."""
    with pytest.raises(ProblemError, match=doubt) as refusal:
        domain_of(path)
    return domain_of(path.with_name(re.findall('"(.+)"', str(refusal.value))[-1]))


def square(occ):
    return occ.addRectangle(0, 0, 0, 1, 1)


MISJOINED = {
    "a disc on a square": (
        2,
        "overlap",
        lambda occ: (square(occ), occ.addDisk(0.5, 0.5, 0, 0.3, 0.3)),
    ),
    "a sliver": (2, "overlap", lambda occ: (square(occ), occ.addRectangle(0.999, 0.1, 0, 1, 0.7))),
    "a grain in a box": (
        3,
        "overlap",
        lambda occ: (occ.addBox(0, 0, 0, 1, 1, 1), occ.addSphere(0.4, 0.4, 0.4, 0.05)),
    ),
    "side by side": (
        2,
        "nodes of its parts lie on top of others",
        lambda occ: (square(occ), occ.addRectangle(1, 0, 0, 1, 1)),
    ),
    "a step": (
        2,
        "touch but share no nodes",
        lambda occ: (square(occ), occ.addRectangle(1, 0.13, 0, 1, 0.2)),
    ),
}


@pytest.mark.parametrize("case", MISJOINED)
def test_parts_that_are_not_joined_must_be_meant(tmp_path, case):
    dim, doubt, draw = MISJOINED[case]
    with meshed(path := tmp_path / "parts.msh", dim) as occ:
        draw(occ)
    assert size_of(as_meant(path, doubt)) > 1
    with pytest.raises(ProblemError, match=doubt):
        domain_of(f"{path}#part")


def test_parts_that_are_near_but_apart_get_none(tmp_path):
    with meshed(path := tmp_path / "parts.msh", 2) as occ:
        square(occ), occ.addRectangle(1.0001, 0.1, 0, 1, 1)
    assert size_of(domain_of(path)) == pytest.approx(2)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_partitions(tmp_path, version):
    options = {"MshFileVersion": version, "PartitionCreateGhostCells": 1}
    for apart in (0, 1):
        with meshed(tmp_path / "parts.msh", 2, 2, PartitionSplitMeshFiles=apart, **options) as occ:
            square(occ), occ.synchronize(), group(2, 0, 1, 5)
    whole = domain_of(tmp_path / "parts.msh")
    assert (size_of(whole), size_of(whole, 5)) == pytest.approx((1, 1))
    with pytest.raises(ProblemError, match="no region 0"):
        whole.region(0)
    pieces = [
        as_meant(tmp_path / f"parts_{k}.msh", "only one part of a partitioned") for k in (1, 2)
    ]
    assert sum(map(size_of, pieces)) == pytest.approx(1)


@pytest.mark.parametrize("options", [{"MshFileVersion": 2.2, "Binary": 1}, {"ElementOrder": 2}])
def test_periodic_pairs_must_be_joined_or_kept_apart(tmp_path, options):
    with meshed(path := tmp_path / "tile.msh", 2, **options) as occ:
        square(occ), occ.synchronize()
        gmsh.model.mesh.setPeriodic(1, [2], [4], (np.eye(4) + np.eye(4, k=3)).ravel())
    with pytest.raises(ProblemError, match="has periodic sides"):
        domain_of(path)
    data = read_gmsh(path)
    copies, originals = data.points[np.vstack(data.periodic).T]
    count = np.isclose(data.points[np.unique(data.cells[:, :3]), 0], 1).sum()
    np.testing.assert_allclose(copies - originals, [[1, 0]] * count, atol=1e-9)


@pytest.mark.parametrize(
    ("dim", "version", "cure"), [(2, 2.2, "Surface"), (2, 4.1, "Surface"), (3, 4.1, "Volume")]
)
def test_a_boundary_that_is_all_that_was_saved_must_be_meant(tmp_path, dim, version, cure):
    with meshed(path := tmp_path / "skin.msh", dim, MeshSizeMax=1, MshFileVersion=version) as occ:
        (occ.addRectangle if dim == 2 else occ.addBox)(0, 0, 0, *[1] * dim), occ.synchronize()
        group(dim - 1, 0, 1, 1)
    assert as_meant(path, f"Add a Physical {cure}").dim == dim - 1


def test_a_crack_that_is_meant_insulates_also_refined_and_under_mpi(tmp_path):
    with meshed(tmp_path / "a#1.msh", 2) as occ:
        square(occ), occ.addRectangle(1, 0, 0, 1, 1)
    fields = """mesh="a#1.msh#unjoined", alpha=1, t_end=1, initial=lambda x: x[0],
        regions={"left": lambda x: x[0] < 1}, integrals={"kept": {"left": lambda u: u}}"""
    out = tmp_path / "out"
    command(problem_file(tmp_path, fields), "--mesh-tol", 0.1, "--out", out, ranks=2)
    assert table_of(out / "series.csv")["kept"][-1] == pytest.approx(0.5)
    assert size_of(domain_of(out / "refined-mesh.xdmf")) == pytest.approx(2)

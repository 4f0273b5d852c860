"""Meshes from other programs keep their materials and named sets, or are refused."""

import re
from contextlib import suppress

import meshio
import numpy as np
import pytest
from launching import command, problem_file, table_of
from meshing import check_two_blocks, domain_of, group, meshed, size_of

from fcn_dolfinx import ProblemError
from fcn_dolfinx.mesh.files import read_mesh


def blocks(path, dim, **options):
    """The two blocks of `check_two_blocks`, in groups that do not overlap."""
    with meshed(path, dim, MeshSizeMax=0.7, SaveElementTagType=2, **options) as occ:
        for x in (0, 1):
            (occ.addRectangle if dim == 2 else occ.addBox)(x, 0, 0, *[1] * dim)
        occ.removeAllDuplicates(), occ.synchronize()
        group(dim, 0, 1, 1, "sand"), group(dim, 1, 2, 2, "clay")
        group(dim - 1, 0, 0, 1, "inlet"), group(dim - 1, 2, 2, 2, "outlet")
    return path


@pytest.mark.parametrize(
    ("suffix", "dim", "options"),
    [
        ("vtk", 2, {"ElementOrder": 2}),
        ("vtk", 3, {}),
        ("mesh", 2, {"RecombineAll": 1}),
        ("mesh", 3, {}),
        ("bdf", 2, {"BdfFieldFormat": 0}),
        ("bdf", 3, {"ElementOrder": 2}),
        ("bdf", 3, {"BdfFieldFormat": 2}),
    ],
)
def test_material_numbers_as_gmsh_exports_them(tmp_path, suffix, dim, options):
    domain = domain_of(blocks(tmp_path / f"blocks.{suffix}", dim, **options))
    assert (size_of(domain, 1), size_of(domain, 2)) == pytest.approx((1, 1), rel=1e-5)
    assert domain.midpoints()[domain.region(1), 0].max() < 1
    assert extent(domain, 2) == pytest.approx([2, 2] + [0, 1] * (dim - 1))


def extent(domain, key):
    corners = domain.mesh.geometry.x[domain.vertices(*domain.side(key)), : domain.dim]
    return np.transpose([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))]).ravel()


@pytest.mark.parametrize(
    ("dim", "options"),
    [
        (2, {"ElementOrder": 2}),
        (2, {"RecombineAll": 1, "SaveGroupsOfNodes": 1}),
        (3, {"ElementOrder": 2, "SaveGroupsOfNodes": 1, "SaveGroupsOfElements": -1000}),
    ],
)
def test_named_sets_as_gmsh_exports_them(tmp_path, dim, options):
    domain = domain_of(blocks(tmp_path / "blocks.inp", dim, **options))
    assert (size_of(domain, "sand"), size_of(domain, "clay")) == pytest.approx((1, 1))
    assert extent(domain, "outlet") == pytest.approx([2, 2] + [0, 1] * (dim - 1))


def test_vtu_from_meshio(tmp_path):
    meshio.read(blocks(tmp_path / "a.msh", 3, MshFileVersion=2.2)).write(tmp_path / "a.vtu")
    check_two_blocks(tmp_path / "a.vtu", left=1, inlet=1)


ABAQUS = """\
*Heading
** Job name: blocks
*Part, name=Part-1
*Node
  1, 0., 0.
  2, 1., 0.
** A comment among the nodes.
  3, 2., 0.
 14, 0., 1.
 15, 1., 1.
 16, 2., 1.
*Element, type=DC2D4
1, 1, 2, 15, 14
*Element, type=dc2d3, elset=clay
2, 2, 3, 16
*ELEMENT, TYPE=DC2D3, ELSET=clay
3, 2, 16, 15
*Elset, elset="grès fin", generate
1, 1, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Part-1-1, part=Part-1
*End Instance
*Nset, nset=inlet, instance=Part-1-1
1, 14
*Nset, nset=outlet, instance=Part-1-1
3,
*Nset, nset=outlet, instance=Part-1-1
16,
*Nset, nset=interface, instance=Part-1-1
2, 15
*Nset, nset=corner, instance=Part-1-1
16
*End Assembly
*Node Output
NT,
"""


def test_abaqus_as_its_users_write_it_also_under_mpi(tmp_path):
    (path := tmp_path / "Job-1.INP").write_bytes(ABAQUS.replace("\n", "\r\n").encode("cp1252"))
    domain = domain_of(path)
    assert extent(domain, "interface") == pytest.approx([1, 1, 0, 1])
    assert extent(domain, "corner") == pytest.approx([2, 2, 1, 1])
    fields = """mesh="Job-1.INP", alpha=1, t_end=1e9, steps=3, scheme="l1",
        diffusivity={"grès fin": 1, "clay": 0.25},
        boundary={"inlet": Dirichlet(1), "outlet": Dirichlet(0)}"""
    command(problem_file(tmp_path, fields), "--out", tmp_path / "out", ranks=2)
    assert table_of(tmp_path / "out/series.csv")["u_flux_inlet"][-1] == pytest.approx(1 / 5)


NASTRAN = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nCTRIA3,1,7,1,2,3\nENDDATA\n"
MEDIT = """\
MeshVersionFormatted 1
Dimension 2
Vertices 3  # Eastings and northings.
500000.1 5400000.1 1
500001.3 5400000.3 1
500000.1 5400001.2 1
Triangles
1
1 2 3 7
Edges 1
1 2 3
RequiredEdges
1
1
End
"""
CUT_VTK = "# vtk DataFile Version 5.1\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 3 double\n0 0 0"


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("inp", ABAQUS + "*Node\n1, 5., 5.\n", "have the number 1"),
        ("inp", ABAQUS + "*Instance, name=copy, part=Part-1\n", "several parts"),
        ("inp", ABAQUS + "*Elgen, elset=A\n1, 2, 1, 1\n", "Elgen.* not supported"),
        ("inp", ABAQUS + "*N Map, nset=inlet, type=scale\n", "N Map.* not supported"),
        ("inp", ABAQUS + "*Element, type=DC2D4, input=more.txt\n", "more.txt is not supported"),
        ("inp", ABAQUS + "*Nset, nset=A, elset=clay\n", "elset=clay is not supported"),
        ("inp", ABAQUS + "*Nset, nset=A\ninlet, nowhere\n", "lists NOWHERE"),
        ("inp", ABAQUS.replace("*Node\n", "*Node, system=C\n"), "system=C is not supported"),
        ("inp", ABAQUS.replace("3, 2, 16, 15", "3, 2, 16, 99"), "nodes that it does not have"),
        ("inp", ABAQUS.replace("3, 2, 16, 15", "3, 2, 16, 16"), "a corner twice"),
        ("inp", ABAQUS.replace("3, 2, 16, 15", "3, 2, 16"), "damaged"),
        ("inp", ABAQUS + "*Include, input=more.inp\n", "Include.* not supported"),
        ("inp", ABAQUS.replace("*End Instance", "5., 0., 0.\n*End Instance"), "moves its part"),
        ("inp", ABAQUS.replace("DC2D4", "SPRINGA"), "SPRINGA is not supported"),
        ("inp", "", "no cells"),
        ("bdf", "BEGIN BULK\n", "cut off"),
        ("bdf", NASTRAN.replace("GRID,2,,", "GRID,2,5,"), "coordinate systems"),
        ("bdf", "GRDSET,,1\n" + NASTRAN, "coordinate systems"),
        ("bdf", "include 'more.bdf'\n" + NASTRAN, "INCLUDE is not supported"),
        ("bdf", "CQUADX,2,7,1,2,3,4\n" + NASTRAN, "CQUADX is not supported"),
        ("bdf", "GRID,3,,5.,5.,0.\n" + NASTRAN, "have the number 3"),
        ("bdf", NASTRAN.replace("ENDDATA", "=,*1,=\nENDDATA"), "card = is not supported"),
        ("bdf", "ENDDATA\n", "no nodes"),
        ("mesh", "MFEM mesh v1.0\n", "not Medit's"),
        ("mesh", MEDIT.partition("Edges")[0], "cut off"),
        ("mesh", MEDIT.replace("Edges 1", "EdgesP2 1"), "meshio failed"),
        ("vtu", "<VTKFile><Piece></Piece><Piece></Piece></VTKFile>", "several pieces"),
        ("vtk", CUT_VTK, "meshio failed"),
        ("vtu", "<VTKFile", "meshio failed"),
        ("stl", "solid", r"only \.msh, .*\.inp"),
    ],
    ids=lambda value: value[-12:],
)
def test_what_would_be_misread_is_refused(tmp_path, suffix, text, message):
    (path := tmp_path / f"mesh.{suffix}").write_text(text)
    with pytest.raises(ProblemError, match=message):
        domain_of(path)


def read(tmp_path, suffix, text):
    (path := tmp_path / f"mesh.{suffix}").write_text(text)
    data = read_mesh(path)
    return data, {(g.dim, g.name or g.tag): np.sort(m).tolist() for g, m in data.groups.items()}


def test_medit_keeps_every_digit(tmp_path):
    data, groups = read(tmp_path, "mesh", MEDIT)
    assert data.points[1].tolist() == [500001.3, 5400000.3]
    assert groups == {(2, 7): [0], (1, 3): [[0, 1]]}


@pytest.mark.parametrize(
    "card",
    [
        "cquad4,2,2,2,3,6,5",
        "CQUAD4\t2\t2\t2\t3\t6\t5",
        "CQUAD4,2,,2,3,6,5 $ Its property is its own number, 2.",
        "CQUAD4,2,2,2,3,6,5,0.,0.1,+A\n+A,,,1.,1.,1.,1.",
        "CQUAD4*" + "".join(f"{n:>16}" for n in (2, 2, 2, 3)).rjust(65) + f"\n*{6:>23}{5:>16}",
        "CQUAD4*,2,2,2,3\n*,6,5",
    ],
)
def test_nastran_cards_however_they_are_written(tmp_path, card):
    nodes = "".join(f"GRID,{k + 1},,{k % 3}.D0,{k // 3}0.-1\n" for k in range(6))
    text = f"SOL 153\nCEND\nBEGIN BULK\n{nodes}PSHELL,1,1\nCQUAD4,1,1,1,2,5,4\n{card}\nENDDATA"
    data, groups = read(tmp_path, "bdf", text)
    assert data.points[data.cells[1]].tolist() == [[1, 0], [2, 0], [1, 1], [2, 1]]
    assert groups == {(2, 1): [0], (2, 2): [1]}


@pytest.mark.parametrize("suffix", ["bdf", "inp"])
@pytest.mark.parametrize("order", [1, 2])
def test_hexahedra_and_prisms_that_continue_on_other_lines(tmp_path, suffix, order):
    options = {"ElementOrder": order, "SecondOrderIncomplete": 1, "RecombinationAlgorithm": 0}
    with meshed(path := tmp_path / f"a.{suffix}", 3, RecombineAll=1, **options) as occ:
        occ.extrude([(2, occ.addRectangle(0, 0, 0, 1, 1))], 0, 0, 2, [1], recombine=True)
    if suffix == "bdf":  # A continuation needs no mark.
        path.write_text(re.sub(r"\+E\S+ *", lambda mark: " " * len(mark[0]), path.read_text()))
    assert size_of(domain_of(path)) == pytest.approx(2, rel=1e-5)


def test_abaqus_sets_of_sets_in_either_case(tmp_path):
    more = """
*Nset, nset=Ends
INLET
3
*NSET, NSET=ENDS
 16 ,
*Elset, elset=all
"Grès fin", 2
clay
*Elset, elset=wide, generate
2, 900
*Elset, elset=clay, instance=Part-1-1
3
"""
    groups = read(tmp_path, "inp", ABAQUS + more)[1]
    assert groups[1, "Ends"] == groups[1, "ENDS"] == [[0, 3], [2, 5]]
    assert (groups[2, "all"], groups[2, "wide"]) == ([0, 1, 2, 3], [2, 3])
    assert (groups[2, "clay"], groups[2, "Part-1-1.clay"]) == ([3], [2, 3])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_cells_with_a_corner_twice_leave_no_boundary_inside(tmp_path, dim, seed):
    """A 3 × 3 grid, of which each square is whole or two triangles. In 3D it is one cell thick."""
    random = np.random.default_rng(seed)
    numbers, rows = 1 + random.permutation(32).reshape(2, 4, 4), []
    for i, j in np.ndindex(3, 3):
        ring = numbers[: dim - 1, [i, i + 1, i + 1, i], [j, j, j + 1, j + 1]]
        ring = np.roll(ring, random.integers(4), axis=1)
        halves = [ring[:, [0, 1, 2, 2]], ring[:, [2, 3, 0, 2]]]
        rows += [cell.ravel() for cell in (halves if random.random() < 0.6 else [ring])]
    lines = ["*Node", *(f"{n}, {i}, {j}, {k}" for (k, i, j), n in np.ndenumerate(numbers))]
    lines += [f"*Element, type=DC{dim}D{2**dim}"]
    lines += [", ".join(map(str, [k, *row])) for k, row in enumerate(rows, 1)]
    (path := tmp_path / "collapsed.inp").write_text("\n".join(lines))
    domain = domain_of(path)
    assert size_of(domain) == pytest.approx(9)
    assert len(domain.exterior_facets()) == (12 if dim == 2 else 2 * (12 + 18))


@pytest.mark.parametrize(
    ("suffix", "text"),
    [("inp", ABAQUS), ("bdf", NASTRAN), ("mesh", MEDIT)],
    ids=["inp", "bdf", "mesh"],
)
def test_a_typing_error_gives_a_refusal_or_cells_with_an_area(tmp_path, suffix, text):
    random = np.random.default_rng(0)
    for k, at in enumerate(random.integers(len(text), size=100)):
        typed = text[:at] + random.choice(["", ",", "\n", "0", "1", "*", "x"]) + text[at + 1 :]
        (path := tmp_path / f"{k}.{suffix}").write_text(typed)
        with suppress(ProblemError):
            data = read_mesh(path)
            arms = np.diff(data.points[data.cells[:, :3]], axis=1)
            assert (np.linalg.matrix_rank(arms) == arms.shape[1]).all(), typed

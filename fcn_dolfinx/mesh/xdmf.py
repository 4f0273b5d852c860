"""XDMF: the writer of all our files, and a reader of meshes as DOLFINx and meshio write them.

DOLFINx's own reader must be told each grid's name, and meshio's takes one grid only.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import h5py
import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import to_type

from ..errors import ProblemError
from .mesh_data import CORNERS, SIMPLICES, Block, Group, MeshData, dimension, lattice, tidy

# By the number of nodes. The other cells have the same names in XDMF.
_TOPOLOGIES = {"interval2": "Polyline", "interval3": "Edge_3", "triangle6": "Triangle_6"}
_TOPOLOGIES |= {"tetrahedron10": "Tetrahedron_10"}
# How the names of cells begin, in XDMF and in meshio.
_SHAPES = {"polyv": "point", "polyl": "interval", "edge": "interval", "tri": "triangle"}
_SHAPES |= {"quad": "quadrilateral", "tet": "tetrahedron", "pyr": "pyramid", "wedge": "prism"}
_SHAPES |= {"hex": "hexahedron", "vertex": "point", "line": "interval"}
# In a mixed topology, each element starts with the number of its type.
_MIXED = {1: "polyvertex", 2: "polyline", 4: "tri", 5: "quad", 6: "tet", 7: "pyr", 8: "wedge"}
_MIXED |= {9: "hex", 34: "edge3", 35: "quad9", 36: "tri6", 37: "quad8", 38: "tet10", 39: "pyr13"}
_MIXED |= {40: "wedge15", 41: "wedge18", 48: "hex20", 50: "hex27"}
# In elements that DOLFINx does not have, the corners whose mean each further node is.
_MIDDLES = {
    ("quadrilateral", 8): "01 12 23 30",
    ("pyramid", 13): "01 12 23 30 04 14 24 34",
    ("prism", 15): "01 12 20 34 45 53 03 14 25",
    ("prism", 18): "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    ("hexahedron", 20): "01 12 23 30 45 56 67 74 04 15 26 37",
}
_DEGREES = range(2, 6)
_TAG_LIKE = re.compile("physical|tag|mark|region|domain|material|name_to_read|entityid", re.I)
_MANY = 1000  # An array that gives each of so many cells its own number holds no materials.


class Stored(NamedTuple):
    """An array in an HDF5 file."""

    path: str
    shape: tuple[int, ...]
    is_int: bool = False


type Array = np.ndarray | Stored


def grid_text(
    cell: str,
    cells: Array,
    points: Array,
    attributes: Mapping[str, tuple[str, Array]],
    *more: Element,
) -> str:
    """One grid. Each attribute has its centre, "Node" or "Cell", and its values.

    No XML attribute here may be left to its default: one of ParaView's three readers would crash.
    """
    grid = Element("Grid", Name="mesh", GridType="Uniform")
    grid.extend(more)

    def add(tag: str, array: Array, **described: str) -> None:
        if isinstance(array, Stored):
            text, form, is_int = array.path, "HDF", array.is_int
        else:
            text, form, is_int = _listed(array), "XML", array.dtype.kind == "i"
        item = SubElement(SubElement(grid, tag, described), "DataItem", Format=form, Precision="8")
        item.attrib |= {"Dimensions": _listed(array.shape), "NumberType": ("Float", "Int")[is_int]}
        item.text = text

    count, width = map(str, cells.shape)
    kind = _TOPOLOGIES.get(cell + width, cell.title())
    add("Topology", cells, TopologyType=kind, NumberOfElements=count, NodesPerElement=width)
    add("Geometry", points, GeometryType="XYZ"[: points.shape[1]])
    for name, (centre, values) in attributes.items():
        kind = "Vector" if len(values.shape) > 1 else "Scalar"
        add("Attribute", values, Name=name, AttributeType=kind, Center=centre)
    ElementTree.indent(grid)
    return ElementTree.tostring(grid, "unicode") + "\n"


def file_text(grids: Iterable[str], in_time: bool = False) -> str:
    text = "".join(grids)
    if in_time:
        series = 'Name="solution" GridType="Collection" CollectionType="Temporal"'
        text = f"<Grid {series}>\n{text}</Grid>\n"
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return f'{declaration}\n<Xdmf Version="3.0">\n<Domain>\n{text}</Domain>\n</Xdmf>\n'


def write_mesh(path: Path, data: MeshData) -> None:
    """Write `path`, and its arrays to the .h5 file beside it.

    We read back only the .h5 file, which keeps every node's place in its cell. So a checkpoint
    fits the mesh, and a kill between the two files loses nothing. The XDMF is a view for ParaView:
    one grid, as its Xdmf3 readers garble several of unlike dimensions, with groups as 0 and 1.
    """
    arrays, dim = path.with_suffix(".h5"), dimension(data.cell_type)
    drafts = [final.with_name(f"{final.name}.partial") for final in (arrays, path)]
    with h5py.File(drafts[0], "w", locking=False) as file:

        def shown(values: np.ndarray) -> Stored:
            stored = file.create_dataset(f"shown/{len(file.get('shown', ()))}", data=values)
            return Stored(f"{arrays.name}:{stored.name}", values.shape, values.dtype.kind == "i")

        file.update(points=data.points, cells=data.cells)
        file.attrs.update(cell_type=data.cell_type, degree=data.degree)
        groups, tags = (
            file.create_group("groups", track_order=True),
            np.zeros(len(data.cells), dtype=int),
        )
        attributes = {}
        for k, (group, members) in enumerate(data.groups.items()):
            groups[str(k)] = members
            groups[str(k)].attrs.update(dim=group.dim, tag=group.tag, name=group.name or "")
            centre, items = ("Cell", data.cells) if group.dim == dim else ("Node", data.points)
            if group.dim == dim:
                tags[members] = group.tag
            if group.name:
                attributes[group.name] = centre, shown(1 * np.isin(np.arange(len(items)), members))
        # No reader takes x alone.
        points = np.pad(data.points, ((0, 0), (0, int(data.points.shape[1] == 1))))
        mesh = shown(_for_paraview(data).astype(int)), shown(points)
        attributes.setdefault("tag", ("Cell", shown(tags)))
    source = Element("Information", Name="fcn_dolfinx", Value=arrays.name)
    source.text = "<main/>"  # meshio looks here for the names of tags.
    drafts[1].write_text(file_text([grid_text(data.cell_type, *mesh, attributes, source)]), "utf-8")
    for draft in drafts:
        draft.replace(draft.with_suffix(""))


def _for_paraview(data: MeshData) -> np.ndarray:
    """The cells, oriented alike and in VTK's order. Of curved ones it reads quadratic simplices."""
    shape = data.cell_type
    places = lattice(shape, 2 if data.degree == 2 and shape in SIMPLICES else 1)
    mirror = 1 - places if shape == "interval" else places[:, ::-1]
    mirrored = np.linalg.norm(places[:, None] - mirror, axis=2).argmin(axis=1)
    cells = np.where(_is_mirrored(data), data.cells[:, mirrored].T, data.cells.T[: len(places)]).T
    return cells[:, np.argsort(perm_vtk(to_type(shape), len(places)))]


def _is_mirrored(data: MeshData) -> np.ndarray:
    """The cells of negative volume, or on a surface those that face its other side."""
    from scipy import sparse

    count, dim = len(data.cells), dimension(data.cell_type)
    if dim != 2 or data.points.shape[1] == 2:
        axes = np.flatnonzero(lattice(data.cell_type, 1).sum(axis=1) == 1)
        arms = data.points[data.cells[:, axes]] - data.points[data.cells[:, :1]]
        return np.linalg.det(arms[..., :dim]) < 0
    # Neighbours that face the same way run along their edge in opposite senses.
    start = data.cells[:, CORNERS[data.cell_type]].astype(int)
    end = np.roll(start, 1, axis=1)
    keys = np.minimum(start, end) * len(data.points) + np.maximum(start, end)
    places = np.indices(keys.shape)[0].ravel(), np.unique(keys.ravel(), return_inverse=True)[1]
    senses = sparse.csr_array((np.sign(end - start).ravel(), places))
    links = sparse.triu(senses @ senses.T, 1, "csr")
    faces = sparse.block_array([[links < 0, links > 0], [links > 0, links < 0]])
    side = sparse.csgraph.connected_components(faces, directed=False)[1]
    return side[:count] > side[count:]


def _our_mesh(path: Path) -> MeshData:
    """What `write_mesh` was given."""
    with h5py.File(path, "r", locking=False) as file:
        groups = {
            Group(int(g.attrs["dim"]), int(g.attrs["tag"]), g.attrs["name"] or None): g[()]
            for g in file["groups"].values()
        }
        shape, degree = file.attrs["cell_type"], int(file.attrs["degree"])
        points, cells = file["points"][()], file["cells"][()]
    return MeshData(shape, degree, points, cells, groups, [], False, is_ours=True)


def mesh_text(
    points: np.ndarray, cells: np.ndarray, dim: int, groups: dict[Group, np.ndarray]
) -> str:
    """A mesh of simplices in one file.

    It has one grid, because ParaView's Xdmf3 readers garble several of unlike dimensions. Arrays
    of 0 and 1 show the named groups. What we read back is their members in the `Information`, which
    otherwise lists them as meshio does.
    """
    shape, tags = SIMPLICES[dim], np.zeros(len(cells), dtype=int)
    listing = Element("main", format="1")
    cells = cells[:, np.argsort(perm_vtk(to_type(shape), cells.shape[1]))]
    if cells.shape[1] > len(lattice(shape, 2)):  # ParaView reads no higher orders.
        listing.set("nodes", _listed(cells))
        cells = cells[:, : dim + 1]
    shown = {"tag": ("Cell", tags)}
    for (its_dim, tag, name), members in groups.items():
        entry = SubElement(listing, "map", key=name or "", dim=str(its_dim), of=_listed(members))
        entry.text = str(tag)
        centre, count = ("Cell", len(cells)) if its_dim == dim else ("Node", len(points))
        if its_dim == dim:
            tags[members] = tag
        if name:
            shown[name] = centre, np.isin(np.arange(count), members).astype(int)
    information = Element("Information", Name="groups", Value=str(len(groups)))
    information.text = ElementTree.tostring(listing, "unicode")
    points = np.pad(points, ((0, 0), (0, int(points.shape[1] == 1))))  # No reader takes x alone.
    return file_text([grid_text(shape, cells, points, shown, information)])


def _listed(values: Any) -> str:
    return " ".join(map(repr, np.ravel(values).tolist()))


def read_xdmf(path: Path) -> MeshData:
    try:
        root = ElementTree.parse(path).getroot()
        if (ours := root.find(".//Information[@Name='fcn_dolfinx']")) is not None:
            return _our_mesh(path.parent / ours.attrib["Value"])
        # Geometries that name the same data are read once.
        geometries = {tuple(item.text for item in g): g for g in root.iter("Geometry") if len(g)}
        if not geometries:
            raise ValueError("no Geometry")
        points, *others = (_points(geometry, path.parent) for geometry in geometries.values())
        if not all(np.array_equal(other, points) for other in others):
            raise ProblemError("it holds several meshes. Save the one to use by itself.")
        grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
        blocks = [block for grid in grids for block in _blocks(grid, path.parent)]
        is_ours = root.find(".//Information[@Name='groups']") is not None
        return replace(tidy(points, blocks, _names(root)), is_ours=is_ours)
    except ProblemError:
        raise
    except (ElementTree.ParseError, OSError, LookupError, ValueError, TypeError) as error:
        raise ProblemError(
            f"it is cut off or not an XDMF mesh, or its .bin or .h5 file is missing ({error})."
            " Save or copy all its files again."
        ) from None


def _unsupported(what: str) -> ProblemError:
    return ProblemError(f"its {what} is not supported. Save it with meshio, DOLFINx or Gmsh.")


def _array(item: Element, folder: Path) -> np.ndarray:
    if "Reference" in item.attrib or item.get("ItemType", "Uniform").lower() != "uniform":
        raise _unsupported(f"{item.get('ItemType', 'Reference')} DataItem")
    text, form = (item.text or "").strip(), item.get("Format", "XML").lower()
    shape = [int(n) for n in item.attrib["Dimensions"].split()]
    if form == "xml":
        return np.array(text.split(), dtype=float).reshape(shape)
    if form == "binary":
        kind = item.get("NumberType", item.get("DataType", "Float")).lower()
        size = "1" if "char" in kind else item.get("Precision", "4")
        order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
        dtype, seek = order + kind[0].replace("c", "i") + size, int(item.get("Seek", 0))
        return np.fromfile(_beside(folder, text), dtype, np.prod(shape), offset=seek).reshape(shape)
    text, *slab = text.split("|")  # OpenGeoSys adds the starts, strides and counts of a slice.
    name, _, dataset = text.rpartition(":")
    axes = zip(*(map(int, part.split()) for part in "".join(slab).split(":")[:3]), strict=True)
    with h5py.File(folder / name, "r", locking=False) as file:
        return file[dataset][tuple(slice(a, a + n * by, by) for a, by, n in axes)].reshape(shape)


def _beside(folder: Path, name: str) -> Path:
    """meshio names a binary file by the path that it had for the program that wrote it."""
    named, moved = folder / name, folder / re.split(r"[/\\]", name)[-1]
    return moved if moved.exists() and (Path(name).is_absolute() or not named.exists()) else named


def _points(geometry: Element, folder: Path) -> np.ndarray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        raise _unsupported(f"{kind} geometry")
    arrays = [_array(item, folder).astype(float) for item in geometry.findall("DataItem")]
    if "_" in kind:
        return np.column_stack([array.ravel() for array in arrays])
    return arrays[0] if arrays[0].ndim == 2 else arrays[0].reshape(-1, len(kind))


def _blocks(grid: Element, folder: Path) -> list[Block]:
    topology = grid.findall("Topology")[0]
    kind = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
    if topology.get("Order"):
        raise _unsupported("Order of nodes")
    nodes = _array(topology.findall("DataItem")[0], folder).astype(np.int64)
    if listing := grid.findtext("Information[@Name='groups']"):
        return _our_blocks(kind, nodes, ElementTree.fromstring(listing))
    if kind != "mixed" and nodes.ndim != 2:
        count = int(topology.get("NumberOfElements", 0))
        width = int(topology.get("NodesPerElement", _element(kind)[1]))
        nodes = nodes.reshape((count, -1) if count else (-1, width))
    parts = _unmixed(nodes.ravel()) if kind == "mixed" else [(kind, nodes, np.arange(len(nodes)))]
    found = grid.findall("Attribute[@Center='Cell']")
    tags = tags_among({a.get("Name", ""): _array(a.findall("DataItem")[0], folder) for a in found})
    offset, blocks = int(topology.get("BaseOffset", 0)), []
    for kind, nodes, numbers in parts:
        blocks += vtk_blocks(kind, nodes - offset, None if tags is None else tags[numbers])
    return blocks


def _our_blocks(kind: str, cells: np.ndarray, listing: Element) -> list[Block]:
    """The cells and groups of a file that `mesh_text` wrote."""
    if nodes := listing.get("nodes"):
        cells = np.array(nodes.split(), dtype=int).reshape(len(cells), -1)
    blocks = vtk_blocks(kind, cells)
    for entry in listing:
        dim, members = int(entry.attrib["dim"]), np.array(entry.attrib["of"].split(), dtype=int)
        rows = cells[members] if dim == blocks[0].dim else members.reshape(-1, dim + 1)
        blocks.append(_block(SIMPLICES[dim], rows)._replace(tag=int(entry.text or "")))
    return blocks


def vtk_blocks(kind: str, nodes: np.ndarray, tags: np.ndarray | None = None) -> list[Block]:
    """Elements whose nodes are in VTK's order: a block of them all, then one for each tag."""
    block = _block(_element(kind)[0], nodes)
    numbers = [] if tags is None else np.unique(tags).astype(int).tolist()
    return [block, *(block._replace(nodes=nodes[tags == tag], tag=tag) for tag in numbers)]


def tags_among(arrays: dict[str, np.ndarray]) -> np.ndarray | None:
    """Of the values that a file gives for its cells, those that number the materials."""
    whole = {n: a.ravel() for n, a in arrays.items() if a.size == len(a) and np.all(a % 1 == 0)}
    others = [name for name, a in whole.items() if not _MANY < len(a) == len(np.unique(a))]
    if len(names := list(filter(_TAG_LIKE.search, whole)) or others) > 1:
        raise ProblemError(f"any of {names} could hold its tags. Save it with only one.")
    return whole[names[0]] if names else None


def _element(kind: str) -> tuple[str, int]:
    """The shape and the number of nodes that the name of a type stands for."""
    for start, shape in _SHAPES.items():
        if kind.startswith(start):
            return shape, int(re.sub(r"\D", "", kind) or len(CORNERS[shape]))
    raise _unsupported(f"{kind} topology")


def _block(shape: str, nodes: np.ndarray) -> Block:
    width, corners = nodes.shape[1], lattice(shape, 1)[CORNERS[shape]]
    if width == len(corners):
        return Block(shape, 1, corners, nodes)
    if means := _MIDDLES.get((shape, width)):
        middles = [corners[[int(k) for k in some]].mean(axis=0) for some in means.split()]
        return Block(shape, 2, np.vstack([corners, middles]), nodes)
    for degree in _DEGREES if shape not in ("prism", "pyramid") else ():
        if len(places := lattice(shape, degree)) == width:
            return Block(shape, degree, places[np.argsort(perm_vtk(to_type(shape), width))], nodes)
    raise _unsupported(f"{shape} of {width} nodes")


def _unmixed(stream: np.ndarray) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """For each type in a mixed topology: its name, its elements' nodes, and their numbers."""
    widths = {number: _element(kind)[1] for number, kind in _MIXED.items()}
    found: dict[int, list[tuple[int, int]]] = {}
    position = number = 0
    while position < len(stream):
        if (code := stream[position]) not in widths:
            raise _unsupported(f"element type {code}")
        position += 2 if code <= 2 else 1  # Points and lines also give their length.
        found.setdefault(code, []).append((position, number))
        position, number = position + widths[code], number + 1
    return [
        (_MIXED[code], stream[np.array(at)[:, :1] + np.arange(widths[code])], np.array(at)[:, 1])
        for code, at in found.items()
    ]


def _names(root: Element) -> dict[tuple[int, int], str]:
    """The names of tags, where meshio has kept Gmsh's, or we have written them."""
    names = {}
    for information in root.iter("Information"):
        if (information.text or "").lstrip().startswith("<"):
            for entry in ElementTree.fromstring(information.text or "").iter("map"):
                names[int(entry.attrib["dim"]), int(entry.text or "")] = entry.attrib["key"]
    return names

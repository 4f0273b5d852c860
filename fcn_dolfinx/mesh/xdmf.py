"""XDMF: the writer of all our files, and a reader of DOLFINx's, meshio's and OpenGeoSys's meshes.

DOLFINx's own reader must be told each grid's name, and meshio's takes one grid only.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path, PureWindowsPath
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
# How the names of cells begin in XDMF, meshio and Gmsh, where they are not Basix's.
_SHAPES = {"polyv": "point", "vertex": "point", "wedge": "prism"}
_SHAPES |= dict.fromkeys(["polyl", "edge", "line"], "interval")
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
_TAG_LIKE = re.compile("physical|tag|mark|region|domain|material|name_to_read|entityid", re.I)
# The XML attributes that would change what an array means.
_UNREAD = {"Reference", "Endian", "Seek", "BaseOffset", "Order"}


class Stored(NamedTuple):
    """An array in an HDF5 file."""

    path: str
    shape: tuple[int, ...]
    is_int: bool = False


def grid_text(
    cell: str,
    cells: Stored | np.ndarray,
    points: Stored | np.ndarray,
    attributes: Mapping[str, tuple[str, Stored]],
    *more: Element,
) -> str:
    """One grid. Each attribute has its centre, "Node" or "Cell", and its values.

    No XML attribute here may be left to its default: one of ParaView's three readers would crash.
    """
    grid = Element("Grid", Name="mesh", GridType="Uniform")
    grid.extend(more)

    def add(tag: str, array: Stored | np.ndarray, **described: str) -> None:
        part, shape = SubElement(grid, tag, described), " ".join(map(str, array.shape))
        item = SubElement(part, "DataItem", Format="HDF", Precision="8", Dimensions=shape)
        if not isinstance(array, Stored):
            item.set("Format", "XML")
            array = Stored(" ".join(map(str, array.flat)), array.shape, tag == "Topology")
        item.set("NumberType", "Int" if array.is_int else "Float")
        item.text = array.path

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
        file.attrs["about"] = json.dumps([data.cell_type, data.degree, list(data.groups)])
        tags, attributes = np.zeros(len(data.cells), dtype=int), {}
        for k, (group, members) in enumerate(data.groups.items()):
            file[f"groups/{k}"] = members
            centre, count = "Node", len(data.points)
            if group.dim == dim:
                centre, count, tags[members] = "Cell", len(tags), group.tag
            if group.name:
                attributes[group.name] = centre, shown(1 * np.isin(np.arange(count), members))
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
    """The simplices, oriented alike and in VTK's order. Above degree 2 they are shown straight."""
    shape = data.cell_type
    cells = Block(shape, data.degree, lattice(shape, data.degree), data.cells)
    places = _in_vtk_order(shape, 2 if data.degree == 2 else 1)
    mirror = np.c_[1 - places.sum(axis=1), places[:, 1:]]  # The first two corners change places.
    is_mirrored = _is_mirrored(data.points, cells.corners)
    return np.where(is_mirrored[:, None], cells.nodes_at(mirror), cells.nodes_at(places))


def _is_mirrored(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The simplices of negative volume, or on a surface those that face its other side."""
    count, dim = len(corners), corners.shape[1] - 1
    if dim != 2 or points.shape[1] == 2:
        return np.linalg.det(np.diff(points[corners, :dim], axis=1)) < 0
    from scipy import sparse  # It would slow the start of every run.

    # Neighbours that face the same way run along their edge in opposite senses.
    start, end = corners, np.roll(corners, 1, axis=1)
    keys = np.minimum(start, end) * len(points) + np.maximum(start, end)
    places = np.indices(keys.shape)[0].ravel(), np.unique(keys.ravel(), return_inverse=True)[1]
    senses = sparse.csr_array((np.sign(end - start).ravel(), places))
    links = sparse.triu(senses @ senses.T, 1, "csr")
    faces = sparse.block_array([[links < 0, links > 0], [links > 0, links < 0]])
    side = sparse.csgraph.connected_components(faces, directed=False)[1]
    return side[:count] > side[count:]


def _our_mesh(path: Path) -> MeshData:
    """What `write_mesh` was given."""
    with h5py.File(path, "r", locking=False) as file:
        shape, degree, listed = json.loads(file.attrs["about"])
        groups = {Group(*group): file[f"groups/{k}"][()] for k, group in enumerate(listed)}
        return MeshData(shape, degree, file["points"][()], file["cells"][()], groups, is_ours=True)


def read_xdmf(path: Path) -> MeshData:
    root, folder = ElementTree.parse(path).getroot(), path.parent
    try:
        if (ours := root.find(".//Information[@Name='fcn_dolfinx']")) is not None:
            return _our_mesh(folder / ours.attrib["Value"])
        # Geometries that name the same data are read once.
        geometries = {g[0].text: g for g in root.iter("Geometry") if len(g)}
        points, *others = (_points(geometry, folder) for geometry in geometries.values())
        blocks = [b for grid in root.iterfind(".//Topology/..") for b in _blocks(grid, folder)]
    except OSError as error:
        raise ProblemError(f"its .bin or .h5 file is missing ({error}). Copy it too.") from None
    if not all(np.array_equal(other, points) for other in others):
        raise ProblemError("it holds several meshes. Save the one to use by itself.")
    # meshio keeps Gmsh's names of the tags in such a list.
    lists = (one.text or "" for one in root.iter("Information"))
    entries = [e for text in lists if "<map" in text for e in ElementTree.fromstring(text)]
    names = {(int(e.attrib["dim"]), int(e.text or "")): e.attrib["key"] for e in entries}
    is_ours = root.find(".//Information[@Name='groups']") is not None
    return replace(tidy(points, blocks, names), is_ours=is_ours)


def _unsupported(what: str) -> ProblemError:
    return ProblemError(f"its {what} is not supported. Save it with meshio, DOLFINx or Gmsh.")


def _array(parent: Element, folder: Path) -> np.ndarray:
    item = parent.findall("DataItem")[0]
    for unread in _UNREAD & {*parent.attrib, *item.attrib} | {item.get("ItemType", "")}:
        if unread not in ("", "Uniform"):
            raise _unsupported(f"{parent.tag} with {unread}")
    text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
    shape = [int(n) for n in item.attrib["Dimensions"].split()]
    if form == "XML":
        return np.array(text.split(), dtype=float).reshape(shape)
    if form == "BINARY":  # meshio names the file by the path that it had when it was written.
        kind = item.get("NumberType", item.get("DataType", "Float"))[0].lower()
        file = folder / PureWindowsPath(text).name
        return np.fromfile(file, kind + item.get("Precision", "4")).reshape(shape)
    # OpenGeoSys adds the starts, strides and counts of a slice.
    text, _, slab = text.partition("|")
    name, _, dataset = text.rpartition(":")
    axes = zip(*(map(int, part.split()) for part in slab.split(":")[:3]), strict=True)
    with h5py.File(folder / name, "r", locking=False) as file:
        return file[dataset][tuple(slice(a, a + n * by, by) for a, by, n in axes)].reshape(shape)


def _points(geometry: Element, folder: Path) -> np.ndarray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in "XYZ":
        raise _unsupported(f"{kind} geometry")
    points = _array(geometry, folder).astype(float)
    return points if points.ndim == 2 else points.reshape(-1, len(kind))


def _blocks(grid: Element, folder: Path) -> Iterator[Block]:
    topology = grid.findall("Topology")[0]
    kind = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
    nodes = _array(topology, folder).astype(np.int64)
    if listing := grid.findtext("Information[@Name='groups']"):
        yield from _released_blocks(kind, nodes, ElementTree.fromstring(listing))
        return
    found = grid.findall("Attribute[@Center='Cell']")
    tags = tags_among({one.get("Name", ""): _array(one, folder) for one in found})
    if kind != "mixed":
        width = nodes.shape[1] if nodes.ndim == 2 else topology.get("NodesPerElement", _width(kind))
        yield from vtk_blocks(kind, nodes.reshape(-1, int(width)), tags)
        return
    for code, rows in _unmixed(nodes.ravel().tolist()).items():
        table = np.array(rows)
        yield from vtk_blocks(_MIXED[code], table[:, 1:], tags[table[:, 0]] if len(tags) else ())


def _unmixed(stream: list[int]) -> dict[int, list[list[int]]]:
    """For each type in a mixed topology, rows of an element's number and its nodes."""
    widths = {code: _width(kind) for code, kind in _MIXED.items()}
    found, end, number = defaultdict(list), 0, 0
    while end < len(stream):
        if (code := stream[end]) not in widths:
            raise _unsupported(f"element type {code}")
        start = end + (2 if code <= 2 else 1)  # Points and lines also give their length.
        end = start + widths[code]
        found[code].append([number, *stream[start:end]])
        number += 1
    return found


def _released_blocks(kind: str, cells: np.ndarray, listing: Element) -> Iterator[Block]:
    """A refined mesh of release 0.2 lists its groups, and the nodes of cells of order over 2."""
    if nodes := listing.get("nodes"):
        cells = np.array(nodes.split(), dtype=int).reshape(len(cells), -1)
    yield (body := vtk_block(kind, cells))
    for entry in listing:
        dim, members = int(entry.attrib["dim"]), np.array(entry.attrib["of"].split(), dtype=int)
        rows = cells[members] if dim == body.dim else members.reshape(-1, dim + 1)
        yield vtk_block(SIMPLICES[dim], rows)._replace(tag=int(entry.text or ""))


def tags_among(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """Of the values that a file gives for its cells, those that number the materials, if any."""
    whole = {n: a.ravel() for n, a in arrays.items() if a.size == len(a) and np.all(a % 1 == 0)}
    # An array that gives each of a thousand cells its own number holds no materials.
    others = [name for name, a in whole.items() if not 1000 < len(a) == len(np.unique(a))]
    if len(names := list(filter(_TAG_LIKE.search, whole)) or others) > 1:
        raise ProblemError(f"any of {names} could hold its tags. Save it with only one.")
    return whole[names[0]].astype(int) if names else np.empty(0)


def vtk_blocks(kind: str, nodes: np.ndarray, tags: Any) -> list[Block]:
    """A block of all these elements, then one for each of their tags."""
    block, numbers = vtk_block(kind, nodes), np.unique(tags).tolist()
    return [block, *(block._replace(nodes=nodes[tags == tag], tag=tag) for tag in numbers)]


def vtk_block(kind: str, nodes: np.ndarray) -> Block:
    """Elements whose nodes are in VTK's order."""
    shape, width = shape_named(kind), nodes.shape[1]
    corners = lattice(shape, 1)[CORNERS[shape]]
    if width == len(corners):
        return Block(shape, 1, corners, nodes)
    if means := _MIDDLES.get((shape, width)):
        middles = [corners[[*map(int, some)]].mean(axis=0) for some in means.split()]
        return Block(shape, 2, np.vstack([corners, middles]), nodes)
    for degree in range(2, 6) if shape not in ("prism", "pyramid") else ():
        if len(lattice(shape, degree)) == width:
            return Block(shape, degree, _in_vtk_order(shape, degree), nodes)
    raise _unsupported(f"{shape} of {width} nodes")


def _in_vtk_order(shape: str, degree: int) -> np.ndarray:
    places = lattice(shape, degree)
    return places[np.argsort(perm_vtk(to_type(shape), len(places)))]


def shape_named(kind: str) -> str:
    for start, shape in (_SHAPES | {shape[:3]: shape for shape in CORNERS}).items():
        if kind.startswith(start):
            return shape
    raise _unsupported(f"{kind} topology")


def _width(kind: str) -> int:
    """The number of nodes that the name of a type stands for."""
    return int(re.sub(r"\D", "", kind) or len(CORNERS[shape_named(kind)]))

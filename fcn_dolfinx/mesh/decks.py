"""The input decks of Abaqus and Nastran, of which meshio alone would skip records in silence.

Each record that bears on the mesh is read or refused. Materials, steps and loads are passed over.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby

import basix
import numpy as np

from ..errors import ProblemError
from .mesh_data import MeshData, dimension, tidy
from .xdmf import vtk_blocks

type Elements = dict[int, tuple[str, list[int]]]
"""By its number, the name of each element's type, and its nodes."""

# By the names of Abaqus's elements, the type and its nodes for each number that follows.
_ABAQUS_TYPES = {
    r"\w*C3D(\d+)": "4:tet4 5:pyr5 6:wedge6 8:hex8 10:tet10 15:wedge15 20:hex20",
    r"(?:\w*C(?:2D|AX|PE|PS)|[MR]3D|D?S|STRI)(\d)": "3:tri3 4:quad4 6:tri6 8:quad8 9:quad9",
    r"(?:DCC?1D|T[23]D)(\d)": "2:line2 3:line3",
    r"B[23](\d)": "1:line2 2:line3 3:line2",
}
_SETS = ("nset", "elset")
_ABAQUS_LISTS = ("node", "element", *_SETS)
_ABAQUS_OPTIONS = {"type", "nset", "elset", "generate", "instance", "internal", "unsorted"}
_ABAQUS_UNREAD = "include|import|ngen|nfill|ncopy|nmap|elgen|elcopy|imperfection|symmetricmodel"
# Nodes, copies and other files, and all elements but coordinate systems, masses and springs.
_NASTRAN_MESH = ".?GRID|GRDSET|=|INCLUDE|BEGIN|C(?!ORD|ONM|ONV|MASS|ELAS|DAMP|BUSH|GAP)"


def read_abaqus(text: str) -> MeshData:
    """Named sets become groups. Their tags follow the order of their names."""
    nodes: dict[int, list[float]] = {}
    elements: Elements = {}
    sets: dict[tuple[str, str], list[Iterable[int]]] = defaultdict(list)
    names, of_part, instance = set[str](), set[str](), ""
    for keyword, options, rows in _keywords(text):
        kind = {"node": "nset", "element": "elset"}.get(keyword, keyword)
        members: list[Iterable[int]] = []
        if keyword == "instance":
            instance, of_part = options.get("name", ""), set(names)
        elif keyword == "node":
            for number, *x in rows:
                _add(
                    nodes,
                    int(number),
                    [float(word.upper().replace("D", "E") or 0) for word in [*x, "", ""][:3]],
                )
            members = [[int(row[0]) for row in rows]]
        elif keyword == "element":
            shape, width = _abaqus_type(options["type"])
            table = np.array([*filter(None, chain(*rows))], dtype=int).reshape(-1, 1 + width)
            for number, *own in table.tolist():
                _add(elements, number, (shape, own))
            members = [table[:, 0].tolist()]
        elif "generate" in options:
            spans = ([int(word) for word in row if word] for row in rows)
            members = [range(first, last + 1, *step) for first, last, *step in spans]
        elif keyword == "nset" and "elset" in options:
            chosen = elements.keys() & chain(*_members(sets, "elset", [options["elset"]]))
            members = [elements[number][1] for number in chosen]
        else:
            members = _members(sets, kind, chain(*rows))
        if name := options.get(kind):
            if name in of_part:  # The assembly has taken the name, so the part's set needs another.
                of_part.remove(name)
                names.add(longer := f"{instance}.{name}")
                sets |= {(k, longer.upper()): sets.pop((k, name.upper()), []) for k in _SETS}
            names.add(name)
            sets[kind, name.upper()] += members

    points, place = np.array([*nodes.values()]), {number: k for k, number in enumerate(nodes)}
    parts, blocks = list(_runs(elements, points, place)), []
    for shape, _, cells in parts:
        blocks += vtk_blocks(shape, cells)
    for tag, name in enumerate(sorted(names), 1):
        chosen = elements.keys() & chain(*sets["elset", name.upper()])
        for block, (_, numbers, _) in zip(blocks, parts, strict=False):
            blocks.append(block._replace(nodes=block.nodes[np.isin(numbers, [*chosen])], tag=tag))
        held = [place[number] for number in nodes.keys() & chain(*sets["nset", name.upper()])]
        blocks.append(vtk_blocks("vertex", np.array(held, int)[:, None])[0]._replace(tag=tag))
    named = {(dim, tag): name for tag, name in enumerate(sorted(names), 1) for dim in range(4)}
    return _with_node_sets_as_faces(tidy(points, blocks, named))


def _keywords(text: str) -> Iterator[tuple[str, dict[str, str], list[list[str]]]]:
    """The lists of nodes, elements and sets, and the instance, each with its options and rows."""
    if len(re.findall(r"(?im)^ *\*instance\b", text)) > 1:
        raise ProblemError("it has several parts. Merge them into one.")
    for record in re.split(r"(?m)^[ \t]*\*", re.sub(r"(?m)^[ \t]*\*\*.*", "", text))[1:]:
        line, *lines = record.strip().split("\n")
        pairs = (option.partition("=") for option in line.split(","))
        (keyword, _), *given = (("".join(k.lower().split()), v.strip(' \t"')) for k, _, v in pairs)
        options = {key: value for key, value in given if key and (key, value) != ("system", "R")}
        has_others = keyword in _ABAQUS_LISTS and options.keys() - _ABAQUS_OPTIONS
        if has_others or re.match(_ABAQUS_UNREAD, keyword):
            raise _unread(f"record *{line}")
        if keyword in ("instance", "system") and lines:
            raise ProblemError("it moves its part, which is not read. Move the part's own nodes.")
        if keyword in (*_ABAQUS_LISTS, "instance"):
            rows = [[word.strip(' \t"') for word in row.split(",")] for row in lines]
            yield keyword, options, [row for row in rows if any(row)]


def _abaqus_type(name: str) -> tuple[str, int]:
    for family, shapes in _ABAQUS_TYPES.items():
        if (digits := re.match(family, name.upper())) and (
            found := re.search(rf"\b{digits[1]}:(\D+)(\d+)", shapes)
        ):
            return found[1], int(found[2])
    raise _unread(f"element type {name}")


def _members(sets: dict[tuple[str, str], list], kind: str, words: Iterable[str]) -> list:
    """A set lists numbers, and the names of earlier sets in upper or lower case."""
    words = [word.upper() for word in words if word]
    if unknown := [word for word in words if not word.isdigit() and (kind, word) not in sets]:
        raise ProblemError(f"a set lists {unknown[0]}, which is no number and no earlier *{kind}.")
    earlier = (sets[kind, word] for word in words if not word.isdigit())
    return [[int(word) for word in words if word.isdigit()], *chain(*earlier)]


def _with_node_sets_as_faces(data: MeshData) -> MeshData:
    """A set of nodes stands for the outer faces that it covers, or else inner ones, or itself."""
    groups = {group: members for group, members in data.groups.items() if group.dim}
    dim = dimension(data.cell_type) - 1
    local = np.array(basix.topology(basix.CellType[data.cell_type])[dim])
    faces = data.cells[:, local].reshape(-1, local.shape[1])
    _, first, cells = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
    for group in (group for group in data.groups if not group.dim):
        corners = np.intersect1d(data.groups[group], faces)
        covered = np.isin(faces[first], corners).all(axis=1)
        outer = covered & (cells == 1)
        if covered.any():
            chosen = faces[first[outer if outer.any() else covered]]
            groups.setdefault(group._replace(dim=dim), chosen)
        elif len(corners):
            groups[group] = corners[:, None]
    return replace(data, groups=groups)


def plain_nastran(text: str) -> str:
    """Only the nodes and elements, each on one line of free fields, which meshio reads rightly."""
    from meshio.nastran._nastran import nastran_to_meshio_type as known

    lines, nodes = [], dict[int, list[str]]()
    cards = [card for card in _cards(text.upper()) if re.match(_NASTRAN_MESH, card[0])]
    has_properties = any(card[2] for card in cards if card[0] in known)
    for name, number, second, *rest in cards:
        if name in ("GRID", "GRDSET") and int(second or 0):
            raise ProblemError("its nodes are in other coordinate systems. Use the basic one.")
        if name == "GRID":
            _add(nodes, int(number), place := [word.replace("D", "E") or "0" for word in rest[:3]])
            lines.append([name, number, "", *place])
        elif name in known:
            # After a shell's nodes come its angle and thickness, and after a bar's its direction.
            most = {"line": 2, "triangle": 3, "quad": 4, "triangle6": 6, "quad8": 8}.get(
                known[name]
            )
            lines.append([name, number, second or (number if has_properties else ""), *rest[:most]])
        elif name != "GRDSET":
            raise _unread(f"card {name}")
    if not nodes:
        raise ProblemError("it has no nodes. Mesh the geometry before saving it.")
    return "\n".join(["BEGIN BULK", *map(",".join, lines), "ENDDATA\n"])


def _cards(text: str) -> list[list[str]]:
    """The fields of each card. Commas part them, or else columns: of 8, or 16 after a star."""
    text, is_whole, _ = re.sub(r"(?m)(\$|^#|^//).*", "", text).partition("ENDDATA")
    if not is_whole:
        raise ProblemError("it is cut off: there is no ENDDATA. Save or copy it again.")
    cards: list[list[str]] = []
    for line in filter(str.strip, re.split("BEGIN +BULK.*", text, maxsplit=1)[-1].split("\n")):
        name, *fields = line.split(",") if "," in line else [(line := line.expandtabs())[:8]]
        count = 4 if "*" in name else 8
        fields = fields or [line[k : k + 64 // count] for k in range(8, 72, 64 // count)]
        fields = [field.strip() for field in fields] + [""] * (count - len(fields))
        if len(fields) > count and not fields[-1].isdigit():  # It only marks a continuation.
            fields.pop()
        if name.strip()[:1] in ("", "+", "*"):
            cards[-1] += fields
        else:
            cards.append([name.strip(" *"), *fields])
    return cards


def _unread(what: str) -> ProblemError:
    cure = "Save one file that lists all nodes and plain elements, in Cartesian coordinates."
    return ProblemError(f"its {what} is not supported. {cure}")


def _add[T](numbered: dict[int, T], number: int, item: T) -> None:
    if numbered.setdefault(number, item) != item:
        raise ProblemError(
            f"two of its nodes or elements have the number {number}. If it has several parts, merge"
            " them into one."
        )


def _runs(
    elements: Elements, points: np.ndarray, place: dict[int, int]
) -> Iterator[tuple[str, list[int], np.ndarray]]:
    """Each run of elements of one type: its shape, their numbers, and their nodes' places."""
    for (shape, width), run in groupby(elements, lambda n: (elements[n][0], len(elements[n][1]))):
        numbers = list(run)
        cells = np.array([[place.get(node, -1) for node in elements[n][1]] for n in numbers])
        if (shape, width) == ("line", 3):  # Abaqus lists the middle node second, and Gmsh last.
            far = np.linalg.norm(points[cells[:, 1:]] - points[cells[:, :1]], axis=2)
            cells = np.where(far[:, :1] < far[:, 1:], cells[:, [0, 2, 1]], cells)
        yield shape, numbers, cells

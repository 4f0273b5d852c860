"""The input decks of Abaqus and Nastran, of which meshio alone would skip records in silence.

Each record that bears on the mesh is read or refused. Materials, steps and loads are passed over.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from ..errors import ProblemError
from ..model.datafiles.cells import decoded
from .mesh_data import Block, MeshData, dimension, faces_of, tidy
from .xdmf import vtk_block

# By the names of Abaqus's elements, the type and its nodes for each number that follows.
_ABAQUS_TYPES = {
    r"\w*C3D(\d+)": "4:tet4 5:pyr5 6:wedge6 8:hex8 10:tet10 15:wedge15 20:hex20",
    r"(?:\w*C(?:2D|AX|PE|PS)|[MR]3D|D?S|STRI)(\d)": "3:tri3 4:quad4 6:tri6 8:quad8 9:quad9",
    r"(?:DCC?1D|T[23]D)(\d)": "2:line2 3:line3",
    r"B[23](\d)": "1:line2 2:line3 3:line2",
}
# The records that are read, each with the kind of set that it adds to.
_ABAQUS_LISTS = {"node": "nset", "nset": "nset", "element": "elset", "elset": "elset"}
_ABAQUS_OPTIONS = {"type", "generate", "instance", "internal", "unsorted"}
_ABAQUS_UNREAD = "include|import|ngen|nfill|ncopy|nmap|elgen|elcopy|imperfection|symmetricmodel"
# Nodes, copies and other files, and all elements but coordinate systems, masses and springs.
_NASTRAN_MESH = ".?GRID|GRDSET|=|INCLUDE|BEGIN|C(?!ORD|ONM|ONV|MASS|ELAS|DAMP|BUSH|GAP)"


def read_abaqus(path: Path) -> MeshData:
    """Named sets become groups. Their tags follow the order of their names."""
    nodes, elements = list[tuple](), list[tuple[str, np.ndarray]]()
    sets: dict[tuple[str, str], list[Iterable[int]]] = defaultdict(list)
    names, of_part, instance = set[str](), set[str](), ""
    for keyword, options, rows in _keywords(decoded(path.read_bytes())):
        if not (kind := _ABAQUS_LISTS.get(keyword)):
            instance, of_part = options.get("name", ""), set(names)
            continue
        members: list[Iterable[int]]
        if keyword == "node":
            nodes += ((int(number), *map(_real, [*x, "", ""][:3])) for number, *x in rows)
            members = [[int(row[0]) for row in rows]]
        elif keyword == "element":
            shape, width = _abaqus_type(options["type"])
            table = np.array([*filter(None, chain(*rows))], dtype=int).reshape(-1, 1 + width)
            elements.append((shape, table))
            members = [table[:, 0].tolist()]
        elif "generate" in options:  # A range may reach far beyond the last number.
            spans = ([int(word) for word in row if word] for row in rows)
            members = [range(first, last + 1, *step) for first, last, *step in spans]
        else:
            members = _members(sets, kind, chain(*rows))
        if name := options.get(kind):
            if name in of_part:  # The assembly has taken the name, so the part's set needs another.
                of_part.remove(name)
                names.add(longer := f"{instance}.{name}")
                for each in ("nset", "elset"):
                    sets[each, longer.upper()] = sets.pop((each, name.upper()), [])
            names.add(name)
            sets[kind, name.upper()] += members

    known = {"nset": _by_number(nodes)}
    known["elset"] = _by_number(tuple(row) for _, table in elements for row in table.tolist())
    points = np.array([*known["nset"].values()]).reshape(-1, 3)
    place = {number: k for k, number in enumerate(known["nset"])}
    blocks = [_block(shape, table[:, 1:], place, points) for shape, table in elements]
    for tag, name in enumerate(sorted(names), 1):
        held, chosen = ([*known[k].keys() & chain(*sets[k, name.upper()])] for k in known)
        for block, (_, table) in zip(blocks, elements, strict=False):
            blocks.append(block._replace(nodes=block.nodes[np.isin(table[:, 0], chosen)], tag=tag))
        blocks.append(_block("point", np.c_[held], place, points)._replace(tag=tag))
    named = {(dim, tag): name for tag, name in enumerate(sorted(names), 1) for dim in range(4)}
    return _with_node_sets_as_faces(tidy(points, blocks, named))


def _block(shape: str, numbers: np.ndarray, place: dict[int, int], points: np.ndarray) -> Block:
    nodes = np.vectorize(place.get, [int])(numbers, -1)
    if (shape, nodes.shape[1]) == ("line", 3):  # Abaqus lists the middle node second, Gmsh last.
        far = np.linalg.norm(points[nodes[:, 1:]] - points[nodes[:, :1]], axis=2)
        nodes = np.where(far[:, :1] < far[:, 1:], nodes[:, [0, 2, 1]], nodes)
    return vtk_block(shape, nodes)


def _keywords(text: str) -> Iterator[tuple[str, dict[str, str], list[list[str]]]]:
    """The lists of nodes, elements and sets, and the instance, each with its options and rows."""
    if len(re.findall(r"(?im)^ *\*instance\b", text)) > 1:
        raise ProblemError("it has several parts. Merge them into one.")
    for record in re.split(r"(?m)^[ \t]*\*", re.sub(r"(?m)^[ \t]*\*\*.*", "", text))[1:]:
        line, *lines = record.strip().split("\n")
        pairs = (option.partition("=") for option in line.split(","))
        (keyword, _), *given = (("".join(k.lower().split()), v.strip(' \t"')) for k, _, v in pairs)
        options = {key: value for key, value in given if key and (key, value) != ("system", "R")}
        kind = _ABAQUS_LISTS.get(keyword)
        has_others = kind and options.keys() - {kind, *_ABAQUS_OPTIONS}
        if has_others or re.match(_ABAQUS_UNREAD, keyword):
            raise _unread(f"record *{line}")
        if keyword in ("instance", "system") and lines:
            raise ProblemError("it moves its part, which is not read. Move the part's own nodes.")
        if kind or keyword == "instance":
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
    faces, cells = faces_of(data.cell_type, data.cells)
    for group in (group for group in data.groups if not group.dim):
        corners = np.intersect1d(data.groups[group], faces)
        covered = np.isin(faces, corners).all(axis=1)
        outer = covered & (cells == 1)
        if covered.any():
            groups.setdefault(group._replace(dim=dim), faces[outer if outer.any() else covered])
        elif len(corners):
            groups[group] = corners[:, None]
    return replace(data, groups=groups)


def plain_nastran(text: str) -> str:
    """Only the nodes and elements, each on one line of free fields, which meshio reads rightly."""
    from meshio.nastran._nastran import nastran_to_meshio_type as known

    lines, nodes = [], []
    cards = [card for card in _cards(text.upper()) if re.match(_NASTRAN_MESH, card[0])]
    has_properties = any(card[2] for card in cards if card[0] in known)
    for name, number, second, *rest in cards:
        if name in ("GRID", "GRDSET") and int(second or 0):
            raise ProblemError("its nodes are in other coordinate systems. Use the basic one.")
        if name == "GRID":
            nodes.append((int(number), *(word.replace("D", "E") or "0" for word in rest[:3])))
        elif name in known:
            # After a shell's nodes come its angle and thickness, and after a bar's its direction.
            most = {"line": 2, "triangle": 3, "quad": 4, "triangle6": 6, "quad8": 8}
            own = rest[: most.get(known[name])]
            lines.append(",".join([name, number, second or number * has_properties, *own]))
        elif name != "GRDSET":
            raise _unread(f"card {name}")
    if not nodes:
        raise ProblemError("it has no nodes. Mesh the geometry before saving it.")
    grids = [f"GRID,{number},,{','.join(x)}" for number, x in _by_number(nodes).items()]
    return "\n".join(["BEGIN BULK", *grids, *lines, "ENDDATA\n"])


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


def _real(word: str) -> float:
    return float(word.upper().replace("D", "E") or 0)


def _by_number(rows: Iterable[tuple]) -> dict[int, tuple]:
    """Nodes or elements, from rows that start with their numbers."""
    found: dict[int, tuple] = {}
    for row in rows:
        if found.setdefault(row[0], row[1:]) != row[1:]:
            raise ProblemError(
                f"two of its nodes or elements have the number {row[0]}. If it has several parts,"
                " merge them into one."
            )
    return found

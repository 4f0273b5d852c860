"""Pickle what Gmsh's library finds in a .msh file:  python gmsh_worker.py IN OUT VERSION

It is a process of its own because Gmsh has global state, and may crash on a damaged file.
"""

import pickle
import re
import sys
from pathlib import Path

import gmsh
import numpy as np

model, mesh = gmsh.model, gmsh.model.mesh


def read(source: str, legacy: bool) -> tuple:
    """The points, blocks of elements, names of groups, periodic pairs, the dimension of the
    geometry, and whether the file is only one partition.
    """
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # Format 2 tags each element, but Gmsh tags whole entities: so make each tag an entity.
    gmsh.option.setNumber("Mesh.SwitchElementTags", legacy)
    gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 0)  # It would number them anew.
    gmsh.open(source)
    numbers, coordinates, _ = mesh.getNodes()
    numbers, order = np.unique(numbers, return_index=True)
    blocks, names, top = [], {}, 0
    for dim, entity in _entities():
        tags = [entity] if legacy else model.getPhysicalGroupsForEntity(dim, entity)
        for kind, _, nodes in zip(*mesh.getElements(dim, entity), strict=True):
            name, top, degree, width, places, _ = mesh.getElementProperties(kind)
            element = name.lower(), degree, places.reshape(width, -1)[:, :dim]
            # As in format 2, tag 0 holds what is in no group.
            for tag in [abs(int(tag)) for tag in tags] or [0]:
                blocks.append((*element, numbers.searchsorted(nodes).reshape(-1, width), tag))
                names[dim, tag] = model.getPhysicalName(dim, tag)
    links = _legacy_links(source, top - 1) if legacy else _links(top - 1)
    links = [numbers.searchsorted(pairs[np.isin(pairs, numbers).all(axis=1)]) for pairs in links]
    points, drawn_dim = coordinates.reshape(-1, 3)[order], 0 if legacy else model.getDimension()
    return points, blocks, names, links, drawn_dim, _is_piece(source, legacy, top)


def _entities(dim: int = -1) -> list[tuple[int, int]]:
    """By rising dimension. Ghosts are left out: they repeat the cells of other partitions."""
    return [e for e in model.getEntities(dim) if not model.getType(*e).startswith("Ghost")]


def _links(dim: int) -> list[np.ndarray]:
    """The pairs of nodes of each periodic entity of this dimension."""
    return [np.column_stack(mesh.getPeriodicNodes(*e)[1:3]) for e in _entities(dim)]


def _legacy_links(source: str, dim: int) -> list[np.ndarray]:
    """Gmsh drops them along with the entities. Even in a binary file they are text."""
    section = Path(source).read_bytes().partition(b"\n$Periodic")[2].partition(b"$End")[0]
    _, *parts = re.split(rb"^[ \t]*(\d)(?:[ \t]+-?\d+){2}\s*$", section, flags=re.M)
    return [
        np.array(re.findall(rb"^[ \t]*(\d+)[ \t]+(\d+)\s*$", text, re.M), np.uint64).reshape(-1, 2)
        for its_dim, text in zip(parts[::2], parts[1::2], strict=True)
        if int(its_dim) == dim
    ]


def _is_piece(source: str, legacy: bool, dim: int) -> bool:
    """Whether the mesh is partitioned, and only one partition has cells."""
    if model.getNumberOfPartitions() < (1 if legacy else 2):  # Format 2 has no total.
        return False
    if legacy:
        gmsh.clear()
        gmsh.option.setNumber("Mesh.PartitionConvertMsh2", 1)
        gmsh.open(source)
    filled = (e for e in _entities(dim) if len(mesh.getElementTypes(*e)))
    return len({part for e in filled for part in model.getPartitions(*e)}) == 1


if __name__ == "__main__":
    try:
        Path(sys.argv[2]).write_bytes(pickle.dumps(read(sys.argv[1], float(sys.argv[3]) < 3)))
    except Exception as error:
        sys.exit(str(error))

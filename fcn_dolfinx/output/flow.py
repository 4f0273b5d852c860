"""The head and the velocity of each Darcy flow, for ParaView. Being steady, they stand apart."""

from pathlib import Path

import basix
import numpy as np

from ..forms.points import Pointwise
from ..mesh.mesh_data import CORNERS
from ..mesh.xdmf import file_text, grid_text
from ..parallel import on_root
from ..system.materials import at_midpoints
from ..system.system import MeshSystem
from .files import write_atomically
from .xdmf import SlabWriter


def write_flow(folder: Path, system: MeshSystem) -> None:
    """flow.xdmf and flow.h5: the head at the cells' corners, the velocity at their midpoints."""
    space, cells = system.space, system.space.domain.own_cells
    geometry, cell = space.mesh.geometry, space.mesh.topology.cell_name()
    reference = basix.geometry(space.mesh.basix_cell())
    order = CORNERS[cell]
    corners, numbers = geometry.dofmaps[0][cells][:, order], geometry.index_map()
    arrays = {
        "points": geometry.x[: numbers.size_local],
        "cells": numbers.local_to_global(corners.ravel()).reshape(corners.shape),
    }
    for flow in system.flows:
        at_corners = Pointwise(space, flow.head, reference[order]).values(cells)
        head = np.full(len(geometry.x), at_corners.min(initial=np.inf))  # Curved cells have more.
        head[corners] = at_corners
        velocity = at_midpoints(space, flow.velocity).values(cells)[:, 0]
        species = flow.label.partition("'")[0]  # The label is like "salt's Darcy".
        suffix = f"_{species}" if len(system.flows) > 1 else ""
        arrays[f"head{suffix}"] = head[: numbers.size_local]
        arrays[f"velocity{suffix}"] = np.pad(velocity, ((0, 0), (0, 3 - space.domain.gdim)))
    writer = SlabWriter(arrays, space.comm)
    writer.write(folder / "flow.h5", arrays)
    stored = {name: writer.stored("flow.h5", name) for name in arrays}
    mesh = stored.pop("cells"), stored.pop("points")
    fields = {n: ("Node" if n.startswith("head") else "Cell", a) for n, a in stored.items()}
    text = file_text([grid_text(cell, *mesh, fields)])
    on_root(space.comm, lambda: write_atomically(folder / "flow.xdmf", text))

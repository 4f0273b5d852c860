"""The last state of an earlier run, on this run's mesh and elements."""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh
from mpi4py import MPI

from ..errors import ProblemError, warn
from ..model.problem import LastState
from ..parallel import together
from .fields import values_at
from .space import Space

_INSET = 1e-6  # A node is sought this part of the way into its cell: on its own side of a slit.


def last_state(label: str, start: LastState, space: Space) -> fem.Function:
    result = fem.Function(space.scalar, name="field")
    nodes = space.unjoined.tabulate_dof_coordinates()
    dofmap, centres = space.unjoined.dofmap.list, np.empty_like(nodes)
    centres[dofmap] = nodes[dofmap].mean(axis=1, keepdims=True)
    # points[0] are the nodes, and points[1] the places where they are sought.
    points = np.array([nodes, nodes + _INSET * (centres - nodes)])[:, space.kept]
    take = _from_folder if hasattr(start.run, "_last_frame") else _from_state
    result.x.array[: space.size] = take(label, start, points, space)
    result.x.scatter_forward()
    return result


def _from_state(label: str, start: LastState, points: np.ndarray, space: Space) -> np.ndarray:
    try:
        function = start.run[start.species]
    except KeyError as error:
        raise _no_species(label, error.args[0]) from None
    source = function.function_space
    own = source.dofmap.index_map.size_local
    same = np.array_equal(source.tabulate_dof_coordinates()[:own], points[0])
    if source.mesh.comm.size == space.comm.size and space.comm.allreduce(same, MPI.LAND):
        return function.x.array[:own]
    return values_at(label, function, points[0], space.comm, inside=points[1])[:, 0]


def _from_folder(label: str, start: LastState, points: np.ndarray, space: Space) -> np.ndarray:
    """Rank 0 reads it alone, as it does a mesh file."""
    asked, shares = space.comm.gather(points), None
    with together(space.comm):
        if asked is not None:
            values = _stored_values(label, start, np.concatenate(asked, axis=1))
            shares = np.split(values, np.cumsum([part.shape[1] for part in asked])[:-1])
    if (summary := start.run.summary)["status"] == "failed":
        warn(f"{label}: the earlier run failed, so its last state is that at t = {summary['t']:g}.")
    return space.comm.scatter(shares)


def _stored_values(label: str, start: LastState, points: np.ndarray) -> np.ndarray:
    run, species = start.run, start.species
    if species not in run.species:
        raise _no_species(label, f"No species {species!r} in {run.folder}, only {run.species}.")
    try:
        values = run._last_frame(species)
    except ProblemError as error:
        raise ProblemError(f"{label}: {error}") from None
    if np.array_equal(np.pad(run.points, ((0, 0), (0, 3 - run.points.shape[1]))), points[0]):
        return values
    function = _rebuilt(run, values)
    return values_at(label, function, points[0], MPI.COMM_SELF, inside=points[1])[:, 0]


def _rebuilt(run: Any, values: np.ndarray) -> fem.Function:
    """The stored run's own elements, on a mesh that is curved through all their nodes."""
    (cell, nodes), degree = run._elements(), run.summary["degree"]
    shape = basix.ufl.element("Lagrange", cell, degree, shape=run.points.shape[1:])
    mesh = create_mesh(
        MPI.COMM_SELF, nodes, ufl.Mesh(shape), run.points.copy(), max_facet_to_cell_links=None
    )
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    stored = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
    function.x.array[function.function_space.dofmap.list] = values[stored]
    return function


def _no_species(label: str, cause: str) -> ProblemError:
    return ProblemError(
        f"{label}: an earlier run's species are matched by name. {cause} Give this one an"
        " `initial` of its own."
    )

"""NumPy functions, DOLFINx functions and earlier runs, as functions on this run's elements."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_mesh
from mpi4py import MPI

from ..errors import ProblemError, warn
from ..mesh.locating import NEAR_CURVES, locate
from ..model.problem import LastState
from ..model.usercode import asked_for, explain
from ..parallel import Comm, together, total
from .space import Space

_CHUNK = 50_000  # Points located at once: each has dozens of candidate cells in 3D.
_PROBES = 5  # Unlike 1, 2 or 3, this many points cannot be mistaken for a vector's length.
_NOT_FOR_ARRAYS = ("truth value of an array", "to Python scalars", "to any UFL type")
_ARRAYS = "Its x is a NumPy array: use np.sin, np.where and so on, not ufl, math or if."
_INSET = 1e-6  # A node is sought this part of the way into its cell: on its own side of a slit.


class NumpyField:
    """A user's NumPy function, checked at each call."""

    def __init__(self, label: str, function: Callable[..., Any], space: Space, t: float):
        """`t` is a time at which the function can be tried, to learn the shape of its values."""
        self.label, self._function = label, function
        self.asks = asked_for(label, function, ("x", "t") if space.has_x else ("t",))
        some = next(n for n in space.comm.allgather(space.nodes[:, :1]) if n.size)
        with together(space.comm):
            shape = self._call(np.repeat(some, _PROBES, axis=1), t).shape
        if shape[-1:] == (_PROBES,):  # Otherwise it gave one value for all the points.
            shape = shape[:-1]
        self.shape = shape if np.prod(shape) > 1 else ()

    def values(self, x: np.ndarray, t: float) -> np.ndarray:
        """The values at the points x, of shape (n, components)."""
        size = int(np.prod(self.shape))
        if not x.shape[1]:
            return np.empty((0, size))
        values = self._call(x, t)
        if values.size not in (size, size * x.shape[1]):
            raise ProblemError(f"{self.label}: the Field must give one value per point of x.")
        if "t" not in self.asks and not np.isfinite(values).all():
            raise ProblemError(f"{self.label}: the Field is NaN or infinite on part of the mesh.")
        return np.broadcast_to(values.reshape(size, -1).T, (x.shape[1], size))

    def _call(self, x: np.ndarray, t: float) -> np.ndarray:
        known = {"x": x.copy(), "t": np.float64(t)}
        try:
            with np.errstate(all="ignore"):
                values = self._function(**{name: known[name] for name in self.asks})
            if values is None or np.iscomplexobj(values):
                raise TypeError(f"it must return real numbers, not {values!r:.40}")
            return np.asarray(values, dtype=float)
        except Exception as error:
            when = f" at t = {t:g}" if "t" in self.asks else ""
            cure = _ARRAYS if any(text in str(error) for text in _NOT_FOR_ARRAYS) else None
            said = explain(error, cure)
            raise ProblemError(f"{self.label}: the Field failed{when}. {said}") from None


def on_this_mesh(label: str, function: fem.Function, space: Space) -> fem.Function:
    """A copy of `function` as it is now, moved to the problem's mesh if it lives on another."""
    source = function.function_space
    if source.mesh is space.mesh:
        copy = function.copy()
    else:
        element = ("Lagrange", space.degree, function.ufl_shape or None)
        target = fem.functionspace(space.mesh, element)
        copy = fem.Function(target)
        nodes = target.tabulate_dof_coordinates()
        copy.x.array[:] = values_at(label, function, nodes, space.comm).ravel()
    copy.name = "field"
    copy.x.scatter_forward()
    return copy


def values_at(
    label: str,
    function: fem.Function,
    points: np.ndarray,
    comm: Comm,
    inside: np.ndarray | None = None,
) -> np.ndarray:
    """`function` at each rank's own `points`, of shape (n, 3).

    With `inside`, those points choose the cells, and a point on a node gets its very value.
    DOLFINx's `interpolate_nonmatching` cannot serve: it takes a point to be in any cell within
    5e-8 units of it, and so is 13% wrong on a square of a micrometre. It also gives 0 outside.
    """
    source, mesh = function.function_space, function.function_space.mesh
    size, gdim = int(np.prod(function.ufl_shape)), mesh.geometry.dim
    nodes = None if inside is None else source.tabulate_dof_coordinates()

    def evaluate(points: np.ndarray, sought: np.ndarray) -> np.ndarray:
        if points[:, gdim:].any():
            raise ProblemError(
                f"{label} comes from a mesh in {gdim}D, which does not cover the problem's. To"
                " repeat it along further axes, give a Field that interpolates its values."
            )
        at = locate(mesh, sought[:, :gdim], NEAR_CURVES)
        if not at.found.all():
            raise ProblemError(f"{label} comes from a mesh that does not cover the problem's.")
        values, own = np.zeros((len(points), size)), np.flatnonzero(at.own)
        if len(own):
            values[own] = function.eval(points[own], at.cells[own]).reshape(-1, size)
        if nodes is not None:
            around = source.dofmap.list[at.cells[own]]
            gaps = np.linalg.norm(nodes[around] - points[own, None], axis=2)
            # Two ways to compute one node differ by rounding.
            row, column = np.nonzero(gaps < 1e-10 * gaps.max(axis=1, keepdims=True))
            values[own[row], 0] = function.x.array[around[row, column]]
        return total(mesh.comm, values)

    values = np.empty((len(points), size))
    sought = points if inside is None else inside
    comm = max(comm, mesh.comm, key=lambda ranks: ranks.size)  # All who hold a part must look.
    for rank, count in enumerate(comm.allgather(len(points))):
        for start in range(0, count, _CHUNK):
            chunk = slice(start, start + _CHUNK)
            found = evaluate(*comm.bcast((points[chunk], sought[chunk]), rank))
            if rank == comm.rank:
                values[chunk] = found
    return values


def last_state(label: str, start: LastState, space: Space) -> fem.Function:
    result = fem.Function(space.scalar, name="field")
    nodes = space.unjoined.tabulate_dof_coordinates()
    dofmap, centres = space.unjoined.dofmap.list, np.empty_like(nodes)
    centres[dofmap] = nodes[dofmap].mean(axis=1, keepdims=True)
    # points[0] are the nodes, and points[1] the places where they are sought.
    points = np.array([nodes, nodes + _INSET * (centres - nodes)])[:, space.kept]
    try:
        if hasattr(start.run, "_last_frame"):
            values = _from_folder(label, start, points, space.comm)
        else:
            values = _from_function(label, start.run[start.species], points, space.comm)
    except KeyError as error:
        raise ProblemError(
            f"{label}: an earlier run's species are matched by name. {error.args[0]} Give this one"
            " an `initial` of its own."
        ) from None
    result.x.array[: space.size] = values
    result.x.scatter_forward()
    return result


def _from_function(
    label: str, function: fem.Function, points: np.ndarray, comm: Comm
) -> np.ndarray:
    source = function.function_space
    own = source.dofmap.index_map.size_local
    same = np.array_equal(source.tabulate_dof_coordinates()[:own], points[0])
    if source.mesh.comm.size == comm.size and comm.allreduce(same, MPI.LAND):
        return function.x.array[:own]
    return values_at(label, function, points[0], comm, inside=points[1])[:, 0]


def _from_folder(label: str, start: LastState, points: np.ndarray, comm: Comm) -> np.ndarray:
    """Rank 0 reads it alone, as it does a mesh file."""
    run, species, asked, shares = start.run, start.species, comm.gather(points), None
    if species not in run.species:
        raise KeyError(f"No species {species!r} in {run.folder}, only {run.species}.")
    with together(comm):
        if asked is not None:
            try:
                values = run._last_frame(species)
            except ProblemError as error:
                raise ProblemError(f"{label}: {error}") from None
            nodes, sought = np.concatenate(asked, axis=1)
            if not np.array_equal(
                np.pad(run.points, ((0, 0), (0, 3 - run.points.shape[1]))), nodes
            ):
                values = values_at(label, _rebuilt(run, values), nodes, MPI.COMM_SELF, sought)[:, 0]
            shares = np.split(values, np.cumsum([part.shape[1] for part in asked])[:-1])
    if (summary := run.summary)["status"] == "failed":
        warn(f"{label}: the earlier run failed, so its last state is that at t = {summary['t']:g}.")
    return comm.scatter(shares)


def _rebuilt(run: Any, values: np.ndarray) -> fem.Function:
    """The stored run's own elements, on a mesh that is curved through all their nodes."""
    (cell, nodes), degree = run._elements(), run.summary["degree"]
    shape = basix.ufl.element("Lagrange", cell, degree, shape=run.points.shape[1:])
    mesh = create_mesh(MPI.COMM_SELF, nodes, shape, run.points.copy(), max_facet_to_cell_links=None)
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))
    stored = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
    function.x.array[function.function_space.dofmap.list] = values[stored]
    return function

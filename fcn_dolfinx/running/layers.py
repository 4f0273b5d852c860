"""Layers of thin cells, for what seeps from a side or a fracture into the body.

Bisection would make such cells as short as they are thin. At any time, u varies over about the
distance to which it has seeped, so the layers grow geometrically from that of the first rows due.
"""

import math
from itertools import pairwise

import basix
import numpy as np
import ufl

from ..forms.equations import Equation
from ..forms.interfaces import least
from ..mesh.refining import Simplices
from ..model.columns import WHOLE_BOUNDARY
from ..model.problem import Problem, conditions_of, equations_of
from ..model.shapes import Shape
from ..observe.mesh_check import EARLY, Comparison
from .simulation import Simulation

type Lengths = dict[str | int | None, float]
type Grading = list[np.ndarray]
"""For each axis of a built-in shape, where its planes of nodes lie, counted in the given cells."""

_CELL = 2.5  # Cells of this times tol^(1/order) meet tol, in lengths over which u varies.
_WIDENING = 1.7  # At the distance d from a side, u varies over its length there plus this times d.
_FINER = 0.85  # With each refinement: bisection alone would leave the layers' growth as it is.


def layered(
    cells: Simplices, problem: Problem, lengths: Lengths, degree: int, refinements: int
) -> Simplices:
    faces = {name: cells.side(test) for name, test in problem.sides.items() if name in lengths}
    faces |= {WHOLE_BOUNDARY: cells.boundary} if None in lengths else {}
    size = _CELL * problem.mesh_tol ** (1 / (degree + 1)) * _FINER**refinements
    sides = [WHOLE_BOUNDARY if side is None else side for side in lengths]
    return cells.with_groups(faces).layered(sides, size * min(lengths.values()), np.exp(size))


def graded(problem: Problem, lengths: Lengths, degree: int, room: float) -> Grading:
    """In a built-in shape the layers are whole planes. Those also serve its edges and corners, and
    may reach across many of the given cells. The cells grow by at most the factor `room`.
    """
    size = _CELL * problem.mesh_tol ** (1 / (degree + 1))
    while True:
        grading = [
            _along(axis, problem.mesh, lengths, size) for axis in range(len(problem.mesh.cells))
        ]
        if math.prod(len(one) - 1 for one in grading) <= room * math.prod(problem.mesh.cells):
            return grading
        size *= 1.05


def _along(axis: int, box: Shape, lengths: Lengths, size: float) -> np.ndarray:
    given, near_end = box.planes[axis], np.append(0, np.geomspace(1e-9, 0.5, 400))
    last = len(given) - 1
    places = last * np.union1d(near_end, 1 - near_end)
    x, cells = np.interp(places, range(len(given)), given), np.diff(places)
    for end, side in ("min", x[0]), ("max", x[-1]):
        if length := lengths.get("xyz"[axis] + end, lengths.get(None)):
            logs = np.log(length + _WIDENING * abs(x - side))
            cells = np.maximum(cells, abs(np.diff(logs)) / (_WIDENING * size))
    # The breaks stay, and so does the middle, where a peak often lies.
    counts = np.append(0, cells.cumsum())
    kept = np.interp(sorted({0, *dict(box.breaks[axis]), last // 2, last}), places, counts)
    even = [np.linspace(a, b, math.ceil(b - a - 0.2) + 1)[1:] for a, b in pairwise(kept)]
    return np.interp(np.hstack([0, *even]), counts, places)


def sliced(grading: Grading, errors: np.ndarray) -> Grading | None:
    """If most of the error is spread over a few slabs, as behind a coating, those are cut in three.
    `errors` has the squared error in each brick between the planes.
    """
    for axis, places in enumerate(grading):
        slabs = np.moveaxis(errors, axis, 0).reshape(len(places) - 1, -1)
        shares = np.median(slabs, axis=1) * slabs.shape[1] / (errors.sum() or 1)
        worst = np.flatnonzero(shares > min(1.5 / len(shares), 0.3))
        if shares[worst].sum() > 0.5:
            cuts = np.interp([worst + 1 / 3, worst + 2 / 3], range(len(places)), places)
            return [*grading[:axis], np.union1d(places, cuts), *grading[axis + 1 :]]
    return None


def lengths_at_fractures(simulation: Simulation) -> Lengths:
    """For those that carry anything along. Nothing jumps there, so three diffusion lengths do."""
    found, species = [], equations_of(simulation.problem).values()
    for equation, stated in zip(simulation.system.equations, species, strict=True):
        for side, sheet in zip(stated.fractures or (), equation.fractures, strict=True):
            carries = sheet.equation.diffusivity != 0 or sheet.equation.velocity is not None
            if equation.stores and carries:
                length = 3 * _length(simulation, equation, sheet.walls.faces)
                found += [(side, length)] if length else []
    return dict(sorted(found, key=lambda item: -item[1]))


def lengths_at_sides(simulation: Simulation, comparison: Comparison) -> Lengths:
    """For the sides beside which cells are too thick, and hold a twentieth of the error."""
    from scipy.spatial import KDTree  # Slow to import.

    found, species = [], equations_of(simulation.problem).values()
    domain, indicators = simulation.space.domain, comparison.indicators((), 1)
    dim, own = domain.dim, domain.own_cells
    errors = indicators[domain.mesh.topology.original_cell_index[own]]
    x = domain.mesh.geometry.x
    sizes, corners = domain.mesh.h(dim, own), x[domain.vertices(dim, own)]
    for equation, stated in zip(simulation.system.equations, species, strict=True):
        for side, one in zip(conditions_of(stated), equation.boundaries, strict=True):
            if equation.stores and one.side.dim == dim - 1:
                facets = one.side.entities
                length = _length(simulation, equation, domain.faces(facets), equation.drift)
                on_side = np.vstack(
                    domain.comm.allgather(x[domain.vertices(dim - 1, facets).ravel()])
                )
                distances = KDTree(on_side).query(corners)[0].min(axis=1)
                error = domain.comm.allreduce(errors @ (sizes > 3 * (length + distances)))
                found += [(side, length)] if length and error > indicators.sum() / 20 else []
    return dict(sorted(found, key=lambda item: -item[1]))


def _length(
    simulation: Simulation, equation: Equation, faces: np.ndarray, drift: ufl.classes.Expr = None
) -> float:
    """The diffusion length at the first row that is due. A `drift` holds it to D / speed."""
    problem, space, D = simulation.problem, simulation.space, equation.diffusivity
    soon = min(t for t in (*problem.times, EARLY * problem.t_end) if t > 0)
    rate = max(phi(1 / soon) for phi, _ in equation.memories)

    def length(across: ufl.classes.Expr, faces: np.ndarray) -> float:
        against = 0 if drift is None else ufl.dot(drift, drift) / (across + 1e-300)
        square = across / (equation.capacity * rate + against)
        square += 1e300 * (1 - space.or_zero(equation.name, ufl.as_ufl(1)))  # Where it is absent.
        return np.sqrt(least(space, simulation.system.inputs.data, square, faces))

    if not D.ufl_shape:
        return length(D, faces)
    normals = basix.cell.facet_normals(space.mesh.basix_cell()).tolist()
    normals = [ufl.dot(ufl.as_vector(n), ufl.JacobianInverse(space.mesh)) for n in normals]
    return min(
        length(ufl.dot(D * n, n) / ufl.dot(n, n), faces[faces[:, 1] == k])
        for k, n in enumerate(normals)
    )

"""Layers of thin cells, for what seeps from a side or a fracture into the body.

Bisection would make such cells as short as they are thin. At any time, u varies over about the
distance to which it has seeped, so the layers grow geometrically from that of the first rows due.
"""

import numpy as np
import ufl

from ..forms.equations import Equation
from ..forms.interfaces import least
from ..mesh.refining import Simplices
from ..model.columns import WHOLE_BOUNDARY
from ..model.problem import Problem, conditions_of, equations_of
from ..observe.mesh_check import EARLY, Comparison
from .simulation import Simulation

type Lengths = dict[str | int | None, float]

_CELL = 2.5  # Cells of this times tol^(1/order) meet tol, in lengths over which u varies.
_FINER = 0.85  # With each refinement: bisection alone would leave the layers' growth as it is.


def layered(
    cells: Simplices, problem: Problem, lengths: Lengths, degree: int, refinements: int
) -> Simplices:
    faces = {name: cells.side(test) for name, test in problem.sides.items() if name in lengths}
    faces |= {WHOLE_BOUNDARY: cells.boundary} if None in lengths else {}
    size = _CELL * problem.mesh_tol ** (1 / (degree + 1)) * _FINER**refinements
    sides = [WHOLE_BOUNDARY if side is None else side for side in lengths]
    return cells.with_groups(faces).layered(sides, size * min(lengths.values()), np.exp(size))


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
    """For those whose cells are much thicker than that, and hold a twentieth of the error."""
    found, species = [], equations_of(simulation.problem).values()
    domain, indicators = simulation.space.domain, comparison.indicators((), 1)
    dim, own = domain.dim, domain.own_cells
    errors = indicators[domain.mesh.topology.original_cell_index[own]]
    sizes, corners = domain.mesh.h(dim, own), domain.vertices(dim, own)
    for equation, stated in zip(simulation.system.equations, species, strict=True):
        for side, one in zip(conditions_of(stated), equation.boundaries, strict=True):
            if equation.stores and one.side.dim == dim - 1:
                facets = one.side.entities
                length = _length(simulation, equation, domain.faces(facets), equation.drift)
                touches = np.isin(corners, domain.vertices(dim - 1, facets))
                error = domain.comm.allreduce(errors @ (touches.any(axis=1) & (sizes > 5 * length)))
                found += [(side, length)] if length and error > indicators.sum() / 20 else []
    return dict(sorted(found, key=lambda item: -item[1]))


def _length(
    simulation: Simulation, equation: Equation, faces: np.ndarray, drift: ufl.classes.Expr = None
) -> float:
    """The diffusion length at the first row that is due. A `drift` holds it to D / speed."""
    problem, space, D = simulation.problem, simulation.space, equation.diffusivity
    soon = min(t for t in (*problem.times, EARLY * problem.t_end) if t > 0)
    D, rate = ufl.tr(D) if D.ufl_shape else D, max(phi(1 / soon) for phi, _ in equation.memories)
    against = 0 if drift is None else ufl.dot(drift, drift) / (D + 1e-300)
    square = D / (equation.capacity * rate + against)
    square += 1e300 * (1 - space.or_zero(equation.name, ufl.as_ufl(1)))  # Where it is absent.
    return np.sqrt(least(space, simulation.system.inputs.data, square, faces))

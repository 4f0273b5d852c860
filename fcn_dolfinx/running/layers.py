"""How thin the cells beside fractures must be, for what seeps from them into the rock."""

from collections.abc import Callable

import numpy as np
import ufl

from ..forms.interfaces import least
from ..mesh.refining import Simplices
from ..model.problem import equations_of
from ..observe.mesh_check import EARLY
from .simulation import Simulation

_CELL = 2.5  # Cells of this times tol^(1/order) meet tol, in lengths over which u varies.
_FIRST = 3.0  # At first it varies over so many diffusion lengths.
_FINER = 0.85  # With each refinement: bisection alone would leave the layers' growth as it is.
_NO_LIMIT = 1e300

type Layering = Callable[[Simplices, int], Simplices]
"""Of a mesh, and of how often it has been refined."""


def layering(simulation: Simulation, degree: int) -> Layering | None:
    """For the fractures that carry anything along. At any time, u varies over about the distance
    to which it has seeped, so the layers grow geometrically from that of the first rows that count.
    """
    system, problem, sides, lengths = simulation.system, simulation.problem, [], []
    space, soon = system.space, min(t for t in (*problem.times, EARLY * problem.t_end) if t > 0)
    for equation, species in zip(system.equations, equations_of(problem).values(), strict=True):
        for side, sheet in zip(species.fractures or (), equation.fractures, strict=True):
            carries = sheet.equation.diffusivity != 0 or sheet.equation.velocity is not None
            if equation.stores and carries:
                D, rate = equation.diffusivity, max(phi(1 / soon) for phi, _ in equation.memories)
                square = (ufl.tr(D) if D.ufl_shape else D) / (equation.capacity * rate)
                square += _NO_LIMIT * (1 - space.or_zero(equation.name, ufl.as_ufl(1)))
                lengths.append(np.sqrt(least(space, system.inputs.data, square, sheet.walls.faces)))
                sides.append(side)

    def layered(cells: Simplices, refinements: int) -> Simplices:
        size = _CELL * problem.mesh_tol ** (1 / (degree + 1)) * _FINER**refinements
        return cells.layered(sides, _FIRST * size * min(lengths), np.exp(size))

    return layered if sides else None

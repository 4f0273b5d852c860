"""How thin the cells beside a fracture must be, for what seeps from it into the rock."""

import numpy as np
import ufl

from ..forms.interfaces import least
from ..model.problem import equations_of
from ..observe.mesh_check import EARLY
from .simulation import Simulation

_RESOLVED = 4.0  # One cell of a high degree resolves so many diffusion lengths.
_NO_LIMIT = 1e300


def depths_at_fractures(simulation: Simulation) -> dict[str | int, float]:
    """For those that carry anything along, by the diffusion length when rows begin to count."""
    system, problem, depths = simulation.system, simulation.problem, dict[str | int, float]()
    space, soon = system.space, min(t for t in (*problem.times, EARLY * problem.t_end) if t > 0)
    for equation, species in zip(system.equations, equations_of(problem).values(), strict=True):
        for side, (sheet, _, walls, _) in zip(
            species.fractures or (), equation.fractures, strict=True
        ):
            if not equation.stores or (sheet.diffusivity == 0 and sheet.velocity is None):
                continue
            D, rate = equation.diffusivity, max(phi(1 / soon) for phi, _ in equation.memories)
            square = (ufl.tr(D) if D.ufl_shape else D) / (equation.capacity * rate)
            square += _NO_LIMIT * (1 - space.or_zero(equation.name, ufl.as_ufl(1)))
            length = np.sqrt(least(space, system.inputs.data, square, walls.faces))
            depths[side] = min(depths.get(side, np.inf), _RESOLVED * length)
    return depths

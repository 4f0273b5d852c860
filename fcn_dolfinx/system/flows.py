"""What flows in through each side that has a condition."""

from typing import Any

import numpy as np
import ufl

from ..forms.equations import Equation, Inputs
from ..forms.integrals import Integrals
from ..forms.space import Space
from ..forms.transport import crossing
from ..forms.walls import Wall, side_measure
from ..model.conditions import Inlet
from ..parallel import total
from .dirichlet import FixedNodes


class Flows:
    """Fluxes come as arrays of shape (species, sides), padded with zeros."""

    def __init__(
        self,
        space: Space,
        equations: list[Equation],
        inputs: Inputs,
        fixed: FixedNodes,
        layer: dict[int, Any] | None = None,
    ):
        """For a `layer`, only what the velocity carries where it holds, by the species' rows."""
        self._space, self._inputs = space, inputs
        self.counts = [len(equation.walls) for equation in equations]
        self.shape = (len(equations), max(self.counts))
        self._places_of_fixed = np.array(
            [side.row * self.shape[1] + side.wall for side in fixed.sides], dtype=int
        )
        whole = {row: int(not (e.in_flux and e.layers)) for row, e in enumerate(equations)}
        self._integrals = [
            (row, place, integrals)
            for row, equation in enumerate(equations)
            for place, wall in enumerate(equation.walls)
            for integrals in self._flux_integrals(
                equation, wall, (layer or whole).get(row, 0), not layer
            )
        ]
        self.states_any = bool(self._integrals)

    def stated(self, t: float, fields: np.ndarray) -> np.ndarray:
        """The conditions other than Dirichlet's, and what the velocity carries."""
        flux = np.zeros(self.shape)
        if not self._integrals:
            return flux
        self._inputs.set(t, fields)
        for row, place, integrals in self._integrals:
            flux[row, place] += integrals.local_value()
        return total(self._space.comm, flux)

    def through_fixed(self, shares: np.ndarray) -> np.ndarray:
        """The diffusive flux through Dirichlet sides, from each rank's `shares`."""
        flux = np.zeros(self.shape)
        flux.put(self._places_of_fixed, shares)
        return total(self._space.comm, flux) if len(shares) else flux

    def _flux_integrals(
        self, equation: Equation, wall: Wall, carried: Any, own: bool
    ) -> list[Integrals]:
        space, domain, is_inlet = self._space, self._space.domain, isinstance(wall.condition, Inlet)
        parts = []
        if own and wall.inflow is not None and not is_inlet:
            parts.append((wall.inflow, wall.side.entities))
        if equation.velocity is not None and wall.side.dim == domain.dim - 1:
            outward, crossed = crossing(
                space, equation.velocity, equation.seepage, wall.side.entities
            )
            if is_inlet:
                parts.append((carried * wall.inflow, crossed))
            parts.append((carried * (-outward * equation.u), crossed))
        found = []
        for density, facets in parts:
            if not isinstance(density, ufl.classes.Zero):
                ds = side_measure(space, density, facets, [])
                found.append(Integrals.of(space, density * domain.weight * ds))
                found[-1].compile()
        return found

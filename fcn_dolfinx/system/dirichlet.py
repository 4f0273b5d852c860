"""The nodes whose values are prescribed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..forms.algebra import SPACE, TIME
from ..forms.coefficients import Coefficients, region_numbers
from ..forms.equations import Equation
from ..forms.pointwise import Nodal
from ..forms.space import Space
from ..model.conditions import Dirichlet
from ..model.data import Data


class FixedSide(NamedTuple):
    row: int
    """The species."""
    wall: int
    """Its place among that species' walls."""
    nodes: np.ndarray
    share: np.ndarray
    """Of each node's flux: sides that meet at a node divide it."""


class FixedNodes:
    def __init__(self, space: Space, equations: list[Equation], t_end: float):
        self.data = Coefficients(space, t_end)
        self._values: list[tuple[int, np.ndarray, Nodal]] = []
        meeting = np.zeros(space.shape)
        found = []
        for row, equation in enumerate(equations):
            for place, wall in enumerate(equation.walls):
                if isinstance(wall.condition, Dirichlet):
                    nodes = space.nodes_on(*wall.side)
                    self._prescribe(space, row, wall.label, wall.condition.value, nodes)
                    nodes = nodes[nodes < space.size]
                    meeting[row, nodes] += 1
                    found.append((row, place, nodes))
        self.sides = [FixedSide(r, place, n, 1 / meeting[r, n]) for r, place, n in found]
        self.where = np.nonzero(meeting)
        """An index into arrays of fields."""
        self.in_stack = (self.where[0], slice(None), self.where[1])
        """The same into a stack of shape (species, count, nodes)."""
        self.matrix_rows = (self.where[1] * len(equations) + self.where[0]).astype(np.int32)
        self._fields = np.zeros(space.shape)
        self.vary = self.data.varies_in_time
        self._latest: np.ndarray | None = None

    def _prescribe(self, space: Space, row: int, label: str, data: Data, nodes: np.ndarray) -> None:
        parts = [(label, data, nodes)]
        if isinstance(data, Mapping):  # Region by region: a node between two has no one cell.
            parts = [(label, 0.0, nodes)]
            domain, owner = space.domain, region_numbers(label, data, space.domain)
            for number, (key, part) in enumerate(data.items()):
                inside = space.nodes_on(domain.dim, domain.cells[owner == number])
                parts.append((f"{label}[{key!r}]", part, np.intersect1d(nodes, inside)))
        for name, part, at in parts:
            value = self.data.convert(name, part, SPACE | TIME, nodes=at)
            own = at[at < space.size]
            self._values.append((row, own, Nodal(space, value, own)))

    def values(self, t: float) -> np.ndarray:
        """The values at `where`. Where sides or regions meet, the one named last holds."""
        if self._latest is None or self.vary:
            self.data.set_time(t)
            for row, nodes, nodal in self._values:
                self._fields[row, nodes] = nodal.values()
            self._latest = self._fields[self.where]
        return self._latest

    def fluxes(self, residual: np.ndarray) -> np.ndarray:
        """This rank's share of each side's inflow: what its own equations lack. A stack of
        residuals, in shape (species, count, nodes), gives a column for each.
        """
        return np.array([residual[s.row].take(s.nodes, -1) @ s.share for s in self.sides])

"""Integrals and norms of nodal arrays, from the plain mass matrix."""

import numpy as np
import ufl
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..forms.integrals import Integrals
from ..forms.points import PointWeights, own_share
from ..forms.space import Space
from ..parallel import total
from .constraints import Constraints


class Norms:
    def __init__(self, space: Space, probes: PointWeights | None, constraints: Constraints):
        self._space = space
        u, v = ufl.TrialFunction(space.scalar), ufl.TestFunction(space.scalar)
        form = Integrals.of(space, space.domain.weight * u * v * space.dx).compile()
        self.mass = petsc.assemble_matrix(form)
        self.mass.assemble()
        self.mass.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._in, self._out = self.mass.createVecs()
        self.integral_weights = self._times_mass(np.ones(space.size)).copy()
        """∫φᵢ."""
        # Unlike ∫φᵢ, the diagonal is positive at any degree.
        diagonal = self.mass.getDiagonal(self._out).array_r
        self.volume, trace = total(space.comm, [self.integral_weights.sum(), diagonal.sum()])
        self.weights = np.tile(diagonal / trace, (space.species, 1))
        """Of each node's square in a quick mean. A tank counts as if it filled the body."""
        for row, nodes in constraints.tank_nodes.values():
            self.weights[row] = 0
            self.weights[row, nodes] = 1 / space.comm.allreduce(len(nodes))
        shares = own_share(space, probes) if probes else np.zeros((0, space.size))
        self._probed = np.flatnonzero(np.any(shares, axis=0))
        self._shares, self._weights = shares[:, self._probed].T, self.weights[:, :, None]

    def l2(self, fields: np.ndarray) -> float:
        """The exact L² norm over all species."""
        scale = self._space.comm.allreduce(abs(fields).max(initial=0)) or 1.0  # Against overflow.
        squares = [field @ self._times_mass(field) for field in fields / scale]
        return float(scale * np.sqrt(total(self._space.comm, squares).sum()))

    def at_probes(self, stack: np.ndarray) -> np.ndarray:
        """This rank's share of the values there."""
        return stack[..., self._probed] @ self._shares

    def __call__(self, stack: np.ndarray) -> np.ndarray:
        """In place of the nodes: the root mean square, and then the size at each probe."""
        sums = (stack * stack) @ self._weights
        if self._shares.shape[1]:
            sums = np.concatenate([sums, self.at_probes(stack)], axis=2)
        sums = abs(total(self._space.comm, sums))
        sums[..., 0] **= 0.5
        return sums

    def _times_mass(self, field: np.ndarray) -> np.ndarray:
        self._in.array = field
        self.mass.mult(self._in, self._out)
        return self._out.array_r

    def close(self) -> None:
        for thing in (self.mass, self._in, self._out):
            thing.destroy()

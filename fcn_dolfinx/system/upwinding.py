"""The least diffusion that gives a term the maximum principle (Kuzmin and Turek 2002).

A matrix with no positive entry off its diagonal moves u only from high to low. So between any two
nodes with such an entry, a diffusion dᵢⱼ = dⱼᵢ is added that removes it. That conserves the amount,
and adds nothing on a good mesh where diffusion rules.
"""

import numpy as np
import ufl
from petsc4py import PETSc

from ..forms.algebra import STATE, TIME
from ..forms.integrals import Integrals
from ..forms.space import Space
from ..parallel import total
from .matrices import Matrices


class Upwinding:
    def __init__(self, space: Space, diffusion: ufl.Form, drift: ufl.Form, matrices: Matrices):
        """The bilinear forms have their coefficients frozen at the inputs' time and state."""
        self._space, self._matrices = space, matrices
        self._forms = [Integrals.of(space, form) for form in (diffusion, drift)]
        integrals = diffusion.integrals() + drift.integrals()
        self.varies = any(space.algebra.depends(i.integrand()) & (STATE | TIME) for i in integrals)
        self._work, self._added = matrices.new(), matrices.new()
        self._starts, self._columns, _ = self._work.getValuesCSR()
        self._rows, self._is_edge = self._edges(self._starts, self._columns)
        self._is_diagonal = self._columns == self._rows + self._work.getOwnershipRange()[0]
        self._own = np.zeros(0)

    def matrix(self) -> PETSc.Mat:
        """The added diffusion, at the inputs' present time and state."""
        diffusion, drift = map(self._both_ways, self._forms)
        # The drift's entries count with either sign, which serves b·∇u and ∇·(bu) alike.
        added = diffusion.max(axis=0) + abs(drift).max(axis=0)
        # A right angle gives an entry of 0, but for rounding.
        added[added < 1e-13 * abs(diffusion).max(initial=0)] = 0
        self._own = -diffusion.mean(axis=0)
        return self._laplacian(self._added, added)

    def dissipation(self, state: np.ndarray) -> np.ndarray:
        """How fast its own and the added diffusion smooth each species, at the inputs' state."""
        added, own = self.matrix(), self._laplacian(self._work, self._own)
        products = [(state * self._matrices.times(m, state)).sum(axis=(1, 2)) for m in (own, added)]
        return total(self._space.comm, np.array(products))

    def _both_ways(self, form: Integrals) -> np.ndarray:
        """aᵢⱼ and aⱼᵢ, for each edge."""
        form.refresh()
        self._work.zeroEntries()
        self._matrices.fill(self._work, None if form.ufl.empty() else form.compile())
        transposed = self._work.transpose(PETSc.Mat())
        starts, columns, values = transposed.getValuesCSR()
        transposed.destroy()
        backwards = values[self._edges(starts, columns)[1]]
        return np.array([self._work.getValuesCSR()[2][self._is_edge], backwards])

    def _edges(self, starts: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's own row, and whether it joins two nodes of one species."""
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        offsets = columns - rows - self._work.getOwnershipRange()[0]
        return rows, (offsets != 0) & (offsets % self._space.species == 0)

    def _laplacian(self, matrix: PETSc.Mat, weights: np.ndarray) -> PETSc.Mat:
        values = np.zeros(len(self._columns))
        values[self._is_edge] = -weights
        values[self._is_diagonal] = -np.bincount(self._rows, values, len(self._starts) - 1)
        matrix.setValuesCSR(self._starts, self._columns, values)
        matrix.assemble()
        return matrix

"""The matrix P ⊗ I + Σ A ⊗ B, which couples all the stages of a step, and its factorisation.

P is the Jacobian. Each A has its pattern, and each B is a small matrix for each species.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..forms.space import Space
from .dirichlet import FixedNodes
from .jacobian import Jacobian
from .ladder import MANY_SPECIES, is_users_choice
from .linear import LinearSolver

# Entries of P up to which this beats sweeps, by whether the problem is linear: one solve then does.
_MOST_ENTRIES = {False: 3_500, True: 10_000}


def is_worth_factorising(space: Space, is_linear: bool) -> bool:
    """On a short line it saves iterations, which cost mostly Python's overhead there."""
    species = len(space.names)
    entries = space.dofs * species * (space.degree + 2)
    is_small = species < MANY_SPECIES and entries <= _MOST_ENTRIES[is_linear]
    return space.domain.dim == 1 and is_small and not is_users_choice()


class Kronecker:
    def __init__(self, space: Space, jacobian: Jacobian, fixed: FixedNodes, stages: int):
        self._jacobian, self._identity = jacobian, np.eye(stages)
        self._pattern = starts, _ = jacobian.matrix.getValuesCSR()[:2]
        species, own = len(space.names), len(starts) - 1
        rows = np.repeat(np.arange(own), np.diff(starts))
        is_free = ~np.isin(rows, fixed.matrix_rows)
        self._in_species = is_free & (rows % species == np.arange(species)[:, None])
        """Which entries lie in each species' rows, other than those of Dirichlet nodes."""
        self._entries_for = -1
        """The Jacobian, by its count, whose matrices are in `_entries`."""

        sizes = stages * own, stages * space.dofs
        self._matrix = PETSc.Mat().createBAIJ((sizes, sizes), stages, comm=space.comm)
        self._matrix.setPreallocationCSR(self._pattern)
        self._matrix.setOption(PETSc.Mat.Option.ROW_ORIENTED, False)  # So blocks lie end to end.
        self._linear = LinearSolver(self._matrix, space, symmetric=False)
        self._solution, self._right_side = self._matrix.createVecs()
        self._out, self._in = (
            vector.array.reshape(space.size, species, stages).transpose(1, 2, 0)
            for vector in (self._solution, self._right_side)
        )
        self._fixed = fixed.in_stack

    def fill(self, terms: Sequence[tuple[PETSc.Mat, np.ndarray]]) -> None:
        """Each B has the shape (species, stages, stages). The A change only with the Jacobian."""
        jacobian = self._jacobian
        if self._entries_for != jacobian.count:
            entries = [matrix.getValuesCSR()[2] * self._in_species for matrix, _ in terms]
            self._entries = np.vstack([jacobian.matrix.getValuesCSR()[2], *entries]).T
            self._entries_for = jacobian.count
        factors = np.concatenate([[self._identity], *(factor for _, factor in terms)])
        blocks = self._entries @ factors.swapaxes(1, 2).reshape(len(factors), -1)
        self._matrix.setValuesBlockedCSR(*self._pattern, blocks)
        self._matrix.assemble()

    def solve(self, stack: np.ndarray) -> np.ndarray:
        """For a stack of shape (species, stages, nodes). Raises `Unsolved`."""
        self._in[:] = stack
        self._linear.solve(self._right_side, self._solution)
        self._jacobian.linear.iterations += 1
        self._out[self._fixed] = 0
        return self._out.copy()

    def close(self) -> None:
        for thing in (self._linear.ksp, self._matrix, self._solution, self._right_side):
            thing.destroy()

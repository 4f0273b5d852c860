"""The matrices that Newton's method solves with: Σ γₖGₖ′ for one stage, Σ Bₖ ⊗ Gₖ′ for several."""

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..forms.space import Space
from ..memory.collocation import Tableau
from ..memory.convolution import across_stages
from ..parallel import largest
from ..step import Failure, Unsolved
from .constraints import Constraints
from .contract import Terms
from .failures import petsc_errors
from .fallbacks import MANY_SPECIES, MOST_MILD, is_users_choice
from .linear import LinearSolver
from .matrices import Matrices
from .operands import Functionals, MeshOperands


class Parts(NamedTuple):
    """What the matrices are made of."""

    space: Space
    terms: Terms
    operands: MeshOperands
    constraints: Constraints
    matrices: Matrices


class Jacobian:
    """Σ γₖGₖ′, where the operands were last linearised."""

    def __init__(self, parts: Parts):
        self._space, self._terms, self._operands, self._constraints, self._matrices = parts
        space, terms, operands, constraints, matrices = parts
        is_scalar = space.species == 1 and not terms.orders
        self._is_symmetric = is_scalar and all(one.is_symmetric() for one in operands.each)
        self._sum = matrices.new()
        self.matrix = matrices.own(constraints.reduce_matrix(self._sum))
        self._solution, self._right_side = map(matrices.own, self.matrix.createVecs())
        self._found, self._given = (space.view(v.array) for v in (self._solution, self._right_side))
        self.linear = LinearSolver(self.matrix, space, self._is_symmetric)
        matrices.own(self.linear.ksp)
        self.weights = np.zeros(0)
        self.held_fluxes: Functionals
        """What a correction adds to the flux through each held side."""

    def renew(self, weights: np.ndarray) -> None:
        """Raises `Unsolved`."""
        space, matrices, constraints = self._space, self._matrices, self._constraints
        self.weights = weights
        self._sum.zeroEntries()
        for operand, weight in zip(self._operands.each, weights, strict=True):
            for part in filter(None, (operand.matrix, operand.slope)):
                matrices.add(self._sum, part, weight if self._terms.orders else weight[:, 0])
        gradients = {}
        for row, column, nodes, share in constraints.sides:
            test = np.zeros(space.shape)
            test[row, nodes] = share
            gradients[row, column] = matrices.transposed_times(self._sum, test)
        self.held_fluxes = Functionals(gradients, space.species, constraints.columns, space)
        if (reduced := constraints.reduce_matrix(self._sum)) is not self.matrix:
            reduced.copy(self.matrix)
            reduced.destroy()
        if not self._terms.orders and (has_no_weight := ~weights.any(axis=(0, 2))).any():
            rows = np.arange(*self.matrix.getOwnershipRange(), dtype=PETSc.IntType)
            self.matrix.zeroRowsColumns(rows[has_no_weight[rows % space.species]])
        if not math.isfinite(self.matrix.norm(PETSc.NormType.INFINITY)):  # Solvers may crash.
            raise Unsolved(Failure.NOT_FINITE)
        if self._is_symmetric and not self.linear.is_direct:
            self.linear.expect(is_mild=self._is_mass_dominated())
        with petsc_errors(space.comm.size):
            self.linear.set_up()

    def solve(self, stack: np.ndarray, roughly: bool = False) -> np.ndarray:
        """The corrections for a stack of residuals. They leave the prescribed values alone."""
        stack, count = self._constraints.reduce(stack), stack.shape[1]
        if self.linear.is_one_solve and count > 1:
            # MUMPS and CHOLMOD take hardly longer for them all than for one.
            given, found = self._matrices.columns(count, 1)
            given.values[0] = stack
            if self.linear.solves_columns(*given.matrices, *found.matrices):
                return found.values[0].copy()
        corrections = np.empty_like(stack)
        with self.linear.tolerance(roughly):
            for k in range(count):
                self._given[:] = stack[:, k]
                self.linear.solve(self._right_side, self._solution)
                corrections[:, k] = self._found
        corrections[self._constraints.in_stack] = 0  # Some preconditioners leak into them.
        return corrections

    def is_negative_along(self, change: np.ndarray) -> bool:
        """For one species, the step's equations then have no unique solution to be trusted."""
        if not self._is_symmetric:
            return False
        inner = self._constraints.reduce(change)
        product = np.vdot(inner, self._matrices.times(self.matrix, inner))
        return self._space.comm.allreduce(product) < 0

    def _is_mass_dominated(self) -> bool:
        """Whether the storage counts for much, as it does on short steps."""
        diagonals = self._operands.linear_diagonals + self._operands.slope_diagonals
        storage = (self.weights * self._terms.is_store[..., 0] * diagonals).sum(axis=0)
        excess = self._matrices.diagonal(self.matrix) - MOST_MILD * storage
        excess[self._constraints.where] = 0
        return bool(largest(self._space.comm, [excess.max(initial=0)])[0] <= 0)


class BlendedSweep:
    """Brugnano and Magherini's blended iteration, with one real matrix P = Σ γₖGₖ′:

        bₖ = P⁻¹(γₖBₖ⁻¹ − I) r,    δ = P⁻¹(r + Σ γₖGₖ′bₖ)

    It is exact where one term dominates, and else contracts by a factor of 3 to 50.
    """

    eta = 0.1
    """The least that a solve leaves. The first sweeps gain more than later ones."""

    def __init__(self, parts: Parts, jacobian: Jacobian):
        _, terms, operands, constraints, _ = parts
        jacobian.linear.expect(by_columns=True)
        self._jacobian, self._operands, self.linear = jacobian, operands, jacobian.linear
        self._remembering = [k for k, kernels in enumerate(terms.kernels) if any(kernels)]
        self._all = np.ones(len(terms.kernels), dtype=bool)
        self._tanks = [(tank, row) for (row, _), (tank, _) in constraints.tank_nodes.items()]
        self._blends: list[np.ndarray] = []
        self._shift: np.ndarray | float = 0.0

    def pose(self, tableau: Tableau, matrices: np.ndarray) -> None:
        gamma = self._jacobian.weights[self._remembering, ..., None, None]
        matrices, identity = matrices[self._remembering], tableau.identity
        # A species may lack a term, and a factor in t may vanish at a stage.
        usable = (gamma != 0) & (np.linalg.slogdet(matrices).sign != 0)[..., None, None]
        blends = gamma * np.linalg.inv(np.where(usable, matrices, identity)) - identity
        blends = np.where(usable, blends, 0)
        for tank, row in self._tanks:  # A tank's equation holds those of the nodes tied to it.
            blends[:, tank] = np.where(usable[:, tank], blends[:, tank], blends[:, row])
        self._blends = list(blends)

    def solve(self, stack: np.ndarray) -> np.ndarray:
        gamma, total = self._jacobian.weights[:, :, None], stack
        for k, blend in zip(self._remembering, self._blends, strict=True):
            blended = self._jacobian.solve(across_stages(blend, stack), roughly=True)
            parts = self._operands.linear(blended) + self._operands.slope(blended, self._all)
            if total is stack:
                self._shift = -(gamma * parts).sum(axis=0)
            part = gamma[k] * parts[k]
            total, self._shift = total + part, self._shift + part
        return self._jacobian.solve(total, roughly=True)

    def solved_for(self, matrices: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """What Newton's correction −δ adds to the residual, from its `parts` −Gₖ′δ. On the free
        nodes r = (B₀/γ₀) Σ γₖGₖ′(δ − bₖ + b₀) holds exactly, so fluxes from it keep the balance.
        """
        gamma, blend = self._jacobian.weights[:, :, None], self._blends[0]
        outer = np.linalg.inv(blend + np.eye(blend.shape[-1]))
        return across_stages(outer, (gamma * parts).sum(axis=0) + self._shift)


class Decoupled:
    """The exact inverse. Each Bₖ is a function of Butcher's matrix, whose eigenvectors therefore
    part the stages into pairs, as in Hairer and Wanner's RADAU5.
    """

    eta = 1e-10
    """What rounding in the eigenvectors leaves."""

    def __init__(self, parts: Parts, stages: int):
        space, terms, operands, constraints, matrices = parts
        self._operands, self._shape = operands, (len(operands.each), space.species)
        starts, columns, _ = (first := operands.each[0].matrix).getValuesCSR()
        own = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        rows, is_free = own + first.getOwnershipRange()[0], ~np.isin(own, constraints.matrix_rows)
        self._of_species = (own % space.species == np.arange(space.species)[:, None]) & is_free
        self._linear = np.array([one.matrix.getValuesCSR()[2] for one in operands.each])
        pairs = np.arange(stages) // 2
        self._i, self._j = np.nonzero(pairs[:, None] == pairs)
        self._held = ((rows == columns) & ~is_free)[:, None] * (self._i == self._j) * 1.0
        # With an order above 1, Bₖ has eigenvalues left of the imaginary axis, and a pivot could
        # vanish. Such a species' equations are integrated once.
        inertia = np.any([[bool(k.of_rate) for k in row] for row in terms.kernels], axis=0)
        self._inertia = inertia[:, None, None] if inertia.any() else None

        sizes = stages * (len(starts) - 1), stages * space.dofs
        self._matrix = matrices.own(PETSc.Mat().createAIJ((sizes, sizes), comm=space.comm))
        places = stages * rows[:, None] + self._i, stages * columns[:, None] + self._j
        self._matrix.setPreallocationCOO(*(one.ravel().astype(PETSc.IntType) for one in places))
        self.linear = LinearSolver(self._matrix, space, symmetric=False)
        matrices.own(self.linear.ksp)
        self._solution, self._right_side = map(matrices.own, self._matrix.createVecs())
        self._found, self._given = (
            vector.array.reshape(space.size, space.species, stages).transpose(1, 2, 0)
            for vector in (self._solution, self._right_side)
        )
        self._back = self._into = self._posed = np.zeros(())

    @staticmethod
    def serves(space: Space, terms: Terms, constraints: Constraints) -> bool:
        """On a line, a factorisation costs little more than a sweep."""
        commute = not (terms.factors or terms.orders) and constraints.leaders is None
        is_small = space.domain.dim == 1 and (space.species < MANY_SPECIES or not space.has_x)
        return commute and is_small and not is_users_choice()

    def pose(self, tableau: Tableau, matrices: np.ndarray) -> None:
        if self._operands.is_linear and np.all(
            abs(matrices - self._posed) <= 1e-11 * abs(matrices)
        ):
            return  # The step is like the last, whose factorisation serves again.
        (into, self._back), self._posed = tableau.real_eigenvectors, matrices
        if self._inertia is not None:
            into = np.where(self._inertia, into @ tableau.integral, into)
        self._into, entries = into, self._linear.copy()
        for k, operand in enumerate(self._operands.each):
            if operand.slope:
                entries[k] += operand.slope.getValuesCSR()[2]
        blocks = (into @ matrices[:, :, 0] @ self._back)[..., self._i, self._j]
        entries = (entries[:, None] * self._of_species).reshape(math.prod(self._shape), -1)
        values = entries.T @ blocks.reshape(len(entries), -1) + self._held
        self._matrix.setValuesCOO(values.ravel())

    def solve(self, stack: np.ndarray) -> np.ndarray:
        self._given[:] = self._into @ stack
        self.linear.solve(self._right_side, self._solution)
        return self._back @ self._found

    def solved_for(self, matrices: np.ndarray, parts: np.ndarray) -> np.ndarray:
        return np.add.reduce(matrices[:, :, 0] @ parts)

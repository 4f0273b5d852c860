"""A linear system on a small basis. It fulfils `contract.System`.

Its states have one row, with a number for each vector of the basis. Its residuals keep a row for
each species, since each has its own memory. In place of the nodes they have the residual tested
with each vector, and then with the mesh's `Sides.tests`.
"""

from copy import copy

import numpy as np
from mpi4py import MPI

from ..parallel import total
from ..step import Failure, Unsolved
from .basis import Basis
from .contract import Equations, Solved, Times
from .system import MeshSystem


class Projection:
    """It is its own `Operands`."""

    is_linear = True

    def __init__(self, mesh: MeshSystem, basis: Basis):
        self._mesh, self._basis, self._vectors = mesh, basis, basis.vectors
        self.comm, self.stiffness, self.gains = MPI.COMM_SELF, mesh.stiffness, mesh.gains
        self.jumps, self.operands = mesh.jumps, self
        self._free = slice(basis.on_sides, count := basis.vectors.shape[1])
        terms, tests, weights = mesh.terms, mesh.sides.tests, mesh.norms.weights[:, None]
        self.terms = terms._replace(
            before=self._tested(terms.before),
            rate_before=self._tested(terms.rate_before),
            slugs={t: self._tested(load) for t, load in terms.slugs.items()},
        )
        chosen = np.eye(count + tests.shape[2])[:, count:]
        self.sides = mesh.sides._replace(tests=np.broadcast_to(chosen, (len(tests), *chosen.shape)))
        self.initial = total(mesh.comm, (mesh.initial * weights @ self._vectors.mT).sum(0))[None]
        self._matrices = self._tested(mesh.operands.linear(self._vectors))
        self._on_sides = mesh.operands.linear_on_sides(self._vectors)
        self._loads = [self._tested(operand.vectors) for operand in mesh.operands.each]
        self._products = total(mesh.comm, (self._vectors * weights) @ self._vectors.mT)
        self._at_probes = total(mesh.comm, mesh.norms.at_probes(self._vectors))
        rows, nodes = mesh.constraints.where
        self._side_values = self._vectors[rows, : basis.on_sides, nodes] * weights[rows, :, nodes]
        # Values count from the first ones, so that steady ones leave no rounding in the changes.
        is_prescribed = total(mesh.comm, abs(self._side_values).sum(axis=0)) > 0
        self._first = (
            mesh.initial[rows, 0, nodes],
            self.initial[..., : basis.on_sides] * is_prescribed,
        )

    def without_spare(self) -> "Projection":
        """For the companion, whose distance then shows the error of the basis too."""
        coarser = copy(self)
        coarser._free = slice(self._free.start, self._free.stop - self._basis.spare)
        return coarser

    def lift(self, stack: np.ndarray) -> np.ndarray:
        return stack @ self._vectors

    def linear(self, stack: np.ndarray, cellwise: bool = False) -> np.ndarray:
        return stack @ self._matrices

    def linear_on_sides(self, stack: np.ndarray) -> np.ndarray:
        return stack @ self._on_sides

    def nonlinear(self, times: Times, states: np.ndarray) -> float:
        return 0.0

    nonlinear_on_sides = nonlinear

    def loads(self, times: Times) -> np.ndarray:
        pairs = zip(self._mesh.operands.each, self._loads, strict=True)
        return np.array([operand.amplitudes(times) @ vectors for operand, vectors in pairs])

    def norms(self, stack: np.ndarray) -> np.ndarray:
        norms = np.sqrt(abs(np.vecdot(stack @ self._products, stack)))[..., None]
        return np.concatenate([norms, abs(stack @ self._at_probes)], axis=2)

    def constrain(self, changes: np.ndarray, start: np.ndarray, times: Times) -> np.ndarray:
        """The numbers of the vectors that span the Dirichlet values are given, and spare ones 0."""
        values = self._mesh.constraints.values_at(times) - self._first[0]
        given, unused = slice(self._free.start), slice(self._free.stop, None)
        changes[..., given] = total(self._mesh.comm, values @ self._side_values)
        changes[..., given] += self._first[1] - start[..., given]
        changes[..., unused] = -start[..., unused]
        return changes

    def solve(self, equations: Equations, guess: np.ndarray, full_newton: bool = False) -> Solved:
        """Directly. In the eigenvectors of Butcher's matrix, each stage is a system of its own."""
        assert equations.stages
        (tableau, matrices), free = equations.stages, self._free
        _, back, into = tableau.eigenvectors
        weights = np.einsum("ji,ksil,lj->jks", into, matrices[:, :, 0], back)
        weights /= (into @ back).diagonal()[:, None, None]
        blocks = np.tensordot(weights, self._matrices[:, :, free, free]).mT
        given = into @ equations.residual(guess)[..., free].sum(axis=0)
        scale = abs(blocks.diagonal(axis1=1, axis2=2))[..., None] ** -0.5  # For the pivots' sake.
        correction = np.zeros_like(guess)
        try:
            found = scale * np.linalg.solve(scale * blocks * scale.mT, scale * given[..., None])
        except np.linalg.LinAlgError:
            raise Unsolved(Failure.LINEAR_SOLVER) from None
        correction[..., free] = -(back @ found[..., 0]).real
        if not np.isfinite(correction).all():
            raise Unsolved(Failure.NOT_FINITE)
        parts = self.linear(correction)
        held = (matrices[:, :, 0] @ parts).sum(axis=0) @ self.sides.tests[..., :-1]
        return Solved(guess + correction, correction, held, parts)

    def _tested(self, stack: np.ndarray) -> np.ndarray:
        """Any columns after the nodes stay."""
        nodal, sides = np.split(stack, [self._mesh.space.size], axis=-1)
        tested = np.concatenate([nodal @ self._vectors.mT, nodal @ self._mesh.sides.tests], -1)
        return np.concatenate([total(self._mesh.comm, tested), sides], axis=-1)

"""The system's sparse matrices, which all have one pattern, and their products with stacks."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.classes import Expr, FixedIndex, Indexed
from ufl.corealg.traversal import unique_pre_traversal

from ..forms.compiling import compile_form
from ..forms.integrals import Piece
from ..forms.space import Space
from .fallbacks import MANY_SPECIES, matrix_kind

SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
_MOST_MEMBERS = 8


class DenseStacks:
    """Stacks that PETSc sees as dense matrices, and their members as vectors."""

    def __init__(self, space: Space, count: int, stacks: int):
        rows = np.zeros((stacks, count, space.species * space.size))
        size, comm = (rows.shape[2], space.dofs), space.comm
        self.matrices = [
            PETSc.Mat().createDense((size, (None, count)), array=one.ravel(), comm=comm)
            for one in rows
        ]
        self.vectors = [
            [PETSc.Vec().createWithArray(row, size, comm=comm) for row in one] for one in rows
        ]
        self.values = rows.reshape(stacks, count, space.size, space.species).transpose(0, 3, 1, 2)


class Matrices:
    def __init__(self, space: Space, mass: PETSc.Mat, pieces: Sequence[Piece], state: fem.Function):
        """`mass` is that of one species. The pattern has room for the derivatives of `pieces`."""
        self._space, self._owned = space, list[PETSc.Object]()
        if space.borders:  # The nodes on either side of one are neighbours too.
            mass = self._zeros(space.scalar, None)
        if space.species == 1:
            self._pattern = self.own(mass.duplicate())
        elif space.species >= MANY_SPECIES:
            self._pattern = self.own(_sparse_in_species(mass, _couplings(space, pieces, state)))
        else:
            self._pattern = self._zeros(space.system, matrix_kind(space))
        self._pattern.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._in, self._out = map(self.own, self._pattern.createVecs())
        self._given, self._found = (space.view(v.array)[:, None] for v in (self._in, self._out))
        self.columns = cache(self._new_columns)
        """Room for so many stacks of so many members, and for as many results."""

    def _zeros(self, elements: fem.FunctionSpace, kind: str | None) -> PETSc.Mat:
        zero = compile_form(self._space.neighbours(elements), self._space.comm)
        return self.fill(self.own(petsc.create_matrix(zero, kind)), zero)

    def own[T: PETSc.Object](self, thing: T) -> T:
        """Free `thing` on `close`: under MPI the garbage collector only queues it."""
        self._owned.append(thing)
        return thing

    def close(self) -> None:
        self.columns.cache_clear()
        for thing in reversed(self._owned):
            thing.destroy()

    def new(self) -> PETSc.Mat:
        return self.own(self._pattern.duplicate())

    @staticmethod
    def fill(matrix: PETSc.Mat, form: fem.Form | None) -> PETSc.Mat:
        """Add a bilinear form."""
        if form is not None:
            petsc.assemble_matrix(matrix, form)
            matrix.assemble()
        return matrix

    def add(self, matrix: PETSc.Mat, other: PETSc.Mat, factors: np.ndarray) -> None:
        """Add `other`, with its rows times `factors`: of shape (species,) or (species, nodes)."""
        if factors.ndim == 1 and len(set(factors.tolist())) == 1:
            matrix.axpy(factors[0], other, SAME_PATTERN)
            return
        self._given[:, 0] = factors if factors.ndim > 1 else factors[:, None]
        scaled = other.copy()
        scaled.diagonalScale(self._in)
        matrix.axpy(1.0, scaled, SAME_PATTERN)
        scaled.destroy()

    def _new_columns(self, count: int, stacks: int) -> tuple[DenseStacks, DenseStacks]:
        pair = DenseStacks(self._space, count, stacks), DenseStacks(self._space, count, stacks)
        for one in pair:
            self._owned += [*one.matrices, *(v for stack in one.vectors for v in stack)]
        return pair

    def times(self, matrix: PETSc.Mat, stack: np.ndarray) -> np.ndarray:
        return self.each_times((matrix,), stack)[0]

    def each_times(self, matrices: Sequence[PETSc.Mat], stack: np.ndarray) -> np.ndarray:
        """Each matrix times the stack, or times its own."""
        if (count := stack.shape[-2]) > _MOST_MEMBERS:  # The room is kept, so it must be small.
            parts = np.split(stack, range(_MOST_MEMBERS, count, _MOST_MEMBERS), axis=-2)
            return np.concatenate([self.each_times(matrices, part) for part in parts], axis=-2)
        given, found = self.columns(count, len(matrices))
        given.values[:] = stack
        for k, matrix in enumerate(matrices):
            if count > 1 and self._space.comm.size == 1:
                matrix.matMult(given.matrices[k], found.matrices[k])
            else:
                for x, y in zip(given.vectors[k], found.vectors[k], strict=True):
                    matrix.mult(x, y)
        return found.values.copy()

    def transposed_times(self, matrix: PETSc.Mat, fields: np.ndarray | float) -> np.ndarray:
        self._given[:, 0] = fields
        matrix.multTranspose(self._in, self._out)
        return self._found[:, 0].copy()

    def diagonal(self, matrix: PETSc.Mat) -> np.ndarray:
        matrix.getDiagonal(self._out)
        return self._found[:, 0].copy()

    def is_symmetric(self, matrix: PETSc.Mat) -> bool:
        probe = self._space.irregular
        skew = self.times(matrix, probe[:, None])[:, 0] - self.transposed_times(matrix, probe)
        rounding = 1e-12 * abs(self.diagonal(matrix))
        return not self._space.comm.allreduce(int(np.sum(abs(skew) > rounding)))


def _couplings(space: Space, pieces: Sequence[Piece], state: fem.Function) -> np.ndarray:
    """Which species each species' equation may depend on."""
    coupled, test = np.eye(space.species, dtype=bool), ufl.TestFunction(space.system)

    def species_in(factors: Sequence[Expr], function: Expr) -> np.ndarray:
        found = np.zeros(len(coupled), dtype=bool)
        for node in (node for factor in factors for node in unique_pre_traversal(factor)):
            if function in node.ufl_operands:
                index = node.ufl_operands[1][0] if isinstance(node, Indexed) else None
                found[int(index) if isinstance(index, FixedIndex) else slice(None)] = True
        return found

    for _, factors in (one for _, monomials in pieces for one in monomials):
        coupled |= np.outer(species_in(factors, test), species_in(factors, state))
    return coupled


def _sparse_in_species(scalar: PETSc.Mat, coupled: np.ndarray) -> PETSc.Mat:
    """A matrix of zeros that stores only the blocks of the species that couple."""
    from scipy import sparse  # Slow to import.

    starts, columns, _ = scalar.getValuesCSR()
    count, (own, everyone) = len(coupled), scalar.getSizes()[0]
    neighbours = sparse.csr_array((np.ones(len(columns)), columns, starts), (own, everyone))
    pattern = sparse.kron(neighbours, sparse.coo_array(coupled), "coo").tocsr()
    sizes = (count * own, count * everyone)
    csr = pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType)
    matrix = PETSc.Mat().createAIJ((sizes, sizes), count, csr=csr, comm=scalar.comm)
    numbering = PETSc.LGMap().create(scalar.getLGMap()[0].getIndices(), count, scalar.comm)
    matrix.setLGMap(numbering, numbering)
    # A cell's matrix has all blocks, and zeros in those that are not stored.
    matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    numbering.destroy()
    return matrix

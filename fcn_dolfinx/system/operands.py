"""The operands G(t, u) = A u + N(t, u) + b(t) on the mesh.

Each matrix A is assembled once, and so is each vector of a load b = Σ aₖ(t) bₖ(x). Only the
nonlinear part N is assembled at each iteration.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.classes import Expr, Grad
from ufl.corealg.traversal import unique_pre_traversal

from ..forms.algebra import TIME
from ..forms.equations import Inputs
from ..forms.integrals import Integrals, factors_of
from ..forms.points import PointWeights, own_share
from ..forms.space import Space
from ..forms.terms import InTime, TermForms, split
from ..parallel import total
from .contract import Times
from .matrices import SAME_PATTERN, Matrices
from .upwinding import Upwinding

type Place = tuple[int, int]
"""A species, and a column of its boundary fluxes."""
type PointLoad = tuple[int, PointWeights, Expr]
"""A point source's species, place and rate."""


class Operand:
    """That of one term. A load has the columns of the boundary fluxes after its nodes."""

    def __init__(
        self,
        forms: TermForms,
        space: Space,
        inputs: Inputs,
        matrices: Matrices,
        columns: int,
        point_sources: Sequence[PointLoad] = (),
        matrix: PETSc.Mat | None = None,
    ):
        """`matrix` is A, if someone has assembled that already."""
        self._space, self._inputs, self._matrices, self._columns = space, inputs, matrices, columns
        parts, state, size = split(forms.operand, space.algebra), inputs.state, space.size
        self._linear = Integrals(space, parts.linear) if parts.linear and not matrix else None
        form = self._linear and self._linear.derivative(state)
        self.matrix = matrix or matrices.fill(matrices.new(), form)
        self._moving = Integrals(space, parts.moving) if parts.moving else None
        self._nonlinear = Integrals(space, parts.nonlinear) if parts.nonlinear else None
        self._loop = self._nonlinear and self._nonlinear.for_states(state)
        self._slope = self._nonlinear and self._nonlinear.derivative(state)
        self._factors = factors_of(parts.nonlinear)
        self._varies = any(space.algebra.depends(factor) & TIME for factor in self._factors)

        self.upwinding = Upwinding(space, *forms.frozen, matrices) if forms.frozen else None
        self._upwinding = self.upwinding if self.upwinding and self.upwinding.varies else None
        if self.upwinding and not self._upwinding:
            self.matrix.axpy(1.0, self.upwinding.matrix(), SAME_PATTERN)
            self._linear = None
        self.is_linear = not (self._nonlinear or self._upwinding)
        self.slope = None if self.is_linear else matrices.new()
        """N′, where `linearise` last took it."""

        loads: dict[InTime, np.ndarray] = {}

        def load(in_time: InTime) -> np.ndarray:
            return loads.setdefault(in_time, np.zeros((space.species, size + columns)))

        for in_time, pieces in parts.separable.items():
            load(in_time)[:, :size] += space.view(Integrals(space, pieces).vector())
        for row, basis, rate in point_sources:
            load((rate,))[row, :size] -= own_share(space, basis)[0]
        self.gradients: dict[Place, np.ndarray] = {}
        """The fields of weights that give the linear part of each flux."""
        self.moving_sides: dict[Place, Integrals] = {}
        self.nonlinear_sides: dict[Place, Integrals] = {}
        for (row, column), pieces in forms.fluxes.items():
            side = split(pieces, space.algebra)
            if side.linear and (form := Integrals(space, side.linear).derivative(state)):
                (vector := fem.assemble_vector(form)).scatter_reverse(la.InsertMode.add)
                self.gradients[row, column] = space.view(vector.array).copy()
            for in_time, part in side.separable.items():
                value = space.comm.allreduce(Integrals(space, part).local_value())
                load(in_time)[row, size + column] += value
            if side.moving:
                self.moving_sides[row, column] = Integrals(space, side.moving)
            if side.nonlinear:
                self.nonlinear_sides[row, column] = Integrals(space, side.nonlinear)
        self.in_time = list(loads)
        self.amplitudes = space.algebra.of_time(self.in_time)
        """The aₖ, in a row for each time."""
        vectors = np.reshape(list(loads.values()), (len(loads), space.species, size + columns))
        self.vectors = vectors.swapaxes(0, 1).copy()
        """The stack of the bₖ."""
        self.is_separable = not (parts.moving or self.moving_sides)

    def is_data(self, place: Place) -> bool:
        """Whether its part in this flux is a sum of the loads' amplitudes."""
        return place not in self.gradients | self.moving_sides | self.nonlinear_sides

    def add_loads(self, loads: np.ndarray, times: Times) -> None:
        size = self._space.size
        if self.in_time:
            loads += self.amplitudes(times) @ self.vectors
        if self._moving:
            loads[..., :size] += self._assembled(self._moving, times, None)
        if self.moving_sides:
            loads[..., size:] += self.on_sides(self.moving_sides, times, None)

    def cellwise(self, stack: np.ndarray) -> np.ndarray | None:
        """A times a stack, assembled cell by cell, if it has a form."""
        return self._assembled(self._linear, None, stack) if self._linear else None

    def nonlinear(self, times: Times, states: np.ndarray) -> np.ndarray:
        if self._loop:
            values = self._loop(states, times)
        elif self._nonlinear:
            values = self._assembled(self._nonlinear, times if self._varies else None, states)
        else:
            values = np.zeros_like(states)
        if self._upwinding:
            for k, t in enumerate(times):
                self._inputs.set(t, states[:, k])
                values[:, [k]] += self._matrices.times(self._upwinding.matrix(), states[:, [k]])
        return values

    def on_sides(
        self, forms: dict[Place, Integrals], times: Times, states: np.ndarray | None
    ) -> np.ndarray:
        values = np.zeros((self._space.species, len(times), self._columns))
        for k, t in enumerate(times if forms else []):
            self._inputs.data.set_time(t)
            if states is not None:
                self._inputs.set_state(states[:, k])
            for (row, column), form in forms.items():
                values[row, k, column] = form.local_value()
        return total(self._space.comm, values)

    def linearise(self, t: float, state: np.ndarray) -> None:
        assert self.slope
        self._inputs.set(t, state[:, 0])
        if self._nonlinear:
            self._nonlinear.refresh()
        self.slope.zeroEntries()
        self._matrices.fill(self.slope, self._slope)
        if self._upwinding:  # Its own derivative is left out.
            self.slope.axpy(1.0, self._upwinding.matrix(), SAME_PATTERN)

    def is_symmetric(self) -> bool:
        nodes = (node for factor in self._factors for node in unique_pre_traversal(factor))
        may_be_skew = any(isinstance(node, Grad) for node in nodes)
        return not may_be_skew and self._matrices.is_symmetric(self.matrix)

    def _assembled(
        self, form: Integrals, times: Times | None, states: np.ndarray | None
    ) -> np.ndarray:
        count = len(times or ()) if states is None else states.shape[1]
        values = np.empty((self._space.species, count, self._space.size))
        for k in range(count):
            if times:
                self._inputs.data.set_time(times[k])
            if states is not None:
                self._inputs.set_state(states[:, k])
            values[:, k] = self._space.view(form.vector())
        return values


class MeshOperands:
    """Those of all terms. `contract.Operands` says what the methods give."""

    def __init__(self, each: Sequence[Operand], space: Space, matrices: Matrices, columns: int):
        self.each, self._space, self._matrices, self._columns = each, space, matrices, columns
        self._linear = tuple(operand.matrix for operand in each)
        self._nonlinear = [(k, operand) for k, operand in enumerate(each) if not operand.is_linear]
        self._on_sides = any(operand.nonlinear_sides for operand in each)
        self.is_linear = not self._nonlinear
        gradients = {
            (k * space.species + row, column): weights
            for k, operand in enumerate(each)
            for (row, column), weights in operand.gradients.items()
        }
        self._functionals = Functionals(gradients, len(each) * space.species, columns, space)
        self._steady: np.ndarray | None = None
        if all(operand.is_separable and not any(operand.in_time) for operand in each):
            self._steady = self.loads([0.0])
        self.linear_diagonals = np.array([matrices.diagonal(matrix) for matrix in self._linear])

    def linear(self, stack: np.ndarray, cellwise: bool = False) -> np.ndarray:
        values = self._matrices.each_times(self._linear, stack)
        for k, operand in enumerate(self.each) if cellwise else ():
            if (exact := operand.cellwise(stack if stack.ndim == 3 else stack[k])) is not None:
                values[k] = exact
        return values

    def nonlinear(self, times: Times, states: np.ndarray) -> np.ndarray | float:
        if self.is_linear:
            return 0.0
        values = np.zeros((len(self.each), *states.shape))
        for k, operand in self._nonlinear:
            values[k] = operand.nonlinear(times, states)
        return values

    def loads(self, times: Times) -> np.ndarray:
        if self._steady is not None:
            return self._steady
        width = self._space.size + self._columns
        loads = np.zeros((len(self.each), self._space.species, len(times), width))
        for operand, own in zip(self.each, loads, strict=True):
            operand.add_loads(own, times)
        return loads

    def linear_on_sides(self, stack: np.ndarray) -> np.ndarray:
        values = self._functionals(stack)
        shape = len(self.each), self._space.species, *values.shape[1:]
        return total(self._space.comm, values).reshape(shape)

    def nonlinear_on_sides(self, times: Times, states: np.ndarray) -> np.ndarray | float:
        if not self._on_sides:
            return 0.0
        return np.array([one.on_sides(one.nonlinear_sides, times, states) for one in self.each])

    def linearise(self, t: float, state: np.ndarray) -> None:
        for _, operand in self._nonlinear:
            operand.linearise(t, state)
        vars(self).pop("slope_diagonals", None)

    def slope(self, stack: np.ndarray, wanted: np.ndarray) -> np.ndarray | float:
        """Nₖ′ times a stack, for the `wanted` terms."""
        values: np.ndarray | float = 0.0
        for k, operand in self._nonlinear:
            if wanted[k]:
                values = values + np.zeros((len(self.each), *stack.shape))
                values[k] = self._matrices.times(operand.slope, stack)
        return values

    @cached_property
    def slope_diagonals(self) -> np.ndarray:
        diagonals = np.zeros_like(self.linear_diagonals)
        for k, operand in self._nonlinear:
            diagonals[k] = self._matrices.diagonal(operand.slope)
        return diagonals


class Functionals:
    """This rank's share of linear functions of the fields, of which most touch few nodes."""

    def __init__(self, gradients: dict[Place, np.ndarray], rows: int, columns: int, space: Space):
        """`gradients` has fields of weights, by row and column."""
        touched = np.any([np.zeros(space.shape), *gradients.values()], axis=0)
        self._species, self._nodes = np.nonzero(touched)
        self._weights = np.zeros((rows, len(self._nodes), columns))
        for (row, column), weights in gradients.items():
            self._weights[row, :, column] = weights[touched]

    def __call__(self, stack: np.ndarray) -> np.ndarray:
        return stack[self._species, :, self._nodes].T @ self._weights

"""The weak form's residual and Jacobian, with all that does not change assembled once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.corealg.traversal import unique_pre_traversal

from ..forms.algebra import TIME
from ..forms.compiling import compile_form
from ..forms.equations import Inputs
from ..forms.integrals import Integrals, factors_of
from ..forms.space import Space
from ..forms.splitting import split
from ..parallel import largest
from ..stopwatch import Stopwatch
from .ladder import MANY_SPECIES, matrix_kind
from .loads import Loads, PointLoad
from .matrices import couplings, sparse_in_species

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
MOST_STIFFNESS = 1e7  # Of Dτᵅ/h², at which rounding in the matrix K starts to make or lose mass.


class Instant(NamedTuple):
    t: float
    load: np.ndarray
    """The part of the residual that depends on t alone."""


class Point(NamedTuple):
    """Where to linearise, and how much that counts in each species' equation."""

    t: float
    fields: np.ndarray
    weights: np.ndarray
    """Of shape (species, 1), or with a further column for each layer."""


class Operators:
    """Creating this compiles the forms; `assemble` then does the one-time work."""

    def __init__(
        self,
        space: Space,
        form: ufl.Form,
        rate: fem.Function | None,
        inputs: Inputs,
        stopwatch: Stopwatch,
        point_sources: Sequence[PointLoad],
    ):
        self._space, self._inputs, self._timed = space, inputs, stopwatch
        parts = split(form, space.algebra)
        self._with_state = [*parts.mass, *parts.linear, *parts.nonlinear]
        self._mass_form = self._derivative(Integrals(space, parts.mass), rate)
        if self._mass_form is None:  # No species has capacity, but all matrices take M's pattern.
            product = ufl.inner(ufl.TrialFunction(space.system), ufl.TestFunction(space.system))
            zero = fem.Constant(space.mesh, 0.0) * product * space.dx
            self._mass_form = compile_form(zero, space.comm)
        self._linear = Integrals(space, parts.linear)
        self._linear_form = self._derivative(self._linear, inputs.state)
        self._loads = Loads(space, parts, point_sources)
        self._nonlinear, self._nonlinear_form = None, None
        if parts.nonlinear:
            self._nonlinear = Integrals(space, parts.nonlinear)
            self._nonlinear_form = self._derivative(self._nonlinear, inputs.state, is_linear=False)
            self._nonlinear.prepare()
        self.is_linear = not parts.nonlinear
        factors = factors_of(parts.nonlinear)
        self._nonlinear_varies = any(space.algebra.depends(f) & TIME for f in factors)
        self._may_be_symmetric = len(space.names) == 1 and not any(
            isinstance(node, ufl.classes.Grad) for f in factors for node in unique_pre_traversal(f)
        )

    def assemble(
        self,
        layers: Sequence["Operators"] = (),
        like: PETSc.Mat | None = None,
        mass: PETSc.Mat | None = None,
    ) -> None:
        """The `layers` join the Jacobian. All matrices have one pattern, that of any `like`.

        `mass` is M, if someone has assembled that already.
        """
        space, self._layers = self._space, layers
        if mass:
            self.mass = mass.copy()
        elif like:
            self.mass = like.duplicate()
        elif len(space.names) >= MANY_SPECIES:
            pieces = [piece for part in (self, *layers) for piece in part._with_state]
            self.mass = sparse_in_species(space, couplings(space, pieces, self._inputs.state))
        else:
            self.mass = petsc.create_matrix(self._mass_form, matrix_kind(space))
        if not mass:
            self._fill(self.mass, self._mass_form)
        self.mass.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        for layer in layers:
            layer.assemble(like=self.mass)
        self._stiffness = self.new_matrix()
        self._fill(self._stiffness, self._linear_form)
        self.derivative = self.new_matrix() if self._nonlinear_form else self._stiffness
        """K + N′, where `linearise` last took it."""
        self._in, self._out = self.mass.createVecs()
        self._input, self._output = space.view(self._in.array), space.view(self._out.array)

        self._loads.assemble()
        self._steady_load: np.ndarray | None = None
        self.capacities = self.times(self.mass, np.ones(space.shape), transposed=True).copy()
        """∫cφᵢ."""
        masses, parts = self.diagonals()[0], (self, *layers)
        stiffnesses = np.array([part.diagonals()[1] for part in parts])
        rates = abs(stiffnesses / np.where(masses, masses, np.inf))
        self._fastest = largest(space.comm, rates.max(axis=2, initial=0)).T
        self.is_symmetric = all(p._may_be_symmetric and p._stiffness_is_symmetric() for p in parts)
        self.is_linear = all(part.is_linear for part in parts)

    def at(self, t: float) -> Instant:
        """Assemble the terms that do not depend on u."""
        if self._steady_load is not None:
            return Instant(t, self._steady_load)
        with self._timed("assembly"):
            self._inputs.data.set_time(t)
            load = self._loads.now()
        if self._loads.are_steady:
            self._steady_load = load
        return Instant(t, load)

    def stiffness(self, shifts: np.ndarray) -> float:
        """Dτᵅ/h² at its largest, given the factors of M and of each layer."""
        of_mass, fastest = shifts[:, 0], self._fastest[:, 0]
        if self._layers:
            of_mass = np.where(of_mass, of_mass, shifts.max(axis=1))
            fastest = fastest + np.vecdot(self._fastest[:, 1:], shifts[:, 1:])
        return max((fastest / of_mass).tolist())

    def residual(
        self, at: Instant, fields: np.ndarray, rate: np.ndarray | None, cellwise: bool = False
    ) -> np.ndarray:
        """The weak form for each test function, given u and ∂ₜᵅu.

        `cellwise` assembles the linear terms too, as that conserves mass exactly.
        """
        with self._timed("assembly"):
            residual = at.load + (0 if rate is None else self.times_mass(rate))
            if self._nonlinear or cellwise:
                self._set(at.t, fields)
            if cellwise and self._linear_form:
                residual += self._space.view(self._linear.vector())
            else:
                residual += self.times_stiffness(fields)
            if self._nonlinear:
                residual += self._space.view(self._nonlinear.vector())
        return residual

    def forcing(self, t: float, fields: np.ndarray) -> np.ndarray:
        """The terms through which time itself acts."""
        load = self.at(t).load
        if not (self._nonlinear and self._nonlinear_varies):
            return load
        self._set(t, fields)
        return load + self._space.view(self._nonlinear.vector())

    def new_matrix(self) -> PETSc.Mat:
        return self.mass.duplicate()

    def linearise(self, matrix: PETSc.Mat, shift: np.ndarray, points: Sequence[Point]) -> None:
        """Set `matrix` to shift · M + Σ weights · (K + N′(t, u)), with factors by species."""
        matrix.zeroEntries()
        for t, fields, weights in points:
            for part, factors in zip((self, *self._layers), weights.T, strict=False):
                if part._nonlinear_form:
                    part._set(t, fields)
                    part._stiffness.copy(part.derivative, _SAME)
                    part._fill(part.derivative, part._nonlinear_form)
                self._add(matrix, part.derivative, factors)
        self._add(matrix, self.mass, shift[:, 0])

    def times(self, matrix: PETSc.Mat, fields: np.ndarray, transposed: bool = False) -> np.ndarray:
        """A product, in an array that the next one reuses."""
        self._input[:] = fields
        (matrix.multTranspose if transposed else matrix.mult)(self._in, self._out)
        return self._output

    def times_each(self, matrix: PETSc.Mat, stack: np.ndarray) -> np.ndarray:
        """For a stack of shape (species, count, nodes)."""
        products = np.empty_like(stack)
        for i in range(stack.shape[1]):
            products[:, i] = self.times(matrix, stack[:, i])
        return products

    def times_mass(self, fields: np.ndarray) -> np.ndarray:
        return self.times(self.mass, fields)

    def times_stiffness(self, fields: np.ndarray) -> np.ndarray:
        return self.times(self._stiffness, fields)

    def column_sums(self) -> np.ndarray:
        """Those of the stiffness matrix."""
        return self.times(self._stiffness, np.ones(self._space.shape), transposed=True).copy()

    def diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the mass and the stiffness matrix."""
        self.mass.getDiagonal(self._out)
        self._stiffness.getDiagonal(self._in)
        return self._output.copy(), self._input.copy()

    def close(self) -> None:
        for thing in (self.mass, self._stiffness, self.derivative, self._in, self._out):
            thing.destroy()
        for layer in self._layers:
            layer.close()

    def _set(self, t: float, fields: np.ndarray) -> None:
        if self._nonlinear_varies:
            self._inputs.data.set_time(t)
        self._inputs.set_state(fields)

    def _add(self, matrix: PETSc.Mat, other: PETSc.Mat, factors: np.ndarray) -> None:
        """Add `other`, with each species' rows times its factor."""
        if not np.ptp(factors):
            matrix.axpy(factors[0], other, _SAME)
            return
        self._input[:], scaled = factors[:, None], other.copy()
        scaled.diagonalScale(self._in)
        matrix.axpy(1.0, scaled, _SAME)
        scaled.destroy()

    def _derivative(
        self, integrals: Integrals, function: fem.Function | None, is_linear: bool = True
    ) -> fem.Form | None:
        if function not in integrals.ufl.coefficients():
            return None
        derivative = ufl.derivative(integrals.ufl, function, ufl.TrialFunction(self._space.system))
        # That of a switch may be zero. Finding out is slow, so linear terms are spared it.
        if not is_linear and ufl.algorithms.expand_derivatives(derivative).empty():
            return None
        return compile_form(derivative, self._space.comm)

    @staticmethod
    def _fill(matrix: PETSc.Mat, form: fem.Form | None) -> None:
        if form is not None:
            petsc.assemble_matrix(matrix, form)
            matrix.assemble()

    def _stiffness_is_symmetric(self) -> bool:
        probe = self._space.irregular
        forward = self.times(self._stiffness, probe).copy()
        skew = abs(forward - self.times(self._stiffness, probe, transposed=True))
        rounding = 1e-12 * abs(self.diagonals()[1])
        return not self._space.comm.allreduce(int(np.sum(skew > rounding)))

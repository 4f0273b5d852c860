"""The problem made discrete in space:  Σₖ φₖ(∂ₜ) Gₖ(t, u) = 0.  This is all that a scheme sees."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import ufl

from ..errors import ProblemError
from ..forms.algebra import STATE
from ..forms.equations import Equation, Inputs, build_equations
from ..forms.integrals import Integrals
from ..forms.points import basis_at_named, own_share
from ..forms.space import Space
from ..forms.terms import TermForms, gather_terms, memory_at
from ..memory.kernels import FIRST_ORDER, Kernel
from ..mesh.domain import Domain
from ..model.conditions import Tank
from ..model.problem import Problem, conditions_of, equations_of
from ..parallel import largest, total
from ..step import just_after
from ..stopwatch import Stopwatch
from .algebraic import check_levels, consistent
from .communicators import keep_petsc_copy
from .constraints import Constraints
from .darcy import find_flow
from .failures import Unsolved, petsc_errors
from .initial import Start, initial_field
from .isotherms import Isotherms, regularised
from .jacobian import Jacobian
from .materials import Materials, VaryingOrders
from .matrices import Matrices
from .newton import Newton
from .norms import Norms
from .operands import FluxOperand, Operand, Term
from .stage_matrices import BlendedSweep, Factorisation, StageMatrix
from .upwinding import Upwinding

_CLASH = 0.1  # Of a species' size. A smaller jump at a Dirichlet side overshoots by little.
_ROUNDING = 1e-12
_SOONER = 1e20  # A step that is as stiff when it is so much shorter is so at any length.
MOST_STIFFNESS = 1e7
"""Of Dτᵅ/h², at which rounding in the matrices starts to make or lose mass."""


class System:
    """A *state* is a stack with one member. `terms[0]` is the storage; `terms[1]` has no memory."""

    def __init__(self, problem: Problem, domain: Domain, timed: Stopwatch):
        self.t_end, self.timed = problem.t_end, timed
        keep_petsc_copy(domain.comm)
        species = equations_of(problem)
        tanks = [
            c for s in species.values() for c in conditions_of(s).values() if isinstance(c, Tank)
        ]
        self.space = space = Space(
            domain, problem.degree or 1, list(species), len(tanks), problem.mesh is not None
        )
        self.inputs = inputs = Inputs(space, problem.t_end)
        equations = build_equations(problem, space, inputs)
        self.orders = VaryingOrders(space, equations, inputs)
        self.flows = list(dict.fromkeys(e.flow for e in equations if e.flow))
        for flow in self.flows:
            find_flow(flow, space)
        self.constraints = Constraints(space, equations, problem.t_end)
        self.clocks = [inputs.data, self.constraints.data]
        """All the data that shapes the solution."""
        self.may_amplify = any(
            e.reaction != 0 or e.drift is not None or e.flux is not None for e in equations
        )
        """Diffusion alone only damps errors."""
        self.algebraic = np.array([e.is_algebraic for e in equations] + [False] * len(tanks))
        self.has_algebraic = bool(self.algebraic.any())
        check_levels([e for e in equations if e.is_algebraic])

        self.is_nonlinear_store = [
            bool(space.algebra.depends(e.capacity) & STATE) for e in equations
        ]
        starts = [_start(e, species[e.name].initial, space) for e in equations]
        rates = [
            initial_field(f"{e.prefix}initial_rate", species[e.name].initial_rate, space)
            for e in equations
        ]
        self.stated = self._as_state(starts, [tank.initial for tank in tanks])
        """The state at t = 0 as the user gave it."""
        self.initial_rate = self._as_state(rates, [0.0] * len(tanks))
        self.initial, self.is_rough = self._with_dirichlet_values(starts)
        """The same with any steady Dirichlet values, and whether it jumps, inside or at a side."""

        for row in np.flatnonzero(self.is_nonlinear_store):
            equations[row] = regularised(equations[row], space, inputs)
        self._materials = [Materials(space, equation) for equation in equations]
        inputs.set(0.0, self.initial[:, 0])
        if problem.stabilise:
            equations = [
                replace(e, upwind=m.upwind())
                for e, m in zip(equations, self._materials, strict=True)
            ]
        self.equations = equations
        if fault := self.material_fault(0.0, self.initial, only_varying=False):
            raise ProblemError(fault)
        orders = [
            self.orders.at_start(kernel, self.initial)
            for e in equations
            for kernel, _ in e.memories
        ]
        self.start_order = min(1, *orders)
        """The α for which the roughest species starts like tᵅ, or 1 if none is rougher than t."""

        with ExitStack() as stack:
            self._assemble(problem, starts, stack)
            self._owned = stack.pop_all()

    def _assemble(self, problem: Problem, starts: list[Start], stack: ExitStack) -> None:
        space, equations, constraints = self.space, self.equations, self.constraints
        probes = {f"The probe {name!r}": point for name, point in problem.probes.items()}
        self.norms = Norms(
            space, basis_at_named(space, probes) if probes else None, constraints, self.timed
        )
        stack.callback(self.norms.close)
        forms = gather_terms(space, equations)
        pieces = [piece for term in forms for piece in term.operand]
        self.matrices = matrices = Matrices(space, self.norms.mass, pieces, self.inputs.state)
        stack.callback(matrices.close)
        constraints.connect(matrices)
        self.terms = [self._term(one, is_first=one is forms[0]) for one in forms]
        self.is_linear = not self.orders.of_state and all(t.operand.is_linear for t in self.terms)
        self.start_order = min(self.start_order, *(_roughness(term) for term in self.terms))

        self.stores = [term for term in self.terms if term.kind == "storage"]
        self.capacities = np.stack(
            [matrices.transposed_times(t.operand.matrix, 1.0) for t in self.stores], 2
        )
        """∫cφᵢ of each of the `stores`, in shape (species, nodes, stores)."""
        volumes = total(space.comm, self.capacities.sum(axis=(1, 2)))[:, None, None]
        self.volumes = np.where(volumes, volumes, self.norms.volume)
        """∫c, as far as the storage is linear."""
        self.sides = max(len(equation.boundaries) for equation in equations)
        self.side_kernels = [self._side_kernels(row) for row in range(space.species)]
        """For each column of the boundary fluxes, the storage's memory there."""
        self._instants = np.array([[[k.instant or 1 for k in row]] for row in self.side_kernels])
        self.is_per_time = np.array(
            [e.is_per_time for e in equations] + [True] * (space.species - len(equations))
        )
        added = (self.initial - self.stated) * self.capacities.sum(axis=2)[:, None]
        self.overwritten = constraints.fluxes(added)
        """The amount that each Dirichlet side has added to the stated initial state."""
        self._starts = starts
        self.is_store = np.array([term.kind == "storage" for term in self.terms])
        diagonals = abs(np.array([matrices.diagonal(term.operand.matrix) for term in self.terms]))
        stored = diagonals[self.is_store].sum(axis=0)
        rates = diagonals / np.where(stored, stored, np.inf) * ~self.is_store[:, None, None]
        self._fastest = largest(space.comm, rates.max(axis=2, initial=0))
        self._stiffness: dict[bytes, float] = {}

        with petsc_errors(space.comm.size):
            self.jacobian = Jacobian(space, self.terms, constraints, matrices, self.timed)
        self.newton = Newton(space, self.jacobian, self.is_linear)
        stack.callback(self.newton.close)
        self._stage_matrices: dict[tuple[int, bool], StageMatrix] = {}
        is_singular = any(
            e.is_lumped and n for e, n in zip(equations, self.is_nonlinear_store, strict=True)
        )
        self.isotherms = Isotherms(self) if is_singular else None
        self.slugs = self._slug_loads()
        """By their times, the amounts that they give to the nodes."""
        try:
            self.initial = consistent(self, just_after(0.0), self.initial)
        except Unsolved:
            names = ", ".join(e.name for e in equations if not e.stores)
            raise ProblemError(
                f"With capacity=0, the equations of {names} must have one solution at t = 0, but"
                " none was found. Check them, or give a first guess as `initial`."
            ) from None

    def close(self) -> None:
        """Free PETSc's objects now: under MPI the garbage collector only queues them."""
        self._owned.close()

    @property
    def whole(self) -> "System":
        """The system on the mesh. This and the next three differ in a `Projection`."""
        return self

    def for_companion(self) -> "System":
        return self

    def on_mesh(self, stack: np.ndarray) -> np.ndarray:
        return stack

    def amounts(self, loads: np.ndarray) -> np.ndarray:
        """The total of each of a stack of loads."""
        return total(self.space.comm, loads.sum(axis=2))

    def weights_at(self, s: complex) -> np.ndarray:
        """φ(s), for each term and species."""
        return np.array(
            [[1.0 if t.kind == "plain" else k(s) for k in t.kernels] for t in self.terms]
        )

    def steady_residual(self, t: float, state: np.ndarray, of_fluxes: bool = False) -> np.ndarray:
        """The term without a memory, or its part in the boundary fluxes."""
        if (operand := self.terms[1].fluxes if of_fluxes else self.terms[1].operand) is None:
            return np.zeros_like(self.overwritten)
        return operand.linear(state) + operand.loads([t]) + operand.nonlinear([t], state)

    def forcing(self, t: float, state: np.ndarray) -> np.ndarray:
        """The part of that term through which time itself acts."""
        operand = self.terms[1].operand
        return operand.loads([t]) + (
            operand.nonlinear([t], state) if operand.nonlinear_varies else 0
        )

    def per_capacity(self, load: np.ndarray) -> np.ndarray:
        """Roughly the change of the state that stores this much."""
        stored = np.sum([self.matrices.diagonal(t.operand.derivative) for t in self.stores], 0)
        return self.constraints.reduce(load) / stored[:, None]

    def offset(self, term: Term, operand: Operand | FluxOperand) -> np.ndarray:
        """What the term's memory takes the operand to be before t = 0, less A times `initial`."""
        if term.kind in ("plain", "riemann_liouville"):
            return -operand.linear(self.initial)
        if term.kind == "caputo":
            start = np.where(self.algebraic[:, None, None], self.initial, self.stated)
            rest = operand.loads([0.0]) + operand.nonlinear([0.0], start)
            return rest + operand.linear(start - self.initial)
        number = self.stores.index(term)
        offset = (self.stated - self.initial) * self.capacities[:, None, :, number]
        return offset + self._nonlinear_amounts(term)

    def stiffness(self, weights: np.ndarray) -> float:
        """Dτᵅ/h² at its largest."""
        if weights.ndim > 2:
            weights = -largest(self.space.comm, (-weights).max(axis=2, initial=-np.inf))
        if (key := weights.tobytes()) not in self._stiffness:  # Equal steps have equal weights.
            stored = weights[self.is_store].max(axis=0)
            self._stiffness = {key: ((self._fastest * abs(weights)).sum(axis=0) / stored).max()}
        return float(self._stiffness[key])

    def local_stiffness(self, weights: np.ndarray) -> np.ndarray:
        """The same at each node, and with the nonlinear parts as they were last linearised."""
        slopes = [self.matrices.diagonal(term.operand.derivative) for term in self.whole.terms]
        parts = abs(weights[..., None] * slopes)
        stored = parts[self.is_store].sum(axis=0)
        return parts[~self.is_store].sum(axis=0) / np.where(stored, stored, np.inf)

    def jumps_in(self, t: float, size: float) -> bool:
        """Whether a change at the very start of this first step is a jump, and not just fast."""
        if not self.may_jump(t):
            return False
        both = [
            self.local_stiffness(self.weights_at(k / size)).max(initial=0) for k in (1, _SOONER)
        ]
        now, sooner = largest(self.space.comm, both)
        return bool(now < max(1, 2 * sooner))

    def added_diffusion(self, t: float, fields: np.ndarray) -> float:
        """The part of all diffusion that `bounded` has added, for the species that has most."""
        state = np.zeros_like(self.initial)
        state[: len(fields), 0] = fields
        self.inputs.set(t, state[:, 0])
        upwindings = filter(None, (term.operand.upwinding for term in self.terms))
        own, added = np.sum([upwinding.dissipation(state) for upwinding in upwindings], axis=0)
        return float(np.clip(np.nan_to_num(added / (own + added)), 0, 1).max())

    def rates(self, flux: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """How fast the amounts enter, given the fluxes and the inflows' derivatives."""
        return np.where(self.is_per_time[:, None, None], flux, self._instants * slope)

    def flux_symbols(self, s: float) -> np.ndarray:
        """For each side, the flux over the amount that has entered, at this frequency."""
        rows = zip(self.side_kernels, self.is_per_time, strict=True)
        return np.array([[[s if per_time else k(s) for k in row]] for row, per_time in rows])

    def gains(self, weights: np.ndarray) -> np.ndarray:
        """The most that a change of u by 1 does to each flux, in a step with about such weights."""
        return self.jacobian.gains[:, None]

    def stage_matrix(self, stages: int, may_factorise: bool) -> StageMatrix:
        key = stages, may_factorise and Factorisation.pays(self.space, self.is_linear)
        if key not in self._stage_matrices:
            shared = self.terms, self.constraints, self.jacobian
            self._stage_matrices[key] = (
                Factorisation(*shared, self.space, self.matrices, stages)
                if key[1]
                else BlendedSweep(*shared)
            )
        return self._stage_matrices[key]

    def factor(self, term: Term, times: list[float]) -> np.ndarray:
        values = []
        for t in times:
            self.inputs.data.set_time(t)
            values.append(self.space.algebra.product(term.factor))
        return np.array(values)

    def may_jump(self, t: float) -> bool:
        """Whether u, or what has entered by a side, may change in no time at this start."""
        is_simple = len(self.terms) == 2 and not any(k.symbols for k in self.terms[0].kernels)
        is_tied = self.has_algebraic or self.constraints.leaders is not None
        if not is_simple or is_tied or t in self.slugs:
            return True
        if t:
            return self.constraints.jump_at(t)
        if self.is_rough and any(self.is_nonlinear_store):  # See `_nonlinear_amounts`.
            return True
        gap = self.constraints.impose(np.zeros_like(self.stated), self.stated, [just_after(0.0)])
        return bool(
            self.space.comm.allreduce(
                np.sum(abs(gap) > _ROUNDING * abs(self.stated).max(initial=1e-48))
            )
        )

    def material_fault(self, t: float, state: np.ndarray, only_varying: bool = True) -> str | None:
        checked: list[Materials | VaryingOrders] = [*self._materials, self.orders]
        materials = [m for m in checked if m.vary or not only_varying]
        if materials:
            self.inputs.set(t, state[:, 0])
        return next(filter(None, (m.fault() for m in materials)), None)

    def _as_state(self, starts: list[Start], tanks: list[float]) -> np.ndarray:
        fields = np.zeros(self.space.shape)
        fields[: len(starts)] = [start.values for start in starts]
        for (row, nodes), value in zip(self.constraints.tank_nodes.values(), tanks, strict=True):
            fields[row, nodes] = value
        return fields[:, None]

    def _with_dirichlet_values(self, starts: list[Start]) -> tuple[np.ndarray, bool]:
        """Values that vary take effect just after t = 0. Otherwise the memory would hold a pulse's
        first value for ever, and feed the tail from it.
        """
        comm, state = self.space.comm, self.stated.copy()
        state[self.constraints.in_stack] = self.constraints.values(0.0)[:, None]
        if comm.allreduce(int(np.sum(~np.isfinite(state)))):
            raise ProblemError("A Dirichlet value is NaN or infinite at t = 0. Check `boundary`.")
        both = abs(np.array([state - self.stated, self.stated]))
        clash, size = largest(comm, both.max(axis=(2, 3), initial=0))
        is_rough = clash > _CLASH * size
        is_rough[: len(starts)] |= [start.is_rough for start in starts]
        if self.constraints.vary or any(self.is_nonlinear_store):
            state = np.where(self.algebraic[:, None, None], state, self.stated)
        else:  # What differs only by rounding was meant to be the same.
            self.stated = np.where((clash > _ROUNDING * size)[:, None, None], self.stated, state)
        return state, any(is_rough & ~self.algebraic)

    def _term(self, forms: TermForms, is_first: bool) -> Term:
        space, inputs, first = self.space, self.inputs, self.equations[0]
        points = [
            (row, *source) for row, e in enumerate(self.equations) for source in e.point_sources
        ]
        is_mass = space.species == 1 and first.stored == first.u and bool(forms.operand)
        is_mass &= is_first and first.upwind is None and not first.is_lumped
        operand = Operand(
            space,
            forms.operand,
            inputs,
            self.matrices,
            self.timed,
            points if forms.kind == "plain" else (),
            self.norms.mass if is_mass else None,
            Upwinding(space, *forms.frozen, self.matrices) if forms.frozen else None,
        )
        fluxes = (
            FluxOperand(space, forms.fluxes, self.constraints.columns, inputs)
            if forms.fluxes
            else None
        )
        return Term(forms.kind, tuple(forms.kernels), forms.factor, operand, fluxes)

    def _side_kernels(self, row: int) -> list[Kernel]:
        if row >= len(self.equations):
            return [FIRST_ORDER] * self.constraints.columns
        equation = self.equations[row]
        kernels = [memory_at(self.space, equation, boundary) for boundary in equation.boundaries]
        lowest = min((kernel for kernel, _ in equation.storage_memories), key=lambda k: k.order)
        return kernels + [lowest] * (self.constraints.columns - len(kernels))

    def _nonlinear_amounts(self, term: Term) -> np.ndarray | float:
        """If the start jumps, its nodal values do not hold ∫q(u), so that is integrated itself."""
        operand, starts = term.operand, self._starts
        if operand.is_linear:
            return operand.loads([0.0])
        amounts = operand.loads([0.0]) + operand.nonlinear([0.0], self.initial)
        exact = {
            e.u: s.expression
            for e, s in zip(self.equations, starts, strict=True)
            if s.is_rough and s.expression is not None
        }
        for row, equation in enumerate(self.equations):
            for kernel, inside in equation.storage_memories:
                if (
                    equation.u in exact
                    and self.is_nonlinear_store[row]
                    and kernel == term.kernels[row]
                ):
                    self.inputs.set(0.0, self.initial[:, 0])
                    density = inside * ufl.replace(equation.stored, exact)
                    amounts[row] = self._moments(density) - operand.linear(self.initial)[row]
        return amounts

    def _moments(self, density: ufl.classes.Expr) -> np.ndarray:
        space = self.space
        form = density * ufl.TestFunction(space.scalar) * space.domain.weight * space.dx
        return np.zeros(space.size) if form.empty() else Integrals.of(space, form).vector().copy()

    def _slug_loads(self) -> dict[float, np.ndarray]:
        space, loads = self.space, dict[float, np.ndarray]()
        for row, equation in enumerate(self.equations):
            instants = {kernel.instant for kernel, _ in equation.storage_memories}
            if equation.slugs and not (
                equation.stores and equation.is_per_time and len(instants) == 1
            ):
                raise ProblemError(
                    f"{equation.prefix}source: a Slug has no finite meaning here, as its amount"
                    ' would make u infinite or be forgotten. It has one with memory_in="flux", or'
                    " where the highest order is 1, with one coefficient in all regions, as in"
                    " alpha=[(1, 1), (0.5, 0.1)], and the capacity not 0."
                )
            for t, where, amount in equation.slugs:
                load = loads.setdefault(t, np.zeros_like(self.initial))[row, 0]
                load += (
                    space.algebra.evaluate(amount) * own_share(space, where)[0]
                    if where
                    else self._moments(amount)
                )
        if space.degree > 1 or any(self.is_nonlinear_store):
            return loads
        # As if the storage were lumped, which keeps the amount and leaves no ripple below zero.
        capacities = self.capacities.sum(axis=2)[:, None]
        rises = {t: load / np.where(capacities, capacities, 1) for t, load in loads.items()}
        return {
            t: np.sum([term.operand.linear(rise) for term in self.stores], axis=0)
            for t, rise in rises.items()
        }


def _start(equation: Equation, data: object, space: Space) -> Start:
    is_linear = equation.stores and not space.algebra.depends(equation.capacity) & STATE
    return initial_field(
        f"{equation.prefix}initial", data, space, equation.capacity if is_linear else 1
    )


def _roughness(term: Term) -> float:
    """A memory of order β beside a first derivative makes a solution start like t^(1 − β)."""
    if term.kind != "riemann_liouville":
        return 1.0
    return min([1 - k.order for k in term.kernels if k.powers and 0 < k.order < 1], default=1.0)

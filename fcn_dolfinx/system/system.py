"""The problem made discrete on a mesh. It fulfils `contract.System`."""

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
from ..forms.transport import slope
from ..mesh.domain import Domain
from ..model.conditions import Tank
from ..model.problem import Problem, conditions_of, equations_of
from ..parallel import largest, total
from ..step import Unsolved, just_after
from .constraints import Constraints
from .contract import Equations, Sides, Solved, Terms, Times
from .darcy import find_flow
from .failures import keep_petsc_copy
from .initial import Start, initial_field
from .instant import consistent
from .jacobian import Parts
from .materials import Materials, VaryingOrders
from .matrices import Matrices
from .newton import Newton
from .norms import Norms
from .operands import MeshOperands, Operand
from .signs import extended_below_zero
from .storage import NodalStorage

_CLASH = 0.1  # Of a species' size. A smaller jump at a Dirichlet side overshoots by little.
_ROUNDING = 1e-12


def discretise(problem: Problem, domain: Domain) -> "MeshSystem":
    """The caller must close it."""
    with ExitStack() as stack:
        system = MeshSystem(problem, domain, stack)
        system.close = stack.pop_all().close
    return system


class MeshSystem:
    """A *state* is a stack with one member."""

    def __init__(self, problem: Problem, domain: Domain, stack: ExitStack):
        self.comm, self.close = domain.comm, stack.close
        """`close` frees PETSc's objects: under MPI the garbage collector only queues them."""
        keep_petsc_copy(domain.comm)
        species = equations_of(problem)
        conditions = [c for one in species.values() for c in conditions_of(one).values()]
        tanks = [condition for condition in conditions if isinstance(condition, Tank)]
        self.space = space = Space(
            domain, problem.degree or 1, list(species), len(tanks), problem.mesh is not None
        )
        space.time_unit = (problem.units or {}).get("t")
        self.inputs = inputs = Inputs(space, problem.t_end)
        self.equations = equations = build_equations(problem, space, inputs)
        self._orders = VaryingOrders(space, equations, inputs)
        self.flows = list(dict.fromkeys(e.flow for e in equations if e.flow))
        for flow in self.flows:
            find_flow(flow, space)
        self.constraints = Constraints(space, equations, problem.t_end)
        self.coefficients = [inputs.data, self.constraints.data]
        """All the data that shapes the solution."""
        self.tables = list(dict.fromkeys(t for data in self.coefficients for _, t in data.tables))
        algebraic = np.array([e.is_algebraic for e in equations] + [False] * len(tanks))
        _check_levels([e for e in equations if e.is_algebraic])

        self._sorbs = [bool(space.algebra.depends(e.capacity) & STATE) for e in equations]
        starts = [
            initial_field(f"{e.prefix}initial", species[e.name].initial, space, capacity)
            for e, sorbs in zip(equations, self._sorbs, strict=True)
            for capacity in [e.capacity if e.stores and not sorbs else 1]
        ]
        rates = [
            initial_field(f"{e.prefix}initial_rate", species[e.name].initial_rate, space)
            for e in equations
        ]
        self.stated = self._as_state(starts, [tank.initial for tank in tanks])
        """The state at t = 0 as the user gave it."""
        self.initial_rate = self._as_state(rates, [0.0] * len(tanks))
        self.initial, self._is_rough = self._with_dirichlet_values(starts, algebraic)
        """The same with any steady Dirichlet values, and whether it jumps, inside or at a side."""

        equations, self._clipped = extended_below_zero(
            equations, space, inputs, self.constraints, self.stated, problem.t_end
        )
        self._materials = [Materials(space, equation) for equation in equations]
        inputs.set(0.0, self.initial[:, 0])
        self.equations = [
            replace(equation, upwind=materials.upwind() if problem.stabilise else None)
            for equation, materials in zip(equations, self._materials, strict=True)
        ]
        if fault := self.material_fault(0.0, self.initial, only_varying=False):
            raise ProblemError(fault)

        probes = {f"The probe {name!r}": point for name, point in problem.probes.items()}
        self.norms = Norms(
            space, basis_at_named(space, probes) if probes else None, self.constraints
        )
        stack.callback(self.norms.close)
        forms = gather_terms(space, self.equations)
        pieces = [piece for term in forms for piece in term.operand]
        self.matrices = Matrices(space, self.norms.mass, pieces, inputs.state)
        stack.callback(self.matrices.close)
        self.constraints.connect(self.matrices)
        each = [self._operand(term) for term in forms]
        self.operands = MeshOperands(each, space, self.matrices, self.constraints.columns)
        self.capacities = np.array(
            [
                self.matrices.transposed_times(operand.matrix, 1.0) * (term.kind == "storage")
                for term, operand in zip(forms, each, strict=True)
            ]
        )
        """∫cφᵢ, for each term."""
        nodal = [k for k, e in enumerate(self.equations) if e.is_lumped and self._sorbs[k]]
        self.terms = self._terms(forms, algebraic[:, None, None], bool(nodal), problem.t_end)
        self.sides = self._sides(forms)
        self._fastest = self._rates(self.operands.linear_diagonals)

        storage = NodalStorage(nodal, self.terms.is_store, self.operands, self.constraints)
        parts = Parts(space, self.terms, self.operands, self.constraints, self.matrices)
        self.newton = Newton(parts, self.sides.tests[..., :-1], storage if nodal else None)
        stack.callback(self.newton.close)
        try:
            self.initial = consistent(self, just_after(0.0), self.initial)
        except Unsolved:
            names = ", ".join(e.name for e in equations if not e.stores)
            raise ProblemError(
                f"With capacity=0, the equations of {names} must have one solution at t = 0, but"
                " none was found. Check them, or give a first guess as `initial`."
            ) from None
        self.terms.before[:], self.terms.rate_before[:] = self._before(forms, starts)

    def constrain(self, changes: np.ndarray, start: np.ndarray, times: Times) -> np.ndarray:
        return self.constraints.impose(changes, start, times)

    def solve(self, equations: Equations, guess: np.ndarray, full_newton: bool = False) -> Solved:
        return self.newton.solve(equations, guess, full_newton)

    def lift(self, stack: np.ndarray) -> np.ndarray:
        return stack

    def stiffness(self, weights: np.ndarray) -> float:
        weights = self._uniform(weights)
        stored = np.maximum.reduce(weights * self.terms.is_store[..., 0])
        return float(np.maximum.reduce(np.add.reduce(self._fastest * weights) / stored, None))

    def gains(self, weights: np.ndarray) -> np.ndarray:
        diagonals = abs(self.operands.linear_diagonals + self.operands.slope_diagonals)
        on_sides = total(self.comm, diagonals[:, :, None] @ self._on_sides)
        return 2 * np.add.reduce(self._uniform(weights)[..., None] * on_sides)

    def jumps(self, t: float, size: float | None = None) -> bool:
        terms, constraints = self.terms, self.constraints
        if size:  # A jump is what remains however short the step is.
            diagonals = abs(self.operands.linear_diagonals + self.operands.slope_diagonals)
            both = [abs(terms.symbols(k / size))[..., None] * diagonals for k in (1, 1e20)]
            now, sooner = (self._rates(parts).sum(axis=0).max() for parts in both)
            return self.jumps(t) and bool(now < max(1, 2 * sooner))
        kernels = [kernel for row in terms.kernels for kernel in row]
        is_simple = len(terms.kernels) == 2 and not any(k.symbols or k.varying for k in kernels)
        is_tied = terms.algebraic.any() or constraints.leaders is not None
        # The nodal values of a rough start do not hold its ∫q(u).
        if not is_simple or is_tied or t in terms.slugs or any(self._sorbs):
            return True
        if t:
            return constraints.jump_at(t)
        gap = constraints.impose(np.zeros_like(self.stated), self.stated, [just_after(0.0)])
        differs = abs(gap) > _ROUNDING * abs(self.stated).max(initial=1e-48)
        return bool(self.comm.allreduce(differs.sum()))

    def material_fault(self, t: float, state: np.ndarray, only_varying: bool = True) -> str | None:
        checked: list[Materials | VaryingOrders] = [*self._materials, self._orders]
        materials = [m for m in checked if m.vary or not only_varying]
        if materials:
            self.inputs.set(t, state[:, 0])
        return next(filter(None, (m.fault() for m in materials)), None)

    def added_diffusion(self, t: float, fields: np.ndarray) -> float:
        """The part of all diffusion that `bounded` has added, for the species that has most."""
        state = np.zeros_like(self.initial)
        state[: len(fields), 0] = fields
        self.inputs.set(t, state[:, 0])
        upwindings = filter(None, (operand.upwinding for operand in self.operands.each))
        own, added = sum((one.dissipation(state) for one in upwindings), np.zeros((2, 1)))
        return float(np.clip(np.nan_to_num(added / (own + added)), 0, 1).max())

    def _uniform(self, weights: np.ndarray) -> np.ndarray:
        """Their sizes, and the least where they differ from node to node."""
        if not self.terms.orders:
            return abs(weights)
        return -largest(self.comm, (-abs(weights)).max(axis=2, initial=-np.inf, keepdims=True))

    def _rates(self, diagonals: np.ndarray) -> np.ndarray:
        """Each term's diagonal over that of the storage, at its largest."""
        is_store, diagonals = self.terms.is_store[..., 0], abs(diagonals)
        stored = (diagonals * is_store).sum(axis=0)
        rates = diagonals * ~is_store / np.where(stored, stored, np.inf)
        return largest(self.comm, rates.max(axis=2, initial=0, keepdims=True))

    def _as_state(self, starts: list[Start], tanks: list[float]) -> np.ndarray:
        fields = np.zeros(self.space.shape)
        fields[: len(starts)] = [start.values for start in starts]
        for (row, nodes), value in zip(self.constraints.tank_nodes.values(), tanks, strict=True):
            fields[row, nodes] = value
        return fields[:, None]

    def _with_dirichlet_values(
        self, starts: list[Start], algebraic: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Values that vary take effect just after t = 0. Otherwise the memory would hold a pulse's
        first value for ever, and feed the tail from it.
        """
        state = self.stated.copy()
        state[self.constraints.in_stack] = self.constraints.values(0.0)[:, None]
        if self.comm.allreduce(int(np.sum(~np.isfinite(state)))):
            raise ProblemError("A Dirichlet value is NaN or infinite at t = 0. Check `boundary`.")
        both = abs(np.array([state - self.stated, self.stated]))
        clash, size = largest(self.comm, both.max(axis=(2, 3), initial=0))
        is_rough = clash > _CLASH * size
        is_rough[: len(starts)] |= [start.is_rough for start in starts]
        if self.constraints.vary or any(self._sorbs):
            state = np.where(algebraic[:, None, None], state, self.stated)
        else:  # What differs only by rounding was meant to be the same.
            self.stated = np.where((clash > _ROUNDING * size)[:, None, None], self.stated, state)
        return state, any(is_rough & ~algebraic)

    def _operand(self, forms: TermForms) -> Operand:
        space, first = self.space, self.equations[0]
        points = [(k, *one) for k, e in enumerate(self.equations) for one in e.point_sources]
        is_mass = space.species == 1 and first.stored == first.u and len(first.memories) == 1
        is_mass &= forms.kind == "storage" and first.upwind is None and not first.is_lumped
        is_mass &= not (first.interfaces or first.fractures)
        return Operand(
            forms,
            space,
            self.inputs,
            self.matrices,
            self.constraints.columns,
            points if forms.kind == "plain" else (),
            self.norms.mass if is_mass else None,
        )

    def _terms(
        self, forms: list[TermForms], algebraic: np.ndarray, is_sharp: bool, t_end: float
    ) -> Terms:
        """What the memories start from is filled in once the algebraic species are known."""
        kinds = np.array([term.kind for term in forms])[:, None, None, None]
        memories = [kernel for e in self.equations for kernel, _ in e.memories]
        orders = [self._orders.at_start(kernel, self.initial) for kernel in memories]
        # A memory of order β beside a first derivative makes a solution start like t^(1 − β).
        inner = [k for term in forms if term.kind == "riemann_liouville" for k in term.kernels]
        orders += [1 - kernel.order for kernel in inner if kernel.powers and 0 < kernel.order < 1]
        factors, width = [term.factor for term in forms], self.space.size + self.constraints.columns
        return Terms(
            kernels=tuple(tuple(term.kernels) for term in forms),
            is_store=kinds == "storage",
            is_plain=kinds == "plain",
            before=np.zeros((len(forms), self.space.species, 1, width)),
            rate_before=np.zeros((len(forms), self.space.species, 1, width)),
            slugs=self._slug_loads(kinds == "storage"),
            factors=self.space.algebra.of_time(factors) if any(factors) else None,
            orders=self._orders.at if self._orders.vary else None,
            algebraic=algebraic,
            clipped=self._clipped,
            is_sharp=is_sharp,
            start_order=min(1, *orders),
            starts_rough=self._is_rough,
            t_end=t_end,
        )

    def _before(self, forms: list[TermForms], starts: list[Start]) -> tuple[np.ndarray, np.ndarray]:
        operands, terms, size = self.operands, self.terms, self.space.size

        def linear(stack: np.ndarray) -> np.ndarray:
            return np.concatenate([operands.linear(stack), operands.linear_on_sides(stack)], axis=3)

        before, rate = -linear(self.initial), linear(self.initial_rate)
        start = np.where(terms.algebraic, self.initial, self.stated)
        for k, (term, operand) in enumerate(zip(forms, operands.each, strict=True)):
            if term.kind == "caputo":
                before[k] = linear(start - self.initial)[k]
                before[k, ..., size:] += operand.on_sides(operand.nonlinear_sides, [0.0], start)
            elif term.kind == "storage":
                before[k] = 0
                before[k, ..., :size] = (self.stated - self.initial) * self.capacities[k, :, None]
            if term.kind in ("caputo", "storage"):
                operand.add_loads(before[k], [0.0])
                before[k, ..., :size] += operand.nonlinear([0.0], start)
            if term.kind == "storage" and not operand.is_linear:
                self._integrate_rough_starts(before[k, ..., :size], term, operand, starts)
        if not operands.is_linear and any(k.of_rate for row in terms.kernels for k in row):
            operands.linearise(0.0, self.stated)
            rate[..., :size] += operands.slope(self.initial_rate, terms.is_store.ravel())
            self.newton.forget()
        return before, rate

    def _integrate_rough_starts(
        self, before: np.ndarray, term: TermForms, operand: Operand, starts: list[Start]
    ) -> None:
        """If the start jumps, its nodal values do not hold ∫q(u), so that is integrated itself."""
        exact = {
            equation.u: start.expression
            for equation, start in zip(self.equations, starts, strict=True)
            if start.is_rough and start.expression is not None
        }
        self.inputs.set(0.0, self.initial[:, 0])
        for row, equation in enumerate(self.equations):
            for kernel, inside in equation.storage_memories:
                if equation.u in exact and self._sorbs[row] and kernel == term.kernels[row]:
                    linear = self.matrices.times(operand.matrix, self.initial)[row]
                    before[row] = (
                        self._moments(inside * ufl.replace(equation.stored, exact)) - linear
                    )

    def _sides(self, forms: list[TermForms]) -> Sides:
        space, columns, kernels = self.space, self.constraints.columns, self.terms.kernels
        is_store = self.terms.is_store.ravel()
        stores = np.full((space.species, columns), is_store.argmax())
        self._on_sides = np.zeros((*space.shape, columns))
        for row, equation in enumerate(self.equations):
            own = {kernels[k][row]: k for k in np.flatnonzero(is_store) if kernels[k][row]}
            stores[row] = own[min(own, key=lambda kernel: kernel.order)]
            for column, boundary in enumerate(equation.boundaries):
                stores[row, column] = own[memory_at(space, equation, boundary)]
                nodes = space.nodes_on(*boundary.side)
                self._on_sides[row, nodes[nodes < space.size], column] = 1
        is_per_time = np.ones((space.species, 1, 1), dtype=bool)
        is_per_time[: len(self.equations), 0, 0] = [e.is_per_time for e in self.equations]
        instants = np.array([[[[kernel.instant]] for kernel in row] for row in kernels])
        instants = np.where(is_per_time | (instants > 0), instants, 1.0) * self.terms.is_store
        volumes = total(self.comm, self.capacities.sum(axis=(0, 2)))[:, None, None]
        lies = stores[:, None] == np.arange(len(kernels))[:, None, None, None]
        at_sides = (lies * instants).sum(axis=0)
        has_modes = np.array([[[[kernel.has_modes]] for kernel in row] for row in kernels])
        return Sides(
            tests=np.dstack([self.constraints.tests(), np.ones(space.shape)]),
            stores=lies,
            instants=instants,
            side_instants=np.where(at_sides, at_sides, 1),
            capacities=(instants * self.capacities[..., None]).sum(axis=0),
            volumes=np.where(volumes, volumes, self.norms.volume),
            is_per_time=is_per_time,
            has_uptake=bool((has_modes & self.terms.is_store & is_per_time).any()),
            are_stated=any(term.fluxes for term in forms),
        )

    def _moments(self, density: ufl.classes.Expr) -> np.ndarray:
        space = self.space
        form = density * ufl.TestFunction(space.scalar) * space.domain.weight * space.dx
        return np.zeros(space.size) if form.empty() else Integrals.of(space, form).vector().copy()

    def _slug_loads(self, is_store: np.ndarray) -> dict[float, np.ndarray]:
        space, loads = self.space, dict[float, np.ndarray]()
        for row, equation in enumerate(self.equations):
            instants = {kernel.instant for kernel, _ in equation.storage_memories}
            has_meaning = equation.stores and equation.is_per_time and len(instants) == 1
            if equation.slugs and not has_meaning:
                raise ProblemError(
                    f"{equation.prefix}source: a Slug has no finite meaning here, as its amount"
                    ' would make u infinite or be forgotten. It has one with memory_in="flux", or'
                    " where the highest order is 1, with one coefficient in all regions, as in"
                    " alpha=[(1, 1), (0.5, 0.1)], and the capacity not 0."
                )
            for t, where, amount in equation.slugs:
                load = loads.setdefault(t, np.zeros_like(self.initial))[row, 0]
                if where:
                    load += space.algebra.evaluate(amount) * own_share(space, where)[0]
                else:
                    load += self._moments(amount)
        if space.degree > 1 or any(self._sorbs):
            return loads
        # As if the storage were lumped, which keeps the amount and leaves no ripple below zero.
        capacities = self.capacities.sum(axis=0)[:, None]
        rises = {t: load / np.where(capacities, capacities, 1) for t, load in loads.items()}
        return {t: (self.operands.linear(rise) * is_store).sum(axis=0) for t, rise in rises.items()}


def _check_levels(algebraic: list[Equation]) -> None:
    """Refuse a species to which any constant could be added."""
    terms = [e.reaction for e in algebraic]
    terms += [one.inflow.density for e in algebraic for one in e.boundaries if one.inflow]
    for equation in algebraic:
        is_held = any(not one.inflow for one in equation.boundaries)
        if not is_held and all(slope(term, equation.u) == 0 for term in terms):
            raise ProblemError(
                f"With capacity=0, {equation.name} is fixed only up to a constant. Give it a"
                f" Dirichlet or Robin side, or a reaction that depends on {equation.name}."
            )

"""The materials' values: their signs, whether the mesh resolves flow, and orders that vary."""

from collections.abc import Hashable, Sequence

import basix
import numpy as np
from dolfinx import fem
from ufl.classes import Expr

from ..errors import warn
from ..forms.algebra import STATE, TIME
from ..forms.equations import Equation, Inputs
from ..forms.points import AtNodes, Pointwise
from ..forms.space import Space
from ..forms.terms import flux_columns
from ..forms.transport import has_gradients
from ..memory.convolution import NodalOrders
from ..memory.kernels import Kernel
from ..parallel import largest, total

# How far D may fall below zero, as a part of its largest value. D(u) = u is no mistake, though u
# may dip below zero beside a front.
_DIP, _ROUNDING = 0.2, 1e-12
_LEAST_START = 0.1  # An order that starts lower is taken to rise soon.
_RESOLVED = 1 + 1e-9  # The largest cell Péclet number at which Galerkin's method does not wiggle.


def at_midpoints(space: Space, expression: Expr) -> Pointwise:
    midpoint = basix.geometry(space.mesh.basix_cell()).mean(axis=0, keepdims=True)
    return Pointwise(space, expression, midpoint)


def least_eigenvalues(values: np.ndarray) -> np.ndarray:
    """Of each cell's number or matrix."""
    if values.ndim == 1:
        return values
    return np.linalg.eigvalsh(np.nan_to_num(values + values.transpose(0, 2, 1)) / 2)[:, 0]


class Materials:
    def __init__(self, space: Space, equation: Equation):
        self._space, self._prefix = space, equation.prefix
        self._capacity = at_midpoints(space, equation.capacity) if equation.stores else None
        self._diffusivity = at_midpoints(space, equation.diffusivity)
        self._drift, self._can_upwind = None, False
        self._is_upwinded = np.zeros(len(space.domain.own_cells), dtype=bool)
        depends = space.algebra.depends(equation.diffusivity)
        self._slack = _DIP if depends & STATE else _ROUNDING
        if equation.drift is not None and not equation.is_bounded:
            self._drift = at_midpoints(space, equation.drift)
            moves = space.algebra.depends(equation.drift) & (STATE | TIME)
            # SUPG's mass matrix must be constant, and its residual within the elements' reach.
            self._can_upwind = not (
                moves or equation.is_lumped or has_gradients(space, equation.flux)
            )
            depends |= moves
        self._is_isotherm = bool(space.algebra.depends(equation.capacity) & STATE)
        self.vary = bool(depends & (STATE | TIME)) or self._is_isotherm

    def upwind(self) -> fem.Function | None:
        """SUPG's w: just enough to bring each cell's Péclet number down to 1, if any is above."""
        space = self._space
        if not self._can_upwind:
            return None
        peclet, half_cell = self._peclet()
        self._is_upwinded = high = peclet > _RESOLVED
        if not space.comm.allreduce(int(high.sum())):
            return None
        by_cell = fem.functionspace(space.mesh, ("DG", 0, (space.domain.gdim,)))
        w = fem.Function(by_cell, name="upwind")
        places = by_cell.dofmap.list[space.domain.own_cells[high], 0]
        values = half_cell[high] * (1 - 1 / peclet[high, None])
        values *= 1.35 if space.degree > 2 else 1  # Or an outflow layer overshoots by 2%.
        w.x.array.reshape(-1, space.domain.gdim)[places] = values
        return w

    def fault(self) -> str | None:
        """What is wrong with the materials at the inputs' present time and state, if anything."""
        cells = self._space.domain.own_cells
        capacity = self._capacity.values(cells) if self._capacity else np.ones(1)
        diffusivity = self._diffusivity.values(cells)[:, 0]
        least = least_eigenvalues(diffusivity)
        if self._is_isotherm:  # That of a root is 0 · ∞ at u = 0.
            capacity = np.nan_to_num(capacity)
        extremes = [(-capacity).max(initial=-np.inf), np.nanmax(-least, initial=-np.inf)]
        extremes.append(np.nanmax(abs(diffusivity), initial=0))
        extremes.append(not self.vary and not np.isfinite(diffusivity).all())
        least_capacity, least, size, undefined = -largest(self._space.comm, extremes)
        if undefined:
            return f"{self._prefix}diffusivity is NaN or infinite in some cells. Check its formula."
        if self._is_isotherm and least_capacity < 0:
            return (
                f"{self._prefix}storage must rise with u, but its slope falls to"
                f" {least_capacity:.3g}. Check its formula."
            )
        if least_capacity <= 0 and not self._is_isotherm:
            return (
                f"{self._prefix}capacity must be positive, as must the slope of a storage, but it"
                f" falls to {least_capacity:g}. Only a whole species can do without, by capacity=0."
            )
        if least < self._slack * size:
            kind = "has the eigenvalue" if diffusivity.ndim > 1 else "falls to"
            return (
                f"{self._prefix}diffusivity cannot be negative, but {kind} {least:.3g}. Correct it,"
                " or bound it with ufl.max_value(D, 0)."
            )
        if self._drift:
            self._check_peclet()
        return None

    def _peclet(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's number, and the vector that spans half a node spacing along the flow."""
        assert self._drift
        space, cells = self._space, self._space.domain.own_cells
        drift, diffusivity = self._drift.values(cells)[:, 0], self._diffusivity.values(cells)[:, 0]
        speed = np.linalg.norm(drift, axis=1)
        along = drift / np.where(speed > 0, speed, 1)[:, None]
        if diffusivity.ndim > 1:
            diffusivity = np.einsum("ci,cij,cj->c", along, diffusivity, along)
        geometry = space.mesh.geometry
        corners = geometry.x[geometry.dofmaps[0][cells], : space.domain.gdim]
        half = np.ptp(np.einsum("cki,ci->ck", corners, along), axis=1) / (2 * space.degree)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(speed > 0, speed * half / abs(diffusivity), 0), half[:, None] * along

    def _check_peclet(self) -> None:
        peclet = self._peclet()[0][~self._is_upwinded]
        if (worst := largest(self._space.comm, [peclet.max(initial=0)])[0]) > _RESOLVED:
            self._drift = None  # Once is enough.
            why = " SUPG cannot serve this flow or this storage, but `bounded=True` may."
            warn(
                f"The mesh is too coarse for {self._prefix or 'the '}velocity: the cell Péclet"
                f" number reaches {worst:.3g}, and above 1 the solution may wiggle. Refine the mesh"
                f" by that factor, or raise the diffusivity.{'' if self._can_upwind else why}"
            )


class VaryingOrders:
    """The orders in `alpha` that are functions, at the nodes."""

    def __init__(self, space: Space, equations: list[Equation], inputs: Inputs):
        self._space, self._inputs, self._orders = space, inputs, dict[Hashable, AtNodes]()
        depends, nodes = 0, np.arange(space.size)
        for equation in equations:
            for function in (f for kernel, _ in equation.memories for f, _ in kernel.varying):
                if function not in self._orders:
                    label = f"{equation.prefix}alpha" + "′" * len(self._orders)
                    expression = inputs.data.convert(f"{label}(x, t, u)", function)
                    depends |= space.algebra.depends(expression)
                    self._orders[function] = AtNodes(space, expression, nodes)
        self.vary, self._of_state = bool(self._orders), bool(depends & STATE)
        self._latest: tuple[object, NodalOrders] = None, {}
        # A side has the mean order on its nodes, and the velocity's columns that on all.
        means = np.zeros((space.species, flux_columns(equations), space.size * self.vary))
        for row, equation in enumerate(equations if self.vary else []):
            for column, boundary in enumerate(equation.boundaries):
                means[row, column] = np.isin(nodes, space.nodes_on(*boundary.side))
        means += total(space.comm, means.sum(axis=2, keepdims=True)) == 0
        self._means = (means / total(space.comm, means.sum(axis=2, keepdims=True))).mT

    def at(self, times: Sequence[float], states: np.ndarray) -> NodalOrders:
        """Each in shape (species, times, nodes + sides). Iterates may stray, so it is clipped."""
        if times is self._latest[0] and not self._of_state:
            return self._latest[1]
        found = {key: np.empty(states.shape) for key in self._orders}
        for k, t in enumerate(times):
            self._inputs.set(t, states[:, k])
            for key, order in self._orders.items():
                found[key][:, k] = np.clip(order.values(), 0, 1)
        comm = self._space.comm
        orders = {key: np.dstack([at, total(comm, at @ self._means)]) for key, at in found.items()}
        self._latest = times, orders
        return orders

    def at_start(self, kernel: Kernel, state: np.ndarray) -> float:
        """`kernel.order`, where it is least."""
        if not kernel.varying:
            return kernel.order
        orders = self.at([0.0], state)
        least = -largest(self._space.comm, [-orders[f].min(initial=1) for f, _ in kernel.varying])
        return max(*least, *(order for order, _ in kernel.powers), _LEAST_START)

    def fault(self) -> str | None:
        slack = 0.02 if self._of_state else _ROUNDING  # u has ripples beside a front.
        for order in self._orders.values():
            values = np.zeros(self._space.size) + order.values()
            extremes = [-values.min(initial=1), values.max(initial=0)]
            least, most = largest(self._space.comm, extremes) * [-1, 1]
            if least < -slack or most > 1 + slack or not most:
                worst = most if most > 1 else least
                return f"alpha must lie in (0, 1] where it varies, but reaches {worst:.4g}."
        return None

"""Linear models on the unit interval, each with its Laplace transform.

The transform is that of linear elements, assembled here by hand, so the mesh adds no error.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import ufl

from fcn_dolfinx import (
    Dirichlet,
    Flux,
    Inlet,
    Interval,
    Memory,
    Problem,
    Robin,
    Slug,
    Table,
    Tank,
    Tempered,
    caputo,
    riemann_liouville,
)

# A hyperbola that leaves the poles of orders up to 1.5 on its left.
_U = 0.04 * np.arange(115)
_NODES = 4 * (1 + np.sin(1j * _U - 0.25))
_WEIGHTS = 0.04 / np.pi * 4 * np.cos(1j * _U - 0.25) * np.exp(_NODES) * np.where(_U, 1, 0.5)
SIDES = ("xmin", "xmax")


def symbol(alpha, s):
    if isinstance(alpha, list):
        return sum(c * symbol(term, s) for term, c in alpha)
    if isinstance(alpha, Tempered):
        return (s + alpha.rate) ** alpha.order - alpha.rate**alpha.order
    return alpha.symbol(s) if isinstance(alpha, Memory) else s**alpha


def first_order(alpha):
    """The coefficient of the order 1, and the highest order."""
    pairs = alpha if isinstance(alpha, list) else [(alpha, 1)]
    highest = max(term if isinstance(term, float) else 0 for term, _ in pairs)
    return sum(c for term, c in pairs if term == 1), highest


def pieces(data):
    """A number, or the rows of a table, as {time: (jump, change of slope)}."""
    if not isinstance(data, list):
        return {0.0: (data, 0.0)}
    found, slope = {0.0: [data[0][1], 0.0]}, 0.0
    for (a, before), (b, after) in pairwise(data):
        piece = found.setdefault(a, [0.0, 0.0])
        if a == b:
            piece[0] += after - before
        else:
            piece[1], slope = (after - before) / (b - a) - slope, (after - before) / (b - a)
    return found


@dataclass(frozen=True)
class Rod:
    """`alphas` has one memory, or one for each half. A side is None or (kind, data, number)."""

    cells: int = 8
    alphas: tuple = (0.5,)
    in_flux: bool = False
    t_end: float = 1.0
    diffusivity: float = 1.0
    capacity: float = 1.0
    velocity: float = 0.0
    decay: float = 0.0
    initial: tuple = (0.0, 0.0)
    source: object = 0.0
    slug: float | None = None
    sides: tuple = (None, None)
    leak: object = None
    """The order of a Riemann–Liouville sink."""
    viscosity: object = None
    """The order of Caputo's derivative of the gradient, as a further flux."""
    times: tuple = ()

    def problem(self):
        def data(given):
            return Table(*zip(*given, strict=True)) if isinstance(given, list) else given

        def condition(kind, given, number):
            return {
                "dirichlet": lambda: Dirichlet(data(given)),
                "flux": lambda: Flux(data(given)),
                "robin": lambda: Robin(number, data(given)),
                "inlet": lambda: Inlet(data(given)),
                "tank": lambda: Tank(number, 0.7, source=data(given)),
                "film": lambda: Tank(0.5, 0.7, transfer=number, source=data(given)),
            }[kind]()

        def reaction(u):
            leak = 0 if self.leak is None else 0.5 * riemann_liouville(u, self.leak)
            return -self.decay * u - leak

        halves = {"left": lambda x: x[0] <= 0.5, "right": lambda x: x[0] >= 0.5}
        viscous = lambda u: -0.1 * self.diffusivity * caputo(ufl.grad(u), self.viscosity)  # noqa: E731
        return Problem(
            mesh=Interval(0, 1, self.cells),
            mesh_tol=None,
            regions=halves,
            alpha=dict(zip(halves, self.alphas, strict=True))
            if self.alphas[1:]
            else self.alphas[0],
            memory_in="flux" if self.in_flux else "storage",
            t_end=self.t_end,
            times=self.times,
            diffusivity=self.diffusivity,
            capacity=self.capacity,
            velocity=self.velocity,
            stabilise=False,
            reaction=reaction,
            flux=None if self.viscosity is None else viscous,
            initial=lambda x: self.initial[0] + self.initial[1] * x[0] * (1 - x[0]),
            source=[data(self.source), *([] if self.slug is None else [Slug(0.8, self.slug)])],
            boundary={n: condition(*s) for n, s in zip(SIDES, self.sides, strict=True) if s},
            probes={"middle": 0.5},
        )

    @property
    def is_per_time(self):
        orders = [first_order(alpha) for alpha in self.alphas]
        return self.in_flux or all(c > 0 and highest <= 1 for c, highest in orders)

    def truth(self, t):
        """Each column at this time, and the nodal values as "u"."""
        starts = {0.0, self.slug or 0.0, *pieces(self.source)}
        starts = starts.union(*(pieces(side[1]) for side in self.sides if side))
        total = {}
        for start in (start for start in starts if start < t):
            for name, values in self._transform(_NODES / (t - start), start).items():
                total[name] = total.get(name, 0) + (_WEIGHTS @ values).real / (t - start)
        return total

    @cached_property
    def nodal_start(self):
        x = np.linspace(0, 1, self.cells + 1)
        return self.initial[0] + self.initial[1] * x * (1 - x)

    def _by_halves(self, element):
        """A matrix for each memory's region."""
        matrices = np.zeros((len(self.alphas), self.cells + 1, self.cells + 1))
        for cell in range(self.cells):
            at = slice(cell, cell + 2)
            matrices[cell * len(self.alphas) // self.cells, at, at] += element
        return matrices

    def _transform(self, s, start):
        """Of the response to what begins at `start`."""

        def given(data):
            jump, slope = pieces(data).get(start, (0, 0))
            return jump / s + slope / s**2

        def total(factors, matrices):
            return np.einsum("kz,kij->zij", factors, matrices)

        n, h, b, c = self.cells + 1, 1 / self.cells, self.velocity, self.capacity
        mass = self._by_halves(h / 6 * np.array([[2, 1], [1, 2]]))
        stiffness = self._by_halves(self.diffusivity / h * np.array([[1, -1], [-1, 1]]))
        slope = self._by_halves(b / 2 * np.array([[-1, 1], [-1, 1]]))
        phi = np.array([symbol(alpha, s) for alpha in self.alphas])
        stores, moves = (s + 0 * phi, s / phi) if self.in_flux else (phi, 1 + 0 * phi)
        instants = np.array([1 if self.in_flux else first_order(a)[0] or 1 for a in self.alphas])
        counts = s + 0 * phi if self.is_per_time else phi / instants[:, None]

        stated = self.nodal_start * (start == 0)
        sides = [(k, -k, side) for k, side in enumerate(self.sides) if side]
        held = [(node, side[1]) for _, node, side in sides if side[0] == "dirichlet"]
        begun = stated.copy()  # Steady Dirichlet values overwrite the start.
        if start == 0 and not any(isinstance(data, list) for _, data in held):
            for node, data in held:
                begun[node] = data
        before = c * (mass @ begun - mass.sum(axis=1) * (begun - stated))
        storing = total(stores, c * mass)
        matrix = storing + total(moves, stiffness + (-slope.mT if self.in_flux else slope))
        matrix += (self.decay + (0 if self.leak is None else 0.5 * symbol(self.leak, s)) + 0 * s)[
            :, None, None
        ] * mass.sum(axis=0)
        load = (stores / s).T @ before
        load += np.outer(given(self.source) + 0.8 * (start == self.slug), mass.sum(axis=(0, 1)))
        if self.viscosity is not None:
            matrix += 0.1 * symbol(self.viscosity, s)[:, None, None] * stiffness.sum(axis=0)
            load += 0.1 * np.outer(symbol(self.viscosity, s) / s, stiffness.sum(axis=0) @ stated)
        for node, outward in ((0, -b), (-1, b)) if self.in_flux else ():
            matrix[:, node, node] += moves[node] * outward

        # Two more unknowns for each side: its diffusive inflow, and its tank's value.
        A, f = (
            np.tile(np.eye(n + 4, dtype=complex), (len(s), 1, 1)),
            np.zeros((len(s), n + 4), complex),
        )
        A[:, :n, :n], f[:, :n] = matrix, load
        for k, node, (kind, data, number) in sides:
            at, q, tank, water = node % n, n + k, n + 2 + k, moves[node] * b * (1 - 2 * k)
            A[:, at, q] = -1
            transfer = {"robin": number, "film": number, "inlet": water * (b * (1 - 2 * k) > 0)}
            A[:, q, at] = transfer.get(kind, kind in ("dirichlet", "tank"))
            A[:, q, q] = kind not in ("dirichlet", "tank")
            if kind in ("tank", "film"):
                volume = number if kind == "tank" else 0.5
                A[:, q, tank] = -A[:, q, at]
                A[:, tank, tank], A[:, tank, q], A[:, tank, at] = volume * counts[node], 1, water
                f[:, tank] = given(data) + volume * counts[node] / s * 0.7 * (start == 0)
            else:
                f[:, q] = given(data) * transfer.get(kind, 1)
        y = np.zeros_like(f)[:, :, None]
        sizes = abs(A).max(axis=2, keepdims=True)
        for _ in range(3):  # The rows and the unknowns are of very unlike sizes.
            y += np.linalg.solve(A / sizes, (f[:, :, None] - A @ y) / sizes)
        y = y[:, :, 0]

        u = y[:, :n]
        changes = c * mass.sum(axis=1) @ u.T - before.sum(axis=1)[:, None] / s
        amount = (stores / counts * changes).sum(axis=0) + instants @ before.sum(axis=1) / s
        found = {"u": u, "u_middle": u[:, n // 2], "u_amount": amount}
        for k, node, (kind, *_) in sides:
            flux = y[:, n + k] + moves[node] * b * (1 - 2 * k) * u[:, node]
            found[f"u_flux_{SIDES[k]}"] = flux
            found[f"u_entered_{SIDES[k]}"] = flux / counts[node]
            found[f"u_rate_{SIDES[k]}"] = flux / counts[node] * s
            if kind in ("tank", "film"):
                found[f"u_tank_{SIDES[k]}"] = y[:, n + 2 + k]
        return found

"""How far two runs of a problem are apart, cell by cell. Their meshes are the same or nested."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import la

from ..forms.space import Space
from ..mesh.refining import transfer
from ..model.columns import Columns
from ..model.problem import RADIAL_POWERS, Problem
from ..parallel import total


class Cells:
    """The own cells, each taken to be straight and to have the symmetry's weight of its centre."""

    def __init__(self, space: Space, symmetry: str | None):
        self.space, self.element = space, space.scalar.element.basix_element
        domain, cell = space.domain, self.element.cell_type
        own = domain.own_cells
        self.numbers = np.asarray(space.mesh.topology.original_cell_index)[own]
        self.corners = space.mesh.geometry.x[domain.vertices(domain.dim, own), : domain.gdim]
        centre = basix.geometry(cell).mean(axis=0, keepdims=True)
        linear = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(1, centre)
        axes, power = linear[1:, 0, :, 0] @ self.corners, RADIAL_POWERS[symmetry]
        sizes = np.sqrt(abs(np.linalg.det(axes @ axes.mT))) * basix.cell.volume(cell)
        sizes *= (1, 2 * np.pi, 4 * np.pi)[power] * abs(self.corners[..., 0].mean(axis=1)) ** power
        self.volume = space.comm.allreduce(sizes.sum())
        self.shares = sizes / self.volume
        self._dofs, self._vector = space.scalar.dofmap.list[own], la.vector(space.index_map)

    def values(self, field: np.ndarray) -> np.ndarray:
        """A species' own nodal values, with a row for each cell."""
        self._vector.array[: len(field)] = field
        self._vector.scatter_forward()
        return self._vector.array[self._dofs]


class Nesting(NamedTuple):
    """For each cell of the finer mesh: its parent's number, and its corners in the parent."""

    parents: np.ndarray
    within: np.ndarray


def nesting_in_box(coarse: Cells, fine: Cells, counts: tuple[int, ...]) -> Nesting:
    """Of the own cells. A simplex is known by its box and the order of its mean coordinates."""
    domain = coarse.space.domain

    def keys(corners: np.ndarray) -> np.ndarray:
        places = (corners.mean(axis=1) - domain.lower) / (domain.upper - domain.lower) * counts
        digits = np.hstack([places.astype(int), (places % 1).argsort(axis=1)])
        return np.ravel_multi_index(tuple(digits.T), (*counts, *[domain.dim] * domain.dim))

    parts = domain.comm.allgather((coarse.numbers, coarse.corners))
    numbers, corners = map(np.concatenate, zip(*parts, strict=True))
    order = (known := keys(corners)).argsort()
    parents = order[known[order].searchsorted(keys(fine.corners))]
    origins = corners[parents, :1]
    places = (fine.corners - origins) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])[parents]
    return Nesting(numbers[parents], np.dstack([1 - places.sum(axis=2), places]))


class Pair:
    """Two spaces' fields on the cells of the `fine` one, in the element of the higher degree."""

    def __init__(self, coarse: Cells, fine: Cells, nesting: Nesting | None):
        self.coarse, self.fine, self._nesting = coarse, fine, nesting
        element = max(coarse.element, fine.element, key=lambda one: one.degree)
        self._raised = [
            one.element.tabulate(0, element.points)[0, :, :, 0].T for one in (coarse, fine)
        ]
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
        basis = element.tabulate(0, points)[0, :, :, 0].T * np.sqrt(weights / weights.sum())
        self._mass = basis @ basis.T

        def above(degree: int) -> np.ndarray:
            kind, cell = basix.PolynomialType.legendre, element.cell_type
            lower = np.sqrt(weights) * basix.tabulate_polynomials(kind, cell, degree, points)
            return self._mass - (basis @ lower.T) @ (lower @ basis.T)

        self._highest, self._curved = above(element.degree - 1), above(1) / element.degree**4
        if nesting:  # A parent may lie on any rank.
            comm, own = fine.space.comm, np.full(coarse.space.domain.cell_count, -1)
            own[coarse.numbers] = np.arange(len(coarse.numbers))
            asked = [own[parents] for parents in comm.allgather(nesting.parents)]
            self._sent = [cells[cells >= 0] for cells in asked]
            places = comm.alltoall([np.flatnonzero(cells >= 0) for cells in asked])
            self._order = np.concatenate(places).argsort()
            self._restricted = transfer(element, nesting.within)

    def values(self, coarse: np.ndarray, fine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self.coarse.values(coarse) @ self._raised[0]
        if self._nesting:
            parts = self.fine.space.comm.alltoall([values[cells] for cells in self._sent])
            values = np.einsum("cij,cj->ci", self._restricted, np.concatenate(parts)[self._order])
        return values, self.fine.values(fine) @ self._raised[1]

    def size(self, values: np.ndarray) -> float:
        """The root mean square over the body."""
        square = np.einsum("ci,ci->c", values @ self._mass, values) @ self.fine.shares
        return float(np.sqrt(abs(total(self.fine.space.comm, [square])[0])))

    def surplus(self, change: np.ndarray) -> np.ndarray:
        """Each cell's mean square of the highest terms. Lower ones mostly come from elsewhere."""
        return np.einsum("ci,ci->c", change @ self._highest, change)

    def between_nodes(self, values: np.ndarray) -> np.ndarray:
        """Each cell's mean square of what straight lines between the nodes miss, roughly."""
        return np.einsum("ci,ci->c", values @ self._curved, values)


def column_changes(problem: Problem, coarse: Columns, fine: Columns) -> dict[str, float]:
    """Over each one's largest value, from the first of `times` on, in the rows that both have."""
    first = min(t for t in (*problem.times, problem.t_end) if t > 0)
    t, *rows = np.intersect1d(coarse["t"], fine["t"], return_indices=True)
    ours, theirs = (row[t >= first] for row in rows)
    changes = {}
    for name in list(fine)[1:]:
        change = abs(coarse[name][ours] - fine[name][theirs]).max()
        changes[name] = float(change / (abs(fine[name][fine["t"] >= first]).max() or change or 1))
    return changes

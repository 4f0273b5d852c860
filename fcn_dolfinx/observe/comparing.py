"""How far the fields of two runs of a problem are apart, cell by cell."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import la

from ..forms.space import Space
from ..mesh.refining import transfer
from ..model.problem import RADIAL_POWERS, Problem
from ..parallel import total


class Cells:
    """The own cells, each taken to be straight and to have the symmetry's weight of its centre."""

    def __init__(self, space: Space, problem: Problem):
        self.space, self.problem, self.element = space, problem, space.scalar.element.basix_element
        domain, cell, own = space.domain, self.element.cell_type, space.domain.own_cells
        self.numbers = np.asarray(space.mesh.topology.original_cell_index)[own]
        self.corners = space.mesh.geometry.x[domain.vertices(domain.dim, own), : domain.gdim]
        centre = basix.geometry(cell).mean(axis=0, keepdims=True)
        linear = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(1, centre)
        axes, power = linear[1:, 0, :, 0] @ self.corners, RADIAL_POWERS[problem.symmetry]
        sizes = np.sqrt(abs(np.linalg.det(axes @ axes.mT))) * basix.cell.volume(cell)
        sizes *= (1, 2 * np.pi, 4 * np.pi)[power] * abs(self.corners[..., 0].mean(axis=1)) ** power
        self.volume = space.comm.allreduce(sizes.sum())
        self.shares = sizes / self.volume
        self._dofs, self._vector = space.scalar.dofmap.list[own], la.vector(space.index_map)

    def values(self, field: np.ndarray, points: np.ndarray) -> np.ndarray:
        """From a species' own nodal values: a row for each cell, at these reference points."""
        self._vector.array[: len(field)] = field
        self._vector.scatter_forward()
        return self._vector.array[self._dofs] @ self.element.tabulate(0, points)[0, :, :, 0].T


class Nesting(NamedTuple):
    """For each cell of the finer mesh: its parent's number, and its corners in the parent."""

    parents: np.ndarray
    within: np.ndarray


def _nesting_in_box(coarse: Cells, fine: Cells) -> Nesting:
    """Of the own cells, whose parents hold their centres. A simplex is known by its box, and by the
    order of its mean coordinates there.
    """
    domain, counts = coarse.space.domain, coarse.problem.mesh.cells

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
    """A run's and a reference's fields on the finer mesh, in the element of the higher degree."""

    def __init__(self, run: Cells, reference: Cells, nesting: Nesting | None):
        self._order = -1 if run.space.domain.cell_count > reference.space.domain.cell_count else 1
        self._coarse, self.fine = coarse, fine = (run, reference)[:: self._order]
        self.run_cells = nesting.parents[fine.numbers] if nesting else run.numbers
        """The run's cell in which each of the fine ones lies."""
        nesting = nesting and Nesting(self.run_cells, nesting.within[fine.numbers])
        self._nesting = nesting = _nesting_in_box(coarse, fine) if self._order < 0 else nesting
        self._element = element = reference.element
        rule = basix.QuadratureType.gauss_jacobi  # Others have negative weights on tetrahedra.
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree, rule)
        basis = element.tabulate(0, points)[0, :, :, 0].T * np.sqrt(weights / weights.sum())

        def legendre(degree: int) -> np.ndarray:
            kind, cell = basix.PolynomialType.legendre, element.cell_type
            return np.sqrt(weights) * basix.tabulate_polynomials(kind, cell, degree, points)

        modes = legendre(element.degree)
        is_highest = ((modes @ legendre(element.degree - 1).T) ** 2).sum(axis=1) < 0.5
        self._modes, self._parts = modes @ basis.T, np.array([np.ones(len(modes)), is_highest])
        if nesting:  # A parent may lie on any rank.
            comm, own = fine.space.comm, np.full(coarse.space.domain.cell_count, -1)
            own[coarse.numbers] = np.arange(len(coarse.numbers))
            asked = [own[parents] for parents in comm.allgather(nesting.parents)]
            self._sent = [cells[cells >= 0] for cells in asked]
            places = comm.alltoall([np.flatnonzero(cells >= 0) for cells in asked])
            self._places = np.concatenate(places).argsort()
            self._restricted = transfer(element, nesting.within)

    def values(self, *fields: np.ndarray) -> tuple[np.ndarray, ...]:
        """Of the run's field and the reference's."""
        (coarse, fine), points = fields[:: self._order], self._element.points
        values = self._coarse.values(coarse, points)
        if self._nesting:
            parts = self.fine.space.comm.alltoall([values[cells] for cells in self._sent])
            values = np.einsum("cij,cj->ci", self._restricted, np.concatenate(parts)[self._places])
        return (values, self.fine.values(fine, points))[:: self._order]

    def squares(self, values: np.ndarray) -> np.ndarray:
        """Each cell's mean square, and that of the terms of the highest degree alone."""
        return self._parts @ (self._modes @ values.T) ** 2

    def size(self, squares: np.ndarray) -> float:
        """The root mean square over the body."""
        return float(np.sqrt(total(self.fine.space.comm, [squares @ self.fine.shares])[0]))

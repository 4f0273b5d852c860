"""Borders between regions. Where u may jump, each side has its own nodes.

This mirrors `periodic.py`: the mesh stays as it is, and only the unknowns are numbered anew.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from ..errors import ProblemError
from ..model.problem import Problem, equations_of
from .periodic import in_local_numbers

if TYPE_CHECKING:
    from .domain import Domain


class Borders:
    """Those of some `regions`, which cut the mesh into parts."""

    def __init__(self, domain: "Domain", regions: list[str | int]):
        comm, topology, dim = domain.comm, domain.mesh.topology, domain.dim
        inside = np.array([domain.region(key) for key in regions])
        kinds = np.hstack(comm.allgather(np.unique(inside, axis=1)))
        kinds, numbers = np.unique(np.hstack([inside, kinds]), axis=1, return_inverse=True)
        self.count, self.parts = kinds.shape[1], numbers.ravel()[: len(domain.cells)]
        """Each cell's part. Those in the first regions have the highest numbers."""
        facets, width = domain.facets_of_cells().ravel(), domain.mesh.ufl_cell().num_facets
        order = np.lexsort([self.parts.repeat(width), facets])
        pairs = np.column_stack([order[:-1], order[1:]])
        first, second = facets[pairs.T]
        is_own = (first == second) & (first < topology.index_map(dim - 1).size_local)
        pairs = pairs[is_own & np.not_equal(*self.parts[pairs.T // width])]
        self.facets = facets[pairs[:, 0]]
        """The own facets between two parts."""
        self.faces = np.stack(np.divmod(pairs, width), axis=2).astype(np.int32)
        """For each of them, the (cell, local facet) of either side."""
        if comm.allreduce(int((np.bincount(facets)[self.facets] > 2).sum())):
            raise ProblemError(
                "The mesh forks on a border at which u may jump, so that the border has more than"
                " two sides. Let the regions meet beside the fork."
            )

    def split(self, domain: "Domain", space: fem.FunctionSpace) -> tuple[Any, np.ndarray]:
        """A scalar space's index map and dofmap, with a copy of each node for each of its parts."""
        comm, copies = domain.comm, space.dofmap.list * self.count + self.parts[:, None]

        def agreed(where: np.ndarray, values: Any) -> np.ndarray:
            """For each copy, the most that any rank gives."""
            vector = la.vector(space.dofmap.index_map, self.count)
            vector.array[where] = values
            vector.petsc_vec.ghostUpdate(PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
            vector.scatter_forward()
            return vector.array.astype(np.int64)

        own = np.flatnonzero(agreed(copies[domain.own_cells], comm.rank + 1) == comm.rank + 1)
        numbers = agreed(own, (comm.exscan(len(own)) or 0) + np.arange(len(own)))
        return in_local_numbers(comm, numbers[copies], len(own))


def jumping_regions(problem: Problem) -> list[str | int]:
    """The regions at whose borders a species may jump or end. Those in which one lives lead."""
    species = equations_of(problem).values()
    homes = [one.region for one in species if one.region is not None]
    dissolving = [key for one in species for key in one.solubility or ()]
    touching = [key for one in species for pair in one.contacts or () for key in pair]
    return list(dict.fromkeys([*homes, *dissolving, *touching]))


def region_borders(problem: Problem, domain: "Domain") -> list[float]:
    """For pictures of a line: where along its longest axis the regions of the data meet."""
    if domain.dim != 1:
        return []
    stated = [
        vars(species) | dict.fromkeys(["boundary", "contacts", "fractures"])
        for species in equations_of(problem).values()
    ]
    keys = [
        key for own in stated for data in own.values() if isinstance(data, Mapping) for key in data
    ]
    axis, cells = int(np.argmax(domain.upper - domain.lower)), domain.own_cells
    ends = domain.mesh.geometry.x[domain.vertices(1, cells), axis]
    borders: set[float] = set()
    for key in dict.fromkeys(keys + jumping_regions(problem)):
        own = ends[domain.region(key)[cells]].ravel()
        places, cells_there = np.unique(np.hstack(domain.comm.allgather(own)), return_counts=True)
        borders.update(places[cells_there == 1].tolist())
    return sorted(borders - {domain.lower[axis], domain.upper[axis]})

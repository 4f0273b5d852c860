"""The finite element space, and arrays of each rank's own nodal values in it."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from ..mesh.domain import Domain
from ..mesh.periodic import join, renumbered
from .algebra import Algebra


class Space:
    """Fields are arrays of shape (species, own nodes). A *stack* holds several, such as a step's
    stages, in shape (species, count, own nodes).
    """

    time_unit: str | None = None
    """The problem's, into which the times of tables are converted."""

    def __init__(
        self,
        domain: Domain,
        degree: int,
        names: list[str],
        tanks: int = 0,
        has_x: bool = True,
        may_jump: bool = True,
    ):
        """Each of the `tanks` is a further species, after those that have `names`. A problem with
        no mesh is solved on one cell, of which it must not know: it does not have x.
        """
        self.domain, self.degree, self.names, self.has_x = domain, degree, names, has_x
        self.species = len(names) + tanks
        self.mesh, self.comm = domain.mesh, domain.comm
        self.borders = domain.borders if may_jump else None
        self.algebra = Algebra(self.mesh.ufl_domain())
        self.dx = ufl.Measure("dx", domain=self.mesh)
        self._faces: dict[str, list[tuple[int, np.ndarray]]] = {"ds": [], "dS": []}
        self.scalar = fem.functionspace(self.mesh, ("Lagrange", degree))
        # DOLFINx numbers a blocked space's nodes as it does the scalar one's.
        self.system = self.scalar
        if self.species > 1:
            self.system = fem.functionspace(self.mesh, ("Lagrange", degree, (self.species,)))
        if self.borders:
            self._renumber(*self.borders.split(domain, self.scalar))
        self.unjoined = self.scalar
        """It has separate nodes on periodic sides, as pictures and data of x need."""
        self.kept = np.arange(self.unjoined.dofmap.index_map.size_local)
        """The number in `unjoined` of each own node."""
        if domain.periodic:
            index_map, dofmap, self.kept = join(self.unjoined, domain, self.borders)
            self._renumber(index_map, dofmap)
        self.index_map = self.scalar.dofmap.index_map
        self.size = self.index_map.size_local
        self.shape = (self.species, self.size)
        self.dofs = self.species * self.index_map.size_global

    def _renumber(self, index_map: Any, dofmap: np.ndarray) -> None:
        self.scalar, self.system = (
            renumbered(space, index_map, dofmap) for space in (self.scalar, self.system)
        )

    def measure(self, kind: str, faces: np.ndarray, rule: Any = None) -> ufl.Measure:
        """The measure ds or dS of these faces. A form's integrals must share one list of them."""
        listed = self._faces[kind]
        listed.append((len(listed) + 1, faces.astype(np.int32).ravel()))
        rule = rule or {"quadrature_degree": 2 * self.degree + 2}
        return ufl.Measure(kind, self.mesh, len(listed), rule, listed)

    def neighbours(self, elements: fem.FunctionSpace) -> ufl.Form:
        """A bilinear form that is 0, and has an entry for all nodes that any term may couple."""
        u = fem.Constant(self.mesh, 0.0) * ufl.TrialFunction(elements)
        v = ufl.TestFunction(elements)
        form = ufl.inner(u, v) * self.dx
        if self.borders:
            form += ufl.inner(ufl.jump(u), ufl.jump(v)) * self.measure("dS", self.borders.faces)
        return form

    @cached_property
    def absent(self) -> np.ndarray:
        """Whether each own node lies outside each species' region. It then holds 0."""
        absent = np.zeros((self.species, self.size + self.index_map.num_ghosts), dtype=bool)
        for row, species in zip(absent, self.domain.species.values(), strict=False):
            row[self.scalar.dofmap.list[~self.domain.region(species.region)]] = True
        return absent[:, : self.size]

    def shown(self, fields: np.ndarray) -> np.ndarray:
        """The species' fields as users see them, with NaN where they are absent."""
        return np.where(self.absent[: len(fields)], np.nan, fields) if self.borders else fields

    def or_zero(self, name: str, value: ufl.classes.Expr) -> ufl.classes.Expr:
        """`value` in the region of this species, and 0 elsewhere."""
        if not self.borders or (region := self.domain.species[name].region) is None:
            return value
        inside = fem.Function(fem.functionspace(self.mesh, ("DG", 0)), name="region")
        inside.x.array[inside.function_space.dofmap.list[:, 0]] = self.domain.region(region)
        return ufl.conditional(inside > 0.5, value, 0)

    def components(self, function: ufl.classes.Expr) -> list[ufl.classes.Expr]:
        """A function of the system's space, species by species."""
        return [function[k] for k in range(self.species)] if function.ufl_shape else [function]

    def view(self, interleaved: np.ndarray) -> np.ndarray:
        """The (species, own nodes) view of an array in DOLFINx's and PETSc's order."""
        return interleaved[: self.species * self.size].reshape(self.size, self.species).T

    def stack(self, rows: np.ndarray) -> np.ndarray:
        """The same view as a stack, of an array that has one such row for each member."""
        return rows.reshape(len(rows), self.size, self.species).transpose(2, 0, 1)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates of the own nodes and then the ghosts, in shape (d, n)."""
        x = self.unjoined.tabulate_dof_coordinates()[:, : self.domain.gdim].T
        if self.domain.periodic:
            return np.array([self._with_ghosts(row[self.kept]) for row in x])
        return x

    @cached_property
    def irregular(self) -> np.ndarray:
        """Fields between −1 and 1 without a pattern, to try a matrix on."""
        return np.sin(np.arange(1.0, self.size * self.species + 1) ** 2).reshape(self.shape)

    def unfolded(self, values: np.ndarray) -> np.ndarray:
        """A field at the own nodes of `unjoined`."""
        return self._with_ghosts(values)[self.node_of[: self.unjoined.dofmap.index_map.size_local]]

    @cached_property
    def node_of(self) -> np.ndarray:
        """The node that each one of `unjoined` has become."""
        index_map = self.unjoined.dofmap.index_map
        nodes = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        nodes[self.unjoined.dofmap.list] = self.scalar.dofmap.list
        return nodes

    def nodes_on(self, dim: int, entities: np.ndarray) -> np.ndarray:
        self.mesh.topology.create_connectivity(dim, self.domain.dim)
        return fem.locate_dofs_topological(self.scalar, dim, entities)

    def _with_ghosts(self, values: np.ndarray) -> np.ndarray:
        vector = la.vector(self.index_map)
        vector.array[: self.size] = values
        vector.scatter_forward()
        return vector.array

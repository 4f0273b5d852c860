"""The L² and H¹ errors of a run's states: against exact solutions, or against a finer run."""

import numpy as np
import ufl
from dolfinx import fem

from ..errors import ProblemError
from ..forms.algebra import SPACE, STATE, TIME
from ..forms.coefficients import Coefficients
from ..forms.integrals import Integrals
from ..forms.points import PointWeights, basis_at, sample
from ..forms.space import Space
from ..model.problem import Problem, equations_of
from ..parallel import total
from ..running.simulation import State

_CHUNK = 50_000  # Points located at once.


class _Errors:
    """Of a run, over all its species."""

    def __init__(self, space: Space, gaps: list[ufl.classes.Expr], dx: ufl.Measure):
        self.rows: list[np.ndarray] = []
        """The two norms at each time that was measured."""
        self._comm = space.comm
        squares = sum(e**2 for e in gaps), sum(ufl.grad(e) ** 2 for e in gaps)
        self._forms = [Integrals.of(space, s * space.domain.weight * dx) for s in squares]

    def _note(self) -> None:
        squares = total(self._comm, [form.local_value() for form in self._forms])
        self.rows.append(np.sqrt(abs(squares.cumsum())))


class AgainstExact(_Errors):
    def __init__(self, problem: Problem, space: Space, start: State):
        self._truth = Coefficients(space, problem.t_end)
        gaps = [
            start[name] - self._truth.convert("exact", one.exact, SPACE | TIME, extra_degree=2)
            for name, one in equations_of(problem).items()
        ]
        degree = 2 * space.degree + (8 if space.domain.dim == 1 else 4)  # As in summary.json.
        super().__init__(space, gaps, space.dx(degree=degree))

    def see(self, state: State) -> None:
        self._truth.set_time(state.t)
        self._note()


class StoredFields:
    """A run's fields by time, until a finer run reaches them."""

    def __init__(self, space: Space, start: State):
        self.space = space
        self.fields: dict[float, list[np.ndarray]] = {}

    def see(self, state: State) -> None:
        self.fields[state.t] = [state[name].x.array.copy() for name in self.space.names]


class AgainstFiner(_Errors):
    """The finer mesh refines the other, so the coarse fields move to it exactly."""

    def __init__(self, coarse: StoredFields, space: Space, start: State):
        self._fields = coarse.fields
        self._moved = [
            space.algebra.declare(fem.Function(space.scalar), SPACE | STATE) for _ in space.names
        ]
        gaps = [start[name] - moved for name, moved in zip(space.names, self._moved, strict=True)]
        super().__init__(space, gaps, space.dx)
        # For each rank, those of its fine nodes that lie in this rank's coarse cells.
        self._served: list[list[tuple[np.ndarray, PointWeights]]] = [
            [] for _ in range(space.comm.size)
        ]
        for rank, count in enumerate(space.comm.allgather(space.nodes.shape[1])):
            for first in range(0, count, _CHUNK):
                points = space.comm.bcast(space.nodes.T[first : first + _CHUNK], rank)
                basis = basis_at(coarse.space, points)
                if not basis.found.all():
                    raise ProblemError("The mesh does not cover its refinement. Use a finer one.")
                own = np.flatnonzero(basis.weights.any(axis=1))
                self._served[rank].append(
                    (first + own, PointWeights(*(part[own] for part in basis)))
                )

    def see(self, state: State) -> None:
        if state.t in self._fields:
            for moved, field in zip(self._moved, self._fields.pop(state.t), strict=True):
                sent = [[(at, sample(basis, field)) for at, basis in to] for to in self._served]
                for at, values in (part for got in self._comm.alltoall(sent) for part in got):
                    moved.x.array[at] = values
            self._note()

"""What a velocity does to the amount beyond the named sides: it is linear in u, by a vector."""

import numpy as np
import ufl
from ufl.classes import Expr

from ..forms.algebra import STATE, TIME
from ..forms.equations import Equation, Inputs
from ..forms.integrals import Integrals
from ..forms.space import Space
from ..forms.transport import crossing
from ..forms.walls import side_measure
from ..parallel import largest, total

_ROUNDING = 1e-9  # Of the largest term that makes up such a vector.


class Leaks:
    def __init__(self, space: Space, equations: list[Equation], inputs: Inputs):
        self._space, self._inputs = space, inputs
        parts = [
            (row, kernel, inside)
            for row, e in enumerate(equations)
            if e.velocity is not None
            for kernel, inside in (e.layers if e.in_flux and e.layers else [(e.kernel, 1)])
        ]
        self.rows, self.kernels = [part[0] for part in parts], [part[1] for part in parts]
        """Each part's species and memory: in the flux, a species has a part for each of its own."""
        self._forms = [_forms(space, equations[row], inside) for row, _, inside in parts]
        velocities = [equations[row].velocity for row in self.rows]
        self._vary = any(space.algebra.depends(b) & (STATE | TIME) for b in velocities)
        self._vectors = self._assembled()
        self.exist = self._vary or bool(space.comm.allreduce(self._vectors.any()))

    def rates(self, t: float, fields: np.ndarray) -> np.ndarray:
        """For each part: what the velocity makes, and what it brings in by unnamed outlets."""
        if self._vary:
            self._inputs.set(t, fields)
            self._vectors = self._assembled()
        return total(self._space.comm, (self._vectors @ fields[self.rows, :, None])[:, :, 0])

    def _assembled(self) -> np.ndarray:
        vectors = np.zeros((len(self.rows), 2, self._space.size))
        for part, forms in enumerate(self._forms):
            inside, around, outlets = (
                np.zeros(self._space.size) if f is None else f.vector() for f in forms
            )
            most = float(abs(np.append(inside, around)).max(initial=0))
            noise = _ROUNDING * largest(self._space.comm, [most])
            vectors[part] = [
                np.where(abs(v) > noise, v, 0) for v in (inside + around - outlets, outlets)
            ]
        return vectors


def _forms(space: Space, equation: Equation, inside: Expr | int) -> list[Integrals | None]:
    """The advection's integral, what the named sides' columns lack of it, and unnamed outlets."""
    domain, u, b = space.domain, ufl.TestFunction(space.scalar), equation.velocity
    named = [wall.side.entities for wall in equation.walls if wall.side.dim == domain.dim - 1]
    outward, outer = crossing(space, b, equation.seepage, domain.exterior_facets())
    is_named = np.isin(outer, np.concatenate([[], *named]))

    def through(density: Expr, facets: np.ndarray) -> ufl.Form | None:
        if not space.comm.allreduce(len(facets)):
            return None
        return inside * density * u * domain.weight * side_measure(space, density, facets, [])

    outlets = through(-ufl.max_value(outward, 0), outer[~is_named])
    if equation.in_flux:
        forms = [None, through(-outward, outer[~is_named]), outlets]
    else:
        dx = equation.seepage.dx if equation.seepage else space.dx
        forms = [
            -ufl.dot(b, ufl.grad(u)) * domain.weight * dx,
            through(outward, outer[is_named]),
            outlets,
        ]
    return [None if form is None or form.empty() else Integrals.of(space, form) for form in forms]

"""Darcy's flux, dispersion and drift as UFL."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, Grad, Zero
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import ProblemError
from ..model.data import Darcy, Data, Dispersion
from ..model.symbolic import simplify
from .algebra import MEMORY, SPACE, UNKNOWN
from .coefficients import Coefficients
from .space import Space

HEAD = "head"
_STILL = 1e-200  # A squared speed that keeps 0/0 from water at rest.


class DarcyFlow:
    """A `Darcy` flow, whose `head` and `defect` are left for `system/darcy.py` to find.

    The head lies in the species' own space, and `dx` serves both its equation and their advection.
    So ∫ b·∇u equals ∮ outflow · u exactly, and the flow neither makes nor loses any of u.
    """

    def __init__(self, label: str, darcy: Darcy, data: Coefficients, space: Space):
        self.label, domain, d = label, space.domain, space.domain.gdim
        self.conductivity = data.convert(
            f"{label}'s conductivity", darcy.conductivity, SPACE, ((), (d, d)), complete=True
        )
        self.heads: list[tuple[np.ndarray, Expr]] = []
        """The own nodes of each side, and their head."""
        self.facets = np.empty(0, dtype=np.int32)
        for key, value in darcy.heads.items():
            name, side = f"{label}'s heads[{key!r}]", domain.side(key)
            nodes = space.nodes_on(*side)
            if (
                side.dim < domain.dim - 1
                or has_inner_faces(space, side.entities)
                or domain.is_axis(space.nodes[:, nodes])
            ):
                raise ProblemError(
                    f"{name} must lie on faces of the outer boundary, where water can enter and"
                    " leave. Make a well a hole in the mesh."
                )
            head = data.convert(name, value, SPACE, nodes=nodes)
            self.heads.append((nodes[nodes < space.size], head))
            self.facets = np.union1d(self.facets, side.entities)
        self.head = fem.Function(space.scalar, name=HEAD)
        self.velocity = -self.conductivity * ufl.grad(self.head)
        self.defect = fem.Function(space.scalar, name="defect")
        """What b·n lacks on `facets` to balance the equations of their nodes."""
        self.outflow = ufl.dot(self.velocity, ufl.FacetNormal(space.mesh)) + self.defect
        self.dx = space.dx(degree=2 * space.degree)


def has_inner_faces(space: Space, facets: np.ndarray) -> bool:
    inner = np.setdiff1d(facets, space.domain.exterior_facets())
    return bool(space.comm.allreduce(len(space.domain.faces(inner))))


def crossing(
    space: Space, velocity: Expr, flow: DarcyFlow | None, facets: np.ndarray
) -> tuple[Expr, np.ndarray]:
    """b·n, and those of `facets` through which it carries anything in or out."""
    outer = np.intersect1d(facets, space.domain.exterior_facets())
    if flow:
        return flow.outflow, np.intersect1d(outer, flow.facets)
    return ufl.dot(velocity, ufl.FacetNormal(space.mesh)), outer


def dispersed(label: str, diffusivity: Data, velocity: Expr | None, data: Coefficients) -> Data:
    """`diffusivity`, with each `Dispersion` in it as a matrix."""
    if isinstance(diffusivity, Mapping):
        return {k: dispersed(f"{label}[{k!r}]", d, velocity, data) for k, d in diffusivity.items()}
    if not isinstance(diffusivity, Dispersion):
        return diffusivity
    if velocity is None:
        raise ProblemError(f"{label} is a Dispersion, which needs a velocity. Give it a number.")
    along, across, molecular, *vertical = (
        data.convert(f"{label}'s {name}", part, complete=True)
        for name, part in vars(diffusivity).items()
        if name != "vertical" or part is not None
    )
    speed = ufl.sqrt(sum(part * part for part in velocity) + _STILL)
    horizontal = ufl.zero(len(velocity), len(velocity))
    if vertical:
        if len(velocity) < 3:
            raise ProblemError(
                f"{label}: `vertical` acts along z, which this mesh lacks. In a vertical section,"
                " give it as `transverse`."
            )
        level = ufl.as_vector([-velocity[1], velocity[0], 0])  # Across the flow.
        horizontal, across = (across - vertical[0]) / speed * ufl.outer(level, level), vertical[0]
    isotropic = (across * speed + molecular) * ufl.Identity(len(velocity))
    return isotropic + (along - across) / speed * ufl.outer(velocity, velocity) + horizontal


def slope(expression: Expr, u: Expr) -> Expr:
    """The derivative by the value of the species u, at fixed gradients."""
    state, *place = u.ufl_operands or (u,)  # In a system, u is one component of the state.
    parts = [expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)]
    slopes = [ufl.diff(part, state) for part in parts]
    slopes = [simplify(by_all[int(place[0][0])] if place else by_all) for by_all in slopes]
    return ufl.as_vector(slopes) if expression.ufl_shape else slopes[0]


def has_gradients(space: Space, flux: Expr | None) -> bool:
    """Whether a flux holds a gradient of any species, or a memory, which may hide one."""
    nodes = () if flux is None else unique_pre_traversal(flux)
    return any(
        space.algebra.depends(n) & (UNKNOWN if isinstance(n, Grad) else MEMORY) for n in nodes
    )


def drift_of(
    space: Space, u: Expr, velocity: Expr | None, flux: Expr | None, diffusivity: Expr
) -> Expr | None:
    """The velocity with which u moves, b + ∂J/∂u."""
    if flux is None or (isinstance(diffusivity, Zero) and has_gradients(space, flux)):
        return velocity  # All the diffusion is then in the flux, where it cannot be weighed.
    drift = slope(flux, u) if velocity is None else simplify(velocity + slope(flux, u))
    return None if isinstance(drift, Zero) else drift

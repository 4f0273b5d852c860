"""Darcy's flux, dispersion and drift as UFL."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr, Grad, Zero
from ufl.corealg.traversal import unique_pre_traversal

from ..errors import ProblemError
from ..mesh.domain import Side
from ..model.data import Darcy, Data, Dispersion
from ..model.symbolic import simplify
from ..parallel import largest
from .algebra import MEMORY, SPACE, UNKNOWN
from .coefficients import Coefficients
from .interfaces import Walls, along, at_nodes_of_faces, check_sign
from .space import Space

HEAD = "head"


class DarcyFlow:
    """A `Darcy` flow, whose `head` and `defect` are left for `system/darcy.py` to find.

    The head has the species' own elements, and one quadrature serves both its equation and their
    advection. So the flow neither makes nor loses any of u.
    """

    def __init__(self, label: str, darcy: Darcy, walls: Mapping[Any, Walls], data: Coefficients):
        space = data.space
        self.label, domain, d = label, space.domain, space.domain.gdim
        conductivity = data.convert(
            f"{label}'s conductivity", darcy.conductivity, SPACE, ((), (d, d)), complete=True
        )
        self.conductivity = kept_positive(conductivity, space)
        self.heads: list[tuple[np.ndarray, Expr]] = []
        """The own nodes of each side, and their head."""
        self.sides: list[Side] = []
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
            self.sides.append(side)
        self.facets = np.unique(np.hstack([side.entities for side in self.sides]))
        self.space = space
        """That of the head, which does not jump."""
        if space.borders:
            self.space = Space(domain, space.degree, [HEAD], may_jump=False)
        self.head = fem.Function(self.space.scalar, name=HEAD)
        self.velocity = -self.conductivity * ufl.grad(self.head)
        self.defect = fem.Function(self.space.scalar, name="defect")
        """What b·n lacks on `facets` to balance the equations of their nodes."""
        self.outflow = ufl.dot(self.velocity, ufl.FacetNormal(space.mesh)) + self.defect
        self.dx = space.dx(degree=2 * space.degree)

        self.fractures: dict[str | int, tuple[Expr, Walls, fem.Function]] = {}
        """Those that conduct: their conductivity, walls, and share of the outflow at each node."""
        for key, wall in walls.items():
            if wall.stated.conductivity is not None:
                name = f"{label}'s conductivity in fractures[{key!r}]"
                own = kept_positive(data.convert(name, wall.stated.conductivity, SPACE), space)
                check_sign(name, own, wall.faces, data)
                self.fractures[key] = own, wall, fem.Function(self.space.scalar, name="share")
        self.rule = None
        """For `outflow`. A fracture ends in a point or a line, so water then crosses at nodes."""
        if self.fractures:
            self.outflow, self.rule = self.defect / domain.weight, at_nodes_of_faces(space)

    def conduction(self, h: Expr, v: Expr) -> list[ufl.Form]:
        """The head's equation: the rock's part, and then each fracture's."""
        weight = self.space.domain.weight
        forms = [ufl.dot(self.conductivity * ufl.grad(h), ufl.grad(v)) * weight * self.dx]
        for conductivity, walls, _ in self.fractures.values():
            density = conductivity * ufl.dot(along(h, self.space), ufl.grad(v))
            forms.append(walls.half_aperture * density * weight * walls.ds)
        return forms


def kept_positive(material: Expr, space: Space) -> Expr:
    """Above degree 1, a rough positive `Field` can dip below 0. Its logarithm's exp cannot."""
    for field in extract_coefficients(material) if space.degree > 1 else ():
        if field.name == "field" and not field.ufl_shape and space.algebra.depends(field) == SPACE:
            values = field.x.array[field.function_space.dofmap.list]
            # Positive values within a factor of 2 of each other cannot dip to 0 between them.
            is_rough = (values.max(axis=1, initial=0) > 2 * values.T).any()
            is_rough, has_zeros = largest(space.comm, [is_rough, (values <= 0).any()])
            if is_rough and not has_zeros:
                logarithm = fem.Function(field.function_space, name="logarithm")
                logarithm.x.array[:] = np.log(field.x.array)
                material = ufl.replace(material, {field: ufl.exp(logarithm)})
    return material


def has_inner_faces(space: Space, facets: np.ndarray) -> bool:
    inner = np.setdiff1d(facets, space.domain.exterior_facets())
    return bool(space.comm.allreduce(len(space.domain.faces(inner))))


def dispersed(label: str, diffusivity: Data, velocity: Expr | None, data: Coefficients) -> Data:
    """`diffusivity`, with each `Dispersion` in it as a matrix."""
    if isinstance(diffusivity, Mapping):
        return {k: dispersed(f"{label}[{k!r}]", d, velocity, data) for k, d in diffusivity.items()}
    if not isinstance(diffusivity, Dispersion):
        return diffusivity
    if velocity is None:
        raise ProblemError(f"{label} is a Dispersion, which needs a velocity. Give it a number.")
    lengthwise, across, molecular, *vertical = (
        data.convert(f"{label}'s {name}", part, complete=True)
        for name, part in vars(diffusivity).items()
        if name != "vertical" or part is not None
    )
    speed = ufl.sqrt(sum(part * part for part in velocity) + 1e-200)  # No 0/0 in water at rest.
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
    return isotropic + (lengthwise - across) / speed * ufl.outer(velocity, velocity) + horizontal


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

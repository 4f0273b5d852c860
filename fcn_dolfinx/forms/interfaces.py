"""Borders at which a species jumps or ends, and fractures, with their data as UFL."""

from collections.abc import Mapping
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from ..errors import ProblemError
from ..model.data import Fracture
from ..model.problem import Species
from .algebra import SPACE, TIME
from .coefficients import Coefficients, region_numbers
from .integrals import equal_weights
from .points import Pointwise
from .space import Space


class Interfaces(NamedTuple):
    solubility: Expr
    faces: np.ndarray
    """The borders across which u/S is continuous."""
    contacts: list[tuple[Expr, ufl.Measure]]
    """The others, each with its transfer coefficient."""


class Walls(NamedTuple):
    """A fracture as two halves, each with the u of its own side."""

    half_aperture: Expr
    faces: np.ndarray
    marks: fem.Function
    """1 at its nodes, and 0 at the others."""
    ds: ufl.Measure
    stated: Fracture


def interfaces_of(prefix: str, species: Species, data: Coefficients) -> Interfaces | None:
    space, domain = data.space, data.space.domain
    if domain.borders is None:
        return None
    solubility, faces = ufl.as_ufl(1), domain.borders.faces
    if species.solubility:
        label = f"{prefix}solubility"
        stated = data.convert(f"{label}'s regions", dict.fromkeys(species.solubility, 1))
        solubility = data.convert(label, species.solubility, SPACE | TIME)
        solubility += ufl.conditional(stated > 0.5, 0, 1)  # 1 + S − 1 would lose a small S.
        if not least(space, data, solubility, faces) > 0:
            raise ProblemError(f"{label} must be positive. To keep u out, give Species a region.")
    is_left = domain.region(species.region)[faces[..., 0]].all(axis=1)
    contacts = []
    for pair, transfer in (species.contacts or {}).items():
        label = f"{prefix}contacts[{pair!r}]"
        between = np.sort(region_numbers(label, pair, domain)[faces[..., 0]]) == [0, 1]
        between = between.all(axis=1)
        if domain.comm.allreduce(int(np.sum(between & ~is_left))):
            raise ProblemError(
                f"{label} lies on another contact, or on the edge of its species' region. Give"
                " each border one contact, inside the species' region."
            )
        if not domain.comm.allreduce(int(between.sum())):
            raise ProblemError(f"{label}: these regions share no face. Name two that touch.")
        is_left &= ~between
        transfer = data.convert(label, transfer, SPACE | TIME)
        check_sign(label, transfer, faces[between], data)
        contacts.append((transfer, space.measure("dS", faces[between])))
    return Interfaces(solubility, faces[is_left], contacts)


def walls_of(
    prefix: str, fractures: Mapping[str | int, Fracture], data: Coefficients
) -> dict[str | int, Walls]:
    space, domain, found = data.space, data.space.domain, {}
    for key, fracture in fractures.items():
        label, side = f"{prefix}fractures[{key!r}]", domain.side(key)
        if domain.dim == 1 or side.dim != domain.dim - 1:
            raise ProblemError(
                f"{label} must lie on lines of a mesh in 2D, or on surfaces of one in 3D. In 1D, a"
                " Tank or a thin region can store at a point."
            )
        nodes, marks = space.nodes_on(*side), fem.Function(space.scalar, name="fracture")
        marks.x.array[nodes] = 1
        if domain.is_axis(space.nodes[:, nodes]):
            raise ProblemError(f"{label} is at radius 0, where it has no area. Use a thin region.")
        walls = domain.walls(side.entities)
        aperture = data.convert(f"{label}'s aperture", fracture.aperture, SPACE)
        check_sign(f"{label}'s aperture", aperture, walls, data)
        found[key] = Walls(aperture / 2, walls, marks, space.measure("ds", walls), fracture)
    return found


def check_sign(label: str, value: Expr, faces: np.ndarray, data: Coefficients) -> None:
    if not least(data.space, data, value, faces) >= 0:
        raise ProblemError(f"{label} cannot be negative or NaN. Check its formula.")


def least(space: Space, data: Coefficients, value: Expr, faces: np.ndarray) -> float:
    """Of a value at the middles of all ranks' `faces`, at t = 0. It is NaN if any is."""
    cell = space.mesh.basix_cell()
    middles = basix.geometry(cell)[basix.topology(cell)[-2]].mean(axis=1)
    cells, local = faces.reshape(-1, 2).T
    data.set_time(0.0)
    values = Pointwise(space, value, middles).values(cells.astype(np.int32))
    return np.min(space.comm.allgather(values[np.arange(len(cells)), local].min(initial=np.inf)))


def at_nodes_of_faces(space: Space) -> dict[str, object]:
    """A rule of quadrature, by which what crosses a face may do so at single nodes."""
    face = basix.cell.subentity_types(space.mesh.basix_cell())[-2][0]
    variant = space.scalar.element.basix_element.lagrange_variant
    points = basix.create_element(basix.ElementFamily.P, face, space.degree, variant).points
    # A little inside: on the axis of a symmetry, a node itself has no weight.
    return equal_weights(face, points + 1e-9 * (points.mean(axis=0) - points))


def along(function: Expr, space: Space) -> Expr:
    """The gradient along a face."""
    n = ufl.FacetNormal(space.mesh)
    return ufl.grad(function) - ufl.dot(ufl.grad(function), n) * n

"""The sides that have a condition, with what flows in through them as UFL."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from ufl.classes import Expr, Zero

from ..errors import ProblemError
from ..mesh.domain import Side
from ..model.conditions import Condition, Dirichlet, Flux, Inlet, Robin
from ..model.problem import Species, conditions_of
from .coefficients import Coefficients
from .cut_cells import even_rule, switches
from .space import Space
from .transport import Seepage, crossing, has_inner_faces


class Wall(NamedTuple):
    """A side with its condition."""

    label: str
    side: Side
    condition: Condition
    inflow: Expr | None
    """(D∇u − J)·n, unless the condition is Dirichlet's."""
    ds: ufl.Measure | None


def walls_of(
    prefix: str,
    species: Species,
    u: Expr,
    velocity: Expr | None,
    seepage: Seepage | None,
    data: Coefficients,
    space: Space,
    faces: list[tuple[int, np.ndarray]],
) -> list[Wall]:
    domain = space.domain
    walls: list[Wall] = []
    for key, condition in conditions_of(species).items():
        label = prefix + ("boundary" if key is None else f"boundary[{key!r}]")
        side = domain.side(key)
        for earlier in walls:
            shared = earlier.side.dim == side.dim and np.isin(side.entities, earlier.side.entities)
            if space.comm.allreduce(int(np.sum(shared))):
                raise ProblemError(
                    f"{earlier.label} and {label} overlap, so one condition would be lost. Use"
                    " sides that do not; `sides=` can name new ones."
                )
        if isinstance(condition, Dirichlet):
            walls.append(Wall(label, side, condition, None, None))
            continue
        inflow, facets = _inflow(label, side, condition, u, data, space), side.entities
        if isinstance(condition, Inlet):
            if velocity is None:
                raise ProblemError(f"{label} is an Inlet, which needs a velocity. Use Dirichlet.")
            outward, facets = crossing(space, velocity, seepage, facets)
            inflow *= ufl.max_value(-outward, 0)
        ds = side_measure(space, inflow, facets, faces)
        walls.append(Wall(label, side, condition, inflow, ds))
    return walls


def side_rule(space: Space, density: Expr) -> dict[str, Any]:
    """One quadrature for all of a side's terms, so that its flux matches its load exactly."""
    dim = space.domain.dim
    if dim > 1 and switches(space, [density]):
        return even_rule(basix.cell.subentity_types(space.mesh.basix_cell())[dim - 1][0])
    return {"quadrature_degree": 2 * space.degree + 4}


def side_measure(
    space: Space, density: Expr, facets: np.ndarray, faces: list[tuple[int, np.ndarray]]
) -> ufl.Measure:
    """`faces` lists those of the form's other side integrals, and gains these."""
    rule = side_rule(space, density)
    faces.append((len(faces) + 1, space.domain.faces(facets).ravel()))
    return ufl.Measure("ds", space.mesh, len(faces), metadata=rule, subdomain_data=faces)


def _inflow(
    label: str,
    side: Side,
    condition: Flux | Robin | Inlet,
    u: Expr,
    data: Coefficients,
    space: Space,
) -> Expr:
    """(D∇u − J)·n; for an Inlet, per unit of the water that comes in."""
    domain = space.domain
    if side.dim < domain.dim - 1:
        raise ProblemError(
            f"{label} has no area, so nothing can flow through it. Use Dirichlet there, or a"
            " PointSource."
        )
    by_region = any(isinstance(part, Mapping) for part in vars(condition).values())
    if by_region and has_inner_faces(space, side.entities):
        raise ProblemError(
            f"{label} is given by region, but has faces inside the mesh, which may lie between"
            " two. Give one value, or tag each part as a side of its own."
        )
    nodes = space.nodes_on(*side)
    if isinstance(condition, Flux):
        inflow = data.convert(label, condition.inflow, nodes=nodes)
    elif isinstance(condition, Inlet):
        return data.convert(label, condition.value, nodes=nodes) - u
    else:
        transfer = data.convert(f"{label}'s transfer", condition.transfer, nodes=nodes)
        ambient = data.convert(f"{label}'s ambient", condition.ambient, nodes=nodes)
        if not space.algebra.depends(transfer) and space.algebra.evaluate(transfer) < 0:
            raise ProblemError(f"{label}'s transfer cannot be negative. For a gain, use Flux.")
        inflow = transfer * (ambient - u)
    if not isinstance(inflow, Zero) and domain.is_axis(space.nodes[:, nodes]):
        raise ProblemError(
            f"{label} is at radius 0, where nothing can flow in. Start the mesh at a radius above"
            " 0, or use a PointSource."
        )
    return inflow

"""Each species' equation, with its data as UFL."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from ..errors import ProblemError
from ..model.conditions import Condition, Dirichlet, Flux
from ..model.data import PointSource
from ..model.problem import Problem, Species, conditions_of, equations_of, orders_of
from .algebra import SPACE, STATE, TIME
from .coefficients import Coefficients
from .domain import Side
from .points import Basis, basis_at_named
from .space import Space


class Stage:
    """The equations that share an order, and so a time t* and an averaged state U*."""

    def __init__(self, space: Space, t_end: float, rows: list[int]):
        self.rows = rows
        self.state = space.algebra.declare(fem.Function(space.system, name="state"), SPACE | STATE)
        self.u = dict(zip(space.names, space.components(self.state), strict=True))
        self.data = Coefficients(space, t_end, self.u)
        self._own, self._shared = space.view(self.state.x.array), space.comm.size > 1

    def set_state(self, fields: np.ndarray) -> None:
        self._own[:] = fields
        if self._shared:
            self.state.x.scatter_forward()


class Wall(NamedTuple):
    """A side with its condition."""

    label: str
    side: Side
    condition: Condition
    inflow: Expr | None
    """D∇u·n, unless the condition is Dirichlet's."""
    ds: ufl.Measure | None


@dataclass(frozen=True)
class Equation:
    name: str
    prefix: str
    """What names this species in a message, if there are several."""
    stage: Stage
    capacity: Expr
    diffusivity: Expr
    velocity: Expr | None
    reaction: Expr
    source: Expr
    point_sources: list[tuple[Basis, Expr]]
    walls: list[Wall]


def build_equations(problem: Problem, space: Space) -> list[Equation]:
    species = equations_of(problem)
    orders = [orders_of(one.alpha) for one in species.values()]
    stages = {
        shared: Stage(space, problem.t_end, [k for k, own in enumerate(orders) if own == shared])
        for shared in dict.fromkeys(orders)
    }
    faces: list[tuple[int, np.ndarray]] = []  # All of a form's side integrals share one list.
    return [
        _equation(name, one, stages[own], space, faces)
        for (name, one), own in zip(species.items(), orders, strict=True)
    ]


def _equation(
    name: str, species: Species, stage: Stage, space: Space, faces: list[tuple[int, np.ndarray]]
) -> Equation:
    convert, d = stage.data.convert, space.domain.gdim
    prefix = f"{name}'s " if len(space.names) > 1 else ""
    velocity = None
    if species.velocity is not None:
        velocity = convert(prefix + "velocity", species.velocity, shapes=((d,),))
    source, point_sources = ufl.zero(), []
    sources = species.source if isinstance(species.source, list | tuple) else [species.source]
    for k, part in enumerate(sources):
        label = prefix + (f"source[{k}]" if len(sources) > 1 else "source")
        if isinstance(part, PointSource):
            basis = basis_at_named(space, {f"{label}, a PointSource": part.position})
            point_sources.append((basis, convert(f"{label}'s rate", part.rate, TIME)))
        else:
            source += convert(label, part, SPACE | TIME)
    return Equation(
        name=name,
        prefix=prefix,
        stage=stage,
        capacity=convert(prefix + "capacity", species.capacity, SPACE, complete=True),
        diffusivity=convert(
            prefix + "diffusivity", species.diffusivity, shapes=((), (d, d)), complete=True
        ),
        velocity=velocity,
        reaction=convert(prefix + "reaction", species.reaction),
        source=source,
        point_sources=point_sources,
        walls=_walls(prefix, species, stage.u[name], stage.data, space, faces),
    )


def _walls(
    prefix: str,
    species: Species,
    u: Expr,
    data: Coefficients,
    space: Space,
    faces: list[tuple[int, np.ndarray]],
) -> list[Wall]:
    domain = space.domain
    walls: list[Wall] = []
    for key, condition in conditions_of(species).items():
        label, side = (
            prefix + ("boundary" if key is None else f"boundary[{key!r}]"),
            domain.side(key),
        )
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
        if side.dim < domain.dim - 1:
            raise ProblemError(
                f"{label} has no area, so nothing can flow through it. Use Dirichlet there, or a"
                " PointSource."
            )
        nodes = space.nodes_on(*side)
        if isinstance(condition, Flux):
            inflow = data.convert(label, condition.inflow, nodes=nodes)
        else:
            transfer = data.convert(f"{label}'s transfer", condition.transfer, nodes=nodes)
            ambient = data.convert(f"{label}'s ambient", condition.ambient, nodes=nodes)
            if not space.algebra.depends(transfer) and space.algebra.evaluate(transfer) < 0:
                raise ProblemError(f"{label}'s transfer cannot be negative. For a gain, use Flux.")
            inflow = transfer * (ambient - u)
        faces.append((len(faces) + 1, domain.faces(side.entities).ravel()))
        ds = ufl.Measure("ds", space.mesh, subdomain_id=len(faces), subdomain_data=faces)
        walls.append(Wall(label, side, condition, inflow, ds))
    return walls

"""The boundary conditions, with what flows in through each side as UFL."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, Zero

from ..errors import ProblemError
from ..mesh.domain import Side
from ..model.conditions import Condition, Dirichlet, Flux, Inlet, Robin, Tank
from ..model.data import Data, Noise
from ..model.problem import Confined, Species, conditions_of
from .algebra import MEMORY, SPACE, STATE, TIME
from .coefficients import Coefficients
from .integrals import Integrals, even_rule, switches
from .points import AtNodes
from .space import Space
from .transport import DarcyFlow, has_inner_faces

_NEGLIGIBLE = 1e-3  # Of the speed, for a flow that grazes a wall; and of the largest initial value.
_TIMES = 65  # At which a flow that varies is tried.


type Water = tuple[Expr, DarcyFlow | None]
"""A velocity, and the flow that gives it, if any does."""
type Start = tuple[str, Data]


class SideIntegral(NamedTuple):
    density: Expr
    ds: ufl.Measure


class TankData(NamedTuple):
    """A tank is a further species, which has one value on all the nodes of its side."""

    row: int
    value: Expr
    source: Expr
    ds: ufl.Measure


class Boundary(NamedTuple):
    """A side with its condition."""

    label: str
    side: Side
    condition: Condition
    inflow: SideIntegral | None = None
    """(D∇u − J)·n, unless the condition gives u itself."""
    outflow: SideIntegral | None = None
    """b·n, if there is a velocity."""
    tank: TankData | None = None


class OpenSides:
    """The part of the boundary without a condition. Water that enters there is clean."""

    def __init__(self, water: Water, facets: np.ndarray, data: Coefficients, start: Start | None):
        """Without a `start` to check, the water brings whatever is at the side, as it used to."""
        self._start, self._data, self._space = start, data, (space := data.space)
        (velocity, flow), t_end = water, data.t_end
        self.outflow = outward, ds = crossing(space, water, facets)
        self._times = np.linspace(0, t_end, _TIMES if space.algebra.depends(outward) & TIME else 1)
        self._exists = space.comm.allreduce(len(ds.subdomain_data()[-1][1]))
        # Flow along a curved wall crosses each flat face both ways, but not at its middle.
        self._ds = ds(metadata=(flow and flow.rule) or {"quadrature_degree": 1})
        speed = ufl.sqrt(ufl.dot(velocity, velocity))
        self._inward = ufl.max_value(-outward - _NEGLIGIBLE * speed, 0)

    @cached_property
    def entering(self) -> Expr:
        """−b·n where water enters. Any Darcy flow must be known by now, and the initial state."""
        space, (outward, _) = self._space, self.outflow
        if not (self._exists and self._start):
            return ufl.zero()
        enters = self._over_time(self._inward)
        if total := space.comm.allreduce(enters.x.array.sum()):
            self._check_start(*self._start, total)
        if space.algebra.depends(outward) & STATE:  # It may come to enter anywhere.
            return ufl.max_value(-outward, 0)
        enters.x.array[:] = enters.x.array > 0
        return enters * ufl.max_value(-outward, 0) if total else ufl.zero()

    def _over_time(self, density: Expr) -> fem.Function:
        """Its integral over each cell's open faces, summed over the times that are tried."""
        by_cell = fem.functionspace(self._space.mesh, ("DG", 0))
        form = Integrals.of(self._space, density * ufl.TestFunction(by_cell) * self._ds)
        sums = fem.Function(by_cell, name="enters")
        for t in self._times[::-1] if not form.ufl.empty() else ():
            self._data.set_time(t)
            form.refresh()
            fem.assemble_vector(sums.x.array, form.compile())
        return sums

    def _check_start(self, label: str, initial: Data, entered: float) -> None:
        space, stated = self._space, initial.data if isinstance(initial, Confined) else initial
        if isinstance(stated, Noise):
            stated = abs(stated.mean) + abs(stated.amplitude)
        at_start = Coefficients(space, t_end=0.0)
        size = abs(at_start.convert(label, stated, SPACE | TIME))
        at_start.set_time(0.0)
        values = AtNodes(space, size, np.arange(space.size)).values()
        most = space.comm.allreduce(np.nanmax(values, initial=0), max)
        carried = most and self._over_time(size * self._inward).x.array.sum()
        if space.comm.allreduce(carried) > _NEGLIGIBLE * most * entered:
            raise ProblemError(
                f"The flow enters by a side that has no condition, and {label} is not 0 there. Say"
                " what the water brings: Inlet(0) for none, Inlet(value), or Flux(0) for whatever"
                " is at that side."
            )


def crossing(space: Space, water: Water, facets: np.ndarray) -> SideIntegral:
    """b·n, on those of `facets` through which it carries anything in or out."""
    velocity, flow = water
    outer = np.intersect1d(facets, flow.facets if flow else space.domain.exterior_facets())
    outward = flow.outflow if flow else ufl.dot(velocity, ufl.FacetNormal(space.mesh))
    return side_integral(space, outward, outer, flow and flow.rule)


def side_integral(
    space: Space, density: Expr, facets: np.ndarray, rule: Any = None
) -> SideIntegral:
    rule = rule or side_rule(space, density)
    return SideIntegral(density, space.measure("ds", space.domain.faces(facets), rule))


class Boundaries:
    """Makes the boundaries of all species, and hands out the tanks' rows."""

    def __init__(self, data: Coefficients, state: Expr):
        self._space, self._data = (space := data.space), data
        self._tanks = list(enumerate(space.components(state)))[len(space.names) :]

    def of_species(
        self, name: str, prefix: str, species: Species, water: Water | None, is_inherited: bool
    ) -> list[Boundary]:
        space, domain, found = self._space, self._space.domain, list[Boundary]()
        for key, condition in conditions_of(species).items():
            label = prefix + ("boundary" if key is None else f"boundary[{key!r}]")
            side = domain.side(key)
            if domain.is_on_border(side):
                raise ProblemError(
                    f"{label} lies on a border with a value on either side, so it is not clear"
                    " which it is for. Move it off the border, or give that a thin region."
                )
            if species.region is not None:
                side = domain.within(side, domain.region(species.region))
                if not space.comm.allreduce(len(side.entities)):
                    if isinstance(condition, Tank) or not is_inherited:
                        raise ProblemError(f"{label} does not touch its region. Leave it out.")
                    condition = Flux(0)
            for earlier in found:
                shared = np.intersect1d(side.entities, earlier.side.entities)
                if earlier.side.dim == side.dim and space.comm.allreduce(len(shared)):
                    raise ProblemError(
                        f"{earlier.label} and {label} overlap, so one condition would be lost. Use"
                        " sides that do not; `sides=` can name new ones."
                    )
            boundary = Boundary(label, side, condition)
            if water and side.dim == domain.dim - 1:
                boundary = boundary._replace(outflow=crossing(space, water, side.entities))
            if not isinstance(condition, Dirichlet):
                boundary = self._with_inflow(boundary, name, self._data.state[name])
            found.append(boundary)
        return found

    def _with_inflow(self, boundary: Boundary, name: str, u: Expr) -> Boundary:
        space, convert = self._space, self._data.convert
        label, side, condition, *_ = boundary
        if side.dim < space.domain.dim - 1:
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
        if isinstance(condition, Inlet):
            if boundary.outflow is None:
                raise ProblemError(f"{label} is an Inlet, which needs a velocity. Use Dirichlet.")
            outward, ds = boundary.outflow
            value = convert(label, condition.value, nodes=nodes)
            density = (value - u) * ufl.max_value(-outward, 0)
            if switches(space, [density]) and "quadrature_degree" in ds.metadata():
                ds = ds(metadata=side_rule(space, density))
            return boundary._replace(inflow=SideIntegral(density, ds))
        inflow = None
        if isinstance(condition, Flux):
            inflow = convert(label, condition.inflow, SPACE | TIME | STATE | MEMORY, nodes=nodes)
        elif isinstance(condition, Robin):
            ambient = convert(f"{label}'s ambient", condition.ambient, nodes=nodes)
            inflow = self._transfer(label, condition, nodes) * (ambient - u)
        elif isinstance(condition, Tank):
            row, value = self._tanks.pop(0)
            own = dict.fromkeys(("u", name), value)
            source = convert(f"{label}'s source", condition.source, TIME | STATE, state=own)
            tank = TankData(row, value, source, side_integral(space, source, side.entities).ds)
            boundary = boundary._replace(tank=tank)
            if condition.transfer is not None:
                inflow = self._transfer(label, condition, nodes) * (value - u)
        if not isinstance(inflow, Zero) and space.domain.is_axis(space.nodes[:, nodes]):
            raise ProblemError(
                f"{label} is at radius 0, where nothing can flow in. Start the mesh at a radius"
                " above 0, or use a PointSource."
            )
        if inflow is None:
            return boundary
        return boundary._replace(inflow=side_integral(space, inflow, side.entities))

    def _transfer(self, label: str, condition: Robin | Tank, nodes: np.ndarray) -> Expr:
        transfer = self._data.convert(f"{label}'s transfer", condition.transfer, nodes=nodes)
        algebra = self._space.algebra
        if not algebra.depends(transfer) and algebra.evaluate(transfer) < 0:
            raise ProblemError(f"{label}'s transfer cannot be negative. For a gain, use Flux.")
        return transfer


def side_rule(space: Space, density: Expr) -> dict[str, Any]:
    """One quadrature for all of a side's terms, so that its flux matches its load exactly."""
    dim = space.domain.dim
    if dim > 1 and switches(space, [density]):
        return even_rule(basix.cell.subentity_types(space.mesh.basix_cell())[dim - 1][0])
    return {"quadrature_degree": 2 * space.degree + 4}

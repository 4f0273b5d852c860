"""Each species' equation, with its data as UFL."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, Zero

from ..errors import ProblemError
from ..memory.kernels import FIRST_ORDER, Kernel
from ..mesh.domain import Side
from ..model.checks import is_zero
from ..model.data import Darcy, PointSource, Slug
from ..model.memories import kernels_of
from ..model.problem import Begun, Problem, Species, Unstated, equations_of
from ..model.symbolic import simplify
from .algebra import MEMORY, SPACE, STATE, TIME
from .boundaries import Boundaries, Boundary, OpenSides
from .coefficients import Coefficients, region_numbers
from .interfaces import Interfaces, Walls, along, check_sign, interfaces_of, walls_of
from .points import PointWeights, basis_at_named
from .space import Space
from .transport import DarcyFlow, dispersed, drift_of, has_gradients, kept_positive, slope

_EVERYWHERE = ufl.as_ufl(1)


class Inputs:
    """The time and the state at which the equations' data is taken."""

    def __init__(self, space: Space, t_end: float):
        self.state = space.algebra.declare(fem.Function(space.system, name="state"), SPACE | STATE)
        self.u = dict(zip(space.names, space.components(self.state), strict=False))
        self.data = Coefficients(space, t_end, self.u)
        self._own, self._shared = space.view(self.state.x.array), space.comm.size > 1

    def set(self, t: float, fields: np.ndarray) -> None:
        self.data.set_time(t)
        self.set_state(fields)

    def set_state(self, fields: np.ndarray) -> None:
        self._own[:] = fields
        if self._shared:
            self.state.x.scatter_forward()


@dataclass(frozen=True)
class Equation:
    name: str
    prefix: str
    """What names this species in a message, if there are several."""
    u: Expr
    capacity: Expr
    stored: Expr
    """The amount per volume: cu, or q(u)."""
    diffusivity: Expr
    velocity: Expr | None
    flow: DarcyFlow | None
    """The one that gives the velocity, if any does."""
    flux: Expr | None
    drift: Expr | None
    """The velocity together with the one that the flux implies."""
    reaction: Expr
    source: Expr
    point_sources: list[tuple[PointWeights, Expr]]
    slugs: list[tuple[float, PointWeights | None, Expr]]
    boundaries: list[Boundary]
    open_sides: OpenSides | None
    in_flux: bool
    memories: list[tuple[Kernel, Expr]]
    """The distinct ones that `alpha` gives, each with 1 where it holds and 0 elsewhere."""
    remembers: bool
    """Whether a memory stands inside its reaction, its flux or a boundary's inflow."""
    is_bounded: bool
    is_lumped: bool
    """Whether the storage is taken at the nodes."""
    interfaces: Interfaces | None = None
    fractures: tuple["Sheet", ...] = ()
    upwind: Expr | None = None
    """SUPG's w, if any cell needs it."""

    @property
    def stores(self) -> bool:
        return not isinstance(self.stored, Zero)

    @property
    def is_algebraic(self) -> bool:
        """Whether it ties the species to the others at every instant."""
        return not (self.stores or self.remembers)

    @property
    def is_conservative(self) -> bool:
        """Whether the velocity's term is ∇·(bu): what leaves one part must enter the next."""
        return self.in_flux or bool(self.interfaces or self.fractures)

    @property
    def has_inertia(self) -> bool:
        return any(kernel.of_rate for kernel, _ in self.memories)

    @property
    def storage_memories(self) -> list[tuple[Kernel, Expr]]:
        if self.in_flux:
            return [(FIRST_ORDER, _EVERYWHERE)]
        if not self.stores:
            return [(min((k for k, _ in self.memories), key=lambda k: k.order), _EVERYWHERE)]
        return self.memories

    @property
    def transport_memories(self) -> list[tuple[Kernel | None, Expr]]:
        if self.in_flux and self.stores and [k for k, _ in self.memories] != [FIRST_ORDER]:
            return [(kernel.conjugate, inside) for kernel, inside in self.memories]
        return [(None, _EVERYWHERE)]

    @property
    def is_per_time(self) -> bool:
        """Whether its sources and fluxes are amounts per time, and not per timeᵅ."""
        kernels = [kernel for kernel, _ in self.storage_memories]
        return not self.stores or all(k.instant > 0 and not k.of_rate for k in kernels)


class Sheet(NamedTuple):
    """A fracture, for one species."""

    equation: Equation
    """The species' own, with the fracture's diffusivity, velocity, reaction and memory."""
    stored: Expr
    walls: Walls
    share: Expr | None
    """If it has both a flow and a memory of its own: its part of the water at the boundary."""


def build_equations(problem: Problem, space: Space, inputs: Inputs) -> list[Equation]:
    boundaries = Boundaries(inputs.data, inputs.state)
    flows: dict[tuple, DarcyFlow] = {}  # Species may share one.
    species = equations_of(problem)
    fractures = [f for one in species.values() for f in (one.fractures or {}).values()]
    has_flow = any(isinstance(one.velocity, Darcy) for one in species.values())
    if not has_flow and any(fracture.conductivity is not None for fracture in fractures):
        raise ProblemError(
            "A Fracture's conductivity needs velocity=Darcy(...). Give one, or none."
        )
    return [_equation(problem, *one, inputs.data, boundaries, flows) for one in species.items()]


def _equation(
    problem: Problem,
    name: str,
    species: Species,
    data: Coefficients,
    boundaries: Boundaries,
    flows: dict[tuple, DarcyFlow],
) -> Equation:
    space, domain, u, t_end = data.space, data.space.domain, data.state[name], data.t_end
    convert, d = data.convert, domain.gdim
    prefix, anything = f"{name}'s " if len(space.names) > 1 else "", SPACE | TIME | STATE
    here = _EVERYWHERE
    if species.region is not None:
        here = convert(prefix + "region", {species.region: 1})

    def vector(label: str, data: Any, may_use: int) -> Expr | None:
        absent = data is None or is_zero(data)
        return None if absent else convert(prefix + label, data, may_use, shapes=((d,),))

    def material(label: str, given: Any, elsewhere: Any, *how: Any) -> Expr:
        """It must cover the species' region. Outside, u is held at 0 and any material will do."""
        value = convert(prefix + label, given, *how, complete=species.region is None)
        if species.region is None or isinstance(value, Zero):
            return kept_positive(value, space)
        if isinstance(given, Mapping):
            is_left = domain.region(species.region) & (region_numbers(label, given, domain) < 0)
            if space.comm.allreduce(int(is_left.sum())):
                raise ProblemError(f"{prefix}{label} must be given in all of {species.region!r}.")
        outside = elsewhere or ufl.zero(*value.ufl_shape)
        return simplify(ufl.conditional(here > 0.5, kept_positive(value, space), outside))

    walls = walls_of(prefix, species.fractures or {}, data)
    flow = None
    if isinstance(darcy := species.velocity, Darcy):
        key = darcy, *(species.fractures or {}).items()
        flow = flows[key] = flows.get(key) or DarcyFlow(prefix + "Darcy", darcy, walls, data)
    velocity = vector("velocity", flow.velocity if flow else species.velocity, anything)
    flux = vector("flux", species.flux, anything | MEMORY)
    source, point_sources, slugs = _sources(prefix, species.source, data)
    points = [basis for basis, _ in point_sources] + [basis for _, basis, _ in slugs if basis]
    for basis in points if species.region is not None else ():
        inside = space.scalar.dofmap.list[domain.region(species.region)]
        is_inside = basis.weights.any() and np.isin(basis.nodes, inside).all()
        if not space.comm.allreduce(int(is_inside)):
            raise ProblemError(f"{prefix}source has a point outside {species.region!r}. Move it.")
    if species.storage is None:
        capacity = material("capacity", species.capacity, 1, SPACE)
        stored = capacity * u
    else:
        stored = material("storage", species.storage, 0, SPACE | STATE)
        stored += (1 - here) * u
        if isinstance(capacity := slope(stored, u), Zero):
            raise ProblemError(f"{prefix}storage must be a function of {name} that rises with it.")
    diffusivity = dispersed(prefix + "diffusivity", species.diffusivity, velocity, data)
    diffusivity = material("diffusivity", diffusivity, 0, anything, ((), (d, d)))
    if space.borders and isinstance(diffusivity, Zero) and has_gradients(space, flux):
        raise ProblemError(
            f"Across borders at which any species jumps or ends, {name} needs a diffusivity that"
            " ties its two sides. State its own diffusion as `diffusivity`, not inside `flux`."
        )
    water, open_sides = None if velocity is None else (velocity, flow), None
    is_inherited = species.boundary is problem.boundary
    named = boundaries.of_species(name, prefix, species, water, is_inherited)
    if water:
        taken = np.hstack([-1, *(one.side.entities for one in named if one.outflow)])
        rest = Side(domain.dim - 1, np.setdiff1d(domain.exterior_facets(), taken))
        rest = domain.within(rest, domain.region(species.region))
        start = None if isinstance(problem, Begun) else (prefix + "initial", species.initial)
        open_sides = OpenSides(water, rest.entities, data, start)
    reaction = convert(prefix + "reaction", species.reaction, anything | MEMORY)
    parts = [reaction, flux, *(one.inflow.density for one in named if one.inflow)]
    remembers = any(space.algebra.depends(part) & MEMORY for part in parts if part is not None)
    equation = Equation(
        name=name,
        prefix=prefix,
        u=u,
        capacity=capacity,
        stored=stored,
        diffusivity=diffusivity,
        velocity=velocity,
        flow=flow,
        flux=flux,
        drift=drift_of(space, u, velocity, flux, diffusivity),
        reaction=reaction,
        source=source,
        point_sources=point_sources,
        slugs=slugs,
        boundaries=named,
        open_sides=open_sides,
        in_flux=problem.memory_in == "flux",
        memories=_memories(prefix + "alpha", species.alpha, data, species.region),
        remembers=remembers,
        is_bounded=problem.bounded,
        is_lumped=problem.bounded,
        interfaces=interfaces_of(prefix, species, data),
    )
    equation = _with_fractures(equation, walls, data)
    if problem.bounded and (cause := _without_maximum_principle(equation, space)):
        raise ProblemError(f"{name} has no maximum principle with {cause}. Leave out bounded.")
    is_open = isinstance(problem.memory_in, Unstated) and not isinstance(problem, Begun)
    if is_open and _forms_differ(equation, t_end):
        raise ProblemError(
            f"{name} has different memories in different places, so memory_in must be stated. With"
            ' memory_in="flux" the amount is conserved, and sources and fluxes are per time. With'
            ' memory_in="storage" each place has c ∂ₜᵅu on the left with its own α, which makes or'
            " loses some of the amount where they meet."
        )
    return equation


def _forms_differ(equation: Equation, t_end: float) -> bool:
    """Whether only the flux form would conserve the amount, and could serve."""
    kernels = [kernel for kernel, _ in equation.memories]
    moves = equation.diffusivity != 0 or equation.velocity is not None or equation.flux is not None
    if equation.is_per_time or any(kernel.of_rate or kernel.varying for kernel in kernels):
        return False
    # Memories that differ only by a factor are one, with different capacities.
    shapes = [kernel(100 / t_end) / kernel(1 / t_end) for kernel in kernels]
    return bool(moves or equation.fractures) and not np.allclose(shapes, shapes[0])


def _with_fractures(equation: Equation, found: Mapping[Any, Walls], data: Coefficients) -> Equation:
    sheets, memories, d = [], dict(equation.memories), data.space.domain.gdim
    for key, walls in found.items():
        fracture = walls.stated
        label, velocity, share = f"{equation.prefix}fractures[{key!r}]'s ", None, None
        if equation.flow and key in equation.flow.fractures:
            conductivity, _, share = equation.flow.fractures[key]
            velocity = -conductivity * along(equation.flow.head, data.space)
        capacity = data.convert(label + "capacity", fracture.capacity, SPACE)
        diffusivity = dispersed(label + "diffusivity", fracture.diffusivity, velocity, data)
        diffusivity = data.convert(label + "diffusivity", diffusivity, shapes=((), (d, d)))
        check_sign(label + "capacity", capacity, walls.faces, data)
        stored = capacity * equation.u if equation.stores else ufl.zero()
        sheet = replace(equation, diffusivity=diffusivity, velocity=velocity)
        if fracture.reaction is not None:
            sheet = replace(sheet, reaction=data.convert(label + "reaction", fracture.reaction))
        if fracture.alpha is not None:
            own = _memories(label + "alpha", fracture.alpha, data, None)
            sheet = replace(sheet, memories=own)
            memories |= {kernel: memories.get(kernel, ufl.zero()) for kernel, _ in own}
        sheets.append(Sheet(sheet, stored, walls, None if fracture.alpha is None else share))
    return replace(equation, fractures=tuple(sheets), memories=list(memories.items()))


def _without_maximum_principle(equation: Equation, space: Space) -> str | None:
    if equation.remembers:
        return "a memory inside a term"
    has_memory_in_flux = equation.transport_memories[0][0] is not None
    if has_memory_in_flux and space.algebra.depends(equation.reaction) & STATE:
        return 'both a reaction and memory_in="flux"'
    if has_gradients(space, equation.flux) and isinstance(slope(equation.flux, equation.u), Zero):
        return "a flux of gradients alone (its own diffusion belongs in `diffusivity`)"
    return None


def _sources(prefix: str, given: Any, data: Coefficients) -> tuple[Expr, list, list]:
    """The source per volume, the point sources and the slugs."""
    source, point_sources, slugs = ufl.zero(), [], []
    parts = given if isinstance(given, list | tuple) else [given]
    for k, part in enumerate(parts):
        label = prefix + (f"source[{k}]" if len(parts) > 1 else "source")
        if isinstance(part, Slug):
            point = part.amount if isinstance(part.amount, PointSource) else None
            basis = basis_at_named(data.space, {label: point.position}) if point else None
            amount = (point.rate, 0) if point else (part.amount, SPACE)
            slugs.append((float(part.at), basis, data.convert(f"{label}'s amount", *amount)))
        elif isinstance(part, PointSource):
            basis = basis_at_named(data.space, {f"{label}, a PointSource": part.position})
            point_sources.append((basis, data.convert(f"{label}'s rate", part.rate, TIME)))
        else:
            source += data.convert(label, part, SPACE | TIME)
    return source, point_sources, slugs


def _memories(
    label: str, alpha: Any, data: Coefficients, region: str | int | None
) -> list[tuple[Kernel, Expr]]:
    by_region = kernels_of(alpha, data.t_end)
    if region in by_region:  # All that a species in one region needs.
        by_region = {None: by_region[region]}
    distinct = list(dict.fromkeys(by_region.values()))
    for kernel in distinct:
        kernel.check()
    if None in by_region:
        return [(by_region[None], _EVERYWHERE)]
    data.convert(f"{label} by region", dict.fromkeys(by_region, 1), complete=True)
    return [
        (kernel, data.convert(f"{label} {k}", {r: 1 for r in by_region if by_region[r] == kernel}))
        for k, kernel in enumerate(distinct)
    ]

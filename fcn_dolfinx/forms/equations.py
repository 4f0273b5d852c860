"""Each species' equation, with its data as UFL."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, Zero

from ..memory.kernels import FIRST_ORDER, Kernel
from ..model.checks import is_zero
from ..model.data import PointSource, Slug
from ..model.memories import kernels_of
from ..model.problem import Problem, Species, equations_of
from ..model.transport import Darcy
from .algebra import SPACE, STATE, TIME
from .coefficients import Coefficients
from .points import Basis, basis_at_named
from .space import Space
from .transport import Seepage, crossing, dispersed, drift_of
from .walls import Wall, side_measure, walls_of


class Inputs:
    """The time and the state at which the equations' data is taken."""

    def __init__(self, space: Space, t_end: float):
        self.state = space.algebra.declare(fem.Function(space.system, name="state"), SPACE | STATE)
        self.u = dict(zip(space.names, space.components(self.state), strict=True))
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
    diffusivity: Expr
    velocity: Expr | None
    seepage: Seepage | None
    """The Darcy flow that gives the velocity, if one does."""
    flux: Expr | None
    drift: Expr | None
    """The velocity together with the one that the flux implies."""
    reaction: Expr
    source: Expr
    point_sources: list[tuple[Basis, Expr]]
    slugs: list[tuple[float, Basis | None, Expr]]
    walls: list[Wall]
    in_flux: bool
    kernel: Kernel
    """Its memory; of several, the one of the lowest order."""
    layers: list[tuple[Kernel, Expr]]
    """The memories that do not act on all of cu, each with 1 where it holds and 0 elsewhere."""
    outflow: tuple[Expr, ufl.Measure] | None
    """b·n on the whole boundary, where the velocity is to conserve u."""
    upwind: Expr | None = None
    """SUPG's w, if any cell needs it."""

    @property
    def is_algebraic(self) -> bool:
        return isinstance(self.capacity, Zero)

    @property
    def stores_by_region(self) -> bool:
        """Whether its layers are storage, and not transport."""
        return bool(self.layers) and not self.in_flux


def build_equations(problem: Problem, space: Space, inputs: Inputs) -> list[Equation]:
    faces: list[tuple[int, np.ndarray]] = []  # All of a form's side integrals share one list.
    seepages: dict[Darcy, Seepage] = {}  # Species may share one.
    species = equations_of(problem)
    return [
        _equation(problem, n, one, inputs, space, faces, seepages) for n, one in species.items()
    ]


def _equation(
    problem: Problem,
    name: str,
    species: Species,
    inputs: Inputs,
    space: Space,
    faces: list[tuple[int, np.ndarray]],
    seepages: dict[Darcy, Seepage],
) -> Equation:
    convert, d = inputs.data.convert, space.domain.gdim
    prefix = f"{name}'s " if len(space.names) > 1 else ""

    def vector(label: str, data: Any) -> Expr | None:
        absent = data is None or is_zero(data)
        return None if absent else convert(prefix + label, data, shapes=((d,),))

    seepage = None
    if isinstance(darcy := species.velocity, Darcy):
        seepage = seepages.get(darcy) or Seepage(prefix + "Darcy", darcy, inputs.data, space)
        seepages[darcy] = seepage
    velocity = vector("velocity", seepage.velocity if seepage else species.velocity)
    u, flux = inputs.u[name], vector("flux", species.flux)
    source, point_sources, slugs = ufl.zero(), [], []
    sources = species.source if isinstance(species.source, list | tuple) else [species.source]
    for k, part in enumerate(sources):
        label = prefix + (f"source[{k}]" if len(sources) > 1 else "source")
        if isinstance(part, Slug):
            point = part.amount if isinstance(part.amount, PointSource) else None
            basis = basis_at_named(space, {label: point.position}) if point else None
            amount = convert(
                f"{label}'s amount", point.rate if point else part.amount, 0 if point else SPACE
            )
            slugs.append((float(part.at), basis, amount))
        elif isinstance(part, PointSource):
            basis = basis_at_named(space, {f"{label}, a PointSource": part.position})
            point_sources.append((basis, convert(f"{label}'s rate", part.rate, TIME)))
        else:
            source += convert(label, part, SPACE | TIME)
    capacity = convert(prefix + "capacity", species.capacity, SPACE, complete=True)
    diffusivity = dispersed(prefix + "diffusivity", species.diffusivity, velocity, inputs.data)
    diffusivity = convert(prefix + "diffusivity", diffusivity, shapes=((), (d, d)), complete=True)
    in_flux, outflow = problem.memory_in == "flux", None
    if in_flux and velocity is not None:
        outward, facets = crossing(space, velocity, seepage, space.domain.exterior_facets())
        outflow = outward, side_measure(space, outward, facets, faces)
    kernels = _memories(prefix + "alpha", kernels_of(species.alpha, problem.t_end), inputs.data)
    is_plain = list(kernels) == [FIRST_ORDER] if in_flux else len(kernels) == 1
    return Equation(
        name=name,
        prefix=prefix,
        u=u,
        capacity=capacity,
        diffusivity=diffusivity,
        velocity=velocity,
        seepage=seepage,
        flux=flux,
        drift=drift_of(space, u, velocity, flux, diffusivity),
        reaction=convert(prefix + "reaction", species.reaction),
        source=source,
        point_sources=point_sources,
        slugs=slugs,
        in_flux=in_flux,
        kernel=min(kernels, key=lambda kernel: kernel.order),
        layers=[] if is_plain or isinstance(capacity, Zero) else list(kernels.items()),
        outflow=outflow,
        walls=walls_of(prefix, species, u, velocity, seepage, inputs.data, space, faces),
    )


def _memories(label: str, by_region: dict[Any, Kernel], data: Coefficients) -> dict[Kernel, Expr]:
    """The distinct ones, each with where it holds."""
    for kernel in dict.fromkeys(by_region.values()):
        kernel.check()
    if None in by_region:
        return {by_region[None]: ufl.as_ufl(1)}
    data.convert(f"{label} by region", dict.fromkeys(by_region, 1), complete=True)
    return {
        kernel: data.convert(f"{label} {k}", {r: 1 for r in by_region if by_region[r] == kernel})
        for k, kernel in enumerate(dict.fromkeys(by_region.values()))
    }

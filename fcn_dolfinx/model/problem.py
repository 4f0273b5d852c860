"""The problem  c ∂ₜᵅu + b·∇u − ∇·(D∇u − J) = f + g,  as the user states it."""

import keyword
import os
import re
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from numbers import Integral
from typing import Any, Self

from ..errors import ProblemError
from . import checks
from .columns import columns_of
from .conditions import Condition, Dirichlet, Flux, Inlet, Robin, Tank
from .data import Data, Fracture
from .memories import Alpha, kernels_of, orders_of
from .shapes import Shape
from .usercode import as_identifier, asked_for, beside_caller

SCHEME_NAMES = ("auto", "fcn", "fcn-corrected", "alikhanov", "l1", "radau")
type Boundary = Condition | Mapping[str | int, Condition]

RADIAL_POWERS = {None: 0, "cylindrical": 1, "spherical": 2}
"""By symmetry, the power of the radius that weights every integral."""
_LEAST_TOL = 1e-10  # Below it, rounding swamps the estimate of a step's error.
_NEED_A_MESH = (
    "mesh_tol degree bounded diffusivity velocity flux boundary symmetry periodic regions sides"
    " probes solubility contacts fractures region"
)


class Unstated(str):
    """A default that can be told from the same word as the user states it."""


@dataclass(frozen=True, repr=False)
class _Keywords:
    """A class of many keywords, of which most are left out."""

    def __new__(cls, *_: Any, **keywords: Any) -> Self:
        for name in keywords.keys() - cls.__dataclass_fields__:  # Python's error suggests nothing.
            hint = checks.suggest(name, cls.__dataclass_fields__)
            raise ProblemError(f"{cls.__name__} has no keyword {name!r}. {hint}")
        return super().__new__(cls)

    def __repr__(self) -> str:
        short = reprlib.Repr(maxlevel=1, maxtuple=3, maxdict=3, maxother=50)
        shown = (f"{name}={short.repr(getattr(self, name))}" for name in stated_keywords(self))
        text = f"{type(self).__name__}({', '.join(shown)})"
        return re.sub(r"<function [^,]*>", "<function>", text)


def stated_keywords(owner: _Keywords) -> list[str]:
    """Those that differ from their defaults."""

    def is_default(value: Any, default: Any) -> bool:
        if default is MISSING:
            return isinstance(value, dict) and not value
        return isinstance(value, int | float | str | tuple | None) and value == default

    return [f.name for f in fields(owner) if not is_default(getattr(owner, f.name), f.default)]


@dataclass(frozen=True, kw_only=True, repr=False)
class Species(_Keywords):
    """One equation of a system. It inherits from the `Problem` every keyword that it leaves out.

    Each keyword means what it does in `Problem`: `alpha`, `reaction`, `source`, `initial`,
    `initial_rate`, `diffusivity`, `velocity`, `flux`, `capacity`, `storage`, `solubility`,
    `contacts`, `fractures`, `boundary` and `exact`. With a `region`, the species exists only
    there. Callables ask for the species by their names, in place of u.

    Example:
        >>> species = {
        ...     "free": Species(reaction=lambda free, bound: bound - 3 * free),
        ...     "bound": Species(reaction=lambda free, bound: 3 * free - bound, diffusivity=0),
        ... }
    """

    alpha: Alpha | None = None
    reaction: Data = None
    source: Data = None
    initial: Data = None
    initial_rate: Data = None
    diffusivity: Data = None
    velocity: Data = None
    flux: Data = None
    capacity: Data = None
    storage: Data = None
    solubility: Mapping[str | int, Data] | None = None
    contacts: Mapping[tuple[str | int, str | int], Data] | None = None
    fractures: Mapping[str | int, Fracture] | None = None
    boundary: Boundary | None = None
    exact: Data = None
    region: str | int | None = None

    def __post_init__(self) -> None:
        _check_equation(self)


@dataclass(frozen=True, kw_only=True, repr=False)
class Problem(_Keywords):
    """A model, and what to record of it:  c ∂ₜᵅu + b·∇u − ∇·(D∇u − J) = f + g.

    *Data* is a number, a callable that asks by name for any of `u`, `x` and `t` and returns UFL,
    a `Field`, a `Table`, a DOLFINx `Function`, or a dict of those by region.

    Args:
        mesh: An `Interval`, a `Rectangle`, a `Box`, the path of a mesh file, or a DOLFINx mesh.
            Without one, the species obey ordinary fractional equations.
        alpha: The order α in (0, 2]; a `Tempered` or a `Memory`; a callable of x, t and u for an
            order in (0, 1] that varies; a sum [(order, coefficient), ...]; or a dict by region.
        memory_in: "storage", or "flux" for c ∂ₜu + ∇·∂ₜ¹⁻ᵅ(bu − D∇u + J) = f + g. It must be
            stated if the highest order differs between regions.
        t_end: The final time.
        steps: A fixed number of steps, in place of `tol`.
        tol: The relative error in time that adaptive steps aim for. The default is 1e-4.
        mesh_tol: The relative error in space to which the mesh is refined. "auto" is 3e-3, or `tol`
            if that is larger; with `steps` it is None, which keeps the mesh as it is given.
        scheme: "auto", "radau", "fcn", "fcn-corrected", "alikhanov" or "l1".
        degree: Of the Lagrange elements, 1 to 4. By default `mesh_tol` chooses it, or it is 1.
        stabilise: Whether fast flow gets streamline upwinding.
        bounded: Whether to keep the maximum principle, so that no concentration goes negative.
        reaction: f, data of u, x and t.
        source: g, data of x and t; a `PointSource`; a `Slug`; or a list of sources.
        initial: u at t = 0: data of x, `Noise`, or an earlier run.
        initial_rate: ∂ₜu at t = 0, for an order above 1.
        diffusivity: D ≥ 0, a scalar or a matrix of u, x and t; or a `Dispersion`.
        velocity: b, a vector of u, x and t; or a `Darcy` flow.
        flux: J, a further flux: a vector of u, its gradient, x and t.
        capacity: c > 0, data of x; or 0 for a species with no time derivative.
        storage: The stored amount q(u), in place of cu, such as an isotherm.
        solubility: {region: S}, data of x and t, and 1 elsewhere. Across borders u/S is continuous.
        contacts: {(a, b): h}, data of x and t. The flux from region a to b is h (uₐ/Sₐ − u_b/S_b).
        fractures: {side: Fracture}, thin sheets that store and conduct.
        boundary: A `Dirichlet`, `Flux`, `Robin`, `Inlet` or `Tank` for the whole boundary, or a
            dict of them by side. A side without one has no diffusive flux, and lets in clean water.
        exact: The known solution, for errors and pictures.
        symmetry: "cylindrical" (1D or 2D) or "spherical" (1D). x[0] is then the radius.
        periodic: The axes along which opposite sides are joined, such as "x", or True for all.
        regions: {name: test of x}, to name parts of the mesh.
        sides: {name: test of x}, to name faces of the boundary or, if none passes, inner ones.
        events: Times at which a callable jumps.
        times: Times at which a row and a frame are wanted.
        probes: {name: point}, at which each species is recorded.
        integrals: {name: data}, which is integrated over the mesh and recorded.
        species: {name: Species}, for a system. By default there is one, named u.
        units: Labels for pictures, by "t", "x", species or column. Times and positions in data
            that states other units are converted to these.
        curves: {name: NumPy function of `t` and other columns}, for further columns.

    Example:
        >>> front = Problem(
        ...     mesh=Interval(0, 10, cells=200),
        ...     alpha=0.7,
        ...     t_end=5.0,
        ...     reaction=lambda u: 2 * u * (1 - u),
        ...     boundary={"xmin": Dirichlet(1.0)},
        ... )
    """

    mesh: Any = None
    alpha: Alpha | None = None
    memory_in: str = Unstated("storage")
    t_end: float
    steps: int | None = None
    tol: float | None = None
    mesh_tol: Any = "auto"
    scheme: str = "auto"
    degree: int | None = None
    stabilise: bool = True
    bounded: bool = False
    reaction: Data = 0.0
    source: Data = 0.0
    initial: Data = 0.0
    initial_rate: Data = 0.0
    diffusivity: Data = 1.0
    velocity: Data = None
    flux: Data = None
    capacity: Data = 1.0
    storage: Data = None
    solubility: Mapping[str | int, Data] | None = None
    contacts: Mapping[tuple[str | int, str | int], Data] | None = None
    fractures: Mapping[str | int, Fracture] | None = None
    boundary: Boundary | None = None
    exact: Data = None
    symmetry: str | None = None
    periodic: bool | str | Sequence[str] | None = None
    regions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    sides: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    events: Sequence[float] = ()
    times: Sequence[float] = ()
    probes: Mapping[str, Sequence[float] | float] = field(default_factory=dict)
    integrals: Mapping[str, Data] = field(default_factory=dict)
    species: Mapping[str, Species] | None = None
    units: Mapping[str, str] | None = None
    curves: Mapping[str, Callable[..., Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.steps is not None and self.tol is not None:
            raise ProblemError("Give steps or tol, not both: steps are either fixed or adaptive.")
        checked = {
            "mesh": _checked_mesh(self.mesh),
            "t_end": checks.positive("t_end", self.t_end),
            "steps": None if self.steps is None else checks.count("steps", self.steps),
            "tol": None if self.tol is None else _checked_tol("tol", self.tol),
            "scheme": checks.one_of("scheme", self.scheme, SCHEME_NAMES),
            "memory_in": checks.one_of("memory_in", self.memory_in, ["storage", "flux"]),
            "degree": None if self.degree is None else checks.count("degree", self.degree, most=4),
            "stabilise": checks.one_of("stabilise", self.stabilise, [True, False]),
            "bounded": checks.one_of("bounded", self.bounded, [True, False]),
            "symmetry": checks.one_of("symmetry", self.symmetry, RADIAL_POWERS),
            "events": _checked_times("events", self.events),
            "times": _checked_times("times", self.times),
        }
        if isinstance(self.mesh_tol, str) and self.mesh_tol != "auto":
            raise ProblemError(f'mesh_tol must be a number, "auto" or None, not {self.mesh_tol!r}.')
        if self.mesh_tol not in (None, "auto"):
            checked["mesh_tol"] = _checked_tol("mesh_tol", self.mesh_tol)
        for name in ("regions", "sides", "probes", "integrals", "curves"):
            checked[name] = _checked_names(name, getattr(self, name))
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        for name, point in self.probes.items():
            checks.numbers(f"probes[{name!r}]", point)
        for name, test in (*self.regions.items(), *self.sides.items()):
            if not callable(test):
                raise ProblemError(f"{name!r} must be a test such as `lambda x: x[0] < 1`.")
        if self.bounded and (self.degree or 1) > 1:
            raise ProblemError("Only elements of degree 1 can be bounded. Use more cells instead.")
        _check_equation(self)
        _check_species(self)
        _check_without_mesh(self)
        _check_columns(self)
        if _is_dolfinx(self.mesh):  # Only then can expressions hold a DOLFINx Function.
            from .misuse import warn_of_vanished  # UFL is slow to import.

            for name, data in vars(self).items():
                warn_of_vanished(name, data)


class Begun(Problem):
    """That of a run which an earlier release began, and which goes on as it was. Its form need not
    be stated, and water that enters by a side without a condition brings whatever is there.
    """


@dataclass(frozen=True)
class LastState:
    """One species of an earlier run: a `Result`, a `State`, or what `load` gives."""

    run: Any
    species: str


@dataclass(frozen=True)
class Confined:
    """The start of a species that has a region. What it gives elsewhere does not count."""

    data: Data
    region: str | int


def equations_of(problem: Problem) -> dict[str, Species]:
    """Each species by name, with what it inherits filled in."""

    def filled(name: str, species: Species) -> Species:
        whole = object.__new__(Species)  # Its parts have been checked already.
        own, inherited = vars(whole), vars(problem) | {"region": None}
        own |= {k: inherited[k] if v is None else v for k, v in vars(species).items()}
        if species.capacity is not None or species.storage is not None:  # Either replaces both.
            own["storage"] = species.storage
        if own["storage"] is not None:
            own["capacity"] = None
        if problem.mesh is None:
            own["diffusivity"] = 0.0
        if own["alpha"] is None and checks.is_zero(own["capacity"]):  # It has no use for one.
            own["alpha"] = next((s.alpha for s in everyone.values() if s.alpha is not None), 1.0)
        own["initial"] = _with_last_states(own["initial"], name)
        for start in ("initial", "initial_rate"):
            if species.region is not None and not checks.is_zero(own[start]):
                own[start] = Confined(own[start], species.region)
        return whole

    everyone = problem.species or {"u": _LONE}
    return {name: filled(name, species) for name, species in everyone.items()}


def _with_last_states(initial: Data, name: str) -> Data:
    """`initial`, with each earlier run in it narrowed to the species of this name."""
    if isinstance(initial, Mapping):
        return {region: _with_last_states(part, name) for region, part in initial.items()}
    # The classes of runs lie in packages that this one cannot import.
    is_run = type(initial).__module__.startswith("fcn_dolfinx.") and hasattr(initial, "sample")
    return LastState(initial, name) if is_run else initial


def fractured_sides(problem: Problem) -> list[Any]:
    species = equations_of(problem).values()
    return list(dict.fromkeys(side for one in species for side in one.fractures or ()))


def conditions_of(species: Species | Problem) -> dict[str | int | None, Condition]:
    """The conditions by side, where None is the whole boundary."""
    if species.boundary is None or isinstance(species.boundary, Mapping):
        return dict((species.boundary or {}).items())
    return {None: species.boundary}


def _is_dolfinx(mesh: Any) -> bool:
    return hasattr(mesh, "topology") or hasattr(mesh, "physical_groups")


def _checked_mesh(mesh: Any) -> Any:
    if isinstance(mesh, str | os.PathLike):
        return beside_caller(os.fspath(mesh))
    if not isinstance(mesh, Shape | None) and not _is_dolfinx(mesh):
        raise ProblemError(
            "mesh must be an Interval, a Rectangle, a Box, the path of a mesh file, or a"
            f" DOLFINx mesh or MeshData, not {mesh!r}."
        )
    return mesh


def _checked_tol(label: str, tol: Any) -> float:
    if not _LEAST_TOL <= checks.positive(label, tol) < 1:
        raise ProblemError(
            f"{label} must be at least {_LEAST_TOL} and below 1, not {tol!r}. Try 1e-4."
        )
    return float(tol)


def _checked_times(label: str, times: Any) -> tuple[float, ...]:
    values = checks.numbers(label, () if times is None else times)
    if any(t < 0 for t in values):
        raise ProblemError(f"{label} cannot be negative, as {min(values):g} is: runs start at 0.")
    return tuple(sorted(set(values)))


def _checked_names(label: str, named: Any) -> dict[str, Any]:
    named = {} if named is None else named
    if not isinstance(named, Mapping):
        raise ProblemError(f"{label} must be a dict by name, such as {{'name': ...}}.")
    for name in named:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise ProblemError(f"A name in {label} must be one line of text, not {name!r}.")
    return dict(named)


def _check_equation(equation: Species | Problem) -> None:
    if equation.alpha is not None:
        orders_of(equation.alpha)  # This checks it.
    if checks.is_number(equation.diffusivity) and equation.diffusivity < 0:
        raise ProblemError(f"diffusivity cannot be negative, as {equation.diffusivity} is.")
    if checks.is_number(equation.capacity) and equation.capacity != 0:
        checks.positive("capacity", equation.capacity)
    if equation.storage is not None and "capacity" in stated_keywords(equation):
        raise ProblemError("storage takes the place of capacity · u. Give only one of the two.")
    _check_interfaces(equation)
    for condition in conditions_of(equation).values():
        if not isinstance(condition, Dirichlet | Flux | Robin | Inlet | Tank):
            raise ProblemError(
                "boundary takes Dirichlet(value), Flux(inflow), Robin(transfer, ambient),"
                f" Inlet(value) or Tank(volume), alone or in a dict by side, not {condition!r}."
            )


def _check_interfaces(equation: Species | Problem) -> None:
    def is_pair(key: Any) -> bool:
        return isinstance(key, tuple) and len(key) == len(set(key)) == 2

    shapes: dict[str, tuple[str, Callable[[Any, Any], bool]]] = {
        "solubility": ("{region: S}", lambda _, value: not isinstance(value, Mapping)),
        "contacts": ("{(region, another region): h}", lambda key, _: is_pair(key)),
        "fractures": ("{side: Fracture(aperture)}", lambda _, value: isinstance(value, Fracture)),
    }
    for name, (shape, fits) in shapes.items():
        given = {} if getattr(equation, name) is None else getattr(equation, name)
        if not isinstance(given, Mapping) or not all(fits(*item) for item in given.items()):
            raise ProblemError(f"{name} must be a dict such as {shape}, not {given!r}.")
    if not isinstance(region := getattr(equation, "region", None), str | Integral | None):
        raise ProblemError(f"region must be one region's name or tag, not {region!r}.")


def _check_species(problem: Problem) -> None:
    spelt: dict[str, str] = {}
    for name, species in _checked_names("species", problem.species).items():
        if not isinstance(species, Species):
            raise ProblemError(f"species[{name!r}] must be a Species(...), not {species!r}.")
        read = as_identifier(name)
        if spelt.setdefault(read, name) != name:
            raise ProblemError(
                f"Python reads the species {spelt[read]!a} and {name!a} as one name. Rename one."
            )
        if not name.isidentifier() or keyword.iskeyword(read) or read in ("x", "t"):
            raise ProblemError(
                f"A species cannot be named {name!r}: callables ask for it by name, so it must be"
                " a Python identifier other than x and t."
            )
    for name, species in equations_of(problem).items():
        if species.alpha is None:
            raise ProblemError(f"alpha, the order of the derivative, is missing for {name}.")
        has_inertia = any(order > 1 for order, _ in orders_of(species.alpha))
        if has_inertia and problem.memory_in == "flux":
            raise ProblemError('An order above 1 needs memory_in="storage", the default.')
        kernels = kernels_of(species.alpha, problem.t_end).values()
        if problem.memory_in == "flux" and any(kernel.varying for kernel in kernels):
            raise ProblemError('An order that varies needs memory_in="storage", the default.')
        if has_inertia and problem.bounded:
            raise ProblemError(
                "An order above 1 makes waves, which have no maximum principle. Leave out bounded."
            )
        has_interfaces = species.solubility or species.contacts or species.fractures
        if problem.bounded and (has_interfaces or species.region is not None):
            raise ProblemError(
                "The bounds cannot be kept across a solubility, a contact, a fracture or the edge"
                " of a species' region. Leave out bounded, and let mesh_tol resolve the front."
            )
        if not has_inertia and not checks.is_zero(species.initial_rate):
            raise ProblemError(
                f"{name} has an initial_rate, which only an order above 1 can take: below that, the"
                " equation sets the rate. Give it only to a species with such an order."
            )


def _check_without_mesh(problem: Problem) -> None:
    for owner in (problem, *(problem.species or {}).values()) if problem.mesh is None else ():
        for name in stated_keywords(owner):
            value = getattr(owner, name)
            is_idle = value is None or checks.is_zero(value) or (name == "degree" and value == 1)
            if name in _NEED_A_MESH.split() and not is_idle:
                raise ProblemError(
                    f"The problem has no mesh, so it cannot have {name}. Give it one, such as"
                    " mesh=Interval(0, 1, cells=50)."
                )


def _check_columns(problem: Problem) -> None:
    """Their names, the units that label them, and the curves that ask for them."""
    columns = columns_of(problem)  # This refuses a name that comes twice.
    for name, unit in _checked_names("units", problem.units).items():
        checks.one_of("A name in units", name, ["x", *(problem.species or ["u"]), *columns])
        if not isinstance(unit, str) or not unit.isprintable():
            raise ProblemError(f"units[{name!r}] must be one line of text, not {unit!r}.")
    for name, function in problem.curves.items():
        earlier = [as_identifier(column) for column in columns[: columns.index(name)]]
        asked_for(f"curves[{name!r}]", function, earlier)


_LONE = Species()

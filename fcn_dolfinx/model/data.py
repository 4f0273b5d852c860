"""The kinds of data beyond numbers and UFL callables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import ProblemError
from . import checks
from .memories import Alpha, orders_of, sums_of, varies
from .usercode import asked_for

type Data = Any
"""A number, a UFL callable, a `Field`, a `Table`, or `{region: data}`."""


@dataclass(frozen=True)
class Field:
    """Data from NumPy, such as a measured profile. It is interpolated at the mesh's nodes.

    `function` asks by name for `x`, of shape (d, n), for `t`, or for both, and returns n values.
    It may also be a DOLFINx `Function`.

    >>> initial = Field(lambda x: np.interp(x[0], [0, 0.2, 1], [5, 1, 0]))
    """

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        if hasattr(self.function, "function_space"):  # A DOLFINx Function.
            return
        if not callable(self.function):
            raise ProblemError(f"Field needs a function of x, t or both, not {self.function!r}.")
        asked_for("Field's function", self.function, ("x", "t"))


@dataclass(frozen=True)
class Noise:
    """A random `initial` state, uniform between `mean` ± `amplitude` at each vertex of the mesh.

    One `seed` gives the same state on any number of ranks. Give each species its own.

    >>> initial = Noise(0.5, 0.01, seed=1)
    """

    mean: float
    amplitude: float
    seed: int = 0

    def __post_init__(self) -> None:
        checks.number("Noise's mean", self.mean)
        checks.number("Noise's amplitude", self.amplitude)
        checks.count("Noise's seed", self.seed, least=0)


@dataclass(frozen=True)
class PointSource:
    """A `source` at one point, such as a well. `position` has the point's coordinates.

    `rate` is the whole amount per timeᵅ: a number, a callable of `t` or a `Table`.

    >>> source = PointSource((0.5, 0.2), rate=lambda t: 1 / (1 + t))
    """

    position: Sequence[float] | float
    rate: Data

    def __post_init__(self) -> None:
        checks.numbers("PointSource's position", self.position)


@dataclass(frozen=True)
class Slug:
    """A `source` that is injected all at once, at the time `at`.

    `amount` is data per volume, or a `PointSource` whose rate stands for the whole amount.

    >>> source = Slug(PointSource(0.25, 2.0), at=0.1)
    """

    amount: Data
    at: float = 0.0

    def __post_init__(self) -> None:
        checks.not_negative("Slug's time", self.at)


@dataclass(frozen=True, eq=False)
class Darcy:
    """A steady groundwater flow as `velocity`: the flux b = −K∇h of the head h.

    Args:
        conductivity: K, a positive scalar or a matrix. Data of x, also by region.
        heads: {side: h}. No water crosses the other sides.

    Example:
        >>> velocity = Darcy({"sand": 10, "clay": 0.01}, heads={"xmin": 1, "xmax": 0})
    """

    conductivity: Data
    heads: Mapping[str | int, Data]

    def __post_init__(self) -> None:
        if not isinstance(self.heads, Mapping) or not self.heads:
            raise ProblemError("Darcy needs heads by side, such as heads={'xmin': 1, 'xmax': 0}.")


@dataclass(frozen=True)
class Dispersion:
    """A `diffusivity` that grows with the velocity b: Scheidegger's tensor.

    Args:
        longitudinal: The dispersivity along the flow. D is this length times |b| there.
        transverse: The dispersivity across the flow.
        molecular: A diffusivity that is added in all directions.
        vertical: In 3D, a transverse dispersivity of its own along z (Burnett and Frind's tensor).

    Example:
        >>> diffusivity = Dispersion(0.5, 0.05, molecular=1e-4)
    """

    longitudinal: Data
    transverse: Data = 0.0
    molecular: Data = 0.0
    vertical: Data = None

    def __post_init__(self) -> None:
        _check_signs(self, *vars(self))


@dataclass(frozen=True, eq=False)
class Fracture:
    """A thin sheet on faces of the mesh, with the u of the rock beside it.

    Args:
        aperture: Its thickness. Data of x.
        diffusivity: Along the sheet. Data of u, x and t, or a `Dispersion`.
        capacity: It stores aperture × capacity × u. Data of x.
        conductivity: With one, it carries its share of a `Darcy` flow. Data of x.
        alpha: Its own memory, of an order up to 1. By default it has the rock's.
        reaction: Its own f, per volume of the sheet. By default it has the rock's.

    Example:
        >>> fractures = {"crack": Fracture(1e-4, diffusivity=1e-9, conductivity=8e-3)}
    """

    aperture: Data
    diffusivity: Data = 0.0
    capacity: Data = 1.0
    conductivity: Data = None
    alpha: Alpha | None = None
    reaction: Data = None

    def __post_init__(self) -> None:
        if self.aperture is None or checks.is_number(self.aperture):
            checks.positive("Fracture's aperture", self.aperture)
        _check_signs(self, "diffusivity", "capacity", "conductivity")
        if self.alpha is not None and (
            any(order > 1 for order, _ in orders_of(self.alpha))
            or any(varies(order) for pairs in sums_of(self.alpha).values() for order, _ in pairs)
        ):
            raise ProblemError("A Fracture's own alpha must be constant, and of an order up to 1.")


def _check_signs(data: Any, *names: str) -> None:
    for name in names:
        if checks.is_number(value := getattr(data, name)):
            checks.not_negative(f"{type(data).__name__}'s {name}", value)

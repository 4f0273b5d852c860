"""The kinds of data beyond numbers and UFL callables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import ProblemError
from . import checks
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
        if checks.number("Slug's time", self.at) < 0:
            raise ProblemError(f"Slug's time cannot be negative, as {self.at} is: runs start at 0.")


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

    Example:
        >>> diffusivity = Dispersion(0.5, 0.05, molecular=1e-4)
    """

    longitudinal: Data
    transverse: Data = 0.0
    molecular: Data = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if checks.is_number(value) and value < 0:
                raise ProblemError(f"Dispersion's {name} cannot be negative, as {value} is.")

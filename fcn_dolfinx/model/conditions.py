"""What holds on a side. n is the outward normal."""

from dataclasses import dataclass

from .data import Data


@dataclass(frozen=True)
class Dirichlet:
    """u = value."""

    value: Data


@dataclass(frozen=True)
class Flux:
    """D∇u·n = inflow, which may depend on u."""

    inflow: Data


@dataclass(frozen=True)
class Robin:
    """−D∇u·n = transfer (u − ambient)."""

    transfer: Data
    ambient: Data = 0.0


type Condition = Dirichlet | Flux | Robin

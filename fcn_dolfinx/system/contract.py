"""The border between space and time: all that a scheme knows of  Σₖ φₖ(∂ₜ) Gₖ(t, u) = 0.

Fields travel as *stacks* of shape (species, members, own nodes). The members are a step's stages,
several times, or the vectors of a basis. An array with one stack for each term has the terms first.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..memory.collocation import Tableau
from ..memory.convolution import NodalOrders
from ..memory.kernels import Kernel
from ..parallel import Comm

type Times = Sequence[float]


class Terms(NamedTuple):
    """What the terms are, besides their operands."""

    kernels: tuple[tuple[Kernel, ...], ...]
    """The φₖ, for each term and species."""
    is_store: np.ndarray
    is_plain: np.ndarray
    """Whether it has no memory. These two masks have the shape (terms, 1, 1, 1)."""
    before: np.ndarray
    """G − Au₀ just before t = 0, for each term with a memory."""
    rate_before: np.ndarray
    """The operand's rate at t = 0, for the orders above 1."""
    slugs: Mapping[float, np.ndarray]
    """The impulse sources: by their times, the amounts that they give to the nodes."""
    factors: Callable[[Times], np.ndarray] | None
    """Each term's factor in t, with a row for each time, unless all are 1."""
    orders: Callable[[Times, np.ndarray], NodalOrders] | None
    """The orders that vary, at some times and states."""
    algebraic: np.ndarray
    """Which species have no time derivative, in shape (species, 1, 1)."""
    clipped: np.ndarray
    """Likewise, which stay ≥ 0 and have kinetics with a kink at 0: they can be exhausted."""
    is_sharp: bool
    """Whether a storage has corners or an extreme slope, and so is taken at the nodes."""
    start_order: float
    """The α for which the roughest species starts like tᵅ, or 1 if none is rougher than t."""
    starts_rough: bool
    """Whether the initial state jumps, inside or at a Dirichlet side."""
    t_end: float

    @property
    def storage(self) -> tuple[Kernel, ...]:
        """Each species' memory of its storage, if that is the same in all regions."""
        return self.kernels[self.is_store.argmax()]

    def symbols(self, s: complex) -> np.ndarray:
        """φₖ(s), for each term and species."""
        values = np.array([[kernel(s) for kernel in row] for row in self.kernels])
        return np.where(self.is_plain[..., 0, 0], 1.0, values)


class Operands(Protocol):
    """Gₖ(t, u) = Aₖu + Nₖ(t, u) + bₖ(t), for all terms at once. A part that is absent may be 0.

    After its nodes, a load has a column for each side: the term's part in the flux there.
    """

    is_linear: bool

    def linear(self, stack: np.ndarray, cellwise: bool = False) -> np.ndarray:
        """Aₖ times a stack, or each times its own. `cellwise` conserves mass to rounding."""

    def nonlinear(self, times: Times, states: np.ndarray) -> np.ndarray | float: ...

    def loads(self, times: Times) -> np.ndarray: ...

    def linear_on_sides(self, stack: np.ndarray) -> np.ndarray: ...

    def nonlinear_on_sides(self, times: Times, states: np.ndarray) -> np.ndarray | float: ...


class Sides(NamedTuple):
    """How fluxes and amounts follow from the equation. Tested with v = 1, it says that the storage
    terms equal the fluxes and sources.

    Where those are per time, amounts are their integrals. Otherwise a side's amount is its flux
    with the storage's memory undone. The coefficient of an order 1 counts as capacity.
    """

    tests: np.ndarray
    """Of shape (species, nodes, sides + 1). A residual times these is the flux at each Dirichlet
    side, and last its total."""
    stores: np.ndarray
    """Which storage term lies at each side, in shape (terms, species, 1, sides)."""
    instants: np.ndarray
    """For each term and species, the factor from a stored operand to its amount, or else 0."""
    side_instants: np.ndarray
    """That of the term at each side, or 1."""
    capacities: np.ndarray
    """The weights of the nodes in the linear part of that amount, in shape (species, nodes, 1)."""
    volumes: np.ndarray
    """Their sum, or else the body's volume."""
    is_per_time: np.ndarray
    """Which species have a first derivative as their highest, so that a flux is a true rate."""
    has_uptake: bool
    """Whether a species whose fluxes are per time has a memory in its storage: an immobile zone."""
    are_stated: bool
    """Whether any flux has a Neumann, Robin or advective part."""


class Equations(Protocol):
    """The algebraic equations of one step, for a stack of changes from `start`."""

    start: np.ndarray
    weights: np.ndarray
    """The γₖ of a Jacobian Σ γₖGₖ′ that suits them, in shape (terms, species, 1 or nodes)."""
    noise: float
    """The relative size below which stagnating corrections count as converged."""
    is_fixed: bool
    """Whether no error control has chosen the step, so that a shorter one is a last resort."""
    is_ill_conditioned: bool
    """Whether the step passes `MOST_STIFFNESS`."""
    is_companion: bool
    """Whether they are a second solution of the step just solved, and take its Jacobian."""

    @property
    def stages(self) -> tuple[Tableau, np.ndarray] | None:
        """With several stages, their tableau and the Bₖ of the exact Jacobian Σ Bₖ ⊗ Gₖ′."""

    def residual(self, changes: np.ndarray) -> np.ndarray: ...

    def point(self) -> tuple[float, np.ndarray]:
        """The time and state at which to linearise: near those of the last residual."""

    def measure(self, changes: np.ndarray, correction: np.ndarray) -> tuple[float, float]:
        """The correction's norm over Newton's tolerance, and over the solution's norm."""


class Solved(NamedTuple):
    """No residual is taken after Newton's last correction δ. What δ does to the equations is taken
    from the Jacobian that gave it, so that the amounts add up exactly.
    """

    changes: np.ndarray
    correction: np.ndarray
    held: np.ndarray | float
    """What δ adds to this rank's share of the fluxes by the Dirichlet sides."""
    operands: np.ndarray | float = 0.0
    """With several stages, Gₖ′δ."""
    nonlinear: np.ndarray | float = 0.0
    """What of that is not Aₖ times the change of the state."""
    eta: float = 0.0
    """Hairer and Wanner's η: the error that is left, as a part of δ."""
    noise: float = 0.0
    """The relative size of corrections that no longer shrank, if any."""
    rounding: np.ndarray | float = 0.0
    """How far rounding alone moves each algebraic species."""
    effort: int = 0
    """The iterations beyond two, where only the nonlinearity can have caused them."""
    is_spurious: bool = False
    """Whether τᵅf′(u) > 1 on a fixed step, so that its solution may not be unique."""


class System(Protocol):
    terms: Terms
    sides: Sides
    initial: np.ndarray
    comm: Comm
    """The ranks that share the nodes."""

    @property
    def operands(self) -> Operands: ...

    def constrain(self, changes: np.ndarray, start: np.ndarray, times: Times) -> np.ndarray:
        """These changes from `start`, altered so that the states obey the Dirichlet conditions."""

    def solve(self, equations: Equations, guess: np.ndarray, full_newton: bool = False) -> Solved:
        """`full_newton` is full Newton with a line search. Raises `Unsolved`."""

    def norms(self, stack: np.ndarray) -> np.ndarray:
        """In place of the nodes: the root mean square, and then the size at each probe."""

    def stiffness(self, weights: np.ndarray) -> float:
        """Dτᵅ/h² at its largest, in a step with these weights."""

    def gains(self, weights: np.ndarray) -> np.ndarray:
        """About the most that a change of u by 1 does to each flux in such a step."""

    def jumps(self, t: float, size: float | None = None) -> bool:
        """Whether u, or what has entered by a side, may change in no time at this start. With the
        `size` of a first step: whether a change at its very start is that jump, and not just fast.
        """

    def lift(self, stack: np.ndarray) -> np.ndarray:
        """The values at the mesh's nodes."""


FIXED_STAGES = 3
"""Those of Radau on fixed steps. Adaptive steps have more."""
MOST_STIFFNESS = 1e7
"""Of Dτᵅ/h², at which rounding in the matrices starts to make or lose mass."""

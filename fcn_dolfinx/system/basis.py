"""A few vectors that span all that a linear model with steady coefficients can do.

Each cause of change, such as the start or a table's load, gives each term a vector fₖ. At the
frequency s, the response δ to it obeys

    Σₖ φₖ(s) (Aₖδ + fₖ) = 0

This is solved on the basis so far, at frequencies from 1/t_end up to the fastest that the mesh can
show. The residual, solved with a real Jacobian of a nearby frequency, estimates the error and is
the next vector. With one memory, these are the vectors of a rational Krylov method.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ..parallel import total
from ..step import just_after
from .contract import MOST_STIFFNESS
from .system import MeshSystem

LEAST_UNKNOWNS = 1000
"""On a smaller mesh, a step costs no more than one on a basis."""
# Beyond so many vectors, times the root of the unknowns and within limits, the mesh is quicker.
_MOST_VECTORS, _LIMITS = 1.5, (100, 250)
_MOST_SHARED, _MOST_ADDED = 80, 15  # Beyond these, a new basis is quicker than an extended one.
_MOST_SPARE = 24
_SPACING = math.log(3.0)  # Between the weights of neighbouring frequencies.
_REACH = 2  # A Jacobian serves so many frequencies on either side of its own.
_DIRECTION = np.exp(1.2j)  # Of s. Errors in time are those near the imaginary axis.
_NO_TRANSPORT = 0.01  # A stiffness at which the response is that of the storage alone.
_FASTEST = 1e100  # Times 1/t_end.
# A smaller response counts as this part of the start, or of the largest response to its cause.
_OF_START, _OF_LARGEST = 0.03, 1e-3
_ROUNDING = 1e-11  # What is left of a vector that the basis holds already.
_INDEPENDENT = 1e-6  # The same among several new ones, whose Gram matrix squares it.
_ORTHOGONAL = 1e-2  # A vector of which less is left is orthogonalised again.


class Basis(NamedTuple):
    """A stack that is orthonormal in the quick norm."""

    vectors: np.ndarray
    on_sides: int
    """So many come first and span the Dirichlet values. The others are 0 on those sides."""
    spare: int
    """So many come last and were not needed. The companion solution does without them."""


class TooLarge(Exception):
    pass


def can_project(system: MeshSystem) -> bool:
    terms, operands = system.terms, system.operands
    is_steady = not (terms.orders or terms.factors) and operands.is_linear
    is_separable = system.constraints.are_separable and all(o.is_separable for o in operands.each)
    if system.space.dofs < LEAST_UNKNOWNS or terms.algebraic.any() or not is_steady & is_separable:
        return False
    # The projected matrices would lose the storage to rounding, on long steps or on short ones.
    most = 100 * MOST_STIFFNESS  # Rounding is then 1e-7 of it.
    return all(_stiffness(system, s / terms.t_end) < most for s in (1, _FASTEST))


def _stiffness(system: MeshSystem, s: float) -> float:
    return system.stiffness(system.terms.symbols(s)[..., None])


@dataclass
class SharedBasis:
    """Runs of like models, such as a fit's trials, each extend the basis of the one before."""

    strictness: float = 1.0
    """How many times more accurate it must be than one run would ask."""
    has_failed: bool = False
    """Then all further runs step on the mesh."""
    ready: Basis | None = None
    """One that was found for the very system of the next run."""
    _earlier: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0)))

    def find(self, system: MeshSystem, accuracy: float) -> Basis:
        """One that holds every response to this accuracy. Raises `TooLarge` or `Unsolved`."""
        if self.ready and self.strictness == 1:
            return self.ready
        extended = partial(_extended, system, accuracy / self.strictness, _frequencies(system))
        earlier, basis = self._earlier, None
        most = int(np.clip(_MOST_VECTORS * math.sqrt(system.space.dofs), *_LIMITS))
        is_unlike = earlier.shape[::2] != system.space.shape or earlier.shape[1] >= _MOST_SHARED
        if not system.space.comm.allreduce(is_unlike):
            with suppress(TooLarge):
                basis = extended(earlier, earlier.shape[1] + _MOST_ADDED)
        basis = basis or extended(system.initial[:, :0], most)
        self._earlier = basis.vectors[:, basis.on_sides : basis.vectors.shape[1] - basis.spare]
        return basis


def _extended(
    system: MeshSystem, accuracy: float, frequencies: list[float], earlier: np.ndarray, most: int
) -> Basis:
    space, constraints, start = system.space, system.constraints, system.initial
    span = _Span(system, most)
    jump = constraints.impose(np.zeros_like(start), start, [just_after(0.0)])
    inner = constraints.homogeneous(start, system.norms.weights)
    untied = start - constraints.on_sides(start) - inner  # A tank may start unlike its side.
    for lift in (constraints.on_sides(start), constraints.on_sides(jump), *constraints.shapes()):
        span.add(lift)
    span.add_whole(untied, start if constraints.tank_nodes else 1 + start)
    span.on_sides = span.count
    # With the constants among the test functions, the amounts add up as they do on the mesh.
    for stack in (constraints.homogeneous(np.ones_like(start)), inner):
        span.add(stack)
    if earlier.shape[1]:
        span.add(constraints.homogeneous(earlier))

    causes = _causes(system, jump)
    floors = np.zeros((len(causes), space.species))
    floors[0] = _OF_START * span.norms(start)
    shift, spare, jacobian = -math.inf, list[np.ndarray](), system.newton.jacobian
    system.newton.forget()
    for k, s in enumerate(frequencies):
        weights = system.terms.symbols(s * _DIRECTION)
        for cause, floor in zip(causes, floors, strict=True):
            while True:
                response, residual = span.solve(weights, cause)
                sizes = np.maximum(span.norms(response), floor)
                if shift > -math.inf:
                    correction = jacobian.solve(residual, roughly=True)
                    if np.all(span.norms(correction) <= accuracy * sizes):
                        break
                if k > shift + _REACH:
                    shift = min(k + _REACH, len(frequencies) - 1)
                    jacobian.renew(system.terms.symbols(frequencies[shift])[..., None])
                elif not span.add(constraints.homogeneous(correction)):
                    break
            floor[:] = np.maximum(floor, _OF_LARGEST * sizes)
            spare += [correction] if k % _REACH == 0 else []
    needed, span.most = span.count, span.count + _MOST_SPARE
    span.add(
        constraints.homogeneous(
            np.hstack(spare[:: math.ceil(len(spare) * span.parts / _MOST_SPARE)])
        )
    )
    return Basis(span.vectors, span.on_sides, span.count - needed)


def _causes(system: MeshSystem, jump: np.ndarray) -> list[np.ndarray]:
    """For each cause of change, the fₖ as a stack. The first is the start."""
    operands, terms, nodes = system.operands, system.terms, slice(system.space.size)
    loads = operands.loads([just_after(0.0)]) - terms.before
    causes = [operands.linear(jump) + loads[..., nodes]]
    causes += [operands.linear(one) for one in (system.initial_rate, *system.constraints.shapes())]
    causes += [terms.is_plain * load for load in terms.slugs.values()]
    for own, operand in zip(np.eye(len(loads)), operands.each, strict=True):
        varying = [k for k, factors in enumerate(operand.in_time) if factors]
        causes += [own[:, None, None, None] * operand.vectors[:, [k], nodes] for k in varying]
    stacks = [np.hstack(list(cause)) for cause in causes]
    acts = total(system.space.comm, [float(stack.any()) for stack in stacks])
    return [stack for k, stack in enumerate(stacks) if acts[k] or not k]


def _frequencies(system: MeshSystem) -> list[float]:
    """Rising ones, at which the terms' weights differ enough to make the responses differ."""
    found = [s := 1 / system.terms.t_end]
    last = weights = system.terms.symbols(s)
    while _stiffness(system, found[-1]) > _NO_TRANSPORT and s < _FASTEST * found[0]:
        weights = system.terms.symbols(s := 2 * s)
        change = np.ptp(np.log(abs(weights[last != 0] / last[last != 0])))
        # Once the storage rules, all that is left is the limit.
        if change >= (_SPACING if _stiffness(system, found[-1]) > 1 else -math.log(_NO_TRANSPORT)):
            found, last = [*found, s], weights
    return found


class _Span:
    """The basis while it grows, with each term's matrix on it."""

    def __init__(self, system: MeshSystem, most: int):
        self.most, room = most, most + _MOST_SPARE
        self._system, self._comm, self._weights = system, system.space.comm, system.norms.weights
        (species, nodes), terms = system.space.shape, len(system.terms.kernels)
        # Memory that is never written costs nothing.
        self._vectors = np.zeros((species, room, nodes))
        self._images = np.zeros((terms, *self._vectors.shape))
        self._matrices = np.zeros((terms, species, room, room))
        self.count = self.on_sides = 0
        # Species have their own units, and in a short step each memory's region its own scale.
        soon = abs(system.terms.symbols(_FASTEST / system.terms.t_end))[..., None]
        memory = (soon * abs(system.capacities)).argmax(axis=0)
        labels = memory + len(soon) * np.arange(species)[:, None]
        present = np.unique(np.concatenate(self._comm.allgather(np.unique(labels))))
        self._parts = [(labels == label)[:, None] for label in present]
        self.parts = len(present)

    @property
    def vectors(self) -> np.ndarray:
        return self._vectors[:, : self.count]

    def norms(self, stack: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._system.norms(stack)[..., 0], axis=1)

    def add(self, stack: np.ndarray) -> bool:
        """Add what is new in each part of it. Returns whether anything was."""
        before = self.count
        for part in self._parts:
            own = self._system.constraints.tied(part * stack)
            self.add_whole(own, own)
        return self.count > before

    def add_whole(self, stack: np.ndarray, like: np.ndarray) -> None:
        """Add what is new in it, unless that is only rounding beside the stack `like`."""
        weights = self._weights[:, None]
        sizes = np.sqrt(total(self._comm, np.vecdot(like * weights, like).sum(axis=0)))
        stack = stack / np.where(sizes, sizes, 1)[:, None]
        for _ in range(2):
            stack -= total(self._comm, (stack * weights @ self.vectors.mT).sum(0)) @ self.vectors
            squares, mixes = np.linalg.eigh(total(self._comm, (stack * weights @ stack.mT).sum(0)))
            is_new = squares > max(_ROUNDING**2, _INDEPENDENT**2 * squares[-1])
            stack = (mixes[:, is_new] / np.sqrt(squares[is_new])).T @ stack
            if np.all(squares[is_new] > _ORTHOGONAL**2):
                break
        if stack.shape[1]:
            self._append(stack)

    def solve(self, weights: np.ndarray, cause: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The response's real and imaginary parts, and the larger such part of its residual."""
        free = slice(self.on_sides, self.count)
        vectors, by_species = self._vectors[:, free], weights.T[:, None]
        residual = np.hstack([by_species.real, by_species.imag]) @ cause
        load = total(self._comm, (residual @ vectors.mT).sum(axis=0))
        matrix = np.einsum("ks,ksij->ij", weights, self._matrices[:, :, free, free])
        y = np.linalg.solve(matrix, -load[0] - 1j * load[1])
        response = np.array([y.real, y.imag]) @ vectors
        for image, w in zip(self._system.operands.linear(response), weights, strict=True):
            product = np.array([[w.real, -w.imag], [w.imag, w.real]]).transpose(2, 0, 1)
            residual += product @ image
        residual = self._system.constraints.reduce(residual)
        main = np.linalg.eigh(total(self._comm, (residual @ residual.mT).sum(axis=0)))[1][:, -1:]
        return response, main.T @ residual

    def _append(self, stack: np.ndarray) -> None:
        new = slice(self.count, self.count + stack.shape[1])
        if new.stop > self.most:
            raise TooLarge
        images = self._system.operands.linear(stack)
        self._vectors[:, new], self._images[:, :, new], self.count = stack, images, new.stop
        self._matrices[..., : new.stop, new] = total(self._comm, self.vectors @ images.mT)
        row = stack @ self._images[:, :, : new.start].mT
        self._matrices[..., new, : new.start] = total(self._comm, row)

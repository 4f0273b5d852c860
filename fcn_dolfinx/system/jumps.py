"""How u changes in no time: by a slug, or when Dirichlet values or algebraic species' data jump."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import ufl

from ..errors import ProblemError
from ..forms.integrals import Integrals
from ..forms.points import own_share
from ..step import just_after, just_before
from .operators import Point

if TYPE_CHECKING:
    from .system import System

_NO_JUMP = (1e-9, 1e-60)  # Relative and absolute: a power of t rises at once from 0 to about that.
_REFINEMENTS = 4  # Of a Krylov solve, which gains three digits each time.


class Jump(NamedTuple):
    fields: np.ndarray
    inflow: np.ndarray


def slug_loads(system: "System") -> dict[float, np.ndarray]:
    """By their times: M times the jump that the slugs make."""
    space = system.space
    loads: dict[float, np.ndarray] = {}
    for row, equation in enumerate(system.equations):
        kernels = [kernel for kernel, _ in equation.layers if not equation.in_flux]
        kernels = kernels or [system.kernels_of_mass[row]]
        instant = kernels[0].instant
        is_finite = all(k.instant == instant > 0 and not k.on_rate.powers for k in kernels)
        if equation.slugs and (equation.is_algebraic or not is_finite):
            raise ProblemError(
                f"{equation.prefix}source: a Slug has no finite meaning here, as its amount would"
                ' make u infinite or be forgotten. It has one with memory_in="flux", or where the'
                " highest order is 1, with one coefficient in all regions, as in"
                " alpha=[(1, 1), (0.5, 0.1)], and the capacity not 0."
            )
        for t, where, amount in equation.slugs:
            load = loads.setdefault(t, np.zeros(space.shape))[row]
            if where:
                load += space.algebra.evaluate(amount) / instant * own_share(space, where)[0]
            elif amount != 0:
                form = amount * ufl.TestFunction(space.scalar) * space.domain.weight * space.dx
                load += Integrals.of(space, form).vector() / instant
    if space.degree == 1:  # Lumped, which keeps the amount and leaves no ripple below zero.
        capacities = np.where(system.algebraic[:, None], 1, system.operators.capacities)
        return {
            t: system.operators.times_mass(load / capacities).copy() for t, load in loads.items()
        }
    return loads


def fixed_values_jump(system: "System", t: float, before: np.ndarray | None = None) -> bool:
    """Whether they do so at t, from their values `before` or else just before t."""
    if not system.fixed.vary:
        return False
    before = system.fixed.values(just_before(t)) if before is None else before
    differ = ~np.isclose(system.fixed.values(just_after(t)), before, *_NO_JUMP)
    return bool(system.space.comm.allreduce(differ.sum()))


def jump_at(system: "System", t: float, fields: np.ndarray) -> Jump | None:
    """As nothing flows in no time, each free node's amount changes only by what a slug adds."""
    where, after, jacobian = system.fixed.where, just_after(t), system.jacobian
    jump, load = np.zeros_like(fields), system.slugs.get(t, 0)
    if t in system.slugs or fixed_values_jump(system, t, fields[where]):
        jump[where] = system.fixed.values(after) - fields[where]
        algebraic = system.algebraic[:, None] * 1.0  # Their rows of M are empty.
        points = [Point(after, fields, algebraic)] if algebraic.any() else []
        jacobian.renew(np.ones_like(algebraic), points)
        jacobian.is_kept = False
        for _ in range(1 if jacobian.linear.is_direct else _REFINEMENTS):
            jump += jacobian.solve(load - system.operators.times_mass(jump))
    elif not (t and system.algebraic.any()):
        return None
    inflow = system.through_fixed(system.operators.times_mass(jump) - load)
    return Jump(system.consistent(after, fields + jump) - fields, inflow)

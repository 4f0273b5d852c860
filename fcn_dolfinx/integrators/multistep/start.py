"""The residual R⁰ at a start, which tells whether the solution starts flat, and corrects it."""

import numpy as np

from ...errors import warn
from ...parallel import largest
from ...step import just_after
from ...system.contract import System
from ...system.instant import consistent
from ..contract import TINY, SteadyResidual


def after_the_jump(system: System) -> np.ndarray:
    """The state just after t = 0, when Dirichlet values that vary have taken effect."""
    start, t = system.initial, just_after(0.0)
    gap = system.constrain(np.zeros_like(start), start, [t]) * ~system.terms.algebraic
    if system.comm.allreduce(gap.any()) and system.jumps(0.0):
        return consistent(system, t, start, jumps=True)
    return start


def starts_smoothly(system: System, size: float) -> bool:
    """Whether `fcn-corrected` serves on such steps, with a correction too small to overshoot."""
    terms, state, t = system.terms, system.initial, just_after(0.0)
    kernels = terms.storage
    if terms.starts_rough or system.jumps(0.0) or any(len(k.powers) > 1 for k in kernels):
        return False
    factors = np.array([[[k.order / 4 / k(1 / size)]] for k in kernels])
    change = factors * SteadyResidual.of(system, t, state).residual / system.sides.capacities.mT
    change = system.constrain(change * system.sides.instants.sum(axis=0), state, [t])
    moved, size = largest(system.comm, abs(np.array([change, state])).max((2, 3), initial=0))
    return bool(np.all(moved <= 0.2 * size + TINY))


def can_correct(system: System, start: SteadyResidual, corrects: bool, alpha: float) -> bool:
    """Whether R⁰ can serve a scheme on equal steps. Warns where the scheme will lose order."""
    terms, operands, state = system.terms, system.operands, system.initial
    is_free = np.isnan(system.constrain(np.full_like(state, np.nan), state, [just_after(0.0)]))

    def size(values: np.ndarray) -> np.ndarray:
        inner = np.where(is_free & ~terms.algebraic, abs(values), 0)
        return largest(system.comm, inner.max(axis=(1, 2), initial=0))

    def load_at(t: float) -> np.ndarray:
        return size(operands.loads([t]).sum(axis=0)[..., : state.shape[2]])

    residual, load = size(start.residual), load_at(just_after(0.0))
    if not corrects:
        # R⁰ counts as zero up to the error in space, where a source balances the other terms, and
        # up to the rounding of the stiffness term.
        rough = operands.linear(state * np.cos(np.arange(state.shape[2]) ** 2.0))
        noise = 1e-2 * load + 1e-12 * size((rough * terms.is_plain).sum(axis=0))
        if not np.all(np.isfinite(residual) & (residual <= noise)) and alpha < 1:
            warn(
                "The solution does not start flat, so fcn is only first order here: use"
                " `scheme=fcn-corrected`, `scheme=alikhanov` or `tol=`."
            )
        elif terms.starts_rough:
            warn("fcn rings on rough initial data: use `scheme=alikhanov` or `tol=`.")
        return False
    # A load that falls by a fifth between the first instant and a later one is singular.
    if not np.all(np.isfinite(residual) & (load <= 1.2 * load_at(1e-200))):
        warn(
            "The data is infinite or undefined at t = 0, so fcn-corrected cannot correct its start"
            " and loses order: use `scheme=alikhanov` or `tol=`."
        )
        return False
    if terms.starts_rough:
        warn(
            "On rough initial data (a jump, inside or at a Dirichlet side), fcn-corrected"
            " overshoots in its first two steps: for early times, use `scheme=alikhanov` or `tol=`."
        )
    return True

"""Kinetics and isotherms are meant for u ≥ 0, but a ripple or a long step goes below.

There Monod's u/(K + u) and Langmuir's isotherm have a pole, and beyond it a second branch, on which
u could go on falling. A root is not even defined. If the equation keeps u ≥ 0, its solution does
not depend on what the laws are below 0, so they are given a harmless continuation.
"""

from dataclasses import replace

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..forms.algebra import STATE, TIME
from ..forms.coefficients import Coefficients
from ..forms.equations import Equation, Inputs
from ..forms.space import Space
from ..parallel import largest
from ..step import just_after
from .constraints import Constraints
from .materials import at_midpoints
from .storage import at_levels, lumped_if_sharp

_NEARLY_ZERO = 1e-100  # There the slope of a root is still finite.
_NO_LOSS = 1e-40  # A guarded root is not quite 0 at u = 0.


def extended_below_zero(
    equations: list[Equation],
    space: Space,
    inputs: Inputs,
    held: Constraints,
    start: np.ndarray,
    t_end: float,
) -> tuple[list[Equation], np.ndarray]:
    """Below u = 0, such a reaction keeps its value at 0, and a storage is reflected. Also gives
    `Terms.clipped`.
    """
    risky = [part for e in equations for part in _denominators_and_roots(e.reaction)]
    in_kinetics = {e.u for e in equations if any(e.u in unique_pre_traversal(p) for p in risky)}
    sorbing = [k for k, e in enumerate(equations) if space.algebra.depends(e.capacity) & STATE]
    is_clipped = np.zeros((space.species, 1, 1), dtype=bool)
    if not (in_kinetics or sorbing):
        return equations, is_clipped
    kept = _keeping_their_sign(equations, space, inputs, held.data, start, t_end)
    if not any(e.remembers for e in equations):  # All alike, so that reactions still conserve.
        clipped = {u: ufl.max_value(u, _NEARLY_ZERO) for u in in_kinetics & kept}
        is_clipped.flat[: len(equations)] = [e.u in clipped for e in equations]
        equations = [replace(e, reaction=ufl.replace(e.reaction, clipped)) for e in equations]
    states = start.repeat(12, axis=1)
    states[:, 1:][held.in_stack] = held.values_at(np.linspace(0, t_end, 11).tolist()).T
    below, above = largest(space.comm, np.array([-states, states]).max((2, 3), initial=-np.inf))
    for row in sorbing:
        equation, least, most = equations[row], -below[row], above[row]
        most += max(abs(most), 1) * (most == least)  # Then a source drives it.
        equation = lumped_if_sharp(equation, space, inputs, least, most)
        edge = _edge_of_domain(equation, space, inputs, most) if least >= 0 else None
        if edge is not None and (equation.u in kept or not edge):
            equation = _reflected(equation, edge)
        equations[row] = equation
    return equations, is_clipped


def _denominators_and_roots(expression: classes.Expr) -> list[classes.Expr]:
    parts = []
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.Division | classes.Sqrt):
            parts.append(node.ufl_operands[-1])
        elif isinstance(node, classes.Power):
            base, exponent = node.ufl_operands
            parts += [] if isinstance(exponent, classes.IntValue) and int(exponent) > 0 else [base]
    return parts


def _edge_of_domain(equation: Equation, space: Space, inputs: Inputs, most: float) -> float:
    """How far below 0 the storage still rises, and not many times more steeply than at 0."""
    u = -most * np.append(0, np.geomspace(1e-12, 1, 25))
    secants = np.diff(at_levels(equation.stored, space, inputs, u), axis=0) / np.diff(u)[:, None]
    is_unsound = ~((secants > 0) & (secants <= 16 * secants[0])).all(axis=1)
    return float(u[np.append(largest(space.comm, is_unsound), 1).argmax()])


def _reflected(equation: Equation, edge: float) -> Equation:
    u, q = equation.u, equation.stored
    mirrored = {u: edge + abs(u - edge)}
    below = 2 * ufl.replace(q, {u: edge or _NEARLY_ZERO}) - ufl.replace(q, mirrored)
    capacity = ufl.replace(equation.capacity, mirrored)
    return replace(equation, stored=ufl.conditional(u < edge, below, q), capacity=capacity)


def _keeping_their_sign(
    equations: list[Equation],
    space: Space,
    inputs: Inputs,
    held: Coefficients,
    start: np.ndarray,
    t_end: float,
) -> set[classes.Expr]:
    """The species that do not start negative, and that nothing takes from where they are 0."""
    below, above = largest(space.comm, np.array([-start, start]).max(axis=(2, 3), initial=0))
    is_kept = below <= 1e-12 * above
    is_kept[: len(equations)] &= [not (e.remembers or e.has_inertia) for e in equations]
    is_kept &= is_kept[len(equations) :].all()  # The tanks.
    tables = [table for data in (inputs.data, held) for _, table in data.tables]
    times = [*np.linspace(0, t_end, 51)[1:]]
    times += [t.times[k] for t in tables for k in (t.values.argmin(), t.values.argmax())]
    for data in (inputs.data, held):  # Short pulses.
        times += [*data.landmarks()[:100], *map(just_after, sorted(data.jumps())[:100])]
    times = np.clip(times, _NEARLY_ZERO, t_end).tolist()
    for row in [*range(len(equations))] * min(len(equations), 2):  # Again, as others drop out.
        equation, level = equations[row], np.where(above, above, 1)[:, None] + 0 * start[:, 0]
        states = np.array([start[:, 0], level, 10 * level, np.where(is_kept[:, None], 0, -level)])
        states[:, row] = 0
        gains = [equation.reaction + equation.source, *(r for _, r in equation.point_sources)]
        gains += [amount for *_, amount in equation.slugs]
        gains += [] if equation.flux is None else [-ufl.inner(equation.flux, equation.flux)]
        for label, data in (inputs.data.stated | held.stated).items():
            gains += [data] * label.startswith(equation.prefix + "boundary")
        for gain in gains if is_kept[row] else []:
            if any(
                isinstance(n, classes.GeometricFacetQuantity) for n in unique_pre_traversal(gain)
            ):
                is_kept[row] = False
                break
            values, worst = at_midpoints(space, ufl.as_ufl(gain)), 0.0
            for t in times if space.algebra.depends(ufl.as_ufl(gain)) & TIME else times[:1]:
                held.set_time(t)
                for state in states:
                    inputs.set(t, state)
                    worst = np.fmax.reduce(
                        -values.values(space.domain.own_cells), None, initial=worst
                    )
            is_kept[row] &= largest(space.comm, [worst])[0] <= _NO_LOSS
    return {e.u for e, keeps in zip(equations, is_kept, strict=False) if keeps}

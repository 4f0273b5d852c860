"""Where each species' amount has come from and gone to."""

import numpy as np

from ..errors import warn
from ..forms.equations import Equation
from ..parallel import total
from ..system.system import MeshSystem


def balance(system: MeshSystem, start: np.ndarray, now: np.ndarray) -> dict[str, dict[str, float]]:
    """By species, from `Snapshots.amounts`. `sources` is what the rest leaves unexplained."""
    found, sides = {}, max(len(equation.boundaries) for equation in system.equations)
    for k, equation in enumerate(system.equations):
        if not equation.stores:
            continue
        (held,), entered, unaccounted = np.split(now[k, 0], [1, 1 + sides])
        made, by_outlets = unaccounted if len(unaccounted) else (0.0, 0.0)
        parts = {
            "start": start[k, 0, 0],
            "entered": entered[entered > 0].sum(),
            "left": 0.0 - entered[entered < 0].sum() - by_outlets,
            "velocity": made,
        }
        rest = held - parts["start"] - parts["entered"] + parts["left"] - made
        found[equation.name] = parts | {"sources": rest, "now": held}
    return {name: {part: float(v) for part, v in parts.items()} for name, parts in found.items()}


def warn_of_leaks(
    system: MeshSystem, balances: dict[str, dict[str, float]], fields: np.ndarray, promised: float
) -> None:
    """Where the stated equation makes or loses what its user will expect it to conserve."""
    # ∫|cu| at the start or now: a species of both signs may have no net amount.
    count = len(fields)
    gross = abs(np.stack([system.initial[:count, 0], fields], axis=1))
    sizes = total(system.comm, gross @ abs(system.sides.capacities[:count])).max(axis=(1, 2))
    for equation, size in zip(system.equations, sizes, strict=True):
        if not (parts := balances.get(equation.name)):
            continue
        made = parts["velocity"]
        supplied = parts["start"] + parts["entered"] + max(parts["sources"], 0)
        at_stake = max(supplied, size - abs(made))
        if abs(made) > 0.01 * at_stake and not equation.is_conservative:
            u = equation.name
            warn(
                f"The velocity has {'made' if made > 0 else 'lost'} {abs(made):.3g} of {u}, beside"
                f" {at_stake:.3g} in all. b·∇{u} conserves it only if b has no divergence: for a"
                f" drift, give flux=lambda {u}: b * {u} in place of the velocity, or use"
                ' memory_in="flux".'
            )
        if _is_closed(equation) and abs(parts["sources"]) > promised * at_stake:
            warn(
                f"Rounding has {'made' if parts['sources'] > 0 else 'lost'}"
                f" {abs(parts['sources']):.3g} of {equation.name}, beside {at_stake:.3g} in all."
                " The steps have grown far too long for such small cells: end the run earlier."
            )


def _is_closed(equation: Equation) -> bool:
    """Whether its amount is constant, whatever the mesh and the steps."""
    has_parts = equation.boundaries or equation.point_sources or equation.slugs
    is_fed = equation.velocity is not None or equation.reaction != 0 or equation.source != 0
    (kernel, _), *others = equation.storage_memories
    reacts = any(sheet.equation.reaction != 0 for sheet in equation.fractures)
    return not (has_parts or is_fed or reacts or others or kernel.varying or kernel.of_rate)

"""Which memory acts on each amount that is kept account of: in the body, and at its sides."""

import numpy as np

from ..memory.kernels import Kernel
from ..parallel import total
from ..system.system import System


def zones(system: System) -> list[list[tuple[Kernel, np.ndarray]]]:
    """For each species: the memories of its storage, each with ∫cφᵢ where it holds."""
    found = []
    for row, equation in enumerate(system.equations):
        if equation.stores_by_region:
            layers = system.layers[: len(equation.layers)]
            found.append([(one.kernels[row], one.operators.column_sums()[row]) for one in layers])
        else:
            found.append([(system.kernels_of_mass[row], system.operators.capacities[row])])
    return found


def kernels_of_sides(system: System) -> list[Kernel]:
    """What turns the inflow into the flux, for all species' sides laid end to end."""
    kernels, space, count = [], system.space, system.flows.shape[1]
    for row, equation in enumerate(system.equations):
        if not equation.stores_by_region:
            kernels += [system.kernels_of_mass[row]] * count
            continue
        stores = np.array([abs(one.at(0.0, np.ones(space.shape))[row]) for one in system.layers])
        for wall in equation.walls:  # It takes the memory of the region that holds most of it.
            nodes = space.nodes_on(*wall.side)
            held = total(space.comm, stores[:, nodes[nodes < space.size]].sum(axis=1))
            kernels.append(equation.layers[held.argmax()][0])
        kernels += [equation.kernel] * (count - len(equation.walls))
    return kernels

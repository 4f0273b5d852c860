"""Layered slabs and a fracture in rock, each with its Laplace transform."""

from dataclasses import dataclass

import numpy as np

from fcn_dolfinx import Box, Dirichlet, Inlet, Interval, Problem, Rectangle, Robin

_ANGLES = (np.arange(24) + 0.5) * np.pi / 24


def inverted(transform, t):
    """By Weideman's version of Talbot's contour."""
    z = 48 * (0.5017 * _ANGLES / np.tan(0.6407 * _ANGLES) - 0.6122 + 0.2645j * _ANGLES)
    turn = 0.6407 * _ANGLES
    slope = 48 * (0.5017 * (1 / np.tan(turn) - turn / np.sin(turn) ** 2) + 0.2645j)
    return ((np.exp(z) * slope) @ np.array([transform(s) for s in z / t])).imag / (24 * t)


@dataclass(frozen=True)
class Layer:
    diffusivity: float = 1.0
    solubility: float = 1.0
    capacity: float = 1.0
    alpha: float = 0.7
    initial: float = 0.0
    contact: float | None = None
    """With the next layer."""


@dataclass(frozen=True)
class Slab:
    """Layers of width 1. At x = 0 it is held at 1, or fed by water; at the end is a Robin side."""

    layers: tuple
    in_flux: bool = False
    velocity: float = 0.0
    decay: float = 0.0

    @property
    def places(self):
        """Just inside the ends of each layer."""
        return np.add.outer(np.arange(len(self.layers)), [1e-7, 1 - 1e-7]).ravel()

    def points(self, dim):
        return np.column_stack([self.places, *[0 * self.places + 0.4] * (dim - 1)])

    def problem(self, dim=1, cells=6, **keywords):
        count = len(self.layers)

        def by_layer(name):
            return {f"l{k}": getattr(layer, name) for k, layer in enumerate(self.layers)}

        ends, counts = ((0, 0, 0)[:dim], (count, 1, 1)[:dim]), (count * cells, 2, 1)[:dim]
        shape = (Rectangle if dim == 2 else Box) if dim > 1 else None
        stated = {
            "mesh": shape(*ends, counts) if shape else Interval(0, count, count * cells),
            "regions": {f"l{k}": lambda x, k=k: abs(x[0] - k - 0.5) < 0.5 for k in range(count)},
            "memory_in": "flux" if self.in_flux else "storage",
            "t_end": 1.0,
            "tol": 1e-5,
            "mesh_tol": None,
            "degree": 4 if dim < 3 else 3,
            "velocity": (self.velocity, 0, 0)[:dim] if self.velocity else None,
            "reaction": lambda u: -self.decay * u,
            "contacts": {
                (f"l{k + 1}", f"l{k}"): layer.contact
                for k, layer in enumerate(self.layers[:-1])
                if layer.contact is not None
            },
            "boundary": {"xmin": Inlet(1) if self.velocity else Dirichlet(1), "xmax": Robin(2)},
        }
        stated |= {n: by_layer(n) for n in ("diffusivity", "solubility", "capacity", "initial")}
        orders = by_layer("alpha")
        stated["alpha"] = orders if len(set(orders.values())) > 1 else self.layers[0].alpha
        return Problem(**stated | keywords)

    def truth(self, t=1.0):
        """u at `places`, and the flux that comes in at x = 0."""
        found = inverted(self._transform, t)
        return found[:-1], found[-1]

    def _transform(self, s):
        count, b = len(self.layers), self.velocity
        # At both ends of each layer, as rows of two coefficients for each layer and a constant.
        u, flux = np.zeros((2, count, 2, 2 * count + 1), dtype=complex)
        water = []
        for k, layer in enumerate(self.layers):
            stores, moves = (s, s ** (1 - layer.alpha)) if self.in_flux else (s**layer.alpha, 1)
            rate, D = layer.capacity * stores + self.decay, layer.diffusivity
            roots = (b + np.array([-1, 1]) * np.sqrt(b * b + 4 * D * rate / moves)) / (2 * D)
            modes = np.exp(roots * np.array([[0, -1], [1, 0]]))
            u[k, :, 2 * k : 2 * k + 2] = modes
            u[k, :, -1] = layer.capacity * stores / s * layer.initial / rate
            flux[k] = moves * b * u[k]
            flux[k, :, 2 * k : 2 * k + 2] -= moves * D * roots * modes
            water.append(moves * b)
        step = np.eye(2 * count + 1)[-1] / s
        rows = [flux[0, 0] - water[0] * step if b else u[0, 0] - step]
        rows.append(flux[-1, 1] - (water[-1] + 2) * u[-1, 1])
        for k, (near, far) in enumerate(zip(self.layers, self.layers[1:], strict=False)):
            jump = u[k, 1] / near.solubility - u[k + 1, 0] / far.solubility
            rows.append(flux[k, 1] - flux[k + 1, 0])
            rows.append(jump if near.contact is None else near.contact * jump - flux[k, 1])
        rows = np.array(rows)
        weights = np.append(np.linalg.solve(rows[:, :-1], -rows[:, -1]), 1)
        return np.append(u @ weights, flux[0, 0] @ weights)


def tang(x, t, speed, dispersion, uptake, decay=0.0, moves=lambda s: 1):
    """Tang, Frind and Sudicky's fracture, fed through an inlet that carries 1.

    `uptake` is √(cD) of the rock over the half aperture, and `moves` the memory of the rock's flux.
    """

    def transform(s):
        rate = s + decay + uptake * np.sqrt((s + decay) * moves(s))
        root = -2 * rate / (speed + np.sqrt(speed**2 + 4 * dispersion * rate))
        return np.exp(root * x) * speed / (speed - dispersion * root) / s

    return inverted(transform, t)

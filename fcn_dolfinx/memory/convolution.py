"""A memory φ(∂ₜ) applied to an operand G, within a Radau step.

Each mode obeys z′ = −λz + G′. With the integration matrix A and the changes ΔG at the stages,

    Z = R (𝟙z + ΔG),    R = (I + λτA)⁻¹
    φ(∂ₜ)G = B ΔG + H,    B = instant · (τA)⁻¹ + Σ w R,    H = Σ w R 𝟙z

So the modes drop out of the implicit solve. B is the paper's a₀ as a matrix, and H its history.
Arrays have the shape (rows, stages, width), and each row has its own kernel.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .collocation import Tableau
from .kernels import MODES_FOR_SYMBOLS, Kernel
from .modes import Modes, chebyshev_points

type NodalOrders = Mapping[Hashable, np.ndarray]
"""The values of each order that varies, in a shape that broadcasts to (rows, stages, width)."""

_AHEAD = 8.0  # Modes are renewed for steps this much longer or shorter, so as to do it seldom.
# B and H are smooth in the order, and are interpolated between so many. That is exact to 1e-7
# even where a step is only 1e-16 of the time, and to rounding from 1e-6 on.
_ORDERS = 24
_PARTS = ("nodes", "sides")  # Of an array in a checkpoint.


class Past(NamedTuple):
    """What a memory holds between steps."""

    modes: Modes
    z: np.ndarray
    """Of shape (rows, modes, width)."""
    resolution: float
    """The shortest time scale of the last step."""
    inner: "Past | None"
    """That of the operand's rate or integral, if the kernel acts on one."""
    carried: np.ndarray
    """Then the present rate, or the operand itself, in shape (rows, 1, width)."""

    @property
    def vectors(self) -> int:
        return self.z.shape[1] + (self.inner.vectors if self.inner else 0)

    def record(self, nodes: int | None) -> dict[str, Any]:
        """For a checkpoint. The first so many columns belong to the rank's own nodes."""
        record = {"modes": self.modes, "resolution": self.resolution}
        record |= {"z": parted(self.z, nodes), "carried": parted(self.carried, nodes)}
        return record | {"inner": self.inner and self.inner.record(nodes)}

    @classmethod
    def resumed(cls, record: dict[str, Any], parts: Sequence[str] = _PARTS) -> "Past":
        *numbers, fast = record["modes"]
        return cls(
            Modes._make([*numbers, tuple(fast)]),
            joined(record["z"], parts),
            record["resolution"],
            record["inner"] and cls.resumed(record["inner"]),
            joined(record["carried"], parts),
        )


def parted(array: np.ndarray, nodes: int | None) -> dict[str, np.ndarray]:
    """For a checkpoint, which keeps what belongs to nodes by rank."""
    if nodes is None:
        return {"sides": array}
    return {"nodes": array[..., :nodes], "sides": array[..., nodes:]}


def joined(record: dict[str, np.ndarray], parts: Sequence[str] = _PARTS) -> np.ndarray:
    return np.concatenate([record[part] for part in parts], axis=-1)


class Kernels:
    """One for each row, with what they have in common from step to step."""

    def __init__(self, kernels: Sequence[Kernel], t_end: float, horizon: float = 0.0):
        """The modes always reach the `horizon`."""
        self.each, self.horizon = kernels, horizon
        self.instants = np.array([kernel.instant for kernel in kernels])[:, None, None]
        self.has_modes = any(kernel.has_modes for kernel in kernels)
        self.of_integral = any(kernel.of_integral for kernel in kernels)
        # The rate of a jump is an impulse, which leaves a small difference of huge numbers in the
        # slow modes. Their interpolation would spoil that, so they span the whole run at once.
        inner = [kernel.of_integral or kernel.of_rate for kernel in kernels]
        self.inner = Kernels(inner, t_end, t_end * (not self.of_integral)) if any(inner) else None
        self.weights = lru_cache(maxsize=2)(
            lambda modes: np.array([kernel.weights(modes) for kernel in kernels])
        )

    def start(self, rate: np.ndarray) -> Past:
        """`rate` is the operand's derivative at t = 0, in shape (rows, 1, width)."""
        are_fitted = any(kernel.symbols for kernel in self.each)
        modes = MODES_FOR_SYMBOLS if are_fitted else Modes.with_fast()
        if not self.inner:
            return Past(modes, rate[:, :0], 0.0, None, rate[:, :0])
        return Past(modes, rate[:, :0], 0.0, self.inner.start(rate), rate * (not self.of_integral))


class Convolution:
    """`matrix` is B, of shape (rows, 1, stages, stages). With orders that vary it has the width in
    place of the 1. `history` is H.
    """

    def __init__(self, kernels: Kernels, past: Past, tableau: Tableau, size: float, end: float):
        """`size` is that of the step, and `end` the time at its end."""
        self._kernels, self._size, self._resolution = kernels, size, tableau.resolution * size
        matrix = kernels.instants / size * tableau.derivative
        history: Any = 0.0
        if kernels.has_modes:
            self._modes, self._carry = _covering(past, self._resolution, max(end, kernels.horizon))
            weights = kernels.weights(self._modes)
            self._resolvents = tableau.resolvents(self._modes.rates * size)
            self._decays = np.add.reduce(self._resolvents, axis=2).T  # R𝟙.
            matrix += (weights @ self._resolvents.swapaxes(0, 1)).swapaxes(0, 1)
            history = (weights[:, None] * self._decays) @ self._carry @ past.z
        self._past, self._inner = past, None
        if kernels.inner and past.inner:
            self._inner = inner = Convolution(kernels.inner, past.inner, tableau, size, end)
            # The inner operand changes by `self._linear @ ΔG + self._shift`.
            if kernels.of_integral:
                self._linear = size * tableau.integral
                self._shift = size * tableau.c[:, None] * past.carried
            else:
                self._linear = tableau.derivative / size
                self._shift = -past.carried.repeat(tableau.stages, 1)
            matrix += inner.matrix[:, 0] @ self._linear
            history = history + inner(self._shift)
        self.matrix: np.ndarray = matrix[:, None]
        self.history = history
        self._steady = self.matrix, history
        self._by_order: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, changes: np.ndarray) -> np.ndarray:
        """φ(∂ₜ)G at the stages."""
        return across_stages(self.matrix, changes) + self.history

    def set_orders(self, orders: NodalOrders) -> None:
        """Bring `matrix` and `history` up to date with the orders that vary. The order of the
        present moment acts on the whole past, so only the weights change, and not the modes.
        """
        self.matrix, self.history = self._steady
        for key, values in orders.items():
            coefficients = np.array([dict(k.varying).get(key, 0) for k in self._kernels.each])
            if coefficients.any():
                matrices, histories = self._by_order = self._by_order or self._series_in_order()
                scale = coefficients[:, None, None] * self._size**-values
                basis = chebyshev.chebvander(2 * values - 1, _ORDERS - 1) * scale[..., None]
                self.matrix = self.matrix + (basis @ matrices).swapaxes(1, 2)
                self.history = self.history + np.vecdot(basis, histories)

    def after(self, changes: np.ndarray) -> Past:
        """The past at the end of the step in which G has changed so."""
        modes, z, _, inner, carried = self._past
        if self._kernels.has_modes:
            modes, z = self._modes, (self._decays[-1, :, None] * self._carry) @ z
            z += self._resolvents[:, -1] @ changes
        if self._inner:
            inner_changes = self._linear @ changes + self._shift
            inner = self._inner.after(inner_changes)
            carried = carried + (changes if self._kernels.of_integral else inner_changes)[:, -1:]
        return Past(modes, z, self._resolution, inner, carried)

    def _series_in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """The Chebyshev coefficients of τᵅB and τᵅH as functions of α: in the shapes
        (stages, terms, stages) and (rows, stages, width, terms).
        """
        orders, to_series = _chebyshev_transform()
        weights = to_series * self._size**orders @ _weights_by_order(self._modes)
        matrices = np.einsum("tk,kij->itj", weights, self._resolvents)
        of_past = self._carry.T @ (self._decays[:, :, None] * weights.T)
        return matrices, self._past.z.mT[:, None] @ of_past


def across_stages(matrix: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """A matrix such as B times a stack, for each row and, if it has one for each, every node."""
    if matrix.shape[-3] == 1:
        return matrix[..., 0, :, :] @ stack
    return np.einsum("...wij,...jw->...iw", matrix, stack)


def _covering(past: Past, resolution: float, end: float) -> tuple[Modes, np.ndarray]:
    """Modes that serve such a step up to `end`, and the matrix that carries z over to them."""
    # Fast modes may go only once a long step has made them follow G′.
    old, shortest = past.modes, min(resolution, past.resolution or resolution)
    new = old.covering(shortest, end)
    if not past.z.shape[1]:
        return new, np.zeros((len(new.rates), 0))
    spare = math.log(_AHEAD) / old.spacing
    if old.first <= new.first and new.stop <= old.stop <= new.stop + spare:
        return old, _carried_over(old, old)
    new = new._replace(first=new.first - round(spare) if new.first < old.first else old.first)
    # The interpolation depends only on the two ranges' relative places.
    return new, _carried_over(old.shifted(-old.first), new.shifted(-old.first))


@lru_cache(maxsize=256)
def _carried_over(old: Modes, new: Modes) -> np.ndarray:
    return old.interpolation(new.rates)


@lru_cache(maxsize=4)
def _weights_by_order(modes: Modes) -> np.ndarray:
    return np.array([modes.weights(order) for order in _chebyshev_transform()[0].tolist()])


@cache
def _chebyshev_transform() -> tuple[np.ndarray, np.ndarray]:
    orders = chebyshev_points(_ORDERS)
    return orders, np.linalg.inv(chebyshev.chebvander(2 * orders - 1, _ORDERS - 1))

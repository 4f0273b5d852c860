"""How far whole cells and faces are from the regions and sides that the user's tests describe."""

from collections.abc import Callable

import basix
import numpy as np

from ..errors import warn
from ..parallel import Comm, total

_NOTICEABLE = 0.01  # Of a region's or a side's size.
_RAGGED = 0.1  # Along a slanted edge, cells stick out and fall short in turn, with little harm.
_ROOM = 0.05  # A side's test is given some, so that the corners on its edge pass for certain.
_POINTS = 300_000  # To sample on the whole mesh.


class Cuts:
    """Own cells or faces by their `corners`, of which a test has `chosen` some.

    `passes` is collective, and takes points of shape (n, d). Sizes carry the weight x[0]^`power`.
    """

    def __init__(
        self,
        comm: Comm,
        cell: basix.CellType,
        corners: np.ndarray,
        chosen: np.ndarray,
        passes: Callable[[np.ndarray], np.ndarray],
        power: int,
    ):
        element = basix.create_element(basix.ElementFamily.P, cell, 1)
        centre = element.points.mean(axis=0, keepdims=True)
        self._comm, self._chosen, self._dim = comm, chosen, centre.size

        def sampled(cells: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """At these reference points: whether the test disagrees, and the weight."""
            x = element.tabulate(0, at)[0, :, :, 0] @ corners[cells]
            passing = passes(x.reshape(-1, x.shape[2])).reshape(x.shape[:2])
            return passing != chosen[cells, None], abs(x[..., 0]) ** power + 1e-300

        def spread(cells: np.ndarray, least: int, most: int) -> np.ndarray:
            count = np.clip(_POINTS // (1 + comm.allreduce(len(cells))), least, most)
            return _evenly(count, self._dim, len(element.points) == self._dim + 1)

        cells, arms = np.arange(len(chosen)), element.points - centre
        inner, outer = (sampled(cells, centre + k * arms)[0] for k in (1 - 1e-4, 1 + 1e-4))
        # A cell with two corners on a curved edge follows it as well as a straight cell can.
        follows = (outer.sum(axis=1) >= 2) & (self._dim > 1)
        is_crossed = sampled(cells, spread(cells, 1, 64))[0].any(axis=1) & ~follows
        cut = cells[inner.any(axis=1) | is_crossed]
        wrong, weights = sampled(cut, spread(cut, 50, 4000))
        self._wrong = np.zeros(len(cells))
        """The part of each cell where the test disagrees with the choice."""
        self._wrong[cut] = np.average(wrong, 1, weights)

        jacobian = element.tabulate(1, centre)[1:, 0, :, 0] @ corners
        stretch = np.sqrt(abs(np.linalg.det(jacobian @ jacobian.mT)))
        self._sizes = stretch * abs(corners[..., 0].mean(axis=1)) ** power

    def check_region(self, name: str) -> None:
        chosen, wrong = self._chosen, self._wrong
        parts = np.array([chosen, ~chosen, wrong * chosen, wrong * ~chosen])
        inside, outside, gained, lost = total(self._comm, parts @ self._sizes)
        true, rest = inside - gained + lost, outside + gained - lost
        if abs(gained - lost) > _NOTICEABLE * true:
            effect = f"is {_change(inside, true)}"
        elif gained + lost > (2 * _NOTICEABLE if self._dim == 1 else _RAGGED) * true:
            effect = f"has {100 * lost / true:.2g}% of its size in another place"
        elif abs(gained - lost) > _RAGGED * rest:
            effect = f"leaves a rest that is {_change(outside, rest)}"
        else:
            return
        warn(
            f"On this mesh the region {name!r} {effect} than its test says, because its edge cuts"
            " through cells. Put nodes on the edge, with a shape's `breaks` or in Gmsh."
        )

    def check_side(self, name: str) -> None:
        # Chosen faces count in full: on a curved side, only their corners may pass.
        lost = self._wrong * ~self._chosen
        parts = np.array([self._chosen, lost, lost * (lost > 1 - _NOTICEABLE)])
        size, missing, barely = total(self._comm, parts @ self._sizes)
        if barely > _NOTICEABLE * (size + missing) or missing > _ROOM * (size + missing):
            warn(
                f"On this mesh the side {name!r} is {_change(size, size + missing)} than its test"
                " says, because a face counts only if all its corners pass. Put nodes on the side's"
                " edge, and let them pass, as in x[0] < 0.5 + 1e-9."
            )


def _evenly(count: int, dim: int, is_simplex: bool) -> np.ndarray:
    """Points in a reference cell. Steps of the inverse powers of a root of r^(d+1) = r + 1, which
    in 1D is the golden ratio, fill a cube evenly.
    """
    root = (1.618033988749895, 1.324717957244746, 1.2207440846057596)[dim - 1]
    points = (0.5 + np.arange(count)[:, None] / root ** np.arange(1, dim + 1)) % 1
    return np.diff(np.sort(points), prepend=0) if is_simplex else points


def _change(size: float, true: float) -> str:
    if size > 2 * true:
        return "over 100% larger"
    percent = float(f"{100 * abs(size / true - 1):.2g}")
    return f"{percent:g}% {'larger' if size > true else 'smaller'}"

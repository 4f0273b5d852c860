"""The part of the residual that depends on t alone: sources, and what the sides let in."""

import math
from collections.abc import Sequence

import numpy as np
from ufl.classes import Expr

from ..forms.integrals import Integrals
from ..forms.points import Basis, own_share
from ..forms.space import Space
from ..forms.splitting import Parts

type PointLoad = tuple[int, Basis, Expr]
"""A point source's species, place and rate."""


class Loads:
    """Creating this compiles the forms; `assemble` then does the one-time work."""

    def __init__(self, space: Space, parts: Parts, point_sources: Sequence[PointLoad]):
        self._space, self._amplitudes = space, list(parts.separable)
        self._separable = [Integrals(space, pieces) for pieces in parts.separable.values()]
        self._moving = Integrals(space, parts.moving) if parts.moving else None
        for integrals in filter(None, [*self._separable, self._moving]):
            integrals.prepare()
        self._point_sources = []
        for row, basis, rate in point_sources:
            nodes = np.flatnonzero(shares := own_share(space, basis)[0])
            self._point_sources.append((row, nodes, shares[nodes], rate))
        self.are_steady = not (any(self._amplitudes) or self._moving or point_sources)

    def assemble(self) -> None:
        space = self._space
        self._vectors = np.empty((len(self._separable), math.prod(space.shape)))
        for vector, integrals in zip(self._vectors, self._separable, strict=True):
            vector[:] = space.view(integrals.vector()).ravel()
        self._separable.clear()

    def now(self) -> np.ndarray:
        """At the time that the data's clock shows."""
        space, evaluate = self._space, self._space.algebra.evaluate
        amplitudes = [math.prod(map(evaluate, factors)) for factors in self._amplitudes]
        load = np.dot(amplitudes, self._vectors).reshape(space.shape)
        if self._moving:
            load += space.view(self._moving.vector())
        for row, nodes, shares, rate in self._point_sources:
            load[row, nodes] -= evaluate(rate) * shares
        return load

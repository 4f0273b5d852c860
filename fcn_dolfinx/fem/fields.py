"""`Field` data, from NumPy functions and DOLFINx functions, as finite element functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from ..errors import ProblemError
from ..model.usercode import asked_for, explain
from ..parallel import together
from .space import Space

_PROBES = 5  # Unlike 1, 2 or 3, this many points cannot be mistaken for a vector's length.


class NumpyField:
    """A user's NumPy function, checked at each call."""

    def __init__(self, label: str, function: Callable[..., Any], space: Space, t: float):
        """`t` is a time at which the function can be tried, to learn the shape of its values."""
        self._label, self._function = label, function
        self.asks = asked_for(label, function, ("x", "t"))
        some = next(n for n in space.comm.allgather(space.nodes[:, :1]) if n.size)
        with together(space.comm):
            shape = self._call(np.repeat(some, _PROBES, axis=1), t).shape
        self._varies = shape[-1:] == (_PROBES,)
        shape = shape[:-1] if self._varies else shape
        self.shape = shape if np.prod(shape) > 1 else ()

    def values(self, x: np.ndarray, t: float) -> np.ndarray:
        """The values at the points x, of shape (n, components)."""
        size = int(np.prod(self.shape))
        if not x.shape[1]:
            return np.empty((0, size))
        values = self._call(x, t)
        if values.size not in (size, size * x.shape[1]):
            raise ProblemError(f"{self._label}: the Field must give one value per point of x.")
        if "t" not in self.asks and not np.isfinite(values).all():
            raise ProblemError(f"{self._label}: the Field is NaN or infinite on part of the mesh.")
        return np.broadcast_to(values.reshape(size, -1).T, (x.shape[1], size))

    def _call(self, x: np.ndarray, t: float) -> np.ndarray:
        known = {"x": x.copy(), "t": np.float64(t)}
        try:
            with np.errstate(all="ignore"):
                values = self._function(**{name: known[name] for name in self.asks})
            if values is None or np.iscomplexobj(values):
                raise TypeError(f"it must return real numbers, not {values!r:.40}")
            return np.asarray(values, dtype=float)
        except Exception as error:
            when = f" at t = {t:g}" if "t" in self.asks else ""
            raise ProblemError(f"{self._label}: the Field failed{when}. {explain(error)}") from None


def on_this_mesh(label: str, function: fem.Function, space: Space) -> fem.Function:
    """A copy of `function` as it is now, moved to the problem's mesh if it lives on another."""
    source = function.function_space
    if source.mesh is space.mesh:
        copy = function.copy()
    else:
        target = fem.functionspace(
            space.mesh, ("Lagrange", space.degree, function.ufl_shape or None)
        )
        cells, extent = space.domain.cells, (space.domain.upper - space.domain.lower).max()
        located = fem.create_interpolation_data(target, source, cells, padding=1e-8 * extent)
        with together(space.comm):
            if np.any(located.src_owner < 0):
                raise ProblemError(f"{label}: the Function's mesh does not cover the problem's.")
        copy = fem.Function(target)
        copy.interpolate_nonmatching(function, cells, located)
    copy.name = "field"
    copy.x.scatter_forward()
    return copy

"""Nodal values as colours: on lines, a plane or a surface, or on a slice through a body."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from ..results import StoredRun
from .figures import axis_label, literal, unit_in

_PIXELS = 480


class Painter(NamedTuple):
    paint: Callable[[Any, np.ndarray, Normalize], Any]
    """Draws what `visible` gives."""
    size: tuple[float, float]
    """Of a panel that suits it."""
    visible: Callable[[np.ndarray], np.ndarray] = np.asarray
    projection: str | None = None


def painter(run: StoredRun, frames: list[np.ndarray]) -> Painter:
    if run.cells.shape[1] == 2:
        return _lines(run)
    if run.points.shape[1] == 2:
        return _plane(run, np.zeros(2), [0, 1], _PIXELS)
    return _surface(run) if run.cells.shape[1] == 3 else _slice(run, frames)


def _lines(run: StoredRun) -> Painter:
    spans = np.ptp(run.points, axis=0)
    shown = np.flatnonzero(spans > 1e-9 * spans.max())
    points, is_flat = run.points[:, shown], len(shown) == 2
    aspect, size = _proportions(*spans[shown]) if is_flat else ("equal", (3.8, 3.4))

    def paint(axes: Any, values: np.ndarray, norm: Normalize) -> Any:
        lines = (LineCollection if is_flat else Line3DCollection)(points[run.cells])
        lines.set(array=values[run.cells].mean(axis=1), norm=norm, linewidth=4, capstyle="round")
        (axes.add_collection if is_flat else axes.add_collection3d)(lines)
        axes.autoscale()
        axes.set(aspect=aspect, **_labels(run, shown))
        axes.locator_params(nbins=4)
        return lines

    return Painter(paint, size, projection=None if is_flat else "3d")


def _plane(run: StoredRun, level: np.ndarray, shown: list[int], pixels: int) -> Painter:
    """The plane through `level` along two axes, sampled: shaded triangles leave pinholes."""
    lower, upper = run.points.min(axis=0)[shown], run.points.max(axis=0)[shown]
    lines = lower[:, None] + (upper - lower)[:, None] * (np.arange(pixels) + 0.5) / pixels
    points = np.tile(level, (pixels**2, 1))
    points[:, shown] = np.reshape(np.meshgrid(*lines), (2, -1)).T
    nodes, weights = run._basis(points)
    aspect, size = _proportions(*(upper - lower))
    labels = _labels(run, shown)
    for normal in set(range(len(level))) - set(shown):
        where = f"{'xyz'[normal]} = {level[normal]:.3g} {unit_in(run, 'x') or ''}"
        labels["xlabel"] += f"\n(slice at {literal(where.strip())})"

    def paint(axes: Axes, image: np.ndarray, norm: Normalize) -> Any:
        axes.set(**labels)
        extent = (lower[0], upper[0], lower[1], upper[1])
        return axes.imshow(image, norm=norm, origin="lower", extent=extent, aspect=aspect)

    return Painter(paint, size, lambda u: (u[nodes] * weights).sum(axis=1).reshape(pixels, -1))


def _surface(run: StoredRun) -> Painter:
    def paint(axes: Any, values: np.ndarray, norm: Normalize) -> Any:
        image = axes.plot_trisurf(*run.points.T, triangles=run.cells, antialiased=False)
        image.set(array=values[run.cells].mean(axis=1), cmap="viridis", norm=norm, rasterized=True)
        axes.set(aspect="equal", **_labels(run, range(3)))
        axes.locator_params(nbins=3)
        return image

    return Painter(paint, (3.8, 3.4), projection="3d")


def _slice(run: StoredRun, frames: list[np.ndarray]) -> Painter:
    """Of the three planes through the middle, the one that shows the most; if they tie, z's."""
    lower, upper = run.points.min(axis=0), run.points.max(axis=0)
    middle = np.where(abs(lower + upper) > 1e-4 * (upper - lower), (lower + upper) / 2, 0)
    planes = [[1, 2], [0, 2], [0, 1]]

    def contrast(normal: int) -> float:
        images = map(_plane(run, middle, planes[normal], 40).visible, frames)
        spreads = [np.ptp(seen) for image in images if len(seen := image[np.isfinite(image)])]
        return sum(spreads) * (1 + 0.1 * normal)

    return _plane(run, middle, planes[max(range(3), key=contrast)], _PIXELS // 2)


def _labels(run: StoredRun, shown: Iterable[int]) -> dict[str, Any]:
    return {f"{a}label": axis_label(run, k) for a, k in zip("xyz", shown, strict=False)}


def _proportions(width: float, height: float) -> tuple[Any, tuple[float, float]]:
    ratio = height / width
    return "equal" if 0.15 < ratio < 4 else "auto", (3.6, 0.9 + 2.5 * min(max(ratio, 0.3), 1.5))
